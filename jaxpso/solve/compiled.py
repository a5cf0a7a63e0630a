"""Driving the runs of a traceable objective, in compiled blocks."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpso.loop import Record, State
from jaxpso.runtime.program import Program
from jaxpso.runtime.sizing import fit_program
from jaxpso.solve.job import Job


def compile_job(job: Job, history: bool) -> tuple[Program, int]:
    """The program for a job's runs, and the size of its blocks."""
    return fit_program(
        job.hardware,
        job.shared,
        lambda size: job.rows(np.arange(size)),
        job.runs,
        particles=job.method.particles,
        evaluations=int(job.method._evaluations()),
        history=history,
    )


class CompiledDriver:
    """A `Driver` that keeps every block on the devices and works on several at a time."""

    interruptible = False

    def __init__(self, job: Job, history: bool) -> None:
        self._job = job
        self._program, size = compile_job(job, history)
        # The last block is filled up with copies of the last run.
        padded = np.minimum(np.arange(-(-job.runs // size) * size), job.runs - 1)
        self._blocks = padded.reshape(-1, size)
        self._shared = self._program.share(job.shared)
        self._rows = [self._program.spread(job.rows(runs)) for runs in self._blocks]
        self._states: Sequence[State] = ()

    def start(self) -> None:
        self._states = self._each(lambda i: self._program.start(self._shared, self._rows[i]))

    def restore(self, state: State) -> None:
        self._states = [
            self._program.spread(jax.tree.map(lambda a, runs=runs: a[runs, None], state))
            for runs in self._blocks
        ]

    def advance(self, count: int) -> np.ndarray | None:
        results = self._each(
            lambda i: self._program.advance(self._shared, self._rows[i], self._states[i], count)
        )
        self._states, histories = zip(*results, strict=True)
        return self._gather(histories)

    def state(self) -> State:
        return self._gather(self._states)

    def outcome(self) -> tuple[Record, np.ndarray] | None:
        if not self._states:
            return None
        record = self._gather([state.record for state in self._states])
        return record, self._job.nfev(record)

    def template(self) -> State:
        return self._program.template()

    def _gather(self, trees: Sequence[Any]) -> Any:
        runs = self._job.runs
        return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:runs, 0], *trees)

    def _each(self, work: Callable[[int], Any]) -> list[Any]:
        blocks = range(len(self._blocks))
        if len(blocks) == 1:
            return [work(0)]
        with ThreadPoolExecutor(self._job.hardware.threads) as pool:
            return list(pool.map(work, blocks))
