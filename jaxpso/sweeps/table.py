"""A sweep's rows: which are asked for, their labels, their plain arrays, and their DataFrame."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpso.core.types import Json
from jaxpso.runtime.budget import STATUSES, THRESHOLD, resolves
from jaxpso.storage.description import revision
from jaxpso.storage.files import Columns
from jaxpso.sweeps.cells import DEFAULT, Cell, CellKey, CellReader, label_column, require_rows
from jaxpso.sweeps.description import (
    CHOSEN_COLUMNS,
    SETUP,
    Description,
    Revisions,
    budgets,
    facts,
    is_format_1,
    method_label,
    most_rows,
    newest_revisions,
    problem_key,
    record_names,
    run_numbers,
)

_RUN_BITS = 32


# A record is kept as a flat vector for each row, and its shape in a column with this ending.
SHAPE = " shape"
# The column with the evaluations at each entry of a history. It is empty where they rise evenly.
SPENT = "history_nfev"


def record_columns(sweeps: Sequence[Description]) -> list[str]:
    """The columns of the records that all these sweeps have."""
    names = (n for n in record_names(sweeps[0]) if all(n in record_names(s) for s in sweeps))
    return [column for name in names for column in (name, name + SHAPE)]


def shaped_rows(columns: Columns, name: str) -> np.ndarray:
    """A column of records, each in its own shape."""
    if name + SHAPE not in columns:
        return columns[name]
    shaped = map(np.reshape, columns[name], columns[name + SHAPE])
    return np.fromiter(shaped, object, len(columns[name]))


class Place(NamedTuple):
    """Where a sweep's problems and cells are in a layout. One that is not there is at -1."""

    problems: np.ndarray
    cells: np.ndarray
    runs: range

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The problem, cell and run of these rows of the sweep's own table."""
        pairs, runs = np.divmod(rows, len(self.runs))
        problems, cells = np.divmod(pairs, len(self.cells))
        return self.problems[problems], self.cells[cells], runs + self.runs.start

    def covers(self, other: "Place") -> bool:
        """Whether all rows of the other sweep are among these."""
        runs = other.runs[0] in self.runs and other.runs[-1] in self.runs
        pairs = zip(other[:2], self[:2], strict=True)
        return runs and all(np.isin(theirs, ours).all() for theirs, ours in pairs)


