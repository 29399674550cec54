"""Nowcast with mixed frequencies on real data, beside statsmodels' `DynamicFactorMQ`.

The folder must hold `us_mixed_frequency.csv` (FRED-MD and FRED-QD) and `nyfed_vintages.csv` (the New York Fed's
real-time panel), each with its file of transformations. Times are seconds of processor time, with the model's building
counted.

Each nowcast sees the monthly series to the second month of its quarter, and the quarterly ones to the quarter before.
Both libraries estimate again every `--refit-every` quarters, and only filter the new data in between.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import pymc_latent as pml

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
FACTORS, ORDER, KEPT_DRAWS = 2, 2, 500
Z_90 = 1.6449
TRANSFORMS = {
    "none": lambda x, periods: x,
    "lin": lambda x, periods: x,
    "log": lambda x, periods: np.log(x),
    "1st-diff": lambda x, periods: x.diff(),
    "chg": lambda x, periods: x.diff(),
    "log-diff": lambda x, periods: 100 * np.log(x).diff(),
    "log-2nd-diff": lambda x, periods: 100 * np.log(x).diff().diff(),
    "pch": lambda x, periods: 100 * (x / x.shift() - 1),
    "pca": lambda x, periods: 100 * ((x / x.shift()) ** periods - 1),
}


def transformed(levels, frequencies, transforms):
    """Return the monthly and the quarterly frame, indexed by periods, from levels by month."""
    frames = []
    for letter, periods in (("M", 12), ("Q", 4)):
        names = frequencies.index[frequencies == letter.lower()]
        own = levels[names].resample(f"{letter}S").last().to_period(letter)
        frames.append(pd.DataFrame({name: TRANSFORMS[transforms[name]](own[name], periods) for name in names}))
    return frames


def us_panel(folder):
    spec = pd.read_csv(folder / "us_mixed_frequency_spec.csv", index_col="series")
    levels = pd.read_csv(folder / "us_mixed_frequency.csv", index_col="date", parse_dates=True)
    return transformed(levels, spec["frequency"], spec["transform"])


def nyfed_vintages(folder):
    """Yield the monthly and the quarterly frame of each vintage."""
    spec = pd.read_csv(folder / "nyfed_spec.csv", index_col="SeriesID")
    changes = pd.read_csv(folder / "nyfed_vintages.csv", parse_dates=["vintage", "date"])
    for vintage in changes["vintage"].unique():
        known = changes[changes["vintage"] <= vintage].drop_duplicates(["date", "series"], keep="last")
        levels = known.pivot(index="date", columns="series", values="value")
        yield transformed(levels, spec["Frequency"], spec["Transformation"])


def factor_model(monthly, quarterly):
    return pml.models.dynamic_factor([monthly, quarterly], FACTORS, ORDER, aggregate=dict.fromkeys(quarterly, "growth"))


def theirs(monthly, quarterly):
    return DynamicFactorMQ(
        monthly, endog_quarterly=quarterly, factors=1, factor_multiplicities=FACTORS, factor_orders=ORDER
    )


def convergence(idata):
    """Describe the least ESS and the largest R-hat of the parameters."""
    posterior = idata.posterior
    names = [name for name, x in posterior.data_vars.items() if name != "y_unobserved" and "time" not in str(x.dims)]
    ess, r_hat = (statistic(idata, var_names=names) for statistic in (az.ess, az.rhat))
    least, largest = min(float(ess[name].min()) for name in names), max(float(r_hat[name].max()) for name in names)
    return f"least ESS {least:.0f}, largest R-hat {largest:.3f}, thin {posterior.attrs['thin']}"


def nowcast_errors(folder, options):
    """Print the RMSE and the coverage of both libraries' nowcasts of each quarterly series."""
    monthly, quarterly = (frame[options.since :] for frame in us_panel(folder))
    quarters, rows, seconds = pd.period_range(options.first, options.last, freq="Q"), [], {"ours": 0.0, "theirs": 0.0}
    for number, quarter in enumerate(quarters):
        month = quarter.asfreq("M", "end")
        known = [monthly[: month - 1].reindex(monthly[:month].index), quarterly[: quarter - 1]]
        began, is_refit = time.process_time(), number % options.refit_every == 0
        if is_refit:
            fit = result = pml.sample(model=factor_model(*known), **QUIET)
            print(f"  {quarter}: {time.process_time() - began:.0f} s, {convergence(fit)}", flush=True)
            fit = fit.isel(draw=slice(None, None, fit.posterior.sizes["chain"] * 1000 // KEPT_DRAWS))
        else:
            result = pml.update(fit, known, refit=False, compute_convergence_checks=False, **QUIET)
        draws = result.posterior["y"].isel(time=-1).stack(sample=("chain", "draw")).to_pandas().loc[quarterly.columns]
        seconds["ours"] += (between := time.process_time()) - began
        if is_refit:
            peer = smoothed = theirs(*known).fit(disp=False)
        else:
            smoothed = peer.apply(known[0], endog_quarterly=known[1])
        predicted = smoothed.get_prediction(month, month, information_set="smoothed")
        seconds["theirs"] += time.process_time() - between
        for name, actual in quarterly.loc[quarter].items():
            own, (lower, upper) = draws.loc[name], draws.loc[name].quantile([0.05, 0.95])
            error, sd = predicted.predicted_mean[name].iloc[0] - actual, predicted.se_mean[name].iloc[0]
            rows.append((name, "ours", (own.mean() - actual) ** 2, lower <= actual <= upper))
            rows.append((name, "theirs", error**2, abs(error) <= Z_90 * sd))
    table = (
        pd.DataFrame(rows, columns=["series", "library", "rmse", "coverage_90"]).groupby(["series", "library"]).mean()
    )
    print(
        f"Nowcasts of {quarters[0]} to {quarters[-1]}: ours {seconds['ours']:.0f} s, theirs {seconds['theirs']:.0f} s"
    )
    print(table.assign(rmse=np.sqrt(table["rmse"])).unstack().round(4))


def fixed_parameters(folder, options):
    """Print how far our smoothed values are from statsmodels' at its estimates, in Monte Carlo standard errors."""
    monthly, quarterly = (frame["2000":"2019-11"] for frame in us_panel(folder))
    monthly, quarterly = ((x - x.mean()) / x.std() for x in (monthly, quarterly[:-1]))
    estimated = theirs(monthly, quarterly).fit(disp=False, maxiter=20).params
    peer = theirs(monthly, quarterly).smooth(estimated)  # from the stationary start, which EM replaces by an estimate
    m, estimates = monthly.shape[1] + quarterly.shape[1], peer.params
    root, units = (
        np.zeros((FACTORS, FACTORS)),
        np.where(np.arange(m) < monthly.shape[1], 1, 3),
    )  # their weights sum to 9
    root[np.tril_indices(FACTORS)] = estimates.filter(like="cov.chol")
    lags = estimates.filter(regex=r"^L\d+\..*->").to_numpy().reshape(FACTORS, ORDER, FACTORS).swapaxes(0, 1)
    model = pml.models.dynamic_factor(
        [monthly, quarterly],
        FACTORS,
        ORDER,
        intercept=False,
        loadings=units[:, None] * estimates.filter(like="loading.").to_numpy().reshape(m, FACTORS) @ root,
        transition=np.linalg.inv(root) @ lags @ root,
        obs_var=units**2 * estimates.filter(like="sigma2.").to_numpy(),
        obs_ar=estimates.filter(like="L1.eps_").to_numpy(),
        initial="stationary",
        aggregate=dict.fromkeys(quarterly, "growth"),
    )
    draws = (
        pml.sample(model=model, chains=2, draws=1000, tune=0, **QUIET).posterior["y"].to_numpy().reshape(2000, -1, m)
    )
    predicted = peer.get_prediction(information_set="smoothed")
    mean, sd = predicted.predicted_mean.to_numpy(), predicted.se_mean.to_numpy()
    free = sd > 1e-4
    scores, ratios = (
        (draws.mean(axis=0) - mean)[free] / sd[free] * np.sqrt(len(draws)),
        draws.std(axis=0)[free] / sd[free],
    )
    print(
        f"Fixed parameters, {free.sum()} smoothed values: root mean square z {np.sqrt(np.mean(scores**2)):.2f}, "
        f"largest {abs(scores).max():.1f}; ratios of sd from {ratios.min():.3f} to {ratios.max():.3f}"
    )


def vintages(folder, options):
    """Print the time of a default fit of the New York Fed's panel, and of an update by each of the next vintages."""
    frames = nyfed_vintages(folder)
    first, began = next(frames), time.process_time()
    fit = pml.sample(model=factor_model(*first), **QUIET)
    print(f"29 series: default fit {time.process_time() - began:.1f} s, {convergence(fit)}", flush=True)
    for _, new in zip(range(options.vintages), frames, strict=False):
        began = time.process_time()
        fit = pml.update(fit, new, refit=False, **QUIET)
        print(f"  next vintage: update {time.process_time() - began:.1f} s", flush=True)


def mixed_var(folder, options):
    """Print the time of a default fit of a VAR of four monthly series and GDP."""
    monthly, quarterly = (frame["1985":"2019"] for frame in us_panel(folder))
    y, began = [monthly[["INDPRO", "PAYEMS", "UNRATE", "FEDFUNDS"]], quarterly["GDPC1"]], time.process_time()
    fit = pml.sample(model=pml.models.var(y, lags=3, aggregate={"GDPC1": "growth"}), **QUIET)
    print(f"VAR of 5 series, 3 lags: default fit {time.process_time() - began:.1f} s, {convergence(fit)}")


ROWS = {"errors": nowcast_errors, "fixed": fixed_parameters, "vintages": vintages, "var": mixed_var}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--since", default="1985", help="the first year of the data for the nowcasts")
    parser.add_argument("--first", default="2005Q1")
    parser.add_argument("--last", default="2019Q4")
    parser.add_argument("--refit-every", type=int, default=20)
    parser.add_argument("--vintages", type=int, default=3)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="statsmodels")
    for row in options.rows:
        ROWS[row](options.folder, options)


if __name__ == "__main__":
    main()
