"""Reading the problems and methods of a sweep, and putting a method at a point of the grid."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jaxpso.benchmarks.catalogue import benchmark
from jaxpso.core.checks import one_of, whole
from jaxpso.methods.external import External
from jaxpso.methods.fields import (
    Configurable,
    as_searches,
    configure,
    local_searches,
    own_settings,
    settings_of,
)
from jaxpso.methods.memetic.optax_descent import is_optimizer, optimizer_label
from jaxpso.methods.presets import PRESETS, as_method
from jaxpso.methods.protocol import Algorithm, LocalSearch
from jaxpso.methods.records import HISTORY, Measure
from jaxpso.problems.problem import SHARED, Problem, require_single
from jaxpso.runtime.block import partition
from jaxpso.runtime.budget import evaluation_limit
from jaxpso.storage.description import describe_setting
from jaxpso.sweeps.cells import GridPoint

Problems = Problem | str | Iterable[Problem | str]
# The names that a table, or a file of its rows, has for itself.
COLUMNS = {
    *("problem", "dims", "method", "run", "maximize", "fun", "nfev", "hit_iteration", "status"),
    *("violation", "x", "history", "row", "sweep", "file"),
    *("settings", "optimum", "success_threshold", "start_nfev", "error", "history_nfev"),
}

Methods = Algorithm | str | Iterable[Algorithm | str] | Mapping[str, Algorithm | str]
Budget = int | Callable[[Problem], int] | None


def read_budgets(budget: Budget, problems: list[Problem]) -> dict[int, int | None]:
    """The most evaluations of a run, by the `id` of its problem."""
    if not callable(budget):
        return dict.fromkeys(map(id, problems), evaluation_limit(budget))
    return {id(p): whole(f"max_evaluations for {p.name}", budget(p), most=2**62) for p in problems}


def read_problems(problems: Any) -> list[Problem]:
    """Read problems or benchmarks' names, one or several."""
    several = [problems] if isinstance(problems, str) or not np.iterable(problems) else problems
    found = [benchmark(problem) if isinstance(problem, str) else problem for problem in several]
    for problem in found:
        if not isinstance(problem, Problem):
            raise TypeError(f"Cannot sweep over {problem!r}. Use jaxpso.Problem(fun, bounds).")
        require_single(problem, "A sweep")
    labels = [f"{problem.name} in {problem.dims} dimensions" for problem in found]
    _require_distinct("problem", labels, "Give each Problem its own name=.")
    return found


def read_methods(methods: Any) -> dict[str, Algorithm]:
    """Read methods or presets' names, one or several, or a dict that names them."""
    if isinstance(methods, Mapping):
        named = [(str(name), as_method(method)) for name, method in methods.items()]
    else:
        several = [methods] if isinstance(methods, str) or not np.iterable(methods) else methods
        named = [(_name(method), method) for method in map(as_method, several)]
    _require_distinct("method", [name for name, _ in named], "Name them in a dict.")
    return dict(named)


def _name(method: Algorithm) -> str:
    """The user's own class, or else the nearest preset, with the fields that differ."""
    searches, own = local_searches(method), settings_of(method)
    if isinstance(method, External):
        return method.name
    if not method._shipped:
        return _class_name(method)
    listed = isinstance(own.get("local_search"), tuple)
    is_rival = searches and not method._builtin
    if listed or is_rival or any(isinstance(s, LocalSearch) and not s._shipped for s in searches):
        plain = _name(configure(method, {"local_search": None}))
        return "+".join([plain, *map(_class_name, searches)])

    def fields(method: Algorithm) -> GridPoint:
        return settings_of(method) | {"local_search": type(getattr(method, "local_search", None))}

    own = fields(method)
    kin = [
        n for n, m in PRESETS.items() if type(m) is type(method) and fields(m).keys() == own.keys()
    ]
    if not kin:
        return type(method).__name__.lower()
    changes = {
        name: {k: own[k] for k in settings_of(method) if fields(PRESETS[name])[k] != own[k]}
        for name in kin
    }
    name = min(kin, key=lambda name: len(changes[name]))
    return _with_changes(name, changes[name])


