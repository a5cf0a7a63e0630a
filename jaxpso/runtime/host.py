"""Driving the rows of an objective that is called from Python.

Beside a cheap objective even one call of NumPy counts, so a batch of all rows takes few.
"""

import time
from typing import Any

import jax
import numpy as np

from jaxpso.core.points import Points
from jaxpso.loop import Record, State
from jaxpso.problems.problem import SHARED, Details
from jaxpso.runtime.aux_store import AuxStore
from jaxpso.runtime.driver import Driver
from jaxpso.runtime.job import Job, run_keys
from jaxpso.runtime.stepper import Stepper
from jaxpso.tracing.plain import UNFINISHED, Found, PlainCalls, Told
from jaxpso.tracing.workers import Failure

# By then every kind of step has been compiled. The start counts as one.
_ITERATIONS_AHEAD = 3


class HostDriver(Driver):
    """It calls the objective for the rows that have not ended."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._job, self._rows = job, job.size
        self._stepper, self._calls = Stepper(job), PlainCalls(job.problem, job.hardware)
        self._stepper.compile_seconds = 0.0
        self.aux = AuxStore(job)
        if getattr(job.problem.fun, "workers", None):
            self._calls.start_workers()
            self._compile_ahead()
        self._active = np.flatnonzero(np.broadcast_to(job.iterations, job.size) >= 0)
        # Each active row has made `_lately` evaluations more than `_earlier` says.
        self._earlier, self._lately = np.zeros(job.size, np.int64), 0
        # The points of all rows, and the values that have come back so far for the active ones.
        self._batch: tuple[np.ndarray, list[Found]] | None = None

    def _compile_ahead(self) -> None:
        """Take some steps on made-up values, so that workers will not wait for the compiler."""
        if any(constraint.function for constraint in self._job.problem._constraints):
            return
        stepper, whole = Stepper(self._job), 0
        while whole < _ITERATIONS_AHEAD:
            points = stepper.points
            stepper.tell(self._calls.told(points, self._job.problem._blank(len(points))))
            whole += stepper.between_iterations

    def _start(self) -> None:
        self._iterate()

    def _restore(self, state: State) -> None:
        self._stepper.restore(state)
        self._earlier = self._job.nfev(state.record)

    def state(self) -> State:
        return self._stepper.state()

    def outcome(self) -> tuple[Record, np.ndarray] | None:
        nfev = self._nfev()
        if not self._batch or not self._batch[1]:
            return (self._stepper.record(), nfev) if nfev.any() else None
        # An exception or Ctrl-C has cut the batch short. The values that did arrive count.
        (points, found), active, started = self._batch, self._active, nfev.any()
        count = len(points) // self._rows
        finished = [place // count for place, f in enumerate(found) if f is not UNFINISHED]
        nfev[active] += np.bincount(finished, minlength=len(active))
        if not finished and not self.out_of_time:
            return (self._stepper.record(), nfev) if started else None
        if (arrived := self.arrived()) is None:
            return (self._stepper.record(), nfev) if started else None
        return self._stepper.record(arrived[0].best_of_each()), nfev

    def arrived(self) -> tuple[Points, Details] | None:
        if not self._batch or not self._batch[1]:
            return None
        points, found = self._batch
        if self._job.problem._has_aux:
            rows = self._active.repeat(len(points) // self._rows)
            self.aux.add(rows, self._of_active(points), found)
        try:
            told = self._calls.told(self._of_active(points)[: len(found)], found)
        except Exception:  # A constraint fails, so these points have no rank.
            return None
        fun, violation, details = self._of_all(told, points)
        flat = Points(points.astype(self._job.hardware.dtype), fun, violation), details
        return jax.tree.map(lambda a: a.reshape(self._rows, -1, *a.shape[1:]), flat)

    def template(self) -> State:
        points, blank = self._stepper.points, self._job.problem._blank(1)
        shapes = self._stepper.template(self._of_all(self._calls.told(points[:1], blank), points))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)

    def _take(self, count: int, deadline: float) -> None:
        stepper = self._stepper
        for _ in range(count):
            if stepper.going != len(self._active):
                still = np.flatnonzero(~stepper.ended)
                self._earlier, self._lately, self._active = self._nfev(), 0, still
            self._iterate()
            if not stepper.going or time.monotonic() >= deadline:
                return

    def _iterate(self) -> None:
        while True:
            self._evaluate()
            self.compile_seconds = self._stepper.compile_seconds
            if self._stepper.between_iterations:
                break
        if self._job.method._records:
            self._slices.append({name: a[:, None] for name, a in self._stepper.observed().items()})

    def _evaluate(self) -> None:
        job, points = self._job, self._stepper.points
        found: list[Found] = []
        self._batch, x, count = (points, found), self._of_active(points), len(points) // self._rows
        batches = [(0, x)]
        if job.problems:
            numbers, starts = np.unique(self._active // len(job.runs), return_index=True)
            batches = list(zip(numbers, np.split(x, starts[1:] * count), strict=True))
        self._calls.values(batches, found, self._keys(count) if self._calls.keyed else None)
        if not self._lately and isinstance(found[0], Failure):
            self._require_a_start(found)
        self._stepper.tell(self._of_all(self._calls.told(x, found), points))
        self._batch, self._lately = None, self._lately + count
        if job.problem._has_aux:
            self.aux.add(self._active.repeat(count), x, found)
            self.aux.prune(self._stepper)

    def _require_a_start(self, found: list[Found]) -> None:
        """Raise the first cause if all starting points have failed. A polish has only one."""
        is_start = not self._earlier.any() and not np.ndim(self._job.iterations)
        if is_start and all(isinstance(outcome, Failure) for outcome in found):
            cause: Any = found[0].cause  # type: ignore[union-attr]
            cause.add_note(f"All {len(found):,} starting points failed, and this was the first.")
            raise cause

    def _nfev(self) -> np.ndarray:
        nfev = self._earlier.copy()
        nfev[self._active] += self._lately
        return nfev

    def _keys(self, count: int) -> np.ndarray:
        """A key for each point, from the run's key and the count of evaluations or iterations."""
        runs = run_keys(self._job.seed, self._job.runs[self._active % len(self._job.runs)])
        numbers = self._nfev()[self._active, None] + np.arange(count)
        if self._job.problem.stochastic == SHARED:
            done = self._stepper.record().iteration[self._active] + 1 if numbers[0, 0] else 0
            numbers = 0 * numbers + np.reshape(done, (-1, 1))
        seeds = (int(high) << 32 | int(low) for high, low in runs)
        return np.concatenate(list(map(run_keys, seeds, numbers)))

    def _places(self, points: np.ndarray) -> np.ndarray:
        """Where the points of the active rows are among those of all."""
        return np.arange(len(points)).reshape(self._rows, -1)[self._active].ravel()

    def _of_active(self, points: np.ndarray) -> np.ndarray:
        return points if len(self._active) == self._rows else points[self._places(points)]

    def _of_all(self, told: Told, points: np.ndarray) -> Told:
        """Results for all the `points`. A point without one gets the worst score."""
        if len(told.fun) == len(points):
            return told

        def spread(values: np.ndarray) -> np.ndarray:
            table = np.full((len(points), *values.shape[1:]), np.inf).astype(values.dtype)
            table[self._places(points)[: len(values)]] = values
            return table

        return jax.tree.map(spread, told)
