"""`Auto(width=...)`: exactly so many points a step, and what the searches make of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxpso
from jaxpso import Auto
from jaxpso.core.points import Points
from jaxpso.methods.protocol import Situation
from jaxpso.methods.stages import evaluations

slow = pytest.mark.slow


@given(st.integers(1, 200_000), st.integers(1, 3000), st.booleans(), st.booleans())
def test_the_searches_share_out_any_width(width, dims, noisy, constrained):
    limit = LinearConstraint(np.ones(dims), ub=1) if constrained else None
    problem = jaxpso.Problem(sphere, [(-5, 5)] * dims, stochastic=noisy, constraints=limit)
    method = Auto(width)._choose(Situation(problem, None, lambda: False))
    assert method.particles == evaluations(method) == width
    search = getattr(method, "search", method)
    if parts := getattr(search, "parts", ()):
        assert search.portfolio.batch + sum(part._size for part in parts) == width


@given(
    st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 2)), min_size=8, max_size=8, unique=True)
)
def test_the_extremes_of_a_batch_are_those_of_a_full_sort(scores):
    fun, violation = np.array(scores, np.float32).T
    best, worst = Points(None, jnp.asarray(fun), jnp.asarray(violation)).extremes(3)
    order = np.lexsort((fun, violation))
    least = violation[order[:3]] == violation.min()
    np.testing.assert_array_equal(np.asarray(best)[least], order[:3][least])
    np.testing.assert_array_equal(violation[best], violation[order[:3]])
    np.testing.assert_array_equal(violation[worst], violation[order[:-4:-1]])


@pytest.mark.parametrize("width", [1, *(pytest.param(w, marks=slow) for w in (5, 8, 33, 700))])
def test_every_batch_on_the_host_has_the_width_and_lies_in_the_box(width):
    spy, iterations = Spy(lambda x: ((x - [1, 2, 6]) ** 2).sum(axis=1)), max(40, 900 // width)
    fun = jaxpso.on_host(spy, vectorized=True)
    result = jaxpso.minimize(fun, BOX, method=Auto(width), iterations=iterations)
    assert [len(batch) for batch in spy.batches] == [width] * (iterations + 1)
    assert result.nfev == len(spy.points)
    assert abs(spy.points).max() <= 5
    np.testing.assert_allclose(result.x, [1, 2, 5], atol=1e-2)


def test_a_wide_run_solves_in_a_few_steps_what_its_parts_are_for():
    """A rotated valley for Newton's method, and Rastrigin's function for the others."""
    rng = np.random.default_rng(0)
    rotation, centre = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.uniform(-3, 3, 6)
    matrices = np.stack([np.logspace(0, 2, 6)[:, None] * rotation, np.eye(6), rotation])

    def fun(x, matrix, ripple):
        z = matrix @ (x - centre)
        return jnp.sum(z**2 + ripple * jnp.sin(np.pi * z) ** 2)

    args = jaxpso.each(matrices), jaxpso.each([0.0, 20.0, 20.0])
    options = {"method": Auto(2000), "iterations": 40, "dtype": "float64", "history": True}
    result = jaxpso.minimize(fun, [(-5, 5)] * 6, args=args, **options)
    assert result.history[0, 4] < 1e-8
    np.testing.assert_allclose(result.x, np.tile(centre, (3, 1)), atol=1e-4)


@slow
def test_constraints_integers_and_choices():
    space = {"count": range(10), "kind": jaxpso.choice(3, 1, 2), "size": [(-5, 5)] * 3}
    limits = [
        NonlinearConstraint(lambda p: p["size"][0] * p["size"][1], 1, np.inf),
        LinearConstraint([0, 0, 0, 0, 1], 0.5, 0.5),
    ]
    result = jaxpso.minimize(
        lambda p: (p["count"] - 3.3) ** 2 + p["kind"] + sphere(p["size"]),
        space,
        constraints=limits,
        method=Auto(600),
        iterations=150,
    )
    assert (result.x["count"], result.x["kind"], result.violation) == (3, 1, 0)
    assert result.fun == pytest.approx(0.09 + 1 + 2 + 0.25, abs=1e-3)


@slow
@pytest.mark.parametrize(("width", "iterations", "error"), [(2, 3000, 0.3), (1000, 100, 0.01)])
def test_noise_is_averaged_out(width, iterations, error):
    def noisy(x, key):
        return sphere(x - 1) + jax.random.normal(key)

    options = {"stochastic": True, "runs": 8, "max_evaluations": width * iterations}
    runs = jaxpso.minimize(noisy, BOX, method=Auto(width), **options).runs
    truth = ((runs.x - 1) ** 2).sum(axis=1)
    assert np.median(truth) < error
    assert abs(np.mean(runs.fun - truth)) < 0.1


@slow
def test_a_flat_function_is_explored_as_uniform_draws_would():
    centre = np.linspace(-4, 3, 4)
    dip = lambda x: -jnp.maximum(0, 1.44 - sphere(x - centre))  # noqa: E731
    options = {"method": Auto(500), "iterations": 9, "runs": 100}
    # 5,000 uniform points miss this ball, a thousandth of the box, in 0.6% of runs.
    assert (jaxpso.minimize(dip, [(-5, 5)] * 4, **options).runs.fun < 0).mean() >= 0.97


@slow
@pytest.mark.parametrize("width", [3, 200])
def test_a_checkpoint_ask_and_tell_and_a_sweep_take_the_same_steps(tmp_path, width):
    options, method = {"dtype": "float64"}, jaxpso.preset("auto", width=width)
    problem = jaxpso.Problem(lambda x: (abs(x - 1) ** 1.5).sum(axis=-1), BOX)
    whole = jaxpso.minimize(problem, method=method, iterations=5, **options)
    for iterations in (3, 5):
        path = tmp_path / "run.npz"
        resumed = jaxpso.minimize(
            problem, method=method, iterations=iterations, checkpoint=path, **options
        )
    assert resumed.fun == whole.fun
    optimizer = jaxpso.Optimizer(BOX, method=method, iterations=5, **options)
    for _ in range(6):
        optimizer.tell(problem.fun(optimizer.ask()))
    assert optimizer.result.fun == pytest.approx(whole.fun, rel=1e-4)
    grid = {"width": [width, None]}
    table = jaxpso.sweep(
        problem, "auto", grid=grid, runs=1, iterations=5, out=tmp_path / "s", **options
    )
    assert table["nfev"].tolist() == [6 * width, 6 * 64]
    assert table["fun"][0] == pytest.approx(whole.fun, rel=1e-4)


@slow
def test_a_hundred_thousand_points_a_step():
    result = jaxpso.minimize(sphere, [(-5, 4)] * 10, method=Auto(100_000), iterations=5)
    assert (result.nfev, result.fun < 1e-6) == (600_000, True)


@slow
def test_a_network_without_bounds_is_trained_without_a_learning_rate():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(100, 8))
    labels = np.sign(inputs[:, 0] * inputs[:, 1])
    weights = {"hidden": rng.normal(0, 0.3, (8, 32)), "out": rng.normal(0, 0.1, 32)}

    def loss(w):
        scores = jax.nn.relu(inputs @ w["hidden"]) @ w["out"]
        return jax.nn.softplus(-labels * scores).mean()

    result = jaxpso.minimize(loss, x0=weights, method=Auto(128), iterations=150)
    assert result.fun < 0.01 * loss(weights)


@pytest.mark.parametrize(
    ("width", "error"), [(0, ValueError), (2.5, TypeError), ("wide", TypeError)]
)
def test_a_bad_width_is_refused(width, error):
    with pytest.raises(error, match="width must be a whole number"):
        Auto(width)