def _class_name(part: Any) -> str:
    own, defaults = own_settings(part), {}
    with suppress(TypeError):  # A field may have no default.
        defaults = {k: describe_setting(v) for k, v in own_settings(type(part)()).items()}
    changes = {
        k: v for k, v in own.items() if k not in defaults or defaults[k] != describe_setting(v)
    }
    return _with_changes(type(part).__name__, changes)


def _with_changes(name: str, changes: GridPoint) -> str:
    return (
        f"{name}({', '.join(f'{k}={_text(v)}' for k, v in changes.items())})" if changes else name
    )


def _text(setting: object) -> str:
    if is_optimizer(setting):
        return optimizer_label(setting)
    if isinstance(setting, Configurable | tuple) and (searches := as_searches(setting)):
        return "+".join(map(_class_name, searches))
    if callable(setting) and not isinstance(setting, type):
        return describe_setting(setting)
    return "schedule" if callable(getattr(setting, "function", None)) else str(setting)


def _require_distinct(what: str, labels: list[str], fix: str) -> None:
    if not labels:
        raise ValueError(f"A sweep needs at least one {what}.")
    for positions in partition(labels):
        if len(positions) > 1:
            raise ValueError(f"Two {what}s would both be listed as {labels[positions[0]]}. {fix}")


def make_cells(methods: Iterable[Algorithm], points: list[GridPoint]) -> list[Algorithm]:
    """Each method at each point. It ignores the settings that it lacks."""
    return [
        configure(method, {name: point[name] for name in names if name in point})
        for method, point, names in _with_names(methods, points)
    ]


def require_known(methods: Iterable[Algorithm], points: list[GridPoint]) -> None:
    """Refuse a setting that every cell would ignore."""
    known = dict.fromkeys(name for *_, names in _with_names(methods, points) for name in names)
    for name in dict.fromkeys(name for point in points for name in point):
        if name in known and name in COLUMNS:
            raise ValueError(f"A table has its own column {name!r}. Rename the field to sweep it.")
        if known.keys() == {"width"} and name != "width":
            raise ValueError(
                f'"auto" has no settings but width, so {name!r} cannot vary. Choose a method that '
                'has it, such as "r-pso-clus" or "adaptive".'
            )
        one_of("setting for these methods", name, known)


def require_runnable(
    methods: dict[str, Algorithm],
    problems: list[Problem],
    limits: dict[str, Any],
    records: list[str],
) -> None:
    """Refuse what an external solver cannot do."""
    faults = {
        "has no iterations, so it needs max_evaluations. Pass that": not limits["max_evaluations"],
        "has no iterations in which to stall. Leave stall out": limits["stall"] is not None,
        "has no state to record. Sweep it apart, and join the tables with pandas.concat": records,
        "has no iterations, whose points could share a key. Pass stochastic=True": any(
            problem.stochastic == SHARED for problem in problems
        ),
        "is told of no constraints. Give it a problem with a penalty in their place": any(
            problem._constraints for problem in problems
        ),
    }
    for name in (name for name, method in methods.items() if isinstance(method, External)):
        for fault in filter(faults.get, faults):
            raise ValueError(f"The external solver {name} {fault}.")


def require_free_names(records: Iterable[Measure], points: list[GridPoint]) -> None:
    """Refuse a record whose column would be mistaken for another."""
    taken = COLUMNS.union(*points) - {HISTORY}
    for name in (measure.name for measure in records):
        if name in taken or name.endswith((" shape", " lengths")):
            raise ValueError(
                f"The record {name!r} would share its column with an outcome or a setting. "
                "Rename it."
            )


def _with_names(
    methods: Iterable[Algorithm], points: list[GridPoint]
) -> Iterator[tuple[Algorithm, GridPoint, list[str]]]:
    """The settings that a method has at a point, which may give it another local search."""
    for method in methods:
        own = list(settings_of(method))
        for point in points:
            if "local_search" in point and "local_search" in own:
                searching = configure(method, {"local_search": point["local_search"]})
                yield method, point, list(settings_of(searching))
            else:
                yield method, point, own
