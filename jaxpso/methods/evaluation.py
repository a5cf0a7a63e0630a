"""Evaluating a batch of points with an objective that JAX can trace."""

from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import barrier
from jaxpso.problems.problem import Details, Objective


def evaluate(
    problem: Objective, draws: Draws, x: Array, first: ArrayLike, reads: str | None = None
) -> tuple[Points, Details | None]:
    """Score flat points, which follow `first` others in this iteration, for a move that `reads`."""
    keys = draws.keys("noise", len(x), first) if problem.stochastic else None
    measure: Any = problem._score if reads is None else problem._measure
    fun, violation, *details = barrier(jax.vmap(measure)(problem._snap(x), keys))
    return Points.scored(x, fun, violation), details[0] if details else None
