"""The aux that a host has returned at those points which may still become an answer."""

import contextlib
from typing import Any

import numpy as np

from jaxpso.core.reach import content
from jaxpso.core.types import Json
from jaxpso.problems.problem import one_of_batch
from jaxpso.runtime.job import Job
from jaxpso.runtime.stepper import Stepper
from jaxpso.tracing.plain import Found, WithAux
from jaxpso.tracing.scores import snapped

# A checkpoint keeps no array of aux that has more numbers than this.
_LARGEST_STORED = 100_000


class AuxStore(dict[str, Any]):
    """It finds an aux by the number of its problem, and by its point."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._problem, self._numbers, self._dtype = job.problem, job.numbers, job.hardware.dtype

    def key(self, number: int, x: np.ndarray) -> str:
        """What a point of a problem is filed under."""
        return f"{number} {content(np.asarray(x, self._dtype) + 0.0).hex()}"

    def add(self, rows: np.ndarray, x: np.ndarray, found: list[Found]) -> None:
        """Take in what came back at the points of these rows."""
        for number, point, outcome in zip(self._numbers[rows], x, found, strict=False):
            if isinstance(outcome, WithAux):
                self[self.key(number, point)] = outcome.aux

    def prune(self, stepper: Stepper) -> None:
        """Keep only what belongs to a best point, or to the archive of a front."""
        x = stepper.record().best.x[None]
        if self._problem._several:
            members = stepper.state().search.archive.members.x.swapaxes(0, 1)
            x = snapped(self._problem, one_of_batch(self._problem.box, self._numbers), members)
        kept = {self.key(*pair) for points in x for pair in zip(self._numbers, points, strict=True)}
        for key in self.keys() - kept:
            del self[key]

    def stored(self) -> dict[str, Json]:
        """As JSON, without any aux that holds more than numbers, texts, arrays and containers."""
        found = {}
        for key, aux in self.items():
            with contextlib.suppress(TypeError):
                found[key] = _encoded(aux)
        return found

    def restore(self, stored: dict[str, Json]) -> None:
        """The inverse of `stored`."""
        self.update({key: _decoded(aux) for key, aux in stored.items()})


def _encoded(value: Any) -> Json:
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "biuf" and value.size <= _LARGEST_STORED:
            return ["array", value.tolist(), value.dtype.name]
    elif value is None or type(value) in (bool, int, float, str):
        return value
    elif type(value) in (dict, list, tuple):
        items = value.items() if isinstance(value, dict) else value
        return [type(value).__name__, list(map(_encoded, items))]
    raise TypeError


def _decoded(stored: Json) -> Any:
    if not isinstance(stored, list):
        return stored
    if stored[0] == "array":
        return np.array(*stored[1:])[()]
    return {"dict": dict, "list": list, "tuple": tuple}[stored[0]](map(_decoded, stored[1]))
