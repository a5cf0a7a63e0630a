import re

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, ROOT, sphere
from scipy import stats

import jaxpso


def grid(quality, methods="m", runs=8, **columns):
    """Runs on one problem, whose values are `quality(max_r, max_t)` and some noise."""
    axes = {"method": [*methods], "max_r": [1, 2, 4], "max_t": [10, 50, 100], "run": range(runs)}
    table = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    fun = quality(table) + np.random.default_rng(0).normal(size=len(table))
    table = table.assign(problem="p", dims=2, fun=fun, nfev=300_000, hit_iteration=-1)
    return table.assign(**columns)


def test_the_advice_names_the_best_what_matters_and_the_edge(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = jaxpso.report(grid(lambda t: t["max_t"] + 9 * (t["max_r"] != 2), maximize=False))
    best, sure, matters, edge, inside = report.advice
    assert best.startswith("Best: m with max_r=2, max_t=10.")
    assert sure.startswith("No other setting is tied")
    assert matters.startswith("max_t matters most")
    assert edge.startswith("max_t=10 is on the edge")
    assert edge.endswith("Try lower values.")
    assert "inside the range tried for max_r" in inside
    page = report._repr_html_()
    assert page.index(best) < page.index("<table>") < page.index("<img")
    assert "21,600,000 evaluations" in page
    assert report.path is None
    assert not list(tmp_path.iterdir())


def test_the_advice_owns_up_to_luck_and_unfair_contests(tmp_path):
    table = grid(lambda t: 0, runs=4, nfev=lambda t: 20 + t["max_t"], violation=0.0)
    table.loc[0, "violation"] = 1
    table.attrs["complete"] = False
    report = jaxpso.report(table, tmp_path / "new" / "page.html")
    for phrase in ("tied with it", "from 30 to 120 evaluations", "unfinished", "1 run found no"):
        assert phrase in " ".join(report.advice)
    assert [path.name for path in report.path.parent.iterdir()] == ["page.html"]


@pytest.mark.parametrize(("fun", "opening"), [(np.nan, "No run found"), (0.0, "Every run")])
def test_no_best_is_named_if_the_runs_do_not_differ(fun, opening):
    table = grid(lambda t: 0).query("max_r == 1").assign(fun=fun)
    (advice,) = jaxpso.report(table).advice
    assert advice.startswith(opening)


def test_the_tests_between_methods_are_corrected(tmp_path):
    table = grid(lambda t: 5.0 * (t["method"] == "a"), "abc", 10, maximize=True)
    table = table.query("max_r == 1 and max_t == 10")
    assert jaxpso.report(table, tmp_path).advice[0].startswith("Best: a ")
    tests = pd.read_csv(tmp_path / "wilcoxon.csv")
    assert sorted(map(sorted, tests[["method", "baseline"]].to_numpy())) == [
        [*"ab"],
        [*"ac"],
        [*"bc"],
    ]
    assert tests["better"][:2].tolist() == [10, 10]
    p_value = stats.wilcoxon(np.arange(1, 11), method="exact").pvalue
    np.testing.assert_allclose(tests[["p_value", "p_corrected"]][:2], [[p_value, 3 * p_value]] * 2)


def test_the_advice_says_where_the_winner_loses():
    means = {"a": [1, 1, 1, 1e6, 3], "b": [2] * 5, "c": [3, 3, 3, 1e7, 1e7]}
    noise = 0.01 * np.random.default_rng(0).random((5, 25))
    table = pd.DataFrame(
        {"problem": f"p{problem}", "method": method, "run": run, "fun": own[problem] + luck}
        for method, own in means.items()
        for (problem, run), luck in np.ndenumerate(noise)
    )
    best, _, defeats = jaxpso.report(table).advice
    assert best.startswith("Best: a.")
    assert "2 of 5 problems" in defeats
    assert defeats.index("on p3 its mean is 1,000,000, against 2.00") < defeats.index("on p4")


def test_of_equal_settings_none_is_called_the_best():
    table = grid(lambda t: t["run"], "ab").query("max_r == 1 and max_t == 10")
    assert jaxpso.report(table.assign(fun=table["run"])).advice[0].startswith("2 settings share")


def test_a_report_on_a_tune_agrees_with_the_study():
    problem, space = jaxpso.Problem(sphere, BOX), {"c1": (0, 3)}
    study = jaxpso.tune(
        problem, "riw-pso", space, total_runs=150, iterations=30, target=1e-3, progress=False
    )
    best, verdict, *_ = jaxpso.report(study.table).advice
    assert float(re.search(r"c1=([\d.]+),", best)[1]) == pytest.approx(study.best["c1"], rel=1e-3)
    test = study.comparison
    assert verdict.endswith(f"{test.worse} lost and {test.ties} tied (p = {test.p_value:.2g}).")


def test_a_released_folder_is_reported_on(tmp_path):
    report = jaxpso.report(ROOT / "tests" / "data" / "sweep-1", tmp_path)
    assert report.path == tmp_path / "index.html"
    assert str(report.path) in str(report)
    assert "booth" in report.path.read_text("utf-8")
    assert pd.read_csv(tmp_path / "summary.csv")["max_t"].sort_values().tolist() == [8, 10]


def test_names_stay_text(tmp_path):
    problem = jaxpso.Problem(sphere, [(-1, 1)], name="<script>$\\x{$</script>")
    methods, grid = {"=1+1": "riw-pso", "_hidden": "riw-pso"}, {"c1": [1, 2]}
    table = jaxpso.sweep(
        problem, methods, grid=grid, runs=4, iterations=5, history=True, out=tmp_path
    )
    page = jaxpso.report(tmp_path).path
    assert "<script" not in page.read_text()
    assert "&lt;script&gt;" in page.read_text()
    summary = pd.read_csv(page.with_name("summary.csv"))
    assert set(summary["method"]) == {"'=1+1", "_hidden"}
    assert summary["success_rate"].isna().all()
    assert len(jaxpso.plot.convergence(table).get_legend().texts) == 4
    assert len(pd.read_parquet(tmp_path)) == len(table)


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        (3, TypeError, "table or its folder"),
        (ROOT / "docs", FileNotFoundError, "no sweep"),
        (pd.DataFrame({"fun": [1]}), ValueError, "lacks the columns"),
        (grid(lambda t: 0)[:0], ValueError, "no rows"),
    ],
)
def test_what_is_no_sweep_is_refused(source, error, message):
    with pytest.raises(error, match=message):
        jaxpso.report(source)
