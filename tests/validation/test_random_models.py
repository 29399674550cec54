"""Random small models of conjugate and nearly conjugate parts: a step declines, or its conditional is right.

The steps' own self-checks are switched off, so this tests the recognition alone, against PyMC's `logp`.
"""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile import Mode

import pymc_latent as pml
from pymc_latent.graph.evaluate import State
from pymc_latent.steps.compiled import Refusal, binding_of

X = np.array([0.5, -1.0, 2.0, 0.3])
Y = np.array([0.2, 0.0, 1.4, 0.9])
COEFFICIENTS = [
    lambda s: pm.Normal("b", 0.3, 2),
    lambda s: pm.Normal("b", 0, pt.sqrt(s)),
    lambda s: pm.Normal("b", s, 1),
    lambda s: pm.StudentT("b", nu=4, mu=0, sigma=1),
    lambda s: pm.TruncatedNormal("b", 0, pt.sqrt(s), lower=-1),
    lambda s: pm.Logistic("b", 0, 1),
    lambda s: pm.Flat("b"),
]
SCALES = [lambda: pm.InverseGamma("s", 3, 2), lambda: pm.Gamma("s", 3, 2), lambda: pm.HalfNormal("s", 1)]
PATHS = [
    lambda b, s: pm.GaussianRandomWalk("x", b, 0.5, init_dist=pm.Normal.dist(), shape=4),
    lambda b, s: pm.AR("x", pt.stack([b]), sigma=pt.sqrt(s), init_dist=pm.Normal.dist(), shape=4),
    lambda b, s: pm.AR("x", [0.5, -0.2], tau=s, init_dist=pm.Normal.dist(b), shape=4),
    lambda b, s: pml.StatePath("x", 0.6, s, c=b, init="stationary", shape=4),
]
MEANS = [
    lambda b, x, s: b * X + x,
    lambda b, x, s: (b - x[::-1]) / 3,
    lambda b, x, s: b * x,
    lambda b, x, s: b * b + x,
    lambda b, x, s: b + s * x,
    lambda b, x, s: pt.where(X > 0, b, x),
    lambda b, x, s: pt.where(b > -50, x, b),
    lambda b, x, s: pt.cumsum(x) + abs(b),
    lambda b, x, s: b * X,
]
SPREADS = [
    lambda b, x, s: pt.sqrt(s),
    lambda b, x, s: (s * (1 + X**2)) ** -0.5,
    lambda b, x, s: s,
    lambda b, x, s: pt.sqrt(s + 1),
    lambda b, x, s: pt.sqrt(s) * pt.exp(x / 2),
    lambda b, x, s: pt.exp(b + x),
    lambda b, x, s: 1 + pt.exp(x),
]
OBSERVATIONS = [
    lambda mean, sd, b, s: pm.Normal("y", mean, sd, observed=Y),
    lambda mean, sd, b, s: pm.StudentT("y", nu=5, mu=mean, sigma=sd, observed=Y),
    lambda mean, sd, b, s: pm.StudentT("y", nu=s, mu=mean, sigma=sd, observed=Y),
    lambda mean, sd, b, s: pm.Censored("y", pm.Normal.dist(mean, sd), 0, None, observed=Y),
    lambda mean, sd, b, s: pm.TruncatedNormal("y", mean, sd, lower=-1, observed=Y),
    lambda mean, sd, b, s: (pm.Normal("y", mean, sd, observed=Y), pm.Potential("p", -pt.log(s) - b**2)),
]
STEPS = [
    (pml.ConjugateNormal, "b"),
    (pml.ConjugateNormal, "bx"),
    (pml.ConjugateVariance, "s"),
    (pml.FFBS, "x"),
    (pml.FFBS, "xbs"),
    (pml.SingleSite, "x"),
]


def assert_claims(block, logp, rng):
    for trial in range(len(block.checked_subsets())):
        state, gaps = State(block.structure.graph), []
        for _ in range(3):
            block.perturb(state, trial, rng, 0.5)
            point = {v.name: state[v.leaves] for v in block.structure.variables}
            gaps.append(logp(point) - block.log_conditional(state, trial) - state.evaluate(block.excess).sum())
        assert np.ptp(gaps) < 1e-5


def test_a_step_declines_or_claims_the_right_conditional(thorough):
    outcomes = {entry: set() for entry in STEPS}

    @settings(max_examples=400 if thorough else 15, derandomize=True, deadline=None, database=None)
    @given(st.tuples(*map(st.sampled_from, (SCALES, COEFFICIENTS, PATHS, MEANS, SPREADS, OBSERVATIONS))))
    def check(parts):
        scale, coefficient, path, mean, spread, observe = parts
        with pm.Model() as model:
            s = scale()
            b = coefficient(s)
            x = path(b, s)
            observe(mean(b, x, s), spread(b, x, s), b, s)
        plain = pm.model.transform.conditioning.remove_value_transforms(model)
        logp, alive = plain.compile_logp(mode=Mode(linker="py", optimizer=None)), []
        for step, names in STEPS:
            try:
                alive.append(step([model[name] for name in names], model))
            except Refusal:
                outcomes[step, names].add("declined")
                continue
            outcomes[step, names].add("claimed")
            for block in binding_of(alive[-1]).blocks:
                assert_claims(block, logp, np.random.default_rng(1))

    with mock.patch("pymc_latent.steps.compiled.check"):
        check()
    assert all("claimed" in seen for seen in outcomes.values())
    assert sum("declined" in seen for seen in outcomes.values()) >= 5
