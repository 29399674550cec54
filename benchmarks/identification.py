"""Compare identified responses with least squares on two published data sets, and time each scheme.

    python -m benchmarks.identification FOLDER

FOLDER holds `kilian2009.csv` (Kilian 2009; 24 lags, identified by ordering) and `gertler_karadi2015.csv` (Gertler and
Karadi 2015; 12 lags, identified by the instrument FF4 from 1991). The references come from statsmodels' VAR, and for
the instrument from two-stage least squares on its residuals. Times are processor times.

Least squares divides the residuals' sum of squares by the rows less the coefficients of an equation. A conjugate prior
makes no such correction, so the ordering is also compared with the responses that divide by the rows.
"""

import argparse
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import statsmodels.api as sm
from statsmodels.tsa.api import VAR

import pymc_latent as pml

# Two priors under which the lags' coefficients are nearly those of least squares, and the default.
PRIORS = {"wide normal": {"B": pm.Normal.dist(0, 100)}, "wide conjugate": {"tightness": 100.0}, "default": {}}
BAND = (0.05, 0.95)


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def sample(y, lags, **priors):
    return pml.sample(model=pml.models.var(y, lags, **priors), cores=1, random_seed=1, progressbar=False)


def by_ordering(y, lags, steps):
    """Return the least-squares responses (horizon, shock, series), with and without the correction of the divisor."""
    fitted = VAR(y.to_numpy()).fit(lags)
    covariances = {"least squares": fitted.sigma_u, "the same, divided by the rows": fitted.sigma_u_mle}
    return {label: (fitted.ma_rep(steps) @ np.linalg.cholesky(cov)).mT for label, cov in covariances.items()}


def by_two_stages(y, lags, steps, instrument, policy):
    """Return the least-squares responses (horizon, 1, series) to a shock that raises `policy` by one on impact."""
    fitted = VAR(y.to_numpy()).fit(lags)
    errors = pd.DataFrame(fitted.resid, y.index[lags:], y.columns).loc[instrument.index]
    predicted = sm.OLS(errors[policy], sm.add_constant(instrument)).fit().fittedvalues
    impact = [sm.OLS(errors[name], sm.add_constant(predicted)).fit().params.iloc[1] for name in y]
    return {"two-stage least squares": (fitted.ma_rep(steps) @ impact)[:, None]}


def convergence(idata):
    """Return the least bulk ESS and the largest R-hat of the parameters that are not fixed."""
    names = [name for name, draws in idata.posterior.data_vars.items() if draws.std(("chain", "draw")).all()]
    ess, rhat = (diagnostic(idata, var_names=names).data_vars.values() for diagnostic in (az.ess, az.rhat))
    return min(float(each.min()) for each in ess), max(float(each.max()) for each in rhat)


def report(label, y, lags, references, **options):
    """Print a row for each prior and reference. Return the last fit, which has the default prior."""
    horizons, shocks, _ = next(iter(references.values())).shape
    for prior, priors in PRIORS.items():
        idata, fitting = timed(sample, y, lags, **priors)
        responses, responding = timed(pml.impulse_responses, idata, horizons - 1, random_seed=1, **options)
        lower, upper = responses["y"].isel(shock=slice(shocks)).quantile(BAND, ("chain", "draw")).to_numpy()
        is_free = upper - lower > 1e-9  # the rest are fixed by the identification
        strength = f"{responses.attrs['first_stage_f']:.1f}" if "instrument" in options else ""
        ess, rhat = convergence(idata)
        for reference, expected in references.items():
            inside = ((lower <= expected) & (expected <= upper))[is_free]
            print(
                f"| {label} | {prior} | {reference} | {inside.sum()} of {inside.size} | {strength} | {ess:.0f} | "
                f"{rhat:.3f} | {fitting:.1f} | {responding:.1f} |",
                flush=True,
            )
    return idata


def time_schemes(idata, instrument):
    signs = {"policy": {"gs1": "+", "logcpi": "-", "ebp": "+"}}
    zeros = {"policy": signs["policy"] | {"logip": 0}}
    print(
        "\n| Gertler and Karadi, default fit | Share of rotations kept | Effective draws | Seconds |\n|---|---|---|---|"
    )
    for label, options in {
        "Signs for six months": {"signs": signs, "sign_steps": 5},
        "Signs and a zero": {"signs": zeros},
    }.items():
        responses, seconds = timed(pml.impulse_responses, idata, 48, random_seed=1, **options)
        kept, effective = responses.attrs["share_kept"], responses.attrs["effective_sample_size"]
        print(f"| {label} | {kept:.3f} | {effective:.0f} | {seconds:.1f} |", flush=True)
    responses = pml.impulse_responses(idata, 0, instrument={"gs1": instrument}, random_seed=1)
    print(f"| Historical decomposition | | | {timed(pml.historical_decomposition, idata, responses)[1]:.1f} |")
    _, seconds = timed(pml.forecast, idata, 24, given={"gs1": [0.4] * 6}, shocks="gs1", responses=responses)
    print(f"| Scenario driven by the policy shock | | | {seconds:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    oil, money = (
        pd.read_csv(folder / f"{name}.csv", index_col="date", parse_dates=True)
        for name in ("kilian2009", "gertler_karadi2015")
    )
    instrument = money.pop("ff4_tc")["1991":].dropna()
    print(
        "| Data | Prior | Reference | Responses in the 90% band | "
        "First-stage F | Least ESS | Largest R-hat | Fit, s | Responses, s |\n" + "|---" * 9 + "|"
    )
    report("Kilian, by ordering", oil, 24, by_ordering(oil, 24, 18))
    expected = by_two_stages(money, 12, 48, instrument, "gs1")
    idata = report("Gertler and Karadi, by instrument", money, 12, expected, instrument={"gs1": instrument}, scale=1.0)
    time_schemes(idata, instrument)


if __name__ == "__main__":
    main()
