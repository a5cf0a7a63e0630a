"""Train on minibatches, with `stochastic="shared"`, against evosax's strategies.

    pip install '.[peers]'
    python scripts/studies/minibatches.py

Each search takes 200 steps of 128 points from the same weights, and the points of a step share a
key. The table gives the loss on all the data, as a mean over seeds. Each of evosax's strategies
gets the best of its settings, which is chosen on another seed.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms
from sklearn.datasets import load_digits

import jaxpso

STEPS, WIDTH, BATCH = 200, 128, 32
DEVIATIONS, RATES = (0.03, 0.1, 0.3), (0.01, 0.03, 0.1)


class Task(NamedTuple):
    """The first weights, the loss on the minibatch of a key, and that on all the data."""

    x0: Any
    loss: Callable[..., jax.Array]
    whole: Callable[[Any], jax.Array]


def untrained(*layers: int) -> Any:
    rng = np.random.default_rng(0)
    return [
        (rng.normal(0, m**-0.5, (m, n)).astype("f4"), np.zeros(n, "f4"))
        for m, n in itertools.pairwise(layers)
    ]


def network(weights: Any, values: jax.Array) -> jax.Array:
    for number, (matrix, bias) in enumerate(weights):
        values = (jnp.tanh(values) if number else values) @ matrix + bias
    return values


def classifier(*hidden: int) -> Task:
    images, labels = map(jnp.asarray, load_digits(return_X_y=True))

    def loss(weights: Any, rows: Any = slice(None)) -> jax.Array:
        logits = network(weights, images[rows] / 16)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def sampled(weights: Any, *, key: jax.Array) -> jax.Array:
        return loss(weights, jax.random.randint(key, (BATCH,), 0, len(labels)))

    return Task(untrained(64, *hidden, 10), sampled, loss)


def control(x0: Any, move: Callable[..., Any], spread: list[float], steps: int) -> Task:
    """A minibatch is one episode from a random start, and all the data are 500 episodes."""

    def episode(weights: Any, *, key: jax.Array) -> jax.Array:
        start = jnp.array(spread) * jax.random.uniform(key, (len(spread),), minval=-1)
        return jax.lax.scan(lambda state, _: move(weights, state), start, length=steps)[1].mean()

    keys = jax.random.split(jax.random.key(999), 500)
    return Task(x0, episode, lambda w: jax.vmap(lambda key: episode(w, key=key))(keys).mean())


def pendulum(weights: Any, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    angle, speed = state
    push = jnp.tanh(network(weights, jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 4]))[0])
    speed = jnp.clip(speed + 1.5 * jnp.sin(angle) + 0.6 * push, -8, 8)
    return jnp.array([angle + 0.1 * speed, speed]), 1 - jnp.cos(angle) + 0.01 * speed**2


def cart_pole(weights: Any, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The pole must be swung up, and the cart kept near the middle."""
    place, speed, angle, turning = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = 10 * jnp.tanh(network(weights, jnp.array([place, speed / 3, cos, sin, turning / 5]))[0])
    speed, turning = speed + 0.05 * push, turning + 0.05 * (10 * sin - push * cos)
    state = jnp.array([place + 0.05 * speed, speed, angle + 0.05 * turning, turning])
    return state, 1 - cos + jnp.tanh(0.05 * place**2)


TASKS = {
    "softmax": classifier,
    "network": lambda: classifier(32),
    "pendulum": lambda: control(untrained(3, 16, 1), pendulum, [np.pi, 1], 60),
    "cart-pole": lambda: control(untrained(5, 16, 1), cart_pole, [1, 1, np.pi, 1], 100),
}


def with_evosax(task: Task, name: str, seed: int, deviation: float, rate: float) -> jax.Array:
    options = {"optimizer": optax.adam(rate)} if name in ("Open_ES", "PGPE") else {}
    if name == "Open_ES":
        options["std_schedule"] = lambda _: deviation
    strategy = getattr(algorithms, name)(WIDTH, task.x0, **options)
    params, key = strategy.default_params, jax.random.key(seed)
    params = params if name == "Open_ES" else params.replace(std_init=deviation)

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        population, state = strategy.ask(key, state, params)
        values = jax.vmap(functools.partial(task.loss, key=jax.random.fold_in(key, 1)))(population)
        return strategy.tell(key, population, values, state, params)[0], None

    state = jax.lax.scan(step, strategy.init(key, task.x0, params), jax.random.split(key, STEPS))[0]
    return task.whole(strategy.get_mean(state))


def losses(task: Task, seeds: int) -> Iterator[tuple[str, list[Any]]]:
    options = {"method": jaxpso.Auto(WIDTH), "iterations": STEPS - 1, "progress": False}
    x = jaxpso.minimize(task.loss, x0=task.x0, stochastic="shared", runs=seeds, **options).runs.x
    yield "jaxpso", jax.vmap(task.whole)(x)
    for name in ("Open_ES", "PGPE", "SNES", "Sep_CMA_ES"):
        run = jax.jit(functools.partial(with_evosax, task, name))
        settings = itertools.product(DEVIATIONS, RATES if name in ("Open_ES", "PGPE") else [0.0])
        best = min(settings, key=lambda setting: run(seeds, *setting))
        yield name, [run(seed, *best) for seed in range(seeds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    for name in options.tasks:
        cells = (
            f"{who} {np.mean(found):.3f} ± {np.std(found, ddof=1) / len(found) ** 0.5:.3f}"
            for who, found in losses(TASKS[name](), options.seeds)
        )
        print(f"{name}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()
