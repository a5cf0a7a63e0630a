"""The mark of a solver that owns its loop, and that only a sweep can run."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxpso.methods.protocol import Algorithm, Situation
from jaxpso.problems.functions import name_of


class External(Algorithm):
    """What `external` returns. To a sweep's plan it is a method of one evaluation at a time."""

    solver: Callable[..., object]

    particles = _size = 1

    @property
    def name(self) -> str:
        """That of the solver."""
        return name_of(getattr(self.solver, "func", self.solver))

    @property
    def _chooses(self) -> bool:
        return False

    def _choose(self, situation: Situation) -> Algorithm:
        raise TypeError(
            f"external({self.name}) runs only in a sweep. Use jaxpso.sweep(problem, method, "
            "runs=1, max_evaluations=...), or call the solver itself."
        )


def is_external(method: Any) -> bool:
    """Whether a method is such a solver."""
    return isinstance(method, External)


def external(solver: Callable[..., object]) -> Algorithm:
    """Have a sweep run any solver in Python, as `solver(fun, bounds, max_evaluations, seed)`.

    `fun` takes one flat point, shaped `(dims,)`, or several, shaped `(count, dims)`, and gives
    values to minimize. `bounds` is an array with a row `(low, high)` for each variable, and `seed`
    is a positive integer for this run. The sweep counts the evaluations, keeps the best point, and
    ends the solver at the budget or the target. What it returns is ignored. If it raises an
    exception, that run has the status `"error"`, and the others go on.

    >>> import jaxpso
    >>> from scipy.optimize import dual_annealing
    >>> def annealing(fun, bounds, max_evaluations, seed):
    ...     dual_annealing(fun, bounds, seed=seed)
    >>> table = jaxpso.sweep("booth", external(annealing), runs=2, max_evaluations=300)
    >>> table["nfev"].tolist()
    [300, 300]
    """
    if not callable(solver):
        raise TypeError(
            f"external takes a function solver(fun, bounds, max_evaluations, seed), not {solver!r}."
        )
    try:
        inspect.signature(solver).bind(*range(4))
    except ValueError:  # Compiled code may have no signature.
        pass
    except TypeError as error:
        raise TypeError(
            f"{name_of(solver)} must take (fun, bounds, max_evaluations, seed): {error}. Wrap it "
            "in a function that does."
        ) from None
    return External(solver)
