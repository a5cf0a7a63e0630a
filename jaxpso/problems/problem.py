"""A problem: an objective, its box, what else is known about it, and how it is evaluated."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.boundary import clamp
from jaxpso.core.checks import one_of, real
from jaxpso.core.pytree import assign, evolve, is_traced, pytree, static
from jaxpso.core.types import AnyArray, ArrayModule, PyTree
from jaxpso.problems import auxiliary
from jaxpso.problems.bounds import as_box
from jaxpso.problems.box import (
    Box,
    StartRegion,
    cast_box,
    flatten_mask,
    flatten_points,
    variable_name,
)
from jaxpso.problems.constraints import EQUALITY_TOLERANCE, Constraint, Limited, as_constraints
from jaxpso.problems.data import Each, common_count
from jaxpso.problems.functions import Function, name_of, one_number, residual_vector
from jaxpso.problems.objectives import Objectives
from jaxpso.problems.spaces import LogScale, Scale

POINTS_AXIS = "points"

SHARED = "shared"

T = TypeVar("T")
Stochastic = bool | Literal["shared"]


class Batching(NamedTuple):
    """Each of `devices` along the mesh axis `POINTS_AXIS` takes a share, `chunk` points at a time.

    All of them hold the whole swarm and take the same steps, so they exchange only the values.
    With a `tile`, a population that shrinks is evaluated so many points at a time, and not padded.
    If the work is long enough to pay for compiling that, it `narrows` its own arrays too.
    """

    devices: int = 1
    chunk: int | None = None
    tile: int | None = None
    narrows: bool = False

    def map(self, function: Callable[..., T], *points: PyTree) -> T:
        """`vmap(function)(*points)`."""
        count = len(points[0])
        if self.devices == 1 or count == 1:
            return self._chunked(function, points)
        share = -(-count // self.devices)
        mine = lax.axis_index(POINTS_AXIS) * share + jnp.arange(share, dtype=jnp.int32)
        points = jax.tree.map(lambda a: a[jnp.minimum(mine, count - 1)], points)
        values = self._chunked(function, points)
        return jax.tree.map(lambda a: lax.all_gather(a, POINTS_AXIS, tiled=True)[:count], values)

    def _chunked(self, function: Callable[..., T], points: tuple[PyTree, ...]) -> T:
        if self.chunk is None or self.chunk >= len(points[0]):
            return jax.vmap(function)(*points)
        # Equal chunks, since a remainder would be compiled, and might be held, beside them.
        count, chunks = len(points[0]), -(-len(points[0]) // self.chunk)
        size = -(-count // chunks)
        rows = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
        values = lax.map(
            lambda some: jax.vmap(function)(*some), jax.tree.map(lambda a: a[rows], points)
        )
        return jax.tree.map(lambda a: a.reshape(chunks * size, *a.shape[2:])[:count], values)


# The arrays of a box that have a row for each problem of a batch: its faces, and any start region.
BoxRows = tuple[AnyArray, AnyArray, StartRegion | None]


class Slopes(NamedTuple):
    """Derivatives at one point, with the variables on the first axis.

    `objective` is the gradient, or in a fit the residuals' Jacobian, `(dims, residuals)`.
    """

    objective: Array
    constraints: Array | None


class Details(NamedTuple):
    """What lies behind the score of a point, for the methods that read it.

    `constraints` joins the values of all constraints, and `residuals` are those of a fit. Each is
    None on a problem without. `slopes` is only there for one that reads them. `objectives` are
    the values to minimize if there are several, and the score is then the first of them.
    """

    constraints: Limited | None
    residuals: AnyArray
    slopes: Slopes | None = None
    objectives: AnyArray = None


class Seen(dict[str, Any]):
    """What one call has learnt from the functions, such as shapes, names and failures, as JSON.

    It travels with a problem, but never tells two programs apart.
    """

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Seen)

    def __ne__(self, other: object) -> bool:
        return not self == other


@pytree
class Problem:
    """Minimize `fun(x, *args)` for `x` within `bounds`.

    Args:
        fun: Maps one point to one number.
        bounds: `(low, high)` pairs, a named space, a `scipy.optimize.Bounds` or a `Box`. Only
            `minimize`, `fit` and `pareto`, given `x0`, take a problem with an open side.
        args: More arguments for `fun`. Numbers and arrays are traced; the rest is static.
        name: The label in tables and plots. By default, the function's name.
        threshold: A run succeeds once its value is at or below this. It does not stop the run.
        optimum: The lowest value, if known.
        optimum_x: Where that value is taken, if known.
        stochastic: Call `fun(x, *args, key=key)`, with a fresh JAX key at each evaluation. With
            `"shared"`, the points of an iteration get the same key.
        has_aux: `fun` returns `(value, aux)`. A constraint may then name an entry of `aux`.
        constraints: SciPy's `NonlinearConstraint` or `LinearConstraint`, one or several.
        equality_tolerance: How far an equality may be missed by a feasible point.
        integrality: A mask of the variables that take whole values only.
        maximize: Seek the highest value instead. `threshold` and `optimum` keep their sign.
    """

    box: Box
    threshold: AnyArray
    optimum: float | None
    optimum_x: PyTree
    name: str = static()
    stochastic: Stochastic = static()
    maximize: bool = static()
    # Whether the objective gives residuals, whose sum of squares is the value.
    _least_squares: bool = static()
    _objective: Function
    _constraints: tuple[Constraint, ...]
    # The mask of the integer variables, or None if there are none.
    _integrality: AnyArray | None
    # How many problems this is, if it has arguments or bounds marked by `each`.
    _count: int | None = static()
    _batching: Batching = static()
    # Whether its functions must see one point at a time, even under `vmap`.
    _unbatched: bool = static()
    # This is only there if the objective is a vector. `maximize` is then for the first.
    _several: Objectives | None = static(default=None)
    _has_aux: bool = static(default=False)
    _seen: Seen = static(default=Seen())

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: object,
        args: PyTree = (),
        *,
        name: str | None = None,
        threshold: float | None = None,
        optimum: float | None = None,
        optimum_x: PyTree = None,
        stochastic: Stochastic = False,
        has_aux: bool = False,
        constraints: object = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        integrality: PyTree = None,
        maximize: bool = False,
    ) -> None:
        objective, box = Function.of(fun, as_args(args)), as_box(bounds)
        tolerance = real("equality_tolerance", equality_tolerance, 0)
        assign(
            self,
            box=box,
            threshold=None if threshold is None else real("threshold", threshold),
            optimum=None if optimum is None else real("optimum", optimum),
            optimum_x=optimum_x,
            name=name_of(fun) if name is None else str(name),
            stochastic=as_stochastic(stochastic),
            _has_aux=bool(has_aux),
            _seen=Seen(),
            maximize=bool(maximize),
            _least_squares=False,
            _several=None,
            _count=count_problems(objective.args, box),
            _batching=Batching(),
            _unbatched=False,
            _objective=objective,
            _constraints=as_constraints(constraints, box, tolerance),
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
    def args(self) -> tuple[PyTree, ...]:
        """The objective's other arguments."""
        return self._objective.args

    @property
    def dims(self) -> int:
        """The number of variables."""
        return self.box.dims

    def __call__(self, x: PyTree, key: Array | None = None) -> PyTree:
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

    def _map(self, function: Callable[..., T], *points: PyTree) -> T:
        """`vmap` over a batch of points."""
        return self._batching.map(function, *points)

    def _signed(self, values: AnyArray) -> AnyArray:
        """Turn the user's values into ones to minimize, or back."""
        return -values if self.maximize else values

    def _all_signed(self, values: np.ndarray) -> np.ndarray:
        """The same on the host, for values with the objectives on their last axis."""
        return self._several.signed(np, values) if self._several else self._signed(values)

    def _score(self, x: Array, key: Array | None) -> tuple[Array, Array | None]:
        """The value to minimize and the violation at one flat point."""
        return self._measure(x, key)[:2]

    def _measure(self, x: Array, key: Array | None) -> tuple[Array, Array | None, Details]:
        """`_score`, and the details behind it."""
        if self._unbatched:
            one_by_one = jax.custom_batching.sequential_vmap(Problem._measure)
            return one_by_one(evolve(self, _unbatched=False), x, key)
        point = self.box.unflatten(x)
        value = self._objective.trace(point, **({"key": key} if self.stochastic else {}))
        value, aux = auxiliary.split(value) if self._has_aux else (value, None)
        fun, details = self._read(jnp, value, x.dtype)

        def limited(c: Constraint) -> object:
            return c.function.trace(point) if c.function else auxiliary.entry(aux, c.entry or "")

        violation, constraints = self._check(jnp, x, limited)
        return fun, violation, details._replace(constraints=constraints)

    def _returned(self, xp: ArrayModule, value: PyTree) -> AnyArray:
        """What the objective gave for one point, checked: a number, or else a vector."""
        if self._several:
            return self._several.vector(xp, value, self._seen)
        return residual_vector(xp, value) if self._least_squares else one_number(value)

    def _read(self, xp: ArrayModule, value: PyTree, dtype: DTypeLike) -> tuple[AnyArray, Details]:
        """The value to minimize, and what lies behind it, from what the objective returned."""
        return self._valued(xp, xp.asarray(self._returned(xp, value)).astype(dtype))

    def _valued(self, xp: ArrayModule, returned: AnyArray) -> tuple[AnyArray, Details]:
        """The same from what `_returned` gave, for one point or for a batch."""
        if self._several:
            objectives = self._several.ranked(xp, returned)
            return objectives[..., 0], Details(None, None, objectives=objectives)
        if self._least_squares:
            return (returned**2).sum(axis=-1), Details(None, returned)
        return self._signed(returned), Details(None, None)

    def _blank(self, count: int) -> np.ndarray:
        """A stand-in for what the objective returns at `count` points, where only shapes matter."""
        if self._several:
            return np.zeros((count, self._seen.get("objectives", 2)))
        residuals = self._seen.get("residuals", self.dims + 1)
        return np.zeros((count, residuals) if self._least_squares else count)

    def _check(
        self, xp: ArrayModule, x: AnyArray, call: Callable[[Constraint], object]
    ) -> tuple[AnyArray | None, Limited | None]:
        """The violation and the constraints' values at one flat point, or two Nones."""
        if not self._constraints:
            return None, None
        numbers = self.box._numbers(xp, x)
        parts = [constraint.at(xp, numbers, call) for constraint in self._constraints]
        first, *others = (part.violation(xp) for part in parts)
        return sum(others, first), Limited(*map(xp.concatenate, zip(*parts, strict=True)))


