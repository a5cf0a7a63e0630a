"""`pareto`: the best trade-offs between several objectives."""

import dataclasses
import functools
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxpso.core.checks import one_of
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.methods.pareto.archive import pruned
from jaxpso.methods.pareto.method import Pareto, ParetoSwarm
from jaxpso.problems.objectives import Objectives
from jaxpso.problems.problem import Problem, Stochastic, one_of_batch
from jaxpso.runtime.hardware import Devices, Hardware, host_memory, require_memory
from jaxpso.runtime.job import Seed
from jaxpso.solve.fronts.front import Front, make_front
from jaxpso.solve.minimize import as_problem
from jaxpso.solve.reach import runaway
from jaxpso.solve.result import Result
from jaxpso.solve.solver import Solver
from jaxpso.tracing.check import Prepared, Repair
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.scores import Probe, snapped

# Our own estimate of the least memory that a search takes for each pair of points.
_BYTES_PER_PAIR = 8


def best_front(points: Points, size: int, places: int, hardware: Hardware) -> Points:
    """At most `size` of the least violating points, of which none is dominated by any point.

    It prunes `places` points at a time, so that many runs need no more memory than one.
    """
    kept = np.flatnonzero(in_front(points))
    if len(kept) > size:
        objectives = points.fun[kept].astype(float) / 2  # Halves have a finite range.
        low, span = objectives.min(axis=0), np.ptp(objectives, axis=0)
        kept = kept[
            _thinned((objectives - low) / np.where(span > 0, span, 1), size, places, hardware)
        ]
    return jax.tree.map(lambda a: a[kept], points)


def in_front(points: Points) -> np.ndarray:
    """Which points no other dominates, among those of the least violation. Equals count once."""
    import moocore

    marked = np.isfinite(points.fun).all(axis=1)
    if points.violation is not None:
        marked &= points.violation <= points.violation.min(initial=np.inf)
    if marked.any():
        marked[marked] = moocore.is_nondominated(points.fun[marked])
    return marked


def _thinned(u: np.ndarray, size: int, places: int, hardware: Hardware) -> np.ndarray:
    kept = np.arange(size)
    for start in range(size, len(u), places - size):
        rivals = np.r_[kept, start : min(start + places - size, len(u))]
        padded = u[np.resize(rivals, places)].T.astype(np.float32)
        with hardware.settings():
            left = jit_call(pruned, padded, np.arange(places) < len(rivals), np.int32(size))
            kept = rivals[np.flatnonzero(jax.device_get(left))]
    return kept


@dataclasses.dataclass
class FrontSolver(Solver[Front]):
    """One call of `pareto`. A run's record is of the first objective, and its archive of all."""

    def __post_init__(self) -> None:
        super().__post_init__()
        size, free = self.method.size, min(self._hardware.first_device().memory(), host_memory())
        fix = "Every pair of points is compared, so ask for a smaller size."
        require_memory(f"A front of {size:,} points", _BYTES_PER_PAIR * size**2, free, fix)

    def _prepare(self, repairs: dict[Repair, str]) -> Prepared[Hardware]:
        prepared = super()._prepare(repairs)
        # On the host only a call would tell how many objectives the stored state should have.
        if prepared.traced is None and self._store and self._store.objectives:
            self.problem._seen.setdefault("objectives", self._store.objectives)
        return prepared

    def _report(self, so_far: Result) -> object:
        front: Any = self._result("running")
        return self.callback and self.callback(front)

    def _answer_probes(self, numbers: list[int]) -> Iterator[Probe]:
        """The best point in each objective, among all runs of these problems."""
        points = self._points()
        for number in numbers:
            rows = operator.itemgetter(self.job.numbers == number)
            own = jax.tree.map(np.concatenate, jax.tree.map(rows, points))
            for end in np.unique(own.fun.argmin(axis=0)):
                yield Probe(number, *jax.tree.map(operator.itemgetter(end), own))

    def _outermost(self) -> Points:
        """For each row, a point of its front that has run away, if there is one."""
        points = self._points()
        places = np.zeros(self.job.size, int)
        if self.job.problem.box._region is not None:
            far = np.array([runaway(self.job, x).any(axis=1) for x in points.x.swapaxes(0, 1)]).T
            rows = (jax.tree.map(operator.itemgetter(row), points) for row in range(len(far)))
            places = (far & list(map(in_front, rows))).argmax(axis=1)
        return jax.tree.map(lambda a: a[np.arange(len(places)), places], points)

    def _result(self, reason: str) -> Front | None:
        if (outcome := self.outcome()) is None:
            return None
        job, points, size = self.job, self._points(), self.method.size
        search = job.method
        assert isinstance(search, ParetoSwarm)

        def best(points: Points) -> Points:
            return best_front(points, size, search._places, job.hardware)

        record, nfev = outcome
        own = [best(jax.tree.map(operator.itemgetter(row), points)) for row in range(job.size)]
        merged = own
        if self.runs > 1:
            by_problem = (own[row : row + self.runs] for row in range(0, job.size, self.runs))
            merged = [best(_joined(fronts, axis=0)) for fronts in by_problem]
        far = runaway(job, self._outermost().x) & ~np.reshape(self._drifted, (-1, 1))
        aux_at = functools.partial(self._aux_at, complete=reason == "budget")
        return make_front(job, record, nfev, reason, far, own, merged, aux_at)

    def _points(self) -> Points:
        """Each row's archive, and any points of a batch that was cut short, `(rows, points)`."""
        job, driver = self.job, self._sessions[0].driver
        parts = [state.search.archive.members] if (state := driver.state()) else []
        if (arrived := driver.arrived()) and not (parts and job.problem.stochastic):
            parts.append(Points.scored(*arrived[0], xp=np)._replace(fun=arrived[1].objectives))
        points, boxes = _joined(parts, axis=1), one_of_batch(job.problem.box, job.numbers)
        x = snapped(job.problem, boxes, points.x.swapaxes(0, 1)).swapaxes(0, 1)
        return points._replace(x=x.astype(points.x.dtype))


