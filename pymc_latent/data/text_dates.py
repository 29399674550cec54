"""Parses text labels as dates, and reports every interpretation if the order of day and month is ambiguous.

pandas parses ISO 8601 dates and all clock times. Left to infer any other format, it would guess the order of day and
month, and the century, without saying so. So each label is first split into its fields and rewritten in ISO form. One
order of the fields must serve all labels, so "01/02/2024" is settled by a "01/31/2024" anywhere else.
"""

import contextlib
import datetime
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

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
_TWO_YEARS = re.compile(r"(?P<first>\d{4})[-/](?P<next>\d\d|\d{4})")  # a financial or school year, such as 2019/20
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")  # with no time zone
_MONTHS_IN = {"Q": 3, "H": 6}
_FIRST_SHORT_YEAR = 69  # as in POSIX, "69" is 1969 and "68" is 2068

_ORDERS, _LAST_RESORT = ("mdy", "dmy"), ("ymd",)


class _Date(NamedTuple):
    """The fields of one parsed date label.

    `unit` is the period that the label names: "Y", "H", "Q", "M", "W" or "D", for a year, half-year, quarter, month,
    week or day. `part` is the number of the half, quarter, month or week in the year. `clock` is the time of day, as
    text.
    """

    unit: str
    year: int
    part: int = 1
    day: int = 1
    clock: str = ""


def read_text(labels: Sequence[str]) -> list[pd.Index]:
    """Parse text labels as dates, and return each distinct interpretation of the whole list.

    There is none if they are not dates. If day and month can be swapped there are two, with month-first before
    day-first.
    """
    if labels and all(map(_ISO.fullmatch, labels)):
        with contextlib.suppress(ValueError):
            return [pd.to_datetime(labels, format="ISO8601")]
    spans = [_TWO_YEARS.fullmatch(label.strip()) for label in labels]
    if len(spans) > 1 and all(span and str(int(span["first"]) + 1).endswith(span["next"]) for span in spans):
        labels = [span["first"] for span in spans if span]
    for orders in (_ORDERS, _LAST_RESORT):
        if readings := [index for order in orders if (index := _reading(labels, order)) is not None]:
            return readings[:1] if readings[0].equals(readings[-1]) else readings
    return []


def is_date(label: object) -> bool:
    """Return whether a label is text that spells a date, with its day, month and year in any usual order."""
    return isinstance(label, str) and any(_date(label, order) for order in _ORDERS + _LAST_RESORT)


def label_period(label: str) -> tuple[pd.Timestamp, pd.Period]:
    """Parse one date label. Return the time at which it begins, and a pandas period of the length that it names."""
    for order in _ORDERS + _LAST_RESORT:
        if (date := _date(label, order)) is not None:
            (date,) = _with_centuries([date])
            text, unit = _iso_text(date), "6M" if date.unit == "H" else date.unit
            return pd.Timestamp(text), pd.Period(text) if date.clock else pd.Period(pd.Timestamp(text), unit)
    return pd.Timestamp(label), pd.Period(label)


def _reading(labels: Sequence[str], order: str) -> pd.Index | None:
    """Parse all labels as dates with their fields in `order`, such as "dmy". Return None if any does not fit."""
    dates: list[Any] = list(takewhile(bool, (_date(label, order) for label in labels)))
    if len(dates) < len(labels) or len(units := {date.unit for date in dates}) != 1 or _lack_a_year(dates):
        return None
    try:
        texts, (unit,) = [*map(_iso_text, _with_centuries(dates))], units
        if any(_ZONE.search(date.clock) for date in dates):
            return as_index([pd.Timestamp(text) for text in texts])
        days = pd.to_datetime(texts, format="mixed")
        return days.to_period(unit) if unit in "YQM" else days
    except ValueError:
        return None


def _date(label: str, order: str) -> _Date | None:
    """Split one label into the fields of a valid date, in an `order` such as "dmy". Return None if it is no date."""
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
        # Beside a word, a two-digit year comes last, as in "31-Jan-24" and "1Q24", but not in "24Q1".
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
    """Parse the year field of a date, or return -1 if it has neither two digits nor a value from 1000 to 2999.

    A two-digit year is returned as it is, with no century added.
    """
    return int(digits) if len(digits) == 2 or FIRST_YEAR <= int(digits) <= LAST_YEAR else -1


def _is_valid(date: _Date) -> bool:
    try:
        _iso_text(date._replace(year=date.year + 2000) if date.year < 100 else date)
    except (ValueError, OverflowError):
        return False
    return date.year >= 0


def _iso_text(date: _Date) -> str:
    """Format a parsed date label as YYYY-MM-DD, followed by its time of day if it has one, for pandas to read.

    A label for a longer period, such as a week, month or quarter, gives the first day of that period.
    """
    if date.unit == "W":
        day = datetime.date.fromisocalendar(date.year, date.part, 1)
    else:
        day = datetime.date(date.year, 1 + (date.part - 1) * _MONTHS_IN.get(date.unit, 1), date.day)
    return f"{day} {date.clock}".strip()


def _lack_a_year(dates: list[_Date]) -> bool:
    """Return whether labels such as "Jan 05" and "Jan 06" are days with no year, and not months of 2005 and 2006."""
    if dates[0].unit != "M" or dates[0].year >= 100:
        return False
    return bool(2 * np.count_nonzero(np.diff([date.part for date in dates])) < len(dates))


def _with_centuries(dates: list[_Date]) -> list[_Date]:
    """Expand two-digit years to four digits: 69 to 99 are in the 1900s and the rest in the 2000s, as in POSIX.

    The cut-off moves earlier if it would split consecutive years, so 67, 68, 69 become 1967, 1968, 1969.
    """
    short, first = {date.year for date in dates if date.year < 100}, _FIRST_SHORT_YEAR
    while {first, first - 1} <= short:
        first -= 1
    return [d._replace(year=d.year + (1900 if d.year >= first else 2000)) if d.year < 100 else d for d in dates]
