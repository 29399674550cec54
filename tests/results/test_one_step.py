import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from grid_reference import grid_filter, posterior, returns, volatility_filter
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pymc_latent as pml
from pymc_latent.distributions.kalman_likelihood import KalmanLikelihood

QUIET = {"cores": 1, "chains": 2, "progressbar": False, "compute_convergence_checks": False, "tune": 200}
QUADRATURE = 0.02  # the accuracy to which the lattice is refined


def predicted(model, **draws):
    """The log-densities and the errors, with the draws first."""
    result = pml.one_step_ahead(posterior(**draws or {"nothing": [0]}), model=model, random_seed=0)
    (density,) = result.log_likelihood.data_vars.values()
    errors = getattr(result, "standardized_errors", None)
    return density.to_numpy()[0], None if errors is None else errors["y"].to_numpy()[0]


def test_a_structural_model_with_gaps_and_a_regressor_matches_statsmodels():
    y = np.log(pml.datasets.load("uk_gas")["gas"].to_numpy())
    y[[0, 2, 40, 41, 42, 107]] = np.nan
    x, seen = np.cos(np.arange(len(y))), ~np.isnan(y)
    G = np.zeros((5, 5))
    G[:2, :2], G[2, 2:], G[3, 2], G[4, 3] = [[1, 1], [0, 1]], -1, 1, 1
    with pm.Model(coords={"quarter": pd.date_range("1960", periods=len(y), freq="QS")}) as model:
        v, beta = pm.HalfNormal("v", shape=4), pm.Normal("beta")
        path = pml.StatePath("x", G, pt.diag(v[1:]), R=np.eye(5, 3), P=100 * np.eye(5), shape=(len(y), 5))
        pm.Normal("y", path[:, 0] + path[:, 2] + beta * x, pt.sqrt(v[0]), observed=y, dims="quarter")
    draws = {"v": [[1e-3, 1e-4, 2e-5, 4e-3], [0.1, 0.2, 0.3, 0.4]], "beta": [0.05, -0.2]}
    result = pml.one_step_ahead(posterior(**draws), model=model)
    assert result.standardized_errors["y"].indexes["quarter"].equals(pd.Index(model.coords["quarter"]))
    for k, (v, beta) in enumerate(zip(*draws.values(), strict=True)):
        other = sm.tsa.UnobservedComponents(y - beta * x, "lltrend", seasonal=4, loglikelihood_burn=0)
        other.ssm.initialize_known(np.zeros(5), 100 * np.eye(5))
        other = other.filter(v)
        np.testing.assert_allclose(result.log_likelihood["y_observed"][0, k], other.llf_obs[seen], atol=1e-6)
        expected = np.where(seen, other.standardized_forecasts_error[0], np.nan)
        np.testing.assert_allclose(result.standardized_errors["y"][0, k], expected, atol=1e-6)


@pytest.mark.parametrize("start", [pm.Flat.dist, lambda: pm.Normal.dist(0, 10**7.5)], ids=["flat", "1e15"])
def test_a_diffuse_initialisation_matches_the_exact_diffuse_filter(start):
    y, dummy = pml.datasets.load("nile")["flow"].to_numpy(float), np.arange(100.0) >= 40
    with pm.Model() as model:
        level, effect = (pm.GaussianRandomWalk(k, sigma=30.0, init_dist=start(), shape=100) for k in "ab")
        pm.Normal("y", level + effect * dummy, 120.0, observed=y)
    other = KalmanFilter(1, 2, nobs=100, transition=np.eye(2), selection=np.eye(2), state_cov=900 * np.eye(2))
    other.bind(y.copy())
    other["design"], other["obs_cov"] = np.array([[np.ones(100), dummy]]), [[120.0**2]]
    other.initialize_diffuse()
    other, later = other.filter(), ~np.isin(np.arange(100), [0, 40])
    density, errors = predicted(model)
    np.testing.assert_allclose(errors[0, later], other.standardized_forecasts_error[0, later], atol=1e-6)
    if start == pm.Flat.dist:
        np.testing.assert_allclose(density[0], other.llf_obs[later], atol=1e-6)
        assert np.isnan(errors[0, ~later]).all()
    else:
        expected = np.where(later, other.llf_obs, stats.norm.logpdf(0, 0, 10**7.5))
        np.testing.assert_allclose(density[0], expected, atol=1e-6)


@pytest.mark.parametrize("integrated", [False, True], ids=["StatePath", "KalmanLikelihood"])
def test_correlated_series_with_partly_missing_rows_match_statsmodels(integrated):
    y = np.random.default_rng(0).standard_normal((20, 3))
    y[3, 0] = y[8] = y[11, 1:] = np.nan
    G, F = np.array([[0.5, 0.2], [0, 0.8]]), np.array([[1, 0], [0.5, 1], [-1, 2.0]])
    V, P = 0.3 * np.eye(3) + 0.2, np.array([[2, 0.5], [0.5, 1]])
    with pm.Model() as model:
        W = pm.HalfNormal("w") * np.eye(2)
        if integrated:
            KalmanLikelihood("y", G, W, F, V, P=P, observed=y)
        else:
            pm.MvNormal("y", pml.StatePath("x", G, W, P=P, shape=(20, 2)) @ F.T, V, observed=y)
    other = KalmanFilter(
        3, 2, design=F, obs_cov=V, transition=G, selection=np.eye(2), state_cov=0.7 * np.eye(2), tolerance=0
    )
    other.bind(y.copy())
    other.initialize_known(np.zeros(2), P)
    other, seen = other.filter(), ~np.isnan(y)
    density, errors = predicted(model, w=[0.7])
    by_time = np.bincount(np.nonzero(seen)[0], density[0], 20)
    np.testing.assert_allclose(by_time, other.llf_obs, atol=1e-8)
    np.testing.assert_allclose(errors[0][seen], other.standardized_forecasts_error.T[seen], atol=1e-8)
    assert np.isnan(errors[0][~seen]).all()


