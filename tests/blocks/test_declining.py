"""What only looks conjugate is declined with its reason, and still sampled rightly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from tests.support.checks import assert_moments, fit, grid_moments, midpoints, steps_of

Y = np.array([0.9, 1.7, 0.4, 1.1])
TABLE = np.array([0.0, 1.5])
FALSE = {
    "variance": (
        lambda b: pm.Normal("z", 0, pt.exp(b), observed=0.3),
        lambda b: stats.norm.logpdf(0.3, 0, np.exp(b)),
        "variance of 'z'",
    ),
    "squared": (
        lambda b: pm.Normal("z", b**2, 1, observed=0.3),
        lambda b: stats.norm.logpdf(0.3, b**2),
        "non-linearly",
    ),
    "index": (
        lambda b: pm.Normal("z", pt.as_tensor(TABLE)[(b > 1).astype("int64")], 1, observed=0.3),
        lambda b: stats.norm.logpdf(0.3, TABLE[(b > 1).astype(int)]),
        "index",
    ),
    "potential": (lambda b: pm.Potential("pull", -(b**4)), lambda b: -(b**4), "Potential 'pull'"),
    "duration": (
        lambda b: pm.Exponential("z", pt.exp(b), observed=1),
        lambda b: b - np.exp(b),
        "'z', which is not Gaussian",
    ),
}


@pytest.mark.parametrize("case", FALSE)
def test_false_conjugacy(case):
    declare, log_density, reason = FALSE[case]
    with pm.Model() as model:
        b = pm.Normal("b", 0, 1)
        pm.Normal("y", b + pm.Normal("a", 0, 0.5), 1, observed=Y)
        declare(b)
        with pytest.raises(ValueError, match=f"ConjugateNormal cannot draw 'b': .*{reason}"):
            pml.ConjugateNormal([model["a"], b])
    assert reason in pml.explain(model).loc["b", "reason"]
    cov = np.eye(4) + 0.25
    [expected] = grid_moments(
        lambda b: stats.multivariate_normal(np.zeros(4), cov).logpdf(Y - b[:, None]) - b**2 / 2 + log_density(b),
        midpoints(-4, 4, 4000),
    )
    assert_moments(fit(model).posterior["b"], *expected)


@pytest.mark.parametrize(
    ("prior", "sd", "reason"),
    [
        (pm.InverseGamma, lambda s: s, "not proportional"),
        (pm.InverseGamma, lambda s: pt.sqrt(s + 1), "not proportional"),
        (pm.InverseGamma, lambda s: s**-0.5, "proportional to a variance"),
        (pm.Gamma, pt.sqrt, "proportional to a precision"),
        (pm.LogNormal, pt.sqrt, "prior is LogNormal"),
    ],
)
def test_a_scale_of_the_wrong_form_is_declined(prior, sd, reason):
    with pm.Model():
        s = prior("s", 2, 2)
        pm.Normal("y", 0, sd(s), observed=Y)
        with pytest.raises(ValueError, match=reason):
            pml.ConjugateVariance([s])


def test_a_transform_that_narrows_the_support_is_kept():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 1, transform=pm.distributions.transforms.log, initval=1), 1, observed=-Y)
    law = stats.truncnorm(Y.sum() / 5**0.5, np.inf, -Y.sum() / 5, 5**-0.5)
    assert_moments(fit(model).posterior["b"], law.mean(), law.std())


def test_an_ordered_variable_is_not_drawn_as_a_plain_normal():
    with pm.Model() as model:
        pm.Normal("b", 0, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
    table = pml.explain(model)
    assert table.loc["b", "step"] == "CompiledNUTS"
    assert "Ordered" in table.loc["b", "reason"]


def test_a_truncated_child_is_not_gaussian_for_its_parent():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1)
        pm.Normal("y", pm.TruncatedNormal("x", mu, 1, lower=0), 1, observed=-1)
    assert steps_of(model)["mu"] == "CompiledMetropolis"
    expected = grid_moments(
        lambda mu, x: -(mu**2 + (x - mu) ** 2 + (x + 1) ** 2) / 2 - special.log_ndtr(mu),
        midpoints(-6, 6),
        midpoints(0, 6, 900),
    )
    assert_moments(fit(model).posterior["mu"], *expected[0])


def test_a_normal_used_as_a_standard_deviation_stays_positive():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 1), pm.Normal("sd", 0.3, 1), observed=Y[:1])
    [expected] = grid_moments(
        lambda s: stats.norm.logpdf(s, 0.3) + stats.norm.logpdf(Y[0], 0, np.hypot(1, s)), midpoints(0, 7)
    )
    assert_moments(fit(model).posterior["sd"], *expected)


def test_a_model_with_nothing_to_recognise_goes_to_nuts():
    with pm.Model() as model:
        pm.Beta("p", 9, 6)
    assert steps_of(model) == {"p": "CompiledNUTS"}
    idata = fit(model, 1000, cores=1, thin=2)
    assert idata.posterior["p"].shape == (2, 1000)
    assert_moments(idata.posterior["p"], stats.beta(9, 6).mean(), stats.beta(9, 6).std())


def test_an_operation_with_no_compiled_form_is_called_from_the_sweep():
    with pm.Model() as model:
        s = pm.InverseGamma("s", 4, 3)
        pm.Normal("y", 0, pt.sqrt(s), observed=Y)
        pm.Deterministic("d", pt.i0(s))
    posterior = fit(model, 200).posterior
    np.testing.assert_allclose(posterior["d"], special.i0(posterior["s"]))


@pytest.mark.parametrize(
    "variance",
    [
        lambda: 1.0 * pm.Bernoulli("k", 0.3),
        lambda: 1.0 * pm.Bernoulli("k", 0.7),
        lambda: pt.maximum(pm.Normal("k", 1), 0),
    ],
)
def test_a_variable_that_switches_a_shock_off_is_refused(variance):
    with pm.Model() as model:
        pm.Normal("y", pml.StatePath("x", 1.0, variance(), P=1.0, shape=4), 0.3, observed=Y)
    with pytest.raises(ValueError, match="noise of 'x' is singular for some values of 'k'"):
        fit(model)


def test_a_variable_may_switch_between_positive_variances():
    with pm.Model() as model:
        x = pml.StatePath("x", 1.0, pt.as_tensor([0.01, 1.0])[pm.Bernoulli("k", 0.3)], P=1.0, shape=4)
        pm.Normal("y", x, 0.3, observed=Y)
    times = np.minimum.outer(np.arange(4), np.arange(4))
    calm, wild = (stats.multivariate_normal(cov=1 + w * times + 0.09 * np.eye(4)).pdf(Y) for w in (0.01, 1))
    chance = 0.3 * wild / (0.3 * wild + 0.7 * calm)
    assert_moments(fit(model, thin=10).posterior["k"], chance, np.sqrt(chance * (1 - chance)))


@pytest.mark.parametrize(
    "mean",
    [
        lambda t, k: pt.as_tensor(Y)[pt.as_tensor(Y) > t].shape[0],
        lambda t, k: pt.concatenate([pt.ones(k) * t, pt.zeros(4 - k)]),
        lambda t, k: t + pt.ones(4)[:k].sum(),
    ],
)
def test_shapes_that_depend_on_a_variable_are_left_to_pymc(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("t"), pm.DiscreteUniform("k", 1, 3)), 1, observed=Y)
    assert pml.explain(model)["reason"].str.contains("PyMC's choice; the model cannot be read").all()


def test_a_transform_that_narrows_a_moving_support_is_followed():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=Y)
        pm.TruncatedNormal(
            "b", lower=pm.Normal("a", -3), default_transform=pm.distributions.transforms.log, initval=0.5
        )

    def log_density(a, b):  # the transform keeps b above zero
        return np.where(b > a, -((a + 3) ** 2 + b**2) / 2 - special.log_ndtr(-a), -np.inf)

    assert_moments(fit(model).posterior["b"], *grid_moments(log_density, midpoints(-8, 2), midpoints(0, 6))[1])
