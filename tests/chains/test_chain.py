"""A chain can be continued, whichever steps it has, and behaves as under `pm.sample`."""

import _thread
import contextlib
import multiprocessing
import os
import sys
import threading
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import BlockedStep

import pymc_latent as pml
from pymc_latent._compat import starting_points, to_groups
from pymc_latent.chains.compiled import CompiledChain, CompiledSweep
from pymc_latent.chains.processes import python_chains
from pymc_latent.chains.python import PythonSweep
from pymc_latent.sampling.chains import Chains
from pymc_latent.sampling.planning.pilot import try_against
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.starts.jitter import initial_state
from tests.support.checks import fit

Y = np.array([0.9, 1.7, 0.4, 1.1])
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
NAMES = ["mu", "s2", "a", "b"]
TUNE, DRAWS, THIN = 25, 12, 3


def small_model():
    with pm.Model() as model:
        mu, s2 = pm.Normal("mu", pm.Data("centre", 0.0), 1), pm.InverseGamma("s2", 3, 2)
        pm.Normal("y", mu + pm.Normal("a") + pm.Logistic("b"), pt.sqrt(s2), observed=Y)
        pm.Normal("free", 0, 1)
    return model


class Users(BlockedStep):
    """Draws `free` from its prior. It keeps state where `sampling_state` cannot see it, and reads it in a closure."""

    stats_dtypes_shapes = {"tuning": (bool, []), "process": (int, []), "calls": (int, [])}  # noqa: RUF012

    def __init__(self, vars, *, fail=None, **_):
        self.model, self.vars, self.fail = pm.modelcontext(None), [pm.modelcontext(None).rvs_to_values[vars[0]]], fail
        self.tune, self.history, self.rng = True, [], np.random.default_rng(0)
        self.count = lambda: len(self.history)

    def reset_tuning(self):
        self.history.clear()

    def step(self, point):
        self.history.append(self.rng.normal())
        if self.fail and self.count() > 20:
            self.fail(self)
        stats = {"tuning": self.tune, "process": os.getpid(), "calls": self.count()}
        return point | {"free": np.array(self.history[-1])}, [stats]


class SetsData(Users):
    def step(self, point):
        pm.set_data({"centre": self.model["centre"].get_value() + 0.01}, model=self.model)
        return super().step(point)


def steps_for(model, kind):
    with model:
        mu, s2, a, b, free = model.free_RVs
        ours = [pml.ConjugateNormal([mu]), pml.CompiledMetropolis([s2])]
        if kind == "compiled":
            return [*ours, pml.CompiledNUTS([a, b, free])]
        if kind == "pymc":
            pymcs = pm.Metropolis([a], tune_interval=5, **PYTHON), pm.Slice([b], **PYTHON), pm.NUTS([free], **PYTHON)
            return [*ours, *pymcs]
        return [*ours, pml.RandomScan([pml.CompiledMetropolis([a]), pm.Slice([b], **PYTHON)]), kind([free])]


@contextlib.contextmanager
def two_chains(kind, cores):
    model, rngs = small_model(), np.random.default_rng(1).spawn(2)
    steps = steps_for(model, kind)
    if kind == "compiled":
        structure = binding_of(steps[0]).structure
        sweep = CompiledSweep(structure, steps, {name: structure.variable(name).leaves for name in NAMES})
        starts, maker = [initial_state(structure, None, rng) for rng in rngs], contextlib.nullcontext(CompiledChain)
    else:
        starts = starting_points(model, None, rngs)
        sweep = PythonSweep(model, steps, lambda point: {k: np.array(v) for k, v in point.items()}, starts[0])
        maker = python_chains(sweep, 2, cores, {})
    with maker as new:
        yield [new(sweep, x, rng, TUNE, sweep.one_draw.allocate(DRAWS)) for x, rng in zip(starts, rngs, strict=True)]


@pytest.mark.parametrize(("kind", "cores"), [("compiled", 1), ("pymc", 1), ("pymc", 2), (Users, 1), (SetsData, 1)])
def test_chains_that_take_turns_in_pieces_give_the_draws_of_running_at_once(kind, cores):
    with two_chains(kind, 1) as whole:
        for chain in whole:
            chain.skip(TUNE + 2)
            chain.advance(DRAWS, THIN)
    with two_chains(kind, cores) as pieces:
        for sweeps in (1, 0, TUNE - 3, 4):  # tuning ends within the last
            for chain in pieces:
                chain.skip(sweeps)
        for draws in (5, 0, 1, DRAWS - 6):
            for chain in reversed(pieces):
                chain.advance(draws, THIN)
    for one, other in zip(whole, pieces, strict=True):
        assert (other.sweeps, other.kept) == (TUNE + 2 + DRAWS * THIN, DRAWS)
        np.testing.assert_equal(other.draws.posterior, one.draws.posterior)
        assert np.unique(one.draws.posterior["mu"]).size == DRAWS
    assert not np.isin(whole[0].draws.posterior["mu"], whole[1].draws.posterior["mu"]).any()


