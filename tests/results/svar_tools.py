"""Small VARs with known parameters, for the tests of identification, decompositions and structural scenarios."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_latent import models
from tests.results.test_scenarios import COV, NAMES, B, N, U, Y

DATES = pd.period_range("2020Q1", periods=N, freq="Q")
FRAME = pd.DataFrame(Y, DATES, NAMES)
SIGNS = {"policy": {"rate": "+", "gdp": "-"}}
ZEROS = {"policy": {"rate": "+", "gdp": 0}, "supply": {"gdp": "+", "oil": "-"}}


def constant_var(y=FRAME, **options):
    """A VAR with two lags, whose only free parameter is B."""
    return models.var(y, 2, **{"intercept": False, "B": pm.Normal.dist(), "cov": COV} | options)


def volatile_var(y=FRAME, **options):
    """A VAR with two lags, whose only free variable is the log-variance h."""
    return models.var(y, 2, volatility=True, intercept=False, B=B, U=U, mu=0, phi=0.9, sigma=0.3, **options)


def covariances(h):
    """The covariances (..., times, 3, 3) of `volatile_var` for log-variances (..., 3, times)."""
    return np.linalg.inv(U).T * np.exp(h.mT)[..., None, :] @ np.linalg.inv(U)


def impact_of(responses):
    """The effects on impact, as (draws, series, shocks)."""
    impact = responses["y"].sel(horizon=0).transpose("chain", "draw", "series", "shock").to_numpy()
    return impact.reshape(-1, *impact.shape[2:])


def run_var(b, errors, first=None):
    """Run a VAR with two lags over `errors` (times, m), from the rows `first` or zeros. `b` may vary in time."""
    rows = list(np.zeros((2, errors.shape[1])) if first is None else first)
    for coefficients, error in zip(np.broadcast_to(b, (len(errors), *B.shape)), errors, strict=True):
        rows.append(np.r_[rows[-1], rows[-2]] @ coefficients + error)
    return np.array(rows[2:])


def errors_of(y, b):
    return y[2:] - (np.hstack([y[1:-1], y[:-2]])[:, None] @ b)[:, 0]
