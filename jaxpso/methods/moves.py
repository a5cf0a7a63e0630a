"""Playing a move against an objective that JAX can trace."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import barrier, evolve
from jaxpso.methods.protocol import Move, Swarm, Turn
from jaxpso.problems.problem import Objective, Problem, cast

T = TypeVar("T")


def setting_type(value: Any, dtype: DTypeLike) -> DTypeLike:
    """Counts are int32, and every other setting has the type of the run."""
    return jnp.int32 if jnp.issubdtype(jnp.result_type(value), jnp.integer) else dtype


def prepare(problem: Problem, settings: T, dtype: DTypeLike) -> tuple[Problem, T]:
    """Bring a problem and a method's settings to JAX arrays of one precision."""
    problem = cast(problem, dtype)
    problem = evolve(problem, box=jax.tree.map(jnp.asarray, problem.box))
    return problem, jax.tree.map(lambda a: jnp.asarray(a, setting_type(a, dtype)), settings)


def evaluate(problem: Objective, draws: Draws, x: Array, first: ArrayLike) -> Points:
    """Score a batch of flat points, which follow `first` others in this iteration."""
    keys = draws.keys("noise", len(x), first) if problem.stochastic else None
    return Points.scored(x, *barrier(jax.vmap(problem._score)(problem._snap(x), keys)))


def play(move: Move, turn: Turn, swarm: Swarm, problem: Objective, first: Any = 0) -> Swarm:
    """Propose, evaluate and accept until the move is done."""

    def batch(carry: tuple[Swarm, Array]) -> tuple[Swarm, Array]:
        swarm, cursor = carry
        swarm, x = move.propose(turn, swarm, cursor)
        return move.accept(turn, swarm, cursor, evaluate(problem, turn.draws, x, first + cursor))

    start = swarm, jnp.int32(0)
    if move.at_once:
        return batch(start)[0]
    return lax.while_loop(lambda carry: carry[1] < move.size, batch, start)[0]
