"""Our reading of the local search of GLSPSO. It is not its authors' algorithm.

All that is known of that is its abstract: the golden ratio sets the size of an area around a
particle, in which two positions are checked.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Context, LocalSearch, Swarm

GOLDEN = (math.sqrt(5) - 1) / 2


class GoldenSection(LocalSearch):
    """Each particle tries the two golden sections of its segment from `x - v` to `x + v`.

    A trial that beats its personal best replaces it.
    """

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        step = (2 * GOLDEN - 1) * swarm.velocity
        return jnp.concatenate([swarm.position - step, swarm.position + step]), swarm

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        behind, ahead = (points.take(half) for half in jnp.arange(len(points.x)).reshape(2, -1))
        personal = swarm.personal.improved_by(behind).improved_by(ahead)
        return swarm._replace(personal=personal, leader=swarm.leader.improved_by(personal.best()))
