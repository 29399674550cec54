"""Markov chains and mixtures, against enumeration of all paths, statsmodels and quadrature."""

import itertools

import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import pymc_latent as pml
from cases.references import CASES, REFERENCES, gdp_growth
from tests.support.checks import (
    QUIET,
    assert_mean,
    assert_moments,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
    steps_of,
)

matplotlib.use("Agg")
Y = np.array([0.3, -1.2, 1.9, 2.4, 0.1, 1.5])
P = np.array([[0.7, 0.3], [0.4, 0.6]])
THREE = np.array([[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]])
VARYING = special.softmax(np.random.default_rng(0).normal(size=(5, 2, 2)), -1)
MEANS = np.array([0.0, 1.5, 0.7])


def all_paths(P, first):
    """(paths, 6) and their log-probabilities."""
    s = np.array(list(itertools.product(range(len(first)), repeat=6)))
    with np.errstate(divide="ignore"):
        return s, np.log(
            np.array(first)[s[:, 0]] * np.broadcast_to(P, (5, *P.shape[-2:]))[range(5), s[:, :-1], s[:, 1:]].prod(1)
        )


def hamilton(m):
    """The means of y[2:], given the regimes' means over time."""
    return m[..., 2:] + 0.5 * (Y[1:-1] - m[..., 1:-1]) - 0.3 * (Y[:-2] - m[..., :-2])


CHAINS = {
    "given start": (P, [0.2, 0.8], [0.2, 0.8]),
    "stationary": (P, "stationary", [4 / 7, 3 / 7]),
    "varying": (VARYING, None, [0.5, 0.5]),
    "left to right": (THREE, [1, 0, 0], [1, 0, 0]),
}


@pytest.mark.parametrize("chain", CHAINS)
def test_the_density_and_the_draws_are_those_of_the_chain(chain):
    P, init, first = CHAINS[chain]
    (s, logs), dist = all_paths(P, first), pml.MarkovChain.dist(P, init, shape=6)
    np.testing.assert_allclose(pm.logp(dist, s).eval(mode="FAST_COMPILE"), logs, atol=1e-12)
    assert pm.logp(dist, [0, 0, 0, 0, 0, 3]).eval(mode="FAST_COMPILE") == -np.inf
    draws = pm.draw(pml.MarkovChain.dist(P, init, shape=(4000, 6)), random_seed=1, mode="FAST_COMPILE")
    assert_mean(
        (draws[:, 1:] * (1 + draws[:, :-1]) + draws[:, :1])[None],
        np.exp(logs) @ (s[:, 1:] * (1 + s[:, :-1]) + s[:, :1]),
    )


@pytest.mark.parametrize("lagged", [False, True])
@pytest.mark.parametrize("chain", CHAINS)
def test_states_are_drawn_jointly_from_their_posterior(chain, lagged):
    P, init, first = CHAINS[chain]
    mean, y = (hamilton, Y[2:]) if lagged else (lambda m: m, Y)
    with pm.Model() as model:
        pm.Logistic("y", mean(pt.as_tensor(MEANS)[pml.MarkovChain("s", P, init, shape=6)]), 0.7, observed=y)
    assert steps_of(model) == {"s": "DiscreteFFBS"}
    s, logs = all_paths(P, first)
    weights = special.softmax(logs + stats.logistic.logpdf(y, mean(MEANS[s]), 0.7).sum(1))
    draws = fit(model).posterior["s"].to_numpy()
    assert_mean(draws[..., 1:] * (1 + draws[..., :-1]), weights @ (s[:, 1:] * (1 + s[:, :-1])))


def test_a_state_that_is_long_all_but_impossible_is_not_lost():
    y = np.r_[0, np.full(40, 10.0), np.zeros(41)]  # each value favours its own regime by 50 in log-density
    with pm.Model() as model:
        pm.Normal("y", 10.0 * pml.MarkovChain("s", [[0.9, 0.1], [0, 1]], [1, 0], shape=82), 1, observed=y)
    assert not fit(model, 200).posterior["s"].any()


