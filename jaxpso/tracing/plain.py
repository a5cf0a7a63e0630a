"""Calling the user's functions from Python, as they are and under the caller's settings."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.types import AnyArray, PyTree
from jaxpso.problems import auxiliary
from jaxpso.problems.constraints import Constraint, Limited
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
from jaxpso.problems.losses import GapError, Weighted
from jaxpso.problems.problem import SHARED, Details, Problem
from jaxpso.tracing.graph import to_host
from jaxpso.tracing.settings import Environment
from jaxpso.tracing.workers import Call, Failure, Workers


class WithAux(NamedTuple):
    """What an objective with `has_aux` gave for one point."""

    value: float | np.ndarray
    aux: Any


# What the objective gave for one point: its value, its objectives, or in a fit its residuals.
Found = float | np.ndarray | WithAux | Failure
UNFINISHED = Failure(None)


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
        self._workers, self._most = Workers.current(), environment.batch_size
        self._args = functools.lru_cache(1)(lambda i: problem._objective.of_problem(i).args)
        one_key = problem.stochastic == SHARED or not self._host.vectorized
        self.keyed = bool(problem.stochastic) and one_key and _takes_key(self._host.fun)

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
        calls._jax_points, calls.keyed = point is not None, bool(problem.stochastic)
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
            first = len(found)
            for number, x in batches:
                own = keys[len(found) - first :][: len(x)] if self.keyed else None
                for rows in self._pieces(len(x), own):
                    keywords = {} if own is None else _keywords(own[rows.start])
                    points = self._problem.box.unflatten(x[rows].copy())
                    batch = self._host.fun(points, *self._args(number), **keywords)
                    found += self._split(batch, rows.stop - rows.start)

    def start_workers(self) -> None:
        """Have any processes get ready, or refuse a function that cannot be sent to them."""
        if self._host.workers and self._workers:
            args = () if self._problem._count else self._args(0)
            self._workers.pool(*_unweighted(self._host, args), self._settings)

    def told(self, x: np.ndarray, found: AnyArray) -> Told:
        """Complete what `values` found at these points with their constraints."""
        problem, values = self._problem, found
        if problem._has_aux or (type(found) is list and not self._host.vectorized):
            blank = problem._blank(1)[0] + np.nan
            values = [blank if isinstance(f, Failure) else getattr(f, "value", f) for f in found]
        with np.errstate(over="ignore"):
            fun, details = problem._valued(np, np.asarray(values, np.float64))
        if not problem._constraints:
            return Told(fun, None, details)
        with self._settings.applied(), np.errstate(invalid="ignore"):
            columns = {
                id(constraint): iter(self._limited(number, constraint, x, found))
                for number, constraint in enumerate(problem._constraints)
            }
            checks = [problem._check(np, u, lambda c: next(columns[id(c)])) for u in x]
        violation, limited = zip(*checks, strict=True)
        constraints = Limited(*map(np.array, zip(*limited, strict=True)))
        return Told(fun, np.array(violation), details._replace(constraints=constraints))

    def _limited(self, number: int, constraint: Constraint, x: np.ndarray, found: Any) -> list[Any]:
        """A constraint's values at each point. Where an evaluation has failed, they are NaN."""
        if constraint.entry:
            values = [
                auxiliary.entry(f.aux, constraint.entry) if isinstance(f, WithAux) else UNFINISHED
                for f in found
            ]
        elif constraint.function:
            values = self._constraint_values(constraint.function.code, x)
        else:
            return []
        sizes = {np.size(value) for value in values if not isinstance(value, Failure)}
        for size in sizes:
            if (known := self._problem._seen.setdefault(f"constraint {number}", size)) != size:
                what = f"aux[{constraint.entry!r}]" if constraint.entry else "a constraint"
                raise BadValueError(
                    f"The shape of {what} changed from {known} numbers to {size}. Return as many "
                    "at every point, with NaN for any that has no value."
                )
        size = self._problem._seen.get(f"constraint {number}", constraint.lower.size)
        return [np.full(size, np.nan) if isinstance(v, Failure) else v for v in values]

    def _constraint_values(self, code: Callable[..., Any], x: np.ndarray) -> list[Any]:
        unflatten = self._problem.box.unflatten
        host = code if isinstance(code, HostFunction) else HostFunction(code)
        if host.vectorized:
            pieces = self._pieces(len(x), None)
            return [row for rows in pieces for row in host.fun(unflatten(x[rows].copy()))]
        values = dict(self._outcomes(host, [Call(unflatten(point), (), {}) for point in x.copy()]))
        return [values[place] for place in range(len(x))]

    def _pieces(self, count: int, keys: np.ndarray | None) -> list[slice]:
        """The rows of each call of a vectorized function: few enough, and with one key."""
        if keys is None and self._most is None:
            return [slice(0, count)]
        changes: AnyArray = (
            [] if keys is None else np.flatnonzero(np.diff(keys, axis=0).any(axis=1)) + 1
        )
        ends = sorted({*range(0, count, self._most or count), *changes, count})
        return list(map(slice, ends, ends[1:]))

    def measure(self, x: np.ndarray, number: int = 0, keys: np.ndarray | None = None) -> Told:
        """Evaluate points of one problem."""
        found: list[Found] = []
        self.values(
            [(number, x)], found, np.zeros((len(x), 2), np.uint32) if keys is None else keys
        )
        return self.told(x, found)

    def returned(self, x: np.ndarray, number: int = 0) -> PyTree | Failure:
        """What the residuals' function gives at one point, in the shape that it has."""
        self.values([(number, x[None])], found := list[Found]())
        if isinstance(found[0], Failure):
            return found[0]
        return jax.tree.map(lambda a: a[0], self._last) if self._host.vectorized else self._last

    def _one_at_a_time(
        self, batches: Iterable[tuple[int, np.ndarray]], found: list[Found], keys: AnyArray
    ) -> None:
        calls: list[Call] = []
        for number, x in batches:
            args = self._args(number)
            calls += [Call(self._problem.box.unflatten(point), args, {}) for point in x.copy()]
        if self.keyed:
            calls = [c._replace(keywords=_keywords(k)) for c, k in zip(calls, keys, strict=True)]
        first = len(found)
        found += [UNFINISHED] * len(calls)
        with contextlib.closing(self._outcomes(self._host, calls)) as outcomes:
            for place, value in outcomes:
                found[first + place] = value if isinstance(value, Failure) else self._read(value)

    def _outcomes(
        self, host: HostFunction, calls: list[Call]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each call's position and what it returned, or a `Failure` if the search may go on."""
        each = self._side_by_side if host.parallel else self._in_turn
        with contextlib.closing(each(host, calls)) as outcomes:
            for place, value in outcomes:
                if isinstance(value, Failure) and value.cause:
                    if host.errors == "raise":
                        raise value.cause
                    seen, cause = self._problem._seen, value.cause
                    seen["failures"] = seen.get("failures", 0) + 1
                    seen.setdefault("first failure", f"{type(cause).__name__}: {cause!s:.500}")
                yield place, value

    def _in_turn(
        self, host: HostFunction, calls: list[Call]
    ) -> Generator[tuple[int, Any], None, None]:
        for place, call in enumerate(calls):
            try:
                value = self._call(host.fun, *call)
            except GapError:
                raise
            except Exception as error:
                value = Failure(error)
            yield place, value

    def _side_by_side(
        self, host: HostFunction, calls: list[Call]
    ) -> Generator[tuple[int, Any], None, None]:
        own = {id(call.args): _unweighted(host, call.args)[1] for call in calls}
        plain, sent = _unweighted(host, ())[0], [c._replace(args=own[id(c.args)]) for c in calls]
        common = () if self._problem._count else sent[0].args
        with contextlib.nullcontext(self._workers) if self._workers else Workers() as workers:
            for place, value in workers.evaluate(plain, sent, self._settings, self._most, common):
                if isinstance(host.fun, Weighted) and not isinstance(value, Failure):
                    value = host.fun.weigh(calls[place].point, value, calls[place].args[-1])
                yield place, value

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

    def _read(self, returned: PyTree) -> Found:
        if not self._problem._has_aux:
            return self._value(returned)
        value, aux = auxiliary.split(returned)
        return self.with_aux(self._value(value), aux)

    def with_aux(self, value: float | np.ndarray, aux: Any) -> WithAux:
        """The two together, if `aux` has all that the constraints name."""
        for constraint in (c for c in self._problem._constraints if c.entry):
            auxiliary.entry(aux, constraint.entry or "")
        return WithAux(value, aux)

    def _value(self, value: PyTree) -> float | np.ndarray:
        problem = self._problem
        if problem._several:
            return problem._several.vector(np, value, problem._seen)
        if problem._least_squares:
            self._last, residuals = value, residual_vector(np, value)
            problem._seen["residuals"] = len(residuals)
            return residuals
        return value if isinstance(value, float) else float(one_number(value))

    def _split(self, batch: PyTree, count: int) -> list[Any]:
        if not self._problem._has_aux:
            return self._rows(batch, count)
        values, aux = auxiliary.split(batch)
        return list(map(self.with_aux, self._rows(values, count), auxiliary.rows(aux, count)))

    def _rows(self, batch: PyTree, count: int) -> list[Any]:
        problem = self._problem
        if problem._several:
            return list(problem._several.rows(batch, count, problem._seen))
        if not problem._least_squares:
            return as_values(batch, count, "The vectorized objective returned").tolist()
        self._last = batch
        return list(residual_rows(batch, count))


def _keywords(key: AnyArray) -> dict[str, jax.Array]:
    return {"key": jax.random.wrap_key_data(key, impl="threefry2x32")}


def _unweighted(
    host: HostFunction, args: tuple[PyTree, ...]
) -> tuple[HostFunction, tuple[PyTree, ...]]:
    """The user's own function and arguments. A fit's loss is applied here, not in a worker."""
    if not isinstance(host.fun, Weighted):
        return host, args
    return dataclasses.replace(host, fun=host.fun.fun), args[:-1]
