"""L-SHADE: Tanabe and Fukunaga, IEEE CEC, 2014. The constants are the paper's."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.methods.protocol import Algorithm, Context
from jaxpso.methods.rivals.common import (
    another,
    binomial_crossover,
    places,
    require_particles,
)

FEWEST = 4
# The spread of F and CR around their memories.
SPREAD = 0.1
# The paper's terminal value, after which a memory gives CR = 0 for ever.
TERMINAL = -1.0


class Generation(NamedTuple):
    """The state of a run.

    Attributes:
        members: From the best to the worst, so that the population shrinks by its worst.
        archive: Parents that lost, of which the first `archived` are in use.
        m_f: The memories of F, and `m_cr` those of CR. The one at `k` is the next to be replaced.
        f: The F of each waiting trial, and `cr` its CR.
    """

    members: Points
    archive: Array
    archived: Array
    m_f: Array
    m_cr: Array
    k: Array
    f: Array
    cr: Array


class LSHADE(Algorithm):
    """DE with current-to-pbest/1, whose F and CR follow a memory of those that succeeded.

    The population falls linearly, from 18 members for each variable to 4.
    """

    particles: int | None = None  # type: ignore[assignment]
    memory_size: int = 6
    p: float = 0.11
    archive_rate: float = dataclasses.field(default=2.6, metadata={"static": True})

    # The memories at the start.
    first_f, first_cr = 0.5, 0.5

    def __post_init__(self) -> None:
        require_particles(self, FEWEST)

    def particles_for(self, dims: int) -> int:
        return 18 * dims

    def particles_at(self, progress: Array) -> Array:
        return self.particles + (FEWEST - self.particles) * progress  # type: ignore[operator]

    def init(self, context: Context, points: Points) -> Generation:
        blank, zero = jnp.zeros_like(points.x[:, 0]), jnp.int32(0)
        ones = jnp.ones(self.memory_size, blank.dtype)
        archive = jnp.zeros((round(self.archive_rate * len(blank)) or 1, context.dims), blank.dtype)
        memories = self.first_f * ones, self.first_cr * ones
        return Generation(in_order(points), archive, zero, *memories, zero, blank, blank)

    def control(self, context: Context, m_f: Array, m_cr: Array) -> tuple[Array, Array]:
        """F and CR for each member, from a random place in the memories."""
        n = self.particles or 0
        r = context.integers("memory", n, self.memory_size)
        cr = jnp.clip(m_cr[r] + SPREAD * context.normal("cr", n), 0, 1)
        # Drawing a Cauchy number again until it is positive is drawing from beyond this angle.
        least = jnp.arctan(-m_f / SPREAD)[r]
        angle = least + (jnp.pi / 2 - least) * context.uniform("f", n)
        f = jnp.clip(m_f[r] + SPREAD * jnp.tan(angle), jnp.finfo(angle.dtype).eps, 1)
        return f, jnp.where(m_cr[r] == TERMINAL, 0, cr)

    def greed(self, context: Context) -> tuple[Array | float, Array | float]:
        """The share of the members that count as best, and the weight of the step toward one."""
        return self.p, 1.0

    def ask(self, context: Context, state: Generation) -> tuple[Array, Generation]:
        x, n = state.members.x, context.particles
        i, (p, weight) = places(len(x)), self.greed(context)
        f, cr = self.control(context, state.m_f, state.m_cr)
        archived = jnp.minimum(state.archived, self.room(context))
        best = context.integers("pbest", len(x), jnp.maximum(2, jnp.round(p * n.astype(x.dtype))))
        r1 = another(context, "r1", n, i)
        r2 = another(context, "r2", n + archived, i, r1)
        x2 = jnp.where((r2 < n)[:, None], x[r2], state.archive[r2 - n])
        v = x + f[:, None] * (weight * (x[best] - x) + x[r1] - x2)
        v = jnp.where(v < context.lower, (context.lower + x) / 2, v)
        v = jnp.where(v > context.upper, (context.upper + x) / 2, v)
        u = binomial_crossover(context, x, v, cr[:, None])
        return u, state._replace(archived=archived, f=f, cr=cr)

    def room(self, context: Context) -> Array:
        """The size of the archive, which shrinks with the population."""
        return jnp.round(self.archive_rate * context.particles.astype(float)).astype(jnp.int32)

    def tell(self, context: Context, state: Generation, points: Points) -> Generation:
        parents, success = state.members, points.beats(state.members)
        state = self.learn(state, improvements(parents, points))
        state = self.store(context, state, success)
        return state._replace(members=in_order(points.improved_by(parents)))

    def learn(self, state: Generation, weights: Array) -> Generation:
        """If any trial succeeded, the next memory becomes the weighted Lehmer mean of its kind."""
        f, cr, k = state.f, state.cr, state.k
        mean_f = (weights * f**2).sum() / (weights * f).sum()
        mean_cr = (weights * cr**2).sum() / (weights * cr).sum()
        terminal = (state.m_cr[k] == TERMINAL) | ((weights * cr).max() == 0)
        new_cr = jnp.where(terminal, TERMINAL, self.remembered(state.m_cr[k], mean_cr))
        replaced = (places(self.memory_size) == k) & (weights.max() > 0)
        return state._replace(
            m_f=jnp.where(replaced, self.remembered(state.m_f[k], mean_f), state.m_f),
            m_cr=jnp.where(replaced, new_cr, state.m_cr),
            k=jnp.where(replaced.any(), (k + 1) % self.memory_size, k),
        )

    def remembered(self, old: Array, mean: Array) -> Array:
        """What a memory becomes."""
        return mean

    def store(self, context: Context, state: Generation, success: Array) -> Generation:
        """The parents that lost go into the archive. Once it is full, they replace random ones."""
        i, room, beyond = places(len(success)), self.room(context), len(state.archive)
        free = state.archived + jnp.cumsum(success, dtype=jnp.int32) - 1
        slots = jnp.where(free < room, free, context.integers("slot", len(i), jnp.maximum(room, 1)))
        slots = jnp.where(success, slots, beyond)
        last = jnp.full(beyond, -1, jnp.int32).at[slots].max(i, mode="drop")
        archive = jnp.where((last >= 0)[:, None], state.members.x[last], state.archive)
        return state._replace(archive=archive, archived=jnp.minimum(free[-1] + 1, room))


def in_order(points: Points) -> Points:
    """The points from the best to the worst. Equals keep their order."""
    ranks = points.ranks()
    return points.take(jnp.zeros_like(ranks).at[ranks].set(places(len(ranks))))


def improvements(parents: Points, trials: Points) -> Array:
    """How far each trial beats its parent, in violation or else value, as a share of the most."""
    gain = parents.fun - trials.fun
    if trials.violation is not None:
        gain = jnp.where(
            trials.violation == parents.violation, gain, parents.violation - trials.violation
        )
    gain = jnp.where(trials.beats(parents), jnp.nan_to_num(gain), 0)
    return jnp.where(gain > 0, gain / gain.max(), 0)
