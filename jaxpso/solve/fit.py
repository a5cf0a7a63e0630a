"""`fit`: least squares with no starting point, and how well the data determine the answer."""

import dataclasses
import math
import operator
import os
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxpso.core.checks import one_of, real
from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.methods.auto import Auto
from jaxpso.methods.memetic import Memetic
from jaxpso.methods.memetic.descent import Frame
from jaxpso.methods.memetic.differences import Stencil
from jaxpso.methods.presets import as_method
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.records import Recording
from jaxpso.problems.box import cast_box, variable_names
from jaxpso.problems.losses import LOSSES, weighted
from jaxpso.problems.open_bounds import tiny_starts
from jaxpso.problems.problem import Problem, starting_points
from jaxpso.runtime.budget import budgeted
from jaxpso.runtime.hardware import Devices, Hardware
from jaxpso.runtime.job import Job, Seed
from jaxpso.solve.fitting.jacobian import Answers
from jaxpso.solve.fitting.residuals import Residuals, find_missing
from jaxpso.solve.fitting.uncertainty import Findings, Noise, examine
from jaxpso.solve.minimize import as_problem
from jaxpso.solve.result import Result, best_rows
from jaxpso.solve.solver import Polish, Solver
from jaxpso.tracing.check import Prepared, Repair, prepare

# A search without derivatives takes up to the first number of evaluations for each parameter, and
# needs the second to be trusted. Both are from our own measurement.
_AMPLE_BUDGET, _LEAST_BUDGET = 3000, 100


@dataclasses.dataclass(kw_only=True)
class Fitter(Solver[Result]):
    """One call of `fit`. It ends with `findings`, and each problem's `extra` evaluations."""

    noise: Noise
    nan_policy: str | None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.findings = Findings.unknown(self.problem._count or 1, self.problem.dims)
        # A checkpoint that does not mention probes had its whole budget for the search.
        self._counts_probes = not self._resumed or "probes" in self._start
        # For each fit that has failed for them, the residuals that are infinite at its point.
        self.infinite: dict[int, np.ndarray] = {}
        self._jax_calls = np.zeros(self.problem._count or 1, np.int64)

    @property
    def extra(self) -> np.ndarray:
        """The evaluations besides the searches. A value with JAX's derivatives counts as one."""
        return self._residuals.calls + self._jax_calls

    def _prepare(self, repairs: dict[Repair, str]) -> Prepared[Hardware]:
        plain = super()._prepare(repairs)
        self._residuals = Residuals(plain.problem, plain.traced, plain.environment)
        x0 = starting_points(self.problem.box, self.x0)
        self._missing = find_missing(self._residuals, self.nan_policy, x0)
        self._residuals.calls *= self._counts_probes
        if self._counts_probes:
            self._start["probes"] = int(self._residuals.calls.max())
        problem = weighted(self.problem, self.noise.loss, self.noise.f_scale, self._missing)
        if problem is self.problem:
            return plain
        prepared = prepare(problem, self._hardware, plain.repairs, checked=self.check)
        return prepared if prepared.repairs == plain.repairs else self._prepare(prepared.repairs)

    def _held_back(self) -> int:
        return int(self._residuals.calls.max()) + self._jacobian_cost

    @property
    def _jacobian_cost(self) -> int:
        return 1 if self._residuals.compiled else Stencil(2, self.problem.dims).size

    def _finish(self, reason: str) -> None:
        record, before = self.outcome()[0], self.extra
        rows = best_rows(self.job, record)
        self._examine(np.flatnonzero(np.isfinite(record.best.fun[rows])))
        self._find_infinite(
            np.flatnonzero(~np.isfinite(record.best.fun[rows])), record.best.x[rows]
        )
        ended_by_itself = self.job.ended(record) & ~self.job.shared.rules.reached(record)
        misled = self.findings.misled
        misled &= ended_by_itself[rows] & isinstance(self.method, Memetic)
        reserve, rough = self.extra - before, self.findings.rough.any(axis=1)
        for numbers in map(np.flatnonzero, (misled & rough, misled & ~rough)):
            if len(numbers):
                self._search_on(numbers, reserve[numbers].max())

    def _find_infinite(self, numbers: np.ndarray, x: np.ndarray) -> None:
        for some in self._residuals.slices(numbers[self._spare()[numbers] >= 1], 1):
            with np.errstate(all="ignore"):
                marks = np.isinf(self._residuals.at(some, x[some, None])[:, 0])
            self.infinite |= {
                n: np.flatnonzero(m) for n, m in zip(some, marks, strict=True) if m.any()
            }

    def _spare(self) -> np.ndarray:
        """What is left of each problem's budget, for its best run."""
        record, nfev = self.outcome()
        return (self.max_evaluations or math.inf) - nfev[best_rows(self.job, record)] - self.extra

    def _examine(self, numbers: np.ndarray) -> None:
        """Fill in the findings of these problems."""
        job, residuals, record = self.job, self._residuals, self.outcome()[0]
        rows, box = best_rows(job, record), cast_box(job.problem.box, job.hardware.dtype)
        x, whole = record.best.x[rows], job.problem._integrality
        faces = (box.lower, box.upper, box._start.lower, box._start.upper)
        lower, upper, first, last = (np.broadcast_to(a, x.shape).astype(float) for a in faces)
        width = (last - first) * (True if whole is None else ~whole)
        # Differences are sized by the width, which must not dwarf a parameter that started tiny.
        tiny = tiny_starts(job.problem.box, job.x0)
        width = np.where(tiny > 0, np.minimum(width, 2 * np.maximum(tiny, abs(x))), width)
        region = jax.tree.map(lambda a: np.broadcast_to(a, x.shape), box._region)
        answers = Answers(
            np.arange(len(rows)),
            x,
            Frame(lower, upper, width, region),  # type: ignore[arg-type]
            np.zeros((len(rows), 1), bool) if self._missing is None else self._missing,
            residuals.calls + self._spare() + (math.inf if residuals.compiled else 0),
        )
        # Differences can fail in ways that do not show at the answer, so their claim is tested too.
        claimed = np.zeros(len(rows), bool)
        if not (residuals.compiled or job.problem._constraints or record.converged is None):
            claimed = record.converged[rows]
        for some in residuals.slices(numbers, job.problem.dims):
            part = jax.tree.map(operator.itemgetter(some), answers)
            found = examine(residuals, part, self.noise, claimed[some])
            for column, values in zip(self.findings, found, strict=True):
                column[some] = values
        self._jax_calls[numbers] += residuals.compiled

    def _follower(self, job: Job, numbers: np.ndarray, budget: int | None) -> Algorithm:
        """The method to go on with: one without derivatives, or with longer differences."""
        if self.findings.rough[numbers].any():
            return Auto()._choose(job.situation(budget))
        steps = tuple(np.median(self.findings.steps[numbers], axis=0).tolist())
        return job.bound(
            self.method._with_stencil(Stencil(2, len(steps), steps), job.situation(budget))
        )

    def _search_on(self, numbers: np.ndarray, reserve: int) -> None:
        """Go on from these problems' answers, and leave `reserve` evaluations to examine them."""
        record, dims = self.outcome()[0], self.problem.dims
        rows, rough = best_rows(self.job, record)[numbers], self.findings.rough[numbers].any()
        spare = min(
            self._spare()[numbers].min() - reserve, _AMPLE_BUDGET * dims if rough else math.inf
        )
        if spare < _LEAST_BUDGET * dims:
            return
        budget = None if math.isinf(spare) else int(spare)
        job = dataclasses.replace(self.job, x0=record.best.x.reshape(-1, self.runs, 1, dims))
        method, iterations = self._follower(job, numbers, budget), np.full(job.size, -1, np.int32)
        method, iterations[rows] = budgeted(method, self.job.iterations, budget)
        job = dataclasses.replace(job, method=method, iterations=iterations)
        if session := self._follow_with(job):
            self._check_answers()
            self._examine(numbers)
            record = session.driver.record()
            # A descent that the budget has cut short has not shown that it is at the minimum.
            finished = job.ended(record) if rough or budget is None else record.converged
            self.findings.misled[numbers] &= ~finished[rows]


