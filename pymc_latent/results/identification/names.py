"""Words for columns and for the points of a season, such as weekdays, in warnings."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.calendar import DAY, WEEK, as_dates
from pymc_latent.graph.indices import Ids

_MOST_NAMED = 12
_YEAR, _MONTHS = 365.25 * DAY, 12
_TOLERANCE = 0.2  # the share by which a season's duration may differ from a day, a week or a year


def listed(labels: Any, spell: Any = repr) -> str:
    """Join distinct labels with commas, counting those beyond the first few."""
    distinct = pd.Index(labels).unique().tolist()
    rest = f" and {len(distinct) - _MOST_NAMED} more" if len(distinct) > _MOST_NAMED else ""
    return ", ".join(map(spell, distinct[:_MOST_NAMED])) + rest


def season_positions(rows: pd.Index, period: int, times: Ids) -> str:
    """Say where in a season of `period` rows the positions `times` fall, as in "on Saturday, Sunday".

    `rows` labels the data, and `times` counts from its start and may go beyond its end.
    """
    positions, dates = times % period, as_dates(rows)
    if dates is not None and len(dates) > 1:
        step = (dates[-1] - dates[0]) / (len(dates) - 1)
        # A position beyond the data gets an approximate date, in the middle of its month if the rows are months.
        first = dates[0].replace(day=15) if step > 2 * WEEK else dates[0]
        own = pd.DatetimeIndex([dates[p] if p < len(dates) else first + p * step for p in pd.unique(positions)])
        spellings = {
            DAY: ("at", "%H:%M"),
            WEEK: ("on", "%A" if period <= WEEK / DAY else "%A %H:%M"),
            _YEAR: ("in", "%B") if period <= _MONTHS else ("around", "%d %B"),
        }
        for duration, (preposition, spelling) in spellings.items():
            if abs(period * (step / duration) - 1) < _TOLERANCE:
                return f"{preposition} {listed(own.strftime(spelling), str)}"
    return f"at position {listed(np.unique(positions), str)} of each {period} rows"
