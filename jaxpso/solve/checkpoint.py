"""Checkpoints: one NumPy `.npz` archive with a JSON header, and no pickle."""

import json
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxpso.core.reach import fingerprint
from jaxpso.core.types import Json
from jaxpso.loop import State
from jaxpso.methods.protocol import Algorithm
from jaxpso.methods.records import HISTORY, POSITIONS
from jaxpso.problems.functions import HostFunction
from jaxpso.problems.problem import one_of_batch
from jaxpso.runtime.budget import THRESHOLD
from jaxpso.runtime.job import Job
from jaxpso.storage.code import changed_code, describe_code, graphs_of, merged_code
from jaxpso.storage.description import (
    ACROSS_PLATFORMS,
    at_revision,
    changed_values,
    describe,
    describe_problem,
    difference,
    revision,
)
from jaxpso.storage.files import pack, patiently, read_decoded, unpack, write_atomically
from jaxpso.storage.states import as_states, migrated, misfit, restarted, state_columns
from jaxpso.tracing.scores import TracedScores, snapped

FORMAT = "jaxpso checkpoint"
VERSION = 4
_PLANNED = "iterations (linear inertia spans them all)"


def _stored_name(trace: str) -> str:
    return trace if trace in (HISTORY, POSITIONS) else f"record.{trace}"


