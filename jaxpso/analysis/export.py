"""Writing a table's histories in the formats of COCO and of IOHprofiler."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpso.analysis import curves
from jaxpso.analysis.cells import method_names
from jaxpso.analysis.reading import PROBLEM, UNKNOWN_DIMS, read_table
from jaxpso.core.checks import one_of
from jaxpso.storage.files import write_atomically
from jaxpso.tuning.paired import signs

# The files through which each format's reader finds the others.
_INDEXES = {"coco": "*.info", "ioh": "IOHprofiler_*.json"}
_NUMBERED = re.compile(r"((?:bbob|cec\d+)-f(\d+))(?:-i(\d+))?")
# Neither format has a word for a run without a value.
_FAILED = 1e300


class Trial(NamedTuple):
    """A run's improvements, and then its end: errors, or values where the optimum is unknown."""

    instance: int
    evaluations: np.ndarray
    values: np.ndarray
    optimum: float
    # The worst of such values that any run on its problem began with.
    worst: float


class Logged(NamedTuple):
    """One method's runs on a function, in each size."""

    method: str
    number: int
    name: str
    maximize: bool
    sizes: dict[int, list[Trial]]


def export(table: pd.DataFrame, folder: str | os.PathLike[str], format: str = "coco") -> list[Path]:
    """Write a table with `history=True` for cocopp (`"coco"`) or for IOHanalyzer (`"ioh"`).

    Each method, or each of its settings, gets a subfolder, and those are returned. The functions of
    BBOB and CEC keep their numbers, and any others are numbered in order. COCO's format needs the
    optimum of every problem.
    """
    table, root = read_table(table), Path(folder).expanduser()
    write = {"coco": _coco, "ioh": _ioh}[one_of("format", format, _INDEXES)]
    curves.require_evaluations(table)
    if (table["dims"] == UNKNOWN_DIMS).any():
        raise ValueError("The column 'dims' must give the size of every problem. Add it.")
    if format == "coco":
        curves.require_optima(table, "COCO's format")
    places: dict[str, Path] = {}
    files: dict[Path, str] = {}
    for logged in _logged(table):
        place = places.setdefault(logged.method, _free_place(root, logged.method, places))
        files |= {place / name: text for name, text in write(logged)}
    for stale in (
        p for own in places.values() for p in own.glob(_INDEXES[format]) if p not in files
    ):
        raise FileExistsError(
            f"{stale} is not part of this table, and a reader would mix the two. Remove its "
            "folder, or export to another."
        )
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text.encode())
    return list(places.values())


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9.+-]+", "_", name).strip("._")[:80] or "unnamed"


def _free_place(root: Path, method: str, taken: dict[str, Path]) -> Path:
    name = _plain(method)
    clashes = any(place.name.lower() == name.lower() for place in taken.values())
    return root / (f"{name}_{len(taken) + 1}" if clashes else name)


def _logged(table: pd.DataFrame) -> Iterator[Logged]:
    names = table["problem"].astype(str)
    parts = names.str.extract(f"^{_NUMBERED.pattern}$")
    function, instance = parts[0].fillna(names), parts[2].fillna("1").astype(int)
    number = parts[1].astype(float)
    if number.hasnans or number.nunique() < function.nunique():
        number = pd.Series(pd.factorize(function)[0] + 1)
    histories, known = curves.of_table(table), table["optimum"].notna()
    sign = np.where(known, 1, signs(table))
    losses = [
        curves.gap(c.values, optimum, own) if is_known else own * c.values.astype(float)
        for c, optimum, own, is_known in zip(
            histories, table["optimum"], signs(table), known, strict=True
        )
    ]
    firsts = table[PROBLEM].assign(first=[next(filter(np.isfinite, a), np.nan) for a in losses])
    worst = firsts.groupby(PROBLEM)["first"].transform("max").fillna(_FAILED)

    def trial(row: int) -> Trial:
        loss, spent = np.minimum(losses[row], _FAILED), histories[row].evaluations.round()
        gains = loss < np.minimum.accumulate(np.append(_FAILED, loss))[:-1]
        nfev = max(1, table["nfev"][row])
        gains &= spent < nfev
        evaluations, values = np.append(spent[gains], nfev), np.append(loss[gains], loss[-1])
        own = instance[row], evaluations.astype(int), sign[row] * values
        return Trial(*own, table["optimum"][row], sign[row] * worst[row])

    for (method, name), rows in table.groupby([method_names(table), function], sort=False):
        sizes = {int(dims): list(map(trial, own.index)) for dims, own in rows.groupby("dims")}
        yield Logged(method, int(number[rows.index[0]]), name, bool(sign[rows.index[0]] < 0), sizes)


def _coco(logged: Logged) -> Iterator[tuple[str, str]]:
    """A `.tdat` file may list any moments, so it has those of the `.dat` file."""
    index = []
    for dims, trials in logged.sizes.items():
        stem, lines = f"data_f{logged.number}/bbobexp_f{logged.number}_DIM{dims}", []
        for trial in trials:
            lines.append(
                "% f evaluations | g evaluations | best noise-free fitness - Fopt "
                f"({trial.optimum:.12e}) + sum g_i+ | measured fitness | best measured fitness"
            )
            for count, error in zip(trial.evaluations, trial.values, strict=True):
                lines.append(f"{count} 0 {error:+.15e}" + f" {trial.optimum + error:+.15e}" * 2)
        yield from ((stem + ending, "\n".join([*lines, ""])) for ending in (".dat", ".tdat"))
        index += [
            f"suite = 'bbob', funcId = {logged.number}, DIM = {dims}, Precision = 1.000e-08, "
            f"algId = '{_plain(logged.method)}', logger = 'bbob', data_format = 'bbob-new2'",
            f"% {_plain(logged.name)}, exported by jaxpso",
            ", ".join(
                [
                    f"{stem}.dat",
                    *(f"{t.instance}:{t.evaluations[-1]}|{t.values[-1]:.1e}" for t in trials),
                ]
            ),
        ]
    yield f"bbobexp_f{logged.number}.info", "\n".join(index)


def _ioh(logged: Logged) -> Iterator[tuple[str, str]]:
    """Readers find a run by its evaluation 1. That value is not kept, so the `worst` stands in."""
    label, scenarios = f"f{logged.number}_{_plain(logged.name)}", []
    for dims, trials in logged.sizes.items():
        path, lines, runs = f"data_{label}/IOHprofiler_f{logged.number}_DIM{dims}.dat", [], []
        for instance, evaluations, values, _, worst in trials:
            lines += ["evaluations raw_y"] + [f"1 {worst:.17g}"] * bool(evaluations[0] > 1)
            lines += [f"{n} {value:.17g}" for n, value in zip(evaluations, values, strict=True)]
            best = {
                "evals": int(evaluations[np.argmax(values == values[-1])]),
                "y": values[-1],
                "x": [],
            }
            runs.append({"instance": int(instance), "evals": int(evaluations[-1]), "best": best})
        yield path, "\n".join([*lines, ""])
        scenarios.append({"dimension": dims, "path": path, "runs": runs})
    index = {
        "version": "0.3.15",
        "suite": logged.name.partition("-")[0]
        if _NUMBERED.fullmatch(logged.name)
        else "unknown_suite",
        "function_id": logged.number,
        "function_name": logged.name,
        "maximization": logged.maximize,
        "algorithm": {"name": logged.method, "info": "exported by jaxpso"},
        "attributes": ["evaluations", "raw_y"],
        "scenarios": scenarios,
    }
    yield f"IOHprofiler_{label}.json", json.dumps(index, indent=1)
