"""The one check that a search has seen the values of the user's function, and its repairs.

It asks two questions at every call, and remembers nothing. Did tracing, batching or compiling
change the function? And did 32 bits change it, which `precision.py` answers?

For the first, three things are compared at a point: what the search *saw*, in its compiled and
batched program; what the *trace* gives on its own; and what a *plain* call gives. Where two differ
by more than rounding, the pair tells the cause, and the cause the repair.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Generic, Literal, TypeVar

import numpy as np

from jaxpso.core.checks import warn
from jaxpso.core.pytree import evolve
from jaxpso.problems.data import named_arrays
from jaxpso.problems.functions import UntraceableError
from jaxpso.problems.losses import GapError
from jaxpso.problems.problem import Problem
from jaxpso.tracing.precision import Pair, Precision
from jaxpso.tracing.scores import (
    Probe,
    TracedScores,
    across,
    as_ranked,
    close,
    plain_scores,
    snapped,
)
from jaxpso.tracing.settings import Environment
from jaxpso.tracing.tracer import runs_on_host_by_request, trace_problem

# How many problems of a batch are checked, besides those whose precision is most in doubt.
_SAMPLES = 3

Repair = Literal["unbatched", "float64", "host"]


class MismatchError(Exception):
    """The search would see other values than the user's function gives."""

    def __init__(self, repair: Repair, reason: str) -> None:
        super().__init__(reason)
        self.repair = repair


class TraceCheck:
    """A problem both as it was passed and as it was traced. Its methods raise `MismatchError`.

    `numbers` are the problems of a batch that are checked.
    """

    def __init__(self, problem: Problem, traced: Problem, environment: Environment) -> None:
        self._problem, self._environment, self._unbatched = problem, environment, traced._unbatched
        self._traced = scores = TracedScores(traced, environment)
        narrow = scores.graphs and not scores.has_effects and environment.dtype == np.float32
        self._precision = Precision(problem, scores, environment) if narrow else None
        sample = np.linspace(0, (problem._count or 1) - 1, _SAMPLES).astype(int).tolist()
        self.numbers = sorted({*sample, *(self._precision.numbers if self._precision else ())})

    def before_search(self) -> None:
        """Ask both questions at fixed points, before the search is compiled."""
        if self._traced.graphs:
            self.at([Probe(0, across(self._traced.box(0), 1)[0])])
        if precision := self._precision:
            if precision.has_coarse_bounds():
                raise MismatchError("float64", "32 bits have too few numbers between the bounds.")
            for number in precision.numbers:
                self._require_same(precision.at_start(number), number)

    def at(self, probes: Iterable[Probe], *, answers: bool = False) -> None:
        """Check what the search saw at some points. `answers` are the best that it has found."""
        for given in () if self._traced.has_effects else probes:
            self._check(probe := given._replace(x=np.asarray(given.x, self._environment.dtype)))
            if answers and self._precision:
                self._require_same(self._precision.at_answer(probe), probe.number)

    def _check(self, probe: Probe) -> None:
        traced, seen = self._traced, self._as_seen(probe)
        plain = self._plain(probe, traced, quick=True) if traced.graphs else traced(probe)
        if plain is not None and close(seen, plain, traced.eps):
            return
        if not traced.agrees(probe, seen):
            raise MismatchError(
                "host" if self._unbatched else "unbatched",
                f"In the compiled batch, {self._function(probe.number)} gave "
                f"{self._contrast(seen, traced(probe))} on its own. Look for a wrong batching "
                "rule, or else run `jaxpso check`.",
            )
        if plain is not None and traced.within_rounding(probe, plain):
            return
        if (plain := self._plain(probe, traced)) is None or traced.agrees(probe, plain):
            return
        # NumPy keeps 64 bits of the data. If that is all, it is a matter for the other question.
        wide = self._precision and self._precision.wide_trace
        if not wide or (plain := self._plain(probe, wide)) is None or not wide.agrees(probe, plain):
            raise self._changed_by_tracing()

    def _require_same(self, differing: Pair | None, number: int) -> None:
        if differing:
            raise MismatchError(
                "float64",
                f"In 32 bits, {self._function(number)} gives {self._contrast(*differing)} in 64: "
                "some of its numbers are too large, too small or too close together.",
            )

    def _as_seen(self, probe: Probe) -> np.ndarray:
        """The scores that the search saw, filled up with those of the trace."""
        problem = self._problem
        if probe.fun is None or (problem.stochastic and probe.key is None):
            return self._traced(probe)
        if not (problem._constraints or problem._several):
            return as_ranked(np.ravel(probe.fun))
        scores = self._traced(probe)
        scores[: np.size(probe.fun)] = probe.fun
        if problem._constraints:
            scores[self._traced.objectives] = probe.violation
        return as_ranked(scores)

    def _plain(self, probe: Probe, like: TracedScores, quick: bool = False) -> np.ndarray | None:
        """The scores of a plain call, in the precision of a trace and within its range."""
        x, dtype = snapped(self._problem, like.box(probe.number), probe.x), like.environment.dtype
        try:
            point = None if quick else dtype
            scores = plain_scores(self._problem, like.environment, probe._replace(x=x), point)
        except GapError:
            raise self._changed_by_tracing() from None
        if scores is None:
            return None
        too_large = abs(scores) > np.finfo(dtype).max
        return as_ranked(np.where(too_large, np.copysign(np.inf, scores), scores))

    def _changed_by_tracing(self) -> MismatchError:
        cause = "Does it catch exceptions? Let JAX's errors through"
        for name, array in named_arrays(self._problem.args):
            if np.ma.is_masked(array):
                cause = f"JAX has no masked arrays, such as {name}. Remove its masked entries"
        return MismatchError(
            "host",
            f"Tracing would change {self._function()}: a plain call gives another value. {cause}, "
            "or mark it with jaxpso.on_host(fun).",
        )

    def _function(self, number: int | None = None) -> str:
        problem = self._problem
        where = f" in problem {number}" if problem._count and number is not None else ""
        return problem._objective.name + " or a constraint" * bool(problem._constraints) + where

    def _contrast(self, found: np.ndarray, expected: np.ndarray) -> str:
        """The two sides' values, or their violations if the values agree."""
        at = self._traced.objectives
        if len(found) > at and close(found[:at], expected[:at], self._traced.eps):
            return f"a violation of {found[at]:.7g} where it gives {expected[at]:.7g}"
        sides = [self._problem._all_signed(side[:at]) for side in (found, expected)]
        digits = 15 if close(sides[0], sides[1], 1e-7) else 7
        return " where it gives ".join(", ".join(f"{a:.{digits}g}" for a in side) for side in sides)


