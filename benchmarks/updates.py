"""Time `update` beside a default fit on real data, and compare it with a long new fit.

Times are seconds of processor time, the least of three runs, with the model's building counted. `gap` is the largest
difference of a parameter's or last state's mean from the long fit's, as a share of what agreement allows: 0.1 sd plus
four Monte Carlo standard errors. `sd` is the most extreme ratio of their standard deviations.
"""

import argparse
import logging
import time
import warnings

import arviz as az
import numpy as np

import pymc_latent as pml

NEW_ROWS = 10
QUIET = {"cores": 1, "progressbar": False}


def cases(returns):
    oil = 100 * np.log(pml.datasets.load("oil").squeeze()).diff().dropna()
    gas = np.log(pml.datasets.load("uk_gas").squeeze())
    growth = 100 * np.log(pml.datasets.load("us_macro")[["realgdp", "realcons", "realinv"]]).diff().dropna()
    return {
        "volatility": (pml.models.stochastic_volatility, oil[-returns:]),
        "t, leverage": (lambda y: pml.models.stochastic_volatility(y, errors="t", leverage=True), oil[-returns:]),
        "structural": (lambda y: pml.models.structural(y, seasonal=4), gas),
        "var": (lambda y: pml.models.var(y, lags=4), growth),
        "var, volatile": (lambda y: pml.models.var(y, lags=4, volatility=True), growth),
        "regimes": (pml.models.markov_switching, growth["realgdp"]),
    }


def timed(function):
    """Return the least processor time of `function(seed)` over three seeds, and its last result."""
    seconds = []
    for seed in range(3):
        began = time.process_time()
        result = function(seed)
        seconds.append(time.process_time() - began)
    return min(seconds), result


def scalars(idata):
    """Yield the draws (chain, draw) of each entry of each variable, and of a path only at its last time."""
    for values in idata.posterior.data_vars.values():
        values = values.isel(time=-1) if "time" in values.dims else values
        yield from np.moveaxis(values.to_numpy().reshape(*values.shape[:2], -1).astype(float), 2, 0)


def compare(found, reference):
    """Return the largest gap, the most extreme ratio of standard deviations and the least ESS."""
    rows = []
    for ours, theirs in zip(scalars(found), scalars(reference), strict=True):
        if theirs.std() > 0:
            ess = float(az.ess(ours))
            allowed = 0.1 * theirs.std() + 4 * ours.std() / np.sqrt(ess)
            rows.append((abs(ours.mean() - theirs.mean()) / allowed, ours.std() / theirs.std(), ess))
    gaps, ratios, sizes = np.array(rows).T
    return gaps.max(), ratios[np.abs(np.log(ratios)).argmax()], sizes.min()


def measure(name, build, y):
    earlier = pml.sample(model=build(y.iloc[:-NEW_ROWS]), random_seed=10, **QUIET)
    default, _ = timed(lambda seed: pml.sample(model=build(y), random_seed=seed, **QUIET))
    refit, updated = timed(lambda seed: pml.update(earlier, y.iloc[-NEW_ROWS:], random_seed=seed, **QUIET))
    reference = pml.sample(2000, thin=5, model=build(y), random_seed=11, **QUIET)
    gap, ratio, ess = compare(updated, reference)

    yesterday = pml.sample(model=build(y.iloc[:-1]), random_seed=12, **QUIET)
    kept, moved = timed(lambda seed: pml.update(yesterday, y.iloc[-1:], refit=False, random_seed=seed, **QUIET))
    forecast, _ = timed(lambda seed: pml.forecast(moved, 10, random_seed=seed))
    print(
        f"{name:14}{len(y):4}{default:9.2f}{refit:8.2f}{refit / default:7.2f}{gap:6.2f}{ratio:6.2f}{ess:6.0f}"
        f"{kept:13.2f}{kept + forecast:15.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the models to run; by default all")
    parser.add_argument("--returns", type=int, default=1000, help="the length of the volatility model's data")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print("model         rows  default  update  share   gap    sd   ESS  refit=False  and forecast")
    for name, case in cases(arguments.returns).items():
        if name in (arguments.names or [name]):
            measure(name, *case)


if __name__ == "__main__":
    main()
