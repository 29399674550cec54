"""The Bessel function, look-ups in long tables and the test of definiteness are compiled, with their derivatives."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_latent._compat import PYMC6
from pymc_latent.graph.evaluate import State, python_calls
from pymc_latent.graph.expression import Graph
from pymc_latent.graph.gradient import gradient
from pymc_latent.graph.translate import Translator


def translated(function, *values):
    """Return our expression for a PyTensor function at these values, and the leaves of its first argument."""
    graph, inputs = Graph(), [pt.as_tensor(value).type() for value in values]
    leaves = [graph.leaves(value) for value in values]
    result = Translator(graph, dict(zip(inputs, leaves, strict=True))).expr(function(*inputs))
    assert not python_calls(result)
    return result, leaves[0]


def value_of(expr):
    return State(expr.graph).evaluate(expr)


def test_the_scaled_bessel_function_and_its_slope_are_scipys_on_both_sides_of_the_expansion():
    orders, x = (a.ravel() for a in np.meshgrid([0, 0.5, 1, 7, 28, 39, 41, 150], np.r_[np.logspace(-3, 6, 40), 39.9]))
    ours, leaves = translated(lambda x: pt.ive(orders, x), x)
    expected = special.ive(orders, x)
    np.testing.assert_allclose(value_of(ours), expected, rtol=1e-11, atol=1e-290)
    slope = (special.ive(orders - 1, x) + special.ive(orders + 1, x)) / 2 - expected
    np.testing.assert_allclose(value_of(gradient(ours, leaves)), slope, rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("order", [0, 1, 2.5])
def test_the_scaled_bessel_function_is_scipys_at_zero_and_below(order):
    x = np.array([-50.0, -2.0, 0.0, 3.0])
    ours, _ = translated(lambda x: pt.ive(order, x), x)
    np.testing.assert_allclose(value_of(ours), special.ive(order, x), rtol=1e-12)


def test_the_root_of_an_exponential_that_underflows_has_a_slope_of_zero():
    ours, leaves = translated(lambda x: pt.sqrt(3 * pt.exp(-x)), np.array([2.0, 900.0]))
    np.testing.assert_allclose(value_of(gradient(ours, leaves)), [-np.sqrt(3) / 2 * np.exp(-1), 0])


@pytest.mark.parametrize("pick", [lambda M, k: M[k], lambda M, k: M.T[:, k], lambda M, k: M[k[0] - np.arange(5), 1]])
def test_a_look_up_in_a_long_table_and_its_adjoint_are_numpys(pick):
    table, k = np.random.default_rng(0).normal(size=(70, 2)), np.array([2, 69, -70, 2])
    ours, leaves = translated(pick, table, k)
    np.testing.assert_array_equal(value_of(ours), pick(table, k))
    weights, places = 1.0 + np.arange(ours.size), pick(np.arange(table.size).reshape(table.shape), k).ravel()
    adjoint = gradient(ours.ravel(), leaves.ravel(), ours.graph(weights))
    np.testing.assert_array_equal(value_of(adjoint), np.bincount(places, weights, table.size))


def test_an_index_beyond_a_long_table_gives_nan():
    ours, _ = translated(lambda v, k: v[k], np.arange(70.0), np.array([70, -71, 5]))
    np.testing.assert_array_equal(value_of(ours), [np.nan, np.nan, 5])


@pytest.mark.parametrize("last", [0.3, -0.9])
def test_the_density_of_a_correlation_matrix_is_compiled_and_is_zero_unless_that_is_one(last):
    # PyMC 5 takes the upper triangle, and PyMC 6 a Cholesky factor.
    value = np.array([[1, 0, 0], [0.8, 0.6, 0], [0, last, np.sqrt(0.91)]]) if PYMC6 else np.array([0.6, 0.6, last])
    ours, _ = translated(lambda x: pm.logp(pm.LKJCorr.dist(3, 2.0), x), value)
    assert np.isfinite(value_of(ours)) == (last > 0)
