"""The search for small budgets: an evolution strategy whose samples are ranked by a surrogate.

Only the most promising samples are evaluated. The better the surrogate predicted the last batch,
the faster the strategy follows it. The nearest relative is lq-CMA-ES (Hansen, 2019).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.core.boundary import fold
from jaxpso.core.draws import Draws
from jaxpso.core.linalg import in_turn, product
from jaxpso.core.points import Points, first, pick
from jaxpso.core.pytree import select, when
from jaxpso.methods.auto.es import EvolutionStrategy, unfold
from jaxpso.methods.auto.lagrangian import Lagrangian
from jaxpso.methods.auto.search import (
    Plateau,
    Ranking,
    Search,
    constraints_of,
    discovery_deviation,
    uniform_points,
)
from jaxpso.methods.auto.surrogate import Archive, Surrogate, Whitening
from jaxpso.methods.auto.variables import Variables
from jaxpso.methods.protocol import Context
from jaxpso.problems.constraints import Limited

# These constants come from our own measurement.

# The samples that the surrogate ranks in an iteration.
_SAMPLES = 48
# The deviation that the strategy starts with, in widths of the box.
_FIRST_DEVIATION = 0.16
# The Newton step on the surrogate has this damping, relative to the size of the gradient.
_NEWTON_DAMPING = 0.025
# The longest such step, and the longest sample toward it, in deviations for each variable.
_LONGEST_NEWTON_STEP, _LONGEST_INJECTED_STEP = 12, 1.5
# The population factor is `6 * error ** 1.3`, from 1 to 6: a poor surrogate is followed slowly.
_LARGEST_FACTOR, _FACTOR_POWER = 6, 1.3
# The error of one batch counts only within these limits.
_LEAST_ERROR, _LARGEST_ERROR = 0.01, 100
# A log error from 0 to 1 narrows the strategy, at up to this rate.
_NARROWING_RATE = 0.08
# With noise it widens the strategy instead, at up to this rate, and it starts this much below 0.
_WIDENING_RATE, _WIDENING_OFFSET = 0.1, 0.5
# With noise, mirrored samples are evaluated in place of the best ones above this log error.
_MIRRORED_ABOVE = -1.5
# In each iteration, the centre moves this share of the way to the best point.
_PULL_TO_BEST = 0.2
# The strategy restarts after this many evaluations for each variable without a better point, or
# under constraints after this many times as many.
_PATIENCE, _CONSTRAINED_PATIENCE = 20, 3
# It also restarts if its samples differ by no more than this many rounding errors, or if its best
# point is this many spreads above the leader.
_FLAT_ROUNDINGS, _HOPELESS_SPREADS = 4, 1000

# A step shorter than this has no reliable direction.
_SHORTEST_STEP = 1e-10


class StrategyRun(NamedTuple):
    """One run of the evolution strategy, from a restart to the next.

    Attributes:
        strategy: The evolution strategy.
        lagrangian: What ranks its samples under constraints, or None without any.
        best: The best point that it has evaluated.
        idle: The iterations since it found that point.
    """

    strategy: EvolutionStrategy
    lagrangian: Lagrangian | None
    best: Points
    idle: Array


class SurrogateState(NamedTuple):
    """The state of the surrogate search.

    Attributes:
        leader: The best point so far.
        run: The run of the strategy that is under way.
        archive: The latest evaluated points, to which the surrogate is fitted.
        log_error: A moving average of the logarithm of the surrogate's error, in spreads.
        expected: The predicted merits of the batch that is being evaluated, shaped `(batch,)`.
        spread: How far the median sample was predicted to lie above the best one.
        limits: One row of the constraints, kept for their limits, or None without any.
        plateau: Whether the run has seen anything but ties and failures.
    """

    leader: Points
    run: StrategyRun
    archive: Archive
    log_error: Array
    expected: Array
    spread: Array
    limits: Limited | None
    plateau: Plateau


class SurrogateES(Search):
    """A search whose surrogate is fitted to the last `archive_size` points."""

    archive_size: int

    _label = "auto: model"

    def _place(self, context: Context, x: Array) -> Array:
        """A Latin hypercube: each variable has one point in each of as many slices."""
        variables = Variables.of(context._problem)
        keys = context.uniform("slices", x.shape)
        slices = (keys[:, None] > keys[None]).sum(axis=1, dtype=x.dtype)
        start = variables.box._start
        fractions = (slices + (x - start.lower[None]) / variables.unit[None]) / len(x)
        x = jnp.minimum(variables.anywhere(fractions), start.upper[None])
        return super()._place(context, x)

    def init(self, context: Context, points: Points) -> SurrogateState:
        leader, values, lagrangian, limits = points.best(), _values(points, context), None, None
        if self.constrained:
            lagrangian = Lagrangian.new(constraints_of(context))
            limits = jax.tree.map(lambda a: a[:1], constraints_of(context))
        deviation, zero = jnp.asarray(_FIRST_DEVIATION, points.x.dtype), jnp.zeros_like(leader.fun)
        strategy = EvolutionStrategy.around(Variables.of(context._problem), leader.x, deviation)
        archive = Archive.empty(self.archive_size, points.x, values)
        return SurrogateState(
            leader=leader,
            run=StrategyRun(strategy, lagrangian, leader, jnp.int32(0)),
            archive=archive.add(context._problem._snap(points.x), values),
            log_error=0 * deviation,
            expected=jnp.tile(zero, self.batch),
            spread=zero,
            limits=limits,
            plateau=Plateau.of(points, self.noisy),
        )

    def ask(self, context: Context, state: SurrogateState) -> tuple[Array, SurrogateState]:
        variables, draws = self.variables, context._draws
        strategy, lagrangian, best, _ = run = state.run

        origin = fold(variables.box, strategy.centre[None])[0]
        if variables.whole is not None:
            origin = jnp.where(variables.whole, context._problem._snap(best.x), origin)
        whitening = Whitening(variables, origin, in_turn(jnp.linalg.inv, strategy.shape))
        surrogate = Surrogate.fit(whitening, state.archive, self.noisy)

        # The surrogate's minimum is a candidate, and the first pair of samples points at it.
        minimum = self._newton_step(surrogate, strategy, lagrangian, state.limits)
        toward = (unfold(variables, minimum) - strategy.centre) / variables.unit
        toward = product(jnp.where(variables.options > 0, 0, toward), whitening.inverse)
        z = strategy.normals(draws, _SAMPLES)
        pairs = strategy.pairs(z.at[0].set(_at_most(toward, _LONGEST_INJECTED_STEP, z[0])))
        x = jnp.vstack([strategy.samples(variables, draws, pairs), minimum[None]])
        exploring = self.exploring(state)
        x = when(exploring, lambda old: uniform_points(variables, draws, len(old)), x)
        x = context._problem._snap(self.confine(draws, x))

        # The strategy learns from the predicted ranks, before anything is evaluated.
        values = surrogate(x)
        factor = _LARGEST_FACTOR * jnp.exp(_FACTOR_POWER * state.log_error)
        factor = jnp.clip(factor, 1, _LARGEST_FACTOR)
        scored = Points.scored(x, values[:, 0], None)
        if lagrangian is not None and state.limits is not None:
            constraints = _constraints(state.limits, values + surrogate.base[None])
            lagrangian, scored = self.by_merit(lagrangian, scored, constraints, factor)
        ranks, _, spread = Ranking.of(scored.head(_SAMPLES))
        strategy = strategy.learn(variables, pairs, x[:_SAMPLES], ranks, factor, factor > 1)

        # On a plateau the surrogate knows nothing, so it must not choose among the uniform draws.
        rows = self._worth_evaluating(scored.only(~exploring), state.archive)
        if self.noisy:
            # The best lie close together, where noise hides the slope. Mirrored samples show it.
            pair, side = np.divmod(np.arange(self.batch, dtype=np.int32), 2)
            mirrored = 1 + pair + side * (_SAMPLES // 2)
            rows = jnp.where(state.log_error > _MIRRORED_ABOVE, mirrored, rows)
        state = state._replace(
            run=run._replace(strategy=strategy, lagrangian=lagrangian),
            expected=_merit(lagrangian, state.limits, pick(values, rows) + surrogate.base[None]),
            spread=spread,
        )
        return pick(x, rows), state

    def tell(self, context: Context, state: SurrogateState, points: Points) -> SurrogateState:
        run, values, found = state.run, _values(points, context), points.best()
        leader = state.leader.improved_by(found)
        run = run._replace(
            best=run.best.improved_by(found), idle=jnp.where(found.beats(run.best), 0, run.idle + 1)
        )

        merit = _merit(run.lagrangian, state.limits, values)
        error = (abs(merit - state.expected)[1:].mean() / state.spread).astype(points.x.dtype)
        error = jnp.clip(jnp.nan_to_num(error, nan=1), _LEAST_ERROR, _LARGEST_ERROR)
        log_error = jnp.where(self.exploring(state), 0, (state.log_error + jnp.log(error)) / 2)

        run, ended = self._steered(run, log_error, state.spread, leader, points)
        run = select(ended, self._restarted(context._draws, run), run)
        run = when(self.exploring(state), lambda old: self._following(context, old, leader), run)
        return state._replace(
            leader=leader,
            run=run,
            archive=state.archive.add(points.x, values),
            log_error=log_error,
            plateau=state.plateau.after(points, leader, self.noisy),
        )

    def _steered(
        self, run: StrategyRun, log_error: Array, spread: Array, leader: Points, batch: Points
    ) -> tuple[StrategyRun, Array]:
        """Correct the strategy by what the true values showed, and say whether its run is over."""
        (strategy, lagrangian, best, idle), noisy = run, self.noisy
        rounding = _FLAT_ROUNDINGS * jnp.finfo(spread.dtype).eps
        ended = ~(spread > rounding * abs(best.fun)) | ~jnp.isfinite(strategy.centre).all()

        # Where the surrogate fails, look more closely; but where noise drowns it, more widely.
        zoom = -_NARROWING_RATE * jnp.clip(log_error, 0, 1)
        if noisy:
            # A failure is not noise, but ground from which to draw back.
            widening = _WIDENING_RATE * jnp.clip(log_error + _WIDENING_OFFSET, 0, 1)
            zoom = jnp.where((batch.fun == jnp.inf).any(), zoom, widening)
        strategy = strategy._replace(shape=strategy.shape * jnp.exp(zoom))

        if not noisy:
            patience = (
                _PATIENCE * len(best.x) * (1 if lagrangian is None else _CONSTRAINED_PATIENCE)
            )
            ended |= idle * self.batch > patience
        if lagrangian is None and not noisy:
            pull = jnp.where(
                best.fun < jnp.inf, unfold(self.variables, best.x) - strategy.centre, 0
            )
            strategy = strategy._replace(centre=strategy.centre + _PULL_TO_BEST * pull)
            ended |= _HOPELESS_SPREADS * spread < best.fun - leader.fun
        return run._replace(strategy=strategy), ended

    def _restarted(self, draws: Draws, old: StrategyRun) -> StrategyRun:
        """A new run from a random point."""
        dims, dtype = len(old.best.x), old.best.x.dtype
        x = self.variables.interior(draws.uniform("restart", (1, dims), dtype))[0]
        return StrategyRun(
            EvolutionStrategy.around(self.variables, x, jnp.asarray(_FIRST_DEVIATION, dtype)),
            jax.tree.map(jnp.zeros_like, old.lagrangian),
            old.best._replace(x=x).only(jnp.array(False)),
            jnp.int32(0),
        )

    def _following(self, context: Context, old: StrategyRun, leader: Points) -> StrategyRun:
        """A new run, ready to follow up whatever the uniform draws have found."""
        deviation = discovery_deviation(context, self.batch, leader.x)
        strategy = EvolutionStrategy.around(self.variables, leader.x, deviation)
        lagrangian = jax.tree.map(jnp.zeros_like, old.lagrangian)
        return StrategyRun(strategy, lagrangian, leader, jnp.int32(0))

    def _newton_step(
        self,
        surrogate: Surrogate,
        strategy: EvolutionStrategy,
        lagrangian: Lagrangian | None,
        limits: Limited | None,
    ) -> Array:
        """The point that one damped Newton step on the surrogate gives, in the real variables."""
        variables, origin = self.variables, surrogate.whitening.origin
        width = variables.width
        width = width if variables.whole is None else jnp.where(variables.whole, 0, width)

        def point(z: Array) -> Array:
            return origin + width * product(z, strategy.shape)

        def merit(z: Array) -> Array:
            values = surrogate(point(z)[None]) + surrogate.base[None]
            return _merit(lagrangian, limits, values)[0]

        def slope(z: Array) -> tuple[Array, Array]:
            return (jax.grad(merit)(z),) * 2

        curvature, gradient = jax.jacfwd(slope, has_aux=True)(jnp.zeros_like(origin))
        damping = _NEWTON_DAMPING * jnp.sqrt((gradient**2).mean())
        damped = curvature + damping * jnp.eye(len(origin), dtype=origin.dtype)
        z = -in_turn(jnp.linalg.solve, damped, gradient)
        z = _at_most(z, _LONGEST_NEWTON_STEP, jnp.zeros_like(origin))
        return jnp.clip(point(z), variables.box.lower, variables.box.upper)

    def _worth_evaluating(self, scored: Points, archive: Archive) -> Array:
        """The rows of the best candidates, new ones first. The first sample only steers."""
        x, count = scored.x, len(scored.x)
        same = (x[:, None] == x[None]).all(axis=-1) & np.tri(count, k=-1, dtype=bool)
        known = same[:, 1:].any(axis=1) | (np.arange(count) == 0)
        if not self.noisy:
            archived = (x[:, None] == archive.x[None]).all(axis=-1) & archive.filled[None]
            known |= archived.any(axis=1)
        places = scored.ranks() + count * known.astype(jnp.int32)
        ranks = Points(x, places).ranks()
        return first(ranks[None] == np.arange(self.batch, dtype=np.int32)[:, None])


def _values(points: Points, context: Context) -> Array:
    """What the surrogate predicts: a column for the objective, then one for each constraint."""
    fun = points.fun[:, None]
    return fun if context._details is None else jnp.hstack([fun, constraints_of(context).value])


def _constraints(limits: Limited, values: Array) -> Limited:
    return limits._replace(value=values[:, 1:])


def _merit(lagrangian: Lagrangian | None, limits: Limited | None, values: Array) -> Array:
    if lagrangian is None or limits is None:
        return values[:, 0]
    return lagrangian.merit(values[:, 0], _constraints(limits, values))


def _at_most(z: Array, deviations: float, otherwise: Array) -> Array:
    """Shorten a step to this many deviations a variable. One that is zero or NaN is replaced."""
    length = jnp.sqrt((z**2).mean())
    sound = (length > _SHORTEST_STEP) & (length < jnp.inf)
    return jnp.where(sound, z * jnp.minimum(1, deviations / length), otherwise)
