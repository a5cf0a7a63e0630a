"""Checking a traced function against plain calls of it.

A function that catches the error that a tracer causes becomes another function when it is traced.
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.problems.box import Box, cast_box
from jaxpso.problems.functions import Function, UntraceableError
from jaxpso.problems.graph import equations, is_users, to_host
from jaxpso.problems.pinned import Pinned
from jaxpso.problems.problem import Problem, one_of_batch
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.program import jit_call
from jaxpso.runtime.rounding import across, close, rounding_error, snapped

_SAMPLES = 3
# A plain call of a function with a loop in it compiles that loop every time. So such functions
# are checked once for each graph and piece of code, and the last few are remembered.
_REMEMBERED = 64
_passed: OrderedDict[Any, None] = OrderedDict()


def _value(pinned: Pinned, box: Box, x: Any, keyed: bool) -> Any:
    return pinned.trace(box.unflatten(x), jax.random.key(0) if keyed else None)


_VALUE = {keyed: functools.partial(_value, keyed=keyed) for keyed in (False, True)}


@dataclasses.dataclass(frozen=True)
class Witness:
    """One of a problem's functions, both as it is and as it was traced."""

    problem: Problem
    function: Function
    pinned: Pinned
    read: Callable[[Any, Any], Any]
    hardware: Hardware

    def check(self, at: Any, retrace: Callable[[Hardware], Any]) -> None:
        """Raise `UntraceableError` if the two differ by more than rounding."""
        steps = list(equations(self.pinned.graph.jaxpr))
        if any("callback" in step.primitive.name or step.effects for step in steps):
            return  # It calls the user's code at run time, where further calls would count.
        code = getattr(self.function.code, "__code__", type(self.function.code))
        name = hash((self.pinned.graph.steps, code, at is None))
        if name in _passed:
            return
        for number, x in self._samples() if at is None else at:
            if not self._agree(number, x, retrace):
                raise UntraceableError(
                    f"Tracing would change {self.function.name}: a plain call gives another value. "
                    "Does it catch exceptions? Let JAX's errors through, or mark it with "
                    "jaxpso.on_host(fun)."
                )
        if any(map(is_users, steps)):
            _passed[name] = None
            if len(_passed) > _REMEMBERED:
                _passed.popitem(last=False)

    def _agree(self, number: int, x: np.ndarray, retrace: Callable[[Hardware], Any]) -> bool:
        plain = self._plain(number, x, np)
        if self._matches(number, x, plain):
            return True
        # With JAX's arrays a plain call rounds as the traced one does.
        alike = self._plain(number, x, jnp)
        if alike is not None and not self._matches(number, x, alike):
            return False
        others = (self._plain(number, y, np) for _, y in self._samples())
        if plain is None or all(close(plain, other, 0) for other in others if other is not None):
            return True  # It is written for JAX's arrays alone.
        # So NumPy's arrays either take another path, or keep more digits. Float64 tells which.
        if self.hardware.dtype == np.float64:
            return False
        try:
            wider = self.hardware.in_float64()
            witness = dataclasses.replace(self, pinned=retrace(wider), hardware=wider)
        except (UntraceableError, ValueError):
            return True
        plain = witness._plain(number, x, np)
        return plain is None or witness._matches(number, x, plain)

    def _matches(self, number: int, x: np.ndarray, plain: Any) -> bool:
        if plain is None:
            return False
        box, traced = self._box(number), functools.partial(self._traced, number)
        x, types = x.astype(box.lower.dtype), self._float_types()
        eps = max(float(jnp.finfo(dtype).eps) for dtype in types)
        if close(plain, compiled := traced(x), eps):
            return True
        # Step by step the trace rounds as a plain call does. The compiler may regroup its terms.
        value = traced(x, True)
        scale = np.median([abs(traced(y)) for _, y in self._samples()], axis=0)
        regrouping = 4 * np.nan_to_num(abs(compiled - value), posinf=0)
        return close(plain, value, eps, regrouping + rounding_error(traced, box, x, eps, scale))

    def _float_types(self) -> set[Any]:
        results = (var.aval for e in equations(self.pinned.graph.jaxpr) for var in e.outvars)
        types = {getattr(aval, "dtype", bool) for aval in results} | {self.hardware.dtype}
        return {dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating)}

    def _samples(self) -> list[tuple[int, np.ndarray]]:
        numbers = np.linspace(0, (self.problem._count or 1) - 1, _SAMPLES).astype(int)
        return [(n, across(self._box(n), _SAMPLES)[i]) for i, n in enumerate(numbers)]

    def _box(self, number: int) -> Box:
        return one_of_batch(self._boxes, number)

    @functools.cached_property
    def _boxes(self) -> Box:
        return cast_box(self.problem.box, self.hardware.dtype)

    def _point(self, box: Box, x: np.ndarray) -> np.ndarray:
        return snapped(self.problem, box, x.astype(box.lower.dtype))

    @property
    def _keyed(self) -> bool:
        return self.problem.stochastic and self.function is self.problem._objective

    def _traced(self, number: int, x: np.ndarray, eagerly: bool = False) -> np.ndarray:
        box, value = self._box(number), _VALUE[self._keyed]
        pinned = evolve(self.pinned, own=jax.tree.map(lambda a: a[number], self.pinned.own))
        with self.hardware.settings():
            x = self._point(box, x)
            found = (
                value(pinned, box, jnp.asarray(x)) if eagerly else jit_call(value, pinned, box, x)
            )
            return np.asarray(found, float)

    def _plain(self, number: int, x: np.ndarray, xp: Any) -> np.ndarray | None:
        """The value of a call with the arrays of module `xp`, or None if that fails."""
        box, function = self._box(number), self.function.of_problem(number)
        with self.hardware.settings():
            keywords = {"key": jax.random.key(0)} if self._keyed else {}
        quiet = self.hardware.caller.but(mesh=None, debug_nans=False, debug_infs=False)
        try:
            with quiet.applied(), np.errstate(all="ignore"):
                # Copies, because the function may change its arguments.
                function = jax.tree.map(to_host if xp is np else jnp.asarray, function)
                value = function(box.unflatten(xp.asarray(self._point(box, x))), **keywords)
                return np.asarray(self.read(np, value), float)
        except Exception:
            return None
