"""Evolution strategies that adapt within a few iterations, since their populations are large.

The shape follows the rank-mu update of CMA-ES with negative weights (Jastrebski and Arnold, 2006),
applied to its square root as in MA-ES. The step size cannot wait for a long evolution path, so it
reads two quicker signs:

- How far the parents lie to one side. On a plain slope they lie as far out as selection can put
  them. Once the samples reach well past the minimum, they lie all around the centre.
- Which lengths did well, if each pair of samples has its own. This is the self-adaptation of
  CMSA-ES (Beyer and Sendhoff, 2008). It closes in sooner, but also settles for a local minimum.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.linalg import product
from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import select
from jaxpso.methods.auto.search import Share
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.ma_es import FULL_MATRIX_DIMS, diagonal_speed, effective_parents, rank_weights
from jaxpso.methods.protocol import Algorithm, Context

# These constants come from our own measurement.

# The parents are this share of the samples. A small population has up to the second share, to
# reach one parent for each variable.
_PARENTS, _MOST_PARENTS = 0.1, 0.3
# The weight of the worst samples beside that of the best, and the greatest learning rate.
_NEGATIVE_WEIGHT, _FASTEST = 0.5, 0.8
# The step size holds still when the parents lie this share of the most that they could to one side.
# That is averaged over iterations at this rate.
_ONE_SIDEDNESS, _PATH_RATE = 0.33, 0.7
# Noise hides a slope too, and narrower samples would hide it further. So it asks for less.
_NOISY_ONE_SIDEDNESS = 0.05
# With fewer effective parents than this for each variable, that sign counts for less.
_TRUSTED_PARENTS = 0.5
# No variable's deviation exceeds this many widths of the box.
_WIDEST = 0.3
# A deviation counts as at least the smallest float to this power, whose square cannot underflow.
_TINY_POWER = 0.4
# The learning rate of the probabilities of a choice's options.
_CHOICE_RATE = 0.3
# A strategy restarts after this many iterations without progress, or after the second number if
# its values are flat, or once its best sample is this many spreads above the leader.
_PATIENCE, _FLAT_PATIENCE, _HOPELESS_SPREADS = 20, 2, 20


class Strategy(NamedTuple):
    """One population, whose samples are `centre + width * length * (z @ shape)`.

    Attributes:
        centre: The mean, shaped `(dims,)`.
        shape: The step size times the transposed matrix, in widths of the box, or its diagonal.
        path: The recent average of the parents' `z`, shaped `(dims,)`.
        probabilities: How likely each option of each choice is, or None.
        record: The best score that its last parent has had.
        idle: The iterations since.
    """

    centre: Array
    shape: Array
    path: Array
    probabilities: Array | None
    record: Points
    idle: Array


class Strategies(Algorithm):
    """Independent strategies, which restart when they are spent. Each also evaluates its centre.

    Attributes:
        name: What their random draws are called.
        pairs: How many pairs of opposite samples each has.
        spans: For each, how far the logarithm of a pair's length varies, to either side.
        deviations: The range of a restart's log-uniform deviation, in widths of the box.
        at_leader: The share of restarts that begin at the leader, rather than anywhere.
        noisy: Whether the values are noisy.
    """

    name: str
    pairs: int
    spans: tuple[float, ...]
    deviations: tuple[float, float]
    at_leader: float
    noisy: bool = False

    @property
    def _size(self) -> int:
        return len(self.spans) * (2 * self.pairs + 1)

    def init(self, context: Context, leader: Points) -> Strategy:
        variables, dims, (least, most) = (
            Variables.of(context._problem),
            context.dims,
            self.deviations,
        )
        u = context.uniform(f"{self.name} restart", (len(self.spans), dims + 2))
        centres = jnp.where(u[:, :1] < self.at_leader, leader.x[None], variables.interior(u[:, 2:]))
        unset = leader._replace(x=None).only(jnp.array(False))

        def around(x: Array, deviation: Array) -> Strategy:
            shape = jnp.maximum(jnp.broadcast_to(deviation, x.shape), variables.least_deviation())
            shape = jnp.diag(shape) if dims <= FULL_MATRIX_DIMS else shape
            probabilities = variables.first_probabilities(x, deviation)
            return Strategy(x, shape, jnp.zeros_like(x), probabilities, unset, jnp.int32(0))

        return jax.vmap(around)(centres, least * (most / least) ** u[:, 1])

    def ask(self, context: Context, share: Share) -> tuple[Array, Share]:
        variables, state = Variables.of(context._problem), share.own
        z, lengths = self._randomness(context)
        shape = state.shape * variables.width[(None,) * (state.shape.ndim - 1)]
        steps = product(z, shape) if shape.ndim == 3 else z * shape[:, None]
        steps, centres = (
            barrier(steps * barrier(jnp.exp(lengths))[..., None]),
            state.centre[:, None],
        )
        x = jnp.concatenate([centres + steps, centres - steps, centres], axis=1)
        if state.probabilities is not None:
            x = jax.vmap(variables.choose, (None, 0, 0))(context._draws, state.probabilities, x)
        return x.reshape(self._size, -1), share

    def tell(self, context: Context, share: Share, points: Points) -> Share:
        variables, state = Variables.of(context._problem), share.own

        def by_strategy(a: Array) -> Array:
            return a.reshape(len(self.spans), -1, *a.shape[1:])

        learn = jax.vmap(functools.partial(self._learn, variables, share.newest))
        randomness = self._randomness(context)
        state, spent = learn(state, *randomness, jax.tree.map(by_strategy, points))
        return share._replace(own=select(spent, self.init(context, share.newest), state))

    def _randomness(self, context: Context) -> tuple[Array, Array]:
        """For each strategy and pair, its nearly normal `z` and the logarithm of its length."""
        pairs = len(self.spans), self.pairs
        lengths = 2 * context.uniform(f"{self.name} length", pairs) - 1
        z = context._draws.bell(self.name, (*pairs, context.dims), lengths.dtype)
        return z, jnp.asarray(self.spans, z.dtype)[:, None] * lengths

    def _learn(
        self,
        variables: Variables,
        leader: Points,
        own: Strategy,
        z: Array,
        lengths: Array,
        points: Points,
    ) -> tuple[Strategy, Array]:
        """One strategy after its batch, and whether it is spent."""
        dims, samples = len(own.centre), 2 * self.pairs
        count = max(2, int(np.clip(dims, _PARENTS * samples, _MOST_PARENTS * samples)))
        table = rank_weights(2 * count)[:count]
        weights, mu_eff = jnp.asarray(table, z.dtype), effective_parents(table)
        best, worst = barrier(points._replace(x=None).head(samples).extremes(count))
        parents = points._pick(best)
        good, bad = barrier([pick(z, rows % self.pairs) for rows in (best, worst)])
        centre = own.centre + product(weights, parents.x - own.centre[None])

        # On a slope, the parents' mean `z` has the length `farthest`. Chance adds `noise` to
        # the square of that.
        quantiles = [NormalDist().inv_cdf((rank + 0.5) / samples) for rank in range(count)]
        farthest, noise = float(-table @ quantiles), dims / mu_eff * _PATH_RATE / (2 - _PATH_RATE)
        sides = jnp.where(best < self.pairs, weights, -weights)
        path = (1 - _PATH_RATE) * own.path + _PATH_RATE * product(sides, good)
        one_sided = jnp.sqrt(jnp.maximum((path**2).sum() - noise, 0)) / farthest
        trust = min(1, mu_eff / (_TRUSTED_PARENTS * dims)) ** 0.5
        growth = trust * (
            one_sided - (_NOISY_ONE_SIDEDNESS if self.noisy else _ONE_SIDEDNESS)
        ) + product(weights, pick(lengths, best % self.pairs))
        shape = _resized(
            variables, centre, _reshaped(own.shape, weights, mu_eff, good, bad), jnp.exp(growth)
        )

        first, last = (parents._replace(x=None)._pick(jnp.int32(i)) for i in (0, count - 1))
        progress, spread = last.beats(own.record), last.fun - first.fun
        idle = jnp.where(progress, 0, own.idle + 1)
        flat = ~(spread > 2 * jnp.finfo(spread.dtype).eps * abs(first.fun))
        spent = (idle >= _PATIENCE) | flat & (idle >= _FLAT_PATIENCE)
        if first.violation is None:
            spent |= _HOPELESS_SPREADS * spread < first.fun - leader.fun
        probabilities = variables.favour(
            own.probabilities, parents.x, weights, jnp.asarray(_CHOICE_RATE, z.dtype)
        )
        record = select(progress, last, own.record)
        return Strategy(centre, shape, path, probabilities, record, idle), spent


def _reshaped(shape: Array, weights: Array, mu_eff: float, good: Array, bad: Array) -> Array:
    """Stretch along the `good` rows of `z` and shrink along the `bad`, whatever their lengths."""
    dims, full = good.shape[1], shape.ndim == 2
    speed = 1 if full else diagonal_speed(dims)
    rate = min(_FASTEST, speed * 2 * mu_eff / ((dims + 2) ** 2 + mu_eff))
    z = jnp.vstack([good, bad])
    pulls = barrier(jnp.append(weights, -_NEGATIVE_WEIGHT * weights) * dims / (z**2).sum(axis=1))
    if not full:
        return shape * jnp.exp(rate / 2 * (product(pulls, z**2) - (1 - _NEGATIVE_WEIGHT)))
    # `(I + T / 4) ** 4` stands for `exp(T)`, which unlike `I + T` cannot flatten the shape.
    identity = jnp.eye(dims, dtype=z.dtype)
    excess = product(barrier((pulls[:, None] * z).T), z) - (1 - _NEGATIVE_WEIGHT) * identity
    factor = identity + rate / 8 * excess
    factor = product(factor, factor)
    return product(product(factor, factor), shape)


def _resized(variables: Variables, centre: Array, shape: Array, growth: Array) -> Array:
    """Scale the shape, within limits on the deviation of each variable."""
    deviations = jnp.sqrt((shape**2).sum(axis=0)) if shape.ndim == 2 else abs(shape)
    deviations = jnp.maximum(deviations, jnp.finfo(shape.dtype).tiny ** _TINY_POWER)
    widest = variables.limit(_WIDEST, centre)
    wanted = jnp.maximum(jnp.minimum(growth * deviations, widest), variables.least_deviation())
    return shape * jnp.broadcast_to(wanted / deviations, shape.shape)
