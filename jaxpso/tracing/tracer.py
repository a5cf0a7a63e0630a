"""Tracing the user's functions at every call, so that the answer is for them as they are now."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxpso.core.pytree import evolve, pytree, static
from jaxpso.core.reach import arrays_within_reach
from jaxpso.core.types import PyTree
from jaxpso.problems import auxiliary
from jaxpso.problems.box import Box, cast_box
from jaxpso.problems.data import Each, as_arrays, has_long_list, needs_conversion
from jaxpso.problems.functions import Function, HostFunction, UntraceableError
from jaxpso.problems.problem import Problem, one_of_batch
from jaxpso.tracing import compat
from jaxpso.tracing.graph import Graph, constants, content, equations, is_users, to_host, trace
from jaxpso.tracing.settings import Environment


@pytree
class TracedFunction:
    """Stands in for a `Function` in a compiled program, and holds none of the user's objects.

    `own` are the arguments marked by `each`: all problems' entries, or inside a program, one's.
    `returns` is the structure of the value, with any aux.
    """

    graph: Graph = static()
    numbers: list[PyTree]
    common: PyTree
    own: PyTree
    returns: PyTreeDef = static()

    def trace(self, x: PyTree, key: Array | None = None) -> PyTree:
        """The value at a traced `x`."""
        numbers, inputs = jax.tree.map(jnp.asarray, (self.numbers, (x, key, self.common, self.own)))
        return self.returns.unflatten(self.graph(numbers, *jax.tree.leaves(inputs)))


def single(problem: Problem, number: int) -> Problem:
    """One problem of a traced batch."""
    objective = problem._objective
    if isinstance(objective, TracedFunction):
        objective = evolve(objective, own=jax.tree.map(lambda a: a[number], objective.own))
    return evolve(problem, box=one_of_batch(problem.box, number), _objective=objective, _count=None)


def runs_on_host_by_request(problem: Problem, environment: Environment) -> bool:
    """Whether the caller has asked for plain calls."""
    marked = any(isinstance(function.code, HostFunction) for function in functions(problem))
    return marked or environment.caller["disable_jit"]


def trace_problem(problem: Problem, environment: Environment) -> Problem:
    """The problem with its functions traced as they are now. This compiles nothing.

    Raises:
        UntraceableError: If it has to run on the host.
    """
    objective, *others = (_trace_either_way(problem, f, environment) for f in functions(problem))
    traced = iter(others)
    constraints = tuple(
        c if c.function is None else evolve(c, function=next(traced)) for c in problem._constraints
    )
    return evolve(problem, _objective=objective, _constraints=constraints)


def functions(problem: Problem) -> list[Any]:
    """The objective, and then the function of each constraint that has one."""
    constraints = (constraint.function for constraint in problem._constraints)
    return [problem._objective, *filter(None, constraints)]


def _trace_either_way(
    problem: Problem, function: Function, environment: Environment
) -> Function | TracedFunction:
    """Trace a function on its arguments as they are, or else with arrays in their place."""
    is_objective, forms = function is problem._objective, [function]
    if needs_conversion(function.args):
        converted = Function.of(function.code, as_arrays(function.args))
        forms = [converted, function] if has_long_list(function.args) else [function, converted]
    for form in forms[:-1]:
        with suppress(UntraceableError):
            return _trace_function(problem, form, is_objective, environment)
    return _trace_function(problem, forms[-1], is_objective, environment)


def _trace_function(
    problem: Problem, function: Function, is_objective: bool, environment: Environment
) -> Function | TracedFunction:
    leaves, structure = jax.tree.flatten(function._args)
    varied = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Each)]
    with environment.settings():
        common = {i: to_host(leaf) for i, leaf in enumerate(leaves) if i not in varied}
        own = tuple(jax.tree.map(to_host, leaves[i].values) for i in varied)
        box = cast_box(one_of_batch(problem.box, 0), environment.dtype)
        if not varied and _is_ours(function.code):
            return evolve(function, _args=jax.tree.unflatten(structure, common.values()))
    keyed = problem.stochastic and is_objective

    structures: list[PyTreeDef] = []

    def read(value: PyTree) -> PyTree:
        if not (is_objective and problem._has_aux):
            return problem._returned(jnp, value) if is_objective else jnp.asarray(value)
        value, aux = auxiliary.split(value)
        for constraint in (c for c in problem._constraints if c.entry):
            auxiliary.entry(aux, constraint.entry or "")
        return problem._returned(jnp, value), aux

    def call(point: PyTree, key: Array | None, common: PyTree, own: PyTree) -> PyTree:
        args = common | dict(zip(varied, own, strict=True))
        bound = evolve(function, _args=jax.tree.unflatten(structure, map(args.get, sorted(args))))
        returned = read(bound(point, **({"key": key} if keyed else {})))
        structures.append(jax.tree.structure(returned))
        return returned

    with environment.settings():
        point = jax.eval_shape(lambda box: Box.unflatten(box, box.lower), box)
        key = jax.eval_shape(lambda: jax.random.key(0)) if keyed else None
    example = jax.tree.map(lambda a: np.array(a[0]), own)
    with environment.caller.for_tracing().applied():
        graph, numbers = trace_now(
            function.name, (function.code, function.args), call, (point, key, common, example)
        )
    return TracedFunction(graph, numbers, common, own, structures[-1])


def _is_ours(code: object) -> bool:
    """The benchmarks depend on nothing but their arguments."""
    return str(getattr(code, "__module__", "")).startswith("jaxpso.benchmarks.")


def trace_now(
    name: str, source: object, call: Callable[..., Array], inputs: tuple[PyTree, ...]
) -> tuple[Graph, list[PyTree]]:
    """Trace twice. What differs is either random, or was outdated in one of JAX's caches.

    `source` holds the user's code and data that `call` runs.
    """

    def attempt(uncached: bool) -> ClosedJaxpr:
        try:
            return trace(call, *inputs, uncached=uncached)
        except Exception as error:
            raise UntraceableError.of(name, error) from error

    def same(a: tuple[Graph, PyTree], b: tuple[Graph, PyTree]) -> bool:
        digests = (list(map(content, jax.tree.leaves(side[1]))) for side in (a, b))
        return a[0].steps == b[0].steps and next(digests) == next(digests)

    closed = attempt(uncached=False)
    stale = compat.has_stale_copy(constants(closed), arrays_within_reach(source))
    cached = any(map(is_users, equations(closed)))
    first, second = Graph.of(closed), Graph.of(attempt(uncached=cached))
    if same(first, second) and not stale:
        return first
    if not same(second, Graph.of(attempt(uncached=cached))):
        raise UntraceableError(
            f"{name} computes something else at every call, as with np.random or random, and "
            "tracing would freeze that. Mark it with jaxpso.on_host(fun), or draw the noise from "
            "a key, with stochastic=True."
        )
    del closed, first, second
    compat.forget_traces()
    return Graph.of(attempt(uncached=False))
