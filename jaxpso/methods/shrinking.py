"""A population that shrinks as its budget is spent, and the exact count of its evaluations.

Its arrays keep their first size. Before a run, the host works out each place's lifetime: the number
of iterations in which it is evaluated. The loop, the budget and `nfev` all go by those integers.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.pytree import evolve
from jaxpso.core.types import AnyArray, ArrayModule
from jaxpso.methods import guard
from jaxpso.methods.protocol import Algorithm, Context, overrides

# At so many moments, the population is checked not to grow.
_CHECKED_MOMENTS = 1001
# From our own measurement: the most widths that are worth compiling, and the least of them.
_WIDTHS, _NARROWEST = 4, 12


def shrinks(method: Algorithm) -> bool:
    """Whether the method defines `particles_at`."""
    return overrides(method, Algorithm, "particles_at")


def widths(method: Algorithm) -> list[int]:
    """The sizes to which a long search cuts its arrays as it goes, from the first down.

    That needs every array to hold its live entries first, which is known only of our own methods.
    """
    count = min(_WIDTHS, (method.particles // _NARROWEST).bit_length()) if method._shipped else 1
    return np.geomspace(method.particles, _NARROWEST, max(count, 1)).round().astype(int).tolist()


def in_iteration(method: Algorithm, context: Context) -> Context:
    """The context, with the particles that are left and the share of the budget that is spent."""
    if (lifetimes := method._lifetimes) is None:
        return evolve(context, particles=_size(jnp, method, context.progress))
    context = evolve(context, particles=(lifetimes > context.iteration).sum(dtype=jnp.int32))
    if method._budget is None:
        return context
    spent = (1.0 + jnp.minimum(lifetimes, context.iteration).astype(context.lower.dtype)).sum()
    return evolve(context, _spent=jnp.minimum(spent / method._budget, 1).astype(spent.dtype))


def over_iterations(method: Algorithm, iterations: int) -> Algorithm:
    """The method with its lifetimes, for a run of so many iterations."""
    return _with_lifetimes(method, _ends(method, max(iterations - 1, 1)), None)


def over_evaluations(method: Algorithm, budget: int) -> tuple[Algorithm, int]:
    """The method with its lifetimes for this budget, and the whole iterations that it pays for."""
    ends, lifetimes = _ends(method, budget).tolist(), np.full(method.particles, LARGEST_COUNT)
    spent, iterations, paid = method.particles, 0, None
    for size in range(method.particles, 0, -1):
        # The iterations at this size go on until the last place has come to its end.
        wanted = max(0, -((spent - ends[size - 1]) // size))
        if paid is None and (affordable := (budget - spent) // size) < wanted:
            paid = iterations + affordable
        if ends[size - 1] > budget:
            break
        spent, iterations = spent + wanted * size, iterations + wanted
        lifetimes[size - 1] = min(iterations, LARGEST_COUNT)
    assert paid is not None
    return _with_lifetimes(method, lifetimes, float(budget)), paid


def _with_lifetimes(method: Algorithm, lifetimes: np.ndarray, budget: float | None) -> Algorithm:
    traced = (*method._traced, "_lifetimes", "_budget")
    lifetimes = np.minimum(lifetimes, LARGEST_COUNT).astype(np.int32)
    return evolve(method, _lifetimes=lifetimes, _budget=budget, _traced=traced)


def _ends(method: Algorithm, total: int) -> np.ndarray:
    """For each place, how much of the `total` is spent when it goes. Some never do."""
    sizes = _size(np, method, np.linspace(0, 1, _CHECKED_MOMENTS))
    if (np.diff(sizes) > 0).any():
        raise ValueError(
            f"{type(method).__name__}.particles_at grows, but a population may only shrink. Ask "
            "for the largest number of points throughout instead."
        )
    places = np.arange(method.particles)
    low, high = np.zeros_like(places), np.full_like(places, total)
    while (low < high).any():
        middle = low + (high - low) // 2
        gone = _size(np, method, middle / total) <= places
        low, high = np.where(gone, low, np.minimum(middle + 1, high)), np.where(gone, middle, high)
    return np.where(places < sizes[-1], np.iinfo(np.int64).max, high)


def _size(xp: ArrayModule, method: Algorithm, progress: Any) -> AnyArray:
    size = guard.called(f"{type(method).__name__}.particles_at", method.particles_at, progress)
    size = xp.broadcast_to(xp.asarray(size), progress.shape)
    return xp.clip(xp.floor(size + 0.5), 1, method.particles).astype(np.int32)
