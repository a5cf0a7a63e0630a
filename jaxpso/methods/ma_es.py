"""The matrix adaptation evolution strategy, MA-ES (Beyer and Sendhoff, 2017).

It is a Gaussian that learns the shape of a valley from the ranking of its own samples, with only
matrix products: no decomposition and no inner loop. The samples come in mirrored pairs. The
weights, negative ones included, and the learning rates are those of CMA-ES, with the symbols of
Hansen's "The CMA Evolution Strategy: A Tutorial". The numbers in those formulas are his.

A diagonal may also stretch its samples along a few directions. As in R1-ES (Li and Zhang, 2018), a
direction is an evolution path, and each sample adds a normal multiple of it. The path is made of
the steps that it has itself stretched, so it grows exponentially along a valley. As in LM-MA-ES
(Loshchilov, Glasmachers and Beyer, 2019), there are several paths, with ever longer memories. They
are in widths of the box, so that they keep their bearings while the diagonal changes.
"""

import math
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpso.core.barrier import barrier
from jaxpso.core.linalg import product
from jaxpso.core.points import pick

# From our own measurement: with more variables, a full matrix learns too slowly to be worth its
# cost, so only a scale for each variable adapts.
FULL_MATRIX_DIMS = 100
# From LM-MA-ES: each path remembers this many times as long as the one before.
_MEMORY_GROWTH = 4

# From our own measurement: the number of paths. The first adds its square times this number over
# the root of the number of variables to the covariance, and each later one so many times less.
RANK = 3
_FIRST_WEIGHT, _WEIGHT_FALL = 0.4, 3

Scalar = TypeVar("Scalar", float, Array)


def rank_weights(count: int) -> np.ndarray:
    """Weights from best to worst. The positive ones sum to 1, and the negative ones to -1."""
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    if count == 1:
        return np.ones(1)
    return raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())


def effective_parents(weights: np.ndarray) -> float:
    """`mu_eff`, the variance effective selection mass of the positive weights."""
    return float(1 / np.sum(weights[weights > 0] ** 2))


def path_rate(dims: int, mu_eff: Scalar) -> Scalar:
    """`c_sigma`, the learning rate of the evolution path."""
    return (mu_eff + 2) / (dims + mu_eff + 5)


def shape_rates(dims: int, mu_eff: Scalar, speed: Scalar) -> tuple[Scalar, Scalar]:
    """`c_1` and `c_mu`, the rates of the rank-one and rank-mu updates, times `speed`.

    The caller must keep `c_mu` at or below `1 - c_1`.
    """
    c_1 = speed * 2 / ((dims + 1.3) ** 2 + mu_eff)
    c_mu = speed * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((dims + 2) ** 2 + mu_eff)
    return c_1, c_mu


def diagonal_speed(dims: int) -> float:
    """How much faster a diagonal may learn than a full matrix (Ros and Hansen, 2008)."""
    return (dims + 2) / 3


def expected_length(dims: int) -> float:
    """The mean length of a standard normal vector."""
    return math.sqrt(dims) * (1 - 1 / (4 * dims) + 1 / (21 * dims**2))


class Pairs(NamedTuple):
    """Mirrored samples. Each row makes two: all the steps come first, then their opposites.

    Attributes:
        z: Standard normal rows, shaped `(pairs, dims)`.
        steps: The steps that they stand for, in widths of the box, shaped alike.
    """

    z: Array
    steps: Array


class Rates(NamedTuple):
    """The learning rates of the path, of the rank-one update and of the rank-mu update."""

    c_sigma: Any
    c_1: Any
    c_mu: Any


