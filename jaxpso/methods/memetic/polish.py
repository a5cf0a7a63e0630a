"""Descents side by side, of the kind that suits the problem, and one alone, which polish runs."""

import dataclasses
import functools
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import pytree, static
from jaxpso.methods.memetic import gauss_newton, lbfgs, sqp
from jaxpso.methods.memetic.descent import Descent, Frame
from jaxpso.methods.memetic.differences import Stencil
from jaxpso.methods.memetic.optax_descent import OptaxDescent
from jaxpso.methods.protocol import Method, Move, Situation, Swarm, Turn
from jaxpso.problems.problem import Details, Objective

# Following constraints takes dense matrices, whose cost grows with the cube of the variables.
MOST_CONSTRAINED = 500


def begin(points: Points, details: Details | None, optax: OptaxDescent | None) -> Descent:
    """A descent from each of these points."""
    assert details is not None
    blank = (optax or _kind(points, details)).blank
    return jax.vmap(lambda p, d: Descent.at(p.x, p.fun, blank(p, d)))(points, details)


def advance(
    frame: Frame, descents: Descent, points: Points, details: Details, optax: OptaxDescent | None
) -> Descent:
    """Take a step of each descent, given its evaluated trial."""
    step = functools.partial((optax or _kind(points, details)).step, frame)
    return jax.vmap(step)(descents, points, details)


def _kind(points: Points, details: Details) -> ModuleType:
    """The module of the descent that suits the problem. Each has `blank` and `step`."""
    if details.constraints is not None and points.x.shape[-1] <= MOST_CONSTRAINED:
        return sqp
    return lbfgs if details.residuals is None else gauss_newton


@pytree
class SingleDescent(Method):
    """Descend from one point, a step an iteration, until rounding hides any further gain."""

    _optax: OptaxDescent | None = static(default=None)
    _stencil: Stencil = static(default=Stencil())
    particles = 1
    _detailed = True

    def _choose(self, situation: Situation) -> "SingleDescent":
        return SingleDescent(self._optax, Stencil.needed(situation))

    def _evaluations(self) -> int:
        return self._stencil.size

    def _start(
        self, draws: Draws, problem: Objective, points: Points, details: Details | None
    ) -> Swarm:
        descent = begin(points, details, self._optax)
        return Swarm(points.x, jnp.zeros_like(points.x), points, points.best(), descent)

    def _moves(self, problem: Objective, ahead: bool) -> tuple[Move, ...]:
        frame = Frame.of(problem)
        return (self._stencil.supply(_DescentMove(frame, self._optax), frame),)

    def _converged(self, swarm: Swarm) -> Array:
        return swarm.memory.done[0]


@dataclasses.dataclass(frozen=True)
class _DescentMove:
    frame: Frame
    optax: OptaxDescent | None
    size = 1
    at_once = True
    reads = "slopes"

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        return swarm, swarm.memory.trial

    def accept(
        self, turn: Turn, swarm: Swarm, cursor: Array, points: Points, details: Details
    ) -> tuple[Swarm, int]:
        descent = advance(self.frame, swarm.memory, points, details, self.optax)
        return swarm._replace(leader=swarm.leader.improved_by(points.best()), memory=descent), 1
