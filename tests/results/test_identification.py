"""Identification by zeros and signs, an instrument and the long run, against known responses and brute force."""

from itertools import permutations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import xarray as xr

import pymc_latent as pml
from pymc_latent import models
from pymc_latent.results.svar.weights import log_volume
from tests.results.forecast_tools import SIGMAS, fit, repeated, result_of
from tests.results.svar_tools import FRAME, SIGNS, ZEROS, constant_var, errors_of, impact_of, run_var
from tests.results.test_responses import DRAWS, closed_form
from tests.results.test_scenarios import COV, NAMES, B, Y, hand_written_var

MODEL = constant_var()
STABLE = 0.7 * B
LONG_RUN = np.linalg.inv(np.eye(3) - (STABLE[:3] + STABLE[3:]).T)


def respond(idata, steps=0, model=MODEL, **options):
    return pml.impulse_responses(idata, steps, model=model, random_seed=1, **options)


def assert_same_means(first, second, first_size, second_size):
    error = np.sqrt(first.var(axis=0) / first_size + second.var(axis=0) / second_size)
    assert (abs(first.mean(axis=0) - second.mean(axis=0)) < SIGMAS * error).all()


def simulated(impact, times, seed):
    """Data from a stable VAR with this impact matrix, and its shocks."""
    shocks = np.random.default_rng(seed).normal(size=(times, 3))
    dates = pd.date_range("1900", periods=times, freq="MS")
    return pd.DataFrame(run_var(STABLE, shocks @ impact.T), dates, NAMES), pd.DataFrame(shocks, dates)


TRIANGLE = np.array([[1.0, 0.0, 0.0], [0.5, 0.8, 0.0], [-0.4, 0.3, 1.2]])
FULL = np.array([[-0.6, 0.9, 0.3], [0.8, 0.4, -0.2], [0.3, -0.5, 1.0]])
MIXED = np.column_stack([np.cross([1, 0, 0], LONG_RUN[2]) * -1, FULL[:, 1:]])


@pytest.mark.parametrize(
    ("impact", "identified", "options"),
    [
        (TRIANGLE[[1, 2, 0]], 3, {"order": ["oil", "gdp", "rate"]}),
        (np.linalg.solve(LONG_RUN, TRIANGLE), 3, {"long_run": True}),
        (MIXED, 1, {"signs": {"policy": {"gdp": 0, "rate": "+"}}, "long_run": {"policy": {"oil": 0}}}),
        (FULL, 1, {}),
    ],
    ids=["order", "long run", "zeros", "instrument"],
)
def test_each_scheme_recovers_the_responses_of_simulated_data(impact, identified, options):
    y, shocks = simulated(impact, 1500, 1)
    instrument = (shocks[0] + np.random.default_rng(2).normal(size=len(y)))["1950":]
    idata = fit(models.var(y, 2, tightness=10.0), 400, 20)
    found = respond(idata, 6, None, **options or {"instrument": instrument})["y"].isel(shock=slice(identified))
    sd = found.std(("chain", "draw")).to_numpy()
    assert (abs(found.mean(("chain", "draw")) - closed_form(STABLE, impact, 6)[:, :identified]) <= 4 * sd + 1e-9).all()
    assert sd.max() < 0.12


def test_signs_and_zeros_hold_and_their_set_holds_the_true_responses():
    impact = np.array([[0.0, 0.9, 0.3], [0.8, 0.4, -0.2], [0.3, -0.5, 1.0]])
    idata = fit(models.var(simulated(impact, 1500, 1)[0], 2), 2000, 100)
    found = respond(idata, 3, None, signs=ZEROS, sign_steps=1)
    y = found["y"].sel(horizon=[0, 1])
    assert (y.sel(shock="policy", series="rate") > 0).all()
    assert (y.sel(shock="supply", series="oil") < 0).all()
    np.testing.assert_allclose(y.sel(shock="policy", series="gdp", horizon=0), 0, atol=1e-12)
    assert abs(y.sel(shock="policy", series="gdp", horizon=1)).min() > 0
    cov = idata.posterior["cov"].to_numpy()[found["posterior_chain"], found["posterior_draw"]].reshape(-1, 3, 3)
    np.testing.assert_allclose(impact_of(found) @ impact_of(found).mT, cov, atol=1e-10)
    distances = abs(found["y"][..., :2, :] - closed_form(STABLE, impact, 3)[:, :2]).max(("horizon", "shock", "series"))
    assert distances.min() < 0.15


