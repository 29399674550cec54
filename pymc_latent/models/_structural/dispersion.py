"""Detect counts that vary more than a Poisson or binomial allows, and keep the components from absorbing the excess.

Those families have no noise variance, so their likelihood favours a level that jumps to every observation. The gain
grows with the counts, and outweighs any weak prior. A forecast then exponentiates a sum of such jumps, and explodes.
So the components' variances are estimated by quasi-likelihood (Wedderburn 1974), and held near those estimates.
"""

from typing import Any

import numpy as np
import pymc as pm
from scipy import fft, optimize, signal, special

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array, Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._structural.observations import BINOMIAL, POISSON, Observations
from pymc_latent.models._structural.seasons import Season

_FEWEST = 12  # residual degrees of freedom
_ROWS_PER_KNOT, _MOST_KNOTS = 15, 30
_ITERATIONS = 20
_RIDGE = 1e-2  # the prior precision of each coefficient of the pilot regression, on the log or logit scale
_LONGEST_STEP = 2.0  # by which an iteration may change a log rate
_EVIDENCE = 3.0  # standard errors by which the dispersion must exceed 1
_LEAST_DISPERSION = 1.3
_NEEDED, _NOISE_NEEDED = 4.0, 7.0  # the likelihood-ratio statistics that show a component's drift, and excess noise


def held_variances(data: Observations, X: Table, seasons: list[Season], slope: bool, listed: bool) -> dict[str, Any]:
    """Return tight priors of `level_var`, `slope_var` and `seasonal_var`, and warn, if `data` are overdispersed.

    Otherwise the result is empty. The prior of `seasonal_var` is a vector if the seasons were `listed`.
    """
    n, size = len(data.y), np.broadcast_to(data.size, len(data.y))
    rows = np.flatnonzero(np.isfinite(data.linked))
    y, size = data.y.values[rows], size[rows]
    informative = np.count_nonzero(y if data.family != BINOMIAL else np.minimum(y, size - y))
    if data.family not in (POISSON, BINOMIAL) or informative < 2:
        return {}
    knots = np.linspace(0, n - 1, 2 + min(informative // _ROWS_PER_KNOT, _MOST_KNOTS))
    spline = np.maximum(1 - np.abs(rows[:, None] - knots) / knots[1], 0)
    regressors = (X.values - X.values.mean(axis=0)) / defaults.by_column(defaults.spread, X.values)
    design = np.hstack([spline, regressors[rows], *(season.design(rows) for season in seasons)])
    if (freedom := len(rows) - design.shape[1]) < _FEWEST:
        return {}
    coefficients, residuals, variances = _regress(y, size, design, data.family == BINOMIAL)

    # Differencing the Pearson residuals removes what drift the spline has left. Tiny variances get less weight.
    least = np.minimum(variances[1:], variances[:-1])
    weights = np.minimum(least, 1) / np.minimum(least, 1).sum()
    pearson = weights @ np.diff(residuals / np.sqrt(variances)) ** 2 / 2 * len(rows) / (freedom + len(knots))
    error = np.sqrt(weights**2 @ (3 + 1 / least) * len(rows) / freedom)
    if pearson < max(1 + _EVIDENCE * error, _LEAST_DISPERSION):
        return {}

    working = spline @ coefficients[: len(knots)] + residuals / np.maximum(variances, min(variances.mean(), 1) / 2)
    working = np.interp(np.arange(n), rows, working)
    allowed = np.mean(np.diff(working) ** 2) / 2 / pearson
    excess, *shocks = _decompose(working, allowed, seasons, slope)
    if (dispersion := 1 + excess / allowed) < _LEAST_DISPERSION:
        return {}
    better = "family='negative_binomial'" + (" with the trials as `exposure`" if data.family == BINOMIAL else "")
    warn(
        f"family={data.family!r} does not fit: y is overdispersed, with about {dispersion:.1f} times the variance "
        f"that it allows, so intervals will be too narrow. Use {better}, or add `ar=1`."
    )
    # A constant component may wander by about the standard error of the series' mean.
    weight = n * pearson
    floors = allowed / n**2 * np.array([1, 1 / n**2, *(1 / (season.harmonics or 1) for season in seasons)])
    level, trend, *each = np.maximum(shocks, floors)
    held = {"level_var": level, "slope_var": trend, "seasonal_var": np.array(each) if listed else sum(each)}
    return {name: pm.InverseGamma.dist(weight, weight * value) for name, value in held.items() if np.any(value)}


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

    def fit(used: Array) -> tuple[Array, float]:
        shocks, spectrum = np.zeros(len(spectra)), np.full(n - 1, power.mean())
        for _ in range(_ITERATIONS):
            shocks[used] = optimize.nnls(basis[:, used] / spectrum[:, None], (power - allowed) / spectrum)[0]
            spectrum = np.sqrt(spectrum * (allowed + basis @ shocks))  # a damped step, since a full one can cycle
        return shocks, float(np.sum(np.log(spectrum) + power / spectrum))

    used = np.array([True, True, slope, *(not season.fixed for season in seasons)])
    shocks, deviance = fit(used)
    for component in (0, *np.flatnonzero(used)[:0:-1]):
        fewer = used & (np.arange(len(used)) != component)
        simpler = fit(fewer)
        if simpler[1] < deviance + (_NEEDED if component else _NOISE_NEEDED):
            used, (shocks, deviance) = fewer, simpler
        if not used[0]:
            break
    return shocks
