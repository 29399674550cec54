"""Change points, against an enumeration of the dates of the changes with conjugate marginal likelihoods."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from pymc_latent.blocks.change_points import find_change_points
from pymc_latent.steps.compiled import binding_of
from tests.support.checks import assert_mean, fit, midpoints, steps_of

CHAINS, DRAWS = 16, 250


def left_to_right(stay, k, n):
    P = pt.diag(pt.concatenate([stay, [1.0]])) + pt.diag(1 - stay, 1)
    return pml.MarkovChain("s", P, np.eye(k)[0], shape=n)


def paths(k, n):
    """Every path (paths, n) that starts in regime 0, and the regimes' lengths (paths, k)."""
    dates = [c + (n,) * (k - 1 - len(c)) for count in range(k) for c in itertools.combinations(range(1, n), count)]
    return (np.arange(n) >= np.array(dates)[..., None]).sum(axis=1), np.diff(dates, prepend=0, append=n)


def stays_and_exits(lengths):
    return np.maximum(lengths[:, :-1] - 1, 0), lengths[:, 1:] > 0


def sums_by_regime(s, y, k):
    return np.stack([(s == j) @ y for j in range(k)], axis=1)


def assert_every_chain_has_the_modes(idata, s, logs, mode_of):
    """Each chain must come near the modes' weights, and all together within their standard error."""
    expected, drawn = special.softmax(logs) @ mode_of(s), mode_of(idata.posterior["s"].to_numpy())
    assert ((expected > 0.1) & (expected < 0.9)).all()
    assert_mean(drawn, expected)
    assert abs(drawn.mean(axis=1) - expected).max() < 4.5 * 0.5 / np.sqrt(DRAWS / 5)  # one effective draw in five


@pytest.mark.parametrize("mover", [None, pml.CompiledNUTS])
def test_a_spare_regime_is_spent_anywhere_or_never_reached_in_its_exact_share(mover):
    y, k = np.random.default_rng(0).poisson(np.repeat([30, 5], 15)), 3
    with pm.Model() as model:
        stay, rate = pm.Beta("stay", 6, 1, shape=k - 1), pm.Gamma("rate", 1, 0.05, shape=k)
        pm.Poisson("y", rate[regimes := left_to_right(stay, k, len(y))], observed=y)
    s, lengths = paths(k, len(y))
    (stays, exits), totals = stays_and_exits(lengths), sums_by_regime(s, y, k)
    logs = (special.gammaln(1 + totals) - (1 + totals) * np.log(0.05 + lengths)).sum(axis=1)
    logs += special.betaln(6 + stays, 1 + exits).sum(axis=1)
    idata = fit(model, DRAWS, chains=CHAINS, step=mover and mover([stay, rate], model, integrate=[regimes]))
    assert_every_chain_has_the_modes(idata, s, logs, lambda s: 1.0 * np.stack([s[..., 14] == 1, s[..., -1] == 2], -1))
    assert_mean(idata.posterior["rate"], special.softmax(logs) @ ((1 + totals) / (0.05 + lengths)))


@pytest.mark.parametrize("labels", [[0, 1, 2], [2, 0, 1]])
def test_too_few_regimes_leave_out_each_change_in_its_exact_share(labels):
    y, k, prior_sd = np.repeat([0, 10, 20, 30.3], 8) + np.tile([-0.5, 0.5], 16), 3, 100
    with pm.Model() as model:
        P = np.zeros((k, k))
        P[np.ix_(labels, labels)] = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
        mean = pm.Normal("mu", 0, prior_sd, shape=k)[pml.MarkovChain("s", P, np.eye(k)[labels[0]], shape=len(y))]
        pm.Normal("y", mean, pm.Uniform("sd", 0, 6), observed=y)
    assert steps_of(model)["mu"] == "CompiledMetropolis"
    s, lengths = paths(k, len(y))
    (stays, exits), totals, sd = stays_and_exits(lengths), sums_by_regime(s, y, k), midpoints(0, 6, 60)[:, None, None]
    fitted = (totals / sd**2) ** 2 / (lengths / sd**2 + prior_sd**-2) - np.log1p(lengths * (prior_sd / sd) ** 2)
    logs = special.logsumexp(fitted.sum(axis=-1) / 2 + stats.norm.logpdf(y, 0, sd).sum(axis=-1), axis=0)
    logs += (stays * np.log(0.9) + exits * np.log(0.1)).sum(axis=1)
    idata = fit(model, DRAWS, chains=CHAINS)
    assert_every_chain_has_the_modes(idata, s, logs, lambda s: 1.0 * (s[..., [4, 12]] == s[..., [12, 20]]))


