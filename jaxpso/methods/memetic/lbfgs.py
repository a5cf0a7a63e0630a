"""L-BFGS in a box (Nocedal and Wright, Numerical Optimization, algorithm 7.4).

A trust radius stands in for the line search, so every evaluation is a whole step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.core.barrier import barrier
from jaxpso.core.points import Points
from jaxpso.core.pytree import select
from jaxpso.methods.memetic.descent import Descent, Frame, backtrack, epsilon, finite, ratio
from jaxpso.problems.problem import Details

# These constants come from our own measurement.

# How many pairs of a step and a change of the gradient are kept (the book's m).
_PAIRS = 6
# The first trust radius, in widths of the box. A good step lets the next be this many times longer.
_FIRST_RADIUS, _GROWTH = 0.07, 2.0
# A step must promise a gain of at least this many rounding errors.
_MEASURABLE_ROUNDINGS = 4


class LBFGSModel(NamedTuple):
    """The limited-memory model of the inverse Hessian, with the book's symbols.

    Attributes:
        gradient: The gradient where the descent stands, shaped `(dims,)`.
        s: The latest steps, newest first, shaped `(_PAIRS, dims)`.
        y: The changes of the gradient over those steps.
        rho: `1 / (s y)` for each pair, or 0 where there is none yet.
        gamma: The scale of the initial matrix.
        radius: The trust radius, in widths of the box.
    """

    gradient: Array
    s: Array
    y: Array
    rho: Array
    gamma: Array
    radius: Array


def blank(point: Points, details: Details) -> LBFGSModel:
    """A model that knows nothing."""
    pairs = jnp.zeros((_PAIRS, len(point.x)), point.fun.dtype)
    return LBFGSModel(pairs[0], pairs, pairs, pairs[:, 0], pairs[0, 0], pairs[0, 0])


def step(frame: Frame, descent: Descent, point: Points, details: Details) -> Descent:
    """Move to the evaluated trial if it is lower, and aim the next."""
    model, first = descent.model, descent.steps == 0
    assert details.slopes is not None
    found = frame.slopes(details.slopes.objective)
    s = frame.units(point.x - descent.x, found)
    slope, rise, length = (model.gradient * s).sum(), point.fun - descent.level, abs(s).max()
    moved = first | (rise < 0)
    x, level, gradient = select(
        moved, (point.x, point.fun, found), (descent.x, descent.level, model.gradient)
    )
    held = frame.held(x, gradient)

    y = jnp.where(held & (s == 0), 0, found - model.gradient)
    sy, size = (s * y).sum(), abs(y).max()
    gamma = finite(ratio(ratio(sy, size), (ratio(y, size) ** 2).sum() * size))
    curved = ~first & (gamma > 0) & moved
    newest = (s, y, finite(ratio(jnp.ones_like(sy), sy)))
    s_, y_, rho = (
        jnp.where(curved, jnp.concatenate([new[None], old[:-1]]), jnp.where(first, 0, old))
        for new, old in zip(newest, model[1:4], strict=True)
    )
    radius = jnp.where(
        moved, jnp.maximum(model.radius, _GROWTH * length), backtrack(slope, rise) * length
    )
    gamma = jnp.where(curved, gamma, model.gamma)
    model = barrier(
        LBFGSModel(gradient, s_, y_, rho, gamma, jnp.where(first, _FIRST_RADIUS, radius))
    )

    free = jnp.where(held, 0, gradient)
    direction = jnp.where(first, -free, jnp.where(held, 0, -_inverse_times(model, free)))
    downhill = finite((direction * free).sum()) < 0
    direction = jnp.where(downhill, direction, -free)
    reach = abs(direction).max()
    unit = ratio(direction, reach)
    noise = epsilon(level) * abs(level) + (abs(free) * frame.grain(x, level)).sum()
    # Without curvature to go by, the radius is the step. No step is too short to be measured.
    wanted = jnp.where(first | ~downhill | (moved & ~curved), jnp.inf, reach)
    wanted = jnp.maximum(wanted, ratio(_MEASURABLE_ROUNDINGS * noise, -(unit * free).sum()))
    trial = frame.moved(x, unit * jnp.minimum(wanted, model.radius))

    spent = ~moved & (abs(slope) <= noise) | (model.radius < epsilon(x) ** 2)
    done = spent | (trial == x).all() | ~jnp.isfinite(level)
    gain = jnp.where(moved & ~first, -rise, 0)
    return Descent(x, trial, descent.steps + 1, level, gain, noise, done, descent.flat, model)


def _inverse_times(model: LBFGSModel, q: Array) -> Array:
    """The two-loop recursion."""

    def backward(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        s, y, rho = pair
        alpha = rho * (s * q).sum()
        return q - alpha * y, alpha

    def forward(r: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        s, y, rho, alpha = pair
        return r + (alpha - rho * (y * r).sum()) * s, None

    pairs = model.s, model.y, model.rho
    q, alphas = lax.scan(backward, q, pairs)
    return lax.scan(forward, model.gamma * q, (*pairs, alphas), reverse=True)[0]
