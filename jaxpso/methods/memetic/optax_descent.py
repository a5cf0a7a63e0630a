"""Any Optax optimizer as a descent, projected onto the box.

An optimizer is a pair of closures, so two calls of `optax.adam(1e-3)` give unequal objects. What
they close over is equal, though, and that is what they are known by here.

A line search calls the objective from inside `update`, but a method may only ask for points. So the
search is given a stand-in, which knows the points that have been evaluated and calls any other one
perfect. The search stops at the first such point, and that is the next trial. Once it has been
evaluated, the same update is replayed, until it ends at a point that is known. Optax thus takes the
steps that it would take in a plain loop, and every evaluation goes through the driver.

Under constraints, an infeasible point descends on its violation instead of its value, as in
Polyak's switching subgradient method.
"""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Number
from types import FunctionType, NoneType
from typing import NamedTuple, Protocol, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.core.linalg import product
from jaxpso.core.points import Points
from jaxpso.core.pytree import evolve, select
from jaxpso.core.reach import parts, walk
from jaxpso.core.types import PyTree
from jaxpso.methods.memetic.descent import Descent, Frame, epsilon, finite
from jaxpso.problems.box import Box, TreeLayout
from jaxpso.problems.problem import Details

_PLAIN = (NoneType, str, bytes, Number, np.generic, np.dtype, np.ndarray, jax.Array)
_DIGEST_LENGTH = 10
# Transformations that would only lengthen a label.
_UNREMARKABLE = ("chain", "identity", "with_extra_args_support")


class GradientTransformation(Protocol):
    """Optax's type of that name, or a wrapper such as `optax.MultiSteps`."""

    @property
    def init(self) -> Callable[..., PyTree]: ...
    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def is_optimizer(value: object) -> TypeGuard[GradientTransformation]:
    """Whether it is an Optax optimizer. Optax need not be imported to find out."""
    has_both = all(callable(getattr(value, name, None)) for name in ("init", "update"))
    return has_both and not isinstance(value, type)


def optimizer_digest(optimizer: GradientTransformation) -> str:
    """A digest of its transformations and their settings, which is the same in every process."""
    total = hashlib.sha256()
    for item in _walk(optimizer):
        total.update(_spelling(item) + b"\0")
    return total.hexdigest()[:_DIGEST_LENGTH]


def optimizer_label(optimizer: GradientTransformation) -> str:
    """Its transformations and its digest, such as `adam+scale(-0.01) #0123456789`."""
    names = []
    for item in _walk(optimizer):
        if isinstance(item, FunctionType) and item.__name__ in ("update", "update_fn"):
            name = item.__qualname__.partition(".")[0]
            step = inspect.getclosurevars(item).nonlocals.get("step_size")
            if name not in _UNREMARKABLE:
                names.append(name.removeprefix("scale_by_") + f"({step})" * isinstance(step, float))
    return f"{'+'.join(names) or 'optax'} #{optimizer_digest(optimizer)}"


def _walk(optimizer: GradientTransformation) -> Iterator[object]:
    """All that is within reach, first part first, each followed by the number of its parts."""
    for item, count in walk(optimizer, lambda item: _parts(item)[::-1], deepest=math.inf):
        yield from [item] if count is None or isinstance(item, _PLAIN) else [item, count]


def _parts(item: object) -> list[object]:
    if isinstance(item, _PLAIN):
        return []
    if isinstance(item, type):  # A class may serve as a holder of settings.
        return [*parts(item, thorough=True), *(a for a in vars(item).values() if np.isscalar(a))]
    if not isinstance(item, FunctionType) and hasattr(item, "__wrapped__"):  # By `jax.jit`.
        return [item.__wrapped__]
    return list(parts(item, thorough=True))


def _spelling(item: object) -> bytes:
    """What an object is, apart from its parts."""
    if isinstance(item, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(cast(jax.Array, item)) if is_key else item)
        return f"{array.dtype}{array.shape}".encode() + array.tobytes()
    if isinstance(item, _PLAIN):
        return repr(item).encode()
    return (item if isinstance(item, FunctionType) else type(item)).__qualname__.encode()


# A line search is cut short after this many points. That of `optax.lbfgs` takes at most 20.
_LONGEST_SEARCH = 31
# Optax computes a point twice, in its search and as an update. They agree to this many roundings.
_SAME_POINT = 2


class Sample(NamedTuple):
    """An evaluated point, or several. If it is infeasible, `gradient` is its violation's."""

    point: Points
    gradient: Array

    def take(self, index: Array | int) -> "Sample":
        """One of several."""
        return jax.tree.map(lambda a: a[index], self)

    def repeated(self, count: int) -> "Sample":
        """So many copies of one."""
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), self)


