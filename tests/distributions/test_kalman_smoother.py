import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from dense_gaussian import constant_system, dense_logp, random_observations, random_states
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from pymc_latent.results.smoothing.kalman import kalman_filter, kalman_smoother


def statsmodels_smoother(y, A, F, V, c, G, R, W, a, P):
    """Its transition at index t leads to time t + 1, and its time axis is the last."""
    smoother = KalmanSmoother(y.shape[1], len(a), W.shape[-1])
    smoother.bind(y.copy())
    for name, value in {"obs_intercept": A, "design": F, "obs_cov": V}.items():
        smoother[name] = np.moveaxis(value, 0, -1)
    for name, value in {"state_intercept": c, "transition": G, "selection": R, "state_cov": W}.items():
        smoother[name] = np.moveaxis(np.roll(value, -1, axis=0), 0, -1)
    smoother.initialize_known(a, P)
    return smoother.smooth()


@pytest.mark.parametrize(("p", "m", "r"), [(3, 4, 2), (4, 2, 2), (2, 1, 1)])
def test_every_result_matches_statsmodels_with_missing_values(p, m, r):
    rng, n = np.random.default_rng(0), 40
    system = random_states(rng, n, m, r) | random_observations(rng, n, p, m)
    y = rng.normal(size=(n, p))
    y[rng.random((n, p)) < 0.25] = y[0] = y[10:15] = y[-1] = np.nan
    ours, theirs = kalman_smoother(y, **system), statsmodels_smoother(y, **system)
    expected = {
        "predicted_mean": theirs.predicted_state[..., :-1],
        "predicted_covariance": theirs.predicted_state_cov[..., :-1],
        "filtered_mean": theirs.filtered_state,
        "filtered_covariance": theirs.filtered_state_cov,
        "smoothed_mean": theirs.smoothed_state,
        "smoothed_covariance": theirs.smoothed_state_cov,
        "forecast_mean": theirs.forecasts,
        "forecast_covariance": theirs.forecasts_error_cov,
        "forecast_error": np.where(np.isnan(y.T), np.nan, theirs.forecasts_error),
        "smoothed_shock": np.insert(theirs.smoothed_state_disturbance[:, :-1], 0, np.nan, axis=1),
        "log_likelihood_terms": theirs.llf_obs,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(ours[name], np.moveaxis(value, -1, 0), rtol=0, atol=1e-10, err_msg=name)
    assert float(ours.log_likelihood) == pytest.approx(theirs.llf, abs=1e-10)


def exact_smoother(y, G, W, F, V, P):
    """The covariance-form filter and smoother of one series, in rational numbers, with no rounding."""
    y, G, W, F, P = (np.vectorize(Fraction, otypes=[object])(np.asarray(x, float)) for x in (y, G, W, F, P))
    mean, log_likelihood, steps = 0 * P[0], 0.0, []
    for value, row in zip(y, F, strict=True):
        error, variance = value - row @ mean, row @ P @ row + Fraction(V)
        gain = G @ P @ row / variance
        steps.append((mean, P, row, error, variance, G - np.outer(gain, row)))
        log_likelihood -= (math.log(2 * math.pi * variance) + float(error**2 / variance)) / 2
        mean, P = G @ mean + gain * error, G @ P @ steps[-1][-1].T + W
    score, information, smoothed = 0 * mean, 0 * P, []
    for mean, P, row, error, variance, L in reversed(steps):
        score = row * error / variance + L.T @ score
        information = np.outer(row, row) / variance + L.T @ information @ L
        smoothed.insert(0, (mean + P @ score, P - P @ information @ P))
    return log_likelihood, *(np.array(moments, dtype=float) for moments in zip(*smoothed, strict=True))


@pytest.mark.parametrize("vague", [1e7, 1e12, 1e15])
def test_diffuse_initialisation_with_a_late_dummy_matches_exact_arithmetic(vague):
    rng, n = np.random.default_rng(1), 46
    dummy = np.arange(n) >= 40
    y = np.round(np.cumsum(rng.normal(size=n)) + 5 * dummy + 100)
    G, W = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]), np.diag([0.5, 0.125, 0])
    F = np.column_stack([np.ones(n), np.zeros(n), dummy])
    log_likelihood, mean, covariance = exact_smoother(y, G, W, F, 2, vague * np.eye(3))

    result = kalman_smoother(y, G, W, F, 2, P=vague)
    # A square root of the initial variance is what rounding can be relative to.
    tolerance = 100 * np.finfo(float).eps * math.sqrt(vague)
    assert float(result.log_likelihood) == pytest.approx(log_likelihood, abs=tolerance)
    np.testing.assert_allclose(result.smoothed_mean, mean, rtol=0, atol=tolerance)
    np.testing.assert_allclose(result.smoothed_covariance, covariance, rtol=0, atol=tolerance)
    for kind in ("predicted", "filtered", "smoothed"):
        eigenvalues = np.linalg.eigvalsh(result[f"{kind}_covariance"])
        assert np.all(eigenvalues[:, 0] >= -1e-15 * eigenvalues[:, -1])


