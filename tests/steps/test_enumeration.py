"""Discrete parameters are drawn by enumeration. Each answer is a sum over their values, in closed form."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from pymc_latent import limits
from pymc_latent.blocks.conditionals.enumeration import EnumeratedConjugateBlock
from tests.support.checks import assert_mean, assert_moments, fit, fit_with_pymc, steps_of

TIME = np.arange(24)
COUNTS = np.random.default_rng(0).poisson(np.where(TIME < 9, 3.0, 1.3))
NOISE = np.random.default_rng(1).normal(size=TIME.size)


def assert_distribution(draws, values, log_weights):
    """The draws have the mean and the sd of these weights, and take the likeliest value as often as they should."""
    values, p = np.asarray(values), special.softmax(log_weights)
    assert_moments(draws, p @ values, np.sqrt(p @ values**2 - (p @ values) ** 2))
    assert_mean(draws == values[p.argmax()], p[values == values[p.argmax()]].sum())


def log_evidence_of_counts(counts):
    """Of Poisson counts whose rate is Exponential(1), up to a constant."""
    return special.gammaln(1 + counts.sum()) - (1 + counts.sum()) * np.log(1 + counts.size)


def log_evidence_of_regression(y, *columns, noise=None):
    """Of coefficients that are N(0, 2²), by the dense covariance."""
    X = np.column_stack(columns)
    return stats.multivariate_normal(cov=4 * X @ X.T + (np.eye(len(y)) if noise is None else noise)).logpdf(y)


def switch_point(counts=COUNTS):
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 1851, 1851 + TIME[-1])
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson("y", pt.switch(switch > 1851 + TIME, early, late), observed=counts)
    return model


def assert_switch_point(idata, seen=TIME >= 0):
    before, after = ([COUNTS[seen & ((k > TIME) == side)] for k in TIME] for side in (True, False))
    logs = [log_evidence_of_counts(a) + log_evidence_of_counts(b) for a, b in zip(before, after, strict=True)]
    assert_distribution(idata.posterior["switch"] - 1851, TIME, logs)
    assert_mean(idata.posterior["early"], special.softmax(logs) @ [(1 + a.sum()) / (1 + a.size) for a in before])


@pytest.mark.filterwarnings("ignore:Data in y contains missing|invalid value encountered in cast")
def test_a_switch_point_is_enumerated_with_its_rates_integrated_out_beside_missing_counts():
    seen = ~np.isin(TIME, [3, 17])
    model = switch_point(np.where(seen, COUNTS, np.nan))
    table = pml.explain(model)
    assert [*table["step"]] == ["Gibbs", "Gibbs", "Gibbs", "MissingValues"]
    assert "enumeration of its 24 values, with 'late', 'early' integrated out" in table.loc["switch", "reason"]
    assert_switch_point(fit(model, 2000), seen)


def test_a_switch_point_is_enumerated_beside_pymcs_metropolis_which_keeps_its_variable():
    with switch_point() as model, pytest.MonkeyPatch.context() as patch:
        patch.setattr("pytensor.config.mode", "FAST_COMPILE")
        step = pm.Metropolis([model["early"]])
    assert pml.explain(model, step).loc["switch", "reason"].endswith("with 'late' integrated out")
    assert_switch_point(fit(model, 1500, step=step, cores=1))


@pytest.mark.parametrize("integrate", [[], ["early", "late"]])
def test_gibbs_picked_by_hand_enumerates_under_pymcs_sample(integrate):
    with switch_point() as model:
        steps = [pml.Gibbs(model["switch"], integrate=[model[name] for name in integrate])]
        steps += [pml.Gibbs(model["early"]), pml.Gibbs(model["late"])]
    assert_switch_point(fit_with_pymc(model, steps, 3000))


@pytest.mark.parametrize("as_vector", [False, True])
def test_two_ordered_switch_points_have_their_joint_posterior(as_vector):
    y = NOISE + np.select([TIME < 7, TIME < 16], [1.5, -0.5], 1.0)
    with pm.Model() as model:
        if as_vector:
            a, b = pm.DiscreteUniform("k", 0, TIME[-1], shape=2, initval=[5, 15])
            pm.Potential("order", pt.switch(a <= b, 0, -np.inf))
        else:
            a = pm.DiscreteUniform("a", 0, TIME[-1])
            b = pm.DiscreteUniform("b", a, TIME[-1])
        pm.Deterministic("both", pt.stack([a, b]))
        pm.Normal("y", pm.Normal("mu", 0, 2, shape=3)[1 * (a <= TIME) + (b <= TIME)], 1, observed=y)
    assert set(steps_of(model).values()) == {"Gibbs", "ConjugateNormal"}
    first, second = np.triu_indices(TIME.size)
    segments = (first[:, None] <= TIME).astype(int) + (second[:, None] <= TIME)
    logs = np.array([log_evidence_of_regression(y, np.eye(3)[segment]) for segment in segments])
    logs -= 0 if as_vector else np.log(TIME.size - first)
    draws = fit(model).posterior["both"].to_numpy()
    assert_distribution(draws[..., 0], first, logs)
    assert_distribution(draws[..., 1] - draws[..., 0], second - first, logs)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (lambda: pm.DiscreteUniform("lag", 0, 8), stats.randint(0, 9)),
        (lambda: pm.Truncated("lag", pm.Poisson.dist(3), upper=8), stats.poisson(3)),
        (lambda: pm.Categorical("lag", np.arange(1, 10) / 45), stats.rv_discrete(values=(range(9), np.r_[1:10] / 45))),
        (lambda: pm.Poisson("lag", 0.8), stats.poisson(0.8)),  # whose far values are beyond the series
    ],
)
def test_a_lag_into_a_long_series_moves_with_its_coefficient_integrated_out(prior, law):
    x, rows = np.random.default_rng(2).normal(size=80), 50 + TIME
    y = NOISE + 0.4 * (x[rows - 2] - x[rows - 4])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 2) * pt.as_tensor(x)[rows - prior()], 1, observed=y)
    assert "with 'b' integrated out" in pml.explain(model).loc["lag", "reason"]
    lags = np.arange(9)
    logs = [log_evidence_of_regression(y, x[rows - lag]) for lag in lags] + law.logpmf(lags)
    assert_distribution(fit(model, 3000).posterior["lag"], lags, logs)


def test_each_groups_switch_point_moves_with_its_own_mean_integrated_out_and_the_shared_jump_held():
    time, jumps = np.arange(6)[:, None], np.linspace(-2, 5, 141)
    y = np.random.default_rng(4).normal(size=(6, 9)) + 1.5 * (time >= 3)
    with pm.Model() as model:
        after = pm.DiscreteUniform("date", 1, 5, shape=9) <= time
        pm.Normal("y", pm.Normal("mean", shape=9) + pm.Normal("jump", 0, 2) * after, 1, observed=y)
    assert pml.explain(model).loc["date", "reason"].endswith("with 'mean' integrated out")
    residuals = y.T - jumps[:, None, None, None] * (time[1:] <= time.T)[:, None]  # (jump, date, group, time)
    logs = stats.multivariate_normal(cov=1 + np.eye(6)).logpdf(residuals)
    of_jump = special.softmax(special.logsumexp(logs, axis=1).sum(axis=1) + stats.norm(0, 2).logpdf(jumps))
    assert_mean(fit(model, 2000).posterior["date"], of_jump @ (special.softmax(logs, axis=1) * time[1:]).sum(axis=1))


def test_an_index_moves_between_regressors_whose_coefficients_differ():
    x = np.random.default_rng(2).normal(size=TIME.size)
    X, y = np.column_stack([x, -2 * x, 5 * x]), NOISE + 3 * x
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 2) * pt.as_tensor(X)[:, pm.Categorical("k", [0.2, 0.3, 0.5])], observed=y)
    logs = [log_evidence_of_regression(y, column) for column in X.T] + np.log([0.2, 0.3, 0.5])
    assert_distribution(fit(model, 1500).posterior["k"], range(3), logs)


@pytest.mark.parametrize("operations", [0, limits.ENUMERATING.most])
def test_the_date_of_a_jump_moves_with_a_path_integrated_out_whether_or_not_every_sweep_enumerates(
    operations, monkeypatch
):
    monkeypatch.setattr(limits, "ENUMERATING", replace(limits.ENUMERATING, most=operations))
    time = np.arange(40)
    y = np.random.default_rng(3).normal(size=40) + 2.0 * (time >= 25)
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", sigma=0.2, init_dist=pm.Normal.dist(0, 1), shape=40)
        pm.Normal("y", level + pm.Normal("jump", 0, 2) * (pm.DiscreteUniform("date", 1, 39) <= time), 1, observed=y)
    reason = pml.explain(model).loc["date", "reason"]
    assert "'level', 'jump' integrated out" in reason
    assert ("now and then" in reason) == (operations == 0)
    noise = np.eye(40) + 1 + 0.04 * np.minimum.outer(time, time)
    logs = [log_evidence_of_regression(y, time >= date, noise=noise) for date in time[1:]]
    assert_distribution(fit(model).posterior["date"], time[1:], logs)


def test_whole_degrees_of_freedom_are_enumerated_with_the_latent_scales_integrated_out():
    y, nu, mu = np.r_[NOISE, 4.5, -3.5], np.arange(1, 21), np.linspace(-2, 2, 401)
    with pm.Model() as model:
        pm.StudentT("y", pm.DiscreteUniform("nu", 1, 20), mu=pm.Normal("mu"), sigma=1, observed=y)
        step = pml.ConjugateNormal([model["mu"]])
    logs = stats.t(nu[:, None, None], mu[:, None]).logpdf(y).sum(axis=-1) + stats.norm.logpdf(mu)
    assert_distribution(fit(model, 2000, step=step).posterior["nu"], nu, special.logsumexp(logs, axis=1))


def test_an_unbounded_number_of_trials_moves_with_its_probability_integrated_out():
    y, trials = np.array([14, 19, 12, 17, 16]), np.arange(19, 400)
    with pm.Model() as model:
        pm.Binomial("y", pm.NegativeBinomial("n", mu=50, alpha=6), pm.Beta("p", 2, 2), observed=y)
    logs = stats.nbinom(6, 6 / 56).logpmf(trials) + np.log(special.comb(trials[:, None], y)).sum(axis=1)
    logs += special.betaln(2 + y.sum(), 2 + y.size * trials - y.sum())
    assert_distribution(fit(model).posterior["n"], trials, logs)


def test_the_self_check_finds_a_wrong_marginal(monkeypatch):
    right = EnumeratedConjugateBlock._marginal
    monkeypatch.setattr(EnumeratedConjugateBlock, "_marginal", lambda b: right(b) + 0.01 * b.moved.leaves[0])
    with switch_point() as model, pytest.raises(ValueError, match="self-check failed"):
        pml.Gibbs(model["switch"], integrate=[model["early"]])


@pytest.mark.parametrize(
    ("name", "integrate", "words"),
    [
        ("many", [], "over the limit of 64 entries"),
        ("weibull", [], "values of a DiscreteWeibull variable cannot be listed"),
        ("k", ["b"], "enters 'y', and is not Gaussian there"),
        ("rate", ["b"], "only for a discrete parameter"),
    ],
)
def test_what_cannot_be_enumerated_is_refused_with_the_cause(name, integrate, words):
    with pm.Model() as model:
        pm.DiscreteUniform("many", 0, 3, shape=65), pm.DiscreteWeibull("weibull", 0.5, 1), pm.Gamma("rate", 2, 1)
        pm.Poisson("y", pt.exp(pm.Normal("b") * (pm.DiscreteUniform("k", 0, 23) > TIME)), observed=COUNTS)
        with pytest.raises(ValueError, match=words):
            pml.Gibbs(model[name], integrate=[model[other] for other in integrate])
