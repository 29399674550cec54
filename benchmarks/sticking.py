"""Measures the longest run of equal draws of `phi` in 200 unthinned chains of the volatility model `sv_oil`."""

import arviz as az
import numpy as np

import pymc_latent as pml
from benchmarks.measure import QUIET, row, spread, table
from cases.diagnostics import longest_stay
from cases.references import CASES

SEEDS = 200


def main():
    model, names = CASES["sv_oil"](), ["mu", "phi", "sigma"]
    chains = pml.sample(1000, chains=SEEDS, model=model, var_names=names, random_seed=1, **QUIET).posterior
    phi = chains["phi"].to_numpy()
    table("Chains", "Longest stay at one `phi`, sweeps", "Largest `phi`", "ESS of `phi` in 1,000")
    row(SEEDS, spread([*map(longest_stay, phi)]), f"{phi.max():.5f}", spread(np.array([*map(az.ess, phi)], float)))


if __name__ == "__main__":
    main()
