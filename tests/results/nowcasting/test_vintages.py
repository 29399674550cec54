"""News agrees with `update` for each linear factory, takes what `update` takes, and names what it cannot."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.results import rebuilding
from tests.results.nowcasting.vintage_cases import LOADINGS, QUIET, fit, panel, vintages

pytestmark = pytest.mark.filterwarnings("ignore:The new rows make")
OLD, NEW = vintages(withdraws=True)
X = panel(70, seed=3)[["a"]].rename(columns={"a": "x"})
# The default priors of the first states are scaled to the data, so `update` would change them.
STARTS = {f"initial_{name}": pm.Normal.dist(0, 5) for name in ("level", "slope", "seasonal")}


def quarterly(y):
    return [y[["b", "c"]], y["a"].resample("Q").sum(min_count=3).dropna().to_frame()]


FACTORIES = {
    "dynamic_factor": (lambda y: pml.models.dynamic_factor(y, order=2), None),
    "var": (lambda y: pml.models.var(y, lags=2), None),
    "dlm": (lambda y: pml.models.dlm(y, LOADINGS[:, None], 0.7, intercept=True), None),
    "structural": (lambda y: pml.models.structural(y, seasonal=12, **STARTS), "a"),
    "arima": (lambda y: pml.models.arima(y, (1, 1, 1)), "a"),
    "ar": (lambda y: pml.models.ar(y, 2), "a"),
    "mixed_factor": (lambda y: pml.models.dynamic_factor(y, aggregate={"a": "sum"}), quarterly),
    "mixed_var": (lambda y: pml.models.var(y, lags=2, aggregate={"a": "sum"}), quarterly),
}


@pytest.fixture(scope="module")
def idata():
    return fit(pml.models.dynamic_factor(OLD))


@pytest.mark.parametrize("case", FACTORIES)
def test_the_impacts_sum_to_the_change_that_update_makes_and_its_draws_have_that_nowcast(case):
    factory, part = FACTORIES[case]
    old, new = (y if part is None else part(y) if callable(part) else y[part] for y in (OLD, NEW))
    before = fit(factory(old), draws=100)
    after, table = pml.update(before, new, refit=False, **QUIET), pml.news(before, new, "a", ahead=2)
    earlier, later = (pml.nowcast(each, "a", 2).loc[table.attrs["period"], "mean"] for each in (before, after))
    assert abs(later - earlier) > 1e-3
    assert table["impact"].sum() == pytest.approx(later - earlier, abs=1e-6)
    assert (table.attrs["before"], table.attrs["after"]) == pytest.approx((earlier, later), abs=1e-6)

    draws = pml.forecast(before, 3, paths=4, random_seed=1).predictions["y"].isel(time=-1)
    draws = draws.sel(series="a") if "series" in draws.dims else draws
    nowcast = pml.nowcast(before, "a", 2 if callable(part) else 5).iloc[-1]
    # The four paths of a draw share its states, so the standard errors count only the 100 draws.
    assert abs(draws.mean() - nowcast["mean"]) < 4 * nowcast["sd"] / np.sqrt(100)
    assert abs(np.log(draws.std() / nowcast["sd"])) < 4 / np.sqrt(2 * 100)


def test_a_nowcast_has_the_columns_of_a_forecasts_summary(idata):
    summary = pml.forecast_summary(pml.forecast(idata, 1), probs=[0.68, 0.95])
    table = pml.nowcast(idata, "c", probs=[0.68, 0.95])
    assert table.columns.equals(summary.columns)
    pd.testing.assert_index_equal(table.index, summary.xs("c", level="series").index)


def test_a_published_target_takes_all_the_weight(idata):
    table = pml.news(idata, panel()[-4:], "a")
    own = table.loc[OLD.index[-2], "a"]
    assert own["weight"] == 1
    assert not table.drop((OLD.index[-2], "a")).query("time > @OLD.index[-1]")["weight"].any()
    assert table.attrs["after"] == pytest.approx(own["actual"])
    assert table["impact"].sum() == pytest.approx(own["actual"] - pml.nowcast(idata, "a")["mean"].item())


@pytest.mark.parametrize("y", [OLD, OLD[:0], OLD * (1 + 1e-15), [], {}, None])
def test_a_vintage_without_changes_has_no_rows(idata, y):
    table = pml.news(idata, y, "a")
    assert table.shape == (0, 4)
    assert table.attrs["before"] == table.attrs["after"] == pytest.approx(pml.nowcast(idata, "a")["mean"].item())


def test_one_row_may_be_given_in_any_form(idata):
    row = panel().iloc[[-2]]
    table = pml.news(idata, row, "a", 4)
    assert table.index.tolist() == [(row.index[0], name) for name in "abc"]
    for y in (row.iloc[0], row.iloc[0].to_dict(), row.to_numpy(), row.to_timestamp(), [row["c"], row[["b", "a"]]]):
        pd.testing.assert_frame_equal(pml.news(idata, y, "a", 4), table)


def test_arrays_go_by_position():
    labelled, plain = (fit(pml.models.var(y)) for y in (OLD, OLD.to_numpy()))
    ours, theirs = pml.news(plain, panel().to_numpy()[-2:], 0), pml.news(labelled, panel()[-2:], "a")
    np.testing.assert_allclose(ours, theirs)
    assert ours.index[0] == (len(OLD), 0)
    assert pml.nowcast(plain, 0).index.tolist() == [len(OLD) - 2]


def test_a_saved_result_needs_no_model(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    rebuilding._REBUILT.clear()
    saved = az.from_netcdf(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pml.nowcast(saved, "a", 3), pml.nowcast(idata, "a", 3))
    pd.testing.assert_frame_equal(pml.news(saved, NEW, "a"), pml.news(idata, NEW, "a"))


def test_regressors_are_needed_only_beyond_the_rows():
    before = fit(pml.models.var(OLD, X=X[: len(OLD)]))
    later = X[len(OLD) :]
    assert pml.nowcast(before, "a", 2).equals(pml.nowcast(before, "a", 2, X=later))
    with pytest.raises(ValueError, match="Pass X, with 2 rows"):
        pml.news(before, NEW, "a")
    with pytest.raises(ValueError, match="X has the date"):
        pml.nowcast(before, "a", 4, X=later[1:])
    after = pml.update(before, NEW, X[: len(NEW)], refit=False, **QUIET)
    assert pml.news(before, NEW, "a", X=later).attrs["after"] == pytest.approx(pml.nowcast(after, "a")["mean"].item())


@pytest.mark.parametrize("options", [{"errors": "t"}, {"volatility": True}])
def test_a_model_that_is_not_normal_is_nowcast_from_its_draws_and_has_no_news(options):
    idata = fit(pml.models.var(OLD, **options))
    table, missing = pml.nowcast(idata, "a", 3, random_seed=2), idata.posterior["y"].sel(series="a")[..., -2:]
    np.testing.assert_allclose(table["mean"][:2], missing.mean(["chain", "draw"]))
    future = pml.forecast(idata, 1, var_names=["y"], random_seed=2).predictions["y"].sel(series="a")
    assert table["mean"].iloc[2] == pytest.approx(float(future.mean()))
    with pytest.raises(ValueError, match=r"Cannot divide the change.*(Student|variance of)"):
        pml.news(idata, NEW, "a")


def test_bad_arguments_are_named(idata):
    for call in (pml.nowcast, lambda idata, *more: pml.news(idata, NEW, *more)):
        with pytest.raises(ValueError, match=r"'gdp', which is not among.*\['a', 'b', 'c'\]"):
            call(idata, "gdp")
        with pytest.raises(ValueError, match="ahead must be a whole number"):
            call(idata, "a", 0)
    with pytest.raises(ValueError, match="probabilities between 0 and 1"):
        pml.nowcast(idata, "a", probs=[90])
    with pytest.raises(ValueError, match="new column 'z'"):
        pml.news(idata, NEW.rename(columns={"a": "z"}), "a")
    with pytest.raises(ValueError, match="infinite for 'b' at 2015-01"):
        pml.news(idata, {"b": np.inf}, "a")
    with pytest.raises(ValueError, match="not those that were sampled"):
        pml.nowcast(idata, "a", model=pml.models.dynamic_factor(OLD + 1))


def test_the_plots_show_each_series_impact_and_the_nowcast(idata):
    plt.switch_backend("agg")
    table = pml.news(idata, NEW, "a")
    by_series = table["impact"].groupby("series").sum()
    ax = pml.plots.news(table)
    labels = [text.get_text() for text in ax.get_yticklabels()]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], by_series[labels[1:-1]])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [table.attrs["before"], table.attrs["after"]])

    ax = pml.plots.news({"quiet": pml.news(idata, OLD, "a"), "busy": table}, top=1)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["nowcast", labels[1], "other series"]
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(by_series.sum())
    assert ax.lines[0].get_ydata()[-2] == pytest.approx(table.attrs["after"])
    with pytest.raises(ValueError, match=r"table from `pml\.news`"):
        pml.plots.news(pml.nowcast(idata, "a"))
    plt.close("all")
