"""Iterated racing (López-Ibáñez et al., 2016) in a unit cube, with batches in place of steps.

All the candidates of a race meet the same heats. After each stage the best third goes on, and
gets as many heats again. The next race is drawn around the last one's leaders.
"""

import bisect
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

# `run(candidates, heats)` gives sums over the runs, shaped `(candidates, problems, criteria)`.
Run = Callable[[np.ndarray, range], np.ndarray]

_FINALISTS = 4
# The share of a race that the next one is drawn around.
_PARENTS = 0.25
# The least standard deviation of the draws, and the chance that a choice is drawn afresh.
_NARROWEST, _REDRAWN = 0.03, 0.2
# A candidate is not dropped on fewer runs than this, if there are heats enough.
_FEWEST_RUNS = 4
_FEWEST_HEATS_A_RACE = 40


def races(
    run: Run,
    unordered: np.ndarray,
    budget: int,
    heat_size: int,
    rng: np.random.Generator,
    identity: Callable[[np.ndarray], object],
) -> Iterator[np.ndarray]:
    """Yield the leader after every stage. The last is the winner.

    Args:
        run: Makes the runs. Every heat is asked for once.
        unordered: Which coordinates stand for choices, where near does not mean alike.
        budget: The sum over candidates of the heats that they may run.
        heat_size: The runs in a heat.
        rng: The source of the candidates.
        identity: Equal for candidates that stand for the same settings.
    """
    dims, used = len(unordered), 0
    count = int(np.clip(budget // _FEWEST_HEATS_A_RACE, 1, 3 + math.log2(dims)))
    order = np.zeros((0, dims))
    for left in range(count, 0, -1):
        allowance, last = budget // left, 2 if left == 1 else _FINALISTS
        depth = math.ceil(_FEWEST_RUNS / heat_size)
        size = _field(allowance // min(depth, max(1, allowance // _FEWEST_HEATS_A_RACE)), last)
        field = _drawn(order, size, unordered, rng)
        field = np.array(list({identity(u): u for u in field[::-1]}.values())[::-1])
        order, sums, sizes = field, np.zeros((len(field), 1, 1)), _stages(len(field), last)
        for stage, alive in enumerate(sizes):
            costs = _costs(sizes)[stage:]
            heats = max(1, allowance * costs[0] // sum(costs) // alive)
            if (cost := alive * heats) > budget:
                break
            sums = sums[:alive] + run(order[:alive], range(used, used + heats))
            best_first = _best_first(sums)
            order[:alive], sums = order[best_first], sums[best_first]
            used, allowance, budget = used + heats, allowance - cost, budget - cost
            yield order[0].copy()


def _best_first(sums: np.ndarray) -> np.ndarray:
    """The order by mean rank, with copies last.

    Where a setting has no effect, candidates with equal results would crowd out all the others.
    Those that nothing beats on any problem may just have solved them all, so they are no copies.
    """
    ranks = places(sums)
    copies = (ranks > ranks.min(axis=0)).any(axis=1)
    copies[np.unique(ranks, axis=0, return_index=True)[1]] = False
    return np.lexsort((ranks.mean(axis=1), copies))


def places(scores: np.ndarray) -> np.ndarray:
    """Ranks along the first axis. Of the criteria on the last, each breaks the ties before it."""
    ranks = np.zeros(scores.shape[:-1])
    for criterion in np.moveaxis(scores, -1, 0):
        ranks = stats.rankdata(2 * len(scores) * ranks + stats.rankdata(criterion, axis=0), axis=0)
    return ranks


def _stages(size: int, last: int) -> list[int]:
    """How many candidates each stage has."""
    return [size] if size <= last else [size, *_stages(max(last, size // 3), last)]


def _costs(sizes: list[int]) -> list[int]:
    """What each stage costs, if the first has one heat and each doubles the heats so far."""
    return [size * 2 ** max(0, stage - 1) for stage, size in enumerate(sizes)]


def _field(allowance: int, last: int) -> int:
    """The most candidates that a race can pay for."""
    sizes = range(3, allowance + 1)
    return 2 + bisect.bisect(sizes, allowance, key=lambda size: sum(_costs(_stages(size, last))))


def _drawn(
    order: np.ndarray, size: int, unordered: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A race's candidates, given those of the last one from best to worst."""
    dims = len(unordered)
    if not len(order):
        strata = rng.permuted(np.tile(np.arange(size), (dims, 1)), axis=1).T
        return (strata + rng.random((size, dims))) / size
    parents = order[: max(_FINALISTS, round(_PARENTS * len(order)))]
    weights = np.arange(len(parents), 0, -1) / (len(parents) * (len(parents) + 1) / 2)
    centre = weights @ parents
    spread = np.maximum(np.sqrt(weights @ (parents - centre) ** 2), _NARROWEST)
    chosen = parents[rng.choice(len(parents), size, p=weights)]
    # Reflected at the faces, where clipping would pile them up.
    near = 1 - abs((chosen + spread * rng.standard_normal((size, dims))) % 2 - 1)
    redrawn = np.where(rng.random((size, dims)) < _REDRAWN, rng.random((size, dims)), chosen)
    elites = [*order[: min(_FINALISTS, size // 3)], np.where(unordered, order[0], centre)]
    return np.vstack([*elites, np.where(unordered, redrawn, near)])[:size]
