"""One simulation gives the objective, the constraints and whatever else the user wants back."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX
from scipy.optimize import NonlinearConstraint

import jaxpso

# The nearest point to the origin whose first variable is at least 1 is (1, 0, 0).
REACH = NonlinearConstraint("reach", 1, np.inf)
SHORT = {"method": "riw-pso", "iterations": 4}


def design(x):
    return (x**2).sum(), {"reach": x[0], "twice": 2 * x}


class Simulator:
    def __init__(self, fun=design):
        self.fun, self.calls = fun, 0

    def __call__(self, x, *args):
        self.calls += 1
        value, aux = self.fun(x, *args)
        return value, aux | {"call": self.calls}


def test_a_point_costs_one_call_and_the_answer_has_its_own_aux():
    simulator = Simulator(lambda x: (design(x)[0], design(x)[1] | {"log": [object(), "text"]}))
    options = {"has_aux": True, "constraints": REACH, "max_evaluations": 300}
    result = jaxpso.minimize(jaxpso.on_host(simulator), BOX, **options)
    assert simulator.calls == result.nfev
    assert result.fun == pytest.approx(1, abs=0.01)
    assert result.aux["reach"] == result.x[0] >= 1
    assert result.aux["log"][1] == "text"


def test_a_named_entry_gives_the_run_of_a_constraint_with_a_function():
    apart = NonlinearConstraint(lambda x: x[0], 1, np.inf)
    expected = jaxpso.minimize(lambda x: design(x)[0], BOX, constraints=apart, runs=2, **SHORT)
    vectorized = jaxpso.on_host(
        lambda x: ((x**2).sum(axis=1), {"reach": x[:, 0], "twice": 2 * x}), vectorized=True
    )
    for fun in (design, jaxpso.on_host(design), vectorized):
        result = jaxpso.minimize(fun, BOX, has_aux=True, constraints=REACH, runs=2, **SHORT)
        np.testing.assert_allclose(result.runs.x, expected.runs.x, atol=1e-5)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jaxpso.on_host, lambda fun: fun], ids=["host", "traced"])
class TestBesideOtherFeatures:
    def test_each(self, wrap):
        fun, centres = wrap(lambda x, c: (((x - c) ** 2).sum(), x + c)), np.arange(3.0)
        result = jaxpso.minimize(fun, BOX, args=(jaxpso.each(centres),), has_aux=True, **SHORT)
        np.testing.assert_allclose(result.aux, result.x + centres[:, None], atol=1e-6)

    def test_polish_and_the_callback(self, wrap):
        seen = []
        options = {"has_aux": True, "constraints": REACH, "callback": seen.append, **SHORT}
        result = jaxpso.minimize(wrap(design), BOX, polish=True, **options)
        assert result.fun == pytest.approx(1, abs=1e-3)
        for so_far in [*seen, result]:
            np.testing.assert_array_equal(so_far.aux["twice"], 2 * so_far.x)

    def test_named_variables_that_are_maximized(self, wrap):
        space = {"n": range(1, 9), "rate": jaxpso.log(1e-3, 1)}
        fun = wrap(lambda p: (p["n"] * p["rate"], {"reach": 5 - p["n"], "rate": p["rate"]}))
        options = {"has_aux": True, "constraints": REACH, "maximize": True}
        result = jaxpso.minimize(fun, space, max_evaluations=300, **options)
        assert (result.x["n"], result.aux["reach"]) == (4, 1)
        assert result.aux["rate"] == pytest.approx(result.x["rate"], rel=1e-6)

    def test_noise(self, wrap):
        def noisy(x, *, key):
            return design(x)

        for stochastic in (True, "shared"):
            options = {"has_aux": True, "stochastic": stochastic, "max_evaluations": 1500}
            result = jaxpso.minimize(wrap(noisy), BOX, **options)
            np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)

    def test_fit(self, wrap):
        t = np.arange(5.0)
        fun = wrap(lambda p: (p[0] * t + p[1] - (2 * t + 1), {"reach": -p[1] + 1.5}))
        line = jaxpso.fit(fun, [(-5, 5)] * 2, has_aux=True, constraints=REACH, loss="soft_l1")
        assert line.x[1] == pytest.approx(0.5, abs=1e-3)
        assert line.aux["reach"] == pytest.approx(1.5 - line.x[1])

    def test_pareto(self, wrap):
        fun = wrap(lambda x: ((x[0] ** 2, (x[0] - 3) ** 2), {"reach": x[0]}))
        options = {"has_aux": True, "constraints": REACH, "size": 9, "runs": 2}
        front = jaxpso.pareto(fun, [(-5, 5)], iterations=30, **options)
        np.testing.assert_array_equal([aux["reach"] for aux in front.aux], front.x[:, 0])
        assert 1 <= front.x.min() < 1.1
        assert front.pick().aux["reach"] == front.pick().x[0]

    def test_sweep(self, wrap, tmp_path):
        problem = jaxpso.Problem(wrap(design), BOX, has_aux=True, constraints=REACH)
        table = jaxpso.sweep(problem, ["riw-pso"], runs=2, iterations=60, out=tmp_path)
        np.testing.assert_allclose(table.fun, 1, atol=0.05)
        other = NonlinearConstraint("twice", 1, np.inf)
        problem = jaxpso.Problem(wrap(design), BOX, has_aux=True, constraints=other)
        with pytest.raises(ValueError, match="aux"):
            jaxpso.sweep(problem, ["riw-pso"], runs=2, iterations=60, out=tmp_path)


@pytest.mark.parametrize(("extra", "more_calls"), [("text", 0), (object, 1)])
def test_a_checkpoint_gives_the_aux_back(extra, more_calls, tmp_path):
    simulator = Simulator(lambda x: (design(x)[0], design(x)[1] | {"extra": extra}))
    options = {"has_aux": True, "constraints": REACH, "checkpoint": tmp_path / "a.npz", **SHORT}
    fun = jaxpso.on_host(simulator)
    first = jaxpso.minimize(fun, BOX, **options)
    again = jaxpso.minimize(fun, BOX, **options)
    assert again.aux["extra"] == extra
    assert (again.aux["call"] == first.aux["call"]) == (not more_calls)
    np.testing.assert_array_equal(again.aux["twice"], 2 * first.x)


def test_tell_takes_aux_in_any_order_and_form():
    expected = jaxpso.minimize(
        jaxpso.on_host(design), BOX, has_aux=True, constraints=REACH, **SHORT
    )
    optimizer = jaxpso.Optimizer(BOX, constraints=REACH, **SHORT)
    forms = [list, pd.DataFrame, lambda aux: {k: np.array([a[k] for a in aux]) for k in aux[0]}]
    for step in range(5):
        xs = optimizer.ask()[::-1]
        values, aux = zip(*map(design, xs), strict=True)
        with pytest.raises(ValueError, match="needs each point's aux"):
            optimizer.tell(values, xs)
        optimizer.tell(values[0], xs[0], aux=aux[0])
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell(values[1:], xs[1:], aux=forms[step % 3](aux[1:]))
    np.testing.assert_array_equal(optimizer.result.x, expected.x)
    np.testing.assert_array_equal(optimizer.result.aux["twice"], 2 * expected.x)


def test_a_constraint_uses_its_own_executor():
    threads = set()

    def reach(x):
        threads.add(threading.current_thread())
        return x[0]

    with ThreadPoolExecutor(2) as pool:
        limit = NonlinearConstraint(jaxpso.on_host(reach, executor=pool), 1, np.inf)
        fun = jaxpso.on_host(lambda x: x @ x)
        assert jaxpso.minimize(fun, BOX, constraints=limit, **SHORT).x[0] >= 1
    assert threads
    assert threading.main_thread() not in threads


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    ("fun", "has_aux", "message"),
    [
        (lambda x: (x[0], {"raech": x[0]}), True, r"names 'reach', but aux has \['raech'\]"),
        (lambda x: x[0], True, "must return a pair"),
        (design, False, "pass has_aux=True"),
    ],
)
def test_mistakes_are_refused_at_the_first_point(fun, has_aux, message, host):
    calls = []

    def counted(x):
        calls.append(None)
        return fun(x)

    counted = jaxpso.on_host(counted, errors="worst") if host else counted
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpso.minimize(counted, BOX, has_aux=has_aux, constraints=REACH, **SHORT)
    assert not host or len(calls) <= 1


def test_an_entry_whose_shape_changes_is_refused():
    fun = jaxpso.on_host(lambda x: (x[0], {"reach": x[x > 0]}))
    with pytest.raises(ValueError, match=r"shape of aux\['reach'\] changed"):
        jaxpso.minimize(fun, BOX, has_aux=True, constraints=REACH, **SHORT)


def test_aux_without_has_aux_is_named_as_the_cause():
    for fun in (design, jaxpso.on_host(design)):
        with pytest.raises((TypeError, ValueError), match="has_aux=True"):
            jaxpso.minimize(fun, BOX, **SHORT)


def test_a_traced_aux_that_is_no_array_still_comes_back():
    with pytest.warns(UserWarning, match="host"):
        result = jaxpso.minimize(lambda x: (jnp.sum(x**2), "text"), BOX, has_aux=True, **SHORT)
    assert result.aux == "text"
