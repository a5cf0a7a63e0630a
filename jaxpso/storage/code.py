"""Knowing the user's own method again, in another process and under another JAX.

Its graph shows any edit, but can only be compared under the same versions. Between versions, a few
iterations on a fixed, tiny problem stand in for it.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import importlib.resources
import math
import sys
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.core.draws import Draws
from jaxpso.core.reach import code_digest, data_digest
from jaxpso.core.types import Json, PyTree
from jaxpso.methods import stages
from jaxpso.methods.external import External
from jaxpso.methods.fields import users_parts
from jaxpso.methods.protocol import Algorithm, Context, Situation
from jaxpso.methods.records import Measure, observe
from jaxpso.problems.evaluation import evaluate
from jaxpso.problems.problem import Problem
from jaxpso.runtime.hardware import Hardware
from jaxpso.storage.description import describe
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.graph import equations
from jaxpso.tracing.methods import (
    MethodGraph,
    Score,
    bind,
    count_of,
    dry_iteration,
    dry_start,
    trace_schedules,
    unobserved,
)

# The tiny problem and its run are part of the stored formats, so they must never change.
_DIMS, _ITERATIONS, _BOUNDS = 4, 6, (-2, 3)
# Normal draws have single precision, and a method may magnify their rounding.
_TOLERANCE = 3e-5


def describe_code(
    asked: Iterable[Algorithm], records: tuple[Measure, ...], dims: int, hardware: Hardware
) -> dict[str, Json]:
    """What the user's code in these methods does on the tiny problem. It is empty without any.

    Code that fails there is tried with as many `dims` as the real problem has.
    """
    found: dict[str, Json] = {}
    own = tuple(measure for measure in records if measure.function)
    wide = dataclasses.replace(hardware.for_host_values(), dtype=np.dtype(float))
    for method in (method for method in asked if _names(method, own)):
        code: dict[str, Json] = {"names": _names(method, own), "graphs": {}, "values": {}}
        for size in (_DIMS, dims):
            with contextlib.suppress(Exception), wide.settings():
                problem = Problem(_ripples, [_BOUNDS] * size)
                chosen = method._choose(Situation(problem, None, lambda: True))
                (bound,) = bind(trace_schedules([chosen], wide), own, problem, problem, wide)
                with unobserved() if wide.caller["disable_jit"] else contextlib.nullcontext():
                    values = jit_call(_dry_run, *stages.in_precision(problem, bound, wide.dtype))
                code["values"][_key(describe(method), size)] = list(map(repr, values.tolist()))
                code["graphs"] = graphs_of([bound], wide)
                break
        found = merged_code(found, code)
    return found


def describe_solver(method: External) -> dict[str, Json]:
    """The same for an external solver, which can only be compared under one version of Python."""
    graphs = {_key(sys.version_info[:2]): code_digest(method.solver)}
    return {"names": [method.name], "graphs": graphs, "values": {}}


def graphs_of(bound: Iterable[Algorithm], hardware: Hardware) -> dict[str, str]:
    """A digest of each graph, under a key for all else that it depends on."""
    found, seen = {}, set()
    for method in bound:
        traced = method._binding and method._binding.graph
        if not isinstance(traced, MethodGraph) or id(traced) in seen:
            continue
        seen.add(id(traced))
        # What a callback does is not in the graph.
        if not any("callback" in step.primitive.name for step in equations(traced.graph.jaxpr)):
            shared = method if count_of(method) is None else method._padded(1, False)
            settings = describe(jax.tree.map(lambda _: 0, shared))
            inputs = traced.graph.jaxpr.invars[len(traced.numbers[0]) + len(traced.graph.places) :]
            setup = _versions(), hardware.own["enable_x64"], traced.setup
            key = _key(settings, [var.aval for var in inputs], *setup)
            found[key] = _key(traced.graph.steps, data_digest(traced.numbers), traced.form)
    return found


def merged_code(a: dict[str, Json], b: dict[str, Json]) -> dict[str, Json]:
    """All that two descriptions of the same code know."""
    if not (a and b):
        return a or b
    both = {name: a[name] | b[name] for name in ("graphs", "values")}
    return {"names": list(dict.fromkeys(a["names"] + b["names"]))} | both


def changed_code(stored: dict[str, Json] | None, asked: dict[str, Json] | None) -> str | None:
    """Say so if the code has changed. Formats before 4 did not describe it."""
    if not (stored and asked):
        return None
    if shared := stored["graphs"].keys() & asked["graphs"].keys():
        same = all(stored["graphs"][key] == asked["graphs"][key] for key in shared)
    else:
        keys = stored["values"].keys() & asked["values"].keys()
        same = all(_close(stored["values"][key], asked["values"][key]) for key in keys)
    return None if same else f"the code of {' or '.join(asked['names'])} has changed"


def _close(then: Sequence[str], now: Sequence[str]) -> bool:
    sides = np.array(then, float), np.array(now, float)
    return len(then) == len(now) and np.allclose(*sides, _TOLERANCE, _TOLERANCE, equal_nan=True)


def _names(method: Algorithm, records: Sequence[Measure]) -> list[str]:
    return [type(part).__name__ for part in users_parts(method)] + [
        f"the record {m.name!r}" for m in records
    ]


def _key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _versions() -> str:
    """Those of the libraries that a graph passes through. jaxpso's own is its source."""
    package = importlib.resources.files("jaxpso")
    folders = (package / name for name in ("core", "methods", "problems", "tracing"))
    files = [file for folder in folders for file in folder.iterdir() if file.name.endswith(".py")]
    sources = sorted(hashlib.sha256(file.read_bytes()).digest() for file in files)
    return _key(sources, *map(importlib.metadata.version, ("jax", "numpy", "optax")))


def _ripples(x: Array) -> Array:
    z = x - jnp.linspace(-1, 1.5, len(x))
    return jnp.sum(z**2 - jnp.cos(3 * z))


def _dry_run(problem: Problem, method: Algorithm) -> Array:
    """One number for each batch and each record, in each iteration."""

    def context(iteration: Array) -> Context:
        draws = Draws(jnp.uint32(1), jnp.uint32(2)).after(iteration * 10**8)
        return Context(jnp.maximum(iteration - 1, 0), jnp.int32(_ITERATIONS), problem, draws)

    def score(now: Context) -> Score:
        return lambda x, reads: evaluate(problem, now._draws, x, 0, reads)

    def step(interim: stages.Interim, iteration: Array) -> tuple[stages.Interim, Array]:
        now = context(iteration)
        interim, batches = dry_iteration(method, now, interim, score(now))
        observed = observe(method, interim, interim.best, now.lower[None])  # type: ignore[arg-type]
        return interim, _summed([batches, observed])

    first = context(jnp.int32(0))
    interim, _ = dry_start(method, first, score(first))
    return lax.scan(step, interim, jnp.arange(1, _ITERATIONS + 1, dtype=jnp.int32))[1].ravel()


def _summed(arrays: PyTree) -> Array:
    flat = [jnp.ravel(a).astype(float) for a in jax.tree.leaves(arrays)]
    return jnp.array([a @ np.cos(np.arange(len(a))) / math.sqrt(len(a) or 1) for a in flat])
