"""The dates of a forecast."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from forecast_tools import repeated

import pymc_latent as pml

dates = pd.to_datetime
WEEKDAYS = pd.bdate_range("2024-06-17", "2024-07-11")
NEW_YORK = pd.date_range("2024-03-05", "2024-03-09", tz="America/New_York")
UNEVEN = dates(["2024-01-01", "2024-01-20", "2024-03-02"])


def factory(index, **options):
    y = pd.Series(np.sin(np.arange(len(index))), index)
    return pml.models.structural(y, False, obs_var=1.0, level_var=1.0, **options)


def by_hand(index):
    with pm.Model(coords={"time": index}) as model:
        level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(), dims="time")
        pm.Normal("y", level, observed=np.zeros(len(index)), dims="time")
    return model


def labels(model, **options):
    idata = repeated(2, level=np.zeros(len(model.coords["time"])))
    return pml.forecast(idata, 2, model=model, **options).predictions["y"].indexes["time"]


@pytest.mark.parametrize("build", [factory, by_hand])
@pytest.mark.parametrize(
    ("index", "freq", "expected"),
    [
        (dates(["2023-11-30", "2023-12-31", "2024-01-31"]), None, dates(["2024-02-29", "2024-03-31"])),
        (WEEKDAYS, None, dates(["2024-07-12", "2024-07-15"])),
        (WEEKDAYS.drop(dates(["2024-06-19", "2024-07-04"])), None, dates(["2024-07-12", "2024-07-15"])),
        (UNEVEN, "MS", dates(["2024-04-01", "2024-05-01"])),
        (UNEVEN, pd.DateOffset(months=1), dates(["2024-04-02", "2024-05-02"])),
        (pd.to_timedelta([0, 2, 4], "h"), None, pd.to_timedelta([6, 8], "h")),
        (pd.Index([1990, 1995, 2000]), None, [2005, 2010]),
        (pd.Index([0, 1, 5]), 1, [6, 7]),
        (pd.Index(["a", "b", "c"]), None, [3, 4]),
    ],
)
def test_the_index_is_continued(build, index, freq, expected):
    assert labels(build(index), freq=freq).tolist() == list(expected)


def test_periods_go_on_in_the_form_that_the_posterior_has():
    quarters = pd.period_range("2023Q1", "2023Q4", freq="Q")
    assert labels(factory(quarters)).tolist() == list(dates(["2024-01-01", "2024-04-01"]))
    assert labels(by_hand(quarters)).tolist() == [pd.Period("2024Q1"), pd.Period("2024Q2")]


def test_days_stay_at_local_midnight_when_the_clocks_change():
    assert labels(factory(NEW_YORK)).tolist() == list(dates(["2024-03-10 05:00", "2024-03-11 04:00"]))
    assert labels(by_hand(NEW_YORK)).tolist() == list(
        dates(["2024-03-10", "2024-03-11"]).tz_localize("America/New_York")
    )


@pytest.mark.parametrize("build", [factory, by_hand])
@pytest.mark.parametrize(
    ("index", "freq", "message"),
    [
        (UNEVEN, None, "no frequency. Pass `freq`"),
        (UNEVEN[:2], None, "no frequency. Pass `freq`"),
        (UNEVEN, "fortnightly", "cannot be continued"),
        (UNEVEN, "-1D", "must move forward"),
        (UNEVEN[::-1], "D", "not sorted: 2024-01-20"),
        (UNEVEN[[0, 1, 1]], "D", "duplicate date 2024-01-20"),
        (pd.period_range("2023", "2025", freq="Y"), "M", "periods of"),
        (pd.Index([0, 1, 5]), None, "unevenly spaced"),
        (pd.RangeIndex(3), "D", "has no dates"),
    ],
)
def test_an_index_with_no_clear_continuation_is_refused(build, index, freq, message):
    with pytest.raises(ValueError, match=message):
        labels(build(index), freq=freq)


def test_dated_regressors_set_uneven_dates_and_must_agree_with_even_ones():
    X = pd.Series([1.0, 2.0], dates(["2024-07-15", "2024-07-19"]))
    assert labels(factory(UNEVEN, X=np.arange(3), beta=1.0), X=X).tolist() == X.index.tolist()
    model = factory(WEEKDAYS, X=np.arange(len(WEEKDAYS)), beta=1.0)
    with pytest.raises(ValueError, match=r"X has the date 2024-07-15.*forecast has 2024-07-12"):
        labels(model, X=X)
    with pytest.raises(ValueError, match="must start after the data"):
        labels(model, X=X.set_axis(WEEKDAYS[-2:]))
