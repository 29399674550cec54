"""The factories' posteriors on awkward data: other units, zeros and crashes, fixed values, no variation."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from factory_cases import CASES, LINEAR, WALK, WITH_UNITS, N, X
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_latent
from pymc_latent import models
from tests.support.checks import QUIET

every_factory = pytest.mark.parametrize("case", CASES.values(), ids=CASES)

# Standard errors allowed. With some thousand comparisons in this file, a false alarm has a chance near 1%.
Z = 4.5


def fit(model, draws=2000):
    """Each variable's draws, (chain, draw, ...)."""
    idata = pymc_latent.sample(
        draws,
        tune=500,
        chains=2,
        random_seed=1,
        model=model,
        progressbar=False,
        compute_convergence_checks=False,
    )
    return {name: values.to_numpy() for name, values in idata.posterior.data_vars.items()}


def entries(draws):
    """The draws (chain, draw) of up to six entries of a variable."""
    flat = draws.reshape(*draws.shape[:2], -1)
    return [flat[..., i] for i in np.unique(np.linspace(0, flat.shape[-1] - 1, 6).astype(int))]


def mean_and_error(draws):
    """The mean and its Monte Carlo standard error. A stuck chain cannot pass by a large error."""
    size = float(az.ess(draws / draws.std(), method="mean"))
    assert size > 50
    return draws.mean(), draws.std() / np.sqrt(size)


def assert_mean(draws, expected):
    mean, error = mean_and_error(draws)
    assert abs(mean - expected) < Z * error


def assert_moments(draws, mean, variance):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def assert_moves(posterior, model):
    assert all(np.isfinite(draws).all() for draws in posterior.values())
    for rv in model.free_RVs:
        moved = np.ptp(posterior[rv.name], axis=1) > 0
        assert moved.any() if "int" in rv.dtype else moved.all(), rv.name  # the data can leave no doubt of a regime


@pytest.mark.parametrize("name", WITH_UNITS)
@pytest.mark.thorough(quick=["local_level"])
def test_rescaled_data_give_the_rescaled_posterior(name):
    case = CASES[name]
    base = fit(case())
    for unit in (1e-6, 1e6):
        for variable, draws in fit(case(unit * case.y)).items():
            if draws.dtype.kind == "i":  # regimes have no units, and no quartiles to compare
                continue
            restored = case.in_first_units(variable, draws, unit)
            for ours, theirs in zip(entries(base[variable]), entries(restored), strict=True):
                # Shares below the quartiles have a standard error even where the tails are heavy.
                for cut in np.quantile(ours, [0.25, 0.75]):
                    (p, dp), (q, dq) = (
                        mean_and_error(1.0 * (ours < cut)),
                        mean_and_error(1.0 * (theirs < cut)),
                    )
                    assert abs(p - q) < Z * np.hypot(dp, dq), variable


def volatile_returns(n=500):
    rng = np.random.default_rng(4)
    h = np.zeros(n)
    for t in range(1, n):
        h[t] = 0.95 * h[t - 1] + 0.2 * rng.normal()
    return np.exp(h / 2) * rng.normal(size=n)


def test_rounded_returns_with_zeros_give_nearly_the_posterior_of_the_exact_ones():
    exact = volatile_returns()
    with pytest.warns(UserWarning, match="exact zeros"):
        model = models.stochastic_volatility(exact.round(1))
    rounded, reference = fit(model), fit(models.stochastic_volatility(exact))
    for name in ("mu", "phi", "sigma"):
        assert abs(np.median(rounded[name]) - np.median(reference[name])) < 0.5 * reference[name].std()


@pytest.mark.parametrize(("errors", "leverage"), [("normal", False), ("t", False), ("normal", True), ("t", True)])
@pytest.mark.thorough(quick=["normal-False"])
def test_a_twenty_sigma_day_does_not_stop_the_chain(errors, leverage):
    y = volatile_returns()
    y[250] = -20 * y.std()
    # A t scale and the log-variance compete to explain the day, which takes up to 100 sweeps for an effective draw.
    h = fit(models.stochastic_volatility(y, errors=errors, leverage=leverage), 10_000)["h"]
    peak, error = mean_and_error(h[..., 250])
    assert peak - Z * error > h.mean()


@every_factory
def test_all_parameters_can_be_fixed(case):
    model = case(**case.fixed)
    posterior = fit(model, 50)
    assert_moves(posterior, model)
    for name, value in case.fixed.items():
        assert np.all(posterior[name] == value)


@pytest.mark.parametrize(("name", "fixed"), [(name, key) for name in CASES for key in CASES[name].fixed])
@pytest.mark.thorough(quick=["ar-rho", "stochastic_volatility-phi"])
def test_any_one_parameter_can_be_fixed(name, fixed):
    value = CASES[name].fixed[fixed]
    model = CASES[name](**{fixed: value})
    posterior = fit(model, 50)
    assert_moves(posterior, model)
    assert np.all(posterior[fixed] == value)


def test_regression_with_a_fixed_variance_and_flat_priors_is_least_squares():
    posterior = fit(models.regression(LINEAR, X, intercept=pm.Flat.dist(), beta=pm.Flat.dist(), sigma2=2))
    design = np.column_stack([np.ones(N), X])
    mean, covariance = np.linalg.lstsq(design, LINEAR)[0], 2 * np.linalg.inv(design.T @ design)
    for i, draws in enumerate([posterior["intercept"], *entries(posterior["beta"])]):
        assert_moments(draws, mean[i], covariance[i, i])


