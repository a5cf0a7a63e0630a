"""Collective local unimodal search (Arasomwan and Adewumi, 2014)."""

import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.barrier import barrier
from jaxpso.core.boundary import clamp
from jaxpso.core.checks import one_of, real, whole
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, first, pick
from jaxpso.core.pytree import assign, evolve, select
from jaxpso.methods import guard
from jaxpso.methods.protocol import TILE, Context, Counted, LocalSearch, Stage, Swarm, overrides
from jaxpso.methods.stages import Interim, in_precision, play, stages_of
from jaxpso.methods.swarm import PSO
from jaxpso.problems.problem import Objective, Problem, require_single

# Among this many donors, one 32-bit draw chooses evenly to one part in 65,000.
_ONE_DRAW = 2**16


class Radii(NamedTuple):
    """For each trial, its radius `r` if all before it fail, and the logarithms of `r` and `q`."""

    r: Array
    log_r: Array
    log_q: Array


class CLUS(LocalSearch):
    """Trials built from pieces of the personal bests; a better one becomes the global best.

    Coordinate `j` of a trial is `p[i, d] + U(-r, r)`, for a random particle `i` and coordinate
    `d`. The radius `r` starts at `max_r`. When trial `t` fails, it is multiplied by
    `q = (max_r - min_r) * t / max_t + min_r`. For another schedule, subclass it and define `radii`.

    Args:
        max_r: The first radius, in the units of `x`, and the last factor.
        min_r: What the factors rise from.
        max_t: The number of trials in an iteration.
        donors: `"any"` as in the paper, which favours an optimum with equal coordinates, or
            `"aligned"`, where `d = j`.
    """

    max_r: float = 2.0
    min_r: float = 0.01
    max_t: int = 100
    donors: str = "any"

    def radii(self, context: Context, t: Array) -> Array:
        """The radius of each trial `t`, from 1 to `max_t`, if all before it fail."""
        return self._papers_radii(context.lower.dtype).r[t - 1]

    def ask(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        """Deferred updating: the trials have the radii that a row of failures would give.

        So none depends on another, and they can be one batch or come a tile at a time. As by
        default, the best of them then replaces a worse leader.
        """
        r = self._schedule(context).r
        if context._cursor is not None:
            r = lax.dynamic_slice_in_dim(r, context._cursor, context._batch)
        return self._trials(context, swarm.personal.x, r), swarm

    def init(self, context: Context, swarm: Swarm) -> Array:
        """Under immediate updating, the memory is the sum of the `log_q` that successes skipped."""
        return jnp.zeros((), swarm.position.dtype)

    def _trials(self, context: Context, p: Array, r: Array) -> Array:
        """One trial for each radius in `r`, from the personal bests `p`."""
        (particles, dims), shape = p.shape, (len(r), p.shape[1])
        if self.donors == "any" and p.size <= _ONE_DRAW:
            donor = context.integers("donor", shape, p.size)
        else:
            j = jnp.arange(dims, dtype=jnp.int32)[None]
            d = j if self.donors == "aligned" else context.integers("coordinate", shape, dims)
            donor = context.integers("donor", shape, particles) * dims + d
        offset = r[:, None] * (2 * context.uniform("offset", shape) - 1)
        y = barrier(pick(p.ravel(), donor.ravel().astype(jnp.uint32))).reshape(shape) + offset
        return barrier(clamp(y, context.lower, context.upper))

    def _papers_radii(self, dtype: DTypeLike) -> Radii:
        """In logarithms, since the product of the factors leaves float32's range and comes back."""
        max_t = jnp.maximum(self.max_t, 1).astype(jnp.int32)
        t = jnp.minimum(jnp.arange(1, self._length + 1, dtype=jnp.int32), max_t)
        share = t.astype(dtype) / max_t.astype(dtype)
        log_q = jnp.log(self.max_r * share + self.min_r * (1 - share))
        log_r = _running_sum(jnp.append(jnp.log(self.max_r).astype(dtype), log_q[:-1]))
        return Radii(_radius(log_r), log_r, log_q)

    def _ask_in_turn(self, context: Context, swarm: Swarm) -> tuple[Array, Swarm]:
        """Immediate updating: trial by trial, as in the paper.

        Trials do not depend on the global best, so a window of them, built as if all will fail, is
        exact up to its first success.
        """
        log_r, skipped = (
            self._schedule(context).log_r,
            jnp.where(context._cursor == 0, 0, swarm.memory),
        )
        t = context._cursor + jnp.arange(context._batch, dtype=jnp.int32)
        r = barrier(_radius(pick(log_r, jnp.minimum(t, len(log_r) - 1)) - skipped))
        return self._trials(context, swarm.personal.x, r), swarm._replace(memory=skipped)

    def _tell_in_turn(self, context: Context, swarm: Swarm, points: Points) -> Counted:
        success = points.beats(swarm.leader)
        winner, log_q = first(success), self._schedule(context).log_q
        skipped = swarm.memory + log_q.at[context._cursor + winner].get(mode="clip")
        g, skipped, used = select(
            success.any(),
            (points._pick(winner), skipped, winner + 1),
            (swarm.leader, swarm.memory, jnp.int32(len(success))),
        )
        return Counted(swarm._replace(leader=g, memory=skipped), used)

    def step(
        self,
        key: Array,
        problem: Problem,
        population: ArrayLike,
        x: ArrayLike,
        fun: ArrayLike,
        updating: str = "deferred",
    ) -> tuple[Array, Array]:
        """Search once around any population, at the cost of `max_t` evaluations.

        `population` is shaped `(members, dims)`; `x` and `fun` are the best point so far and its
        value. Returns the new `(x, fun)`, which is never worse. This is a pure function.
        """
        pso = PSO(updating=updating, local_search=self)
        require_single(problem, "CLUS.step")
        dtype = jnp.result_type(jnp.asarray(population), float)
        population, x, fun = (jnp.asarray(a, dtype) for a in (population, x, fun))
        problem, pso = in_precision(problem, pso, dtype)
        if population.shape[1:] != (problem.dims,) or x.shape != (problem.dims,) or fun.shape:
            raise ValueError(
                f"Expected population (members, {problem.dims}), x ({problem.dims},) and one "
                f"value fun, not shapes {population.shape}, {x.shape} and {fun.shape}."
            )
        if problem._constraints:
            raise ValueError("CLUS.step takes no constraints. Use minimize, or drop them.")
        zero, leader = jnp.int32(0), Points.scored(x, problem._signed(fun), None)
        context = Context(zero, zero, problem, Draws.of(key, zero))
        swarm = Swarm(population, population, Points(population, fun), leader)
        swarm = swarm._replace(memory=pso.local_search.init(context, swarm))
        _, stage = stages_of(pso._prepared(problem), ahead=True)
        leader = play(stage, context, Interim(swarm))[0].state.leader
        return problem._snap(leader.x), problem._signed(leader.fun)

    # The rest checks the settings, and lets the values of `max_t` in a sweep share a program.

    _shares_draws = True
    # There `max_t` is traced, and the arrays have this length, at once or in tiles.
    _room: ClassVar[int | None] = None
    _tiled: ClassVar[bool] = False
    _radii: ClassVar[Radii | None] = None

    def __post_init__(self) -> None:
        one_of("donors", self.donors, ("any", "aligned"))
        max_r, min_r = real("max_r", self.max_r, 0, strict=True), real("min_r", self.min_r, 0)
        assign(self, max_r=max_r, min_r=min_r, max_t=whole("max_t", self.max_t, least=0))

    @property
    def _length(self) -> int:
        return max(1, self.max_t if self._room is None else self._room)

    @property
    def _count(self) -> int | None:
        """A subclass may use `max_t` as a shape, so each of its values gets a program."""
        return self.max_t if self._builtin else None

    def _padded(self, room: int, tiled: bool) -> Self:
        return evolve(self, _traced=("max_r", "min_r", "max_t"), _room=room, _tiled=tiled)

    def _prepared(self, problem: Objective) -> Self:
        if overrides(self, CLUS, "radii"):  # Those may change from one iteration to the next.
            return self
        return evolve(self, _radii=self._papers_radii(problem.box.lower.dtype))

    def _schedule(self, context: Context) -> Radii:
        if not overrides(self, CLUS, "radii"):
            return self._radii or self._papers_radii(context.lower.dtype)
        t, name = jnp.arange(1, self._length + 1), f"{type(self).__name__}.radii"
        r = self.radii(evolve(context, _cursor=None, _call="radii"), t)
        r = barrier(jnp.broadcast_to(guard.shaped(name, r, t.shape, context.lower), t.shape))
        log_r = jnp.log(jnp.maximum(abs(r), jnp.finfo(r.dtype).tiny))
        return Radii(r, log_r, jnp.diff(log_r, append=log_r[-1]))

    def _stage(self, immediate: bool, ahead: bool) -> Stage:
        stage = super()._stage(immediate, ahead)
        if overrides(self, CLUS, "ask", "tell"):
            return stage
        if immediate:
            window = min(TILE, self._length) if ahead else 1
            stage = stage._replace(ask=self._ask_in_turn, tell=self._tell_in_turn)
            return stage._replace(size=self.max_t, batch=window, repeats=True)
        batch = None if self._room is None else TILE if self._tiled else self._length
        return stage._replace(size=self.max_t, batch=batch, repeats=self._tiled)


def _running_sum(terms: Array) -> Array:
    """`jnp.cumsum`, which the newest JAX would turn into a loop on a GPU."""
    return lax.reduce_window(terms, 0.0, lax.add, terms.shape, (1,), [(len(terms) - 1, 0)])


def _radius(log_r: Array) -> Array:
    return jnp.exp(jnp.minimum(log_r, math.log(jnp.finfo(log_r.dtype).max / 4)))
