"""For many variables: descent with momentum along a gradient that pairs of samples estimate.

The estimate is that of OpenAI's evolution strategy (Salimans and others, 2017). There is no
learning rate to choose, since each batch also holds a few points along the last step. They tell
whether that step should have been longer or shorter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.linalg import product
from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import select
from jaxpso.methods.auto.search import Share
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.protocol import Algorithm, Context

# These constants come from our own measurement.

# The points along the line, in lengths of the last step. The centre comes first and so wins ties.
LINE = np.array([0, -1, -0.5, 0.5, 1, 2, 4, 8])
# The step size follows the best of them with this gain, and the centre goes this share of the way.
_GAIN, _CATCH_UP = 0.2, 0.5
_MOMENTUM = 0.75
# The deviation of the pairs, as a share of the step size.
_DEVIATION = 0.5
# The first step size and the largest, in widths of the box.
_FIRST_STEP, _LARGEST_STEP = 0.02, 0.5
# After this many iterations without progress, it starts again from the leader.
_PATIENCE = 25


class GradientState(NamedTuple):
    """Where the descent stands. Its vectors are shaped `(dims,)`.

    Attributes:
        centre: The point around which the pairs are drawn.
        direction: The recent average of the normalized estimates of the way downhill.
        size: The step size, in widths of the box.
        record: The least value that the line has had.
        idle: The iterations since.
    """

    centre: Array
    direction: Array
    size: Array
    record: Array
    idle: Array


class GradientDescent(Algorithm):
    """It evaluates this many `pairs` of opposite samples, and the `LINE`."""

    pairs: int

    @property
    def _size(self) -> int:
        return 2 * self.pairs + len(LINE)

    def init(self, context: Context, leader: Points) -> GradientState:
        size, unset = jnp.asarray(_FIRST_STEP, leader.x.dtype), jnp.full_like(leader.fun, jnp.inf)
        return GradientState(leader.x, jnp.zeros_like(leader.x), size, unset, jnp.int32(0))

    def ask(self, context: Context, share: Share) -> tuple[Array, Share]:
        variables, state = Variables.of(context._problem), share.own
        z = _DEVIATION * self._normals(context)
        line = jnp.asarray(LINE, z.dtype)[:, None] * state.direction[None]
        steps = jnp.vstack([z, -z, line]) * (state.size * variables.width)[None]
        return state.centre[None] + steps, share

    def tell(self, context: Context, share: Share, points: Points) -> Share:
        variables, state = Variables.of(context._problem), share.own
        z, dtype = self._normals(context), state.centre.dtype
        ahead, behind, line = jnp.split(points.fun, [self.pairs, 2 * self.pairs])
        falls = jnp.where(ahead == behind, 0, behind - ahead)
        # A pair with one failure points away from it, as strongly as any other pair does.
        largest = jnp.maximum(
            abs(falls).max(where=jnp.isfinite(falls), initial=0), jnp.finfo(falls.dtype).tiny
        )
        falls = jnp.clip(falls / largest, -1, 1).astype(dtype)
        downhill = product(falls, z) / jnp.maximum(jnp.linalg.norm(falls), 1)

        best = pick(jnp.asarray(LINE, dtype), Points(None, line).argbest())
        centre = state.centre + _CATCH_UP * best * state.size * variables.width * state.direction
        # Pairs that tie are too close together to see past a plateau.
        growth = _GAIN * jnp.clip(best, -1, 1) + (falls == 0).mean(dtype=dtype)
        size = jnp.minimum(
            state.size * jnp.exp(growth), jnp.max(variables.limit(_LARGEST_STEP, centre))
        )
        direction = _MOMENTUM * state.direction + (1 - _MOMENTUM) * downhill
        centre = jnp.clip(
            centre + size * variables.width * direction, variables.box.lower, variables.box.upper
        )

        idle = jnp.where(line.min() < state.record, 0, state.idle + 1)
        state = GradientState(centre, direction, size, jnp.minimum(line.min(), state.record), idle)
        return share._replace(
            own=select(idle >= _PATIENCE, self.init(context, share.newest), state)
        )

    def _normals(self, context: Context) -> Array:
        return context.normal("gradient", (self.pairs, context.dims))