class Update(NamedTuple):
    """An update of the optimizer that is under way.

    Attributes:
        state: The arrays of the optimizer's state before it.
        samples: The point that it starts from, and then those that its line search has tried. The
            spare rows repeat the first.
        size: How many of those there are.
        first: Whether the state is new.
    """

    state: list[Array]
    samples: Sample
    size: Array
    first: Array


class OptaxModel(NamedTuple):
    """The update that is under way, and the descent's best point, which need not be its last."""

    update: Update
    best: Points


@dataclasses.dataclass(frozen=True)
class OptaxDescent:
    """An optimizer on the parameters of one `layout`. Equal ones share their compiled programs."""

    optimizer: GradientTransformation = dataclasses.field(compare=False)
    digest: str
    layout: TreeLayout
    takes_extra_args: bool = True
    has_line_search: bool = False

    @classmethod
    def of(cls, optimizer: GradientTransformation, box: Box) -> "OptaxDescent":
        """Try the optimizer, as it is now, on the shapes of these parameters."""
        descent = cls(optimizer, optimizer_digest(optimizer), box._layout)
        try:
            return descent._rehearsed(box.dims)
        except Exception as error:
            # Some refuse the extra arguments that they do not use, rather than ignore them.
            with suppress(Exception):
                return evolve(descent, takes_extra_args=False)._rehearsed(box.dims)
            raise ValueError(
                f"The Optax optimizer fails on these parameters: {type(error).__name__}: {error}\n"
                "It must work under jax.jit, on parameters that are shaped like the bounds, with "
                "no other extra arguments than value, grad and value_fn."
            ) from error

    def _rehearsed(self, dims: int) -> "OptaxDescent":
        """Trace one step, which shows whether the optimizer calls the objective."""
        calls: list[None] = []

        def value_fn(x: Array) -> Array:
            calls.append(None)
            return x.sum()

        x = jax.ShapeDtypeStruct((dims,), jnp.result_type(float))
        jax.eval_shape(lambda x: self._apply(self._init(x), x, x.sum(), x, value_fn), x)
        return evolve(self, has_line_search=bool(calls))

    def blank(self, point: Points, details: Details) -> OptaxModel:
        """A model that knows nothing."""
        return OptaxModel(
            self._first(Sample(point, jnp.zeros_like(point.x, point.fun.dtype))), point
        )

    def step(self, frame: Frame, descent: Descent, point: Points, details: Details) -> Descent:
        """Take in the evaluated trial, and aim the next."""
        (update, before), first = descent.model, descent.steps == 0
        sample = Sample(point, _gradient(point, details))
        if self.has_line_search:
            samples = jax.tree.map(lambda a, b: a.at[update.size].set(b), update.samples, sample)
            update = update._replace(samples=samples, size=update.size + 1)
            update, trial, done = self._search(frame, select(first, self._first(sample), update))
        else:
            update = select(first, self._first(sample), self._from(sample, update.state))
            trial, state = self._replay(frame, update)
            update = update._replace(state=state)
            # A warm-up or an accumulation of gradients also stands still, but only for a while.
            stationary = frame.held(point.x, sample.gradient) | (sample.gradient == 0)
            done = stationary.all() & (trial == point.x).all()

        x, start = update.samples.point.x[0], update.samples.point.fun[0]
        done |= ~jnp.isfinite(start) | ~jnp.isfinite(trial).all()
        best = select(first, point, before.improved_by(point))
        gain = jnp.where(first, 0, finite(_merit(before, before) - _merit(best, before)))
        noise = epsilon(best.fun) * abs(finite(best.fun))
        trial, model = jnp.where(done, x, trial), OptaxModel(update, best)
        return Descent(
            x, trial, descent.steps + 1, best.fun, gain, noise, done, descent.flat, model
        )

    def searching(self, descents: Descent) -> Array:
        """Which of these descents are in the midst of a line search."""
        return descents.model.update.size > 1

    def _search(self, frame: Frame, update: Update) -> tuple[Update, Array, Array]:
        """Play updates until one wants a new point. Gives it, that point, and whether none does.

        An update that finds nothing lower may have been misled by the faces of the box, so the
        optimizer starts again with a new state. If that finds nothing either, the descent is done.
        """

        def play(carry: tuple[Update, Array, Array, Array]) -> tuple[Update, Array, Array, Array]:
            update = carry[0]
            trial, state = self._replay(frame, update)
            known, index = _find(update.samples, trial)
            lost, full = ~jnp.isfinite(trial).all(), update.size > _LONGEST_SEARCH
            start, end = update.samples.take(0), update.samples.take(jnp.where(known, index, -1))
            lower = end.point.beats(start.point)
            following = self._from(select(lower, end, start), state)
            failed = (known | lost) & ~lower
            following = select(failed, self._first(start), following)
            over, done = known | lost | full, failed & update.first
            return select(over, following, update), trial, done, over & ~done

        carry = update, update.samples.point.x[0], jnp.bool_(False), jnp.bool_(True)
        return lax.while_loop(lambda carry: carry[-1], play, carry)[:3]

    def _replay(self, frame: Frame, update: Update) -> tuple[Array, list[Array]]:
        """Where the update leads, as far as its samples tell, and the state after it."""
        start, gradient = update.samples.take(0)
        held = frame.held(start.x, gradient) & ((gradient != 0) | (frame.width == 0))
        x = start.x.astype(gradient.dtype)

        def project(y: Array) -> Array:
            inside = jnp.where(y < frame.lower, frame.lower, y)
            return jnp.where(held, x, jnp.where(y > frame.upper, frame.upper, inside))

        def value_fn(y: Array) -> Array:
            y = project(y)
            known, index = _find(update.samples, lax.stop_gradient(y).astype(start.x.dtype))
            point, slopes = update.samples.take(index)
            value = jnp.where(known, _merit(point, start), -jnp.inf)
            slopes = jnp.where(known & (_infeasible(point) == _infeasible(start)), slopes, 0)
            return value + (slopes * (y - lax.stop_gradient(y))).sum()

        free = jnp.where(held, 0, gradient)
        y, state = self._apply(update.state, x, _merit(start, start), free, value_fn)
        return project(y).astype(start.x.dtype), state

    def _first(self, sample: Sample) -> Update:
        """The first update of a descent from this sample."""
        state = self._init(sample.point.x.astype(sample.gradient.dtype))
        return self._from(sample, state)._replace(first=jnp.bool_(True))

    def _from(self, sample: Sample, state: list[Array]) -> Update:
        samples = sample.repeated(1 + _LONGEST_SEARCH * self.has_line_search)
        return Update(state, samples, jnp.int32(1), jnp.bool_(False))

    def _init(self, x: Array) -> list[Array]:
        return [_storable(leaf) for leaf in jax.tree.leaves(self.optimizer.init(self._tree(x)))]

    def _apply(
        self,
        state: list[Array],
        x: Array,
        value: Array,
        gradient: Array,
        value_fn: Callable[[Array], Array],
    ) -> tuple[Array, list[Array]]:
        """One step of a plain Optax loop, from flat arrays to flat arrays."""
        import optax

        params, grad = self._tree(x), self._tree(gradient)
        likes, structure = jax.tree.flatten(self.optimizer.init(params))
        before = jax.tree.unflatten(structure, map(_restored, state, likes))
        extra = {"value": value, "grad": grad, "value_fn": lambda params: value_fn(_flat(params))}
        updates, after = self.optimizer.update(
            grad, before, params, **extra if self.takes_extra_args else {}
        )
        pairs = zip(jax.tree.leaves(after), state, strict=True)
        state = [_storable(new).astype(old.dtype).reshape(old.shape) for new, old in pairs]
        return _flat(optax.apply_updates(params, updates)), state

    def _tree(self, x: Array) -> PyTree:
        return self.layout.structure.unflatten(self.layout.split(x))


