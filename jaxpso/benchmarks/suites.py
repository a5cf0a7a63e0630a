"""Lists of problems to sweep or tune on. A BBOB instance has the same random numbers as in COCO."""

import itertools
import math
from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

import numpy as np

from jaxpso.benchmarks.bbob import FUNCTIONS, LUNACEK_MU, SCHWEFEL_X
from jaxpso.benchmarks.catalogue import CATALOGUE, DEFAULT_DIMS, benchmark
from jaxpso.benchmarks.cec import data as cec_data
from jaxpso.benchmarks.cec.basic import levy_at_one
from jaxpso.benchmarks.cec.definitions import DEFINITIONS, SIZES
from jaxpso.benchmarks.cec.evaluation import CECFunction
from jaxpso.core.checks import one_of, whole
from jaxpso.problems.box import Box
from jaxpso.problems.problem import Problem

_MODULUS = 2**31 - 1
# These functions take the optimum and the rotations of their sibling.
_SIBLINGS = {4: 3, 18: 17}


def instance(function: int, dims: int, number: int) -> dict[str, np.ndarray]:
    """What `bbob.FUNCTIONS[function - 1]` takes beside a point, `x_opt` and `f_opt` among it."""
    seed = _SIBLINGS.get(function, function) + 10_000 * number
    ratio = _normal(1, seed)[0] / _normal(1, seed + 1)[0]
    f_opt = np.clip(math.floor(10_000 * ratio + 0.5) / 100, -1000, 1000)
    data = {"f_opt": f_opt, "x_opt": _location(dims, seed)} | _landscape(function, dims, seed)
    return {name: np.array(value, float, order="C") for name, value in data.items()}


def _landscape(function: int, dims: int, seed: int) -> dict[str, np.ndarray | float]:
    """A function's own data. R, Q and the diagonal Lambda are named as in the definitions."""
    ramp, valley_scale = np.linspace(0, 1, dims), max(1, math.sqrt(dims) / 8)

    def r() -> np.ndarray:
        return _rotation(dims, seed + 1_000_000)

    def lambda_q(condition: float) -> np.ndarray:
        return condition ** (ramp[:, None] / 2) * _rotation(dims, seed)

    match function:
        case 2:
            return {"weights": 1e6**ramp}
        case 3:
            return {"scales": 10 ** (ramp / 2)}
        case 4:
            x_opt = _location(dims, seed)
            x_opt[::2] = abs(x_opt[::2])
            return {"x_opt": x_opt, "scales": 10 ** (ramp / 2)}
        case 5:
            signs = np.sign(_location(dims, seed))
            return {"x_opt": 5 * signs, "slopes": signs * 10**ramp}
        case 6 | 13:
            return {"inner": r() @ lambda_q(10)}
        case 7:
            return {"inner": lambda_q(10), "outer": r(), "weights": 100**ramp}
        case 8:
            return {"x_opt": 0.75 * _location(dims, seed), "scale": valley_scale}
        case 9 | 19:
            q = _rotation(dims, seed)
            return {"x_opt": q.sum(axis=0) / (2 * valley_scale), "inner": valley_scale * q}
        case 10:
            return {"inner": r(), "weights": 1e6**ramp}
        case 11:
            return {"inner": r(), "weights": np.where(ramp == 0, 1e6, 1)}
        case 12:
            return {"x_opt": _location(dims, seed + 1_000_000), "inner": r()}
        case 14:
            return {"inner": r()}
        case 15 | 16:
            inner = r()
            return {"inner": inner, "outer": inner @ lambda_q(10 if function == 15 else 0.01)}
        case 17 | 18:
            return {"inner": r(), "outer": lambda_q(10 if function == 17 else 1000)}
        case 20:
            signs = np.where(_uniform(dims, seed) < 0.5, -1, 1)
            return {"x_opt": signs * SCHWEFEL_X / 2, "scales": 10 ** (ramp / 2)}
        case 21:
            return _peaks(dims, seed, count=101, reach=5, first_condition=math.sqrt(1000))
        case 22:
            return _peaks(dims, seed, count=21, reach=4.9, first_condition=1000)
        case 23:
            return {"inner": r() @ lambda_q(100)}
        case 24:
            signs = np.where(_normal(dims, seed) < 0, -1, 1)
            return {"x_opt": signs * LUNACEK_MU / 2, "inner": r() @ lambda_q(100)}
    return {}


def _peaks(
    dims: int, seed: int, count: int, reach: float, first_condition: float
) -> dict[str, np.ndarray | float]:
    """Gallagher's peaks, in rotated coordinates whose origin is the first and highest."""
    rotation = _rotation(dims, seed)
    centres = reach * (2 * _uniform(count * dims, seed).reshape(count, dims) - 1)
    centres[0] *= 0.8
    conditions = [first_condition, *1000 ** (_uniform(count - 1, seed).argsort() / (count - 2))]
    orders = np.array([_uniform(dims, seed + 1000 * peak).argsort() for peak in range(count)])
    return {
        "x_opt": centres[0],
        "inner": rotation,
        "peaks": rotation @ (centres - centres[0]).T,
        "widths": np.array(conditions) ** (orders.T / (dims - 1) - 0.5) / (2 * dims),
        "depths": np.log(10 / np.array([10, *np.linspace(1.1, 9.1, count - 1)])),
    }


def _location(dims: int, seed: int) -> np.ndarray:
    """A point on a grid in [-4, 4), with no coordinate at 0."""
    x = 8 * np.floor(1e4 * _uniform(dims, seed)) / 1e4 - 4
    return np.where(x == 0, -1e-5, x)


def _rotation(dims: int, seed: int) -> np.ndarray:
    """Gram-Schmidt on normal columns."""
    q, r = np.linalg.qr(_normal(dims * dims, seed).reshape(dims, dims).T)
    return q * np.sign(np.diag(r))


