"""The protocol of all methods, the library's and the user's: ask for points, and tell their values.

A method never calls the objective, so the compiled loop, objectives on the host and `Optimizer`
all drive the same code. Members with an underscore are the optional parts that only the library's
own methods use.
"""

import math
import operator
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso.core.boundary import scatter
from jaxpso.core.checks import whole
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve, pytree, static
from jaxpso.core.types import PyTree
from jaxpso.methods.fields import Configurable, local_searches
from jaxpso.problems.problem import SHARED, Details, Objective, Problem

# A number of evaluations. It is traced where a sweep lets settings share a program.
Count: TypeAlias = int | Array
Shape: TypeAlias = int | tuple[int, ...]

# Where a count is padded by much, its points come this many at a time. It is from our own
# measurement, and changes the speed, never the result.
TILE = 20


@pytree
class Context:
    """What a method knows of its run: the box, the time, and random numbers.

    A draw has a name, which selects its numbers. Each run, iteration and local search has its own
    numbers for a name, and so has each particle under immediate updating. Within those, a name
    always gives the same numbers, so `tell` can look again at what `ask` drew.

    Attributes:
        iteration: How many iterations came before this one.
        particles: How many are left, in a method that defines `particles_at`. Otherwise None.
    """

    iteration: Array
    _iterations: Array
    _problem: Objective
    _draws: Draws
    particles: Any = None
    # The share of the evaluations that is spent, if that is not the share of the iterations.
    _spent: Array | None = None
    # In a stage of several batches: the points that came before this one, and the points of each.
    _cursor: Any = None
    _batch: int = static(default=1)
    # What lies behind the scores that are being told, for a method that `_reads` it.
    _details: Details | None = None
    _call: str = static(default="init")
    # It is told whenever code asks how long the run is planned to be.
    _on_planning: Callable[[], None] | None = static(default=None)

    @property
    def lower(self) -> Array:
        """The lower bounds, shaped `(dims,)`."""
        return jnp.asarray(self._problem.box.lower)

    @property
    def upper(self) -> Array:
        """The upper bounds, shaped `(dims,)`."""
        return jnp.asarray(self._problem.box.upper)

    @property
    def width(self) -> Array:
        """The width of each variable's range: that of the box, or with open bounds of the start."""
        return jnp.asarray(self._problem.box._width)

    @property
    def dims(self) -> int:
        """The number of variables."""
        return self._problem.box.dims

    @property
    def iterations(self) -> Array:
        """How many iterations the budget pays for, whichever way it was given."""
        if self._on_planning:
            self._on_planning()
        return self._iterations

    @property
    def progress(self) -> Array:
        """The share of the budget that is spent: 0 in the first iteration, and 1 in the last."""
        return self._share_of(self.iterations) if self._spent is None else self._spent

    @property
    def key(self) -> Array:
        """A JAX key, which is new for each run, each iteration and each call of a method."""
        return self._skipped((self._batch, 2)).keys(f"key of {self._call}", 1)[0]

    def uniform(self, name: str, shape: Shape = ()) -> Array:
        """Numbers that are uniform on [0, 1)."""
        shape = _as_shape(name, shape)
        return self._skipped(shape).uniform(name, shape, self._problem.box.lower.dtype)

    def normal(self, name: str, shape: Shape = ()) -> Array:
        """Standard normal numbers."""
        shape = _as_shape(name, shape)
        return self._skipped(shape).normal(name, shape, self._problem.box.lower.dtype)

    def integers(self, name: str, shape: Shape, n: ArrayLike) -> Array:
        """Integers that are uniform from 0 to `n - 1`. `n` may be traced."""
        shape = _as_shape(name, shape)
        return self._skipped(shape).integers(name, shape, n).astype(jnp.int32)

    def sample(self, name: str, count: int) -> Array:
        """Points that are drawn as the starting points were, shaped `(count, dims)`."""
        return scatter(self._problem.box._start, self.uniform(name, (count, self.dims)))

    def _within(self, scope: str, call: str) -> "Context":
        return evolve(self, _draws=self._draws.within(scope), _call=call)

    def _share_of(self, iterations: Array) -> Array:
        dtype = self._problem.box.lower.dtype
        last = jnp.maximum(iterations - 1, 1).astype(dtype)
        return jnp.minimum(self.iteration.astype(dtype) / last, 1)

    def _skipped(self, shape: tuple[int, ...]) -> Draws:
        """Each point of a stage has its own numbers, however the stage is cut into batches."""
        if self._cursor is None:
            return self._draws
        return self._draws.after(self._cursor * (math.prod(shape) // self._batch))


def _as_shape(name: object, shape: Any) -> tuple[int, ...]:
    if not isinstance(name, str):
        raise TypeError(
            f'A draw takes a name and then a shape, as in context.uniform("step", (5, 2)), but its '
            f"name is {name!r:.80}."
        )
    return tuple(map(operator.index, shape if isinstance(shape, tuple | list) else [shape]))


class Swarm(NamedTuple):
    """The state of a `PSO`, and of any method with local searches. `_replace` gives a changed copy.

    Attributes:
        position: Where the particles are, the paper's `x`, shaped `(particles, dims)`.
        velocity: Their velocities `v`, shaped alike.
        personal: Each particle's best point `p`, as `Points`.
        leader: The best point of all, `g`, as one of `Points`.
        memory: To the method and to each local search, what its own `init` gave.
    """

    position: Array
    velocity: Array
    personal: Points
    leader: Points
    memory: PyTree = None


class Stage(NamedTuple):
    """A part of an iteration, which asks for points and is told their values.

    Attributes:
        name: What to call its code in a message.
        size: Its evaluations in an iteration, or None for as many as `ask` gives.
        batch: How many points `ask` gives, if that is not `size`. Any beyond `size` rank worst.
        repeats: Whether it takes one batch after another, until `size` points have counted.
        reads: `"details"` or `"slopes"`, if `tell` needs more than the scores.
        scope: What sets its draws apart from those of other stages.
        search: Its place among the local searches, if it is one.
        custom: Whether its method has code of the user's, which is not taken on trust.
        shrinking: Its method, if that has a population that shrinks.
        rescores: Whether its state is the run's best point and the method's state together.
    """

    name: str
    ask: Callable[[Context, Any], tuple[Array, Any]]
    tell: Callable[[Context, Any, Points], Any]
    size: Any = None
    batch: int | None = None
    repeats: bool = False
    reads: str | None = None
    scope: str = ""
    search: int | None = None
    custom: bool = False
    shrinking: Any = None
    rescores: bool = False


class Counted(NamedTuple):
    """What `tell` gives in place of the state, if only the first `count` points have counted."""

    state: PyTree
    count: Count  # type: ignore[assignment]


class Situation(NamedTuple):
    """What is known before a run starts.

    `max_evaluations` is None if the run has no such budget, and may then be extended at will.
    `differentiable()` finds out whether JAX can give slopes; on the host it cannot. `starts` is
    the number of points in `x0`, and `workers` that of the processes which evaluate points.
    """

    problem: Problem
    max_evaluations: int | None
    differentiable: Callable[[], bool]
    starts: int = 0
    workers: int | None = None


class Binding(NamedTuple):
    """What tracing has found out about a method with code of the user's, on one problem.

    Attributes:
        graph: What the code computes. Programs are shared only while this is the same.
        sizes: How many points each stage asks for.
        plans: Whether the code asks how long the run is.
        pads: Whether it works with its `_count` traced.
        has_velocity: Whether its state has a `velocity`.
    """

    graph: Hashable
    sizes: tuple[int, ...]
    plans: bool = False
    pads: bool = False
    has_velocity: bool = False


class Algorithm(Configurable):
    """An optimizer. Subclass it, declare its settings as fields, and write three methods.

    A subclass is a frozen dataclass and a pytree. Its floats are traced, and its integers and
    strings are static. It needs a field `particles`, the number of starting points. You write one
    run. The library batches it, keeps its points in the box, counts them and keeps the best.

    If its state is a `Swarm`, a field `local_search` may hold a `LocalSearch` or a list of them.

    >>> import jaxpso
    >>> class Sampling(jaxpso.Algorithm):
    ...     particles: int = 10
    ...     step: float = 0.1
    ...
    ...     def init(self, context, points):
    ...         return points.best()
    ...
    ...     def ask(self, context, best):
    ...         return best.x + self.step * context.normal("step", (10, context.dims)), best
    ...
    ...     def tell(self, context, best, points):
    ...         return best.improved_by(points.best())
    >>> jaxpso.minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, method=Sampling()).x.round(1)
    array([2., 2.], dtype=float32)
    """

    # How many points `ask` gives, if that is known without calling it.
    _size: ClassVar[Any] = None
    # `"details"` or `"slopes"`, if the scores are not enough. `init` then gets the details.
    _reads: ClassVar[Any] = None
    # Its own name for `result.method`, which users rely on.
    _label: ClassVar[Any] = None
    # Whether its iteration is many light kernels, for which a CPU's compiler may take less effort.
    _many_kernels: ClassVar[bool] = False
    # It rises whenever a release changes the search, so that stored work is told from new work.
    _revision: ClassVar[int] = 1
    # For the length of one call: what is to be recorded, and what is known of the user's code.
    _records: ClassVar[tuple[Any, ...]] = ()
    _binding: ClassVar[Binding | None] = None
    # Whether `particles_for` has given it its size.
    _sized: ClassVar[bool] = False
    # Once a population that shrinks has a budget: for each place, the iterations in which it is
    # evaluated, and the evaluations of the budget, or None if that is one of iterations.
    _lifetimes: ClassVar[Any] = None
    _budget: ClassVar[Any] = None
    # Whether each iteration begins by evaluating the points in its state again, on new data.
    _rescores: ClassVar[bool] = False
    # Whether its particles move one after another.
    _immediate: ClassVar[bool] = False

    if TYPE_CHECKING:

        @property
        def particles(self) -> int: ...

    def init(self, context: Context, points: Points) -> Any:
        """The state, given the evaluated starting points. It may be any pytree of arrays."""
        raise NotImplementedError

    def ask(self, context: Context, state: Any) -> tuple[Array, Any]:
        """The points to evaluate, shaped `(count, dims)` for any fixed count, and the state."""
        raise NotImplementedError

    def tell(self, context: Context, state: Any, points: Points) -> Any:
        """The next state, given the points of `ask`, brought inside the box and evaluated."""
        raise NotImplementedError

    def particles_for(self, dims: int) -> int:
        """The size of the population in so many dimensions, if the field `particles` is None."""
        raise NotImplementedError

    def particles_at(self, progress: Array) -> Array:
        """For a population that shrinks, its size once this share of the budget is spent.

        It is rounded, and must never grow. `ask` still gives `particles` points. Only the first
        `context.particles` of them are evaluated and counted, and `tell` finds the rest worst.
        """
        return self.particles + 0 * progress

    @property
    def _custom(self) -> bool:
        """Whether it is traced and checked, as a user's code is. Its sizes are then found so."""
        parts = self, *local_searches(self)
        return self._rescores or not all(getattr(part, "_builtin", False) for part in parts)

    @property
    def _listed(self) -> bool:
        return isinstance(getattr(self, "local_search", None), list | tuple)

    @property
    def _searches(self) -> list["LocalSearch"]:
        return [search for search in local_searches(self) if isinstance(search, LocalSearch)]

    def _with_searches(self, change: Callable[["LocalSearch"], "LocalSearch"]) -> Self:
        if not (searches := tuple(map(change, self._searches))):
            return self
        return evolve(self, local_search=searches if self._listed else searches[0])

    @property
    def _spans_run(self) -> bool:
        """Whether its steps depend on the planned length, so that a run cannot be extended."""
        return bool(self._binding and self._binding.plans)

    @property
    def _count(self) -> int | None:
        """A count of points whose values can share a program, once `_padded`."""
        counts = [search._count for search in self._searches if search._count is not None]
        return counts[0] if len(counts) == 1 else None

    def _padded(self, room: int, tiled: bool) -> Self:
        """A copy whose `_count` is traced, with room for so many points, at once or in tiles."""
        return self._with_searches(lambda s: s if s._count is None else s._padded(room, tiled))

    @property
    def _chooses(self) -> bool:
        """Whether `_choose` may give another method."""
        return overrides(self, Algorithm, "_choose") or self.particles is None

    def _choose(self, situation: Situation) -> "Algorithm":
        """The method to run here. It may rest on shapes and structure, but on no traced number."""
        method = evolve(self, _rescores=True) if situation.problem.stochastic == SHARED else self
        if self.particles is not None:
            return method
        size = self.particles_for(situation.problem.dims)
        return evolve(
            method, particles=whole(f"{type(self).__name__}.particles_for", size), _sized=True
        )

    def _prepared(self, problem: Objective) -> Self:
        """A copy that holds what every iteration would otherwise compute again."""
        return self._with_searches(lambda search: search._prepared(problem))

    def _stages(self, ahead: bool) -> tuple[Stage, ...]:
        """Its own stages. Only if `ahead` may one ask for points that do not count."""
        return (Stage(type(self).__name__, self.ask, self.tell, self._size, reads=self._reads),)

    def _place(self, context: Context, x: Array) -> Array:
        """The starting points, given uniform ones."""
        return x

    def _inherit(self, state: Any, answer: Points) -> Any:
        """A state that has just started, once it knows that its run already has this `answer`."""
        return state

    def _answer(self, state: Any, best: Points) -> Points:
        """The run's answer, given the last one.

        Unless a method defines this, `best` has already been compared with every point.
        """
        return best

    def _rescored(self, context: Context, state: Any, fresh: Any) -> Any:
        """With `_rescores`, the state, given a `fresh` copy whose points have new scores."""
        return fresh

    def _converged(self, state: Any) -> Array | None:
        """Whether the run should end, if the method ever says so."""
        return None


def leader_as_answer(method: Algorithm, state: Any, best: Points) -> Points:
    """`_answer`, for a method that keeps its best point as `state.leader` anyway."""
    return best.improved_by(state.leader)


class LocalSearch(Configurable):
    """Trials that follow each move of a swarm. Subclass it, declare its fields, and write `ask`.

    Fields work as in an `Algorithm`. Each method gets the `Swarm`, and may change any part of it.
    """

    # Whether it draws from the swarm's own streams when it comes first, as released seeds need.
    _shares_draws: ClassVar[bool] = False

    def init(self, context: Context, swarm: Swarm) -> Any:
        """This search's own `swarm.memory`, at the start of a run. By default it has none."""
        return None

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        """The trials, shaped `(count, dims)` for any fixed count, and the swarm."""
        raise NotImplementedError

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        """The swarm after the evaluated trials. By default the best one replaces a worse leader."""
        return swarm._replace(leader=swarm.leader.improved_by(points.best()))

    @property
    def _size(self) -> Count | None:
        return None

    @property
    def _count(self) -> int | None:
        return None

    def _padded(self, room: int, tiled: bool) -> Self:
        return self

    def _prepared(self, problem: Objective) -> Self:
        return self

    def _stage(self, immediate: bool, ahead: bool) -> Stage:
        return Stage(type(self).__name__, self.ask, self.tell, self._size)


def overrides(part: object, base: type, *names: str) -> bool:
    """Whether an object has its own version of any of these methods of a base class."""
    return any(getattr(type(part), name) is not getattr(base, name) for name in names)
