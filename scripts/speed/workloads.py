"""The work that `benchmark.py` gives each contender, in any array library `xp`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

PARTICLES, TRIALS = 20, 100


def sphere(x: Any, xp: Any) -> Any:
    return xp.sum(x**2, axis=-1)


def ellipsoid(x: Any, xp: Any) -> Any:
    return sphere(x * xp.logspace(0, 3, x.shape[-1]), xp)


def rastrigin(x: Any, xp: Any) -> Any:
    return xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x) + 10, axis=-1)


def rosenbrock(x: Any, xp: Any) -> Any:
    return xp.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2, axis=-1)


# The function, the half-width of its box, and a target. Every minimum is 0.
PROBLEMS = {
    "sphere": (sphere, 100.0, 1e-8),
    "ellipsoid": (ellipsoid, 5.0, 1e-8),
    "rastrigin": (rastrigin, 5.12, 5.0),
    "rosenbrock": (rosenbrock, 30.0, 1e-8),
}


class Work(NamedTuple):
    """A batch of runs. With a `target` the problem is shifted and rotated, and a run ends there."""

    problem: str
    dims: int
    runs: int
    iterations: int
    dtype: str
    target: float | None = None

    @property
    def half_width(self) -> float:
        return PROBLEMS[self.problem][1]

    @property
    def evaluations(self) -> int:
        """A run's budget: what `iterations` cost R-PSO-CLUS."""
        return PARTICLES + (PARTICLES + TRIALS) * self.iterations

    @property
    def population(self) -> int:
        """A plain swarm's size: one whose iterations cost as much, or a usual one for a target."""
        return PARTICLES + TRIALS if self.target is None else 40

    def objective(self, xp: Any) -> Callable[[Any], Any]:
        fun = PROBLEMS[self.problem][0]
        if self.target is None:
            return lambda x: fun(x, xp)
        random = np.random.default_rng(0)
        shift = self.half_width * random.uniform(-0.4, 0.4, self.dims)
        rotation = np.linalg.qr(random.normal(size=(self.dims, self.dims)))[0]
        shift, rotation = (xp.asarray(a.astype(self.dtype)) for a in (shift, rotation))
        return lambda x: fun((x - shift) @ rotation, xp)
