import dataclasses

import jax.numpy as jnp
import numpy as np
import own
import pytest
from helpers import BOX, Spy, sphere
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso.runtime import hardware
from jaxpso.runtime.budget import Cost, budgeted

CPU = hardware.POLICIES["cpu"]


class Dwindling(jaxpso.Algorithm):
    particles: int | None = None
    last: float = 2.0

    def particles_for(self, dims):
        return 10 * dims

    def particles_at(self, progress):
        return self.particles + (self.last - self.particles) * progress

    def init(self, context, points):
        return {"told": 0, "left": 0, "progress": 0.0}

    def ask(self, context, state):
        return context.sample("x", self.particles), state

    def tell(self, context, state, points):
        told = jnp.isfinite(points.fun).sum()
        return {"told": told, "left": context.particles, "progress": context.progress}


def sizes_by_a_loop(first, last, budget):
    """L-SHADE's rule, as its paper gives it."""
    sizes = [first]
    while (
        sum(sizes) + (size := int(first + (last - first) * (sum(sizes) / budget) + 0.5)) <= budget
    ):
        sizes.append(size)
    return sizes


@given(st.integers(2, 300), st.integers(0, 20_000), st.integers(1, 2))
def test_the_budget_is_spent_as_by_a_plain_loop(first, more, last):
    method, iterations = budgeted(Dwindling(first, last), None, first + more)
    expected = np.cumsum(sizes_by_a_loop(first, last, first + more))
    assert Cost.of(method).after(range(iterations + 1)).tolist() == expected.tolist()


def test_a_method_is_told_of_exactly_the_points_that_count():
    record = {name: lambda state, name=name: state[name] for name in ("told", "left", "progress")}
    result = jaxpso.minimize(sphere, BOX, method=Dwindling(), max_evaluations=500, record=record)
    sizes, kept = sizes_by_a_loop(30, 2, 500), result.runs.records
    assert kept["told"][0, 1:].tolist() == kept["left"][0, 1:].tolist() == sizes[1:]
    np.testing.assert_allclose(kept["progress"][0, 1:], np.cumsum(sizes)[:-1] / 500, rtol=1e-6)
    assert result.nfev == sum(sizes) > 497
    (line,) = jaxpso.plot.convergence(result, x="evaluations", y="left").lines
    assert line.get_xdata().tolist() == np.cumsum(sizes).tolist()


@pytest.mark.slow
def test_the_host_gets_only_those_points_also_after_a_checkpoint(tmp_path):
    spy = Spy()
    options = {"method": "l-shade", "max_evaluations": 700, "checkpoint": tmp_path / "run.npz"}
    fun = jaxpso.on_host(spy, vectorized=True)
    jaxpso.minimize(fun, BOX, callback=lambda now: now.nit == 9, **options)
    result = jaxpso.minimize(fun, BOX, **options)
    assert list(map(len, spy.batches)) == sizes_by_a_loop(54, 4, 700)
    assert (result.nfev, result.method) == (len(spy.points), "l-shade")
    with pytest.raises(ValueError, match="other work"):
        jaxpso.minimize(fun, BOX, **options | {"max_evaluations": 900})


@pytest.mark.slow
def test_padding_tiles_and_narrower_arrays_make_the_same_runs(monkeypatch):
    found = []
    for changes in ({"shrinking_tile": None}, {}, {"long_shrinking": 0}):
        monkeypatch.setitem(hardware.POLICIES, "cpu", dataclasses.replace(CPU, **changes))
        options = {"max_evaluations": 1500, "dtype": "float64", "record": "diversity"}
        problem = jaxpso.benchmark("rosenbrock", 5)
        found.append(jaxpso.minimize(problem, method="jso", runs=2, **options).runs)
    for runs in found[1:]:
        np.testing.assert_allclose(runs.x, found[0].x, atol=1e-7)
        np.testing.assert_allclose(
            runs.records["diversity"], found[0].records["diversity"], atol=1e-7
        )


class Searching(Dwindling):
    local_search: object = own.Cauchy()


def test_a_local_search_is_refused():
    with pytest.raises(TypeError, match="takes no local search"):
        jaxpso.minimize(sphere, BOX, method=Searching())


def test_a_population_that_grows_again_is_refused():
    class Breathing(Dwindling):
        def particles_at(self, progress):
            return 20 * abs(progress - 0.5)

    with pytest.raises(ValueError, match="may only shrink"):
        budgeted(Breathing(10), 10, None)
