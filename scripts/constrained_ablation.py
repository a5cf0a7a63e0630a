"""The adaptive method's parts on constrained problems: python scripts/constrained_ablation.py

The problems and their optima are g01, g05, g06, g10 and g13 of the CEC 2006 suite (Liang et al.),
whose equalities are met within 1e-4. A run succeeds if it ends within 0.01% of the optimum.
"""

from typing import Any

import jax
import jax.numpy as jnp
from coco import ABLATIONS
from scipy.optimize import NonlinearConstraint

import jaxpso


def problem(fun: Any, bounds: Any, optimum: float, equal: bool) -> jaxpso.Problem:
    """`fun` gives the objective, then the values that must be at most, or exactly, zero."""
    constraint = NonlinearConstraint(lambda x: jnp.stack(fun(*x)[1:]), 0 if equal else -jnp.inf, 0)
    return jaxpso.Problem(
        lambda x: fun(*x)[0],
        bounds,
        name=fun.__name__,
        threshold=optimum + 1e-4 * abs(optimum),
        constraints=constraint,
        equality_tolerance=1e-4,
    )


def g06(a: jax.Array, b: jax.Array) -> list[jax.Array]:
    outside, inside = 100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81
    return [(a - 10) ** 3 + (b - 20) ** 3, outside, inside]


def g01(*x: jax.Array) -> list[jax.Array]:
    return [
        5 * sum(v - v**2 for v in x[:4]) - sum(x[4:]),
        *(2 * (x[i] + x[j]) + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))),
        *(x[9 + i] - 8 * x[i] for i in range(3)),
        *(x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)),
    ]


def g05(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> list[jax.Array]:
    """Without its two inequalities, which are slack at the optimum."""
    return [
        3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        1000 * (jnp.sin(-c - 0.25) + jnp.sin(-d - 0.25)) + 894.8 - a,
        1000 * (jnp.sin(c - 0.25) + jnp.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (jnp.sin(d - 0.25) + jnp.sin(d - c - 0.25)) + 1294.8,
    ]


def g10(*x: jax.Array) -> list[jax.Array]:
    return [
        x[0] + x[1] + x[2],
        0.0025 * (x[3] + x[5]) - 1,
        0.0025 * (x[4] + x[6] - x[3]) - 1,
        0.01 * (x[7] - x[4]) - 1,
        833.33252 * x[3] + 100 * x[0] - x[0] * x[5] - 83333.333,
        1250 * (x[4] - x[3]) + x[1] * (x[3] - x[6]),
        1_250_000 - 2500 * x[4] + x[2] * (x[4] - x[7]),
    ]


def g13(*x: jax.Array) -> list[jax.Array]:
    return [
        jnp.exp(jnp.prod(jnp.stack(x))),
        sum(v**2 for v in x) - 10,
        x[1] * x[2] - 5 * x[3] * x[4],
        x[0] ** 3 + x[1] ** 3 + 1,
    ]


PROBLEMS = [
    problem(g01, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], -15, equal=False),
    problem(g05, [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2, 5126.4967, equal=True),
    problem(g06, [(13, 100), (0, 100)], -6961.8139, equal=False),
    problem(g10, [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5, 7049.2480, equal=False),
    problem(g13, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3, 0.0539415, equal=True),
]

if __name__ == "__main__":
    methods = {name: jaxpso.preset("adaptive", **change) for name, change in ABLATIONS.items()}
    table = jaxpso.sweep(PROBLEMS, methods, runs=50, max_evaluations=100_000, dtype="float64")
    rates = jaxpso.summarize(table).pivot_table("success_rate", "method", "problem", sort=False)
    print(rates.assign(mean=rates.mean(axis=1)).round(2))
