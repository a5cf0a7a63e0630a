"""Lennard-Jones clusters: the memetic method against SciPy's basinhopping, at equal gradients.

usage: python scripts/studies/clusters.py [--atoms 13 19 26 38] [--runs 20] [--evaluations 15000]
Both get the energy and its gradient in float64, and start uniformly in the same cube.
"""

import argparse
import contextlib
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxpso

LOWEST = {13: -44.326801, 19: -72.659782, 20: -77.177043, 26: -108.315616, 38: -173.928427}
TOLERANCE = 1e-3


def energy(x: jax.Array) -> jax.Array:
    atoms = x.reshape(-1, 3)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in atoms.T)
    sixth = (1 - jnp.eye(len(atoms))) / (squares + jnp.eye(len(atoms))) ** 3
    return 2 * jnp.sum(sixth**2 - sixth)


def energy_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    """The same in NumPy, differentiated by hand."""
    atoms = x.reshape(-1, 3)
    squares = scipy.spatial.distance.cdist(atoms, atoms, "sqeuclidean")
    np.fill_diagonal(squares, np.inf)
    sixth = 1 / (squares * squares * squares)
    pull = 24 * sixth * (1 - 2 * sixth) / squares
    gradient = pull.sum(axis=1)[:, None] * atoms - pull @ atoms
    return 2 * np.sum(sixth * (sixth - 1)), gradient.ravel()


def memetic(atoms: int, options: argparse.Namespace) -> np.ndarray:
    return jaxpso.minimize(
        energy,
        [(-options.half, options.half)] * (3 * atoms),
        method="memetic",
        runs=options.runs,
        seed=options.seed,
        max_evaluations=options.evaluations,
        dtype="float64",
        progress=False,
    ).runs.fun


def basinhopping(atoms: int, options: argparse.Namespace) -> np.ndarray:
    """With its default step and temperature, and L-BFGS-B, cut off at the budget."""

    def run(rng: np.random.Generator) -> float:
        values: list[float] = []

        def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
            if len(values) == options.evaluations:
                raise TimeoutError
            value, gradient = energy_and_gradient(x)
            values.append(value)
            return value, gradient

        start = rng.uniform(-options.half, options.half, 3 * atoms)
        descent = {"method": "L-BFGS-B", "jac": True}
        with contextlib.suppress(TimeoutError):
            scipy.optimize.basinhopping(counted, start, 10**9, minimizer_kwargs=descent, seed=rng)
        return np.nanmin(values)

    return np.array([run(rng) for rng in np.random.default_rng(options.seed).spawn(options.runs)])


def report(name: str, solver: Callable, atoms: int, options: argparse.Namespace) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    gaps = solver(atoms, options) - LOWEST[atoms]
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(
        f"{atoms} atoms, {name:<15} {np.sum(gaps < TOLERANCE):>3} of {options.runs}, "
        f"median gap {np.median(gaps):5.2f}, {wall:5.1f} s ({cpu:.1f} s of CPU)",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", choices=LOWEST, default=[13, 19, 26, 38])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--evaluations", type=int, default=15_000)
    parser.add_argument("--half", type=float, default=2.0, help="half the side of the cube")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["memetic", "basinhopping"])
    options = parser.parse_args()
    for atoms in options.atoms:
        if options.only != "basinhopping":
            report("memetic", memetic, atoms, options)
            report("compiled before", memetic, atoms, options)
        if options.only != "memetic":
            report("basinhopping", basinhopping, atoms, options)


if __name__ == "__main__":
    main()
