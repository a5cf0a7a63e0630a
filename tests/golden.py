"""Seeded calls whose outcomes are recorded in `tests/data` by `scripts/project/record_golden.py`.

`PROMISED` calls must give the same outcome in every release. `CURRENT` calls may be recorded anew
when their search is improved on purpose, and never to get a mere rearrangement through.

A search that has converged to the last bit takes its next turn by rounding, which differs between
CPUs. So the objectives of the long runs are `terraced`: a search ends on a flat step instead.
"""

import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import own
from helpers import TESTS
from recipe import Extrapolation
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxpso
from jaxpso.solve import checkpoint

DATA = TESTS / "data"
FILES = {"promised": DATA / "golden-promised.json", "current": DATA / "golden-current.json"}
# A run is recorded in this many stretches, so that a failure says when it went astray.
STRETCHES = 8
# Normal draws have single precision in any run, and slopes from differences have little more.
# The swarms and LUS use neither.
SINGLE, DOUBLE = {"rtol": 1e-5, "atol": 2e-5}, {"rtol": 1e-9, "atol": 1e-10}
MODEL = {"rtol": 1e-4, "atol": 2e-4}

BOX = [(-5, 5), (-2, 4), (-3, 6)]
SPACE = {
    "kind": jaxpso.choice(0.7, 0.0, 0.9, 0.2),
    "depth": range(1, 30, 2),
    "rate": jaxpso.log(1e-3, 10),
    "share": (-1, 2),
}
TIMES = np.linspace(0, 4, 15)
WAVES = [2 * np.exp(-0.4 * TIMES) * np.cos(w * TIMES) + np.sin(37 * TIMES) / 9 for w in (3, 5, 7)]
WAVE_BOX = [(0.1, 5), (0, 2), (0.5, 9)]


def terraced(value, xp=jnp):
    return xp.floor(value * 2**16) / 2**16


def ripples(x, xp=jnp):
    """A tilted bowl with many minima, for one point or a batch."""
    z = x - 0.7 + 0.4 * xp.roll(x, 1, axis=-1)
    return xp.sum(np.linspace(1, 2, x.shape[-1]) * z**2 + 3 - 3 * xp.cos(3 * z), axis=-1) + 1.1


def steps(x, xp=jnp):
    return terraced(ripples(x, xp), xp)


def noisy(x, *, key):
    return ripples(x) + 0.3 * jax.random.normal(key, dtype=x.dtype)


def mixed(p):
    rate = jnp.log10(p["rate"]) + p["depth"] / 20
    return terraced(p["kind"] + (p["depth"] - 11) ** 2 / 23 + rate**2 + (p["share"] - 0.3) ** 2)


def wave(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) * xp.cos(p[2] * TIMES) - y


def stepped_wave(p, y):
    """Terraced values with the slopes of the smooth ones."""
    residuals = wave(p, y)
    fixed = jax.lax.stop_gradient(residuals)
    return terraced(fixed) + (residuals - fixed)


def hosted(fun):
    return jaxpso.on_host(partial(fun, xp=np), vectorized=True)


OUTSIDE = NonlinearConstraint(lambda x: (x**2).sum(), 4, np.inf)
CURVE = NonlinearConstraint(lambda x: x[0] * x[1] + x[2], 1.5, 1.5)
TOTAL = LinearConstraint([1, 2, -1], 2.5, 2.5)


def call(fun, bounds=BOX, solve=jaxpso.minimize, **options):
    usual = {"runs": 2, "seed": 7, "dtype": "float64", "history": "positions", "progress": False}
    return partial(solve, fun, bounds, **usual | options)


def fit(y, fun=stepped_wave, **options):
    return call(fun, WAVE_BOX, jaxpso.fit, args=(y,), **options)


def paper(name, **settings):
    return call(ripples, method=jaxpso.preset(name, **settings), iterations=25)


def wide(width, fun=steps, bounds=BOX, **options):
    return call(fun, bounds, method=jaxpso.Auto(width=width), **options)


def afar(x):
    return steps(x - 12)


OPEN = {"bounds": [(None, None), (-2, None), (None, 20)], "x0": [0, 1, 2]}
ADAM = jaxpso.Memetic(descent=optax.adam(0.1))
RECIPE = jaxpso.PSO(local_search=Extrapolation())
RECORDS = ["successes", {"spread": lambda swarm: swarm.position.std()}]

