"""Processor time of `filtered_states` and `one_step_ahead` for 4,000 draws, on simulated series of real size.

An argument sets a smaller number of draws, for a quick look. The times are then for that many.
"""

import sys
import time
import warnings

import numpy as np
import pymc as pm

import pymc_latent as pml
from benchmarks.measure import row, table

RNG, N = np.random.default_rng(1), 2000
WEEK = np.resize(RNG.normal(size=7), N)
SIGNAL = 0.2 * RNG.normal(size=N).cumsum() + WEEK
LOG_VARIANCE = np.convolve(0.2 * RNG.normal(size=N), 0.97 ** np.arange(200))[:N]
RETURNS = np.exp(LOG_VARIANCE / 2) * RNG.standard_t(8, size=N)
SWITCHING = 2.0 * ((RNG.random(N) < 0.03).cumsum() % 2) + RNG.normal(size=N)
GAPS = np.where(RNG.random(N) < 0.02, np.nan, 0.0)
COUNTS = RNG.poisson(np.exp(1.5 + SIGNAL / 8))
NORMAL, HEAVY = SIGNAL + RNG.normal(size=N), SIGNAL + RNG.standard_t(4, size=N)
FACTORS = RETURNS[:, None] + RNG.normal(size=(N, 5))


def volatile_trend():
    """Stock and Watson's model of inflation: a random walk and a noise, each with its own volatility."""
    with pm.Model(coords={"time": range(N)}) as model:
        g, h = (pm.GaussianRandomWalk(k, sigma=0.1, init_dist=pm.Normal.dist(0, 2), dims="time") for k in "gh")
        level = pm.Deterministic("level", pm.Normal("steps", 0, pm.math.exp(g / 2), dims="time").cumsum(), dims="time")
        pm.Normal("y", level, pm.math.exp(h / 2), observed=SIGNAL - WEEK + RETURNS, dims="time")
    return model


MODELS = {
    "Trend and weekly season": lambda: pml.models.structural(NORMAL + GAPS, seasonal=7),
    "The same, Student-t": lambda: pml.models.structural(HEAVY, seasonal=7, family="t"),
    "The same, Poisson": lambda: pml.models.structural(COUNTS, seasonal=7, family="poisson"),
    "Volatility": lambda: pml.models.stochastic_volatility(RETURNS),
    "Volatility, t errors and leverage": lambda: pml.models.stochastic_volatility(RETURNS, errors="t", leverage=True),
    "A trend with volatile steps and noise": volatile_trend,
    "Factor volatility, 5 series": lambda: pml.models.factor_volatility(FACTORS),
    "Two regimes, a lag with gaps": lambda: pml.models.markov_switching(SWITCHING + GAPS, order=1),
    "ARIMA (0, 1, 1)(0, 1, 1, 7)": lambda: pml.models.arima(NORMAL, (0, 1, 1), (0, 1, 1, 7)),
}


def seconds(function, idata, model):
    function(idata.isel(draw=[0]), model=model)  # loads the kernels
    start = time.process_time()
    function(idata, model=model, random_seed=1)
    return f"{time.process_time() - start:.1f}"


def main(draws=4000):
    table(f"Model of {N:,} rows, {draws:,} draws", "`filtered_states`, s", "`one_step_ahead`, s")
    for name, build in MODELS.items():
        with warnings.catch_warnings(action="ignore"):
            model = build()
            idata = pml.sample(draws, tune=500, chains=1, model=model, random_seed=1, progressbar=False)
        row(name, *(seconds(function, idata, model) for function in (pml.filtered_states, pml.one_step_ahead)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