@pytest.mark.parametrize(("kind", "cores"), [("compiled", 1), (Users, 2)])
def test_a_full_chain_goes_on_only_once_it_is_rewound(kind, cores):
    with two_chains(kind, cores) as (chain, _), two_chains(kind, 1) as (twin, _):
        chain.advance(DRAWS)
        with pytest.raises(IndexError, match="room for 0 more"):
            chain.advance(1)
        chain.rewind()
        chain.advance(DRAWS)
        twin.skip(DRAWS)
        twin.advance(DRAWS)
    np.testing.assert_equal(chain.draws.posterior, twin.draws.posterior)


@pytest.mark.parametrize("options", [{"cores": 1}, {"cores": 2}, {"cores": 2, "mp_ctx": "spawn"}])
def test_every_chain_tunes_for_the_stated_sweeps_and_uses_the_cores(options):
    with small_model() as model:
        step = Users([model["free"]])
    result = fit(model, 4, tune=6, thin=2, step=step, discard_tuned_samples=False, **options)
    assert result.warmup_sample_stats["tuning"].all() and not result.sample_stats["tuning"].any()
    assert result.warmup_sample_stats["calls"].to_numpy().tolist() == [[1, 2, 3, 4, 5, 6]] * 2
    assert result.sample_stats["calls"].to_numpy().tolist() == [[8, 10, 12, 14]] * 2
    assert len(set(result.sample_stats["process"].to_numpy().flat) - {os.getpid()}) == 2 * (options["cores"] - 1)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("keep_warning_stat", [False, True])
def test_a_mixed_sweep_gives_what_pm_sample_gives(keep_warning_stat):
    model = small_model()
    options = {"tune": 8, "chains": 1, "discard_tuned_samples": False, "keep_warning_stat": keep_warning_stat}
    options["idata_kwargs"] = {"include_transformed": True}
    ours = to_groups(fit(model, 5, step=steps_for(model, "pymc"), **options))
    theirs = to_groups(fit(model, 5, step=steps_for(model, "pymc"), callback=lambda **_: None, **options))
    assert ours.keys() == theirs.keys()
    for name, group in theirs.items():
        assert {k: (v.sizes, v.dtype) for k, v in ours[name].items()} == {
            k: (v.sizes, v.dtype) for k, v in group.items()
        }
        for key in (key for key in group if "time" not in key and "perf" not in key and key != "warning"):
            np.testing.assert_array_equal(ours[name][key], group[key], err_msg=key)


def test_a_callback_does_not_change_the_draws_where_pymc_assigns_a_compound_step():
    with pm.Model() as model:
        j, k = (pm.DiscreteWeibull(name, 0.9, 1.5) for name in "jk")
        pm.Normal("y", j + k + pm.Normal("mu"), 1, observed=Y + 7)
    ours = fit(model, 30, tune=0, cores=1, **PYTHON)
    theirs = fit(model, 30, tune=0, cores=1, callback=lambda **_: None, **PYTHON)
    assert "CompoundStep" in ours.posterior.attrs["steps"]
    for name in ("j", "k", "mu"):
        np.testing.assert_array_equal(ours.posterior[name], theirs.posterior[name])


def test_a_step_is_seeded_where_pymc_has_only_set_rng(monkeypatch):
    """PyMC 6.0 seeds its steps as PyMC 5 does."""

    def draws():
        with small_model() as model:
            return fit(model, 5, tune=0, cores=1, step=Users([model["free"]])).posterior["free"]

    expected = draws()
    monkeypatch.delattr(BlockedStep, "setup_chain", raising=False)
    monkeypatch.setattr(BlockedStep, "set_rng", lambda step, rng: setattr(step, "rng", rng), raising=False)
    np.testing.assert_array_equal(draws(), expected)


