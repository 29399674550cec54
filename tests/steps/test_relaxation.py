"""Overrelaxed draws keep their laws, and only draws that latent values hold back get them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_latent as pml
from cases.references import CASES
from pymc_latent.kernels.draws.elementwise import DrawGamma
from pymc_latent.kernels.runtime.random import new_stream
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.relaxation import log_variance_relaxation, relaxation
from tests.support.checks import blocks_of, fit

COUNT, RATE = 50_000, 3.0


def relaxed(values, shape, inverse):
    memory, nodes = np.r_[shape, RATE, values], np.zeros(COUNT, np.uint32)
    frame = DrawGamma(leaves=2 + np.arange(COUNT), shape=nodes, rate=nodes + 1, inverse=inverse, relaxation=0.8)
    frame(memory=memory, rng=new_stream(np.random.default_rng(2)))
    return memory[2:]


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("shape", [10, 400, 1e7])
def test_a_gamma_keeps_its_law_and_crosses_its_median(shape, inverse):
    law = stats.invgamma(shape, scale=RATE) if inverse else stats.gamma(shape, scale=1 / RATE)
    before = law.rvs(COUNT, np.random.default_rng(1))
    after = relaxed(before, shape, inverse)
    assert stats.kstest(after, law.cdf).pvalue > 1e-3
    assert stats.spearmanr(before, after).statistic < -0.7


@pytest.mark.parametrize("start", [1e-300, 1e30])
def test_a_gamma_forgets_a_start_that_is_far_out(start):
    assert stats.kstest(relaxed(np.full(COUNT, start), 50, False), stats.gamma(50, scale=1 / RATE).cdf).pvalue > 1e-3


def test_a_tobit_needs_about_two_sweeps_for_an_effective_draw():
    posterior = fit(CASES["tobit_mroz"](), 4000).posterior
    for values in (posterior, (posterior - posterior.mean(["chain", "draw"])) ** 2):
        assert min(ess.min() for ess in az.ess(values).values()) > 0.2 * 8000
    assert az.ess(posterior)["sigma2"] > 0.4 * 8000  # plain draws give a quarter


@pytest.mark.parametrize(("censored", "free_prior", "expected"), [(0, False, 0), (20, False, 0.25), (20, True, 0)])
def test_it_follows_the_share_that_is_censored_under_a_fixed_prior(censored, free_prior, expected):
    y = np.r_[np.zeros(censored), np.linspace(1, 2, 100 - censored)]
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, pm.InverseGamma("v", 3, 2) ** 0.5 if free_prior else 1)
        pm.Censored("y", pm.Normal.dist(mu, 1), lower=0, upper=None, observed=y)
    block = binding_of(blocks_of(model)[0]).blocks[0]
    assert relaxation(block, block.drawn) == expected


@pytest.mark.parametrize(("names", "expected"), [(["h", "v"], 0.8), (["h"], 0)])
def test_a_log_variance_is_overrelaxed_unless_its_parameters_are_drawn_given_it(names, expected):
    with pm.Model() as model:
        h = pm.GaussianRandomWalk("h", 0, pm.InverseGamma("v", 3, 0.2) ** 0.5, init_dist=pm.Normal.dist(), shape=30)
        pm.Normal("y", 0, pm.math.exp(h / 2), observed=np.random.default_rng(0).normal(size=30))
        (block,) = binding_of(pml.FFBS([model[name] for name in names])).blocks
    assert log_variance_relaxation(block) == expected
