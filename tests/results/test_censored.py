import numpy as np
import pymc as pm
import pytest
from grid_reference import posterior
from scipy import stats

import pymc_latent as pml


def test_censored_values_have_the_means_of_their_tails():
    y, lower, count = np.array([0.0, 0.7, 2.0, -1.0, np.nan]), np.array([0, 0, 0, -1.0, 0]), 4000
    with pm.Model(coords={"row": list("abcde")}):
        latent = pm.Normal.dist(pm.Normal("mu") + np.array([0, 0, 0, 79, 0]), 2)
        pm.Censored("y", latent, lower=lower, upper=2, observed=y, dims="row")
        result = pml.impute_censored(posterior(mu=np.zeros(count)), random_seed=0)
    draws = result.posterior["y_uncensored"]
    assert draws["row"].to_numpy().tolist() == list("abcde")
    draws = draws.to_numpy()[0]
    assert (draws[:, 0] < 0).all() and (draws[:, 1] == 0.7).all() and (draws[:, 2] > 2).all()
    assert (draws[:, 3] < -1).all()

    def mills(z):
        return np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))

    expected, hidden = [-2 * mills(0), 2 * mills(1), 79 - 2 * mills(40), 0], draws[:, [0, 2, 3, 4]]
    assert (np.abs(hidden.mean(axis=0) - expected) < 4 * hidden.std(axis=0) / np.sqrt(count)).all()


def test_each_value_follows_its_own_draw_of_a_censored_local_level():
    y = np.array([1.0, 0.0, 0.0, 0.0, 0.5])
    with pm.Model():
        level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(), shape=5)
        pm.Censored("y", pm.Normal.dist(level, 0.3), lower=0, upper=None, observed=y)
        idata = pml.sample(500, tune=100, cores=1, random_seed=0, progressbar=False, thin=5)
        result = pml.impute_censored(idata, random_seed=0).posterior
    value, level = (result[name].to_numpy()[..., 1:4].ravel() for name in ("y_uncensored", "level"))
    ranks = stats.norm.cdf(value, level, 0.3) / stats.norm.cdf(0, level, 0.3)
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    assert "y_uncensored" not in idata.posterior


def test_a_model_without_censoring_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"no observed `pm\.Censored`"):
        pm.Normal("y", pm.Normal("mu"), observed=1.0)
        pml.impute_censored(posterior(mu=[0.0]))
