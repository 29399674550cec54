"""Models that combine several mechanisms, on short series.

`python -m tests.validation.combinations` stores their posteriors from a long NUTS run, for the tests.
It needs nutpie.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_latent as pml
from cases.diagnostics import standard_error
from tests.support.checks import QUIET

STORED = Path(__file__).with_name("combinations_nuts.json")
N = 24


def inflation():
    return 400 * np.diff(np.log(pml.datasets.load("us_macro")["cpi"].to_numpy()))[52 : 52 + N]


def walk(name, sigma, mean=0.0, sd=1.0, n=N):
    return pm.GaussianRandomWalk(name, sigma=sigma, init_dist=pm.Normal.dist(mean, sd), shape=n)


def trend_with_volatility():
    g, h = (
        walk("g", pm.LogNormal("g_sd", -1.4, 0.25), 0, 0.5, N - 1),
        walk("h", pm.LogNormal("h_sd", -1.4, 0.25), 1, 0.5),
    )
    pm.Normal("y", pml.StatePath("trend", 1, pt.exp(g), a=5, P=9, shape=N), pt.exp(h / 2), observed=inflation())


def drifting_coefficients():
    y = inflation()
    W = pm.InverseGamma("W", 12, [3, 0.1], shape=2)
    start = pm.Normal.dist([7, 0.5], [2, 0.45])
    beta = pm.GaussianRandomWalk("beta", sigma=pt.sqrt(W), init_dist=start, shape=(2, N - 1))
    mu = pm.Normal("mu", 1, 0.7)
    h = pm.AR(
        "h",
        pt.stack([0.2 * mu, 0.8]),
        sigma=0.4,
        constant=True,
        init_dist=pm.Normal.dist(mu, 0.6),
        shape=N - 1,
    )
    pm.Normal("y", beta[0] + beta[1] * (y[:-1] - 7), pt.exp(h / 2), observed=y[1:])


def censored_level():
    level = walk("level", pt.sqrt(pm.InverseGamma("W", 8, 10)), 5, 3)
    latent = pm.Normal.dist(level, pt.sqrt(pm.InverseGamma("V", 8, 20)))
    pm.Censored("y", latent, 5.5, 10, observed=np.clip(inflation(), 5.5, 10))


def student_level():
    level = walk("level", pt.sqrt(pm.InverseGamma("W", 8, 10)), 5, 3)
    y = inflation() + 12 * (np.arange(N) == 9)
    pm.StudentT("y", nu=pm.Gamma("nu", 6, 1), mu=level, sigma=pt.sqrt(pm.InverseGamma("V", 8, 20)), observed=y)


def panel_tobit():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(6), 6)
    x = rng.normal(size=36)
    y = np.maximum(0.3 + rng.normal(size=6)[group] + x + rng.normal(size=36), 0)
    effects = pm.Normal("effects", pm.Normal("mu", 0, 2), pt.sqrt(pm.InverseGamma("between", 6, 5)), shape=6)
    latent = pm.Normal.dist(effects[group] + pm.Normal("beta", 0, 2) * x, pt.sqrt(pm.InverseGamma("within", 6, 5)))
    pm.Censored("y", latent, 0, None, observed=y)


# Each with the variables that must be on exact steps.
COMBINATIONS = {
    trend_with_volatility: dict.fromkeys(["trend", "g", "h"], "FFBS"),
    drifting_coefficients: dict.fromkeys(["beta", "h", "mu"], "FFBS"),
    censored_level: {"level": "FFBS"},
    student_level: {"level": "FFBS"},
    panel_tobit: dict.fromkeys(["effects", "mu", "beta"], "ConjugateNormal"),
}


def build(declare):
    with pm.Model() as model:
        declare()
    return model


def moments(idata):
    """For each variable, the draws of its first, middle and last entries and of their squares."""
    for name, variable in idata.posterior.data_vars.items():
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        values = values[..., np.unique([0, values.shape[-1] // 2, values.shape[-1] - 1])]
        yield name, np.concatenate([values, values**2], axis=-1)


def by_nuts(declare):
    idata = pm.sample(
        10_000,
        tune=2000,
        chains=2,
        random_seed=1,
        target_accept=0.995,
        nuts_sampler="nutpie",
        model=build(declare),
        **QUIET,
    )
    assert not idata.sample_stats["diverging"].any(), f"{declare.__name__} diverged"
    return {name: [draws.mean(axis=(0, 1)).tolist(), standard_error(draws).tolist()] for name, draws in moments(idata)}


if __name__ == "__main__":
    STORED.write_text(json.dumps({declare.__name__: by_nuts(declare) for declare in COMBINATIONS}, indent=1) + "\n")
