"""Ask and tell: the caller owns the loop."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.points import Points
from jaxpso.methods.presets import DEFAULT_METHOD, as_method
from jaxpso.methods.protocol import Method
from jaxpso.problems.box import flatten_points
from jaxpso.problems.each import Each
from jaxpso.problems.problem import Problem, require_room, require_single, starting_points
from jaxpso.runtime.budget import affordable_iterations, evaluation_limit, stopping_rules
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.pinning import pin_method
from jaxpso.runtime.plain import PlainCalls, as_values
from jaxpso.runtime.seeds import read_seed
from jaxpso.solve.job import Job
from jaxpso.solve.result import Result, make_result
from jaxpso.solve.stepper import Stepper, best_of

# A point that is told may have been through float32, or through text with seven digits.
_SAME_POINT = 1e-6


class Optimizer:
    """One run that hands out points and takes their values, for as long as the caller likes.

    It takes the same steps as run 0 of `minimize`, whose arguments it shares. `iterations` and
    `max_evaluations` end nothing: they tell the method how long the run is meant to be. An
    iteration may be several rounds of asking and telling, whose sizes differ. It can be pickled
    and copied at any point.

    >>> optimizer = Optimizer([(-5, 5)] * 2, seed=0)
    >>> while optimizer.nfev < 5000:
    ...     xs = optimizer.ask()
    ...     optimizer.tell(((xs - 1) ** 2).sum(axis=1))
    >>> optimizer.result.x.round(2)
    array([1., 1.], dtype=float32)
    """

    def __init__(
        self,
        bounds: Any,
        *,
        method: Method | str = DEFAULT_METHOD,
        seed: Any = 0,
        iterations: int | None = None,
        max_evaluations: int | None = None,
        x0: Any = None,
        constraints: Any = None,
        integrality: Any = None,
        maximize: bool = False,
        stochastic: bool = False,
        dtype: Any = None,
    ) -> None:
        problem = Problem(
            float,
            bounds,
            constraints=constraints,
            integrality=integrality,
            maximize=maximize,
            stochastic=stochastic,
        )
        require_single(problem, "Optimizer")
        if isinstance(x0, Each):
            raise TypeError("Optimizer takes single problems. Only minimize and fit take each().")
        hardware, rules = Hardware.find(None, dtype), stopping_rules(None, None, np.dtype(float))
        x0, budget = starting_points(problem.box, x0), evaluation_limit(max_evaluations)
        job = Job(problem, as_method(method), np.arange(1), read_seed(seed), 0, rules, x0, hardware)
        method = job.method._choose(job.situation(budget))
        require_room(x0, method.particles)
        iterations = affordable_iterations(method, iterations, budget)
        self._open(dataclasses.replace(job, method=method, iterations=iterations))
        # The values of the batch that is out, and which of them are still missing.
        self._values, self._waiting = np.zeros(0), np.zeros(0, bool)
        self.nfev = 0

    def ask(self) -> Any:
        """The points that need values, shaped `(count, dims)`; the same ones until `tell`."""
        asked = self._stepper.asked[0]
        if not self._waiting.any():
            self._values, self._waiting = np.full(len(asked), np.nan), np.ones(len(asked), bool)
        return self._job.problem.box.unflatten(asked[self._waiting])

    def tell(self, values: Any, xs: Any = None) -> None:
        """Give the values of the points `xs`: any of those that were asked for, in any order.

        Without `xs`, give one for each point that is waiting, in order. NaN marks a failure. The
        search moves on once all have been told; until then `ask` gives the rest.
        """
        if not self._waiting.any():
            raise RuntimeError("No points are waiting for values. Call ask() before each tell().")
        places = np.flatnonzero(self._waiting) if xs is None else self._find(xs)
        one = np.ndim(values) == 0 and len(places) == 1
        found, waiting = self._values.copy(), self._waiting.copy()
        found[places] = as_values([values] if one else values, len(places), "tell() got")
        waiting[places] = False
        if not waiting.any():
            self._stepper.tell(self._told(found))
        self._values, self._waiting, self.nfev = found, waiting, self.nfev + len(places)

    @property
    def result(self) -> Result:
        """The best point told so far."""
        if not self.nfev:
            raise RuntimeError("There is no result yet. Call ask() and tell() first.")
        arrived = None
        if self._waiting.any():
            x = self._stepper.asked.astype(self._job.hardware.dtype)
            arrived = best_of(Points(x, *self._told(self._values)[:2]))
        endless = dataclasses.replace(self._job, iterations=LARGEST_COUNT)
        return make_result(endless, self._stepper.record(arrived), np.array([self.nfev]), "running")

    def __getstate__(self) -> dict[str, Any]:
        """Devices and compiled programs are left out, and found again."""
        job = dataclasses.replace(self._job, hardware=self._job.hardware.dtype)  # type: ignore[arg-type]
        return vars(self) | {"_job": job, "_stepper": self._stepper.snapshot()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        job = state["_job"]
        self._open(dataclasses.replace(job, hardware=Hardware.find(None, job.hardware)))
        self._stepper.resume(state["_stepper"])

    def _open(self, job: Job) -> None:
        self._job = dataclasses.replace(job, hardware=job.hardware.first_device())
        pinned = dataclasses.replace(self._job, method=pin_method(job.method, job.hardware))
        self._stepper = Stepper(pinned, endless=True)

    def _told(self, values: np.ndarray) -> Any:
        calls = PlainCalls(self._job.problem, self._job.hardware)
        return jax.tree.map(lambda a: a[None], calls.told(self._stepper.asked[0], values))

    def _find(self, xs: Any) -> np.ndarray:
        """Where these points are among those that wait."""
        box, asked = self._job.problem.box, self._stepper.asked[0]
        if isinstance(xs, list | tuple) and all(isinstance(x, dict) for x in xs):
            points = [point for x in xs for point in flatten_points(box, "xs", x)]
        else:
            points = list(flatten_points(box, "xs", xs))
        waiting, places = self._waiting.copy(), []
        size = abs(asked) + 1e-3 * (box.upper - box.lower) + np.finfo(float).tiny
        for number, point in enumerate(points):
            gaps = np.where(waiting, (abs(asked - point) / size).max(axis=1), np.inf)
            if not gaps.min() <= _SAME_POINT:
                raise ValueError(
                    f"xs[{number}] is not waiting for a value: it was never asked for, or has been "
                    "told already. Nothing was taken from this call. ask() gives those that wait."
                )
            places.append(gaps.argmin())
            waiting[places[-1]] = False
        return np.array(places, int)
