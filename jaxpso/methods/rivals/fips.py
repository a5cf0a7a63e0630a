"""The fully informed swarm: Mendes, Kennedy and Neves, IEEE Trans. Evol. Comput. 8(3), 2004."""

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.protocol import Swarm
from jaxpso.methods.rivals.constriction import ConstrictionPSO


class FIPS(ConstrictionPSO):
    """The constricted swarm, pulled toward the best points of a particle's neighbours on a ring."""

    def attractors(self, swarm: Swarm) -> tuple[Array, Array]:
        return jnp.roll(swarm.personal.x, 1, axis=0), jnp.roll(swarm.personal.x, -1, axis=0)
