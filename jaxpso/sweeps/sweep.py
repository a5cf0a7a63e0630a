"""`sweep`: problems × methods × settings × runs."""

import json
import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from typing import Any, Literal

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from jaxpso.core.checks import warn, whole
from jaxpso.core.types import Json
from jaxpso.loop import DEFAULT_ITERATIONS
from jaxpso.methods.external import External, is_external
from jaxpso.methods.fields import as_searches
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.records import HISTORY, MEASURES, Measure, Recording, read_records
from jaxpso.methods.shrinking import shrinks
from jaxpso.problems.problem import SHARED, Problem
from jaxpso.runtime.budget import STALLS_ON_MINIBATCHES, require_threshold, stopping_rules
from jaxpso.runtime.driver import Progress, progress_bar
from jaxpso.runtime.hardware import Devices, Hardware
from jaxpso.runtime.job import Seed, read_seed
from jaxpso.runtime.program import Program
from jaxpso.runtime.signals import raising_on_sigterm
from jaxpso.solve.result import failures_of
from jaxpso.storage.code import describe_code, describe_solver, graphs_of, merged_code
from jaxpso.storage.description import describe, difference
from jaxpso.sweeps.cells import Grid, GridPoint, label_grid, read_grid
from jaxpso.sweeps.description import (
    CHOSEN_COLUMNS,
    Description,
    Revisions,
    conflict,
    newest_revisions,
    problem_key,
    record_names,
    with_revisions,
)
from jaxpso.sweeps.fill import Filling
from jaxpso.sweeps.folder import Folder, Location
from jaxpso.sweeps.hosts import ProcessGroup
from jaxpso.sweeps.inputs import (
    Budget,
    Methods,
    Problems,
    make_cells,
    read_budgets,
    read_methods,
    read_problems,
    require_free_names,
    require_known,
    require_runnable,
)
from jaxpso.sweeps.plan import Plan, Steady
from jaxpso.sweeps.problems import SweptProblem
from jaxpso.sweeps.store import Store, finished_revisions, held_sweeps
from jaxpso.sweeps.table import SPENT, Table, TableLayout
from jaxpso.tracing.methods import trace_schedules
from jaxpso.tracing.tracer import runs_on_host_by_request
from jaxpso.tracing.workers import Workers

# What NumPy spends on each small array, in numbers.
_ARRAY_OVERHEAD = 30


class RevisionError(Exception):
    """A call's earlier sweeps came from a stored revision of a method, which lacks the next one.

    The caller should begin again. The same `Sweeper` then takes the present revision throughout.
    """


