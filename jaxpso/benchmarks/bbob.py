"""The 24 noiseless BBOB functions, each of one point and the data of an instance.

The definitions are those of Hansen, Finck, Ros and Auger, "Real-Parameter Black-Box Optimization
Benchmarking 2009: Noiseless Functions Definitions". Where one subtracts two nearly equal terms at
the optimum, an equal form without the subtraction stands here. `inner` is the linear map that a
point meets first, and `outer` the one after the nonlinear transformations.
"""

import functools
import math
from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from jaxpso.benchmarks.elementary import log, power, product, root, sin, sin_pi, xp
from jaxpso.core.types import AnyArray

SCHWEFEL_X = 4.2096874637
LUNACEK_MU = 2.5

# In the order of their numbers, from 1.
FUNCTIONS: list[Callable[..., Array]] = []


def _bbob(gap: Callable[..., Array]) -> Callable[..., Array]:
    """List a function, given by its height above the optimum, as `fun(x, instance)`."""

    @functools.wraps(gap, assigned=("__module__", "__name__", "__qualname__"))
    def fun(x: ArrayLike, instance: dict[str, AnyArray]) -> Array:
        x = xp.asarray(x) * 1.0
        data = {name: xp.asarray(value, x.dtype) for name, value in instance.items()}
        return data.pop("f_opt") + gap(x, **data)

    FUNCTIONS.append(fun)
    return fun


def _ramp(x: Array) -> Array:
    """Evenly from 0 at the first variable to 1 at the last."""
    return xp.arange(x.size, dtype=x.dtype) / (x.size - 1)


def _oscillate(x: Array) -> Array:
    """T_osz: small, smooth irregularities."""
    level = log(xp.where(x == 0, 1, xp.abs(x))) / math.pi
    waves = sin_pi(xp.where(x > 0, 10 * level, 5.5 * level))
    waves += sin_pi(xp.where(x > 0, 7.9 * level, 3.1 * level))
    return x * xp.exp(0.049 * waves)


def _skew(x: Array, beta: float) -> Array:
    """T_asy: stretches positive values, the later variables most."""
    positive = xp.where(x > 0, x, 1)
    return x * xp.exp(beta * _ramp(x) * xp.sqrt(positive) * log(positive))


def _penalty(x: Array) -> Array:
    return xp.sum(xp.maximum(xp.abs(x) - 5, 0) ** 2)


def _ripples(z: Array) -> Array:
    """The sum of 10 - 10 cos(2 pi z)."""
    return 20 * xp.sum(sin_pi(z) ** 2)


def _valley(step: Array) -> Array:
    """Rosenbrock's terms at z = 1 + step."""
    return 100 * (step[:-1] * (step[:-1] + 2) - step[1:]) ** 2 + step[:-1] ** 2


@_bbob
def sphere(x: Array, x_opt: Array) -> Array:
    return xp.sum((x - x_opt) ** 2)


@_bbob
def separable_ellipsoid(x: Array, x_opt: Array, weights: Array) -> Array:
    return xp.sum(weights * _oscillate(x - x_opt) ** 2)


@_bbob
def separable_rastrigin(x: Array, x_opt: Array, scales: Array) -> Array:
    z = scales * _skew(_oscillate(x - x_opt), 0.2)
    return _ripples(z) + xp.sum(z**2)


@_bbob
def bueche_rastrigin(x: Array, x_opt: Array, scales: Array) -> Array:
    z = scales * _oscillate(x - x_opt)
    z = xp.where((z > 0) & (xp.arange(x.size) % 2 == 0), 10 * z, z)
    return _ripples(z) + xp.sum(z**2) + 100 * _penalty(x)


@_bbob
def linear_slope(x: Array, x_opt: Array, slopes: Array) -> Array:
    return xp.sum(xp.maximum(slopes * (x_opt - x), 0))


@_bbob
def attractive_sector(x: Array, x_opt: Array, inner: Array) -> Array:
    z = product(inner, x - x_opt)
    return power(_oscillate(xp.sum(xp.where(z * x_opt > 0, 100 * z, z) ** 2)), 0.9)


@_bbob
def step_ellipsoid(x: Array, x_opt: Array, inner: Array, outer: Array, weights: Array) -> Array:
    z = product(inner, x - x_opt)
    steps = xp.where(xp.abs(z) > 0.5, xp.floor(z + 0.5), xp.floor(10 * z + 0.5) / 10)
    bowl = xp.sum(weights * product(outer, steps) ** 2)
    return 0.1 * xp.maximum(xp.abs(z[0]) / 1e4, bowl) + _penalty(x)


@_bbob
def rosenbrock(x: Array, x_opt: Array, scale: Array) -> Array:
    return xp.sum(_valley(scale * (x - x_opt)))


@_bbob
def rotated_rosenbrock(x: Array, x_opt: Array, inner: Array) -> Array:
    return xp.sum(_valley(product(inner, x - x_opt)))


