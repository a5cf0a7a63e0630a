import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxpso
from jaxpso.loop import begin
from jaxpso.methods.presets import label
from jaxpso.methods.protocol import Situation
from jaxpso.methods.stages import evaluations, in_precision
from jaxpso.runtime.budget import budgeted


def chosen(dims, budget, starts=0, **options):
    problem = jaxpso.Problem(sum, [(0, 1)] * dims, **options)
    return jaxpso.Auto()._choose(Situation(problem, budget, lambda: False, starts))


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


@pytest.mark.parametrize(
    ("dims", "budget", "noisy", "name"),
    [
        (5, 500, False, "auto: model"),
        (5, 500, True, "auto: model, audited"),
        (500, 500, False, "auto: relay"),
        (10, 10_000, False, "auto: relay"),
        (10, 100_000, False, "auto: relay with flights"),
        (10, None, True, "auto: relay, audited"),
    ],
)
def test_the_choice_has_a_name(dims, budget, noisy, name):
    assert label(chosen(dims, budget, stochastic=noisy)) == name


@given(st.integers(1, 300), st.integers(1, 200) | st.integers(1, 10**6), st.integers(0, 40))
def test_any_budget_is_spent_to_within_one_percent(dims, budget, starts):
    method = chosen(dims, budget, min(starts, budget))
    spent = method.particles + budgeted(method, None, budget)[1] * evaluations(method)
    assert 0.99 * budget <= spent <= budget
    assert method.particles >= min(starts, budget)


def test_a_hundred_evaluations_find_the_bottom_of_a_tilted_valley():
    rotation, calls = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], []

    def valley(x):
        calls.append(x)
        return np.nan if x[0] < -3 else [1, 30, 900] @ (rotation @ (x - 1)) ** 2

    result = jaxpso.minimize(jaxpso.on_host(valley), [(-5, 5)] * 3, max_evaluations=100, runs=5)
    assert (result.method, result.nfev, len(calls)) == ("auto: model", 100, 500)
    assert np.median(result.runs.fun) < 1e-4
    assert np.abs(calls).max() <= 5


@pytest.mark.slow
def test_a_mixed_space_on_a_small_budget_is_solved_without_repeats():
    costs, seen = {"a": 0.7, "b": 0.0, "c": 0.9, "d": 0.2, "e": 0.8}, []

    def loss(p):
        seen.append(tuple(p.values()))
        return costs[p["kind"]] + (p["depth"] - 7) ** 2 / 20 + abs(p["width"] - 40) / 50

    space = {"kind": jaxpso.choice(*costs), "depth": range(1, 30), "width": range(0, 200, 4)}
    result = jaxpso.minimize(jaxpso.on_host(loss), space, max_evaluations=150)
    assert result.x == {"kind": "b", "depth": 7, "width": 40}
    assert len(set(seen)) > 135


@pytest.mark.slow
def test_the_relay_solves_a_separable_a_rotated_and_a_deceptive_landscape():
    """Each has many local minima, so that a lone evolution strategy solves none."""
    problems = jaxpso.suite("bbob", 5, functions=[3, 15, 20], instances=7)
    table = jaxpso.sweep(problems, "auto", runs=6, max_evaluations=60_000, dtype="float64")
    assert (jaxpso.summarize(table)["success_rate"] >= 0.5).all()


def test_curved_equalities_are_met_at_the_published_optimum():
    """g05 of CEC 2006 (Liang et al.), less its two inequalities, which are slack."""

    def balances(x):
        a, b, c, d = x
        angles = jnp.array([[-c, -d], [c, c - d], [d, d - c]]) - 0.25
        return 1000 * jnp.sin(angles).sum(axis=1) + jnp.array([894.8 - a, 894.8 - b, 1294.8])

    problem = jaxpso.Problem(
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
        constraints=NonlinearConstraint(balances, 0, 0),
        equality_tolerance=1e-4,
    )
    runs = jaxpso.minimize(problem, runs=5, max_evaluations=8000, dtype="float64").runs
    assert not runs.violation.any()
    np.testing.assert_allclose(runs.fun, 5126.4967, atol=1e-3)


