import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import jaxpso
from jaxpso.core.draws import Draws
from jaxpso.core.linalg import in_turn
from jaxpso.core.points import Points
from jaxpso.core.pytree import when
from jaxpso.methods.auto.equalities import LinearEqualities, linear_equalities
from jaxpso.methods.auto.noise import RunningMoments
from jaxpso.methods.stages import in_precision


def repaired(problem, count=100):
    """Uniform points of a problem, moved onto its equalities, in the user's units."""
    rows, box = linear_equalities(problem), problem.box
    x = np.random.default_rng(0).uniform(box.lower, box.upper, (count, box.dims))

    @jax.jit
    def repair(x):
        equalities = LinearEqualities.of(in_precision(problem, None, np.float32)[0], rows)
        return equalities.repair(Draws.of(jax.random.key(0), 0), x)

    return box.unflatten(np.asarray(repair(x.astype(np.float32))))


def test_a_transport_plan_with_a_redundant_row_is_whole_and_balanced():
    matrix = np.vstack([np.kron(np.eye(5), np.ones(7)), np.kron(np.ones(5), np.eye(7))])
    totals = matrix @ np.random.default_rng(1).integers(0, 6, 35)
    balance = LinearConstraint(matrix, totals, totals)
    x = repaired(jaxpso.Problem(sum, [(0, 9)] * 35, constraints=balance, integrality=True))
    assert np.isin(x, range(10)).all()
    assert (x @ matrix.T == totals).all(axis=1).mean() > 0.9
    assert len(np.unique(x, axis=0)) == len(x)


def test_an_equality_over_steps_and_reals_holds_in_the_users_units():
    space = {"a": range(3, 60, 5), "b": (0, 40), "c": jaxpso.log(1, 10), "d": range(10)}
    rows = LinearConstraint([[1, 1, 0, 2], [0, 1, 1, 0], [1, 0, 0, 1]], [50.5, 9, 0], [50.5, 9, 99])
    problem = jaxpso.Problem(len, space, constraints=rows)
    assert linear_equalities(problem) == ((0, 0),)
    x = repaired(problem)
    assert np.mean(abs(x["a"] + x["b"] + 2 * x["d"] - 50.5) < 1e-4) > 0.95


@given(st.lists(st.floats(-100, 100) | st.just(np.inf), min_size=6, max_size=6))
def test_running_moments_have_the_mean_and_squares_of_the_finite_draws(values):
    moments, finite = (
        RunningMoments(*jnp.zeros((3, 1)), None),
        np.array(values)[np.isfinite(values)],
    )
    for batch in jnp.array(values).reshape(2, 3):
        moments = moments.add(Points(None, batch), jnp.ones((1, 3), bool))
    mean = finite.sum() / max(len(finite), 1)
    expected = len(finite), mean, ((finite - mean) ** 2).sum()
    np.testing.assert_allclose(np.ravel(moments[:3]), expected, rtol=1e-4, atol=1e-2)


def test_work_is_skipped_only_if_no_run_needs_it():
    calls = []

    def double(x):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * x

    runs = jax.jit(jax.vmap(jax.vmap(lambda flag, x: when(flag, double, x))))
    assert (runs(np.zeros((2, 2), bool), np.ones((2, 2))) == 1).all()
    jax.effects_barrier()
    assert not calls
    assert (runs(np.eye(2, dtype=bool), np.ones((2, 2))) == 1 + np.eye(2)).all()
    jax.effects_barrier()
    assert calls


def test_lapack_never_gets_a_batch():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 4, 4)).astype(np.float32)
    invert = jax.jit(jax.vmap(jax.vmap(lambda matrix: in_turn(jnp.linalg.inv, matrix))))
    np.testing.assert_allclose(invert(matrices), np.linalg.inv(matrices), rtol=1e-3, atol=1e-4)
    calls = [line for line in invert.lower(matrices).as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not [line for line in calls if "x4x4x" in line]
