"""Making trials. Each takes one step from a member of the archive, its parent.

There are several kinds of step, and a trial takes its step in only some of the variables, as in
the binomial crossover of differential evolution. All numbers here are from our own measurement.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import clamp
from jaxpso.core.draws import Draws
from jaxpso.core.points import pick
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.pareto.archive import ParetoArchive, normalized

# These constants come from our own measurement.

# An iteration leaves this much of what was known before it.
_MEMORY = 0.95
# This share of the trials is dealt out evenly, and the rest by the square of a kind's mean gain.
_EVEN_SHARE = 0.25
# With this gain in hand for each kind, the shares become even again when nothing pays.
_PRIOR_GAIN = 1e-3


class Shares(NamedTuple):
    """For each kind, what its trials have lately gained, and how many they were."""

    gains: Array
    counts: Array

    @classmethod
    def even(cls, kinds: int) -> "Shares":
        """The shares before anything is known."""
        return cls(jnp.ones(kinds, jnp.float32), jnp.ones(kinds, jnp.float32))

    def deal(self, draws: Draws, count: int) -> Array:
        """A kind for each of `count` trials, by stochastic universal sampling."""
        rates = (self.gains / (1 + self.counts) + _PRIOR_GAIN) ** 2
        shares = _EVEN_SHARE / len(rates) + (1 - _EVEN_SHARE) * rates / rates.sum()
        ends = barrier((np.tri(len(rates), dtype=np.float32)[:-1] * shares[None]).sum(axis=1))
        marks = np.arange(count, dtype=np.float32) + draws.uniform("kind", (), jnp.float32)
        return barrier((marks[None] >= count * ends[:, None]).sum(axis=0, dtype=jnp.int32))

    def learn(self, kinds: Array, gains: Array) -> "Shares":
        """Take in the gains of trials of these kinds."""
        own = np.arange(len(self.gains), dtype=np.int32)[:, None] == kinds[None]
        return Shares(
            _MEMORY * self.gains + jnp.where(own, gains[None], 0).sum(axis=1, dtype=jnp.float32),
            _MEMORY * self.counts + own.sum(axis=1, dtype=jnp.float32),
        )


# A parent's place in the archive is a uniform share to a power, which rises from the first number
# to the second over the run. So the ends of the front and its gaps get most trials.
_FIRST_POWER, _LAST_POWER = 1.5, 4
# The same for a leader.
_LEADER_POWER = 3
# A neighbour is the nearest in its objectives of this many random members.
_CANDIDATES = 8
# At first a trial also mutates about so many variables, by this share of their width on average.
# That does the work of the polynomial mutation in SMPSO (Nebro and others, 2009).
_MUTATIONS, _MUTATION_SIZE = 0.8, 0.05
# This share of the trials stops on a face that it would cross. The others go halfway there.
_CLIPPED = 0.5


class Pieces(NamedTuple):
    """What steps are made of, each shaped `(trials, dims)`.

    Attributes:
        pull: A uniform share of the way from the parent to a leader.
        difference: That of two random members.
        local_difference: That of two of the parent's neighbours.
        to_donors: The way to a point whose every coordinate is that of another random member.
        jitter: Uniform from -1 to 1.
        noise: From Laplace's distribution, times the width of the box.
    """

    pull: Array
    difference: Array
    local_difference: Array
    to_donors: Array
    jitter: Array
    noise: Array


class Kind(NamedTuple):
    """A kind of step, which takes a factor that is log-uniform from `least` to `most`.

    It moves one variable, and each of the others with the probability `crossover`.
    """

    step: Callable[[Pieces, Array], Array]
    least: float
    most: float
    crossover: float


KINDS = {
    "to a leader": Kind(lambda s, f: s.pull + f * s.difference, 0.2, 1, 1),
    "neighbours": Kind(lambda s, f: f * s.local_difference, 0.1, 1, 1),
    "sparse difference": Kind(lambda s, f: f * s.difference, 0.4, 1.1, 0.1),
    "recombination": Kind(lambda s, f: s.to_donors * (1 + f * s.jitter), 0.01, 0.5, 0.2),
    "mutation": Kind(lambda s, f: f * s.noise, 0.01, 1, 0),
}


class Breeder(NamedTuple):
    """What one iteration makes its trials from.

    Attributes:
        pool: How many of the archive's first members take part.
        youth: It falls from 1 to 0 over the run.
    """

    draws: Draws
    variables: Variables
    archive: ParetoArchive
    pool: Array
    youth: Array

    def trials(self, kinds: Array) -> tuple[Array, Array]:
        """The places of the parents, and a trial of each of the `kinds`."""
        power = _LAST_POWER + (_FIRST_POWER - _LAST_POWER) * self.youth
        parents = self._places(self._uniform("parent", len(kinds)) ** power)
        p = barrier(pick(self.archive.members.x, parents))
        pieces = self._pieces(parents, p)
        x = self._mutated(p + self._steps(kinds, pieces), pieces.noise)
        x = self._confined(barrier(x), p)
        # While the function is flat or fails, there are few members, and little to learn from them.
        exploring = self._uniform("exploring", len(x), 1) < jnp.exp2(-self.pool)
        return parents, jnp.where(exploring, self._anywhere(x), x)

    def _pieces(self, parents: Array, p: Array) -> Pieces:
        members, (count, dims) = self.archive.members.x, p.shape
        leaders = self._places(self._uniform("leader", count) ** _LEADER_POWER)
        others = self._places(self._uniform("others", 2 * _CANDIDATES, count))
        places = leaders, *others[:2], *self._neighbours(parents, others)
        leader, a, b, near_a, near_b = barrier([pick(members, row) for row in places])

        # CLUS's recombination, with aligned donors.
        donors = self._places(self._uniform("donor", count, dims))
        donors = barrier(donors * dims + np.arange(dims, dtype=np.int32)[None]).ravel()
        recombined = barrier(pick(members.ravel(), donors)).reshape(p.shape)

        jitter = 2 * self._uniform("jitter", count, dims) - 1
        laplace = barrier(-jnp.sign(jitter) * jnp.log(1 + 2.0**-23 - abs(jitter)))
        return Pieces(
            pull=self._uniform("pull", count, 1) * (leader - p),
            difference=a - b,
            local_difference=near_a - near_b,
            to_donors=recombined - p,
            jitter=jitter,
            noise=laplace * self.variables.box._lengthened(self.variables.width[None], p),
        )

    def _neighbours(self, parents: Array, others: Array) -> Array:
        """For each parent, the nearest member but itself in each half of its column of `others`."""
        objectives = self.archive.members.fun.T
        front = jnp.arange(objectives.shape[1], dtype=jnp.int32) < self.archive.front
        u = barrier(normalized(objectives, front).astype(jnp.float32))
        squares = sum((pick(values, others) - pick(values, parents)[None]) ** 2 for values in u)
        squares = barrier(jnp.where(others == parents[None], jnp.inf, squares))
        squares, others = (a.reshape(2, _CANDIDATES, -1) for a in (squares, others))
        return jnp.take_along_axis(others, squares.argmin(axis=1, keepdims=True), axis=1)[:, 0]

    def _steps(self, kinds: Array, pieces: Pieces) -> Array:
        count, dims = pieces.pull.shape
        table = jnp.asarray([kind[1:] for kind in KINDS.values()], self.pool.dtype)
        least, most, crossover = barrier(pick(table, kinds).T)[..., None]
        factor = barrier(least * (most / least) ** self._uniform("factor", count, 1))
        steps = sum(
            jnp.where(kinds[:, None] == number, kind.step(pieces, factor), 0)
            for number, kind in enumerate(KINDS.values())
        )
        # Forcing a variable whose bounds are equal would waste the trial.
        free = self.variables.width > 0
        numbers = jnp.cumsum(free, dtype=jnp.uint32)
        forced = self.draws.words("forced", (count, 1)) % jnp.maximum(numbers[-1], 1)
        moved = forced + 1 == numbers[None]
        return jnp.where(moved | (self._uniform("crossing", count, dims) < crossover), steps, 0)

    def _mutated(self, x: Array, noise: Array) -> Array:
        """A mutation moves an integer by at least 1, and gives a choice any of its options."""
        step, whole = _MUTATION_SIZE * noise, self.variables.whole
        if whole is not None:
            step = jnp.where(whole[None], jnp.sign(step) * jnp.maximum(abs(step), 1), step)
        mutants = jnp.where(self.variables.options[None] > 0, self._anywhere(x), x + step)
        chosen = self._uniform("mutating", *x.shape) * x.shape[1] < _MUTATIONS * self.youth
        return jnp.where(chosen, mutants, x)

    def _confined(self, x: Array, p: Array) -> Array:
        inside = clamp(x, self.variables.box.lower, self.variables.box.upper)
        clipped = self._uniform("clipped", len(x), 1) < _CLIPPED
        return jnp.where((inside == x) | clipped, inside, p + (inside - p) / 2)

    def _anywhere(self, x: Array) -> Array:
        return self.variables.anywhere(self._uniform("anywhere", *x.shape))

    def _places(self, fractions: Array) -> Array:
        return barrier((self.pool * fractions).astype(jnp.int32))

    def _uniform(self, name: str, *shape: int) -> Array:
        return self.draws.uniform(name, shape, self.pool.dtype)
