"""Forecasts given a scenario, against the dense conditional Gaussian and against fits to the extended data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats
from scipy.special import softmax

import pymc_latent as pml
from pymc_latent import models
from pymc_latent._compat import starting_values
from tests.results.forecast_tools import assert_gaussian, fit, predict, repeated, result_of
from tests.support.checks import assert_mean

N, STEPS, COUNT = 24, 4, 4000
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(N, 3)).cumsum(axis=0) / 2
ONE = np.array([np.nan, 4.0, np.nan, 6.0])  # far enough from the forecast to move the last states
SEVERAL = np.array([[np.nan, 3.0, np.nan], [np.nan] * 3, [-2.0, np.nan, np.nan], [np.nan, 5.0, np.nan]])
RAGGED = np.where((np.arange(N) >= N - 2)[:, None] & (np.arange(3) > 0), np.nan, Y)


def joint_law(G, Q, F, V, P, times):
    """The covariances of the stacked states, of the states with the observations, and of the observations."""
    G, Q, F, V, P = map(np.atleast_2d, (G, Q, F, V, P))
    spread = np.linalg.inv(np.eye(times * len(G)) - np.kron(np.eye(times, k=-1), G))
    states, loadings = spread @ linalg.block_diag(P, *[Q] * (times - 1)) @ spread.T, np.kron(np.eye(times), F)
    both = np.vstack([np.eye(len(states)), loadings])
    return both @ states @ both.T + linalg.block_diag(0 * states, *[V] * times)


def conditioned(covariance, values, mean=0.0):
    known, mean = ~np.isnan(values), np.broadcast_to(mean, len(values))
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T
    return mean + gain @ (values - mean)[known], covariance - gain @ covariance[known]


def assert_dense(states, y, system, past, given, chosen=slice(None)):
    """The future `states`, which are the `chosen` ones of the `system`, and the future `y` have the dense law."""
    whole = np.concatenate([past, given])
    times, m = len(whole), len(np.atleast_2d(system[0]))
    mean, covariance = conditioned(joint_law(*system, times), np.r_[np.full(times * m, np.nan), whole.ravel()])
    of_states = np.arange(times * m).reshape(times, m)[-len(given) :, chosen].ravel()
    at = np.r_[of_states, len(mean) - given.size + np.flatnonzero(np.isnan(given))]
    draws = np.hstack([states.reshape(len(y), -1), y.reshape(len(y), -1)[:, np.isnan(given).ravel()]])
    assert (y[:, ~np.isnan(given)] == given[~np.isnan(given)]).all()
    assert_gaussian(draws, mean[at], covariance[np.ix_(at, at)])


LEVEL = (1.0, 0.1, 1.0, 2.0, 9.0)


def hand_written_level(spelling):
    with pm.Model(coords={"time": range(N)}) as model:
        first = pm.Normal.dist(0, 3)
        if spelling == "walk":
            level = pm.GaussianRandomWalk("level", sigma=0.1**0.5, init_dist=first, dims="time")
        elif spelling == "ar":
            level = pm.AR("level", [1.0], sigma=0.1**0.5, init_dist=first, dims="time")
        elif spelling == "path":
            level = pml.StatePath("level", 1.0, 0.1, P=9.0, dims="time")
        else:
            start = pml.StatePath("start", 1.0, 0.0, P=8.9, dims="time")
            shocks = pm.Normal("z", dims="time")
            level = pm.Deterministic("level", start + (0.1**0.5 * shocks).cumsum(), dims="time")
        pm.Normal("y", level, 2**0.5, observed=Y[:, 0], dims="time")
    return model


@pytest.mark.parametrize("spelling", ["walk", "ar", "path", "cumsum"])
def test_a_scenario_informs_the_last_level_in_any_spelling(spelling):
    model = hand_written_level(spelling)
    found = predict(fit(model), STEPS, model, given=ONE)
    assert_dense(found["level"], found["y"], LEVEL, Y[:, 0], ONE)


def test_states_alone_follow_the_scenario_on_every_path():
    model = models.local_level(Y[:, 0], obs_var=2.0, level_var=0.1, initial_level=pm.Normal.dist(0, 3))
    idata, mean = (
        fit(model, 1000),
        conditioned(joint_law(*LEVEL, N + STEPS), np.r_[[np.nan] * (N + STEPS), Y[:, 0], ONE])[0],
    )
    level = pml.forecast(idata, STEPS, model=model, given={"y": ONE}, var_names="level", paths=3, random_seed=1)
    assert list(level.predictions.data_vars) == ["level"]
    by_draw = level.predictions["level"].to_numpy().reshape(2, 3, 500, STEPS).mean(axis=1)
    assert_mean(by_draw, mean[N : N + STEPS])


def test_a_structural_model_with_a_slope_a_season_and_a_missing_end():
    y, wide = np.r_[Y[:-1, 0], np.nan], pm.Normal.dist(0, 2)
    variances = {"obs_var": 0.5, "level_var": 0.1, "slope_var": 0.01, "seasonal_var": 0.05}
    starts = {"initial_level": wide, "initial_slope": wide, "initial_seasonal": wide}
    model = models.structural(y, seasonal=4, harmonics=1, **variances, **starts)
    G = linalg.block_diag([[1, 1], [0, 1]], [[0, 1], [-1, 0]])
    system = G, np.diag([0.1, 0.01, 0.05, 0.05]), [1, 0, 1, 0], 0.5, 4 * np.eye(4)
    found = predict(fit(model), STEPS, model, given=ONE)
    states = np.stack([found[name] for name in ("level", "slope", "seasonal")], axis=-1)
    assert_dense(states, found["y"], system, y, ONE, slice(3))


G, W = np.array([[0.8, 0.2], [-0.1, 0.9]]), np.array([[0.3, 0.1], [0.1, 0.2]])
F, V = np.array([[1.0, 0.0], [0.5, 1.0], [-1.0, 0.7]]), np.diag([1.0, 2.0, 0.5])


def test_a_dynamic_linear_model_and_a_factor_model_with_a_ragged_end():
    first = pm.Normal.dist(0, 2)
    model = models.dlm(RAGGED, F, G, obs_var=np.diag(V), state_var=W, initial=first, intercept=False)
    found = predict(fit(model), STEPS, model, given=SEVERAL)
    assert_dense(found["state"], found["y"], (G, W, F, V, 4 * np.eye(2)), RAGGED, SEVERAL)
    model = models.dynamic_factor(
        RAGGED, 2, intercept=False, loadings=F, transition=G[None], obs_var=np.diag(V), initial=first
    )
    found = predict(fit(model), STEPS, model, given=SEVERAL)
    assert_dense(found["factor"], found["y"], (G, np.eye(2), F, V, 4 * np.eye(2)), RAGGED, SEVERAL)


def test_a_panel_of_paths_beside_a_vector_walk_with_time_as_the_last_axis():
    rho, sd = np.array([0.9, 0.3]), np.array([0.5, 1.0])
    with pm.Model() as model:
        own = pm.AR("own", rho[:, None], sigma=sd, init_dist=pm.Normal.dist(shape=(2, 1)), shape=(2, N))
        first = pm.MvNormal.dist(np.zeros(2), np.eye(2))
        walk = pm.MvGaussianRandomWalk("walk", np.zeros(2), cov=W, init_dist=first, steps=N - 1)
        pm.Normal("y", own + walk.T, observed=Y[:, :2].T)
    found = predict(fit(model), STEPS, model, given=SEVERAL[:, :2])
    system = np.diag([*rho, 1, 1]), linalg.block_diag(np.diag(sd**2), W), np.tile(np.eye(2), 2), np.eye(2), np.eye(4)
    assert_dense(np.dstack([found["own"].mT, found["walk"]]), found["y"].mT, system, Y[:, :2], SEVERAL[:, :2])


def test_a_kalman_likelihood_has_its_own_law_at_each_draw():
    with pm.Model() as model:
        pml.KalmanLikelihood("y", G, W * pm.HalfNormal("scale"), F, V, P=4 * np.eye(2), observed=RAGGED)
    found = predict(result_of(scale=[0.2, 3.0]), STEPS, model, given=SEVERAL, paths=COUNT)
    for draw, scale in enumerate((0.2, 3.0)):
        system = G, W * scale, F, V, 4 * np.eye(2)
        assert_dense(found["y_states"][draw::2], found["y"][draw::2], system, RAGGED, SEVERAL)


def test_an_arma_model_from_the_factory_and_with_latent_shocks():
    system = [[0.6, 1], [0, 0]], 2 * np.outer([1, 0.9], [1, 0.9]), [1, 0], 0.0
    system += (linalg.solve_discrete_lyapunov(np.array(system[0]), system[1]),)
    y = np.r_[Y[:-1, 0], np.nan]
    model = models.arima(y, (1, 0, 1), intercept=False, ar=0.6, ma=0.9, sigma2=2.0)
    found = predict(repeated(spare=0.0), STEPS, model, given=ONE)["y"]
    assert_dense(found[:, :0], found, system, y, ONE, slice(0))
    with pm.Model(coords={"time": range(N + 1)}) as model:
        shocks = pm.Normal("e", dims="time")
        pm.Deterministic("sum", shocks.cumsum(), dims="time")
        pm.Normal("y", pm.Data("on", np.ones(N)) * (shocks[1:] + 0.9 * shocks[:-1]), 1.0, observed=Y[:, 0])
        pm.GaussianRandomWalk("unrelated", init_dist=pm.Normal.dist(), dims="time")
    given = np.array([4.0, np.nan])
    found = predict(fit(model), 2, model, given=given, X=np.ones(2), var_names=["e", "y"])
    assert_dense(
        found["e"], found["y"], (np.eye(2, k=-1), np.diag([1, 0]), [1, 0.9], 1.0, np.eye(2)), Y[:, 0], given, [0]
    )


def test_a_path_that_only_shares_past_observations_is_informed_too():
    with pm.Model(coords={"time": range(N)}) as model:
        a, b = (pml.StatePath(name, 1.0, 0.02, P=4.0, dims="time") for name in "ab")
        pm.Normal("alone", a, 2.0, observed=Y[:, 0], dims="time")
        pm.Normal("sum", a + b, 0.2, observed=Y[:, 1], dims="time")
    given = np.c_[3 * ONE, np.full(STEPS, np.nan)]
    found = predict(fit(model), STEPS, model, given={"alone": 3 * ONE})
    system = np.eye(2), 0.02 * np.eye(2), [[1, 0], [1, 1]], np.diag([4, 0.04]), 4 * np.eye(2)
    states, y = (np.stack([found[name] for name in names], axis=-1) for names in ("ab", ("alone", "sum")))
    assert_dense(states, y, system, Y[:, :2], given)


B = np.array([[0.5, 0.1, 0.0], [-0.2, 0.6, 0.1], [0.1, 0.0, 0.7], [0.2, 0.0, 0.1], [0.0, 0.1, 0.0], [0.1, -0.1, 0.1]])
U, SD = np.array([[1.0, -0.5, 0.3], [0.0, 1.0, 0.8], [0.0, 0.0, 1.0]]), np.array([1.0, 0.5, 2.0])
COV, NAMES = np.linalg.inv(U).T * SD**2 @ np.linalg.inv(U), ["gdp", "rate", "oil"]


def hand_written_var(spelling):
    dates = pd.date_range("2020", periods=N, freq="QS")
    with pm.Model(coords={"date": dates, "time": dates[2:], "series": NAMES}) as model:
        data, b = pm.Data("data", Y, dims=("date", "series")), pm.Normal("B", shape=B.shape)
        mean = data[1:-1] @ b[:3] + data[:-2] @ b[3:]
        if spelling == "vectors":
            pm.MvNormal("y", mean, COV, observed=data[2:], dims=("time", "series"))
        elif spelling == "errors":
            pm.Normal("y", (data[2:] - mean) @ U, SD, observed=np.zeros((N - 2, 3)), dims=("time", "series"))
        elif spelling == "columns":
            lags = pm.Data("lags", np.hstack([Y[1:-1], Y[:-2]]))
            pm.MvNormal("y", lags @ b, chol=np.linalg.cholesky(COV), observed=Y[2:], dims=("time", "series"))
        else:
            for j, name in enumerate(NAMES):
                earlier = (data[2:, :j] - mean[:, :j]) @ U[:j, j] if j else 0
                pm.Normal(name, mean[:, j] - earlier, SD[j], observed=data[2:, j], dims="time")
    return model


def var_law(past, steps, B, cov):
    """The mean and covariance of the next rows, ravelled, from the stacked system A y = e."""
    (lags, m), times = past.shape, len(past) + steps
    A = np.eye(times * m) - sum(np.kron(np.eye(times, k=-k - 1), B[k * m : k * m + m].T) for k in range(lags))
    inverse = np.linalg.inv(A[lags * m :, lags * m :])
    return -inverse @ A[lags * m :, : lags * m] @ past.ravel(), inverse @ np.kron(np.eye(steps), cov) @ inverse.T


@pytest.mark.parametrize("spelling", ["vectors", "errors", "columns", "equations"])
def test_a_var_in_any_spelling(spelling):
    given = pd.DataFrame(SEVERAL, pd.date_range("2026", periods=STEPS, freq="QS"), NAMES)[["rate", "gdp"]]
    found = predict(repeated(B=B), STEPS, model := hand_written_var(spelling), given=given)
    y = found["y"] if "y" in found else np.stack([found[name] for name in NAMES], axis=-1)
    mean, covariance = var_law(Y[-2:], STEPS, B, COV)
    assert_gaussian(y, *conditioned(covariance, SEVERAL.ravel(), mean))
    with pytest.raises(ValueError, match="first of the forecast"):
        predict(repeated(2, B=B), STEPS, model, given=given[1:])


def test_an_autoregression_with_a_missing_last_value_takes_its_scenario_in_any_form():
    y = pd.Series(np.r_[Y[:-1, 0], np.nan], name="sales")
    model = models.ar(y, 2, intercept=False, rho=[0.6, 0.3], sigma2=1.5)
    mean, covariance = var_law(Y[-3:-1, :1], STEPS + 1, np.array([[0.6], [0.3]]), 1.5 * np.eye(1))
    mean, covariance = conditioned(covariance, np.r_[np.nan, ONE], mean)
    idata = fit(model)
    assert_gaussian(predict(idata, STEPS, model, given=ONE)["y"], mean[1:], covariance[1:, 1:])
    expected = predict(idata, STEPS, model, given=ONE)["y"]
    for given in ({"sales": ONE}, {"y": ONE}, pd.DataFrame({"sales": ONE}), pd.Series(ONE), ONE[:, None], list(ONE)):
        np.testing.assert_array_equal(predict(idata, STEPS, model, given=given)["y"], expected)
    with pytest.raises(ValueError, match="named among"):
        predict(idata, STEPS, model, given={"rho": ONE})


def test_factor_volatility_is_gaussian_given_its_volatilities():
    model = models.factor_volatility(
        Y - Y.mean(axis=0), loadings=F[:, :1], mu=0, phi=0.9, sigma=1.0, factor_phi=0.9, factor_sigma=1.0
    )
    idata = repeated(h=np.zeros((3, N)), factor_h=np.zeros((1, N)), factor=np.zeros((N, 1)))
    found = predict(idata, 1, model, given=[[3.0, np.nan, np.nan]])
    common, own = np.exp(found["factor_h"][:, 0, 0]), np.exp(found["h"][:, :, 0])
    gain, factor = common / (common + own[:, 0]), found["factor"][:, 0, 0]
    errors = (found["y"][:, 0] - factor[:, None] * F[:, 0])[:, 1:] / np.sqrt(own[:, 1:])
    white = np.c_[(factor - 3 * gain) / np.sqrt(gain * own[:, 0]), errors, np.log(own), np.log(common)]
    assert_gaussian(white, 0, np.eye(7))


def test_student_t_errors_weigh_an_old_outlier_and_an_extreme_scenario():
    """The reference filters given the past errors' latent scales, and integrates over the next level on a grid."""
    y, nu, far = Y[:, 0] + 4 * (np.arange(N) == N - 1), 3.0, Y[-1, 0] + 4
    fixed = {"obs_var": 0.5, "level_var": 0.2, "initial_level": pm.Normal.dist(0, 3)}
    model = models.structural(y, slope=False, family="t", nu=nu, **fixed)
    idata = fit(model, tune=50)
    squares = (y - idata.posterior["level"].to_numpy()) ** 2 / 0.5
    noise, mean, variance = 0.5 * (nu + squares) / RNG.chisquare(nu + 1, squares.shape), 0.0, 9.0
    for t in range(N):
        gain = variance / (variance + noise[..., t])
        mean, variance = mean + gain * (y[t] - mean), variance * (1 - gain) + 0.2
    grid = mean[..., None] + np.sqrt(variance)[..., None] * (z := np.linspace(-8, 8, 200))
    weights = softmax(stats.t.logpdf(far, nu, grid, 0.5**0.5) - z**2 / 2, axis=-1)
    level = pml.forecast(idata, 1, model=model, given=far, random_seed=1).predictions["level"].to_numpy()[..., 0]
    for power in (1, 2):
        assert_mean(level**power - (weights * grid**power).sum(axis=-1), 0)


