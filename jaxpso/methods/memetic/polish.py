"""Descents side by side, of the kind that suits the problem, and one alone, which polish runs."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
from jax import Array

from jaxpso.core.points import Points
from jaxpso.core.pytree import static
from jaxpso.methods.memetic import gauss_newton, lbfgs, sqp
from jaxpso.methods.memetic.descent import Descent, Frame
from jaxpso.methods.memetic.differences import Stencil
from jaxpso.methods.memetic.optax_descent import OptaxDescent
from jaxpso.methods.protocol import Algorithm, Context, Situation, Stage, leader_as_answer
from jaxpso.problems.problem import Details

# Following constraints takes dense matrices, whose cost grows with the cube of the variables.
MOST_CONSTRAINED = 500


def begin(points: Points, details: Details | None, optax: OptaxDescent | None) -> Descent:
    """A descent from each of these points."""
    assert details is not None
    blank = (optax or _kind(points, details)).blank
    return jax.vmap(lambda p, d: Descent.at(p.x, p.fun, blank(p, d)))(points, details)


def advance(
    context: Context, descents: Descent, points: Points, optax: OptaxDescent | None
) -> Descent:
    """Take a step of each descent, given its evaluated trial."""
    frame, details = Frame.of(context._problem), context._details
    assert details is not None
    step = functools.partial((optax or _kind(points, details)).step, frame)
    return jax.vmap(step)(descents, points, details)


def _kind(points: Points, details: Details) -> ModuleType:
    """The module of the descent that suits the problem. Each has `blank` and `step`."""
    if details.constraints is not None and points.x.shape[-1] <= MOST_CONSTRAINED:
        return sqp
    return lbfgs if details.residuals is None else gauss_newton


class SingleState(NamedTuple):
    """The best point, and a batch of one descent."""

    leader: Points
    descents: Descent


class SingleDescent(Algorithm):
    """Descend from one point, a step an iteration, until rounding hides any further gain."""

    optax: OptaxDescent | None = None
    stencil: Stencil = static(default=Stencil())

    particles, _size, _reads = 1, 1, "slopes"
    _answer = leader_as_answer

    def init(self, context: Context, points: Points) -> SingleState:
        return SingleState(points.best(), begin(points, context._details, self.optax))

    def ask(self, context: Context, state: SingleState) -> tuple[Array, SingleState]:
        return state.descents.trial, state

    def tell(self, context: Context, state: SingleState, points: Points) -> SingleState:
        descents = advance(context, state.descents, points, self.optax)
        return SingleState(state.leader.improved_by(points.best()), descents)

    def _choose(self, situation: Situation) -> "SingleDescent":
        return SingleDescent(self.optax, Stencil.needed(situation))

    def _stages(self, ahead: bool) -> tuple[Stage, ...]:
        return tuple(map(self.stencil.stage, super()._stages(ahead)))

    def _converged(self, state: SingleState) -> Array:
        return state.descents.done[0]
