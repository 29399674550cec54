"""NumPy's booleans, integers and floats serve wherever Python's do."""

import ast
import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.sampling.batch.fingerprint import fingerprint

Y = np.random.default_rng(0).normal(size=(140, 3))
NUMPY = {bool: np.bool_, int: np.int8, float: np.float32}


@pytest.mark.parametrize(
    ("factory", "y", "options"),
    [
        ("ar", Y[:, 0], {"order": 2, "stationary": True, "intercept": False, "sigma2": 0.5}),
        ("stochastic_volatility", Y[:, 0], {"leverage": True, "lags": 1, "intercept": True}),
        ("structural", Y[:, 0], {"slope": False, "seasonal": False, "ar": True, "cycle": 12}),
        ("markov_switching", Y[:, 0], {"regimes": 2, "intercept": True, "order_by": False}),
        ("var", Y, {"lags": 2, "intercept": False, "tightness": 0.25}),
        ("factor_volatility", Y, {"factors": 1, "intercept": False}),
    ],
)
def test_a_factory_builds_the_same_model(factory, y, options):
    build, converted = getattr(pml.models, factory), {key: NUMPY[type(x)](x) for key, x in options.items()}
    assert fingerprint(build(y, **converted), {}) == fingerprint(build(y, **options), {})


def test_sampling_gives_the_same_draws_and_attributes():
    def fit(convert):
        options = {"draws": 100, "tune": 100, "thin": 2, "chains": 2, "cores": 1, "random_seed": 3}
        options |= {"progressbar": False, "compute_convergence_checks": False}
        with pm.Model():
            level = pml.StatePath("level", G=1.0, W=pm.InverseGamma("w", 2, 1), P=1.0, a=0.0, steps=convert(127))
            pm.Normal("y", level, observed=Y[:128, 0].reshape(level.type.shape))
            step = pml.FFBS([level], moves=convert(1))
            return pml.sample(step=step, **{key: convert(x) for key, x in options.items()}).posterior

    ours, plain = fit(lambda x: NUMPY[type(x)](x)), fit(lambda x: x)
    assert ours["level"].equals(plain["level"])
    assert json.dumps([ours.attrs[key] for key in ("thin", "tuning_steps", "random_seed")]) == '[2, 100, "3"]'


def test_no_text_is_multiplied_by_a_flag():
    """That fails on a NumPy boolean, which any comparison with a NumPy number gives."""
    for file in Path(pml.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                for side in (node.left, node.right):
                    is_text = isinstance(side, ast.JoinedStr) or isinstance(getattr(side, "value", None), str)
                    assert not is_text, f"{file}:{node.lineno}"


def test_a_trial_in_which_neither_side_mixes_is_explained():
    x = np.random.default_rng(7).normal(size=(10, 12))
    with pm.Model():
        scales = pm.HalfCauchy("global", 1) * pm.HalfCauchy("local", 1, shape=12)
        pm.Bernoulli("y", logit_p=x @ pm.Normal("b", 0, scales), observed=x[:, 0] > 0)
        assert "in a pilot run" in pml.explain().to_string()
