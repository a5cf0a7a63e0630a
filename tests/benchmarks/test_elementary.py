"""The polynomials that stand in for `sin`, `cos` and `log`, against NumPy in more digits."""

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso.benchmarks import elementary

RNG = np.random.default_rng(0)
SIZES = 10.0 ** RNG.uniform(-12, 3.5, 4000)
ANGLES = SIZES * RNG.choice([-1, 1], len(SIZES))


def sin_pi(x):
    whole = np.round(x)
    return np.sin(np.arccos(np.longdouble(-1)) * (x - whole)) * (-1) ** (whole % 2)


CASES = {
    "sin": (np.sin, np.cos, ANGLES),
    "cos": (np.cos, lambda x: -np.sin(x), ANGLES),
    "sin_pi": (sin_pi, lambda x: np.pi * np.cos(np.pi * x), ANGLES),
    "log": (np.log, np.reciprocal, np.append(SIZES**3, 1 + ANGLES[abs(ANGLES) < 0.5])),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_values_are_within_four_units_in_the_last_place_and_slopes_are_right(name, dtype):
    exact, slope, x = CASES[name]
    x = x.astype(dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(getattr(elementary, name))))(x)
    expected, tolerance = exact(x.astype(np.longdouble)), 8 * np.finfo(dtype).eps
    assert values.dtype == dtype
    assert (abs(np.asarray(values) - expected) <= 4 * np.spacing(abs(expected).astype(dtype))).all()
    allowed = tolerance * (abs(slope(x)) + 10 * abs(x) * (name == "sin_pi"))
    assert (abs(slopes - slope(x.astype(float))) <= allowed).all()


def test_special_values():
    x = np.array([0, 1, -3, 1e30, np.inf, np.nan], np.float32)
    np.testing.assert_array_equal(jax.jit(elementary.sin_pi)(x), [0, 0, 0, 0, np.nan, np.nan])
    for function, at_zero in ((elementary.sin, 0), (elementary.cos, 1)):
        values = jax.jit(function)(x)
        assert (values[0], abs(values[3]) <= 1, np.isnan(values[4:]).all()) == (at_zero, True, True)
    assert jax.hessian(elementary.sin)(1.0) == pytest.approx(-np.sin(1))


@pytest.mark.parametrize("size", [7, 150])
def test_running_sums(size):
    x = RNG.integers(-9, 9, size).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(elementary.running_sums)(x), np.cumsum(x))


@pytest.mark.parametrize(
    "name",
    ["ackley", "griewank", "levy", "rastrigin", "salomon", "schaffer_f6", "rotated_ellipsoid"],
)
def test_optima_are_exact_zeros(name):
    problem = jaxpso.benchmark(name)
    assert jax.jit(problem)(problem.optimum_x) == problem(problem.optimum_x) == 0


def test_an_accelerator_keeps_its_own_sine():
    traced = jax.jit(jaxpso.benchmark("rastrigin", 3)).trace(np.ones(3, np.float32))
    assert "sine" in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "sine" not in traced.lower().as_text()
