"""Each benchmark's box, size, optimum and threshold, and its shifted and rotated versions."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpso.benchmarks import functions as f
from jaxpso.benchmarks.elementary import product, xp
from jaxpso.core.checks import one_of, real, whole
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.problems.box import Box
from jaxpso.problems.problem import Problem


@dataclasses.dataclass(frozen=True)
class Moved:
    """`function(home + rotation @ (x - optimum))`, where `home` is the function's own optimum.

    Some functions fall below their optimum outside their box. With a `fence`, such a function is
    read at the nearest point of that box, plus the squared distance to it.
    """

    function: Callable[..., Array]
    fence: tuple[float, float] | None

    def __call__(
        self, x: Array, home: AnyArray, optimum: AnyArray, rotation: AnyArray | None, **key: Array
    ) -> Array:
        """The value at `x`."""
        x = xp.asarray(x)
        z = x - xp.asarray(optimum, x.dtype)
        if rotation is not None:
            z = product(xp.asarray(rotation, x.dtype), z)
        z = z + xp.asarray(home, x.dtype)
        if self.fence is None:
            return self.function(z, **key)
        inside = xp.clip(z, *self.fence)
        return self.function(inside, **key) + xp.sum((z - inside) ** 2)


def shifted(home: np.ndarray, low: float, high: float, share: float, seed: int) -> np.ndarray:
    """Move each coordinate by up to `share` of the half-width, staying within the box."""
    reach = share * (high - low) / 2
    random = np.random.default_rng([seed, 0])
    return random.uniform(np.maximum(home - reach, low), np.minimum(home + reach, high))


def rotation(dims: int, seed: int) -> np.ndarray:
    """A uniformly random orthogonal matrix."""
    q, r = np.linalg.qr(np.random.default_rng([seed, 1]).standard_normal((dims, dims)))
    return q * np.sign(np.diag(r))


DEFAULT_DIMS = 30
DEFAULT_SHIFT = 0.4


class Entry(NamedTuple):
    """A row of the catalogue. A scalable problem has no `dims`, and its values are per variable."""

    function: Callable[..., jax.Array]
    box: tuple[float, float]
    dims: int | None = None
    optimum_x: float | tuple[float, ...] | Callable[[int], np.ndarray] = 0.0
    optimum: float = 0.0
    threshold: float = 1e-5
    lower_outside: bool = False


def _dixon_price_x(dims: int) -> np.ndarray:
    return 2.0 ** (2.0 ** -np.arange(dims) - 1)


_MICHALEWICZ_X = (2.202905520, math.pi / 2, 1.284991570, 1.923058470, 1.720469773)

CATALOGUE = {
    entry.function.__name__: entry
    for entry in [
        Entry(f.ackley, (-32, 32)),
        Entry(f.booth, (-10, 10), 2, (1, 3)),
        Entry(f.easom, (-100, 100), 2, math.pi, -1, -0.9999),
        Entry(f.griewank, (-600, 600)),
        Entry(f.dixon_price, (-10, 10), None, _dixon_price_x),
        Entry(f.levy, (-10, 10), None, 1),
        Entry(f.michalewicz, (0, math.pi), 5, _MICHALEWICZ_X, -4.687658179088, -4.687, True),
        Entry(f.noisy_quartic, (-1.28, 1.28)),
        Entry(f.noncontinuous_rastrigin, (-5.12, 5.12), threshold=20),
        Entry(f.rastrigin, (-5.12, 5.12), threshold=20),
        Entry(f.rosenbrock, (-30, 30), None, 1, threshold=20),
        Entry(f.rotated_ellipsoid, (-100, 100)),
        Entry(f.salomon, (-100, 100), 5),
        Entry(f.schaffer_f6, (-100, 100), 2),
        Entry(f.schwefel, (-500, 500), None, 420.968746359982, -418.982887272434, -418.98, True),
        Entry(f.schwefel_2_22, (-10, 10)),
        Entry(f.shubert, (-10, 10), 2, (-1.425128429, -0.800321100), -186.730908831024, -186.7308),
        Entry(f.sphere, (-100, 100)),
        Entry(f.step, (-10, 10)),
        Entry(f.sum_squares, (-10, 10)),
        Entry(f.trid, (-36, 36), 6, (6, 10, 12, 12, 10, 6), -50, -49.9999),
    ]
}


def benchmark(
    name: str,
    dims: int | None = None,
    *,
    shift: bool | float = False,
    rotate: bool = False,
    seed: int = 0,
) -> Problem:
    """One of the paper's 21 problems, with its box, optimum and threshold.

    Args:
        name: As listed by `jaxpso run --help`.
        dims: The size of a scalable problem; 30 by default. The other seven have one size.
        shift: Move each coordinate of the optimum at random, within the box, by up to this
            share of the half-width. True means 0.4.
        rotate: Rotate the landscape at random about its optimum.
        seed: Chooses the shift and the rotation.

    >>> benchmark("rastrigin", 10, shift=True, seed=3)
    Problem('rastrigin-shifted-3', dims=10)
    """
    entry = CATALOGUE[one_of("benchmark", name, CATALOGUE)]
    dims = whole("dims", entry.dims or DEFAULT_DIMS if dims is None else dims)
    if entry.dims not in (None, dims):
        raise ValueError(f"{name} has {entry.dims} dimensions, not {dims}. Leave dims out.")
    share = DEFAULT_SHIFT * shift if isinstance(shift, bool) else real("shift", shift, 0)
    seed = whole("seed", seed, least=0, most=2**64 - 1)
    known = entry.optimum_x(dims) if callable(entry.optimum_x) else entry.optimum_x
    home = optimum_x = np.broadcast_to(known, dims).astype(float)
    scale = dims if entry.optimum and entry.dims is None else 1
    fun, label = entry.function, [name]
    args: tuple[PyTree, ...] = ()
    if share or rotate:
        optimum_x = shifted(home, *entry.box, share, seed)
        fun = Moved(fun, entry.box if entry.lower_outside else None)
        args = home, optimum_x, rotation(dims, seed) if rotate else None
        label += ["shifted" if share == DEFAULT_SHIFT else f"shifted{share:g}"] if share else []
        label += ["rotated"] * bool(rotate) + [str(seed)] * bool(seed)
    return Problem(
        fun,
        Box(np.full(dims, entry.box[0]), entry.box[1]),
        args,
        name="-".join(label),
        threshold=entry.threshold * scale,
        optimum=entry.optimum * scale,
        optimum_x=optimum_x,
        stochastic=entry.function is f.noisy_quartic,
    )
