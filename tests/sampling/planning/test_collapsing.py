"""One policy decides what moves with a block integrated out, whatever the kind of block."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent.sampling.planning.assign import Plan
from tests.support.checks import assert_moments, fit, grid_moments, midpoints, steps_of

Y = np.random.default_rng(0).normal(size=24)


def path(sd):
    return pm.Normal("start") + pt.cumsum(sd * pm.Normal("x", shape=Y.size))


def effects(sd):
    return pm.Normal("start") + pm.Normal("x", 0, sd, shape=Y.size)


def move_without_x(model, name):
    """The move that samples a variable with `x` integrated out, or None."""
    for entry in Plan(model, None).assignments:
        if name in {v.name for v in entry.variables} and any(v.name == "x" for b in entry.blocks for v in b.drawn):
            return entry.move
    return None


@pytest.mark.parametrize(("latent", "metropolis"), [(path, pml.FFBS), (effects, pml.CompiledMetropolis)])
@pytest.mark.parametrize("scales", [2, Y.size // 2])
def test_few_scales_take_metropolis_moves_and_many_take_nuts_with_the_noise_beside_them(latent, metropolis, scales):
    with pm.Model() as model:
        sd = pm.HalfCauchy("sd", 1, shape=scales).repeat(Y.size // scales)
        pm.Normal("y", latent(sd), pm.HalfCauchy("noise", 1), observed=Y)
    expected = metropolis if scales == 2 else pml.CompiledNUTS
    assert move_without_x(model, "sd") is move_without_x(model, "noise") is expected


def test_censored_values_beside_a_path_keep_their_exact_draw():
    with pm.Model() as model:
        level = path(pm.HalfCauchy("sd", 1))
        pm.Normal("y", level[:12], 1, observed=Y[:12])
        pm.Potential("limit", pt.switch(pm.Normal("z", level[12:], 1, initval=-np.ones(12)) < 0, 0, -np.inf))
    assert steps_of(model) == {"sd": "FFBS", "start": "FFBS", "x": "FFBS", "z": "TobitAugmentation"}


@pytest.mark.parametrize("is_path", [True, False])
def test_blocks_that_share_a_scale_are_integrated_out_together(is_path):
    series = Y.reshape(3, -1)
    loading = np.tri(series.shape[1]) if is_path else np.eye(series.shape[1])
    with pm.Model() as model:
        sd = pm.HalfCauchy("sd", 1)
        for k, y in enumerate(series):
            shocks = pm.Normal(f"x{k}", 0, sd, shape=y.size)
            pm.Normal(f"y{k}", pt.cumsum(shocks) if is_path else shocks, 1, observed=y)
    (entry,) = (entry for entry in Plan(model, None).assignments if "sd" in {v.name for v in entry.variables})
    assert {v.name for block in entry.blocks for v in block.drawn} == {"x0", "x1", "x2"}

    @np.vectorize
    def log_density(sd):
        cov = sd**2 * loading @ loading.T + np.eye(len(loading))
        return stats.halfcauchy.logpdf(sd) + stats.multivariate_normal(cov=cov).logpdf(series).sum()

    assert_moments(fit(model).posterior["sd"], *grid_moments(log_density, midpoints(0, 3))[0])
