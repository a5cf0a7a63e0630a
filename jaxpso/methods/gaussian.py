"""A Gaussian that learns the shape of a valley from the ranking of its own samples.

This is the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017) with the weights and
rates of CMA-ES (Hansen), negative weights included, and mirrored samples. It needs only matrix
products: no decomposition and no inner loop.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.draws import Draws

# With more variables, a full matrix learns too slowly to be worth its cost: only scales adapt.
FULL_MATRIX_DIMS = 100


def rank_weights(count: int) -> np.ndarray:
    """Weights from best to worst. The positive ones sum to 1, and the negative ones to -1."""
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    if count == 1:
        return np.ones(1)
    return raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def mirrored_normals(draws: Draws, count: int, like: Array) -> Array:
    """Standard normal rows in opposite pairs."""
    # The name of a draw is part of the random stream, which a seed must keep.
    z = draws.normal("valley", ((count + 1) // 2, len(like)), like.dtype)
    return jnp.concatenate([z, -z])[:count]


class Gaussian(NamedTuple):
    """Samples are `centre + width * (shape @ z)`, so `shape` is free of the variables' units."""

    centre: Array
    shape: Array
    path: Array

    @classmethod
    def around(cls, centre: Array, spread: Array) -> "Gaussian":
        """Independent variables, with these deviations in widths of the box."""
        shape = jnp.diag(spread) if len(spread) <= FULL_MATRIX_DIMS else spread
        return cls(centre, shape, jnp.zeros_like(centre))

    def steps(self, z: Array) -> Array:
        """Rows of normals as steps, in widths of the box."""
        return _dot(z, self.shape.T) if self.shape.ndim == 2 else z * self.shape[None]

    def learn(self, z: Array, ranks: Array, width: Array) -> "Gaussian":
        """Move toward the better samples, stretch along them, and shrink along the worse."""
        (count, dims), full = z.shape, self.shape.ndim == 2
        table = rank_weights(count)
        mass = float(1 / np.sum(table[table > 0] ** 2))
        path_rate = (mass + 2) / (dims + mass + 5)
        speed = 1 if full else (dims + 2) / 3
        rank_one = speed * 2 / ((dims + 1.3) ** 2 + mass)
        rank_many = min(
            1 - rank_one, speed * 2 * (mass - 1.75 + 1 / mass) / ((dims + 2) ** 2 + mass)
        )
        damping = 1 + path_rate + 2 * max(0, math.sqrt((mass - 1) / (dims + 1)) - 1)
        expected_length = math.sqrt(dims) * (1 - 1 / (4 * dims) + 1 / (21 * dims**2))

        w = jnp.asarray(table, z.dtype)[ranks]
        drift = (jnp.maximum(w, 0)[:, None] * z).sum(axis=0)
        centre = self.centre + width * self.steps(drift[None])[0]
        path = (1 - path_rate) * self.path + math.sqrt(path_rate * (2 - path_rate) * mass) * drift

        # shape += shape @ sum of rate * (u u' - I) / 2, over the samples and the path. A bad
        # sample counts at the usual length, so that a long one cannot flatten the shape.
        w = jnp.where(w < 0, w * dims / (z**2).sum(axis=1), w)
        u, rates = jnp.vstack([z, path]), jnp.append(rank_many * w, rank_one)[:, None] / 2
        pulls = rates * self.steps(u)
        change = _dot(pulls.T, u) if full else (pulls * u).sum(axis=0)
        shape = (1 - rank_one / 2) * self.shape + change

        # A path longer than a random walk's calls for longer steps, up to the width of the box.
        excess = jnp.linalg.norm(path) / expected_length - 1
        shape = shape * jnp.exp(jnp.minimum(path_rate / damping * excess, 1))
        reach = jnp.linalg.norm(shape, axis=1, keepdims=True) if full else jnp.abs(shape)
        return Gaussian(centre, shape / jnp.maximum(reach, 1), path)
