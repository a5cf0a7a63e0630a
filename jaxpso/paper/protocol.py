"""The paper's experiments, and two that it lacks, as sweeps."""

import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxpso.benchmarks.catalogue import CATALOGUE, benchmark
from jaxpso.core.checks import one_of
from jaxpso.methods.presets import preset
from jaxpso.methods.protocol import Algorithm
from jaxpso.paper import published
from jaxpso.problems.problem import Problem
from jaxpso.sweeps.sweep import sweep

# Each CLUS method, and the plain method that the paper sets it against.
PAIRS = {"r-pso-clus": "riw-pso", "l-pso-clus": "ldiw-pso"}
METHODS = ["riw-pso", "r-pso-clus", "ldiw-pso", "l-pso-clus"]
TABLES = [*map(str, range(4, 21)), "checks"]
ITERATIONS = {20: 2000, 30: 3000}
SHORT_RUN = 1500
# The size at which Table 10 is run. The paper gives none, so this is an assumption.
ASSUMED_DIMS = 10

CHECK_PROBLEMS = ("ackley", "griewank", "levy", "rastrigin", "rosenbrock", "sphere", "step")
CHECK_VARIANTS: dict[str, dict[str, Any]] = {
    "centred": {},
    "shifted": {"shift": True},
    "shifted and rotated": {"shift": True, "rotate": True},
}
CHECK_BASELINE = "riw-pso, 120 particles"


@dataclasses.dataclass(frozen=True)
class Selection:
    """Which part of the experiments to run. None means all."""

    tables: tuple[str, ...] = tuple(TABLES)
    problems: tuple[str, ...] | None = None
    dims: tuple[int, ...] | None = None
    runs: int = published.RUNS
    seed: int = 0
    updating: str = "immediate"

    def __post_init__(self) -> None:
        for table in self.tables:
            one_of("table", table, TABLES)
        for problem in self.problems or ():
            one_of("benchmark", problem, CATALOGUE)
        for dims in self.dims or ():
            one_of("size", str(dims), ("2", "5", "6", "10", "20", "30", "100"))

    def cells(self, first: int, last: int) -> pd.DataFrame:
        """The chosen rows of the published tables from `first` to `last`."""
        tables = {int(table) for table in self.tables if table.isdigit()}
        tables |= {*range(11, 15)} if 19 in tables else set()
        tables |= {*range(15, 19)} if 20 in tables else set()
        cells = published.results()
        cells = cells[cells["table"].isin(tables) & cells["table"].between(first, last)]
        if self.problems:
            cells = cells[cells["problem"].isin(self.problems)]
        if self.dims:
            cells = cells[cells["dims"].isin(self.dims) | cells["dims"].isna()]
        return cells.astype({"dims": "Int64"})


QUICK = Selection(
    problems=("booth", "griewank", "rastrigin", "sphere", "step"), dims=(2, 10), runs=10
)


class Experiment(NamedTuple):
    """One sweep. `part` is `"main"`, `"glspso"`, `"psolis"` or `"checks"`."""

    part: str
    problems: list[Problem]
    methods: dict[str, Algorithm]
    options: dict[str, Any]

    @property
    def name(self) -> str:
        """The name of its folder."""
        return f"{self.part}-{self.problems[0].dims}d"


def experiments(selection: Selection) -> Iterator[Experiment]:
    """The sweeps behind a selection, one for each part and size."""

    def methods(cells: pd.DataFrame, *readings: str) -> dict[str, Algorithm]:
        names = [*(name for name in METHODS if name in set(cells["method"])), *readings]
        return {n: preset(n, updating=selection.updating, velocity_range="literal") for n in names}

    for dims, cells in selection.cells(11, 18).groupby("dims"):
        problems = [benchmark(name, dims) for name in cells["problem"].unique()]
        options = {"iterations": ITERATIONS.get(dims, SHORT_RUN), "history": True}
        yield Experiment("main", problems, methods(cells), options)

    # The paper does not state this set-up. A box of 500 and 1000 iterations fits its figures.
    for dims, cells in selection.cells(4, 9).groupby("dims"):
        names = cells["problem"].unique()
        problems = [Problem(benchmark(name).fun, [(-500, 500)] * dims) for name in names]
        yield Experiment("glspso", problems, methods(cells, "golden-pso"), {"iterations": 1000})

    if not (cells := selection.cells(10, 10)).empty:
        problems = [benchmark(name, ASSUMED_DIMS) for name in cells["problem"].unique()]
        chosen = methods(cells, "interpolation-pso")
        yield Experiment("psolis", problems, chosen, {"iterations": SHORT_RUN})

    sizes = [dims for dims in selection.dims or [30] if dims in (10, 20, 30)]
    names = [name for name in CHECK_PROBLEMS if name in (selection.problems or CHECK_PROBLEMS)]
    if "checks" in selection.tables and sizes and names:
        yield _checks(names, max(sizes))


def _checks(names: list[str], dims: int) -> Experiment:
    """Every method gets the evaluations that CLUS has in the paper, with deferred updating."""
    problems = [benchmark(name, dims, **how) for how in CHECK_VARIANTS.values() for name in names]
    methods = {
        "r-pso-clus": preset("r-pso-clus"),
        "r-pso-clus, aligned donors": preset("r-pso-clus", donors="aligned"),
        CHECK_BASELINE: preset("riw-pso", particles=120),
        "riw-pso, 20 particles": preset("riw-pso"),
        "lus": preset("lus"),
    }
    budget = 120 * (ITERATIONS.get(dims, SHORT_RUN) + 1)
    return Experiment("checks", problems, methods, {"max_evaluations": budget})


def run_experiments(
    selection: Selection, out: Path, **options: Any
) -> dict[str, list[pd.DataFrame]]:
    """Run or resume each sweep in its own folder, and give the tables of each part.

    `options` are `progress` and `devices`, as for `sweep`.
    """
    planned = list(experiments(selection))
    if not planned:
        raise ValueError("The paper has no cell for these tables, problems and sizes. Choose more.")
    parts: dict[str, list[pd.DataFrame]] = {}
    for number, experiment in enumerate(planned, 1):
        if options["progress"]:
            print(f"[{number}/{len(planned)}] {experiment.name}", file=sys.stderr)
        table = sweep(
            experiment.problems,
            experiment.methods,
            runs=selection.runs,
            seed=selection.seed,
            dtype="float64",
            out=out / "sweeps" / experiment.name,
            **options,
            **experiment.options,
        )
        if not table.attrs["complete"]:
            raise KeyboardInterrupt
        parts.setdefault(experiment.part, []).append(table)
    return parts
