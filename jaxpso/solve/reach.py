"""Whether a search from `x0` has really ended at an answer, or only at the limits of its scale."""

import numpy as np

from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.problems.open_bounds import tiny_starts
from jaxpso.problems.problem import one_of_batch
from jaxpso.runtime.job import Job
from jaxpso.tracing.plain import PlainCalls
from jaxpso.tracing.scores import ULPS, Probe, TracedScores, snapped, told_scores

# These constants are our own choice. Up to the first number of variables are tried one by one, and
# more in the second number of random directions.
_MOST_AXES, _DIRECTIONS = 16, 4
# Steps along a flat direction, in scales, and those of a tiny variable, in sizes of its start.
_LONG_STEPS, _SHORT_STEPS = 10.0 ** np.arange(1, 31), np.array([1, 0.1, 0.01])
# A short step must gain this share of the value.
_MATERIAL_GAIN = 1e-3


def runaway(job: Job, x: np.ndarray) -> np.ndarray:
    """Which variables of each row's point are near the end of their reach."""
    region = one_of_batch(job.problem.box, job.numbers)._region
    return np.zeros(x.shape, bool) if region is None else region.runaway(x)


def acquitted(job: Job, best: Points, suspects: np.ndarray) -> np.ndarray:
    """Which suspect rows gain nothing by going on. On the host, each takes one evaluation.

    The minimum may really lie that far out. And a variable that makes no difference wanders.
    """
    innocent = np.zeros(job.size, bool)
    for row in np.flatnonzero(suspects):
        number, x = int(job.numbers[row]), np.asarray(best.x[row])
        region = one_of_batch(job.problem.box, number)._region
        assert region is not None
        rival, onward = region.rival(x)
        if job.traced is None:
            calls = PlainCalls(job.problem, job.hardware)
            other = told_scores(calls.measure(rival.astype(float)[None], number))
            there = np.hstack([score[row] for score in best[1:] if score is not None])
        else:
            # Both anew, so that they have the same rounding and the same noise.
            scores = TracedScores(job.traced, job.hardware)
            width = scores.objectives + 1
            other, there = (scores(Probe(number, u))[:width] for u in (rival, x))
        innocent[row] = (there <= other if onward else other <= there).all()
    return innocent


def out_of_scale(job: Job, x: np.ndarray) -> np.ndarray:
    """Which variables of each problem's answer `x` would gain by steps that the search never takes.

    Those are long steps where rounding makes the function flat, and the short ones of a tiny start.
    """
    box, marks = job.problem.box, np.zeros(x.shape, bool)
    if box._region is None or job.traced is None or job.problem._several:
        return marks
    trials = _Trials(job, TracedScores(job.traced, job.hardware), x)
    scale = np.broadcast_to(np.nan_to_num(box._region.scale, posinf=0), x.shape)
    # The search's steps grow with the distance that it has come.
    scale = scale + abs(x - np.clip(x, box._region.lower, box._region.upper))
    tiny = np.broadcast_to(tiny_starts(box, job.x0), x.shape)
    directions = np.eye(box.dims)
    if box.dims > _MOST_AXES:
        directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, box.dims))
    for direction in directions:
        long, short, along = scale * direction, tiny * direction, direction != 0
        if len(some := np.flatnonzero(long.any(axis=1))):
            flat = some[(abs(trials.gains(some, long, np.ones(1))) <= trials.rounding).all(axis=1)]
            better = trials.gains(flat, long, _LONG_STEPS) > trials.rounding
            marks[flat[better.any(axis=1)]] |= along
        some = np.flatnonzero(short.any(axis=1))
        better = trials.gains(some, short, _SHORT_STEPS) > _MATERIAL_GAIN
        marks[some[better.any(axis=1)]] |= along
    return marks & (scale > 0)


class _Trials:
    """Points around each problem's answer, within the bounds that the user gave."""

    def __init__(self, job: Job, scores: TracedScores, x: np.ndarray) -> None:
        self._job, self._scores, self._x = job, scores, x
        # A descent in float64 also stops at gains that are lost in float32.
        self.rounding = ULPS * max(scores.eps, float(np.finfo(np.float32).eps))

    def gains(self, numbers: np.ndarray, units: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The share of the value that each step gains, forward and back. NaN is no gain."""
        if not len(numbers):
            return np.zeros((0, 2 * len(steps)))
        problem = self._job.problem
        box = one_of_batch(problem.box, numbers[:, None])
        assert box._region is not None
        largest = np.finfo(self._job.hardware.dtype).max
        lower = np.where(box._region.open_below, -largest, box.lower)
        upper = np.where(box._region.open_above, largest, box.upper)
        moves = np.r_[0, steps, -steps][:, None] * units[numbers, None]
        x = snapped(problem, evolve(box, lower=lower, upper=upper), self._x[numbers, None] + moves)
        scores = self._scores.of_many(numbers, x)
        own, others = scores[:, :1], scores[:, 1:]
        with np.errstate(all="ignore"):
            gains = np.where(own == others, 0, (own - others) / abs(own))[..., 0]
        worse = (others[..., 1:2] > own[..., 1:2]).any(axis=-1) | np.isinf(others[..., 0])
        return np.where(worse, np.nan, gains)
