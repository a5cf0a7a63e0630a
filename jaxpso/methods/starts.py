"""Where the memetic method's next descents start: afresh, or from the personal bests."""

import jax.numpy as jnp
from jax import Array

from jaxpso.core.boundary import clamp, scatter
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, pick
from jaxpso.problems.box import Box

Mix = dict
FOR_VALUES = dict(fresh=0.05, cross=0.1, few=0.4, lead=0.5, lo=0.04, hi=0.2, run=3.0, spread=0.0, deep=0.0, each=2.0, keep=0.7, diff=0.1, rel=0.0, slide=0.0, nudge=0.0, jump=0.3, runlo=1.0)
FOR_RESIDUALS = FOR_VALUES | dict(fresh=0.4, cross=0.3, few=0.1, diff=0.05, spread=0.7, deep=2.0, rel=0.5, lead=0.3)


def draw(draws: Draws, box: Box, T: Mix, personal: Points, owners: Array) -> tuple[Array, Array]:
    """A start for each of the particles `owners`, and whether it owes nothing to the swarm."""
    shape, dtype = (len(owners), len(box.lower)), personal.x.dtype
    kind, lead, size, where, span, spread, deep, rel = draws.uniform("start", (8, len(owners), 1), dtype)
    u, v, w = draws.uniform("start coordinates", (3, *shape), dtype)
    a, b = pick(personal.x, draws.integers("donors", (2, len(owners)), len(personal.x)))
    parent = jnp.where(lead < T["lead"], personal.best().x[None], pick(personal.x, owners))
    width = (box.upper - box.lower)[None]

    fresh = scatter(box, u)
    anchor = jnp.clip(0, box.lower, box.upper)[None]
    small = anchor + (fresh - anchor) * 10 ** -(T["deep"] * jnp.maximum(2 * deep - 1, 0) + T["each"] * v)
    fresh = jnp.where((spread < T["spread"]), small, fresh)
    offset = (jnp.arange(len(box.lower), dtype=dtype)[None] - jnp.floor(where * len(box.lower))) % len(box.lower)
    unit = (a - box.lower[None]) / width
    lent = scatter(box, jnp.take_along_axis(unit, (w * len(box.lower)).astype(int), axis=1)) + (2 * u - 1) * width * 0.1
    other = jnp.where(size < T["slide"], lent, jnp.where(size > 1 - T["nudge"], parent + (2 * u - 1) * width * T["jump"], fresh))
    few = jnp.where(offset < T["runlo"] + jnp.floor(span * T["run"]), other, parent)
    cross = jnp.where(w < T["keep"], jnp.where(size < 0.5, parent, a), fresh)
    diff = parent + jnp.where(w < span, a - b, 0) + (2 * u - 1) * width * 0.1 * 1e-4**size
    shaken = parent + (2 * u - 1) * jnp.where(rel < T["rel"], abs(parent) * 2 * 0.1**size, width * T["lo"] * (T["hi"] / T["lo"]) ** size)
    edges = jnp.cumsum(jnp.array([T["fresh"], T["cross"], T["few"], T["diff"]], dtype))
    x = shaken
    for edge, option in zip(edges[::-1], [diff, few, cross, fresh]):
        x = jnp.where(kind < edge, option, x)
    inside = clamp(x, box.lower, box.upper)
    return clamp(2 * inside - x, box.lower, box.upper), kind[:, 0] < edges[0]
