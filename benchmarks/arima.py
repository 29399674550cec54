"""Default fits of ARIMA models, and the airline model's forecasts beside those of statsmodels' SARIMAX.

python -m benchmarks.arima
"""

import logging
import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import pymc_latent as pml
from benchmarks.measure import row, table

AIR = pd.Series(np.log(air2_data), pd.date_range("1949-01", periods=len(air2_data), freq="MS"))
AIRLINE = (0, 1, 1), (0, 1, 1, 12)
STEPS, PATHS = 24, 10


def cases():
    """Return the series and orders of each case, by name."""
    gas, lynx, nile, births = (pml.datasets.load(name).iloc[:, 0] for name in ("uk_gas", "lynx", "nile", "births"))
    noise, weekly = np.random.default_rng(0).normal(size=500), co2.load_pandas().data["co2"]["1992":]
    return {
        "Airline passengers": (AIR, *AIRLINE),
        "The same, with more lags": (AIR, (1, 1, 1), (1, 1, 1, 12)),
        "The same, with no season": (AIR, (2, 1, 2)),
        "The same, with gaps from the second row on": (AIR.mask(np.arange(len(AIR)) % 17 == 1), *AIRLINE),
        "UK gas": (np.log(gas), (0, 1, 1), (0, 1, 1, 4)),
        "Lynx": (np.log10(lynx), (2, 0, 2)),
        "Nile": (nile, (1, 0, 1)),
        "Daily births": (births, (1, 0, 1), (0, 1, 1, 7)),
        "Weekly CO₂": (weekly, (0, 1, 1), (0, 1, 1, 52)),
        "White noise, cancelling roots": (noise, (1, 0, 1)),
        "White noise, differenced": (noise, (0, 1, 1)),
    }


def default_fit(y, *orders):
    """Return the result of the default call, and its processor seconds with building the model."""
    start = time.process_time()
    idata = pml.sample(model=pml.models.arima(y, *orders), random_seed=1, cores=1, progressbar=False)
    return idata, time.process_time() - start


def diagnostics(idata):
    least_ess = min(float(values.min()) for values in az.ess(idata).data_vars.values())
    largest_r_hat = max(float(values.max()) for values in az.rhat(idata).data_vars.values())
    return f"{least_ess:,.0f}", f"{largest_r_hat:.3f}"


def airline():
    idata, seconds = default_fit(AIR, *AIRLINE)
    draws = pml.forecast(idata, STEPS, paths=PATHS, random_seed=1).predictions["y"].to_numpy().reshape(-1, STEPS)
    peer = SARIMAX(AIR, None, *AIRLINE).fit(disp=False).get_forecast(STEPS)
    mean, sd = peer.predicted_mean.to_numpy(), peer.se_mean.to_numpy()
    gap, ratios = np.max(abs(draws.mean(axis=0) - mean) / sd), draws.std(axis=0) / sd
    table("Model", "Seconds", "ESS", "R-hat", "Largest gap from SARIMAX's mean, in its sd", "Our sd over its sd")
    row("Airline", f"{seconds:.2f}", *diagnostics(idata), f"{gap:.3f}", f"{ratios.min():.3f} to {ratios.max():.3f}")


def main():
    warnings.simplefilter("ignore")
    default_fit(AIR, *AIRLINE)  # loads the kernels
    airline()
    table("Series", "Rows", "Orders", "Seconds", "ESS", "R-hat", "Seconds for a forecast")
    for name, (y, *orders) in cases().items():
        idata, seconds = default_fit(y, *orders)
        start = time.process_time()
        pml.forecast(idata, STEPS, random_seed=1)
        ahead = time.process_time() - start
        row(name, f"{len(y):,}", "".join(map(str, orders)), f"{seconds:.2f}", *diagnostics(idata), f"{ahead:.2f}")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    main()
