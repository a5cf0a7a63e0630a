"""Sequential quadratic programming: a descent that follows the active constraints.

Damped BFGS and an exact penalty, as in Nocedal and Wright, Numerical Optimization, chapter 18. The
steps may pass through infeasible points. They aim a little inside each limit, to end feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.core.linalg import product, solve
from jaxpso.core.points import Points
from jaxpso.core.pytree import select
from jaxpso.methods.memetic.descent import Descent, Frame, backtrack, epsilon, finite, ratio
from jaxpso.methods.memetic.gauss_newton import normal_equations
from jaxpso.problems.constraints import Limited
from jaxpso.problems.problem import Details

# These constants come from our own measurement.

# The most Newton steps, the most updates of the multipliers, and the bisections of a line search.
_PASSES, _UPDATES, _HALVINGS = 40, 6, 30
# A penalty, relative to the curvature, is the rounding error to this power, but at least this much.
# Lower ones would take too many updates to tell nearly parallel limits apart.
_PENALTY_POWER, _LEAST_PENALTY = -0.4, 1e4

# The step so far, the multipliers, and the counts of Newton steps and of updates.
_Iterate = tuple[Array, Array, Array, Array]


class QuadraticProgram(NamedTuple):
    """Minimize `g d + d H d / 2`, with `d @ normals` and then `d` itself from `low` to `high`."""

    hessian: Array
    gradient: Array
    normals: Array
    low: Array
    high: Array

    def rows(self, d: Array) -> Array:
        """The limited quantities."""
        return jnp.concatenate([product(d, self.normals), d])

    def force(self, multipliers: Array) -> Array:
        """The transpose of `rows`."""
        count = self.normals.shape[1]
        return product(self.normals, multipliers[:count]) + multipliers[count:]


def solve_quadratic(program: QuadraticProgram, multipliers: Array) -> tuple[Array, Array]:
    """The solution and its multipliers, by Newton steps on the augmented Lagrangian.

    It needs no feasible start. Where the limits contradict each other, it misses them least.
    """
    hessian, gradient, normals, low, high = program
    count, give = normals.shape[1], 1 / jnp.diagonal(hessian)
    give = jnp.concatenate([product(give, normals**2), give])
    penalties = finite(
        ratio(jnp.full_like(give, max(epsilon(give) ** _PENALTY_POWER, _LEAST_PENALTY)), give)
    )

    def pull(rows: Array, multipliers: Array) -> Array:
        above, below = (multipliers + penalties * finite(rows - side) for side in (high, low))
        above = jnp.where(jnp.isfinite(high), jnp.maximum(above, 0), 0)
        return above + jnp.where(jnp.isfinite(low), jnp.minimum(below, 0), 0)

    def newton(carry: _Iterate) -> _Iterate:
        d, multipliers, passes, updates = carry
        rows, smooth = program.rows(d), gradient + product(hessian, d)
        before = pull(rows, multipliers)
        active = jnp.where(before != 0, penalties, 0)
        matrix = hessian + product(normals * active[None, :count], normals.T)
        p = finite(-solve(matrix + jnp.diag(active[count:]), smooth + program.force(before)))
        along, bend = program.rows(p), (p * product(hessian, p)).sum()

        def slope(t: Array) -> Array:
            return (
                (p * smooth).sum() + t * bend + (along * pull(rows + t * along, multipliers)).sum()
            )

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            falling = slope(middle) < 0
            return jnp.where(falling, middle, ends[0]), jnp.where(falling, ends[1], middle)

        # The step stops just past the lowest point of its line, so a limit met there stays active.
        t = lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros_like(bend), jnp.ones_like(bend)))[1]
        after = pull(rows + t * along, multipliers)
        settled = (jnp.sign(after) == jnp.sign(before)).all()
        return (
            d + t * p,
            jnp.where(settled, after, multipliers),
            passes + 1,
            updates + settled.astype(jnp.int32),
        )

    start = jnp.zeros_like(gradient), finite(multipliers), jnp.int32(0), jnp.int32(0)
    d, multipliers, *_ = lax.while_loop(
        lambda carry: (carry[2] < _PASSES) & (carry[3] < _UPDATES), newton, start
    )
    return d, multipliers


# From Powell's damped update (the book's procedure 18.2): a step keeps at least this share of the
# curvature that the model had along it.
_LEAST_CURVATURE = 0.2

# The other constants come from our own measurement.

# The first trust radius, in widths of the box. A good step lets the next be this many times longer.
_FIRST_RADIUS, _GROWTH = 0.1, 3
# The margin inside the limits starts at one rounding error, and doubles up to this many.
_WIDEST_MARGIN = 256
# The Hessian's diagonal grows by a share: this many times the rounding error to this power.
_RIDGE, _RIDGE_POWER = 16, 0.75
# A descent that is stuck far outside the limits multiplies its guess of the multipliers by this.
_MULTIPLIER_BOOST = 4
# The weights of the exact penalty are at least this many times the multipliers.
_PENALTY_MARGIN = 1.5
# In a fit, this share of the value is added to the diagonal of the Gauss-Newton Hessian.
_FIT_RIDGE = 1e-3


class Linearization(NamedTuple):
    """The objective and the constraints at one point, with their slopes.

    Attributes:
        fun: The objective's value.
        gradient: Its gradient, shaped `(dims,)`.
        values: The constraints' values, shaped `(constraints,)`.
        normals: Their gradients, shaped `(dims, constraints)`.
    """

    fun: Array
    gradient: Array
    values: Array
    normals: Array


class SQPModel(NamedTuple):
    """The model of the Lagrangian where the descent stands.

    Attributes:
        site: The values and slopes there.
        hessian: The approximate Hessian of the Lagrangian, shaped `(dims, dims)`.
        multipliers: Those of the constraints and then of the bounds, from the last program.
        weights: What turns each constraint's excess into its part of the penalty.
        radius: The trust radius, in widths of the box.
        margin: How far inside its limits a step aims, in rounding errors.
    """

    site: Linearization
    hessian: Array
    multipliers: Array
    weights: Array
    radius: Array
    margin: Array


def blank(point: Points, details: Details) -> SQPModel:
    """A model that knows nothing."""
    assert details.constraints is not None
    dims, count = len(point.x), len(details.constraints.value)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, point.fun.dtype)

    site = Linearization(zeros(), zeros(dims), zeros(count), zeros(dims, count))
    return SQPModel(site, zeros(dims, dims), zeros(count + dims), zeros(count), zeros(), zeros())


def step(frame: Frame, descent: Descent, point: Points, details: Details) -> Descent:
    """Move to the evaluated trial if its penalized value is lower, and aim the next."""
    model, first, limits = descent.model, descent.steps == 0, details.constraints
    assert limits is not None
    found, known = _linearize(frame, point, details)
    old, count = model.site, len(limits.value)
    s = frame.units(point.x - descent.x, found.fun)
    aim = _inside(frame, descent.x, old, limits, model.margin)
    before = _level(old.fun, old.values, aim, model.weights)
    rise = _level(found.fun, found.values, aim, model.weights) - before
    linear = old.fun + (old.gradient * s).sum(), old.values + product(s, old.normals)
    slope = _level(*linear, aim, model.weights) - before
    # Where rounding hides the change, a step is still worth taking if it comes nearer to feasible.
    outside = [_excess(site.values, limits).sum() for site in (found, old)]
    moved = first | (rise < 0) | ((rise <= descent.noise) & (outside[0] < outside[1]))
    x, site = select(moved, (point.x, found), (descent.x, old))

    # Update the trust radius and the Hessian.
    length = abs(s).max()
    radius = jnp.where(
        moved, jnp.maximum(model.radius, _GROWTH * length), backtrack(slope, rise) * length
    )
    longest = 1 if frame.region is None else jnp.max(frame.stride(x))
    radius = jnp.where(first, _FIRST_RADIUS, jnp.minimum(radius, longest))
    y = (
        found.gradient
        - old.gradient
        + product(found.normals - old.normals, model.multipliers[:count])
    )
    steepness = abs(found.gradient).max()
    plain = jnp.eye(len(x), dtype=s.dtype) * jnp.where(steepness > 0, steepness, 1) / _FIRST_RADIUS
    learnt = _bfgs(model.hessian if known is None else known, s, y)
    hessian = jnp.where(
        first, plain if known is None else known, jnp.where(moved, learnt, model.hessian)
    )

    # Solve the quadratic program for the next step.
    feasible = (_excess(site.values, limits) == 0).all()
    stuck = ~first & (abs(slope) <= descent.noise) & (rise >= -descent.noise)
    margin = jnp.where(first, 1, jnp.where(stuck & ~feasible, 2 * model.margin, model.margin))
    radius = jnp.where(stuck, jnp.maximum(radius, model.radius), radius)
    aim = _inside(frame, x, site, limits, margin)
    room = [frame.units(side - x, s) for side in (frame.lower, frame.upper)]
    low, high = (jnp.concatenate([a - site.values, b]) for a, b in zip(aim[1:3], room, strict=True))
    diagonal = jnp.diagonal(hessian)
    ridge = _RIDGE * epsilon(s) ** _RIDGE_POWER * diagonal + epsilon(s) ** 2 * diagonal.max()
    program = QuadraticProgram(hessian + jnp.diag(ridge), site.gradient, site.normals, low, high)
    # Stuck well outside the limits, it needs far larger multipliers than the last program reached.
    far = stuck & (_excess(site.values, limits) > _WIDEST_MARGIN * _rounding(frame, x, site)).any()
    guess = model.multipliers * jnp.where(far, _MULTIPLIER_BOOST, 1).astype(s.dtype)
    direction, multipliers = solve_quadratic(program, jnp.where(first, 0, guess))
    trial = frame.moved(x, direction * jnp.minimum(1, ratio(radius, abs(direction).max())))

    # Update the penalty, and decide whether the descent is done.
    wanted = _PENALTY_MARGIN * abs(multipliers[:count])
    weights = jnp.where(first, wanted, jnp.maximum(wanted, (model.weights + wanted) / 2))
    level = _level(site.fun, site.values, aim, weights)
    noise = epsilon(s) * abs(site.fun) + (abs(site.gradient) * frame.grain(x, s)).sum()
    noise += (weights * _rounding(frame, x, site)).sum()
    spent = (stuck & feasible) | (margin > _WIDEST_MARGIN) | (radius < epsilon(x) ** 2)
    gain = jnp.where(moved & ~first, jnp.maximum(-rise, 0), 0)
    model = SQPModel(site, hessian, multipliers, weights, radius, margin)
    done = spent | ~jnp.isfinite(level)
    return Descent(x, trial, descent.steps + 1, level, gain, noise, done, descent.flat, model)


def _linearize(frame: Frame, point: Points, details: Details) -> tuple[Linearization, Array | None]:
    """What was found at a point, and in a fit the Gauss-Newton Hessian."""
    assert details.constraints is not None
    assert details.slopes is not None
    assert details.slopes.constraints is not None
    rest = details.constraints.value, frame.slopes(details.slopes.constraints)
    if details.residuals is None:
        return Linearization(point.fun, frame.slopes(details.slopes.objective), *rest), None
    curvature, gradient = normal_equations(frame, details)
    floor = _FIT_RIDGE * point.fun * jnp.eye(len(gradient), dtype=gradient.dtype)
    return Linearization(point.fun, 2 * gradient, *rest), 2 * curvature + floor


def _rounding(frame: Frame, x: Array, site: Linearization) -> Array:
    """The rounding error of each constraint."""
    own = epsilon(site.fun) * abs(finite(site.values))
    return own + product(frame.grain(x, site.fun), abs(site.normals))


def _inside(frame: Frame, x: Array, site: Linearization, limits: Limited, margin: Array) -> Limited:
    """The limits, drawn in by `margin` rounding errors, but not past each other."""
    inset = jnp.minimum(margin * _rounding(frame, x, site), (limits.upper - limits.lower) / 2)
    return limits._replace(lower=limits.lower + inset, upper=limits.upper - inset)


def _excess(values: Array, limits: Limited) -> Array:
    inside = (limits.lower <= values) & (values <= limits.upper)
    return jnp.where(inside, 0, abs(values - jnp.clip(values, limits.lower, limits.upper)))


def _level(fun: Array, values: Array, limits: Limited, weights: Array) -> Array:
    return fun + (weights * _excess(values, limits)).sum()


def _bfgs(hessian: Array, s: Array, y: Array) -> Array:
    """Powell's damped update, which stays positive definite whatever the curvature."""
    hs = product(hessian, s)
    shs, sy = (s * hs).sum(), (s * y).sum()
    share = jnp.where(sy < _LEAST_CURVATURE * shs, ratio((1 - _LEAST_CURVATURE) * shs, shs - sy), 1)
    y = share * y + (1 - share) * hs
    gained, lost = y / jnp.sqrt((s * y).sum()), hs / jnp.sqrt(shs)
    updated = hessian + gained[:, None] * gained[None] - lost[:, None] * lost[None]
    sound = jnp.isfinite(updated).all() & (jnp.diagonal(updated) > 0).all()
    return jnp.where(sound, updated, hessian)
