"""Evaluation of expressions at many points, and of their constant multiples."""

import numpy as np
import pytest

from pymc_latent.graph.algebra import multiples
from pymc_latent.graph.evaluate import Runner, State
from pymc_latent.graph.expression import Graph
from pymc_latent.kernels.expression import operations as ops


def test_a_runner_follows_a_graph_that_has_grown():
    x = Graph().leaves(np.zeros(2))
    runner = Runner(x, square := x * x)
    for k in (1.0, 2.0, 3.0):
        runner(np.full(2, k))
        np.testing.assert_array_equal(runner.state[square], k**2)
        np.testing.assert_array_equal(runner.state.evaluate(x + k), 2 * k)


WEIGHTED = {
    "variance": (lambda v, w: (v / w).sqrt().apply(ops.VARIANCE), 1),
    "power": (lambda v, w: (v * w).apply(ops.POW, -1.5) * w, 1),
    "pivot": (lambda v, w: (v * w).apply(ops.PIVOT, v * w), 1),
    "signs": (lambda v, w: v * (w - 1), 2),
    "sum of equal weights": (lambda v, w: v * w + v.exp() * w, 1),
    "sum of unequal weights": (lambda v, w: v * w + v.exp(), 3),
    "weighted exponent": (lambda v, w: (v * 2).apply(ops.POW, v * w), 3),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_constants_are_drawn_out_of_an_expression_without_changing_it(name):
    graph, (formula, distinct) = Graph(), WEIGHTED[name]
    x = formula(graph.leaves(0.7), np.array([0.5, 2.0, 3.0]))
    factors, units = multiples(x)
    assert np.unique(units.ids).size == distinct
    np.testing.assert_allclose(factors * State(graph).evaluate(units), State(graph).evaluate(x), rtol=1e-13)
