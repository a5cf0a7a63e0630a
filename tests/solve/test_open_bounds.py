"""A start and a scale in place of bounds."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy, bowl
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, curve_fit

import jaxpso
from jaxpso.methods.presets import PRESETS

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")
METHODS = [name if name == "auto" else pytest.param(name, marks=slow) for name in PRESETS]
OPEN = (None, None)
T = np.linspace(0, 4, 30)
Y = 2500 * np.exp(-0.7 * T) - 40 + np.random.default_rng(0).normal(size=T.size)


def near(centre, bounds=None, **options):
    return jaxpso.minimize(bowl, bounds, args=(np.array(centre, float),), **options)


def first_points(bounds=None, **options):
    return jaxpso.Optimizer(bounds, method="riw-pso", **options).ask()


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def falls_short(condition):
    return pytest.mark.xfail(condition, reason="a limit that docs/studies.md states")


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_travels_thousands_of_scales(self, method, request):
        request.applymarker(falls_short(method in ("clpso", "de", "random")))
        result = near([3000, -2000, 0.5], x0=[0, 0, 0], method=method)
        assert result.success
        np.testing.assert_allclose(result.x, [3000, -2000, 0.5], atol=0.1)
        assert result.fun == pytest.approx(bowl(result.x, np.float32([3000, -2000, 0.5])))

    def test_no_lowest_point(self, method, request):
        request.applymarker(falls_short(method in ("clpso", "cso", "random")))
        result = jaxpso.minimize(lambda x: x[0] - x[1], x0=[1, 2], method=method)
        assert (result.success, result.status) == (False, "unbounded")
        assert "no lowest point" in result.message
        assert np.isfinite([*result.x, result.fun]).all()

    def test_starts_within_scale_and_never_crosses_a_side(self, method):
        spy, bounds = Spy(), [(0.1, None), (None, -0.3), OPEN]
        x0, scale = np.array([5, -0.4, 100]), np.array([0.5, 2, 10])
        fun = jaxpso.on_host(spy, vectorized=True)
        result = jaxpso.minimize(fun, bounds, x0=x0, scale=scale, method=method, iterations=300)
        assert (abs(spy.batches[0] - x0) <= scale * 1.000001).all()
        assert (spy.points[:, :2] * [1, -1] >= [0.1, 0.3]).all()
        assert len(spy.points) == result.nfev
        assert (spy.points == result.x).all(axis=1).any()


@slow
@pytest.mark.parametrize("method", ["auto", "adaptive", "memetic"])
def test_follows_a_narrow_valley_far_from_the_start(method):
    turn, centre = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], [3000, -500, 0]
    result = jaxpso.minimize(
        lambda x: ((turn @ (x - np.array(centre)) * np.array([1, 10, 100])) ** 2).sum(),
        x0=[1, 1, 1],
        method=method,
        max_evaluations=20_000,
    )
    np.testing.assert_allclose(result.x, centre, atol=0.05)


def test_a_closed_side_is_met_exactly():
    def gaps(x):  # Near 0, so that rounding of the value hides no gap.
        return jnp.abs(x - np.array([0.125, 0])).sum()

    result = jaxpso.minimize(gaps, [(0.125, None), (None, 0)], x0=[50, -3], scale=1)
    assert result.x.tolist() == [0.125, 0]


def test_float32_keeps_the_digits_of_a_small_answer_and_of_a_small_step():
    np.testing.assert_allclose(near([1e-6, -3e-7, 0], x0=[3, 100, -1]).x[:2], [1e-6, -3e-7], 1e-4)
    far = near([4000, 0, 1000.5], x0=[1000] * 3, scale=1)
    np.testing.assert_allclose(far.x, [4000, 0, 1000.5], atol=5e-3)


def test_x0_itself_is_evaluated():
    x0 = np.float32([0.1, -77.7, 1234.5])
    for scale in (None, 0.3):
        assert near(x0, x0=x0, scale=scale, iterations=0).fun == 0


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (0, np.inf)],
        np.array([(0, None)] * 2),
        Bounds(0, np.inf),
        Bounds([0, 0], np.inf),
        jaxpso.Box(0, None),
        jaxpso.Box([0, 0], [None, np.inf]),
    ],
)
def test_every_spelling_of_an_open_side(bounds):
    x = first_points(bounds, x0=[0.25, 30])
    np.testing.assert_array_equal(x, first_points([(0, None)] * 2, x0=np.array([0.25, 30])))
    assert ((x >= 0) & (x <= [1.25, 60])).all()
    assert (np.ptp(x, axis=0) > [0.6, 30]).all()


def test_a_closed_variable_starts_anywhere_unless_it_has_a_scale():
    bounds = [OPEN, (-50, 50)]
    assert np.ptp(first_points(bounds, x0=[0, 0])[:, 1]) > 50
    assert abs(first_points(bounds, x0=[0, 0], scale=2)).max() <= 2


def test_several_starting_points():
    x = first_points([OPEN] * 2, x0=[[0, 5], [100, 6]], scale=1)
    assert x[:2].tolist() == [[0, 5], [100, 6]]
    assert ((x >= [-1, 4]) & (x <= [101, 7])).all()


def test_pytrees_and_named_spaces():
    x0 = {"layers": [(np.ones((2, 3)), np.zeros(3)), ()], "gain": 5, "unused": None}
    x = first_points(x0=x0, scale=0.1)
    assert jax.tree.structure(x) == jax.tree.structure(x0)
    for got, start in zip(*map(jax.tree.leaves, (x, x0)), strict=True):
        assert 0.05 < abs(got - start).max() <= 0.100001

    box = jaxpso.Box({"a": None, "b": [0, 0]}, {"a": 1, "b": None})
    x = first_points(box, x0={"a": 1, "b": [0, 9]}, scale={"a": 100, "b": 1})
    assert -99 <= x["a"].min() < -50
    assert 0 <= x["b"].min() <= x["b"].max() <= 10

    space = {"rate": jaxpso.log(1e-5, 1), "shift": OPEN, "kind": jaxpso.choice("a", "b")}
    x = first_points(space, x0={"rate": 0.1, "shift": 40, "kind": "b"}, scale=1)
    assert (x["rate"][0], x["shift"][0], x["kind"][0]) == (pytest.approx(0.1), 40, "b")
    assert abs(x["shift"] - 40).max() <= 1
    assert x["rate"].min() < 1e-3


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ([(0, 1), (0, None)], {}, r"variable 1, x\[1\].*pass x0"),
        ({"a": (0, 1), "b": OPEN}, {}, r"x\['b'\].*pass x0"),
        ([(0, 1)], {"scale": 1}, "Pass x0"),
        ([(np.inf, None)], {"x0": [1]}, "variable 0.*finite"),
        ([(0, None)], {"x0": [-1]}, "outside the box: variable 0"),
        (None, {"x0": [1, np.nan]}, "finite, but variable 1"),
        (None, {"x0": "abc"}, "x0 must be an array"),
        (None, {"x0": []}, "x0 must be an array"),
        (None, {"x0": [1, 2], "scale": [1, 0]}, "scale of variable 1.*above 0"),
        (None, {"x0": {"w": [1]}, "scale": np.nan}, r"scale of .*x\['w'\]\[0\]"),
        (None, {"x0": [1, 2], "scale": np.inf}, "scale of variable 0.*finite"),
        (None, {"x0": [1, 2], "scale": [1, 2, 3]}, "scale must be one number"),
        (None, {"x0": [1, 2], "scale": 1e-30}, "too small to change x0"),
        (None, {"x0": [1, 1e33]}, "variable 1.*overflow float32"),
    ],
)
def test_bad_input_is_refused_before_compiling(bounds, options, message, compilations):
    with pytest.raises(ValueError, match=message):
        jaxpso.minimize(lambda x: 0.0, bounds, **options)
    assert not compilations


def test_sweeps_and_the_pure_core_refuse_an_open_side():
    problem = jaxpso.Problem(bowl, [(0, 1), OPEN], (2.0,))
    with pytest.raises(ValueError, match=r"variable 1.*sweep needs finite bounds"):
        jaxpso.sweep(problem)
    with pytest.raises(ValueError, match=r"variable 1.*pure core needs finite bounds"):
        jaxpso.run(jax.random.key(0), problem, "lus", x0=[0, 0])


def test_new_starts_and_scales_compile_nothing(compilations):
    near([1, 2, 3], x0=[0, 0, 0])
    compilations.clear()
    near([1, 2, 3], [(0, None), OPEN, (-9, 9)], x0=[7, 8, 9], scale=0.5)
    assert not compilations


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.on_host])
def test_a_variable_without_effect_is_no_runaway(wrap):
    calls = []

    def fun(x):
        calls.append(x)
        return -x[0]

    # The long way of the first variable lengthens the steps of the others.
    bounds = [(0, 1e7), OPEN, OPEN, OPEN]
    options = {"x0": np.zeros(4), "scale": 1, "method": "lus", "runs": 4, "iterations": 300}
    result = jaxpso.minimize(wrap(fun), bounds, **options)
    assert abs(result.runs.x[:, 1:]).max() > 6e5
    assert result.runs.success.all()
    assert wrap is not jaxpso.on_host or len(calls) == result.runs.nfev.sum()


@slow
def test_each_problem_has_its_own_start():
    starts, centres = np.array([[0, 0], [500, -9.0]]), np.array([[30, 2], [480, -90.0]])
    result = jaxpso.minimize(
        bowl,
        args=(jaxpso.each(centres),),
        x0=jaxpso.each(starts),
        scale=jaxpso.each([1, 3]),
        constraints=NonlinearConstraint(lambda x: x[0], -np.inf, 470),
        runs=2,
        iterations=200,
        history="positions",
    )
    np.testing.assert_allclose(result.x, [[30, 2], [470, -90]], atol=0.1)
    assert abs(result.runs.positions[:, :, 0] - starts[:, None, None]).max() <= 3


@slow
@pytest.mark.parametrize("method", ["auto", "memetic"])
def test_linear_equalities_hold(method):
    total = LinearConstraint(np.ones(3), 30, 30)
    result = near([20, 16, -9], [(0, None)] * 3, x0=[1, 1, 1], constraints=total, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [17, 13, 0], atol=0.02)


@slow
@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_integers(method):
    bounds, whole = [OPEN, (0.5, None), OPEN], [True, True, False]
    result = near([1234.3, -5, 0.25], bounds, x0=[0, 3, 0], integrality=whole, method=method)
    assert result.x.tolist() == [1234, 1, pytest.approx(0.25, abs=0.01)]


@slow
def test_polish_goes_on_in_the_users_units():
    result = near([300, -20, 5], x0=[1, 1, 1], method="riw-pso", iterations=3, polish=True)
    np.testing.assert_allclose(result.x, [300, -20, 5], rtol=1e-5)


@slow
def test_a_start_that_float32_cannot_resolve_runs_in_float64():
    with pytest.warns(UserWarning, match="float64"):
        result = jaxpso.minimize(lambda x: (x[0] - 1e9 - 0.25) ** 2, x0=[1e9], scale=1)
    assert result.x[0] == pytest.approx(1e9 + 0.25, abs=1e-4)


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.on_host])
def test_checkpoints(tmp_path, wrap):
    def run(iterations, x0=(5, 5, 5), **options):
        fun = wrap(lambda x: ((x - 70) ** 2).sum())
        return jaxpso.minimize(fun, x0=x0, scale=1, iterations=iterations, **options)

    run(10, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(run(20, checkpoint=tmp_path / "run.npz").x, run(20).x)
    with pytest.raises(ValueError, match=r"other work.*x0"):
        run(30, (6, 5, 5), checkpoint=tmp_path / "run.npz")


@slow
def test_ask_and_tell_far_from_the_start():
    optimizer = jaxpso.Optimizer(x0=[0, 0], max_evaluations=400)
    while optimizer.nfev < 400:
        xs = optimizer.ask()[::-1]
        written = [[float(f"{a:.6g}") for a in x] for x in xs]
        optimizer.tell(((xs - [900, -40]) ** 2).sum(axis=1), np.array(written))
        optimizer = pickle.loads(pickle.dumps(optimizer))
    np.testing.assert_allclose(optimizer.result.x, [900, -40], atol=1)


class TestFit:
    expected, covariance = curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, T, Y, [2000, 1, 0], xtol=1e-14, ftol=1e-14
    )

    @pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jaxpso.on_host, marks=slow)])
    def test_agrees_with_curve_fit(self, wrap):
        bounds = [(0, None), (0, 5), OPEN]
        result = jaxpso.fit(wrap(lambda p: decay(T, *p) - Y), bounds, x0=[1, 1, 1], dtype="float64")
        assert result.success
        np.testing.assert_allclose(result.x, self.expected, rtol=1e-6)
        np.testing.assert_allclose(result.covariance, self.covariance, rtol=1e-4)
        assert not (result.on_bound | result.undetermined).any()

    @slow
    def test_each_start_in_float32(self):
        x0 = jaxpso.each([[1, 1, 1], [2400, 0.5, -30]])
        result = jaxpso.fit(lambda p: decay(T, *p) - Y, x0=x0, scale=[1, 0.2, 1])
        np.testing.assert_allclose(result.x, [self.expected] * 2, rtol=1e-4)
        np.testing.assert_allclose(result.covariance, [self.covariance] * 2, rtol=1e-2)

    @slow
    def test_marks(self):
        bounds = [OPEN, OPEN, (0, None), OPEN]
        result = jaxpso.fit(lambda p: decay(T, *p[:3]) - Y, bounds, x0=[1, 1, 9, 1], scale=1)
        assert result.success
        assert result.x[2] == 0
        assert result.on_bound.tolist() == [False, False, True, False]
        assert result.undetermined[[0, 1, 3]].tolist() == [False, False, True]


@pytest.mark.parametrize("centre", [7e5, 1e8, 1e13])
@pytest.mark.slow
def test_a_distant_answer_is_found_or_is_no_success(centre):
    warnings.filterwarnings("ignore", "Computing in float64")
    result = near([centre] * 3, x0=np.zeros(3))
    assert result.success == np.allclose(result.x, centre, rtol=1e-5) == (centre < 1e6)
    assert result.success or "scale" in result.message


@slow
@pytest.mark.parametrize("mark", [lambda fun: fun, jaxpso.on_host], ids=["traced", "on the host"])
def test_a_fit_that_is_flat_around_its_start_is_no_success(mark):
    warnings.filterwarnings("ignore", "Computing in float64")
    moduli, line = np.array([[3], [2e11]]), mark(lambda p, y: p[0] * T - y)
    fits = jaxpso.fit(line, x0=[1.0], args=(jaxpso.each(moduli * T),))
    assert fits.success.tolist() == [True, False]
    fits = jaxpso.fit(line, x0=[1.0], scale=1e9, args=(moduli[1] * T,))
    assert fits.x == pytest.approx(2e11, rel=1e-5)


def test_a_tiny_answer_is_found_or_is_no_success():
    def dip(x):
        return -1 / (1 + (1e12 * jnp.minimum(abs(x[0]), 1e-9) - 4.7) ** 2)

    options = {"x0": [3e-12], "method": "riw-pso", "iterations": 30}
    assert jaxpso.minimize(dip, **options).status == "scale"
    found = jaxpso.minimize(dip, scale=1e-12, **options)
    assert found.success
    assert found.x == pytest.approx(4.7e-12, rel=1e-2, abs=0)


@slow
def test_a_tiny_parameter_has_its_standard_error():
    def decay(t, height, rate, xp=np):
        return height * xp.exp(-1e12 * rate * t) - 40

    x, covariance = curve_fit(lambda t, a, k: decay(t, a, 1e-12 * k), T, Y, [2000, 1])
    fit = jaxpso.fit(lambda p: decay(T, *p, jnp) - Y, [(0, None)] * 2, x0=[2000, 1e-12])
    np.testing.assert_allclose(fit.x, x * [1, 1e-12], rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5 * [1, 1e-12], rtol=1e-2)


@pytest.mark.slow
def test_a_plain_swarm_moves_an_open_integer():
    result = near([137], [(0, None)], x0=[0], integrality=True, method="riw-pso")
    assert result.x == 137


@pytest.mark.parametrize("bounds", [None, [OPEN] * 2])
def test_a_complex_start_is_refused(bounds):
    with pytest.raises(ValueError, match="complex"):
        near([0, 0], bounds, x0=np.array([1 + 1j, 2]))
