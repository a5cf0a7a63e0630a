"""Calling the user's own methods, with errors in their terms. All this happens while tracing."""

import difflib
import inspect
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpso.core.checks import warn, whole
from jaxpso.core.points import Points
from jaxpso.core.pytree import pytree, static
from jaxpso.core.reach import is_library, names_in
from jaxpso.core.types import PyTree
from jaxpso.methods.fields import HOOKS, Configurable, local_searches
from jaxpso.methods.protocol import Algorithm, Context, LocalSearch, Swarm, overrides

T = TypeVar("T")

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def require_complete(method: Algorithm) -> None:
    """Refuse a method or a local search that lacks a part, and warn of a misspelt hook."""
    if not hasattr(method, "particles"):
        raise TypeError(
            f"{type(method).__name__} has no field `particles`, which says how many starting "
            "points init gets. Add one, such as `particles: int = 40`."
        )
    if method.particles is not None or not overrides(method, Algorithm, "particles_for"):
        whole("particles", method.particles)
    searches = [search for search in local_searches(method) if isinstance(search, LocalSearch)]
    if searches and overrides(method, Algorithm, "particles_at"):
        raise TypeError(
            f"{type(method).__name__} has a population that shrinks, which takes no local search. "
            "Leave that out, or make its trials in ask."
        )
    for part in (method, *searches):
        base, needed = (Algorithm, HOOKS[:3]) if part is method else (LocalSearch, ["ask"])
        for name in (name for name in needed if not overrides(part, base, name)):
            arguments = ", ".join(inspect.signature(getattr(base, name)).parameters)
            raise TypeError(
                f"{type(part).__name__} has no method {name}. Add `def {name}({arguments})`."
            )
        if not part._shipped:
            _warn_of_misspelt_hooks(type(part))


def _warn_of_misspelt_hooks(cls: type) -> None:
    """A method that nothing calls, and that is named almost as a hook is, would be ignored."""
    own = {name: f for name, f in vars(cls).items() if inspect.isfunction(f)}
    called = {name for f in own.values() for name in names_in(f.__code__)}
    hooks = [hook for hook in HOOKS if hasattr(cls, hook) and hook not in own]
    for name in own.keys() - called - set(dir(cls.__mro__[1])):
        for hook in difflib.get_close_matches(name, hooks, 1, 0.7):
            warn(f"{cls.__name__}.{name} is never called. Did you mean to define {hook}?")


