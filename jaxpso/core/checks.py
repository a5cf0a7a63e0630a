"""Checks of arguments, with errors that name the cause and the fix."""

import difflib
import inspect
import math
import operator
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso.core.pytree import is_traced

LARGEST_COUNT = 2**31 - 1


class OwnWarning(UserWarning):
    """A warning of this library, as against those of others in the same process."""


def warn(message: str) -> None:
    """Give a warning that names the user's line, however deep in the library it arises."""
    frame = inspect.currentframe()
    level, package = 1, str(Path(__file__).parent.parent / "_")[:-1]
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OwnWarning, stacklevel=level)


def one_of(what: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is known; otherwise list the nearest names."""
    names = list(known)
    if isinstance(name, str) and name in names:
        return name
    nearest = difflib.get_close_matches(str(name).lower(), names, n=3, cutoff=0.5)
    hint = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
    raise ValueError(f"Unknown {what} {name!r}.{hint} The choices are: {', '.join(names)}.")


def whole(what: str, value: Any, least: int = 1, most: int = LARGEST_COUNT) -> int:
    """Return `value` as an int. A float such as `1e5` counts if it is whole."""
    if is_traced(value):
        raise TypeError(f"{what} sets the shape of arrays, so it cannot be traced. Pass an int.")
    try:
        is_whole_float = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if is_whole_float else operator.index(value)
    except TypeError:
        raise TypeError(f"{what} must be a whole number, not {value!r}.") from None
    if isinstance(value, bool) or not least <= count <= most:
        raise ValueError(f"{what} must be a whole number from {least} to {most}, not {value!r}.")
    return count


def real(what: str, value: Any, least: float = -math.inf, *, strict: bool = False) -> Any:
    """Return `value` as a finite float of at least `least`. A traced value passes unchecked."""
    if is_traced(value):
        return value
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{what} must be one real number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{what} must be finite, not {number}.")
    if number < least or (strict and number == least):
        relation = "above" if strict else "at least"
        raise ValueError(f"{what} must be {relation} {least:g}, not {number:g}.")
    return number
