"""What the library does around a method's `init`, `ask` and `tell`, however they are driven."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import clamp
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve, is_traced, largest_of_runs
from jaxpso.core.types import PyTree
from jaxpso.methods import guard, rescoring, searches, shrinking
from jaxpso.methods.protocol import Algorithm, Context, Count, Counted, Stage, overrides
from jaxpso.problems.evaluation import evaluate, evaluate_first
from jaxpso.problems.problem import Details, Problem, cast

T = TypeVar("T")


class Interim(NamedTuple):
    """An iteration that is under way.

    Attributes:
        state: The method's own state.
        best: The run's best point so far, unless the method gives its own `_answer`.
        successes: Whether each local search has found a new leader, if that is recorded.
    """

    state: PyTree
    best: Points | None = None
    successes: Array | None = None


def setting_type(value: ArrayLike, dtype: DTypeLike) -> DTypeLike:
    """Counts are int32, truth values stay, and every other setting has the type of the run."""
    kind = jnp.result_type(value)
    return jnp.int32 if jnp.issubdtype(kind, jnp.integer) else kind if kind.kind == "b" else dtype


def in_precision(problem: Problem, settings: T, dtype: DTypeLike) -> tuple[Problem, T]:
    """Bring a problem and a method's settings to JAX arrays of one precision."""
    problem = cast(problem, dtype)
    problem = evolve(problem, box=jax.tree.map(jnp.asarray, problem.box))
    return problem, jax.tree.map(lambda a: jnp.asarray(a, setting_type(a, dtype)), settings)


def stages_of(method: Algorithm, ahead: bool) -> tuple[Stage, ...]:
    """The stages of an iteration, with the sizes that tracing the user's code has shown."""
    stages = searches.with_searches(method, ahead)
    if not method._custom:
        return stages
    if shrinking.shrinks(method):
        stages = (
            stages[0]._replace(size=method.particles, batch=method.particles, shrinking=method),
        )
    stages = (rescoring.stage_of(method),) * method._rescores + stages
    sizes = method._binding.sizes if method._binding else [None] * len(stages)
    return tuple(
        stage._replace(custom=True, size=size if stage.size is None else stage.size)
        for stage, size in zip(stages, sizes, strict=True)
    )


def evaluations(method: Algorithm) -> int:
    """How many evaluations an iteration makes, or if its population shrinks, at most."""
    return int(sum(stage.size for stage in stages_of(method, ahead=False)))


def is_watched(method: Algorithm) -> bool:
    """Whether the library compares every point with the run's best."""
    return method._custom or not overrides(method, Algorithm, "_answer")


def init(method: Algorithm, context: Context, points: Points) -> PyTree:
    """A method's first state."""

    def first() -> PyTree:
        return searches.with_memories(method, context, method.init(context, points))

    if not method._custom:
        return first()
    name = f"{type(method).__name__}.init"
    return guard.encoded(name, guard.called(name, first), points.fun.dtype)


def ask(stage: Stage, context: Context, interim: Interim, cursor: Array) -> tuple[Array, Interim]:
    """The next batch of a stage, inside the box, after `cursor` of its points have counted."""
    context = _within(stage, context, "ask", cursor)
    if not stage.custom:
        x, state = stage.ask(context, interim.state)
        return x, interim._replace(state=state)
    name, (lower, upper) = f"{stage.name}.ask", (context.lower, context.upper)
    if stage.rescores:
        x, _ = stage.ask(context, (guard.decoded(interim.state), interim.best))
        return x.astype(lower.dtype), interim
    returned = guard.called(name, stage.ask, context, guard.decoded(interim.state))
    x, state = guard.asked(stage.name, returned, context.dims)
    if stage.batch not in (None, len(x)):
        raise ValueError(f"{name} returned {len(x)} points, but must return {stage.batch} here.")
    floats = lower.dtype if interim.best is None else interim.best.fun.dtype
    x = barrier(clamp(x.astype(lower.dtype), lower, upper))
    return x, interim._replace(state=guard.encoded(name, state, floats))


