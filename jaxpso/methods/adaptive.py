"""A collective local search that knows nothing of the origin or of the variables' units."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.core.boundary import clamp, fold, scatter
from jaxpso.core.checks import whole
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, first
from jaxpso.core.pytree import assign, barrier, is_traced, pytree, select, static
from jaxpso.methods.gaussian import Gaussian, Pairs
from jaxpso.methods.protocol import Move, Swarm, Turn
from jaxpso.problems.box import Box

# The Gaussian starts with this share of the personal bests' standard deviation.
_SPREAD = 0.4


class Memory(NamedTuple):
    """The Gaussian, and how long the leader and the median sample have gone without a record.

    `records` holds scores alone. `pairs` is there only while the samples wait for theirs.
    """

    gaussian: Gaussian
    records: Points
    idle: Array
    pairs: Pairs | None = None


@pytree
class AdaptiveCLUS:
    """Two kinds of trials in one batch, and a restart when neither makes progress.

    Args:
        probes: The trials that change one coordinate of the leader, at a random scale.
        samples: The trials from a Gaussian that starts from the personal bests and learns the
            shape of the valley. Either 0, or at least 4.
        patience: The iterations without progress before the Gaussian, or the swarm, starts anew.
    """

    probes: int = static(default=8)
    samples: int = static(default=60)
    patience: int = 30

    def __post_init__(self) -> None:
        samples = whole("samples", self.samples, least=0 if self.samples == 0 else 4)
        probes = whole("probes", self.probes, least=0 if samples else 1)
        patience = self.patience if is_traced(self.patience) else whole("patience", self.patience)
        assign(self, probes=probes, samples=samples, patience=patience)

    def _evaluations(self) -> int:
        return self.samples + self.probes

    def _remember(self, box: Box, personal: Points) -> Memory:
        x = jnp.zeros_like(personal.x[0])
        unset = personal._replace(x=None).take(jnp.zeros(2, jnp.int32)).only(jnp.zeros(2, bool))
        return Memory(Gaussian.around(x, x), unset, jnp.stack([jnp.int32(0), self.patience]))

    def _move(self, box: Box, immediate: bool, ahead: bool) -> Move:
        return _Trials(self, box, self._evaluations())


@dataclasses.dataclass(frozen=True)
class _Trials:
    """The batch holds the samples, then the probes."""

    search: AdaptiveCLUS
    box: Box
    size: int
    at_once = True

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        search, box, memory, g = self.search, self.box, swarm.memory, swarm.leader.x
        width = box.upper - box.lower

        refit = memory.idle[1] >= search.patience
        fresh = Gaussian.around(g, _SPREAD * _spread(swarm.personal.x - g[None], width))
        gaussian = barrier(select(refit, fresh, memory.gaussian))
        pairs = gaussian.draw(turn.draws, search.samples)
        trials = [
            fold(box, barrier(gaussian.samples(pairs, width)[: search.samples])),
            _probes(turn.draws, search.probes, g, width),
        ]
        y = jnp.concatenate([barrier(clamp(part, box.lower, box.upper)) for part in trials])
        return swarm._replace(memory=memory._replace(gaussian=gaussian, pairs=pairs)), barrier(y)

    def accept(self, turn: Turn, swarm: Swarm, cursor: Array, points: Points) -> tuple[Swarm, int]:
        search, memory, p = self.search, swarm.memory, swarm.personal

        # The best particle has the leader's score, and keeps it.
        y, is_best = points.best(), jnp.arange(len(p.x), dtype=jnp.int32) == p.argbest()
        p, g = p.replaced(is_best & y.beats(swarm.leader), y), swarm.leader.improved_by(y)

        gaussian, scores, median = memory.gaussian, points._replace(x=None), g._replace(x=None)
        if search.samples:
            ranks = barrier(scores.head(search.samples).ranks())
            gaussian = gaussian.learn(memory.pairs, ranks, self.box.upper - self.box.lower)
            median = scores.take(first(ranks == search.samples // 2))

        now = jax.tree.map(lambda *pair: jnp.stack(pair), g._replace(x=None), median)
        refitted = (memory.idle >= search.patience) & jnp.array([False, True])
        progress = now.beats(memory.records) | refitted
        idle = jnp.where(progress, 0, memory.idle + 1)
        memory = Memory(gaussian, select(progress, now, memory.records), idle)
        swarm = swarm._replace(personal=p, leader=g, memory=memory)
        # The leader has not just improved, so the run's record already holds it.
        stalled = (idle >= search.patience).all()
        return select(stalled, self._restarted(turn.draws, swarm), swarm), self.size

    def _restarted(self, draws: Draws, swarm: Swarm) -> Swarm:
        """A swarm scattered anew. Its next flight gives it personal bests, and they a Gaussian."""
        x = scatter(self.box, draws.uniform("restart", swarm.position.shape, swarm.position.dtype))
        p = swarm.personal._replace(x=x).only(jnp.zeros(len(x), bool))
        memory = self.search._remember(self.box, p)._replace(gaussian=swarm.memory.gaussian)
        return Swarm(x, swarm.velocity, p, p.take(jnp.int32(0)), memory)


def _spread(offsets: Array, width: Array) -> Array:
    """The standard deviation of rows, in widths. One of them is 0, so one pass is accurate."""
    u = offsets / jnp.where(width > 0, width, 1)[None]
    return jnp.sqrt(jnp.maximum((u**2).mean(axis=0) - u.mean(axis=0) ** 2, 0))


def _probes(draws: Draws, count: int, g: Array, width: Array) -> Array:
    """The leader with one coordinate moved: half by long jumps, half at any of eight decades."""
    sign, kind, depth = draws.uniform("probe", (3, count, 1), g.dtype)
    size = 0.5 * 10 ** (-depth * jnp.where(kind < 0.5, 1.5, 8))
    step = barrier(jnp.where(sign < 0.5, -size, size)) * width[None]
    axes = jnp.arange(len(g), dtype=jnp.uint32)[None]
    moved = draws.integers("probe axis", (count, 1), len(g)) == axes
    return g[None] + jnp.where(moved, step, 0)
