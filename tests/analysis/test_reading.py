"""A table means the same wherever it has been, or the column at fault is named."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, sphere
from scipy.optimize import NonlinearConstraint

import jaxpso

OPTIONS = {"runs": 4, "iterations": 30, "history": True, "progress": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    problems = [
        jaxpso.Problem(lambda x: sphere(x) + 7, BOX, name="bowl", optimum=7, threshold=7.01),
        jaxpso.Problem(lambda x: -sphere(x), BOX, name="hill", maximize=True),
    ]
    out = tmp_path_factory.mktemp("study")
    jaxpso.sweep(
        problems,
        "riw-pso",
        grid={"c1": [0.5, 2], "c2": [0.1, 1]},
        out=out,
        **OPTIONS | {"iterations": 12},
    )
    return out


def through_csv(table, edit=lambda text: text, **options):
    return pd.read_csv(io.StringIO(edit(table.to_csv(index=False, **options))))


def through_parquet(table):
    table = table.copy()
    table.attrs = {}
    return pd.read_parquet(io.BytesIO(table.to_parquet()))


def like_a_spreadsheet(table):
    def edit(text):
        blank = "," * (table.shape[1] - 2) + "\n"
        return text.replace("True", "TRUE").replace("False", "FALSE") + 2 * blank

    return through_csv(table.drop(columns="history"), edit, float_format="%.15g")


JOURNEYS = {
    "sorted": lambda table: table.sort_index(axis=1),
    "reversed": lambda table: table.iloc[:, ::-1],
    "concat": lambda table: pd.concat(
        [table[:16].drop(columns="maximize"), through_parquet(table[16:].drop(columns="optimum"))]
    ),
    "CSV": through_csv,
    "Parquet": through_parquet,
    "spreadsheet": like_a_spreadsheet,
    "more columns": lambda table: table.assign(note="x", solved=table["fun"] < 7.1),
    "nullable types": lambda table: table.convert_dtypes(),
    "categories": lambda table: table.astype({"problem": "category", "method": "category"}),
}


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
def test_a_table_keeps_its_meaning(folder, journey):
    table = jaxpso.load(folder)
    for analyse in (jaxpso.summarize, jaxpso.rank, jaxpso.importance):
        found, expected = analyse(journey(table)), analyse(table)
        pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False)
    summary = jaxpso.summarize(journey(table)).set_index("problem")
    assert summary["success_rate"]["hill"].isna().all()
    assert 0 < summary["success_rate"]["bowl"].mean() < 1
    assert summary["best"]["hill"].max() == pytest.approx(table["fun"][16:].max())


def test_the_files_of_a_folder_know_the_optima_and_the_cost_of_the_start(folder):
    table = jaxpso.load(folder).query("c1 == 2 and c2 == 1")
    files = pd.read_parquet(folder).query("c1 == 2 and c2 == 1").sort_index(axis=1)
    for source in (table, files):
        (line,) = jaxpso.plot.ecdf(source.query("problem == 'bowl'"), targets=[1e3, 1e-3]).lines
        assert line.get_xydata()[0].tolist() == [20, 0.5]
        assert line.get_ydata()[-1] == 0.5 + (table["fun"][:4] <= 7.001).mean() / 2
    with pytest.raises(ValueError, match="'history' holds text"):
        jaxpso.plot.convergence(through_csv(table))


def rows(**columns):
    axes = {"problem": ["p", "q"], "method": [1, 2], "rate": [0.1, 0.5], "run": range(6)}
    table = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    fun = table["method"] - table["rate"] + np.random.default_rng(0).random(len(table)) / 9
    return table.assign(fun=fun).assign(**columns).sort_index(axis=1)


def test_other_peoples_rows_need_four_columns():
    table = rows(seconds=lambda t: np.arange(len(t)) / 7)
    ranking = jaxpso.rank(table)
    assert ranking[["method", "rate"]].to_numpy().tolist()[:2] == [["1", 0.5], ["1", 0.1]]
    assert ranking["success_rate"].isna().all()
    assert jaxpso.compare(table, "1", {"method": 2}, over="runs").better == 12
    assert jaxpso.report(table.query("rate == 0.5")[["fun", "run", "method", "problem"]]).advice


def test_other_peoples_rows_take_what_ours_know_of_the_problem(folder):
    theirs = {"problem": ["bowl", "bowl", "hill", "hill"], "run": [0, 1] * 2, "fun": [7, 8, -1, -2]}
    both = pd.concat([jaxpso.load(folder), pd.DataFrame(theirs).assign(method="theirs")])
    summary = jaxpso.summarize(both).query("method == 'theirs'")
    expected = [[3, 7, 0.5], [3, -1, np.nan]]
    np.testing.assert_array_equal(summary[["dims", "best", "success_rate"]], expected)


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"maximize": "WAHR"}, "'maximize' holds 'WAHR'"),
        ({"maximize": lambda t: t["run"] > 2}, "'maximize' differs"),
        ({"optimum": lambda t: t["method"]}, "'optimum' differs"),
        ({"fun": "1,5"}, "'fun' must hold numbers"),
        ({"method": lambda t: t["method"].where(t["run"] > 0)}, "'method' is empty"),
        ({"odd": lambda t: t["run"] % 2}, r"\['odd', 'rate'\] are settings"),
    ],
)
@pytest.mark.parametrize("analyse", [jaxpso.summarize, jaxpso.report, jaxpso.plot.box])
def test_what_is_ambiguous_is_named(columns, named, analyse):
    with pytest.raises(ValueError, match=named):
        analyse(rows(**columns))


def test_settings_can_be_named_and_repeated_runs_are_pointed_out():
    assert len(jaxpso.rank(rows(odd=lambda t: t["run"] % 2, settings="rate"))) == 4
    with pytest.warns(UserWarning, match="'run' repeats"):
        jaxpso.rank(pd.concat([rows(), rows()]))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_a_threshold_that_the_precision_cannot_resolve_gives_no_success_rate(dtype):
    problem = jaxpso.Problem(lambda x: sphere(x) + 80, BOX, optimum=80, threshold=80 + 1e-8)
    table = jaxpso.sweep(problem, "lus", dtype=dtype, **OPTIONS | {"iterations": 600})
    assert (table["fun"] < 80 + 2e-5).all()
    rate, (line,) = jaxpso.summarize(table)["success_rate"], jaxpso.plot.ecdf(table).lines
    wide = dtype == "float64"
    np.testing.assert_array_equal(rate, 1 if wide else np.nan)
    assert (line.get_ydata()[-1] > 0.7) == wide
    assert ("float64" in " ".join(jaxpso.report(table).advice)) != wide


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_plots_show_no_value_of_an_infeasible_point(sign):
    floor = NonlinearConstraint(lambda x: x.min(), 3, np.inf)
    problem = jaxpso.Problem(
        lambda x: sign * (x**2).sum(), [(-5, 5)] * 4, constraints=floor, maximize=sign < 0
    )
    result = jaxpso.minimize(problem, method="riw-pso", **OPTIONS)
    assert (sign * result.runs.history < 36).any()
    for source in (result, jaxpso.sweep(problem, "riw-pso", **OPTIONS)):
        drawn = jaxpso.plot.convergence(source).lines[0].get_ydata()
        assert np.nanmin(sign * drawn) >= 36


def test_a_box_plot_counts_the_runs_that_failed():
    table = pd.DataFrame({"problem": "p", "method": "m", "run": range(5), "fun": [1, 2, 3, 4, 5]})
    ax = jaxpso.plot.box(table.assign(violation=[1, 1, 1, 0, 0]))
    assert ax.lines[5].get_ydata()[0] > 5, "the median"
    assert "3 failed" in ax.get_xticklabels()[0].get_text().replace("\n", " ")
