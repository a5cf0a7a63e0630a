"""The moves, turned inside out: the host asks for points and tells their values.

One compiled call accepts a batch and proposes the next, and one array comes back from it.
"""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import Opaque
from jaxpso.loop import Record, State, conclude, first_positions, first_state, next_turn
from jaxpso.methods.moves import accept, reads
from jaxpso.runtime import compat
from jaxpso.runtime.block import Rows, Shared, as_seen_by
from jaxpso.runtime.packing import Packed
from jaxpso.runtime.plain import Told
from jaxpso.runtime.program import CACHED_PROGRAMS
from jaxpso.solve.job import Job

# In place of a move's number: the starting points.
_START = -1


class _Stage(NamedTuple):
    """Which move a call accepts, whether that ends an iteration, and which it proposes."""

    accepted: int | None
    whole: bool
    proposed: int


class _Carry(NamedTuple):
    """The state after the last whole iteration, the record since, and what waits for values."""

    state: Any = None
    record: Any = None
    swarm: Any = None
    x: Any = None


def _step(
    stage: _Stage, endless: bool, shared: Shared, row: Rows, carry: Any, told: Any, cursors: Any
) -> Any:
    (problem,), x0, rules = as_seen_by(row, shared)
    method, dtype = row.method, problem.box.lower.dtype
    moves, limit = method._moves(problem, ahead=False), LARGEST_COUNT if endless else row.iterations
    before, after = (jnp.int32(0),) * 2 if cursors is None else cursors
    if stage.proposed == _START:
        x = first_positions(Draws.of(row.key, 0), problem, method, x0)
        plan = [move.size for move in moves], Opaque(tuple((m.at_once, reads(m)) for m in moves))
        return Packed.of(jnp, _Carry(x=x)), _report(False, jnp.inf, problem._snap(x)), plan

    state, _, swarm, x = carry.unpack()
    latest = state
    if stage.accepted is not None:
        points = Points.scored(x, told.fun, told.violation)
        if stage.accepted == _START:
            draws = Draws.of(row.key, 0)
            latest = first_state(draws, problem, method, row.iterations, points, told.details)
        else:
            turn = next_turn(row.key, state)
            swarm, _ = accept(moves[stage.accepted], turn, swarm, before, points, told.details)
            latest = rules.hold(state, conclude(turn, state, swarm, problem, method), limit)
    state = latest if stage.whole else state
    swarm, x = moves[stage.proposed].propose(next_turn(row.key, state), latest.swarm, after)
    x = x.astype(dtype)
    report = _report(rules.ended(state.record, limit), latest.record.best.fun, problem._snap(x))
    return Packed.of(jnp, _Carry(state, latest.record, swarm, x)), report, None


def _report(ended: Any, best: Any, x: Array) -> Array:
    return jnp.concatenate([jnp.ravel(a).astype(jnp.float64) for a in (ended, best, x)])


@functools.lru_cache(8 * CACHED_PROGRAMS)
def _compiled(structure: Any, stage: _Stage, endless: bool, device: Any) -> Any:
    def step(leaves: list[Any], carry: Packed | None, told: Any, cursors: Any) -> Any:
        shared, rows = structure.unflatten(leaves)
        one = functools.partial(_step, stage, endless, shared)
        return jax.vmap(one, (0, 0, 0, None))(rows, carry, told, cursors)

    return jax.jit(step, compiler_options=compat.brief_options(device))


compat.TRACE_CACHES.append(_compiled.cache_clear)


