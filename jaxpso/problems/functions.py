"""The user's functions as pytrees, and the mark of those that must be called on the host."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import Any, Literal, Protocol

import jax
import numpy as np

from jaxpso.core.checks import one_of, real, whole
from jaxpso.core.pytree import Opaque, evolve, is_traced, pytree, static
from jaxpso.core.types import AnyArray, ArrayModule, PyTree
from jaxpso.problems.data import Each, unmasked

FOR_VECTORS = " For several objectives, use jaxpso.pareto, and for residuals, jaxpso.fit."


def _wrap(leaf: object) -> object:
    numeric = isinstance(leaf, jax.Array | int | float | complex | Each) and not isinstance(
        leaf, bool
    )
    numeric_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return leaf if numeric or numeric_numpy else Opaque(leaf)


@pytree
class Function:
    """`code(x, *args)`. Arguments that are not numbers or arrays are static, like the code."""

    _code: Opaque = static()
    _args: tuple[PyTree, ...]

    @classmethod
    def of(cls, code: Callable[..., Any], args: tuple[PyTree, ...] = ()) -> "Function":
        """Bind `args` to `code`."""
        if not callable(code):
            raise TypeError(
                f"Expected a function of x, not {code!r}. "
                "For a benchmark, use jaxpso.benchmark(name, dims)."
            )
        return cls(Opaque(code), jax.tree.map(_wrap, args))

    @property
    def code(self) -> Callable[..., Any]:
        """The user's function."""
        return self._code.value

    @property
    def args(self) -> tuple[PyTree, ...]:
        """The user's arguments."""
        return jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Opaque) else leaf,
            self._args,
            is_leaf=lambda leaf: isinstance(leaf, Opaque),
        )

    @property
    def name(self) -> str:
        """What to call the function in a message."""
        return name_of(self.code)

    def of_problem(self, number: int) -> "Function":
        """The function with one problem's entries in place of the arguments marked by `each`."""

        def entry(leaf: object) -> PyTree:
            return (
                jax.tree.map(lambda a: a[number], leaf.values) if isinstance(leaf, Each) else leaf
            )

        return evolve(self, _args=jax.tree.map(entry, self._args))

    def __call__(self, x: PyTree, **keywords: jax.Array | None) -> PyTree:
        """The value at `x`."""
        return self.code(x, *self.args, **keywords)

    def trace(self, x: PyTree, **keywords: jax.Array | None) -> PyTree:
        """The value at a traced `x`."""
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        try:
            # Batching makes products of matrices, which an accelerator rounds unless told not to.
            with jax.default_matmul_precision(chosen or "highest"):
                return self(x, **keywords)
        except Exception as error:
            raise UntraceableError.of(self.name, error) from error


class UntraceableError(TypeError):
    """A function fails, or is another function, when it is given tracers in place of numbers."""

    @classmethod
    def of(cls, name: str, error: Exception) -> "UntraceableError":
        """The error for a function that raised `error`."""
        cause = str(error).partition("\n")[0]
        return cls(
            f"JAX cannot trace {name} ({type(error).__name__}: {cause}). Write it with "
            "jax.numpy, or mark it with jaxpso.on_host(fun)."
        )


class BadValueError(TypeError, ValueError):
    """An objective returned something that is not one real number."""


def one_number(value: Any) -> AnyArray:
    """Return what an objective gave for one point as a real scalar array, or say what it was."""
    value = unmasked(value)
    if isinstance(value, numbers.Real):
        value = np.asarray(float(value))
    if not hasattr(value, "dtype") or not hasattr(value, "reshape"):
        came = "None" if value is None else f"a {type(value).__name__}, {value!r:.200}"
    elif value.size != 1:
        came = f"an array of shape {value.shape}"
    elif value.dtype.kind in "cOSU":
        came = f"a value of type {value.dtype}"
    else:
        return value.reshape(())
    several = isinstance(value, list | tuple | dict) or getattr(value, "size", 1) > 1
    pair = " For (value, aux), pass has_aux=True." * (type(value) is tuple and len(value) == 2)
    raise BadValueError(
        f"The objective returned {came}. It must return one real number for one point; "
        f"jaxpso does the batching.{pair}{FOR_VECTORS * several}"
    )


