"""What a driver of runs offers, what it asks of their work, and how it shows its progress."""

import abc
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.points import Points
from jaxpso.loop import Record, State
from jaxpso.problems.problem import Details
from jaxpso.runtime.block import Rows, Shared, Starts, Traces
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.program import Program
from jaxpso.runtime.sizing import Slicer

_QUIET_SECONDS = 2.0


def progress_bar(total: int, unit: str, show: bool, done: int = 0) -> Any:
    """A bar with the time left, which appears only if the work takes a while."""
    from tqdm.auto import tqdm

    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total >= 100_000,
        disable=not show,
        delay=_QUIET_SECONDS,
        mininterval=0.5,
        miniters=0,
        smoothing=0.05,
        leave=False,
    )


class Progress(NamedTuple):
    """Whom to tell of the evaluations that are `spent`, and of what is `compiling` (or "")."""

    spent: Callable[[int], object] = lambda _: None
    compiling: Callable[[str], object] = lambda _: None

    @classmethod
    def of(cls, bar: Any) -> "Progress":
        """Show both on a bar."""

        def compiling(what: str) -> None:
            bar.set_postfix_str(what and f"compiling {what}", refresh=False)
            bar.update(0)

        return cls(bar.update, compiling)


class Compiled(NamedTuple):
    """A program, with the inputs that all its rows share already on the devices."""

    program: Program
    shared: Shared


class Work(Protocol):
    """Runs that can share a program. Each of `size` items is a row for each of `shared.problems`.

    Arrays over the rows go item by item.
    """

    @property
    def hardware(self) -> Hardware: ...
    @property
    def shared(self) -> Shared: ...
    @property
    def size(self) -> int: ...
    @property
    def particles(self) -> int: ...
    @property
    def iterations(self) -> int | np.ndarray:
        """The budget of all rows, or of each."""

    def rows(self, items: np.ndarray) -> Rows:
        """The inputs of these items."""

    def nfev(self, record: Record) -> np.ndarray:
        """The evaluations that each row's whole iterations took."""

    @property
    def compile(self) -> Callable[[Program | None], Compiled]:
        """Gives a program. After one that ran out of memory, it gives a smaller."""


class Driver(abc.ABC):
    """Moves all the rows of some work on, a slice at a time. It gives and takes NumPy arrays.

    Attributes:
        compile_seconds: The time that it has spent compiling since it was made.
        out_of_time: Whether `max_time` has cut a batch short.
    """

    def __init__(self, work: Work) -> None:
        self._work, self._slices, self.out_of_time = work, list[Traces](), False
        self.compile_seconds, self._began = 0.0, time.monotonic()

    def begin(self, stored: tuple[State, Traces] | None) -> Starts | None:
        """Go on from a stored state and its records, or else start."""
        self.compile_seconds, self._began = 0.0, time.monotonic()
        if stored is None:
            return self._start()
        self._restore(stored[0])
        self._slices.append(stored[1])
        return None

    def steps(
        self,
        slicer: Slicer,
        save: Callable[[], float],
        interval: float,
        *,
        singly: bool = False,
        max_time: float = math.inf,
    ) -> Iterator[None]:
        """Iterate until all rows have ended or the time is up, and pause after each slice.

        It calls `save` after `interval` seconds, and that says when it wants to be called again.
        """
        due = time.monotonic() + interval
        while self.left(self.record()).any() and (seconds := max_time - self.seconds) > 0:
            # A slow objective on the host comes back in time to be saved.
            deadline = time.monotonic() + min(seconds, interval)
            self.advance(slicer, 1 if singly else self._longest, deadline)
            if time.monotonic() >= due:
                due = save() + time.monotonic()
            yield

    @property
    def seconds(self) -> float:
        """The time since it began, without compiling."""
        return time.monotonic() - self._began - self.compile_seconds

    def traces(self) -> Traces:
        """The records, shaped `(rows, steps, ...)`. A row's entries after its end mean nothing."""
        first = self._slices[0] if self._slices else {}
        return {name: np.concatenate([s[name] for s in self._slices], axis=1) for name in first}

    @property
    def _longest(self) -> int:
        return LARGEST_COUNT

    @abc.abstractmethod
    def _start(self) -> Starts | None:
        """Evaluate the starting points. If a compiled program did that, give some of them."""

    @abc.abstractmethod
    def _restore(self, state: State) -> None:
        """Go on from a stored state instead."""

    @abc.abstractmethod
    def state(self) -> State:
        """The state after the last whole iteration."""

    @abc.abstractmethod
    def outcome(self) -> tuple[Record, np.ndarray] | None:
        """The best so far and the evaluations made, or None before there are any."""

    @abc.abstractmethod
    def template(self) -> State:
        """The shapes and types of one row's state."""

    @abc.abstractmethod
    def _take(self, count: int, deadline: float) -> None:
        """Take `count` iterations, or fewer once the clock has passed `deadline`."""

    def record(self) -> Record:
        """The best so far, once the rows have started."""
        outcome = self.outcome()
        assert outcome is not None
        return outcome[0]

    def arrived(self) -> tuple[Points, Details] | None:
        """Each row's points of a batch that was cut short. Those without a value rank worst."""
        return None

    def left(self, record: Record) -> np.ndarray:
        """How many iterations each row may still take. One that has ended has none."""
        budgets = self._work.iterations
        return np.where(
            self._work.shared.rules.ended(record, budgets), 0, budgets - record.iteration
        )

    def advance(self, slicer: Slicer, most: int, deadline: float) -> None:
        """Take the next slice, of at `most` so many iterations."""
        left = min(most, int(self.left(self.record()).max()))
        slicer.advance(left, functools.partial(self._take, deadline=deadline))