# A fit ends by itself. Without a budget from the user, this is the backstop.
_MOST_ITERATIONS = 20_000
_MISLED = (
    "The derivatives are NaN, zero or rounding noise, and too little of the budget was left to do "
    "without them, so this may not be the minimum. Raise max_evaluations or max_time."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """A `Result` whose `fun` is the sum of squares, or of the losses.

    With `each`, all have an axis of problems.

    Attributes:
        stderr: The standard errors, shaped like `x`. A fixed parameter has 0, and one that can
            change without changing the residuals has infinity. One that has no derivative has NaN.
        covariance: As `scipy.optimize.curve_fit` defines it, over the flat parameters.
        on_bound: Shaped like `x`: which parameters lie on a bound.
        undetermined: Shaped like `x`: whose standard error is wider than its bounds. With an open
            side, that is twice its own size or twice its `scale`, whichever is larger.
    """

    stderr: PyTree
    covariance: np.ndarray
    on_bound: PyTree
    undetermined: PyTree

    def __repr__(self) -> str:
        with np.printoptions(precision=3, threshold=12, linewidth=88):
            stderr = str(self.stderr).replace("\n", "\n" + " " * 11)
        for words, marks in (("on a bound", self.on_bound), ("undetermined", self.undetermined)):
            if np.ndim(self.fun) and (count := self._count(marks)):
                stderr += f"\n{'':11}{count:,} with a parameter {words}"
        return super().__repr__().replace("\n      nit:", f"\n   stderr: {stderr}\n      nit:")

    def _count(self, marks: PyTree) -> int:
        """How many problems have a marked parameter."""
        return np.hstack([a.reshape(len(a), -1) for a in jax.tree.leaves(marks)]).any(axis=1).sum()


def fit(
    residuals: Callable[..., PyTree] | Problem,
    bounds: PyTree = None,
    *,
    args: PyTree = (),
    method: Algorithm | str = "memetic",
    runs: int = 1,
    seed: Seed = 0,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    target: float | None = None,
    stall: int | None = None,
    max_time: float | None = None,
    x0: PyTree = None,
    scale: PyTree = None,
    constraints: object = None,
    integrality: PyTree = None,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] = "linear",
    f_scale: float = 1.0,
    nan_policy: Literal["raise", "omit"] | None = None,
    absolute_sigma: bool = False,
    has_aux: bool = False,
    polish: Polish = False,
    dtype: DTypeLike | None = None,
    history: bool | Literal["positions"] = False,
    record: Recording = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    check: bool = True,
    batch_size: int | None = None,
) -> Fit:
    """Minimize the sum of squares of `residuals(x, *args)` within `bounds`.

    With finite bounds it needs no starting point. It ends once further starts find nothing new. The
    residuals are an array of any shape, or a pytree of arrays. Those that are masked, or come from
    masked data, are left out. The arguments that are not listed here are those of `minimize`.

    Args:
        loss: How residuals count, as in `scipy.optimize.least_squares`. All but `"linear"` lessen
            the weight of outliers. The result's `fun` is twice SciPy's `cost`.
        f_scale: The size of residual from which a robust loss treats a point as an outlier.
        nan_policy: What NaN in the data means, as in `scipy.optimize.curve_fit`. `"omit"` leaves
            those points out, and `"raise"` is an error. With None, that fit fails.
        absolute_sigma: The residuals are already divided by their standard deviations, so the
            covariance is not rescaled by their scatter.

    >>> t, y = np.arange(4.0), np.array([1.1, 2.9, 5.1, 6.9])
    >>> line = fit(lambda p: p[0] + p[1] * t - y, [(-9, 9)] * 2, dtype="float64")
    >>> line.x.round(3), line.stderr.round(3)
    (array([1.06, 1.96]), array([0.106, 0.057]))
    """
    problem = as_problem(
        residuals, bounds, args, constraints, integrality, has_aux=has_aux, x0=x0, scale=scale
    )
    if problem.maximize or problem.stochastic:
        raise ValueError("fit takes no Problem that maximizes or is stochastic. Use minimize.")
    if isinstance(as_method(method), Memetic) and (iterations, max_evaluations) == (None, None):
        iterations = _MOST_ITERATIONS
    if nan_policy is not None:
        one_of("nan_policy", nan_policy, ("raise", "omit"))
    f_scale = real("f_scale", f_scale, 0, strict=True)
    fitter = Fitter(
        evolve(problem, _least_squares=True),
        noise=Noise(one_of("loss", loss, LOSSES), f_scale, bool(absolute_sigma)),
        nan_policy=nan_policy,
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
        record=record,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        devices=devices,
        check=check,
        batch_size=batch_size,
    )
    return _with_findings(fitter.solve(), fitter)


