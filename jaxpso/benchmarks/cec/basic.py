"""The basic functions. Each gets shifted and rotated coordinates on the first of three axes.

It scales them to its own range, as the organisers do. `1 - cos(2 a)` stands as `2 sin(a)²`, which
rounding cannot make negative.
"""

import math

import numpy as np
from jax import Array

from jaxpso.benchmarks.elementary import cos, power, root, sin, sin_pi, xp

_SCHWEFEL_X, _SCHWEFEL_F = 420.9687462275036, 418.9828872724338
_LUNACEK_MU = 2.5


def _column(values: np.ndarray, z: Array) -> Array:
    return xp.asarray(values.reshape(-1, 1, 1), z.dtype)


def _index(z: Array) -> Array:
    return _column(np.arange(1, len(z) + 1), z)


def _squares(z: Array) -> Array:
    return xp.sum(z**2, axis=0)


def _valley(z: Array, following: Array) -> Array:
    """Rosenbrock's terms at `1 + z`."""
    return 100 * (z * (z + 2) - following) ** 2 + z**2


def bent_cigar(z: Array) -> Array:
    return xp.sum(_column(np.where(np.arange(len(z)), 1e6, 1), z) * z**2, axis=0)


def discus(z: Array) -> Array:
    return xp.sum(_column(np.where(np.arange(len(z)), 1, 1e6), z) * z**2, axis=0)


def elliptic(z: Array) -> Array:
    return xp.sum(_column(1e6 ** np.linspace(0, 1, len(z)), z) * z**2, axis=0)


def zakharov(z: Array) -> Array:
    slope = xp.sum(0.5 * _index(z) * z, axis=0)
    return _squares(z) + slope**2 + slope**4


def rosenbrock(z: Array) -> Array:
    z = 0.02048 * z
    return xp.sum(_valley(z[:-1], z[1:]), axis=0)


def rastrigin(z: Array) -> Array:
    z = 0.0512 * z
    return xp.sum(z**2 + 20 * sin_pi(z) ** 2, axis=0)


def schaffer_f7(z: Array) -> Array:
    squares = z[:-1] ** 2 + z[1:] ** 2
    return xp.mean(root(root(squares)) * (1 + sin(50 * power(squares, 0.1)) ** 2), axis=0) ** 2


def lunacek_funnels(z: Array) -> Array:
    """The first half of Lunacek's function, which is never rotated."""
    z, s = 0.2 * z, 1 - 1 / (2 * math.sqrt(len(z) + 20) - 8.2)
    apart = _LUNACEK_MU + math.sqrt((_LUNACEK_MU**2 - 1) / s)
    return xp.minimum(_squares(z), len(z) + s * _squares(z + apart))


def lunacek_ripples(z: Array) -> Array:
    """The second half."""
    return 20 * _squares(sin_pi(0.2 * z))


def levy(z: Array) -> Array:
    w = z / 4
    middle = xp.sum(w[:-1] ** 2 * (1 + 10 * sin_pi(w[:-1] + 1 / math.pi) ** 2), axis=0)
    return sin_pi(w[0]) ** 2 + middle + w[-1] ** 2 * (1 + sin_pi(2 * w[-1]) ** 2)


def levy_at_one(z: Array) -> Array:
    """In 2017 the optimum was not moved to 0."""
    return levy(z - 1)


def schwefel(z: Array) -> Array:
    z = 10 * z + _SCHWEFEL_X
    size = xp.abs(z)
    inside = xp.abs(xp.where(size > 500, 500 - size + 500 * xp.floor(size / 500), size))
    penalty = (xp.maximum(size - 500, 0) / 100) ** 2 / len(z)
    waves = xp.where(z < 0, -inside, inside) * sin(root(inside))
    return xp.sum(_SCHWEFEL_F - waves + penalty, axis=0)


def ackley(z: Array) -> Array:
    bowl = 20 - 20 * xp.exp(-0.2 * root(_squares(z) / len(z)))
    return bowl + math.e * (1 - xp.exp(-2 / len(z) * _squares(sin_pi(z))))


def griewank(z: Array) -> Array:
    z = 6 * z
    return _squares(z) / 4000 + 1 - xp.prod(cos(z / xp.sqrt(_index(z))), axis=0)


def weierstrass(z: Array) -> Array:
    k = np.arange(21)
    waves = sin_pi(_column(3.0**k, z)[None] * (0.005 * z[:, None]))
    return xp.sum(_column(2.0 ** (1 - k), z)[None] * waves**2, axis=(0, 1))


def katsuura(z: Array) -> Array:
    powers, n = _column(2.0 ** np.arange(1, 33), z)[None], len(z)
    scaled = powers * (0.05 * z[:, None])
    roughness = xp.sum(xp.abs(scaled - xp.round(scaled)) * (1 / powers), axis=1)
    return 10 / n**2 * (power(xp.prod(1 + _index(z) * roughness, axis=0), 10 / n**1.2) - 1)


def happy_cat(z: Array) -> Array:
    z = 0.05 * z - 1
    squares, total = _squares(z), xp.sum(z, axis=0)
    return root(root(xp.abs(squares - len(z)))) + (squares / 2 + total) / len(z) + 0.5


def hgbat(z: Array) -> Array:
    z = 0.05 * z - 1
    squares, total = _squares(z), xp.sum(z, axis=0)
    return (
        root(xp.abs((squares - total) * (squares + total))) + (squares / 2 + total) / len(z) + 0.5
    )


def griewank_rosenbrock(z: Array) -> Array:
    terms = _valley(0.05 * z, 0.05 * xp.roll(z, -1, axis=0))
    return xp.sum(terms**2 / 4000 + 2 * sin(terms / 2) ** 2, axis=0)


def schaffer_f6(z: Array) -> Array:
    squares = z**2 + xp.roll(z, -1, axis=0) ** 2
    return xp.sum(0.5 + (sin(root(squares)) ** 2 - 0.5) / (1 + 0.001 * squares) ** 2, axis=0)
