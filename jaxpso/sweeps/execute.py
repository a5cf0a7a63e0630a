"""Working through a sweep round by round: every cell gets its first runs before any gets more."""

import bisect
import dataclasses
import math
import threading
import time
from collections.abc import Generator, Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any

import jax
import numpy as np

from jaxpso.methods.shrinking import shrinks
from jaxpso.runtime.driver import Compiled
from jaxpso.runtime.hardware import cores
from jaxpso.runtime.program import Program
from jaxpso.runtime.sizing import Slicer, fit_program
from jaxpso.sweeps.block import Block, Items, Listener
from jaxpso.sweeps.external import ExternalBlock
from jaxpso.sweeps.plan import Group
from jaxpso.sweeps.store import Snapshots

# Cells share blocks freely if their iterations cost the same to within this factor.
_ALIKE = 1.25
# A turn may have room for this many times the items that are left.
_MOST_PADDING = 3


def share(group: Group, host: int, hosts: int) -> Group:
    """An equal part of the items for one of several hosts: whole rounds, as far as possible."""
    order = np.argsort(group.items // len(group.cells) % hosts, kind="stable")
    items = np.sort(np.array_split(group.items[order], hosts)[host])
    return dataclasses.replace(group, items=items, hosts=hosts)


def workload(group: Group) -> tuple[int, int]:
    """The items that the group's program is sized for: in one turn, and in all.

    A sweep that is resumed or grown takes the sizes of the whole sweep, whose program the
    persistent cache may hold, unless most of a turn would then be padding.
    """
    whole = math.ceil(len(group.cells) * len(group.plan.runs) / group.hosts)
    total = whole if _turn(group, whole) <= _MOST_PADDING * len(group.items) else len(group.items)
    return _turn(group, total), total


def _turn(group: Group, total: int) -> int:
    """How many of so many items to do before others have their turn: few, yet enough to be fast."""
    plan, hardware = group.plan, group.plan.hardware
    policy, at_work = hardware.policy, len(hardware.devices) * hardware.threads
    coordinates = len(group.problems) * group.width * group.shared.problems[0].dims
    fewest = max(policy.fewest_coordinates, policy.least_work / max(1, group.length))
    busy = at_work * math.ceil(fewest / coordinates)
    if plan.steady:
        # Calls from Python cost more than a little padding does, and an accelerator wants it all.
        wanted = np.clip(busy, plan.steady.items / 3, 2 * plan.steady.items)
        return at_work * math.ceil(wanted / at_work)
    classes = len(np.unique(_cost_classes(group)))
    most = int(np.clip(total // busy, 1, min(len(plan.runs), policy.blocks) * classes))
    if group.tiled:
        # Wider blocks, but not so wide that cheap cells would have to share them with dear ones.
        wide = at_work * math.ceil(policy.fewest_tiled / coordinates)
        most = min(most, max(total // wide, classes))
    # The last block is padded, so take a number of turns that wastes little.
    turns = min(range(most, most // 2, -1), key=lambda n: n * math.ceil(total / (at_work * n)))
    return math.ceil(total / turns)


def in_order(group: Group, size: int) -> np.ndarray:
    """The items, arranged so that blocks of `size` of them go round by round.

    A run waits for the tiles of the others in its block, so each block has cells of similar cost.
    """
    classes = _cost_classes(group)[group.items % len(group.cells)]
    items = group.items[np.argsort(-classes, kind="stable")]
    whole, rest = np.split(items, [len(items) - len(items) % size])
    blocks = whole.reshape(-1, size)
    rounds = (blocks // len(group.cells)).mean(axis=1)
    return np.append(blocks[np.argsort(rounds, kind="stable")], rest)


def _cost_classes(group: Group) -> np.ndarray:
    """For each cell, a number that grows with the logarithm of what an iteration costs."""
    classes = np.log(group.evaluations / group.evaluations.min()) // math.log(_ALIKE)
    return classes.astype(np.int16)


_HEARTBEAT_SECONDS = 0.25
# No more programs than this are kept in turn. Each takes memory, and memory maps are limited.
_MOST_PROGRAMS = 128
# No more programs than this compile side by side. Python traces only one at a time.
_COMPILERS = 4
# Runs on the host share a block only if an iteration of them all stays this short.
_HOST_SECONDS, _MOST_HOST_RUNS = 10.0, 64


class _Queue:
    """A group's items that have not been started, and the program for them.

    `programs` keeps those of a steady plan for the next one.
    """

    def __init__(self, group: Group, programs: dict[Hashable, Program]) -> None:
        self.group, self.left, self.size = group, group.items, 1
        self.slicer = Slicer()
        self._compiled: Compiled | None = None
        self._programs, self._lock = programs, threading.Lock()

    def __str__(self) -> str:
        first, *others = (self.group.plan.problems[p] for p in self.group.problems)
        return f"{first.name}{f' and {len(others)} more' * bool(others)} in {first.dims}-D"

    def turn(self) -> tuple[bool, int]:
        """The queue with the lowest goes next."""
        return not self.group.resumed, self.left[0] // len(self.group.cells)

    def pop(self) -> Items:
        """The next block's items."""
        first = len(self.left) == len(self.group.items)
        if first and not self.group.on_host:
            self.left = in_order(self.group, self.size)
        items, self.left = np.split(self.left, [self.size])
        return Items(self.group, items, first, self.compile)

    def compile(self, after: Program | None) -> Compiled:
        """The group's program. Once a block has run out of memory with it, all get a smaller."""
        with self._lock:
            if self._compiled is None or self._compiled.program is after:
                program = self._program(after)
                self._compiled = Compiled(program, program.share(self.group.shared))
                self.size = program.size
            return self._compiled

    def _program(self, after: Program | None) -> Program:
        group, plan = self.group, self.group.plan
        problems = tuple(id(plan.problems[p]) for p in group.problems)
        key = problems, jax.tree.structure(group.methods[0])
        if after is None and key in self._programs:
            return self._programs[key]
        turn, total = workload(group)
        program = fit_program(
            plan.hardware,
            group.shared,
            lambda size: group.rows(np.zeros(size, int)),
            turn,
            particles=group.methods[0].particles,
            evaluations=group.width,
            iterations=group.length,
            total=total,
            budget=math.inf if plan.steady else total * len(problems) * group.length * group.width,
            after=after,
        )
        if plan.steady:
            self._programs[key] = program
        return program


class Execution:
    """Computes groups of items, some blocks side by side, while later programs compile.

    `compile_seconds` is the time for which nothing ran because a program was not ready.
    """

    def __init__(
        self, listener: Listener, snapshots: Snapshots, programs: dict[Hashable, Program]
    ) -> None:
        self._listener, self._snapshots, self._programs = listener, snapshots, programs
        self._cancelled = threading.Event()
        self._running: set[Future[None]] = set()
        self._compiling: dict[_Queue, Future[Compiled]] = {}
        self.compile_seconds = 0.0

    def steps(self, groups: list[Group], threads: int) -> Generator[None, None, None]:
        """Do the work, pausing several times a second. Closing this stops the blocks under way."""
        hosted = [group for group in groups if group.on_host]
        compiled = [group for group in groups if not group.on_host]
        pool, compilers = ThreadPoolExecutor(threads), ThreadPoolExecutor(min(cores(), _COMPILERS))
        try:
            for start in range(0, max(1, len(compiled)), _MOST_PROGRAMS):
                batch, hosted = compiled[start : start + _MOST_PROGRAMS] + hosted, []
                queues = sorted((_Queue(group, self._programs) for group in batch), key=_Queue.turn)
                self._compiling = {
                    queue: compilers.submit(queue.compile, None)
                    for queue in queues
                    if not queue.group.on_host
                }
                yield from self._rounds(queues, pool, ahead=2 * threads)
        finally:
            self._cancelled.set()
            compilers.shutdown(wait=False, cancel_futures=True)
            pool.shutdown(cancel_futures=True)
            compilers.shutdown()

    def _rounds(
        self, waiting: list[_Queue], pool: ThreadPoolExecutor, ahead: int
    ) -> Iterator[None]:
        while waiting or self._running:
            self._note_programs()
            queue = self._next(waiting) if len(self._running) < ahead else None
            if queue is None:
                self._wait()
                yield
                continue
            waiting.remove(queue)
            if queue.group.on_host:
                yield from self._on_host(queue)
            else:
                self._running.add(pool.submit(self._on_devices, queue.pop(), queue.slicer))
            if len(queue.left):
                bisect.insort(waiting, queue, key=_Queue.turn)

    def _next(self, waiting: list[_Queue]) -> _Queue | None:
        """The queue whose turn it is, once its program is ready.

        Until then an accelerator goes on with the others. A CPU is busy with the compiler.
        """
        for queue in waiting:
            if queue not in self._compiling:
                return queue
            if not queue.group.plan.hardware.policy.own_memory:
                break
        return None

    def _wait(self) -> None:
        """Until a block or a program is done, or for a heartbeat."""
        began, idle = time.perf_counter(), not self._running
        tasks: list[Future[Any]] = [*self._running, *self._compiling.values()]
        done, _ = wait(tasks, _HEARTBEAT_SECONDS, FIRST_COMPLETED)
        self.compile_seconds += idle * (time.perf_counter() - began)
        for task in done & self._running:
            self._running.remove(task)
            task.result()

    def _note_programs(self) -> None:
        """Take note of those that have become ready, and raise the error of one that failed."""
        for queue in [queue for queue, task in self._compiling.items() if task.done()]:
            self._compiling.pop(queue).result()
        self._listener.progress.compiling(_account(list(self._compiling)))

    def _on_devices(self, work: Items, slicer: Slicer) -> None:
        with closing(Block(work, self._listener).steps(self._snapshots, slicer)) as steps:
            for _ in steps:
                if self._cancelled.is_set():
                    return

    def _on_host(self, queue: _Queue) -> Iterator[None]:
        """In the caller's thread, where Ctrl-C reaches the objective. The first run goes alone."""
        group, work, began, count = queue.group, queue.pop(), time.monotonic(), 1
        block = (ExternalBlock if group.external else Block)(work, self._listener)
        with closing(block.steps(self._snapshots, queue.slicer)) as steps:
            for _ in steps:
                count += 1
                yield
        yield
        each = (time.monotonic() - began) / (count * work.size)
        wide = min(math.ceil(len(group.items) / group.plan.hardware.policy.blocks), _MOST_HOST_RUNS)
        # Resumed runs may be at different iterations, and so have populations of different sizes.
        in_step = not (group.external or (group.resumed and shrinks(group.methods[0])))
        queue.size = wide if wide * each < _HOST_SECONDS and in_step else 1


def _account(queues: list[_Queue]) -> str:
    """Which programs are not ready."""
    return f"{queues[0]} ({len(queues)} left)" if queues else ""
