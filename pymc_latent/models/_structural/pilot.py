"""Pilot estimates of how a series of counts moves, by quasi-likelihood (Wedderburn 1974).

A regression on a linear spline, the regressors and the seasons gives a working series on the scale of the log rate or
the log odds. Its spectrum is then split among the noise and the components. An estimate is zero unless it is clear.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize, signal, special

from pymc_latent.data.table import Array, Table
from pymc_latent.graph.indices import Mask
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.observations import BINOMIAL, Observations
from pymc_latent.models._structural.seasons import Season

_FEWEST, _FEWEST_EVENTS = 12, 4  # residual degrees of freedom, and rows that are not zero
_ROWS_PER_KNOT, _MOST_KNOTS = 15, 30
_ITERATIONS = 20
_RIDGE = 1e-2  # the prior precision of each coefficient of the pilot regression, on the log or logit scale
_LONGEST_STEP = 2.0  # by which an iteration may change a log rate
_EVIDENCE = 3.0  # standard errors by which an estimate is clear
_NEEDED, _NOISE_NEEDED = 4.0, 7.0  # the likelihood-ratio statistics that show a component's drift, and excess noise
_LARGE = 0.5  # a drift of a log rate over the length of the data


@dataclass(frozen=True)
class Pilot:
    """Estimates on the scale of the log rate or the log odds. The defaults describe a steady series."""

    shocks: Array  # the standard deviations of the shocks to the level, the slope and each season
    growth: float = 0.0  # the size of the trend's change in a row
    wander: float = 0.0  # the standard deviation of the slow movements around that trend
    varying: float = 0.0  # the share of the counts' variance that is not sampling error
    noise: float = 1.0  # the standard deviation of a row's sampling error under a Poisson or binomial
    dispersion: float = 1.0  # the noise's variance as a multiple of that error's


def unit_shocks(n: int, seasons: list[Season]) -> Array:
    """Return the sds of the shocks with which the level, the slope and each season drift by about 1 in n rows."""
    return np.sqrt(np.array([1, 1 / n**2, *(1 / (season.harmonics or 1) for season in seasons)]) / n)


def fit_pilot(data: Observations, X: Table, seasons: list[Season], slope: bool) -> Pilot:
    """Return the pilot estimates for the open rows of `data`, or those of a steady series if events are too few."""
    rows, binomial = np.flatnonzero(np.isfinite(data.linked)), data.family == BINOMIAL
    y, size = data.y.values[rows], np.broadcast_to(data.size, len(data.y))[rows]
    if data.eventful < _FEWEST_EVENTS:
        return Pilot(np.zeros(2 + len(seasons)))
    knots = np.linspace(rows[0], rows[-1], 2 + min(data.eventful // _ROWS_PER_KNOT, _MOST_KNOTS))
    spline = np.maximum(1 - np.abs(rows[:, None] - knots) / (knots[1] - knots[0]), 0)
    regressors = (X.values - X.values.mean(axis=0)) / defaults.by_column(defaults.spread, X.values)
    effects = np.hstack([regressors[rows], *(season.design(rows) for season in seasons)])
    left_out = effects.size > 0 and len(rows) - len(knots) - effects.shape[1] < _FEWEST
    effects = effects[:, :0] if left_out else effects
    coefficients, residuals, variances = _regress(y, size, np.hstack([spline, effects]), binomial)
    # Differencing the Pearson residuals removes what drift the spline has left.
    pearson, error = _differenced_pearson(residuals, variances, len(knots), effects.shape[1])

    working = spline @ coefficients[: len(knots)] + residuals / np.maximum(variances, min(variances.mean(), 1) / 2)
    working = np.interp(np.arange(rows[0], rows[-1] + 1), rows, working)
    roughness = np.mean(np.diff(working) ** 2) / 2  # the variance of white noise with such differences
    allowed = max(roughness / max(pearson, 1), 1 / variances.max())
    excess, *shocks = _decompose(working, allowed, seasons, slope)
    is_overdispersed = pearson > 1 + _EVIDENCE * error and not left_out

    _, deviations, steady = _regress(y, size, np.ones((len(rows), 1)), binomial)
    chance = 1 + _EVIDENCE * np.sqrt((2 + 1 / steady.mean()) / len(rows))  # a limit of Pearson's statistic
    # Empirical log rates understate the growth of small counts, and relative deviations that of fast growth.
    growth = max(_growth(z, rows, effects) for z in (data.linked[rows], deviations / np.maximum(steady, steady.mean())))
    return Pilot(
        shocks=np.sqrt(shocks),
        growth=growth,
        wander=np.sqrt(max(np.var(signal.detrend(working) if slope else working) - 2 * roughness, 0)),
        varying=1 - chance / max(np.sum(deviations**2) / steady.sum(), chance),
        noise=np.sqrt(allowed),
        dispersion=1 + excess / allowed if is_overdispersed else 1.0,
    )


def _differenced_pearson(residuals: Array, variances: Array, knots: int, effects: int) -> tuple[float, float]:
    """Return the dispersion that successive Pearson residuals show, and its standard error if it is truly 1.

    The regression had a spline with that many `knots`, and `effects` other columns. Tiny variances get less weight.
    """
    n, least = len(residuals), np.minimum(variances[1:], variances[:-1])
    weights = np.minimum(least, 1) / np.minimum(least, 1).sum()
    pearson = weights @ np.diff(residuals / np.sqrt(variances)) ** 2 / 2 * n / (n - effects)
    return pearson, np.sqrt(weights**2 @ (3 + 1 / least) * n / (n - effects - knots))


def _growth(z: Array, rows: Array, effects: Array) -> float:
    """Return the size of the least-squares slope of `z` on `rows`, beside `effects`, shrunk where it is not clear."""
    others, both = np.column_stack([np.ones(len(rows)), effects]), np.column_stack([z, rows])
    z, time = (both - others @ np.linalg.lstsq(others, both)[0]).T
    if (information := time @ time) < 1:  # a regressor is the trend
        return 0.0
    slope = z @ time / information
    variance = np.sum((z - slope * time) ** 2) / (len(rows) - others.shape[1] - 1) / information
    return float(abs(slope) ** 3 / (slope**2 + _EVIDENCE**2 * variance or 1))


def _regress(y: Array, size: Array, design: Array, binomial: bool) -> tuple[Array, Array, Array]:
    """Fit a Poisson or logistic regression by Fisher scoring. Return its coefficients, residuals and variances."""
    rate, coefficients = y.sum() / size.sum(), np.zeros(design.shape[1])
    offset = special.logit(rate) if binomial else np.log(rate)
    for _ in range(_ITERATIONS):
        eta = offset + design @ coefficients
        mean = size * (special.expit(eta) if binomial else np.exp(eta))
        variances = mean * special.expit(-eta) if binomial else mean
        information = design.T * variances @ design + _RIDGE * np.eye(len(coefficients))
        step = np.linalg.lstsq(information, design.T @ (y - mean) - _RIDGE * coefficients)[0]
        coefficients += step / max(np.abs(design @ step).max() / _LONGEST_STEP, 1)
    return coefficients, y - mean, variances


def _decompose(z: Array, allowed: float, seasons: list[Season], slope: bool) -> Array:
    """Estimate the variances of the excess noise, and of the shocks to the level, the slope and each season of `z`.

    `allowed` is the variance of the noise that the family explains. The estimates maximise Whittle's likelihood of the
    cosine transform, and are zero for a component that is not needed.
    """
    n = len(z)
    power, angles = fft.dct(signal.detrend(z) if slope else z, norm="ortho")[1:] ** 2, np.pi * np.arange(1, n) / n

    def walk(at: Array, lag: float = 1) -> Array:
        """The spectrum of a random walk at `lag`, with peaks no sharper than the data can resolve."""
        return 1 / np.maximum(2 - 2 * np.cos(lag * at), (lag * np.pi / n) ** 2)

    spectra = [np.ones(n - 1), walk(angles), walk(angles) ** 2]
    for season in seasons:
        if season.harmonics is None:
            spectra.append(walk(angles, season.period) / walk(angles))
        else:
            spectra.append(sum(walk(angles - angle) + walk(angles + angle) for angle in season.angles) / 2)
    basis = np.column_stack(spectra)

    def fit(used: Mask) -> tuple[Array, float]:
        shocks, spectrum = np.zeros(len(spectra)), np.full(n - 1, allowed + power.mean())
        for _ in range(_ITERATIONS):
            shocks[used] = optimize.nnls(basis[:, used] / spectrum[:, None], (power - allowed) / spectrum)[0]
            spectrum = np.sqrt(spectrum * (allowed + basis @ shocks))  # a damped step, since a full one can cycle
        return shocks, float(np.sum(np.log(spectrum) + power / spectrum))

    # Neither the noise nor the level is dropped without the other in place, since SciPy's solver needs a column.
    index, used = np.arange(len(spectra)), np.array([True, True, slope, *(not season.fixed for season in seasons)])
    shocks, deviance = fit(used)
    is_noisy = fit(used & (index > 0))[1] > deviance + _NOISE_NEEDED
    for component in np.flatnonzero(used)[:0:-1]:
        # A drift that is large in natural units needs more evidence.
        needed = _NEEDED + min(np.sqrt(shocks[component]) / unit_shocks(n, seasons)[component - 1] / _LARGE, _NEEDED)
        if (simpler := fit(used & (index != component)))[1] < deviance + needed:
            used, (shocks, deviance) = used & (index != component), simpler
    return shocks * ((index > 0) | is_noisy)
