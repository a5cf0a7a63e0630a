"""One block of a sweep's runs, from its start or its snapshot to its rows."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator

import numpy as np

from jaxpso.core.points import Points
from jaxpso.loop import Record
from jaxpso.methods.records import HISTORY
from jaxpso.runtime.block import Rows, Shared, Starts
from jaxpso.runtime.budget import Cost, status_codes
from jaxpso.runtime.compiled import CompiledDriver
from jaxpso.runtime.driver import Compiled, Progress
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.host import HostDriver
from jaxpso.runtime.job import Job
from jaxpso.runtime.program import Program
from jaxpso.runtime.sizing import Slicer
from jaxpso.storage.files import Columns, ragged, save_interval, take
from jaxpso.storage.states import state_columns
from jaxpso.sweeps.plan import Group
from jaxpso.sweeps.problems import telling
from jaxpso.sweeps.store import Snapshots
from jaxpso.sweeps.table import SHAPE, SPENT, shaped_rows

# The kinds of news: starting points, best points, a snapshot of runs under way, and finished rows.
STARTS, BEST, SNAPSHOT, ROWS = b"f", b"b", b"s", b"r"
SNAPSHOT_SECONDS = 20.0


@dataclasses.dataclass(frozen=True)
class Listener:
    """Who is told of a block's `news`, and of its `progress` through its budget.

    Snapshots are only taken if they are `stored`. `on_host` is told the number of a problem that
    has begun to run there, and `failed` the name of an external solver and how it has failed.
    """

    news: Callable[[bytes, Columns], None]
    progress: Progress
    stored: bool
    on_host: Callable[[int], None]
    failed: Callable[[str, str], None]


@dataclasses.dataclass(frozen=True)
class Items:
    """Some items of a group, as `Work` for a driver. The `first` have their starts checked."""

    group: Group
    items: np.ndarray
    first: bool
    compile: Callable[[Program | None], Compiled]

    @property
    def hardware(self) -> Hardware:
        return self.group.plan.hardware

    @property
    def shared(self) -> Shared:
        return self.group.shared

    @property
    def size(self) -> int:
        return len(self.items)

    @property
    def particles(self) -> int:
        return self.group.methods[0].particles

    @functools.cached_property
    def iterations(self) -> np.ndarray:
        return self.group.iterations[self._cells]

    @functools.cached_property
    def cost(self) -> Cost:
        """That of each row."""
        return self.group.cost(self._cells)

    def rows(self, items: np.ndarray) -> Rows:
        return self.group.rows(self.items[items])

    def nfev(self, record: Record) -> np.ndarray:
        return self.cost.after(record.iteration)

    def spent(self, iterations: np.ndarray) -> np.ndarray:
        """For each row, the evaluations after each of so many iterations, and after the start."""
        steps = np.arange(iterations.max() + 1)
        by_cell = {cell: self.group.cost(cell).after(steps) for cell in np.unique(self._cells)}
        return ragged([by_cell[c][: n + 1] for c, n in zip(self._cells, iterations, strict=True)])

    @property
    def _cells(self) -> np.ndarray:
        return np.repeat(self.items % len(self.group.cells), len(self.group.problems))


class Block:
    """It takes some items to their end with a driver, and tells a listener what comes of them."""

    def __init__(self, work: Items, listener: Listener) -> None:
        self._work, self._listener, self._group = work, listener, work.group
        self._rows = work.group.row_numbers(work.items).ravel()
        self._plan = work.group.plan
        self._problem = self._plan.problems[work.group.problems[0]]
        self._driver = HostDriver(self._job()) if work.group.on_host else CompiledDriver(work)
        # Resumed rows are at different iterations. This is where each one's records begin.
        self._offsets = np.zeros(len(self._rows), int)
        self._spent = 0

    def steps(self, snapshots: Snapshots, slicer: Slicer) -> Generator[None, None, None]:
        """Work through it in short steps. If that is cut off, it leaves a snapshot."""
        driver, singly = self._driver, self._group.on_host
        self._begin(snapshots)
        try:
            for _ in itertools.chain(
                [None], driver.steps(slicer, self._snapshot, SNAPSHOT_SECONDS, singly=singly)
            ):
                if self._report_progress():
                    yield
        except BaseException:
            self._snapshot()
            raise
        self._finish(driver.record())

    def _job(self) -> Job:
        """On the host, a group is one cell on one problem, and its items are the runs."""
        plan, (method,), runs = self._plan, self._group.methods, self._work.items
        iterations, runs = int(self._group.iterations[0]), runs + plan.runs.start
        return Job(
            self._problem,
            method,
            runs,
            plan.seed,
            iterations,
            plan.rules,
            None,
            plan.hardware.beside_host(),
        )

    def _begin(self, snapshots: Snapshots) -> None:
        driver, group = self._driver, self._group
        stored = snapshots.restore(self._rows, driver.template()) if group.resumed else None
        if stored:
            done = stored[0].record.iteration
            self._offsets = done.max() - done
            names = [measure.name for measure in self._plan.records]
            stored = stored[0], {name: _aligned(stored[1], name, self._offsets) for name in names}
        if (starts := driver.begin(stored)) and self._work.first:
            self._tell_starts(starts)
        if group.on_host:
            self._listener.on_host(group.problems[0])

    def _report_progress(self) -> bool:
        """Count what has been spent, or spared by ending early, and say whether any row goes on."""
        left = self._driver.left(self._driver.record())
        spent = int(
            (self._work.cost.after(self._work.iterations - left) - self._work.particles).sum()
        )
        self._listener.progress.spent(spent - self._spent)
        self._spent = spent
        return bool(left.any())

    def _snapshot(self) -> float:
        """Gives the seconds until the next is due."""
        if not self._listener.stored:
            return SNAPSHOT_SECONDS
        state = self._driver.state()
        self._tell_best(state.record)
        columns = {"row": self._rows} | state_columns(state) | self._records(state.record)
        self._listener.news(SNAPSHOT, columns)
        return save_interval((state, self._driver.traces()), SNAPSHOT_SECONDS)

    def _finish(self, record: Record) -> None:
        signed, work = self._problem._signed, self._work
        columns = {
            "row": self._rows,
            "fun": signed(record.best.fun),
            "nfev": work.nfev(record),
            "hit_iteration": record.hit_iteration,
            "status": status_codes(record, work.shared.rules, work.iterations, "budget"),
            "violation": _scores(record.best)["violation"],
        }
        records = self._records(record)
        columns |= {name: signed(a) if name == HISTORY else a for name, a in records.items()}
        if records and work.cost.lifetimes is not None:
            columns[SPENT] = work.spent(record.iteration)
        if "x" in self._plan.extras:
            columns["x"] = ragged(record.best.x)
        self._tell_best(record)
        self._listener.news(ROWS, columns)

    def _tell_starts(self, starts: Starts) -> None:
        """Those of the first item, which come once for each program and problem."""
        points, keys, _ = starts
        columns = {"x": points.x} | _scores(points) | ({} if keys is None else {"key": keys})
        for first, row in enumerate(self._rows[: len(self._group.problems)]):
            own = {name: values[first] for name, values in columns.items()}
            self._listener.news(STARTS, own | {"row": np.full(len(own["x"]), row)})

    def _tell_best(self, record: Record) -> None:
        columns, count = {"row": self._rows} | _scores(record.best), len(self._group.problems)
        for own in np.arange(len(self._rows)).reshape(-1, count).T:
            kept = own[telling(take(columns, own))]
            self._listener.news(BEST, take(columns, kept) | {"x": ragged(record.best.x[kept])})

    def _records(self, record: Record) -> Columns:
        """Each row's records as a flat vector. All but the history come with their shapes."""
        columns = {}
        for name, values in self._driver.traces().items():
            if (
                name == HISTORY
            ):  # If Ctrl-C came between an iteration and its entry, this stands in.
                values = np.hstack([values, record.best.fun[:, None]])
            ends = zip(values, self._offsets, record.iteration, strict=True)
            own = [
                a.take(first + np.arange(last + 1), axis=0, mode="clip") for a, first, last in ends
            ]
            columns[name] = ragged([a.ravel() for a in own])
            if name != HISTORY:
                columns[name + SHAPE] = ragged([np.array(a.shape) for a in own])
        return columns


def _aligned(columns: Columns, name: str, offsets: np.ndarray) -> np.ndarray:
    """The records of rows at different iterations, padded in front so that they end together."""
    rows = zip(shaped_rows(columns, name), offsets, strict=True)
    return np.stack([a.take(np.arange(-offset, len(a)), axis=0, mode="clip") for a, offset in rows])


def _scores(points: Points) -> Columns:
    violation = np.zeros_like(points.fun) if points.violation is None else points.violation
    return {"fun": points.fun, "violation": violation}
