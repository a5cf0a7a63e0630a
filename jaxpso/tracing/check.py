"""The one check that a search has seen the values of the user's function, and its repairs.

Three things are compared at a point: what the search *saw*, in its compiled and batched program;
what the *trace* gives on its own; and what a *plain* call gives, on the arguments as they were
passed. Where two differ by more than rounding, the pair tells the cause, and the cause the repair.
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Generic, Literal, TypeVar

import numpy as np

from jaxpso.core.checks import warn
from jaxpso.core.pytree import evolve
from jaxpso.problems.data import named_arrays
from jaxpso.problems.functions import UntraceableError
from jaxpso.problems.losses import GapError
from jaxpso.problems.problem import Problem
from jaxpso.tracing import precision
from jaxpso.tracing.graph import is_users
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
from jaxpso.tracing.tracer import functions, runs_on_host_by_request, trace_problem

# How many problems of a batch are checked besides the suspects, and at how many fixed points.
_SAMPLES = 3
# Float32 does no harm if it changes a value by less than moving the point by this share does.
_HARMLESS_MOVE = 1e-4
# A plain call of a function with a loop in it compiles that loop every time. So once such a
# function has passed, its trace stands in for it, unless its data are doubtful.
_REMEMBERED = 64
_passed: OrderedDict[int, None] = OrderedDict()

Repair = Literal["unbatched", "float64", "host"]


class MismatchError(Exception):
    """The search would see other values than the user's function gives."""

    def __init__(self, repair: Repair, reason: str) -> None:
        super().__init__(reason)
        self.repair = repair


