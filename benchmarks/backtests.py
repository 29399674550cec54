"""The time and coverage of a daily backtest of the volatility model, and the error of the value at risk of a normal.

An argument sets the number of origins, which is 250 by default.
"""

import sys
import time
import warnings

import numpy as np
from scipy import stats

import pymc_latent as pml
from benchmarks.measure import QUIET, row, spread, table

FIRST_WINDOW, REFIT_EVERY = 1000, 50
LEVEL, PATHS = 0.99, 100


def volatility(origins):
    """Backtest the last days of the oil price, from a first window of four years."""
    returns = 100 * np.log(pml.datasets.load("oil").iloc[:, 0]).diff().iloc[-FIRST_WINDOW - origins :]
    options = {"start": FIRST_WINDOW, "refit_every": REFIT_EVERY, "random_seed": 1, "progressbar": False}
    began, processor = time.perf_counter(), time.process_time()
    scores = pml.backtest(pml.models.stochastic_volatility, returns, **options)
    times = time.perf_counter() - began, time.process_time() - processor
    summary = pml.backtest_summary(scores).loc[1]
    table("Backtest", "Seconds", "Processor seconds", "90% coverage", "CRPS (naive)", "Log score (naive)")
    row(
        f"{len(scores)} daily origins of oil returns, refit every {REFIT_EVERY}",
        *map(spread, times),
        f"{summary['coverage_90']:.1%}",
        *(f"{summary[score]:.3f} ({summary['naive_' + score]:.3f})" for score in ("crps", "log_score")),
    )


def risk():
    """Compare the risk of an autoregression with known parameters to that of its normal forecast."""
    y = np.random.default_rng(0).normal(size=100)
    idata = pml.sample(model=pml.models.ar(y, intercept=0.0, rho=0.5, sigma2=4.0), random_seed=1, **QUIET)
    result = pml.forecast(idata, 1, paths=PATHS, random_seed=1)
    z = stats.norm.ppf(LEVEL)
    exact = 2 * np.array([z, stats.norm.pdf(z) / (1 - LEVEL)]) - 0.5 * y[-1]
    errors = pml.value_at_risk(result, LEVEL).iloc[0] / exact - 1
    table("Risk of a known normal", "Error of the value at risk", "Error of the expected shortfall")
    row(f"{LEVEL:.0%}, {result.predictions['y'].size:,} draws", *(f"{error:+.2%}" for error in errors))


def main(origins=250):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*exact zero")
        volatility(origins)
    risk()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
