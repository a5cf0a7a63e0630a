"""A report on any sweep."""

import dataclasses
import functools
import itertools
import os
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpso.analysis import curves, maps, plot
from jaxpso.analysis.advice import advise, count, listed
from jaxpso.analysis.comparison import compare, finalists, holm
from jaxpso.analysis.friedman import FEWEST_METHODS, FEWEST_PROBLEMS, critical_difference, friedman
from jaxpso.analysis.importance import importance
from jaxpso.analysis.page import Page
from jaxpso.analysis.ranking import rank
from jaxpso.analysis.reading import PROBLEM, numbered, read_table, setting_columns
from jaxpso.analysis.runtimes import ert
from jaxpso.analysis.summary import final_values, summarize
from jaxpso.analysis.tabulate import tabulate
from jaxpso.core.checks import OwnWarning
from jaxpso.storage.files import is_writable, write_atomically
from jaxpso.sweeps.folder import Folder, load
from jaxpso.tuning.paired import signs

_MOST_PANELS = 12
_MOST_MAPS = 6
_MOST_CELLS = 6
_MOST_RANKED = 15
_ERT_TARGETS = [10, 1e-1, 1e-4, 1e-8]
_DECIMALS = {"mean_rank": 1, "low": 1, "high": 1, "success_rate": 2, "share": 2}

Place = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """A page that a notebook shows inline. `path` is its file, if one was written."""

    advice: list[str]
    path: Path | None
    _fragment: str

    def _repr_html_(self) -> str:
        return self._fragment

    def __repr__(self) -> str:
        lines = [textwrap.fill(f"- {line}", 100, subsequent_indent="  ") for line in self.advice]
        return "\n".join(lines + [f"The report is {self.path}"] * bool(self.path))


def report(
    table_or_folder: pd.DataFrame | Place | Sequence[Place], out: Place | None = None
) -> Report:
    """Advice on which settings to use, with the ranking, tests and figures behind it.

    A notebook shows the result inline, and `print` gives its `advice`.

    Args:
        table_or_folder: A table from `sweep`, `tune` or `load`, or the folders that `load` takes.
        out: A folder for `index.html`, with the tables as CSV and the figures as PNG; or a name
            ending in `.html`, for the page alone. By default one sweep's folder gets a folder
            `_report` if it can be written to, and for anything else no file is written.
    """
    source: Any = table_or_folder
    if not isinstance(source, pd.DataFrame | str | os.PathLike | list | tuple):
        raise TypeError(f"Expected a sweep's table or its folder, not {type(source).__name__}.")
    table = source if isinstance(source, pd.DataFrame) else load(source)
    title, facts = "Sweep", dict(table.attrs.get("setup", {}))
    if isinstance(source, str | os.PathLike):
        folder = Folder(source)
        if table.empty:
            raise ValueError(
                f"The sweep in {source} has no rows yet. Repeat the call that made it."
            )
        title = f"Sweep: {folder.path.resolve().name}"
        facts |= folder.manifest()["started with"]
        out = default_place(folder.path) if out is None else out
    rows = read_table(table)
    rows.attrs = {
        name: table.attrs[name] for name in table.attrs.keys() & {"complete", "unresolved"}
    }
    path = None if out is None else Path(out).expanduser()
    alone = path is not None and path.suffix.lower() == ".html"
    page = Page(title, None if alone else path)
    advice = _fill(page, rows, facts)
    if path and alone:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, page.document().encode())
    elif path:
        path = page.save()
    return Report(advice, path, page.fragment())


def default_place(folder: Path) -> Path | None:
    """Where a sweep's report goes, unless it is read-only. pandas skips a name like this."""
    place = folder / "_report"
    return place if is_writable(place if place.exists() else folder) else None


