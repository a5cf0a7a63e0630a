"""What the tables of a paper have in common: a row for each problem, a column for each method."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpso.analysis.reading import PROBLEM, numbered, read_table, setting_columns
from jaxpso.core.checks import real
from jaxpso.tuning.paired import losses, signs


class Outcomes(NamedTuple):
    """A table's runs, by the numbers of their `problem` and `method` in these indexes.

    `loss` is the error where the optimum is known, and else the value, turned so that lower is
    better. It is infinite for a run that failed. Times `sign`, it is the figure to show.
    """

    problems: pd.Index
    methods: pd.Index
    runs: pd.DataFrame

    @classmethod
    def of(cls, table: pd.DataFrame, zero: float) -> "Outcomes":
        """Errors below `zero` count as 0."""
        table, zero = read_table(table), real("zero", zero, 0)
        loss, sign, known = losses(table), signs(table), table["optimum"].notna()
        error = abs(loss - sign * table["optimum"])
        (method, methods), problem = pd.factorize(method_names(table)), numbered(table, PROBLEM)
        runs = pd.DataFrame(
            {
                "problem": problem,
                "method": method,
                "loss": error.mask(error < zero, 0).where(known, loss),
                "sign": np.where(known, 1, sign),
            }
        )
        keys = table[PROBLEM].drop_duplicates()
        problems = pd.MultiIndex.from_frame(keys)
        if keys["dims"].nunique() == 1:
            problems = problems.get_level_values("problem")
        return cls(problems, pd.Index(methods, name="method"), runs)

    def by_cell(self, values: pd.Series) -> pd.DataFrame:
        """Values that are indexed by the two numbers, as a table. A missing cell is NaN."""
        shape = {"index": range(len(self.problems)), "columns": range(len(self.methods))}
        return (
            values.unstack().reindex(**shape).set_axis(self.problems).set_axis(self.methods, axis=1)
        )


def method_names(table: pd.DataFrame) -> pd.Series:
    """For each row of a table that has been read, its method with the settings that vary."""
    settings = setting_columns(table)
    cells = table[settings].drop_duplicates()
    varies = cells.groupby("method").nunique(dropna=False) > 1
    names = []
    for method, *values in cells.itertuples(index=False):
        own = [
            f"{name}={value:.12g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in zip(settings[1:], values, strict=True)
            if varies.loc[method, name] and not pd.isna(value)
        ]
        names.append(f"{method}({', '.join(own)})" if own else method)
    return pd.Series(np.array(names, object)[numbered(table, settings)], table.index)
