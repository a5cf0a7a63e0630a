"""A Gaussian that learns at any pace, and knows about integers and choices.

The update is that of `gaussian.py`. Dividing its rates by `k` acts like a population `k` times
as large, with no change of shape: a restart with a larger population needs no new program.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import pick
from jaxpso.core.pytree import barrier
from jaxpso.methods.gaussian import FULL_MATRIX_DIMS, rank_weights
from jaxpso.methods.variables import Variables


def dot(a: Array, b: Array) -> Array:
    """A matrix product in full precision."""
    return jnp.matmul(a, b, precision="highest")


class Pairs(NamedTuple):
    """Rows of normals, and the steps they give in widths of the box. Each is taken both ways."""

    normals: Array
    steps: Array


class Sampler(NamedTuple):
    """Samples are `centre + width * (z @ shape)`. `odds` has a row for each choice."""

    centre: Array
    shape: Array
    path: Array
    odds: Any

    @classmethod
    def around(cls, variables: Variables, centre: Array, spread: Array) -> "Sampler":
        """Independent variables, with this deviation in widths of the box."""
        spread = jnp.broadcast_to(spread, centre.shape)
        shape = spread
        if len(centre) <= FULL_MATRIX_DIMS:
            shape = jnp.where(np.eye(len(centre), dtype=bool), spread[None], 0)
        return cls(centre, shape, jnp.zeros_like(centre), variables.odds(centre, spread))

    @property
    def reach(self) -> Array:
        """Each variable's deviation, in widths of the box."""
        return jnp.sqrt((self.shape**2).sum(axis=0)) if self.shape.ndim == 2 else abs(self.shape)

    def _steps(self, z: Array) -> Array:
        return dot(z, self.shape) if self.shape.ndim == 2 else z * self.shape[None]

    def pairs(self, draws: Draws, count: int) -> Pairs:
        """The randomness of `count` samples."""
        z = draws.normal("pairs", (count // 2, len(self.centre)), self.centre.dtype)
        return Pairs(z, self._steps(z))

    def samples(self, variables: Variables, draws: Draws, pairs: Pairs) -> Array:
        """The samples, before they are folded into the box."""
        steps = jnp.concatenate([pairs.steps, -pairs.steps])
        return variables.choose(draws, self.odds, self.centre[None] + variables.width[None] * steps)

    def learn(
        self, variables: Variables, pairs: Pairs, x: Array, ranks: Array, k: Any
    ) -> "Sampler":
        """Move toward the better samples, stretch along them, and shrink along the worse."""
        (z, steps), full = pairs, self.shape.ndim == 2
        dims, table = z.shape[1], rank_weights(len(ranks))
        own = float(1 / np.sum(table[table > 0] ** 2))
        mass, speed = own * k, 1 if full else (dims + 2) / 3
        path_rate = (mass + 2) / (dims + mass + 5)
        damping = 1 + path_rate + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dims + 1)) - 1)
        rank_one = 1.0 * speed * 2 / ((dims + 1.3) ** 2 + mass)
        rank_many = 1.0 * speed * 2 * (mass - 1.75 + 1 / mass) / ((dims + 2) ** 2 + mass)
        rank_many = jnp.minimum(1 - rank_one, rank_many)
        path_rate, rank_one, rank_many = barrier((path_rate / k, rank_one / k, rank_many / k))

        w = pick(jnp.asarray(table, z.dtype), ranks)
        good, bad = jnp.maximum(w, 0).reshape(2, -1), jnp.minimum(w, 0).reshape(2, -1)
        drift = dot(good[0] - good[1], z)
        path = (1 - path_rate) * self.path + jnp.sqrt(path_rate * (2 - path_rate) * own) * drift
        stride, trail = self._steps(jnp.stack([drift, path]))

        # A bad sample counts at the usual length, so that a long one cannot flatten the shape.
        rates = rank_many / 2 * (good.sum(axis=0) + bad.sum(axis=0) * dims / (z**2).sum(axis=1))
        pulls = rates[:, None] * steps
        if full:
            change = dot(z.T, pulls) + rank_one / 2 * path[:, None] * trail[None]
        else:
            change = (z * pulls).sum(axis=0) + rank_one / 2 * path * trail
        shape = barrier((1 - rank_one / 2) * self.shape + change)

        # A path longer than a random walk's calls for longer steps.
        expected = 1.0 * math.sqrt(dims) * (1 - 1 / (4 * dims) + 1 / (21 * dims**2))
        excess = jnp.sqrt((path**2).sum()) / expected - 1
        growth = jnp.exp(jnp.minimum(1.0 * path_rate / damping * excess, 1))
        reach = jnp.maximum(self._replace(shape=shape).reach, jnp.finfo(z.dtype).tiny ** 0.4)
        scale = barrier(jnp.clip(growth * reach, _floor(variables), 1.0) / reach)
        return Sampler(
            self.centre + variables.width * stride / k,
            shape * (scale[None] if full else scale),
            path,
            variables.favour(self.odds, x, good.ravel(), k),
        )


def _floor(variables: Variables) -> Any:
    """The least deviation. With it, about one sample in three moves some integer."""
    if variables.whole is None:
        return 0
    dtype = variables.width.dtype
    table = [
        0.5 / NormalDist().inv_cdf(1 - 1 / (6 * n)) for n in range(1, len(variables.whole) + 1)
    ]
    deviation = pick(jnp.asarray(table, dtype), variables.whole.sum(dtype=jnp.int32) - 1)
    return jnp.where(variables.whole, 1.0 * deviation / jnp.maximum(variables.width, 1), 0)
