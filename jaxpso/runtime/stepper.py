"""An iteration turned inside out: the host asks for points and tells their values.

One compiled call accepts a batch and proposes the next, and one array comes back from it.
"""

import dataclasses
import functools
import itertools
import math
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Wrapped
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import Opaque
from jaxpso.core.types import AnyArray, ArrayModule, PyTree
from jaxpso.loop import Record, State, conclude, first_positions, first_state, next_turn
from jaxpso.methods.moves import accept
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


# In place of a move's number: the starting points.
START = -1


class Stage(NamedTuple):
    """Which move a call accepts, whether that ends an iteration, and which it proposes."""

    accepted: int | None
    whole: bool
    proposed: int | None


# The one stage of a method whose iteration is one batch.
SOLE_MOVE = Stage(0, True, 0)


class Carry(NamedTuple):
    """The state after the last whole iteration, the record since, and what waits for values."""

    state: PyTree = None
    record: PyTree = None
    swarm: PyTree = None
    x: AnyArray = None


class Given(NamedTuple):
    """What a job gives every call. A sole move `accepts` nothing before its first proposal."""

    shared: Shared
    rows: Rows
    accepts: ArrayLike


_BY_ROWS = Given(None, 0, None)  # type: ignore[arg-type]


class Readout(NamedTuple):
    """What the host needs to know of each row after a call."""

    ended: ArrayLike
    best: ArrayLike
    x: Array

    def flat(self) -> Array:
        """All rows as one array: how many have ended, and then the fields."""
        return jnp.concatenate([jnp.ravel(a).astype(float) for a in (jnp.sum(self.ended), *self)])


def _step(
    stage: Stage, endless: bool, given: Given, carry: Carry, told: PyTree, cursors: Array | None
) -> tuple[Carry, Readout, PyTree]:
    shared, row, accepts = given
    (problem,), x0, rules = as_seen_by(row, shared)
    method, dtype = row.method, problem.box.lower.dtype
    moves, limit = method._moves(problem, ahead=False), LARGEST_COUNT if endless else row.iterations
    if stage.proposed == START:
        x = first_positions(Draws.of(row.key, 0), problem, method, x0)
        plan = [move.size for move in moves], Opaque(tuple(move.at_once for move in moves))
        return Carry(x=x), Readout(False, jnp.inf, problem._snap(x)), plan

    state, _, swarm, x = carry
    before, after = (jnp.int32(0),) * 2 if cursors is None else cursors

    def accepted() -> State:
        if stage.accepted is None:
            return state
        points = Points.scored(x, told.fun, told.violation)
        if stage.accepted == START:
            draws, details = Draws.of(row.key, 0), told.details if method._detailed else None
            return first_state(draws, problem, method, row.iterations, points, details)
        turn = next_turn(row.key, state)
        moved, _ = accept(moves[stage.accepted], turn, swarm, before, points, told.details)
        return rules.hold(state, conclude(turn, state, moved, problem, method), limit)

    if stage == SOLE_MOVE and len(moves) == 1 and moves[0].at_once:
        latest = lax.cond(accepts, accepted, lambda: state._replace(swarm=swarm))
    else:
        latest = accepted()
    state = latest if stage.whole else state
    if stage.proposed is None:
        swarm, x = latest.swarm, jnp.zeros((moves[0].size, problem.dims))
    else:
        swarm, x = moves[stage.proposed].propose(next_turn(row.key, state), latest.swarm, after)
    x = x.astype(dtype)
    readout = Readout(rules.ended(state.record, limit), latest.record.best.fun, problem._snap(x))
    return Carry(state, latest.record, swarm, x), readout, None


