"""Train two classifiers of about 2,400 weights from values alone, against evosax's strategies.

    pip install '.[peers]'
    python scripts/studies/weights.py

Each search takes 150 steps of 128 points from the same weights, and the loss is the cross-entropy
on the training data. evosax's strategies get the best of two settings.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms
from sklearn.datasets import load_digits

import jaxpso

STEPS, WIDTH = 150, 128

Weights = list[dict[str, Any]]


class Task(NamedTuple):
    """Labelled inputs, and the sizes of the layers of a network with tanh between them."""

    inputs: np.ndarray
    labels: np.ndarray
    layers: tuple[int, ...]

    def loss(self, weights: Weights) -> jax.Array:
        values = jnp.asarray(self.inputs)
        for number, layer in enumerate(weights):
            values = (jnp.tanh(values) if number else values) @ layer["matrix"] + layer["bias"]
        return optax.softmax_cross_entropy_with_integer_labels(values, self.labels).mean()

    def untrained(self, seed: int) -> Weights:
        rng = np.random.default_rng(seed)
        return [
            {"matrix": rng.normal(0, m**-0.5, (m, n)).astype("f4"), "bias": np.zeros(n, "f4")}
            for m, n in itertools.pairwise(self.layers)
        ]


def digits() -> Task:
    images, labels = load_digits(return_X_y=True)
    return Task(images[:500] / 16, labels[:500], (64, 32, 10))


def spirals() -> Task:
    radii, labels = np.linspace(0.3, 2, 150), np.arange(150) % 3
    angles = 3 * radii + 2 * np.pi / 3 * labels
    return Task((radii * [np.cos(angles), np.sin(angles)]).T, labels, (2, 46, 46, 3))


def with_evosax(task: Task, strategy: Any, deviation: float, seed: int) -> float:
    params, key = strategy.default_params.replace(std_init=deviation), jax.random.key(seed)

    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        population, state = strategy.ask(key, state, params)
        values = jax.vmap(task.loss)(population)
        return strategy.tell(key, population, values, state, params)[0], values.min()

    state = strategy.init(key, task.untrained(seed), params)
    return float(jax.lax.scan(step, state, jax.random.split(key, STEPS))[1].min())


def losses(task: Task, seed: int) -> Iterator[tuple[str, float]]:
    x0 = task.untrained(seed)
    options = {"method": jaxpso.Auto(WIDTH), "iterations": STEPS - 1, "progress": False}
    yield "Auto(width=128)", jaxpso.minimize(task.loss, x0=x0, seed=seed, **options).fun
    for name in ("SNES", "Sep_CMA_ES"):
        strategy = getattr(algorithms, name)(WIDTH, x0)
        yield name, min(with_evosax(task, strategy, deviation, seed) for deviation in (0.1, 0.3))
    strategies = (algorithms.PGPE(WIDTH, x0, optimizer=optax.adam(rate)) for rate in (0.03, 0.1))
    yield "PGPE with Adam", min(with_evosax(task, each, 0.1, seed) for each in strategies)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    for task in (digits, spirals):
        found = (f"{name} {value:.2g}" for name, value in losses(task(), seed))
        print(f"{task.__name__}:", ", ".join(found), flush=True)


if __name__ == "__main__":
    main()
