"""What a function computed when it was traced, apart from its numbers.

Two functions that compute the same have equal graphs, so they share their compiled programs. One
function whose globals, attributes or helpers have changed has another graph, or other numbers.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpso.core.pytree import Opaque
from jaxpso.core.reach import content
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.problems.data import as_array

# A float that these take can be an argument at no cost. A power or a divisor is better known.
_ARITHMETIC = {"add", "sub", "mul", "max", "min", "lt", "le", "gt", "ge", "broadcast_in_dim"}
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_JAX = str(Path(jax.__file__).parent)

AnyJaxpr = Jaxpr | ClosedJaxpr


@dataclasses.dataclass(frozen=True)
class Graph:
    """A jaxpr without constants. `steps` spells it out, and `objects` are what has no spelling."""

    steps: tuple[Hashable, ...]
    objects: tuple[Hashable, ...]
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    places: tuple[tuple[int, int], ...] = dataclasses.field(compare=False, repr=False)

    def __hash__(self) -> int:
        return len(self.steps)

    @classmethod
    def of(cls, closed: ClosedJaxpr) -> tuple["Graph", list[PyTree]]:
        """Split a traced function into its graph and copies of its numbers."""
        lifted: list[tuple[Var, np.ndarray]] = []

        def lift(atom: Var | Literal) -> Var | Literal:
            kind: Any = atom.aval
            if not isinstance(atom, Literal) or kind.weak_type or kind.dtype.kind != "f":
                return atom
            lifted.append((Var(kind), np.asarray(atom.val, kind.dtype)))
            return lifted[-1][0]

        equations = [
            e.replace(invars=list(map(lift, e.invars))) if e.primitive.name in _ARITHMETIC else e
            for e in closed.eqns
        ]
        inputs = [*closed.jaxpr.constvars, *(var for var, _ in lifted), *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations)
        # An unrolled loop may hold thousands of floats, so each type travels as one array.
        packs: dict[np.dtype, list[np.ndarray]] = {}
        places = []
        for _, value in lifted:
            pack = packs.setdefault(value.dtype, [])
            places.append((list(packs).index(value.dtype), len(pack)))
            pack.append(value)
        numbers = [list(map(to_host, closed.consts)), list(map(np.array, packs.values()))]
        objects: list[Opaque] = []
        steps = tuple(_spell(jaxpr, objects)) + _derivatives(closed)
        return cls(steps, tuple(objects), jaxpr, tuple(places)), numbers

    def __call__(self, numbers: list[PyTree], *inputs: Array) -> list[Array]:
        """The arrays that the function returns."""
        constants, packs = numbers
        floats = [packs[pack][i] for pack, i in self.places]
        return jax.core.eval_jaxpr(self.jaxpr, (), *constants, *floats, *inputs)


def to_host(array: AnyArray) -> AnyArray:
    """A NumPy copy, which no later edit, device or mesh can reach. Python numbers stay."""
    if isinstance(array, int | float | complex) and not isinstance(array, np.generic):
        return array
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array
    if getattr(array, "weak_type", False) and not array.ndim:
        return np.asarray(array).item()
    return np.array(as_array(array))


def _spell(node: Any, objects: list[Opaque]) -> Iterator[Hashable]:
    if hasattr(node, "eqns"):
        yield from map(content, getattr(node, "consts", ()))
        jaxpr = getattr(node, "jaxpr", node)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        names = {var: i for i, var in enumerate(inputs)}

        def name(atom: Var | Literal) -> Hashable:
            kind: Any = atom.aval
            return (kind.dtype, content(atom.val)) if isinstance(atom, Literal) else names[atom]

        yield tuple(var.aval for var in inputs)
        for equation in jaxpr.eqns:
            yield equation.primitive, *map(name, equation.invars)
            if equation.primitive.name in _CUSTOM_RULES:
                yield from _spell(list(inner(equation)), objects)
            else:
                yield from _spell([v for k, v in equation.params.items() if k != "name"], objects)
            for var in equation.outvars:
                names[var] = len(names)
        yield tuple(map(name, jaxpr.outvars))
    elif isinstance(node, list | tuple):
        yield len(node)
        for item in node:
            yield from _spell(item, objects)
    elif node is None or isinstance(node, int | float | str | np.dtype | np.generic):
        yield node
    else:
        objects.append(Opaque(node))


def _derivatives(closed: ClosedJaxpr) -> tuple[Hashable, ...]:
    """The user's own derivative rules are known only by what they compute."""
    if not any(e.primitive.name in _CUSTOM_RULES and is_users(e) for e in equations(closed)):
        return ()

    def total(*inputs: Array) -> Array:
        return jnp.sum(jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)[0]).real

    inputs = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in closed.jaxpr.invars]
    floats = tuple(i for i, a in enumerate(inputs) if jnp.issubdtype(a.dtype, jnp.floating))
    try:
        return tuple(_spell(jax.make_jaxpr(jax.grad(total, floats))(*inputs), []))
    except Exception:  # Then no method can use those rules either.
        return ()


def inner(equation: JaxprEqn) -> Iterator[AnyJaxpr]:
    """The jaxprs of a loop, a branch or a call."""
    return (a for a in jax.tree.leaves(list(equation.params.values())) if hasattr(a, "eqns"))


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for part in inner(equation):
            yield from equations(part)


def numbers_computed(jaxpr: AnyJaxpr) -> float:
    """The sizes of all results added up, or infinity if a loop has no known length."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            return math.inf
        total += sum(getattr(var.aval, "size", 0) for var in equation.outvars)
        passes = max(1, equation.params.get("length", 1))
        total += passes * sum(map(numbers_computed, inner(equation)))
    return total


def is_users(equation: JaxprEqn) -> bool:
    """Whether an equation is a loop, a branch or a call of code other than JAX's own."""
    if equation.primitive.name in ("scan", "while", "cond"):
        return True
    sources = (getattr(j, "jaxpr", j).debug_info.func_src_info for j in inner(equation))
    return any(_JAX not in str(source) for source in sources)


def constants(closed: ClosedJaxpr) -> Iterator[AnyArray]:
    """The arrays that a traced function holds, at any depth."""
    yield from closed.consts
    for equation in equations(closed):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for part in inner(equation):
            yield from getattr(part, "consts", ())


def trace(function: Callable[..., Array], *inputs: PyTree, uncached: bool = False) -> ClosedJaxpr:
    """The jaxpr of `function` as it is now. JAX would remember one that it had been given before.

    It also remembers the bodies of loops and jitted helpers, unless this is `uncached`: an axis
    with a new name is part of the key of all its caches.
    """
    axes = [(object(), 1)] if uncached else None
    return jax.make_jaxpr(lambda *inputs: function(*inputs), axis_env=axes)(*inputs)
