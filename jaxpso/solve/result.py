"""What an optimization found, and why it ended."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso.loop import Record
from jaxpso.runtime.budget import STATUSES, status_codes
from jaxpso.solve.job import Job

_MESSAGES = {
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
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Runs:
    """Every run's outcome, as NumPy arrays whose leading axis is the run.

    `hit_iteration` is the first iteration at the problem's threshold (without one, at the
    target), or -1. `history` is `(runs, iterations + 1)` and `positions` is
    `(runs, iterations + 1, particles, dims)`; each is None unless it was asked for.
    """

    x: Any
    fun: np.ndarray
    violation: np.ndarray
    nfev: np.ndarray
    nit: np.ndarray
    hit_iteration: np.ndarray
    status: np.ndarray
    success: np.ndarray
    history: np.ndarray | None
    positions: np.ndarray | None

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        fun = self.fun.astype(float)
        with np.errstate(all="ignore"):
            figures = fun.min(), np.median(fun), fun.mean(), fun.max()
        return "{} runs: best {:.6g}, median {:.6g}, mean {:.6g}, worst {:.6g}".format(
            len(self), *figures
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The best run, with SciPy's names, and all of them in `runs`."""

    x: Any
    fun: float
    success: bool
    status: str
    message: str
    nfev: int
    nit: int
    violation: float
    history: np.ndarray | None
    runs: Runs
    device: str

    def __repr__(self) -> str:
        names = ["message", "success", "fun", "x", "nit", "nfev"]
        names += ["violation"] * bool(self.violation) + ["runs"] * (len(self.runs) > 1)
        with np.printoptions(precision=6, threshold=12, linewidth=88):
            texts = {name: str(getattr(self, name)) for name in [*names, "device"]}
        texts["fun"] = f"{self.fun:.10g}"
        indent = "\n" + " " * 11
        return "\n".join(f"{n:>9}: {indent.join(text.splitlines())}" for n, text in texts.items())


def make_result(
    job: Job,
    record: Record,
    nfev: np.ndarray,
    reason: str,
    history: np.ndarray | None = None,
    positions: np.ndarray | None = None,
) -> Result:
    """Build the result. `reason` is the status of the runs that nothing else has ended."""
    x, fun, violation = jax.tree.map(np.array, record.best)
    violation = np.zeros_like(fun) if violation is None else violation
    codes = status_codes(record, job.rules, job.iterations, reason)
    status = np.array(list(STATUSES))[codes]
    missed = ~np.isnan(job.rules.target) & (status != "target")
    success = np.array(list(STATUSES.values()))[codes] & ~missed
    nit, hit = (np.array(a, np.int64) for a in (record.iteration, record.hit_iteration))
    box = job.problem.box
    runs = Runs(
        box.unflatten(x), fun, violation, nfev, nit, hit, status, success, history, positions
    )

    i = np.lexsort((fun, violation))[0]
    cause = "the objective has no lower bound" if fun[i] < 0 else "every value was NaN or +inf"
    message = _MESSAGES[status[i]].format(
        stall=job.rules.stall, fun=fun[i], violation=violation[i], cause=cause
    )
    if missed[i] and STATUSES[status[i]]:
        message += f" The target, {job.rules.target:g}, was not reached."
    if reason == "interrupted" and status[i] != reason:
        message += " The work was interrupted."
    return Result(
        x=box.unflatten(x[i].copy()),
        fun=float(fun[i]),
        success=bool(success[i]),
        status=str(status[i]),
        message=message,
        nfev=int(nfev[i]),
        nit=int(nit[i]),
        violation=float(violation[i]),
        history=None if history is None else history[i, : nit[i] + 1],
        runs=runs,
        device=str(job.hardware),
    )