@pytest.mark.parametrize("mover", [None, pml.CompiledMetropolis, "beside PyMC"])
def test_parameters_move_with_the_states_summed_out(mover):
    with pm.Model() as model:
        stay, mu = pm.Beta("stay", 3, 2), pm.Normal("mu", 1, 1)
        s = pml.MarkovChain("s", pt.stack([[stay, 1 - stay], [0.4, 0.6]]), "stationary", shape=6)
        pm.Normal("y", hamilton(mu * s), 0.8, observed=Y[2:])

    @np.vectorize
    def log_density(stay, mu):
        s, logs = all_paths(np.array([[stay, 1 - stay], [0.4, 0.6]]), np.array([0.4, 1 - stay]) / (1.4 - stay))
        return (
            special.logsumexp(logs - ((Y[2:] - hamilton(mu * s)) ** 2).sum(1) / 1.28)
            + np.log(stay**2 * (1 - stay))
            - (mu - 1) ** 2 / 2
        )

    if mover == "beside PyMC":
        idata = fit_with_pymc(model, [pml.DiscreteFFBS([s], model), pm.Slice([stay, mu], model=model)], 4000)
    else:
        idata = fit(model, step=mover and mover([stay, mu], model, integrate=[s]))
        assert "'s' summed out" in pml.explain(model).loc["mu", "reason"]
    for name, moments in zip(
        ("stay", "mu"), grid_moments(log_density, midpoints(0, 1, 40), midpoints(-4, 5, 60)), strict=True
    ):
        assert_moments(idata.posterior[name], *moments)


def test_a_mixture_with_dirichlet_weights_agrees_with_quadrature():
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", [2, 1]), shape=6)
        pm.Normal("y", pt.stack([0, pm.Normal("mu", 2, 1)])[z], 0.6, observed=Y)

    def log_density(w, mu):
        parts = w * stats.norm.pdf(Y[:, None, None], 0, 0.6) + (1 - w) * stats.norm.pdf(Y[:, None, None], mu, 0.6)
        return np.log(parts).sum(0) + np.log(w) - (mu - 2) ** 2 / 2

    assert "'z' summed out" in pml.explain(model).loc["w", "reason"]
    (w, mu), posterior = grid_moments(log_density, midpoints(0, 1), midpoints(-3, 6)), fit(model).posterior
    assert_moments(posterior["w"][..., 0], *w)
    assert_moments(posterior["mu"], *mu)


@pytest.mark.parametrize("switched", ["variance", "drift"])
def test_a_chain_may_switch_a_path(switched):
    sds, drifts = (
        (np.array([0.3, 1.5]), np.zeros(2)) if switched == "variance" else (np.full(2, 0.5), np.array([-0.4, 0.6]))
    )
    with pm.Model() as model:
        s = pml.MarkovChain("s", P, shape=6)
        pm.Normal(
            "y", pt.cumsum(pt.as_tensor(drifts)[s] + pt.as_tensor(sds)[s] * pm.Normal("z", shape=6)), 0.6, observed=Y
        )
    assert steps_of(model) == {"s": "DiscreteFFBS", "z": "FFBS"}
    s, logs = all_paths(P, [0.5, 0.5])
    logs += [
        stats.multivariate_normal(drifts[k].cumsum(), np.tri(6) * sds[k] ** 2 @ np.tri(6).T + 0.36 * np.eye(6)).logpdf(
            Y
        )
        for k in s
    ]
    assert_mean(fit(model, 10_000).posterior["s"], special.softmax(logs) @ s)


@pytest.mark.parametrize("regimes", [2, 3])
def test_the_regimes_of_a_drift_move_though_the_path_would_give_them_away(regimes):
    chain, drifts = (P, np.array([0.0, 0.5])) if regimes == 2 else (np.eye(3) * 0.4 + 0.2, np.array([-0.5, 0, 0.5]))
    with pm.Model() as model:
        s = pml.MarkovChain("s", chain, shape=6)
        steps = pm.Normal("e", pt.as_tensor(drifts)[s], 0.001)
        pm.Normal("y", pm.Normal("start") + steps.cumsum(), 1, observed=Y)
    s, logs = all_paths(chain, np.ones(regimes) / regimes)
    cov = 1 + 0.001**2 * np.tri(6) @ np.tri(6).T + np.eye(6)
    weights = special.softmax(logs + stats.multivariate_normal(cov=cov).logpdf(Y - drifts[s].cumsum(1)))
    draws = fit(model, 6000).posterior["s"].to_numpy()
    assert_mean(draws[..., 1:] * (1 + draws[..., :-1]), weights @ (s[:, 1:] * (1 + s[:, :-1])))
    assert (np.diff(draws, axis=1) != 0).any(-1).mean() > 0.5