def restricted_effects(impact, b, step=1e-7):
    """Two effects (n, 2) in A y[t] = F1 y[t-1] + F2 y[t-2] + shocks, and their derivatives (n, 2, 27) by A, F1, F2."""

    def effects(parameters):
        A, F1, F2 = parameters.swapaxes(0, 1)
        return np.column_stack([np.linalg.inv(A)[:, 0, 0], np.linalg.inv(A - F1 - F2)[:, 1, 1]])

    parameters = np.linalg.inv(impact)[:, None] @ np.array([np.eye(3), b[:3].T, b[3:].T])
    changed = np.stack([effects(parameters + step * unit.reshape(3, 3, 3)) for unit in np.eye(27)], axis=-1)
    return effects(parameters), (changed - effects(parameters)[..., None]) / step


def test_the_volume_element_is_that_of_numerical_derivatives():
    zeros = np.zeros((2, 3, 2), bool)
    zeros[0, 0, 0] = zeros[1, 1, 1] = True
    _, (derivatives,) = restricted_effects(FULL[None], STABLE)
    found = log_volume(np.array([[FULL, LONG_RUN @ FULL]]), np.eye(3, 2)[None], zeros, lags=2)
    np.testing.assert_allclose(np.exp(2 * found), np.linalg.det(derivatives @ derivatives.T), rtol=1e-5)


def near_the_zeros(b, cov, rng, tries=150_000, radius=0.03):
    """Draw uniform rotations, and keep the impact matrices whose (A, F1, F2) lie within `radius` of the zeros."""
    q, r = np.linalg.qr(rng.normal(size=(tries, 3, 3)))
    impact = np.linalg.cholesky(cov) @ (q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None])
    lasting = np.linalg.inv(np.eye(3) - (b[:3] + b[3:]).T) @ impact
    impact = np.concatenate(  # each order of a uniform rotation's columns is another one
        [
            impact[(abs(impact[:, 0, order[0]]) < 0.1) & (abs(lasting[:, 1, order[1]]) < 0.2)][..., order]
            for order in permutations(range(3))
        ]
    )
    effects, derivatives = restricted_effects(impact, b)
    distances = np.linalg.norm(np.linalg.pinv(derivatives) @ effects[..., None], axis=(1, 2))
    assert (abs(effects[distances < radius]) < [0.09, 0.18]).all()  # so the first screening lost none
    return impact[distances < radius]


def test_weighted_rotations_are_uniform_rotations_near_the_zeros_in_either_order_of_the_shocks():
    rng, cov = np.random.default_rng(0), np.array([[1.0, 0.5, 0.1], [0.5, 0.6, 0.3], [0.1, 0.3, 2.0]])
    pair, model = [0.1 * B, 0.5 * B], constant_var(cov=cov)
    near = [near_the_zeros(b, cov, rng) for b in pair]
    impact, second = np.concatenate(near), np.repeat([0, 1], [len(each) for each in near])
    kept = (impact[:, 1, 0] * impact[:, 2, 0] > 0) & (impact[:, 0, 1] * impact[:, 2, 1] > 0)
    expected = np.column_stack([abs(impact[:, 1:, 0]), abs(impact[:, ::2, 1]), second])[kept]
    signs = {"a": {"gdp": 0, "rate": "+", "oil": "+"}, "b": {"gdp": "+", "oil": "+"}}
    for order in ("ab", "ba"):
        options = {"signs": {shock: signs[shock] for shock in order}, "long_run": {"b": {"rate": 0}}}
        found = respond(result_of(B=np.tile(pair, (2000, 1, 1))), 0, model, **options).sel(shock=["a", "b"])
        impact, second = impact_of(found), found["posterior_draw"].to_numpy().ravel() % 2
        draws = np.column_stack([impact[:, 1:, 0], impact[:, ::2, 1], second])
        assert_same_means(draws, expected, found.attrs["effective_sample_size"] / 2, len(expected))


