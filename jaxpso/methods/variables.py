"""The kinds of variable as a search sees them: real, whole, or a choice without order."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.problems.box import Box
from jaxpso.problems.problem import Objective


class Variables(NamedTuple):
    """`whole` is a traced mask or None. `options` counts each choice's options, and is 0 elsewhere.

    A Gaussian would see an order in the options, so choices are drawn by their own odds.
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
        return np.flatnonzero(self.options)

    def indicators(self, x: Array) -> Array:
        """Which option each choice takes, shaped `(rows, choices, options)`."""
        positions = jnp.arange(self.options.max(), dtype=x.dtype)
        return (jnp.round(x[:, self.choices])[..., None] == positions[None, None]).astype(x.dtype)

    def _even(self, dtype: Any) -> Array:
        counts = self.options[self.choices, None]
        return jnp.asarray((np.arange(counts.max()) < counts) / counts, dtype)

    def odds(self, centre: Array, spread: Array) -> Array | None:
        """Even odds for a wide search. A narrow one leans to the options of its centre."""
        if not self.choices.size:
            return None
        even = jnp.minimum(5 * spread[self.choices, None], 1)
        return even * self._even(centre.dtype) + (1 - even) * self.indicators(centre[None])[0]

    def choose(self, draws: Draws, odds: Array | None, x: Array) -> Array:
        """Draw the choices of these rows. About one row in three ignores the odds somewhere."""
        if odds is None:
            return x
        stray = 0.33 / len(odds)
        odds = (1 - stray) * odds + stray * self._even(x.dtype)
        before = np.tri(odds.shape[1], dtype=bool)[None]
        sums = jnp.where(before, odds[:, None], 0).sum(axis=-1)
        passed = draws.uniform("option", (len(x), len(odds), 1), x.dtype) >= sums[None]
        last = jnp.asarray(self.options[None, self.choices] - 1, x.dtype)
        return x.at[:, self.choices].set(jnp.minimum(passed.sum(axis=-1, dtype=x.dtype), last))

    def favour(self, odds: Array | None, x: Array, weights: Array, k: Any) -> Array | None:
        """Move the odds toward the options of the weighted rows."""
        if odds is None:
            return None
        seen = (weights[:, None, None] * self.indicators(x)).sum(axis=0)
        return odds + min(0.01 * len(x), 0.5) / k * (seen - odds)

    def anywhere(self, fractions: Array) -> Array:
        """The points that lie these fractions of the way across the box."""
        return self.box.lower[None] + fractions * self.width[None]
