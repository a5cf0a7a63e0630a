"""Working through a sweep, block by block."""

import functools
import itertools
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxpso.experiments.plan import Group, Plan
from jaxpso.runtime.budget import status_codes
from jaxpso.runtime.program import Program
from jaxpso.runtime.sizing import Pace, fit_program

Columns = dict[str, np.ndarray]

_HEARTBEAT_SECONDS = 0.25


class Execution:
    """This host's share of the rows that are not `done`.

    `total` is the evaluations ahead, and `report` is told of them as they are made.
    """

    def __init__(self, plan: Plan, done: np.ndarray, host: int, hosts: int) -> None:
        self._plan = plan
        self._work: list[tuple[Group, np.ndarray]] = []
        self._cancelled = threading.Event()
        self.compile_seconds, self.total = 0.0, 0
        finished = done.reshape(len(plan.problems), len(plan.cells), plan.runs)
        for group in plan.groups():
            missing = ~finished[np.ix_(group.problems, group.cells)].all(axis=0)
            items = np.flatnonzero(missing)[host::hosts]
            self.total += _evaluations(group, items, 0, int(group.iterations.max()))
            self._work += [(group, items)] if len(items) else []

    def blocks(self, report: Callable[[int], Any]) -> Generator[Columns | None, None, None]:
        """The columns of each finished block, and None now and then while there is none."""
        threads = self._plan.hardware.threads
        with ThreadPoolExecutor(threads) as pool:
            try:
                for group, items in self._work:
                    program, size = self._compile(group, len(items))
                    shared, pace = program.share(group.shared), Pace("history" in self._plan.extras)
                    tasks = (
                        pool.submit(self._run, program, shared, group, block, size, pace, report)
                        for block in np.split(items, range(size, len(items), size))
                    )
                    yield from _results(tasks, ahead=2 * threads)
            finally:
                self._cancelled.set()

    def _compile(self, group: Group, count: int) -> tuple[Program, int]:
        began = time.perf_counter()
        fitted = fit_program(
            self._plan.hardware,
            group.shared,
            lambda size: group.rows(np.zeros(size, int)),
            count,
            particles=group.methods.particles,
            evaluations=int(group.evaluations.max()),
            history="history" in self._plan.extras,
            iterations=int(group.iterations.max()),
        )
        self.compile_seconds += time.perf_counter() - began
        return fitted

    def _run(
        self,
        program: Program,
        shared: Any,
        group: Group,
        items: np.ndarray,
        size: int,
        pace: Pace,
        report: Callable[[int], Any],
    ) -> Columns | None:
        rules, inputs = self._plan.rules, group.rows(np.pad(items, (0, size - len(items)), "edge"))
        rows, budgets = program.spread(inputs), inputs.iterations[:, None]
        states = program.start(shared, rows)
        record = jax.device_get(states.record)
        history, done, longest = [record.best.fun[..., None]], 0, int(budgets.max())
        while not rules.ended(record, budgets).all():
            if self._cancelled.is_set():
                return None
            advance = functools.partial(program.advance, shared, rows, states)
            count, (states, values) = pace.advance(longest - done, advance)
            report(_evaluations(group, items, done, done + count))
            record, done = jax.device_get(states.record), done + count
            history.append(values)
        report(_evaluations(group, items, done, longest))

        record, budgets = jax.tree.map(lambda a: a[: len(items)], (record, budgets))
        cost = group.evaluations[items // group.runs, None]
        violation = record.best.violation
        columns = {
            "row": self._plan.row_numbers(group, items),
            "fun": record.best.fun,
            "nfev": group.methods.particles + record.iteration * cost,
            "hit_iteration": record.hit_iteration,
            "status": status_codes(record, rules, budgets, "budget"),
            "violation": np.zeros_like(record.best.fun) if violation is None else violation,
        }
        if "x" in self._plan.extras:
            columns["x"] = _ragged(
                record.best.x, np.full_like(record.iteration, group.shared.problems[0].dims)
            )
        if "history" in self._plan.extras:
            columns["history"] = _ragged(np.concatenate(history, axis=2), record.iteration + 1)
        return {name: values.ravel() for name, values in columns.items()}


def _evaluations(group: Group, items: np.ndarray, start: int, stop: int) -> int:
    """What these items' budgets allow between two iterations."""
    cells = items // group.runs
    iterations = np.clip(group.iterations[cells], start, stop) - start
    return int(iterations @ group.evaluations[cells]) * len(group.problems)


def _ragged(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """An array of objects: each run's own stretch of the last axis."""
    cells = np.empty(lengths.shape, object)
    for index in np.ndindex(lengths.shape):
        cells[index] = values[index][: lengths[index]].copy()
    return cells


def _results(tasks: Iterator[Future[Any]], ahead: int) -> Iterator[Any]:
    """Results as they come, with only a few tasks submitted at a time."""
    running: set[Future[Any]] = set()
    while running := running | set(itertools.islice(tasks, ahead - len(running))):
        finished, running = wait(running, _HEARTBEAT_SECONDS, FIRST_COMPLETED)
        yield from [task.result() for task in finished] or [None]
