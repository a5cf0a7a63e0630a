import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, EVERY_PRESET, PEAK_KB, bowl, on_linux, run_python, sphere
from hypothesis import given
from hypothesis import strategies as st

import jaxpso


def tilted(x, slope, root):
    """With slope 1, `sum(x)`; with root 1, `sum(sqrt(x))`; with root NaN, NaN everywhere."""
    return slope * jnp.sum(x) + jnp.where(root == 0, 0, root * jnp.sum(jnp.sqrt(x)))


@pytest.mark.parametrize("method", EVERY_PRESET)
class TestEveryMethod:
    def solve(self, method, bounds, slope, root):
        options = {"method": method, "iterations": 600, "runs": 20}
        return jaxpso.minimize(tilted, bounds, args=(slope, root), **options)

    def ends(self, method, values):
        """Every run must arrive. LUS, as published, need not: see `test_lus.py`."""
        return values.min() if method == "lus" else values.max()

    def reach(self, method):
        """24,000 uniform points all miss the last 0.25 of that corner once in 1,800 runs."""
        return 0.25 if method == "random" else 0.01

    def test_an_optimum_in_a_corner(self, method):
        runs = self.solve(method, [(10, 20)] * 2, 1.0, 0.0).runs
        assert runs.success.all()
        assert 20 <= runs.fun.min() <= self.ends(method, runs.fun) < 20 + self.reach(method)
        assert runs.fun == pytest.approx(runs.x.sum(axis=1))

    def test_nan_ranks_worst(self, method):
        values = self.solve(method, [(-1, 1)] * 2, 0.0, 1.0).runs.fun
        assert (values >= 0).all()
        if method == "cma-es":
            # Without restarts, 4% of its runs stay lost where there are no values, and 3% of
            # pycma's. A lost run may still have met one point that has a value.
            values = np.sort(values)[:17]
        assert self.ends(method, values) < 0.3

    @pytest.mark.parametrize("value", [np.nan, np.inf])
    def test_nothing_finite(self, method, value):
        result = self.solve(method, [(1, 2)] * 2, 0.0, value)
        assert (result.success, result.status) == (False, "nonfinite")
        assert "NaN or +inf" in result.message

    def test_a_fixed_variable(self, method):
        x = self.solve(method, [(0, 1), (3, 3)], 1.0, 0.0).runs.x
        assert (x[:, 0] < 0.01).all()
        assert (x[:, 1] == 3).all()


@given(st.floats(-4, 4), st.integers(0, 2**40))
def test_the_default_finds_any_bowl(centre, seed):
    result = jaxpso.minimize(bowl, BOX, args=(centre,), seed=seed, iterations=60)
    np.testing.assert_allclose(result.x, centre, atol=1e-4)


def test_runs_have_their_own_streams():
    def solve(runs, seed=0):
        options = {"method": "r-pso-clus", "iterations": 10, "dtype": "float64"}
        return jaxpso.minimize(sphere, BOX, runs=runs, seed=seed, **options).runs.x

    many = solve(1000)
    np.testing.assert_array_equal(solve(1000, jax.random.key(0)), many)
    np.testing.assert_allclose(solve(1), many[:1], rtol=1e-9)
    assert len(np.unique(np.vstack([many, solve(1000, 1)]), axis=0)) == 2000
    assert many.dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32


def test_changing_numbers_compiles_nothing(compilations):
    def solve(i):
        method = jaxpso.preset("r-pso-clus", max_r=1 + i, c1=i / 25, inertia=["linear", 0.6][i % 2])
        options = {"seed": i, "iterations": 1 + i, "target": None if i % 2 else 1e-3}
        jaxpso.minimize(bowl, [(-i, 1)] * 2, args=(i / 50,), method=method, **options)

    solve(0)
    assert compilations
    compilations.clear()
    for i in range(1, 50):
        solve(i)
    assert not compilations


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxpso.on_host], ids=["traced", "host"])
def test_maximizing_keeps_the_users_sign(wrap):
    options = {"method": "riw-pso", "runs": 3, "history": True}
    low = jaxpso.minimize(wrap(lambda x: (x**2).sum() - 7), BOX, target=-6.99, **options)
    high = jaxpso.minimize(
        wrap(lambda x: 7 - (x**2).sum()), BOX, target=6.99, maximize=True, **options
    )
    assert high.status == "target"
    assert high.fun == high.runs.fun.max() == -low.fun >= 6.99
    np.testing.assert_array_equal(high.runs.history, -low.runs.history)


def test_a_drawn_seed_is_told_and_repeats_the_run():
    def solve(seed):
        return jaxpso.minimize(sphere, BOX, method="lus", iterations=5, seed=seed)

    generator = np.random.default_rng(3)
    drawn = [solve(seed) for seed in (None, None, generator, generator)]
    assert len({result.seed for result in drawn}) == 4
    assert [solve(result.seed).fun for result in drawn] == [result.fun for result in drawn]
    assert solve(np.random.default_rng(3)).seed == drawn[2].seed


