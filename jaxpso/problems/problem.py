"""A problem: an objective, its box, and what else is known about it."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.boundary import clamp
from jaxpso.core.checks import real
from jaxpso.core.pytree import assign, evolve, is_traced, pytree, static
from jaxpso.problems.box import Box, as_box, cast_box, flatten_mask, flatten_points, variable_name
from jaxpso.problems.constraints import EQUALITY_TOLERANCE, Constraint, as_constraints
from jaxpso.problems.functions import Function, one_number


@pytree
class Problem:
    """Minimize `fun(x, *args)` for `x` within `bounds`.

    Args:
        fun: Maps one point to one number.
        bounds: `(low, high)` pairs, a `scipy.optimize.Bounds` or a `Box`.
        args: More arguments for `fun`. Numbers and arrays are traced; the rest is static.
        name: The label in tables and plots. By default, the function's name.
        threshold: A run succeeds once its value is at or below this. It does not stop the run.
        optimum: The lowest value, if known.
        optimum_x: Where that value is taken, if known.
        stochastic: Call `fun(x, *args, key=key)`, with a fresh JAX key at each evaluation.
        constraints: SciPy's `NonlinearConstraint` or `LinearConstraint`, one or several.
        equality_tolerance: How far an equality may be missed by a feasible point.
        integrality: A mask of the variables that take whole values only.
    """

    box: Box
    threshold: Any
    optimum: Any
    optimum_x: Any
    name: str = static()
    stochastic: bool = static()
    _objective: Function
    _constraints: tuple[Constraint, ...]
    _integrality: Any

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any,
        args: Any = (),
        *,
        name: str | None = None,
        threshold: float | None = None,
        optimum: float | None = None,
        optimum_x: Any = None,
        stochastic: bool = False,
        constraints: Any = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        integrality: Any = None,
    ) -> None:
        objective, box = Function.of(fun, as_args(args)), as_box(bounds)
        tolerance = real("equality_tolerance", equality_tolerance, 0)
        assign(
            self,
            box=box,
            threshold=None if threshold is None else real("threshold", threshold),
            optimum=None if optimum is None else real("optimum", optimum),
            optimum_x=optimum_x,
            name=getattr(fun, "__name__", type(fun).__name__) if name is None else str(name),
            stochastic=bool(stochastic),
            _objective=objective,
            _constraints=as_constraints(constraints, box.dims, tolerance),
            _integrality=as_integrality(box, integrality),
        )

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dims={self.dims})"

    @property
    def fun(self) -> Callable[..., Any]:
        """The objective, as it was given."""
        return self._objective.code

    @property
    def args(self) -> tuple[Any, ...]:
        """The objective's other arguments."""
        return self._objective.args

    @property
    def dims(self) -> int:
        """The number of variables."""
        return self.box.dims

    def __call__(self, x: Any, key: Array | None = None) -> Any:
        """The objective at one point. A stochastic problem needs a `key`."""
        if not self.stochastic:
            return self._objective(x)
        if key is None:
            raise TypeError(f"{self.name} is stochastic. Call it as problem(x, key).")
        return self._objective(x, key=key)

    def _snap(self, x: Array) -> Array:
        """Round the integer variables to whole numbers within the box."""
        if self._integrality is None:
            return x
        rounded = clamp(jnp.round(x), jnp.ceil(self.box.lower), jnp.floor(self.box.upper))
        return jnp.where(self._integrality, rounded, x)

    def _score(self, x: Array, key: Array | None) -> tuple[Array, Array | None]:
        """The value and the violation at one flat point."""
        point = self.box.unflatten(x)
        value = self._objective.trace(point, **({"key": key} if self.stochastic else {}))
        fun = jnp.asarray(one_number(value)).astype(x.dtype)
        return fun, self._violation(jnp, x, lambda function: function.trace(point))

    def _violation(self, xp: Any, x: Any, call: Callable[[Function], Any]) -> Any:
        excesses = [constraint.violation(xp, x, call) for constraint in self._constraints]
        return sum(excesses[1:], excesses[0]) if excesses else None


class Objective(Protocol):
    """What the loop needs of a problem. A sweep passes several problems posing as one."""

    @property
    def box(self) -> Box: ...
    @property
    def threshold(self) -> ArrayLike: ...
    @property
    def stochastic(self) -> bool: ...
    def _snap(self, x: Array) -> Array: ...
    def _score(self, x: Array, key: Array | None) -> tuple[Array, Array | None]: ...


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is a single argument."""
    return args if type(args) is tuple else (args,)


def as_integrality(box: Box, integrality: Any) -> np.ndarray | None:
    """The flat mask of integer variables, or None if there are none."""
    mask = flatten_mask(box, "integrality", False if integrality is None else integrality)
    if not mask.any():
        return None
    if not is_traced(box):
        empty = mask & (np.ceil(box.lower) > np.floor(box.upper))
        box._refuse(empty, "it is an integer, but they hold no whole number")
    return mask


def cast(problem: Problem, dtype: DTypeLike) -> Problem:
    """The problem as the loop takes it: in one dtype, and without its labels."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}. Use jaxpso.Problem(fun, bounds).")
    threshold = math.nan if problem.threshold is None else problem.threshold
    return evolve(
        problem,
        box=cast_box(problem.box, dtype),
        threshold=(jnp if is_traced(threshold) else np).asarray(threshold, dtype),
        name="",
        optimum=None,
        optimum_x=None,
    )


def starting_points(box: Box, x0: Any, particles: int) -> Any:
    """Check the user's starting points and flatten them to `(count, dims)`."""
    if x0 is None:
        return None
    points = flatten_points(box, "x0", x0)
    if len(points) > particles:
        raise ValueError(
            f"x0 holds {len(points)} points, but the method has {particles} particles. "
            "Pass fewer points, or raise particles."
        )
    if is_traced((points, box)):
        return points
    # A point that lay on a face of the box, and was stored in float32, may have left it by an ulp.
    given = jax.tree.leaves(x0)[0]
    rounding = np.finfo(np.float32).eps if getattr(given, "dtype", None) == np.float32 else 0
    outside = ~(abs(points - np.clip(points, box.lower, box.upper)) <= rounding * abs(points))
    for row, i in np.argwhere(outside | ~np.isfinite(points)):
        raise ValueError(
            f"x0 is outside the box: {variable_name(box, i)} is {points[row, i]:g}, "
            f"not in [{box.lower[i]:g}, {box.upper[i]:g}]. Move it, or widen the bounds."
        )
    return points
