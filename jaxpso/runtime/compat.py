"""Everything that differs between the supported versions of JAX, from 0.7.2 on."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax.sharding import AxisType, Mesh


def enable_x64(enabled: bool) -> AbstractContextManager[Any]:
    """Switch 64-bit types on or off, for this thread and this block only."""
    module: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return module.enable_x64(enabled)


def mesh(devices: tuple[Any, ...], axis: str) -> Mesh:
    """The devices in a row."""
    return Mesh(np.array(devices), (axis,), axis_types=(AxisType.Auto,))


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


def _has_trigonometry(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in ("sin", "cos")
        or any(map(_has_trigonometry, jax.tree.leaves(list(equation.params.values()))))
        for equation in getattr(jaxpr, "eqns", ())
    )


@functools.cache
def _accepts(device: Any, **options: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(jax.device_put(np.int32(0), device)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
