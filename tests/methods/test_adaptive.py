import jax.numpy as jnp
import numpy as np
from helpers import Spy, bowl

import jaxpso

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
WEIGHTS = np.logspace(0, 6, 8)


def valley(x, origin, unit):
    return jnp.sum(WEIGHTS * (ROTATION @ ((x - origin) / unit - 1.3)) ** 2)


def solve_valley(origin, unit, iterations):
    box = jaxpso.Box(origin - 5 * unit, origin + 5 * unit)
    options = {"runs": 4, "iterations": iterations, "dtype": "float64", "method": "adaptive"}
    return jaxpso.minimize(valley, box, args=(origin, unit), **options).runs


def test_it_follows_a_narrow_rotated_valley():
    assert solve_valley(np.zeros(8), np.ones(8), 300).fun.max() < 1e-12


def test_origin_and_units_make_no_difference():
    origin, unit = np.linspace(-30, 40, 8) * np.logspace(-6, 6, 8), np.logspace(-6, 6, 8)
    plain, moved = solve_valley(np.zeros(8), np.ones(8), 25), solve_valley(origin, unit, 25)
    np.testing.assert_allclose((moved.x - origin) / unit, plain.x, atol=1e-7)


def test_it_solves_shifted_rastrigin():
    problem = jaxpso.benchmark("rastrigin", 10, shift=True, seed=4)
    assert np.median(jaxpso.minimize(problem, method="adaptive", runs=6).runs.fun) < 1e-5


def test_many_variables_use_a_diagonal_model():
    centre = np.linspace(-4, 4, 300)
    options = {"args": (centre,), "method": "adaptive", "iterations": 800}
    assert jaxpso.minimize(bowl, [(-5, 5)] * 300, **options).fun < 1e-4


def test_it_restarts_and_keeps_the_best():
    spy = Spy(lambda x: np.floor((x**2).sum(axis=1) * 100))
    fun = jaxpso.on_host(spy, vectorized=True)
    result = jaxpso.minimize(fun, [(-5, 5)] * 3, method="adaptive", iterations=150)
    spread = np.array([batch.std() for batch in spy.batches[1::2]])
    converged = np.argmax(spread < 0.2)
    assert converged > 0
    assert spread[converged:].max() > 2
    assert result.fun == 0
