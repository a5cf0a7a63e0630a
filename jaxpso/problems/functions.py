"""The user's functions as pytrees: their code is static, their numeric arguments are traced."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso.core.pytree import pytree, static


class _Fixed:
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
        return isinstance(other, _Fixed) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


jax.tree_util.register_static(_Fixed)


def _wrap(leaf: Any) -> Any:
    numeric = isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)
    numeric_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return leaf if numeric or numeric_numpy else _Fixed(leaf)


@pytree
class Function:
    """`code(x, *args)`. Arguments that are not numbers or arrays are static, like the code."""

    _code: _Fixed = static()
    _args: Any

    @classmethod
    def of(cls, code: Callable[..., Any], args: tuple[Any, ...] = ()) -> "Function":
        """Bind `args` to `code`."""
        if not callable(code):
            raise TypeError(
                f"Expected a function of x, not {code!r}. "
                "For a benchmark, use jaxpso.benchmark(name, dims)."
            )
        return cls(_Fixed(code), jax.tree.map(_wrap, args))

    @property
    def code(self) -> Callable[..., Any]:
        """The user's function."""
        return self._code.value

    @property
    def args(self) -> tuple[Any, ...]:
        """The user's arguments."""
        return jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Fixed) else leaf,
            self._args,
            is_leaf=lambda leaf: isinstance(leaf, _Fixed),
        )

    def __call__(self, x: Any, **keywords: Any) -> Any:
        """The value at `x`."""
        return self.code(x, *self.args, **keywords)

    def trace(self, x: Any, **keywords: Any) -> Any:
        """The value at a traced `x`."""
        try:
            return self(x, **keywords)
        except Exception as error:
            name = getattr(self.code, "__name__", repr(self.code))
            cause = str(error).partition("\n")[0]
            raise UntraceableError(
                f"JAX cannot trace {name} ({type(error).__name__}: {cause}). Write it with "
                "jax.numpy, or give jaxpso.on_host(fun) to minimize."
            ) from error


class UntraceableError(TypeError):
    """A function failed when it was given JAX's tracers in place of numbers."""


class BadValueError(TypeError, ValueError):
    """An objective returned something that is not one real number."""


def one_number(value: Any) -> Any:
    """Return what an objective gave for one point as a real scalar array, or say what it was."""
    if isinstance(value, int | float):
        value = np.asarray(float(value))
    if not hasattr(value, "dtype") or not hasattr(value, "reshape"):
        came = "None" if value is None else f"a {type(value).__name__}, {value!r}"
    elif value.size != 1:
        came = f"an array of shape {value.shape}"
    elif value.dtype.kind in "cOSU":
        came = f"a value of type {value.dtype}"
    else:
        return value.reshape(())
    raise BadValueError(
        f"The objective returned {came}. It must return one real number for one point; "
        "jaxpso does the batching."
    )
