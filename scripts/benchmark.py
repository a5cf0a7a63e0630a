"""Time R-PSO-CLUS beside its peers, on whatever device is here, and print Markdown tables.

    pip install '.[peers]'
    python scripts/benchmark.py

The contenders take turns, so a noisy machine slows them all alike, and each time is the median
of its turns. One that has had 30 seconds gets no further turn. A peer that is not installed is
left out.
"""

import argparse
import contextlib
import importlib.metadata
import importlib.util
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from contenders import CONTENDERS, PROBLEMS, SERIAL, Work

import jaxpso

PEERS = ("evosax", "pyswarms", "pygmo")
ENOUGH_SECONDS = 30


def interleave(calls: dict[str, Callable[[], Any]], turns: int) -> dict[str, tuple[float, Any]]:
    """The median seconds of each call, and what it last returned."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    returned = {}
    for _ in range(turns):
        for name, call in calls.items():
            if sum(seconds[name]) > ENOUGH_SECONDS:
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


def warm(options: Any, dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    names = [name for name in options.contenders if dtype == "float64" or name not in SERIAL]
    runs = {name: options.serial_runs if name in SERIAL else options.runs for name in names}
    seconds: dict[str, list[float]] = {name: [] for name in names}
    finals: dict[str, list[float]] = {name: [] for name in names}
    for problem in options.problems:
        work = Work(*PROBLEMS[problem], options.runs, options.iterations)
        calls = {name: CONTENDERS[name](work._replace(runs=runs[name])) for name in names}
        for name, (median, values) in interleave(calls, options.turns).items():
            seconds[name].append(median * options.runs / runs[name])
            finals[name].append(float(np.median(values)))

    header(
        f"Warm, {dtype}, {options.runs} runs of {options.iterations} iterations in 30-D: seconds "
        f"(against {names[0]}), median final value",
        "contender",
        *options.problems,
        "geometric mean",
    )
    for name in names:
        ratios = np.divide(seconds[name], seconds[names[0]])
        figures = zip(seconds[name], ratios, finals[name], strict=True)
        cells = (f"{s:.3g} s ({ratio:.1f}×), {final:.2g}" for s, ratio, final in figures)
        label = f"{name}, scaled from {runs[name]} run(s)" if name in SERIAL else name
        row(label, *cells, f"{statistics.geometric_mean(ratios):.1f}×")


def cold(options: Any) -> None:
    def process(name: str) -> Callable[[], Any]:
        work = f"Work(*PROBLEMS['rastrigin'], {options.runs}, 100)"
        code = f"from contenders import *; CONTENDERS[{name!r}]({work})()"
        # This process may hold most of a GPU's memory already.
        env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        command = [sys.executable, "-c", code]
        return lambda: subprocess.run(command, cwd=Path(__file__).parent, env=env, check=True)

    names = [name for name in options.contenders if name in ("deferred", "adaptive", "evosax")]
    times = interleave({name: process(name) for name in names}, options.turns + 2)
    header("A new process to its first result, 100 iterations", "contender", "seconds", "ratio")
    for name, (seconds, _) in times.items():
        row(name, seconds, f"{seconds / times[names[0]][0]:.2f}×")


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


def main() -> None:
    installed = [name for name in CONTENDERS if name not in PEERS or importlib.util.find_spec(name)]
    parts = ["float64", "float32", "cold", "grid"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--contenders", nargs="+", choices=installed, default=installed)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--serial-runs", type=int, default=1, help=f"runs timed for {SERIAL}")
    parser.add_argument("--iterations", type=int, default=3000)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()

    print_machine()
    for part in options.parts:
        if part == "float64" and jax.default_backend() == "tpu":
            print("\nA TPU has no float64.")
        elif part.startswith("float"):
            warm(options, part)
        else:
            {"cold": cold, "grid": grid}[part](options)


if __name__ == "__main__":
    main()
