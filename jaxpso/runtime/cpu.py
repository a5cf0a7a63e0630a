"""Getting the most from XLA's compiler for the CPU, whose habits change with each version.

An option takes the compiler off its tested paths: asking for 512-bit vectors makes JAX 0.10.2
miscompile `arctan` in float64. So the tests compare results under each option with NumPy's.
"""

import functools
import math
import os
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from jaxpso.core.barrier import barrier
from jaxpso.tracing.graph import AnyJaxpr, equations, inner

T = TypeVar("T")
Options = dict[str, str | bool]

_LAPACK = {
    *("cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "svd"),
    *("eig", "eigh", "schur", "hessenberg", "tridiagonal", "triangular_solve", "tridiagonal_solve"),
}


def loop_options(device: Device, jaxpr: AnyJaxpr | None, split_loops: bool) -> Options:
    """The options that suit a swarm's loop, if this version knows them.

    - Before 0.12, XLA drops the barriers of `core.barrier` before it fuses loops.
    - Splitting one small loop over threads costs more than it saves. Runs are spread instead.
    - A whole loop merged into one kernel is not vectorized well, and before 0.12 a barrier
      inside it crashes the compiler.
    - Handing short sums to YNNPACK slows them, but from 0.12 it vectorizes `sin` and `cos`, so it
      pays if the objective in `jaxpr` has those.
    """
    passes = ["cse_barrier_expander", "small-while-loop-hoisting"]
    passes += [] if split_loops else ["cpu-parallel-task-assigner"]
    options: Options = {"xla_disable_hlo_passes": ",".join(passes)}
    version = jax.__version_info__
    if version >= (0, 10) and not (version >= (0, 12) and jaxpr and _has_trigonometry(jaxpr)):
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options if _accepts(device, **options) else {}


def brief_options(device: Device) -> Options:
    """For a program that does little work: the CPU's older code generator, where there is one.

    It compiles in two thirds of the time, and its loops take up to 1.6 times as long. Each part
    of the code has a fixed cost, so there are only a few.
    """
    options: Options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": "4",
    }
    return options if device.platform == "cpu" and _accepts(device, **options) else {}


def lighter_options() -> Options:
    """For a loop of a hundred small kernels: LLVM's level 2, unless the user has chosen one.

    Level 3 unrolls more. That takes longer to compile, and the portfolio runs no faster.
    """
    level = "xla_backend_optimization_level"
    chosen = level in os.environ.get("XLA_FLAGS", "")
    return {} if chosen or jax.config.read("jax_disable_most_optimizations") else {level: "2"}


def step_options(device: Device) -> Options:
    """For one small step between two batches on the host, which should stay on one thread.

    The schedule that saves memory has kernels reuse each other's buffers, so that few of them are
    ready at once. See `chained` for why that matters. XLA's private annotation for merging the
    kernels into one would halve the cost, but on some programs it aborts the process.
    """
    if device.platform != "cpu":
        return {}
    schedule: Options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    if not _accepts(device, **schedule):
        schedule = {"xla_cpu_enable_concurrency_optimized_scheduler": False}
    options = loop_options(device, None, split_loops=True) | brief_options(device)
    return options | (schedule if _accepts(device, **schedule) else {})


def chained(tree: T) -> T:
    """The same arrays, computed one after another, since each seems to depend on the one before.

    When more than eight kernels are ready at once, XLA wakes other threads to share them, which
    takes longer than a hundred small kernels do.
    """
    true = last = barrier(jnp.array(True))

    def link(leaf: Array) -> Array:
        nonlocal last
        if leaf.size:
            leaf = barrier(lax.select(true, leaf, lax.full_like(leaf, last.astype(leaf.dtype))))
            last = leaf.ravel()[0]
        return leaf

    return jax.tree.map(link, tree)


def waits_for_threads(jaxpr: AnyJaxpr) -> bool:
    """Whether a CPU would hand a batch of matrices to its pool of threads, and wait for them.

    It waits on one of those threads, so as many such programs as there are cores wait for ever.
    """
    for step in jaxpr.eqns:
        if (
            step.primitive.name in _LAPACK
            and math.prod(getattr(step.invars[0].aval, "shape", ())[:-2]) > 1
        ):
            return True
        parts = list(inner(step))
        if platforms := step.params.get("branches_platforms"):
            parts = [p for p, on in zip(parts, platforms, strict=True) if "cpu" in (on or ["cpu"])]
            parts = parts[:1]
        if any(map(waits_for_threads, parts)):
            return True
    return False


def _has_trigonometry(jaxpr: AnyJaxpr) -> bool:
    return any(equation.primitive.name in ("sin", "cos") for equation in equations(jaxpr))


@functools.cache
def _accepts(device: Device, **options: str | bool) -> bool:
    try:
        jax.jit(lambda x: x).lower(jax.device_put(np.int32(0), device)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
