"""How one run evaluates a batch of points: all at once, in chunks, or on several devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

AXIS = "points"


class Batching(NamedTuple):
    """Each of `devices` along the mesh axis `AXIS` takes a share, `chunk` points at a time.

    All of them hold the whole swarm and take the same steps, so they exchange only the values.
    """

    devices: int = 1
    chunk: int | None = None

    def map(self, function: Callable[..., Any], *points: Any) -> Any:
        """`vmap(function)(*points)`."""
        count = len(points[0])
        if self.devices == 1 or count == 1:
            return self._chunked(function, points)
        share = -(-count // self.devices)
        mine = lax.axis_index(AXIS) * share + jnp.arange(share, dtype=jnp.int32)
        points = jax.tree.map(lambda a: a[jnp.minimum(mine, count - 1)], points)
        values = self._chunked(function, points)
        return jax.tree.map(lambda a: lax.all_gather(a, AXIS, tiled=True)[:count], values)

    def _chunked(self, function: Callable[..., Any], points: tuple[Any, ...]) -> Any:
        if self.chunk is None or self.chunk >= len(points[0]):
            return jax.vmap(function)(*points)
        return lax.map(lambda point: function(*point), points, batch_size=self.chunk)