@pytest.mark.parametrize(("nu", "rho"), [(None, 0.0), (4.0, 0.0), (None, -0.9), (6.0, -0.5)])
def test_volatility_matches_a_dense_grid_filter(nu, rho):
    y = returns(40)
    y[20], y[30] = 20.0, np.nan
    options = ({"errors": "t", "nu": nu} if nu else {}) | ({"leverage": True, "rho": rho} if rho else {})
    model = pml.models.stochastic_volatility(y, phi=0.9, **options)
    density, errors = predicted(model, mu=[0.0, -0.5], sigma=[0.2, 0.4])
    seen = ~np.isnan(y)
    for k, (mu, sigma) in enumerate([(0.0, 0.2), (-0.5, 0.4)]):
        terms, variances = volatility_filter(y, mu, 0.9, sigma, nu, rho, np.linspace(-7, 9, 251))
        np.testing.assert_allclose(density[k], terms[seen], atol=QUADRATURE)
        assert density[k].sum() == pytest.approx(terms.sum(), abs=2 * QUADRATURE)
        np.testing.assert_allclose(errors[k], y / np.sqrt(variances), rtol=QUADRATURE)


def test_counts_that_are_far_more_precise_than_the_steps_of_two_paths():
    y = np.array([[300, 520, np.nan, 180, 240], [3, 0, 1, 7, 2]])
    mu = np.array([[5.5], [1.0]])
    with pm.Model() as model:
        x = pm.AR("x", [0.6], sigma=0.4, init_dist=pm.Normal.dist(0, 0.5), shape=y.shape)
        pm.Poisson("y", pt.exp(mu + x), observed=y)
    density, errors = predicted(model)
    expected = [
        grid_filter(
            row,
            lambda t, x, _, row=row: stats.poisson.pmf(row[t], np.exp(x)),
            *(centre, 0.6, 0.4, centre + np.linspace(-4, 4, 401)),
        )[0]
        for row, (centre,) in zip(y, mu, strict=True)
    ]
    np.testing.assert_allclose(density[0], np.array(expected)[~np.isnan(y)], atol=QUADRATURE)
    assert errors is None


def test_a_censored_path_matches_a_dense_grid_filter():
    y = np.array([0.4, 0.0, 0.0, 1.2, 1.5, 0.3, 1.5, 0.0])
    with pm.Model() as model:
        x = pm.AR("x", [0.6], sigma=0.8, init_dist=pm.Normal.dist(0, 1), shape=len(y))
        pm.Censored("y", pm.Normal.dist(x, 0.3), lower=0, upper=1.5, observed=y)

    def density(t, x, _):
        return {0.0: stats.norm.cdf, 1.5: stats.norm.sf}.get(y[t], stats.norm.pdf)(y[t], x, 0.3)

    expected = grid_filter(y, density, 0.0, 0.6, 0.8, np.linspace(-7, 7, 201))[0]
    np.testing.assert_allclose(predicted(model)[0][0], expected, atol=QUADRATURE)


def test_arviz_prefers_the_local_level_of_the_nile_to_white_noise():
    y = pml.datasets.load("nile")["flow"]
    results = {}
    for name, model in {
        "level": pml.models.local_level(y),
        "noise": pml.models.local_level(y, level_var=0),
    }.items():
        idata = pml.sample(200, model=model, random_seed=0, **QUIET)
        results[name] = pml.one_step_ahead(idata, model=model)
        assert not hasattr(idata, "log_likelihood")
        assert results[name].log_likelihood["y"].dims == ("chain", "draw", "time")
    assert az.compare(results).index.tolist() == ["level", "noise"]


def test_without_a_path_it_is_the_pointwise_log_likelihood():
    y = returns(15)
    model = pml.models.ar(y, intercept=0.1)
    density, errors = predicted(model, rho=[[0.5]], sigma2=[4.0])
    np.testing.assert_allclose(density[0], stats.norm.logpdf(y[1:], 0.1 + 0.5 * y[:-1], 2))
    np.testing.assert_allclose(errors[0], (y[1:] - 0.1 - 0.5 * y[:-1]) / 2)


def test_what_cannot_be_filtered_is_refused():
    start, y = pm.Normal.dist(), returns(10)
    with pm.Model(), pytest.raises(ValueError, match=r"'h' cannot be integrated out.*more than one state"):
        h = pm.AR("h", [0.5, 0.2], init_dist=start, shape=10)
        pm.Normal("y", pt.exp(h), observed=y)
        pml.one_step_ahead(posterior(nothing=[0]))
    with pm.Model(), pytest.raises(ValueError, match="'x' cannot be integrated out, since 'z' depends on it"):
        z = pm.Gumbel("z", pm.GaussianRandomWalk("x", init_dist=start, shape=10), 1)
        pm.Normal("y", z, 1, observed=y)
        pml.one_step_ahead(posterior(z=[y]))