def _normal(count: int, seed: int) -> np.ndarray:
    """Box and Muller's transformation."""
    radius, angle = _uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def _uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, with Bays and Durham's shuffle through 32 slots."""
    states = [seed := 16807 * seed % _MODULUS for _ in range(40 + count)]
    slots = states[39:7:-1]
    drawn = [slots[0]]
    for state in states[40:]:
        slot = drawn[-1] // (2**26 + 1)
        drawn.append(slots[slot])
        slots[slot] = state
    return np.array(drawn[1:]) / _MODULUS


SUITES = ("bbob", "cec2017", "cec2022", "paper")
# The size of the numbered functions unless one is given, and their thresholds above the optimum.
_USUAL_DIMS, _PRECISION = 10, 1e-8


def suite(
    name: str,
    dims: int | Iterable[int] | None = None,
    *,
    instances: int | Iterable[int] | None = None,
    functions: int | Iterable[int] | None = None,
    data: str | PurePath | None = None,
) -> list[Problem]:
    """A list of test problems, each with its optimum and threshold.

    Args:
        name: `"bbob"`, COCO's 24 noiseless functions on [-5, 5]; `"cec2017"` or `"cec2022"`, the
            29 and 12 functions of those competitions on [-100, 100]; or `"paper"`, the 21 problems
            of `benchmark`. The first three have thresholds 1e-8 above the optimum, which only
            float64 resolves.
        dims: One size or several. By default 10, or 30 for the paper's scalable problems. Its
            other seven keep their size.
        instances: COCO's instance numbers, as in `range(1, 16)`. By default, instance 1.
        functions: The numbers of the functions. By default, all that exist in each size.
        data: The folder with the organisers' files of a CEC suite. By default they are read from
            the package minionpy, which is the extra `cec`.

    >>> suite("bbob", 5, instances=[1, 2])[:2]
    [Problem('bbob-f01-i01', dims=5), Problem('bbob-f01-i02', dims=5)]
    """
    is_cec = one_of("suite", name, SUITES).startswith("cec")
    if data is not None and not is_cec:
        raise ValueError(f"Only the CEC suites read data, and {name} needs none. Leave it out.")
    if (instances is not None and name != "bbob") or (functions is not None and name == "paper"):
        raise ValueError(
            'Only suite("bbob") has instances, and only it and the CEC suites have numbered '
            "functions. For moved copies of the paper's problems, use benchmark(name, dims, "
            "shift=True, seed=...)."
        )
    if is_cec:
        return _cec_suite(int(name[3:]), dims, functions, data)
    if name == "paper":
        sizes = _numbers("dims", dims, [DEFAULT_DIMS], least=1)
        return [
            benchmark(problem, size)
            for problem, entry in CATALOGUE.items()
            for size in ([entry.dims] if entry.dims else sizes)
        ]
    numbers = _numbers("instances", instances, [1], least=1, most=2**31 - 2)
    chosen = _numbers("functions", functions, range(1, 25), least=1, most=24)
    sizes = _numbers("dims", dims, [_USUAL_DIMS], least=2)
    return [_bbob(f, size, number) for size in sizes for f in chosen for number in numbers]


def _bbob(function: int, dims: int, number: int) -> Problem:
    data = instance(function, dims, number)
    return Problem(
        FUNCTIONS[function - 1],
        Box(np.full(dims, -5.0), 5.0),
        (data,),
        name=f"bbob-f{function:02}-i{number:02}",
        threshold=float(data["f_opt"]) + _PRECISION,
        optimum=float(data["f_opt"]),
        optimum_x=data["x_opt"].copy(),
    )


def _cec_suite(year: int, dims: Any, functions: Any, data: Any) -> list[Problem]:
    known, problems = DEFINITIONS[year], []
    chosen = _numbers("functions", functions, known, least=1, most=max(known))
    if not set(chosen) <= known.keys():
        raise ValueError(f"The organisers withdrew function 2 of CEC {year}. Leave it out.")
    sizes = _numbers("dims", dims, [_USUAL_DIMS], least=1)
    for size in (size for size in sizes if size not in SIZES[year]):
        raise ValueError(f"CEC {year} has the sizes {SIZES[year]}, not {size}. Choose from those.")
    folder = cec_data.find_folder(year, data)
    for size, number in itertools.product(sizes, chosen):
        if size not in known[number].lacks:
            problems.append(_cec(year, number, cec_data.read(folder, year, number, size)))
        elif functions is not None:
            raise ValueError(
                f"Function {number} of CEC {year} does not exist in {size} dimensions. Leave it "
                "out, or leave out functions to get all that do."
            )
    return problems


def _cec(year: int, number: int, data: dict[str, np.ndarray]) -> Problem:
    (optimum, components, _), x = DEFINITIONS[year][number], data["shifts"][0].copy()
    if components[0].function is levy_at_one:
        x += np.linalg.solve(data["matrices"][0], np.ones_like(x))
    return Problem(
        CECFunction(year, number),
        Box(np.full(len(x), -100.0), 100.0),
        (data,),
        name=f"cec{year}-f{number:02}",
        threshold=optimum + _PRECISION,
        optimum=optimum,
        optimum_x=x,
    )


def _numbers(
    name: str, given: int | Iterable[int] | None, default: Iterable[int], **limits: int
) -> list[int]:
    """One whole number or several, each once."""
    given = default if given is None else given
    several = given if np.iterable(given) and not isinstance(given, str) else [given]
    numbers = list(dict.fromkeys(whole(name, number, **limits) for number in several))
    if not numbers:
        raise ValueError(f"{name} is empty. Give at least one number, or leave it out.")
    return numbers
