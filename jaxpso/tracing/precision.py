"""Data that 32 bits cannot hold: a cheap look at all of them, and a test of the suspects."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.problems.data import as_array, as_arrays, named_arrays
from jaxpso.problems.functions import Function
from jaxpso.problems.problem import Problem, one_of_batch
from jaxpso.tracing.scores import Probe, TracedScores, across, plain_scores, snapped
from jaxpso.tracing.settings import Environment

BOUNDS = "the bounds"
_FLOAT32, _LARGEST_INTEGER = np.finfo(np.float32), np.iinfo(np.int32).max
# The limits below are from our own measurement.
# Data are doubtful if rounding takes the first share of their range, and blurred at the second.
_DOUBTFUL, _BLURRED = 1e-5, 1e-3
# Float32 has room for the squares of data within the first range, and can resolve the
# neighbourhood of a minimum if the typical values are within the second.
_DATA_RANGE, _VALUE_RANGE = (1e-12, 1e16), (1e-24, 1e32)
# Float32 does no harm if it changes a value by less than this share.
HARMLESS_CHANGE = 1e-3
# A smaller relative range is float64's own rounding, as in the differences of an even grid.
_CONSTANT = 1e-11
# The range of fewer numbers than this says nothing.
_FEWEST_ENTRIES = 4
# How many of the most doubtful problems are picked for each array, and at how many points each.
_PICKED, _POINTS = 4, 3


class Suspect(NamedTuple):
    """One array of one problem, the share of its range that rounding may take, and its size."""

    number: int
    name: str
    loss: float
    size: float

    @property
    def extreme(self) -> bool:
        """Whether float32 has no room for its squares."""
        return self.size > 0 and not _DATA_RANGE[0] <= self.size <= _DATA_RANGE[1]

    @property
    def doubtful(self) -> bool:
        """Whether it is anything but ordinary."""
        return self.extreme or self.loss > _DOUBTFUL


def suspects(problem: Problem, traced: TracedScores) -> list[Suspect]:
    """For each array, the problems where it loses most, and where it is largest and smallest."""
    constants = tuple(a for traced in traced.graphs for a in traced.numbers[0] if np.size(a) > 1)
    arrays = [*named_arrays(problem.args), *(("its data", a) for _, a in named_arrays(constants))]
    found = [suspect for name, array in arrays for suspect in _picks(name, *_look(array))]
    return found + list(_picks(BOUNDS, *_look_at_bounds(problem)))


def first_harmed(
    problem: Problem, traced: TracedScores, environment: Environment, suspects: list[Suspect]
) -> list[Suspect]:
    """The suspects of the first problem that float32 is sure to spoil, if there is one.

    A plain call may not show that, since JAX converts the data there too. So these are in 64 bits.
    """
    grave = [suspect for suspect in suspects if suspect.extreme or suspect.loss > _BLURRED]
    for number in sorted({suspect.number for suspect in grave}):
        own = [suspect for suspect in grave if suspect.number == number]
        if any(
            _is_harmed(problem, traced, environment, own, at) for at in range(traced.objectives)
        ):
            return own
    return []


def _is_harmed(
    problem: Problem,
    traced: TracedScores,
    environment: Environment,
    suspects: list[Suspect],
    at: int,
) -> bool:
    """Whether float32 spoils the objective with the number `at`."""
    number, wide = suspects[0].number, environment.in_float64()
    box, args = one_of_batch(problem.box, number), problem._objective.of_problem(number).args
    points = np.array([snapped(problem, box, x) for x in across(box, _POINTS)])
    short_points = points.astype(np.float32)

    def value(args: tuple[object, ...], x: np.ndarray) -> float:
        one = evolve(problem, box=box, _objective=Function.of(problem.fun, args))
        attempts = (plain_scores(one, wide, Probe(0, x), in_jax=j) for j in (False, True))
        return next((scores[at] for scores in attempts if scores is not None), np.nan)

    args = as_arrays(args)
    exact = np.array([value(args, x) for x in short_points])
    of_long_points = np.array([value(args, x) for x in points])
    of_short_data = np.array([value(jax.tree.map(_shortened, args), x) for x in short_points])
    in_float32 = np.array([traced(Probe(number, x))[at] for x in short_points])
    with np.errstate(invalid="ignore"):
        loss, error = np.nan_to_num(abs(of_short_data - exact), nan=np.inf), abs(in_float32 - exact)
        # Integers that are subtracted before they become floats lose nothing.
        data_lost = np.isfinite(exact) & (loss > 0) & ~(error < loss / 10)
        points_lost = abs(of_long_points - exact) > HARMLESS_CHANGE * abs(exact)
    narrow = any(suspect.name == BOUNDS and suspect.loss > _BLURRED for suspect in suspects)
    if data_lost.any() or (narrow and points_lost.any()):
        return True
    sizes = abs(exact[np.isfinite(exact) & (exact != 0)])
    if not (len(sizes) and any(suspect.extreme for suspect in suspects)):
        return False
    wrong = (error > HARMLESS_CHANGE * abs(exact)).all() and not problem.stochastic
    return bool(wrong or (sizes < _VALUE_RANGE[0]).all() or (sizes > _VALUE_RANGE[1]).all())


def _shortened(value: object) -> object:
    """A blurred array with only the digits that 32 bits keep. Anything else stays as it is."""
    array = as_array(value)
    if array is None or array.dtype.kind not in "iuf" or not array.size:
        return value
    if _look(array[None])[0] <= _BLURRED:
        return value
    with np.errstate(all="ignore"):
        short = array if array.dtype.kind == "f" else array.astype(np.int32)
        return short.astype(np.float32).astype(array.dtype)


def _picks(name: str, loss: np.ndarray, size: np.ndarray) -> Iterator[Suspect]:
    doubtful = np.flatnonzero(loss > _DOUBTFUL)
    worst = doubtful[np.argsort(-loss[doubtful], kind="stable")[:_PICKED]]
    ends = size.argmax(), np.where(size > 0, size, np.inf).argmin()
    for number in dict.fromkeys([*worst, *ends]):
        yield Suspect(int(number), name, float(loss[number]), float(size[number]))


def _look(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's loss and largest magnitude, from its least and its most alone."""
    rows = np.asarray(as_array(array)).reshape(len(array), -1)
    low, high = (f.reduce(rows, axis=1).astype(float) for f in (np.fmin, np.fmax))
    if np.isinf([low, high]).any():
        return _look(np.where(np.isinf(rows), np.nan, rows))
    size, spread = np.nan_to_num(np.maximum(-low, high)), high - low
    varies = (spread > _CONSTANT * size) & (rows.shape[1] >= _FEWEST_ENTRIES)
    loss = _FLOAT32.eps * size / np.where(varies, spread, np.inf)
    if rows.dtype.kind == "f":
        unheld = (size > _FLOAT32.max) | (size > 0) & (size < _FLOAT32.tiny)
        return np.where(unheld, np.inf, loss), size
    squares_overflow = size**2 > _LARGEST_INTEGER
    loss = np.maximum(loss, 2 * _DOUBTFUL * squares_overflow)
    return np.where(size > _LARGEST_INTEGER, np.inf, loss), size


def _look_at_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.atleast_2d(problem.box._start.lower, problem.box._start.upper)
    size, moves = np.maximum(-lower, upper), upper > lower
    if problem._integrality is not None:
        moves &= ~problem._integrality
    loss = _FLOAT32.eps * size / np.where(moves, upper - lower, np.inf)
    least = np.where(size > 0, size, np.inf).min(axis=1)
    return loss.max(axis=1), np.where(least < _DATA_RANGE[0], least, size.max(axis=1))
