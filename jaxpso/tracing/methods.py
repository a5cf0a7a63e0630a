"""Tracing the user's code in a method at every call, so that what runs is the code as it is now.

The method's graph becomes part of its structure, by which compiled programs are found again.
"""

import contextlib
import dataclasses
import io
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso.core.boundary import scatter
from jaxpso.core.checks import warn
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import Opaque, evolve
from jaxpso.core.reach import content
from jaxpso.core.types import PyTree
from jaxpso.methods import stages
from jaxpso.methods.inertia import Schedule
from jaxpso.methods.protocol import TILE, Algorithm, Binding, Context
from jaxpso.methods.records import Measure, no_successes, observe
from jaxpso.methods.swarm import PSO
from jaxpso.problems.evaluation import evaluate
from jaxpso.problems.functions import UntraceableError
from jaxpso.problems.problem import Details, Problem, cast, one_of_batch
from jaxpso.tracing.graph import Graph
from jaxpso.tracing.plain import PlainCalls
from jaxpso.tracing.settings import Environment
from jaxpso.tracing.tracer import single, trace_now

_SCHEDULE_SAMPLES = (0, 1, 7, 100, 5000)

# From points, and what a stage reads, to what it is told.
Score = Callable[[Array, str | None], tuple[Points, Details | None]]


@dataclasses.dataclass(frozen=True)
class MethodGraph:
    """What a method computed in a dry run.

    `form` names the parts of its state, and `setup` is what else than its inputs shaped the graph.
    """

    graph: Graph
    digests: tuple[bytes, ...]
    form: tuple[str, ...]
    setup: tuple[object, ...]
    numbers: list[PyTree] = dataclasses.field(compare=False, repr=False)


def needs_tracing(method: Algorithm, records: Sequence[Measure]) -> bool:
    """Whether a method or its records have any code of the user's."""
    return method._custom or any(measure.function for measure in records)


def structure(method: Algorithm) -> Hashable:
    """What two methods must have in common to share a program."""
    leaves, tree = jax.tree.flatten(
        method._padded(1, False) if count_of(method) is not None else method
    )
    return tree, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


def count_of(method: Algorithm) -> int | None:
    """The method's `_count`, unless the user's code needs that as a plain number."""
    return method._count if method._binding is None or method._binding.pads else None


def bind(
    methods: Sequence[Algorithm],
    records: tuple[Measure, ...],
    problem: Problem,
    traced: Problem | None,
    environment: Environment,
    pad: bool = False,
) -> list[Algorithm]:
    """The methods with their records, and with a `Binding` if there is code of the user's.

    With `pad`, those that differ only in their `_count` get one binding, if their code allows it.
    """
    known: dict[Hashable, Binding | None] = {}

    def traced_once(method: Algorithm, pads: bool) -> Binding | None:
        key = pads, structure(method), None if pads else method._count
        if key not in known:
            known[key] = None
            # Without padding, the same error comes again if it has another cause.
            with contextlib.suppress(*[Exception] * pads):
                shared = method._padded(TILE, False) if pads else method
                known[key] = _binding(shared, problem, traced, environment)._replace(pads=pads)
        return known[key]

    def bound(method: Algorithm) -> Algorithm:
        method = evolve(method, _records=records) if records else method
        if not needs_tracing(method, records):
            return method
        shared = pad and method._count is not None and traced_once(method, pads=True)
        return evolve(method, _binding=shared or traced_once(method, pads=False))

    return list(map(bound, methods))


def require_measurable(records: Sequence[Measure], methods: Sequence[Algorithm]) -> None:
    """Refuse to record the speed where no method has any."""
    fly = (isinstance(m, PSO) or (m._binding and m._binding.has_velocity) for m in methods)
    if any(measure.name == "speed" for measure in records) and not any(fly):
        raise ValueError(
            'Only a method whose state has a `velocity`, as a swarm does, can record "speed". '
            "Leave it out, or record a function of the state."
        )


