import sys

import own
import pandas as pd
import pytest

import jaxpso
from jaxpso.benchmarks.catalogue import CATALOGUE
from jaxpso.cli import main
from jaxpso.cli.arguments import grid_values, read_problems
from jaxpso.cli.parser import make_parser
from jaxpso.methods.presets import PRESETS


def test_run_prints_the_figures_of_minimize(capsys):
    command = "run rastrigin --dims 4 --method riw-pso --runs 4 --iterations 9 --set c1=2"
    assert main(command.split()) == 0
    printed = {line[:24].strip(): line[24:] for line in capsys.readouterr().out.splitlines()}
    method = jaxpso.preset("riw-pso", c1=2)
    fun = jaxpso.minimize(
        jaxpso.benchmark("rastrigin", 4), method=method, runs=4, iterations=9
    ).runs.fun
    figures = [float(printed[name]) for name in ("best", "mean", "standard deviation")]
    assert figures == pytest.approx([fun.min(), fun.mean(), fun.std(ddof=1)], rel=1e-5)
    assert 0 < (fun <= 20).mean() < 1
    assert printed["success rate"].startswith(f"{(fun <= 20).mean():.0%}")
    assert {"device", "evaluations per second"} < printed.keys()


def test_help_lists_problems_and_methods(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    words = capsys.readouterr().out.replace(",", " ").replace("(", " ").split()
    assert {*CATALOGUE, *PRESETS} < set(words)


def test_sweep_and_report(tmp_path):
    command = "sweep sphere booth --dims 2 --methods riw-pso --grid c1=1,2 inertia=linear,0.5"
    assert main([*command.split(), "--iterations", "3", "--runs", "2", "--out", str(tmp_path)]) == 0
    assert len(jaxpso.load(tmp_path)) == 16
    assert main(["report", str(tmp_path)]) == 0
    assert (tmp_path / "_report" / "heatmaps.png").exists()


@pytest.mark.parametrize(
    ("text", "integers", "expected"),
    [
        ("1,2.5,none,linear,2.5", False, [1, 2.5, None, "linear"]),
        ("8:10,20", False, [8, 9, 10, 20]),
        ("-0.1:0.3:5", False, [-0.1, 0, 0.1, 0.2, 0.3]),
        ("log:0.5:8:5", False, [0.5, 1, 2, 4, 8]),
        ("log:1e-3:1e-2:3", False, [0.001, 0.003162, 0.01]),
        ("0,log:1:10:8", True, [0, 1, 2, 3, 4, 5, 7, 10]),
    ],
)
def test_grid_values(text, integers, expected):
    assert grid_values(text, integers) == expected


MODEL = """
import jaxpso
def hill(x): return 3 - (x["a"] - 0.5) ** 2 - abs(x["n"] - 2)
def bowl(x): return ((x + 1) ** 2).sum()
both = [jaxpso.Problem(bowl, [(-2, 2)] * dims) for dims in (1, 3)]
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_model.py").write_text(MODEL)
    yield
    sys.modules.pop("my_model", None)


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("paper --dims 3", 21),
        ("bbob sphere --dims 2 3 --instances 1-3 7 --functions 15:16", 2 * 4 * 2 + 2),
        ("my_model:bowl --bounds=-5:5 --dims 2 3 4", 3),
        ("my_model.py:both", 2),
    ],
)
def test_suites_and_modules(words, expected):
    problems = read_problems(make_parser().parse_args(["sweep", "--out", "x", *words.split()]))
    assert len({(problem.name, problem.dims) for problem in problems}) == expected


@pytest.mark.usefixtures("model")
def test_run_and_tune_on_the_users_functions(capsys):
    command = "run my_model:hill --bounds a=log:1e-3:9 n=int:1:8 --maximize --method riw-pso"
    assert main([*command.split(), "--iterations", "100", "--runs", "2"]) == 0
    printed = {line[:24].strip(): line[24:] for line in capsys.readouterr().out.splitlines()}
    assert float(printed["best"]) == pytest.approx(3)

    command = "tune my_model:bowl --bounds -5:5 -2:1 --method riw-pso --space c1=0:2 c2=log:.1:2"
    assert main([*command.split(), *["--total-runs", "60", "--iterations", "9", "--out", "s"]]) == 0
    problem = jaxpso.Problem(sys.modules["my_model"].bowl, [(-5, 5), (-2, 1)])
    space = {"c1": (0, 2), "c2": jaxpso.log(0.1, 2)}
    study = jaxpso.tune(problem, "riw-pso", space, total_runs=60, iterations=9)
    assert capsys.readouterr().out == f"{study}\n"
    assert len(jaxpso.load("s")) == len(study.table)


@pytest.mark.usefixtures("model")
@pytest.mark.slow
def test_sweep_with_the_users_classes():
    methods = ["--methods", f"{own.__file__}:DE", "own:Cauchy", "--record", "diversity"]
    command = "sweep booth --grid f=0.3,0.7 --iterations 4 --runs 2 --out s"
    assert main([*command.split(), *methods]) == 0
    options = {"grid": {"f": [0.3, 0.7]}, "record": ["diversity"], "iterations": 4, "runs": 2}
    swarm = jaxpso.PSO(local_search=own.Cauchy())
    table = jaxpso.sweep(jaxpso.benchmark("booth"), [own.DE(), swarm], **options)
    assert len(table) == 6
    pd.testing.assert_frame_equal(jaxpso.load("s"), table)


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run bbob", "24 problems"),
        ("run booth --dims 3", "has 2 dimensions"),
        ("run sphere --instances 2", "only for bbob"),
        ("run my_model:bowl", "needs bounds"),
        ("run my_model:bowl --bounds 0:1 0:1 --dims 3", "does not fit"),
        ("run my_model:bwl", "Did you mean 'bowl'"),
        ("run sphere --method my_model:bowl", "method"),
        ("run nowhere:bowl", "Cannot import"),
        ("sweep sphere --out x --grid c1=0.5:2", "How many values"),
        ("sweep sphere --out x --grid c1=log:0:2:3", "above 0"),
        ("sweep sphere --out x --grid c1=0:999999999999", "1,000,000,000,000 points"),
        ("tune sphere --space c1=2:1", "low is above its high"),
        ("run spere", "Did you mean 'sphere'"),
        ("run sphere --set c1", "as in max_r=1"),
        ("report nowhere", "no sweep"),
        ("reproduce --tables 3", "Unknown table"),
        ("reproduce --tables 11 --dims 30", "no cell"),
    ],
)
def test_errors_are_one_line(command, message, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.usefixtures("model")
def test_the_very_file_is_loaded_with_its_own_neighbours(tmp_path):
    for folder, offset in (("old", 0), ("new", 5)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "my_offset.py").write_text(f"OFFSET = {offset}")
        code = f"import my_offset\ndef {folder}(x): return x[0] + my_offset.OFFSET"
        (tmp_path / folder / "json.py").write_text(code)
    words = ["sweep", "old/json.py:old", "new/json.py:new", "--bounds=0:1", "--out", "x"]
    assert [problem([1]) for problem in read_problems(make_parser().parse_args(words))] == [1, 6]
    assert hasattr(sys.modules["json"], "dumps")
