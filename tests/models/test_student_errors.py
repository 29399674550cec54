"""Student-t errors in regimes, VARs and factor volatility, against SciPy's densities and weighted prior draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import pymc_latent as pml
from pymc_latent import models
from pymc_latent._compat import to_groups
from pymc_latent.blocks.covariances import CovarianceBlock
from tests.models.factory_cases import NOISE, PANEL
from tests.results.forecast_tools import assert_follows, predict, repeated
from tests.support.checks import assert_mean, fit, midpoints, steps_of

COUNT = 300_000  # of the prior's draws
SCALE = np.array([[1.0, 0.6], [0.6, 1.5]])
Y = np.array([[0.3, -0.2], [-0.8, 0.4], [0.9, 1.2], [0.1, -0.6], [-0.4, -0.5], [0.2, 0.9], [5.0, -4.0]])
LAGS, NOW = Y[:-1], Y[1:]
SEVERAL = {"markov_switching": NOISE, "var": PANEL, "factor_volatility": PANEL}


def assert_weighted(posterior, prior, log_weights):
    """Compare bounded functions of each variable with those of the prior's draws, weighted by the likelihood."""
    weights = softmax(log_weights)
    assert 1 / (weights @ weights) > 2000
    for name, values in prior.items():
        values = values.reshape(len(weights), -1)
        draws = posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1)
        centre, spread = np.median(values, axis=0), stats.iqr(values, axis=0)
        for power in (1, 2):
            ours, theirs = (np.tanh((x - centre) / spread) ** power for x in (draws, values))
            mean = weights @ theirs
            assert_mean(ours, mean, np.sqrt(weights**2 @ (theirs - mean) ** 2))


def assert_compiled(model, step=None):
    assert all(hasattr(pml, name) for name in steps_of(model, step).values())


def vector_log_density(errors, scale, nu):
    """Of errors (draws, n, p), under scale matrices (draws, p, p) and degrees of freedom (draws,)."""
    p, nu = errors.shape[-1], nu[:, None]
    squares = (errors @ np.linalg.inv(scale) * errors).sum(axis=-1)
    constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * np.log(nu * np.pi)
    return (constant - np.linalg.slogdet(scale)[1][:, None] / 2 - (nu + p) / 2 * np.log1p(squares / nu)).sum(axis=1)


@pytest.fixture(scope="module")
def var_prior():
    rng = np.random.default_rng(0)
    cov = stats.invwishart(7, 4 * SCALE).rvs(COUNT, rng)
    B = 0.4 * rng.normal(size=(COUNT, 2, 2)) @ np.linalg.cholesky(cov).mT
    return {"cov": cov, "B": B, "nu": 2 + rng.gamma(2, 2, COUNT)}


def by_hand(spelling, y=NOW):
    with pm.Model() as model:
        nu = pm.Deterministic("nu", 2 + pm.Gamma("excess", 2, 0.5))
        if spelling == "tau":
            matrix = pml.Wishart("precision", 7, np.linalg.inv(4 * SCALE))
            cov = pm.Deterministic("cov", pt.linalg.inv(matrix))
        else:
            cov = matrix = pml.InverseWishart("cov", 7, 4 * SCALE)
        B = pm.MatrixNormal("B", np.zeros((2, 2)), rowchol=0.4 * np.eye(2), colcov=cov)
        if spelling == "declared scales":
            w = pm.Gamma("w", nu / 2, nu / 2, shape=len(y))
            pm.MvNormal("y", LAGS @ B, cov / w[:, None, None], observed=y)
        else:
            given = {"tau": matrix, "chol": pt.linalg.cholesky(cov), "covariance": cov * (nu - 2) / nu}
            keyword = spelling if spelling in ("tau", "chol") else "scale"
            pm.MvStudentT("y", nu, mu=LAGS @ B, observed=y, **{keyword: given.get(spelling, cov)})
    return model, matrix


