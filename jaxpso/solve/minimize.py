"""`minimize`: one problem or a batch, and any number of runs."""

import os
from collections.abc import Callable
from typing import Literal

from jax.typing import ArrayLike, DTypeLike

from jaxpso.core.pytree import evolve
from jaxpso.core.types import PyTree
from jaxpso.methods.presets import DEFAULT_METHOD
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.records import Recording
from jaxpso.problems.constraints import EQUALITY_TOLERANCE, as_constraints
from jaxpso.problems.functions import Function
from jaxpso.problems.open_bounds import anchored, bounds_for
from jaxpso.problems.problem import (
    Problem,
    Stochastic,
    as_args,
    as_integrality,
    as_stochastic,
    count_problems,
)
from jaxpso.runtime.hardware import Devices
from jaxpso.runtime.job import Seed
from jaxpso.solve.result import Result
from jaxpso.solve.solver import Polish, Solver


def minimize(
    fun: Callable[..., ArrayLike] | Problem,
    bounds: PyTree = None,
    *,
    args: PyTree = (),
    method: Algorithm | str = DEFAULT_METHOD,
    runs: int = 1,
    seed: Seed = 0,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    target: float | Literal["threshold"] | None = None,
    stall: int | None = None,
    max_time: float | None = None,
    x0: PyTree = None,
    scale: PyTree = None,
    constraints: object = None,
    integrality: PyTree = None,
    maximize: bool = False,
    stochastic: Stochastic = False,
    has_aux: bool = False,
    polish: Polish = False,
    dtype: DTypeLike | None = None,
    history: bool | Literal["positions"] = False,
    record: Recording = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    check: bool = True,
    batch_size: int | None = None,
) -> Result:
    """Minimize `fun(x, *args)` within `bounds`, or from `x0`. Ctrl-C returns the best so far.

    An exception from `fun` or `callback` carries the best so far as its `result`. With `each` in
    `args`, `bounds` or `x0`, this solves a batch of problems, and results gain a first axis.

    Args:
        fun: Maps one point to one number, written with `jax.numpy` or wrapped in `on_host`.
            Or a `Problem`, which carries its bounds.
        bounds: `(low, high)` pairs, a named space, a `scipy.optimize.Bounds` or a `Box`. A side
            that is None or infinite is open, and needs `x0`. With no bounds, all are open.
        args: More arguments for `fun`. New values of the same shape compile nothing.
        method: The name of a preset, or a method such as `PSO()` or an `Algorithm` of your own.
        runs: How many independent runs to make side by side.
        seed: An integer or a JAX key; run `i` has the key `jax.random.fold_in(key, i)`. None or a
            NumPy `Generator` draws one, which the result gives as `seed`.
        iterations: The most iterations of a run; 1000 if there is no `max_evaluations`.
        max_evaluations: The most evaluations of a run, polish included.
        target: End a run once it has a feasible value at or below this; with `maximize`, above.
            `"threshold"` stands for the threshold of the `Problem`.
        stall: End a run after this many iterations without a better point.
        max_time: End all runs after about this many seconds, with polish but without compiling.
        x0: A starting point, or several on a first axis, for the first particles of each run.
            With no bounds it is one point, an array or a pytree, and gives `x` its shape.
        scale: How far from `x0` the search starts: a number, or shaped like one point. It can
            travel a million times as far. By default this is `max(|x0|, 1)` for a variable with an
            open side, and any other starts anywhere between its bounds.
        constraints: SciPy's `NonlinearConstraint` or `LinearConstraint`, one or several.
        integrality: A mask of the variables that take whole values only.
        maximize: Seek the highest value. `fun`, `target` and `history` keep their sign.
        stochastic: The values are noisy. A traced `fun` also gets a fresh JAX key, as `key=`.
            With `"shared"`, the points of an iteration get the same one, as for minibatches.
        has_aux: `fun` returns `(value, aux)`, and the result has the `aux` of its answer. A
            constraint whose function is a string limits that entry of `aux`.
        polish: Finish each run with a quasi-Newton descent, or with this Optax optimizer.
        dtype: `"float32"` or `"float64"`; by default, JAX's current default.
        history: Keep the best value of each iteration; with `"positions"`, the particles too.
        record: What else to keep of each iteration, in `result.runs.records`: a list of
            `"diversity"`, `"speed"` and `"successes"`, or a dict of functions of the state.
        callback: Gets the result so far after each iteration, and ends all runs by returning
            True or raising `StopIteration`.
        progress: Show a bar if the work takes more than two seconds.
        checkpoint: A file to save to now and then and at the end, and to resume from.
        devices: A count, a platform's name or a list of devices; by default, all local ones.
        check: Compare the search with plain calls of `fun`, and with 64 bits. False spares those
            calls, for a tight loop of small problems whose function has already passed.
        batch_size: The most points to evaluate at once, over all runs, for a hungry objective.

    >>> result = minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 3, runs=4, iterations=200)
    >>> result.x.round(3), result.runs.fun.shape
    (array([2., 2., 2.], dtype=float32), (4,))
    """
    return Solver[Result](
        as_problem(
            fun,
            bounds,
            args,
            constraints,
            integrality,
            maximize,
            stochastic,
            has_aux=has_aux,
            x0=x0,
            scale=scale,
        ),
        method=method,
        runs=runs,
        seed=seed,
        iterations=iterations,
        max_evaluations=max_evaluations,
        target=target,
        stall=stall,
        max_time=max_time,
        x0=x0,
        polish=polish,
        dtype=dtype,
        history=history,
        record=record,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        devices=devices,
        check=check,
        batch_size=batch_size,
    ).solve()


def as_problem(
    fun: Callable[..., PyTree] | Problem,
    bounds: PyTree,
    args: PyTree,
    constraints: object,
    integrality: PyTree,
    maximize: bool = False,
    stochastic: Stochastic = False,
    *,
    has_aux: bool = False,
    x0: PyTree = None,
    scale: PyTree = None,
) -> Problem:
    """Read a function and its bounds, or a `Problem` and what the call adds to it."""
    if not isinstance(fun, Problem):
        Function.of(fun)
        fun = Problem(fun, bounds_for(bounds, x0))
    elif bounds is not None:
        raise TypeError(
            "A Problem carries its own bounds. Leave them out, or make a new Problem with others."
        )
    if maximize and not fun.maximize:
        # What was known of its minimum says nothing of its maximum.
        fun = evolve(fun, maximize=True, threshold=None, optimum=None, optimum_x=None)
    objective = Function.of(fun.fun, as_args(args) or fun.args)
    mask = fun._integrality if integrality is None else as_integrality(fun.box, integrality)
    problem = evolve(
        fun,
        stochastic=as_stochastic(stochastic) or fun.stochastic,
        _has_aux=fun._has_aux or bool(has_aux),
        _objective=objective,
        _constraints=fun._constraints + as_constraints(constraints, fun.box, EQUALITY_TOLERANCE),
        _integrality=mask,
        _count=count_problems(objective.args, fun.box),
    )
    return anchored(problem, x0, scale)
