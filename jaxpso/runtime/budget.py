"""Budgets: iterations against evaluations, and the rules that stop a run sooner."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxpso.core.checks import LARGEST_COUNT, real, whole
from jaxpso.loop import DEFAULT_ITERATIONS, Record, Rules
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.stages import evaluations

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


def affordable_iterations(
    method: Algorithm, iterations: object, max_evaluations: float | None
) -> int:
    """The whole iterations that fit both limits."""
    limits = [] if iterations is None else [whole("iterations", iterations, least=0)]
    budget = evaluation_limit(max_evaluations)
    if budget is not None:
        if budget < method.particles:
            fewer = (
                "a smaller width" if str(method._label).startswith("auto") else "fewer particles"
            )
            raise ValueError(
                f"max_evaluations={budget} cannot pay for the {method.particles} starting "
                f"points. Raise it, or use {fewer}."
            )
        limits += [
            (budget - method.particles) // evaluations(method),
            LARGEST_COUNT - 1,
        ]
    return min(limits, default=DEFAULT_ITERATIONS)


def stopping_rules(target: float | None, stall: float | None, dtype: np.dtype) -> Rules:
    """Check `target` and `stall`."""
    return Rules(
        np.asarray(math.nan if target is None else real("target", target), dtype),
        np.int32(LARGEST_COUNT if stall is None else whole("stall", stall)),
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