@pytest.mark.parametrize("spelling", ["scale", "chol", "tau", "covariance", "declared scales"])
def test_each_spelling_of_a_multivariate_t_gets_exact_draws_from_its_posterior(spelling, var_prior):
    model, matrix = by_hand(spelling)
    steps = steps_of(model)
    assert (steps["B"], steps[matrix.name]) == ("ConjugateNormal", "ConjugateCovariance")
    assert_compiled(model)
    cov, B, nu = var_prior.values()
    scale = cov * ((nu - 2) / nu)[:, None, None] if spelling == "covariance" else cov
    assert_weighted(fit(model, 6000).posterior, var_prior, vector_log_density(NOW - LAGS @ B, scale, nu))


def test_steps_picked_by_hand_draw_a_multivariate_t_beside_metropolis(var_prior):
    model, matrix = by_hand("scale")
    with model:
        steps = [pml.ConjugateNormal([model["B"]]), pm.Metropolis([model["excess"]]), pml.ConjugateCovariance([matrix])]
    cov, B, nu = var_prior.values()
    posterior = fit(model, 5000, step=steps, cores=1).posterior
    assert_weighted(posterior, var_prior, vector_log_density(NOW - LAGS @ B, cov, nu))


def test_a_covariance_drawn_without_the_latent_scales_is_refused(monkeypatch):
    right = CovarianceBlock._residuals

    def unweighted(*arguments):
        residuals, weights = right(*arguments)
        return residuals, weights.graph(np.ones(weights.size))

    monkeypatch.setattr(CovarianceBlock, "_residuals", unweighted)
    model, matrix = by_hand("scale")
    with pytest.raises(ValueError, match="self-check failed"):
        pml.ConjugateCovariance([matrix], model)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_partly_observed_multivariate_t_has_the_posterior_of_its_margins(var_prior):
    y = NOW.copy()
    y[1], y[-1, 1] = np.nan, np.nan
    model, _ = by_hand("scale", y)
    assert steps_of(model)["y_unobserved"] == "ConjugateNormal"
    cov, B, nu = var_prior.values()
    errors = y - LAGS @ B
    logs = vector_log_density(errors[:, [0, 2, 3, 4]], cov, nu)
    logs += vector_log_density(errors[:, -1:, :1], cov[:, :1, :1], nu)
    assert_weighted(fit(model, 6000).posterior, var_prior, logs)


def test_a_var_with_a_gap_has_its_posterior():
    rng, y = np.random.default_rng(0), Y.copy()
    prior = {"B": 0.4 * rng.normal(size=(COUNT, 2, 2)), "nu": rng.gamma(3, 2, COUNT)}
    prior["y_unobserved"], proposal = (law := stats.t(3, 0, 1.5)).rvs(COUNT, rng), law.logpdf
    filled = np.tile(Y, (COUNT, 1, 1))
    y[3, 0], filled[:, 3, 0] = np.nan, prior["y_unobserved"]
    logs = vector_log_density(filled[:, 1:] - filled[:, :-1] @ prior["B"], SCALE[None], prior["nu"])
    model = models.var(y, errors="t", intercept=False, B=pm.Normal.dist(0, 0.4), cov=SCALE, nu=pm.Gamma.dist(3, 0.5))
    assert_weighted(fit(model, 6000).posterior, prior, logs - proposal(prior["y_unobserved"]))


def test_the_evidence_and_one_step_densities_of_a_var_are_those_of_the_multivariate_t(var_prior):
    (model, _), (cov, B, nu) = by_hand("scale"), var_prior.values()
    idata, likelihoods = fit(model, 2000), np.exp(vector_log_density(NOW - LAGS @ B, cov, nu))
    estimate = pml.log_evidence(idata, model=model, random_seed=1)
    error = np.hypot(estimate.se, stats.sem(likelihoods) / likelihoods.mean())
    assert abs(estimate.value - np.log(likelihoods.mean())) < 4.5 * error

    groups, point = to_groups(pml.one_step_ahead(idata, model=model)), idata.posterior.isel(chain=0, draw=0)
    errors, cov, nu = NOW - LAGS @ point["B"].to_numpy(), point["cov"].to_numpy(), float(point["nu"])
    first = stats.t(nu, scale=np.sqrt(cov[0, 0]))
    logs = groups["log_likelihood"]["y"].to_numpy()[0, 0]
    np.testing.assert_allclose(logs[:, 0], first.logpdf(errors[:, 0]))
    np.testing.assert_allclose(logs.sum(axis=1), stats.multivariate_t(shape=cov, df=nu).logpdf(errors))
    np.testing.assert_allclose(groups["standardized_errors"]["y"].to_numpy()[0, 0, :, 0], errors[:, 0] / first.std())


