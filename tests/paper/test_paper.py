import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso.cli import main
from jaxpso.paper import published, reproduce
from jaxpso.paper.protocol import Selection, experiments


def test_the_wilcoxon_tables_follow_from_the_papers_means():
    tests = reproduce.wilcoxon(Selection().cells(11, 18))
    assert len(tests) == 8
    for name in ("better", "worse", "ties"):
        assert tests[name].tolist() == tests[f"{name}_paper"].tolist()
    # The paper's z for l-pso-clus in 10-D does not follow from its own means.
    off = tests[abs(tests["z"] - tests["z_paper"]) > 0.011]
    assert off[["table", "problems"]].to_numpy().tolist() == [[20, "10-D"]]


def test_the_protocol_covers_all_196_cells():
    main_part = [e for e in experiments(Selection()) if e.part == "main"]
    assert sum(len(e.problems) * len(e.methods) for e in main_part) == 196
    assert len(Selection().cells(11, 18)) == 196


@pytest.mark.slow
def test_immediate_runs_land_on_the_papers_cells():
    selection = Selection(tables=("12", "16"), problems=("rastrigin", "sphere"))
    (experiment,) = experiments(selection)
    runs = jaxpso.sweep(experiment.problems, experiment.methods, iterations=1500, dtype="float64")
    cells = reproduce.agreement(runs, selection.cells(11, 18)).set_index(["problem", "method"])
    assert cells["agrees"].tolist() == [True] * 8
    # The rule passes any two means below 1e-12, so Sphere's depth is held to the paper's too.
    depth = np.log10(cells.loc["sphere", ["best", "best_paper"]].astype(float))
    np.testing.assert_allclose(depth["best"], depth["best_paper"], rtol=0.1)


@pytest.mark.parametrize(
    ("fun", "hits", "failed"),
    [
        (12.0, [49] * 25, []),
        (16.0, [49] * 25, ["mean"]),
        (12.0, [49] * 15 + [-1] * 10, ["success rate"]),
        (12.0, [56] * 25, ["iterations"]),
    ],
)
def test_each_part_of_the_rule_can_fail(fun, hits, failed):
    cells = Selection(("12",), ("rastrigin",)).cells(11, 18)
    paper = next(cells[cells["method"] == "riw-pso"].itertuples())
    assert (
        published.disagreements(pd.DataFrame({"fun": fun, "hit_iteration": hits}), paper) == failed
    )


@pytest.mark.slow
def test_reproduce_writes_every_part(tmp_path, capsys):
    command = f"reproduce --out {tmp_path} --problems rastrigin --dims 10 --runs 3 --quiet"
    assert main([*command.split(), "--updating", "deferred"]) == 0
    assert "of 4 cells of Tables 11-18 agree" in capsys.readouterr().out
    page = (tmp_path / "index.html").read_text()
    assert page.index("Findings") < page.index("<table>")
    assert "inferred" in page
    assert page.count('src="data:image/png') == len(list(tmp_path.glob("figure-*.png"))) == 2
    assert page.count("not its authors&#x27; algorithm") == 2
    last, first = (pd.read_csv(tmp_path / name) for name in ("table-10.csv", "tables-4-9.csv"))
    assert last["psolis"].tolist() == [2.005]
    runs = jaxpso.load([tmp_path / "sweeps" / "psolis-10d"]).groupby("method")["fun"].mean()
    assert last["interpolation-pso (our runs)"][0] == pytest.approx(runs["interpolation-pso"])
    runs = jaxpso.load([tmp_path / "sweeps" / "glspso-10d"]).groupby("method")["fun"].mean()
    assert first["mean_golden_pso"].tolist() == pytest.approx([runs["golden-pso"]] * 2)
    means = pd.read_csv(tmp_path / "checks-means.csv").set_index("variant")
    assert means.loc["centred", "r-pso-clus"] < 1e-9 < means.loc["shifted", "r-pso-clus"]
    assert "lus" in means
