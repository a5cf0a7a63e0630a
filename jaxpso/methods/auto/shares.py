"""How a wide batch is shared out between the searches."""

import math

from jaxpso.methods.auto.gradient import LINE, GradientDescent
from jaxpso.methods.auto.newton import Newton
from jaxpso.methods.auto.parts import Component, CoordinateSearch, UniformDraws
from jaxpso.methods.auto.strategies import Strategies
from jaxpso.methods.ma_es import FULL_MATRIX_DIMS
from jaxpso.problems.problem import Problem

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


def share_out(width: int, problem: Problem) -> tuple[int, tuple[Component, ...]]:
    """The portfolio's batch, and the other parts, which together have `width` points."""
    constrained, noisy = bool(problem._constraints), problem.stochastic
    portfolio = min(width, _LARGEST_PORTFOLIO) // 2 * 2
    parts: list[Component] = []

    def left() -> int:
        return width - portfolio - sum(part.size for part in parts)

    if problem.dims > FULL_MATRIX_DIMS and not constrained:
        fewer = max(SMALLEST_PORTFOLIO, min(portfolio, width // _PORTFOLIO_SHARE_OF_MANY) // 2 * 2)
        pairs = min((width - fewer - len(LINE)) // 2, int(_PAIRS_PER_VARIABLE * problem.dims))
        if pairs >= _FEWEST_PAIRS:
            portfolio = fewer
            parts.append(GradientDescent(pairs))
    newton = Newton(problem.dims)
    if not (noisy or constrained) and newton.size <= _NEWTON_SHARE * left():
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
