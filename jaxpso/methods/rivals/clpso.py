"""CLPSO: Liang, Qin, Suganthan and Baskar, IEEE Trans. Evol. Comput. 10(3), 2006."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Context, Swarm
from jaxpso.methods.rivals.common import (
    Population,
    another,
    fly,
    places,
)

# The paper's inertia at the start and at the end, and its velocity limit as a share of the width.
W_FIRST, W_LAST, V_MAX = 0.9, 0.4, 0.2


class Lessons(NamedTuple):
    """Whose best point each coordinate follows, and each particle's steps without improvement."""

    teachers: Array
    idle: Array


class CLPSO(Population):
    """Comprehensive learning: `v = w v + c r (e - x)`, with a teacher for each coordinate of `e`.

    A particle draws new teachers after `refreshing_gap` steps without improvement.
    """

    c: float = 1.49445
    refreshing_gap: int = 7

    fewest = 3

    def init(self, context: Context, points: Points) -> Swarm:
        v = V_MAX * context.width * (2 * context.uniform("velocity", points.x.shape) - 1)
        lessons = Lessons(self.teachers(context, points), jnp.zeros(self.particles, jnp.int32))
        return Swarm(points.x, v, points, points.best(), lessons)

    def teachers(self, context: Context, personal: Points) -> Array:
        """The particle itself, or with its learning probability the better of two others."""
        n, shape = self.particles, personal.x.shape
        chance = 0.05 + 0.45 * np.expm1(10 * np.arange(n)[:, None] / (n - 1)) / np.expm1(10)
        learns = context.uniform("learns", shape) < chance.astype(personal.x.dtype)
        forced = context.integers("forced", (n, 1), context.dims) == places(context.dims)
        learns |= forced & ~learns.any(axis=1, keepdims=True)
        own = jnp.broadcast_to(places(n)[:, None], shape)
        a = another(context, "a", n, own)
        b, ranks = another(context, "b", n, own, a), personal.ranks()
        return jnp.where(learns, jnp.where(ranks[a] < ranks[b], a, b), own)

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        swarm = self.informed(swarm)
        x, (teachers, idle) = swarm.position, swarm.memory
        stale = idle >= self.refreshing_gap
        teachers = jnp.where(stale[:, None], self.teachers(context, swarm.personal), teachers)
        e = jnp.take_along_axis(swarm.personal.x, teachers, axis=0)
        w = W_FIRST + (W_LAST - W_FIRST) * context.progress
        v = w * swarm.velocity + self.c * context.uniform("r", x.shape) * (e - x)
        x, v = fly(context, x, jnp.clip(v, -V_MAX * context.width, V_MAX * context.width))
        lessons = Lessons(teachers, jnp.where(stale, 0, idle))
        return x, swarm._replace(position=x, velocity=v, memory=lessons)

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        idle = jnp.where(points.beats(swarm.personal), 0, swarm.memory.idle + 1)
        return (
            super().tell(context, swarm, points)._replace(memory=swarm.memory._replace(idle=idle))
        )