def test_regimes_with_their_own_regression_and_variance_are_weighed_exactly():
    rng, k, n = np.random.default_rng(1), 3, 36
    X = np.c_[np.ones(n), rng.normal(size=n)]
    y = rng.normal((X * np.repeat([[0, 2], [3, -2]], n // 2, axis=0)).sum(axis=1))
    with pm.Model() as model:
        regimes, variance = left_to_right(pt.as_tensor([0.8, 0.8]), k, n), pm.InverseGamma("variance", 2, 2, shape=k)
        beta = pm.Normal("beta", 0, 3 * variance[:, None] ** 0.5, shape=(k, 2))
        pm.Normal("y", (X * beta[regimes]).sum(axis=1), variance[regimes] ** 0.5, observed=y)
    s, lengths = paths(k, n)
    (stays, exits), shifts = stays_and_exits(lengths), sums_by_regime(s, X * y[:, None], k)
    Q = sums_by_regime(s, (X[:, :, None] * X[:, None]).reshape(n, 4), k).reshape(-1, k, 2, 2) + np.eye(2) / 9
    squares = sums_by_regime(s, y * y, k) - (shifts * np.linalg.solve(Q, shifts[..., None])[..., 0]).sum(axis=-1)
    shape = 2 + lengths / 2
    logs = (special.gammaln(shape) - shape * np.log(2 + squares / 2) - np.linalg.slogdet(Q)[1] / 2).sum(axis=1)
    logs += (stays * np.log(0.8) + exits * np.log(0.2)).sum(axis=1)
    assert_every_chain_has_the_modes(fit(model, DRAWS, chains=CHAINS), s, logs, lambda s: 1.0 * (s[..., [14]] == 1))


SPELLINGS = {  # the means, and how many of them are one regime's own
    "independent": (lambda: pm.Normal("mu", shape=3), 3),
    "hierarchical": (lambda: pm.Normal("mu", pm.Normal("centre"), pm.HalfNormal("spread"), shape=3), 3),
    "increments": (lambda: pm.Normal("mu", shape=3).cumsum(), 1),
    "tied by their prior": (lambda: pm.MvNormal("mu", np.zeros(3), np.eye(3) + 1), 0),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_only_parameters_that_no_other_regime_feels_are_drawn_from_pools(spelling):
    declare, count = SPELLINGS[spelling]
    with pm.Model() as model:
        pm.Normal("y", declare()[left_to_right(pt.as_tensor([0.9, 0.9]), 3, 6)], 1, observed=np.arange(6.0))
    (block,) = binding_of(pml.CompiledMetropolis([model["mu"]], model, integrate=[model["s"]])).blocks
    points = find_change_points(block)
    assert (points.free.graph.descendants(points.free)[points.log_weights.ids[:, -1]].sum() if points else 0) == count


def test_a_likelihood_that_is_undefined_where_a_regime_cannot_yet_occur_rules_out_no_candidate():
    k, times = 3, np.arange(12)
    y = np.repeat([0.0, 3.0], 6) + np.tile([-0.5, 0.5], 6)
    with pm.Model() as model:
        regimes = left_to_right(pt.as_tensor([0.8, 0.8]), k, len(y))
        pm.Normal("y", pm.Normal("mu", 0, 3, shape=k)[regimes] + 0.1 * pt.log(times - regimes + 1), 1, observed=y)
    s, lengths = paths(k, len(y))
    (stays, exits), left = stays_and_exits(lengths), y - 0.1 * np.log(times - s + 1)
    totals = np.stack([((s == j) * left).sum(axis=1) for j in range(k)], axis=1)
    logs = (totals**2 / (lengths + 1 / 9) - np.log1p(9 * lengths)).sum(axis=1) / 2 - (left**2).sum(axis=1) / 2
    logs += (stays * np.log(0.8) + exits * np.log(0.2)).sum(axis=1)
    assert_mean(fit(model, 1000).posterior["mu"], special.softmax(logs) @ (totals / (lengths + 1 / 9)))


def test_a_step_that_must_be_reversible_goes_without_the_pools():
    with pm.Model():
        mu = pm.Normal("mu", shape=3)
        pm.Normal("y", mu[regimes := left_to_right(pt.as_tensor([0.9, 0.9]), 3, 6)], 1, observed=np.arange(6.0))
        step = pml.CompiledMetropolis([mu], integrate=[regimes])
        assert not step.reversible
        pml.RestrictedGibbs([step], mu[0] < mu[1])
    assert step.reversible
