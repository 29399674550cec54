"""Whether choosing a run's length from its own draws biases them: `python -m benchmarks.stopping [runs]`.

Each model has a parameter whose posterior is standard normal, and steps that move it slowly. A run that chose its
length is paired with a run of another seed that is given those lengths, so only the stopping rule differs.
"""

import sys
import warnings

import numpy as np
import pymc as pm
from scipy.stats import norm

import pymc_latent as pml
from benchmarks.measure import row, table
from pymc_latent.sampling.fit import Fit, Settings
from pymc_latent.sampling.lengths import Lengths

CHAINS = 2


def ridge():
    """Two normals with the correlation 0.98, drawn in turn."""
    v = pm.Normal("v")
    x = pm.Normal("x", 0.98 * v, (1 - 0.98**2) ** 0.5)
    return [pml.ConjugateNormal([v]), pml.ConjugateNormal([x])]


def funnel():
    """A log scale given its five effects. The error of a short run is skewed, since the effects' scale moves slowly."""
    v = pm.Normal("v")
    x = pm.Normal("x", 0, pm.math.exp(v), shape=5)
    return [pml.CompiledMetropolis([v]), pml.ConjugateNormal([x])]


def sticky_tail():
    """A normal given an effect that pins it ever closer in its upper tail. Runs that miss the tail look converged."""
    v = pm.Normal("v")
    x = pm.Normal("x", v, 0.5 * pm.math.exp(-v / 2))
    return [pml.CompiledMetropolis([v]), pml.ConjugateNormal([x])]


MODELS = {build.__name__: build for build in (ridge, funnel, sticky_tail)}


def summary(v):
    lower, upper = np.quantile(v, [0.05, 0.95])
    mass = norm.cdf(upper) - norm.cdf(lower)
    return {"mean": v.mean(), "squared error": v.mean() ** 2, "variance": v.var(), "mass in the 90% interval": mass}


def errors_of_runs(name, runs):
    """For chosen and for fixed lengths, an array over the runs for each statistic of the draws of `v`."""
    with pm.Model() as model:
        steps = MODELS[name]()
    fit = Fit(model, steps, default := Settings.checked(None, None, CHAINS, None, None, checks=False))
    found = {"chosen": [], "fixed": []}
    for seed in range(runs):
        fit.settings = default
        chosen = fit.chains([seed, 0]).run(1, False)
        lengths = Lengths(chosen.stage.draws, chosen.stage.burn_in, chosen.stage.thin, None, ())
        fit.settings = Settings(lengths, CHAINS, None, False)
        for kind, run in (("chosen", chosen), ("fixed", fit.chains([seed, 1]).run(1, False))):
            found[kind].append(summary(run.groups["posterior"]["v"]))
    return {kind: {key: np.array([one[key] for one in rows]) for key in rows[0]} for kind, rows in found.items()}


def main(runs=500):
    warnings.simplefilter("ignore")
    table("Model", "Lengths", "Mean (0)", "Its mean squared error", "Variance (1)", "Mass in the 90% interval")
    for name in MODELS:
        for kind, statistics in errors_of_runs(name, int(runs)).items():
            row(name, kind, *(f"{x.mean():.4f} ± {x.std(ddof=1) / len(x) ** 0.5:.4f}" for x in statistics.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
