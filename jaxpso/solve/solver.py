"""What `minimize`, `fit` and `pareto` share: from checked options, through search, to a result."""

import dataclasses
import math
import operator
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxpso.core.checks import real, whole
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.methods.memetic.optax_descent import GradientTransformation, OptaxDescent, is_optimizer
from jaxpso.methods.memetic.polish import SingleDescent
from jaxpso.methods.presets import DEFAULT_METHOD, PRESETS, as_method
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.records import Recording, read_records
from jaxpso.methods.stages import evaluations
from jaxpso.problems.problem import (
    SHARED,
    Problem,
    count_problems,
    for_one_call,
    require_room,
    starting_points,
)
from jaxpso.runtime.block import Starts
from jaxpso.runtime.budget import (
    STALLS_ON_MINIBATCHES,
    budgeted,
    evaluation_limit,
    require_threshold,
    stopping_rules,
)
from jaxpso.runtime.hardware import Devices, Hardware, host_memory, require_memory
from jaxpso.runtime.host import HostDriver
from jaxpso.runtime.job import Job, Seed, read_seed
from jaxpso.runtime.signals import raising_on_sigterm
from jaxpso.runtime.sizing import check_memory
from jaxpso.solve.checkpoint import Checkpoint
from jaxpso.solve.reach import acquitted, out_of_scale, runaway
from jaxpso.solve.result import best_rows, make_result
from jaxpso.solve.session import Session
from jaxpso.tracing.check import MismatchError, Prepared, Repair, prepare
from jaxpso.tracing.plain import Found, PlainCalls, WithAux
from jaxpso.tracing.scores import Probe, TracedScores
from jaxpso.tracing.workers import Workers

Polish: TypeAlias = bool | GradientTransformation

_STEPS = 500
_BUDGET_SHARE = 0.1


def read_polish(polish: object) -> Polish:
    """Check `polish`: an optimizer, or a plain truth value."""
    if is_optimizer(polish):
        return polish
    is_number = isinstance(polish, int | float) or getattr(polish, "shape", None) == ()
    if polish is None or (is_number and polish in (0, 1)):
        return bool(polish)
    raise TypeError(
        f"polish must be True, False or an Optax optimizer, such as optax.adam(1e-3), "
        f"not {polish!r}."
    )


def choose_descent(job: Job, polish: Polish) -> Algorithm | None:
    """The method that will polish this job's answers, if any will."""
    if polish is False:
        return None
    if job.problem.stochastic:
        raise ValueError("polish would chase the noise of a stochastic objective. Leave it out.")
    optax = None if polish is True else OptaxDescent.of(polish, job.problem.box)
    return SingleDescent(optax)._choose(job.situation(None))


def reserve(descent: Algorithm, search: Algorithm, max_evaluations: int) -> int:
    """How much of a budget the search should leave over."""
    wanted = min(1 + _STEPS * evaluations(descent), int(_BUDGET_SHARE * max_evaluations))
    return max(0, min(wanted, max_evaluations - search.particles))


def polish_job(job: Job, method: Algorithm, best: Points, spare: np.ndarray) -> Job:
    """A descent from each row's `best` point, within its `spare` evaluations."""
    steps = np.minimum(spare - 1, _STEPS * evaluations(method)) // evaluations(method)
    # The first step only measures the slopes where the descent starts.
    worthwhile = (steps > 1) & np.isfinite(best.fun)
    return dataclasses.replace(
        job,
        method=method,
        iterations=np.where(worthwhile, steps, -1).astype(np.int32),
        rules=stopping_rules(None, None, job.rules.target.dtype),
        x0=best.x.reshape(-1, len(job.runs), 1, job.problem.dims),
    )


R = TypeVar("R")

# With `max_time`, polish gets at least this share of it.
_POLISH_TIME = 0.1


