"""Calling the user's functions from Python, as they are and under the caller's settings."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.types import AnyArray, PyTree
from jaxpso.problems.constraints import Limited
from jaxpso.problems.data import as_arrays, has_mask, nan_under_masks, needs_conversion, unmasked
from jaxpso.problems.functions import (
    FOR_VECTORS,
    BadValueError,
    Function,
    HostFunction,
    one_number,
    residual_rows,
    residual_vector,
)
from jaxpso.problems.losses import GapError
from jaxpso.problems.problem import Details, Problem
from jaxpso.tracing.graph import to_host
from jaxpso.tracing.settings import Environment, Settings

# What the objective gave for one point: its value, its objectives, or in a fit its residuals.
Found = float | np.ndarray


class Told(NamedTuple):
    """What the host has found out about a batch of points, in float64. Lower is better."""

    fun: np.ndarray
    violation: np.ndarray | None
    details: Details


def as_values(values: object, count: int, source: str) -> np.ndarray:
    """Check that there is one real number for each of `count` points."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.shape == (count,):
        return values
    array = np.asarray(unmasked(values))
    if array.dtype.kind not in "biuf" or array.shape not in ((count,), (count, 1)):
        came = "None" if values is None else f"shape {array.shape} and type {array.dtype}"
        hint = FOR_VECTORS * (array.ndim == 2 and len(array) == count)
        raise BadValueError(
            f"{source} {came}. Give one real number for each of {count} points.{hint}"
        )
    return array.astype(np.float64).reshape(count)


def _in_worker(settings: Settings, call: Callable[[], PyTree]) -> PyTree:
    with settings.applied():
        return call()


def _copied(leaf: object) -> object:
    """JAX may misread an array of the other byte order, so a copy has the machine's own."""
    return leaf.astype(leaf.dtype.newbyteorder("=")) if isinstance(leaf, np.ndarray) else leaf


def _takes_key(code: Callable[..., object]) -> bool:
    try:
        return "key" in inspect.signature(code).parameters
    except (TypeError, ValueError):
        return False


