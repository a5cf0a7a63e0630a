"""Files of named arrays, on drives that fill up or drop out. No write leaves half a file."""

import errno
import fnmatch
import io
import math
import os
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

Columns = dict[str, np.ndarray]

_LENGTHS = " lengths"


def ragged(vectors: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Vectors of any lengths as one column."""
    return np.fromiter((vector.copy() for vector in vectors), object, len(vectors))


def take(columns: Columns, rows: np.ndarray) -> Columns:
    """Some of the rows."""
    return {name: values[rows] for name, values in columns.items()}


def join(parts: Sequence[Columns]) -> Columns:
    """The rows of all the parts."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def pack(columns: Columns) -> bytes:
    """A NumPy archive, without pickle."""
    arrays = dict(columns)
    for name, values in columns.items():
        if values.dtype == object:
            arrays[name] = np.concatenate(list(values)) if len(values) else np.zeros(0)
            arrays[name + _LENGTHS] = np.array([len(vector) for vector in values], np.int64)
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    return content.getvalue()


def unpack(content: bytes) -> Columns:
    """The inverse of `pack`."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
    except OSError as error:  # From the decoders, since the drive has been read by now.
        raise ValueError(error) from error
    for name in [name.removesuffix(_LENGTHS) for name in arrays if name.endswith(_LENGTHS)]:
        arrays[name] = ragged(np.split(arrays[name], arrays.pop(name + _LENGTHS).cumsum())[:-1])
    return arrays


T = TypeVar("T")

TEMPORARY = ".jaxpso-*.tmp"

FORBIDDEN = errno.EACCES, errno.EPERM, errno.EROFS
# What a network or FUSE drive, such as Google Drive on Colab, gives while it is out of reach.
_PASSING = {
    *(errno.ENOTCONN, errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN, errno.EBUSY),
    *(errno.ECONNABORTED, errno.ECONNRESET, errno.EHOSTDOWN, errno.EHOSTUNREACH),
    *(errno.ENETDOWN, errno.ENETRESET, errno.ENETUNREACH),
}
# The seconds between one try and the next.
_PAUSES = (0.1, 0.4, 1.5, 4.0, 9.0)
# Repeated saves are spaced so that they write no more than this a second, up to a longest wait.
_BYTES_A_SECOND, _LONGEST_WAIT = 250_000, 600.0


def save_interval(arrays: object, least: float) -> float:
    """The seconds from one save of a pytree to the next: `least`, or more for a large one."""
    size = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(arrays))
    return max(least, min(size / _BYTES_A_SECOND, _LONGEST_WAIT))


def patiently(action: Callable[[], T]) -> T:
    """Do something that is safe to repeat, and try again if the drive is out of reach."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in _PASSING:
                raise
        time.sleep(pause)
    return action()


def remedy(error: OSError) -> str:
    """What the user can do about it, as the start of a sentence."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "Make room"
    if error.errno in FORBIDDEN:
        return "Check the permissions"
    if error.errno in _PASSING:
        return "Check the drive, and mount it again if it has dropped out"
    return "Check the path and its drive"


def read_whole(path: Path) -> bytes | None:
    """A file's content, or None if there is no such file. A failure says nothing of the content."""
    try:
        return patiently(path.read_bytes)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise _unreadable(path, error) from error


def read_decoded(path: Path, decode: Callable[[bytes], T]) -> T | None:
    """The same, decoded. A read may be cut short, so what does not decode is read once more."""
    if (content := read_whole(path)) is None:
        return None
    with suppress(Exception):
        return decode(content)
    return None if (content := read_whole(path)) is None else decode(content)


def find(folder: Path, pattern: str) -> list[Path]:
    """The files that match, in order. Unlike `glob`, it never takes a failure for no files."""
    try:
        names = patiently(lambda: [path.name for path in folder.iterdir()])
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise _unreadable(folder, error) from error
    return [folder / name for name in sorted(fnmatch.filter(names, pattern))]


def is_writable(folder: Path) -> bool:
    """Whether this process may put files into an existing folder."""
    return os.access(folder, os.W_OK)


def remove(path: Path) -> None:
    """Delete a file, if it is there."""
    patiently(lambda: path.unlink(missing_ok=True))


def write_atomically(path: Path, content: bytes) -> None:
    """Put `content` at `path` whole, or leave `path` as it was."""
    patiently(lambda: _write(path, content))


def _write(path: Path, content: bytes) -> None:
    temporary = path.with_name(TEMPORARY.replace("*", uuid.uuid4().hex))
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _unreadable(path: Path, error: OSError) -> OSError:
    return OSError(
        error.errno,
        f"Could not read {path}: {error.strerror or error}. It was left as it is. "
        f"{remedy(error)}, then repeat the call.",
    )
