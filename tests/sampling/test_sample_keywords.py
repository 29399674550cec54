"""Each keyword of `pm.sample` has its meaning in `pml.sample`, or no effect where no step needs it, or is refused."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import PYMC6, to_groups
from tests.support.checks import fit, fit_with_pymc

pytestmark = pytest.mark.filterwarnings("ignore:.*return_inferencedata=False.* is deprecated")

Y = np.array([0.9, 1.7, 0.4, 1.1])
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
SHORT = {"draws": 6, "tune": 4, "cores": 1}


def conjugate():
    with pm.Model(coords={"row": list("abcd")}) as model:
        mu, s2 = pm.Normal("mu", 0, 1), pm.InverseGamma("s2", np.float64(3), np.float64(2), initval=1.5)
        pm.Deterministic("pair", pt.stack([mu, s2]))
        pm.Normal("y", mu, pt.sqrt(s2), observed=Y, dims="row")
    return model


def for_nuts(beside_ours):
    with pm.Model() as model:
        pm.Potential("tie", -(pm.Logistic("x", shape=70).mean() ** 2))
        if beside_ours:
            pm.Normal("y", pm.GaussianRandomWalk("mu", init_dist=pm.Normal.dist(), shape=len(Y)), observed=Y)
    return model


def short(model, **options):
    return fit(model, **(SHORT | options))


@pytest.fixture
def handed_over(monkeypatch):
    """The keywords of each call of `pm.sample`."""
    calls, original = [], pm.sample

    def spy(draws, **keywords):
        calls.append(keywords)
        return original(draws, **keywords)

    spy.__signature__ = inspect.signature(original)
    monkeypatch.setattr(pm, "sample", spy)
    return calls


def test_every_keyword_is_taken_at_pymcs_default(handed_over):
    parameters = inspect.signature(pm.sample).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    result = pml.sample(**defaults | {"model": conjugate(), "tune": None, "random_seed": 1})
    assert result.posterior.attrs["tuning_steps"] == 1000
    assert not handed_over


@pytest.mark.parametrize(
    "options",
    [
        {"target_accept": 0.95, "max_treedepth": 12, "init": "adapt_diag", "n_init": 10, "jitter_max_retries": 1},
        {"nuts": {"target_accept": 0.95}, "metropolis": {"scaling": 2.0}, "keep_warning_stat": True},
        {"nuts_sampler": "nutpie", "nuts": {"maxdepth": 5}},
        {"mp_ctx": "spawn", "blas_cores": 1, "progressbar": "combined+stats", **PYTHON},
    ],
)
def test_what_no_step_needs_changes_nothing(options, handed_over):
    assert short(conjugate(), **options).posterior.equals(short(conjugate()).posterior)
    assert not handed_over


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_acept": 0.9}, "no `target_acept`.*Did you mean `target_accept`"),
        ({"nuts": {"max_depth": 3}}, "`nuts` takes no `max_depth`.*`max_treedepth`"),
        ({"nuts": 0.9}, "`nuts` must be a dict"),
        ({"nuts": {"target_accept": 0.9}, "target_accept": 0.8}, "`target_accept` is given twice"),
        ({"nuts_sampler": "stan"}, "`nuts_sampler`"),
        ({"nuts_sampler": "nutpie", "callback": print}, "`callback`.*`nuts_sampler='nutpie'`"),
        ({"idata_kwargs": {"loglikelihood": True}}, "`idata_kwargs` takes no `loglikelihood`"),
        ({"idata_kwargs": {"log_likelihood": ["mu"]}}, "`log_likelihood`.*'mu'"),
        ({"idata_kwargs": {"log_prior": True}, "var_names": ["mu"]}, "`log_prior`.*'s2'.*`var_names`"),
        ({"progressbar": "both"}, "`progressbar`"),
        ({"callback": 1}, "`callback`"),
        ({"trace": ["mu"]}, "`trace`.*`var_names`"),
        ({"backend": "abacus"}, "`backend"),
        ({"random_seed": -1}, "`random_seed`"),
        ({"random_seed": 1.5}, "`random_seed`"),
        ({"cores": "all", "chains": None}, "`cores`"),
    ],
)
def test_a_refusal_names_the_argument(options, message):
    with pytest.raises(ValueError, match=message):
        short(conjugate(), **options)


@pytest.mark.parametrize("seed", [lambda k: [k, 7], np.random.default_rng, np.random.RandomState, np.random.PCG64])
def test_each_kind_of_seed_decides_the_draws(seed):
    first, again, other = (short(conjugate(), random_seed=seed(k)).posterior["mu"] for k in (1, 1, 2))
    assert first.equals(again)
    assert not np.isin(first, other).any()


def test_a_deprecated_keyword_keeps_its_meaning():
    old = {"nuts_sampler_kwargs": {"depth": 3}} if PYMC6 else {"start": {"s2": -1.0}}
    error, message = (ValueError, "`nuts` takes no") if PYMC6 else (pm.exceptions.SamplingError, "initial point")
    with pytest.warns(FutureWarning, match="deprecated"), pytest.raises(error, match=message):
        short(conjugate(), **old)


def test_quiet_prints_and_warns_of_nothing(capsys, recwarn):
    short(conjugate(), quiet=True, progressbar=True, compute_convergence_checks=True)
    assert capsys.readouterr() == ("", "")
    assert not [warning for warning in recwarn if warning.category is pml.ConvergenceWarning]


def test_the_warmup_is_the_start_of_the_same_chain(handed_over):
    whole = short(conjugate(), tune=0, draws=10).posterior["mu"]
    result = short(conjugate(), draws=2, thin=3, discard_tuned_samples=False)
    np.testing.assert_array_equal(result.warmup_posterior["mu"], whole[:, :4])
    np.testing.assert_array_equal(result.posterior["mu"], whole[:, [6, 9]])
    alone = short(conjugate(), draws=0, discard_tuned_samples=False, compute_convergence_checks=True)
    np.testing.assert_array_equal(alone.warmup_posterior["mu"], whole[:, :4])
    assert not handed_over


def test_idata_kwargs_give_pymcs_groups_and_labels(handed_over):
    model = conjugate()
    labels = {"coords": {"part": ["mean", "variance"]}, "dims": {"pair": ["part"]}, "include_transformed": True}
    options = {"discard_tuned_samples": False, "idata_kwargs": labels, "chains": 2}
    ours = short(model, **options)
    assert not handed_over
    theirs = to_groups(fit_with_pymc(model, pml.assign_steps(model), **SHORT, **options))
    assert to_groups(ours).keys() == theirs.keys()
    for name, group in to_groups(ours).items():
        assert {k: v.sizes for k, v in group.items()} == {k: v.sizes for k, v in theirs[name].items()}
        assert group.reset_coords(drop=True).coords.to_dataset().equals(theirs[name].coords.to_dataset())
    np.testing.assert_allclose(ours.posterior["s2_log__"], np.log(ours.posterior["s2"]))


@pytest.mark.parametrize("route", [{}, {"callback": lambda trace, draw: None}])
def test_log_densities_are_those_of_the_kept_draws(route, handed_over):
    result = short(conjugate(), thin=2, idata_kwargs={"log_likelihood": True, "log_prior": ["s2"]}, **route, **PYTHON)
    mu, s2 = (result.posterior[name].to_numpy()[..., None] for name in ("mu", "s2"))
    np.testing.assert_allclose(result.log_likelihood["y"], stats.norm.logpdf(Y, mu, s2**0.5))
    np.testing.assert_allclose(result.log_prior["s2"], stats.invgamma.logpdf(s2[..., 0], 3, scale=2))
    assert list(result.log_likelihood["row"]) == list("abcd")
    assert list(result.log_prior.data_vars) == ["s2"]
    assert len(handed_over) == len(route)


def test_a_callback_sees_each_draw_and_can_stop_the_chain():
    seen = []

    def callback(trace, draw):
        seen.append(float(draw.point["mu"]))
        if len(trace) == 7:
            raise KeyboardInterrupt

    np.testing.assert_array_equal(short(conjugate(), chains=1, callback=callback).posterior["mu"], [seen[4:]])
    assert len(seen) == 7


def test_a_multitrace_and_a_backend_hold_the_same_draws():
    model = conjugate()
    trace = short(model, chains=1, return_inferencedata=False, compute_convergence_checks=True)
    assert isinstance(trace, pm.backends.base.MultiTrace)
    backend = pm.backends.NDArray(model=model)
    np.testing.assert_array_equal(short(model, chains=1, trace=backend).posterior["mu"], [trace["mu"]])


@pytest.mark.parametrize("beside_ours", [False, True])
def test_keywords_of_nuts_reach_it(beside_ours, monkeypatch):
    targets, original, nuts = [], pm.NUTS.astep, {"max_treedepth": 1, "early_max_treedepth": 1}
    monkeypatch.setattr(pm.NUTS, "astep", lambda self, q: targets.append(self.target_accept) or original(self, q))
    result = short(for_nuts(beside_ours), chains=1, target_accept=0.93, nuts=nuts, slice={"w": 2.0}, **PYTHON)
    assert set(targets) == {0.93}
    assert result.sample_stats["tree_depth"].max() == 1
    assert "target_accept" not in nuts


def test_another_sampler_gets_a_whole_model(monkeypatch):
    calls, ready = [], short(conjugate())
    monkeypatch.setattr(pm.sampling.mcmc, "_sample_external_nuts", lambda **keywords: calls.append(keywords) or ready)
    result = short(for_nuts(False), draws=2, thin=3, nuts_sampler="nutpie", target_accept=0.93)
    (call,) = calls
    assert (call["sampler"], call["draws"], call["initvals"]) == ("nutpie", 6, None)
    assert call.get("nuts_kwargs", call)["target_accept"] == 0.93
    np.testing.assert_array_equal(result.posterior["mu"], ready.posterior["mu"][:, 2::3])


def test_what_cannot_reach_its_step_is_refused():
    with pytest.raises(ValueError, match="`nuts_sampler='nutpie'` takes only a whole model"):
        short(for_nuts(True), nuts_sampler="nutpie")
    with pytest.raises(ValueError, match="`thin` rules out"):
        short(for_nuts(False), thin=2, return_inferencedata=False, nuts_sampler="pymc")
    with conjugate() as model, pytest.raises(ValueError, match="Give `w` to its constructor"):
        short(model, step=pm.Slice([model["mu"]], **PYTHON), slice={"w": 2.0})
