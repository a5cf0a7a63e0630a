"""Plots of results and sweeps. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpso.analysis import drawing, summary
from jaxpso.core.checks import one_of
from jaxpso.solve.result import Result

_MOST_GROUPS = 40
_MOST_BINS = 12


def convergence(
    source: Result | pd.DataFrame, *, statistic: str = "median", ax: Axes | None = None
) -> Axes:
    """The best value by iteration, of a result or a table that was made with `history=True`.

    A line is the `"median"` of a cell's runs, with a band between the quartiles, or their `"mean"`.
    """
    one_of("statistic", statistic, ("median", "mean"))
    curves: list[tuple[str, Any]] = []
    if isinstance(source, Result):
        curves += [] if source.runs.history is None else [("", source.runs.history)]
    else:
        curves += [(name, rows["history"]) for name, rows in _cells(source) if "history" in rows]
    if not curves:
        raise ValueError("There is no history to draw. Run with history=True.")
    ax, drawn = drawing.axes(ax), []
    for name, histories in curves:
        length = max(map(len, histories))
        values = np.stack([np.pad(run, (0, length - len(run)), "edge") for run in histories])
        with np.errstate(invalid="ignore", over="ignore"):
            middle = np.mean(values, 0, float) if statistic == "mean" else np.median(values, 0)
            band = drawing.finite(np.quantile(values, [0.25, 0.75], axis=0, method="nearest"))
        (line,) = ax.plot(drawing.finite(middle), label=name, linewidth=1.3)
        drawn.append(drawing.finite(middle))
        if statistic == "median" and len(values) > 1:
            ax.fill_between(range(length), *band, color=line.get_color(), alpha=0.2, linewidth=0)
            drawn += list(band)
    drawing.scale_y(ax, np.concatenate(drawn))
    ax.set(xlabel="iteration", ylabel=f"{statistic} best value", title=_title(source))
    if len(curves) > 1:
        ax.legend(fontsize="small")
    return ax


def box(table: pd.DataFrame, *, by: str | None = None, ax: Axes | None = None) -> Axes:
    """Box plots of the final values: one for each cell, or for each value of the column `by`."""
    cells = list(_cells(table, by))
    values = [drawing.finite(summary.final_values(rows)) for _, rows in cells]
    failed = [np.isnan(group).sum() for group in values]
    names = [
        f"{name}\n({count} not finite)" if count else name
        for (name, _), count in zip(cells, failed, strict=True)
    ]
    ax = drawing.axes(ax)
    ax.boxplot([group[~np.isnan(group)] for group in values], flierprops={"markersize": 3})
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(names)) > 30 else {}
    ax.set_xticks(range(1, len(names) + 1), names, **slant)
    drawing.scale_y(ax, np.concatenate(values))
    ax.set(ylabel="final value", title=_title(table))
    return ax


def heatmap(
    table: pd.DataFrame, x: str, y: str, value: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A statistic over two swept settings, averaged over the others and over the problems.

    `value` is a column of `summarize`, or `"rank"`. The default is the mean final value for one
    problem, and the rank for several. A setting with many values, as in a random design, is binned.
    """
    cells = summary.ranked(table, "mean")
    labels = summary.PROBLEM + summary.setting_columns(table)
    if one_of("column", x, labels) == one_of("column", y, labels):
        raise ValueError(f"x and y are both {x!r}. Choose two different columns.")
    if value is None:
        value = "mean" if len(cells[summary.PROBLEM].drop_duplicates()) == 1 else "rank"
    value = one_of("value", "mean" if value == "fun" else value, cells.columns.drop(labels))
    grid = (
        cells[value].groupby([_binned(cells[y]), _binned(cells[x])], observed=True).mean().unstack()
    )
    values = drawing.finite(grid)

    ax = drawing.axes(ax)
    image = ax.imshow(
        values,
        origin="lower",
        aspect="auto",
        norm=drawing.colour_scale(values),
        cmap="viridis" if value == "success_rate" else "viridis_r",
    )
    ax.set_xticks(
        range(grid.shape[1]), list(map(drawing.plain, grid.columns)), rotation=45, ha="right"
    )
    ax.set_yticks(range(grid.shape[0]), list(map(drawing.plain, grid.index)))
    ax.set(xlabel=drawing.plain(x), ylabel=drawing.plain(y), title=_title(table))
    legend = {"rank": "mean rank (1 is best)"} | {n: f"{n} final value" for n in summary.STATISTICS}
    ax.figure.colorbar(image, ax=ax, label=legend.get(value, value.replace("_", " ")))
    return ax


def _binned(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2 * _MOST_BINS:
        bins = min(_MOST_BINS, round(column.nunique() ** 0.5 / 2))
        return column.groupby(pd.qcut(column, bins, duplicates="drop"), observed=True).transform(
            "median"
        )
    return column


def _cells(table: pd.DataFrame, by: str | None = None) -> Iterator[tuple[str, pd.DataFrame]]:
    """The table's cells, each named by what sets it apart."""
    labels = summary.PROBLEM + summary.setting_columns(table)
    varying = [name for name in labels if table[name].nunique(dropna=False) > 1] or ["method"]
    keys = varying if by is None else [one_of("column", by, table.columns)]
    groups = table.groupby(keys, sort=False, dropna=False)
    if groups.ngroups > _MOST_GROUPS:
        raise ValueError(
            f"{groups.ngroups} cells are too many to tell apart. Filter the table on {keys} first."
        )
    for values, rows in groups:
        names = (
            drawing.plain(v) if key in ("problem", "method") else f"{key}={drawing.plain(v)}"
            for key, v in zip(keys, values, strict=True)
        )
        yield ", ".join(names), rows


def _title(source: Result | pd.DataFrame) -> str:
    if isinstance(source, Result):
        return ""
    problems = source[summary.PROBLEM].drop_duplicates()
    name, dims = problems.iloc[0]
    return drawing.plain(f"{name}, {dims}-D") if len(problems) == 1 else f"{len(problems)} problems"
