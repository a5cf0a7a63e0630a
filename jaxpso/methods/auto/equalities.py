"""Linear equalities, which hold by construction: each point is projected onto them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.core.boundary import clamp
from jaxpso.core.draws import Draws
from jaxpso.core.linalg import product, solve
from jaxpso.core.points import pick
from jaxpso.core.pytree import is_traced
from jaxpso.problems.constraints import Limited
from jaxpso.problems.problem import Objective, Problem
from jaxpso.problems.spaces import LogScale

# These constants come from our own measurement.

# The most passes of a projection. Rounding the integers may take two more for each variable.
_PASSES, _PASSES_PER_VARIABLE = 30, 2
# An equality holds within this many rounding errors, and is constant over a batch within this many.
_HOLDS_ROUNDINGS, _CONSTANT_ROUNDINGS = 8, 16
# A variable on a face of the box has this share of the room that it would have inside.
_ROOM_ON_FACE = 1e-4
# The ridge, in rounding errors, that lets the projection cope with redundant rows.
_RIDGE_ROUNDINGS = 64
# Among equally good steps of the integers, this weight prefers the one nearest to the real point,
# which is jittered over this range to break ties.
_NEARNESS_WEIGHT, _JITTER = 0.01, 0.1
# As in tabu search, undoing a step has this cost for a tenure of 2 to 5 steps.
_TABU_COST, _SHORTEST_TENURE, _TENURES = 1e3, 2, 4

# For each equality, the number of its constraint and of its row there.
Rows = tuple[tuple[int, int], ...]


def linear_equalities(problem: Problem) -> Rows:
    """The equalities that are linear in the coordinates, which a `log` variable's are not."""
    curved, rows = problem.box._by_variable(lambda scale: isinstance(scale, LogScale)), []
    for number, constraint in enumerate(problem._constraints):
        if constraint.matrix is not None and not is_traced(constraint):
            matrix = np.asarray(constraint.matrix)
            flat = matrix.any(axis=1) & ~matrix[:, curved].any(axis=1)
            rows += [(number, int(row)) for row in np.flatnonzero(constraint.equal & flat)]
    return tuple(rows)


