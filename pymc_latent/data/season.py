"""Handles dates that have no row: under a season they become missing observations, and they may stand for zeros."""

import numpy as np
import pandas as pd

from pymc_latent.data.calendar import ROUNDING, as_dates, find_calendar, in_form_of
from pymc_latent.data.labels import are_years, is_numeric
from pymc_latent.data.notices import warn
from pymc_latent.data.table import Table

_JITTER = 0.4  # a gap that is off the usual one by less than this share is still one step
_FEWEST_GAPS = 3  # fewer are outages
_SMALL_COUNT = 2  # counts that reach down to this would have zeros too
_MORE_THAN_HOLIDAYS = 0.08  # a share of absent dates
_NOISY = 0.03  # the mean absolute change, over the mean, above which a series is like sales and unlike a price


def fill_season(y: Table, X: Table, period: float) -> tuple[Table, Table]:
    """Return `y` and its regressors X (n, k) with a row added for each date that is absent from their calendar.

    In the added rows y is NaN and X is at its mean. `period` is the seasonal period. A warning reports the change.
    """
    if y.index is None or len(y) < 2:
        return y, X
    warn_of_absent_zeros(y)
    grid = _grid(y.index, period)
    if grid is None:
        _warn_of_uneven_rows(y.index, period)
    if grid is None or len(grid) == len(y):
        return y, X
    places = grid.get_indexer(y.index)
    added = grid.delete(places)
    regressors = " X is set to its mean there, which affects only the values imputed for y." if X.values.size else ""
    warn(
        f"y lacks {len(added)} of the {len(grid)} dates on its calendar, the first being {added[0]}. To keep the "
        f"season in step, {len(added)} missing {'row was' if len(added) == 1 else 'rows were'} added.{regressors} "
        "If the season counts only the rows that are there, drop the index."
    )
    return _placed_on(y, grid, places, np.nan), _placed_on(X, grid, places, X.values.mean(axis=0))


def warn_of_absent_zeros(y: Table) -> None:
    """Warn if `y` looks like counts or amounts whose zeros have no row, as in a table of sales summed by day.

    Such a series is positive, and lacks dates here and there. Weekdays, hours or months that are always absent do not
    count, nor do as few dates as holidays explain, unless the values are small counts.
    """
    values = y.values[~np.isnan(y.values)]
    if y.values.ndim > 1 or len(values) <= _FEWEST_GAPS or values.min() <= 0:
        return
    small_counts = values.min() <= _SMALL_COUNT and not (values % 1).any()
    if not small_counts and abs(np.diff(values)).mean() < _NOISY * values.mean():
        return
    if (dates := as_dates(y.rows)) is None or (skipped := _skipped_dates(dates)) is None:
        return
    many = skipped.sum() >= _MORE_THAN_HOLIDAYS * (skipped.sum() + len(y))
    if np.count_nonzero(skipped) >= _FEWEST_GAPS and (many or small_counts):
        first = y.rows[(skipped > 0).argmax()]
        warn(
            f"y has no zeros, and dates are absent from it here and there, first after {first}. "
            "The model knows nothing of those dates. If they stand for zeros, the forecast will be too high: add them, "
            'as with `y.asfreq("D", fill_value=0)`. If they are unknown, add them as NaN.'
        )


def _skipped_dates(dates: pd.DatetimeIndex) -> np.ndarray | None:
    """Return how many dates are absent between each date and the next, or None if that is none or cannot be told."""
    wall = dates.tz_localize(None)
    months = np.diff(12 * wall.year + wall.month)
    gaps = months if months.all() else np.diff(wall.asi8)
    if dates.freq is not None or gaps.min() <= 0 or gaps.min() == gaps.max():
        return None
    if (calendar := find_calendar(dates)) is not None:
        skipped = np.diff(calendar.between(dates[0], dates[-1]).get_indexer(dates)) - 1
        return skipped if skipped.min() >= 0 else None
    return None if (gaps % gaps.min()).any() else gaps // gaps.min() - 1  # too sparse to have a calendar


def _placed_on(table: Table, grid: pd.Index, places: np.ndarray, filler: float | np.ndarray) -> Table:
    values = np.full((len(grid), *table.values.shape[1:]), filler)
    values[places] = table.values
    return Table(values, grid, table.columns)


def _grid(index: pd.Index, period: float) -> pd.Index | None:
    """Return a series' time index with its skipped times filled in, or None if it has no regular spacing.

    The result runs from the first label to the last. Integer labels that are neither years nor dates give None, since
    they may be mere row numbers.
    """
    if (dates := as_dates(index)) is None:
        return _number_grid(index) if are_years(index) or (index.dtype.kind == "f" and (index % 1).any()) else None
    if (calendar := find_calendar(dates, period)) is not None:
        return in_form_of(index, calendar.between(dates[0], dates[-1])).rename(index.name)
    if isinstance(index, pd.PeriodIndex) and (index[1:] == index[:-1] + 1).any():
        grid = pd.period_range(index[0], index[-1], name=index.name)
        return grid if index.isin(grid).all() else None
    return None


def _number_grid(index: pd.Index) -> pd.Index | None:
    gaps = np.diff(index)
    steps = gaps / np.median(gaps)
    counts = np.rint(steps).astype(int)
    if counts.min() < 1 or not np.allclose(steps, counts, rtol=ROUNDING, atol=0):
        return None
    places = np.r_[0, counts.cumsum()]
    grid = np.interp(np.arange(places[-1] + 1), places, index)
    return pd.Index((grid if index.dtype.kind == "f" else grid.round()).astype(index.dtype), name=index.name)


def _warn_of_uneven_rows(index: pd.Index, period: float) -> None:
    dates = as_dates(index)
    if dates is None and not is_numeric(index):
        return
    gaps = np.diff(index if dates is None else dates.asi8)
    uneven = np.abs(gaps / np.median(gaps) - 1) > _JITTER
    lag = round(period)
    in_step = len(gaps) > lag and np.array_equal(gaps[lag:], gaps[:-lag])
    if uneven.any() and not in_step:
        warn(
            f"The labels of y are unevenly spaced, first after {index[uneven.argmax()]}, and its season counts the "
            "rows as consecutive. If an observation is absent, keep its row, with NaN, or the season will shift."
        )
