"""Running the paper's experiments and writing the report on them."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpso.analysis import plot
from jaxpso.analysis.comparison import compare
from jaxpso.analysis.page import Page
from jaxpso.analysis.summary import summarize
from jaxpso.benchmarks.catalogue import CATALOGUE
from jaxpso.paper import published
from jaxpso.paper.protocol import (
    ASSUMED_DIMS,
    CHECK_BASELINE,
    CHECK_VARIANTS,
    SHORT_RUN,
    Selection,
    run_experiments,
)
from jaxpso.runtime.hardware import Hardware
from jaxpso.sweeps.folder import environment
from jaxpso.tuning.paired import normal_p, signed_rank

_CELL = ["problem", "dims", "method"]


def _beside(runs: pd.DataFrame, cells: pd.DataFrame, figures: list[str]) -> pd.DataFrame:
    both = cells.merge(summarize(runs), on=_CELL, suffixes=("_paper", ""))
    paired = [name + suffix for name in figures for suffix in ("", "_paper")]
    return both[["table", *_CELL, *paired, "note"]]


def agreement(runs: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Tables 11-18: each cell's figures, the paper's, and whether they agree."""
    ours = runs.groupby(_CELL)
    failed = [
        ", ".join(published.disagreements(ours.get_group((c.problem, c.dims, c.method)), c))
        for c in cells.itertuples()
    ]
    table = _beside(runs, cells, ["best", "mean", "std", "success_rate", "mean_hit_iteration"])
    table.insert(4, "agrees", [not tests for tests in failed])
    table.insert(5, "differs_in", failed)
    return table


