"""What the portfolio and the surrogate search share: one batch of points in each iteration.

Where the objective is flat or fails, a ranking says nothing, and a local search only wastes its
points in one corner of the box. So until the values differ, the searches draw uniformly.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import clamp
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import pytree, static, when
from jaxpso.methods.auto.equalities import LinearEqualities, Rows
from jaxpso.methods.auto.lagrangian import Lagrangian
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.protocol import Method, Move, Swarm, Turn
from jaxpso.problems.constraints import Limited
from jaxpso.problems.problem import Details, Objective

# These constants come from our own measurement.

# Beside a feasible leader, an infeasible point counts this much against a plateau. So uniform
# draws go on only while about one in ten is feasible.
_INFEASIBLE_WEIGHT = 0.1
# A search that follows uniform draws starts with this deviation, in units of the gaps between them.
_DEVIATION_PER_GAP = 0.2


class Plateau(NamedTuple):
    """The evidence that the leader is merely one point of a wide, flat region.

    Attributes:
        level: The scores of the leader when the count began, without its `x`.
        balance: How many other points have tied with it, less how many have differed. A failure
            counts as neither. Once this is negative the run has left the plateau for good.
    """

    level: Points
    balance: Array

    @classmethod
    def of(cls, points: Points, noisy: bool) -> "Plateau":
        """What the starting points show."""
        leader = points.best()
        return cls(leader._replace(x=None), _balance(points, leader, noisy))

    @property
    def exploring(self) -> Array:
        """Whether the next batch should be uniform: all points have failed, or most have tied."""
        return (self.level.fun == jnp.inf) | (self.balance > 0)

    @property
    def left(self) -> Array:
        """Whether the values have differed, so that the run will not explore again."""
        return self.balance < 0

    def after(self, points: Points, leader: Points, noisy: bool) -> "Plateau":
        """Count a batch. A leader on another level starts the count anew."""

        def count(old: Plateau) -> Plateau:
            kept = jnp.where(_tied(old.level, leader), old.balance, 0)
            return Plateau(leader._replace(x=None), kept + _balance(points, leader, noisy))

        return when(~self.left, count, self)


def uniform_points(variables: Variables, draws: Draws, count: int) -> Array:
    """The points to explore with, shaped `(count, dims)`."""
    shape, dtype = (count, len(variables.width)), variables.width.dtype
    return variables.anywhere(draws.uniform("explore", shape, dtype))


def discovery_deviation(turn: Turn, batch: int, x: Array) -> Array:
    """How widely to search around what uniform draws found at `x`: about as wide as their gaps."""
    count = (turn.iteration + 1).astype(x.dtype) * batch
    return _DEVIATION_PER_GAP * count ** (-1 / len(x))


def _tied(points: Points, leader: Points) -> Array:
    """Infeasible points tie by their violations alone, as their values point to nothing better."""
    if points.violation is None:
        return points.fun == leader.fun
    same = points.violation == leader.violation
    return same & ((points.fun == leader.fun) | (leader.violation > 0))


def _balance(points: Points, leader: Points, noisy: bool) -> Array:
    """Noisy outcomes, such as 0 or 1, often tie on a slope. So there one difference settles it."""
    against: Array | float = jnp.inf if noisy else 1
    if points.violation is not None:
        outside = (points.violation > 0) & (leader.violation == 0)
        against = jnp.where(outside, _INFEASIBLE_WEIGHT, against)
    counted = (points.fun < jnp.inf) & (points.x != leader.x[None]).any(axis=1)
    votes = jnp.where(_tied(points, leader), 1, -against)
    return jnp.where(counted, votes, 0).sum(dtype=jnp.float32)


class Ranking(NamedTuple):
    """How the points of a batch compare.

    Attributes:
        ranks: Each point's place, from 0 for the best, shaped `(batch,)`.
        low: The value of the best point.
        spread: How far above that the value of the median point lies.
    """

    ranks: Array
    low: Array
    spread: Array

    @classmethod
    def of(cls, points: Points) -> "Ranking":
        """Rank a batch."""
        ranks = barrier(points.ranks())
        places = np.array([0, len(ranks) // 2], np.int32)[:, None]
        low, median = barrier(jnp.where(ranks[None] == places, points.fun[None], 0).sum(axis=1))
        return cls(ranks, low, median - low)


@pytree
class Search(Method):
    """The settings that both searches have. A subclass adds its start, its move and its label.

    Attributes:
        particles: How many points a run starts from.
        batch: How many points each iteration evaluates.
        budgeted: Whether the run has `max_evaluations`, so that it can plan for its end.
        noisy: Whether the objective is stochastic.
        equalities: Which constraints are linear equalities.
        _detailed: Whether there are any constraints, whose values the search then reads.
    """

    particles: int = static()
    batch: int = static()
    budgeted: bool = static()
    noisy: bool = static()
    equalities: Rows = static()
    _detailed: bool = static()

    @property
    def _label(self) -> str:
        """The name in `result.method`, which users rely on."""
        raise NotImplementedError

    def _search_move(self, problem: Objective) -> "SearchMove":
        """The one move of an iteration."""
        raise NotImplementedError

    def _moves(self, problem: Objective, ahead: bool) -> tuple[Move, ...]:
        return (self._search_move(problem),)

    def _evaluations(self) -> int:
        return self.batch

    def _place(self, draws: Draws, problem: Objective, x: Array) -> Array:
        equalities = LinearEqualities.of(problem, self.equalities)
        return x if equalities is None else equalities.repair(draws, x)


class SearchWrapper(Method):
    """A method that runs a search in its own way, from the points that the search starts from."""

    search: "Search | SearchWrapper"

    @property
    def particles(self) -> int:  # type: ignore[override]
        """How many points a run starts from."""
        return self.search.particles

    @property
    def _detailed(self) -> bool:  # type: ignore[override]
        return self.search._detailed

    @property
    def _label(self) -> str:
        return self.search._label

    def _evaluations(self) -> int:
        return self.search._evaluations()

    def _place(self, draws: Draws, problem: Objective, x: Array) -> Array:
        return self.search._place(draws, problem, x)


@dataclasses.dataclass(frozen=True)
class SearchMove:
    """The move of a search. A subclass defines `propose` and `accept`."""

    search: Search
    problem: Objective
    variables: Variables
    equalities: LinearEqualities | None
    size: int
    reads: str | None
    at_once = True

    @classmethod
    def of(cls, search: Search, problem: Objective) -> Self:
        """The move of this search on this problem."""
        equalities = LinearEqualities.of(problem, search.equalities)
        reads = "details" if search._detailed else None
        return cls(search, problem, Variables.of(problem), equalities, search.batch, reads)

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        """The next batch, shaped `(size, dims)`."""
        raise NotImplementedError

    def accept(
        self,
        turn: Turn,
        swarm: Swarm,
        cursor: Array,
        points: Points,
        details: Details | None = None,
    ) -> tuple[Swarm, int]:
        """Learn from the evaluated batch."""
        raise NotImplementedError

    def exploring(self, swarm: Swarm) -> Array:
        """Whether the next batch is uniform, because the search has nothing to go on."""
        return jnp.array(False)

    def central(self, x: Array) -> Array:
        """The rows of a batch whose mean is the search's best guess under noise."""
        return x

    def confine(self, draws: Draws, x: Array) -> Array:
        """Bring points into the box, and make them satisfy the linear equalities."""
        x = clamp(x, self.variables.box.lower, self.variables.box.upper)
        return barrier(x if self.equalities is None else self.equalities.repair(draws, x))

    def show(self, swarm: Swarm, x: Array) -> Swarm:
        """Let the batch stand for the particles' positions."""
        count = self.search.particles
        return swarm._replace(position=x if count == len(x) else x[np.arange(count) % len(x)])

    def by_merit(
        self, lagrangian: Lagrangian, points: Points, constraints: Limited, factor: Array
    ) -> tuple[Lagrangian, Points]:
        """Score the strategy's samples by the augmented Lagrangian, which learns from them."""
        missed = jnp.zeros_like(points.fun)
        if self.equalities is not None:
            constraints = self.equalities.others(constraints, points.x)
            missed = self.equalities.violation(points.x).astype(missed.dtype)
        lagrangian, merit = lagrangian.learn(points.fun, constraints, factor)
        return lagrangian, Points.scored(points.x, merit, missed)


def constraints_of(details: Details | None) -> Limited:
    """The constraints' values in a batch, on a problem that is known to have constraints."""
    assert details is not None
    assert details.constraints is not None
    return details.constraints
