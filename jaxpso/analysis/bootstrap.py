"""The cells of a sweep as they might have come out with other runs.

Run `i` has the same random numbers in every cell, so a resample takes or leaves it in all of them.
"""

import numpy as np
import pandas as pd

# More runs than this are resampled in as many batches.
MOST_UNITS = 200
_RESAMPLES = (200, 1000)
_WORK = 10_000_000


def draw_weights(runs: int, cells: int) -> np.ndarray:
    """How often each resample holds each run. The first row is the table itself."""
    units, count = min(runs, MOST_UNITS), int(np.clip(_WORK // cells, *_RESAMPLES))
    drawn = np.random.default_rng(0).multinomial(units, np.full(units, 1 / units), count)
    return np.concatenate([np.ones((1, units), int), drawn])


def resample(rows: pd.DataFrame, weights: np.ndarray, statistic: str) -> np.ndarray:
    """The statistic of one problem's coded rows, as `(resamples, its settings in order)`.

    A cell that has none of a resample's runs keeps its own value.
    """
    cell = np.unique(rows["setting"], return_inverse=True)[1]
    unit, loss = rows["run"].to_numpy() % weights.shape[1], rows["loss"].to_numpy()

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((weights.shape[1], cell.max() + 1))
        np.add.at(sums, (unit, cell), values)
        # Unlike BLAS, einsum rounds every column alike, so equal cells stay equal.
        return np.einsum("ru,uc->rc", weights.astype(float), sums)

    counts = total(np.ones_like(loss))
    with np.errstate(all="ignore"):
        if statistic == "mean":
            values = total(np.where(np.isfinite(loss), loss, 0)) / counts
            for infinity in (-np.inf, np.inf):
                if (loss == infinity).any():
                    values[total(loss == infinity) > 0] = infinity
        else:
            cells = np.split(np.lexsort((loss, cell)), np.bincount(cell).cumsum()[:-1])
            values = np.stack([_order(loss[i], unit[i], weights, statistic) for i in cells], 1)
    values[np.isnan(values)] = np.inf
    return np.where(counts > 0, values, values[0])


def _order(loss: np.ndarray, unit: np.ndarray, weights: np.ndarray, statistic: str) -> np.ndarray:
    """The best, median or worst of one cell's sorted losses, in each resample."""
    values = []
    for part in np.array_split(weights, 1 + len(weights) * len(loss) // _WORK):
        reached = part[:, unit].cumsum(axis=1)
        count = reached[:, -1:]
        middle = [(count + 1) // 2, count // 2 + 1]
        places = {"best": [np.ones_like(count)], "worst": [count], "median": middle}
        values.append(np.mean([loss[(reached >= n).argmax(axis=1)] for n in places[statistic]], 0))
    return np.concatenate(values)
