"""With `stochastic="shared"`, the points of an iteration see the same data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, EVERY_PRESET
from scipy.optimize import NonlinearConstraint

import jaxpso

SHARED = {"stochastic": "shared"}


def shifted(x, *, key):
    """The noise dwarfs the bowl, but is the same for all points with one key."""
    return jnp.sum((x - 1) ** 2) + 30 * jax.random.normal(key)


def regression(w, *, key):
    """A minibatch of least squares, whose expected loss is least where all weights are 2."""
    a = jax.random.normal(key, (16, len(w) + 1))
    return jnp.mean((a[:, 1:] @ (w - 2) + 0.3 * a[:, 0]) ** 2)


def test_the_default_method_learns_from_minibatches():
    result = jaxpso.minimize(regression, x0=np.zeros(20), max_evaluations=20_000, runs=3, **SHARED)
    np.testing.assert_allclose(result.runs.x, 2, atol=0.1)
    np.testing.assert_allclose(result.runs.fun, 0.3**2, rtol=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY_PRESET)
def test_no_method_compares_values_of_different_iterations(method):
    """An offset for each iteration must then change no step."""

    def search(offset):
        def fun(x, offset, *, key):
            return jnp.sum((x - 1) ** 2) + offset * jax.random.randint(key, (), -9, 9)

        options = {"method": method, "max_evaluations": 1500, "dtype": "float64", **SHARED}
        return jaxpso.minimize(fun, BOX, args=(offset,), **options).x

    if method in ("adaptive", "memetic", "l-shade", "jso"):
        with pytest.raises(ValueError, match="cannot be evaluated again"):
            search(0.0)
    else:
        np.testing.assert_allclose(search(4.0), search(0.0), atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "riw-pso"])
def test_an_iteration_has_one_key_and_the_next_has_another(method):
    keys, ends = [], []

    def fun(x, *, key):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return x @ x

    options = {"method": method, "iterations": 3, "callback": lambda _: ends.append(len(keys))}
    result = jaxpso.minimize(jaxpso.on_host(fun), BOX, **options, **SHARED)
    assert len(keys) == result.nfev
    assert len(set(keys)) == 4
    assert len(set(keys[ends[0] : ends[1]])) == len(set(keys[ends[1] :])) == 1


def test_it_matches_a_loop_driven_by_hand():
    def fun(x, *, key):
        return jnp.sum((x - 1) ** 2) + jax.random.randint(key, (), -9, 9)

    options = {"iterations": 10, "dtype": "float64", **SHARED}
    result, optimizer = jaxpso.minimize(fun, BOX, **options), jaxpso.Optimizer(BOX, **options)
    while optimizer.nfev < result.nfev:
        optimizer.tell(((optimizer.ask() - 1) ** 2).sum(axis=1) + optimizer.nfev % 7)
    np.testing.assert_allclose(optimizer.result.x, result.x, atol=1e-9)


@pytest.mark.slow
class TestWithOtherFeatures:
    def test_a_checkpoint_resumes_to_the_same_bits(self, tmp_path):
        for name, fun in {"traced": shifted, "host": jaxpso.on_host(shifted)}.items():
            for method in ("auto", "riw-pso"):
                options = {"method": method, **SHARED}
                whole = jaxpso.minimize(fun, BOX, iterations=8, **options)
                options["checkpoint"] = tmp_path / f"{name}-{method}.npz"
                jaxpso.minimize(fun, BOX, iterations=4, **options)
                resumed = jaxpso.minimize(fun, BOX, iterations=8, **options)
                assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)

    def test_constraints_and_integers(self):
        limit = NonlinearConstraint(lambda x: x[0], -np.inf, 0)
        options = {"constraints": limit, "integrality": [False, True, False], **SHARED}
        result = jaxpso.minimize(shifted, BOX, max_evaluations=5000, **options)
        np.testing.assert_allclose(result.x, [0, 1, 1], atol=0.1)
        assert result.violation == 0

    def test_a_sweep_beside_a_plain_problem(self, tmp_path):
        problems = [jaxpso.Problem(shifted, BOX, **SHARED), jaxpso.benchmark("sphere", 3)]
        options = {"runs": 2, "max_evaluations": 5000, "out": tmp_path, "positions": True}
        table = jaxpso.sweep(problems, ["auto", "r-pso-clus", "de"], **options)
        np.testing.assert_allclose(np.stack(table[table.problem == "shifted"].x), 1, atol=0.1)

    def test_a_front_keeps_no_lucky_draw(self):
        def objectives(x, *, key):
            return jnp.array([x @ x, (x - 1) @ (x - 1)]) + 30 * jax.random.normal(key, (2,))

        front = jaxpso.pareto(objectives, BOX, size=20, iterations=100, **SHARED)
        assert len(front.x) == 20
        assert np.ptp(front.x, axis=1).max() < 0.5
        np.testing.assert_allclose(np.ptp(front.fun[:, 0] - (front.x**2).sum(axis=1)), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stochastic": "share"}, "shared"),
        ({"stall": 5}, "stall would compare"),
        ({"polish": True}, "chase the noise"),
        ({"method": jaxpso.Auto(width=2)}, "at least 3 points"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpso.minimize(shifted, BOX, **SHARED | options)