def _fill(page: Page, table: pd.DataFrame, facts: dict[str, Any]) -> list[str]:
    ranking, shares = rank(table), importance(table)
    tuned = finalists(table, ranking)
    page.heading("Advice")
    advice = page.bullets(advise(table, ranking, shares, tuned))
    if len(ranking) > 1:
        _ranking(page, table, ranking)
        _settings(page, table, tuned.first_in(ranking) if tuned else ranking, shares)
        if ranking["method"].nunique() > 1 and not tuned:
            _study(page, table, ranking)
    page.heading("The runs")
    places = tuned.places if tuned else _shown(ranking)
    if tuned:
        page.text("These are the winner and the defaults, on fresh seeds.")
    elif len(places) < len(ranking):
        page.text(f"These are the settings in places {listed([f'{p + 1:,}' for p in places])}.")
    shown = ranking.loc[places, setting_columns(table)].merge(tuned.runs if tuned else table)
    _runs(page, shown[table.columns])
    page.heading("Set-up")
    spent = f", with {count(table['nfev'].sum(), 'evaluation')} in all"
    page.text(
        f"{count(len(table[PROBLEM].drop_duplicates()), 'problem')}, "
        f"{count(len(ranking), 'setting')} and {count(len(table), 'run')}"
        f"{'' if table['nfev'].hasnans else spent}."
    )
    written = {
        name: f"{value:,}" if type(value) is int and name != "seed" else value
        for name, value in facts.items()
        if value is not None
    }
    page.text("; ".join(f"{name}: {value}" for name, value in written.items()))
    page.table("summary", summarize(table), folded="The statistics of every cell")
    return advice


def _ranking(page: Page, table: pd.DataFrame, ranking: pd.DataFrame) -> None:
    page.heading("Ranking")
    page.text(
        "On each problem the settings are ranked by mean final value; 1 is the best. Low and high "
        "are a 95% interval. The shaded rows are tied: they cannot be told from the best."
    )
    first = [*setting_columns(table), "mean_rank", "low", "high", "tied"]
    shown = ranking[[*first, *ranking.columns.drop(first)]]
    top, add = shown.head(_MOST_RANKED), functools.partial(page.table, decimals=_DECIMALS)
    add("ranking", top, marked=top["tied"])
    if len(shown) > len(top):
        add("ranking-all", shown, marked=shown["tied"], folded="The whole ranking")
    runs = {m: own[[*PROBLEM, "run"]].drop_duplicates() for m, own in table.groupby("method")}
    pairs = list(itertools.combinations(ranking["method"].unique(), 2))
    if pairs := [(a, b) for a, b in pairs if len(runs[a].merge(runs[b]))]:
        page.text(
            "Wilcoxon signed-rank tests of every pair of methods, with their settings averaged. A "
            "test over runs speaks of other seeds, and one over problems of other problems like "
            "these. The corrected p-values allow for the number of pairs, by Holm's rule."
        )
        kinds = ["runs"] + ["problems"] * bool(numbered(table, PROBLEM).max())
        page.table(
            "wilcoxon", pd.concat([_tests(table, pairs, k) for k in kinds], ignore_index=True)
        )


def _tests(table: pd.DataFrame, pairs: list[tuple[str, str]], over: str) -> pd.DataFrame:
    rows = table.groupby("method").indices
    tests = pd.DataFrame(
        dataclasses.asdict(compare(table.iloc[np.r_[rows[a], rows[b]]], a, b, over=over))
        for a, b in pairs
    )
    names = pd.DataFrame(pairs, columns=["method", "baseline"])
    return pd.concat([names.assign(over=over, p_corrected=holm(tests["p_value"])), tests], axis=1)


def _settings(page: Page, table: pd.DataFrame, ranking: pd.DataFrame, shares: pd.DataFrame) -> None:
    names = list(shares["setting"])
    if names == ["method"]:
        return
    page.heading("What matters")
    page.table("importance", shares, decimals=_DECIMALS)
    profiles = [functools.partial(maps.profile, ranking, name) for name in names[:_MOST_PANELS]]
    page.figure("settings", "Each point is one row of the ranking.", profiles)
    pairs = [
        pair
        for pair in sorted(itertools.combinations(names, 2), key=lambda p: names.index(p[1]))
        if ranking[list(pair)].dropna().nunique().min() > 1
    ]
    if heatmaps := [functools.partial(maps.heatmap, table, *p, "rank") for p in pairs[:_MOST_MAPS]]:
        page.figure("heatmaps", "Mean rank over pairs of settings, on one colour scale.", heatmaps)