def log_variances(rng, sigma, times, phi=0.5):
    h = sigma[..., None] * rng.normal(size=(*sigma.shape, times))
    h[..., 0] /= np.sqrt(1 - phi**2)
    for t in range(1, times):
        h[..., t] += phi * h[..., t - 1]
    return h


def with_variance(nu, h):
    return stats.t(nu[:, None], scale=np.exp(h.mT / 2) * np.sqrt(1 - 2 / nu[:, None]))


TAILS = {"errors": "t", "mu": 0.0, "phi": 0.5}


@pytest.mark.parametrize("spelling", ["factory", "transformed errors"])
def test_a_var_with_volatility_has_its_posterior(spelling):
    rng, priors = np.random.default_rng(0), {"B": pm.Normal.dist(0, 0.4), "U": pm.Normal.dist(0, 0.5)}
    B, U = 0.4 * rng.normal(size=(COUNT, 2, 2)), 0.5 * rng.normal(size=(COUNT, 1))
    nu, sigma, y = 2 + rng.exponential(10, (COUNT, 2)), rng.uniform(0.3, 0.9, (COUNT, 2)), Y.clip(-2, 3)
    h, shocks = log_variances(rng, sigma, len(NOW)), y[1:] - LAGS @ B
    shocks[..., 1] += U * shocks[..., 0]
    model = models.var(y, volatility=True, intercept=False, sigma=pm.Uniform.dist(0.3, 0.9), **TAILS, **priors)
    if spelling != "factory":
        with pm.Model() as model:
            upper = pt.as_tensor(np.eye(2))[0, 1].set(pm.Normal("U_upper", 0, 0.5))
            errors = (y[1:] - LAGS @ pm.Normal("B", 0, 0.4, shape=(2, 2))) @ upper
            sd = pm.Uniform("sigma", 0.3, 0.9, shape=2)
            start = pm.Normal.dist(0, sd[:, None] / 0.75**0.5)
            path = pm.AR("h", [0.5], sigma=sd, init_dist=start, shape=(2, len(NOW)))
            tails = pm.Deterministic("nu", 2 + pm.Exponential("excess", 0.1, shape=2))
            scale = pt.exp(path.T / 2) * pt.sqrt(1 - 2 / tails)
            pm.StudentT("y", tails, mu=errors, sigma=scale, observed=np.zeros(NOW.shape))
    assert_compiled(model)
    assert "whitened" in pml.explain(model).loc["nu_raw" if spelling == "factory" else "excess", "reason"]
    logs = with_variance(nu, h).logpdf(shocks).sum(axis=(1, 2))
    assert_weighted(fit(model, 6000).posterior, {"B": B, "U_upper": U, "nu": nu, "sigma": sigma, "h": h}, logs)


def test_factor_volatility_has_its_posterior():
    rng, y = np.random.default_rng(0), np.array([[0.3, -0.2], [-0.8, 0.4], [0.1, -0.6], [2.0, 2.5]])
    prior = {"nu": 2 + rng.exponential(10, (COUNT, 2)), "factor_nu": 2 + rng.exponential(10, (COUNT, 1))}
    prior["h"], prior["factor_h"] = (log_variances(rng, np.full((COUNT, count), 0.6), 4) for count in (2, 1))
    prior["factor"] = with_variance(prior["factor_nu"], prior["factor_h"]).rvs(random_state=rng)
    prior["loadings"] = 0.8 + 0.4 * rng.normal(size=(COUNT, 2, 1))
    with pm.Model() as model:
        loadings = pm.Normal("loadings", 0.8, 0.4, shape=(2, 1))
        models.factor_volatility(y, loadings=loadings, sigma=0.6, factor_phi=0.5, factor_sigma=0.6, **TAILS)
    assert_compiled(model)
    logs = with_variance(prior["nu"], prior["h"]).logpdf(y - prior["factor"] @ prior["loadings"].mT).sum(axis=(1, 2))
    assert_weighted(fit(model, 6000).posterior, prior, logs)


