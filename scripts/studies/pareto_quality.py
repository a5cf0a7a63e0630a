"""Compare `pareto` with pymoo by hypervolume, at 20,000 evaluations with 100 points kept.

    pip install '.[peers]'
    python scripts/studies/pareto_quality.py development held-out --cache fronts
    python scripts/studies/pareto_quality.py ablation --runs 10

pymoo runs NSGA-II and SMS-EMOA, or from five objectives NSGA-II and NSGA-III, with its default
operators. Objectives are scaled so that the best front of all runs together spans the unit cube,
and the reference point is 1.1. `--cache` keeps pymoo's fronts, which take most of the time.
"""

import argparse
import contextlib
import functools
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import moocore
import numpy as np
from pareto_problems import DEVELOPMENT, HELD_OUT, Case
from scipy.optimize import NonlinearConstraint
from scipy.stats import mannwhitneyu, rankdata

import jaxpso

sys.path.append(str(Path(__file__).parents[1]))
from speed.timing import header, row

from jaxpso.methods.pareto import archive, trials
from jaxpso.tracing import compat

BUDGET, SIZE, REFERENCE = 20_000, 100, 1.1
SUITES = {"development": DEVELOPMENT, "held-out": HELD_OUT}
Fronts = dict[str, list[np.ndarray]]


def by_jaxpso(case: Case, runs: int) -> list[np.ndarray]:
    """The feasible front of each run."""
    excess: dict[bytes, float] = {}

    def objectives(x: np.ndarray) -> np.ndarray:
        f, g = case.evaluate(x)
        if g is not None:
            excess.clear()
            excess.update(zip(map(np.ndarray.tobytes, x), np.maximum(g, 0).sum(1), strict=True))
        return f

    limit = NonlinearConstraint(lambda x: excess[x.tobytes()], -np.inf, 0)
    front = jaxpso.pareto(
        jaxpso.on_host(objectives, vectorized=True),
        jaxpso.Box(case.lower, case.upper),
        constraints=None if case.evaluate(case.upper[None])[1] is None else limit,
        size=SIZE,
        runs=runs,
        max_evaluations=BUDGET,
        progress=False,
    )
    return [run.fun if run.success else run.fun[:0] for run in front.runs]


def by_pymoo(name: str, case: Case, seed: int) -> np.ndarray:
    """The feasible front of one run."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.algorithms.moo.sms import SMSEMOA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    f, g = case.evaluate(case.upper[None])
    count, limits = f.shape[1], 0 if g is None else g.shape[1]

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"], out["G"] = case.evaluate(x)

    problem = Wrapped(len(case.lower), count, limits, xl=case.lower, xu=case.upper)
    methods = {"NSGA-II": NSGA2, "SMS-EMOA": SMSEMOA}
    method = NSGA3(directions(count)) if name == "NSGA-III" else methods[name](pop_size=SIZE)
    last = minimize(problem, method, ("n_eval", BUDGET), seed=seed).pop
    f = last.get("F")[last.get("CV")[:, 0] <= 0]
    return moocore.filter_dominated(f) if len(f) else np.zeros((0, count))


@functools.cache
def directions(count: int) -> np.ndarray:
    from pymoo.util.ref_dirs import get_reference_directions

    return get_reference_directions("energy", count, SIZE, seed=1)


def peers(name: str, case: Case, options: Any) -> Fronts:
    def front(method: str, seed: int) -> np.ndarray:
        if options.cache is None:
            return by_pymoo(method, case, seed)
        options.cache.mkdir(exist_ok=True)
        if not (path := options.cache / f"{name}_{method}_{seed}.npy").exists():
            np.save(path, by_pymoo(method, case, seed))
        return np.load(path)

    many = case.evaluate(case.upper[None])[0].shape[1] >= 5
    methods = "NSGA-II", "NSGA-III" if many else "SMS-EMOA"
    return {m: [front(m, seed) for seed in range(options.peer_runs)] for m in methods}


def hypervolumes(fronts: Fronts) -> list[np.ndarray]:
    """Those of each contender's runs."""
    best = moocore.filter_dominated(np.vstack([f for runs in fronts.values() for f in runs]))
    low, span = best.min(axis=0), np.ptp(best, axis=0)

    def volume(f: np.ndarray) -> float:
        return moocore.hypervolume((f - low) / span, [REFERENCE] * len(low)) if len(f) else 0

    return [np.array(list(map(volume, runs))) for runs in fronts.values()]


def compare(suite: str, options: Any) -> None:
    header(f"Mean hypervolume, {suite}", "problem", "pareto", "NSGA-II", "SMS-EMOA or NSGA-III")
    table = []
    for name, make in SUITES[suite].items():
        case = make()
        ours = {"pareto": by_jaxpso(case, options.runs)}
        table.append([runs.mean() for runs in hypervolumes(ours | peers(name, case, options))])
        row(name, *map("{:.5f}".format, table[-1]))
    ranks = rankdata(-np.array(table), axis=1)
    row("mean rank", *ranks.mean(axis=0))
    print(f"\nAhead of both on {(ranks[:, 0] == 1).sum()} of {len(ranks)} problems.")


def variants() -> dict[str, Any]:
    """The whole method, and the method with one part taken out."""
    without = {
        f"without {name}": mock.patch.dict(
            trials.KINDS, {n: kind for n, kind in trials.KINDS.items() if n != name}, clear=True
        )
        for name in trials.KINDS
    }
    return {
        "the whole method": contextlib.nullcontext(),
        **without,
        "with even shares": mock.patch.object(trials, "_EVEN_SHARE", 1),
        "without added mutations": mock.patch.object(trials, "_MUTATIONS", 0),
        "without duels": mock.patch.object(archive.ParetoArchive, "after_duels", lambda *a: a[:2]),
    }


def ablate(options: Any) -> None:
    cases = {name: make() for name, make in (DEVELOPMENT | HELD_OUT).items()}
    fronts: dict[str, Fronts] = {name: {} for name in cases}
    for label, patch in (patches := variants()).items():
        for clear in (jax.clear_caches, *compat.TRACE_CACHES):
            clear()
        with patch:
            for name, case in cases.items():
                fronts[name][label] = by_jaxpso(case, options.runs)
    judge(fronts, list(patches)[1:])


def judge(fronts: dict[str, Fronts], labels: list[str]) -> None:
    """Compare each variant's runs with the whole method's, by Mann and Whitney's test at 5%."""
    whole, *others = np.swapaxes(list(map(hypervolumes, fronts.values())), 0, 1)
    header(f"{len(fronts)} problems", "variant", "mean change", "clearly better", "clearly worse")
    for label, volumes in zip(labels, others, strict=True):
        change = (volumes - whole).mean(axis=1)
        clear = change[mannwhitneyu(volumes, whole, axis=1).pvalue < 0.05]
        row(label, f"{change.mean():+.3f}", (clear > 0).sum(), (clear < 0).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=[*SUITES, "ablation"])
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--peer-runs", type=int, default=3)
    parser.add_argument("--cache", type=Path)
    options = parser.parse_args()
    for part in options.parts:
        ablate(options) if part == "ablation" else compare(part, options)


if __name__ == "__main__":
    main()