class Sweeper:
    """Runs sweeps on these problems until `held` is closed. The arguments are those of `sweep`.

    After Ctrl-C, `run` gives the rows that are finished, and `interrupted` is true.
    """

    def __init__(
        self,
        held: ExitStack,
        problems: list[Problem],
        limits: dict[str, Any],
        *,
        seed: Seed,
        dtype: DTypeLike | None,
        devices: Devices,
        out: Location | None,
        columns: Sequence[str] = (),
        records: Sequence[Measure] = (),
        batch_size: int | None = None,
    ) -> None:
        self._held, self.processes = held, held.enter_context(ProcessGroup())
        if out is not None or self.processes.size > 1:
            held.enter_context(raising_on_sigterm())
        # A back end that starts waits only two minutes for those of the other processes.
        self.processes.meet()
        self.hardware = Hardware.find(devices, dtype, batch_size)
        held.enter_context(Workers())
        held.callback(self._warn_of_failures)
        self._objectives: list[SweptProblem] = []
        if all(runs_on_host_by_request(problem, self.hardware) for problem in problems):
            self.hardware = self.hardware.beside_host()
        self._limits, self._budgets = (
            limits.copy(),
            read_budgets(limits["max_evaluations"], problems),
        )
        if limits["iterations"] is None and limits["max_evaluations"] is None:
            self._limits["iterations"] = DEFAULT_ITERATIONS
        self._rules = stopping_rules(limits["target"], limits["stall"], np.dtype(float))
        self._folder, self._locked = None if out is None else Folder(out), False
        asked = {measure.name: measure for measure in records}
        agreed = self.processes.on_first(
            lambda: json.dumps(self._continued(seed, columns, list(asked))).encode()
        )
        self.seed, self._columns, self.recorded = json.loads(agreed)
        kept = sorted(self.recorded + [HISTORY] * (HISTORY in self._columns))
        self._records = tuple(asked.get(name, Measure(name)) for name in kept)
        if isinstance(seed, int | np.integer):
            self.seed = read_seed(seed)
        self._sampled = sampled = out is not None or self.processes.size > 1
        # Several processes compare their descriptions with each other, so each measures its own.
        sweeps = held_sweeps(self._folder) if self._folder and self.processes.size == 1 else []
        stored = [problem for sweep in sweeps for problem in sweep["problems"]]
        self._objectives = [
            SweptProblem(p, self.hardware, sampled=sampled, stored=stored) for p in problems
        ]
        for objective in self._objectives:
            own = self.hardware.dtype if objective.traced else float
            if objective.problem.stochastic == SHARED and limits["stall"] is not None:
                raise ValueError(STALLS_ON_MINIBATCHES)
            require_threshold(self._rules, objective.problem, own)
        self._programs: dict[Hashable, Program] = {}
        self._revisions: dict[str, int] = {}
        self._codes: dict[Hashable, dict[str, Json]] = {}
        self.compile_seconds, self.interrupted = 0.0, False

    def _warn_of_failures(self) -> None:
        for problem in (objective.problem for objective in self._objectives):
            if remark := failures_of(problem):
                warn(f"In {problem.name}:{remark}")

    def _continued(
        self, seed: Seed, columns: Sequence[str], records: list[str]
    ) -> tuple[int, list[str], list[str]]:
        """The seed, the optional columns and the records, as far as a folder has settled them."""
        if not (self._folder and (stored := held_sweeps(self._folder))):
            return read_seed(seed), list(columns), records
        kept = [name for name in CHOSEN_COLUMNS if name in stored[0]["optional columns"]]
        for name in (name for name in columns if name not in kept):
            raise ValueError(
                f"{self._folder.path} holds a different sweep ({CHOSEN_COLUMNS[name]}: False "
                f"there, but True here). Its runs kept no {name}: leave that out, or use another "
                "folder."
            )
        recorded = record_names(stored[0])
        if not {*recorded} - {*MEASURES} <= {*records} <= {*recorded}:
            raise ValueError(
                f"{self._folder.path} holds a different sweep (record: {recorded} there, but "
                f"{records} here). Ask for the same records, or use another folder."
            )
        return stored[0]["seed"] if seed is None else read_seed(seed), kept, recorded

    def run(
        self,
        methods: dict[str, Algorithm],
        points: list[GridPoint],
        runs: range,
        progress: Callable[[int], Progress] = lambda _: Progress(),
        *,
        among: Sequence[int] | None = None,
        steady: Steady | None = None,
    ) -> Table:
        """One sweep, on the problems at the positions `among` or on all.

        `progress(evaluations ahead)` gives whom to tell of them as they are made.
        """
        objectives = self._objectives if among is None else [self._objectives[i] for i in among]
        cells = make_cells(methods.values(), points)
        require_runnable(methods, [o.problem for o in objectives], self._limits, self.recorded)
        sweep, newest = self._settle_revisions(self._describe(objectives, methods, points, runs))
        layout = TableLayout([sweep], newest=newest)
        cells = trace_schedules([cells[at] for at in layout.origins.values()], self.hardware)

        def plan() -> Plan:
            return Plan(
                [objective.problem for objective in objectives],
                [objective.traced for objective in objectives],
                cells,
                runs,
                self.seed,
                self._rules,
                self.hardware,
                self._limits["iterations"],
                [self._budgets[id(objective.given)] for objective in objectives],
                tuple(self._columns),
                self._records,
                steady,
            )

        first = plan()
        sweep["starts"] = _starts(first, layout)
        if code := self._sampled and self._describe_code(methods, points, first, layout):
            sweep["code"] = code
        table = Table(layout, _array_bytes(first))
        self._agree(sweep)
        store, stored = self._open(table, objectives), self._folder is not None
        filling = Filling(table, objectives, store, stored, self.processes, self._programs)
        while filling.unfinished and not self.interrupted:
            if first.traced != [objective.traced for objective in objectives]:
                first = plan()
            self.interrupted = not filling.fill(first, progress)
        self.compile_seconds += filling.compile_seconds
        return table

    def _describe_code(
        self,
        methods: dict[str, Algorithm],
        points: list[GridPoint],
        plan: Plan,
        layout: TableLayout,
    ) -> dict[str, Json]:
        """For each method with code of the user's, what tells that code from an edited one."""
        names, dims = [key.method for key in layout.cells], min(p.dims for p in plan.problems)
        bound: dict[str, list[Algorithm]] = {}
        for choice in plan.choices:
            for cell, method in zip(choice.cells, choice.methods, strict=True):
                if method._binding:
                    bound.setdefault(names[cell], []).append(method)
        # Code may also come with a value of the grid, such as a local search.
        objects = {
            (name, id(value)): {name: value}
            for point in (points if bound else [])
            for name, value in point.items()
            if callable(value) or as_searches(value)
        }
        found = {name: describe_solver(m) for name, m in methods.items() if isinstance(m, External)}
        for name, cells in bound.items():
            code: dict[str, Json] = {}
            for key, point in [(None, {}), *objects.items()]:
                if (name, key) not in self._codes:
                    variant = make_cells([methods[name]], [point])
                    self._codes[name, key] = describe_code(
                        variant, plan.records, dims, self.hardware
                    )
                code = merged_code(code, self._codes[name, key])
            if code:
                found[name] = code | {"graphs": code["graphs"] | graphs_of(cells, self.hardware)}
        return found

    def _describe(
        self,
        objectives: list[SweptProblem],
        methods: dict[str, Algorithm],
        points: list[GridPoint],
        runs: range,
    ) -> Description:
        """Everything that decides the rows."""
        constrained = any(objective.problem._constraints for objective in objectives)
        budgets = {o.key: self._budgets[id(o.given)] for o in objectives}
        by_problem = callable(self._limits["max_evaluations"])
        uneven = self._records and any(shrinks(m) or is_external(m) for m in methods.values())
        with self.hardware.caller.applied():
            labels, objects = label_grid(points)
            sweep = {
                "problems": [objective.description for objective in objectives],
                "known": [objective.known() for objective in objectives],
                "methods": [{"name": name, **describe(method)} for name, method in methods.items()],
                "grid": labels,
                "grid objects": objects,
                "runs": len(runs),
                "first run": runs.start,
                "seed": self.seed,
                **{name: describe(limit) for name, limit in self._limits.items()},
                "max_evaluations": budgets if by_problem else budgets[objectives[0].key],
                "dtype": self.hardware.dtype.name,
                "optional columns": ["violation"] * constrained
                + self._columns
                + [SPENT] * bool(uneven),
            }
        platform = None if self.hardware.platform == "cpu" else self.hardware.platform
        optional = {"record": self.recorded, "platform": platform}
        return json.loads(json.dumps(sweep | {name: v for name, v in optional.items() if v}))

    def _settle_revisions(self, asked: Description) -> tuple[Description, Revisions]:
        """The sweep whose rows to give, and the newest revisions that its folder will hold.

        A method's rows are those of a stored revision if that has them all, and else of this one.
        """
        finished, stored = json.loads(self.processes.on_first(lambda: self._survey(asked)))
        for name, present in newest_revisions([asked]).items():
            possible = [*finished.get(name, ()), present]
            if self._revisions.setdefault(name, possible[0]) not in possible:
                self._revisions[name] = present
                raise RevisionError(name)
        newest = {name: max(n, stored.get(name, n)) for name, n in self._revisions.items()}
        return with_revisions(asked, self._revisions), newest

    def _survey(self, asked: Description) -> bytes:
        """The folder's `finished_revisions` and its newest ones, as JSON."""
        if not self._folder:
            return b"[{}, {}]"
        if not self._locked:
            self._held.enter_context(self._folder.writing())
            self._locked = True
        held = held_sweeps(self._folder)
        finished = finished_revisions(self._folder, held, asked)
        return json.dumps([finished, newest_revisions(held)]).encode()

    def _agree(self, sweep: Description) -> None:
        if self.processes.size > 1:
            first = json.loads(self.processes.on_first(lambda: json.dumps(sweep).encode()))
            plain = (side | {"code": None} for side in (first, sweep))
            if found := difference(next(plain), next(plain)) or conflict(first, sweep):
                raise ValueError(
                    f"Process 0 was given another sweep ({found}). Make the same call."
                )
            self.processes.meet()

    def _open(self, table: Table, objectives: list[SweptProblem]) -> Store | None:
        """Only process 0 needs to see the folder."""
        store = None
        if self._folder and self.processes.index == 0:
            store = Store(self._folder, table, objectives)
        repairs = self.processes.on_first(
            lambda: json.dumps([o.prepared.repairs for o in objectives]).encode()
        )
        for objective, own in zip(objectives, json.loads(repairs), strict=True):
            objective.repair(own)
        return store


