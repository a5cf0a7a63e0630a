"""One block of a sweep's runs, from its start or its snapshot to its rows."""

import dataclasses
import functools
import time
from collections.abc import Callable, Generator

import numpy as np

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.points import Points
from jaxpso.loop import Record, State
from jaxpso.runtime.block import Rows, Shared, Starts
from jaxpso.runtime.budget import status_codes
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

# The kinds of news: starting points, best points, a snapshot of runs under way, and finished rows.
STARTS, BEST, SNAPSHOT, ROWS = b"f", b"b", b"s", b"r"
SNAPSHOT_SECONDS = 20.0


@dataclasses.dataclass(frozen=True)
class Listener:
    """Who is told of a block's `news`, and of its `progress` through its budget.

    Snapshots are only taken if they are `stored`. `on_host` is told the number of a problem that
    has begun to run there.
    """

    news: Callable[[bytes, Columns], None]
    progress: Progress
    stored: bool
    on_host: Callable[[int], None]


@dataclasses.dataclass(frozen=True)
class Items:
    """Some items of a group, as `Work` for a driver. The `first` have their starts checked."""

    group: Group
    items: np.ndarray
    first: bool
    compile: Callable[[bool, Program | None], Compiled]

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
    def evaluations(self) -> np.ndarray:
        """What an iteration of each row costs."""
        return self.group.evaluations[self._cells]

    def rows(self, items: np.ndarray) -> Rows:
        return self.group.rows(self.items[items])

    def nfev(self, record: Record) -> np.ndarray:
        return self.particles + record.iteration * self.evaluations

    @property
    def _cells(self) -> np.ndarray:
        return np.repeat(self.items % len(self.group.cells), len(self.group.problems))


class Block:
    """It takes some items to their end with a driver, and tells a listener what comes of them."""

    def __init__(self, work: Items, listener: Listener) -> None:
        self._work, self._listener, self._group = work, listener, work.group
        self._rows = work.group.row_numbers(work.items).ravel()
        self._plan, kept = work.group.plan, "history" in work.group.plan.extras
        self._problem = self._plan.problems[work.group.problems[0]]
        self._driver = (
            HostDriver(self._job(), kept) if work.group.on_host else CompiledDriver(work, kept)
        )
        # Each row's history up to where this block began, if histories are kept.
        self._earlier: np.ndarray | None = None
        self._spent = 0

    def steps(self, snapshots: Snapshots, slicer: Slicer) -> Generator[None, None, None]:
        """Work through it in short steps. If that is cut off, it leaves a snapshot."""
        driver = self._driver
        self._begin(snapshots)
        saved, interval = time.monotonic(), SNAPSHOT_SECONDS
        try:
            while self._report_progress():
                if time.monotonic() - saved >= interval:
                    interval = save_interval((self._snapshot(), driver.history), SNAPSHOT_SECONDS)
                    saved = time.monotonic()
                yield
                driver.advance(slicer, 1 if self._group.on_host else LARGEST_COUNT)
        except BaseException:
            self._snapshot()
            raise
        self._finish(driver.record())

    def _job(self) -> Job:
        """On the host, a group is one cell on one problem, and its items are the runs."""
        plan, (method,), runs = self._plan, self._group.methods, self._work.items
        iterations, runs = int(self._group.iterations[0]), runs + plan.runs.start
        return Job(
            self._problem, method, runs, plan.seed, iterations, plan.rules, None, plan.hardware
        )

    def _begin(self, snapshots: Snapshots) -> None:
        driver, group = self._driver, self._group
        stored = snapshots.restore(self._rows, driver.template()) if group.resumed else None
        if stored:
            driver.restore(stored[0])
        elif (starts := driver.start()) and self._work.first:
            self._tell_starts(starts)
        if group.on_host:
            self._listener.on_host(group.problems[0])
        if "history" in self._plan.extras:
            self._earlier = stored[1] if stored else ragged(driver.record().best.fun[:, None])

    def _report_progress(self) -> bool:
        """Count what has been spent, or spared by ending early, and say whether any row goes on."""
        left = self._driver.left(self._driver.record())
        spent = int((self._work.iterations - left) @ self._work.evaluations)
        self._listener.progress.spent(spent - self._spent)
        self._spent = spent
        return bool(left.any())

    def _snapshot(self) -> State | None:
        if not self._listener.stored:
            return None
        state = self._driver.state()
        self._tell_best(state.record)
        columns = {"row": self._rows} | state_columns(state) | self._histories(state.record)
        self._listener.news(SNAPSHOT, columns)
        return state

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
        columns |= {name: signed(values) for name, values in self._histories(record).items()}
        if "x" in self._plan.extras:
            columns["x"] = ragged(record.best.x)
        self._tell_best(record)
        self._listener.news(ROWS, columns)

    def _tell_starts(self, starts: Starts) -> None:
        """Those of the first item, which come once for each program and problem."""
        points, keys = starts
        columns = {"x": points.x} | _scores(points) | ({} if keys is None else {"key": keys})
        for first, row in enumerate(self._rows[: len(self._group.problems)]):
            own = {name: values[first] for name, values in columns.items()}
            self._listener.news(STARTS, own | {"row": np.full(len(own["x"]), row)})

    def _tell_best(self, record: Record) -> None:
        columns, count = {"row": self._rows} | _scores(record.best), len(self._group.problems)
        for own in np.arange(len(self._rows)).reshape(-1, count).T:
            kept = own[telling(take(columns, own))]
            self._listener.news(BEST, take(columns, kept) | {"x": ragged(record.best.x[kept])})

    def _histories(self, record: Record) -> Columns:
        if self._earlier is None:
            return {}
        best, histories = record.best.fun, []
        # If Ctrl-C came between an iteration and its entry, the best value stands in.
        later = np.hstack([*self._driver.history, best[:, None]])
        for earlier, values, last in zip(self._earlier, later, record.iteration, strict=True):
            histories.append(
                np.concatenate([earlier, values]).take(np.arange(last + 1), mode="clip")
            )
        return {"history": ragged(histories)}


def _scores(points: Points) -> Columns:
    violation = np.zeros_like(points.fun) if points.violation is None else points.violation
    return {"fun": points.fun, "violation": violation}
