"""The problems with several objectives on which `pareto` is measured.

Most come from pymoo and from COCO. `DEVELOPMENT` guided the design of the method, and `HELD_OUT`
was run only to judge it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Values = tuple[np.ndarray, np.ndarray | None]


class Case(NamedTuple):
    """`evaluate` maps rows of points to objectives, and to constraints that must be at most 0."""

    lower: np.ndarray
    upper: np.ndarray
    evaluate: Callable[[np.ndarray], Values]


def from_pymoo(name: str, **sizes: int) -> Case:
    from pymoo.problems import get_problem

    problem = get_problem(name, **sizes)

    def evaluate(x: np.ndarray) -> Values:
        f, g = problem.evaluate(x, return_values_of=["F", "G"])
        return f, g if g.size else None

    return Case(problem.xl.astype(float), problem.xu.astype(float), evaluate)


def moved(name: str, rotate: bool, **sizes: int) -> Case:
    """ZDT or DTLZ, with the best distance variables away from the walls and the centre."""
    lower, upper, evaluate = from_pymoo(name, **sizes)
    first, random = sizes.get("n_obj", 2) - 1, np.random.default_rng(len(lower))
    low, high = lower[first:], upper[first:]
    optimum = low + (high - low) * random.uniform(0.2, 0.8, len(low))
    rotation = np.linalg.qr(random.normal(size=(len(low),) * 2))[0] if rotate else np.eye(len(low))
    on_wall = name in ("zdt1", "zdt2", "zdt3", "zdt6", "dtlz6", "dtlz7")

    def shifted(x: np.ndarray) -> Values:
        z = (x[:, first:] - optimum) @ rotation
        return evaluate(np.hstack([x[:, :first], abs(z) if on_wall else z + (low + high) / 2]))

    return Case(lower, upper, shifted)


def inverted(name: str, **sizes: int) -> Case:
    """DTLZ with its objectives negated, which turns the front upside down."""
    lower, upper, evaluate = from_pymoo(name, **sizes)
    return Case(lower, upper, lambda x: (-evaluate(x)[0], None))


def coco(function: int, dims: int) -> Case:
    """A pair of BBOB functions, from the suite bbob-biobj."""
    import cocoex

    suite = cocoex.Suite("bbob-biobj", "instances: 1", f"dimensions: {dims}")
    problem = suite.get_problem_by_function_dimension_instance(function, dims, 1)
    upper = np.full(dims, 5.0)
    return Case(-upper, upper, lambda x, suite=suite: (np.array(list(map(problem, x))), None))


def uf(number: int, dims: int = 30) -> Case:
    """UF1, 2, 3, 4, 7 and 8 of the CEC 2009 competition, whose optimal sets are curved."""
    count, j = 3 if number == 8 else 2, np.arange(1, dims + 1)
    upper = np.where(j < count, 1.0, 2.0 if number in (4, 8) else 1.0)
    lower = np.where((j < count) | (number == 3), 0.0, -upper)

    def evaluate(x: np.ndarray) -> Values:
        t, s = x[:, :1], x[:, 1:2]
        angle = 6 * np.pi * t + j * np.pi / dims
        y, shape = x - np.sin(angle), [t, 1 - np.sqrt(t)]
        if number == 2:
            radius = 0.3 * t**2 * np.cos(4 * angle) + 0.6 * t
            y = x - radius * np.where(j % 2, np.cos(angle), np.sin(angle))
        elif number == 3:
            y = x - t ** (0.5 + 1.5 * (j - 2) / (dims - 2))
        elif number == 4:
            shape = [t, 1 - t**2]
        elif number == 7:
            shape = [t**0.2, 1 - t**0.2]
        elif number == 8:
            y, a, b = x - 2 * s * np.sin(angle - 4 * np.pi * t), np.pi * t / 2, np.pi * s / 2
            shape = [np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]

        def distance(own: np.ndarray) -> np.ndarray:
            z = y[:, own]
            if number == 3:
                waves = np.cos(20 * np.pi * z / np.sqrt(j[own])).prod(axis=1)
                return (4 * (z**2).sum(axis=1) - 2 * waves + 2) / own.sum()
            return (abs(z) / (1 + np.exp(2 * abs(z))) if number == 4 else z**2).mean(axis=1)

        groups = ((j >= count) & ((j - 1) % count == m) for m in range(count))
        return np.hstack(shape) + 2 * np.column_stack(list(map(distance, groups))), None

    return Case(lower, upper, evaluate)


def disc_brake() -> Case:
    """The mass and the stopping time of a brake (Ray and Liew, 2002)."""

    def evaluate(x: np.ndarray) -> Values:
        inner, outer, force, surfaces = x.T
        area, cubes = outer**2 - inner**2, outer**3 - inner**3
        f = 4.9e-5 * area * (surfaces - 1), 9.82e6 * area / (force * surfaces * cubes)
        g = (
            20 - (outer - inner),
            2.5 * (surfaces + 1) - 30,
            force / (3.14 * area) - 0.4,
            2.22e-3 * force * cubes / area**2 - 1,
            900 - 2.66e-2 * force * surfaces * cubes / area,
        )
        return np.column_stack(f), np.column_stack(g)

    return Case(np.array([55.0, 75, 1000, 2]), np.array([80.0, 110, 3000, 20]), evaluate)


def speed_reducer() -> Case:
    """The weight of Golinski's gearbox, and the stress in its first shaft."""

    def evaluate(x: np.ndarray) -> Values:
        b, m, z, l1, l2, d1, d2 = x.T
        weight = 0.7854 * b * m**2 * (10 * z**2 / 3 + 14.933 * z - 43.0934)
        weight += 7.477 * (d1**3 + d2**3) - 1.508 * b * (d1**2 + d2**2)
        weight += 0.7854 * (l1 * d1**2 + l2 * d2**2)
        stress = np.sqrt((745 * l1 / (m * z)) ** 2 + 1.69e7) / (0.1 * d1**3)
        other = np.sqrt((745 * l2 / (m * z)) ** 2 + 1.575e8) / (0.1 * d2**3)
        g = (
            *(1 / (b * m**2 * z) - 1 / 27, 1 / (b * m**2 * z**2) - 1 / 397.5),
            *(l1**3 / (m * z * d1**4) - 1 / 1.93, l2**3 / (m * z * d2**4) - 1 / 1.93),
            *(m * z - 40, b / m - 12, 5 - b / m, 1.9 - l1 + 1.5 * d1, 1.9 - l2 + 1.1 * d2),
            *(stress - 1300, other - 1100),
        )
        return np.column_stack([weight, stress]), np.column_stack(g)

    lower, upper = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]
    return Case(np.array(lower), np.array(upper), evaluate)


