"""The components of `structural`, against statsmodels at fixed parameters, and how they mix on real data."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_latent as pml
from pymc_latent._compat import from_groups, to_groups
from pymc_latent.models import structural
from tests.support.checks import assert_mean, assert_moments, fit, grid_moments, midpoints, steps_of

N, STEPS, START_SD = 60, 5, 3.0
RNG = np.random.default_rng(3)
X = RNG.normal(size=(N + STEPS, 2))
Y = RNG.normal(size=N).cumsum() + np.sin(np.arange(N)) + X[:N] @ [1.0, -0.5]
FIRST = pm.Normal.dist(0, START_SD)
BASE = {"obs_var": 0.5, "level_var": 0.2, "initial_level": FIRST}
TREND = BASE | {"slope_var": 0.01, "initial_slope": FIRST}
SEASON = {"initial_seasonal": FIRST}

# Our keywords; statsmodels' keywords and parameters; and the name that each has for a component.
CASES = {
    "two seasons of harmonics": (
        TREND | SEASON | {"seasonal": [7, 18.3], "harmonics": [3, 2], "seasonal_var": [0.02, 0.01]},
        {"level": "lltrend", "freq_seasonal": [{"period": 7, "harmonics": 3}, {"period": 18.3, "harmonics": 2}]},
        [0.5, 0.2, 0.01, 0.02, 0.01],
        {
            "slope": lambda r: r.trend,
            "seasonal_7": lambda r: r.freq_seasonal[0],
            "seasonal_18.3": lambda r: r.freq_seasonal[1],
        },
    ),
    "fixed harmonics": (
        BASE | SEASON | {"slope": False, "seasonal": 12, "harmonics": 6, "seasonal_var": 0},
        {"level": "llevel", "freq_seasonal": [{"period": 12}], "stochastic_freq_seasonal": [False]},
        [0.5, 0.2],
        {"seasonal": lambda r: r.freq_seasonal[0]},
    ),
    "cycle and remainder": (
        TREND
        | {"cycle": 9, "cycle_damping": 0.9, "cycle_var": 0.3}
        | {"ar": 2, "rho": [0.9, -0.4], "ar_var": 0.4, "X": X[:N], "beta": [1.0, -0.5]},
        {"level": "lltrend", "cycle": True, "damped_cycle": True, "stochastic_cycle": True}
        | {"autoregressive": 2, "exog": X[:N]},
        [0.5, 0.2, 0.01, 0.3, 0.4, 2 * np.pi / 9, 0.9, 0.9, -0.4, 1.0, -0.5],
        {"cycle": lambda r: r.cycle, "ar": lambda r: r.autoregressive},
    ),
}


def smoothed(y, options, parameters, damping=1.0):
    """With our start: the stationary law for what has one, and N(0, START_SD²) for the rest."""
    model = UnobservedComponents(y, **options)
    model.update(parameters)
    if model.trend:
        model["transition", 1, 1] = damping
    G, R, Q = model["transition"], model["selection"], model["state_cov"]
    start, stable = START_SD**2 * np.eye(len(G)), slice(len(G) - 2 * model.cycle - model.ar_order, None)
    start[stable, stable] = linalg.solve_discrete_lyapunov(G[stable, stable], (R @ Q @ R.T)[stable, stable])
    model.ssm.initialize_known(np.zeros(len(G)), start)
    model.loglikelihood_burn = 0
    return model.smooth(parameters)


def assert_same_fit(model, theirs, components, X=None):
    idata = fit(model, 2000, tune=0)
    assert float(pml.log_evidence(idata, model=model).value) == pytest.approx(theirs.llf, abs=1e-6)
    for name, select in {"level": lambda r: r.level, **components}.items():
        assert_mean(idata.posterior[name], select(theirs).smoothed)
    assert_moments(idata.posterior["level"], theirs.level.smoothed, theirs.level.smoothed_cov**0.5)
    ours, ahead = pml.forecast(idata, STEPS, model=model, X=X, random_seed=1), theirs.get_forecast(STEPS, exog=X)
    assert_moments(ours.predictions["y"], ahead.predicted_mean, ahead.se_mean)


@pytest.mark.parametrize("case", CASES)
def test_likelihood_components_and_forecast_are_those_of_statsmodels(case):
    ours, options, parameters, components = CASES[case]
    y = np.where(np.isin(np.arange(N), [0, 20, 21]), np.nan, Y)
    assert_same_fit(structural(y, **ours), smoothed(y, options, parameters), components, X[N:] if "X" in ours else None)


def test_a_damped_slope_is_statsmodels_trend_with_that_transition():
    theirs = smoothed(Y, {"level": "lltrend"}, [0.5, 0.2, 0.01], damping=0.8)
    assert_same_fit(structural(Y, damped=True, damping=0.8, **TREND), theirs, {"slope": lambda r: r.trend})


def test_a_fixed_season_is_the_regression_on_its_dummies():
    dummies = np.tile(np.vstack([np.eye(4), -np.ones(4)]), (N // 5, 1))
    seasonal = structural(Y, False, 5, seasonal_var=0, **BASE, **SEASON)
    regression = structural(Y, False, X=dummies, beta=FIRST, **BASE)
    evidence = [float(pml.log_evidence(fit(m, 200, tune=0), model=m).value) for m in (seasonal, regression)]
    assert evidence[0] == pytest.approx(evidence[1], abs=1e-6)
    assert [rv.name for rv in seasonal.free_RVs] == ["level", "seasonal_start"]


def test_a_result_that_holds_a_fixed_season_as_a_path_can_be_forecast():
    model = structural(Y, False, 4, seasonal_var=0, **BASE)
    groups = to_groups(idata := fit(model, 50, tune=0))
    seasonal = groups["posterior"]["seasonal"]
    states = np.stack([np.roll(seasonal, -lead, axis=-1) for lead in range(3)], axis=-1)
    old = (
        groups["posterior"]
        .drop_vars("seasonal_start")
        .assign(seasonal_states=((*seasonal.dims, "seasonal_state"), states))
    )
    old.attrs["steps"] = json.dumps({"level": "FFBS", "seasonal_states": "FFBS"})
    new, old = (
        pml.forecast(r, 6, model=model, random_seed=1) for r in (idata, from_groups(groups | {"posterior": old}))
    )
    np.testing.assert_allclose(old.predictions["y"], new.predictions["y"])


def test_inclusion_probabilities_are_those_of_enumeration():
    regressors, chances = np.column_stack([X[:N], X[:N, 1] + 0.5 * np.cos(np.arange(N))]), np.array([0.5, 0.2, 0.3])
    model = structural(Y, False, X=regressors, select=chances, beta=pm.Normal.dist(0, 1), **BASE)
    base = START_SD**2 + 0.2 * np.minimum.outer(np.arange(N), np.arange(N)) + 0.5 * np.eye(N)
    subsets = np.array(list(np.ndindex(2, 2, 2)))
    logs = [stats.multivariate_normal.logpdf(Y, cov=base + (regressors * on) @ regressors.T) for on in subsets]
    expected = special.softmax(logs + stats.bernoulli.logpmf(subsets, chances).sum(axis=1)) @ subsets
    assert_mean(fit(model).posterior["included"][..., 1:], expected[1:])


SIZE = np.resize([20, 5, 0, 40], 12)
COUNTS = np.array([3, 0, 0, 9, 2, np.nan, 0, 14, 5, 2, 0, 6])
FAMILIES = {
    "t": ({"nu": 3, "obs_var": 4.0}, lambda x: stats.t.logpdf(COUNTS, 3, x, 2)),
    "poisson": ({"exposure": SIZE}, lambda x: stats.poisson.logpmf(COUNTS, SIZE * np.exp(x))),
    "negative_binomial": ({"alpha": 2.0}, lambda x: stats.nbinom.logpmf(COUNTS, 2, 2 / (2 + np.exp(x)))),
    "binomial": ({"trials": SIZE}, lambda x: stats.binom.logpmf(COUNTS, SIZE, special.expit(x))),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_agrees_with_quadrature(family):
    options, log_density = FAMILIES[family]
    model = structural(COUNTS, False, family=family, level_var=0, initial_level=FIRST, **options)
    ((mean, sd),) = grid_moments(
        lambda x: np.nansum(log_density(x[:, None]), axis=1) - x**2 / 18, midpoints(-6, 8, 2000)
    )
    assert_moments(fit(model).posterior["level"][..., 0], mean, sd)


def test_counts_with_a_gap_and_unscaled_candidates_keep_our_steps():
    data = pml.datasets.load("seatbelts")
    y = data["van_killed"].mask(np.arange(len(data)) == 5)
    model = structural(y, False, X=data[["rear", "kms"]], family="negbin", select=True)
    assert set(steps_of(model).values()) == {"FFBS", "SpikeAndSlab", "MissingValues"}


def test_future_trials_bound_the_forecast():
    model = structural(COUNTS, False, family="binomial", trials=SIZE)
    y = pml.forecast(fit(model, 200), 2, model=model, X={"trials": [0, 1000]}).predictions["y"]
    assert (y[..., 0] == 0).all() and 100 < y[..., 1].mean() < 400


GDP = 100 * np.log(pml.datasets.load("us_macro")["realgdp"])
GAS = np.log(pml.datasets.load("uk_gas")["gas"])
ROADS = pml.datasets.load("seatbelts")
REAL = {
    "AR(2) cycle": lambda: structural(GDP, ar=2),
    "stochastic cycle": lambda: structural(GDP, cycle=True),
    "damped slope": lambda: structural(GDP, damped=True),
    "Student-t": lambda: structural(GAS, seasonal=4, family="t"),
    "Poisson": lambda: structural(ROADS["van_killed"], False, 12, ROADS[["law", "kms"]], family="poisson", select=1),
}


@pytest.mark.parametrize("case", REAL)
@pytest.mark.thorough(quick=["damped slope"])
def test_default_settings_give_400_effective_draws(case):
    posterior = to_groups(fit(REAL[case](), 1000, tune=1000))["posterior"].isel(time=slice(None, None, 40))
    assert min(float(ess.min()) for ess in az.ess(posterior).values()) > 400


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seasonal": 52.18}, "Give `harmonics`"),
        ({"seasonal": 7, "harmonics": 4}, "at most 3 harmonics"),
        ({"seasonal": [7, 12], "harmonics": [2]}, "1 entries for 2 seasons"),
        ({"seasonal": [7, 7]}, "a period twice"),
        ({"seasonal": 365}, "364 states"),
        ({"harmonics": 2}, "without `seasonal`"),
        ({"cycle": (8, 4)}, "the shortest and the longest"),
        ({"slope": False, "damped": True}, "without a slope"),
        ({"family": "gamma"}, "family must be"),
        ({"family": "poisson"}, "whole numbers"),
        ({"trials": 5}, "with family='normal'"),
        ({"select": True}, "no X to select"),
        ({"select": 3, "X": X[:N]}, "at most 2"),
        ({"select": {"price": 1}, "X": pd.DataFrame(X[:N], columns=["a", "b"])}, "'price'"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        structural(Y, **options)
