"""The time of a long forecast from each factory whose observations feed back, beside an autoregression's."""

import numpy as np

import pymc_latent as pml
from benchmarks.measure import QUIET, REPEATS, row, seconds, spread, table

STEPS = 250
Y = np.random.default_rng(0).normal(size=200)
CASES = {
    "ar": lambda: pml.models.ar(Y),
    "star": lambda: pml.models.star(Y),
    "markov_switching": lambda: pml.models.markov_switching(Y, order=1),
    "stochastic_volatility with leverage": lambda: pml.models.stochastic_volatility(Y, leverage=True),
}


def main():
    table(f"Forecast of {STEPS} steps from 2,000 draws", "Seconds", "Ratio to ar")
    times = {}
    for label, build in CASES.items():
        model = build()
        idata = pml.sample(1000, chains=2, model=model, random_seed=1, **QUIET)
        times[label] = np.array([seconds(pml.forecast, idata, STEPS, model=model) for _ in range(REPEATS)])
        row(label, spread(times[label]), spread(np.median(times[label]) / np.median(times["ar"])))


if __name__ == "__main__":
    main()
