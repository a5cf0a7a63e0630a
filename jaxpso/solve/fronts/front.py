"""What `pareto` found, and why it ended."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpso.core.points import Points
from jaxpso.core.types import PyTree
from jaxpso.loop import Record
from jaxpso.methods.presets import label
from jaxpso.problems.box import variable_names
from jaxpso.runtime.budget import STATUSES, status_codes
from jaxpso.runtime.job import Job
from jaxpso.solve.fronts.picking import picked
from jaxpso.solve.result import MESSAGES, best_rows, failures_of, likely_cause, summary

_MESSAGES = MESSAGES | {
    "nonfinite": "At every point an objective was NaN or infinite. Check the objectives and the "
    "bounds.",
    "interrupted": "Interrupted; this is the front so far.",
    "error": "Stopped by an exception; this is the front so far.",
    "unbounded": "The front seems to have no end: it reached the far end of the search in {names}. "
    "Check the signs of the objectives, or bound the variables.",
}
# The printed table has at most so many rows, and as many variables as fit into so many letters.
_ROWS, _LETTERS = 7, 88


class Pick(NamedTuple):
    """One point of a front: its `x`, its objectives `fun`, its `aux` if any, and its `row`."""

    x: PyTree
    fun: np.ndarray
    aux: Any
    row: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front:
    """What `pareto` found: points of which none dominates another, by their first objective.

    With `each`, the fields from `x` to `runs` have an entry for each problem. Fronts differ in
    length, so `x`, `fun` and `runs` are then lists.

    Attributes:
        x: The points, with the structure of the bounds and a first axis for the point.
        fun: Their objectives, shaped `(points, objectives)`.
        success: Whether there are points, they are feasible, and the search neither was cut short
            nor ran away through an open side.
        status: A word for why the search ended, such as `"budget"`.
        message: The same in sentences, with advice where something went wrong.
        nfev: The evaluations of one run.
        nit: Its iterations.
        violation: By how much the points miss the constraints. If none was feasible, they are
            those of the least violation.
        runs: Each run's own `Front`. Its `runs` are empty.
        maximize: Whether each objective was maximized.
        device: What the search ran on.
        method: What ran.
        seed: The seed that repeats the call.
        names: Those of the objectives, in the order of the columns of `fun`, if they have any.
        aux: With `has_aux`, a list of what came back at each point.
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
    runs: list[Any]
    maximize: tuple[bool, ...]
    device: str
    method: str
    seed: int
    names: tuple[str, ...] | None = None
    aux: Any = None
    failures: int = 0

    @property
    def _labels(self) -> list[str]:
        return list(self.names or (f"fun[{i}]" for i in range(len(self.maximize))))

    def _by_problem(self) -> Iterator[tuple[PyTree, np.ndarray, Any]]:
        if not isinstance(self.fun, list):
            return iter([(self.x, self.fun, self.aux)])
        return zip(self.x, self.fun, self.aux or [None] * len(self.fun), strict=True)

    def to_frame(self) -> Any:
        """A DataFrame with a row for each point, and a column for each objective and variable.

        With `each`, its index has the problem too.
        """
        import pandas as pd

        def frame(x: PyTree, fun: np.ndarray) -> pd.DataFrame:
            columns = dict(zip(self._labels, fun.T, strict=True))
            variables = {f"x.{n}" if n in columns else n: values for n, values in _variables(x)}
            return pd.DataFrame(columns | variables)

        frames = [frame(x, fun) for x, fun, _ in self._by_problem()]
        if not isinstance(self.fun, list):
            return frames[0]
        return pd.concat(frames, keys=range(len(frames)), names=["problem", None])

    def pick(self, weights: Any = None) -> Any:
        """The knee of the front, or the point with the best weighted sum of the objectives.

        Each objective counts from its best value on the front to its worst, so units do not matter.
        `weights` are a list, or a dict by name, where a name that is left out weighs nothing. The
        result has `x`, `fun`, `aux` and `row`. With `each`, there is a list of them.
        """
        picks: list[Pick] = []
        for x, fun, aux in self._by_problem():
            if not len(fun):
                raise ValueError(f"There is no point to pick. {np.ravel(self.message)[len(picks)]}")
            row = picked(np.where(self.maximize, -fun, fun), self._labels, weights)
            own = jax.tree.map(operator.itemgetter(row), x)
            picks.append(Pick(own, fun[row], aux and aux[row], row))
        return picks if isinstance(self.fun, list) else picks[0]

    def hypervolume(self, reference: ArrayLike) -> Any:
        """The volume between the front and `reference`, a poor value for each objective.

        Higher is better. Points beyond the reference add nothing, and nor do infeasible ones. With
        `each` there is a volume for each problem, and each may have its own reference.
        """
        import moocore

        is_batch, count = isinstance(self.fun, list), len(self.maximize)
        tables = self.fun if is_batch else [self.fun]
        corners = np.asarray(reference, float)
        if corners.shape not in ((count,), (len(tables), count)) or not np.isfinite(corners).all():
            raise ValueError(
                f"reference must have a finite value for each of the {count} objectives, a little "
                f"worse than any that matters, not {reference!r}."
            )
        corners, feasible = np.broadcast_to(corners, (len(tables), count)), np.ravel(self.violation)
        volumes = [
            moocore.hypervolume(fun, corner, maximise=self.maximize) if len(fun) and ok else 0.0
            for fun, corner, ok in zip(tables, corners, feasible == 0, strict=True)
        ]
        return np.array(volumes) if is_batch else volumes[0]

    def __repr__(self) -> str:
        names = ["message", "success", "points", "nit", "nfev"]
        names += [name for name in ("violation", "failures") if np.any(getattr(self, name))]
        is_batch = isinstance(self.fun, list)
        points = np.array(list(map(len, self.fun))) if is_batch else len(self.fun)
        fields = vars(self) | {"points": points}
        shown = {name: fields[name] for name in names}
        if (runs := len(self.runs[0] if is_batch else self.runs)) > 1:
            shown["runs"] = runs
        text = summary(shown | {"device": self.device}, self.status)
        return text if is_batch or not len(self.fun) else f"{text}\n\n{self._table()}"

    def _table(self) -> str:
        """A few evenly spaced points, from one end of the front to the other."""
        count = len(self.fun)
        rows = np.linspace(0, count - 1, min(count, _ROWS)).round().astype(int)
        columns = [("", rows), *zip(self._labels, self.fun[rows].T, strict=True)]
        required = len(columns)
        columns += [
            (n, values[rows]) for n, values in itertools.islice(_variables(self.x), _LETTERS)
        ]
        lines = [""] * (len(rows) + 1)
        for number, (name, values) in enumerate(columns):
            cells = [name, *(f"{v:.5g}" if isinstance(v, np.floating) else str(v) for v in values)]
            width = max(map(len, cells)) + 2
            if number >= required and len(lines[0]) + width > _LETTERS:
                return "\n".join(f"{line}  ..." for line in lines)
            lines = [line + cell.rjust(width) for line, cell in zip(lines, cells, strict=True)]
        return "\n".join(lines)


