"""Which basic functions make up each function of a suite, and in which sizes it exists."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxpso.benchmarks.cec import basic as f

Basic = Callable[[Array], Array]
# A hybrid deals shuffled coordinates out to basic functions, each of which gets so many tenths.
Hybrid = tuple[tuple[Basic, int], ...]


class Component(NamedTuple):
    """`factor * function + bias`, whose weight in a composition falls off over `sigma`."""

    function: Basic | Hybrid
    factor: float = 1
    sigma: float = 1
    bias: float = 0
    rotated: bool = True


class Definition(NamedTuple):
    """A function's lowest value, its one component or its composition, and the sizes it lacks."""

    optimum: int
    components: tuple[Component, ...]
    lacks: tuple[int, ...] = ()


def _simple(optimum: int, function: Basic, rotated: bool = True) -> Definition:
    return Definition(optimum, (Component(function, rotated=rotated),))


def _hybrid(
    optimum: int, *parts: tuple[Basic, int], lacks: tuple[int, ...] = (2, 20)
) -> Definition:
    return Definition(optimum, (Component(parts),), lacks)


def _composition(optimum: int, *components: tuple) -> Definition:
    return Definition(optimum, tuple(Component(*component) for component in components))


def _of_hybrids(optimum: int, *hybrids: Definition) -> Definition:
    parts = (hybrid.components[0].function for hybrid in hybrids)
    components = map(Component, parts, (1, 1, 1), (10, 30, 50), (0, 100, 200))
    return Definition(optimum, tuple(components), (2, 20))


# fmt: off
# In the code, Schaffer's F7 is not rotated, and the rounding in function 8 has no effect.
_2017 = {
    1: _simple(100, f.bent_cigar),
    3: _simple(300, f.zakharov),
    4: _simple(400, f.rosenbrock),
    5: _simple(500, f.rastrigin),
    6: _simple(600, f.schaffer_f7, rotated=False),
    7: _simple(700, f.lunacek_funnels),
    8: _simple(800, f.rastrigin),
    9: _simple(900, f.levy_at_one),
    10: _simple(1000, f.schwefel),
    11: _hybrid(1100, (f.zakharov, 2), (f.rosenbrock, 4), (f.rastrigin, 4)),
    12: _hybrid(1200, (f.elliptic, 3), (f.schwefel, 3), (f.bent_cigar, 4)),
    13: _hybrid(1300, (f.bent_cigar, 3), (f.rosenbrock, 3), (f.lunacek_funnels, 4)),
    14: _hybrid(1400, (f.elliptic, 2), (f.ackley, 2), (f.schaffer_f7, 2), (f.rastrigin, 4)),
    15: _hybrid(1500, (f.bent_cigar, 2), (f.hgbat, 2), (f.rastrigin, 3), (f.rosenbrock, 3)),
    16: _hybrid(1600, (f.schaffer_f6, 2), (f.hgbat, 2), (f.rosenbrock, 3), (f.schwefel, 3)),
    17: _hybrid(1700, (f.katsuura, 1), (f.ackley, 2), (f.griewank_rosenbrock, 2), (f.schwefel, 2),
                (f.rastrigin, 3)),
    18: _hybrid(1800, (f.elliptic, 2), (f.ackley, 2), (f.rastrigin, 2), (f.hgbat, 2),
                (f.discus, 2)),
    19: _hybrid(1900, (f.bent_cigar, 2), (f.rastrigin, 2), (f.griewank_rosenbrock, 2),
                (f.weierstrass, 2), (f.schaffer_f6, 2)),
    20: _hybrid(2000, (f.hgbat, 1), (f.katsuura, 1), (f.ackley, 2), (f.rastrigin, 2),
                (f.schwefel, 2), (f.schaffer_f7, 2), lacks=(2,)),
    21: _composition(2100, (f.rosenbrock, 1, 10, 0), (f.elliptic, 1e-6, 20, 100),
                     (f.rastrigin, 1, 30, 200)),
    22: _composition(2200, (f.rastrigin, 1, 10, 0), (f.griewank, 10, 20, 100),
                     (f.schwefel, 1, 30, 200)),
    23: _composition(2300, (f.rosenbrock, 1, 10, 0), (f.ackley, 10, 20, 100),
                     (f.schwefel, 1, 30, 200), (f.rastrigin, 1, 40, 300)),
    24: _composition(2400, (f.ackley, 10, 10, 0), (f.elliptic, 1e-6, 20, 100),
                     (f.griewank, 10, 30, 200), (f.rastrigin, 1, 40, 300)),
    25: _composition(2500, (f.rastrigin, 10, 10, 0), (f.happy_cat, 1, 20, 100),
                     (f.ackley, 10, 30, 200), (f.discus, 1e-6, 40, 300),
                     (f.rosenbrock, 1, 50, 400)),
    26: _composition(2600, (f.schaffer_f6, 5e-4, 10, 0), (f.schwefel, 1, 20, 100),
                     (f.griewank, 10, 20, 200), (f.rosenbrock, 1, 30, 300),
                     (f.rastrigin, 10, 40, 400)),
    27: _composition(2700, (f.hgbat, 10, 10, 0), (f.rastrigin, 10, 20, 100),
                     (f.schwefel, 2.5, 30, 200), (f.bent_cigar, 1e-26, 40, 300),
                     (f.elliptic, 1e-6, 50, 400), (f.schaffer_f6, 5e-4, 60, 500)),
    28: _composition(2800, (f.ackley, 10, 10, 0), (f.griewank, 10, 20, 100),
                     (f.discus, 1e-6, 30, 200), (f.rosenbrock, 1, 40, 300),
                     (f.happy_cat, 1, 50, 400), (f.schaffer_f6, 5e-4, 60, 500)),
}
_2017[29] = _of_hybrids(2900, _2017[15], _2017[16], _2017[17])
_2017[30] = _of_hybrids(3000, _2017[15], _2017[18], _2017[19])

