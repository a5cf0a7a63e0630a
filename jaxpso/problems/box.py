"""The search box, its start region, and the mapping from flat vectors to the user's parameters.

An open side is stood in for by a face very far away. The start region then does what the box
otherwise would: it holds the starting points and the restarts, and its width is the unit of steps.
"""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxpso.core.pytree import assign, evolve, is_traced, pytree, static
from jaxpso.core.types import AnyArray, ArrayModule, PyTree
from jaxpso.problems.data import Each, common_count, unmasked
from jaxpso.problems.spaces import Scale

# These constants are our own choice. An open side ends this many scales from the start region,
# which is about as far as float32 can still take a step within one scale.
_REACH = 1e6
# A variable has run away once it is beyond the first share of that, and retreats to the second.
_RUNAWAY, _RETREAT = 0.5, 0.01
# Beyond the first share it is at the end. Short of that, it tries going on by the second share.
_END, _ONWARD = 0.99, 1e-3


@pytree
class StartRegion:
    """The part of the bounds that is near `x0`. Each array is shaped like the box's faces.

    Attributes:
        lower: Where the region begins.
        upper: Where it ends.
        scale: Half its width before the bounds cut it off. This is infinite for a variable that
            starts anywhere between its bounds.
        open_below: Which variables have no lower bound.
        open_above: Which have no upper bound.
    """

    lower: AnyArray
    upper: AnyArray
    scale: AnyArray
    open_below: AnyArray
    open_above: AnyArray

    @classmethod
    def around(
        cls, x0: np.ndarray, scale: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> "StartRegion":
        """The least region that holds all within `scale` of `x0`, both `(..., points, dims)`."""
        first, last = (x0 - scale).min(axis=-2), (x0 + scale).max(axis=-2)
        sides = np.maximum(first, low), np.minimum(last, high)
        fields = *sides, (last - first) / 2, np.isinf(low), np.isinf(high)
        return cls(*map(np.array, np.broadcast_arrays(*fields)))

    def growth(self, x: Array, lower: Array, upper: Array) -> Array:
        """How many times longer steps may be at points `x` in this box, than in the region.

        They grow with the distance, so that each decade takes about as long as the last. The
        furthest variable decides for all, since a valley may lead in any direction.
        """
        first, last, scale, width = (
            jnp.broadcast_to(a, x.shape)
            for a in (self.lower, self.upper, self.scale, upper - lower)
        )
        distance = (abs(x - jnp.clip(x, first, last)) / scale).max(axis=-1, keepdims=True)
        return jnp.minimum(1 + distance, jnp.where(last > first, width / (last - first), 1))

    def far_sides(self, share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Where this share of the reach ends on the open sides. On a closed side it has no end."""
        beyond = share * _REACH * self.scale
        return (
            np.where(self.open_below, self.lower - beyond, -np.inf),
            np.where(self.open_above, self.upper + beyond, np.inf),
        )

    def runaway(self, x: np.ndarray) -> np.ndarray:
        """Which variables are near the end of their reach."""
        lower, upper = self.far_sides(_RUNAWAY)
        return (x < lower) | (x > upper)

    def rival(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """A point that tells whether `x` has really run away, and whether it lies further out.

        At the end of the reach, it has those variables taken most of the way back.
        """
        lower, upper = self.far_sides(_END)
        if onward := bool(((lower < x) & (x < upper)).all()):
            moved = x + _ONWARD * (x - np.clip(x, self.lower, self.upper))
        else:
            moved = np.clip(x, *self.far_sides(_RETREAT))
        return np.where(self.runaway(x), moved, x).astype(x.dtype), onward


_MOST_NAMED = 4


class TreeLayout(NamedTuple):
    """The pytree of the parameters. Only a named space has `scales`, one for each leaf."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    scales: tuple[Scale, ...] | None = None

    def spans(self) -> list[slice]:
        """Where each leaf lies in a flat vector."""
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        return list(map(slice, ends, ends[1:]))

    def split(self, x: AnyArray) -> list[AnyArray]:
        """Cut flat vectors into leaves."""
        return [
            x[..., span].reshape(x.shape[:-1] + shape)
            for span, shape in zip(self.spans(), self.shapes, strict=True)
        ]


class _Side(NamedTuple):
    """One side's leaves, each with a first axis for the problems, of length 1 if they share it."""

    leaves: list[AnyArray]
    structure: PyTreeDef
    counts: list[int]

    @classmethod
    def read(cls, tree: PyTree) -> "_Side":
        marked = jax.tree.map(_mark, tree, is_leaf=_is_vector)
        parts, structure = jax.tree.flatten(marked, is_leaf=_is_vector)
        leaves = [as_floats(a.values) if isinstance(a, Each) else as_floats(a)[None] for a in parts]
        return cls(leaves, structure, [a.count for a in parts if isinstance(a, Each)])

    @property
    def is_number(self) -> bool:
        return self.structure.num_nodes == 1 and [a.ndim for a in self.leaves] == [1]

    def spread(self, shapes: tuple[tuple[int, ...], ...], count: int) -> AnyArray:
        """Broadcast the leaves to their shapes, or one number to all of them, and join them."""
        leaves = self.leaves * len(shapes) if len(self.leaves) == 1 else self.leaves
        xp: ArrayModule = jnp if is_traced(leaves) else np
        rows = [
            xp.broadcast_to(
                a.reshape(len(a), *[1] * (len(shape) + 1 - a.ndim), *a.shape[1:]), (count, *shape)
            )
            for a, shape in zip(leaves, shapes, strict=True)
        ]
        return xp.concatenate([a.reshape(count, -1) for a in rows], axis=1)


def _mark(node: PyTree) -> PyTree:
    """Push the mark of `each` down to the leaves."""
    if not isinstance(node, Each):
        return node
    return jax.tree.map(lambda leaf: Each(leaf, node.count), node.values)


def _is_vector(node: PyTree) -> bool:
    """A plain list or tuple of numbers is one array, not a pytree of scalars."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(
        isinstance(item, numbers.Number | None) or getattr(item, "ndim", 1) == 0 or _is_vector(item)
        for item in node
    )


def _opened(side: PyTree, other: PyTree, infinity: float) -> PyTree:
    """A side with `infinity` for None. What is None on both sides of a pytree is no variable."""

    def is_leaf(node: PyTree) -> bool:
        return node is None or _is_vector(node)

    def opened(path: jax.tree_util.KeyPath, node: PyTree) -> PyTree:
        return None if node is None and path and path not in bounded else filled(node, infinity)

    bounded = {path for path, _ in jax.tree.leaves_with_path(other, is_leaf=_is_vector)}
    return jax.tree.map_with_path(opened, side, is_leaf=is_leaf)


def filled(values: PyTree, infinity: float | list[float]) -> PyTree:
    """The numbers, with `infinity` in place of each None."""
    if values is not None and not _is_vector(values) and getattr(values, "dtype", 0) != "O":
        return values
    if is_traced(values):
        return values
    entries = np.array(values, object)
    gaps = np.array([entry is None for entry in entries.flat], bool).reshape(entries.shape)
    return np.where(gaps, infinity, entries).astype(float) if gaps.any() else values


def as_floats(values: PyTree) -> AnyArray:
    """A float64 NumPy array, unless the values are traced."""
    array = jnp.asarray(values) if is_traced(values) else np.asarray(unmasked(values))
    if array.dtype.kind == "c":
        raise TypeError("complex numbers cannot be searched, so give each part its own variable")
    return array if is_traced(values) else np.asarray(array, float)


@pytree
class Box:
    """Lower and upper bounds: two arrays, or two pytrees of one structure.

    One number stands for a whole leaf or a whole side. None or an infinity leaves a side open, and
    the search then needs `x0`. The objective gets, and results hold, parameters of the same
    structure. `lower` and `upper` are kept as flat vectors; with `each`, as a row for each problem.

    >>> Box({"gain": 0, "weights": [-1, -1]}, {"gain": 9, "weights": 1}).upper
    array([9., 1., 1.])
    """

    lower: AnyArray  # (dims,), or (problems, dims)
    upper: AnyArray
    _layout: TreeLayout = static(repr=False)
    # For a named space, the two terms of each leaf's scale.
    _terms: AnyArray = dataclasses.field(repr=False)
    # Only a search that starts near `x0` has this. Faces far away then stand in for open sides.
    _region: StartRegion | None = dataclasses.field(default=None, init=False, repr=False)

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        sides = [
            _Side.read(_opened(lower, upper, -np.inf)),
            _Side.read(_opened(upper, lower, np.inf)),
        ]
        shaped = [side for side in sides if not side.is_number] or sides
        first, last = shaped[0], shaped[-1]
        if first.structure != last.structure:
            raise ValueError(
                f"lower and upper must have one structure, not {first.structure} and "
                f"{last.structure}."
            )
        pairs = [(a.shape[1:], b.shape[1:]) for a, b in zip(first.leaves, last.leaves, strict=True)]
        for a, b in pairs:
            if a != b and math.prod(a) != 1 and math.prod(b) != 1:
                raise ValueError(f"lower and upper must have one shape, not {a} and {b}.")
        shapes = tuple(np.broadcast_shapes(*pair) for pair in pairs)
        if not sum(map(math.prod, shapes)):
            raise ValueError("The bounds are empty. Give a low and a high for each variable.")
        count = common_count(
            {
                f"{name} (its each() number {i + 1})" if i else name: count
                for name, side in zip(("lower", "upper"), sides, strict=True)
                for i, count in enumerate(side.counts)
            }
        )
        lower, upper = (s.spread(shapes, count) if count else s.spread(shapes, 1)[0] for s in sides)
        assign(
            self, lower=lower, upper=upper, _layout=TreeLayout(first.structure, shapes), _terms=None
        )
        if not is_traced(self):
            self._refuse(lower > upper, "the low is above the high, so swap them")
            self._refuse(
                ~((lower < np.inf) & (upper > -np.inf)),
                "each must be finite, or else -inf for an open low and inf for an open high",
            )

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def dims(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def _open(self) -> np.ndarray:
        """Which variables have an infinite side."""
        return np.isinf(self.lower) | np.isinf(self.upper)

    @property
    def _start(self) -> "Box":
        """Where a search starts, and what its steps are measured by. Usually that is the box."""
        if self._region is None:
            return self
        return evolve(self, lower=self._region.lower, upper=self._region.upper, _region=None)

    @property
    def _width(self) -> AnyArray:
        """The width of the start region."""
        return self._start.upper - self._start.lower

    def _lengthened(self, steps: AnyArray, x: jax.Array) -> AnyArray:
        """What steps that suit the start region become at points `x`, which may be far from it."""
        if self._region is None:
            return steps
        return jnp.broadcast_to(steps, x.shape) * self._region.growth(x, self.lower, self.upper)

    def unflatten(self, x: AnyArray) -> PyTree:
        """Give flat vectors, shaped `(..., dims)`, the structure and the values of the bounds."""
        if self._layout.structure.num_nodes == 1 and len(self._layout.shapes[0]) == 1:
            return x
        leaves = self._layout.split(x)
        if self._layout.scales:
            leaves = [scale.value(leaves[i], terms) for i, scale, terms in self._scaled()]
        return self._layout.structure.unflatten(leaves)

    def _scaled(self) -> Iterator[tuple[int, Scale, AnyArray]]:
        for i, scale in enumerate(self._layout.scales or ()):
            yield i, scale, self._terms[i]

    def _numbers(self, xp: ArrayModule, x: AnyArray) -> AnyArray:
        """A flat point in the user's units."""
        if not self._layout.scales:
            return x
        spans = self._layout.spans()
        return xp.concatenate([s.number(xp, x[spans[i]], terms) for i, s, terms in self._scaled()])

    def _by_variable(self, fact: Callable[[Scale], int]) -> np.ndarray:
        """`fact(scale)` for each variable."""
        layout = self._layout
        facts = [fact(scale) for scale in layout.scales or [Scale()] * len(layout.shapes)]
        return np.repeat(facts, [math.prod(shape) for shape in layout.shapes])

    def _refuse(self, faulty: np.ndarray, why: str) -> None:
        low, high = self.lower, self.upper
        if self._region is not None:
            low = np.where(self._region.open_below, -np.inf, low)
            high = np.where(self._region.open_above, np.inf, high)
        for *problem, i in np.argwhere(faulty)[:1]:
            where = f" in problem {problem[0]}" if problem else ""
            raise ValueError(
                f"The bounds of {variable_name(self, i)}{where} are "
                f"({low[*problem, i]:g}, {high[*problem, i]:g}): {why}."
            )


def box_like(x0: PyTree, low: float, high: float) -> Box:
    """The box that has the shape of one point, and the same bounds for all its variables."""
    try:
        leaves, structure, _ = _Side.read(x0)
        if not sum(leaf.size for leaf in leaves):
            raise ValueError("it is empty")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"x0 must be an array of real numbers, or a pytree of such: {error}"
        ) from None
    return Box(structure.unflatten([np.full(leaf.shape[1:], low) for leaf in leaves]), high)


def variable_name(box: Box, index: int) -> str:
    """How the user would index the variable at a flat position, such as `x['w'][0, 1]`."""
    layout = box._layout
    positions = layout.structure.unflatten(layout.split(np.arange(box.dims)))
    path, leaf = next(pair for pair in jax.tree.leaves_with_path(positions) if index in pair[1])
    inner = str(np.argwhere(leaf == index)[0].tolist()) if leaf.ndim else ""
    return f"variable {index}, x{jax.tree_util.keystr(path)}{inner},"


def variable_names(box: Box, mask: np.ndarray) -> str:
    """The first few of the marked variables, for a message."""
    indices = np.flatnonzero(mask)
    names = [variable_name(box, i).partition(", ")[2].rstrip(",") for i in indices[:_MOST_NAMED]]
    more = len(indices) - _MOST_NAMED
    return ", ".join(names) + (f" and {more} more" if more > 0 else "")


def flatten_points(box: Box, what: str, points: PyTree, leading: int = 0) -> AnyArray:
    """Turn one point, or several on a first axis, into `(count, dims)`, after `leading` axes."""
    structure, shapes, scales = box._layout
    try:
        parts = structure.flatten_up_to(points)
        if scales:
            parts = [scale.coordinate(parts[i], terms) for i, scale, terms in box._scaled()]
        rows = []
        for leaf, shape in zip(map(as_floats, parts), shapes, strict=True):
            if shape not in (leaf.shape[leading:], leaf.shape[leading + 1 :]):
                raise ValueError(f"got shape {leaf.shape[leading:]} for bounds of shape {shape}")
            rows.append(leaf.reshape(*leaf.shape[:leading], -1, math.prod(shape)))
        return (jnp if is_traced(rows) else np).concatenate(rows, axis=-1)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{what} must be shaped like the bounds, or stack several such on a first axis: {error}"
        ) from None


