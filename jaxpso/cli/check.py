"""`jaxpso check`: known answers, agreement with the CPU, and throughput, on the devices at hand."""

import functools
import platform
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

import jaxpso
from jaxpso.core.checks import OwnWarning
from jaxpso.runtime.hardware import Hardware, cores

Array = jax.Array | np.ndarray

# Each function's name in NumPy, and a range of arguments that crosses its usual branches.
RANGES = {
    **dict.fromkeys(("sin", "cos", "arctan", "arcsinh", "cbrt"), (-20.0, 20.0)),
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh", "tanh"), (-6.0, 6.0)),
    **dict.fromkeys(("log", "log2", "log10", "log1p", "sqrt", "reciprocal"), (0.01, 50.0)),
    **dict.fromkeys(("tan", "arcsin", "arccos", "arctanh"), (-0.95, 0.95)),
    **dict.fromkeys(("arccosh", "power"), (1.1, 6.0)),
    **dict.fromkeys(("arctan2", "hypot", "logaddexp"), (-5.0, 5.0)),
}


def elementary(xp: ModuleType, u: Array) -> dict[str, Array]:
    """Every function at the fractions `u` of its range, by `numpy` or `jax.numpy`.

    A function of two arguments gets the same ones in reverse as its second.
    """
    values = {}
    for name, (low, high) in RANGES.items():
        function: Callable[..., Array] = getattr(xp, name)
        x = low + (high - low) * u
        values[name] = function(*(x, x[..., ::-1])[: getattr(np, name).nin])
    return values


_BOX = [(-5, 5)] * 6
_CENTRE = np.linspace(-2, 3, len(_BOX))
_SECONDS = 1.0
# Each width is four times the last, and the device is full once that gains less than this factor.
_WIDTHS, _WORTHWHILE_GAIN = [64 * 4**power for power in range(8)], 1.5
_BRIEF: dict[str, Any] = {"method": "riw-pso", "runs": 8, "iterations": 5}

# A check gives its error and the most that is allowed.
Check = Callable[..., tuple[float, float]]


class _UnavailableError(Exception):
    """The device lacks what a check needs, which is no fault."""


def _valley(xp: Any, x: Any) -> Any:
    """A narrow valley across the axes, whose lowest point is `_CENTRE`."""
    return (xp.cumsum(x - _CENTRE, axis=-1) ** 2 * np.logspace(0, 3, len(_BOX))).sum(axis=-1)


_traced_valley = functools.partial(_valley, jnp)


def _finds_the_bottom(**where: Any) -> tuple[float, float]:
    found = jaxpso.minimize(_traced_valley, _BOX, runs=8, iterations=500, **where)
    return abs(found.runs.x - _CENTRE).max(), 1e-3


def _keeps_constraints(**where: Any) -> tuple[float, float]:
    """The highest point of a disc of radius 2.5 on a whole abscissa, with a tilt toward 1."""
    found = jaxpso.minimize(
        lambda p: p["height"] + 0.5 * p["place"],
        {"place": range(-3, 4), "height": (-3, 3)},
        constraints=NonlinearConstraint(lambda p: p["place"] ** 2 + p["height"] ** 2, 0, 6.25),
        maximize=True,
        method="r-pso-clus",
        iterations=200,
        **where,
    )
    return abs(found.fun - (5.25**0.5 + 0.5)), 1e-4


def _fits_many_lines(**where: Any) -> tuple[float, float]:
    t = np.linspace(0, 4, 12)
    ys = 1 + t / 2 + np.random.default_rng(0).normal(size=(16, len(t)))
    args = (jaxpso.each(ys),)
    found = jaxpso.fit(lambda p, y: p[0] * t + p[1] - y, _BOX[:2], args=args, **where)
    return abs(found.x - np.polyfit(t, ys.T, 1).T).max(), 2e-3


def _agrees_with_the_cpu(method: str, **where: Any) -> tuple[float, float]:
    """Against NumPy's values, stepped on the CPU. A near tie may part a run, hence the median."""
    solve: Any = functools.partial(jaxpso.minimize, method=method, runs=8, iterations=4, **where)
    plain = jaxpso.on_host(functools.partial(_valley, np), vectorized=True)
    here, there = solve(_traced_valley, _BOX), solve(plain, _BOX, devices="cpu")
    return np.median(abs(here.runs.x - there.runs.x).max(axis=1)), 1e-4


def _multiplies_matrices(**where: Any) -> tuple[float, float]:
    """In a batch, `matrix @ x` is a product of matrices, which an accelerator likes to round."""
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(64, 16)), rng.normal(size=64)

    def misfit(x: Array) -> Array:
        return ((jnp.asarray(matrix) @ x - y) ** 2).sum()

    found = jaxpso.minimize(misfit, [(-5, 5)] * 16, **_BRIEF, **where).runs
    exact = ((found.x.astype(float) @ matrix.T - y) ** 2).sum(axis=1)
    return abs(found.fun / exact - 1).max(), 1e-5


def _resumes(**where: Any) -> tuple[float, float]:
    """The second call has to go on from the file, and end where an unbroken one does."""
    solve: Any = functools.partial(jaxpso.minimize, _traced_valley, _BOX, **_BRIEF, **where)
    steps: list[int] = []
    with tempfile.TemporaryDirectory() as folder:
        solve = functools.partial(solve, method="r-pso-clus", checkpoint=Path(folder, "run.npz"))
        solve(iterations=2)
        resumed = solve(iterations=4, callback=lambda so_far: steps.append(so_far.nit))
    if steps != [3, 4]:
        raise RuntimeError(f"after iteration 2, it took the iterations {steps}")
    unbroken = solve(iterations=4, checkpoint=None)
    return np.median(abs(resumed.runs.x - unbroken.runs.x).max(axis=1)), 1e-4


