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
from jaxpso.core.points import Points
from jaxpso.core.pytree import if_any, select, when
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.methods.auto import coordinate
from jaxpso.methods.auto.de import LARGEST_POPULATION, DifferentialEvolution
from jaxpso.methods.auto.es import EvolutionStrategy
from jaxpso.methods.auto.lagrangian import Lagrangian
from jaxpso.methods.auto.phases import FIRST, Phase
from jaxpso.methods.auto.search import (
    Plateau,
    Ranking,
    Search,
    constraints_of,
    discovery_deviation,
    uniform_points,
)
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.ma_es import Pairs
from jaxpso.methods.protocol import Context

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


class PortfolioState(NamedTuple):
    """The portfolio's state. The last four fields are None without differential evolution.

    Attributes:
        leader: The best point so far.
        local: The state of the local search.
        pairs: The strategy's latest samples, which it learns from once they are evaluated.
        plateau: Whether the run has seen anything but ties and failures.
        de: The state of differential evolution.
        population: Its members.
        de_period: The number of the last period in which that ran.
        de_gains: How many new leaders its current run has found.
    """

    leader: Points
    local: LocalState
    pairs: Pairs
    plateau: Plateau
    de: DifferentialEvolution | None = None
    population: PyTree = None
    de_period: AnyArray = None
    de_gains: AnyArray = None


