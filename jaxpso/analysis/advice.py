"""A sweep in sentences: which settings, how sure, which matter, and where to look next."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jaxpso.analysis.comparison import Finalists
from jaxpso.analysis.drawing import problem_name, text
from jaxpso.analysis.reading import PROBLEM, numbered, setting_columns
from jaxpso.analysis.summary import ranked
from jaxpso.tuning.paired import losses, signs

_SMALL_SHARE = 0.02
_UNLIKE_COSTS = 1.2
# In a random design, this share of the values at either end is the edge.
_EDGE = 0.05
_MOST_DEFEATS = 3


def advise(
    table: pd.DataFrame, ranking: pd.DataFrame, shares: pd.DataFrame, tuned: Finalists | None
) -> list[str]:
    """The advice, from the table's `rank`, `importance` and `finalists`."""
    settings = setting_columns(table)
    if (losses(table) == float("inf")).all():
        return ["No run found a finite, feasible value. Check the objective and its constraints."]
    if tuned:
        winner_first = tuned.first_in(ranking)
        return [
            f"Best: {_named(winner_first, settings)}, the winner of a race among "
            f"{count(len(ranking), 'setting')}.",
            _verdict(winner_first, settings, tuned),
            *_what_matters(shares),
            *_edges(winner_first.assign(tied=False), settings),
            *_cautions(table, ranking),
        ]
    if len(ranking) == 1:
        only = f"Only {_named(ranking, settings)} was run, so there is nothing to choose between."
        return [only, *_cautions(table, ranking)]
    if losses(table).groupby(numbered(table, PROBLEM)).nunique().max() == 1:
        same = "Every run of a problem ended at the same value, so there is no best. "
        same += "Try harder problems or a smaller budget."
        return [same, *_cautions(table, ranking)]
    best = ranking.iloc[0]
    opening = f"Best: {_named(ranking, settings)}."
    if (level := (ranking["mean_rank"] == best["mean_rank"]).sum()) > 1:
        opening = (
            f"{level:,} settings share the first place, among them {_named(ranking, settings)}."
        )
    choice = (
        f"{opening} Its mean rank among {len(ranking):,} settings is "
        f"{best['mean_rank']:.1f} (95% interval {best['low']:.1f} to {best['high']:.1f})."
    )
    # Where nothing can be told apart, the best's place in the grid means nothing.
    edges: Iterable[str] = [] if ranking["tied"].all() else _edges(ranking, settings)
    certainty = _certainty(ranking, settings, table["run"].nunique())
    findings = *_defeats(table, ranking, settings), *_what_matters(shares), *edges
    return [choice, certainty, *findings, *_cautions(table, ranking)]


def count(number: float, noun: str) -> str:
    """A count and its noun, such as "1,200 runs"."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def listed(names: list[str]) -> str:
    """Names as in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _named(ranking: pd.DataFrame, settings: list[str], place: int = 0) -> str:
    method, *values = (ranking[name].iloc[place] for name in settings)
    given = [f"{n}={text(v)}" for n, v in zip(settings[1:], values, strict=True) if not pd.isna(v)]
    return f"{method} with {', '.join(given)}" if given else str(method)


def _certainty(ranking: pd.DataFrame, settings: list[str], runs: int) -> str:
    tied = ranking[ranking["tied"]]
    if runs == 1:
        return "That may be luck: one run of each setting cannot show how runs vary. Add runs."
    if len(tied) == 1:
        return "No other setting is tied with it in mean rank on these problems, at the 95% level."
    if len(tied) == len(ranking):
        return (
            f"That may be luck: with {runs:,} runs, all the settings are tied with it. Add runs, "
            "or try values that are further apart."
        )
    if len(tied) == 2:
        others = f"{_named(tied, settings, 1)} is tied with it"
    else:
        spans = [_span(tied[name][1:].dropna()) for name in settings if ranking[name].nunique() > 1]
        others = f"{len(tied) - 1:,} others are tied with it ({'; '.join(filter(None, spans))})"
    worse = count(len(ranking) - len(tied), "setting")
    return f"It ranks above {worse} beyond chance, but {others}. More runs may tell these apart."


def _defeats(table: pd.DataFrame, ranking: pd.DataFrame, settings: list[str]) -> Iterator[str]:
    """The problems on which the winner's mean is worse than every run of another setting."""
    cells = ranked(table, "mean")
    if (cells["runs"] == 1).all():
        return
    cells["sign"] = pd.Series(signs(table)).groupby(numbered(table, PROBLEM + settings)).first()
    cells["worst_loss"] = cells["sign"] * cells["worst"]
    rivals = cells.sort_values(["worst_loss", "rank"]).drop_duplicates(PROBLEM)
    both = rivals.merge(cells.merge(ranking[settings][:1]), on=PROBLEM, suffixes=("", " own"))
    behind = (both["sign"] * both["mean own"] > both["worst_loss"]) & (
        both["rank own"] > both["rank"]
    )
    lost = both[behind & (both["success_rate own"] != 1)]
    if lost.empty:
        return
    sizes = np.fmin(abs(lost["mean"]), abs(lost["mean own"]))
    factors = abs(lost["mean own"] - lost["mean"]) / sizes
    worst = lost.loc[factors.sort_values(ascending=False, kind="stable").index[:_MOST_DEFEATS]]
    cases = [
        f"on {problem_name(row['problem'], row['dims'])} its mean is {text(row['mean own'])}, "
        f"against {text(row['mean'])} for {_named(worst, settings, place)}"
        for place, (_, row) in enumerate(worst.iterrows())
    ]
    yield (
        f"It loses clearly on {len(lost):,} of {count(len(rivals), 'problem')}, where its mean is "
        f"worse than every run of another setting{', above all' * (len(lost) > len(worst))}: "
        f"{'; '.join(cases)}."
    )


