"""One path draw at n = 1,000, filter included, beside statsmodels' simulation smoothers.

statsmodels overwrites its last draw. Ours are timed as stored, which touches fresh memory, and also thinned.
"""

import importlib.util
import itertools
import time
import warnings

import numpy as np

import pymc_latent as pml
from benchmarks.measure import QUIET, REPEATS, row, spread, table

N, DRAWS = 1000, 2000
THINNING = {1: "all", 10: "one in ten"}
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
        20,
    ),
}


def theirs(options, parameters):
    """Return statsmodels' smoothed level, and a function that times one draw of its fastest simulation smoother."""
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


def ours(model, seed, thin):
    """Return our draws of the level, and the seconds that one takes."""
    posterior = pml.sample(DRAWS // thin, thin=thin, tune=0, chains=1, model=model, random_seed=seed, **QUIET).posterior
    return posterior["level"][0].to_numpy(), posterior.attrs["sampling_time"] / DRAWS


def main():
    warnings.simplefilter("ignore")
    table("Path draw", "Stored", "Ours, µs", "statsmodels, µs", "Ratio", "Target", "Means agree")
    present = importlib.util.find_spec("statsmodels") is not None
    for (label, (factory, options, peer_options, count, target)), thin in itertools.product(CASES.items(), THINNING):
        variances = dict(list(VARIANCES.items())[:count])
        model, mine, peer = factory(Y, **options, **variances), [], []
        smoothed, measure = theirs(peer_options, list(variances.values())) if present else (None, None)
        for seed in range(REPEATS):
            level, seconds = ours(model, seed, thin)
            mine.append(1e6 * seconds)
            peer += [1e6 * measure()] if present else []
        if not present:
            row(label, THINNING[thin], spread(mine), "absent", "", target, "")
            continue
        agree = (np.abs(level.mean(axis=0) - smoothed) < 5 * level.std(axis=0) / len(level) ** 0.5).all()
        ratio = spread(np.divide(peer, mine))
        row(label, THINNING[thin], spread(mine), spread(peer), ratio, target, "yes" if agree else "no")


if __name__ == "__main__":
    main()
