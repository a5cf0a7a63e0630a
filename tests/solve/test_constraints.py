import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, bowl, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxpso


@pytest.mark.parametrize("method", ["adaptive", "r-pso-clus"])
def test_an_equality_holds_within_the_tolerance(method):
    line = LinearConstraint([1, 1, 0], 1, 1)
    result = jaxpso.minimize(sphere, BOX, constraints=line, method=method, runs=4)
    assert result.success
    assert abs(result.x[0] + result.x[1] - 1) <= 1.02e-5
    assert method != "adaptive" or result.fun == pytest.approx(0.5, abs=1e-4)

    nowhere = LinearConstraint([1, 1, 0], 12, 13)
    result = jaxpso.minimize(sphere, BOX, constraints=nowhere, method=method, runs=4)
    assert (result.success, result.status) == (False, "infeasible")
    assert result.violation == pytest.approx(2, abs=1e-4)
    assert "violation is 2" in result.message


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxpso.on_host], ids=["traced", "host"])
def test_no_gain_buys_a_violation(wrap):
    disc = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 2)
    options = {"constraints": [disc], "iterations": 100, "dtype": "float64", "polish": True}
    result = jaxpso.minimize(wrap(lambda x: 1e12 * (x[0] + x[1])), BOX[:2], **options)
    assert result.x @ result.x <= 2 + 1e-15
    np.testing.assert_allclose(result.x, -1, atol=1e-3)


def test_integers_are_whole_and_inside_at_every_evaluation():
    spy, bounds = Spy(lambda x: ((x - [9, 0.4, 1.6]) ** 2).sum(axis=1)), [(-2.7, 2.7)] * 3
    options = {
        "method": "r-pso-clus",
        "integrality": [True, False, True],
        "iterations": 30,
        "polish": True,
    }
    hosted = jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), bounds, **options)
    traced = jaxpso.minimize(bowl, bounds, args=(jnp.array([9, 0.4, 1.6]),), **options)
    assert set(spy.points[:, ::2].ravel()) == {-2, -1, 0, 1, 2}
    for result in (hosted, traced):
        np.testing.assert_allclose(result.x, [2, 0.4, 2], atol=5e-3)
        assert result.fun == pytest.approx(spy.fun(result.x[None])[0])


def test_an_integer_needs_a_whole_number_within_its_bounds():
    with pytest.raises(ValueError, match=r"variable 1.*no whole number"):
        jaxpso.minimize(sphere, [(0, 1), (0.2, 0.8)], integrality=True)