def _variables(x: PyTree) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each variable, and its value at each point."""
    for path, leaf in jax.tree.leaves_with_path(x):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        for at in np.ndindex(leaf.shape[1:]):
            yield name + str(list(at)) * bool(at), leaf[(slice(None), *at)]


def make_front(
    job: Job,
    record: Record,
    nfev: np.ndarray,
    reason: str,
    far: np.ndarray,
    own: list[Points],
    merged: list[Points],
    aux_at: Callable[[np.ndarray, np.ndarray], list[Any]],
) -> Front:
    """Build the result from each row's `own` front, and each problem's `merged` one.

    `reason` is the status of the runs that nothing else has ended, and `far` marks the variables
    in which each row ran away.
    """
    problem, runs = job.problem, len(job.runs)
    assert problem._several
    ran_away = np.asarray(far.any(axis=1))
    codes = status_codes(record, job.shared.rules, job.iterations, reason, ran_away)
    labels = problem._seen.get("names")
    maximize = problem._several.directions(own[0].fun.shape[1], labels)
    common: dict[str, Any] = {
        "maximize": tuple(maximize.tolist()),
        "names": labels and tuple(labels),
        "failures": problem._seen.get("failures", 0),
        "device": str(job.hardware),
        "method": label(job.method),
        "seed": job.seed,
    }

    def front(points: Points, row: int, runs: list[Front]) -> Front:
        status, fun = list(STATUSES)[codes[row]], np.where(maximize, -points.fun, points.fun)
        violation = 0.0 if points.violation is None else float(record.best.violation[row])
        names = variable_names(problem.box, far[row])
        message = _MESSAGES[status].format(violation=violation, names=names)
        message += likely_cause(job, int(job.numbers[row])) if status == "nonfinite" else ""
        order = np.lexsort(fun.T[::-1])
        return Front(
            x=problem.box.unflatten(points.x[order]),
            fun=fun[order],
            success=STATUSES[status],
            status=status,
            message=message + failures_of(problem),
            nfev=int(nfev[row]),
            nit=int(record.iteration[row]),
            violation=violation,
            runs=runs,
            aux=aux_at(job.numbers[[row] * len(order)], points.x[order])
            if problem._has_aux
            else None,
            **common,
        )

    by_row = [front(points, row, []) for row, points in enumerate(own)]
    # A run that ran away speaks for its problem, and otherwise the most feasible one.
    leaders = best_rows(job, record)
    for row in np.flatnonzero(codes == list(STATUSES).index("unbounded")):
        leaders[row // runs] = row
    fronts = [
        front(points, leaders[n], by_row[n * runs : (n + 1) * runs])
        for n, points in enumerate(merged)
    ]
    if not job.problems:
        return fronts[0]
    listed = {name: [vars(f)[name] for f in fronts] for name in vars(fronts[0]).keys() - common}
    stacked = {name: np.array(listed[name]) for name in listed.keys() - {"x", "fun", "runs", "aux"}}
    fields: dict[str, Any] = listed | stacked | common
    fields["aux"] = fields["aux"] if problem._has_aux else None
    return Front(**fields)
