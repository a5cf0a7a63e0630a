"""Run the examples and draw what they find, for docs/examples.md.

    python scripts/project/gallery.py                  # all the pictures in docs/gallery
    python scripts/project/gallery.py fit_ode          # only this one

`examples/clus_settings.py` takes far longer than the others, and draws its own picture.
"""

import argparse
import contextlib
import itertools
import runpy
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.integrate import odeint

ROOT = Path(__file__).resolve().parents[2]
SIZE, WIDTH_IN_PIXELS, COLOURS = (7.5, 3.0), 1000, 128
# The names that an example has defined by its end.
Names = dict[str, Any]


def lennard_jones(names: Names) -> Figure:
    result = names["result"]
    atoms = result.x - result.x.mean(axis=0)
    figure = plt.figure(figsize=SIZE, layout="constrained")
    ax = figure.add_subplot(projection="3d")
    for pair in map(np.array, itertools.combinations(atoms, 2)):
        if np.linalg.norm(pair[0] - pair[1]) < 1.3:
            ax.plot(*pair.T, color="0.6", linewidth=1)
    ax.scatter(*atoms.T, s=220)
    ax.set_box_aspect(np.ptp(atoms, axis=0), zoom=1.4)
    ax.view_init(elev=15, azim=-45)
    ax.set_axis_off()
    figure.suptitle(f"13 atoms with an energy of {result.fun:.6f}")
    return figure


def pressure_vessel(names: Names) -> Figure:
    result = names["result"]
    shell, head, radius, length = map(float, names["inches"](result.x))
    figure, ax = plt.subplots(figsize=SIZE, layout="constrained")
    angles = np.linspace(0, np.pi, 60)
    across, up = radius * np.sin(angles), radius * np.cos(angles)
    ax.fill([*(length + across), *-across], [*up, *-up], fc="aliceblue", ec="C0", linewidth=3)
    ax.vlines([0, length], -radius, radius, color="C0", linestyle=":")
    sizes = f"radius {radius:.2f}, length {length:.2f}\nshell {shell:g} thick, heads {head:g} thick"
    ax.text(length / 2, 0, sizes, ha="center", va="center")
    ax.set(aspect="equal", xlabel="inches", title=f"The cheapest vessel costs {result.fun:.3f}")
    ax.margins(0.08)
    return figure


def fit_ode(names: Names) -> Figure:
    times = names["STEP"] * np.arange(1, names["STEPS"] + 1)
    observed, fitted = (
        np.exp(names["observed"]),
        np.exp(names["log_populations"](names["result"].x)),
    )
    figure, ax = plt.subplots(figsize=SIZE, layout="constrained")
    for column, species in enumerate(["prey", "predators"]):
        ax.plot(times, observed[:, column], ".", color=f"C{column}", label=f"{species}, counted")
        ax.plot(times, fitted[:, column], color=f"C{column}", label=f"{species}, fitted")
    ax.set(xlabel="time", ylabel="population")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def welded_beam(names: Names) -> Figure:
    names["ax"].figure.set_size_inches(SIZE)
    return names["ax"].figure


def fit_image(names: Names) -> Figure:
    return names["figure"]


def train_policy(names: Names) -> Figure:
    return names["figure"]


def train_classifier(names: Names) -> Figure:
    return names["figure"]


def scipy_simulator(names: Names) -> Figure:
    stiffness, damping = names["result"].x
    times = np.linspace(0, names["TIMES"][-1], 200)
    motion = odeint(lambda y, _: [y[1], -stiffness * y[0] - damping * y[1]], [1, 0], times)
    figure, ax = plt.subplots(figsize=SIZE, layout="constrained")
    ax.plot(times, motion[:, 0], label=f"stiffness {stiffness:.3f}, damping {damping:.3f}")
    ax.plot(names["TIMES"], names["RECORDED"], ".", label="recorded")
    ax.set(xlabel="time", ylabel="displacement")
    ax.legend(frameon=False)
    return figure


def clus_in_scipy_de(names: Names) -> Figure:
    found = names["found"]
    figure, ax = plt.subplots(figsize=SIZE, layout="constrained")
    sides = {"differential evolution alone": -0.2, "with the CLUS step": 0.2}
    for (label, offset), values in zip(sides.items(), np.array([*found.values()]).T, strict=True):
        bars = ax.barh(np.arange(len(found)) + offset, values, 0.38, label=label)
        ax.bar_label(bars, fmt="%.3g", padding=3)
    ax.set_yticks(range(len(found)), [f"{members} members" for members in found])
    ax.set(xlabel="final value on 10-D Rastrigin (lower is better)", xmargin=0.1)
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="lower right")
    return figure


PICTURES: dict[str, Callable[[Names], Figure]] = {
    draw.__name__: draw
    for draw in (
        lennard_jones,
        pressure_vessel,
        welded_beam,
        fit_ode,
        fit_image,
        train_policy,
        train_classifier,
        scipy_simulator,
        clus_in_scipy_de,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PICTURES), help=", ".join(PICTURES))
    names = parser.parse_args().names
    if unknown := set(names) - set(PICTURES):
        parser.error(f"there is no picture of {', '.join(sorted(unknown))}")
    for name in names:
        # An example may write files of its own into the working directory.
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            figure = PICTURES[name](runpy.run_path(str(ROOT / "examples" / f"{name}.py")))
            figure.savefig("full.png", dpi=WIDTH_IN_PIXELS / figure.get_figwidth())
            with Image.open("full.png") as full:
                small = full.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
        small.save(ROOT / "docs" / "gallery" / f"{name}.png", optimize=True)
        plt.close(figure)


if __name__ == "__main__":
    main()
