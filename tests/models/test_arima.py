"""`models.arima`, against statsmodels and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import logsumexp
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import pymc_latent as pml
from pymc_latent._compat import to_groups
from pymc_latent.models import arima
from tests.models.factory_cases import density
from tests.support.checks import LIMIT, assert_mean, assert_moments, fit, grid_moments, midpoints

AIR = pd.Series(np.log(air2_data), pd.date_range("1949-01", periods=144, freq="MS"))
X = np.random.default_rng(0).normal(size=(156, 2))
NILE = pml.datasets.load("nile")["flow"].to_numpy(float)
AIRLINE = (0, 1, 1), (0, 1, 1, 12)
COEFFICIENTS = {"ar": [0.5, -0.3], "ma": [-0.4, 0.2], "seasonal_ar": [0.3, 0.2], "seasonal_ma": [-0.6, -0.1]}
ORDERS = [
    ((0, 1, 0), (0, 0, 0, 0)),
    ((2, 0, 1), (0, 0, 0, 0)),
    ((2, 2, 2), (0, 0, 0, 0)),
    AIRLINE,
    ((1, 0, 2), (2, 1, 0, 4)),
    ((2, 1, 0), (1, 0, 2, 7)),
    ((1, 1, 1), (1, 2, 1, 3)),
]


def fixed(order, seasonal, factor=1.0):
    """Values for all the parameters of a regression on X, in the order of statsmodels."""
    counts = zip(COEFFICIENTS.items(), (order[0], order[2], seasonal[0], seasonal[2]), strict=True)
    lags = {name: factor * np.array(values[:count]) for (name, values), count in counts if count}
    return {"beta": factor * np.array([0.02, -0.01]), **lags, "sigma2": factor * 0.01}


def flat(values):
    return np.hstack(list(values.values()))


def log_likelihood(y, *orders, **values):
    return density(arima(y, *orders, X[: len(y)], intercept=False, **values))()


def without(y, rows):
    return y.mask(np.isin(np.arange(len(y)), rows))


@pytest.mark.parametrize(("order", "seasonal"), ORDERS)
def test_the_likelihood_is_that_of_the_differences_in_statsmodels(order, seasonal):
    values = fixed(order, seasonal)
    peer = SARIMAX(AIR, X[:144], order, seasonal, simple_differencing=True, tolerance=0)
    np.testing.assert_allclose(log_likelihood(AIR, order, seasonal, **values), peer.loglike(flat(values)), rtol=1e-11)


@pytest.mark.parametrize(("rows", "tolerance"), [([40, 41, 90, 143], 1e-8), ([0, 3, 4, 12, 16, 90], 1e-2)])
def test_gaps_give_the_exact_diffuse_likelihood_up_to_a_constant(rows, tolerance):
    """A gap among the first rows has a wide normal prior in place of a flat one, which is good to σ² / width²."""
    y, orders = without(AIR, rows), ((1, 1, 1), (1, 1, 1, 12))
    peer = SARIMAX(y, X[:144], *orders, use_exact_diffuse=True, tolerance=0, loglikelihood_burn=0)
    points = [fixed(*orders, factor) for factor in (1.0, 0.3)]
    ours, theirs = ([log_likelihood(y, *orders, **x) for x in points], [peer.loglike(flat(x)) for x in points])
    assert abs(np.diff(theirs)) > 10
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=tolerance)


@pytest.mark.parametrize(("d", "D"), [(0, 0), (1, 0), (0, 1)])
def test_the_drift_is_the_slope_of_a_trend_in_the_data(d, D):
    orders = (1, d, 1), (0, D, 1, 12)
    values = fixed(*orders)
    tilted = log_likelihood(AIR + 0.7 * np.arange(144), *orders, drift=0.7, **values)
    np.testing.assert_allclose(tilted, log_likelihood(AIR, *orders, **values), rtol=1e-10)


@pytest.mark.parametrize(("orders", "drift"), [(AIRLINE, False), (((2, 1, 2), (1, 0, 0, 12)), 0.01)])
def test_forecasts_at_fixed_parameters_are_those_of_statsmodels(orders, drift):
    y, values, trend = without(AIR, [70, 143]), fixed(*orders), drift * np.arange(156)
    peer = SARIMAX(y - trend[:144], X[:144], *orders, use_exact_diffuse=True).filter(flat(values))
    wanted = peer.get_forecast(12, exog=X[144:])
    model = arima(y, *orders, X[:144], drift=drift, **values)
    draws = pml.forecast(fit(model, 1000), 12, model=model, X=X[144:], random_seed=1).predictions["y"]
    assert (draws["time"] == wanted.predicted_mean.index).all()
    assert_moments(draws, wanted.predicted_mean.to_numpy() + trend[144:], wanted.se_mean.to_numpy())


def test_an_updated_result_has_the_errors_and_the_scenarios_of_statsmodels():
    values, scenario = fixed(*AIRLINE), pd.Series([np.nan, np.nan, 6.3], AIR.index[-3:] + pd.offsets.MonthBegin(3))
    peer = SARIMAX(pd.concat([AIR, scenario]), X[:147], *AIRLINE, use_exact_diffuse=True).smooth(flat(values))
    early = fit(arima(AIR[:140], *AIRLINE, X[:140], **values), 500)
    idata = pml.update(early, AIR[140:], X[140:144], refit=False, random_seed=1)
    errors = to_groups(pml.one_step_ahead(idata))["standardized_errors"]["y"][0, 0]
    np.testing.assert_allclose(errors, peer.standardized_forecasts_error[0, 13:144], atol=1e-7)
    draws = pml.forecast(idata, 3, X=X[144:147], given=scenario, random_seed=1).predictions["y"]
    wanted = peer.get_prediction(144, 145, information_set="smoothed")
    assert_moments(draws[..., :2], wanted.predicted_mean.to_numpy(), wanted.se_mean.to_numpy())


def arma_log_likelihood(w, ar, ma, variance):
    """Of an ARMA(1, 1) with mean zero, from the dense covariance. Only `variance` may be an array."""
    first = (1 + ar * ma) * (ar + ma) / (1 - ar**2)
    covariance = toeplitz(np.r_[1 + (ar + ma) ** 2 / (1 - ar**2), first * ar ** np.arange(len(w) - 1)])
    squares, (_, log_determinant) = w @ np.linalg.solve(covariance, w), np.linalg.slogdet(covariance)
    return -0.5 * (len(w) * np.log(2 * np.pi * variance) + log_determinant + squares / variance)


def test_the_posterior_and_the_evidence_are_those_of_quadrature():
    y, ma, variance = NILE[:50] / 100, midpoints(-1, 1, 200), midpoints(0.5, 9, 200)
    logs = np.array([arma_log_likelihood(np.diff(y), 0.0, x, variance) for x in ma])
    logs += stats.invgamma.logpdf(variance, 2, scale=3) + np.log(0.5)
    model = arima(y, (0, 1, 1), sigma2=pm.InverseGamma.dist(2, 3))
    idata = fit(model, 2000)
    for name, moments in zip(("ma", "sigma2"), grid_moments(lambda *_: logs, ma, variance), strict=True):
        assert_moments(idata.posterior[name], *moments)
    evidence = pml.log_evidence(idata, model=model, random_seed=1)
    assert evidence.se < 0.02
    assert abs(evidence.value - logsumexp(logs) - np.log(np.diff(ma)[0] * np.diff(variance)[0])) < LIMIT * evidence.se


def test_the_ridge_of_cancelling_roots_is_that_of_quadrature():
    y, axis = np.random.default_rng(3).normal(size=40), midpoints(-1, 1, 100)
    logs = np.array([[arma_log_likelihood(y, ar, ma, 1.0) for ma in axis] for ar in axis])
    posterior = fit(arima(y, (1, 0, 1), intercept=False, sigma2=1.0), 2000).posterior
    for name, moments in zip(("ar", "ma"), grid_moments(lambda *_: logs, axis, axis), strict=True):
        assert_moments(posterior[name], *moments)


def test_every_chain_leaves_a_minor_mode_for_the_main_one():
    """Without a seasonal part, the airline series has a mode for each harmonic that a pair of roots can fit."""
    main, minor = [1.61, -0.87, -1.79, 0.88], [0.93, -0.94, -0.79, 0.95]
    peer = SARIMAX(np.diff(AIR) - 0.01, order=(2, 0, 2), concentrate_scale=True)
    assert peer.loglike(np.array(main)) > peer.loglike(np.array(minor)) + 8
    start = {"ar_partial": [0.48, -0.94], "ma_partial": [-0.405, 0.95]}
    posterior = fit(arima(AIR, (2, 1, 2), drift=0.01), 200, chains=3, initvals=start).posterior
    medians = np.hstack([posterior[name].median("draw") for name in ("ar", "ma")])
    np.testing.assert_allclose(medians, np.tile(main, (3, 1)), atol=0.1)


def test_bayes_factors_do_not_depend_on_the_units_or_the_level():
    def log_bayes_factor(y):
        y = np.where(np.arange(len(y)) == 1, np.nan, y)
        models = arima(y, (0, 2, 1), X=X[:100]), arima(y, (1, 2, 2))
        first, second = (pml.log_evidence(fit(model, 1000), model=model, random_seed=1) for model in models)
        return first.value - second.value, np.hypot(first.se, second.se)

    (small, small_error), (large, large_error) = log_bayes_factor(NILE * 1e-6), log_bayes_factor((NILE + 5e6) * 1e6)
    assert abs(small - large) < LIMIT * np.hypot(small_error, large_error) < 0.5


def test_the_default_prior_is_stationary_and_invertible():
    model = arima(AIR[:30], (3, 0, 3), (0, 0, 2, 4))
    for name, sign in (("ar", -1), ("ma", 1), ("seasonal_ma", 1)):
        draws = pm.draw(model[name], 200, random_seed=1, mode="FAST_COMPILE")
        assert 0.99 < max(abs(np.roots([1, *sign * draw])).max() for draw in draws) < 1


@pytest.mark.filterwarnings("ignore:Every value of y is missing")
def test_a_normal_prior_on_a_moving_average_is_truncated_to_the_invertible_region():
    draws = np.random.default_rng(0).normal([0.8, 0.3], 0.6, (200_000, 2))
    inside = draws[(draws[:, 1] < 1) & (abs(draws[:, 0]) < 1 + draws[:, 1])]
    model = arima(np.full(5, np.nan), (0, 0, 2), intercept=False, ma=pm.Normal.dist([0.8, 0.3], 0.6), sigma2=1.0)
    assert_mean(to_groups(fit(model, 2000))["posterior"]["ma"], inside.mean(axis=0), 0.6 / np.sqrt(len(inside)))


def test_only_a_model_without_differences_has_a_constant_by_default():
    assert [rv.name for rv in arima(NILE).free_RVs] == ["intercept", "ar", "sigma2"]
    assert [rv.name for rv in arima(NILE, (0, 1, 1)).free_RVs] == ["ma", "sigma2"]
    assert [rv.name for rv in arima(NILE, (0, 1, 1), drift=True, name="a").free_RVs] == [
        "a::drift",
        "a::ma",
        "a::sigma2",
    ]


def test_a_lag_beyond_the_data_gets_a_warning():
    with pytest.warns(UserWarning, match="too short to estimate 'seasonal_ma', which reaches back 12 rows: it has 12"):
        arima(AIR[:25], *AIRLINE)


def test_a_regressor_that_the_differences_remove_gets_a_warning():
    waves = pd.DataFrame({"noise": X[:144, 0], "wave": np.sin(np.pi * np.arange(144) / 6)}, AIR.index)
    with pytest.warns(UserWarning, match=r"remove the columns \['wave'\]"):
        arima(AIR, *AIRLINE, waves)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 1}, r"order must be the 3 whole numbers \(p, d, q\)"),
        ({"order": (1, -1, 0)}, "d in order must be a whole number"),
        ({"order": (1.5, 0, 0)}, "p in order must be a whole number"),
        ({"order": ([1, 3], 0, 0)}, "To leave lags out"),
        ({"seasonal_order": (0, 1, 1)}, r"seasonal_order must be the 4 whole numbers"),
        ({"seasonal_order": (0, 1, 1, 1)}, "at least 2; not 1"),
        ({"seasonal_order": (0, 1, 1, 52.18)}, "s in seasonal_order must be a whole number"),
        ({"seasonal_order": (0, 12, 0, 12)}, "take 12 differences"),
        ({"seasonal_order": (1, 0, 0, 8760)}, "reach back 8,761 rows"),
        ({"seasonal_order": (0, 1, 0, 100)}, "y is too short: the differences use up 100"),
        ({"order": (0, 1, 1), "intercept": True}, "pass `drift=`"),
        ({"order": (0, 2, 1), "drift": True}, "2 differences remove it"),
        ({"ma": 0.3}, "ma was given, but the model has no such parameter"),
        ({"ar": 1.0}, "ar must be stationary"),
        ({"order": (0, 0, 2), "ma": [-0.5, -0.6]}, "ma must be invertible"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        arima(NILE, **arguments)


def test_many_regressors_at_fixed_errors_have_the_posterior_of_generalised_least_squares():
    rng, ar = np.random.default_rng(2), 0.6
    design, y = rng.normal(size=(60, 14)), rng.normal(size=60)
    whitened = np.linalg.solve(toeplitz(ar ** np.arange(60) / (1 - ar**2)), design)
    covariance = np.linalg.inv(design.T @ whitened + np.eye(14))
    model = arima(y, X=design, intercept=False, beta=pm.Normal.dist(), ar=ar, sigma2=1.0)
    assert_moments(fit(model, 2000).posterior["beta"], covariance @ whitened.T @ y, np.sqrt(covariance.diagonal()))
