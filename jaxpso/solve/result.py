"""What an optimization found, and why it ended."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso.core.types import PyTree
from jaxpso.loop import Record
from jaxpso.methods.presets import label
from jaxpso.methods.records import HISTORY, POSITIONS
from jaxpso.problems.box import variable_names
from jaxpso.problems.data import named_arrays
from jaxpso.problems.losses import Weighting
from jaxpso.problems.problem import Problem
from jaxpso.runtime.block import Traces
from jaxpso.runtime.budget import STATUSES, status_codes
from jaxpso.runtime.job import Job
from jaxpso.solve.reach import runaway

MESSAGES = {
    "budget": "Used up the budget.",
    "target": "Reached the target.",
    "stall": "Found no better point in {stall} iterations.",
    "nonfinite": "The best value is {fun}: {cause}. Check the objective and the bounds.",
    "infeasible": "Found no feasible point; the least violation is {violation:.3g}. "
    "Check the constraints, or raise the budget.",
    "time": "Reached max_time.",
    "callback": "Stopped by the callback.",
    "interrupted": "Interrupted; this is the best point so far.",
    "running": "Still running.",
    "converged": "Further starts found nothing new.",
    "error": "Stopped by an exception; this is the best point so far.",
    "unbounded": "The objective seems to have no {extreme} point: it was still improving at the "
    "far end of the search in {names}. Check its sign, or bound the variables. If the answer lies "
    "further out, move x0 or raise scale.",
    "scale": "There is a better point in {names}, at a distance that does not suit the steps of "
    "the search. Pass a scale of about the size of the answer, or move x0 nearer to it.",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Runs:
    """Every run's outcome, as NumPy arrays whose leading axis is the run; with `each`, the next.

    `hit_iteration` is the first iteration at the problem's threshold (without one, at the
    target), or -1. `history` is `(runs, iterations + 1)` and `positions` is
    `(runs, iterations + 1, particles, dims)`; each is None unless it was asked for. `records` has
    what `record=` asked for, by name, each `(runs, iterations + 1)` and then its own shape.
    """

    x: PyTree
    fun: np.ndarray
    violation: np.ndarray
    nfev: np.ndarray
    nit: np.ndarray
    hit_iteration: np.ndarray
    status: np.ndarray
    success: np.ndarray
    history: np.ndarray | None
    positions: np.ndarray | None
    _maximize: bool = False
    records: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"records": {}} | state)  # Older pickles have none.

    def __len__(self) -> int:
        return self.fun.shape[-1]

    def __repr__(self) -> str:
        if self.fun.ndim > 1:
            return f"{len(self)} runs of each of {len(self.fun):,} problems"
        fun = self.fun.astype(float)
        with np.errstate(all="ignore"):
            best, worst = sorted((fun.min(), fun.max()), reverse=self._maximize)
            figures = best, np.median(fun), fun.mean(), worst
        return "{} runs: best {:.6g}, median {:.6g}, mean {:.6g}, worst {:.6g}".format(
            len(self), *figures
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What `minimize` found: the best run, under SciPy's names, and all the runs in `runs`.

    With `each`, the fields from `x` to `history` have a first axis for the problem.

    Attributes:
        x: The best point, with the structure of the bounds.
        fun: The value there.
        success: Whether the value is finite, the point is feasible, any target was reached, and
            the search did not run away through an open side.
        status: A word for why the run ended, such as `"budget"` or `"target"`.
        message: The same in sentences, with advice where something went wrong.
        nfev: The evaluations of the run.
        nit: Its iterations.
        violation: By how much `x` misses the constraints.
        history: The best value after each iteration, if it was asked for.
        runs: The same figures for every run.
        device: What the search ran on.
        method: What ran. For the default method, this names the search that it chose.
        seed: The seed that repeats the call.
        aux: With `has_aux`, what came back at `x`. With `each`, it is a list.
        failures: With `errors="worst"`, how many evaluations of all runs have failed.
    """

    x: PyTree
    fun: Any
    success: Any
    status: Any
    message: Any
    nfev: Any
    nit: Any
    violation: Any
    history: np.ndarray | None
    runs: Runs
    device: str
    method: str = ""
    seed: int = 0
    aux: Any = None
    failures: int = 0
    # The fields of a run's `Cost`.
    _start_nfev: int = 0
    _iteration_nfev: int = 0
    _lifetimes: np.ndarray | None = None
    _constrained: bool = False

    def __repr__(self) -> str:
        names = ["message", "success", "fun", "x", "nit", "nfev"]
        names += [name for name in ("violation", "failures") if np.any(getattr(self, name))]
        names += ["runs"] * (len(self.runs) > 1)
        shown = {name: getattr(self, name) for name in [*names, "method", "device"]}
        if not np.ndim(self.fun):
            shown["fun"] = f"{self.fun:.10g}"
        return summary(shown, self.status)


def summary(fields: dict[str, Any], status: Any) -> str:
    """A result's fields, one below the other. A batch's messages and successes are counted."""
    with np.printoptions(precision=6, threshold=12, linewidth=88):
        texts = {name: str(value) for name, value in fields.items()}
    if np.ndim(status):
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        texts["message"] = ", ".join(f"{count:,} {status}" for status, count in counts)
        texts["success"] = f"{fields['success'].sum():,} of {len(status):,} problems"
    indent = "\n" + " " * 11
    return "\n".join(f"{n:>9}: {indent.join(text.splitlines())}" for n, text in texts.items())


