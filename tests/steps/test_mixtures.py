"""Observed normal mixtures, sampled with private indicators."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_latent as pml
from tests.support.checks import assert_mean, assert_moments, blocks_of, fit, grid_moments, midpoints, steps_of
from tests.transitions.check import check_model

W, OFFSETS, SDS = np.array([0.2, 0.5, 0.3]), np.array([-3.0, 0.0, 1.0]), np.array([2.0, 0.5, 1.0])
Y = np.array([0.3, -4.0, 1.5, 2.5, -0.7])


def log_likelihood(weights, means, sds):
    return sum(logsumexp(np.log(weights) + stats.norm.logpdf(y, means, sds), axis=-1) for y in Y)


def enumerated_path(seen):
    """The mean and sd of a random walk under mixture errors, summed over every assignment of components."""
    prior, y = np.minimum.outer(*[np.arange(1.0, Y.size + 1)] * 2), Y[seen]
    logs, means, squares = [], [], []
    for s in map(list, product(range(W.size), repeat=y.size)):
        marginal = prior[np.ix_(seen, seen)] + np.diag(SDS[s] ** 2)
        gain = prior[:, seen] @ np.linalg.inv(marginal)
        logs.append(np.log(W[s]).sum() + stats.multivariate_normal.logpdf(y, OFFSETS[s], marginal))
        means.append(gain @ (y - OFFSETS[s]))
        squares.append(np.diag(prior - gain @ prior[seen]) + means[-1] ** 2)
    mean = softmax(logs) @ means
    return mean, np.sqrt(softmax(logs) @ squares - mean**2)


@pytest.mark.parametrize("spelling", ["stacked", "listed", "missing"])
def test_a_path_under_mixture_errors_has_the_posterior_of_enumeration(spelling):
    seen = np.arange(Y.size) != (2 if spelling == "missing" else -1)
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(), shape=Y.size)
        if spelling == "listed":
            pm.Mixture("y", W, [pm.Normal.dist(h + m, sd) for m, sd in zip(OFFSETS, SDS, strict=True)], observed=Y)
        else:
            pm.NormalMixture("y", W, h[:, None] + OFFSETS, SDS, observed=np.where(seen, Y, np.nan))
        step = pml.FFBS([h]) if spelling == "listed" else None
    assert steps_of(model, step)["h"] == "FFBS"
    posterior, (mean, sd) = fit(model, step=step).posterior, enumerated_path(seen)
    assert_moments(posterior["h"], mean, sd)
    if spelling == "missing":
        error_variance = W @ (SDS**2 + OFFSETS**2) - (W @ OFFSETS) ** 2
        assert_moments(posterior["y_unobserved"], mean[2] + W @ OFFSETS, np.sqrt(sd[2] ** 2 + error_variance))


def test_location_scale_and_weight_of_a_contaminated_normal_agree_with_quadrature():
    with pm.Model() as model:
        mu, s2, p = pm.Normal("mu", 0, 2), pm.InverseGamma("s2", 6, 5), pm.Beta("p", 2, 2)
        pm.NormalMixture("y", pt.stack([p, 1 - p]), mu, pt.sqrt(s2) * np.array([1, 4]), observed=Y)
        steps = [pml.ConjugateNormal([mu]), pml.CompiledMetropolis([p]), pml.ConjugateVariance([s2])]

    def log_density(mu, s2, p):
        prior = stats.norm.logpdf(mu, 0, 2) + stats.invgamma.logpdf(s2, 6, scale=5) + stats.beta.logpdf(p, 2, 2)
        return prior + log_likelihood(np.stack([p, 1 - p], -1), mu[..., None], np.sqrt(s2)[..., None] * [1, 4])

    posterior = fit(model, 8000, step=steps).posterior
    expected = grid_moments(log_density, midpoints(-6, 6, 50), midpoints(0, 12, 120), midpoints(0, 1, 30))
    for name, (mean, sd) in zip(["mu", "s2", "p"], expected, strict=True):
        assert_moments(posterior[name], mean, sd)


def test_an_unknown_offset_and_weight_beside_a_path_agree_with_quadrature():
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(), shape=2)
        jump, p = pm.Normal("jump", -2, 2), pm.Beta("p", 2, 2)
        pm.NormalMixture("y", pt.stack([p, 1 - p]), pt.stack([h, h + jump], axis=1), [1, 2], observed=Y[:2])

    def log_density(jump, p):
        terms = []
        for s in map(np.array, product(range(2), repeat=2)):
            marginal = stats.multivariate_normal(Y[:2], np.array([[1, 1], [1, 2]]) + np.diag(4.0**s))
            terms.append(marginal.logpdf(jump[..., None] * s) + np.log(p ** (2 - s.sum()) * (1 - p) ** s.sum()))
        return logsumexp(terms, axis=0) + stats.norm.logpdf(jump, -2, 2) + stats.beta.logpdf(p, 2, 2)

    assert steps_of(model)["h"] == "FFBS"
    posterior = fit(model).posterior
    expected = grid_moments(log_density, midpoints(-12, 8, 100), midpoints(0, 1, 50))
    for name, (mean, sd) in zip(["jump", "p"], expected, strict=True):
        assert_moments(posterior[name], mean, sd)


def test_a_component_of_weight_zero_is_never_drawn():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.NormalMixture("y", [0.0, 1.0], mu + np.array([-4.0, 0.0]), 1, observed=Y)
        step = pml.ConjugateNormal([mu])
    assert_mean(fit(model, step=step).posterior["mu"], Y.sum() / (Y.size + 1))


def test_clusters_with_unknown_means_stay_with_nuts_on_the_mixtures_own_density():
    with pm.Model() as model:
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", [-2, 2]), 1, observed=Y)
    assert [type(step) for step in blocks_of(model)] == [pml.CompiledNUTS]


@pytest.mark.parametrize("seed", [516, 605])
def test_a_generated_model_with_mixture_errors_keeps_its_posterior(seed):
    outcome = check_model(seed)
    assert "as a normal mixture" in outcome.words
    assert not outcome.faults
