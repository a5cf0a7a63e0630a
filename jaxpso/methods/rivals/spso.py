"""Standard PSO 2011: Zambrano-Bigiarini, Clerc and Rojas, IEEE CEC, 2013."""

import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Context, Swarm
from jaxpso.methods.rivals.common import (
    Population,
    fly,
    places,
)

# At a wall, the paper multiplies the velocity by this.
BOUNCE = -0.5


class SPSO2011(Population):
    """Each particle aims at a point in a sphere around the centre of gravity `G` of its attractors.

    It informs itself and `informants` others, whom the swarm's memory holds. They are drawn again
    after every iteration without a new best point.
    """

    w: float = 0.721
    c: float = 1.193
    informants: int = 3

    def init(self, context: Context, points: Points) -> Swarm:
        v = context.sample("velocity", self.particles) - points.x
        return Swarm(points.x, v, points, points.best(), self.links(context))

    def links(self, context: Context) -> Array:
        """The particles that each one informs."""
        return context.integers("links", (self.particles, self.informants), self.particles)

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        swarm, own = self.informed(swarm), places(self.particles)
        x, p, ranks = swarm.position, swarm.personal.x, swarm.personal.ranks()
        informs = (own[:, None] == own) | (swarm.memory[:, :, None] == own).any(axis=1)
        best = jnp.where(informs, ranks[:, None], self.particles).argmin(axis=0).astype(own.dtype)
        pull = jnp.where((best == own)[:, None], (p - x) / 2, (p + p[best] - 2 * x) / 3)
        gravity = x + self.c * pull

        direction = context.normal("direction", x.shape)
        radius = context.uniform("radius", self.particles) * jnp.linalg.norm(gravity - x, axis=1)
        y = gravity + direction * (radius / jnp.linalg.norm(direction, axis=1))[:, None]
        x, v = fly(context, x, self.w * swarm.velocity + y - x, BOUNCE)
        return x, swarm._replace(position=x, velocity=v)

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        links = jnp.where(points.best().beats(swarm.leader), swarm.memory, self.links(context))
        return super().tell(context, swarm, points)._replace(memory=links)
