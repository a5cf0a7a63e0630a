"""How a swarm takes its local searches: each as a stage, with its own memory and its own draws.

`Recipe` adapts those with `_evaluations`, `_remember` and `_move`, which older manuals described.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.methods import guard
from jaxpso.methods.protocol import Algorithm, Context, Counted, LocalSearch, Stage, Swarm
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


class Memories(NamedTuple):
    """The `memory` of a swarm whose method keeps one of its `own`, beside those of its `searches`.

    Without the first it is just the second: one search's memory, or a tuple for a list of them.
    """

    own: PyTree
    searches: PyTree

    @classmethod
    def of(cls, swarm: Swarm) -> "Memories":
        return swarm.memory if isinstance(swarm.memory, cls) else cls(None, swarm.memory)

    def put_in(self, swarm: Swarm) -> Swarm:
        return swarm._replace(memory=self.searches if self.own is None else self)


def with_memories(method: Algorithm, context: Context, swarm: PyTree) -> PyTree:
    """A method's first state, with the memories of its local searches."""
    if not method._searches:
        return swarm
    if not isinstance(swarm, Swarm):
        raise TypeError(
            f"{type(method).__name__} has a local search, so its init must return a jaxpso.Swarm, "
            f"not a {type(swarm).__name__}."
        )
    bare = swarm._replace(memory=None)
    memories = tuple(
        search.init(context._within(_scope(search, i), f"init {i}"), bare)
        for i, search in enumerate(method._searches)
    )
    return Memories(swarm.memory, memories if method._listed else memories[0]).put_in(swarm)


def with_searches(method: Algorithm, ahead: bool) -> tuple[Stage, ...]:
    """A method's own stages, and then one for each of its local searches."""
    if not method._searches:
        return method._stages(ahead)
    own = [_apart(stage, None, method._listed) for stage in method._stages(ahead)]
    searches = (
        _apart(search._stage(method._immediate, ahead), i, method._listed)._replace(
            scope=_scope(search, i), search=i
        )
        for i, search in enumerate(method._searches)
    )
    return *own, *searches


def _scope(search: LocalSearch, place: int) -> str:
    """What sets the draws of the search at this place apart."""
    return "" if search._shares_draws and not place else f"local search {place}"


def _apart(stage: Stage, place: int | None, listed: bool) -> Stage:
    """The stage of the search at this place, or of the method itself, with only its own memory."""

    def seen(swarm: Swarm) -> Swarm:
        own, searches = Memories.of(swarm)
        return swarm._replace(
            memory=own if place is None else searches[place] if listed else searches
        )

    def merged(call: str, before: Swarm, after: Swarm) -> Swarm:
        if not isinstance(after, Swarm):
            raise TypeError(
                f"{stage.name}.{call} returned {after!r:.60} in place of the swarm. Return the "
                "swarm, or a changed copy such as swarm._replace(memory=...)."
            )
        own, searches = Memories.of(before)
        if place is None:
            return Memories(after.memory, searches).put_in(after)
        new = (*searches[:place], after.memory, *searches[place + 1 :]) if listed else after.memory
        return Memories(own, new).put_in(after)

    def ask(context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        y, after = guard.asked(stage.name, stage.ask(context, seen(swarm)), context.dims)
        return y, merged("ask", swarm, after)

    def tell(context: Context, swarm: Swarm, points: Points) -> Swarm | Counted:
        after = stage.tell(context, seen(swarm), points)
        if isinstance(after, Counted):
            return after._replace(state=merged("tell", swarm, after.state))
        return merged("tell", swarm, after)

    return stage._replace(ask=ask, tell=tell)


class Turn(NamedTuple):
    """What `propose` and `accept` know of an iteration."""

    draws: Draws
    iteration: Array
    iterations: Array


class Recipe(LocalSearch):
    """Such a `search` as a `LocalSearch`. Only its move, made for a `box`, says if it repeats."""

    search: Any
    box: Any = None

    _shipped, _shares_draws, _traced = False, True, ("search",)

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
