"""Evaluation of expressions at many points."""

import numpy as np

from pymc_latent.graph.evaluate import Runner
from pymc_latent.graph.expression import Graph


def test_a_runner_follows_a_graph_that_has_grown():
    x = Graph().leaves(np.zeros(2))
    runner = Runner(x, square := x * x)
    for k in (1.0, 2.0, 3.0):
        runner(np.full(2, k))
        np.testing.assert_array_equal(runner.state[square], k**2)
        np.testing.assert_array_equal(runner.state.evaluate(x + k), 2 * k)