@dataclasses.dataclass
class Solver(Generic[R]):
    """One call, with `minimize`'s options. `job` is there once `solve` has planned it."""

    problem: Problem
    method: Any = DEFAULT_METHOD
    runs: int = 1
    seed: Seed = 0
    iterations: int | None = None
    max_evaluations: int | None = None
    target: float | str | None = None
    stall: int | None = None
    max_time: float | None = None
    x0: PyTree = None
    polish: Polish = False
    dtype: DTypeLike | None = None
    history: bool | str = False
    record: Recording = None
    callback: Callable[[R], object] | None = None
    progress: bool = True
    checkpoint: str | os.PathLike[str] | None = None
    devices: Devices = None
    check: bool = True
    batch_size: int | None = None

    def __post_init__(self) -> None:
        self.method, self.runs = as_method(self.method), whole("runs", self.runs)
        self.max_evaluations = evaluation_limit(self.max_evaluations)
        self.polish = read_polish(self.polish)
        self._seconds = math.inf if self.max_time is None else real("max_time", self.max_time, 0)
        if self.history not in (False, True, None, "positions"):
            raise ValueError(f'history must be True, False or "positions", not {self.history!r}.')
        self._records = read_records(self.record, self.history)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of the result so far, not {self.callback!r}."
            )
        self._hardware = Hardware.find(self.devices, self.dtype, self.batch_size)
        self._store = None if self.checkpoint is None else Checkpoint(self.checkpoint)
        self._start = self._store.start if self._store else {}
        self._resumed = bool(self._start)
        self._seed = read_seed(self._start.get("seed") if self.seed is None else self.seed)
        is_default = self.method == PRESETS[DEFAULT_METHOD]
        if is_default and self._store and self._store.holds_old_default(PRESETS["adaptive"]):
            self.method = PRESETS["adaptive"]
        count = count_problems(self.problem.args, self.problem.box, self.x0)
        self.problem = for_one_call(evolve(self.problem, _count=count), self._start.get("seen"))
        if self.problem.stochastic == SHARED and self.stall is not None:
            raise ValueError(STALLS_ON_MINIBATCHES)
        self._sessions: list[Session] = []
        # The rows that spent a call on testing a far answer, and those whose answer passed it.
        self._retreated: np.ndarray | bool = False
        self._drifted: np.ndarray | bool = False
        self._misscaled: np.ndarray | None = None

    def solve(self) -> R:
        """Run it all. Whatever is raised on the way carries the best so far as `result`."""
        try:
            with raising_on_sigterm() if self._store else nullcontext(), Workers():
                return self._solve_with_repairs()
        except KeyboardInterrupt:
            if (result := self._result("interrupted")) is None:
                raise
            return result
        except BaseException as error:
            with suppress(AttributeError):
                error.result = self._result("error")  # type: ignore[attr-defined]
            raise

    def _solve_with_repairs(self) -> R:
        repairs = self._start.get("repairs", {})
        while True:
            self._prepared = self._prepare(repairs)
            try:
                return self._drive(self._plan())
            except MismatchError as error:
                # All so far was the answer for another function.
                repairs, self._sessions = self._prepared.repairs | {error.repair: str(error)}, []
                if self._store:
                    self._store.forget()
                    self._store.start["repairs"] = repairs

    def _prepare(self, repairs: dict[Repair, str]) -> Prepared[Hardware]:
        return prepare(self.problem, self._hardware, repairs, checked=self.check)

    def _held_back(self) -> int:
        """How many evaluations of the budget are for something else than search and polish."""
        return 0

    def _finish(self, reason: str) -> None:
        """Whatever is left to do once the answer has been checked."""

    def _plan(self) -> Job:
        """Choose the method and refuse what cannot be done, before anything is compiled."""
        prepared, budget = self._prepared, self.max_evaluations
        problem, traced, hardware = prepared.problem, prepared.traced, prepared.environment
        hardware = hardware if traced else hardware.beside_host()
        rules = stopping_rules(
            self.target, self.stall, hardware.dtype if traced else np.dtype(float)
        )
        require_threshold(rules, problem, rules.target.dtype)
        x0, rows = starting_points(problem.box, self.x0), self.runs * (problem._count or 1)
        check_memory(hardware, rows, 1, problem.dims)
        job = Job(
            problem, self.method, np.arange(self.runs), self._seed, 0, rules, x0, hardware, traced
        )
        budget = budget and budget - self._held_back()
        self._budget = budget
        self._descent = choose_descent(job, self.polish)
        if self._descent and budget:
            budget -= reserve(self._descent, self.method._choose(job.situation(budget)), budget)
        self._chosen_for = self._start.get("max_evaluations", budget)
        # A resumed search keeps the batches that it chose, however many workers there are now.
        workers = (
            self._start.get("workers") if self._resumed else getattr(problem.fun, "workers", None)
        )
        self._start["workers"], situation = workers, job.situation(self._chosen_for)
        method = job.bound(self.method._choose(situation._replace(workers=workers)), self._records)
        require_room(x0, method.particles)
        method, iterations = budgeted(method, self.iterations, budget)
        check_memory(hardware, rows, method.particles, problem.dims)
        limits = self.target, self.stall, self.max_time, self.callback
        if self.history and limits == (None,) * 4:
            each = method.particles * problem.dims if self.history == "positions" else 1
            kept = rows * iterations * each * hardware.dtype.itemsize
            require_memory("The history", 3 * kept, host_memory(), "Use fewer runs or iterations.")
        return dataclasses.replace(job, method=method, iterations=iterations)

    def _drive(self, job: Job) -> R:
        if self._store:
            self._store.start["seen"] = job.problem._seen
            self._store.attach(job, self.method, self.history or False, self._chosen_for)
        self.job = job
        self._sessions = [search := Session(job, self._store, self._check_starts)]
        seconds = self._seconds * (1 - _POLISH_TIME * bool(self.polish))
        reason = search.search(seconds, self.progress, self._report if self.callback else None)
        if self._descent:
            record, nfev = self.outcome()
            spare = (self._budget or math.inf) - nfev.astype(float)
            self._follow_with(polish_job(job, self._descent, record.best, spare))
        self._check_answers()
        self._test_runaways()
        self._finish(reason)
        if job.problem.box._region is not None:
            record = self.outcome()[0]
            self._misscaled = out_of_scale(job, record.best.x[best_rows(job, record)])
        result = self._result(reason)
        assert result is not None
        return result

    def _report(self, so_far: Any) -> object:
        """Call the callback with the result so far."""
        return self.callback and self.callback(self._with_aux(so_far, False))

    def _with_aux(self, result: Any, complete: bool) -> Any:
        """The result with what came back at each problem's answer."""
        if not self.problem._has_aux:
            return result
        record = self.outcome()[0]
        rows = best_rows(self.job, record)
        aux = self._aux_at(self.job.numbers[rows], record.best.x[rows], complete)
        return dataclasses.replace(result, aux=aux if self.job.problems else aux[0])

    def _aux_at(self, numbers: np.ndarray, x: np.ndarray, complete: bool) -> list[Any]:
        """A checkpoint cannot keep every kind of aux. To be `complete`, that is computed again."""
        job, drivers = self.job, [session.driver for session in self._sessions]
        if job.traced is not None:
            return TracedScores(job.traced, job.hardware).aux(numbers, x) if len(x) else []
        stores = [driver.aux for driver in drivers if isinstance(driver, HostDriver)]

        def at(number: int, point: np.ndarray) -> Any:
            key, found = stores[0].key(number, point), list[Found]()
            for store in (store for store in stores if key in store):
                return store[key]
            if complete and self._resumed:
                batch, keys = [(number, point[None].astype(float))], np.zeros((1, 2), np.uint32)
                PlainCalls(job.problem, job.hardware).values(batch, found, keys)
                stores[0][key] = found[0].aux if isinstance(found[0], WithAux) else None
            return stores[0].get(key)

        return list(map(at, numbers, x))

    def _follow_with(self, job: Job) -> Session | None:
        """Search on from the best points, if there is time left."""
        if (left := self._seconds - sum(session.driver.seconds for session in self._sessions)) <= 0:
            return None
        self._sessions.append(session := Session(job))
        session.search(left, self.progress)
        return session

    def _check_starts(self, starts: Starts | None) -> None:
        if (check := self._prepared.check) and starts:
            # The first point of each problem that is checked, and the worst point of one.
            places = [(number, 0) for number in check.numbers] + [(0, 1)]
            check.at(
                Probe(
                    number,
                    *jax.tree.map(
                        operator.itemgetter((number * self.runs, place)),
                        (*starts.points, starts.keys),
                    ),
                )
                for number, place in places
            )
        self._prepared.warn_once()

    def _check_answers(self) -> None:
        if check := self._prepared.check:
            check.at(self._answer_probes(check.numbers), answers=True)

    def _answer_probes(self, numbers: list[int]) -> Iterator[Probe]:
        """The answers to these problems, with the scores that the search saw."""
        record = self.outcome()[0]
        rows = best_rows(self.job, record)
        for number in numbers:
            yield Probe(number, *jax.tree.map(operator.itemgetter(rows[number]), record.best))

    def _test_runaways(self) -> None:
        """On the host this takes evaluations, so it is left out where the budget has none."""
        job, (record, nfev), points = self.job, self.outcome(), self._outermost()
        suspects = runaway(job, points.x).any(axis=1) & np.isfinite(record.best.fun)
        if job.on_host:
            self._retreated = suspects = suspects & (nfev < (self._budget or math.inf))
        self._drifted = acquitted(job, points, suspects)

    def _outermost(self) -> Points:
        """The point by which to judge whether each row has run away."""
        return self.outcome()[0].best

    def outcome(self) -> Any:
        """The search's record, with what later searches have added; or None before any."""
        outcomes = list(filter(None, (session.driver.outcome() for session in self._sessions)))
        if not outcomes:
            return None
        record, nfev = outcomes[0]
        for later, more in outcomes[1:]:
            found = later.best._replace(fun=np.where(more > 0, later.best.fun, np.inf))
            record, nfev = record._replace(best=record.best.or_better(found)), nfev + more
        return record, nfev + self._retreated

    def _result(self, reason: str) -> Any:
        if (outcome := self.outcome()) is None:
            return None
        record, nfev = outcome
        traces = self._sessions[0].traces(record.iteration)
        result = make_result(self.job, record, nfev, reason, self._drifted, traces, self._misscaled)
        return self._with_aux(result, reason == "budget")
