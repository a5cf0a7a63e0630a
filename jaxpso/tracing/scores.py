"""The scores of one point, from the trace or from a plain call, and how much rounding moves them.

Scores are a vector: the values to minimize, and under constraints the violation and their values.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpso.benchmarks.elementary import in_numpy
from jaxpso.core.pytree import Opaque, evolve
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.problems.box import Box
from jaxpso.problems.data import has_mask
from jaxpso.problems.losses import GapError
from jaxpso.problems.problem import Problem, cast
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.graph import equations
from jaxpso.tracing.plain import PlainCalls, Told
from jaxpso.tracing.settings import Environment
from jaxpso.tracing.tracer import TracedFunction, functions, single

# Two values agree outright if they are this many units in the last place apart.
ULPS = 32
# A point is nudged by up to this many such units, in up to this many random directions.
_NUDGE, _DIRECTIONS = 4, 16
# Rounding may do this many times what the nudges did. All these are from our own measurement.
_MARGIN = 8
_FLOAT32 = float(np.finfo(np.float32).eps)
# So many points are evaluated as one batch.
_BATCH = 256
# Steps after which rounding may send a function down another path.
_SWITCHES = {
    *("lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin", "sort", "top_k", "sign", "rem"),
    *("floor", "ceil", "round", "gather", "dynamic_slice", "scan", "while", "cond"),
}

Values = Callable[[np.ndarray], np.ndarray]


def across(box: Box, count: int) -> np.ndarray:
    """The same few points, spread over a box's start region."""
    fractions = np.random.default_rng(0).random((count, box.dims))
    return (box._start.lower + fractions * box._width).astype(box.lower.dtype)


def snapped(problem: Problem, box: Box, x: np.ndarray) -> np.ndarray:
    """A point that the problem may be asked for: in the box, and whole where it must be."""
    if problem._integrality is not None:
        whole = np.clip(x.round(), np.ceil(box.lower), np.floor(box.upper))
        x = np.where(problem._integrality, whole, x)
    return np.clip(x, box.lower, box.upper)


def close(a: ArrayLike, b: ArrayLike, eps: float, slack: ArrayLike = 0.0) -> bool:
    """Whether two values, or arrays of them, are within some ulps and `slack` of each other."""
    a, b = np.ravel(a).astype(float), np.ravel(b).astype(float)
    if a.size != b.size:
        return False
    with np.errstate(invalid="ignore"):
        near = np.isfinite(gap := abs(a - b)) & (gap <= ULPS * eps * abs(b) + np.ravel(slack))
    return bool((near | (a == b) | np.isnan(a) & np.isnan(b)).all())


def neighbours(box: Box, x: np.ndarray, reach: float) -> Iterator[np.ndarray]:
    """Pairs of opposite points around `x`, which differ from it by up to a relative `reach`."""
    size = abs(x) + 1e-3 * box._width
    for direction in np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, len(x))):
        move = reach * size * direction
        yield np.clip([x + move, x - move], box.lower, box.upper).astype(x.dtype)


def rounding_errors(function: Values, box: Box, x: np.ndarray, eps: float) -> Iterator[np.ndarray]:
    """How far rounding can move the values at `x`: an estimate that grows as the work goes on.

    It is what nudging `x` by a few ulps does. Where terms cancel, a value is also ragged, or comes
    in steps. That counts too, if it is small enough to be an ulp of the typical values in the box.
    """
    value = function(x)

    def change(*points: np.ndarray) -> np.ndarray:
        """Over a pair of opposite points, the slope cancels."""
        with np.errstate(invalid="ignore", over="ignore"):
            total = abs(np.sum([function(point) - value for point in points], axis=0))
        return np.where(np.isfinite(total), total, 0)

    nudged = np.zeros_like(value)
    for pair in neighbours(box, x, _NUDGE * eps):
        for point in pair:
            nudged = np.maximum(nudged, change(point))
            yield _MARGIN * nudged

    ragged = np.max([change(*pair) for pair in neighbours(box, x, eps ** (2 / 3))], axis=0)
    for reach in np.geomspace(2 * ULPS * eps, 1, 8):
        if (seen := nudged + ragged > 0).all():
            break
        ragged = np.where(seen, ragged, np.maximum(*map(change, next(neighbours(box, x, reach)))))
    typical = np.median([abs(function(point)) for point in across(box, 3)], axis=0)
    largest = ULPS * max(eps, _FLOAT32) * np.nan_to_num(typical, posinf=0)
    yield _MARGIN * nudged + np.minimum(_MARGIN * ragged, largest)


