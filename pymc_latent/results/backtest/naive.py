"""The naive forecast beside which a backtest is scored: the last value, the last season, or the mean of the past.

Each is a normal distribution, whose variance is estimated from that origin's past alone.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_latent.data.calendar import as_dates
from pymc_latent.data.table import Array
from pymc_latent.results.tables.layout import percent

MEAN, LAST = 0, 1  # the lags that stand for the mean of the past and for the last value; any other is a season's length
_NAMED_LAGS = {"mean": MEAN, "last": LAST}
_PERSISTENT = 0.3  # below this autocorrelation, as for returns, nobody would forecast by the last value
_SEASONAL, _STANDARD_ERRORS = 0.5, 3  # the autocorrelation of the changes at a season's lag must exceed both
# The seasons that may be in dated rows, by the usual days between two of them. Daily data may skip a day or two a week.
_SEASONS = {(1 / 48, 1 / 48): (48,), (1 / 24, 1 / 24): (24,), (1, 1): (7, 5, 6), (7, 7): (52,)}
_SEASONS |= {(28, 31): (12,), (89, 92): (4,)}


def read_naive(naive: Any) -> int | None:
    """Return the lag that the user's argument `naive` stands for, or None if it is to be chosen."""
    if isinstance(naive, str) and naive in _NAMED_LAGS:
        return _NAMED_LAGS[naive]
    if naive is None or (type(naive) is int and naive >= LAST):
        return naive
    raise ValueError(f"`naive` must be 'last', 'mean' or the number of rows in a season, not {naive!r}.")


def choose_lag(past: Array, rows: pd.Index, period: float | None) -> int:
    """Choose the naive forecast of one series from its first window, `past` (n,), which has the labels `rows`.

    It is seasonal if the model has the seasonal `period`, or if the series' changes repeat with a season of its
    calendar. Otherwise it is the last value, or the mean of a series that has little autocorrelation.
    """
    if period and LAST < round(period) < len(past):
        return round(period)
    changes = np.diff(past)
    repeats = {lag: _autocorrelation(changes, lag) for lag in _calendar_seasons(rows) if len(past) > 2 * lag}
    by_chance = np.fmax(_autocorrelation(changes, LAST), max(_SEASONAL, _STANDARD_ERRORS / np.sqrt(len(past))))
    if seasons := [lag for lag, correlation in repeats.items() if correlation > by_chance]:
        return max(seasons, key=repeats.__getitem__)
    return MEAN if _autocorrelation(past, LAST) < _PERSISTENT else LAST


def naive_forecast(past: Array, lag: int, steps: int) -> tuple[Array, Array]:
    """Return the mean and standard deviation (steps,) of the naive forecast of `past` (n,), which may have gaps.

    With a `lag`, the series is a random walk in steps of that many rows, which starts from its last observed value at
    the same point of the season. If there is none, it is an ordinary random walk.
    """
    (seen,) = np.nonzero(~np.isnan(past))
    if not seen.size:
        return np.full(steps, np.nan), np.full(steps, np.nan)
    if lag == MEAN:
        sd = past[seen].std(ddof=1) * np.sqrt(1 + 1 / seen.size) if seen.size > 1 else np.nan
        return np.full(steps, past[seen].mean()), np.full(steps, sd)
    means, sds = np.empty(steps), np.empty(steps)
    variances = {each: _step_variance(past, each) for each in {lag, LAST}}
    for step, time in enumerate(range(len(past), len(past) + steps)):
        in_phase = seen[(time - seen) % lag == 0]
        source, stride = (in_phase[-1], lag) if in_phase.size else (seen[-1], LAST)
        means[step], sds[step] = past[source], np.sqrt(variances[stride] * (time - source) / stride)
    return means, sds


def naive_scores(mean: Array, sd: Array, observed: Array, counts: bool, levels: list[float]) -> dict[str, Array]:
    """Score normal forecasts of the `observed` values, by the names of a backtest's columns. All have shape (steps,).

    For `counts`, the log score is that of the normal rounded to whole numbers, and so a log-probability as the model's.
    """
    distance = np.abs(observed - mean)
    with np.errstate(all="ignore"):  # a constant past gives a point mass
        z = distance / sd
        crps = distance * (2 * special.ndtr(z) - 1) + sd * (2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
        if counts:
            near, far = (special.log_ndtr(-(distance + half) / sd) for half in (-0.5, 0.5))
            log_score = near + np.log1p(-np.exp(far - near))
        else:
            log_score = stats.norm.logpdf(z) - np.log(sd)
        log_score = np.where(sd == 0, np.log(np.where(np.isnan(distance), np.nan, distance == 0)), log_score)
    scores = {"mean": mean, "crps": np.where(sd == 0, distance, crps), "log_score": log_score}
    for level in levels:
        inside = distance <= special.ndtri((1 + level) / 2) * sd
        scores[f"covered_{percent(level)}"] = np.where(np.isnan(distance + sd), np.nan, inside)
    return {f"naive_{name}": values for name, values in scores.items()}


def _step_variance(past: Array, lag: int) -> float:
    """Estimate the variance of a random walk's steps of `lag` rows. A change across a gap counts as several steps."""
    (seen,) = np.nonzero(~np.isnan(past))
    times = seen[np.argsort(seen % lag, kind="stable")]
    strides, in_phase = np.diff(times) / lag, np.diff(times % lag) == 0
    return float(np.mean(np.diff(past[times])[in_phase] ** 2 / strides[in_phase])) if in_phase.any() else np.nan


def _autocorrelation(values: Array, lag: int) -> float:
    """Return the correlation of the observed pairs of `values` that are `lag` rows apart, or NaN if there is none."""
    pairs = np.stack([values[lag:], values[:-lag]])
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    return float(np.asarray(np.corrcoef(pairs))[0, 1]) if pairs.size and np.ptp(pairs, axis=1).all() else np.nan


def _calendar_seasons(rows: pd.Index) -> tuple[int, ...]:
    if (dates := as_dates(rows)) is None or len(dates) < 2:
        return ()
    days = round((dates[1:] - dates[:-1]).median() / pd.Timedelta(minutes=1)) / (24 * 60)
    return next((lags for (least, most), lags in _SEASONS.items() if least <= days <= most), ())