class Objective(Protocol):
    """What the loop needs of a problem. A sweep passes several problems posing as one."""

    @property
    def box(self) -> Box: ...
    @property
    def threshold(self) -> ArrayLike: ...
    @property
    def stochastic(self) -> Stochastic: ...
    @property
    def maximize(self) -> bool: ...
    @property
    def _integrality(self) -> AnyArray | None: ...
    @property
    def _constraints(self) -> tuple[Constraint, ...]: ...
    @property
    def _batching(self) -> Batching: ...
    def _snap(self, x: Array) -> Array: ...
    def _map(self, function: Callable[..., T], *points: PyTree) -> T: ...
    def _score(self, x: Array, key: Array | None) -> tuple[Array, Array | None]: ...
    def _measure(self, x: Array, key: Array | None) -> tuple[Array, Array | None, Details]: ...


def as_stochastic(stochastic: object) -> Stochastic:
    """Check `stochastic`."""
    if not isinstance(stochastic, str):
        return bool(stochastic)
    one_of("kind of noise", stochastic, [SHARED])
    return "shared"


def for_one_call(problem: Problem, seen: dict[str, Any] | None = None) -> Problem:
    """The problem, with nothing known of its functions but what a checkpoint has `seen`."""
    for constraint in (c for c in problem._constraints if c.entry and not problem._has_aux):
        raise ValueError(
            f"A constraint names {constraint.entry!r}, which must be an entry of aux. Return "
            "(value, aux) and pass has_aux=True, or give the constraint a function."
        )
    return evolve(problem, _seen=Seen(seen or {}))


