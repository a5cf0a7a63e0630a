"""An animation of a swarm in two dimensions."""

from typing import Any

import jax
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from jaxpso.analysis import drawing
from jaxpso.core.checks import whole
from jaxpso.problems.functions import UntraceableError
from jaxpso.problems.problem import Problem
from jaxpso.solve import host
from jaxpso.solve.result import Result

_RESOLUTION = 120


def animate(
    result: Result,
    problem: Problem | None = None,
    *,
    run: int = 0,
    frames: int = 100,
    ax: Axes | None = None,
) -> FuncAnimation:
    """The particles of one run, from a result that was made with `history="positions"`.

    With `problem`, they fly over its contours, which cost 14,400 evaluations. At most `frames`
    iterations are shown. Use `.save("swarm.gif")`, or `HTML(animation.to_jshtml())` in a notebook.
    """
    if result.runs.positions is None or result.runs.history is None:
        raise ValueError('There are no positions to draw. Run with history="positions".')
    if (dims := result.runs.positions.shape[-1]) != 2:
        raise ValueError(f"An animation needs a problem with 2 variables, not {dims}.")
    run = whole("run", run, least=0, most=len(result.runs) - 1)
    positions, values = result.runs.positions[run], result.runs.history[run]
    shown = np.unique(np.linspace(0, result.runs.nit[run], whole("frames", frames)).astype(int))

    canvas = drawing.axes(ax)
    low, high = positions.min(axis=(0, 1)), positions.max(axis=(0, 1))
    if problem is not None:
        low, high = np.asarray(problem.box.lower), np.asarray(problem.box.upper)
        _contours(canvas, problem, low, high)
    canvas.update_datalim([low, high])
    dots = canvas.scatter([], [], s=18, color="crimson", edgecolors="white", linewidths=0.5)
    canvas.set(xlabel="x[0]", ylabel="x[1]")

    def draw(iteration: int) -> list[Any]:
        dots.set_offsets(positions[iteration])
        canvas.set_title(f"iteration {iteration}, best value {values[iteration]:.4g}")
        return [dots]

    draw(0)
    return FuncAnimation(canvas.figure, draw, frames=shown, interval=80)  # type: ignore[arg-type]


def _contours(ax: Axes, problem: Problem, low: np.ndarray, high: np.ndarray) -> None:
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _RESOLUTION).T), axis=-1)
    points = grid.reshape(-1, 2)
    try:
        values: Any = jax.vmap(lambda x: problem._score(x, jax.random.key(0))[0])(points)
    except UntraceableError:
        values = list(host.values(problem, points))
    heights = drawing.finite(values).reshape(grid.shape[:2])
    # Levels at quantiles show the structure whatever the scale of the values.
    levels = np.unique(np.nanquantile(heights, np.linspace(0, 1, 16) ** 2))
    if len(levels) > 1:
        shades = np.linspace(0.45, 0.97, len(levels) - 1).astype(str)
        ax.contourf(grid[..., 0], grid[..., 1], heights, levels, colors=list(shades))