class MAES(NamedTuple):
    """The distribution of the samples, which are `centre + width * (z @ shape)`.

    Attributes:
        centre: The mean, before it is folded into the box, shaped `(dims,)`.
        shape: The step size times the paper's matrix M, transposed, in widths of the box. It is
            shaped `(dims, dims)`, or `(dims,)` for a diagonal above `FULL_MATRIX_DIMS` variables.
        path: The evolution path, the paper's s, shaped `(dims,)`.
        probabilities: How likely each option is, shaped `(choices, options)`, or None.
        directions: What a diagonal is stretched along, shaped `(RANK, dims)`, or None.
    """

    centre: Array
    shape: Array
    path: Array
    probabilities: Array | None = None
    directions: Array | None = None

    @classmethod
    def at(cls, centre: Array, deviations: Array) -> Self:
        """Independent variables, with these deviations in widths of the box."""
        if len(centre) <= FULL_MATRIX_DIMS:
            deviations = jnp.where(np.eye(len(centre), dtype=bool), deviations[None], 0)
        return cls(centre, deviations, jnp.zeros_like(centre))

    @property
    def deviations(self) -> Array:
        """Each variable's deviation, in widths of the box."""
        if self.directions is not None:
            stretched = _direction_weights(self.directions)[:, None] * self.directions**2
            return jnp.sqrt(self.shape**2 + stretched.sum(axis=0))
        return jnp.sqrt((self.shape**2).sum(axis=0)) if self.shape.ndim == 2 else abs(self.shape)

    def pairs(self, z: Array) -> Pairs:
        """Rows of normals, a column for each variable and direction, and the steps for them."""
        if self.directions is None:
            return Pairs(
                z, product(z, self.shape) if self.shape.ndim == 2 else z * self.shape[None]
            )
        z, along = jnp.split(z, [len(self.centre)], axis=1)
        amounts = barrier(along * jnp.sqrt(_direction_weights(self.directions))[None])
        return Pairs(z, z * self.shape[None] + product(amounts, self.directions))

    def mirrored(self, pairs: Pairs, width: Array) -> Array:
        """Each step from the centre, and then each opposite one."""
        signs = jnp.array([1, -1], width.dtype)[:, None, None]
        x = self.centre[None, None] + signs * (width[None] * pairs.steps)[None]
        return x.reshape(-1, len(width))

    def adapted(
        self, pairs: Pairs, ranks: Array, width: Array, rates: Rates, factor: Any = 1
    ) -> Self:
        """Move toward the better samples, stretch along them, and shrink along the worse.

        The samples count as one batch of a population that is `factor` times as large. The step
        size is left to the caller, who reads it from the new path.
        """
        (z, steps), (c_sigma, c_1, c_mu), directions = pairs, rates, self.directions
        mu_eff = effective_parents(rank_weights(len(ranks)))

        # Recombination moves the centre, and the path accumulates that move.
        w = sample_weights(ranks, z.dtype)
        good, bad = jnp.maximum(w, 0), jnp.minimum(w, 0)
        toward = barrier(good[0] - good[1])[:, None]
        move = (toward * steps).sum(axis=0)
        drift = (c_sigma * (2 - c_sigma) * mu_eff) ** 0.5 * (toward * z).sum(axis=0)
        path = barrier((1 - c_sigma) * self.path + drift)

        # shape += sum of rate * (u u' - I) / 2 @ shape, over the samples and the path. A bad
        # sample counts at the usual length, so that a long one cannot flatten the shape.
        weights = good[0] + good[1] + (bad[0] + bad[1]) * len(width) / (z**2).sum(axis=1)
        pulls = barrier(c_mu / 2 * weights)[:, None]
        if self.shape.ndim == 2:
            trail = barrier((path[:, None] * self.shape).sum(axis=0))
            change = product(barrier(z.T), pulls * steps) + c_1 / 2 * path[:, None] * trail[None]
        else:
            change = ((pulls * z**2).sum(axis=0) + c_1 / 2 * path**2) * self.shape
        if directions is not None:
            directions = barrier(
                _followed(directions, math.sqrt(mu_eff) * move, len(ranks), factor)
            )
        centre, shape = self.centre + width / factor * move, (1 - c_1 / 2) * self.shape + change
        return self._replace(centre=centre, shape=barrier(shape), path=path, directions=directions)

    def scaled(self, scale: Array) -> Self:
        """The same with each variable's deviation times `scale`."""
        shape = self.shape * (scale[None] if self.shape.ndim == 2 else scale)
        directions = None if self.directions is None else self.directions * scale[None]
        return self._replace(shape=shape, directions=directions)


def sample_weights(ranks: Array, dtype: DTypeLike) -> Array:
    """The weights of the samples, shaped `(2, pairs)`: the steps first, then their opposites."""
    weights = pick(jnp.asarray(rank_weights(len(ranks)), dtype), ranks)
    return (jnp.pad(weights, (0, 1)) if len(ranks) % 2 else weights).reshape(2, -1)


def _followed(directions: Array, move: Array, batch: int, factor: Array) -> Array:
    """Add the centre's move, which is scaled to be as long as a sample's step by chance."""
    memories = directions.shape[1] * _MEMORY_GROWTH ** np.arange(RANK)[:, None]
    rates = barrier(batch / (jnp.asarray(memories, move.dtype) + batch * factor))
    return (1 - rates) * directions + barrier(jnp.sqrt(rates * (2 - rates))) * move[None]


def _direction_weights(directions: Array) -> Array:
    first = _FIRST_WEIGHT / math.sqrt(directions.shape[1])
    return jnp.asarray(first / _WEIGHT_FALL ** np.arange(RANK), directions.dtype)
