"""The host's side of a job: between compiled slices it reports, saves and decides to stop."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from jaxpso.core.checks import LARGEST_COUNT, warn
from jaxpso.loop import Record
from jaxpso.runtime.block import Starts
from jaxpso.runtime.compiled import CompiledDriver
from jaxpso.runtime.driver import progress_bar
from jaxpso.runtime.host import HostDriver
from jaxpso.runtime.job import Job
from jaxpso.runtime.sizing import Slicer
from jaxpso.solve.checkpoint import Checkpoint
from jaxpso.solve.result import Result, make_result
from jaxpso.storage.files import save_interval

_SAVE_SECONDS = 10.0


class Session:
    """One job, from its first evaluation to its end. `seconds` is its time, without compiling.

    `on_start` gets some starting points of a compiled search, or None, before anything is saved.
    """

    def __init__(
        self,
        job: Job,
        history: bool | str = False,
        checkpoint: Checkpoint | None = None,
        on_start: Callable[[Starts | None], None] = lambda _: None,
    ) -> None:
        self._job, self._checkpoint, self._keeps_history = job, checkpoint, bool(history)
        kept = self._keeps_history
        self.driver = HostDriver(job, kept) if job.on_host else CompiledDriver(job, kept)
        self._on_start = on_start
        self._positions: list[np.ndarray] | None = [] if history == "positions" else None
        self._began = self._saved_at = time.monotonic()
        self._save_seconds = _SAVE_SECONDS

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began - self.driver.compile_seconds

    def search(
        self, max_time: float, progress: bool, callback: Callable[[Result], object] | None = None
    ) -> str:
        """Iterate until something stops it, and give the status of the unfinished runs."""
        job, singly = self._job, callback or self._positions is not None
        self._begin()
        slicer = Slicer(self._keeps_history and not job.on_host, self._began + max_time)
        record, longest = self.record(), int(np.max(job.iterations))
        total = longest if job.problems is None else job.size * longest
        try:
            with progress_bar(total, "it", progress, self._progress(record)) as bar:
                while not job.ended(record).all():
                    if (seconds_left := max_time - self.seconds) <= 0:
                        return "time"
                    # A slow objective on the host comes back in time to be saved.
                    deadline = time.monotonic() + min(seconds_left, _SAVE_SECONDS)
                    self.driver.advance(slicer, 1 if singly else LARGEST_COUNT, deadline)
                    self._note_positions()
                    record = self.record()
                    bar.set_postfix_str(self._news(record), refresh=False)
                    bar.update(self._progress(record) - bar.n)
                    if time.monotonic() - self._saved_at >= self._save_seconds:
                        self._save_or_warn()
                    if callback and self._asks_to_stop(callback):
                        return "callback"
            return "budget"
        finally:
            self._save_or_warn(last=True)

    def outcome(self) -> tuple[Record, np.ndarray] | None:
        """The best so far and the evaluations made, or None before there are any."""
        return self.driver.outcome()

    def traces(self, iteration: int) -> dict[str, np.ndarray]:
        """The histories up to `iteration`. If Ctrl-C cut one short, its last entry stands in."""
        parts = {"history": self.driver.history, "positions": self._positions}
        steps = np.arange(iteration + 1)
        return {
            name: np.concatenate(trace, axis=1).take(steps, axis=1, mode="clip")
            for name, trace in parts.items()
            if trace
        }

    def record(self) -> Record:
        """The best so far, once the search has begun."""
        return self.driver.record()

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
        outcome = self.outcome()
        assert outcome is not None
        result = make_result(self._job, *outcome, "running")
        with suppress(StopIteration), self._job.hardware.caller.applied():
            return bool(callback(result))
        return True

    def _begin(self) -> None:
        stored = self._checkpoint and self._checkpoint.load(self.driver.template)
        if stored:
            state, traces = stored
            self.driver.restore(state)
            self.driver.history += [traces["history"]] if self._keeps_history else []
            self._positions = None if self._positions is None else [traces["positions"]]
            self._on_start(None)
            return
        self._on_start(self.driver.start())
        self.driver.history += [self.record().best.fun[:, None]] * self._keeps_history
        self._note_positions()
        self._save()

    def _note_positions(self) -> None:
        if self._positions is not None:
            self._positions.append(np.asarray(self.driver.state().swarm.position)[:, None])

    def _save(self, last: bool = False) -> None:
        if self._checkpoint:
            state = self.driver.state()
            traces = self.traces(int(state.iteration.max()))
            self._save_seconds = save_interval((state, traces), _SAVE_SECONDS)
            self._checkpoint.save(state, traces, last)
        self._saved_at = time.monotonic()

    def _save_or_warn(self, last: bool = False) -> None:
        """A disk that fills up during a run must not cost the run."""
        try:
            self._save(last)
        except OSError as error:
            self._saved_at = time.monotonic()
            warn(f"The checkpoint is out of date. Could not save: {error}")
