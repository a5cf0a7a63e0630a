"""A user's algorithms, hooks and local searches do what their equations say."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import own
import pytest
from helpers import BOX, UPDATING, Spy, context_of, sphere
from hypothesis import given
from hypothesis import strategies as st

import jaxpso


def spied(method, fun=None, **options):
    """The batches that a run hands to an objective on the host."""
    spy = Spy(fun) if fun else Spy()
    jaxpso.minimize(jaxpso.on_host(spy, vectorized=True), BOX, method=method, **options)
    return spy.batches


def test_differential_evolution_finds_a_known_optimum():
    result = jaxpso.minimize(jaxpso.benchmark("booth"), method=own.DE(), iterations=100)
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-4)
    assert (result.method, result.nfev) == ("DE", 101 * 40)


def test_a_run_equals_a_plain_numpy_loop():
    class Reflection(jaxpso.Algorithm):
        particles: int = 5

        def init(self, context, points):
            return points

        def ask(self, context, state):
            return state.best().x + (1 - context.progress) * (state.best().x - state.x), state

        def tell(self, context, state, points):
            return state.improved_by(points)

    options = {"max_evaluations": 34, "dtype": "float64", "history": "positions"}
    found = jaxpso.minimize(sphere, BOX, method=Reflection(), **options).runs.positions[0]
    x = found[0]
    for progress, after in zip(np.linspace(0, 1, 5), found[1:], strict=True):
        best = x[(x**2).sum(1).argmin()]
        y = np.clip(best + (1 - progress) * (best - x), -5, 5)
        x = np.where(((y**2).sum(1) < (x**2).sum(1))[:, None], y, x)
        np.testing.assert_allclose(after, x, rtol=1e-12)


@pytest.mark.parametrize("updating", UPDATING)
def test_guides_and_velocity_are_the_swarms_equation(updating):
    class Chase(jaxpso.PSO):
        def guides(self, context, swarm):
            return jnp.roll(swarm.personal.x, 1, axis=0)

        def velocity(self, context, x, v, p, g):
            return 0.3 * (g - x)

    method = Chase(4, velocity_limit=None, updating=updating)
    start, moved = np.split(np.concatenate(spied(method, iterations=1)), 2)
    p = start.copy()
    for i, x in enumerate(start):
        np.testing.assert_allclose(moved[i], x + 0.3 * (p[i - 1] - x), atol=1e-6)
        if updating == "immediate" and moved[i] @ moved[i] < x @ x:
            p[i] = moved[i]


@pytest.mark.parametrize("updating", UPDATING)
def test_hooks_that_change_nothing_give_the_papers_run(updating):
    class Same(jaxpso.PSO):
        def velocity(self, context, x, v, p, g):
            return super().velocity(context, x, v, p, g)

    class Alike(jaxpso.CLUS):
        def radii(self, context, t):
            return super().radii(context, t)

    own_, papers = (
        np.concatenate(spied(method, iterations=4, dtype="float64"))
        for method in (
            Same(5, updating=updating, local_search=[Alike(max_t=9)]),
            jaxpso.preset("r-pso-clus", particles=5, updating=updating, max_t=9),
        )
    )
    np.testing.assert_allclose(own_, papers, rtol=1e-9)


@pytest.mark.parametrize("updating", UPDATING)
def test_radii_bound_the_trials(updating):
    search = own.Geometric(max_r=1, min_r=1e-4, max_t=4, donors="aligned")
    method = jaxpso.PSO(1, updating=updating, local_search=search)
    batches = spied(method, lambda x: 0 * x[:, 0], iterations=40, x0=[0, 0, 0])
    trials = np.concatenate(batches)[1:].reshape(40, 5, 3)[:, 1:]
    np.testing.assert_allclose(abs(trials).max(axis=(0, 2)), [1e-1, 1e-2, 1e-3, 1e-4], rtol=0.06)


@pytest.mark.parametrize("updating", UPDATING)
def test_searches_and_particles_never_share_numbers(updating):
    class Jitter(jaxpso.PSO):
        def velocity(self, context, x, v, p, g):
            return context.uniform("u", x.shape) - x

    class Draw(jaxpso.LocalSearch):
        def ask(self, context, swarm):
            keyed = jax.random.uniform(context.key, (2, 3))
            return jnp.vstack([context.uniform("u", (4, 3)), keyed]), swarm

    method = Jitter(4, velocity_limit=None, updating=updating, local_search=[Draw(), Draw()])
    numbers = np.concatenate(spied(method, iterations=2, runs=2, dtype="float64"))
    assert numbers.size == 2 * (4 + 2 * 16) * 3
    assert np.diff(np.sort(numbers.ravel())).min() > 1e-9


def test_each_search_has_its_own_memory():
    class Counter(jaxpso.LocalSearch):
        by: float = 1.0

        def init(self, context, swarm):
            return 0.0

        def ask(self, context, swarm):
            return jnp.full((1, 3), swarm.memory), swarm

        def tell(self, context, swarm, points):
            return swarm._replace(memory=swarm.memory + self.by)

    batches = spied(jaxpso.PSO(2, local_search=[Counter(), Counter(-2)]), iterations=3)
    assert [batch[0, 0] for batch in batches if len(batch) == 1] == [0, 0, 1, -2, 2, -4]


def test_a_sweep_shows_code_its_fields_as_they_were_given():
    class Telling(jaxpso.PSO):
        def velocity(self, context, x, v, p, g):
            return -x / self.local_search.max_t

    options = {"runs": 2, "iterations": 3, "dtype": "float64"}
    for kind, search in ((Telling, jaxpso.CLUS), (jaxpso.PSO, own.Geometric)):
        problem, values = jaxpso.Problem(sphere, BOX), [3, 11]
        method = kind(4, velocity_limit=None, local_search=search())
        table = jaxpso.sweep(problem, method, grid={"max_t": values}, **options)
        alone = dataclasses.replace(method, local_search=search(max_t=3))
        expected = jaxpso.minimize(problem, method=alone, **options).runs
        np.testing.assert_allclose(table["fun"][:2], expected.fun, rtol=1e-9)
        assert table["nfev"].tolist() == [4 + 3 * (4 + t) for t in values for _ in range(2)]


def test_floats_share_a_program_and_counts_do_not(programs):
    grid = {"f": [0.3, 1], "particles": [5, 6]}
    table = jaxpso.sweep(jaxpso.benchmark("booth"), own.DE(), grid=grid, runs=1, iterations=3)
    assert table["nfev"].tolist() == [20, 24, 20, 24]
    assert table["fun"].nunique() == 4
    assert len(set(map(id, programs))) == 2


@given(st.floats(allow_nan=False), st.integers(1, 99), st.text(max_size=3), st.booleans())
def test_a_method_is_a_frozen_pytree_whose_leaves_are_its_floats(rate, count, word, switch):
    class Mine(own.DE):
        word: str
        switch: bool = False
        cr = 0.25

    method = Mine(count, rate, word=word, switch=switch)
    leaves, structure = jax.tree.flatten(method)
    assert leaves == [rate, 0.25]
    assert structure.unflatten(leaves) == method
    assert structure != jax.tree.structure(dataclasses.replace(method, switch=not switch))
    with pytest.raises(dataclasses.FrozenInstanceError, match="in the state"):
        method.f = 1.0


@given(st.integers(0, 2**20), st.integers(1, 50), st.text(max_size=5))
def test_draws_are_in_range_and_repeat_only_by_name(iteration, n, name):
    now, later = context_of(iteration=iteration), context_of(iteration=iteration + 1)
    u, k = np.asarray(now.uniform(name, (4, 8))), np.asarray(now.integers(name, 32, n))
    assert ((u >= 0) & (u < 1)).all()
    assert ((k >= 0) & (k < n)).all()
    assert (u == now.uniform(name, (4, 8))).all()
    assert (u != now.uniform(name + "!", (4, 8))).sum() > 30
    assert (u != later.uniform(name, (4, 8))).sum() > 30


def test_nan_and_infinity_from_ask_never_reach_the_objective():
    class Wild(own.Comma):
        def ask(self, context, state):
            return jnp.array([[jnp.nan, jnp.inf, -jnp.inf], [7.0, jnp.nan, 0]]), state

    assert spied(Wild(), iterations=1)[1].tolist() == [[-5, 5, -5], [5, -5, 0]]
    nan_is_best = jaxpso.Problem(lambda x: jnp.where(jnp.isnan(x).any(), -1, sphere(x)), BOX)
    assert jaxpso.minimize(nan_is_best, method=Wild(), iterations=2).fun > 0


@pytest.mark.slow
def test_without_jit_print_and_a_debugger_see_the_runs_numbers(capsys, monkeypatch):
    class Talkative(own.DE):
        def tell(self, context, state, points):
            if points.fun.min() < jnp.inf:
                print(int(context.iteration), float(points.fun.min()))
                breakpoint()
            return super().tell(context, state, points)

    spy, stops = Spy(), []
    monkeypatch.setattr("sys.breakpointhook", lambda: stops.append(len(spy.batches)))
    with jax.disable_jit():
        jaxpso.minimize(
            jaxpso.on_host(spy, vectorized=True), BOX, method=Talkative(4), iterations=2
        )
    printed = np.loadtxt(capsys.readouterr().out.splitlines())
    lowest = [(batch**2).sum(axis=1).min() for batch in spy.batches[1:]]
    np.testing.assert_allclose(printed, list(enumerate(lowest)), rtol=1e-6)
    assert stops == [2, 3]
