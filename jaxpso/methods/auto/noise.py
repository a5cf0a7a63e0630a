"""For a noisy objective: an answer that is good on average, with an unbiased value.

Now and then the search pauses for a re-evaluation, which has two halves. In the selection, a few
candidates are evaluated many times over, and the best mean wins. In the estimate, the winner is
evaluated anew. Only these last draws, which decide nothing, make its value. There is no pause
while the search explores a plateau, since it has no points to choose between.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import evolve, select
from jaxpso.core.types import PyTree
from jaxpso.methods.auto.search import Search, SearchWrapper
from jaxpso.methods.protocol import Context

# The candidates are the average of the latest batches, the best of the last batch, the best draw
# of all, and the incumbent, which won the last selection. These are three of their rows.
_AVERAGE, _LEADER, _INCUMBENT = 0, 2, 3
_CANDIDATES = 4

# The other constants come from our own measurement.

# Time is cut into rounds, each so many times as long as the one before, and the budget is the end
# of one. A re-evaluation takes the last share of a round, or of the whole budget.
_GROWTH, _SHARE, _LAST_SHARE = 1.4, 0.12, 0.16
# Without a budget, the rounds are laid out so that one ends at this iteration.
_DEFAULT_HORIZON = 1000.0
# No re-evaluation has fewer evaluations than this, except at the end of the budget.
_FEWEST_EVALUATIONS = 8
# The average spans about this share of the run so far.
_AVERAGED_SHARE = 0.05
# In a selection, the average has a head start of this many standard errors of a difference.
_HEAD_START = 1.5


class RunningMoments(NamedTuple):
    """The statistics of each of several points' finite draws, by Welford's updates.

    Attributes:
        draws: How many there were, shaped `(points,)` like the other fields.
        mean: Their mean.
        squares: The sum of their squared deviations from the mean.
        violation: Their largest violation, or None without constraints.
    """

    draws: Array
    mean: Array
    squares: Array
    violation: Array | None

    def add(self, points: Points, mine: Array) -> "RunningMoments":
        """Take in a batch. `mine` has a row for each point, which marks its draws."""
        fun, real = points.fun[None], mine & jnp.isfinite(points.fun)[None]
        count = self.draws + real.sum(axis=1, dtype=fun.dtype)
        before = jnp.where(real, fun - self.mean[:, None], 0)
        mean = self.mean + before.sum(axis=1) / jnp.maximum(count, 1)
        squares = self.squares + jnp.where(real, before * (fun - mean[:, None]), 0).sum(axis=1)
        if self.violation is None:
            return RunningMoments(count, mean, squares, None)
        violation = jnp.where(real, points.violation[None], 0).max(axis=1)
        return RunningMoments(count, mean, squares, jnp.maximum(self.violation, violation))

    def scores(self, x: Array, bonus: Array | float = 0) -> Points:
        """The points, scored by their means."""
        return Points(x, self.mean - bonus, self.violation).only(self.draws > 0)


class ReevaluationState(NamedTuple):
    """The state of a search and of its re-evaluations.

    Attributes:
        search: The search's own state.
        candidates: The points that a selection compares, shaped `(_CANDIDATES, dims)`.
        selection: Their draws in the selection that is under way.
        estimate: The incumbent's draws, apart from those that selected it.
        answer: The point and value that the run reports.
    """

    search: PyTree
    candidates: Array
    selection: RunningMoments
    estimate: RunningMoments
    answer: Points


class Reevaluated(SearchWrapper):
    """A search that pauses at the end of each round to re-evaluate its best points."""

    search: Search

    @property
    def _label(self) -> str:
        return f"{self.search._label}, audited"

    def init(self, context: Context, points: Points) -> ReevaluationState:
        search = self.search.init(context, points)
        leader = search.leader

        def empty(size: int) -> RunningMoments:
            zeros = jnp.zeros(size, leader.fun.dtype)
            return RunningMoments(zeros, zeros, zeros, None if leader.violation is None else zeros)

        candidates, answer = jnp.tile(leader.x[None], (_CANDIDATES, 1)), points._pick(jnp.int32(0))
        return ReevaluationState(search, candidates, empty(_CANDIDATES), empty(1), answer)

    def _inherit(self, state: ReevaluationState, answer: Points) -> ReevaluationState:
        """The answer stands until a selection finds a better one. Its value counts as one draw."""
        draw = jax.tree.map(lambda a: a[None], answer)
        return state._replace(estimate=state.estimate.add(draw, jnp.ones((1, 1), bool)))

    def _answer(self, state: ReevaluationState, best: Points) -> Points:
        return state.answer

    def ask(self, context: Context, state: ReevaluationState) -> tuple[Array, ReevaluationState]:
        selecting, estimating = self._schedule(context, self.search.exploring(state.search))
        x, search = self.search.ask(context, state.search)
        rows = jnp.where(estimating, _INCUMBENT, self._candidate_of_row(context))
        x = jnp.where(selecting | estimating, pick(state.candidates, rows), x)
        return x, state._replace(search=search)

    def tell(self, context: Context, state: ReevaluationState, points: Points) -> ReevaluationState:
        exploring = self.search.exploring(state.search)
        selecting, estimating = self._schedule(context, exploring)
        searched = self.search.tell(context, state.search, points)
        inner = select(selecting | estimating, state.search, searched)

        mine = (
            self._candidate_of_row(context)[None] == np.arange(_CANDIDATES, dtype=np.int32)[:, None]
        )
        moments = state.selection.add(points, mine & selecting)
        estimate = state.estimate.add(points, jnp.broadcast_to(estimating, (1, self._size)))
        candidates = self._candidates(context, state.candidates, points, inner.leader)
        candidates = jnp.where(selecting | estimating, state.candidates, candidates)

        # Until the first estimate, the answer is a point that was not chosen for its one draw.
        estimated = estimate.scores(candidates[_INCUMBENT:])._pick(jnp.int32(0))
        answer = select(estimate.draws[0] > 0, estimated, state.answer)
        provisional = (
            (estimate.draws[0] == 0) & ~selecting & ~estimating & jnp.isfinite(points.fun[0])
        )
        answer = select(provisional, points._pick(jnp.int32(0)), answer)
        answer = select(exploring, inner.leader, answer)

        # At the end of a selection, a new incumbent starts its estimate from nothing.
        following = evolve(context, iteration=context.iteration + 1)
        over = selecting & ~self._schedule(following, exploring)[0]
        winner = jnp.where(over, _winner(moments, candidates), _INCUMBENT)
        winner = jnp.where(exploring, _LEADER, winner)
        candidates = candidates.at[_INCUMBENT].set(pick(candidates, winner))
        moments = select(over, jax.tree.map(jnp.zeros_like, moments), moments)
        estimate = select(winner != _INCUMBENT, jax.tree.map(jnp.zeros_like, estimate), estimate)
        return ReevaluationState(inner, candidates, moments, estimate, answer)

    def _schedule(self, context: Context, exploring: Array) -> tuple[Array, Array]:
        """Whether this iteration is part of a selection, and whether it is part of an estimate."""
        dtype = self.search.variables.width.dtype
        now = (context.iteration + 1).astype(dtype)
        horizon: Array | float = _DEFAULT_HORIZON
        if self.search.budgeted:
            horizon = jnp.maximum(context.iterations, 1).astype(dtype)
        number = jnp.ceil(jnp.log((now - 0.5) / horizon) / float(np.log(_GROWTH)))
        end, last = jnp.floor(horizon * _GROWTH**number + 0.5), (number == 0) & self.search.budgeted
        span = end * jnp.where(last, _LAST_SHARE, _SHARE * (1 - 1 / _GROWTH))
        held = (span * self._size >= _FEWEST_EVALUATIONS) | (
            last & (end * self._size >= 2 * _FEWEST_EVALUATIONS)
        )
        held &= ~exploring
        half = jnp.maximum(jnp.round(span / 2), -(-_CANDIDATES // self._size))
        estimating = held & (end - now < half)
        return held & (end - now < 2 * half) & ~estimating, estimating

    def _candidate_of_row(self, context: Context) -> Array:
        """Which candidate each row of the batch evaluates during a selection."""
        return (
            context.iteration % _CANDIDATES * self._size + np.arange(self._size, dtype=np.int32)
        ) % _CANDIDATES

    def _candidates(self, context: Context, old: Array, points: Points, leader: Points) -> Array:
        """The candidates after a batch of the search. Averaging evens out its wandering."""
        variables, best, x = self.search.variables, points.best().x, self.search.central(points.x)
        rate = 1 / (1 + _AVERAGED_SHARE * context.iteration.astype(best.dtype))
        average = old[_AVERAGE] + rate * (x.mean(axis=0) - old[_AVERAGE])
        if variables.choices.size:
            common = variables.indicators(x).sum(axis=0).argmax(axis=1)
            average = average.at[variables.choices].set(common.astype(best.dtype))
        average = jnp.clip(average, variables.box.lower, variables.box.upper)
        return jnp.stack([average, best, leader.x, old[_INCUMBENT]])


def _winner(moments: RunningMoments, candidates: Array) -> Array:
    """The row of the best candidate. Few draws tell little, so the average has a head start."""
    count = jnp.maximum(moments.draws[_AVERAGE], 2)
    error = jnp.sqrt(2 * moments.squares[_AVERAGE] / (count * (count - 1)))
    bonus = jnp.where(np.arange(_CANDIDATES) == _AVERAGE, _HEAD_START * error, 0)
    return moments.scores(candidates, bonus).argbest()