class PlainCalls:
    """A problem's functions, called with flat float64 points. They get copies that they may change.

    A function that is not marked `on_host` may have been written for JAX's arrays. It gets those
    when jit is disabled, or once it has asked a NumPy array for something that only they have. If
    its first call fails on data such as a Series, it gets plain arrays in their place.
    """

    def __init__(self, problem: Problem, environment: Environment) -> None:
        self._problem, self._dtype, self._settings = problem, environment.dtype, environment.caller
        self._marked = isinstance(problem.fun, HostFunction)
        fun = problem.fun
        self._host = fun if isinstance(fun, HostFunction) else HostFunction(fun)
        self._jax_points = not self._marked and environment.caller["disable_jit"]
        # What is done to the arguments. That is open until a call has succeeded.
        self._convert: Callable[[tuple[PyTree, ...]], tuple[PyTree, ...]] | None = None
        if self._marked:
            self._convert = tuple
        self._last: PyTree = None
        self._several = problem._several
        self._args = functools.lru_cache(1)(lambda i: problem._objective.of_problem(i).args)
        self.keyed = problem.stochastic and not self._host.vectorized and _takes_key(self._host.fun)

    @classmethod
    def for_checking(
        cls, problem: Problem, environment: Environment, point: np.dtype | None, in_jax: bool
    ) -> "PlainCalls":
        """Calls of a traceable problem, on copies of its arguments, or on JAX's arrays of them.

        The point is a JAX array of the dtype `point`, or NumPy's if that is None.
        """

        def args(number: int) -> tuple[PyTree, ...]:
            passed = problem._objective.of_problem(number).args
            if not in_jax:
                return jax.tree.map(_copied, passed)
            return jax.tree.map(lambda a: jnp.asarray(to_host(a)), Function.of(float, passed)).args

        calls = cls(problem, environment)
        calls._settings, calls._args = environment.caller.for_tracing(), args  # type: ignore[assignment]
        calls._jax_points, calls.keyed = point is not None, problem.stochastic
        calls._dtype = point or environment.dtype
        return calls

    def values(
        self, batches: Iterable[tuple[int, np.ndarray]], found: list[Found], keys: AnyArray = None
    ) -> None:
        """Evaluate pairs of a problem's number and its points.

        What the objective gives is appended to `found` as it comes, so an exception loses none.
        """
        with self._settings.applied():
            if not self._host.vectorized:
                return self._one_at_a_time(batches, found, keys)
            for number, x in batches:
                batch = self._host.fun(self._problem.box.unflatten(x.copy()), *self._args(number))
                found += self._split(batch, len(x))

    def told(self, x: np.ndarray, found: AnyArray) -> Told:
        """Complete what `values` found at these points with their constraints."""
        problem = self._problem
        with np.errstate(over="ignore"):
            fun, details = problem._valued(np, np.asarray(found, np.float64))
        if not problem._constraints:
            return Told(fun, None, details)

        def check(point: np.ndarray) -> tuple[AnyArray, Limited | None]:
            def call(function: Function) -> AnyArray:
                return self._call(function.code, problem.box.unflatten(point.copy()), (), {})

            return problem._check(np, point, call)

        with self._settings.applied(), np.errstate(invalid="ignore"):
            violation, limited = zip(*[check(point) for point in x], strict=True)
        constraints = type(limited[0])(*map(np.array, zip(*limited, strict=True)))
        return Told(fun, np.array(violation), details._replace(constraints=constraints))

    def measure(self, x: np.ndarray, number: int = 0, keys: np.ndarray | None = None) -> Told:
        """Evaluate points of one problem."""
        found: list[Found] = []
        self.values(
            [(number, x)], found, np.zeros((len(x), 2), np.uint32) if keys is None else keys
        )
        return self.told(x, found)

    def returned(self, x: np.ndarray, number: int = 0) -> PyTree:
        """What the residuals' function gives at one point, in the shape that it has."""
        self.values([(number, x[None])], [])
        return jax.tree.map(lambda a: a[0], self._last) if self._host.vectorized else self._last

    def _one_at_a_time(
        self, batches: Iterable[tuple[int, np.ndarray]], found: list[Found], keys: AnyArray
    ) -> None:
        calls: list[tuple[PyTree, tuple[PyTree, ...]]] = []
        for number, x in batches:
            args = self._args(number)
            calls += [(self._problem.box.unflatten(point), args) for point in x.copy()]
        named: list[dict[str, jax.Array]] = [{}] * len(calls)
        if self.keyed:
            named = [{"key": jax.random.wrap_key_data(k, impl="threefry2x32")} for k in keys]
        if self._host.executor is None:
            for (point, args), keywords in zip(calls, named, strict=True):
                found.append(self._read(self._call(self._host.fun, point, args, keywords)))
            return
        worker = functools.partial(_in_worker, self._settings)
        tasks = (
            functools.partial(self._host.fun, point, *args, **keywords)
            for (point, args), keywords in zip(calls, named, strict=True)
        )
        for value in self._host.executor.map(worker, list(tasks)):
            found.append(self._read(value))

    def _call(
        self,
        code: Callable[..., PyTree],
        point: PyTree,
        args: tuple[PyTree, ...],
        keywords: dict[str, jax.Array],
    ) -> PyTree:
        given = jax.tree.map(self._to_jax, point) if self._jax_points else point
        try:
            value = code(given, *(self._convert or tuple)(args), **keywords)
        except (AttributeError, TypeError, ValueError) as error:
            if isinstance(error, GapError) or not self._adapt(error, args):
                raise
            return self._call(code, point, args, keywords)
        if self._convert is None:
            # JAX refuses a masked array at first, but drops the mask once it has compiled the step.
            in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            self._convert = nan_under_masks if in_jax and has_mask(args) else tuple
            if self._convert is nan_under_masks:
                return self._call(code, point, args, keywords)
        return value

    def _adapt(self, error: Exception, args: tuple[PyTree, ...]) -> bool:
        """Change the form of the inputs, if that may prevent this error."""
        if isinstance(error, AttributeError):
            lacking = isinstance(error.obj, np.ndarray) and hasattr(jax.Array, error.name or "")
            adapts = lacking and not self._marked and not self._jax_points
            self._jax_points |= adapts
        elif adapts := self._convert is None and needs_conversion(args):
            self._convert = as_arrays
        return adapts

    def _to_jax(self, leaf: object) -> object:
        is_float = isinstance(leaf, np.ndarray | float)
        return jax.device_put(np.asarray(leaf, self._dtype)) if is_float else leaf

    def _read(self, value: PyTree) -> Found:
        if self._several:
            return self._counted(self._several.vector(np, value))
        if self._problem._least_squares:
            self._last = value
            return residual_vector(np, value)
        return value if isinstance(value, float) else float(one_number(value))

    def _split(self, batch: PyTree, count: int) -> list[Found]:
        if self._several:
            return list(self._counted(self._several.rows(batch, count)))
        if not self._problem._least_squares:
            return as_values(batch, count, "The vectorized objective returned").tolist()
        self._last = batch
        return list(residual_rows(batch, count))

    def _counted(self, objectives: np.ndarray) -> np.ndarray:
        """From now on, expect as many objectives as these."""
        self._several = self._several and self._several._replace(number=objectives.shape[-1])
        return objectives
