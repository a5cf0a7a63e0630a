"""Filling a table's missing rows, together with the other processes, whatever cuts that short."""

import collections
import dataclasses
import json
import time
from collections.abc import Callable, Hashable
from contextlib import closing

import numpy as np

from jaxpso.core.checks import warn
from jaxpso.runtime.driver import Progress
from jaxpso.runtime.program import Program
from jaxpso.storage.files import Columns, join, pack, take, unpack
from jaxpso.sweeps.block import BEST, ROWS, SNAPSHOT, STARTS, Listener
from jaxpso.sweeps.execute import Execution, share
from jaxpso.sweeps.hosts import ProcessGroup, as_text, pauses
from jaxpso.sweeps.plan import DONE, MISSING, UNDER_WAY, Plan
from jaxpso.sweeps.problems import DOUBTED, BestPoints, SweptProblem, telling
from jaxpso.sweeps.store import Snapshots, Store
from jaxpso.sweeps.table import Table
from jaxpso.tracing.check import Repair

# Saves come every twentieth of the time so far, within these bounds, so that parts stay few.
_SAVE_SECONDS = (1.0, 30.0)
_PART_ROWS = 50_000


class Collector:
    """Any thread may `tell` it news, which waits until the caller's thread takes it in.

    If starting points or new best points show that runs saw wrong values, the problem's new rows
    are dropped, and the repair is kept in `doubts`.
    """

    def __init__(
        self,
        table: Table,
        store: Store | None,
        processes: ProcessGroup,
        objectives: list[SweptProblem],
    ) -> None:
        self._table, self._store, self._processes, self._objectives = (
            table,
            store,
            processes,
            objectives,
        )
        self._best = store.best if store else BestPoints()
        self._news: collections.deque[tuple[bytes, Columns]] = collections.deque()
        self._rows: list[np.ndarray] = []
        self._snapshots: list[Columns] = []
        self._points: dict[int, list[Columns]] = {}
        self._starts: list[Columns] = []
        self._began = self._saved = time.monotonic()
        self.doubts: dict[int, dict[Repair, str]] = {}

    def tell(self, kind: bytes, columns: Columns) -> None:
        """Hand in news."""
        self._news.append((kind, columns))

    def tick(self) -> bool:
        """Take in the news, and save if that is due. Says whether it was."""
        self._take_in()
        now = time.monotonic()
        wait = 0 if self._snapshots else (now - self._began) / 20
        due = now - self._saved >= np.clip(wait, *_SAVE_SECONDS)
        if due := bool(due or sum(map(len, self._rows)) >= _PART_ROWS):
            self.save()
        return due

    def save(self) -> None:
        """Put all that is new where a kill cannot lose it. If this is cut off, call it again."""
        if self._processes.index == 0:
            for message in self._processes.mail():
                self.tell(message[:1], unpack(message[1:]))
        self._take_in()
        rows = np.sort(np.concatenate(self._rows)) if self._rows else np.zeros(0, int)
        if self._processes.index == 0:
            self._keep(rows)
        else:
            news = [(STARTS, points) for points in self._starts]
            news += [(BEST, join(points)) for points in self._points.values()]
            news += [(ROWS, self._table.columns(rows))] if len(rows) else []
            for kind, columns in news + [(SNAPSHOT, snapshot) for snapshot in self._snapshots]:
                self._processes.post(kind + pack(columns))
        self._rows, self._snapshots, self._points, self._starts = [], [], {}, []
        self._saved = time.monotonic()

    def _take_in(self) -> None:
        while self._news:
            kind, columns = self._news[0]
            if kind == ROWS:
                self._rows.append(columns["row"])
                self._table.add(columns)
            elif kind == SNAPSHOT:
                self._snapshots.append(columns)
            elif kind == STARTS:
                self._starts.append(columns)
            elif len(columns["row"]):
                self._points.setdefault(self._problems(columns["row"])[0], []).append(columns)
            self._news.popleft()

    def _problems(self, rows: np.ndarray) -> np.ndarray:
        return rows // (self._table.done.size // len(self._objectives))

    def _passes(self, problem: int, points: Columns, *, answers: bool) -> bool:
        objective = self._objectives[problem]
        if repairs := objective.mismatch(points, answers=answers):
            self.doubts[int(problem)] = repairs
            self._best[objective.key + DOUBTED] = {k: points[k] for k in ("x", "fun", "violation")}
        return not repairs

    def _check(self) -> None:
        for points in self._starts:
            problem = self._problems(points["row"])[0]
            if problem not in self.doubts and self._passes(problem, points, answers=False):
                self._objectives[problem].prepared.warn_once()
        for problem, found in self._points.items():
            key = self._objectives[problem].key
            trial = BestPoints({key: self._best[key]} if key in self._best else {})
            if problem in self.doubts or not trial.note(key, points := join(found)):
                continue
            # Stored points have passed before, perhaps on a device that rounds in another way.
            new = take(points, telling(points))
            if self._passes(problem, new, answers=new["fun"][0] == trial[key]["fun"][0]):
                self._best |= trial

    def _keep(self, rows: np.ndarray) -> None:
        self._check()
        doubted = np.isin(self._problems(rows), list(self.doubts))
        self._table.done[rows[doubted]] = False
        if not self._store:
            return
        if self._points or self.doubts:
            self._store.save_best()
        if not doubted.all():
            self._store.add_rows(np.unique(rows[~doubted]))
            self._rows = []
        for snapshot in self._snapshots:
            sound = ~np.isin(self._problems(snapshot["row"]), list(self.doubts))
            if (sound & ~self._table.done[snapshot["row"]]).any():
                self._store.add_snapshot(take(snapshot, sound))
        self._store.drop_snapshots()


