"""What a search must offer to get a share of a wide batch, and the two simplest that do."""

import dataclasses
from typing import NamedTuple, Protocol

from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.types import PyTree
from jaxpso.methods.auto import coordinate
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.protocol import Turn


class Leaders(NamedTuple):
    """The best point of all the parts, before a batch and after it."""

    before: Points
    after: Points


class Component(Protocol):
    """A search with `size` points of each batch. It is hashable, and its state is a pytree."""

    @property
    def size(self) -> int: ...

    def start(self, variables: Variables, draws: Draws, leader: Points) -> PyTree:
        """Its state at the start of a run."""

    def propose(self, variables: Variables, turn: Turn, state: PyTree, leader: Points) -> Array:
        """Its points, shaped `(size, dims)`. They may lie outside the box."""

    def accept(
        self, variables: Variables, turn: Turn, state: PyTree, leaders: Leaders, points: Points
    ) -> PyTree:
        """Learn from its evaluated points."""


@dataclasses.dataclass(frozen=True)
class CoordinateSearch:
    """Jumps from the leader along single variables. Its state is their successes, merged."""

    size: int

    def start(self, variables: Variables, draws: Draws, leader: Points) -> Array:
        return leader.x

    def propose(self, variables: Variables, turn: Turn, state: Array, leader: Points) -> Array:
        return coordinate.trials(variables, turn.draws, turn.iteration, self.size, leader.x, state)

    def accept(
        self, variables: Variables, turn: Turn, state: Array, leaders: Leaders, points: Points
    ) -> Array:
        return coordinate.merge(
            turn.iteration, points, points.ranks(), leaders.before, leaders.before
        )


@dataclasses.dataclass(frozen=True)
class UniformDraws:
    """Points anywhere in the box."""

    size: int

    def start(self, variables: Variables, draws: Draws, leader: Points) -> None:
        return None

    def propose(self, variables: Variables, turn: Turn, state: None, leader: Points) -> Array:
        shape = self.size, len(leader.x)
        return variables.anywhere(turn.draws.uniform("uniform part", shape, leader.x.dtype))

    def accept(
        self, variables: Variables, turn: Turn, state: None, leaders: Leaders, points: Points
    ) -> None:
        return None