def test_regimes_have_the_posterior_and_the_evidence_of_a_sum_over_all_their_paths():
    y, P, variances = np.array([0.2, -0.5, 9.0, 0.4, 2.0, -3.0]), np.array([[0.9, 0.1], [0.2, 0.8]]), [0.5, 4.0]
    paths, nu = np.indices([2] * 6).reshape(6, -1).T, midpoints(0, 200, 4000)
    logs = stats.t(nu[:, None, None], scale=np.sqrt(variances)[paths]).logpdf(y).sum(axis=-1)
    logs += np.log(P[paths[:, :-1], paths[:, 1:]]).sum(axis=1) + stats.gamma(2, scale=10).logpdf(nu)[:, None]
    options = {"intercept": False, "transition": P, "sigma2": variances}
    model = models.markov_switching(y, errors="t", **options)
    idata, weights = fit(model), softmax(logs)
    assert_mean(idata.posterior["regime"], weights.sum(axis=0) @ paths)
    assert_mean(np.log(idata.posterior["nu"]), weights.sum(axis=1) @ np.log(nu))
    estimate = pml.log_evidence(idata, model=model, random_seed=1)
    assert abs(estimate.value - logsumexp(logs) - np.log(0.5 * (nu[1] - nu[0]))) < 4.5 * estimate.se


def test_a_pair_of_outliers_gets_no_regime_of_its_own():
    growth = 400 * np.log(pml.datasets.load("us_macro")["realgdp"]).diff().dropna()
    growth.iloc[[170, 171]] = -33.0, 30.0
    regime = fit(models.markov_switching(growth, errors="t"), 1000).posterior["regime"].to_numpy()
    assert np.quantile((regime == regime[..., [170]]).sum(axis=-1), 0.01) > 10  # the rows in an outlier's regime
    # A switching mean gives the posterior a second mode, with a regime of booms.
    model = models.markov_switching(growth, errors="t", switching="sigma2")
    regimes = fit(model, 1000).posterior["regime"].mean(("chain", "draw"))
    assert regimes[:95].mean() > 0.6  # the quarters before the Great Moderation are the volatile regime
    assert regimes[105:160].mean() < 0.2


def test_a_regime_forecast_is_a_student_t():
    options = {"intercept": 1.0, "rho": 0.5, "sigma2": [4.0, 9.0], "transition": np.eye(2), "switching": "sigma2"}
    model = models.markov_switching(NOISE, order=1, errors="t", **options)
    y = predict(repeated(nu=2.5, regime=np.ones(len(NOISE) - 1, int)), 1, model)["y"]
    assert_follows(y, stats.t(2.5, 1 + 0.5 * NOISE[-1], 3))


B = np.array([[0.7, 0.3], [-0.2, 0.8]])


def test_a_var_forecast_and_a_scenario_of_one_step_are_multivariate_t():
    model, mean = models.var(Y, errors="t", intercept=False, B=B, cov=SCALE), Y[-1] @ B
    errors = predict(repeated(nu=3.0), 1, model)["y"][:, 0] - mean
    assert_follows((errors @ np.linalg.inv(SCALE) * errors).sum(axis=1) / 2, stats.f(2, 3))
    y = predict(repeated(nu=3.0), 1, model, given=[[mean[0] + 8, np.nan]])["y"]
    assert_follows(y[:, 0, 1], stats.t(4, mean[1] + 0.6 * 8, np.sqrt((1.5 - 0.36) * (3 + 64) / 4)))