def test_zeros_that_leave_no_freedom_give_the_ordering_and_the_long_run_solution():
    idata = result_of(B=0.7 * DRAWS)
    signs = {"gdp": {"gdp": "+"}, "rate": {"gdp": 0}, "oil": {"gdp": 0, "rate": 0}}
    np.testing.assert_allclose(respond(idata, 4, signs=signs)["y"], respond(idata, 4)["y"], atol=1e-10)
    long_run = {name: effects | {name: "+"} for name, effects in signs.items()}
    np.testing.assert_allclose(respond(idata, 4, long_run=long_run)["y"], respond(idata, 4, long_run=True)["y"])


def test_the_share_of_rotations_kept_is_the_angle_between_two_signs():
    share = np.arccos(COV[0, 1] / np.sqrt(COV[0, 0] * COV[1, 1])) / np.pi  # with the shock or its reverse
    found = respond(repeated(4000, B=B), signs=SIGNS)
    assert abs(found.attrs["share_kept"] - share) < SIGMAS * np.sqrt(share * (1 - share) / 4000)
    assert found.attrs["effective_sample_size"] == 4000
    assert "posterior_draw" not in found.coords


def test_weights_that_rest_on_a_few_draws_get_a_warning():
    b = np.where(np.arange(100)[:, None, None] < 5, 1, -1) * np.eye(6, 3) / 2
    with pytest.warns(UserWarning, match="effective sample of 5 of the 100"):
        found = respond(result_of(B=b), signs={"lasting": {"gdp": 0, "rate": "+"}}, sign_steps=1)
    assert found["posterior_draw"].max() < 5


@pytest.mark.parametrize("spelling", ["vectors", "errors", "columns", "equations"])
def test_long_run_effects_are_triangular_in_any_spelling(spelling):
    order = ["rate", "oil", "gdp"]
    found = respond(repeated(2, B=STABLE), 3, hand_written_var(spelling), long_run=order)
    lasting = (LONG_RUN @ impact_of(found))[:, [1, 2, 0]]
    np.testing.assert_allclose(
        lasting[0], np.linalg.cholesky((LONG_RUN @ COV @ LONG_RUN.T)[[1, 2, 0]][:, [1, 2, 0]]), atol=1e-12
    )
    assert found["shock"].to_numpy().tolist() == order


def test_the_long_run_counts_a_lag_beyond_the_horizons_asked_for():
    with pm.Model() as model:
        data = pm.Data("data", Y)
        pm.MvNormal("y", data[7:-1] @ STABLE[:3] + data[:-8] @ STABLE[3:], COV, observed=data[8:])
    lasting = LONG_RUN @ impact_of(respond(repeated(1, spare=0.0), 0, model, long_run=True))[0]
    np.testing.assert_allclose(lasting, np.linalg.cholesky(LONG_RUN @ COV @ LONG_RUN.T), atol=1e-12)


@pytest.mark.parametrize("long_run", [True, {"demand": {"gdp": 0}}])
def test_unstable_draws_are_replaced_and_counted(long_run):
    cycle, walk = np.vstack([np.zeros((3, 3)), -1.1 * np.eye(3)]), np.eye(6, 3)
    with pytest.warns(UserWarning, match="unstable at 2 of the 4 draws"):
        found = respond(result_of(B=[STABLE, cycle, walk, 0.9 * STABLE]), long_run=long_run)
    assert set(found["posterior_draw"].to_numpy().ravel()) <= {0, 3}
    assert found.attrs["share_stable"] == 0.5
    with pytest.raises(ValueError, match="unstable at every draw"):
        respond(result_of(B=[cycle, walk]), long_run=long_run)


