"""A run that is given no lengths chooses them, so that ArviZ finds its draws converged."""

import _thread
import re
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import BlockedStep

import pymc_latent as pml
from benchmarks.default_fits import trend_inflation
from benchmarks.stopping import errors_of_runs
from pymc_latent._compat import to_groups
from pymc_latent.sampling import chains, fit, lengths
from pymc_latent.sampling.batch.fingerprint import fingerprint
from pymc_latent.sampling.batch.fit import Recipe

pytestmark = pytest.mark.filterwarnings("error::pymc_latent.ConvergenceWarning")
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def sample(model, step=None, **options):
    defaults = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pml.sample(model=model, step=step, **defaults | options)


def ridge(rho=0.98):
    """Single-site Gibbs has the lag-one correlation rho² here, whose autocorrelation time is 50 sweeps."""
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), [[1, rho], [rho, 1]])
        pm.Normal("quick")
        return model, pml.SingleSite([x])


def assert_converged(result, ess=400):
    posterior = to_groups(result)["posterior"]
    for values in posterior.data_vars.values():
        for entry in np.moveaxis(values.to_numpy().reshape(*values.shape[:2], -1), 2, 0).astype(float):
            assert az.ess(entry) >= ess and (len(entry) == 1 or az.rhat(entry) <= 1.01)


def lengths_of(result):
    posterior = result.posterior
    return posterior.sizes["draw"], posterior.attrs["tuning_steps"], posterior.attrs["thin"]


class Autoregressive(BlockedStep):
    """Moves a standard normal `x` by an AR(1) step. Its stats count its calls, and say whether it was tuning."""

    stats_dtypes_shapes = {"tuning": (bool, []), "calls": (int, []), "tuned": (int, [])}  # noqa: RUF012

    def __init__(self, vars, *, rho=0.9, at_call=lambda calls, x: x, **_):
        self.vars, self.rho, self.at_call = [pm.modelcontext(None).rvs_to_values[vars[0]]], rho, at_call
        self.rng = np.random.default_rng(0)
        self.reset_tuning()

    def reset_tuning(self):
        self.tune, self.calls, self.tuned = True, 0, 0

    def step(self, point):
        self.calls, self.tuned = self.calls + 1, self.tuned + self.tune
        x = self.at_call(self.calls, self.rho * point["x"] + (1 - self.rho**2) ** 0.5 * self.rng.normal())
        return point | {"x": np.array(x)}, [{"tuning": self.tune, "calls": self.calls, "tuned": self.tuned}]


def counted(**options):
    with pm.Model() as model:
        return model, Autoregressive([pm.Normal("x")], **options)


def assert_attributes_tell_the_truth(result):
    draws, tune, thin = lengths_of(result)
    assert (result.sample_stats["calls"] == tune + thin * np.arange(1, draws + 1)).all()


def test_a_fit_that_converges_at_once_has_the_draws_of_fixed_lengths():
    model = pml.models.local_level(pml.datasets.load("nile")["flow"])
    chosen, fixed = sample(model, tune=None), sample(model, draws=1000)
    assert lengths_of(chosen) == lengths_of(fixed) == (1000, 1000, 1)
    assert to_groups(chosen)["posterior"].equals(to_groups(fixed)["posterior"])


@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_slow_fit_converges_without_many_more_sweeps_than_it_needs(count):
    result = sample(*ridge(), chains=count)
    draws, tune, thin = lengths_of(result)
    assert_converged(result)
    assert draws == 1000 and 400 * 50 < count * (tune + draws * thin) < 50 * max(1500, 400 * count)


@pytest.mark.parametrize("make", [ridge, counted])
def test_one_seed_gives_one_result_whatever_the_cores_and_the_progress_bar(make, monkeypatch, capsys):
    monkeypatch.setattr(chains, "_SHOWN_SECONDS", 0)
    one, other = sample(*make()), sample(*make(), cores=2, progressbar=True)
    assert lengths_of(one) == lengths_of(other) and lengths_of(one)[2] > 1
    np.testing.assert_array_equal(one.posterior["x"], other.posterior["x"])
    assert re.search(r"ESS \d+ of 400", capsys.readouterr().out)


@pytest.mark.parametrize("cores", [1, 2])
def test_a_slow_chain_tunes_for_longer_and_keeps_its_first_tuning_draws(cores):
    result = sample(*counted(rho=0.99), cores=cores, discard_tuned_samples=False, target_ess=100, draws=200)
    assert_attributes_tell_the_truth(result)
    assert not result.sample_stats["tuning"].any() and (result.sample_stats["tuned"] > 1000).all()
    assert (result.warmup_sample_stats["calls"] == np.arange(1, 1001)).all()


