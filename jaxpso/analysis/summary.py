"""Statistics of each cell, and a ranking of the cells across problems."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpso.core.checks import one_of

PROBLEM = ["problem", "dims"]
STATISTICS = ("best", "mean", "median", "worst")
_NEEDED = [*PROBLEM, "method", "run", "fun", "nfev", "hit_iteration"]
_OUTCOMES = ["run", "fun", "nfev", "hit_iteration", "status", "violation", "x", "history", "row"]


def setting_columns(table: pd.DataFrame) -> list[str]:
    """`method` and the swept names, which stand between it and `run`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected the table from sweep or load, not {type(table).__name__}.")
    if missing := [name for name in _NEEDED if name not in table]:
        raise ValueError(f"The table lacks the columns {missing}. Pass one from sweep or load.")
    if table.empty:
        raise ValueError("The table has no rows. Check how it was filtered.")
    names = list(table.columns)
    swept = names[names.index("method") + 1 : names.index("run")]
    return ["method", *(name for name in swept if name not in PROBLEM + _OUTCOMES)]


def final_values(table: pd.DataFrame) -> pd.Series:
    """Each run's value. A run that found no feasible point counts as +inf."""
    values = table["fun"].fillna(np.inf)
    return values.mask(table["violation"] > 0, np.inf) if "violation" in table else values


def summarize(table: pd.DataFrame, by: str | Sequence[str] | None = None) -> pd.DataFrame:
    """One row for each problem, method and setting, or for each value of the columns `by`.

    The columns are runs; best, mean, median, worst and std (sample) of the final value;
    success_rate, the share of runs that reached the threshold (NaN if there is none);
    mean_hit_iteration, over those runs; and evaluations, the mean for a run.
    """
    keys = PROBLEM + setting_columns(table)
    if by is not None:
        keys = [one_of("column", name, table.columns) for name in np.atleast_1d(by).tolist()]
    hit = table["hit_iteration"] >= 0
    undefined = table["problem"].isin(table.attrs.get("without_threshold", []))
    runs = table[keys].assign(
        _fun=final_values(table),
        _success=hit.astype(float).mask(undefined),
        _hit=table["hit_iteration"].where(hit),
        _nfev=table["nfev"],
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
    )
    return summary.reset_index()


def ranked(table: pd.DataFrame, statistic: str) -> pd.DataFrame:
    """The summary, with each cell's rank on its problem. The best is 1, and ties share."""
    summary = summarize(table)
    values = summary[one_of("statistic", statistic, STATISTICS)].fillna(np.inf)
    return summary.assign(rank=values.groupby([summary[name] for name in PROBLEM]).rank())


def rank(table: pd.DataFrame, statistic: str = "mean") -> pd.DataFrame:
    """The methods and settings, best first, by their mean rank over the problems.

    Ranks put problems of unlike scales on one footing. `statistic` is what is ranked on each
    problem: the best, mean, median or worst final value.
    """
    cells = ranked(table, statistic).groupby(setting_columns(table), sort=False, dropna=False)
    ranking = cells.agg(
        mean_rank=("rank", "mean"),
        worst_rank=("rank", "max"),
        success_rate=("success_rate", "mean"),
        problems=("rank", "size"),
    )
    return ranking.sort_values("mean_rank", kind="stable").reset_index()
