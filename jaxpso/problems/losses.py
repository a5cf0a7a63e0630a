"""Robust losses and gaps in the data, as a change of a fit's residuals.

The losses are those of `scipy.optimize.least_squares`. Each is a function `rho` of
`z = (residual / f_scale) ** 2`, and a fit minimizes the sum of `f_scale ** 2 * rho(z)`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.core.types import AnyArray, ArrayModule, PyTree
from jaxpso.problems import auxiliary
from jaxpso.problems.data import Each
from jaxpso.problems.functions import (
    Function,
    HostFunction,
    name_of,
    residual_rows,
    residual_vector,
)
from jaxpso.problems.problem import Problem

# Below this, z is so small that rho(z) / z is 1 to within float64's rounding.
_NEGLIGIBLE = 1e-16


class Loss(NamedTuple):
    """`rho(xp, z)`, its derivative `rho'`, and `rho' + 2 z rho''`, which weighs the Jacobian."""

    rho: Callable[[ArrayModule, AnyArray], AnyArray]
    slope: Callable[[np.ndarray], np.ndarray]
    curvature: Callable[[np.ndarray], np.ndarray]


LOSSES = {
    "linear": Loss(lambda xp, z: z, np.ones_like, np.ones_like),
    "soft_l1": Loss(
        lambda xp, z: 2 * z / (xp.sqrt(1 + z) + 1),
        lambda z: (1 + z) ** -0.5,
        lambda z: (1 + z) ** -1.5,
    ),
    "huber": Loss(
        lambda xp, z: xp.where(z <= 1, z, 2 * xp.sqrt(z) - 1),
        lambda z: np.maximum(z, 1) ** -0.5,
        lambda z: 1.0 * (z <= 1),
    ),
    "cauchy": Loss(
        lambda xp, z: xp.log1p(z),
        lambda z: 1 / (1 + z),
        lambda z: (1 - z) / (1 + z) ** 2,
    ),
    "arctan": Loss(
        lambda xp, z: xp.arctan(z),
        lambda z: 1 / (1 + z**2),
        lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2,
    ),
}


class Weighting(NamedTuple):
    """The last argument of a `Weighted` function. `missing` marks residuals, or is None."""

    loss: str
    f_scale: float
    missing: AnyArray


def weighted(problem: Problem, loss: str, f_scale: float, missing: np.ndarray | None) -> Problem:
    """The fit whose plain sum of squares is this loss, without the `missing` residuals.

    `missing` has a row for each problem of a batch, or one row for all.
    """
    if loss == "linear" and missing is None:
        return problem
    code = problem.fun
    if isinstance(code, HostFunction):
        code = dataclasses.replace(code, fun=Weighted(code.fun, code.vectorized, problem._has_aux))
    else:
        code = Weighted(code, has_aux=problem._has_aux)
    if missing is not None:
        missing = missing[0] if len(missing) == 1 else Each(missing, len(missing))  # type: ignore[assignment]
    last = Weighting(loss, f_scale, missing)
    return evolve(problem, _objective=Function.of(code, (*problem.args, last)))


@dataclasses.dataclass(frozen=True)
class Weighted:
    """Residuals that are 0 in the gaps, and shrunk so that their squares are the losses."""

    fun: Callable[..., Any]
    vectorized: bool = False
    has_aux: bool = False

    @property
    def __name__(self) -> str:
        return name_of(self.fun)

    def __call__(self, x: PyTree, *args: PyTree) -> PyTree:
        return self.weigh(x, self.fun(x, *args[:-1]), args[-1])

    def weigh(self, x: PyTree, returned: PyTree, weighting: Weighting) -> PyTree:
        """The same, given what `fun` has returned at `x`."""
        if not self.has_aux:
            return self._shrunk(x, returned, weighting)
        value, aux = auxiliary.split(returned)
        return self._shrunk(x, value, weighting), aux

    def _shrunk(self, x: PyTree, value: PyTree, weighting: Weighting) -> AnyArray:
        loss, f_scale, missing = weighting
        in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        xp = jnp if in_jax and not self.vectorized else np
        if self.vectorized:
            r = residual_rows(value, len(jax.tree.leaves(x)[0]))
        else:
            r = residual_vector(xp, value)
        with np.errstate(all="ignore"):
            if missing is not None:
                _require_gaps(r, missing)
                r = xp.where(missing & xp.isnan(r), 0, r)
            if loss == "linear":
                return r
            z = xp.maximum((r / f_scale) ** 2, _NEGLIGIBLE)
            # A bounded loss would turn an overflow into 0.
            return xp.where(xp.isfinite(z), r * xp.sqrt(LOSSES[loss].rho(xp, z) / z), xp.nan)


def _require_gaps(residuals: AnyArray, missing: AnyArray) -> None:
    """On the host, refuse to go on once a residual that seemed to be missing has a value."""
    if residuals.shape[-1] != len(missing):
        raise ValueError(
            f"The number of residuals changed from {len(missing)} to {residuals.shape[-1]}. "
            "Return one for each data point, whatever the parameters are."
        )
    if isinstance(residuals, np.ndarray):
        for *_, i in np.argwhere(np.asarray(missing) & np.isfinite(residuals))[:1]:
            raise GapError(
                f"Residual {i} was taken for a gap in the data, since it was NaN or masked at "
                "every point tried, but it has a value here. Give an x0 at which the model has "
                "values for all the data, or narrow the bounds."
            )


class GapError(ValueError):
    """What was left out of a fit depends on the parameters."""
