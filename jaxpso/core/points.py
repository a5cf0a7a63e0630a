"""Evaluated points, and the one rule that ranks them: feasibility first, then value."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso.core.barrier import barrier
from jaxpso.core.pytree import select
from jaxpso.core.types import AnyArray, ArrayModule

# On a GPU, a reduction of more values than this, or of a divisor of it, is a kernel of its own, and
# as an argmin it fuses with the objective before it. Other plain reductions fuse with the code
# after them. Each saves a launch (see scripts/cuda_check.py).
_WARP = 32


class Points(NamedTuple):
    """Evaluated points: one, or a batch. They rank by feasibility first, and then by value.

    Attributes:
        x: The points as flat vectors, shaped `(count, dims)`, or `(dims,)` for one.
        fun: Their values. Lower is better, also when maximizing, and NaN has become +inf.
        violation: By how much they miss the constraints, or None on a problem without any.
    """

    x: AnyArray
    fun: AnyArray
    violation: AnyArray = None

    @classmethod
    def scored(
        cls, x: AnyArray, fun: AnyArray, violation: AnyArray, xp: ArrayModule = jnp
    ) -> "Points":
        """Take raw values. NaN becomes +inf, which ranks behind everything, feasible or not."""
        fun = xp.where(xp.isnan(fun), xp.inf, fun)
        if violation is not None:
            violation = xp.where(xp.isnan(violation) | (fun == xp.inf), xp.inf, violation)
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
        counts = {*jnp.shape(self.fun)[-1:], *jnp.shape(other.fun)[-1:]} - {1}
        if len(counts) > 1:
            raise ValueError(
                f"improved_by compares points one to one, but got shapes {jnp.shape(self.fun)} and "
                f"{jnp.shape(other.fun)}. Match them with take(), or pass one point with best()."
            )
        return self.replaced(other.beats(self), other)

    def replaced(self, mask: Array, other: "Points") -> "Points":
        """These points, each replaced by its counterpart where `mask` holds."""
        x = select(barrier(mask, gpu=True), other.x, self.x)
        return Points(x, *select(mask, other[1:], self[1:]))

    def only(self, real: Array) -> "Points":
        """Give the worst score to the points that are not `real`."""
        return Points(self.x, *jax.tree.map(lambda a: select(real, a, jnp.inf), self[1:]))

    def argbest(self) -> Array:
        """The position of the first best point along the last batch axis."""
        return self._lead()[0]

    def best(self) -> "Points":
        """The first best point of a batch."""
        index, fun, violation = self._lead()
        return Points(pick(self.x, index), fun, violation)

    def _lead(self) -> tuple[Array, Array, Array | None]:
        """The best point's position, value and violation.

        XLA may compute an array anew for each use, and round it differently each time. So nothing
        here looks for the score that equals a minimum: there may be none.
        """
        fun = self.fun
        if self.violation is not None:
            scores, axis = (_positions(fun), fun, self.violation), fun.ndim - 1
            worst = jnp.int32(fun.shape[-1] - 1), *(a.dtype.type(jnp.inf) for a in scores[1:])
            return lax.reduce(scores, worst, _better, (axis,))
        if fun.ndim == 1 and len(fun) > _WARP:
            index = lax.argmin(fun, 0, jnp.int32)
            return index, pick(fun, index), None
        lowest = fun.min(axis=-1)
        if fun.ndim == 1 and _WARP % len(fun) == 0:
            return lax.argmin(fun, 0, jnp.int32), lowest, None
        return _nearest(fun, lowest[..., None]), lowest, None

    def ranks(self) -> Array:
        """Each point's place in a batch, from 0 for the best. Equals keep their order."""
        rows, columns = (
            Points(self.x, *jax.tree.map(lambda a, axis=axis: jnp.expand_dims(a, axis), self[1:]))
            for axis in (1, 0)
        )
        earlier = jnp.tri(len(self.fun), k=-1, dtype=bool)
        ahead = jnp.where(earlier, ~rows.beats(columns), columns.beats(rows))
        return folded(jnp.add, ahead.astype(jnp.int32).T).sum(axis=0, dtype=jnp.int32)

    def extremes(self, count: int) -> tuple[Array, Array]:
        """The positions of the best and of the worst `count` points of a batch, from the ends in.

        This takes about linear time. It tells scores apart to float32's precision in their
        distance from the best.
        """
        _, fun, violation = self._lead()
        merit = -jnp.where(self.fun <= fun, 0, self.fun - fun).astype(jnp.float32)
        if violation is not None:
            excess = jnp.where(self.violation <= violation, 0, self.violation - violation)
            excess, tiny = excess.astype(jnp.float32), jnp.finfo(jnp.float32).tiny
            merit = jnp.where(excess > 0, -excess, 1 / (tiny - merit))
        return lax.top_k(merit, count)[1], lax.top_k(-merit, count)[1]

    def order(self) -> np.ndarray:
        """On the host: the positions from best to worst along the last batch axis."""
        _, fun, violation = Points.scored(*self, xp=np)
        return np.lexsort((fun,) if violation is None else (fun, violation))

    def best_of_each(self) -> "Points":
        """On the host: the first best point of each row, for the batch axes `(rows, count)`."""
        at = np.arange(len(self.fun)), self.order()[:, 0]
        return jax.tree.map(lambda a: a[at], Points.scored(*self, xp=np))

    def or_better(self, other: "Points") -> "Points":
        """On the host: `improved_by`, for one point a row."""
        return jax.tree.map(lambda *pair: np.stack(pair, axis=1), self, other).best_of_each()

    def head(self, count: int) -> "Points":
        """The first `count` points of a batch."""
        return jax.tree.map(lambda a: a[:count], self)

    def take(self, index: Array) -> "Points":
        """The points at these positions, as `x[index]` would give them."""
        return jax.tree.map(lambda a: jnp.asarray(a)[index], self)

    def _pick(self, index: Array) -> "Points":
        """`take`, for positions that are known to be in range."""
        return jax.tree.map(lambda a: pick(a, index), self)


def _better(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    """Of two points, each a position and its scores, the better one, or else the earlier."""
    ours, theirs = Points(*a), Points(*b)
    wins = ours.beats(theirs) | (~theirs.beats(ours) & (a[0] < b[0]))
    return tuple(lax.select(wins, *pair) for pair in zip(a, b, strict=True))


def _nearest(values: Array, lowest: Array) -> Array:
    """The position of the first value at `lowest`, or else of the one least above it.

    The gap's leading bits and the position share an integer, whose minimum fuses as `first` does.
    """
    bits = (values.shape[-1] - 1).bit_length()
    gap = lax.bitcast_convert_type(abs(values - lowest).astype(jnp.float32), jnp.int32)
    order = jnp.where(values <= lowest, 0, (gap >> (bits + 1)) + 1)
    return ((order << bits) | _positions(values)).min(axis=-1) & ((1 << bits) - 1)


def _positions(array: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, array.shape, array.ndim - 1)


def folded(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """The two halves of the rows combined, if that leaves few enough to reduce in one fast loop.

    XLA reduces more than 32 rows in two steps, of which a CPU does not vectorize the first.
    """
    return combine(*jnp.split(rows, 2)) if len(rows) in range(_WARP + 2, 2 * _WARP + 1, 2) else rows


def first(mask: Array) -> Array:
    """The position of the first True along the last axis, or the last position if there is none.

    Unlike `argmax`, whose result is a pair inside XLA, this fuses with its neighbours.
    """
    return jnp.where(mask, _positions(mask), mask.shape[-1] - 1).min(axis=-1)


def pick(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range, without the cost of checking them."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
