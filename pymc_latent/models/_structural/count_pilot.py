"""Pilot estimates of how a series of counts moves, on the scale of the log rate or the log odds.

A quasi-likelihood regression (Wedderburn 1974) measures the dispersion. The spectrum of the empirical log rates is then
split among the noise and the components. An estimate is about zero unless the evidence for it is clear.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, optimize, special, stats

from pymc_latent.data.table import Array
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.movement import EVIDENCE, measure_movement, spline_design
from pymc_latent.models._structural.observations import BINOMIAL, Observations, empirical_link
from pymc_latent.models._structural.seasons import Season

_FEWEST_EVENTS = 4  # rows that are not zero, below which no movement can be told from noise
_SMALL = 10  # the mean count from which an empirical log rate has no bias to speak of
_ITERATIONS = 20
_RIDGE = 1e-2  # the prior precision of each coefficient of the pilot regression
_LONGEST_STEP = 2.0  # by which an iteration may change a log rate
_NEEDED, _NOISE_NEEDED = 4.0, 7.0  # the likelihood-ratio statistics that show a component's drift, and excess noise
_LARGE_DRIFT, _LARGE_NOISE = 0.5, 0.25  # of a log rate, over the whole series and in one row
_NEGLIGIBLE = 1e-6  # a share of the sampling variance
_SPIKY = 3.0  # a squared coefficient of variation over the variance of the logs; for a gamma it is at most 1


@dataclass(frozen=True)
class CountPilot:
    """The pilot estimates. The defaults describe a steady series."""

    centre: float  # the log rate or log odds of all rows together
    gain: float  # how much of a change in the log rate the empirical log rates show; small counts show little
    varying: float  # the share of the counts' variance that is not sampling error
    shocks: Array  # the standard deviations of the shocks to the level, the slope and each season
    noise: float  # the standard deviation that a Poisson or binomial allows a row
    dispersion: float = 1.0  # the noise's variance as a multiple of that
    growth: float = 0.0  # the size of a straight trend's change in a row, shrunk where it is not clear
    has_trend: bool = False  # whether it is clear
    wander: float = 0.0  # the standard deviation of the slow movements around that trend
    has_spikes: bool = False  # whether a few rows are far higher than a negative binomial would allow


def unit_shocks(n: int, seasons: list[Season]) -> Array:
    """Return the sds of the shocks with which the level, the slope and each season drift by about 1 in n rows."""
    return np.sqrt(np.array([1, 1 / n**2, *(1 / (season.harmonics or 1) for season in seasons)]) / n)


def fit_pilot(data: Observations, X: Array, seasons: list[Season], slope: bool) -> CountPilot:
    """Return the pilot estimates from the open rows of `data`, of which there must be one at least."""
    rows, binomial = np.flatnonzero(np.isfinite(data.linked)), data.family == BINOMIAL
    y, size = data.y.values[rows], np.broadcast_to(data.size, len(data.y))[rows]
    n, events = len(rows), int(min(np.sum(y > 0), np.sum(y < size) if binomial else len(rows)))

    # Compare the counts with a rate that never moves.
    rate = (y.sum() + 0.5) / (size.sum() + binomial)  # the posterior mean under Jeffreys' prior
    linked = data.linked[rows] - (_expected_link(rate, size, binomial) if np.ptp(size) else 0)
    variance = size.mean() * rate * (1 - rate if binomial else 1)
    overall = np.mean((y - size * rate) ** 2) / variance  # Pearson's statistic for each row
    chance = 1 + EVIDENCE * np.sqrt((2 + 1 / variance) / n)
    steady = CountPilot(
        centre=special.logit(rate) if binomial else np.log(rate),
        gain=np.clip(linked.std() * np.sqrt(variance / (overall or 1)), (events + 1) / (n + 1), 1),
        varying=1 - chance / max(overall, chance),
        shocks=np.zeros(2 + len(seasons)),
        noise=1 / np.sqrt(variance),
    )
    if events < _FEWEST_EVENTS:
        return replace(steady, dispersion=overall) if steady.varying and events < n else steady

    design = spline_design(rows, events, X, seasons)
    pearson, error = _dispersion(y, size, design.spline, design.effects, binomial)
    moves = measure_movement(linked / steady.gain, design, slope)
    allowed = max(moves.roughness / max(pearson, 1), _NEGLIGIBLE / variance)
    excess, shocks, is_noisy = _decompose(moves.detrended, rows, allowed, seasons, slope, keep_level=moves.wander > 0)
    if not shocks.any():  # then a large excess is noise: as a level's shocks, it would make the forecast explode
        excess = moves.roughness - allowed
        is_noisy |= excess > _LARGE_NOISE**2
    is_overdispersed = is_noisy and pearson > 1 + EVIDENCE * error and design.is_whole
    return replace(
        steady,
        shocks=shocks,
        noise=np.sqrt(allowed),
        dispersion=1 + excess / allowed if is_overdispersed else 1.0,
        growth=moves.growth,
        has_trend=moves.has_trend,
        wander=moves.wander,
        has_spikes=is_overdispersed and _has_spikes(steady.gain * moves.residuals),
    )


def _expected_link(rate: float, size: Array, binomial: bool) -> Array:
    """Return the mean of each row's empirical log rate or log odds at a constant `rate`.

    For small counts it depends on `size`, whose changes would otherwise pass for changes of the rate.
    """
    if binomial and rate > 1 / 2:
        return -_expected_link(1 - rate, size, binomial)
    y, sizes = np.arange(4.0 * _SMALL), size[:, None]
    chances = stats.binom.pmf(y, sizes, rate) if binomial else stats.poisson.pmf(y, sizes * rate)
    exact = np.sum(chances * empirical_link(np.minimum(y, sizes) if binomial else y, sizes, binomial), axis=1)
    return np.where(size * rate < _SMALL, exact, special.logit(rate) if binomial else np.log(rate))


def _has_spikes(residuals: Array) -> bool:
    """Return whether the `residuals` of log rates have a much longer upper tail than the logs of gamma variables."""
    ratios = np.exp(residuals)
    return bool(ratios.var() / ratios.mean() ** 2 > _SPIKY * residuals.var())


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


def _spectra(rows: Ids, seasons: list[Season]) -> Array:
    """Return the spectra of the noise, the level, the slope and each season as columns, for shocks of variance 1.

    They are at the frequencies of the cosine transform of `rows`, which are taken as evenly spaced.
    """
    n, steps = len(rows), np.diff(rows)
    angles = np.pi * np.arange(1, n) / n

    def walk(at: Array, lag: float = 1) -> Array:
        """The spectrum of a random walk at `lag`, with peaks no sharper than the data can resolve."""
        return 1 / np.maximum(2 - 2 * np.cos(lag * at), (lag * np.pi / n) ** 2)

    spectra = [np.ones(n - 1), steps.mean() * walk(angles), steps.mean() ** 3 * walk(angles) ** 2]
    for season in seasons:
        step = defaults.centre(steps[steps <= season.period]) or 1.0  # a long gap does not shorten the other periods
        if season.harmonics is None:
            spectra.append(walk(angles, max(season.period / step, 2)) / walk(angles))
        else:
            spectra.append(step * sum(walk(angles - at) + walk(angles + at) for at in step * season.angles) / 2)
    return np.column_stack(spectra)


def _decompose(
    z: Array, rows: Ids, allowed: float, seasons: list[Season], slope: bool, keep_level: bool
) -> tuple[float, Array, bool]:
    """Split the series `z` at `rows` among noise and components, by Whittle's likelihood of its cosine transform.

    Returns the variance of the noise beyond `allowed`; the sds of the shocks to the level, the slope and each season,
    which are zero for a component that is not needed; and whether the excess noise is needed.
    """
    power, basis = fft.dct(z, norm="ortho")[1:] ** 2, _spectra(rows, seasons)

    def climb(used: Mask, spectrum: Array) -> tuple[Array, float]:
        variances = np.zeros(len(used))
        for _ in range(_ITERATIONS):
            variances[used] = optimize.nnls(basis[:, used] / spectrum[:, None], (power - allowed) / spectrum)[0]
            spectrum = np.sqrt(spectrum * (allowed + basis @ variances))  # a damped step, since a full one can cycle
        return variances, float(np.sum(np.log(spectrum) + power / spectrum))

    def fit(used: Mask) -> tuple[Array, float]:
        """Return the variances and the deviance. A cycle has one mode near white noise and one near a random walk."""
        starts = (allowed + np.mean(power / shape) * shape for shape in basis.T[:2])
        return min((climb(used, start) for start in starts), key=lambda result: result[1])

    used = np.array([True, True, slope, *(not season.fixed for season in seasons)])
    index, (variances, deviance) = np.arange(len(used)), fit(used)
    is_noisy = fit(used & (index > 0))[1] > deviance + _NOISE_NEEDED
    units = np.append(1.0, unit_shocks(int(rows[-1] - rows[0] + 1), seasons))
    for component in index[used & (index > int(keep_level))][::-1]:
        # A drift that is large in natural units needs up to twice the evidence.
        needed = _NEEDED + min(np.sqrt(variances[component]) / units[component] / _LARGE_DRIFT, _NEEDED)
        if (simpler := fit(used & (index != component)))[1] < deviance + needed:
            used, (variances, deviance) = used & (index != component), simpler
    return variances[0], np.sqrt(variances[1:]), is_noisy
