"""jaxpso beside other libraries: warm, to a target, from a new process, and in a sweep."""

import functools
import importlib.util
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from speed.contenders import CONTENDERS, EVOX, PRECOMPILED, SERIAL, STOPPING
from speed.timing import ENOUGH_SECONDS, PEERS, SCRIPTS, header, interleave, new_environment, row
from speed.workloads import PROBLEMS, Work

DIMS, TARGET_DIMS, TARGET_ITERATIONS = 30, 10, 1000
CENTRED = ("sphere", "rastrigin", "rosenbrock")
SWEEP_ITERATIONS = 50
SWEEPS = {"paper": "the paper's 21", "bbob": "BBOB in 10-D", "own": "one, with 17 values of max_t"}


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
    if "evox" in options.contenders:
        print("evox", evox_versions())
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
        code = f"from speed.contenders import *; CONTENDERS[{name!r}]({work})(0)"
        return lambda: subprocess.run(
            EVOX if name == "evox" else [sys.executable, "-c", code],
            input=json.dumps([work, 0]).encode(),
            stdout=subprocess.DEVNULL,
            cwd=SCRIPTS,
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
            command = [
                sys.executable,
                "-m",
                "speed.sweep_worker",
                library,
                case,
                str(SWEEP_ITERATIONS),
            ]
            began = time.time()
            told = json.loads(subprocess.check_output(command, env=new_environment(), cwd=SCRIPTS))
            start_up = told["first done"] - began - told["warm"]
            figures[library].append((start_up, told["evaluations"] / told["warm"] / 1e6))
        for library, turns in figures.items():
            row(SWEEPS[case], library, *map(float, np.median(turns, axis=0)))
