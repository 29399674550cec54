"""Its moves cannot reach the posterior alone."""

import json

import numpy as np
import pymc as pm
import pytest

import pymc_latent as pml
from tests.support.checks import fit, fit_with_pymc


def interwoven():
    with pm.Model() as model:
        factor, loadings = pm.Normal("factor", shape=(20, 1)), pm.Normal("loadings", shape=(1, 12))
        pm.Normal("y", factor @ loadings, 1, observed=np.random.default_rng(1).normal(size=(20, 12)))
        return model, pml.Interweave([factor, loadings])


def test_given_alone_its_variables_get_their_own_steps():
    model, step = interwoven()
    posterior = fit(model, 50, step=step).posterior
    assert (posterior["factor"] * posterior["loadings"].to_numpy()[..., :1]).std("draw").min() > 0.01
    assert json.loads(posterior.attrs["steps"]) == dict.fromkeys(["factor", "loadings"], "ConjugateNormal")


def test_under_pymc_it_warns_only_if_it_is_alone(recwarn):
    model, step = interwoven()
    fit_with_pymc(model, pml.assign_steps(model, step), 100, tune=0)
    assert not [warning for warning in recwarn if "Interweave" in str(warning.message)]
    with pytest.warns(UserWarning, match="No step but Interweave has moved 'factor'"):
        fit_with_pymc(model, step, 100, tune=0)
