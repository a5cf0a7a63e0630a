"""Newton's method from values alone: a quadratic from a stencil, then a fan of damped steps.

Each batch holds a stencil around the leader, and the fan that comes from the previous stencil.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.linalg import in_turn, product
from jaxpso.core.points import Points
from jaxpso.methods.auto.search import Share
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.protocol import Algorithm, Context

# These constants come from our own measurement.

# The steps in a fan. Their lengths vary by up to `exp(_LENGTHS)`, though most stay near 1. Their
# damping reaches this factor beyond the least and the greatest curvature.
_FAN, _LENGTHS, _DAMPING_MARGIN = 32, 2, 10
# A curvature counts as at least this share of the gradient's length.
_FLATTEST = 1e-12
# This share of the stencils is spaced by the last stride, times a factor from the second number up
# to 1. The others have any spacing from the precision's limit up to the widest, in widths.
_BY_STRIDE, _FINEST_SHARE, _WIDEST_SPACING = 0.7, 1e-3, 0.1


class Quadratic(NamedTuple):
    """A model of the objective around `centre`, in widths of the box.

    Attributes:
        axes: The eigenvectors of its Hessian, as rows.
        slopes: The gradient along each axis.
        curvatures: The magnitude of the second derivative along each, so that steps go downhill.
        stride: The length of the last step that found a new leader.
    """

    centre: Array
    axes: Array
    slopes: Array
    curvatures: Array
    stride: Array


class _Placement(NamedTuple):
    """A stencil's centre, its spacing in widths, and the widths, which are 0 for integers."""

    centre: Array
    spacing: Array
    width: Array


class Newton(Algorithm):
    """The stencil has the centre, both neighbours along each axis, and a corner for each pair."""

    dims: int

    @property
    def _size(self) -> int:
        return 1 + self.dims * (self.dims + 3) // 2 + _FAN

    def init(self, context: Context, leader: Points) -> Quadratic:
        zeros = jnp.zeros_like(leader.x)
        return Quadratic(leader.x, jnp.diag(zeros), zeros, zeros, zeros[0] + _WIDEST_SPACING)

    def ask(self, context: Context, share: Share) -> tuple[Array, Share]:
        variables, state = Variables.of(context._problem), share.own
        centre, spacing, width = _placement(variables, context._draws, state, share.leader)
        axes, (i, j) = np.eye(self.dims), np.triu_indices(self.dims, 1)
        offsets = jnp.asarray(
            np.vstack([0 * axes[:1], axes, -axes, axes[i] + axes[j]]), centre.dtype
        )
        stencil = centre[None] + offsets * (spacing * width)[None]
        fan = state.centre[None] + _fan(context._draws, state) * width[None]
        return jnp.vstack([stencil, fan]), share

    def tell(self, context: Context, share: Share, points: Points) -> Share:
        variables, state = Variables.of(context._problem), share.own
        centre, spacing, _ = _placement(variables, context._draws, state, share.leader)
        # A step does not depend on the scale of the values, which may not fit the type of `x`.
        rises = points.fun[1:-_FAN] - points.fun[0]
        rises = (rises / abs(rises).max()).astype(centre.dtype)
        up, down, corners = jnp.split(
            jnp.where(jnp.isfinite(rises), rises, 0), [self.dims, 2 * self.dims]
        )
        corner_of = np.zeros((self.dims, self.dims), np.int32)
        corner_of[np.triu_indices(self.dims, 1)] = np.arange(len(corners))
        mixed = jnp.append(corners, 0)[corner_of + corner_of.T] - up[None] - up[:, None]
        hessian = jnp.where(np.eye(self.dims, dtype=bool), (up + down)[None], mixed)
        curvatures, vectors = in_turn(lambda matrix: tuple(jnp.linalg.eigh(matrix)), hessian)
        slopes = product(spacing * (up - down) / 2, vectors)

        best = jax.tree.map(lambda a: a[-_FAN:], points).best()
        moved = abs((best.x - state.centre) / variables.unit).max()
        stride = jnp.where(best.beats(share.leader) & (moved > 0), moved, state.stride)
        return share._replace(own=Quadratic(centre, vectors.T, slopes, abs(curvatures), stride))


def _placement(variables: Variables, draws: Draws, state: Quadratic, leader: Points) -> _Placement:
    """Around the leader, but far enough from the faces for the whole stencil to fit."""
    box, width, dtype = variables.box, variables.width, leader.x.dtype
    kind, u = draws.uniform("stencil", (2,), dtype)
    finest = float(jnp.finfo(dtype).eps) ** 0.5
    anywhere = _WIDEST_SPACING * (finest / _WIDEST_SPACING) ** u
    spacing = jnp.where(kind < _BY_STRIDE, state.stride * _FINEST_SHARE**u, anywhere)
    spacing = jnp.clip(spacing, finest * _WIDEST_SPACING, _WIDEST_SPACING)
    width = width if variables.whole is None else jnp.where(variables.whole, 0, width)
    centre = jnp.clip(leader.x, box.lower + spacing * width, box.upper - spacing * width)
    return _Placement(centre, spacing, width)


def _fan(draws: Draws, model: Quadratic) -> Array:
    """Newton's own step, and then ones of random damping and length, in widths of the box."""
    depth, length = draws.uniform("fan", (2, _FAN, 1), model.centre.dtype)
    steepness = jnp.linalg.norm(model.slopes)
    least = (model.curvatures.min() + _FLATTEST * steepness) / _DAMPING_MARGIN
    most = jnp.maximum(model.curvatures.max(), steepness) * _DAMPING_MARGIN
    is_first = np.arange(_FAN)[:, None] == 0
    damping = jnp.where(is_first, 0, least * (most / least) ** depth**2)
    length = jnp.where(is_first, 1, jnp.exp(_LENGTHS * (2 * length - 1) ** 3))
    steps = -length * model.slopes[None] / (model.curvatures[None] + damping)
    return product(jnp.where(jnp.isfinite(steps), steps, 0), model.axes)
