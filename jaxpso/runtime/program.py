"""A block of runs compiled for the devices, and a short cache of such programs."""

import dataclasses
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Lowered, Traced
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.loop import State
from jaxpso.problems.problem import POINTS_AXIS, Batching
from jaxpso.runtime import block, cpu
from jaxpso.runtime.block import LeafType, Rows, Shared, Starts, Traces, signature
from jaxpso.runtime.hardware import Hardware, cores
from jaxpso.tracing import compat

T = TypeVar("T")

# JAX's own cache would keep every objective it has seen alive, with its executable.
CACHED_PROGRAMS = 12
_AXIS = "rows"
_HALF_THE_CORES = threading.Semaphore(max(1, cores() // 2))
# Threads that traced side by side would share the interpreter, and all be late for the compiler.
_TRACING = threading.RLock()


class BlockLayout(NamedTuple):
    """How a block is worked through.

    Its rows are dealt to `groups` of devices, whose members share each run's points. A device
    takes one of `tiles` after another, and evaluates `chunk` points of a run at a time. `alone`
    says that the program may use every core. Only a `tuned` one gets our options for the compiler,
    and if it is also `brief`, those that compile fast. See `Batching` for `narrows`.
    """

    groups: int
    tiles: int
    chunk: int | None
    alone: bool
    brief: bool = False
    narrows: bool = False
    tuned: bool = False


@dataclasses.dataclass(frozen=True)
class Program:
    """`block.start` and `block.advance` for `size` rows, spread over the devices.

    `memory` is the bytes that a call needs on all of them together, by the compiler's account.
    """

    hardware: Hardware
    layout: BlockLayout
    size: int
    memory: int
    by_rows: NamedSharding
    everywhere: NamedSharding
    _start: jax.stages.Compiled
    _advance: jax.stages.Compiled
    _turn: AbstractContextManager[object]

    def share(self, tree: T) -> T:
        """Copy arrays to every device."""
        with self.hardware.settings():
            return jax.device_put(tree, self.everywhere)

    def spread(self, tree: T) -> T:
        """Deal the rows of arrays out to the devices."""
        with self.hardware.settings():
            return jax.device_put(tree, self.by_rows)

    def start(self, shared: Shared, rows: Rows) -> tuple[State, Starts]:
        """The states before the first iteration, and some of the points that they began with."""
        with self.hardware.settings(), self._turn:
            return jax.block_until_ready(self._start(jax.tree.leaves((shared, rows))))

    def advance(
        self, shared: Shared, rows: Rows, states: State, count: int
    ) -> tuple[State, Traces]:
        """The states `count` iterations on, and records shaped `(rows, problems, count, ...)`."""
        with self.hardware.settings(), self._turn:
            leaves = jax.tree.leaves((shared, rows))
            states, traces = jax.block_until_ready(self._advance(leaves, states, np.int32(count)))
            return states, {name: np.asarray(a)[:, :, :count].copy() for name, a in traces.items()}

    @functools.cached_property
    def longest(self) -> int:
        """The most iterations that one call has room to record."""
        return min([LARGEST_COUNT, *(a.shape[2] for a in self._advance.out_info[1].values())])

    def template(self) -> State:
        """The shapes of the states."""
        return self._start.out_info[0]


def program(hardware: Hardware, shared: Shared, rows: Rows, layout: BlockLayout) -> Program:
    """The program for arguments of this structure."""
    tuned = hardware.platform == "cpu" and not any(p._unbatched for p in shared.problems)
    layout = layout._replace(tuned=tuned, brief=layout.brief and tuned)
    with hardware.settings():
        key = hardware, *signature((shared, rows)), layout
        with _lock_for(hash(key)):
            return _compile(*key)


@contextmanager
def _tracing() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so Python's collector waits until it ends."""
    with _TRACING:
        collects = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collects:
                gc.enable()


@functools.lru_cache(CACHED_PROGRAMS)
def _lock_for(key: int) -> threading.Lock:
    """A thread that wants the program that another is compiling waits for it."""
    return threading.Lock()


@functools.lru_cache(CACHED_PROGRAMS)
def _compile(
    hardware: Hardware, structure: PyTreeDef, types: tuple[LeafType, ...], layout: BlockLayout
) -> Program:
    devices = np.reshape(hardware.devices, (layout.groups, -1))
    mesh = compat.mesh(devices, _AXIS, POINTS_AXIS)
    points = Batching(
        devices.shape[1], layout.chunk, hardware.policy.shrinking_tile, layout.narrows
    )
    by_rows, everywhere = PartitionSpec(_AXIS), PartitionSpec()
    common = structure.children()[0].num_leaves
    method = structure.unflatten(types)[1].method
    specs = [everywhere] * common + [by_rows] * (len(types) - common)

    def example(
        spec: PartitionSpec, shape: tuple[int, ...], dtype: DTypeLike, weak: bool = False
    ) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, spec)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding, weak_type=weak)

    def trace(
        function: Callable[..., PyTree], more_specs: tuple[PartitionSpec, ...], *more: PyTree
    ) -> Traced:
        def swarms(leaves: list[Array], *more: PyTree) -> PyTree:
            shared, rows = structure.unflatten(leaves)
            problems = tuple(evolve(problem, _batching=points) for problem in shared.problems)
            return function(shared._replace(problems=problems), rows, *more, tiles=layout.tiles)

        sharded = jax.shard_map(
            swarms, mesh=mesh, in_specs=(specs, *more_specs), out_specs=by_rows, check_vma=False
        )
        leaves = [example(spec, *kind) for spec, kind in zip(specs, types, strict=True)]
        return jax.jit(sharded).trace(leaves, *more)

    def build(lowered: Lowered, **more: str | bool) -> jax.stages.Compiled:
        with hardware.settings():
            return lowered.compile(options | more)

    slices = functools.partial(block.advance, stride=hardware.policy.stride)
    with ThreadPoolExecutor(1) as background:
        with _tracing():
            start, options, brief = trace(block.start, ()), {}, {}
            if layout.tuned:
                options = cpu.loop_options(hardware.devices[0], start.jaxpr, layout.alone)
                options |= cpu.lighter_options() if method._many_kernels else {}
                brief = cpu.brief_options(hardware.devices[0])
            lowered = start.lower()
            started = background.submit(build, lowered, **brief)
            states = jax.tree.map(lambda a: example(by_rows, a.shape, a.dtype), lowered.out_info[0])
            loop = trace(slices, (by_rows, everywhere), states, example(everywhere, (), np.int32))
            lowered = loop.lower()
        advance = build(lowered, **brief if layout.brief else {})
    shardings = NamedSharding(mesh, by_rows), NamedSharding(mesh, everywhere)
    stats = advance.memory_analysis()
    each = 0 if stats is None else stats.temp_size_in_bytes + 2 * stats.output_size_in_bytes
    size, memory = types[-1][0][0], each * devices.size
    waits = hardware.platform == "cpu" and cpu.waits_for_threads(loop.jaxpr)
    turn = _HALF_THE_CORES if waits else nullcontext()
    return Program(hardware, layout, size, memory, *shardings, started.result(), advance, turn)


compat.TRACE_CACHES.append(_compile.cache_clear)
