"""`Interweave` moves loadings that are sums of parameters, and keeps the posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_latent as pml
from cases.diagnostics import standard_error
from pymc_latent.steps.compiled import binding_of
from tests.support.checks import LIMIT, fit
from tests.transitions.kernels import CompiledKernel

TIMES, SERIES, DRAWS = 5, 4, 8000


def increasing_diagonal(series=SERIES, factors=3):
    lower, diagonal = np.tril_indices(series, -1, factors), np.arange(factors)
    loadings = pt.zeros((series, factors))[lower].set(pm.Normal("lower", 0.3, 1, shape=lower[0].size))
    return loadings[diagonal, diagonal].set(pm.HalfNormal("increments", shape=factors).cumsum())


def about_a_mean():
    return pm.Normal("mean", 0.5, 1) + 0.7 * pm.Normal("deviations", shape=(SERIES, 2))


@pytest.mark.parametrize("declare", [increasing_diagonal, about_a_mean])
def test_the_moves_keep_exact_draws_exact(declare):
    with pm.Model() as model:
        loadings = declare()
        if declare is about_a_mean:  # factors are recognised by some loadings that are plain parameters
            loadings = pt.concatenate([loadings, pm.Normal("plain", shape=(2, 2))])
        pm.Normal("y", loadings @ pm.Normal("f", shape=(loadings.shape[1].eval(), TIMES)), 1)
    draws = pm.draw(model.free_RVs, DRAWS, random_seed=1)
    before = {rv.name: np.moveaxis(x, 0, -1) for rv, x in zip(model.free_RVs, draws, strict=True)}
    step = pml.Interweave([rv for rv in model.free_RVs if rv.name != "y"], model)
    after = CompiledKernel(model, [step], before, np.random.default_rng(0)).once_from_each(before)
    pivots = "increments" if declare is increasing_diagonal else "deviations"
    assert pivots in {variable.name for variable in binding_of(step).blocks[0].variables}
    assert (after[pivots] != before[pivots]).mean(axis=-1).min() > 0.9

    def features(values):
        x = np.tanh(np.vstack([value[[0, 1 % len(value), -1]] for value in values]))
        i, j = np.triu_indices(len(x))
        return np.vstack([x, x[i] * x[j]])

    old, new = (features(np.reshape(side[name], (-1, DRAWS)) for name in before) for side in (before, after))
    change = (new - old)[(new - old).std(axis=1) > 1e-9]
    assert abs(change.mean(axis=1) / change.std(axis=1)).max() * DRAWS**0.5 < LIMIT


def test_loadings_under_an_increasing_diagonal_mix():
    rng, n, series = np.random.default_rng(0), 250, 8
    loadings = np.tril(rng.normal(size=(series, 2)), -1) + np.eye(series, 2) * [1, 3]
    y = loadings @ rng.normal(size=(2, n)) + rng.normal(size=(series, n))
    with pm.Model() as model:
        pm.Normal("y", increasing_diagonal(series, 2) @ pm.Normal("f", shape=(2, n)), 1, observed=y)
    draws = fit(model, 1000).posterior["lower"].to_numpy()
    effective = [draws[..., k].var() / standard_error(draws[..., k]) ** 2 for k in range(draws.shape[-1])]
    assert min(effective) > 0.2 * draws[..., 0].size
