import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, context_of, sphere
from scipy import stats

import jaxpso


@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_the_step_combines_pieces_of_any_population(updating):
    # Every member has one coordinate right, and none is near the optimum.
    population, problem = 4 - 4 * np.eye(3), jaxpso.Problem(sphere, BOX)
    clus = jaxpso.CLUS(max_t=300, max_r=1, donors="aligned")
    step = jax.jit(
        lambda x, fun: clus.step(jax.random.key(0), problem, population, x, fun, updating)
    )
    x, fun = step(population[0], 32.0)
    assert fun == pytest.approx(sphere(x))
    assert fun < 1e-6
    assert step(np.ones(3), -1.0)[1] == -1


def test_the_step_checks_shapes():
    with pytest.raises(ValueError, match=r"population \(members, 3\)"):
        jaxpso.CLUS().step(
            jax.random.key(0), jaxpso.Problem(sphere, BOX), np.ones((4, 2)), [0] * 3, 0
        )


@pytest.mark.parametrize("settings", [{"max_t": 2000}, {"max_r": 50}, {"min_r": 0}])
def test_float32_radii_follow_the_exact_product(settings):
    clus = jaxpso.CLUS(**settings)
    t = np.arange(1, clus.max_t)
    q = (clus.max_r - clus.min_r) * t / clus.max_t + clus.min_r
    exact = np.log(clus.max_r) + np.append(0, np.cumsum(np.log(q)))
    r = np.asarray(clus.radii(context_of([(0, 1)]), jnp.arange(1, clus.max_t + 1)))
    fits = abs(exact) < 80
    assert np.isfinite(r).all()
    np.testing.assert_allclose(np.log(r[fits]), exact[fits], atol=0.01)


def test_a_radius_that_underflows_comes_back():
    spy = Spy()
    method = jaxpso.preset("r-pso-clus", particles=1, max_r=3, min_r=0, max_t=2000)
    jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), [(-5, 5)], method=method, iterations=1)
    trials = spy.batches[-1][:, 0]
    assert np.ptp(trials[600:700]) == 0
    assert set(trials[-20:]) == {-5, 5}


def test_donors_stay_even_in_a_huge_population():
    p = jnp.arange(200_000.0).reshape(200, 1000)
    y = jaxpso.CLUS()._trials(context_of(jaxpso.Box(np.zeros(1000), 1e6)), p, jnp.zeros(300))
    for part in np.divmod(np.asarray(y, int).ravel(), 1000):
        assert stats.chisquare(np.bincount(part)).pvalue > 1e-4
