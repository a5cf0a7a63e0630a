"""What each command does."""

import argparse
import dataclasses
import functools
import textwrap
import time
from typing import Any

import jax
import numpy as np

import jaxpso
from jaxpso.cli.arguments import (
    grid_values,
    named,
    read_method,
    read_problems,
    spelt_out,
    value,
    variable,
)
from jaxpso.methods.fields import configure, settings_of
from jaxpso.runtime.budget import resolves

# How long the hosts of a job wait for one that starts late.
_PATIENCE_SECONDS = 24 * 3600
_MOST_RESAMPLED_ROWS = 20_000


def run(options: argparse.Namespace) -> None:
    """Minimize one problem, and print the statistics of the runs."""
    problem, *others = read_problems(options)
    if others:
        raise ValueError(f"That is {len(others) + 1} problems. For several, use jaxpso sweep.")
    if options.dims not in (None, [problem.dims]):
        raise ValueError(f"{problem.name} has {problem.dims} dimensions. Leave --dims out.")
    method = configure(read_method(options.method), named(options.set, _one_value, "max_r=1"))
    minimize = functools.partial(
        jaxpso.minimize, problem, method=method, runs=options.runs, **_common(options)
    )
    # The user's function may be dear, so it is not called just to time the compiler.
    began, own = time.perf_counter(), ":" in options.problems[0]
    if not own:
        minimize(iterations=0)
    compiled = time.perf_counter()
    result = minimize()
    seconds, runs = time.perf_counter() - compiled, result.runs
    compiling = "with compiling" if own else f"after {compiled - began:.2f} s of compiling"
    fun, hits = runs.fun.astype(float), runs.hit_iteration >= 0
    optimum = "" if problem.optimum is None else f", optimum {problem.optimum:.7g}"
    level = options.target if problem.threshold is None else problem.threshold
    side = "above" if problem.maximize else "below"
    rate = level is not None and f"{hits.mean():.0%} (at or {side} {level:g})"
    least, enough = np.array([problem.optimum, level], float)
    if not resolves(runs.fun.dtype, least, enough - least):
        rate = "unknown, since the threshold needs --dtype float64"
    lines = {
        "problem": f"{problem.name}, {problem.dims} dimensions{optimum}",
        "method": f"{options.method}, {len(runs)} runs of {runs.nit.max()} iterations",
        "device": f"{result.device}, {runs.fun.dtype}",
        "best": f"{result.fun:.6g}",
        "at": own and str(result.x),
        "mean": f"{fun.mean():.6g}",
        "standard deviation": f"{fun.std(ddof=1) if len(fun) > 1 else 0:.6g}",
        "success rate": rate,
        "evaluations per second": f"{runs.nfev.sum() / seconds:,.0f}",
        "time": f"{seconds:.2f} s, {compiling}",
    }
    print("\n".join(f"{name:<24}{text}" for name, text in lines.items() if text))
    if "interrupted" in runs.status:
        raise KeyboardInterrupt


def sweep(options: argparse.Namespace) -> None:
    """Run a sweep, and print the top of its ranking."""
    _join_hosts(options)
    methods = list(map(read_method, options.methods))
    settings = (item for method in methods for item in settings_of(method).items())
    counts = {name for name, default in settings if type(default) is int or name == "particles"}
    grid = named(options.grid, lambda n, text: grid_values(text, n in counts), "max_r=1,2,4")
    table = jaxpso.sweep(
        read_problems(options),
        methods,
        grid=grid,
        runs=options.runs,
        positions=options.positions,
        history=options.history,
        record=options.record,
        out=options.out,
        **_common(options),
    )
    if not table.attrs["complete"]:
        raise KeyboardInterrupt
    if jax.process_index() == 0:
        print(_ranking(table).head(10).to_string(index=False, float_format="{:.4g}".format))
        print(f"\n{len(table):,} runs are in {options.out}. Next: jaxpso report {options.out}")


def _ranking(table: Any) -> Any:
    """The intervals take hundreds of resamples, so a large table gets the mean ranks alone."""
    from jaxpso.analysis.reading import read_table
    from jaxpso.analysis.summary import mean_ranks

    if len(table) <= _MOST_RESAMPLED_ROWS:
        return jaxpso.rank(table)
    return mean_ranks(read_table(table)).sort_values("mean_rank", kind="stable").reset_index()


def tune(options: argparse.Namespace) -> None:
    """Tune a method, and print the winner."""
    _join_hosts(options)
    study = jaxpso.tune(
        read_problems(options),
        read_method(options.method),
        named(options.space, lambda _, text: variable(text), "max_r=log:0.05:8"),
        total_runs=options.total_runs,
        out=options.out,
        **_common(options),
    )
    if jax.process_index() == 0:
        print(study)
    if study.comparison is None:
        raise KeyboardInterrupt


def reproduce(options: argparse.Namespace) -> None:
    """Run the paper's experiments, and print the findings."""
    from jaxpso.paper import protocol, reproduce

    given = {f.name: getattr(options, f.name) for f in dataclasses.fields(protocol.Selection)}
    given["tables"] = options.tables and spelt_out(options.tables)
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    base = protocol.QUICK if options.quick else protocol.Selection()
    selection = dataclasses.replace(base, **changes)
    page, findings = reproduce.reproduce(selection, options.out, not options.quiet, options.devices)
    print(*(textwrap.fill(f"- {line}", 100, subsequent_indent="  ") for line in findings), sep="\n")
    print(f"The report is {page}")


def report(options: argparse.Namespace) -> None:
    """Write the report on sweeps' folders, and print its advice."""
    for folder in options.folders:
        if (folder / "sweeps").is_dir() and (folder / "index.html").exists():
            raise ValueError(
                f"{folder} is a reproduction, whose report is its index.html. "
                "For one of its sweeps, name a folder under sweeps/."
            )
    from jaxpso.analysis.report import default_place

    first, *others = options.folders
    out = options.out or default_place(first)
    print(jaxpso.report(options.folders if others else first, out))
    if out is None:
        print(f"{first} is read-only. For the whole report, name another folder with --out.")


def check(options: argparse.Namespace) -> int:
    """Check the devices. The exit code is not 0 if an answer is wrong."""
    from jaxpso.cli.check import main

    return main(options.devices)


def _join_hosts(options: argparse.Namespace) -> None:
    if options.distributed:
        jax.distributed.initialize(initialization_timeout=_PATIENCE_SECONDS)


def _one_value(name: str, text: str) -> Any:
    if "," in text or ":" in text:
        raise ValueError(f"--set takes one value for {name}. For several, use jaxpso sweep.")
    return value(text)


def _common(options: argparse.Namespace) -> dict[str, Any]:
    names = ["seed", "iterations", "max_evaluations", "target", "stall", "dtype", "devices"]
    return {name: getattr(options, name) for name in names} | {"progress": not options.quiet}
