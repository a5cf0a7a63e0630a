"""Cheap random numbers: a JAX key expanded by a counter-based integer hash.

Threefry would cost more than the rest of an iteration. Here a number is a function of the key,
the iteration, a name, a row and a column, so it is the same whether its row is drawn alone, in
a batch, or in a padded batch. The mixer's multipliers come from the hash-prospector project.
"""

import hashlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.barrier import barrier

_GOLDEN = np.uint32(0x9E3779B9)
_SALTS = np.array([0x243F6A88, 0x85A308D3], np.uint32)


def _mix(word: Array, salt: ArrayLike) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15) ^ salt) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


class Draws(NamedTuple):
    """The random numbers of one iteration of one run: an endless table for every name.

    A `shape` is `(rows, columns)`, `(rows,)` or `()`, and `first` is the row to start at.
    """

    offset: Array
    salt: Array

    @classmethod
    def of(cls, key: Array, iteration: ArrayLike) -> "Draws":
        """Hash a key and an iteration together, twice over."""
        count, hashes = jnp.asarray(iteration).astype(jnp.uint32) * _GOLDEN, []
        for salt in _SALTS:
            hashed = _mix(count + salt, _GOLDEN)
            for word in jax.random.key_data(key):
                hashed = _mix(hashed + word, salt)
            hashes.append(hashed)
        return barrier(cls(*hashes))

    def after(self, count: ArrayLike) -> "Draws":
        """The same tables without their first `count` numbers."""
        return self._replace(offset=self.offset + jnp.asarray(count).astype(jnp.uint32) * _GOLDEN)

    def within(self, scope: str) -> "Draws":
        """Other tables for the same names, unless the scope is empty."""
        if not scope:
            return self
        offset, salt = np.frombuffer(hashlib.sha256(scope.encode()).digest()[:8], "<u4")
        return Draws(self.offset + offset, self.salt + salt)

    def _hash(self, name: str, shape: tuple[int, ...], first: ArrayLike) -> Array:
        own = self.within(name)
        if not isinstance(first, int) or first:
            own = own.after(jnp.asarray(first).astype(jnp.uint32) * np.uint32(math.prod(shape[1:])))
        return _mix(lax.iota(jnp.uint32, math.prod(shape)) * _GOLDEN + own.offset, own.salt)

    def words(self, name: str, shape: tuple[int, ...], first: ArrayLike = 0) -> Array:
        """Uniform 32-bit words."""
        words = self._hash(name, shape, first)
        return (barrier(words) if shape else words).reshape(shape)

    def uniform(
        self, name: str, shape: tuple[int, ...], dtype: DTypeLike, first: ArrayLike = 0
    ) -> Array:
        """Uniform on [0, 1), in steps of 2**-24."""
        return (self.words(name, shape, first) >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24

    def normal(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Standard normal."""
        odd = (self.words(name, (math.prod(shape),)) >> 8) | 1
        centred = odd.astype(jnp.float32) * 2.0**-23 - 1
        return barrier((math.sqrt(2) * lax.erf_inv(centred)).astype(dtype)).reshape(shape)

    def bell(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """The sum of four uniform bytes, scaled like a standard normal, which costs far more."""
        words = self._hash(name, shape, 0)
        halves = (words & np.uint32(0x00FF00FF)) + ((words >> 8) & np.uint32(0x00FF00FF))
        centred = ((halves & np.uint32(0xFFFF)) + (halves >> 16)).astype(jnp.int32) - 2 * 255
        return barrier(centred.astype(dtype) * math.sqrt(3 / (256**2 - 1))).reshape(shape)

    def integers(
        self, name: str, shape: tuple[int, ...], count: ArrayLike, first: ArrayLike = 0
    ) -> Array:
        """Uniform on 0 .. count - 1, to within `count / 2**32`. Unsigned, for cheap indexing."""
        words, count = self._hash(name, shape, first), jnp.asarray(count).astype(jnp.uint32)
        count = jnp.broadcast_to(count, shape).ravel() if count.ndim else count
        return barrier(lax.rem(words, count)).reshape(shape)

    def keys(self, name: str, rows: int, first: ArrayLike = 0) -> Array:
        """JAX keys, for an objective that draws its own noise."""
        return jax.random.wrap_key_data(self.words(name, (rows, 2), first), impl="threefry2x32")
