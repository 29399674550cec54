"""Small real data sets, each with its source."""

from importlib.resources import files

import pandas as pd

from pymc_latent.data.arguments import entry_point

__all__ = ["load", "names"]

_SOURCES = {
    "births": (
        "Daily births in the United States, 2000-2014, from the Social Security Administration; public domain. "
        "Taken from the R package mosaicData."
    ),
    "lynx": "Canadian lynx trappings, 1821-1934. Taken from the R package datasets.",
    "mroz": (
        "Hours worked by 753 married women in 1975 (Mroz 1987, from the Panel Study of Income Dynamics). "
        "Taken from the R package AER."
    ),
    "nile": "Annual flow of the Nile at Aswan, 1871-1970; public domain. Taken from the R package datasets.",
    "oil": (
        "Daily price of West Texas Intermediate crude oil, 1986-2019, days without a price dropped. "
        "Taken from the Python package arch."
    ),
    "seatbelts": (
        "Monthly road casualties in Great Britain, 1969-1984 (Harvey and Durbin 1986). Front seat belts became "
        "compulsory on 31 January 1983. Taken from the R package datasets."
    ),
    "uk_gas": "Quarterly gas consumption in the UK, 1960-1986. Taken from the R package datasets.",
    "us_macro": (
        "US quarterly series, 1959-2009, from the Federal Reserve Bank of St. Louis and the Bureau of Labor "
        "Statistics; public domain. Taken from statsmodels."
    ),
}

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M"}


def names() -> list[str]:
    """Return the names of the bundled data sets, which `load` accepts."""
    return list(_SOURCES)


@entry_point
def load(name: str) -> pd.DataFrame:
    """Load a bundled data set as a DataFrame, with its source in `.attrs["source"]`.

    Annual, quarterly and monthly series have a `PeriodIndex` and daily ones a `DatetimeIndex`. The rows of
    a cross-section are numbered.
    """
    if name not in _SOURCES:
        raise ValueError(f"There is no data set {name!r}. Choose from {', '.join(_SOURCES)}.")
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        frame = pd.read_csv(file)
    first = frame.columns[0]
    if first in _PERIODS:
        frame.index = pd.PeriodIndex(frame.pop(first).astype(str), freq=_PERIODS[first], name=first)
    elif first == "date":
        frame.index = pd.DatetimeIndex(frame.pop(first), name=first)
    frame.attrs["source"] = _SOURCES[name]
    return frame
