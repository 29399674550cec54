"""`sample_many` on one model with `pm.Data`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.reading.model import Structure
from tests.support.checks import QUIET, assert_moments

OPTIONS = {"tune": 50, "random_seed": 1} | QUIET


def mean_model(censored=False):
    with pm.Model(coords={"time": range(3)}) as model:
        y, x = pm.Data("data", np.ones(3), dims="time"), pm.Data("x", 1.0)
        law = {"dist": pm.Normal.dist(pm.Normal("mu") * x), "lower": -9} if censored else {"mu": pm.Normal("mu") * x}
        (pm.Censored if censored else pm.Normal)("y", **law, observed=y, dims="time")
    return model


def series(k, n=3):
    return pd.Series(k + np.arange(1.0, n + 1), pd.date_range(f"200{k}", periods=n))


@pytest.mark.parametrize("censored", [False, True])
def test_each_series_gets_its_own_posterior_data_and_dates(censored):
    data = {
        0: {"data": series(0)},
        1: {"data": series(1), "x": 2.0},
        2: {"data": series(2)},
        3: {"data": series(3, 5)},
    }
    model = mean_model(censored)
    fits = pml.sample_many(model, data, cores=2, **OPTIONS)
    assert not fits.errors
    for name, entry in data.items():
        y, x = entry["data"], entry.get("x", 1.0)
        precision = 1 + y.size * x**2
        assert_moments(fits[name].posterior["mu"], x * y.sum() / precision, precision**-0.5)
        pd.testing.assert_series_equal(
            fits[name].observed_data["y"].to_series(),
            y,
            check_names=False,
            check_freq=False,
            check_index_type=False,
        )
    np.testing.assert_array_equal(model["data"].get_value(), 1)


def test_the_model_is_read_once_and_the_order_does_not_matter(monkeypatch):
    readings, original = [], Structure.__init__
    monkeypatch.setattr(Structure, "__init__", lambda *args, **options: readings.append(original(*args, **options)))
    data = {k: {"data": series(k)} for k in range(4)}
    forwards = pml.sample_many(mean_model(), data, **OPTIONS)
    assert len(readings) == 1
    backwards = pml.sample_many(mean_model(), dict(reversed(data.items())), **OPTIONS)
    for name in data:
        np.testing.assert_array_equal(forwards[name].posterior["mu"], backwards[name].posterior["mu"])


def test_bad_entries_are_reported_and_the_others_finish():
    data = {
        "good": {"data": series(1)},
        "bare": series(1),
        "typo": {"date": series(1)},
        "infinite": {"data": series(1) * np.inf},
    }
    with pytest.warns(UserWarning, match="3 of 4 series failed"):
        fits = pml.sample_many(mean_model(), data, **OPTIONS)
    assert list(fits) == ["good"]
    assert "must be a dict" in fits.errors["bare"]
    assert "'date'" in fits.errors["typo"]
    assert "inf at position 0" in fits.errors["infinite"]