def _one_function(xp: ModuleType, x: Array) -> Array:
    """The elementary function that `x[0]` picks, summed over the rest of `x`."""
    sums = [values.sum() for values in elementary(xp, x[1:]).values()]
    return xp.stack(sums)[xp.round(x[0]).astype(int)]


def _computes_elementary_functions(**where: Any) -> tuple[float, float]:
    """In float64, with a problem for each function."""
    if not Hardware.find(where["devices"]).policy.float64:
        raise _UnavailableError("this device has no float64")
    # Narrow boxes keep the search from ending on a face, where many functions are trivial.
    lows = np.random.default_rng(0).uniform(0, 0.9, (len(RANGES), 8))
    picks = np.arange(len(RANGES))[:, None]
    box = jaxpso.Box(*(jaxpso.each(np.hstack([picks, lows + width])) for width in (0, 0.1)))
    traced = functools.partial(_one_function, jnp)
    found = jaxpso.minimize(traced, box, dtype="float64", **_BRIEF, **where).runs
    exact = np.apply_along_axis(functools.partial(_one_function, np), -1, found.x)
    return (abs(found.fun - exact) / (1 + abs(exact))).max(), 1e-11


CHECKS: dict[str, Check] = {
    "the default method finds a known minimum": _finds_the_bottom,
    "constraints and integers hold": _keeps_constraints,
    "16 fits equal NumPy's least squares": _fits_many_lines,
    "a matrix product keeps its digits": _multiplies_matrices,
    "a checkpoint resumes": _resumes,
    f"{len(RANGES)} elementary functions equal NumPy's in float64": _computes_elementary_functions,
    **{
        f"{method} takes the CPU's steps": functools.partial(_agrees_with_the_cpu, method)
        for method in ("r-pso-clus", "adaptive")
    },
}


def evaluation_rate(**options: Any) -> float:
    """The evaluations a second of Rastrigin's function in 30 dimensions, once a run is going."""
    problem = jaxpso.benchmark("rastrigin", 30)

    def timed(max_time: float) -> np.ndarray:
        began = time.perf_counter()
        found = jaxpso.minimize(problem, iterations=10**9, max_time=max_time, **options)
        return np.array([found.runs.nfev.sum(), time.perf_counter() - began])

    timed(1e-6)  # This compiles, and the next takes only the time to start and to finish.
    fixed = timed(1e-6)
    evaluations, seconds = timed(2 * fixed[1] + _SECONDS) - fixed
    return evaluations / seconds


def full_width(rate: Callable[[int], float]) -> int:
    """The width beyond which more points a step hardly raise the evaluations a second."""
    width, now = _WIDTHS[0], rate(_WIDTHS[0])
    for wider in _WIDTHS[1:]:
        if (then := rate(wider)) < _WORTHWHILE_GAIN * now:
            break
        width, now = wider, then
    return width


def surroundings(hardware: Hardware) -> Iterator[str]:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "jaxlib", "numpy"))
    yield f"jaxpso {jaxpso.__version__}, {versions}, Python {platform.python_version()}"
    yield f"{platform.system()} {platform.machine()}, {cores()} cores"
    backend = " ".join(hardware.devices[0].client.platform_version.split())
    yield f"{hardware} ({backend}), {hardware.memory() / 1e9:.0f} GB free, {hardware.dtype}"


def verdict(name: str, check: Check, where: dict[str, Any]) -> tuple[bool, str]:
    """A warning of ours fails a check too: it may tell of a wrong program that was repaired."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            error, most = check(**where)
    except _UnavailableError as reason:
        return True, f"skip   {name}: {reason}"
    except Exception as fault:
        return False, f"FAILED {name}: {type(fault).__name__}: {str(fault)[:200]}"
    if caught := [warning for warning in caught if warning.category is OwnWarning]:
        return False, f"FAILED {name}: {caught[0].message!s:.400}"
    if error <= most:
        return True, f"ok     {name} (off by {error:.0e})"
    return False, f"FAILED {name}: off by {error:.1e}, where {most:.0e} is allowed"


def main(devices: Any = None) -> int:
    """Print the report, line by line. Gives 1 if any answer is wrong, or else 0."""
    say, hardware = functools.partial(print, flush=True), Hardware.find(devices)
    where, wrong = {"devices": hardware.devices, "progress": False}, 0
    say(*surroundings(hardware), "", sep="\n")
    for name, check in CHECKS.items():
        passed, line = verdict(name, check, where)
        wrong += not passed
        say(line)
    if wrong:
        say(f"\n{wrong} of {len(CHECKS)} checks failed. Please report this text.")
        return 1
    say("\nR-PSO-CLUS on Rastrigin in 30 dimensions:")
    for runs in (1, 32, 1024, 32768)[: 3 + (hardware.platform != "cpu")]:
        rate = evaluation_rate(method="r-pso-clus", runs=runs, **where)
        say(f"{runs:>7,} runs: {rate / 1e6:8.2f} million evaluations a second")
    one = where | {"devices": hardware.devices[:1]}
    width = full_width(lambda width: evaluation_rate(method=jaxpso.PSO(particles=width), **one))
    say(f"\nOne run fills a device at about {width:,} points a step: jaxpso.Auto(width={width}).")
    say("An objective that is dearer than this one fills it sooner.")
    return 0