def _from_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its adaptive method had a `valley`, and held its two watches as arrays of two."""
    memory = "state.swarm.memory"
    watched = {"idle": "idle", "records.fun": "record.fun", "records.violation": "record.violation"}
    renamed = {name.replace(".valley.", ".gaussian."): a for name, a in arrays.items()}
    for old, new in watched.items():
        if (pair := renamed.pop(f"{memory}.{old}", None)) is not None:
            renamed[f"{memory}.leader.{new}"], renamed[f"{memory}.median.{new}"] = pair.T
    return renamed


class Checkpoint:
    """The file that holds one job's state.

    `start` is what the stored work was begun with, or is empty. It must stay so on resuming:
    `seed`; `max_evaluations`, by which the method was chosen; the `repairs` that a search turned
    out to need; and the `probes` that a fit spent on looking for gaps.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._header: dict[str, Json] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._read()
        self.start: dict[str, Json] = self._header.get("start", {})

    def holds_old_default(self, adaptive: Algorithm) -> bool:
        """Whether it was begun when `adaptive` was the default method."""
        same = self._header and not difference(self._header["work"]["method"], describe(adaptive))
        return bool(same and self.start.get("old default"))

    @property
    def objectives(self) -> int | None:
        """How many objectives the stored work has, if it is a search for a front."""
        archives = (a for name, a in self._arrays.items() if name.endswith(".archive.members.fun"))
        return next((a.shape[-1] for a in archives), None)

    def forget(self) -> None:
        """Start afresh. The first save replaces the file."""
        self._header, self._arrays = {}, {}

    def attach(self, job: Job, asked: Algorithm, history: bool | str, budget: int | None) -> None:
        """Make this the checkpoint of a job, for which `asked` and `budget` chose the method."""
        records = tuple(m for m in job.method._records if m.name not in (HISTORY, POSITIONS))
        code = describe_code([asked], records, job.problem.dims, job.hardware)
        self._code = code and code | {
            "graphs": code["graphs"] | graphs_of([job.method], job.hardware)
        }
        self._traced = TracedScores(job.traced, job.hardware) if job.traced else None
        with job.hardware.settings():
            self._work = {
                "problem": describe_problem(job.problem, self._traced, rounding=False),
                "method": describe(asked),
                "runs": len(job.runs),
                "seed": job.seed,
                "dtype": job.hardware.dtype.name,
                "x0": describe(job.x0),
                "target": THRESHOLD
                if job.rules.at_threshold.value
                else describe(job.rules.target.astype(job.hardware.dtype)),
                "stall": describe(job.rules.stall),
                "history": history,
                "record": [measure.name for measure in records] or None,
                _PLANNED: job.iterations if job.method._spans_run else None,
                "sizes of the population": describe(job.method._lifetimes),
            }
        self._job = job
        self.start = {"max_evaluations": budget} | self.start
        self.start["seed"] = job.seed
        self._fingerprints = [self._fingerprint()]
        patiently(lambda: self._path.parent.mkdir(parents=True, exist_ok=True))

    def save(self, state: State, traces: dict[str, np.ndarray], last: bool) -> None:
        """Replace the file, or leave it as it was."""
        # An objective may keep count of its calls, so it is known both before and after them.
        fingerprints = self._fingerprints + [self._fingerprint()] * last
        header = {
            "format": FORMAT,
            "version": VERSION,
            "work": self._work,
            "code": self._code,
            "start": self.start,
            "platform": self._job.hardware.platform,
            "fingerprints": list(dict.fromkeys(fingerprints))[-8:],
        }
        traces = {_stored_name(name): a for name, a in traces.items()}
        arrays = {"header": np.array(json.dumps(header)), **state_columns(state), **traces}
        write_atomically(self._path, pack(arrays))

    def load(self, template: Callable[[], State]) -> tuple[State, dict[str, np.ndarray]] | None:
        """The stored state and histories, or None if there is no file yet.

        Of the state of another revision of the method, only the record is kept.
        """
        if not self._header:
            return None
        job, arrays = self._job, self._arrays
        moved = self._header.get("platform", job.hardware.platform) != job.hardware.platform
        rtol = ACROSS_PLATFORMS * (moved and job.hardware.dtype == np.float32)
        stored, asked = self._header["work"], self._work
        if stored["problem"] != asked["problem"]:
            # Only now is it worth measuring how far rounding can move the sampled values.
            with job.hardware.settings():
                asked = asked | {"problem": describe_problem(job.problem, self._traced)}
        as_stored = asked | {"method": at_revision(asked["method"], revision(stored["method"]))}
        if job.problem._several:  # A record holds no front, so another revision's is of no use.
            as_stored = asked
        if change := changed_code(self._header.get("code"), self._code):
            raise self._refusal(f"holds other work ({change}). Undo the change")
        if found := difference(stored, as_stored, rtol=rtol):
            reads = "the method reads context.progress or context.iterations"
            plans = job.method._binding and job.method._binding.plans
            self._require_same(found.replace(_PLANNED, f"iterations ({reads})") if plans else found)
        self._code = merged_code(self._header.get("code", {}), self._code)
        traces = {m.name: arrays[_stored_name(m.name)] for m in job.method._records}
        if revision(stored["method"]) != revision(asked["method"]):
            arrays = restarted(job, arrays)
        shapes = template()
        arrays = migrated(shapes, arrays)
        if name := misfit(shapes, arrays):
            self._require_same(f"its state has no such {name}, as after a move to the host")
        state = as_states(shapes, arrays)
        self._check_values(state, rtol)
        if state.iteration.max() > job.iterations:
            raise self._refusal(
                f"is at iteration {state.iteration.max()}, beyond this call's "
                f"{job.iterations}. Ask for at least as many"
            )
        return state._replace(iterations=0 * state.iterations + job.iterations), traces

    def _fingerprint(self) -> str:
        problem = self._job.problem
        if not self._job.on_host:
            return ""
        code = getattr(problem.fun, "fun", problem.fun)
        others = [c.function.code for c in problem._constraints if c.function]
        others = [other.fun if isinstance(other, HostFunction) else other for other in others]
        return fingerprint([code, problem.args, others])

    def _check_values(self, state: State, rtol: float) -> None:
        """Calls on the host are dear, so they are made only if something may have changed."""
        job, known = self._job, self._header.get("fingerprints")
        if known is None:  # Format 1 told numbers and arrays apart, but no other arguments.
            plain = (int, float, str, np.ndarray, np.generic, jax.Array)
            unchanged = all(isinstance(a, plain) for a in jax.tree.leaves(job.problem.args))
        else:
            unchanged = self._fingerprints[0] in known
        if not (job.on_host and unchanged):
            numbers = np.arange(job.size) // len(job.runs)
            best = state.record.best
            if job.problem._several:
                members = state.search.archive.members
                best = jax.tree.map(np.concatenate, members)
                numbers = numbers.repeat(members.x.shape[1])
                boxes = one_of_batch(job.problem.box, numbers)
                best = best._replace(x=snapped(job.problem, boxes, best.x))
            self._require_same(
                changed_values(job.problem, self._traced, job.hardware, best, numbers, rtol)
            )
        self._fingerprints = (known or []) + self._fingerprints

    def _require_same(self, found: str | None) -> None:
        if found:
            raise self._refusal(f"holds other work ({found}). Repeat the call that made it")

    def _read(self) -> None:
        try:
            if (stored := read_decoded(self._path, unpack)) is None:
                return
            arrays = stored
            header = json.loads(arrays.pop("header").item())
            known, version = header["format"] == FORMAT and "work" in header, header["version"]
        except (OSError, MemoryError):
            raise
        except Exception:  # Damage can surface as almost any error of the zip and array readers.
            known = False
        if not known:
            raise self._refusal("is damaged, or is not a jaxpso checkpoint. Move it away")
        if version > VERSION:
            raise self._refusal(f"has format {version}, newer than {VERSION}. Upgrade jaxpso")
        if version == 1:
            arrays = _from_format_1(arrays)
            header["start"] = {"seed": header["work"]["seed"], "old default": True}
        if reason := header["start"].pop("unfaithful", None):
            header["start"]["repairs"] = {"host": reason}
        self._header, self._arrays = header, arrays

    def _refusal(self, why: str) -> ValueError:
        return ValueError(f"The checkpoint {self._path} {why}, or choose another path.")
