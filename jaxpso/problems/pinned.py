"""A function as it was at one moment."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpso.core.pytree import pytree, static
from jaxpso.problems.graph import Graph


@pytree
class Pinned:
    """Stands in for a `Function` in a compiled program, and holds none of the user's objects.

    `own` are the arguments marked by `each`: all problems' entries, or inside a program, one's.
    """

    graph: Graph = static()
    numbers: list[Any]
    common: Any
    own: Any

    def trace(self, x: Any, key: Any = None) -> Any:
        """The value at a traced `x`."""
        numbers, inputs = jax.tree.map(jnp.asarray, (self.numbers, (x, key, self.common, self.own)))
        return self.graph(numbers, *jax.tree.leaves(inputs))
