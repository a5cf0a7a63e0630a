"""The archive: a fixed number of the best points so far, in order of merit.

A front is pruned by what its points add to its hypervolume.
SMS-EMOA (Beume, Naujoks and Emmerich, 2007) drops one point, and measures the others again. Here a
round drops many at once. Two close points both add little, since each covers for the other, so a
point is only dropped if its nearest neighbour ranks above it. The rest wait for the next round.

Objectives are shaped `(objectives, points)` here, and `front` marks the points that count.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.core.barrier import barrier
from jaxpso.core.points import Points, pick
from jaxpso.methods.pareto.contributions import REFERENCE, contributions, inverse

# These constants come from our own measurement.

# An end of the front in one objective is its best point there, with this weight on the others.
_TIE_BREAK = 1e-3
# A round of the final pruning drops at most one point in this many.
_CAUTION = 12


def normalized(objectives: Array, front: Array) -> Array:
    """Objectives without units: those of the front run from 0 to 1."""
    low = jnp.where(front[None], objectives, jnp.inf).min(axis=1, keepdims=True)
    high = jnp.where(front[None], objectives, -jnp.inf).max(axis=1, keepdims=True)
    return (objectives - low) / jnp.where(high > low, high - low, 1)


def worth(objectives: Array, front: Array, ends: Array | bool = True) -> tuple[Array, Array]:
    """Each point's contribution, which is infinite at the `ends`, and where the points lie."""
    u = barrier(jnp.where(front[None], normalized(objectives, front), REFERENCE), gpu=True)
    best = (u + _TIE_BREAK * u.sum(axis=0, keepdims=True)).argmin(axis=1)
    is_end = (best[:, None] == jnp.arange(len(front), dtype=best.dtype)[None]).any(axis=0)
    return barrier(jnp.where(is_end & ends, jnp.inf, contributions(u)), gpu=True), u


def dropped(u: Array, front: Array, ranks: Array, size: Array | int) -> Array:
    """One round: the points of the front that rank below `size` and below their nearest."""
    squares = sum((values[:, None] - values[None]) ** 2 for values in u.astype(jnp.float32))
    # The last bit of a distance says whether the other point ranks lower, so one minimum will do.
    marked = lax.bitcast_convert_type(squares, jnp.int32) & ~1
    marked |= (ranks[:, None] > ranks[None]).astype(jnp.int32)
    others = front[:, None] & (ranks[:, None] != ranks[None])
    nearest = jnp.where(others, marked, jnp.iinfo(jnp.int32).max).min(axis=0)
    return front & (ranks >= size) & (nearest & 1 == 0)


