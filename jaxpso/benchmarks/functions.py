"""The paper's test functions, each of one point."""

import math

import jax
from jax import Array

from jaxpso.benchmarks.elementary import cos, running_sums, sin, sin_pi, xp


def _index(x: Array) -> Array:
    return xp.arange(1, x.size + 1, dtype=xp.asarray(x).dtype)


def ackley(x: Array) -> Array:
    bowl = 20 - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x**2)))
    return bowl + xp.abs(xp.e - xp.exp(1 - 2 * xp.mean(sin_pi(x) ** 2)))


def booth(x: Array) -> Array:
    return (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2


def easom(x: Array) -> Array:
    return -xp.prod(cos(x)) * xp.exp(-xp.sum((x - xp.pi) ** 2))


def griewank(x: Array) -> Array:
    return xp.sum(x**2) / 4000 - xp.prod(cos(x / xp.sqrt(_index(x)))) + 1


def dixon_price(x: Array) -> Array:
    return (x[0] - 1) ** 2 + xp.sum(_index(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def levy(x: Array) -> Array:
    y = (x - 1) / 4  # The usual w less 1, which the squared sines cannot tell from w.
    middle = xp.sum(y[:-1] ** 2 * (1 + 10 * sin_pi(y[:-1] + 1 / math.pi) ** 2))
    return sin_pi(y[0]) ** 2 + middle + y[-1] ** 2 * (1 + sin_pi(2 * y[-1]) ** 2)


def michalewicz(x: Array) -> Array:
    return -xp.sum(sin(x) * sin(_index(x) * x**2 / xp.pi) ** 20)


def noisy_quartic(x: Array, *, key: Array) -> Array:
    # Every evaluation has a key of its own, whose bits are random already.
    noise = (xp.asarray(jax.random.key_data(key))[-1] >> 8).astype(x.dtype) * 2.0**-24
    return xp.sum(_index(x) * x**4) + noise


def noncontinuous_rastrigin(x: Array) -> Array:
    return rastrigin(xp.where(xp.abs(x) < 0.5, x, xp.round(2 * x) / 2))


def rastrigin(x: Array) -> Array:
    # 10 - 10 cos(2 pi x), in a form that rounding cannot make negative.
    return xp.sum(x**2 + 20 * sin_pi(x) ** 2)


def rosenbrock(x: Array) -> Array:
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rotated_ellipsoid(x: Array) -> Array:
    return xp.sum(running_sums(x) ** 2)


def salomon(x: Array) -> Array:
    norm = xp.sqrt(xp.sum(x**2))
    return 2 * sin_pi(norm) ** 2 + 0.1 * norm


def schaffer_f6(x: Array) -> Array:
    s = x[:-1] ** 2 + x[1:] ** 2
    return xp.sum(0.5 + (sin(xp.sqrt(s)) ** 2 - 0.5) / (1 + 0.001 * s) ** 2)


def schwefel(x: Array) -> Array:
    return -xp.sum(x * sin(xp.sqrt(xp.abs(x))))


def schwefel_2_22(x: Array) -> Array:
    size = xp.abs(x)
    if x.size <= 30:
        return xp.sum(size) + xp.prod(size)
    # The product would overflow over most of the box. Close to the largest float it goes on
    # growing with its logarithm instead, so that points there still have an order.
    log_product, limit = xp.sum(xp.log(size)), math.log(xp.finfo(x.dtype).max) - 14
    beyond = xp.maximum(log_product - limit, 0)
    return xp.sum(size) + xp.exp(xp.minimum(log_product, limit)) * (1 + beyond)


def shubert(x: Array) -> Array:
    j = xp.arange(1, 6, dtype=xp.asarray(x).dtype)[None]
    return xp.prod(xp.sum(j * cos((j + 1) * x[:, None] + j), axis=1))


def sphere(x: Array) -> Array:
    return xp.sum(x**2)


def step(x: Array) -> Array:
    return xp.sum(xp.floor(x + 0.5) ** 2)


def sum_squares(x: Array) -> Array:
    return xp.sum(_index(x) * x**2)


def trid(x: Array) -> Array:
    return xp.sum((x - 1) ** 2) - xp.sum(x[1:] * x[:-1])