def flatten_numbers(box: Box, values: PyTree) -> np.ndarray:
    """Turn one number, or one for each variable or leaf, into a flat vector, or rows for `each`."""
    side = _Side.read(values)
    if not side.is_number and side.structure != box._layout.structure:
        raise ValueError(f"got {side.structure}")
    for leaf, shape in zip(side.leaves, box._layout.shapes, strict=False):
        if leaf.ndim > len(shape) + 1:
            raise ValueError(f"got shape {leaf.shape[1:]} for variables of shape {shape}")
    rows = side.spread(box._layout.shapes, max(side.counts, default=1))
    return rows if side.counts else rows[0]


def flatten_mask(box: Box, what: str, mask: PyTree) -> np.ndarray:
    """Turn one truth value, or one for each variable or leaf, into a flat vector."""
    try:
        if (flat := flatten_numbers(box, mask)).ndim > 1:
            raise ValueError("all problems share it, so it takes no each()")
        return flat.astype(bool)
    except ValueError as error:
        raise ValueError(
            f"{what} must be shaped like the bounds, which have {box.dims} variables: {error}"
        ) from None


def cast_box(box: Box, dtype: DTypeLike) -> Box:
    """Convert the bounds, rounding inward so that the new box lies inside the old one."""
    if is_traced(box):
        return jax.tree.map(lambda a: a if a.dtype == bool else a.astype(dtype), box)
    low, high = np.asarray(box.lower, float), np.asarray(box.upper, float)
    size, name = np.maximum(abs(low), abs(high)), np.dtype(dtype).name
    too_wide = size > jnp.finfo(dtype).max / 64
    fix = "narrow or rescale them" if box._region is None else "rescale them, x0 and scale"
    box._refuse(too_wide, f"steps this long overflow {name}, so {fix}")
    too_long = box._by_variable(lambda scale: scale.whole) & (size * jnp.finfo(dtype).eps > 2)
    box._refuse(too_long, f'{name} cannot count that far, so narrow them or pass dtype="float64"')
    lower, upper = _inward(low, high, dtype)
    terms = box._terms
    if terms is not None:
        terms = np.stack(_inward(terms[:, 0], terms[:, 1], dtype), axis=1)
    return evolve(box, lower=lower, upper=upper, _terms=terms, _region=_cast_region(box, dtype))


def _cast_region(box: Box, dtype: DTypeLike) -> StartRegion | None:
    if (region := box._region) is None:
        return None
    why = f'{np.dtype(dtype).name} cannot hold its scale, so raise that or pass dtype="float64"'
    box._refuse(region.scale < jnp.finfo(dtype).tiny, why)
    lower, upper = _inward(region.lower, region.upper, dtype)
    return evolve(region, lower=lower, upper=upper, scale=region.scale.astype(dtype))


def _inward(low: np.ndarray, high: np.ndarray, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = low.astype(dtype), high.astype(dtype)
    inner_lower = np.where(lower < low, np.nextafter(lower, np.inf), lower)
    inner_upper = np.where(upper > high, np.nextafter(upper, -np.inf), upper)
    fits = inner_lower <= inner_upper
    return np.where(fits, inner_lower, lower), np.where(fits, inner_upper, upper)
