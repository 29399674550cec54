"""`structural` on series whose noise or seasons grow, and on those whose do not."""

import numpy as np
import pytest

import pymc_latent as pml
from pymc_latent.models._structural.factory import read_series, scales_of
from pymc_latent.models._structural.seasons import read_seasons
from tests.support.checks import fit

PATTERN = np.array([0.25, -0.1, -0.3, 0.15])


def growth_of(y, seasonal=None, X=None, harmonics=None):
    observations, X = read_series(y, X, seasonal, "normal")
    return scales_of(observations, X, read_seasons(seasonal, harmonics, None), True, may_grow=True)[0].growth


def proportional(n, seed, season=1.0):
    """A level that rises from 20 to 200, with a season and 4% of noise in proportion. Also its mean and sd."""
    level = np.linspace(20, 200, n)
    mean = level * (1 + season * np.resize(PATTERN, n))
    return mean + 0.04 * level * np.random.default_rng(seed).normal(size=n), mean, 0.04 * level


@pytest.mark.parametrize(
    "options",
    [{"seasonal": 4}, {"seasonal": 4, "harmonics": 2}, {}, {"slope": False, "X": np.arange(160.0)}],
    ids=["dummies", "harmonics", "no season", "level and regressor"],
)
def test_a_forecast_has_the_latest_noise_and_season(options):
    y, mean, sd = proportional(164, seed=0, season=float("seasonal" in options))
    model = pml.models.structural(y[:160], **options)
    future = {"X": np.arange(160.0, 164)} if "X" in options else {}
    ahead = pml.forecast(fit(model, 1000), 4, model=model, random_seed=1, **future).predictions["y"]
    # Constant variances would give 0.6 of the sd, and a constant season errors of several sds.
    assert np.all(np.abs(ahead.mean(("chain", "draw")) - mean[160:]) < sd[160:])
    np.testing.assert_allclose(np.log(ahead.std(("chain", "draw")) / sd[160:]), 0.15, atol=0.3)


@pytest.mark.parametrize(
    "change",
    [lambda y: -y, lambda y: y - 60, lambda y: 60 - y],
    ids=["negative", "rises through zero", "falls through zero"],
)
def test_a_growing_season_is_kept_whatever_the_sign(change):
    y, mean, sd = proportional(164, seed=0)
    model = pml.models.structural(change(y[:160]), seasonal=4)
    ahead = pml.forecast(fit(model, 1000), 4, model=model, random_seed=1).predictions["y"]
    assert np.all(np.abs(ahead.mean(("chain", "draw")) - change(mean[160:])) < sd[160:])


def test_noise_shrinks_with_a_level_that_has_fallen_far():
    level = np.geomspace(1000, 50, 400)
    errors = np.random.default_rng(0).normal(size=400)
    np.testing.assert_allclose(np.log(growth_of(level * (1 + 0.05 * errors)).noise), np.log(level / 50), atol=0.6)
    assert growth_of(level + 5 * errors).noise is None


def test_a_last_outlier_is_not_reversed_by_the_season():
    y = np.r_[100 + 5 * np.random.default_rng(0).normal(size=35), 1000]
    with pytest.warns(UserWarning, match="y jumps at"):
        model = pml.models.structural(y, seasonal=12)
    ahead = pml.forecast(fit(model, 1000), 1, model=model, random_seed=1).predictions["y"]
    assert 100 < ahead.median() < 1100


def test_a_forecast_that_takes_a_positive_series_below_zero_says_so():
    model = pml.models.structural(np.linspace(105, 10, 20) + np.random.default_rng(0).normal(size=20) / 10)
    with pytest.warns(UserWarning, match="median forecast is negative at step [23].*lognormal"):
        pml.forecast(fit(model, 200), 5, model=model, random_seed=1)


def test_growth_of_noise_is_recovered():
    sd = np.exp(np.linspace(-1.5, 0, 2000))
    found = growth_of(sd * np.random.default_rng(0).normal(size=2000)).noise
    np.testing.assert_allclose(np.log(found), np.log(sd), atol=0.3)  # over three standard errors


def test_steady_noise_and_seasons_are_seldom_taken_to_grow():
    rng, n = np.random.default_rng(0), 100
    walks = [
        50 + rng.normal(size=n).cumsum() * 0.3 + 10 * np.resize(PATTERN, n) + rng.normal(size=n) for _ in range(200)
    ]
    found = [growth_of(y, 4) for y in walks]
    assert np.mean([growth.noise is not None for growth in found]) < 0.05
    assert np.mean([growth.amplitude is not None for growth in found]) < 0.05


def test_one_late_outlier_is_not_growth():
    y = 100 + np.random.default_rng(0).normal(size=200)
    y[-2] += 60
    assert growth_of(y).noise is None


@pytest.mark.parametrize("start", [20, -50])
def test_an_additive_season_on_a_rising_level_keeps_its_size(start):
    y = np.linspace(start, 200, 120) + 20 * np.resize(PATTERN, 120) + np.random.default_rng(0).normal(size=120)
    assert growth_of(y, 4).amplitude is None


def test_weights_do_not_depend_on_units_and_stay_constant_outside_the_observations():
    y = proportional(120, seed=1)[0]
    y[[30, 31, 77]] = np.nan
    plain, padded = growth_of(y, 4), growth_of(1e9 * np.pad(y, (8, 5), constant_values=np.nan), 4)
    np.testing.assert_allclose(padded.noise, np.pad(plain.noise, (8, 5), "edge"))
    np.testing.assert_allclose(padded.amplitude, np.pad(plain.amplitude, (8, 5), "edge"))
    assert plain.noise[-1] == plain.amplitude[-1] == 1


@pytest.mark.parametrize("options", [{"growth": False}, {"slope_var": 0.0}, {"family": "t"}], ids=str)
def test_variances_are_constant_if_the_user_says_so_or_sets_one(options):
    model = pml.models.structural(proportional(120, seed=1)[0], seasonal=4, **options)
    assert model["y"].owner.inputs[-1].type.shape == (1,)
