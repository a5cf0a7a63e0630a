"""A swarm of local minima: trials come from the personal bests, and each one descends."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, tree

from jaxpso.core.barrier import barrier
from jaxpso.core.checks import LARGEST_COUNT, whole
from jaxpso.core.draws import Draws
from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import assign, evolve, pytree, select, static
from jaxpso.methods.memetic import polish as batch
from jaxpso.methods.memetic import starts
from jaxpso.methods.memetic.descent import Descent, Frame, ratio
from jaxpso.methods.memetic.differences import Stencil
from jaxpso.methods.memetic.optax_descent import GradientTransformation, OptaxDescent, is_optimizer
from jaxpso.methods.protocol import Method, Move, Situation, Swarm, Turn
from jaxpso.problems.problem import Details, Objective

# These constants come from our own measurement.

# A small budget goes to fewer descents at a time, so that each place gets this many steps.
_FEWEST_STEPS = 150
# A descent is given up when its recent steps close less than `_SLOW` of its gap to the leader. In
# that moving average, the past has the weight `_DECAY`.
_DECAY, _SLOW = 0.6, 0.01
# That weight for an optimizer without a line search, which may overshoot for many steps in a row.
_FIRST_ORDER_DECAY = 0.9
# Minima count as one if their values agree to this share, plus this many rounding errors.
_SAME, _SAME_ROUNDINGS = 1e-5, 8
# A descent that is returning to the leader may stop once it is this many times closer than that.
_CLOSER = 10
# Once this many fresh starts have ended in the best minimum, a fraction of the patience is enough.
_CONFIRMATIONS, _CONFIRMED_SPEEDUP = 6, 5
# The default patience of a fit, in descents for each variable.
_FIT_PATIENCE = 100
# While no start has had a value at all, the patience is this many times as long.
_PATIENCE_WITH_FAILURES = 10


class DescentSettings(NamedTuple):
    """How the method runs on one problem.

    Attributes:
        slots: How many descents run side by side. It divides the number of particles.
        stencil: The points that give a slope, where JAX cannot.
        fitting: Whether the problem is a least-squares fit.
        optax: The user's optimizer, if there is one.
    """

    slots: int
    stencil: Stencil = Stencil()
    fitting: bool = False
    optax: OptaxDescent | None = None


class StoppingEvidence(NamedTuple):
    """What tells a run that it has found the global minimum.

    Attributes:
        best: The leader when it last became clearly better.
        ended: How many descents have ended since.
        confirmed: How many of those started afresh and ended in that same minimum.
    """

    best: Points
    ended: Array
    confirmed: Array


class MemeticMemory(NamedTuple):
    """The state of the memetic method. The first four fields have a row for each slot.

    Attributes:
        descents: The descents that are under way.
        rounds: How many descents have ended in the slot.
        progress: A moving average of the share of its gap to the leader that a step closes.
        fresh: Whether the descent's start owed nothing to the swarm.
        evidence: What decides when the run ends.
    """

    descents: Descent
    rounds: Array
    progress: Array
    fresh: Array
    evidence: StoppingEvidence


@pytree
class Memetic(Method):
    """Descend from trial points that are recombined from the personal bests or perturbed.

    An iteration is one step of every descent: L-BFGS, Gauss-Newton in a fit, and sequential
    quadratic programming under constraints. A value with its derivatives counts as one evaluation.
    Where JAX has no derivatives, differences stand in, and each of their points counts.

    Args:
        particles: How many minima the swarm keeps, and how many descents run side by side.
        patience: End a run once this many descents for each variable have found nothing better,
            or sooner if fresh starts keep ending in the best minimum. By default a fit has 100,
            and any other run uses up its budget.
        descent: An Optax optimizer to descend with instead, such as `optax.adam(1e-2)`. Its steps
            are kept within the bounds, and each point of a line search takes an iteration.
    """

    particles: int = static(default=8)
    patience: int | None = static(default=None)
    descent: GradientTransformation | None = static(default=None)
    _settings: DescentSettings = dataclasses.field(
        init=False, repr=False, metadata={"static": True}
    )
    _detailed = True
    _label = "memetic"

    def __post_init__(self) -> None:
        patience = None if self.patience is None else whole("patience", self.patience)
        particles = whole("particles", self.particles)
        if self.descent is not None and not is_optimizer(self.descent):
            raise TypeError(
                "descent must be None or an Optax optimizer, such as optax.adam(1e-2), not "
                f"{self.descent!r}."
            )
        assign(self, particles=particles, patience=patience, _settings=DescentSettings(particles))

    def _choose(self, situation: Situation) -> "Memetic":
        return self._with_stencil(Stencil.needed(situation), situation)

    def _with_stencil(self, stencil: Stencil, situation: Situation) -> "Memetic":
        budget = situation.max_evaluations
        most = self.particles if budget is None else budget // (_FEWEST_STEPS * stencil.size)
        divisors = (n for n in range(min(most, self.particles), 0, -1) if self.particles % n == 0)
        problem, optax = situation.problem, self._settings.optax
        if self.descent is not None:
            optax = OptaxDescent.of(self.descent, problem.box)
        settings = DescentSettings(next(divisors, 1), stencil, problem._least_squares, optax)
        # The optimizer itself is new at each call, and as a static field would compile each time.
        return evolve(self, descent=None, _settings=settings)

    def _evaluations(self) -> int:
        return self._settings.slots * self._settings.stencil.size

    def _place(self, draws: Draws, problem: Objective, x: Array) -> Array:
        return starts.spread(draws, Frame.of(problem), self._settings.fitting, x)

    def _start(
        self, draws: Draws, problem: Objective, points: Points, details: Details | None
    ) -> Swarm:
        first, details = tree.map(lambda a: a[: self._settings.slots], (points, details))
        descents = batch.begin(first, details, self._settings.optax)
        leader, zero = points.best(), jnp.int32(0)
        progress, fresh = jnp.ones_like(descents.level), ~descents.done
        memory = MemeticMemory(
            descents, descents.steps, progress, fresh, StoppingEvidence(leader, zero, zero)
        )
        return Swarm(points.x, jnp.zeros_like(points.x), points, leader, memory)

    def _moves(self, problem: Objective, ahead: bool) -> tuple[Move, ...]:
        (slots, stencil, fitting, optax), frame = self._settings, Frame.of(problem)
        return (stencil.supply(_MemeticMove(frame, fitting, slots, optax), frame),)

    def _converged(self, swarm: Swarm) -> Array | None:
        patience = self.patience or (_FIT_PATIENCE if self._settings.fitting else None)
        if patience is None:
            return None
        best, ended, confirmed = swarm.memory.evidence
        enough = min(patience * len(best.x), LARGEST_COUNT)
        ended = jnp.where(best.fun < jnp.inf, ended, ended // _PATIENCE_WITH_FAILURES)
        return (ended >= enough) | (ended >= enough // _CONFIRMED_SPEEDUP) & (
            confirmed >= _CONFIRMATIONS
        )


@dataclasses.dataclass(frozen=True)
class _MemeticMove:
    """A step in each of `size` slots. Slot `i` serves particles `i`, `i + size`, ... in turn."""

    frame: Frame
    fitting: bool
    size: int
    optax: OptaxDescent | None
    at_once = True
    reads = "slopes"

    def propose(self, turn: Turn, swarm: Swarm, cursor: Array) -> tuple[Swarm, Array]:
        return swarm, swarm.memory.descents.trial

    def accept(
        self, turn: Turn, swarm: Swarm, cursor: Array, points: Points, details: Details
    ) -> tuple[Swarm, int]:
        descents, rounds, progress, fresh, evidence = swarm.memory
        count = len(swarm.position)
        descents = barrier(batch.advance(self.frame, descents, points, details, self.optax))
        leader = swarm.leader.improved_by(points.best())
        position, personal = self._credited(swarm, rounds, points)

        # A descent ends at its minimum, or when it gains too slowly to catch the leader.
        feasible = True if leader.violation is None else leader.violation == 0
        gap = jnp.where(feasible, jnp.maximum(descents.level - leader.fun, 0), 0)
        # One that is on its way back to the leader need not go all the way.
        gap += jnp.where(gap > 0, _SAME / _CLOSER * abs(leader.fun), 0)
        gain = jnp.where(descents.gain > descents.noise, descents.gain, 0)
        decay = self._decay(descents, gain)
        progress = decay * progress + (1 - decay) * ratio(gain, gain + gap)
        progress = jnp.where(descents.steps == 1, 1, progress)
        progress, ended = barrier((progress, descents.done | (progress < _SLOW)))
        evidence = _updated_evidence(evidence, leader, descents, ended, fresh)

        # A slot whose descent has ended starts one for its next particle.
        rounds += ended.astype(jnp.int32)
        turns = rounds * self.size + jnp.arange(self.size, dtype=jnp.int32)
        x, afresh = starts.draw(
            turn.draws, self.frame, self.fitting, personal, leader, turns % count
        )
        if self.size < count:
            # Each particle's first descent is from its starting point, which may be the user's.
            x = select(turns < count, pick(personal.x, turns % count), x)
            afresh |= turns < count
        fresh = jnp.where(ended, afresh, fresh)
        memory = MemeticMemory(descents.restarted(ended, x), rounds, progress, fresh, evidence)
        return Swarm(position, swarm.velocity, personal, leader, memory), self.size

    def _decay(self, descents: Descent, gain: Array) -> Array | float:
        """The weight of the past in each descent's progress."""
        if self.optax is None:
            return _DECAY
        if not self.optax.has_line_search:
            return _FIRST_ORDER_DECAY
        # The points that a line search rejects on its way are not held against it.
        return jnp.where(self.optax.searching(descents) & (gain == 0), 1, _DECAY)

    def _credited(self, swarm: Swarm, rounds: Array, points: Points) -> tuple[Array, Points]:
        """The positions and personal bests, once each slot's point has gone to its particle."""
        count = len(swarm.position)
        if self.size == count:
            return points.x, swarm.personal.improved_by(points)
        places, slots = jnp.divmod(jnp.arange(count, dtype=jnp.int32), self.size)
        served, points = pick(rounds, slots) % (count // self.size) == places, points.take(slots)
        personal = swarm.personal.improved_by(points.only(served))
        return select(served, points.x, swarm.position), personal


def _updated_evidence(
    evidence: StoppingEvidence, leader: Points, descents: Descent, ended: Array, fresh: Array
) -> StoppingEvidence:
    """Count the descents that have just ended. A clearly better leader starts the count again."""
    tolerance = _SAME * abs(leader.fun) + _SAME_ROUNDINGS * descents.noise
    leading = descents.level <= leader.fun + tolerance
    margin = jnp.where(leading, tolerance, jnp.inf).min()
    violation = None if leader.violation is None else leader.violation * (1 + _SAME)
    improved = Points(leader.x, leader.fun + margin, violation).beats(evidence.best)
    counted = StoppingEvidence(
        evidence.best,
        evidence.ended + ended.sum(dtype=jnp.int32),
        evidence.confirmed + (ended & leading & fresh & ~descents.flat).sum(dtype=jnp.int32),
    )
    return select(improved, StoppingEvidence(leader, jnp.int32(0), jnp.int32(0)), counted)
