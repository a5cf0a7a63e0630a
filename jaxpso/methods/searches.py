"""How a swarm takes its local searches: each as a stage, with its own memory and its own draws.

`Recipe` adapts those with `_evaluations`, `_remember` and `_move`, which older manuals described.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.methods import guard
from jaxpso.methods.protocol import Context, Counted, LocalSearch, Stage, Swarm
from jaxpso.problems.problem import Objective


def as_local_search(given: Any) -> Any:
    """Check `local_search`. A list becomes a tuple."""
    listed = isinstance(given, list | tuple)
    for search in given if listed else [given] * (given is not None):
        is_search = isinstance(search, LocalSearch) or hasattr(search, "_move")
        if isinstance(search, type) or not is_search:
            raise TypeError(
                "local_search must be an object such as CLUS(), or of your own subclass of "
                f"LocalSearch, or a list of those, or None, not {search!r}."
            )
    return (tuple(given) or None) if listed else given


def scope_of(search: LocalSearch, place: int) -> str:
    """What sets the draws of the search at this place apart."""
    return "" if search._shares_draws and not place else f"local search {place}"


def following(stage: Stage, place: int, scope: str, listed: bool) -> Stage:
    """A local search's stage as one of the swarm's, in which it sees only its own memory."""

    def seen(swarm: Swarm) -> Swarm:
        return swarm._replace(memory=swarm.memory[place]) if listed else swarm

    def merged(call: str, before: Swarm, after: Swarm) -> Swarm:
        if not isinstance(after, Swarm):
            raise TypeError(
                f"{stage.name}.{call} returned {after!r:.60} in place of the swarm. Return the "
                "swarm, or a changed copy such as swarm._replace(memory=...)."
            )
        if not listed:
            return after
        memories = *before.memory[:place], after.memory, *before.memory[place + 1 :]
        return after._replace(memory=memories)

    def ask(context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        y, after = guard.asked(stage.name, stage.ask(context, seen(swarm)), context.dims)
        return y, merged("ask", swarm, after)

    def tell(context: Context, swarm: Swarm, points: Points) -> Swarm | Counted:
        after = stage.tell(context, seen(swarm), points)
        if isinstance(after, Counted):
            return after._replace(state=merged("tell", swarm, after.state))
        return merged("tell", swarm, after)

    return stage._replace(ask=ask, tell=tell, scope=scope, search=place)


class Turn(NamedTuple):
    """What `propose` and `accept` know of an iteration."""

    draws: Draws
    iteration: Array
    iterations: Array


class Recipe(LocalSearch):
    """Such a `search` as a `LocalSearch`. Only its move, made for a `box`, says if it repeats."""

    search: Any
    box: Any = None

    _builtin, _shares_draws, _traced = False, True, ("search",)

    def init(self, context: Context, swarm: Swarm) -> Any:
        return self.search._remember(context._problem.box, swarm.personal)

    def _prepared(self, problem: Objective) -> "Recipe":
        return evolve(self, box=problem.box)

    def _stage(self, immediate: bool, ahead: bool) -> Stage:
        move: Any = self.box and self.search._move(self.box, immediate, ahead)
        reads, repeats = getattr(move, "reads", None), not getattr(move, "at_once", True)

        def ask(context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
            swarm, x = move.propose(_turn(context), swarm, _cursor(context))
            return x, swarm

        def tell(context: Context, swarm: Swarm, points: Points) -> Swarm | Counted:
            cursor, details = _cursor(context), [context._details] * bool(reads)
            swarm, after = move.accept(_turn(context), swarm, cursor, points, *details)
            return Counted(swarm, after - cursor) if repeats else swarm

        name, size = type(self.search).__name__, self.search._evaluations()
        return Stage(name, ask, tell, size, repeats=repeats, reads=reads)


def _turn(context: Context) -> Turn:
    return Turn(context._draws, context.iteration, context._iterations)


def _cursor(context: Context) -> Array:
    return jnp.int32(0) if context._cursor is None else context._cursor
