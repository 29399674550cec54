"""Match the columns of new data to those that a model was built with."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_latent.data.containers import Unpacked
from pymc_latent.data.labels import are_positions
from pymc_latent.data.text_dates import is_date


def as_one_row(frame: Unpacked, wanted: pd.Index | None, width: int) -> Unpacked:
    """Interpret a one-dimensional input of regressors as a single row, with one value for each regressor.

    An example is `X.iloc[n]`, a pandas series whose labels are the column names. `wanted` holds the model's column
    names, and `width` is its number of regressors. If there is only one regressor, the input stays a column of values
    over time, unless its label is a regressor's name. A two-dimensional input is returned unchanged.
    """
    if frame.ndim != 1:
        return frame
    labels = frame.data.index
    by_name = frame.indexed and wanted is not None and _places(labels, wanted) is not None
    if width == 1 and not by_name:
        # One value is a column, unless its label is text that can only be the name of another regressor.
        misnamed = len(labels) == 1 and isinstance(labels[0], str) and not is_date(labels[0])
        if wanted is None or has_columns(frame, wanted) or not (misnamed and frame.named):
            return frame
    named = frame.indexed and (by_name or not are_positions(labels))
    return Unpacked(frame.data.T, indexed=frame.indexed and frame.named, named=named)


def select_columns(frame: Unpacked, wanted: pd.Index | None, name: str) -> Unpacked:
    """Return the `wanted` columns of a table, in that order. If either side has no names, match by position."""
    found = frame.data.columns
    if not frame.named:
        return frame
    places = _places(found, pd.RangeIndex(len(found)) if wanted is None else wanted)
    if places is not None:
        return replace(frame, data=frame.data.iloc[:, places])
    if wanted is None or (len(wanted) == len(found) == 1 and (are_positions(wanted) or are_positions(found))):
        return frame
    raise ValueError(f"{name} must have the columns {wanted.tolist()}, but it has {found.tolist()}.")


def has_columns(frame: Unpacked, wanted: pd.Index) -> bool:
    """Return whether a table has named columns that include all the `wanted` ones."""
    return frame.named and _places(frame.data.columns, wanted) is not None


def _places(found: pd.Index, wanted: pd.Index) -> Any:
    """Return the positions in `found` of the column labels `wanted`, or None if one of them is absent.

    Labels are compared as text, because a fitted result stores them as text. If a label occurs twice in `found`, both
    positions are returned.
    """
    texts = [str(label) for label in found]
    places = [[k for k, text in enumerate(texts) if text == str(label)] for label in wanted]
    return [k for group in places for k in group] if all(places) else None
