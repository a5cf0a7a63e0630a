"""Plots of runs and of fronts. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxpso.analysis import curves, drawing, summary
from jaxpso.analysis.reading import PROBLEM, numbered, read_table, setting_columns
from jaxpso.core.checks import one_of
from jaxpso.solve.fronts.front import Front
from jaxpso.solve.result import Result

_MOST_GROUPS = 40
_BOX_INCHES = 0.8
_FEWEST_LETTERS = 5
# Smaller errors are drawn at this level, at which CEC and COCO call a problem solved.
_SOLVED = 1e-8
_ACROSS, _MOST_PANELS, _PANEL_INCHES = 4, 60, (3.3, 2.6)


def convergence(
    source: Result | pd.DataFrame,
    *,
    statistic: str = "median",
    x: str | None = None,
    y: str = "history",
    ax: Axes | None = None,
) -> Axes:
    """The best value so far, of a result or a table that was made with `history=True`.

    A line is the `"median"` of a cell's runs, with a band between the quartiles, or their `"mean"`.
    `x` is `"iterations"` or `"evaluations"`, which is the fair axis for methods of unlike cost.
    `y` may name one of `record=` instead. A record of several numbers has a line for each.
    A run without a feasible value counts as the worst, so a line is missing where that decides it.

    For a table, `y="error"` draws the distance from the optimum on a log scale, down to 1e-8, and
    by default against evaluations. Unless `ax` is given, each problem then gets a panel, and the
    first is returned.
    """
    x = x or ("evaluations" if y == "error" else "iterations")
    one_of("statistic", statistic, ("median", "mean"))
    one_of("x", x, ("iterations", "evaluations"))
    if isinstance(source, Result):
        if y == "error":
            raise ValueError('y="error" needs the optimum, which a sweep\'s table has. Pass one.')
        cells = [(f"problem {i}", runs) for i, runs in enumerate(curves.of_result(source, y))]
    else:
        source = read_table(source)
        if x == "evaluations":
            curves.require_evaluations(source)
        if y == "error":
            curves.require_optima(source, 'y="error"')
            if ax is None and numbered(source, PROBLEM).any():
                return _panels(source, statistic=statistic, x=x, y=y)
        found = _cells(source, _varying(source, PROBLEM))
        cells = [(_name(cell), _curves(source.iloc[at], y)) for cell, at in found]
    cells = [line for cell in cells for line in _by_entry(*cell, y, len(cells) > 1)]
    canvas, drawn, failures = drawing.axes(ax), [], False
    for name, runs in cells:
        steps, values = curves.aligned(runs, x)
        if failed := (y in ("history", "error")) * int(np.isinf(values[:, -1]).sum()):
            name, failures = f"{name} ({failed} of {len(runs)} failed)", True
        with np.errstate(invalid="ignore", over="ignore"):
            middle = np.mean(values, 0, float) if statistic == "mean" else np.median(values, 0)
            band = drawing.finite(np.quantile(values, [0.25, 0.75], axis=0, method="nearest"))
        drawn.append(drawing.finite(middle))
        (line,) = canvas.plot(steps, drawn[-1], label=name, **drawing.line_style(canvas))
        if statistic == "median" and len(values) > 1:
            canvas.fill_between(steps, *band, color=line.get_color(), alpha=0.15, linewidth=0)
            drawn += list(band)
    drawing.scale_y(canvas, np.concatenate(drawn))
    if y == "error" and np.isfinite(np.concatenate(drawn)).any():
        canvas.set_yscale("log")
    drawing.count_x(canvas)
    canvas.set(
        xlabel="iteration" if x == "iterations" else x,
        ylabel=drawing.plain(f"{statistic} {'best value' if y == 'history' else y}"),
        title="" if isinstance(source, Result) else drawing.title(source),
    )
    if (len(cells) > 1 or failures) and len(cells) <= _MOST_GROUPS:
        drawing.legend(canvas, grow=ax is None)
    return canvas


def _curves(table: pd.DataFrame, y: str) -> list[curves.Curve]:
    if y != "error":
        return curves.of_table(table, y)
    return [c._replace(values=np.maximum(c.values, _SOLVED)) for c in curves.errors(table)]


def _panels(table: pd.DataFrame, **options: Any) -> Axes:
    """`convergence` for each problem, above one legend if that suits them all."""
    import matplotlib.pyplot as plt

    problems = [rows for _, rows in table.groupby(numbered(table, PROBLEM))]
    if len(problems) > _MOST_PANELS:
        raise ValueError(f"{len(problems)} problems are too many to draw. Filter the table first.")
    across = min(_ACROSS, len(problems))
    down, (width, height) = math.ceil(len(problems) / across), _PANEL_INCHES
    figure = plt.figure(figsize=(width * across, height * down + 0.7), layout="constrained")
    panels = [
        convergence(rows, ax=figure.add_subplot(down, across, place), **options)
        for place, rows in enumerate(problems, 1)
    ]
    labels = {tuple(panel.get_legend_handles_labels()[1]) for panel in panels}
    for panel in panels:
        drawing.count_x(panel, ticks=3)
        if legend := panel.get_legend():
            legend.remove()
            if len(labels) > 1:
                panel.legend(fontsize="xx-small")
    if len(labels) == 1 and len(names := labels.pop()) > 1:
        columns = max(1, int(width * across / (0.09 * max(map(len, names)) + 0.7)))
        handles = panels[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)
    return panels[0]


def _by_entry(
    name: str, runs: list[curves.Curve], y: str, named: bool
) -> list[tuple[str, list[curves.Curve]]]:
    """A cell's runs, or for a record of several numbers, those of each number."""
    if not (shape := runs[0].values.shape[1:]):
        return [(name, runs)]
    if math.prod(shape) > _MOST_GROUPS:
        raise ValueError(f"The record {y!r} has {math.prod(shape)} numbers, too many to draw.")
    return [
        (
            f"{name}, " * named + drawing.plain(f"{y}{list(at)}"),
            [run._replace(values=run.values[:, *at]) for run in runs],
        )
        for at in np.ndindex(shape)
    ]


