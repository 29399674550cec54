"""With a fix switched off, the audit notices where the chain went, and our draws are not returned."""

import re
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

import pymc_latent as pml
from pymc_latent.graph import algebra
from pymc_latent.graph import rules as operations
from pymc_latent.graph.errors import Disagreement
from pymc_latent.graph.expression import Expr
from pymc_latent.reading.audit import Audit
from pymc_latent.reading.model import read_model
from pymc_latent.reading.recognisers import RECOGNISERS
from pymc_latent.sampling.fit import Fit
from tests.support.checks import QUIET, assert_mean, assert_moments, fit, fit_with_pymc
from tests.support.hard_models import miskeyed_logit, threshold_model

DROPPED = "Our draws are dropped, and PyMC samples the model instead"


def overflow(monkeypatch):
    monkeypatch.delitem(RECOGNISERS, pm.Bernoulli.rv_type)  # so that the logit is translated from PyMC's density
    monkeypatch.setitem(operations._ELEMENTWISE, ps.Sub, Expr.__sub__)
    monkeypatch.setitem(operations._ELEMENTWISE, ps.Log1p, lambda x: (1 + x).log())
    monkeypatch.setitem(operations._ELEMENTWISE, ps.Log, Expr.log)
    # The self-check looks near the start, where it may see the fault or not. The audit must see it alone.
    monkeypatch.setattr("pymc_latent.steps.compiled.check", lambda block: None)
    return miskeyed_logit()


def leaking_nan(monkeypatch):
    push = algebra._push
    monkeypatch.setattr(algebra, "_push", lambda *arguments: push(*arguments[:-1], False))
    monkeypatch.setattr("pymc_latent.steps.compiled.check", lambda block: None)
    return threshold_model()


@pytest.fixture
def by_slice_sampling(monkeypatch):
    """PyMC's share of the work, by a step that needs no gradient and no compiler."""

    def by_pymc_alone(self, seed, *_):
        with self.model:
            return fit_with_pymc(
                self.model, pm.Slice(compile_kwargs={"mode": pml._compat.REWRITING_PYTHON}), 500, tune=50
            )

    monkeypatch.setattr(Fit, "by_pymc_alone", by_pymc_alone)


@pytest.mark.thorough
def test_pymc_takes_over_where_an_overflow_passed_for_zero_density(monkeypatch, by_slice_sampling):
    model, truth = overflow(monkeypatch)
    with pytest.warns(UserWarning, match=f"proposal for 'b' was rejected.* in 'y'.*{DROPPED}"):
        idata = fit(model, 500, tune=300, chains=1)
    assert_moments(idata.posterior["b"], *truth)


def test_pymc_takes_over_where_nan_leaked_from_a_branch(monkeypatch, by_slice_sampling):
    model, (mean, _) = leaking_nan(monkeypatch)
    with pytest.warns(UserWarning, match=f"proposal for 'c' was rejected.*{DROPPED}"):
        assert_mean(fit(model, 500, initvals={"c": 0.0}).posterior["c"], mean)


@pytest.mark.parametrize("fault", [overflow, leaking_nan])
@pytest.mark.parametrize("driver", ["compiled", "pymc", "processes", "chains in processes"])
def test_steps_given_by_hand_raise(fault, driver, monkeypatch):
    model, _ = fault(monkeypatch)
    options = {"step": pml.assign_steps(model), "initvals": {model.free_RVs[1].name: 0.0}, "tune": 100}
    if driver == "processes":
        options |= {"callback": lambda **_: None, "cores": 2, "mp_ctx": "fork"}
    if driver == "chains in processes":
        options |= {"step": pml.RandomScan([options["step"]]), "cores": 2, "mp_ctx": "fork"}
    with pytest.raises(SamplingError, match="was rejected because our arithmetic fails") as failure:
        (fit_with_pymc if driver == "pymc" else fit)(model, draws=200, **options)
    assert getattr(failure.value, "idata", None) is None


def test_each_series_of_a_batch_is_audited(monkeypatch, by_slice_sampling):
    model, _ = leaking_nan(monkeypatch)
    model.set_initval(model["c"], -1.0)
    with pytest.warns(UserWarning, match="gave warnings"):
        fits = pml.sample_many(lambda _: model, {"only": None}, draws=200, tune=100, random_seed=1, **QUIET)
    assert DROPPED in fits.warnings["only"][0]
    assert fits["only"].posterior["c"].min() > 3


def test_a_density_that_is_wrong_only_far_from_the_start_is_caught_at_the_draws(monkeypatch):
    monkeypatch.setitem(
        operations._ELEMENTWISE, ps.Sin, lambda x: operations.minimum(x, x.graph(9.0)).apply(operations.ops.SIN)
    )
    with pm.Model() as model:
        x = pm.Normal("x", 20, 1, initval=0)
        pm.Potential("wave", pt.sin(x))
        step = pml.CompiledMetropolis([x])
    with pytest.raises(SamplingError, match="Between two draws, the log-density of 'wave'"):
        fit(model, 200, step=step)


