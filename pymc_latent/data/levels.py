"""Finds the time axis of a `MultiIndex`: one of its levels, or a date whose parts are in several levels."""

import datetime

import numpy as np
import pandas as pd

from pymc_latent.data.labels import are_years, as_index, is_dated, is_numeric
from pymc_latent.data.notices import warn
from pymc_latent.data.text_dates import read_text

_PARTS = ("year", "half", "quarter", "month", "week", "period", "day", "hour", "minute", "second")
"""The names of levels that divide time, from the longest span to the shortest."""
_SHORT_NAMES = {"y": "year", "yr": "year", "q": "quarter", "qtr": "quarter", "m": "month", "mon": "month", "d": "day"}
_CLOCK_PARTS = ("hour", "minute", "second")
_SPELLINGS = {
    ("year", "half"): "{} H{}",
    ("year", "quarter"): "{} Q{}",
    ("year", "month"): "{} {}",
    ("year", "week"): "{} W{}",
    ("year", "month", "day"): "{} {} {}",
}
_MONTHS, _QUARTERS = set(range(1, 13)), set(range(1, 5))


def time_level(index: pd.MultiIndex, name: str) -> pd.Index:
    """Return the time labels of one series whose rows have a `MultiIndex`.

    Levels such as year and month are joined into dates; those that make no date stay a `MultiIndex`. Raise a
    `ValueError` for a panel, in which a time repeats for different values of another level.
    """
    levels = {k: as_index(index.get_level_values(k)) for k in range(index.nlevels)}
    parts = _parts(levels)
    times, used = _from_dates(levels, parts) or _from_parts(levels, parts) or _from_counter(levels)
    others = [k for k, level in levels.items() if k not in used and level.nunique() > 1]
    if not others:
        return times
    key = others[0] if levels[others[0]].name is None else levels[others[0]].name
    groups = f"`dict(iter({name}.groupby(level={key!r})))`"
    if times.has_duplicates:
        raise ValueError(
            f"{name} is a panel of several series: {times[times.duplicated()][0]} occurs for more than one value "
            f"of the level {key!r}. Fit each with `sample_many`, which takes {groups}. If the levels together "
            "are one time, index the rows by dates."
        )
    units = levels[others[0]]
    if units.inferred_type == "string" and np.count_nonzero(units[1:] != units[:-1]) < units.nunique() < len(units):
        warn(
            f"The level {key!r} of {name} changes but no time repeats, so the rows are read as one series. "
            f"If they are several, fit each with `sample_many`, which takes {groups}."
        )
    return times


def _parts(levels: dict[int, pd.Index]) -> dict[str, int]:
    """Map each part of a date, such as "year", to the index level that holds it, known by its name or its values."""
    parts: dict[str, int] = {}
    for k, level in levels.items():
        word = str(level.name).lower().removesuffix("s")
        if (word := _SHORT_NAMES.get(word, word)) in _PARTS and not is_dated(level):
            parts.setdefault(word, k)
    for k, level in levels.items():
        if k not in parts.values() and (part := _part_by_values(level, levels, parts)):
            parts.setdefault(part, k)
    return {part: parts[part] for part in _PARTS if part in parts}


def _part_by_values(level: pd.Index, levels: dict[int, pd.Index], parts: dict[str, int]) -> str | None:
    """Guess from its values whether one level of a pandas MultiIndex holds years, quarters, months or days.

    Returns "year", "quarter", "month" or "day", or None if the level seems to hold none of these. `levels` holds the
    index's levels by number, and `parts` maps each date field identified so far to the number of its level.
    """
    if "year" not in parts:
        years = pd.Index(pd.to_numeric(level, errors="coerce")) if level.inferred_type == "string" else level
        return "year" if are_years(years) and not years.hasnans else None
    if level.inferred_type == "string":
        dates = next(iter(read_text([f"2000 {label}" for label in level.unique()])), None)
        if not isinstance(dates, pd.PeriodIndex) or level.str.isdecimal().any():
            return None
        return "quarter" if dates.freqstr.startswith("Q") else "month"
    # Grouping by `dates.year` and `dates.month` gives both levels one name.
    nameless = level.name in (None, levels[parts["year"]].name)
    if "month" in parts:
        return "day" if nameless and is_numeric(level) else None
    # Month numbers that run into a second year include 12, which a few numbered units, such as shops, would not.
    plausible = max(_MONTHS) in set(level) or (levels[parts["year"]].nunique() == 1 and not set(level) <= _QUARTERS)
    if set(level) == _MONTHS or (nameless and plausible and set(level) <= _MONTHS):
        return "month"
    return "quarter" if nameless and set(level) == _QUARTERS else None


def _from_dates(levels: dict[int, pd.Index], parts: dict[str, int]) -> tuple[pd.Index, set[int]] | None:
    """Extract the time axis of a `MultiIndex` in which some level holds complete dates.

    The date level with the most distinct values is used. If its dates repeat and other levels hold the time of day,
    that is added. Return the times and the positions of the levels used, or None if no level holds dates.
    """
    dated = [k for k, level in levels.items() if k != parts.get("year") and (is_dated(level) or _spells_dates(level))]
    if not dated:
        return None
    finest = max(dated, key=lambda k: levels[k].nunique())
    clock = {k: part for part, k in parts.items() if part in _CLOCK_PARTS and is_numeric(levels[k])}
    spans = {k: pd.to_timedelta(levels[k], unit=part) for k, part in clock.items()}
    spans |= {k: pd.to_timedelta(level.map(str)) for k, level in levels.items() if isinstance(level[0], datetime.time)}
    times = levels[finest]
    if not spans or not isinstance(times, pd.DatetimeIndex) or times.is_unique:
        return times, {finest}
    return sum(spans.values(), times), {finest, *spans}


def _from_parts(levels: dict[int, pd.Index], parts: dict[str, int]) -> tuple[pd.Index, set[int]] | None:
    """Build the time axis of a `MultiIndex` by combining levels that hold parts of a date, such as year and month.

    `parts` maps each part's name to the position of its level. Return the times and the positions of the levels used,
    or None if there is no such level whose values vary.
    """
    if not parts or all(levels[k].nunique() == 1 for k in parts.values()):
        return None
    used = set(parts.values())
    fields = {part: levels[k] for part, k in parts.items() if part != "quarter" or "month" not in parts}
    if len(fields) == 1:
        return next(iter(fields.values())), used
    if spelling := _SPELLINGS.get(tuple(fields)):
        rows = zip(*(field.map(_bare) for field in fields.values()), strict=True)
        for dates in read_text([spelling.format(*row) for row in rows]):
            return dates, used
    return pd.MultiIndex.from_arrays(list(fields.values())), used


def _from_counter(levels: dict[int, pd.Index]) -> tuple[pd.Index, set[int]]:
    """Choose the time axis of a `MultiIndex` that holds no dates: the level with the most distinct labels.

    A numeric level is preferred, if it varies. Return the level's labels, and a set that holds its position.
    """
    finest = max(levels, key=lambda k: (is_numeric(levels[k]) and levels[k].nunique() > 1, levels[k].nunique()))
    return levels[finest], {finest}


def _spells_dates(level: pd.Index) -> bool:
    return level.inferred_type == "string" and not level.hasnans and bool(read_text(level.unique().tolist()))


def _bare(label: object) -> str:
    """Return the number in a label for one part of a date, as text: both "Q1" and 1.0 give "1".

    A leading Q, W or H in either case is removed, and so is a trailing ".0".
    """
    return str(label).lstrip("QqWwHh").removesuffix(".0")
