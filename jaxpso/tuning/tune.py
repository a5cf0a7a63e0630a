"""`tune`: good settings for a fraction of a grid's runs."""

import dataclasses
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, Literal

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from jaxpso.core.checks import warn, whole
from jaxpso.methods.fields import settings_of
from jaxpso.methods.inertia import Inertia, as_inertia
from jaxpso.methods.protocol import Algorithm
from jaxpso.runtime.budget import THRESHOLD
from jaxpso.runtime.driver import Progress, progress_bar
from jaxpso.runtime.hardware import Devices
from jaxpso.runtime.job import Seed
from jaxpso.sweeps.cells import GridPoint, require_rows
from jaxpso.sweeps.folder import Location
from jaxpso.sweeps.inputs import Budget, Problems, make_cells, read_methods, read_problems
from jaxpso.sweeps.plan import Steady, counts_of
from jaxpso.sweeps.sweep import RevisionError, Sweeper
from jaxpso.sweeps.table import SPENT, Table, merged
from jaxpso.tuning.paired import Comparison, losses, median, signed_rank, signs
from jaxpso.tuning.race import places, races
from jaxpso.tuning.space import Space

_LEVEL = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The outcome of `tune`.

    Attributes:
        best: The winner's settings.
        method: The method with those settings, for `minimize` or `sweep`.
        table: Every run, as `sweep` would list it. The final comparison's runs are numbered from
            0, and those of the races from 1,000,000.
        comparison: The winner against the method as it was given, run for run, on seeds that no
            race has used. None after Ctrl-C.
    """

    best: dict[str, Any]
    method: Algorithm
    table: pd.DataFrame
    comparison: Comparison | None

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.best.items())
        head = f"Best after {len(self.table):,} runs: {settings}"
        if (test := self.comparison) is None:
            return f"{head}\nInterrupted before the comparison with the defaults."
        verdict = "Better than" if test.z < 0 else "Worse than"
        verdict = verdict if test.p_value < _LEVEL else "Cannot be told from"
        return (
            f"{head}\n{verdict} the defaults on fresh seeds: {test.better:,} runs won, "
            f"{test.worse:,} lost and {test.ties:,} tied (p = {test.p_value:.2g})."
        )


# The races' runs are numbered from here, so a later sweep with the same seed has fresh ones too.
FIRST_RACED_RUN = 1_000_000
# The comparison gets this share of the budget, but a number of runs within these bounds.
_COMPARED_SHARE, _COMPARED_RUNS = 0.1, (6, 100)
# Problems are dealt into heats if that is the only way to afford so many for each setting.
_HEATS_A_SETTING, _SMALLEST_HEAT = 150, 6
_TYPICAL_STAGES = 16
_CRITERIA = ["failed", "violation", "loss", "cost"]


def tune(
    problems: Problems,
    method: Algorithm | str,
    space: Mapping[str, object],
    *,
    total_runs: int = 2000,
    seed: Seed = 0,
    iterations: int | None = None,
    max_evaluations: Budget = None,
    target: float | Literal["threshold"] | None = None,
    stall: int | None = None,
    dtype: DTypeLike | None = None,
    out: Location | None = None,
    progress: bool = True,
    devices: Devices = None,
    batch_size: int | None = None,
) -> Study:
    """Find the settings of a method that do best across these problems, by racing candidates.

    As in `rank`, candidates are ranked on each problem by their mean final value, and the lowest
    mean rank wins. Of those that always reach `target`, the quickest wins. The other arguments
    are those of `sweep`. Ctrl-C gives the leader so far, with a warning.

    Args:
        problems: `Problem`s or benchmarks' names, one or several.
        method: A method or a preset's name. Its settings are the defaults that must be beaten.
        space: For each setting, a `(low, high)` pair, a `range`, a `log` or a `choice`.
        total_runs: The most runs on all the problems together, with the final comparison.
        max_evaluations: The budget of each run. With only `iterations`, dearer settings win.
        out: A folder that gets the runs as they come. The same call again resumes.
    """
    began = time.perf_counter()
    problems, methods = read_problems(problems), read_methods(method)
    if len(methods) > 1:
        raise ValueError(f"tune takes one method, not {', '.join(methods)}. Tune each in turn.")
    (base,) = methods.values()
    cube, total = Space(space, base), whole("total_runs", total_runs, most=2**63)
    require_rows(total)
    compared, heats = _share_out(total, len(problems), len(cube.names))
    budget = (total - 2 * compared * len(problems)) // len(heats[0])
    limits = {
        "iterations": iterations,
        "max_evaluations": max_evaluations,
        "target": target,
        "stall": stall,
    }
    steady = Steady(counts_of(cube.extremes), math.ceil(budget / _TYPICAL_STAGES))
    leader, comparison = None, None
    with ExitStack() as held:
        sweeper = Sweeper(
            held,
            problems,
            limits,
            seed=seed,
            dtype=dtype,
            devices=devices,
            out=out,
            batch_size=batch_size,
        )
        bar = held.enter_context(
            progress_bar(total, "run", progress and sweeper.processes.index == 0)
        )
        track = _Track(sweeper, methods, heats, steady, Progress.of(bar))
        try:
            while comparison is None:
                try:
                    for settings in track.leaders(cube, budget):
                        leader = settings
                    assert leader is not None
                    comparison = track.compare(leader, _defaults(base, cube.names), compared)
                except RevisionError:
                    track.forget()
                    leader = None
        except KeyboardInterrupt:
            if leader is None:
                raise
            resume = "Repeat the call to resume." if out else "With out=, tune can be resumed."
            warn(f"Interrupted, so the best settings are only the leaders so far. {resume}")
    assert leader is not None
    table = merged(track.tables).frame(without=["x", "history", SPENT, *sweeper.recorded])
    table.attrs["complete"] = comparison is not None
    table.attrs["compile_seconds"] = sweeper.compile_seconds
    table.attrs["run_seconds"] = time.perf_counter() - began - sweeper.compile_seconds
    return Study(leader, make_cells([base], [leader])[0], table, comparison)


def _share_out(total: int, problems: int, settings: int) -> tuple[int, list[range]]:
    """The runs of each side of the comparison on each problem, and the problems of each heat."""
    if total < (least := 8 * problems):
        raise ValueError(
            f"total_runs={total} is too few to race on {problems} problems and check the winner. "
            f"It counts the runs on all of them: give at least {least}, and better {25 * least}."
        )
    affordable = total // (4 * problems)
    compared = min(
        int(np.clip(_COMPARED_SHARE * total / (2 * problems), *_COMPARED_RUNS)), affordable
    )
    wanted = _HEATS_A_SETTING * settings * problems / (total - 2 * compared * problems)
    count = max(1, min(math.ceil(wanted), problems // _SMALLEST_HEAT))
    return compared, [range(first, problems, count) for first in range(count)]


def _defaults(method: Algorithm, names: list[str]) -> GridPoint:
    """The method's own values, as far as a table can show them."""
    own = settings_of(method)
    if isinstance(weight := own.get("inertia"), Inertia):
        own["inertia"] = weight.start if weight == as_inertia(weight.start) else weight
    return {name: own[name] for name in names if isinstance(own.get(name), int | float | str)}


