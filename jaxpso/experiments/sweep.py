"""`sweep`: problems × methods × settings × runs."""

import json
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpso.core.checks import whole
from jaxpso.experiments import hosts
from jaxpso.experiments.description import describe_sweep, extra_bytes
from jaxpso.experiments.execute import Columns, Execution
from jaxpso.experiments.folder import Folder
from jaxpso.experiments.grid import read_grid
from jaxpso.experiments.plan import Plan, make_cells, read_methods, read_problems
from jaxpso.experiments.table import Table
from jaxpso.methods.presets import DEFAULT_METHOD
from jaxpso.runtime.budget import affordable_iterations, stopping_rules
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.identity import difference
from jaxpso.runtime.progress import progress_bar
from jaxpso.runtime.seeds import read_seed

# Saves come every twentieth of the time so far, within these bounds, so that parts stay few.
_SAVE_SECONDS = (1.0, 30.0)
_PART_ROWS = 50_000


def sweep(
    problems: Any,
    methods: Any = DEFAULT_METHOD,
    *,
    grid: Any = None,
    runs: int = 25,
    seed: Any = 0,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    target: float | None = None,
    stall: int | None = None,
    dtype: Any = None,
    positions: bool = False,
    history: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    devices: Any = None,
) -> pd.DataFrame:
    """Run every method at every point of the grid on every problem, and give a row for each run.

    Each cell equals the same call of `minimize`, whose other arguments mean the same here. Ctrl-C
    gives the finished rows, with a warning. Under `jax.distributed`, every process makes the same
    call and gets the whole table.

    Args:
        problems: `Problem`s or benchmarks' names, one or several.
        methods: Methods or presets' names, one or several, or a dict that names them.
        grid: Values for fields of the methods or their local searches: a dict of values (their
            product), a list of dicts, or a DataFrame. A method without a field ignores it.
        positions: Add the column `x`: each run's best point, flat.
        history: Add the column `history`: each run's best value at every iteration.
        out: A folder that gets the rows as they come. The same call again resumes.

    Returns:
        The columns problem, dims, method, each swept name, run, fun, nfev, hit_iteration and
        status; and violation if a problem has constraints.
    """
    began = time.perf_counter()
    problems, methods, points = read_problems(problems), read_methods(methods), read_grid(grid)
    cells, hardware = make_cells(list(methods.values()), points), Hardware.find(devices, dtype)
    budgets = [affordable_iterations(cell, iterations, max_evaluations) for cell in cells]
    rules = stopping_rules(target, stall, hardware.dtype)
    constrained = any(problem._constraints for problem in problems)
    wanted = {"violation": constrained, "x": positions, "history": history}
    plan = Plan(
        problems,
        cells,
        iterations=np.array(budgets, np.int32),
        runs=whole("runs", runs),
        seed=read_seed(seed),
        rules=rules,
        hardware=hardware,
        extras=tuple(name for name in wanted if wanted[name]),
    )
    if iterations is None and max_evaluations is None:
        iterations = budgets[0]
    limits = {
        "iterations": iterations,
        "max_evaluations": max_evaluations,
        "target": target,
        "stall": stall,
    }
    folder = None if out is None else Folder(out)
    description = describe_sweep(plan, methods, points, limits, stored=folder is not None)

    with ExitStack() as held:
        table = _open(description, folder, held, str(hardware), extra_bytes(plan))
        execution = Execution(plan, table.done, jax.process_index(), jax.process_count())
        show = progress and jax.process_index() == 0
        bar = held.enter_context(progress_bar(execution.total, "eval", show))
        _fill(table, held.enter_context(closing(execution.blocks(bar.update))), folder)
    frame = table.frame()
    frame.attrs["compile_seconds"] = execution.compile_seconds
    frame.attrs["run_seconds"] = time.perf_counter() - began - execution.compile_seconds
    return frame


def _open(
    description: dict[str, Any], folder: Folder | None, held: ExitStack, device: str, extra: int
) -> Table:
    """The table with what is stored already. Only process 0 needs to see the folder."""
    Table(description, extra)  # Refuse a table that cannot fit before touching the folder.

    def claim() -> bytes:
        if folder is None:
            return json.dumps(description).encode()
        held.enter_context(folder.writing())
        return json.dumps(folder.claim(description, device)).encode()

    agreed = json.loads(hosts.on_first(claim))

    def check() -> None:
        if found := difference(agreed, description):
            raise ValueError(f"Process 0 was given another sweep ({found}). Make the same call.")

    def read() -> bytes | None:
        if folder:
            folder.read_into(table, repair=True)
        others = jax.process_count() > 1 and table.done.any()
        return table.encode(np.flatnonzero(table.done)) if others else None

    hosts.together(check)
    table = Table(agreed, extra)
    if stored := hosts.on_first(read):
        table.decode(stored)
    return table


def _fill(table: Table, blocks: Iterator[Columns | None], folder: Folder | None) -> None:
    """Enter the blocks as they finish. Every few seconds, share and store the new rows."""
    began, fresh, finished = time.monotonic(), [], False

    def work() -> bytes:
        now = time.monotonic()
        until, count = now + np.clip((now - began) / 20, *_SAVE_SECONDS), 0
        for columns in blocks:
            if columns is not None:
                fresh.append(table.add(columns))
                count += len(fresh[-1])
            if time.monotonic() >= until or count >= _PART_ROWS:
                return b"more"
        return b""

    def publish() -> None:
        rows = np.sort(np.concatenate(fresh)) if fresh else np.zeros(0, int)
        needed = len(rows) and (folder or jax.process_count() > 1)
        parts = hosts.gather(table.encode(rows) if needed else b"")
        for process, part in enumerate(parts):
            if part and process != jax.process_index():
                table.decode(part)

        def store() -> None:
            for part in filter(None, parts):
                if folder:
                    folder.add_part(part)

        hosts.on_first(store)
        fresh.clear()

    try:
        while not finished:
            try:
                finished = not any(hosts.together(work))
            finally:
                publish()
    except KeyboardInterrupt:
        if jax.process_count() > 1:
            raise
        publish()
        resume = "Repeat the call to resume." if folder else "With out=, a sweep can be resumed."
        warnings.warn(
            f"Interrupted with {table.done.sum():,} of {table.done.size:,} rows done. {resume}",
            stacklevel=3,
        )
