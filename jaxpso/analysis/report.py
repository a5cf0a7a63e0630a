"""A report on any sweep's folder."""

import dataclasses
import functools
import itertools
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpso.analysis import plot
from jaxpso.analysis.comparison import compare
from jaxpso.analysis.page import Page
from jaxpso.analysis.ranking import rank
from jaxpso.analysis.summary import PROBLEM, setting_columns, summarize
from jaxpso.experiments.folder import Folder, load

_MOST_PANELS = 12
_MOST_CELLS = 6


def write_report(folder: Path, out: Path | None = None) -> Path:
    """Write the page, by default into the folder's `_report`, which pandas skips."""
    manifest, table = Folder(folder).manifest(), load(folder)
    if table.empty:
        raise ValueError(f"The sweep in {folder} has no rows yet. Repeat the call that made it.")
    page = Page(f"Sweep: {folder.resolve().name}", out or folder / "_report")
    ranking, settings = rank(table), setting_columns(table)

    page.heading("Findings")
    page.bullets(_findings(table, ranking, settings))
    page.heading("Ranking")
    page.text("On each problem the settings are ranked by mean final value; 1 is the best.")
    page.table("ranking", ranking.head(20))
    if len(ranking) > 20:
        page.table("ranking-all", ranking, folded="The whole ranking")
    methods = list(ranking["method"].unique())
    if len(methods) > 1:
        page.text(f"Wilcoxon signed-rank tests of {methods[0]} against each other method.")
        tests = [
            {"baseline": other, **dataclasses.asdict(compare(table, methods[0], other))}
            for other in methods[1:]
        ]
        page.table("wilcoxon", pd.DataFrame(tests))
    _figures(page, table, ranking, settings)
    page.heading("Every cell")
    page.table("summary", summarize(table))
    page.heading("Set-up")
    names = ["runs", "seed", "iterations", "max_evaluations", "target", "stall", "dtype"]
    facts = {name: manifest["sweep"][name] for name in names} | manifest["started with"]
    page.text("; ".join(f"{name}: {value}" for name, value in facts.items() if value is not None))
    return page.save()


def _findings(table: pd.DataFrame, ranking: pd.DataFrame, settings: list[str]) -> list[str]:
    def named(row: Any) -> str:
        values = (f"{name} = {row[name]}" for name in settings[1:])
        return f"{', '.join([row['method'], *values])} (mean rank {row['mean_rank']:.3g})"

    problems = len(table[PROBLEM].drop_duplicates())
    findings = [
        f"Problems: {problems}. Methods and settings: {len(ranking):,}. Runs: {len(table):,}, "
        f"with {table['nfev'].sum():.3g} evaluations in all."
    ]
    if not table.attrs["complete"]:
        findings.append("The sweep is unfinished, so everything here is provisional.")
    if len(ranking) > 1:
        findings += [f"Best: {named(ranking.iloc[0])}.", f"Worst: {named(ranking.iloc[-1])}."]
    for name in settings:
        by_value = ranking.groupby(name)["mean_rank"].mean()
        if 1 < len(by_value) < len(ranking):
            findings.append(
                f"Averaged over the rest, {name} does best at {by_value.idxmin()} (mean rank "
                f"{by_value.min():.3g}) and worst at {by_value.idxmax()} ({by_value.max():.3g})."
            )
    if failed := table["status"].isin(["nonfinite", "infeasible"]).sum():
        findings.append(f"{failed:,} runs found no finite, feasible value. They rank last.")
    return findings


def _figures(page: Page, table: pd.DataFrame, ranking: pd.DataFrame, settings: list[str]) -> None:
    page.heading("Figures")
    varying = [name for name in settings if table[name].nunique() > 1]
    pairs = list(itertools.combinations(varying, 2))[:_MOST_PANELS]
    if pairs:
        maps = [functools.partial(plot.heatmap, table, *pair, "rank") for pair in pairs]
        page.figure("heatmaps", "Mean rank over each pair of settings.", maps)
    leading = table.merge(ranking.head(_MOST_CELLS)[settings])
    problems = [rows for _, rows in leading.groupby(PROBLEM, sort=False)]
    scope = f" of the {_MOST_CELLS} best settings" * (len(ranking) > _MOST_CELLS)
    scope += f", on the first {_MOST_PANELS} problems" * (len(problems) > _MOST_PANELS)

    def panels(draw: Any) -> list[Any]:
        return [functools.partial(draw, rows) for rows in problems[:_MOST_PANELS]]

    page.figure("final-values", f"Final values{scope}.", panels(plot.box))
    if "history" in table:
        page.figure("convergence", f"Median and quartiles{scope}.", panels(plot.convergence))