def residual_vector(xp: ArrayModule, residuals: PyTree) -> AnyArray:
    """Join what a least-squares objective gave for one point, an array or several, into one."""
    parts = [xp.asarray(unmasked(leaf)).ravel() for leaf in jax.tree.leaves(residuals)]
    if not sum(part.size for part in parts) or any(p.dtype.kind not in "biuf" for p in parts):
        raise BadValueError(
            f"The residuals were {residuals!r:.200}. Return an array of real numbers, such as "
            "model - data; of complex ones, the real and the imaginary parts."
        )
    return xp.concatenate(parts)


def residual_rows(residuals: PyTree, count: int) -> np.ndarray:
    """The same for what a vectorized objective gave for `count` points: a row for each."""
    leaves = [np.asarray(unmasked(leaf)) for leaf in jax.tree.leaves(residuals)]
    if not leaves or any(leaf.shape[:1] != (count,) for leaf in leaves):
        raise BadValueError(
            f"The vectorized residuals have shapes {[leaf.shape for leaf in leaves]}. "
            f"Give a row for each of {count} points."
        )
    return np.array([residual_vector(np, row) for row in zip(*leaves, strict=True)])


def name_of(fun: object) -> str:
    """The name of a function, or of the class of any other callable."""
    return getattr(fun, "__name__", type(fun).__name__)


class Mapper(Protocol):
    """An executor or a pool."""

    def map(self, function: Callable[..., Any], items: Iterable[Any], /) -> Iterable[Any]: ...


@dataclasses.dataclass(frozen=True, eq=False)
class HostFunction:
    """An objective marked by `on_host`. Called with one point, it gives that point's value."""

    fun: Callable[..., Any]
    vectorized: bool = False
    executor: Mapper | None = None
    workers: int | None = None
    timeout: float | None = None
    errors: str = "raise"

    @property
    def parallel(self) -> bool:
        """Whether its points go to an executor, or to workers."""
        return self.executor is not None or self.workers is not None

    @property
    def __name__(self) -> str:
        return name_of(self.fun)

    def __call__(self, x: PyTree, *args: object) -> PyTree:
        if is_traced(x):
            raise TypeError("an on_host objective does not work in the pure core")
        if not self.vectorized:
            return self.fun(x, *args)
        return self.fun(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x), *args)[0]


def on_host(
    fun: Callable[..., Any],
    *,
    vectorized: bool = False,
    executor: Mapper | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    errors: Literal["raise", "worst"] = "raise",
) -> Callable[..., Any]:
    """Have `fun` called from Python with float64 NumPy arrays, exactly `nfev` times.

    Args:
        fun: The objective, `fun(x, *args)`, or the function of a constraint.
        vectorized: Pass all waiting points at once, shaped `(points, dims)`, and expect one
            value for each.
        executor: Spread the points over a `concurrent.futures` executor, a Dask client, or
            anything else with a `map` method, such as a `multiprocessing` pool.
        workers: Spread them over so many processes, which last as long as the call. `fun` may be
            a lambda, or come from a notebook.
        timeout: With `workers`, end an evaluation that takes more seconds than this.
        errors: With `"worst"`, an exception, a dead worker or a timeout gives that point the worst
            score, and the search goes on.
    """
    Function.of(fun)
    if executor is not None and not hasattr(executor, "map"):
        raise TypeError(f"executor needs a map method, like ThreadPoolExecutor(4): {executor!r}.")
    if executor is not None and workers is not None:
        raise ValueError("An executor has its own workers. Pass executor or workers, not both.")
    if vectorized and (executor is not None or workers is not None):
        raise ValueError(
            "An executor or a worker gets one point a task. Pass that or vectorized=True, not both."
        )
    if timeout is not None and workers is None:
        raise ValueError("timeout needs a process that it can end. Pass workers too, as workers=1.")
    if one_of("errors", errors, ("raise", "worst")) == "worst" and vectorized:
        raise ValueError(
            'With vectorized=True one error would cost a whole batch. Leave errors="worst" out, '
            "and return NaN for the points that fail."
        )
    workers = None if workers is None else whole("workers", workers)
    timeout = None if timeout is None else real("timeout", timeout, 0, strict=True)
    return HostFunction(fun, vectorized, executor, workers, timeout, errors)