def _flat(params: PyTree) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)])


def _storable(leaf: Array) -> Array:
    """A part of an optimizer's state in a type that NumPy has, so that a checkpoint can hold it."""
    leaf = jnp.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32) if is_float else leaf.dtype)


def _restored(stored: Array, like: Array) -> Array:
    """The inverse of `_storable`."""
    like = jnp.asarray(like)
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
    return stored.astype(like.dtype)


def _gradient(point: Points, details: Details) -> Array:
    """The gradient of the value, or of the violation where there is one."""
    limits, residuals, slopes = details.constraints, details.residuals, details.slopes
    assert slopes is not None
    gradient = finite(slopes.objective)
    if residuals is not None:
        gradient = 2 * product(gradient, residuals)
    if limits is not None:
        assert slopes.constraints is not None
        side = jnp.sign(limits.value - jnp.clip(limits.value, limits.lower, limits.upper))
        outward = product(finite(slopes.constraints), finite(side))
        gradient = jnp.where(_infeasible(point), outward, gradient)
    return finite(gradient).astype(point.fun.dtype)


def _infeasible(point: Points) -> Array:
    return jnp.bool_(False) if point.violation is None else point.violation > 0


def _merit(point: Points, start: Points) -> Array:
    """What a step from `start` is to lower. From a feasible start, it must stay feasible."""
    if point.violation is None:
        return point.fun
    value = jnp.where(_infeasible(point), jnp.inf, point.fun)
    return jnp.where(_infeasible(start), point.violation, value)


def _find(samples: Sample, x: Array) -> tuple[Array, Array]:
    """Whether `x` has been evaluated, and the row of the nearest sample that it could be."""
    known = samples.point.x
    gaps = abs(known - x[None])
    same = (gaps <= _SAME_POINT * epsilon(x) * (abs(known) + abs(known[:1]))).all(axis=1)
    return same.any(), jnp.argmin(jnp.where(same, gaps.sum(axis=1), jnp.inf))
