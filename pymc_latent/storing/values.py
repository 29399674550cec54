"""Writes a factory's arguments as JSON, and reads them back: numbers, text, arrays, labels, frames and plain priors.

Anything but a number, text or a list is an object with one key, which names its kind. A stored result may come from
anywhere, so reading builds only the kinds in `_READERS`, and looks up no name outside a fixed list.
"""

import base64
import datetime
import zoneinfo
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_latent._compat import is_random
from pymc_latent.data.labels import as_index, storable
from pymc_latent.storing.priors import PlainPrior, Unstorable, numbers_of

_NUMERIC = "biufMm"  # the kinds of dtype whose bytes are stored
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_OFFSETS = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}


def to_plain(value: Any) -> Any:
    """Convert a value to lists, dicts, numbers and text. Raise `Unstorable` if it is not data."""
    match value:
        case np.datetime64() | np.timedelta64():
            return {"scalar": [to_plain(np.asarray(value))]}
        case np.generic():
            return to_plain(value.item())
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [*map(to_plain, value)]
        case tuple() | range():
            return {"tuple": [*map(to_plain, value)]}
        case set() | frozenset():
            return {"set": sorted(map(to_plain, value), key=str)}
        case Mapping():
            return {"dict": [[_label(key), to_plain(entry)] for key, entry in value.items()]}
        case Decimal() | Fraction():
            return float(value)
        case np.ndarray() if value.dtype.kind in _NUMERIC:
            return {"array": [value.dtype.str, list(value.shape), base64.b64encode(value.tobytes()).decode()]}
        case np.ndarray():
            return to_plain(value.tolist())
        case pd.Index():
            return _index(value)
        case pd.Series():
            return {"series": [to_plain(value.to_numpy()), _index(value.index), _label(value.name)]}
        case pd.DataFrame():
            return {"frame": [to_plain(value.to_numpy()), _index(value.index), _index(value.columns)]}
        case Variable():
            return to_plain(PlainPrior.of(value) if is_random(value) else numbers_of(value))
        case PlainPrior():
            return {"prior": [value.family, to_plain(value.parameters), to_plain(value.size)]}
        case pd.Timestamp() | pd.Period() | pd.Timedelta():
            return {"first": [_index(pd.Index([value]))]}
        case datetime.datetime():
            return to_plain(pd.Timestamp(value))
        case datetime.timedelta():
            return to_plain(pd.Timedelta(value))
        case datetime.date():
            return {"date": [value.year, value.month, value.day]}
        case datetime.time():
            return {"time": [value.hour, value.minute, value.second]}
        case pd.Interval():
            return {"interval": [to_plain(value.left), to_plain(value.right), value.closed]}
    if value is pd.NA or value is pd.NaT:
        return None
    raise Unstorable("a function" if callable(value) else f"an object of type {type(value).__name__}")


def _label(label: Any) -> Any:
    """Convert a row's or a column's label. One of an unknown type becomes its text, as in a result's coordinates."""
    try:
        return str(label) if isinstance(label, Decimal | Fraction) else to_plain(label)
    except Unstorable:
        return str(label)


def _index(index: pd.Index) -> Any:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_index(index.get_level_values(level)) for level in range(index.nlevels)]}
    name = _label(index.name)
    if not isinstance(index.dtype, np.dtype) and isinstance(plain := as_index(index), pd.MultiIndex):
        return _index(plain)
    index = index if isinstance(index.dtype, np.dtype) else plain
    match index:
        case pd.RangeIndex():
            return {"range": [index.start, index.stop, index.step, name]}
        case pd.PeriodIndex():
            return {"periods": [to_plain(index.asi8), index.freqstr, name]}
        case pd.DatetimeIndex():
            return {"times": [to_plain(storable(index)), _zone(index.tz), _offset(index.freq), name]}
        case pd.TimedeltaIndex():
            return {"times": [to_plain(storable(index)), None, _offset(index.freq), name]}
    is_numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in _NUMERIC
    return {"labels": [to_plain(index.to_numpy()) if is_numeric else [*map(_label, index)], name]}


def _zone(zone: Any) -> str | float | None:
    """Return a time zone's name in the IANA database, or its fixed offset from UTC in seconds."""
    if zone is None:
        return None
    # These are the attributes of zoneinfo, pytz and dateutil.
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", None):
        return str(name).rpartition("zoneinfo/")[-1]
    if (offset := zone.utcoffset(None)) is None:
        raise Unstorable(f"indexed in a time zone that has no name ({zone})")
    return offset.total_seconds()


def _offset(freq: Any) -> Any:
    if freq is None or type(freq).__name__ not in _OFFSETS:
        return None
    keywords = {key: value for key, value in freq.kwds.items() if key != "calendar"}
    if (calendar := freq.kwds.get("calendar")) is not None:
        keywords |= {"holidays": calendar.holidays, "weekmask": " ".join(compress(_WEEKDAYS, calendar.weekmask))}
    return {"offset": [type(freq).__name__, freq.n, freq.normalize, to_plain(keywords)]}


def from_plain(plain: Any) -> Any:
    """Convert the result of `to_plain` back to a value."""
    if isinstance(plain, list):
        return [*map(from_plain, plain)]
    if not isinstance(plain, dict):
        return plain
    ((kind, parts),) = plain.items()
    if kind not in _READERS:
        raise ValueError(f"{kind!r} is not a kind of value that a result may hold")
    return _READERS[kind](*map(from_plain, parts))


def _read_array(dtype: str, shape: list[int], text: str) -> np.ndarray:
    if np.dtype(dtype).kind not in _NUMERIC:
        raise ValueError(f"an array has the type {dtype!r}")
    return np.frombuffer(base64.b64decode(text, validate=True), dtype).reshape(shape).copy()


def _read_times(values: np.ndarray, zone: str | float | None, freq: Any, name: Any) -> pd.Index:
    times = pd.Index(values, name=name)
    if isinstance(zone, str):
        times = times.tz_localize("UTC").tz_convert(zoneinfo.ZoneInfo(zone).key)
    elif zone is not None:
        times = times.tz_localize("UTC").tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))
    try:
        return times if freq is None else type(times)(times, freq=freq)
    except ValueError:  # pandas can hold a frequency that it would not accept, as across a change of clocks
        return times


def _read_offset(kind: str, n: int, normalize: bool, keywords: dict[str, Any]) -> Any:
    if "holidays" in keywords:
        keywords["holidays"] = list(keywords["holidays"])
    return _OFFSETS[kind](n, normalize=normalize, **keywords)


_READERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *entries: entries,
    "set": lambda *entries: set(entries),
    "dict": lambda *pairs: dict(pairs),
    "array": _read_array,
    "scalar": lambda array: array[()],
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "frame": pd.DataFrame,
    "prior": lambda *parts: PlainPrior(*parts).dist(),
    "first": lambda index: index[0],
    "date": datetime.date,
    "time": datetime.time,
    "interval": pd.Interval,
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name),
    "times": _read_times,
    "offset": _read_offset,
    "labels": lambda labels, name: pd.Index(labels, name=name, tupleize_cols=False),
}
