"""Lists of problems to sweep or tune on."""

from collections.abc import Iterable

import numpy as np

from jaxpso.benchmarks.bbob import FUNCTIONS
from jaxpso.benchmarks.catalogue import CATALOGUE, DEFAULT_DIMS, benchmark
from jaxpso.benchmarks.instances import instance
from jaxpso.core.checks import one_of, whole
from jaxpso.problems.box import Box
from jaxpso.problems.problem import Problem

SUITES = ("bbob", "paper")
BBOB_DIMS = 10
BBOB_PRECISION = 1e-8


def suite(
    name: str,
    dims: int | Iterable[int] | None = None,
    *,
    instances: int | Iterable[int] | None = None,
    functions: int | Iterable[int] | None = None,
) -> list[Problem]:
    """A list of test problems, each with its optimum and threshold.

    Args:
        name: `"bbob"`, COCO's 24 noiseless functions on [-5, 5], shifted and mostly rotated; or
            `"paper"`, the 21 problems of `benchmark`. BBOB's threshold is 1e-8 above the
            optimum, which only float64 resolves.
        dims: One size or several. By default 10 for BBOB, and 30 for the paper's scalable
            problems. Its other seven keep their size.
        instances: COCO's instance numbers, as in `range(1, 16)`. By default, instance 1.
        functions: BBOB's function numbers, from 1 to 24. By default, all.

    >>> suite("bbob", 5, instances=[1, 2])[:2]
    [Problem('bbob-f01-i01', dims=5), Problem('bbob-f01-i02', dims=5)]
    """
    if one_of("suite", name, SUITES) == "paper":
        if instances is not None or functions is not None:
            raise ValueError(
                'Only suite("bbob") has instances and numbered functions. For moved copies of '
                "the paper's problems, use benchmark(name, dims, shift=True, seed=...)."
            )
        sizes = _numbers("dims", dims, [DEFAULT_DIMS], least=1)
        return [
            benchmark(problem, size)
            for problem, entry in CATALOGUE.items()
            for size in ([entry.dims] if entry.dims else sizes)
        ]
    numbers = _numbers("instances", instances, [1], least=1, most=2**31 - 2)
    chosen = _numbers("functions", functions, range(1, 25), least=1, most=24)
    sizes = _numbers("dims", dims, [BBOB_DIMS], least=2)
    return [_bbob(f, size, number) for size in sizes for f in chosen for number in numbers]


def _bbob(function: int, dims: int, number: int) -> Problem:
    data = instance(function, dims, number)
    return Problem(
        FUNCTIONS[function - 1],
        Box(np.full(dims, -5.0), 5.0),
        (data,),
        name=f"bbob-f{function:02}-i{number:02}",
        threshold=float(data["f_opt"]) + BBOB_PRECISION,
        optimum=float(data["f_opt"]),
        optimum_x=data["x_opt"].copy(),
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