def called(name: str, function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which messages call `name`."""
    try:
        return function(*args)
    except _NEEDS_A_VALUE as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not is_library(frame.filename)][-1:]
        where = "".join(f" in {f.name} ({f.filename}, line {f.lineno}): {f.line}" for f in own)
        raise TypeError(
            f"{name} needs the Python value of a traced array{where}\nThe state, the points, the "
            "context's numbers and float fields are traced, so `if`, `and`, float(), range(), a "
            "mask as an index and NumPy cannot read them. Use jnp.where or jax.lax.cond to choose, "
            "and jax.numpy to compute. Fields that are int, bool or str are plain values."
        ) from error
    except AttributeError as error:
        if not isinstance(error.obj, Context | Points | Swarm | Configurable):
            raise
        known = [n for n in dir(error.obj) if n[0] != "_" and n not in ("count", "index")]
        nearest = difflib.get_close_matches(str(error.name), known, 1)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"It has: {', '.join(known)}."
        raise AttributeError(
            f"{name} reads {error.name!r}, which {type(error.obj).__name__} does not have. {hint}"
        ) from error


def asked(name: str, returned: Any, dims: int) -> tuple[Array, PyTree]:
    """Check what `ask` returned."""
    if type(returned) not in (tuple, list) or len(returned) != 2:
        raise TypeError(
            f"{name}.ask returned {_summary(returned)}. Return the points and then the state, as "
            "in `return x, state`."
        )
    x, state = returned
    is_array = isinstance(x, jax.Array | np.ndarray)
    if not is_array or x.ndim != 2 or x.shape[1] != dims or jnp.iscomplexobj(x):
        hint = " For one point, use x[None]." * (is_array and x.shape == (dims,))
        raise (ValueError if is_array else TypeError)(
            f"{name}.ask returned {_summary(x)} as its points. They must come before the state, "
            f"as a real array of shape (count, dims), which here is (count, {dims}).{hint}"
        )
    return jnp.asarray(x), state


def shaped(name: str, value: Any, shape: tuple[int, ...], like: Array) -> Array:
    """Check that what a hook returned broadcasts to `shape`, and give it the type of `like`."""
    if isinstance(value, jax.Array | np.ndarray | int | float):
        sizes = zip(np.shape(value)[::-1], shape[::-1], strict=False)
        if np.ndim(value) <= len(shape) and all(own in (1, wanted) for own, wanted in sizes):
            return jnp.asarray(value, like.dtype)
    raise ValueError(f"{name} returned {_summary(value)}. Return an array of shape {shape}.")


def _summary(value: object) -> str:
    if isinstance(value, jax.Array | np.ndarray):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    return "None" if value is None else f"a {type(value).__name__}"


@pytree
class _Encoded:
    """A JAX key, or an array of a rare type, as numbers that NumPy and a file can hold."""

    data: Array
    dtype: Any = static()
    impl: Any = static(default=None)

    def decoded(self) -> Array:
        if self.impl is not None:
            return jax.random.wrap_key_data(self.data, impl=self.impl)
        if jnp.issubdtype(self.dtype, jnp.complexfloating):
            return jax.lax.complex(self.data[..., 0], self.data[..., 1])
        return self.data.astype(self.dtype)


def encoded(name: str, state: PyTree, floats: DTypeLike) -> PyTree:
    """A state as plain arrays. Python's numbers become `floats` or int32."""

    def encode(path: jax.tree_util.KeyPath, leaf: Any) -> Array | _Encoded:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
            raise TypeError(
                f"{name} returned {_summary(leaf)} as state{jax.tree_util.keystr(path)}. A state "
                "holds only arrays and numbers, in tuples, lists, dicts and NamedTuples."
            )
        if jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            return _Encoded(jax.random.key_data(leaf), None, jax.random.key_impl(leaf))
        array = jnp.asarray(leaf)
        if jnp.iscomplexobj(array):
            return _Encoded(jnp.stack([array.real, array.imag], axis=-1), array.dtype)
        if array.weak_type and array.dtype != bool:
            return array.astype(floats if array.dtype.kind == "f" else jnp.int32)
        narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
        return _Encoded(array.astype(jnp.float32), array.dtype) if narrow else array

    return jax.tree.map_with_path(encode, state)


def decoded(state: PyTree) -> PyTree:
    """The inverse of `encoded`."""
    return jax.tree.map(lambda a: a.decoded() if _is_encoded(a) else a, state, is_leaf=_is_encoded)


def _is_encoded(node: object) -> bool:
    return isinstance(node, _Encoded)


def conformed(name: str, state: PyTree, like: PyTree) -> PyTree:
    """Check that an encoded state has kept the form of `like`, as a compiled loop needs.

    A change between 32 and 64 bits is undone, since values from the host have 64 in any run.
    """
    old, new = (_forms(decoded(tree)) for tree in (like, state))
    for path in old | new:
        before, after = old.get(path), new.get(path)
        if before is None or after is None:
            verb = "added" if before is None else "dropped"
            raise _changed(name, "structure", f"state{path} was {verb}")
        if before.shape != after.shape:
            raise _changed(name, "shape", f"state{path} went from {before.shape} to {after.shape}")
        kinds = {before.dtype.name, after.dtype.name}
        if len(kinds) > 1 and kinds not in ({"float32", "float64"}, {"int32", "int64"}):
            raise _changed(name, "dtype", f"state{path} went from {before.dtype} to {after.dtype}")
    before, after = jax.tree.structure(like), jax.tree.structure(state)
    if before != after:
        raise _changed(name, "structure", f"it went from {before} to {after}")
    return jax.tree.map(lambda a, b: a.astype(b.dtype), state, like)


def _forms(state: PyTree) -> dict[str, Array]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _changed(name: str, what: str, how: str) -> TypeError:
    return TypeError(
        f"{name}.tell changed the {what} of the state: {how}. It must return a state with the "
        "structure, shapes and dtypes that init gave, so start each part as it will go on: "
        "0.0 rather than 0 for a float, and zeros rather than None for an array."
    )
