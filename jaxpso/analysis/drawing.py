"""What the plots share: axes, scales that survive zero and negative values, and plain labels."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from jaxpso.analysis.reading import PROBLEM, UNKNOWN_DIMS

_DECADES = 24
_LOG_RATIO = 20
# The room that small text takes, in inches.
_LETTER, _LINE = 0.072, 0.19


def axes(
    ax: Axes | None, size: tuple[float, float] | None = None, projection: str | None = None
) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained", subplot_kw={"projection": projection})[
        1
    ]


def text(value: Any) -> str:
    """A name or a setting's value in few letters. One that does not apply is "n/a"."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return str(value)


def plain(label: Any) -> str:
    """Text that Matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    shown = text(label).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def title(table: pd.DataFrame) -> str:
    """The table's problem, or how many it has."""
    problems = table[PROBLEM].drop_duplicates()
    name, dims = problems.iloc[0]
    return plain(problem_name(name, dims)) if len(problems) == 1 else f"{len(problems)} problems"


def problem_name(name: object, dims: float) -> str:
    """A problem with its size, if that is known."""
    return str(name) if dims == UNKNOWN_DIMS else f"{name}, {dims}-D"


def letters_across(ax: Axes) -> int:
    """About how many small letters fit along the axes."""
    return int(ax.bbox.width / ax.figure.dpi / _LETTER)


def legend(ax: Axes, *, grow: bool) -> None:
    """Put a legend under the axes, where it covers nothing. With `grow`, add room for it."""
    labels = ax.get_legend_handles_labels()[1]
    columns = int(np.clip(letters_across(ax) // (max(map(len, labels)) + 7), 1, len(labels)))
    # The padding, in units of the font's size, clears the ticks and the axis's label.
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": 4.5,
    }
    ax.legend(**place, ncols=columns, fontsize="small", frameon=False)
    if grow:
        figure: Any = ax.figure
        figure.set_figheight(figure.get_figheight() + _LINE * -(-len(labels) // columns))


def line_style(ax: Axes) -> dict[str, Any]:
    """A style for the next line, whose dashes change when the colours come round again."""
    return {"linewidth": 1.3, "linestyle": ("-", "--", ":", "-.")[len(ax.lines) // 10 % 4]}


def count_x(ax: Axes, ticks: int = 5) -> None:
    """Label the horizontal axis with whole numbers, written out."""
    ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=True, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")


def finite(values: Any) -> np.ndarray:
    """The values with NaN, which is not drawn, in place of the infinite ones."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.nan)


def _scale(values: Any) -> tuple[str, dict[str, float]]:
    """Linear, or logarithmic if the values span decades, with a linear part around zero."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    sizes = abs(values[values != 0])
    if not sizes.size or values.max() < _LOG_RATIO * max(sizes.min(), -values.min()):
        return "linear", {}
    if values.min() > 0:
        return "log", {}
    if values.min() < 0:
        floor = max(sizes.min(), -values.min() / 100)
    else:
        floor = max(sizes.min(), sizes.max() * 10.0**-_DECADES)
    threshold = 10.0 ** np.floor(np.log10(floor))
    decades = np.log10(sizes.max() / threshold)
    return "symlog", {"linthresh": threshold, "linscale": max(1, decades / 8)}


def beyond(values: np.ndarray) -> tuple[float, float]:
    """Two levels a little below and above all finite values, on the scale that suits those."""
    if not (values := values[np.isfinite(values)]).size:
        return -1, 1
    low, high = values.min(), values.max()
    if (name := _scale(values)[0]) == "linear":
        margin = 0.15 * (high - low or abs(high) or 1)
        return low - margin, high + margin
    sizes = abs(values[values != 0])
    factor = max(2, sizes.max() ** 0.1 / sizes.min() ** 0.1)
    return low / factor if name == "log" else min(low, -sizes.min()) * factor, high * factor


def scale_y(ax: Axes, values: Any) -> None:
    """Give the vertical axis a scale that suits the values."""
    name, options = _scale(values)
    ax.set_yscale(name, **options)
    if name == "symlog":
        ax.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        if np.nanmin(values) == 0:
            ax.set_ylim(bottom=-options["linthresh"] / 3)
    ax.grid(alpha=0.25)


def colour_scale(values: np.ndarray) -> colors.Normalize:
    """A colour scale that suits the values."""
    name, options = _scale(values)
    if name == "symlog":
        return colors.SymLogNorm(**options, vmin=np.nanmin(values), vmax=np.nanmax(values))  # type: ignore[arg-type]
    return colors.LogNorm() if name == "log" else colors.Normalize()
