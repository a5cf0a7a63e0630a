"""Several problems of one size, posing as one along a mapped axis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.core.pytree import evolve, pytree
from jaxpso.problems.box import Box
from jaxpso.problems.problem import Problem

AXIS = "problems"


def kind(problem: Problem) -> tuple[int, bool]:
    """Problems of one kind have states of one shape, so they can be stacked."""
    return problem.dims, bool(problem._constraints)


@pytree
class Stacked:
    """One of `problems`, as seen from its place on a `vmap` axis named `AXIS`.

    The swarm's arithmetic is compiled once for the whole axis. Only the objectives part ways:
    each gets its own slice of the points, where a `switch` would give it all of them.
    """

    own: Problem
    problems: tuple[Problem, ...]

    @property
    def box(self) -> Box:
        """This problem's box."""
        return self.own.box

    @property
    def threshold(self) -> Any:
        """This problem's threshold."""
        return self.own.threshold

    @property
    def stochastic(self) -> bool:
        """Whether any of the problems needs keys."""
        return any(problem.stochastic for problem in self.problems)

    def _snap(self, x: Array) -> Array:
        return self.own._snap(x)

    def _score(self, x: Array, key: Array | None) -> tuple[Array, Array | None]:
        xs = lax.all_gather(x, AXIS)
        keys = None if key is None else lax.all_gather(jax.random.key_data(key), AXIS)
        scores = [
            problem._score(
                xs[i],
                None if keys is None else jax.random.wrap_key_data(keys[i], impl="threefry2x32"),
            )
            for i, problem in enumerate(self.problems)
        ]
        index = lax.axis_index(AXIS)
        return jax.tree.map(
            lambda *values: lax.dynamic_index_in_dim(jnp.stack(values), index, keepdims=False),
            *scores,
        )


def over_problems(function: Any, problems: Sequence[Problem], *mapped: Any) -> Any:
    """Stack `function(problem, *slices of mapped)` over the problems."""
    if len(problems) == 1:
        result = function(problems[0], *jax.tree.map(lambda a: a[0], mapped))
        return jax.tree.map(lambda a: a[None], result)
    integers = any(problem._integrality is not None for problem in problems)

    def outline(problem: Problem) -> Problem:
        mask = (
            np.zeros(problem.dims, bool) if problem._integrality is None else problem._integrality
        )
        return evolve(
            problems[0],
            box=evolve(problems[0].box, lower=problem.box.lower, upper=problem.box.upper),
            threshold=problem.threshold,
            _integrality=mask if integers else None,
            _objective=None,
            _constraints=(),
        )

    outlines = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(outline, problems))
    return jax.vmap(lambda own, *a: function(Stacked(own, tuple(problems)), *a), axis_name=AXIS)(
        outlines, *mapped
    )
