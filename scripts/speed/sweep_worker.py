"""One sweep, twice, in a new process. `benchmark.py --parts sweep` starts this and reads its JSON.

    python -m speed.sweep_worker {jaxpso,evosax} {paper,bbob,own} ITERATIONS

evosax has no CLUS. So its swarm gets as many particles as our iteration has evaluations, and its
grid is over two of its own numbers. As its users would, we map those and the runs with `vmap`, and
compile once for each function and each size of the swarm.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from speed.workloads import PARTICLES, rastrigin

import jaxpso

RUNS = 25
GRID = {"max_r": [1, 2], "min_r": [0.01, 0.1], "max_t": [5, 10, 20, 50, 100, 200]}
OWN_GRID = {"max_r": [2], "min_r": [0.01], "max_t": np.geomspace(5, 500, 17).round().astype(int)}


def work(case: str) -> tuple[list[jaxpso.Problem], dict[str, Any]]:
    if case == "own":
        return [jaxpso.Problem(lambda x: rastrigin(x, jnp), [(-5.12, 5.12)] * 10)], OWN_GRID
    return jaxpso.suite(case), GRID


def ours(case: str, iterations: int) -> Callable[[], int]:
    """The sweep, as a call that gives its number of evaluations."""
    problems, grid = work(case)
    options = {"grid": grid, "runs": RUNS, "iterations": iterations, "progress": False}
    return lambda: int(jaxpso.sweep(problems, "r-pso-clus", **options)["nfev"].sum())


def evosax(case: str, iterations: int) -> Callable[[], int]:
    from evosax.algorithms import PSO

    problems, grid = work(case)
    axes = np.linspace(0.6, 0.8, len(grid["max_r"])), np.linspace(1.2, 1.6, len(grid["min_r"]))
    inertias, pulls = (axis.ravel() for axis in np.meshgrid(*axes))

    @functools.cache
    def program(problem: jaxpso.Problem, size: int) -> Callable[..., jax.Array]:
        pso, box = PSO(population_size=size, solution=jnp.zeros(problem.dims)), problem.box

        def evaluate(key: jax.Array, x: jax.Array) -> jax.Array:
            return jax.vmap(problem)(x, jax.random.split(key, size))

        def one_run(key: jax.Array, inertia: jax.Array, pull: jax.Array) -> jax.Array:
            params = pso.default_params.replace(inertia_coeff=inertia, social_coeff=pull)

            def iterate(state: Any, key: jax.Array) -> tuple[Any, None]:
                x, state = pso.ask(key, state, params)
                x = jnp.clip(x, box.lower, box.upper)
                return pso.tell(key, x, evaluate(key, x), state, params)[0], None

            start, key = jax.random.split(key)
            x = jax.random.uniform(start, (size, problem.dims), minval=box.lower, maxval=box.upper)
            state = pso.init(start, x, evaluate(start, x), params)
            return jax.lax.scan(iterate, state, jax.random.split(key, iterations))[0].best_fitness

        return jax.jit(jax.vmap(jax.vmap(one_run, (0, None, None)), (None, 0, 0)))

    def sweep() -> int:
        keys, evaluations = jax.random.split(jax.random.key(0), RUNS), 0
        for problem in problems:
            for size in (PARTICLES + int(max_t) for max_t in grid["max_t"]):
                values = np.asarray(program(problem, size)(keys, inertias, pulls))
                evaluations += values.size * size * (iterations + 1)
        return evaluations

    return sweep


if __name__ == "__main__":
    library, case, iterations = sys.argv[1:]
    sweep = {"jaxpso": ours, "evosax": evosax}[library](case, int(iterations))
    sweep()
    first_done = time.time()
    evaluations = sweep()
    warm = time.time() - first_done
    print(json.dumps({"first done": first_done, "warm": warm, "evaluations": evaluations}))
