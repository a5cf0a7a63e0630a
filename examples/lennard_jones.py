"""The 13-atom Lennard-Jones cluster, whose lowest energy is -44.326801, an icosahedron.

It has about 1500 local minima. The memetic method goes from one to another by gradient descents.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso

ATOMS = 13
FIRST, SECOND = np.triu_indices(ATOMS, k=1)


def energy(atoms: jax.Array) -> jax.Array:
    inverse_sixth = jnp.sum((atoms[FIRST] - atoms[SECOND]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


box = jaxpso.Box(np.full((ATOMS, 3), -1.5), 1.5)
result = jaxpso.minimize(
    energy, box, method="memetic", runs=8, max_evaluations=5000, dtype="float64"
)
print(result)
print(f"{np.sum(result.runs.fun < -44.3268)} of {len(result.runs)} runs found the icosahedron")
