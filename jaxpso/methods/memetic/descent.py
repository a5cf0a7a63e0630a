"""What every descent keeps between two evaluations, and the coordinates that it works in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.boundary import clamp
from jaxpso.core.types import PyTree
from jaxpso.problems.box import StartRegion
from jaxpso.problems.problem import Objective

# The customary limits on the share of a failed step that is tried next (Dennis and Schnabel, 1983).
_LEAST_BACKTRACK, _MOST_BACKTRACK = 0.1, 0.5
# As MINPACK's first step may be, a step through an open side is up to this many times the usual.
_OPEN_STRIDE = 100


class Descent(NamedTuple):
    """One descent. It stands at `x`, and wants `trial` evaluated next.

    Its arithmetic has the precision of the values, which on the host may be above that of `x`.
    """

    x: Array
    trial: Array
    steps: Array  # evaluations so far; at 0 the trial is a new start, and the rest is forgotten
    level: Array  # what it lowers: the value at `x`, plus any penalty for constraints
    gain: Array  # by how much the last step lowered that
    noise: Array  # a change of the level that rounding alone could make
    done: Array  # whether it has reached a minimum, or can go no further
    flat: Array  # whether some variable is known to make no difference where it stands
    model: PyTree  # the curvature and whatever else its kind of descent keeps

    @classmethod
    def at(cls, x: Array, fun: Array, model: PyTree) -> "Descent":
        """A descent that is about to start from `x`."""
        zero, no = jnp.zeros_like(fun), jnp.bool_(False)
        return cls(x, x, jnp.int32(0), fun, zero, zero, no, no, model)

    def restarted(self, wanted: Array, x: Array) -> "Descent":
        """These descents, with those that are `wanted` about to start from `x`."""
        return self._replace(
            trial=jnp.where(wanted[..., None], x, self.trial),
            steps=jnp.where(wanted, 0, self.steps),
        )


class Frame(NamedTuple):
    """The box as a unit cube. Fixed and integer variables have no `width`, so they never move.

    If there is a start `region`, that is the unit cube, and the faces may lie far outside it.
    """

    lower: Array
    upper: Array
    width: Array
    region: StartRegion | None = None

    @classmethod
    def of(cls, problem: Objective) -> "Frame":
        """The frame of a problem's box."""
        box, integers = problem.box, problem._integrality
        width = box._width if integers is None else jnp.where(integers, 0, box._width)
        return cls(box.lower, box.upper, width, box._region)

    @property
    def start(self) -> "Frame":
        """The frame of the start region."""
        if self.region is None:
            return self
        return Frame(self.region.lower, self.region.upper, self.width)

    def stride(self, x: Array) -> Array | int:
        """The longest sensible step of each variable from `x`, in widths. Usually that is 1."""
        if self.region is None:
            return 1
        longest = _OPEN_STRIDE * self.region.growth(x, self.lower, self.upper)
        return jnp.clip(ratio(self.upper - self.lower, self.width), 1, longest)

    def slopes(self, slopes: Array) -> Array:
        """Derivatives per width of the box. One that is NaN or infinite counts as 0."""
        width = self.width.astype(slopes.dtype).reshape(-1, *[1] * (slopes.ndim - 1))
        return finite(slopes * width)

    def units(self, change: Array, like: Array) -> Array:
        """A change of `x` in widths of the box, with the precision of `like`."""
        return ratio(change.astype(like.dtype), self.width.astype(like.dtype))

    def moved(self, x: Array, step: Array) -> Array:
        """`x` after a step given in widths of the box, cut off at the faces."""
        return clamp(x + finite(step).astype(x.dtype) * self.width, self.lower, self.upper)

    def held(self, x: Array, gradient: Array) -> Array:
        """Which variables cannot move downhill, because they lie on a face or have no width."""
        return jnp.where(gradient > 0, x <= self.lower, x >= self.upper) | (self.width == 0)

    def grain(self, x: Array, like: Array) -> Array:
        """The rounding error of `x`, in widths of the box."""
        return self.units(abs(x), like) * float(jnp.finfo(x.dtype).eps)


def finite(values: Array) -> Array:
    """The values, with 0 in place of NaN and infinities."""
    return jnp.where(jnp.isfinite(values), values, 0)


def ratio(above: Array, below: Array) -> Array:
    """The quotient, or 0 where the divisor is not positive."""
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)


def epsilon(values: Array) -> float:
    """The relative rounding error of these values."""
    return float(jnp.finfo(values.dtype).eps)


def backtrack(slope: Array, rise: Array) -> Array:
    """The share of a failed step to try next: the bottom of the parabola, within limits."""
    return jnp.clip(finite(ratio(-slope, 2 * (rise - slope))), _LEAST_BACKTRACK, _MOST_BACKTRACK)
