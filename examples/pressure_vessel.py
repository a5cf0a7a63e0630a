"""The cheapest pressure vessel: 6059.714, with plates that come in sixteenths of an inch."""

import jax
import jax.numpy as jnp
from scipy.optimize import NonlinearConstraint

import jaxpso

Design = dict[str, jax.Array]


def inches(design: Design) -> tuple[jax.Array, ...]:
    return design["shell"] / 16, design["head"] / 16, design["radius"], design["length"]


def cost(design: Design) -> jax.Array:
    shell, head, radius, length = inches(design)
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def margins(design: Design) -> jax.Array:
    """The plates must bear the pressure, and the vessel must hold 750 cubic feet."""
    shell, head, radius, length = inches(design)
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.stack([shell - 0.0193 * radius, head - 0.00954 * radius, volume / 1_296_000 - 1])


result = jaxpso.minimize(
    cost,
    jaxpso.Box(
        {"shell": 1, "head": 1, "radius": 10, "length": 10},
        {"shell": 99, "head": 99, "radius": 200, "length": 200},
    ),
    constraints=NonlinearConstraint(margins, 0, jnp.inf),
    integrality={"shell": True, "head": True, "radius": False, "length": False},
    runs=8,
    dtype="float64",
)
print(result)