def _joined(batches: list[Points], axis: int) -> Points:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *batches)


# The arguments of `minimize` that have no place here, and what to do instead.
_REFUSED = {
    "method": "It has one method, without settings.",
    "target": "A front has no one value to reach. Return True from a callback to stop.",
    "stall": "A front keeps changing a little. Return True from a callback to stop.",
    "history": "A callback gets the front after each iteration, and can keep what it needs.",
    "record": "A callback gets the front after each iteration, and can keep what it needs.",
    "polish": "Pass a point of the front to minimize as x0, with limits on the other objectives.",
}


def pareto(
    fun: Callable[..., PyTree] | Problem,
    bounds: PyTree = None,
    *,
    args: PyTree = (),
    size: int = 100,
    runs: int = 1,
    seed: Seed = 0,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    x0: PyTree = None,
    scale: PyTree = None,
    constraints: object = None,
    integrality: PyTree = None,
    maximize: bool | Sequence[bool] | Sequence[str] = False,
    stochastic: Stochastic = False,
    has_aux: bool = False,
    dtype: DTypeLike | None = None,
    callback: Callable[[Front], object] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    check: bool = True,
    batch_size: int | None = None,
    **refused: object,
) -> Front:
    """Find the points at which no objective can improve unless another gets worse.

    The arguments that are not listed here are those of `minimize`, and Ctrl-C likewise returns the
    front so far. `method`, `target`, `stall`, `history`, `record` and `polish` are refused.

    Args:
        fun: Maps one point to two or more objectives, as a tuple, a list, a vector or a dict. They
            may have any units. A point at which one is NaN or infinite is left out of the front.
        size: The most points in the front.
        runs: How many independent runs to make side by side. Their fronts are merged.
        maximize: True for all objectives, or a list with True for each one to maximize, or a list
            of their names.
        stochastic: Only `"shared"`. The front is then evaluated again in every iteration.
        callback: Gets the front so far after each iteration, and ends all runs by returning True.

    >>> front = pareto(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)], size=3, iterations=50)
    >>> abs(front.x).round(0).ravel(), front.fun.shape
    (array([0., 1., 2.], dtype=float32), (3, 2))
    """
    problem = as_problem(
        fun,
        bounds,
        args,
        constraints,
        integrality,
        False,
        stochastic,
        has_aux=has_aux,
        x0=x0,
        scale=scale,
    )
    if problem.stochastic is True or (problem.stochastic and runs != 1):
        raise ValueError(
            "pareto cannot take stochastic=True, nor several runs on noise, since a lucky draw "
            'would stay in the front. Pass stochastic="shared" and runs=1, or average over a fixed '
            "set of draws inside the function."
        )
    for name, value in refused.items():
        if name not in _REFUSED:
            one_of("argument of pareto", name, list(pareto.__kwdefaults__ or ()))
        if value is not None and value is not False:
            raise ValueError(f"pareto cannot take {name}={value!r}. {_REFUSED[name]}")
    several = Objectives.read(problem.maximize if maximize is False else maximize)
    return FrontSolver(
        evolve(problem, _several=several, maximize=several.maximize[0], threshold=None),
        method=Pareto(size),
        runs=runs,
        seed=seed,
        iterations=iterations,
        max_evaluations=max_evaluations,
        max_time=max_time,
        x0=x0,
        dtype=dtype,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        devices=devices,
        check=check,
        batch_size=batch_size,
    ).solve()