def as_args(args: PyTree) -> tuple[PyTree, ...]:
    """As in SciPy, anything but a tuple is a single argument."""
    return args if type(args) is tuple else (args,)


def as_integrality(box: Box, integrality: PyTree) -> np.ndarray | None:
    """The flat mask of integer variables, or None if there are none."""
    mask = flatten_mask(box, "integrality", False if integrality is None else integrality)
    mask = mask | box._by_variable(lambda scale: scale.whole)
    if not mask.any():
        return None
    if not is_traced(box):
        logarithmic = box._by_variable(lambda scale: isinstance(scale, LogScale))
        box._refuse(mask & logarithmic, "a log() variable cannot be an integer, so use range()")
        empty = mask & (np.ceil(box.lower) > np.floor(box.upper))
        box._refuse(empty, "it is an integer, but they hold no whole number")
    return mask


def count_problems(args: tuple[PyTree, ...], box: Box, x0: PyTree = None) -> int | None:
    """How many problems the marks of `each` stand for, or None if there are none."""
    named = [
        (f"args{jax.tree_util.keystr(path)}", a) for path, a in jax.tree.leaves_with_path(args)
    ]
    counts = {name: a.count for name, a in [*named, ("x0", x0)] if isinstance(a, Each)}
    return common_count(counts | ({"bounds": len(box.lower)} if box.lower.ndim > 1 else {}))


