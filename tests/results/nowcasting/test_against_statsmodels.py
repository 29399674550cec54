"""With the parameters fixed, nowcasts and news are those of statsmodels' Kalman smoother."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_latent as pml
from tests.results.nowcasting.vintage_cases import LOADINGS, fit, panel, vintages

B = np.array([[0.5, 0.1, 0.0], [0.2, 0.4, -0.1], [-0.1, 0.1, 0.3], [0.1, 0.0, 0.1], [0.0, -0.2, 0.0], [0.1, 0.1, 0.2]])
ROOT = np.array([[1.0, 0.0, 0.0], [0.5, 0.8, 0.0], [-0.3, 0.2, 0.9]])
NOISE = np.array([0.3, 0.6, 1.1])
IN_DETAIL = {"comparison_type": "updated", "revisions_details_start": True}


def assert_same_news(table, theirs, series):
    """Compare our table with statsmodels' details of the new values and of the revisions."""
    added = theirs.details_by_update.xs(series, level="impacted variable").reset_index()
    revised = theirs.revision_details_by_update.xs(series, level="impacted variable").reset_index()
    names = ["time", "series", *table.columns]
    parts = [
        added[["update date", "updated variable", "forecast (prev)", "observed", "weight", "impact"]],
        revised[["revision date", "revised variable", "observed (prev)", "revised", "weight", "impact"]],
    ]
    reference = pd.concat([part.set_axis(names, axis=1) for part in parts]).set_index(["time", "series"])
    listed = table[abs(table["impact"]) > theirs.tolerance]  # they leave out the others
    pd.testing.assert_frame_equal(listed.sort_index(), reference.sort_index().astype(float), rtol=1e-7, atol=1e-9)
    assert abs(table["impact"]).max() > 0.01
    assert table.attrs["before"] == pytest.approx(theirs.prev_impacted_forecasts[series].item())
    assert table.attrs["after"] == pytest.approx(theirs.post_impacted_forecasts[series].item())


def assert_same_nowcast(table, smoothed, series, months):
    prediction = smoothed.get_prediction(start=months[0], end=months[-1], information_set="smoothed")
    column = list(smoothed.model.endog_names).index(series)
    mean, sd = prediction.predicted_mean[series][months], prediction.se_mean.iloc[:, column][months]
    np.testing.assert_allclose(table[["mean", "sd", "median"]].T, [mean, sd, mean], rtol=1e-7)
    np.testing.assert_allclose(table["upper_90"], stats.norm.ppf(0.95, mean, sd), rtol=1e-7)


@pytest.mark.parametrize("ahead", [1, 3, 6])
def test_a_var_has_the_news_of_varmax(ahead):
    old, new = vintages()
    intercept = np.array([0.3, -0.2, 0.1])
    idata = fit(pml.models.var(old, lags=2, B=B, intercept=intercept, cov=ROOT @ ROOT.T))
    theirs = sm.tsa.VARMAX(old, order=(2, 0)).smooth(np.r_[intercept, B.T.ravel(), ROOT[np.tril_indices(3)]])
    nowcast = pml.nowcast(idata, "a", ahead)
    assert nowcast.index.equals(pd.period_range(old.index[-2], periods=ahead))
    assert_same_nowcast(nowcast, theirs, "a", nowcast.index)
    reference = theirs.news(new, impact_date=nowcast.index[-1], **IN_DETAIL)
    assert_same_news(pml.news(idata, new, "a", ahead), reference, "a")


@pytest.mark.parametrize("ahead", [1, 4])
def test_a_factor_model_has_the_news_of_theirs(ahead):
    old, new = vintages()
    fixed = {"loadings": LOADINGS[:, None], "transition": np.reshape([0.5, 0.2], (2, 1, 1)), "obs_var": NOISE}
    idata = fit(pml.models.dynamic_factor(old, order=2, intercept=False, **fixed))
    theirs = sm.tsa.DynamicFactor(old, k_factors=1, factor_order=2).smooth(np.r_[LOADINGS, NOISE, 0.5, 0.2])
    month = old.index[-2] + ahead - 1
    reference = theirs.news(new, impact_date=month, **IN_DETAIL)
    assert_same_news(pml.news(idata, new, "a", ahead), reference, "a")


@pytest.mark.parametrize(("series", "ahead"), [("gdp", 1), ("gdp", 2), ("b", 3)])
def test_mixed_frequencies_have_the_news_of_dynamic_factor_mq(series, ahead):
    old, new = vintages()
    growth = np.convolve(panel(seed=0)["a"] + panel(seed=1)["a"], [1, 2, 3, 2, 1])[2:60:3] / 3
    gdp = pd.DataFrame({"gdp": growth}, pd.period_range("2010Q1", periods=20, freq="Q"))
    earlier, rho = gdp[:-1] - np.eye(19)[-1][:, None], np.array([0.3, -0.2, 0.0, 0.4])
    fixed = {"transition": np.reshape([0.5, 0.2], (2, 1, 1)), "obs_ar": rho, "obs_var": np.r_[NOISE, 0.9]}
    fixed |= {"loadings": np.r_[LOADINGS, 0.6][:, None], "intercept": False, "initial": "stationary"}
    idata = fit(pml.models.dynamic_factor([old, earlier], order=2, aggregate={"gdp": "growth"}, **fixed))

    model = sm.tsa.DynamicFactorMQ(old, endog_quarterly=earlier, factor_orders=2, standardize=False)
    # Their weights are three times ours.
    theirs = model.smooth(np.r_[LOADINGS, 0.6 / 3, 0.5, 0.2, 1.0, rho, NOISE, 0.9 / 9])
    nowcast = pml.nowcast(idata, series, ahead)
    if series == "gdp":
        assert nowcast.index.equals(pd.period_range("2014Q4", periods=ahead, freq="Q"))
    months = nowcast.index.asfreq("M", how="end")
    assert_same_nowcast(nowcast, theirs, series, months)
    later = gdp if ahead > 1 else gdp[:-1]
    reference = theirs.news(new, endog_quarterly=later, impact_date=months[-1], **IN_DETAIL)
    assert_same_news(pml.news(idata, [new, later], series, ahead), reference, series)
