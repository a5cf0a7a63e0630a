"""A ranking of the settings across problems, and how much of it may be luck.

Run `i` has the same random numbers in every cell, so a resample takes or leaves it in all of them.
"""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxpso.analysis.summary import coded, ranked, setting_columns

# More runs than this are resampled in as many batches.
MOST_UNITS = 200
_RESAMPLES = (200, 1000)
_WORK = 10_000_000


def draw_weights(runs: int, cells: int) -> np.ndarray:
    """How often each resample holds each run. The first row is the table itself."""
    units, count = min(runs, MOST_UNITS), int(np.clip(_WORK // cells, *_RESAMPLES))
    drawn = np.random.default_rng(0).multinomial(units, np.full(units, 1 / units), count)
    return np.concatenate([np.ones((1, units), int), drawn])


def resample(rows: pd.DataFrame, weights: np.ndarray, statistic: str) -> np.ndarray:
    """The statistic of one problem's coded rows, as `(resamples, its settings in order)`.

    A cell that has none of a resample's runs keeps its own value.
    """
    cell = np.unique(rows["setting"], return_inverse=True)[1]
    unit, loss = rows["run"].to_numpy() % weights.shape[1], rows["loss"].to_numpy()

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((weights.shape[1], cell.max() + 1))
        np.add.at(sums, (unit, cell), values)
        # Unlike BLAS, einsum rounds every column alike, so equal cells stay equal.
        return np.einsum("ru,uc->rc", weights.astype(float), sums)

    counts = total(np.ones_like(loss))
    with np.errstate(all="ignore"):
        if statistic == "mean":
            values = total(np.where(np.isfinite(loss), loss, 0)) / counts
            for infinity in (-np.inf, np.inf):
                if (loss == infinity).any():
                    values[total(loss == infinity) > 0] = infinity
        else:
            cells = np.split(np.lexsort((loss, cell)), np.bincount(cell).cumsum()[:-1])
            values = np.stack([_order(loss[i], unit[i], weights, statistic) for i in cells], 1)
    values[np.isnan(values)] = np.inf
    return np.where(counts > 0, values, values[0])


def _order(loss: np.ndarray, unit: np.ndarray, weights: np.ndarray, statistic: str) -> np.ndarray:
    """The best, median or worst of one cell's sorted losses, in each resample."""
    values = []
    for part in np.array_split(weights, 1 + len(weights) * len(loss) // _WORK):
        reached = part[:, unit].cumsum(axis=1)
        count = reached[:, -1:]
        middle = [(count + 1) // 2, count // 2 + 1]
        places = {"best": [np.ones_like(count)], "worst": [count], "median": middle}
        values.append(np.mean([loss[(reached >= n).argmax(axis=1)] for n in places[statistic]], 0))
    return np.concatenate(values)


# The chance of losing the true best. Each of the two tests that can drop it gets half.
_RISK = 0.05
_NORMAL_RISK = stats.norm.isf(_RISK)
# Resampled ranks cling to the observed order where settings are nearly equal, so an interval has
# to hold this share of them to cover the truth 95% of the time.
_HELD = 0.99


def rank(table: pd.DataFrame, statistic: str = "mean") -> pd.DataFrame:
    """The methods and settings, best first, by their mean rank over the problems.

    Ranks put problems of unlike scales on one footing. `statistic` is what is ranked on each
    problem: the best, mean, median or worst final value.

    `low` and `high` are a 95% interval for the mean rank, from resampling whole runs. `tied` marks
    the settings that cannot be told from the best, allowing for the luck of the best among so
    many. Both speak of other seeds on these problems. With one run a cell, everything is tied.
    """
    cells = ranked(table, statistic)
    ranking = cells.groupby(setting_columns(table), sort=False, dropna=False, observed=True).agg(
        mean_rank=("rank", "mean"),
        worst_rank=("rank", "max"),
        success_rate=("success_rate", "mean"),
        problems=("rank", "size"),
    )
    rows, mean_rank = coded(table), ranking["mean_rank"].to_numpy()
    runs = rows.groupby("setting")["run"].nunique().clip(upper=MOST_UNITS).to_numpy()
    # A leader with few runs can beat nobody, so the best of the most-run settings is a rival too.
    rivals = {int(mean_rank.argmin()), int(np.lexsort((mean_rank, -runs))[0])}
    chance = _Resamples(rows, statistic, runs, sorted(rivals))
    scores = _scores(rows)
    beaten = [
        chance.behind(rival) & (chance.far_behind(rival) | _outscored(scores, rival))
        for rival in rivals
    ]
    tied = ~np.any(beaten, axis=0) | (mean_rank == mean_rank.min())
    low, high = chance.interval(mean_rank, tied)
    ranking = ranking.assign(low=low, high=high, tied=tied)
    return ranking.sort_values("mean_rank", kind="stable").reset_index()


class _Resamples:
    """Every setting's mean rank in each resample, and its gaps to the `rivals`.

    The gaps are over the problems that both have. They are taken once as they are, and once with
    the noise magnified until a plain test at `_RISK` is as strict as Dunnett's over all settings.
    For the interval, the noise is magnified as Student's t asks with so few runs.
    """

    def __init__(
        self, rows: pd.DataFrame, statistic: str, runs: np.ndarray, rivals: list[int]
    ) -> None:
        count, problems = len(runs), rows.groupby("problem")
        weights = draw_weights(rows["run"].max() + 1, count * problems.ngroups)
        freedom = np.maximum(runs - 1, 1)
        # A bootstrap understates the variance by the factor (runs - 1) / runs.
        unbiased = np.sqrt(runs / freedom)
        magnify = unbiased * [_dunnett(count, n) / _NORMAL_RISK for n in freedom]
        self._widen = widen = unbiased * stats.t.isf(0.025, freedom) / stats.norm.isf(0.025)
        self._repeated = runs > 1
        self._gaps = {rival: np.zeros((2, len(weights), count)) for rival in rivals}
        sums = np.zeros((2, len(weights), count))
        reach, seen = np.zeros((2, count)), np.zeros(count)
        for _, own in problems:
            present = np.unique(own["setting"])
            values = resample(own, weights, statistic)
            with np.errstate(invalid="ignore", over="ignore"):
                noisier = [values[0] + f[present] * (values - values[0]) for f in (magnify, widen)]
            ranks = stats.rankdata(
                [values, *np.where(np.isfinite(noisier), noisier, values)], axis=-1
            )
            sums[..., present] += ranks[[0, 2]]
            reach[:, present] += ranks.min(axis=(0, 1)), ranks.max(axis=(0, 1))
            seen[present] += 1
            for rival in set(rivals).intersection(present):
                self._gaps[rival][..., present] += ranks[:2] - ranks[:2, :, present == rival]
        self._mean_ranks, self._reach = sums / seen, reach / seen

    def interval(self, mean_rank: np.ndarray, tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric about the mean rank, but within the ranks that occurred on each problem."""
        plain, widened = np.quantile(abs(self._mean_ranks - mean_rank), _HELD, axis=1)
        # Magnified noise would put a beaten setting first whenever a resample lacks its worst run.
        half = np.where(tied & (tied.sum() > 1), widened, self._widen * plain)
        low = np.clip(self._reach[0], mean_rank - half, mean_rank)
        high = np.clip(self._reach[1], mean_rank, mean_rank + half)
        return np.where(self._repeated, low, 1), np.where(self._repeated, high, len(mean_rank))

    def behind(self, rival: int) -> np.ndarray:
        """Which settings trail the rival in nearly every resample."""
        return np.mean(self._gaps[rival][0] <= 0, axis=0) < _RISK

    def far_behind(self, rival: int) -> np.ndarray:
        """Which do so with the noise magnified."""
        known = self._repeated & self._repeated[rival]
        return known & (np.mean(self._gaps[rival][1] <= 0, axis=0) < _RISK)


def _scores(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with van der Waerden's `score` among the settings on the same problem and run."""
    block = rows.groupby(["problem", "run"])["loss"]
    return rows.assign(score=stats.norm.ppf(block.rank() / (block.transform("size") + 1)))


def _outscored(scores: pd.DataFrame, rival: int) -> Any:
    """Which settings lose to the rival run for run, by Dunnett's test on the scores.

    The variance is pooled over the settings and no outlier can inflate it, so this test decides
    where runs are few or their values span decades.
    """
    count, keys = scores["setting"].max() + 1, ["problem", "run"]
    theirs = scores[scores["setting"] == rival].groupby(keys)["score"].mean().rename("rival")
    pairs = scores.join(theirs, on=keys, how="inner")
    runs = pairs.groupby(["setting", "run"])[["score", "rival"]].mean()
    settings = runs.groupby("setting")
    size, means = settings.size(), settings.mean()
    freedom = int((size - 1).sum() - (size[rival] - 1))
    if freedom < 1:
        return np.zeros(count, bool)
    squares = ((runs["score"] - settings["score"].transform("mean")) ** 2).sum()
    # Ranks of few settings often repeat exactly. What one more setting would show by chance
    # in one more run keeps the variance from vanishing.
    squares += 2 * (pairs["score"] ** 2).mean() / pairs["problem"].nunique()
    margin = _dunnett(count, freedom) * np.sqrt(2 * squares / freedom / size)
    return (means["score"] - means["rival"] > margin).reindex(range(count), fill_value=False).array


@functools.lru_cache(maxsize=1024)
def _dunnett(settings: int, freedom: int) -> float:
    """The lead, in standard errors, that luck seldom gives the best of equal settings over one."""
    luckiest, given, variance = stats.qmc.Sobol(3, seed=0).random(2**13).T
    lead = stats.norm.ppf(luckiest ** (1 / max(settings - 1, 1))) - stats.norm.ppf(given)
    error = math.sqrt(2) * np.sqrt(stats.chi2.ppf(variance, freedom) / freedom)
    return float(np.quantile(lead / error, 1 - _RISK / 2))
