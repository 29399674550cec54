import numpy as np
import pytest
from scipy import signal, special, stats

from pymc_latent.montecarlo import batch_means_se
from pymc_latent.montecarlo.bridge import bridge_sampling
from pymc_latent.montecarlo.target import Labels


def autoregression(rho, shape, rng):
    """Standard normal chains (chain, draw, ...) with lag-one correlation rho."""
    shocks = rng.standard_normal(shape)
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=1)


@pytest.mark.parametrize("rho", [-0.5, 0.8])
def test_batch_means_give_the_long_run_error_of_an_autoregression(rho):
    draws = autoregression(rho, (4, 90_100, 3), np.random.default_rng(1))
    exact = np.sqrt((1 + rho) / (1 - rho) / (4 * 90_100))
    np.testing.assert_allclose(batch_means_se(draws), exact, rtol=4 / np.sqrt(2 * 4 * 300))


def test_batch_means_of_a_fit_keep_its_labels():
    values = np.array([[1, 10], [3, 10], [5, 20], [7, 20]])
    fit = Labels({"side": ["a", "b"]}, {"x": ["side"]}).posterior({"x": values})
    assert batch_means_se(fit, batch_size=2)["x"].to_series().to_dict() == {"a": 2, "b": 5}
    assert batch_means_se(fit.posterior, batch_size=2)["x"].to_series().to_dict() == {"a": 2, "b": 5}


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_batch_means_hold_in_any_unit(unit):
    assert batch_means_se(unit * np.array([1, 3, 5, 7]), batch_size=2) / unit == pytest.approx(2)


def test_batch_means_need_two_batches():
    with pytest.raises(ValueError, match="fewer than two batches"):
        batch_means_se(np.arange(10), batch_size=6)


@pytest.mark.parametrize(("rho", "size"), [(0, 1), (0.9, 3)])
def test_the_bridge_error_is_borne_out_over_repeated_runs(rho, size):
    # Each coordinate is the log of a unit exponential, so it is skewed and its density integrates to one.
    rng, runs, scores = np.random.default_rng(1), 200, []
    for _ in range(runs):
        draws = np.log(-special.log_ndtr(autoregression(rho, (2, 4000, size), rng)))
        estimate = bridge_sampling(draws, lambda x: (x - np.exp(x)).sum(axis=1) - 2000, random_seed=rng)
        scores.append((estimate.value + 2000) / estimate.se)
    assert abs(np.mean(scores)) < 4 / np.sqrt(runs)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * runs)


def test_the_bridge_handles_bounded_support_and_mixed_units():
    law = stats.expon(scale=[1e-6, 1e6])
    draws = law.rvs((2, 2000, 2), random_state=1)
    estimate = bridge_sampling(draws, lambda x: law.logpdf(x).sum(axis=1) + 7, random_seed=2)
    assert abs(estimate.value - 7) < 4 * estimate.se < 0.1


def test_the_bridge_refuses_a_constant_coordinate():
    with pytest.raises(ValueError, match="singular covariance"):
        bridge_sampling(np.ones((2, 100, 1)), np.ravel)
