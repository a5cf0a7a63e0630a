"""A sweep as JSON: what the manifest stores, and what labels the table's rows."""

from typing import Any

from jaxpso.experiments.grid import label_grid
from jaxpso.experiments.plan import Plan
from jaxpso.methods.protocol import Method
from jaxpso.runtime.identity import describe, describe_problem

# What NumPy spends on each small array, in numbers.
_ARRAY_OVERHEAD = 30


def describe_sweep(
    plan: Plan,
    methods: dict[str, Method],
    points: list[dict[str, Any]],
    limits: dict[str, Any],
    *,
    stored: bool,
) -> dict[str, Any]:
    """Everything that decides the rows. For a `stored` sweep, the objectives are sampled too."""
    dtype = plan.hardware.dtype
    with plan.hardware.precision():
        labels, objects = label_grid(points)
        return {
            "problems": [describe_problem(p, dtype, sample=stored) for p in plan.problems],
            "methods": [{"name": name, **describe(method)} for name, method in methods.items()],
            "grid": labels,
            "grid objects": objects,
            "runs": plan.runs,
            "seed": plan.seed,
            **{name: describe(limit) for name, limit in limits.items()},
            "dtype": dtype.name,
            "optional columns": list(plan.extras),
        }


def extra_bytes(plan: Plan) -> int:
    """The most memory that a row's optional columns take."""
    lengths = {"x": max(p.dims for p in plan.problems), "history": int(plan.iterations.max())}
    numbers = sum(lengths.get(name, 0) + _ARRAY_OVERHEAD for name in plan.extras)
    return numbers * plan.hardware.dtype.itemsize
