"""Objectives that JAX cannot trace: NumPy, SciPy, simulators."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpso.core.pytree import is_traced
from jaxpso.loop import Record, State
from jaxpso.problems.functions import BadValueError, Function, one_number
from jaxpso.problems.problem import Problem
from jaxpso.solve.job import Job
from jaxpso.solve.stepper import Stepper


@dataclasses.dataclass(frozen=True, eq=False)
class HostFunction:
    """An objective marked by `on_host`. Called with one point, it gives that point's value."""

    fun: Callable[..., Any]
    vectorized: bool = False
    executor: Any = None

    @property
    def __name__(self) -> str:
        return getattr(self.fun, "__name__", type(self.fun).__name__)

    def __call__(self, x: Any, *args: Any) -> Any:
        if is_traced(x):
            raise TypeError("an on_host objective works with minimize only")
        if not self.vectorized:
            return self.fun(x, *args)
        return self.fun(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x), *args)[0]


def on_host(
    fun: Callable[..., Any], *, vectorized: bool = False, executor: Any = None
) -> Callable[..., Any]:
    """Have `minimize` call `fun` from Python with float64 NumPy arrays, exactly `nfev` times.

    Args:
        fun: The objective, `fun(x, *args)`.
        vectorized: Pass all waiting points at once, shaped `(points, dims)`, and expect one
            value for each.
        executor: Spread the points over the workers of anything with a `map` method, such as a
            `concurrent.futures` executor or a `multiprocessing` pool.
    """
    Function.of(fun)
    if executor is not None and not hasattr(executor, "map"):
        raise TypeError(f"executor needs a map method, like ThreadPoolExecutor(4): {executor!r}.")
    if executor is not None and vectorized:
        raise ValueError("An executor gets one point a task. Pass it or vectorized=True, not both.")
    return HostFunction(fun, vectorized, executor)


def _at(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def as_values(values: Any, count: int, source: str) -> np.ndarray:
    """Check that there is one real number for each of `count` points."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.shape not in ((count,), (count, 1)):
        came = "None" if values is None else f"shape {array.shape} and type {array.dtype}"
        raise BadValueError(f"{source} {came}. Give one real number for each of {count} points.")
    return array.astype(np.float64).reshape(count)


def values(problem: Problem, x: np.ndarray) -> Iterator[float]:
    """The objective at flat points, as they come. The objective gets copies that it may change."""
    host = problem.fun if isinstance(problem.fun, HostFunction) else HostFunction(problem.fun)
    if host.vectorized:
        batch = host.fun(problem.box.unflatten(x.copy()), *problem.args)
        return iter(as_values(batch, len(x), "The vectorized objective returned"))
    spread = map if host.executor is None else host.executor.map
    at = functools.partial(_at, host.fun, problem.args)
    return (float(one_number(value)) for value in spread(at, map(problem.box.unflatten, x.copy())))


def violations(problem: Problem, x: np.ndarray) -> np.ndarray | None:
    """How far flat points are from feasible, or None without constraints."""
    if not problem._constraints:
        return None

    def at(point: np.ndarray) -> Any:
        return problem._check(np, point, lambda f: f(problem.box.unflatten(point.copy())))[0]

    with np.errstate(invalid="ignore"):
        return np.array([at(point) for point in x])


class HostDriver:
    """A `Driver` that calls the objective from Python, for the runs that have not ended.

    `notice` is a warning to give once the objective has shown that it works on the host.
    """

    interruptible = True

    def __init__(self, job: Job, notice: str | None = None) -> None:
        if job.problem.stochastic:
            raise ValueError(
                "stochastic=True hands JAX keys to a traced objective. One that runs on the host "
                f"draws its own noise, so leave the option out. {notice or ''}"
            )
        self._job, self._notice = job, notice
        self._stepper = Stepper(job)
        self._nfev = np.zeros(job.runs, np.int64)
        self._whole: State | None = None

    def start(self) -> None:
        self._iterate(np.arange(self._job.runs))

    def restore(self, state: State) -> None:
        self._stepper.restore(state)
        self._whole, self._nfev = state, self._job.nfev(state.record)

    def advance(self, count: int) -> np.ndarray | None:
        assert count == 1
        ended = self._job.rules.ended(self._stepper.record(), self._job.iterations)
        self._iterate(np.flatnonzero(~ended))
        return np.asarray(self._stepper.state.fun)[:, None]

    def state(self) -> State:
        return jax.device_get(self._whole)

    def outcome(self) -> tuple[Record, np.ndarray] | None:
        if not self._nfev.any():
            return None
        record = self._stepper.record()
        whole = np.zeros_like(record.iteration) if self._whole is None else self._whole.iteration
        return record._replace(iteration=np.asarray(whole)), self._nfev.copy()

    def template(self) -> State:
        return self._stepper.template()

    def _iterate(self, active: np.ndarray) -> None:
        while True:
            self._batch(active)
            if self._stepper.between_iterations:
                self._whole = self._stepper.state
                return

    def _batch(self, active: np.ndarray) -> None:
        problem, x = self._job.problem, self._stepper.ask()
        points = x[active].reshape(-1, problem.dims)

        def by_run(found: Any) -> np.ndarray:
            table = np.full(x.shape[:2], np.inf)
            padding = np.full(len(points) - len(found), np.inf)
            table[active] = np.append(found, padding).reshape(len(active), -1)
            return table

        violation, found = violations(problem, points), []
        try:
            for value in values(problem, points):
                found.append(value)
        finally:
            # Even after Ctrl-C, the values that did arrive count.
            self._nfev[active] += np.clip(
                len(found) - x.shape[1] * np.arange(len(active)), 0, x.shape[1]
            )
            self._stepper.tell(by_run(found), None if violation is None else by_run(violation))
        if self._notice:
            notice, self._notice = self._notice, None
            warnings.warn(notice, stacklevel=7)
