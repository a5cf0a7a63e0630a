"""A swarm of local minima: trials come from the personal bests, and each one descends."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, tree

from jaxpso.core.barrier import barrier
from jaxpso.core.checks import LARGEST_COUNT, whole
from jaxpso.core.points import Points, pick
from jaxpso.core.pytree import assign, evolve, select, static
from jaxpso.methods.memetic import starts
from jaxpso.methods.memetic.descent import Descent, Frame, ratio
from jaxpso.methods.memetic.differences import Stencil
from jaxpso.methods.memetic.optax_descent import GradientTransformation, OptaxDescent, is_optimizer
from jaxpso.methods.memetic.polish import advance, begin
from jaxpso.methods.protocol import Algorithm, Context, Situation, Stage, leader_as_answer
from jaxpso.methods.rescoring import refusal
from jaxpso.problems.problem import SHARED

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


class MemeticState(NamedTuple):
    """The state of the memetic method. `descents` and the next three have a row for each slot.

    Attributes:
        position: Each particle's latest point.
        personal: Its best one.
        leader: The best of all.
        descents: The descents that are under way.
        rounds: How many descents have ended in the slot.
        progress: A moving average of the share of its gap to the leader that a step closes.
        fresh: Whether the descent's start owed nothing to the swarm.
        evidence: What decides when the run ends.
    """

    position: Array
    personal: Points
    leader: Points
    descents: Descent
    rounds: Array
    progress: Array
    fresh: Array
    evidence: StoppingEvidence


class Memetic(Algorithm):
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

    particles: int = 8
    patience: int | None = None
    descent: GradientTransformation | None = static(default=None)

    _settings: ClassVar[DescentSettings]
    _reads, _label = "slopes", "memetic"
    _answer = leader_as_answer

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
        if situation.problem.stochastic == SHARED:
            raise ValueError(refusal(self))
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

    @property
    def _size(self) -> int:
        return self._settings.slots

    def _stages(self, ahead: bool) -> tuple[Stage, ...]:
        return tuple(map(self._settings.stencil.stage, super()._stages(ahead)))

    def _place(self, context: Context, x: Array) -> Array:
        return starts.spread(context._draws, Frame.of(context._problem), self._settings.fitting, x)

    def _converged(self, state: MemeticState) -> Array | None:
        patience = self.patience or (_FIT_PATIENCE if self._settings.fitting else None)
        if patience is None:
            return None
        best, ended, confirmed = state.evidence
        enough = min(patience * len(best.x), LARGEST_COUNT)
        ended = jnp.where(best.fun < jnp.inf, ended, ended // _PATIENCE_WITH_FAILURES)
        return (ended >= enough) | (ended >= enough // _CONFIRMED_SPEEDUP) & (
            confirmed >= _CONFIRMATIONS
        )

    def init(self, context: Context, points: Points) -> MemeticState:
        first, details = tree.map(lambda a: a[: self._size], (points, context._details))
        descents = begin(first, details, self._settings.optax)
        leader, zero = points.best(), jnp.int32(0)
        slots = descents, descents.steps, jnp.ones_like(descents.level), ~descents.done
        return MemeticState(points.x, points, leader, *slots, StoppingEvidence(leader, zero, zero))

    def ask(self, context: Context, state: MemeticState) -> tuple[Array, MemeticState]:
        """A step in each slot. Slot `i` serves particles `i`, `i + slots`, ... in turn."""
        return state.descents.trial, state

    def tell(self, context: Context, state: MemeticState, points: Points) -> MemeticState:
        *_, descents, rounds, progress, fresh, evidence = state
        count, frame = self.particles, Frame.of(context._problem)
        descents = barrier(advance(context, descents, points, self._settings.optax))
        leader = state.leader.improved_by(points.best())
        position, personal = self._credited(state, rounds, points)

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
        turns = rounds * self._size + jnp.arange(self._size, dtype=jnp.int32)
        x, afresh = starts.draw(
            context._draws, frame, self._settings.fitting, personal, leader, turns % count
        )
        if self._size < count:
            # Each particle's first descent is from its starting point, which may be the user's.
            x = select(turns < count, pick(personal.x, turns % count), x)
            afresh |= turns < count
        fresh = jnp.where(ended, afresh, fresh)
        slots = descents.restarted(ended, x), rounds, progress, fresh
        return MemeticState(position, personal, leader, *slots, evidence)

    def _decay(self, descents: Descent, gain: Array) -> Array | float:
        """The weight of the past in each descent's progress."""
        if (optax := self._settings.optax) is None:
            return _DECAY
        if not optax.has_line_search:
            return _FIRST_ORDER_DECAY
        # The points that a line search rejects on its way are not held against it.
        return jnp.where(optax.searching(descents) & (gain == 0), 1, _DECAY)

    def _credited(self, state: MemeticState, rounds: Array, points: Points) -> tuple[Array, Points]:
        """The positions and personal bests, once each slot's point has gone to its particle."""
        count = len(state.position)
        if self._size == count:
            return points.x, state.personal.improved_by(points)
        places, slots = jnp.divmod(jnp.arange(count, dtype=jnp.int32), self._size)
        served, points = pick(rounds, slots) % (count // self._size) == places, points._pick(slots)
        personal = state.personal.improved_by(points.only(served))
        return select(served, points.x, state.position), personal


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
