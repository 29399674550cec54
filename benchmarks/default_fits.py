"""Whether the default call converges on real data, and what it costs.

    python -m benchmarks.default_fits [FOLDER] [--cases volatility 'oil/*'] [--seeds 1 2 3]

The cases with a slash in their names pair each factory with the shipped data that suit it. The others are hard fits,
each with the processor seconds that it may take. Some of those need FOLDER, which `cases/external.py`
describes. A fit has two chains on one core, and is timed whole, after a short one that loads the kernels. It has
converged if every stored entry has a bulk ESS of at least 400 and an R-hat of at most 1.01.
"""

import argparse
import fnmatch
import logging
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_latent as pml
from benchmarks.false_alarms import persistent_shock
from benchmarks.measure import row, table
from cases import external
from cases.references import real_data
from pymc_latent.sampling.mixing import rank_diagnostics

models, load = pml.models, pml.datasets.load


def oil_returns(days=1000):
    returns = 100 * np.log(load("oil")["price"]).diff().dropna().iloc[-days:]
    return returns - returns.mean()


def trend_inflation():
    """Stock and Watson's (2007) trend and noise, each with a log-variance that is a random walk."""
    inflation = 400 * np.log(load("us_macro")["cpi"]).diff().dropna().to_numpy()
    n = inflation.size
    with pm.Model() as model:
        s = pm.HalfNormal("s", 0.3, shape=2)
        h = pm.GaussianRandomWalk("h", sigma=s[0], init_dist=pm.Normal.dist(0, 2), shape=n)
        g = pm.GaussianRandomWalk("g", sigma=s[1], init_dist=pm.Normal.dist(-1, 2), shape=n)
        start, shocks = pm.Normal("start", 2, 5), pm.math.exp(g / 2) * pm.Normal("z", shape=n)
        pm.Normal("y", start + shocks.cumsum(), pm.math.exp(h / 2), observed=inflation)
    return model


def hard_cases(folder):
    """For each name, a function that builds the model, and the processor seconds that its fit may take."""
    cases = {
        "volatility": (lambda: models.stochastic_volatility(oil_returns()), 3),
        "t_and_leverage": (lambda: models.stochastic_volatility(oil_returns(), errors="t", leverage=True), 8),
        "trend_inflation": (trend_inflation, 10),
    }
    if folder is None:
        return cases
    macro, levels = external.macro(folder), external.macro_levels(folder)
    growth = macro.iloc[:, :7]
    return cases | {
        "var_growth": (lambda: models.var(growth, 4, volatility=True), 30),
        "var_levels": (lambda: models.var(levels, 4, volatility=True), 30),
        "one_factor": (lambda: models.dynamic_factor(macro), 20),
        "three_factors": (lambda: models.dynamic_factor(macro, 3, 2), 120),
        "stocks": (lambda: models.factor_volatility(real_data("factor_sv_eustock")), 40),
        "currencies": (lambda: models.factor_volatility(external.currencies(folder), 4), 600),
    }


