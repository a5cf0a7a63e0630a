"""The optimizers that `benchmark.py` times, each set up for the same work.

Each takes a `Work`, compiles, and gives a function that does it and returns the final values.
A plain PSO gets 120 particles, so that its iterations cost as much as 20 particles and 100 trials.
"""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

PARTICLES, TRIALS, DIMS = 20, 100, 30
PLAIN = PARTICLES + TRIALS
W, C = 0.729, 1.494


def sphere(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(x**2, axis=-1)


def rastrigin(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x) + 10, axis=-1)


def rosenbrock(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2, axis=-1)


PROBLEMS = {
    "sphere": (sphere, 100.0),
    "rastrigin": (rastrigin, 5.12),
    "rosenbrock": (rosenbrock, 30.0),
}


class Work(NamedTuple):
    fun: Callable[..., Any]
    half_width: float
    runs: int
    iterations: int


def ours(name: str, work: Work, **settings: Any) -> Callable[[], Any]:
    import jaxpso

    bounds, method = [(-work.half_width, work.half_width)] * DIMS, jaxpso.preset(name, **settings)
    budget = PARTICLES + PLAIN * work.iterations
    solve = functools.partial(jaxpso.minimize, work.fun, bounds, method=method, progress=False)
    solve(runs=work.runs, iterations=0)
    return lambda: solve(runs=work.runs, max_evaluations=budget).runs.fun


def batched(one_run: Callable[[jax.Array], jax.Array], runs: int) -> Callable[[], Any]:
    keys = jax.random.split(jax.random.key(0), runs)
    compiled = jax.jit(jax.vmap(one_run)).lower(keys).compile()
    return lambda: np.asarray(compiled(keys))


def evosax(work: Work) -> Callable[[], Any]:
    from evosax.algorithms import PSO

    pso, h = PSO(population_size=PLAIN, solution=jnp.zeros(DIMS)), work.half_width
    params, evaluate = pso.default_params, jax.vmap(work.fun)

    def iterate(state: Any, key: jax.Array) -> tuple[Any, None]:
        x, state = pso.ask(key, state, params)
        x = jnp.clip(x, -h, h)
        return pso.tell(key, x, evaluate(x), state, params)[0], None

    def one_run(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, work.iterations + 1)
        x = jax.random.uniform(keys[0], (PLAIN, DIMS), minval=-h, maxval=h)
        state = pso.init(keys[0], x, evaluate(x), params)
        return jax.lax.scan(iterate, state, keys[1:])[0].best_fitness

    return batched(one_run, work.runs)


def direct_port(work: Work) -> Callable[[], Any]:
    """R-PSO-CLUS as one would first write it: a scan over the trials, three draws for each."""
    h, evaluate, uniform = work.half_width, jax.vmap(work.fun), jax.random.uniform

    def trial(p: jax.Array, carry: Any, inputs: Any) -> tuple[Any, None]:
        (g, fg, r), (t, key) = carry, inputs
        keys = jax.random.split(key, 3)
        i = jax.random.randint(keys[0], (DIMS,), 0, PARTICLES)
        d = jax.random.randint(keys[1], (DIMS,), 0, DIMS)
        y = jnp.clip(p[i, d] + r * uniform(keys[2], (DIMS,), minval=-1), -h, h)
        fy, q = work.fun(y), (2.0 - 0.01) * t / TRIALS + 0.01
        return (jnp.where(fy < fg, y, g), jnp.minimum(fy, fg), jnp.where(fy < fg, r, r * q)), None

    def iterate(state: Any, key: jax.Array) -> tuple[Any, None]:
        (x, v, p, fp, g, fg), keys = state, jax.random.split(key, 3)
        r1, r2 = uniform(keys[0], (2, *x.shape))
        v = (0.5 + uniform(keys[1]) / 2) * v + C * r1 * (p - x) + C * r2 * (g - x)
        v = jnp.clip(v, -0.05 * h, 0.05 * h)
        x = jnp.clip(x + v, -h, h)
        fx = evaluate(x)
        p, fp = jnp.where((fx < fp)[:, None], x, p), jnp.minimum(fx, fp)
        start = jnp.where(fp.min() < fg, p[fp.argmin()], g), jnp.minimum(fp.min(), fg), 2.0
        inputs = jnp.arange(1, TRIALS + 1), jax.random.split(keys[2], TRIALS)
        (g, fg, _), _ = jax.lax.scan(functools.partial(trial, p), start, inputs)
        return (x, v, p, fp, g, fg), None

    def one_run(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, work.iterations + 1)
        x, v = uniform(keys[0], (2, PARTICLES, DIMS), minval=-h, maxval=h)
        fx = evaluate(x)
        return jax.lax.scan(iterate, (x, 0.05 * v, x, fx, x[fx.argmin()], fx.min()), keys[1:])[0][
            -1
        ]

    return batched(one_run, work.runs)


def pyswarms(work: Work) -> Callable[[], Any]:
    bounds = np.full(DIMS, -work.half_width), np.full(DIMS, work.half_width)

    def one_run() -> float:
        # pyswarms writes a log into the current folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            from pyswarms.single import GlobalBestPSO

            swarm = GlobalBestPSO(PLAIN, DIMS, {"w": W, "c1": C, "c2": C}, bounds)
            return swarm.optimize(work.fun, work.iterations, verbose=False, xp=np)[0]

    return lambda: [one_run() for _ in range(work.runs)]


def pygmo(work: Work) -> Callable[[], Any]:
    """With pygmo's own C++ objective where it has one; Sphere is a Python function."""
    import pygmo

    class InPython:
        def fitness(self, x: np.ndarray) -> list[float]:
            return [work.fun(x, np)]

        def get_bounds(self) -> Any:
            return [-work.half_width] * DIMS, [work.half_width] * DIMS

    native = getattr(pygmo, work.fun.__name__, None)

    def one_run(seed: int) -> float:
        population = pygmo.population(native(DIMS) if native else InPython(), PLAIN, seed=seed)
        return (
            pygmo.algorithm(pygmo.pso(work.iterations, seed=seed)).evolve(population).champion_f[0]
        )

    return lambda: [one_run(seed) for seed in range(work.runs)]


CONTENDERS: dict[str, Callable[[Work], Callable[[], Any]]] = {
    "deferred": functools.partial(ours, "r-pso-clus"),
    "immediate": functools.partial(ours, "r-pso-clus", updating="immediate"),
    "adaptive": functools.partial(ours, "adaptive"),
    "evosax": evosax,
    "direct-port": direct_port,
    "pyswarms": pyswarms,
    "pygmo": pygmo,
}
# These make one run after another in float64, so a few runs give the time of all.
SERIAL = ("pyswarms", "pygmo")
