"""The `jaxpso` command."""

import argparse
import dataclasses
import re
import sys
import textwrap
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpso
from jaxpso.benchmarks.catalogue import CATALOGUE
from jaxpso.methods.presets import DEFAULT_METHOD, PRESETS
from jaxpso.methods.swarm import UPDATING

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            options.command(options)
        except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
            print(f"jaxpso: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return _INTERRUPTED
    return 0


def _run(options: argparse.Namespace) -> None:
    problem = _benchmark(options.problem, options.dims, options)
    settings = _settings(options.set)
    if several := [name for name, values in settings.items() if len(values) > 1]:
        raise ValueError(f"--set takes one value for {several[0]}. For several, use jaxpso sweep.")
    method = jaxpso.preset(options.method, **{name: value for name, (value,) in settings.items()})
    common = _common(options)
    began = time.perf_counter()
    only_compile: dict[str, Any] = common | {"iterations": 0}
    jaxpso.minimize(problem, method=method, **only_compile)
    compiled = time.perf_counter()
    result = jaxpso.minimize(problem, method=method, **common)
    seconds, runs = time.perf_counter() - compiled, result.runs
    fun, hits = runs.fun.astype(float), runs.hit_iteration >= 0
    lines = {
        "problem": f"{problem.name}, {problem.dims} dimensions, optimum {problem.optimum:.7g}",
        "method": f"{options.method}, {len(runs)} runs of {runs.nit.max()} iterations",
        "device": f"{result.device}, {runs.fun.dtype}",
        "best": f"{fun.min():.6g}",
        "mean": f"{fun.mean():.6g}",
        "standard deviation": f"{fun.std(ddof=1) if len(fun) > 1 else 0:.6g}",
        "success rate": f"{hits.mean():.0%} (at or below {problem.threshold:g})",
        "evaluations per second": f"{runs.nfev.sum() / seconds:,.0f}",
        "time": f"{seconds:.2f} s, after {compiled - began:.2f} s of compiling",
    }
    print("\n".join(f"{name:<24}{text}" for name, text in lines.items()))
    if "interrupted" in runs.status:
        raise KeyboardInterrupt


def _sweep(options: argparse.Namespace) -> None:
    if options.distributed:
        jax.distributed.initialize()
    problems = [
        _benchmark(name, dims, options)
        for name in options.problems
        for dims in ([None] if name in CATALOGUE and CATALOGUE[name].dims else options.dims)
    ]
    table = jaxpso.sweep(
        problems,
        options.methods,
        grid=_settings(options.grid),
        positions=options.positions,
        history=options.history,
        out=options.out,
        **_common(options),
    )
    if not table.attrs["complete"]:
        raise KeyboardInterrupt
    if jax.process_index() == 0:
        print(jaxpso.rank(table).head(10).to_string(index=False))
        print(f"\n{len(table):,} runs are in {options.out}. Next: jaxpso report {options.out}")


def _reproduce(options: argparse.Namespace) -> None:
    from jaxpso.paper import protocol, reproduce

    given = {f.name: getattr(options, f.name) for f in dataclasses.fields(protocol.Selection)}
    given["tables"] = options.tables and [n for text in options.tables for n in _numbers(text)]
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    base = protocol.QUICK if options.quick else protocol.Selection()
    selection = dataclasses.replace(base, **changes)
    page, findings = reproduce.reproduce(selection, options.out, not options.quiet, options.devices)
    print(*(textwrap.fill(f"- {line}", 100, subsequent_indent="  ") for line in findings), sep="\n")
    print(f"The report is {page}")


def _report(options: argparse.Namespace) -> None:
    from jaxpso.analysis.report import write_report

    if (options.folder / "sweeps").is_dir() and (options.folder / "index.html").exists():
        raise ValueError(
            f"{options.folder} is a reproduction, whose report is its index.html. "
            "For one of its sweeps, name a folder under sweeps/."
        )
    print(f"The report is {write_report(options.folder, options.out)}")


def _benchmark(name: str, dims: int | None, options: argparse.Namespace) -> jaxpso.Problem:
    moved = {"shift": options.shift, "rotate": options.rotate, "seed": options.problem_seed}
    return jaxpso.benchmark(name, dims, **moved)


def _common(options: argparse.Namespace) -> dict[str, Any]:
    names = ["runs", "seed", "iterations", "max_evaluations", "target", "dtype", "devices"]
    return {name: getattr(options, name) for name in names} | {"progress": not options.quiet}


def _settings(texts: list[str]) -> dict[str, list[Any]]:
    """Read `name=1,2,3` arguments."""
    settings: dict[str, list[Any]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        if not values or name in settings:
            raise ValueError(f"Cannot use {text!r}. Give each name once, as in max_r=1,2,4.")
        settings[name] = [_value(value.strip()) for value in values.split(",")]
    return settings


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None if text.lower() == "none" else text


def _numbers(text: str) -> list[str]:
    """Spell out a range such as `11-14`."""
    ends = re.fullmatch(r"(\d\d?)-(\d\d?)", text)
    return (ends and np.arange(int(ends[1]), int(ends[2]) + 1).astype(str).tolist()) or [text]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxpso", description=jaxpso.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxpso {jaxpso.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    lists = {
        "problems of any size": [name for name, entry in CATALOGUE.items() if not entry.dims],
        "problems of one size": [f"{n}({e.dims})" for n, e in CATALOGUE.items() if e.dims],
        "methods": list(PRESETS),
    }
    names = "\n\n".join(
        f"{title}:\n{textwrap.indent(textwrap.fill(', '.join(items), 76), '  ')}"
        for title, items in lists.items()
    )

    def command(action: Any, purpose: str, epilog: str | None = None) -> Any:
        sub = commands.add_parser(
            action.__name__.lstrip("_"),
            help=purpose,
            description=purpose,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.set_defaults(command=action)
        return sub.add_argument

    def add_machine(add: Any) -> None:
        add("--devices", type=_value, help="a count, or a platform such as cpu (default: all)")
        add("--quiet", action="store_true", help="show no progress")

    def add_common(add: Any) -> None:
        add("--runs", type=int, default=25, help="independent runs (default: 25)")
        add("--seed", type=int, default=0, help="seed of the runs (default: 0)")
        add("--iterations", type=_value, help="iterations of each run (default: 1000)")
        add("--max-evaluations", type=_value, help="evaluations of each run")
        add("--target", type=float, help="end a run at this value")
        add("--dtype", choices=["float32", "float64"], help="precision (default: JAX's)")
        add("--shift", action="store_true", help="move the optimum at random")
        add("--rotate", action="store_true", help="rotate the problem at random")
        add("--problem-seed", type=int, default=0, help="seed of the shift and rotation")
        add_machine(add)

    many = {"nargs": "+", "action": "extend"}
    add = command(_run, "Minimize a benchmark in many runs.", names)
    add("problem", help="a benchmark from the lists below")
    add("--dims", type=int, help="size of a scalable problem (default: 30)")
    add("--method", default=DEFAULT_METHOD, help="a method (default: %(default)s)")
    add("--set", **many, default=[], metavar="NAME=VALUE", help="such as updating=immediate")
    add_common(add)

    add = command(_sweep, "Run problems × methods × settings × runs, resumably.", names)
    add("problems", nargs="+", help="benchmarks from the lists below")
    add("--out", type=Path, required=True, help="the folder to store in and resume from")
    add("--dims", type=int, nargs="+", default=[None], help="sizes of the scalable problems")
    add("--methods", nargs="+", default=[DEFAULT_METHOD], help=f"default: {DEFAULT_METHOD}")
    add("--grid", **many, default=[], metavar="NAME=A,B", help="such as max_r=1,2 max_t=10,100")
    add("--positions", action="store_true", help="store each run's best point")
    add("--history", action="store_true", help="store each run's best value by iteration")
    add("--distributed", action="store_true", help="join the job's other hosts (SLURM, TPU pod)")
    add_common(add)

    add = command(_reproduce, "Run the paper's experiments and write a report.")
    add("--out", type=Path, default=Path("reproduction"), help="folder (default: %(default)s)")
    add("--quick", action="store_true", help="five problems, 10 runs, up to 10 dimensions")
    add("--tables", nargs="+", metavar="N", help="such as 12 15-18 checks (default: all)")
    add("--problems", nargs="+", metavar="NAME", help="default: all 21")
    add("--dims", type=int, nargs="+", help="of 2, 5, 6, 10, 20, 30 and 100 (default: all)")
    add("--runs", type=int, help="runs a cell (default: 25)")
    add("--seed", type=int, help="default: 0")
    add("--updating", choices=UPDATING, help="default: immediate, as in the paper's tables")
    add_machine(add)

    add = command(_report, "Write an HTML report on a sweep's folder.")
    add("folder", type=Path, help="the sweep's folder")
    add("--out", type=Path, help="where to write (default: _report in that folder)")
    return parser
