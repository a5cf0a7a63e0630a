"""An iteration turned inside out: the host asks for points and tells their values.

One compiled call tells a batch and asks for the next, and one array comes back from it.
"""

import dataclasses
import functools
import itertools
import math
import operator
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.points import Points
from jaxpso.core.pytree import Opaque
from jaxpso.core.types import AnyArray, ArrayModule, PyTree
from jaxpso.loop import (
    Record,
    State,
    conclude,
    first_context,
    first_positions,
    first_state,
    next_context,
    opened,
)
from jaxpso.methods import stages
from jaxpso.methods.records import HISTORY, observe
from jaxpso.runtime import cpu
from jaxpso.runtime.block import Rows, Shared, as_seen_by
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.job import Job
from jaxpso.runtime.program import CACHED_PROGRAMS
from jaxpso.tracing import compat
from jaxpso.tracing.plain import Told


class Layout(NamedTuple):
    """The structure of a tree, and the shape and the dtype of each leaf."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    def groups(self) -> list[list[int]]:
        """The numbers of the leaves of each dtype."""
        numbered = list(enumerate(self.dtypes))
        return [[i for i, own in numbered if own == dtype] for dtype in dict.fromkeys(self.dtypes)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Leaves side by side in float64, which holds every float32, int32 and truth value exactly.

    The leaves of each type lie together, so that one kernel converts them all.
    Unlike a `core.pytree.pytree`, this class is passed to a compiled call without running Python.
    """

    data: AnyArray
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, xp: ArrayModule, tree: PyTree, rows: tuple[int, ...] = ()) -> "Packed":
        """Pack leaves with the leading axes `rows`, using the array module `xp`."""
        leaves, structure = jax.tree.flatten(jax.tree.map(xp.asarray, tree))
        shapes = tuple(leaf.shape[len(rows) :] for leaf in leaves)
        layout = _interned(Layout(structure, shapes, tuple(leaf.dtype for leaf in leaves)))
        parts = [
            xp.concatenate([leaves[i].reshape(*rows, -1) for i in group], axis=-1).astype(float)
            for group in layout.groups()
        ]
        return cls(xp.concatenate(parts, axis=-1), layout)

    def unpack(self) -> PyTree:
        """The tree again."""
        (structure, shapes, dtypes), leaves, start = self.layout, {}, 0
        for i in itertools.chain(*self.layout.groups()):
            end = start + math.prod(shapes[i])
            part = self.data[..., start:end].astype(dtypes[i])
            leaves[i], start = part.reshape(self.data.shape[:-1] + shapes[i]), end
        return structure.unflatten([leaves[i] for i in sorted(leaves)])


@functools.lru_cache(64)
def _interned(layout: Layout) -> Layout:
    """Each call compares its layout with the one it was compiled for, at once if that is itself."""
    return layout


# In place of a stage's number: the starting points.
START = -1


class Transition(NamedTuple):
    """Which stage a call tells, whether that ends an iteration, and which stage it asks.

    If an iteration is one batch, the `sole` program makes the first `ask` too, so that this is not
    compiled twice.
    """

    told: int | None
    whole: bool
    asked: int | None
    sole: bool = False


SOLE_STAGE = Transition(0, True, 0, sole=True)


class Carry(NamedTuple):
    """The state and the records of the last whole iteration, the record since, and what waits."""

    state: PyTree = None
    record: PyTree = None
    interim: PyTree = None
    x: AnyArray = None
    observed: PyTree = None


class Given(NamedTuple):
    """What a job gives every call. The sole program `tells` nothing before its first `ask`."""

    shared: Shared
    rows: Rows
    tells: ArrayLike


class Readout(NamedTuple):
    """What the host needs to know of each row after a call."""

    ended: ArrayLike
    best: ArrayLike
    x: Array

    def flat(self) -> Array:
        """All rows as one array: how many have ended, and then the fields."""
        return jnp.concatenate([jnp.ravel(a).astype(float) for a in (jnp.sum(self.ended), *self)])


