"""Coordinate search: trials that change one variable of the leader, to jump between basins.

It suits objectives whose variables hardly interact. The successes of one batch are merged into one
point, which is the first trial of the next.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.core.barrier import barrier
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, folded, pick
from jaxpso.methods.auto.variables import Variables

# 2**32 divided by the golden ratio. Its multiples fill an interval evenly.
_GOLDEN = np.uint32(0x9E3779B9)

# From our own measurement: a jump is `_LONGEST_JUMP * exp(-_DECAY * depth)` widths of the box, for
# a depth from 0 to 1 with up to `_JITTER` added at random.
_LONGEST_JUMP, _DECAY, _JITTER = 0.6, 3.7, 0.02


def _turns(count: int, iteration: Array, dims: int) -> tuple[Array, Array]:
    """The variables take turns. For each row: how often its variable was tried, and its mask."""
    number = iteration.astype(jnp.uint32) * (count - 1) + jnp.arange(count, dtype=jnp.uint32)
    visit = barrier(number[:, None] // np.uint32(dims))
    axis = number[:, None] - visit * np.uint32(dims)
    return visit, axis == jnp.arange(dims, dtype=jnp.uint32)[None]


def trials(
    variables: Variables, draws: Draws, iteration: Array, count: int, leader: Array, merged: Array
) -> Array:
    """The point `merged`, and then `count - 1` jumps from the leader, along each variable in turn.

    The jumps follow the golden ratio, so that they leave no long gap, in either direction.
    """
    visit, moved = _turns(count, iteration, len(leader))
    # The top 24 bits, as a number from -1 to 1.
    sequence = (visit * _GOLDEN >> 8).astype(jnp.int32).astype(leader.dtype) * 2.0**-23 - 1
    depth = abs(sequence) + _JITTER * draws.uniform("probe", (count, 1), leader.dtype)
    jump = barrier(jnp.copysign(_LONGEST_JUMP * jnp.exp(-_DECAY * depth), sequence))
    jump = jump * variables.width[None]
    x, box = leader[None] + jump, variables.box
    if variables.whole is not None:
        at = jnp.clip(jnp.round(leader), jnp.ceil(box.lower), jnp.floor(box.upper))[None]
        jump = jnp.sign(jump) * jnp.maximum(jnp.round(abs(jump)), 1)
        outside = (at + jump < box.lower[None]) | (at + jump > box.upper[None])
        x = jnp.where(variables.whole[None], at + jnp.where(outside, -jump, jump), x)
    if variables.choices.size:
        x = jnp.where(variables.options[None] > 0, variables.anywhere((sequence + 1) / 2), x)
    first = np.arange(count)[:, None] == 0
    return jnp.where(first, merged[None], jnp.where(moved, x, leader[None]))


def merge(iteration: Array, points: Points, ranks: Array, before: Points, after: Points) -> Array:
    """The new leader, with the best successful jump along each variable."""
    count, dims = points.x.shape
    won = points.beats(before) & (np.arange(count) > 0)
    places = jnp.where(_turns(count, iteration, dims)[1] & won[:, None], ranks[:, None], count)
    best = lax.platform_dependent(
        places, cpu=_lowest_row, default=lambda a: lax.argmin(a, 0, jnp.int32)
    )[None]
    jumped = jnp.take_along_axis(points.x, best, axis=0, mode="promise_in_bounds")[0]
    return jnp.where(pick(won, best[0]) & (jumped != before.x), jumped, after.x)


def _lowest_row(places: Array) -> Array:
    """An argmin, which a CPU does not vectorize, as the minimum of a place and its row together."""
    count = jnp.int32(len(places))
    both = places * count + lax.broadcasted_iota(jnp.int32, places.shape, 0)
    return lax.rem(folded(jnp.minimum, both).min(axis=0), count)
