"""Stochastic volatility for each of several series."""

from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import CORRELATION, POSITIVE, Prior, parameter
from pymc_latent.models._volatility import beta_correlation

_LEVEL_SD = 10.0


def log_variances(prefix: str, levels: Any, mu: Prior, phi: Prior, sigma: Prior, dims: tuple[str, str]) -> Any:
    """Declare a stationary AR(1) log-variance for each series, and return them with shape (time, series).

    The variable is `{prefix}h`, with `dims` (series, time). `levels` holds the means of the default prior of `mu`. If
    it is None, there is no `mu` and the log-variances have mean zero.
    """
    each = dims[:1]
    phi = parameter(f"{prefix}phi", phi, beta_correlation(20, 1.5), dims=each, domain=CORRELATION)
    sigma = parameter(f"{prefix}sigma", sigma, partial(pm.HalfNormal.dist, sigma=1.0), dims=each, domain=POSITIVE)
    mu = (
        pt.zeros_like(phi)
        if levels is None
        else parameter(f"{prefix}mu", mu, defaults.normal(levels, _LEVEL_SD), dims=each)
    )
    start = pm.Normal.dist(mu[:, None], (sigma / pt.sqrt(1 - phi**2))[:, None])
    rho = pt.stack([mu * (1 - phi), phi], axis=-1)
    return pm.AR(f"{prefix}h", rho, sigma=sigma, constant=True, init_dist=start, ar_order=1, dims=dims).T
