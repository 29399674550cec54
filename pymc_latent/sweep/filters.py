"""Builds the compiled Kalman filters and path samplers, including filters for several parameter values at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.precision.ordering import Ordering
from pymc_latent.graph.algebra import multiples
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.kalman import Filter, vector_filter
from pymc_latent.kernels.filters.lane_filters import (
    BLOCK,
    VARYING,
    Enter,
    LaneFilter,
    Lanes,
    LaneScalarFilter,
    Leave,
    LeaveScalar,
)
from pymc_latent.kernels.filters.path_draws import path_draw
from pymc_latent.kernels.filters.scalar_path import ScalarFilter, scalar_path
from pymc_latent.kernels.filters.system import Nodes, SlottedSystem, Sparse, System, TransitionMatrix, row_times
from pymc_latent.kernels.linalg.precision import Precision
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.kernels.runtime.lanes import LANES


def unsigned(ids: Ids) -> Index:
    """Convert an array of indices to the contiguous uint32 array that the compiled routines take."""
    return np.ascontiguousarray(ids, np.uint32)


def _sparse(pattern: Sparse) -> Sparse:
    return Sparse(row=unsigned(pattern.row), column=unsigned(pattern.column), nodes=unsigned(pattern.nodes))


def _without_zeros(pattern: Sparse) -> Sparse:
    """Return a time-varying sparse matrix without the entries that are zero at all times."""
    used = (pattern.nodes != ZERO).any(axis=0)
    return Sparse(row=pattern.row[used], column=pattern.column[used], nodes=pattern.nodes[:, used])


def _transition(g: Sparse, m: int) -> TransitionMatrix:
    """Store a transition matrix so that products with it are cheap, by separating out the rows that are plain lags.

    Such a row only copies the preceding state, as in a companion form. The others are stored as compressed sparse rows.
    """
    alone = np.bincount(g.row)[g.row] == 1
    lag = alone & (g.column == g.row - 1) & (g.nodes[1:] == ONE).all(axis=0)
    rows = np.setdiff1d(np.arange(m), g.row[lag])
    return TransitionMatrix(
        lagged=unsigned(g.row[lag]),
        rows=unsigned(rows),
        first=unsigned(np.searchsorted(g.row[~lag], np.append(rows, m))),
        column=unsigned(g.column[~lag]),
        nodes=unsigned(g.nodes[:, ~lag]),
    )


def _slots(tops: Ids, n: int, m: int) -> Index:
    """Return the storage position of each state at each time, so the Kalman filter need not copy lagged states.

    In companion form, a state such as x[t] is followed in the state vector by its lags x[t-1], x[t-2], and so on.
    `tops` holds the indices of the states that are not lags of another. Each such state shares a ring buffer with its
    lags, made of the positions that they occupy at t = 0. The result has shape (n, m), for n times and m states.
    """
    lengths = np.diff(tops, append=m)
    top, length = tops.repeat(lengths), lengths.repeat(lengths)  # of each state's series: (m,)
    return (top + (np.arange(m) - top - np.arange(n)[:, None]) % length).astype(np.uint32)


def _system(layout: Layout, precision: Precision, ordering: Ordering) -> SlottedSystem:
    """Convert a symbolic state-space model to the arrays that the compiled Kalman filters take as input.

    `layout` describes the model. Most of the arrays hold indices, which say where to find the current value of each
    entry of the system matrices. `precision` is the precision matrix of the model's regression coefficients, to which a
    filter adds the information from the observations. `ordering` says where each entry of that matrix is stored.
    """
    arrays = ("segment", "intercept", "noise", "first_row", "offset", "observed", "design", "variance", "stored")
    fields: dict[str, Any] = {name: unsigned(getattr(layout, name)) for name in arrays}
    fields |= {name: _sparse(getattr(layout, name)) for name in ("transition", "loading")}
    fields["covariance"] = _sparse(_without_zeros(layout.covariance))  # a lag with no entry needs no smoothing
    fields["compressed"] = g = _transition(layout.transition, layout.states.shape[1])
    fields["slots"] = _slots(g.rows.astype(np.int64), *layout.states.shape)
    shifted = unsigned(np.flatnonzero((layout.intercept[1:] != ZERO).any(axis=(0, 1))))
    leaves = unsigned(layout.states[:, layout.stored])
    fields["cells"] = unsigned(ordering.cells(*np.meshgrid(layout.coefficients, layout.coefficients)))
    return SlottedSystem(
        **fields, shifted=shifted, coefficients=layout.coefficients, leaves=leaves, precision=precision
    )


def _largest_of_groups(keys: Ids, sizes: Sequence[Floats]) -> Ids:
    """Group the rows of `keys` that are equal, and return the rows that are largest in their group by any of `sizes`.

    The result has a row of indices for each of `sizes`, with the groups in the descending order of their keys.
    """
    order = np.lexsort(keys.T[::-1])
    is_last = np.r_[(keys[order[1:]] != keys[order[:-1]]).any(axis=1), True][: order.size]
    group = np.cumsum(is_last) - is_last
    return np.array([order[np.lexsort((size[order], group))[is_last]][::-1] for size in sizes])


def _links(s: System, graph: Graph) -> Sparse:
    """Return the off-diagonal entries of the transition matrices G and of the initial shocks' loading matrix L[0].

    They show which states each initial shock feeds into, and so through which states it can be observed. Of an entry's
    values at different times that are multiples of one node, only the largest is kept. The last rows come first, so
    that one pass follows a chain of lags from its end.
    """
    G, L = s.transition, s.loading
    segment, entry = np.nonzero(G.nodes[1:] != G.nodes[:-1])
    row, column = np.r_[G.row[entry], L.row], np.r_[G.column[entry], L.column]
    nodes = np.r_[G.nodes[1 + segment, entry], L.nodes[0]]
    used = np.flatnonzero((row != column) & (nodes != ZERO))
    factors, units = multiples(Expr(graph, nodes[used]))
    (kept,) = used[_largest_of_groups(np.c_[row[used], column[used], units.ids], [factors])]
    return Sparse(row=row[kept], column=column[kept], nodes=nodes[None, kept])


def _sharpest_rows(s: System, graph: Graph) -> Ids:
    """Return the indices of the observations that are candidates for measuring some state most precisely.

    The Kalman filter treats an initial variance as diffuse if it would swamp the noise. To save time, it examines only
    these scalar observations when it makes that decision.

    Observations form a group if they differ only in constants: their loadings, and the factors of their variances and
    of the observed states' shock variances. For each state, a group gives the observation whose loading is largest
    beside its own noise, and the one whose loading is largest beside the shocks.
    """
    time = row_times(s)
    later = np.flatnonzero(time >= min(time.max(initial=0), 1))  # the first rows follow no step
    design, shocks = Expr(graph, s.design[later]), s.noise[s.segment[time[later]]][:, s.observed]
    is_constant = design.known & (design.ids != ZERO)
    factors, units = multiples(Expr(graph, np.c_[s.variance[later], shocks]))
    loadings, variances = np.where(is_constant, abs(design.value), 1.0), (factors[:, 0], factors[:, 1:].sum(axis=1))
    sizes = [z / np.sqrt(variance) for z in loadings.T for variance in variances]
    return np.unique(later[_largest_of_groups(np.c_[np.where(is_constant, ONE, design.ids), units.ids], sizes)])


def path_kernels(
    layout: Layout, precision: Precision, ordering: Ordering, graph: Graph, method: str | None, relaxation: float = 0.0
) -> tuple[Frame, list[Frame]]:
    """Return the compiled Kalman filter that integrates a latent path out, and the routines that then draw the path.

    Only backward sampling of a scalar path is overrelaxed by `relaxation`.
    """
    system = _system(layout, precision, ordering)
    flat = Expr(graph, layout.noise[0]).value[0] == np.inf
    if layout.intercept.shape[1:] in ((1, 1), (2, 1)) and not flat and method != "durbin-koopman":
        scalar, backward = scalar_path(system, relaxation)
        return scalar, [backward]
    filtered = vector_filter(system, _sharpest_rows(system, graph), _links(system, graph), method == "ffbs")
    return filtered, path_draw(filtered, simulate=method != "ffbs")


class LaneStages(NamedTuple):
    """The compiled routines that evaluate a log-density at several parameter values at once, using SIMD.

    Each parameter value occupies one lane, or element, of the SIMD vectors. The routines form three lists, which run in
    this order: `prepare` runs separately for each parameter value, `together` runs once for all the values, and
    `finish` runs separately for each value again.
    """

    prepare: list[Frame]
    together: list[Frame]
    finish: list[Frame]
    reads: Ids  # the entries of the system matrices that must be computed before `prepare`, and before `finish`


def lane_stages(
    frame: Filter | ScalarFilter, graph: Graph, moving: Mask, lane: int, inputs: Sequence[Frame] = ()
) -> LaneStages:
    """Arrange for a compiled Kalman filter to run at several parameter values at once, by SIMD.

    The result is three lists of compiled routines: those that load the inputs for one parameter value, those that
    filter at all the values together, and those that extract the result for one value. `frame` is the filter. If it is
    too large, it runs unchanged for each value in turn.

    `moving` is a mask of the expression-graph nodes that depend on the parameters. `lane` is the node that holds the
    index of the parameter value being loaded or extracted. `inputs` compute all the system matrices, for a value that
    must be filtered again on its own.
    """
    s = frame.system
    patterns = (s.transition.nodes, s.loading.nodes, s.covariance.nodes)
    everything = _flat(s.intercept, s.noise, s.offset, s.design, s.variance, *patterns)
    if isinstance(frame, ScalarFilter):
        nodes = np.unique(frame.events[moving[frame.events]])
        lanes, events = _lanes(lane, nodes, nodes.size), _in_table(frame.events, nodes, graph)
        scalar = LaneScalarFilter(filter=frame, lanes=lanes, events=events, cross=np.zeros((2, 2, LANES)))
        return LaneStages([lanes], [scalar], [LeaveScalar(together=scalar, alone=[frame])], everything)
    if not limits.IN_LANES.allows(len(frame.cross)):
        return LaneStages([], [], [frame], everything)
    vector = _lane_filter(frame, graph, moving, lane)
    prepare, finish = [vector.lanes, Enter(together=vector)], Leave(together=vector, alone=[*inputs, frame])
    return LaneStages(prepare, [vector], [finish], _flat(vector.lanes.nodes, _starting_nodes(frame)))


def _flat(*arrays: Nodes) -> Ids:
    return np.concatenate([array.ravel() for array in arrays])


def _starting_nodes(f: Filter) -> Ids:
    """Return the entries of the system matrices that a Kalman filter reads before its first step and after its last."""
    s, rows = f.system, f.sharpest_rows
    initial = s.intercept[0], s.loading.nodes[0], s.noise[0]
    return _flat(*initial, s.design[rows], s.variance[rows], s.noise[s.segment[f.sharpest_times]], f.links.nodes)


def _lanes(lane: int, nodes: Nodes, rows: int) -> Lanes:
    """Allocate a table with a column for each SIMD lane, whose first rows receive the values of `nodes`."""
    table, zeros = np.zeros((rows, LANES)), np.zeros(LANES)
    return Lanes(lane=lane, nodes=unsigned(nodes), table=table, log_determinants=zeros, scratch=zeros.copy())


def _in_table(array: Nodes, nodes: Nodes, graph: Graph) -> Index:
    """Return a copy of some system matrices in which each of `nodes` refers to its row of the lanes' table."""
    numbers = np.arange(len(graph), dtype=np.uint32)
    numbers[nodes] = VARYING + np.arange(nodes.size)
    return numbers[array]


