"""A block of runs compiled for the devices, and a short cache of such programs."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxpso.loop import State
from jaxpso.runtime import block, compat
from jaxpso.runtime.block import Rows, Shared
from jaxpso.runtime.hardware import Hardware

# JAX's own cache would keep every objective it has seen alive, with its executable.
CACHED_PROGRAMS = 12
GPU_STRIDE = 32
_AXIS = "rows"


@dataclasses.dataclass(frozen=True)
class Program:
    """`block.start` and `block.advance`, with the rows spread over the devices.

    `memory` is the bytes that a call needs on all of them together, by the compiler's account.
    """

    hardware: Hardware
    memory: int
    by_rows: NamedSharding
    everywhere: NamedSharding
    _start: Any
    _advance: Any

    def share(self, tree: Any) -> Any:
        """Copy arrays to every device."""
        with self.hardware.precision():
            return jax.device_put(tree, self.everywhere)

    def spread(self, tree: Any) -> Any:
        """Deal the rows of arrays out to the devices."""
        with self.hardware.precision():
            return jax.device_put(tree, self.by_rows)

    def start(self, shared: Shared, rows: Rows) -> State:
        """The states before the first iteration."""
        with self.hardware.precision():
            return jax.block_until_ready(self._start(jax.tree.leaves((shared, rows))))

    def advance(self, shared: Shared, rows: Rows, states: State, count: int) -> tuple[State, Any]:
        """The states `count` iterations on, and the history shaped `(rows, problems, count)`."""
        with self.hardware.precision():
            leaves = jax.tree.leaves((shared, rows))
            states, history = jax.block_until_ready(self._advance(leaves, states, np.int32(count)))
        return states, None if history is None else np.asarray(history)[..., :count].copy()

    def template(self) -> State:
        """The shapes of the states."""
        return self._start.out_info


def program(
    hardware: Hardware, shared: Shared, rows: Rows, *, history: bool, alone: bool, tiles: int
) -> Program:
    """The program for arguments of this structure. `alone` says that it may use every core."""
    with hardware.precision():
        leaves, structure = jax.tree.flatten((shared, rows))
        types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
        return _compile(hardware, structure, types, history, alone, tiles)


@functools.lru_cache(CACHED_PROGRAMS)
def _compile(
    hardware: Hardware,
    structure: Any,
    types: tuple[Any, ...],
    history: bool,
    alone: bool,
    tiles: int,
) -> Program:
    mesh = compat.mesh(hardware.devices, _AXIS)
    by_rows, everywhere = PartitionSpec(_AXIS), PartitionSpec()
    common = structure.children()[0].num_leaves
    specs = [everywhere] * common + [by_rows] * (len(types) - common)
    stride = GPU_STRIDE if hardware.platform == "gpu" else 1

    def example(spec: PartitionSpec, shape: Any, dtype: Any, weak: bool = False) -> Any:
        sharding = NamedSharding(mesh, spec)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding, weak_type=weak)

    def trace(function: Callable[..., Any], more_specs: tuple[Any, ...], *more: Any) -> Any:
        def swarms(leaves: list[Any], *more: Any) -> Any:
            return function(*structure.unflatten(leaves), *more)

        sharded = jax.shard_map(
            swarms, mesh=mesh, in_specs=(specs, *more_specs), out_specs=by_rows, check_vma=False
        )
        leaves = [example(spec, *kind) for spec, kind in zip(specs, types, strict=True)]
        return jax.jit(sharded).trace(leaves, *more)

    start, options = trace(functools.partial(block.start, tiles=tiles), ()), {}
    if hardware.platform == "cpu":
        options = compat.cpu_options(hardware.devices[0], start.jaxpr, alone)
    start = start.lower()
    with ThreadPoolExecutor(1) as background:
        started = background.submit(start.compile, options)
        loop = trace(
            functools.partial(block.advance, history=history, stride=stride, tiles=tiles),
            (by_rows, everywhere),
            jax.tree.map(lambda leaf: example(by_rows, leaf.shape, leaf.dtype), start.out_info),
            example(everywhere, (), np.int32),
        )
        advance = loop.lower().compile(options)
    shardings = NamedSharding(mesh, by_rows), NamedSharding(mesh, everywhere)
    stats = advance.memory_analysis()
    each = 0 if stats is None else stats.temp_size_in_bytes + 2 * stats.output_size_in_bytes
    return Program(hardware, each * len(hardware.devices), *shardings, started.result(), advance)


def jit_call(function: Callable[..., Any], *args: Any, shapes_only: bool = False) -> Any:
    """`jax.jit(function)(*args)`, but forgetting old objectives as the programs do."""
    leaves, structure = jax.tree.flatten(args)
    jitted = _jitted(function, structure)
    return jitted.eval_shape(leaves) if shapes_only else jitted(leaves)


@functools.lru_cache(CACHED_PROGRAMS)
def _jitted(function: Callable[..., Any], structure: Any) -> Any:
    return jax.jit(lambda leaves: function(*structure.unflatten(leaves)))
