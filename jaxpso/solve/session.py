"""The host's side of `minimize`: between compiled slices it reports, saves and decides to stop."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso.core.points import Points
from jaxpso.loop import Record
from jaxpso.runtime.progress import progress_bar
from jaxpso.runtime.sizing import Pace
from jaxpso.solve.checkpoint import Checkpoint
from jaxpso.solve.job import Driver, Job
from jaxpso.solve.result import Result, make_result

if TYPE_CHECKING:
    from jaxpso.solve.polish import Polisher

_SAVE_SECONDS = 10.0


class Session:
    """One call of `minimize`, from the first evaluation to the result."""

    def __init__(
        self, job: Job, driver: Driver, history: Any, checkpoint: Checkpoint | None
    ) -> None:
        self._job, self._driver, self._checkpoint = job, driver, checkpoint
        names = ["history"] * bool(history) + ["positions"] * (history == "positions")
        self._traces: dict[str, list[Any]] = {name: [] for name in names}
        self._polished: tuple[Record, np.ndarray] | None = None
        self._saved_at = time.monotonic()

    def search(
        self, callback: Callable[[Result], Any] | None, max_time: float | None, progress: bool
    ) -> str:
        """Iterate until something stops it, and give the status of the unfinished runs."""
        job, deadline = self._job, time.monotonic() + (math.inf if max_time is None else max_time)
        self._begin()
        pace = Pace("history" in self._traces, deadline)
        singly = callback or "positions" in self._traces or self._driver.interruptible
        record = self._outcome()[0]
        done = int(record.iteration.max())
        try:
            with progress_bar(job.iterations, "it", progress, done) as bar:
                while not job.rules.ended(record, job.iterations).all():
                    if time.monotonic() >= deadline:
                        return "time"
                    left = 1 if singly else job.iterations - done
                    count, values = pace.advance(left, self._driver.advance)
                    self._note(values)
                    record, done = self._outcome()[0], done + count
                    bar.set_postfix_str(f"best {record.best.fun.min():.6g}", refresh=False)
                    bar.update(count)
                    if time.monotonic() - self._saved_at >= _SAVE_SECONDS:
                        self._save_or_warn()
                    if callback and _asks_to_stop(callback, self.result("running", traces=False)):
                        return "callback"
            return "budget"
        finally:
            self._save_or_warn()

    def polish(self, polisher: "Polisher", max_evaluations: int | None) -> None:
        """Refine each run's best point, with what is left of its budget."""
        record, nfev = self._outcome()

        def keep(best: Points, cost: np.ndarray) -> None:
            self._polished = record._replace(best=best), self._outcome()[1] + cost

        polisher.run(record.best, (max_evaluations or np.inf) - nfev, keep)

    @property
    def has_result(self) -> bool:
        """Whether any point has been evaluated."""
        return self._driver.outcome() is not None

    def result(self, reason: str, traces: bool = True) -> Result:
        """The result so far."""
        record, nfev = self._outcome()
        joined = self._joined(int(record.iteration.max())) if traces else {}
        return make_result(self._job, record, nfev, reason, **joined)

    def _outcome(self) -> tuple[Record, np.ndarray]:
        outcome = self._polished or self._driver.outcome()
        assert outcome is not None
        return outcome

    def _begin(self) -> None:
        stored = self._checkpoint and self._checkpoint.load(self._driver.template())
        if stored:
            self._driver.restore(stored[0])
            self._traces = {name: [stored[1][name]] for name in self._traces}
            return
        self._driver.start()
        self._note(self._outcome()[0].best.fun[:, None])
        self._save()

    def _note(self, values: np.ndarray | None) -> None:
        if values is not None and "history" in self._traces:
            self._traces["history"].append(values)
        if "positions" in self._traces:
            self._traces["positions"].append(self._driver.state().swarm.position[:, None])

    def _joined(self, iteration: int) -> dict[str, np.ndarray]:
        """The traces up to `iteration`. If Ctrl-C cut one short, its last entry stands in."""
        joined = {name: np.concatenate(parts, 1) for name, parts in self._traces.items() if parts}
        steps = np.arange(iteration + 1)
        return {name: trace.take(steps, axis=1, mode="clip") for name, trace in joined.items()}

    def _save(self) -> None:
        if self._checkpoint:
            state = self._driver.state()
            self._checkpoint.save(state, self._joined(int(state.iteration.max())))
        self._saved_at = time.monotonic()

    def _save_or_warn(self) -> None:
        """A disk that fills up during a run must not cost the run."""
        try:
            self._save()
        except OSError as error:
            self._saved_at = time.monotonic()
            warnings.warn(f"The checkpoint is out of date. Could not save: {error}", stacklevel=4)


def _asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    with suppress(StopIteration):
        return bool(callback(result))
    return True