@pytest.mark.parametrize("lean", [0.0, 0.1])
def test_each_labelling_has_its_share_unless_the_model_cannot_tell_them_apart(lean):
    y = np.repeat([-3.0, 3.0], 20)
    with pm.Model() as model:
        s = pml.MarkovChain("s", pm.Dirichlet("P", np.ones((2, 2))), shape=40)
        pm.Normal("y", pm.Normal("mu", [-lean, lean], 1)[s], 0.3, observed=y)
    ascending = 1.0 * (np.diff(fit(model).posterior["mu"])[..., 0] > 0)
    if lean:  # the regimes are certain, and each mean of 20 values is normal about its prior mean
        assert_mean(ascending, special.expit(12 * lean / (1 + 0.3**2 / 20)))
    else:
        assert not np.ptp(ascending, axis=1).any()


def test_the_scales_of_a_switched_path_leave_the_wrong_labels():
    rng = np.random.default_rng(0)
    y = (np.repeat([0.1, 1.5, 0.1, 1.5], 30) * rng.normal(size=120)).cumsum() + 0.05 * rng.normal(size=120)
    with pm.Model() as model:
        s = pml.MarkovChain("s", [[0.95, 0.05], [0.05, 0.95]], shape=120)
        pm.Normal("y", pm.Normal("e", 0, pm.LogNormal("sd", [-2, 0.5], 0.5)[s]).cumsum(), 0.05, observed=y)
    assert (np.diff(fit(model, 200, initvals={"sd": [1.5, 0.1]}).posterior["sd"]) > 0).all()


def test_a_regime_may_rule_an_outcome_out():
    y = np.array([0, 0, 3, 0, 2, 0])
    with pm.Model() as model:
        pm.Poisson("y", 1.5 * pml.MarkovChain("s", P, shape=6), observed=y)
    s, logs = all_paths(P, [0.5, 0.5])
    draws = fit(model, initvals={"s": np.ones(6, int)}).posterior["s"].to_numpy()
    assert_mean(draws[..., y == 0], special.softmax(logs + stats.poisson.logpmf(y, 1.5 * s).sum(1)) @ s[:, y == 0])


def test_an_observed_state_that_the_chain_lacks_is_named():
    with pm.Model() as model:
        pml.MarkovChain("s", pm.Dirichlet("P", np.ones((2, 2))), observed=[1, 1, 2, 2, 1])
    with pytest.raises(ValueError, match="value 2 at position 2, where the states are 0 to 1"):
        fit(model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0.5, 0.6], [0.5, 0.5]],), "Each row of P must be probabilities"),
        ((np.ones((2, 3)) / 3,), r"P must have shape \(k, k\)"),
        ((VARYING[:4],), "P has 4 transitions, but 6 times need 5"),
        ((P, [1, 0, 0]), "one probability for each of the 2 states"),
        ((P, "steady"), "'stationary', not 'steady'"),
    ],
)
def test_an_invalid_chain_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pml.MarkovChain.dist(*arguments, shape=6)


def test_the_probabilities_of_regimes_in_us_growth_are_the_references():
    posterior, dates = fit(CASES["switching_gdp"]()).posterior, gdp_growth().index
    for quarter, expected in REFERENCES["switching_gdp"]["probability_of_regime_1"].items():
        assert abs(posterior["s"][..., dates.get_loc(quarter)].mean() - expected) < 0.03  # it has two decimals


STICKY = np.array([[0.9, 0.1], [0.2, 0.8]])
FIXED = {"transition": STICKY, "intercept": [0.2, 1.0], "rho": [[0.5], [0.1]], "beta": [0.3], "sigma2": [0.4, 1.3]}


def fixed_factory(y, x):
    return pml.models.markov_switching(y, 2, 1, x, ("intercept", "rho", "sigma2"), **FIXED)


