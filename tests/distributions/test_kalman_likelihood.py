import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from dense_gaussian import (
    assert_gaussian_moments,
    constant_system,
    dense_logp,
    observation_moments,
    random_covariance,
    random_observations,
    random_states,
)
from pymc.distributions.distribution import support_point
from pytensor.compile.mode import Mode
from scipy import stats

from pymc_latent.distributions.kalman_likelihood import KalmanLikelihood
from pymc_latent.results.smoothing.kalman import kalman_filter

PYTHON = Mode("py", None)


def logp(y, **system):
    with pm.Model() as model:
        KalmanLikelihood("y", **system, observed=y)
    assert not model.free_RVs
    return float(model.logp().eval(mode=PYTHON))


def test_density_is_that_of_the_dense_gaussian_at_the_observed_entries():
    rng = np.random.default_rng(0)
    system = random_states(rng, 9, 3, 2) | random_observations(rng, 9, 4, 3)
    y = rng.normal(size=(9, 4))
    y[rng.random(y.shape) < 0.3] = y[0] = y[-1] = np.nan
    expected = dense_logp(y, **system)
    masked = np.ma.masked_array(np.nan_to_num(y), np.isnan(y))
    for data in (
        y,
        masked,
        pd.DataFrame(y).astype("Float64"),
        pd.DataFrame(y).astype("Float64").astype(object),
    ):
        assert logp(data, **system) == pytest.approx(expected, rel=1e-11)


def test_settled_gains_are_dropped_when_the_pattern_of_missing_values_changes():
    rng, n = np.random.default_rng(1), 200
    G, F, V = 0.3 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), random_covariance(rng, 2)
    given = {
        "G": G,
        "F": F,
        "V": V,
        "R": rng.normal(size=(3, 2)),
        "W": np.eye(2),
        "a": [1, 2, 3],
        "P": np.eye(3),
    }
    A, c, y = rng.normal(size=(n, 2)), rng.normal(size=(n, 3)), rng.normal(size=(n, 2))
    y[50, 0] = y[80:120, 1] = y[150:190] = np.nan
    expected = dense_logp(y, A=A, c=c, **constant_system(n, **given))
    assert logp(y, A=A, c=c, **given) == pytest.approx(expected, rel=1e-11)


def test_gains_do_not_settle_early_behind_a_diffuse_direction():
    y = np.random.default_rng(2).normal(size=300)
    given = {"G": np.eye(2), "W": [1e-4, 0], "F": [1, 1], "V": 1, "P": 1e15}
    expected = kalman_filter(y, G=1, W=1e-4, F=1, V=1, P=2e15).log_likelihood
    assert logp(y, **given) == pytest.approx(float(expected), abs=1e-5)


def test_draws_and_support_point_have_the_dense_moments():
    rng = np.random.default_rng(3)
    system = random_states(rng, 4, 3, 2) | random_observations(rng, 4, 2, 3)
    mean, covariance = observation_moments(**system)
    draws = pm.draw(KalmanLikelihood.dist(**system, shape=(20_000, 4, 2)), random_seed=1, mode=PYTHON)
    assert_gaussian_moments(draws.reshape(20_000, -1), mean, covariance)
    point = support_point(KalmanLikelihood.dist(**system, steps=3)).eval(mode=PYTHON)
    np.testing.assert_allclose(point.ravel(), mean)


@pytest.mark.parametrize("wrong", ["W", "V", "P", "G"])
def test_invalid_parameters_have_zero_density(wrong):
    value = pt.dscalar()
    system = {"G": 0.5, "W": 1, "F": 1, "V": 1} | ({"init": "stationary"} if wrong == "G" else {"P": 1})
    density = pm.logp(KalmanLikelihood.dist(**system | {wrong: value}, shape=3), np.ones(3))
    assert np.isfinite(density.eval({value: 0.5}, mode=PYTHON))
    assert density.eval({value: -1.01}, mode=PYTHON) == -np.inf


def test_more_series_than_shocks_and_errors_is_refused():
    y = np.ones((10, 3))
    with pm.Model():
        s = pm.HalfFlat("s")
        KalmanLikelihood("enough", 0.5, s**2, np.ones((3, 1)), [s, s, 0], observed=y)
        with pytest.raises(ValueError, match=r"series \(3\) than shocks \(1\) and measurement errors \(1\)"):
            KalmanLikelihood("y", 0.5, s**2, np.ones((3, 1)), s * np.array([1, 0, 0]), observed=y)


def test_series_that_take_turns_need_only_one_shock():
    y = np.array([[1, np.nan], [np.nan, 3], [2, np.nan], [np.nan, 0]])
    expected = stats.norm.logpdf([1, 2, -1, -2]).sum()
    assert logp(y, G=1, W=1, F=[1, 1], V=0, P=1) == pytest.approx(expected)


def test_new_data_of_a_new_length_are_seen():
    new = np.array([1.0, np.nan, 0.5, 2, 1])
    with pm.Model() as model:
        data = pm.Data("data", np.zeros(3))
        y = KalmanLikelihood("y", 0.5, 1, 1, 2, P=1, observed=data)
    data.set_value(new)
    assert model.logp().eval(mode=PYTHON) == pytest.approx(logp(new, G=0.5, W=1, F=1, V=2, P=1))
    assert pm.draw(y, mode=PYTHON).shape == (5,)


def test_matrices_left_behind_by_new_data_are_named():
    with pm.Model() as model:
        data = pm.Data("data", np.zeros(3))
        KalmanLikelihood("y", 0.5, 1, 1, [1, 2, 3], observed=data)
    data.set_value(np.zeros(5))
    with pytest.raises(ValueError, match="`V` has shape"):
        model.logp().eval(mode=PYTHON)


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        ([1, np.inf], {}, ValueError, r"'y' is infinite at position \[1\]"),
        (["a", "b"], {}, TypeError, "must be numbers"),
        ([], {}, ValueError, "not empty"),
        ([1, 2, 3], {"shape": 4}, ValueError, "declared with shape"),
    ],
)
def test_bad_data_are_refused(y, options, error, message):
    with pytest.raises(error, match=message):
        logp(y, G=1, W=1, F=1, V=1, **options)


def test_metropolis_finds_the_posterior_of_quadrature():
    rng, n = np.random.default_rng(4), 40
    y = np.cumsum(rng.normal(size=n)) + rng.normal(size=n)
    y[10:14] = np.nan
    grid, seen = np.linspace(-4, 4, 201), np.flatnonzero(~np.isnan(y))
    walk = np.minimum.outer(seen, seen)
    laws = [stats.multivariate_normal(cov=10 + np.exp(g) * walk + np.eye(len(seen))) for g in grid]
    weights = np.exp([law.logpdf(y[seen]) for law in laws]) * stats.norm.pdf(grid)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))

    with pm.Model():
        KalmanLikelihood("y", G=1, W=pt.exp(pm.Normal("log_w")), F=1, V=1, P=10, observed=y)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(4000, tune=500, step=pm.Metropolis(), random_seed=1, **options)
    draws = idata.posterior["log_w"].values.ravel()
    for moment, expected in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        batches = moment.reshape(20, -1).mean(axis=1)
        assert abs(batches.mean() - expected) < 4 * stats.sem(batches)
    np.testing.assert_array_equal(idata.observed_data["y"], y)
