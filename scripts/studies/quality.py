"""Score the default method on BBOB, CEC 2017, CEC 2006 and 1,000 variables, all in float64.

    pip install '.[peers]'
    python scripts/studies/quality.py                       # the tables of docs/auto.md
    python scripts/studies/quality.py --rows bbob-10 cec2017 --optimizers no-flight no-probes
    python scripts/studies/quality.py --rows bbob-5-short --optimizers auto lq-cma-es

A share is of the 51 targets from 1e2 to 1e-8 above the optimum. The method was developed on BBOB
instances from 101 and on other seeds.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.stats import rankdata

import jaxpso
from jaxpso.methods.auto import choice, phases

TARGETS = np.logspace(2, -8, 51)
CEC2017 = [1, *range(3, 31)]
CEC2006 = [number for number in range(1, 25) if number not in (20, 22)]
MINION = {"arrde": "ARRDE", "l-srtde": "LSRTDE", "bipop": "BIPOP_aCMAES"}
LARGE = ("sphere", "ellipsoid", "rotated cigar", "Rosenbrock")
CMA = ("ipop-cma-es", "lq-cma-es")


def without(kind: phases.PhaseKind) -> Any:
    return mock.patch.object(phases, "CYCLE", tuple(k for k in phases.CYCLE if k != kind))


ABLATIONS: dict[str, Callable[[], Any]] = {
    "no-flight": lambda: mock.patch.object(choice, "evaluations_before_de", return_value=math.inf),
    "no-probes": lambda: without(phases.COORDINATE),
    "no-model": lambda: mock.patch.object(choice, "_SURROGATE_BUDGET", 0),
}


@contextlib.contextmanager
def method(name: str) -> Iterator[str]:
    """A preset's name. An ablation is "auto" with a part taken out, so no program may be reused."""
    jax.clear_caches()
    with ABLATIONS.get(name, contextlib.nullcontext)():
        yield "auto" if name in ABLATIONS else name


@dataclasses.dataclass
class BlackBox:
    """A function of many points, which keeps the least error made within the budget."""

    function: Callable[[np.ndarray], Any]
    optimum: float
    budget: int
    error: float = math.inf

    @property
    def finished(self) -> bool:
        return self.budget <= 0 or self.error <= TARGETS[-1]

    def __call__(self, points: Any) -> np.ndarray:
        if self.finished:  # Nothing more can count, so spare the time.
            return np.zeros(len(points))
        values = np.atleast_1d(self.function(np.array(points, float)))
        self.error = min(self.error, values[: self.budget].min() - self.optimum)
        self.budget -= len(values)
        return values


def ours(name: str, boxes: list[BlackBox], dims: int, limit: float, seed: int) -> None:
    """All the boxes side by side, one run each."""
    with method(name) as preset:
        jaxpso.minimize(
            jaxpso.on_host(lambda x, number: boxes[int(number)](x), vectorized=True),
            [(-limit, limit)] * dims,
            args=(jaxpso.each(np.arange(len(boxes))),),
            method=preset,
            max_evaluations=boxes[0].budget,
            seed=seed,
            dtype="float64",
            progress=False,
        )


def cma_es(name: str, box: BlackBox, dims: int, seed: int) -> None:
    """Restarts with a doubled population, and for lq-CMA-ES a model."""
    import cma

    random = np.random.default_rng(seed)
    for restart in itertools.takewhile(lambda _: not box.finished, itertools.count()):
        size = (4 + int(3 * math.log(dims))) * 2**restart
        options = {"bounds": [-5, 5], "popsize": size, "seed": random.integers(1, 2**31)}
        search = cma.CMAEvolutionStrategy(random.uniform(-4, 4, dims), 2, options | {"verbose": -9})
        model = cma.fitness_models.SurrogatePopulation(lambda x: box([x])[0])
        while not (search.stop() or box.finished):
            points = search.ask()
            search.tell(points, list(model(points) if name == "lq-cma-es" else box(points)))
            if name == "lq-cma-es":
                search.inject([model.model.xopt])


def share(errors: Any) -> float:
    return float(np.mean(np.asarray(errors)[..., None] <= TARGETS))


def bbob(dims: int, evaluations: int, name: str, options: Any) -> str:
    import cocoex

    cases = itertools.product(range(1, 25), options.instances)
    problems = [cocoex.BareProblem("bbob", function, dims, number) for function, number in cases]
    boxes = [BlackBox(problem, problem.best_value(), evaluations * dims) for problem in problems]
    if name in CMA:
        for number, box in enumerate(boxes):
            cma_es(name, box, dims, 1000 * options.seed + number)
    else:
        ours(name, boxes, dims, 5, options.seed)
    return f"share {share([box.error for box in boxes]):.3f}"


