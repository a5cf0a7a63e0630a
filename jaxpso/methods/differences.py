"""A flight whose steps are differences of personal bests, as in differential evolution.

A particle leaves its personal best `p` for `p + f * (elite - p) + f * (a - b)`, in a share of its
variables. The factor `f` and that share follow what has lately succeeded, and the swarm shrinks
as it goes (Zhang and Sanderson's JADE, 2009; Tanabe and Fukunaga's L-SHADE, 2014).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import barrier
from jaxpso.methods.variables import Variables


class Flock(NamedTuple):
    """The usual factor and share; and for each trial of this batch, its own and its particle."""

    usual: Array
    tried: Array
    owners: Array

    @classmethod
    def new(cls, count: int, dtype: Any) -> "Flock":
        """For batches of `count` trials."""
        usual = jnp.stack([jnp.asarray(v, dtype) for v in (0.5, 0.8)])
        return cls(usual, jnp.zeros((2, count), dtype), jnp.zeros(count, jnp.int32))


def relaxed(points: Points, tolerance: Any) -> Points:
    """The points, with violations up to `tolerance` forgiven."""
    if points.violation is None:
        return points
    return points._replace(violation=jnp.maximum(points.violation - tolerance, 0))


def fly(
    variables: Variables,
    draws: Draws,
    flock: Flock,
    personal: Points,
    age: Array,
    progress: Array,
    size: Array,
) -> tuple[Flock, Array]:
    """Trials for the best `size` particles, in turn. The first ones of a flight are scattered."""
    count, (slots, dims), dtype = len(flock.owners), personal.x.shape, personal.x.dtype
    places = jnp.arange(slots, dtype=jnp.int32)
    order = (
        jnp.zeros_like(places)
        .at[personal.ranks()]
        .set(places, unique_indices=True, mode="promise_in_bounds")
    )
    u = draws.uniform("flight", (7, count), dtype)
    number = age * count + places[:count]
    alive = size.astype(dtype)
    elite = jnp.maximum(2, alive * (0.25 + (0.12 - 0.25) * progress))
    others = jnp.stack([u[0] * elite, u[1] ** 1.3 * alive, u[2] * jnp.minimum(alive * 1.3, slots)])
    who = barrier(pick(order, jnp.vstack([number % size, others.astype(jnp.int32)])))
    p, guide, a, b = pick(personal.x, who)

    centred = 2 * u[3:5] - 1
    factor = flock.usual[0] + 0.1 * centred[0] / (1.001 - abs(centred[0])) ** 1
    factor = jnp.clip(abs(factor), 0.02, jnp.where(progress < 0.6, 0.8, 1))
    share = jnp.clip(flock.usual[1] + 0.2 * centred[1], 0, 1)
    share = jnp.where(u[6] < 0.1, 0.95, share)
    factor, share = tried = barrier(jnp.stack([factor, share]))
    pull = 0.7 + (1.2 - 0.7) * progress
    x = p + factor[:, None] * (pull * (guide - p) + a - b)

    fractions = draws.uniform("crossing", (count, dims), dtype)
    lower, upper = variables.box.lower[None], variables.box.upper[None]
    x = jnp.where(x < lower, (p + lower) / 2, jnp.where(x > upper, (p + upper) / 2, x))
    if variables.choices.size:
        kind, stray = draws.uniform("inherit", (2, count, dims), dtype)
        inherited = jnp.where(
            kind < 0.2 / len(variables.choices),
            variables.anywhere(stray),
            jnp.where(kind < 0.6, a, guide),
        )
        x = jnp.where(variables.options[None] > 0, inherited, x)
    forced = (u[5] * dims).astype(jnp.int32)[:, None] == np.arange(dims, dtype=np.int32)[None]
    x = jnp.where((fractions < share[:, None]) | forced, x, p)
    new = number < slots
    x = jnp.where(new[:, None], variables.anywhere(fractions), x)
    return Flock(flock.usual, tried, jnp.where(new, number, who[0])), x


def land(
    flock: Flock,
    personal: Points,
    points: Points,
    ranks: Array,
    tolerance: Any,
    age: Array,
    size: Array,
    flying: Array,
) -> tuple[Flock, Points]:
    """Keep each particle's best trial unless it is worse, and learn from the successes."""
    count, slots, dtype = len(ranks), len(personal.x), personal.x.dtype
    new = age * count < slots
    old = relaxed(personal._replace(x=None).take(flock.owners), tolerance)
    trial = relaxed(points, tolerance)
    rivals = (flock.owners[:, None] == flock.owners[None]) & (ranks[None] < ranks[:, None])
    kept = flying & (new | ~old.beats(trial)) & ~rivals.any(axis=1)
    where = jnp.where(kept, flock.owners, slots)
    personal = jax.tree.map(
        lambda a, b: a.at[where].set(b, mode="drop", wrap_negative_indices=False), personal, points
    )

    gain = old.fun - trial.fun
    if trial.violation is not None:
        gain = jnp.ones_like(gain)
    gain = jnp.where(trial.beats(old) & jnp.isfinite(gain) & ~new & flying, gain, 0)
    weights = (gain / jnp.maximum(gain.max(), jnp.finfo(gain.dtype).tiny)).astype(dtype)[
        None
    ] ** 1.0
    first, second = ((weights * flock.tried**power).sum(axis=1) for power in (1, 2))
    rate = 0.05
    lehmer = second / jnp.maximum(first, 1e-9)
    plain = first / jnp.maximum(weights.sum(), 1e-9)
    mix = jnp.stack([jnp.asarray(v, dtype) for v in (1.0, 1.0)])
    usual = jnp.where(
        weights.sum() > 0,
        flock.usual + rate * (mix * lehmer + (1 - mix) * plain - flock.usual),
        flock.usual,
    )
    return flock._replace(usual=usual), personal
