"""How many rows go into a block, and how many iterations into a call."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxpso.runtime.block import HISTORY_LENGTH, Rows, Shared
from jaxpso.runtime.hardware import STRETCH, Hardware, host_memory, require_memory
from jaxpso.runtime.program import BlockLayout, Program, program
from jaxpso.tracing.graph import numbers_computed
from jaxpso.tracing.tracer import TracedFunction, functions

_SHORT_RUN, _LONG_RUN = 500, 10_000
# A loop over tiles takes about as long to compile as it takes Python to start this many blocks.
_CALLS_TO_SPARE = 500
# On a CPU, the portfolio takes about 0.2 s for this many coordinates, and the user's
# functions take about as long to compute this many numbers.
_BRIEF_COORDINATES, _BRIEF_NUMBERS = 2**24, 2**27
# A method with few kernels gets through so many times as much.
_LIGHTER = 4
# A slice aims for this many iterations, but for a time within these bounds.
_SLICE_ITERATIONS, _SLICE_SECONDS = 32, (0.25, 2.0)


def run_bytes(particles: int, evaluations: int, dims: int, itemsize: int) -> int:
    """A generous estimate of one run's memory at work, without the objective's own."""
    coordinates = (9 * particles + 2 * evaluations + 16) * dims
    return (coordinates + 4 * evaluations + HISTORY_LENGTH) * itemsize + 8 * evaluations * dims


def check_memory(hardware: Hardware, rows: int, particles: int, dims: int) -> None:
    """Refuse runs whose states cannot all be held, twice while a slice replaces them."""
    held = rows * run_bytes(particles, particles, dims, hardware.dtype.itemsize)
    fix = "Use fewer runs or particles, or jaxpso.sweep, which keeps only their results."
    require_memory(f"{rows:,} runs in {dims:,} dimensions", held, host_memory(), fix)


def fit_program(
    hardware: Hardware,
    shared: Shared,
    rows: Callable[[int], Rows],
    count: int,
    *,
    particles: int,
    evaluations: int,
    iterations: int = 0,
    uneven: bool = False,
    total: float = math.inf,
    budget: float = math.inf,
    after: Program | None = None,
) -> Program:
    """Compile for `count` rows in equal blocks that fit.

    `rows(size)` gives an example block; `evaluations` is the width of an iteration, padding too.
    Blocks that should finish often, to be saved, shrink when given many `iterations`, and so do
    those whose rows end at `uneven` times. `total` is how many rows the program will ever run,
    and `budget` how many evaluations those may take. `after` is a program that ran out of memory,
    whose work is then halved.
    """
    problems, dims, policy = len(shared.problems), shared.problems[0].dims, hardware.policy
    free, fix = hardware.memory(), "Use fewer particles, trials or variables, or float32."
    row_bytes = problems * run_bytes(particles, evaluations, dims, hardware.dtype.itemsize)
    coordinates = problems * evaluations * dims
    # Devices share out the runs first. Where those are too few, they share each run's points.
    devices = len(hardware.devices)
    groups = next(n for n in range(min(count, devices), devices + 1) if devices % n == 0)
    at_work = groups * min(hardware.threads, count)
    require_memory("One run on each device and thread", at_work * row_bytes, free, fix)

    most = int(policy.coordinates / max(1, iterations / _LONG_RUN)) // coordinates
    most_tiles = min(policy.tiles, max(1, _SHORT_RUN // max(1, iterations)))
    if total < _CALLS_TO_SPARE * groups * max(1, most):
        most_tiles = 1
    if uneven:
        share = max(count // (groups * policy.blocks), policy.fewest_coordinates // coordinates)
        most, most_tiles = min(most, share), 1
    chunk, widest = None, math.ceil(max(particles, evaluations) * groups / devices)
    if hardware.batch_size:
        allowed = max(1, hardware.batch_size // (devices * problems))
        most, chunk = min(most, allowed // widest), allowed if allowed < widest else None
    failed = after and _Attempt(after.layout, after.size, after.memory)
    while True:
        if failed and failed.size > groups:
            most, most_tiles = min(most, failed.size // (2 * groups * failed.layout.tiles)), 1
        elif failed:
            most, chunk = 1, min(failed.layout.chunk or widest, widest) // 2
            if not chunk:
                raise _no_room(failed, free)
        most = max(1, min(most, free // 2 // (at_work * row_bytes)))
        waves = math.ceil(count / (at_work * most))
        calls = math.ceil(waves / most_tiles)
        tiles = math.ceil(waves / calls)
        size = math.ceil(count / (at_work * calls * tiles)) * tiles * groups
        example = rows(size)
        brief = _is_brief(shared, budget / (1 if example.method._many_kernels else _LIGHTER))
        is_long = policy.long_shrinking is not None and budget * dims >= policy.long_shrinking
        narrows = is_long and example.method._lifetimes is not None
        alone = size >= count or hardware.batch_size is not None
        layout = BlockLayout(groups, tiles, chunk, alone, brief, narrows)
        try:
            compiled = program(hardware, shared, example, layout)
        except Exception as error:
            if not out_of_memory(error):
                raise
            failed = _Attempt(layout, size, refusal=error)
            continue
        # Only the compiler knows what the objective needs, so its account has the last word.
        side_by_side = min(hardware.threads, math.ceil(count / size))
        excess = side_by_side * compiled.memory / (free * (1 if size == groups else 0.75))
        if excess <= 1:
            return compiled
        failed = _Attempt(layout, size, compiled.memory)
        most = min(most, int(size / (groups * tiles * excess)))
        if size == groups:
            widest = min(widest, max(2, int(2 * (chunk or widest) / excess)))


def _is_brief(shared: Shared, evaluations: float) -> bool:
    """Whether compiling will take far longer than the work. This never depends on a clock."""
    if evaluations * shared.problems[0].dims > _BRIEF_COORDINATES:
        return False
    traced = (function for problem in shared.problems for function in functions(problem))
    each = sum(numbers_computed(f.graph.jaxpr) for f in traced if isinstance(f, TracedFunction))
    return evaluations * each <= _BRIEF_NUMBERS * len(shared.problems)


class _Attempt(NamedTuple):
    """A program that was too large. A TPU's compiler gives a `refusal` in place of its `memory`."""

    layout: BlockLayout
    size: int
    memory: int = 0
    refusal: Exception | None = None