class TraceCheck:
    """A problem both as it was passed and as it was traced. Its methods raise `MismatchError`.

    `numbers` are the problems of a batch that are worth checking: the suspects, and a sample.
    """

    def __init__(self, problem: Problem, traced: Problem, environment: Environment) -> None:
        self._problem, self._environment, self._unbatched = problem, environment, traced._unbatched
        self._traced = scores = TracedScores(traced, environment)
        self._sample = np.linspace(0, (problem._count or 1) - 1, _SAMPLES).astype(int).tolist()
        converts = scores.graphs and environment.dtype == np.float32
        self._suspects = precision.suspects(problem, scores) if converts else []
        self.numbers = sorted({*self._sample, *(suspect.number for suspect in self._suspects)})

        codes = (getattr(f.code, "__code__", type(f.code)) for f in functions(problem))
        self._name = hash((*(traced.graph.steps for traced in scores.graphs), *codes))
        self._doubtful = any(suspect.doubtful for suspect in self._suspects)
        self._trusted = not scores.graphs or (self._name in _passed and not self._doubtful)

    def before_search(self) -> None:
        """Look at the data, and compare the trace with plain calls at a few fixed points."""
        if self._traced.has_effects or self._trusted:
            return
        problem, traced = self._problem, self._traced
        if harmed := precision.first_harmed(problem, traced, self._environment, self._suspects):
            names = " and ".join(dict.fromkeys(suspect.name for suspect in harmed))
            raise MismatchError(
                "float64",
                f"For {self._function(harmed[0].number)}, 32 bits cannot hold {names}: the numbers "
                "are too large, too small or too close together.",
            )
        self.at(Probe(n, across(traced.box(n), _SAMPLES)[i]) for i, n in enumerate(self._sample))

    def at(self, probes: Iterable[Probe], *, answers: bool = False) -> None:
        """Check what the search saw at some starting points, or at its answers."""
        if self._traced.has_effects:
            return
        for probe in probes:
            self._check(probe._replace(x=np.asarray(probe.x, self._environment.dtype)))
        if answers and any(map(is_users, self._traced.equations)):
            _passed[self._name] = None
            if len(_passed) > _REMEMBERED:
                _passed.popitem(last=False)

    def _check(self, probe: Probe) -> None:
        traced, seen = self._traced, self._as_seen(probe)
        plain = traced(probe) if self._trusted else self._plain(probe)
        if plain is not None and close(seen, plain, traced.eps):
            return
        if not traced.within_rounding(probe, seen):
            raise MismatchError(
                "host" if self._unbatched else "unbatched",
                f"In the compiled batch, {self._function(probe.number)} gave "
                f"{self._contrast(seen, traced(probe))} on its own. Look for a wrong batching "
                "rule, or else run `jaxpso check`.",
            )
        if plain is None or not traced.within_rounding(probe, plain):
            self._explain(probe, plain)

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

    def _explain(self, probe: Probe, plain: np.ndarray | None) -> None:
        """The trace differs from a plain call. Raise the reason, unless it does not matter."""
        # With JAX's arrays a plain call rounds as the traced one does.
        alike = self._plain(probe, in_jax=True)
        if alike is not None and not self._traced.within_rounding(probe, alike):
            raise self._changed_by_tracing()
        points = across(self._traced.box(probe.number), _SAMPLES)
        others = (self._plain(probe._replace(x=x)) for x in points)
        if plain is None or all(close(plain, other, 0) for other in others if other is not None):
            return  # It is written for JAX's arrays alone.
        # So the data as they were passed either take another path, or keep more digits.
        if self._environment.dtype == np.float64 or self._differs_in_float64(probe):
            raise self._changed_by_tracing()
        if not self._is_harmless(probe, traced := self._traced(probe), plain):
            raise MismatchError(
                "float64",
                f"In 32 bits, {self._function(probe.number)} gives {self._contrast(traced, plain)} "
                "on the data as they were passed.",
            )

    def _differs_in_float64(self, probe: Probe) -> bool:
        if (wider := self._in_float64) is None:
            return False
        probe = probe._replace(x=probe.x.astype(float))
        plain = wider._plain(probe)
        return plain is not None and not wider._traced.within_rounding(probe, plain)

    @functools.cached_property
    def _in_float64(self) -> "TraceCheck | None":
        if not self._environment.has_float64:
            return None
        try:
            wider = self._environment.in_float64()
            return TraceCheck(self._problem, trace_problem(self._problem, wider), wider)
        except UntraceableError:
            return None

    def _is_harmless(self, probe: Probe, traced: np.ndarray, plain: np.ndarray) -> bool:
        if all(suspect.name == precision.BOUNDS for suspect in self._suspects):
            return True  # It has no data, so this is the rounding of its own arithmetic.
        if not np.isfinite([traced, plain]).all():
            # Far from the answer, generous bounds often make a function overflow.
            return not self._doubtful
        moved = np.nan_to_num(abs(self._traced.around(probe, _HARMLESS_MOVE) - traced), posinf=0)
        slack = moved.max(axis=0) + precision.HARMLESS_CHANGE * abs(plain)
        return close(traced, plain, 0, self._traced.with_violation(slack))

    def _plain(self, probe: Probe, *, in_jax: bool = False) -> np.ndarray | None:
        """The scores of a plain call, within the range of the working precision."""
        x = snapped(self._problem, self._traced.box(probe.number), probe.x)
        try:
            scores = plain_scores(
                self._problem, self._environment, probe._replace(x=x), in_jax=in_jax
            )
        except GapError:
            raise self._changed_by_tracing() from None
        if scores is None:
            return None
        too_large = abs(scores) > np.finfo(self._environment.dtype).max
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
        sides = (self._problem._all_signed(side[:at]) for side in (found, expected))
        return " where it gives ".join(", ".join(f"{a:.7g}" for a in side) for side in sides)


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
        check: What compares the two, if there are two.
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
) -> Prepared[C]:
    """Trace and check a problem, with these repairs and any more that it turns out to need."""
    repairs = dict(repairs or {})
    while True:
        if "float64" in repairs and environment.dtype != np.float64:
            environment = _widened(environment, repairs["float64"], fixed_dtype)
        if "host" in repairs or runs_on_host_by_request(problem, environment):
            return Prepared(problem, environment, None, None, repairs)
        try:
            traced = evolve(trace_problem(problem, environment), _unbatched="unbatched" in repairs)
            check = TraceCheck(problem, traced, environment)
            check.before_search()
            return Prepared(problem, environment, traced, check, repairs)
        except UntraceableError as error:
            repairs["host"] = str(error)
        except MismatchError as error:
            repairs[error.repair] = str(error)


def _widened(environment: C, reason: str, fixed_dtype: bool) -> C:
    if fixed_dtype or not environment.has_float64:
        where = "" if environment.has_float64 else ' and devices="cpu"'
        raise ValueError(f'{reason} Pass dtype="float64"{where}, or shift and rescale the data.')
    return environment.in_float64()
