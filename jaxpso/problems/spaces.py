"""The variables of a named search space, and the coordinate that stands for each in the box."""

import dataclasses
import enum
import math
import numbers
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpso.core.checks import real
from jaxpso.core.pytree import Opaque, is_traced
from jaxpso.core.types import AnyArray, ArrayModule
from jaxpso.problems.functions import UntraceableError

# What the writers of tables put for None or NaN, and what pandas reads as NaN.
_BLANKS = ("", "none", "null", "nan", "na", "n/a", "<na>")


class Likeness(enum.IntEnum):
    """How a value resembles an option, from the closest to not at all."""

    SAME = 0
    # As 1 is to 1.0 and True, a list to a tuple, or NaN to None.
    EQUAL = 1
    # As "(8, 4)" is to (8, 4), or 0.3333 to 1 / 3.
    WRITTEN = 2
    UNLIKE = 3


def is_missing(value: object) -> bool:
    """Whether it is None, NaN, NumPy's `masked` or pandas' `NA`."""
    pandas_na = getattr(sys.modules.get("pandas"), "NA", None)
    is_nan = isinstance(value, float | np.floating) and bool(np.isnan(value))
    return is_nan or any(value is mark for mark in (None, np.ma.masked, pandas_na))


def items_of(value: object) -> list[object] | None:
    """The items of a list, a tuple, an array or a Series. Anything else has none."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return list(value)  # type: ignore[call-overload]
    return None


def likeness(value: object, option: object) -> Likeness:
    """How well `value` stands for `option`."""
    if value is option:
        return Likeness.SAME
    value, option = _plain(value), _plain(option)
    at_best = Likeness.SAME if type(value) is type(option) else Likeness.EQUAL
    if is_missing(value) and is_missing(option):
        return at_best
    if (pairs := _paired_parts(value, option)) is not None:
        return max([at_best, *(likeness(*pair) for pair in pairs)])
    if _equal(value, option):
        return at_best
    return Likeness.WRITTEN if _written_as(value, option) else Likeness.UNLIKE


def _plain(value: object) -> object:
    """A scalar of NumPy or JAX as Python's own."""
    is_scalar = getattr(value, "shape", None) == () and value is not np.ma.masked
    return np.asarray(value).item() if is_scalar else value


def _paired_parts(value: object, option: object) -> list[tuple[object, object]] | None:
    """The corresponding parts of two containers of one form."""
    if isinstance(value, Mapping) and isinstance(option, Mapping) and value.keys() == option.keys():
        return [(value[key], option[key]) for key in option]
    ours, theirs = items_of(value), items_of(option)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return None
    return list(zip(ours, theirs, strict=True))


def _equal(value: object, option: object) -> bool:
    if isinstance(value, float) and isinstance(option, float):
        with np.errstate(over="ignore"):
            return value in (option, float(np.float32(option)))
    with suppress(TypeError, ValueError):
        same = value == option
        return isinstance(same, bool | np.bool_) and bool(same)
    return False


def _written_as(value: object, option: object) -> bool:
    """Whether a text file could have turned `option` into `value`."""
    texts = ["" if is_missing(a) else str(a).strip().lower() for a in (value, option)]
    if texts[0] == texts[1] or all(text in _BLANKS for text in texts):
        return True
    try:
        read, meant = (
            float(a if isinstance(a, numbers.Real) else text)
            for a, text in zip((value, option), texts, strict=True)
        )
    except (ValueError, OverflowError):
        return False
    roundings = (float(f"{meant:.{digits}{style}}") for digits in range(4, 18) for style in "fg")
    return any(abs(read - rounded) <= 1e-7 * abs(rounded) for rounded in roundings)


# A whole number owns the coordinates that round to it, so the first and last get a full share.
_CELL = 0.499


