"""The whole warm call for large structural models, beside as many of statsmodels' simulation-smoother draws."""

import sys
import warnings

import numpy as np

import pymc_latent as pml
from benchmarks.measure import in_new_process, peak_bytes, row, seconds, table

DRAWS = 4000  # two chains, with their tuning
DAYS = 1096
PEERS_DRAWS = 10


def campaign(days=200):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(days, 30)).cumsum(axis=0)
    y, start = X[:, :2] @ [1.0, 0.5] + rng.normal(size=days), int(0.7 * days)
    peer = {"endog": y[:start], "level": "llevel", "exog": X[:start]}
    return lambda **options: pml.impact(y, X, start=start, **options), peer


def weekly(weeks=156):
    y = np.log(pml.datasets.load("births")["births"].resample("W").sum().iloc[1 : 1 + weeks].to_numpy())
    peer = {"endog": y, "level": "lltrend", "seasonal": 52}
    return lambda **options: pml.sample(model=pml.models.structural(y, seasonal=52), **options), peer


def daily(days=DAYS):
    rng, time = np.random.default_rng(0), np.arange(days)
    X = rng.normal(size=(days, 10))
    y = np.resize(rng.normal(size=7), days) + np.sin(2 * np.pi * time / 365.25) + X @ rng.normal(size=10)
    y += 0.05 * rng.normal(size=days).cumsum() + 0.5 * rng.normal(size=days)
    peer = {"endog": y, "level": "lltrend", "seasonal": 7, "exog": X}
    peer["freq_seasonal"] = [{"period": 365.25, "harmonics": 4}]
    seasons = {"seasonal": [7, 365.25], "harmonics": [None, 4]}
    return lambda **options: pml.sample(model=pml.models.structural(y, X=X, **seasons), **options), peer


CASES = [(campaign, 200, "3"), (weekly, 156, "20"), (daily, DAYS, "20"), (daily, 10 * DAYS, "12 times the last")]


def theirs(options):
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(**options, mle_regression=False)
    model.update(np.full(model.k_params, 0.01))
    smoother = model.simulation_smoother(SIMULATION_STATE)
    return DRAWS * np.median([seconds(smoother.simulate) for _ in range(PEERS_DRAWS)])


def measure(name, size):
    warnings.simplefilter("ignore")
    globals()[name](120)[0](draws=10, tune=150, progressbar=False)
    (call, peer), base = globals()[name](size), peak_bytes()
    ours = seconds(call, draws=1000, progressbar=False, random_seed=1)
    print(ours, (peak_bytes() - base) / 1e6, theirs(peer))


def main():
    table("Case", "Rows", "Seconds", "Target", "Peak MB above the base", "statsmodels, seconds")
    for case, size, target in CASES:
        ours, memory, peer = in_new_process("benchmarks.structural", case.__name__, size)
        row(case.__name__, size, f"{ours:.1f}", target, f"{memory:.0f}", f"{peer:.0f}")


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main()
