"""Pilot estimates of how a series of counts moves, on the scale of the log rate or the log odds.

A quasi-likelihood regression (Wedderburn 1974) measures the dispersion. The spectrum of the empirical log rates is then
split among the noise and the components. An estimate is about zero unless the evidence for it is clear.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize, signal, special

from pymc_latent.data.table import Array, Table
from pymc_latent.graph.indices import Mask
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.observations import BINOMIAL, Observations
from pymc_latent.models._structural.seasons import Season

_FEWEST_SPARE = 12  # residual degrees of freedom, below which the regressors and the seasons are left out
_FEWEST_EVENTS = 4  # rows that are not zero, below which no movement can be told from noise
_ROWS_PER_KNOT, _MOST_KNOTS = 15, 30
_ITERATIONS = 20
_RIDGE = 1e-2  # the prior precision of each coefficient of the pilot regression
_LONGEST_STEP = 2.0  # by which an iteration may change a log rate
_EVIDENCE = 3.0  # standard errors by which an estimate is clear
_NEEDED, _NOISE_NEEDED = 4.0, 7.0  # the likelihood-ratio statistics that show a component's drift, and excess noise
_LARGE = 0.5  # a change of a log rate: as a drift over the whole series, or as the excess noise of a row
_SPIKY = 3.0  # a squared coefficient of variation over the variance of the logs; for a gamma it is at most 1


@dataclass(frozen=True)
class CountPilot:
    """The pilot estimates. The defaults describe a steady series."""

    centre: float  # the log rate or log odds of all rows together
    gain: float  # how much of a change in the log rate the empirical log rates show; small counts show little
    varying: float  # the share of the counts' variance that is not sampling error
    dispersion: float  # the noise's variance as a multiple of what a Poisson or binomial allows
    shocks: Array  # the standard deviations of the shocks to the level, the slope and each season
    noise: float = 0.0  # the standard deviation that a Poisson or binomial allows a row
    growth: float = 0.0  # the size of the trend's change in a row
    wander: float = 0.0  # the standard deviation of the slow movements around that trend
    has_spikes: bool = False  # whether a few rows are far higher than a negative binomial would allow


def unit_shocks(n: int, seasons: list[Season]) -> Array:
    """Return the sds of the shocks with which the level, the slope and each season drift by about 1 in n rows."""
    return np.sqrt(np.array([1, 1 / n**2, *(1 / (season.harmonics or 1) for season in seasons)]) / n)


def fit_pilot(data: Observations, X: Table, seasons: list[Season], slope: bool) -> CountPilot:
    """Return the pilot estimates from the open rows of `data`, of which there must be one at least."""
    rows, binomial = np.flatnonzero(np.isfinite(data.linked)), data.family == BINOMIAL
    y, size, linked = data.y.values[rows], np.broadcast_to(data.size, len(data.y))[rows], data.linked[rows]
    n, events = len(rows), min(np.sum(y > 0), np.sum(y < size) if binomial else len(rows))

    rate = data.overall_rate
    centre = float(special.logit(rate) if binomial else np.log(rate))
    steady = size * rate * (1 - rate if binomial else 1)  # each row's variance, if the rate never moved
    overall = np.sum((y - size * rate) ** 2) / steady.sum()  # Pearson's statistic for each row
    chance = 1 + _EVIDENCE * np.sqrt((2 + 1 / steady.mean()) / n)
    varying = 1 - chance / max(overall, chance)
    gain = float(np.clip(linked.std() * np.sqrt(steady.mean() / (overall or 1)), (events + 1) / (n + 1), 1))
    if events < _FEWEST_EVENTS:
        dispersion = overall if varying and events < n else 1.0
        return CountPilot(centre, gain, varying, dispersion, np.zeros(2 + len(seasons)), steady.mean() ** -0.5)

    knots = np.linspace(rows[0], rows[-1], 2 + min(events // _ROWS_PER_KNOT, _MOST_KNOTS))
    spline = np.maximum(1 - np.abs(rows[:, None] - knots) / (knots[1] - knots[0]), 0)
    regressors = (X.values - X.values.mean(axis=0)) / defaults.by_column(defaults.spread, X.values)
    effects = np.hstack([regressors[rows], *(season.design(rows) for season in seasons)])
    left_out = effects.size > 0 and n - len(knots) - effects.shape[1] < _FEWEST_SPARE
    effects = effects[:, :0] if left_out else effects
    pearson, error = _dispersion(y, size, spline, effects, binomial)

    coefficients = np.linalg.lstsq(np.hstack([spline, effects]), linked)[0]
    z = np.interp(np.arange(rows[0], rows[-1] + 1), rows, linked - effects @ coefficients[len(knots) :]) / gain
    roughness = np.mean(np.diff(z) ** 2) / 2  # the variance of white noise with such differences
    allowed = roughness / max(pearson, 1) or 1 / steady.mean()
    z = _without_end_spikes(z)
    shocks, is_noisy = _decompose(z, allowed, seasons, slope)
    # Where no drift is clear, a large excess is noise: as the shocks of a level, it would make the forecast explode.
    is_noisy |= not shocks[1:].any() and roughness - allowed > _LARGE**2 / 4
    excess = shocks[0] if shocks[1:].any() else roughness - allowed
    is_overdispersed = is_noisy and pearson > 1 + _EVIDENCE * error and not left_out
    slow = np.var(signal.detrend(z) if slope else z) - roughness * (2 + _EVIDENCE**2 / n)
    return CountPilot(
        centre,
        gain,
        varying,
        dispersion=1 + excess / allowed if is_overdispersed else 1.0,
        shocks=np.sqrt(shocks[1:]),
        noise=np.sqrt(allowed),
        growth=_growth(linked / gain, rows, effects),
        wander=np.sqrt(max(slow, 0)),
        has_spikes=is_overdispersed and pearson / steady.mean() > _SPIKY * roughness,
    )


def _dispersion(y: Array, size: Array, spline: Array, effects: Array, binomial: bool) -> tuple[float, float]:
    """Return the dispersion of `y` around its regression on `spline` and `effects`, and its standard error if it is 1.

    Differencing the Pearson residuals removes what drift the spline has left. Tiny variances get less weight.
    """
    n, design = len(y), np.hstack([spline, effects])
    residuals, variances = _regress(y, size, design, binomial)
    least = np.minimum(variances[1:], variances[:-1])
    weights = np.minimum(least, 1) / np.minimum(least, 1).sum()
    pearson = weights @ np.diff(residuals / np.sqrt(variances)) ** 2 / 2 * n / (n - effects.shape[1])
    return pearson, np.sqrt(weights**2 @ (3 + 1 / least) * n / (n - design.shape[1]))


def _regress(y: Array, size: Array, design: Array, binomial: bool) -> tuple[Array, Array]:
    """Fit a Poisson or logistic regression by Fisher scoring, and return its residuals and their variances."""
    rate, coefficients = y.sum() / size.sum(), np.zeros(design.shape[1])
    offset = special.logit(rate) if binomial else np.log(rate)
    for _ in range(_ITERATIONS):
        eta = offset + design @ coefficients
        mean = size * (special.expit(eta) if binomial else np.exp(eta))
        variances = mean * special.expit(-eta) if binomial else mean
        information = design.T * variances @ design + _RIDGE * np.eye(len(coefficients))
        step = np.linalg.lstsq(information, design.T @ (y - mean) - _RIDGE * coefficients)[0]
        coefficients += step / max(np.abs(design @ step).max() / _LONGEST_STEP, 1)
    return y - mean, variances


def _growth(z: Array, rows: Array, effects: Array) -> float:
    """Return the size of the least-squares slope of `z` on `rows`, beside `effects`, shrunk where it is not clear."""
    others, both = np.column_stack([np.ones(len(rows)), effects]), np.column_stack([z, rows])
    z, time = (both - others @ np.linalg.lstsq(others, both)[0]).T
    if (information := time @ time) < 1:  # a regressor is the trend
        return 0.0
    slope = z @ time / information
    variance = np.sum((z - slope * time) ** 2) / (len(rows) - others.shape[1] - 1) / information
    return float(abs(slope) ** 3 / (slope**2 + _EVIDENCE**2 * variance or 1))


def _without_end_spikes(z: Array) -> Array:
    """Return `z` with its ends smoothed by Tukey's rule, since an outlier there would pass for a shift of the level."""
    first, last = (np.median([end, inner, 3 * inner - 2 * further]) for end, inner, further in (z[:3], z[:-4:-1]))
    return np.concatenate([[first], z[1:-1], [last]])