class Probe(NamedTuple):
    """A flat point of the problem with this `number`, and the scores that a search saw there.

    `fun` is the value, or the first of several objectives, or all of them. `key` is the data of the
    key that a stochastic objective got, if it is known.
    """

    number: int
    x: np.ndarray
    fun: float | np.ndarray | None = None
    violation: float | None = None
    key: np.ndarray | None = None


class TracedScores:
    """A traced problem, evaluated one point at a time and with none of our compiler options.

    A benchmark is evaluated in NumPy.
    """

    def __init__(self, traced: Problem, environment: Environment) -> None:
        self._traced, self.environment = evolve(traced, _unbatched=False), environment
        self._one: Callable[[int], Problem] = functools.cache(self._single)
        # The user's functions. A benchmark is not among them, since tracing cannot change it.
        self.graphs = [
            function for function in functions(traced) if isinstance(function, TracedFunction)
        ]

    def __call__(self, probe: Probe) -> np.ndarray:
        """The scores at a point."""
        is_benchmark = not self.graphs and not self._traced._constraints
        score = _benchmark_scores if is_benchmark else functools.partial(jit_call, _scores)
        with self.environment.settings():
            return as_ranked(score(self._one(probe.number), *self._inputs(probe)))

    def box(self, number: int) -> Box:
        """A problem's box, in the working precision."""
        return self._one(number).box

    def of_many(self, numbers: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The scores of points shaped `(problems, points, dims)`, which may lie outside the box."""
        flat = x.reshape(-1, x.shape[-1])
        if len(numbers) == 1:  # The program for single points is there already.
            one, key = self._one(int(numbers[0])), np.zeros(2, np.uint32)
            with self.environment.settings():
                points = flat.astype(self.environment.dtype)
                return np.array([[jit_call(_scores, one, u, key) for u in points]], float)
        scores = self._mapped(_scores, numbers.repeat(x.shape[1]), flat, _BATCH)
        return scores.astype(float).reshape(*x.shape[:2], -1)

    def aux(self, numbers: np.ndarray, x: np.ndarray) -> list[PyTree]:
        """What the objective returns beside its value at each point, of these problems."""
        stacked = self._mapped(_aux, numbers, x, 1)
        return [jax.tree.map(operator.itemgetter(row), stacked) for row in range(len(x))]

    def _mapped(
        self, function: Callable[..., PyTree], numbers: np.ndarray, x: np.ndarray, most: int
    ) -> PyTree:
        size = min(most, self.environment.batch_size or most)
        # The count is padded to a power of two, so that few sizes are compiled.
        rows = np.resize(np.arange(len(x)), (1 << ((len(x) - 1) // size).bit_length(), size))
        inputs = numbers.astype(np.int32)[rows], x[rows].astype(self.environment.dtype)
        whole = evolve(self._traced, name="", optimum=None, optimum_x=None, threshold=None)
        with self.environment.settings():
            found = jax.device_get(jit_call(_of_many, Opaque(function), whole, *inputs))
        return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[: len(x)], found)

    def around(self, probe: Probe, reach: float) -> Iterator[np.ndarray]:
        """The scores at points that differ from this one by up to a relative `reach`."""
        pairs = neighbours(self.box(probe.number), probe.x, reach)
        return (self(probe._replace(x=x)) for pair in pairs for x in pair)

    def jumps(self, probe: Probe) -> np.ndarray | float:
        """How far a switch that rounding flips can move the scores. A slope does not count."""
        if not any(step.primitive.name in _SWITCHES for step in self.equations):
            return 0.0
        near = np.array(list(self.around(probe, np.finfo(self.environment.dtype).eps ** 0.5)))
        with np.errstate(invalid="ignore"):
            bends = abs(near[::2] + near[1::2] - 2 * self(probe))
        return _MARGIN * np.nan_to_num(bends, posinf=0).max(axis=0)

    def agrees(self, probe: Probe, other: np.ndarray) -> bool:
        """`within_rounding`, which may also flip a switch."""
        if self.within_rounding(probe, other):
            return True
        return close(other, self(probe), self.eps, self.jumps(probe))

    def rounding(self, probe: Probe) -> Iterator[np.ndarray]:
        """Ever larger estimates of how far rounding can move the scores. The last is final."""
        ulps = ULPS * self.eps * np.nan_to_num(abs(self(probe)), posinf=0)
        box, x = self.box(probe.number), probe.x.astype(self.environment.dtype)
        for error in rounding_errors(lambda x: self(probe._replace(x=x)), box, x, self.eps):
            yield self.with_violation(error + ulps)

    def with_violation(self, errors: np.ndarray) -> np.ndarray:
        """The violation may be off by as much as all the constraints' values together."""
        at = self.objectives
        errors[at : at + 1] += errors[at + 1 :].sum()
        return errors

    def within_rounding(self, probe: Probe, other: np.ndarray) -> bool:
        """Whether the `other` scores are those at this point, but for rounding."""
        own = self(probe)
        if len(other) != len(own):
            return False
        if close(other, own, self.eps):
            return True
        if (flipped := np.isfinite(other) != np.isfinite(own)).any():
            # At the edge of the function's domain, a nudge decides whether there is a value.
            alike = np.isfinite(list(self.around(probe, ULPS * self.eps))) == np.isfinite(other)
            return bool(alike.any(axis=0)[flipped].all())
        for error in self.rounding(probe):
            if close(other, own, self.eps, error):
                return True
        # Step by step the trace rounds as a plain call does. The compiler may regroup its terms.
        with self.environment.settings():
            inputs = map(jnp.asarray, self._inputs(probe))
            stepwise = as_ranked(_scores(self._one(probe.number), *inputs))
        with np.errstate(invalid="ignore"):
            regrouping = 4 * np.nan_to_num(abs(stepwise - own), posinf=0)
        return close(other, own, self.eps, error + regrouping)

    @functools.cached_property
    def objectives(self) -> int:
        """How many of the scores are values to minimize."""
        return self._traced._seen["objectives"] if self._traced._several else 1

    @functools.cached_property
    def equations(self) -> list[JaxprEqn]:
        """Every step of the user's functions."""
        return [step for traced in self.graphs for step in equations(traced.graph.jaxpr)]

    @functools.cached_property
    def has_effects(self) -> bool:
        """Whether they call the user's code at run time, where further calls would count."""
        return any("callback" in step.primitive.name or step.effects for step in self.equations)

    @functools.cached_property
    def has_draws(self) -> bool:
        """Whether they draw random numbers, which are others in another precision."""
        return any(step.primitive.name == "random_bits" for step in self.equations)

    @functools.cached_property
    def eps(self) -> float:
        """The rounding error of the coarsest type that they compute in."""
        results = (var.aval for step in self.equations for var in step.outvars)
        types = {getattr(aval, "dtype", bool) for aval in results} | {self.environment.dtype}
        types |= {jnp.bfloat16 for step in self.equations if _may_round_its_inputs(step)}
        return max(float(jnp.finfo(t).eps) for t in types if jnp.issubdtype(t, jnp.floating))

    def _single(self, number: int) -> Problem:
        return cast(single(self._traced, number), self.environment.dtype)

    def _inputs(self, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
        x = snapped(self._traced, self.box(probe.number), probe.x.astype(self.environment.dtype))
        return x, np.zeros(2, np.uint32) if probe.key is None else probe.key


def _scores(problem: Problem, x: Array, key: Array) -> Array:
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    fun, violation, details = problem._measure(x, key)
    values = fun[None] if details.objectives is None else details.objectives
    if violation is None or details.constraints is None:
        return values
    return jnp.hstack([values, violation, details.constraints.value])


def _aux(problem: Problem, x: Array, key: Array) -> PyTree:
    keyed = (
        {"key": jax.random.wrap_key_data(key, impl="threefry2x32")} if problem.stochastic else {}
    )
    return problem._objective.trace(problem.box.unflatten(x), **keyed)[1]


def _of_many(function: Opaque, problem: Problem, numbers: Array, x: Array) -> PyTree:
    def one(number: Array, x: Array) -> PyTree:
        return function.value(cast(single(problem, number), x.dtype), x, jnp.zeros(2, jnp.uint32))  # type: ignore[arg-type]

    return lax.map(lambda batch: jax.vmap(one)(*batch), (numbers, x))


def _may_round_its_inputs(step: JaxprEqn) -> bool:
    """Whether it is a product for which the user has chosen less than the highest precision."""
    if step.primitive.name not in ("dot_general", "conv_general_dilated"):
        return False
    chosen = step.params["precision"]
    exact = "HIGHEST" in str(chosen) or str(chosen).endswith(("F32_F32_F32", "F64_F64_F64"))
    return not exact and getattr(step.invars[0].aval, "dtype", None) == np.float32


def _benchmark_scores(problem: Problem, x: np.ndarray, key: AnyArray) -> np.ndarray:
    noise = jax.random.wrap_key_data(key, impl="threefry2x32") if problem.stochastic else None
    with in_numpy():
        return problem._read(np, problem(problem.box.unflatten(x), noise), x.dtype)[0][None]


def plain_scores(
    problem: Problem, environment: Environment, probe: Probe, dtype: np.dtype | None
) -> np.ndarray | None:
    """The scores from a plain call, or None if it fails.

    The point is a JAX array of this dtype, and the arguments are as they were passed. A function
    that cannot mix the two kinds, as with a masked array, gets only NumPy's or else only JAX's.

    With no dtype, the point is NumPy's. That compiles little, but NumPy gives some code another
    meaning, as with `*=`. So such a call can confirm a value, and never refute one.
    """
    x, keys = (
        probe.x.astype(environment.dtype)[None],
        None if probe.key is None else probe.key[None],
    )
    forms: list[tuple[np.dtype | None, bool]] = [(None, False)]
    if dtype is not None:
        mixes = not has_mask(problem._objective.of_problem(probe.number).args)
        forms = [(dtype, False)] * mixes + [*forms, (dtype, True)]
    for point, in_jax in forms:
        calls = PlainCalls.for_checking(problem, environment, point, in_jax)
        try:
            with np.errstate(all="ignore"):
                told = calls.measure(x, probe.number, keys)
        except GapError:
            raise
        except Exception:
            continue
        limited = told.details.constraints
        return np.hstack([told_scores(told), [] if limited is None else limited.value[0]])
    return None


def told_scores(told: Told) -> np.ndarray:
    """The values to minimize and any violation, of the one point that a plain call has measured."""
    fun, violation, details = told
    values = fun if details.objectives is None else details.objectives[0]
    return values if violation is None else np.hstack([values, violation])


def as_ranked(scores: ArrayLike | list[float]) -> np.ndarray:
    """The scores as a search takes them: NaN is +inf, and so is the violation beside it."""
    ranked = np.array(scores, float)
    ranked[np.isnan(ranked)] = np.inf
    if ranked[0] == np.inf:
        ranked[1:] = np.inf
    return ranked
