"""A ranking of the settings across problems, and how much of it may be luck.

Run `i` has the same random numbers in every cell, so a resample takes or leaves it in all of them.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxpso.analysis.reading import read_table
from jaxpso.analysis.summary import coded, mean_ranks

# More runs than this are resampled in as many batches.
MOST_UNITS = 200
_RESAMPLES = (200, 1000)
_WORK = 10_000_000
# Resamples are taken a few at a time, with about this many numbers between them.
_AT_ONCE = 2**20


def draw_weights(runs: int, cells: int) -> np.ndarray:
    """How often each resample holds each run. The first row is the table itself."""
    units, count = min(runs, MOST_UNITS), int(np.clip(_WORK // cells, *_RESAMPLES))
    drawn = np.random.default_rng(0).multinomial(units, np.full(units, 1 / units), count)
    return np.concatenate([np.ones((1, units), int), drawn])


class _Cells:
    """One problem's coded rows, ready to be resampled. `settings` are those that it has.

    `reach` has the least and the greatest rank that each of them has had so far.
    """

    def __init__(self, rows: pd.DataFrame, units: int, statistic: str) -> None:
        rows = rows.assign(unit=rows["run"] % units, count=1)
        if statistic == "mean":
            rows = rows.groupby(["setting", "unit"], as_index=False)[["loss", "count"]].sum()
        else:
            rows = rows.sort_values(["setting", "loss"])
        self.settings, self._starts = np.unique(rows["setting"], return_index=True)
        self._unit, self._loss, self._count = (
            rows[n].to_numpy() for n in ("unit", "loss", "count")
        )
        self._statistic, self.size = statistic, len(rows)
        self.own = self._values(np.ones((1, units), int))[0][0]
        self.reach = np.full((2, len(self.settings)), [[np.inf], [0]])

    def ranks(self, weights: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """The ranks in each resample, as they are and then with the noise times each factor.

        A cell that has none of a resample's runs keeps its own value.
        """
        values, counts = self._values(weights)
        values = np.where(counts > 0, values, self.own)
        noisier = [self.own + factor[self.settings] * (values - self.own) for factor in factors]
        ranks = np.stack([stats.rankdata(a, axis=-1) for a in (values, *noisier)])
        self.reach[0] = np.minimum(self.reach[0], ranks.min(axis=(0, 1)))
        self.reach[1] = np.maximum(self.reach[1], ranks.max(axis=(0, 1)))
        return ranks

    def _values(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's statistic and its number of runs, shaped `(resamples, settings)`."""
        held = weights[:, self._unit]
        counts = np.add.reduceat(held * self._count, self._starts, axis=1)
        if self._statistic == "mean":
            sums = np.add.reduceat(held * self._loss, self._starts, axis=1)
            return sums / np.maximum(counts, 1), counts
        # The runs of all resamples stand in one line, with each cell's losses in order.
        reached, before = held.cumsum(), counts.cumsum().reshape(counts.shape) - counts
        middle = [(counts + 1) // 2, counts // 2 + 1]
        places = {"best": [np.ones_like(counts)], "worst": [counts], "median": middle}[
            self._statistic
        ]
        found = [self._loss[reached.searchsorted(before + n) % self.size] for n in places]
        return np.mean(found, axis=0), counts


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
    table = read_table(table)
    ranking = mean_ranks(table, statistic)
    rows, mean_rank = coded(table), ranking["mean_rank"].to_numpy()
    runs = rows.groupby("setting")["run"].nunique().clip(upper=MOST_UNITS).to_numpy()
    # A leader with few runs can beat nobody, so the best of the most-run settings is a rival too.
    rivals = {int(mean_rank.argmin()), int(np.lexsort((mean_rank, -runs))[0])}
    chance = _Resamples(rows, statistic, runs, mean_rank, sorted(rivals))
    scores = _scores(rows)
    beaten = [
        chance.behind(rival) & (chance.far_behind(rival) | _outscored(scores, rival))
        for rival in rivals
    ]
    tied = ~np.any(beaten, axis=0) | (mean_rank == mean_rank.min())
    low, high = chance.interval(tied)
    ranking = ranking.assign(low=low, high=high, tied=tied)
    return ranking.sort_values("mean_rank", kind="stable").reset_index()


class _Resamples:
    """How far every setting's mean rank strays in the resamples, and its gaps to the `rivals`.

    The gaps are over the problems that both have. They are taken once as they are, and once with
    the noise magnified until a plain test at `_RISK` is as strict as Dunnett's over all settings.
    For the interval, the noise is magnified as Student's t asks with so few runs.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        statistic: str,
        runs: np.ndarray,
        mean_rank: np.ndarray,
        rivals: list[int],
    ) -> None:
        count, problems = len(runs), rows.groupby("problem")
        weights = draw_weights(rows["run"].max() + 1, count * problems.ngroups)
        self._problems = [_Cells(own, weights.shape[1], statistic) for _, own in problems]
        self._mean_rank, self._repeated, self._rivals = mean_rank, runs > 1, rivals
        self._seen = np.bincount(np.concatenate([cells.settings for cells in self._problems]))
        levels, level = np.unique(np.maximum(runs - 1, 1), return_inverse=True)
        # A bootstrap understates the variance by the factor (runs - 1) / runs.
        unbiased = np.sqrt(runs / levels[level])
        magnify = unbiased * np.array([_dunnett(count, n) / _NORMAL_RISK for n in levels])[level]
        self._widen = unbiased * (stats.t.isf(0.025, levels) / stats.norm.isf(0.025))[level]

        # Of the strays, only those beyond the share `_HELD` need to be kept.
        beyond = math.ceil((1 - _HELD) * len(weights))
        strays, leads = np.zeros((2, beyond, count), np.float32), np.zeros((len(rivals), 2, count))
        for resampled, gaps in self._in_turn(weights, magnify):
            strays = np.hstack([strays, abs(resampled - mean_rank).astype(np.float32)])
            strays = np.sort(strays, axis=1)[:, -beyond:]
            leads += (gaps <= 0).sum(axis=2)
        self._strays, self._trails = strays[:, 0], leads / len(weights) < _RISK

    def _in_turn(
        self, weights: np.ndarray, magnify: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For a few resamples at a time, the mean ranks and each rival's gaps, of both kinds."""
        count = len(self._seen)
        step = max(1, _AT_ONCE // max(count, *(cells.size for cells in self._problems)))
        for some in np.split(weights, range(step, len(weights), step)):
            sums, *gaps = np.zeros((1 + len(self._rivals), 2, len(some), count))
            for cells in self._problems:
                ranks, present = cells.ranks(some, [magnify, self._widen]), cells.settings
                at: Any = slice(None) if len(present) == count else present
                sums[..., at] += ranks[::2]
                for own, rival in zip(gaps, self._rivals, strict=True):
                    if (is_rival := present == rival).any():
                        own[..., at] += ranks[:2] - ranks[:2, :, is_rival]
            yield sums / self._seen, np.array(gaps)

    def interval(self, tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric about the mean rank, but within the ranks that occurred on each problem."""
        (plain, widened), mean_rank = self._strays, self._mean_rank
        reach = np.zeros((2, len(mean_rank)))
        for cells in self._problems:
            reach[:, cells.settings] += cells.reach
        # Magnified noise would put a beaten setting first whenever a resample lacks its worst run.
        half = np.where(tied & (tied.sum() > 1), widened, self._widen * plain)
        low = np.clip(reach[0] / self._seen, mean_rank - half, mean_rank)
        high = np.clip(reach[1] / self._seen, mean_rank, mean_rank + half)
        return np.where(self._repeated, low, 1), np.where(self._repeated, high, len(mean_rank))

    def behind(self, rival: int) -> np.ndarray:
        """Which settings trail the rival in nearly every resample."""
        return self._trails[self._rivals.index(rival), 0]

    def far_behind(self, rival: int) -> np.ndarray:
        """Which do so with the noise magnified."""
        known = self._repeated & self._repeated[rival]
        return known & self._trails[self._rivals.index(rival), 1]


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