def shipped_cases():
    mroz, belts, macro, flow = load("mroz"), load("seatbelts"), load("us_macro"), load("nile")["flow"]
    hours, X, works = mroz["hours"], mroz.drop(columns="hours"), mroz["hours"] > 0
    trapped, gas, births = load("lynx")["lynx"], np.log(load("uk_gas")["gas"]), np.log(load("births")["births"])
    lynx, drivers = np.log10(trapped), np.log(belts["drivers"])
    causes = belts[["law"]].assign(petrol=np.log(belts["petrol_price"]))
    levels = 100 * np.log(macro[["realgdp", "realcons", "realinv", "cpi"]])
    growth = 4 * levels.diff().dropna()
    gdp, casualties = growth["realgdp"], np.log(belts[["drivers", "front", "rear"]])
    volatility, structural, trend = models.stochastic_volatility, models.structural, [[1, 1], [0, 1]]
    return {
        "mroz/regression": lambda: models.regression(hours[works], X[works]),
        "mroz/regression_t": lambda: models.regression(hours[works], X[works], errors="t"),
        "mroz/tobit": lambda: models.tobit(hours, X),
        "mroz/probit": lambda: models.probit(works, X),
        "nile/ar": lambda: models.ar(flow),
        "nile/local_level": lambda: models.local_level(flow),
        "nile/structural": lambda: structural(flow),
        "nile/dlm": lambda: models.dlm(flow, F=[1, 0], G=trend),
        "nile/markov_switching": lambda: models.markov_switching(flow),
        "lynx/ar": lambda: models.ar(lynx, 2, stationary=True),
        "lynx/star": lambda: models.star(lynx, 2, 2),
        "lynx/markov_switching": lambda: models.markov_switching(lynx, order=2),
        "lynx/structural": lambda: structural(lynx, slope=False, cycle=True),
        "lynx/structural_counts": lambda: structural(trapped, slope=False, cycle=True, family="negative_binomial"),
        "uk_gas/structural": lambda: structural(gas, seasonal=4),
        "uk_gas/structural_t": lambda: structural(gas, seasonal=4, family="t"),
        "uk_gas/ar": lambda: models.ar(gas.diff(4).dropna(), 4),
        "seatbelts/regression": lambda: models.regression(drivers, causes),
        "seatbelts/local_level": lambda: models.local_level(drivers),
        "seatbelts/structural": lambda: structural(drivers, slope=False, seasonal=12, X=causes),
        "seatbelts/structural_counts": lambda: structural(
            belts["van_killed"], slope=False, seasonal=12, family="poisson"
        ),
        "seatbelts/var": lambda: models.var(casualties, 12),
        "seatbelts/dynamic_factor": lambda: models.dynamic_factor(casualties.diff(12).dropna()),
        "us_macro/ar": lambda: models.ar(gdp, 2),
        "us_macro/star": lambda: models.star(gdp, 2),
        "us_macro/markov_switching": lambda: models.markov_switching(gdp),
        "us_macro/local_level": lambda: models.local_level(growth["cpi"]),
        "us_macro/structural": lambda: structural(levels["realgdp"], cycle=True),
        "us_macro/dlm": lambda: models.dlm(levels["realgdp"], F=[1, 0], G=trend),
        "us_macro/dsge": lambda: persistent_shock(gdp),
        "us_macro/stochastic_volatility": lambda: volatility(gdp, lags=1, intercept=True),
        "us_macro/var": lambda: models.var(growth, 4),
        "us_macro/var_levels": lambda: models.var(levels, 4),
        "us_macro/var_horseshoe": lambda: models.var(growth, 2, prior="horseshoe"),
        "us_macro/var_volatility": lambda: models.var(growth, 2, volatility=True),
        "us_macro/dynamic_factor": lambda: models.dynamic_factor(growth),
        "us_macro/factor_volatility": lambda: models.factor_volatility(growth - growth.mean()),
        "oil/markov_switching": lambda: models.markov_switching(oil_returns(), switching=["sigma2"]),
        "oil/stochastic_volatility_t": lambda: volatility(oil_returns(), errors="t"),
        "oil/stochastic_volatility_leverage": lambda: volatility(oil_returns(), leverage=True),
        "oil/stochastic_volatility_whole": lambda: volatility(oil_returns(10_000)),
        "births/structural": lambda: structural(births, slope=False, seasonal=[7, 365.25], harmonics=[3, 4]),
    }


def worst(posterior):
    """Return the least bulk ESS with its variable, and the highest R-hat. ArviZ judges the entries that rank worst."""
    sizes, r_hats = [], []
    for name, variable in posterior.data_vars.items():
        entries = np.moveaxis(variable.to_numpy().reshape(*variable.shape[:2], -1), 2, 0)
        parts = (entries[k : k + 32].astype(float, order="C") for k in range(0, len(entries), 32))
        ess, _, r_hat = np.hstack([np.empty((3, 0)), *map(rank_diagnostics, parts)])
        if not np.isnan(ess).all():
            sizes.append((float(az.ess(entries[np.nanargmin(ess)].astype(float))), name))
            r_hats.append(float(az.rhat(entries[np.nanargmax(r_hat)].astype(float))))
    return *min(sizes), max(r_hats)


def main(folder=None, patterns=("*",), seeds=(1,)):
    """Print a row for each seed of each case whose name matches a pattern, and return the number of misses."""
    cases = hard_cases(folder) | {name: (build, None) for name, build in shipped_cases().items()}
    if unknown := [pattern for pattern in patterns if not fnmatch.filter(cases, pattern)]:
        raise SystemExit(f"No case matches {unknown[0]!r}. With this FOLDER there are: {', '.join(cases)}.")
    warnings.simplefilter("ignore")
    table("Case", "Seed", "Least ESS", "Of", "R-hat", "`tune`", "`thin`", "Seconds", "Allowed", "Verdict")
    options, misses = {"chains": 2, "cores": 1, "progressbar": False}, 0
    for name, (build, allowed) in cases.items():
        if not any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            continue
        pml.sample(2, tune=2, model=build(), **options)
        for seed in seeds:
            model, began = build(), time.process_time()
            posterior = pml.sample(model=model, random_seed=seed, **options).posterior
            seconds, (ess, slowest, r_hat) = time.process_time() - began, worst(posterior)
            converged = ess >= 400 and r_hat <= 1.01
            verdict = "not converged" if not converged else "too slow" if seconds > (allowed or np.inf) else "met"
            misses += verdict != "met"
            found = (
                f"{ess:.0f}",
                f"`{slowest}`",
                f"{r_hat:.3f}",
                *(posterior.attrs[k] for k in ("tuning_steps", "thin")),
            )
            row(f"`{name}`", seed, *found, f"{seconds:.1f}", allowed or "", verdict)
    return misses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--cases", nargs="+", default=["*"], help="names, or patterns such as '*/*'")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    given = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    sys.exit(bool(main(given.folder, given.cases, given.seeds)))
