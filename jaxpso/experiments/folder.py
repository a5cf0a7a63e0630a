"""A sweep's folder: a manifest, and Parquet parts named after their checksums."""

import hashlib
import importlib.metadata
import json
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpso.experiments.table import Table
from jaxpso.runtime.files import TEMPORARY, write_atomically
from jaxpso.runtime.identity import difference

FORMAT = "jaxpso sweep"
VERSION = 1

# pandas skips names that start with "_" or ".", so `pd.read_parquet(folder)` sees only the parts.
MANIFEST = "_manifest.json"
_PARTS = "part-*.parquet"


def load(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of a stored sweep. One that is unfinished gives its finished rows and a warning."""
    stored = Folder(folder)
    table = Table(stored.manifest()["sweep"])
    stored.read_into(table, repair=False)
    if not table.done.all():
        warnings.warn(
            f"The sweep in {folder} has {table.done.sum():,} of its {table.done.size:,} rows. "
            "Repeat the call that made it to finish it.",
            stacklevel=2,
        )
    return table.frame()


def environment(device: str) -> dict[str, str]:
    """The versions and the device in use."""
    versions = {n: importlib.metadata.version(n) for n in ("jaxpso", "jax", "jaxlib", "numpy")}
    return {"python": platform.python_version(), **versions, "device": device}


def _part_name(content: bytes) -> str:
    return _PARTS.replace("*", hashlib.sha256(content).hexdigest()[:24])


class Folder:
    """Files here are only ever added whole, so a crash at any moment leaves a valid sweep."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def manifest(self) -> dict[str, Any]:
        """Read and check the manifest."""
        path = self.path / MANIFEST
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no sweep in {self.path}: it has no {MANIFEST}. "
                "Name the folder that was given to sweep as out=."
            )
        try:
            manifest = json.loads(path.read_bytes())
            known = manifest["format"] == FORMAT and isinstance(manifest["sweep"], dict)
            newer = manifest["version"] > VERSION
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise ValueError(
                f"{path} is damaged. Restore it or use another folder; "
                f"pandas.read_parquet({str(self.path)!r}) still reads the rows."
            )
        if newer:
            raise ValueError(
                f"{self.path} has format {manifest['version']}, newer than {VERSION}. "
                "Upgrade jaxpso to read it."
            )
        return manifest

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep other writers out. Where locks do not work, theirs are only duplicate rows."""
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / ".lock").open("a") as lock:
            with suppress(ImportError, OSError):
                import fcntl

                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise RuntimeError(
                        f"Another process is writing to {self.path}. Wait for it to end, "
                        "or use another folder."
                    ) from None
                for leftover in self.path.glob(TEMPORARY):
                    leftover.unlink()
            yield

    def claim(self, description: dict[str, Any], device: str) -> dict[str, Any]:
        """Start this sweep here, or check that it is the one here. Give its stored description."""
        if not (self.path / MANIFEST).exists():
            if any(self.path.glob("*.parquet")):
                raise ValueError(
                    f"{self.path} holds Parquet files but no {MANIFEST}. Use an empty folder."
                )
            manifest = {
                "format": FORMAT,
                "version": VERSION,
                "started with": environment(device),
                "sweep": description,
            }
            self._write(MANIFEST, json.dumps(manifest, indent=1).encode())
        stored = self.manifest()["sweep"]
        if found := difference(stored, description):
            raise ValueError(
                f"{self.path} holds a different sweep ({found}). "
                "Repeat the call that made it, or use another folder."
            )
        return stored

    def read_into(self, table: Table, *, repair: bool) -> None:
        """Enter every sound part. With `repair`, move the others out of pandas' sight."""
        for path in sorted(self.path.glob(_PARTS)):
            try:
                content = path.read_bytes()
                if _part_name(content) != path.name:
                    raise ValueError("its content does not match the checksum in its name")
                table.decode(content)
            except ValueError as error:
                outcome = "Its rows are left out."
                if repair:
                    path.replace(path.with_name(f"_damaged-{path.stem}"))
                    outcome = "It was set aside, and its rows will be computed again."
                warnings.warn(f"{path} is damaged: {error}. {outcome}", stacklevel=3)

    def add_part(self, content: bytes) -> None:
        """Store encoded rows."""
        self._write(_part_name(content), content)

    def _write(self, name: str, content: bytes) -> None:
        try:
            write_atomically(self.path / name, content)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to {self.path}: {error.strerror or error}. What was stored is "
                "intact. Make room, then repeat the call to resume.",
            ) from error
