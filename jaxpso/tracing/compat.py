"""JAX's settings and caches, as its versions from 0.7.2 on have them. For XLA, see `cpu.py`."""

import functools
import gc
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax._src import dtypes
from jax._src import mesh as meshes
from jax.sharding import AxisType, Mesh
from jax.stages import Wrapped
from jax.tree_util import PyTreeDef

from jaxpso.core.types import PyTree

# The library's caches that hold traced functions.
TRACE_CACHES: list[Callable[[], None]] = []


def setting(name: str, value: Any) -> AbstractContextManager[object]:
    """Change one of JAX's settings, for this thread and this block only."""
    if name == "mesh":
        return jax.set_mesh(meshes.empty_concrete_mesh if value is None else value)
    return getattr(jax if hasattr(jax, name) else jax.experimental, name)(value)


def current_mesh() -> Mesh | None:
    """The mesh of an enclosing `jax.set_mesh`."""
    found = meshes.get_concrete_mesh()
    return None if found is None or found.empty else found


def mesh(devices: np.ndarray, *axes: str) -> Mesh:
    """An array of devices with named axes."""
    return Mesh(np.array(devices), axes, axis_types=(AxisType.Auto,) * len(axes))


@functools.cache
def synchronous_cpu() -> jax.Device | None:
    """A CPU device of our own, which computes on the calling thread, if JAX can still make one.

    JAX's own hands every call to another thread. That doubles the time of a small step.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (ImportError, TypeError):
        return None


def has_stale_copy(constants: Iterable[object], sources: Iterable[np.ndarray]) -> bool:
    """Whether any constant of a traced function is an outdated copy of one of these arrays.

    Newer versions convert an array once, and hand out that copy for as long as any cached trace
    keeps it alive: after the array has been edited too, and in the other precision.
    """
    held = {id(constant): constant for constant in constants if isinstance(constant, np.ndarray)}
    shapes = {constant.shape for constant in held.values()}
    if not held or not hasattr(dtypes, "canonicalize_value"):
        return False
    for source in sources:
        plain = type(source) is np.ndarray and source.dtype.kind in "iufc" and source.dtype.isnative
        if plain and source.shape in shapes:
            with np.errstate(over="ignore"):
                copy = dtypes.canonicalize_value(source)
                fresh = source.astype(jax.dtypes.canonicalize_dtype(source.dtype))
            if id(copy) in held and (copy.dtype, copy.tobytes()) != (fresh.dtype, fresh.tobytes()):
                return True
    return False


def forget_traces() -> None:
    """Drop all that JAX and the library remember of the user's functions."""
    jax.clear_caches()
    for clear in TRACE_CACHES:
        clear()
    gc.collect()


_CACHED_CALLS = 48


def jit_call(function: Callable[..., PyTree], *args: PyTree, shapes_only: bool = False) -> PyTree:
    """`jax.jit(function)(*args)`, but forgetting old objectives."""
    leaves, structure = jax.tree.flatten(args)
    call = jitted(function, structure)
    return call.trace(leaves).out_info if shapes_only else call(leaves)


@functools.lru_cache(_CACHED_CALLS)
def jitted(function: Callable[..., PyTree], structure: PyTreeDef) -> Wrapped:
    """The same as a function of the leaves of arguments with this structure."""
    return jax.jit(lambda leaves: function(*structure.unflatten(leaves)))


TRACE_CACHES.append(jitted.cache_clear)
