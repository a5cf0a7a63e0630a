"""For `stochastic="shared"`: an evolution strategy that compares only the points of one batch.

Mirrored samples estimate the slope, as in OpenAI's ES (Salimans et al., 2017), and each variable's
deviation adapts as in separable NES (Schaul, Glasmachers and Schmidhuber, 2011). There is no
learning rate. A step is a fixed share of the deviation, which grows while successive slopes agree
and shrinks when they do not. The answer is an average of the latest centres (Polyak and Juditsky,
1992).
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.core.boundary import clamp
from jaxpso.core.linalg import product
from jaxpso.core.points import Points
from jaxpso.core.pytree import select
from jaxpso.methods.protocol import Algorithm, Context, Situation

# These constants come from our own measurement, on the tasks of `scripts/studies/minibatches.py`.

# Without a width, a batch has between these sizes, and if it can, leaves room for so many of them.
_SMALLEST_BATCH, _LARGEST_BATCH, _ITERATIONS = 8, 128, 200
# The first deviation is half the width times `dims` to this power. None is ever above the second
# share of the width, and that of an integer is never below the third number.
_FIRST_POWER, _WIDEST, _WHOLE_DEVIATION = -0.2, 0.5, 0.3
# A step in deviations, the share of the last step that is kept, and that of the path of slopes.
_STEP, _MOMENTUM, _MEMORY = 0.35, 0.65, 0.9
# The rates at which the overall deviation, and each variable's share of it, adapt.
_SIZE_RATE, _SHAPE_RATE = 0.2, 0.03
# The rate at which it shrinks while the samples lie on both sides of a constraint. Those tasks have
# none, so this was measured on a bowl beside a wall and on a regression within a ball.
_BORDER_RATE = 0.4
# The deviation shrinks below this agreement. From the given iteration on that falls as 1 / t.
_LEAST_AGREEMENT, _SETTLED = 0.02, 100
# The answer averages about one part in so many of the run, and its value one in the second number.
_AVERAGED, _AVERAGED_VALUES = 7, 20


class MinibatchState(NamedTuple):
    """The centre, each variable's deviation, the last step, the path of slopes, and the answer."""

    centre: Array
    deviation: Array
    step: Array
    path: Array
    average: Array
    answer: Points


class MinibatchES(Algorithm):
    """A batch holds mirrored pairs, and then the average. It begins at `x0`, if it `has_x0`."""

    particles: int
    batch: int
    has_x0: bool

    _label = "auto: minibatch ES"

    @classmethod
    def of(cls, width: int | None, situation: Situation) -> "MinibatchES":
        """The strategy for a problem and its budget, with this many points a batch if given."""
        if width and width < 3:
            raise ValueError(
                f'With stochastic="shared", a step compares at least 3 points, not {width}. Raise '
                "the width."
            )
        budget, workers = situation.max_evaluations or math.inf, situation.workers or 1
        usual = min(budget / _ITERATIONS, _SMALLEST_BATCH * situation.problem.dims, _LARGEST_BATCH)
        batch = width or workers * math.ceil(max(usual, _SMALLEST_BATCH) / workers)
        particles = batch if width else int(min(batch, budget))
        return cls(max(particles, situation.starts), batch, situation.starts == 1)

    @property
    def _size(self) -> int:
        return self.batch

    def init(self, context: Context, points: Points) -> MinibatchState:
        first = points._pick(jnp.int32(0)) if self.has_x0 else points.best()
        first = select(jnp.isfinite(first.fun), first, points.best())
        deviation = context.width * min(context.dims**_FIRST_POWER / 2, _WIDEST)
        zero = jnp.zeros_like(first.x)
        return MinibatchState(first.x, deviation, zero, zero, first.x, first)

    def _normals(self, context: Context) -> Array:
        shape = (self.batch - 1) // 2, context.dims
        return context._draws.bell("minibatch", shape, context.lower.dtype)

    def ask(self, context: Context, state: MinibatchState) -> tuple[Array, MinibatchState]:
        y = state.deviation * self._normals(context)
        last = [state.centre[None]] * (1 - self.batch % 2) + [state.average[None]]
        x = jnp.concatenate([state.centre + y, state.centre - y, *last])
        return clamp(x, context.lower, context.upper), state

    def tell(self, context: Context, state: MinibatchState, points: Points) -> MinibatchState:
        z, box = self._normals(context), context._problem.box
        (pairs, dims), t = z.shape, (context.iteration + 1).astype(z.dtype)
        scores = [NormalDist().inv_cdf((rank + 0.5) / (2 * pairs)) for rank in range(2 * pairs)]
        plus, minus = jnp.asarray(scores, z.dtype)[points.head(2 * pairs).ranks()].reshape(2, -1)
        # Under pure chance, each coordinate of the slope would be standard normal.
        slope = product(_unit(minus - plus), z)

        # So few pairs catch only this share of the true slope.
        caught = pairs / (pairs + dims)
        agreement = jnp.clip(product(_unit(slope), _unit(state.path)) / math.sqrt(caught), -1, 1)
        growth = _SIZE_RATE * (agreement - _LEAST_AGREEMENT * jnp.minimum(_SETTLED / t, 1))
        if points.violation is not None:
            # The centre keeps about a deviation away from an active constraint.
            outside = (points.violation > 0).mean(dtype=z.dtype)
            growth -= _BORDER_RATE * outside * (1 - outside)
        shape = -_SHAPE_RATE * product(plus + minus, z**2 - 1) * math.sqrt(caught / (2 * pairs))
        deviation = state.deviation * jnp.exp(growth + shape - shape.mean())
        deviation = jnp.clip(
            deviation,
            jnp.finfo(z.dtype).eps * abs(state.centre),
            box._lengthened(_WIDEST * context.width, state.centre),
        )
        if (whole := context._problem._integrality) is not None:
            deviation = jnp.where(whole, jnp.maximum(deviation, _WHOLE_DEVIATION), deviation)

        step = _MOMENTUM * state.step + (1 - _MOMENTUM) * slope
        centre = state.centre + _STEP * math.sqrt(1 - caught) * deviation * step
        centre = clamp(centre, context.lower, context.upper)
        # On a plateau without values there is no slope, so the search goes to any point with one.
        best = points.best()
        lost = ~jnp.isfinite(state.answer.fun) & jnp.isfinite(best.fun)
        centre, average = (jnp.where(lost, best.x, x) for x in (centre, state.average))
        average += (centre - average) * _AVERAGED / (t - 1 + _AVERAGED)
        answer = _answer(state.answer, points, _AVERAGED_VALUES / (t - 1 + _AVERAGED_VALUES))
        return MinibatchState(
            centre, deviation, step, _MEMORY * state.path + slope, average, answer
        )

    def _answer(self, state: MinibatchState, best: Points) -> Points:
        return state.answer


def _answer(before: Points, points: Points, rate: Array) -> Points:
    """The average, or the batch's best if that is more feasible, with the mean of recent values."""
    own, best = points._pick(jnp.int32(len(points.x) - 1)), points.best()
    sound = jnp.isfinite(own.fun)
    if own.violation is not None:
        sound &= own.violation <= best.violation
    answer = select(sound, own, best)
    mean = before.fun + rate * (answer.fun - before.fun)
    answer = answer._replace(fun=jnp.where(jnp.isfinite(mean), mean, answer.fun))
    # A batch in which all points fail leaves the answer as it was.
    return select(best.fun == jnp.inf, before, answer)


def _unit(vector: Array) -> Array:
    return vector / jnp.maximum(jnp.linalg.norm(vector), jnp.finfo(vector.dtype).tiny)
