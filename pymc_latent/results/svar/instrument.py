"""Identification of one shock by an external instrument (Stock and Watson 2012; Mertens and Ravn 2013).

An instrument is correlated with one shock and with no other, so its covariance with the errors is proportional to that
shock's effects on impact. Each posterior draw gets its own draw of that covariance by the Bayesian bootstrap (Rubin
1981), which assumes nothing of the instrument's distribution.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_latent.data._mixed.rows import month_numbers
from pymc_latent.data.calendar import as_dates
from pymc_latent.data.containers import read_table
from pymc_latent.data.labels import are_positions, is_dated, is_numeric, may_be_row_numbers
from pymc_latent.data.notices import warn
from pymc_latent.data.reading import check_no_infinity
from pymc_latent.data.spans import locate
from pymc_latent.data.times import plain_labels, read_times
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.results.svar.identification import Identification
from pymc_latent.results.svar.orthogonal import complete, orthonormalise

_WEAK = 10.0  # the usual bound on the first stage's F statistic (Staiger and Stock 1997)
_FEWEST_ROWS = 10
_FEWEST_EVENTS = 5  # rows at which an instrument differs from its commonest value
_EVEN = 0.75  # labels are evenly spaced if this share of their gaps are equal, which allows for holidays


class Instrument(NamedTuple):
    """An instrument for the `shock`, with one of its `values` for each fitted row, and NaN where it is unknown."""

    shock: Any
    values: Floats


def read_instrument(instrument: Any, rows: pd.Index, data_rows: int) -> Instrument:
    """Match the user's instrument to the fitted `rows`. They are the last of the data's `data_rows`."""
    shock = getattr(instrument, "name", None)
    if isinstance(instrument, Mapping):
        if len(instrument) != 1:
            raise ValueError(f"`instrument` must name one shock, as in {{'policy': values}}, not {len(instrument)}.")
        ((shock, instrument),) = instrument.items()
    table = read_table(instrument, "instrument")
    check_no_infinity(table, "instrument")
    if table.values.shape[1] != 1:
        raise ValueError(f"`instrument` must be one series, but it has {table.values.shape[1]} columns.")
    if shock is None:
        shock = "instrumented" if table.columns is None else table.columns[0]
    values, index = table.values[:, 0], table.index
    has_row_numbers = may_be_row_numbers(rows) and not are_positions(rows)
    if index is not None and (has_row_numbers or not are_positions(index)):
        return Instrument(shock, _by_label(values, index, rows))
    if len(values) not in (len(rows), data_rows):
        raise ValueError(
            f"`instrument` has {len(values)} rows without labels, but the data have {data_rows}. Label it "
            "as the data are, or give it a row for each of theirs, with NaN where it is unknown."
        )
    return Instrument(shock, values[-len(rows) :])


def _by_label(values: Floats, index: pd.Index, rows: pd.Index) -> Floats:
    """Put each of the `values` in the fitted row whose label or period holds its own label in `index`."""
    if are_positions(rows):
        raise ValueError(
            "`instrument` has labels, but the model's rows have none. Give the model a time dimension with `coords`, "
            "or pass an array with a row for each of the data's, and NaN where the instrument is unknown."
        )
    labels = plain_labels(index, "instrument")
    if not (is_dated(labels) or is_numeric(labels)):
        labels = read_times(labels, "instrument")
    labels, values, matched = labels[labels.notna()], values[labels.notna()], np.full(len(rows), np.nan)
    spans = [locate(rows, label, "instrument") for label in labels]
    for label, value, found in zip(labels, values, spans, strict=True):
        if np.isnan(value):
            continue
        if found.stop - found.start > 1:
            raise ValueError(f"The label {label} of `instrument` spans several rows of the data. It must name one.")
        if not np.isnan(matched[found]).all():
            raise ValueError(
                f"`instrument` has several values for the row {rows[found.start]}. Add up those of each period first, "
                "with 0 for a period without any."
            )
        matched[found] = value
    if np.isnan(matched).all():
        raise ValueError(f"`instrument` has no value at the fitted rows, which run from {rows[0]} to {rows[-1]}.")
    is_inside = np.array([found.stop > 0 and found.start < len(rows) for found in spans])
    if _is_coarser(labels[is_inside], np.array([found.start for found in spans])[is_inside]):
        raise ValueError(
            "`instrument` is less frequent than the data, so each of its values may span several rows. Pass it at the "
            "data's frequency, or fit the VAR at its own. If each value does belong to the one row of its label, give "
            "the other rows NaN, as `reindex` does."
        )
    return matched


def _is_coarser(labels: pd.Index, positions: Ids) -> bool:
    """Return whether `labels`, which fall in the rows at `positions`, follow a regular calendar with longer steps."""
    in_rows: Any = np.diff(np.sort(positions))
    if len(labels) < _FEWEST_ROWS or in_rows.min() < 2:
        return False
    if (dates := as_dates(labels)) is None:
        return _is_even(in_rows)
    in_months: Any = np.diff(np.sort(month_numbers(dates)))
    skips_periods = np.gcd.reduce(in_rows) > 1 and np.gcd.reduce(in_months) > 1  # such as some of the quarters
    return bool(_is_even(in_rows) or _is_even(in_months) or skips_periods)


def _is_even(gaps: Ids) -> bool:
    return bool(np.median(gaps) > 0 and np.mean(gaps == np.median(gaps)) >= _EVEN)


def by_instrument(
    root: Floats, errors: Floats, is_complete: Mask, instrument: Instrument, series: pd.Index, rng: np.random.Generator
) -> Identification:
    """Identify the shock with which an instrument is correlated, and warn if the instrument is weak.

    `root` (draws, series, shocks) is a square root of the covariance of the `errors` (draws, times, series). Only times
    whose row `is_complete` are used, since imputed values were drawn without regard to the instrument.
    """
    used = is_complete & ~np.isnan(instrument.values)
    z, errors = instrument.values[used], errors[:, used]
    if z.size < _FEWEST_ROWS or np.ptp(z) == 0:
        raise ValueError(
            f"`instrument` must vary over at least {_FEWEST_ROWS} fitted rows at which every series is observed, but "
            f"it {'is constant there' if z.size >= _FEWEST_ROWS else f'has {z.size} such rows'}."
        )
    weights = rng.dirichlet(np.ones(z.size), len(root))
    covariance = errors.mT @ (weights * (z - (weights @ z)[:, None]))[..., None]  # (draws, series, 1)
    whitened: Any = np.linalg.solve(root, covariance)
    impact = root @ complete(orthonormalise(whitened), rng)

    statistics = _first_stage(errors.mean(axis=0), z)
    if instrument.shock in series:
        own = series.get_loc(instrument.shock)
        impact[impact[:, own, 0] < 0, :, 0] *= -1
    else:
        own = statistics.argmax()
    _warn_if_weak(z, statistics[own], series[own])
    diagnostics = {"first_stage_f": float(statistics[own]), "instrument_rows": z.size}
    return Identification("instrument", [instrument.shock], impact, np.arange(len(root)), [0], diagnostics)


def _first_stage(errors: Floats, z: Floats) -> Floats:
    """Return the F statistic, robust to heteroskedasticity, of the regression of each column of `errors` on `z`."""
    z, errors = z - z.mean(), errors - errors.mean(axis=0)
    products = z @ errors
    left = errors - np.outer(z, products / (z @ z))
    with np.errstate(divide="ignore"):
        return products**2 / (z**2 @ left**2) * (z.size - 2) / z.size


def _warn_if_weak(z: Floats, statistic: float, label: Any) -> None:
    consequence = "The responses may be far from the true ones, and their bands too narrow."
    # A regression fits a few isolated events exactly, so its robust F statistic is then large whatever they are.
    if (events := z.size - np.unique(z, return_counts=True)[1].max()) < _FEWEST_EVENTS:
        warn(f"The instrument is weak: it has the same value at all but {events} of its rows. {consequence}")
    elif statistic < _WEAK:
        warn(
            f"The instrument is weak: its first-stage F statistic for {label!r} is {statistic:.1f}, below {_WEAK:g}. "
            + consequence
        )
