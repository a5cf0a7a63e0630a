"""How many rows go into a block, and how many iterations into a call."""

import math
import time
from collections.abc import Callable
from typing import Any

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.runtime.block import HISTORY_LENGTH, Rows, Shared
from jaxpso.runtime.hardware import Hardware, require_memory
from jaxpso.runtime.program import GPU_STRIDE, Program, program

# Coordinates evaluated in one iteration of a tile: what stays in a core's cache, and on an
# accelerator enough to hide the launches without making the blocks of a sweep slow to finish.
_CPU_COORDINATES = 2**16
_ACCELERATOR_COORDINATES = 2**26
# On a CPU a block is several tiles, which share the cost of a call from Python.
_MOST_TILES = 32
_SHORT_RUN, _LONG_RUN = 500, 10_000
# A slice aims for this many iterations, but for a time within these bounds.
_SLICE_ITERATIONS, _SLICE_SECONDS = 32, (0.25, 2.0)


def run_bytes(particles: int, evaluations: int, dims: int, itemsize: int) -> int:
    """A generous estimate of one run's memory at work, without the objective's own."""
    coordinates = (9 * particles + 2 * evaluations + 16) * dims
    return (coordinates + 4 * evaluations + HISTORY_LENGTH) * itemsize + 8 * evaluations * dims


def fit_program(
    hardware: Hardware,
    shared: Shared,
    rows: Callable[[int], Rows],
    count: int,
    *,
    particles: int,
    evaluations: int,
    history: bool,
    iterations: int = 0,
) -> tuple[Program, int]:
    """Compile for `count` rows in equal blocks that fit, and say how many rows a block has.

    `rows(size)` gives an example block; `evaluations` is the width of an iteration, padding too.
    Blocks that should finish often, to be saved, shrink when given many `iterations`.
    """
    problems, dims, devices = len(shared.problems), shared.problems[0].dims, len(hardware.devices)
    free, fix = hardware.memory(), "Use fewer particles, trials or variables, or float32."
    row_bytes = problems * run_bytes(particles, evaluations, dims, hardware.dtype.itemsize)
    room = _CPU_COORDINATES if hardware.platform == "cpu" else _ACCELERATOR_COORDINATES
    most = int(room / max(1, iterations / _LONG_RUN)) // (problems * evaluations * dims)
    most_tiles = 1
    if hardware.platform == "cpu":
        most_tiles = min(_MOST_TILES, max(1, _SHORT_RUN // max(1, iterations)))
    while True:
        at_work = devices * min(hardware.threads, count)
        require_memory("One run on each device and thread", at_work * row_bytes, free, fix)
        most = max(1, min(most, free // 2 // (at_work * row_bytes)))
        waves = math.ceil(count / (at_work * most))
        calls = math.ceil(waves / most_tiles)
        tiles = math.ceil(waves / calls)
        each = math.ceil(count / (at_work * calls * tiles))
        size = each * tiles * devices
        compiled = program(
            hardware, shared, rows(size), history=history, alone=size >= count, tiles=tiles
        )
        # Only the compiler knows what the objective needs, so its account has the last word.
        if at_work * compiled.memory // devices <= free * (1 if size == devices else 0.75):
            return compiled, size
        row_bytes, most_tiles = max(row_bytes, math.ceil(compiled.memory / size)), 1


class Pace:
    """Cuts a run into short calls, between which the host can step in.

    The cuts never change a result: every call runs the same compiled iteration.
    """

    def __init__(self, history: bool, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._most = HISTORY_LENGTH if history else LARGEST_COUNT
        self._count = 1

    def advance(self, left: int, call: Callable[[int], Any]) -> tuple[int, Any]:
        """Make `call(count)` for the next slice of `left` iterations; give count and result."""
        count, began = min(self._count, left, self._most), time.monotonic()
        result = call(count)
        now, (shortest, longest) = time.monotonic(), _SLICE_SECONDS
        each = max(now - began, 1e-4) / count
        seconds = min(max(_SLICE_ITERATIONS * each, shortest), longest, self._deadline - now)
        fitting = round(seconds / each)
        fitting -= fitting % GPU_STRIDE if fitting > GPU_STRIDE else 0
        self._count = max(1, min(fitting, GPU_STRIDE * self._count))
        return count, result
