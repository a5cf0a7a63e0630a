"""The phases of the portfolio's local search: how each one starts, and when it ends.

A phase is either a restart of the evolution strategy or a spell of coordinate search. On a noisy
objective some restarts have a growing population, which averages the noise out. Otherwise one
such restart follows each run of differential evolution, to average over small local minima. That
is worth about 0.02 of the share of targets on BBOB and CEC 2017, at 100,000 evaluations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, pick
from jaxpso.methods.auto.es import EvolutionStrategy
from jaxpso.methods.auto.search import Ranking, Search
from jaxpso.methods.auto.variables import Variables


class PhaseKind(NamedTuple):
    """How a phase starts. In a compiled program each field is an array, with 1 for True.

    Attributes:
        coordinate: Whether it is coordinate search, rather than the evolution strategy.
        at_leader: Whether the strategy starts at the leader, rather than at a random point.
        large: Whether the strategy learns as one with a large population would.
        narrowest: The least deviation that it starts with, in widths of the box.
        widest: The greatest. The deviation is log-uniform between the two.
    """

    coordinate: bool | Array = False
    at_leader: bool | Array = True
    large: bool | Array = False
    narrowest: float | Array = 0.15
    widest: float | Array = 0.15


# From IPOP-CMA-ES (Auger and Hansen, 2005): each large population is this many times the last.
_POPULATION_GROWTH = 2

# The other constants, and the deviations above and below, come from our own measurement.

FIRST = PhaseKind()
COORDINATE = PhaseKind(coordinate=True)
LARGE_POPULATION = PhaseKind(large=True, narrowest=0.11, widest=0.11)
ELSEWHERE = PhaseKind(at_leader=False, narrowest=0.025, widest=0.12)
NEARBY = PhaseKind(narrowest=0.005, widest=0.1)
# After the first phase, these repeat.
CYCLE = (COORDINATE, ELSEWHERE, ELSEWHERE, NEARBY, ELSEWHERE)
NOISY_CYCLE = (COORDINATE, LARGE_POPULATION, ELSEWHERE, ELSEWHERE, NEARBY, ELSEWHERE)
# This one comes out of turn, whenever coordinate search or differential evolution has found a new
# leader. Integers that keep moving drown the fine steps of real variables. So on a mixed problem
# it holds them still, and it follows the gains of the other phases too.
REFINE = PhaseKind(narrowest=5e-4, widest=5e-4)

# The samples that the first large population stands for, and the most that any does.
_FIRST_POPULATION, _LARGEST_POPULATION = 288, 8192
# Coordinate search ends after this many failures in a row for each variable, or after this many
# times as many trials in all.
_COORDINATE_FAILURES, _COORDINATE_LIMIT = 80, 5
# The strategy may go without progress for one iteration for each variable, up to a limit, and for
# some more. Of that patience, one share is fixed and the other grows with the population.
_PATIENCE_DIMS, _PATIENCE, _CONSTRAINED_PATIENCE = 40, 10, 150
_FIXED_PATIENCE, _GROWING_PATIENCE = 0.4, 0.6
# With many variables progress is slow, so the limit is no less than this share of them.
_PATIENCE_PER_VARIABLE = 0.4
# It has stalled after one idle iteration more than this share of the variables, and no fewer than
# so many in all. With many variables, short idle spells come by chance.
_STALL_PER_VARIABLE, _SHORTEST_STALL = 0.5, 2
# Values are flat if they differ by this many rounding errors. Points that were projected onto
# equalities differ by their rounding even in one place, so they are allowed more.
_FLAT_ROUNDINGS, _PROJECTED_ROUNDINGS = 2, 8
# Flat values end a phase after this many idle iterations, or under constraints at this deviation.
_FLAT_PATIENCE, _FLAT_DEVIATION = 2, 1e-6
# A phase gives up if its best sample is this many spreads above the leader, or if it has narrowed
# this many times without finding a new leader.
_HOPELESS_SPREADS, _HOPELESS_NARROWING = 20, 100

# This number of a phase means that a large population comes next, and then the cycle starts anew.
_BEFORE_CYCLE = -1


class Phase(NamedTuple):
    """The progress of the phase that is under way. All fields are scalars.

    Attributes:
        number: How many phases of the cycle have begun.
        coordinate_steps: In coordinate search, the number of the iteration, from 1. Otherwise 0.
        population_factor: How many batches the strategy's population stands for.
        least_deviation: Below this deviation, a strategy that has found no new leader gives up.
        record: The least median value so far; under constraints, the least mean log deviation.
        idle: The iterations since the phase last made progress.
        gains: How many new leaders it has found.
    """

    number: Array
    coordinate_steps: Array
    population_factor: Array
    least_deviation: Array
    record: Array
    idle: Array
    gains: Array

    @classmethod
    def first(cls, leader: Points) -> "Phase":
        """The phase that a run starts with."""
        zero, one = jnp.int32(0), jnp.ones((), leader.x.dtype)
        worst = jnp.full_like(leader.fun, jnp.inf)
        return cls(zero, zero, one, 0 * one, worst, zero, zero)

    def then_large(self, wanted: Array) -> "Phase":
        """The same phase, to be followed by a large population if that is `wanted`."""
        return self._replace(number=jnp.where(wanted, _BEFORE_CYCLE, self.number))

    def stalled(self, dims: int) -> Array:
        """Whether it is time to check that the strategy is not caught on a mirror."""
        spell = max(1 + int(_STALL_PER_VARIABLE * dims), _SHORTEST_STALL)
        return (self.idle > 0) & (self.idle % spell == 0)

    def after_coordinate_search(
        self, dims: int, batch: int, gained: Array
    ) -> tuple["Phase", Array]:
        """Note an iteration of coordinate search, and say whether the phase is over."""
        patience = -(-_COORDINATE_FAILURES * dims // batch)
        idle, gains = jnp.where(gained, 0, self.idle + 1), self.gains + gained.astype(jnp.int32)
        done = (idle >= patience) | (self.coordinate_steps >= _COORDINATE_LIMIT * patience)
        steps = self.coordinate_steps + 1
        return self._replace(coordinate_steps=steps, idle=idle, gains=gains), done

    def after_sampling(
        self,
        search: Search,
        strategy: EvolutionStrategy,
        ranking: Ranking,
        leader: Points,
        gained: Array,
        factor: Array,
    ) -> tuple["Phase", Array]:
        """Note an iteration of the evolution strategy, and say whether the phase is over.

        `gained` is whether it found a new leader, and `factor` is the population factor it used.
        """
        (_, low, spread), deviations, constrained = ranking, strategy.deviations, search.constrained
        median, gains = low + spread, self.gains + gained.astype(jnp.int32)
        # The merit keeps changing, so under constraints progress is to narrow, or to gain.
        size = jnp.log(jnp.where(deviations > 0, deviations, 1)).mean()
        level = size.astype(median.dtype) if constrained else median
        idle = jnp.where((level < self.record) | (gained & constrained), 0, self.idle + 1)

        extra = _CONSTRAINED_PATIENCE if constrained else _PATIENCE
        dims = len(deviations)
        iterations = min(dims, max(_PATIENCE_DIMS, _PATIENCE_PER_VARIABLE * dims)) + extra
        patience = iterations * (_FIXED_PATIENCE + _GROWING_PATIENCE * factor)
        rounding = _FLAT_ROUNDINGS * jnp.finfo(spread.dtype).eps
        if search.equality_rows:
            rounding = _PROJECTED_ROUNDINGS * jnp.finfo(deviations.dtype).eps
        flat = spread <= float(rounding) * abs(low)
        done, record = idle.astype(factor.dtype) >= patience, jnp.minimum(level, self.record)

        planned = self.population_factor
        if search.noisy:
            # A large population that noise has brought to a halt grows, rather than start again.
            grows = done & (planned > 1) & (planned * search.batch < _LARGEST_POPULATION)
            planned = jnp.where(grows, _POPULATION_GROWTH * planned, planned)
            done, idle = done & ~grows, jnp.where(grows, 0, idle)
        done |= flat & (idle >= _FLAT_PATIENCE)
        if constrained:
            done |= flat & (deviations.max() < _FLAT_DEVIATION)
        else:
            done |= _HOPELESS_SPREADS * spread < low - leader.fun
            done |= (gains == 0) & (deviations.max() < self.least_deviation)
        return self._replace(population_factor=planned, idle=idle, record=record, gains=gains), done

    def next(
        self, search: Search, variables: Variables, draws: Draws, leader: Points, refine: Array
    ) -> tuple["Phase", Array, Array]:
        """The next phase of the cycle, or `REFINE`, and its first centre and deviation."""
        dims, dtype, zero = len(leader.x), leader.x.dtype, jnp.int32(0)
        cycle = NOISY_CYCLE if search.noisy else CYCLE
        cycles, place = jnp.divmod(self.number, len(cycle))
        table = jnp.asarray(np.array([*cycle, REFINE, LARGE_POPULATION], float), dtype)
        place = jnp.where(self.number == _BEFORE_CYCLE, len(cycle) + 1, place)
        kind = PhaseKind(*pick(table, jnp.where(refine, len(cycle), place)))
        u = draws.uniform("leg", (1, dims + 1), dtype)
        x = jnp.where(kind.at_leader > 0, leader.x, variables.interior(u[:, 1:])[0])
        deviation = kind.narrowest * (kind.widest / kind.narrowest) ** u[0, 0]
        population = _FIRST_POPULATION * _POPULATION_GROWTH ** jnp.maximum(cycles, 0).astype(dtype)
        population = jnp.minimum(population, _LARGEST_POPULATION)
        phase = Phase(
            number=self.number + jnp.where(refine, zero, 1),
            coordinate_steps=jnp.astype(kind.coordinate, jnp.int32),
            population_factor=jnp.where(kind.large > 0, population / search.batch, 1),
            least_deviation=jnp.where(refine, 0, deviation / _HOPELESS_NARROWING),
            record=jnp.full_like(self.record, jnp.inf),
            idle=zero,
            gains=zero,
        )
        return phase, x, deviation
