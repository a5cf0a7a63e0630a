"""The statistics of each cell, and its rank on its problem."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpso.analysis.reading import PROBLEM, UNKNOWN_DIMS, numbered, read_table, setting_columns
from jaxpso.core.checks import one_of
from jaxpso.tuning.paired import losses, signs, tied_ranks

STATISTICS = ("best", "mean", "median", "worst")
# No penalty is larger, so that a sum of many is still finite.
_LARGEST_PENALTY = 1e290


def final_values(table: pd.DataFrame) -> pd.Series:
    """Each run's value with the user's sign. Without a feasible point it is the worst infinity."""
    return losses(table) * signs(table)


def penalized(table: pd.DataFrame) -> pd.Series:
    """The losses, with a penalty for a failure: so large that the mean with fewer always wins."""
    loss = losses(table)
    if not (failed := loss == np.inf).any():
        return loss
    problem = numbered(table, PROBLEM)
    size = abs(loss.mask(failed)).groupby(problem).transform("max").replace(0, np.nan).fillna(1)
    runs = np.bincount(numbered(table, PROBLEM + setting_columns(table))).max()
    penalty = (4.0 * runs**2 * size).clip(upper=_LARGEST_PENALTY)
    return loss.clip(upper=_LARGEST_PENALTY / 2).mask(failed, penalty)


def coded(table: pd.DataFrame) -> pd.DataFrame:
    """The runs as `problem`, `setting` and `run`, each numbered from 0, and their `loss`."""
    return pd.DataFrame(
        {
            "setting": numbered(table, setting_columns(table)),
            "problem": numbered(table, PROBLEM),
            "run": pd.factorize(table["run"], sort=True)[0],
            "loss": penalized(table).to_numpy(),
        }
    )


def summarize(table: pd.DataFrame, by: str | Sequence[str] | None = None) -> pd.DataFrame:
    """One row for each problem, method and setting, or for each value of the columns `by`.

    The columns are runs; best, mean, median, worst and std (sample) of the final value;
    success_rate, the share of runs that reached the threshold (NaN if there is none);
    mean_hit_iteration, over those runs; and evaluations, the mean for a run. Where a
    problem is maximized, the best value is the highest.
    """
    summary = cell_statistics(read_table(table), by)
    unknown = "dims" in summary and (summary["dims"] == UNKNOWN_DIMS).all()
    return summary.drop(columns=["dims"] * bool(unknown))


def cell_statistics(table: pd.DataFrame, by: str | Sequence[str] | None = None) -> pd.DataFrame:
    """`summarize`, for a table that has been read."""
    keys = PROBLEM + setting_columns(table)
    if by is not None:
        keys = [one_of("column", name, table.columns) for name in np.atleast_1d(by).tolist()]
    runs = table[keys].assign(
        _fun=final_values(table),
        _success=table["_success"],
        _hit=table["hit_iteration"].where(table["_success"] == 1),
        _nfev=table["nfev"],
        _sign=signs(table),
    )
    summary = runs.groupby(keys, sort=False, dropna=False, observed=True).agg(
        runs=("_fun", "size"),
        best=("_fun", "min"),
        mean=("_fun", "mean"),
        median=("_fun", "median"),
        worst=("_fun", "max"),
        std=("_fun", "std"),
        success_rate=("_success", "mean"),
        mean_hit_iteration=("_hit", "mean"),
        evaluations=("_nfev", "mean"),
        _sign=("_sign", "mean"),
    )
    # A group that mixes minimized with maximized problems has no best.
    sign, lowest, highest = summary.pop("_sign"), summary["best"], summary["worst"]
    return summary.assign(
        best=lowest.where(sign == 1, highest.where(sign == -1)),
        worst=highest.where(sign == 1, lowest.where(sign == -1)),
    ).reset_index()


def ranked(table: pd.DataFrame, statistic: str) -> pd.DataFrame:
    """The summary, with each cell's rank on its problem. The best is 1, and ties share."""
    how = {"best": "min", "worst": "max"}.get(one_of("statistic", statistic, STATISTICS), statistic)
    summary, loss = cell_statistics(table), penalized(table)
    cell = numbered(table, PROBLEM + setting_columns(table))
    values = loss.groupby(cell).agg(how)
    sizes = abs(loss).groupby(cell).mean() if statistic == "mean" else abs(values)
    return summary.assign(rank=tied_ranks(values, sizes, numbered(summary, PROBLEM)))


def mean_ranks(table: pd.DataFrame, statistic: str = "mean") -> pd.DataFrame:
    """Each setting's ranks over the problems, in order of appearance and indexed by setting."""
    cells = ranked(table, statistic)
    return cells.groupby(setting_columns(table), sort=False, dropna=False, observed=True).agg(
        mean_rank=("rank", "mean"),
        worst_rank=("rank", "max"),
        success_rate=("success_rate", "mean"),
        problems=("rank", "size"),
    )
