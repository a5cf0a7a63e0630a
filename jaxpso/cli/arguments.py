"""Reading a command's arguments: numbers, ranges, grids, problems and the user's own code."""

import argparse
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxpso.benchmarks.catalogue import CATALOGUE, benchmark
from jaxpso.benchmarks.suites import SUITES, suite
from jaxpso.cli.modules import imported
from jaxpso.core.checks import one_of, whole
from jaxpso.methods.fields import Configurable
from jaxpso.methods.presets import as_method
from jaxpso.methods.protocol import Algorithm, LocalSearch
from jaxpso.methods.swarm import PSO
from jaxpso.problems.problem import Problem
from jaxpso.problems.spaces import choice, log
from jaxpso.runtime.budget import THRESHOLD
from jaxpso.sweeps.cells import require_points

_NUMBERED = {*SUITES} - {"paper"}
_SPAN = re.compile(r"(?:(log|int):)?([^:]+):([^:]+)(?::([^:]+))?")
# Spaced values are rounded to so many digits, so that a wider grid finds them again in a folder.
_DIGITS = {"log": 4, None: 10}


def value(text: str) -> Any:
    """A number, None, a truth value, or else the text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    text = text.strip()
    return {"none": None, "true": True, "false": False}.get(text.lower(), text)


def target(text: str) -> float | str:
    """A number, or the word for each problem's own threshold."""
    return text if text == THRESHOLD else float(text)


def named(texts: Iterable[str], read: Callable[[str, str], Any], example: str) -> dict[str, Any]:
    """Read `name=text` arguments, each with `read(name, text)`."""
    found: dict[str, Any] = {}
    for text in texts:
        name, _, rest = text.partition("=")
        if not rest or name in found:
            raise ValueError(f"Cannot use {text!r}. Give each name once, as in {example}.")
        found[name] = read(name, rest)
    return found


def grid_values(text: str, integers: bool) -> list[Any]:
    """Values, `LOW:HIGH`, `LOW:HIGH:COUNT` and `log:LOW:HIGH:COUNT`, between commas."""
    found: list[Any] = []
    for item in text.split(","):
        found += _spaced(item, integers) if ":" in item else [value(item)]
    return list(dict.fromkeys(found))


def _spaced(text: str, integers: bool) -> list[Any]:
    advice = "Write 10:20 for those whole numbers, 0:1:5 for five values, or log:0.1:8:5."
    scale, low, high, count = _span(text, advice)
    if count is None:
        if scale == "log" or type(low) is not int or type(high) is not int:
            raise ValueError(f"How many values has {text!r}? {advice}")
        require_points(high + 1 - low)
        return list(range(low, high + 1))
    count = whole(f"The count in {text!r}", count, least=2, most=10**6)
    if scale == "log":
        log(low, high)
    spaced = (np.geomspace if scale == "log" else np.linspace)(low, high, count)
    if integers or scale == "int":
        return [round(number) for number in spaced.tolist()]
    return [float(f"{number:.{_DIGITS[scale]}g}") for number in spaced]


def variable(text: str) -> Any:
    """`LOW:HIGH`, `log:LOW:HIGH`, `int:LOW:HIGH`, or options between commas."""
    if ":" not in text:
        return choice(*map(value, text.split(",")))
    advice = "Write LOW:HIGH, log:LOW:HIGH, int:LOW:HIGH, or options as in a,b."
    scale, low, high, count = _span(text, advice)
    if count is not None or (scale == "int" and {type(low), type(high)} != {int}):
        raise ValueError(f"Cannot read {text.strip()!r}. {advice}")
    if scale == "int":
        return range(low, high + 1)
    return log(low, high) if scale else (low, high)


def _span(text: str, advice: str) -> tuple[Any, ...]:
    """The scale, low, high and count."""
    scale, *parts = match.groups() if (match := _SPAN.fullmatch(text.strip())) else (None, "", "")
    low, high, *count = (part and value(part) for part in parts)
    if not {type(low), type(high)} <= {int, float} or not low <= high:
        raise ValueError(f"Cannot read {text.strip()!r}, or its low is above its high. {advice}")
    return scale, low, high, *count


def spelt_out(texts: Iterable[str]) -> list[str]:
    """The texts, with every number of a range such as `11-14` or `11:14`."""
    found: list[str] = []
    for text in texts:
        ends = re.fullmatch(r"(\d{1,5})[-:](\d{1,5})", text)
        found += (ends and list(map(str, range(int(ends[1]), int(ends[2]) + 1)))) or [text]
    return found


def read_problems(options: argparse.Namespace) -> list[Problem]:
    """Every problem that is named, at every size. A flag that applies to none is refused."""
    names = options.problems
    own = [name for name in names if ":" in name]
    for name in (name for name in names if name not in own):
        one_of("benchmark or suite", name, [*CATALOGUE, *SUITES])
    applies = {
        "your own module:function": (own, ["bounds", "maximize"]),
        "bbob": ("bbob" in names, ["instances"]),
        "bbob and the CEC suites": ({*names} & _NUMBERED, ["functions"]),
        "the CEC suites": ({*names} & _NUMBERED - {"bbob"}, ["data"]),
        "the paper's benchmarks": ({*names} - {*_NUMBERED, *own}, ["shift", "rotate"]),
    }
    for kind, (present, flags) in applies.items():
        for flag in (flag for flag in flags if getattr(options, flag) and not present):
            raise ValueError(f"--{flag} is only for {kind}. Leave it out.")
    return [problem for name in names for problem in _problems(name, options)]


def _problems(name: str, options: argparse.Namespace) -> list[Problem]:
    if ":" in name:
        return _own(name, options)
    if name in _NUMBERED:
        instances, functions = (
            texts and list(map(value, spelt_out(texts)))
            for texts in (options.instances, options.functions)
        )
        own: Any = {"instances": instances} if name == "bbob" else {"data": options.data}
        return suite(name, options.dims, functions=functions, **own)
    moved = {"shift": options.shift, "rotate": options.rotate, "seed": options.problem_seed}
    return [
        benchmark(each, dims, **moved)
        for each in (CATALOGUE if name == "paper" else [name])
        for dims in ((None if CATALOGUE[each].dims else options.dims) or [None])
    ]


def _own(name: str, options: argparse.Namespace) -> list[Problem]:
    found = imported(name)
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


def read_method(name: str) -> Algorithm:
    """A preset, or the user's `file.py:name`: a method or a local search, or a class of either."""
    found = imported(name) if ":" in name else name
    if isinstance(found, type) and issubclass(found, Configurable):
        found = found()
    return as_method(PSO(local_search=found) if isinstance(found, LocalSearch) else found)
