"""Refining each run's best point with L-BFGS, inside the box."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpso.core.boundary import clamp
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve, select
from jaxpso.problems.functions import UntraceableError
from jaxpso.problems.problem import Problem
from jaxpso.runtime.program import jit_call
from jaxpso.solve import host
from jaxpso.solve.job import Job

_STEPS = 500
_BUDGET_SHARE = 0.1
_BACKTRACK = 0.25
_LBFGS = optax.scale_by_lbfgs()


class _Search(NamedTuple):
    """One run's line search. Gradients and directions are per width of the box."""

    best: Points
    gradient: Array
    memory: Any
    direction: Array
    length: Array
    trial: Array
    done: Array


def _turn(problem: Problem, best: Points, gradient: Array, memory: Any) -> tuple[Array, Any]:
    """The L-BFGS direction among the variables that are free to move downhill."""
    box, x = problem.box, best.x
    blocked = jnp.where(gradient > 0, x <= box.lower, x >= box.upper) | ~jnp.isfinite(gradient)
    if problem._integrality is not None:
        blocked |= problem._integrality
    free = jnp.where(blocked, 0, gradient)
    position = x / jnp.where(box.upper > box.lower, box.upper - box.lower, 1)
    direction, memory = _LBFGS.update(free, memory, position)
    downhill = jnp.vdot(direction, free) > 0
    direction, memory = select(
        downhill, (direction, memory), _LBFGS.update(free, _LBFGS.init(x), position)
    )
    return jnp.where(blocked, 0, direction), memory


def _step(problem: Problem, search: _Search, told: Points, gradient: Array) -> _Search:
    """Move to the trial if it is better, or else shorten the step; then aim the next trial."""
    box, told = problem.box, Points.scored(*told)
    width, first = box.upper - box.lower, search.length == 0
    moved = (first | told.beats(search.best)) & ~search.done
    best = select(moved & told.beats(search.best), told, search.best)
    gradient = jnp.where(moved, gradient * width, search.gradient)
    # A direction that leads nowhere may come from stale memory, so the gradient gets a last try.
    lost = ~moved & (search.length < 1e-6) & (search.memory.count > 1)
    memory = select(lost, _LBFGS.init(best.x), search.memory)
    direction, memory, length = select(
        moved | lost,
        (*_turn(problem, best, gradient, memory), jnp.ones_like(search.length)),
        (search.direction, search.memory, search.length * _BACKTRACK),
    )
    trial = clamp(best.x - length * direction * width, box.lower, box.upper)
    done = search.done | (trial == best.x).all() | (length < 1e-12)
    return _Search(best, gradient, memory, direction, length, trial, done)


def _steps(problem: Problem, *runs: Any) -> _Search:
    return jax.vmap(lambda *run: _step(problem, *run))(*runs)


def _begin(best: Points) -> _Search:
    zero, memory = jnp.zeros_like(best.x), jax.vmap(_LBFGS.init)(best.x)
    return _Search(best, zero, memory, zero, zero[:, 0], best.x, ~jnp.isfinite(best.fun))


def _differentiate(problem: Problem, x: Array) -> tuple[Points, Array]:
    slope = jax.value_and_grad(lambda x: problem._score(x, None), has_aux=True)
    scores, gradient = jax.vmap(slope)(x)
    return Points(x, *scores), gradient


def _scores(problem: Problem, x: Array) -> Any:
    return jax.vmap(lambda x: problem._score(x, None))(x)


@dataclasses.dataclass(frozen=True)
class Polisher:
    """Projected L-BFGS that accepts only points which rank better, feasibility first.

    A step costs one evaluation with JAX's gradient. Without one, on the host or where JAX cannot
    differentiate, it costs `1 + 2 * dims`, for central differences.
    """

    job: Job
    on_host: bool
    exact: bool

    @classmethod
    def plan(cls, job: Job, on_host: bool) -> "Polisher":
        """Find out, before the swarm starts, where the gradients will come from."""
        if job.problem.stochastic:
            raise ValueError(
                "polish would chase the noise of a stochastic objective. Leave it out."
            )
        if on_host:
            return cls(job, on_host, exact=False)
        x = jax.ShapeDtypeStruct((job.runs, job.problem.dims), job.hardware.dtype)
        try:
            with job.hardware.precision():
                jit_call(_differentiate, job.shared.problems[0], x, shapes_only=True)
        except (ValueError, NotImplementedError, UntraceableError):
            return cls(job, on_host, exact=False)
        return cls(job, on_host, exact=True)

    @property
    def cost(self) -> int:
        """The evaluations of one step."""
        return 1 if self.exact else 1 + 2 * self.job.problem.dims

    def reserve(self, max_evaluations: int) -> int:
        """How much of a budget the swarm should leave over."""
        wanted = min(_STEPS * self.cost, int(_BUDGET_SHARE * max_evaluations))
        return max(0, min(wanted, max_evaluations - self.job.method.particles))

    def run(self, best: Points, spare: np.ndarray, keep: Callable[[Points, Any], None]) -> None:
        """Polish within each run's `spare` evaluations, handing `keep` each step and its cost."""
        problem = self.job.shared.problems[0]
        outline = evolve(problem, _objective=None, _constraints=())
        with self.job.hardware.precision(), jax.default_device(self.job.hardware.devices[0]):
            search = jit_call(_begin, best)
            for step in range(1, _STEPS + 1):
                active = ~np.asarray(search.done) & (spare >= step * self.cost)
                if not active.any():
                    return
                if self.exact:
                    told, gradient = jit_call(_differentiate, problem, search.trial)
                else:
                    told, gradient = self._differences(problem, np.asarray(search.trial), active)
                search = jit_call(_steps, outline, search._replace(done=~active), told, gradient)
                keep(jax.device_get(search.best), active * self.cost)

    def _differences(self, problem: Problem, x: np.ndarray, active: np.ndarray) -> tuple[Any, Any]:
        box, dims = problem.box, problem.dims
        width = box.upper - box.lower
        step = np.finfo(x.dtype).eps ** (1 / 3) * np.minimum(abs(x) + width / 100, width)
        if problem._integrality is not None:
            step = np.where(problem._integrality, 0, step)
        moves = np.concatenate([np.zeros((1, dims)), np.eye(dims), -np.eye(dims)])
        around = np.clip(x[:, None] + moves * step[:, None], box.lower, box.upper).astype(x.dtype)
        fun, violation = np.full((2, *around.shape[:2]), np.inf)
        for run in np.flatnonzero(active):
            if self.on_host:
                points = around[run].astype(float)
                scores = list(host.values(problem, points)), host.violations(problem, points[:1])
            else:
                scores = jit_call(_scores, problem, around[run])
            fun[run], violation[run] = scores[0], 0 if scores[1] is None else scores[1][0]
        span = np.diagonal(around[:, 1 : dims + 1] - around[:, dims + 1 :], axis1=1, axis2=2)
        with np.errstate(all="ignore"):
            gradient = (fun[:, 1 : dims + 1] - fun[:, dims + 1 :]) / span
            told = Points(x, fun[:, 0], violation[:, 0] if problem._constraints else None)
            return jax.tree.map(lambda a: a.astype(x.dtype), (told, gradient))
