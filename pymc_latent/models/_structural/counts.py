"""The default priors of the trend and the seasons of counts.

A forecast exponentiates the components, so the upper tails of their variances decide its mean. Log rates and log odds
have natural units, in which a component is expected to move little, unless a pilot estimate shows that it moves more.

The Poisson and the binomial have no noise variance, so on overdispersed counts their likelihood favours a level that
jumps to every observation. The gain grows with the counts, and outweighs any weak prior. The variances are then held
near the pilot estimates, which come from a quasi-likelihood (Wedderburn 1974).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, optimize, signal, special

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array, Table
from pymc_latent.graph.indices import Mask
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.observations import BINOMIAL, NEGATIVE_BINOMIAL, Observations
from pymc_latent.models._structural.scales import Scales
from pymc_latent.models._structural.seasons import Season

_WANDER = 0.5  # how far a component may move a log rate over the length of the data, without evidence
_ROOM = 2.0  # a prior's scale, as a multiple of the pilot estimate
_SHORTEST = 50  # a shorter series counts as this long, since its forecast may well be longer than it is
_FEWEST, _FEWEST_EVENTS = 12, 4  # residual degrees of freedom, and rows that are not zero
_ROWS_PER_KNOT, _MOST_KNOTS = 15, 30
_ITERATIONS = 20
_RIDGE = 1e-2  # the prior precision of each coefficient of the pilot regression, on the log or logit scale
_LONGEST_STEP = 2.0  # by which an iteration may change a log rate
_EVIDENCE = 3.0  # standard errors by which the dispersion must exceed 1
_LEAST_DISPERSION = 1.3
_NEEDED, _NOISE_NEEDED = 4.0, 7.0  # the likelihood-ratio statistics that show a component's drift, and excess noise


def count_scales(
    scales: Scales, data: Observations, X: Table, seasons: list[Season], slope: bool, absorbed: bool
) -> Scales:
    """Return `scales` with those of the trend and the seasons set for counts.

    Overdispersion gets a warning, unless the family or another component has `absorbed` it.
    """
    rows = np.flatnonzero(np.isfinite(data.linked))
    n = max(len(data.y), _SHORTEST)
    units = _units(n, seasons)
    pilot = _pilot(data, rows, X, seasons, slope) or _Pilot(np.zeros(len(units)), 1.0, 1.0)
    weight, shocks = 0.0, np.maximum(_WANDER**2 * units, _ROOM**2 * pilot.shocks) / 2
    if pilot.dispersion > _LEAST_DISPERSION and data.family != NEGATIVE_BINOMIAL and not absorbed:
        better = "family='negative_binomial'" + (" with the trials as `exposure`" if data.family == BINOMIAL else "")
        warn(
            f"family={data.family!r} does not fit: y is overdispersed, with about {pilot.dispersion:.1f} times the "
            f"variance that it allows, so intervals will be too narrow. Use {better}, or add `ar=1`."
        )
        weight, shocks = 2 * n * pilot.dispersion, np.maximum(pilot.allowed / n * units, pilot.shocks)
    level, trend, *each = np.sqrt(shocks)
    growth = np.polyfit(rows, data.linked[rows], 1)[0] if len(rows) > 2 else 0.0
    first = np.sqrt((_WANDER / n) ** 2 + (_ROOM * growth) ** 2 + n * pilot.shocks[1])
    seasonal = np.array(each) / np.sqrt([season.drift_share for season in seasons])
    return replace(scales, slope=first, level_shock=level, slope_shock=trend, seasonal_shock=seasonal, weight=weight)


def _units(n: int, seasons: list[Season]) -> Array:
    """Return the variances of the shocks with which the level, slope and each season wander by about 1 in n rows."""
    return np.array([1, 1 / n**2, *(1 / (season.harmonics or 1) for season in seasons)]) / n


class _Pilot(NamedTuple):
    shocks: Array  # the variances of the shocks to the level, the slope and each season
    allowed: float  # the variance of a log rate's or log odds' sampling error under a Poisson or binomial
    dispersion: float  # the noise's variance as a multiple of that; 1 unless it is clearly more


def _pilot(data: Observations, rows: Any, X: Table, seasons: list[Season], slope: bool) -> _Pilot | None:
    """Estimate the components' variances and the dispersion from the open `rows`, or return None for too few."""
    n, y, size = len(data.y), data.y.values[rows], np.broadcast_to(data.size, len(data.y))[rows]
    informative = min(np.count_nonzero(y), np.count_nonzero(y < size) if data.family == BINOMIAL else n)
    if informative < _FEWEST_EVENTS:
        return None
    knots = np.linspace(0, n - 1, 2 + min(informative // _ROWS_PER_KNOT, _MOST_KNOTS))
    spline = np.maximum(1 - np.abs(rows[:, None] - knots) / knots[1], 0)
    regressors = (X.values - X.values.mean(axis=0)) / defaults.by_column(defaults.spread, X.values)
    design = np.hstack([spline, regressors[rows], *(season.design(rows) for season in seasons)])
    if (freedom := len(rows) - design.shape[1]) < _FEWEST:
        design, freedom = spline, len(rows) - len(knots)
    coefficients, residuals, variances = _regress(y, size, design, data.family == BINOMIAL)

    # Differencing the Pearson residuals removes what drift the spline has left. Tiny variances get less weight.
    least = np.minimum(variances[1:], variances[:-1])
    weights = np.minimum(least, 1) / np.minimum(least, 1).sum()
    pearson = weights @ np.diff(residuals / np.sqrt(variances)) ** 2 / 2 * len(rows) / (freedom + len(knots))
    error = np.sqrt(weights**2 @ (3 + 1 / least) * len(rows) / freedom)

    working = spline @ coefficients[: len(knots)] + residuals / np.maximum(variances, min(variances.mean(), 1) / 2)
    working = np.interp(np.arange(rows[0], rows[-1] + 1), rows, working)
    allowed = max(np.mean(np.diff(working) ** 2) / 2 / max(pearson, 1), 1 / variances.max())
    excess, *shocks = _decompose(working, allowed, seasons, slope)
    is_clear = pearson > 1 + _EVIDENCE * error and design is not spline
    return _Pilot(np.array(shocks), allowed, 1 + excess / allowed if is_clear else 1.0)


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
        needed = _NEEDED + min(np.sqrt(shocks[component] / _units(n, seasons)[component - 1]) / _WANDER, _NEEDED)
        if (simpler := fit(used & (index != component)))[1] < deviance + needed:
            used, (shocks, deviance) = used & (index != component), simpler
    return shocks * ((index > 0) | is_noisy)