def pruned(objectives: Array, front: Array, size: Array) -> Array:
    """The front, after as many small rounds as it takes to leave `size` points."""

    def thinner(front: Array) -> Array:
        count = front.sum(dtype=jnp.int32)
        values, u = worth(objectives, front, size >= len(objectives))
        ranks = barrier(Points(None, jnp.where(front, -values, jnp.inf)).ranks())
        return front & ~dropped(u, front, ranks, jnp.maximum(size, count - 1 - count // _CAUTION))

    return lax.while_loop(lambda front: front.sum(dtype=jnp.int32) > size, thinner, front)


class ParetoArchive(NamedTuple):
    """The front comes first, from its ends to the point that adds least to its hypervolume.

    Other points follow while there is room: the less violation, the earlier, and then the fewer
    points that dominate them, as in Fonseca and Fleming (1993).

    Attributes:
        members: Their `fun` is shaped `(members, objectives)`, and is +inf in an empty place.
        front: How many members no other dominates, among those of the least violation.
        filled: How many places are taken. No two members have the same scores.
    """

    members: Points
    front: Array
    filled: Array

    @classmethod
    def empty(cls, places: int, like: Points) -> "ParetoArchive":
        """An archive for such points. Its empty places lie at the first of them."""
        members = like._pick(jnp.zeros(places, jnp.int32)).only(jnp.zeros((), bool))
        return cls(members, jnp.int32(0), jnp.int32(0))

    def after_duels(
        self, trials: Points, parents: Array, held: Array
    ) -> tuple["ParetoArchive", Points]:
        """If duels are `held`, a trial or its parent is out if the other is at least as good.

        That is the selection of GDE3 (Kukkonen and Lampinen, 2005). It keeps the offspring of one
        good point from filling the archive, which pays most under constraints.
        """
        old = self.members._replace(x=None)._pick(parents)
        wins, loses = (trials.fun <= old.fun).all(axis=1), (old.fun <= trials.fun).all(axis=1)
        if old.violation is not None:
            alike = trials.violation == old.violation
            wins = jnp.where(alike, wins, trials.violation < old.violation)
            loses = jnp.where(alike, loses, ~wins)
        places = jnp.arange(len(self.members.x), dtype=jnp.int32)
        beaten = (places[:, None] == barrier(jnp.where(wins & held, parents, -1))[None]).any(axis=1)
        return self._replace(members=self.members.only(~beaten)), trials.only(wins | ~loses | ~held)

    def updated(self, points: Points, size: int) -> tuple["ParetoArchive", Array]:
        """Take in the points, and prune the front toward `size`.

        It also gives each point's gain: 0 if it is not kept, and else 1 more than the number of
        points that it dominates.
        """
        count, places = len(points.x), len(self.members.x)
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), points, self.members)
        objectives, violation = barrier((both.fun.T, both.violation), gpu=True)
        dominators, dominated, distinct = _dominance(objectives, violation, count)
        front = distinct & (dominators == 0)
        if violation is not None:
            front &= violation <= violation.min()

        values, u = worth(objectives, front)
        merit = jnp.where(front, -values, dominators.astype(values.dtype))
        ranks = barrier(Points(None, *barrier((merit, violation))).only(distinct).ranks())
        kept = barrier(distinct & ~dropped(u, front, ranks, size))

        # The kept points close ranks.
        place = pick(jnp.cumsum(pick(kept, inverse(ranks)), dtype=jnp.int32), ranks) - 1
        numbers = jnp.arange(len(ranks), dtype=jnp.int32)
        place, order = jnp.where(kept, place, places), jnp.zeros(places, jnp.int32)
        order = order.at[place].set(numbers, mode="drop")
        held = jnp.minimum(jnp.stack([front & kept, kept]).sum(axis=1, dtype=jnp.int32), places)
        members = both._pick(barrier(order)).only(numbers[:places] < held[1])
        gain = jnp.where((kept & (ranks < size))[:count], 1 + dominated, 0)
        return ParetoArchive(members, *held), gain


def _dominance(objectives: Array, violation: Array | None, new: int) -> tuple[Array, Array, Array]:
    """How many points dominate each, how many each of the first `new` does, and which are distinct.

    A point is distinct if it has values, and no point before it has the same scores. So a newcomer
    replaces its equal, and the search can drift across flat ground.
    """
    scores, count = [*objectives, *jax.tree.leaves(violation)], objectives.shape[1]

    def everywhere(relation: Callable[[Array, Array], Array], rows: int, columns: int) -> Array:
        pairs = (relation(values[:rows, None], values[None, :columns]) for values in scores)
        return functools.reduce(operator.and_, pairs)

    # Only a new point can have an equal after it.
    equal = everywhere(operator.eq, new, count)
    repeats = (equal & ~jnp.tri(new, count, dtype=bool)).any(axis=0)
    distinct = barrier(~repeats & (objectives[0] < jnp.inf))
    dominators, dominated = (
        (everywhere(relation, count, columns) & distinct[:, None]).sum(axis=0, dtype=jnp.int32)
        for relation, columns in ((operator.le, count), (operator.ge, new))
    )
    return *barrier((dominators - 1, dominated - 1)), distinct
