"""How many evaluations it takes to reach a target, as COCO measures that."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpso.analysis import curves
from jaxpso.analysis.reading import PROBLEM, numbered, read_table, setting_columns


def ert(table: pd.DataFrame, targets: Any = None) -> pd.DataFrame:
    """The expected running time of each cell to each target, from a table with `history=True`.

    The column `ert` is the evaluations that all `runs` made before they reached the `target` or
    ended, divided by the number of `successes`. Without any it is infinite. `targets` are distances
    from the optimum; by default COCO's 51, from 100 down to 1e-8. A target counts as reached at
    the end of the iteration that reached it.
    """
    levels, table = curves.read_targets(targets), read_table(table)
    curves.require_optima(table, "ert")
    curves.require_evaluations(table)
    hits = curves.first_hits(table, table["optimum"].to_numpy(), levels)
    keys = PROBLEM + setting_columns(table)
    cell, reached = numbered(table, keys), np.isfinite(hits)
    spent = pd.DataFrame(np.where(reached, hits, table[["nfev"]])).groupby(cell).sum()
    successes = pd.DataFrame(reached).groupby(cell).sum()
    cells = table[keys].drop_duplicates()
    return (
        cells.loc[cells.index.repeat(len(levels))]
        .reset_index(drop=True)
        .assign(
            target=np.tile(levels, len(cells)),
            ert=(spent / successes).where(successes > 0, np.inf).to_numpy().ravel(),
            successes=successes.to_numpy().ravel(),
            runs=np.bincount(cell).repeat(len(levels)),
        )
    )
