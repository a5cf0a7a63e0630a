"""The search box, and the mapping between flat vectors and the user's parameters."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxpso.core.pytree import assign, evolve, is_traced, pytree, static


class _Layout(NamedTuple):
    structure: Any
    shapes: tuple[tuple[int, ...], ...]


def _is_vector(node: Any) -> bool:
    """A plain list or tuple of numbers is one array, not a pytree of scalars."""
    return type(node) in (list, tuple) and all(
        isinstance(item, numbers.Number | None) or getattr(item, "ndim", 1) == 0 or _is_vector(item)
        for item in node
    )


def _leaves(tree: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_vector)
    return [jnp.asarray(a) if is_traced(a) else np.asarray(a, float) for a in leaves], structure


def _join(arrays: list[Any], axis: int = 0) -> Any:
    return (jnp if is_traced(arrays) else np).concatenate(arrays, axis)


def _spread(leaves: list[Any], shapes: tuple[tuple[int, ...], ...]) -> Any:
    """Broadcast leaves to their shapes, or one number to all of them, and join them."""
    leaves = leaves * len(shapes) if len(leaves) == 1 else leaves
    xp: Any = jnp if is_traced(leaves) else np
    return _join(
        [xp.broadcast_to(a, shape).ravel() for a, shape in zip(leaves, shapes, strict=True)]
    )


def _is_number(leaves: list[Any], structure: Any) -> bool:
    return structure.num_nodes == 1 and len(leaves) == 1 and leaves[0].ndim == 0


@pytree
class Box:
    """Lower and upper bounds: two arrays, or two pytrees of one structure.

    One number stands for a whole leaf or a whole side. The objective gets, and results hold,
    parameters of the same structure. `lower` and `upper` are kept as flat vectors.

    >>> Box({"gain": 0, "weights": [-1, -1]}, {"gain": 9, "weights": 1}).upper
    array([9., 1., 1.])
    """

    lower: Any
    upper: Any
    _layout: _Layout = static(repr=False)

    def __init__(self, lower: Any, upper: Any) -> None:
        sides = [_leaves(lower), _leaves(upper)]
        shaped = [side for side in sides if not _is_number(*side)] or sides
        if shaped[0][1] != shaped[-1][1]:
            raise ValueError(
                f"lower and upper must have one structure, not {shaped[0][1]} and {shaped[1][1]}."
            )
        pairs = [(a.shape, b.shape) for a, b in zip(shaped[0][0], shaped[-1][0], strict=True)]
        for a, b in pairs:
            if a != b and math.prod(a) != 1 and math.prod(b) != 1:
                raise ValueError(f"lower and upper must have one shape, not {a} and {b}.")
        shapes = tuple(np.broadcast_shapes(*pair) for pair in pairs)
        if not sum(map(math.prod, shapes)):
            raise ValueError("The bounds are empty. Give a low and a high for each variable.")
        lower, upper = (_spread(leaves, shapes) for leaves, _ in sides)
        assign(self, lower=lower, upper=upper, _layout=_Layout(shaped[0][1], shapes))
        if not is_traced(self):
            self._refuse(~np.isfinite(lower) | ~np.isfinite(upper), "both must be finite")
            self._refuse(lower > upper, "the low is above the high, so swap them")

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def dims(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    def unflatten(self, x: Any) -> Any:
        """Give flat vectors, shaped `(..., dims)`, the structure of the bounds."""
        structure, shapes = self._layout
        ends = np.cumsum([0, *map(math.prod, shapes)])
        return structure.unflatten(
            x[..., start:end].reshape(x.shape[:-1] + shape)
            for start, end, shape in zip(ends, ends[1:], shapes, strict=False)
        )

    def _refuse(self, faulty: np.ndarray, why: str) -> None:
        if faulty.any():
            i = int(faulty.argmax())
            raise ValueError(
                f"The bounds of {variable_name(self, i)} are "
                f"({self.lower[i]:g}, {self.upper[i]:g}): {why}."
            )


def variable_name(box: Box, index: int) -> str:
    """How the user would index the variable at a flat position, such as `x['w'][0, 1]`."""
    positions = jax.tree.leaves_with_path(box.unflatten(np.arange(box.dims)))
    path, leaf = next((path, leaf) for path, leaf in positions if index in leaf)
    inner = str(np.argwhere(leaf == index)[0].tolist()) if leaf.ndim else ""
    return f"variable {index}, x{jax.tree_util.keystr(path)}{inner},"


def flatten_points(box: Box, what: str, points: Any) -> Any:
    """Turn one point, or several stacked on a leading axis, into `(count, dims)`."""
    structure, shapes = box._layout
    try:
        parts = structure.flatten_up_to(points)
        leaves = [jnp.asarray(a) if is_traced(a) else np.asarray(a, float) for a in parts]
        for leaf, shape in zip(leaves, shapes, strict=True):
            if shape not in (leaf.shape, leaf.shape[1:]):
                raise ValueError(f"got shape {leaf.shape} for bounds of shape {shape}")
        rows = [a.reshape(-1, math.prod(shape)) for a, shape in zip(leaves, shapes, strict=True)]
        return _join(rows, axis=1)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{what} must be shaped like the bounds, or stack several such on a first axis: {error}"
        ) from None


def flatten_mask(box: Box, what: str, mask: Any) -> np.ndarray:
    """Turn one truth value, or one for each variable or leaf, into a flat vector."""
    leaves, structure = _leaves(mask)
    try:
        if not _is_number(leaves, structure) and structure != box._layout.structure:
            raise ValueError(f"got {structure}")
        return _spread(leaves, box._layout.shapes).astype(bool)
    except ValueError as error:
        raise ValueError(
            f"{what} must be shaped like the bounds, which have {box.dims} variables: {error}"
        ) from None


def as_box(bounds: Any) -> Box:
    """Read `(low, high)` pairs, a `scipy.optimize.Bounds` or a `Box`."""
    if isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(bounds.lb, bounds.ub)
    advice = (
        "Give one (low, high) pair for each variable, such as [(-5, 5), (0, 1)]. "
        "For separate lower and upper bounds, or pytrees, use jaxpso.Box(lower, upper)."
    )
    if hasattr(bounds, "__next__"):
        bounds = list(bounds)
    try:
        pairs = jnp.asarray(bounds) if is_traced(bounds) else np.asarray(bounds, float)
    except (TypeError, ValueError):
        raise ValueError(f"Cannot read the bounds {bounds!r}. {advice}") from None
    if pairs.size == 0:
        raise ValueError(f"The bounds are empty. {advice}")
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"The bounds have shape {pairs.shape}, not (dims, 2). {advice}")
    if pairs.shape == (2, 2) and not is_traced(pairs) and _could_be_sides(bounds, pairs):
        raise ValueError(f"The bounds {bounds!r} could mean (lower, upper). {advice}")
    return Box(pairs[:, 0], pairs[:, 1])


def _could_be_sides(bounds: Any, pairs: Any) -> bool:
    """Whether 2 x 2 bounds are written as pyswarms' `(lower, upper)`, and make sense that way."""
    if not (pairs[0] <= pairs[1]).all() or (pairs[0] == pairs[1]).all():
        return False
    two_arrays = isinstance(bounds, list | tuple) and hasattr(bounds[0], "shape")
    two_lists = isinstance(bounds, tuple) and isinstance(bounds[0], list)
    return two_arrays or two_lists or bool((pairs[:, 0] >= pairs[:, 1]).all())


def cast_box(box: Box, dtype: DTypeLike) -> Box:
    """Convert the bounds, rounding inward so that the new box lies inside the old one."""
    if is_traced(box):
        return jax.tree.map(lambda side: side.astype(dtype), box)
    low, high = np.asarray(box.lower, float), np.asarray(box.upper, float)
    too_wide = np.maximum(abs(low), abs(high)) > jnp.finfo(dtype).max / 64
    box._refuse(too_wide, f"steps this long overflow {np.dtype(dtype)}, so narrow or rescale them")
    lower, upper = low.astype(dtype), high.astype(dtype)
    inner_lower = np.where(lower < low, np.nextafter(lower, np.inf), lower)
    inner_upper = np.where(upper > high, np.nextafter(upper, -np.inf), upper)
    fits = inner_lower <= inner_upper
    return evolve(
        box, lower=np.where(fits, inner_lower, lower), upper=np.where(fits, inner_upper, upper)
    )
