"""The covariance of fitted parameters, from the residuals' Jacobian at the answer."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpso.methods.descents.differences import Stencil, differences, neighbours
from jaxpso.methods.descents.state import Frame
from jaxpso.methods.evaluation import measure_slopes
from jaxpso.problems.box import cast_box
from jaxpso.problems.problem import Problem, cast, one_of_batch
from jaxpso.problems.spaces import LogScale
from jaxpso.runtime.plain import PlainCalls
from jaxpso.runtime.program import jit_call
from jaxpso.runtime.stack import single
from jaxpso.solve.job import Job

# The most entries of Jacobians that are held at a time.
_MOST_ENTRIES = 2**21
# A direction is flat if its slope is within this many errors of the Jacobian.
_FLAT = 8
_BOUND_ULPS = 4


class Errors(NamedTuple):
    """For each fit, over the flat parameters and in the user's units."""

    covariance: np.ndarray
    on_bound: np.ndarray
    undetermined: np.ndarray


def evaluations(job: Job) -> int:
    """What `estimate` takes for one fit."""
    return 1 if job.situation(None).differentiable() else Stencil(2, job.problem.dims).size


def estimate(job: Job, rows: np.ndarray, x: np.ndarray, wanted: np.ndarray) -> Errors:
    """The errors of each problem's answer `x`, found by `rows`. Those not `wanted` are NaN."""
    problem, box = job.problem, cast_box(job.problem.box, job.hardware.dtype)
    width = np.broadcast_to(box.upper - box.lower, x.shape)
    free = (width > 0) & (True if problem._integrality is None else ~problem._integrality)
    matrix, items = np.full((*x.shape, problem.dims), np.nan), np.flatnonzero(wanted)
    linearized = _by_jax if job.situation(None).differentiable() else _by_differences
    for some, residuals, slopes, accuracy in linearized(job, rows[items], x[items]):
        matrix[items[some]] = covariance(residuals, slopes, accuracy, free[items[some]])

    grain = _BOUND_ULPS * np.minimum(np.spacing(abs(x)), width / 1000)
    on_bound = free & wanted[:, None] & ((x <= box.lower + grain) | (x >= box.upper - grain))
    undetermined = free & (np.sqrt(np.diagonal(matrix, axis1=1, axis2=2)) > width)
    logarithmic = box._by_variable(lambda scale: isinstance(scale, LogScale))
    units = np.exp(np.where(logarithmic, x.astype(float), 0))
    return Errors(matrix * units[:, None] * units[:, :, None], on_bound, undetermined)


def covariance(
    residuals: np.ndarray, slopes: np.ndarray, accuracy: float, free: np.ndarray
) -> np.ndarray:
    """`inv(J'J) r'r / (m - n)` for a batch, where `slopes` is `J'` to a relative `accuracy`.

    A parameter that takes part in a flat direction has an infinite variance. The others keep
    theirs, which the pseudo-inverse gives.
    """
    broken = free & ~np.isfinite(slopes).all(axis=2)
    slopes = np.where((free & ~broken)[..., None], slopes, 0).astype(float)
    norms = np.linalg.norm(slopes, axis=2)
    norms[norms == 0] = 1
    count, dims = slopes.shape[2], slopes.shape[1]
    scaled = np.pad(slopes / norms[..., None], [(0, 0), (0, 0), (0, max(0, dims - count))])
    _, values, axes = np.linalg.svd(np.linalg.qr(scaled.swapaxes(1, 2), mode="r"))
    steep = values > _FLAT * accuracy * values[:, :1]
    lost = free & ((axes**2 * ~steep[..., None]).sum(axis=1) > accuracy**0.5)
    spare = count - free.sum(axis=1)
    lost |= free & (spare <= 0)[:, None]

    root = axes / np.where(steep, values, np.inf)[..., None] * free[:, None] / norms[:, None]
    variance = (residuals.astype(float) ** 2).sum(axis=1) / np.maximum(spare, 1)
    matrix = root.swapaxes(1, 2) @ root * variance[:, None, None]
    for marked, value in ((lost, np.inf), (broken, np.nan)):
        matrix[(marked[:, None] | marked[..., None]) & free[:, None] & free[..., None]] = value
    return matrix


def _by_jax(job: Job, rows: np.ndarray, x: np.ndarray) -> Iterator[Any]:
    """Slices of the fits, with their residuals, their slopes and the relative error of those."""
    if not len(x):
        return
    with job.hardware.settings():
        one = cast(single(job.pinned, 0), job.hardware.dtype)  # type: ignore[arg-type]
        entries = jit_call(_exact, one, x[0], shapes_only=True)[1].size
    size = max(1, min(len(x), _MOST_ENTRIES // entries))
    for start in range(0, len(x), size):
        # The last slice overlaps the one before it, so that all share one compilation.
        some = slice(min(start, len(x) - size), start + size)
        yield some, *job.map_rows(_exact, rows[some], x[some]), float(np.finfo(x.dtype).eps)


def _by_differences(job: Job, rows: np.ndarray, x: np.ndarray) -> Iterator[Any]:
    """The same from plain calls, one fit at a time."""
    calls, whole = PlainCalls(job.problem, job.hardware), job.problem._integrality
    eps = float(np.finfo(float if job.on_host else x.dtype).eps)
    for i, number in enumerate(rows // len(job.runs)):
        box = one_of_batch(job.problem.box, number)
        width = (box.upper - box.lower) * (True if whole is None else ~whole)
        points = neighbours(np, Frame(box.lower, box.upper, width), x[i].astype(float), 2, eps)
        values = calls.measure(points, number).details.residuals
        with np.errstate(all="ignore"):
            slopes = differences(np, points, values)
        yield slice(i, i + 1), values[:1], slopes[None], eps**0.6


def _exact(problem: Problem, x: Any) -> tuple[Any, Any]:
    details = measure_slopes(problem, x, None)[2]
    return details.residuals, details.slopes.objective
