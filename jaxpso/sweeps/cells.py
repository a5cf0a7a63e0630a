"""A grid's points, their labels, and its cells. A cell is known by its settings, however spelt."""

import itertools
import json
import math
import numbers
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpso.core.checks import whole
from jaxpso.core.types import Json
from jaxpso.methods.fields import as_searches
from jaxpso.methods.inertia import NAMED, Schedule
from jaxpso.methods.memetic.optax_descent import is_optimizer, optimizer_label
from jaxpso.methods.swarm import PSO
from jaxpso.runtime.hardware import host_memory, require_memory
from jaxpso.storage.description import ESCAPED, describe, describe_setting, difference, revision
from jaxpso.sweeps.description import Description

# The label of a setting that a point leaves alone, and the start of a schedule's.
DEFAULT, SCHEDULE = "default", "schedule "
# A value for each of some settings.
GridPoint = dict[str, Any]
Grid = Mapping[str, object] | Iterable[Mapping[str, object]] | pd.DataFrame | None
_BYTES_PER_POINT, _BYTES_PER_ROW = 3000, 200
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


def read_grid(grid: Any, rows: int = 1) -> list[GridPoint]:
    """One dict for each point: of a dict's product, of a list of dicts, or of a DataFrame.

    Each point will have so many `rows`. What cannot fit into memory is refused before it is built.
    """
    if grid is None:
        require_points(1, rows)
        return [{}]
    if isinstance(grid, pd.DataFrame):
        require_points(len(grid), rows)
        records = grid.to_dict("records")
        points = [{k: v for k, v in row.items() if v is None or not pd.isna(v)} for row in records]
    elif isinstance(grid, Mapping):
        axes = {name: _values(values) for name, values in grid.items()}
        counts = (
            whole(f"The number of values for {n}", len(v), most=2**63) for n, v in axes.items()
        )
        require_points(math.prod(counts), rows)
        points = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    else:
        require_points(len(given := _values(grid)), rows)
        points = list(given)
        if not all(isinstance(point, Mapping) for point in points):
            raise TypeError(f"grid must be a dict, a list of dicts or a DataFrame, not {grid!r}.")
    if not points:
        raise ValueError("The grid has no points. Give it one, or leave grid out.")
    return [{name: _plain(value) for name, value in point.items()} for point in points]


def require_points(points: int, rows: int = 0) -> None:
    """Refuse a grid that cannot fit into memory, with so many `rows` at each point."""
    fix = "Sample it instead, and pass the sample as a list of dicts."
    require_memory(f"A grid of {points:,} points", points * _BYTES_PER_POINT, host_memory(), fix)
    require_rows(points * rows)


def require_rows(count: int, array_bytes: int = 0) -> None:
    """Refuse a table that cannot fit into memory. `array_bytes` is what a row's arrays take."""
    needed, fix = (
        count * (_BYTES_PER_ROW + array_bytes),
        "Ask for fewer runs, or keep no histories.",
    )
    require_memory(f"A table of {count:,} rows", needed, host_memory(), fix)


