"""What the portfolio and the surrogate search share: one batch of points in each iteration.

Where the objective is flat or fails, a ranking says nothing, and a local search only wastes its
points in one corner of the box. So until the values differ, the searches draw uniformly.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import clamp
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve, when
from jaxpso.methods.auto.equalities import LinearEqualities, Rows
from jaxpso.methods.auto.lagrangian import Lagrangian
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.protocol import Algorithm, Context, leader_as_answer
from jaxpso.problems.constraints import Limited
from jaxpso.problems.problem import Objective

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


def discovery_deviation(context: Context, batch: int, x: Array) -> Array:
    """How widely to search around what uniform draws found at `x`: about as wide as their gaps."""
    count = (context.iteration + 1).astype(x.dtype) * batch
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


class Search(Algorithm):
    """The settings that the searches have in common. Their states all have a `leader`.

    Attributes:
        particles: How many points a run starts from.
        batch: How many points each iteration evaluates.
        budgeted: Whether the run has `max_evaluations`, so that it can plan for its end.
        noisy: Whether the objective is stochastic.
        equality_rows: Which constraints are linear equalities.
        constrained: Whether there are any constraints, whose values the search then reads.
    """

    particles: int
    batch: int
    budgeted: bool
    noisy: bool
    equality_rows: Rows
    constrained: bool

    # These two are there once it is `_prepared`.
    variables: ClassVar[Variables]
    equalities: ClassVar[LinearEqualities | None]

    _answer = leader_as_answer

    @property
    def _size(self) -> int:
        return self.batch

    @property
    def _reads(self) -> str | None:
        return "details" if self.constrained else None

    def _prepared(self, problem: Objective) -> Self:
        equalities = LinearEqualities.of(problem, self.equality_rows)
        return evolve(self, variables=Variables.of(problem), equalities=equalities)

    def _place(self, context: Context, x: Array) -> Array:
        equalities = LinearEqualities.of(context._problem, self.equality_rows)
        return x if equalities is None else equalities.repair(context._draws, x)

    def exploring(self, state: Any) -> Array:
        """Whether the next batch is uniform, because the search has nothing to go on."""
        return state.plateau.exploring

    def central(self, x: Array) -> Array:
        """The rows of a batch whose mean is the search's best guess under noise."""
        return x

    def confine(self, draws: Draws, x: Array) -> Array:
        """Bring points into the box, and make them satisfy the linear equalities."""
        x = clamp(x, self.variables.box.lower, self.variables.box.upper)
        return barrier(x if self.equalities is None else self.equalities.repair(draws, x))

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


class SearchWrapper(Algorithm):
    """A method that runs a search in its own way, from the points that the search starts from."""

    search: Any

    @property
    def particles(self) -> int:
        """How many points a run starts from."""
        return self.search.particles

    @property
    def _size(self) -> int:
        return self.search._size

    @property
    def _reads(self) -> str | None:
        return self.search._reads

    @property
    def _label(self) -> str:
        return self.search._label

    def _prepared(self, problem: Objective) -> Self:
        return evolve(self, search=self.search._prepared(problem))

    def _place(self, context: Context, x: Array) -> Array:
        return self.search._place(context, x)


class Share(NamedTuple):
    """The state of a search that has a share of a wide batch.

    Attributes:
        own: What it keeps from one iteration to the next.
        leader: The best point of all the searches, before the batch.
        newest: The same after the batch, once that is being told.
    """

    own: Any
    leader: Points
    newest: Points


def constraints_of(context: Context) -> Limited:
    """The constraints' values in the batch that is being told, on a problem that has some."""
    assert context._details is not None
    assert context._details.constraints is not None
    return context._details.constraints