def cec2017_errors(name: str, runs: int, seed: int) -> np.ndarray:
    """The errors, shaped `(functions, runs)`, where those below 1e-8 count as 0."""
    import minionpy

    functions = [minionpy.CEC2017Functions(number, 10) for number in CEC2017]
    if name in MINION:
        settings = {"bounds": [(-100, 100)] * 10, "algo": MINION[name], "maxevals": 100_000}
        found = [
            [minionpy.Minimizer(f, seed=run + 1, **settings).optimize().fun for run in range(runs)]
            for f in functions
        ]
    else:
        with method(name) as preset:
            found = jaxpso.minimize(
                jaxpso.on_host(lambda x, i: functions[int(i)](x.tolist()), vectorized=True),
                [(-100, 100)] * 10,
                args=(jaxpso.each(np.arange(len(functions))),),
                method=preset,
                runs=runs,
                max_evaluations=100_000,
                seed=seed,
                dtype="float64",
                progress=False,
            ).runs.fun
    errors = np.array(found) - 100 * np.array(CEC2017)[:, None]
    return np.where(errors < TARGETS[-1], 0, errors)


@functools.cache
def cec2017_peers(runs: int, store: Path | None) -> dict[str, np.ndarray]:
    if store and store.exists():
        return {name: np.load(store)[algorithm][:, :runs] for name, algorithm in MINION.items()}
    peers = {name: cec2017_errors(name, runs, 0) for name in MINION}
    if store:
        np.savez(store, **{MINION[name]: errors for name, errors in peers.items()})
    return peers


def cec2017(name: str, options: Any) -> str:
    """The optimizers are ranked on each function by their mean errors."""
    errors = {name: cec2017_errors(name, options.runs, options.seed)}
    errors |= cec2017_peers(options.runs, options.peers)
    means = [np.where(e < TARGETS[-1], 0, e).mean(axis=1).round(6) for e in errors.values()]
    ranks = rankdata(means, axis=0).mean(axis=1)
    return "; ".join(
        f"{who} rank {rank:.2f}, share {share(errors[who]):.3f}"
        for who, rank in zip(errors, ranks, strict=True)
    )


def cec2006_successes(number: int, preset: str, options: Any) -> float:
    import pygmo

    problem = pygmo.problem(pygmo.cec2006(number))
    equal = np.arange(problem.get_nc()) < problem.get_nec()
    target = problem.fitness(pygmo.cec2006(number).best_known())[0] + 1e-4
    limits = np.where(equal, 0, -np.inf), 0
    result = jaxpso.minimize(
        jaxpso.Problem(
            jaxpso.on_host(lambda x: problem.fitness(x)[0]),
            jaxpso.Box(*problem.get_bounds()),
            constraints=NonlinearConstraint(lambda x: problem.fitness(x)[1:], *limits),
            equality_tolerance=1e-4,
        ),
        method=preset,
        runs=options.runs,
        max_evaluations=100_000,
        target=target,
        seed=options.seed,
        dtype="float64",
        progress=False,
    )
    return float(np.mean(result.runs.status == "target"))


def cec2006(name: str, options: Any) -> str:
    with method(name) as preset:
        solved = {number: cec2006_successes(number, preset, options) for number in CEC2006}
    missed = ", ".join(f"g{number:02} {rate:.2f}" for number, rate in solved.items() if rate < 1)
    return f"solved {np.mean(list(solved.values())):.3f} ({missed or 'all'})"


def large_function(x: Any, kind: Any, centre: Any, axis: Any) -> Any:
    """The function at this place in `LARGE`. A cigar's rotation matters only through its axis."""
    y = x - centre
    along = axis @ y
    return jnp.stack(
        [
            y @ y,
            np.logspace(0, 6, len(y)) @ y**2,
            along**2 + 1e6 * ((y - along * axis) ** 2).sum(),
            (100 * (y[1:] - y[:-1] * (y[:-1] + 2)) ** 2 + y[:-1] ** 2).sum(),
        ]
    )[kind]


def large(name: str, options: Any) -> str:
    """One run on each function of 1,000 variables, with its error after 1e5 and 5e5 evaluations."""
    random = np.random.default_rng(options.seed)
    centre, axis = random.uniform(-3, 3, 1000), random.normal(size=1000)
    found = []
    with method(name) as preset:
        for kind, function in enumerate(LARGE):
            history = jaxpso.minimize(
                large_function,
                [(-5, 5)] * 1000,
                args=(np.array(kind), centre, axis / np.linalg.norm(axis)),
                method=preset,
                max_evaluations=500_000,
                history=True,
                seed=options.seed,
                dtype="float64",
                progress=False,
            ).runs.history[0]
            found.append(f"{function} {history[len(history) // 5]:.3g}, {history[-1]:.3g}")
    return "; ".join(found)


ROWS: dict[str, Callable[[str, Any], str]] = {
    "bbob-5-short": functools.partial(bbob, 5, 100),
    "bbob-10-short": functools.partial(bbob, 10, 1000),
    "bbob-10": functools.partial(bbob, 10, 10_000),
    "bbob-20": functools.partial(bbob, 20, 10_000),
    "cec2017": cec2017,
    "cec2006": cec2006,
    "large": large,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    known = f"presets; {', '.join(ABLATIONS)}; on BBOB {', '.join(CMA)}"
    parser.add_argument("--optimizers", nargs="+", help=known)
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--runs", type=int, default=7, help="of each problem other than BBOB's")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--peers", type=Path, help="an .npz that keeps the peers' CEC 2017 errors")
    options = parser.parse_args()

    print("| row | optimizer | result |\n|---|---|---|")
    for row in options.rows:
        for name in options.optimizers or ["auto"]:
            print(f"| {row} | {name} | {ROWS[row](name, options)} |", flush=True)


if __name__ == "__main__":
    main()