def ecdf(table: pd.DataFrame, *, targets: Any = None, ax: Axes | None = None) -> Axes:
    """The share of targets reached against evaluations, from a table with `history=True`.

    Each method and setting has a line, over all its runs, on which the problems weigh the same.
    `targets` are distances from a problem's optimum; by default COCO's 51, from 100 down to 1e-8.
    Where the optimum is unknown, the best value in the table stands in for it.
    """
    levels, table = curves.read_targets(targets), read_table(table)
    cells = _cells(table, _varying(table, []))
    hits = curves.first_hits(table, curves.optima(table), levels)
    curves.require_evaluations(table)
    problem, spent = numbered(table, PROBLEM), table["nfev"].to_numpy()
    first = min(hits.min(), spent.min())
    canvas = drawing.axes(ax)
    for cell, at in cells:
        runs = np.bincount(problem[at])
        weights = np.repeat(1 / (runs[problem[at]] * np.count_nonzero(runs)), len(levels))
        moments = np.append(hits[at], [first, spent[at].max()])
        steps, step = np.unique(moments, return_inverse=True)
        share = np.bincount(step, np.append(weights / len(levels), [0, 0])).cumsum().clip(max=1)
        shown, style = np.isfinite(steps), drawing.line_style(canvas)
        canvas.step(steps[shown], share[shown], where="post", label=_name(cell), **style)
    title = drawing.title(table)
    title += ", against the best found" * table["optimum"].hasnans
    canvas.set(xscale="log", ylim=(0, 1.02), xlabel="evaluations", title=title)
    canvas.set_ylabel("share of targets reached")
    canvas.grid(alpha=0.25)
    if len(cells) > 1:
        drawing.legend(canvas, grow=ax is None)
    return canvas


def box(table: pd.DataFrame, *, by: str | None = None, ax: Axes | None = None) -> Axes:
    """Box plots of the final values: one for each cell, or for each value of the column `by`.

    Runs without a finite, feasible value count too. They lie on a line beyond the worst value.
    """
    table = read_table(table)
    keys = _varying(table, PROBLEM)
    keys = keys if by is None else [one_of("column", by, table.columns)]
    cells, finals = _cells(table, keys), summary.final_values(table).to_numpy()
    shown = np.clip(finals, *drawing.beyond(finals))
    ax = drawing.axes(ax, (min(1 + _BOX_INCHES * len(cells), 16), 4.8) if len(cells) > 7 else None)
    ax.boxplot([shown[at] for _, at in cells], flierprops={"markersize": 3})
    for level in np.unique(shown[np.isinf(finals)]):
        ax.axhline(level, color="crimson", linestyle=":", linewidth=1)
        ax.text(0.01, level, "failed", color="crimson", transform=ax.get_yaxis_transform())
    # A label has a line for each value, and the axis names them once.
    labels = [
        [*map(drawing.text, cell.values()), *[f"({failed} failed)"] * bool(failed)]
        for (cell, _), failed in zip(
            cells, [np.isinf(finals[at]).sum() for _, at in cells], strict=True
        )
    ]
    room = drawing.letters_across(ax) // len(cells)
    if upright := room >= _FEWEST_LETTERS:
        labels = [[part for line in label for part in _wrapped(line, room)] for label in labels]
    names = [drawing.plain(("\n" if upright else ", ").join(label)) for label in labels]
    ax.set_xticks(range(1, len(names) + 1), names, rotation=0 if upright else 90, fontsize="small")
    drawing.scale_y(ax, drawing.finite(finals))
    ax.set(xlabel=drawing.plain(" / ".join(keys)), ylabel="final value", title=drawing.title(table))
    return ax


def _wrapped(line: str, room: int) -> list[str]:
    """A line in pieces that fit. A number stays whole."""
    return [line] if line[-1:].isdigit() and len(line) < 10 else textwrap.wrap(line, room + 1)


