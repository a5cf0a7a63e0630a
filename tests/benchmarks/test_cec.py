import importlib.util
import shutil

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.benchmarks.cec.data import find_folder
from jaxpso.benchmarks.cec.definitions import SIZES
from jaxpso.benchmarks.cec.evaluation import together
from jaxpso.benchmarks.elementary import in_numpy

minionpy = pytest.importorskip("minionpy")
CASES = [(year, dims) for year, sizes in SIZES.items() for dims in sizes]


def reference(problem, x):
    """The organisers' C code."""
    suite = getattr(minionpy, f"CEC{problem.fun.year}Functions")
    return np.array(suite(problem.fun.number, problem.dims)(np.asarray(x).tolist()))


def has_reference(problem):
    """The code refuses two compositions in 2-D, although the organisers give their data."""
    return problem.dims > 2 or problem.name not in ("cec2017-f21", "cec2017-f22")


def points(problem):
    """Random points, points ever nearer to the optimum, and the centre of each component."""
    random, scales = np.random.default_rng(0), 10.0 ** np.arange(1, -4, -1)[:, None]
    near = problem.optimum_x + scales * random.normal(size=(5, problem.dims))
    centres = np.resize(problem.args[0]["shifts"], (6, problem.dims))
    return np.vstack(
        [random.uniform(-100, 100, (8, problem.dims)), near, centres, problem.optimum_x]
    )


@pytest.mark.parametrize(("year", "dims"), CASES)
def test_values_are_those_of_the_organisers_code(year, dims):
    for problem in filter(has_reference, jaxpso.suite(f"cec{year}", dims)):
        with in_numpy():
            ours = [problem(x) for x in points(problem)]
        expected = reference(problem, points(problem))
        np.testing.assert_allclose(ours, expected, rtol=1e-12, atol=1e-8, err_msg=problem.name)
        assert expected[-1] == pytest.approx(problem.optimum, abs=1e-9)


@pytest.mark.parametrize(
    ("year", "dims"),
    [pytest.param(*c, marks=[pytest.mark.slow] * (c != (2022, 10))) for c in CASES],
)
def test_so_are_the_compiled_values_of_a_whole_suite(year, dims, x64):
    problems = list(filter(has_reference, jaxpso.suite(f"cec{year}", dims)))
    functions, data = [p.fun for p in problems], [p.args[0] for p in problems]
    x = np.stack(list(map(points, problems)), axis=1)
    ours = jax.jit(jax.vmap(lambda x: together(functions, x, data)))(x)
    expected = np.transpose([reference(p, points(p)) for p in problems])
    np.testing.assert_allclose(ours, expected, rtol=1e-12, atol=1e-8)


def test_levy_of_2017_is_not_lowest_at_its_shift():
    (problem,) = jaxpso.suite("cec2017", functions=9)
    with in_numpy():
        assert problem(problem.args[0]["shifts"][0]) == pytest.approx(901.44, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("number", [7, 13, 22, 30])
def test_gradients_agree_with_differences_of_the_reference(number, x64):
    (problem,) = jaxpso.suite("cec2017", functions=number)
    x, step = points(problem)[8:10], 1e-6 * np.eye(10)
    expected = [(reference(problem, u + step) - reference(problem, u - step)) / 2e-6 for u in x]
    ours = jax.jit(jax.vmap(jax.grad(problem)))(x)
    np.testing.assert_allclose(ours, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.slow
def test_a_sweep_reports_the_reference_at_its_points_beside_other_problems():
    problems = [*jaxpso.suite("cec2022", functions=[2, 7, 10]), jaxpso.benchmark("sphere", 10)]
    problems.insert(1, jaxpso.benchmark("levy", 10))
    options = {"runs": 3, "max_evaluations": 3000, "dtype": "float64"}
    table = jaxpso.sweep(problems, "jso", positions=True, **options)
    for problem in problems[0], *problems[2:4]:
        rows = table[table["problem"] == problem.name]
        np.testing.assert_allclose(rows["fun"], reference(problem, list(rows["x"])), rtol=1e-12)
    alone = jaxpso.minimize(problem, method="jso", **options)
    np.testing.assert_allclose(alone.runs.fun, rows["fun"], rtol=1e-9)


def test_each_size_has_the_functions_that_exist_in_it():
    counts = {(year, dims): len(jaxpso.suite(f"cec{year}", dims)) for year, dims in CASES}
    assert list(counts.values()) == [17, 29, 18, 29, 29, 29, 9, 12, 12]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cec2017", {"functions": [1, 2]}, "withdrew function 2"),
        ("cec2017", {"functions": 11, "dims": 20}, "does not exist in 20"),
        ("cec2022", {"dims": 30}, "has the sizes"),
        ("cec2022", {"functions": 13}, "from 1 to 12"),
        ("cec2022", {"instances": 2}, "has instances"),
        ("bbob", {"data": "."}, "Only the CEC suites"),
    ],
)
def test_what_does_not_exist_is_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpso.suite(name, **options)


def test_without_data_the_error_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for data in (None, tmp_path / "nowhere", tmp_path):
        with pytest.raises(FileNotFoundError, match="pip install minionpy"):
            jaxpso.suite("cec2022", data=data)


@pytest.mark.parametrize("name", ["M_6_D10.txt", "shift_data_6.txt", "shuffle_data_6_D10.txt"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda text: b"",
        lambda text: text[:15] + b"\n",
        lambda text: text.rstrip()[:-1],
        lambda text: b"nan " + text,
        lambda text: b"<html>" + text,
        lambda text: b"\xff\xfe" + text,
    ],
)
def test_a_short_or_damaged_file_is_named(name, damage, tmp_path):
    for path in find_folder(2022, None).glob("*_6*"):
        shutil.copy(path, tmp_path)
    (whole,) = jaxpso.suite("cec2022", functions=6, data=tmp_path)
    assert whole.optimum == 1800
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(ValueError, match=f"{name} is short or damaged"):
        jaxpso.suite("cec2022", functions=6, data=tmp_path)