@_bbob
def ellipsoid(x: Array, x_opt: Array, inner: Array, weights: Array) -> Array:
    return xp.sum(weights * _oscillate(product(inner, x - x_opt)) ** 2)


# Function 11, the discus, is an ellipsoid with other weights.
FUNCTIONS.append(ellipsoid)


@_bbob
def bent_cigar(x: Array, x_opt: Array, inner: Array) -> Array:
    z = product(inner, _skew(product(inner, x - x_opt), 0.5))
    return z[0] ** 2 + 1e6 * xp.sum(z[1:] ** 2)


@_bbob
def sharp_ridge(x: Array, x_opt: Array, inner: Array) -> Array:
    z = product(inner, x - x_opt)
    return z[0] ** 2 + 100 * root(xp.sum(z[1:] ** 2))


@_bbob
def different_powers(x: Array, x_opt: Array, inner: Array) -> Array:
    return root(xp.sum(power(xp.abs(product(inner, x - x_opt)), 2 + 4 * _ramp(x))))


@_bbob
def rastrigin(x: Array, x_opt: Array, inner: Array, outer: Array) -> Array:
    z = product(outer, _skew(_oscillate(product(inner, x - x_opt)), 0.2))
    return _ripples(z) + xp.sum(z**2)


@_bbob
def weierstrass(x: Array, x_opt: Array, inner: Array, outer: Array) -> Array:
    # Term k, less its value at the optimum, is 2 sin(3^k pi z)^2 / 2^k. Each sine follows from
    # the one before by the triple-angle formula.
    sine = sin_pi(product(outer, _oscillate(product(inner, x - x_opt))))
    total = 2 * sine**2
    for k in range(1, 12):
        sine = xp.clip(sine * (3 - 4 * sine**2), -1, 1)
        total += 2.0 ** (1 - k) * sine**2
    return 10 * xp.mean(total) ** 3 + 10 / x.size * _penalty(x)


@_bbob
def schaffer_f7(x: Array, x_opt: Array, inner: Array, outer: Array) -> Array:
    z = product(outer, _skew(product(inner, x - x_opt), 0.5))
    squares = z[:-1] ** 2 + z[1:] ** 2
    terms = root(root(squares)) * (1 + sin(50 * power(squares, 0.1)) ** 2)
    return xp.mean(terms) ** 2 + 10 * _penalty(x)


# Function 18 differs from 17 in its data alone.
FUNCTIONS.append(schaffer_f7)


@_bbob
def griewank_rosenbrock(x: Array, x_opt: Array, inner: Array) -> Array:
    terms = _valley(product(inner, x - x_opt))
    return 10 * xp.mean(terms / 4000 + 2 * sin(terms / 2) ** 2)


@_bbob
def schwefel(x: Array, x_opt: Array, scales: Array) -> Array:
    step = 2 * xp.sign(x_opt) * (x - x_opt)
    z = scales * (step + 0.25 * xp.pad(step[:-1], (1, 0))) + SCHWEFEL_X
    terms = 4.189828872724339 - z * sin(xp.sqrt(xp.abs(100 * z)))
    return xp.maximum(xp.mean(terms) + 100 * _penalty(z), 0)


@_bbob
def gallagher(
    x: Array, x_opt: Array, inner: Array, peaks: Array, widths: Array, depths: Array
) -> Array:
    # A peak is a column. The highest is 10 * exp(-lowest).
    z = product(inner, x - x_opt)
    lowest = xp.min(depths + xp.sum(widths * (z[:, None] - peaks) ** 2, axis=0))
    return _oscillate(-10 * xp.expm1(-lowest)) ** 2 + _penalty(x)


# Function 21 has 101 peaks, and 22 has 21.
FUNCTIONS.append(gallagher)


@_bbob
def katsuura(x: Array, x_opt: Array, inner: Array) -> Array:
    powers = xp.asarray([[2.0**j] for j in range(1, 33)], x.dtype)
    scaled = powers * product(inner, x - x_opt)[None]
    roughness = xp.sum(xp.abs(scaled - xp.round(scaled)) / powers, axis=0)
    logs = xp.log1p(xp.arange(1, x.size + 1, dtype=x.dtype) * roughness)
    return 10 / x.size**2 * xp.expm1(10 / x.size**1.2 * xp.sum(logs)) + _penalty(x)


@_bbob
def lunacek(x: Array, x_opt: Array, inner: Array) -> Array:
    s = 1 - 1 / (2 * math.sqrt(x.size + 20) - 8.2)
    apart = LUNACEK_MU + math.sqrt((LUNACEK_MU**2 - 1) / s)
    step = 2 * xp.sign(x_opt) * (x - x_opt)
    funnels = xp.minimum(xp.sum(step**2), x.size + s * xp.sum((step + apart) ** 2))
    return funnels + _ripples(product(inner, step)) + 1e4 * _penalty(x)