def _values(values: Any) -> Any:
    """Something with a length. Of an iterator, no more is taken than could ever fit."""
    if isinstance(values, str) or is_optimizer(values) or not np.iterable(values):
        return [values]
    if isinstance(values, Sized):
        return values
    return list(itertools.islice(values, host_memory() // _BYTES_PER_POINT + 1))


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def label_grid(points: list[GridPoint]) -> tuple[dict[str, list[Json]], dict[str, Json]]:
    """A column for each swept name, and a description of each label that stands for an object.

    A column of numbers stays numeric, with None where a point leaves the setting alone.
    """
    columns: dict[str, list[Json]] = {}
    objects: dict[str, Json] = {}
    functions: dict[int, str] = {}

    kinds: dict[str, object] = {}

    def text(name: str, value: object) -> str:
        if value is None or isinstance(value, str | numbers.Real):
            return str(value)
        if is_optimizer(value):
            return optimizer_label(value)
        if callable(value) and name == "inertia":
            label = functions.setdefault(id(value), f"{SCHEDULE}{len(functions) + 1}")
            objects[label] = objects.get(label) or describe(Schedule(value))
            return label
        label = describe_setting(value) if callable(value) else _ADDRESS.sub("", repr(value))
        code = value if callable(value) else list(map(type, as_searches(value)))
        if kinds.setdefault(label, code) != code:
            raise ValueError(f"Two values of {name} would both be listed as {label}. Rename one.")
        if label not in objects:
            objects[label] = describe_setting(value)
        return label

    for name in dict.fromkeys(name for point in points for name in point):
        if all(isinstance(point.get(name, 0), numbers.Real) for point in points):
            columns[name] = [point.get(name) for point in points]
        else:
            columns[name] = [text(name, point.get(name, DEFAULT)) for point in points]
    return columns, objects


_UNESCAPED = {stored: name for name, stored in ESCAPED.items()}
_NO_LIMIT = PSO(velocity_limit=None).velocity_limit
_INERTIAS = {name: describe(inertia) for name, inertia in NAMED.items()}

# For each type of method, the settings that formats 1 and 2 lack, as its runs had them then.
_ADDED_SETTINGS = {"Memetic": {"descent": None}}


class CellKey(NamedTuple):
    """What tells a cell from the others. `changes` are the settings that its point gave it."""

    method: str
    revision: int
    changes: Hashable


class Cell(NamedTuple):
    """A method at a point of a grid: all its `settings`, and `labels` for the swept ones."""

    key: CellKey
    settings: dict[str, Json]
    labels: dict[str, Json]


class Schedules:
    """Labels for schedules. Each call counts its own from 1, so they are matched by value."""

    def __init__(self) -> None:
        self._known: dict[str, Json] = {}

    def labels(self, sweep: Description) -> dict[str, str]:
        """The common label for each of this sweep's."""
        found: dict[str, str] = {}
        for label, values in sweep["grid objects"].items():
            if label.startswith(SCHEDULE):
                same = (
                    name
                    for name, known in self._known.items()
                    if name not in found.values() and not difference(known, values)
                )
                found[label] = next(same, f"{SCHEDULE}{len(self._known) + 1}")
                self._known.setdefault(found[label], values)
        return found


class CellReader:
    """Reads the cells of sweeps. A point that a grown grid repeats is worked out only once."""

    def __init__(self) -> None:
        self._schedules = Schedules()
        self._known: dict[str, dict[tuple[Json, ...], Cell]] = {}

    def read(self, sweep: Description) -> list[Cell]:
        """Each method at each point, in order, and with the repeats."""
        renamed, objects = self._schedules.labels(sweep), sweep["grid objects"]
        cells: list[Cell] = []
        meanings = {label: value for label, value in objects.items() if label not in renamed}
        names, rows = list(sweep["grid"]), list(zip(*sweep["grid"].values(), strict=True)) or [()]
        for method in sweep["methods"]:
            known = self._known.setdefault(json.dumps([method, names, meanings, renamed]), {})
            new = [row for row in dict.fromkeys(rows) if row not in known]
            labels = ([_label(label, renamed) for label in row] for row in new)
            points = (dict(zip(names, row, strict=True)) for row in labels)
            known.update(zip(new, _cells(method, points, meanings), strict=True))
            cells += map(known.__getitem__, rows)
        return cells


def _cells(
    method: dict[str, Json], points: Iterable[GridPoint], meanings: dict[str, Json]
) -> Iterator[Cell]:
    own = _ADDED_SETTINGS.get(method.get("type", ""), {}) | {
        _UNESCAPED.get(name, name): value
        for name, value in method.items()
        if name not in ("name", "type", "revision")
    }
    base = _flat(own)
    for point in points:
        given = {
            k: _value(k, v, meanings, "velocity_range" in own)
            for k, v in point.items()
            if v != DEFAULT
        }
        known = base
        if "local_search" in given and "local_search" in own:
            known = _flat(own | {"local_search": given.pop("local_search")})
        settings = known | {name: value for name, value in given.items() if name in known}
        changes = frozenset(
            (name, json.dumps(value) if isinstance(value, dict | list) else value)
            for name, value in settings.items()
            if name not in base or base[name] != value
        )
        labels = {name: label for name, label in point.items() if name in known}
        yield Cell(CellKey(method["name"], revision(method), changes), settings, labels)


def _flat(fields: dict[str, Json]) -> dict[str, Json]:
    """A method's settings together with those of its local searches, which are left as types."""
    given = fields.get("local_search")
    searches: list[Json] = given if isinstance(given, list) else [given]
    if not all(isinstance(search, dict) for search in searches):
        return fields
    inner: dict[str, Json] = {}
    for place, search in enumerate(searches):
        own = {
            _UNESCAPED.get(name, name): value for name, value in search.items() if name != "type"
        }
        inner |= {f"{k} {place}" if k in inner or k in fields else k: v for k, v in own.items()}
    types = [search.get("type") for search in searches]
    return inner | fields | {"local_search": {"type": types if given is searches else types[0]}}


def _label(stored: Json, renamed: dict[str, str]) -> Json:
    """A number or a text. Beside texts, numbers were stored as texts too."""
    if not isinstance(stored, str):
        return DEFAULT if stored is None else stored
    for kind in (int, float):
        with suppress(ValueError):
            return kind(stored)
    return renamed.get(stored, stored)


def _value(name: str, label: Json, meanings: dict[str, Json], is_pso: bool) -> Json:
    """What a label stands for, as the description of a method would have it."""
    value = None if label == "None" else meanings.get(label, label)
    if not is_pso:
        return value
    if name == "inertia" and isinstance(value, int | float):
        return _constant_inertia(float(value))
    if name == "inertia" and isinstance(value, str):
        return _INERTIAS.get(value, value)
    return _NO_LIMIT if name == "velocity_limit" and value in (None, np.inf) else value


def _constant_inertia(weight: float) -> dict[str, Json]:
    return _INERTIAS["random"] | {"start": weight, "end": weight, "spread": 0.0}


def label_column(name: str, cells: list[Cell]) -> pd.Series:
    """A swept setting's column: numbers if it can be, and empty where a cell ignores it."""
    labels = [cell.labels.get(name, _unswept(name, cell)) for cell in cells]
    if any(isinstance(label, str) and label != DEFAULT for label in labels):
        return pd.Series([None if label is None else str(label) for label in labels])
    return pd.Series([np.nan if label in (None, DEFAULT) else label for label in labels])


def _unswept(name: str, cell: Cell) -> Json:
    """The label for a setting that only other calls swept."""
    if name not in cell.settings:
        return None
    value = cell.settings[name]
    if not isinstance(value, dict | list):
        return "None" if value is None else value
    if isinstance(value, dict) and value == _constant_inertia(value.get("start", np.nan)):
        return value["start"]
    return next((label for label, known in _INERTIAS.items() if known == value), DEFAULT)
