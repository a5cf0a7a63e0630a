"""The answer is for the function as it is now, and tracing does not change the function."""

import functools
import gc
import random
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, bowl, sphere
from scipy.optimize import NonlinearConstraint

import jaxpso
from jaxpso.runtime import program

CENTRE = 1.0


def solve(fun, **options):
    return jaxpso.minimize(fun, BOX, **{"method": "riw-pso", "iterations": 150} | options)


def a_global():
    module = sys.modules[__name__]
    return lambda x: bowl(x, CENTRE), (), functools.partial(setattr, module, "CENTRE")


def an_attribute():
    class Model:
        def __call__(self, x):
            return bowl(x, self.centre)

    model = Model()
    return model, (), functools.partial(setattr, model, "centre")


def an_array_edited_in_place():
    data = np.zeros(3)
    return lambda x: bowl(x, data), (), data.fill


def a_data_frame():
    table = pd.DataFrame({"height": np.zeros(3)})
    edit = functools.partial(table.__setitem__, "height")
    return lambda x, table: bowl(x, table["height"].to_numpy()), (table,), edit


def a_helper_defined_again():
    cell = types.SimpleNamespace()

    def edit(centre):
        cell.helper = (lambda x: x - 1) if centre == 1 else (lambda x: (x - centre) / 2)

    return lambda x: sphere(cell.helper(x)), (), edit


def a_jitted_helper():
    data = np.zeros(3)
    helper = jax.jit(lambda x: x - data)
    return lambda x: sphere(helper(x)), (), data.fill


def the_body_of_a_loop():
    settings = {}

    def body(total, entry):
        return total + (entry - settings["centre"]) ** 2, None

    edit = functools.partial(settings.__setitem__, "centre")
    return lambda x: jax.lax.scan(body, jnp.zeros((), x.dtype), x)[0], (), edit


@pytest.mark.parametrize(
    "make",
    [
        a_global,
        an_attribute,
        an_array_edited_in_place,
        a_data_frame,
        a_helper_defined_again,
        a_jitted_helper,
        the_body_of_a_loop,
    ],
)
def test_an_edit_between_calls_is_seen(make):
    fun, args, edit = make()
    for centre in (1.0, -2.0):
        edit(centre)
        np.testing.assert_allclose(solve(fun, args=args).x, centre, atol=1e-2)


def test_an_edited_constraint_is_seen():
    floor = np.zeros(())
    above = NonlinearConstraint(lambda x: x[0] - floor, 0, np.inf)
    for level in (1.0, 2.0):
        floor[()] = level
        assert solve(sphere, constraints=above).x[0] == pytest.approx(level, abs=1e-2)


def test_an_edited_schedule_is_seen():
    settings = {}
    method = jaxpso.PSO(inertia=lambda iteration: settings["weight"])
    for settings["weight"] in (0.25, 0.75):
        constant = jaxpso.PSO(inertia=settings["weight"])
        found, expected = (solve(sphere, method=m, iterations=5).x for m in (method, constant))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_schedule_with_python_branches_runs_with_a_warning():
    branching = jaxpso.PSO(inertia=lambda i: 0.9 if i < 3 else 0.4)
    traceable = jaxpso.PSO(inertia=lambda i: jnp.where(i < 3, 0.9, 0.4))
    with pytest.warns(UserWarning, match="schedule on the host"):
        found = solve(sphere, method=branching, iterations=6).x
    np.testing.assert_allclose(found, solve(sphere, method=traceable, iterations=6).x, rtol=1e-4)


def test_a_fresh_lambda_with_new_numbers_compiles_nothing_and_is_let_go(compilations):
    def once(centre):
        data = np.full(3, centre)
        fresh = lambda x: (1 + centre) * bowl(x, data)  # noqa: E731
        np.testing.assert_allclose(solve(fresh).x, centre, atol=1e-2)
        return weakref.ref(fresh)

    once(0.5)
    compilations.clear()
    programs = program._compile.cache_info().misses
    references = [once(centre) for centre in (1.0, 2.0, 3.0)]
    gc.collect()
    assert not compilations
    assert program._compile.cache_info().misses == programs
    assert [reference() for reference in references] == [None] * 3


def all_guarded(x):
    try:
        return float(np.sum((np.asarray(x) - 1) ** 2))
    except Exception:
        return 1e10


def one_term_guarded(x):
    try:
        pull = float(x[0] - 1) ** 2
    except TypeError:
        pull = 0.0
    return ((x[1:] - 1) ** 2).sum() + pull


def guarded_near_the_optimum_only(x):
    """Far from the optimum its second term is zero, so samples across the box miss it."""
    try:
        dip = -max(0.0, 0.04 - float(np.sum((np.asarray(x) - 1) ** 2)))
    except TypeError:
        dip = 0.0
    return ((x - 1) ** 2).sum() + dip


@pytest.mark.parametrize("fun", [all_guarded, one_term_guarded, guarded_near_the_optimum_only])
def test_a_function_that_catches_the_tracers_error_runs_on_the_host(fun):
    with pytest.warns(UserWarning, match="Tracing would change.*on_host") as caught:
        result = solve(fun)
    assert len(caught) == 1
    assert result.fun == pytest.approx(fun(result.x.astype(float)), abs=1e-9)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_a_constraint_that_catches_the_tracers_error_holds():
    def height(x):
        try:
            return float(x[0])
        except TypeError:
            return 9.0

    with pytest.warns(UserWarning, match="on_host"):
        result = solve(sphere, constraints=NonlinearConstraint(height, 1, np.inf))
    assert result.x[0] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("draw", [np.random.default_rng(0).normal, random.Random(0).random])
def test_noise_is_not_frozen(draw):
    draws = []

    def noisy(x):
        draws.append(draw())
        return (x**2).sum() + 1e-9 * draws[-1]

    with pytest.warns(UserWarning, match="something else at every call"):
        assert solve(noisy, iterations=5).nfev <= len(draws)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sin(1e4 * x).sum(),
        lambda x: (x.at[0].add(1) ** 2).sum(),
    ],
    ids=["steep", "jax only"],
)
def test_rounding_is_no_disagreement(fun, recwarn):
    assert solve(fun, method="lus", iterations=300).success
    assert not recwarn
