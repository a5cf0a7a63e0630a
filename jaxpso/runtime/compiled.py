"""Driving the rows of a traceable objective, in compiled blocks."""

import dataclasses
import math
import operator
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxpso.core.types import PyTree
from jaxpso.loop import Record, State
from jaxpso.runtime.block import Rows, Starts
from jaxpso.runtime.driver import Driver, Work
from jaxpso.runtime.sizing import out_of_memory, run_bytes

T = TypeVar("T")

# The items that go on are packed into fewer blocks when that saves at least a fifth of them.
_REPACK = 0.8


@dataclasses.dataclass(frozen=True)
class _Block:
    """Some items, filled up to the program's size with copies of the last.

    The states are shaped `(items, problems, ...)`, and are None before the start.
    """

    items: np.ndarray
    inputs: Rows
    states: PyTree


class CompiledDriver(Driver):
    """It works on several blocks at a time, and drops the items that have ended.

    The blocks stay on the devices, unless together they would not fit there. After running out of
    memory it goes on with smaller ones.
    """

    def __init__(self, work: Work) -> None:
        super().__init__(work)
        self._program, self._shared = work.compile(None)
        hardware, problems = work.hardware, work.shared.problems
        self._problems = len(problems)
        row = run_bytes(work.particles, work.particles, problems[0].dims, hardware.dtype.itemsize)
        held = work.size * self._problems * row
        self._resident = not hardware.policy.own_memory or 2 * held < hardware.memory()
        # Every row's state as of the last packing. Those in a block have moved on since.
        self._parked: State | None = None
        self._blocks: list[_Block] = []
        self._record: Record | None = None

    def _start(self) -> Starts:
        self._pack(np.arange(self._work.size))
        starts = self._on_each(lambda rows, _: self._program.start(self._shared, rows))
        merged = self._merged(None, starts)
        self._slices.append({name: a[:, None] for name, a in merged.observed.items()})
        return merged

    def _restore(self, state: State) -> None:
        self._parked, self._record = state, state.record
        self._pack(self._going())

    def state(self) -> State:
        return self._merged(self._parked, [block.states for block in self._blocks])

    def outcome(self) -> tuple[Record, np.ndarray] | None:
        return None if self._record is None else (self._record, self._work.nfev(self._record))

    def template(self) -> State:
        shapes = self._program.template()
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[2:], a.dtype), shapes)

    def _take(self, count: int, deadline: float) -> None:
        going = self._going()
        if math.ceil(len(going) / self._program.size) <= _REPACK * len(self._blocks):
            self._parked = self.state()
            self._pack(going)
        traces = self._on_each(
            lambda rows, states: self._program.advance(self._shared, rows, states, count)
        )
        rows = self._work.size * self._problems
        if blank := {n: np.zeros((rows, *a.shape[2:]), a.dtype) for n, a in traces[0].items()}:
            self._slices.append(self._merged(blank, traces))

    @property
    def _longest(self) -> int:
        return self._program.longest

    def _going(self) -> np.ndarray:
        return np.flatnonzero(self.left(self.record()).reshape(-1, self._problems).any(axis=1))

    def _rows_of(self, items: np.ndarray) -> np.ndarray:
        return items[:, None] * self._problems + np.arange(self._problems)

    def _pack(self, items: np.ndarray) -> None:
        size, blocks = self._program.size, []
        for start in range(0, len(items), size):
            own = items[start : start + size]
            padded = np.pad(own, (0, size - len(own)), "edge")
            states = jax.tree.map(operator.itemgetter(self._rows_of(padded)), self._parked)
            blocks.append(_Block(own, self._work.rows(padded), states))
        self._blocks = blocks
        try:
            if self._resident:
                spread = self._program.spread
                self._blocks = [_Block(b.items, *spread((b.inputs, b.states))) for b in blocks]
        except Exception as error:
            if not out_of_memory(error):
                raise
            self._resident = False

    def _on_each(self, call: Callable[[Rows, State], tuple[State, T]]) -> list[T]:
        """Replace every block's states, and give what else `call` returns."""

        def one(block: _Block) -> tuple[_Block, T]:
            inputs = block.inputs, block.states
            if self._resident:
                states, more = call(*inputs)
            else:
                states, more = jax.device_get(call(*self._program.spread(inputs)))
            return dataclasses.replace(block, states=states), more

        while True:
            try:
                results = self._in_threads(one)
                break
            except Exception as error:
                if not out_of_memory(error):
                    raise
            self._shrink()
        blocks = [block for block, _ in results]
        record = self._merged(self._record, [block.states.record for block in blocks])
        self._blocks, self._record = blocks, record
        return [more for _, more in results]

    def _shrink(self) -> None:
        began, items = time.monotonic(), np.concatenate([block.items for block in self._blocks])
        if self._record is not None:
            self._parked = self.state()
        self._blocks, self._resident = [], not self._work.hardware.policy.own_memory
        self._program, self._shared = self._work.compile(self._program)
        self._pack(items)
        self.compile_seconds += time.monotonic() - began

    def _in_threads(self, call: Callable[[_Block], T]) -> list[T]:
        if len(self._blocks) == 1:
            return [call(self._blocks[0])]
        pool = ThreadPoolExecutor(self._work.hardware.threads)
        try:
            return list(pool.map(call, self._blocks))
        finally:
            pool.shutdown(cancel_futures=True)

    def _merged(self, base: PyTree, trees: list[PyTree]) -> PyTree:
        """A tree over all rows: the blocks' `trees`, and `base` for the rows in no block."""
        if not trees:
            return base
        with self._work.hardware.settings():
            trees = jax.device_get(trees)
        counts = [len(block.items) for block in self._blocks]

        def join(*parts: np.ndarray) -> np.ndarray:
            whole = np.concatenate([part[:n] for part, n in zip(parts, counts, strict=True)])
            return whole.reshape(sum(counts) * self._problems, *whole.shape[2:])

        joined = jax.tree.map(join, *trees)
        if sum(counts) == self._work.size:
            return joined
        rows = self._rows_of(np.concatenate([block.items for block in self._blocks])).ravel()

        def overlay(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old = old.copy()
            old[rows] = new
            return old

        return jax.tree.map(overlay, base, joined)
