"""A block of runs as pure functions. States are shaped `(rows, problems, ...)`."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxpso.benchmarks.cec.evaluation import CECFunction, together
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import evolve, pytree
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.loop import Rules, State, begin, iterate, opened
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.records import observe
from jaxpso.methods.stages import setting_type
from jaxpso.problems.box import Box
from jaxpso.problems.constraints import Constraint
from jaxpso.problems.evaluation import noise_keys
from jaxpso.problems.functions import Function
from jaxpso.problems.problem import (
    SHARED,
    Batching,
    BoxRows,
    Objective,
    Problem,
    Stochastic,
    cast,
    with_rows,
)

AXIS = "problems"
# An array's shape, its dtype, and whether that is weak.
LeafType = tuple[tuple[int, ...], np.dtype, bool]


def kind(problem: Problem, method: Algorithm | None = None) -> Hashable:
    """Problems of one kind have states of one shape under `method`, so they can be stacked."""
    if method is not None and method._reads:
        return id(problem)
    choices = tuple(problem.box._by_variable(lambda scale: len(scale.options)))
    return choices, bool(problem._constraints), problem.maximize, problem.stochastic == SHARED


@pytree
class Stacked:
    """One of `problems`, as seen from its place on a `vmap` axis named `AXIS`.

    The swarm's arithmetic is compiled once for the whole axis. Only the objectives part ways:
    each gets its own slice of the points, where a `switch` would give it all of them.
    """

    own: Problem
    problems: tuple[Problem, ...]

    @property
    def box(self) -> Box:
        """This problem's box."""
        return self.own.box

    @property
    def threshold(self) -> ArrayLike:
        """This problem's threshold."""
        return self.own.threshold

    @property
    def stochastic(self) -> Stochastic:
        """Whether any of the problems needs keys. They are shared in all of them, or in none."""
        return next(filter(None, (problem.stochastic for problem in self.problems)), False)

    @property
    def maximize(self) -> bool:
        """Whether the problems seek their highest values."""
        return self.own.maximize

    @property
    def _integrality(self) -> AnyArray:
        return self.own._integrality

    @property
    def _constraints(self) -> tuple[Constraint, ...]:
        return self.problems[0]._constraints

    @property
    def _batching(self) -> Batching:
        return self.own._batching

    def _map(self, function: Callable[..., PyTree], *points: PyTree) -> PyTree:
        return self.own._map(function, *points)

    def _snap(self, x: Array) -> Array:
        return self.own._snap(x)

    def _score(self, x: Array, key: Array | None) -> tuple[Array, Array | None]:
        points = lax.all_gather((x, None if key is None else jax.random.key_data(key)), AXIS)
        families = partition(_is_plain_cec(p) or signature(p) for p in self.problems)
        scores = [self._family(members, points) for members in families]
        place = np.argsort(np.concatenate(families)).astype(np.int32)
        index = jnp.asarray(place)[lax.axis_index(AXIS)]
        return jax.tree.map(
            lambda *parts: lax.dynamic_index_in_dim(jnp.concatenate(parts), index, keepdims=False),
            *scores,
        )

    def _family(self, members: np.ndarray, points: PyTree) -> PyTree:
        """Problems that differ only in their numbers share their code, too."""
        problems = [self.problems[i] for i in members]
        if _is_plain_cec(problems[0]):
            x = points[0] if len(members) == len(self.problems) else points[0][members]
            return together([p.fun for p in problems], x, [p.args[0] for p in problems]), None  # type: ignore[misc]

        def score(problem: Problem, x: Array, key: Array | None) -> tuple[Array, Array | None]:
            key = None if key is None else jax.random.wrap_key_data(key, impl="threefry2x32")
            return problem._score(x, key)

        calls: list[PyTree] = [
            (self.problems[i], *jax.tree.map(lambda a, i=i: a[i], points)) for i in members
        ]
        if len(calls) == 1:
            return jax.tree.map(lambda a: a[None], score(*calls[0]))
        return jax.vmap(score)(*jax.tree.map(lambda *leaves: jnp.stack(leaves), *calls))

    def _measure(self, x: Array, key: Array | None) -> NoReturn:
        raise NotImplementedError("Details are of one problem. See `kind`.")


