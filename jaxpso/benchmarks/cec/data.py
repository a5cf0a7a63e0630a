"""Reading the organisers' shifts, rotations and shuffles, which are not part of this package."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso.benchmarks.cec import basic
from jaxpso.benchmarks.cec.definitions import DEFINITIONS, parts_of

_INSTALL = "pip install minionpy, which is jaxpso's extra [cec] and ships the organisers' files"


def find_folder(year: int, data: Any) -> Path:
    """The folder of a year's files: `data`, a folder in it, or that of the package minionpy."""
    if data is None:
        if (package := importlib.util.find_spec("minionpy")) is None or not package.origin:
            raise FileNotFoundError(
                f"CEC {year} needs its data. Either {_INSTALL}, or pass their folder as data=."
            )
        data = Path(package.origin).parent / "cec_input_data"
    folder = Path(data).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(
            f"There is no folder {folder}. Name the one with the organisers' files, such as "
            f"shift_data_1.txt, or leave data out and {_INSTALL}."
        )
    inner = (folder / name for name in (f"input_data_{year}", "input_data"))
    return next(filter(Path.is_dir, inner), folder)


def read(folder: Path, year: int, number: int, dims: int) -> dict[str, np.ndarray]:
    """For each component of a function, its shift, and a matrix that rotates and shuffles."""
    components = DEFINITIONS[year][number].components
    count = len(components)
    shifts = _rows(folder / f"shift_data_{number}.txt", count, dims, wider=True)
    matrices = _rows(folder / f"M_{number}_D{dims}.txt", count * dims, dims).reshape(-1, dims, dims)
    matrices[[not component.rotated for component in components]] = np.eye(dims)
    if isinstance(components[0].function, tuple):
        matrices = np.take_along_axis(
            matrices, _shuffles(folder, number, count, dims)[..., None], 1
        )
    # Lunacek's function mirrors each coordinate whose shift is negative.
    signs = np.where(shifts[0] < 0, -1.0, 1.0)
    for function, _, start, length in parts_of(components[0], 0, dims):
        if function is basic.lunacek_funnels and length < dims:
            matrices[0, start : start + length] *= signs[:length, None]
        elif function is basic.lunacek_funnels:
            shifts, matrices = shifts[[0, 0]], np.stack([np.diag(signs), matrices[0] * signs])
    return {"shifts": shifts, "matrices": matrices}


def _shuffles(folder: Path, number: int, count: int, dims: int) -> np.ndarray:
    path = folder / f"shuffle_data_{number}_D{dims}.txt"
    numbers = np.concatenate([[], *_lines(path)])[: count * dims]
    if len(numbers) < count * dims:
        raise _damaged(path, f"it has {len(numbers)} of {count * dims} numbers")
    shuffles = numbers.reshape(count, dims) - 1
    if (np.sort(shuffles) != np.arange(dims)).any():
        raise _damaged(path, f"it does not shuffle the numbers from 1 to {dims}")
    return shuffles.astype(int)


def _rows(path: Path, count: int, dims: int, wider: bool = False) -> np.ndarray:
    lines = _lines(path)[:count]
    if len(lines) < count:
        raise _damaged(path, f"it has {len(lines)} of {count} lines")
    for number, line in enumerate(lines, 1):
        if len(line) < dims or (len(line) > dims and not wider):
            raise _damaged(path, f"line {number} has {len(line)} numbers, where {dims} are needed")
    return np.array([line[:dims] for line in lines])


def _lines(path: Path) -> list[np.ndarray]:
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is missing. Pass the folder with all the organisers' files of this year as "
            f"data=, or leave that out and {_INSTALL}."
        )
    try:
        text = path.read_text("utf-8-sig")
        lines = [np.array(line.split(), float) for line in text.splitlines() if line.strip()]
    except ValueError as error:
        raise _damaged(path, str(error)[:120]) from None
    if not all(np.isfinite(line).all() for line in lines):
        raise _damaged(path, "it holds a number that is not finite")
    if not text[-1:].isspace():
        raise _damaged(path, "its last line is cut off")
    return lines


def _damaged(path: Path, how: str) -> ValueError:
    return ValueError(f"{path} is short or damaged: {how}. Copy or install it again.")
