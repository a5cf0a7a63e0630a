"""The test functions, each of one point."""

import math

import jax
import jax.numpy as jnp
from jax import Array


def _index(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def ackley(x: Array) -> Array:
    bowl = 20 - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return bowl + jnp.abs(jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x))))


def booth(x: Array) -> Array:
    return (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2


def easom(x: Array) -> Array:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-jnp.sum((x - jnp.pi) ** 2))


def griewank(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(_index(x)))) + 1


def dixon_price(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(_index(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def levy(x: Array) -> Array:
    y = 1 + (x - 1) / 4
    first = jnp.sin(jnp.pi * y[0]) ** 2
    middle = jnp.sum((y[:-1] - 1) ** 2 * (1 + 10 * jnp.sin(jnp.pi * y[:-1] + 1) ** 2))
    return first + middle + (y[-1] - 1) ** 2 * (1 + jnp.sin(2 * jnp.pi * y[-1]) ** 2)


def michalewicz(x: Array) -> Array:
    return -jnp.sum(jnp.sin(x) * jnp.sin(_index(x) * x**2 / jnp.pi) ** 20)


def noisy_quartic(x: Array, *, key: Array) -> Array:
    # Every evaluation has a key of its own, whose bits are random already.
    noise = (jax.random.key_data(key)[-1] >> 8).astype(x.dtype) * 2.0**-24
    return jnp.sum(_index(x) * x**4) + noise


def noncontinuous_rastrigin(x: Array) -> Array:
    return rastrigin(jnp.where(jnp.abs(x) < 0.5, x, jnp.round(2 * x) / 2))


def rastrigin(x: Array) -> Array:
    # 10 - 10 cos(2 pi x), in a form that rounding cannot make negative.
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rotated_ellipsoid(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def salomon(x: Array) -> Array:
    norm = jnp.sqrt(jnp.sum(x**2))
    return 1 - jnp.cos(2 * jnp.pi * norm) + 0.1 * norm


def schaffer_f6(x: Array) -> Array:
    s = x[:-1] ** 2 + x[1:] ** 2
    return jnp.sum(0.5 + (jnp.sin(jnp.sqrt(s)) ** 2 - 0.5) / (1 + 0.001 * s) ** 2)


def schwefel(x: Array) -> Array:
    return -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def schwefel_2_22(x: Array) -> Array:
    size = jnp.abs(x)
    if x.size <= 30:
        return jnp.sum(size) + jnp.prod(size)
    # The product would overflow over most of the box. Close to the largest float it goes on
    # growing with its logarithm instead, so that points there still have an order.
    log_product, limit = jnp.sum(jnp.log(size)), math.log(jnp.finfo(x.dtype).max) - 14
    beyond = jnp.maximum(log_product - limit, 0)
    return jnp.sum(size) + jnp.exp(jnp.minimum(log_product, limit)) * (1 + beyond)


def shubert(x: Array) -> Array:
    j = jnp.arange(1, 6, dtype=x.dtype)[None]
    return jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1))


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def step(x: Array) -> Array:
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


def sum_squares(x: Array) -> Array:
    return jnp.sum(_index(x) * x**2)


def trid(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])
