"""The three schemes of Reis, Salazar and Gamerman (2006) on a local level. Argument: replications, by default 100.

V = 1, x[0] ~ N(0, 10), and inverse-gamma priors with their mean at the truth and a coefficient of variation of 10.
"""

import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_latent as pml
from benchmarks.measure import QUIET, row, table

PUBLISHED = {
    (0.01, 1000): (242, 8938, 2983),
    (0.01, 100): (3283, 13685, 12263),
    (0.5, 1000): (409, 3043, 963),
    (0.5, 100): (1694, 3404, 923),
}
SCHEMES = (pml.SingleSite, pml.FFBS, None)  # the last is the default: the variances move with the path integrated out
SHAPE = 2 + 1 / 10**2


def replicate(W, n, seed):
    """Simulate one series, and return each scheme's ESS of V in 20,000 iterations, with its seconds."""
    rng = np.random.default_rng(seed)
    y = np.r_[10**0.5 * rng.normal(), W**0.5 * rng.normal(size=n - 1)].cumsum() + rng.normal(size=n)
    with pm.Model() as model:
        sd = pt.sqrt(pm.InverseGamma("W", SHAPE, W * (SHAPE - 1)))
        x = pm.GaussianRandomWalk("x", sigma=sd, init_dist=pm.Normal.dist(0, 10**0.5), shape=n)
        pm.Normal("y", x, pt.sqrt(pm.InverseGamma("V", SHAPE, SHAPE - 1)), observed=y)
    options = {"chains": 1, "var_names": ["V"], "random_seed": seed, "initvals": {"x": y}, "model": model}
    steps = [scheme and scheme([x], model) for scheme in SCHEMES]
    fits = [pml.sample(20_000, step=step, **options, **QUIET).posterior for step in steps]
    return [(float(az.ess(fit["V"].to_numpy(), method="mean")), fit.attrs["sampling_time"]) for fit in fits]


def main(replications=100):
    table("W", "n", *(f"{scheme}: ours / published" for scheme in ("I", "II", "III")), "ESS/s of I, II, III")
    for (W, n), published in PUBLISHED.items():
        ess, seconds = np.mean([replicate(W, n, seed) for seed in range(replications)], axis=0).T
        cells = (f"{ours:,.0f} / {theirs:,}" for ours, theirs in zip(ess, published, strict=True))
        row(W, n, *cells, "; ".join(f"{speed:,.0f}" for speed in ess / seconds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
