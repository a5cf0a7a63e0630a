"""For `stochastic="shared"`: a first stage that evaluates every remembered point on the new data.

A method then compares only values of one iteration, without knowing of it. The points are found as
the `Points` in its state.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.core.points import Points
from jaxpso.core.types import PyTree
from jaxpso.methods.protocol import Algorithm, Context, Stage
from jaxpso.methods.shrinking import shrinks


def stage_of(method: Algorithm) -> Stage:
    """Its state is a pair: the method's own, and the run's best point."""

    def held(both: PyTree) -> list[Points]:
        found = [leaf for leaf in jax.tree.leaves(both, _is_points) if _is_points(leaf)]
        if shrinks(method) or any(points.x is None for points in found):
            raise ValueError(refusal(method))
        return found

    def ask(context: Context, both: PyTree) -> tuple[Array, PyTree]:
        return jnp.concatenate([points.x.reshape(-1, context.dims) for points in held(both)]), both

    def tell(context: Context, both: PyTree, told: Points) -> PyTree:
        ends = itertools.accumulate((p.x.size // context.dims for p in held(both)), initial=0)
        spans = itertools.starmap(slice, itertools.pairwise(ends))

        def fresh(old: PyTree) -> PyTree:
            if not _is_points(old):
                return old
            rows = next(spans)
            scores = jax.tree.map(lambda a: a[rows].reshape(old.x.shape[:-1]), told[1:])
            return Points(old.x, *scores)

        state, best = jax.tree.map(fresh, both, is_leaf=_is_points)
        return method._rescored(context, both[0], state), best

    return Stage(type(method).__name__, ask, tell, reads=method._reads, rescores=True)


def refusal(method: Algorithm) -> str:
    """Why a method cannot search on minibatches."""
    return (
        f"This {type(method).__name__} keeps values that cannot be evaluated again, so with "
        'stochastic="shared" it would compare those of different data. Use the default method.'
    )


def _is_points(node: object) -> bool:
    return isinstance(node, Points)
