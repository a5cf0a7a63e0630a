import pytest

import jaxpso
from jaxpso.benchmarks.catalogue import CATALOGUE
from jaxpso.cli import main
from jaxpso.methods.presets import PRESETS


def test_run_prints_the_figures_of_minimize(capsys):
    command = "run rastrigin --dims 3 --method riw-pso --runs 4 --iterations 9 --set c1=2"
    assert main(command.split()) == 0
    printed = {line[:24].strip(): line[24:] for line in capsys.readouterr().out.splitlines()}
    method = jaxpso.preset("riw-pso", c1=2)
    fun = jaxpso.minimize(
        jaxpso.benchmark("rastrigin", 3), method=method, runs=4, iterations=9
    ).runs.fun
    figures = [float(printed[name]) for name in ("best", "mean", "standard deviation")]
    assert figures == pytest.approx([fun.min(), fun.mean(), fun.std(ddof=1)], rel=1e-5)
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
    ("command", "message"),
    [
        ("run spere", "Did you mean 'sphere'"),
        ("run sphere --set c1", "as in max_r=1,2,4"),
        ("report nowhere", "no sweep"),
        ("reproduce --tables 3", "Unknown table"),
        ("reproduce --tables 11 --dims 30", "no cell"),
    ],
)
def test_errors_are_one_line(command, message, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
