"""The values of several CEC functions at once.

The 29 functions of 2017 have 116 terms, but few kinds of them. Terms of one kind and length are
computed together, whichever function they belong to, so a sweep compiles each kind once.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso.benchmarks.cec.definitions import DEFINITIONS, Basic, Definition, parts_of
from jaxpso.benchmarks.elementary import product, uses_numpy, xp
from jaxpso.core.barrier import barrier
from jaxpso.core.types import AnyArray

Data = dict[str, AnyArray]


@dataclasses.dataclass(frozen=True)
class CECFunction:
    """A function of a suite. It takes a point, and the data of that size."""

    year: int
    number: int

    def __call__(self, x: ArrayLike, data: Data) -> Array:
        return together([self], xp.asarray(x)[None] * 1.0, [data])[0]


def together(functions: Sequence[CECFunction], x: Array, data: Sequence[Data]) -> Array:
    """Each function's value at its own row of `x`."""
    arrays = [xp.concatenate([own[name] for own in data]).astype(x.dtype) for name in data[0]]
    named = dict(zip(data[0], arrays, strict=True))
    definitions = tuple(DEFINITIONS[f.year][f.number] for f in functions)
    values = functools.partial(_values, definitions) if uses_numpy() else _vectorized(definitions)
    return values(x[..., None], named["shifts"], named["matrices"])[..., 0]


@functools.lru_cache(64)
def _vectorized(definitions: tuple[Definition, ...]) -> Callable[..., Array]:
    """`_values`, where `vmap` adds points to the last axis, along which a CPU vectorizes."""
    plain = jax.jit(functools.partial(_values, definitions))

    # The primitive's own trace is only for shapes. It is never lowered unless nothing maps it.
    merging = jax.custom_batching.custom_vmap(plain)

    @merging.def_vmap
    def merged(size: int, batched: list[bool], x: Array, *data: Array) -> tuple[Array, bool]:
        if any(batched[1:]):
            return jax.vmap(plain, [0 if b else None for b in batched])(x, *data), True
        values = merging(jnp.moveaxis(x, 0, 2).reshape(*x.shape[1:3], -1), *data)
        return jnp.moveaxis(values.reshape(len(values), size, -1), 1, 0), True

    differentiable = jax.custom_jvp(merging)
    differentiable.defjvp(functools.partial(jax.jvp, plain))
    return differentiable


def _values(definitions: Sequence[Definition], x: Array, shifts: Array, matrices: Array) -> Array:
    """From points shaped `(functions, dims, points)` to values shaped `(functions, points)`."""
    dims = x.shape[1]
    # Each matrix's function, each component's matrix, and each kind's components and coordinates.
    owners: list[int] = []
    centres: list[int] = []
    kinds: dict[tuple[Basic, int], list[tuple[int, np.ndarray]]] = {}
    for place, definition in enumerate(definitions):
        for component in definition.components:
            parts = parts_of(component, len(owners), dims)
            for function, matrix, start, length in parts:
                rows = matrix * dims + start + np.arange(length)
                kinds.setdefault((function, length), []).append((len(centres), rows))
            centres.append(len(owners))
            owners += [place] * (parts[-1].matrix + 1 - len(owners))

    offsets = _kept(_take(x, owners) - shifts[..., None])
    z = product(matrices, offsets).reshape(-1, x.shape[-1])
    terms = [
        _kept(function(_kept(_take(z, np.transpose([rows for _, rows in members])))))
        for (function, _), members in kinds.items()
    ]
    components = [c for definition in definitions for c in definition.components]
    factors, sigmas, biases = (
        xp.asarray([[getattr(c, name)] for c in components], x.dtype)
        for name in ("factor", "sigma", "bias")
    )
    sums = _sums(xp.concatenate(terms), [c for members in kinds.values() for c, _ in members])
    values, functions = _kept(factors * sums + biases), np.take(owners, centres).tolist()
    if len(components) > len(definitions):
        distances = _take(_kept(xp.sum(offsets**2, axis=1)), centres)
        # The tiny terms give a component all the weight at its centre, and equal weights far out.
        tiny = float(xp.finfo(x.dtype).tiny) ** 0.8
        weights = xp.exp(-distances / (2 * dims * sigmas**2)) / xp.sqrt(distances + tiny) + tiny
        shares = _kept(weights) / _take(_kept(_sums(_kept(weights), functions)), functions)
        values = _sums(_kept(shares * values), functions)
    return xp.asarray([[definition.optimum] for definition in definitions], x.dtype) + values


def _sums(terms: Array, groups: list[int]) -> Array:
    """For each group, the sum of its rows."""
    members = [np.flatnonzero(np.equal(groups, group)) for group in range(max(groups) + 1)]
    longest = max(map(len, members))
    padded = np.transpose([np.resize(rows, longest) for rows in members])
    real = np.arange(longest)[:, None, None] < np.array([[len(rows)] for rows in members])
    return xp.sum(xp.where(real, _take(_kept(terms), padded), 0), axis=0)


def _take(array: Array, rows: ArrayLike | list[int]) -> Array:
    rows = np.asarray(rows, np.int32)
    return array[rows] if uses_numpy() else array.at[rows].get(mode="promise_in_bounds")


def _kept(array: Array) -> Array:
    return array if uses_numpy() else barrier(array)
