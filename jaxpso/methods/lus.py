"""Local unimodal sampling (Pedersen), the one-point search that CLUS is contrasted with."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import scatter
from jaxpso.core.checks import real
from jaxpso.core.points import Points
from jaxpso.core.pytree import assign, evolve
from jaxpso.methods.protocol import Algorithm, Context, leader_as_answer
from jaxpso.problems.problem import Objective

# By Rechenberg's one-fifth rule, a success makes up for this many failures.
_FAILURES_PER_SUCCESS = 4


class LUSState(NamedTuple):
    """The best point, and the half-width `d` of the range of the next trial."""

    leader: Points
    d: Array


class LUS(Algorithm):
    """One point and one trial an iteration, uniform on `[x - d, x + d]` cut to the box.

    `d` starts as the whole range. Each failure multiplies it by `2 ** (-1 / (gamma * dims))`.
    A search that starts near `x0` must be able to travel, so there a success undoes four failures.
    """

    gamma: float = 3.0

    particles = 1
    _size = 1
    _answer = leader_as_answer
    _shrink: ClassVar[Array]

    def __post_init__(self) -> None:
        assign(self, gamma=real("gamma", self.gamma, 0, strict=True))

    def _prepared(self, problem: Objective) -> Self:
        return evolve(self, _shrink=jnp.exp2(-1 / (self.gamma * problem.box.dims)))

    def init(self, context: Context, points: Points) -> LUSState:
        return LUSState(points.best(), context._problem.box._width)

    def ask(self, context: Context, state: LUSState) -> tuple[Array, LUSState]:
        x, d = state.leader.x, state.d
        lower, upper = jnp.maximum(x - d, context.lower), jnp.minimum(x + d, context.upper)
        near = evolve(context._problem.box, lower=lower, upper=upper)
        return barrier(scatter(near, context.uniform("sample", (1, context.dims)))), state

    def tell(self, context: Context, state: LUSState, points: Points) -> LUSState:
        y, d, shrink = points.best(), state.d, self._shrink
        if context._problem.box._region is not None:
            d = jnp.minimum(d / shrink**_FAILURES_PER_SUCCESS, context.upper - context.lower)
        d = jnp.where(y.beats(state.leader), d, state.d * shrink)
        return LUSState(state.leader.improved_by(y), d)
