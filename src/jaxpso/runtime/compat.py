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


@functools.cache
def cpu_options(device: Any, split_loops: bool) -> dict[str, Any]:
    """The options for XLA's CPU compiler that suit a swarm, if this version knows them.

    - Before 0.12, XLA drops the barriers of `core.pytree.once` before it fuses loops.
    - Splitting one small loop over threads costs more than it saves. Runs are spread instead.
    - A whole loop merged into one kernel is no longer vectorized well.
    - Handing short sums to YNNPACK pays only from 0.12, where it lets `cos` be vectorized.
    """
    passes = ["cse_barrier_expander"] + ["cpu-parallel-task-assigner"] * (not split_loops)
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ >= (0, 12):
        passes.append("small-while-loop-hoisting")
    elif jax.__version_info__ >= (0, 10):
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    options["xla_disable_hlo_passes"] = ",".join(passes)
    try:
        jax.jit(lambda x: x).lower(jax.device_put(np.int32(0), device)).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
