"""This checkout against another one, in alternating processes with no cache on disk.

    git worktree add ../released 14b5f8b
    python scripts/benchmark.py --against ../released

Run as a module, it takes one measure with whichever jaxpso is on the path, and prints its seconds.
"""

import functools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from speed import sweep_worker
from speed.timing import SCRIPTS, header, interleave, new_environment, row
from speed.workloads import rastrigin, rosenbrock, sphere

import jaxpso

BOUNDS, RUNS = [(-5, 5)] * 30, 25


def suite_sweep(problems: list[jaxpso.Problem]) -> Callable[[], Any]:
    options = {"runs": RUNS, "iterations": 300, "dtype": "float64", "progress": False}
    return lambda: jaxpso.sweep(problems, "r-pso-clus", **options)


def default(fun: Any, evaluations: int) -> Callable[[], Any]:
    options = {"runs": RUNS, "max_evaluations": evaluations, "progress": False}
    return lambda: jaxpso.minimize(functools.partial(fun, xp=jnp), BOUNDS, **options)


def hosted() -> Callable[[], Any]:
    fun = jaxpso.on_host(functools.partial(sphere, xp=np), vectorized=True)
    options = {"method": "r-pso-clus", "iterations": 2000, "progress": False}
    return lambda: jaxpso.minimize(fun, BOUNDS, **options)


# Each makes a call. A warm measure times its repetitions, and a cold one the whole process.
WARM = {
    "paper": lambda: suite_sweep([p for p in jaxpso.suite("paper") if p.dims == 30]),
    "bbob": lambda: suite_sweep(jaxpso.suite("bbob", 20)),
    "host": hosted,
    "default": lambda: default(rosenbrock, 120_000),
}
COLD = {
    "24-settings": lambda: sweep_worker.ours("paper", 50),
    "17-max_t": lambda: sweep_worker.ours("own", 50),
    "first-result": lambda: default(rastrigin, 12_000),
}
MEASURES = WARM | COLD


def seconds(measure: str, checkout: Any) -> float:
    environment, began = new_environment() | {"PYTHONPATH": str(checkout)}, time.perf_counter()
    command = [sys.executable, "-m", "speed.releases", measure]
    printed = subprocess.check_output(command, env=environment, cwd=SCRIPTS)
    return float(printed) if measure in WARM else time.perf_counter() - began


def compare(options: Any) -> None:
    checkouts = SCRIPTS.parent, options.against.absolute()
    header(f"Against {options.against}", "measure", "seconds here", "there", "times as fast")
    for measure in options.measures or MEASURES:
        pairs = [[seconds(measure, c) for c in checkouts] for _ in range(options.turns)]
        ratio = statistics.median(there / here for here, there in pairs)
        row(measure, *map(float, np.median(pairs, axis=0)), ratio)


if __name__ == "__main__":
    (call := MEASURES[sys.argv[1]]())()
    if sys.argv[1] in WARM:
        print(interleave({"": call}, 3, enough=3)[""][0])
