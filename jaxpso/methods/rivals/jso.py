"""jSO: Brest, Maučec and Bošković, IEEE CEC, 2017. The constants are the paper's."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.protocol import Context
from jaxpso.methods.rivals.lshade import LSHADE

# The last memory of F and of CR always holds this.
FIXED_MEMORY = 0.9


class JSO(LSHADE):
    """L-SHADE with a weighted step toward the best, and limits on F and CR early in the run.

    It starts with `25 ln(dims) sqrt(dims)` members, and `p` falls to half its value.
    """

    memory_size: int = 5
    p: float = 0.25
    archive_rate: float = dataclasses.field(default=1.0, metadata={"static": True})

    first_f, first_cr = 0.3, 0.8

    def particles_for(self, dims: int) -> int:
        # The formula gives nothing for one variable, which gets the members of two.
        return round(25 * math.log(max(dims, 2)) * math.sqrt(max(dims, 2)))

    def control(self, context: Context, m_f: Array, m_cr: Array) -> tuple[Array, Array]:
        f, cr = super().control(context, *(m.at[-1].set(FIXED_MEMORY) for m in (m_f, m_cr)))
        progress = context.progress
        least_cr = jnp.where(progress < 0.25, 0.7, jnp.where(progress < 0.5, 0.6, 0))
        return jnp.minimum(f, jnp.where(progress < 0.6, 0.7, 1)), jnp.maximum(cr, least_cr)

    def greed(self, context: Context) -> tuple[Array, Array]:
        progress = context.progress
        weight = jnp.where(progress < 0.2, 0.7, jnp.where(progress < 0.4, 0.8, 1.2))
        return self.p * (1 - progress / 2), weight

    def remembered(self, old: Array, mean: Array) -> Array:
        return (old + mean) / 2