def _step(
    transition: Transition,
    endless: bool,
    given: Given,
    carry: Carry,
    told: PyTree,
    cursors: Array | None,
) -> tuple[Carry, Readout, PyTree]:
    shared, row, tells = given
    (problem,), x0, rules = as_seen_by(row, shared)
    method, limit = row.method._prepared(problem), LARGEST_COUNT if endless else row.iterations
    plan = stages.stages_of(method, ahead=False)
    if transition.asked == START:
        x = first_positions(first_context(row.key, problem, row.iterations), method, x0)
        repeats = Opaque(tuple(stage.repeats for stage in plan))
        return Carry(x=x), Readout(False, jnp.inf, problem._snap(x)), repeats

    state, _, waiting, x, observed = carry
    before, after = (jnp.int32(0),) * 2 if cursors is None else cursors

    def tell() -> tuple[State, stages.Interim]:
        if transition.told is None:
            return state, opened(state, method)
        points = Points.scored(x, told.fun, told.violation)
        if transition.told == START:
            context = first_context(row.key, problem, row.iterations)
            first = first_state(context, method, points, told.details)
            return first, opened(first, method)
        context, stage = next_context(row.key, state, problem), plan[transition.told]
        scores = points, told.details if stage.reads else None
        interim, _ = stages.tell(stage, context, waiting, before, scores, state.search)
        return rules.hold(state, conclude(context, state, interim, method), limit), interim

    if transition.sole:
        latest, interim = lax.cond(
            tells, tell, lambda: (state._replace(search=waiting.state), waiting)
        )
    else:
        latest, interim = tell()
    if transition.whole:
        past = None if transition.told == START else next_context(row.key, state, problem)
        observed = observe(method, interim, latest.record.best, x, past)
        observed.pop(HISTORY, None)  # The readout has it.
        state, interim = latest, opened(latest, method)
    if transition.asked is None:
        x = jnp.zeros((plan[0].size, problem.dims))
    else:
        context = next_context(row.key, state, problem)
        x, interim = stages.ask(plan[transition.asked], context, interim, after)
    x = x.astype(problem.box.lower.dtype)
    readout = Readout(rules.ended(state.record, limit), latest.record.best.fun, problem._snap(x))
    return Carry(state, latest.record, interim, x, observed or None), readout, None


