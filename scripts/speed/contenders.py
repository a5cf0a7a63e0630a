"""The optimizers that `benchmark.py` times, each set up for the same work.

Each takes a `Work` and gives a function of a seed that does it. That returns the final
values, and the evaluations of a run. The methods of evosax and EvoX keep their default settings.
"""

import atexit
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from speed.workloads import PARTICLES, TRIALS, Work

Solve = Callable[[int], tuple[Any, Any]]

W, C = 0.729, 1.494
EVOX = [
    Path(os.environ.get("EVOX_PYTHON", sys.executable)).absolute(),
    Path(__file__).absolute().with_name("evox_worker.py"),
]


def ours(name: Any, work: Work, **settings: Any) -> Solve:
    import jaxpso

    problem = jaxpso.Problem(work.objective(jnp), [(-work.half_width, work.half_width)] * work.dims)
    method = jaxpso.preset(name, **settings) if isinstance(name, str) else name
    options = {"runs": work.runs, "max_evaluations": work.evaluations, "target": work.target}

    def solve(seed: int) -> Any:
        runs = jaxpso.minimize(problem, method=method, seed=seed, progress=False, **options).runs
        return runs.fun, runs.nfev.mean()

    return solve


def own_de(work: Work) -> Solve:
    """Differential evolution as a user writes it, from docs/own.md."""
    import jaxpso

    class DE(jaxpso.Algorithm):
        particles: int = 40
        f: float = 0.5
        cr: float = 0.9

        def init(self, context: Any, points: Any) -> Any:
            return points

        def ask(self, context: Any, state: Any) -> Any:
            a, b, c = context.integers("donors", (3, self.particles), self.particles)
            mutant = state.x[a] + self.f * (state.x[b] - state.x[c])
            cross = context.uniform("cross", state.x.shape) < self.cr
            return jnp.where(cross, mutant, state.x), state

        def tell(self, context: Any, state: Any, points: Any) -> Any:
            return state.improved_by(points)

    return ours(DE(work.population), work)


def batched(one_run: Callable[[jax.Array], Any], runs: int) -> Callable[..., Any]:
    """Compile `one_run(key)`, which gives a value and a count, for these runs side by side."""

    def every_run(seed: jax.Array) -> Any:
        key = jax.random.key(seed)
        return one_run(key) if runs == 1 else jax.vmap(one_run)(jax.random.split(key, runs))

    compiled = jax.jit(every_run).lower(0).compile()
    return lambda seed: jax.device_get(compiled(seed))


def iterated(iterate: Any, state: Any, key: jax.Array, count: int, going: Any) -> tuple[Any, Any]:
    """Up to `count` iterations, and how many. Without `going` it is a scan, which batches best."""
    if going is None:
        keys = jax.random.split(key, count)
        return jax.lax.scan(lambda state, key: (iterate(state, key), None), state, keys)[0], count
    return jax.lax.while_loop(
        lambda carry: going(carry[0]) & (carry[1] < count),
        lambda carry: (iterate(carry[0], jax.random.fold_in(key, carry[1])), carry[1] + 1),
        (state, 0),
    )


