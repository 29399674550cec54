"""Forecasts of models written by hand with lags, against their recursions and closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from forecast_tools import DRAWS, SIGMAS, assert_follows, assert_gaussian, assert_white, fit, predict, repeated
from scipy import special, stats

import pymc_latent as pml

pytestmark = pytest.mark.filterwarnings("error:X has the future", "ignore:Scan return signature")

N, STEPS = 60, 4
_rng = np.random.default_rng(0)
Y, Z, H = _rng.normal(size=(3, N))
PANEL, COUNTS, PRICES = _rng.normal(size=(N, 2)), _rng.poisson(4, N), 50 * np.exp(0.1 * Y.cumsum())
NEXT = np.array([1.0, -2.0, 0.5, 3.0])
C, RHO, SD = 0.5, np.array([0.9, -0.4]), 1.5
B, COV = np.array([[0.5, -0.3], [0.2, 0.7]]), np.array([[1.0, 0.6], [0.6, 2.0]])
TIMES = np.arange(2, N)


def forecast(declare, point, steps=STEPS, count=DRAWS, **options):
    with pm.Model() as model:
        declare()
    return predict(repeated(count, **point), steps, model, **options)


def after(past, draws):
    """Each draw's future, behind the values `past`."""
    return np.concatenate([np.broadcast_to(past, (len(draws), *np.shape(past))), draws], axis=1)


def data(values=Y, name="data"):
    return pm.Data(name, values)


def design():
    return np.column_stack([np.ones(N - 2), Y[1:-1], Y[:-2]])


def shifted():
    frame = pd.DataFrame({lag: pd.Series(Y).shift(lag) for lag in (1, 2)})
    return frame.fillna(0.0).to_numpy()


# Each spelling of an AR(2) returns the mean and the observations, given the intercept and the coefficients.
SPELLINGS = {
    "slices": lambda c, r: (c + r[0] * (d := data())[1:-1] + r[1] * d[:-2], d[2:]),
    "slices with the length": lambda c, r: (c + r[0] * (d := data())[1 : N - 1] + r[1] * d[0 : N - 2], d[2:N]),
    "stacked": lambda c, r: (c + pt.stack([(d := data())[1:-1], d[:-2]], axis=1) @ r, d[2:]),
    "stacked as rows": lambda c, r: (c + pm.math.dot(r, pt.stack([(d := data())[1:-1], d[:-2]])), d[2:]),
    "beside NumPy's ones": lambda c, r: (
        pt.stack([np.ones(N - 2), (d := data())[1:-1], d[:-2]], axis=1) @ pt.stack([c, r[0], r[1]]),
        d[2:],
    ),
    "added to zeros": lambda c, r: (pt.zeros(N - 2) + c + r[0] * (d := data())[1:-1] + r[1] * d[:-2], d[2:]),
    "fancy indices": lambda c, r: (c + r[0] * (d := data())[TIMES - 1] + r[1] * d[TIMES - 2], d[TIMES]),
    "a matrix of indices": lambda c, r: (c + ((d := data())[TIMES[:, None] - [1, 2]] * r).sum(axis=1), d[TIMES]),
    "padded": lambda c, r: (
        c + r[0] * pt.concatenate([[0.0], (d := data())[:-1]]) + r[1] * pt.concatenate([[0.0, 0.0], d[:-2]]),
        d,
    ),
    "written into zeros": lambda c, r: (pt.zeros(N)[2:].set(c + r[0] * (d := data())[1:-1] + r[1] * d[:-2]), d),
    "a scan of given length": lambda c, r: (
        c + pytensor.scan(lambda a, b, r: r[0] * a + r[1] * b, [(d := data())[1:], d], None, [r], N - 2)[0],
        d[2:],
    ),
    "rolled": lambda c, r: (c + r[0] * pt.roll(d := data(), 1)[2:] + r[1] * pt.roll(d, 2)[2:], d[2:]),
    "a constant tensor": lambda c, r: (c + r[0] * (d := pt.as_tensor(Y))[1:-1] + r[1] * d[:-2], d[2:]),
    "NumPy slices": lambda c, r: (c + r[0] * Y[1:-1] + r[1] * Y[:-2], Y[2:]),
    "NumPy observations": lambda c, r: (c + r[0] * (d := data())[1:-1] + r[1] * d[:-2], Y[2:]),
    "a Data for each lag": lambda c, r: (c + r[0] * data(Y[1:-1], "a") + r[1] * data(Y[:-2], "b"), data(Y[2:])),
    "slices of a second Data": lambda c, r: (c + r[0] * (d := data(Y[:-1], "a"))[1:] + r[1] * d[:-1], data(Y[2:])),
    "a NumPy design matrix": lambda c, r: (design() @ pt.stack([c, r[0], r[1]]), Y[2:]),
    "a design matrix as Data": lambda c, r: (data(design()) @ pt.stack([c, r[0], r[1]]), Y[2:]),
    "pandas' shift": lambda c, r: (c + pt.dot(shifted(), r), Y),
}


