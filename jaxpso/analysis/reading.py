"""Reading a table of runs, wherever it has been. Every analysis begins with `read_table`."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from jaxpso.core.checks import warn
from jaxpso.sweeps.inputs import COLUMNS
from jaxpso.tuning.paired import losses

PROBLEM = ["problem", "dims"]
# The size of a problem in a table that does not give it.
UNKNOWN_DIMS = 0
_NEEDED = ["problem", "method", "run", "fun"]
_NUMBERS = "fun", "nfev", "hit_iteration", "violation", "optimum", "success_threshold", "start_nfev"
# What other programs add to a table. None of these is taken for a setting.
_BOOKKEEPING = "seed", "index", "level_0"
_TRUTH = {"true": True, "1": True, "false": False, "0": False}
# Two optima of one problem may differ by this share, since a spreadsheet shows few digits.
_SAME_OPTIMUM = 1e-6
# A table that has been read has this column, and is not read again.
_READ = "_read"


def read_table(table: Any) -> pd.DataFrame:
    """A checked copy, with every column that the analysis knows, in a sweep's order.

    What is not known is NaN. The new column `_success` is 1 or 0, or NaN without a threshold.
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected the table from sweep or load, not {type(table).__name__}.")
    if _READ in table:
        return table
    attrs, rows = table.attrs, _without_blanks(table)
    given = set(rows.columns)
    for name in ("problem", "method", "run"):
        rows[name] = _labels(_complete(rows[name]))
    rows["method"] = _as_text(rows["method"])
    for name in ("dims", *_NUMBERS):
        rows[name] = _numbers(rows[name]) if name in given else np.nan
    rows["dims"] = _sizes(rows)
    settings = _settings(rows, [name for name in rows if name in given])
    for name in settings:
        rows[name] = _labels(rows[name])
    rows["maximize"] = _directions(rows)
    _add_older_attrs(rows, attrs)
    rows["optimum"] = _optima(rows)
    if "status" in given:
        rows.loc[rows["status"].isin(["infeasible"]) & rows["violation"].isna(), "violation"] = 1
    success = _successes(rows, "success_threshold" in given)
    without = rows["problem"].isin(attrs.get("without_threshold", []))
    first = [*PROBLEM, "method", *settings, "run"]
    rows = rows[[*first, *rows.columns.drop(first)]]
    return rows.assign(_success=success.mask(without), **{_READ: True})


def setting_columns(table: pd.DataFrame) -> list[str]:
    """`method` and the settings of a table that has been read."""
    names = list(table.columns)
    return names[names.index("method") : names.index("run")]


