"""The checked arguments of one optimization."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import numpy as np

from jaxpso.core.pytree import evolve
from jaxpso.loop import Record, Rules, State
from jaxpso.methods.protocol import Method
from jaxpso.problems.constraints import EQUALITY_TOLERANCE, as_constraints
from jaxpso.problems.functions import Function
from jaxpso.problems.problem import Problem, as_args, as_integrality
from jaxpso.runtime.block import Rows, Shared, make_shared, stack_methods
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.seeds import run_keys


@dataclasses.dataclass(frozen=True)
class Job:
    """Several runs of one method on one problem."""

    problem: Problem
    method: Method
    runs: int
    seed: int
    iterations: int
    rules: Rules
    x0: np.ndarray | None
    hardware: Hardware

    @functools.cached_property
    def shared(self) -> Shared:
        """What the runs have in common."""
        return make_shared([self.problem], self.x0, self.rules, self.hardware.dtype)

    def rows(self, runs: np.ndarray) -> Rows:
        """The rows for the runs with these numbers."""
        one = stack_methods([self.method], self.hardware.dtype)
        method = jax.tree.map(lambda value: value.repeat(len(runs)), one)
        return Rows(
            run_keys(self.seed, runs), method, np.full(len(runs), self.iterations, np.int32)
        )

    def nfev(self, record: Record) -> np.ndarray:
        """The evaluations that these whole iterations took."""
        iterations = record.iteration.astype(np.int64)
        return self.method.particles + iterations * int(self.method._evaluations())


class Driver(Protocol):
    """Moves all the runs of a job on. What it gives and takes are NumPy arrays, run by run."""

    # Whether Ctrl-C can cut an `advance` short, so that it should take one iteration at a time.
    interruptible: bool

    def start(self) -> None:
        """Evaluate the starting points."""

    def restore(self, state: State) -> None:
        """Go on from a stored state instead."""

    def advance(self, count: int) -> np.ndarray | None:
        """Take `count` iterations, and give the `(runs, count)` history if one is kept."""

    def state(self) -> State:
        """The state after the last whole iteration."""

    def outcome(self) -> tuple[Record, np.ndarray] | None:
        """The best so far and the evaluations made, or None before there are any."""

    def template(self) -> State:
        """A tree with the structure of the state."""


def as_problem(fun: Any, bounds: Any, args: Any, constraints: Any, integrality: Any) -> Problem:
    """Read a function and its bounds, or a `Problem` and what the call adds to it."""
    if not isinstance(fun, Problem):
        Function.of(fun)
        if bounds is None:
            raise TypeError("A function needs bounds, such as minimize(fun, [(-5, 5)] * dims).")
        return Problem(fun, bounds, args, constraints=constraints, integrality=integrality)
    if bounds is not None:
        raise TypeError(
            "A Problem carries its own bounds. Leave them out, or make a new Problem with others."
        )
    added = as_constraints(constraints, fun.box, EQUALITY_TOLERANCE)
    return evolve(
        fun,
        _objective=Function.of(fun.fun, as_args(args) or fun.args),
        _constraints=fun._constraints + added,
        _integrality=fun._integrality
        if integrality is None
        else as_integrality(fun.box, integrality),
    )
