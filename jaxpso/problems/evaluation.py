"""Evaluating a batch of points, and their slopes, with an objective that JAX can trace."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso.core.barrier import barrier
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import largest_of_runs
from jaxpso.core.types import PyTree
from jaxpso.problems.problem import SHARED, Details, Objective, Slopes

# What JAX raises for code that it cannot differentiate in the direction asked for.
_REFUSALS = (TypeError, ValueError, NotImplementedError)

T = TypeVar("T")
# The value, the violation and the details at one point.
_Measured = tuple[Array, Array | None, Details]


def evaluate(
    problem: Objective, draws: Draws, x: Array, first: ArrayLike, reads: str | None = None
) -> tuple[Points, Details | None]:
    """Score flat points that follow `first` others in this iteration, for a stage that `reads`."""
    measure: Callable[..., tuple[PyTree, ...]] = (
        problem._score if reads is None else problem._measure
    )
    if reads == "slopes":
        measure = functools.partial(measure_slopes, problem)
    if problem.stochastic == SHARED:  # What depends on the key alone is then computed once.
        measure, keys = functools.partial(measure, key=draws.keys("noise", 1)[0]), []
    else:
        keys = [noise_keys(problem, draws, len(x), first)]
    fun, violation, *details = barrier(problem._map(measure, problem._snap(x), *keys))
    return Points.scored(x, fun, violation), details[0] if details else None


def evaluate_first(problem: Objective, draws: Draws, x: Array, count: Array) -> Points:
    """Score at least the first `count` points. Where tiles pay, the others are left out."""
    if (tile := problem._batching.tile) is None or len(x) < 2 * tile:
        return evaluate(problem, draws, x, 0)[0]

    def add_tile(number: Array, scores: PyTree) -> PyTree:
        some = lax.dynamic_index_in_dim(tiled, number, keepdims=False)
        points, _ = evaluate(problem, draws, some, number * tile)
        here = (jnp.arange(len(tiled)) == number)[:, None]
        return jax.tree.map(lambda old, new: jnp.where(here, new, old), scores, points[1:])

    tiled = jnp.pad(x, [(0, -len(x) % tile), (0, 0)], mode="edge").reshape(-1, tile, x.shape[1])
    worst = jnp.full(tiled.shape[:2], jnp.inf, x.dtype)
    blank = worst, worst if problem._constraints else None
    tiles = largest_of_runs((count + tile - 1) // tile)
    scores = lax.fori_loop(jnp.int32(0), tiles, jax.jit(add_tile), blank)
    return Points(x, *jax.tree.map(lambda a: a.ravel()[: len(x)], scores))


def noise_keys(problem: Objective, draws: Draws, count: int, first: ArrayLike) -> Array | None:
    """The keys that these evaluations of an iteration get, if the problem takes any."""
    if problem.stochastic == SHARED:
        return jnp.broadcast_to(draws.keys("noise", 1), (count,))
    return draws.keys("noise", count, first) if problem.stochastic else None


def measure_slopes(problem: Objective, x: Array, key: Array | None) -> _Measured:
    """The value, violation and details at one flat point, with their `Slopes`."""

    def objective(x: Array) -> tuple[Array, _Measured]:
        fun, _, details = measured = problem._measure(x, key)
        return fun if details.residuals is None else details.residuals, measured

    def constraints(x: Array) -> tuple[Array, None]:
        limited = problem._measure(x, key)[2].constraints
        assert limited is not None
        return limited.value, None

    slope, (fun, violation, details) = _derivative(objective, x)
    normals = None if details.constraints is None else _derivative(constraints, x)[0]
    return fun, violation, details._replace(slopes=Slopes(slope, normals))


def differentiable(problem: Objective) -> bool:
    """Whether JAX can give the slopes of a traceable problem. Nothing is compiled or computed."""

    def slopes() -> _Measured:
        key = jax.random.key(0, impl="threefry2x32") if problem.stochastic else None
        return measure_slopes(problem, jnp.asarray(problem.box.lower), key)

    try:
        jax.eval_shape(slopes)
    except _REFUSALS:
        return False
    return True


def _derivative(function: Callable[[Array], tuple[Array, T]], x: Array) -> tuple[Array, T]:
    """By the cheaper mode, or else the other: a `while_loop` or a `custom_vjp` allows only one."""
    outputs = jax.eval_shape(function, x)[0].size
    cheap, other = (jax.jacrev, jax.jacfwd) if outputs < len(x) else (jax.jacfwd, jax.jacrev)
    try:
        slope, rest = cheap(function, has_aux=True)(x)
    except _REFUSALS:
        slope, rest = other(function, has_aux=True)(x)
    return slope.T, rest
