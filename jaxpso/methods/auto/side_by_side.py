"""Several searches in one batch, which share nothing but the leader."""

import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import pytree, static, when
from jaxpso.core.types import PyTree
from jaxpso.methods.auto.parts import Component, Leaders, UniformDraws
from jaxpso.methods.auto.portfolio import Portfolio
from jaxpso.methods.auto.search import Search, SearchMove
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.protocol import Swarm, Turn
from jaxpso.problems.problem import Details, Objective


class SideBySideMemory(NamedTuple):
    """The portfolio's own memory, and the state of each other part."""

    portfolio: PyTree
    parts: tuple[PyTree, ...]


@pytree
class SideBySide(Search):
    """The `portfolio` has the first rows of each batch, and the other `parts` follow in order."""

    portfolio: Portfolio = static()
    parts: tuple[Component, ...] = static()

    @property
    def _label(self) -> str:
        return "auto: side by side"

    def _start(
        self, draws: Draws, problem: Objective, points: Points, details: Details | None
    ) -> Swarm:
        swarm, variables = (
            self.portfolio._start(draws, problem, points, details),
            Variables.of(problem),
        )
        states = tuple(part.start(variables, draws, swarm.leader) for part in self.parts)
        return swarm._replace(memory=SideBySideMemory(swarm.memory, states))

    def _search_move(self, problem: Objective) -> SearchMove:
        return _SideBySideMove.of(self, problem)


class _SideBySideMove(SearchMove):
    search: SideBySide

    def exploring(self, swarm: Swarm) -> Array:
        return swarm.memory.portfolio.plateau.exploring

    def central(self, x: Array) -> Array:
        """Those of the search with the most points."""
        return x[max(self._rows(), key=lambda rows: rows.stop - rows.start)]

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        (inner, states), variables, exploring = swarm.memory, self.variables, self.exploring(swarm)
        swarm, first = self._portfolio().propose(turn, swarm._replace(memory=inner), cursor)
        proposed = [
            part.propose(variables, turn, state, swarm.leader)
            for part, state in zip(self.search.parts, states, strict=True)
        ]
        uniform = UniformDraws(self.size - len(first)).propose
        x = when(
            exploring, lambda _: uniform(variables, turn, None, swarm.leader), jnp.vstack(proposed)
        )
        x = jnp.vstack([first, self.confine(turn.draws, x)])
        return self.show(swarm._replace(memory=SideBySideMemory(swarm.memory, states)), x), x

    def accept(
        self,
        turn: Turn,
        swarm: Swarm,
        cursor: Array,
        points: Points,
        details: Details | None = None,
    ) -> tuple[Swarm, int]:
        (inner, states), parts, variables = swarm.memory, self.search.parts, self.variables
        leaders = Leaders(swarm.leader, swarm.leader.improved_by(points.best()))
        first, *others = (operator.itemgetter(rows) for rows in self._rows())
        states = tuple(
            part.accept(variables, turn, state, leaders, jax.tree.map(share, points))
            for part, state, share in zip(parts, states, others, strict=True)
        )
        # Uniform draws teach the parts nothing, so they wait at the leader.
        states = when(
            self.exploring(swarm),
            lambda _: tuple(part.start(variables, turn.draws, leaders.after) for part in parts),
            states,
        )
        own = jax.tree.map(first, (points, details))
        swarm, _ = self._portfolio().accept(turn, swarm._replace(memory=inner), cursor, *own)
        memory = SideBySideMemory(swarm.memory, states)
        return swarm._replace(leader=leaders.after, memory=memory), self.size

    def _portfolio(self) -> SearchMove:
        return self.search.portfolio._search_move(self.problem)

    def _rows(self) -> list[slice]:
        """The portfolio's rows of a batch, and then each part's."""
        sizes = self.search.portfolio.batch, *(part.size for part in self.search.parts)
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