def make_result(
    job: Job,
    record: Record,
    nfev: np.ndarray,
    reason: str,
    drifted: np.ndarray | bool = False,
    traces: Traces | None = None,
    misscaled: np.ndarray | None = None,
) -> Result:
    """Build the result. `reason` is the status of the runs that nothing else has ended.

    The rows that have `drifted` are known to gain nothing by going further out. `misscaled` marks
    each problem's variables whose scale has kept the search from a better point.
    """
    problem, (x, fun, violation) = job.problem, jax.tree.map(np.array, record.best)
    violation = np.zeros_like(fun) if violation is None else violation
    records = dict(traces or {})
    history, positions = records.pop(HISTORY, None), records.pop(POSITIONS, None)
    far = runaway(job, x)
    codes = status_codes(
        record, job.shared.rules, job.iterations, reason, far.any(axis=1) & ~np.asarray(drifted)
    )
    if misscaled is not None:
        hidden = misscaled[job.numbers].any(axis=1) & np.array(list(STATUSES.values()))[codes]
        hidden &= codes != list(STATUSES).index("target")
        codes[hidden], far[hidden] = list(STATUSES).index("scale"), misscaled[job.numbers][hidden]
    status = np.array(list(STATUSES))[codes]
    missed = job.rules.has_target & (status != "target")
    columns = {
        "x": x,
        "fun": problem._signed(fun),
        "violation": violation,
        "nfev": nfev,
        "nit": np.array(record.iteration, np.int64),
        "status": status,
        "success": np.array(list(STATUSES.values()))[codes] & ~missed,
        "history": None if history is None else problem._signed(history),
    }
    shape = (job.problems, len(job.runs)) if job.problems else (len(job.runs),)
    more = {
        "hit_iteration": np.array(record.hit_iteration, np.int64),
        "positions": positions,
        "records": records,
    }
    runs = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), columns | more)
    runs["x"] = problem.box.unflatten(runs["x"])

    rows = best_rows(job, record)
    best = jax.tree.map(lambda a: a[rows], columns)
    messages = np.empty(len(rows), object)
    # Most problems of a batch have the same message. Only a failure's has figures of its own.
    failed = np.isin(status[rows], ("nonfinite", "infeasible", "unbounded", "scale"))
    kinds = np.where(failed, -1 - rows, 2 * codes[rows] + missed[rows])
    _, firsts, inverse = np.unique(kinds, return_index=True, return_inverse=True)
    for kind, i in enumerate(rows[firsts]):
        messages[kind] = _message(
            job, str(status[i]), fun[i], violation[i], missed[i], far[i], reason
        )
        messages[kind] += likely_cause(job, i // len(job.runs)) if fun[i] == np.inf else ""
    best["message"] = messages[inverse] + failures_of(problem)
    if not job.problems:
        best = jax.tree.map(lambda a: a.item() if a.ndim == 1 else a[0], best)
        best["history"] = None if history is None else best["history"][: best["nit"] + 1]
    best["x"] = problem.box.unflatten(best["x"])
    return Result(
        **best,
        runs=Runs(**runs, _maximize=problem.maximize),
        device=str(job.hardware),
        method=label(job.method),
        seed=job.seed,
        failures=problem._seen.get("failures", 0),
        _start_nfev=job.method.particles,
        _iteration_nfev=job.cost.each,
        _lifetimes=job.cost.lifetimes,
        _constrained=bool(problem._constraints),
    )


def best_rows(job: Job, record: Record) -> np.ndarray:
    """The row of each problem's best run."""
    scores = record.best._replace(x=None)
    leaders = jax.tree.map(lambda a: a.reshape(-1, len(job.runs)), scores).order()[:, 0]
    return leaders + len(job.runs) * np.arange(len(leaders))


def _message(
    job: Job, status: str, fun: float, violation: float, missed: bool, far: np.ndarray, reason: str
) -> str:
    side, worst = ("upper", "-inf") if job.problem.maximize else ("lower", "+inf")
    cause = f"the objective has no {side} bound" if fun < 0 else f"every value was NaN or {worst}"
    message = MESSAGES[status].format(
        stall=job.rules.stall,
        fun=job.problem._signed(fun),
        violation=violation,
        cause=cause,
        extreme="highest" if job.problem.maximize else "lowest",
        names=variable_names(job.problem.box, far),
    )
    if missed and STATUSES[status]:
        target = job.problem.threshold if job.rules.at_threshold.value else job.rules.target
        message += f" The target, {target:g}, was not reached."
    if reason == "time" and status == "nonfinite":
        message += " max_time may also have passed before any evaluation had finished."
    if reason == "interrupted" and status != reason:
        message += " The work was interrupted."
    return message


def failures_of(problem: Problem) -> str:
    """A remark on the evaluations that have failed, if any have."""
    if not (count := problem._seen.get("failures")):
        return ""
    return f" {count:,} of the evaluations failed, the first with {problem._seen['first failure']}"


def likely_cause(job: Job, number: int) -> str:
    """What in a problem's data may have left it without any value."""
    problem, omit = job.problem, 'pass nan_policy="omit" to leave them out.'
    args = problem._objective.of_problem(number).args
    if any(isinstance(arg, Weighting) and np.any(arg.missing) for arg in args):
        return ""
    for name, array in named_arrays(args):
        if np.ma.is_masked(array) and not problem._least_squares:
            return f" {name} has masked entries, which JAX sees as NaN: remove them."
        if np.isnan(array).any():
            return f" {name} has NaN entries: {omit if problem._least_squares else 'remove them.'}"
    overflow = ' If the values overflow, pass dtype="float64".'
    gaps = f" If the data have gaps, {omit}"
    return gaps * problem._least_squares + overflow * (job.hardware.dtype == np.float32)