def _spectra(n: int, seasons: list[Season]) -> Array:
    """Return the spectra of the noise, the level, the slope and each season as columns, for shocks of variance 1."""
    angles = np.pi * np.arange(1, n) / n  # those of the cosine transform of n rows

    def walk(at: Array, lag: float = 1) -> Array:
        """The spectrum of a random walk at `lag`, with peaks no sharper than the data can resolve."""
        return 1 / np.maximum(2 - 2 * np.cos(lag * at), (lag * np.pi / n) ** 2)

    spectra = [np.ones(n - 1), walk(angles), walk(angles) ** 2]
    for season in seasons:
        if season.harmonics is None:
            spectra.append(walk(angles, season.period) / walk(angles))
        else:
            spectra.append(sum(walk(angles - angle) + walk(angles + angle) for angle in season.angles) / 2)
    return np.column_stack(spectra)


def _decompose(z: Array, allowed: float, seasons: list[Season], slope: bool) -> tuple[Array, bool]:
    """Estimate the variances of the excess noise, and of the shocks to the level, the slope and each season of `z`.

    `allowed` is the variance of the noise that the family explains. The estimates maximise Whittle's likelihood of the
    cosine transform, and are zero for a component that is not needed. The second result says whether the excess is.
    """
    power, basis = fft.dct(signal.detrend(z) if slope else z, norm="ortho")[1:] ** 2, _spectra(len(z), seasons)

    def fit(used: Mask) -> tuple[Array, float]:
        shocks, spectrum = np.zeros(len(used)), np.full(len(power), allowed + power.mean())
        for _ in range(_ITERATIONS):
            shocks[used] = optimize.nnls(basis[:, used] / spectrum[:, None], (power - allowed) / spectrum)[0]
            spectrum = np.sqrt(spectrum * (allowed + basis @ shocks))  # a damped step, since a full one can cycle
        return shocks, float(np.sum(np.log(spectrum) + power / spectrum))

    # Neither the noise nor the level is dropped without the other in place, since SciPy's solver needs a column.
    used = np.array([True, True, slope, *(not season.fixed for season in seasons)])
    index, (shocks, deviance) = np.arange(len(used)), fit(used)
    is_noisy = fit(used & (index > 0))[1] > deviance + _NOISE_NEEDED
    for component in np.flatnonzero(used)[:0:-1]:
        # A drift that is large in natural units needs more evidence.
        drift = np.sqrt(shocks[component]) / unit_shocks(len(z), seasons)[component - 1]
        if (simpler := fit(used & (index != component)))[1] < deviance + _NEEDED + min(drift / _LARGE, _NEEDED):
            used, (shocks, deviance) = used & (index != component), simpler
    return shocks, is_noisy