def _is_plain_cec(problem: Problem) -> bool:
    """Whether its score is just that of a CEC function, which shares code with all the others."""
    is_cec = isinstance(problem._objective, Function) and isinstance(problem.fun, CECFunction)
    changed = problem._constraints or problem.maximize or problem.box._layout.scales
    return is_cec and not (changed or problem._unbatched)


def signature(tree: PyTree) -> tuple[PyTreeDef, tuple[LeafType, ...]]:
    """The structure of a tree and the types of its arrays: all that a program depends on."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))


def partition(keys: Iterable[Hashable]) -> list[np.ndarray]:
    """The positions of each distinct key."""
    found: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        found.setdefault(key, []).append(position)
    return [np.array(positions) for positions in found.values()]


def over_problems(
    function: Callable[..., PyTree], problems: Sequence[Problem], *mapped: PyTree
) -> PyTree:
    """Stack `function(problem, *slices of mapped)` over the problems."""
    if len(problems) == 1:
        result = function(problems[0], *jax.tree.map(lambda a: a[0], mapped))
        return jax.tree.map(lambda a: a[None], result)
    integers = any(problem._integrality is not None for problem in problems)

    def outline(problem: Problem) -> Problem:
        mask = (
            np.zeros(problem.dims, bool) if problem._integrality is None else problem._integrality
        )
        return evolve(
            problems[0],
            box=evolve(problems[0].box, lower=problem.box.lower, upper=problem.box.upper),
            threshold=problem.threshold,
            _integrality=mask if integers else None,
            _objective=None,
            _constraints=(),
        )

    outlines = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(outline, problems))
    return jax.vmap(lambda own, *a: function(Stacked(own, tuple(problems)), *a), axis_name=AXIS)(
        outlines, *mapped
    )


T = TypeVar("T")

# One call records at most so many iterations, and so many numbers of a run under one name.
HISTORY_LENGTH, _RECORDED_NUMBERS = 256, 2**14

# For each name, a row's values after some iterations.
Traces = dict[str, AnyArray]


class Shared(NamedTuple):
    """What all the rows of a block have in common."""

    problems: tuple[Problem, ...]
    x0: AnyArray
    rules: Rules


class Own(NamedTuple):
    """What differs between the problems of a batch. Whatever is None here is shared."""

    args: PyTree = None
    faces: BoxRows | None = None
    x0: AnyArray = None


class Rows(NamedTuple):
    """What each row has for itself: a run's key, a method's numbers, a budget, and its data."""

    key: AnyArray  # the data of a Threefry key
    method: Algorithm
    iterations: AnyArray
    own: Own = Own()


class Starts(NamedTuple):
    """A run's first and worst starting points, the data of their keys if any, and its records."""

    points: Points
    keys: AnyArray
    observed: Traces


def make_shared(problems: Sequence[Problem], x0: AnyArray, rules: Rules, dtype: np.dtype) -> Shared:
    """Cast the common inputs. For a problem without a threshold, a hit is the target.

    `rules` has the user's sign. Here, as in the states, values to maximize are negated.
    """
    levels = [rules.target if p.threshold is None else p.threshold for p in problems]
    ready = (
        cast(evolve(p, threshold=t), dtype, rules.target.dtype)
        for p, t in zip(problems, levels, strict=True)
    )
    signed = rules._replace(target=problems[0]._signed(rules.target))
    return Shared(tuple(ready), None if x0 is None else x0.astype(dtype), signed)


def as_seen_by(row: Rows, shared: Shared) -> Shared:
    """Put a row's own data in its places."""
    (problem, *others), (args, faces, x0) = shared.problems, row.own
    if args is not None:
        problem = evolve(problem, _objective=evolve(problem._objective, own=args))
    problem = evolve(problem, box=with_rows(problem.box, faces))
    return Shared((problem, *others), shared.x0 if x0 is None else x0, shared.rules)


