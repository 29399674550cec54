"""Spike-and-slab against enumeration, and local scales against importance sampling and quadrature."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from pymc_latent.steps.compiled import reasons_for
from tests.support.checks import assert_mean, assert_moments, blocks_of, fit, midpoints, steps_of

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


def half_cauchy(rng, *shape):
    return np.abs(rng.standard_cauchy(shape))


# Each gives the prior sds from the global scale and `draw(name, family, *parameters)`, which makes local scales.
LOCAL_PRIORS = {
    "horseshoe": lambda tau, draw: tau * draw("local", "HalfCauchy", 1.0),
    "nested": lambda tau, draw: draw("local", "HalfCauchy", tau),
    "normal-gamma": lambda tau, draw: 3 * tau * draw("local", "Gamma", 0.3, 1.0) ** 0.5,
    "two factors": lambda tau, draw: tau * draw("local", "HalfCauchy", 1.0) * draw("other", "Beta", 2.0, 1.0),
}


@pytest.mark.parametrize(
    ("prior", "centred", "mean"),
    [("horseshoe", False, 0.5), ("nested", True, 0.3), ("normal-gamma", False, 0.0), ("two factors", True, 0.0)],
)
def test_local_scales_of_correlated_regressors_agree_with_importance_sampling(prior, centred, mean):
    rng, (rows, columns), count = np.random.default_rng(3), (8, 10), 100_000
    x = 2 * (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))) + 1
    y = x[:, 0] - x[:, 1] + 3 + rng.normal(size=rows)
    with pm.Model() as model:
        scale = LOCAL_PRIORS[prior](
            pm.HalfCauchy("tau", 0.3), lambda name, family, *values: getattr(pm, family)(name, *values, shape=columns)
        )
        beta = pm.Normal("z", mean, scale) if centred else scale * pm.Normal("z", mean, shape=columns)
        fitted = pm.Normal("a", 0, 3) + x @ pm.Deterministic("beta", beta)
        pm.Normal("y", fitted, pm.LogNormal("sigma", 0, 0.4), observed=y)
    assert "one at a time" in pml.explain(model).loc["local", "reason"]

    draws = {
        "HalfCauchy": lambda scale: scale * half_cauchy(rng, count, columns),
        "Gamma": lambda shape, rate: rng.gamma(shape, 1 / rate, (count, columns)),
        "Beta": lambda a, b: rng.beta(a, b, (count, columns)),
    }
    tau, sigma = 0.3 * half_cauchy(rng, count, 1), rng.lognormal(0, 0.4, (count, 1))
    sds = LOCAL_PRIORS[prior](tau, lambda _, family, *values: draws[family](*values))
    means = mean * (np.ones_like(sds) if centred else sds)
    cov = np.einsum("sk,ik,jk->sij", sds**2, x, x, optimize=True) + 9 + sigma[..., None] ** 2 * np.eye(rows)
    solved = np.linalg.solve(cov, (miss := y - means @ x.T)[..., None])[..., 0]
    weights = special.softmax(-0.5 * (np.linalg.slogdet(cov)[1] + (solved * miss).sum(axis=1)))
    values = np.c_[np.log(tau), np.log(tau) ** 2, sigma, 9 * solved.sum(axis=1), (means + sds**2 * (solved @ x))[:, :3]]
    error = np.sqrt(weights**2 @ (values - weights @ values) ** 2)
    found = fit(model, 10_000).posterior
    log_tau = np.log(found["tau"])
    drawn = np.dstack([log_tau, log_tau**2, found["sigma"], found["a"], found["beta"][..., :3]])
    assert_mean(drawn, weights @ values, error)


def test_the_global_scale_of_many_orthogonal_regressors_agrees_with_quadrature_and_mixes_well():
    rng, k = np.random.default_rng(0), 80
    x = np.linalg.qr(rng.normal(size=(100, k)))[0]
    y = x[:, :3] @ [300, -8, 4] + rng.normal(size=100)
    with pm.Model() as model:
        tau, local = pm.HalfCauchy("tau", 1), pm.HalfCauchy("local", 1, shape=k)
        pm.Normal("y", x @ pm.Deterministic("beta", tau * local * (z := pm.Normal("z", shape=k))), 1, observed=y)
    log_tau, log_local = midpoints(-5, 2, 70), midpoints(-12, 14, 260)
    variances = np.exp(2 * (log_tau[:, None, None] + log_local))
    each = stats.norm.pdf((y @ x)[:, None], 0, np.sqrt(1 + variances)) / np.cosh(log_local)  # (tau, k, local)
    weights = special.softmax(np.log(each.sum(axis=-1)).sum(axis=-1) - np.log(np.cosh(log_tau)))
    shrunk = (y @ x) * (weights @ ((each * variances / (1 + variances)).sum(axis=-1) / each.sum(axis=-1)))
    found = fit(model, step=pml.CompiledMetropolis([tau, local], model, integrate=[z])).posterior
    centre = weights @ log_tau
    assert_moments(np.log(found["tau"]), centre, np.sqrt(weights @ (log_tau - centre) ** 2))
    assert_mean(found["beta"][..., :6], shrunk[:6])
    assert az.ess(found, var_names=["tau"])["tau"] > 0.4 * found["tau"].size


WIDE = np.random.default_rng(0).normal(size=(30, 12))
NOT_LOCAL = {  # the mean and the sd of the data, from the local scales and standard normals
    "two coefficients": lambda local, z: (WIDE @ (local[np.minimum(np.arange(12), 10)] * z), 1),
    "neighbours": lambda local, z: (WIDE @ ((local + local[::-1]) * z), 1),
    "the mean too": lambda local, z: (WIDE @ (local * z) + local[0], 1),
    "the noise too": lambda local, z: (WIDE @ (local * z), 1 + local[0]),
    "not in proportion": lambda local, z: ((WIDE + local) @ z, 1),
    "nearly collinear": lambda local, z: ((WIDE + 1e6) @ (local * z), 1),
}


@pytest.mark.parametrize("use", NOT_LOCAL)
def test_scales_that_do_more_are_not_drawn_one_at_a_time(use):
    with pm.Model() as model:
        local, z = pm.HalfCauchy("local", 1, shape=12), pm.Normal("z", shape=12)
        pm.Normal("y", *NOT_LOCAL[use](local, z), observed=WIDE[:, 0])
    step = pml.CompiledMetropolis([local], model, integrate=[z])
    assert "one at a time" not in reasons_for(step)["local"]