def _verdict(ranking: pd.DataFrame, settings: list[str], tuned: Finalists) -> str:
    if (test := tuned.test) is None:
        return "Those are the defaults: the race found nothing better."
    verdict = "is better than" if test.z < 0 else "is worse than"
    return (
        f"On fresh seeds it {verdict if test.p_value < 0.05 else 'cannot be told from'} the "
        f"defaults, {_named(ranking, settings, 1)}: {count(test.better, 'run')} won, "
        f"{test.worse:,} lost and {test.ties:,} tied (p = {test.p_value:.2g})."
    )


def _span(values: pd.Series) -> str:
    if values.empty:
        return ""
    if values.dtype.kind in "iuf" and values.nunique() > 2:
        return f"{values.name} from {text(values.min())} to {text(values.max())}"
    return f"{values.name} {' or '.join(map(text, values.unique()))}"


def _what_matters(shares: pd.DataFrame) -> Iterator[str]:
    large = shares["share"] >= _SMALL_SHARE
    if not large.any():
        yield "No setting explains more of the results than chance would."
    elif len(shares) > 1:
        first, *rest = shares[large].itertuples()
        sentence = f"{first.setting} matters most, with {first.share:.0%} of the variation"
        if rest:
            sentence += f", then {listed([f'{row.setting} ({row.share:.0%})' for row in rest])}"
        if small := list(shares["setting"][~large]):
            verb = "shows" if len(small) == 1 else "show"
            sentence += f". {listed(small)} {verb} little or no effect over the values tried"
        yield f"{sentence}."


def _edges(ranking: pd.DataFrame, settings: list[str]) -> Iterator[str]:
    own = ranking[ranking["method"] == ranking["method"].iloc[0]]
    inside = []
    for name in settings:
        values, best = own[name].dropna(), own[name].iloc[0]
        if values.dtype.kind not in "iuf" or values.nunique() < 2 or pd.isna(best):
            continue
        place = (values.rank(method="dense") - 1) / (values.nunique() - 1)
        margin = _EDGE if values.nunique() > 1 / _EDGE else 0
        at_edge = (place <= margin) | (place >= 1 - margin)
        if not at_edge.iloc[0]:
            inside.append(name)
            continue
        end, opposite = ("low", "high") if place.iloc[0] < 0.5 else ("high", "low")
        among = "" if place.iloc[0] in (0, 1) else "near "
        sentence = f"{name}={text(best)} is on the edge, {among}the {end}est value tried"
        if (own["tied"] & (abs(place - place.iloc[0]) > 0.5)).any():
            yield f"{sentence}, but that may be luck: {opposite} values are tied with it."
        else:
            yield f"{sentence}." + f" Try {end}er values." * bool(best or end == "high")
    if inside:
        yield f"The best lies inside the range tried for {listed(inside)}."


def _cautions(table: pd.DataFrame, ranking: pd.DataFrame) -> Iterator[str]:
    if not table.attrs.get("complete", True):
        yield "The sweep is unfinished, so everything here is provisional."
    if unresolved := table.attrs.get("unresolved"):
        yield (
            f"There is no success rate for {count(len(unresolved), 'problem')}, since float32 "
            'cannot tell the threshold from the optimum. Sweep with dtype="float64".'
        )
    problem = numbered(table, PROBLEM)
    if partial := (ranking["problems"] <= problem.max()).sum():
        yield (
            f"Some problems lack {count(partial, 'setting')}. Ranks on those problems are among "
            "fewer, so the mean ranks are not all on one footing."
        )
    runs = table.groupby(numbered(table, PROBLEM + setting_columns(table))).size()
    if runs.max() >= 2 * runs.min():
        yield (
            f"Cells have from {runs.min():,} to {runs.max():,} runs. One with few runs may stand "
            "high in the ranking by luck."
        )
    if "status" in table and (stopped := (table["status"] == "target").sum()):
        yield (
            f"{count(stopped, 'run')} stopped at the target. The ranking is by final value, which "
            "does not show who got there sooner: for that, see the evaluations of each cell."
        )
    spent = table["nfev"].where(table["status"] == "budget") if "status" in table else table["nfev"]
    costs = spent.groupby(problem).agg(["min", "max"]).dropna()
    if len(unlike := costs[costs["max"] > _UNLIKE_COSTS * costs["min"]]):
        least, most = unlike.iloc[0]
        yield (
            f"The settings had unlike budgets, from {least:,.0f} to {most:,.0f} evaluations a run, "
            "which favours the costly ones. For a fair contest, sweep with max_evaluations."
        )
    if failed := (losses(table) == float("inf")).sum():
        yield (
            f"{count(failed, 'run')} found no finite, feasible value. On each problem, a setting "
            "with a larger share of such runs ranks lower."
        )
