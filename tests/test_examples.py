import re
import runpy
import shlex

import numpy as np
import pytest
from helpers import ROOT

import jaxpso
from jaxpso.cli.parser import make_parser

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_lennard_jones():
    assert example("lennard_jones")["result"].fun == pytest.approx(-44.326801, abs=1e-6)


@pytest.mark.slow
def test_pressure_vessel():
    result = example("pressure_vessel")["result"]
    assert result.fun == pytest.approx(6059.714, abs=1e-3)
    # About one run in forty ends slightly short of the optimum, so eight need not all reach it.
    assert (result.runs.fun < 6059.715).sum() >= 7
    assert result.runs.fun.max() < 6059.714 * 1.001
    assert (result.x["shell"], result.x["head"], result.violation) == (13, 7, 0)


@pytest.mark.slow
def test_welded_beam(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = example("welded_beam")
    front = found["front"]
    # The cheapest beam that is known costs 2.381, and the stiffest is as large as the bounds allow.
    assert 2.38 < front.fun[0, 0] < 2.5
    assert front.fun[-1, 1] == pytest.approx(2.1952 / (10**3 * 5))
    assert found["utilization"](front.x).max() <= 1 + 1e-6


@pytest.mark.slow
def test_train_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert example("train_policy")["heights"][:, -20:].min() > 0.99


@pytest.mark.slow
def test_train_classifier(tmp_path, monkeypatch):
    pytest.importorskip("equinox")
    monkeypatch.chdir(tmp_path)
    found = example("train_classifier")
    assert found["accuracy"](found["result"].x, found["TEST"]) > 0.8


@pytest.mark.slow
def test_fit_ode():
    found = example("fit_ode")
    assert {k: float(v) for k, v in found["result"].x.items()} == pytest.approx(
        found["TRUE_RATES"], rel=0.03
    )


@pytest.mark.slow
def test_fit_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = example("fit_image")
    for name, truth in found["truth"].items():
        errors = abs(found["result"].x[name] - truth) / found["result"].stderr[name]
        assert errors.max() < 5
        assert 0.92 < np.mean(errors < 2) < 0.98
    assert (tmp_path / "fit_image.png").exists()


@pytest.mark.slow
def test_scipy_simulator():
    np.testing.assert_allclose(example("scipy_simulator")["result"].x, [5, 2], atol=1e-3)


@pytest.mark.slow
def test_clus_in_scipy_de():
    (alone, helped), (few_alone, few_helped) = example("clus_in_scipy_de")["found"].values()
    assert 1e-3 < helped < alone
    assert few_helped < 1e-3 < 1 < few_alone


@pytest.mark.slow
def test_study(tmp_path, monkeypatch):
    """Each method compiles for seconds, so the first three stand for all."""
    pytest.importorskip("minionpy")
    sweep = jaxpso.sweep
    monkeypatch.setattr(jaxpso, "sweep", lambda p, methods, **rest: sweep(p, methods[:3], **rest))
    monkeypatch.setattr("sys.argv", ["study.py", "--quick"])
    monkeypatch.chdir(tmp_path)
    assert example("study")["results"].signs.shape == (12, 2)
    assert {"results.tex", "ranks.png", "errors.png"} < {path.name for path in tmp_path.iterdir()}
    assert len((ROOT / "examples" / "study.py").read_text().splitlines()) < 40


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if samples(p, "python")], ids=lambda p: p.name)
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for sample in samples(page, "python"):
        exec(compile(sample, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_and_paths_in_the_docs_exist(page):
    commands = "".join(samples(page, "sh")).replace("\\\n", "")
    for command in re.findall(r"(?:^|srun |bin/)jaxpso (\w[^#\n]*)", commands, re.M):
        make_parser().parse_args(shlex.split(command))
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for script in re.findall(r"(?:scripts|examples)/[\w/]+\.\w+", text):
        assert (ROOT / script).exists(), script


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jaxpso.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_the_reference_documents_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.rst"))
    documented = set(re.findall(r"^\.\. auto\w+:: jaxpso\.([\w.]+)", text, re.M))
    public = {*jaxpso.__all__, *(f"plot.{name}" for name in jaxpso.plot.__all__)} - {"plot"}
    assert public - documented == set()


def test_the_gallery_shows_every_example():
    text = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    names = [path.name for path in (ROOT / "examples").glob("*.*")]
    assert [name for name in names if f"(../examples/{name})" not in text] == []
