"""The choice between a plan of blocks, our NUTS, and other packages."""

import json

import arviz as az
import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special
from statsmodels.datasets import grunfeld

import pymc_latent as pml
from cases.diagnostics import standard_error
from cases.references import CASES
from pymc_latent.sampling.planning.pilot import least_effective_size
from tests.support.checks import (
    QUIET,
    assert_mean,
    assert_moments,
    fit,
    grid_moments,
    midpoints,
    steps_of,
)


def recorded_steps(idata):
    return json.loads(idata.posterior.attrs["steps"])


def test_blocks_that_are_tied_closely_lose_the_pilot_run_and_the_result_says_so():
    y = np.linspace(2, 4, 10)
    with pm.Model() as model:  # only the products are known
        pm.Normal("y", pm.Normal("a", 2, 0.2, shape=10) * pm.Normal("b", 1.5, 0.2, shape=10), 0.003, observed=y)
    table, idata = pml.explain(model), fit(model, 1000, tune=1000)
    assert table["reason"].str.contains("chosen in a pilot run").all()
    assert recorded_steps(idata) == table["step"].to_dict() == {"a": "CompiledNUTS", "b": "CompiledNUTS"}

    def log_density(a):
        variance = 0.04 * a**2 + 0.003**2
        return -((a - 2) ** 2) / 0.08 - (y[0] - 1.5 * a) ** 2 / variance / 2 - np.log(variance) / 2

    assert_moments(idata.posterior["a"][..., 0], *grid_moments(log_density, midpoints(0.5, 3.5))[0])


def test_rare_events_go_to_nuts_and_a_tobit_keeps_its_augmentation():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("a", 0, 5)), observed=np.arange(5000) < 3)
    assert steps_of(model) == {"a": "CompiledNUTS"}
    (moments,) = grid_moments(
        lambda a: 3 * special.log_ndtr(a) + 4997 * special.log_ndtr(-a) - a**2 / 50, midpoints(-5, -2)
    )
    assert_moments(fit(model, 1000).posterior["a"], *moments)
    assert steps_of(CASES["tobit_mroz"]())["beta"] == "ConjugateNormal"


def test_the_pilot_runs_effective_size_is_that_of_an_autoregression():
    noise, x = np.random.default_rng(0).normal(size=(40_000, 2)), np.zeros((40_000, 3))
    for t in range(1, len(x)):
        x[t, :2] = [0.2, 0.8] * x[t - 1, :2] + noise[t]
    assert least_effective_size(x) == pytest.approx(40_000 * 0.2 / 1.8, rel=0.15)


def beyond_our_operations():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu") + 0 * pm.HalfNormal("s"), 1, observed=[1.0])
        pm.Potential("bessel", 1e-9 * pt.i0(model["s"]))
    return model


@pytest.mark.nutpie
@pytest.mark.thorough
def test_a_model_that_we_cannot_speed_up_goes_to_nutpie_and_looks_like_any_result():
    model = beyond_our_operations()
    assert pml.explain(model)["reason"].str.contains("nutpie").all()
    idata = fit(model, 1000, thin=2, target_accept=0.9)
    assert set(recorded_steps(idata).values()) == {"nutpie"}
    assert set(idata.posterior) == {"mu", "s"} and idata.posterior.sizes["draw"] == 1000
    assert not hasattr(idata, "warmup_posterior") and "y" in idata.observed_data
    assert_moments(idata.posterior["mu"], 0.5, 0.5**0.5)


@pytest.mark.nutpie
def test_without_tuning_it_does_not_go_to_nutpie_which_would_panic():
    idata = pml.sample(5, tune=0, chains=1, model=beyond_our_operations(), **QUIET)
    assert idata.posterior.sizes["draw"] == 5


def test_without_nutpie_it_goes_to_pymc():
    idata = pml.sample(20, tune=20, chains=1, model=beyond_our_operations(), **QUIET)
    assert set(recorded_steps(idata).values()) == {"PyMC's choice"}


def investment():
    data = grunfeld.load_pandas().data
    data = data.assign(**np.log(data[["invest", "value", "capital"]]), year=data["year"].astype(int))
    data[["value", "capital"]] -= data[["value", "capital"]].mean()
    return data


def test_a_model_of_bambis_agrees_with_quadrature():
    data, normal, scale = investment(), bmb.Prior("Normal", mu=0, sigma=5), bmb.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": normal, "capital": normal, "sigma": scale, "1|firm": bmb.Prior("Normal", mu=0, sigma=scale)}
    model = bmb.Model("invest ~ capital + (1|firm)", data, priors=priors)
    model.build()
    idata = fit(model.backend.model, 2000)
    assert "ConjugateNormal" in recorded_steps(idata).values()

    # The coefficients (intercept, capital, firms) are integrated out on a grid of the two scales.
    X, y = np.c_[np.ones(len(data)), data["capital"], data["firm"].str.get_dummies()], data["invest"].to_numpy()
    sigma, tau = (axis.reshape(-1, 1) for axis in np.meshgrid(midpoints(0.2, 0.5, 60), midpoints(0.2, 3.5, 80)))
    sd = np.where(np.arange(X.shape[1]) < 2, 5, tau)
    precision, shift = X.T @ X / sigma[..., None] ** 2 + np.eye(X.shape[1]) / sd[:, None] ** 2, X.T @ y / sigma**2
    mean = np.linalg.solve(precision, shift[..., None])[..., 0]
    logs = ((shift * mean).sum(1) - np.linalg.slogdet(precision).logabsdet) / 2 - np.log(sd).sum(1)
    logs -= (len(y) * np.log(sigma) + (y @ y / sigma**2 + sigma**2 + tau**2) / 2).ravel()
    weights = special.softmax(logs)
    assert weights.reshape(80, 60)[1:-1, 1:-1].sum() > 0.9999, "the grid is too narrow"
    exact = {"sigma": (sigma.ravel(), 0), "1|firm_sigma": (tau.ravel(), 0)}
    exact |= {name: (mean[:, k], np.linalg.inv(precision)[:, k, k]) for k, name in enumerate(["Intercept", "capital"])}
    for name, (centre, variance) in exact.items():
        expected = weights @ centre
        assert_moments(idata.posterior[name], expected, np.sqrt(weights @ (variance + (centre - expected) ** 2)))


@pytest.mark.parametrize(
    "formula", ["invest ~ value + capital + (1|firm)", "invest ~ capital + (value|firm) + (1|year)"]
)
@pytest.mark.thorough
def test_a_model_of_bambis_agrees_with_its_own_fit(formula):
    model = bmb.Model(formula, investment())
    model.build()
    ours = fit(model.backend.model, 1000, tune=1000)
    theirs = model.fit(
        1500, tune=700, chains=1, inference_method="pymc", target_accept=0.9, random_seed=1, progressbar=False
    )
    assert "ConjugateNormal" in recorded_steps(ours).values()
    for name in ("Intercept", "capital", "sigma", "1|firm_sigma", "1|firm"):
        reference = theirs.posterior[name].to_numpy()
        assert_mean(ours.posterior[name], reference.mean(axis=(0, 1)), standard_error(reference))
        assert az.ess(ours, var_names=[name])[name].min() > 400


def test_dims_that_do_not_fit_a_deterministic_cost_a_warning_and_not_the_draws():
    with pm.Model(coords={"level": list("abcd")}) as model:
        pm.Deterministic("p", pm.Normal("x") * np.ones(3), dims="level")
    with pytest.warns(UserWarning, match=r"'p' has shape \(3,\), which its dims"):
        assert fit(model, 10).posterior["p"].shape == (2, 10, 3)
