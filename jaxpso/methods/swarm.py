"""Particle swarm optimization (Kennedy and Eberhart, 1995), as the PSO-CLUS paper has it."""

import math
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import BOUNDARIES, clamp, confine
from jaxpso.core.checks import one_of, real, whole
from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import assign, evolve, is_traced, select
from jaxpso.methods import guard
from jaxpso.methods.inertia import Inertia, as_inertia
from jaxpso.methods.protocol import (
    Algorithm,
    Context,
    LocalSearch,
    Stage,
    Swarm,
    leader_as_answer,
    overrides,
)
from jaxpso.methods.searches import Recipe, as_local_search
from jaxpso.problems.problem import Objective

UPDATING = ("deferred", "immediate")
TOPOLOGIES = ("global", "ring", "von-neumann")

# A velocity limit is in half-widths of the box, so this one allows a step across all of it.
_WHOLE_WIDTH = 2.0
# In a plain swarm, an integer with an open side may always move this far. Our own choice.
_WHOLE_STEPS = 2

T = TypeVar("T")


class PSO(Algorithm):
    """Particle swarm optimization, with optional local searches after each move of the swarm.

    Every particle moves by `v = w*v + c1*r1*(p - x) + c2*r2*(g - x)`, then `x += v`, where `p`
    is its own best point, `g` the swarm's, and `r1`, `r2` are uniform for each coordinate. To
    change that equation, or whom a particle follows, subclass it and define `velocity` or `guides`.

    Args:
        particles: The size of the swarm.
        inertia: `w`: a number, `"random"` (0.5 to 1), `"linear"` (0.9 down to 0.4), an
            `Inertia`, or an Optax schedule of the iteration.
        c1: The pull of a particle's own best.
        c2: The pull of the swarm's best.
        velocity_limit: The longest step, as a share of each variable's half-width.
            None leaves only the width of the box as a limit.
        updating: `"deferred"` moves all particles at once; `"immediate"` moves them one by one
            and updates `g` after each, as in the paper's tables.
        local_search: A `CLUS` or any other `LocalSearch`, a list of them to run in turn, or None.
        topology: `g` is the best of all (`"global"`), or of a `"ring"` or `"von-neumann"`
            neighbourhood.
        boundary: `"clip"`, `"reflect"` or `"wrap"` a particle that leaves the box.
        velocity_range: `"symmetric"`, or the paper's `"literal"` range `velocity_limit *
            [lower, upper]`, which is one-sided on a box that does not hold 0 inside.
    """

    particles: int = 20
    # Each `Any` takes what the docstring lists, and `__post_init__` brings it to one form.
    inertia: Any = "random"
    c1: float = 1.494
    c2: float = 1.494
    velocity_limit: Any = 0.05
    updating: str = "deferred"
    local_search: Any = None
    topology: str = "global"
    boundary: str = "clip"
    velocity_range: str = "symmetric"

    def init(self, context: Context, points: Points) -> Swarm:
        """The personal bests start at the positions, and the velocities uniform in their limits."""
        low, high = self._velocity_limits(context._problem)
        velocity = low[None] + context.uniform("velocity", points.x.shape) * (high - low)[None]
        return Swarm(points.x, velocity, points, points.best())

    def guides(self, context: Context, swarm: Swarm) -> Array:
        """The point `g` that each particle follows: a row for each, or one row for all."""
        if self.topology == "global":
            return swarm.leader.x[None]
        # A local search may have moved the leader past every personal best. The best particle
        # speaks for it, so the news spreads from neighbour to neighbour like any other.
        is_best = jnp.arange(self.particles, dtype=jnp.int32) == swarm.personal.argbest()
        known = select(is_best, swarm.leader, swarm.personal)
        around = _moving(context, jnp.asarray(neighbours(self.topology, self.particles)))
        chosen = jnp.take_along_axis(around, known._pick(around).argbest()[:, None], axis=1)
        return pick(known.x, chosen[:, 0])

    def velocity(self, context: Context, x: Array, v: Array, p: Array, g: Array) -> Array:
        """The new velocity, before its limit. Each array has a row for each particle that moves."""
        w = barrier(self.inertia._weight(context))
        r1, r2 = context.uniform("r1", x.shape), context.uniform("r2", x.shape)
        return w * v + self.c1 * r1 * (p - x) + self.c2 * r2 * (g - x)

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        """Move all the particles, or under immediate updating the next one."""
        box, name = context._problem.box, type(self).__name__
        x, v, p = _moving(context, (swarm.position, swarm.velocity, swarm.personal.x))
        g = self.guides(evolve(context, _call="guides"), swarm)
        g = guard.shaped(f"{name}.guides", g, swarm.position.shape, x)
        g = _moving(context, g) if g.ndim == 2 and len(g) > len(x) else g
        v = self.velocity(evolve(context, _call="velocity"), x, v, p, jnp.broadcast_to(g, x.shape))
        v = jnp.broadcast_to(guard.shaped(f"{name}.velocity", v, x.shape, x), x.shape)

        limits = self._limits or self._velocity_limits(context._problem)
        v = barrier(clamp(v, *(box._lengthened(limit, x) for limit in limits)))
        x, v = barrier(confine(self.boundary, box, x + v, v))
        position, velocity = _moved(context, (swarm.position, swarm.velocity), (x, v))
        return x, swarm._replace(position=position, velocity=velocity)

    def tell(self, context: Context, swarm: Swarm, points: Points) -> Swarm:
        """Update the personal bests, then the global best, each on strict improvement."""
        p = barrier(_moving(context, swarm.personal).improved_by(points))
        g = swarm.leader.improved_by(p.best())
        return swarm._replace(personal=_moved(context, swarm.personal, p), leader=g)

    # The rest checks the settings, and tells the library of the local searches.

    _traced = ("inertia", "local_search")
    _answer = leader_as_answer
    _limits: ClassVar[tuple[Array, Array] | None] = None

    def __post_init__(self) -> None:
        one_of("updating", self.updating, UPDATING)
        one_of("topology", self.topology, TOPOLOGIES)
        one_of("boundary", self.boundary, BOUNDARIES)
        one_of("velocity_range", self.velocity_range, ("symmetric", "literal"))
        limit = self.velocity_limit
        if limit is None or (not is_traced(limit) and limit == math.inf):
            limit = _WHOLE_WIDTH
        assign(
            self,
            particles=whole("particles", self.particles),
            inertia=as_inertia(self.inertia),
            c1=real("c1", self.c1),
            c2=real("c2", self.c2),
            velocity_limit=real("velocity_limit", limit, 0, strict=True),
            local_search=as_local_search(self.local_search),
        )

    def _velocity_limits(self, problem: Objective) -> tuple[Array, Array]:
        box, limit = problem.box, jnp.minimum(self.velocity_limit, _WHOLE_WIDTH)
        if self.velocity_range == "literal":
            return limit * box._start.lower, limit * box._start.upper
        fastest = limit * box._width / 2
        if not (box._region is None or problem._integrality is None or self._searches):
            # Nothing else could take an integer out of a start region of a few whole numbers.
            is_open = box._region.open_below | box._region.open_above
            fastest = jnp.maximum(fastest, _WHOLE_STEPS * (problem._integrality & is_open))
        return -fastest, fastest

    @property
    def _searches(self) -> list[LocalSearch]:
        given = self.local_search if self._listed else [self.local_search]
        return [s if isinstance(s, LocalSearch) else Recipe(s) for s in given if s is not None]

    @property
    def _immediate(self) -> bool:  # type: ignore[override]
        return self.updating != "deferred"

    @property
    def _spans_run(self) -> bool:
        falls = isinstance(self.inertia, Inertia) and self.inertia.start != self.inertia.end
        return falls or super()._spans_run

    def _prepared(self, problem: Objective) -> Self:
        return evolve(super()._prepared(problem), _limits=self._velocity_limits(problem))

    def _stages(self, ahead: bool) -> tuple[Stage, ...]:
        own = Stage(type(self).__name__, self.ask, self.tell)
        if self._immediate:
            return (own._replace(size=self.particles, batch=1, repeats=True),)
        return (own if overrides(self, PSO, "ask") else own._replace(size=self.particles),)


def _moving(context: Context, arrays: T) -> T:
    """The rows of the particles that move now."""
    at = context._cursor
    return arrays if at is None else jax.tree.map(lambda a: pick(a, at)[None], arrays)


def _moved(context: Context, arrays: T, rows: T) -> T:
    """The arrays, with those rows replaced."""

    def put(array: Array, row: Array) -> Array:
        place = array.at[context._cursor]
        return place.set(row[0], mode="promise_in_bounds", wrap_negative_indices=False)

    return rows if context._cursor is None else jax.tree.map(put, arrays, rows)


def neighbours(topology: str, particles: int) -> np.ndarray:
    """For each particle, itself and its neighbours.

    The von Neumann grid is wound into a helix, so that it closes for any number of particles.
    """
    row = round(math.sqrt(particles))
    steps = [0, -1, 1] if topology == "ring" else [0, -1, 1, -row, row]
    return (np.arange(particles, dtype=np.int32)[:, None] + np.array(steps, np.int32)) % particles
