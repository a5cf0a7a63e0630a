import pickle

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.benchmarks.elementary import in_numpy
from jaxpso.benchmarks.suites import suite


def points(problem, random):
    """In the box, outside it, and from 1 to 1e-12 away from the optimum."""
    shape = (13, problem.dims)
    near = problem.optimum_x + random.normal(size=shape) * np.logspace(-12, 0, 13)[:, None]
    inside, outside = random.uniform(-5, 5, shape), random.uniform(-12, 12, shape)
    return np.concatenate([[problem.optimum_x], near, inside, outside])


@pytest.mark.parametrize("function", range(1, 25))
def test_bbob_equals_coco(function, x64):
    cocoex = pytest.importorskip("cocoex")
    random, instances = np.random.default_rng(function), [1, 2, 80, 300_000]
    dims = (2, 3, 10, 23)[function % 4]
    problems = suite("bbob", dims, instances=instances, functions=function)
    evaluate = jax.jit(jax.vmap(lambda x, problem: problem(x), (0, None)))
    for number, problem in zip(instances, problems, strict=True):
        coco, xs = cocoex.BareProblem("bbob", function, dims, number), points(problem, random)
        unnamed = jaxpso.Problem(problem.fun, problem.box, problem.args)
        values = np.asarray(evaluate(xs, unnamed))
        np.testing.assert_allclose(values, [coco(x) for x in xs], rtol=1e-8)
        with in_numpy():
            np.testing.assert_allclose([unnamed(x) for x in xs], values, rtol=1e-8)
        assert problem.optimum == pytest.approx(coco.best_value(), abs=1e-11)
        assert problem.optimum <= values.min() <= values[0] < problem.threshold
        assert problem.threshold == problem.optimum + 1e-8


@pytest.mark.slow
def test_bbob_in_float32_has_gradients_and_never_falls_below_the_optimum():
    problems = suite("bbob", 3)
    xs = [points(problem, np.random.default_rng(0)).astype("f4") for problem in problems]
    outputs = jax.jit(
        lambda xs: [jax.vmap(jax.value_and_grad(p))(x) for p, x in zip(problems, xs, strict=True)]
    )(xs)
    for problem, (values, gradients) in zip(problems, jax.device_get(outputs), strict=True):
        assert values.dtype == np.float32
        assert values[0] == values.min() == np.float32(problem.optimum)
        assert np.isfinite(gradients).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["paper", "bbob"])
def test_the_check_against_numpy_passes_every_benchmark(name, dtype, recwarn):
    """At the starting points, and at answers that have converged as far as rounding lets them."""
    problems = suite(name)
    table = jaxpso.sweep(problems, "r-pso-clus", runs=2, iterations=1000, dtype=dtype)
    assert len(table) == 2 * len(problems)
    assert not [str(warning.message) for warning in recwarn]


def test_instances_share_their_code_and_the_shapes_of_their_data():
    problems = suite("bbob", 4, instances=[1, 7])
    assert len({problem.name for problem in problems}) == 48
    for first, second in zip(problems[::2], problems[1::2], strict=True):
        assert first.fun is second.fun is pickle.loads(pickle.dumps(first.fun))
        assert jax.tree.map(np.shape, first.args) == jax.tree.map(np.shape, second.args)


def test_the_papers_suite_scales_what_can_be_scaled():
    sizes = {problem.name: problem.dims for problem in suite("paper", 10)}
    assert (len(sizes), sizes["sphere"], sizes["booth"]) == (21, 10, 2)
    assert len(suite("paper", [10, 20])) == 2 * 14 + 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "bob"}, "Did you mean 'bbob'"),
        ({"name": "bbob", "dims": 1}, "dims must be a whole number from 2"),
        ({"name": "bbob", "instances": range(3)}, "instances must be a whole number from 1"),
        ({"name": "bbob", "instances": []}, "instances is empty"),
        ({"name": "bbob", "functions": [25]}, "from 1 to 24"),
        ({"name": "paper", "instances": [1]}, "shift=True"),
    ],
)
def test_a_bad_request_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        suite(**arguments)
