import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_latent import montecarlo as mc
from pymc_latent.montecarlo.mode import fit_mode

COUNTS = np.array([3, 1, 4, 1, 5])
RATE = stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + COUNTS.size))


def follows(result, law, name="x"):
    return stats.kstest(result.posterior[name].values.ravel(), law.cdf).pvalue > 0.001


def normal(x):
    return -(x**2) / 2


@pytest.fixture(scope="module")
def poisson():
    with pm.Model(coords={"unit": ["day", "week"]}) as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("expected", rate * np.array([1, 7]), dims="unit")
        pm.Poisson("y", rate, observed=COUNTS)
    return model


@pytest.mark.parametrize(
    ("logp", "support", "law"),
    [
        (lambda x: -np.log1p(x**2), None, stats.cauchy()),
        (lambda x: normal((x - 3e6) / 10) - 5000, None, stats.norm(3e6, 10)),
        (lambda x: normal(x / 1e-6), None, stats.norm(0, 1e-6)),
        (lambda x: -np.log(x * (1 - x)) / 2, (0, 1), stats.beta(0.5, 0.5)),
        (lambda x: -0.9 * np.log(x), (0, 1), stats.beta(0.1, 1)),
        (lambda x: np.where(x < 2, 0, -np.inf), (0, np.inf), stats.uniform(0, 2)),
        (lambda x: -0.85 * np.log1p(x**2 / 0.7), None, stats.t(0.7)),
        (normal, (40, np.inf), stats.truncnorm(40, np.inf)),
        (normal, (-np.inf, -9), stats.truncnorm(-np.inf, -9)),
        (lambda x: np.where(x > 0, -x, -np.inf), None, stats.expon()),
    ],
)
def test_inversion_returns_the_quantiles_of_its_uniforms(logp, support, law):
    draws = mc.inversion(logp, 500, support=support, random_seed=1).posterior["x"].values[0]
    np.testing.assert_allclose(law.cdf(draws), np.random.default_rng(1).random(500), atol=1e-6)


def beta(a, b):
    return lambda x: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)


@pytest.mark.parametrize(
    ("logp", "support", "message"),
    [
        (beta(0.01, 0.01), (0, 1), "than floating point can resolve"),
        (beta(3, 0.1), (0, 1), "upper end of the support than"),
        (lambda x: -0.999 * np.log(x) - x, (0, np.inf), "lower end of the support than"),
        (lambda x: -0.9 * np.log(x - 5) - x, (5, np.inf), "lower end of the support than"),
        (lambda x: -1.001 * np.log(x), (1, np.inf), "upper end of the support than"),
        (beta(0, 5), (0, 1), "improper"),
        (beta(5, 0), (0, 1), "improper"),
        (beta(-0.5, 2), (0, 1), "improper"),
        (lambda x: -np.log(x), (1, np.inf), "improper"),
        (lambda x: -np.log1p(x**2) / 2, (-np.inf, 0), "improper"),
        (lambda x: -np.log1p(x**2) / 2, None, "improper"),
    ],
)
def test_inversion_refuses_mass_that_floating_point_cannot_reach(logp, support, message):
    with pytest.raises(ValueError, match=message):
        mc.inversion(logp, support=support)


def test_inversion_of_a_model_refuses_mass_that_underflows():
    with pm.Model(), pytest.raises(ValueError, match="lower end of the support than"):
        x = pm.HalfFlat("x")
        pm.Potential("pole", pm.math.switch(x > 0, -0.999 * pm.math.log(x) - x, -np.inf))
        mc.inversion()


def test_draws_that_round_onto_a_bound_of_the_proposal_are_refused_only_if_they_have_weight():
    proposal = stats.beta(0.05, 0.05)
    with pytest.raises(ValueError, match="round onto a bound"):
        mc.importance_sampling(lambda x: np.where(x < 1, beta(0.06, 0.06)(x), -np.inf), proposal=proposal)
    found = mc.importance_sampling(beta(2, 2), 20_000, proposal=proposal, random_seed=1).log_normalizer
    assert abs(found.value - special.betaln(2, 2)) < 4 * found.se