def test_mass_that_rounds_onto_a_bound_is_not_lost():
    with pm.Model() as model:
        p = pm.Beta("p", 0.03, 0.03)
        pm.Binomial("y", 5, p, observed=5)
        step = pml.CompiledMetropolis([p])
    with pytest.raises(SamplingError, match="it rounds onto a bound"):
        fit(model, 500, step=step)


def audit_after(model, draw):
    """An audit that has seen one draw, given as the values of the free variables in order."""
    structure = read_model(model)
    audit = Audit(structure, structure.variables)
    audit.draw(np.array(draw))
    return audit


BELOW_ONE = np.spacing(1.0)


@pytest.mark.parametrize(
    ("prior", "bound", "share"),
    [
        (lambda: pm.Gamma("x", 0.001, 1.0), 0.0, stats.gamma.cdf(1e-300, 0.001)),
        (lambda: pm.Gamma("x", 0.005, 1.0), 0.0, stats.gamma.cdf(1e-300, 0.005)),
        (lambda: pm.Beta("x", 5.0, 0.05), 1.0, stats.beta.cdf(BELOW_ONE, 0.05, 5)),
    ],
)
def test_the_audit_tells_how_much_of_a_posterior_rounds_onto_a_bound(prior, bound, share):
    with pm.Model() as model:
        prior()
    with pytest.raises(Disagreement, match="rounds onto a bound") as failure:
        audit_after(model, [0.9]).rejection(np.array([0.9]), np.array([bound]))
    assert float(re.search(r"([\d.]+)%", str(failure.value))[1]) / 100 == pytest.approx(share, rel=0.2)


def test_vague_gamma_hazards_without_events_are_kept():
    deaths = np.array([0, 1, 0, 2, 0, 0])
    with pm.Model() as model:
        hazard = pm.Gamma("hazard", 0.01, 0.01, shape=deaths.size)
        pm.Poisson("y", 30 * hazard, observed=deaths)
        step = pml.CompiledMetropolis([hazard])
    idata = fit(model, 10_000, step=step)
    assert idata.sample_stats["rejected_non_finite"].sum() > 0
    tiny = idata.posterior["hazard"][..., deaths == 0] < 1e-30
    assert_mean(tiny, stats.gamma.cdf(1e-30, 0.01, scale=1 / 30.01))


@pytest.mark.parametrize("proposal", [(1.0, 0.5), (0.5, 1e160)], ids=["at a bound", "overflowing"])
def test_a_proposal_is_not_measured_against_a_path_that_was_integrated_out(proposal):
    """A scale of 1e-4 can be accepted while the path in memory is still the one that was drawn for 0.5."""
    path = [0.3, -0.2, 0.6]
    with pm.Model() as model:
        rho, scale = pm.Uniform("rho", -1, 1), pm.LogNormal("scale", 0, 20)
        pm.AR("x", rho, sigma=scale, init_dist=pm.Normal.dist(), shape=3)
    stale, proposed = np.array([0.5, 1e-4, *path]), np.array([*proposal, *path])
    audit_after(model, [0.5, 0.5, *path]).rejection(stale, proposed)
    with pytest.raises(Disagreement, match="was rejected"):
        audit_after(model, [0.5, 0.5, *path]).rejection(stale, np.array([0.6, 0.4, *path]))


def test_a_deterministic_that_only_pymc_stabilises_is_computed_by_pymc(monkeypatch):
    monkeypatch.delitem(operations._ELEMENTWISE, ps.Log)
    with pm.Model() as model:
        x = pm.Normal("x", 900, 1)
        pm.Deterministic("f", pt.log(pt.exp(x)))
    with pytest.warns(UserWarning, match="'f' is .* for PyMC, and inf as we read it.*sampled again"):
        posterior = fit(model, 5, tune=0, chains=1, compile_kwargs={"mode": pml._compat.REWRITING_PYTHON}).posterior
    np.testing.assert_allclose(posterior["f"], posterior["x"])


def test_a_true_edge_of_the_support_is_counted_and_upheld():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("edge", pt.log(x > -0.1))
        step = pml.CompiledMetropolis([x])
    idata = fit(model, step=step)
    stats = idata.sample_stats
    assert 0.05 < (stats["rejected_non_finite"] > 0).mean() <= (stats["accepted"] < 1).mean() + 0.02
    assert idata.posterior["x"].min() > -0.1


def test_a_disagreement_in_a_model_with_regimes_is_raised_since_pymc_cannot_sample_them():
    with pm.Model() as model:
        s = pml.MarkovChain("s", np.array([[0.9, 0.1], [0.2, 0.8]]), shape=6)
        pm.Normal("y", pm.Normal("mu", [0, 3], 1)[s], 1, observed=[0.1, 0.3, 2.8, 3.1, 3.3, -0.2])
    planted = mock.patch.object(Audit, "draw", side_effect=Disagreement("The densities differ."))
    with planted, pytest.raises(Disagreement, match="No step of PyMC's suits the Markov chain 's'"):
        fit(model, 20, tune=20)
