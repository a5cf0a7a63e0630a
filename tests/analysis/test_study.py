import json
import shutil
import subprocess
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from helpers import run_python
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpso


def study(errors, methods=None, optimum=100.0):
    """A table from errors shaped `(problems, methods, runs)`, which fall in three steps."""
    problem, method, run = np.indices(np.shape(errors)).reshape(3, -1)
    errors = np.ravel(errors)
    return pd.DataFrame(
        {
            "problem": [f"cec2022-f{p + 3:02}" for p in problem],
            "dims": 10,
            "method": np.array(methods or list("abcdefgh"))[method],
            "run": run,
            "fun": optimum + errors,
            "nfev": 300,
            "history": [optimum + np.array([e + 50, e + 1, e]) for e in errors],
            "optimum": optimum,
            "start_nfev": 100,
        }
    )


def noisy(seed=0, shape=(8, 4, 15)):
    return np.random.default_rng(seed).lognormal(0.5 * np.arange(shape[1])[:, None], 1, shape)


@given(st.integers(0, 1000))
def test_signs_are_those_of_scipys_test_with_holms_correction(seed):
    errors = noisy(seed, (2, 4, 15)).round(1)
    results = jaxpso.tabulate(study(errors), against="b")
    np.testing.assert_allclose(results.means, errors.mean(axis=2))
    np.testing.assert_allclose(results.stds, errors.std(axis=2, ddof=1))
    for own, (_, signs) in zip(errors, results.signs.iterrows(), strict=True):
        tests = {m: stats.mannwhitneyu(own[1], own["abcd".index(m)]) for m in "acd"}
        going = True
        for left, m in zip((3, 2, 1), sorted(tests, key=lambda m: tests[m].pvalue), strict=True):
            going &= tests[m].pvalue < 0.05 / left
            assert signs[m] == ("=" if not going else "+" if tests[m].statistic < 112.5 else "-")


def test_tiny_errors_are_zero_and_a_failure_is_the_worst():
    errors = np.stack([np.full((2, 9), e) for e in (1e-9, 1e-12, 0.0)], axis=1)
    errors[1, 2] = np.nan
    results = jaxpso.tabulate(study(errors, optimum=0.0))
    assert results.means.to_numpy().tolist() == [[0, 0, 0], [0, 0, np.inf]]
    assert results.signs.to_numpy().tolist() == [["=", "="], ["=", "+"]]
    assert "failed +" in results.to_markdown()
    assert jaxpso.tabulate(study(errors, optimum=0.0), zero=0).signs["b"].tolist() == ["-", "-"]


def test_without_an_optimum_the_values_keep_their_direction():
    table = study(noisy()).drop(columns="optimum").assign(maximize=True)
    results = jaxpso.tabulate(table, against="d")
    np.testing.assert_allclose(results.means, 100 + noisy().mean(axis=2))
    assert set(results.signs["a"]) - {"="} == {"+"}
    assert jaxpso.friedman(table).ranks.index[0] == "d"


def test_settings_sizes_and_gaps_each_have_their_place():
    table = study(noisy(shape=(2, 3, 9)), ["de", "de", "pso"])
    table.insert(3, "f", np.tile(np.repeat([0.3, 0.5, np.nan], 9), 2))
    table = pd.concat([table, table[table["method"] == "de"].assign(dims=20)])
    results = jaxpso.tabulate(table, "pso")
    assert results.means.columns.tolist() == ["de(f=0.3)", "de(f=0.5)", "pso"]
    assert results.signs.loc["cec2022-f03", 20].tolist() == ["", ""]
    assert "cec2022-f04, 20-D" in results.to_latex()
    with pytest.warns(UserWarning, match="2 of 4 problems lack a method"):
        assert jaxpso.friedman(table).problems == 2


def test_too_few_runs_or_methods_are_not_passed_over():
    with pytest.warns(UserWarning, match="too few runs"):
        jaxpso.tabulate(study(noisy(shape=(2, 3, 3))))
    with pytest.raises(ValueError, match="For two methods use compare"):
        jaxpso.friedman(study(noisy(shape=(5, 2, 3))))
    alike = jaxpso.friedman(study(np.zeros((4, 3, 2))))
    assert (alike.p_value, alike.pairs["significant"].any()) == (1, False)


NAMES = ["a_b & 5% #1", r"[x]{y}\z^2~$", "(μ, λ)-ES <é|中>", "*"]


def test_names_are_escaped():
    results = jaxpso.tabulate(study(noisy(), NAMES))
    assert r"a\_b \& 5\% \#1 & {[}x{]}\{y\}\textbackslash{}z" in results.to_latex()
    assert r"($\mu$, $\lambda$)-ES" in results.to_latex()
    lines = results.to_markdown().splitlines()
    assert {line.replace(r"\|", "").count("|") for line in lines} == {6}
    assert "<é" not in results._repr_html_()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(tmp_path):
    table = study(noisy(shape=(4, 4, 15)), NAMES)
    table["problem"] = np.repeat(NAMES, 60)
    body = jaxpso.tabulate(table).to_latex()
    text = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_friedman_agrees_with_scipy_and_scikit_posthocs():
    with warnings.catch_warnings(action="ignore"):
        posthocs = pytest.importorskip("scikit_posthocs")
    errors = noisy(shape=(12, 5, 1)).round()
    test, means = (
        jaxpso.friedman(study(errors)),
        pd.DataFrame(errors[..., 0], columns=list("abcde")),
    )
    assert (test.statistic, test.p_value) == pytest.approx(
        stats.friedmanchisquare(*errors[..., 0].T)
    )
    assert test.ranks.to_dict() == pytest.approx(means.rank(axis=1).mean().to_dict())
    with warnings.catch_warnings(action="ignore"):
        nemenyi = posthocs.posthoc_nemenyi_friedman(means)
        holm = posthocs.posthoc_siegel_friedman(means, p_adjust="holm")
    for pair in test.pairs.itertuples():
        assert pair.p_value == pytest.approx(nemenyi.loc[pair.method, pair.other], abs=1e-6)
        assert pair.p_holm == pytest.approx(holm.loc[pair.method, pair.other])


