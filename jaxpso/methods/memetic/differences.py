"""Slopes by finite differences, for objectives that JAX cannot differentiate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.core.types import AnyArray, ArrayModule
from jaxpso.methods.memetic.descent import Frame
from jaxpso.methods.protocol import Context, Situation, Stage
from jaxpso.problems.problem import Details, Slopes

# These constants come from our own measurement.

# The cap on the relative step that the precision suggests.
_LONGEST_USUAL_STEP = 3e-4
# Steps are relative to a variable's size. Near zero, that is its width divided by this.
_LEAST_SIZES = 300


class Stencil(NamedTuple):
    """The points that a slope takes: `sides` neighbours along each of `dims` axes, or none.

    `steps` are their relative distances, where those that suit the precision are too short.
    """

    sides: int = 0
    dims: int = 0
    steps: tuple[float, ...] | None = None

    @classmethod
    def needed(cls, situation: Situation) -> "Stencil":
        """One side is enough for residuals, but would shift the minimum of a plain value."""
        if situation.differentiable():
            return cls()
        return cls(1 if situation.problem._least_squares else 2, situation.problem.dims)

    @property
    def size(self) -> int:
        """The evaluations of a point with its slopes."""
        return 1 + self.sides * self.dims

    def stage(self, plain: Stage) -> Stage:
        """A stage that reads slopes, as one that needs only values if there are neighbours."""

        def ask(context: Context, state: Any) -> tuple[Array, Any]:
            """The stencil of each trial, one after another."""
            (x, state), frame = plain.ask(context, state), Frame.of(context._problem)
            return jax.vmap(lambda x: _neighbours(frame, x, self))(x).reshape(
                -1, context.dims
            ), state

        def tell(context: Context, state: Any, points: Points) -> Any:
            """Hand on the trials with their slopes. A neighbour may be the best point of all."""
            told = jax.tree.map(
                lambda a: a.reshape(-1, self.size, *a.shape[1:]), (points, context._details)
            )
            trials, details = jax.vmap(_centre)(*told)
            state = plain.tell(evolve(context, _details=details), state, trials)
            return state._replace(leader=state.leader.improved_by(points.best()))

        if not self.sides or plain.size is None:
            return plain
        return plain._replace(ask=ask, tell=tell, size=plain.size * self.size, reads="details")


def usual_step(sides: int, eps: float) -> float:
    """The relative step that balances rounding against curvature."""
    return min(eps ** (1 / (1 + sides)), _LONGEST_USUAL_STEP)


def offsets(
    xp: ArrayModule, frame: Frame, x: AnyArray, step: AnyArray, eps: float
) -> tuple[AnyArray, AnyArray]:
    """How far two neighbours lie along each axis. Beside a face, both are on the side with room."""
    lower, upper, width, region = frame
    if region is not None:
        # Far from the start region, the distance from it is a better measure of what is small.
        width = width + (width > 0) * abs(x - xp.clip(x, region.lower, region.upper))
    h = step * xp.minimum(abs(x) + width / _LEAST_SIZES, width)
    h = xp.minimum(xp.maximum(h, 2 * eps * abs(x)), width / 4)
    h = xp.where(x + 2 * h > upper, -h, h)
    return h, xp.where((x - h < lower) | (x - h > upper), 2 * h, -h)


def _neighbours(frame: Frame, x: Array, stencil: Stencil) -> Array:
    """A point and its neighbours, all in the box, shaped `(stencil.size, dims)`."""
    eps = float(jnp.finfo(x.dtype).eps)
    step = jnp.asarray(stencil.steps or usual_step(stencil.sides, eps), x.dtype)
    axes = jnp.eye(len(x), dtype=bool)
    around = [
        jnp.where(axes, jnp.clip(x + offset, frame.lower, frame.upper)[None], x[None])
        for offset in offsets(jnp, frame, x, step, eps)[: stencil.sides]
    ]
    return jnp.concatenate([x[None], *around])


def _differences(points: Array, values: Array) -> Array:
    """The derivatives, variables first, from the values on a stencil."""
    dims = points.shape[1]
    shape = (-1, dims, *[1] * (values.ndim - 1))
    offsets = (points[1:] - points[:1]).sum(axis=1).astype(values.dtype).reshape(shape)
    rises = (values[1:] - values[:1]).reshape(-1, dims, *values.shape[1:])
    quotients = rises / offsets
    return quotients[0] if len(quotients) == 1 else central(jnp, offsets, quotients)


def central(xp: ArrayModule, offsets: AnyArray, quotients: AnyArray) -> AnyArray:
    """The slope of the parabola through three points, or of the side that is finite."""
    (a, b), (along_a, along_b) = offsets, quotients
    both = (b * along_a - a * along_b) / (b - a)
    return xp.where(xp.isfinite(both), both, xp.where(xp.isfinite(along_a), along_a, along_b))


def _centre(points: Points, details: Details) -> tuple[Points, Details]:
    limited, residuals = details.constraints, details.residuals
    slopes = Slopes(
        _differences(points.x, points.fun if residuals is None else residuals),
        None if limited is None else _differences(points.x, limited.value),
    )
    point, details = jax.tree.map(lambda a: a[0], (points, details))
    return point, details._replace(slopes=slopes)
