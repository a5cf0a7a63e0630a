"""Fit the four rates of a predator-prey model to noisy counts."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso

TRUE_RATES = {"birth": 1.1, "predation": 0.4, "death": 0.4, "conversion": 0.1}
STEP, STEPS, NOISE = 0.25, 100, 0.05


def log_populations(rates: dict[str, jax.Array]) -> jax.Array:
    """Lotka-Volterra by the classical Runge-Kutta method, in logarithms to stay positive."""

    def slope(state: jax.Array) -> jax.Array:
        prey, predators = jnp.exp(state)
        growth = rates["birth"] - rates["predation"] * predators
        return jnp.stack([growth, rates["conversion"] * prey - rates["death"]])

    def advance(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        k1 = slope(state)
        k2 = slope(state + STEP / 2 * k1)
        k3 = slope(state + STEP / 2 * k2)
        k4 = slope(state + STEP * k3)
        state = state + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state, state

    return jax.lax.scan(advance, jnp.log(jnp.array([10.0, 5.0])), length=STEPS)[1]


def residuals(rates: dict[str, jax.Array], observed: jax.Array) -> jax.Array:
    # Rates that make the integration blow up give NaN, which simply ranks worst.
    return log_populations(rates) - observed


observed = log_populations(TRUE_RATES) + np.random.default_rng(0).normal(0, NOISE, (STEPS, 2))
box = jaxpso.Box(dict.fromkeys(TRUE_RATES, 0.01), 2.0)
result = jaxpso.fit(residuals, box, args=(observed,))
for name, rate in TRUE_RATES.items():
    print(f"{name:>10}: fitted {result.x[name]:.4f} +- {result.stderr[name]:.4f}, true {rate}")