@pytest.mark.parametrize("volatility", [False, True])
def test_an_extreme_scenario_is_shared_rightly_among_the_shocks_that_could_explain_it(volatility):
    """The reference weights draws of the latent scales, from a law with heavier tails, by the scenario's density."""
    rng, steps, far = np.random.default_rng(0), 3, 25.0
    if volatility:
        U, nu = np.array([[1.0, -0.8], [0.0, 1.0]]), np.array([3.0, 4.0])
        model = models.var(Y, volatility=True, errors="t", intercept=False, B=B, U=U, mu=0, phi=0, sigma=1e-6)
        idata, root = repeated(nu_raw=nu - 2, h=np.zeros((2, 6))), np.linalg.inv(U).T * np.sqrt(1 - 2 / nu)
    else:
        model, nu = models.var(Y, errors="t", intercept=False, B=B, cov=SCALE), np.array([3.0])
        idata, root = repeated(nu=3.0), np.linalg.cholesky(SCALE)
    powers = [np.linalg.matrix_power(B.T, k) for k in range(steps + 1)]
    effects = np.block([[powers[t - s] @ root * (s <= t) for s in range(steps)] for t in range(steps)])
    mean = np.concatenate([power @ Y[-1] for power in powers[1:]])

    proposal = stats.gamma(0.4, scale=2)
    w = proposal.rvs((COUNT, steps, nu.size), rng)
    variances = np.broadcast_to(1 / w, (COUNT, steps, 2)).reshape(COUNT, -1)
    with_last = variances * effects[-1] @ effects.T
    logs = (stats.gamma(nu / 2, scale=2 / nu).logpdf(w) - proposal.logpdf(w)).sum(axis=(1, 2))
    logs += stats.norm(0, np.sqrt(with_last[:, -1])).logpdf(far)
    free = np.sqrt(variances) * rng.normal(size=variances.shape) @ effects.T
    expected = mean + free + with_last / with_last[:, -1:] * (far - free[:, -1:])

    given = np.full((steps, 2), np.nan)
    given[-1, -1] = mean[-1] + far
    y = pml.forecast(idata, steps, model=model, given=given, random_seed=1).predictions["y"].to_numpy()
    weights, centre = softmax(logs), mean[:-1] + far / 4
    above = expected[:, :-1] > centre
    share = weights @ above
    assert_mean(y.reshape(1, -1, 2 * steps)[..., :-1] > centre, share, np.sqrt(weights**2 @ (above - share) ** 2))


def test_forecasts_and_predictive_draws_of_volatile_shocks_are_student_t_with_the_variance_exp_h():
    U, nu, h = np.array([[1.0, -0.8], [0.0, 1.0]]), np.array([2.5, 6.0]), np.log([4.0, 9.0])
    model = models.var(Y, volatility=True, errors="t", intercept=False, B=B, U=U, mu=h, phi=0, sigma=1e-6, nu=nu)
    shocks = (predict(repeated(h=np.tile(h, (6, 1)).T), 1, model)["y"][:, 0] - Y[-1] @ B) @ U
    drawn = (pm.draw(model["y"], 500, random_seed=1, mode="FAST_COMPILE") - LAGS @ B) @ U
    for j in range(2):
        law = stats.t(nu[j], scale=np.exp(h[j] / 2) / stats.t(nu[j]).std())
        assert_follows(shocks[:, j], law)
        assert_follows(drawn[..., j], law)


@pytest.mark.parametrize("factory", SEVERAL)
def test_bad_errors_and_unused_degrees_of_freedom_are_refused(factory):
    with pytest.raises(ValueError, match="errors must be"):
        getattr(models, factory)(SEVERAL[factory], errors="cauchy")
    with pytest.raises(ValueError, match="no such parameter without errors='t'"):
        getattr(models, factory)(SEVERAL[factory], nu=4)
    with pytest.raises(ValueError, match="nu must be"):
        getattr(models, factory)(SEVERAL[factory], errors="t", nu=0)