def numbered(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """For each row, the number of its combination of `columns`, in order of appearance."""
    return table.groupby(columns, sort=False, dropna=False, observed=True).ngroup().to_numpy()


def _without_blanks(table: pd.DataFrame) -> pd.DataFrame:
    rows = pd.DataFrame(table).reset_index(drop=True).rename(columns=lambda n: str(n).strip())
    rows.attrs = {}
    for name in rows.columns[rows.columns.duplicated()]:
        raise ValueError(f"The table has two columns called {name!r}. Drop or rename one.")
    if missing := [name for name in _NEEDED if name not in rows]:
        raise ValueError(
            f"The table lacks the columns {missing}, and has {list(rows.columns)[:12]}. It needs a "
            "row for each run, with its problem, its method, its number and its final value."
        )
    suspects = rows[_is_blank(rows["run"])]
    blank = np.all([_is_blank(suspects[name]).to_numpy(bool) for name in _NEEDED], axis=0)
    rows = rows.drop(suspects.index[blank]).reset_index(drop=True)
    if rows.empty:
        raise ValueError("The table has no rows. Check how it was filtered.")
    return rows


def _is_blank(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biuf":
        return column.isna()
    return column.isna() | column.isin([v for v in column.unique() if not str(v).strip()])


def _complete(column: pd.Series) -> pd.Series:
    if count := _is_blank(column).sum():
        raise ValueError(
            f"The column {column.name!r} is empty in {count:,} rows. Fill them in or drop them. "
            'If a name such as "NA" was lost, read the file with keep_default_na=False.'
        )
    return column


def _labels(column: pd.Series) -> pd.Series:
    """Labels of one type. A blank line turns integers into floats, and `concat` mixes types."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        return _as_text(column)
    return _whole(column) if column.name in ("problem", "method", "run") else column


def _whole(column: pd.Series) -> pd.Series:
    return (
        column.astype(np.int64) if column.dtype.kind == "f" and (column % 1 == 0).all() else column
    )


def _as_text(column: pd.Series) -> pd.Series:
    if pd.api.types.infer_dtype(column) == "string":
        return column

    def text(value: object) -> str:
        with contextlib.suppress(ValueError):
            return f"{float(str(value)):.15g}"
        return str(value)

    return column.map(text, na_action="ignore")


def _numbers(column: pd.Series) -> pd.Series:
    """Floats, or integers if they were. An empty cell is NaN."""
    if column.dtype.kind in "iuf" and isinstance(column.dtype, np.dtype):
        return column
    try:
        return column.astype(object).mask(_is_blank(column), np.nan).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The column {column.name!r} must hold numbers: {error}. If the file has decimal "
            'commas, read it with decimal=",". For a run that failed, leave the cell empty.'
        ) from None


def _sizes(rows: pd.DataFrame) -> pd.Series:
    """Rows that give no size get that of the other rows of their problem."""
    dims = rows["dims"]
    if dims.hasnans:
        known = dims.groupby(rows["problem"])
        for name in rows["problem"][dims.isna() & (known.transform("nunique") > 1)][:1]:
            raise ValueError(
                f"The problem {name!r} has several sizes, and the column 'dims' is empty in some "
                "of its rows. Fill it in."
            )
        dims = dims.fillna(known.transform("first")).fillna(UNKNOWN_DIMS)
    return _whole(dims)


def _settings(rows: pd.DataFrame, given: list[str]) -> list[str]:
    """Those that the table names, those between `method` and `run`, and those that it needs."""
    texts = rows["settings"].dropna().unique() if "settings" in rows else []
    named = [name for text in texts for name in str(text).split()]
    between = given[given.index("method") + 1 : given.index("run")]
    placed = [] if COLUMNS.intersection(between) else between
    names = [name for name in dict.fromkeys(placed + named) if name in given]
    if not rows.duplicated([*PROBLEM, "method", *names, "run"]).any():
        return names
    return names + _telling_apart(rows, [*PROBLEM, "method", *names])


def _telling_apart(rows: pd.DataFrame, keys: list[str]) -> list[str]:
    """The further settings of a table in which rows with the same `keys` share a run's number.

    Unlike an outcome, a setting has no more values than there are such rows.
    """
    group = pd.Series(numbered(rows, keys))
    cells = rows.groupby([group, rows["run"]]).size().groupby(level=0).max()

    def is_few(names: list[str]) -> bool:
        return bool((pd.Series(numbered(rows, names)).groupby(group).nunique() <= cells).all())

    names = [
        name
        for name in rows.columns.drop([*keys, *COLUMNS, *_BOOKKEEPING], errors="ignore")
        if not name.startswith("Unnamed: ")
        and pd.api.types.is_scalar(next(iter(rows[name].dropna()), []))
        and rows[name].nunique(dropna=False) > 1
        and is_few([name])
    ]
    if rows.duplicated([*keys, *names, "run"]).any():
        warn(
            "The column 'run' repeats a number for one problem, method and setting, so those rows "
            "are pooled. If they are different runs, number them apart. If they are copies, or "
            "had different settings or budgets, drop them or give them another method's name."
        )
    elif not is_few(names):
        raise ValueError(
            f"Cannot tell which of the columns {names} are settings, and which are outcomes. Name "
            f"the settings, with spaces between them, as in table.assign(settings={names[0]!r})."
        )
    return names


def _directions(rows: pd.DataFrame) -> pd.Series:
    """Rows that do not say whether to maximize follow the other rows of their problem."""
    if "maximize" not in rows:
        return pd.Series(False, rows.index)
    column = rows["maximize"]
    if column.dtype != bool:
        words = _as_text(column.astype(object).mask(_is_blank(column))).astype(object)
        column = words.map(lambda word: _TRUTH.get(word.strip().lower()), na_action="ignore")
        for word in words[words.notna() & column.isna()][:1]:
            raise ValueError(f"The column 'maximize' holds {word!r}. Write True or False there.")
    return _of_problem(rows, column.astype(float), "maximize").fillna(0).astype(bool)


def _optima(rows: pd.DataFrame) -> pd.Series:
    return _of_problem(rows, rows["optimum"], "optimum").astype(float)


def _of_problem(rows: pd.DataFrame, column: pd.Series, name: str) -> pd.Series:
    """A fact about a problem in all of its rows. They must not disagree."""
    if column.nunique(dropna=False) == 1:
        return column
    first = column.groupby(numbered(rows, PROBLEM)).transform("first")
    for problem in rows["problem"][abs(column - first) > _SAME_OPTIMUM * abs(first)][:1]:
        raise ValueError(
            f"The column {name!r} differs between the rows of the problem {problem!r}. If those "
            "are two problems, give them two names."
        )
    return first


def _add_older_attrs(rows: pd.DataFrame, attrs: Any) -> None:
    """A table from an older release has these facts in `attrs`, under keys with slashes."""
    older = {"optimum": ("optima", PROBLEM), "start_nfev": ("starts", ["method", *PROBLEM])}
    for name, (key, columns) in older.items():
        if entries := attrs.get(key):
            keys = rows[columns].drop_duplicates().itertuples(index=False)
            values = np.array([entries.get("/".join(map(str, k))) for k in keys], float)
            rows[name] = rows[name].fillna(pd.Series(values[numbered(rows, columns)]))


def _successes(rows: pd.DataFrame, has_thresholds: bool) -> pd.Series:
    """Other people's rows have no `hit_iteration`, so their final values meet the threshold."""
    hit, own = rows["hit_iteration"], rows["success_threshold"]
    success = (hit >= 0).astype(float).mask(hit.isna() | (own.isna() & has_thresholds))
    if hit.hasnans and has_thresholds:
        threshold = own.fillna(own.groupby(numbered(rows, PROBLEM)).transform("first"))
        reached = np.where(rows["maximize"], rows["fun"] >= threshold, rows["fun"] <= threshold)
        success = success.mask(hit.isna() & threshold.notna(), reached.astype(float))
    return success * np.isfinite(losses(rows))
