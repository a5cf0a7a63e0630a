"""What a method is: a swarm, and the moves that make up one of its iterations.

A move proposes points and later accepts their scores. It never calls the objective, so the
compiled loop, objectives on the host and ask/tell all drive the same moves.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.problems.box import Box


class Swarm(NamedTuple):
    """What a method carries from one move to the next. The paper's letters are on the right."""

    position: Array  # x
    velocity: Array  # v
    personal: Points  # p
    leader: Points  # g
    memory: Any  # whatever the local search keeps


class Turn(NamedTuple):
    """One iteration: its random numbers, how many came before it, and how many are planned."""

    draws: Draws
    iteration: Array
    iterations: Array


class Move(Protocol):
    """One part of an iteration, repeated until `cursor`, its count of evaluations, is `size`."""

    @property
    def size(self) -> Any:
        """How many evaluations it makes in an iteration."""

    @property
    def at_once(self) -> bool:
        """Whether one batch is always enough."""

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        """The next points to evaluate, shaped `(count, dims)`, all inside the box."""

    def accept(self, turn: Turn, swarm: Swarm, cursor: Array, points: Points) -> tuple[Swarm, Any]:
        """Learn from those points, and give the new cursor."""


class LocalSearch(Protocol):
    """What follows the flight of the particles in each iteration."""

    def _evaluations(self) -> Any:
        """How many evaluations it makes in an iteration."""

    def _remember(self, box: Box, personal: Points) -> Any:
        """Its memory at the start of a run."""

    def _move(self, box: Box, immediate: bool, ahead: bool) -> Move:
        """Its move. Only if `ahead` may that propose points which it then discards."""


class Method(Protocol):
    """A whole optimizer."""

    @property
    def particles(self) -> int:
        """How many points a run starts from."""

    def _evaluations(self) -> Any:
        """How many evaluations it makes in an iteration."""

    def _start(self, draws: Draws, box: Box, points: Points) -> Swarm:
        """The swarm, given its evaluated starting points."""

    def _moves(self, box: Box, ahead: bool) -> tuple[Move, ...]:
        """The moves of an iteration, in order."""
