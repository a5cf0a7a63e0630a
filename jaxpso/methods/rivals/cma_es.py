"""CMA-ES, with the equations and defaults of Hansen's tutorial (arXiv:1604.00772, 2016)."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Algorithm, Context
from jaxpso.methods.rivals.common import (
    require_particles,
)

# An accelerator would round the inputs of a plain product.
product = functools.partial(jnp.matmul, precision="highest")


class Parameters(NamedTuple):
    """The weights and the learning rates of the tutorial's Table 1."""

    mu: int
    weights: np.ndarray
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float

    @classmethod
    def of(cls, samples: int, n: int) -> "Parameters":
        mu, w = samples // 2, math.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
        mu_eff, mu_eff_minus = (float(a.sum() ** 2 / (a**2).sum()) for a in (w[:mu], w[mu:]))
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        d_sigma = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = min(1 - c_1, 2 * (1 / 4 + mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
        limits = 1 + c_1 / c_mu, 1 + 2 * mu_eff_minus / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
        weights = np.r_[w[:mu] / w[:mu].sum(), min(limits) * w[mu:] / -w[mu:].sum()]
        return cls(mu, weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)


class Distribution(NamedTuple):
    """The mean, the step size in widths, the covariance `B D² Bᵀ`, and the two evolution paths."""

    mean: Array
    sigma: Array
    c: Array
    b: Array
    d: Array
    p_sigma: Array
    p_c: Array


class CMAES(Algorithm):
    """The active CMA-ES with no restarts, from a uniform mean and a step of `sigma` widths.

    It takes `4 + 3 ln(dims)` samples unless `particles` is given. As in pycma, it searches an
    unbounded space that is folded into the box.
    """

    particles: int | None = None  # type: ignore[assignment]
    sigma: float = 0.3

    def __post_init__(self) -> None:
        require_particles(self, 2)

    def particles_for(self, dims: int) -> int:
        return 4 + int(3 * math.log(dims))

    def init(self, context: Context, points: Points) -> Distribution:
        mean = points.x[0]
        eye, zero = jnp.eye(context.dims, dtype=mean.dtype), jnp.zeros_like(mean)
        return Distribution(
            mean, jnp.asarray(self.sigma, mean.dtype), eye, eye, zero + 1, zero, zero
        )

    def steps(self, context: Context, state: Distribution) -> tuple[Array, Array]:
        """This generation's standard normal `z`, and `y = B D z`."""
        z = context.normal("z", (self.particles or 0, context.dims))
        return z, product(z * state.d, state.b.T)

    def ask(self, context: Context, state: Distribution) -> tuple[Array, Distribution]:
        _, y = self.steps(context, state)
        return folded(context, state.mean + state.sigma * context.width * y), state

    def tell(self, context: Context, state: Distribution, points: Points) -> Distribution:
        n, (z, y) = context.dims, self.steps(context, state)
        _, weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = Parameters.of(len(z), n)
        w = jnp.asarray(weights, y.dtype)[points.ranks()]
        y_w, z_w = product(jnp.maximum(w, 0), y), product(jnp.maximum(w, 0), z)
        mean = state.mean + state.sigma * context.width * y_w

        p_sigma = (1 - c_sigma) * state.p_sigma
        p_sigma += math.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * product(state.b, z_w)
        length = jnp.linalg.norm(p_sigma) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
        sigma = state.sigma * jnp.exp(c_sigma / d_sigma * (length - 1))

        young = jnp.sqrt(1 - (1 - c_sigma) ** (2 * (context.iteration + 1).astype(y.dtype)))
        h = (length / young < 1.4 + 2 / (n + 1)).astype(y.dtype)
        p_c = (1 - c_c) * state.p_c + h * math.sqrt(c_c * (2 - c_c) * mu_eff) * y_w
        w = jnp.where(w < 0, w * n / (z**2).sum(axis=1), w)
        kept = 1 + c_1 * (1 - h) * c_c * (2 - c_c) - c_1 - c_mu * float(weights.sum())
        c = kept * state.c + c_1 * jnp.outer(p_c, p_c) + c_mu * product(y.T * w, y)

        # The run goes on long after pycma's rules would end it. Moving the scale of C into sigma
        # changes no sample, and the limits only keep a spent search finite.
        eigenvalues, b = jnp.linalg.eigh(c)
        scale, eps = jnp.sqrt(eigenvalues[-1]), jnp.finfo(y.dtype).eps
        d = jnp.sqrt(jnp.maximum(eigenvalues / scale**2, eps / 100))
        sigma = jnp.clip(sigma * scale, jnp.finfo(y.dtype).tiny ** 0.5, 1 / eps)
        return Distribution(mean, sigma, product(b * d**2, b.T), b, d, p_sigma, p_c / scale)


def folded(context: Context, x: Array) -> Array:
    """pycma's map into the box: mirrors just beyond the bounds, and a parabola beside each."""
    lower, upper = context.lower, context.upper
    a, b = (jnp.minimum((upper - lower) / 2, jnp.maximum(1, abs(s)) / 20) for s in (lower, upper))
    low, high = lower - a, upper + b
    mirrored = high - abs((x - low) % (2 * (high - low)) - (high - low))
    x = jnp.where((x < low) | (x > high), mirrored, x)
    x = jnp.where(x < lower + a, lower + (x - low) ** 2 / (4 * a), x)
    return jnp.where(x > upper - b, upper - (x - high) ** 2 / (4 * b), x)
