"""Count the fits of our factories, on real data, that the audit drops or whose self-check fails. The target is none.

    python -m benchmarks.false_alarms [FOLDER] [--seeds 20] [--cases volatility var]

Each model is planned and self-checked once, since neither depends on the seed. Each seed then runs two chains of
1,000 draws, and the audit. An alarm is counted and printed, and PyMC does not take over.
"""

import argparse
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from pymc.exceptions import SamplingError

import pymc_latent as pml
from benchmarks.measure import TUNE, row, table
from cases import external
from pymc_latent.kernels.runtime.blas import one_thread
from pymc_latent.sampling.fit import Fit, Settings

STOCKS = Path(__file__).parents[1] / "cases" / "data" / "eustock.csv"
DRAWS, CHAINS = 1000, 2
models, load = pml.models, pml.datasets.load


def with_gaps(y):
    """The same data with one value in fifty missing."""
    return y.mask(np.random.default_rng(0).random(y.shape) < 0.02)


def volatility_cases():
    oil = 100 * np.log(load("oil")["price"]).diff().iloc[-1000:]
    stocks, centred = pd.read_csv(STOCKS), oil - oil.mean()
    growth, flow = 400 * np.log(load("us_macro")["realgdp"]).diff().dropna(), load("nile")["flow"]
    sv = models.stochastic_volatility
    return {
        "volatility": lambda: sv(centred),
        "volatility_ftse": lambda: sv(stocks["FTSE"]),  # so persistent that proposals for phi round to one
        "volatility_ftse_t": lambda: sv(stocks["FTSE"], errors="t"),
        "volatility_short_gdp": lambda: sv(growth - growth.mean()),
        "volatility_short_nile": lambda: sv(flow - flow.mean()),  # hardly any, so that sigma comes near zero
        "volatility_fractions": lambda: sv(oil / 100),
        "volatility_t": lambda: sv(centred, errors="t"),
        "volatility_leverage": lambda: sv(centred, leverage=True),
        "volatility_leverage_dax": lambda: sv(stocks["DAX"], leverage=True),
        "volatility_t_leverage": lambda: sv(centred, errors="t", leverage=True),
        "volatility_lags_gaps": lambda: sv(with_gaps(oil), lags=1, intercept=True),
    }


def many_series_cases(folder=None):
    macro, levels, currencies = external.macro(folder), external.macro_levels(folder), external.currencies(folder)
    stocks, three, seven = pd.read_csv(STOCKS), macro.iloc[:, :3], macro.iloc[:, :7]
    return {
        "var": lambda: models.var(seven, 4),
        "var_horseshoe": lambda: models.var(three, 2, prior="horseshoe"),
        "var_volatility_three": lambda: models.var(three, 2, volatility=True),
        "var_volatility_gaps": lambda: models.var(with_gaps(three), 2, volatility=True),
        "var_volatility_growth": lambda: models.var(seven, 4, volatility=True),
        "var_volatility_levels": lambda: models.var(levels, 4, volatility=True),
        "var_t": lambda: models.var(seven, 4, errors="t"),
        "var_t_horseshoe_gaps": lambda: models.var(with_gaps(three), 2, prior="horseshoe", errors="t"),
        "var_t_volatility": lambda: models.var(three, 2, volatility=True, errors="t"),
        "dynamic_factor": lambda: models.dynamic_factor(macro),
        "dynamic_factor_lags": lambda: models.dynamic_factor(macro.iloc[:, :5], 2, 2),
        "factor_volatility_stocks": lambda: models.factor_volatility(stocks),
        "factor_volatility_t": lambda: models.factor_volatility(stocks, errors="t"),
        "factor_volatility_currencies": lambda: models.factor_volatility(currencies.iloc[-500:, :8], 2),
    }