def evosax_population(name: str, work: Work) -> Solve:
    from evosax import algorithms

    size, h, evaluate = work.population, work.half_width, work.objective(jnp)
    method = getattr(algorithms, name)(population_size=size, solution=jnp.zeros(work.dims))
    params = method.default_params
    going = None if work.target is None else lambda state: state.best_fitness > work.target

    def iterate(state: Any, key: jax.Array) -> Any:
        x, state = method.ask(key, state, params)
        x = jnp.clip(x, -h, h)
        return method.tell(key, x, evaluate(x), state, params)[0]

    def one_run(key: jax.Array) -> Any:
        start, key = jax.random.split(key)
        x = jax.random.uniform(start, (size, work.dims), minval=-h, maxval=h)
        state = method.init(start, x, evaluate(x), params)
        state, count = iterated(iterate, state, key, work.evaluations // size - 1, going)
        return state.best_fitness, size * (count + 1)

    return batched(one_run, work.runs)


def evosax_cma(work: Work) -> Solve:
    """For a target, it starts at Hansen's population and doubles that at each restart (IPOP)."""
    if work.target is None:
        return cma_start(work, work.population)
    start = functools.cache(functools.partial(cma_start, work))

    def solve(seed: int) -> Any:
        best, spent, size = np.inf, 0, 4 + int(3 * np.log(work.dims))
        while best > work.target and spent < work.evaluations:
            value, cost = start(size)(seed + 1000 * size)
            best, spent, size = min(best, value), spent + cost, 2 * size
        # A start that ends beyond the budget is paid for in time, but its result does not count.
        return best if spent <= work.evaluations else np.inf, spent

    return solve


def cma_start(work: Work, size: int) -> Solve:
    """One descent of CMA-ES. It may leave the box, since clipping costs it many evaluations."""
    from evosax.algorithms import CMA_ES

    h, evaluate = work.half_width, work.objective(jnp)
    cma = CMA_ES(population_size=size, solution=jnp.zeros(work.dims))
    params = cma.default_params.replace(std_init=jnp.asarray(0.4 * h))

    def iterate(carry: Any, key: jax.Array) -> Any:
        x, state = cma.ask(key, carry[0], params)
        values = evaluate(x)
        return cma.tell(key, x, values, state, params)[0], jnp.ptp(values)

    def going(carry: Any) -> Any:
        return (carry[0].best_fitness > work.target) & (carry[1] > 1e-11)

    def one_run(key: jax.Array) -> Any:
        start, key = jax.random.split(key)
        mean = jax.random.uniform(start, (work.dims,), minval=-0.8 * h, maxval=0.8 * h)
        carry, count = (cma.init(start, mean, params), jnp.inf), work.evaluations // size
        carry, count = iterated(iterate, carry, key, count, None if work.target is None else going)
        return carry[0].best_fitness, size * count

    return batched(one_run, work.runs)


@functools.cache
def evox_process() -> Any:
    process = subprocess.Popen(EVOX, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    return process


def evox(work: Work) -> Solve:
    def solve(seed: int) -> Any:
        print(json.dumps([work, seed]), file=evox_process().stdin, flush=True)
        if not (line := evox_process().stdout.readline()):
            sys.exit("EvoX's process failed, as shown above. Name --contenders without evox.")
        return json.loads(line)

    return solve


def direct_port(work: Work) -> Solve:
    """R-PSO-CLUS as one would first write it: a scan over the trials, three draws for each."""
    h, evaluate, uniform = work.half_width, work.objective(jnp), jax.random.uniform

    def trial(p: jax.Array, carry: Any, inputs: Any) -> tuple[Any, None]:
        (g, fg, r), (t, key) = carry, inputs
        keys = jax.random.split(key, 3)
        i = jax.random.randint(keys[0], (work.dims,), 0, PARTICLES)
        d = jax.random.randint(keys[1], (work.dims,), 0, work.dims)
        y = jnp.clip(p[i, d] + r * uniform(keys[2], (work.dims,), minval=-1), -h, h)
        fy, q = evaluate(y), (2.0 - 0.01) * t / TRIALS + 0.01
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

    def one_run(key: jax.Array) -> Any:
        keys = jax.random.split(key, work.iterations + 1)
        x, v = uniform(keys[0], (2, PARTICLES, work.dims), minval=-h, maxval=h)
        fx = evaluate(x)
        state = x, 0.05 * v, x, fx, x[fx.argmin()], fx.min()
        return jax.lax.scan(iterate, state, keys[1:])[0][-1], work.evaluations

    return batched(one_run, work.runs)


def pyswarms(work: Work) -> Solve:
    bounds = np.full(work.dims, -work.half_width), np.full(work.dims, work.half_width)

    def one_run() -> float:
        # pyswarms writes a log into the current folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            from pyswarms.single import GlobalBestPSO

            swarm = GlobalBestPSO(work.population, work.dims, {"w": W, "c1": C, "c2": C}, bounds)
            return swarm.optimize(work.objective(np), work.iterations, verbose=False)[0]

    return lambda _: ([one_run() for _ in range(work.runs)], work.population * work.iterations)


def pygmo(work: Work) -> Solve:
    """With pygmo's own C++ objective where it has one; the others are Python functions."""
    import pygmo

    fun = work.objective(np)

    class InPython:
        def fitness(self, x: np.ndarray) -> list[float]:
            return [fun(x)]

        def get_bounds(self) -> Any:
            return [-work.half_width] * work.dims, [work.half_width] * work.dims

    native = getattr(pygmo, work.problem, None)

    def one_run(seed: int) -> float:
        population = pygmo.population(
            native(work.dims) if native else InPython(), work.population, seed=seed
        )
        return (
            pygmo.algorithm(pygmo.pso(work.iterations, seed=seed)).evolve(population).champion_f[0]
        )

    spent = work.population * (work.iterations + 1)
    return lambda seed: ([one_run(seed * work.runs + run) for run in range(work.runs)], spent)


CONTENDERS: dict[str, Callable[[Work], Solve]] = {
    "deferred": functools.partial(ours, "r-pso-clus"),
    "immediate": functools.partial(ours, "r-pso-clus", updating="immediate"),
    "adaptive": functools.partial(ours, "adaptive"),
    "auto": functools.partial(ours, "auto"),
    "own-de": own_de,
    "evosax": functools.partial(evosax_population, "PSO"),
    "evosax-de": functools.partial(evosax_population, "DifferentialEvolution"),
    "evosax-cma": evosax_cma,
    "evox": evox,
    "direct-port": direct_port,
    "pyswarms": pyswarms,
    "pygmo": pygmo,
}
# These make one run after another in float64, so a few runs give the time of all.
SERIAL = ("pyswarms", "pygmo")
# These compile before their first call.
PRECOMPILED = ("evosax", "evosax-de", "evosax-cma", "direct-port")
# These can end a run at a target.
STOPPING = ("deferred", "adaptive", "auto", "evosax", "evosax-cma", "evox")
