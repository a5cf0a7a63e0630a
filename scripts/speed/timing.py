"""Timing calls in turns, and printing Markdown tables."""

import contextlib
import importlib.metadata
import importlib.util
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

PEERS = ("evosax", "pyswarms", "pygmo", "minionpy")
ENOUGH_SECONDS = 20
SCRIPTS = Path(__file__).absolute().parents[1]


def interleave(
    calls: dict[str, Callable[[], Any]], turns: int, enough: float = ENOUGH_SECONDS
) -> dict[str, tuple[float, Any]]:
    """The median seconds of each call, and what it last returned."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    returned = {}
    for _ in range(turns):
        for name, call in calls.items():
            if sum(seconds[name]) > enough:
                continue
            began = time.perf_counter()
            returned[name] = call()
            seconds[name].append(time.perf_counter() - began)
    return {name: (statistics.median(seconds[name]), returned[name]) for name in calls}


def row(*cells: Any) -> None:
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def header(title: str, *names: str) -> None:
    print(f"\n{title}\n")
    row(*names)
    row(*["---"] * len(names))


def print_machine() -> None:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    names = ["jaxpso", "jax", "numpy", *filter(importlib.util.find_spec, PEERS)]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    device = f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"
    print(f"{device}; {os.cpu_count()} cores of {processor}")
    print(f"Python {platform.python_version()}, {versions}")


def new_environment() -> dict[str, str]:
    """For a process with no cache on disk. This one may hold most of a GPU's memory already."""
    off = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return dict(os.environ) | off


def peak_megabytes() -> float:
    """On Linux, the figure of `resource` would include the peak of the parent process."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def alone(function: Any, *args: Any, **keywords: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **keywords).result()
