"""Conjugate blocks against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from tests.support.checks import (
    assert_gaussian,
    assert_mean,
    assert_moments,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
    steps_of,
)

RNG = np.random.default_rng(3)
X = RNG.normal(size=(25, 2))
Y = X @ [1.0, -0.5] + RNG.normal(size=25)


def gaussian_posterior(design, y, prior_precision, noise=1.0):
    cov = np.linalg.inv(design.T @ design / noise + prior_precision)
    return cov @ design.T @ y / noise, cov


def assert_law(draws, law):
    assert_moments(draws, law.mean(), law.std())


def test_a_shared_mean_sums_its_contributions():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 1, 2), 3, observed=Y.reshape(5, 5))
    precision = 1 / 4 + 25 / 9
    assert_moments(fit(model).posterior["mu"], (1 / 4 + Y.sum() / 9) / precision, precision**-0.5)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda s2: {"sigma": pt.sqrt(s2)},
        lambda s2: {"sigma": s2**0.5},
        lambda s2: {"tau": 1 / s2},
        lambda s2: {"sigma": pm.Deterministic("sd", pt.sqrt(4 * s2) / 2)},
    ],
)
@pytest.mark.parametrize("transform", [{}, {"default_transform": None}])
def test_a_variance_is_recognised_however_it_is_spelt(spelling, transform):
    with pm.Model() as model:
        pm.Normal("y", 0, **spelling(pm.InverseGamma("s2", 3, 2, **transform)), observed=Y)
    assert steps_of(model) == {"s2": "ConjugateVariance"}
    assert_law(fit(model).posterior["s2"], stats.invgamma(3 + 12.5, scale=2 + Y @ Y / 2))


@pytest.mark.parametrize("given", ["variable", "value"])
@pytest.mark.parametrize("transform", [{}, {"default_transform": None}])
def test_a_precision_under_pymc_whatever_its_transform(given, transform):
    with pm.Model() as model:
        tau = pm.Gamma("tau", 3, 2, **transform)
        pm.Normal("y", 0, tau=tau, observed=Y)
        step = pml.ConjugateVariance(tau if given == "variable" else [model.rvs_to_values[tau]])
    assert_law(fit_with_pymc(model, step).posterior["tau"], stats.gamma(3 + 12.5, scale=1 / (2 + Y @ Y / 2)))


def test_each_group_gets_its_own_variance():
    group = np.arange(25) % 3
    with pm.Model() as model:
        pm.Normal("y", 0, pt.sqrt(pm.InverseGamma("s2", [3, 4, 5], 2, shape=3))[group], observed=Y)
    law = stats.invgamma([3, 4, 5] + np.bincount(group) / 2, scale=2 + np.bincount(group, Y**2) / 2)
    assert_law(fit(model).posterior["s2"], law)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda b: X @ b,
        lambda b: pm.math.dot(X, b),
        lambda b: (X * b).sum(axis=1),
        lambda b: pm.Deterministic("mean", b[0] * X[:, 0] - (-X[:, 1]) * b[1]),
        lambda b: pt.dot(pm.Data("X", X), b),
    ],
)
def test_a_regression_is_recognised_however_it_is_spelt(spelling):
    with pm.Model() as model:
        pm.Normal("y", spelling(pm.Normal("b", 0, 2, shape=2)), 1, observed=Y)
    assert steps_of(model) == {"b": "ConjugateNormal"}
    assert_gaussian(fit(model).posterior["b"], *gaussian_posterior(X, Y, np.eye(2) / 4))


def test_an_intercept_and_group_slopes_are_one_block():
    group = np.arange(25) % 20
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 1), pm.Normal("b", 0, 1, shape=20)
        pm.Normal("y", a + b[group] * X[:, 0], 1, observed=Y)
    assert "jointly with 'b'" in pml.explain(model).loc["a", "reason"]
    posterior, design = fit(model).posterior, np.column_stack([np.ones(25), np.eye(20)[group] * X[:, :1]])
    draws = np.concatenate([posterior["a"].to_numpy()[..., None], posterior["b"]], axis=-1)
    assert_gaussian(draws, *gaussian_posterior(design, Y, np.eye(21)))


@pytest.mark.parametrize("prior", ["Normal", "cov", "tau", "chol"])
def test_the_natural_conjugate_prior_gives_student_coefficients(prior):
    B = 4 * np.eye(2) if prior == "Normal" else np.array([[0.2, 0.1], [0.1, 0.3]])
    with pm.Model() as model:
        s2 = pm.InverseGamma("s2", 3, 2)
        matrix = {"cov": s2 * B, "tau": np.linalg.inv(B) / s2, "chol": pt.sqrt(s2) * np.linalg.cholesky(B)}
        if prior == "Normal":
            b = pm.Normal("b", 0, 2 * pt.sqrt(s2), shape=2)
        else:
            b = pm.MvNormal("b", np.zeros(2), **{prior: matrix[prior]})
        pm.Normal("y", X @ b, pt.sqrt(s2), observed=Y)
    assert steps_of(model) == {"s2": "ConjugateVariance", "b": "ConjugateNormal"}
    mean, cov = gaussian_posterior(X, Y, np.linalg.inv(B))
    shape, scale = 3 + 12.5, 2 + (Y @ Y - mean @ np.linalg.solve(cov, mean)) / 2
    posterior = fit(model).posterior
    assert_law(posterior["s2"], stats.invgamma(shape, scale=scale))
    assert_law(posterior["b"], stats.t(2 * shape, mean, np.sqrt(np.diag(cov) * scale / shape)))


@pytest.mark.parametrize("prior", ["LogFlat", "Potential"])
def test_reference_priors_give_least_squares(prior):
    with pm.Model() as model:
        s2 = pml.LogFlat("s2") if prior == "LogFlat" else pm.HalfFlat("s2")
        if prior == "Potential":
            pm.Potential("jeffreys", -pt.log(s2))
        pm.Normal("y", X @ pm.Flat("b", shape=2), pt.sqrt(s2), observed=Y)
    assert steps_of(model) == {"s2": "ConjugateVariance", "b": "ConjugateNormal"}
    mean, cov = gaussian_posterior(X, Y, 0)
    squares, posterior = ((Y - X @ mean) ** 2).sum(), fit(model).posterior
    assert_law(posterior["s2"], stats.invgamma(11.5, scale=squares / 2))
    assert_law(posterior["b"], stats.t(23, mean, np.sqrt(np.diag(cov) * squares / 23)))


def test_collinear_columns_under_a_flat_prior_are_an_error():
    with pm.Model() as model:
        pm.Normal("y", np.column_stack([X, X @ [0.3, 0.7]]) @ pm.Flat("b", shape=3), 1, observed=Y)
    with pytest.raises(pm.exceptions.SamplingError, match=r"ConjugateNormal for 'b'.*improper.*collinear"):
        fit(model)


@pytest.mark.parametrize(("step", "lag_one"), [(pml.ConjugateNormal, 0), (pml.SingleSite, 0.98**2)])
def test_a_bivariate_normal_as_one_block_and_by_coordinate(step, lag_one):
    cov = np.array([[1, 0.98], [0.98, 1]])
    with pm.Model() as model:
        chosen = step([pm.MvNormal("x", [1, -1], cov)])
    x = fit(model, 20_000, step=chosen).posterior["x"].to_numpy()
    assert_gaussian(x, [1, -1], cov)
    assert_mean((x[:, 1:, 0] - 1) * (x[:, :-1, 0] - 1), lag_one)


@pytest.mark.parametrize("centre", [0.3, 1.5, 9.0])
@pytest.mark.parametrize("prior", ["Uniform", "TruncatedNormal"])
def test_bounded_coefficients_never_stall(prior, centre):
    design = np.column_stack([X[:, 0], X[:, 0] + 0.3 * X[:, 1]])
    y = design @ [centre, 0.5] + 0.3 * Y
    with pm.Model() as model:
        rho = pm.Uniform("rho", -1, 1) if prior == "Uniform" else pm.TruncatedNormal("rho", 0, 1, lower=-1, upper=1)
        pm.Normal("y", design @ pt.stack([rho, pm.Normal("b", 0, 1)]), 0.3, observed=y)
    assert set(steps_of(model).values()) == {"ConjugateNormal"}
    mean, cov = gaussian_posterior(design, y, np.diag([prior != "Uniform", 1.0]), 0.09)
    sd = np.sqrt(cov[0, 0])
    law, slope = stats.truncnorm((-1 - mean[0]) / sd, (1 - mean[0]) / sd, mean[0], sd), cov[0, 1] / cov[0, 0]
    posterior = fit(model).posterior
    assert_law(posterior["rho"], law)
    assert_moments(
        posterior["b"],
        mean[1] + slope * (law.mean() - mean[0]),
        np.sqrt(cov[1, 1] + slope**2 * (law.var() - sd**2)),
    )


def test_two_correlated_coefficients_pressed_against_their_bounds():
    design = np.column_stack([X[:, 0], X[:, 0] + 0.2 * X[:, 1]])
    y = design @ [1.6, 1.2]
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Uniform("b", 0, 1, shape=2), 1, observed=y)
    axis = midpoints(0, 1, 600)
    expected = grid_moments(lambda a, b: -0.5 * ((np.stack([a, b], -1) @ design.T - y) ** 2).sum(-1), axis, axis)
    assert_moments(fit(model).posterior["b"], *np.transpose(expected))


def test_student_location_and_degrees_of_freedom():
    y = 0.5 + np.random.default_rng(5).standard_t(3, 250)
    with pm.Model() as model:
        pm.StudentT("y", nu=pm.ChiSquared("nu", 8), mu=pm.Normal("mu", 0.4, 1), sigma=1, observed=y)
    assert steps_of(model) == {"nu": "CompiledMetropolis", "mu": "ConjugateNormal"}

    def log_density(mu, nu):
        likelihood = stats.t.logpdf(y - mu[..., None], nu[..., None]).sum(-1)
        return likelihood + stats.norm.logpdf(mu, 0.4) + stats.chi2.logpdf(nu, 8)

    posterior = fit(model).posterior
    for name, moments in zip(
        ("mu", "nu"), grid_moments(log_density, midpoints(0, 1, 60), midpoints(1, 12, 90)), strict=True
    ):
        assert_moments(posterior[name], *moments)


@pytest.mark.parametrize("inverse", [True, False])
def test_a_covariance_has_its_wishart_posterior(inverse):
    scale = np.array([[2.0, 0.6], [0.6, 1.0]])
    with pm.Model() as model:
        S = (pml.InverseWishart if inverse else pml.Wishart)("S", 5, scale)
        pm.MvNormal("y", [0.5, 0], **{"cov" if inverse else "tau": S}, observed=X)
    assert steps_of(model) == {"S": "ConjugateCovariance"}
    squares = (X - [0.5, 0]).T @ (X - [0.5, 0])
    law = (
        stats.invwishart(30, scale + squares)
        if inverse
        else stats.wishart(30, np.linalg.inv(np.linalg.inv(scale) + squares))
    )
    assert_moments(fit(model).posterior["S"], law.mean(), np.sqrt(law.var()))
    assert_mean(fit_with_pymc(model, pml.assign_steps(model), 1000).posterior["S"], law.mean())


def test_a_covariance_with_part_of_a_row_missing():
    y = X.copy()
    y[10:, 1] = np.nan
    with pm.Model() as model:
        pm.MvNormal("y", np.zeros(2), pml.InverseWishart("S", 6, np.eye(2)), observed=y)
    assert steps_of(model) == {"S": "ConjugateCovariance", "y_unobserved": "MissingValues"}
    # The first variance and the regression of the second series on the first are independent.
    S, (a, b) = fit(model, 10_000).posterior["S"].to_numpy(), y[:10].T
    assert_law(S[..., 0, 0], stats.invgamma((5 + 25) / 2, scale=(1 + X[:, 0] @ X[:, 0]) / 2))
    assert_mean(S[..., 0, 1] / S[..., 0, 0], a @ b / (1 + a @ a))
    rest = S[..., 1, 1] - S[..., 0, 1] ** 2 / S[..., 0, 0]
    assert_law(rest, stats.invgamma((6 + 10) / 2, scale=(1 + b @ b - (a @ b) ** 2 / (1 + a @ a)) / 2))


def test_uniform_priors_are_proper_where_the_data_say_nothing():
    with pm.Model() as model:
        b = pm.Uniform("b", -1, 2, shape=3)
        pm.Normal("y", b[0] + b[1], 0.5, observed=0.0)
        pm.Uniform("c", 0, pm.Uniform("a", 0, 1))
    posterior, axis = fit(model, 8000).posterior, midpoints(-1, 2)
    first = grid_moments(lambda a, b: -2 * (a + b) ** 2, axis, axis)[0]
    assert_moments(posterior["b"], *np.transpose([first, first, (0.5, 0.75**0.5)]))
    assert_moments(posterior["c"], 1 / 4, 7**0.5 / 12)
