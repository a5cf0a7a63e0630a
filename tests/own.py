"""Methods as a user writes them, with nothing but public names."""

import jax
import jax.numpy as jnp

import jaxpso


class DE(jaxpso.Algorithm):
    particles: int = 40
    f: float = 0.5
    cr: float = 0.9

    def init(self, context, points):
        return points

    def ask(self, context, state):
        a, b, c = context.integers("donors", (3, self.particles), self.particles)
        mutant = state.x[a] + self.f * (state.x[b] - state.x[c])
        cross = context.uniform("cross", state.x.shape) < self.cr
        return jnp.where(cross, mutant, state.x), state

    def tell(self, context, state, points):
        return state.improved_by(points)


class Constricted(jaxpso.PSO):
    def velocity(self, context, x, v, p, g):
        return 0.729 * super().velocity(context, x, v, p, g)


class Geometric(jaxpso.CLUS):
    def radii(self, context, t):
        return self.max_r * (self.min_r / self.max_r) ** (t / self.max_t)


class Cauchy(jaxpso.LocalSearch):
    trials: int = 10
    step: float = 0.1

    def ask(self, context, swarm):
        u = context.uniform("jump", (self.trials, context.dims))
        return swarm.leader.x + self.step * jnp.tan(jnp.pi * (u - 0.5)), swarm


class Comma(jaxpso.Algorithm):
    """A strategy that forgets its best point, and has a key and Python's numbers in its state."""

    particles: int = 3
    offspring: int = 7
    decay: float = 0.9

    def init(self, context, points):
        return {"mean": points.best().x, "sigma": 1.0, "age": 0, "key": context.key}

    def ask(self, context, state):
        key, own = jax.random.split(state["key"])
        z = jax.random.uniform(own, (self.offspring, context.dims), jnp.float32, -1, 1)
        return state["mean"] + state["sigma"] * z, state | {"key": key}

    def tell(self, context, state, points):
        mean = jnp.where((points.ranks() < 2)[:, None], points.x, 0).sum(axis=0) / 2
        return state | {"mean": mean, "sigma": self.decay * state["sigma"], "age": state["age"] + 1}


SWARM = Constricted(particles=6, local_search=[Cauchy(trials=3), Geometric(max_t=5)])