def _varying(table: pd.DataFrame, also: list[str]) -> list[str]:
    """The columns that set the table's cells apart."""
    labels = also + setting_columns(table)
    return [name for name in labels if table[name].nunique(dropna=False) > 1] or ["method"]


def _cells(table: pd.DataFrame, keys: list[str]) -> list[tuple[dict[str, Any], np.ndarray]]:
    """The values of `keys` that occur, each with the positions of its rows."""
    cell = numbered(table, keys)
    if (count := cell.max() + 1) > _MOST_GROUPS:
        raise ValueError(
            f"{count} cells are too many to tell apart. Filter the table on {keys} first."
        )
    positions = [np.flatnonzero(cell == number) for number in range(count)]
    return [({key: table[key].iloc[at[0]] for key in keys}, at) for at in positions]


def _name(cell: dict[str, Any]) -> str:
    names = (
        drawing.text(value) if key in ("problem", "method") else f"{key}={drawing.text(value)}"
        for key, value in cell.items()
        if not pd.isna(value)
    )
    return drawing.plain(", ".join(names) or "default")


# As many as there are colours.
_MOST_PROBLEMS = 10
# The room for each axis of parallel coordinates, and that above and below them for their ends.
_AXIS_INCHES, _MARGIN = 1.2, 0.09


def front(front: Front, *, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Two objectives as a scatter, three in 3-D, and more as parallel coordinates.

    `labels` name the objectives. Three objectives on an `ax` that is not 3-D are drawn as parallel
    coordinates too. With `each`, every problem has its own colour.
    """
    if not isinstance(front, Front):
        raise TypeError(f"plot.front takes what pareto returns, not a {type(front).__name__}.")
    tables, count = front.fun if isinstance(front.fun, list) else [front.fun], len(front.maximize)
    if labels is None:
        labels = [
            drawing.plain(name) + " (maximized)" * up
            for name, up in zip(front._labels, front.maximize, strict=True)
        ]
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels must name each of the {count} objectives, not {labels!r}.")
    if len(tables) > _MOST_PROBLEMS:
        raise ValueError(
            f"{len(tables)} fronts are too many to tell apart. Draw one run's, as front.runs[i][0]."
        )
    if not any(map(len, tables)):
        raise ValueError(f"The front has no points to draw. {np.ravel(front.message)[0]}")
    if count == 2 or (count == 3 and (ax is None or ax.name == "3d")):
        canvas = _scatter(tables, labels, ax)
    else:
        canvas = _parallel(tables, labels, ax)
    if np.any(front.violation):
        canvas.set_title("infeasible" if np.all(front.violation) else "partly infeasible")
    if len(tables) > 1:
        drawing.legend(canvas, grow=ax is None)
    return canvas


def _scatter(tables: list[np.ndarray], labels: Sequence[str], ax: Axes | None) -> Axes:
    canvas: Any = drawing.axes(ax, projection="3d" if len(labels) == 3 else None)
    for number, fun in enumerate(tables):
        canvas.scatter(*fun.T, s=14, label=f"problem {number}" if len(tables) > 1 else None)
    canvas.set(**{f"{axis}label": label for axis, label in zip("xyz", labels, strict=False)})
    if len(labels) == 3:
        canvas.view_init(elev=25, azim=45)
        canvas.set_box_aspect(None, zoom=0.88)
    else:
        canvas.grid(alpha=0.25)
    return canvas


def _parallel(tables: list[np.ndarray], labels: Sequence[str], ax: Axes | None) -> Axes:
    """A line for each point, across axes that each run from an objective's least to its most."""
    canvas = drawing.axes(ax, (max(6.4, _AXIS_INCHES * len(labels)), 4.8))
    everything, places = np.vstack(tables).astype(float), np.arange(len(labels))
    low, high = everything.min(axis=0), everything.max(axis=0)
    for number, fun in enumerate(tables):
        heights = np.where(high > low, (fun - low) / np.where(high > low, high - low, 1), 0.5)
        style: dict[str, Any] = {"colors": colormaps["viridis"](heights[:, 0])}
        if len(tables) > 1:
            style = {"colors": f"C{number}", "label": f"problem {number}"}
        lines = [np.column_stack([places, row]) for row in heights]
        canvas.add_collection(LineCollection(lines, linewidths=0.8, alpha=0.6, **style))
    canvas.vlines(places, 0, 1, colors="0.2", linewidths=1)
    for place in range(len(labels)):
        for height, end in ((-_MARGIN / 2, low), (1 + _MARGIN / 2, high)):
            canvas.text(place, height, drawing.text(end[place]), ha="center", va="center")
    canvas.set(xlim=(-0.4, len(labels) - 0.6), ylim=(-_MARGIN, 1 + _MARGIN), yticks=[])
    canvas.set_xticks(places, labels)
    canvas.tick_params(length=0)
    canvas.spines[:].set_visible(False)
    return canvas
