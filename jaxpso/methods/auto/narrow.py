"""For a width that is too small for a search: each of its batches takes several iterations."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import pytree, static, when
from jaxpso.core.types import PyTree
from jaxpso.methods.auto.search import Search, SearchWrapper
from jaxpso.methods.moves import accept, reads
from jaxpso.methods.protocol import Move, Swarm, Turn
from jaxpso.problems.problem import Details, Objective


class PiecewiseMemory(NamedTuple):
    """The search's own swarm, and its batch with the scores and details that have come so far."""

    swarm: Swarm
    batch: PyTree


@pytree
class Piecewise(SearchWrapper):
    """A search whose batch is evaluated `width` points at a time. The width divides the batch."""

    search: Search | SearchWrapper
    width: int = static()

    def _evaluations(self) -> int:
        return self.width

    def _start(
        self, draws: Draws, problem: Objective, points: Points, details: Details | None
    ) -> Swarm:
        swarm, rows = (
            self.search._start(draws, problem, points, details),
            self.search._evaluations(),
        )
        batch = jax.tree.map(lambda a: a[:1].repeat(rows, axis=0), (points, details))
        return Swarm(points.x, None, None, swarm.leader, PiecewiseMemory(swarm, batch))  # type: ignore[arg-type]

    def _moves(self, problem: Objective, ahead: bool) -> tuple[Move, ...]:
        (move,) = self.search._moves(problem, ahead)
        return (_Piece(move, self.search._evaluations() // self.width, self.width, reads(move)),)

    def _answer(self, swarm: Swarm) -> Points | None:
        return self.search._answer(swarm.memory.swarm)


@dataclasses.dataclass(frozen=True)
class _Piece:
    move: Move
    pieces: int
    size: int
    reads: str | None
    at_once = True

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        def next_batch(memory: PiecewiseMemory) -> PiecewiseMemory:
            inner, x = self.move.propose(self._inner(turn), memory.swarm, cursor)
            return PiecewiseMemory(inner, (memory.batch[0]._replace(x=x), memory.batch[1]))

        piece = turn.iteration % self.pieces
        memory = when(piece == 0, next_batch, swarm.memory)
        x = lax.dynamic_slice_in_dim(memory.batch[0].x, piece * self.size, self.size)
        position = x[jnp.arange(len(swarm.position)) % self.size]
        return swarm._replace(position=position, memory=memory), x

    def accept(
        self,
        turn: Turn,
        swarm: Swarm,
        cursor: Array,
        points: Points,
        details: Details | None = None,
    ) -> tuple[Swarm, int]:
        piece = turn.iteration % self.pieces
        batch = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, piece * self.size, 0),
            swarm.memory.batch,
            (points, details),
        )
        inner = when(
            piece == self.pieces - 1,
            lambda inner: accept(self.move, self._inner(turn), inner, cursor, *batch)[0],
            swarm.memory.swarm,
        )
        leader = swarm.leader.improved_by(points.best())
        return swarm._replace(leader=leader, memory=PiecewiseMemory(inner, batch)), self.size

    def _inner(self, turn: Turn) -> Turn:
        """The search counts whole batches."""
        return Turn(turn.draws, turn.iteration // self.pieces, turn.iterations // self.pieces)
