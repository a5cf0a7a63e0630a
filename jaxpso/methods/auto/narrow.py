"""For a width that is too small for a search: each of its batches takes several iterations."""

from typing import NamedTuple

import jax
from jax import Array, lax

from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve, when
from jaxpso.core.types import PyTree
from jaxpso.methods.auto.noise import Reevaluated
from jaxpso.methods.auto.search import SearchWrapper
from jaxpso.methods.protocol import Context


class PiecewiseState(NamedTuple):
    """The best point, the search's own state, and its batch with what has been told so far."""

    leader: Points
    search: PyTree
    batch: PyTree


class Piecewise(SearchWrapper):
    """A search whose batch is evaluated `width` points at a time. The width divides the batch."""

    width: int

    @property
    def _size(self) -> int:
        return self.width

    def init(self, context: Context, points: Points) -> PiecewiseState:
        told, rows = (points, context._details), self.search._size
        batch = jax.tree.map(lambda a: a[:1].repeat(rows, axis=0), told)
        return PiecewiseState(points.best(), self.search.init(context, points), batch)

    def ask(self, context: Context, state: PiecewiseState) -> tuple[Array, PiecewiseState]:
        def next_batch(old: PiecewiseState) -> PiecewiseState:
            x, search = self.search.ask(self._inner(context), old.search)
            return old._replace(search=search, batch=(old.batch[0]._replace(x=x), old.batch[1]))

        piece = context.iteration % self._pieces
        state = when(piece == 0, next_batch, state)
        return lax.dynamic_slice_in_dim(state.batch[0].x, piece * self.width, self.width), state

    def tell(self, context: Context, state: PiecewiseState, points: Points) -> PiecewiseState:
        piece = context.iteration % self._pieces
        batch = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, piece * self.width, 0),
            state.batch,
            (points, context._details),
        )
        inner = evolve(self._inner(context), _details=batch[1])
        search = when(
            piece == self._pieces - 1,
            lambda old: self.search.tell(inner, old, batch[0]),
            state.search,
        )
        return PiecewiseState(state.leader.improved_by(points.best()), search, batch)

    def _answer(self, state: PiecewiseState, best: Points) -> Points:
        if isinstance(self.search, Reevaluated):
            return self.search._answer(state.search, best)
        return best.improved_by(state.leader)

    @property
    def _pieces(self) -> int:
        return self.search._size // self.width

    def _inner(self, context: Context) -> Context:
        """The search counts whole batches."""
        done, planned = context.iteration // self._pieces, context.iterations // self._pieces
        return evolve(context, iteration=done, _iterations=planned)
