"""A folder as one call uses it: take what is there, join it to the folder, and add to it."""

import hashlib
import zipfile
from pathlib import Path

import numpy as np

from jaxpso.core.checks import warn
from jaxpso.loop import State
from jaxpso.storage.description import revision
from jaxpso.storage.files import Columns, join, pack, patiently, read_decoded, take, unpack
from jaxpso.storage.states import ITERATION, as_states, migrated, misfit
from jaxpso.sweeps.description import (
    Description,
    conflict,
    is_format_1,
    is_same,
    problem_key,
    slack_between,
    with_revisions,
)
from jaxpso.sweeps.folder import PARTS, Folder, Reader, Writer
from jaxpso.sweeps.problems import BEST_FILE, BestPoints, SweptProblem
from jaxpso.sweeps.table import Place, Table, TableLayout


class Snapshots(list[Columns]):
    """Snapshots of blocks. Each has `row`, the states' arrays, and any records."""

    def __init__(self, snapshots: list[Columns]) -> None:
        super().__init__(take(snapshot, snapshot["row"] >= 0) for snapshot in snapshots)
        found = (
            (int(iteration), int(row), number, position)
            for number, snapshot in enumerate(self)
            for position, (row, iteration) in enumerate(
                zip(snapshot["row"], snapshot[ITERATION], strict=True)
            )
        )
        # Where a row is in several, the furthest wins.
        self.latest = {row: (number, position) for _, row, number, position in sorted(found)}

    def restore(self, rows: np.ndarray, template: State) -> tuple[State, Columns] | None:
        """The states and all columns of these rows, or None if a state has changed its form."""
        numbers, positions = np.array([self.latest[row] for row in rows.tolist()]).T
        parts = [take(self[number], positions[numbers == number]) for number in np.unique(numbers)]
        parts = [migrated(template, part) for part in parts]
        if any(misfit(template, part) for part in parts):
            return None
        columns = take(join(parts), np.argsort(np.argsort(numbers, kind="stable")))
        return as_states(template, columns), columns


def finished_revisions(
    folder: Folder, held: list[Description], asked: Description
) -> dict[str, list[int]]:
    """For each method, its other revisions that have every row that is asked of it, in order."""
    stored = {(method["name"], revision(method)) for sweep in held for method in sweep["methods"]}
    own = {method["name"]: method for method in asked["methods"]}
    others = sorted((name, n) for name, n in stored if name in own and n != revision(own[name]))
    parts = folder.parts(Reader(held), repair=False, quiet=True) if others else ()
    rows = [(held[part.sweep], part.columns["row"]) for _, part in parts]
    finished: dict[str, list[int]] = {name: [] for name in own}
    for name, number in others:
        layout = TableLayout([with_revisions(asked | {"methods": [own[name]]}, {name: number})])
        found = [layout.find(layout.place(sweep), numbers) for sweep, numbers in rows]
        if found and np.isin(np.arange(len(layout)), np.concatenate(found)).all():
            finished[name].append(number)
    return finished


SNAPSHOTS = "_running-*.npz"


def held_sweeps(folder: Folder) -> list[Description]:
    """The sweeps in a folder. While it holds no work at all, they bind nobody."""
    sweeps = folder.sweeps()
    return sweeps if folder.find(PARTS) or folder.find(SNAPSHOTS) else []


