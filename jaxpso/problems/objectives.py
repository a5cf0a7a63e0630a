"""Several objectives: reading what the function returns, and which way each of them counts."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso.core.types import AnyArray, ArrayModule
from jaxpso.problems.data import unmasked
from jaxpso.problems.functions import BadValueError


class Objectives(NamedTuple):
    """What is known of a function that returns a vector of objectives.

    Attributes:
        maximize: One truth value for all objectives, or one for each.
        number: How many there are, if that is known before the function is called.
    """

    maximize: tuple[bool, ...]
    number: int | None = None

    @classmethod
    def read(cls, maximize: Any) -> "Objectives":
        """Check `maximize`."""
        flags = np.asarray(maximize)
        if flags.ndim > 1 or flags.dtype != bool or (flags.ndim and len(flags) < 2):
            raise ValueError(
                "maximize must be True or False, or a list with one of them for each of two or "
                f"more objectives, such as [False, True], not {maximize!r}."
            )
        return cls(tuple(flags.ravel().tolist()))

    def signed(self, xp: ArrayModule, values: AnyArray) -> AnyArray:
        """Turn the user's values, with the objectives last, into ones to minimize, or back."""
        if not any(self.maximize):
            return values
        return xp.where(np.broadcast_to(self.maximize, values.shape), -values, values)

    def ranked(self, xp: ArrayModule, values: AnyArray) -> AnyArray:
        """The values to minimize. If one of a point is not finite, all of them become +inf."""
        finite = xp.isfinite(values).all(axis=-1, keepdims=True)
        return xp.where(finite, self.signed(xp, values), xp.inf)

    def vector(self, xp: ArrayModule, value: Any) -> AnyArray:
        """What the function gave for one point, as a vector of floats."""
        listed = isinstance(value, list | tuple)
        parts = [_real(xp, part, value) for part in (value if listed else [value])]
        sizes = [part.size for part in parts]
        if set(sizes) != {1} if listed else parts[0].squeeze().ndim > 1:
            shapes = [part.shape for part in parts]
            raise _unreadable(f"parts of shapes {shapes}" if listed else f"shape {shapes[0]}")
        self._require_number(sum(sizes))
        return xp.concatenate([part.ravel() for part in parts])

    def rows(self, values: Any, count: int) -> np.ndarray:
        """The same for a vectorized function and `count` points. A tuple holds the columns."""
        columns = isinstance(values, tuple)
        parts = [_real(np, part, values) for part in (values if columns else [values])]
        allowed = [(count,), (count, 1)] if columns else [(count, *parts[0].shape[1:2])]
        if not parts or any(part.shape not in allowed for part in parts):
            raise BadValueError(
                f"The vectorized objectives have shapes {[part.shape for part in parts]}. Return "
                f"an array with a row for each of {count} points, or a tuple of its columns."
            )
        table = np.column_stack(parts)
        self._require_number(table.shape[1])
        return table

    def _require_number(self, number: int) -> None:
        if self.number not in (None, number):
            raise BadValueError(
                f"The number of objectives changed from {self.number} to {number}. Return the "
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
        "a list or a vector; jaxpso does the batching."
    )
