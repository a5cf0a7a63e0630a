"""A collective local search that knows nothing of the origin or of the variables' units."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import fold, scatter
from jaxpso.core.checks import whole
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import assign, is_traced, select
from jaxpso.methods.ma_es import (
    MAES,
    Pairs,
    Rates,
    diagonal_speed,
    effective_parents,
    expected_length,
    path_rate,
    rank_weights,
    shape_rates,
)
from jaxpso.methods.protocol import Context, LocalSearch, Swarm, overrides

# The Gaussian needs two mirrored pairs to have something to rank.
_FEWEST_SAMPLES = 4

# The other constants, and the defaults of `AdaptiveCLUS`, come from our own measurement.

# The Gaussian starts with this share of the personal bests' standard deviation.
_SPREAD = 0.4
# A probe moves by at most this many widths of the box, and its length is log-uniform below that.
_LONGEST_PROBE = 0.5
# This share of the probes are jumps, whose lengths span this many decades. The others span more.
_JUMP_SHARE, _JUMP_DECADES, _FINE_DECADES = 0.5, 1.5, 8


class Stagnation(NamedTuple):
    """The best score that something has had, `record`, and the `idle` iterations since."""

    record: Points
    idle: Array

    def after(self, now: Points, afresh: Array | bool = False) -> "Stagnation":
        """One iteration later."""
        progress = now.beats(self.record) | afresh
        return select(progress, Stagnation(now, jnp.int32(0)), self._replace(idle=self.idle + 1))


class AdaptiveMemory(NamedTuple):
    """The state of the adaptive local search.

    Attributes:
        gaussian: The distribution that the samples are drawn from. Between iterations its `shape`
            is transposed, because a GPU can measure and scale rows in one kernel.
        leader: How long the leader has gone without improving.
        median: How long the median sample has gone without improving.
        pairs: The samples while they wait for their scores, and otherwise None.
    """

    gaussian: MAES
    leader: Stagnation
    median: Stagnation
    pairs: Pairs | None = None


class AdaptiveCLUS(LocalSearch):
    """Two kinds of trials in one batch, and a restart when neither makes progress.

    Args:
        probes: The trials that change one coordinate of the leader, at a random scale.
        samples: The trials from a Gaussian that starts from the personal bests and learns the
            shape of the valley. Either 0, or at least 4.
        patience: The iterations without progress before the Gaussian, or the swarm, starts anew.
    """

    probes: int = 8
    samples: int = 60
    patience: int = 30

    _traced = ("patience",)
    _shares_draws = True

    def __post_init__(self) -> None:
        samples = whole("samples", self.samples, least=0 if self.samples == 0 else _FEWEST_SAMPLES)
        probes = whole("probes", self.probes, least=0 if samples else 1)
        patience = self.patience if is_traced(self.patience) else whole("patience", self.patience)
        assign(self, probes=probes, samples=samples, patience=patience)

    @property
    def _size(self) -> int | None:
        return None if overrides(self, AdaptiveCLUS, "ask") else self.samples + self.probes

    def init(self, context: Context, swarm: Swarm) -> AdaptiveMemory:
        personal = swarm.personal
        x = jnp.zeros_like(personal.x[0])
        unset = personal._replace(x=None)._pick(jnp.int32(0)).only(jnp.array(False))
        counters = Stagnation(unset, jnp.int32(0)), Stagnation(unset, jnp.asarray(self.patience))
        return AdaptiveMemory(MAES.at(x, x), *counters)

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        """The batch holds the samples, then the probes."""
        box, memory, g = context._problem.box, swarm.memory, swarm.leader.x
        unit = box._width
        width = box._lengthened(unit, g)

        refit = memory.median.idle >= self.patience
        fresh = MAES.at(g, _SPREAD * _spread(swarm.personal.x - g[None], width))
        gaussian = barrier(_transposed(barrier(select(refit, fresh, memory.gaussian), gpu=True)))
        # The name of a draw is part of the random stream, which a seed must keep.
        pairs = gaussian.pairs(context.normal("valley", ((self.samples + 1) // 2, context.dims)))
        lower, upper = box.lower[None], box.upper[None]
        samples = gaussian.mirrored(pairs, box._lengthened(unit, gaussian.centre))[: self.samples]
        trials = [
            fold(box, samples),
            barrier(jnp.clip(_probes(context._draws, self.probes, g, width), lower, upper)),
        ]
        y = jnp.concatenate(trials)
        return barrier(y), swarm._replace(memory=memory._replace(gaussian=gaussian, pairs=pairs))

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        box, memory, p = context._problem.box, swarm.memory, swarm.personal

        # The best particle has the leader's score, and keeps it.
        y, is_best = points.best(), jnp.arange(len(p.x), dtype=jnp.int32) == p.argbest()
        p, g = p.replaced(is_best & y.beats(swarm.leader), y), swarm.leader.improved_by(y)

        gaussian, scores, median = memory.gaussian, points._replace(x=None), g._replace(x=None)
        if self.samples:
            ranks = barrier(scores.head(self.samples).ranks())
            width = box._lengthened(box._width, gaussian.centre)
            gaussian = _learnt(gaussian, memory.pairs, ranks, width)
            middle = scores.head(self.samples).only(ranks == self.samples // 2)
            median = jax.tree.map(_least, middle)

        refitted = memory.median.idle >= self.patience
        counters = memory.leader.after(g._replace(x=None)), memory.median.after(median, refitted)
        swarm = swarm._replace(personal=p, leader=g, memory=AdaptiveMemory(gaussian, *counters))
        # The leader has not just improved, so the run's record already holds it.
        stalled = jnp.minimum(*(counter.idle for counter in counters)) >= self.patience
        return select(stalled, self._restarted(context, swarm), swarm)

    def _restarted(self, context: Context, swarm: Swarm) -> Swarm:
        """A swarm scattered anew. Its next move gives it personal bests, and they a Gaussian."""
        fractions = context.uniform("restart", swarm.position.shape)
        x = scatter(context._problem.box._start, fractions)
        p = swarm.personal._replace(x=x).only(jnp.zeros(len(x), bool))
        memory = self.init(context, swarm)._replace(gaussian=swarm.memory.gaussian)
        return Swarm(x, swarm.velocity, p, p._pick(jnp.int32(0)), memory)


def _learnt(gaussian: MAES, pairs: Pairs, ranks: Array, width: Array) -> MAES:
    """The update of MA-ES, with the rates of CMA-ES."""
    dims, mu_eff = len(width), effective_parents(rank_weights(len(ranks)))
    c_sigma = path_rate(dims, mu_eff)
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (dims + 1)) - 1)
    c_1, c_mu = shape_rates(dims, mu_eff, 1 if gaussian.shape.ndim == 2 else diagonal_speed(dims))
    rates = Rates(c_sigma, c_1, min(1 - c_1, c_mu))
    new = _transposed(gaussian.adapted(pairs, ranks, width, rates))
    # A path longer than a random walk's calls for longer steps, up to the width of the box.
    excess = jnp.linalg.norm(new.path) / expected_length(dims) - 1
    shape = barrier(new.shape * barrier(jnp.exp(jnp.minimum(c_sigma / d_sigma * excess, 1))))
    deviations = jnp.linalg.norm(shape, axis=1, keepdims=True) if shape.ndim == 2 else abs(shape)
    return new._replace(shape=shape * barrier(1 / jnp.maximum(deviations, 1)))


def _transposed(gaussian: MAES) -> MAES:
    return gaussian._replace(shape=gaussian.shape.T)


def _least(values: Array) -> Array:
    """`min`, of halves first: a GPU fuses a reduction of up to 32 with the code after it."""
    half = (len(values) + 1) // 2
    return jnp.minimum(values[:half], values[-half:]).min()


def _spread(offsets: Array, width: Array) -> Array:
    """The standard deviation of rows, in widths. One row is 0, so one pass is accurate."""
    u = offsets * (1 / jnp.where(width > 0, width, 1))[None]
    zero = jnp.zeros((), u.dtype)
    sums = lax.reduce((u, u**2), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))
    return jnp.sqrt(jnp.maximum(sums[1] / len(u) - (sums[0] / len(u)) ** 2, 0))


def _probes(draws: Draws, count: int, g: Array, width: Array) -> Array:
    """The leader with one coordinate moved: half by long jumps, half at any of eight decades."""
    sign, kind, depth = draws.uniform("probe", (3, count, 1), g.dtype)
    size = _LONGEST_PROBE * 10 ** (
        -depth * jnp.where(kind < _JUMP_SHARE, _JUMP_DECADES, _FINE_DECADES)
    )
    step = barrier(jnp.where(sign < 0.5, -size, size)) * width[None]
    axes = jnp.arange(len(g), dtype=jnp.uint32)[None]
    moved = draws.integers("probe axis", (count, 1), len(g)) == axes
    return g[None] + jnp.where(moved, step, 0)