def _study(page: Page, table: pd.DataFrame, ranking: pd.DataFrame) -> None:
    """The tables of a paper, for each method at its best setting."""
    best = ranking.drop_duplicates("method")[setting_columns(table)]
    rows, against = best.merge(table)[table.columns], best["method"].iloc[0]
    page.heading("The methods, problem by problem")
    if len(best) < len(ranking):
        page.text("Each method has its best setting. These runs chose it, which flatters it.")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", OwnWarning)
        results = tabulate(rows, against)
        page.text(
            "Means and standard deviations of the error, or of the value where the optimum is "
            f"unknown. A + says that {against} is better, and a - that it is worse, by the "
            "rank-sum test with Holm's correction. Errors below 1e-8 count as 0."
        )
        page.table("results", results._texts().set_axis(["problem ", *results.means], axis=1))
        if len(best) >= FEWEST_METHODS and len(results.means.dropna()) >= FEWEST_PROBLEMS:
            caption = "Friedman's test. A bar joins methods that Nemenyi's cannot tell apart."
            page.figure(
                "critical-difference", caption, [functools.partial(critical_difference, rows)]
            )
            page.table("friedman", friedman(rows).pairs, folded="The tests of each pair")
    for note in dict.fromkeys(str(n.message) for n in notes if n.category is OwnWarning):
        page.text(note)
    if _has_histories(rows) and not rows["optimum"].hasnans:
        page.table("ert", ert(rows, _ERT_TARGETS), folded="The expected evaluations to a target")


def _has_histories(table: pd.DataFrame) -> bool:
    kept = "history" in table and all(map(np.ndim, table["history"]))
    return kept and not table["nfev"].hasnans


def _shown(ranking: pd.DataFrame) -> list[int]:
    """The places of the best of each method, the middle and the last setting, and the leaders."""
    wanted = [*ranking.index[~ranking["method"].duplicated()], len(ranking) // 2, len(ranking) - 1]
    return sorted(list(dict.fromkeys([*wanted, *ranking.index]))[:_MOST_CELLS])


def _runs(page: Page, leading: pd.DataFrame) -> None:
    scope, histories = "", _has_histories(leading)
    if histories:
        caption = "Progress toward 51 targets on each problem, from 100 to 1e-8 off its optimum."
        page.figure("ecdf", caption, [functools.partial(plot.ecdf, leading)])
    problems = [rows for _, rows in leading.groupby(PROBLEM, sort=False, observed=True)]
    if len(problems) > _MOST_PANELS:
        scope = f", on {_MOST_PANELS} of the {len(problems)} problems"
        problems = [problems[i * len(problems) // _MOST_PANELS] for i in range(_MOST_PANELS)]

    def panels(draw: Any, **options: Any) -> list[Any]:
        return [functools.partial(_from_optimum, draw, rows, **options) for rows in problems]

    page.figure("final-values", f"Final values{scope}.", panels(plot.box))
    if histories:
        lines = panels(plot.convergence, x="evaluations")
        page.figure("convergence", f"Median and quartiles{scope}.", lines)


def _from_optimum(draw: Any, rows: pd.DataFrame, **options: Any) -> Any:
    """Draw one problem's runs as gaps to its optimum. Curves make do with the best value found."""
    known, optimum = rows["optimum"].notna().all(), curves.optima(rows)[0]
    if not known and (draw is plot.box or not np.isfinite(optimum)):
        return draw(rows, **options)
    if known and draw is plot.convergence:
        return draw(rows, y="error", **options)
    gap = functools.partial(curves.gap, optimum=optimum, sign=signs(rows)[0])
    gaps = rows.assign(fun=gap(final_values(rows)), maximize=False)
    if draw is plot.convergence:
        gaps["history"] = rows["history"].map(gap)
    ax = draw(gaps, **options)
    ax.set_ylabel(f"gap to the {'optimum' if known else 'best found'}")
    return ax
