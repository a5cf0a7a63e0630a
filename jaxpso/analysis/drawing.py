"""What the plots share: axes, scales that survive zero and negative values, and plain labels."""

from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

_DECADES = 24


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(label: Any) -> str:
    """Text that Matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    text = (f"{label:.4g}" if isinstance(label, float) else str(label)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def finite(values: Any) -> np.ndarray:
    """The values with NaN, which is not drawn, in place of the infinite ones."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.nan)


def _scale(values: Any) -> tuple[str, dict[str, float]]:
    """Linear, or logarithmic if the values span decades, with a linear part around zero."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    sizes = abs(values[values != 0])
    if not sizes.size or values.max() <= 0 or sizes.max() < 100 * sizes.min():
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