@pytest.mark.parametrize("zero", [None, "obs_var", "level_var", "slope_var", "seasonal_var"])
def test_structural_with_fixed_variances_gives_the_kalman_smoother(zero):
    variances = {"obs_var": 1.0, "level_var": 0.8, "slope_var": 0.01, "seasonal_var": 0.1}
    variances |= {zero: 0.0} if zero else {}
    y = np.where(np.isin(np.arange(N), [7, 8, 25]), np.nan, WALK)
    vague = dict.fromkeys(["initial_level", "initial_slope", "initial_seasonal"], pm.Normal.dist(0, 1000))
    posterior = fit(models.structural(y, seasonal=4, **variances, **vague))
    oracle = UnobservedComponents(y, "local linear trend", seasonal=4, use_exact_diffuse=True)
    smoothed = oracle.smooth(list(variances.values()))
    for i, name in enumerate(["level", "slope", "seasonal"]):
        for t in (8, 20, N - 1):
            mean, variance = smoothed.smoothed_state[i, t], smoothed.smoothed_state_cov[i, i, t]
            assert_moments(posterior[name][..., t], mean, variance)


def test_a_first_state_whose_sd_is_a_whole_number_has_its_square_as_variance():
    model = models.structural(WALK, initial_level=pm.Normal.dist(0, 1000), initial_slope=pm.Normal.dist(0, 200))
    first = pm.draw(model["trend"], 2000, random_seed=1)[None, :, 0]
    assert_moments(first[..., 0], 0, 1000**2)
    assert_moments(first[..., 1], 0, 200**2)


def test_ar_with_gaps_has_the_posterior_of_the_observed_values():
    y = np.where(np.isin(np.arange(N), [5, 6, 7, 20, 30, 31]), np.nan, WALK)
    times, grid = np.flatnonzero(~np.isnan(y)), np.linspace(0.001, 1.6, 1500)[:, None]
    steps, values = np.diff(times), y[times]
    variance = 2 * (1 - grid ** (2 * steps)) / (1 - grid**2)
    log_weight = stats.norm.logpdf(values[1:], grid**steps * values[:-1], np.sqrt(variance)).sum(axis=1)
    weight = np.exp(log_weight - log_weight.max()) * stats.norm.pdf(grid[:, 0], 0, 2)
    mean = np.average(grid[:, 0], weights=weight)
    rho = fit(models.ar(y, intercept=False, sigma2=2))["rho"][..., 0]
    assert_moments(rho, mean, np.average((grid[:, 0] - mean) ** 2, weights=weight))


@pytest.mark.parametrize("order", [1, 2])
def test_a_stationary_ar_mixes_on_an_explosive_series(order):
    y = 1.1 ** np.arange(N) + 0.1 * CASES["stochastic_volatility"].y
    total = fit(models.ar(y, order, stationary=True, intercept=False))["rho"].sum(axis=-1)
    assert total.max() < 1
    assert mean_and_error(total)[0] > 0.95


@every_factory
@pytest.mark.thorough(quick=["structural"])
def test_a_constant_series_has_a_posterior(case):
    model = case(np.ones_like(case.y))
    assert_moves(fit(model, 200), model)


@every_factory
def test_one_point_has_a_posterior(case):
    given = {models.ar: 2, models.star: 1}.get(case.factory, 0)
    model = case(case.y[: given + 1], **({"X": X[:1]} if "X" in case.options else {}))
    assert_moves(fit(model, 200), model)


@every_factory
@pytest.mark.thorough(quick=["local_level"])
def test_with_nothing_observed_the_posterior_is_the_prior(case):
    model = case(np.full_like(case.y, np.nan))
    name = next(iter(case.fixed))
    draws = entries(fit(model)[name])[0]
    prior = pm.draw(model[name], 4000, random_seed=0, mode="FAST_COMPILE").reshape(4000, -1)[:, 0]
    for level in (0.25, 0.75):
        share, error = mean_and_error(1.0 * (draws < np.quantile(prior, level)))
        assert abs(share - level) < Z * np.hypot(error, np.sqrt(level * (1 - level) / 4000))


def test_collinear_columns_share_the_effect_under_a_proper_prior():
    x = X[:, 0]
    beta = fit(models.regression(LINEAR, np.c_[x, x], intercept=False, beta=pm.Normal.dist(0, 3), sigma2=2))
    precision = x @ x / 2 + 1 / 18
    assert_moments(beta["beta"].sum(axis=-1), x @ LINEAR / 2 / precision, 1 / precision)
    assert_moments(beta["beta"] @ [1, -1], 0, 18)


def test_a_factor_that_starts_with_the_wrong_sign_turns_round():
    start = {"loadings_diagonal": [0.06], "loadings_lower": [-1.15, 1.9]}
    idata = pymc_latent.sample(200, chains=4, model=CASES["dynamic_factor"](), initvals=start, random_seed=1, **QUIET)
    assert (np.sign(idata.posterior["loadings"][..., 0]) == [1, 1, -1]).all()