def autoregression(spelling):
    mean, observed = SPELLINGS[spelling](pm.Normal("c"), pm.Normal("rho", shape=2))
    pm.Normal("y", mean, SD, observed=observed)


def ar_errors(draws, past=Y, intercept=C):
    y = after(past[-2:], draws)
    return (y[:, 2:] - intercept - RHO[0] * y[:, 1:-1] - RHO[1] * y[:, :-2]) / SD


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_an_autoregression_follows_its_recursion(spelling):
    draws = forecast(lambda: autoregression(spelling), {"c": C, "rho": RHO})
    assert list(draws) == ["y"]
    assert_white(ar_errors(draws["y"]))


def test_an_observed_ar_follows_its_recursion():
    def declare():
        start = pm.Normal.dist(shape=2)
        pm.AR("y", pm.Normal("rho", shape=3), SD, constant=True, init_dist=start, observed=data())

    assert_white(ar_errors(forecast(declare, {"rho": np.r_[C, RHO]})["y"]))


def test_a_trend_written_as_a_range_goes_on():
    def declare():
        mean, observed = SPELLINGS["slices"](0.0, pm.Normal("rho", shape=2))
        pm.Normal("y", mean + pm.Normal("c") * np.arange(2, N), SD, observed=observed)

    draws = forecast(declare, {"c": C, "rho": RHO})
    assert_white(ar_errors(draws["y"], intercept=C * np.arange(N, N + STEPS)))


def test_first_values_may_have_a_density_of_their_own():
    def declare():
        d, rho = pt.log(data(PRICES)), pm.Normal("rho", shape=2)
        pm.Normal("first", 0, 10, observed=d[:2])
        pm.Normal("y", C + rho[0] * d[1:-1] + rho[1] * d[:-2], SD, observed=d[2:])

    assert_white(ar_errors(forecast(declare, {"rho": RHO})["y"], np.log(PRICES)))


def test_a_sampled_autoregression_has_the_student_t_forecast_of_its_conjugate_posterior():
    with pm.Model() as model:
        d, variance = data(), pm.InverseGamma("variance", 3, 2)
        pm.Normal("y", pm.Normal("rho", 0, pt.sqrt(variance)) * d[:-1], pt.sqrt(variance), observed=d[1:])
    precision = 1 + Y[:-1] @ Y[:-1]
    rho, shape = Y[:-1] @ Y[1:] / precision, 3 + (N - 1) / 2
    rate = 2 + (Y[1:] @ Y[1:] - precision * rho**2) / 2
    law = stats.t(2 * shape, rho * Y[-1], np.sqrt(rate / shape * (1 + Y[-1] ** 2 / precision)))
    assert_follows(predict(fit(model, tune=100), 1, model)["y"], law)


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        (lambda lag, cut: pm.math.switch(lag > cut, 1, 0), lambda lag: lag > 0.3),
        (lambda lag, cut: pt.as_tensor([0.0, 1.0])[(lag > cut).astype("int64")], lambda lag: lag > 0.3),
        (lambda lag, cut: pm.math.sigmoid(2 * (lag - cut)), lambda lag: special.expit(2 * (lag - 0.3))),
    ],
)
def test_threshold_and_smooth_transition_autoregressions_follow_their_recursions(weight, expected):
    def declare():
        w = weight((d := data())[:-2], pm.Normal("cut"))
        pm.Normal("y", (1 - w) * (1 + 0.8 * d[1:-1]) + w * (-2 - 0.3 * d[1:-1]), 1 + w, observed=d[2:])

    y = after(Y[-2:], forecast(declare, {"cut": 0.3})["y"])
    w = expected(y[:, :-2])
    assert_white((y[:, 2:] - (1 - w) * (1 + 0.8 * y[:, 1:-1]) - w * (-2 - 0.3 * y[:, 1:-1])) / (1 + w))


