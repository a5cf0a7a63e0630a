"""What a sweep will compute, and which of its cells can share a compiled program."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.loop import Rules
from jaxpso.methods.clus import CLUS, TILE
from jaxpso.methods.protocol import Method
from jaxpso.problems.problem import Problem
from jaxpso.runtime.block import Rows, Shared, kind, make_shared, partition, stack_methods
from jaxpso.runtime.budget import affordable_iterations
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.job import run_keys, situation

# The trials stay one batch, which needs no inner loop, if padding costs no cell more than this.
_PADDING = 1.5
# There is room for this many tiles, or twice or four times as many and so on, so that most later
# sweeps find their program compiled.
_FEWEST_TILES = 16


def buckets(
    cells: list[Method], others: Sequence[int] = (), tiles: bool = True
) -> Iterator[tuple[np.ndarray, list[Method]]]:
    """The cells that share a program, and methods of one structure for them.

    With `tiles`, those are all that differ in no shape but `max_t`, and the structure would also
    serve the `others` values of it. Without, they are those that need little padding.
    """
    for alike in partition(map(structure, cells)):
        if not _clus(cells[alike[0]]):
            yield alike, [cells[i] for i in alike]
            continue
        particles, trials = cells[alike[0]].particles, trials_of(cells[i] for i in alike)
        for near in [np.arange(len(alike))] if tiles else _similar(particles, trials):
            room = _room(particles, [*(trials[i] for i in near), *others])
            yield alike[near], [_padded(cells[i], *room) for i in alike[near]]


def structure(method: Method) -> Hashable:
    """What two methods must have in common to share a program."""
    return jax.tree.structure(_padded(method, 0, tiled=False) if _clus(method) else method)


def trials_of(methods: Iterable[Method]) -> tuple[int, ...]:
    """The `max_t` of those that have CLUS."""
    return tuple(search.max_t for search in map(_clus, methods) if search)


def padded_width(method: Method) -> int:
    """The evaluations of an iteration with its padding, of which tiles count as one."""
    if (search := _clus(method)) is None:
        return int(method._evaluations())
    return method.particles + (TILE if search._tiled else search.max_t)


def is_tiled(method: Method) -> bool:
    """Whether its trials come in tiles."""
    return (search := _clus(method)) is not None and search._tiled


def _similar(particles: int, trials: Sequence[int]) -> list[np.ndarray]:
    """The positions of the numbers of trials, in groups that `_room` pads to one batch."""
    room, most = {}, max(trials)
    for count in sorted(set(trials), reverse=True):
        room[count] = most = most if _pads(particles, count, most) else count
    return partition(room[count] for count in trials)


def _pads(particles: int, fewest: int, most: int) -> bool:
    return most <= TILE or particles + most <= _PADDING * (particles + fewest)


def _room(particles: int, trials: list[int]) -> tuple[int, bool]:
    """The `max_t` that serves all these numbers of trials, and whether they come in tiles."""
    fewest, most = min(trials), max(trials)
    if _pads(particles, fewest, most):
        return most, False
    tiles = max(_FEWEST_TILES, 2 ** math.ceil(math.log2(most / TILE)))
    return tiles * TILE, True


def _clus(method: Method) -> CLUS | None:
    search = getattr(method, "local_search", None)
    return search if isinstance(search, CLUS) else None


def _padded(method: Any, max_t: int, tiled: bool) -> Method:
    return evolve(method, local_search=evolve(method.local_search, max_t=max_t, _tiled=tiled))


# What is to be done about a row.
DONE, UNDER_WAY, MISSING = range(3)


class Steady(NamedTuple):
    """For a series of sweeps whose cells change, and which should all use the same few programs.

    Their `max_t` lies between the least and the most of `trials`. A typical sweep has `items` runs
    on each problem.
    """

    trials: tuple[int, ...]
    items: int


@dataclasses.dataclass(frozen=True)
class Plan:
    """Problems × cells × runs, where a cell is a method at one point of the grid.

    Row `(problem * len(cells) + cell) * len(runs) + run` of the table is that run. `traced` has
    each problem with its functions traced, or None if they are called from Python.
    """

    problems: list[Problem]
    traced: list[Problem | None]
    cells: list[Method]
    runs: range
    seed: int
    rules: Rules
    hardware: Hardware
    iterations: int | None = None
    max_evaluations: int | None = None
    extras: tuple[str, ...] = ()
    steady: Steady | None = None

    @functools.cached_property
    def choices(self) -> list["ChosenMethods"]:
        """The methods that really run. Some choose theirs by the problem and the budget."""
        problems, found = np.arange(len(self.problems)), []
        for cells in partition(type(cell)._choose is Method._choose for cell in self.cells):
            methods = [self.cells[cell] for cell in cells]
            if type(methods[0])._choose is Method._choose:
                found.append(self._choice(problems, cells, methods))
                continue
            situations = [
                known._replace(differentiable=functools.cache(known.differentiable))
                for pair in zip(self.problems, self.traced, strict=True)
                for known in [situation(*pair, self.hardware, self.max_evaluations)]
            ]
            chosen = [[method._choose(each) for method in methods] for each in situations]
            for alike in partition(map(_value, chosen)):
                found.append(self._choice(alike, cells, chosen[alike[0]]))
        return found

    def _choice(
        self, problems: np.ndarray, cells: np.ndarray, methods: list[Method]
    ) -> "ChosenMethods":
        budgets = [affordable_iterations(m, self.iterations, self.max_evaluations) for m in methods]
        return ChosenMethods(problems, cells, methods, np.array(budgets, np.int32))

    def groups(self, states: np.ndarray) -> Iterator["Group"]:
        """Split the rows that are not `DONE` by what a program can do for them all at once."""
        states = states.reshape(len(self.problems), len(self.cells), len(self.runs))
        for choice in self.choices:
            hosted = np.array([self.traced[problem] is None for problem in choice.problems])
            for problem in choice.problems[hosted, None]:
                for i, method in enumerate(choice.methods):
                    yield from self._split(states, problem, choice, np.array([i]), [method])
            traced = choice.problems[~hosted]
            trials = self.steady.trials if self.steady else ()
            tiles = self.steady is not None or not self._is_long(choice)
            for bucket, padded in buckets(choice.methods, trials, tiles) if len(traced) else ():
                cells = choice.cells[bucket]
                keys = (
                    (kind(self.problems[p], padded[0]), states[p, cells].tobytes()) for p in traced
                )
                for alike in partition(keys):
                    yield from self._split(states, traced[alike], choice, bucket, padded)

    def _is_long(self, choice: "ChosenMethods") -> bool:
        """Whether the speed of the iterations matters more than the number of programs."""
        dims = [self.problems[p].dims for p in choice.problems]
        evaluations = np.array([method._evaluations() for method in choice.methods], float)
        coordinates = evaluations @ choice.iterations * len(self.runs) * sum(dims)
        return bool(coordinates >= self.hardware.policy.long_sweep * len(set(dims)))

    def _split(
        self,
        states: np.ndarray,
        problems: np.ndarray,
        choice: "ChosenMethods",
        bucket: np.ndarray,
        methods: list[Method],
    ) -> Iterator["Group"]:
        cells = choice.cells[bucket]
        for state in (UNDER_WAY, MISSING):
            if len(items := np.flatnonzero(state == states[problems[0], cells].T)):
                budgets = choice.iterations[bucket]
                yield Group(self, problems, cells, methods, budgets, items, state == UNDER_WAY)


class ChosenMethods(NamedTuple):
    """What some cells run on some problems, and for how many iterations."""

    problems: np.ndarray
    cells: np.ndarray
    methods: list[Method]
    iterations: np.ndarray


@dataclasses.dataclass(frozen=True)
class Group:
    """Problems of one size, and cells of one structure: the work of one compiled program.

    Its `items` are numbered `run * len(cells) + cell`, so that they go round by round, and each is
    a row for every problem. If `resumed`, they all go on from snapshots. `hosts` processes each
    have such a group.
    """

    plan: Plan
    problems: np.ndarray
    cells: np.ndarray
    methods: list[Method]
    iterations: np.ndarray
    items: np.ndarray
    resumed: bool
    hosts: int = 1

    @property
    def on_host(self) -> bool:
        """Whether it is one cell on one problem that is called from Python."""
        return self.plan.traced[self.problems[0]] is None

    @functools.cached_property
    def evaluations(self) -> np.ndarray:
        """What an iteration of each cell costs, without the padding."""
        return np.array([method._evaluations() for method in self.methods], np.int64)

    @property
    def budget(self) -> int:
        """The evaluations that the iterations of all its rows may take."""
        cells = self.items % len(self.cells)
        return int(self.iterations[cells] @ self.evaluations[cells]) * len(self.problems)

    @functools.cached_property
    def width(self) -> int:
        """The evaluations of an iteration that take up memory together."""
        return max(map(padded_width, self.methods))

    @functools.cached_property
    def length(self) -> int:
        """The work of its longest run, in iterations of that width."""
        tiles = np.maximum(self.evaluations / self.width, 1)
        return int((self.iterations * tiles).max())

    @functools.cached_property
    def shared(self) -> Shared:
        """What all its rows have in common."""
        problems = [self.plan.traced[p] or self.plan.problems[p] for p in self.problems]
        rules, dtype = self.plan.rules, self.plan.hardware.dtype
        if not self.on_host:
            rules = rules._replace(target=rules.target.astype(dtype))
        return make_shared(problems, None, rules, dtype)

    @functools.cached_property
    def _stacked(self) -> Method:
        return stack_methods(self.methods, self.plan.hardware.dtype)

    def rows(self, items: np.ndarray) -> Rows:
        """The inputs for these items."""
        runs, cells = np.divmod(items, len(self.cells))
        methods = jax.tree.map(lambda values: values[cells], self._stacked)
        keys = run_keys(self.plan.seed, runs + self.plan.runs.start)
        return Rows(keys, methods, self.iterations[cells])

    def row_numbers(self, items: np.ndarray) -> np.ndarray:
        """The table's rows for these items, shaped `(items, problems)`."""
        runs, cells = np.divmod(items[:, None], len(self.cells))
        pairs = self.problems * len(self.plan.cells) + self.cells[cells]
        return pairs * len(self.plan.runs) + runs


def _value(methods: list[Method]) -> Hashable:
    leaves, structure = jax.tree.flatten(methods)
    return structure, tuple(np.asarray(leaf).tobytes() for leaf in leaves)
