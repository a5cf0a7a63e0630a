"""What `record=` can keep of each iteration: named measures, and functions of the state."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.checks import one_of
from jaxpso.core.points import Points
from jaxpso.core.types import AnyArray, PyTree
from jaxpso.methods import guard, shrinking
from jaxpso.methods.fields import local_searches
from jaxpso.methods.protocol import Algorithm, Context
from jaxpso.methods.stages import Interim

MEASURES = ("diversity", "speed", "successes")
# The names under which `history=` keeps the best value, and the particles.
HISTORY, POSITIONS = "history", "positions"
_RESERVED = (*MEASURES, HISTORY, POSITIONS)

Functions: TypeAlias = Mapping[str, Callable[[Any], Any]]
Recording: TypeAlias = str | Functions | list[str | Functions] | tuple[str | Functions, ...] | None


@dataclasses.dataclass(frozen=True)
class Measure:
    """One thing to record. A function of the user's is known by its method's `Binding`."""

    name: str
    function: Callable[[Any], Any] | None = dataclasses.field(default=None, compare=False)


def read_records(record: object, history: object = False) -> tuple[Measure, ...]:
    """Check `record`, and add what `history` asks for.

    It is a name, a dict of functions of the state, or a list of those.
    """
    kept = [HISTORY] * bool(history) + [POSITIONS] * (
        isinstance(history, str) and history == POSITIONS
    )
    found = {name: Measure(name) for name in kept}
    for item in record if isinstance(record, list | tuple | set) else [record] * bool(record):
        if isinstance(item, str):
            found[item] = Measure(one_of("record", item, MEASURES))
        elif isinstance(item, Mapping) and all(map(callable, item.values())):
            for name in item:
                if name in _RESERVED or not isinstance(name, str) or name.startswith("state."):
                    raise ValueError(f"A record of your own cannot be called {name!r}. Rename it.")
                found[name] = Measure(name, item[name])
        else:
            raise TypeError(
                f"record takes the names {', '.join(MEASURES)}, or a dict of functions of the "
                f'state, such as {{"spread": lambda state: state.x.std()}}, not {item!r}.'
            )
    return tuple(found[name] for name in sorted(found))


def no_successes(method: Algorithm) -> Array | None:
    """A mark for each local search, if their successes are recorded."""
    wanted = any(measure.name == "successes" for measure in method._records)
    return jnp.zeros(max(1, len(local_searches(method))), bool) if wanted else None


def members(state: PyTree, rank: int = 2) -> AnyArray:
    """The population that a state holds, as a `Swarm` or a batch of `Points` does, if any."""
    found = (getattr(state, name, None) for name in ("position", "x"))
    return next((x for x in found if getattr(x, "ndim", 0) == rank), None)


def positions(method: Algorithm, state: PyTree, batch: Array) -> Array:
    """Where the particles are. Without a population, the last `batch` stands for them."""
    x, count = members(state), method.particles
    x = batch if x is None else x
    return x if len(x) == count else x[np.arange(count) % len(x)]


def observe(
    method: Algorithm, interim: Interim, best: Points, batch: Array, context: Context | None = None
) -> dict[str, Array]:
    """The records of an iteration with this `context`, whose last points were `batch`."""
    state, left = guard.decoded(interim.state), None
    if context is not None and method._records and shrinking.shrinks(method):
        left = shrinking.in_iteration(method, context).particles

    def mean(rows: Array) -> Array:
        return rows.T.mean(axis=-1, where=None if left is None else jnp.arange(len(rows)) < left)

    def value(name: str, function: Callable[[Any], Any] | None) -> Array:
        if function is not None:
            return _checked(name, guard.called(f"The record {name!r}", function, state))
        if name == HISTORY:
            return best.fun
        if name == POSITIONS:
            x = positions(method, state, batch)
            return x if left is None else x[jnp.arange(len(x)) % left]
        if name == "diversity":
            x = batch if members(state) is None else members(state)
            return mean(jnp.linalg.norm(x - mean(x), axis=1))
        if name == "speed":
            velocity = getattr(state, "velocity", jnp.full_like(batch, jnp.nan))
            return mean(jnp.linalg.norm(jnp.atleast_2d(velocity), axis=-1).ravel())
        assert interim.successes is not None
        several = len(interim.successes) > 1
        return (interim.successes if several else interim.successes[0]).astype(jnp.int32)

    return {measure.name: value(measure.name, measure.function) for measure in method._records}


def _checked(name: str, value: Any) -> Array:
    is_array = isinstance(value, jax.Array | np.ndarray | np.number | int | float)
    if not is_array or getattr(jnp.result_type(value), "kind", "") not in tuple("biuf"):
        raise TypeError(
            f"The record {name!r} returned {value!r:.80}. Return one real number, or an array."
        )
    return jnp.asarray(value)
