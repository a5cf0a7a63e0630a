"""Several objectives: reading what the function returns, and which way each of them counts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso.core.types import AnyArray, ArrayModule
from jaxpso.problems.data import unmasked
from jaxpso.problems.functions import BadValueError


class Objectives(NamedTuple):
    """Which way the objectives count that a function returns, as a vector or as a dict.

    Their number and their names show only when it is called, and are then noted in `seen`.

    Attributes:
        maximize: One truth value for all objectives, or one for each.
        negated: The names of those to maximize. They are negated as they are read.
    """

    maximize: tuple[bool, ...]
    negated: tuple[str, ...] = ()

    @classmethod
    def read(cls, maximize: Any) -> "Objectives":
        """Check `maximize`."""
        several = isinstance(maximize, list | tuple | set | frozenset)
        if all(isinstance(name, str) for name in (maximize if several else [maximize])):
            return cls((False,), tuple(sorted(maximize)) if several else (maximize,))
        flags = np.asarray(maximize)
        if flags.ndim > 1 or flags.dtype != bool or (flags.ndim and len(flags) < 2):
            raise ValueError(
                "maximize must be True or False, or a list with one of them for each of two or "
                f"more objectives, such as [False, True], or a list of names, not {maximize!r}."
            )
        return cls(tuple(flags.ravel().tolist()))

    def directions(self, count: int, names: Sequence[str] | None) -> np.ndarray:
        """Whether the user wants each objective high."""
        named = [name in self.negated for name in names] if names else False
        return np.broadcast_to(self.maximize, count) | named

    def signed(self, xp: ArrayModule, values: AnyArray) -> AnyArray:
        """Turn the user's values, with the objectives last, into ones to minimize, or back."""
        if not any(self.maximize):
            return values
        return xp.where(np.broadcast_to(self.maximize, values.shape), -values, values)

    def ranked(self, xp: ArrayModule, values: AnyArray) -> AnyArray:
        """The values to minimize. If one of a point is not finite, all of them become +inf."""
        finite = xp.isfinite(values).all(axis=-1, keepdims=True)
        return xp.where(finite, self.signed(xp, values), xp.inf)

    def vector(self, xp: ArrayModule, value: Any, seen: dict[str, Any]) -> AnyArray:
        """What the function gave for one point, as a vector of floats."""
        value = self._in_order(xp, value, seen)
        listed = isinstance(value, list | tuple)
        parts = [_real(xp, part, value) for part in (value if listed else [value])]
        sizes = [part.size for part in parts]
        if set(sizes) != {1} if listed else parts[0].squeeze().ndim > 1:
            shapes = [part.shape for part in parts]
            raise _unreadable(f"parts of shapes {shapes}" if listed else f"shape {shapes[0]}")
        self._require_number(sum(sizes), seen)
        return xp.concatenate([part.ravel() for part in parts])

    def rows(self, values: Any, count: int, seen: dict[str, Any]) -> np.ndarray:
        """The same for a vectorized function and `count` points. A tuple holds the columns."""
        values = self._in_order(np, values, seen)
        columns = isinstance(values, tuple)
        parts = [_real(np, part, values) for part in (values if columns else [values])]
        allowed = [(count,), (count, 1)] if columns else [(count, *parts[0].shape[1:2])]
        if not parts or any(part.shape not in allowed for part in parts):
            raise BadValueError(
                f"The vectorized objectives have shapes {[part.shape for part in parts]}. Return "
                f"an array with a row for each of {count} points, or a tuple of its columns."
            )
        table = np.column_stack(parts)
        self._require_number(table.shape[1], seen)
        return table

    def _in_order(self, xp: ArrayModule, value: Any, seen: dict[str, Any]) -> Any:
        """A dict's values as a tuple, in the order that the first one had."""
        named = {str(k): v for k, v in value.items()} if isinstance(value, Mapping) else None
        names = seen.get("names", []) if named is None else seen.setdefault("names", list(named))
        for name in (name for name in self.negated if name not in names):
            came = f"are {names}" if names else "have no names"
            raise BadValueError(
                f"maximize names {name!r}, but the objectives {came}. Return a dict with that "
                "entry, or correct the name."
            )
        if named is None:
            return value
        if named.keys() != set(names):
            raise BadValueError(
                f"The objectives changed from {names} to {list(named)}. Return the same ones at "
                "every point, with NaN for any that has no value."
            )
        return tuple(-_real(xp, named[n], value) if n in self.negated else named[n] for n in names)

    def _require_number(self, number: int, seen: dict[str, Any]) -> None:
        if (known := seen.setdefault("objectives", number)) != number:
            raise BadValueError(
                f"The number of objectives changed from {known} to {number}. Return the "
                "same number at every point, with NaN for any that has no value."
            )
        if number < 2:
            raise BadValueError(
                f"pareto needs two or more objectives, but the function returned {number}. "
                "For one objective, use minimize."
            )
        if len(self.maximize) not in (1, number):
            raise BadValueError(
                f"maximize has {len(self.maximize)} entries, but the function returned {number} "
                "objectives. Give one entry for each."
            )


def _real(xp: ArrayModule, part: Any, whole: Any) -> AnyArray:
    part = unmasked(part)
    try:
        array = np.asarray(part) if xp is np or not hasattr(part, "dtype") else part
        if array.dtype.kind not in "cOSUMm":
            return xp.asarray(array).astype(float)
    except (TypeError, ValueError):  # It is ragged.
        pass
    raise _unreadable(f"{whole!r:.200}")


def _unreadable(came: str) -> BadValueError:
    return BadValueError(
        f"The objectives came as {came}. Return one real number for each objective, in a tuple, "
        "a list, a vector or a dict; jaxpso does the batching."
    )