def dry_start(method: Algorithm, context: Context, score: Score) -> tuple[stages.Interim, PyTree]:
    """A method's first state, on a made-up problem, and its first records."""
    x = scatter(
        context._problem.box._start, context.uniform("position", (method.particles, context.dims))
    )
    points, details = score(x, method._reads and "details")
    state = stages.init(method, evolve(context, _details=details), points)
    interim = stages.Interim(state, points.best(), no_successes(method))
    return interim, observe(method, interim, interim.best, x)  # type: ignore[arg-type]


def dry_iteration(
    method: Algorithm, context: Context, interim: stages.Interim, score: Score
) -> tuple[stages.Interim, list[Array]]:
    """One batch of each stage, and their points. The library's own methods are not worth trying."""
    batches, like, zero = [], interim.state, jnp.int32(0)
    for stage in stages.stages_of(method._prepared(context._problem), False) * method._custom:
        x, waiting = stages.ask(stage, context, interim, zero)
        if len(x):
            interim, _ = stages.tell(stage, context, waiting, zero, score(x, stage.reads), like)
        batches.append(x)
    return interim, batches


class _Seen(NamedTuple):
    """What a dry run shows besides its graph."""

    state: PyTree
    sizes: tuple[int, ...]


def _binding(
    method: Algorithm, problem: Problem, traced: Problem | None, environment: Environment
) -> Binding:
    planned: list[None] = []
    seen: list[_Seen] = []

    def dry_run(method: Algorithm, outline: Problem, draws: Draws, times: Array) -> PyTree:
        context = Context(
            times[0], times[1], outline, draws, _on_planning=lambda: planned.append(None)
        )
        score = _stand_in(problem, traced, environment)
        interim, observed = dry_start(method, context, score)
        interim, batches = dry_iteration(method, context, interim, score)
        seen.append(_Seen(interim.state, tuple(map(len, batches))))
        return interim, batches, observed

    name, dtype = type(method).__name__, environment.dtype
    with environment.settings():
        outline = evolve(problem, box=one_of_batch(problem.box, 0), threshold=None)
        outline = evolve(cast(outline, dtype), _objective=None, _constraints=())
        numbers = jax.tree.map(lambda a: np.asarray(a, stages.setting_type(a, dtype)), method)
        inputs = numbers, outline, Draws(np.uint32(0), np.uint32(0)), np.arange(2, dtype=np.int32)  # type: ignore[arg-type]
        graph: Hashable = object()  # Code that is not compiled is never found again.
        if environment.caller["disable_jit"]:
            with unobserved():
                dry_run(*jax.tree.map(jnp.asarray, inputs))
        else:
            found, held = _trace_method(name, (method, method._records), dry_run, inputs)
            paths = (
                jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(seen[-1].state)
            )
            setup = traced is None, bool(problem._constraints), *(m.name for m in method._records)
            graph = MethodGraph(
                found, tuple(map(content, jax.tree.leaves(held))), tuple(paths), setup, held
            )
    state, sizes = seen[-1]
    if sizes and not sizes[0]:
        raise ValueError(f"{name}.ask returned no points. It must return at least one.")
    return Binding(graph, sizes, bool(planned), has_velocity=hasattr(state, "velocity"))


def _trace_method(
    name: str, source: object, call: Callable[..., PyTree], inputs: tuple[PyTree, ...]
) -> tuple[Graph, list[PyTree]]:
    """`trace_now`, for code that has no host to fall back on."""
    try:
        return trace_now(name, source, call, inputs)
    except UntraceableError as error:
        cause = error.__cause__
    raise cause or TypeError(
        f"{name} or a record computes something else at every call, as with np.random or random, "
        "and compiling would freeze that. Draw from context.uniform, normal, integers or key."
    )


