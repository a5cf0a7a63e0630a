"""How much each setting matters."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxpso.analysis.ranking import MOST_UNITS
from jaxpso.analysis.reading import read_table, setting_columns
from jaxpso.analysis.summary import coded

_DEGREE = 8
_INTERACTION_DEGREE = 3
_MOST_ORDERS = 120
_LEAST_FREEDOM = 8
_RISK = 0.05


def importance(table: pd.DataFrame) -> pd.DataFrame:
    """The `share` of the variation in results that each `setting` explains, largest first.

    `method` counts as a setting. A run's result is its percentile on its problem, and the
    variation is that of the mean result between the combinations of settings. Two settings split
    what they explain only together. What chance would explain is taken off, so the shares add up
    to less than 1 by the part of luck and of patterns too fine to fit, and a share that chance
    could well have given is 0. They hold for the ranges that were swept, which may be a grid or a
    random design.
    """
    table = read_table(table)
    rows = coded(table)
    design = table[setting_columns(table)][~rows["setting"].duplicated().to_numpy()]
    names = [name for name in design if design[name].nunique(dropna=False) > 1]
    results, luck = _results(rows)
    shares = np.zeros(len(names))
    if np.ptp(results) > 1e-12:
        shares = _shares(_terms(design, names), results, luck, len(names))
    frame = pd.DataFrame({"setting": names, "share": shares})
    return frame.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def _results(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each combination's mean percentile, and each run's part in the luck of those means.

    The luck is kept run by run, because combinations that differ in an idle setting share it.
    """
    # Problems are averaged run by run only with those that have as many runs.
    runs = rows.groupby("problem")["run"].transform("nunique")
    parts = [_over_problems(own) for _, own in rows.groupby(runs)]
    totals = functools.reduce(lambda a, b: a.add(b, fill_value=0), parts).fillna(0)
    weights = totals.pop("problems")
    totals = totals.div(weights, axis=0)
    totals -= totals.mean()
    return totals.pop("mean").to_numpy(), totals.to_numpy()


def _over_problems(rows: pd.DataFrame) -> pd.DataFrame:
    """For each combination, the number of `problems`, and that times its `mean` and its luck."""
    problem = rows.groupby("problem")["loss"]
    percentile = (problem.rank() - 0.5) / problem.transform("size")
    runs = percentile.groupby([rows["setting"], rows["run"] % MOST_UNITS]).mean().unstack()
    runs -= runs.sub(runs.mean(axis=1), axis=0).mean()
    means, counts = runs.mean(axis=1), runs.count(axis=1)
    luck = runs.sub(means, axis=0).div(np.sqrt(counts * (counts - 1)), axis=0).fillna(0)
    both = pd.concat([luck.rename(columns=str), means.rename("mean")], axis=1)
    return (both * problem.ngroups).assign(problems=problem.ngroups)


def _terms(design: pd.DataFrame, names: list[str]) -> dict[frozenset[int], np.ndarray]:
    """Regressors for each setting, and for each pair if the design is large enough for them."""
    bases = [_basis(design, name, len(names)) for name in names]
    terms = {frozenset([i]): basis for i, basis in enumerate(bases)}
    is_grid = math.prod(design[name].nunique(dropna=False) for name in names) <= 2 * len(design)
    for degree in range(_INTERACTION_DEGREE, 0, -1):
        pairs = {
            frozenset([i, j]): (a[:, :degree, None] * b[:, None, :degree]).reshape(len(design), -1)
            for (i, a), (j, b) in itertools.combinations(enumerate(bases), 2)
        }
        if is_grid or sum(term.shape[1] for term in (terms | pairs).values()) <= len(design) / 2:
            return terms | pairs
    return terms


def _basis(design: pd.DataFrame, name: str, settings: int) -> np.ndarray:
    """Polynomials in the order of a number's values, or indicators of other values."""
    column = design[name]
    if pd.api.types.is_numeric_dtype(column):
        order, levels = column.rank(method="dense").astype(float), column.nunique()
        affordable = _DEGREE if 2 * levels <= len(design) else len(design) // (4 * settings)
        degree = min(levels - 1, _DEGREE if settings == 1 else max(affordable, 2), _DEGREE)
        position = ((2 * order - 1) / levels - 1).fillna(0)
        basis = pd.DataFrame(np.polynomial.legendre.legvander(position, degree)[:, 1:])
        basis = basis.assign(missing=column.isna().to_numpy(float))
    else:
        basis = pd.DataFrame(pd.get_dummies(column.astype(object), dtype=float).to_numpy())
    # That a method ignores a setting is the method's doing, not the setting's.
    within: Any = np.zeros(len(design)) if name == "method" else design["method"].to_numpy()
    centred = (basis - basis.groupby(within).transform("mean")).to_numpy()
    return centred[:, abs(centred).max(axis=0) > 1e-9]


def _shares(
    terms: dict[frozenset[int], np.ndarray], results: np.ndarray, luck: np.ndarray, count: int
) -> np.ndarray:
    """Shapley's shares: what a setting adds to a fit, averaged over the orders of adding them."""
    owners = [owner for owner, term in terms.items() for _ in term.T]
    regressors = np.concatenate(list(terms.values()), axis=1)
    regressors -= regressors.mean(axis=0)
    gram, moments = regressors.T @ regressors, regressors.T @ np.column_stack([results, luck])

    @functools.cache
    def fit(settings: frozenset[int], plus: int | None = None) -> np.ndarray:
        """The squares that these settings explain of results and of luck, and the freedom spent.

        The setting `plus` is added without its interactions.
        """
        used = np.flatnonzero([owner <= settings or owner == {plus} for owner in owners])
        sizes, directions = np.linalg.eigh(gram[np.ix_(used, used)])
        kept = sizes > 1e-10 * sizes.max(initial=0)
        squares = (moments[used].T @ directions[:, kept]) ** 2 @ (1 / sizes[kept])
        return np.array([squares[0], squares[1:].sum(), kept.sum()])

    orders: list[Any] = list(itertools.islice(itertools.permutations(range(count)), _MOST_ORDERS))
    if math.factorial(count) > _MOST_ORDERS:
        orders = list(np.random.default_rng(0).permuted(orders, axis=1))
    added = np.zeros((count, 3))
    for order in orders:
        fits = [fit(frozenset(order[:n])) for n in range(count + 1)]
        added[list(order)] += np.diff(fits, axis=0) / len(orders)
    # A race's settings vary together, so each must show an effect beyond the others': alone, or
    # with its interactions.
    every = frozenset(range(count))
    alone = [fit(every - {i}, i) - fit(every - {i}) for i in range(count)]
    last = [fit(every) - fit(every - {i}) for i in range(count)]
    explained, chance, spent = np.array([alone, last, added]).transpose(2, 0, 1)
    total, levels = results @ results, np.maximum(spent[0], 1)
    freedom = levels * (luck.shape[1] - 1)
    if (left := len(results) - 1 - spent[2].sum()) >= _LEAST_FREEDOM:
        # What is too fine to fit acts as more noise.
        unfitted = total - explained[2].sum() - (np.sum(luck**2) - chance[2].sum())
        chance = chance + spent * max(unfitted, 0) / left
        freedom[freedom == 0] = left
    bar = np.where(freedom > 0, stats.f.isf(_RISK, levels, freedom), 1)
    clear = explained > bar * chance + 1e-12 * total
    # Settings that only ever change together split what they explain.
    real = clear[:2].any(axis=0) | clear[2] & ((spent[0] == 0) | ~clear[:2].any())
    gains = real * np.maximum(explained[2] - chance[2], 0)
    return gains / max(total, gains.sum())