class LinearEqualities(NamedTuple):
    """The equalities `matrix @ x == target`, in the coordinates of the box.

    Attributes:
        matrix: The coefficients, shaped `(rows, dims)`.
        target: The right-hand sides, shaped `(rows,)`.
        slack: By how much each row may be missed.
        lower: The lower bounds of `x`, which for an integer are whole.
        upper: The upper bounds, likewise.
        whole: The mask of the integer variables, or None if there are none.
        start_width: The width of the start region, if that is not the whole box.
    """

    matrix: Array
    target: Array
    slack: Array
    lower: Array
    upper: Array
    whole: Array | None
    start_width: Array | None = None

    @classmethod
    def of(cls, problem: Objective, rows: Rows) -> "LinearEqualities | None":
        """These equalities of a problem, if there are any."""
        if not rows:
            return None
        assert isinstance(problem, Problem)
        box, whole, parts = problem.box, problem._integrality, []
        for number in dict(rows):
            constraint, at = problem._constraints[number], [r for n, r in rows if n == number]
            count = len(constraint.matrix)
            limits = (jnp.broadcast_to(a, (count,)) for a in (constraint.lower, constraint.upper))
            parts.append([jnp.asarray(a)[np.array(at)] for a in (constraint.matrix, *limits)])
        matrix, low, high = (
            jnp.concatenate(a, dtype=box.lower.dtype) for a in zip(*parts, strict=True)
        )
        zero, one = (box._numbers(jnp, jnp.full_like(box.lower, u)) for u in (0, 1))
        target = (low + high) / 2 - product(matrix, zero)
        lower, upper = box.lower, box.upper
        if whole is not None:
            lower = jnp.where(whole, jnp.ceil(lower), lower)
            upper = jnp.where(whole, jnp.floor(upper), upper)
        matrix = matrix * (one - zero)[None]
        start_width = None if box._region is None else box._width
        return cls(matrix, target, (high - low) / 2, lower, upper, whole, start_width)

    def repair(self, draws: Draws, x: Array) -> Array:
        """Nearby points in the box that satisfy the equalities, if such can be found."""
        x = jax.vmap(self._project, (0, None))(clamp(x, self.lower, self.upper), False)
        if self.whole is None:
            return x
        x = jax.vmap(self._round)(x, draws.uniform("rounding", x.shape, x.dtype))
        return jax.vmap(self._project, (0, None))(x, self.whole)

    def violation(self, x: Array) -> Array:
        """How far rows of `x` miss the equalities, beyond what rounding explains."""
        return jax.vmap(
            lambda x: jnp.maximum(abs(self._residual(x)) - self._tolerance(x), 0).sum()
        )(x)

    def others(self, constraints: Limited, x: Array) -> Limited:
        """The constraints of a batch, with no limits on equalities that vary only by rounding."""
        value, lower, upper, equal = constraints
        finite = jnp.isfinite(value)
        spread = value.max(axis=0, where=finite, initial=-np.inf)
        spread -= value.min(axis=0, where=finite, initial=np.inf)
        rounding = self._rounding(x[0]).max().astype(value.dtype)
        held = equal & (spread <= _CONSTANT_ROUNDINGS * rounding)[None]
        return Limited(
            value, jnp.where(held, -np.inf, lower), jnp.where(held, np.inf, upper), equal
        )

    def _residual(self, x: Array) -> Array:
        return self.target - (self.matrix * x[None]).sum(axis=1)

    def _rounding(self, x: Array) -> Array:
        return jnp.finfo(x.dtype).eps * abs(self.matrix * x[None]).sum(axis=1)

    def _tolerance(self, x: Array) -> Array:
        return self.slack + _HOLDS_ROUNDINGS * self._rounding(x)

    def _project(self, x: Array, fixed: Array | bool) -> Array:
        """Each variable gives way in proportion to its room, so one on a face stays there."""
        width, numbers = self.upper - self.lower, jnp.finfo(x.dtype)
        width = width if self.start_width is None else self.start_width

        def unsettled(carry: tuple[Array, Array, Array]) -> Array:
            x, count, moved = carry
            return (
                (count < _PASSES) & moved & (abs(self._residual(x)) > self._rounding(x) / 2).any()
            )

        def near(distance: Array) -> Array:
            """An open side offers no more room than a closed one would."""
            return distance if self.start_width is None else jnp.minimum(distance, width)

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, count, _ = carry
            gap = self._residual(x)
            # One that the gaps pull off its face has a little room, in case no other has any.
            pull = product(gap, self.matrix)
            ahead = jnp.where(pull > 0, near(self.upper - x), near(x - self.lower))
            room = near(x - self.lower) * near(self.upper - x) + _ROOM_ON_FACE * width * ahead
            ways = self.matrix * jnp.where(fixed, 0, room)[None]
            gram = product(ways, self.matrix.T)
            ridge = _RIDGE_ROUNDINGS * numbers.eps * gram.diagonal()
            gram += jnp.diag(jnp.where(ridge > 0, ridge, 1))
            change = product(solve(gram, gap), ways)
            new = jnp.clip(x + jnp.where(jnp.isnan(change), 0, change), self.lower, self.upper)
            return new, count + 1, (new != x).any()

        return lax.while_loop(unsettled, step, (x, jnp.int32(0), jnp.array(True)))[0]

    def _round(self, x: Array, chance: Array) -> Array:
        """Round the integers. Then step one at a time until the reals can close every gap.

        The step taken leaves the least gap, and among equals stays nearest to `x`. The last few
        steps may not be undone, which leads out of dead ends.
        """
        assert self.whole is not None
        dims, signs = len(x), jnp.array([1, -1], x.dtype)[:, None]
        ends = jnp.stack([self.lower - x, self.upper - x])[:, None] * self.matrix[None]
        ends = jnp.where(self.whole[None, None], 0, ends)
        least, most = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        rows = 1 / abs(self.matrix).max(axis=1)
        columns = jnp.where(self.whole[None], rows[:, None] * self.matrix, 0)
        lengths = (columns**2).sum(axis=0)
        wanted = x + _JITTER * (chance - 0.5)

        def left(y: Array) -> Array:
            return self._residual(y) - jnp.clip(self._residual(y), least, most)

        def unsettled(carry: tuple[Array, Array, Array]) -> Array:
            y, count, _ = carry
            return (count < _PASSES_PER_VARIABLE * dims + _PASSES) & (
                abs(left(y)) > self._tolerance(y)
            ).any()

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            y, count, tabu_until = carry
            cost = lengths[None] - 2 * signs * product(rows * left(y), columns)[None]
            cost += _NEARNESS_WEIGHT * lengths[None] * signs * (y - wanted)[None]
            new = y[None] + signs
            allowed = (new >= self.lower[None]) & (new <= self.upper[None]) & (lengths > 0)[None]
            cost = jnp.where(
                allowed, jnp.where(tabu_until > count, cost + _TABU_COST, cost), jnp.inf
            ).ravel()
            best = lax.argmin(cost, 0, jnp.int32)
            taken = (jnp.arange(2 * dims, dtype=jnp.int32) == best).reshape(2, dims) & allowed
            tenure = _SHORTEST_TENURE + (pick(chance, count % dims) * _TENURES).astype(jnp.int32)
            tabu_until = jnp.where(taken[::-1], count + tenure, tabu_until)
            return y + jnp.where(taken, signs, 0).sum(axis=0), count + 1, tabu_until

        start = jnp.where(self.whole, jnp.round(x), x), jnp.int32(0), jnp.zeros((2, dims), "int32")
        return lax.while_loop(unsettled, step, start)[0]
