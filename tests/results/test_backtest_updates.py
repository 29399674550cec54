"""Origins between refits: their forecasts against a Kalman filter, and with a folder, failures and Ctrl-C."""

import _thread
import threading
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.results.backtest import updates
from pymc_latent.sampling.batch import runner

QUICK = {"draws": 50, "tune": 20, "cores": 1, "random_seed": 0}
QUICK |= {"progressbar": False, "compute_convergence_checks": False}
Y = np.random.default_rng(0).normal(size=(2, 40)).cumsum(axis=1)[0] + 3 * (-1.0) ** np.arange(40)


def level_by_hand(y):
    with pm.Model(coords={"day": range(len(y))}) as model:
        level = pm.GaussianRandomWalk("level", sigma=1, init_dist=pm.Normal.dist(0, 10), dims="day")
        pm.Normal("sales", level, 2, observed=y, dims="day")
    return model


def kalman_forecast(y):
    """The mean and variance of the next value of a random walk with step variance 1, seen with noise of variance 4."""
    mean, variance = 0.0, 100.0
    for value in y:
        gain = variance / (variance + 4)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance + 1
    return mean, variance + 4


LEVEL = partial(pml.models.local_level, obs_var=4.0, level_var=1.0, initial_level=pm.Normal.dist(0, 10))


@pytest.mark.parametrize("build", [LEVEL, level_by_hand], ids=["factory", "by_hand"])
def test_updated_origins_forecast_as_the_kalman_filter_on_the_rows_since_the_refit_s_first(build):
    table = pml.backtest(build, Y, start=30, every=2, window=3, refit_every=3, **QUICK | {"draws": 2500})
    assert table.index.tolist() == [(origin, 1) for origin in range(29, 39, 2)]
    mean, variance = np.transpose(
        [kalman_forecast(Y[a:b]) for a, b in ((27, 30), (27, 32), (27, 34), (33, 36), (33, 38))]
    )
    error = 4 * np.sqrt(variance.max() / 5000)
    np.testing.assert_allclose(table["mean"], mean, atol=error)
    np.testing.assert_allclose(table["upper_90"], mean + 1.645 * np.sqrt(variance), atol=2.1 * error)


def test_a_long_path_is_updated_from_fewer_draws_unless_their_number_is_given(monkeypatch):
    counts, redraw = [], updates.redraw_states

    def counted(idata, model, **keywords):
        counts.append(idata.posterior.sizes["chain"] * idata.posterior.sizes["draw"])
        return redraw(idata, model, **keywords)

    monkeypatch.setattr(updates, "redraw_states", counted)
    y = np.tile(Y, 50)
    mean, variance = kalman_forecast(y[:-1])
    for draws in (None, 600):
        table = pml.backtest(LEVEL, y, start=len(y) - 2, refit_every=2, **QUICK | {"draws": draws})
        assert table["mean"].iloc[1] == pytest.approx(mean, abs=4 * np.sqrt(variance / 500))
    assert counts == [500, 1200]


def test_parameters_learn_from_new_rows_only_at_a_refit():
    def build(y):
        with pm.Model(coords={"day": range(len(y))}) as model:
            pm.GaussianRandomWalk("unused", init_dist=pm.Normal.dist(), dims="day")
            pm.Normal("y", pm.Normal("mu", 0, 1000), 0.01, observed=y, dims="day")
        return model

    table = pml.backtest(build, np.arange(9.0), start=5, refit_every=3, **QUICK)
    np.testing.assert_allclose(table["mean"], [2, 2, 2, 3.5], atol=0.005)


def test_a_folder_keeps_the_scores_until_their_data_change_or_they_are_damaged(tmp_path, monkeypatch):
    redrawn, redraw = [], updates.redraw_states
    monkeypatch.setattr(updates, "redraw_states", lambda *a, **k: (redrawn.append(1), redraw(*a, **k))[1])

    def run(y, **keywords):
        redrawn.clear()
        return pml.backtest(LEVEL, y, start=36, refit_every=2, **keywords, **QUICK), len(redrawn)

    table, count = run(Y, folder=tmp_path)
    assert count == 2 and list(pml.load_many(tmp_path)) == ["35", "37"]
    again, count = run(Y, folder=tmp_path)
    assert count == 0
    pd.testing.assert_frame_equal(again, table, check_exact=True)
    file = next((tmp_path / "scores").iterdir())
    file.write_text(file.read_text().replace('"mean": ', '"mean": 1'))
    again, count = run(Y, folder=tmp_path)
    assert count == 1
    pd.testing.assert_frame_equal(again, table, check_exact=True)
    revised, count = run(np.r_[Y[:-1], 99], folder=tmp_path)
    assert count == 1 and revised["observed"].iloc[-1] == 99


@pytest.mark.filterwarnings("ignore:1 of 2 series failed")
def test_a_failed_update_costs_its_origin_and_a_failed_fit_those_that_need_it():
    def build(y):
        if len(y) in (35, 37):
            raise ValueError("no model")
        return LEVEL(y)

    with pytest.warns(UserWarning, match="3 of 5 forecasts failed"):
        table = pml.backtest(build, Y, start=34, refit_every=3, **QUICK)
    assert table.index.tolist() == [(33, 1), (35, 1)] and sorted(table.attrs["errors"]) == [34, 36, 37, 38]


def test_ctrl_c_returns_the_origins_that_were_updated(monkeypatch):
    released, pull, redraw = threading.Event(), runner.Brake.pull, updates.redraw_states
    monkeypatch.setattr(runner.Brake, "pull", lambda brake: (pull(brake), released.set()))

    def interrupted(idata, model, **keywords):
        if len(model.coords["time"]) == 32:
            _thread.interrupt_main()
            released.wait(60)
        return redraw(idata, model, **keywords)

    monkeypatch.setattr(updates, "redraw_states", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        table = pml.backtest(LEVEL, Y, start=30, refit_every=20, **QUICK)
    assert table.index.tolist() == [(29, 1), (30, 1)] and not table.attrs["errors"]
