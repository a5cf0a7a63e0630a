"""Add the CLUS step to another library's population: SciPy's differential evolution.

Every five generations, CLUS searches around the population and its find replaces the best member.
Centred Rastrigin suits CLUS, because its optimum has equal coordinates.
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


def evolve(rounds: int, with_clus: bool) -> float:
    random = np.random.default_rng(0)
    population = random.uniform(-5.12, 5.12, (20, 10))
    # A CLUS step costs as much as five generations, so both sides get the same evaluations.
    generations = 5 if with_clus else 10
    options = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
    for key in jax.random.split(jax.random.key(0), rounds):
        found = differential_evolution(
            rastrigin, bounds, init=population, maxiter=generations, seed=random, **options
        )
        population = found.population
        if with_clus:
            x, _ = clus_step(key, problem, population, found.x, found.fun)
            population[found.population_energies.argmin()] = x
    return rastrigin(population.T).min()


alone, helped = evolve(150, with_clus=False), evolve(150, with_clus=True)
print(f"differential evolution alone: {alone:.3g}; with CLUS: {helped:.3g}")
