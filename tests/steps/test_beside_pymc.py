"""Our steps run beside each of PyMC's, in either order, under either `sample`, in one process or several."""

import copy

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_latent as pml
from tests.support.checks import assert_moments, fit, fit_with_pymc

pytestmark = pytest.mark.filterwarnings("ignore:DEMetropolis should be used with more chains")

Y = np.array([0.9, 1.7, 0.4, 1.1])
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
WITH_ACCEPTED = [pm.Metropolis, pm.HamiltonianMC, pm.DEMetropolisZ, pm.DEMetropolis]
DISCRETE = [pm.BinaryMetropolis, pm.BinaryGibbsMetropolis, pm.CategoricalGibbsMetropolis]


@pytest.fixture(autouse=True)
def python_only():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def steps_beside(method):
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        x = pm.Bernoulli("x", 0.5) if method in DISCRETE else pm.Normal("x")
        # Under `pm.sample`, differential evolution takes only a whole model.
        theirs = method([a, b, x] if method in (pm.DEMetropolis, pm.DEMetropolisZ) else [x], **PYTHON)
        independent = pml.IndependenceMetropolis([b], proposal=stats.t(4))
        return model, [pml.CompiledMetropolis([a], moves=3), independent, theirs]


@pytest.mark.parametrize("method", [*WITH_ACCEPTED, pm.NUTS, pm.Slice, *DISCRETE])
def test_our_steps_run_beside_each_of_pymcs(method):
    model, steps = steps_beside(method)
    options = {"draws": 4, "tune": 2, "chains": 3 if method is pm.DEMetropolis else 2, "progressbar": True}
    for sample, order, cores in [(fit, 1, 1), (fit, -1, 2), (fit_with_pymc, 1, 2), (fit_with_pymc, -1, 1)]:
        accepted = sample(model, step=steps[::order], cores=cores, **options).sample_stats["accepted"]
        assert accepted.shape == (options["chains"], 4, 2 + (method in WITH_ACCEPTED))
        assert accepted.dtype == np.float64


@pytest.mark.parametrize("order", [1, -1])
def test_accepted_stays_a_share_beside_a_step_that_reports_a_bool(order):
    model, steps = steps_beside(pm.HamiltonianMC)
    accepted = fit_with_pymc(model, steps[::order], 20, tune=60).sample_stats["accepted"][..., ::order]
    assert np.isin([1 / 3, 2 / 3], accepted[..., 0]).any()
    assert np.isin(accepted[..., 1:], [0, 1]).all()


def population_model(method=pm.DEMetropolis):
    with pm.Model() as model:
        mu, x = pm.Normal("mu"), pm.Normal("x", [1.0, -2.0], [1.0, 3.0])
        pm.Normal("y", mu, observed=Y)
        return model, method([x], **PYTHON)


@pytest.mark.parametrize("method", [pm.DEMetropolis, pm.DEMetropolisZ])
def test_differential_evolution_moves_a_vector_beside_our_steps(method):
    """PyMC moves a whole population at once, which is not exact for a small one: four chains miss a variance by 10%."""
    model, step = population_model(method)
    posterior = fit(model, 600, tune=300, chains=8, cores=1, step=step).posterior
    assert_moments(posterior["x"], [1.0, -2.0], [1.0, 3.0])
    assert_moments(posterior["mu"], Y.sum() / 5, 5**-0.5)


def test_a_population_is_thinned():
    model, step = population_model()
    options = {"tune": 2, "chains": 3, "cores": 1, "step": step}
    whole, thinned = fit(model, 6, **options), fit(model, 2, thin=3, **options)
    np.testing.assert_array_equal(thinned.posterior["mu"], whole.posterior["mu"][:, 2::3])


def test_the_chains_of_a_population_do_not_share_the_stream_of_a_step_inside_a_scan():
    model, step = population_model()
    scan = pml.RandomScan([pml.ConjugateNormal([model["mu"]], model)])
    assert copy.copy(scan).steps[0] is not scan.steps[0]
    mu = fit(model, 5, tune=0, chains=3, cores=2, step=[scan, step]).posterior["mu"]
    assert np.unique(mu).size == mu.size