def _lane_filter(f: Filter, graph: Graph, moving: Mask, lane: int) -> LaneFilter:
    """Return a version of a Kalman filter that runs at several parameter values at once, one in each SIMD lane."""
    s, g, m, columns = f.system, f.system.compressed, f.start.size, len(f.cross)
    arrays = [g.nodes, s.covariance.nodes, s.intercept, s.offset, s.design, s.variance]
    varying = np.unique(_flat(*(array[moving[array]] for array in arrays)))
    factors, units = multiples(Expr(graph, varying))
    _, first, base = np.unique(units.ids, return_index=True, return_inverse=True)
    rest = np.setdiff1d(np.arange(varying.size), first)  # each is a constant times the entry `first[base]`
    nodes = varying[np.r_[first, rest]]
    transition, covariance, intercept, offset, design, variance = (_in_table(a, nodes, graph) for a in arrays)
    system = replace(s, intercept=intercept, offset=offset, design=design, variance=variance)
    system = replace(
        system, compressed=replace(g, nodes=transition), covariance=replace(s.covariance, nodes=covariance)
    )
    width = BLOCK * math.ceil((m + columns) / BLOCK)
    return LaneFilter(
        filter=f,
        lanes=_lanes(lane, varying[first], nodes.size),
        system=system,
        bases=unsigned(base[rest]),
        factors=(factors / factors[first[base]])[rest],
        moments=np.zeros((m, width, LANES)),
        cross=np.zeros((columns, columns, LANES)),
        rows=np.zeros((g.rows.size, width, LANES)),
        seen=np.zeros((width, LANES)),
        largest=np.zeros((s.observed.size, LANES)),
        starts=np.zeros((LANES, m)),
        columns=np.zeros(LANES),
    )
