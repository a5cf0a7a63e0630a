"""The revisions of the methods in described sweeps. Two revisions never count as one method."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping

from jaxpso.core.types import Json
from jaxpso.storage.code import changed_code
from jaxpso.storage.description import ACROSS_PLATFORMS, ROUNDING, at_revision, difference, revision

# One call's problems, methods, grid, runs and limits. docs/stored.md lists the entries.
Description = dict[str, Json]

# What every row of a table or a folder has in common.
SETUP = ("seed", "iterations", "max_evaluations", "target", "stall", "dtype")
# The optional columns that the caller decides on, and the arguments that ask for them.
CHOSEN_COLUMNS = {"x": "positions", "history": "history"}


def digest(value: Json) -> str:
    """The name by which stored files refer to a description, or to any JSON."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def is_format_1(sweep: Description) -> bool:
    """Whether it has a row at every point of the grid, even where that repeats a run."""
    return "first run" not in sweep


def run_numbers(sweep: Description) -> range:
    """The runs of each of its cells."""
    first = sweep.get("first run", 0)
    return range(first, first + sweep["runs"])


def most_rows(sweep: Description) -> int:
    """The size of its table, if no cell repeats another."""
    points = max(map(len, sweep["grid"].values()), default=1)
    return math.prod([len(sweep["problems"]), len(sweep["methods"]), points, sweep["runs"]])


def problem_key(problem: dict[str, Json]) -> str:
    """What tells a described problem from the others."""
    return f"{problem['name']}/{problem['dims']}"


def facts(sweep: Description) -> dict[str, dict[str, Json]]:
    """For each problem's key, its description and whatever else is known of it."""
    known = sweep.get("known", [{}] * len(sweep["problems"]))
    return {problem_key(p): p | more for p, more in zip(sweep["problems"], known, strict=True)}


def budgets(sweep: Description) -> dict[str, int | None]:
    """For each problem's key, the most evaluations of a run."""
    given, keys = sweep["max_evaluations"], map(problem_key, sweep["problems"])
    return {key: given[key] if isinstance(given, dict) else given for key in keys}


def record_names(sweep: Description) -> list[str]:
    """What `record=` keeps in it. Formats before 4 have none."""
    return sweep.get("record", [])


def is_same(stored: Description, asked: Description) -> bool:
    """Whether a stored sweep asks for the same rows, and knows as much of their code."""
    plain = (sweep | {"code": None} for sweep in (stored, asked))
    return stored.get("code") == asked.get("code") and not difference(next(plain), next(plain))


def slack_between(stored: Description, asked: Description) -> float:
    """By what share their values may differ because they ran on other kinds of device."""
    moved = stored.get("platform") != asked.get("platform")
    return ACROSS_PLATFORMS * (moved and asked["dtype"] == "float32")


def conflict(stored: Description, asked: Description) -> str | None:
    """Name the first thing that keeps the rows of two sweeps from standing side by side."""
    setups = [{name: sweep[name] for name in SETUP} for sweep in (stored, asked)]
    if any(isinstance(setup["max_evaluations"], dict) for setup in setups):
        before, now = budgets(stored), budgets(asked)
        for setup, own in zip(setups, (before, now), strict=True):
            setup["max_evaluations"] = {key: own[key] for key in now if key in before}
    if found := difference(setups[0], setups[1]):
        return found
    problems = {problem_key(problem): problem for problem in stored["problems"]}
    old, new = facts(stored), facts(asked)
    for here in asked["problems"]:
        if there := problems.get(key := problem_key(here)):
            path = f"problem {here['name']} in {here['dims']} dimensions"
            # An objective on the host has no sampled values, and format 1 has fewer entries.
            shared = there.keys() & here.keys() | {ROUNDING}
            sides = (
                {"maximize": known[key].get("maximize", False)}
                | {name: problem[name] for name in problem if name in shared}
                for problem, known in ((there, old), (here, new))
            )
            if found := difference(next(sides), next(sides), path, slack_between(stored, asked)):
                return found
    methods = {method["name"]: method for method in stored["methods"]}
    for here in asked["methods"]:
        there = methods.get(name := here["name"], here)
        codes = (sweep.get("code", {}).get(name) for sweep in (stored, asked))
        if found := changed_code(next(codes), next(codes)):
            return f"method {name}: {found}"
        if found := difference(at_revision(there, revision(here)), here, f"method {name}"):
            return found
    return None


# A revision for each method's name.
Revisions = Mapping[str, int]


def newest_revisions(sweeps: Iterable[Description]) -> dict[str, int]:
    """The highest revision that these sweeps have of each method."""
    methods = sorted((method for sweep in sweeps for method in sweep["methods"]), key=revision)
    return {method["name"]: revision(method) for method in methods}


def with_revisions(sweep: Description, revisions: Revisions) -> Description:
    """The same sweep, of these revisions of its methods."""
    methods = [at_revision(m, revisions.get(m["name"], revision(m))) for m in sweep["methods"]]
    return sweep | {"methods": methods}


def method_label(name: str, number: int, newest: Revisions) -> str:
    """What a table calls a revision of a method. The newest goes by the plain name."""
    return name if number == newest[name] else f"{name} (revision {number})"
