"""Does `tune`, with a fifth of the runs, match the best of a 10 x 10 x 10 grid?

    pip install optuna
    python scripts/studies/tuning.py swarm      # inertia, c1 and c2, whose best lie on a ridge
    python scripts/studies/tuning.py clus       # max_r, min_r and max_t

Optuna's TPE and random search get as many runs as `tune`, whose own count includes its final
comparison. Every repeat has its own seed, and the winners of all of them meet on yet another.
"""

import argparse
import time
from contextlib import ExitStack
from typing import Any

import numpy as np
import optuna
import pandas as pd

import jaxpso
from jaxpso.problems.spaces import Log
from jaxpso.sweeps.inputs import read_methods
from jaxpso.sweeps.plan import Steady
from jaxpso.sweeps.sweep import Sweeper

NAMES = ["ackley", "griewank", "levy", "rastrigin", "rosenbrock", "sphere"]
TRIALS = range(201)
CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "swarm": (jaxpso.PSO(velocity_limit=0.5), {"inertia": (0, 1), "c1": (0, 3), "c2": (0, 3)}),
    "clus": (
        "r-pso-clus",
        {"max_r": jaxpso.log(0.05, 8), "min_r": jaxpso.log(1e-4, 0.5), "max_t": TRIALS},
    ),
}
STEPS, SHARE, TPE_BATCH, FRESH_SEED, FRESH_RUNS, YARDSTICKS = 10, 5, 10, 2**40, 100, 100
Point = dict[str, Any]


def value(variable: Any, u: float) -> Any:
    if isinstance(variable, range):
        return variable[round(u * (len(variable) - 1))]
    if isinstance(variable, Log):
        return float(variable.low * (variable.high / variable.low) ** u)
    return float(variable[0] + (variable[1] - variable[0]) * u)


class Contest:
    def __init__(self, options: argparse.Namespace) -> None:
        self.method, self.space = CASES[options.case]
        self.problems = [jaxpso.benchmark(name, options.dims, shift=True) for name in NAMES]
        self.limits = {"max_evaluations": options.evaluations}
        self.runs, self.candidates = options.runs, STEPS ** len(self.space) // SHARE

    def point(self, cube: Any) -> Point:
        return {name: value(self.space[name], u) for name, u in zip(self.space, cube, strict=True)}

    def means(self, points: list[Point], runs: int, seed: int, steady: bool = True) -> np.ndarray:
        """The mean final values, shaped `(points, problems)`.

        With `steady`, calls share their compiled programs as those of `tune` do.
        """
        limits = dict.fromkeys(["iterations", "target", "stall"]) | self.limits
        shapes = Steady((TRIALS[0], TRIALS[-1]), TPE_BATCH * self.runs) if steady else None
        with ExitStack() as held:
            sweeper = Sweeper(
                held, self.problems, limits, seed=seed, dtype=None, devices=None, out=None
            )
            table = sweeper.run(read_methods(self.method), points, range(runs), steady=shapes)
        values = table.frame()["fun"].to_numpy().reshape(len(self.problems), -1, runs)
        return values.mean(axis=2).T[table.layout.cells_at_points()]

    def grid(self, seed: int) -> Point:
        cubes = np.indices([STEPS] * len(self.space)).reshape(len(self.space), -1).T / (STEPS - 1)
        points = list(map(self.point, cubes))
        return points[mean_ranks(self.means(points, self.runs, seed, steady=False)).argmin()]

    def random(self, seed: int) -> Point:
        cubes = np.random.default_rng(seed).random((self.candidates, len(self.space)))
        points = list(map(self.point, cubes))
        return points[mean_ranks(self.means(points, self.runs, seed)).argmin()]

    def tpe(self, seed: int) -> Point:
        """It is told the mean logarithm of the errors, and asked in batches that share a sweep."""
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)
        study, points, means = optuna.create_study(sampler=sampler), [], []
        optima = np.array([problem.optimum for problem in self.problems])
        for _ in range(self.candidates // TPE_BATCH):
            trials = [study.ask() for _ in range(TPE_BATCH)]
            batch = [self.point([t.suggest_float(n, 0, 1) for n in self.space]) for t in trials]
            found = self.means(batch, self.runs, seed)
            for trial, errors in zip(trials, found - optima, strict=True):
                study.tell(trial, float(np.log(np.maximum(errors, 1e-12)).mean()))
            points, means = points + batch, [*means, *found]
        return points[mean_ranks(np.array(means)).argmin()]

    def tune(self, seed: int) -> Point:
        total = self.candidates * self.runs * len(self.problems)
        return jaxpso.tune(
            self.problems,
            self.method,
            self.space,
            total_runs=total,
            seed=seed,
            progress=False,
            **self.limits,
        ).best


def mean_ranks(means: np.ndarray) -> np.ndarray:
    return pd.DataFrame(means).rank().mean(axis=1).to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--runs", type=int, default=5, help="of the grid, at each point")
    parser.add_argument("--dims", type=int, default=10)
    parser.add_argument("--evaluations", type=int, default=3000)
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    contest, rows, winners = Contest(options), [], []
    for name in ("grid", "tune", "tpe", "random"):
        for seed in range(options.repeats):
            wall, cpu = time.perf_counter(), time.process_time()
            winners.append(getattr(contest, name)(seed))
            times = {"seconds": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
            rows.append({"search": name, "seed": seed, **times})
            print(rows[-1], winners[-1], flush=True)

    # A winner's score is the share of random settings that beat it, averaged over the problems.
    cubes = np.random.default_rng(FRESH_SEED).random((YARDSTICKS, len(contest.space)))
    yardsticks = contest.means(list(map(contest.point, cubes)), 20, FRESH_SEED + 1)
    means = contest.means(winners, FRESH_RUNS, FRESH_SEED)
    beaten = 100 * (yardsticks < means[:, None]).mean(axis=(1, 2))
    table = pd.DataFrame(rows).assign(rank=mean_ranks(means), beaten=beaten).groupby("search")
    print(f"\nOn {FRESH_RUNS} fresh runs: the mean rank among all {len(winners)} winners, and the")
    print("percentage of random settings that do better. Only a first repeat compiles.")
    scores = table[["rank", "beaten"]].agg(["mean", "sem"])
    print(scores.join(table[["seconds", "cpu"]].agg(["first", "median"])).round(1).to_string())


if __name__ == "__main__":
    main()
