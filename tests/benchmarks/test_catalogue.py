import math
from itertools import accumulate, pairwise
from math import cos, exp, pi, sin, sqrt

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.benchmarks.catalogue import CATALOGUE
from jaxpso.benchmarks.elementary import in_numpy

KEY = jax.random.key(0)


def squares(x):
    return sum(a * a for a in x)


def rastrigin(x):
    return sum(a * a - 10 * cos(2 * pi * a) + 10 for a in x)


def levy(x):
    y = [1 + (a - 1) / 4 for a in x]
    middle = sum((a - 1) ** 2 * (1 + 10 * sin(pi * a + 1) ** 2) for a in y[:-1])
    return sin(pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2 * (1 + sin(2 * pi * y[-1]) ** 2)


def ackley(x):
    waves = sum(cos(2 * pi * a) for a in x) / len(x)
    return -20 * exp(-0.2 * sqrt(squares(x) / len(x))) - exp(waves) + 20 + math.e


# The formula, half-width, optimum and threshold at the size that the test uses: 7 if scalable.
EXPECTED = {
    "ackley": (ackley, 32, 0, 1e-5),
    "booth": (lambda x: (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2, 10, 0, 1e-5),
    "easom": (lambda x: -cos(x[0]) * cos(x[1]) * exp(-squares(x - pi)), 100, -1, -0.9999),
    "griewank": (
        lambda x: squares(x) / 4000 - math.prod(cos(a / sqrt(i)) for i, a in enumerate(x, 1)) + 1,
        600,
        0,
        1e-5,
    ),
    "dixon_price": (
        lambda x: (
            (x[0] - 1) ** 2
            + sum(i * (2 * b * b - a) ** 2 for i, (a, b) in enumerate(pairwise(x), 2))
        ),
        10,
        0,
        1e-5,
    ),
    "levy": (levy, 10, 0, 1e-5),
    "michalewicz": (
        lambda x: -sum(sin(a) * sin(i * a * a / pi) ** 20 for i, a in enumerate(x, 1)),
        pi,
        -4.687658,
        -4.687,
    ),
    "noisy_quartic": (lambda x: sum(i * a**4 for i, a in enumerate(x, 1)), 1.28, 0, 1e-5),
    "noncontinuous_rastrigin": (
        lambda x: rastrigin([a if abs(a) < 0.5 else round(2 * a) / 2 for a in x]),
        5.12,
        0,
        20,
    ),
    "rastrigin": (rastrigin, 5.12, 0, 20),
    "rosenbrock": (
        lambda x: sum(100 * (b - a * a) ** 2 + (a - 1) ** 2 for a, b in pairwise(x)),
        30,
        0,
        20,
    ),
    "rotated_ellipsoid": (lambda x: squares(accumulate(x)), 100, 0, 1e-5),
    "salomon": (lambda x: 1 - cos(2 * pi * math.hypot(*x)) + 0.1 * math.hypot(*x), 100, 0, 1e-5),
    "schaffer_f6": (
        lambda x: 0.5 + (sin(math.hypot(*x)) ** 2 - 0.5) / (1 + squares(x) / 1000) ** 2,
        100,
        0,
        1e-5,
    ),
    "schwefel": (lambda x: -sum(a * sin(sqrt(abs(a))) for a in x), 500, -418.9829 * 7, -418.98 * 7),
    "schwefel_2_22": (lambda x: sum(map(abs, x)) + math.prod(map(abs, x)), 10, 0, 1e-5),
    "shubert": (
        lambda x: math.prod(sum(j * cos((j + 1) * a + j) for j in range(1, 6)) for a in x),
        10,
        -186.7309,
        -186.7308,
    ),
    "sphere": (squares, 100, 0, 1e-5),
    "step": (lambda x: squares(math.floor(a + 0.5) for a in x), 10, 0, 1e-5),
    "sum_squares": (lambda x: sum(i * a * a for i, a in enumerate(x, 1)), 10, 0, 1e-5),
    "trid": (lambda x: squares(x - 1) - sum(a * b for a, b in pairwise(x)), 36, -50, -49.9999),
}


def values(problem, points):
    """With one key for all points, so that the noise is a constant, which is taken off."""
    found = jax.jit(jax.vmap(lambda x: problem(x, KEY)))(np.vstack([problem.optimum_x, points]))
    found = np.asarray(found) - (found[0].item() if problem.stochastic else 0)
    return found[0], found[1:]


def scattered(problem, count):
    box, random = problem.box, np.random.default_rng(0)
    near = problem.optimum_x + random.normal(size=(count, problem.dims))
    far = random.uniform(box.lower, box.upper, (count, problem.dims))
    return np.clip(np.vstack([near, far]), box.lower, box.upper)


def test_the_catalogue_is_complete():
    assert sorted(CATALOGUE) == sorted(EXPECTED)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", EXPECTED)
def test_formula_box_optimum_and_threshold(name):
    formula, high, optimum, threshold = EXPECTED[name]
    problem = jaxpso.benchmark(name, CATALOGUE[name].dims or 7)
    points = scattered(problem, 20)
    at_optimum, elsewhere = values(problem, points)
    np.testing.assert_allclose(elsewhere, list(map(formula, points)), rtol=1e-10, atol=1e-10)
    if not problem.stochastic:
        with in_numpy():
            np.testing.assert_allclose(list(map(problem, points)), elsewhere, 1e-10, 1e-10)
    assert at_optimum == pytest.approx(problem.optimum, abs=1e-9)
    assert (problem.optimum, problem.threshold) == pytest.approx((optimum, threshold))
    assert set(problem.box.upper) == {high}
    assert set(problem.box.lower) == {0 if name == "michalewicz" else -high}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_moved_optimum_is_in_the_box_and_still_the_optimum(name):
    dims = CATALOGUE[name].dims or 2
    problem = jaxpso.benchmark(name, dims, shift=True, rotate=True, seed=3)
    at_optimum, elsewhere = values(problem, scattered(problem, 5000))
    assert at_optimum == pytest.approx(problem.optimum, abs=1e-9)
    assert elsewhere.min() >= at_optimum - 1e-9
    assert (
        (problem.box.lower <= problem.optimum_x) & (problem.optimum_x <= problem.box.upper)
    ).all()
    assert (problem.optimum_x != jaxpso.benchmark(name, dims).optimum_x).all()


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if not entry.dims])
def test_a_thousand_dimensions_in_float32(name):
    problem = jaxpso.benchmark(name, 1000)
    at_optimum, elsewhere = values(problem, scattered(problem, 5))
    assert at_optimum == pytest.approx(problem.optimum, rel=1e-5, abs=1e-4)
    assert np.isfinite(elsewhere).all()
    assert len(set(elsewhere[5:])) == 5


def test_the_seed_chooses_the_move_and_rotation_mixes_variables():
    a, b, c = (jaxpso.benchmark("sum_squares", 3, shift=True, seed=seed) for seed in (1, 1, 2))
    assert a.optimum_x.tolist() == b.optimum_x.tolist() != c.optimum_x.tolist()
    hessian = jax.hessian(jaxpso.benchmark("sum_squares", 3, rotate=True))(np.zeros(3))
    np.testing.assert_allclose(np.linalg.eigvalsh(hessian), [2, 4, 6], rtol=1e-5)
    assert abs(hessian[0, 1]) > 0.01


def test_refusals():
    with pytest.raises(ValueError, match="Did you mean 'rastrigin'"):
        jaxpso.benchmark("rastrigen")
    with pytest.raises(ValueError, match="booth has 2 dimensions"):
        jaxpso.benchmark("booth", 3)
