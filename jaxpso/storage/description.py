"""Describing work as JSON, to tell whether a stored checkpoint or sweep is the same work."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.boundary import clamp
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.reach import data_digest
from jaxpso.core.types import Json
from jaxpso.methods.fields import Configurable
from jaxpso.methods.inertia import Schedule
from jaxpso.methods.memetic.optax_descent import is_optimizer, optimizer_label
from jaxpso.methods.protocol import Algorithm, LocalSearch
from jaxpso.problems.data import named_arrays
from jaxpso.problems.problem import SHARED, Problem, one_of_batch
from jaxpso.runtime.hardware import Hardware
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.plain import PlainCalls
from jaxpso.tracing.scores import ULPS, Probe, TracedScores, across, close, snapped, told_scores

# Code cannot be compared, so functions are known by some of their values. Those may differ by
# rounding between devices, and are stored under names that start with this.
_SAMPLED = "values"
_OBJECTIVE = f"{_SAMPLED} of the objective"
_CONTENT = "content"
ROUNDING = "rounding of those values"
_REVISION = "revision"
# A field of the user's may be called like one of the entries that a description has anyway.
ESCAPED = {name: f"field {name}" for name in ("name", "type", _REVISION)}
# Digests have single precision. These sums show the digits beyond it, in units of its last place.
_DIGITS, _SAME_DIGITS = "last digits of args", 1e-6
_OPTIONAL = (_OBJECTIVE, _CONTENT, _DIGITS)
# Another kind of device may compute with fewer digits, in matrix products, `exp` and `log`.
ACROSS_PLATFORMS = 1e-2
# How far sampled values may differ where it is not known how rounding moves them.
_USUAL_ROUNDING = 1e-4
_SAMPLES = 3
# How many stored best points are evaluated again, and how many points of stored fronts.
_CHECKED, _CHECKED_OF_FRONTS = 8, 1000
_SCHEDULE_SAMPLES = (0, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000, 100_000)


def describe(value: Any) -> Json:
    """Settings, arrays and trees of them as JSON. Large arrays are known by a digest."""
    if isinstance(value, Schedule):
        return {_SAMPLED: [repr(float(value.function(jnp.int32(i)))) for i in _SCHEDULE_SAMPLES]}
    if is_optimizer(value):
        return optimizer_label(value)
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        fields = {"type": type(value).__name__}
        if isinstance(value, Configurable):
            fields |= {ESCAPED.get(n, n): describe_setting(getattr(value, n)) for n in names}
        else:
            fields |= {name: describe(getattr(value, name)) for name in names}
        return at_revision(fields, value._revision) if isinstance(value, Algorithm) else fields
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float | np.generic | np.ndarray | jax.Array):
        return _describe_array(value)
    leaves = jax.tree.leaves(value, lambda node: node is not value and _is_search(node))
    if len(leaves) == 1 and leaves[0] is value:
        return type(value).__name__
    return [describe(leaf) for leaf in leaves]


def describe_setting(value: Any) -> Json:
    """The same for a field of a method. A function is known here only by its name."""
    return getattr(value, "__name__", type(value).__name__) if callable(value) else describe(value)


def _is_search(value: object) -> bool:
    return isinstance(value, LocalSearch) or hasattr(value, "_move")


def revision(method: dict[str, Json]) -> int:
    """The revision of a described method. The first is not spelt out, in any format."""
    return method.get(_REVISION, 1)


def at_revision(method: dict[str, Json], number: int) -> dict[str, Json]:
    """The description of that revision of a described method."""
    fields = {name: value for name, value in method.items() if name != _REVISION}
    return fields if number == 1 else fields | {_REVISION: number}


def _describe_array(value: Any) -> Json:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind in "OSU" or (array.size <= 4 and array.dtype.kind in "biuf"):
        plain = array.dtype.kind not in "OSU" and np.isfinite(array).all()
        return array.tolist() if plain else str(array.tolist())
    # Single precision, so that a matrix made by another machine's LAPACK is still the same.
    with np.errstate(over="ignore"):
        stable = array.astype("<f4") if array.dtype.kind == "f" else array
    return f"array {array.shape} {hashlib.sha256(stable.tobytes()).hexdigest()[:16]}"


def describe_problem(
    problem: Problem, traced: TracedScores | None, *, rounding: bool = True
) -> dict[str, Json]:
    """A problem as JSON. If it is `traced`, with a few of its values and their `rounding`."""
    region = problem.box._region
    description = {
        "name": problem.name,
        "dims": problem.dims,
        **({} if region is None else {"region of x0 and scale": describe(region)}),
        "lower bounds": describe(problem.box.lower),
        "upper bounds": describe(problem.box.upper),
        "args": describe(problem.args),
        _CONTENT: {f"args[{i}]": data_digest(arg) for i, arg in enumerate(problem.args)},
        _DIGITS: [_last_digits(array) for _, array in named_arrays(problem.args)],
        "threshold": describe(problem.threshold),
        "integrality": describe(problem._integrality),
        "constraints": [describe((c.matrix, c.lower, c.upper)) for c in problem._constraints],
    }
    flags = {"maximize": problem.maximize, "least squares": problem._least_squares}
    flags |= {"has_aux": problem._has_aux, "shared keys": problem.stochastic == SHARED}
    description |= {name: True for name, on in flags.items() if on}
    if any(entries := [constraint.entry for constraint in problem._constraints]):
        description["constrained entries of aux"] = entries
    if problem._several:
        description["maximize"] = list(problem._several.negated or problem._several.maximize)
    if scales := problem.box._layout.scales:
        options = [[type(s).__name__, *(option.value for option in s.options)] for s in scales]
        names = str(problem.box._layout.structure.unflatten([0] * len(scales)))
        description["variables"] = data_digest([names, options, problem.box._terms])
    return description | (_samples(problem, traced, rounding) if traced else {})


def _last_digits(array: np.ndarray) -> float:
    """A weighted sum of what float32 drops. Unlike a digest, it bears float64's own rounding."""
    values = np.nan_to_num(np.ma.filled(array, 0).astype(float).ravel(), posinf=0, neginf=0)
    scaled = np.ldexp(values, -np.frexp(abs(values).max())[1])
    dropped = (scaled - scaled.astype(np.float32)) / np.finfo(np.float32).eps
    weights = 2 + np.cos(np.arange(len(values)))
    return float(dropped @ weights / np.linalg.norm(weights))


