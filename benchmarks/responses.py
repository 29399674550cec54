"""Time impulse responses, covariances and scenarios from 2,000 posterior draws.

    python -m benchmarks.responses [case ...]

The time does not depend on the draws' values, so each posterior repeats the model's starting point.
"""

import sys
import time
import warnings

import numpy as np

import pymc_latent as pml
from benchmarks.forecast_speed import REPEATS, noise, posterior_at_start

models = pml.models
PATH = np.linspace(1, 2, 8)


def ragged(data):
    data.iloc[-2:, 1::2] = np.nan
    return data


def responses(idata, model):
    return pml.impulse_responses(idata, 20, model=model)


def covariances(idata, model):
    return pml.covariances(idata, model=model, series=[0, 1, 2])


def scenario(key):
    return lambda idata, model: pml.forecast(idata, 12, model=model, given={key: PATH}, random_seed=0)


CASES = {
    "responses_var_3": (lambda: models.var(noise(200, 3), 4), responses),
    "responses_var_20": (lambda: models.var(noise(250, 20), 4), responses),
    "responses_var_20_volatility": (lambda: models.var(noise(250, 20), 4, volatility=True), responses),
    "covariances_var_20": (lambda: models.var(noise(250, 20), 4, volatility=True), covariances),
    "covariances_factors_20": (lambda: models.factor_volatility(noise(250, 20), 2), covariances),
    "scenario_var_20": (lambda: models.var(noise(250, 20), 4), scenario(0)),
    "scenario_var_20_ragged": (lambda: models.var(ragged(noise(250, 20)), 4), scenario(0)),
    "scenario_var_3_t": (lambda: models.var(noise(200, 3), 4, errors="t"), scenario(0)),
    "scenario_structural": (lambda: models.structural(noise(300), seasonal=12), scenario("y")),
    "scenario_dynamic_factor": (lambda: models.dynamic_factor(ragged(noise(250, 20)), 2), scenario(0)),
    "scenario_arima": (lambda: models.arima(noise(144), (0, 1, 1), (0, 1, 1, 12)), scenario("y")),
}


def seconds(result, idata, model):
    """Return the least processor time of a few calls."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        result(idata, model)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Case | Seconds |\n|---|---|")
    for name in sys.argv[1:] or CASES:
        build, result = CASES[name]
        model = build()
        print(f"| {name} | {seconds(result, posterior_at_start(model).isel(chain=[0, 1]), model):.2f} |", flush=True)