PROMISED = {
    "riw-pso": paper("riw-pso"),
    "ldiw-pso": paper("ldiw-pso"),
    "r-pso-clus": paper("r-pso-clus"),
    "l-pso-clus": paper("l-pso-clus"),
    "r-pso-clus-immediate": paper("r-pso-clus", updating="immediate", donors="aligned"),
    "r-pso-clus-float32": call(ripples, method="r-pso-clus", iterations=4, dtype="float32"),
    "r-pso-clus-host": call(hosted(ripples), method="r-pso-clus", iterations=10),
    "pso-ring-reflect": paper("riw-pso", topology="ring", boundary="reflect", velocity_limit=0.8),
    "lus": call(ripples, method="lus", iterations=120),
    "recipe": call(ripples, method=RECIPE, iterations=25),
    "adaptive": call(steps, method="adaptive", iterations=200),
    "adaptive-constrained": call(steps, method="adaptive", iterations=40, constraints=OUTSIDE),
    "adaptive-diagonal": call(ripples, [(-5, 5)] * 101, method="adaptive", iterations=20, runs=1),
}

CURRENT = {
    # The model's fit magnifies rounding tenfold in every few iterations. So these are very short,
    # and have seeds with which it grows least.
    "auto-small": call(steps, max_evaluations=36, seed=4),
    "auto-small-restarts": call(lambda x: jnp.floor(ripples(x)), BOX[:1], max_evaluations=70),
    "auto-small-constrained": call(steps, max_evaluations=30, constraints=OUTSIDE),
    "auto-small-mixed": call(mixed, SPACE, max_evaluations=44),
    "auto-small-noisy": call(noisy, max_evaluations=60, stochastic=True, seed=8),
    "auto-small-host": call(hosted(steps), max_evaluations=30, x0=[1, 1, 1], seed=5),
    "auto-ample": call(steps, max_evaluations=6500),
    "auto-ample-flight": call(steps, max_evaluations=40_000),
    "auto-ample-constrained": call(steps, max_evaluations=8000, constraints=OUTSIDE),
    "auto-ample-curved": call(steps, max_evaluations=950, iterations=24, constraints=CURVE),
    "auto-ample-linear": call(steps, max_evaluations=4000, constraints=TOTAL),
    "auto-ample-linear-integers": call(
        steps, max_evaluations=2000, constraints=TOTAL, integrality=[1, 0, 0]
    ),
    "auto-ample-mixed": call(mixed, SPACE, max_evaluations=15_000),
    "auto-ample-noisy": call(noisy, max_evaluations=6000, stochastic=True),
    "auto-ample-host": call(hosted(steps), max_evaluations=3000),
    "auto-ample-diagonal": call(ripples, [(-5, 5)] * 101, max_evaluations=1200, runs=1),
    "auto-no-budget": call(lambda x: -steps(x), iterations=150, maximize=True),
    "auto-open": call(afar, max_evaluations=3000, **OPEN),
    "auto-wide": wide(512, iterations=6),
    "auto-wide-constrained": wide(256, iterations=6, constraints=OUTSIDE),
    "auto-wide-noisy": wide(128, noisy, max_evaluations=3000, stochastic=True),
    "auto-wide-gradient": wide(64, ripples, [(-5, 5)] * 101, iterations=12, runs=1),
    "auto-narrow": wide(2, iterations=60),
    "memetic-adam": call(ripples, method=ADAM, iterations=30),
    "memetic-lbfgs": call(ripples, method="memetic", iterations=60),
    "memetic-few-lanes": call(ripples, method="memetic", max_evaluations=320),
    "memetic-sqp": call(ripples, method="memetic", iterations=15, constraints=[OUTSIDE, TOTAL]),
    "memetic-host": call(hosted(ripples), method="memetic", iterations=20),
    "fit": fit(WAVES[0]),
    "fit-each": fit(jaxpso.each(np.array(WAVES)), iterations=30, runs=1),
    "fit-host": fit(WAVES[0], jaxpso.on_host(partial(wave, xp=np)), iterations=5, runs=1),
    "pareto": partial(
        jaxpso.pareto,
        lambda x: (steps(x), -steps(x - 1)),
        BOX,
        maximize=[False, True],
        constraints=OUTSIDE,
        size=6,
        runs=2,
        iterations=20,
        dtype="float64",
    ),
    "polish": call(ripples, method="riw-pso", iterations=3, polish=True),
    "polish-budget": call(ripples, method="riw-pso", max_evaluations=60, polish=True),
    "polish-constrained": call(
        ripples, method="riw-pso", max_evaluations=66, polish=True, constraints=OUTSIDE
    ),
}

