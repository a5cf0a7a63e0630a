"""The statistics, on simulated tables whose truth is known."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpso
from jaxpso.analysis.comparison import holm
from jaxpso.analysis.ranking import _Cells, draw_weights
from jaxpso.analysis.reading import read_table
from jaxpso.analysis.summary import coded


def table_of(values, settings=("a",)):
    """`values[problem, *settings, run]` are the final values."""
    axes = ["problem", *settings, "run"]
    labels = dict(zip(axes, np.indices(values.shape).reshape(len(axes), -1), strict=True))
    first = {"problem": labels.pop("problem"), "dims": 2, "method": "m"}
    return pd.DataFrame(first | labels | {"fun": values.ravel(), "nfev": 100, "hit_iteration": -1})


def luck(random, problems, settings, runs):
    """Noise of which a run shares a part with every cell, and a part across its problems."""
    shapes = {0.7: (1, 1, runs), 0.8: (1, settings, runs), 0.6: (problems, settings, runs)}
    return sum(size * random.normal(size=shape) for size, shape in shapes.items())


@pytest.mark.parametrize(("problems", "runs", "decades"), [(1, 10, 0), (3, 10, 3)])
@pytest.mark.slow
def test_the_true_best_is_tied_and_bad_settings_are_not(problems, runs, decades):
    random, truth = np.random.default_rng(0), np.array([0] + [0.01] * 9 + [3] * 2)

    def draw():
        values = truth[:, None] + luck(random, problems, len(truth), runs)
        return np.exp(decades * values) if decades else values

    expected = np.mean([stats.rankdata(draw().mean(2), axis=1) for _ in range(500)], (0, 1))
    rankings = [jaxpso.rank(table_of(draw())).sort_values("a") for _ in range(50)]
    tied, low, high = (np.array([r[name] for r in rankings]) for name in ("tied", "low", "high"))
    assert tied[:, 0].mean() >= 0.9
    assert tied[:, -2:].mean() <= 0.02
    assert ((low <= expected) & (expected <= high)).mean() >= 0.92
    assert (high - low)[:, -2:].mean() < len(truth) / 2


def test_luck_that_all_settings_share_hides_nothing():
    random = np.random.default_rng(0)
    values = np.arange(3)[:, None] + 100 * random.normal(size=10) + random.random((2, 3, 10)) / 10
    ranking = jaxpso.rank(table_of(values))
    assert ranking["tied"].tolist() == [True, False, False]
    assert ranking["low"].tolist() == ranking["high"].tolist() == [1, 2, 3]


def test_one_run_decides_nothing():
    ranking = jaxpso.rank(table_of(np.arange(12.0).reshape(4, 3, 1)))
    assert ranking[["low", "high", "tied"]].drop_duplicates().to_numpy().tolist() == [[1, 3, True]]


@given(st.integers(0, 99), st.sampled_from(["best", "mean", "median", "worst"]))
def test_maximizing_mirrors_minimizing(seed, statistic):
    random = np.random.default_rng(seed)
    table = table_of(np.arange(4)[:, None] + luck(random, 2, 4, 5))
    table.loc[random.integers(len(table)), "fun"] = np.nan
    flipped = table["problem"] == 1
    mirror = table.assign(fun=table["fun"].mask(flipped, -table["fun"]), maximize=flipped)
    ranking = jaxpso.rank(table, statistic)
    pd.testing.assert_frame_equal(jaxpso.rank(mirror, statistic), ranking)
    assert ranking["mean_rank"].between(ranking["low"], ranking["high"]).all()
    if statistic == "mean":
        pd.testing.assert_frame_equal(jaxpso.importance(mirror), jaxpso.importance(table))
        ours, theirs = (jaxpso.compare(t, {"a": 0}, {"a": 3}, over="runs") for t in (table, mirror))
        assert ours.z == theirs.z


@pytest.mark.slow
def test_compare_holds_its_level_when_runs_are_alike_across_problems():
    random = np.random.default_rng(0)
    draws = [luck(random, 8, 2, 20) for _ in range(200)]

    def found(values):
        return jaxpso.compare(table_of(values), {"a": 0}, {"a": 1}, over="runs").p_value < 0.05

    as_independent = [stats.wilcoxon((v[:, 0] - v[:, 1]).ravel()).pvalue < 0.05 for v in draws]
    assert np.mean(as_independent) > 0.2
    assert sum(map(found, draws)) <= stats.binom.isf(0.025, len(draws), 0.05)
    assert np.mean([found(v + np.array([[0], [1]])) for v in draws[:20]]) >= 0.8


@given(st.lists(st.integers(-4, 4), min_size=1, max_size=9))
def test_few_pairs_get_the_p_value_of_counting_every_case(differences):
    test = jaxpso.compare(
        table_of(np.array([[differences, [0] * len(differences)]])), {"a": 0}, {"a": 1}
    )
    differences = np.array([d for d in differences if d])
    ranks = stats.rankdata(abs(differences))
    totals = np.array(list(itertools.product([-1, 1], repeat=len(ranks)))) @ ranks
    assert test.p_value == pytest.approx(np.mean(abs(totals) >= abs(np.sign(differences) @ ranks)))


@given(st.integers(0, 99))
def test_rounding_breaks_no_tie(seed):
    values = np.sort(np.random.default_rng(seed).integers(-30, 30, (12, 7))) / 10
    other = values[:, ::-1] + np.array([0.1, 0.2, -0.3, 0, 0, 0, 0])
    table = table_of(np.stack([values, other], axis=1))
    assert jaxpso.compare(table, {"a": 0}, {"a": 1}).ties == 12
    assert jaxpso.rank(table)["mean_rank"].tolist() == [1.5, 1.5]


def test_a_problem_with_more_runs_weighs_no_more():
    random = np.random.default_rng(0)
    _, a, b, _ = np.indices((1, 2, 2, 200))
    long = table_of(2 * a + random.random(a.shape), "ab")
    _, a, b, _ = np.indices((3, 2, 2, 8))
    short = table_of(6 * b - 2 * a + random.random(a.shape), "ab")
    table = pd.concat([long.assign(problem=3), short])
    assert jaxpso.compare(table, {"a": 1}, {"a": 0}, over="runs").z < 0
    assert shares(table)["b"] > 10 * shares(table)["a"]


@pytest.mark.parametrize("failure", [np.inf, -np.inf, np.nan])
def test_fewer_failures_are_better(failure):
    values = np.ones((6, 3, 20))
    values[:, 0, 1:], values[:, 1:, 7], values[:, 0, 0], values[:, 1, 0] = failure, failure, -9, 2
    table = table_of(values)
    assert jaxpso.rank(table)["a"].tolist() == [2, 1, 0]
    assert jaxpso.compare(table, {"a": 1}, {"a": 0}).better == 6


@pytest.mark.parametrize("statistic", ["best", "mean", "median", "worst"])
def test_a_resample_has_the_statistic_of_its_runs(statistic):
    values = np.random.default_rng(0).normal(size=(1, 6, 5))
    weights = draw_weights(5, 6)[:30]
    (ranks,) = _Cells(coded(read_table(table_of(values))), 5, statistic).ranks(weights, [])
    how = {"best": np.min, "mean": np.mean, "median": np.median, "worst": np.max}[statistic]
    expected = [stats.rankdata(how(values[0].repeat(w, axis=1), axis=1)) for w in weights]
    np.testing.assert_array_equal(ranks, expected)


@pytest.mark.slow
def test_ranking_many_settings_takes_little_memory():
    table = table_of(np.random.default_rng(0).random((1, 10_000, 3)))
    tracemalloc.start()
    jaxpso.rank(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6


def test_holm():
    np.testing.assert_allclose(holm([0.04, 0.005, 0.03, 0.9]), [0.09, 0.02, 0.09, 0.9])


def shares(table):
    return jaxpso.importance(table).set_index("setting")["share"].to_dict()


def test_importance_is_the_share_of_variance():
    _, a, b, _, _ = np.indices((2, 5, 5, 3, 20))
    noise = 3 * np.random.default_rng(0).normal(size=a.shape)
    found = shares(table_of(2 * a + b + noise, "abc"))
    assert found == pytest.approx({"a": 0.8, "b": 0.2, "c": 0}, abs=0.04)
    found = shares(table_of((a - 2) * (b - 2) + noise, "abc"))
    assert found == pytest.approx({"a": 0.5, "b": 0.5, "c": 0}, abs=0.05)


def test_a_setting_that_only_changes_the_random_numbers_does_not_matter():
    random = np.random.default_rng(0)
    tables = (
        table_of(random.normal(size=(1, 1, 4, 10)) + random.random((1, 12, 4, 10)) / 9, "ab")
        for _ in range(20)
    )
    assert sum(shares(table)["b"] > 0 for table in tables) <= 3


def test_a_setting_gets_no_credit_for_varying_with_another():
    random = np.random.default_rng(0)
    real = random.normal(size=150)
    table = table_of(real[:, None] + luck(random, 1, 150, 4))
    point = table["a"].to_numpy()
    table.insert(3, "idle", (real + random.normal(size=150) / 2)[point])
    found = shares(table.assign(a=real[point]))
    assert found["idle"] == 0 < 0.4 < found["a"]
