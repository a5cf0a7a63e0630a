"""Whom a particle follows: the global best, or the best of its neighbours."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.points import pick
from jaxpso.core.pytree import select
from jaxpso.methods.protocol import Swarm

TOPOLOGIES = ("global", "ring", "von-neumann")


def neighbours(topology: str, particles: int) -> np.ndarray:
    """For each particle, itself and its neighbours.

    The von Neumann grid is wound into a helix, so that it closes for any number of particles.
    """
    row = round(math.sqrt(particles))
    steps = [0, -1, 1] if topology == "ring" else [0, -1, 1, -row, row]
    return (np.arange(particles, dtype=np.int32)[:, None] + np.array(steps, np.int32)) % particles


def guides(topology: str, swarm: Swarm, who: Array) -> Array:
    """The positions that the particles `who` are drawn to, shaped to broadcast against theirs."""
    if topology == "global":
        return swarm.leader.x[None]
    particles = len(swarm.position)
    # A local search may have moved the leader past every personal best. The best particle
    # speaks for it, so the news spreads from neighbour to neighbour like any other.
    is_best = jnp.arange(particles, dtype=jnp.int32) == swarm.personal.argbest()
    known = select(is_best, swarm.leader, swarm.personal)
    around = pick(jnp.asarray(neighbours(topology, particles)), who)
    chosen = jnp.take_along_axis(around, known.take(around).argbest()[:, None], axis=1)
    return pick(known.x, chosen[:, 0])