def test_a_log_normal_model_with_a_dummy_season_gives_what_a_fit_to_the_extended_data_gives():
    y, given = np.exp(Y[:, 0]), np.exp(ONE)
    options = {
        "family": "lognormal",
        "slope": False,
        "seasonal": 3,
        "obs_var": 0.5,
        "level_var": 0.05,
        "seasonal_var": 0.02,
    }
    options |= {"initial_level": pm.Normal.dist(0, 3), "initial_seasonal": pm.Normal.dist(0, 1)}
    model = models.structural(y, **options)
    found = pml.forecast(fit(model, tune=50), STEPS, model=model, given=given, random_seed=1).predictions
    extended = fit(models.structural(np.r_[y, given], **options), tune=50).posterior
    for name in ("level", "seasonal"):
        ours, theirs = found[name].to_numpy(), extended[name].to_numpy()[..., N:]
        assert_mean(ours - theirs, 0)
        assert_mean(ours**2 - theirs**2, 0)


def test_what_depends_on_the_conditioned_states_is_drawn_after_them():
    with pm.Model() as model:
        data = pm.Data("data", Y[:, 0])
        pm.Normal("y", 0.5 * data[:-1], observed=data[1:])
        pm.Poisson("count", pt.exp(data[:-1]), observed=np.ones(N - 1, int))
    found = predict(repeated(spare=0.0), 2, model, given={"y": [3.0]})
    assert_gaussian(found["count"][:, 1], np.exp(3), np.exp(3))