def test_intercept_is_counted_once():
    result = kalman_smoother(np.full(30, 100.0), G=0.9, W=1, F=1, V=1, A=100, init="stationary")
    np.testing.assert_allclose(result.smoothed_mean, 0, atol=1e-12)
    np.testing.assert_allclose(result.forecast_mean, 100)


def test_companion_states_observed_without_noise_keep_their_deterministic_constraints():
    y, G = np.random.default_rng(2).normal(size=25), np.array([[0.5, 0.3], [1, 0]])
    y[12] = np.nan
    result = kalman_smoother(y, G, W=2, F=[1, 0], V=0, R=[1, 0], P=[1, 3])
    mean, variance = result.smoothed_mean.values, result.smoothed_covariance.values[:, 0, 0]
    np.testing.assert_allclose(np.delete(mean[:, 0], 12), np.delete(y, 12), atol=1e-13)
    np.testing.assert_allclose(mean[1:, 1], mean[:-1, 0], atol=1e-13)
    np.testing.assert_allclose(variance, np.isnan(y) * 2 / (1 + 0.5**2 + 0.3**2), atol=1e-13)
    system = constant_system(
        25, A=[0], F=[[1, 0]], V=[[0]], c=[0, 0], G=G, R=[[1], [0]], W=[[2]], a=[0, 0], P=np.diag([1, 3])
    )
    assert float(result.log_likelihood) == pytest.approx(dense_logp(y, **system), rel=1e-12)


def test_no_data_gives_the_prior():
    result = kalman_smoother(np.full(4, np.nan), G=1, W=2, F=1, V=1, c=1, a=5, P=3)
    np.testing.assert_allclose(result.smoothed_mean[:, 0], [5, 6, 7, 8])
    np.testing.assert_allclose(result.smoothed_covariance[:, 0, 0], [3, 5, 7, 9])
    assert result.log_likelihood == 0


def test_one_observation_is_a_normal_update():
    result = kalman_smoother([4.0], G=1, W=1, F=1, V=1, P=3)
    assert result.smoothed_mean.item() == pytest.approx(3)
    assert result.smoothed_covariance.item() == pytest.approx(0.75)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    y, G = np.random.default_rng(3).normal(size=(20, 2)), [[0.5, 0.2], [0, 0.9]]
    base = kalman_smoother(y, G, 1, 1, [0, 1], init="stationary")
    scaled = kalman_smoother(y * scale, G, scale**2, 1, [0, scale**2], init="stationary")
    np.testing.assert_allclose(scaled.smoothed_mean / scale, base.smoothed_mean, rtol=1e-10)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2001Q1", periods=3, freq="Q", name="quarter"),
        pd.date_range("2001", periods=3, tz="CET"),
    ],
)
def test_labels_are_kept(index):
    y = pd.DataFrame({"u": [1, pd.NA, 2], "v": [0, 1, 1]}, index=index, dtype="Int64")
    result = kalman_filter(y, G=1, W=1, F=[1, 2], V=1, states=["level"])
    assert result.indexes["time"].equals(index)
    assert result.forecast_error.sel(series="u").isnull().values.tolist() == [False, True, False]
    assert result.filtered_mean.sel(state="level").dims == ("time",)
    assert kalman_filter(y["v"], G=1, W=1, F=1, V=1).forecast_covariance.dims == ("time",)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"G": np.eye(2) / 2, "R": [1, 1], "F": 1, "V": 0}, r"more observed series \(2\) than shocks \(1\)"),
        ({"G": np.eye(2) / 2, "F": [[0.1, 0.7], [0.3, 2.1]], "V": 0}, "singular at position 0"),
        (
            {"G": np.eye(2) / 2, "F": [[0.1, 0.7], [0.3, 2.1]], "V": [[1, 3], [3, 9]]},
            "singular at position 0",
        ),
        ({"G": 1, "F": 1, "V": 1, "init": "stationary"}, "unit circle"),
        ({"G": np.eye(3), "F": np.ones((3, 2)), "V": 1}, r"`F` must end in axes of lengths \(2, 3\)"),
        ({"G": 1, "F": 1, "V": np.ones((4, 1, 1)) * np.eye(2)}, "time axis of `V`"),
        ({"G": 1, "F": 1, "V": 1, "states": ["only"]}, "has 2 states"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        kalman_filter(np.random.default_rng(4).normal(size=(8, 2)), W=1, **arguments)
