"""A sweep's folder: a manifest, and Parquet parts named after their checksums."""

import errno
import hashlib
import importlib.metadata
import io
import itertools
import json
import os
import platform
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpso.core.types import Json
from jaxpso.runtime.budget import STATUSES
from jaxpso.storage import files
from jaxpso.storage.files import Columns
from jaxpso.sweeps.description import Description, conflict, digest, is_format_1, most_rows
from jaxpso.sweeps.table import ALWAYS, SPENT, Table, TableLayout, in_order, record_columns

_OWNER, _STAMP = b"jaxpso sweep", b"jaxpso labels"


class Part(NamedTuple):
    """Rows of a folder's `sweep`-th sweep, numbered as in that sweep's own table.

    `stamp` stands for the labels that they were written with.
    """

    sweep: int
    stamp: str
    columns: Columns


class Reader:
    """Reads the parts of a folder with these sweeps. In a file, `row` counts through them all."""

    def __init__(self, sweeps: Sequence[Description]) -> None:
        self.sweeps, self.owners = sweeps, [digest(sweep) for sweep in sweeps]
        self.offsets = [0, *itertools.accumulate(map(most_rows, sweeps))]

    def decode(self, content: bytes) -> Part:
        """The rows of a file, without their labels."""
        file = pq.ParquetFile(io.BytesIO(content))
        metadata = file.schema_arrow.metadata or {}
        owner = metadata.get(_OWNER, b"").decode()
        if owner not in self.owners:
            raise ValueError("it belongs to another sweep")
        sweep = self.owners.index(owner)
        names = [
            "row",
            *ALWAYS,
            *self.sweeps[sweep]["optional columns"],
            *record_columns([self.sweeps[sweep]]),
        ]
        table = file.read(names, use_threads=False)
        columns = {name: table[name].to_numpy() for name in names}
        columns["row"] = columns["row"] - self.offsets[sweep]
        columns["status"] = pd.Index(list(STATUSES)).get_indexer(columns["status"])
        return Part(sweep, metadata.get(_STAMP, b"").decode(), columns)


