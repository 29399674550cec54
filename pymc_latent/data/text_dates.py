"""Every way in which a list of text labels can be read as dates.

A label is cut into a clock time and the fields of a date. One order of the fields must serve all labels, so
"01/02/2024" is settled by a "01/31/2024" anywhere else.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_latent.data.labels import FIRST_YEAR, LAST_YEAR, as_index

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH_NUMBERS = {name[:n]: k for k, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, None)}
_FILLERS = {name[:n] for name in _WEEKDAYS.split() for n in (3, 4, None)} | {"st", "nd", "rd", "th", "of", "at"}
_FILLERS |= {"m", "y", "fy", "年", "月", "日", "년", "월", "일"}
_UNITS = {"q": "Q", "qtr": "Q", "quarter": "Q", "w": "W", "wk": "W", "week": "W", "h": "H"}
_CLOCK = re.compile(r"(?:[\s,]+|(?<=\d)T)(\d{1,2}:\d\d.*|(?<=\dT)\d{2,6}Z?)$")
_ZONE = re.compile(r"[+-]\d|Z|UTC|GMT")
_FIELD = re.compile(r"\d+|[^\W\d_]+")
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)?")
_TWO_YEARS = re.compile(r"(\d{4})[-/](\d\d|\d{4})")  # a financial or school year, such as 2019/20
_MONTHS_IN = {"Q": 3, "H": 6}
_FIRST_SHORT_YEAR = 69  # as in POSIX, "69" is 1969 and "68" is 2068

_ORDERS = {"month first": "mdy", "day first": "dmy"}
_LAST_RESORT = {"year first": "ymd"}


class _Date(NamedTuple):
    """`unit` is the span that a label names: a year, half, quarter, month, week or day. `part` counts those."""

    unit: str
    year: int
    part: int = 1
    day: int = 1
    clock: str = ""


def read_text(labels: Sequence[str]) -> dict[str, pd.Index]:
    """The different readings of all the labels, by the order of their fields. Empty if they are not dates."""
    spans = [_TWO_YEARS.fullmatch(label.strip()) for label in labels]
    if len(spans) > 1 and all(span and str(int(span[1]) + 1).endswith(span[2]) for span in spans):
        labels = [span[1] for span in spans if span]
    for orders in (_ORDERS, _LAST_RESORT):
        readings: dict[str, pd.Index] = {}
        for words, order in orders.items():
            index = _reading(labels, order)
            if index is not None and not any(index.equals(other) for other in readings.values()):
                readings[words] = index
        if readings:
            return readings
    return {}


def is_date(label: object) -> bool:
    """Whether one label spells a date in some order."""
    return isinstance(label, str) and any(_date(label, order) for order in (_ORDERS | _LAST_RESORT).values())


def label_period(label: str) -> tuple[pd.Timestamp, pd.Period]:
    """Return the time at which one label begins, and a period as long as the one that it names."""
    for order in (_ORDERS | _LAST_RESORT).values():
        if (date := _date(label, order)) is not None:
            (date,) = _with_centuries([date])
            begin = pd.Timestamp(f"{_first_day(date)} {date.clock}".strip())
            if date.clock:
                return begin, pd.Period(f"{_first_day(date)} {date.clock}")
            return begin, pd.Period(begin, "6M" if date.unit == "H" else date.unit)
    return pd.Timestamp(label), pd.Period(label)


def _reading(labels: Sequence[str], order: str) -> pd.Index | None:
    dates = []
    for label in labels:
        if (date := _date(label, order)) is None:
            return None
        dates.append(date)
    if len({date.unit for date in dates}) != 1 or _lack_a_year(dates):
        return None
    try:
        return _index(_with_centuries(dates))
    except ValueError:
        return None


def _date(label: str, order: str) -> _Date | None:
    text, clock = label.strip(), ""
    if found := _CLOCK.search(text):
        text, clock = text[: found.start()], found[1]
    packed = _PACKED.fullmatch(text)
    fields = [field for field in packed.groups() if field] if packed else _FIELD.findall(text.lower())
    fields = [field for field in fields if field not in _FILLERS]
    numbers, words = [f for f in fields if f.isdecimal()], [f for f in fields if not f.isdecimal()]
    if len(words) > 1 or not numbers:
        return None
    long_years = [k for k, number in enumerate(numbers) if len(number) == 4]
    if not words:
        date = _from_numbers(numbers, long_years, order)
    else:
        # Beside a word, a short year comes last, as in "31-Jan-24" and "1Q24", unless it is plain that it does not.
        first = len(numbers[-1]) == 1 or order == "ymd"
        year = numbers.pop(long_years[0] if long_years else 0 if first else -1)
        date = _from_word(words[0], year, [int(number) for number in numbers])
    return date._replace(clock=clock) if date and _is_valid(date) else None


def _from_numbers(numbers: list[str], long_years: list[int], order: str) -> _Date | None:
    if len(numbers) == 3:
        field = dict(zip("ymd" if long_years == [0] else order, numbers, strict=True))
        return _Date("D", _year(field["y"]), int(field["m"]), int(field["d"]))
    if len(numbers) > 3 or len(long_years) != 1:
        return None
    year = _year(numbers.pop(long_years[0]))
    return _Date("M", year, int(numbers[0])) if numbers else _Date("Y", year)


def _from_word(word: str, year: str, others: list[int]) -> _Date | None:
    if word in _MONTH_NUMBERS and len(others) <= 1:
        return _Date("D" if others else "M", _year(year), _MONTH_NUMBERS[word], others[0] if others else 1)
    if word in _UNITS and len(others) == 1:
        return _Date(_UNITS[word], _year(year), others[0])
    return None


def _year(digits: str) -> int:
    """Under 100 where the century is left out, and negative where the digits are no year."""
    return int(digits) if len(digits) == 2 or FIRST_YEAR <= int(digits) <= LAST_YEAR else -1


def _is_valid(date: _Date) -> bool:
    if date.year < 0:
        return False
    try:
        _first_day(date._replace(year=date.year + 2000 * (date.year < 100)))
    except (ValueError, OverflowError):
        return False
    return True


def _first_day(date: _Date) -> datetime.date:
    if date.unit == "W":
        return datetime.date.fromisocalendar(date.year, date.part, 1)
    return datetime.date(date.year, 1 + (date.part - 1) * _MONTHS_IN.get(date.unit, 1), date.day)


def _lack_a_year(dates: list[_Date]) -> bool:
    """Whether labels such as "Jan 05" and "Jan 06" are days with no year, and not months with a short one."""
    if dates[0].unit != "M" or dates[0].year >= 100:
        return False
    return bool(2 * np.count_nonzero(np.diff([date.part for date in dates])) < len(dates))


def _with_centuries(dates: list[_Date]) -> list[_Date]:
    """A run of short years is never cut in two by the choice of century."""
    short, first = {date.year for date in dates if date.year < 100}, _FIRST_SHORT_YEAR
    while {first, first - 1} <= short:
        first -= 1
    return [d._replace(year=d.year + (1900 if d.year >= first else 2000)) if d.year < 100 else d for d in dates]


def _index(dates: list[_Date]) -> pd.Index:
    texts = [f"{_first_day(date)} {date.clock}".strip() for date in dates]
    if any(_ZONE.search(date.clock) for date in dates):
        return as_index([pd.Timestamp(text) for text in texts])
    days = pd.to_datetime(texts, format="mixed")
    return days.to_period(dates[0].unit) if dates[0].unit in "YQM" else days
