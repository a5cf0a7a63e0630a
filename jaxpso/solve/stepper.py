"""The core's moves, turned inside out: the host asks for points and tells their values."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.loop import Record, State, conclude, first_positions, first_state, next_turn
from jaxpso.methods.protocol import Swarm
from jaxpso.runtime.block import Rows, Shared
from jaxpso.solve.job import Job


def _for_each_run(function: Any) -> Any:
    """Compile `function(move, shared, row, *more)`, mapped over the rows and `more`."""

    @functools.partial(jax.jit, static_argnums=0)
    def mapped(move: int | None, shared: Shared, *rows: Any) -> Any:
        return jax.vmap(functools.partial(function, move, shared))(*rows)

    return mapped


@_for_each_run
def _scatter(_: None, shared: Shared, row: Rows) -> tuple[Array, Array, list[Any]]:
    (problem,), draws = shared.problems, Draws.of(row.key, 0)
    x = first_positions(draws, problem, row.method, shared.x0)
    return x, problem._snap(x), [m.size for m in row.method._moves(problem, ahead=False)]


@_for_each_run
def _begin(_: None, shared: Shared, row: Rows, told: Points) -> State:
    draws = Draws.of(row.key, 0)
    return first_state(
        draws, shared.problems[0], row.method, row.iterations, Points.scored(*told), None
    )


def _stage(move: int, shared: Shared, row: Rows, state: State) -> tuple[Any, Any]:
    moves = row.method._moves(shared.problems[0], ahead=False)
    return moves[move], next_turn(row.key, state)


@_for_each_run
def _propose(
    move: int, shared: Shared, row: Rows, state: State, swarm: Swarm, cursor: Array
) -> Any:
    current, turn = _stage(move, shared, row, state)
    swarm, x = current.propose(turn, swarm, cursor)
    return swarm, x, shared.problems[0]._snap(x)


@_for_each_run
def _accept(
    move: int, shared: Shared, row: Rows, state: State, swarm: Swarm, cursor: Array, told: Points
) -> State:
    """The state that the iteration would leave if it ended after these points."""
    current, turn = _stage(move, shared, row, state)
    swarm, _ = current.accept(turn, swarm, cursor, Points.scored(*told))
    return shared.rules.hold(
        state, conclude(state, swarm, shared.problems[0], row.method), LARGEST_COUNT
    )


class Stepper:
    """All the runs of a job in step, one batch of points at a time."""

    def __init__(self, job: Job) -> None:
        shared, self._job = job.shared, job
        # Without the user's functions, the compiled steps serve every objective.
        outline = evolve(shared.problems[0], _objective=None, _constraints=())
        inputs = shared._replace(problems=(outline,)), job.rows(np.arange(job.runs))
        with job.hardware.precision():
            self._inputs = jax.device_put(inputs, job.hardware.devices[0])
        x, snapped, sizes = self._call(_scatter, None)
        self._sizes = [int(size[0]) for size in sizes]
        self._asked: tuple[Any, Any, Any] | None = None, x, snapped
        self._move, self._cursor = 0, 0
        self._latest: Any = None
        self.state: Any = None

    def restore(self, state: State) -> None:
        """Go on from the state after a whole iteration."""
        self.state = self._latest = state
        self._asked = None

    def template(self) -> State:
        """The shapes of the state."""
        assert self._asked is not None
        x = self._asked[1]
        scores = np.zeros(x.shape[:2], x.dtype)
        told = Points(x, scores, scores if self._job.problem._constraints else None)
        with self._job.hardware.precision():
            return jax.eval_shape(functools.partial(_begin, None), *self._inputs, told)

    def ask(self) -> np.ndarray:
        """The points that are waiting for values, shaped `(runs, count, dims)`."""
        if self._asked is None:
            self._asked = self._call(
                _propose, self._move, self.state, self._latest.swarm, self._cursors()
            )
        return np.array(self._asked[2], np.float64)

    def tell(self, fun: np.ndarray, violation: np.ndarray | None) -> None:
        """Take their values, shaped `(runs, count)`."""
        assert self._asked is not None
        swarm, x, _ = self._asked
        with np.errstate(over="ignore"):
            told = Points(x, *jax.tree.map(lambda a: a.astype(x.dtype), (fun, violation)))
        if self.state is None:
            self.restore(self._call(_begin, None, told))
            return
        self._latest = self._call(_accept, self._move, self.state, swarm, self._cursors(), told)
        self._asked, self._cursor = None, self._cursor + fun.shape[1]
        while self._move < len(self._sizes) and self._cursor >= self._sizes[self._move]:
            self._move, self._cursor = self._move + 1, 0
        if self._move == len(self._sizes):
            self.state, self._move = self._latest, 0

    @property
    def between_iterations(self) -> bool:
        """Whether the last `tell` completed an iteration, or the start."""
        return self.state is not None and self.state is self._latest

    def record(self) -> Record:
        """The best so far, an unfinished iteration's points included."""
        return jax.device_get(self._latest.record._replace(iteration=self.state.iteration))

    def _cursors(self) -> np.ndarray:
        return np.full(self._job.runs, self._cursor, np.int32)

    def _call(self, function: Any, move: int | None, *more: Any) -> Any:
        with self._job.hardware.precision():
            return function(move, *self._inputs, *more)