def tell(
    stage: Stage,
    context: Context,
    interim: Interim,
    cursor: Array,
    told: tuple[Points, Details | None],
    like: PyTree,
) -> tuple[Interim, Array]:
    """Hand a stage its evaluated batch, and give the new cursor. The state must stay `like`."""
    (points, details), (state, best, successes) = told, interim
    context, name = evolve(_within(stage, context, "tell", cursor), _details=details), stage.name
    places = jnp.arange(len(points.x), dtype=jnp.int32)
    if stage.shrinking:
        points = points.only(places < context.particles)
    elif stage.batch is not None and (stage.batch > 1 or is_traced(stage.size)):
        points = points.only(cursor + places < stage.size)
    if stage.rescores:
        returned, best = stage.tell(context, (guard.decoded(state), best), points)
    elif stage.custom:
        returned = guard.called(f"{name}.tell", stage.tell, context, guard.decoded(state), points)
    else:
        returned = stage.tell(context, state, points)
    after, count = returned if isinstance(returned, Counted) else (returned, len(points.x))
    if stage.custom:
        after = guard.conformed(name, guard.encoded(f"{name}.tell", after, points.fun.dtype), like)
    if best is not None:
        counted = points.only(places < count) if isinstance(returned, Counted) else points
        best = best.improved_by(counted.best())
    if successes is not None and stage.search is not None:
        found = successes[stage.search] | after.leader.beats(state.leader)
        successes = successes.at[stage.search].set(found)
    return Interim(after, best, successes), cursor + count


def _within(stage: Stage, context: Context, call: str, cursor: Array) -> Context:
    context = context._within(stage.scope, f"{call} {stage.search}")
    context = shrinking.in_iteration(stage.shrinking, context) if stage.shrinking else context
    return evolve(context, _cursor=cursor if stage.repeats else None, _batch=stage.batch or 1)


def play(
    stage: Stage, context: Context, interim: Interim, first: Count = 0, ended: Array | bool = False
) -> tuple[Interim, Array | None]:
    """Take a stage, which follows `first` evaluations, on an objective that JAX can trace.

    It also gives the points, if they were one batch. Runs that are mapped together take as many
    batches as the longest stage of those that have not `ended`.
    """

    def batch(carry: tuple[Interim, Array]) -> tuple[tuple[Interim, Array], Array | None]:
        before, cursor = carry
        x, waiting = ask(stage, context, before, cursor)
        if not len(x):
            return carry, None
        told = evaluate(context._problem, context._draws, x, first + cursor, stage.reads)
        return tell(stage, context, waiting, cursor, told, interim.state), x

    start, size = (interim, jnp.int32(0)), stage.size
    if isinstance(size, int) and not size:
        return interim, None
    if stage.shrinking:
        return _play_shrinking(stage, context, interim, ended)
    if not stage.repeats:
        (after, _), x = batch(start)
        return after, x
    size = largest_of_runs(jnp.where(ended, 0, size)) if is_traced(size) else size
    step = jax.jit(lambda carry: batch(carry)[0])
    return lax.while_loop(lambda carry: carry[1] < size, step, start)[0], None


def _play_shrinking(
    stage: Stage, context: Context, interim: Interim, ended: Array | bool
) -> tuple[Interim, Array]:
    """The one batch of a population that shrinks, in the narrowest arrays that hold all runs'."""
    method, problem, zero = stage.shrinking, context._problem, jnp.int32(0)
    count = jnp.where(ended, 0, shrinking.in_iteration(method, context).particles)
    widths = shrinking.widths(method) if problem._batching.narrows else [method.particles]

    def at(width: int) -> tuple[Callable[..., PyTree], Callable[..., PyTree]]:
        narrow = evolve(method, particles=width)
        own = stage._replace(ask=narrow.ask, tell=narrow.tell, batch=width)
        like = interim.state
        if width < method.particles:
            some = jax.tree.map(lambda a: jnp.stack([a] * width), interim.best)
            like = jax.eval_shape(lambda: init(narrow, context, some))

        def asking(whole: Interim) -> tuple[Array, Interim]:
            x, after = ask(own, context, whole._replace(state=_cut(whole.state, like)), zero)
            x = jnp.pad(x, [(0, method.particles - width), (0, 0)], mode="edge")
            return x, after._replace(state=_put_back(whole.state, after.state))

        def telling(whole: Interim, points: Points) -> Interim:
            part = whole._replace(state=_cut(whole.state, like))
            after, _ = tell(own, context, part, zero, (points.head(width), None), like)
            return after._replace(state=_put_back(whole.state, after.state))

        return asking, telling

    asks, tells = zip(*map(at, widths), strict=True)
    fitting = (largest_of_runs(count) <= jnp.array(widths[1:])).sum() if widths[1:] else 0
    x, waiting = lax.switch(fitting, asks, interim)
    points = evaluate_first(problem, context._draws, x, count)
    return lax.switch(fitting, tells, waiting, points), x


def _cut(state: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda a, part: a[tuple(map(slice, part.shape))], state, like)


def _put_back(state: PyTree, parts: PyTree) -> PyTree:
    def put(whole: Array, part: Array) -> Array:
        is_part = part.shape != whole.shape
        return whole.at[tuple(map(slice, part.shape))].set(part) if is_part else part

    return jax.tree.map(put, state, parts)
