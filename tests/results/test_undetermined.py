"""Warnings that name what a forecast depends on, although the data say nothing of it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent import models
from pymc_latent.data.notices import collected_warnings
from pymc_latent.graph.expression import Graph
from pymc_latent.graph.translate import Translator
from pymc_latent.results.identification.leverage import ForecastDesign
from pymc_latent.results.time.future import free_shape
from tests.results.forecast_tools import repeated

N, STEPS = 70, 7
RNG, TIME = np.random.default_rng(0), np.arange(N + STEPS)
DAYS = pd.date_range("2024-01-01", periods=N + STEPS)
Y = pd.Series(RNG.poisson(20, N).astype(float), DAYS[:N])
OTHER = pd.Series(RNG.normal(size=N), DAYS[:N])
WALK = RNG.normal(size=N + STEPS).cumsum()
ORDINARY = pd.DataFrame({"walk": WALK, "growth": 1e9 * 1.05**TIME, "once": 1.0 * np.isin(TIME, [9, N + 2])}, DAYS)
NEW = ORDINARY.assign(new=1.0 * (TIME == N + 3))
OF_THE_DRAWS = "its median forecast is negative"
QUICK = {"draws": 20, "tune": 20, "cores": 1, "random_seed": 1, "progressbar": False}


def said(model, X=None, steps=STEPS, **point):
    """The warnings of a forecast that depend on the design alone, so that any values serve as the draws."""
    numbers = Translator(Graph(), {})
    values = {rv.name: np.full(free_shape(numbers, rv), 0.5).astype(rv.dtype) for rv in model.free_RVs}
    with collected_warnings() as messages:
        pml.forecast(repeated(2, **values | point), steps, model=model, X=X, random_seed=1)
    return " ".join(message for message in messages if OF_THE_DRAWS not in message)


def structural_said(X, y=Y, **options):
    return said(models.structural(y, X=X[:N], **options), X[N:])


def test_the_limit_applies_to_the_leverage_of_least_squares():
    X, groups = np.random.default_rng(1).normal(size=(31, 4)), np.arange(31) % 3
    X[:30, 3] = X[:30, 2] + 0.1 * X[:30, 3]  # so that only the pair has much leverage
    whole = np.column_stack([np.eye(3)[groups], X])
    leverages = [d[-1] @ np.linalg.solve(d[:-1].T @ d[:-1], d[-1]) for d in (whole, whole[:, :5])]
    for factor in (0.999, 1.001):
        design = ForecastDesign(np.arange(31) < 30, np.arange(31) == 30)
        design.add_dummies(groups)
        design.add(X[:, :2], np.inf)
        assert np.any(design.add(X[:, 2:], factor * (leverages[0] - leverages[1]) / 2)) == (factor < 1)


SWITCHING = {"transition": np.full((2, 2), 0.5), "regime": TIME[:N] % 2}
FACTORIES = {
    "structural": (lambda X, **k: models.structural(Y, seasonal=7, X=X, **k), {}),
    "poisson": (lambda X, **k: models.structural(Y, X=X, family="poisson", **k), {}),
    "selected": (lambda X, **k: models.structural(Y, X=X, select=True, **k), {}),
    "regression": (lambda X, **k: models.regression(Y, X, **k), {}),
    "tobit": (lambda X, **k: models.tobit(Y, X, **k), {}),
    "probit": (lambda X, **k: models.probit(Y > 20, X, **k), {}),
    "volatility": (lambda X, **k: models.stochastic_volatility(OTHER, X, **k), {}),
    "switching": (lambda X, **k: models.markov_switching(Y, X=X, **k), SWITCHING),
    "var": (lambda X, **k: models.var(pd.DataFrame({"a": Y, "b": OTHER}), X=X, cov=1.0, **k), {}),
}


@pytest.mark.parametrize("factory", FACTORIES)
def test_a_regressor_that_never_moved_is_named_unless_its_coefficient_is_known(factory):
    build, point = FACTORIES[factory]
    X = NEW.assign(growth=NEW["growth"] / 1e11)
    found = said(build(X[:N]), X[N:], **point)
    assert found.startswith("The regressor 'new' is constant")
    assert found.count("regressor") == 1
    assert not said(build(X[:N], beta=pm.Normal.dist(0, 0.1)), X[N:], **point)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (np.where(TIME >= N, 1000.0, TIME == 5), "'x' goes far beyond"),
        (np.where(TIME >= N, 2.0, 1.0), "'x' is constant"),
        (np.where(TIME >= N, 0.0, 2 * WALK + 1), "'walk', 'x' are collinear"),
        (1.0 * (TIME % 7 == 6) * (TIME < N), "'x' goes far beyond"),
        (np.minimum(TIME, N), "'x' goes far beyond"),
    ],
    ids=["hardly moved", "level", "another column", "season", "slope"],
)
def test_a_column_that_leaves_what_the_past_determines_is_named(column, words):
    assert words in structural_said(ORDINARY.assign(x=column), seasonal=7)


def test_columns_that_stay_as_they_were_are_not_named():
    X = ORDINARY.assign(time=1.7e9 + TIME, never=0.0, twin=2 * WALK + 1, sunday=1.0 * (TIME % 7 == 6))
    assert not structural_said(X, seasonal=7)
    assert not said(models.structural(Y[:8], seasonal=4), steps=60)
    assert not said(models.structural(Y, seasonal=[7, 30.4], harmonics=[None, 3]), steps=60)


def test_a_move_counts_only_where_y_says_something():
    assert "'once' is constant" in structural_said(ORDINARY, Y.mask(TIME[:N] == 9))
    both = pd.DataFrame({"a": Y, "b": OTHER.mask(TIME[:N] == 9)})
    model = models.var(both, X=ORDINARY[:N], cov=1.0)
    assert said(model, ORDINARY[N:]).startswith("For the series 'b': The regressor 'once'")


def test_priors_count_by_entry_and_by_width():
    assert not structural_said(NEW, beta=[None, None, None, 0.0])
    assert "'new'" in structural_said(NEW, beta=[0.0, None, None, None])
    assert "'new'" in structural_said(NEW, beta=pm.Normal.dist(0, 1000))
    assert "`initial_beta`" in structural_said(NEW, time_varying=True)


@pytest.mark.parametrize(
    ("index", "options", "words"),
    [
        (pd.bdate_range("2024-01-01", periods=N), {"seasonal": 7}, "on Saturday, Sunday,.*`seasonal=5`"),
        (pd.bdate_range("2024-01-01", periods=N), {"seasonal": 7, "harmonics": 2}, "on Saturday, Sunday,"),
        ((h := pd.date_range("2024", periods=96, freq="h"))[h.hour != 3][:N], {"seasonal": 24}, "at 03:00,"),
        ((m := pd.date_range("2010", periods=96, freq="MS"))[m.month != 8][:N], {"seasonal": 12}, "in August,"),
    ],
)
@pytest.mark.filterwarnings("ignore:y lacks")
def test_a_point_of_the_season_that_was_never_seen_is_named(index, options, words):
    assert pd.Series([said(models.structural(Y.set_axis(index), **options), steps=24)]).str.contains(words).all()


def test_a_day_without_exposure_matters_only_if_the_forecast_has_some():
    exposure = 1.0 * (TIME % 7 != 6)
    model = models.structural(Y * exposure[:N], seasonal=7, family="poisson", exposure=exposure[:N])
    assert not said(model, exposure[N:])
    assert "on Sunday" in said(model, np.ones(STEPS))


def test_a_season_longer_than_the_data_is_named_when_the_model_is_built_and_in_its_forecast():
    with pytest.warns(UserWarning, match="season of 365.25 rows is longer than the 70 rows"):
        model = models.structural(Y, seasonal=365.25, harmonics=3)
    assert "do not determine the season of 365.25" in said(model, steps=30)
    with collected_warnings() as messages:
        model = models.structural(Y, seasonal=365.25, harmonics=3, initial_seasonal=pm.Normal.dist(0, 1))
    assert not messages + list(said(model, steps=30))


def test_too_few_rows_for_a_slope_or_for_lags():
    assert "its slope from its season" in said(models.structural(Y[:7], seasonal=7))
    assert "3 observation(s) for 7 lag(s)" in said(models.ar(Y[:10], 7))
    assert not said(models.ar(Y[:15], 7))


def test_the_states_of_a_dlm():
    F = NEW.assign(level=1.0)
    assert said(models.dlm(Y, F[:N], np.eye(5)), F[N:]).startswith("The regressor 'new' is constant")
    trend = {"F": [1, 0], "G": [[1, 1], [0, 1]], "states": ["level", "slope"]}
    assert not said(models.dlm(Y[:5], **trend), steps=200)
    assert "'slope'" in said(models.dlm(Y[:5].where(TIME[:5] == 2), **trend))


def test_a_series_or_a_regime_without_observations():
    panel = pd.DataFrame({"a": Y, "b": OTHER, "c": np.nan})
    assert "series 'c' of y" in said(models.dynamic_factor(panel))
    assert "most often regime 1" in said(models.markov_switching(Y), **SWITCHING | {"regime": np.zeros(N, int)})
    model = models.markov_switching(Y, X=ORDINARY[:N], switching=("intercept", "beta"))
    assert said(model, ORDINARY[N:], **SWITCHING).startswith("In regime 0: The regressor 'once'")


def test_a_backtest_warns_once_and_lists_the_origins():
    X = pd.DataFrame({"new": 1.0 * (TIME[:N] == N - 2)}, DAYS[:N])
    with collected_warnings() as messages:
        table = pml.backtest(models.regression, Y, X, start=N - 4, steps=2, **QUICK)
    assert sum("'new'" in message for message in messages) == 1
    named = [origin for origin, found in table.attrs["warnings"].items() if "'new'" in " ".join(found)]
    assert named == list(DAYS[[N - 4, N - 3]])


LONG = pd.date_range("2023-01-02", periods=300)
COUNTS = {rate: pd.Series(RNG.poisson(rate, 300), LONG) for rate in (0.2, 1, 3, 200)}
AMOUNTS = pd.Series(RNG.gamma(20, 5, 300), LONG)
SOME = RNG.random(300) < 0.7
TRADING = (LONG.day_of_week < 5) & (np.arange(300) % 29 != 3)


@pytest.mark.parametrize(
    ("y", "warns"),
    [
        *((COUNTS[rate][COUNTS[rate] > 0], True) for rate in (0.2, 1, 3)),
        (AMOUNTS[SOME], True),
        (AMOUNTS.set_axis(pd.period_range("2000-01", periods=300, freq="M"))[SOME], True),
        (COUNTS[1][SOME], False),  # it has zeros
        (COUNTS[200][TRADING], False),
        (AMOUNTS[LONG.day_of_week < 6], False),
        (AMOUNTS.drop(LONG[100:160]), False),
        (AMOUNTS.where(SOME), False),
        ((100 + AMOUNTS.cumsum())[SOME], False),  # smooth, like a price
        (AMOUNTS.set_axis(pd.DatetimeIndex(pd.date_range("2000", periods=300, freq="ME"), freq=None)), False),
    ],
)
def test_absent_dates_that_may_be_zeros(y, warns):
    for build in (models.ar, lambda y: models.structural(y, seasonal=7)):
        with collected_warnings() as messages:
            build(y)
        assert any("no zeros" in message for message in messages) == warns
