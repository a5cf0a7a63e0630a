"""The method for ample budgets: Gaussians, probes and a swarm, each running until it is spent."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.boundary import clamp, fold
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, first, pick
from jaxpso.core.pytree import barrier, pytree, select, static
from jaxpso.methods.differences import Flock, fly, land, relaxed
from jaxpso.methods.lagrangian import Lagrangian
from jaxpso.methods.probes import merge, probes
from jaxpso.methods.protocol import Method, Move, Swarm, Turn
from jaxpso.methods.sampler import Pairs, Sampler
from jaxpso.methods.variables import Variables
from jaxpso.problems.problem import Details, Objective

SAMPLES, PROBES, FLIGHT = range(3)
ANYWHERE, LEADER, LAST = range(3)
LEGS = {
    "W": (SAMPLES, ANYWHERE, 0.2, 0, 0),
    "L": (SAMPLES, ANYWHERE, 0.2, 0, 1),
    "s": (SAMPLES, ANYWHERE, 0.1, 2, 0),
    "n": (SAMPLES, LEADER, 0.1, 3, 0),
    "N": (SAMPLES, LEADER, 0.1, 1.5, 0.5),
    "r": (SAMPLES, LEADER, 0.002, 0, 0),
    "f": (SAMPLES, LAST, 0.002, 0, 0),
    "P": (PROBES, LEADER, 0.1, 0, 0),
    "F": (FLIGHT, LEADER, 0.1, 0, 0),
}


def plan(text: str) -> np.ndarray:
    head, cycle = text.split("|")
    rows, large = [], 0
    for c in (head + cycle * 64)[:64]:
        kind, origin, spread, jitter, grows = LEGS[c]
        large += grows == 1
        rows.append((kind, origin, spread, jitter, large * grows))
    return np.array(rows, float)


class Leg(NamedTuple):
    number: Array
    kind: Array
    age: Array
    idle: Array
    length: Array
    pace: Array
    typical: Array
    best: Points
    tolerance: Any


class Memory(NamedTuple):
    leg: Leg
    sampler: Sampler
    pairs: Pairs
    flock: Flock
    merged: Array
    lagrangian: Any


@pytree
class Relay(Method):
    """One batch an iteration, all of it for the search whose leg it is."""

    particles: int = static(default=32)
    batch: int = static(default=32)
    budgeted: bool = static(default=True)
    _detailed: bool = static(default=False)

    _label = "auto: relay"

    def _evaluations(self) -> int:
        return self.batch

    def _start(self, draws: Draws, problem: Objective, points: Points, details: Any) -> Swarm:
        variables, leader, dtype = Variables.of(problem), points.best(), points.x.dtype
        sampler = Sampler.around(variables, leader.x, jnp.asarray(0.2, dtype))
        zero, worst = jnp.int32(0), jnp.full_like(leader.fun, jnp.inf)
        tolerance = None if leader.violation is None else jnp.zeros_like(worst)
        leg = Leg(
            zero,
            zero,
            zero,
            zero,
            zero + 1,
            jnp.ones((), dtype),
            worst,
            leader.only(False),
            tolerance,
        )
        blank = jnp.zeros((self.batch // 2, len(leader.x)), dtype)
        lagrangian = Lagrangian.new(details.constraints) if self._detailed else None
        memory = Memory(
            leg, sampler, Pairs(blank, blank), Flock.new(self.batch, dtype), leader.x, lagrangian
        )
        slots = self.batch * max(1, round(128 / self.batch))
        personal = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots, *a.shape)), leader)
        return Swarm(points.x, None, personal, leader, memory)

    def _moves(self, problem: Objective, ahead: bool) -> tuple[Move, ...]:
        return (
            _Batch(self, Variables.of(problem), self.batch, "details" if self._detailed else None),
        )


@dataclasses.dataclass(frozen=True)
class _Batch:
    relay: Relay
    variables: Variables
    size: int
    reads: str | None
    at_once = True

    def _flight(self, swarm: Swarm) -> tuple[Array, Array, Any]:
        leg, (slots, _), dtype = swarm.memory.leg, swarm.personal.x.shape, swarm.personal.x.dtype
        length = leg.length.astype(dtype)
        progress = jnp.minimum(leg.age.astype(dtype) / length, 1)
        most = jnp.clip(length * self.size / 300.0, 16, slots)
        size = 12.0 + (most - 12.0) * (1 - progress) ** 1.0
        tolerance = None
        if leg.tolerance is not None:
            tolerance = leg.tolerance * (jnp.maximum(1 - progress / 0.6, 0) ** 6.0).astype(
                leg.tolerance.dtype
            )
        return progress, size.astype(jnp.int32), tolerance

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        variables, box, draws, memory = self.variables, self.variables.box, turn.draws, swarm.memory
        leg, (progress, size, tolerance) = memory.leg, barrier(self._flight(swarm))
        pairs = memory.sampler.pairs(draws, self.size)
        samples = fold(box, memory.sampler.samples(variables, draws, pairs))
        jumps = probes(variables, draws, turn.iteration, self.size, swarm.leader.x, memory.merged)
        flock, trials = fly(
            variables,
            draws,
            memory.flock,
            relaxed(swarm.personal, tolerance),
            leg.age,
            progress,
            size,
        )
        x = jnp.where(leg.kind == SAMPLES, samples, jnp.where(leg.kind == PROBES, jumps, trials))
        x = barrier(clamp(x, box.lower, box.upper))
        return swarm._replace(
            position=x[np.arange(self.relay.particles) % self.size],
            memory=memory._replace(pairs=pairs, flock=flock),
        ), x

    def accept(
        self,
        turn: Turn,
        swarm: Swarm,
        cursor: Array,
        points: Points,
        details: Details | None = None,
    ) -> tuple[Swarm, int]:
        variables, (leg, sampler, pairs, flock, _, lagrangian) = self.variables, swarm.memory
        dims, dtype = points.x.shape[1], points.x.dtype
        _, size, tolerance = self._flight(swarm)
        sampling, probing, flying = (leg.kind == kind for kind in (SAMPLES, PROBES, FLIGHT))
        left = (
            turn.iterations - turn.iteration
            if self.relay.budgeted
            else jnp.maximum(turn.iteration, 500)
        )
        pace = barrier(jnp.clip(left.astype(dtype) / (3.0 * (dims + 10)), 1, leg.pace))

        judged = relaxed(points, tolerance)
        if details is not None:
            lagrangian, merit = lagrangian.judge(
                points.fun, details.constraints, pace.astype(points.fun.dtype)
            )
            judged = select(sampling, Points(points.x, merit, jnp.zeros_like(merit)), judged)
        ranks = barrier(judged.ranks())
        best = points.best()
        leader = swarm.leader.improved_by(best)
        sampler = sampler.learn(variables, pairs, points.x, ranks, pace)
        flock, personal = land(
            flock, swarm.personal, points, ranks, tolerance, leg.age, size, flying
        )
        merged = merge(turn.iteration, points, ranks, swarm.leader, leader)

        low, typical = (pick(judged.fun, first(ranks == place)) for place in (0, self.size // 2))
        spread = typical - low
        flat = spread <= 2 * jnp.finfo(spread.dtype).eps * abs(low)
        hopeless = 100.0 * spread < low - leader.fun
        reach = sampler.reach.max()
        if details is not None:
            typical = jnp.log(sampler.reach + 1e-30).mean().astype(typical.dtype)
            hopeless &= (leader.violation == 0) & (leg.age > 20)
        progress = jnp.where(probing, best.beats(swarm.leader), typical < leg.typical)
        if details is not None:
            progress |= sampling & best.beats(leg.best)
        idle = jnp.where(progress, 0, leg.idle + 1)
        patience = jnp.where(probing, 80.0 * dims / self.size, (20.0 + dims) * pace)
        tiny = reach < jnp.finfo(dtype).eps / 16
        flat &= idle >= 2
        done = jnp.where(
            flying, flat & (leg.age > 20) | (leg.age >= leg.length), idle.astype(dtype) >= patience
        )
        done |= sampling & (flat | hopeless | tiny)
        done |= probing & (leg.age.astype(dtype) >= 5.0 * patience)
        if leg.tolerance is not None:
            violation = pick(points.violation, first(ranks == self.size // 5))
            tolerance = jnp.where(
                (leg.age == 0) & jnp.isfinite(violation), violation, leg.tolerance
            )
        leg = leg._replace(
            age=leg.age + 1,
            idle=idle,
            typical=jnp.minimum(typical, leg.typical),
            best=leg.best.improved_by(best),
            tolerance=tolerance,
        )

        number = jnp.where(leg.number == 63, 32, leg.number + 1)
        kind, origin, spread, jitter, large = pick(
            jnp.asarray(plan("WPrLFf|PrsLsn"), dtype), number
        )
        u = turn.draws.uniform("leg", (1, dims + 1), dtype)
        centre = jnp.where(
            origin == ANYWHERE,
            variables.anywhere(0.1 + 0.8 * u[:, 1:])[0],
            jnp.where(origin == LEADER, leader.x, leg.best.x),
        )
        zero = jnp.int32(0)
        pace = jnp.minimum(jnp.where(large > 0, 4.0 * 2.0 ** (large - 1), 1), 256)
        length = (0.6 * jnp.maximum(left, 20).astype(dtype)).astype(jnp.int32)
        following = Leg(
            number,
            kind.astype(jnp.int32),
            zero,
            zero,
            length,
            pace,
            jnp.full_like(typical, jnp.inf),
            leg.best.only(False),
            None if tolerance is None else jnp.zeros_like(tolerance),
        )
        fresh = Sampler.around(variables, centre, spread * jnp.exp(-jitter * u[0, 0]))
        done = barrier(done)
        leg, sampler, usual, lagrangian = select(
            done,
            (
                following,
                fresh,
                Flock.new(self.size, dtype).usual,
                jax.tree.map(jnp.zeros_like, lagrangian),
            ),
            (leg, sampler, flock.usual, lagrangian),
        )
        memory = Memory(leg, sampler, pairs, flock._replace(usual=usual), merged, lagrangian)
        return swarm._replace(personal=personal, leader=leader, memory=memory), self.size
