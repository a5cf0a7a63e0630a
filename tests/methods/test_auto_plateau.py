"""Where a function is flat or fails, the default finds the rest as often as uniform draws do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.stats import binom

import jaxpso
from jaxpso.core.points import Points
from jaxpso.methods.auto.search import Plateau

BOX, CENTRE, RUNS = [(-5, 5)] * 4, np.linspace(-4, 3, 4), 60
# The budgets of the portfolio and of the surrogate search, each with the squared radius of a dip.
AMPLE, SMALL = (5000, 1.44), (200, 5.0)
slow = pytest.mark.slow


def squared_distance(x):
    return ((x - CENTRE) ** 2).sum(axis=-1)


def dip(x, size, left, right, key=None):
    """Outside the dip, each half of the box has one value."""
    noise = 0 if key is None else 0.05 * jax.random.normal(key)
    depth = size - squared_distance(x)
    return jnp.where(depth > 0, noise - depth, jnp.where(x[1] < 0, left, right))


def assert_found_as_by_uniform_draws(x, budget, size, integrality=False):
    uniform = np.random.default_rng(0).uniform(-5, 5, (1_000_000, 4))
    share = np.mean(squared_distance(np.where(integrality, uniform.round(), uniform)) < size)
    chance, found = 1 - (1 - share) ** budget, (squared_distance(x) < size + 1e-4).sum(axis=-1)
    assert np.all(found >= binom.ppf(1e-3, RUNS, chance)), (found, chance)


@pytest.mark.parametrize(("budget", "size"), [AMPLE, pytest.param(*SMALL, marks=slow)])
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="plain"),
        pytest.param({"integrality": [True, True, False, False]}, id="integers", marks=slow),
        pytest.param({"stochastic": True}, id="noise", marks=slow),
        pytest.param(
            {"constraints": NonlinearConstraint(lambda x: x[0] + x[1], -np.inf, 0)},
            id="constraint",
            marks=slow,
        ),
    ],
)
def test_a_dip_amid_ties_and_failures_is_found_and_descended(budget, size, options):
    left, right = jaxpso.each(np.array([0, np.nan, 0])), jaxpso.each(np.array([0, np.inf, np.nan]))
    x = jaxpso.minimize(
        dip, BOX, args=(size, left, right), runs=RUNS, max_evaluations=budget, **options
    ).runs.x
    assert_found_as_by_uniform_draws(x, budget, size, options.get("integrality", False))
    # The best uniform draw would lie at a third to a half of `size`.
    reached = size / 5 if "stochastic" in options else size / 10
    assert (np.median(squared_distance(x), axis=-1) < reached).all()


@slow
@pytest.mark.parametrize(("budget", "size"), [AMPLE, SMALL])
def test_equal_violations_are_ties_though_the_values_lead_elsewhere(budget, size):
    inside = NonlinearConstraint(
        lambda x: jnp.minimum(squared_distance(x) - size, 0.01), -np.inf, 0
    )
    x = jaxpso.minimize(
        lambda x: ((x + CENTRE) ** 2).sum(),
        BOX,
        constraints=inside,
        runs=RUNS,
        max_evaluations=budget,
    ).runs.x
    assert_found_as_by_uniform_draws(x, budget, size)


def test_a_staircase_is_descended_rather_than_explored():
    """Uniform draws would reach the lowest step in about one run in 60."""
    result = jaxpso.minimize(
        lambda x: jnp.floor(4 * jnp.sqrt(squared_distance(x))), BOX, runs=RUNS, max_evaluations=5000
    )
    assert (result.runs.fun == 0).all()


def test_noisy_outcomes_that_mostly_tie_are_not_taken_for_a_plateau():
    x = jnp.arange(8.0)[:, None]
    alike, mishap = Points(x, jnp.zeros(8)), Points(x, jnp.zeros(8).at[3].set(1))
    assert Plateau.of(alike, noisy=True).exploring
    assert Plateau.of(mishap, noisy=False).exploring
    assert not Plateau.of(mishap, noisy=True).exploring
