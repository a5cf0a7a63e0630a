"""SciPy's constraints: their values, and one number for how far a point is from feasible."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpso.core.checks import warn
from jaxpso.core.pytree import pytree, static
from jaxpso.core.types import AnyArray, ArrayModule
from jaxpso.problems.box import Box, variable_name
from jaxpso.problems.data import unmasked
from jaxpso.problems.functions import Function

EQUALITY_TOLERANCE = 1e-5


class Limited(NamedTuple):
    """Values that should lie from `lower` to `upper`. An `equal` one has a narrow band.

    Each field is shaped `(constraints,)` for one point, and `(points, constraints)` for a batch.
    """

    value: AnyArray
    lower: AnyArray
    upper: AnyArray
    equal: AnyArray

    def violation(self, xp: ArrayModule) -> AnyArray:
        """The summed excess, computed with the array module `xp`."""
        value, lower, upper, _ = self
        inside = (lower <= value) & (value <= upper)
        return xp.where(inside, 0, abs(value - xp.clip(value, lower, upper))).sum(axis=-1)


@pytree
class Constraint:
    """`lower <= function(x) <= upper`. A linear one sees the flat vector of variables.

    A third kind limits the `entry` of the objective's aux that has this name.
    """

    function: Function | None
    matrix: AnyArray  # (rows, dims), if it is linear
    lower: AnyArray
    upper: AnyArray
    equal: AnyArray
    entry: str | None = static(default=None)

    def at(
        self, xp: ArrayModule, flat: AnyArray, call: Callable[["Constraint"], object]
    ) -> Limited:
        """The values at one point, computed with the array module `xp`."""
        if self.matrix is not None:
            value = (xp.asarray(self.matrix, flat.dtype) * flat[None]).sum(axis=-1)
        else:
            value = xp.asarray(unmasked(call(self))).astype(flat.dtype).ravel()
        if self.lower.size not in (1, value.size):
            raise ValueError(
                f"A constraint returned {value.size} values but has {self.lower.size} limits. "
                "Give lb and ub one entry for each value, or one number for all."
            )
        limits = (*(xp.asarray(side, flat.dtype) for side in (self.lower, self.upper)), self.equal)
        return Limited(value, *(xp.broadcast_to(limit, value.shape) for limit in limits))


def as_constraints(constraints: object, box: Box, tolerance: float) -> tuple[Constraint, ...]:
    """Read one SciPy constraint or several. Equalities become bands `2 * tolerance` wide."""
    if constraints is None:
        return ()
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_read(constraint, box, tolerance) for constraint in several)


def _read(constraint: Any, box: Box, tolerance: float) -> Constraint:
    function, matrix, entry = None, None, None
    if hasattr(constraint, "A"):
        matrix = _matrix(constraint.A, box)
    elif isinstance(getattr(constraint, "fun", None), str):
        entry = constraint.fun
    elif hasattr(constraint, "fun"):
        function = Function.of(constraint.fun)
    else:
        raise TypeError(
            f"Cannot read the constraint {constraint!r}. "
            "Use scipy.optimize.NonlinearConstraint(fun, lb, ub) or LinearConstraint(A, lb, ub)."
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        warn(
            "keep_feasible has no effect: the objective is also called at infeasible points. "
            "Where it cannot be computed, have it return NaN."
        )
    lower, upper = np.broadcast_arrays(np.ravel(constraint.lb), np.ravel(constraint.ub))
    if not (lower <= upper).all():
        raise ValueError(f"A constraint needs lb <= ub, but has lb={lower} and ub={upper}.")
    slack = np.where(lower == upper, tolerance, 0.0)
    return Constraint(function, matrix, lower - slack, upper + slack, lower == upper, entry)


def _matrix(given: Any, box: Box) -> np.ndarray:
    matrix = np.atleast_2d(
        np.asarray(given.toarray() if hasattr(given, "toarray") else given, float)
    )
    if matrix.shape[1] != box.dims:
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns for {box.dims} variables. "
            "Give it one column for each variable."
        )
    for i in np.flatnonzero(matrix.any(axis=0) & box._by_variable(lambda s: bool(s.options))):
        raise ValueError(
            f"A LinearConstraint weighs {variable_name(box, int(i))} which is a choice. Its "
            "columns follow the sorted names. Put 0 there, or use a NonlinearConstraint."
        )
    return matrix
