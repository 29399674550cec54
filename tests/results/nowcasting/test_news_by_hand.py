"""Models written by hand have the nowcasts and the news of their dense joint normal distribution."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from tests.results.nowcasting.vintage_cases import LOADINGS, dense_news, fit, result_with, vintages

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* missing values", "ignore:The new rows make")
OLD, NEW = (each.set_axis(each.index.to_timestamp()) for each in vintages(withdraws=True))
COORDS = {"time": OLD.index, "series": OLD.columns}
N = len(NEW)
WALK = np.tri(N)  # a random walk is this times its steps
ERRORS = np.array([[0.5, 0.2, 0.0], [0.2, 0.7, -0.3], [0.0, -0.3, 1.2]])


def assert_dense(idata, model, mean, covariance, series="a", ahead=1, old=OLD, new=NEW, y=None, **keywords):
    column = old.columns.get_loc(series)
    row = np.flatnonzero(old[series].notna())[-1] + ahead
    flat = old.reindex(new.index).to_numpy().ravel(), new.to_numpy().ravel()
    columns, before, variance = dense_news(mean, covariance, *flat, row * old.shape[1] + column)
    nowcast = pml.nowcast(idata, series, ahead, model=model, **keywords)
    np.testing.assert_allclose(nowcast.iloc[-1][["mean", "sd"]], [before, np.sqrt(variance)], rtol=1e-7)
    table = pml.news(idata, new if y is None else y, series, ahead, model=model, **keywords)
    np.testing.assert_allclose(table.sort_index(), columns, rtol=1e-6, atol=1e-8)
    assert table.attrs["before"] == pytest.approx(before)
    assert abs(table["impact"]).max() > 0.01


def observe(level, errors):
    mean = level[:, None] * LOADINGS
    if errors == "independent":
        return pm.Normal("y", mean, np.sqrt(np.diag(ERRORS)), observed=OLD.to_numpy(), dims=("time", "series"))
    return pm.MvNormal("y", mean, ERRORS, observed=OLD.to_numpy(), dims=("time", "series"))


LEVELS = {
    "walk": lambda: pm.GaussianRandomWalk("x", sigma=0.5, init_dist=pm.Normal.dist(0, 0.5), dims="time"),
    "ar": lambda: pm.AR("x", [1.0], sigma=0.5, init_dist=pm.Normal.dist(0, 0.5), dims="time"),
    "path": lambda: pml.StatePath("x", 1.0, 0.25, P=0.25, dims="time"),
    "cumsum": lambda: pt.cumsum(0.5 * pm.Normal("x", dims="time")),
}


@pytest.mark.parametrize("ahead", [1, 4])
@pytest.mark.parametrize(
    ("level", "errors"), [("walk", "independent"), ("ar", "joint"), ("path", "joint"), ("cumsum", "independent")]
)
def test_each_spelling_of_a_common_level(level, errors, ahead):
    with pm.Model(coords=COORDS) as model:
        observe(LEVELS[level](), errors)
    noise = ERRORS if errors == "joint" else np.diag(np.diag(ERRORS))
    covariance = np.kron(0.25 * WALK @ WALK.T, np.outer(LOADINGS, LOADINGS)) + np.kron(np.eye(N), noise)
    idata = result_with(x=np.zeros((1, len(OLD))), y_unobserved=np.zeros((1, OLD.isna().sum().sum())))
    assert_dense(idata, model, np.zeros(3 * N), covariance, ahead=ahead)


@pytest.mark.parametrize("ahead", [1, 4])
def test_a_kalman_likelihood(ahead):
    with pm.Model(coords=COORDS) as model:
        W = pm.HalfNormal("W")
        system = {"G": np.eye(1), "W": W, "F": LOADINGS[:, None], "V": ERRORS, "P": 0.25}
        pml.KalmanLikelihood("y", **system, observed=OLD.to_numpy(), dims=("time", "series"))
    covariance = np.kron(0.25 * WALK @ WALK.T, np.outer(LOADINGS, LOADINGS)) + np.kron(np.eye(N), ERRORS)
    assert_dense(result_with(W=[0.25]), model, np.zeros(3 * N), covariance, ahead=ahead)


@pytest.mark.parametrize("sd", [1e-3, 1e-7, 1e-12, 0.0])
def test_a_trend_whose_shocks_are_tiny_or_zero_loses_no_digits(sd):
    with pm.Model(coords=COORDS | {"state": ["level", "slope"]}) as model:
        W = pm.HalfNormal("sd") ** 2 * np.eye(2)
        observe(pml.StatePath("x", [[1.0, 1.0], [0.0, 1.0]], W, P=np.eye(2), dims=("time", "state"))[:, 0], "joint")
    scales, slope_steps = np.r_[1.0, np.full(N - 1, sd)], (WALK - np.eye(N)) @ WALK
    level = np.hstack([WALK * scales, slope_steps * scales])
    covariance = np.kron(level @ level.T, np.outer(LOADINGS, LOADINGS)) + np.kron(np.eye(N), ERRORS)
    idata = result_with(sd=[sd], x=np.zeros((1, len(OLD), 2)), y_unobserved=np.zeros((1, OLD.isna().sum().sum())))
    assert_dense(idata, model, np.zeros(3 * N), covariance)


def test_two_observed_variables_are_matched_by_name():
    with pm.Model(coords={"time": OLD.index, "others": ["b", "c"]}) as model:
        level, sds = LEVELS["walk"](), np.sqrt(np.diag(ERRORS))
        pm.Normal("a", level, sds[0], observed=OLD["a"].to_numpy(), dims="time")
        others = OLD[["b", "c"]].to_numpy()
        pm.Normal("rest", level[:, None] * LOADINGS[1:], sds[1:], observed=others, dims=("time", "others"))
    noise = np.diag(np.diag(ERRORS))
    covariance = np.kron(0.25 * WALK @ WALK.T, np.outer(LOADINGS, LOADINGS)) + np.kron(np.eye(N), noise)
    idata = fit(model)
    for y in (NEW, {"a": NEW["a"], "rest": NEW[["b", "c"]]}, [NEW["c"], NEW[["b", "a"]]]):
        assert_dense(idata, model, np.zeros(3 * N), covariance, ahead=3, y=y)


@pytest.mark.parametrize("lags", ["data", "array"])
def test_a_revision_reaches_the_lags_of_a_var(lags):
    new = NEW.fillna(0.3)
    old, B = new[:-2].copy(), np.array([[0.5, 0.1, 0.0], [0.2, 0.4, -0.1], [-0.1, 0.1, 0.3]])
    old.iloc[-1, 1] += 0.5
    new.iloc[-2:, 0] = new.iloc[-3, 2] = np.nan
    with pm.Model(coords={"time": old.index, "later": old.index[1:], "series": old.columns}) as model:
        data = pm.Data("data", old.to_numpy(), dims=("time", "series")) if lags == "data" else old.to_numpy()
        mean = pt.dot(data[:-1], pm.Normal("B", shape=(3, 3)))
        pm.MvNormal("y", mean, ERRORS, observed=data[1:], dims=None if lags == "data" else ("later", "series"))
    effects = np.linalg.inv(np.eye(3 * N) - np.kron(np.eye(N, k=-1), B.T))
    covariance = effects @ np.kron(np.eye(N), ERRORS) @ effects.T
    assert_dense(result_with(B=[B]), model, np.zeros(3 * N), covariance, ahead=2, old=old, new=new, y=new[-9:])


def test_a_series_seen_in_every_third_row_has_periods_of_three_rows():
    old, new = OLD.copy(), NEW.copy()
    for each in (old, new):
        each.loc[each.index.month % 3 != 0, "a"] = np.nan
    with pm.Model(coords=COORDS) as model:
        level = LEVELS["walk"]()
        pm.Normal("y", level[:, None] * LOADINGS, observed=old.to_numpy(), dims=("time", "series"))
    table = pml.nowcast(fit(model), "a", 2, model=model)
    assert table.index.tolist() == [pd.Timestamp("2014-12-01"), pd.Timestamp("2015-03-01")]


def test_the_draws_of_the_parameters_are_mixed_and_their_news_is_averaged():
    sds = np.linspace(0.05, 2.0, 11)
    with pm.Model(coords=COORDS) as model:
        observe(pml.StatePath("x", 1.0, pm.HalfNormal("sd") ** 2, P=1.0, dims="time"), "joint")
    idata = result_with(sd=sds, x=np.zeros((11, len(OLD))), y_unobserved=np.zeros((11, OLD.isna().sum().sum())))
    each, flat = [], (OLD.reindex(NEW.index).to_numpy().ravel(), NEW.to_numpy().ravel())
    for sd in sds:
        level = WALK * np.r_[1.0, np.full(N - 1, sd)]
        covariance = np.kron(level @ level.T, np.outer(LOADINGS, LOADINGS)) + np.kron(np.eye(N), ERRORS)
        each.append(dense_news(np.zeros(3 * N), covariance, *flat, 3 * (N - 4)))
    columns, means, variances = map(np.array, zip(*each, strict=True))
    np.testing.assert_allclose(pml.news(idata, NEW, "a", model=model), columns.mean(axis=0), atol=1e-9)
    row = pml.nowcast(idata, "a", probs=[0.8], model=model).iloc[0]
    assert row["sd"] ** 2 == pytest.approx(np.mean(variances + means**2) - means.mean() ** 2)
    for name, level in {"lower_80": 0.1, "median": 0.5, "upper_80": 0.9}.items():
        assert stats.norm.cdf(row[name], means, np.sqrt(variances)).mean() == pytest.approx(level)


def test_a_revision_of_differences_is_refused_but_new_ones_are_read():
    levels = NEW["c"].fillna(0.0).cumsum()
    with pm.Model(coords={"time": levels.index[:-1], "later": levels.index[2:-1]}) as model:
        changes = pt.diff(pm.Data("levels", levels[:-1].to_numpy(), dims="time"))
        pm.Normal("y", pm.Normal("rho") * changes[:-1], observed=changes[1:], dims="later")
    idata = result_with(rho=[0.5])
    assert pml.news(idata, levels.diff()[-1:], "y", 2, model=model)["weight"].item() == pytest.approx(0.5)
    with pytest.raises(ValueError, match="computed from the data that hold its lags"):
        pml.news(idata, levels.diff()[-2:] + 1, "y", model=model)