class Stepper:
    """All the rows of a job in step, one batch of points at a time. Values are float64.

    Attributes:
        asked: The points that are waiting for values, shaped `(rows, count, dims)`.
        ended: Which rows were over after the last whole iteration. `endless` ones have no budget.
        best: Each row's best value.
        between_iterations: Whether the last `tell` completed an iteration, or the start.
    """

    def __init__(self, job: Job, endless: bool = False) -> None:
        self._job, self._endless, self.hardware = job, endless, job.hardware.for_host_values()
        leaves, self._structure = jax.tree.flatten((job.shared, job.rows(np.arange(job.size))))
        with self.hardware.settings():
            self._leaves = jax.device_put(leaves, self.hardware.devices[0])
        self.compile_seconds, self._steps = 0.0, dict[_Stage, Any]()
        self._carry: Any = None
        self._move, self._cursor = _START, 0
        self.between_iterations = False
        sizes, traits = self._call(_Stage(None, False, _START), None, None)
        self._sizes, self._traits = [int(np.asarray(size)[0]) for size in sizes], traits.value

    def restore(self, state: State) -> None:
        """Go on from the state after a whole iteration."""
        self._put(_Carry(state))
        self.between_iterations = True
        self._move, self._cursor = self._next(_START, 0)[:2]
        self._call(_Stage(None, False, self._move), None, None)

    def template(self, told: Told) -> State:
        """The shapes of the state, given those of what will be told first."""
        with self.hardware.settings():
            step = self._program(_Stage(_START, True, self._next(_START, 0)[0]))
            carry = step.eval_shape(self._leaves, self._carry, self._needed(told), None)[0]
            return jax.eval_shape(Packed.unpack, carry).state

    def tell(self, told: Told) -> None:
        """Take the values of the points that were asked, with leading axes `(rows, count)`."""
        move, cursor, whole = self._next(self._move, self._cursor + self.asked.shape[1])
        involved = (self._traits[m] for m in (self._move, move) if m != _START)
        at_once = all(at_once for at_once, _ in involved)
        cursors = None if at_once else np.array([self._cursor, cursor], np.int32)
        self._call(_Stage(self._move, whole, move), self._needed(told), cursors)
        self._move, self._cursor, self.between_iterations = move, cursor, whole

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
            pairs = jax.tree.map(lambda *pair: np.stack(pair, 1), record.best, arrived)
            record = record._replace(best=best_of(pairs))
        return record._replace(iteration=state.iteration)

    def snapshot(self) -> tuple[Any, ...]:
        """All that changes, as NumPy arrays."""
        return self._get(), self.asked, self._move, self._cursor

    def resume(self, snapshot: tuple[Any, ...]) -> None:
        """Go on from a `snapshot`."""
        carry, self.asked, self._move, self._cursor = snapshot
        self._put(carry)

    def _get(self) -> _Carry:
        with self.hardware.settings():
            return jax.device_get(self._carry).unpack()

    def _put(self, carry: _Carry) -> None:
        packed = Packed.of(np, carry, (self._job.size,))
        with self.hardware.settings():
            self._carry = jax.device_put(packed, self.hardware.devices[0])

    def _needed(self, told: Told) -> Any:
        wanted = self._job.method._detailed if self._move == _START else self._traits[self._move][1]
        return told if wanted else told._replace(details=None)

    def _next(self, move: int, cursor: int) -> tuple[int, int, bool]:
        """The move and the cursor that follow, and whether an iteration ends before them."""
        whole = move == _START
        move, cursor = (0, 0) if whole else (move, cursor)
        while cursor >= self._sizes[move]:
            move, cursor = (move + 1) % len(self._sizes), 0
            whole |= move == 0
        return move, cursor, whole

    def _program(self, stage: _Stage) -> Any:
        return _compiled(self._structure, stage, self._endless, self.hardware.devices[0])

    def _call(self, stage: _Stage, told: Any, cursors: Any) -> Any:
        began, is_new = time.monotonic(), stage not in self._steps
        with self.hardware.settings():
            if is_new:
                self._steps[stage] = self._program(stage)
            carry, report, plan = self._steps[stage](self._leaves, self._carry, told, cursors)
            report = np.asarray(report)
        self._carry, self.ended, self.best = carry, report[:, 0] > 0, report[:, 1]
        self.asked = report[:, 2:].reshape(len(report), -1, self._job.problem.dims)
        self.compile_seconds += is_new * (time.monotonic() - began)
        return plan


def best_of(points: Points) -> Points:
    """Each row's first best point, for NumPy arrays with the leading axes `(rows, count)`."""
    x, fun, violation = points
    fun = np.where(np.isnan(fun), np.inf, fun)
    if violation is not None:
        violation = np.where(np.isnan(violation) | (fun == np.inf), np.inf, violation)
    first = np.lexsort((fun,) if violation is None else (fun, violation))[:, 0]
    return jax.tree.map(lambda a: a[np.arange(len(a)), first], Points(x, fun, violation))
