"""The kinds of variable as a search sees them: real, whole, or a choice without order."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import pick
from jaxpso.problems.box import Box
from jaxpso.problems.problem import Objective

# However sure a Gaussian is, about this share of its samples moves an integer, or a choice.
_STRAYS = 1 / 3


class Variables(NamedTuple):
    """`whole` is a traced mask or None. `options` counts each choice's options, and is 0 elsewhere.

    A Gaussian would see an order in the options, so choices are drawn by odds of their own.
    """

    box: Box
    width: Array
    whole: Any
    options: np.ndarray

    @classmethod
    def of(cls, problem: Objective) -> "Variables":
        """Read a problem's variables."""
        box = problem.box
        options = box._by_variable(lambda scale: len(scale.options))
        return cls(box, box.upper - box.lower, problem._integrality, options)

    @property
    def unit(self) -> Array:
        """The widths, fit to divide by."""
        return jnp.where(self.width > 0, self.width, 1)

    @property
    def choices(self) -> np.ndarray:
        """Where the choices are."""
        return np.flatnonzero(self.options).astype(np.int32)

    @property
    def mixed(self) -> Any:
        """Whether there are both integers and real variables."""
        return self.whole is not None and self.whole.any() & ~self.whole.all()

    def anywhere(self, fractions: Array) -> Array:
        """The points that lie these fractions of the way across the box."""
        return self.box.lower[None] + fractions * self.width[None]

    def least_spread(self) -> Any:
        """The deviation, in widths of the box, below which an integer would freeze."""
        if self.whole is None:
            return 0
        counts = range(1, len(self.whole) + 1)
        table = [0.5 / NormalDist().inv_cdf(1 - _STRAYS / (2 * count)) for count in counts]
        cells = pick(jnp.asarray(table, self.width.dtype), self.whole.sum(dtype=jnp.int32) - 1)
        return jnp.where(self.whole, cells / jnp.maximum(self.width, 1), 0)

    def indicators(self, x: Array) -> Array:
        """Which option each choice takes, shaped `(rows, choices, options)`."""
        positions = jnp.arange(self.options.max(), dtype=x.dtype)
        return (jnp.round(x[:, self.choices])[..., None] == positions[None, None]).astype(x.dtype)

    def odds(self, centre: Array, spread: Array) -> Array | None:
        """Even odds for a wide search. A narrow one leans to the options of its centre."""
        if not self.choices.size:
            return None
        even = jnp.minimum(7 * spread, 1)
        return even * self._even() + (1 - even) * self.indicators(centre[None])[0]

    def choose(self, draws: Draws, odds: Array | None, x: Array) -> Array:
        """Draw the choices of these rows."""
        if odds is None:
            return x
        stray = _STRAYS / len(odds)
        odds = (1 - stray) * odds + stray * self._even()
        sums = jnp.where(np.tri(odds.shape[1], dtype=bool)[None], odds[:, None], 0).sum(axis=-1)
        passed = draws.uniform("option", (len(x), len(odds), 1), x.dtype) >= sums[None]
        last = jnp.asarray(self.options[None, self.choices] - 1, x.dtype)
        return x.at[:, self.choices].set(jnp.minimum(passed.sum(axis=-1, dtype=x.dtype), last))

    def favour(self, odds: Array | None, x: Array, weights: Array, rate: Any) -> Array | None:
        """Move the odds toward the options of the weighted rows."""
        if odds is None:
            return None
        return odds + rate * ((weights[:, None, None] * self.indicators(x)).sum(axis=0) - odds)

    def _even(self) -> Array:
        counts = self.options[self.choices, None]
        return jnp.asarray((np.arange(counts.max()) < counts) / counts, self.width.dtype)
