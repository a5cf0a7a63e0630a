"""Budgets: iterations against evaluations, and the rules that stop a run sooner."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxpso.core.checks import LARGEST_COUNT, one_of, real, warn, whole
from jaxpso.core.pytree import Opaque
from jaxpso.core.types import AnyArray
from jaxpso.loop import DEFAULT_ITERATIONS, Record, Rules
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.shrinking import over_evaluations, over_iterations, shrinks
from jaxpso.methods.stages import evaluations
from jaxpso.problems.problem import Problem

# The target that stands for each problem's own threshold.
THRESHOLD = "threshold"
STALLS_ON_MINIBATCHES = (
    'stall would compare values from different iterations, which with stochastic="shared" come '
    "from different data. Leave it out, or stop with a callback that checks on fixed data."
)

# Why a run ended, and whether that is a success when no target was missed.
STATUSES = {
    "budget": True,
    "target": True,
    "stall": True,
    "nonfinite": False,
    "infeasible": False,
    "time": True,
    "callback": True,
    "interrupted": False,
    "running": True,
    "converged": True,
    "error": False,
    "unbounded": False,
    "scale": False,
}


# A gap to the optimum must span this many units in the last place to be told from rounding.
_RESOLVED_ULPS = 4


def resolves(dtype: DTypeLike, optimum: ArrayLike, gap: ArrayLike) -> np.ndarray:
    """Whether values of this type show if they are within `gap` of the optimum.

    A gap of 0 asks for the optimum itself, and an unknown one is given the benefit of the doubt.
    """
    finest = _RESOLVED_ULPS * float(np.spacing(np.ones((), dtype))) * np.abs(optimum)
    return ~((np.abs(gap) > 0) & (np.abs(gap) < finest))


def evaluation_limit(max_evaluations: float | None) -> int | None:
    """Check `max_evaluations`."""
    return (
        None if max_evaluations is None else whole("max_evaluations", max_evaluations, most=2**62)
    )


class Cost(NamedTuple):
    """The evaluations of a run's `start`, and of `each` iteration unless places have `lifetimes`.

    The fields may have a leading axis, for several runs.
    """

    start: AnyArray
    each: AnyArray
    lifetimes: np.ndarray | None = None

    @classmethod
    def of(cls, method: Algorithm) -> "Cost":
        """That of a method which has been `budgeted`."""
        return cls(method.particles, evaluations(method), method._lifetimes)

    def after(self, iterations: ArrayLike) -> np.ndarray:
        """The evaluations once so many whole iterations are done."""
        done = np.asarray(iterations, np.int64)
        if self.lifetimes is None:
            return self.start + done * self.each
        return self.start + np.minimum(self.lifetimes, done[..., None]).sum(axis=-1)


def budgeted(
    method: Algorithm, iterations: object, max_evaluations: float | None
) -> tuple[Algorithm, int]:
    """The method, ready for these limits, and the whole iterations that fit both."""
    limits = [] if iterations is None else [whole("iterations", iterations, least=0)]
    if (budget := evaluation_limit(max_evaluations)) is None:
        planned = min(limits, default=DEFAULT_ITERATIONS)
        return over_iterations(method, planned) if shrinks(method) else method, planned
    if budget < method.particles:
        fewer = "a smaller width" if str(method._label).startswith("auto") else "fewer particles"
        raise ValueError(
            f"max_evaluations={budget} cannot pay for the {method.particles} starting "
            f"points. Raise it, or use {fewer}."
        )
    if shrinks(method):
        method, paid = over_evaluations(method, budget)
    else:
        paid = (budget - method.particles) // evaluations(method)
    return method, min(*limits, paid, LARGEST_COUNT - 1)


def stopping_rules(target: float | str | None, stall: float | None, dtype: np.dtype) -> Rules:
    """Check `target` and `stall`."""
    if at_threshold := isinstance(target, str):
        one_of("target that is no number", target, [THRESHOLD])
    return Rules(
        np.asarray(math.nan if target is None or at_threshold else real("target", target), dtype),
        np.int32(LARGEST_COUNT if stall is None else whole("stall", stall)),
        Opaque(at_threshold),
    )


def require_threshold(rules: Rules, problem: Problem, dtype: DTypeLike) -> None:
    """Refuse `target="threshold"` for a problem without one, and warn if it cannot be resolved."""
    if not rules.at_threshold.value:
        return
    if problem.threshold is None:
        raise ValueError(
            f'target="threshold" needs a threshold, but {problem.name} has none. Give it one, as '
            "in Problem(fun, bounds, threshold=1e-8), or pass a number as the target."
        )
    optimum = math.nan if problem.optimum is None else problem.optimum
    if not resolves(dtype, optimum, problem.threshold - optimum):
        warn(
            f"{np.dtype(dtype).name} cannot tell a threshold from its optimum, so runs may stop "
            'short of it. Pass dtype="float64".'
        )


def status_codes(
    record: Record,
    rules: Rules,
    iterations: int | np.ndarray,
    otherwise: str,
    runaway: np.ndarray | bool = False,
) -> np.ndarray:
    """For each run, the position in `STATUSES` of the reason why it ended.

    The runs marked as `runaway` were still gaining at the far end of an open side.
    """
    fun, violation = record.best.fun, record.best.violation
    reasons = {
        "nonfinite": ~np.isfinite(fun),
        "infeasible": np.zeros(fun.shape, bool) if violation is None else violation > 0,
        "target": rules.reached(record),
        "unbounded": np.broadcast_to(runaway, fun.shape),
        "converged": np.zeros(fun.shape, bool) if record.converged is None else record.converged,
        "stall": rules.stalled(record),
        "budget": record.iteration >= iterations,
    }
    codes = [list(STATUSES).index(name) for name in (*reasons, otherwise)]
    return np.select(list(reasons.values()), codes[:-1], codes[-1]).astype(np.int8)
