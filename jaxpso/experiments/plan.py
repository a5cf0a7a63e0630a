"""What a sweep will compute, and which of its cells can share a compiled program."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxpso.benchmarks.catalogue import benchmark
from jaxpso.core.checks import one_of
from jaxpso.core.pytree import evolve
from jaxpso.loop import Rules
from jaxpso.methods.clus import CLUS
from jaxpso.methods.presets import PRESETS, as_method, configure, setting_names
from jaxpso.methods.protocol import Method
from jaxpso.problems.problem import Problem
from jaxpso.runtime.block import Rows, Shared, make_shared, stack_methods
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.seeds import run_keys
from jaxpso.runtime.stack import kind

# Cells share a program if padding max_t costs none of them more than this factor.
_PADDING = 1.5


@dataclasses.dataclass(frozen=True)
class Group:
    """Problems of one size, and cells of one structure: the work of one compiled program.

    Its items are numbered `cell * runs + run`, and each item is a row for every problem.
    """

    problems: np.ndarray
    cells: np.ndarray
    runs: int
    seed: int
    shared: Shared
    methods: Any
    iterations: np.ndarray
    evaluations: np.ndarray

    def rows(self, items: np.ndarray) -> Rows:
        """The inputs for these items."""
        cells, runs = np.divmod(items, self.runs)
        methods = jax.tree.map(lambda values: values[cells], self.methods)
        return Rows(run_keys(self.seed, runs), methods, self.iterations[cells])


@dataclasses.dataclass(frozen=True)
class Plan:
    """Problems × cells × runs, where a cell is a method at one point of the grid.

    Row `(problem * len(cells) + cell) * runs + run` of the table is that run. `extras` names
    its optional columns.
    """

    problems: list[Problem]
    cells: list[Method]
    iterations: np.ndarray
    runs: int
    seed: int
    rules: Rules
    hardware: Hardware
    extras: tuple[str, ...] = ()

    def row_numbers(self, group: Group, items: np.ndarray) -> np.ndarray:
        """The table's rows for a group's items, shaped `(items, problems)`."""
        cells, runs = np.divmod(items[:, None], self.runs)
        return (group.problems * len(self.cells) + group.cells[cells]) * self.runs + runs

    def groups(self) -> Iterator[Group]:
        """Split the work by the size of the problem and the structure of the method."""
        dtype = self.hardware.dtype
        for cells, padded in _buckets(self.cells):
            methods = stack_methods(padded, dtype)
            evaluations = np.array([method._evaluations() for method in padded], np.int64)
            for problems in _partition(map(kind, self.problems)):
                chosen = [self.problems[i] for i in problems]
                shared = make_shared(chosen, None, self.rules, dtype)
                yield Group(
                    problems,
                    cells,
                    self.runs,
                    self.seed,
                    shared,
                    methods,
                    self.iterations[cells],
                    evaluations,
                )


def _partition(keys: Any) -> list[np.ndarray]:
    """The positions of each distinct key."""
    found: dict[Any, list[int]] = {}
    for position, key in enumerate(keys):
        found.setdefault(key, []).append(position)
    return [np.array(positions) for positions in found.values()]


def _pad(method: Any, evaluations: int) -> Method:
    """Give CLUS room for `evaluations` in an iteration. Its real trials stay as they are."""
    if not isinstance(getattr(method, "local_search", None), CLUS):
        return method
    search = evolve(method.local_search, max_t=evaluations - method.particles)
    return evolve(method, local_search=search)


def _buckets(cells: list[Method]) -> Iterator[tuple[np.ndarray, list[Method]]]:
    """Cells that have one structure once padded, the dearest first, and their padded methods."""
    costs = np.array([cell._evaluations() for cell in cells])
    for alike in _partition(jax.tree.structure(_pad(cell, 0)) for cell in cells):
        left = alike[np.argsort(-costs[alike], kind="stable")]
        while len(left):
            width = int(costs[left[0]])
            bucket, left = np.split(left, [np.count_nonzero(costs[left] * _PADDING >= width)])
            yield bucket, [_pad(cells[i], width) for i in bucket]


def read_problems(problems: Any) -> list[Problem]:
    """Read problems or benchmarks' names, one or several."""
    several = [problems] if isinstance(problems, str) or not np.iterable(problems) else problems
    found = [benchmark(problem) if isinstance(problem, str) else problem for problem in several]
    for problem in found:
        if not isinstance(problem, Problem):
            raise TypeError(f"Cannot sweep over {problem!r}. Use jaxpso.Problem(fun, bounds).")
    labels = [f"{problem.name} in {problem.dims} dimensions" for problem in found]
    _require_distinct("problem", labels, "Give each Problem its own name=.")
    return found


def read_methods(methods: Any) -> dict[str, Method]:
    """Read methods or presets' names, one or several, or a dict that names them."""
    if isinstance(methods, Mapping):
        named = [(str(name), as_method(method)) for name, method in methods.items()]
    else:
        several = [methods] if isinstance(methods, str) or not np.iterable(methods) else methods
        named = [(_name(method), method) for method in map(as_method, several)]
    _require_distinct("method", [name for name, _ in named], "Name them in a dict.")
    return dict(named)


def _name(method: Method) -> str:
    """The preset that a method is, or else the one that it differs from in the fewest fields."""

    def fields(method: Any) -> dict[str, Any]:
        search = getattr(method, "local_search", None)
        return vars(method) | (vars(search) if search else {}) | {"local_search": type(search)}

    own = fields(method)
    kin = [name for name, known in PRESETS.items() if fields(known).keys() == own.keys()]
    if not kin:
        return type(method).__name__.lower()
    changes = {
        name: [k for k in setting_names(method) if fields(PRESETS[name])[k] != own[k]]
        for name in kin
    }
    name = min(kin, key=lambda name: len(changes[name]))
    texts = (
        f"{k}={'schedule' if callable(getattr(own[k], 'function', 0)) else own[k]}"
        for k in changes[name]
    )
    return f"{name}({', '.join(texts)})" if changes[name] else name


def _require_distinct(what: str, labels: list[str], fix: str) -> None:
    if not labels:
        raise ValueError(f"A sweep needs at least one {what}.")
    for positions in _partition(labels):
        if len(positions) > 1:
            raise ValueError(f"Two {what}s would both be listed as {labels[positions[0]]}. {fix}")


def make_cells(methods: list[Method], points: list[dict[str, Any]]) -> list[Method]:
    """Each method at each point. A method ignores the settings that only others have."""
    cells: list[Method] = []
    known: dict[str, None] = {}
    for method in methods:
        own = setting_names(method)
        for point in points:
            names = own
            if "local_search" in point and "local_search" in own:
                names = setting_names(configure(method, {"local_search": point["local_search"]}))
            known |= dict.fromkeys(names)
            cells.append(configure(method, {k: v for k, v in point.items() if k in names}))
    for name in dict.fromkeys(name for point in points for name in point):
        one_of("grid name for these methods", name, known)
    return cells
