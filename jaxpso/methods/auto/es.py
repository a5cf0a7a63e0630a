"""MA-ES as the default method steers it: with a growing population, integers and choices.

The symbols are those of `methods/ma_es.py`. With a population factor, it uses the rates of a
population that many times as large as the batch, and divides them by the factor. So a restart with
a larger population needs no new program.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import FOLD_MARGIN, fold
from jaxpso.core.draws import Draws
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.ma_es import (
    FULL_MATRIX_DIMS,
    MAES,
    RANK,
    Pairs,
    Rates,
    diagonal_speed,
    effective_parents,
    expected_length,
    path_rate,
    rank_weights,
    sample_weights,
    shape_rates,
)

# From LM-MA-ES: `c_sigma` is about this many populations over the number of variables. It serves a
# strategy that has no full matrix and should contract.
_LOW_RANK_PATH_RATE = 2

# The other constants come from our own measurement.

# With a larger deviation, in widths of the box, the fold at the faces would scramble the samples.
_WIDEST = 0.3
# With a population factor of 1, the shape learns this much faster than in CMA-ES.
_SMALL_POPULATION_SPEED = 1.3
# The step size holds still when the path has this share of a normal vector's length, and responds
# with this gain. Mirrored samples partly cancel, so this is the length that chance alone gives.
_NEUTRAL_LENGTH, _NEUTRAL_GAIN = 0.85, 0.5
# The same for a strategy that should contract. It asks for a longer path, and so keeps narrowing.
_CONTRACTING_LENGTH, _CONTRACTING_GAIN = 1.05, 1.2
# Without a full matrix it asks for less, or it would narrow too soon on a curved valley.
_LOW_RANK_LENGTH = 0.9
# The learning rate of the probabilities of a choice's options.
_CHOICE_RATE = 0.3

# A deviation counts as at least the smallest float to this power, whose square cannot underflow.
_TINY_POWER = 0.4


class EvolutionStrategy(MAES):
    """Its samples are folded into the box. A diagonal has directions, and choices their odds."""

    __slots__ = ()

    @classmethod
    def around(cls, variables: Variables, x: Array, deviation: Array) -> "EvolutionStrategy":
        """Independent variables about the point `x`, with this deviation in widths of the box."""
        deviations = jnp.maximum(jnp.broadcast_to(deviation, x.shape), variables.least_deviation())
        return cls.at(unfold(variables, x), deviations)._replace(
            probabilities=variables.first_probabilities(x, deviation),
            directions=None if len(x) <= FULL_MATRIX_DIMS else jnp.zeros((RANK, len(x)), x.dtype),
        )

    def holding(self, still: Array) -> "EvolutionStrategy":
        """The same, except that the variables of this mask do not move."""
        held = jnp.broadcast_to(still, self.shape.shape)
        return self._replace(shape=jnp.where(held, 0, self.shape))

    def normals(self, draws: Draws, count: int) -> Array:
        """The randomness of `count` samples: a column for each variable and each direction."""
        columns = len(self.centre) + (0 if self.directions is None else RANK)
        return draws.normal("pairs", (count // 2, columns), self.centre.dtype)

    def samples(self, variables: Variables, draws: Draws, pairs: Pairs) -> Array:
        """Each step from the centre, then each opposite one, folded into the box."""
        x = fold(variables.box, self.mirrored(pairs, variables.width))
        return variables.choose(draws, self.probabilities, x)

    def learn(
        self,
        variables: Variables,
        pairs: Pairs,
        x: Array,
        ranks: Array,
        factor: Array,
        contract: Array,
    ) -> "EvolutionStrategy":
        """Adapt to a batch, whose samples were evaluated as `x`, with this population `factor`.

        If `contract` holds, the step size falls unless the samples clearly call for longer steps.
        """
        dims, full = len(self.centre), self.shape.ndim == 2
        *rates, size_rate = _learning_rates(dims, full, len(ranks), factor, contract)
        new = self.adapted(pairs, ranks, variables.width, Rates(*rates), factor)

        # The step size adapts, within limits on the deviation of each variable.
        growth = _step_size_change(new.path, size_rate, contract, full)
        deviations = jnp.maximum(new.deviations, jnp.finfo(x.dtype).tiny ** _TINY_POWER)
        widest = variables.limit(_WIDEST, new.centre)
        wanted = jnp.maximum(jnp.minimum(growth * deviations, widest), variables.least_deviation())
        new = new.scaled(barrier(wanted / deviations))
        if self.probabilities is None:
            return new
        good, rate = sample_weights(ranks, x.dtype).clip(0).ravel(), _CHOICE_RATE / factor
        return new._replace(probabilities=variables.favour(self.probabilities, x, good, rate))

    def off_mirrors(self, variables: Variables, pairs: Pairs, ranks: Array) -> "EvolutionStrategy":
        """Free a centre that is caught on a mirror of `fold`, just outside a face.

        An optimum near the face has an image beyond the mirror, and the two pull equally. So where
        the better samples lie further from the mirror than the average one, the centre moves to
        their distance. Call this only in a stall, since it slows the way to an optimum on a face.
        """
        offset = _from_mirror(variables, self.centre)
        ahead, behind = abs(offset[None] + pairs.steps), abs(offset[None] - pairs.steps)
        straddled = abs(pairs.steps).max(axis=0) > abs(offset)
        good = sample_weights(ranks, offset.dtype).clip(0)[..., None]
        distance = (good[0] * ahead + good[1] * behind).sum(axis=0)
        caught = straddled & (distance > (ahead + behind).mean(axis=0) / 2)
        move = jnp.where(caught, jnp.copysign(distance, offset) - offset, 0)
        return self._replace(centre=self.centre + variables.width * move)


def _from_mirror(variables: Variables, x: Array) -> Array:
    """How far `x` lies beyond the nearest mirror of `fold`, in widths."""
    box, margin = variables.box, FOLD_MARGIN * variables.width
    lower, upper = (
        (x - mirror) / variables.unit for mirror in (box.lower - margin, box.upper + margin)
    )
    if box._region is not None:  # Then each face has one mirror, and the pattern does not repeat.
        return jnp.where(abs(lower) < abs(upper), lower, upper)
    period = 1 + 2 * FOLD_MARGIN
    return lower - period * jnp.round(lower / period)


def _learning_rates(dims: int, full: bool, batch: int, factor: Array, contract: Array) -> Array:
    """`c_sigma`, `c_1`, `c_mu` and `c_sigma / d_sigma`, for one batch of a larger population."""
    boost = jnp.where(factor > 1, jnp.ones_like(factor), _SMALL_POPULATION_SPEED)
    mu_eff = effective_parents(rank_weights(batch)) * factor
    c_sigma, speed = path_rate(dims, mu_eff), boost * (1 if full else diagonal_speed(dims))
    if not full:
        samples = _LOW_RANK_PATH_RATE * batch * factor
        c_sigma = jnp.where(contract, samples / (dims + samples), c_sigma)
    d_sigma = 1 + c_sigma + 2 * jnp.maximum(0, jnp.sqrt((mu_eff - 1) / (dims + 1)) - 1)
    c_1, c_mu = shape_rates(dims, mu_eff, speed)
    c_mu = jnp.minimum(1 - c_1, c_mu)
    return barrier(jnp.stack([rate / factor for rate in (c_sigma, c_1, c_mu, c_sigma / d_sigma)]))


def _step_size_change(path: Array, rate: Array, contract: Array, full: bool) -> Array:
    """Cumulative step-size adaptation: a long path calls for longer steps."""
    length = jnp.sqrt((path**2).sum()) / expected_length(len(path))
    excess = jnp.where(
        contract,
        _CONTRACTING_GAIN * (length / (_CONTRACTING_LENGTH if full else _LOW_RANK_LENGTH) - 1),
        _NEUTRAL_GAIN * (length / _NEUTRAL_LENGTH - 1),
    )
    return barrier(jnp.exp(jnp.minimum(rate * excess, 1)))


def unfold(variables: Variables, x: Array) -> Array:
    """A point that `fold` takes to `x`."""
    box, margin = variables.box, FOLD_MARGIN * variables.width
    depth = jnp.maximum(jnp.minimum(x - box.lower, box.upper - x), 0)
    outward = jnp.where(depth < margin, (jnp.sqrt(margin) - jnp.sqrt(depth)) ** 2, 0)
    return jnp.where(x - box.lower < box.upper - x, x - outward, x + outward)
