"""Models with loops are sampled in the compiled sweep, with the posterior that quadrature or algebra gives."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.link.c.basic import CLinker
from scipy import stats
from scipy.signal import lfilter

import pymc_latent as pml
from cases.recursions import MODELS, returns, scan
from pymc_latent.graph._loops import linear
from pymc_latent.graph.errors import Disagreement
from pymc_latent.sampling.planning.assign import Plan
from tests.differential.oracle import without_compilers
from tests.differential.recursions import loop_of_draws
from tests.support.checks import assert_gaussian, assert_moments, fit, grid_moments, midpoints, steps_of

Y = returns(np.random.default_rng(0), 40)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_with_a_loop_passes_its_self_checks_and_nothing_is_compiled_for_it(name):
    with mock.patch.object(CLinker, "cthunk_factory") as compiler:
        assert Plan(MODELS[name](15), None).compiled
    compiler.assert_not_called()


def garch():
    with pm.Model() as model:
        pm.GARCH11("y", pm.Uniform("omega", 0.05, 2), 0.2, pm.Uniform("beta", 0, 0.8), 1.0, observed=Y)

    def log_density(omega, beta):
        total, variance = 0.0, 1.0
        for y in Y:
            total, variance = total + stats.norm.logpdf(y, 0, np.sqrt(variance)), omega + 0.2 * y**2 + beta * variance
        return total

    return model, grid_moments(log_density, midpoints(0.05, 2, 200), midpoints(0, 0.8, 200))


@pytest.mark.parametrize("by_hand", [False, True])
def test_garch_has_the_posterior_of_quadrature(by_hand):
    model, truth = garch()
    with model:
        step = [pml.CompiledNUTS([model["beta"]]), pm.Metropolis([model["omega"]])] if by_hand else None
    posterior = fit(model, 3000, step=step, cores=1).posterior
    for name, moments in zip(("omega", "beta"), truth, strict=True):
        assert_moments(posterior[name], *moments)


@pytest.mark.parametrize("spelling", ["SDE", "draws"])
def test_a_linear_latent_process_is_drawn_exactly(spelling):
    n, start = 8, np.ones((), "float64")
    with pm.Model() as model:
        if spelling == "SDE":
            init = pm.Normal.dist(0.8, 0.5)
            x = pm.EulerMaruyama("x", 0.25, lambda x, rate: (-rate * x, 1.0), (0.8,), init_dist=init, shape=n)
        else:
            x = pm.CustomDist("x", 0.8, dist=loop_of_draws(lambda x, r: [r * x - pm.Normal.dist() / 2], [start], n))
        pm.Normal("y", x, 0.4, observed=Y[:n])
    differences = np.eye(n) - 0.8 * np.eye(n, k=-1)
    cov = np.linalg.inv(4 * differences.T @ differences + np.eye(n) / 0.16)
    with mock.patch.object(CLinker, "cthunk_factory") as compiler:
        assert steps_of(model) == {"x": "FFBS"}
    compiler.assert_not_called()
    assert_gaussian(fit(model, 2000).posterior["x"], cov @ (Y[:n] / 0.16 + 4 * 0.8 * differences[0]), cov)


@pytest.mark.parametrize("sde", [lambda x, a: (a * x**3, 1.0), lambda x, a: (a * x, 1 + x**2)])
def test_an_sde_that_is_not_linear_and_gaussian_gets_no_exact_draw(sde):
    with pm.Model() as model:
        x = pm.EulerMaruyama("x", 0.5, sde, (-1.0,), init_dist=pm.Normal.dist(), shape=Y.size)
        pm.Normal("y", x, 0.4, observed=Y)
    assert steps_of(model) == {"x": "CompiledNUTS"}


def test_coefficients_of_a_filtered_regressor_keep_their_exact_draw_and_those_inside_the_loop_get_none():
    with pm.Model() as model:
        stock = scan(lambda u, s, rate: u + rate * s, [Y], [np.float64(0)], pm.Normal("rate", 0, 0.3))
        pm.Normal("y", pm.Normal("b") * stock, 1, observed=lfilter([1], [1, -0.5], Y))
    steps = {step.vars[0].name: type(step) for step in Plan(model, None).steps}
    assert steps == {"b": pml.ConjugateNormal, "rate": pml.CompiledMetropolis}


def test_a_loop_that_cannot_be_compiled_goes_to_pymc_with_the_reason():
    with pm.Model() as model:
        path = scan(lambda u, s, a: u + a * pt.i0(pt.tanh(s)), [Y], [np.float64(0)], pm.Normal("a"))
        pm.Normal("y", path, 1, observed=Y)
    with without_compilers():
        row = pml.explain(model).loc["a"]
    assert row["step"] == "NUTS" and "which uses I0, which has no compiled form" in row["reason"]


def test_the_self_check_finds_a_fault_in_a_loop():
    model, _ = garch()
    right = linear.linear_recursion
    wrong = mock.patch("pymc_latent.graph._loops.body.linear_recursion", lambda *parts: 1.01 * right(*parts))
    with wrong, pytest.raises(ValueError, match="self-check failed"):
        pml.CompiledNUTS(model.free_RVs, model)


def test_an_overflow_in_our_loop_does_not_pass_for_the_edge_of_the_support():
    model, _ = garch()
    right = linear.linear_recursion

    def overflowing(offset, links):  # where beta exceeds 0.6, beyond the points of the self-check
        return right(offset, links) + (20_000 * (links.coefficient[0, 0] - 0.64)).exp() * 1e-320

    with mock.patch("pymc_latent.graph._loops.body.linear_recursion", overflowing), pytest.raises(Disagreement):
        fit(model, 1000, step=pml.CompiledMetropolis(model.free_RVs, model))
