"""What the benchmarks compute with: JAX, or NumPy while a result is checked.

On a CPU, XLA takes `sin` and `log` one number at a time, so there they are polynomials, which it
vectorizes. An accelerator keeps its own, and so does NumPy, which is an independent check of what a
compiled search saw, and has nothing to compile.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpso.core.types import AnyArray, ArrayModule

_MODULE: ContextVar[ArrayModule] = ContextVar("array module", default=jnp)


class _Current:
    def __getattr__(self, name: str) -> Any:
        return getattr(_MODULE.get(), name)


xp = _Current()


@contextmanager
def in_numpy() -> Iterator[None]:
    """A block in which this thread's benchmarks use NumPy, as silent about overflow as JAX is."""
    token = _MODULE.set(np)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _MODULE.reset(token)


def uses_numpy() -> bool:
    """Whether this is inside `in_numpy`."""
    return _MODULE.get() is np


def product(matrix: AnyArray, x: AnyArray) -> AnyArray:
    """`matrix @ x`, which an accelerator must not round."""
    if uses_numpy():
        return matrix @ x
    # With a vector on the left, `vmap` gives a row for each point, and nothing is transposed.
    return jnp.matmul(*((x, matrix.T) if x.ndim == 1 else (matrix, x)), precision="highest")


# Our own measurement.
_SHORT = 100


def running_sums(x: Array) -> Array:
    """`cumsum`. For a short vector, a product with a triangular matrix is far faster."""
    if uses_numpy() or x.size > _SHORT:
        return xp.cumsum(x)
    return product(np.tri(x.size, dtype=x.dtype), x)


Elementary = Callable[[AnyArray], AnyArray]


def _on_a_cpu(usual: Elementary, slope: Elementary) -> Callable[[Elementary], Elementary]:
    """The decorated function where it is compiled for a CPU, and the `usual` one anywhere else.

    As a primitive it has an exact `slope`, and is one step for JAX to trace and to batch.
    """

    def decorate(function: Elementary) -> Elementary:
        primitive = Primitive(f"jaxpso_{function.__name__}")
        primitive.def_impl(usual)
        primitive.def_abstract_eval(lambda aval: aval)
        batching.defvectorized(primitive)
        ad.defjvp(primitive, lambda tangent, x: tangent * slope(x))
        mlir.register_lowering(primitive, mlir.lower_fun(usual, multiple_results=False))
        # The barrier makes it one flat loop. Inside a sum over a few variables it would be slower.
        flat = mlir.lower_fun(lambda x: lax.optimization_barrier(function(x)), False)
        mlir.register_lowering(primitive, flat, platform="cpu")

        @functools.wraps(function)
        def chosen(x: AnyArray) -> AnyArray:
            return (
                usual(x)
                if uses_numpy()
                else primitive.bind(jnp.asarray(x, jnp.result_type(x, float)))
            )

        return chosen

    return decorate


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


# For each size of float, Chebyshev fits of (sin(r) / r - 1) / r² in r², for |r| <= pi / 2.
_SINE = {
    4: (2.634756391811781e-06, -0.00019822739488631103, 0.008333242135096938, -0.16666665963821187),
    8: (
        *(2.7314447669863995e-15, -7.643970296798572e-13, 1.6058977312464087e-10),
        *(-2.5052107616996182e-08, 2.7557319219163234e-06, -0.00019841269841254974),
        *(0.008333333333333316, -0.16666666666666666),
    ),
}
# Parts of pi. All but the last are so short that their multiples are exact (Cody and Waite).
_PI = {
    4: (3.140625, 0.0009675025939941406, 1.5099067240953445e-07, 5.126688136514179e-12),
    8: (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16),
}


def _signed_sine(r: Array, half_turns: Array) -> Array:
    """The sine of `r + pi * half_turns`, for `|r| <= pi / 2`."""
    r *= 1 - 4 * (half_turns / 2 - jnp.floor(half_turns / 2))
    return r + r * (r * r) * _polynomial(_SINE[max(4, r.dtype.itemsize)], r * r)


@_on_a_cpu(lambda x: xp.sin(math.pi * x), lambda x: math.pi * cos(math.pi * x))
def sin_pi(x: Array) -> Array:
    """`sin(pi x)`, which is exactly 0 at whole numbers."""
    half_turns = jnp.round(x)
    return _signed_sine(math.pi * (x - half_turns), half_turns)


def _less_half_turns(x: Array, half_turns: Array) -> Array:
    for part in _PI[max(4, x.dtype.itemsize)]:
        x -= half_turns * part
    return jnp.clip(x, -2, 2)


@_on_a_cpu(lambda x: xp.sin(x), lambda x: cos(x))
def sin(x: Array) -> Array:
    """The sine. Beyond 1e8, or 1e4 in float32, it may be off by as much as rounding `x` does."""
    half_turns = jnp.round(x * (1 / math.pi))
    return _signed_sine(_less_half_turns(x, half_turns), half_turns)


@_on_a_cpu(lambda x: xp.cos(x), lambda x: -sin(x))
def cos(x: Array) -> Array:
    """The cosine, likewise. Near 0 it comes from the half angle, and so rises smoothly to 1."""
    near, half_turns = abs(x) < 1, jnp.round(x * (1 / math.pi) + 0.5)
    r = jnp.where(near, x / 2, _less_half_turns(x, half_turns - 0.5))
    sine = _signed_sine(r, half_turns)
    return jnp.where(near, 1 - 2 * sine**2, sine)


# The series of (atanh(s) / s - 1) / s² in s², for |s| < 0.18.
_ATANH = [1 / n for n in range(21, 1, -2)]
_ONE, _ROOT_OF_HALF = (int(np.float64(a).view(np.int64)) for a in (1, math.sqrt(0.5)))


@_on_a_cpu(lambda x: xp.log(x), lambda x: 1 / x)
def log(x: Array) -> Array:
    """The logarithm of a positive number below 1e307. XLA vectorizes that of float32 itself."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    exponent = (lax.bitcast_convert_type(x, jnp.int64) - _ROOT_OF_HALF) >> 52
    m = x * lax.bitcast_convert_type(_ONE - (exponent << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    series = 2 * s + 2 * s * (s * s) * _polynomial(_ATANH, s * s)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + series


def power(x: Array, exponent: AnyArray) -> Array:
    """A power of `x >= 0`, whose gradient at 0 is finite."""
    return xp.where(x == 0, 0, xp.exp(exponent * log(xp.where(x == 0, 1, x))))


def root(x: Array) -> Array:
    """The square root of `x >= 0`, whose gradient at 0 is finite."""
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))
