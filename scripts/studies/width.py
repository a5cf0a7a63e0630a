"""Score `Auto(width=...)` by steps rather than by evaluations, and time the method's own work.

    pip install '.[peers]'
    python scripts/studies/width.py bbob --widths 8 64 512 4096
    python scripts/studies/width.py bbob --widths 4096 --ablation no-newton
    python scripts/studies/width.py cec2017 --widths 64 512 4096
    python scripts/studies/width.py time

A share is of the 51 targets from 1e2 to 1e-8 above the optimum, with one run on each function, in
float64. The method was developed on BBOB's instances from 101.
"""

import argparse
import contextlib
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from quality import CEC2017, TARGETS, share

import jaxpso
from jaxpso.methods.auto import wide

STEPS = 100, 300
# A function of many points less its optimum, its variables, and the half-width of its box.
Case = tuple[Callable[[np.ndarray], np.ndarray], int, float]

ABLATIONS: dict[str, Callable[[], AbstractContextManager[object]]] = {
    "none": contextlib.nullcontext,
    "no-newton": lambda: mock.patch.object(wide, "_NEWTON_SHARE", 0),
    "no-coordinate": lambda: mock.patch.object(wide, "_COORDINATE_SHARE", 0),
    "no-small": lambda: mock.patch.object(wide, "_SMALL_SHARE", 0),
    "no-large": lambda: mock.patch.object(wide, "_SMALL_SHARE", 1),
}


def bbob(instances: list[int]) -> Iterator[Case]:
    for problem in jaxpso.suite("bbob", 20, instances=instances):
        yield jax.jit(jax.vmap(lambda x, problem=problem: problem(x) - problem.optimum)), 20, 5


def cec2017(instances: list[int]) -> Iterator[Case]:
    import minionpy

    for number in CEC2017:
        function = minionpy.CEC2017Functions(number, 10)
        yield lambda x, f=function, n=number: np.subtract(f(x.tolist()), 100 * n), 10, 100


def errors(case: Case, width: int, seed: int) -> list[float]:
    """The least error after each number of `STEPS`. The starting points are the first step."""
    (function, dims, limit), least = case, [np.inf]
    optimizer = jaxpso.Optimizer([(-limit, limit)] * dims, method=jaxpso.Auto(width), seed=seed)
    while len(least) <= STEPS[-1] and least[-1] > TARGETS[-1]:
        optimizer.tell(values := np.asarray(function(optimizer.ask())))
        least.append(min(least[-1], values.min()))
    return [least[min(steps, len(least) - 1)] for steps in STEPS]


def own_work(width: int = 4096, turns: int = 9) -> None:
    """On an objective that costs next to nothing, in turns with R-PSO-CLUS of the same width."""
    swarm = jaxpso.preset("r-pso-clus", particles=width // 6, max_t=width - width // 6)
    problem = jaxpso.Problem(lambda x: jnp.sum(x**2), [(-5, 5)] * 20)

    def seconds(method: object, dtype: str) -> float:
        began = time.perf_counter()
        jaxpso.minimize(problem, method=method, iterations=300, dtype=dtype, progress=False)
        return time.perf_counter() - began

    for dtype in ("float32", "float64"):
        times = [[seconds(m, dtype) for m in (jaxpso.Auto(width), swarm)] for _ in range(turns + 1)]
        ours, theirs = np.transpose(times[1:]) / (300 * width) * 1e9
        ratio = np.median(ours / theirs)
        print(f"{dtype}: {np.median(ours):.0f} ns a point, {ratio:.2f} times R-PSO-CLUS's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["bbob", "cec2017", "time"])
    parser.add_argument("--widths", type=int, nargs="+", default=[8, 64, 512, 4096])
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--ablation", choices=ABLATIONS, nargs="+", default=["none"])
    options = parser.parse_args()
    if options.what == "time":
        return own_work()
    jax.config.update("jax_enable_x64", True)
    cases = list({"bbob": bbob, "cec2017": cec2017}[options.what](options.instances))
    for name in options.ablation:
        for width in options.widths:
            with ABLATIONS[name]():
                found = np.array([errors(case, width, seed) for seed, case in enumerate(cases)])
            scores = (f"{share(e):.3f} after {n}" for e, n in zip(found.T, STEPS, strict=True))
            print(f"width {width}, ablation {name}:", ", ".join(scores), flush=True)


if __name__ == "__main__":
    main()
