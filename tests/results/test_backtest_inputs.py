"""A backtest gives each origin its own past of every input, forecasts with their future, and sees no later row of y."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_latent as pml

QUICK = {"draws": 50, "tune": 20, "cores": 1, "random_seed": 0}
QUICK |= {"progressbar": False, "compute_convergence_checks": False}
DRAWS = 10_000
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=24)
SIZE = pd.Series(RNG.integers(10, 200, 24), DAYS)
X = pd.DataFrame({"price": RNG.uniform(1, 2, 24), "sale": 1.0 * (np.arange(24) % 3 == 0)}, DAYS)
COUNTS = pd.Series(RNG.binomial(SIZE, 0.5), DAYS)
Y = pd.Series(RNG.normal(size=24), DAYS)
KNOWN = {"slope": False, "level_var": 0, "initial_level": pm.Normal.dist(0, 1e-6), "beta": [0.0, 1.0]}
POISSON = partial(pml.models.structural, family="poisson", **KNOWN)


def counts_by_hand(y, X, exposure):
    with pm.Model(coords={"day": y.index}) as model:
        rate = pm.Data("days", exposure, dims="day") * pm.math.exp(pm.Data("on", X["sale"], dims="day"))
        pm.Poisson("sold", rate * pm.Normal("one", 1, 1e-6), observed=y, dims="day")
    return model


@pytest.mark.parametrize(
    ("build", "keywords"),
    [
        (POISSON, {"X": X, "exposure": SIZE}),
        (POISSON, {"X": {"X": X, "exposure": SIZE.to_numpy()}}),
        (partial(POISSON, exposure=SIZE, X=X), {}),
        (pml.models.structural, {"X": X, "exposure": SIZE, "family": "poisson"} | KNOWN),
        (lambda y, X: POISSON(y, X=X[["price", "sale"]], exposure=X["size"]), {"X": X.assign(size=SIZE)}),
        (lambda y, X: POISSON(y, X=X, exposure=SIZE[y.index]), {"X": X}),
        (counts_by_hand, {"X": X, "exposure": SIZE}),
    ],
    ids=["keyword", "dict", "partial", "factory", "column", "closure", "by_hand"],
)
def test_the_exposure_and_regressors_of_the_forecast_rows_scale_it(build, keywords):
    table = pml.backtest(build, COUNTS, start=21, steps=3, every=3, window=15, **keywords, **QUICK)
    mean = (SIZE * np.exp(X["sale"])).iloc[21:]
    assert (abs(table["mean"] - mean.to_numpy()) < 4 * np.sqrt(mean.to_numpy() / DRAWS)).all()


@pytest.mark.filterwarnings("ignore:y lacks", "ignore:.*contains missing values")
def test_trials_stay_with_their_dates_where_a_date_is_absent():
    build = partial(pml.models.structural, family="binomial", seasonal=2, seasonal_var=0, **KNOWN | {"beta": None})
    kept, still = DAYS.delete(5), pm.Normal.dist(0, 1e-6)
    table = pml.backtest(
        build, COUNTS[kept], trials=SIZE[kept], initial_seasonal=still, start=22, steps=2, every=2, **QUICK
    )
    np.testing.assert_allclose(table["mean"], SIZE.iloc[22:] / 2, atol=4 * np.sqrt(200 / 4 / DRAWS))


def through(transform):
    def build(y, X):
        return pml.models.regression(y, transform(X), intercept=0.0, beta=1.0, sigma2=1e-8)

    return pml.backtest(build, Y, X["price"], start=21, steps=3, every=3, **QUICK)["mean"]


def test_regressors_that_build_computes_are_continued_in_the_units_of_the_past():
    past, future = X["price"].iloc[:21], X["price"].iloc[21:]
    np.testing.assert_allclose(through(np.log), np.log(future), atol=1e-4)
    standardised = through(lambda x: (x - x.mean()) / x.std())
    np.testing.assert_allclose(standardised, (future - past.mean()) / past.std(), atol=1e-4)
    with pytest.raises(ValueError, match="past of 'X' changes"):
        through(lambda x: x.rank())


def test_a_regressor_made_from_y_gets_no_future():
    def build(y):
        return pml.models.regression(y, y.shift(1).fillna(0), intercept=0.0, beta=1.0, sigma2=1e-8)

    assert pml.backtest(build, Y, start=23, **QUICK)["mean"].item() == pytest.approx(Y.iloc[22], abs=1e-4)
    with pytest.raises(ValueError, match="X"):
        pml.backtest(build, Y, start=22, steps=2, **QUICK)


@pytest.mark.filterwarnings("ignore:y lacks", "ignore:.*contains missing values")
def test_no_forecast_changes_with_the_rows_after_its_origin():
    def forecasts(y, X):
        kept = DAYS.delete(5)
        build = partial(pml.models.structural, slope=False, seasonal=2)
        table = pml.backtest(build, y[kept], X.loc[kept], start=20, refit_every=2, **QUICK)
        return table[["mean", "lower_50", "upper_90", "naive_mean", "naive_lag"]]

    before = forecasts(Y, X)
    after = forecasts(Y.where(DAYS[21] > DAYS, 1000.0), X.mul(np.where(DAYS[22] > DAYS, 1, 5), axis=0))
    pd.testing.assert_frame_equal(after.iloc[:2], before.iloc[:2], check_exact=True)
    assert (after["mean"].iloc[2:] != before["mean"].iloc[2:]).all()


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"exposure": SIZE}, TypeError, "'exposure' on to `build`"),
        ({"drawz": 10}, TypeError, "'drawz'"),
        ({"refit_every": 0}, ValueError, "`refit_every`"),
        ({"naive": "drift"}, ValueError, "`naive`"),
        ({"build": POISSON, "exposure": SIZE[1:]}, ValueError, "exposure has 23 rows"),
    ],
)
def test_bad_arguments_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        pml.backtest(**{"build": pml.models.ar, "y": COUNTS, "start": 20} | keywords)