def stack_methods(methods: Sequence[Algorithm], dtype: np.dtype) -> Algorithm:
    """Methods of one structure as one, whose numbers are arrays over them."""
    return jax.tree.map(lambda *values: np.array(values, setting_type(values[0], dtype)), *methods)


def start(shared: Shared, rows: Rows, *, tiles: int = 1) -> tuple[State, Starts]:
    """Scatter and evaluate every swarm."""

    def one(problem: Objective, row: Rows, x0: AnyArray) -> tuple[State, Starts]:
        state, points = begin(row.key, problem, row.method, row.iterations, x0)
        worst = Points(None, *jax.tree.map(jnp.negative, points[1:])).argbest()
        places = jnp.stack([jnp.zeros_like(worst), worst])
        keys = noise_keys(problem, Draws.of(row.key, 0), len(points.x), 0)
        keys = None if keys is None else pick(jax.random.key_data(keys), places)
        observed = observe(row.method, opened(state, row.method), state.record.best, points.x)
        return state, Starts(points._pick(places), keys, observed)

    def one_row(row: Rows) -> tuple[State, Starts]:
        problems, x0, _ = as_seen_by(row, shared)
        return over_problems(functools.partial(one, row=row, x0=x0), problems)

    return _over_rows(one_row, tiles, rows)


def advance(
    shared: Shared,
    rows: Rows,
    states: State,
    count: Array,
    *,
    stride: int,
    tiles: int = 1,
) -> tuple[State, Traces]:
    """Take `count` iterations, and keep the records of each."""

    def one(problem: Objective, state: State, row: Rows) -> tuple[State, Traces]:
        method = row.method._prepared(problem)

        @jax.jit  # `vmap` goes over a loop's body several times, and this makes it remember.
        def body(i: Array, carry: tuple[State, Traces]) -> tuple[State, Traces]:
            state, traces = carry
            ended = shared.rules.ended(state.record, row.iterations)
            after, observed = iterate(row.key, state, problem, method, ended)
            traces = {
                name: a.at[i].set(observed[name].astype(a.dtype)) for name, a in traces.items()
            }
            return shared.rules.hold(state, after, row.iterations), traces

        like = observe(method, opened(state, method), state.record.best, state.x[None])
        largest = max([1, *(a.size for a in like.values())])
        length = int(np.clip(_RECORDED_NUMBERS // largest, 1, HISTORY_LENGTH))
        traces = {name: jnp.zeros((length, *a.shape), a.dtype) for name, a in like.items()}
        return _repeat(body, (state, traces), count, stride)

    def one_row(row: Rows, state: State) -> tuple[State, Traces]:
        problems = as_seen_by(row, shared).problems
        return over_problems(functools.partial(one, row=row), problems, state)

    return _over_rows(one_row, tiles, rows, states)


def _over_rows(function: Callable[..., T], tiles: int, *rows: PyTree) -> T:
    """`vmap`, over one of `tiles` equal parts after another, so that each stays in the cache."""
    if tiles == 1:
        return jax.vmap(function)(*rows)
    count = len(jax.tree.leaves(rows)[0])
    return lax.map(lambda row: function(*row), rows, batch_size=count // tiles)


def _repeat(body: Callable[[Array, T], T], carry: T, count: Array, stride: int) -> T:
    """A loop of any length, made of loops of `stride` passes and then the rest."""
    if stride == 1:
        return lax.fori_loop(jnp.int32(0), count, body, carry)

    def stretch(n: Array, carry: T) -> T:
        def numbered(carry: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
            return (carry[0] + 1, body(*carry)), None

        return lax.scan(numbered, (n * stride, carry), length=stride)[0][1]

    carry = lax.fori_loop(jnp.int32(0), count // stride, stretch, carry)
    return lax.fori_loop(count - count % stride, count, body, carry)
