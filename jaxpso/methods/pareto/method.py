"""The search for a front. An iteration makes a batch of trials, and the archive keeps the best."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.checks import whole
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import assign, pytree, static
from jaxpso.methods.auto.choice import starting_count
from jaxpso.methods.auto.equalities import linear_equalities
from jaxpso.methods.auto.search import Search, SearchMove
from jaxpso.methods.pareto.archive import ParetoArchive
from jaxpso.methods.pareto.trials import KINDS, Breeder, Shares
from jaxpso.methods.protocol import Method, Situation, Swarm, Turn
from jaxpso.problems.problem import Details, Objective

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


@pytree
class Pareto(Method):
    """What `pareto` asks for: a front of at most `size` points."""

    size: int = static()

    def __post_init__(self) -> None:
        assign(self, size=whole("size", self.size))

    def _choose(self, situation: Situation) -> Method:
        population, budget = max(self.size, _SMALLEST_POPULATION), situation.max_evaluations
        batch = max(_BATCH, population // _MEMBERS_PER_TRIAL)
        if budget:
            batch = min(batch, max(_SMALLEST_BATCH, budget // _FEWEST_BATCHES))
        return ParetoSwarm(
            particles=starting_count(_POOL_IN_BATCHES * batch, batch, situation),
            batch=batch,
            budgeted=budget is not None,
            noisy=False,
            equalities=linear_equalities(situation.problem),
            _detailed=True,
            population=population,
        )


class FrontMemory(NamedTuple):
    """The archive, how the kinds of step have fared, and the last trials' kinds and parents."""

    archive: ParetoArchive
    shares: Shares
    kinds: Array
    parents: Array


@pytree
class ParetoSwarm(Search):
    """A swarm whose particles start from the members of an archive of about `population` points.

    The archive takes the place of positions and personal bests. The leader is the best point in
    the first objective, which is what a run's record follows.
    """

    population: int = static()

    @property
    def _label(self) -> str:
        return "pareto"

    @property
    def _places(self) -> int:
        """The archive has room for the points that wait for a later round of pruning."""
        return self.population + min(self.batch, round(_WAITING * self.population))

    def _start(
        self, draws: Draws, problem: Objective, points: Points, details: Details | None
    ) -> Swarm:
        scored = _with_objectives(points, details)
        archive, _ = ParetoArchive.empty(self._places, scored).updated(scored, self.population)
        none = jnp.zeros(self.batch, jnp.int32)
        memory = FrontMemory(archive, Shares.even(len(KINDS)), none, none)
        return Swarm(None, None, None, points.best(), memory)  # type: ignore[arg-type]

    def _search_move(self, problem: Objective) -> SearchMove:
        return _Generation.of(self, problem)


@dataclasses.dataclass(frozen=True)
class _Generation(SearchMove):
    search: ParetoSwarm

    @property
    def least_pool(self) -> int:
        """Trials are made from the front, and from other members until there are this many."""
        return min(_POOL_IN_BATCHES * self.size, self.search.population)

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        archive, shares, *_ = swarm.memory
        kinds = shares.deal(turn.draws, self.size)
        planned = turn.iterations if self.search.budgeted else _USUAL_ITERATIONS
        dtype = archive.members.x.dtype
        youth = jnp.maximum(1 - turn.iteration.astype(dtype) / jnp.asarray(planned, dtype), 0)
        pool = jnp.minimum(archive.filled, jnp.maximum(archive.front, self.least_pool))
        breeder = Breeder(turn.draws, self.variables, archive, pool.astype(dtype), youth)
        parents, x = breeder.trials(kinds)
        memory = FrontMemory(archive, shares, kinds, parents)
        return swarm._replace(memory=memory), self.confine(turn.draws, x)

    def accept(
        self,
        turn: Turn,
        swarm: Swarm,
        cursor: Array,
        points: Points,
        details: Details | None = None,
    ) -> tuple[Swarm, int]:
        archive, shares, kinds, parents = swarm.memory
        trials = _with_objectives(points, details)
        archive, trials = archive.after_duels(trials, parents, archive.filled >= self.least_pool)
        archive, gains = archive.updated(trials, self.search.population)
        memory = FrontMemory(archive, shares.learn(kinds, gains), kinds, parents)
        leader = swarm.leader.improved_by(points.best())
        return swarm._replace(leader=leader, memory=memory), self.size


def archived(swarm: Swarm) -> Points:
    """The members of a swarm's archive, with all their objectives."""
    return swarm.memory.archive.members


def _with_objectives(points: Points, details: Details | None) -> Points:
    assert details is not None
    return points._replace(fun=details.objectives)
