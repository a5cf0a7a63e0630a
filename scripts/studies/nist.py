"""NIST's 27 nonlinear regressions, fitted with no starting point.

usage: python scripts/studies/nist.py FOLDER [--reach 10] [--runs 10] [--names Hahn1 MGH10]
FOLDER holds the .dat files of https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
Each parameter lies within `reach` times the larger magnitude of NIST's two starts, either way.
"""

import argparse
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

import jaxpso


def _rational(b: Any, x: Any) -> Any:
    degree = len(b) // 2
    above = sum(b[i] * x**i for i in range(degree + 1))
    return above / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


def _cycles(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


def _peaks(b: Any, x: Any) -> Any:
    peaks = (height * exp(-((x - at) ** 2) / width**2) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


# A family such as Gauss1 to Gauss3 shares the model under its name without the digit.
MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    """One of NIST's files. `size` is the larger magnitude of each parameter's two starts."""

    name: str
    x: np.ndarray
    y: np.ndarray
    size: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    squares: float

    @classmethod
    def read(cls, path: Path) -> "Regression":
        text = path.read_text()
        table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)", text, re.M))
        squares = float(re.findall(r"Residual Sum of Squares:(.*)", text)[0])
        y, *x = np.loadtxt(path, skiprows=60).T
        y = np.log(y) if path.stem == "Nelson" else y
        size = abs(table[:, :2]).max(axis=1)
        return cls(path.stem, np.squeeze(x), y, size, table[:, 2], table[:, 3], squares)

    def residuals(self, b: Any) -> Any:
        return (MODELS.get(self.name) or MODELS[self.name[:-1]])(b, self.x) - self.y

    def solved(self, squares: np.ndarray) -> np.ndarray:
        return squares <= max(self.squares * (1 + 1e-4), 1e-12 * np.sum(self.y**2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--reach", type=float, nargs="+", default=[10])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--names", nargs="+")
    options = parser.parse_args()
    paths = sorted(options.folder.glob("*.dat"))
    shares = []
    print("For each reach: the share of runs solved, and their median evaluations")
    for case in (Regression.read(p) for p in paths if p.stem in (options.names or [p.stem])):
        settings = {"dtype": "float64", "runs": options.runs, "seed": options.seed}
        settings |= {"max_evaluations": 10_000 * len(case.size), "progress": False}
        boxes = [jaxpso.Box(-reach * case.size, reach * case.size) for reach in options.reach]
        fits = [jaxpso.fit(case.residuals, box, **settings) for box in boxes]
        shares.append([case.solved(fit.runs.fun).mean() for fit in fits])
        cells = [
            f"{s:.2f} {np.median(f.runs.nfev):6.0f}" for s, f in zip(shares[-1], fits, strict=True)
        ]
        # Terms may trade places, and periods have aliases. Near NIST's answer there is only one.
        near = jaxpso.Box(*np.sort([0.9 * case.certified, 1.1 * case.certified], axis=0))
        error = abs(jaxpso.fit(case.residuals, near, **settings).stderr / case.deviations - 1).max()
        print(f"{case.name:<9}", *cells, f"stderr off by {error:.0e}", sep=" | ", flush=True)
    print("Mean:", *(f"{share:.3f}" for share in np.mean(shares, axis=0)))


if __name__ == "__main__":
    main()
