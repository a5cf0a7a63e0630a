import io
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import BOX, Spy

import jaxpso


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
    assert test.z == pytest.approx(expected.zstatistic)
    assert test.p_value == pytest.approx(scipy.stats.wilcoxon(a, b, method="exact").pvalue)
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


@pytest.mark.parametrize("sign", [1, -1])
def test_ecdf_counts_targets_against_evaluations(sign):
    table = make_table({("p", "m", 1, 1): [5, 7], ("q", "m", 1, 1): [0]}).assign(maximize=sign < 0)
    histories = [[50, 5.5, 5], [7, 7, 7], [9, 9, 0]]
    table["history"], table["fun"] = [sign * np.array(h) for h in histories], sign * table["fun"]
    table.attrs = {"optima": {"p/2": sign * 5}, "starts": {"m/p/2": 20, "m/q/2": 20}}
    (line,) = jaxpso.plot.ecdf(table, targets=[3, 0.1]).lines
    # A target counts 1/8 in each run of p, and 1/4 in q's only run.
    np.testing.assert_allclose(line.get_xydata(), [[20, 1 / 8], [60, 2 / 8], [100, 7 / 8]])
    with pytest.raises(ValueError, match="distances from the optimum"):
        jaxpso.plot.ecdf(table, targets=[-1])
    with pytest.raises(ValueError, match="history=True"):
        jaxpso.plot.ecdf(table.drop(columns="history"))


def test_convergence_is_drawn_against_the_evaluations_that_were_made():
    spy, options = Spy(), {"iterations": 3, "history": True, "runs": 1}
    problem = jaxpso.Problem(jaxpso.on_host(spy, vectorized=True), BOX, name="spy")
    result = jaxpso.minimize(problem, method=jaxpso.preset("r-pso-clus", max_t=7), **options)
    best = np.minimum.accumulate(spy.fun(spy.points))
    table = jaxpso.sweep(problem, "r-pso-clus", grid={"max_t": [7, 30]}, **options)
    for source in (result, table):
        spent, values = jaxpso.plot.convergence(source, x="evaluations").lines[0].get_data()
        assert spent.tolist() == [20, 47, 74, 101]
        np.testing.assert_allclose(values, best[spent.astype(int) - 1], rtol=1e-5)


def test_legends_cover_no_curve_and_rank_maps_share_a_scale():
    cells = [(p, "m", max_r, max_t) for p in "pq" for max_r in (1, 2, 4) for max_t in (10, 20)]
    table = make_table({cell: [cell[2] + cell[3]] for cell in cells})
    ax = jaxpso.plot.convergence(table)
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0
    for pair in (["max_r", "max_t"], ["max_r", "problem"]):
        assert jaxpso.plot.heatmap(table, *pair).images[0].get_clim() == (1, 6)


def test_a_host_objective_over_a_named_space_is_animated():
    def loss(x):
        return abs(math.log10(x["rate"]) + 2) + abs(x["depth"] - 3)

    space = {"rate": jaxpso.log(1e-4, 1), "depth": range(1, 6)}
    problem = jaxpso.Problem(jaxpso.on_host(loss), space)
    result = jaxpso.minimize(problem, method="riw-pso", iterations=2, history="positions")
    ax = plt.figure().add_subplot()
    jaxpso.plot.animate(result, problem, ax=ax).to_jshtml()
    assert {ax.get_xlabel(), ax.get_ylabel()} == set(space)
    assert "0.01" in [label.get_text() for label in ax.get_xticklabels() + ax.get_yticklabels()]
    assert len(ax.collections) == 2