def _no_room(smallest: _Attempt, free: int) -> MemoryError:
    fix = "Make the objective smaller, or free the device's memory."
    require_memory("One evaluation", smallest.memory, free, fix)
    error = MemoryError(
        f"One evaluation at a time is still too much for the device's memory. {fix}"
    )
    error.__cause__ = smallest.refusal
    return error


def out_of_memory(error: BaseException) -> bool:
    """Whether a device or its compiler had no room for a program.

    JAX passes XLA's status on as a `JaxRuntimeError`, but from a later call as a `ValueError`.
    """
    if isinstance(error, jax.errors.JaxRuntimeError):
        return "RESOURCE_EXHAUSTED" in str(error)
    return isinstance(error, ValueError) and str(error).startswith("RESOURCE_EXHAUSTED")


class Slicer:
    """Cuts a run into short calls, between which the host can step in.

    The cuts never change a result: every call runs the same compiled iteration.
    """

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._count = 1

    def advance(self, left: int, call: Callable[[int], None]) -> None:
        """Make `call(count)` for the next slice of `left` iterations."""
        count, began = min(self._count, left), time.monotonic()
        call(count)
        now, (shortest, longest) = time.monotonic(), _SLICE_SECONDS
        each = max(now - began, 1e-4) / count
        seconds = min(max(_SLICE_ITERATIONS * each, shortest), longest, self._deadline - now)
        fitting = round(seconds / each)
        fitting -= fitting % STRETCH if fitting > STRETCH else 0
        self._count = max(1, min(fitting, STRETCH * self._count))