def _with_findings(result: Result, fitter: Fitter) -> Fit:
    found, problem, one = fitter.findings, fitter.problem, np.ndim(result.fun) == 0
    rows, names = (
        best_rows(fitter.job, fitter.outcome()[0]),
        ("message", "success", "status", "nfev"),
    )
    message, success, status, nfev = (np.array(getattr(result, n), ndmin=1) for n in names)
    message, misled = message.astype(object), found.misled & success
    message[misled], success[misled], status[misled] = _MISLED, False, "budget"
    nfev += fitter.extra
    for name, values in zip(names[1:], (success, status, nfev), strict=True):
        getattr(result.runs, name).flat[rows] = values

    precision = ' If they should be, pass dtype="float64".' * (
        fitter.job.hardware.dtype == np.float32
    )
    remarks = {
        " On a bound: {}. Widen it, or take stderr as a rough guide.": found.on_bound,
        " Not determined by the data: {}." + precision: found.undetermined,
        " No derivative, and so no standard error: {}.": found.rough,
    }
    for remark, marks in remarks.items():
        for i in np.flatnonzero(marks.any(axis=1)):
            message[i] += remark.format(variable_names(problem.box, marks[i]))
    for number, places in fitter.infinite.items():
        others = f", and so are {len(places) - 1:,} more" * (len(places) > 1)
        message[number] = (
            f"No point had a finite value. At x, residual {places[0]} is infinite{others}. Look "
            "for a division by zero, as by an error bar of 0, or for an overflow that "
            'dtype="float64" would avoid.'
        )
    if problem._constraints:
        message += " The standard errors ignore the constraints."

    layout, at = problem.box._layout, 0 if one else slice(None)
    stderr = np.sqrt(np.diagonal(found.covariance, axis1=1, axis2=2))
    flat = {"stderr": stderr, "on_bound": found.on_bound, "undetermined": found.undetermined}
    shaped: dict[str, Any] = {
        name: layout.structure.unflatten(layout.split(a[at])) for name, a in flat.items()
    }
    columns = zip(names, (message, success, status, nfev), strict=True)
    changed: dict[str, Any] = {name: values.item() if one else values for name, values in columns}
    return Fit(**vars(result) | changed | shaped, covariance=found.covariance[at])
