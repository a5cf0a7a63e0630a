"""The inertia weight `w`: constant, random, linear, or a schedule."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpso.core.checks import one_of, real
from jaxpso.core.pytree import assign, pytree, static
from jaxpso.methods.protocol import Context


@pytree
class Inertia:
    """`w` goes linearly from `start` to `end` over the run, plus `spread * U(0, 1)`.

    The random part is drawn once for each run and iteration. Constant, random and linear inertia
    differ only in these numbers, so they share one compiled program.
    """

    start: float
    end: float
    spread: float

    def __init__(self, start: float, end: float | None = None, spread: float = 0.0) -> None:
        start = real("inertia", start)
        end = start if end is None else real("end", end)
        assign(self, start=start, end=end, spread=real("spread", spread, 0))

    def _weight(self, context: Context) -> Array:
        # Particles that move one after another share the draw.
        progress = context._share_of(context._iterations)
        noise = context._draws.uniform("inertia", (), progress.dtype)
        return self.start + (self.end - self.start) * progress + self.spread * noise


@pytree
class Schedule:
    """`w = function(iterations done)`, as with Optax's schedules."""

    function: Callable[[Array], float | Array] = static()

    def _weight(self, context: Context) -> Array:
        return jnp.asarray(self.function(context.iteration)).astype(context.lower.dtype)


NAMED = {"random": Inertia(0.5, spread=0.5), "linear": Inertia(0.9, 0.4)}


def as_inertia(
    inertia: float | str | Inertia | Schedule | Callable[[Array], float | Array],
) -> Inertia | Schedule:
    """Read a number, a name, a schedule or an `Inertia`."""
    if isinstance(inertia, Inertia | Schedule):
        return inertia
    if isinstance(inertia, str):
        return NAMED[one_of("inertia", inertia, NAMED)]
    return Schedule(inertia) if callable(inertia) else Inertia(inertia)
