"""Time jaxpso beside its peers, on whatever device is here, and print Markdown tables.

    pip install '.[peers]'
    python -m venv evox && evox/bin/pip install evox
    EVOX_PYTHON=evox/bin/python python scripts/benchmark.py

The contenders take turns, so a noisy machine slows them all alike, and each time is the median
of its turns. One that has had 20 seconds gets no further turn. A peer that is not installed is
left out. `--parts`, `--problems` and `--contenders` choose less. Use a quiet machine: PyTorch's
threads wait for each other, so other work slows EvoX far more than the rest. The part `sweep`
is the longest, because in each turn evosax compiles for several minutes on each suite.
"""

import argparse
import contextlib
import functools
import importlib.metadata
import importlib.util
import json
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
from contenders import CONTENDERS, EVOX, PRECOMPILED, SERIAL, STOPPING
from workloads import PROBLEMS, Work

import jaxpso

PEERS = ("evosax", "pyswarms", "pygmo")
ENOUGH_SECONDS = 20
DIMS, TARGET_DIMS, TARGET_ITERATIONS = 30, 10, 1000
CENTRED = ("sphere", "rastrigin", "rosenbrock")
SWEEP_WORKER, SWEEP_ITERATIONS = Path(__file__).with_name("sweep_worker.py"), 50
SWEEPS = {"paper": "the paper's 21", "bbob": "BBOB in 10-D", "own": "one, with 17 values of max_t"}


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


@functools.cache
def evox_versions() -> str:
    """What EvoX's environment holds, or nothing if it lacks EvoX."""
    code = "from importlib.metadata import version as v; print(v('evox'), 'on torch', v('torch'))"
    return subprocess.run([EVOX[0], "-c", code], capture_output=True, text=True).stdout.strip()


def installed(name: str) -> bool:
    package = name.partition("-")[0]
    if package == "evox":
        return bool(evox_versions())
    return package not in PEERS or bool(importlib.util.find_spec(package))


