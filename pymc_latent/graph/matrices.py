"""Products with constant matrices, whose entries do not become nodes where the matrix is large."""

from typing import Any

import numpy as np
from scipy import sparse

from pymc_latent.graph.expression import Expr, Floats, Pullback
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.matrices import WeightedGram, WeightedRows

SMALLEST_WHOLE = 20_000  # entries of a dense matrix that is kept whole
_MOST_VECTORS = 10  # that count towards those entries, since each needs a call of its own
LEAST_DENSITY = 1 / 3  # with fewer entries than this share, a matrix is its non-zeros
_FEW_UNITS = 16  # sums whose weights are multiples of this few nodes are taken once, in numbers
_STAGED_ENTRIES = 16_384  # of a matrix, in one call of BLAS


def is_large(matrix: Any, vectors: int = 1) -> bool:
    """Whether it is a constant matrix that should not be read entry by entry, to multiply so many vectors."""
    dense = (
        isinstance(matrix, np.ndarray)
        and matrix.ndim == 2
        and matrix.size * min(vectors, _MOST_VECTORS) >= SMALLEST_WHOLE
    )
    return dense or sparse.issparse(matrix)


def shareable(matrix: Any) -> Floats:
    """A read-only view, as kernels take it. It is a copy only if the layout or the type must change."""
    view = np.ascontiguousarray(matrix, np.float64).view()
    view.flags.writeable = False
    return view


def multiply(matrix: Any, other: Expr) -> Expr:
    """matrix (n, k) @ other (k, ...), for a dense or a sparse matrix of numbers."""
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
    """Σ weights[i] A[a_rows[i]]' B[b_rows[i]], (p, q)."""
    p, q = A.shape[1], B.shape[1]
    step = min(max(_STAGED_ENTRIES // max(p, q), 64), weights.size)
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
        """Weight i gets A[a_rows[i]] times the adjoint (p, q) times B[b_rows[i]]'."""
        return _row_products(A[a_rows], multiply(B, adjoint.reshape((p, q)).transposed)[b_rows])

    return _linear_in(weights, frame, pullback).reshape((p, q))


def weighted_rows(matrix: Floats, rows: Ids, weights: Expr, groups: Ids, count: int) -> Expr:
    """For each of `count` groups, Σ weights[i] matrix[rows[i]] over its i: (count, k)."""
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
    """(numbers * nodes).sum(axis=1)."""
    return nodes.graph.dot(nodes.graph(numbers), nodes, np.indices(numbers.shape)[0], len(numbers))


def _linear_in(weights: Expr, frame: WeightedGram | WeightedRows, pullback: Pullback) -> Expr:
    """The outputs of a kernel that is linear in its inputs. If it can be, it is run now and not in the sweep."""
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