def test_an_angle_is_integrated_over_one_turn():
    with pm.Model():
        pm.VonMises("x", 3.0, 1.0)
        found = mc.importance_sampling(draws=4000, random_seed=1).log_normalizer
        results = [mc.inversion(random_seed=1), mc.accept_reject(random_seed=1)]
    assert abs(found.value) < 4 * found.se < 0.05
    law = stats.vonmises(1.0, loc=3.0)
    for result in results:
        shares = law.cdf(result.posterior["x"].values[0]) - law.cdf(-np.pi)
        assert stats.kstest(shares, "uniform").pvalue > 0.001


def test_a_proposal_is_refused_where_its_bound_is_passed_only_away_from_the_start():
    with pm.Model(), pytest.raises(ValueError, match="stops at"):
        x, y = (pm.Normal(name) for name in "xy")
        pm.Potential("band", pm.math.switch(abs(x - y) < 1, 0, -np.inf))
        mc.importance_sampling(proposal=stats.uniform(-2, 4))


def test_inversion_refuses_to_drop_a_distant_mode():
    with pytest.raises(ValueError, match="of the mass lies beyond"):
        mc.inversion(lambda x: np.logaddexp(normal(x), normal(x - 60)))


def test_inversion_of_a_model_follows_the_conjugate_posterior(poisson):
    with poisson:
        result = mc.inversion(draws=4000, random_seed=1)
    assert follows(result, RATE, "rate")
    np.testing.assert_allclose(result.posterior["expected"].sel(unit="week"), 7 * result.posterior["rate"])
    assert list(az.summary(result, kind="stats").index) == ["rate", "expected[day]", "expected[week]"]


@pytest.mark.parametrize("given", [True, False])
def test_accept_reject_follows_the_target_at_the_theoretical_rate(given):
    # A normal kernel over a Cauchy density peaks at x = ±1.
    peak = np.log(2 * np.pi) - 0.5
    bound = peak if given else None
    result = mc.accept_reject(normal, 20_000, proposal=stats.cauchy(), log_bound=bound, random_seed=1)
    assert follows(result, stats.norm())
    attrs = result.posterior.attrs
    assert peak <= attrs["log_bound"] < peak + 0.011
    rate = np.sqrt(2 * np.pi) / np.exp(attrs["log_bound"])
    assert abs(attrs["acceptance_rate"] - rate) < 4 * rate * np.sqrt((1 - rate) / 20_000)


def test_accept_reject_in_two_dimensions():
    law = stats.multivariate_normal([1, -1], [[1, 0.8], [0.8, 1]])
    result = mc.accept_reject(law.logpdf, 4000, proposal=stats.multivariate_t([0, 0], df=3), random_seed=1)
    difference = result.posterior["x"].values[0] @ [1, -1]
    assert stats.kstest(difference, stats.norm(2, np.sqrt(0.4)).cdf).pvalue > 0.001


def test_accept_reject_of_a_model_follows_the_conjugate_posterior(poisson):
    result = mc.accept_reject(poisson, 4000, random_seed=1)
    assert follows(result, RATE, "rate")
    assert result.posterior.attrs["acceptance_rate"] > 0.7


def test_importance_errors_match_the_spread_of_repeated_runs():
    runs = [
        mc.importance_sampling(lambda x: normal(x - 1) - 3000, proposal=stats.t(3), random_seed=seed)
        for seed in range(200)
    ]
    for estimates, truth in [
        ([run.expect(lambda values: values["x"] ** 2) for run in runs], 2),
        ([run.log_normalizer for run in runs], np.log(2 * np.pi) / 2 - 3000),
    ]:
        scores = np.array([(estimate.value - truth) / estimate.se for estimate in estimates])
        assert abs(scores.mean()) < 4 / np.sqrt(200)
        assert abs(scores.std() - 1) < 4 / np.sqrt(400)


