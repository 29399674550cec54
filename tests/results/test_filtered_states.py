"""The filtered states equal those of filters by other means, and never depend on later data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from filter_references import (
    STICKY,
    assert_moments,
    assert_scores,
    dense_filter,
    filtered,
    on_grid,
    repeated_scores,
    scored,
)
from grid_reference import posterior, returns
from scipy import linalg, stats
from scipy.special import expit

import pymc_latent as pml
from pymc_latent.results.draws import Fitted
from pymc_latent.results.filtering.last import LastStateFilter
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.future import Future


def test_a_structural_model_with_gaps_matches_statsmodels():
    y = np.log(pml.datasets.load("uk_gas")["gas"].to_numpy())[:40]
    y[[0, 2, 20, 21, 39]] = np.nan
    G = np.zeros((5, 5))
    G[:2, :2], G[2, 2:], G[3, 2], G[4, 3] = [[1, 1], [0, 1]], -1, 1, 1
    with pm.Model(coords={"quarter": pd.date_range("1960", periods=len(y), freq="QS")}) as model:
        v = pm.HalfNormal("v", shape=4)
        path = pml.StatePath("x", G, pt.diag(v[1:]), R=np.eye(5, 3), P=100 * np.eye(5), shape=(len(y), 5))
        signal = pm.Deterministic("signal", path[:, 0] + path[:, 2], dims="quarter")
        pm.Deterministic("change", pt.diff(signal))
        pm.Normal("y", signal, pt.sqrt(v[0]), observed=y, dims="quarter")
    variances = [1e-3, 1e-4, 2e-5, 4e-3]
    other = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4)
    other.ssm.initialize_known(np.zeros(5), 100 * np.eye(5))
    other, found = other.filter(variances), filtered(model, v=variances)
    means, covariances, z = other.filtered_state.T, other.filtered_state_cov.T, np.array([1, 0, 1, 0, 0])
    assert set(found) == {"x", "signal"}
    assert found.indexes["quarter"].equals(pd.Index(model.coords["quarter"]))
    assert_moments(found["x"], means, np.diagonal(covariances, axis1=1, axis2=2))
    assert_moments(found["signal"], means @ z, covariances @ z @ z)


def test_each_draw_is_filtered_at_its_own_parameters():
    y = returns(6)
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=6)
        pm.Normal("y", x + pm.Normal("shift"), 1e-6, observed=y)
    found = pml.filtered_states(posterior(shift=[0.0, 1.0, 5.0]), model=model)
    np.testing.assert_allclose(found["x"][0], y - np.array([[0], [1], [5]]), atol=1e-4)


@pytest.mark.parametrize("spelling", ["walk", "ar", "shocks"])
def test_observations_that_lag_and_lead_are_used_at_their_own_times(spelling):
    n, y = 12, returns(24)
    back, ahead = np.maximum(np.arange(n) - 2, 0), np.minimum(np.arange(n) + 1, n - 1)
    with pm.Model(coords={"time": range(n)}) as model:
        if spelling == "walk":
            x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), dims="time")
        elif spelling == "ar":
            x = pm.AR("x", [1.0], init_dist=pm.Normal.dist(), dims="time")
        else:
            x = pm.Deterministic("x", pm.Normal("z", dims="time").cumsum(), dims="time")
        pm.Normal("late", x[back], 0.5, observed=y[:n], dims="time")
        pm.Normal("early", x[ahead], 0.5, observed=y[n:], dims="time")
    t = np.arange(n)
    expected = dense_filter(np.minimum.outer(t, t) + 1.0, np.eye(n)[np.r_[back, ahead]], 0.25, y, np.r_[t, t], t)
    assert_moments(filtered(model)["x"], *expected)


def test_rows_in_long_format_have_the_time_of_their_state():
    t, y = np.arange(6), returns(14)
    times = np.random.default_rng(0).integers(6, size=14)
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=6)
        pm.Normal("y", x[times], 0.5, observed=y)
    expected = dense_filter(np.minimum.outer(t, t) + 1.0, np.eye(6)[times], 0.25, y, times, t)
    assert_moments(filtered(model)["x"], *expected)


@pytest.mark.parametrize("start", ["flat", "vague"])
def test_a_diffuse_start_is_exact(start):
    t, y = np.arange(8), np.r_[np.nan, returns(7)]
    with pm.Model() as model:
        first = pm.Flat.dist() if start == "flat" else pm.Normal.dist(0, np.sqrt(1e15))
        pm.Normal("y", pm.GaussianRandomWalk("x", init_dist=first, shape=8), 0.5, observed=y)
    found = filtered(model)["x"].to_numpy()
    mean, variance = dense_filter(np.minimum.outer(t, t) + 1e7, np.eye(8), 0.25, y, t, t)
    assert np.isnan(found[:, 0]).all() == (start == "flat")
    assert_moments(found[:, 1:], mean[1:], variance[1:])


def test_a_dynamic_factor_and_its_kalman_likelihood_match_the_dense_solution():
    n, y = 10, returns(30).reshape(10, 3)
    y[[1, 4, 4, 9], [0, 1, 2, 2]] = np.nan
    loadings, t = np.array([[1.0], [0.5], [-2.0]]), np.arange(n)
    fixed = {"intercept": False, "loadings": loadings, "obs_var": 0.5, "initial": pm.Normal.dist(0, 1.25)}
    factory = pml.models.dynamic_factor(y, transition=[[[0.6]]], **fixed)
    with pm.Model() as marginal:
        pml.KalmanLikelihood("y", [[0.6]], [[1.0]], loadings, 0.5 * np.eye(3), init="stationary", observed=y)
    prior = 0.6 ** abs(t[:, None] - t) / 0.64
    expected = dense_filter(prior, np.kron(np.eye(n), loadings), 0.5, y.ravel(), t.repeat(3), t)
    assert_moments(filtered(factory)["factor"][..., 0], *expected)
    assert_moments(filtered(marginal)["y_states"][..., 0], *expected)


@pytest.mark.parametrize(("errors", "rho"), [("normal", 0.0), ("t", 0.0), ("normal", -0.7)])
def test_stochastic_volatility_matches_a_grid_filter(errors, rho):
    y, h = returns(25), np.linspace(-7, 7, 400)
    y[10], y[15] = -6.0, np.nan
    options = ({"nu": 5.0} if errors == "t" else {}) | ({"leverage": True, "rho": rho} if rho else {})
    model = pml.models.stochastic_volatility(y, errors=errors, mu=0.0, phi=0.9, sigma=0.5, **options)
    noise, shocks = stats.t(5, scale=0.6**0.5) if errors == "t" else stats.norm, y[:, None] * np.exp(-h / 2)

    def moves(t, weights):
        known = 0.0 if np.isnan(y[t]) else rho
        mean = 0.9 * h + 0.5 * known * np.nan_to_num(shocks[t])
        return weights @ stats.norm.pdf(h, mean[:, None], 0.5 * np.sqrt(1 - known**2))

    likelihoods = np.nan_to_num(noise.pdf(shocks) * np.exp(-h / 2), nan=1.0)
    assert_moments(filtered(model)["h"], *on_grid(h, stats.norm.pdf(h, 0, 0.5 / 0.19**0.5), likelihoods, moves))


COUNTS = np.array([3, 0, 5, 4, 2, 6, 9, 5, 0, 0, 1, 30, 8, 11, 9, 14, 12, 20, 17, 19])
SHIFT = 0.15 * returns(20) + 2.0 * (np.arange(20) >= 12) + 3.0 * (np.arange(20) == 7)  # an outlier, then a new level
OBSERVATIONS = {
    "poisson": (
        lambda x: pm.Poisson("y", pt.exp(x), observed=COUNTS),
        lambda t, x: stats.poisson.pmf(COUNTS[t], np.exp(x)),
    ),
    "binomial": (
        lambda x: pm.Binomial("y", 30, logit_p=x, observed=COUNTS),
        lambda t, x: stats.binom.pmf(COUNTS[t], 30, expit(x)),
    ),
    "t": (
        lambda x: pm.StudentT("y", nu=3, mu=x, sigma=0.2, observed=SHIFT),
        lambda t, x: stats.t.pdf(SHIFT[t], 3, x, 0.2),
    ),
}


@pytest.mark.parametrize(("family", "step"), [("poisson", 0.0), ("poisson", 0.2), ("binomial", 0.2), ("t", 0.1)])
def test_a_level_and_a_slope_under_other_observations_match_a_grid_filter(family, step):
    declare, density = OBSERVATIONS[family]
    with pm.Model() as model:
        G, W, P = [[1.0, 1.0], [0.0, 1.0]], np.diag([step**2, 0.0]), np.diag([4.0, 0.04])
        declare(pml.StatePath("x", G, W, P=P, shape=(COUNTS.size, 2))[:, 0])
    # The slope is constant, so the level less t times the slope is a random walk.
    walk, slope = np.linspace(-9, 9, 300), np.linspace(-0.9, 0.9, 151)
    kernel = stats.norm.pdf(walk, walk[:, None], step) * (walk[1] - walk[0]) if step else np.eye(walk.size)
    weights, moments, scores = np.outer(stats.norm.pdf(slope, 0, 0.2), stats.norm.pdf(walk, 0, 2)), [], []
    weights /= weights.sum()
    for t in range(COUNTS.size):
        states = np.stack(np.broadcast_arrays(walk + t * slope[:, None], slope[:, None]))
        weights = weights * density(t, states[0])
        scores.append(np.log(weights.sum()))
        weights /= weights.sum()
        mean = (weights * states).sum(axis=(1, 2))
        squares = (states - mean[:, None, None]) ** 2
        moments.append([mean, (weights * squares).sum(axis=(1, 2)), (weights * squares * squares).sum(axis=(1, 2))])
        weights = weights @ kernel
    draws = 500 if family == "t" else 2000  # each takes thousands of particles through the change of level
    assert_moments(filtered(model, draws)["x"], *np.moveaxis(moments, 1, 0))
    if family == "t":
        assert_scores(repeated_scores(model, 50)[0], scores)
    else:
        np.testing.assert_array_less(abs(scored(model)[0]["y"] - scores), 0.02)


def test_a_crash_after_a_calm_spell_reaches_the_far_tail_of_the_volatility():
    y, h = np.r_[np.resize([1.0, -1.0], 15), -20.0, 3.0, -2.0], np.linspace(-5, 7, 400)
    moves = stats.norm.pdf(h, 0.97 * h[:, None], 0.15)
    first, likelihoods = stats.norm.pdf(h, 0, 0.15 / (1 - 0.97**2) ** 0.5), stats.norm.pdf(y[:, None], 0, np.exp(h / 2))
    found = filtered(pml.models.stochastic_volatility(y, mu=0.0, phi=0.97, sigma=0.15))["h"]
    assert_moments(found, *on_grid(h, first, likelihoods, lambda _, weights: weights @ moves))


def test_counts_under_a_start_too_diffuse_to_filter_are_refused():
    with pm.Model() as model, pytest.raises(ValueError, match=r"'x' cannot be integrated out.*too diffuse"):
        x = pml.StatePath("x", [[1.0, 1.0], [0.0, 1.0]], 0.01 * np.eye(2), P=1e15 * np.eye(2), shape=(COUNTS.size, 2))
        pm.Poisson("y", pt.exp(x[:, 0]), observed=COUNTS)
        filtered(model, 1)


def test_the_volatilities_of_a_var_are_those_of_its_shocks():
    y, B, U = returns(24).reshape(12, 2), np.array([[0.5, 0.2], [-0.3, 0.6]]), np.array([[1.0, -0.7], [0.0, 1.0]])
    model = pml.models.var(y, volatility=True, B=B, U=U, intercept=False, mu=0.0, phi=0.9, sigma=0.5)
    found, h = filtered(model)["h"], np.linspace(-7, 7, 200)
    first, moves = stats.norm.pdf(h, 0, 0.5 / 0.19**0.5), stats.norm.pdf(h, 0.9 * h[:, None], 0.5)
    assert found.dims == ("draw", "series", "time")
    for series, shocks in enumerate(((y[1:] - y[:-1] @ B) @ U).T):
        likelihoods = stats.norm.pdf(shocks[:, None], 0, np.exp(h / 2))
        assert_moments(found[:, series], *on_grid(h, first, likelihoods, lambda _, weights: weights @ moves))


def test_a_weekly_path_under_daily_data_has_the_time_of_its_first_day():
    t, y = np.arange(14), returns(14)
    with pm.Model(coords={"day": t}) as model:
        daily = pm.GaussianRandomWalk("daily", init_dist=pm.Normal.dist(), dims="day")
        weekly = pm.GaussianRandomWalk("weekly", init_dist=pm.Normal.dist(), shape=2)
        pm.Normal("y", daily + weekly[t // 7], 0.5, observed=y, dims="day")
    prior = linalg.block_diag(np.minimum.outer(t, t) + 1.0, [[1, 1], [1, 2]])
    expected = dense_filter(prior, np.c_[np.eye(14), np.eye(2)[t // 7]], 0.25, y, t, np.r_[t, 0, 7])
    found = filtered(model)
    assert_moments(np.c_[found["daily"], found["weekly"]], *expected)


@pytest.mark.parametrize("dates", ["QS", "QE"])
def test_a_quarterly_sum_is_known_in_its_last_month(dates):
    t, y, sums = np.arange(9), returns(3), np.kron(np.eye(3), np.ones(3))
    months = pd.date_range("2020", periods=9, freq=dates.replace("Q", "M"))
    with pm.Model(coords={"month": months, "quarter": pd.date_range("2020", periods=3, freq=dates)}) as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), dims="month")
        pm.Normal("y", x.reshape((3, 3)).sum(axis=1), 0.5, observed=y, dims="quarter")
    assert_moments(filtered(model)["x"], *dense_filter(np.minimum.outer(t, t) + 1.0, sums, 0.25, y, t[2::3], t))


def test_the_last_states_have_the_joint_moments_of_the_dense_solution():
    t, y = np.arange(6), returns(12).reshape(2, 6)
    with pm.Model() as model:
        pm.Normal("y", pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=(2, 6)), 0.5, observed=y)
    fit = Fitted(posterior(nothing=[0]), model)
    dynamics, (x,) = Dynamics(Future(model, fit.posterior, 1, np.random.default_rng(0))), fit.structure.variables
    mean, root = LastStateFilter(fit, dynamics, [x], fit.structure.terms).last_moments(x.leaves[:, -2:].ravel())
    covariance = np.linalg.inv(np.linalg.inv(np.minimum.outer(t, t) + 1.0) + 4 * np.eye(6))
    np.testing.assert_allclose(mean[0], (4 * y @ covariance)[:, -2:].ravel())
    np.testing.assert_allclose(root[0] @ root[0].T, np.kron(np.eye(2), covariance[-2:, -2:]), atol=1e-12)


def imputed_regressor(y):
    with pm.Model(coords={"time": range(len(y))}) as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), dims="time")
        regressor = pm.Normal("regressor", observed=np.where(np.arange(len(y)) % 4 == 1, np.nan, 1.0), dims="time")
        pm.Deterministic("twice", 2 * x, dims="time")
        pm.Normal("y", x + regressor + pm.Normal("noise", dims="time"), 0.5, observed=y, dims="time")
    return model


FIXED = {"obs_var": 0.5, "level_var": 0.1, "slope_var": 0.01, "seasonal_var": 0.01}
STARTS = dict.fromkeys(["initial_level", "initial_slope", "initial_seasonal"], pm.Normal.dist())
FACTORIES = {
    "imputed regressor": imputed_regressor,
    "counts": lambda y: pml.models.structural(
        np.rint(4 * abs(y)),
        seasonal=4,
        ar=2,
        rho=[0.5, 0.2],
        ar_var=0.1,
        family="negative_binomial",
        alpha=5.0,
        closures=False,
        **FIXED | {"obs_var": None},
        **STARTS,
    ),
    "switching lags": lambda y: pml.models.markov_switching(
        y, order=1, transition=STICKY, intercept=[-1.0, 1.0], rho=0.5, sigma2=1.0
    ),
}


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize("case", FACTORIES)
def test_changing_later_data_changes_no_earlier_draw(case):
    y = np.where(np.isin(np.arange(20), [5, 11]), np.nan, returns(20))
    before, after = (filtered(FACTORIES[case](y + change * (np.arange(20) >= 12)), 1) for change in (0, 3))
    for name in before:
        gap = abs(before[name] - after[name])
        assert gap.sel(time=slice(11)).max() < 1e-9 < gap.max()


def test_a_fit_is_filtered_without_its_model_and_ends_as_its_posterior():
    gas = np.log(pml.datasets.load("uk_gas")["gas"])[:40]
    model = pml.models.structural(gas, seasonal=4)
    idata = pml.sample(500, model=model, chains=2, cores=1, random_seed=0, progressbar=False)
    found = pml.filtered_states(idata, random_seed=0)
    assert set(found) == {"trend", "level", "slope", "seasonal"}
    for name, draws in found.items():
        assert draws.coords.to_dataset().equals(idata.posterior[name].coords.to_dataset())
        # At the last time the two are draws from one distribution, given each draw of the parameters.
        gaps = (draws - idata.posterior[name]).isel(time=-1).stack(sample=("chain", "draw"))
        assert (abs(gaps.mean("sample")) < 4.5 * gaps.std("sample") / 1000**0.5).all()


def test_parameters_of_a_wide_panel_are_not_taken_for_states():
    t, y = np.arange(10), returns(120).reshape(10, 12)
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=10)
        pm.Normal("y", x[:, None] + pm.Normal("shift", shape=12), pm.HalfNormal("sd", shape=12), observed=y)
    found = filtered(model, shift=np.ones(12), sd=np.full(12, 2.0))
    design = np.eye(10).repeat(12, axis=0)
    assert set(found) == {"x"}
    assert_moments(found["x"], *dense_filter(np.minimum.outer(t, t) + 1.0, design, 4, y.ravel() - 1, t.repeat(12), t))


def test_a_deterministic_of_imputed_or_predicted_values_is_left_out():
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=4)
        pm.Deterministic("residual", pm.Gumbel("y", x, 1, observed=[0.0, np.nan, 1.0, 2.0]) - x)
        pm.Deterministic("miss", pm.Normal("replicate", x) - x)
        pm.Deterministic("scaled", pm.HalfNormal("unit") * x)
    found = filtered(model, 3, y_unobserved=[0.0], replicate=np.zeros(4), unit=2.0)
    assert set(found) == {"x", "scaled"}
    np.testing.assert_allclose(found["scaled"], 2 * found["x"])


def test_an_arima_model_has_the_scores_and_the_evidence_of_statsmodels():
    y = returns(30).cumsum()
    y[12] = np.nan
    model = pml.models.arima(y, (1, 1, 1), ar=[0.5], ma=[0.3], sigma2=2.0)
    other = sm.tsa.SARIMAX(y, order=(1, 1, 1), use_exact_diffuse=True).filter([0.5, 0.3, 2.0]).llf_obs[1:]
    np.testing.assert_allclose(scored(model)[0]["y_observed"], other[~np.isnan(y[1:])])
    assert pml.log_evidence(posterior(nothing=[0]), model=model).value == pytest.approx(other.sum())
    np.testing.assert_allclose(filtered(model, 1)["states"][0, :11, 0], y[1:12], atol=1e-6)


def test_what_cannot_be_filtered_is_refused_by_name():
    y, start = returns(10), pm.Normal.dist()
    with pytest.raises(ValueError, match="no latent states"):
        filtered(pml.models.ar(y, intercept=0.0, rho=0.5, sigma2=1.0), 1)
    with pm.Model() as model, pytest.raises(ValueError, match=r"'h' cannot be integrated out.*more than one state"):
        pm.Normal("y", pt.exp(pm.AR("h", [0.5, 0.2], init_dist=start, shape=10)), observed=y)
        filtered(model, 1)
    with pm.Model() as model, pytest.raises(ValueError, match=r"'w' has an entry for each time.*depend on later data"):
        x = pm.GaussianRandomWalk("x", init_dist=start, shape=10)
        pm.Normal("y", x, tau=pm.Gamma("w", 2, 2, shape=10), observed=y)
        filtered(model, 1, w=np.ones(10))
    with pm.Model(coords={"time": range(5), "age": range(2)}) as model, pytest.raises(ValueError, match="along 'age'"):
        pm.Normal(
            "y", pm.GaussianRandomWalk("x", init_dist=start, dims="age"), observed=y.reshape(5, 2), dims=("time", "age")
        )
        filtered(model, 1)
