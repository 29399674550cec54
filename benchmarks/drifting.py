"""The default fit of a time-varying VAR: `python -m benchmarks.drifting FOLDER [--macro]`.

FOLDER holds `primiceri.csv`: US inflation, unemployment and the T-bill rate, 1953-2001, as in the R package bvarsv.
`--macro` adds fits of `us_macro`, with and without volatility. Times are processor time, with the chains on one core.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_latent as pml
from benchmarks.measure import row, table
from pymc_latent.sampling.mixing import assess


def default_fit(y, lags, **options):
    """Return the result and its cells: seconds, sweeps a chain, the least bulk ESS, the largest R-hat and megabytes."""
    start = time.process_time()
    model = pml.models.var(y, lags, time_varying=True, **options)
    idata = pml.sample(model=model, cores=1, random_seed=1, progressbar=False)
    seconds, posterior = time.process_time() - start, idata.posterior
    sizes = posterior.sizes["chain"], posterior.sizes["draw"]
    mixing = assess({name: x.to_numpy().reshape(*sizes, -1) for name, x in posterior.data_vars.items()}, 400)
    sweeps = posterior.attrs["tuning_steps"] + posterior.attrs["thin"] * sizes[1]
    cells = f"{seconds:.0f}", f"{sweeps:,}", f"{mixing.least_ess:.0f}", f"{mixing.r_hat.max():.3f}"
    return idata, (*cells, f"{posterior.nbytes / 1e6:.0f}")


def shock_sd(idata, series, year):
    """Return the posterior mean of the standard deviation of a series' orthogonal shock, averaged over a year."""
    return float(np.exp(idata.posterior["h"].sel(series=series, time=year) / 2).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--macro", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    y = pd.read_csv(arguments.folder / "primiceri.csv", index_col="date", parse_dates=True)
    warm = pml.models.var(y.iloc[:30], time_varying=True, volatility=True)
    pml.sample(20, tune=20, chains=1, model=warm, progressbar=False, compute_convergence_checks=False)

    table("Data", "Seconds", "Sweeps a chain", "Least ESS", "Largest R-hat", "MB", "T-bill shock in 1981; in 1996")
    idata, cells = default_fit(y, 2, volatility=True)
    shocks = "; ".join(f"{shock_sd(idata, 'tbi', year):.2f}" for year in ("1981", "1996"))
    row("Primiceri, 2 lags, volatility", *cells, f"{shocks} (bvarsv: 1.67; 0.24)")
    if arguments.macro:
        macro = pml.datasets.load("us_macro")
        y = (400 * np.log(macro[["realgdp", "cpi"]]).diff()).join(macro[["tbilrate", "unemp"]]).dropna()
        for count, volatility in [(3, False), (3, True), (4, False), (4, True)]:
            label = f"us_macro, {count} series, 2 lags" + (", volatility" if volatility else "")
            row(label, *default_fit(y.iloc[:, :count], 2, volatility=volatility)[1], "")


if __name__ == "__main__":
    main()
