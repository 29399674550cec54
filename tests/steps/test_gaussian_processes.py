"""A Hilbert-space Gaussian process is one Gaussian block, and its length scale moves with that integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_latent as pml
from pymc_latent._compat import PYMC6
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import read_model
from tests.support.checks import assert_moments, fit, grid_moments, midpoints

X = np.linspace(-3, 3, 50)
Y = np.sin(1.5 * X) + 0.4 * np.random.default_rng(0).normal(size=X.size)
M, L = 30, 5.0
FREQUENCIES = np.pi * np.arange(1, M + 1) / (2 * L)
BASIS = np.sin(FREQUENCIES * (X[:, None] + L)) / np.sqrt(L)


def squared_exponential(ls):
    return BASIS * np.sqrt(2 * np.pi) * ls * np.exp(-((ls * FREQUENCIES) ** 2) / 2) @ BASIS.T


def matern(ls):
    return BASIS * 12 * np.sqrt(3) / ls**3 / (3 / ls**2 + FREQUENCIES**2) ** 2 @ BASIS.T


def periodic(ls):
    """PyMC 5 has another unit for the length scale, and takes the spectrum for standard deviations."""
    order = np.arange(8)
    spectrum = np.where(order > 0, 2, 1) * special.ive(order, 1 / (ls**2 * (4 if PYMC6 else 1)))
    variances = spectrum if PYMC6 else spectrum**2
    return np.cos(2 * np.pi / 4 * np.subtract.outer(X, X)[..., None] * order) @ variances


def hsgp(ls, kernel=pm.gp.cov.ExpQuad, **keywords):
    return pm.gp.HSGP(m=[M], L=[L], cov_func=kernel(1, ls), **keywords)


def linearized(ls):
    basis, sd = hsgp(ls).prior_linearized(pm.Data("X", X[:, None]))
    return basis @ (pm.Normal("z", shape=M) * sd)


PROCESSES = {
    "Matern": (lambda ls: hsgp(ls, pm.gp.cov.Matern32).prior("f", X[:, None]), matern),
    "centred": (lambda ls: hsgp(ls, parametrization="centered").prior("f", X[:, None]), squared_exponential),
    "linearized": (linearized, squared_exponential),
    "periodic": (
        lambda ls: pm.gp.HSGPPeriodic(m=8, scale=1.0, cov_func=pm.gp.cov.Periodic(1, 4.0, ls)).prior("f", X[:, None]),
        periodic,
    ),
}


def regression_on(process):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", 0, 1) + process(pm.LogNormal("ls", 0, 0.4)), 0.4, observed=Y)
    return model


def assert_length_scale(idata, covariance):
    @np.vectorize
    def log_density(log_ls):
        law = stats.multivariate_normal(cov=1 + covariance(np.exp(log_ls)) + 0.16 * np.eye(X.size))
        return law.logpdf(Y) + stats.norm(0, 0.4).logpdf(log_ls)

    assert_moments(np.log(idata.posterior["ls"]), *grid_moments(log_density, midpoints(-2, 2, 100))[0])


@pytest.mark.parametrize("kind", PROCESSES)
def test_the_length_scale_has_the_posterior_of_the_dense_process(kind):
    process, covariance = PROCESSES[kind]
    table = pml.explain(model := regression_on(process))
    assert set(table["step"]) == {"ConjugateNormal", "CompiledMetropolis"}
    assert "integrated out" in table.loc["ls", "reason"]
    assert_length_scale(fit(model, 2000), covariance)


@pytest.mark.parametrize("kind", ["centred", "periodic"])
def test_nuts_picked_by_hand_moves_the_length_scale_with_the_coefficients_integrated_out(kind):
    process, covariance = PROCESSES[kind]
    with regression_on(process) as model:
        step = pml.CompiledNUTS([model["ls"]], integrate=[rv for rv in model.free_RVs if rv.name != "ls"])
    assert_length_scale(fit(model, 1500, step=step), covariance)


def test_student_t_data_give_the_dense_normal_equations_with_no_row_added_one_by_one():
    with pm.Model() as model:
        pm.StudentT("y", 4, mu=linearized(pm.LogNormal("ls", 0, 0.4)), sigma=pm.HalfNormal("sigma"), observed=Y)
    structure = read_model(model)
    block = GaussianBlock(structure, (), [structure.variable("z")])
    equations, state, (scales,) = block.components[0].equations, State(structure.graph), block.auxiliaries
    state[scales.leaves] = weights = np.random.default_rng(1).gamma(2, size=X.size)
    ls, sigma = (state[structure.variable(name).leaves] for name in ("ls", "sigma"))
    design = BASIS * np.sqrt(np.sqrt(2 * np.pi) * ls * np.exp(-((ls * FREQUENCIES) ** 2) / 2))
    design = design[:, np.argsort(equations.ordering.position)]
    precision = design.T * weights / sigma**2 @ design + np.eye(M)
    assert not equations.direct.offset.size
    np.testing.assert_allclose(state.evaluate(equations.entries), precision[equations.row, equations.column], atol=1e-6)
    np.testing.assert_allclose(state.evaluate(equations.shifts), design.T * weights / sigma**2 @ Y, atol=1e-6)


def dense_process(size, mean):
    x = np.linspace(-3, 3, size)
    with pm.Model() as model:
        covariance = pt.exp(-abs(np.subtract.outer(x, x)) / pm.LogNormal("ls", 0, 0.4)) + 0.16 * np.eye(size)
        pm.MvNormal("y", mean() * np.ones(size), covariance, observed=np.resize(Y, size))
    return model


def test_the_mean_of_a_small_dense_process_is_integrated_out():
    idata = fit(dense_process(X.size, lambda: pm.Normal("level")), 1000)
    assert_length_scale(idata, lambda ls: np.exp(-abs(np.subtract.outer(X, X)) / ls))


def test_a_large_dense_process_is_handed_over_with_the_reason():
    step, reason = pml.explain(dense_process(100, lambda: 0.0)).loc["ls"]
    assert step == "NUTS"
    assert "'y' has a dense 100 × 100 covariance" in reason
