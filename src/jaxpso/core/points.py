"""Evaluated points, and the one rule that ranks them: feasibility first, then value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso.core.pytree import select


class Points(NamedTuple):
    """One point or a batch. `violation` is None on a problem without constraints.

    The arrays are JAX's, or NumPy's once they have been brought to the host.
    """

    x: Any
    fun: Any
    violation: Any = None

    @classmethod
    def scored(cls, x: Array, fun: Array, violation: Array | None) -> "Points":
        """Take raw values. NaN becomes +inf, which ranks behind everything, feasible or not."""
        fun = jnp.where(jnp.isnan(fun), jnp.inf, fun)
        if violation is not None:
            violation = jnp.where(jnp.isnan(violation) | (fun == jnp.inf), jnp.inf, violation)
        return cls(x, fun, violation)

    def beats(self, other: "Points") -> Array:
        """Whether these points are strictly better than the others."""
        lower = self.fun < other.fun
        if self.violation is None or other.violation is None:
            return lower
        return jnp.where(self.violation == other.violation, lower, self.violation < other.violation)

    def reaches(self, level: ArrayLike) -> Array:
        """Whether these points are feasible and at or below `level`. Nothing reaches NaN."""
        low = self.fun <= level
        return low if self.violation is None else low & (self.violation == 0)

    def improved_by(self, other: "Points") -> "Points":
        """These points, each replaced by its counterpart where that is strictly better."""
        return select(other.beats(self), other, self)

    def only(self, real: Array) -> "Points":
        """Give the worst score to the points that are not `real`."""
        fun, violation = jax.tree.map(lambda a: jnp.where(real, a, jnp.inf), self[1:])
        return Points(self.x, fun, violation)

    def argbest(self) -> Array:
        """The position of the first best point along the last batch axis."""
        fun = self.fun
        if self.violation is not None:
            least = self.violation.min(axis=-1, keepdims=True)
            fun = jnp.where(self.violation == least, fun, jnp.inf)
        return lax.argmin(fun, fun.ndim - 1, jnp.int32)

    def best(self) -> "Points":
        """The first best point of a batch."""
        return self.take(self.argbest())

    def ranks(self) -> Array:
        """Each point's place in a batch, from 0 for the best. Equals keep their order."""
        rows, columns = (
            Points(self.x, *jax.tree.map(lambda a, axis=axis: jnp.expand_dims(a, axis), self[1:]))
            for axis in (1, 0)
        )
        earlier = jnp.tri(len(self.fun), k=-1, dtype=bool)
        ahead = jnp.where(earlier, ~rows.beats(columns), columns.beats(rows))
        return ahead.sum(axis=1, dtype=jnp.int32)

    def rows(self, start: int, stop: int) -> "Points":
        """A stretch of a batch."""
        return jax.tree.map(lambda a: a[start:stop], self)

    def take(self, index: Array) -> "Points":
        """The points at these positions."""
        return jax.tree.map(lambda a: pick(a, index), self)


def pick(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range, without the cost of checking them."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
