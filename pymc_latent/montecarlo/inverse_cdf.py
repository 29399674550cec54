"""Inversion: if u is uniform and F is a distribution function, the inverse of F at u follows F."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logsumexp
from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

from pymc_latent.data.arguments import entry_point
from pymc_latent.montecarlo.estimates import positive_count
from pymc_latent.montecarlo.mode import fit_mode
from pymc_latent.montecarlo.target import ModelTarget, as_target

# The largest error in F that SciPy's interpolation may make.
_RESOLUTION = 1e-8
# Points about 1% apart, out to 1e8 on each side, for finding where the mass lies.
_SCAN = np.sinh(np.linspace(-19, 19, 4001))
_TOLERATED_MASS = 1e-5


@entry_point
def inversion(
    target: Any = None,
    draws: int = 1000,
    *,
    support: tuple[float, float] | None = None,
    random_seed: Any = None,
) -> Any:
    """Independent draws of one scalar, by inverting its distribution function numerically.

    Parameters
    ----------
    target
        A PyMC model with one scalar free variable (by default the enclosing model), or a vectorised
        log-density, known up to a constant.
    draws
        The number of draws.
    support
        The interval on which a plain log-density lives; by default the real line.

    Returns
    -------
    What `pm.sample` returns, with one chain.
    """
    draws = positive_count(draws, "draws")
    density = as_target(target, "inversion")
    candidates = _SCAN
    if isinstance(density, ModelTarget):
        if density.start.size != 1:
            raise ValueError(f"inversion draws one scalar, but the model has {density.start.size}.")
        if support is not None:
            raise ValueError("A model declares its own support: leave `support` out.")
        candidates = density.start + _SCAN
    lower, upper = (-np.inf, np.inf) if support is None else support
    if not lower < upper:
        raise ValueError(f"`support` must be (lower, upper) with lower < upper, not {support}.")

    def logp(line: np.ndarray) -> np.ndarray:
        points, log_jacobian = _from_line(line, lower, upper)
        values = density.logp(points[:, None]) + log_jacobian
        return np.where((lower < points) & (points < upper) & ~np.isnan(values), values, -np.inf)

    with np.errstate(all="ignore"):
        quantile = _quantile_function(logp, candidates)
    points, _ = _from_line(quantile(np.random.default_rng(random_seed).random(draws)), lower, upper)
    return density.labels.posterior(density.variables(points[:, None]))


def _from_line(line: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, Any]:
    """Map the real line onto an interval, with the log Jacobian. Poles at its ends become tails."""
    if np.isfinite(lower) and np.isfinite(upper):
        return lower + (upper - lower) * expit(line), log_expit(line) + log_expit(-line)
    if np.isfinite(lower):
        return lower + np.exp(line), line
    if np.isfinite(upper):
        return upper - np.exp(-line), -line
    return line, 0.0


def _quantile_function(
    logp: Callable[[np.ndarray], np.ndarray], candidates: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    heights = logp(candidates)
    if not np.isfinite(heights.max()):
        raise ValueError("The density is zero at every point tried, or infinite at one. Check its `support`.")
    mode, root = fit_mode(lambda point: logp(point)[0], candidates[[heights.argmax()]])
    width, peak = abs(root[0, 0]), logp(mode)[0]
    standardised = SimpleNamespace(pdf=lambda z: float(np.exp(logp(mode + width * z)[0] - peak)))
    try:
        inverse = NumericalInversePolynomial(standardised, center=0.0, u_resolution=_RESOLUTION)
    except UNURANError as error:
        raise ValueError(
            f"The distribution function could not be inverted ({error}). The density may be improper, "
            "or have a pole or an edge inside its `support`."
        ) from error

    # SciPy stops at the first deep valley, and would silently drop any mass beyond it.
    first, last = inverse.ppf([_RESOLUTION, 1 - _RESOLUTION])
    masses = logp(mode + width * _SCAN) + np.log(np.gradient(_SCAN))
    missed = np.exp(masses - logsumexp(masses))[(first > _SCAN) | (last < _SCAN)].sum()
    if missed > _TOLERATED_MASS:
        raise ValueError(
            f"About {missed:.2g} of the mass lies beyond a region of almost zero density, which inversion "
            "cannot cross. Use `accept_reject` with a proposal that covers every mode."
        )
    return lambda uniforms: mode + width * inverse.ppf(uniforms)
