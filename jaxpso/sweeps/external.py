"""One run of an external solver: the function that it is given, and the row that comes of it."""

import math
import threading
from collections.abc import Generator
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jaxpso.methods.external import External
from jaxpso.methods.records import HISTORY
from jaxpso.problems.box import cast_box
from jaxpso.problems.problem import Problem, cast
from jaxpso.runtime.budget import STATUSES
from jaxpso.runtime.job import run_keys
from jaxpso.runtime.sizing import Slicer
from jaxpso.storage.files import ragged
from jaxpso.sweeps.block import BEST, ROWS, Items, Listener
from jaxpso.sweeps.plan import Plan
from jaxpso.sweeps.store import Snapshots
from jaxpso.sweeps.table import SPENT
from jaxpso.tracing import compat
from jaxpso.tracing.plain import Found, PlainCalls
from jaxpso.tracing.scores import snapped


class _Stop(BaseException):
    """Ends a solver, even one that catches every `Exception` of its function."""


class CountedFunction:
    """The `fun` of one run. It keeps the best point, and each improvement with its evaluations."""

    def __init__(self, plan: Plan, number: int, key: int) -> None:
        self._problem, self._hardware, self._key = plan.problems[number], plan.hardware, key
        problem, traced = self._problem, plan.traced[number]
        self._budget: Any = plan.budgets[number]
        self._calls = None if traced else PlainCalls(problem, plan.hardware.beside_host())
        self._dtype = plan.hardware.dtype if traced else np.dtype(float)
        self.box = cast_box(problem.box, plan.hardware.dtype)
        level = plan.rules.target if problem.threshold is None else problem.threshold
        self.level = np.asarray(problem._signed(level), self._dtype)
        self._target = np.asarray(problem._signed(plan.rules.target), self._dtype)
        self._target = self.level if plan.rules.at_threshold.value else self._target
        if traced:
            self._settings = plan.hardware.for_calling()
            leaves, structure = jax.tree.flatten((cast(traced, self._dtype), 0, 0))
            self._compiled = compat.jitted(_scores, structure)
            with plan.hardware.settings():
                self._leaves = jax.device_put(leaves[:-2])
        self.x, self.nfev, self.history, self.spent = self.box.lower, 0, list[float](), list[int]()
        self.status: str | None = None
        # An exception of the objective is not the solver's failure.
        self.error: BaseException | None = None
        self._lock = threading.Lock()

    def __call__(self, x: Any) -> Any:
        points = np.array(x, float, ndmin=1)
        if points.ndim > 2 or points.shape[-1] != self.box.dims:
            raise ValueError(
                f"fun takes a point of shape ({self.box.dims},), or several as (count, "
                f"{self.box.dims}), not shape {points.shape}."
            )
        with self._lock:
            values = self._take(np.atleast_2d(points)) if len(points) else np.zeros(0)
        return values if points.ndim == 2 else float(values[0])

    def __reduce__(self) -> NoReturn:
        raise TypeError("fun counts its calls, so it cannot go to another process. Use threads.")

    def _take(self, x: np.ndarray) -> np.ndarray:
        if self.status or self.error:
            raise _Stop
        x = x[: self._budget - self.nfev]
        x = snapped(self._problem, self.box, np.fmax(x, self.box.lower)).astype(self._dtype)
        try:
            values = np.fmin(self._evaluate(x, self.nfev), np.inf).astype(float)
        except BaseException as error:
            self.error = error
            raise _Stop from None
        for place in np.flatnonzero(values < self.history[-1]) if self.history else range(len(x)):
            if not self.history or values[place] < self.history[-1]:
                self.x = x[place]
                self.history.append(values[place])
                self.spent.append(self.nfev + int(place) + 1)
        self.nfev += len(x)
        if self.history[-1] <= self._target or self.nfev == self._budget:
            self.status = "target" if self.history[-1] <= self._target else "budget"
            raise _Stop
        return values

    def _evaluate(self, x: np.ndarray, made: int) -> np.ndarray:
        # Batches are padded to a power of two, so that few sizes are compiled.
        if len(x) > (most := 1 << ((self._hardware.batch_size or 2**30).bit_length() - 1)):
            starts = range(0, len(x), most)
            return np.concatenate([self._evaluate(x[i : i + most], made + i) for i in starts])
        count = len(x) if self._calls else 1 << (len(x) - 1).bit_length()
        keys = np.zeros((count, 2), np.uint32)
        if self._problem.stochastic:
            keys = run_keys(self._key, made + np.arange(count))
        if self._calls:
            found: list[Found] = []
            self._calls.values([(0, x)], found, keys)
            return self._calls.told(x, found).fun
        with self._settings.applied():
            padded = x if count == len(x) else np.resize(x, (count, x.shape[1]))
            return np.asarray(self._compiled([*self._leaves, padded, keys]))[: len(x)]