class Writer:
    """Writes parts that all have the same columns, of the same types, as pandas needs them."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self.layout = reader, TableLayout(reader.sweeps)
        self.places = [self.layout.place(sweep) for sweep in reader.sweeps]
        self._by_problem, self._by_cell = (
            {name: pa.array(labels[name]) for name in labels}
            for labels in (self.layout.by_problem, self.layout.by_cell)
        )
        last = list(self.layout.meanings(*np.zeros((3, 0), int)))
        kinds = [sorted(self._by_problem), self.layout.optional, self.layout.array_types, last]
        self.stamps = [
            digest(
                [kinds, sorted((k, v.take(cells).to_pylist()) for k, v in self._by_cell.items())]
            )
            for _, cells, _ in self.places
        ]

    def encode(self, sweep: int, columns: Columns) -> bytes:
        """Rows of the `sweep`-th sweep as a file."""
        rows = columns["row"]
        problems, cells, runs = self.places[sweep].locate(rows)
        arrays = in_order(
            {name: labels.take(problems) for name, labels in self._by_problem.items()},
            {name: labels.take(cells) for name, labels in self._by_cell.items()},
            runs,
        )
        for name in ALWAYS + self.layout.optional:
            arrays[name] = columns.get(
                name, np.zeros((len(rows), 0) if name == SPENT else len(rows))
            )
            if dtype := self.layout.array_types.get(name):
                vectors = [np.asarray(vector, dtype) for vector in arrays[name]]
                arrays[name] = pa.array(vectors, pa.list_(pa.from_numpy_dtype(np.dtype(dtype))))
        arrays["status"] = pa.array(list(STATUSES)).take(columns["status"])
        meanings = self.layout.meanings(problems, cells, columns["fun"])
        arrays |= {name: pa.array(values) for name, values in meanings.items()}
        arrays["row"] = rows + self._reader.offsets[sweep]
        metadata = {_OWNER: self._reader.owners[sweep], _STAMP: self.stamps[sweep]}
        content = io.BytesIO()
        pq.write_table(pa.table(arrays, metadata=metadata), content)
        return content.getvalue()


FORMAT = "jaxpso sweep"
VERSION = 4

# pandas skips names that start with "_" or ".", so `pd.read_parquet(folder)` sees only the parts.
MANIFEST = "_manifest.json"
PARTS = "part-*.parquet"

Location = str | os.PathLike[str]


def load(folder: Location | Iterable[Location]) -> pd.DataFrame:
    """Every run that a sweep's folder holds, or several folders, each once.

    Folders that disagree on a problem, a method, the seed or a limit are refused. If runs that
    were asked for are missing, the table comes with a warning. Beside a newer revision of a
    method, the rows of an older one have a label such as `"auto (revision 1)"`.
    """
    paths = [folder] if isinstance(folder, str | os.PathLike) else list(folder)
    if not paths:
        raise ValueError("load needs at least one folder.")
    held = [(stored, stored.manifest()["sweeps"]) for stored in map(Folder, paths)]
    for (first, earlier), (second, later) in itertools.combinations(held, 2):
        for found in filter(None, itertools.starmap(conflict, itertools.product(earlier, later))):
            raise ValueError(
                f"{first.path} (there) and {second.path} (here) hold different sweeps ({found}). "
                "Load them one at a time."
            )
    sweeps = [sweep for _, own in held for sweep in own]
    table = Table(TableLayout(sweeps, repeats=len(sweeps) == 1 and is_format_1(sweeps[0])))
    for stored, own in held:
        places = [table.layout.place(sweep) for sweep in own]
        for _, (sweep, _, columns) in stored.parts(Reader(own), repair=False):
            table.add(columns | {"row": table.layout.find(places[sweep], columns["row"])})
    if missing := table.missing:
        warnings.warn(
            f"The sweep in {', '.join(map(str, paths))} has {table.done.sum():,} of its "
            f"{table.done.sum() + missing:,} rows. Repeat the call that made it to finish it.",
            stacklevel=2,
        )
    return table.frame()


def environment(device: str) -> dict[str, str]:
    """The versions and the device in use."""
    versions = {n: importlib.metadata.version(n) for n in ("jaxpso", "jax", "jaxlib", "numpy")}
    return {"python": platform.python_version(), **versions, "device": device}


def _part_name(content: bytes) -> str:
    return PARTS.replace("*", hashlib.sha256(content).hexdigest()[:24])


def _read_part(path: Path) -> bytes | None:
    """A drive that drops out may cut a read short, so a wrong checksum gets a second reading."""
    content = files.read_whole(path)
    return content if content and _part_name(content) == path.name else files.read_whole(path)


class Folder:
    """Files here only ever appear whole, so a crash at any moment leaves a valid sweep."""

    def __init__(self, path: Location) -> None:
        self.path, self.read_only = Path(path).expanduser(), False

    def manifest(self) -> dict[str, Json]:
        """Read and check the manifest. Format 1 had one `sweep` in place of `sweeps`."""
        path = self.path / MANIFEST
        if not self.find(MANIFEST):
            raise FileNotFoundError(
                f"There is no sweep in {self.path}: it has no {MANIFEST}. "
                "Name the folder that was given to sweep as out=."
            )
        try:
            manifest = files.read_decoded(path, json.loads) or {}
            known, newer = manifest["format"] == FORMAT, manifest["version"] > VERSION
            if manifest["version"] == 1:
                manifest["sweeps"] = [manifest.pop("sweep")]
            known &= newer or {type(sweep) for sweep in manifest["sweeps"]} == {dict}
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
        """Keep other writers out. Where locks do not work, theirs are only duplicate rows.

        A sweep's folder that may not be written to is marked as `read_only` instead.
        """
        try:
            with self._explained():
                files.patiently(lambda: self.path.mkdir(parents=True, exist_ok=True))
                if not files.is_writable(self.path):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
                lock = files.patiently(lambda: (self.path / ".lock").open("a"))
        except OSError as error:
            if error.errno not in files.FORBIDDEN or not self.find(MANIFEST):
                raise
            self.read_only = True
        if self.read_only:
            yield
            return
        try:
            with suppress(ImportError, OSError):
                import fcntl

                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise RuntimeError(
                        f"Another process is writing to {self.path}. Wait for it to end, "
                        "or use another folder."
                    ) from None
                for leftover in self.find(files.TEMPORARY):
                    leftover.unlink()
            yield
        finally:
            # The lock holds no data, so a drive that dropped out under it has lost nothing.
            with suppress(OSError):
                lock.close()

    def find(self, pattern: str) -> list[Path]:
        """The files here that match."""
        return files.find(self.path, pattern)

    def sweeps(self) -> list[Description]:
        """The sweeps that were asked for here, if any."""
        if self.find(MANIFEST):
            return self.manifest()["sweeps"]
        if self.find("*.parquet"):
            raise ValueError(
                f"{self.path} holds Parquet files but no {MANIFEST}. Use an empty folder."
            )
        return []

    def list_sweeps(self, sweeps: list[Description], device: str) -> None:
        """Replace the manifest with one of these sweeps."""
        manifest = {"format": FORMAT, "version": VERSION, "started with": environment(device)}
        if self.find(MANIFEST):
            manifest = self.manifest() | {"version": VERSION}
        self.write(MANIFEST, json.dumps(manifest | {"sweeps": sweeps}, indent=1).encode())

    def parts(
        self, reader: Reader, *, repair: bool, quiet: bool = False
    ) -> Iterator[tuple[Path, Part]]:
        """Every sound part. Unless `quiet`, warn of the others, which `repair` also moves away."""
        seen: set[Path] = set()
        # A writer may replace parts meanwhile, so look until no new one turns up.
        while paths := sorted(set(self.find(PARTS)) - seen):
            seen.update(paths)
            for path in paths:
                if (content := _read_part(path)) is None:
                    continue
                try:
                    if _part_name(content) != path.name:
                        raise ValueError("its content does not match the checksum in its name")
                    part = reader.decode(content)
                except ValueError as error:
                    outcome = "Its rows are left out."
                    if repair:
                        path.replace(path.with_name(f"_damaged-{path.stem}"))
                        outcome = "It was set aside, and its rows will be computed again."
                    if not quiet:
                        warnings.warn(f"{path} is damaged: {error}. {outcome}", stacklevel=3)
                else:
                    yield path, part

    def add_part(self, content: bytes) -> None:
        """Store encoded rows."""
        self.write(_part_name(content), content)

    def write(self, name: str, content: bytes) -> None:
        """Put a file here whole."""
        with self._explained():
            files.write_atomically(self.path / name, content)

    def remove(self, path: Path) -> None:
        """Delete one of the files here, if that is allowed."""
        if not self.read_only:
            with self._explained():
                files.remove(path)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to {self.path}: {error.strerror or error}. What was stored is "
                f"intact. {files.remedy(error)}, then repeat the call to resume.",
            ) from error