def warm(options: Any, dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    names = [name for name in options.contenders if dtype == "float64" or name not in SERIAL]
    runs = {name: options.serial_runs if name in SERIAL else options.runs for name in names}
    problems = options.problems or CENTRED
    figures: dict[str, list[Any]] = {name: [] for name in names}
    for problem in problems:
        calls = {}
        for name in names:
            work = Work(problem, DIMS, runs[name], options.iterations, dtype)
            calls[name] = functools.partial(CONTENDERS[name](work), 0)
            if name not in (*SERIAL, *PRECOMPILED):
                calls[name]()
        for name, (seconds, (values, spent)) in interleave(calls, options.turns).items():
            each = seconds / runs[name] / np.mean(spent)
            figures[name].append((each, seconds * options.runs / runs[name], np.median(values)))

    header(
        f"Warm, {dtype}, {options.runs} runs of {work.evaluations:,} evaluations in {DIMS}-D: "
        f"seconds (an evaluation, against {names[0]}), median final value",
        "contender",
        *problems,
        "geometric mean",
    )
    for name in names:
        each, seconds, finals = np.transpose(figures[name])
        ratios = each / np.transpose(figures[names[0]])[0]
        cells = map(
            "{:.3g} s ({:,.0f} ns, {:.2f}×), {:.2g}".format, seconds, each * 1e9, ratios, finals
        )
        label = f"{name}, scaled from {runs[name]} run(s)" if name in SERIAL else name
        row(label, *cells, f"{statistics.geometric_mean(ratios):.2f}×")


def targets(options: Any) -> None:
    """Single runs, as a user makes them. A run that fails is paid for by those that succeed."""
    jax.config.update("jax_enable_x64", True)
    names = [name for name in options.contenders if name in STOPPING]
    for problem in options.problems or PROBLEMS:
        work = Work(problem, TARGET_DIMS, 1, TARGET_ITERATIONS, "float64", PROBLEMS[problem][2])
        solvers = {name: CONTENDERS[name](work) for name in names}
        totals = {name: np.zeros(3) for name in names}
        for seed in range(options.seeds):
            calls = {name: functools.partial(solve, seed) for name, solve in solvers.items()}
            # Whatever a seed needs is compiled in a turn of its own.
            interleave(calls, 1)
            for name, (seconds, (value, spent)) in interleave(calls, 1).items():
                totals[name] += seconds, spent, np.min(value) <= work.target
        header(
            f"Shifted, rotated {problem} in {work.dims}-D, to {work.target:g} within "
            f"{work.evaluations:,} evaluations; one warm run at a time, float64",
            "contender",
            "runs that reach it",
            "ms for each that does",
            "evaluations for each",
            "ns an evaluation",
        )
        for name, (seconds, spent, hits) in totals.items():
            costs = [f"{1e3 * seconds / hits:,.1f}", f"{spent / hits:,.0f}"] if hits else ["-"] * 2
            row(name, f"{hits:.0f} of {options.seeds}", *costs, f"{1e9 * seconds / spent:,.0f}")


def cold(options: Any) -> None:
    work = Work("rastrigin", DIMS, options.runs, 100, "float32")

    def process(name: str) -> Callable[[], Any]:
        code = f"from contenders import *; CONTENDERS[{name!r}]({work})(0)"
        return lambda: subprocess.run(
            EVOX if name == "evox" else [sys.executable, "-c", code],
            input=json.dumps([work, 0]).encode(),
            stdout=subprocess.DEVNULL,
            cwd=Path(__file__).parent,
            env=new_environment(),
            check=True,
        )

    calls = {name: process(name) for name in options.contenders if name in STOPPING}
    # This fills the system's file cache, and PyTorch's cache of compiled kernels.
    interleave(calls, 1)
    times = interleave(calls, options.turns + 2, 2 * ENOUGH_SECONDS)
    header("A new process to its first result, 100 iterations", "contender", "seconds", "ratio")
    for name, (seconds, _) in times.items():
        row(name, seconds, f"{seconds / next(iter(times.values()))[0]:.2f}×")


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


def sweep(options: Any) -> None:
    """Start-up is what a new process takes for the sweep, less what a second call takes."""
    libraries = ["jaxpso", *["evosax"] * installed("evosax")]
    header(
        f"A sweep over max_r, min_r and max_t, 25 runs of {SWEEP_ITERATIONS} iterations",
        "problems",
        "library",
        "seconds of start-up",
        "million evaluations a second",
    )
    for case in options.sweeps:
        figures: dict[str, list[tuple[float, float]]] = {library: [] for library in libraries}
        for library in libraries * options.turns:
            command = [sys.executable, SWEEP_WORKER, library, case, str(SWEEP_ITERATIONS)]
            began = time.time()
            told = json.loads(subprocess.check_output(command, env=new_environment()))
            start_up = told["first done"] - began - told["warm"]
            figures[library].append((start_up, told["evaluations"] / told["warm"] / 1e6))
        for library, turns in figures.items():
            row(SWEEPS[case], library, *map(float, np.median(turns, axis=0)))


def new_environment() -> dict[str, str]:
    """For a process with no cache on disk. This one may hold most of a GPU's memory already."""
    off = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return dict(os.environ) | off


def main() -> None:
    present = list(filter(installed, CONTENDERS))
    parts = ["float64", "float32", "targets", "cold", "sweep", "grid"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--contenders", nargs="+", choices=present, default=present)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--serial-runs", type=int, default=1, help=f"runs timed for {SERIAL}")
    parser.add_argument("--iterations", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=10, help="runs toward each target")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()

    print_machine()
    if "evox" in options.contenders:
        print("evox", evox_versions())
    for part in options.parts:
        if part in ("float64", "targets") and jax.default_backend() == "tpu":
            print("\nA TPU has no float64.")
        elif part.startswith("float"):
            warm(options, part)
        else:
            {"targets": targets, "cold": cold, "sweep": sweep, "grid": grid}[part](options)


if __name__ == "__main__":
    main()
