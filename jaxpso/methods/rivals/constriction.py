"""PSO with constriction: Clerc and Kennedy, IEEE Trans. Evol. Comput. 6(1), 2002."""

from jax import Array

from jaxpso.methods.protocol import Context, Swarm
from jaxpso.methods.rivals.common import (
    Population,
    fly,
)


class ConstrictionPSO(Population):
    """`v = chi (v + c1 r (p - x) + c2 r (g - x))`, with no limit on the velocity."""

    chi: float = 0.7298
    c1: float = 2.05
    c2: float = 2.05

    def attractors(self, swarm: Swarm) -> tuple[Array, Array]:
        """The two points that pull each particle."""
        return swarm.personal.x, swarm.leader.x

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        swarm = self.informed(swarm)
        x, v, (p, g) = swarm.position, swarm.velocity, self.attractors(swarm)
        r1, r2 = context.uniform("r1", x.shape), context.uniform("r2", x.shape)
        x, v = fly(context, x, self.chi * (v + self.c1 * r1 * (p - x) + self.c2 * r2 * (g - x)))
        return x, swarm._replace(position=x, velocity=v)
