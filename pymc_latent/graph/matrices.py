"""Products of expressions with large constant matrices, which are kept as arrays and not made into graph nodes."""

from typing import Any

import numpy as np
from scipy import sparse

from pymc_latent.graph.expression import Expr, Floats, Pullback
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.matrices import WeightedGram, WeightedRows

SMALLEST_WHOLE = 20_000  # a dense matrix with at least this many entries is kept as an array
_MOST_VECTORS = 10  # its entries count once for each vector that it multiplies, up to this many
LEAST_DENSITY = 1 / 3  # a matrix with a smaller share of non-zeros is treated as sparse
_FEW_UNITS = 16  # a sum whose weights are multiples of at most this many nodes is precomputed
_STAGED_ENTRIES, _FEWEST_ROWS = 16_384, 64  # one call of BLAS gets about this many entries, and at least these rows


def is_large(matrix: Any, vectors: int = 1) -> bool:
    """Return whether a matrix is constant, and sparse or large enough to be multiplied as a whole numeric array.

    A product with any other matrix is expanded into symbolic scalar operations, entry by entry. `vectors` is the number
    of vectors that the matrix will multiply, which counts towards its size.
    """
    dense = isinstance(matrix, np.ndarray) and matrix.ndim == 2
    return matrix.size * min(vectors, _MOST_VECTORS) >= SMALLEST_WHOLE if dense else sparse.issparse(matrix)


def shareable(matrix: Any) -> Floats:
    """Return a matrix as a read-only contiguous float64 array that chains can share, copying only if necessary."""
    view = np.ascontiguousarray(matrix, np.float64).view()
    view.flags.writeable = False
    return view


def multiply(matrix: Any, other: Expr) -> Expr:
    """Return the expression matrix (n, k) @ other (k, ...), for a constant matrix that is dense or sparse."""
    graph, (n, k) = other.graph, matrix.shape
    columns = other.reshape((k, -1))
    count = columns.shape[1]
    if not sparse.issparse(matrix) and np.count_nonzero(matrix) >= LEAST_DENSITY * matrix.size:
        whole = shareable(matrix)
        result = graph.join(graph.product(whole, columns[:, j]) for j in range(count)).reshape((count, n)).transposed
    else:
        entries = sparse.coo_array(matrix)
        cells = entries.row.astype(np.int64)[:, None] * count + np.arange(count)
        result = graph.dot(graph(entries.data[:, None]).broadcast(cells.shape), columns[entries.col], cells, n * count)
    return result.reshape((n, *other.shape[1:]))


def weighted_gram(A: Floats, a_rows: Ids, B: Floats, b_rows: Ids, weights: Expr) -> Expr:
    """Return the expression Σᵢ weights[i] A[a_rows[i]]' B[b_rows[i]], of shape (p, q), for constant A and B."""
    p, q = A.shape[1], B.shape[1]
    step = min(max(_STAGED_ENTRIES // max(p, q), _FEWEST_ROWS), weights.size)
    frame = WeightedGram(
        A=A,
        B=B,
        a_rows=a_rows.astype(np.uint32),
        b_rows=b_rows.astype(np.uint32),
        a_stage=np.zeros((step, p)),
        b_stage=np.zeros((step, q)),
        inputs=np.zeros(weights.size),
        outputs=np.zeros(p * q),
    )

    def pullback(_: Expr, __: Expr, adjoint: Expr) -> Expr:
        """Backpropagate a gradient from the weighted cross-product A'WB to the weights on the diagonal of W.

        `adjoint` is the gradient with respect to the cross-product, flattened from the shape (p, q). With it reshaped,
        entry i of the result is A[a_rows[i]] @ adjoint @ B[b_rows[i]]'.
        """
        return _row_products(A[a_rows], multiply(B, adjoint.reshape((p, q)).transposed)[b_rows])

    return _linear_in(weights, frame, pullback).reshape((p, q))


def weighted_rows(matrix: Floats, rows: Ids, weights: Expr, groups: Ids, count: int) -> Expr:
    """Return the weighted sums of a constant matrix's rows within groups, as an expression of shape (count, k).

    Row g of the result is Σ weights[i] matrix[rows[i]] over the i with groups[i] == g, and k is the matrix's number of
    columns. With a single group this is X'w, as in a regression's normal equations.
    """
    frame = WeightedRows(
        matrix=matrix,
        rows=rows.astype(np.uint32),
        groups=groups.astype(np.uint32),
        inputs=np.zeros(weights.size),
        outputs=np.zeros(count * matrix.shape[1]),
    )

    def pullback(_: Expr, __: Expr, adjoint: Expr) -> Expr:
        if count == 1:
            return weights.graph.product(matrix, adjoint)[rows]
        return _row_products(matrix[rows], adjoint.reshape((count, -1))[groups])

    return _linear_in(weights, frame, pullback).reshape((count, matrix.shape[1]))


def _row_products(numbers: Floats, nodes: Expr) -> Expr:
    """Return the symbolic dot product of each row of the constant matrix `numbers` with the same row of `nodes`."""
    return nodes.graph.dot(nodes.graph(numbers), nodes, np.indices(numbers.shape)[0], len(numbers))


def _linear_in(weights: Expr, frame: WeightedGram | WeightedRows, pullback: Pullback) -> Expr:
    """Return a symbolic expression for a weighted cross-product of constant data, such as X'WX, given the weights.

    `frame` is the compiled routine that computes the cross-product, which is linear in `weights`. `pullback`
    backpropagates a gradient from the cross-product to the weights. In general the expression calls the routine
    whenever it is evaluated.

    If the weights are constant multiples of only a few expressions, such as one precision 1 / σ², the cross-product is
    instead computed now, once for each of those expressions. Sampling then needs no pass over the data for it.
    """
    graph = weights.graph
    factor, unit = weights.split()
    units = np.unique(unit.ids)
    if units.size > _FEW_UNITS:
        return graph.call(frame, weights, frame.outputs.size, pullback)
    total = graph(np.zeros(frame.outputs.size))
    for node in units:
        frame.inputs[:] = np.where(unit.ids == node, factor, 0.0)
        frame()
        total = total + graph(frame.outputs) * Expr(graph, node)
    return total
