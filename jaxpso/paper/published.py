"""The paper's tables, and the rule for when a cell of ours agrees with one of them.

`results.csv` holds Tables 4-18 and `wilcoxon.csv` Tables 19-20 of the paper in `CITATION`. A model
transcribed them from a damaged text extraction; `note` marks misprints and doubtful cells.
"""

import math
from importlib import resources
from typing import Any

import pandas as pd
import scipy.stats

CITATION = (
    "M. A. Arasomwan and A. O. Adewumi, “Improved Particle Swarm Optimization with a Collective "
    "Local Unimodal Search for Continuous Optimization Problems”, The Scientific World Journal, "
    "2014, doi:10.1155/2014/798129 (CC BY)"
)
RUNS = 25


def _read(name: str) -> pd.DataFrame:
    with resources.files(__package__).joinpath(name).open(encoding="utf-8") as file:
        return pd.read_csv(file).rename(columns={"algorithm": "method"})


def results() -> pd.DataFrame:
    """Tables 4-18, with the column names and units of `summarize`."""
    table = _read("results.csv").rename(columns={"mean_iterations": "mean_hit_iteration"})
    return table.assign(success_rate=table["success_rate"] / 100)


def wilcoxon() -> pd.DataFrame:
    """Tables 19-20. The fixed-size problems have no `dims`."""
    return _read("wilcoxon.csv")


def disagreements(runs: pd.DataFrame, paper: Any) -> list[str]:
    """The tests that one cell's runs fail against the paper's row: none if the cell agrees."""
    fun, hits = runs["fun"], runs["hit_iteration"][runs["hit_iteration"] >= 0]
    failed = []

    successes = round(paper.success_rate * RUNS)
    counts = [[len(hits), len(fun) - len(hits)], [successes, RUNS - successes]]
    if scipy.stats.fisher_exact(counts).pvalue < 0.01:
        failed.append("success rate")

    # Where the paper's deviation is unreadable it counts as zero, which is the strict choice.
    error = math.hypot(_error(fun), 0 if math.isnan(paper.std) else paper.std / math.sqrt(RUNS))
    close = abs(fun.mean() - paper.mean) <= 3 * error + 1e-4 * abs(paper.mean)
    if not close and not max(abs(fun.mean()), abs(paper.mean)) < 1e-12:
        failed.append("mean")

    usual = min(len(hits) / len(fun), paper.success_rate) >= 0.8
    allowed = 0.1 * paper.mean_hit_iteration + 4 * _error(hits)
    if usual and abs(hits.mean() - paper.mean_hit_iteration) > allowed:
        failed.append("iterations")
    return failed


def _error(values: pd.Series) -> float:
    return values.sem() if len(values) > 1 else 0.0
