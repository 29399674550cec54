import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.signal import lfilter

import pymc_latent as pml
from pymc_latent.results.backtest.density import log_density
from pymc_latent.results.backtest.observations import require_window

QUIET = {"cores": 1, "tune": 20, "progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
DRAWS = 10_000
# The standard error of the log of a kernel estimate, with a width of 0.04 on the scale of the ranks.
KERNEL_SE = np.sqrt(1 / (2 * np.sqrt(np.pi) * 0.04 * DRAWS))


@pytest.mark.parametrize(
    "law", [stats.norm(3e6, 1e5), stats.t(4, 0, 1e-6), stats.gamma(12)], ids=["normal", "t", "skewed"]
)
def test_the_log_density_of_draws_is_right_and_integrates_to_one(law):
    draws = law.rvs(DRAWS, random_state=0)
    for value in law.ppf([0.1, 0.3, 0.5, 0.7, 0.9]):
        assert log_density(draws, value) == pytest.approx(law.logpdf(value), abs=4 * KERNEL_SE)
    grid = law.median() + law.std() * np.sinh(np.linspace(-4, 4, 41))
    mass = np.exp([log_density(draws, value) for value in grid]) @ np.hypot(law.std(), grid - law.median())
    assert mass * 0.2 == pytest.approx(1, abs=0.01)


def test_a_value_beyond_every_draw_gets_the_density_of_the_tail():
    draws = stats.t(4).rvs(DRAWS, random_state=0)
    value = 3 * np.abs(draws).max()
    # The fitted nu has a standard error of 0.17, and the log-density falls as -(nu + 1) log(value).
    assert log_density(draws, value) == pytest.approx(stats.t(4).logpdf(value), abs=4 * 0.17 * np.log(value))


def test_atoms_are_scored_by_their_probability():
    rng = np.random.default_rng(0)
    censored = rng.standard_normal(DRAWS).clip(0)
    assert log_density(censored, 0.0) == pytest.approx(np.log(0.5), abs=4 / np.sqrt(DRAWS))
    assert log_density(censored, 1.0) == pytest.approx(stats.norm.logpdf(1), abs=4 * np.sqrt(2) * KERNEL_SE)
    counts = rng.poisson(3, DRAWS)
    assert log_density(counts, 2) == pytest.approx(stats.poisson.logpmf(2, 3), abs=4 * np.sqrt(3.5 / DRAWS))
    assert -np.inf < log_density(counts, 40) < np.log(1 / DRAWS)


def test_scores_and_intervals_are_those_of_the_exact_predictive_law(tmp_path):
    values = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal(41))
    values[36] = np.nan
    y = pd.Series(values, pd.bdate_range("2020-01-01", periods=42).delete(5))

    def build(past):
        assert len(past) == 20
        return pml.models.ar(past.fillna(0), intercept=0.0, rho=0.7, sigma2=1.0)

    table = pml.backtest(build, y, start=25, steps=2, every=5, window=20, folder=tmp_path, **QUIET)
    ends, steps = np.array([24, 24, 29, 29, 34, 34, 39]), np.array([1, 2, 1, 2, 1, 2, 1])
    assert table.index.tolist() == list(zip(y.index[ends], steps, strict=True))
    law, observed = (
        stats.norm(0.7**steps * values[ends], np.sqrt(1 + 0.49 * (steps - 1))),
        values[ends + steps],
    )
    np.testing.assert_array_equal(table["observed"], observed)
    np.testing.assert_allclose(table["log_score"], law.logpdf(observed), atol=4 * KERNEL_SE)
    np.testing.assert_allclose(table["pit"], law.cdf(observed), atol=4 * 0.5 / np.sqrt(DRAWS))
    np.testing.assert_allclose(law.cdf(table["upper_90"]), 0.95, atol=4 * np.sqrt(0.05 * 0.95 / DRAWS))
    inside = np.where(np.isnan(observed), np.nan, np.abs(law.cdf(observed) - 0.5) < 0.25)
    np.testing.assert_array_equal(table["covered_50"], inside)
    again = pml.backtest(build, y, start=25, steps=2, every=5, window=20, folder=tmp_path, **QUIET)
    pd.testing.assert_frame_equal(again, table)


