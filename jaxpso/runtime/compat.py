"""Everything that differs between the supported versions of JAX, from 0.7.2 on."""

import functools
import gc
import math
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax._src import dtypes
from jax._src import mesh as meshes
from jax.sharding import AxisType, Mesh

from jaxpso.problems.graph import equations, inner

_LAPACK = {
    *("cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "svd"),
    *("eig", "eigh", "schur", "hessenberg", "tridiagonal", "triangular_solve", "tridiagonal_solve"),
}
# The library's caches that hold traced functions.
TRACE_CACHES: list[Callable[[], None]] = []


def setting(name: str, value: Any) -> AbstractContextManager[Any]:
    """Change one of JAX's settings, for this thread and this block only."""
    if name == "mesh":
        return jax.set_mesh(meshes.empty_concrete_mesh if value is None else value)
    return getattr(jax if hasattr(jax, name) else jax.experimental, name)(value)


def current_mesh() -> Mesh | None:
    """The mesh of an enclosing `jax.set_mesh`."""
    found = meshes.get_concrete_mesh()
    return None if found is None or found.empty else found


def mesh(devices: Any, *axes: str) -> Mesh:
    """An array of devices with named axes."""
    return Mesh(np.array(devices), axes, axis_types=(AxisType.Auto,) * len(axes))


def has_stale_copy(constants: Iterable[Any]) -> bool:
    """Whether any constant of a traced function is an outdated copy of a NumPy array.

    Newer versions convert an array once, and hand out that copy for as long as any cached trace
    keeps it alive: after the array has been edited too, and in the other precision.
    """
    held = {id(constant): constant for constant in constants if isinstance(constant, np.ndarray)}
    cache = _conversions() if held else None
    for reference in gc.get_referents(cache):
        source = reference() if isinstance(reference, weakref.ref) else None
        if type(source) is np.ndarray and id(copy := cache(source)) in held:  # type: ignore[misc]
            with np.errstate(over="ignore"):
                fresh = source.astype(jax.dtypes.canonicalize_dtype(source.dtype))
            if copy.dtype != fresh.dtype or copy.tobytes() != fresh.tobytes():
                return True
    return False


@functools.cache
def _conversions() -> Any:
    """JAX's cache of those copies, which has no name but refers to each of them."""
    source = np.zeros(1)
    copy = getattr(dtypes, "canonicalize_value", np.asarray)(source)
    holders = gc.get_referrers(*weakref.getweakrefs(copy)) if weakref.getweakrefs(copy) else []
    return next((h for h in holders if type(h).__name__ == "WeakKeyWeakValueCache"), None)


def forget_traces() -> None:
    """Drop all that JAX and the library remember of the user's functions."""
    jax.clear_caches()
    for clear in TRACE_CACHES:
        clear()
    gc.collect()


def cpu_options(device: Any, jaxpr: Any, split_loops: bool) -> dict[str, Any]:
    """The options for XLA's CPU compiler that suit a swarm, if this version knows them.

    - Before 0.12, XLA drops the barriers of `core.pytree.barrier` before it fuses loops.
    - Splitting one small loop over threads costs more than it saves. Runs are spread instead.
    - A whole loop merged into one kernel is not vectorized well, and before 0.12 a barrier
      inside it crashes the compiler.
    - Handing short sums to YNNPACK slows them, but from 0.12 it vectorizes `sin` and `cos`, so it
      pays if the objective in `jaxpr` has those.
    """
    passes = ["cse_barrier_expander", "small-while-loop-hoisting"]
    passes += [] if split_loops else ["cpu-parallel-task-assigner"]
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    options["xla_disable_hlo_passes"] = ",".join(passes)
    version = jax.__version_info__
    if version >= (0, 10) and not (version >= (0, 12) and _has_trigonometry(jaxpr)):
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options if _accepts(device, **options) else {}


def brief_options(device: Any) -> dict[str, Any]:
    """For a program that does little work: the CPU's older code generator, where there is one.

    It compiles in two thirds of the time, and its loops take up to 1.6 times as long.
    """
    options = {"xla_cpu_use_fusion_emitters": False}
    return options if device.platform == "cpu" and _accepts(device, **options) else {}


def waits_for_threads(jaxpr: Any) -> bool:
    """Whether a CPU would hand a batch of matrices to its pool of threads, and wait for them.

    It waits on one of those threads, so as many such programs as there are cores wait for ever.
    """
    for step in jaxpr.eqns:
        if step.primitive.name in _LAPACK and math.prod(step.invars[0].aval.shape[:-2]) > 1:
            return True
        parts = list(inner(step))
        if platforms := step.params.get("branches_platforms"):
            parts = [p for p, on in zip(parts, platforms, strict=True) if "cpu" in (on or ["cpu"])]
            parts = parts[:1]
        if any(map(waits_for_threads, parts)):
            return True
    return False


def _has_trigonometry(jaxpr: Any) -> bool:
    return any(equation.primitive.name in ("sin", "cos") for equation in equations(jaxpr))


@functools.cache
def _accepts(device: Any, **options: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(jax.device_put(np.int32(0), device)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
