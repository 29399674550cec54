"""Every series of a batch gets an answer or a named reason, however short, flat or large it is."""

import numpy as np
import pytest

import pymc_latent as pml
from pymc_latent.data.notices import collected_warnings

TIME = np.arange(28)
N, STEPS = 24, 4
NOISY = 20 + np.random.default_rng(0).normal(size=N)
QUICK = {"draws": 200, "tune": 200, "cores": 1, "random_seed": 1, "progressbar": False}
EXACT = {
    "constant": np.full(28, 123.4),
    "zeros": np.zeros(28),
    "line": 3 + 0.7 * TIME,
    "season": 10 + np.tile([1.0, 3, -2, 0], 7),
}


def build(y):
    return pml.models.structural(y, seasonal=4)


def forecast(fits, data, name):
    with collected_warnings():
        result = pml.forecast(fits[name], STEPS, model=build(data[name]), random_seed=1)
    return result.predictions["y"].to_numpy().reshape(-1, STEPS)


def test_a_series_without_noise_is_continued_and_named():
    data = {name: y[:N] for name, y in EXACT.items()} | {"three": np.full(3, 5.0)}
    with pytest.warns(UserWarning, match="gave warnings: 'constant', 'zeros', 'line', 'season', 'three'"):
        fits = pml.sample_many(build, data, **QUICK)
    for name, future in ({name: y[N:] for name, y in EXACT.items()} | {"three": 5.0}).items():
        assert "almost no uncertainty" in " ".join(fits.warnings[name])
        assert np.quantile(abs(forecast(fits, data, name) - future), 0.95) < 0.01


def test_noise_that_the_user_states_is_kept_and_real_noise_is_not_taken_for_none():
    with collected_warnings() as messages:
        pml.models.structural(EXACT["constant"], obs_var=1.0)
        pml.models.structural(EXACT["line"], slope=False)
        pml.models.structural(1e12 + NOISY)
        pml.models.structural([1.0, 2.0, 3.0])
    assert not messages


def test_bad_series_lose_no_others_and_units_do_not_matter(tmp_path):
    units = {"large": 1e12, "small": 1e-12}
    data = {"empty": [], "one": [5.0], "infinite": [1.0, np.inf], "missing": np.full(N, np.nan)}
    data |= {"late": np.where(TIME[:N] < 12, np.nan, NOISY), "early": np.where(TIME[:N] > 19, np.nan, NOISY)}
    data |= {name: unit * NOISY for name, unit in units.items()}
    with collected_warnings() as messages:
        fits = pml.sample_many(build, data, folder=tmp_path, **QUICK)
    assert list(fits.errors) == ["empty", "infinite"]
    assert "failed: 'empty', 'infinite'" in messages[0]
    assert "Every value of y is missing" in fits.warnings["missing"][0]
    assert "longer than the 1 rows" in fits.warnings["one"][0]
    draws = {name: forecast(fits, data, name) for name in fits}
    assert all(np.isfinite(values).all() for values in draws.values())
    for name in ("late", "early", *units):  # the series is 20 plus standard normal noise
        assert abs(np.median(draws[name]) / units.get(name, 1) - 20) < 2
