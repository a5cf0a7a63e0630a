"""Train an Equinox network on minibatches of digits, for a score that has no gradient.

It needs `pip install equinox scikit-learn`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from sklearn.datasets import load_digits

import jaxpso

images, labels = map(jnp.asarray, load_digits(return_X_y=True))
TRAINING, TEST = jnp.arange(1400), jnp.arange(1400, len(labels))

model = eqx.nn.MLP(64, 10, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
weights, rest = eqx.partition(model, eqx.is_inexact_array)


def accuracy(weights: eqx.Module, rows: jax.Array) -> jax.Array:
    logits = jax.vmap(eqx.combine(weights, rest))(images[rows] / 16)
    return jnp.mean(logits.argmax(axis=1) == labels[rows])


def on_a_minibatch(weights: eqx.Module, *, key: jax.Array) -> jax.Array:
    return accuracy(weights, jax.random.choice(key, TRAINING, (128,)))


result = jaxpso.minimize(
    on_a_minibatch, x0=weights, stochastic="shared", maximize=True, iterations=400, history=True
)
print(f"It classifies {accuracy(result.x, TEST):.0%} of the digits that it has not seen.")

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(result.history)
axes.set(xlabel="Step of 128 networks", ylabel="Accuracy on recent minibatches")
figure.savefig("classifier.png")
