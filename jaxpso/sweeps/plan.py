"""What a sweep will compute, and which of its cells can share a compiled program."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpso.core.checks import LARGEST_COUNT
from jaxpso.loop import Rules
from jaxpso.methods.external import is_external
from jaxpso.methods.protocol import TILE, Algorithm
from jaxpso.methods.records import Measure
from jaxpso.methods.stages import evaluations, stages_of
from jaxpso.problems.problem import SHARED, Problem
from jaxpso.runtime.block import Rows, Shared, kind, make_shared, partition, stack_methods
from jaxpso.runtime.budget import Cost, budgeted
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.job import run_keys, situation
from jaxpso.tracing.methods import bind, count_of, needs_tracing, require_measurable, structure

# Its points stay one batch, which needs no inner loop, if padding costs no cell more than this.
_PADDING = 1.5
# There is room for this many tiles, or twice or four times as many and so on, so that most later
# sweeps find their program compiled.
_FEWEST_TILES = 16


def buckets(
    cells: list[Algorithm], others: Sequence[int] = (), tiles: bool = True
) -> Iterator[tuple[np.ndarray, list[Algorithm]]]:
    """The cells that share a program, and methods of one structure for them.

    With `tiles`, those are all that differ in no shape but their count, such as `max_t`, and the
    structure would also serve the `others` values of it. Without, they need little padding.
    """
    for alike in partition(map(structure, cells)):
        if not (counts := counts_of(cells[i] for i in alike)):
            yield alike, [cells[i] for i in alike]
            continue
        rest = evaluations(cells[alike[0]]) - counts[0]
        for near in [np.arange(len(alike))] if tiles else _similar(rest, counts):
            room = _room(rest, [*(counts[i] for i in near), *others])
            yield alike[near], [cells[i]._padded(*room) for i in alike[near]]


def counts_of(methods: Iterable[Algorithm]) -> tuple[int, ...]:
    """The counts of those that have one to pad."""
    return tuple(count for count in map(count_of, methods) if count is not None)


def _with_one_room(cells: list[Algorithm], others: Sequence[int]) -> list[Algorithm]:
    """For the host, which never sees the padding: all counts get the room of the largest."""
    if len(counts := {*counts_of(cells), *others}) < 2:
        return cells
    return [cell if count_of(cell) is None else cell._padded(max(counts), False) for cell in cells]


def _similar(rest: int, counts: Sequence[int]) -> list[np.ndarray]:
    """The positions of the counts, in groups that `_room` pads to one batch."""
    room, most = {}, max(counts)
    for count in sorted(set(counts), reverse=True):
        room[count] = most = most if _pads(rest, count, most) else count
    return partition(room[count] for count in counts)


def _pads(rest: int, fewest: int, most: int) -> bool:
    return most <= TILE or rest + most <= _PADDING * (rest + fewest)


def _room(rest: int, counts: list[int]) -> tuple[int, bool]:
    """The room for all these counts, beside the `rest` of an iteration, and whether it is tiled."""
    fewest, most = min(counts), max(counts)
    if _pads(rest, fewest, most):
        return most, False
    tiles = max(_FEWEST_TILES, 2 ** math.ceil(math.log2(most / TILE)))
    return tiles * TILE, True


# What is to be done about a row.
DONE, UNDER_WAY, MISSING = range(3)


class Steady(NamedTuple):
    """For a series of sweeps whose cells change, and which should all use the same few programs.

    Their count lies between the least and the most of `counts`. A typical sweep has `items` runs
    on each problem.
    """

    counts: tuple[int, ...]
    items: int


@dataclasses.dataclass(frozen=True)
class Plan:
    """Problems × cells × runs, where a cell is a method at one point of the grid.

    Row `(problem * len(cells) + cell) * len(runs) + run` of the table is that run. `traced` has
    each problem with its functions traced, or None if they are called from Python, and `budgets`
    has the most evaluations on each, or None.
    """

    problems: list[Problem]
    traced: list[Problem | None]
    cells: list[Algorithm]
    runs: range
    seed: int
    rules: Rules
    hardware: Hardware
    iterations: int | None
    budgets: list[int | None]
    extras: tuple[str, ...] = ()
    records: tuple[Measure, ...] = ()
    steady: Steady | None = None

    @functools.cached_property
    def choices(self) -> list["ChosenMethods"]:
        """The methods that really run. Some choose theirs by the problem and the budget."""
        found: list[ChosenMethods] = []
        kinds = ((c._chooses, is_external(c), needs_tracing(c, self.records)) for c in self.cells)
        for cells in partition(kinds):
            for problems, methods in self._chosen([self.cells[cell] for cell in cells]):
                found += self._bound(problems, cells, methods)
        require_measurable(self.records, [m for choice in found for m in choice.methods])
        return found

    def _chosen(self, methods: list[Algorithm]) -> list[tuple[np.ndarray, list[Algorithm]]]:
        """The problems on which the methods make the same choices, and those choices."""
        shares = any(problem.stochastic == SHARED for problem in self.problems)
        if is_external(methods[0]) or not (methods[0]._chooses or shares):
            return [(np.arange(len(self.problems)), methods)]
        situations = [
            known._replace(differentiable=functools.cache(known.differentiable))
            for problem, traced, budget in zip(
                self.problems, self.traced, self.budgets, strict=True
            )
            for known in [situation(problem, traced, self.hardware, budget)]
        ]
        chosen = [[method._choose(each) for method in methods] for each in situations]
        return [(alike, chosen[alike[0]]) for alike in partition(map(_value, chosen))]

    def _bound(
        self, problems: np.ndarray, cells: np.ndarray, methods: list[Algorithm]
    ) -> Iterator["ChosenMethods"]:
        """The user's code is traced once for each kind of problem."""
        by_kind = needs_tracing(methods[0], self.records)
        kinds = (by_kind and (kind(self.problems[p]), self.traced[p] is None) for p in problems)
        for alike in partition(kinds):
            problem, traced = self.problems[problems[alike[0]]], self.traced[problems[alike[0]]]
            hardware = self.hardware if traced else self.hardware.for_host_values()
            bound = bind(methods, self.records, problem, traced, hardware, pad=True)
            most = None if is_external(methods[0]) else self.iterations
            for same in partition(self.budgets[p] for p in problems[alike]):
                own = problems[alike][same]
                pairs = [budgeted(m, most, self.budgets[own[0]]) for m in bound]
                ready, iterations = zip(*pairs, strict=True)
                yield ChosenMethods(own, cells, list(ready), np.array(iterations, np.int32))

    def groups(self, states: np.ndarray) -> Iterator["Group"]:
        """Split the rows that are not `DONE` by what a program can do for them all at once."""
        states = states.reshape(len(self.problems), len(self.cells), len(self.runs))
        for choice in self.choices:
            hosted = np.array([self.traced[problem] is None for problem in choice.problems])
            hosted |= is_external(choice.methods[0])
            traced = choice.problems[~hosted]
            counts = self.steady.counts if self.steady else ()
            stepped = _with_one_room(choice.methods, counts) if hosted.any() else []
            for problem in choice.problems[hosted, None]:
                for i, method in enumerate(stepped):
                    yield from self._split(states, problem, choice, np.array([i]), [method])
            tiles = self.steady is not None or not self._is_long(choice)
            for bucket, padded in buckets(choice.methods, counts, tiles) if len(traced) else ():
                cells = choice.cells[bucket]
                keys = (
                    (kind(self.problems[p], padded[0]), states[p, cells].tobytes()) for p in traced
                )
                for alike in partition(keys):
                    # Problems that share a program are evaluated together.
                    most = (self.hardware.batch_size or LARGEST_COUNT) // len(self.hardware.devices)
                    for some in np.array_split(traced[alike], math.ceil(len(alike) / most)):
                        yield from self._split(states, some, choice, bucket, padded)

    def _is_long(self, choice: "ChosenMethods") -> bool:
        """Whether the speed of the iterations matters more than the number of programs."""
        dims = [self.problems[p].dims for p in choice.problems]
        costs = np.array(list(map(evaluations, choice.methods)), float)
        coordinates = costs @ choice.iterations * len(self.runs) * sum(dims)
        return bool(coordinates >= self.hardware.policy.long_sweep * len(set(dims)))

    def _split(
        self,
        states: np.ndarray,
        problems: np.ndarray,
        choice: "ChosenMethods",
        bucket: np.ndarray,
        methods: list[Algorithm],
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
    methods: list[Algorithm]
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
    methods: list[Algorithm]
    iterations: np.ndarray
    items: np.ndarray
    resumed: bool
    hosts: int = 1

    @property
    def on_host(self) -> bool:
        """Whether it is one cell on one problem, of which either is called from Python."""
        return self.external or self.plan.traced[self.problems[0]] is None

    @property
    def external(self) -> bool:
        """Whether its method is an external solver."""
        return is_external(self.methods[0])

    @functools.cached_property
    def evaluations(self) -> np.ndarray:
        """What an iteration of each cell costs, without the padding."""
        return np.array(list(map(evaluations, self.methods)), np.int64)

    def cost(self, cells: np.ndarray | int | slice) -> Cost:
        """That of these cells, by their places in the group."""
        lifetimes = None if self.methods[0]._lifetimes is None else self._stacked._lifetimes[cells]
        return Cost(self.methods[0].particles, self.evaluations[cells], lifetimes)

    @property
    def budget(self) -> int:
        """The evaluations that the iterations of all its rows may take."""
        each = self.cost(slice(None)).after(self.iterations) - self.methods[0].particles
        return int(each[self.items % len(self.cells)].sum()) * len(self.problems)

    @functools.cached_property
    def width(self) -> int:
        """The evaluations of an iteration that take up memory together. Tiles count as one."""
        stages = stages_of(self.methods[0], ahead=True)
        return sum(stage.batch if (stage.batch or 1) > 1 else stage.size for stage in stages)  # type: ignore[misc]

    @property
    def tiled(self) -> bool:
        """Whether a stage's points come in tiles."""
        return any(s.repeats and s.batch == TILE for s in stages_of(self.methods[0], ahead=True))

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
    def _stacked(self) -> Algorithm:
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


def _value(methods: list[Algorithm]) -> Hashable:
    leaves, structure = jax.tree.flatten(methods)
    return structure, tuple(np.asarray(leaf).tobytes() for leaf in leaves)