_2022 = {
    1: _2017[3],
    2: _2017[4],
    3: _2017[6],
    4: _2017[8],
    5: _simple(900, f.levy),
    6: _hybrid(1800, (f.bent_cigar, 4), (f.hgbat, 4), (f.rastrigin, 2), lacks=(2,)),
    7: _hybrid(2000, (f.hgbat, 1), (f.katsuura, 2), (f.ackley, 2), (f.rastrigin, 2),
               (f.schwefel, 1), (f.schaffer_f7, 2), lacks=(2,)),
    8: _hybrid(2200, (f.katsuura, 3), (f.happy_cat, 2), (f.griewank_rosenbrock, 2),
               (f.schwefel, 1), (f.ackley, 2), lacks=(2,)),
    9: _composition(2300, (f.rosenbrock, 1, 10, 0), (f.elliptic, 1e-6, 20, 200),
                    (f.bent_cigar, 1e-26, 30, 300), (f.discus, 1e-6, 40, 100),
                    (f.elliptic, 1e-6, 50, 400, False)),
    10: _composition(2400, (f.schwefel, 1, 20, 0, False), (f.rastrigin, 1, 10, 200),
                     (f.hgbat, 1, 10, 100)),
    11: _composition(2600, (f.schaffer_f6, 5e-4, 20, 0), (f.schwefel, 1, 20, 200),
                     (f.griewank, 10, 30, 300), (f.rosenbrock, 1, 30, 400),
                     (f.rastrigin, 10, 20, 200)),
    12: _composition(2700, (f.hgbat, 10, 10, 0), (f.rastrigin, 10, 20, 300),
                     (f.schwefel, 2.5, 30, 500), (f.bent_cigar, 1e-26, 40, 100),
                     (f.elliptic, 1e-6, 50, 400), (f.schaffer_f6, 5e-4, 60, 200)),
}
# fmt: on

DEFINITIONS = {2017: _2017, 2022: _2022}
SIZES = {2017: (2, 10, 20, 30, 50, 100), 2022: (2, 10, 20)}


class Term(NamedTuple):
    """A basic function of `length` coordinates from `start` on, in the rows of a `matrix`."""

    function: Basic
    matrix: int
    start: int
    length: int


def parts_of(component: Component, matrix: int, dims: int) -> list[Term]:
    """The terms of a component, whose coordinates come from this matrix.

    Lunacek's function on its own takes the next matrix for its ripples. In the code of a hybrid,
    Schaffer's F7 reads the first coordinates, whichever are its own.
    """
    if not isinstance(hybrid := component.function, tuple):
        ripples = [Term(f.lunacek_ripples, matrix + 1, 0, dims)] * (hybrid is f.lunacek_funnels)
        return [Term(hybrid, matrix, 0, dims), *ripples]
    parts, start = [], 0
    for function, tenths in hybrid:
        length = tenths * dims // 10
        parts.append(Term(function, matrix, 0 if function is f.schaffer_f7 else start, length))
        parts += [Term(f.lunacek_ripples, matrix, start, length)] * (function is f.lunacek_funnels)
        start += length
    return parts
