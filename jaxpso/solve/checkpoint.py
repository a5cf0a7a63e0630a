"""Checkpoints: one NumPy `.npz` archive with a JSON header, and no pickle."""

import io
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso.loop import State
from jaxpso.methods.inertia import Inertia
from jaxpso.runtime.files import write_atomically
from jaxpso.runtime.identity import describe, describe_problem, difference
from jaxpso.solve.job import Job

FORMAT = "jaxpso checkpoint"
VERSION = 2


def _named(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


class Checkpoint:
    """The file that holds one job's state."""

    def __init__(self, path: Any, job: Job, history: Any, on_host: bool) -> None:
        self._path, self._job = Path(path).expanduser(), job
        inertia = getattr(job.method, "inertia", None)
        spans_run = isinstance(inertia, Inertia) and inertia.start != inertia.end
        with job.hardware.precision():
            self._work = {
                "problem": describe_problem(job.problem, job.hardware.dtype, sample=not on_host),
                "method": describe(job.method),
                "runs": job.runs,
                "seed": job.seed,
                "dtype": job.hardware.dtype.name,
                "x0": describe(job.x0),
                "target": describe(job.rules.target),
                "stall": describe(job.rules.stall),
                "history": history,
                "iterations (linear inertia spans them all)": job.iterations if spans_run else None,
            }
        self._path.parent.mkdir(parents=True, exist_ok=True)

    def save(self, state: State, traces: dict[str, np.ndarray]) -> None:
        """Replace the file, or leave it as it was."""
        header = json.dumps({"format": FORMAT, "version": VERSION, "work": self._work})
        content = io.BytesIO()
        arrays: dict[str, Any] = {"header": header, **_named(state), **traces}
        np.savez(content, **arrays)
        write_atomically(self._path, content.getvalue())

    def load(self, template: State) -> tuple[State, dict[str, np.ndarray]] | None:
        """The stored state and histories, or None if there is no file yet."""
        if not self._path.exists():
            return None
        arrays = self._read()
        leaves = [arrays.pop(name) for name in _named(template)]
        state = jax.tree.unflatten(jax.tree.structure(template), leaves)
        if state.iteration.max() > self._job.iterations:
            raise self._refusal(
                f"is at iteration {state.iteration.max()}, beyond this call's "
                f"{self._job.iterations}. Ask for at least as many"
            )
        return state._replace(
            iterations=np.full_like(state.iterations, self._job.iterations)
        ), arrays

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").item())
            known, version, work = header["format"] == FORMAT, header["version"], header["work"]
        except (PermissionError, MemoryError):
            raise
        except Exception:  # Damage can surface as almost any error of the zip and array readers.
            known = False
        if not known:
            raise self._refusal("is damaged, or is not a jaxpso checkpoint. Move it away")
        if version > VERSION:
            raise self._refusal(f"has format {version}, newer than {VERSION}. Upgrade jaxpso")
        if found := difference(work, self._work):
            raise self._refusal(f"holds other work ({found}). Repeat the call that made it")
        if version == 1:
            return {name.replace(".valley.", ".gaussian."): a for name, a in arrays.items()}
        return arrays

    def _refusal(self, why: str) -> ValueError:
        return ValueError(f"The checkpoint {self._path} {why}, or choose another path.")