@dataclasses.dataclass(frozen=True)
class Log:
    """A positive number, searched by its logarithm."""

    low: float
    high: float

    def __repr__(self) -> str:
        return f"log({self.low:g}, {self.high:g})"


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of several objects, which have no order."""

    options: tuple[object, ...]

    def __repr__(self) -> str:
        return f"choice({', '.join(map(repr, self.options))})"


def log(low: float, high: float) -> Log:
    """A variable from `low` to `high` whose decades count alike, for a named space.

    >>> {"rate": log(1e-5, 1), "depth": range(1, 9), "kind": choice("a", "b"), "mix": (0, 1)}
    {'rate': log(1e-05, 1), 'depth': range(1, 9), 'kind': choice('a', 'b'), 'mix': (0, 1)}
    """
    low = real("The low of log()", low, 0, strict=True)
    return Log(low, real("The high of log()", high, low))


def choice(*options: object) -> Choice:
    """A variable that is one of `options`, for a named space. The options have no order."""
    if not options:
        raise ValueError('choice() needs options, as in choice("a", "b").')
    if len(options) == 1 and isinstance(options[0], list | range | np.ndarray):
        raise TypeError("choice() takes each option as an argument. Write choice(*options).")
    return Choice(options)


class Scale:
    """How a coordinate becomes the user's value. This one is for a `(low, high)` pair.

    A scale is structure. Its two `terms` are traced, so that new bounds compile nothing.
    """

    whole = False
    options: tuple[Opaque, ...] = ()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.options))

    def number(self, xp: ArrayModule, u: AnyArray, terms: AnyArray) -> AnyArray:
        """The value as a float."""
        return u

    def value(self, u: AnyArray, terms: AnyArray) -> object:
        """The value as the objective gets it. A single one on the host is a Python object."""
        on_host = isinstance(u, np.ndarray) and not is_traced(terms)
        value = self._value(np if on_host else jnp, u, terms)
        return np.asarray(value).item() if on_host and not u.ndim else value

    def _value(self, xp: ArrayModule, u: AnyArray, terms: AnyArray) -> AnyArray:
        return self.number(xp, u, terms)

    def coordinate(self, value: Any, terms: AnyArray) -> AnyArray:
        """The inverse of `value`. It is NaN for what the variable cannot be."""
        return np.asarray(value, float)


class LogScale(Scale):
    """The terms are the low and the high, which rounding must not overstep."""

    def number(self, xp: ArrayModule, u: AnyArray, terms: AnyArray) -> AnyArray:
        if xp is np:
            return np.clip(np.exp(u.astype(float)), *terms)
        # A TPU's usual `exp` may be off by a hundred units in the last place.
        return jnp.clip(lax.exp(u, accuracy=lax.AccuracyMode.HIGHEST), *terms)

    def coordinate(self, value: Any, terms: AnyArray) -> AnyArray:
        with np.errstate(all="ignore"):
            return np.log(np.asarray(value, float))


class RangeScale(Scale):
    """The value is `remainder + step * u`, so with a step of 1 it is the coordinate itself."""

    whole = True

    def number(self, xp: ArrayModule, u: AnyArray, terms: AnyArray) -> AnyArray:
        return terms[0] + terms[1] * u

    def _value(self, xp: ArrayModule, u: AnyArray, terms: AnyArray) -> AnyArray:
        remainder, step, u = (xp.asarray(a).astype(int) for a in (*terms, xp.round(u)))
        return remainder + step * u

    def coordinate(self, value: Any, terms: AnyArray) -> AnyArray:
        u = (np.asarray(value, float) - terms[0]) / terms[1]
        return np.where(u == np.round(u), u, np.nan)


class ChoiceScale(Scale):
    """The coordinate is the option's position."""

    whole = True

    def __init__(self, options: tuple[object, ...]) -> None:
        self.options = tuple(map(Opaque, options))

    def value(self, u: AnyArray, terms: AnyArray) -> object:
        options = [option.value for option in self.options]
        numeric = all(isinstance(option, numbers.Real | np.bool_) for option in options)
        if not isinstance(u, np.ndarray):
            if not numeric:
                raise UntraceableError(
                    f"JAX cannot trace {Choice(tuple(options))}, whose options are not numbers. "
                    "Mark the objective with jaxpso.on_host(fun)."
                )
            table = jnp.asarray(options)
            table = table.astype(u.dtype) if table.dtype.kind == "f" else table
            return table[jnp.round(u).astype(jnp.int32)]
        if not u.ndim:
            return options[round(u.item())]
        alike = numeric and len(set(map(type, options))) == 1
        return (np.array(options) if alike else np.fromiter(options, object))[u.round().astype(int)]

    def coordinate(self, value: Any, terms: AnyArray) -> AnyArray:
        if not self.is_one(value, Likeness.EQUAL):
            return np.array([self.coordinate(item, terms) for item in value])
        grades = self.likeness(value)
        return np.float64(np.argmin(grades) if min(grades) <= Likeness.EQUAL else np.nan)

    def likeness(self, value: object) -> list[Likeness]:
        """How well the value stands for each option."""
        return [likeness(value, option.value) for option in self.options]

    def is_one(self, value: object, loosest: Likeness) -> bool:
        """Whether this is the value of one point, as a tuple may be, and not a column of them."""
        if not (items := items_of(value)):
            return True
        whole = min(self.likeness(value))
        itemwise = max(min(self.likeness(item)) for item in items)
        return whole <= min(itemwise, loosest)


def read_variable(
    name: str, variable: Log | Choice | range
) -> tuple[Scale, float, float, tuple[float, float]]:
    """The scale, bounds and terms of the coordinate for a `log`, `range` or `choice`."""
    if isinstance(variable, Log):
        return (
            LogScale(),
            math.log(variable.low),
            math.log(variable.high),
            (variable.low, variable.high),
        )
    if isinstance(variable, Choice):
        return ChoiceScale(variable.options), -_CELL, len(variable.options) - 1 + _CELL, (0, 1)
    if not variable:
        raise ValueError(f"{name} is {variable}, which is empty. Its stop is not included.")
    low, high = sorted((variable[0], variable[-1]))
    step = abs(variable.step)
    first, last = math.floor(low / step), math.floor(high / step)
    return RangeScale(), first - _CELL, last + _CELL, (low - first * step, step)
