"""What lies within reach of an object (items, attributes, closures, globals), and its digests."""

import dataclasses
import dis
import functools
import hashlib
import inspect
import numbers
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import jax
import numpy as np

from jaxpso.core.types import AnyArray

_LIBRARIES = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    str(Path(__file__).parent.parent / "_")[:-1],
)
_ATOMS = (type(None), str, bytes, numbers.Number, np.generic, jax.Array, PurePath)
# A walk gives up after this many objects, and by default goes no deeper than this.
_MOST_OBJECTS, _DEEPEST = 100_000, 50


def is_library(filename: str) -> bool:
    """Whether code is Python's, jaxpso's or an installed package's, and so not being edited."""
    return filename.startswith(_LIBRARIES)


def walk(
    root: object,
    inside: Callable[[Any], Iterable[object]],
    *,
    once: bool = True,
    deepest: float = _DEEPEST,
) -> Iterator[tuple[Any, int | None]]:
    """Each object within reach, depth first and last part first, with the number of its parts.

    That is None for plain values, and for an object that was met before if they count only `once`.
    """
    waiting, seen = [(root, 0)], dict[int, object]()
    while waiting and len(seen) < _MOST_OBJECTS:
        item, depth = waiting.pop()
        if _is_plain(item) or depth >= deepest or (once and id(item) in seen):
            yield item, None
            continue
        seen[id(item)] = item
        yield item, len(held := list(inside(item)))
        waiting += [(part, depth + 1) for part in held]


def _is_plain(item: object) -> bool:
    is_numbers = isinstance(item, np.ndarray) and item.dtype != object
    return is_numbers or isinstance(item, _ATOMS)


def arrays_within_reach(root: object) -> Iterator[np.ndarray]:
    """Every NumPy array of numbers that `root` can get at."""
    found = walk(root, functools.partial(parts, thorough=True))
    return (item for item, count in found if isinstance(item, np.ndarray) and count is None)


def content(array: AnyArray) -> bytes:
    """A digest of an array's bits."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes(), digest_size=16).digest()


def data_digest(value: object) -> str:
    """A digest of arrays, tables and containers, which is the same on every machine.

    Floats count in single precision, so that a matrix from another LAPACK is still the same. Other
    objects count by their type alone, since they may hold counters and caches.
    """
    return _digest(value, thorough=False)


def fingerprint(value: object) -> str:
    """A digest of all within reach: attributes, code, closures and the globals that it names.

    If it is unchanged, so is a function. The reverse does not hold.
    """
    return _digest(value, thorough=True)


def code_digest(function: object) -> str:
    """A digest of the user's code in a function and in those that it calls, and of its constants.

    Unlike a fingerprint, it leaves out what calling may change: lists, dicts, arrays, other
    objects, and the variables that the code assigns.
    """
    return _digest(function, thorough=True, inside=_code_parts)


def _code_parts(item: Any) -> Iterator[object]:
    found: Iterable[object] = ()
    if isinstance(item, types.FunctionType) and not is_library(item.__code__.co_filename):
        code = item.__code__
        cells = zip(code.co_freevars, item.__closure__ or (), strict=True)
        known = item.__globals__ | {n: c.cell_contents for n, c in cells if c != types.CellType()}
        names = sorted({*names_in(code), *code.co_freevars} - set(_assigned(code)))
        keywords = tuple((item.__kwdefaults__ or {}).items())
        found = code, item.__defaults__, keywords, *map(known.get, names)
    elif isinstance(item, functools.partial):
        found = item.func, item.args, tuple(item.keywords.items())
    elif isinstance(item, types.CodeType | types.MethodType | tuple | frozenset):
        found = parts(item, thorough=True)
    elif callable(item) and not isinstance(item, type | types.FunctionType):
        found = [type(item).__call__]
    return (part for part in found if not isinstance(part, np.ndarray))


def _assigned(code: types.CodeType) -> Iterator[str]:
    stores = ("STORE_GLOBAL", "STORE_DEREF")
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in stores)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _assigned(inner)


def _digest(
    value: object, thorough: bool, inside: Callable[[Any], Iterable[object]] | None = None
) -> str:
    total, inside = hashlib.sha256(), inside or functools.partial(parts, thorough=thorough)
    for item, count in walk(value, inside, once=thorough):
        if count is not None:
            total.update(f"{type(item).__name__ if thorough else ''}({count})".encode())
        elif _is_plain(item):
            total.update(_spelling(item, exact=thorough) + b"\0")
    return total.hexdigest()[:16]


def _spelling(item: Any, exact: bool) -> bytes:
    if not isinstance(item, np.ndarray | jax.Array):
        return str(item.item() if isinstance(item, np.generic) else item).encode(errors="replace")
    if exact and isinstance(item, np.ma.MaskedArray):
        return content(item) + content(np.ma.getmaskarray(item))
    if not exact and jax.dtypes.issubdtype(item.dtype, np.floating):
        with np.errstate(over="ignore"):
            item = np.asarray(item).astype("<f4")
    return str(item.shape).encode() + content(item)


def parts(item: Any, thorough: bool) -> Iterator[object]:
    """What an object holds. Only if `thorough` is that more than data: attributes and code too."""
    kind = type(item)
    if isinstance(item, np.ndarray):
        yield from item.ravel().tolist()
    elif isinstance(item, Mapping):
        for key in sorted(item, key=str):
            yield from (key, item[key])
    elif isinstance(item, list | tuple):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(item, key=str)
    elif isinstance(item, type | types.ModuleType):
        yield item.__name__
        if thorough and isinstance(item, type) and item.__module__ != "builtins":
            yield from (a for a in vars(item).values() if inspect.isfunction(a))
    elif hasattr(kind, "columns") and hasattr(kind, "items"):
        yield item.index
        for name, column in item.items():
            yield from (name, np.asarray(column))
    elif hasattr(kind, "tocoo"):
        yield from (item.shape, *item.tocoo().coords, item.tocoo().data)
    elif hasattr(kind, "__array__") and (array := _as_array(item)) is not None:
        yield array
    elif dataclasses.is_dataclass(item) and not thorough:
        yield from (getattr(item, field.name) for field in dataclasses.fields(item) if field.init)
    else:
        yield from _insides(item) if thorough else [kind.__name__]


def _as_array(item: Any) -> np.ndarray | None:
    try:
        return np.asarray(item)
    except Exception:  # Such as a tensor on another library's device.
        return None


def _insides(item: Any) -> Iterator[object]:
    if isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, types.FunctionType):
        cells = [cell for cell in item.__closure__ or () if cell != types.CellType()]
        yield from (item.__defaults__, item.__kwdefaults__, *(c.cell_contents for c in cells))
        if not is_library(item.__code__.co_filename):
            names = sorted(set(names_in(item.__code__)))
            found = [item.__globals__.get(name) for name in names]
            modules = [module for module in found if isinstance(module, types.ModuleType)]
            yield from (item.__code__, *found, *(vars(m).get(n) for m in modules for n in names))
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    else:
        slots = [getattr(item, name, None) for name in getattr(type(item), "__slots__", ())]
        yield from (*type(item).__mro__, getattr(item, "__dict__", None), *slots)


def names_in(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that code names, at any depth."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from names_in(inner)
