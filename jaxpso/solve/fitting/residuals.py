"""A fit's residuals outside the search: evaluating them, and finding which are missing.

The data decide what is missing once, before the search, so that no model gains by turning NaN: a
residual is missing only if it has no value anywhere, and a gap explains why.
"""

import functools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from jaxpso.core.checks import LARGEST_COUNT, warn
from jaxpso.core.pytree import Opaque, evolve
from jaxpso.core.types import PyTree
from jaxpso.problems.data import as_array, named_arrays
from jaxpso.problems.evaluation import measure_slopes
from jaxpso.problems.functions import residual_vector
from jaxpso.problems.problem import Batching, Problem, cast, one_of_batch
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.job import situation
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.plain import PlainCalls
from jaxpso.tracing.scores import across, snapped
from jaxpso.tracing.tracer import TracedFunction, single
from jaxpso.tracing.workers import Failure

# The most residuals, or derivatives of them, that are held at a time.
_MOST_ENTRIES = 2**21


class Residuals:
    """The residuals of each problem of a batch, by its number. What it gives is float64.

    Attributes:
        compiled: Whether JAX evaluates them, and can differentiate them.
        calls: Otherwise, how many plain calls each problem has had.
    """

    def __init__(self, problem: Problem, traced: Problem | None, hardware: Hardware) -> None:
        self.problem, self.traced, self.hardware = problem, traced, hardware
        self.compiled = situation(self.problem, self.traced, self.hardware, None).differentiable()
        self.calls = np.zeros(self.problem._count or 1, np.int64)
        self._plain = PlainCalls(self.problem, self.hardware)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the points that the function gets."""
        return np.dtype(float) if self.traced is None else self.hardware.dtype

    @functools.cached_property
    def size(self) -> int:
        """How many residuals a traced problem has."""
        with self.hardware.settings():
            return jit_call(
                _values, self._first, self._first.box.lower[None], shapes_only=True
            ).size

    def slices(self, numbers: np.ndarray, points: int) -> Iterator[np.ndarray]:
        """Cut problems into equal parts that can have this many points each evaluated at once.

        The last part overlaps the one before it, so that all share one compilation.
        """
        size = _MOST_ENTRIES // (self.size * points) if self.compiled else 1
        size = max(
            1, min(len(numbers), size, (self.hardware.batch_size or LARGEST_COUNT) // points)
        )
        for start in range(0, len(numbers), size):
            yield numbers[min(start, len(numbers) - size) : start + size]

    def at(self, numbers: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The residuals at points shaped `(problems, points, dims)`."""
        if self.compiled:
            # Padded to a power of two, so that few sizes are compiled.
            rows = np.minimum(np.arange(1 << (len(x) - 1).bit_length()), len(x) - 1)
            return self._mapped(_values, numbers[rows], x[rows])[: len(x)]
        self.calls[numbers] += x.shape[1]
        told = map(self._plain.measure, x.astype(float), numbers)
        return np.array([one.details.residuals for one in told])

    def with_slopes(self, numbers: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`at`, and the Jacobians by JAX at each problem's first point, variables first."""
        return self._mapped(_values_and_slopes, numbers, x)

    def returned(self, number: int, x: np.ndarray) -> PyTree:
        """What a plain call gives at one point, with its shapes and masks."""
        self.calls[number] += not self.compiled
        return self._plain.returned(x.astype(float), number)

    @functools.cached_property
    def _first(self) -> Problem:
        assert self.traced is not None
        first = cast(single(self.traced, 0), self.hardware.dtype)
        return evolve(first, _batching=Batching(chunk=self.hardware.batch_size))

    def _mapped(
        self, function: Callable[..., PyTree], numbers: np.ndarray, x: np.ndarray
    ) -> PyTree:
        objective = self.traced and self.traced._objective
        own = objective.own if isinstance(objective, TracedFunction) else ()
        own = jax.tree.map(lambda a: a[numbers], own)
        with self.hardware.settings():
            found = jit_call(
                _over_problems, Opaque(function), self._first, own, x.astype(self.dtype)
            )
            return jax.tree.map(lambda a: np.array(a, float), found)


def _over_problems(function: Opaque, problem: Problem, own: PyTree, x: Array) -> PyTree:
    def one(own: PyTree, x: Array) -> PyTree:
        objective = evolve(problem._objective, own=own) if own else problem._objective
        return function.value(evolve(problem, _objective=objective), x)

    return jax.vmap(one)(own, x)


def _values(problem: Problem, x: Array) -> Array:
    return problem._map(lambda x: problem._measure(x, None)[2].residuals, x)


def _values_and_slopes(problem: Problem, x: Array) -> tuple[Array, Array]:
    values, slopes = _values(problem, x), measure_slopes(problem, x[0], None)[2].slopes
    assert slopes is not None
    return values, slopes.objective


# Such a table has rank 1 or 2, which shows in a few of its rows and columns, to this precision.
_RANK, _LINES, _TOLERANCE = 2, 12, 1e-4


def may_broadcast(size: int, arrays: list[tuple[str, np.ndarray]]) -> bool:
    """Whether this many residuals could be a square table that is larger than any of the data."""
    side = math.isqrt(size)
    return side > _RANK and side**2 == size and all(array[0].size < size for _, array in arrays)


def warn_of_broadcast(returned: object, arrays: list[tuple[str, np.ndarray]]) -> None:
    """Warn if the residuals at one point look like such a table."""
    for table in map(as_array, jax.tree.leaves(returned)):
        if table is None or table.ndim != 2 or len(table) != table.shape[1]:
            continue
        lines = np.unique(np.linspace(0, len(table) - 1, _LINES).astype(int))
        part = np.nan_to_num(table[np.ix_(lines, lines)].astype(float), posinf=0, neginf=0)
        if (
            may_broadcast(table.size, arrays)
            and np.linalg.matrix_rank(part, rtol=_TOLERANCE) <= _RANK
        ):
            columns = [name for name, array in arrays if array.shape[1:] == (len(table), 1)]
            culprit = f"{columns[0]} is a column" if columns else "one term is a column"
            warn(
                f"The residuals have shape {table.shape}, so every point seems to be compared with "
                f"every other: {culprit}, which broadcasts against a row. Flatten it with ravel()."
            )


# A residual must be NaN at this many points across the box, and at `x0`, to count as missing.
_PROBES = 16
# The probes next to the box's corners lie this share of its width inside.
_INSET = 1e-3


def find_missing(
    residuals: Residuals, nan_policy: str | None, x0: np.ndarray | None
) -> np.ndarray | None:
    """A row of marks for each problem, or None if nothing is missing.

    Masked entries always count as gaps, and NaN does if the policy is `"omit"`. On the host this
    takes one call for a problem without gaps.
    """
    count, arrays = len(residuals.calls), _data(residuals)
    has_nan, has_mask = np.zeros((2, count), bool)
    for name, array in arrays:
        mask = np.ma.getmaskarray(array)
        nan = np.isnan(np.ma.getdata(array)) & ~mask
        has_nan |= nan.reshape(len(array), -1).any(axis=1)
        has_mask |= mask.reshape(len(array), -1).any(axis=1)
        if nan_policy == "raise" and nan.any():
            first = np.argwhere(nan)[0, len(array) == 1 :].tolist()
            raise _nan_error(f"{name} has NaN at {first}")
    omits_nan = (nan_policy == "omit") | has_mask & ~has_nan

    if residuals.compiled:
        if may_broadcast(residuals.size, arrays):
            x = _probes(residuals, np.zeros(1, int), x0)[0, 0]
            warn_of_broadcast(residuals.returned(0, x), arrays)
        numbers = np.flatnonzero(omits_nan & (has_nan | has_mask))
        if not len(numbers):
            return None
        missing = np.zeros((count, residuals.size), bool)
        for some in residuals.slices(numbers, _PROBES):
            missing[some] = _missing_in_trace(residuals, some, arrays, x0)
    else:
        policies = np.where(omits_nan, "omit", str(nan_policy))
        rows = [_missing_on_host(residuals, n, policies[n], arrays, x0) for n in range(count)]
        if not any(row.any() for row in rows):
            return None
        missing = np.array(rows)
    # A problem with no data at all must fail, rather than be fitted perfectly.
    missing &= ~missing.all(axis=1, keepdims=True)
    return missing if missing.any() else None


def _data(residuals: Residuals) -> list[tuple[str, np.ndarray]]:
    """The arrays in the arguments, and those that a traced function reads from elsewhere."""
    objective = residuals.traced and residuals.traced._objective
    constants = tuple(objective.numbers[0]) if isinstance(objective, TracedFunction) else ()
    read = [("An array that the function reads", array) for _, array in named_arrays(constants)]
    return [*named_arrays(residuals.problem.args), *read]


def _probes(residuals: Residuals, numbers: np.ndarray, x0: np.ndarray | None) -> np.ndarray:
    """Points on several scales, shaped `(problems, points, dims)`. The first is `x0`, if any."""
    problem = residuals.problem
    unit = evolve(problem.box._start, lower=np.zeros(problem.dims), upper=np.ones(problem.dims))
    fractions = across(unit, _PROBES)
    fractions[1:3] = [[_INSET], [1 - _INSET]]
    fractions[3:8] = np.clip(fractions[3:8].round(), _INSET, 1 - _INSET)
    box = one_of_batch(problem.box, numbers[:, None])
    x = box._start.lower + fractions * box._width
    x = np.broadcast_to(x, (len(numbers), *fractions.shape)).copy()
    nearest_zero = np.clip(0, box._start.lower, box._start.upper)
    x[:, -4:] = nearest_zero + (x[:, -4:] - nearest_zero) * np.geomspace(0.1, 1e-4, 4)[:, None]
    if x0 is not None:
        x[:, 0] = x0[0] if x0.ndim == 2 else x0[numbers, 0]
    return snapped(problem, box, x)


def _missing_in_trace(
    residuals: Residuals,
    numbers: np.ndarray,
    arrays: list[tuple[str, np.ndarray]],
    x0: np.ndarray | None,
) -> np.ndarray:
    """A gap explains a NaN that is in the same place, or that goes once the gaps are filled."""
    x = _probes(residuals, numbers, x0)
    never = np.isnan(residuals.at(numbers, x)).all(axis=1)
    explained = np.zeros_like(never)
    for _, array in arrays:
        if array[0].size == residuals.size:
            own = array[numbers] if len(array) > 1 else array
            explained |= np.ma.filled(np.isnan(own), True).reshape(len(own), -1)
    if (never & ~explained).any():
        traced = residuals.traced
        traced = evolve(traced, _objective=jax.tree.map(_filled, traced._objective))  # type: ignore[union-attr]
        filled = Residuals(residuals.problem, traced, residuals.hardware)
        explained |= ~np.isnan(filled.at(numbers, x)).all(axis=1)
    return never & explained


def _filled(leaf: object) -> object:
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind != "f" or not np.isnan(leaf).any():
        return leaf
    known = leaf[np.isfinite(leaf)]
    return np.where(np.isnan(leaf), known.mean() if known.size else 1, leaf).astype(leaf.dtype)


def _missing_on_host(
    residuals: Residuals,
    number: int,
    nan_policy: str,
    arrays: list[tuple[str, np.ndarray]],
    x0: np.ndarray | None,
) -> np.ndarray:
    """The data may be out of sight here, so a residual that never has a value is missing."""
    never: np.ndarray | None = None
    for x in _probes(residuals, np.array([number]), x0)[0]:
        if isinstance(value := residuals.returned(number, x), Failure):
            continue
        if never is None and number == 0:
            warn_of_broadcast(value, arrays)
        nan = np.isnan(residual_vector(np, value))
        masked = residual_vector(np, jax.tree.map(np.ma.getmaskarray, value))
        absent = nan if nan_policy in ("omit", "raise") else masked
        never = absent if never is None else never & absent
        if not never.any():
            break
    if never is None:
        raise value.cause
    if nan_policy == "raise" and (never & ~masked).any():
        raise _nan_error(f"Residual {np.argmax(never & ~masked)} is NaN at every point tried")
    return never


def _nan_error(what: str) -> ValueError:
    return ValueError(f'{what}, and nan_policy is "raise". Remove it, or pass nan_policy="omit".')
