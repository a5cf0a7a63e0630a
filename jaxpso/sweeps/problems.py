"""The problems of a sweep as they are now, and the best points that show if they have changed."""

import json
from collections.abc import Sequence

import numpy as np

from jaxpso.core.points import Points
from jaxpso.core.types import Json
from jaxpso.problems.problem import Problem, for_one_call
from jaxpso.runtime.hardware import Hardware
from jaxpso.storage.description import changed_values, describe_problem, with_known_rounding
from jaxpso.storage.files import Columns, join, ragged, take
from jaxpso.sweeps.description import problem_key
from jaxpso.tracing.check import MismatchError, Repair, prepare
from jaxpso.tracing.scores import Probe, TracedScores

BEST_FILE = "_best.json"
# After a problem's key, this marks points at which tracing was found to change its function.
DOUBTED = " doubted"
_BEST = 3
_NUMBERS = ("fun", "violation")


def telling(points: Columns) -> np.ndarray:
    """The positions of the best few distinct points, and of the worst, which lies elsewhere.

    Here `fun` is to be minimized.
    """
    finite = np.flatnonzero(np.isfinite(points["fun"]) & np.isfinite(points["violation"]))
    fun = points["fun"][finite]
    order = Points(None, fun, points["violation"][finite]).order()
    order = order[(np.diff(fun[order], prepend=np.nan) != 0)]
    return finite[order if len(order) <= _BEST + 1 else np.append(order[:_BEST], order[-1])]


class BestPoints(dict[str, Columns]):
    """For each problem's key, `x`, `fun` (to be minimized) and `violation` of some runs' ends."""

    def note(self, key: str, points: Columns) -> bool:
        """Take in more points, and say whether any of them is kept."""
        points = {name: points[name] for name in ("x", *_NUMBERS)}
        known = len(self[key]["fun"]) if key in self else 0
        points = join([self[key], points]) if known else points
        if len(kept := telling(points)):
            self[key] = take(points, kept)
        return bool((kept >= known).any())

    def encode(self) -> bytes:
        """As JSON."""
        plain = {
            key: {name: [value.tolist() for value in values] for name, values in points.items()}
            for key, points in self.items()
        }
        return json.dumps(plain).encode()

    @classmethod
    def decode(cls, content: bytes) -> "BestPoints":
        """The inverse of `encode`."""

        def columns(points: Json) -> Columns:
            numbers = {name: np.array(points[name], float) for name in _NUMBERS}
            return {"x": ragged(np.array(points["x"], float))} | numbers

        return cls({key: columns(points) for key, points in json.loads(content).items()})


class SweptProblem:
    """A problem for the length of one call. If `sampled`, its description has a few values.

    Their rounding takes many evaluations, so it is not measured if they are among the `stored`.
    """

    def __init__(
        self, problem: Problem, hardware: Hardware, *, sampled: bool, stored: Sequence[Json] = ()
    ) -> None:
        self.given, problem = problem, for_one_call(problem)
        self.problem, self.hardware, self._checked = problem, hardware, False
        self.prepared = prepare(problem, hardware, fixed_dtype=True)
        scores = self._scores() if sampled else None
        with hardware.settings():
            known = with_known_rounding(describe_problem(problem, scores, rounding=False), stored)
            self.description = known or describe_problem(problem, scores)

    @property
    def traced(self) -> Problem | None:
        """The problem with its functions traced, or None if they are called from Python."""
        return self.prepared.traced

    @property
    def key(self) -> str:
        """Its name in a folder."""
        return problem_key(self.description)

    def known(self) -> dict[str, Json]:
        """What is worth storing of it, but does not decide its rows."""
        return {"optimum": self.problem.optimum, "on host": self.traced is None}

    def mismatch(self, points: Columns, *, answers: bool = True) -> dict[Repair, str]:
        """The repair that is needed, if what the runs saw at these points is not the function."""
        keys = points.get("key", [None] * len(points["x"]))
        columns = zip(points["x"], points["fun"], points["violation"], keys, strict=True)
        try:
            if self.prepared.check:
                probes = [Probe(0, *row) for row in columns]
                self.prepared.check.at(probes[:1], answers=answers)
                self.prepared.check.at(probes[1:])
        except MismatchError as error:
            return {error.repair: str(error)}
        return {}

    def repair(self, repairs: dict[Repair, str]) -> None:
        """Run it with these repairs from now on."""
        if repairs.keys() - self.prepared.repairs.keys():
            repairs = self.prepared.repairs | repairs
            self.prepared = prepare(self.problem, self.hardware, repairs, fixed_dtype=True)

    def changed(self, stored: BestPoints, rtol: float) -> str | None:
        """Say how it no longer gives its stored best points. Only the first look counts."""
        checked, self._checked = self._checked, True
        if checked:
            return None
        doubted, best = stored.get(self.key + DOUBTED), stored.get(self.key)
        if doubted:
            self.repair(self.mismatch(doubted))
        scores = self._scores()
        # A benchmark is wholly known by its description, whatever device has computed its points.
        if best is None or (scores and not scores.graphs):
            return None
        points = Points(np.stack(list(best["x"])), best["fun"], best["violation"])
        found = changed_values(self.problem, scores, self.hardware, points, rtol=rtol)
        return found and f"problem {self.problem.name} in {self.problem.dims} dimensions, {found}"

    def _scores(self) -> TracedScores | None:
        return TracedScores(self.traced, self.hardware) if self.traced else None