@pytest.mark.parametrize("arrival", [700, 1100, 1500])
def test_the_way_to_the_posterior_is_not_stored(arrival):
    """Until it arrives, each chain mixes well in a false place, so that the tuning draws may look converged."""
    result = sample(*counted(rho=0.8, at_call=lambda calls, x: x + 10 * (calls < arrival)))
    assert_attributes_tell_the_truth(result)
    assert result.posterior["x"].max() < 5


@pytest.mark.parametrize(
    "given", [{}, {"draws": 700}, {"tune": 30}, {"thin": 2}, {"tune": 0, "thin": 1}, {"draws": 1500, "thin": 6}]
)
def test_with_a_target_the_given_lengths_stay_and_the_others_are_chosen(given):
    result = sample(*counted(rho=0.8), target_ess=700, **given)
    found = dict(zip(("draws", "tune", "thin"), lengths_of(result), strict=True))
    assert found | given == found and (found["draws"] == 1000 or given.keys() & {"draws", "thin"})
    assert_converged(result, 700)
    assert_attributes_tell_the_truth(result)


def test_a_target_beyond_a_thousand_draws_stores_more():
    result = sample(*ridge(0.9), target_ess=5000)
    assert_converged(result, 5000)
    assert lengths_of(result)[0] == 4000


def test_a_target_beside_three_lengths_is_only_checked():
    with pytest.warns(pml.ConvergenceWarning, match="under 3000 for 'x', 'quick'"):
        assert lengths_of(sample(*ridge(), draws=200, tune=10, thin=3, target_ess=3000)) == (200, 10, 3)


@pytest.mark.parametrize("options", [{"target_ess": x} for x in (0, -1, np.nan, np.inf, "400", True)])
def test_a_target_that_is_no_positive_number_is_refused(options):
    with pytest.raises(ValueError, match="`target_ess` must be"):
        sample(*ridge(), **options)


def test_a_target_that_the_given_draws_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="at least 500 draws a chain"):
        sample(*ridge(), draws=300, target_ess=1000)


@pytest.mark.parametrize("in_python", [False, True])
def test_a_slow_variable_that_is_not_stored_still_sets_the_length(in_python):
    model, step = counted(rho=0.8) if in_python else ridge(0.9)
    with model:
        pm.Normal("stored")
    result = sample(model, step if in_python else pml.SingleSite([model["x"]], model), var_names=["stored"])
    assert list(result.posterior.data_vars) == ["stored"] and lengths_of(result)[2] > 1


def test_thousands_of_entries_with_few_draws_do_not_run_on_by_chance():
    with pm.Model() as model:
        pm.Normal("x", shape=3000)
    assert lengths_of(sample(model, chains=1))[2] <= 2
    assert lengths_of(sample(model, draws=100, target_ess=30))[2] <= 2


def test_chains_in_separate_modes_stop_early_and_are_said_to_disagree():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("root", 0, 10) ** 2, 0.1, observed=400.0)
        pm.Normal("other")
    with pytest.warns(pml.ConvergenceWarning, match=r"above 1.01 for 'root', at .* the chains disagree"):
        result = sample(model, initvals=[{"root": 20.0}, {"root": -20.0}])
    draws, tune, thin = lengths_of(result)
    assert draws == 1000 and tune + draws * thin < 1e6


def test_a_chain_that_drifts_for_ever_stops_early_and_is_said_to_be_slow(monkeypatch):
    monkeypatch.setattr(lengths, "_FEW_OPERATIONS", 0)
    with pytest.warns(pml.ConvergenceWarning, match=r"for 'x'.* slow, and each is still drifting.* proper"):
        draws, tune, thin = lengths_of(sample(*ridge(1 - 1e-9)))
    assert tune + draws * thin < 2e5


def test_the_lengths_that_a_run_at_the_cap_asks_for_are_enough(monkeypatch):
    monkeypatch.setattr(lengths.StoppingRule, "_cap", lambda *_: 8000)
    with pytest.warns(pml.ConvergenceWarning, match="only slow") as caught:
        draws, tune, thin = lengths_of(sample(*ridge()))
    assert tune + draws * thin <= 8000
    tune, thin = map(int, re.search(r"`tune=(\d+), thin=(\d+)`", str(caught[0].message)).groups())
    assert_converged(sample(*ridge(), tune=tune, thin=thin))


