"""The search for ample budgets: a portfolio of algorithms that take turns.

The local search goes through the phases in `phases.py`, each of which runs until it stalls.
Differential evolution interrupts it at fixed times instead. Runs that are side by side therefore
reach it together, and meanwhile the work of the other algorithms can be skipped. None of them
starts while the run is on a plateau, where it draws uniformly instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import if_any, pytree, select, static, when
from jaxpso.methods.auto import coordinate
from jaxpso.methods.auto.de import LARGEST_POPULATION, DifferentialEvolution
from jaxpso.methods.auto.es import EvolutionStrategy
from jaxpso.methods.auto.lagrangian import Lagrangian
from jaxpso.methods.auto.phases import FIRST, Phase
from jaxpso.methods.auto.search import (
    Plateau,
    Ranking,
    Search,
    SearchMove,
    constraints_of,
    discovery_deviation,
    uniform_points,
)
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.ma_es import Pairs
from jaxpso.methods.protocol import Swarm, Turn
from jaxpso.problems.problem import Details, Objective

# These constants come from our own measurement.

# Time is cut into periods, each 2 ** 2 times as long as the one before, and the budget is the end
# of one. Each period has one run of differential evolution. As shares of the time at which the
# period ends, that run stops at `_DE_END` and lasts at least `_DE_SHORTEST`.
_DOUBLINGS_PER_PERIOD, _DE_END, _DE_SHORTEST = 2, 0.85, 0.2
# Before the first such run, the local search gets this many evaluations for each variable, and
# without constraints also this many for each entry of its matrix.
_LOCAL_PER_VARIABLE, _LOCAL_PER_ENTRY = 1500, 200
# To converge, the strategy needs about `3 * (dims + 10)` iterations times its population factor.
_CONVERGENCE_ITERATIONS, _CONVERGENCE_DIMS = 3, 10

# Periods are numbered back from 0 for the last, so this one comes before them all.
_PERIODS_AGO = 99


def evaluations_before_de(dims: int, constrained: bool) -> float:
    """The evaluations that the local search needs to learn its matrix."""
    return max(_LOCAL_PER_VARIABLE * dims, 0 if constrained else _LOCAL_PER_ENTRY * dims**2)


class LocalState(NamedTuple):
    """What the local search keeps. Each new phase replaces all of it.

    Attributes:
        phase: The progress of the phase that is under way.
        strategy: The evolution strategy.
        lagrangian: What ranks its samples under constraints, or None without any.
        merged: The leader with the latest successes of coordinate search, shaped `(dims,)`.
    """

    phase: Phase
    strategy: EvolutionStrategy
    lagrangian: Lagrangian | None
    merged: Array


class PortfolioMemory(NamedTuple):
    """The portfolio's state. The last three fields are None without differential evolution.

    Attributes:
        local: The state of the local search.
        pairs: The strategy's latest samples, which it learns from once they are evaluated.
        plateau: Whether the run has seen anything but ties and failures.
        de: The state of differential evolution.
        de_period: The number of the last period in which that ran.
        de_gains: How many new leaders its current run has found.
    """

    local: LocalState
    pairs: Pairs
    plateau: Plateau
    de: DifferentialEvolution | None = None
    de_period: Array | None = None
    de_gains: Array | None = None


@pytree
class Portfolio(Search):
    """A search that gives each batch to one algorithm. `with_de` adds differential evolution."""

    with_de: bool = static()
    _many_kernels = True

    @property
    def _label(self) -> str:
        return "auto: relay" + " with flights" * self.with_de

    def _start(
        self, draws: Draws, problem: Objective, points: Points, details: Details | None
    ) -> Swarm:
        leader, dtype, zero = points.best(), points.x.dtype, jnp.int32(0)
        variables, deviation = Variables.of(problem), jnp.asarray(FIRST.widest, dtype)
        strategy = EvolutionStrategy.around(variables, leader.x, deviation)
        lagrangian = Lagrangian.new(constraints_of(details)) if self._detailed else None
        local = LocalState(Phase.first(leader), strategy, lagrangian, leader.x)
        blank = jnp.zeros((self.batch // 2, len(leader.x)), dtype)
        memory, population = (
            PortfolioMemory(local, Pairs(blank, blank), Plateau.of(points, self.noisy)),
            None,
        )
        if self.with_de:
            de = DifferentialEvolution.new(self.batch, leader)
            memory = memory._replace(de=de, de_period=zero - _PERIODS_AGO, de_gains=zero)
            population = jax.tree.map(
                lambda a: jnp.broadcast_to(a, (LARGEST_POPULATION, *a.shape)), leader
            )
        return Swarm(points.x, None, population, leader, memory)  # type: ignore[arg-type]

    def _search_move(self, problem: Objective) -> SearchMove:
        return _PortfolioMove.of(self, problem)


class _PortfolioMove(SearchMove):
    def exploring(self, swarm: Swarm) -> Array:
        return swarm.memory.plateau.exploring

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        variables, draws, memory = self.variables, turn.draws, swarm.memory
        (_, strategy, _, merged), de = memory.local, memory.de
        in_es, in_coordinate, in_de = _whose_turn(memory)

        def sample(_: object) -> tuple[Pairs, Array]:
            pairs = strategy.pairs(strategy.normals(draws, self.size))
            return pairs, strategy.samples(variables, draws, pairs)

        def jump(_: object) -> Array:
            leader = swarm.leader.x
            return coordinate.trials(variables, draws, turn.iteration, self.size, leader, merged)

        x = jnp.zeros((self.size, len(merged)), merged.dtype)
        # If it is another algorithm's turn, that replaces the samples, and the pairs go unused.
        pairs, x = if_any(in_es, sample, (memory.pairs, x))
        x = when(in_coordinate, jump, x)
        x = when(self.exploring(swarm), lambda _: uniform_points(variables, draws, self.size), x)
        if de is not None:
            de, x = when(
                in_de, lambda old: old[0].trials(variables, draws, swarm.personal), (de, x)
            )
        x = self.confine(draws, x)
        return self.show(swarm._replace(memory=memory._replace(pairs=pairs, de=de)), x), x

    def accept(
        self,
        turn: Turn,
        swarm: Swarm,
        cursor: Array,
        points: Points,
        details: Details | None = None,
    ) -> tuple[Swarm, int]:
        variables, noisy = self.variables, self.search.noisy
        memory, before, population = swarm.memory, swarm.leader, swarm.personal
        (phase, strategy, lagrangian, merged), de = memory.local, memory.de
        in_es, in_coordinate, in_de = _whose_turn(memory)
        best = points.best()
        gained, leader = best.beats(before), before.improved_by(best)
        factor = self._affordable(turn, phase.population_factor)

        # Under constraints, each algorithm ranks the batch in its own way.
        scored = points if de is None else select(in_de, de.relaxed(points), points)
        if details is not None:
            learnt = self.by_merit(lagrangian, points, constraints_of(details), factor)
            lagrangian, scored = select(in_es, learnt, (lagrangian, scored))
        ranking = Ranking.of(scored)

        # The algorithm that proposed the batch learns from it.
        ranks, low_rank = ranking.ranks, strategy.directions is not None
        contract = ((factor > 1) | low_rank) & (not noisy)
        strategy = when(
            in_es,
            lambda old: old.learn(variables, memory.pairs, points.x, ranks, factor, contract),
            strategy,
        )
        strategy = when(
            in_es & phase.stalled(len(leader.x)),
            lambda old: old.off_mirrors(variables, memory.pairs, ranks),
            strategy,
        )
        merged = when(
            in_coordinate,
            lambda _: coordinate.merge(turn.iteration, points, ranks, before, leader),
            merged,
        )
        sampled = phase.after_sampling(self.search, strategy, ranking, leader, gained, factor)
        jumped = phase.after_coordinate_search(len(leader.x), self.size, gained)
        paused = phase, jnp.array(False)
        phase, done = select(in_es, sampled, select(in_coordinate, jumped, paused))
        done = barrier(done)
        integers_move = variables.mixed & (strategy.deviations.min() > 0) & (not noisy)
        refine = done & (in_coordinate | integers_move) & (phase.gains > 0)
        if de is not None:
            de, population = if_any(
                in_de,
                lambda old: old[0].learn(variables.unit, old[1], points, ranking, leader),
                (de, population),
            )
            de_gains = jnp.where(in_de, memory.de_gains + gained.astype(jnp.int32), 0)
            de_ended = in_de & ~de.under_way
            refine, phase = refine | (de_ended & (de_gains > 0)), phase.then_large(de_ended)
            memory = memory._replace(de=de, de_gains=de_gains)

        # Decide what comes next.
        exploring = self.exploring(swarm)
        local = when(
            done | refine | exploring,
            lambda old: self._restarted(turn, old, leader, refine, exploring),
            LocalState(phase, strategy, lagrangian, merged),
        )
        memory = memory._replace(local=local, plateau=memory.plateau.after(points, leader, noisy))
        memory = memory if de is None else self._start_de_if_due(turn, memory, refine)
        return swarm._replace(personal=population, leader=leader, memory=memory), self.size

    def _affordable(self, turn: Turn, factor: Array) -> Array:
        """The population factor, lowered near the end of the budget so as to converge in time."""
        if not self.search.budgeted:
            return factor
        left = (turn.iterations - turn.iteration).astype(factor.dtype)
        needed = _CONVERGENCE_ITERATIONS * (len(self.variables.width) + _CONVERGENCE_DIMS)
        affordable = left / needed
        return barrier(jnp.where(left > 0, jnp.clip(affordable, 1, factor), factor))

    def _restarted(
        self, turn: Turn, old: LocalState, leader: Points, refine: Array, exploring: Array
    ) -> LocalState:
        """The local search at the start of its next phase.

        On a plateau it is instead kept ready to follow up whatever the uniform draws have found.
        """
        variables, unlearnt = self.variables, jax.tree.map(jnp.zeros_like, old.lagrangian)
        following = Phase.first(leader), leader.x, discovery_deviation(turn, self.size, leader.x)
        planned = old.phase.next(self.search, variables, turn.draws, leader, refine)
        phase, x, deviation = select(exploring, following, planned)
        strategy = EvolutionStrategy.around(variables, x, deviation)
        if variables.whole is not None:
            strategy = strategy.holding(refine & variables.mixed & variables.whole)
        return LocalState(phase, strategy, select(exploring, old.lagrangian, unlearnt), leader.x)

    def _start_de_if_due(
        self, turn: Turn, memory: PortfolioMemory, refine: Array
    ) -> PortfolioMemory:
        """Start this period's run, unless the strategy is still converging on a new leader."""
        phase, de, last_period = memory.local.phase, memory.de, memory.de_period
        assert de is not None
        assert last_period is not None
        now = (turn.iteration + 1).astype(de.length.dtype)
        horizon = jnp.maximum(turn.iterations, 1).astype(now.dtype)
        period = jnp.ceil(jnp.log2(now / horizon) / _DOUBLINGS_PER_PERIOD)
        end = horizon * (2**_DOUBLINGS_PER_PERIOD) ** period
        earliest = evaluations_before_de(len(self.variables.width), self.search._detailed)
        ready = (now * self.size >= earliest) & memory.plateau.left
        gaining = refine | (phase.gains > 0)
        busy = gaining & (phase.population_factor == 1) & (phase.coordinate_steps == 0)
        length, period = _DE_END * end - now, period.astype(jnp.int32)
        due = barrier(ready & ~busy & (period > last_period) & (length > _DE_SHORTEST * end))
        de, period = select(due, (de.begin(length), period), (de, last_period))
        return memory._replace(de=de, de_period=period)


def _whose_turn(memory: PortfolioMemory) -> tuple[Array, Array, Array]:
    """Whether the batch is the strategy's, coordinate search's or differential evolution's."""
    in_de = jnp.array(False) if memory.de is None else memory.de.under_way
    coordinate_phase = memory.local.phase.coordinate_steps > 0
    local = ~in_de & ~memory.plateau.exploring
    return local & ~coordinate_phase, local & coordinate_phase, in_de
