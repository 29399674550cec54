"""Ctrl-C ends a batch whatever it is doing. Where it does not, these fits run for hours."""

import _thread
import threading

import numpy as np
import pymc as pm
import pytest
from test_sample_many import DATA, QUIET, mean_model

import pymc_latent as pml
from pymc_latent.chains import python
from pymc_latent.sampling.batch import runner

pytestmark = pytest.mark.usefixtures("ctrl_c")


def needs_pymc(y):
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteWeibull("k", 0.9, 1.5) + pm.Normal("mu"), 1, observed=y)
    return model


@pytest.mark.parametrize(("cores", "lengths"), [(1, {"tune": 0, "thin": 10**8}), (2, {"tune": 10**6})])
def test_a_fit_with_pymc_steps_stops_at_its_next_sweep(monkeypatch, cores, lengths):
    checkpoint, sweeps, stopped = python.checkpoint, [], threading.Event()

    def watched():
        sweeps.append(None)
        if len(sweeps) == 5:
            _thread.interrupt_main()
        try:
            checkpoint()
        except InterruptedError:
            stopped.set()
            raise

    monkeypatch.setattr(python, "checkpoint", watched)
    with pytest.warns(UserWarning, match="interrupted: these are 0 of 4"):
        fits = pml.sample_many(needs_pymc, DATA, cores=cores, **QUIET | lengths)
    assert stopped.wait(60) and not fits.errors


def test_a_build_that_hangs_does_not_hold_back_the_finished_fits(monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "_GRACE_SECONDS", 0.2)
    returned, gave_up = threading.Event(), []

    def build(y):
        if y is DATA["b"]:
            _thread.interrupt_main()
            gave_up.append(not returned.wait(60))
        return mean_model(y)

    with pytest.warns(UserWarning, match="interrupted: these are 1 of 4"):
        pml.sample_many(build, DATA, folder=tmp_path, cores=1, **QUIET)
    returned.set()
    assert list(pml.load_many(tmp_path)) == ["a"] and not any(gave_up)


def test_a_backtest_returns_the_scores_of_the_finished_origins(monkeypatch):
    released, pull = threading.Event(), runner.Brake.pull
    monkeypatch.setattr(runner.Brake, "pull", lambda brake: (pull(brake), released.set()))

    def build(y):
        if len(y) == 22:
            _thread.interrupt_main()
            released.wait(60)
        return pml.models.ar(y)

    with pytest.warns(UserWarning, match="interrupted"):
        table = pml.backtest(
            build, np.random.default_rng(0).normal(size=99), start=20, cores=1, **QUIET | {"draws": 2500}
        )
    assert table.index.get_level_values("origin").tolist() == [19, 20]
