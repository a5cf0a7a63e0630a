"""Where the memetic method's descents start: afresh, or from the personal bests."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import clamp, scatter
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, pick
from jaxpso.methods.memetic.descent import Frame, ratio

# These constants, and the weights below, come from our own measurement.

# The share of fresh points that are drawn in towards an anchor, and by how many decades at most.
_DRAWN_IN = 0.6
_DECADES = 1.5
_FIT_DECADES = 3.0
# The share of its coordinates that a crossed point inherits, and the chance that they come from
# its parent rather than from a donor.
_INHERITED, _FROM_PARENT = 0.7, 0.5
# The most neighbouring variables that are redrawn.
_MOST_REDRAWN = 2
# A copied run has 3 to 5 variables. It is drawn in a little, and jittered by a share of the box.
_SHORTEST_RUN, _RUN_LENGTHS, _COPY_SHRINK, _COPY_JITTER = 3, 3, 0.7, 0.07
# A shifted point is jittered by 1 to 5 decades less than the width of the box.
_SHIFT_DECADES, _SHIFT_DECADES_RANGE = 1, 4
# The least and the most that a perturbation moves each variable, in widths of the box.
_LEAST_PERTURBATION, _MOST_PERTURBATION = 0.05, 0.15
# In a fit, it moves a parameter by up to this many times the parameter's own size.
_FIT_PERTURBATION = 2
# Above this many variables, the kinds of start that draw variables afresh lose weight.
_FEW_DIMS = 2


class StartWeights(NamedTuple):
    """The weight of each kind of start, and the chance that its parent is the leader."""

    fresh: float
    crossed: float  # most coordinates from the parent or a donor, the others fresh
    redrawn: float  # one or two neighbouring variables fresh
    copied: float  # a run of neighbouring variables takes the values of others in a donor
    shifted: float  # some variables move by the difference of two donors
    perturbed: float  # all variables move a little
    following: float


_FIT_WEIGHTS = StartWeights(
    fresh=0.5, crossed=0.25, redrawn=0.1, copied=0.0, shifted=0.05, perturbed=0.1, following=0.3
)
# The first three of these gain up to 1 each, the more the fewer variables there are.
_BASE_WEIGHTS = StartWeights(
    fresh=0.0, crossed=0.0, redrawn=0.05, copied=0.7, shifted=0.05, perturbed=0.1, following=0.7
)


def start_weights(dims: int, fitting: bool) -> StartWeights:
    """With many variables a fresh start is hopeless, so small changes to the best take over."""
    if fitting:
        return _FIT_WEIGHTS
    base, extra = _BASE_WEIGHTS, min(1.0, _FEW_DIMS / dims)
    return base._replace(
        fresh=base.fresh + extra, crossed=base.crossed + extra, redrawn=base.redrawn + extra
    )


def spread(draws: Draws, frame: Frame, fitting: bool, uniform: Array) -> Array:
    """Fresh points on several scales, given ones that are uniform in the start region.

    They are drawn in towards the region's centre. In a fit, where bounds are often generous by
    orders of magnitude, they go towards zero instead, and each parameter by its own factor.
    """
    chance, common = draws.uniform("scale", (2, len(uniform), 1), uniform.dtype)
    start = frame.start
    anchor, decades = (start.lower + start.upper) / 2, _DECADES * common
    if fitting:
        anchor = jnp.clip(0, start.lower, start.upper)
        decades = _FIT_DECADES * (common**2 + draws.uniform("scales", uniform.shape, uniform.dtype))
    drawn_in = anchor[None] + (uniform - anchor[None]) * _tenths(decades)
    return clamp(jnp.where(chance < _DRAWN_IN, drawn_in, uniform), start.lower, start.upper)


def draw(
    draws: Draws, frame: Frame, fitting: bool, personal: Points, leader: Points, owners: Array
) -> tuple[Array, Array]:
    """A start for each of the particles `owners`, and whether it owes nothing to the swarm."""
    (count, dims), dtype = (len(owners), len(frame.lower)), personal.x.dtype
    start = frame.start
    weights, width = start_weights(dims, fitting), (start.upper - start.lower)[None]
    kind, follow, size, where, span = barrier(draws.uniform("start", (5, count, 1), dtype))
    u, v, w = barrier(draws.uniform("start's variables", (3, count, dims), dtype))
    a, b = pick(personal.x, draws.integers("donors", (2, count), len(personal.x)))
    parent = jnp.where(follow < weights.following, leader.x[None], pick(personal.x, owners))
    fresh = spread(draws, frame, fitting, scatter(start, u))
    a, b, parent, fresh, jitter = barrier((a, b, parent, fresh, 2 * v - 1))

    places = jnp.arange(dims, dtype=dtype)[None] - jnp.floor(where * dims)
    places = jnp.where(places < 0, places + dims, places)
    copied = jnp.take_along_axis(
        ratio(a - start.lower[None], width), (w * dims).astype(int), axis=1
    )
    copied = scatter(start, 0.5 + _COPY_SHRINK * (copied - 0.5) + _COPY_JITTER * jitter)
    perturbation = width * _LEAST_PERTURBATION * (_MOST_PERTURBATION / _LEAST_PERTURBATION) ** size
    # One candidate of each kind, in the order of `StartWeights`.
    kinds = [
        fresh,
        jnp.where(w < _INHERITED, jnp.where(size < _FROM_PARENT, parent, a), fresh),
        jnp.where(places < _MOST_REDRAWN * span, fresh, parent),
        jnp.where(places < _SHORTEST_RUN + jnp.floor(_RUN_LENGTHS * span), copied, parent),
        parent
        + jnp.where(w < span, a - b, 0)
        + jitter * width * _tenths(_SHIFT_DECADES + _SHIFT_DECADES_RANGE * size),
        parent
        + jitter * (_FIT_PERTURBATION * abs(parent) * _tenths(size) if fitting else perturbation),
    ]
    edges = (np.cumsum(weights[:-1]) / sum(weights[:-1])).tolist()
    x = kinds[-1]
    for edge, other in zip(edges[-2::-1], kinds[-2::-1], strict=True):
        x = jnp.where(kind < edge, other, x)
    x = barrier(x)
    mirrored = 2 * clamp(x, frame.lower, frame.upper) - x
    return clamp(mirrored, frame.lower, frame.upper), kind[:, 0] < edges[0]


def _tenths(decades: Array) -> Array:
    return jnp.exp(-np.log(10).item() * decades)