C = TypeVar("C", bound=Environment)

_NOTICES: dict[Repair, str] = {
    "unbatched": "Evaluating one point at a time and without jaxpso's compiler options, which is "
    "slower. {}",
    "float64": 'Computing in float64. {} Pass dtype="float64", or shift and rescale the data.',
    "host": "Running on the host, one point at a time, which is slow. {}",
}


@dataclasses.dataclass
class Prepared(Generic[C]):
    """A problem for the length of one call.

    Attributes:
        problem: As the user gave it.
        environment: As the user chose it, or in float64 if the data need that.
        traced: The problem with its functions traced, or None if they are called from Python.
        check: What compares the two, if there are two and that is wanted.
        repairs: The reason for each repair that is in force, in the order they were made.
    """

    problem: Problem
    environment: C
    traced: Problem | None
    check: TraceCheck | None
    repairs: dict[Repair, str]
    _warned: bool = False

    def warn_once(self) -> None:
        """Tell the user of the last repair. Call this once the problem has shown that it runs."""
        if self.repairs and not self._warned:
            self._warned, (repair, reason) = True, list(self.repairs.items())[-1]
            warn(_NOTICES[repair].format(reason))


def prepare(
    problem: Problem,
    environment: C,
    repairs: Mapping[Repair, str] | None = None,
    *,
    fixed_dtype: bool = False,
    checked: bool = True,
) -> Prepared[C]:
    """Trace and check a problem, with these repairs and any more that it turns out to need."""
    repairs = dict(repairs or {})
    while True:
        if "float64" in repairs and environment.dtype != np.float64:
            if fixed_dtype:
                where = "" if environment.has_float64 else ' and devices="cpu"'
                fix = f'Pass dtype="float64"{where}, or shift and rescale the data.'
                raise ValueError(f"{repairs['float64']} {fix}")
            environment = environment.in_float64()
        if "host" in repairs or runs_on_host_by_request(problem, environment):
            return Prepared(problem, environment, None, None, repairs)
        try:
            traced = evolve(trace_problem(problem, environment), _unbatched="unbatched" in repairs)
            if check := TraceCheck(problem, traced, environment) if checked else None:
                check.before_search()
            return Prepared(problem, environment, traced, check, repairs)
        except UntraceableError as error:
            repairs["host"] = str(error)
        except MismatchError as error:
            repairs[error.repair] = str(error)