@pytest.mark.parametrize("call", [700, 1001, 1700, 2003, 5000])
def test_ctrl_c_at_any_stage_returns_evenly_spaced_draws(call, ctrl_c):
    def interrupt(calls, x):
        if calls == call:
            _thread.interrupt_main()
        return x

    with pytest.warns(UserWarning, match="interrupted") as caught:
        result = sample(*counted(rho=0.98, at_call=interrupt))
    assert lengths_of(result)[0] > 100
    assert_attributes_tell_the_truth(result)
    assert ("still tuning" in str(caught[0].message)) == bool(result.sample_stats["tuning"].any())


@pytest.mark.parametrize(("module", "name"), [(chains, "assess"), (fit, "sampling_result")])
def test_ctrl_c_between_the_stages_or_after_them_returns_the_draws(module, name, monkeypatch):
    original, calls = getattr(module, name), []

    def interrupted(*arguments):
        calls.append(name)
        if len(calls) == (2 if name == "assess" else 1):
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(module, name, interrupted)
    with warnings.catch_warnings(action="ignore"):
        result = sample(*counted(rho=0.8))
    assert lengths_of(result)[0] == 1000
    assert_attributes_tell_the_truth(result)


def test_a_failure_in_tuning_offers_no_tuning_draws_as_the_posterior():
    with pytest.raises(ZeroDivisionError) as failure:
        sample(*counted(at_call=lambda calls, x: x + 0 / (calls - 700)))
    assert failure.value.idata is None


def test_a_model_that_is_left_to_pymcs_other_steps_chooses_its_length_too():
    with pm.Model() as model:
        pm.Normal("y", pm.DiscreteWeibull("j", 0.9, 1.5) + pm.DiscreteWeibull("k", 0.9, 1.5), 4, observed=7.0)
    result = sample(model, draws=100, tune=100, target_ess=100, **PYTHON)
    assert az.ess(result)["j"] >= 100
    assert lengths_of(result)[2] > 1


def test_a_callback_keeps_the_first_lengths_and_the_warning_says_so():
    with pytest.warns(pml.ConvergenceWarning, match="cannot continue them.*`thin="):
        assert lengths_of(sample(*ridge(), callback=lambda **_: None)) == (1000, 1000, 1)


@pytest.mark.filterwarnings("ignore:1 of 1 series gave warnings", "ignore:The fit before")
def test_a_batch_a_backtest_and_an_impact_take_the_default_and_a_target():
    y, options = np.random.default_rng(1).standard_t(3, 60), {"random_seed": 1, "progressbar": False, "chains": 2}
    fits = pml.sample_many(lambda _: trend_inflation(), {"a": y}, **options)  # tens of sweeps for an effective draw
    assert_converged(fits["a"])
    seed = int(fits["a"].posterior.attrs["random_seed"])
    alone = sample(trend_inflation(), random_seed=seed)
    assert lengths_of(fits["a"]) == lengths_of(alone) and lengths_of(alone)[2] > 1 and not fits.warnings
    assert lengths_of(pml.impact(y, start=50, target_ess=1500, **options))[0] == 1200
    table = pml.backtest(pml.models.ar, y, start=59, target_ess=1000, draws=100, tune=9, thin=1, **options)
    assert "under 1000" in table.attrs["warnings"][58][0]


@pytest.mark.filterwarnings("ignore:.*were fitted again")
def test_a_released_folder_with_default_lengths_resumes_and_other_changes_of_length_fit_again(tmp_path, monkeypatch):
    def refitted(**options):
        before = {file: file.stat().st_ino for file in tmp_path.glob("*.nc")}
        pml.sample_many(
            pml.models.ar, {"a": np.sin(np.arange(20.0) ** 2)}, folder=tmp_path, progressbar=False, **options
        )
        return before != {file: file.stat().st_ino for file in tmp_path.glob("*.nc")}

    released = {
        "draws": 1000,
        "tune": 1000,
        "chains": 2,
        "thin": 1,
        "var_names": None,
        "compute_convergence_checks": True,
    }
    with monkeypatch.context() as patch:
        patch.setattr(
            Recipe, "fingerprint", lambda _, model, seed, stored: fingerprint(model, released | {"seed": seed})
        )
        assert refitted(draws=1000)
    assert not refitted() and not refitted(draws=1000)
    assert refitted(target_ess=500) and refitted(draws=1000) and refitted() and not refitted()


def test_stopping_on_the_diagnostics_leaves_intervals_unbiased():
    """The share of the true posterior in each run's 90% interval, and the error of its mean, against fixed lengths."""
    errors = errors_of_runs("funnel", runs=40)
    for kind in ("chosen", "fixed"):
        for name, expected in (("mean", 0.0), ("mass in the 90% interval", 0.9)):
            values = errors[kind][name]
            assert abs(values.mean() - expected) < 3.5 * values.std(ddof=1) / len(values) ** 0.5 < 0.03
