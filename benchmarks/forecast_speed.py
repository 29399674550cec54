"""Time `forecast` from 4,000 posterior draws, for factories and for models written by hand.

    python -m benchmarks.forecast_speed [case ...]

The time does not depend on the draws' values, so each posterior repeats the model's starting point.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_latent as pml
from pymc_latent._compat import from_groups, starting_values

CHAINS, DRAWS, REPEATS = 4, 1000, 2
models = pml.models


def noise(rows, series=None):
    values = np.random.default_rng(0).normal(size=(rows, series or 1))
    frame = pd.DataFrame(values, pd.date_range("2000-01-01", periods=rows))
    return frame if series else frame[0]


def with_gaps(data):
    return data.mask(np.random.default_rng(1).random(data.shape) < 0.02)


def threshold_by_hand():
    with pm.Model() as model:
        data = pm.Data("data", noise(1000))
        rho = pm.Normal("rho", shape=2)
        mean = pm.math.switch(data[:-1] > pm.Normal("threshold"), rho[0], rho[1]) * data[:-1]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=data[1:])
    return model


CASES = {
    "volatility": lambda: models.stochastic_volatility(noise(3000)),
    "leverage": lambda: models.stochastic_volatility(noise(3000), leverage=True),
    "leverage_t_lags": lambda: models.stochastic_volatility(noise(3000), errors="t", leverage=True, lags=1),
    "structural": lambda: models.structural(noise(300), seasonal=12),
    "ar": lambda: models.ar(noise(1000), 4),
    "arima": lambda: models.arima(noise(144), (0, 1, 1), (0, 1, 1, 12)),
    "regimes": lambda: models.markov_switching(noise(500), order=2),
    "var": lambda: models.var(noise(200, 3), 4),
    "var_gaps": lambda: models.var(with_gaps(noise(200, 7)), 4),
    "var_20": lambda: models.var(noise(250, 20), 4),
    "var_20_volatility": lambda: models.var(noise(250, 20), 4, volatility=True),
    "threshold_by_hand": threshold_by_hand,
}


def posterior_at_start(model):
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(np.ndim(value)))),
            np.tile(value, (CHAINS, DRAWS, *[1] * np.ndim(value))),
        )
        for name, value in starting_values(model, None, 0).items()
    }
    return from_groups({"posterior": xr.Dataset(variables, {"chain": range(CHAINS), "draw": range(DRAWS)})})


def seconds(idata, model, steps):
    """Return the least processor time of a few forecasts."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        pml.forecast(idata, steps, model=model, random_seed=0)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Model | 1 step, s | 12 steps, s |\n|---|---|---|")
    for name in sys.argv[1:] or CASES:
        model = CASES[name]()
        idata = posterior_at_start(model)
        print(f"| {name} | {seconds(idata, model, 1):.3f} | {seconds(idata, model, 12):.3f} |", flush=True)
