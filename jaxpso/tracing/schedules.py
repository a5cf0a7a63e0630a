"""Tracing an inertia's schedule as it is now, or else calling it on the host."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso.core.checks import warn
from jaxpso.core.pytree import Opaque, evolve
from jaxpso.core.types import PyTree
from jaxpso.methods.inertia import Schedule
from jaxpso.methods.protocol import Method
from jaxpso.problems.functions import UntraceableError
from jaxpso.tracing.graph import Graph, content
from jaxpso.tracing.settings import Context
from jaxpso.tracing.tracer import trace_now

_SCHEDULE_SAMPLES = (0, 1, 7, 100, 5000)


def trace_schedule(method: Method, context: Context) -> Method:
    """The method with its schedule, if it has one, traced as it is now."""
    schedule = getattr(method, "inertia", None)
    if not isinstance(schedule, Schedule):
        return method
    function, dtype = schedule.function, context.dtype
    try:
        with context.caller.but(mesh=None, disable_jit=False).applied():
            traced: Callable[[Array], Array] = _trace_schedule(function, dtype)
    except UntraceableError as error:
        with context.caller.applied():
            float(function(0))  # type: ignore[arg-type]
        cause = str(error).partition(". ")[0]
        warn(f"Calling the inertia's schedule on the host, which is slow: {cause}.")
        traced = _HostSchedule(Opaque(function), dtype)
    return evolve(method, inertia=Schedule(traced))


def _trace_schedule(function: Callable[[Array], ArrayLike], dtype: np.dtype) -> "_TracedSchedule":
    def weight(iteration: Array) -> Array:
        return jnp.asarray(function(iteration)).astype(dtype)

    graph, numbers = trace_now("the schedule", function, weight, (np.int32(0),))
    for iteration in jnp.array(_SCHEDULE_SAMPLES, jnp.int32):
        plain, traced = weight(iteration), graph(numbers, iteration)
        if not np.allclose(plain, traced, rtol=1e-5, atol=1e-6, equal_nan=True):
            raise UntraceableError("Tracing would change it. ")
    return _TracedSchedule(graph, tuple(map(content, jax.tree.leaves(numbers))), numbers)


@dataclasses.dataclass(frozen=True)
class _TracedSchedule:
    graph: Graph
    digests: tuple[bytes, ...]
    numbers: list[PyTree] = dataclasses.field(compare=False)

    def __call__(self, iteration: Array) -> Array:
        return self.graph(self.numbers, iteration)


@dataclasses.dataclass(frozen=True)
class _HostSchedule:
    function: Opaque
    dtype: np.dtype

    def __call__(self, iteration: Array) -> Array:
        def bits(iteration: np.ndarray) -> np.ndarray:
            # As words, because the callback's thread may have float64 switched off.
            return np.array([self.function.value(int(iteration))], self.dtype).view(np.uint32)

        words = jax.ShapeDtypeStruct((self.dtype.itemsize // 4,), np.uint32)
        return jax.pure_callback(bits, words, iteration, vmap_method="sequential").view(self.dtype)[
            0
        ]
