"""How time and peak memory grow with the size of the work: python scripts/scaling.py

Each measurement has a process of its own. Time is warm. Memory is the process's peak resident
size, so on an accelerator it says nothing of the device.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from benchmark import header, print_machine, row

import jaxpso

BASE = {"runs": 200, "particles": 20, "dims": 30, "max_t": 100}


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def minimizing(updating: str, runs: int, dims: int, **settings: int) -> tuple[float, float]:
    problem = jaxpso.benchmark("sphere", dims)
    method, seconds = jaxpso.preset("r-pso-clus", updating=updating, **settings), []
    for iterations in (1, 500, 500, 500):
        began = time.perf_counter()
        jaxpso.minimize(problem, method=method, runs=runs, iterations=iterations, progress=False)
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:]), peak_megabytes()


def sweeping(total: int) -> tuple[float, float, float]:
    problem, grid = jaxpso.benchmark("sphere", 5), {"max_r": range(1, 11), "min_r": [0.01, 0.1]}
    with tempfile.TemporaryDirectory() as out:
        options = {"runs": total // 20, "iterations": 10, "out": out, "progress": False}
        table = jaxpso.sweep(problem, "r-pso-clus", grid=grid, **options)
    return table.attrs["run_seconds"], peak_megabytes(), table.memory_usage(deep=True).sum() / 1e6


def batching(problems: int) -> tuple[float, float]:
    """Warm seconds and peak memory for a batch of problems that differ in their data."""
    centres = np.random.default_rng(0).uniform(-4, 4, (problems, 5))
    options = {"method": "riw-pso", "args": (jaxpso.each(centres),), "progress": False}
    for iterations in (1, 100):
        began = time.perf_counter()
        jaxpso.minimize(
            lambda x, c: ((x - c) ** 2).sum(), [(-5, 5)] * 5, iterations=iterations, **options
        )
    return time.perf_counter() - began, peak_megabytes()


def alone(function: Any, *args: Any, **keywords: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **keywords).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--updating", choices=["deferred", "immediate"], default="deferred")
    updating = parser.parse_args().updating
    print_machine()

    seconds, memory = alone(minimizing, updating, **BASE)
    title = f"R-PSO-CLUS, {updating}, on Sphere, from {BASE}: {seconds:.2f} s, {memory:.0f} MB"
    header(title, "10 times the", "time", "peak memory")
    for name, size in BASE.items():
        longer, larger = alone(minimizing, updating, **BASE | {name: 10 * size})
        row(name, f"{longer / seconds:.1f}×", f"{larger / memory:.2f}×")

    header("Batches of 5-D problems, 100 iterations of riw-pso", "problems", "seconds", "peak MB")
    for problems in (10_000, 30_000, 100_000):
        seconds, memory = alone(batching, problems)
        row(f"{problems:,}", seconds, round(memory))

    title = "Stored sweeps of 10-iteration runs in 5-D, compilation aside"
    header(title, "runs", "seconds", "peak MB", "of which the table", "the rest")
    for total in (100_000, 1_000_000):
        seconds, memory, table = alone(sweeping, total)
        row(f"{total:,}", seconds, round(memory), round(table), round(memory - table))


if __name__ == "__main__":
    main()