def with_known_rounding(problem: dict[str, Json], stored: Sequence[Json]) -> dict[str, Json] | None:
    """A described problem, with any rounding of a stored one that has the very same values.

    It is None if there are values, and no stored problem has them.
    """
    if _OBJECTIVE not in problem:
        return problem
    for other in stored:
        if all(other.get(name) == problem[name] for name in ("name", "dims", _OBJECTIVE)):
            return problem | {name: other[name] for name in other.keys() & {ROUNDING}}
    return None


def _samples(problem: Problem, traced: TracedScores, rounding: bool) -> dict[str, list[str]]:
    box, draws = traced.box(0)._start, Draws(jnp.uint32(0), jnp.uint32(0))
    points, keys = jax.device_get(jit_call(_sample_points, draws, box.lower, box.upper))
    probes = [Probe(0, x, key=key) for x, key in zip(points, keys, strict=True)]
    columns = {_OBJECTIVE: list(map(traced, probes))}
    if rounding and not traced.has_effects:
        columns[ROUNDING] = [list(traced.rounding(probe))[-1] for probe in probes]
    width = traced.objectives + bool(problem._constraints)
    return {
        name: [repr(float(value)) for value in np.array(rows)[:, :width].T.ravel()]
        for name, rows in columns.items()
    }


def _sample_points(draws: Draws, lower: Array, upper: Array) -> tuple[Array, Array]:
    fractions = draws.uniform("sample", (_SAMPLES, len(lower)), lower.dtype)
    points = clamp(lower + fractions * (upper - lower), lower, upper)
    return points, jax.random.key_data(draws.keys("noise", _SAMPLES))


