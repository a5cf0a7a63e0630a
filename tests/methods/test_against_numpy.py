"""The paper's algorithm as a plain loop, fed the same random draws as the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso.core.draws import Draws
from jaxpso.tracing.compat import setting

LOW, HIGH = np.array([-5.0, -1, -3, 0]), np.array([5.0, 4, 2, 6])
PARTICLES, DIMS, TRIALS, ITERATIONS = 6, 4, 45, 15
MAX_R, MIN_R = 2.0, 0.3


def f(x, xp=np):
    return xp.sum((x - 0.7) ** 2 - 3 * xp.cos(3 * x))


def uniform(draws, name, *shape):
    return np.array(draws.uniform(name, shape, float))


def numpy_run(key, linear, immediate, donors, inertia=None, c1=1.494, c2=1.494):
    draws = Draws.of(key, 0)
    v_max = 0.05 * (HIGH - LOW) / 2
    x = LOW + uniform(draws, "position", PARTICLES, DIMS) * (HIGH - LOW)
    v = (2 * uniform(draws, "velocity", PARTICLES, DIMS) - 1) * v_max
    p = x.copy()
    g = min(p, key=f).copy()
    for iteration in range(ITERATIONS):
        draws = Draws.of(key, iteration + 1)
        w = 0.5 + uniform(draws, "inertia") / 2
        w = np.linspace(0.9, 0.4, ITERATIONS)[iteration] if linear else w
        w = w if inertia is None else inertia
        r1, r2 = (uniform(draws, name, PARTICLES, DIMS) for name in ("r1", "r2"))
        for i in range(PARTICLES):
            v[i] = w * v[i] + c1 * r1[i] * (p[i] - x[i]) + c2 * r2[i] * (g - x[i])
            v[i] = np.clip(v[i], -v_max, v_max)
            x[i] = np.clip(x[i] + v[i], LOW, HIGH)
            if f(x[i]) < f(p[i]):
                p[i] = x[i]
            if immediate and f(p[i]) < f(g):
                g = p[i].copy()
        g, successes = min([g, *p], key=f).copy(), 0
        if donors:
            g, successes = numpy_clus(draws, p, g, immediate, donors)
        yield x, v, p, g, successes


def numpy_clus(draws, p, g, immediate, donors):
    count = p.size if donors == "any" else len(p)
    chosen = np.array(draws.integers("donor", (TRIALS, DIMS), count))
    offsets, r, successes = 2 * uniform(draws, "offset", TRIALS, DIMS) - 1, MAX_R, 0
    for t in range(1, TRIALS + 1):
        y = np.empty(DIMS)
        for j in range(DIMS):
            i, d = divmod(chosen[t - 1, j], DIMS) if donors == "any" else (chosen[t - 1, j], j)
            y[j] = np.clip(p[i, d] + r * offsets[t - 1, j], LOW[j], HIGH[j])
        success = f(y) < f(g)
        if success:
            g, successes = y, successes + 1
        if not (success and immediate):
            r *= (MAX_R - MIN_R) * t / TRIALS + MIN_R
    return g, successes


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("updating", ["deferred", "immediate"])
@pytest.mark.parametrize(
    ("name", "donors"), [("ldiw-pso", None), ("r-pso-clus", "any"), ("l-pso-clus", "aligned")]
)
def test_every_step_agrees(name, donors, updating):
    search = {"max_r": MAX_R, "min_r": MIN_R, "max_t": TRIALS, "donors": donors} if donors else {}
    method = jaxpso.preset(name, particles=PARTICLES, updating=updating, **search)
    problem = jaxpso.Problem(lambda x: f(x, jnp), jaxpso.Box(LOW, HIGH))
    init = jax.jit(lambda key: jaxpso.init(key, problem, method, ITERATIONS))
    step, most_successes = jax.jit(jaxpso.step), 0
    with jax.numpy_dtype_promotion("strict"):
        for key in map(jax.random.key, range(3)):
            state = init(key)
            for x, v, p, g, successes in numpy_run(
                key, name[0] == "l", updating == "immediate", donors
            ):
                state = step(key, state, problem, method)
                ours = state.positions, state.search.velocity, state.search.personal.x, state.x
                for got, expected in zip(ours, (x, v, p, g), strict=True):
                    np.testing.assert_allclose(got, expected, atol=1e-10)
                assert state.fun == pytest.approx(f(g))
                most_successes = max(most_successes, successes)
    assert not donors or most_successes >= 2, "the comparison never met two successes in a call"


@pytest.mark.usefixtures("x64")
def test_lus_agrees():
    key, problem = jax.random.key(1), jaxpso.Problem(lambda x: f(x, jnp), jaxpso.Box(LOW, HIGH))
    x, d = LOW + uniform(Draws.of(key, 0), "position", 1, DIMS)[0] * (HIGH - LOW), HIGH - LOW
    for iteration in range(1, 101):
        low, high = np.maximum(x - d, LOW), np.minimum(x + d, HIGH)
        y = low + uniform(Draws.of(key, iteration), "sample", 1, DIMS)[0] * (high - low)
        x, d = (y, d) if f(y) < f(x) else (x, d * 2 ** (-1 / (3 * DIMS)))
    np.testing.assert_allclose(jaxpso.run(key, problem, "lus", 100).x, x, atol=1e-10)


@pytest.mark.usefixtures("x64")
def test_negative_coefficients_as_in_pedersens_tuned_swarms():
    settings = {"inertia": -0.3488, "c1": -0.2746, "c2": 4.8976}
    problem, key = jaxpso.Problem(lambda x: f(x, jnp), jaxpso.Box(LOW, HIGH)), jax.random.key(0)
    method = jaxpso.PSO(PARTICLES, **settings)
    state = jax.jit(lambda: jaxpso.run(key, problem, method, ITERATIONS))()
    *_, (x, *_) = numpy_run(key, False, False, None, **settings)
    np.testing.assert_allclose(state.positions, x, atol=1e-9)


def test_steps_on_our_own_cpu_device_agree():
    """That device comes from a private function of jaxlib."""
    optimizer = jaxpso.Optimizer(
        jaxpso.Box(LOW, HIGH),
        method=jaxpso.preset("ldiw-pso", particles=PARTICLES),
        iterations=ITERATIONS,
        dtype="float64",
    )
    assert optimizer._stepper.hardware.devices[0] not in jax.devices()
    with setting("enable_x64", True):
        key = jax.random.fold_in(jax.random.key(0), 0)
        steps = [x.copy() for x, *_ in numpy_run(key, True, False, None)]
    for x in steps:
        optimizer.tell([f(point) for point in optimizer.ask()])
        np.testing.assert_allclose(optimizer.ask(), x, atol=1e-10)
