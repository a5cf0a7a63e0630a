"""The competitive swarm optimizer: Cheng and Jin, IEEE Trans. Cybern. 45(2), 2015."""

import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Context, Swarm
from jaxpso.methods.rivals.common import (
    Population,
    fly,
    places,
    put,
)


class CSO(Population):
    """Particles meet in random pairs, and only the loser of each pair moves.

    Its velocity becomes `r v + r (winner - x) + phi r (mean - x)`. Particles remember nothing, so
    `personal` holds where they are. The swarm's memory holds the losers.
    """

    phi: float = 0.0

    fewest = 2

    def init(self, context: Context, points: Points) -> Swarm:
        return super().init(context, points)._replace(memory=places(self.particles // 2))

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        swarm, pairs = self.informed(swarm), self.particles // 2
        members, order = (
            swarm.personal,
            jnp.argsort(context.uniform("pairs", self.particles)).astype(jnp.int32),
        )
        a, b = order[:pairs], order[-pairs:]
        a_wins = members.take(a).beats(members.take(b))
        winners, losers = jnp.where(a_wins, a, b), jnp.where(a_wins, b, a)

        x, v = members.x[losers], swarm.velocity[losers]
        r1, r2, r3 = context.uniform("r", (3, *x.shape))
        v = r1 * v + r2 * (members.x[winners] - x) + self.phi * r3 * (members.x.mean(axis=0) - x)
        x, v = fly(context, x, v)
        return x, swarm._replace(velocity=swarm.velocity.at[losers].set(v), memory=losers)

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        members = put(swarm.personal, swarm.memory, points)
        leader = swarm.leader.improved_by(points.best())
        return swarm._replace(position=members.x, personal=members, leader=leader)
