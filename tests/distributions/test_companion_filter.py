"""The fast filter and the stationary covariance of models in companion form, against dense answers."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from pymc_latent.distributions.kalman_likelihood import KalmanLogp
from pymc_latent.distributions.kernel_op import LinkedKernel
from pymc_latent.distributions.linear_ops import ArmaCovariance
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.kernels.filters.companion import companion_filter
from pymc_latent.kernels.filters.dense import dense_filter
from pymc_latent.results.smoothing.forward import forward_passes
from pymc_latent.results.smoothing.passes import filter_each

N = 400
GAPS = {"none": [], "inside": [0, 5, 6, 300], "at the end": [N - 2, N - 1], "a season": list(range(200, 212))}


def seasonal(first, later, period):
    return np.convolve([1, first], np.r_[1, np.zeros(period - 1), later])


POLYNOMIALS = {  # of the autoregression and the moving average, from the power 0 up
    "white noise": ([1], [1]),
    "ar": ([1, -1.3, 0.7], [1]),
    "ma near one": ([1], [1, -0.9999]),
    "ma beyond one": ([1], [1, 2.0]),
    "cancelling": ([1, -0.5], [1, -0.5]),
    "persistent": ([1, -0.9999], [1, 0.3, 0.2]),
    "eight states": (seasonal(-0.5, 0.3, 7), [1, 0.4]),
    "only seasonal": (seasonal(0, -0.9, 12), [1]),
    "seasonal": (seasonal(-0.3, -0.6, 12), seasonal(-0.4, -0.8, 24)),
}


def system_of(name, variance=2.0):
    ar, ma = POLYNOMIALS[name]
    m, rng = max(len(ar) - 1, len(ma)), np.random.default_rng(0)
    G, R = np.eye(m, k=1), np.zeros((m, 1))
    G[: len(ar) - 1, 0], R[: len(ma), 0] = -np.array(ar[1:]), ma
    P = solve_discrete_lyapunov(G, variance * R @ R.T, method="direct")
    A, c, a = rng.normal(size=(N, 1)), rng.normal(size=(1, m)), rng.normal(size=m)
    return StateSpace(
        A, np.eye(1, m)[None], np.zeros((1, 1, 1)), c, G[None], R[None], np.full((1, 1, 1), variance), a, P
    )


def data(gaps="none"):
    y = np.random.default_rng(1).normal(size=(N, 1))
    y[GAPS[gaps]] = np.nan
    return y


def by_square_root(system, y):
    return next(filter_each([system], y)).history


def by_companion(system, y):
    """The log-likelihood, and whether the square-root filter ran in place of the fast one."""
    shapes = [array.shape for array in (*system, y)]
    dense = dense_filter(shapes, np.isnan(y))
    (value,) = LinkedKernel(companion_filter(dense, shapes, np.isnan(y)))([*system, y])
    return value, dense.filter.log_likelihood[0] != 0


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_the_stationary_covariance_solves_the_lyapunov_equation(name):
    system = system_of(name)
    (P,) = ArmaCovariance().compute(system.G[0, :, 0], np.sqrt(2.0) * system.R[0, :, 0])
    np.testing.assert_allclose(P, system.P, atol=1e-10 * system.P.max())


@pytest.mark.parametrize("ar", [[1.0, 0.0], [0.5, 0.6], [0.0, -1.2], [np.nan, 0.0]])
def test_a_process_that_is_not_stationary_has_no_covariance(ar):
    assert np.isnan(ArmaCovariance().compute(np.array(ar), np.array([1.0, 0.3]))[0]).all()


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", POLYNOMIALS)
def test_the_likelihood_and_the_last_state_are_the_square_root_filters(name, gaps):
    system, y = system_of(name), data(gaps)
    wanted, (value, fell_back) = by_square_root(system, y), by_companion(system, y)
    assert not fell_back
    np.testing.assert_allclose(value, wanted.terms.sum(), rtol=1e-9)
    (found,) = forward_passes([system], y)
    np.testing.assert_allclose(found.errors, wanted.errors, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(found.variances, wanted.variances, rtol=1e-8)
    np.testing.assert_allclose(found.last_mean, wanted.filtered_mean[-1], rtol=1e-8, atol=1e-8)
    root = wanted.filtered_root[-1]
    np.testing.assert_allclose(found.last_root @ found.last_root.T, root @ root.T, atol=1e-9)


def test_a_start_that_is_not_stationary_is_filtered_exactly():
    system, y = system_of("seasonal"), data()
    system = system._replace(P=system.P + np.eye(len(system.P)))
    value, fell_back = by_companion(system, y)
    assert not fell_back
    np.testing.assert_allclose(value, by_square_root(system, y).terms.sum(), rtol=1e-10)


OTHER_FORMS = {
    "noisy": lambda s: s._replace(V=s.V + 0.5),
    "two states observed": lambda s: s._replace(F=s.F + 0.5),
    "full transition": lambda s: s._replace(G=s.G - 0.1 * np.eye(2)),
    "diffuse": lambda s: s._replace(P=1e13 * np.eye(2)),
}


@pytest.mark.parametrize("form", OTHER_FORMS)
def test_any_other_model_goes_to_the_square_root_filter(form):
    system, y = OTHER_FORMS[form](system_of("ar")), data("inside")
    wanted, (value, fell_back) = by_square_root(system, y), by_companion(system, y)
    assert fell_back
    np.testing.assert_allclose(value, wanted.terms.sum(), rtol=1e-12)
    np.testing.assert_allclose(next(forward_passes([system], y)).errors, wanted.errors, rtol=1e-12)


@pytest.mark.parametrize("spoilt", [{"P": np.nan}, {"P": -1.0}, {"W": -1.0}, {"W": 0.0}, {"c": np.inf}, {"A": np.nan}])
def test_invalid_matrices_have_no_density_and_leave_no_trace(spoilt):
    system, y = system_of("ar"), data()
    before = KalmanLogp().compute(*system, y)
    invalid = system._replace(**{key: getattr(system, key) * factor for key, factor in spoilt.items()})
    assert KalmanLogp().compute(*invalid, y) == [-np.inf]
    assert KalmanLogp().compute(*system, y) == before
