"""Immutable records that JAX sees through: numbers are traced, structure is static."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.core.types import PyTree

T = TypeVar("T")


def static(*, default: object = dataclasses.MISSING, init: bool = True, repr: bool = True) -> Any:
    """Mark a field as structure: a new value compiles a new program."""
    return dataclasses.field(default=default, init=init, repr=repr, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and register it. JAX rebuilds it without running its checks."""
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> T:
        values = dict(zip(fixed + traced, (*structure, *children), strict=True))
        return assign(object.__new__(cls), **values)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


@jax.tree_util.register_static
class Opaque:
    """Any object as a piece of structure: compared by value if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Opaque, (self.value,)


def assign(node: T, **values: object) -> T:
    """Set fields of a frozen record while it is being built."""
    vars(node).update(values)
    return node


def evolve(node: T, **changes: object) -> T:
    """Copy a record with some fields changed, without running its checks."""
    return assign(copy.copy(node), **changes)


def is_traced(tree: PyTree) -> bool:
    """Whether any value is unknown until a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: jax.Array, chosen: T, other: T) -> T:
    """`jnp.where` over two trees. The condition spans the leading axes of every leaf."""

    def where(a: jax.Array, b: jax.Array) -> jax.Array:
        trailing = range(condition.ndim, max(jnp.ndim(a), jnp.ndim(b)))
        return jnp.where(jnp.expand_dims(condition, tuple(trailing)), a, b)

    return jax.tree.map(where, chosen, other)


@jax.custom_batching.custom_vmap
def largest_of_runs(value: jax.Array) -> jax.Array:
    """A scalar, or under `vmap` the largest of them all, which every run can then loop over."""
    return value


@largest_of_runs.def_vmap
def _over_runs(size: int, batched: list[bool], values: jax.Array) -> tuple[jax.Array, bool]:
    return largest_of_runs(values.max()), False


def if_any(flag: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)`, for a change that is harmless to a run whose `flag` does not hold.

    Under `vmap`, a plain `cond` would always do the work. An accelerator still does, since a
    branch would make it wait for the host.
    """
    needed = lax.platform_dependent(flag, cpu=largest_of_runs, default=lambda _: jnp.array(True))
    # `vmap` goes over a branch twice, and `jit` makes it remember.
    return lax.cond(needed, jax.jit(change), lambda same: same, value)


def when(flag: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `flag` holds, and else `value`."""
    return if_any(flag, lambda old: select(flag, change(old), old), value)
