"""Differential evolution, DE/rand/1/bin: Storn and Price, J. Global Optim. 11, 1997."""

import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Context, Swarm
from jaxpso.methods.rivals.common import (
    Population,
    another,
    binomial_crossover,
    places,
)


class DE(Population):
    """Each member is crossed with `a + f (b - c)`, for three other members.

    As in SciPy, a coordinate that leaves the box is drawn anew, and a trial wins a tie. There are
    10 members for each variable unless `particles` is given.
    """

    particles: int | None = None  # type: ignore[assignment]
    f: float = 0.5
    cr: float = 0.9

    fewest = 4

    def particles_for(self, dims: int) -> int:
        return 10 * dims

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        swarm = self.informed(swarm)
        x = swarm.personal.x
        n, i = len(x), places(len(x))
        a = another(context, "a", n, i)
        b = another(context, "b", n, i, a)
        c = another(context, "c", n, i, a, b)
        u = binomial_crossover(context, x, x[a] + self.f * (x[b] - x[c]), self.cr)
        outside = (u < context.lower) | (u > context.upper)
        return jnp.where(outside, context.sample("anew", n), u), swarm

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        members, leader = (
            points.improved_by(swarm.personal),
            swarm.leader.improved_by(points.best()),
        )
        return Swarm(members.x, members.x - swarm.position, members, leader)