# Each has a sample `checkpoint-FORMAT-NAME.npz`: the call, stopped after so many iterations. How
# the call ends when it goes on from there is recorded with the current calls.
CHECKPOINTS = {
    "sqp": (call(ripples, method="memetic", iterations=20, constraints=OUTSIDE, history=True), 3),
    "fit": (fit(WAVES[0], iterations=30, history=True), 3),
    "each": (fit(jaxpso.each(np.array(WAVES)), iterations=30, runs=1, history=True), 3),
    "wide": (wide(256, iterations=6, history=True), 2),
    "narrow": (wide(2, noisy, iterations=60, stochastic=True), 16),
    "open": (call(afar, max_evaluations=3000, history=True, **OPEN), 5),
    "optax": (call(ripples, method=ADAM, iterations=30, history=True), 4),
    "evolution": (call(steps, BOX[:2], max_evaluations=5000, runs=1, history=True), 3),
    "small": (call(steps, max_evaluations=30, constraints=OUTSIDE, history=True), 4),
    "adaptive-host": (call(hosted(steps), method="adaptive", iterations=20, history=True), 3),
    "recipe": (call(ripples, method=RECIPE, iterations=25, history=True), 5),
    "own": (call(ripples, method=own.SWARM, iterations=25, history=True, record=RECORDS), 5),
}
# These samples hold revision 1 of "auto", so their searches start afresh, and are not recorded.
REVISED_CHECKPOINTS = {
    "noisy": (call(noisy, max_evaluations=2000, stochastic=True, history=True), 40),
    "constrained": (
        call(steps, max_evaluations=1500, constraints=[OUTSIDE, TOTAL], history=True),
        9,
    ),
    # This stops in the midst of differential evolution, which shows only in the positions.
    "flight": (call(steps, BOX[:2], max_evaluations=5000, runs=1), 102),
    "host": (call(hosted(steps), max_evaluations=1000, history=True), 9),
}


def checkpoint_sample(name):
    """Its sample, in whichever format that was made, or the path for a new one."""
    new = DATA / f"checkpoint-{checkpoint.VERSION}-{name}.npz"
    return next(DATA.glob(f"checkpoint-[2-9]-{name}.npz"), new)


def outcome(result):
    """What is recorded of a result, as flat lists. Runs come first, and then stretches."""
    runs = result.runs
    if isinstance(runs, list):
        fronts = {
            name: np.vstack([getattr(f, name) for f in (result, *runs)]) for name in ("x", "fun")
        }
        found = {"method": result.method, "status": result.status, "nfev": result.nfev, **fronts}
        return {name: np.ravel(values).tolist() for name, values in found.items()}
    found = {
        "method": result.method,
        "status": runs.status,
        "nit": runs.nit,
        "nfev": runs.nfev,
        "fun": runs.fun,
        "violation": runs.violation,
        "x": np.concatenate([np.ravel(leaf)[:8] for leaf in jax.tree.leaves(runs.x)]),
        "history": stretches(runs.history),
    }
    if runs.positions is not None:
        # The best value soon stands still, but the points show every restart and phase after that.
        weights = np.cos(np.arange(np.prod(runs.positions.shape[-2:]))) + 2
        points = runs.positions.reshape(*runs.history.shape, -1)
        found["positions"] = stretches(points @ weights / weights.sum())
    if hasattr(result, "stderr"):
        found["stderr"] = result.stderr
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def stretches(values):
    parts = np.array_split(values, min(STRETCHES, values.shape[-1]), axis=-1)
    return np.stack([part.mean(axis=-1, dtype=float) for part in parts], axis=-1)


def assert_as_recorded(result, kind, name):
    expected, found = json.loads(FILES[kind].read_text("utf-8"))[name], outcome(result)
    assert found.keys() == expected.keys()
    single = kind == "current" or result.method == "adaptive" or result.runs.fun.dtype == np.float32
    tolerances = MODEL if "-small" in name else SINGLE if single else DOUBLE
    for field, values in expected.items():
        if isinstance(values[0], float):
            np.testing.assert_allclose(found[field], values, **tolerances, err_msg=field)
        else:
            assert found[field] == values, field