LONG, SHOCKS = simulated(FULL, 400, 3)
INSTRUMENT = (SHOCKS[0] + np.random.default_rng(4).normal(size=400))["1910":"1929"].rename("policy")
LONG_MODEL = constant_var(LONG, cov=FULL @ FULL.T)


def test_an_instrument_has_the_estimate_and_the_standard_error_of_two_stage_least_squares():
    found = respond(repeated(4000, B=STABLE), 0, LONG_MODEL, instrument={"rate": -INSTRUMENT})
    errors = pd.DataFrame(errors_of(LONG.to_numpy(), STABLE), LONG.index[2:]).loc[INSTRUMENT.index]
    z, u = (INSTRUMENT - INSTRUMENT.mean()).to_numpy(), (errors - errors.mean()).to_numpy()
    slope = z @ u[:, 0] / (z @ u[:, 1])
    error = np.linalg.norm(z * (u[:, 0] - slope * u[:, 1])) / abs(z @ u[:, 1])
    impact = impact_of(found)
    ratios = impact[:, 0, 0] / impact[:, 1, 0]
    np.testing.assert_allclose(
        np.quantile(ratios, [0.16, 0.5, 0.84]), slope + error * np.arange(-1, 2), atol=0.25 * error
    )
    assert (impact[:, 1, 0] > 0).all()
    np.testing.assert_allclose(impact[0] @ impact[0].T, FULL @ FULL.T)
    first_stage = sm.OLS(u[:, 1], sm.add_constant(z)).fit(cov_type="HC1")
    np.testing.assert_allclose(found.attrs["first_stage_f"], first_stage.tvalues[1] ** 2)
    assert found.attrs["instrument_rows"] == 240


def test_an_instrument_is_matched_by_label_in_any_form():
    def impact(instrument):
        return impact_of(respond(repeated(3, B=STABLE), 0, LONG_MODEL, instrument=instrument))

    whole, expected = INSTRUMENT.reindex(LONG.index), impact(INSTRUMENT)
    beyond = pd.concat([pd.Series(9.0, pd.to_datetime(["1899-01-01", "1900-01-01", "1990-01-01"])), INSTRUMENT])
    forms = [INSTRUMENT.to_period(), INSTRUMENT[::-1], INSTRUMENT.shift(freq="ME"), INSTRUMENT.to_frame(), beyond]
    forms += [INSTRUMENT.set_axis(INSTRUMENT.index.strftime("%Y-%m")), whole, whole.to_numpy(), 1e6 * INSTRUMENT + 5]
    for form in forms:
        np.testing.assert_allclose(impact(form), expected)


QUARTERLY = INSTRUMENT.resample("QS").sum()
DAILY = constant_var(LONG.set_axis(pd.bdate_range("2020-01-01", periods=len(LONG))))


def dated(dates):
    return pd.Series(np.sin(np.arange(len(dates))), dates)


@pytest.mark.parametrize(
    ("model", "instrument"),
    [
        (LONG_MODEL, QUARTERLY),
        (LONG_MODEL, INSTRUMENT.resample("QE").sum()[::-1]),
        (LONG_MODEL, QUARTERLY[QUARTERLY > 0]),
        (LONG_MODEL, QUARTERLY.where(QUARTERLY > 0)),
        (LONG_MODEL, INSTRUMENT.resample("YE").sum()),
        (DAILY, dated(pd.date_range("2020", "2022", freq="W-FRI"))),
        (DAILY, dated(pd.date_range("2020", "2022", freq="BME"))),
    ],
)
def test_an_instrument_on_a_coarser_calendar_is_refused(model, instrument):
    with pytest.raises(ValueError, match="less frequent than the data"):
        respond(repeated(2, B=STABLE), 0, model, instrument=instrument)


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_an_instrument_may_have_the_dates_of_events_or_nan_between_its_values():
    wednesdays = pd.Timestamp("2020-01-08") + pd.to_timedelta(np.cumsum([6, 7, 6, 5] * 3), "W")
    for model, instrument in [
        (LONG_MODEL, QUARTERLY.reindex(INSTRUMENT.index)),
        (LONG_MODEL, INSTRUMENT.iloc[np.cumsum([2, 3, 4] * 20)]),
        (DAILY, dated(wednesdays)),
    ]:
        found = respond(repeated(2, B=STABLE), 0, model, instrument=instrument)
        assert found.attrs["instrument_rows"] == instrument.count()


