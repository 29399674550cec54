"""The table of floats, with optional row and column labels, into which users' data are read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Table:
    """A user's data as floats (n,) or (n, k), NaN where missing, with any row and column labels that they had."""

    values: Array
    index: pd.Index | None = None
    columns: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def rows(self) -> pd.Index:
        """The row labels, or the row numbers if the data have no labels."""
        return pd.RangeIndex(len(self)) if self.index is None else self.index

    @property
    def column_labels(self) -> pd.Index:
        """The column names, or the column numbers of data that have none."""
        return pd.RangeIndex(self.values.shape[1]) if self.columns is None else self.columns

    def tail(self, start: int) -> "Table":
        """Return the table's rows from position `start` on."""
        return Table(self.values[start:], self.rows[start:], self.columns)

    def first(self, mask: NDArray[np.bool_]) -> str:
        """Describe the row and column of the first true entry of `mask`, for an error message."""
        row, *column = np.argwhere(mask)[0]
        place = f"position {row}"
        if not self.rows.equals(pd.RangeIndex(len(self))):
            place += f" ({self.rows[row]})"
        if column and (self.columns is not None or self.values.shape[1] > 1):
            place += f" of column {self.column_labels.tolist()[column[0]]!r}"
        return place
