"""Describing work as JSON, to tell whether a stored checkpoint or sweep is the same work."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.boundary import scatter
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.methods.evaluation import evaluate
from jaxpso.methods.inertia import Schedule
from jaxpso.problems.box import cast_box
from jaxpso.problems.problem import Problem, cast, one_of_batch
from jaxpso.runtime.digest import data_digest
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.plain import PlainCalls
from jaxpso.runtime.program import jit_call
from jaxpso.runtime.rounding import across, close, rounding_error, snapped
from jaxpso.runtime.stack import single

# Code cannot be compared, so functions are known by some of their values. Those may differ by
# rounding between devices, and are stored under names that start with this.
_SAMPLED = "values"
_OBJECTIVE = f"{_SAMPLED} of the objective"
_CONTENT = "content"
_OPTIONAL = (_OBJECTIVE, _CONTENT)
# How many stored best points are evaluated again.
_CHECKED = 8
_SCHEDULE_SAMPLES = (0, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000, 100_000)


def describe(value: Any) -> Any:
    """Settings, arrays and trees of them as JSON. Large arrays are known by a digest."""
    if isinstance(value, Schedule):
        return {_SAMPLED: [repr(float(value.function(jnp.int32(i)))) for i in _SCHEDULE_SAMPLES]}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return {"type": type(value).__name__} | {n: describe(getattr(value, n)) for n in names}
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float | np.generic | np.ndarray | jax.Array):
        return _describe_array(value)
    leaves = jax.tree.leaves(value)
    if len(leaves) == 1 and leaves[0] is value:
        return type(value).__name__
    return [describe(leaf) for leaf in leaves]


def _describe_array(value: Any) -> Any:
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
    problem: Problem, dtype: np.dtype, *, sample: Problem | None
) -> dict[str, Any]:
    """A problem as JSON. With `sample`, the problem pinned, its values at three points too."""
    description = {
        "name": problem.name,
        "dims": problem.dims,
        "lower bounds": describe(problem.box.lower),
        "upper bounds": describe(problem.box.upper),
        "args": describe(problem.args),
        _CONTENT: {f"args[{i}]": data_digest(arg) for i, arg in enumerate(problem.args)},
        "threshold": describe(problem.threshold),
        "integrality": describe(problem._integrality),
        "constraints": [describe((c.matrix, c.lower, c.upper)) for c in problem._constraints],
    }
    flags = {"maximize": problem.maximize, "least squares": problem._least_squares}
    description |= {name: True for name, on in flags.items() if on}
    if scales := problem.box._layout.scales:
        options = [[type(s).__name__, *(option.value for option in s.options)] for s in scales]
        names = str(problem.box._layout.structure.unflatten([0] * len(scales)))
        description["variables"] = data_digest([names, options, problem.box._terms])
    if sample:
        first = cast(single(sample, 0), dtype)
        values = np.concatenate(jax.tree.leaves(jit_call(_sample, first)))
        description[_OBJECTIVE] = [repr(float(value)) for value in values]
    return description


def _sample(problem: Problem) -> Any:
    draws = Draws(jnp.uint32(0), jnp.uint32(0))
    fractions = draws.uniform("sample", (3, problem.dims), problem.box.lower.dtype)
    return evaluate(problem, draws, scatter(problem.box, fractions), 0)[0][1:]


def changed_values(
    problem: Problem,
    pinned: Problem | None,
    hardware: Hardware,
    stored: Points,
    numbers: Any = 0,
    rtol: float = 0.0,
) -> str | None:
    """Say so if a few of the `stored` best points now have other scores. Lower is better there.

    Far from the optimum, where the samples lie, a small new term is lost in rounding. `numbers`
    are the points' problems in a batch. On the host this takes one call, and one more to tell a
    change from noise.
    """
    finite = np.flatnonzero(np.isfinite(stored.fun) & (not problem.stochastic))
    ranked = finite[np.argsort(np.asarray(stored.fun)[finite], kind="stable")]
    picks = np.linspace(0, len(ranked) - 1, min(len(ranked), _CHECKED if pinned else 1))
    for i in ranked[picks.astype(int)]:
        number = np.broadcast_to(numbers, len(stored.fun))[i]
        x = np.asarray(stored.x[i], hardware.dtype)
        then = np.array([side[i] for side in stored[1:] if side is not None], float)
        score = functools.partial(_scores, problem, pinned, hardware, number)
        now, eps = score(x), float(np.finfo(hardware.dtype).eps)
        then = then[: len(now)]
        if close(then, now, eps, max(rtol, eps ** (2 / 3)) * abs(then)):
            continue
        if pinned:
            box = cast_box(one_of_batch(problem.box, number), hardware.dtype)
            scale = np.median([abs(score(y)) for y in across(box, 3)], axis=0)
            if close(then, now, eps, rounding_error(score, box, x, eps, scale) + rtol * scale):
                continue
        elif not close(now, score(x), eps):
            continue
        was, is_now = ([problem._signed(side[0]), *side[1:]] for side in (then, now))
        what = "value and violation" if len(now) > 1 else "value"
        figures = (", ".join(f"{a:.9g}" for a in side) for side in (was, is_now))
        return "the objective's {} at a stored best point: {} there, but {} here".format(
            what, *figures
        )
    return None


def _scores(
    problem: Problem, pinned: Problem | None, hardware: Hardware, number: int, x: np.ndarray
) -> np.ndarray:
    if pinned is None:
        point = snapped(problem, one_of_batch(problem.box, number), x.astype(float))
        scores = PlainCalls(problem, hardware).measure(point[None], number)[:2]
    else:
        with hardware.settings():
            scores = jax.device_get(jit_call(_score, cast(single(pinned, number), x.dtype), x))
    return np.array(jax.tree.leaves(scores), float).ravel()


def _score(problem: Problem, x: Any) -> Any:
    return problem._score(problem._snap(x), None)


def difference(stored: Any, asked: Any, path: str = "", rtol: float = 0.0) -> str | None:
    """Name the first thing in which two descriptions differ. `rtol` loosens sampled values."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        # Format 1 has no digests, and an objective on the host has no samples.
        names = [k for k in stored | asked if k not in _OPTIONAL or (k in stored and k in asked)]
        found = (
            difference(stored.get(k), asked.get(k), f"{path}, {k}" if path else k, rtol)
            for k in names
        )
        return next(filter(None, found), None)
    if isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        if path.rpartition(", ")[2].startswith(_SAMPLED):
            sides = np.array(stored, float), np.array(asked, float)
            stored = asked if np.allclose(*sides, max(rtol, 1e-4), 0, equal_nan=True) else stored
        elif stored and isinstance(stored[0], dict):
            found = (
                difference(there, here, f"{path} {i}", rtol)
                for i, (there, here) in enumerate(zip(stored, asked, strict=True))
            )
            return next(filter(None, found), None)
    if stored == asked:
        return None
    there, here = (list(side) if isinstance(side, dict) else side for side in (stored, asked))
    return f"{path}: {_brief(there)} there, but {_brief(here)} here"


def _brief(value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = [item.get("name", item.get("type")) for item in value]
    text = repr(value)
    return text if len(text) <= 160 else f"{text[:100]} ... {text[-50:]}"
