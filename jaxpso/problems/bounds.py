"""Reading whatever is given as `bounds`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpso.core.pytree import evolve, is_traced
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.problems.box import Box, as_floats, filled
from jaxpso.problems.data import Each
from jaxpso.problems.spaces import Choice, Log, Scale, read_variable

_ADVICE = (
    "Give one (low, high) pair for each variable, such as [(-5, 5), (0, 1)], or a dict that names "
    "them. For separate lower and upper bounds, or pytrees, use jaxpso.Box(lower, upper)."
)


def as_box(bounds: Any) -> Box:
    """Read `(low, high)` pairs, a named space, a `scipy.optimize.Bounds` or a `Box`."""
    if isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(bounds.lb, bounds.ub)
    if isinstance(bounds, Each) and isinstance(bounds.values, Mapping):
        count = bounds.count
        bounds = jax.tree.map(lambda pairs: Each(pairs, count), bounds.values)
    if isinstance(bounds, Mapping):
        return _named(bounds)
    if hasattr(bounds, "__next__"):
        bounds = list(bounds)
    pairs = _pairs(bounds, f"Cannot read the bounds {bounds!r:.200}. {_ADVICE}")
    if pairs.size == 0:
        raise ValueError(f"The bounds are empty. {_ADVICE}")
    marked = isinstance(bounds, Each)
    if pairs.ndim != 2 + marked or pairs.shape[-1] != 2:
        expected = "(problems, dims, 2)" if marked else "(dims, 2)"
        raise ValueError(f"The bounds have shape {pairs.shape}, not {expected}. {_ADVICE}")
    if pairs.shape == (2, 2) and not is_traced(pairs) and _could_be_sides(bounds, pairs):
        raise ValueError(f"The bounds {bounds!r} could mean (lower, upper). {_ADVICE}")
    return Box(*_sides(bounds, pairs))


def _pairs(bounds: object, complaint: str) -> AnyArray:
    try:
        pairs = bounds.values if isinstance(bounds, Each) else bounds
        return as_floats(filled(pairs, [-np.inf, np.inf]) if pairs is not None else pairs)
    except (TypeError, ValueError):
        raise ValueError(complaint) from None


def _sides(bounds: object, pairs: AnyArray) -> tuple[Each | AnyArray, ...]:
    sides = pairs[..., 0], pairs[..., 1]
    return tuple(Each(side, bounds.count) for side in sides) if isinstance(bounds, Each) else sides


def _could_be_sides(bounds: object, pairs: np.ndarray) -> bool:
    """Whether 2 x 2 bounds are written as pyswarms' `(lower, upper)`, and make sense that way."""
    if not (pairs[0] <= pairs[1]).all() or (pairs[0] == pairs[1]).all():
        return False
    two_arrays = isinstance(bounds, list | tuple) and hasattr(bounds[0], "shape")
    two_lists = isinstance(bounds, tuple) and isinstance(bounds[0], list)
    return two_arrays or two_lists or bool((pairs[:, 0] >= pairs[:, 1]).all())


def _named(space: Mapping[str, object]) -> Box:
    """The box of a dict of variables, which may hold further dicts."""
    variables, structure = jax.tree.flatten_with_path(
        dict(space), is_leaf=lambda node: not isinstance(node, dict)
    )
    if not variables:
        raise ValueError(f"The bounds are empty. {_ADVICE}")
    read = [_variable(f"x{jax.tree_util.keystr(path)}", variable) for path, variable in variables]
    scales, lower, upper, terms = zip(*read, strict=True)
    box = Box(*(jax.tree.unflatten(structure, side) for side in (lower, upper)))
    return evolve(box, _layout=box._layout._replace(scales=scales), _terms=np.array(terms, float))


def _variable(name: str, variable: object) -> tuple[Scale, PyTree, PyTree, tuple[float, float]]:
    if isinstance(variable, Log | Choice | range):
        return read_variable(name, variable)
    complaint = (
        f"Cannot read the variable {name}, {variable!r:.200}. Give a (low, high) pair, a list of "
        "pairs, range(start, stop), jaxpso.log(low, high) or jaxpso.choice(*options)."
    )
    pairs = _pairs(variable, complaint)
    if pairs.shape[isinstance(variable, Each) :][-1:] != (2,):
        raise ValueError(complaint)
    if _holds_truth_values(variable.values if isinstance(variable, Each) else variable):
        raise ValueError(
            f"The variable {name}, {variable!r:.200}, would be searched as a real number from a "
            "low to a high. For a switch, write jaxpso.choice(False, True)."
        )
    lower, upper = _sides(variable, pairs)
    return Scale(), lower, upper, (0, 1)


def _holds_truth_values(pairs: object) -> bool:
    kinds = (getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(pairs))
    return any(kind in (bool, np.bool_) for kind in kinds)