@contextlib.contextmanager
def unobserved() -> Iterator[None]:
    """A block without `jit`, in which a dry run neither prints nor stops in a debugger."""
    hook, sys.breakpointhook = sys.breakpointhook, lambda *_, **__: None
    try:
        with jax.disable_jit(), contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        sys.breakpointhook = hook


def _stand_in(problem: Problem, traced: Problem | None, environment: Environment) -> Score:
    """Scores of the types that the problem's will have. Its objective is not called."""

    def score(x: Array, reads: str | None) -> tuple[Points, Details | None]:
        fun = x[:, 0].astype(environment.dtype if traced else float)
        points = Points(x, fun, abs(fun) if problem._constraints else None)
        if reads is None:
            return points, None
        if traced:
            one, draws = cast(single(traced, 0), x.dtype), Draws(jnp.uint32(0), jnp.uint32(0))
            like = jax.eval_shape(lambda p, x: evaluate(p, draws, x, 0, reads)[1], one, x)
        else:
            corner = one_of_batch(problem.box, 0)._start.lower[None]
            with jax.ensure_compile_time_eval():
                like = PlainCalls(problem, environment).told(corner, problem._blank(1)).details
        return points, jax.tree.map(lambda a: jnp.zeros((len(x), *a.shape[1:]), a.dtype), like)

    return score


def trace_schedules(methods: Sequence[Algorithm], environment: Environment) -> list[Algorithm]:
    """The methods with their inertias' schedules traced, each once however many have it."""
    schedules: dict[int, Schedule] = {}

    def traced(method: Any) -> Algorithm:
        if not isinstance(schedule := getattr(method, "inertia", None), Schedule):
            return method
        if (key := id(schedule.function)) not in schedules:
            schedules[key] = Schedule(_traced_or_hosted(schedule.function, environment))
        return evolve(method, inertia=schedules[key])

    return list(map(traced, methods))


def _traced_or_hosted(function: Any, environment: Environment) -> Callable[[Array], Array]:
    try:
        with environment.caller.but(mesh=None, disable_jit=False).applied():
            return _trace_schedule(function, environment.dtype)
    except UntraceableError as error:
        with environment.caller.applied():
            float(function(0))
        cause = str(error).partition(". ")[0]
        warn(f"Calling the inertia's schedule on the host, which is slow: {cause}.")
        return _HostSchedule(Opaque(function), environment.dtype)


def _trace_schedule(function: Callable[[Array], ArrayLike], dtype: np.dtype) -> "_TracedSchedule":
    def weight(iteration: Array) -> Array:
        return jnp.asarray(function(iteration)).astype(dtype)

    graph, numbers = trace_now("the schedule", function, weight, (np.int32(0),))
    for iteration in jnp.array(_SCHEDULE_SAMPLES, jnp.int32):
        plain, traced = weight(iteration), graph(numbers, iteration)[0]
        if not np.allclose(plain, traced, rtol=1e-5, atol=1e-6, equal_nan=True):
            raise UntraceableError("Tracing would change it. ")
    return _TracedSchedule(graph, tuple(map(content, jax.tree.leaves(numbers))), numbers)


@dataclasses.dataclass(frozen=True)
class _TracedSchedule:
    graph: Graph
    digests: tuple[bytes, ...]
    numbers: list[PyTree] = dataclasses.field(compare=False)

    def __call__(self, iteration: Array) -> Array:
        return self.graph(self.numbers, iteration)[0]


@dataclasses.dataclass(frozen=True)
class _HostSchedule:
    function: Opaque
    dtype: np.dtype

    def __call__(self, iteration: Array) -> Array:
        def bits(iteration: np.ndarray) -> np.ndarray:
            # As words, because the callback's thread may have float64 switched off.
            return np.array([self.function.value(int(iteration))], self.dtype).view(np.uint32)

        words = jax.ShapeDtypeStruct((self.dtype.itemsize // 4,), np.uint32)
        return jax.pure_callback(bits, words, iteration, vmap_method="sequential").view(self.dtype)[
            0
        ]
