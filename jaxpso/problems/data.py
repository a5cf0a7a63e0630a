"""Data as people hold them (masked arrays, pandas objects, lists), and as `each` marks them."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpso.core.types import AnyArray, PyTree


def as_array(value: Any) -> np.ndarray | None:
    """A plain NumPy array of a type that JAX takes, or None if `value` does not hold numbers.

    Masked entries, None and pandas' NA become NaN. An array that is already plain is not copied.
    """
    if not (isinstance(value, list | tuple | numbers.Number) or hasattr(type(value), "__array__")):
        return None
    try:
        array = np.asarray(value)
        if array.dtype == object:
            gaps = value.isna() if hasattr(value, "isna") else np.equal(array, None)  # type: ignore[call-overload]
            array = np.array(np.where(gaps, np.nan, array).tolist())
    except (TypeError, ValueError, RuntimeError):  # It is ragged, or on another library's device.
        return None
    if array.dtype.kind not in "biufc":
        return array if jax.dtypes.issubdtype(array.dtype, np.floating) else None
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype == np.longdouble:
        return array.astype(float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def unmasked(value: Any) -> Any:
    """The value itself, unless it is a masked array: then a plain one with NaN in the gaps."""
    return as_array(value) if np.ma.isMaskedArray(value) else value


@dataclasses.dataclass(frozen=True, eq=False)
class Each:
    """Arrays, or a pytree of them, with an entry for each of `count` problems."""

    values: PyTree
    count: int

    def __repr__(self) -> str:
        return f"each({self.count} entries)"


def each(values: PyTree) -> Any:
    """Mark an argument, bounds or `x0` as differing by problem, along its first axis.

    `values` is an array, a list with an entry for each problem, or a dict or other pytree of such.
    One call of `minimize` or `fit` then solves every problem, and its results gain a first axis.

    >>> each(np.zeros((500, 30)))
    each(500 entries)
    """
    if isinstance(values, Each):
        return values
    stacked = _stack(values)
    lengths = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(stacked)}
    if len(lengths) > 1:
        raise ValueError(
            f"each() got arrays of lengths {sorted(lengths)}. Give all an entry for each problem."
        )
    if lengths <= {0}:
        raise ValueError(
            f"each() needs a first axis with an entry for each problem, but got {values!r}. "
            "Pass what the problems share without each()."
        )
    return Each(stacked, lengths.pop())


def _stack(values: PyTree) -> PyTree:
    if type(values) is list and values and isinstance(values[0], dict):
        values = jax.tree.map(lambda *entries: list(entries), *values, is_leaf=_is_sequence)
    return jax.tree.map(_array, values, is_leaf=_is_sequence)


def _is_sequence(node: object) -> bool:
    return type(node) in (list, tuple)


def _array(values: PyTree) -> AnyArray:
    if isinstance(values, jax.Array):
        return values
    try:
        masked = any(map(np.ma.isMaskedArray, values if _is_sequence(values) else [values]))
        array = np.ma.array(values) if masked else np.asarray(values)
    except ValueError:
        raise ValueError(
            "each() got entries of unequal shapes. Pad them to one shape with NaN, which fit "
            'leaves out if you pass nan_policy="omit".'
        ) from None
    numbers = as_array(values) if array.dtype == object else None
    return array if numbers is None else numbers


def common_count(counts: dict[str, int]) -> int | None:
    """How many problems there are, given the length of each marked argument; None if unmarked."""
    (name, count), *others = counts.items() or [("", None)]  # type: ignore[list-item]
    for other, length in others:
        if length != count:
            raise ValueError(
                f"{other} has entries for {length} problems, but {name} for {count}. "
                "Give every each() the same length."
            )
    return count


# A list with more numbers than this is data, rather than a few settings.
_LONGEST_SHORT_LIST = 32


def as_arrays(args: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """The arguments with plain arrays in place of whatever else holds numbers.

    A table becomes a dict of its columns.
    """
    return tuple(jax.tree.map(_converted, arg, is_leaf=_is_list_of_numbers) for arg in args)


def needs_conversion(args: tuple[PyTree, ...]) -> bool:
    """Whether `as_arrays` would change anything."""
    return any(_converted(leaf) is not leaf for _, leaf in _leaves(args))


def has_mask(args: tuple[PyTree, ...]) -> bool:
    """Whether any entry of the arguments is masked."""
    return any(np.ma.is_masked(array) for _, array in named_arrays(args))


def nan_under_masks(args: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """The arguments with NaN in place of what their masks hide, in case a mask is ignored."""
    return jax.tree.map(
        lambda a: np.ma.array(as_array(a), mask=a.mask) if np.ma.is_masked(a) else a, args
    )


def has_long_list(args: tuple[PyTree, ...]) -> bool:
    """Whether tracing the arguments as they are would give many numbers an input each."""
    lists = (leaf for _, leaf in _leaves(args) if type(leaf) in (list, tuple))
    return any(np.size(np.array(leaf, object)) > _LONGEST_SHORT_LIST for leaf in lists)


def named_arrays(args: tuple[PyTree, ...]) -> Iterator[tuple[str, np.ndarray]]:
    """Every real array among the arguments, with its name and masks kept.

    Each has a first axis for the problems of a batch, of length 1 if they share it.
    """
    for name, leaf in _leaves(args):
        varied = isinstance(leaf, Each)
        value = leaf.values if varied else leaf
        for path, part in jax.tree.leaves_with_path(_columns(value), _is_list_of_numbers):
            array = part if np.ma.isMaskedArray(part) else as_array(part)
            if array is not None and array.size and array.dtype.kind in "iuf":
                yield name + jax.tree_util.keystr(path), array if varied else array[None]


def _leaves(args: tuple[PyTree, ...]) -> Iterator[tuple[str, PyTree]]:
    for number, arg in enumerate(args):
        for path, leaf in jax.tree.leaves_with_path(arg, _is_list_of_numbers):
            yield f"args[{number}]{jax.tree_util.keystr(path)}", leaf


def _is_list_of_numbers(node: PyTree) -> bool:
    """None counts as a missing number, if there are others."""
    if type(node) not in (list, tuple) or all(item is None for item in node):
        return False
    return all(
        item is None or isinstance(item, numbers.Number) or _is_list_of_numbers(item)
        for item in node
    )


def _columns(value: Any) -> Any:
    is_table = hasattr(type(value), "columns") and hasattr(type(value), "items")
    return {str(name): column for name, column in value.items()} if is_table else value


def _converted(leaf: object) -> object:
    if isinstance(leaf, Each):
        parts, structure = jax.tree.flatten(leaf.values)
        converted = list(map(_converted, parts))
        same = all(new is old for new, old in zip(converted, parts, strict=True))
        return leaf if same else Each(jax.tree.unflatten(structure, converted), leaf.count)
    if (columns := _columns(leaf)) is not leaf:
        return {name: _converted(column) for name, column in columns.items()}
    if isinstance(leaf, jax.Array | numbers.Number | np.generic):
        return leaf
    array = as_array(leaf)
    return leaf if array is None else array
