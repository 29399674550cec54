"""Forecasts of models written by hand, and the models that are refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from forecast_tools import (
    DRAWS,
    SIGMAS,
    assert_follows,
    assert_gaussian,
    assert_white,
    fit,
    predict,
    repeated,
    result_of,
)
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import to_groups
from pymc_latent.distributions.kalman_likelihood import KalmanLikelihood

N, STEPS = 12, 4
_rng = np.random.default_rng(0)
Y, PATH, REGRESSOR = _rng.normal(size=(3, N))
PAIRS = _rng.normal(size=(N, 2))
NEXT = np.array([1.0, -2.0, 0.5, 3.0])
TIMES = np.arange(1, STEPS + 1)
SHARED = np.minimum.outer(TIMES, TIMES)
S = np.array([[1.0, 0.6], [0.6, 2.0]])


def walk(**where):
    return pm.GaussianRandomWalk("x", 0.1, 0.5, init_dist=pm.Normal.dist(), **(where or {"shape": N}))


def test_a_random_walk_with_regressors_has_the_closed_form_law():
    with pm.Model() as model:
        z = pm.Data("z", REGRESSOR)
        mean = pm.Deterministic("mean", walk() + pm.Normal("b") * z)
        pm.Normal("y", mean, 0.7, observed=Y)
    draws = predict(repeated(x=PATH, b=2.0), STEPS, model, X={"z": NEXT})
    assert_gaussian(draws["y"], PATH[-1] + 0.1 * TIMES + 2 * NEXT, 0.25 * SHARED + 0.49 * np.eye(STEPS))
    np.testing.assert_allclose(draws["mean"], draws["x"] + 2 * NEXT)
    np.testing.assert_array_equal(z.get_value(), REGRESSOR)


@pytest.mark.parametrize("where", [{"shape": (N, 2)}, {"dims": ("time", "series")}])
def test_vector_walks_and_observations_keep_their_covariances(where):
    with pm.Model(coords={"time": range(N), "series": ["a", "b"]}) as model:
        start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
        x = pm.MvGaussianRandomWalk("x", [0.1, -0.2], cov=S, init_dist=start, **where)
        pm.MvNormal("y", x, chol=np.linalg.cholesky(S / 2), observed=PAIRS)
    mean = PAIRS[-1] + np.outer(TIMES, [0.1, -0.2])
    draws = predict(repeated(x=PAIRS), STEPS, model)
    assert_gaussian(draws["y"], mean, np.kron(SHARED + np.eye(STEPS) / 2, S))


def test_a_panel_of_autoregressions_goes_on_along_its_last_axis():
    rho, sigma = np.array([[1.0, 0.5, -0.3], [0.0, -0.6, 0.2]]), np.array([0.5, 2.0])
    with pm.Model() as model:
        x = pm.AR("x", rho, sigma, constant=True, init_dist=pm.Normal.dist(), shape=(2, N))
        pm.Normal("y", x.T, 1, observed=PAIRS)
    draws = predict(repeated(x=PAIRS.T), STEPS, model)
    x = np.concatenate([np.tile(PAIRS.T[:, -2:], (DRAWS, 1, 1)), draws["x"]], axis=-1)
    shocks = (x[..., 2:] - rho[:, :1] - rho[:, 1:2] * x[..., 1:-1] - rho[:, 2:] * x[..., :-2]) / sigma[:, None]
    assert_white(np.hstack([shocks, draws["y"].mT - draws["x"]]))


def test_an_observed_autoregression_goes_on_from_its_imputed_end():
    with pm.Model() as model:
        pm.AR("y", [0.5], 1e-9, init_dist=pm.Normal.dist(), observed=np.r_[Y[:-1], np.nan])
    draws = predict(result_of(y_unobserved=[[8.0], [-4.0]]), STEPS, model)
    np.testing.assert_allclose(draws["y"], np.outer([8, -4], 0.5**TIMES), atol=1e-7)


def test_a_path_may_set_the_variance_of_another():
    with pm.Model() as model:
        trend = pml.StatePath("trend", 1.0, pt.exp(walk()), c=pm.Data("push", REGRESSOR), shape=N)
        pm.Normal("y", trend, 1, observed=Y)
    draws = predict(repeated(x=PATH, trend=Y), STEPS, model, X=NEXT)
    assert_white((np.diff(draws["trend"], prepend=Y[-1]) - NEXT) * np.exp(-draws["x"] / 2))


def test_lags_and_sums_of_a_path_reach_back_into_the_past():
    with pm.Model() as model:
        x = walk()
        pm.Deterministic("total", x.cumsum())
        pm.Deterministic("change", x[1:] - x[:-1])
        pm.Deterministic("last", x[-1])
    draws = predict(repeated(5, x=PATH), STEPS, model)
    np.testing.assert_allclose(draws["total"], PATH.sum() + draws["x"].cumsum(axis=1))
    np.testing.assert_allclose(draws["change"], np.diff(draws["x"], prepend=PATH[-1]))
    assert "last" not in draws


def test_independent_variables_on_the_time_dimension_are_drawn_afresh():
    with pm.Model(coords={"time": range(N)}) as model:
        precision = pm.Gamma("precision", 2.5, 2.5, dims="time")
        clock = pt.arange(model.dim_lengths["time"])
        pm.Normal("y", walk(dims="time") + clock, tau=precision, observed=Y, dims="time")
    draws = predict(repeated(x=PATH, precision=np.ones(N)), STEPS, model)
    assert_follows(draws["y"] - draws["x"] - np.arange(N, N + STEPS), stats.t(5))


def test_one_observed_series_may_drive_another():
    with pm.Model() as model:
        y = pm.Normal("y", walk(), 1, observed=Y)
        pm.Normal("z", 2 * y, 0.5, observed=REGRESSOR)
    draws = predict(repeated(x=PATH), STEPS, model)
    assert_white((draws["z"] - 2 * draws["y"]) / 0.5)


@pytest.mark.thorough
def test_a_kalman_likelihood_without_noise_goes_on_from_its_last_observation():
    with pm.Model() as model:
        KalmanLikelihood("y", 1.0, pm.HalfNormal("W"), 1.0, 0.0, A=pm.Data("A", REGRESSOR), observed=Y)
    draws = predict(repeated(1000, W=0.3), STEPS, model, X=NEXT)
    assert_gaussian(draws["y"], Y[-1] - REGRESSOR[-1] + NEXT, 0.3 * SHARED)
    np.testing.assert_allclose(draws["y_states"][..., 0], draws["y"] - NEXT)


FAMILIES = {
    "StudentT": (lambda x: (pm.StudentT, {"nu": 5, "mu": x, "sigma": 2}), lambda x: stats.t(5, x, 2).stats()),
    "Poisson": (lambda x: (pm.Poisson, {"mu": pt.exp(x)}), lambda x: (np.exp(x), np.exp(x))),
    "Binomial": (
        lambda x: (pm.Binomial, {"n": 7, "logit_p": x}),
        lambda x: stats.binom(7, stats.logistic.cdf(x)).stats(),
    ),
    "Gamma": (lambda x: (pm.Gamma, {"mu": pt.exp(x), "sigma": 0.5}), lambda x: (np.exp(x), 0.25)),
    "Weibull": (
        lambda x: (pm.Weibull, {"alpha": 2, "beta": pt.exp(x)}),
        lambda x: stats.weibull_min(2, scale=np.exp(x)).stats(),
    ),
    "ZeroInflatedPoisson": (
        lambda x: (pm.ZeroInflatedPoisson, {"psi": 0.7, "mu": pt.exp(x)}),
        lambda x: (0.7 * np.exp(x), 0.7 * np.exp(x) * (1 + 0.3 * np.exp(x))),
    ),
    "NormalMixture": (
        lambda x: (pm.NormalMixture, {"w": [0.25, 0.75], "mu": x[:, None] + [3.0, -1.0], "sigma": 1}),
        lambda x: (x, 4),
    ),
    "Truncated": (
        lambda x: (pm.Truncated, {"dist": pm.Laplace.dist(x, 1), "lower": x}),
        lambda x: (x + 1, 1),
    ),
    "Censored": (
        lambda x: (pm.Censored, {"dist": pm.Normal.dist(x, 1), "lower": x, "upper": None}),
        lambda x: (x + (2 * np.pi) ** -0.5, 0.5 - 0.5 / np.pi),
    ),
}


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_observations_of_any_family_have_their_mean_and_variance(name, missing):
    declare, moments = FAMILIES[name]
    with pm.Model() as model:
        family, parameters = declare(walk())
        family("y", **parameters, observed=np.ma.array(np.ones(N), mask=missing * (np.arange(N) > N - 3)))
    draws = predict(repeated(1000, x=PATH), STEPS, model)
    mean, variance = moments(draws["x"])
    errors = np.ravel((draws["y"] - mean) / np.sqrt(variance))
    assert abs(errors.mean()) < SIGMAS / np.sqrt(errors.size)
    assert abs(np.mean(errors**2) - 1) < SIGMAS * np.std(errors**2) / np.sqrt(errors.size)


def observe(mean, sigma=1, **options):
    pm.Normal("y", mean, sigma, observed=Y, **options)


REFUSED = {
    r"constant array of shape \(12,\).*pm.Data": [
        lambda: observe(walk() + REGRESSOR),
        lambda: observe(walk(), np.exp(REGRESSOR)),
        lambda: observe(walk()[np.arange(N) // 2]),
        lambda: pml.StatePath("x", np.linspace(0, 1, N), 1.0, shape=N),
    ],
    "needs the future of 'z'": [
        lambda: observe(walk() + pm.Data("z", REGRESSOR)),
        lambda: pml.StatePath("x", 1.0, 1.0, c=pm.Data("z", REGRESSOR), shape=N),
    ],
    "its past would change": [
        lambda: observe((x := walk()) - x.mean()),
        lambda: observe(walk()[::-1]),
        lambda: observe(walk() + pt.arange(n := pm.modelcontext(None)["x"].shape[0]) / n),
    ],
    "'e', which is not a path": [lambda: observe(walk() + pm.Normal("e", shape=N))],
    "not by one entry for each step": [lambda: pm.Deterministic("twice", pt.repeat(walk(), 2))],
    "transform confines": [lambda: walk(shape=N, transform=pm.distributions.transforms.ordered)],
    "ties all the times together": [
        lambda: pm.MvNormal("y", walk(), np.eye(N), observed=Y),
        lambda: (walk(dims="time"), pm.GARCH11("y", 1.0, 0.1, 0.1, 1.0, observed=Y, dims="time")),
    ],
    "does not show how it depends": [
        lambda: pm.CustomDist("y", walk(), dist=lambda x, size: pm.Normal.dist(x, size=size).cumsum(), observed=Y)
    ],
    "nothing to forecast": [lambda: observe(pm.Normal("x", shape=N))],
}


@pytest.mark.parametrize(("message", "declare"), [(m, d) for m, cases in REFUSED.items() for d in cases])
def test_a_model_with_no_known_future_is_refused_with_the_cause(message, declare):
    with pm.Model(coords={"time": range(N)}) as model:
        declare()
    with pytest.raises(ValueError, match=message):
        predict(repeated(3, x=PATH, e=Y), STEPS, model)


def test_ones_and_counts_of_time_go_on_with_the_path():
    with pm.Model() as model:
        times = np.arange(N)
        observe(walk()[times] + pt.sin(pt.as_tensor(times) / 2), 0.5 * np.ones(N))
    draws = predict(repeated(x=PATH), STEPS, model)
    assert_white((draws["y"] - draws["x"] - np.sin(np.arange(N, N + STEPS) / 2)) / 0.5)


def test_var_names_leaves_out_what_cannot_be_forecast():
    with pm.Model() as model:
        observe(walk() + REGRESSOR)
    assert list(predict(repeated(3, x=PATH), STEPS, model, var_names=["x"])) == ["x"]


def test_a_potential_on_a_path_is_not_dropped_in_silence():
    with pm.Model() as model:
        pm.Potential("pull", -(walk() ** 2).sum())
    with pytest.warns(UserWarning, match="'pull'.*not applied to the future"):
        predict(repeated(3, x=PATH), STEPS, model)


@pytest.fixture(scope="module")
def fitted():
    model = pml.models.stochastic_volatility(Y)
    return model, fit(model, 20)


def test_the_result_repeats_with_its_seed_and_leaves_the_input_alone(fitted):
    model, idata = fitted
    before = {name: group.copy(deep=True) for name, group in to_groups(idata).items()}
    with model:
        first, again, other = (pml.forecast(idata, 2, random_seed=seed) for seed in (1, 1, 2))
    assert type(first) is type(idata)
    assert set(to_groups(first)) == {*before, "predictions"}
    assert first.predictions["y"].dims == ("chain", "draw", "time")
    xr.testing.assert_identical(first.predictions["y"], again.predictions["y"])
    assert (first.predictions["y"] != other.predictions["y"]).all()
    first.posterior.attrs["mark"] = 1
    assert set(to_groups(idata)) == set(before)
    for name, group in to_groups(idata).items():
        xr.testing.assert_identical(group, before[name])


def test_a_result_needs_only_what_the_future_depends_on(fitted):
    model, idata = fitted
    kept = fit(model, 20, var_names=["mu", "phi", "sigma", "h"])
    np.testing.assert_allclose(predict(kept, 2, model)["y"], predict(idata, 2, model)["y"])
    with pytest.raises(ValueError, match=r"needs draws of 'h'.*`var_names`"):
        predict(fit(model, 20, var_names=["mu", "phi", "sigma"]), 2, model)


def test_a_model_of_other_data_is_refused(fitted):
    _, idata = fitted
    with pytest.raises(ValueError, match=r"shape \(12,\) in the posterior and \(11,\) in the model"):
        predict(idata, 2, pml.models.stochastic_volatility(Y[1:]))
    with pytest.raises(ValueError, match="not those that were sampled"):
        predict(idata, 2, pml.models.stochastic_volatility(REGRESSOR))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"idata": {}}, "must have a `posterior`"),
        ({"X": NEXT}, "no regressors"),
        ({"var_names": ["mu"]}, "does not run over time"),
        ({"var_names": ["z"]}, "not among"),
    ],
)
def test_bad_arguments_are_refused(fitted, options, message):
    model, idata = fitted
    with pytest.raises(ValueError, match=message):
        pml.forecast(**{"idata": idata, "steps": STEPS, "model": model} | options)
