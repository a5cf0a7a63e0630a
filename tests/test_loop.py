import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BOX, bowl, context_of, sphere

import jaxpso
from jaxpso.core.points import Points
from jaxpso.methods.presets import PRESETS
from jaxpso.methods.protocol import Swarm
from jaxpso.methods.swarm import neighbours

KEY = jax.random.key(0)


def test_numbers_are_traced_under_the_callers_jit_and_vmap():
    traces = []

    def solve(max_r, centre, high):
        traces.append(None)
        problem = jaxpso.Problem(bowl, [(-5, high)] * 2, args=(centre,))
        method = jaxpso.PSO(local_search=jaxpso.CLUS(max_r=max_r, max_t=10))
        return jaxpso.run(KEY, problem, method, 150).x

    batch = jax.jit(jax.vmap(solve))
    for centre in (1.0, 3.0):
        x = batch(jnp.array([0.5, 2.0]), jnp.full(2, centre), jnp.array([2.0, 5.0]))
        np.testing.assert_allclose(x, [[min(centre, 2)] * 2, [centre] * 2], atol=1e-3)
    assert len(traces) == 1


def test_run_is_init_and_steps_and_run_i_of_minimize():
    problem, key = jaxpso.Problem(sphere, BOX, threshold=0.01), jax.random.fold_in(KEY, 2)
    state, step, values = jaxpso.init(key, problem, "l-pso-clus", 12), jax.jit(jaxpso.step), []
    for _ in range(12):
        values.append(state.fun)
        state = step(key, state, problem, jaxpso.preset("l-pso-clus"))
    assert state.hit_iteration == np.argmax(np.array(values) <= 0.01) > 0
    np.testing.assert_allclose(jaxpso.run(key, problem, "l-pso-clus", 12).x, state.x, atol=1e-5)
    runs = jaxpso.minimize(problem, method="l-pso-clus", runs=3, iterations=12).runs
    np.testing.assert_allclose(runs.x[2], state.x, atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["r-pso-clus", "adaptive"])
def test_the_loop_lowers_with_no_inner_loop_or_callback(name, platform):
    problem = jaxpso.benchmark("noisy_quartic", 31, shift=True)
    runs = jax.jit(jax.vmap(lambda key: jaxpso.run(key, problem, name, 50).fun))
    # This text has no source locations, in which the test's own name would match.
    text = runs.trace(np.zeros((8, 2), "u4")).lower(lowering_platforms=(platform,)).as_text()
    assert len(re.findall(r"stablehlo\.while", text)) == 1
    assert not re.search("callback|infeed|outfeed|send|recv", text)
    # The CPU's barriers would stop fusion. A GPU has its own, on masks, the count and the Gaussian.
    fenced = set(re.findall(r"tensor<(.*?)>", "".join(re.findall("optimization_barrier.*", text))))
    own = {"i32", "8xi1", "8x16xi1", "8x20xi1", "8x31xf32", "8x31x31xf32"}
    assert fenced <= (own if platform == "cuda" else set())


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_keeps_float32_under_strict_promotion(name, x64):
    from jaxpso.loop import _prepare, begin

    def first_step(key):
        problem, method = _prepare(jaxpso.Problem(sphere, BOX), name, np.float32)
        return jaxpso.step(key, begin(key, problem, method, 5, None)[0], problem, method)

    with jax.numpy_dtype_promotion("strict"):
        state = jax.eval_shape(first_step, KEY)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} - {"bool"} == {"float32", "int32"}


@pytest.mark.parametrize(
    ("inertia", "expected"),
    [
        (0.7, [0.7, 0.7, 0.7]),
        ("linear", [0.9, 0.65, 0.4]),
        (optax.exponential_decay(0.8, 5, 0.5), [0.8, 0.4, 0.2]),
    ],
)
def test_inertia(inertia, expected):
    rule = jaxpso.PSO(inertia=inertia).inertia
    assert [rule._weight(context_of(iteration=i)) for i in (0, 5, 10)] == pytest.approx(expected)


def test_neighbourhoods():
    assert sorted(neighbours("ring", 9)[0]) == [0, 1, 8]
    assert sorted(neighbours("von-neumann", 9)[4]) == [1, 3, 4, 5, 7]
    x = jnp.arange(6.0)[:, None]
    personal = Points(x, jnp.array([5.0, 1, 4, 3, 6, 2]))
    swarm = Swarm(x, x, personal, Points(jnp.array([9.0]), jnp.array(0.0)), None)
    assert jaxpso.PSO(6, topology="ring").guides(context_of(), swarm)[:, 0].tolist() == [
        9,
        9,
        9,
        3,
        5,
        5,
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxpso.preset("r-pso-clsu"), "Did you mean 'r-pso-clus'"),
        (lambda: jaxpso.preset("r-pso-clus", maxt=3), "Did you mean 'max_t'"),
        (lambda: jaxpso.preset("riw-pso", max_t=3), "setting of this method 'max_t'"),
        (lambda: jaxpso.PSO(particles=2.5), "whole number"),
        (lambda: jaxpso.PSO(c1=np.nan), "c1 must be finite"),
        (lambda: jaxpso.PSO(local_search=jaxpso.CLUS), r"CLUS\(\)"),
        (lambda: jaxpso.CLUS(max_r=0), "above 0"),
        (lambda: jaxpso.CLUS(donors="same"), "any, aligned"),
        (lambda: jaxpso.AdaptiveCLUS(samples=2), "from 4"),
        (lambda: jaxpso.run(KEY, sphere, "lus", 1), "Problem"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
