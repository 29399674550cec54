"""Scenarios for a quarterly series among monthly ones, whose dates name quarters as they do in the fitted data."""

import numpy as np
import pandas as pd
import pytest

import pymc_latent as pml
from tests.results.forecast_tools import fit

NAN = np.nan
MONTHS = pd.date_range("2017-01-01", periods=33, freq="MS")
FITTED = 25  # through January 2019, so that quarters end at steps 2, 5 and 8
STARTS, QUARTERS = MONTHS[[24, 30]], pd.PeriodIndex(["2019Q1", "2019Q3"], freq="Q")
GDP, JOBS = [NAN, -2, NAN, NAN, NAN, NAN, NAN, 1], pd.Series([0.5, 0.7], MONTHS[FITTED : FITTED + 2], name="jobs")


@pytest.fixture(scope="module", params=["var", "dynamic_factor"])
def idata(request):
    rng, aggregate = np.random.default_rng(0), {"gdp": "growth"}
    y = [
        pd.Series(rng.normal(size=FITTED), MONTHS[:FITTED], name="jobs"),
        pd.Series(rng.normal(size=8), MONTHS[:24:3], name="gdp"),
    ]
    if request.param == "var":
        return fit(pml.models.var(y, 1, aggregate=aggregate, intercept=False, B=np.eye(2) / 2, cov=np.eye(2)), 4)
    known = {"loadings": np.ones((2, 1)), "transition": 0.5, "obs_ar": np.full(2, 0.3), "obs_var": np.ones(2)}
    return fit(pml.models.dynamic_factor(y, aggregate=aggregate, intercept=False, **known), 4)


def future(idata, given, steps=8):
    return pml.forecast(idata, steps, given=given, random_seed=1).predictions["y"].to_numpy()


def test_a_dated_value_is_that_of_its_quarter(idata):
    expected = future(idata, {"gdp": GDP, "jobs": JOBS.tolist()})
    assert (expected[:, :, [1, 7], 1] == [-2, 1]).all()
    forms = [pd.Series([-2.0, 1.0], dates) for dates in (STARTS, QUARTERS, QUARTERS.end_time, QUARTERS.astype(str))]
    givens = [{"gdp": form, "jobs": JOBS} for form in [*forms, forms[0][::-1]]]
    frame = pd.DataFrame(givens[0])
    for given in [*givens, frame, {"y": frame}]:
        np.testing.assert_array_equal(future(idata, given), expected)
    np.testing.assert_array_equal(future(idata, forms[1].rename("gdp")), future(idata, {"gdp": GDP}))


def test_a_number_holds_for_every_quarter(idata):
    np.testing.assert_array_equal(future(idata, {"gdp": -2}), future(idata, {"gdp": [NAN, -2, NAN] * 2 + [NAN, -2]}))


@pytest.mark.parametrize(
    ("gdp", "steps", "words"),
    [
        ([-1, -2], 8, "at step 1, where none of its periods ends. They end at steps 2, 5"),
        (pd.Series(1.0, MONTHS[25:27]), 8, "two values of 'gdp' in one of its periods"),
        (pd.Series(1.0, QUARTERS - 1), 8, "2018Q4, but that period ends within the data"),
        (pd.Series(1.0, STARTS), 7, "ends at step 8, but the forecast has 7"),
        (1.0, 1, "ends at step 2, but the forecast has 1"),
        (pd.Series(1.0, pd.PeriodIndex(["2019"], freq="Y")), 12, "wrong length"),
    ],
)
def test_a_value_that_names_no_quarter_of_the_forecast_is_refused(idata, gdp, steps, words):
    with pytest.raises(ValueError, match=words):
        future(idata, {"gdp": gdp}, steps)
