"""The Jacobian at a fit's answer, checked against the residuals themselves.

A derivative may be NaN, zero or rounding noise where the values are fine. Differences with a step
of a fitting size then stand in: the step at which those on the two sides agree best.
"""

from typing import NamedTuple

import numpy as np

from jaxpso.methods.memetic.descent import Frame
from jaxpso.methods.memetic.differences import central, offsets, usual_step
from jaxpso.solve.fitting.residuals import Residuals

# The limits below are from our own measurement. The two sides agree well if they differ by less
# than the first share of the slope. If they always differ by more than the second, there is none.
_GOOD, _USELESS = 1e-3, 0.3
# JAX's derivative is doubted if it misses the differences by more than this share.
_DOUBTED = 0.05
# Steps grow, and then shrink, by this factor, at most this many times.
_FACTOR, _MOST_TRIES = 4, 14


class Jacobian(NamedTuple):
    """For some fits: their residuals `(fits, m)`, and the `slopes` of those `(fits, dims, m)`.

    Attributes:
        accuracy: The relative error of each fit's slopes.
        steps: For each parameter, the relative step that suits differences.
        replaced: For each parameter, whether the derivative that the search used was unsound.
        rough: For each parameter, whether it has an effect but no slope, which is then NaN.
    """

    residuals: np.ndarray
    slopes: np.ndarray
    accuracy: np.ndarray
    steps: np.ndarray
    replaced: np.ndarray
    rough: np.ndarray


class Answers(NamedTuple):
    """Some fits: their problems' numbers, their points, and the residuals that they leave out.

    A fit may take plain calls until its count has reached `most_calls`.
    """

    numbers: np.ndarray
    x: np.ndarray
    frame: Frame
    missing: np.ndarray
    most_calls: np.ndarray


def linearize(residuals: Residuals, answers: Answers) -> Jacobian:
    """The best Jacobian that can be had."""
    eps, free = float(np.finfo(residuals.dtype).eps), np.asarray(answers.frame.width) > 0
    with np.errstate(all="ignore"):
        if not residuals.compiled:
            values = _values(residuals, answers, answers.x[:, None])[:, 0]
            found = _StepSearch(residuals, answers, values).search(free)
            replaced = found.steps != usual_step(2, eps)
            accuracy = np.where(replaced & (found.errors < _USELESS), found.errors / 4, eps**0.6)
            return found.jacobian(found.slopes, accuracy, replaced | found.rough)

        values, exact, doubted = _by_jax(residuals, answers)
        found = _StepSearch(residuals, answers, values).search(free & doubted)
        if not doubted.any():
            return found.jacobian(exact, np.full(free.shape, eps), doubted)
        sound = np.isfinite(exact)
        miss = _norm(np.where(sound, exact - found.slopes, 0)) / _norm(found.slopes)
        wrong = (found.errors < _USELESS) & (miss > np.maximum(_DOUBTED, 3 * found.errors))
        wrong |= found.rough & (_norm(np.where(sound, exact, 0)) == 0)
        taken = ~sound | wrong[..., None]
        slopes = np.where(taken, found.slopes, exact)
        share = _norm(np.where(taken, slopes, 0)) / _norm(slopes)
        accuracy = np.fmax(eps, np.where(found.errors < _USELESS, share * found.errors / 4, 0))
        return found.jacobian(slopes, accuracy, free & taken.any(axis=2))