@dataclasses.dataclass
class _Track:
    """Runs candidates as sweeps. Heat `h` is one run on the problems `heats[h % len(heats)]`."""

    sweeper: Sweeper
    methods: dict[str, Algorithm]
    heats: list[range]
    steady: Steady
    progress: Progress
    tables: list[Table] = dataclasses.field(default_factory=list)

    def leaders(self, cube: Space, budget: int) -> Iterator[GridPoint]:
        """The best settings so far, as the races go on."""
        found = races(
            lambda field, heats: self.race([cube.point(u) for u in field], heats),
            cube.unordered,
            budget,
            len(self.heats[0]),
            np.random.default_rng(self.sweeper.seed),
            identity=lambda u: repr(cube.point(u)),
        )
        return map(cube.point, found)

    def forget(self) -> None:
        """Go back to before the first race."""
        self.progress.spent(-sum(table.done.size for table in self.tables))
        self.tables.clear()

    def race(self, points: list[GridPoint], heats: range) -> np.ndarray:
        """Each point's criteria on each problem, added up over these heats."""
        count = len(self.heats)
        sums = np.zeros((len(points), sum(map(len, self.heats)), len(_CRITERIA)))
        for heat in heats[:count]:
            first, among = FIRST_RACED_RUN + heat // count, self.heats[heat % count]
            runs = range(first, first + len(range(heat, heats.stop, count)))
            sums[:, among] = self._sweep(points, runs, among)[0].sum(axis=1)
        return sums

    def compare(self, winner: GridPoint, defaults: GridPoint, runs: int) -> Comparison:
        """Test the winner against the defaults, on every problem."""
        parts = [self._sweep([winner, defaults], range(runs), among) for among in self.heats]
        criteria, values = (np.concatenate(side, axis=2) for side in zip(*parts, strict=True))
        ours, theirs = np.split(places(np.concatenate(criteria)), 2)
        run, problem = np.indices(ours.shape).reshape(2, -1)
        test = signed_rank(ours.ravel(), theirs.ravel(), problem=problem, run=run)
        return dataclasses.replace(
            test, median=median(values[0]), baseline_median=median(values[1])
        )

    def _sweep(
        self, points: list[GridPoint], runs: range, among: range
    ) -> tuple[np.ndarray, np.ndarray]:
        """The criteria and the final values, whose first axes are `(points, runs, problems)`."""
        # The bar counts runs, so a sweep only tells it what is compiling.
        shown = Progress(compiling=self.progress.compiling)
        table = self.sweeper.run(
            self.methods, points, runs, lambda _: shown, among=among, steady=self.steady
        )
        self.tables.append(table)
        if self.sweeper.interrupted:
            raise KeyboardInterrupt
        self.progress.spent(table.done.size)
        rows = np.arange(table.done.size).reshape(len(among), -1, len(runs)).transpose(1, 2, 0)
        frame, rows = table.frame(), rows[table.layout.cells_at_points()]
        return _criteria(frame)[rows], (losses(frame) * signs(frame)).to_numpy()[rows]


def _criteria(table: pd.DataFrame) -> np.ndarray:
    """What the runs are judged by. Going beyond the target gains nothing, but being quick does."""
    loss, target = losses(table).to_numpy(), table.attrs["setup"]["target"]
    if target is not None:
        level = table["success_threshold"].fillna(0) if target == THRESHOLD else target
        loss = np.where(table["status"] == "target", 0, loss - level * signs(table))
    failed = ~np.isfinite(loss)
    criteria = {
        "failed": failed,
        "violation": table.get("violation", 0.0),
        "loss": np.where(failed, 0, loss),
        "cost": table["nfev"] * (target is not None),
    }
    return pd.DataFrame(criteria).fillna(np.inf)[_CRITERIA].to_numpy(float)
