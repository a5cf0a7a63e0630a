"""How time and peak memory grow with the size of the work.

Each measurement has a process of its own. Time is warm. Memory is the process's peak resident
size, so on an accelerator it says nothing of the device.
"""

import tempfile
import time
from typing import Any

import numpy as np
from speed.timing import alone, header, interleave, peak_megabytes, row

import jaxpso

BASE = {"runs": 200, "particles": 20, "dims": 30, "max_t": 100}


def minimizing(runs: int, dims: int, **settings: int) -> tuple[float, float]:
    problem = jaxpso.benchmark("sphere", dims)
    method, seconds = jaxpso.preset("r-pso-clus", **settings), []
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


def scaling(_: Any) -> None:
    seconds, memory = alone(minimizing, **BASE)
    title = f"R-PSO-CLUS on Sphere, from {BASE}: {seconds:.2f} s, {memory:.0f} MB"
    header(title, "10 times the", "time", "peak memory")
    for name, size in BASE.items():
        longer, larger = alone(minimizing, **BASE | {name: 10 * size})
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


def grid(options: Any) -> None:
    """A grid over the three settings, against as many runs of one setting."""
    problem = jaxpso.benchmark("sphere", 30)
    settings = {
        "max_r": np.geomspace(0.5, 4, 10),
        "min_r": np.geomspace(0.001, 0.3, 10),
        "max_t": np.linspace(10, 200, 10).round().astype(int),
    }
    common = {"iterations": 100, "dtype": "float32", "progress": False}

    def swept() -> Any:
        return jaxpso.sweep(problem, "r-pso-clus", grid=settings, runs=25, **common)

    def uniform() -> Any:
        return jaxpso.minimize(problem, method="r-pso-clus", runs=25_000, **common).runs

    calls = {"10 × 10 × 10 grid, 25 runs each": swept, "one batch of 25,000 runs": uniform}
    compiling = interleave(calls, 1)[next(iter(calls))][1].attrs["compile_seconds"]
    rates = {name: r.nfev.sum() / s for name, (s, r) in interleave(calls, options.turns).items()}
    title = f"Sphere in 30-D, 100 iterations. Compiling the sweep took {compiling:.1f} s"
    header(title, "work", "useful evaluations a second", "share")
    for name, rate in rates.items():
        row(name, float(rate), f"{rate / [*rates.values()][-1]:.0%}")
