"""Parameter keywords, enclosing models, and PyMC's own tools on the factories' models."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from factory_cases import CASES, LINEAR, NOISE, PANEL, TREND, WALK, N, X, density
from scipy import stats

from pymc_latent import models
from pymc_latent.models._scope import factory_calls

CHEAP = {"mode": "FAST_COMPILE"}
every_factory = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def draw(variables, draws=1):
    return pm.draw(variables, draws, random_seed=0, **CHEAP)


def predict(idata, model):
    # PyMC writes into `compile_kwargs`, so each call gets a copy.
    options = {"model": model, "progressbar": False, "compile_kwargs": dict(CHEAP)}
    return pm.sample_posterior_predictive(idata, random_seed=0, **options).posterior_predictive["y"]


@every_factory
def test_fixed_parameters_are_deterministics_with_their_values(case):
    model = case(**case.fixed)
    for name, value in case.fixed.items():
        assert model[name] in model.deterministics
        assert np.all(model[name].eval(**CHEAP) == value)


def test_one_dist_gives_independent_priors_to_several_parameters():
    prior = pm.Truncated.dist(pm.Exponential.dist(1), upper=5)
    model = models.local_level(WALK, obs_var=prior, level_var=prior)
    first, second = draw([model["obs_var"], model["level_var"]], 400)
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(400)
    assert prior.name is None


def test_an_expression_of_a_scalar_dist_gives_each_entry_its_own_variable():
    model = models.ar(WALK, 2, intercept=0, rho=2 * pm.Beta.dist(2, 3) - 1, sigma2=1)
    expected = stats.beta.logpdf([0.75, 0.6], 2, 3).sum()
    expected += stats.norm.logpdf(WALK[2:], 0.5 * WALK[1:-1] + 0.2 * WALK[:-2]).sum()
    assert density(model)(rho_raw=[0.75, 0.6]) == pytest.approx(expected)


def test_a_list_mixes_default_priors_with_fixed_values():
    whole, mixed = models.regression(LINEAR, X), models.regression(LINEAR, X, beta=[0.5, None])
    assert [rv.name for rv in mixed.free_RVs] == ["intercept", "beta_1", "sigma2"]
    full, part = density(whole), density(mixed)
    gaps = [
        full(intercept=1.0, beta=[0.5, b], sigma2=2.0) - part(intercept=1.0, beta_1=b, sigma2=2.0) for b in (-1.0, 3.0)
    ]
    assert gaps[0] == pytest.approx(gaps[1])


def test_fixed_values_with_labels_go_to_their_columns():
    model = models.regression(LINEAR, pd.DataFrame(X, columns=["a", "b"]), beta=pd.Series({"b": 2, "a": 1}))
    assert model["beta"].eval(**CHEAP).tolist() == [1, 2]


def test_variables_of_the_enclosing_model_give_the_natural_conjugate_prior():
    with pm.Model() as outer:
        sigma2 = pm.InverseGamma("sigma2", 2, 3)
        model = models.regression(
            LINEAR, X, intercept=sigma2 / 4, beta=pm.Normal.dist(0, pt.sqrt(sigma2)), sigma2=sigma2
        )
    assert model is outer
    beta = np.array([1.0, -0.3])
    expected = stats.invgamma.logpdf(4, 2, scale=3) + stats.norm.logpdf(beta, 0, 2).sum()
    expected += stats.norm.logpdf(LINEAR, 1 + X @ beta, 2).sum()
    assert density(model)(sigma2=4.0, beta=beta) == pytest.approx(expected)


def test_named_factories_share_a_model_a_parameter_and_equal_dimensions():
    with pm.Model() as model:
        noise = pm.HalfNormal("noise")
        for name, y in (("a", WALK), ("b", LINEAR), ("c", WALK[:9])):
            models.local_level(y, obs_var=noise, name=name)
        with pytest.raises(ValueError, match=r"already has a variable 'a::y'.*name="):
            models.local_level(WALK, name="a")
    assert [rv.name for rv in model.observed_RVs] == ["a::y", "b::y", "c::y"]
    calls = factory_calls(cloudpickle.loads(cloudpickle.dumps(model)))
    assert [(call.name_for("level"), call.dim) for call in calls] == [
        ("a::level", "time"),
        ("b::level", "time"),
        ("c::level", "c::time"),
    ]


@every_factory
def test_a_name_prefixes_every_variable(case):
    assert set(case(name="a").named_vars) == {f"a::{name}" for name in case().named_vars}


def test_a_variable_of_another_model_is_refused():
    with pm.Model():
        noise = pm.HalfNormal("noise")
    with pytest.raises(ValueError, match="'noise' of another model"):
        models.local_level(WALK, obs_var=2 * noise)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.ar(WALK, sigma2=0), "sigma2 must be positive"),
        (lambda: models.ar(WALK, intercept=np.nan), "intercept must be finite"),
        (lambda: models.ar(WALK, 2, rho=[1, 2, 3]), r"rho must have shape \(2,\)"),
        (lambda: models.ar(WALK, 2, rho=pm.Normal.dist(shape=3)), r"rho must have shape \(2,\)"),
        (lambda: models.ar(WALK, 2, True, rho=[0.6, 0.5]), "rho must be stationary"),
        (lambda: models.ar(WALK, rho=pm.Normal.dist() * pm.Normal.dist()), "several `.dist"),
        (lambda: models.local_level(WALK, level_var=-1), "level_var must be zero or positive"),
        (lambda: models.stochastic_volatility(NOISE, phi=1), "phi must be strictly between"),
        (lambda: models.stochastic_volatility(NOISE, errors="t", nu=2), "nu must be above 2"),
        (lambda: models.stochastic_volatility(NOISE, nu=5), "no such parameter without errors='t'"),
        (lambda: models.stochastic_volatility(NOISE, rho=0.1), "no such parameter without leverage"),
        (lambda: models.stochastic_volatility(NOISE, beta=1), "no such parameter without X"),
        (lambda: models.structural(WALK, seasonal_var=1), "no such parameter without `seasonal`"),
        (lambda: models.dlm(WALK, [1, 0], TREND, state_var=[[1, 2], [2, 1]]), "positive semi-definite"),
    ],
)
def test_an_impossible_parameter_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_prior_of_the_wrong_type_is_refused_by_name():
    with pytest.raises(TypeError, match="sigma2 must be None, a number"):
        models.ar(WALK, sigma2=stats.invgamma(2))


def test_dlm_takes_matrices_built_from_the_model_and_named_states():
    with pm.Model() as model:
        damping = pm.Beta("damping", 2, 2)
        models.dlm(WALK, [1, 0], [[1, 1], [0, damping]], states=["level", "slope"])
    G, value = draw([model["G"], damping])
    assert G.tolist() == [[1, 1], [0, value]]
    assert model.coords[model.named_vars_to_dims["state"][1]] == ("level", "slope")


def test_default_loadings_identify_the_factors():
    loadings = draw(models.dynamic_factor(PANEL, 2)["loadings"], 50)
    assert (loadings[:, 0, 1] == 0).all()
    assert (loadings[:, [0, 1], [0, 1]] > 0).all()
    assert (loadings[:, 2] < 0).any(axis=0).all()


@pytest.mark.parametrize(("name", "gaps"), [*((name, []) for name in CASES), ("ar", [9, 10])])
def test_predictive_draws_and_log_likelihood_work(name, gaps):
    case = CASES[name]
    y = case.y.copy()
    y[gaps] = np.nan
    model = case(y)
    idata = pm.sample_prior_predictive(3, model=model, random_seed=0, compile_kwargs=dict(CHEAP))
    rows = N - {"ar": 2, "star": 1}.get(name, 0)
    assert model.named_vars_to_dims["y"][0] == factory_calls(model)[0].dim
    idata["posterior"] = idata["prior"]
    predicted = predict(idata, model)
    assert predicted.shape == (1, 3, rows, *y.shape[1:])
    assert np.isfinite(predicted).all()
    pm.compute_log_likelihood(idata, model=model, progressbar=False, compile_kwargs=dict(CHEAP))
    pointwise = idata.log_likelihood["y_observed" if gaps else "y"]
    assert pointwise.shape == ((1, 3) if name == "arima" else (1, 3, rows - len(gaps), *y.shape[1:]))
    assert "y" in pm.model_to_mermaid(model)


def test_posterior_predictive_draws_on_dates_use_the_stored_path():
    y = pd.Series(WALK, pd.period_range("2000Q1", periods=N, freq="Q"))
    model = models.local_level(y, obs_var=1e-12, level_var=1)
    idata = pm.sample_prior_predictive(3, model=model, random_seed=1, compile_kwargs=dict(CHEAP))
    idata["posterior"] = idata["prior"]
    np.testing.assert_allclose(predict(idata, model), idata.posterior["level"], atol=1e-5)


def test_a_prior_must_be_centred_inside_the_domain_of_its_parameter():
    assert "level_var" in models.local_level(WALK, level_var=pm.Normal.dist(1, 0.1)).named_vars
    with pytest.raises(ValueError, match=r"level_var must be zero or positive, but its prior is centred at 0"):
        models.local_level(WALK, level_var=pm.Normal.dist(0, 1))
