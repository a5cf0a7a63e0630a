"""An augmented Lagrangian: one smooth merit, whose minimum is that of the constrained problem.

Ranking by feasibility first shows a Gaussian a cliff, along which it can only creep. This shows
it a bowl. Every scale comes from the batch, so the units of the constraints do not matter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.problems.constraints import Limited


class Lagrangian(NamedTuple):
    """A multiplier and a stiffness for each constraint. A stiffness of 0 is not yet set."""

    multipliers: Array
    stiffness: Array

    @classmethod
    def new(cls, constraints: Limited) -> "Lagrangian":
        """For constraints like those of this batch."""
        zeros = jnp.zeros_like(constraints.value[0])
        return cls(zeros, zeros)

    def judge(self, fun: Array, constraints: Limited, k: Any = 1) -> tuple["Lagrangian", Array]:
        """Learn from a batch of samples, and give their merits."""
        c, lower, upper = constraints.value, constraints.lower[0], constraints.upper[0]
        real = jnp.isfinite(fun) & jnp.isfinite(c).all(axis=1)
        count = jnp.maximum(real.sum(dtype=c.dtype), 1)
        tiny = jnp.finfo(c.dtype).tiny ** 0.25

        def centred(values: Array) -> tuple[Array, Array]:
            mean = jnp.where(real[:, None], values, 0).sum(axis=0) / count
            return mean, jnp.where(real[:, None], values - mean[None], 0)

        mean, offsets = centred(c)
        deviation = jnp.sqrt((offsets**2).sum(axis=0) / count)
        deviation = jnp.maximum(deviation, tiny + jnp.finfo(c.dtype).eps * abs(mean))
        slope = centred(fun[:, None])[1][:, 0] + (offsets * self.multipliers[None]).sum(axis=1)
        spread = abs(slope).sum() / count + tiny

        # Aiming a little inside the limits makes a fair share of the samples feasible.
        margin = jnp.minimum(1.0 * deviation, (upper - lower) / 2)
        lower, upper = lower + margin, upper - margin
        natural = spread / deviation**2
        stiffness = jnp.where(self.stiffness > 0, self.stiffness, 1.0 * natural)
        shift = self.multipliers / stiffness
        gap = (mean - jnp.clip(mean + shift, lower, upper)) / deviation
        active = (mean + shift < lower) | (mean + shift > upper)
        change = jnp.where(abs(gap) > 1.0, 0.1, jnp.where(active, -0.05, 0))
        excess = c + shift[None] - jnp.clip(c + shift[None], lower[None], upper[None])
        merit = fun + (stiffness[None] / 2 * (excess - shift[None]) * (excess + shift[None])).sum(
            axis=1
        )
        step = stiffness * deviation * jnp.clip(gap, -2.0, 2.0)
        multipliers = self.multipliers + 0.2 / k * step
        stiffness = jnp.clip(stiffness * jnp.exp(change / k), 0.01 * natural, 10.0 * natural)
        sound = jnp.isfinite(multipliers) & jnp.isfinite(stiffness) & (count > 1)
        learnt = Lagrangian(jnp.where(sound, multipliers, 0), jnp.where(sound, stiffness, 0))
        return learnt, jnp.where(real & ~jnp.isnan(merit), merit, jnp.inf)
