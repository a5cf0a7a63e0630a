"""A block of runs as pure functions. States are shaped `(rows, problems, ...)`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.core.checks import whole
from jaxpso.core.loop import State, begin, iterate
from jaxpso.core.moves import setting_type
from jaxpso.core.problem import Objective, Problem, cast
from jaxpso.core.protocol import Method
from jaxpso.core.pytree import evolve
from jaxpso.core.stopping import Rules
from jaxpso.runtime.stack import over_problems

# The most iterations that one call can record.
HISTORY_LENGTH = 256


class Shared(NamedTuple):
    """What all the rows of a block have in common."""

    problems: tuple[Problem, ...]
    seed: Any
    x0: Any
    rules: Rules


class Rows(NamedTuple):
    """What each row has for itself: a run's number, a method's numbers, and a budget."""

    run: Any
    method: Method
    iterations: Any


def make_shared(
    problems: Sequence[Problem], seed: Any, x0: Any, rules: Rules, dtype: np.dtype
) -> Shared:
    """Cast the common inputs. For a problem without a threshold, a hit is the target."""
    levels = [rules.target if p.threshold is None else p.threshold for p in problems]
    ready = (cast(evolve(p, threshold=t), dtype) for p, t in zip(problems, levels, strict=True))
    return Shared(tuple(ready), seed, None if x0 is None else x0.astype(dtype), rules)


def stack_methods(methods: Sequence[Method], dtype: np.dtype) -> Any:
    """Methods of one structure as one, whose numbers are arrays over them."""
    return jax.tree.map(lambda *values: np.array(values, setting_type(values[0], dtype)), *methods)


def seed_words(seed: Any) -> np.ndarray:
    """The two words of the Threefry key that an integer or a JAX key stands for."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape:
            raise ValueError(f"seed must be one key, not {seed.shape}. For many runs, use runs=.")
        words = np.asarray(jax.random.key_data(seed))
        return words[:2] if len(words) == 2 else words[:2] + words[:1:-1]
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return np.asarray(seed)
    return np.array(divmod(whole("seed", seed, least=0, most=2**64 - 1), 2**32), np.uint32)


def run_key(seed: Array, run: Array) -> Array:
    """The key of one run. Nothing else about the batch enters it."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), run)


def start(shared: Shared, rows: Rows) -> State:
    """Scatter and evaluate every swarm."""

    def one(row: Rows) -> State:
        key = run_key(shared.seed, row.run)
        return over_problems(
            lambda problem: begin(key, problem, row.method, row.iterations, shared.x0),
            shared.problems,
        )

    return jax.vmap(one)(rows)


def advance(
    shared: Shared, rows: Rows, states: State, count: Array, *, history: bool, stride: int
) -> tuple[State, Array | None]:
    """Take `count` iterations, and with `history` keep the best value after each."""

    def one(problem: Objective, state: State, row: Rows) -> tuple[State, Array | None]:
        key, moves = run_key(shared.seed, row.run), row.method._moves(problem.box, ahead=True)

        def body(i: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            state, values = carry
            state = shared.rules.hold(state, iterate(key, state, problem, moves), row.iterations)
            return state, values.at[i].set(state.fun) if history else None

        values = jnp.zeros(HISTORY_LENGTH, state.fun.dtype) if history else None
        return _repeat(body, (state, values), count, stride)

    return jax.vmap(
        lambda row, state: over_problems(lambda p, s: one(p, s, row), shared.problems, state)
    )(rows, states)


def _repeat(body: Any, carry: Any, count: Array, stride: int) -> Any:
    """A loop of any length, made of loops of `stride` passes and then the rest.

    A GPU waits for the host after each pass of a loop whose length was unknown when it was
    compiled. In strides it waits that much less often.
    """
    if stride == 1:
        return lax.fori_loop(jnp.int32(0), count, body, carry)

    def stretch(n: Array, carry: Any) -> Any:
        def numbered(carry: Any, _: None) -> Any:
            return (carry[0] + 1, body(*carry)), None

        return lax.scan(numbered, (n * stride, carry), length=stride)[0][1]

    carry = lax.fori_loop(jnp.int32(0), count // stride, stretch, carry)
    return lax.fori_loop(count - count % stride, count, body, carry)
