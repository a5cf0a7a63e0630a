"""Which of two runs ended better, and Wilcoxon's signed-rank test on many such pairs."""

import dataclasses
import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# Numbers tie if they differ by less than this share of the size of what they were computed from.
# That covers the rounding of a mean, and of the 15 digits that a spreadsheet keeps.
_ROUNDING = 2e-14
# As in SciPy, the test is exact up to this many observations.
_MOST_EXACT = 50
# Signed ranks that are not halves are rounded to this many parts of their total.
_PARTS = 2**18


def signs(table: pd.DataFrame) -> np.ndarray:
    """For each row, -1 if its problem is maximized and 1 if not."""
    if "maximize" not in table:
        return np.ones(len(table))
    return np.where(table["maximize"].isin([True]), -1.0, 1.0)


def losses(table: pd.DataFrame) -> pd.Series:
    """Each run's value, turned so that lower is better. It is +inf if the run has failed."""
    failed = ~np.isfinite(table["fun"]) | (table.get("violation", 0) > 0)
    if "status" in table:
        failed |= table["status"].isin(["error"])
    return (table["fun"].astype(float) * signs(table)).mask(failed, np.inf)


def tied_ranks(values: ArrayLike, sizes: ArrayLike, groups: ArrayLike) -> np.ndarray:
    """Ranks from 1 within each group. Values tie if rounding at these `sizes` could part them."""
    values, sizes, groups = np.broadcast_arrays(values, sizes, groups)
    order = np.lexsort((values, groups))
    values, sizes, groups = values[order], np.nan_to_num(sizes[order], posinf=0), groups[order]
    with np.errstate(invalid="ignore", over="ignore"):
        rises = np.diff(values, prepend=-np.inf) > _ROUNDING * np.fmax(sizes, np.roll(sizes, 1))
    return pd.Series(rises.cumsum()).groupby(groups).rank().to_numpy()[order.argsort()]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """In how many pairs the first side is `better`, `worse` or tied, and the test of it.

    `z` is negative when the first side is better. Ties are dropped. The two-sided `p_value` is
    exact for up to 50 observations, and beyond that it is the normal approximation from `z`.
    `effect_size` is `r = |z| / sqrt(2 * n)`, where `n` counts the problems or the runs.
    """

    better: int
    worse: int
    ties: int
    z: float
    p_value: float
    effect_size: float
    median: float
    baseline_median: float


def signed_rank(
    values: ArrayLike,
    baseline: ArrayLike,
    *,
    problem: ArrayLike = 0,
    run: ArrayLike | None = None,
    sizes: ArrayLike = 0,
) -> Comparison:
    """Test paired values, of which the lower is better.

    Differences are ranked within each `problem`, and every problem weighs the same. Pairs with the
    same `run` may depend on each other, so their signed ranks are added and count as one
    observation. With one pair for each run, this is Wilcoxon's test. If the values are means,
    `sizes` are those of their terms.
    """
    values, baseline = np.asarray(values, float), np.asarray(baseline, float)
    sizes = np.nan_to_num(np.maximum(np.maximum(abs(values), abs(baseline)), sizes), posinf=0)
    with np.errstate(invalid="ignore", over="ignore"):
        difference = np.where(abs(values - baseline) > _ROUNDING * sizes, values - baseline, 0)
    run = np.arange(len(values)) if run is None else run
    problem, differs = np.broadcast_to(problem, values.shape), difference != 0
    ranks = np.zeros(len(values))
    ranks[differs] = tied_ranks(abs(difference[differs]), sizes[differs], problem[differs])
    counts = np.bincount(problem)[problem]
    totals = counts * (counts + 1)
    weighted = pd.Series(ranks * np.sign(difference) * (totals.max() / totals))
    sums = weighted.groupby(np.asarray(run)).sum().to_numpy()
    z = float(sums.sum() / math.sqrt((sums**2).sum())) if sums.any() else 0.0
    return Comparison(
        better=int((difference < 0).sum()),
        worse=int((difference > 0).sum()),
        ties=int((difference == 0).sum()),
        z=z,
        p_value=_exact_p(sums) if np.count_nonzero(sums) <= _MOST_EXACT else normal_p(z),
        effect_size=abs(z) / math.sqrt(2 * len(sums)),
        median=median(values),
        baseline_median=median(baseline),
    )


def normal_p(z: float) -> float:
    """The two-sided p-value of a standard normal statistic."""
    return math.erfc(abs(z) / math.sqrt(2))


def _exact_p(sums: np.ndarray) -> float:
    """The share of all choices of their signs that give a total as far from 0."""
    sums = 2 * sums[sums != 0]
    if (sums % 1).any() or abs(sums).sum() > _PARTS:
        sums = np.round(sums * (_PARTS / abs(sums).sum()))
    chances = np.ones(1)
    for size in abs(sums).astype(int):
        chances = (np.pad(chances, (0, size)) + np.pad(chances, (size, 0))) / 2
    smaller = int(min(sums[sums > 0].sum(), -sums[sums < 0].sum()))
    return min(1.0, 2 * float(chances[: smaller + 1].sum()))


def median(values: ArrayLike) -> float:
    """The median, without a warning for infinite values."""
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.median(np.asarray(values)))
