"""Ask and tell: the caller owns the loop."""

import dataclasses
from typing import Any

import numpy as np

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.methods.presets import DEFAULT_METHOD, as_method
from jaxpso.methods.protocol import Method
from jaxpso.problems.problem import Problem, starting_points
from jaxpso.runtime.budget import affordable_iterations, stopping_rules
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.seeds import read_seed
from jaxpso.solve.host import as_values, violations
from jaxpso.solve.job import Job
from jaxpso.solve.result import Result, make_result
from jaxpso.solve.stepper import Stepper


class Optimizer:
    """One run that hands out points and takes their values, for as long as the caller likes.

    It takes the same steps as run 0 of `minimize`, whose arguments it shares. `iterations` only
    sets the span over which linear inertia falls. An iteration is several rounds of asking and
    telling, whose sizes differ.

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
        x0: Any = None,
        constraints: Any = None,
        integrality: Any = None,
        dtype: Any = None,
    ) -> None:
        problem = Problem(float, bounds, constraints=constraints, integrality=integrality)
        method, hardware = as_method(method), Hardware.find(1, dtype)
        self._job = Job(
            problem,
            method,
            runs=1,
            seed=read_seed(seed),
            iterations=affordable_iterations(method, iterations, None),
            rules=stopping_rules(None, None, hardware.dtype),
            x0=starting_points(problem.box, x0, method.particles),
            hardware=hardware,
        )
        self._stepper = Stepper(self._job)
        self._asked: np.ndarray | None = None
        self.nfev = 0

    def ask(self) -> Any:
        """The points to evaluate next, shaped `(count, dims)`; the same ones until `tell`."""
        self._asked = self._stepper.ask()[0]
        return self._job.problem.box.unflatten(self._asked.copy())

    def tell(self, values: Any) -> None:
        """Give the value of each point that was asked for, in order. NaN marks a failure."""
        if self._asked is None:
            raise RuntimeError("No points are waiting for values. Call ask() before each tell().")
        fun = as_values(values, len(self._asked), "tell() got")
        violation = violations(self._job.problem, self._asked)
        self._stepper.tell(fun[None], None if violation is None else violation[None])
        self._asked, self.nfev = None, self.nfev + len(fun)

    @property
    def result(self) -> Result:
        """The best point told so far."""
        if not self.nfev:
            raise RuntimeError("There is no result yet. Call ask() and tell() first.")
        endless = dataclasses.replace(self._job, iterations=LARGEST_COUNT)
        return make_result(endless, self._stepper.record(), np.array([self.nfev]), "running")
