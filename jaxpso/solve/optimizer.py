"""Ask and tell: the caller owns the loop."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.methods.presets import DEFAULT_METHOD, as_method, label
from jaxpso.methods.protocol import Algorithm
from jaxpso.problems import auxiliary
from jaxpso.problems.data import Each
from jaxpso.problems.open_bounds import anchored, bounds_for
from jaxpso.problems.problem import (
    Problem,
    Stochastic,
    require_room,
    require_single,
    starting_points,
)
from jaxpso.problems.spaces import items_of
from jaxpso.runtime.aux_store import AuxStore
from jaxpso.runtime.budget import budgeted, evaluation_limit, stopping_rules
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.job import Job, Seed, read_seed
from jaxpso.runtime.stepper import Stepper
from jaxpso.solve.result import Result, make_result
from jaxpso.solve.told import NOWHERE, Echoes, exact_echoes, match, read_points, read_values
from jaxpso.tracing.plain import UNFINISHED, Found, PlainCalls, Told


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

    # Of the batch that is out: the points that were told, their values and their places in it.
    _echoes: Echoes
    _values: np.ndarray
    _places: np.ndarray
    # What was told as aux for those places, and for the best points of earlier batches.
    _aux: tuple[Found, ...] = ()
    _kept: dict[str, Any] | None = None

    def __init__(
        self,
        bounds: PyTree = None,
        *,
        method: Algorithm | str = DEFAULT_METHOD,
        seed: Seed = 0,
        iterations: int | None = None,
        max_evaluations: int | None = None,
        x0: PyTree = None,
        scale: PyTree = None,
        constraints: object = None,
        integrality: PyTree = None,
        maximize: bool = False,
        stochastic: Stochastic = False,
        has_aux: bool = False,
        dtype: DTypeLike | None = None,
    ) -> None:
        problem = Problem(
            float,
            bounds_for(bounds, x0),
            constraints=constraints,
            integrality=integrality,
            maximize=maximize,
            stochastic=stochastic,
        )
        has_aux = bool(has_aux) or any(constraint.entry for constraint in problem._constraints)
        problem = anchored(evolve(problem, _has_aux=has_aux), x0, scale)
        require_single(problem, "Optimizer")
        if isinstance(x0, Each):
            raise TypeError(
                "Optimizer takes single problems. Only minimize, fit and pareto take each()."
            )
        hardware = Hardware.find(None, dtype).beside_host()
        rules = stopping_rules(None, None, np.dtype(float))
        x0, budget = starting_points(problem.box, x0), evaluation_limit(max_evaluations)
        job = Job(problem, as_method(method), np.arange(1), read_seed(seed), 0, rules, x0, hardware)
        self._chosen = job.method._choose(job.situation(budget))
        method = job.bound(self._chosen)
        require_room(x0, method.particles)
        self._limits = iterations, budget
        self._open(job, method)
        self._begin_batch()
        self._is_out = False
        self.nfev = 0

    def ask(self) -> PyTree:
        """The points that need values, shaped `(count, dims)`; the same ones until `tell`."""
        self._is_out = True
        return self._job.problem.box.unflatten(self._stepper.points[self._waiting()])

    def tell(self, values: object, xs: PyTree = None, aux: Any = None) -> None:
        """Give the values of the points `xs`: any of those that were asked for, in any order.

        Without `xs`, give one for each point that is waiting, in order. NaN, None, a mask or
        `pandas.NA` marks a failure. The search moves on once all have been told; until then `ask`
        gives the rest. `xs` may be one point, a stack, a list or a DataFrame, and may have been
        rounded to four decimals or four significant digits.

        `aux` has what else came back: a list with an item for each point, or a dict of arrays. A
        constraint whose function is a string limits that entry. A failed point's item may be None.
        """
        if not self._is_out:
            raise RuntimeError("No points are waiting for values. Call ask() before each tell().")
        box, waiting = self._job.problem.box, self._waiting()
        if xs is None:
            places, count = np.concatenate([self._places, waiting]), len(waiting)
        else:
            echoes = read_points(box, xs, several=len(items_of(values) or ()) > 1)
            places, count = self._locate(echoes), len(echoes.numbers)
        alone, values = items_of(values) is None, read_values(values, count)
        found = self._aux + self._with_aux(values, [aux] if alone and aux is not None else aux)
        values = np.concatenate([self._values, values])
        if len(places) < len(self._stepper.points):
            self._echoes, self._values, self._places = self._echoes.join(echoes), values, places
            self._aux = found
        else:
            self._require_same_code()
            store = self._store(found, places)
            self._stepper.tell(self._told(values, places, found))
            if store:
                store.prune(self._stepper)
                self._kept, self._aux = dict(store), ()
            if len(self._places):
                self._begin_batch()
            self._is_out = False
        self.nfev += count

    @property
    def result(self) -> Result:
        """The best point told so far."""
        if not self.nfev:
            raise RuntimeError("There is no result yet. Call ask() and tell() first.")
        arrived = None
        if self._is_out:
            x = self._stepper.asked.astype(self._job.hardware.dtype)
            scores = jax.tree.map(
                np.atleast_2d, self._told(self._values, self._places, self._aux)[:2]
            )
            arrived = Points(x, *scores).best_of_each()
        endless = dataclasses.replace(self._job, iterations=LARGEST_COUNT)
        record, store = self._stepper.record(arrived), self._store(self._aux, self._places)
        result = make_result(endless, record, np.array([self.nfev]), "running")
        return dataclasses.replace(result, aux=store.get(store.key(0, record.best.x[0])))

    def __getstate__(self) -> dict[str, Any]:
        """Devices and compiled programs are left out, and found again."""
        job = dataclasses.replace(self._job, method=self._chosen, hardware=self._job.hardware.dtype)  # type: ignore[arg-type]
        return vars(self) | {"_job": job, "_stepper": self._stepper.snapshot(), "_calls": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        job = state["_job"]
        vars(self).update({"_limits": (job.iterations, None)} | state)
        job = dataclasses.replace(job, hardware=Hardware.find(None, job.hardware).beside_host())
        self._open(job, job.bound(self._chosen))
        self._stepper.resume(state["_stepper"])

    def _open(self, job: Job, method: Algorithm) -> None:
        method, iterations = budgeted(method, *self._limits)
        self._job = dataclasses.replace(job, method=method, iterations=iterations)
        self._stepper = Stepper(self._job, endless=True)
        self._calls = PlainCalls(job.problem, job.hardware)

    def _require_same_code(self) -> None:
        """Until all steps are compiled, an edit would get into the programs of the old code."""
        job = self._job
        early = self.nfev < job.method.particles + 2 * job.cost.each
        if early and job.method._binding and not job.hardware.caller["disable_jit"]:
            now = dataclasses.replace(job, method=job.bound(self._chosen))
            if now.method._binding != job.method._binding:
                raise RuntimeError(
                    f"The code of {label(job.method)} has changed since this Optimizer was made. "
                    "Undo the change, or make a new Optimizer. Nothing was taken from this call."
                )

    def _begin_batch(self) -> None:
        box = self._job.problem.box
        self._echoes = exact_echoes(box, np.zeros((0, box.dims)))
        self._values, self._places = np.zeros(0), np.zeros(0, int)
        self._aux = ()

    def _waiting(self) -> np.ndarray:
        """The places in the batch that have no value yet."""
        places = np.arange(len(self._stepper.points))
        return np.setdiff1d(places, self._places) if len(self._places) else places

    def _with_aux(self, values: np.ndarray, aux: Any) -> tuple[Found, ...]:
        if aux is None and self._job.problem._has_aux and not np.isnan(values).all():
            raise ValueError(
                "This Optimizer needs each point's aux. Pass it, as in tell(values, aux=[...]). "
                "Nothing was taken from this call."
            )
        if aux is None:
            return (UNFINISHED,) * len(values)
        return tuple(
            UNFINISHED if own is None and np.isnan(value) else self._calls.with_aux(value, own)
            for value, own in zip(values, auxiliary.rows(aux, len(values)), strict=True)
        )

    def _store(self, found: tuple[Found, ...], places: np.ndarray) -> AuxStore:
        store = AuxStore(self._job)
        store.update(self._kept or {})
        store.add(0 * places, self._stepper.points[places], list(found))
        return store

    def _told(self, values: np.ndarray, places: np.ndarray, aux: tuple[Found, ...]) -> Told:
        found: Any = np.full(len(self._stepper.points), np.nan)
        found[places] = values
        if self._job.problem._has_aux:
            given = dict(zip(places.tolist(), aux, strict=True))
            found = [given.get(place, UNFINISHED) for place in range(len(found))]
        return self._calls.told(self._stepper.points, found)

    def _locate(self, echoes: Echoes) -> np.ndarray:
        """The places in the batch of the points that were told before, and then of these."""
        box, asked, waiting = self._job.problem.box, self._stepper.points, self._waiting()
        found = match(box, echoes, asked[waiting])
        if NOWHERE not in found:
            return np.append(self._places, waiting[found])
        # An earlier point that was rounded may have been taken for its close neighbour.
        if NOWHERE not in (places := match(box, self._echoes.join(echoes), asked)):
            return places
        raise ValueError(
            f"xs[{np.argmax(found == NOWHERE)}] is not waiting for a value: it was never asked "
            "for, has been told already, or has lost too many digits to be recognised (write "
            'points with "%.17g"). Nothing was taken from this call. ask() gives those that wait.'
        )
