"""Reading numbers, lists, ranges and grids from the command line."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxpso.core.checks import whole
from jaxpso.problems.spaces import choice, log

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
