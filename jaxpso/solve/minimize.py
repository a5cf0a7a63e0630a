"""`minimize`: one problem, any number of runs."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, Literal

from jaxpso.core.checks import real, whole
from jaxpso.methods.presets import DEFAULT_METHOD, as_method
from jaxpso.methods.protocol import Method
from jaxpso.problems.functions import UntraceableError
from jaxpso.problems.problem import Problem, starting_points
from jaxpso.runtime.budget import affordable_iterations, evaluation_limit, stopping_rules
from jaxpso.runtime.hardware import Hardware, host_memory, require_memory
from jaxpso.runtime.seeds import read_seed
from jaxpso.runtime.sizing import run_bytes
from jaxpso.solve.checkpoint import Checkpoint
from jaxpso.solve.compiled import CompiledDriver, compile_job
from jaxpso.solve.host import HostDriver, HostFunction
from jaxpso.solve.job import Driver, Job, as_problem
from jaxpso.solve.result import Result
from jaxpso.solve.session import Session


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    args: Any = (),
    method: Method | str = DEFAULT_METHOD,
    runs: int = 1,
    seed: Any = 0,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    target: float | None = None,
    stall: int | None = None,
    max_time: float | None = None,
    x0: Any = None,
    constraints: Any = None,
    integrality: Any = None,
    polish: bool = False,
    dtype: Any = None,
    history: bool | Literal["positions"] = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
) -> Result:
    """Minimize `fun(x, *args)` within `bounds`. Ctrl-C returns the best point so far.

    Args:
        fun: Maps one point to one number, written with `jax.numpy` or wrapped in `on_host`.
            Or a `Problem`, which carries its bounds.
        bounds: `(low, high)` pairs, a `scipy.optimize.Bounds` or a `Box`.
        args: More arguments for `fun`. New values of the same shape compile nothing.
        method: A method, or the name of a preset.
        runs: How many independent runs to make side by side.
        seed: An integer or a JAX key. Run `i` has the key `jax.random.fold_in(key, i)`.
        iterations: The most iterations of a run; 1000 if there is no `max_evaluations`.
        max_evaluations: The most evaluations of a run, polish included.
        target: End a run once it has a feasible value at or below this.
        stall: End a run after this many iterations without a better point.
        max_time: End all runs after about this many seconds, not counting compilation.
        x0: A starting point, or several on a first axis, for the first particles of each run.
        constraints: SciPy's `NonlinearConstraint` or `LinearConstraint`, one or several.
        integrality: A mask of the variables that take whole values only.
        polish: Finish each run with L-BFGS.
        dtype: `"float32"` or `"float64"`; by default, JAX's current default.
        history: Keep the best value of each iteration; with `"positions"`, the particles too.
        callback: Gets the result so far after each iteration, and ends all runs by returning
            True or raising `StopIteration`.
        progress: Show a bar if the work takes more than two seconds.
        checkpoint: A file to save to every ten seconds and at the end, and to resume from.
        devices: A count, a platform's name or a list of devices; by default, all local ones.

    >>> result = minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 3, runs=4, iterations=200)
    >>> result.x.round(3), result.runs.fun.shape
    (array([2., 2., 2.], dtype=float32), (4,))
    """
    problem = as_problem(fun, bounds, args, constraints, integrality)
    method, hardware = as_method(method), Hardware.find(devices, dtype)
    max_evaluations = evaluation_limit(max_evaluations)
    max_time = None if max_time is None else real("max_time", max_time, 0)
    if history not in (False, True, None, "positions"):
        raise ValueError(f'history must be True, False or "positions", not {history!r}.')
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    job = Job(
        problem,
        method,
        runs=whole("runs", runs),
        seed=read_seed(seed),
        iterations=affordable_iterations(method, iterations, max_evaluations),
        rules=stopping_rules(target, stall, hardware.dtype),
        x0=starting_points(problem.box, x0, method.particles),
        hardware=hardware,
    )
    _check_memory(job, history, may_end_early=(target, stall, max_time, callback) != (None,) * 4)
    make_driver, on_host = _choose_driver(job, bool(history))
    polisher = None
    if polish:
        from jaxpso.solve.polish import Polisher

        polisher = Polisher.plan(job, on_host)
        if max_evaluations is not None:
            rest = max_evaluations - polisher.reserve(max_evaluations)
            job = dataclasses.replace(
                job, iterations=affordable_iterations(method, iterations, rest)
            )

    store = None if checkpoint is None else Checkpoint(checkpoint, job, history or False, on_host)
    session = Session(job, make_driver(job), history, store)
    try:
        reason = session.search(callback, max_time, progress)
        if polisher:
            session.polish(polisher, max_evaluations)
    except KeyboardInterrupt:
        if not session.has_result:
            raise
        reason = "interrupted"
    return session.result(reason)


def _choose_driver(job: Job, history: bool) -> tuple[Callable[[Job], Driver], bool]:
    """How to drive this job, whatever its budget, and whether that is from the host."""
    notice = None
    if not isinstance(job.problem.fun, HostFunction):
        try:
            compile_job(job, history)
            return functools.partial(CompiledDriver, history=history), False
        except UntraceableError as error:
            notice = f"Running on the host, one point at a time, which is slow. {error}"
    return functools.partial(HostDriver, notice=notice), True


def _check_memory(job: Job, history: Any, may_end_early: bool) -> None:
    """Every run's state is held at once, twice while a slice replaces it."""
    particles, dims, size = job.method.particles, job.problem.dims, job.hardware.dtype.itemsize
    held = job.runs * run_bytes(particles, particles, dims, size)
    fix = "Use fewer runs or particles, or jaxpso.sweep, which works through runs in chunks."
    require_memory(f"{job.runs:,} runs in {dims:,} dimensions", held, job.hardware.memory(), fix)
    if history and not may_end_early:
        kept = (
            job.runs * job.iterations * size * (particles * dims if history == "positions" else 1)
        )
        require_memory("The history", 3 * kept, host_memory(), "Use fewer runs or iterations.")
