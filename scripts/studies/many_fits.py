"""Many noisy curves: one call of `fit`, against loops over SciPy and Optimistix under `vmap`.

usage: python scripts/studies/many_fits.py [--model peaks] [--curves 10000] [--sample 200]
A curve is solved if the fit is as good as its true parameters. Times include compiling. SciPy's
loops take a `sample` of the curves, and their times are scaled up to all of them.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxpso

T = np.linspace(0, 10, 100)
NOISE = 0.05


class Model(NamedTuple):
    """`curve(xp, p)` takes the array module. True parameters are uniform within `truths`."""

    curve: Callable[[Any, Any], Any]
    bounds: list[tuple[float, float]]
    truths: list[tuple[float, float]]


def peaks(xp: Any, p: Any) -> Any:
    return sum(p[i] * xp.exp(-0.5 * ((T - p[i + 1]) / p[i + 2]) ** 2) for i in (0, 3))


def ringing(xp: Any, p: Any) -> Any:
    return p[0] * xp.exp(-p[1] * T) * xp.sin(p[2] * T + p[3]) + p[4]


MODELS = {
    "peaks": Model(
        peaks,
        [(0, 5), (0, 10), (0.1, 3)] * 2,
        [(0.5, 3), (3, 5), (0.2, 1), (0.5, 3), (5, 7), (0.2, 1)],
    ),
    "ringing": Model(
        ringing,
        [(0, 5), (0, 2), (0, 30), (-4, 4), (-2, 2)],
        [(0.5, 3), (0, 0.5), (1, 28), (-3, 3), (-1, 1)],
    ),
}


def simulate(model: Model, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Noisy curves, the sum of squares of each at its true parameters, and starts near those."""
    rng = np.random.default_rng(seed)
    truths = rng.uniform(*np.transpose(model.truths), (count, len(model.truths)))
    noise = rng.normal(0, NOISE, (count, len(T)))
    starts = np.clip(truths * rng.uniform(0.97, 1.03, truths.shape), *np.transpose(model.bounds))
    return model.curve(np, truths.T[..., None]) + noise, (noise**2).sum(axis=1), starts


def with_fit(model: Model, ys: np.ndarray, **options: Any) -> np.ndarray:
    def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
        return model.curve(jnp, p) - y

    return jaxpso.fit(residuals, model.bounds, args=(jaxpso.each(ys),), progress=False, **options).x


def with_local_fit(model: Model, ys: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """One descent from a start within 3% of the truth."""
    return with_fit(model, ys, method=jaxpso.Memetic(1), x0=jaxpso.each(starts), iterations=15)


def with_evolution(model: Model, ys: np.ndarray) -> np.ndarray:
    def squares(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return ((model.curve(np, p[..., None]) - y) ** 2).sum(axis=-1)

    options = {"vectorized": True, "updating": "deferred", "seed": 0}
    evolve = scipy.optimize.differential_evolution
    return np.array([evolve(squares, model.bounds, (y,), **options).x for y in ys])


def with_curve_fit(model: Model, ys: np.ndarray) -> np.ndarray:
    def one(y: np.ndarray) -> np.ndarray:
        start, bounds = np.mean(model.bounds, axis=1), np.transpose(model.bounds)
        try:
            with warnings.catch_warnings(action="ignore"):
                return scipy.optimize.curve_fit(
                    lambda _, *p: model.curve(np, p), T, y, start, bounds=bounds
                )[0]
        except RuntimeError:
            return start

    return np.array([one(y) for y in ys])


def with_optimistix(model: Model, ys: np.ndarray) -> np.ndarray:
    """Levenberg-Marquardt from the centre of the box. It takes no bounds."""
    import optimistix

    def one(y: jax.Array) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
        start = jnp.mean(jnp.array(model.bounds), axis=1)
        return optimistix.least_squares(
            lambda p, _: model.curve(jnp, p) - y, solver, start, throw=False
        ).value

    return np.asarray(jax.jit(jax.vmap(one))(ys))


SOLVERS: dict[str, Callable[..., np.ndarray]] = {
    "fit": with_fit,
    "local_fit": with_local_fit,
    "differential_evolution": with_evolution,
    "curve_fit": with_curve_fit,
    "optimistix": with_optimistix,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=MODELS, default="peaks")
    parser.add_argument("--curves", type=int, default=10_000)
    parser.add_argument("--sample", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    model = MODELS[options.model]
    ys, goals, starts = simulate(model, options.curves, options.seed)
    for name in options.solvers:
        count = (
            len(ys) if name in ("fit", "local_fit", "optimistix") else min(options.sample, len(ys))
        )
        began = np.array([time.perf_counter(), time.process_time()])
        found = SOLVERS[name](model, ys[:count], *[starts] * (name == "local_fit"))
        wall, cpu = ([time.perf_counter(), time.process_time()] - began) * len(ys) / count
        with np.errstate(all="ignore"):
            squares = ((model.curve(np, found.T[..., None]) - ys[:count]) ** 2).sum(axis=1)
        share = np.mean(squares <= goals[:count])
        print(f"{name:<23} {share:7.2%} of {count:>6,}, {wall:5.0f} s ({cpu:.0f} s of CPU)")


if __name__ == "__main__":
    main()
