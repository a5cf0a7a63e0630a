"""Keeping points in the box."""

import jax.numpy as jnp
from jax import Array

from jaxpso.core.box import Box

BOUNDARIES = ("clip", "reflect", "wrap")


def clamp(x: Array, lower: Array, upper: Array) -> Array:
    """Clip rows of `x`. Unlike `jnp.clip`, this sends NaN to `lower` too."""
    lower, upper = jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape)
    x = jnp.where(x > lower, x, lower)
    return jnp.where(x < upper, x, upper)


def scatter(box: Box, fractions: Array) -> Array:
    """The points that lie these fractions of the way across the box."""
    return clamp(box.lower[None] + fractions * (box.upper - box.lower)[None], box.lower, box.upper)


def confine(boundary: str, box: Box, x: Array, v: Array) -> tuple[Array, Array]:
    """Bring particles back from at most one width outside the box."""
    inside = clamp(x, box.lower, box.upper)
    if boundary == "clip":
        return inside, v
    if boundary == "reflect":
        x, v = inside - (x - inside), jnp.where(x == inside, v, -v)
    else:
        x = x - jnp.sign(x - inside) * (box.upper - box.lower)[None]
    return clamp(x, box.lower, box.upper), v