@pytest.mark.parametrize("spelling", ["errors", "columns", "equations"])
@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_an_instrument_gives_a_var_written_by_hand_the_responses_of_the_factory(spelling):
    instrument, idata = FRAME["rate"].diff()[5:], result_of(B=DRAWS)
    found = respond(idata, 3, hand_written_var(spelling), instrument=instrument)
    xr.testing.assert_allclose(found.isel(shock=0), respond(idata, 3, instrument=instrument).isel(shock=0))


def test_an_instrument_without_labels_ends_with_the_data():
    y, values, idata = LONG.to_numpy(), INSTRUMENT.reindex(LONG.index).to_numpy(), repeated(3, B=STABLE)
    with pm.Model() as in_differences:
        levels = pm.Data("levels", np.vstack([np.zeros(3), y.cumsum(axis=0)]))
        mean = (levels[2:-1] - levels[1:-2]) @ STABLE[:3] + (levels[1:-2] - levels[:-3]) @ STABLE[3:]
        pm.MvNormal("y", mean, FULL @ FULL.T, observed=levels[3:] - levels[2:-1])
    late = constant_var(np.vstack([np.full(3, np.nan), y]), cov=FULL @ FULL.T)
    expected = impact_of(respond(idata, 0, LONG_MODEL, instrument=INSTRUMENT))
    for model in (in_differences, late):
        np.testing.assert_allclose(impact_of(respond(idata, 0, model, instrument=np.r_[np.nan, values])), expected)


def test_numbered_shocks_and_series_are_scaled_by_their_numbers():
    for scale in ({0: {2: 0.25}}, {2: 0.25}):
        found = respond(repeated(3, B=B), 0, constant_var(Y), signs=[[0], [0], [1]], scale=scale)
        np.testing.assert_allclose(impact_of(found)[:, 2, 0], 0.25)


def test_an_instrument_skips_the_rows_with_imputed_values():
    y = LONG.copy()
    y.loc["1915", "rate"] = np.nan
    idata = repeated(2, B=STABLE, y_unobserved=np.zeros(12))
    assert respond(idata, 0, constant_var(y), instrument=INSTRUMENT).attrs["instrument_rows"] == 228


@pytest.mark.parametrize(
    ("instrument", "words"),
    [
        (INSTRUMENT.shift(7), "F statistic for '.*' is \\d.\\d, below 10"),
        (1.0 * (INSTRUMENT.rank() <= 2), "all but 2"),
    ],
)
def test_a_weak_instrument_gets_a_warning(instrument, words):
    with pytest.warns(UserWarning, match=f"instrument is weak.*{words}"):
        respond(repeated(2, B=STABLE), 0, LONG_MODEL, instrument=instrument)


