"""Small plots as separate images, which a page can arrange to suit its width."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colors, image, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_WIDTH, _HEIGHT, _LINE, _DPI = 4.25, 3.25, 0.19, 128
_ACROSS = 3


class Panels:
    """Calls each `draw(ax=...)`. A legend that all share is taken out, as labels and colours."""

    def __init__(self, draws: Sequence[Callable[..., Any]]) -> None:
        # The page is white, whatever style the user's own plots have.
        with style.context("default"):
            axes = [draw(ax=_figure(_WIDTH, _HEIGHT).add_subplot()) for draw in draws]
            keys = [_key(ax) for ax in axes]
            self.key = keys[0] if all(key == keys[0] for key in keys) else []
            self._legend = []
            if self.key:
                strip = _figure(_WIDTH * min(_ACROSS, len(axes)), _LINE * (len(self.key) + 1))
                strip.legend(*axes[0].get_legend_handles_labels(), loc="center", fontsize="small")
                self._legend = [_pixels(strip)]
            for ax in axes:
                if self.key:
                    ax.get_legend().remove()
                else:
                    ax.figure.set_figheight(_HEIGHT + _LINE * max(map(len, keys)))
            self._panels = [(ax.get_title(), _pixels(ax.figure)) for ax in axes]

    def images(self) -> list[tuple[str, bytes]]:
        """Each panel's title and PNG."""
        return [(title, _png(pixels)) for title, pixels in self._panels]

    def sheet(self) -> bytes:
        """One PNG of all the panels and their legend."""
        tiles = [pixels for _, pixels in self._panels]
        across = min(_ACROSS, len(tiles))
        tiles += [np.full_like(tiles[0], 255)] * (-len(tiles) % across)
        rows = [np.hstack(tiles[i : i + across]) for i in range(0, len(tiles), across)]
        return _png(np.vstack(rows + self._legend))


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=_DPI, layout="constrained")


def _key(ax: Any) -> list[tuple[str, str]]:
    lines = ax.get_legend_handles_labels()[0] if ax.get_legend() else []
    return [(n.get_label().replace(r"\$", "$"), colors.to_hex(n.get_color())) for n in lines]


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def _png(pixels: np.ndarray) -> bytes:
    content = io.BytesIO()
    image.imsave(content, pixels, format="png", metadata={"Software": "jaxpso"})
    return content.getvalue()
