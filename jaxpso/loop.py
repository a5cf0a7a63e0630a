"""One run: its state, its start, its iterations, and the rules that end it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import clamp, scatter
from jaxpso.core.checks import whole
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import Opaque, evolve, is_traced, select
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.methods import records, stages
from jaxpso.methods.presets import as_method
from jaxpso.methods.protocol import Algorithm, Context, Count, Situation
from jaxpso.methods.stages import Interim
from jaxpso.problems.data import Each
from jaxpso.problems.evaluation import differentiable, evaluate
from jaxpso.problems.problem import (
    Details,
    Objective,
    Problem,
    cast,
    require_room,
    require_single,
    starting_points,
)

DEFAULT_ITERATIONS = 1000


class Record(NamedTuple):
    """What a run has achieved. It outlives restarts of the search. Lower is better here.

    Attributes:
        best: The run's answer so far.
        iteration: How many iterations are done.
        hit_iteration: The first iteration at the problem's threshold, or -1.
        improved_at: The last iteration that found a better point.
        converged: Whether the method has ended the run, or None for one that never does.
    """

    best: Points
    iteration: AnyArray
    hit_iteration: AnyArray
    improved_at: AnyArray
    converged: AnyArray = None


class State(NamedTuple):
    """A run between two iterations. Use the properties; the fields are the library's own."""

    record: Record
    search: PyTree  # the method's own state
    iterations: Array
    maximize: Opaque = Opaque(False)
    batch: Array | None = None  # in the pure core, the last points of a method without a population

    @property
    def x(self) -> Array:
        """The best point so far, flat. `problem.box.unflatten` gives it the bounds' structure."""
        return self.record.best.x

    @property
    def fun(self) -> Array:
        """Its value."""
        fun = self.record.best.fun
        return -fun if self.maximize.value else fun

    @property
    def violation(self) -> Array:
        """How far it is from satisfying the constraints; 0 if it is feasible."""
        violation = self.record.best.violation
        return jnp.zeros_like(self.fun) if violation is None else violation

    @property
    def iteration(self) -> Array:
        """How many iterations are done."""
        return self.record.iteration

    @property
    def hit_iteration(self) -> Array:
        """The first iteration at the problem's threshold, or -1. The start is iteration 0."""
        return self.record.hit_iteration

    @property
    def positions(self) -> Array:
        """Where the particles are, shaped `(particles, dims)`."""
        return records.members(self.search, self.x.ndim + 1) if self.batch is None else self.batch


def init(
    key: Array,
    problem: Problem,
    method: Algorithm | str,
    iterations: ArrayLike = DEFAULT_ITERATIONS,
    *,
    x0: PyTree = None,
) -> State:
    """Scatter and evaluate a swarm, in JAX's current default precision.

    `iterations` is the planned length of the run, over which linear inertia falls.
    """
    cast_problem, method = _prepare(problem, method, jnp.result_type(float))
    if isinstance(x0, Each):
        raise TypeError("The pure core takes single problems. Use jax.vmap in place of each().")
    x0 = starting_points(problem.box, x0)
    require_room(x0, method.particles)
    if not is_traced(iterations):
        iterations = whole("iterations", iterations, least=0)
    state, points = begin(key, cast_problem, method, iterations, x0)
    return state._replace(batch=points.x) if records.members(state.search) is None else state


def step(key: Array, state: State, problem: Problem, method: Algorithm | str) -> State:
    """One iteration. The key is mixed with the iteration's number, so one key serves a run."""
    problem, method = _prepare(problem, method, state.x.dtype)
    return iterate(key, state, problem, method._prepared(problem))[0]


def run(
    key: Array,
    problem: Problem,
    method: Algorithm | str,
    iterations: ArrayLike = DEFAULT_ITERATIONS,
    *,
    x0: PyTree = None,
) -> State:
    """`init`, then `step` with the same key `iterations` times."""
    state = init(key, problem, method, iterations, x0=x0)
    problem, method = _prepare(problem, method, state.x.dtype)
    method = method._prepared(problem)
    count = iterations if is_traced(iterations) else int(iterations)  # type: ignore[arg-type]
    return lax.fori_loop(0, count, lambda _, state: iterate(key, state, problem, method)[0], state)


def _prepare(
    problem: Problem, method: Algorithm | str, dtype: DTypeLike
) -> tuple[Problem, Algorithm]:
    require_single(problem, "The pure core")
    situation = Situation(problem, None, lambda: differentiable(cast(problem, dtype)))
    return stages.in_precision(problem, as_method(method)._choose(situation), dtype)


def first_context(key: Array, problem: Objective, iterations: ArrayLike) -> Context:
    """What a method knows at the start."""
    planned = jnp.asarray(iterations).astype(jnp.int32)
    return Context(jnp.int32(0), planned, problem, Draws.of(key, 0))