def with_regressor(spelling):
    """An autoregression with a distributed lag of z."""
    b = pm.Normal("b", shape=3)
    if spelling == "separate":
        d, z = data(), data(Z, "z")
        pm.Normal("y", b[0] * d[:-1] + b[1] * z[1:] + b[2] * z[:-1], observed=d[1:])
    elif spelling == "one table":
        d = data(np.column_stack([Y, Z]))
        pm.Normal("y", b[0] * d[:-1, 0] + b[1] * d[1:, 1] + b[2] * d[:-1, 1], observed=d[1:, 0])
    else:
        pm.Normal("y", data(np.column_stack([Y[:-1], Z[1:], Z[:-1]])) @ b, observed=Y[1:])


GAPS = np.full(STEPS, np.nan)
FUTURES = {
    "separate": NEXT,
    "one table": np.column_stack([GAPS, NEXT]),
    "design matrix": np.column_stack([GAPS, NEXT, np.r_[Z[-1], NEXT[:-1]]]),
}


@pytest.mark.parametrize("spelling", FUTURES)
def test_a_distributed_lag_takes_the_future_of_its_regressor(spelling):
    point = {"b": [0.5, 2.0, -1.0]}
    y = after(Y[-1:], forecast(lambda: with_regressor(spelling), point, X=FUTURES[spelling])["y"])
    assert_white(y[:, 1:] - 0.5 * y[:, :-1] - 2 * NEXT + np.r_[Z[-1], NEXT[:-1]])
    with pytest.raises(ValueError, match=r"'y': it needs the future of '(z|data)'"):
        forecast(lambda: with_regressor(spelling), point, count=2)


def recursive(d, A):
    """Declare the second series given the first at the same time."""
    slope = COV[0, 1] / COV[0, 0]
    mean = d[:-1] @ A
    pm.Normal("second", mean[:, 1] + slope * (d[1:, 0] - mean[:, 0]), np.sqrt(2 - 0.36), observed=d[1:, 1])
    pm.Normal("first", mean[:, 0], 1, observed=d[1:, 0])


def separate_series(A):
    a, b = data(PANEL[:, 0], "a"), data(PANEL[:, 1], "b")
    recursive(pt.stack([a, b], axis=1), A)


def residuals(d, lags, A):
    pm.Normal("y", (d - 0.0 - lags @ A) @ np.array([[1, -0.6], [0, 1]]), np.sqrt([1, 1.64]), observed=0 * PANEL[1:])


VARS = {
    "MvNormal": lambda A: pm.MvNormal("y", (d := data(PANEL))[:-1] @ A, COV, observed=d[1:]),
    "time last": lambda A: pm.MvNormal("y", (A.T @ (d := data(PANEL.T))[:, :-1]).T, COV, observed=d[:, 1:].T),
    "NumPy": lambda A: pm.MvNormal("y", PANEL[:-1] @ A, chol=np.linalg.cholesky(COV), observed=PANEL[1:]),
    "equations": lambda A: recursive(data(PANEL), A),
    "NumPy equations": lambda A: recursive(PANEL, A),
    "separate series": separate_series,
    "residuals": lambda A: residuals((d := data(PANEL))[1:], d[:-1], A),
    "NumPy residuals": lambda A: residuals(pt.as_tensor(PANEL[1:]), PANEL[:-1], A),
}


@pytest.mark.parametrize("spelling", VARS)
def test_every_spelling_of_a_var_has_the_closed_form_law(spelling):
    draws = forecast(lambda: VARS[spelling](pm.Normal("B", shape=(2, 2))), {"B": B})
    y = draws["y"] if "y" in draws else np.stack([draws["first"], draws["second"]], axis=-1)
    powers = [np.linalg.matrix_power(B, k) for k in range(STEPS + 1)]
    effects = np.block([[powers[t - s].T * (t >= s) for s in range(STEPS)] for t in range(STEPS)])
    assert_gaussian(y, PANEL[-1] @ powers[1:], effects @ np.kron(np.eye(STEPS), COV) @ effects.T)


def test_a_series_without_dynamics_is_drawn_when_another_needs_its_lags():
    def declare():
        pm.Normal("y", pm.Normal("b") * (z := data(Z))[:-1], observed=Y[1:])
        pm.Normal("z", 3.0, observed=z)

    draws = forecast(declare, {"b": 2.0})
    assert_white(np.hstack([draws["z"] - 3, draws["y"] - 2 * after(Z[-1:], draws["z"])[:, :-1]]))
    assert_gaussian(forecast(declare, {"b": 2.0}, var_names=["y"])["y"], [2 * Z[-1], 6, 6, 6], np.diag([1, 5, 5, 5]))


