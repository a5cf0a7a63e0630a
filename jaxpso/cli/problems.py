"""The problems that a command names: benchmarks, suites, and the user's own."""

import argparse
import importlib
import operator
import sys
from pathlib import Path
from typing import Any

from jaxpso.benchmarks.catalogue import CATALOGUE, benchmark
from jaxpso.benchmarks.suites import SUITES, suite
from jaxpso.cli.values import named, spelt_out, value, variable
from jaxpso.core.checks import one_of
from jaxpso.problems.problem import Problem


def read_problems(options: argparse.Namespace) -> list[Problem]:
    """Every problem that is named, at every size. A flag that applies to none is refused."""
    names = options.problems
    own = [name for name in names if ":" in name]
    for name in (name for name in names if name not in own):
        one_of("benchmark or suite", name, [*CATALOGUE, *SUITES])
    applies = {
        "your own module:function": (own, ["bounds", "maximize"]),
        "bbob": ("bbob" in names, ["instances", "functions"]),
        "the paper's benchmarks": ({*names} - {"bbob", *own}, ["shift", "rotate"]),
    }
    for kind, (present, flags) in applies.items():
        for flag in (flag for flag in flags if getattr(options, flag) and not present):
            raise ValueError(f"--{flag} is only for {kind}. Leave it out.")
    return [problem for name in names for problem in _problems(name, options)]


def _problems(name: str, options: argparse.Namespace) -> list[Problem]:
    if ":" in name:
        return _own(name, options)
    if name == "bbob":
        instances, functions = (
            texts and list(map(value, spelt_out(texts)))
            for texts in (options.instances, options.functions)
        )
        return suite(name, options.dims, instances=instances, functions=functions)
    moved = {"shift": options.shift, "rotate": options.rotate, "seed": options.problem_seed}
    return [
        benchmark(each, dims, **moved)
        for each in (CATALOGUE if name == "paper" else [name])
        for dims in ((None if CATALOGUE[each].dims else options.dims) or [None])
    ]


def _own(name: str, options: argparse.Namespace) -> list[Problem]:
    found = _imported(name)
    several = list(found) if isinstance(found, list | tuple) else [found]
    if several and all(isinstance(problem, Problem) for problem in several):
        if options.bounds or options.maximize:
            raise ValueError(f"{name} has its own bounds and direction. Leave those flags out.")
        return several
    if not callable(found):
        raise TypeError(f"{name} must be a function, a Problem or a list of them, not {found!r}.")
    label = name.rpartition(":")[2]
    return [
        Problem(found, bounds, name=label, maximize=options.maximize)
        for bounds in _bounds(name, options.bounds, options.dims)
    ]


def _bounds(name: str, texts: list[str] | None, sizes: list[int] | None) -> list[Any]:
    """The bounds for each size."""
    advice = "Write --bounds -5:5 --dims 10, --bounds -5:5 0:1, or --bounds a=0:1 b=log:1e-3:1."
    if not texts:
        raise ValueError(f"{name} needs bounds. {advice}")
    if sizes and sizes != [len(texts)] and (len(texts) > 1 or "=" in texts[0]):
        raise ValueError(f"--dims does not fit the {len(texts)} variables of --bounds. {advice}")
    if "=" in texts[0]:
        return [named(texts, lambda _, text: variable(text), "a=0:1")]
    pairs = list(map(variable, texts))
    if not all(isinstance(pair, tuple) for pair in pairs):
        raise ValueError(f"A variable that is not LOW:HIGH needs a name. {advice}")
    return [pairs * (size // len(pairs)) for size in sizes or [len(pairs)]]


def _imported(name: str) -> Any:
    """The object `module:name` or `path/file.py:name`. Modules may be in the working folder."""
    module, _, attribute = name.rpartition(":")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        loaded = importlib.import_module(module)
    except ImportError as error:
        raise ValueError(f"Cannot import {module} for {name}: {error}") from error
    public = [known for known in vars(loaded) if not known.startswith("__")]
    one_of(f"name in {loaded.__file__}:", attribute.partition(".")[0], public)
    return operator.attrgetter(attribute)(loaded)
