"""What the search saw is what the user's function gives on the data as they were passed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX
from scipy.optimize import NonlinearConstraint

import jaxpso
from jaxpso import each
from jaxpso.runtime import hardware

OPTIONS = {"method": "riw-pso", "iterations": 150}
STEPS = np.arange(40)
LINE, WIDE = 0.5 * STEPS + 3, [(-20, 20)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def batched_as(wrong, right=bowl):
    """A function with a wrong batching rule, which stands for any fault of the compiled batch."""
    function = jax.custom_batching.custom_vmap(right)
    function.def_vmap(lambda size, batched, x: (wrong(x), True))
    return lambda x: function(x)


def warns_once(call, match):
    with pytest.warns(UserWarning, match=match) as caught:
        result = call()
    assert len(caught) == 1
    return result


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x: bowl(x + 3),
        lambda x: jnp.where(x[..., 0] > 0, jnp.nan, bowl(x)),
        lambda x: bowl(x) - 0.5 * (bowl(x - 0.2) < 0.1),
    ],
    ids=["everywhere", "NaN in half of the box", "near the optimum alone"],
)
def test_a_batch_that_differs_is_repaired(wrong):
    fun = batched_as(wrong)
    result = warns_once(lambda: jaxpso.minimize(fun, BOX, **OPTIONS), "compiled batch")
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert result.fun == pytest.approx(bowl(result.x), rel=1e-5)


def test_a_constraint_whose_batch_differs_holds_at_the_point_returned():
    height = batched_as(lambda x: x[..., 0] + 0.5 * (abs(x[..., 0] - 1.7) < 0.3), lambda x: x[0])
    above = NonlinearConstraint(height, 2, np.inf)
    result = warns_once(lambda: jaxpso.minimize(bowl, BOX, constraints=above, **OPTIONS), "batch")
    assert 2 <= result.x[0] < 2.01


def test_a_noisy_function_is_compared_under_the_keys_that_it_got():
    fun = batched_as(lambda x: bowl(x + 3))

    def noisy(x, key):
        return fun(x) + 1e-3 * jax.random.normal(key)

    result = warns_once(lambda: jaxpso.minimize(noisy, BOX, stochastic=True, **OPTIONS), "batch")
    np.testing.assert_allclose(result.x, 1, atol=0.1)


def test_a_repair_lasts_through_a_checkpoint(tmp_path):
    def solve(**options):
        return warns_once(lambda: jaxpso.minimize(fun, BOX, method="riw-pso", **options), "batch")

    fun = batched_as(lambda x: bowl(x + 3))
    solve(iterations=10, checkpoint=tmp_path / "run.npz")
    resumed, whole = solve(iterations=20, checkpoint=tmp_path / "run.npz"), solve(iterations=20)
    assert resumed.fun == whole.fun


def test_a_sweep_is_repaired_and_grows(tmp_path):
    problem = jaxpso.Problem(batched_as(lambda x: bowl(x + 3)), BOX)
    options = {"iterations": 150, "positions": True, "out": tmp_path}
    for options["runs"] in (1, 2):
        table = warns_once(lambda: jaxpso.sweep(problem, "riw-pso", **options), "compiled batch")
    np.testing.assert_allclose(np.stack(table["x"]), np.ones((2, 3)), atol=1e-2)


def test_tune_races_on_the_right_values():
    problem = jaxpso.Problem(batched_as(lambda x: bowl(x) + 7), BOX)
    options = {"total_runs": 16, "iterations": 100}
    study = warns_once(lambda: jaxpso.tune(problem, "riw-pso", {"c1": (1, 2)}, **options), "batch")
    assert study.table["fun"].max() < 1


def since_the_first(p, t, y):
    return p[0] * (t - t[0]) / (t[-1] - t[0]) * STEPS[-1] + p[1] - y


def in_jax(p, t, y):
    return since_the_first(p, jnp.asarray(t), y)


@pytest.mark.parametrize(
    ("residuals", "t", "y"),
    [
        (since_the_first, 1_700_000_000_000 + 86_400_000 * STEPS, LINE),
        (since_the_first, 1.7e9 + 10.0 * STEPS, LINE),
        (in_jax, 1.7e9 + 10.0 * STEPS, LINE),
        (since_the_first, 1e-50 * STEPS, LINE),
        (since_the_first, list(1.7e9 + 10.0 * STEPS), LINE),
        (lambda p, t, y: since_the_first(p, t, y - 1e9), 1.0 * STEPS, LINE + 1e9),
        (lambda p, t, y: p[0] * (t * t) ** 0.5 / 1e4 + p[1] - y, 10_000 * STEPS, LINE),
    ],
    ids=["milliseconds", "seconds", "in JAX", "tiny", "a list", "an offset", "integer overflow"],
)
def test_data_that_32_bits_cannot_hold_are_fitted_in_64(residuals, t, y):
    result = warns_once(lambda: jaxpso.fit(residuals, WIDE, args=(t, y)), 'dtype="float64"')
    np.testing.assert_allclose(result.x, [0.5, 3], rtol=1e-6)


@pytest.mark.parametrize("size", [1e-20, 1e25])
def test_values_beyond_the_range_of_float32(size):
    def loss(x, centre):
        return jnp.sum((size * x - centre) ** 2)

    args = (np.full(3, size),)
    result = warns_once(lambda: jaxpso.minimize(loss, BOX, args=args, **OPTIONS), "float64")
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_bounds_that_float32_cannot_resolve():
    bounds, options = [(1.7e9, 1.7e9 + 1000)] * 3, OPTIONS | {"args": 1.7e9 + 300}
    loss = lambda x, centre: ((x - centre) ** 2).sum()  # noqa: E731
    result = warns_once(lambda: jaxpso.minimize(loss, bounds, **options), "the bounds")
    np.testing.assert_allclose(result.x - 1.7e9, 300, atol=0.5)


@pytest.mark.slow
def test_one_harmed_problem_among_ten_thousand_is_found():
    ts = np.tile(10.0 * STEPS, (10_000, 1))
    ts[6173] += 1.7e9
    options = {"args": (each(ts), LINE), "method": jaxpso.Memetic(1), "iterations": 12}
    fits = warns_once(lambda: jaxpso.fit(since_the_first, WIDE, **options), "problem 6173")
    np.testing.assert_allclose(fits.x, np.tile([0.5, 3], (10_000, 1)), rtol=1e-4)


def test_a_sweep_refuses_such_data_and_a_device_without_float64_hands_them_on(monkeypatch):
    def loss(p, t):
        return (since_the_first(p, t, LINE) ** 2).sum()

    problem = jaxpso.Problem(loss, WIDE, (1.7e9 + 10.0 * STEPS,))
    with pytest.raises(ValueError, match=r'32 bits, loss.*Pass dtype="float64", or'):
        jaxpso.sweep(problem)
    monkeypatch.setitem(
        hardware.POLICIES, "cpu", dataclasses.replace(hardware.POLICIES["cpu"], float64=False)
    )
    with pytest.raises(ValueError, match='dtype="float64" and devices="cpu"'):
        jaxpso.sweep(problem)
    result = warns_once(lambda: jaxpso.minimize(problem, **OPTIONS), "float64")
    np.testing.assert_allclose(result.x, [0.5, 3], rtol=1e-2)


@pytest.mark.parametrize(
    "t",
    [1990 + STEPS / 12, 500 + STEPS / 10, 1e-9 * STEPS, 1_700_000_000 + STEPS],
    ids=["years", "wavelengths", "nanoseconds", "whole seconds"],
)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_ordinary_data_give_no_warning(t, noise):
    y = LINE + np.random.default_rng(0).normal(0, noise, len(t))
    result = jaxpso.fit(since_the_first, WIDE, args=(t, y))
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, np.polyfit(STEPS, y, 1), rtol=2e-3)


def test_blurred_data_that_are_not_used_and_a_tiny_constant_give_no_warning():
    data = {"stamp": 1.7e9 + STEPS, "boltzmann": 1.38e-23, "centre": np.ones(3)}

    def loss(x, data):
        return ((x - data["centre"] * (data["boltzmann"] / 1.38e-23)) ** 2).sum()

    assert jaxpso.minimize(loss, BOX, args=(data,), **OPTIONS).x.dtype == np.float32


def test_a_function_with_a_loop_is_checked_again_once_its_data_are_doubtful():
    def loss(x, t):
        scale = (t[1] - t[0]) / 10
        return jax.lax.scan(lambda total, v: (total + (v - scale) ** 2, None), 0 * x[0], x)[0]

    jaxpso.minimize(loss, BOX, args=(10.0 * STEPS,), **OPTIONS)
    options = OPTIONS | {"args": (1.7e9 + 10.0 * STEPS,)}
    result = warns_once(lambda: jaxpso.minimize(loss, BOX, **options), "float64")
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize(
    "data",
    [np.ma.masked_equal([1, -999, 1.0], -999), pd.Series([1, np.nan, 1.0])],
    ids=["masked", "Series"],
)
def test_a_sum_that_skips_gaps_is_what_is_minimized(data):
    options = OPTIONS | {"args": (data,)}
    loss = lambda x, centre: ((x - centre) ** 2).sum() + x[1] ** 2  # noqa: E731
    result = warns_once(lambda: jaxpso.minimize(loss, BOX, **options), "on the host")
    np.testing.assert_allclose(result.x, [1, 0, 1], atol=1e-2)


def test_a_mask_that_the_function_cannot_take_is_named():
    args = (np.ma.masked_equal([1, -999, 1.0], -999),)
    result = jaxpso.minimize(
        lambda x, c: jnp.sum(jnp.subtract(x, c) ** 2), BOX, args=args, **OPTIONS
    )
    assert not result.success
    assert "args[0] has masked entries" in result.message


def test_products_are_traced_at_the_highest_precision_unless_the_caller_has_chosen():
    seen = set()

    def loss(x):
        seen.add(jax.config.jax_default_matmul_precision)
        return x @ x

    jaxpso.minimize(loss, BOX, **OPTIONS)
    jax.eval_shape(
        lambda key: jaxpso.init(key, jaxpso.Problem(loss, BOX), "lus"), jax.random.key(0)
    )
    assert seen == {"highest"}
    seen.clear()
    with jax.default_matmul_precision("bfloat16"):
        jax.eval_shape(
            lambda key: jaxpso.init(key, jaxpso.Problem(loss, BOX), "lus"), jax.random.key(0)
        )
        jaxpso.minimize(loss, BOX, **OPTIONS)
    assert seen == {"bfloat16"}


@pytest.mark.parametrize("kind", ["checkpoint", "out"])
def test_stored_work_tells_rounding_from_change_by_the_functions_sensitivity(tmp_path, kind):
    def solve(name, fun, shift):
        problem = jaxpso.Problem(lambda x: fun(x * (1 + shift)), BOX, name=name)
        options = {"runs": 1, "iterations": 0, "dtype": "float64", kind: tmp_path / name}
        if kind == "out":
            return jaxpso.sweep(problem, "lus", **options)
        return jaxpso.minimize(problem, method="lus", **options)

    def steep(x):
        return jnp.sin(1e13 * x).sum()

    # An ulp in x moves the first function's values by 1e-2, and a real change the second's by 1e-7.
    for shift in (0.0, 2.0**-52):
        solve("steep", steep, shift)
    solve("gentle", bowl, 0.0)
    with pytest.raises(ValueError, match="values of the objective"):
        solve("gentle", bowl, 1e-7)


TABLE = np.c_[1.7e9 + 10.0 * STEPS, LINE]


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: ((1.38e-23 * x - 1.38e-23) ** 2).sum(),
        lambda x: 1e9 + bowl(x),
        lambda x: ((x - 1 + 1e4) ** 2).sum() - 3e8 - 2e4 * (x - 1).sum(),
        lambda x: ((x - jnp.diff(TABLE[:4, 0]) / 10) ** 2).sum(),
    ],
    ids=["tiny constants", "an offset", "cancellation", "a column in a closure"],
)
@pytest.mark.slow
def test_32_bits_are_doubted_wherever_the_numbers_come_from(fun):
    result = warns_once(lambda: jaxpso.minimize(fun, BOX, **OPTIONS), "float64")
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.slow
def test_data_that_matter_only_near_the_answer_are_found_within_generous_bounds():
    def residuals(p, y):
        return p[0] * STEPS + p[1] - (jnp.asarray(y) - 1e9)

    bounds = [(-1e6, 1e6)] * 2
    result = warns_once(lambda: jaxpso.fit(residuals, bounds, args=(LINE + 1e9,)), "float64")
    np.testing.assert_allclose(result.x, [0.5, 3], rtol=1e-5)


@pytest.mark.slow
def test_an_integer_that_overflows_is_counted_in_64_bits():
    def cost(p):
        return p["n"] ** 3 / 1e9 + 3000 / p["n"]

    result = warns_once(lambda: jaxpso.minimize(cost, {"n": range(1, 5000)}, **OPTIONS), "float64")
    assert result.x["n"] == 1000


@pytest.mark.slow
def test_noise_does_not_hide_data_that_32_bits_cannot_hold():
    def loss(x, t, key):
        return ((x - (t[1] - t[0]) / 10) ** 2).sum() + 1e-3 * jax.random.normal(key)

    options = OPTIONS | {"args": (TABLE[:, 0],), "stochastic": True}
    result = warns_once(lambda: jaxpso.minimize(loss, BOX, **options), "float64")
    np.testing.assert_allclose(result.x, 1, atol=0.1)


def in_place(x):
    y = x
    y *= 2
    return bowl(x) + 0 * y.sum()


def chaotic(x):
    def step(_, u):
        return 3.9 * u * (1 - u)

    return bowl(x) + jax.lax.fori_loop(0, 200, step, 0.5 + 0.4 * jnp.sin(x[0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fun",
    [
        in_place,
        chaotic,
        lambda x: jnp.sqrt(bowl(x) + jnp.finfo(x.dtype).eps + jnp.zeros((), x.dtype)),
        lambda x: -jnp.exp(-9 * bowl(x)),
        lambda x: jnp.where(bowl(x) < 9, bowl(x) / 99, 0.1),
        lambda x: jnp.floor(10 * abs(x - 1)).sum(),
        lambda x: bowl(x + 1e-2 * jax.random.normal(jax.random.key(0), x.shape)),
        lambda x: bowl(x) + jnp.log(1 + jnp.exp(50 * (x[0] - 2))),
    ],
    ids=["*=", "chaos", "x.dtype", "underflow", "a plateau", "steps", "draws", "overflow"],
)
@pytest.mark.slow
def test_ordinary_functions_give_no_warning(fun):
    assert jaxpso.minimize(fun, BOX, runs=4, **OPTIONS).x.dtype == np.float32


@pytest.mark.filterwarnings("error")
def test_products_that_the_caller_lets_round_are_no_fault():
    """The rule stands for a device that rounds the inputs of a batched product."""

    def square(x):
        return (x - 1) @ (x - 1)

    fun = batched_as(lambda x: bowl(x) * (1 + 2**-9), square)
    with jax.default_matmul_precision("bfloat16"):
        assert jaxpso.minimize(fun, BOX, **OPTIONS).success


@pytest.mark.parametrize("solve", [jaxpso.minimize, jaxpso.fit, jaxpso.pareto])
@pytest.mark.slow
def test_without_the_check_the_function_is_only_traced(solve):
    def fun(x):
        plain.append(not isinstance(x, jax.core.Tracer))
        return bowl(x) if solve is jaxpso.minimize else x[:2] ** 2 - x[2]

    for check in (True, False):
        plain = []
        assert solve(fun, BOX, iterations=2, check=check).success
        assert any(plain) == check