def one_series_cases():
    mroz, belts, flow = load("mroz"), load("seatbelts"), load("nile")["flow"]
    hours, X = mroz["hours"], mroz.drop(columns="hours")
    lynx, gas = np.log10(load("lynx")["lynx"]), np.log(load("uk_gas").iloc[:, 0])
    growth = 400 * np.log(load("us_macro")["realgdp"]).diff().dropna()
    return {
        "regression": lambda: models.regression(hours, X),
        "regression_t": lambda: models.regression(hours[hours > 0], X[hours > 0], errors="t"),
        "tobit": lambda: models.tobit(hours, X),
        "probit": lambda: models.probit(hours > 0, X),
        "ar_gaps": lambda: models.ar(with_gaps(growth), 2),
        "ar_stationary": lambda: models.ar(lynx, 2, stationary=True),
        "arima": lambda: models.arima(lynx, (2, 0, 2)),
        "arima_seasonal_gaps": lambda: models.arima(with_gaps(gas), (1, 1, 1), (1, 1, 1, 4)),
        "arima_nearly_integrated": lambda: models.arima(gas, (2, 0, 1), (1, 0, 1, 4)),
        "star": lambda: models.star(lynx, 2, 2),
        "markov_switching": lambda: models.markov_switching(growth),
        "markov_switching_three": lambda: models.markov_switching(growth, 3, order=1),
        "markov_switching_t": lambda: models.markov_switching(growth, order=1, errors="t"),
        "local_level": lambda: models.local_level(flow),
        "structural": lambda: models.structural(gas, seasonal=4),
        "structural_t": lambda: models.structural(gas, seasonal=4, damped=True, family="t"),
        "structural_cycle": lambda: models.structural(lynx, slope=False, cycle=True, ar=1),
        "structural_counts": lambda: models.structural(
            belts.iloc[:, 0], slope=False, seasonal=12, harmonics=2, family="negative_binomial"
        ),
        "dlm": lambda: models.dlm(flow, F=[1, 0], G=[[1, 1], [0, 1]]),
        "dsge": lambda: persistent_shock(growth),
    }


def persistent_shock(growth):
    """Growth around its mean, driven by one persistent shock."""

    def system(rho, shock_var, noise_var):
        return {"G": rho, "R": 1, "F": 1, "W": shock_var, "V": noise_var}

    priors = {"rho": pm.Beta.dist(2, 2), "shock_var": pm.HalfNormal.dist(10), "noise_var": pm.HalfNormal.dist(10)}
    return models.dsge(growth - growth.mean(), system, priors)


def planned(model):
    """The model's fit, and the warnings of the self-checks that failed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = Fit(model, None, Settings.checked(DRAWS, TUNE, CHAINS, thin=1, var_names=None, checks=False))
    return fit, [str(warning.message) for warning in caught if "self-check" in str(warning.message)]


def alarm(fit, seed):
    """Why the draws of this seed would not be kept, or None."""
    run = fit.chains(seed).run(cores=1, progressbar=False)
    try:
        fit.sweep.audit_densities(run.chains)
        fit.sweep.audit_deterministics(run.chains)
    except SamplingError as disagreement:
        return str(disagreement)
    return run.stopped_by and str(run.stopped_by)


def main(folder=None, seeds=20, prefixes=("",)):
    """Print a row for each case whose name starts with one of the prefixes, and return the number of alarms."""
    warnings.simplefilter("ignore")
    cases, count = volatility_cases() | many_series_cases(folder) | one_series_cases(), 0
    table("Case", "Failed self-checks", f"Fits dropped, of {seeds}", "Processor seconds")
    for name in (name for name in cases if name.startswith(tuple(prefixes))):
        began = time.process_time()
        with one_thread():
            fit, failed = planned(cases[name]())
            if fit.sweep is None:
                dropped = ["The model is not on the compiled path."]
            else:
                dropped = [f"Seed {seed}: {why}" for seed in range(seeds) if (why := alarm(fit, seed))]
        row(f"`{name}`", len(failed), len(dropped), f"{time.process_time() - began:.0f}")
        for why in (*failed, *dropped):
            print(f"{name}: {why}", file=sys.stderr, flush=True)
        count += len(failed) + len(dropped)
    return count


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "folder", nargs="?", type=Path, help="see cases/external.py; without it, simulated data stand in"
    )
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--cases", nargs="+", default=[""], help="the beginnings of their names")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    sys.exit(bool(main(arguments.folder, arguments.seeds, arguments.cases)))
