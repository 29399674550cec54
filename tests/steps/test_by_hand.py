"""Textbook samplers picked by hand: they are accepted and right, and a wrong choice is told what to write."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.signal import lfilter

import pymc_latent as pml
from tests.steps.textbook_samplers import LOG_SQUARES, MEANS, PAIRS, SAMPLERS, VARIANCES, WEIGHTS, N, X, Y
from tests.support.checks import assert_mean, assert_moments, fit, fit_with_pymc, grid_moments, midpoints
from tests.support.volatility import vague_volatility_sampler

# The last spelling of each sampler, and those that take a route of their own through the reader.
QUICK = [
    *{name.split("-")[0]: name for name in SAMPLERS}.values(),
    "local_linear_trend-inv-II",
    "singular_state_noise-mixed_variances-II",
    "singular_state_noise-mixed_precision-II",
    "multivariate_local_level-chol",
    "kim_shephard_chib-shifted-ar",
]


@pytest.mark.thorough(quick=QUICK)
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_textbook_sampler_is_accepted_and_passes_its_check_against_pymcs_density(name):
    with pm.Model() as model:
        steps = SAMPLERS[name]()
    assert {value for step in steps for value in step.vars} >= {
        v for v in model.value_vars if "unobserved" not in v.name
    }


@pytest.mark.parametrize("spelling", ["inv", "solve"])
def test_a_wishart_precision_of_an_observed_path_has_its_conjugate_posterior(spelling):
    with pm.Model() as model:
        Q = pml.Wishart("Q", nu=5, V=np.eye(2) / 5)
        W = pt.linalg.inv(Q) if spelling == "inv" else pt.linalg.solve(Q, np.eye(2))
        pml.StatePath("x", G=np.eye(2), W=W, P=4, observed=PAIRS.cumsum(axis=0))
        step = pml.ConjugateCovariance([Q])
    exact = stats.wishart(5 + N - 1, np.linalg.inv(5 * np.eye(2) + PAIRS[1:].T @ PAIRS[1:]))
    assert_moments(fit(model, 1000, step=step).posterior["Q"], exact.mean(), np.sqrt(exact.var()))


@pytest.mark.parametrize(
    "covariance",
    [
        lambda S: pt.linalg.inv(S),
        lambda S: pt.linalg.cholesky(S).T @ pt.linalg.cholesky(S),
        lambda S: pt.linalg.solve(pt.linalg.inv(S), 2 * np.eye(2)),
        lambda S: S + 1e-9 * np.eye(2),
    ],
)
def test_another_function_of_a_covariance_is_not_taken_for_it(covariance):
    with pm.Model():
        S = pml.InverseWishart("S", 5, np.eye(2))
        pm.MvNormal("y", np.zeros(2), covariance(S), observed=PAIRS)
        with pytest.raises(ValueError, match="other than as its whole covariance"):
            pml.ConjugateCovariance([S])


@pytest.mark.parametrize(("G", "R"), [([[1, 1], [0, 1]], [0, 1]), ([[0.5, 1], [0, 0]], [2, 0.8])])
def test_the_variance_of_singular_noise_drawn_given_its_path_agrees_with_quadrature(G, R):
    n, G, R = 8, np.array(G, float), np.array(R, float)
    with pm.Model() as model:
        W = pm.InverseGamma("W", 6, 2)
        x = pml.StatePath("x", G=G, R=R, W=W, P=1, shape=(n, 2))
        pm.Normal("y", x[:, 0], 0.7, observed=Y[:n])
        steps = [pml.FFBS([x]), pml.ConjugateVariance([W])]
    rows = np.array([np.linalg.matrix_power(G, t)[0] for t in range(n)])
    effects = np.array([[rows[t - s] @ R if s <= t else 0 for s in range(1, n)] for t in range(n)])

    def log_density(W):
        covariances = [rows @ rows.T + w * effects @ effects.T + 0.49 * np.eye(n) for w in W]
        likelihood = [stats.multivariate_normal.logpdf(Y[:n], cov=cov) for cov in covariances]
        return stats.invgamma.logpdf(W, 6, scale=2) + likelihood

    assert_moments(fit(model, step=steps).posterior["W"], *grid_moments(log_density, midpoints(0, 4))[0])


def test_a_potential_confines_a_coefficient_when_nearly_all_its_mass_lies_outside():
    y = 1.2 ** np.arange(15)
    with pm.Model() as model:
        rho = pm.Normal("rho")
        pm.Potential("stationary", pt.switch(abs(rho) < 1, 0, -np.inf))
        pm.Normal("y", rho * y[:-1], 0.5, observed=y[1:])
        step = pml.ConjugateNormal([rho])
    sd = (1 + 4 * y[:-1] @ y[:-1]) ** -0.5
    mean = sd**2 * 4 * y[:-1] @ y[1:]
    exact = stats.truncnorm((-1 - mean) / sd, (1 - mean) / sd, mean, sd)
    assert_moments(fit(model, 1000, step=step).posterior["rho"], exact.mean(), exact.std())


@pytest.mark.parametrize(("prior", "power"), [(lambda v: pt.log(1 / v), 1), (lambda v: pt.log(3 * v**-1.5), 1.5)])
def test_a_prior_that_is_a_power_of_the_variance_adds_to_its_shape(prior, power):
    with pm.Model() as model:
        s2 = pm.HalfFlat("s2")
        pm.Potential("prior", prior(s2))
        pm.Normal("y", 0, s2**0.5, observed=Y)
        step = pml.ConjugateVariance([s2])
    assert_mean(fit(model, step=step).posterior["s2"], stats.invgamma.mean(N / 2 + power - 1, scale=Y @ Y / 2))


def test_the_volatility_sampler_with_vague_priors_does_not_start_in_a_collapsed_path():
    rng = np.random.default_rng(0)
    y = np.exp(lfilter([1], [1, -0.99], -0.00645 + 0.15 * rng.normal(size=1000)) / 2) * rng.normal(size=1000)
    model, steps = vague_volatility_sampler(y)
    medians = fit(model, 2000, tune=1000, step=steps, var_names=["s2"]).posterior["s2"].median("draw")
    assert ((medians > 0.01) & (medians < 0.06)).all()  # simulated with 0.0225


@pytest.fixture(scope="module")
def assorted():
    with pm.Model() as model:
        sd, shocks = pm.HalfNormal("sd"), pm.Normal("shocks", shape=N)
        level = pm.Deterministic("level", shocks.cumsum())
        pm.Censored("censored", pm.Normal.dist(level, sd), lower=0, upper=None, observed=np.maximum(Y, 0))
        pm.AR("series", [pm.Beta("rho", 2, 2)], init_dist=pm.Normal.dist(), observed=Y)
        h = pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(), shape=N)
        pm.NormalMixture("log_squares", WEIGHTS, h[:, None] + MEANS, VARIANCES**0.5, observed=LOG_SQUARES)
    return model


@pytest.mark.parametrize(
    ("step", "given", "advice"),
    [
        (pml.TobitAugmentation, lambda m: [m["censored"]], "it is observed.*`pm.Censored` needs no such step"),
        (pml.KSCIndicators, lambda m: [m["h"]], r"not categorical.*pm.Categorical.*`pml.FFBS\(\[h\]\)` alone"),
        (pml.KSCIndicators, lambda m: [m["log_squares"]], "it is observed.*pm.Categorical"),
        (pml.KSCIndicators, lambda m: [], "at least one variable.*pm.Categorical"),
        (pml.FFBS, lambda m: [m["series"]], "it is observed.*observed series go to `pml.ConjugateNormal`"),
        (pml.FFBS, lambda m: [m["level"]], "a Deterministic.*computed from: 'shocks'"),
        (pml.FFBS, lambda m: [m["h"][1:]], "an expression.*computed from: 'h'"),
        (pml.FFBS, lambda m: ["h"], r"write `model\['h'\]`"),
        (pml.FFBS, lambda m: [pm.Normal.dist()], "not a free variable of this model"),
        (pml.ConjugateVariance, lambda m: [m["sd"]], "HalfNormal.*pm.InverseGamma.*pml.CompiledMetropolis"),
        (pml.ConjugateNormal, lambda m: [m["rho"]], "Beta.*pml.SingleSite"),
        (pml.ConjugateCovariance, lambda m: [m["sd"]], "pml.InverseWishart"),
        (pml.DiscreteFFBS, lambda m: [m["h"]], "goes to `pml.FFBS`"),
    ],
)
def test_a_step_that_is_given_the_wrong_thing_says_what_to_write(assorted, step, given, advice):
    with pytest.raises(ValueError, match=f"(?s)^{step.__name__} .*{advice}"):
        step(given(assorted), assorted)


def test_zero_moves_of_regimes_are_refused():
    with pm.Model():
        s = pml.MarkovChain("s", [[0.7, 0.3], [0.4, 0.6]], shape=N)
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=N)
        pm.Normal("y", x + s, observed=Y)
        with pytest.raises(ValueError, match="`moves=0` means slice sampling"):
            pml.CompiledMetropolis([s], integrate=[x], moves=0)


def moving_average():
    with pm.Model() as model:
        theta, V = pm.Uniform("theta", -1, 1), pm.InverseGamma("V", 2, 1)
        x = pml.StatePath("x", G=[[0, 1], [0, 0]], R=[1, theta], W=1, P=1, shape=(N, 2))
        pm.Normal("y", x[:, 0], V**0.5, observed=Y)
    return model, theta, V, x


def test_pm_sample_warns_of_steps_that_singular_noise_keeps_from_moving_a_variable():
    model, theta, V, x = moving_average()
    with model:
        path, variance = pml.FFBS([x]), pml.ConjugateVariance([V])
        collapsed, walk = pml.CompiledMetropolis([theta], integrate=[x]), pm.Metropolis([theta])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*singular noise")
        fit_with_pymc(model, [variance, path, collapsed], 3, tune=0, chains=2)
    with pytest.warns(UserWarning, match="ties 'theta', 'x' together exactly.*No step here does that"):
        fit_with_pymc(model, [variance, path, walk], 3, tune=0)


def test_the_user_is_told_when_a_path_that_has_their_step_is_integrated_out():
    model, _, _, x = moving_average()
    with pytest.warns(UserWarning, match="keeps 'theta' from moving given 'x'.*integrates out 'x'"):
        pml.explain(model, pml.FFBS([x], model))


def test_pm_sample_warns_if_a_log_variance_has_only_its_supplementary_moves():
    with pm.Model() as model:
        h = pm.AR("h", [0.8], sigma=0.3, init_dist=pm.Normal.dist(), shape=N)
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=N)
        pm.Normal("y", x, pt.exp(h / 2), observed=Y)
        steps = [pml.FFBS([x]), pml.CompiledMetropolis([h], integrate=[x])]
    with pytest.warns(UserWarning, match="No step but CompiledMetropolis has moved 'h'"):
        fit_with_pymc(model, steps, 60, tune=0)


@pytest.mark.parametrize(
    "agrees",
    [
        lambda z, y: pt.switch(y, z > 0.5, z <= 0.5),
        lambda z, y: pt.eq(z > 0.5, y),
        lambda z, y: ~pt.neq(y, z >= 0.5),
        lambda z, y: (4.0 * y - 2) * z > 2.0 * y - 1,
    ],
)
def test_the_declared_latent_values_of_a_probit_are_truncated_normals_in_each_spelling(agrees):
    y, mean = np.array([1, 0, 0, 1]), np.array([-1.0, 2.0, 0.0, 0.3])
    with pm.Model() as model:
        z = pm.Normal("z", mean, initval=2.0 * y - 1)
        pm.Potential("y", pt.switch(agrees(z, y), 0, -np.inf).sum())
        step = pml.TobitAugmentation([z])
    exact = stats.truncnorm(np.where(y, 0.5, -np.inf) - mean, np.where(y, np.inf, 0.5) - mean, mean)
    assert_moments(fit(model, 1000, step=step).posterior["z"], exact.mean(), exact.std())


def test_a_truncated_normal_is_said_not_to_be_a_tobit():
    with pm.Model():
        mu = pm.Normal("mu")
        pm.Normal("y", mu, observed=Y[Y > 0])
        z = pm.Truncated("z", pm.Normal.dist(mu), upper=0, shape=3)
        with pytest.warns(UserWarning, match="not a Tobit model.*pm.Potential"):
            pml.TobitAugmentation([z])


def tobit(limit):
    """A regression censored at 0 and 1, and for each row of its log-likelihood, the row of the data."""
    low, high = Y <= 0, Y >= 1
    seen, order = ~(low | high), np.argsort(low + 2 * high, kind="stable")
    with pm.Model() as model:
        mean, sd = X @ pm.Normal("beta", shape=2), pm.InverseGamma("s2", 2, 1) ** 0.5
        if limit == "censored":
            pm.Censored("y", pm.Normal.dist(mean, sd), lower=0, upper=1, observed=Y.clip(0, 1))
        elif limit == "missing":
            pm.Normal("y", mean, sd, observed=np.where(seen, Y, np.nan))
            z, model.rvs_to_initial_values[model["y_unobserved"]] = model["y_unobserved"], Y[~seen]
            lower, upper = np.where(high, 1, -np.inf)[~seen], np.where(low, 0, np.inf)[~seen]
            pm.Potential("limits", pt.switch((lower <= z) & (z <= upper), 0, -np.inf))
        else:
            pm.Normal("y", mean[seen], sd, observed=Y[seen])
            pm.Potential("limit", pt.switch(pm.Normal("below", mean[low], sd, initval=Y[low]) <= 0, 0, -np.inf))
            above = pm.distributions.transforms.Interval(1, None)
            pm.Normal("above", mean[high], sd, initval=Y[high], default_transform=above)
    return model, order if limit == "declared" else np.arange(N)


@pytest.mark.parametrize("limit", ["declared", "missing"])
def test_the_log_likelihood_of_declared_latent_values_is_that_of_the_censored_spelling(limit):
    (model, order), (censored, _) = tobit(limit), tobit("censored")
    result = fit(model, 200, idata_kwargs={"log_likelihood": True})
    ours = result.log_likelihood[model.observed_RVs[0].name].to_numpy()
    expected = pm.compute_log_likelihood(result, model=censored, extend_inferencedata=False, progressbar=False)
    np.testing.assert_allclose(ours, expected["y"][..., order], rtol=1e-7)
    assert az.loo(result, pointwise=True).pareto_k.size == N


def test_a_row_that_is_missing_and_has_no_limit_is_not_scored():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.array([0.5, np.nan, np.nan, 1.0]))
        model.set_initval(z := model["y_unobserved"], [-1.0, -1.0])
        pm.Potential("limit", pt.switch(z[1] <= 0, 0, -np.inf))
    result = fit(model, 20, idata_kwargs={"log_likelihood": True})
    mu = result.posterior["mu"].to_numpy()
    expected = np.stack([stats.norm.logpdf(0.5, mu), stats.norm.logcdf(0, mu), stats.norm.logpdf(1.0, mu)], axis=-1)
    np.testing.assert_allclose(result.log_likelihood["y_observed"], expected)


def test_the_evidence_of_declared_latent_values_points_to_the_censored_spelling():
    model, _ = tobit("declared")
    with pytest.raises(ValueError, match=r"pm\.Censored"):
        pml.log_evidence(fit(model, 100), model=model)
