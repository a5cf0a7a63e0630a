"""How busy `workers` are kept, and how much memory `batch_size` saves."""

import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from speed.timing import alone, header, peak_megabytes, row

import jaxpso

WORKERS, EVALUATIONS, SECONDS = 8, 200, 0.2
# Each point of the hungry objective holds two arrays with so many float32 numbers, which is 8 MB.
HUNGER = 1024, 1024


def busy_share(dims: int) -> float:
    """The share of their time that the workers evaluate, from the first call to the last."""

    def simulate(x: np.ndarray, log: Path) -> float:
        began = time.time()
        time.sleep(SECONDS)
        with log.open("a") as file:
            print(began, time.time(), file=file)
        return float(x @ x)

    with tempfile.TemporaryDirectory() as folder:
        fun, log = jaxpso.on_host(simulate, workers=WORKERS), Path(folder, "log")
        options = {"args": (log,), "max_evaluations": EVALUATIONS, "progress": False}
        jaxpso.minimize(fun, [(-5, 5)] * dims, **options)
        spans = np.loadtxt(log)
    return np.ptp(spans, axis=1).sum() / WORKERS / np.ptp(spans)


def workers(options: Any) -> None:
    title = f"{EVALUATIONS} evaluations of {SECONDS} s on {WORKERS} workers, by the default method"
    header(title, "variables", "busy")
    for dims in (2, 5, 10, 30):
        row(dims, f"{np.median([busy_share(dims) for _ in range(options.turns)]):.0%}")


def hungry(batch_size: int | None) -> tuple[float, float, float]:
    def fun(x: Any) -> Any:
        field = jnp.tanh(x[0] * jnp.linspace(0, 1, HUNGER[0])[:, None] + x[1] * jnp.ones(HUNGER))
        return jnp.mean(jnp.cumsum(field, axis=0)[::-1] * field) + x @ x

    options = {"runs": 4, "iterations": 3, "progress": False, "batch_size": batch_size}
    solve = functools.partial(jaxpso.minimize, fun, [(-1, 1)] * 2, method="r-pso-clus", **options)
    solve()
    began, value = time.perf_counter(), solve().fun
    return time.perf_counter() - began, peak_megabytes(), value


def memory(_: Any) -> None:
    title = "4 runs of R-PSO-CLUS on a field of a million numbers, each in a process of its own"
    header(title, "batch_size", "seconds", "peak MB", "value")
    for batch_size in (None, 100, 32, 4):
        seconds, peak, value = alone(hungry, batch_size)
        row(batch_size, seconds, round(peak), f"{value:.7g}")