def test_steps_that_cannot_be_pickled_run_in_this_process():
    with small_model() as model:
        step = Users([model["free"]])
    step.lock = threading.Lock()
    assert (fit(model, 4, tune=0, cores=2, step=step, mp_ctx="spawn").sample_stats["process"] == os.getpid()).all()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_an_error_whose_class_is_defined_in_a_script_can_be_caught(monkeypatch):
    WornOut = type("WornOut", (Exception,), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "WornOut", WornOut, raising=False)

    def fail(_):
        raise WornOut

    with small_model() as model, pytest.raises(WornOut):
        fit(model, 100, tune=5, cores=2, mp_ctx="fork", step=Users([model["free"]], fail=fail))


def test_an_early_end_keeps_draws_after_tuning_rather_than_more_tuning_draws():
    def fail_in_the_second_chain(step):
        step.chains = getattr(step, "chains", 0) + (step.count() == 21)
        if step.chains == 2:
            raise ZeroDivisionError

    with small_model() as model, pytest.raises(ZeroDivisionError) as failure:
        step = Users([model["free"]], fail=fail_in_the_second_chain)
        fit(model, 5, tune=25, cores=1, step=step, discard_tuned_samples=False)
    assert failure.value.idata.sample_stats["calls"].to_numpy().tolist() == [[26, 27, 28, 29, 30]]


class Unpicklable(Exception):
    def __init__(self, *, lock):
        super().__init__("worn out")
        self.lock = lock


def divide(_):
    return 1 / 0


def raise_unpicklable(_):
    raise Unpicklable(lock=threading.Lock())


@pytest.mark.parametrize(
    ("fail", "cores", "error", "message"),
    [
        (divide, 1, ZeroDivisionError, "by zero"),
        (divide, 2, ZeroDivisionError, "by zero"),
        (raise_unpicklable, 2, pm.exceptions.SamplingError, "Unpicklable: worn out"),
    ],
)
def test_an_error_in_a_users_step_keeps_the_draws_so_far(fail, cores, error, message):
    with small_model() as model, pytest.raises(error, match=message) as failure:
        fit(model, 100, tune=5, cores=cores, step=Users([model["free"]], fail=fail))
    calls = failure.value.idata.sample_stats["calls"].to_numpy()
    assert calls.size >= 15 and (calls == np.arange(6, 6 + calls.shape[1])).all()
    assert not multiprocessing.active_children()


def test_a_process_that_dies_is_reported():
    with small_model() as model, pytest.raises(pm.exceptions.SamplingError, match="process died"):
        fit(model, 100, tune=5, cores=2, step=Users([model["free"]], fail=lambda _: os._exit(1)))


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_the_draws_so_far_beside_a_python_step(cores, monkeypatch, ctrl_c):
    original = Chains.run

    def interrupt_once_drawing(chains):
        while chains[0].kept < 5:
            time.sleep(0.01)
        _thread.interrupt_main()

    def run(self, *arguments):
        threading.Thread(target=interrupt_once_drawing, args=[self.chains], daemon=True).start()
        return original(self, *arguments)

    monkeypatch.setattr(Chains, "run", run)
    with small_model() as model, pytest.warns(UserWarning, match="interrupted"):
        calls = fit(model, 10**6, tune=0, cores=cores, step=Users([model["free"]])).sample_stats["calls"].to_numpy()
    assert 0 < calls.shape[1] < 10**6 and (calls == np.arange(1, 1 + calls.shape[1])).all()
    assert not multiprocessing.active_children()


def test_a_pilot_run_compares_sweeps_with_python_steps_and_leaves_those_as_they_were():
    with pm.Model():  # only the sum of a and b is known, so drawing them in turn cannot mix
        a, b, c, free = (pm.Normal(name) for name in ("a", "b", "c", "free"))
        pm.Normal("y", a + b, 0.003, observed=1.0)
        given = [pm.Metropolis([c], tune_interval=5, **PYTHON), Users([free])]
        blocks, joint = [*given, pml.ConjugateNormal([a]), pml.ConjugateNormal([b])], [*given, pml.CompiledNUTS([a, b])]

    def held():
        metropolis, users = given
        streams = [step.rng.bit_generator.state for step in given]
        return metropolis.scaling.tolist(), metropolis.tune, users.tune, list(users.history), streams

    before, structure = held(), binding_of(joint[-1]).structure
    verdict = try_against(structure, blocks, lambda: joint)
    assert verdict.steps is joint and verdict.words.startswith("chosen in a pilot run")
    assert held() == before
    assert try_against(structure, blocks, lambda: joint).words == verdict.words
    assert try_against(structure, joint, lambda: blocks).steps is None
    given[1].fail = divide
    assert try_against(structure, blocks, lambda: joint) is None
    assert held() == before
