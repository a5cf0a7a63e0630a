"""Describing work as JSON, to tell whether a stored checkpoint or sweep is the same work."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.boundary import scatter
from jaxpso.core.draws import Draws
from jaxpso.methods.evaluation import evaluate
from jaxpso.methods.inertia import Schedule
from jaxpso.problems.problem import Problem, cast
from jaxpso.runtime.program import jit_call

# Code cannot be compared, so functions are known by some of their values. Those may differ by
# rounding between devices, and are stored under names that start with this.
_SAMPLED = "values"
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


def describe_problem(problem: Problem, dtype: np.dtype, *, sample: bool) -> dict[str, Any]:
    """A problem as JSON; with `sample`, its values at three points too."""
    description = {
        "name": problem.name,
        "dims": problem.dims,
        "lower bounds": describe(problem.box.lower),
        "upper bounds": describe(problem.box.upper),
        "args": describe(problem.args),
        "threshold": describe(problem.threshold),
        "integrality": describe(problem._integrality),
        "constraints": [describe((c.matrix, c.lower, c.upper)) for c in problem._constraints],
    }
    if sample:
        values = np.concatenate(jax.tree.leaves(jit_call(_sample, cast(problem, dtype))))
        description[f"{_SAMPLED} of the objective"] = [repr(float(value)) for value in values]
    return description


def _sample(problem: Problem) -> Any:
    draws = Draws(jnp.uint32(0), jnp.uint32(0))
    fractions = draws.uniform("sample", (3, problem.dims), problem.box.lower.dtype)
    return evaluate(problem, draws, scatter(problem.box, fractions), 0)[0][1:]


def difference(stored: Any, asked: Any, path: str = "") -> str | None:
    """Name the first thing in which two descriptions differ."""
    if isinstance(stored, dict) and isinstance(asked, dict) and stored.keys() == asked.keys():
        found = (difference(stored[k], asked[k], f"{path}, {k}" if path else k) for k in stored)
        return next(filter(None, found), None)
    if isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        if path.rpartition(", ")[2].startswith(_SAMPLED):
            same = np.allclose(
                np.array(stored, float), np.array(asked, float), 1e-4, 0, equal_nan=True
            )
            stored = asked if same else stored
        elif stored and isinstance(stored[0], dict):
            found = (
                difference(*pair, f"{path} {i}")
                for i, pair in enumerate(zip(stored, asked, strict=True))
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
