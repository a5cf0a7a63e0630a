"""The rules that end a single run, while others in its batch go on."""

from typing import Any, NamedTuple

from jaxpso.core.loop import Record, State
from jaxpso.core.pytree import select


class Rules(NamedTuple):
    """Stop at `target`, or after `stall` iterations without a better point.

    No rule is NaN and the largest int32, so that adding one compiles nothing. The methods take
    JAX or NumPy arrays, of one run or many.
    """

    target: Any
    stall: Any

    def reached(self, record: Record) -> Any:
        """Whether the run is at its target."""
        return record.best.reaches(self.target)

    def stalled(self, record: Record) -> Any:
        """Whether the run has gone too long without improving."""
        return record.iteration - record.improved_at >= self.stall

    def ended(self, record: Record, iterations: Any) -> Any:
        """Whether a rule or the end of its budget has stopped the run."""
        return self.reached(record) | self.stalled(record) | (record.iteration >= iterations)

    def hold(self, before: State, after: State, iterations: Any) -> State:
        """Keep the record of a run that had already ended. Its swarm no longer matters."""
        ended = self.ended(before.record, iterations)
        return after._replace(record=select(ended, before.record, after.record))
