"""`x0` and `scale` in place of bounds: from open sides to a finite box with a start region."""

from typing import Any

import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.problems.box import Box, StartRegion, box_like, flatten_numbers, variable_name
from jaxpso.problems.data import common_count
from jaxpso.problems.problem import Problem, count_problems, starting_points
from jaxpso.problems.spaces import Scale

# A start below this share of its scale is far finer than the steps of the search. Our own choice.
_TINY = 1e-4


def tiny_starts(box: Box, x0: np.ndarray | None) -> np.ndarray:
    """The size of each variable's first start where that is tiny beside its scale, and else 0."""
    if box._region is None or x0 is None:
        return np.zeros(box.dims)
    sizes, scale = abs(x0[..., 0, :]), box._region.scale
    return np.where(np.isfinite(scale) & (sizes < _TINY * scale), sizes, 0)


def bounds_for(bounds: Any, x0: PyTree) -> Any:
    """The bounds, shaped like `x0` if they are absent, or are one open pair for all variables."""
    if bounds is None:
        if x0 is None:
            raise TypeError(
                "The search needs bounds, such as [(-5, 5)] * dims, or a starting point, x0."
            )
        return box_like(x0, -np.inf, np.inf)
    box = Box(bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    is_pair = isinstance(box, Box) and box.lower.shape == (1,) and box._open.any()
    if x0 is not None and is_pair and box._layout.structure.num_nodes == 1:
        return box_like(x0, box.lower[0], box.upper[0])
    return box


def anchored(problem: Problem, x0: PyTree, scale: PyTree) -> Problem:
    """The problem with a start region around `x0`, if it has an open side or a `scale`."""
    box = problem.box
    if scale is None and not box._open.any():
        return problem
    if x0 is None:
        box._refuse(box._open, "an open side needs a starting point, so pass x0 or close it")
        raise ValueError("scale says how far from x0 the search starts. Pass x0, or leave it out.")
    count = count_problems(problem.args, box, x0)
    points = starting_points(box, x0)
    assert points is not None
    if scale is None:
        near, sizes = box._open, np.maximum(abs(points), 1)
    else:
        near = box._by_variable(lambda kind: type(kind) is Scale)
        sizes = _read_scale(box, scale, count)[..., None, :]
    sizes = np.where(near[..., None, :], sizes, np.inf)
    _require_usable(box, points, sizes, near[..., None, :])
    if problem._integrality is not None:
        sizes = np.where(problem._integrality, np.maximum(sizes, 1), sizes)
    region = StartRegion.around(points, sizes, box.lower, box.upper)
    lower, upper = region.far_sides()
    lower, upper = np.maximum(lower, box.lower), np.minimum(upper, box.upper)
    box = evolve(box, lower=lower, upper=upper, _region=region)
    return evolve(problem, box=box, _count=count_problems(problem.args, box))


def _read_scale(box: Box, scale: PyTree, count: int | None) -> np.ndarray:
    try:
        sizes = flatten_numbers(box, scale)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"scale must be one number, or shaped like one point of x0: {error}"
        ) from None
    if count and sizes.ndim > 1:
        common_count({"the rest of the call": count, "scale": len(sizes)})
    return sizes


def _require_usable(box: Box, x0: np.ndarray, sizes: np.ndarray, near: np.ndarray) -> None:
    x0, sizes, near = np.broadcast_arrays(x0, sizes, near)
    faults = {
        "It must be a finite number above 0.": ~(np.isfinite(sizes) & (sizes > 0)),
        "That is too small to change x0. Raise it, or shift the variable.": x0 + sizes == x0,
    }
    for advice, faulty in faults.items():
        for at in map(tuple, np.argwhere(faulty & near)[:1]):
            where = f" in problem {at[0]}" if len(at) == 3 else ""
            raise ValueError(
                f"The scale of {variable_name(box, at[-1])}{where} is {sizes[at]:g}. {advice}"
            )