@dataclasses.dataclass
class Filling:
    """It is still `unfinished` after `fill` if a problem has needed a repair.

    The rows are `stored` if process 0 has a `store`.
    """

    table: Table
    objectives: list[SweptProblem]
    store: Store | None
    stored: bool
    processes: ProcessGroup
    programs: dict[Hashable, Program]
    compile_seconds: float = 0.0
    unfinished: bool = True

    def fill(self, plan: Plan, progress: Callable[[int], Progress]) -> bool:
        """Gives False after Ctrl-C in any process. Whatever happens, finished rows are stored."""
        processes, (states, snapshots) = self.processes, self._starting_point()
        groups = [share(group, processes.index, processes.size) for group in plan.groups(states)]
        groups = [group for group in groups if len(group.items)]
        collector = Collector(self.table, self.store, processes, self.objectives)
        shown = progress(sum(group.budget for group in groups))
        failures = collections.defaultdict[str, list[str]](list)
        listener = Listener(
            collector.tell,
            shown,
            self.stored,
            lambda problem: self.objectives[problem].prepared.warn_once(),
            lambda solver, how: failures[solver].append(how),
        )
        execution, topic = Execution(listener, snapshots, self.programs), processes.topic()
        try:
            try:
                with closing(execution.steps(groups, plan.hardware.threads)) as steps:
                    for _ in steps:
                        self._tick(collector, topic)
                self._wait_for_others(collector, topic)
            except BaseException as error:
                if not processes.flags(f"{topic}-stop"):
                    processes.flag(f"{topic}-stop", as_text(error))
                raise
            finally:
                self.compile_seconds += execution.compile_seconds
                self._conclude(collector, topic)
            processes.check(f"{topic}-stop")
        except KeyboardInterrupt:
            return False
        for solver, hows in failures.items():
            warn(
                f"{solver} raised an exception in {len(hows):,} of its runs, which have the status "
                f'"error". The first was {hows[0]}'
            )
        self._repair(collector)
        return True

    def _starting_point(self) -> tuple[np.ndarray, Snapshots]:
        """What is to be done about each row, as process 0 sees it."""
        snapshots = self.store.take_snapshots() if self.store else Snapshots([])
        states = np.full(len(self.table.done), MISSING, np.int8)
        states[list(snapshots.latest)] = UNDER_WAY
        states[self.table.done] = DONE
        if self.processes.size == 1:
            return states, snapshots
        count = int(self.processes.on_first(lambda: b"%d" % len(snapshots)))
        shared = [self.processes.on_first(lambda i=i: pack(snapshots[i])) for i in range(count)]  # type: ignore[misc]
        states = np.frombuffer(self.processes.on_first(states.tobytes), np.int8)
        return states, Snapshots(list(map(unpack, shared)))

    def _tick(self, collector: Collector, topic: str) -> None:
        collector.tick()
        self.processes.check(f"{topic}-stop")
        self.processes.check()

    def _wait_for_others(self, collector: Collector, topic: str) -> None:
        if self.processes.size > 1:
            collector.save()
            self.processes.flag(f"{topic}-done")
            for _ in pauses():
                if len(self.processes.flags(f"{topic}-done")) == self.processes.size:
                    return
                self._tick(collector, topic)

    def _conclude(self, collector: Collector, topic: str) -> None:
        """Store the last rows of every process, and give all of them the whole table."""
        processes, table = self.processes, self.table
        collector.save()
        if processes.size == 1:
            return
        processes.flag(f"{topic}-sent")

        def collect() -> bytes:
            for _ in pauses():
                if (
                    len(processes.flags(f"{topic}-sent") | processes.flags("left"))
                    == processes.size
                ):
                    break
                collector.tick()
            collector.save()
            return json.dumps(list(collector.doubts.items())).encode()

        collector.doubts = dict(json.loads(processes.on_first(collect)))
        rows = unpack(processes.on_first(lambda: pack(table.columns(np.flatnonzero(table.done)))))
        if processes.index:
            table.done[:] = False
            table.add(rows)

    def _repair(self, collector: Collector) -> None:
        self.unfinished = bool(collector.doubts)
        by_problem = self.table.done.reshape(len(self.objectives), -1)
        for problem, repairs in collector.doubts.items():
            self.objectives[problem].repair(repairs)
            if self.stored and by_problem[problem].any():
                raise ValueError(
                    f"{' '.join(repairs.values())} The folder already holds rows of the traced "
                    "function. Mend it, and use another folder or another name for the problem."
                )
            by_problem[problem] = False
            self.programs.clear()
