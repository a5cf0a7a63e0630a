"""Histories against evaluations, and values as distances from the optimum."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpso.analysis.reading import PROBLEM, numbered
from jaxpso.runtime.budget import Cost, resolves
from jaxpso.solve.result import Result
from jaxpso.sweeps.table import SPENT
from jaxpso.tuning.paired import losses, signs

NO_HISTORY = "There is no history. Run with history=True."


class Curve(NamedTuple):
    """A run's best value, or a record, after each iteration, and the evaluations spent by then."""

    values: np.ndarray
    evaluations: np.ndarray


def of_table(table: pd.DataFrame, name: str = "history") -> list[Curve]:
    """A curve for each row. If the start's cost is unknown, it counts as one more iteration."""
    if name in table and isinstance(table[name].iloc[0], str):
        raise ValueError(
            f"The column {name!r} holds text, as after a CSV file. Keep such tables as Parquet."
        )
    if name not in table or not all(map(np.ndim, table[name])):
        raise _not_kept(name, [n for n in table if np.ndim(table[n].iloc[0]) and n != "x"])
    starts = table["start_nfev"]
    for swept in table.columns.intersection(["particles", "width"]):
        starts = pd.to_numeric(table[swept], errors="coerce").astype(float).fillna(starts)
    starts = starts.fillna(table["nfev"] / table[name].map(len))
    uneven = table[SPENT] if SPENT in table else [None] * len(table)
    curves = list(map(_curve, table[name], starts, table["nfev"], uneven))
    if name != "history":
        return curves
    facts = signs(table), losses(table) == np.inf, table["violation"].notna()
    return list(map(_only_feasible, curves, *facts))


def _curve(values: Any, start: float, nfev: float, spent: Any) -> Curve:
    if np.shape(spent) != (len(values),):
        spent = np.linspace(min(start, nfev), nfev, len(values))
    return Curve(np.asarray(values), np.asarray(spent, float))


def _only_feasible(curve: Curve, sign: float, failed: bool, constrained: bool) -> Curve:
    """A history with the worst value wherever the run is known to have had no feasible point.

    The best feasible value never gets worse, so all before the last worsening was infeasible.
    """
    values = np.where(failed | np.isnan(curve.values), sign * np.inf, curve.values)
    if constrained and len(worse := np.flatnonzero(sign * values[1:] > sign * values[:-1])):
        values[: worse[-1] + 1] = sign * np.inf
    return curve._replace(values=values.astype(np.result_type(curve.values, np.float32)))


def require_evaluations(table: pd.DataFrame) -> None:
    """Refuse a table that cannot be drawn against evaluations."""
    if table["nfev"].hasnans:
        raise ValueError("The column 'nfev' must give the evaluations of every run. Add it.")


def of_result(result: Result, name: str = "history") -> list[list[Curve]]:
    """The curves of each problem's runs. A polish comes after their end."""
    kept = {"history": result.runs.history, **result.runs.records}
    if (history := kept.get(name)) is None:
        raise _not_kept(name, list(result.runs.records))
    steps, own = (
        result.runs.nit.reshape(-1, len(result.runs)),
        history.shape[result.runs.nit.ndim :],
    )
    spent = Cost(result._start_nfev, result._iteration_nfev, result._lifetimes).after(range(own[0]))
    sign = -1 if result.runs._maximize else 1
    failed = ((result.runs.violation > 0) | ~np.isfinite(result.runs.fun)).reshape(steps.shape)

    def curve(values: np.ndarray, nit: int, failed: bool) -> Curve:
        whole = Curve(values[: nit + 1], spent[: nit + 1])
        return (
            _only_feasible(whole, sign, failed, result._constrained) if name == "history" else whole
        )

    problems = zip(history.reshape(*steps.shape, *own), steps, failed, strict=True)
    return [list(map(curve, *runs)) for runs in problems]


def _not_kept(name: str, others: list[str]) -> ValueError:
    if name == "history":
        return ValueError(NO_HISTORY)
    there = f" There is {', '.join(map(repr, others))}." * bool(others)
    return ValueError(f"There is no record {name!r} to draw.{there} Ask for it with record=.")


def aligned(curves: list[Curve], x: str) -> tuple[np.ndarray, np.ndarray]:
    """The moments of all the runs, and their values at those. An ended run keeps its last."""
    axes = [c.evaluations if x == "evaluations" else np.arange(len(c.values)) for c in curves]
    common = np.unique(np.concatenate(axes).round(6))
    common = common[common + 1e-6 >= max(axis[0] for axis in axes)]
    places = (np.searchsorted(axis, common + 1e-6, "right") - 1 for axis in axes)
    return common, np.stack([c.values[at] for c, at in zip(curves, places, strict=True)])


def optima(table: pd.DataFrame) -> np.ndarray:
    """Each row's optimum. Where it is unknown, the best value in the table stands in."""
    found = losses(table).groupby(numbered(table, PROBLEM)).transform("min") * signs(table)
    return table["optimum"].fillna(found).to_numpy()


def gap(values: Any, optimum: Any, sign: Any) -> np.ndarray:
    """How far values are from the optimum. Rounding cannot make that negative."""
    with np.errstate(invalid="ignore"):
        distance = np.maximum(sign * (np.asarray(values, float) - optimum), 0)
    return np.where(np.isnan(distance), np.inf, distance)


def read_targets(targets: Any) -> np.ndarray:
    """Check distances from the optimum. By default they are COCO's 51, five to a decade."""
    levels = np.ravel(np.asarray(np.logspace(2, -8, 51) if targets is None else targets, float))
    if not levels.size or not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError(
            f"targets must be distances from the optimum, such as [1, 1e-4], not {targets!r}."
        )
    return levels


def require_optima(table: pd.DataFrame, what: str) -> None:
    """Refuse a table with a problem whose optimum is unknown."""
    for name in table["problem"][table["optimum"].isna()][:1]:
        raise ValueError(
            f"{what} needs each problem's optimum, and that of {name!r} is unknown. Give the "
            "Problem an optimum=, or fill in the column 'optimum'."
        )


def errors(table: pd.DataFrame) -> list[Curve]:
    """Each row's history, as the distance from its problem's optimum."""
    rows = zip(of_table(table), table["optimum"], signs(table), strict=True)
    return [c._replace(values=gap(c.values, optimum, sign)) for c, optimum, sign in rows]


def first_hits(table: pd.DataFrame, best: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each row and target, the evaluations until it stayed that near `best`, or infinity.

    No run reaches a target that its precision cannot tell from a known optimum.
    """
    hits, known = [], table["optimum"].fillna(0)
    for curve, optimum, size, sign in zip(of_table(table), best, known, signs(table), strict=True):
        # Values rise while a run is on its way to the feasible region.
        later_worst = np.maximum.accumulate(gap(curve.values, optimum, sign)[::-1])
        reached = np.searchsorted(later_worst, targets, "right")
        reached[~resolves(curve.values.dtype, size, targets)] = 0
        hits.append(np.append(np.inf, curve.evaluations[::-1])[reached])
    return np.array(hits)