def test_a_panel_of_autoregressions_goes_on_along_its_last_axis():
    def declare():
        pm.Normal("y", pm.Normal("rho", shape=2)[:, None] * (d := data(PANEL.T))[:, :-1], observed=d[:, 1:])

    y = after(PANEL[-1:], forecast(declare, {"rho": RHO})["y"].mT)
    assert_white(y[:, 1:] - RHO * y[:, :-1])


TRANSFORMS = {
    "differences": lambda x, _: x[1:] - x[:-1],
    "second differences": lambda x, xp: xp.diff(x, 2),
    "seasonal differences": lambda x, _: x[3:] - x[:-3],
    "logarithms": lambda x, xp: xp.log(x),
    "roots": lambda x, xp: xp.sqrt(x),
    "log returns": lambda x, xp: 100 * xp.diff(xp.log(x)),
    "growth": lambda x, _: x[1:] / x[:-1] - 1,
    "standard scores": lambda x, xp: (x - x.mean()) / x.std() if xp is pt else (x - PRICES.mean()) / PRICES.std(),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transformed_response_is_forecast_with_the_data_behind_it(name):
    def declare():
        series = TRANSFORMS[name](data(PRICES), pt)
        pm.Normal("y", pm.Normal("rho") * series[:-1], 0.05, observed=series[1:])

    draws = forecast(declare, {"rho": 0.9})
    y = after(TRANSFORMS[name](PRICES, np)[-1:], draws["y"])
    assert_white((y[:, 1:] - 0.9 * y[:, :-1]) / 0.05)
    np.testing.assert_allclose(TRANSFORMS[name](np.r_[PRICES, draws["data"][0]], np)[-STEPS:], draws["y"][0])


def test_a_long_forecast_of_returns_and_their_mean_so_far_follows_its_recursion():
    def declare():
        returns = pt.diff(pt.log(data(PRICES)))
        pm.Normal("y", pm.Normal("b") * returns[:-1] + 0.01 * returns.cumsum()[:-1], 1e-12, observed=returns[1:])

    expected = list(np.diff(np.log(PRICES)))
    for _ in range(30):
        expected.append(-0.9 * expected[-1] + 0.01 * sum(expected))
    np.testing.assert_allclose(forecast(declare, {"b": -0.9}, 30, 2, paths=2)["y"], [expected[-30:]] * 4, atol=1e-9)


def test_differences_without_lags_forecast_a_random_walk_even_from_whole_numbers():
    draws = forecast(lambda: pm.Normal("change", pm.Normal("drift"), observed=pt.diff(data(COUNTS))), {"drift": C})
    steps = np.arange(1, STEPS + 1)
    assert_gaussian(draws["data"], COUNTS[-1] + C * steps, np.minimum.outer(steps, steps))


def test_observations_that_do_not_determine_their_data_are_forecast_alone():
    draws = forecast(lambda: pm.Normal("y", volatility(), observed=pt.diff(data()) ** 2), {"h": H[1:]})
    assert list(draws) == ["h", "y"]
    assert_white(draws["y"] - np.exp(draws["h"]))


def test_an_error_correction_model_feeds_back_the_level():
    def declare():
        pm.Normal("change", pm.Normal("pull") * (d := data())[:-1], observed=pt.diff(d))

    y = after(Y[-1:], forecast(declare, {"pull": -0.3}, var_names=["data"])["data"])
    assert_white(y[:, 1:] - 0.7 * y[:, :-1])


def test_regimes_switch_the_mean_around_which_the_lags_act():
    P = np.array([[0.8, 0.2], [0.4, 0.6]])

    def declare():
        times, d, mu = np.arange(1, N), data(), pm.Normal("mu", shape=2)[pml.MarkovChain("s", P, shape=N)]
        pm.Normal("y", mu[times] + 0.6 * (d - mu)[times - 1], observed=d[times])

    draws = forecast(declare, {"mu": [-1.0, 2.0], "s": np.arange(N) % 2})
    deviations = after(Y[-1:], draws["y"]) - np.array([-1.0, 2.0])[after([1], draws["s"])]
    assert_white(deviations[:, 1:] - 0.6 * deviations[:, :-1])
    share = np.array([np.linalg.matrix_power(P, k)[1, 1] for k in range(1, STEPS + 1)])
    assert np.all(abs(draws["s"].mean(axis=0) - share) < SIGMAS * np.sqrt(share * (1 - share) / DRAWS))


def test_leverage_may_use_one_more_state_than_there_are_returns():
    def declare():
        d, h = data(), pm.AR("h", [0.8], 0.4, init_dist=pm.Normal.dist(), shape=N)
        scale, shock = pt.exp(h[:-1] / 2), (h[1:] - 0.8 * h[:-1]) / 0.4
        pm.Normal("y", 0.5 * d[:-1] - 0.6 * scale * shock, 0.8 * scale, observed=d[1:])

    draws = forecast(declare, {"h": H})
    y, h = after(Y[-1:], draws["y"]), after(H[-1:], draws["h"])
    errors, shocks = (y[:, 1:] - 0.5 * y[:, :-1]) * np.exp(-h[:, :-1] / 2), (h[:, 1:] - 0.8 * h[:, :-1]) / 0.4
    assert_gaussian(np.hstack([errors, shocks]), 0, np.kron([[1, -0.6], [-0.6, 1]], np.eye(STEPS)))


def test_a_path_may_be_pushed_by_the_last_observation():
    def declare():
        h = pml.StatePath("h", 0.8, 0.16, c=-0.2 * (d := data())[:-1], shape=N - 1)
        pm.Normal("y", 0, pt.exp(h / 2), observed=d[1:])

    draws = forecast(declare, {"h": H[1:]})
    y, h = after(Y[-1:], draws["y"]), after(H[-1:], draws["h"])
    assert_white(np.hstack([(h[:, 1:] - 0.8 * h[:, :-1] + 0.2 * y[:, :-1]) / 0.4, y[:, 1:] * np.exp(-h[:, 1:] / 2)]))


def scan(step, series, start, *constants):
    return pytensor.scan(step, sequences=[series], outputs_info=[start], non_sequences=list(constants))[0]


def test_a_variance_that_a_scan_computes_from_the_data_goes_on():
    def step(y, variance, alpha):
        return 0.1 + alpha * y**2 + 0.7 * variance

    def declare():
        variance = scan(step, (d := data())[:-1], pt.ones(()), pm.Beta("alpha", 1, 1))
        pm.Normal("y", 0, pt.sqrt(pm.Deterministic("variance", variance)), observed=d[1:])

    draws = forecast(declare, {"alpha": 0.2}, count=20, paths=200)
    variances = [np.ones(DRAWS)]
    for y in after(Y, draws["y"]).T[:-1]:
        variances.append(step(y, variances[-1], 0.2))
    np.testing.assert_allclose(draws["variance"], np.transpose(variances[-STEPS:]), rtol=1e-6)
    assert_white(draws["y"] / np.sqrt(draws["variance"]))


@pytest.mark.parametrize("held", [data, lambda values: data(values.astype(float)), pt.as_tensor])
def test_counts_feed_back_into_their_rate(held):
    def declare():
        pm.Poisson("y", pt.exp(0.5 + pm.Normal("b") * pt.log1p((d := held(COUNTS))[:-1])), observed=d[1:])

    y = after(COUNTS[-1:], forecast(declare, {"b": 0.6})["y"])
    rate = np.exp(0.5 + 0.6 * np.log1p(y[:, :-1]))
    uniforms = stats.poisson.cdf(y[:, 1:], rate) - np.random.default_rng(1).random(rate.shape) * stats.poisson.pmf(
        y[:, 1:], rate
    )
    assert y.dtype.kind == "i"
    assert_white(stats.norm.ppf(uniforms))


def test_an_observed_markov_chain_looks_up_its_last_state():
    def declare():
        pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=2)[(d := data(COUNTS % 2))[:-1]], observed=d[1:])

    y = after(COUNTS[-1:] % 2, forecast(declare, {"p": [1.0, 0.0]}, count=3)["y"])
    np.testing.assert_array_equal(y[:, 1:], 1 - y[:, :-1])


