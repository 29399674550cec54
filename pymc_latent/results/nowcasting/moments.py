"""The mean and covariance of the wanted values of a Gaussian system, at each posterior draw of its coefficients."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pandas.util import hash_array
from scipy import sparse

from pymc_latent.blocks.precision.ordering import ordered
from pymc_latent.data.arguments import require_memory
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, packed, ranges
from pymc_latent.kernels.expression.operations import DOT, ELEMENTWISE
from pymc_latent.kernels.linalg.sparse import Fill
from pymc_latent.kernels.rank import ROUND_OFF
from pymc_latent.kernels.runtime.frame import Linker
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.kernels.sequential.precision_smoother import LowerPattern, PackedEquations, PrecisionSmoother
from pymc_latent.results.linear.equations import NotLinear
from pymc_latent.results.nowcasting.reduction import ReducedSystem, Summands
from pymc_latent.results.time.future import Future
from pymc_latent.terms.term import Declined

_LEAST_PIVOT = 1e-8  # as a share of its diagonal entry; a smaller one has lost half its digits
_LEAST_SHARE = 0.1  # of a constraint's largest coefficient, for one that alone provides its pivot
_ALIKE = 100.0  # variances within this factor of one that causes such a pivot are taken as constraints with it


class WantedMoments(NamedTuple):
    """The normal distribution of the wanted values at a batch of draws."""

    mean: Floats  # (draws, wanted)
    covariance: Floats  # (draws, wanted, wanted)
    effects: Floats  # the derivatives of the first mean by the inputs: (draws, inputs)


class WantedValues:
    """The wanted values of a `system`, whose coefficients have the draws that `future` holds."""

    def __init__(self, future: Future, system: ReducedSystem) -> None:
        parts = system.free.coefficient, system.known.coefficient, system.variances
        nodes, entries = _distinct(future.graph.join(parts))
        require_memory(future.distinct * nodes.size, "The coefficients of the model's equations", "Pass fewer draws.")
        self._table = future.values(nodes, future.distinct)
        # From here on, the number of a coefficient is its column of the table.
        free, known, variances = np.split(entries, np.cumsum([part.size for part in parts])[:-1])
        self._system = replace(
            system,
            free=replace(system.free, coefficient=Expr(future.graph, free)),
            known=replace(system.known, coefficient=Expr(future.graph, known)),
            variances=Expr(future.graph, variances),
        )
        self._is_constraint = (self._table == 0).any(axis=0)[variances]

    def moments(self, inputs: Floats) -> Iterator[WantedMoments]:
        """Yield the moments at each batch of draws, given these values of the inputs."""
        smoother, sizes = None, np.where(np.ptp(self._table, axis=0) == 0, abs(self._table[0]), np.nan)
        for first in range(0, len(self._table), LANES):
            table = self._table[first : first + LANES]
            while True:
                smoother = smoother or _Smoother(self._system, self._is_constraint, sizes, inputs)
                if (lost := smoother.run(table)) is None or not self._add_constraints(table, *lost):
                    break
                smoother = None
            yield smoother.results(len(table))

    def _add_constraints(self, table: Floats, draw: int, unknown: int) -> bool:
        """Take as constraints the equations that swamp all else that is known of an `unknown` at some `draw`.

        Return False if there are none left.
        """
        free, variances = self._system.free, table[draw, self._system.variances.ids]
        own = free[(free.column == unknown) & ~self._is_constraint[free.row]]
        if self._is_constraint.all():
            return False
        rows = own.row[np.argsort(table[draw, own.coefficient.ids] ** 2 / variances[own.row])]
        self._is_constraint |= ~(variances > _ALIKE * (variances[rows[-1]] if rows.size else np.inf))
        return True


class _Smoother:
    """The kernel for a system, with one choice of the equations that are constraints. Wanted rows count among them."""

    def __init__(self, system: ReducedSystem, is_constraint: Mask, sizes: Floats, inputs: Floats) -> None:
        variances, numbers = system.variances.ids, np.concatenate([inputs, system.numbers[inputs.size :]])
        count, noisy, self._wanted = variances.size, int((~is_constraint).sum()), system.wanted
        rows = np.argsort(is_constraint, kind="stable")
        free, known = (terms.of_rows(rows, count) for terms in (system.free, system.known))
        first, first_known = (np.searchsorted(terms.row, np.arange(count + 1)) for terms in (free, known))
        paired = np.arange(first[count - system.wanted])
        earlier, later = (free.column[entries] for entries in ranges(first[free.row[paired]], paired + 1))
        constraints = free[paired[first[noisy] :]]
        self._places, multipliers = _places(earlier, later, system.size, constraints, sizes, system.wanted)

        border, is_coupled = multipliers[-system.wanted :], free.row >= noisy
        lower, upper = np.tril_indices(system.wanted)
        ends = [
            (self._places[earlier], self._places[later]),
            (self._places[free.column[is_coupled]], multipliers[free.row[is_coupled] - noisy]),
            (border[lower], border[upper]),
        ]
        size = system.size + multipliers.size
        pattern, (pairs, couplings, self._border) = _pattern(ends, size, size - system.wanted)
        self._triangle, of_inputs = (lower, upper), known[known.column < inputs.size]
        equations = PackedEquations(
            table=np.zeros((sizes.size, LANES)),
            noisy=noisy,
            numbers=numbers[known.column],
            **_unsigned(variances=variances[rows], first=first, first_known=first_known, factors=known.coefficient.ids),
            **_unsigned(unknowns=self._places[free.column], weights=free.coefficient.ids),
        )
        lengths = dict.fromkeys(("shift", "diagonal", "pivots", "work"), size)
        lengths |= {"values": pattern.row.size, "penalties": multipliers.size, "effects": inputs.size}
        room: dict[str, Any] = {name: np.zeros((length, LANES)) for name, length in lengths.items()}
        self._frame = PrecisionSmoother(
            equations=equations,
            pattern=pattern,
            **_unsigned(pairs=pairs, couplings=np.append(np.zeros(first[noisy]), couplings), multipliers=multipliers),
            **_unsigned(input_rows=of_inputs.row, input_factors=of_inputs.coefficient.ids, inputs=of_inputs.column),
            **room,
        )
        self._linker = Linker({}, private=True)  # whose copies are aligned
        self._kernel = self._linker.link(self._frame)
        self._is_improper = False

    def run(self, table: Floats) -> tuple[int, int] | None:
        """Run the kernel at the draws `table`. Return a draw and an unknown whose pivot has lost its digits, if any."""
        own, frame = self._linker.own, self._frame
        own(frame.equations.table)[:] = table[np.arange(LANES) % len(table)].T
        self._kernel()
        pivots, diagonal = own(frame.pivots), own(frame.diagonal)
        # A multiplier's diagonal entry is not positive.
        is_lost, self._is_improper = (pivots < _LEAST_PIVOT * diagonal) & (diagonal > 0), False
        if not is_lost.any():
            return None
        self._is_improper = bool((pivots[is_lost] <= ROUND_OFF * diagonal[is_lost]).any())
        place, lane = np.argwhere(is_lost)[0]
        return int(lane % len(table)), int(np.argmax(self._places == place))

    def results(self, draws: int) -> WantedMoments:
        own, frame, (lower, upper) = self._linker.own, self._frame, self._triangle
        mean, covariance = -own(frame.shift)[-self._wanted :, :draws].T, np.empty((draws, self._wanted, self._wanted))
        covariance[:, lower, upper] = covariance[:, upper, lower] = -own(frame.values)[self._border, :draws].T
        if self._is_improper or not np.isfinite(mean).all():
            raise NotLinear("at some draws the data do not determine its states, or they fix one of them twice")
        return WantedMoments(mean, covariance, own(frame.effects)[:, :draws].T.copy())


def _places(first: Ids, second: Ids, size: int, constraints: Summands, sizes: Floats, wanted: int) -> tuple[Ids, Ids]:
    """Return the places in the system of `size` unknowns, and those of the multipliers and then of `wanted` rows.

    The unknowns, of which `first` are tied to `second`, get a fill-reducing order. A multiplier must wait until its
    pivot cannot be zero: for its last unknown, or for one that no other constraint has, with a constant coefficient.
    `sizes` has the absolute value of each coefficient, or NaN if it varies.
    """
    links = sparse.csr_array((np.ones(first.size), (first, second)), (size, size))
    try:
        rank = ordered(sparse.csr_array(links + links.T), np.zeros(size, bool)).position if size else np.zeros(0, int)
    except Declined:
        raise NotLinear("its states are too many, and too closely tied, to be integrated out at every draw") from None
    row, column, own = constraints.row, constraints.column, sizes[constraints.coefficient.ids]
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    after = np.maximum.reduceat(rank[column], starts)
    largest = np.repeat(np.maximum.reduceat(own, starts), np.diff(starts, append=row.size))
    is_safe = (np.bincount(column)[column] == 1) & (own > _LEAST_SHARE * largest)
    after = np.minimum(after, np.minimum.reduceat(np.where(is_safe, rank[column], size), starts))
    places = np.argsort(np.argsort(np.concatenate([rank, after, np.full(wanted, size)]), kind="stable"))
    return places[:size], places[size:]


def _pattern(ends: list[tuple[Ids, Ids]], size: int, eliminated: int) -> tuple[LowerPattern, list[Ids]]:
    """Return the pattern of L for a matrix with entries at the pairs of places `ends`, and where each is stored."""
    entries = [(np.maximum(*pair), np.minimum(*pair)) for pair in ends]
    rows, columns = map(np.concatenate, zip(*entries, strict=True))
    lower = sparse.csr_array((np.ones(rows.size), (rows, columns)), (size, size))
    below = np.zeros(size, np.int64)
    links = {"first": lower.indptr.astype(np.int64), "column": lower.indices.astype(np.int64), "count": below}
    fill = Fill(**links, most=np.iinfo(np.int64).max, start=below[:0], row=np.zeros(0, np.uint32))
    fill()  # which only counts
    start, column = np.append(0, np.cumsum(below + 1)), np.repeat(np.arange(size), below + 1)
    row = column.astype(np.uint32)
    replace(fill, start=start[:-1], row=row)()
    by_row = np.flatnonzero((row > column) & (column < eliminated))
    by_row = by_row[np.argsort(row[by_row], kind="stable")]
    row_start = np.searchsorted(row[by_row], np.arange(size + 1))
    indices = _unsigned(start=start, row=row, row_start=row_start, by_row=by_row, column=column[by_row])
    stored = packed(column, row.astype(np.int64))
    return LowerPattern(**indices, eliminated=eliminated), [np.searchsorted(stored, packed(j, i)) for i, j in entries]


def _unsigned(**arrays: np.ndarray) -> dict[str, np.ndarray]:
    return {name: array.astype(np.uint32) for name, array in arrays.items()}


def _distinct(expr: Expr) -> tuple[Expr, Ids]:
    """Return the distinct formulas among the entries of `expr`, and the number of each entry's.

    The graph does not share equal long sums, so a coefficient may have a node for each time. Formulas are compared by a
    64-bit digest of their operations and operands.
    """
    graph, (ids, of_entry) = expr.graph, np.unique(expr.ids, return_inverse=True)
    digest = hash_array(np.arange(1, len(graph) + 1))
    for nodes in graph.in_levels(graph.ancestors(expr)):
        if (op := nodes.op[0]) == DOT:
            left, right, owner = graph.operands(nodes.ids)
            products = hash_array(hash_array(digest[left]) + digest[right])
            digest[nodes.ids] = np.add.reduceat(products, np.searchsorted(owner, np.arange(nodes.size)))
        elif ELEMENTWISE[op]:
            digest[nodes.ids] = hash_array(hash_array(digest[nodes.a.ids] + np.uint64(op)) + digest[nodes.b.ids])
    _, firsts, of_node = np.unique(digest[ids], return_index=True, return_inverse=True)
    return Expr(graph, ids[firsts]), of_node[of_entry]
