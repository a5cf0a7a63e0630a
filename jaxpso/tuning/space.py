"""The settings that `tune` may try, as the points of a unit cube."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpso.core.checks import real
from jaxpso.methods.fields import settings_of
from jaxpso.methods.protocol import Algorithm
from jaxpso.problems.spaces import Choice, Log
from jaxpso.sweeps.cells import GridPoint
from jaxpso.sweeps.inputs import make_cells, require_known
from jaxpso.tracing.methods import structure

# Values are rounded to about this share of their range, so that they are short to write down.
_RESOLUTION = 1e-3
# Each value of a setting such as `particles` needs its own program, so only so many are tried.
_LEVELS = 8


@dataclasses.dataclass(frozen=True)
class Axis:
    """One setting. A `whole` one is an integer, and `levels` limits how many values it takes."""

    variable: Log | Choice | range | tuple[float, float]
    whole: bool = False
    levels: int | None = None

    def value(self, u: float) -> Any:
        """The setting at a coordinate from 0 to 1."""
        variable = self.variable
        if isinstance(variable, Choice):
            return variable.options[_cell(u, len(variable.options))]
        if self.levels:
            u = _cell(u, self.levels) / (self.levels - 1)
        if isinstance(variable, range):
            return variable[_cell(u, len(variable))]
        if isinstance(variable, Log):
            low, high = variable.low, variable.high
            value = low * (high / low) ** u
            slope = value * math.log(high / low)
        else:
            low, high = variable
            value, slope = low + (high - low) * u, high - low
        if self.whole:
            return min(max(round(value), math.ceil(low)), math.floor(high))
        digits = -math.floor(math.log10(slope * _RESOLUTION)) if slope else 17
        return min(max(round(value, digits), low), high)


def _cell(u: float, count: int) -> int:
    return min(int(u * count), count - 1)


class Space:
    """Reads `tune`'s `space`, and checks the ends of every range against the method."""

    def __init__(self, space: Mapping[str, object], method: Algorithm) -> None:
        if not isinstance(space, Mapping) or not space:
            raise TypeError(
                'space must be a dict of settings, such as {"max_r": jaxpso.log(0.05, 8), '
                f'"max_t": range(201)}}, not {space!r}.'
            )
        present = settings_of(method)
        self._axes = {name: _axis(name, space[name], present.get(name)) for name in sorted(space)}
        self.names = list(space)
        self.unordered = np.array([isinstance(a.variable, Choice) for a in self._axes.values()])
        middle = self.point(np.full(len(space), 0.5))
        tried = [
            (name, middle | {name: value})
            for name, axis in self._axes.items()
            for value in getattr(axis.variable, "options", None) or map(axis.value, (0, 1))
        ]
        points = [point for _, point in tried]
        require_known([method], points)
        cells = make_cells([method], points)
        for name, axis in self._axes.items():
            ends = (cell for (varied, _), cell in zip(tried, cells, strict=True) if varied == name)
            if len(set(map(structure, ends))) > 1:
                self._axes[name] = dataclasses.replace(axis, levels=_LEVELS)
        self.extremes = cells

    def point(self, coordinates: np.ndarray) -> GridPoint:
        """The settings there, in the caller's order. The coordinates go by the alphabet."""
        place = dict(zip(self._axes, coordinates.tolist(), strict=True))
        return {name: self._axes[name].value(place[name]) for name in self.names}


def _axis(name: str, variable: Any, present: object) -> Axis:
    if isinstance(variable, range) and not variable:
        raise ValueError(f"{name} is {variable}, which is empty. Its stop is not included.")
    if not isinstance(variable, Log | Choice | range):
        pair = list(variable) if isinstance(variable, tuple | list | np.ndarray) else []
        if len(pair) != 2 or not all(isinstance(end, numbers.Real) for end in pair):
            raise TypeError(
                f"Cannot read the setting {name}, {variable!r:.200}. Give a (low, high) pair, "
                "range(start, stop), jaxpso.log(low, high) or jaxpso.choice(*options)."
            )
        low = real(f"The low of {name}", pair[0])
        variable = low, real(f"The high of {name}", pair[1], low)
    return Axis(variable, whole=type(present) is int or name == "particles")
