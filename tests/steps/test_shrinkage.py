"""Spike-and-slab against enumeration, and the horseshoe against importance sampling from its prior."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from tests.support.checks import assert_mean, blocks_of, fit, midpoints, steps_of

RNG = np.random.default_rng(2)
X = RNG.normal(size=(20, 4)) + RNG.normal(size=(20, 1))
Y = 0.4 * X[:, 0] + RNG.normal(size=20)
SUBSETS = np.array(list(itertools.product([0, 1], repeat=4)))
BESIDE = {
    "nothing": (lambda: 0, 0),
    "an intercept": (lambda: pm.Normal("a", 0, 2), 4),
    "a path": (
        lambda: pm.GaussianRandomWalk("x", sigma=0.3, init_dist=pm.Normal.dist(), shape=20),
        1 + 0.09 * np.minimum.outer(range(20), range(20)),
    ),
}
SPELLINGS = {
    "product": lambda gamma, beta: X @ (gamma * beta),
    "columns": lambda gamma, beta: (X * gamma) @ beta,
    "switch": lambda gamma, beta: pm.math.dot(X, pt.switch(gamma, beta, 0)),
}


@pytest.mark.parametrize(("beside", "spelling"), zip(BESIDE, SPELLINGS, strict=True))
@pytest.mark.parametrize("slab", [1, 1e4])
def test_inclusion_probabilities_are_those_of_all_the_subsets(beside, spelling, slab):
    declare, cov = BESIDE[beside]
    odds = 0.4 * slab
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", odds / (1 + odds), shape=4)
        pm.Normal("y", declare() + SPELLINGS[spelling](gamma, pm.Normal("beta", 0.3, slab, shape=4)), 1, observed=Y)
    assert steps_of(model)["gamma"] == "SpikeAndSlab"
    logs, means = [], []
    for on in SUBSETS:
        total, miss = cov + np.eye(20) + slab**2 * (X * on) @ X.T, Y - 0.3 * X @ on
        logs.append(on.sum() * np.log(odds) - (np.linalg.slogdet(total)[1] + miss @ np.linalg.solve(total, miss)) / 2)
        means.append(on * (0.3 + slab**2 * X.T @ np.linalg.solve(total, miss)))
    idata, weights = fit(model), special.softmax(logs)
    assert_mean(idata.posterior["gamma"], weights @ SUBSETS)
    assert_mean(idata.posterior["gamma"].to_numpy() * idata.posterior["beta"].to_numpy(), weights @ means)
    assert az.ess(idata, var_names=["gamma"])["gamma"].min() > 1000


@pytest.mark.parametrize(
    ("observe", "log_density"),
    [
        (lambda eta: pm.Bernoulli("y", logit_p=eta, observed=Y > 0), lambda eta: -np.logaddexp(0, -np.sign(Y) * eta)),
        (lambda eta: pm.StudentT("y", 3, eta, observed=Y), lambda eta: stats.t.logpdf(Y - eta, 3)),
    ],
)
def test_switches_combine_with_other_families(observe, log_density):
    with pm.Model() as model:
        observe(X[:, :2] @ (pm.Bernoulli("gamma", 0.3, shape=2) * pm.Normal("beta", shape=2)))
    assert steps_of(model)["gamma"] == "SpikeAndSlab"
    beta, subsets = np.dstack(np.meshgrid(*[midpoints(-5, 5, 120)] * 2)), SUBSETS[:4, 2:]
    logs = [special.logsumexp(log_density((beta * on) @ X[:, :2].T).sum(-1) - (beta**2).sum(-1) / 2) for on in subsets]
    assert_mean(fit(model, 8000).posterior["gamma"], special.softmax(logs + subsets.sum(1) * np.log(3 / 7)) @ subsets)


def test_a_switch_that_does_more_is_declined():
    with pm.Model() as model:
        gamma, beta = pm.Bernoulli("gamma", 0.5, shape=4), pm.Normal("beta", shape=4)
        pm.Normal("y", X @ (gamma * (1 + beta)), 1, observed=Y)
    with pytest.raises(ValueError, match="do not each multiply one coefficient"):
        pml.SpikeAndSlab([gamma], model, integrate=[beta])


@pytest.mark.parametrize(("rows", "columns"), [(8, 5), (3, 64)])
@pytest.mark.parametrize(("centred", "regularised"), [(True, False), (False, False), (True, True), (False, True)])
def test_a_horseshoe_agrees_with_importance_sampling(centred, regularised, rows, columns):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, columns))
    y = 2 * x[:, 0] + rng.normal(size=rows)

    def scales(tau, local, c2):
        return tau * local * ((c2 / (c2 + (tau * local) ** 2)) ** 0.5 if regularised else 1)

    with pm.Model() as model:
        local = pm.HalfCauchy("local", 1, shape=columns)
        scale = scales(pm.HalfCauchy("tau", 0.1), local, pm.InverseGamma("c2", 2, 8) if regularised else 0)
        beta = pm.Normal("z", 0, scale) if centred else scale * pm.Normal("z", shape=columns)
        pm.Normal("y", x @ pm.Deterministic("beta", beta), 1, observed=y)
    tau, local = 0.1 * np.abs(rng.standard_cauchy((100_000, 1))), np.abs(rng.standard_cauchy((100_000, columns)))
    variances = scales(tau, local, 8 / rng.gamma(2, size=tau.shape)) ** 2
    cov = np.einsum("sk,ik,jk->sij", variances, x, x, optimize=True) + np.eye(rows)
    weights = special.softmax(-0.5 * (np.linalg.slogdet(cov)[1] + (solved := np.linalg.solve(cov, y)) @ y))
    values = np.c_[np.log(tau), variances[:, 0] * (solved @ x[:, 0])]
    error = np.sqrt(weights**2 @ (values - weights @ values) ** 2)
    idata = fit(model, 1500, step=blocks_of(model))
    assert_mean(np.dstack([np.log(idata.posterior["tau"]), idata.posterior["beta"][..., 0]]), weights @ values, error)
    assert az.ess(idata, var_names=["tau"])["tau"] > 400
