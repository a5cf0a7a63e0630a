"""The problems of a sweep with their functions as they are now: traced, or called from Python."""

import dataclasses
from typing import Any

import numpy as np

from jaxpso.core.points import Points
from jaxpso.experiments.best import DOUBTED, BestPoints
from jaxpso.experiments.columns import Columns
from jaxpso.experiments.description import problem_key
from jaxpso.problems.functions import UntraceableError
from jaxpso.problems.problem import Problem
from jaxpso.runtime.hardware import Hardware
from jaxpso.runtime.identity import changed_values, describe_problem
from jaxpso.runtime.pinning import host_notice, pin, verify


@dataclasses.dataclass
class Objective:
    """A problem for the length of one call.

    Attributes:
        pinned: The problem with its functions traced, or None if they are called from Python.
        notice: The warning that is still due for running on the host.
        unfaithful: Why tracing would change it, if only its best points have shown that.
    """

    problem: Problem
    hardware: Hardware
    pinned: Problem | None
    description: dict[str, Any]
    notice: str | None = None
    unfaithful: str | None = None
    _checked: bool = False

    @classmethod
    def of(cls, problem: Problem, hardware: Hardware, *, sampled: bool) -> "Objective":
        """Trace a problem. If `sampled`, its description has its values at a few points."""
        try:
            pinned, notice = pin(problem, hardware), None
        except UntraceableError as error:
            pinned, notice = None, host_notice(error)
        with hardware.settings():
            described = describe_problem(
                problem, hardware.dtype, sample=pinned if sampled else None
            )
        return cls(problem, hardware, pinned, described, notice)

    @property
    def key(self) -> str:
        """Its name in a folder."""
        return problem_key(self.description)

    def known(self) -> dict[str, Any]:
        """What is worth storing of it, but does not decide its rows."""
        return {"optimum": self.problem.optimum, "on host": self.pinned is None}

    def take_notice(self) -> str | None:
        """The warning, the first time."""
        notice, self.notice = self.notice, None
        return notice

    def doubt(self, points: Columns) -> str | None:
        """Say why, if at these points the traced functions differ from plain calls."""
        if self.pinned is not None:
            try:
                verify(self.problem, self.pinned, self.hardware, at=[(0, x) for x in points["x"]])
            except UntraceableError as error:
                return str(error)
        return None

    def to_host(self, reason: str) -> None:
        """Give up the traced functions."""
        self.pinned, self.unfaithful = None, reason
        self.notice = host_notice(UntraceableError(reason))

    def changed(self, stored: BestPoints) -> str | None:
        """Say how it no longer gives its stored best points. Only the first look counts."""
        checked, self._checked = self._checked, True
        if checked:
            return None
        doubted, best = stored.get(self.key + DOUBTED), stored.get(self.key)
        if doubted and (reason := self.doubt(doubted)):
            self.to_host(reason)
        if best is None:
            return None
        points = Points(np.stack(list(best["x"])), best["fun"], best["violation"])
        found = changed_values(self.problem, self.pinned, self.hardware, points)
        return found and f"problem {self.problem.name} in {self.problem.dims} dimensions, {found}"
