"""What `Auto(width=...)` runs: searches that share each batch, and nothing but the best point.

A swarm with CLUS is not among them, since it gains nothing from a share of the batch.
"""

import itertools
import math
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve, static, when
from jaxpso.core.types import PyTree
from jaxpso.methods.auto import coordinate
from jaxpso.methods.auto.gradient import LINE, GradientDescent
from jaxpso.methods.auto.newton import Newton
from jaxpso.methods.auto.portfolio import Portfolio, PortfolioState
from jaxpso.methods.auto.search import Search, Share
from jaxpso.methods.auto.strategies import Strategies
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.ma_es import FULL_MATRIX_DIMS
from jaxpso.methods.protocol import Algorithm, Context
from jaxpso.problems.problem import Objective, Problem

# These constants come from our own measurement.

# The portfolio's batch is even, and between these sizes.
SMALLEST_PORTFOLIO, _LARGEST_PORTFOLIO = 6, 64
# With many variables it gives way to gradient descent, and keeps one point in this many.
_PORTFOLIO_SHARE_OF_MANY = 8
# Gradient descent needs this many pairs, and can use one for every two variables.
_FEWEST_PAIRS, _PAIRS_PER_VARIABLE = 4, 0.5
# Newton's stencil may take this share of what the portfolio leaves.
_NEWTON_SHARE = 0.7
# Coordinate search takes this share of the rest, up to a limit.
_COORDINATE_SHARE, _MOST_COORDINATE_TRIALS = 0.25, 192
# Small strategies take this share of the rest. Their lengths vary widely, so that they settle fast.
_SMALL_SHARE, _SMALL_PAIRS, _SMALL_SPAN = 0.25, 32, 0.8
_SMALL_DEVIATIONS, _SMALL_AT_LEADER = (0.01, 0.15), 0.25
# Large strategies take the remainder. If there is room for two of this many samples, they come in
# pairs, of which one follows the overall trend and the other closes in. A lone one does both.
_LARGE_SAMPLES, _LARGE_SPANS, _LONE_SPAN = 500, (0.0, 0.45), 0.3
_LARGE_DEVIATIONS, _LARGE_AT_LEADER = (0.2, 0.2), 0.5
# The number of those pairs grows as the square root of their points, counted in this unit.
_PAIR_OF_STRATEGIES = 2500
_FEWEST_SAMPLES = 8