def against_glspso(runs: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Tables 4-9: ours at the inferred set-up, the paper's, GLSPSO's, and our reading of that."""
    figures = ["best", "mean", "worst", "std"]
    quoted = cells[cells["method"] == "glspso"].set_index(["table", "problem"])[figures]
    table = _beside(runs, cells, figures).assign(set_up="inferred")
    table = table.join(quoted.add_suffix("_glspso_quoted"), on=["table", "problem"])
    reading = summarize(runs[runs["method"] == "golden-pso"]).set_index(["problem", "dims"])
    table = table.join(reading[figures].add_suffix("_golden_pso"), on=["problem", "dims"])
    return table[[*table.columns.drop("note"), "note"]]


def against_psolis(runs: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Table 10: the paper's figures under their own names, and then our means."""
    quoted = cells.pivot_table("mean", "problem", "method", sort=False)
    ours = runs.pivot_table("fun", "problem", "method", sort=False).add_suffix(" (our runs)")
    return quoted.join(ours).reset_index().rename_axis(columns=None)


def wilcoxon(means: pd.DataFrame) -> pd.DataFrame:
    """Tables 19-20 from the mean final value of each problem, size and method."""
    scalable = means["problem"].map(lambda name: CATALOGUE[name].dims is None).astype(bool)
    rows = []
    for paper in published.wilcoxon().itertuples():
        chosen = scalable & (means["dims"] == paper.dims) if paper.group == "scaled" else ~scalable
        values = means[chosen].pivot(index="problem", columns="method", values="mean")
        if paper.method not in values or paper.baseline not in values:
            continue
        # The paper prints five digits, and means that agree to those digits are its ties.
        printed = values.map(lambda value: float(f"{value:.4e}"))
        test = signed_rank(printed[paper.method], printed[paper.baseline])
        # Its p-values are the normal approximation's, however few the problems.
        test = dataclasses.replace(test, p_value=normal_p(test.z))
        rows.append(
            {
                "table": paper.table,
                "problems": f"{paper.dims:.0f}-D" if paper.group == "scaled" else "fixed size",
                "method": paper.method,
                "baseline": paper.baseline,
                **dataclasses.asdict(test),
                **{
                    f"{n}_paper": getattr(paper, n)
                    for n in ("better", "worse", "ties", "z", "p_value", "r")
                },
            }
        )
    return pd.DataFrame(rows)


def with_variant(runs: pd.DataFrame) -> pd.DataFrame:
    """The checks' runs, with the problem's name split into its function and its variant."""
    names = runs["problem"].str.split("-")
    variants = names.map(lambda parts: list(CHECK_VARIANTS)[len(parts) - 1])
    return runs.assign(function=names.str[0], variant=variants)


def check_means(runs: pd.DataFrame) -> pd.DataFrame:
    """The mean final value of each method, at equal evaluations."""
    means = with_variant(runs).pivot_table("fun", ["variant", "function"], "method", sort=False)
    return means.reset_index().rename_axis(columns=None)


def check_verdicts(runs: pd.DataFrame) -> pd.DataFrame:
    """On how many problems each method ends lower or higher than the baseline, at p < 0.05."""
    rows = []
    for (variant, method), own in with_variant(runs).groupby(["variant", "method"], sort=False):
        if method == CHECK_BASELINE:
            continue
        problems = [runs[runs["problem"] == name] for name in own["problem"].unique()]
        # Below 1e-12 a problem is solved, and further digits are no advantage.
        solved = [problem.assign(fun=problem["fun"].clip(lower=1e-12)) for problem in problems]
        tests = [compare(problem, method, CHECK_BASELINE) for problem in solved]
        better = sum(test.p_value < 0.05 and test.z < 0 for test in tests)
        worse = sum(test.p_value < 0.05 and test.z > 0 for test in tests)
        counts = {
            "better": better,
            "worse": worse,
            "no_clear_difference": len(tests) - better - worse,
        }
        rows.append({"variant": variant, "method": method, **counts})
    return pd.DataFrame(rows)


_FIGURE_1 = ("booth", "easom", "salomon", "schaffer_f6", "shubert", "trid")
_FIGURE_2 = ("ackley", "griewank", "levy", "rastrigin", "rosenbrock", "schwefel")


def reproduce(
    selection: Selection, out: Path, progress: bool = True, devices: Any = None
) -> tuple[Path, list[str]]:
    """Run or resume the experiments in `out`. Gives the page's path and its findings."""
    parts = run_experiments(selection, out, progress=progress, devices=devices)
    runs = {name: pd.concat(sweeps, ignore_index=True) for name, sweeps in parts.items()}
    page = Page("PSO-CLUS, reproduced", out)
    page.text(f"The experiments of {published.CITATION}, run again with jaxpso.")
    page.heading("Findings")
    findings: list[str] = page.bullets([])
    if "main" in runs:
        findings += _main_tables(page, runs["main"], selection)
        _figures(page, runs["main"])
    if "checks" in runs:
        findings += _checks(page, runs["checks"])
    if "glspso" in runs:
        findings += _glspso(page, runs["glspso"], selection)
    if "psolis" in runs:
        page.heading("Table 10: against PSOlis, at an assumed set-up")
        page.text(
            "The first three columns of figures are the paper's, whose set-up is unknown. Our runs "
            f"assume {ASSUMED_DIMS} dimensions, {SHORT_RUN} iterations and the usual boxes, so "
            "they need not agree. PSOlis was not run: interpolation-pso is our own reading of its "
            "name, and not its authors' algorithm."
        )
        page.table("table-10", against_psolis(runs["psolis"], selection.cells(10, 10)))

    seconds = {
        name: sum(table.attrs[name] for sweeps in parts.values() for table in sweeps)
        for name in ("compile_seconds", "run_seconds")
    }
    timing = "This call spent {compile_seconds:.0f} s compiling and {run_seconds:.0f} s running."
    page.heading("Set-up")
    page.text(
        f"{selection.runs} runs a cell, seed {selection.seed}, {selection.updating} updating, "
        "float64, the paper's literal velocity range. 1500 iterations up to 10 dimensions, 2000 "
        f"at 20 and 3000 at 30. {timing.format(**seconds)} Every run is stored under sweeps/."
    )
    page.text("; ".join(f"{k}: {v}" for k, v in environment(str(Hardware.find(devices))).items()))
    page.text(
        "A model transcribed the paper's figures from a damaged text extraction. "
        "The note columns mark misprints and doubtful cells."
    )
    return page.save(), [*findings, timing.format(**seconds)]


def _main_tables(page: Page, runs: pd.DataFrame, selection: Selection) -> list[str]:
    cells = agreement(runs, selection.cells(11, 18))
    misses = cells[~cells["agrees"]]
    findings = [
        f"{len(cells) - len(misses)} of {len(cells)} cells of Tables 11-18 agree with the paper "
        f"({selection.updating} updating, {selection.runs} runs, seed {selection.seed})."
    ]
    page.heading("Tables 11-18: the four methods on the 21 problems")
    page.text(
        "A cell agrees if three things hold. Fisher's exact test on the success counts gives "
        "p ≥ 0.01. The means differ by at most three standard errors plus 1e-4 of the paper's, or "
        "both are below 1e-12. And where both succeed in 80% of runs, the mean first successful "
        "iterations differ by at most 10% of the paper's plus four standard errors of ours."
    )
    if len(misses):
        page.text("These cells do not agree:")
        page.table("misses", misses.drop(columns=["agrees", "best", "best_paper", "note"]))
    every = f"All {len(cells)} cells, ours beside the paper's"
    page.table("tables-11-18", cells, marked=~cells["agrees"], folded=every)

    tests = wilcoxon(cells)
    page.heading("Tables 19-20: CLUS against plain PSO, at equal iterations")
    page.text(
        "Wilcoxon signed-rank tests over the problems' means, rounded to the paper's five digits. "
        "The paper's counts are over all of its problems."
    )
    page.table("tables-19-20", tests)
    return [
        *findings,
        f"At equal iterations, as in the paper, CLUS ends lower than plain PSO in "
        f"{tests['better'].sum()} comparisons and higher in {tests['worse'].sum()}, with "
        f"{tests['ties'].sum()} ties. But its iterations cost 120 evaluations, not 20.",
    ]


def _figures(page: Page, runs: pd.DataFrame) -> None:
    def panels(names: tuple[str, ...], draw: Any, **options: Any) -> list[Any]:
        problems = [runs[runs["problem"] == name] for name in names]
        largest = [rows[rows["dims"] == rows["dims"].max()] for rows in problems if len(rows)]
        return [functools.partial(draw, rows, **options) for rows in largest]

    figures = [
        ("Mean best value, fixed sizes.", panels(_FIGURE_1, plot.convergence, statistic="mean")),
        ("Mean best value, scalable.", panels(_FIGURE_2, plot.convergence, statistic="mean")),
        ("Final values, scalable.", panels(_FIGURE_2, plot.box)),
    ]
    if any(drawn for _, drawn in figures):
        page.heading("Figures 1-3, from our runs")
    for number, (caption, drawn) in enumerate(figures, 1):
        if drawn:
            page.figure(f"figure-{number}", f"Figure {number}. {caption}", drawn)


def _checks(page: Page, runs: pd.DataFrame) -> list[str]:
    verdicts = check_verdicts(runs)
    page.heading("Two checks that the paper lacks")
    page.text(
        f"Every method gets {runs['nfev'].max():,} evaluations in {runs['dims'].max()} dimensions, "
        "with deferred updating. CLUS copies values from one coordinate to another, which helps "
        "when the optimum has equal coordinates, as on the centred problems. A shift moves each "
        "coordinate of the optimum by up to 40% of the half-width. Aligned donors keep each value "
        "in its own coordinate. LUS is the one-point search that the paper contrasts CLUS with."
    )
    page.text(
        f"Problems on which each method is better or worse than {CHECK_BASELINE} (Wilcoxon test "
        "over paired runs, p < 0.05; values below 1e-12 count as equal):"
    )
    page.table("checks-verdicts", verdicts)
    page.text("Mean final values:")
    page.table("checks-means", check_means(runs))

    def verdict(method: str) -> str:
        return "; ".join(
            f"{row.variant}, better on {row.better} and worse on {row.worse}"
            for row in verdicts[verdicts["method"] == method].itertuples()
        )

    count = with_variant(runs)["function"].nunique()
    return [
        f"At equal evaluations, against a plain swarm of 120 particles on {count} functions, "
        f"r-pso-clus is: {verdict('r-pso-clus')}.",
        "With aligned donors, which cannot exploit an optimum with equal coordinates, it is: "
        f"{verdict('r-pso-clus, aligned donors')}.",
    ]


def _glspso(page: Page, runs: pd.DataFrame, selection: Selection) -> list[str]:
    table = against_glspso(runs, selection.cells(4, 9))
    page.heading("Tables 4-9: against GLSPSO, at an inferred set-up")
    page.text(
        "The paper does not state this set-up. A box of ±500 and 1000 iterations fits its figures "
        "and is used here. GLSPSO was not run: its figures are as the paper quotes them. The "
        "columns golden_pso are our own reading of its abstract, and not its authors' algorithm."
    )
    page.table("tables-4-9", table)
    ours, theirs = ((table[n] < table["mean_glspso_quoted"]).sum() for n in ("mean", "mean_paper"))
    return [
        f"At the inferred set-up of Tables 4-9, our mean is below GLSPSO's quoted one in {ours} of "
        f"{len(table)} cells; the paper's is in {theirs}."
    ]
