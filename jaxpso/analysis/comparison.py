"""Wilcoxon's signed-rank test between two methods or settings."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from jaxpso.analysis.summary import PROBLEM, final_values, setting_columns
from jaxpso.core.checks import one_of


@dataclasses.dataclass(frozen=True)
class Comparison:
    """In how many pairs the first side is `better` (lower), `worse` or tied, and the test of it.

    `z` is negative when the first side is better. `z` and the two-sided `p_value` use the normal
    approximation, with ties dropped and no continuity correction. `effect_size` is
    `r = |z| / sqrt(2 * pairs)`.
    """

    better: int
    worse: int
    ties: int
    z: float
    p_value: float
    effect_size: float
    median: float
    baseline_median: float


def signed_rank(values: Any, baseline: Any) -> Comparison:
    """Test paired values."""
    values, baseline = np.asarray(values, float), np.asarray(baseline, float)
    differ = values != baseline
    differences = np.nan_to_num(values[differ] - baseline[differ])
    z, p_value = 0.0, 1.0
    if differ.any():
        test = scipy.stats.wilcoxon(differences, method="approx", alternative="less")
        z, p_value = float(test.zstatistic), float(2 * scipy.stats.norm.sf(abs(test.zstatistic)))
    return Comparison(
        better=int((differences < 0).sum()),
        worse=int((differences > 0).sum()),
        ties=int((~differ).sum()),
        z=z,
        p_value=p_value,
        effect_size=abs(z) / math.sqrt(2 * len(values)),
        median=float(np.median(values)),
        baseline_median=float(np.median(baseline)),
    )


def compare(
    table: pd.DataFrame,
    method: str | Mapping[str, Any],
    baseline: str | Mapping[str, Any],
    *,
    over: str | None = None,
) -> Comparison:
    """Test whether `method` ends lower than `baseline`.

    Each side is a method's name, or values of columns such as `{"max_t": 50}`. Settings that a
    side leaves open are averaged. The pairs are the `"problems"`' mean values, as in the paper,
    or the `"runs"`, which share their random numbers. The default is runs if there is one problem.
    """
    setting_columns(table)
    if over is None:
        over = "runs" if len(table[PROBLEM].drop_duplicates()) == 1 else "problems"
    keys = PROBLEM + ["run"] * (one_of("over", over, ("problems", "runs")) == "runs")
    sides = [_means(table, side, keys) for side in (method, baseline)]
    pairs = pd.concat(sides, axis=1, join="inner").fillna(np.inf)
    if pairs.empty:
        raise ValueError(f"{method!r} and {baseline!r} have no {over} in common to compare.")
    return signed_rank(pairs.iloc[:, 0], pairs.iloc[:, 1])


def _means(table: pd.DataFrame, side: str | Mapping[str, Any], keys: list[str]) -> pd.Series:
    for name, value in ({"method": side} if isinstance(side, str) else side).items():
        column = table[one_of("column", name, table.columns)]
        if not (column == value).any():
            one_of(name, value, map(str, column.unique()))
        table = table[column == value]
    return final_values(table).groupby([table[key] for key in keys]).mean()
