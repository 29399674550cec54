import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from dense_gaussian import random_covariance
from pytensor.compile.mode import Mode
from scipy import stats

from pymc_latent.distributions.wishart import CovarianceTransform, InverseWishart, Wishart

PYTHON = Mode("py", None)
SCALE = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
both = pytest.mark.parametrize(("ours", "theirs"), [(Wishart, stats.wishart), (InverseWishart, stats.invwishart)])


@both
def test_density_matches_scipy(ours, theirs):
    values, nu = random_covariance(np.random.default_rng(0), 3, (2,)), np.array([2.3, 7.5])
    expected = [theirs(df, SCALE).logpdf(value) for df, value in zip(nu, values, strict=True)]
    np.testing.assert_allclose(pm.logp(ours.dist(nu, SCALE), values).eval(mode=PYTHON), expected, rtol=1e-10)


@both
def test_only_covariances_have_density(ours, theirs):
    values = np.array([[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 1], [1, 1]], [[-1, 0], [0, -1]]], dtype=float)
    with np.errstate(all="ignore"):
        assert np.all(pm.logp(ours.dist(3, np.eye(2)), values).eval(mode=PYTHON) == -np.inf)


@both
def test_draws_follow_the_law_of_scipy_draws(ours, theirs):
    draws = pm.draw(ours.dist(3.4, SCALE, shape=(20_000, 3, 3)), random_seed=1, mode=PYTHON)
    reference = theirs(3.4, SCALE).rvs(20_000, random_state=2)
    for i, j in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp(draws[:, i, j], reference[:, i, j]).pvalue > 1e-4
    assert stats.ks_2samp(np.linalg.det(draws), np.linalg.det(reference)).pvalue > 1e-4


def test_transform_inverts_and_has_the_jacobian_of_finite_differences():
    transform, free = CovarianceTransform(3), pt.dmatrix()
    backward = pytensor.function([free], transform.backward(free), mode=PYTHON)
    point = transform.forward(pt.as_tensor(SCALE[None])).eval(mode=PYTHON)
    np.testing.assert_allclose(backward(point)[0], SCALE)
    slopes = (backward(point + 1e-6 * np.eye(6)) - backward(point - 1e-6 * np.eye(6))) / 2e-6
    expected = np.linalg.slogdet(slopes[:, *np.tril_indices(3)])[1]
    assert transform.log_jac_det(pt.as_tensor(point)).eval(mode=PYTHON)[0] == pytest.approx(expected)


@both
def test_gradient_matches_finite_differences(ours, theirs):
    def density(free, nu, scale):
        transform = CovarianceTransform(3)
        scale = pt.specify_shape(transform.backward(scale), (3, 3))
        return pm.logp(ours.dist(nu, scale), transform.backward(free))

    rng = np.random.default_rng(1)
    point = [0.3 * rng.normal(size=6), np.array(4.5), 0.3 * rng.normal(size=6)]
    pytensor.gradient.verify_grad(density, point, rng=rng, mode=PYTHON)


@pytest.mark.thorough
def test_nuts_finds_the_conjugate_posterior():
    y = np.random.default_rng(2).multivariate_normal([0, 0], SCALE[:2, :2], 20)
    with pm.Model():
        pm.MvNormal("y", np.zeros(2), cov=InverseWishart("S", 3.5, np.eye(2)), observed=y)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        draws = pm.sample(1000, tune=300, random_seed=1, **options).posterior["S"].values
    batches = draws.reshape(20, -1, 2, 2).mean(axis=1)
    expected = stats.invwishart(3.5 + 20, np.eye(2) + y.T @ y).mean()
    assert np.all(abs(batches.mean(axis=0) - expected) < 4 * stats.sem(batches))


@pytest.mark.parametrize(
    ("nu", "scale", "message"),
    [
        (1, np.eye(2), "must exceed 1"),
        (3, 1.0, "square matrix"),
        (3, np.ones((2, 2)), "singular"),
        (3, np.ones((2, 3)), "must end in"),
    ],
)
def test_bad_parameters_are_named(nu, scale, message):
    with pytest.raises(ValueError, match=message):
        InverseWishart.dist(nu, scale)