class TableLayout:
    """The union of sweeps, ordered by problem, cell and run.

    The largest sweep sets the order and the spelling, so one that covers the others keeps its own
    table. With `repeats`, a lone sweep of format 1 keeps a row at every point of its grid.
    Methods are labelled by the `newest` revisions, which are by default those among these sweeps.
    """

    def __init__(
        self,
        sweeps: Sequence[Description],
        *,
        repeats: bool = False,
        newest: Revisions | None = None,
    ) -> None:
        self.newest = newest or newest_revisions(sweeps)
        self.sweeps = sorted(sweeps, key=most_rows)[::-1]
        self._repeats, self._reader = repeats, CellReader()
        self.problems: dict[str, dict[str, Json]] = {}
        self.cells: dict[CellKey, Cell] = {}
        # For each cell, its first position among methods × points.
        self.origins: dict[CellKey, int] = {}
        self._places: dict[int, tuple[Description, Place]] = {}
        for sweep in self.sweeps:
            for key, problem in facts(sweep).items():
                self.problems[key] = problem | self.problems.get(key, {})
            for position, cell in enumerate(self._read(sweep)):
                if (first := self.cells.get(cell.key)) is None:
                    self.cells[cell.key], self.origins[cell.key] = cell, position
                elif first is not cell:
                    labels = first.labels
                    labels |= {
                        k: v for k, v in cell.labels.items() if labels.get(k, DEFAULT) == DEFAULT
                    }
        self._problem_numbers = {key: number for number, key in enumerate(self.problems)}
        self._cell_numbers = {key: number for number, key in enumerate(self.cells)}

    def _read(self, sweep: Description) -> list[Cell]:
        cells = self._reader.read(sweep)
        if self._repeats:
            cells = [c._replace(key=c.key._replace(changes=i)) for i, c in enumerate(cells)]
        return cells

    def place(self, sweep: Description) -> Place:
        """Find any sweep's problems and cells here."""
        if id(sweep) not in self._places:
            keys = [cell.key for cell in self._read(sweep)]
            own = keys if is_format_1(sweep) else dict.fromkeys(keys)
            problems = [self._problem_numbers.get(problem_key(p), -1) for p in sweep["problems"]]
            cells = np.array([self._cell_numbers.get(key, -1) for key in own])
            self._places[id(sweep)] = sweep, Place(np.array(problems), cells, run_numbers(sweep))
        return self._places[id(sweep)][1]

    def cells_at_points(self) -> np.ndarray:
        """For each method and point of the largest sweep, the number of its cell."""
        cells = self._reader.read(self.sweeps[0])
        return np.array([self._cell_numbers[cell.key] for cell in cells])

    @functools.cached_property
    def _codes(self) -> np.ndarray:
        """Each row's problem, cell and run in one rising number."""

        def of(place: Place) -> np.ndarray:
            problems, cells, runs = place
            numbers = np.arange(runs.start, runs.stop)
            return self._code(*np.ix_(np.unique(problems), np.unique(cells), numbers)).ravel()

        largest, *others = map(self.place, self.sweeps)
        more = [of(place) for place in others if not largest.covers(place)]
        return np.unique(np.concatenate([of(largest), *more])) if more else of(largest)

    def _code(self, problems: np.ndarray, cells: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return (problems * len(self.cells) + cells) << _RUN_BITS | runs

    def __len__(self) -> int:
        return len(self._codes)

    def find(self, place: Place, rows: np.ndarray) -> np.ndarray:
        """The rows here that are these rows of a placed sweep, or -1."""
        problems, cells, runs = place.locate(rows)
        codes = self._code(problems, cells, runs)
        found = np.searchsorted(self._codes, codes).clip(max=len(self) - 1)
        return np.where((problems >= 0) & (cells >= 0) & (self._codes[found] == codes), found, -1)

    def locate(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The problem, cell and run of these rows."""
        pairs, runs = np.divmod(self._codes[rows], 1 << _RUN_BITS)
        problems, cells = np.divmod(pairs.astype(np.uint32), len(self.cells))
        return problems, cells, runs

    def superseded(self, rows: np.ndarray) -> np.ndarray:
        """Which of these rows are also asked of a newer revision of their method."""
        newer = (key._replace(revision=self.newest[key.method]) for key in self.cells)
        heirs = np.array([self._cell_numbers.get(key, -1) for key in newer])
        problems, cells, runs = self.locate(rows)
        codes = self._code(problems, heirs[cells], runs)
        return (heirs[cells] >= 0) & (heirs[cells] != cells) & np.isin(codes, self._codes)

    @functools.cached_property
    def by_problem(self) -> pd.DataFrame:
        """The columns that label a problem."""
        rows = [(p["name"], p["dims"], p.get("maximize", False)) for p in self.problems.values()]
        frame = pd.DataFrame(rows, columns=["problem", "dims", "maximize"])
        return frame if frame["maximize"].any() else frame.drop(columns="maximize")

    @functools.cached_property
    def by_cell(self) -> pd.DataFrame:
        """The columns that label a cell."""
        cells = list(self.cells.values())
        labels = [method_label(key.method, key.revision, self.newest) for key in self.cells]
        frame = pd.DataFrame({"method": labels})
        if self._repeats:
            grid = pd.DataFrame(self.sweeps[0]["grid"])
            return pd.concat([grid] * len(self.sweeps[0]["methods"]), ignore_index=True).pipe(
                frame.join
            )
        names = dict.fromkeys(name for sweep in self.sweeps for name in sweep["grid"])
        return frame.assign(**{name: label_column(name, cells) for name in names})

    @functools.cached_property
    def optional(self) -> list[str]:
        """The optional columns: those that were asked for if all sweeps have them, else if any."""
        kept = [sweep["optional columns"] for sweep in self.sweeps]
        constrained = any("violation" in names for names in kept)
        chosen = [name for name in CHOSEN_COLUMNS if all(name in names for names in kept)]
        uneven = [SPENT] * any(SPENT in names for names in kept)
        return ["violation"] * constrained + chosen + uneven + record_columns(self.sweeps)

    @functools.cached_property
    def array_types(self) -> dict[str, str]:
        """The dtype of each column of arrays. Values from the host keep their float64."""
        dtype = self.sweeps[0]["dtype"]
        on_host = any(problem.get("on host") for problem in self.problems.values())
        values, records = "float64" if on_host else dtype, record_columns(self.sweeps)
        types = {name: "int64" if name.endswith(SHAPE) else values for name in records}
        return {"x": dtype, "history": values, SPENT: "int64"} | types

    @functools.cached_property
    def _levels(self) -> pd.DataFrame:
        """Each problem's optimum, its threshold or else the target, and if its dtype parts them."""
        target, dtype = self.sweeps[0]["target"], self.sweeps[0]["dtype"]
        target, rows = None if target == THRESHOLD else target, []
        for problem in self.problems.values():
            level = target if problem["threshold"] is None else problem["threshold"]
            optimum, level = np.array([problem.get("optimum"), level], float)
            own = "float64" if problem.get("on host") else dtype
            rows.append((optimum, level, bool(resolves(own, optimum, level - optimum))))
        return pd.DataFrame(rows, columns=["optimum", "threshold", "resolved"])

    @functools.cached_property
    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """The evaluations of iteration 0 by problem and method, and each cell's method there."""
        methods, labels = pd.factorize(self.by_cell["method"])
        starts = np.zeros((len(self.problems), len(labels)), np.int64)
        for sweep in self.sweeps[::-1]:
            for method in sweep["methods"]:
                at = labels.get_loc(method_label(method["name"], revision(method), self.newest))
                for key in map(problem_key, sweep["problems"]):
                    place = self._problem_numbers[key], at
                    usual = starts[place] or method.get("particles", 1)
                    starts[place] = sweep.get("starts", {}).get(f"{method['name']}/{key}", usual)
        return starts, methods

    def meanings(self, problems: np.ndarray, cells: np.ndarray, fun: np.ndarray) -> dict[str, Any]:
        """The last columns of these rows: what the analysis must know, wherever the table goes."""
        levels, columns = self._levels, dict[str, Any]()
        if levels["optimum"].notna().any():
            optimum = levels["optimum"].to_numpy()[problems]
            columns |= {"error": abs(fun - optimum), "optimum": optimum}
        thresholds = levels["threshold"].where(levels["resolved"])
        columns["success_threshold"] = thresholds.to_numpy()[problems]
        if {*self.optional} - {"violation", "x"}:
            starts, methods = self._starts
            columns["start_nfev"] = starts[problems, methods[cells]]
        if names := " ".join(sorted(self.by_cell.columns[1:])):
            columns["settings"] = pd.Series([names]).array.take(np.zeros(len(cells), np.intp))
        return columns

    def attrs(self) -> dict[str, Json]:
        """How the rows were made."""
        setup = {name: self.sweeps[0][name] for name in SETUP}
        if any(isinstance(sweep["max_evaluations"], dict) for sweep in self.sweeps):
            setup["max_evaluations"] = {k: n for s in self.sweeps for k, n in budgets(s).items()}
        revisions = {
            method_label(method["name"], revision(method), self.newest): revision(method)
            for sweep in self.sweeps
            for method in sweep["methods"]
        }
        attrs = {"seed": setup["seed"], "setup": setup, "revisions": revisions}
        unresolved = list(itertools.compress(self.problems, ~self._levels["resolved"]))
        return attrs | ({"unresolved": unresolved} if unresolved else {})


ALWAYS = ["fun", "nfev", "hit_iteration", "status"]
_TYPES = {"fun": "f8", "nfev": "i8", "hit_iteration": "i8", "status": "i1", "violation": "f8"}


def in_order(
    by_problem: dict[str, Any], by_cell: dict[str, Any], runs: np.ndarray
) -> dict[str, Any]:
    """The columns that label rows, in the table's order."""
    first = {name: by_problem[name] for name in ("problem", "dims")}
    return first | by_cell | {"run": runs} | by_problem


class Table:
    """Room for every row of a layout. `bytes_per_row` is what its arrays will take."""

    def __init__(self, layout: TableLayout, bytes_per_row: int = 0) -> None:
        require_rows(max(map(most_rows, layout.sweeps)), bytes_per_row)
        self.layout, self.done = layout, np.zeros(len(layout), bool)
        names = ALWAYS + layout.optional
        self._columns = {name: np.zeros(len(layout), _TYPES.get(name, object)) for name in names}
        if SPENT in names:
            self._columns[SPENT].fill(np.zeros(0, np.int64))

    def add(self, columns: Columns) -> np.ndarray:
        """Enter the rows that are new, and give their numbers. Row -1 is not of this table."""
        new = (columns["row"] >= 0) & ~self.done[columns["row"]]
        rows = columns["row"][new]
        for name in self._columns.keys() & columns.keys():
            values = columns[name][new]
            if dtype := self.layout.array_types.get(name):
                values = np.fromiter((np.asarray(a, dtype) for a in values), object, len(values))
            self._columns[name][rows] = values
        self.done[rows] = True
        return rows

    @property
    def missing(self) -> int:
        """How many rows are still to be computed. One that is superseded never will be."""
        if self.done.all():
            return 0
        return int((~self.layout.superseded(np.flatnonzero(~self.done))).sum())

    def columns(self, rows: np.ndarray) -> Columns:
        """These rows, as `add` takes them."""
        return {"row": rows} | {name: values[rows] for name, values in self._columns.items()}

    def frame(self, without: Sequence[str] = ()) -> pd.DataFrame:
        """The rows that are done, with their labels."""
        rows = slice(None) if self.done.all() else np.flatnonzero(self.done)
        problems, cells, runs = self.layout.locate(rows)
        by_problem, by_cell = (
            {name: labels[name].array.take(numbers) for name in labels}
            for labels, numbers in (
                (self.layout.by_problem, problems),
                (self.layout.by_cell, cells),
            )
        )
        columns = in_order(by_problem, by_cell, runs)
        own = {name: values[rows] for name, values in self._columns.items() if name not in without}
        columns |= {name: shaped_rows(own, name) for name in own if not name.endswith(SHAPE)}
        columns["status"] = pd.Series(list(STATUSES)).array.take(columns["status"])
        frame = pd.DataFrame(
            columns | self.layout.meanings(problems, cells, own["fun"]), copy=False
        )
        frame.attrs = {"complete": not self.missing, **self.layout.attrs()}
        return frame


def merged(tables: Sequence[Table]) -> Table:
    """The rows of several tables, each of one sweep, as one."""
    sweeps = [table.layout.sweeps[0] for table in tables]
    whole = Table(TableLayout(sweeps, newest=tables[-1].layout.newest))
    for table in tables:
        columns = table.columns(np.flatnonzero(table.done))
        place = whole.layout.place(table.layout.sweeps[0])
        whole.add(columns | {"row": whole.layout.find(place, columns["row"])})
    return whole