class Portfolio(Search):
    """A search that gives each batch to one algorithm. `with_de` adds differential evolution."""

    with_de: bool
    _many_kernels = True

    @property
    def _label(self) -> str:
        return "auto: relay" + " with flights" * self.with_de

    def init(self, context: Context, points: Points) -> PortfolioState:
        leader, dtype, zero = points.best(), points.x.dtype, jnp.int32(0)
        variables, deviation = Variables.of(context._problem), jnp.asarray(FIRST.widest, dtype)
        strategy = EvolutionStrategy.around(variables, leader.x, deviation)
        lagrangian = Lagrangian.new(constraints_of(context)) if self.constrained else None
        local = LocalState(Phase.first(leader), strategy, lagrangian, leader.x)
        blank = jnp.zeros((self.batch // 2, len(leader.x)), dtype)
        state = PortfolioState(leader, local, Pairs(blank, blank), Plateau.of(points, self.noisy))
        if not self.with_de:
            return state
        de, period = DifferentialEvolution.new(self.batch, leader), zero - _PERIODS_AGO
        members = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (LARGEST_POPULATION, *a.shape)), leader
        )
        return state._replace(de=de, population=members, de_period=period, de_gains=zero)

    def ask(self, context: Context, state: PortfolioState) -> tuple[Array, PortfolioState]:
        variables, draws = self.variables, context._draws
        (_, strategy, _, merged), de = state.local, state.de
        in_es, in_coordinate, in_de = _whose_turn(state)

        def sample(_: object) -> tuple[Pairs, Array]:
            pairs = strategy.pairs(strategy.normals(draws, self.batch))
            return pairs, strategy.samples(variables, draws, pairs)

        def jump(_: object) -> Array:
            leader = state.leader.x
            return coordinate.trials(
                variables, draws, context.iteration, self.batch, leader, merged
            )

        x = jnp.zeros((self.batch, len(merged)), merged.dtype)
        # If it is another algorithm's turn, that replaces the samples, and the pairs go unused.
        pairs, x = if_any(in_es, sample, (state.pairs, x))
        x = when(in_coordinate, jump, x)
        x = when(self.exploring(state), lambda _: uniform_points(variables, draws, self.batch), x)
        if de is not None:
            de, x = when(
                in_de, lambda old: old[0].trials(variables, draws, state.population), (de, x)
            )
        x = self.confine(draws, x)
        return x, state._replace(pairs=pairs, de=de)

    def tell(self, context: Context, state: PortfolioState, points: Points) -> PortfolioState:
        variables, noisy = self.variables, self.noisy
        before, population = state.leader, state.population
        (phase, strategy, lagrangian, merged), de = state.local, state.de
        in_es, in_coordinate, in_de = _whose_turn(state)
        best = points.best()
        gained, leader = best.beats(before), before.improved_by(best)
        factor = self._affordable(context, phase.population_factor)

        # Under constraints, each algorithm ranks the batch in its own way.
        scored = points if de is None else select(in_de, de.relaxed(points), points)
        if lagrangian is not None:
            learnt = self.by_merit(lagrangian, points, constraints_of(context), factor)
            lagrangian, scored = select(in_es, learnt, (lagrangian, scored))
        ranking = Ranking.of(scored)

        # The algorithm that proposed the batch learns from it.
        ranks, low_rank = ranking.ranks, strategy.directions is not None
        contract = ((factor > 1) | low_rank) & (not noisy)
        strategy = when(
            in_es,
            lambda old: old.learn(variables, state.pairs, points.x, ranks, factor, contract),
            strategy,
        )
        strategy = when(
            in_es & phase.stalled(len(leader.x)),
            lambda old: old.off_mirrors(variables, state.pairs, ranks),
            strategy,
        )
        merged = when(
            in_coordinate,
            lambda _: coordinate.merge(context.iteration, points, ranks, before, leader),
            merged,
        )
        sampled = phase.after_sampling(self, strategy, ranking, leader, gained, factor)
        jumped = phase.after_coordinate_search(len(leader.x), self.batch, gained)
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
            de_gains = jnp.where(in_de, state.de_gains + gained.astype(jnp.int32), 0)
            de_ended = in_de & ~de.under_way
            refine, phase = refine | (de_ended & (de_gains > 0)), phase.then_large(de_ended)
            state = state._replace(de=de, de_gains=de_gains)

        # Decide what comes next.
        exploring = self.exploring(state)
        local = when(
            done | refine | exploring,
            lambda old: self._restarted(context, old, leader, refine, exploring),
            LocalState(phase, strategy, lagrangian, merged),
        )
        state = state._replace(local=local, plateau=state.plateau.after(points, leader, noisy))
        state = state if de is None else self._start_de_if_due(context, state, refine)
        return state._replace(leader=leader, population=population)

    def _affordable(self, context: Context, factor: Array) -> Array:
        """The population factor, lowered near the end of the budget so as to converge in time."""
        if not self.budgeted:
            return factor
        left = (context.iterations - context.iteration).astype(factor.dtype)
        needed = _CONVERGENCE_ITERATIONS * (len(self.variables.width) + _CONVERGENCE_DIMS)
        affordable = left / needed
        return barrier(jnp.where(left > 0, jnp.clip(affordable, 1, factor), factor))

    def _restarted(
        self, context: Context, old: LocalState, leader: Points, refine: Array, exploring: Array
    ) -> LocalState:
        """The local search at the start of its next phase.

        On a plateau it is instead kept ready to follow up whatever the uniform draws have found.
        """
        variables, unlearnt = self.variables, jax.tree.map(jnp.zeros_like, old.lagrangian)
        following = (
            Phase.first(leader),
            leader.x,
            discovery_deviation(context, self.batch, leader.x),
        )
        planned = old.phase.next(self, variables, context._draws, leader, refine)
        phase, x, deviation = select(exploring, following, planned)
        strategy = EvolutionStrategy.around(variables, x, deviation)
        if variables.whole is not None:
            strategy = strategy.holding(refine & variables.mixed & variables.whole)
        return LocalState(phase, strategy, select(exploring, old.lagrangian, unlearnt), leader.x)

    def _start_de_if_due(
        self, context: Context, state: PortfolioState, refine: Array
    ) -> PortfolioState:
        """Start this period's run, unless the strategy is still converging on a new leader."""
        phase, de, last_period = state.local.phase, state.de, state.de_period
        assert de is not None
        now = (context.iteration + 1).astype(de.length.dtype)
        horizon = jnp.maximum(context.iterations, 1).astype(now.dtype)
        period = jnp.ceil(jnp.log2(now / horizon) / _DOUBLINGS_PER_PERIOD)
        end = horizon * (2**_DOUBLINGS_PER_PERIOD) ** period
        earliest = evaluations_before_de(len(self.variables.width), self.constrained)
        ready = (now * self.batch >= earliest) & state.plateau.left
        gaining = refine | (phase.gains > 0)
        busy = gaining & (phase.population_factor == 1) & (phase.coordinate_steps == 0)
        length, period = _DE_END * end - now, period.astype(jnp.int32)
        due = barrier(ready & ~busy & (period > last_period) & (length > _DE_SHORTEST * end))
        de, period = select(due, (de.begin(length), period), (de, last_period))
        return state._replace(de=de, de_period=period)


def _whose_turn(state: PortfolioState) -> tuple[Array, Array, Array]:
    """Whether the batch is the strategy's, coordinate search's or differential evolution's."""
    in_de = jnp.array(False) if state.de is None else state.de.under_way
    coordinate_phase = state.local.phase.coordinate_steps > 0
    local = ~in_de & ~state.plateau.exploring
    return local & ~coordinate_phase, local & coordinate_phase, in_de