def share_out(width: int, problem: Problem) -> tuple[int, tuple[Algorithm, ...]]:
    """The portfolio's batch, and the other parts, which together have `width` points."""
    constrained, noisy = bool(problem._constraints), bool(problem.stochastic)
    portfolio = min(width, _LARGEST_PORTFOLIO) // 2 * 2
    parts: list[Algorithm] = []

    def left() -> int:
        return width - portfolio - sum(part._size for part in parts)

    if problem.dims > FULL_MATRIX_DIMS and not constrained:
        fewer = max(SMALLEST_PORTFOLIO, min(portfolio, width // _PORTFOLIO_SHARE_OF_MANY) // 2 * 2)
        pairs = min((width - fewer - len(LINE)) // 2, int(_PAIRS_PER_VARIABLE * problem.dims))
        if pairs >= _FEWEST_PAIRS:
            portfolio = fewer
            parts.append(GradientDescent(pairs))
    newton = Newton(problem.dims)
    if not (noisy or constrained) and newton._size <= _NEWTON_SHARE * left():
        parts.append(newton)

    # Under noise, single values say little, so one large population gets everything.
    trials = 0 if noisy else min(int(_COORDINATE_SHARE * left()), _MOST_COORDINATE_TRIALS)
    if not noisy and (count := int(_SMALL_SHARE * (left() - trials)) // (2 * _SMALL_PAIRS + 1)):
        spans = (_SMALL_SPAN,) * count
        parts.append(Strategies("small", _SMALL_PAIRS, spans, _SMALL_DEVIATIONS, _SMALL_AT_LEADER))
    if left() - trials > _FEWEST_SAMPLES:
        parts.append(_large_strategies(left() - trials, noisy))
    if left():
        parts.append(CoordinateSearch(left()) if left() > 1 and not noisy else UniformDraws(left()))
    return portfolio, tuple(parts)


def _large_strategies(points: int, noisy: bool) -> Strategies:
    spans: tuple[float, ...] = (0.0 if noisy else _LONE_SPAN,)
    if points > 2 * _LARGE_SAMPLES and not noisy:
        spans = _LARGE_SPANS * max(1, math.isqrt(points // _PAIR_OF_STRATEGIES))
    pairs = (points // len(spans) - 1) // 2
    return Strategies("large", pairs, spans, _LARGE_DEVIATIONS, _LARGE_AT_LEADER, noisy)


class SideBySideState(NamedTuple):
    """The portfolio's state, which holds the leader of all, and what each other part keeps."""

    portfolio: PortfolioState
    parts: tuple[PyTree, ...]

    @property
    def leader(self) -> Points:
        return self.portfolio.leader


class SideBySide(Search):
    """The `portfolio` has the first rows of each batch, and the other `parts` follow in order.

    A part starts from the leader alone. Its state is then a `Share`, and it may leave the box.
    """

    portfolio: Portfolio = static()
    parts: tuple[Algorithm, ...] = static()

    _label = "auto: side by side"

    def init(self, context: Context, points: Points) -> SideBySideState:
        inner = self.portfolio.init(context, points)
        return SideBySideState(
            inner, tuple(part.init(context, inner.leader) for part in self.parts)
        )

    def ask(self, context: Context, state: SideBySideState) -> tuple[Array, SideBySideState]:
        first, inner = self.portfolio.ask(context, state.portfolio)
        asked = [
            part.ask(context, Share(own, state.leader, state.leader))[0]
            for part, own in zip(self.parts, state.parts, strict=True)
        ]
        x = when(self.exploring(state), lambda x: _uniform(context, len(x)), jnp.vstack(asked))
        return jnp.vstack([first, self.confine(context._draws, x)]), state._replace(portfolio=inner)

    def tell(self, context: Context, state: SideBySideState, points: Points) -> SideBySideState:
        leader = state.leader.improved_by(points.best())
        first, *others = (operator.itemgetter(rows) for rows in self._rows())
        kept = tuple(
            part.tell(context, Share(own, state.leader, leader), jax.tree.map(rows, points)).own
            for part, own, rows in zip(self.parts, state.parts, others, strict=True)
        )
        # Uniform draws teach the parts nothing, so they wait at the leader.
        kept = when(
            self.exploring(state),
            lambda _: tuple(part.init(context, leader) for part in self.parts),
            kept,
        )
        own, details = jax.tree.map(first, (points, context._details))
        inner = self.portfolio.tell(evolve(context, _details=details), state.portfolio, own)
        return SideBySideState(inner._replace(leader=leader), kept)

    def exploring(self, state: SideBySideState) -> Array:
        return self.portfolio.exploring(state.portfolio)

    def central(self, x: Array) -> Array:
        """Those of the search with the most points."""
        return x[max(self._rows(), key=lambda rows: rows.stop - rows.start)]

    def _prepared(self, problem: Objective) -> Self:
        return evolve(super()._prepared(problem), portfolio=self.portfolio._prepared(problem))

    def _rows(self) -> list[slice]:
        """The portfolio's rows of a batch, and then each part's."""
        sizes = self.portfolio.batch, *(part._size for part in self.parts)
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


class CoordinateSearch(Algorithm):
    """Jumps from the leader along single variables. It keeps their successes, merged."""

    trials: int

    @property
    def _size(self) -> int:
        return self.trials

    def init(self, context: Context, leader: Points) -> Array:
        return leader.x

    def ask(self, context: Context, share: Share) -> tuple[Array, Share]:
        known = Variables.of(context._problem), context._draws, context.iteration
        return coordinate.trials(*known, self._size, share.leader.x, share.own), share

    def tell(self, context: Context, share: Share, points: Points) -> Share:
        ranks, leader = points.ranks(), share.leader
        return share._replace(
            own=coordinate.merge(context.iteration, points, ranks, leader, leader)
        )


class UniformDraws(Algorithm):
    """Points anywhere in the box."""

    trials: int

    @property
    def _size(self) -> int:
        return self.trials

    def init(self, context: Context, leader: Points) -> None:
        return None

    def ask(self, context: Context, share: Share) -> tuple[Array, Share]:
        return _uniform(context, self._size), share

    def tell(self, context: Context, share: Share, points: Points) -> Share:
        return share


def _uniform(context: Context, count: int) -> Array:
    fractions = context.uniform("uniform part", (count, context.dims))
    return Variables.of(context._problem).anywhere(fractions)