def test_numpy_lags_of_a_series_that_pymc_imputes_take_the_imputed_end():
    def declare():
        pm.Normal("y", pm.Normal("rho") * Y[:-1], 1e-9, observed=np.r_[Y[1:-1], np.nan])

    draws = forecast(declare, {"rho": 0.5, "y_unobserved": [8.0]}, count=2)
    np.testing.assert_allclose(draws["y"][0], [4, 2, 1, 0.5], atol=1e-7)


def regress(regressor, observed):
    pm.Normal("y", pm.Normal("b") * regressor, observed=observed)


GIVEN_LAGS = {
    "the same Data": lambda: regress((d := data())[:-1], d[1:]),
    "a second Data": lambda: regress(data(Y[:-1]), Y[1:]),
    "a longer Data": lambda: regress(data()[:-1], Y[1:]),
    "squares": lambda: regress(data(Y[:-1] ** 2), Y[1:]),
    "logarithms of counts": lambda: regress(data(np.log1p(COUNTS[:-1])), COUNTS[1:]),
    "a moving average": lambda: regress(data(np.convolve(Y[:-1], np.ones(5) / 5, "valid")), Y[5:]),
    "levels": lambda: regress(data(Y[:-1]), np.diff(Y)),
}


@pytest.mark.parametrize("name", GIVEN_LAGS)
def test_lags_whose_future_is_given_are_used_with_a_warning(name):
    with pytest.warns(UserWarning, match="X has the future of 'data', which holds lags of 'y'"):
        draws = forecast(GIVEN_LAGS[name], {"b": 2.0}, X=NEXT)
    assert_white(draws["y"] - 2 * (NEXT if "same" not in name and "longer" not in name else np.r_[Y[-1], NEXT[:-1]]))