def test_importance_diagnostics_match_their_closed_forms():
    # Under a unit exponential proposal, a target of rate r gives weights with Pareto shape 1 - r.
    with pytest.warns(UserWarning, match="Pareto k"):
        heavy = mc.importance_sampling(lambda x: -0.05 * x, 100_000, proposal=stats.expon(), random_seed=1)
    assert abs(heavy.pareto_k - 0.95) < 4 * 1.95 / np.sqrt(3 * np.sqrt(100_000))
    # At rate 2 the weights are uniform on (0, 2), and ESS / n has mean 3/4 and variance 3 / (40 n).
    light = mc.importance_sampling(lambda x: -2 * x, 100_000, proposal=stats.expon(), random_seed=1)
    assert light.pareto_k < 0
    assert abs(light.ess / 100_000 - 0.75) < 4 * np.sqrt(3 / 40 / 100_000)


def test_equal_weights_raise_no_alarm_and_zero_weights_count_in_the_integral():
    half = mc.importance_sampling(
        lambda x: np.where(x > 0, normal(x), -np.inf), 4000, proposal=stats.norm(), random_seed=1
    )
    assert half.pareto_k == -np.inf
    assert abs(half.log_normalizer.value - np.log(np.pi / 2) / 2) < 4 * half.log_normalizer.se


def test_importance_sampling_of_a_model_finds_its_posterior_and_evidence(poisson):
    weighted = mc.importance_sampling(poisson, 4000, random_seed=1)
    week = weighted.summary().loc["expected[week]"]
    assert abs(week["mean"] - 7 * RATE.mean()) < 4 * week["mcse_mean"]
    assert abs(week["sd"] / (7 * RATE.std()) - 1) < 4 / np.sqrt(2 * weighted.ess)
    evidence = special.gammaln(16) - 16 * np.log(6) - special.gammaln(COUNTS + 1).sum()
    assert abs(weighted.log_normalizer.value - evidence) < 4 * weighted.log_normalizer.se


def test_weighted_draws_open_in_arviz_only_once_resampled():
    weighted = mc.importance_sampling(normal, 50_000, proposal=stats.norm(1, 2), random_seed=1)
    with pytest.raises((ValueError, TypeError)):
        az.summary(weighted)
    resampled = weighted.resample(2000, random_seed=1)
    assert follows(resampled, stats.norm())
    assert list(az.summary(resampled, kind="stats").index) == ["x"]


def test_the_mode_search_recovers_a_correlated_normal_in_mixed_units():
    units, correlation = np.array([1e-6, 1, 1e6]), 0.99 + 0.01 * np.eye(3)
    law = stats.multivariate_normal([30, -20, 10], correlation)
    mode, root = fit_mode(lambda x: law.logpdf(x / units), np.zeros(3))
    np.testing.assert_allclose(mode / units, law.mean, atol=0.01)
    whitened = np.linalg.solve(np.linalg.cholesky(correlation), root / units[:, None])
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(3), atol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.accept_reject(normal, proposal=stats.cauchy(), log_bound=1.2), "bound is broken"),
        (lambda: mc.accept_reject(stats.cauchy.logpdf, proposal=stats.norm()), "lighter tails"),
        (lambda: mc.accept_reject(normal), "needs a `proposal`"),
        (lambda: mc.accept_reject(normal, proposal=stats.poisson(1)), "frozen continuous"),
        (lambda: mc.accept_reject(normal, 0), "`draws` must be a positive integer"),
        (lambda: mc.importance_sampling(np.log, proposal=stats.norm()), "is nan at"),
        (lambda: mc.importance_sampling(np.sum, proposal=stats.norm()), "one value per point"),
        (lambda: mc.importance_sampling(stats.expon(99).logpdf, proposal=stats.norm()), "misses it"),
        (lambda: mc.inversion(np.zeros_like), "improper"),
        (lambda: mc.inversion(normal, support=(1, 0)), "lower < upper"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_positive_proposal_is_refused_for_a_log_transformed_variable(poisson):
    with pytest.raises(ValueError, match="stops at 0, but the density of 'rate_log__' goes on"):
        mc.importance_sampling(poisson, proposal=stats.gamma(3))


def test_a_discrete_variable_is_refused_by_name():
    with pm.Model():
        pm.Poisson("k", 3)
        with pytest.raises(ValueError, match="'k': it is discrete"):
            mc.accept_reject()