def arch():
    with pm.Model() as model:
        data = pm.Data("data", Y[:, 0])
        pm.Normal("y", 0, pt.sqrt(1 + data[:-1] ** 2), observed=data[1:])
    return model


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: models.star(Y[:, 0]), "the mean of 'y' is not linear in 'y'"),
        (lambda: models.markov_switching(Y[:, 0]), "'regime', and it is MarkovChain"),
        (lambda: models.structural(np.arange(N), family="poisson"), "'y', and it is Poisson"),
        (lambda: models.stochastic_volatility(np.diff(Y[:, 0]), leverage=True), "not linear in 'h'"),
        (arch, "the variance of 'y' depends on 'y'"),
    ],
)
def test_a_nonlinear_model_is_refused_with_the_variable_and_the_reason(build, words):
    model = build()
    with pytest.raises(ValueError, match=f"Cannot condition the forecast on `given`, since .*{words}"):
        predict(repeated(2, spare=0.0, **starting_values(model, None, 0)), STEPS, model, given=ONE)


def test_a_value_that_the_model_determines_is_refused():
    with pm.Model() as model:
        y = np.c_[Y[:, 0], np.full(N, np.nan)]
        pml.KalmanLikelihood("y", 0.5, 1.0, [[1.0], [2.0]], np.zeros((2, 2)), P=1.0, observed=y)
    with pytest.raises(ValueError, match="fixes 1 at step 2, but no shock can move it"):
        predict(repeated(2, spare=0.0), 2, model, given={"y": [[1.0, np.nan], [1.0, 3.0]]})


def test_states_that_cannot_be_filtered_keep_their_draws_with_a_warning():
    with pm.Model(coords={"time": range(N)}) as model:
        level = pml.StatePath("level", 1.0, 1.0, dims="time")
        pm.Normal("y", level, observed=Y[:, 0], dims="time")
        pm.Poisson("count", pt.exp(level), observed=np.ones(N, int), dims="time")
    with pytest.warns(UserWarning, match="does not inform the last fitted values of 'level'.*'count' depends on it"):
        found = predict(repeated(level=np.zeros(N)), 1, model, given={"y": [4.0]})
    assert_gaussian(found["level"], 2.0, 0.5)
