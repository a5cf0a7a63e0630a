"""The search for a front. An iteration makes a batch of trials, and the archive keeps the best."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.checks import whole
from jaxpso.core.points import Points
from jaxpso.core.pytree import assign
from jaxpso.methods.auto.choice import starting_count
from jaxpso.methods.auto.equalities import linear_equalities
from jaxpso.methods.auto.search import Search
from jaxpso.methods.pareto.archive import ParetoArchive
from jaxpso.methods.pareto.trials import KINDS, Breeder, Shares
from jaxpso.methods.protocol import Algorithm, Context, Situation

# These constants come from our own measurement.

# The search keeps at least this many points, however few are asked for.
_SMALLEST_POPULATION = 100
# A batch is this large, or has one point for every so many members if that is more.
_BATCH, _MEMBERS_PER_TRIAL = 50, 10
# It shrinks, though not below the first number, to fit the second number of batches into a budget.
_SMALLEST_BATCH, _FEWEST_BATCHES = 8, 100
# The archive has room for this share more, though never for more than a batch.
_WAITING = 0.3
# The starting points, and the fewest members that trials are made from, are this many batches.
_POOL_IN_BATCHES = 2
# A run without a budget, which may be extended at will, mutates as if it were this long.
_USUAL_ITERATIONS = 400


class Pareto(Algorithm):
    """What `pareto` asks for: a front of at most `size` points."""

    size: int

    def __post_init__(self) -> None:
        assign(self, size=whole("size", self.size))

    def _choose(self, situation: Situation) -> Algorithm:
        population, budget = max(self.size, _SMALLEST_POPULATION), situation.max_evaluations
        batch = max(_BATCH, population // _MEMBERS_PER_TRIAL)
        if budget:
            batch = min(batch, max(_SMALLEST_BATCH, budget // _FEWEST_BATCHES))
        batch = (workers := situation.workers or 1) * math.ceil(batch / workers)
        search = ParetoSwarm(
            particles=starting_count(_POOL_IN_BATCHES * batch, batch, situation),
            batch=batch,
            budgeted=budget is not None,
            noisy=False,
            equality_rows=linear_equalities(situation.problem),
            constrained=bool(situation.problem._constraints),
            population=population,
        )
        return search._choose(situation)


class FrontState(NamedTuple):
    """The archive, how the kinds of step have fared, and the last trials' kinds and parents."""

    archive: ParetoArchive
    shares: Shares
    kinds: Array
    parents: Array


class ParetoSwarm(Search):
    """A swarm whose particles start from the members of an archive of about `population` points.

    The archive takes the place of positions and personal bests. A run's record follows the best
    point in the first objective.
    """

    population: int

    _reads, _label = "details", "pareto"
    _answer = Algorithm._answer

    def init(self, context: Context, points: Points) -> FrontState:
        scored = _with_objectives(context, points)
        archive, _ = ParetoArchive.empty(self._places, scored).updated(scored, self.population)
        none = jnp.zeros(self.batch, jnp.int32)
        return FrontState(archive, Shares.even(len(KINDS)), none, none)

    def ask(self, context: Context, state: FrontState) -> tuple[Array, FrontState]:
        (archive, shares, *_), draws, dtype = state, context._draws, context.lower.dtype
        kinds = shares.deal(draws, self.batch)
        planned = context.iterations if self.budgeted else _USUAL_ITERATIONS
        youth = jnp.maximum(1 - context.iteration.astype(dtype) / jnp.asarray(planned, dtype), 0)
        pool = jnp.minimum(archive.filled, jnp.maximum(archive.front, self._least_pool))
        breeder = Breeder(draws, self.variables, archive, pool.astype(dtype), youth)
        parents, x = breeder.trials(kinds)
        return self.confine(draws, x), FrontState(archive, shares, kinds, parents)

    def tell(self, context: Context, state: FrontState, points: Points) -> FrontState:
        (archive, shares, kinds, parents), trials = state, _with_objectives(context, points)
        archive, trials = archive.after_duels(trials, parents, archive.filled >= self._least_pool)
        archive, gains = archive.updated(trials, self.population)
        return FrontState(archive, shares.learn(kinds, gains), kinds, parents)

    def _rescored(self, context: Context, state: FrontState, fresh: FrontState) -> FrontState:
        """The archive is built anew from its members, whose objectives were told first."""
        assert context._details is not None
        is_member = jnp.arange(self._places) < state.archive.filled
        objectives = context._details.objectives[: self._places]
        members = fresh.archive.members._replace(fun=objectives).only(is_member)
        archive, _ = ParetoArchive.empty(self._places, members).updated(members, self.population)
        return state._replace(archive=archive)

    @property
    def _places(self) -> int:
        """The archive has room for the points that wait for a later round of pruning."""
        return self.population + min(self.batch, round(_WAITING * self.population))

    @property
    def _least_pool(self) -> int:
        """Trials are made from the front, and from other members until there are this many."""
        return min(_POOL_IN_BATCHES * self.batch, self.population)


def _with_objectives(context: Context, points: Points) -> Points:
    assert context._details is not None
    return points._replace(fun=context._details.objectives)