def test_responses_are_scaled_and_cumulated_and_their_shares_follow():
    idata = result_of(B=DRAWS)
    plain = respond(idata, 5, signs=SIGNS)
    for scale in ({"policy": {"rate": -0.25}}, {"rate": -0.25}):
        found = respond(idata, 5, signs=SIGNS, scale=scale, cumulative=["gdp"])
        expected = plain["y"].to_numpy().copy()
        expected[..., 0, :] *= -0.25 / expected[:, :, :1, 0, 1:2]
        expected[..., 0] = expected[..., 0].cumsum(axis=2)
        np.testing.assert_allclose(found["y"], expected)
    levels = pml.variance_decomposition(respond(idata, 5, signs=SIGNS, cumulative=True))
    shares = xr.where(levels["series"] == "gdp", levels, pml.variance_decomposition(plain))["y"]
    xr.testing.assert_allclose(pml.variance_decomposition(found)["y"], shares.transpose(*found["y"].dims))
    # The error of a sum of two steps is made of this step's shocks and those of the last.
    impact = impact_of(plain)[0]
    variances = impact**2 + (impact + DRAWS[0, :3].T @ impact) ** 2
    np.testing.assert_allclose(levels["y"][0, 0, 1].T, variances / variances.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(np.diagonal(impact_of(respond(idata, scale=1)), axis1=1, axis2=2), 1)


def test_a_state_space_model_of_one_series_is_scaled_and_cumulated():
    model = models.arima(Y[:, 0], (1, 0, 1), ar=0.5, ma=0.0, sigma2=4.0)
    found = respond(repeated(1, spare=0.0), 2, model, scale=1.0, cumulative=True)
    np.testing.assert_allclose(found["y"].squeeze(), [1, 1.5, 1.75])


def test_scaling_by_an_effect_of_unsure_sign_gets_a_warning():
    with pytest.warns(UserWarning, match="opposite sign in"):
        respond(repeated(200, B=B), signs={"policy": {"rate": "+"}}, scale={"gdp": 1})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"signs": {"a": dict.fromkeys(NAMES, 0)}}, "'a' has 3, and there is room for 2"),
        ({"signs": {shock: {"gdp": 0} for shock in "abc"}}, "'c' has 1, and there is room for 0"),
        ({"signs": {"a": {"gdp": 0, "rate": 0}}, "long_run": {"a": {"oil": 0}}}, "'a' has 3"),
        (
            {"signs": {shock: {"gdp": "+", "rate": "-"} for shock in "abc"}},
            "No draw meets .* 'c' beside those of 'a', 'b'",
        ),
        ({"signs": {"a": {"gdp": 0, "rate": 0}, "b": {"gdp": 0}, "c": {"gdp": "+", "rate": "-"}}}, "No draw meets"),
        ({"signs": SIGNS, "long_run": True}, "`long_run` must name the shocks"),
        ({"long_run": ["gdp"]}, "`long_run` must list each"),
        ({"long_run": {}}, "`long_run` must restrict"),
        ({"long_run": NAMES, "order": NAMES}, "Pass `order` with `long_run=True`"),
        ({"instrument": FRAME["oil"], "signs": SIGNS}, "Pass `instrument` or `signs`"),
        ({"instrument": FRAME}, "one series, but it has 3"),
        ({"instrument": np.ones(7)}, "7 rows without labels, but the data have 24"),
        ({"instrument": 0 * FRAME["oil"]}, "is constant there"),
        ({"instrument": FRAME["oil"][:6]}, "has 4 such rows"),
        ({"instrument": INSTRUMENT}, "no value at the fitted rows"),
        ({"instrument": INSTRUMENT.shift(110 * 12, freq="MS")}, "several values for the row 2020Q3"),
        ({"scale": {"oil": {"gdp": 1}}}, "no effect on impact"),
        ({"scale": {"rate": 0}}, "`scale` must give"),
        ({"signs": ZEROS, "scale": {"rate": 1}}, "`scale` must give a shock among \\['policy', 'supply'\\]"),
        ({"cumulative": ["wages"]}, "`cumulative` must be"),
    ],
)
def test_what_cannot_identify_or_scale_a_shock_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        respond(repeated(2, B=STABLE), **options)


def test_a_zero_that_the_model_implies_is_refused():
    options = {"signs": {"a": {"gdp": 0}}, "long_run": {"a": {"gdp": 0}}}
    with pytest.raises(ValueError, match="follows from the model"):
        respond(repeated(2, B=np.eye(6, 3) / 2), **options)
