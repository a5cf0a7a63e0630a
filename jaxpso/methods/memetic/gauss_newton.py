"""Damped Gauss-Newton steps in a box: Levenberg-Marquardt, with the Jacobian's column scaling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.linalg import product, solve
from jaxpso.core.points import Points
from jaxpso.core.pytree import select
from jaxpso.methods.memetic.descent import Descent, Frame, epsilon, finite, ratio
from jaxpso.problems.problem import Details

# The damping follows Nielsen's rule (1999), but these constants come from our own measurement.
_FIRST_DAMPING = 0.1
# A good step multiplies the damping by at least the first, and a failed one by the second.
_DOWN, _UP = 0.2, 4.0
# A column's scale falls slowly, so a variable whose slope vanishes does not run off at once.
_KEEP = 0.9


class GaussNewtonModel(NamedTuple):
    """The linear model of the residuals `r`, with Jacobian `J`, where the descent stands.

    Attributes:
        curvature: `J'J`, shaped `(dims, dims)`.
        gradient: `J'r`, shaped `(dims,)`.
        damping: Marquardt's parameter.
        scale: The squared length of each column of `J`, or a decaying memory of a larger one.
    """

    curvature: Array
    gradient: Array
    damping: Array
    scale: Array


def blank(point: Points, details: Details) -> GaussNewtonModel:
    """A model that knows nothing."""
    matrix = jnp.zeros((len(point.x),) * 2, point.fun.dtype)
    return GaussNewtonModel(matrix, matrix[0], matrix[0, 0], matrix[0])


def normal_equations(frame: Frame, details: Details) -> tuple[Array, Array]:
    """`J'J` and `J'r`: half the Gauss-Newton Hessian and half the gradient of the value."""
    assert details.slopes is not None
    rows = barrier(
        jnp.concatenate([frame.slopes(details.slopes.objective), details.residuals[None]])
    )
    products = finite(product(rows, rows.T))
    return products[:-1, :-1], products[:-1, -1]


def step(frame: Frame, descent: Descent, point: Points, details: Details) -> Descent:
    """Move to the evaluated trial if it is lower, and aim the next."""
    model, first = descent.model, descent.steps == 0
    s = frame.units(point.x - descent.x, point.fun)
    expected = -(s * (2 * model.gradient + (model.curvature * s[None]).sum(axis=1))).sum()
    gain = descent.level - point.fun
    moved = first | (gain > 0)
    x, level, curvature, gradient = barrier(
        select(
            moved,
            (point.x, point.fun, *normal_equations(frame, details)),
            (descent.x, descent.level, *model[:2]),
        )
    )
    quality = jnp.minimum(ratio(gain, expected), 1)
    change = jnp.where(moved, jnp.maximum(_DOWN, 1 - (2 * quality - 1) ** 3), _UP)
    damping = jnp.where(first, _FIRST_DAMPING, jnp.maximum(model.damping * change, epsilon(level)))

    squares = jnp.diagonal(curvature)
    kept = jnp.where(first, squares, jnp.maximum(squares, _KEEP * model.scale))
    held = frame.held(x, gradient)
    # With the level added, no step is much longer than the box, however slight the slope.
    brake = level if frame.region is None else level / frame.stride(x) ** 2
    scale = jnp.where(held, 0, ratio(jnp.ones_like(squares), jnp.sqrt(kept + brake)))
    damped = curvature * scale[None] * scale[:, None] + damping * jnp.eye(len(x), dtype=s.dtype)
    direction = -scale * solve(damped, scale * gradient)
    trial = frame.moved(x, direction)

    blur = (squares * frame.grain(x, level) ** 2).sum()
    noise = (
        epsilon(level) * level + blur + jnp.sqrt(blur) * jnp.sqrt(level / len(details.residuals))
    )
    spent = ~moved & (abs(expected) <= noise) | (damping > 1 / epsilon(level))
    done = spent | (gradient * scale == 0).all() | ~jnp.isfinite(level)
    gain = jnp.where(moved & ~first, gain, 0)
    flat = ((squares * len(details.residuals) <= level) & (frame.width > 0)).any()
    model = GaussNewtonModel(curvature, gradient, damping, kept)
    return Descent(x, trial, descent.steps + 1, level, gain, noise, done, flat, model)
