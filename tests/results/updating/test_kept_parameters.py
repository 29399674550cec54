"""`update(refit=False)` keeps each draw's parameters, and gives its states their conditional on the new data."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import to_groups
from pymc_latent.results.updating.settling import settle
from tests.support.checks import assert_mean, assert_moments, fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::pymc.exceptions.ImputationWarning")

N = 40
_rng = np.random.default_rng(3)
WALK = np.cumsum(_rng.normal(size=N)) + _rng.normal(size=N)
RETURNS = _rng.normal(size=N) * np.exp(np.sin(np.arange(N) / 6) / 2)
GRID = np.linspace(-6, 8, 500)
PHI, SIGMA = 0.95, 0.25


def kept(idata, *rows, **keywords):
    options = {"random_seed": 2, "cores": 1, "compute_convergence_checks": False} | keywords
    return pml.update(idata, *rows, refit=False, **options)


def assert_levels_are_exact(level, y, obs_var, level_var, first_var):
    """Standardise each draw's path by the dense Gaussian conditional at that draw's own variances."""
    steps, seen, white = np.diff(np.eye(len(y)), axis=0), ~np.isnan(y), np.empty(level.shape)
    for at in np.ndindex(level.shape[:2]):
        precision = np.diag(seen / obs_var[at]) + steps.T @ steps / level_var[at]
        precision[0, 0] += 1 / first_var
        mean = np.linalg.solve(precision, np.nan_to_num(y) / obs_var[at])
        white[at] = np.linalg.cholesky(precision).T @ (level[at] - mean)
    assert_moments(white, 0, 1)


def on_grid(likelihoods, phi=PHI, sigma=SIGMA):
    """The mean and sd of each state of a stationary AR(1), given its likelihoods (time, grid)."""
    move, first = stats.norm.pdf(GRID, phi * GRID[:, None], sigma), stats.norm.pdf(GRID, 0, sigma / np.sqrt(1 - phi**2))
    forward, backward = [first * likelihoods[0]], [np.ones(GRID.size)]
    for ahead, behind in zip(likelihoods[1:], likelihoods[:0:-1], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ move * ahead)
        backward.append(move @ (behind * backward[-1] / backward[-1].sum()))
    weights = np.array(forward) * backward[::-1]
    weights /= weights.sum(axis=1, keepdims=True)
    return weights @ GRID, np.sqrt(weights @ GRID**2 - (weights @ GRID) ** 2)


def volatilities_on_grid(y):
    return on_grid(stats.norm.pdf(y[:, None], 0, np.exp(GRID / 2)))


def volatility_fit(y):
    return fit(pml.models.stochastic_volatility(y, mu=0, phi=PHI, sigma=SIGMA), 1000, thin=4)


def test_a_level_is_exact_given_each_draw_after_new_revised_and_missing_rows():
    y = pd.Series(WALK, pd.period_range("2000Q1", periods=N, freq="Q"))
    old = fit(pml.models.local_level(y[:-4].mask(np.arange(N - 4) == 5), initial_level=pm.Normal.dist(0, 3)), 300)
    old = pml.forecast(old, 2)
    before = copy.deepcopy(old)
    y.iloc[[9, -2]] = 6.0, np.nan
    new = kept(old, y, idata_kwargs={"log_likelihood": True})

    draws = new.posterior
    variances = [draws[name].to_numpy() for name in ("obs_var", "level_var")]
    np.testing.assert_array_equal(variances, [old.posterior[name] for name in ("obs_var", "level_var")])
    assert_levels_are_exact(draws["level"].to_numpy(), y.to_numpy(), *variances, 9.0)
    assert_moments((draws["y"][..., -2] - draws["level"][..., -2]) / np.sqrt(draws["obs_var"]), 0, 1)
    np.testing.assert_array_equal(new.observed_data["y_observed"], y.dropna())
    assert "predictions" not in to_groups(new) and new.log_likelihood["y_observed"].shape == (2, 300, N - 1)
    draws["obs_var"].values[:] = 0
    for name, group in to_groups(before).items():
        xr.testing.assert_identical(to_groups(old)[name], group)


def by_hand(y, times, spelling):
    with pm.Model(coords={"time": times}) as model:
        obs_sd, level_sd = pm.Gamma("obs_sd", 20, 20), pm.Gamma("level_sd", 20, 20)
        if spelling == "walk":
            level = pm.GaussianRandomWalk("level", sigma=level_sd, init_dist=pm.Normal.dist(0, level_sd), dims="time")
        else:
            level = pm.Deterministic("level", pt.cumsum(level_sd * pm.Normal("shocks", shape=len(y))))
        pm.Normal("y", level, obs_sd, observed=y, dims="time" if spelling == "walk" else None)
    return model


def assert_exact_by_hand(idata, y):
    draws = idata.posterior
    obs_sd, level_sd = draws["obs_sd"].to_numpy(), draws["level_sd"].to_numpy()
    steps, white = np.eye(len(y)) - np.eye(len(y), k=-1), np.empty(draws["level"].shape)
    for at in np.ndindex(obs_sd.shape):
        precision = np.eye(len(y)) / obs_sd[at] ** 2 + steps.T @ steps / level_sd[at] ** 2
        mean = np.linalg.solve(precision, y / obs_sd[at] ** 2)
        white[at] = np.linalg.cholesky(precision).T @ (draws["level"].to_numpy()[at] - mean)
    assert_moments(white, 0, 1)


@pytest.mark.parametrize(("spelling", "first"), [("walk", 0), ("walk", 3), ("shocks", 0)])
def test_a_model_by_hand_is_passed_on_its_new_data(spelling, first):
    old = fit(by_hand(WALK[:-3], np.arange(N - 3), spelling), 300)
    new = kept(old, model=by_hand(WALK[first:], np.arange(first, N), spelling))
    xr.testing.assert_equal(new.posterior["level_sd"], old.posterior["level_sd"])
    assert_exact_by_hand(new, WALK[first:])


@pytest.mark.parametrize(
    "steps",
    [
        lambda m: [pm.Metropolis([m["obs_sd"]]), pml.FFBS([m["level"], m["level_sd"]])],
        lambda m: [pml.SingleSite([m["level"]])],
        lambda m: [pm.Slice([m["level"]])],
    ],
    ids=["of parameters", "compiled", "in Python"],
)
def test_steps_may_be_picked_by_hand(steps):
    old, y = fit(by_hand(WALK[:2], np.arange(2), "walk"), 300), np.r_[WALK[:2], 6.0]
    with by_hand(y, np.arange(3), "walk") as model:
        new = kept(old, step=steps(model))
    xr.testing.assert_equal(new.posterior["obs_sd"], old.posterior["obs_sd"])
    assert_exact_by_hand(new, y)


@pytest.mark.parametrize("change", [{N: 0.1}, {N: 10.0}, {7: -10.0}, {N: 25.0, N + 1: 0.01, N + 2: 3.0}])
def test_volatilities_have_their_conditional_after_a_surprise(change):
    y = pd.Series(change).combine_first(pd.Series(RETURNS)).to_numpy()
    assert_moments(kept(volatility_fit(RETURNS), change).posterior["h"], *volatilities_on_grid(y))


def test_daily_updates_do_not_drift():
    idata = volatility_fit(RETURNS[:-12])
    for day, value in enumerate(RETURNS[-12:]):
        idata = kept(idata, value, random_seed=day)
    assert_moments(idata.posterior["h"], *volatilities_on_grid(RETURNS))


def test_the_states_of_counts_have_their_conditional():
    def build(counts):
        with pm.Model() as model:
            first = pm.Normal.dist(0, SIGMA / np.sqrt(1 - PHI**2))
            x = pm.AR("x", [PHI], sigma=SIGMA, init_dist=first, shape=len(counts))
            pm.Poisson("y", pt.exp(x), observed=counts)
        return model

    counts = np.r_[np.random.default_rng(0).poisson(1.5, 20), 0, 25]
    new = kept(fit(build(counts[:-2]), 1000), model=build(counts))
    assert_moments(new.posterior["x"], *on_grid(stats.poisson.pmf(counts[:, None], np.exp(GRID))))


def test_the_last_regime_has_the_filter_s_probability_at_each_draw():
    y = RETURNS * np.repeat([1, 4], N // 2)
    draws = kept(fit(pml.models.markov_switching(y[:-2]), 500), np.r_[y[-2], 0.5]).posterior
    P, mean, sd = draws["transition"].to_numpy(), draws["intercept"].to_numpy(), np.sqrt(draws["sigma2"].to_numpy())
    filtered = np.full(mean.shape, 0.5)
    for t, value in enumerate(np.r_[y[:-1], 0.5]):
        filtered = (np.einsum("cdi,cdij->cdj", filtered, P) if t else filtered) * stats.norm.pdf(value, mean, sd)
        filtered /= filtered.sum(axis=-1, keepdims=True)
    assert_mean(draws["regime"][..., -1] - filtered[..., 1], 0)


def test_a_missing_lag_is_drawn_given_the_row_after_it():
    draws = kept(fit(pml.models.ar(WALK[:-2]), 500), [np.nan, WALK[-1]]).posterior
    c, rho, s2 = draws["intercept"], draws["rho"][..., 0], draws["sigma2"]
    mean = (c + rho * WALK[-3] + rho * (WALK[-1] - c)) / (1 + rho**2)
    assert_moments((draws["y"][..., -2] - mean) / np.sqrt(s2 / (1 + rho**2)), 0, 1)


def test_parameters_keep_their_meaning_where_a_factory_scales_them_to_the_data():
    y = np.column_stack([WALK, RETURNS])
    old, longer = fit(pml.models.var(y[:-10]), 20), pml.models.var(y)
    new = kept(old, y[-10:])
    for each in (new, kept(old, model=longer)):
        xr.testing.assert_allclose(each.posterior["intercept"], old.posterior["intercept"], rtol=1e-12)
    futures = [pml.forecast(new, 2, model=model, random_seed=0).predictions["y"] for model in (None, longer)]
    xr.testing.assert_allclose(*futures)


def test_parameters_that_no_longer_fit_are_reported_until_a_refit():
    noise = np.random.default_rng(1).normal(size=140)
    old = pml.sample(model=pml.models.local_level(noise[:120]), random_seed=1, cores=1, progressbar=False)
    kept(old, noise[120:], compute_convergence_checks=True)
    with pytest.warns(UserWarning, match="'obs_var' no longer fit.*refit=True"):
        new = kept(old, 4 * noise[120:], compute_convergence_checks=True)
    with pytest.warns(UserWarning, match="no longer fit"):
        kept(new, 0.0, compute_convergence_checks=True)


def test_only_the_parameters_need_to_have_been_stored():
    model = pml.models.local_level(WALK[:-1], initial_level=pm.Normal.dist(0, 3))
    old = fit(model, 300, var_names=["obs_var", "level_var"])
    assert set(kept(old, WALK[-1]).posterior) == {"obs_var", "level_var"}
    draws = kept(old, WALK[-1], var_names=["obs_var", "level_var", "level"]).posterior
    assert_levels_are_exact(draws["level"].to_numpy(), WALK, draws["obs_var"].values, draws["level_var"].values, 9.0)
    with pytest.raises(ValueError, match="no draws of the parameter 'level_var'"):
        kept(fit(model, 20, var_names=["obs_var"]), WALK[-1])


@pytest.mark.parametrize(("correlation", "shift"), [(0.0, 5.0), (0.6, 0.3), (0.6, 8.0), (0.95, 1.0), (1.0, 1.0)])
def test_sweeps_go_on_until_the_start_is_forgotten(correlation, shift):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 200))
    x[:, 77] += shift

    def sweep(count):
        r = correlation**count
        x[:] = r * x + np.sqrt(1 - r**2) * rng.normal(size=x.shape)

    assert settle(sweep, {"x": x}, {"x": np.zeros(200, bool)}, 256) == (["x"] if correlation == 1 else [])
    if correlation < 1:
        assert_mean(x[None, :, 77], 0)