def changed_values(
    problem: Problem,
    traced: TracedScores | None,
    hardware: Hardware,
    stored: Points,
    numbers: int | np.ndarray = 0,
    rtol: float = 0.0,
) -> str | None:
    """Say so if a few of the `stored` best points now have other scores. Lower is better there.

    Far from the optimum, where the samples lie, a small new term is lost in rounding. `numbers`
    are the points' problems in a batch. On the host this takes one call, or one for each point of a
    front, and one more to tell a change from noise.
    """
    values = stored.fun.reshape(len(stored.fun), -1)
    ranked, count = stored._replace(fun=values[:, 0]).order(), values.shape[1]
    ranked = ranked[np.isfinite(values[ranked, 0]) & (not problem.stochastic)]
    most = _CHECKED_OF_FRONTS if problem._several else _CHECKED if traced else 1
    picks = np.linspace(0, len(ranked) - 1, min(len(ranked), most))
    eps, width = float(np.finfo(hardware.dtype).eps), count + bool(problem._constraints)
    score = traced or functools.partial(_on_host, problem, hardware)
    for i in ranked[picks.astype(int)]:
        number = int(np.broadcast_to(numbers, len(stored.fun))[i])
        probe = Probe(number, np.asarray(stored.x[i], hardware.dtype))
        now = score(probe)
        violation = stored.violation[i] if problem._constraints else []
        then = np.hstack([values[i], violation, now[width:]])
        if close(then, now, eps, max(rtol, eps ** (2 / 3)) * abs(then)):
            continue
        if traced:
            typical = [abs(traced(probe._replace(x=x))) for x in across(traced.box(number), 3)]
            slack = rtol * np.nan_to_num(np.median(typical, axis=0), posinf=0)
            if close(then, now, eps, slack) or traced.within_rounding(probe, then):
                continue
        elif not close(now, score(probe), eps):
            continue
        was, is_now = ([*problem._all_signed(a[:count]), *a[count:width]] for a in (then, now))
        what = "value and violation" if width > count else "value"
        figures = (", ".join(f"{a:.9g}" for a in side) for side in (was, is_now))
        return "the objective's {} at a stored best point: {} there, but {} here".format(
            what, *figures
        )
    return None


def _on_host(problem: Problem, hardware: Hardware, probe: Probe) -> np.ndarray:
    x = snapped(problem, one_of_batch(problem.box, probe.number), probe.x.astype(float))
    return told_scores(PlainCalls(problem, hardware).measure(x[None], probe.number))


def difference(stored: Json, asked: Json, path: str = "", rtol: float = 0.0) -> str | None:
    """Name the first thing in which two descriptions differ. `rtol` loosens sampled values."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        # Format 1 has no digests, and an objective on the host has no samples.
        names = [k for k in stored | asked if k not in _OPTIONAL or (k in stored and k in asked)]
        measured = _OBJECTIVE in names and (ROUNDING in stored or ROUNDING in asked)
        apart = (ROUNDING, _OBJECTIVE) if measured else (ROUNDING,)
        for name in (name for name in names if name not in apart):
            inner = f"{path}, {name}" if path else name
            if found := difference(stored.get(name), asked.get(name), inner, rtol):
                return found
        if measured and not _same_samples(stored, asked, rtol):
            return _contrast(f"{path}, {_OBJECTIVE}", stored[_OBJECTIVE], asked[_OBJECTIVE])
        return None
    if isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        if path.endswith(_DIGITS) and np.allclose(stored, asked, 0, _SAME_DIGITS):
            return None
        if path.rpartition(", ")[2].startswith(_SAMPLED):
            sides = np.array(stored, float), np.array(asked, float)
            stored = (
                asked
                if np.allclose(*sides, max(rtol, _USUAL_ROUNDING), 0, equal_nan=True)
                else stored
            )
        elif stored and isinstance(stored[0], dict):
            each = (
                difference(there, here, f"{path} {i}", rtol)
                for i, (there, here) in enumerate(zip(stored, asked, strict=True))
            )
            return next(filter(None, each), None)
    return None if stored == asked else _contrast(path, stored, asked)


def _same_samples(stored: dict[str, Json], asked: dict[str, Json], rtol: float) -> bool:
    """Whether two problems' sampled values differ by no more than either says that rounding can."""
    then, now = (np.array(side[_OBJECTIVE], float) for side in (stored, asked))
    errors = [np.array(side[ROUNDING], float) for side in (stored, asked) if ROUNDING in side]
    return len(then) == len(now) and close(then, now, rtol / ULPS, np.max(errors, axis=0))


def _contrast(path: str, stored: Json, asked: Json) -> str:
    there, here = (list(side) if isinstance(side, dict) else side for side in (stored, asked))
    return f"{path}: {_brief(there)} there, but {_brief(here)} here"


def _brief(value: Json) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = [item.get("name", item.get("type")) for item in value]
    text = repr(value)
    return text if len(text) <= 160 else f"{text[:100]} ... {text[-50:]}"
