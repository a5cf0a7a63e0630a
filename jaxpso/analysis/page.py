"""One self-contained HTML page, with its tables as CSV and its figures as PNG beside it."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, image, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxpso.analysis import drawing
from jaxpso.storage.files import write_atomically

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


_MOST_ROWS = 300
# Every rule is confined to the page, because a notebook shows it inside a document of its own.
_RULES = {
    "": "font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; "
    "max-width: 72rem; margin: 0 auto; padding: .5rem 1rem 2rem",
    ":is(h1, h2)": "line-height: 1.2; color: inherit; overflow-wrap: anywhere",
    "h2": "margin-top: 2rem; border-bottom: 1px solid #d5dae1",
    ":is(p, li)": "max-width: 52rem; overflow-wrap: anywhere",
    "ul": "padding-left: 1.2rem",
    "li": "margin: .4rem 0",
    "summary": "cursor: pointer; margin: .5rem 0",
    "small": "color: #596474",
    ".scroll": "overflow-x: auto",
    "table": "border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; "
    "color: inherit; margin: 0; table-layout: auto",
    ":is(th, td)": "padding: .2rem .55rem; border-bottom: 1px solid #e4e8ed; text-align: right",
    "th": "vertical-align: bottom; background: #f3f5f8",
    "td": "white-space: nowrap; background: #fff",
    ".text": "text-align: left",
    ".marked td": "background: #fff3d1",
    ".panels": "display: grid; gap: .5rem; "
    "grid-template-columns: repeat(auto-fit, minmax(min(100%, 20rem), 1fr))",
    "img": "width: 100%; max-width: 30rem",
    ".key": "display: flex; flex-wrap: wrap; gap: 0 1.2rem; font-size: 14px; max-width: none",
    ".key i": "display: inline-block; width: 1.4em; height: 3px; margin: 0 .4em .3em 0",
}
_STYLE = "\n".join(f".jaxpso {selector} {{ {rule} }}" for selector, rule in _RULES.items())


def _cell(value: Any, decimals: int | None) -> str:
    if pd.isna(value):
        return ""
    if decimals is not None:
        return f"{value:,.{decimals}f}"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else html.escape(drawing.text(value))


def _heading(name: Any) -> str:
    """A column's name, which may break after a word if it is long."""
    text = html.escape(str(name))
    return text.replace("_", "_<wbr>") if len(text) > 8 else text


def _markup(part: str | list[str]) -> str:
    if isinstance(part, str):
        return part
    return "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in part) + "</ul>"


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


class Page:
    """Everything that is added is text: no name from a user can become markup.

    Without a `folder`, no file is written.
    """

    def __init__(self, title: str, folder: Path | None) -> None:
        self._title, self._folder = title, folder
        self._parts: list[str | list[str]] = []
        self._add("h1", title)

    def heading(self, text: str) -> None:
        """Start a section."""
        self._add("h2", text)

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._add("p", text)

    def bullets(self, items: list[str]) -> list[str]:
        """Add a list. Items can be appended to it until the page is saved."""
        self._parts.append(items)
        return items

    def table(
        self,
        name: str,
        table: pd.DataFrame,
        *,
        marked: Any = None,
        folded: str | None = None,
        decimals: Mapping[str, int] | None = None,
    ) -> None:
        """Add a table and write `name.csv`. A `folded` one opens under that caption."""
        if self._folder:
            self._write(f"{name}.csv", table.map(_inert).to_csv(index=False).encode())
        shown = table.head(_MOST_ROWS)
        kinds = ["" if shown[c].dtype.kind in "iuf" else ' class="text"' for c in shown]
        marks = [False] * len(table) if marked is None else list(marked)

        places = [(decimals or {}).get(column) for column in shown]

        def row(tag: str, texts: Iterable[str], mark: bool) -> str:
            cells = (f"<{tag}{k}>{text}</{tag}>" for k, text in zip(kinds, texts, strict=True))
            return ('<tr class="marked">' if mark else "<tr>") + "".join(cells) + "</tr>"

        rows = [row("th", map(_heading, shown), False)]
        for values, mark in zip(shown.astype(object).to_numpy(), marks, strict=False):
            rows.append(row("td", map(_cell, values, places), mark))
        cut = f"The first {len(shown)} of {len(table):,} rows. " if len(shown) < len(table) else ""
        body = f'<div class="scroll"><table>{"".join(rows)}</table></div>'
        body += f"<small>{cut}{f'{name}.csv' if self._folder else ''}</small>"
        if folded:
            body = f"<details><summary>{html.escape(folded)}</summary>{body}</details>"
        self._parts.append(body)

    def figure(self, name: str, caption: str, panels: Sequence[Callable[..., Any]]) -> None:
        """Call each `panel(ax=...)`, add them as wide as the window allows and write `name.png`."""
        drawn = Panels(panels)
        if self._folder:
            self._write(f"{name}.png", drawn.sheet())
        self.text(caption)
        if key := [
            f'<span><i style="background: {colour}"></i>{html.escape(label)}</span>'
            for label, colour in drawn.key
        ]:
            self._parts.append(f'<p class="key">{"".join(key)}</p>')
        images = (
            f'<img alt="{html.escape(f"{caption} {title}")}" '
            f'src="data:image/png;base64,{base64.b64encode(image).decode()}">'
            for title, image in drawn.images()
        )
        self._parts.append(f'<div class="panels">{"".join(images)}</div>')

    def fragment(self) -> str:
        """The page as an element of another. The last two classes keep MathJax off its names."""
        opening = f'<div class="jaxpso tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
        return "\n".join([opening, *map(_markup, self._parts), "</div>"])

    def document(self) -> str:
        """The whole page."""
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<title>{html.escape(self._title)}</title><body style="margin: 0">'
            f"{self.fragment()}</body></html>\n"
        )

    def save(self) -> Path:
        """Write `index.html`, and give its path."""
        return self._write("index.html", self.document().encode())

    def _add(self, tag: str, text: str) -> None:
        self._parts.append(f"<{tag}>{html.escape(text)}</{tag}>")

    def _write(self, name: str, content: bytes) -> Path:
        assert self._folder
        self._folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self._folder / name, content)
        return self._folder / name
