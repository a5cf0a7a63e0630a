"""Add the CLUS step to another library's population: SciPy's differential evolution.

Every ten generations, CLUS searches around the population and its find replaces the best member.
Centred Rastrigin suits CLUS, because its optimum has equal coordinates. But CLUS only copies the
members' coordinates: it solves the problem once a small population has settled into local minima,
and merely helps a large one that is still scattered.
"""

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxpso

problem = jaxpso.benchmark("rastrigin", dims=10)
bounds = list(zip(problem.box.lower, problem.box.upper, strict=True))
clus_step = jax.jit(jaxpso.CLUS().step)


def rastrigin(columns: np.ndarray) -> np.ndarray:
    return np.sum(columns**2 - 10 * np.cos(2 * np.pi * columns) + 10, axis=0)


def evolve(members: int, with_clus: bool) -> float:
    random = np.random.default_rng(0)
    population = random.uniform(-5.12, 5.12, (members, 10))
    # Without CLUS, its 100 trials go to more generations, so both sides get the same evaluations.
    generations = 10 if with_clus else 10 + 100 // members
    options = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
    for key in jax.random.split(jax.random.key(0), 2000 // members):
        found = differential_evolution(
            rastrigin, bounds, init=population, maxiter=generations, seed=random, **options
        )
        population = found.population
        if with_clus:
            x, _ = clus_step(key, problem, population, found.x, found.fun)
            population[found.population_energies.argmin()] = x
    return rastrigin(population.T).min()


found = {members: (evolve(members, False), evolve(members, True)) for members in (100, 20)}
for members, (alone, helped) in found.items():
    print(f"{members} members. Differential evolution alone: {alone:.3g}; with CLUS: {helped:.3g}")
