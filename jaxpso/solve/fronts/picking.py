"""Choosing one point of a front."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpso.core.checks import one_of

# A knee must lie this far beyond the plane through the ends of the front. Our own choice.
_LEAST_BULGE = 0.01


def picked(losses: np.ndarray, names: list[str], weights: Any) -> int:
    """The row with the least weighted sum of the scaled losses, or else the knee.

    That is the point which bulges furthest toward the ideal. A front that is flat or hollow has
    none, and gives its most balanced point.
    """
    halves = losses.astype(float) / 2  # They have a finite range.
    span = np.ptp(halves, axis=0)
    scaled = (halves - halves.min(axis=0)) / np.where(span > 0, span, 1)
    sums = scaled.sum(axis=1)
    if weights is not None:
        return int(np.lexsort((sums, scaled @ _read(weights, names)))[0])
    at_the_ends = sums[scaled.argmax(axis=0)].min()
    has_knee = sums.min() < at_the_ends - _LEAST_BULGE
    return int(sums.argmin() if has_knee else scaled.max(axis=1).argmin())


def _read(weights: Any, names: list[str]) -> np.ndarray:
    if isinstance(weights, Mapping):
        for name in weights:
            one_of("objective", name, names)
        weights = [weights.get(name, 0) for name in names]
    array = np.asarray(weights)
    usable = array.shape == (len(names),) and array.dtype.kind in "biuf"
    if not (usable and np.isfinite(array).all() and array.min() >= 0 and array.any()):
        raise ValueError(
            f"weights must be a number for each of {names}, with none negative and not all 0, not "
            f"{weights!r}. An objective that is maximized has a positive weight too."
        )
    return array
