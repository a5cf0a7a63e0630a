"""A local search on the interface that the first three releases described in their manuals."""

import dataclasses
from typing import NamedTuple

import jaxpso
from jaxpso.core.boundary import clamp
from jaxpso.core.pytree import pytree


class Trail(NamedTuple):
    """Formats 2 and 3 stored any field called `progress` under another name."""

    last: object
    progress: object


@dataclasses.dataclass(frozen=True)
class Onward:
    """Two trials, one after the other, along the leader's last step."""

    box: jaxpso.Box
    reach: float
    size = 2
    at_once = False

    def propose(self, turn, swarm, cursor):
        g = swarm.leader.x
        share = turn.draws.uniform("share", (1, len(g)), g.dtype, cursor)
        fading = 1 - turn.iteration / turn.iterations
        y = g + self.reach * fading * share * swarm.memory.progress
        return swarm, clamp(y, self.box.lower, self.box.upper)

    def accept(self, turn, swarm, cursor, points):
        leader, (last, progress) = swarm.leader.improved_by(points.best()), swarm.memory
        memory = Trail(leader.x, (progress + leader.x - last) / 2)
        return swarm._replace(leader=leader, memory=memory), cursor + 1


@pytree
class Extrapolation:
    reach: float = 2.0

    def _evaluations(self):
        return 2

    def _remember(self, box, personal):
        return Trail(personal.x[0], 0 * personal.x[0])

    def _move(self, box, immediate, ahead):
        return Onward(box, self.reach)
