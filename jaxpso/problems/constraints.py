"""SciPy's constraints, reduced to one number: how far a point is from feasible."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso.core.pytree import pytree
from jaxpso.problems.functions import Function

EQUALITY_TOLERANCE = 1e-5


@pytree
class Constraint:
    """`lower <= function(x) <= upper`. A linear one sees the flat vector of variables."""

    function: Function | None
    matrix: Any
    lower: Any
    upper: Any

    def violation(self, xp: Any, flat: Any, call: Callable[[Function], Any]) -> Any:
        """The summed excess at one point, computed with the array module `xp`."""
        if self.function is None:
            value = (xp.asarray(self.matrix, flat.dtype) * flat).sum(axis=-1)
        else:
            value = xp.asarray(call(self.function)).astype(flat.dtype).ravel()
        lower, upper = (xp.asarray(side, flat.dtype) for side in (self.lower, self.upper))
        if lower.size not in (1, value.size):
            raise ValueError(
                f"A constraint returned {value.size} values but has {lower.size} limits. "
                "Give lb and ub one entry for each value, or one number for all."
            )
        inside = (lower <= value) & (value <= upper)
        return xp.where(inside, 0, abs(value - xp.clip(value, lower, upper))).sum()


def as_constraints(constraints: Any, dims: int, tolerance: float) -> tuple[Constraint, ...]:
    """Read one SciPy constraint or several. Equalities become bands `2 * tolerance` wide."""
    if constraints is None:
        return ()
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_read(constraint, dims, tolerance) for constraint in several)


def _read(constraint: Any, dims: int, tolerance: float) -> Constraint:
    function, matrix = None, None
    if hasattr(constraint, "A"):
        dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        matrix = np.atleast_2d(np.asarray(dense, float))
        if matrix.shape[1] != dims:
            raise ValueError(
                f"A LinearConstraint has {matrix.shape[1]} columns for {dims} variables. "
                "Give it one column for each variable."
            )
    elif hasattr(constraint, "fun"):
        function = Function.of(constraint.fun)
    else:
        raise TypeError(
            f"Cannot read the constraint {constraint!r}. "
            "Use scipy.optimize.NonlinearConstraint(fun, lb, ub) or LinearConstraint(A, lb, ub)."
        )
    lower, upper = np.broadcast_arrays(np.ravel(constraint.lb), np.ravel(constraint.ub))
    if not (lower <= upper).all():
        raise ValueError(f"A constraint needs lb <= ub, but has lb={lower} and ub={upper}.")
    slack = np.where(lower == upper, tolerance, 0.0)
    return Constraint(function, matrix, lower - slack, upper + slack)