class Store:
    """Enters the stored rows that `table` asks for. The folder must be open for writing.

    Nothing is written unless the sweep fits those that are there.
    """

    def __init__(self, folder: Folder, table: Table, objectives: list[SweptProblem]) -> None:
        self._folder, self._table, (asked,) = folder, table, table.layout.sweeps
        held = held_sweeps(folder)
        for found in filter(None, (conflict(stored, asked) for stored in held)):
            raise self._refusal(found)
        same = [number for number, stored in enumerate(held) if is_same(stored, asked)]
        self._sweep = same[0] if same else len(held)
        self._reader = Reader(held if same else [*held, asked])
        self._writer = Writer(self._reader)
        self._places = [table.layout.place(sweep) for sweep in self._reader.sweeps]
        self.best = self._read_best() if held else BestPoints()

        stale, current = self._read_parts()
        rtol = max((slack_between(stored, asked) for stored in held), default=0.0)
        for objective in objectives:
            if change := objective.changed(self.best, rtol):
                raise self._refusal(change)
        self._snapshots: dict[Path, np.ndarray] = {}
        if folder.read_only:
            if missing := (~table.done).sum():
                raise PermissionError(
                    f"Could not write to {folder.path}, which lacks {missing:,} of these rows. "
                    "Check the permissions, or copy the folder and go on in the copy."
                )
            return
        if not same:
            folder.list_sweeps(list(self._reader.sweeps), str(objectives[0].hardware))
        if stale:
            self.save_best()
            self._rewrite(stale, current)

    def take_snapshots(self) -> Snapshots:
        """The stored runs under way."""
        snapshots = Snapshots(self._read_snapshots())
        self.drop_snapshots()
        return snapshots

    def add_rows(self, rows: np.ndarray) -> None:
        """Store these rows of the table."""
        self._folder.add_part(self._writer.encode(self._sweep, self._table.columns(rows)))

    def add_snapshot(self, snapshot: Columns) -> None:
        """Store a block under way, in the place of its last snapshot."""
        owner, rows = self._reader.owners[self._sweep], snapshot["row"]
        name = SNAPSHOTS.replace(
            "*", hashlib.sha256(owner.encode() + rows.tobytes()).hexdigest()[:24]
        )
        self._folder.write(name, pack(snapshot | {"sweep": np.array(owner)}))
        self._snapshots[self._folder.path / name] = rows

    def save_best(self) -> None:
        """Store the best points."""
        self._folder.write(BEST_FILE, self.best.encode())

    def drop_snapshots(self) -> None:
        """Remove those whose runs have finished. Call this when all finished rows are stored."""
        for path, rows in list(self._snapshots.items()):
            if (rows >= 0).all() and self._table.done[rows].all():
                self._folder.remove(path)
                del self._snapshots[path]

    def _refusal(self, found: str) -> ValueError:
        return ValueError(
            f"{self._folder.path} holds a different sweep ({found}). A folder takes more problems, "
            "methods, values and runs, but nothing that is there can change. Undo the change, give "
            "a changed problem or method another name, or use another folder."
        )

    def _read_parts(self) -> tuple[list[Path], list[tuple[Place, np.ndarray]]]:
        """Gives the parts whose labels are out of date, and the rows of the others."""
        stale, current, find = [], [], self._table.layout.find
        parts = self._folder.parts(self._reader, repair=not self._folder.read_only)
        for path, (sweep, stamp, columns) in parts:
            self._table.add(columns | {"row": find(self._places[sweep], columns["row"])})
            if stamp == self._writer.stamps[sweep]:
                current.append((self._writer.places[sweep], columns["row"]))
                continue
            stale.append(path)
            if is_format_1(self._reader.sweeps[sweep]) and "x" in columns:
                self._note_best(sweep, columns)
        return stale, current

    def _note_best(self, sweep: int, columns: Columns) -> None:
        """Format 1 kept no best points but those in its rows."""
        problems = self._writer.places[sweep].locate(columns["row"])[0]
        points = {"violation": np.zeros(len(problems))} | columns
        for number, problem in enumerate(self._writer.layout.problems.values()):
            self.best.note(problem_key(problem), take(points, problems == number))

    def _rewrite(self, stale: list[Path], current: list[tuple[Place, np.ndarray]]) -> None:
        """Give parts the folder's present columns, and drop the rows that others hold too.

        The new file is whole before the old one goes. After a kill in between, the old one holds
        nothing new, and goes the next time.
        """
        layout = self._writer.layout
        seen = np.zeros(len(layout), bool)
        for place, rows in current:
            seen[layout.find(place, rows)] = True
        for path in stale:
            sweep, _, columns = self._reader.decode(patiently(path.read_bytes))
            rows, first = np.unique(
                layout.find(self._writer.places[sweep], columns["row"]), return_index=True
            )
            if len(new := np.sort(first[~seen[rows]])):
                self._folder.add_part(self._writer.encode(sweep, take(columns, new)))
            seen[rows] = True
            self._folder.remove(path)

    def _read_best(self) -> BestPoints:
        path = self._folder.path / BEST_FILE
        try:
            return read_decoded(path, BestPoints.decode) or BestPoints()
        except (ValueError, KeyError, TypeError, AttributeError):
            warn(f"{path} is damaged, so the objectives were not checked at their best points.")
            self._folder.remove(path)
        return BestPoints()

    def _read_snapshots(self) -> list[Columns]:
        found = []
        for path in self._folder.find(SNAPSHOTS):
            try:
                if (snapshot := read_decoded(path, unpack)) is None:
                    continue
                place = self._places[self._reader.owners.index(snapshot.pop("sweep").item())]
                rows = self._table.layout.find(place, snapshot["row"])
            except (ValueError, LookupError, EOFError, NotImplementedError, zipfile.BadZipFile):
                warn(f"{path} is damaged. It was removed, and its runs will start again.")
                self._folder.remove(path)
                continue
            self._snapshots[path] = rows
            found.append(snapshot | {"row": rows})
        return found
