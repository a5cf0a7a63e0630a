"""Friedman's test with its post-hoc tests, and their diagram (Demšar, JMLR 7, 2006)."""

import dataclasses
import itertools
import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from jaxpso.analysis import drawing
from jaxpso.analysis.cells import Outcomes
from jaxpso.analysis.comparison import holm, significance
from jaxpso.core.checks import warn
from jaxpso.tuning.paired import tied_ranks

FEWEST_METHODS, FEWEST_PROBLEMS = 3, 2


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Friedman:
    """The outcome of `friedman`.

    Attributes:
        ranks: Each method's mean rank over the problems, from the best, which is the lowest.
        statistic: Friedman's chi-square, corrected for ties.
        p_value: The chance of so large a statistic if all methods were alike.
        critical_difference: By Nemenyi's test, mean ranks that are further apart differ.
        pairs: A row for each `method` and each `other` that ranks behind it, with the `difference`
            of their mean ranks, Nemenyi's `p_value`, and `p_holm`, from the z-test with Holm's
            correction. A pair is `significant` if both Friedman's and Nemenyi's tests say so.
        problems: How many problems there are.
    """

    ranks: pd.Series
    statistic: float
    p_value: float
    critical_difference: float
    pairs: pd.DataFrame
    problems: int

    def __repr__(self) -> str:
        return (
            f"Friedman's test on {self.problems} problems: chi-square {self.statistic:.4g}, "
            f"p = {self.p_value:.2g}.\nMean ranks, with a critical difference of "
            f"{self.critical_difference:.3g}:\n"
            + self.ranks.rename_axis(None).to_string(float_format="{:.2f}".format)
        )


def friedman(table: pd.DataFrame, *, zero: float = 1e-8, alpha: float = 0.05) -> Friedman:
    """Test whether the methods differ, by the ranks of their mean errors on each problem.

    Errors below `zero` count as 0, and `alpha` is the level of the tests. Where runs have failed,
    the method with the smaller share of those ranks first. A problem that lacks a method is left
    out, with a warning. Each setting of a grid is a method of its own.
    """
    outcomes, alpha = Outcomes.of(table, zero), significance(alpha)
    runs = outcomes.runs.assign(failed=np.isinf(outcomes.runs["loss"]))
    runs["loss"] = runs["loss"].mask(runs["failed"])
    means = runs.assign(size=abs(runs["loss"])).groupby(["problem", "method"]).mean().fillna(0)
    failed, loss, size = (outcomes.by_cell(means[name]) for name in ("failed", "loss", "size"))
    complete, k = failed.notna().all(axis=1).to_numpy(), len(outcomes.methods)
    if k < FEWEST_METHODS or (n := int(complete.sum())) < FEWEST_PROBLEMS:
        raise ValueError(
            f"Friedman's test needs {FEWEST_METHODS} or more methods that have all run on "
            f"{FEWEST_PROBLEMS} or more problems, but there are {k} on {complete.sum()}. For two "
            "methods use compare, and for one problem tabulate."
        )
    if n < len(complete):
        warn(f"{len(complete) - n} of {len(complete)} problems lack a method, and are left out.")
    failed, loss, size = (frame.to_numpy()[complete] for frame in (failed, loss, size))
    by_loss = tied_ranks(loss.ravel(), size.ravel(), np.arange(n).repeat(k)).reshape(n, k)
    places = stats.rankdata(stats.rankdata(failed, "dense", axis=1) * 2 * k + by_loss, axis=1)
    statistic, p_value = stats.friedmanchisquare(*places.T) if np.ptp(places) else (0, 1)

    ranks = pd.Series(places.mean(axis=0), outcomes.methods, name="rank").sort_values(kind="stable")
    pairs = pd.DataFrame(itertools.combinations(ranks.index, 2), columns=["method", "other"])
    pairs["difference"] = ranks[pairs["other"]].to_numpy() - ranks[pairs["method"]].to_numpy()
    error, spread = math.sqrt(k * (k + 1) / (6 * n)), stats.studentized_range(k, np.inf)
    z = pairs["difference"] / error
    pairs["p_value"], pairs["p_holm"] = spread.sf(math.sqrt(2) * z), holm(2 * stats.norm.sf(z))
    pairs["significant"] = (pairs["p_value"] < alpha) & (p_value < alpha)
    critical = float(spread.isf(alpha)) / math.sqrt(2) * error
    return Friedman(ranks, float(statistic), float(p_value), critical, pairs, n)


def critical_difference(
    table: pd.DataFrame, *, zero: float = 1e-8, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """The mean ranks of `friedman` on a line. A bar joins methods that cannot be told apart."""
    test = friedman(table, zero=zero, alpha=alpha)
    ranks, k = test.ranks.to_numpy(), len(test.ranks)
    reach = test.critical_difference if test.p_value < alpha else math.inf
    ends = np.searchsorted(ranks, ranks + reach, "right") - 1
    bars = [(i, end) for i, end in enumerate(ends) if end > i and (not i or end > ends[i - 1])]
    # Heights are in lines of text, down from the axis.
    top, half = 1 + 0.45 * len(bars), math.ceil(k / 2)
    names = [drawing.plain(name) for name in test.ranks.index]
    size = 5.5 + 0.16 * max(map(len, names)), 1.1 + 0.24 * (top + half + 2)
    ax, margin = drawing.axes(ax, size), 0.04 * k
    for i, (name, rank) in enumerate(zip(names, ranks, strict=True)):
        left = i < half
        edge, height = (1 - margin, top + i) if left else (k + margin, top + k - 1 - i)
        ax.plot([rank, rank, edge], [0, height, height], color="0.35", linewidth=0.9, clip_on=False)
        label = f"{name} ({rank:.2f}) " if left else f" ({rank:.2f}) {name}"
        ax.text(edge, height, label, ha="right" if left else "left", va="center", size="small")
    for line, (first, last) in enumerate(bars):
        span = ranks[first] - margin / 4, ranks[last] + margin / 4
        ax.plot(span, [0.5 + 0.45 * line] * 2, color="black", linewidth=3, clip_on=False)
    if test.critical_difference <= k - 1:
        ruler, height = [1, 1 + test.critical_difference], top + half + 0.2
        ax.plot(ruler, [height] * 2, color="C3", marker="|", clip_on=False)
        ax.text(
            sum(ruler) / 2,
            height + 0.9,
            "critical difference",
            ha="center",
            size="small",
            color="C3",
        )
    ax.set(xlim=(1, k), ylim=(top + half + 1.4, 0), yticks=[])
    ax.set_title(
        f"Mean rank on {test.problems} problems (p = {test.p_value:.2g}, critical difference "
        f"{test.critical_difference:.2f})",
        size="medium",
    )
    drawing.count_x(ax, ticks=15)
    ax.xaxis.tick_top()
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    return ax
