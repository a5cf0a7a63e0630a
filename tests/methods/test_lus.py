"""Where LUS stalls as published. Its range only ever shrinks, so it has a limited way to go."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso

RUNS = 2000


def published(fun, low, high, dims, iterations):
    """Pedersen's steps in NumPy, for many runs, with the samples kept inside the box."""
    random = np.random.default_rng(0)
    x, d = random.uniform(low, high, (RUNS, dims)), np.full((RUNS, 1), float(high - low))
    for _ in range(iterations):
        y = random.uniform(np.maximum(x - d, low), np.minimum(x + d, high))
        better = (fun(y) < fun(x))[:, None]
        x, d = np.where(better, y, x), np.where(better, d, d * 2 ** (-1 / (3 * dims)))
    return fun(x)


@pytest.mark.parametrize(
    ("fun", "low", "high", "dims", "level"),
    [
        (lambda x, xp=np: xp.sum(x, axis=-1), 10, 20, 2, 20.01),
        (lambda x, xp=np: xp.max(abs(x), axis=-1), -5, 5, 3, 0.01),
    ],
    ids=["on a face", "on a ridge"],
)
def test_it_stalls_as_often_as_the_published_steps(fun, low, high, dims, level):
    expected = np.mean(published(fun, low, high, dims, 600) > level)
    options = {"method": "lus", "runs": RUNS, "iterations": 600}
    found = jaxpso.minimize(lambda x: fun(x, jnp), [(low, high)] * dims, **options).runs.fun
    assert expected > 0
    assert np.mean(found > level) == pytest.approx(expected, abs=4 * math.sqrt(2 * expected / RUNS))
