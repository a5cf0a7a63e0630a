"""Reading what `tell` is given, and finding its points among those that were asked for."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxpso.problems.box import Box
from jaxpso.problems.spaces import ChoiceScale, Likeness, LogScale, Scale, is_missing, items_of
from jaxpso.tracing.plain import as_values


class Echoes(NamedTuple):
    """Points as they came back.

    Attributes:
        numbers: Shaped `(count, dims)`, in the user's units. A choice has 0 here.
        likeness: For each choice's variable, a `Likeness` to every option, `(count, options)`.
    """

    numbers: np.ndarray
    likeness: dict[int, np.ndarray]

    def take(self, rows: np.ndarray) -> "Echoes":
        """Some of the points."""
        return jax.tree.map(lambda a: a[rows], self)

    def join(self, *others: "Echoes") -> "Echoes":
        """These points, and then the others."""
        return jax.tree.map(lambda *a: np.concatenate(a), self, *others)


def read_values(values: object, count: int) -> np.ndarray:
    """One float for each of `count` points. A failure, however it is marked, becomes NaN."""
    if count == 1 and items_of(values) is None:
        values = [values]
    return as_values(values if values is None else _filled(values), count, "tell() got")


def _filled(values: object) -> object:
    """The same with NaN for all that is missing, and with a lone number out of its brackets."""
    if is_missing(values) or (np.ma.is_masked(values) and not np.ndim(values)):  # type: ignore[arg-type]
        return np.nan
    if hasattr(values, "__array__") and not np.ma.isMaskedArray(values):
        values = np.asarray(values)
        values = values.tolist() if values.dtype == object else values
    if isinstance(values, np.ndarray) and not np.ma.isMaskedArray(values):
        return values
    if (items := items_of(values)) is None:
        return values
    singles = ((item, items_of(item) or ()) for item in items)
    return [_filled(inner[0] if len(inner) == 1 else item) for item, inner in singles]


def exact_echoes(box: Box, points: np.ndarray) -> Echoes:
    """Flat points as they would come back unharmed."""
    numbers, likeness = points.astype(float), {}
    spans = box._layout.spans()
    for leaf, scale, terms in box._scaled():
        span = spans[leaf]
        if isinstance(scale, ChoiceScale):
            chosen = points[:, span].round() == np.arange(len(scale.options))
            likeness[span.start] = np.where(chosen, Likeness.SAME, Likeness.UNLIKE)
            numbers[:, span] = 0
        else:
            numbers[:, span] = scale.number(np, numbers[:, span], terms)
    return Echoes(numbers, likeness)


def read_points(box: Box, xs: object, several: bool) -> Echoes:
    """Read one point, several stacked as `ask` gives them, a list of points, or a table.

    `several` values came with them, which tells a column of choices from a tuple that is one.
    """
    named = isinstance(jax.tree.unflatten(box._layout.structure, box._layout.shapes), Mapping)
    try:
        if isinstance(xs, list | tuple) and (named or not xs):
            points = [_read(box, _by_name(box, x), several=False) for x in xs]
            return exact_echoes(box, np.zeros((0, box.dims))).join(*points)
        leaves = _by_name(box, xs) if named else box._layout.structure.flatten_up_to(xs)
        return _read(box, leaves, several)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"xs must be shaped like the bounds, or stack several such on a first axis: {error}"
        ) from None


def _by_name(box: Box, xs: object) -> list[object]:
    """The leaves of a dict, a table or a row of one, which may hold other columns too."""
    structure, leaves = box._layout.structure, []
    for path, _ in jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves))):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        try:
            leaves.append(_follow(xs, path))
        except (LookupError, TypeError, ValueError, AttributeError):
            try:
                leaves.append(xs[name])  # type: ignore[index]
            except (LookupError, TypeError, ValueError):
                raise ValueError(f"it has nothing named {name!r}") from None
    return leaves


def _follow(node: object, path: jax.tree_util.KeyPath) -> object:
    for step in path:
        if isinstance(step, jax.tree_util.GetAttrKey):
            node = getattr(node, step.name)
        else:
            node = node[step.idx if hasattr(step, "idx") else step.key]  # type: ignore[index]
    return node


def _read(box: Box, leaves: list[object], several: bool) -> Echoes:
    layout = box._layout
    scales = layout.scales or [Scale()] * len(leaves)
    choices = {i: scale for i, scale in enumerate(scales) if isinstance(scale, ChoiceScale)}
    numbers = {i: _stack(a, layout.shapes[i]) for i, a in enumerate(leaves) if i not in choices}
    several = any(len(a) != 1 for a in numbers.values()) if numbers else several
    likeness = {}
    for i, scale in choices.items():
        column = items_of(leaves[i])
        if column is None or (not several and scale.is_one(leaves[i], Likeness.WRITTEN)):
            column = [leaves[i]]
        graded = np.array([scale.likeness(value) for value in column], int)
        likeness[layout.spans()[i].start] = graded.reshape(len(column), len(scale.options))
        numbers[i] = np.zeros((len(column), 1))
    if len(counts := {len(a) for a in numbers.values()}) > 1:
        raise ValueError(f"its variables have different lengths, {sorted(counts)}")
    return Echoes(np.hstack([numbers[i] for i in range(len(leaves))]), likeness)


def _stack(leaf: object, shape: tuple[int, ...]) -> np.ndarray:
    """A leaf of one point or of several, as a row for each."""
    array = np.asarray(leaf)
    array = np.array(array.tolist() if array.dtype == object else array, float)
    size = int(np.prod(shape))
    # A text file of one column comes back without its second axis.
    if shape not in (array.shape, array.shape[1:]) and not (size == 1 and array.ndim <= 1):
        raise ValueError(f"got shape {array.shape} for bounds of shape {shape}")
    return array.reshape(-1, size)


NOWHERE = -1

# Text is expected to keep this many decimals or significant digits, and `%g`'s of a whole number.
_FEWEST_DIGITS, _FEWEST_WHOLE_DIGITS = 4, 6
# Arithmetic in float32 may move a number by this share of itself, and of the box.
_OF_ITSELF, _OF_THE_BOX = 1e-6, 1e-9
# Digits that would fit more than this share of the box are too few to tell a point from a
# stranger. Such numbers count only within `_NEAR` widths of the point.
_VAGUE, _NEAR = 5e-4, 1e-3


def match(box: Box, told: Echoes, asked: np.ndarray) -> np.ndarray:
    """For each told point, the position of another of the flat points `asked`, or `NOWHERE`.

    Told points that read the same get their positions in order.
    """
    exact, free = exact_echoes(box, asked), collections.defaultdict(list)
    for place, key in enumerate(_keys(exact)):
        free[key].append(place)
    keys = _keys(told)
    places = np.array([free[key].pop(0) if free[key] else NOWHERE for key in keys], int)
    if len(rest := np.flatnonzero(places == NOWHERE)):
        left = np.setdiff1d(np.arange(len(asked)), places)
        reach = _reach(box, told.numbers, asked)[rest]
        rows, columns = _assign(_distances(told.take(rest), exact.take(left), reach))
        places[rest[rows]] = left[columns]

    twins = collections.defaultdict(list)
    for row, key in enumerate(keys):
        twins[key].append(row)
    for same in twins.values():
        places[same] = sorted(places[same], key=lambda place: (place == NOWHERE, place))
    return places


def _keys(points: Echoes) -> list[bytes]:
    """The same bytes for points that read the same. An option itself hides what it resembles."""
    parts = [points.numbers + 0.0]
    for _, grades in sorted(points.likeness.items()):
        closest = grades == grades.min(axis=1, keepdims=True)
        parts.append(np.where(closest, grades, Likeness.UNLIKE))
    return [row.tobytes() for row in np.hstack(parts)]


def _reach(box: Box, numbers: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """How far each number may be from the one that it was written for."""
    searched = np.vstack([box._start.lower, box._start.upper, asked])
    width = np.ptp(exact_echoes(box, searched).numbers, axis=0)
    whole = box._by_variable(lambda scale: scale.whole)
    linear = box._by_variable(lambda scale: not isinstance(scale, LogScale))
    numbers = np.where(np.isfinite(numbers), numbers, 0)
    unit = _last_place(numbers, np.where(whole, _FEWEST_WHOLE_DIGITS, _FEWEST_DIGITS))
    measured = (width > 0) & ~whole

    def share_of_the_box(unit: np.ndarray) -> np.ndarray:
        return np.minimum(unit[:, measured] / width[measured], 1).prod(axis=1)

    # A point such as 0 shows no digits, so it is taken to have as many as the others.
    blank = share_of_the_box(unit)[:, None] == 1
    unit = np.where(blank & measured, unit.min(axis=0), unit)
    if share_of_the_box(unit).prod() > _VAGUE:
        unit = np.where(measured, np.minimum(unit, 2 * _NEAR * width), unit)
    return unit / 2 + _OF_ITSELF * abs(numbers) + _OF_THE_BOX * width * linear


@np.errstate(all="ignore")
def _last_place(numbers: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """The unit of each number's last decimal digit, or 0 if it has all that a float32 holds."""
    leading = np.floor(np.log10(abs(numbers) * (1 + _OF_ITSELF)))
    coarsest = np.maximum(leading + 1 - digits, -_FEWEST_DIGITS)
    found = np.where(numbers == 0, 10.0**coarsest, 0)
    for further in range(8):
        unit = 10.0 ** np.minimum(leading - further, coarsest)
        off = abs(numbers - np.round(numbers / unit) * unit)
        on_grid = off <= 2 * np.finfo(np.float32).eps * abs(numbers)
        found = np.where(on_grid, np.maximum(found, unit), found)
    return found


def _distances(told: Echoes, asked: Echoes, reach: np.ndarray) -> np.ndarray:
    """From each told point to each asked one; infinite where rounding does not explain it."""
    total = np.zeros((len(told.numbers), len(asked.numbers)))
    for ours, theirs, most in zip(told.numbers.T, asked.numbers.T, reach.T, strict=True):
        gaps = abs(ours[:, None] - theirs)
        total += np.where(gaps <= most[:, None], gaps, np.inf) / most.max()
    for variable, likeness in told.likeness.items():
        grades = likeness[:, asked.likeness[variable].argmin(axis=1)]
        total += np.where(grades < Likeness.UNLIKE, grades, np.inf)
    return total


def _assign(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As many pairs of a row and a column as there can be, with the least distance in all."""
    from scipy.optimize import linear_sum_assignment

    possible = np.isfinite(distances)
    penalty = 1 + len(distances) * distances[possible].max(initial=0)
    rows, columns = linear_sum_assignment(np.where(possible, distances, penalty))
    paired = possible[rows, columns]
    return rows[paired], columns[paired]
