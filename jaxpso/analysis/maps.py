"""Plots over the values of settings."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes

from jaxpso.analysis import drawing, summary
from jaxpso.analysis.reading import PROBLEM, read_table, setting_columns
from jaxpso.core.checks import one_of
from jaxpso.tuning.paired import signs

_MOST_BINS = 12
_MOST_NUMBERED_ROWS = 12


def heatmap(
    table: pd.DataFrame, x: str, y: str, value: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A statistic over two swept settings, averaged over the others and over the problems.

    `value` is a column of `summarize`, or `"rank"`. The default is the mean final value for one
    problem, and the rank for several. Bright is good. Ranks are coloured from first to last, so
    all maps of a table share one scale. A setting with many values, as in a random design, is
    binned.
    """
    table = read_table(table)
    cells = summary.ranked(table, "mean")
    labels = PROBLEM + setting_columns(table)
    if one_of("column", x, labels) == one_of("column", y, labels):
        raise ValueError(f"x and y are both {x!r}. Choose two different columns.")
    sizes = cells.groupby(PROBLEM, observed=True).size()
    if value is None:
        value = "mean" if len(sizes) == 1 else "rank"
    value = one_of("value", "mean" if value == "fun" else value, cells.columns.drop(labels))
    cells = cells.dropna(subset=[x, y], how="all")
    if cells.empty:
        raise ValueError(f"No method in the table uses {x} or {y}. Choose other columns.")
    (rows, y_names), (columns, x_names) = _levels(cells[y]), _levels(cells[x])
    values = drawing.finite(cells[value].groupby([rows, columns]).mean().unstack())

    ax = drawing.axes(ax)
    maximized = value in summary.STATISTICS and (signs(table) < 0).all()
    image = ax.imshow(
        values,
        origin="lower",
        aspect="auto",
        norm=colors.Normalize(1, sizes.max()) if value == "rank" else drawing.colour_scale(values),
        cmap="viridis" if maximized or value == "success_rate" else "viridis_r",
    )
    ax.set_yticks(range(len(y_names)), y_names, fontsize="small")
    ax.set(xlabel=drawing.plain(x), ylabel=drawing.plain(y), title=drawing.title(table))
    legend = {"rank": "mean rank (1 is best)"} | {n: f"{n} final value" for n in summary.STATISTICS}
    ax.figure.colorbar(image, ax=ax, label=legend.get(value, value.replace("_", " ")))
    _label_x(ax, x_names)
    _write_values(ax, image, values)
    return ax


def profile(ranking: pd.DataFrame, name: str, *, ax: Axes) -> Axes:
    """Every row of a ranking against one of its settings, with the best and those tied with it."""
    level, names = _levels(ranking[name])
    # Within a level, a fixed scatter keeps the points apart.
    spread = 0.6 * (np.bincount(level)[level] > 1)
    x = level + spread * np.random.default_rng(0).uniform(-0.5, 0.5, len(level))
    y, tied = ranking["mean_rank"].to_numpy(), ranking["tied"].to_numpy()
    size = 5 if len(ranking) < 60 else 3
    ax.plot(x[:1], y[:1], "*", color="crimson", markersize=12, label="best", zorder=4)
    ax.plot(x[tied], y[tied], "o", color="C0", markersize=size, label="tied with it", zorder=3)
    ax.plot(x[~tied], y[~tied], "o", color="0.7", markersize=size, label="worse")
    if len(ranking) == len(names):
        ax.vlines(x, ranking["low"], ranking["high"], color="0.7")
    ax.set(xlabel=drawing.plain(name), ylabel="mean rank (1 is best)")
    ax.set_xlim(-0.5, len(names) - 0.5)
    ax.update_datalim([(0, 1), (0, len(ranking))])
    ax.autoscale(axis="y")
    ax.grid(alpha=0.25, axis="y")
    _label_x(ax, names)
    drawing.legend(ax, grow=False)
    return ax


def _levels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's place along an axis, and the places' names. A bin is named by its median."""
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2 * _MOST_BINS:
        bins = min(_MOST_BINS, round(column.nunique() ** 0.5 / 2))
        medians = column.groupby(pd.qcut(column.rank(method="dense"), bins, labels=False))
        column = medians.transform("median").map(lambda value: float(f"{value:.3g}"))
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    return codes, list(map(drawing.plain, levels))


def _label_x(ax: Axes, names: list[str]) -> None:
    fits = (max(map(len, names)) + 1) * len(names) <= drawing.letters_across(ax)
    ax.set_xticks(range(len(names)), names, rotation=0 if fits else 90, fontsize="small")


def _write_values(ax: Axes, image: Any, values: np.ndarray) -> None:
    """Write each value in its square, if all of them fit."""
    texts = {
        place: f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
        for place, value in np.ndenumerate(values)
        if np.isfinite(value)
    }
    needed = max(map(len, texts.values()), default=0) * values.shape[1]
    if needed > drawing.letters_across(ax) or len(values) > _MOST_NUMBERED_ROWS:
        return
    shades = image.to_rgba(values)[..., :3] @ [0.3, 0.59, 0.11]
    for (row, column), text in texts.items():
        ink = "black" if shades[row, column] > 0.5 else "white"
        ax.text(column, row, text, color=ink, ha="center", va="center", fontsize="x-small")