def test_the_factory_has_the_likelihood_and_the_smoother_of_statsmodels_and_forecasts_from_them():
    y, x = gdp_growth().iloc[:40], np.random.default_rng(0).normal(size=(42, 1))
    model = fixed_factory(y, x[:40])
    peer = MarkovRegression(
        y.to_numpy()[1:], 2, exog=np.c_[y[:-1], x[1:40]], switching_exog=[True, False], switching_variance=True
    )
    # Its start is the law two steps before the first observation.
    peer.initialize_known(np.linalg.solve((STICKY @ STICKY).T, [0.5, 0.5]))
    smooth = peer.smooth([0.9, 0.2, 0.2, 1.0, 0.5, 0.1, 0.3, 0.4, 1.3])
    idata, chances = fit(model), smooth.smoothed_marginal_probabilities
    assert pml.log_evidence(idata, model=model).value == pytest.approx(smooth.llf)
    assert_mean(idata.posterior["regime"][..., ::5], chances[::5, 1])
    ahead, next_chances = pml.forecast(idata, 2, model=model, X=x[40:], random_seed=1).predictions, chances[-1] @ STICKY
    means = np.array([0.2 + 0.5 * y.iloc[-1], 1 + 0.1 * y.iloc[-1]]) + 0.3 * x[40]
    assert_mean(ahead["regime"], [next_chances[1], (next_chances @ STICKY)[1]])
    assert_mean(ahead["y"][..., 0], next_chances @ means)
    assert_mean(ahead["y"][..., 0] ** 2, next_chances @ (means**2 + FIXED["sigma2"]))
    heights = pml.plots.regimes(idata).collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(float((idata.posterior["regime"] == 0).mean(("chain", "draw")).max()))
    np.testing.assert_allclose(pml.one_step_ahead(idata, model=model).log_likelihood["y"][0, 0], smooth.llf_obs)


def test_a_plain_chain_is_forecast_with_the_future_of_its_regressors():
    with pm.Model() as model:
        leave = pm.math.sigmoid(pm.Data("x", np.zeros(5)))
        s = pml.MarkovChain("s", pt.stack([[1 - leave, leave], [leave, 1 - leave]]).transpose(2, 0, 1), shape=6)
        pm.Normal("y", 10.0 * s, 0.1, observed=[0, 0, 0, 10, 10, 10])
    ahead = pml.forecast(fit(model, 50), 3, model=model, X={"x": [50, 50, -50]}).predictions
    assert (ahead["s"] == [0, 1, 1]).all() and np.allclose(ahead["y"], [0, 10, 10], atol=1)


def test_the_evidence_of_ordered_regimes_is_that_of_sampling_their_prior():
    rng = np.random.default_rng(0)
    model = pml.models.markov_switching(Y, switching="sigma2", intercept=0.5, sigma2=pm.InverseGamma.dist(3, 3))
    idata = fit(model)
    assert (idata.posterior["sigma2"].diff("state") > 0).all()
    sd, stay, alpha = np.sqrt(3 / rng.gamma(3, size=(200_000, 2))), rng.beta(8, 2, (200_000, 2)), 0.5
    for t, y in enumerate(Y):
        alpha = (alpha * stay + (alpha * (1 - stay))[:, ::-1] if t else alpha) * stats.norm.pdf(y, 0.5, sd)
    found, likelihoods = pml.log_evidence(idata, model=model, random_seed=1), alpha.sum(1)
    error = np.hypot(found.se, likelihoods.std() / likelihoods.mean() / len(sd) ** 0.5)
    assert abs(found.value - np.log(likelihoods.mean())) < 4.5 * error < 0.1


@pytest.mark.thorough
def test_the_evidence_prefers_two_regimes_in_us_growth_and_a_backtest_runs():
    y, evidence = gdp_growth(), []
    for regimes in (1, 2):
        model = pml.models.markov_switching(y, regimes)
        evidence.append(pml.log_evidence(fit(model, 1000), model=model, random_seed=1).value)
    assert evidence[1] > evidence[0] + 5
    scores = pml.backtest(pml.models.markov_switching, y, start=len(y) - 2, draws=200, tune=200, random_seed=1, **QUIET)
    assert isinstance(scores, pd.DataFrame) and len(scores) == 2 and np.isfinite(scores["log_score"]).all()
