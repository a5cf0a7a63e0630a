"""Which search `Auto` runs on a problem, and with how many points at a time."""

import math
from typing import TypedDict

from jaxpso.core.checks import whole
from jaxpso.core.pytree import assign
from jaxpso.methods.auto.equalities import Rows, linear_equalities
from jaxpso.methods.auto.minibatch import MinibatchES
from jaxpso.methods.auto.narrow import Piecewise
from jaxpso.methods.auto.noise import Reevaluated
from jaxpso.methods.auto.portfolio import Portfolio, evaluations_before_de
from jaxpso.methods.auto.search import Search
from jaxpso.methods.auto.surrogate_es import SurrogateES
from jaxpso.methods.auto.wide import SMALLEST_PORTFOLIO, SideBySide, share_out
from jaxpso.methods.ma_es import FULL_MATRIX_DIMS
from jaxpso.methods.protocol import Algorithm, Situation
from jaxpso.problems.problem import SHARED, Problem

# All of these constants come from our own measurement.

# A surrogate is worth its time up to this many evaluations for each variable, and in all.
_SURROGATE_BUDGET, _SURROGATE_TOTAL = 300, 3000
# Its batch has one point for every so many variables, within these limits.
_VARIABLES_PER_POINT, _SMALLEST_BATCH, _LARGEST_BATCH = 3, 2, 8
# Its initial design has this many points for each variable, and at most this share of the budget.
_DESIGN_PER_VARIABLE, _DESIGN_SHARE = 3, 0.25
# Its archive holds this many points for each term of a quadratic, within these limits.
_ARCHIVE_PER_TERM, _SMALLEST_ARCHIVE, _LARGEST_ARCHIVE = 2.5, 20, 200

# From so many evaluations for each variable, the portfolio has batches of this size. Larger ones
# cost less for each evaluation.
_BATCHES = (30_000, 64), (3000, 48), (2000, 32), (10, 16), (0, 6)
# Differential evolution needs a budget this many times the evaluations that must come before it.
_DE_HEADROOM = 1.5

# With this many batches in the budget, less than 1% of it can be left over.
_MANY_BATCHES = 100


class Auto(Algorithm):
    """Choose a search by the budget, the size, the constraints, the variables and the noise.

    A result's `method` names the choice.

    Args:
        width: How many points each iteration evaluates together. Set it to what your GPU or your
            workers can evaluate at once, and the search makes the most of each iteration, rather
            than of each evaluation. By default the budget decides, and it is at most 64. For an
            objective with `workers`, it is then rounded up to a multiple of those.
    """

    width: int | None = None
    _revision = 2

    def __post_init__(self) -> None:
        assign(self, width=None if self.width is None else whole("width", self.width))

    def _choose(self, situation: Situation) -> Algorithm:
        problem, budget = situation.problem, situation.max_evaluations
        if problem.stochastic == SHARED:
            return MinibatchES.of(self.width, situation)
        facts = _SearchFacts(
            budgeted=budget is not None,
            noisy=bool(problem.stochastic),
            equality_rows=linear_equalities(problem),
            constrained=bool(problem._constraints),
        )
        small = min(_SURROGATE_BUDGET * problem.dims, _SURROGATE_TOTAL)
        is_small = budget is not None and budget <= small and problem.dims <= FULL_MATRIX_DIMS
        search: Search
        if self.width:
            search = _of_width(self.width, situation, is_small, facts)
        elif budget and is_small:
            search = _surrogate_es(situation, budget, facts)
        else:
            search = _portfolio(situation, budget, facts)
        if (workers := situation.workers or 1) > 1 and not self.width:
            width = workers * math.ceil(search.batch / workers)
            if width <= (budget or math.inf):
                return Auto(width)._choose(situation)
        method = Reevaluated(search) if problem.stochastic else search
        return Piecewise(method, self.width) if self.width and self.width < search.batch else method


class _SearchFacts(TypedDict):
    """The fields of `Search` that follow from the problem, whichever search is chosen."""

    budgeted: bool
    noisy: bool
    equality_rows: Rows
    constrained: bool


def _surrogate_es(situation: Situation, budget: int, facts: _SearchFacts) -> SurrogateES:
    problem, dims = situation.problem, situation.problem.dims
    batch = min(max(_SMALLEST_BATCH, dims // _VARIABLES_PER_POINT), _LARGEST_BATCH)
    design = min(_DESIGN_PER_VARIABLE * dims, int(_DESIGN_SHARE * budget))
    particles = starting_count(max(design, _SMALLEST_BATCH), batch, situation)
    return SurrogateES(particles, batch, archive_size=_archive_size(problem), **facts)


def _archive_size(problem: Problem) -> int:
    if problem._integrality is not None or problem.stochastic:
        return _LARGEST_ARCHIVE
    terms = (problem.dims + 1) * (problem.dims + 2) // 2
    return min(max(int(_ARCHIVE_PER_TERM * terms), _SMALLEST_ARCHIVE), _LARGEST_ARCHIVE)


def _portfolio(situation: Situation, budget: int | None, facts: _SearchFacts) -> Portfolio:
    dims = situation.problem.dims
    batch = next(size for least, size in _BATCHES if (budget or math.inf) >= least * dims)
    particles = starting_count(batch, batch, situation)
    return Portfolio(particles, batch, with_de=_has_room_for_de(dims, budget or 0, facts), **facts)


def _has_room_for_de(dims: int, budget: float, facts: _SearchFacts) -> bool:
    before = evaluations_before_de(dims, facts["constrained"])
    return budget > _DE_HEADROOM * before and not facts["noisy"]


def _of_width(width: int, situation: Situation, is_small: bool, facts: _SearchFacts) -> Search:
    """A search whose batch is `width`, or a multiple of it if the width is too small for any."""
    problem, particles = situation.problem, max(width, situation.starts)
    if is_small and width <= _LARGEST_BATCH:
        batch = max(width, _SMALLEST_BATCH)
        return SurrogateES(particles, batch, archive_size=_archive_size(problem), **facts)
    even = math.lcm(width, 2)
    batch = width if width >= SMALLEST_PORTFOLIO else even * math.ceil(SMALLEST_PORTFOLIO / even)
    own, parts = share_out(batch, problem)
    with_de = _has_room_for_de(problem.dims, (situation.max_evaluations or 0) * own / batch, facts)
    portfolio = Portfolio(own if parts else particles, own, with_de=with_de, **facts)
    if not parts:
        return portfolio
    return SideBySide(particles, batch, portfolio=portfolio, parts=parts, **facts)


def starting_count(wanted: int, batch: int, situation: Situation) -> int:
    """The starting points: enough for `x0`, and for what whole batches leave of a small budget."""
    particles, budget = max(wanted, situation.starts), situation.max_evaluations
    if budget is None or budget >= _MANY_BATCHES * batch:
        return particles
    if budget < particles:
        return max(budget, situation.starts)
    return particles + (budget - particles) % batch