def _by_jax(residuals: Residuals, answers: Answers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residuals, their slopes, and which of those are NaN, zero, or belied by a difference."""
    x, frame, eps = answers.x, answers.frame, float(np.finfo(residuals.dtype).eps)
    moves = offsets(np, frame, x, usual_step(2, eps), eps)
    weights = np.random.default_rng(0).uniform(0.5, 1, x.shape[1])
    points = np.stack([x, *(x + weights * move for move in moves)], axis=1).astype(residuals.dtype)
    values, slopes = residuals.with_slopes(answers.numbers, points)
    if answers.missing.any():
        values, slopes = (np.where(answers.missing[:, None], 0, a) for a in (values, slopes))
    expected = np.einsum("fd,fdm->fm", points[:, 1] - points[:, 2], slopes)
    agree = _norm(values[:, 1] - values[:, 2] - expected) <= _DOUBTED * _norm(expected)
    return values[:, 0], slopes, ~agree[:, None] | (_norm(slopes) == 0)


class _StepSearch:
    """For each fit and parameter, the best differences so far, their `steps` and their `errors`."""

    def __init__(self, residuals: Residuals, answers: Answers, values: np.ndarray) -> None:
        self._residuals, self._answers, self._values = residuals, answers, values
        self._eps, shape = float(np.finfo(residuals.dtype).eps), answers.x.shape
        self.slopes = np.zeros((*shape, values.shape[1]))
        self.steps, self.errors = np.full(shape, usual_step(2, self._eps)), np.full(shape, np.inf)
        # Whether a step has had an effect on both sides. On one alone, it has left a plateau.
        self._matters = np.zeros(shape, bool)

    @property
    def rough(self) -> np.ndarray:
        """Which parameters have an effect, but no slope."""
        return self._matters & (self.errors >= _USELESS)

    def search(self, wanted: np.ndarray) -> "_StepSearch":
        """Try longer steps, which average out rounding, and then shorter ones, for curvature."""
        first = usual_step(2, self._eps)
        self._try_steps(wanted, first, _FACTOR)
        no_better = (self.steps == first) | (self.errors >= _USELESS)
        shorter = wanted & no_better & self._matters & (self.errors > _GOOD)
        self._try_steps(shorter, first / _FACTOR, 1 / _FACTOR)
        self.slopes[wanted & (self.errors >= _USELESS)] = 0
        return self

    def jacobian(self, slopes: np.ndarray, accuracy: np.ndarray, replaced: np.ndarray) -> Jacobian:
        """The outcome, given what has been made of these differences."""
        rough = self.rough & replaced
        slopes[rough] = np.nan
        return Jacobian(self._values, slopes, accuracy.max(axis=1), self.steps, replaced, rough)

    def _try_steps(self, pending: np.ndarray, step: float, factor: float) -> None:
        answers, last = self._answers, None
        for _ in range(_MOST_TRIES):
            moves = np.array(offsets(np, answers.frame, answers.x, step, self._eps))
            cost = self._residuals.calls[answers.numbers] + 2 * pending.sum(axis=1)
            pending = pending & (moves[0] != last) & (cost <= answers.most_calls)[:, None]
            if not pending.any():
                return
            errors = self._try_step(pending, moves, step)
            past_the_best = (errors > 2 * self.errors) & (self.errors < _USELESS)
            vanished = np.isinf(errors) & (factor < 1)
            pending &= (self.errors > _GOOD) & ~past_the_best & ~vanished
            last, step = moves[0], step * factor

    def _try_step(self, pending: np.ndarray, moves: np.ndarray, step: float) -> np.ndarray:
        """Keep the differences with these `moves` where they are better, and give their errors."""
        fits, axes = np.flatnonzero(pending.any(axis=1)), np.flatnonzero(pending.any(axis=0))
        if self._residuals.compiled:
            axes = np.arange(pending.shape[1])  # One shape is one compilation.
        at, answers = np.ix_(fits, axes), self._answers
        x, along = answers.x[fits, None], np.eye(pending.shape[1])[axes]
        points = (x + moves[:, fits][..., axes, None] * along).astype(self._residuals.dtype)
        some = answers._replace(numbers=answers.numbers[fits], missing=answers.missing[fits])
        values = _values(self._residuals, some, np.concatenate(points, axis=1))
        distances = (points - x).sum(axis=-1, keepdims=True)
        sides = (np.stack(np.split(values, 2, axis=1)) - self._values[fits, None]) / distances
        slopes = central(np, distances, sides)
        error = _norm(np.nan_to_num(sides[0] - sides[1], posinf=0, neginf=0)) / (2 * _norm(slopes))

        errors = np.full(pending.shape, np.inf)
        errors[at] = np.where(pending[at] & np.isfinite(_norm(slopes) + error), error, np.inf)
        better = errors < self.errors
        self._matters[at] |= pending[at] & (_norm(sides) != 0).all(axis=0)
        self.slopes[better] = slopes[better[at]]
        self.steps[better], self.errors[better] = step, errors[better]
        return errors


def _values(residuals: Residuals, answers: Answers, points: np.ndarray) -> np.ndarray:
    return np.where(answers.missing[:, None], 0, residuals.at(answers.numbers, points))


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...m,...m->...", vectors, vectors))
