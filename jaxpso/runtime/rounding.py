"""Telling another function from the same function, rounded another way."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso.problems.box import Box
from jaxpso.problems.problem import Problem

_ULPS = 32
_DIRECTIONS = 4
_FLOAT32 = float(np.finfo(np.float32).eps)


def across(box: Box, count: int) -> np.ndarray:
    """The same few points, spread over a box."""
    fractions = np.random.default_rng(0).random((count, box.dims))
    return (box.lower + fractions * (box.upper - box.lower)).astype(box.lower.dtype)


def snapped(problem: Problem, box: Box, x: np.ndarray) -> np.ndarray:
    """A point that the problem may be asked for: in the box, and whole where it must be."""
    if problem._integrality is not None:
        whole = np.clip(x.round(), np.ceil(box.lower), np.floor(box.upper))
        x = np.where(problem._integrality, whole, x)
    return np.clip(x, box.lower, box.upper)


def close(a: Any, b: Any, eps: float, slack: Any = 0.0) -> bool:
    """Whether two values, or arrays of them, are within some ulps and `slack` of each other."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    if a.size != b.size:
        return False
    return bool(np.isclose(a.ravel(), b.ravel(), _ULPS * eps, np.ravel(slack), True).all())


def rounding_error(
    function: Callable[[np.ndarray], Any], box: Box, x: np.ndarray, eps: float, scale: Any
) -> np.ndarray:
    """How far rounding can move the value at `x`, where `scale` is a typical value in the box.

    It is what nudging `x` by a few ulps does. Where terms cancel, the value is also ragged, or
    comes in steps. That counts too, if it is small enough to be the terms' ulp.
    """
    value = np.asarray(function(x), float)
    random, size = np.random.default_rng(0), abs(x) + 1e-3 * (box.upper - box.lower)

    def change(reach: float, sides: tuple[int, ...] = (1,)) -> np.ndarray:
        """With both sides, the slope cancels."""
        moves = reach * size * random.uniform(-1, 1, (_DIRECTIONS, 1, len(x)))
        near = np.clip(x + np.c_[list(sides)] * moves, box.lower, box.upper).astype(x.dtype)
        changes = abs(np.array([sum(function(y) - value for y in ys) for ys in near]))
        return np.where(np.isfinite(changes), changes, 0).max(axis=0)

    with np.errstate(all="ignore"):
        nudge, step = change(4 * eps), change(eps ** (2 / 3), sides=(1, -1))
        for reach in np.geomspace(64 * eps, 1, 8):
            if (nudge + step > 0).all():
                break
            step = np.where(nudge + step > 0, step, change(reach))
        largest = _ULPS * max(eps, _FLOAT32) * np.nan_to_num(scale, posinf=0)
        return 8 * nudge + np.minimum(8 * step, largest)