def test_the_score_of_a_regression_allows_for_its_unknown_coefficient():
    rng = np.random.default_rng(1)
    x = np.r_[rng.standard_normal(5), 6.0]
    y = 2 * x + rng.standard_normal(6)

    def build(y, X):
        return pml.models.regression(y, X, intercept=0.0, sigma2=1.0, beta=pm.Normal.dist(0, 3))

    table = pml.backtest(build, y, x[:, None], start=5, draws=5000, **QUIET)
    precision = 1 / 9 + x[:5] @ x[:5]
    law = stats.norm(6 * (x[:5] @ y[:5]) / precision, np.sqrt(1 + 36 / precision))
    assert table["log_score"].item() == pytest.approx(law.logpdf(y[5]), abs=4 * KERNEL_SE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 10}, "none of the 10 rows"),
        ({"start": 5, "levels": [90]}, "probabilities"),
        ({"start": 5, "X": np.ones((9, 1))}, "X has 9 rows"),
        ({"start": 5, "y": np.r_[np.ones(9), np.inf]}, "infinite at position 9"),
        ({"start": 5, "steps": 0}, "`steps`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pml.backtest(pml.models.ar, **{"y": np.arange(10.0)} | options)


@pytest.mark.parametrize("change", [lambda y: y - y.mean(), np.log, lambda y: np.arange(1.0, 31)])
def test_a_model_of_a_transformed_series_or_of_other_rows_is_not_scored(change):
    with pytest.warns(UserWarning, match="failed"), pytest.raises(ValueError, match="not the rows that `build`"):
        pml.backtest(lambda y: pml.models.ar(change(y)), np.arange(1.0, 31), start=28, draws=10, **QUIET)


SALES = np.where(np.arange(40) % 4, 0.0, 10 + np.arange(40.0))
RETURNS = np.random.default_rng(0).normal(size=(40, 3))
GAPPED = np.where(np.arange(120).reshape(40, 3) % 17 == 8, np.nan, RETURNS)


def by_hand(observed):
    with pm.Model() as model:
        pm.Deterministic("y", pm.math.exp(pm.Normal("log_y", pm.Normal("mu"), observed=observed)))
    return model


@pytest.mark.parametrize(
    ("y", "build"),
    [
        (SALES, lambda y: pml.models.local_level(np.log1p(y))),
        (SALES, lambda y: pml.models.local_level(y / 1000)),
        (SALES, lambda y: pml.models.local_level(np.roll(y, 1))),
        (np.r_[np.arange(38) % 2, 2, 3], lambda y: pml.models.local_level(np.sqrt(y))),
        (RETURNS[:, 0] + 0.3, lambda y: pml.models.ar(abs(y))),
        (RETURNS, lambda y: pml.models.var(y * [1, 1, 100])),
        (GAPPED, lambda y: pml.models.var(y[:, [0, 2, 1]])),
        (1 + SALES, lambda y: by_hand(y)),
    ],
)
def test_a_transform_is_seen_though_it_leaves_most_values_alone(y, build):
    with pytest.raises(ValueError, match="not the rows that `build`"):
        require_window(build(y), y.reshape(len(y), -1))


@pytest.mark.parametrize(
    ("y", "build"),
    [
        (SALES, lambda y: pml.models.local_level(y.clip(max=42))),
        (RETURNS[:, 0], lambda y: pml.models.ar(np.where(abs(y) > 1.5, np.nan, y), 2)),
        (GAPPED[:, 0], lambda y: pml.models.local_level(y[~np.isnan(y)])),
        (GAPPED, lambda y: pml.models.var(y, 2)),
        (GAPPED, pml.models.dynamic_factor),
        (RETURNS[:, 0], lambda y: pml.models.local_level(np.insert(y, 30, np.nan))),
        (1 + SALES, lambda y: by_hand(np.log(y))),
    ],
)
def test_trimmed_outliers_gaps_and_lags_pass_but_the_same_model_fails_on_other_values(y, build):
    model, window = build(y), y.reshape(len(y), -1)
    require_window(model, window)
    with pytest.raises(ValueError, match="not the rows that `build`"):
        require_window(model, 2 * window)


@pytest.mark.parametrize("outcome", ["counts", "binary", "censored"])
def test_the_pit_of_a_right_model_is_uniform_and_its_coverage_nominal_where_values_tie(outcome):
    rng, n = np.random.default_rng(0), 400
    y, declare = {
        "counts": (rng.poisson(0.5, n), lambda **data: pm.Poisson("y", 0.5, **data)),
        "binary": (rng.binomial(1, 0.2, n), lambda **data: pm.Bernoulli("y", 0.2, **data)),
        "censored": (rng.normal(size=n).clip(0, 1), lambda **data: pm.Censored("y", pm.Normal.dist(), 0, 1, **data)),
    }[outcome]

    def build(past):
        with pm.Model(coords={"time": range(len(past))}) as model:
            pm.GaussianRandomWalk("unused", init_dist=pm.Normal.dist(), dims="time")
            declare(observed=past, dims="time")
        return model

    table = pml.backtest(build, y, start=10, steps=n, every=n, draws=2000, **QUIET)
    assert stats.kstest(table["pit"], "uniform").pvalue > 0.001
    for level in (50, 90):
        se = np.sqrt(level * (100 - level) / len(table))
        assert 100 * table[f"covered_{level}"].mean() == pytest.approx(level, abs=3 * se)


def test_a_limit_that_is_seldom_reached_is_scored_by_its_probability():
    draws = np.r_[np.zeros(10), np.random.default_rng(0).gamma(9, 1e3, DRAWS - 10)]
    assert log_density(draws, 0.0) == pytest.approx(np.log(10 / DRAWS))


def test_regressors_reach_a_factory_by_name():
    y, x = np.random.default_rng(0).normal(size=(2, 20))
    table = pml.backtest(pml.models.structural, y, x, start=19, draws=2000, **QUIET)
    assert table["observed"].tolist() == [y[-1]]