@pytest.mark.parametrize(
    "declare",
    [
        lambda: regress(data(Z), Y),
        lambda: regress(data(Y[:-STEPS]), Y[STEPS:]),
        lambda: regress(data(np.arange(N) - 1.0), np.arange(N)),
        lambda: regress(data(1.0 * (np.arange(N) % 7 == 0)), np.arange(N) % 7 == 1),
    ],
)
def test_other_regressors_and_lags_beyond_the_horizon_give_no_warning(declare):
    assert_white(forecast(declare, {"b": 2.0}, X=NEXT)["y"] - 2 * NEXT)


def volatility():
    return pt.exp(pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(), shape=N - 1))


REFUSED = {
    "'y': in some draws, its future parameters are not valid": [
        lambda: pm.Normal("y", -100, (d := data(PRICES))[:-1], observed=d[1:])
    ],
    "'y': the model takes lags from 'data'.*ascending order to the end": [
        lambda: regress((d := data())[1:], d[:-1]),
        lambda: regress((d := data())[:39], d[1:40]),
        lambda: regress((d := data())[:-1], d[1:] ** 2),
        lambda: regress((d := data()[::-1])[:-1], d[1:]),
    ],
    "'y': its parameters at one time depend on observations of that time": [lambda: regress(d := data(), d)],
    "'y': its lags pass through .*Convolve": [
        lambda: regress(pt.signal.convolve1d((d := data())[:-1], np.ones(2), mode="valid"), d[2:])
    ],
    "'y': it needs the future of 'data'": [lambda: regress(data(Y[:-1] ** 2) + Y[:-1], Y[1:])],
    r"'y': it uses a constant array of shape \(59,\)": [lambda: regress(data()[:-1] + Z[1:], Y[1:])],
    "'y': it is observed at zero": [
        lambda: pm.Normal("y", ((d := data())[1:] - pm.Normal("b") * d[:-1]) / 2, volatility(), observed=0 * Y[1:])
    ],
    "nothing to forecast.*one `pm.Data`": [lambda: regress(Y[:-1] ** 2, Y[1:])],
}


@pytest.mark.parametrize(("message", "declare"), [(m, d) for m, cases in REFUSED.items() for d in cases])
def test_lags_with_no_known_future_are_refused_with_the_cause(message, declare):
    with pytest.raises(ValueError, match=message):
        forecast(declare, {"b": 2.0, "h": H[1:]}, count=20)


def test_a_lag_that_leaves_the_domain_of_its_function_gives_a_warning():
    with pytest.warns(UserWarning, match="forecast of 'y' are NaN"):
        forecast(lambda: regress(pt.log((d := data(PRICES))[:-1]), d[1:]), {"b": -2.0}, count=2)


def test_the_forecast_continues_the_dates_of_the_observations():
    dates = pd.date_range("2020-01-01", periods=N, freq="MS")
    with pm.Model(coords={"date": dates, "later": dates[1:]}) as model:
        d = pm.Data("data", Y, dims="date")
        pm.Normal("y", pm.Normal("b") * d[:-1], observed=pt.diff(d), dims="later")
    predictions = pml.forecast(repeated(2, b=0.1), 2, model=model).predictions
    for name, dim in (("y", "later"), ("data", "date")):
        assert predictions[name].indexes[dim].equals(pd.to_datetime(["2025-01-01", "2025-02-01"]))
    np.testing.assert_array_equal(d.get_value(), Y)
