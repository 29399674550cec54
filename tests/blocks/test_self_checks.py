"""Each exact step's self-check catches a conditional that has been made wrong on purpose."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_latent as pml
from cases.references import CASES, oil_returns, var_sv, volatility
from pymc_latent.augmentations import censoring, laplace, quantile
from pymc_latent.blocks.covariances import CovarianceBlock
from pymc_latent.blocks.gaussian import component, rows, state_space
from pymc_latent.blocks.gaussian.pseudo_observations import PseudoObservations
from pymc_latent.blocks.indicators import IndicatorBlock, RegimeBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.blocks.shrinkage.selection import SelectionBlock
from pymc_latent.blocks.sites import SiteBlock
from pymc_latent.blocks.variances import VarianceBlock
from pymc_latent.terms.density import Rows
from tests.models.factory_cases import PANEL
from tests.support.checks import steps_of
from tests.validation.geweke_cases import two_factors


def alter(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: change(original(*args, **kwargs)))


def after_init(monkeypatch, cls, change):
    original = cls.__init__

    def init(self, *args):
        original(self, *args)
        change(self)

    monkeypatch.setattr(cls, "__init__", init)


def textbook():
    with pm.Model() as model:
        s = pm.Categorical("s", [0.3, 0.7], shape=3)
        pm.Normal("y", pt.as_tensor([0.0, 2.0])[s], 1, observed=[0.1, 1.0, 2.0])
        z = pm.Normal("z", pm.Normal("mu"), 1, shape=3)
        pm.Potential("limit", pt.switch(z <= 0.5, 0, -np.inf))
        pm.MvNormal("v", np.zeros(2), pml.InverseWishart("S", 4, np.eye(2)), observed=np.eye(2))
    return model


def lasso():
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("beta", 0, 0.5, shape=2), 1, observed=[0.1, 2.0])
    return model


def switches():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("gamma", 0.4, shape=3) * pm.Normal("beta", shape=3), 1, observed=[0.1, 1.0, 2.0])
        pm.Normal("z", pml.MarkovChain("s", [[0.7, 0.3], [0.4, 0.6]], shape=3), 1, observed=[0.1, 1.0, 2.0])
        pm.AsymmetricLaplace("q", mu=pm.Normal("mu"), b=1, q=0.8, observed=[0.1, 2.0])
        pm.Poisson("counts", pt.exp(pm.Normal("rate", shape=2)), observed=[3, 0])
    return model


def lagged_factors():
    """The coefficients of their equation enter the density of a path with singular noise."""
    return pml.models.dynamic_factor(PANEL, factors=2, order=2)


def stretch_distance(scale):
    scale.distance = scale.distance * 1.001


def shift_mean(block):
    block.classes = [replace(sites, mean=sites.mean + 0.01) for sites in block.classes]


FAULTS = {
    "precision": (
        CASES["ar_gdp"],
        pml.ConjugateNormal,
        ["rho"],
        lambda m: alter(m, component, "normal_equations", lambda e: replace(e, entries=e.entries * 1.001)),
    ),
    "precision under a singular path": (
        lagged_factors,
        pml.ConjugateNormal,
        ["transition"],
        lambda m: alter(m, component, "normal_equations", lambda e: replace(e, entries=e.entries * 1.001)),
    ),
    "shape": (
        CASES["tobit_mroz"],
        pml.ConjugateVariance,
        ["sigma2"],
        lambda m: after_init(m, VarianceBlock, lambda b: setattr(b, "shape", b.shape + 0.5)),
    ),
    "degrees": (
        textbook,
        pml.ConjugateCovariance,
        ["S"],
        lambda m: after_init(m, CovarianceBlock, lambda b: setattr(b, "nu", b.nu + 1)),
    ),
    "rows one time late": (
        CASES["local_level_nile"],
        pml.FFBS,
        ["level"],
        lambda m: alter(
            m, state_space.PathSystems, "_layout", lambda s: replace(s, offset=np.roll(s.offset, 1, axis=0))
        ),
    ),
    "log-variance": (
        lambda: volatility(oil_returns(50)),
        pml.FFBS,
        ["h"],
        lambda m: alter(
            m, rows, "read_volatility", lambda v: replace(v, rows=Rows(v.rows.residual * 2, v.rows.variance))
        ),
    ),
    "weights": (
        textbook,
        pml.KSCIndicators,
        ["s"],
        lambda m: after_init(
            m, IndicatorBlock, lambda b: setattr(b, "log_weights", b.log_weights + np.array([0, 0.01]))
        ),
    ),
    "truncated mean": (
        textbook,
        pml.TobitAugmentation,
        ["z"],
        lambda m: after_init(m, SiteBlock, shift_mean),
    ),
    "site mean": (
        CASES["local_level_nile"],
        pml.SingleSite,
        ["level"],
        lambda m: after_init(m, SiteBlock, shift_mean),
    ),
    "Laplace distance": (
        lasso,
        pml.ConjugateNormal,
        ["beta"],
        lambda m: after_init(m, laplace.LaplaceScale, stretch_distance),
    ),
    "odds of a switch": (
        switches,
        lambda variables, model: pml.SpikeAndSlab(variables, model, integrate=[model["beta"]]),
        ["gamma"],
        lambda m: after_init(m, SelectionBlock, lambda b: setattr(b, "log_odds", b.log_odds + 0.01)),
    ),
    "regimes one time late": (
        switches,
        pml.DiscreteFFBS,
        ["s"],
        lambda m: after_init(m, RegimeBlock, lambda b: setattr(b, "log_weights", b.log_weights[[2, 0, 1]])),
    ),
    "quantile distance": (
        switches,
        pml.ConjugateNormal,
        ["mu"],
        lambda m: after_init(m, quantile.QuantileScale, stretch_distance),
    ),
    "weight of a pseudo-observation": (
        switches,
        pml.ConjugateNormal,
        ["rate"],
        lambda m: alter(m, PseudoObservations, "weight", lambda weight: weight * 1.001),
    ),
    "slope of an equation": (
        lambda: var_sv(6),
        pml.ConjugateNormal,
        ["B"],
        lambda m: after_init(m, EquationsBlock, lambda block: setattr(block, "slopes", block.slopes * 1.001)),
    ),
    "density along an orbit": (
        two_factors,
        pml.Interweave,
        ["f", "first", "free", "g"],
        lambda m: alter(m, OrbitBlock, "_changing", lambda total: total * 1.001),
    ),
    "censored side": (
        CASES["tobit_mroz"],
        pml.ConjugateNormal,
        ["beta"],
        lambda m: m.setattr(
            censoring, "Exceedance", lambda leaves, mean, *rest, make=censoring.Exceedance: make(leaves, -mean, *rest)
        ),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_conditional_is_caught(fault, monkeypatch):
    build, step, names, plant = FAULTS[fault]
    model = build()
    step([model[name] for name in names], model)
    plant(monkeypatch)
    model = build()
    with pytest.raises(ValueError, match="self-check failed"):
        step([model[name] for name in names], model)


def test_assignment_warns_and_falls_back_when_a_check_fails(monkeypatch):
    FAULTS["shape"][3](monkeypatch)
    with pytest.warns(UserWarning, match="self-check failed"):
        assert steps_of(CASES["ar_gdp"]())["sigma2"] == "CompiledMetropolis"