@functools.lru_cache(8 * CACHED_PROGRAMS)
def compiled(
    layout: Layout, transition: Transition, endless: bool, hardware: Hardware, eager: bool
) -> Callable[..., tuple[Packed, Array, PyTree]]:
    """A transition for all rows. It gives the carry, a flat readout, and which stages repeat.

    Its first argument is the data of a packed `Given` with this `layout`. If `eager`, it takes
    one row after another without compiling, so that the user's code sees plain arrays.
    """

    def step(
        data: Array, packed: Packed | None, told: PyTree, cursors: Array | None
    ) -> tuple[Packed, Array, PyTree]:
        with hardware.own.but(disable_jit=eager).applied():
            given, carry = Packed(data, layout).unpack(), packed.unpack() if packed else Carry()
            if hardware.platform == "cpu" and transition.told not in (None, START) and not eager:
                given, carry = _in_turn(given, carry)
            rows = len(given.rows.key)
            told = jax.tree.map(lambda a: a.reshape(rows, len(a) // rows, *a.shape[1:]), told)

            def one(row: Rows, *own: PyTree) -> tuple[Carry, Readout, PyTree]:
                return _step(transition, endless, given._replace(rows=row), *own, cursors)  # type: ignore[call-arg]

            each = functools.partial(_one_by_one, one) if eager else jax.vmap(one)
            carry, readout, repeats = each(given.rows, carry, told)
            return Packed.of(jnp, carry, (rows,)), readout.flat(), repeats

    return step if eager else jax.jit(step, compiler_options=cpu.step_options(hardware.devices[0]))


def _one_by_one(function: Callable[..., PyTree], *mapped: PyTree) -> PyTree:
    """`vmap`, as a loop."""
    mapped = jax.tree.map(jnp.asarray, mapped)
    rows = range(len(jax.tree.leaves(mapped)[0]))
    results = [function(*jax.tree.map(operator.itemgetter(row), mapped)) for row in rows]
    return jax.tree.map(lambda *leaves: jnp.array(leaves), *results)


def _in_turn(given: Given, carry: Carry) -> tuple[Given, Carry]:
    """Unpack what a stage reads one leaf after another. The rest is only passed on, or dropped."""
    state = carry.state
    given, bare, interim, x = cpu.chained((given, state._replace(search=None), *carry[2:4]))
    return given, carry._replace(state=bare._replace(search=state.search), interim=interim, x=x)


compat.TRACE_CACHES.append(compiled.cache_clear)


class Stepper:
    """All the rows of a job in step, one batch of points at a time. Values are float64.

    Attributes:
        points: Those that are waiting for values, row after row, shaped `(rows * count, dims)`.
        going: How many rows go on after the last whole iteration. `endless` ones have no budget.
        between_iterations: Whether the last `tell` completed an iteration, or the start.
    """

    def __init__(self, job: Job, endless: bool = False) -> None:
        self._job, self._endless, self.hardware = job, endless, job.hardware.for_host_values()
        self._rows, self._dims, method = job.size, job.problem.dims, job.method
        # The user's code may hold arrays that are bound to one of JAX's own devices.
        self.hardware = self.hardware if method._binding else self.hardware.for_small_steps()
        self._eager = job.hardware.caller["disable_jit"] and method._binding is not None
        self._calling, rows = self.hardware.for_calling(), job.rows(np.arange(job.size))
        self._given, self._opening = (
            self._on_device(Packed.of(np, Given(job.shared, rows, tells)))
            for tells in (True, False)
        )
        self.compile_seconds, self._steps = 0.0, dict[Transition, Callable[..., PyTree]]()
        self._carry: Packed | None = None
        self._fetched: tuple[Packed | None, Carry] = None, Carry()
        # How many points of each row's batch are only padding, which the host does not get.
        self._stage, self._cursor, self._padding = START, 0, 0
        self.between_iterations, self._iteration = False, 0
        self._sizes: list[Any] = [stage.size for stage in stages.stages_of(method, ahead=False)]
        self._repeats = self._call(Transition(None, False, START)).value
        plain = not method._custom and all(measure.name == HISTORY for measure in method._records)
        self._sole = plain and self._repeats == (False,)

    @property
    def asked(self) -> np.ndarray:
        """The `points`, shaped `(rows, count, dims)`."""
        return self.points.reshape(self._rows, -1, self._dims)

    @property
    def ended(self) -> np.ndarray:
        """Which rows do not go on."""
        return self._readout[1 : 1 + self._rows] > 0

    def observed(self) -> dict[str, np.ndarray]:
        """Each row's records of the iteration that has just ended."""
        names = [measure.name for measure in self._job.method._records]
        found = {} if names == [HISTORY] else self._get().observed
        best = self._readout[1 + self._rows : 1 + 2 * self._rows].copy()
        return {name: best if name == HISTORY else found[name] for name in names}

    def restore(self, state: State) -> None:
        """Go on from the state after a whole iteration."""
        self._put(Carry(state))
        self.between_iterations = True
        self._reach(int(state.iteration.max()))
        self._stage, self._cursor = self._next(START, 0)[:2]
        self._call(Transition(None, False, self._stage))

    def template(self, told: Told) -> State:
        """The shapes of the state, given those of what will be told first."""
        with self.hardware.settings():
            step = self._program(Transition(START, True, self._next(START, 0)[0]))
            step = step if self._eager else functools.partial(jax.eval_shape, step)
            carry = step(self._given.data, self._carry, told, None)[0]
            return jax.eval_shape(Packed.unpack, carry).state

    def tell(self, told: Told) -> None:
        """Take the values of the points that were asked, row after row along one axis."""
        if self._sole:
            return self._tell_sole_stage(told)
        stage, cursor, whole = self._next(self._stage, self._cursor + self.asked.shape[1])
        repeats = any(self._repeats[s] for s in (self._stage, stage) if s != START)
        cursors = np.array([self._cursor, cursor], np.int32) if repeats else None
        if self._padding:
            real = np.arange(len(self.points)).reshape(self._rows, -1)
            places = np.pad(real, [(0, 0), (0, self._padding)], mode="edge").ravel()
            told = jax.tree.map(lambda a: a[places], told)
        self._reach(self._iteration + (whole and self._stage != START))
        self._call(Transition(self._stage, whole, stage), told, cursors)
        self._stage, self._cursor, self.between_iterations = stage, cursor, whole

    def _tell_sole_stage(self, told: Told) -> None:
        opening = self._stage == START
        if opening:
            self._call(Transition(START, True, None), told)
            self._stage, self.between_iterations = 0, True
            told = jax.tree.map(lambda a: a[:1].repeat(len(self.points), axis=0), told)
        self._call(SOLE_STAGE, told, opening=opening)

    def state(self) -> State:
        """The state after the last whole iteration."""
        return self._get().state

    def record(self, arrived: Points | None = None) -> Record:
        """The best so far. `arrived` is each row's best of the batch that is still being told."""
        state, record, *_ = self._get()
        if record is None:
            assert arrived is not None
            zero = np.zeros(self._job.size, np.int32)
            return Record(arrived, zero, zero - 1, zero)
        # One draw says little of a noisy objective.
        if arrived is not None and not self._job.problem.stochastic:
            record = record._replace(best=record.best.or_better(arrived))
        return record._replace(iteration=state.iteration)

    def snapshot(self) -> tuple[Carry, np.ndarray, int, int]:
        """All that changes, as NumPy arrays."""
        return self._get(), self.asked, self._stage, self._cursor

    def resume(self, snapshot: tuple[Carry, np.ndarray, int, int]) -> None:
        """Go on from a `snapshot`."""
        carry, asked, self._stage, self._cursor = snapshot
        self.points, self._padding = asked.reshape(-1, self._dims), len(carry.x[0]) - len(asked[0])
        self._reach(int(carry.state.iteration.max()) if carry.state else 0)
        self._put(carry)

    def _reach(self, iteration: int) -> None:
        """Note how many iterations are done, by which a population may have shrunk."""
        self._iteration = iteration
        if (lifetimes := self._job.cost.lifetimes) is not None:
            self._sizes[0] = int((lifetimes > iteration).sum())

    def _get(self) -> Carry:
        if self._fetched[0] is not self._carry:
            with self.hardware.settings():
                self._fetched = self._carry, jax.device_get(self._carry).unpack()
        return self._fetched[1]

    def _put(self, carry: Carry) -> None:
        self._carry = self._on_device(Packed.of(np, carry, (self._rows,)))

    def _on_device(self, packed: Packed) -> Packed:
        with self.hardware.settings():
            return jax.device_put(packed, self.hardware.devices[0])

    def _next(self, stage: int, cursor: int) -> tuple[int, int, bool]:
        """The stage and the cursor that follow, and whether an iteration ends before them."""
        whole = stage == START
        stage, cursor = (0, 0) if whole else (stage, cursor)
        while cursor >= self._sizes[stage]:
            stage, cursor = (stage + 1) % len(self._sizes), 0
            whole |= stage == 0
        return stage, cursor, whole

    def _program(self, transition: Transition) -> Callable[..., PyTree]:
        return compiled(self._given.layout, transition, self._endless, self.hardware, self._eager)

    def _call(
        self,
        transition: Transition,
        told: Told | None = None,
        cursors: AnyArray = None,
        opening: bool = False,
    ) -> PyTree:
        began, is_new = time.monotonic(), transition not in self._steps
        if is_new:
            self._steps[transition] = self._program(transition)
        given = self._opening if opening else self._given
        with self._calling.applied():
            carry, readout, plan = self._steps[transition](given.data, self._carry, told, cursors)
            readout = np.asarray(readout)
        points = readout[1 + 2 * self._rows :].reshape(-1, self._dims)
        count = len(points) // self._rows
        size = count if transition.asked in (None, START) else self._sizes[transition.asked]
        if padding := max(0, count - size):
            points = points.reshape(self._rows, count, -1)[:, :size].reshape(-1, self._dims)
        self._carry, self._readout, self.points, self._padding = carry, readout, points, padding
        self.going = self._rows - int(readout.item(0))
        if is_new:
            self.compile_seconds += time.monotonic() - began
        return plan
