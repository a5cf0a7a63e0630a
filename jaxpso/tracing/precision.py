"""Whether 32 bits change a function: its values beside those of plain calls in 64 bits on a CPU."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.problems.data import as_array, as_arrays
from jaxpso.problems.functions import Function, UntraceableError
from jaxpso.problems.problem import Problem, one_of_batch
from jaxpso.tracing.scores import Probe, TracedScores, across, close, plain_scores, snapped
from jaxpso.tracing.settings import Environment
from jaxpso.tracing.tracer import trace_problem

# The limits below are our own choice.

# A value may change by this share of the spread of the values, or a variable by that of its width.
_HARMLESS = 1e-3
# At the answer, a value may also change only by the first share of itself, or by as much as moving
# the point by the second share does, times the third number.
_OF_ITSELF, _MOVE, _MARGIN = 5e-3, 1e-4, 8
# Below this spread, float32 has lost the last digits of the differences to underflow.
_LEAST_SPREAD = 1e-30
# A smaller spread, as a share of the values, is float64's own rounding.
_CONSTANT = 1e-12
# How many fixed points are compared, and how many problems of a batch at most.
_POINTS, _PICKED = 3, 4

# What 32 bits give, and what 64 bits give.
Pair = tuple[np.ndarray, np.ndarray]


class Precision:
    """A problem in float32. `at_start` and `at_answer` give the values that differ, if any do."""

    def __init__(self, problem: Problem, traced: TracedScores, environment: Environment) -> None:
        self._problem, self._traced, self._wide = problem, traced, environment.reference()
        self._values: dict[int, list[np.ndarray]] = {}
        # The plain calls get NumPy's points until those have failed to confirm a value.
        self._quick = True

    @functools.cached_property
    def wide_trace(self) -> TracedScores | None:
        """The problem traced in 64 bits, if it can be."""
        try:
            return TracedScores(trace_problem(self._problem, self._wide), self._wide)
        except UntraceableError:
            return None

    @functools.cached_property
    def numbers(self) -> list[int]:
        """The problems of a batch in which the two precisions differ most, and the first."""
        count, traced = self._problem._count or 1, self._traced
        if count <= _PICKED or traced.has_draws or not self.wide_trace:
            return list(range(min(count, _PICKED)))
        numbers = np.arange(count)
        box = one_of_batch(self._problem.box, numbers[:, None])
        fractions = np.random.default_rng(0).random((2, box.dims))
        x = snapped(self._problem, box, box._start.lower + fractions * box._width)
        x = np.broadcast_to(x, (count, *fractions.shape)).astype(np.float32)
        with ThreadPoolExecutor(2) as compilers:
            narrow, wide = compilers.map(lambda s: s.of_many(numbers, x), (traced, self.wide_trace))
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(abs(narrow - wide).max(axis=1) / np.ptp(wide, axis=1), posinf=0)
        shares = shares.max(axis=1)
        worst = np.argsort(-shares, kind="stable")[:_PICKED]
        lost = (np.isfinite(wide) & ~np.isfinite(narrow)).all(axis=1).any(axis=1)
        return sorted(
            {0, *worst[shares[worst] > _HARMLESS / 100].tolist(), *numbers[lost][:1].tolist()}
        )

    def has_coarse_bounds(self) -> bool:
        """Whether float32 has too few numbers between the bounds of some real variable."""
        box, whole = self._problem.box._start, self._problem._integrality
        grain = np.finfo(np.float32).eps * np.maximum(-box.lower, box.upper)
        coarse = (box._width > 0) & (grain > _HARMLESS * box._width)
        return bool((coarse if whole is None else coarse & ~whole).any())

    def at_start(self, number: int) -> Pair | None:
        """Most fixed points must agree. Far from the answer, values may overflow or underflow."""
        return self._confirmed(lambda: self._at_start(number))

    def at_answer(self, probe: Probe) -> Pair | None:
        """The difference must be small beside the spread of the values, and beside the answer."""
        return self._confirmed(lambda: self._at_answer(probe))

    def _confirmed(self, compare: Callable[[], Pair | None]) -> Pair | None:
        if (differing := compare()) and self._quick:
            self._quick = False
            for number in list(self._values):
                self._at_start(number)
            return compare()
        return differing

    def _at_start(self, number: int) -> Pair | None:
        probes = [Probe(number, x) for x in across(self._traced.box(number), _POINTS)]
        pairs = [(probe, pair) for probe in probes if (pair := self._both(probe))]
        self._values[number] = [wide for _, (_, wide) in pairs]
        spread, wrong = self._spread(self._values[number]) if pairs else 0, []
        for probe, (narrow, wide) in pairs:
            allowed = self._share * np.maximum(spread, abs(wide)) + _LEAST_SPREAD
            if self._differs(probe, narrow, np.where(np.isfinite(narrow), wide, narrow), allowed):
                wrong.append((narrow, wide))
        return wrong[0] if 2 * len(wrong) > _POINTS else None

    def _at_answer(self, probe: Probe) -> Pair | None:
        if probe.number not in self._values or not (pair := self._both(probe)):
            return None
        narrow, wide = pair
        spread = self._spread([*self._values[probe.number], wide])
        varies = spread > _CONSTANT * abs(wide)
        if (varies & (spread < _LEAST_SPREAD))[: self._traced.objectives].any():
            return pair
        if self._differs(probe, narrow, wide, self._share * np.where(varies, spread, abs(wide))):
            return pair
        own = max(_OF_ITSELF, self._share) * abs(wide)
        if not self._differs(probe, narrow, wide, own):
            return None
        # Only what the data have lost counts here, so the point keeps its type.
        as_it_is = self._quick or self._traced.has_draws
        kept = wide if as_it_is else self._plain(self._problem, probe, np.float32)
        if kept is None or any(
            not self._differs(probe, narrow, kept, own + s) for s in self._moves(probe)
        ):
            return None
        return None if self._traced.within_rounding(probe, kept) else pair

    @property
    def _share(self) -> float:
        """A function may choose to compute with fewer digits than float32 has."""
        return max(_HARMLESS, _MARGIN * self._traced.eps)

    def _differs(self, probe: Probe, narrow: np.ndarray, wide: np.ndarray, by: np.ndarray) -> bool:
        """The violation is judged by the constraints' values, and what has no value not at all."""
        judged = np.isfinite(wide) & (np.arange(len(wide)) != self._traced.objectives)
        if close(narrow[judged], wide[judged], 0, by[judged]):
            return False
        return not close(narrow[judged], wide[judged], 0, (by + self._traced.jumps(probe))[judged])

    def _moves(self, probe: Probe) -> Iterator[np.ndarray]:
        own = self._traced(probe)
        for scores in self._traced.around(probe, _MOVE):
            with np.errstate(invalid="ignore"):
                yield _MARGIN * np.nan_to_num(abs(scores - own), posinf=0)

    def _both(self, probe: Probe) -> Pair | None:
        """Random draws differ between the precisions, so beside them only the data are rounded."""
        if (wide := self._plain(self._problem, probe)) is None:
            return None
        narrow: np.ndarray | None = self._traced(probe)
        if self._traced.has_draws:
            args = as_arrays(self._problem._objective.of_problem(probe.number).args)
            rounded = Function.of(self._problem.fun, jax.tree.map(_rounded, args))
            narrow = self._plain(evolve(self._problem, _objective=rounded), probe)
        return (narrow, wide) if narrow is not None and len(narrow) == len(wide) else None

    def _plain(self, problem: Problem, probe: Probe, dtype: type = float) -> np.ndarray | None:
        probe = probe._replace(x=snapped(problem, self._traced.box(probe.number), probe.x))
        if self._quick and (scores := plain_scores(problem, self._wide, probe, None)) is not None:
            return scores
        return plain_scores(problem, self._wide, probe, np.dtype(dtype))

    @staticmethod
    def _spread(values: list[np.ndarray]) -> np.ndarray:
        finite = np.where(np.isfinite(values), values, np.nan)
        return np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))


def _rounded(value: object) -> object:
    """Numbers with only the digits that 32 bits keep, in their own type."""
    array = as_array(value)
    if array is None or isinstance(value, jax.Array) or array.dtype.kind not in "if":
        return value
    with np.errstate(all="ignore"):
        short = array.astype(np.float32 if array.dtype.kind == "f" else np.int32)
    return short.astype(array.dtype) if isinstance(value, np.ndarray) else short.item()
