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
from jaxpso.core.pytree import Opaque, is_traced, select
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.methods.evaluation import differentiable, evaluate
from jaxpso.methods.moves import play, prepare
from jaxpso.methods.presets import as_method
from jaxpso.methods.protocol import Count, Method, Move, Situation, Swarm, Turn
from jaxpso.problems.data import Each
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
    """What a run has achieved. It outlives restarts of the swarm. Lower is better here.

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
    swarm: Swarm
    iterations: Array
    maximize: Opaque = Opaque(False)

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
        return self.swarm.position


def init(
    key: Array,
    problem: Problem,
    method: Method | str,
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
    return begin(key, cast_problem, method, iterations, x0)[0]


def step(key: Array, state: State, problem: Problem, method: Method | str) -> State:
    """One iteration. The key is mixed with the iteration's number, so one key serves a run."""
    problem, method = _prepare(problem, method, state.x.dtype)
    return iterate(key, state, problem, method, method._moves(problem, ahead=True))


def run(
    key: Array,
    problem: Problem,
    method: Method | str,
    iterations: ArrayLike = DEFAULT_ITERATIONS,
    *,
    x0: PyTree = None,
) -> State:
    """`init`, then `step` with the same key `iterations` times."""
    state = init(key, problem, method, iterations, x0=x0)
    problem, method = _prepare(problem, method, state.x.dtype)
    moves = method._moves(problem, ahead=True)
    count = iterations if is_traced(iterations) else int(iterations)  # type: ignore[arg-type]
    return lax.fori_loop(
        0, count, lambda _, state: iterate(key, state, problem, method, moves), state
    )


def _prepare(problem: Problem, method: Method | str, dtype: DTypeLike) -> tuple[Problem, Method]:
    require_single(problem, "The pure core")
    situation = Situation(problem, None, lambda: differentiable(cast(problem, dtype)))
    return prepare(problem, as_method(method)._choose(situation), dtype)


def first_positions(draws: Draws, problem: Objective, method: Method, x0: Array | None) -> Array:
    """Uniform in the start region, except that the first are the points of `x0`."""
    box, dtype = problem.box, problem.box.lower.dtype
    x = scatter(box._start, draws.uniform("position", (method.particles, box.dims), dtype))
    x = method._place(draws, problem, x)
    if x0 is None:
        return x
    return x.at[: len(x0)].set(clamp(jnp.asarray(x0, dtype), box.lower, box.upper))


def first_state(
    draws: Draws,
    problem: Objective,
    method: Method,
    iterations: ArrayLike,
    points: Points,
    details: Details | None,
) -> State:
    """The state that starts from these evaluated points."""
    swarm = method._start(draws, problem, points, details)
    best, zero = swarm.leader._replace(x=problem._snap(swarm.leader.x)), jnp.int32(0)
    hit_iteration = jnp.where(best.reaches(problem.threshold), zero, -1)
    record = Record(best, zero, hit_iteration, zero, method._converged(swarm))
    return State(record, swarm, jnp.asarray(iterations).astype(jnp.int32), Opaque(problem.maximize))


def begin(
    key: Array, problem: Objective, method: Method, iterations: ArrayLike, x0: Array | None
) -> tuple[State, Points]:
    """`init`, for a prepared problem and method. It gives the evaluated starting points too."""
    draws = Draws.of(key, 0)
    x = first_positions(draws, problem, method, x0)
    points, details = evaluate(problem, draws, x, 0, "details" if method._detailed else None)
    return first_state(draws, problem, method, iterations, points, details), points


def next_turn(key: Array, state: State) -> Turn:
    """The iteration that comes next."""
    number = barrier(state.iteration + 1, gpu=True)
    return Turn(Draws.of(key, number), number - 1, state.iterations)


def conclude(turn: Turn, state: State, swarm: Swarm, problem: Objective, method: Method) -> State:
    """End an iteration that left `swarm`: count it, and note any new best."""
    best, _, hit_iteration, improved_at, _ = state.record
    iteration, answer = turn.iteration + 1, method._answer(swarm)
    leader = swarm.leader if answer is None else answer
    leader = leader._replace(x=problem._snap(leader.x))
    improved_at = jnp.where(leader.beats(best), iteration, improved_at)
    best = best.improved_by(leader) if answer is None else leader
    first_hit = (hit_iteration < 0) & best.reaches(problem.threshold)
    hit_iteration = jnp.where(first_hit, iteration, hit_iteration)
    record = Record(best, state.iteration + 1, hit_iteration, improved_at, method._converged(swarm))
    return state._replace(record=record, swarm=swarm)


def iterate(
    key: Array,
    state: State,
    problem: Objective,
    method: Method,
    moves: tuple[Move, ...],
    ended: Array | bool = False,
) -> State:
    """`step`, for a prepared problem and moves. It may be cut short for a run that has `ended`."""
    turn, swarm = next_turn(key, state), state.swarm
    evaluations: Count = 0
    for move in moves:
        swarm = play(move, turn, swarm, problem, evaluations, ended)
        evaluations += move.size
    return conclude(turn, state, swarm, problem, method)


class Rules(NamedTuple):
    """Stop at `target`, or after `stall` iterations without a better point.

    No rule is NaN and the largest int32, so that adding one compiles nothing. The methods take
    JAX or NumPy arrays, of one run or many.
    """

    target: AnyArray
    stall: AnyArray

    def reached(self, record: Record) -> AnyArray:
        """Whether the run is at its target."""
        return record.best.reaches(self.target)

    def stalled(self, record: Record) -> AnyArray:
        """Whether the run has gone too long without improving."""
        return record.iteration - record.improved_at >= self.stall

    def ended(self, record: Record, iterations: AnyArray) -> AnyArray:
        """Whether a rule, its method or the end of its budget has stopped the run."""
        ended = self.reached(record) | self.stalled(record) | (record.iteration >= iterations)
        return ended if record.converged is None else ended | record.converged

    def hold(self, before: State, after: State, iterations: AnyArray) -> State:
        """Keep the record of a run that had already ended. Its swarm no longer matters."""
        ended = self.ended(before.record, iterations)
        best = after.record.best.replaced(ended, before.record.best)
        return after._replace(record=select(ended, before.record, after.record)._replace(best=best))
