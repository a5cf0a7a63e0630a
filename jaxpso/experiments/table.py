"""A sweep's rows: kept as plain arrays, shown as a DataFrame, exchanged as Parquet."""

import hashlib
import io
import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpso.runtime.budget import STATUSES
from jaxpso.runtime.hardware import host_memory, require_memory

_TYPES = {"fun": "f8", "nfev": "i8", "hit_iteration": "i8", "status": "i1", "violation": "f8"}
_ALWAYS = ["fun", "nfev", "hit_iteration", "status"]
_BYTES_PER_ROW = 200
_OWNER = b"jaxpso sweep"


class Table:
    """Room for every row of the sweep that `description` describes."""

    def __init__(self, description: dict[str, Any], bytes_per_row: int = 0) -> None:
        self._description = description
        self._grid = pd.DataFrame(description["grid"])
        self._shape = (
            len(description["problems"]),
            len(description["methods"]),
            max(1, len(self._grid)),
            description["runs"],
        )
        size = int(np.prod(self._shape, dtype=object))
        needed = size * (_BYTES_PER_ROW + bytes_per_row)
        fix = "Split the sweep, or keep no histories."
        require_memory(f"A table of {size:,} rows", needed, host_memory(), fix)
        names = _ALWAYS + description["optional columns"]
        self._columns = {name: np.zeros(size, _TYPES.get(name, object)) for name in names}
        self._owner = hashlib.sha256(json.dumps(description).encode()).hexdigest().encode()
        self.done = np.zeros(size, bool)

    def add(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """Enter the rows that are new, and give their numbers."""
        new = ~self.done[columns["row"]]
        rows = columns["row"][new]
        for name, values in self._columns.items():
            values[rows] = columns[name][new]
        self.done[rows] = True
        return rows

    def frame(self, rows: np.ndarray | None = None) -> pd.DataFrame:
        """These rows, or all that are done, with their labels."""
        whole = rows is None and self.done.all()
        rows = np.flatnonzero(self.done) if rows is None else rows
        problems, methods = (pd.DataFrame(self._description[k]) for k in ("problems", "methods"))

        def label(values: Any, axis: int) -> Any:
            period = int(np.prod(self._shape[axis + 1 :]))
            return pd.Series(values).array.take(rows // period % self._shape[axis])

        columns = {
            "problem": label(problems["name"], 0),
            "dims": label(problems["dims"], 0),
            "method": label(methods["name"], 1),
            **{name: label(self._grid[name], 2) for name in self._grid},
            "run": rows % self._shape[3],
            **{name: values if whole else values[rows] for name, values in self._columns.items()},
        }
        columns["status"] = pd.Series(list(STATUSES)).array.take(columns["status"])
        frame = pd.DataFrame(columns, copy=False)
        frame.attrs["complete"] = bool(self.done.all())
        if self._description["target"] is None:
            frame.attrs["without_threshold"] = list(problems["name"][problems["threshold"].isna()])
        return frame

    def encode(self, rows: np.ndarray) -> bytes:
        """These rows as a Parquet file."""
        table = pa.Table.from_pandas(self.frame(rows).assign(row=rows), preserve_index=False)
        content = io.BytesIO()
        pq.write_table(table.replace_schema_metadata({_OWNER: self._owner}), content)
        return content.getvalue()

    def decode(self, content: bytes) -> None:
        """Enter the rows of a file that `encode` made for this sweep."""
        file = pq.ParquetFile(io.BytesIO(content))
        if (file.schema_arrow.metadata or {}).get(_OWNER) != self._owner:
            raise ValueError("it belongs to another sweep")
        table = file.read(["row", *self._columns], use_threads=False)
        columns = {name: table[name].to_numpy() for name in table.column_names}
        columns["status"] = pd.Index(list(STATUSES)).get_indexer(columns["status"])
        self.add(columns)
