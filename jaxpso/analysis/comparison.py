"""Wilcoxon's signed-rank test between two methods or settings, and between a `tune`'s finalists."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpso.analysis.reading import PROBLEM, numbered, read_table, setting_columns
from jaxpso.analysis.summary import final_values, penalized
from jaxpso.core.checks import one_of, real
from jaxpso.tuning.paired import Comparison, losses, median, signed_rank
from jaxpso.tuning.tune import FIRST_RACED_RUN


def holm(p_values: Any) -> np.ndarray:
    """Holm's correction: the chance of any false finding among these tests stays at the level."""
    p_values = np.asarray(p_values, float)
    order = p_values.argsort()
    corrected = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)[order.argsort()]


def significance(alpha: float) -> float:
    """Check the level of a test."""
    if not 0 < real("alpha", alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    return float(alpha)


def compare(
    table: pd.DataFrame,
    method: str | Mapping[str, Any],
    baseline: str | Mapping[str, Any],
    *,
    over: str | None = None,
) -> Comparison:
    """Test whether `method` ends better than `baseline`.

    Each side is a method's name, or values of columns such as `{"max_t": 50}`. Settings that a
    side leaves open are averaged. The pairs are the `"problems"`' mean values, as in the paper,
    or the `"runs"`, which share their random numbers. The default is runs if there is one problem.

    Run `i` has the same random numbers on every problem, so over runs the evidence grows with
    the number of runs, and it takes about six to show anything, however many problems there are.
    """
    table = read_table(table)
    table = table.assign(_loss=penalized(table))
    if over is None:
        over = "runs" if len(table[PROBLEM].drop_duplicates()) == 1 else "problems"
    by_run = one_of("over", over, ("problems", "runs")) == "runs"
    sides = [_means(_chosen(table, side), ["run"] * by_run) for side in (method, baseline)]
    pairs = pd.concat(sides, axis=1, join="inner", keys=["ours", "theirs"])
    if pairs.empty:
        raise ValueError(f"{method!r} and {baseline!r} have no {over} in common to compare.")
    ours, theirs, keys = pairs["ours"], pairs["theirs"], pairs.index.to_frame(index=False)
    design = {"problem": numbered(keys, PROBLEM), "run": keys["run"]} if by_run else {}
    sizes = np.maximum(ours["size"], theirs["size"])
    test = signed_rank(ours["loss"], theirs["loss"], sizes=sizes, **design)
    return dataclasses.replace(
        test, median=median(ours["value"]), baseline_median=median(theirs["value"])
    )


def _chosen(table: pd.DataFrame, side: str | Mapping[str, Any]) -> pd.DataFrame:
    """The rows of one side. A setting that all of them ignore may have any value."""
    if not isinstance(side, str | Mapping):
        raise TypeError(f"A side is a method's name or a dict of settings, not {side!r}.")
    wanted = {"method": side} if isinstance(side, str) else side
    for name in sorted(wanted, key=lambda name: name != "method"):
        column, value = table[one_of("column", name, table.columns)], wanted[name]
        if pd.api.types.infer_dtype(column) == "string" and isinstance(value, int | float):
            value = value if pd.isna(value) else str(value)
        matches = column.isna() if pd.isna(value) or column.isna().all() else column == value
        if not matches.any():
            one_of(name, value, map(str, column.unique()))
        table = table[matches]
    return table


def _means(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    loss = table["_loss"]
    runs = table[PROBLEM + keys].assign(loss=loss, size=abs(loss), value=final_values(table))
    return runs.groupby(PROBLEM + keys, observed=True).mean()


class Finalists(NamedTuple):
    """The places in the ranking of the winner and the defaults, and their runs on fresh seeds.

    If the defaults won, there is one place and no test.
    """

    places: list[int]
    runs: pd.DataFrame
    test: Comparison | None

    def first_in(self, ranking: pd.DataFrame) -> pd.DataFrame:
        """The ranking, with these moved to its top."""
        return ranking.loc[list(dict.fromkeys([*self.places, *ranking.index]))]


def finalists(table: pd.DataFrame, ranking: pd.DataFrame) -> Finalists | None:
    """None unless the table is that of one finished `tune`."""
    if table["run"].dtype.kind not in "iu" or "status" not in table:
        return None
    raced = (table["run"] >= FIRST_RACED_RUN).to_numpy()
    if raced.all() or not raced.any():
        return None
    settings = setting_columns(table)
    place = table[settings].merge(ranking[settings].reset_index(), how="left")["index"].to_numpy()
    races = np.bincount(place[raced], minlength=len(ranking))
    places = sorted(np.unique(place[~raced]).tolist(), key=lambda at: -races[at])
    if len(places) > 2 or not races[places[0]]:
        return None
    runs = table[~raced]
    if len(places) == 1:
        return Finalists(places, runs, None)
    judged = runs.assign(fun=_standings(runs), maximize=False, violation=0, place=place[~raced])
    winner, defaults = ({"place": at} for at in places)
    return Finalists(places, runs, compare(judged, winner, defaults, over="runs"))


def _standings(runs: pd.DataFrame) -> pd.Series:
    """Each run's rank on its problem. As in `tune`, the quickest to reach the target is first."""
    hit = runs["status"] == "target"
    keys = [runs["nfev"].where(hit, np.inf), losses(runs).mask(hit, 0), runs["violation"].fillna(0)]
    frame = pd.DataFrame(dict(enumerate(keys))).fillna(np.inf)
    return frame.groupby(list(frame)).ngroup().groupby(numbered(runs, PROBLEM)).rank()