def next_context(key: Array, state: State, problem: Objective) -> Context:
    """What it knows in the iteration that comes next."""
    number = barrier(state.iteration + 1, gpu=True)
    return Context(number - 1, state.iterations, problem, Draws.of(key, number))


def first_positions(context: Context, method: Algorithm, x0: Array | None) -> Array:
    """Uniform in the start region, except that the first are the points of `x0`."""
    fractions = context.uniform("position", (method.particles, context.dims))
    x = method._place(context, scatter(context._problem.box._start, fractions))
    if x0 is None:
        return x
    return x.at[: len(x0)].set(clamp(jnp.asarray(x0, x.dtype), context.lower, context.upper))


def first_state(
    context: Context, method: Algorithm, points: Points, details: Details | None
) -> State:
    """The state that starts from these evaluated points."""
    problem, best, zero = context._problem, points.best(), jnp.int32(0)
    context = evolve(context, _details=details if method._reads else None)
    search, best = stages.init(method, context, points), best._replace(x=problem._snap(best.x))
    hit_iteration = jnp.where(best.reaches(problem.threshold), zero, -1)
    record = Record(best, zero, hit_iteration, zero, method._converged(search))
    return State(record, search, context._iterations, Opaque(problem.maximize))


def begin(
    key: Array, problem: Objective, method: Algorithm, iterations: ArrayLike, x0: Array | None
) -> tuple[State, Points]:
    """`init`, for a problem and method in one precision. It gives the starting points too."""
    context = first_context(key, problem, iterations)
    x = first_positions(context, method, x0)
    points, details = evaluate(problem, context._draws, x, 0, method._reads and "details")
    return first_state(context, method, points, details), points


def opened(state: State, method: Algorithm) -> Interim:
    """The next iteration, before its first stage."""
    best = state.record.best if stages.is_watched(method) else None
    return Interim(state.search, best, records.no_successes(method))


def conclude(context: Context, state: State, interim: Interim, method: Algorithm) -> State:
    """End an iteration: count it, and note any new best."""
    before, _, hit_iteration, improved_at, _ = state.record
    problem, iteration = context._problem, context.iteration + 1
    best = method._answer(interim.state, before) if interim.best is None else interim.best
    best = best._replace(x=problem._snap(best.x))
    improved_at = jnp.where(best.beats(before), iteration, improved_at)
    first_hit = (hit_iteration < 0) & best.reaches(problem.threshold)
    hit_iteration = jnp.where(first_hit, iteration, hit_iteration)
    converged = method._converged(interim.state)
    record = Record(best, state.iteration + 1, hit_iteration, improved_at, converged)
    return state._replace(record=record, search=interim.state)


def iterate(
    key: Array, state: State, problem: Objective, method: Algorithm, ended: Array | bool = False
) -> tuple[State, dict[str, Array]]:
    """`step` for a prepared method, with its records. A run that has `ended` may be cut short."""
    context, interim = next_context(key, state, problem), opened(state, method)
    spent: Count = 0
    batch = state.x[None]
    for stage in stages.stages_of(method, ahead=True):
        interim, x = stages.play(stage, context, interim, spent, ended)
        batch = batch if x is None else x
        spent += stage.size if stage.size is not None else 0 if x is None else len(x)
    state = conclude(context, state, interim, method)
    if state.batch is not None:
        state = state._replace(batch=records.positions(method, None, batch))
    return state, records.observe(method, interim, state.record.best, batch, context)


class Rules(NamedTuple):
    """Stop at `target`, or after `stall` iterations without a better point.

    No rule is NaN and the largest int32, so that adding one compiles nothing. With `at_threshold`,
    each problem's own threshold is its target. The methods take JAX or NumPy arrays, of one run or
    many.
    """

    target: AnyArray
    stall: AnyArray
    at_threshold: Opaque = Opaque(False)

    def reached(self, record: Record) -> AnyArray:
        """Whether the run is at its target."""
        if self.at_threshold.value:
            return record.hit_iteration >= 0
        return record.best.reaches(self.target)

    @property
    def has_target(self) -> bool:
        """On the host: whether there is one."""
        return bool(self.at_threshold.value or self.target == self.target)

    def stalled(self, record: Record) -> AnyArray:
        """Whether the run has gone too long without improving."""
        return record.iteration - record.improved_at >= self.stall

    def ended(self, record: Record, iterations: AnyArray) -> AnyArray:
        """Whether a rule, its method or the end of its budget has stopped the run."""
        ended = self.reached(record) | self.stalled(record) | (record.iteration >= iterations)
        return ended if record.converged is None else ended | record.converged

    def hold(self, before: State, after: State, iterations: AnyArray) -> State:
        """Keep the record of a run that had already ended. Its search no longer matters."""
        ended = self.ended(before.record, iterations)
        best = after.record.best.replaced(ended, before.record.best)
        return after._replace(record=select(ended, before.record, after.record)._replace(best=best))
