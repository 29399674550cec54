"""Finds a fill-reducing ordering for the Cholesky factorisation of a sparse precision matrix, and its cost."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from pymc_latent import limits
from pymc_latent.graph.indices import Ids, Mask, packed, ranges
from pymc_latent.kernels.linalg.sparse import Fill, Sparsity
from pymc_latent.terms.term import Declined

_FEWEST_ORDERED = 16  # up to this many unknowns are simply sorted by degree
_HUB = 10  # an unknown with this many times √n neighbours goes last: it would make minimum degree quadratic
_WIDEST_FRONT = 5000  # with a wider breadth-first level, the factor is dense and ordering takes minutes
# The cost of the factor's dense trailing block, in sparse multiplications: per multiplication, per entry, per call.
DENSE_MULTIPLICATION, _DENSE_ENTRY, _DENSE_CALL = 0.1, 1.0, 300


def too_large() -> Declined:
    return Declined(f"the block is too large to factorise at every sweep: it is over {limits.OPERATIONS}")


@dataclass(frozen=True)
class Ordering:
    """A fill-reducing permutation of a sparse precision matrix, with its Cholesky factor's pattern and cost.

    Row and column k of the original matrix move to `position[k]`. `operations` is the number of multiplications in the
    factorisation. `work` is the same count with less weight on those in the dense part, which run faster.
    """

    position: Ids
    sparsity: Sparsity
    operations: float
    work: float

    def cells(self, i: Ids, j: Ids) -> Ids:
        """Return the positions of the matrix entries (i, j) in the flat array that stores a sparse Cholesky factor.

        `i` and `j` are row and column numbers after the fill-reducing permutation. An entry above the diagonal gets the
        position of its mirror image.
        """
        s, row, column = self.sparsity, np.maximum(i, j), np.minimum(i, j)
        start = s.start.astype(np.int64)
        slots, owner = ranges(start[: s.tail], s.stop[: s.tail].astype(np.int64))
        found = np.searchsorted(packed(owner, s.row[slots].astype(np.int64)), packed(column, row))
        return np.where(column >= s.tail, start[column] + row - column, found)


def ordered(links: sparse.csr_array, last: Mask) -> Ordering:
    """Find a fill-reducing ordering for a symmetric matrix with the sparsity pattern `links`.

    The unknowns marked in `last` go to the end, in their given order. Raises `Declined` if factorising costs too much.
    """
    order = _order(links, last)
    lower = sparse.csr_array(sparse.tril(links[order][:, order], -1))
    first, column = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    count = np.zeros(last.size, np.int64)
    no_rows = np.zeros(0, np.uint32)  # so that it only counts each column's entries
    fill = Fill(first=first, column=column, most=limits.OPERATIONS.most, count=count, start=count[:0], row=no_rows)
    fill()
    multiplications = count * (count + 1) / 2
    if not limits.OPERATIONS.allows(multiplications.sum()):
        raise too_large()
    tail, work = _cheapest_tail(multiplications + count)
    return Ordering(np.argsort(order), _sparsity(fill, tail), float(multiplications.sum()), work)


def _order(links: sparse.csr_array, last: Mask) -> Ids:
    """Return a fill-reducing order of the unknowns for a sparse Cholesky factorisation.

    Most unknowns are in multiple minimum degree order (Liu 1985), taken from an incomplete factorisation by SuperLU.
    Those that are linked to very many others follow, and then those marked in `last`.
    """
    degree = np.diff(links.indptr)
    hubs = (degree > min(_HUB * np.sqrt(last.size), last.size / 2)) & ~last
    body = np.flatnonzero(~hubs & ~last)
    if body.size > _FEWEST_ORDERED:
        ties = links[body][:, body]
        if body.size > _WIDEST_FRONT and _widest_front(ties) > _WIDEST_FRONT:
            raise too_large()
        dominant = sparse.csc_array(ties.astype(bool) + sparse.eye_array(body.size) * float(body.size) ** 2)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        body = body[np.argsort(spilu(dominant, drop_tol=1.0, fill_factor=1, **options).perm_c)]
    else:
        body = body[np.argsort(degree[body], kind="stable")]
    return np.r_[body, np.flatnonzero(hubs)[np.argsort(degree[hubs], kind="stable")], np.flatnonzero(last)]


def _widest_front(links: sparse.csr_array) -> int:
    """Estimate the width of the dense part of a sparse precision matrix's Cholesky factor, without factorising.

    `links` is the matrix's sparsity pattern, seen as a graph. A breadth-first search of its largest connected component
    sorts the vertices by their distance from the start. The result is the largest number of vertices at any one
    distance. Vertices whose rows have at most three nonzero entries are not counted.
    """
    _, label = csgraph.connected_components(links, directed=False)
    root = int(np.argmax(label == np.bincount(label).argmax()))
    distance = csgraph.dijkstra(sparse.csr_matrix(links), indices=root, unweighted=True)
    inner = np.isfinite(distance) & (np.diff(links.indptr) > 3)
    return int(np.bincount(distance[inner].astype(int)).max(initial=0))


def _cheapest_tail(of_columns: np.ndarray) -> tuple[int, float]:
    """Choose the column from which a Cholesky factor is best treated as dense, and return it with the total cost.

    `of_columns` is the cost of each column if it is treated as sparse.
    """
    size = np.arange(of_columns.size, -1, -1.0)
    dense = DENSE_MULTIPLICATION * size**3 / 6 + _DENSE_ENTRY * size**2 + _DENSE_CALL * (size > 0)
    work = np.r_[0, np.cumsum(of_columns)] + dense
    return int(work.argmin()), float(work.min())


def _sparsity(fill: Fill, tail: int) -> Sparsity:
    """Return the storage layout of a Cholesky factor whose columns are sparse before `tail` and dense from it on."""
    n = fill.count.size
    lengths, size = fill.count[:tail] + 1, n - tail
    start = np.r_[np.cumsum(lengths) - lengths, lengths.sum() + np.arange(size) * (size + 1)]
    stop = start + np.r_[lengths, np.arange(size, 0, -1)]
    row = np.r_[np.repeat(np.arange(tail), lengths), np.tile(np.arange(tail, n), size)].astype(np.uint32)
    fill.start, fill.row = start[:tail].copy(), row
    fill()
    below, column = ranges(start[:tail] + 1, stop[:tail])
    by_row = np.argsort(row[below], kind="stable")
    arrays = {
        "start": start,
        "stop": stop,
        "row_start": np.searchsorted(row[below[by_row]], np.arange(n + 1)),
        "by_row": below[by_row],
        "by_row_stop": stop[column[by_row]],
    }
    return Sparsity(row=row, tail=tail, **{name: array.astype(np.uint32) for name, array in arrays.items()})
