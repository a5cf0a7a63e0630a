"""The table of a comparative study: means, deviations, and the signs of rank-sum tests."""

import dataclasses
import html
import re
import unicodedata
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import stats

from jaxpso.analysis.cells import Outcomes
from jaxpso.analysis.comparison import holm, significance
from jaxpso.analysis.drawing import problem_name
from jaxpso.core.checks import one_of, warn

SIGNS = "+", "=", "-"
_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tabulation:
    """DataFrames with a row for each problem, and a column for each method.

    Attributes:
        means: The mean error, or the mean value where the optimum is unknown.
        stds: The sample standard deviation of that.
        signs: `"+"` where the method `against` is better than the column's, `"-"` where it is
            worse, and `"="` where the test cannot tell them apart. It has no column for itself.
        p_values: Those of the tests, after Holm's correction.
    """

    against: str
    means: pd.DataFrame
    stds: pd.DataFrame
    signs: pd.DataFrame
    p_values: pd.DataFrame
    _best: pd.DataFrame

    def to_latex(self) -> str:
        """A `tabular` that needs no package, with each problem's best mean in bold."""
        rows = self._rows(_latex, lambda text: rf"\textbf{{{text}}}", r"$\pm$", lambda s: f"${s}$")
        head, *body, last = (" & ".join(row) + r" \\" for row in rows)
        columns = "l" + "r" * len(self.means.columns)
        lines = [r"\hline", head, r"\hline", *body, r"\hline", last, r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}", ""])

    def to_markdown(self) -> str:
        """The same as Markdown."""
        head, *body = self._rows(_markdown, lambda text: f"**{text}**")
        rule = ["---"] + ["---:"] * len(self.means.columns)
        return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])

    def _repr_html_(self) -> str:
        rows = self._rows(html.escape, lambda text: f"<b>{text}</b>")
        body = "".join("<tr><td>" + "</td><td>".join(row) + "</td></tr>" for row in rows)
        return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'

    def __repr__(self) -> str:
        return self._texts().to_string(index=False)

    def _texts(self) -> pd.DataFrame:
        head, *body = self._rows(str, str)
        return pd.DataFrame(body, columns=head)

    def _rows(
        self,
        escape: Callable[[str], str],
        bold: Callable[[str], str],
        plus_minus: str = "±",
        symbol: Callable[[str], str] = str,
    ) -> Iterator[list[str]]:
        """The headings, a row for each problem, and the counts of the signs."""
        methods = list(self.means.columns)
        yield ["problem", *map(escape, methods)]
        signs = self.signs.reindex(columns=methods, fill_value="")
        cells = (frame.to_numpy() for frame in (self.means, self.stds, signs, self._best))
        for problem, *row in zip(self.means.index, *cells, strict=True):
            texts = [escape(problem_name(*problem) if isinstance(problem, tuple) else str(problem))]
            for mean, std, sign, is_best in zip(*row, strict=True):
                text = "" if np.isnan(mean) else "failed" if np.isinf(mean) else f"{mean:.2e}"
                text = bold(text) if is_best else text
                text += f" {plus_minus} {std:.2e}" * bool(np.isfinite(std))
                texts.append(f"{text} {symbol(sign)}" if sign else text)
            yield texts
        counts = ("/".join(str((signs[m] == sign).sum()) for sign in SIGNS) for m in methods)
        totals = (count * (m != self.against) for m, count in zip(methods, counts, strict=True))
        yield ["/".join(map(symbol, SIGNS)), *totals]


def tabulate(
    table: pd.DataFrame, against: str | None = None, *, zero: float = 1e-8, alpha: float = 0.05
) -> Tabulation:
    """Each method's mean error on each problem, and whether `against` is better or worse there.

    The signs come from Wilcoxon's two-sided rank-sum test on the runs, with Holm's correction over
    the other methods on that problem. A run that failed counts as the worst, and makes its mean
    infinite. Each setting of a grid is a method of its own, such as `"de(f=0.3)"`.

    Args:
        table: From `sweep` or `load`.
        against: The method that the others are compared with; by default, the first.
        zero: Errors below this count as 0, as in the CEC competitions.
        alpha: The chance of any false sign on a problem.
    """
    outcomes, alpha = Outcomes.of(table, zero), significance(alpha)
    methods, runs = outcomes.methods, outcomes.runs
    own = methods.get_loc(one_of("method", methods[0] if against is None else against, methods))
    cells = runs.groupby(["problem", "method"])
    samples = {cell: rows.to_numpy() for cell, rows in cells["loss"]}
    p_values, signs = np.full((2, len(outcomes.problems), len(methods)), np.nan)
    hopeless = False
    for problem in range(len(outcomes.problems)):
        others = [m for m in range(len(methods)) if m != own and (problem, m) in samples]
        if (ours := samples.get((problem, own))) is None or not others:
            continue
        tests = np.array([_rank_sum(ours, samples[problem, other]) for other in others])
        p_values[problem, others] = corrected = holm(tests[:, 0])
        signs[problem, others] = np.where(corrected < alpha, tests[:, 1], 0)
        apart = (
            _rank_sum(-1.0 - np.arange(len(ours)), np.arange(len(samples[problem, m])))
            for m in others
        )
        hopeless |= min(p for p, _ in apart) * len(others) >= alpha
    if hopeless:
        warn(
            'There are too few runs to tell methods apart on some problems, where "=" says nothing.'
        )

    def frame(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, outcomes.problems, methods).drop(columns=methods[own])

    means = outcomes.by_cell(cells["loss"].mean())
    return Tabulation(
        methods[own],
        means * outcomes.by_cell(cells["sign"].first()),
        outcomes.by_cell(cells["loss"].std()),
        frame(np.select([signs > 0, signs == 0, signs < 0], SIGNS, "")),
        frame(p_values),
        means.eq(means.min(axis=1), axis=0) & np.isfinite(means),
    )


def _rank_sum(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """The p-value, and 1 if ours tend to be lower or -1 if higher."""
    ranks = stats.rankdata(np.append(ours, theirs))
    if not np.ptp(ranks):
        return 1.0, 0.0
    test = stats.mannwhitneyu(ranks[: len(ours)], ranks[len(ours) :])
    return float(test.pvalue), float(np.sign(len(ours) * len(theirs) / 2 - test.statistic))


def _latex(text: str) -> str:
    """Text for plain LaTeX. A letter that it has no glyph for is given by its code."""

    def escaped(letter: str) -> str:
        if letter.isascii() or ("À" <= letter <= "ÿ" and unicodedata.decomposition(letter)):
            return _LATEX.get(letter, letter if letter.isprintable() else " ")
        *kind, name = unicodedata.name(letter, "?").lower().replace("lamda", "lambda").split()
        name = name.title() if "capital" in kind else name
        return (
            f"$\\{name}$" if "greek" in kind and name in _GREEK.split() else f"U+{ord(letter):04X}"
        )

    return "".join(map(escaped, text))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))
