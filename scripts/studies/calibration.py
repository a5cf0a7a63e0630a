"""How often `rank` and `compare` are right on simulated sweeps, whose truth is known.

    python scripts/studies/calibration.py

A run's noise has a part that all cells share and a part that its problems share, as real runs
have. "Skewed" values are `exp(3 * value)`, so they span many decades.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import stats

import jaxpso

# Problems, settings, runs and whether the values are skewed.
RANKINGS = [(1, 5, 5, False), (1, 20, 25, True), (4, 20, 10, False), (4, 100, 25, True)]
COMPARISONS = [(1, 25), (10, 10), (24, 25)]
random = np.random.default_rng(0)


def draw(problems: int, truth: np.ndarray, runs: int, skewed: bool = False) -> np.ndarray:
    settings = len(truth)
    shapes = {0.7: (1, 1, runs), 0.8: (1, settings, runs), 0.6: (problems, settings, runs)}
    values = truth[:, None] + sum(size * random.normal(size=s) for size, s in shapes.items())
    return np.exp(3 * values) if skewed else values


def table(values: np.ndarray) -> pd.DataFrame:
    problem, setting, run = np.indices(values.shape).reshape(3, -1)
    labels = {"problem": problem, "dims": 2, "method": "m", "max_t": setting, "run": run}
    return pd.DataFrame(labels | {"fun": values.ravel(), "nfev": 1, "hit_iteration": -1})


def rankings(tables: int) -> None:
    """The best leads by 0.01 standard deviations, and a fifth of the settings trail by 3."""
    print("problems, settings, runs, skewed: true best tied, bad setting tied, interval covers")
    for problems, settings, runs, skewed in RANKINGS:
        bad = np.arange(settings) >= 0.8 * settings
        design = problems, np.where(bad, 3, 0.01 * (np.arange(settings) > 0)), runs, skewed
        ranks = [stats.rankdata(draw(*design).mean(axis=2), axis=1) for _ in range(2000)]
        expected, found = np.mean(ranks, axis=(0, 1)), []
        for _ in range(tables):
            ranking = jaxpso.rank(table(draw(*design))).sort_values("max_t")
            tied, low, high = (ranking[name].to_numpy() for name in ("tied", "low", "high"))
            found.append(
                [tied[0], tied[bad].mean(), np.mean((low <= expected) & (expected <= high))]
            )
        shares = (f"{share:.1%}" for share in np.mean(found, axis=0))
        print(f"{problems}, {settings}, {runs}, {skewed}:", *shares, flush=True)


def comparisons(tables: int) -> None:
    print("problems, runs: p < 0.05 over runs, with no true difference")
    for problems, runs in COMPARISONS:
        drawn = (table(draw(problems, np.zeros(2), runs)) for _ in range(tables))
        tests = [jaxpso.compare(t, {"max_t": 0}, {"max_t": 1}, over="runs") for t in drawn]
        print(f"{problems}, {runs}: {np.mean([t.p_value < 0.05 for t in tests]):.1%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", type=int, default=200, help="compare gets five times as many")
    tables = parser.parse_args().tables
    rankings(tables)
    comparisons(5 * tables)
    large, began = table(draw(24, np.zeros(1000), 25)), time.process_time()
    jaxpso.rank(large)
    print(f"24 problems, 1,000 settings, 25 runs: {time.process_time() - began:.1f} CPU seconds")


if __name__ == "__main__":
    main()
