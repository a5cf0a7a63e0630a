"""The states of runs as named arrays, as checkpoints and a sweep's snapshots hold them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.core.points import Points
from jaxpso.core.pytree import select
from jaxpso.loop import State, first_context, first_positions, first_state
from jaxpso.problems.problem import Details
from jaxpso.runtime.block import Rows, Shared, as_seen_by
from jaxpso.runtime.job import Job
from jaxpso.storage.files import Columns
from jaxpso.tracing.compat import jit_call
from jaxpso.tracing.plain import PlainCalls

# An array is named after the path of its field. Up to format 3, every method's state was a `swarm`
# with a `memory`, and fields with these names were stored under others.
_OLD_NAMES = {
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
# Since then, the states of all methods but PSO have lost some levels, and have renamed two fields.
_LEVELS = ("swarm", "memory", "search", "portfolio")
_MOVED = {"population": "personal", "d": "memory"}
_OLD, _NEW = "state.swarm.", "state.search."

RECORD = "state.record."
ITERATION = f"{RECORD}iteration"


def state_columns(states: State) -> Columns:
    """Each array of the states, by its stored name."""
    leaves = jax.tree.leaves_with_path(states)
    return {"state" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def migrated(template: State, columns: Columns) -> Columns:
    """Stored arrays of any format, with the names that the parts of `template` have now."""
    if not (old := sorted((name for name in columns if name.startswith(_OLD)), key=len)):
        return columns

    def bare(fields: list[str]) -> tuple[str, ...]:
        return tuple(field for field in fields if field not in _LEVELS)

    # Where a search lay inside another, its own arrays have the longer names, and win.
    flat = {bare(name.split(".")): name for name in old}
    found = {name: array for name, array in columns.items() if name not in old}
    for name in (name for name in state_columns(template) if name.startswith(_NEW)):
        fields = [_OLD_NAMES.get(field, field) for field in name.replace(_NEW, _OLD).split(".")]
        moved = flat.get(bare([_MOVED.get(field, field) for field in fields]), "")
        if (array := columns.get(".".join(fields), columns.get(moved))) is not None:
            found[name] = array
    return found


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
    """For another revision's runs: their records, with a new search from each best point."""
    best = Points(*(stored.get(f"{RECORD}best.{name}") for name in Points._fields))
    details = None
    if job.method._reads:
        calls, blank = PlainCalls(job.problem, job.hardware), job.problem._blank(job.size)
        details = calls.told(best.x.astype(float), blank).details
    hardware = job.hardware.for_host_values() if job.on_host else job.hardware
    with hardware.settings():
        states = jit_call(_first_states, job.shared, job.rows(np.arange(job.size)), best, details)
        fresh = state_columns(jax.device_get(states))
    return fresh | {name: array for name, array in stored.items() if name.startswith(RECORD)}


def _first_states(shared: Shared, rows: Rows, best: Points, details: Details | None) -> State:
    """Each run starts from its best point. The other starting points count as failures."""

    def one(row: Rows, best: Points, details: Details | None) -> State:
        (problem,), method = as_seen_by(row, shared).problems, row.method
        context = first_context(row.key, problem, row.iterations)
        known = jnp.arange(method.particles) == 0
        points, details = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (method.particles, *a.shape)), (best, details)
        )
        x = select(known, points.x, first_positions(context, method, None))
        points = points._replace(x=x).only(known)
        state = first_state(context, method, points, details)
        return state._replace(search=method._inherit(state.search, best))

    return jax.vmap(one)(rows, best, details)