def test_the_diagram_joins_the_methods_within_demsars_critical_difference():
    """For 4 methods on 14 problems, his paper has 1.25."""
    table = study(np.tile(np.arange(4.0)[:, None], (14, 1, 1)))
    assert jaxpso.friedman(table).critical_difference == pytest.approx(1.25, abs=0.005)
    bars = [n.get_xdata() for n in jaxpso.plot.critical_difference(table).lines if n.get_lw() > 2]
    assert np.round(bars).tolist() == [[1, 2], [2, 3], [3, 4]]


def test_ert_counts_the_evaluations_of_failures_too():
    times = jaxpso.ert(study([[[0, 0.5, 3]]]), targets=[60, 1.2, 0.1, 0]).set_index("target")
    assert times["ert"].tolist() == [100, (200 + 300 + 300) / 2, 900, 900]
    assert jaxpso.ert(study([[[1, 2]]]), 0.1)[["ert", "successes", "runs"]].values.tolist() == [
        [np.inf, 0, 2]
    ]
    with pytest.raises(ValueError, match="optimum"):
        jaxpso.ert(study([[[1, 2]]]).drop(columns="optimum"))


def test_error_curves_have_a_log_scale_a_band_and_a_panel_for_each_problem():
    errors = noisy(shape=(2, 3, 5)) * [[1], [0], [1]]
    ax = jaxpso.plot.convergence(study(errors), y="error")
    assert (ax.get_yscale(), len(ax.collections), len(ax.figure.axes)) == ("log", 3, 2)
    assert ax.lines[0].get_xdata().tolist() == [100, 200, 300]
    ends = [line.get_ydata()[-1] for line in ax.lines]
    assert ends == pytest.approx(np.maximum(np.median(errors[0], axis=1), 1e-8))


@pytest.mark.slow
def test_the_report_shows_the_study(tmp_path):
    jaxpso.report(study(noisy(shape=(3, 3, 9))), tmp_path)
    names = {path.name for path in tmp_path.iterdir()}
    assert {"results.csv", "friedman.csv", "critical-difference.png", "ert.csv"} <= names


OFFLINE = """
    import json, os, socket, sys

    def refuse(*args, **options):
        raise OSError("The tests use no network.")

    socket.socket.connect = socket.getaddrinfo = socket.create_connection = refuse
    os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = sys.argv[1]
"""


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("cocopp"), reason="cocopp is not installed")
def test_cocopp_reads_the_export_and_finds_the_same_ert(tmp_path):
    table = study(noisy(shape=(2, 2, 6)), ["a/b", "a b"])
    first, second = jaxpso.export(table, tmp_path / "out", format="coco")
    assert first != second
    code = """
    import cocopp
    found = cocopp.load(sys.argv[2])
    print(json.dumps({d.funcId: [d.dim, d.nbRuns(), *d.detERT([100, 10, 1])] for d in found}))
    """
    found = json.loads(run_python(OFFLINE + code, tmp_path, second).splitlines()[-1])
    ours = jaxpso.ert(table[table["method"] == "a b"], [100, 10, 1])["ert"].to_numpy()
    assert list(found) == ["3", "4"]
    np.testing.assert_allclose(list(found.values()), np.c_[[[10, 6]] * 2, ours.reshape(2, 3)])


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("iohinspector"), reason="iohinspector is not installed")
def test_iohinspector_reads_the_export(tmp_path):
    errors = noisy(shape=(2, 2, 3))
    jaxpso.export(study(errors), tmp_path / "out", format="ioh")
    code = """
    import iohinspector
    manager = iohinspector.DataManager()
    manager.add_folder(sys.argv[2])
    rows = manager.load(monotonic=True, include_meta_data=True)
    names = "function_id", "algorithm_name", "run_id", "evaluations", "raw_y"
    print(rows.select(names).write_json())
    """
    found = pd.DataFrame(json.loads(run_python(OFFLINE + code, tmp_path, tmp_path / "out")))
    for evaluations, above in [(100, 50), (200, 1), (300, 0)]:
        runs = found[found["evaluations"] <= evaluations].groupby(list(found.columns[:3]))
        np.testing.assert_allclose(runs["raw_y"].min(), errors.ravel() + above)


def test_an_export_never_mixes_with_an_older_one(tmp_path):
    for _ in range(2):
        jaxpso.export(study(noisy(shape=(2, 1, 2))), tmp_path)
    with pytest.raises(FileExistsError, match=r"f4\.info is not part of this table"):
        jaxpso.export(study(noisy(shape=(1, 1, 2))), tmp_path)
