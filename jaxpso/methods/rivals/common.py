"""What several rivals have in common."""

import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Algorithm, Context, LocalSearch, Swarm


class Population(Algorithm):
    """Members that move together and remember their best points. Local searches may follow them."""

    particles: int = 40
    local_search: Any = None

    fewest = 1

    def __post_init__(self) -> None:
        require_particles(self, self.fewest)
        listed = isinstance(self.local_search, list | tuple)
        searches = self.local_search if listed else [self.local_search]
        if self.local_search is not None and not all(isinstance(s, LocalSearch) for s in searches):
            raise TypeError(
                "local_search must be an object such as CLUS(), a list of those, or None, not "
                f"{self.local_search!r}."
            )

    def init(self, context: Context, points: Points) -> Swarm:
        return Swarm(points.x, jnp.zeros_like(points.x), points, points.best())

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        personal = swarm.personal.improved_by(points)
        return swarm._replace(personal=personal, leader=swarm.leader.improved_by(personal.best()))

    def informed(self, swarm: Swarm) -> Swarm:
        """A leader that a local search has found takes the place of the best member's point."""
        if not self.local_search:
            return swarm
        best = jnp.argmin(swarm.personal.ranks())
        return swarm._replace(personal=put(swarm.personal, best, swarm.leader))


def require_particles(method: Algorithm, fewest: int) -> None:
    """Refuse a population that is too small for the method's equations."""
    if isinstance(method.particles, numbers.Real) and method.particles < fewest:
        raise ValueError(
            f"{type(method).__name__} needs at least {fewest} particles, not {method.particles}."
        )


def fly(context: Context, x: Array, v: Array, bounce: float = 0.0) -> tuple[Array, Array]:
    """`x + v`. What leaves the box is put on its wall, where `v` is scaled by `bounce`."""
    outside = (x + v < context.lower) | (x + v > context.upper)
    return jnp.clip(x + v, context.lower, context.upper), jnp.where(outside, bounce * v, v)


def places(count: int) -> Array:
    """The positions of so many members, in the type that draws have."""
    return jnp.arange(count, dtype=jnp.int32)


def put(points: Points, at: Array, new: Points) -> Points:
    """The points, with new ones at these places."""
    pairs = zip(points, new, strict=True)
    return Points(*(None if old is None else old.at[at].set(a) for old, a in pairs))


def another(context: Context, name: str, n: Array | int, *taken: Array) -> Array:
    """Random positions below `n`, each unlike its counterparts in `taken`, which differ too."""
    rising: list[Array] = []
    for position in jnp.broadcast_arrays(*taken):
        for k, lower in enumerate(rising):
            rising[k], position = jnp.minimum(lower, position), jnp.maximum(lower, position)
        rising.append(position)
    drawn = context.integers(name, rising[0].shape, n - len(taken))
    for position in rising:
        drawn = jnp.where(drawn >= position, drawn + 1, drawn)
    return drawn


def binomial_crossover(context: Context, x: Array, mutant: Array, rate: Array | float) -> Array:
    """Each coordinate comes from the mutant with this chance, and a random one always does."""
    forced = context.integers("j_rand", (len(x), 1), context.dims) == places(context.dims)
    return jnp.where(forced | (context.uniform("crossover", x.shape) < rate), mutant, x)