@functools.lru_cache(8 * CACHED_PROGRAMS)
def compiled(layout: Layout, stage: Stage, endless: bool, hardware: Hardware) -> Wrapped:
    """The stage for all rows. It gives the carry, a flat readout, and at the start the moves' plan.

    Its first argument is the data of a packed `Given` with this `layout`.
    """

    def step(
        data: Array, packed: Packed | None, told: PyTree, cursors: Array | None
    ) -> tuple[Packed, Array, PyTree]:
        with hardware.settings():
            given, carry = Packed(data, layout).unpack(), packed.unpack() if packed else Carry()
            if hardware.platform == "cpu" and stage.accepted not in (None, START):
                given, carry = _in_turn(given, carry)
            rows = len(given.rows.key)
            told = jax.tree.map(lambda a: a.reshape(rows, len(a) // rows, *a.shape[1:]), told)
            each = jax.vmap(functools.partial(_step, stage, endless), (_BY_ROWS, 0, 0, None))
            carry, readout, plan = each(given, carry, told, cursors)
            return Packed.of(jnp, carry, (rows,)), readout.flat(), plan

    return jax.jit(step, compiler_options=cpu.step_options(hardware.devices[0]))


def _in_turn(given: Given, carry: Carry) -> tuple[Given, Carry]:
    """Unpack what a move reads one leaf after another. The rest is only passed on, or dropped."""
    state, record, swarm, x = carry
    given, bare, swarm, x = cpu.chained((given, state._replace(swarm=None), swarm, x))
    return given, Carry(bare._replace(swarm=state.swarm), record, swarm, x)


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
        self._rows, self._dims = job.size, job.problem.dims
        self._calling, rows = self.hardware.for_calling(), job.rows(np.arange(job.size))
        self._given, self._opening = (
            self._on_device(Packed.of(np, Given(job.shared, rows, accepts)))
            for accepts in (True, False)
        )
        self.compile_seconds, self._steps = 0.0, dict[Stage, Wrapped]()
        self._carry: Packed | None = None
        self._fetched: tuple[Packed | None, Carry] = None, Carry()
        self._move, self._cursor = START, 0
        self.between_iterations = False
        sizes, at_once = self._call(Stage(None, False, START))
        self._sizes, self._at_once = [int(np.asarray(size)[0]) for size in sizes], at_once.value

    @property
    def asked(self) -> np.ndarray:
        """The `points`, shaped `(rows, count, dims)`."""
        return self.points.reshape(self._rows, -1, self._dims)

    @property
    def ended(self) -> np.ndarray:
        """Which rows do not go on."""
        return self._readout[1 : 1 + self._rows] > 0

    @property
    def best(self) -> np.ndarray:
        """Each row's best value."""
        return self._readout[1 + self._rows : 1 + 2 * self._rows]

    def restore(self, state: State) -> None:
        """Go on from the state after a whole iteration."""
        self._put(Carry(state))
        self.between_iterations = True
        self._move, self._cursor = self._next(START, 0)[:2]
        self._call(Stage(None, False, self._move))

    def template(self, told: Told) -> State:
        """The shapes of the state, given those of what will be told first."""
        with self.hardware.settings():
            step = self._program(Stage(START, True, self._next(START, 0)[0]))
            carry = jax.eval_shape(step, self._given.data, self._carry, told, None)[0]
            return jax.eval_shape(Packed.unpack, carry).state

    def tell(self, told: Told) -> None:
        """Take the values of the points that were asked, row after row along one axis."""
        if self._at_once == (True,):
            return self._tell_sole_move(told)
        move, cursor, whole = self._next(self._move, self._cursor + self.asked.shape[1])
        at_once = all(self._at_once[m] for m in (self._move, move) if m != START)
        cursors = None if at_once else np.array([self._cursor, cursor], np.int32)
        self._call(Stage(self._move, whole, move), told, cursors)
        self._move, self._cursor, self.between_iterations = move, cursor, whole

    def _tell_sole_move(self, told: Told) -> None:
        """Its one program makes the first proposal too, so that this is not compiled twice."""
        opening = self._move == START
        if opening:
            self._call(Stage(START, True, None), told)
            self._move, self.between_iterations = 0, True
            told = jax.tree.map(lambda a: a[:1].repeat(len(self.points), axis=0), told)
        self._call(SOLE_MOVE, told, opening=opening)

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
        return self._get(), self.asked, self._move, self._cursor

    def resume(self, snapshot: tuple[Carry, np.ndarray, int, int]) -> None:
        """Go on from a `snapshot`."""
        carry, asked, self._move, self._cursor = snapshot
        self.points = asked.reshape(-1, self._dims)
        self._put(carry)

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

    def _next(self, move: int, cursor: int) -> tuple[int, int, bool]:
        """The move and the cursor that follow, and whether an iteration ends before them."""
        whole = move == START
        move, cursor = (0, 0) if whole else (move, cursor)
        while cursor >= self._sizes[move]:
            move, cursor = (move + 1) % len(self._sizes), 0
            whole |= move == 0
        return move, cursor, whole

    def _program(self, stage: Stage) -> Wrapped:
        return compiled(self._given.layout, stage, self._endless, self.hardware)

    def _call(
        self,
        stage: Stage,
        told: Told | None = None,
        cursors: AnyArray = None,
        opening: bool = False,
    ) -> PyTree:
        began, is_new = time.monotonic(), stage not in self._steps
        if is_new:
            self._steps[stage] = self._program(stage)
        given = self._opening if opening else self._given
        with self._calling.applied():
            carry, readout, plan = self._steps[stage](given.data, self._carry, told, cursors)
            readout = np.asarray(readout)
        points = readout[1 + 2 * self._rows :].reshape(-1, self._dims)
        self._carry, self._readout, self.points = carry, readout, points
        self.going = self._rows - int(readout.item(0))
        if is_new:
            self.compile_seconds += time.monotonic() - began
        return plan
