"""One path draw at n = 1,000, filter included, beside statsmodels' simulation smoothers."""

import importlib.util
import time
import warnings

import numpy as np

import pymc_latent as pml
from benchmarks.measure import QUIET, REPEATS, row, spread, table

N = 1000
RNG = np.random.default_rng(1)
Y = RNG.normal(size=N).cumsum() + np.resize(RNG.normal(size=12), N) + RNG.normal(size=N)
VARIANCES = {"obs_var": 1.0, "level_var": 0.5, "slope_var": 0.01, "seasonal_var": 0.1}
CASES = {
    "Local level": (pml.models.local_level, {}, {"level": "llevel"}, 2, 20),
    "Trend and monthly seasonal": (
        pml.models.structural,
        {"seasonal": 12},
        {"level": "lltrend", "seasonal": 12},
        4,
        10,
    ),
}


def theirs(options, parameters):
    """The smoothed level, and a function for the seconds of one draw by the fastest method that applies."""
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(Y, **options)
    smoothed = model.smooth(parameters).smoothed_state[0]
    smoothers = [model.simulation_smoother(SIMULATION_STATE, method="kfs")]
    if "seasonal" not in options:  # the Cholesky factor algorithm needs state noise of full rank
        smoothers.append(model.simulation_smoother(method="cfa"))

    def seconds(smoother):
        began = time.perf_counter()
        for _ in range(100):
            smoother.simulate()
        return (time.perf_counter() - began) / 100

    return smoothed, lambda: min(map(seconds, smoothers))


def main():
    warnings.simplefilter("ignore")
    table("Path draw", "Ours, µs", "statsmodels, µs", "Ratio", "Target", "Means agree")
    for label, (factory, options, peer_options, count, target) in CASES.items():
        variances = dict(list(VARIANCES.items())[:count])
        model, mine, peer = factory(Y, **options, **variances), [], []
        present = importlib.util.find_spec("statsmodels") is not None
        smoothed, measure = theirs(peer_options, list(variances.values())) if present else (None, None)
        for seed in range(REPEATS):
            posterior = pml.sample(2000, tune=0, chains=1, model=model, random_seed=seed, **QUIET).posterior
            mine.append(1e6 * posterior.attrs["sampling_time"] / 2000)
            peer += [1e6 * measure()] if present else []
        if not present:
            row(label, spread(mine), "absent", "", target, "")
            continue
        level = posterior["level"][0].to_numpy()
        agree = (np.abs(level.mean(axis=0) - smoothed) < 5 * level.std(axis=0) / 2000**0.5).all()
        row(label, spread(mine), spread(peer), spread(np.divide(peer, mine)), target, "yes" if agree else "no")


if __name__ == "__main__":
    main()
