"""An augmented Lagrangian: one smooth merit, whose minimum is that of the constrained problem.

Ranking by feasibility first shows a Gaussian a cliff, along which it can only creep. This shows
it a bowl. Every scale comes from the batch, so the units of the constraints do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.problems.constraints import Limited

# The range of a stiffness. At 1, a deviation of the constraint costs a deviation of the merit.
_SOFTEST, _STIFFEST = 0.4, 20


class Lagrangian(NamedTuple):
    """A multiplier, a stiffness and a margin for each constraint. A stiffness of 0 is not yet set.

    Where many limits meet, hardly a sample would be feasible. So while none is, `caution` grows,
    and the margins move the limits inward by that many deviations.
    """

    multipliers: Array
    stiffness: Array
    margins: Array
    caution: Array

    @classmethod
    def new(cls, constraints: Limited) -> "Lagrangian":
        """For constraints like those of this batch."""
        zeros = jnp.zeros_like(constraints.value[0])
        return cls(zeros, zeros, zeros, jnp.zeros((), zeros.dtype))

    def merit(self, fun: Array, constraints: Limited) -> Array:
        """The merits of a batch."""
        shift = self._shift()[None]
        excess = self._excess(constraints, constraints.value + shift)
        return fun + (self.stiffness[None] / 2 * (excess - shift) * (excess + shift)).sum(axis=1)

    def judge(self, fun: Array, constraints: Limited, crowd: Array) -> tuple["Lagrangian", Array]:
        """Give a batch its merits, and only then push harder on the constraints that it misses."""
        values, lower, upper, _ = constraints
        real = jnp.isfinite(fun) & jnp.isfinite(values).all(axis=1)
        count, numbers = jnp.maximum(real.sum(dtype=fun.dtype), 1), jnp.finfo(fun.dtype)
        rate = 1 / crowd.astype(fun.dtype)

        def mean(rows: Array) -> Array:
            return jnp.where(real[:, None], rows, 0).sum(axis=0, keepdims=True) / count

        def deviation(rows: Array) -> Array:
            least = numbers.tiny**0.25 + numbers.eps * abs(mean(rows))
            return jnp.maximum(jnp.sqrt(mean((rows - mean(rows)) ** 2)), least)[0]

        centre, spread = mean(values), deviation(values)
        tilted = fun + ((values - centre) * self.multipliers[None]).sum(axis=1)
        natural = deviation(tilted[:, None]) / spread**2
        feasible = (real & (constraints.violation(jnp) == 0)).any()
        caution = jnp.clip(self.caution + rate * jnp.where(feasible, -0.1, 0.02), 0, 2)
        margins = jnp.minimum(caution * spread, (upper[0] - lower[0]) / 2)
        stiffness = jnp.where(self.stiffness > 0, self.stiffness, _SOFTEST * natural)

        now = Lagrangian(self.multipliers, stiffness, margins, caution)
        gap = now._excess(constraints, centre + now._shift()[None])[0] - now._shift()
        multipliers = self.multipliers + 0.2 * rate * stiffness * gap
        change = 0.05 * jnp.log(_SOFTEST * natural / stiffness)
        change = jnp.where(abs(gap) > 0.66 * spread, change + 0.5, change)
        stiffness = stiffness * jnp.exp(rate * change)
        stiffness = jnp.clip(stiffness, _SOFTEST * natural, _STIFFEST * natural)
        sound = jnp.isfinite(multipliers) & jnp.isfinite(stiffness) & (count > 1)
        learnt = (jnp.where(sound, part, 0) for part in (multipliers, stiffness, margins))
        return Lagrangian(*learnt, caution), now.merit(fun, constraints)  # type: ignore[call-arg]

    def _shift(self) -> Array:
        return self.multipliers / jnp.where(self.stiffness > 0, self.stiffness, 1)

    def _excess(self, constraints: Limited, values: Array) -> Array:
        lower, upper = constraints.lower[0] + self.margins, constraints.upper[0] - self.margins
        return values - jnp.clip(values, lower[None], upper[None])
