"""Differential evolution, after JADE and L-SHADE.

The mutation is JADE's current-to-pbest/1 without an archive (Zhang and Sanderson, 2009): a target
`p` gives `p + F * (elite - p) + F * (a - b)`. Binomial crossover follows, with a rate that adapts
to what has lately succeeded. The population shrinks linearly, as in L-SHADE (Tanabe and Fukunaga,
2014). Constraints are handled by the epsilon level of Takahama and Sakai (2006).

Unlike in those papers, an iteration makes a fixed batch of trials rather than a whole generation,
`F` does not adapt, and the population is only roughly sorted. The population itself is kept
by the portfolio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, first, pick
from jaxpso.core.pytree import select
from jaxpso.methods.auto.search import Ranking
from jaxpso.methods.auto.variables import Variables

# From Takahama and Sakai: epsilon starts at the violation that is 1/5 of the way down the ranking.
_EPSILON_QUANTILE = 5

# The other constants come from our own measurement.

# The population starts with as many members as could each make `_TRIALS_PER_MEMBER` trials, within
# these limits, and shrinks to `_FINAL_POPULATION`.
_SMALLEST_POPULATION, LARGEST_POPULATION = 32, 192
_TRIALS_PER_MEMBER, _FINAL_POPULATION = 250, 8
# The elite (JADE's p) starts as this share of the population, and falls by this much in all.
_FIRST_ELITE, _ELITE_FALL, _SMALLEST_ELITE = 0.8, 0.78, 2
# The scale factor F is uniform, from this value over this range.
_LEAST_F, _F_RANGE = 0.4, 0.55
# The crossover rate CR is uniform within this distance of a mean, which starts at this value and
# learns at this rate (JADE's c).
_CR_RADIUS, _FIRST_CR, _CR_LEARNING_RATE = 0.55, 0.9, 0.05
# A choice is copied from the donor `a` with this probability, and else from the elite member. This
# share of the trials draws one choice at random instead.
_CHOICE_FROM_DONOR, _CHOICE_MUTATION = 0.6, 0.2
# Epsilon falls to 0 over this share of the run, with this power (Takahama and Sakai's Tc and cp).
_EPSILON_SPAN, _EPSILON_POWER = 0.6, 6
# After this many iterations a run may end early: if its best and median trials are this close, in
# widths of the box, or if its best is this many spreads above the leader.
_SHORTEST_RUN, _CONVERGED_DISTANCE, _HOPELESS_SPREADS = 20, 3e-4, 5


class DifferentialEvolution(NamedTuple):
    """The state of one run of differential evolution, apart from its population.

    Attributes:
        age: The iterations that are done.
        length: The iterations that are planned. It drops to 0 when the run ends early.
        order: The members, roughly from best to worst, shaped `(LARGEST_POPULATION,)`.
        mean_crossover: The mean of the crossover rates (JADE's mu_CR).
        crossover_rates: The rate of each trial that is being evaluated, shaped `(batch,)`.
        targets: The member that each of those trials competes with, shaped `(batch,)`.
        epsilon: The violation that is forgiven at the start, or None without constraints.
    """

    age: Array
    length: Array
    order: Array
    mean_crossover: Array
    crossover_rates: Array
    targets: Array
    epsilon: Array | None

    @classmethod
    def new(cls, batch: int, leader: Points) -> "DifferentialEvolution":
        """A run that is not under way, for batches of this size."""
        zero, rates = jnp.zeros((), leader.x.dtype), jnp.zeros(batch, leader.x.dtype)
        epsilon = None if leader.violation is None else jnp.zeros_like(leader.violation)
        order = jnp.arange(LARGEST_POPULATION, dtype=jnp.int32)
        targets = jnp.zeros(batch, jnp.int32)
        return cls(jnp.int32(0), zero, order, zero, rates, targets, epsilon)

    @property
    def under_way(self) -> Array:
        """Whether the run has iterations left."""
        return self.age.astype(self.length.dtype) < self.length

    def begin(self, length: Array) -> "DifferentialEvolution":
        """Start afresh. The first trials will be a new, uniform population."""
        mean = jnp.full_like(self.mean_crossover, _FIRST_CR)
        return self._replace(age=jnp.zeros_like(self.age), length=length, mean_crossover=mean)

    def relaxed(self, points: Points) -> Points:
        """The points, with the current epsilon level taken off their violations."""
        if self.epsilon is None:
            return points
        remaining = jnp.maximum(1 - self._progress() / _EPSILON_SPAN, 0)
        fading = remaining.astype(self.epsilon.dtype) ** _EPSILON_POWER
        return points._replace(violation=jnp.maximum(points.violation - self.epsilon * fading, 0))

    def trials(
        self, variables: Variables, draws: Draws, population: Points
    ) -> tuple["DifferentialEvolution", Array]:
        """A batch of trials, whose targets are the remaining members in turn."""
        count, dims, dtype = len(self.targets), population.x.shape[1], population.x.dtype

        # Linear reduction of the population: only the first `size` of the order take part.
        progress = self._progress()
        affordable = self.length * count / _TRIALS_PER_MEMBER
        first_size = jnp.clip(affordable, _SMALLEST_POPULATION, LARGEST_POPULATION)
        size = _FINAL_POPULATION + (first_size - _FINAL_POPULATION) * (1 - progress)
        size = barrier(jnp.floor(size))
        u = draws.uniform("flight", (7, count), dtype)
        order = barrier(self._sorted(self.relaxed(population), (size ** u[0, 0]).astype(jnp.int32)))

        # Mutation. The donor `a` leans toward the better members.
        number = self.age * count + jnp.arange(count, dtype=jnp.int32)
        elite_size = jnp.maximum(size * (_FIRST_ELITE - _ELITE_FALL * progress), _SMALLEST_ELITE)
        others = jnp.stack([u[1] * elite_size, u[2] ** 2 * size, u[3] * size]).astype(jnp.int32)
        members = barrier(pick(order, jnp.vstack([number % size.astype(jnp.int32), others])))
        p, elite, a, b = barrier([pick(population.x, row) for row in members])
        x = p + barrier(_LEAST_F + _F_RANGE * u[4, :, None]) * (elite - p + a - b)
        x = _halfway_back(variables, x, p)
        x = _with_inherited_choices(variables, draws, x, elite, a)

        # Binomial crossover, in which one variable always comes from the mutant.
        rates = barrier(jnp.clip(self.mean_crossover + _CR_RADIUS * (2 * u[5] - 1), 0, 1))
        fractions = draws.uniform("crossing", (count, dims), dtype)
        j_rand = barrier((u[6, :, None] * dims).astype(jnp.int32))
        forced = j_rand == np.arange(dims, dtype=np.int32)[None]
        x = jnp.where((fractions < rates[:, None]) | forced, x, p)

        x = jnp.where(self._initializing(), variables.anywhere(fractions), x)
        targets = jnp.where(self._initializing(), number % LARGEST_POPULATION, members[0])
        return self._replace(order=order, crossover_rates=rates, targets=targets), x

    def learn(
        self, unit: Array, population: Points, points: Points, ranking: Ranking, leader: Points
    ) -> tuple["DifferentialEvolution", Points]:
        """Take in the evaluated trials, and give the new state and population."""
        ranks, new, targets = ranking.ranks, self._initializing(), self.targets

        # Selection: each target's best trial replaces it, unless that is worse.
        old, trial = self.relaxed(population._replace(x=None)._pick(targets)), self.relaxed(points)
        outdone = (targets[:, None] == targets[None]) & (ranks[None] < ranks[:, None])
        outdone = outdone.any(axis=1)
        kept = self.under_way & (new | ~old.beats(trial)) & ~outdone
        at = barrier(jnp.where(kept, targets, LARGEST_POPULATION))
        population = jax.tree.map(
            lambda a, b: a.at[at].set(b, mode="drop", wrap_negative_indices=False),
            population,
            points,
        )

        mean, epsilon = self._adapted_crossover(old, trial, new), self.epsilon

        # The run ends early once it has converged, or is too far behind to catch the leader.
        _, low, spread = ranking
        best, median = (first(ranks == place) for place in (0, len(ranks) // 2))
        distance = abs(pick(points.x, best) - pick(points.x, median))
        converged = (distance < _CONVERGED_DISTANCE * unit).all()
        ended = (self.age > _SHORTEST_RUN) & (
            converged | (spread == 0) | (_HOPELESS_SPREADS * spread < low - leader.fun)
        )
        if epsilon is not None:
            start = pick(points.violation, first(ranks == len(ranks) // _EPSILON_QUANTILE))
            epsilon = jnp.where(self.age == 0, jnp.where(jnp.isfinite(start), start, 0), epsilon)
            ended &= pick(points.violation, median) == 0
        length = jnp.where(ended, 0, self.length)
        after = self._replace(age=self.age + 1, length=length, mean_crossover=mean, epsilon=epsilon)
        return select(self.under_way, after, self), population

    def _adapted_crossover(self, old: Points, trial: Points, initializing: Array) -> Array:
        """Move toward the Lehmer mean of the successful rates, weighted by gain as in L-SHADE."""
        rates, mean = self.crossover_rates, self.mean_crossover
        gain = old.fun - trial.fun
        if self.epsilon is not None:
            gain = jnp.where(old.violation > 0, 1, gain)
        gain = jnp.where(trial.beats(old) & jnp.isfinite(gain) & ~initializing, gain, 0)
        powers = jnp.stack([rates, rates**2]).astype(gain.dtype)
        total, squares = (gain[None] * powers).sum(axis=1)
        adapted = mean + _CR_LEARNING_RATE * ((squares / total).astype(trial.x.dtype) - mean)
        return jnp.where(jnp.isfinite(adapted), adapted, mean)

    def _progress(self) -> Array:
        return jnp.minimum(self.age.astype(self.length.dtype) / jnp.maximum(self.length, 1), 1)

    def _initializing(self) -> Array:
        """Whether the batch is still part of the first population."""
        return self.age < -(-LARGEST_POPULATION // len(self.targets))

    def _sorted(self, population: Points, gap: Array) -> Array:
        """One pass of compare and swap. A full sort would cost more than all the other steps."""
        places = jnp.arange(LARGEST_POPULATION, dtype=jnp.int32)
        partners = jnp.where(places ^ gap < LARGEST_POPULATION, places ^ gap, places)
        scores, theirs = population._replace(x=None), pick(self.order, partners)
        own, other = scores._pick(self.order), scores._pick(theirs)
        swap = jnp.where(places < partners, other.beats(own), own.beats(other))
        return jnp.where(swap, theirs, self.order)


def _halfway_back(variables: Variables, x: Array, parent: Array) -> Array:
    """As in JADE, a variable that leaves the box goes halfway from its parent to the bound."""
    lower, upper = variables.box.lower[None], variables.box.upper[None]
    return jnp.where(x < lower, (parent + lower) / 2, jnp.where(x > upper, (parent + upper) / 2, x))


def _with_inherited_choices(
    variables: Variables, draws: Draws, x: Array, elite: Array, donor: Array
) -> Array:
    """Differences between options mean nothing, so a mutant copies its choices instead."""
    if not variables.choices.size:
        return x
    kind, fractions = draws.uniform("inherit", (2, *x.shape), x.dtype)
    inherited = jnp.where(kind < _CHOICE_FROM_DONOR, donor, elite)
    mutated = kind < _CHOICE_MUTATION / len(variables.choices)
    inherited = jnp.where(mutated, variables.anywhere(fractions), inherited)
    return jnp.where(variables.options[None] > 0, inherited, x)
