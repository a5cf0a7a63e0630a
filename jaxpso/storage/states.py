"""The states of runs as named arrays, as checkpoints and a sweep's snapshots hold them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.draws import Draws
from jaxpso.core.points import Points
from jaxpso.core.pytree import select
from jaxpso.loop import State, first_positions, first_state
from jaxpso.problems.problem import Details
from jaxpso.runtime.block import Rows, Shared, as_seen_by
from jaxpso.runtime.job import Job
from jaxpso.storage.files import Columns
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.plain import PlainCalls

# An array is named after the path of its field. Files keep the names that fields had when their
# format was made, so a field that has been renamed since is listed here with its stored name.
STORED_NAMES = {
    # The portfolio.
    "phase": "leg",
    "coordinate_steps": "probing",
    "population_factor": "crowd",
    "least_deviation": "least",
    "de": "flight",
    "de_period": "flown",
    "de_gains": "won",
    # The evolution strategy and its augmented Lagrangian.
    "strategy": "sampler",
    "probabilities": "odds",
    "penalties": "stiffness",
    "margin_scale": "caution",
    # Differential evolution.
    "mean_crossover": "usual",
    "crossover_rates": "shares",
    "targets": "owners",
    "epsilon": "slack",
    # The surrogate search.
    "run": "descent",
    "log_error": "doubt",
    # Re-evaluation.
    "candidates": "entrants",
    "selection": "contest",
    "estimate": "fair",
    # The memetic method.
    "progress": "pace",
}
RECORD = "state.record."
ITERATION = f"{RECORD}iteration"
ARCHIVED_OBJECTIVES = "state.swarm.memory.archive.members.fun"


def state_columns(states: State) -> Columns:
    """Each array of the states, by its stored name."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(states):
        fields = jax.tree_util.keystr(path).split(".")
        columns["state" + ".".join(STORED_NAMES.get(field, field) for field in fields)] = leaf
    return columns


def misfit(template: State, columns: Columns) -> str | None:
    """The name of an array that the columns lack, or hold in another shape than one row's state."""
    for name, like in state_columns(template).items():
        if name not in columns or columns[name].shape[1:] != like.shape:
            return name
    return None


def as_states(template: State, columns: Columns) -> State:
    """The inverse of `state_columns`, for columns that fit."""
    leaves = [np.asarray(columns[name], a.dtype) for name, a in state_columns(template).items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def restarted(job: Job, stored: Columns) -> Columns:
    """The stored records, with a new search from each best point. The objective is not called."""
    best = Points(*(stored.get(f"{RECORD}best.{name}") for name in Points._fields))
    details = None
    if job.method._detailed:
        problem, x = job.problem, best.x.astype(float)
        blank = np.zeros((len(x), problem.dims + 1) if problem._least_squares else len(x))
        details = PlainCalls(problem, job.hardware).told(x, blank).details
    hardware = job.hardware.for_host_values() if job.on_host else job.hardware
    with hardware.settings():
        states = jit_call(_first_states, job.shared, job.rows(np.arange(job.size)), best, details)
        fresh = state_columns(jax.device_get(states))
    return fresh | {name: array for name, array in stored.items() if name.startswith(RECORD)}


def _first_states(shared: Shared, rows: Rows, best: Points, details: Details | None) -> State:
    """Each run starts from its best point. The other starting points count as failures."""

    def one(row: Rows, best: Points, details: Details | None) -> State:
        (problem,), method = as_seen_by(row, shared).problems, row.method
        draws, known = Draws.of(row.key, 0), jnp.arange(method.particles) == 0
        points, details = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (method.particles, *a.shape)), (best, details)
        )
        x = select(known, points.x, first_positions(draws, problem, method, None))
        points = points._replace(x=x).only(known)
        state = first_state(draws, problem, method, row.iterations, points, details)
        return state._replace(swarm=method._inherit(state.swarm, best))

    return jax.vmap(one)(rows, best, details)
