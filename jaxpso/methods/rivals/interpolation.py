"""Our reading of the local search of PSOlis. It is not its authors' algorithm.

All that is known of that is its name: PSO with local interpolation search.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.protocol import Context, LocalSearch, Swarm
from jaxpso.methods.rivals.common import (
    another,
)


class Interpolation(LocalSearch):
    """One trial: in each coordinate, the vertex of a parabola through three points.

    They are the leader and two random personal bests. Without a vertex, the leader's value stays.
    """

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        n = len(swarm.position)
        first = context.integers("first", 1, n)
        second = another(context, "second", n, first) if n > 1 else first
        a, b, c = swarm.leader, swarm.personal.take(first), swarm.personal.take(second)
        p, q = (b.x - a.x) * (c.fun - a.fun), (c.x - a.x) * (b.fun - a.fun)
        vertex = a.x + ((b.x - a.x) * p - (c.x - a.x) * q) / (2 * (p - q))
        return jnp.where(jnp.isfinite(vertex), vertex, a.x), swarm
