"""`fit`: least squares with no starting point, and how well the data determine the answer."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.methods.memetic import Memetic
from jaxpso.methods.presets import as_method
from jaxpso.methods.protocol import Method
from jaxpso.problems.box import Box, variable_name
from jaxpso.problems.problem import Problem
from jaxpso.solve import uncertainty
from jaxpso.solve.minimize import as_problem
from jaxpso.solve.result import Result, best_rows
from jaxpso.solve.solver import Solver

# A fit ends by itself. Without a budget from the user, this is the backstop.
_MOST_ITERATIONS = 20_000
_MOST_NAMED = 4


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """A `Result` whose `fun` is the sum of squares. With `each`, all have an axis of problems.

    Attributes:
        stderr: The standard errors, shaped like `x`. A fixed parameter has 0, and one that can
            change without changing the residuals has infinity.
        covariance: As `scipy.optimize.curve_fit` defines it, over the flat parameters.
        on_bound: Shaped like `x`: which parameters lie on a bound.
        undetermined: Shaped like `x`: whose standard error is wider than its bounds.
    """

    stderr: Any
    covariance: np.ndarray
    on_bound: Any
    undetermined: Any

    def __repr__(self) -> str:
        with np.printoptions(precision=3, threshold=12, linewidth=88):
            stderr = str(self.stderr).replace("\n", "\n" + " " * 11)
        for words, marks in (("on a bound", self.on_bound), ("undetermined", self.undetermined)):
            if np.ndim(self.fun) and (count := self._count(marks)):
                stderr += f"\n{'':11}{count:,} with a parameter {words}"
        return super().__repr__().replace("\n      nit:", f"\n   stderr: {stderr}\n      nit:")

    def _count(self, marks: Any) -> int:
        """How many problems have a marked parameter."""
        return np.hstack([a.reshape(len(a), -1) for a in jax.tree.leaves(marks)]).any(axis=1).sum()


def fit(
    residuals: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    args: Any = (),
    method: Method | str = "memetic",
    runs: int = 1,
    seed: Any = 0,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    target: float | None = None,
    stall: int | None = None,
    max_time: float | None = None,
    x0: Any = None,
    constraints: Any = None,
    integrality: Any = None,
    polish: bool = False,
    dtype: Any = None,
    history: bool | Literal["positions"] = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
) -> Fit:
    """Minimize the sum of squares of `residuals(x, *args)` within `bounds`.

    It needs no starting point, and ends once further starts find nothing new. The residuals are an
    array of any shape, or a pytree of arrays. The other arguments are those of `minimize`.

    >>> t, y = np.arange(4.0), np.array([1.1, 2.9, 5.1, 6.9])
    >>> line = fit(lambda p: p[0] + p[1] * t - y, [(-9, 9)] * 2, dtype="float64")
    >>> line.x.round(3), line.stderr.round(3)
    (array([1.06, 1.96]), array([0.106, 0.057]))
    """
    problem = as_problem(residuals, bounds, args, constraints, integrality)
    if problem.maximize or problem.stochastic:
        raise ValueError("fit takes no Problem that maximizes or is stochastic. Use minimize.")
    if isinstance(as_method(method), Memetic) and (iterations, max_evaluations) == (None, None):
        iterations = _MOST_ITERATIONS
    solver = Solver(
        evolve(problem, _least_squares=True),
        method=method,
        runs=runs,
        seed=seed,
        iterations=iterations,
        max_evaluations=max_evaluations,
        target=target,
        stall=stall,
        max_time=max_time,
        x0=x0,
        polish=polish,
        dtype=dtype,
        history=history,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        devices=devices,
        hold_back=uncertainty.evaluations,
    )
    result = solver.solve()
    record, job = solver.outcome()[0], solver.job
    rows = best_rows(job, record)
    # Nothing more is evaluated after Ctrl-C, and a second one must not lose the fit.
    wanted = np.isfinite(record.best.fun[rows]) & (np.ravel(result.status) != "interrupted")
    try:
        errors = uncertainty.estimate(job, rows, record.best.x[rows], wanted)
    except KeyboardInterrupt:
        wanted[:] = False
        errors = uncertainty.estimate(job, rows, record.best.x[rows], wanted)
    except Exception as error:
        error.result = result  # type: ignore[attr-defined]
        raise
    spent = wanted * uncertainty.evaluations(job)
    result.runs.nfev.flat[rows] += spent
    return _with_errors(result, problem, errors, spent)


def _with_errors(
    result: Result, problem: Problem, errors: uncertainty.Errors, spent: np.ndarray
) -> Fit:
    layout, messages = problem.box._layout, np.array(result.message, object, ndmin=1)
    for i in np.flatnonzero(errors.on_bound.any(axis=1)):
        names = _names(problem.box, errors.on_bound[i])
        messages[i] += f" On a bound: {names}. Widen it, or take stderr as a rough guide."
    for i in np.flatnonzero(errors.undetermined.any(axis=1)):
        messages[i] += (
            f" Not determined by the data: {_names(problem.box, errors.undetermined[i])}."
        )
    if problem._constraints:
        messages += " The standard errors ignore the constraints."
    one = np.ndim(result.fun) == 0
    at: Any = 0 if one else slice(None)
    stderr = np.sqrt(np.diagonal(errors.covariance, axis1=1, axis2=2))
    flat = {"stderr": stderr, "on_bound": errors.on_bound, "undetermined": errors.undetermined}
    shaped = {name: layout.structure.unflatten(layout.split(a[at])) for name, a in flat.items()}
    changed = {"message": messages[at], "nfev": result.nfev + (spent.item() if one else spent)}
    return Fit(**vars(result) | changed | shaped, covariance=errors.covariance[at])


def _names(box: Box, mask: np.ndarray) -> str:
    indices = np.flatnonzero(mask)
    names = [variable_name(box, i).partition(", ")[2].rstrip(",") for i in indices[:_MOST_NAMED]]
    more = len(indices) - _MOST_NAMED
    return ", ".join(names) + (f" and {more} more" if more > 0 else "")