def _scores(problem: Problem, x: Array, keys: Array) -> Array:
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):  # type: ignore[attr-defined]
        return jax.vmap(problem._score)(x, jax.random.wrap_key_data(keys, impl="threefry2x32"))[0]


class ExternalBlock:
    """As a `Block`, for one run. A solver cannot be paused, so it leaves no snapshot."""

    def __init__(self, work: Items, listener: Listener) -> None:
        self._group, self._items, self._listener = work.group, work.items, listener

    def steps(self, snapshots: Snapshots, slicer: Slicer) -> Generator[None, None, None]:
        """Run the solver to its end, and tell the listener of its row."""
        plan, (number,), (method,) = self._group.plan, self._group.problems, self._group.methods
        assert isinstance(method, External)
        run, problem = int(self._items[0]) + plan.runs.start, plan.problems[number]
        high, low = map(int, run_keys(plan.seed, np.array([run]))[0])
        fun, budget = CountedFunction(plan, number, high << 32 | low), plan.budgets[number] or 0
        bounds = np.column_stack([fun.box.lower, fun.box.upper]).astype(float)
        failure = None
        try:
            with plan.hardware.caller.applied():
                # Some solvers take a seed of 0 to mean the clock, and some only 31 bits.
                method.solver(fun, bounds, budget, 1 + low % (2**31 - 2))
        except _Stop:
            pass
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        if fun.error:
            raise fun.error
        status = fun.status or ("error" if failure else "converged")
        if status == "error":
            self._listener.failed(method.name, f"run {run} on {problem.name}, with {failure}")
        if plan.traced[number] is None:
            self._listener.on_host(number)
        self._listener.progress.spent(budget - 1)
        self._tell(fun, status)
        yield

    def _tell(self, fun: CountedFunction, status: str) -> None:
        plan, rows = self._group.plan, self._group.row_numbers(self._items).ravel()
        signed, best = plan.problems[self._group.problems[0]]._signed, [math.inf, *fun.history][-1]
        if not (math.isfinite(best) or status == "error"):
            status = "nonfinite"
        # Its history has an entry for each improvement, and one for the end.
        history, spent = np.array([*fun.history, best]), np.array([*fun.spent, fun.nfev])
        hits = np.flatnonzero(history <= fun.level)
        scores = {"row": rows, "fun": np.array([best]), "violation": np.zeros(1)}
        scores["x"] = ragged([fun.x.astype(plan.hardware.dtype)])
        if math.isfinite(best) and fun.x.dtype == plan.hardware.dtype:
            self._listener.news(BEST, scores)
        columns = scores | {
            "fun": signed(scores["fun"]),
            "nfev": np.array([fun.nfev]),
            "hit_iteration": np.append(hits, -1)[:1],
            "status": np.array([list(STATUSES).index(status)]),
            HISTORY: ragged([signed(history)]),
            SPENT: ragged([spent]),
        }
        self._listener.news(ROWS, columns)
