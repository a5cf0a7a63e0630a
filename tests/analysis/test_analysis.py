import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import sphere

import jaxpso
from jaxpso.analysis.report import write_report


def make_table(values):
    """`values[problem, method, max_r, max_t]` are the runs' final values."""
    rows = [
        {
            **dict(
                zip(["problem", "dims", "method", "max_r", "max_t"], (p, 2, *cell), strict=True)
            ),
            **{"run": run, "fun": float(fun), "nfev": 100, "hit_iteration": run if fun < 3 else -1},
            "history": np.array([fun + 1e6, fun + 1, fun]),
        }
        for (p, *cell), funs in values.items()
        for run, fun in enumerate(funs)
    ]
    return pd.DataFrame(rows)


def test_summarize():
    (row,) = jaxpso.summarize(make_table({("p", "m", 1, 1): [9, 1, 2, 4]})).to_dict("records")
    assert row == {
        **{"problem": "p", "dims": 2, "method": "m", "max_r": 1, "max_t": 1, "runs": 4},
        **{"best": 1, "mean": 4, "median": 3, "worst": 9, "std": pytest.approx((38 / 3) ** 0.5)},
        **{"success_rate": 0.5, "mean_hit_iteration": 1.5, "evaluations": 100},
    }


def test_a_ranking_is_not_swayed_by_one_problems_scale():
    means = {"p": (1, 2), "q": (1, 2), "r": (1e9, 0)}
    table = make_table({(p, "m", i, 1): [m] for p in means for i, m in enumerate(means[p])})
    ranking = jaxpso.rank(table)
    assert ranking["max_r"].tolist() == [0, 1]
    assert ranking["mean_rank"].tolist() == pytest.approx([4 / 3, 5 / 3])


def test_compare_pairs_runs_like_scipy():
    a, b = np.random.default_rng(0).normal(size=(2, 30)) + np.array([[0], [0.7]])
    table = make_table({("p", "a", 1, 1): a, ("p", "b", 2, 1): b}).sample(frac=1, random_state=0)
    test, expected = jaxpso.compare(table, "a", "b"), scipy.stats.wilcoxon(a, b, method="approx")
    assert (test.better, test.worse) == ((a < b).sum(), (a > b).sum())
    assert (test.z, test.p_value) == pytest.approx((expected.zstatistic, expected.pvalue))
    assert test.effect_size == pytest.approx(-test.z / 60**0.5)
    assert jaxpso.compare(table, {"max_r": 2}, {"max_r": 1}).z == pytest.approx(-test.z)
    assert jaxpso.compare(table, "a", "a").p_value == 1
    with pytest.raises(ValueError, match="choices are"):
        jaxpso.compare(table, "a", "c")


@pytest.mark.parametrize(
    "values",
    [[0, 1e-30, 5, 1e3], [-9, -1, 0, 1e4], [0, 0, 0, 0], [1e-9, 1, 2, 3], [np.inf, 1, 2, 3]],
)
def test_plots_show_zero_and_negative_values(values):
    cells = [("p", "m", max_r, max_t) for max_t in (10, 20) for max_r in (1, 2)]
    table = make_table({cell: [value] * 3 for cell, value in zip(cells, values, strict=True)})
    finite = np.ma.masked_invalid(values)
    heat = jaxpso.plot.heatmap(table, "max_r", "max_t")
    np.testing.assert_allclose(heat.images[0].get_array().ravel().compressed(), finite.compressed())
    assert heat.images[0].norm(finite).count() == finite.count()
    for ax in (jaxpso.plot.box(table), jaxpso.plot.convergence(table)):
        ax.figure.savefig(io.BytesIO())
        low, high = ax.get_ylim()
        assert low <= finite.min() <= finite.max() <= high


def test_a_result_is_plotted_and_animated(tmp_path):
    problem = jaxpso.benchmark("booth")
    result = jaxpso.minimize(problem, method="riw-pso", iterations=9, history="positions")
    np.testing.assert_array_equal(
        jaxpso.plot.convergence(result).lines[0].get_ydata(), result.history
    )
    ax = jaxpso.plot.convergence(result).figure.add_subplot()
    jaxpso.plot.animate(result, problem, frames=3, ax=ax).save(tmp_path / "a.gif", writer="pillow")
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), result.runs.positions[0, -1])
    with pytest.raises(ValueError, match="history=True"):
        jaxpso.plot.convergence(jaxpso.minimize(problem, method="lus", iterations=1))


def test_names_stay_text_in_a_report(tmp_path):
    problem = jaxpso.Problem(sphere, [(-1, 1)], name="<script>$\\x{$</script>")
    methods = {"=1+1": "riw-pso", "_hidden": "ldiw-pso"}
    grid = {"c1": [1, 2]}
    table = jaxpso.sweep(
        problem, methods, grid=grid, runs=4, iterations=5, history=True, out=tmp_path
    )
    page = write_report(tmp_path)
    assert "<script" not in page.read_text()
    assert "&lt;script&gt;" in page.read_text()
    summary = pd.read_csv(page.with_name("summary.csv"))
    assert set(summary["method"]) == {"'=1+1", "_hidden"}
    assert summary["success_rate"].isna().all()
    assert len(jaxpso.plot.convergence(table).get_legend().texts) == 4
    assert len(pd.read_parquet(tmp_path)) == len(table)
