"""PyMC's own tools on the factories' models: predictive draws, log-likelihoods, copies and interventions."""

import json
import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import to_groups
from pymc_latent.distributions.matrix_normal import MatrixNormal
from tests.models.factory_cases import PANEL, WALK
from tests.models.option_cases import CALLS, gaps
from tests.support.checks import assert_gaussian, fit

pytestmark = [
    pytest.mark.filterwarnings(f"error::{category}")
    for category in ("DeprecationWarning", "FutureWarning", "PendingDeprecationWarning")
]


def uncompiled():
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def steps_in(posterior):
    return json.loads(posterior.attrs["steps"])


@pytest.mark.filterwarnings("ignore::UserWarning:arviz")  # so few draws have poor importance weights
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough(quick=["var named gaps", "var volatility"])
def test_each_tool_works_and_leaves_the_model_as_it_was(name):
    model = CALLS[name]()
    idata = fit(model, 30, tune=20)
    pm.sample_prior_predictive(2, model=model, random_seed=1, **uncompiled())
    drawn = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False, **uncompiled())
    assert all(np.isfinite(values).all() for values in drawn.posterior_predictive.values())

    pm.compute_log_likelihood(idata, model=model, progressbar=False, **uncompiled())
    observed = next(rv.name for rv in model.observed_RVs if "equation" not in rv.name)
    assert np.isfinite(to_groups(idata)["log_likelihood"][observed]).all()
    assert np.isfinite(az.loo(idata, var_name=observed, pointwise=True).pareto_k).any()

    again, copied = (fit(same, 30, tune=20).posterior for same in (model, model.copy()))
    assert steps_in(copied) == steps_in(again)
    assert not {"NUTS", "PyMC's choice"} & {*steps_in(copied).values()}
    for rv in model.free_RVs:
        np.testing.assert_array_equal(again[rv.name], idata.posterior[rv.name])

    if len(model.free_RVs) > 1:
        fixed = min(model.free_RVs, key=lambda rv: idata.posterior[rv.name].size).name
        intervened = pm.do(model, {fixed: idata.posterior[fixed].to_numpy()[0, -1]})
        steps = steps_in(fit(intervened, 5, tune=5).posterior)
        assert steps.keys() == steps_in(again).keys() - {fixed}
        assert not {"NUTS", "PyMC's choice"} & {*steps.values()}


def test_importing_the_package_warns_of_nothing():
    program = "import warnings, pymc; warnings.simplefilter('error'); import pymc_latent"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


B, U = 0.5 * np.eye(3) + 0.1, np.array([[1, -0.9, 0.4], [0, 1, 0.7], [0, 0, 1]])
H = np.array([0.0, -1.0, 0.5])
COVARIANCE = np.linalg.inv(U).T @ np.diag(np.exp(H)) @ np.linalg.inv(U)


def known_var(y, volatility):
    """All is fixed, and the volatilities are constant."""
    if not volatility:
        return pml.models.var(y, intercept=1.0, B=B, cov=COVARIANCE)
    model = pml.models.var(y, volatility=True, intercept=1.0, B=B, U=U, mu=0, phi=0.5, sigma=1)
    return pm.do(model, {"h": np.repeat(H[:, None], len(y) - 1, axis=1)})


def predictive(model, draws=1000):
    """Prior predictive draws of y, and posterior predictive ones at the same values of the free variables."""
    idata = pm.sample_prior_predictive(draws, model=model, random_seed=1, **uncompiled())
    groups = to_groups(idata)
    prior = groups["prior_predictive"] if "y" in groups["prior_predictive"] else groups["prior"]
    free = groups["prior"][[rv.name for rv in model.free_RVs] or ["intercept"]]
    again = pm.sample_posterior_predictive(
        free, model, var_names=["y"], random_seed=2, progressbar=False, **uncompiled()
    )
    return prior["y"].to_numpy(), again.posterior_predictive["y"].to_numpy()


@pytest.mark.parametrize("volatility", [False, True])
@pytest.mark.parametrize("y", [PANEL, gaps(PANEL)], ids=["whole", "gaps"])
def test_a_predictive_row_of_a_var_has_its_law_given_the_lags(y, volatility):
    rows = np.array([5, 9, 20])  # with gaps: one whole, one missing and one partly missing, each with observed lags
    for draws in predictive(known_var(y, volatility)):
        errors = draws[:, :, rows - 1] - 1.0 - y[rows - 1] @ B
        assert_gaussian(errors, 0, np.kron(np.eye(rows.size), COVARIANCE))


def test_a_predictive_value_of_an_autoregression_has_its_law_in_a_gap_too():
    rows = np.array([5, 9, 20])
    for draws in predictive(pml.models.ar(gaps(WALK), intercept=1.0, rho=0.5, sigma2=0.3)):
        assert_gaussian(draws[:, :, rows - 1], 1.0 + 0.5 * WALK[rows - 1], 0.3 * np.eye(rows.size))


def test_the_log_likelihood_of_a_row_with_volatility_sums_to_that_of_a_multivariate_normal():
    model = known_var(PANEL, volatility=True)
    entries = pm.logp(model["y"], PANEL[1:]).eval(mode="FAST_COMPILE")
    errors = PANEL[1:] - 1.0 - PANEL[:-1] @ B
    np.testing.assert_allclose(entries.sum(axis=1), stats.multivariate_normal(cov=COVARIANCE).logpdf(errors))
    np.testing.assert_allclose(entries[:, 0], stats.norm.logpdf(errors[:, 0]))


def test_the_matrix_normal_has_the_density_of_scipy():
    rows, mean = np.eye(4) + 0.3, PANEL[4:8]
    density = pm.logp(MatrixNormal.dist(mean, rowcov=rows, colcov=COVARIANCE), PANEL[:4]).eval(mode="FAST_COMPILE")
    assert density == pytest.approx(stats.matrix_normal(mean, rows, COVARIANCE).logpdf(PANEL[:4]))
