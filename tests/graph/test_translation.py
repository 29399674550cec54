"""The scalar graph computes what PyTensor does."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_latent.graph import stable
from pymc_latent.graph.evaluate import State, python_calls
from pymc_latent.graph.expression import Graph
from pymc_latent.graph.translate import Translator

A = np.random.default_rng(0).normal(size=(40, 3))
COMPILED = {
    "determinant": lambda v, M, k: pt.linalg.det(M) + v,
    "digamma and angle": lambda v, M, k: pt.digamma(20 * v - 5) + pt.arctan2(M[0], v - 0.5),
    "repeated increments": lambda v, M, k: pt.inc_subtensor(v[[0, 0, 1]], v) + pt.inc_subtensor(M[:, [2, 2]], v[:2]),
    "running products": lambda v, M, k: pt.cumprod(M.ravel()) + pt.cumsum(M, 1).ravel(),
    "arithmetic": lambda v, M, k: (v**2 + 1 / v - v**-0.5 + v**3 + v**v) / 3 - 2**v + v // 0.3 + v % 0.3,
    "functions": lambda v, M, k: pt.stack(
        [
            f(v)
            for f in (
                pt.tanh,
                pt.sinh,
                pt.cosh,
                pt.tan,
                pt.arctanh,
                pt.log1p,
                pt.expm1,
                pt.erf,
                pt.gammaln,
                pt.softplus,
                pt.sigmoid,
                pt.log2,
                pt.ceil,
                pt.arctan,
            )
        ]
    ),
    "integers": lambda v, M, k: v * pt.reciprocal(2) + pt.reciprocal([3, 4, 5]) + pt.sqrt(2) / pt.exp(3),
    "logic": lambda v, M, k: pt.where((v > 0.4) & ~(v >= 0.8) | pt.isnan(v), pt.clip(v, 0.45, 0.5), pt.minimum(v, 0.3)),
    "casts": lambda v, M, k: (5 * v - 3).astype("int32") + (v > 0.5).sum() + pt.neq(k, 0),
    "products": lambda v, M, k: pt.concatenate([A @ v, A.T @ (A @ v), M @ v, pt.dot(v, M), pt.outer(v, v).ravel()]),
    "batched": lambda v, M, k: (
        pt.stack([M, M.T]) @ M + pt.einsum("ij,j->i", M, v) + pt.linalg.kron(v[:, None], v[None])
    ),
    "reductions": lambda v, M, k: M.sum(0) + M.max(1) + M.mean() + v.prod() + M.min() + pt.cumsum(M, 1)[1] + v.std(),
    "indexing": lambda v, M, k: (
        M[[0, 2, 2], ::-1]
        + M[M.shape[0] - 1]
        + pt.diag(v)
        + pt.tril(M)
        + pt.roll(v, 1)
        + pt.repeat(v, 3).reshape((3, 3))
    ),
    "assignment": lambda v, M, k: (
        pt.inc_subtensor(pt.set_subtensor(M[0], v)[[1, 2], 0], v[:2]) + pt.fill_diagonal(M, v[0])
    ),
    "lookup": lambda v, M, k: M[k] + v[k] + pt.as_tensor([1.0, 5.0, 9.0])[k[0]],
    "lookup on any axis": lambda v, M, k: (
        M[:, k] + M[np.arange(3), k] + M[::-1, k[1]] + M[1:2][k * 0] + v[pt.stack([k, k[::-1], k])]
    ),
    "crossed limits": lambda v, M, k: pt.clip(M, v, 0.5) + pt.clip(M, 0.6, 0.2),
    "linear algebra": lambda v, M, k: (
        pt.linalg.inv(M)
        + pt.linalg.solve(M, v)
        + pt.linalg.solve_triangular(M, v, lower=True)
        + pt.linalg.cholesky(M @ M.T)
    ),
    "loop": lambda v, M, k: pytensor.scan(lambda x, s: s * x, [v], [M[0, 0]], return_updates=False),
    "blocks": lambda v, M, k: pt.linalg.block_diag(M, v[None]),
    "softmax": lambda v, M, k: (
        pt.special.softmax(M, axis=-1) + pt.special.log_softmax(M, axis=0) + pt.special.softmax(M, axis=None)
    ),
    "density": lambda v, M, k: pt.stack(
        [pm.logp(pm.Gamma.dist(v[0], 2), v), pm.logp(pm.TruncatedNormal.dist(v[0], v[1], lower=0), v)]
    ),
}
IN_PYTHON = {
    "sort": lambda v, M, k: pt.sort(v),
    "special": lambda v, M, k: pt.i0(v) * v,
    "eigenvalues": lambda v, M, k: pt.linalg.eigh(M @ M.T)[0],
    "two indices": lambda v, M, k: M[k, k[::-1]],
    "sorts in a loop": lambda v, M, k: pytensor.scan(lambda x, s: pt.sort(s * x), [M], [v], return_updates=False),
}


@pytest.mark.parametrize("name", [*COMPILED, *IN_PYTHON])
def test_translated_expressions_equal_pytensor(name):
    inputs = [
        pt.tensor("v", shape=(3,)),
        pt.tensor("M", shape=(3, 3)),
        pt.tensor("k", shape=(3,), dtype="int64"),
    ]
    output, rng, graph = (COMPILED | IN_PYTHON)[name](*inputs), np.random.default_rng(1), Graph()
    leaves = [graph.leaves(value) for value in (np.full(3, 0.5), np.eye(3), np.zeros(3))]
    expr = Translator(graph, dict(zip(inputs, leaves, strict=True))).expr(output)
    assert bool(python_calls(expr)) == (name in IN_PYTHON)
    function = pytensor.function(inputs, output, mode="FAST_COMPILE", on_unused_input="ignore")
    for _ in range(3):
        values, state = (
            (rng.uniform(0.1, 0.9, 3), rng.normal(size=(3, 3)), rng.integers(-3, 3, 3)),
            State(graph),
        )
        for leaf, value in zip(leaves, values, strict=True):
            state[leaf] = value
        np.testing.assert_allclose(state.evaluate(expr), function(*values), rtol=1e-6)


def test_a_number_is_added_to_sums_that_hold_more_products_than_the_graph_has_nodes():
    weights = np.random.default_rng(0).integers(1, 4, size=(300, 100)).astype(float)
    graph = Graph()
    x = graph.leaves(np.arange(100.0))
    sums = [(graph(weights) @ x[:, None])[:, 0] for _ in range(3)][-1]
    assert graph.edges > graph.nodes.op.size
    found = State(graph).evaluate(stable.subtract(stable.add(sums, graph(2.0)), stable.subtract(sums[::-1], x[1])))
    np.testing.assert_allclose(found, (weights - weights[::-1]) @ np.arange(100.0) + 3)