def _starts(plan: Plan, layout: TableLayout) -> dict[str, int]:
    """The evaluations of iteration 0, for each method and problem."""
    names, problems = [key.method for key in layout.cells], list(layout.problems.values())
    starts: dict[str, int] = {}
    for choice in plan.choices:
        pairs = zip(choice.cells, choice.methods, strict=True)
        for name, method in {names[cell]: method for cell, method in pairs}.items():
            starts |= {
                f"{name}/{problem_key(problems[p])}": method.particles for p in choice.problems
            }
    return starts


def _array_bytes(plan: Plan) -> int:
    """The most memory that a row's optional columns take."""
    stepped = (choice for choice in plan.choices if not is_external(choice.methods[0]))
    longest = max((int(choice.iterations.max()) for choice in stepped), default=0)
    sizes = [max(problem.dims for problem in plan.problems)] * ("x" in plan.extras) + [
        longest
    ] * len(plan.records)
    return sum(size + _ARRAY_OVERHEAD for size in sizes) * plan.hardware.dtype.itemsize


def sweep(
    problems: Problems,
    methods: Methods = "adaptive",
    *,
    grid: Grid = None,
    runs: int = 25,
    seed: Seed = 0,
    iterations: int | None = None,
    max_evaluations: Budget = None,
    target: float | Literal["threshold"] | None = None,
    stall: int | None = None,
    dtype: DTypeLike | None = None,
    positions: bool = False,
    history: bool = False,
    record: Recording = None,
    out: Location | None = None,
    progress: bool = True,
    devices: Devices = None,
    batch_size: int | None = None,
) -> pd.DataFrame:
    """Run every method at every point of the grid on every problem, and give a row for each run.

    Up to rounding, each cell equals the same call of `minimize`, whose other arguments mean the
    same here. The work goes round by round over the cells. Ctrl-C gives the finished rows, with a
    warning and with `attrs["complete"]` false.
    Under `jax.distributed`, every process makes the same call and gets the whole table.

    Args:
        problems: `Problem`s or benchmarks' names, one or several.
        methods: Methods, presets' names or `external` solvers: one, several, or a dict by name.
        grid: Values for fields of the methods or their local searches: a dict of values (their
            product), a list of dicts, or a DataFrame. A method without a field ignores it: its
            runs are made once, and have NaN in that column.
        seed: None takes the seed of the sweep in `out`, or else draws one. `attrs["seed"]` has it.
        max_evaluations: A number, or a function that gives it for each `Problem`.
        target: A number, or `"threshold"` to stop each problem at its own.
        positions: Add the column `x`: each run's best point, flat.
        history: Add the column `history`: each run's best value at every iteration.
        record: Add a column like that for each of these, which are as in `minimize`.
        out: A folder that gets the rows as they come. A later call computes only the rows that
            are not there, so it can resume, or add problems, methods, values and runs.

    Returns:
        The columns problem, dims, method, each swept name, run, fun, nfev, hit_iteration and
        status; maximize if a problem does; and violation if a problem has constraints. Where the
        optimum is known, error is the distance of fun from it. The last columns, such as optimum
        and settings, tell the analysis what the rows mean.
    """
    began = time.perf_counter()
    unwanted = [name for name, asked in {"x": positions, "history": history}.items() if not asked]
    limits = {
        "iterations": iterations,
        "max_evaluations": max_evaluations,
        "target": target,
        "stall": stall,
    }
    problems, methods = read_problems(problems), read_methods(methods)
    points = read_grid(grid, len(problems) * whole("runs", runs, most=2**63))
    require_known(methods.values(), points)
    require_free_names(records := read_records(record), points)
    if isinstance(history, str):
        raise ValueError(
            f"A sweep's history is True or False, not {history!r}. For the positions in every "
            'iteration, pass record={"swarm": lambda swarm: swarm.position}.'
        )
    columns = [name for name in ("x", "history") if name not in unwanted]
    with ExitStack() as held:
        sweeper = Sweeper(
            held,
            problems,
            limits,
            seed=seed,
            dtype=dtype,
            devices=devices,
            out=out,
            columns=columns,
            records=records,
            batch_size=batch_size,
        )

        def bar(total: int) -> Progress:
            show = progress and sweeper.processes.index == 0
            return Progress.of(held.enter_context(progress_bar(total, "eval", show)))

        table = sweeper.run(methods, points, range(whole("runs", runs)), bar)
    if not table.done.all():
        resume = "Repeat the call to resume." if out else "With out=, a sweep can be resumed."
        warn(f"Interrupted with {table.done.sum():,} of {table.done.size:,} rows done. {resume}")
    unwanted += {*sweeper.recorded} - {measure.name for measure in records}
    frame = table.frame(without=unwanted + [SPENT] * (not history and not records))
    frame.attrs["compile_seconds"] = sweeper.compile_seconds
    frame.attrs["run_seconds"] = time.perf_counter() - began - sweeper.compile_seconds
    return frame