def box_rows(box: Box) -> BoxRows | None:
    """What differs between the boxes of a batch, or None if its problems share one."""
    return None if box.lower.ndim == 1 else (box.lower, box.upper, box._region)


def with_rows(box: Box, rows: BoxRows | None) -> Box:
    """The box with these in place of its own, if there are any."""
    return box if rows is None else evolve(box, lower=rows[0], upper=rows[1], _region=rows[2])


def one_of_batch(box: Box, number: int | AnyArray) -> Box:
    """The box of the problem, or problems, with this number."""
    return with_rows(box, jax.tree.map(lambda a: a[number], box_rows(box)))


def require_single(problem: Problem, who: str) -> None:
    """Refuse what is no `Problem`, is a batch of them, or has an open side."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}. Use jaxpso.Problem(fun, bounds).")
    if problem._count:
        raise TypeError(f"{who} takes single problems. Only minimize, fit and pareto take each().")
    if not is_traced(problem.box):
        advice = f"one is open. {who} needs finite bounds, so close it, or use minimize with x0"
        problem.box._refuse(problem.box._open, advice)


def cast(problem: Problem, dtype: DTypeLike, value_type: DTypeLike | None = None) -> Problem:
    """The problem as the loop takes it: in one dtype, with a threshold to fall to, unlabelled."""
    threshold = math.nan if problem.threshold is None else problem._signed(problem.threshold)
    return evolve(
        problem,
        box=cast_box(problem.box, dtype),
        threshold=(jnp if is_traced(threshold) else np).asarray(threshold, value_type or dtype),
        name="",
        _count=None,
        optimum=None,
        optimum_x=None,
    )


def starting_points(box: Box, x0: PyTree) -> AnyArray | None:
    """Check the user's starting points and flatten them to `(count, dims)`, or that for `each`."""
    if x0 is None:
        return None
    marked = isinstance(x0, Each)
    x0 = x0.values if marked else x0
    points = flatten_points(box, "x0", x0, leading=marked)
    if is_traced((points, box)):
        return points
    # A point that lay on a face of the box, and was stored in float32, may have left it by an ulp.
    given = (jax.tree.leaves(x0) or [None])[0]
    rounding = np.finfo(np.float32).eps if getattr(given, "dtype", None) == np.float32 else 0
    x, lower, upper = np.broadcast_arrays(points, box.lower[..., None, :], box.upper[..., None, :])
    with np.errstate(invalid="ignore"):
        outside = ~(abs(x - np.clip(x, lower, upper)) <= rounding * abs(x))
    for at in map(tuple, np.argwhere(outside | ~np.isfinite(x))[:1]):
        fault = f"is {x[at]:g}, not in [{lower[at]:g}, {upper[at]:g}]"
        if box._by_variable(lambda scale: type(scale) is not Scale)[at[-1]]:
            fault = "is not among its values"
        where = f" of problem {at[0]}" if len(at) == 3 else ""
        if np.isinf([lower[at], upper[at]]).any() and not np.isfinite(x[at]):
            raise ValueError(
                f"x0{where} must be finite, but {variable_name(box, at[-1])} is {x[at]:g}."
            )
        raise ValueError(
            f"x0{where} is outside the box: {variable_name(box, at[-1])} {fault}. "
            "Move it, or widen the bounds."
        )
    return points


def require_room(x0: AnyArray | None, particles: int) -> None:
    """Refuse more flat starting points than there are particles."""
    if x0 is not None and x0.shape[-2] > particles:
        raise ValueError(
            f"x0 holds {x0.shape[-2]} points, but the method has {particles} particles. "
            "Pass fewer points, or raise particles."
        )
