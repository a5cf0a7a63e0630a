"""Score optimizers on COCO's BBOB suite: the share of the 51 targets from 1e2 to 1e-8 reached.

    pip install '.[peers]'
    python scripts/coco.py --dims 10 --instances 1 2 3
    python scripts/coco.py --ablation --instances 51 52 53 54

Every optimizer sees the same black box, gets 10,000 evaluations for each dimension and no
gradients, and is cut off at the budget or at the last target.
"""

import argparse
import contextlib
import functools
import itertools
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cocoex
import numpy as np
import pandas as pd

TARGETS = np.logspace(2, -8, 51)
GROUPS = {"separable": 5, "moderate": 9, "ill-conditioned": 14, "multimodal": 19, "weak": 24}
LOW, HIGH = -5.0, 5.0


class FinishedError(Exception):
    """The budget is spent, or the last target is reached."""


class BlackBox:
    """One BBOB problem, which counts evaluations and keeps the least error within the budget."""

    def __init__(self, function: int, dims: int, instance: int, budget: int) -> None:
        self._problem = cocoex.BareProblem("bbob", function, dims, instance)
        self.dims, self.budget = dims, budget
        self.evaluations, self.error, self.seconds = 0, np.inf, 0.0

    def __call__(self, points: Any) -> np.ndarray:
        began = time.process_time()
        points = np.ascontiguousarray(points, float)[: self.budget - self.evaluations]
        values = np.array([self._problem(point) for point in points])
        self.evaluations += len(values)
        self.error = min(self.error, values.min() - self._problem.best_value())
        self.seconds += time.process_time() - began
        if self.evaluations >= self.budget or self.error <= TARGETS[-1]:
            raise FinishedError
        return values


def ours(name: str, box: BlackBox, seed: int, **settings: Any) -> None:
    import jaxpso

    jaxpso.minimize(
        jaxpso.on_host(box, vectorized=True),
        [(LOW, HIGH)] * box.dims,
        method=jaxpso.preset(name, **settings),
        max_evaluations=2 * box.budget,
        seed=seed,
        dtype="float64",
        progress=False,
    )


def ipop_cma_es(box: BlackBox, seed: int) -> None:
    import cma

    random = np.random.default_rng(seed)
    for restart in itertools.count():
        options = {
            "bounds": [LOW, HIGH],
            "popsize": (4 + int(3 * np.log(box.dims))) * 2**restart,
            "seed": int(random.integers(1, 2**31)),
            "verbose": -9,
        }
        strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, box.dims), 2.0, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, box(points).tolist())


def scipy_de(box: BlackBox, seed: int) -> None:
    """With its defaults, except that it does not polish, and starts again if it converges."""
    from scipy.optimize import differential_evolution

    random, bounds = np.random.default_rng(seed), [(LOW, HIGH)] * box.dims
    while True:
        differential_evolution(
            lambda x: box([x])[0], bounds, maxiter=box.budget, tol=0, polish=False, seed=random
        )


def pymoo_pso(box: BlackBox, seed: int) -> None:
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
            out["F"] = box(x)

    problem = Wrapped(n_var=box.dims, xl=LOW, xu=HIGH)
    minimize(problem, PSO(), ("n_eval", 2 * box.budget), seed=seed)


def pyswarms_pso(box: BlackBox, seed: int) -> None:
    """With the constriction coefficients, and 40 particles."""
    # pyswarms writes a log into the current folder, and draws from NumPy's global generator.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        from pyswarms.single import GlobalBestPSO

        np.random.seed(seed)  # noqa: NPY002
        bounds = np.full(box.dims, LOW), np.full(box.dims, HIGH)
        swarm = GlobalBestPSO(40, box.dims, {"w": 0.729, "c1": 1.494, "c2": 1.494}, bounds)
        swarm.optimize(box, box.budget, verbose=False)


adaptive = functools.partial(ours, "adaptive")
PEERS: dict[str, Callable[[BlackBox, int], None]] = {
    "adaptive": adaptive,
    "ipop-cma-es": ipop_cma_es,
    "scipy-de": scipy_de,
    "pymoo-pso": pymoo_pso,
    "pyswarms": pyswarms_pso,
    "r-pso-clus": functools.partial(ours, "r-pso-clus"),
    "aligned-donors": functools.partial(ours, "r-pso-clus", donors="aligned"),
}
ABLATIONS: dict[str, dict[str, Any]] = {
    "adaptive": {},
    "no-samples": {"samples": 0},
    "no-probes": {"probes": 0},
    "no-restarts": {"patience": 10**9},
    "no-pull": {"c1": 0, "c2": 0},
}
OPTIMIZERS = PEERS | {name: functools.partial(adaptive, **s) for name, s in ABLATIONS.items()}


def trial(name: str, function: int, dims: int, instance: int, options: Any) -> dict[str, Any]:
    box = BlackBox(function, dims, instance, options.evaluations or 10_000 * dims)
    began = time.process_time()
    with contextlib.suppress(FinishedError):
        OPTIMIZERS[name](box, options.seed * 100_000 + function * 1000 + instance)
    return {
        "group": next(group for group, last in GROUPS.items() if function <= last),
        "score": np.mean(box.error <= TARGETS),
        "overhead": (time.process_time() - began - box.seconds) / box.evaluations,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dims", type=int, nargs="+", default=[10])
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(PEERS))
    parser.add_argument("--ablation", action="store_true", help="leave out one part at a time")
    parser.add_argument("--evaluations", type=int, help="default: 10,000 for each dimension")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    names = list(ABLATIONS) if options.ablation else options.optimizers

    print("| dims | optimizer | score |", " | ".join(GROUPS), "| own CPU µs an evaluation |")
    print("|---" * (len(GROUPS) + 4) + "|")
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        for dims, name in itertools.product(options.dims, names):
            problems = itertools.product(range(1, 25), options.instances)
            tasks = [(name, function, dims, instance, options) for function, instance in problems]
            rows = pd.DataFrame(pool.starmap(trial, tasks, chunksize=1))
            groups = rows.groupby("group", sort=False)["score"].mean().map("{:.2f}".format)
            score, overhead = rows["score"].mean(), 1e6 * rows["overhead"].median()
            print(
                f"| {dims} | {name} | {score:.3f} | {' | '.join(groups)} | {overhead:.1f} |",
                flush=True,
            )
        pool.close()
        pool.join()


if __name__ == "__main__":
    main()
