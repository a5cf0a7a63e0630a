"""The host's side of a job: between compiled slices it reports, saves and decides to stop."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from jaxpso.core.checks import warn
from jaxpso.loop import Record
from jaxpso.runtime.block import Starts, Traces
from jaxpso.runtime.compiled import CompiledDriver
from jaxpso.runtime.driver import progress_bar
from jaxpso.runtime.host import HostDriver
from jaxpso.runtime.job import Job
from jaxpso.runtime.sizing import Slicer
from jaxpso.solve.checkpoint import Checkpoint
from jaxpso.solve.result import Result, make_result
from jaxpso.storage.files import save_interval
from jaxpso.tracing.workers import OutOfTime, Workers

_SAVE_SECONDS = 10.0


class Session:
    """One job, from its first evaluation to its end.

    `on_start` gets some starting points of a compiled search, or None, before anything is saved.
    """

    def __init__(
        self,
        job: Job,
        checkpoint: Checkpoint | None = None,
        on_start: Callable[[Starts | None], None] = lambda _: None,
    ) -> None:
        self._job, self._checkpoint, self._on_start = job, checkpoint, on_start
        self.driver = HostDriver(job) if job.on_host else CompiledDriver(job)

    def search(
        self, max_time: float, progress: bool, callback: Callable[[Result], object] | None = None
    ) -> str:
        """Iterate until something stops it, and give the status of the unfinished runs."""
        workers = Workers.current() or Workers()
        workers.time_left = lambda: max_time - self.driver.seconds
        try:
            return self._search(max_time, progress, callback)
        except OutOfTime:
            self.driver.out_of_time = True
            return "time"
        finally:
            workers.time_left = lambda: math.inf

    def _search(
        self, max_time: float, progress: bool, callback: Callable[[Result], object] | None
    ) -> str:
        job, driver, slicer = self._job, self.driver, Slicer(time.monotonic() + max_time)
        stored = self._checkpoint.load(driver.template) if self._checkpoint else None
        if self._checkpoint and isinstance(driver, HostDriver):
            driver.aux.restore(self._checkpoint.start.get("aux", {}))
        self._on_start(driver.begin(stored))
        interval, longest = _SAVE_SECONDS if stored else self._save(), int(np.max(job.iterations))
        total = longest if job.problems is None else job.size * longest
        steps = driver.steps(
            slicer, self._save_or_warn, interval, singly=bool(callback), max_time=max_time
        )
        try:
            with progress_bar(total, "it", progress, self._progress(driver.record())) as bar:
                for _ in steps:
                    bar.set_postfix_str(self._news(record := driver.record()), refresh=False)
                    bar.update(self._progress(record) - bar.n)
                    if callback and self._asks_to_stop(callback):
                        return "callback"
            return "budget" if job.ended(driver.record()).all() else "time"
        finally:
            self._save_or_warn(last=True)

    def traces(self, iterations: np.ndarray) -> Traces:
        """The records up to each row's iteration. After that it keeps its last, and has no success.

        If Ctrl-C came between an iteration and its entry, the entry before stands in.
        """
        steps = np.arange(iterations.max() + 1)
        traces = {n: a.take(steps, axis=1, mode="clip") for n, a in self.driver.traces().items()}
        for last in np.unique(iterations)[:-1]:
            rows = iterations == last
            for name, a in traces.items():
                a[rows, last + 1 :] = 0 if name == "successes" else a[rows, last : last + 1]
        return traces

    def _progress(self, record: Record) -> int:
        job = self._job
        if job.problems is None:
            return int(record.iteration.max())
        return int(np.where(job.ended(record), np.max(job.iterations), record.iteration).sum())

    def _news(self, record: Record) -> str:
        if self._job.problems is None and self._job.problem._several:
            return ""
        if self._job.problems is None:
            return f"best {self._job.problem._signed(record.best.fun[record.best.order()[0]]):.6g}"
        ended = self._job.ended(record).reshape(self._job.problems, -1).all(axis=1)
        return f"{ended.sum():,} of {ended.size:,} problems done"

    def _asks_to_stop(self, callback: Callable[[Result], object]) -> bool:
        outcome = self.driver.outcome()
        assert outcome is not None
        result = make_result(self._job, *outcome, "running")
        with suppress(StopIteration), self._job.hardware.caller.applied():
            return bool(callback(result))
        return True

    def _save(self, last: bool = False) -> float:
        """Gives the seconds until the next save is due."""
        if not self._checkpoint:
            return _SAVE_SECONDS
        state = self.driver.state()
        if isinstance(self.driver, HostDriver) and self.driver.aux:
            self._checkpoint.start["aux"] = self.driver.aux.stored()
        self._checkpoint.save(state, traces := self.traces(state.record.iteration), last)
        return save_interval((state, traces), _SAVE_SECONDS)

    def _save_or_warn(self, last: bool = False) -> float:
        """A disk that fills up during a run must not cost the run."""
        try:
            return self._save(last)
        except OSError as error:
            warn(f"The checkpoint is out of date. Could not save: {error}")
        return _SAVE_SECONDS
