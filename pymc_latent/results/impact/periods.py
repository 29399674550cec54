"""Locate an intervention's rows from the labels of its start and end."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.spans import locate_within

_FEWEST_BEFORE = 3  # observations


def rows_of(y: np.ndarray, rows: pd.Index, start: Any, end: Any) -> slice:
    """Return the rows from the beginning of `start` to the end of `end`, which is by default the last row."""
    first = locate_within(rows, start, "start").start
    stop = len(rows) if end is None else locate_within(rows, end, "end").stop
    if stop <= first:
        raise ValueError(f"There is no row from `start`, {start}, to `end`, {end}.")
    if (count := np.isfinite(y[:first]).sum()) < _FEWEST_BEFORE:
        raise ValueError(f"`start` is {start}, which leaves {count} observations before it: too few to fit.")
    if np.isnan(y[first:stop]).all():
        raise ValueError(f"y is missing in every row from `start`, {start}, so there is no effect to measure.")
    return slice(first, stop)