def zdt1(xp: Any, x: Any) -> Any:
    """For one point or a batch, in NumPy, JAX or PyTorch."""
    distance = 1 + 9 * x[..., 1:].mean(-1)
    return xp.stack([x[..., 0], distance - xp.sqrt(distance * x[..., 0])], -1)


def dtlz2(xp: Any, x: Any) -> Any:
    """Likewise, with three objectives."""
    radius, a, b = (
        1 + ((x[..., 2:] - 0.5) ** 2).sum(-1),
        x[..., 0] * np.pi / 2,
        x[..., 1] * np.pi / 2,
    )
    sides = xp.cos(a) * xp.cos(b), xp.cos(a) * xp.sin(b), xp.sin(a)
    return xp.stack([radius * side for side in sides], -1)


# What `pareto_speed.py` times: a function on the unit cube, and its number of variables.
TIMED = {"zdt1": (zdt1, 30), "dtlz2": (dtlz2, 12)}

Cases = dict[str, Callable[[], Case]]


def _plain(*names: str, **sizes: int) -> Cases:
    tag = f"-m{sizes['n_obj']}" if "n_obj" in sizes else ""
    return {name + tag: functools.partial(from_pymoo, name, **sizes) for name in names}


def _moved(how: str, *names: str, **sizes: int) -> Cases:
    tag = f"-m{sizes['n_obj']}" if "n_obj" in sizes else ""
    return {
        f"{name}{tag}-{how}": functools.partial(moved, name, how == "rotated", **sizes)
        for name in names
    }


def _coco(dims: int, *functions: int) -> Cases:
    return {f"biobj{f}-d{dims}": functools.partial(coco, f, dims) for f in functions}


def _das(difficulty: int, *numbers: int) -> Cases:
    return {
        f"dascmop{n}": functools.partial(from_pymoo, f"dascmop{n}", difficulty=difficulty)
        for n in numbers
    }


def _uf(*numbers: int) -> Cases:
    return {f"uf{number}": functools.partial(uf, number) for number in numbers}


DEVELOPMENT: Cases = {
    **_plain("zdt1", "zdt3", "zdt4"),
    **_moved("shifted", "zdt1", "zdt2", "zdt4", "zdt6"),
    **_moved("rotated", "zdt1", "zdt3", "zdt4"),
    **_plain("dtlz2", "dtlz4", "dtlz7", n_var=12, n_obj=3),
    **_moved("shifted", "dtlz1", n_var=7, n_obj=3),
    **_moved("shifted", "dtlz3", n_var=12, n_obj=3),
    **_moved("rotated", "dtlz2", "dtlz5", n_var=12, n_obj=3),
    "dtlz2-m3-inverted": functools.partial(inverted, "dtlz2", n_var=12, n_obj=3),
    **_moved("shifted", "dtlz1", n_var=9, n_obj=5),
    **_moved("rotated", "dtlz2", n_var=14, n_obj=5),
    **_plain("wfg4", n_var=28, n_obj=5),
    **_plain("wfg1", "wfg2", "wfg4", "wfg6", "wfg8", "wfg9", n_var=24, n_obj=2),
    **_plain("wfg5", "wfg7", n_var=24, n_obj=3),
    **_uf(1, 2, 4, 8),
    **_coco(10, 2, 7, 15, 20, 28, 39, 46, 55),
    **_plain("osy", "tnk", "welded_beam", "carside", "ctp2", "mw1", "mw2", "mw5", "mw11"),
    **_das(7, 1, 5),
    "speed_reducer": speed_reducer,
}
HELD_OUT: Cases = {
    **_plain("zdt2", "zdt6", "kursawe"),
    **_moved("rotated", "zdt2"),
    **_plain("dtlz1", n_var=7, n_obj=3),
    **_moved("shifted", "dtlz6", n_var=12, n_obj=3),
    **_moved("rotated", "dtlz7", n_var=12, n_obj=3),
    **_plain("dtlz4", n_var=14, n_obj=5),
    **_plain("wfg9", n_var=28, n_obj=5),
    **_plain("wfg3", "wfg5", "wfg7", n_var=12, n_obj=2),
    **_plain("wfg1", "wfg4", "wfg9", n_var=12, n_obj=3),
    **_uf(3, 7),
    **_coco(5, 11, 32, 50),
    **_coco(20, 4, 22, 41),
    **_plain("bnh", "truss2d", "ctp6", "mw3", "mw4", "mw9"),
    **_das(6, 2, 4),
    "disc_brake": disc_brake,
}