@pytest.mark.slow
def test_every_point_of_a_portfolio_sums_to_one_and_the_best_is_slsqps():
    random, sums = np.random.default_rng(1), []
    factors, returns = random.normal(size=(30, 4)), random.normal(size=30) / 3
    whole = LinearConstraint(np.ones(30), 1, 1)

    def risk(x):
        sums.extend(np.atleast_1d(x.sum(axis=-1)))
        return ((x @ factors) ** 2).sum(axis=-1) / 4 + (x**2).sum(axis=-1) / 2 - x @ returns

    options = {"bounds": [(0, 1)] * 30, "constraints": whole}
    result = jaxpso.minimize(
        jaxpso.on_host(risk, vectorized=True), max_evaluations=15_000, **options
    )
    np.testing.assert_allclose(sums, 1, atol=1e-5)
    reference = scipy.optimize.minimize(risk, np.full(30, 1 / 30), tol=1e-12, **options)
    assert result.fun == pytest.approx(reference.fun, abs=1e-4)


def test_hundreds_of_bits_do_not_freeze():
    random = np.random.default_rng(2)
    bits, weights = random.integers(0, 2, 200), random.uniform(1, 10, 200)
    result = jaxpso.minimize(
        lambda x: weights @ abs(x - bits),
        [(0, 1)] * 200,
        integrality=True,
        runs=3,
        max_evaluations=15_000,
    )
    assert (result.runs.x == bits).all()


@pytest.mark.parametrize(("budget", "good"), [(300, 0.15), (6000, 0.05)])
@pytest.mark.slow
def test_a_noisy_answer_is_good_on_average_and_its_value_is_fair(budget, good):
    """The luckiest draw would lie about three deviations below the truth."""
    runs = jaxpso.minimize(
        lambda x, key: bowl(x) + jax.random.normal(key),
        [(-5, 5)] * 3,
        stochastic=True,
        runs=16,
        max_evaluations=budget,
    ).runs
    errors = runs.fun - bowl(runs.x)
    assert np.median(bowl(runs.x)) < good
    assert abs(errors.mean()) < 3 * errors.std() / 4 < 0.25
    assert (runs.nfev <= budget).all()


@pytest.mark.parametrize(("budget", "noisy"), [(200, True), (10**6, False)])
def test_all_features_together_keep_float32_and_their_shapes(budget, noisy, x64):
    space = {"a": jaxpso.choice(1.0, 4.0, 2.0), "b": range(9), "c": (0, 9), "d": jaxpso.log(1, 9)}
    constraints = [
        LinearConstraint([0, 1, 1, 0], 5, 5),
        NonlinearConstraint(lambda p: p["a"] * p["d"], 0, 9),
    ]
    problem = jaxpso.Problem(
        lambda p, key=None: p["c"] * p["d"], space, constraints=constraints, stochastic=noisy
    )
    method = jaxpso.Auto()._choose(Situation(problem, budget, lambda: False))

    def two_states(key):
        ready = in_precision(problem, method, np.float32)
        state = begin(key, *ready, 5, None)[0]
        return state, jaxpso.step(key, state, *ready)

    before, after = jax.eval_shape(two_states, jax.random.key(0))
    assert before == after
    assert {leaf.dtype.name for leaf in jax.tree.leaves(after)} <= {"float32", "int32", "bool"}


def test_a_bowl_near_a_face_is_found_despite_its_mirror_image():
    """Without the way off the mirror, about one run in 15 stalls there."""
    centres = 5 - np.geomspace(1e-3, 1.5, 200)
    centres = np.concatenate([centres, -centres, [-5, 5]])
    result = jaxpso.minimize(
        lambda x, centre: ((x - centre) ** 2).sum(),
        [(-5, 5)] * 3,
        args=(jaxpso.each(centres),),
        iterations=60,
    )
    assert abs(result.x - centres[:, None]).max() < 1e-4


@pytest.mark.slow
def test_two_hundred_variables_follow_a_rotated_valley_and_learn_their_scales():
    """A diagonal alone cannot solve the cigar, nor a few directions alone the ellipsoid."""
    random = np.random.default_rng(3)
    centre, axis = random.uniform(-3, 3, 200), random.choice([-1, 1], 200) / np.sqrt(200)

    def cigar_or_ellipsoid(x, rotated):
        y = x - centre
        cigar = (axis @ y) ** 2 + 1e6 * ((y - (axis @ y) * axis) ** 2).sum()
        return jnp.where(rotated, cigar, np.logspace(0, 6, 200) @ y**2)

    result = jaxpso.minimize(
        cigar_or_ellipsoid,
        [(-5, 5)] * 200,
        args=(jaxpso.each(np.array([True, False])),),
        max_evaluations=100_000,
        dtype="float64",
    )
    assert (result.fun < 1e-8).all()