@pytest.mark.slow
@on_linux
def test_memory_does_not_grow_with_iterations_and_nothing_else_is_touched(tmp_path):
    tmp_path.chmod(0o555)
    run_python(
        f"""
        import logging, pathlib, sys
        import jax, numpy as np
        from jax._src import xla_bridge

        def surroundings():
            seed = np.random.get_state()[1].tolist()
            return dict(jax.config.values), logging.root.handlers[:], seed

        before = surroundings()
        import jaxpso
        assert not {{"pandas", "scipy", "matplotlib", "optax", "tqdm"}} & set(sys.modules)
        assert not xla_bridge.backends_are_initialized()
        peaks, problem = [], jaxpso.benchmark("sphere", 2)
        for iterations in (100, 10_000):
            options = dict(runs=5000, iterations=iterations, dtype="float64")
            jaxpso.minimize(problem, method="lus", **options)
            peaks.append({PEAK_KB})
        assert peaks[1] < 1.1 * peaks[0], peaks
        assert surroundings() == before
        """,
        cwd=tmp_path,
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("boundary", ["clip", "reflect", "wrap"])
def test_a_diverging_swarm_stays_in_the_box(boundary):
    method = jaxpso.PSO(inertia=2, velocity_limit=None, boundary=boundary)
    problem = jaxpso.Problem(sphere, BOX)
    positions = jax.jit(lambda: jaxpso.run(jax.random.key(0), problem, method, 5000).positions)()
    assert (abs(positions) <= 5).all()


def needle(x):
    return jnp.where(jnp.abs(x - 1.234).max() < 1e-4, -1.0, sphere(x))


@pytest.mark.parametrize("x0", [[1.234] * 3, [[0, 0, 0], [1.234] * 3]])
def test_x0_is_never_lost(x0):
    assert jaxpso.minimize(needle, BOX, x0=x0, method="riw-pso", iterations=50).fun == -1


@pytest.mark.parametrize(
    "fun",
    [lambda x: sphere(x)[None], lambda x: sphere(x).astype(int), lambda x: sphere(x).astype("f4")],
)
def test_values_that_are_nearly_a_number(fun):
    assert jaxpso.minimize(fun, BOX, method="lus", dtype="float64").fun < 1e-6


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxpso.on_host], ids=["traced", "host"])
@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: x, r"shape \(3,\)"),
        (lambda x: (x[0], x[1]), "a tuple"),
        (lambda x: None, "None"),
        (lambda x: x[0] * 1j, "complex"),
        (lambda x: 1j, "complex"),
    ],
)
def test_values_that_are_not_a_number(wrap, fun, message):
    with pytest.raises(TypeError, match=f"objective returned.*{message}"):
        jaxpso.minimize(wrap(fun), BOX, method="lus")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [0, 0, 6]}, "outside the box: variable 2"),
        ({"x0": [0, np.nan, 0]}, "outside the box: variable 1"),
        ({"x0": [0, 0]}, "x0 must be shaped like the bounds"),
        ({"x0": np.zeros((17, 3)), "method": "adaptive"}, "16 particles"),
        ({"runs": 0}, "runs must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"dtype": "float16"}, "float32, float64"),
        ({"max_evaluations": 5, "method": "adaptive"}, "starting points"),
        ({"method": "adaptve"}, "Did you mean 'adaptive'"),
        ({"devices": "abacus"}, "no 'abacus' device"),
        ({"integrality": [True] * 2}, "integrality must be shaped"),
        ({"constraints": {"type": "eq"}}, "NonlinearConstraint"),
        ({"runs": 2 * 10**9}, r"would need about [\d,.]+ GB"),
        ({"runs": 10**4, "iterations": 10**9, "history": True}, "history would need"),
    ],
)
def test_refusals_come_before_compiling(options, message, compilations):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        jaxpso.minimize(sphere, BOX, **options)
    assert not compilations


def test_pytree_parameters_keep_their_structure():
    def loss(params, name):
        return bowl(params[name], jnp.eye(2)) + (params["bias"] - 2) ** 2

    box = jaxpso.Box({"weights": -np.ones((2, 2)), "bias": 0}, 3)
    x0 = {"weights": np.zeros((2, 2)), "bias": 1}
    result = jaxpso.minimize(loss, box, args=("weights",), runs=2, x0=x0, method="riw-pso")
    np.testing.assert_allclose(result.x["weights"], np.eye(2), atol=1e-3)
    np.testing.assert_allclose(result.runs.x["bias"], [2, 2], atol=1e-3)


def test_noise_is_fresh_for_every_evaluation():
    seen = []

    def noisy(x, *, key):
        jax.debug.callback(lambda data: seen.append(tuple(data.tolist())), jax.random.key_data(key))
        return sphere(x) + jax.random.normal(key)

    method = jaxpso.preset("r-pso-clus", particles=3, max_t=4)
    problem = jaxpso.Problem(noisy, BOX, stochastic=True)
    result = jaxpso.minimize(problem, method=method, runs=2, max_evaluations=40)
    assert len(set(seen)) == len(seen) == result.runs.nfev.sum() == 76


def test_the_result_prints_like_scipys():
    result = jaxpso.minimize(bowl, BOX, args=(1.0,), iterations=60)
    lines = str(result).splitlines()
    names = [line.split(":")[0].strip() for line in lines]
    assert names == ["message", "success", "fun", "x", "nit", "nfev", "method", "device"]
    assert lines[5].endswith(str(result.nfev))
