"""Histories against evaluations, and values as distances from the optimum."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpso.analysis.summary import PROBLEM, numbered
from jaxpso.solve.result import Result
from jaxpso.tuning.paired import losses, signs

NO_HISTORY = "There is no history to draw. Run with history=True."


class Curve(NamedTuple):
    """A run's best value, or a record, after each iteration, and the evaluations spent by then."""

    values: np.ndarray
    evaluations: np.ndarray


def of_table(table: pd.DataFrame, name: str = "history") -> list[Curve]:
    """A curve for each row. If the start's cost is unknown, it counts as one more iteration."""
    if name not in table or not all(map(np.ndim, table[name])):
        raise _not_kept(name, [n for n in table if np.ndim(table[n].iloc[0]) and n != "x"])
    starts = _attribute(table, "starts", ["method", *PROBLEM])
    if "particles" in table:
        swept = pd.to_numeric(table["particles"], errors="coerce").to_numpy(float, na_value=np.nan)
        starts = np.where(np.isnan(swept), starts, swept)
    starts = np.where(np.isnan(starts), table["nfev"] / table[name].map(len), starts)
    return [
        Curve(np.asarray(history), np.linspace(min(start, nfev), nfev, len(history)))
        for history, start, nfev in zip(table[name], starts, table["nfev"], strict=True)
    ]


def of_result(result: Result, name: str = "history") -> list[list[Curve]]:
    """The curves of each problem's runs. A polish comes after their end."""
    kept = {"history": result.runs.history, **result.runs.records}
    if (history := kept.get(name)) is None:
        raise _not_kept(name, list(result.runs.records))
    steps, own = (
        result.runs.nit.reshape(-1, len(result.runs)),
        history.shape[result.runs.nit.ndim :],
    )
    spent = result._start_nfev + result._iteration_nfev * np.arange(own[0])
    return [
        [Curve(run[: n + 1], spent[: n + 1]) for run, n in zip(runs, counts, strict=True)]
        for runs, counts in zip(history.reshape(*steps.shape, *own), steps, strict=True)
    ]


def _not_kept(name: str, others: list[str]) -> ValueError:
    if name == "history":
        return ValueError(NO_HISTORY)
    there = f" There is {', '.join(map(repr, others))}." * bool(others)
    return ValueError(f"There is no record {name!r} to draw.{there} Ask for it with record=.")


def aligned(curves: list[Curve], x: str) -> tuple[np.ndarray, np.ndarray]:
    """The longest run's axis, and every run's values along it. An ended run keeps its last."""
    axes = [c.evaluations if x == "evaluations" else np.arange(len(c.values)) for c in curves]
    common = max(axes, key=lambda axis: axis[-1])
    common = common[common >= max(axis[0] for axis in axes)]
    places = (np.searchsorted(axis, common * (1 + 1e-12), "right") - 1 for axis in axes)
    return common, np.stack([c.values[at] for c, at in zip(curves, places, strict=True)])


def known_optima(table: pd.DataFrame) -> np.ndarray:
    """Each row's optimum as its runs would compute it, or NaN if it is unknown."""
    optima = _attribute(table, "optima", PROBLEM)
    dtype = table.attrs.get("setup", {}).get("dtype", float)
    if "history" in table and np.ndim(history := table["history"].iloc[0]):
        dtype = np.result_type(np.asarray(history), np.float32)
    return optima.astype(dtype).astype(float)


def optima(table: pd.DataFrame) -> np.ndarray:
    """Each row's optimum. Where it is unknown, the best value in the table stands in."""
    found = losses(table).replace(-np.inf, np.nan).groupby(numbered(table, PROBLEM))
    known = known_optima(table)
    return np.where(np.isnan(known), found.transform("min") * signs(table), known)


def gap(values: Any, optimum: Any, sign: Any) -> np.ndarray:
    """How far values are from the optimum. Rounding cannot make that negative."""
    with np.errstate(invalid="ignore"):
        distance = np.maximum(sign * (np.asarray(values, float) - optimum), 0)
    return np.where(np.isnan(distance), np.inf, distance)


def first_hits(table: pd.DataFrame, best: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each row and target, the evaluations until it stayed that near `best`, or infinity."""
    hits = []
    for curve, optimum, sign in zip(of_table(table), best, signs(table), strict=True):
        # Values rise while a run is on its way to the feasible region.
        later_worst = np.maximum.accumulate(gap(curve.values, optimum, sign)[::-1])
        reached = np.searchsorted(later_worst, targets, "right")
        hits.append(np.append(np.inf, curve.evaluations[::-1])[reached])
    return np.where((losses(table) < np.inf).to_numpy()[:, None], hits, np.inf)


def _attribute(table: pd.DataFrame, name: str, columns: list[str]) -> np.ndarray:
    """Each row's entry in `table.attrs[name]`, whose keys join these columns with slashes."""
    entries, group = table.attrs.get(name, {}), numbered(table, columns)
    keys = table[columns].iloc[np.unique(group, return_index=True)[1]].itertuples(index=False)
    return np.array([entries.get("/".join(map(str, key))) for key in keys], float)[group]
