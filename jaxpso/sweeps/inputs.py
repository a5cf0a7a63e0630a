"""Reading the problems and methods of a sweep, and putting a method at a point of the grid."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxpso.benchmarks.catalogue import benchmark
from jaxpso.core.checks import one_of
from jaxpso.methods.memetic.optax_descent import is_optimizer, optimizer_label
from jaxpso.methods.presets import PRESETS, as_method, configure, setting_names
from jaxpso.methods.protocol import Method
from jaxpso.problems.problem import Problem, require_single
from jaxpso.runtime.block import partition
from jaxpso.sweeps.cells import GridPoint

Problems = Problem | str | Iterable[Problem | str]
Methods = Method | str | Iterable[Method | str] | Mapping[str, Method | str]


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


def read_methods(methods: Any) -> dict[str, Method]:
    """Read methods or presets' names, one or several, or a dict that names them."""
    if isinstance(methods, Mapping):
        named = [(str(name), as_method(method)) for name, method in methods.items()]
    else:
        several = [methods] if isinstance(methods, str) or not np.iterable(methods) else methods
        named = [(_name(method), method) for method in map(as_method, several)]
    _require_distinct("method", [name for name, _ in named], "Name them in a dict.")
    return dict(named)


def settings_of(method: Method) -> GridPoint:
    """The fields of a method and of its local search."""
    search = getattr(method, "local_search", None)
    fields = (vars(search) if search else {}) | vars(method)
    return {name: fields[name] for name in setting_names(method)}


def _name(method: Method) -> str:
    """The preset that a method is, or else the one that it differs from in the fewest fields."""

    def fields(method: Method) -> GridPoint:
        return settings_of(method) | {"local_search": type(getattr(method, "local_search", None))}

    own = fields(method)
    kin = [name for name, known in PRESETS.items() if fields(known).keys() == own.keys()]
    if not kin:
        return type(method).__name__.lower()
    changes = {
        name: [k for k in setting_names(method) if fields(PRESETS[name])[k] != own[k]]
        for name in kin
    }
    name = min(kin, key=lambda name: len(changes[name]))
    texts = (f"{k}={_text(own[k])}" for k in changes[name])
    return f"{name}({', '.join(texts)})" if changes[name] else name


def _text(setting: object) -> str:
    if is_optimizer(setting):
        return optimizer_label(setting)
    return "schedule" if callable(getattr(setting, "function", None)) else str(setting)


def _require_distinct(what: str, labels: list[str], fix: str) -> None:
    if not labels:
        raise ValueError(f"A sweep needs at least one {what}.")
    for positions in partition(labels):
        if len(positions) > 1:
            raise ValueError(f"Two {what}s would both be listed as {labels[positions[0]]}. {fix}")


def make_cells(methods: Iterable[Method], points: list[GridPoint]) -> list[Method]:
    """Each method at each point. It ignores the settings that it lacks."""
    return [
        configure(method, {name: point[name] for name in names if name in point})
        for method, point, names in _with_names(methods, points)
    ]


def require_known(methods: Iterable[Method], points: list[GridPoint]) -> None:
    """Refuse a setting that every cell would ignore."""
    known = dict.fromkeys(name for *_, names in _with_names(methods, points) for name in names)
    for name in dict.fromkeys(name for point in points for name in point):
        if known.keys() == {"width"} and name != "width":
            raise ValueError(
                f'"auto" has no settings but width, so {name!r} cannot vary. Choose a method that '
                'has it, such as "r-pso-clus" or "adaptive".'
            )
        one_of("setting for these methods", name, known)


def _with_names(
    methods: Iterable[Method], points: list[GridPoint]
) -> Iterator[tuple[Method, GridPoint, list[str]]]:
    """The settings that a method has at a point, which may give it another local search."""
    for method in methods:
        own = setting_names(method)
        for point in points:
            if "local_search" in point and "local_search" in own:
                searching = configure(method, {"local_search": point["local_search"]})
                yield method, point, setting_names(searching)
            else:
                yield method, point, own
