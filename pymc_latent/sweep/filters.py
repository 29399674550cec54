"""Builds the compiled Kalman filters and path samplers, including filters for several parameter values at once."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.precision.ordering import Ordering
from pymc_latent.graph.expression import Expr, Graph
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
from pymc_latent.kernels.filters.system import SlottedSystem, Sparse, TransitionMatrix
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
    design = Expr(graph, layout.design)
    filtered = vector_filter(system, np.where(design.known, design.value, 0.0), whole_covariances=method == "ffbs")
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


def lane_stages(frame: Frame, moving: Mask, lane: int) -> LaneStages:
    """Arrange for a compiled Kalman filter to run at several parameter values at once, by SIMD.

    The result is three lists of compiled routines: those that load the inputs for one parameter value, those that
    filter at all the values together, and those that extract the result for one value. `frame` is the filter. If it is
    too large, or is some other kind of routine, it runs unchanged for each value in turn.

    `moving` is a mask of the expression-graph nodes that depend on the parameters. `lane` is the node that holds the
    index of the parameter value being loaded or extracted.
    """
    if isinstance(frame, ScalarFilter):
        lanes, (events,) = _lanes([frame.events], moving, lane)
        scalar = LaneScalarFilter(filter=frame, lanes=lanes, events=events, cross=np.zeros((2, 2, LANES)))
        return LaneStages([lanes], [scalar], [LeaveScalar(together=scalar, alone=[frame])])
    if isinstance(frame, Filter) and limits.IN_LANES.allows(len(frame.cross)):
        vector = _lane_filter(frame, moving, lane)
        return LaneStages([vector.lanes, Enter(together=vector)], [vector], [Leave(together=vector, alone=[frame])])
    return LaneStages([], [], [frame])


def _lanes(arrays: list[Index], moving: Mask, lane: int) -> tuple[Lanes, list[Index]]:
    """Allocate the storage that lets one Kalman filter run at several parameter values at once, in SIMD lanes.

    Each entry of the system matrices that depends on the parameters gets a row of a table, with one column for each
    parameter value. `arrays` holds the system matrices, as expression-graph ids, and `moving` marks the ids that depend
    on the parameters. Returns the storage, and copies of `arrays` in which the marked ids are replaced by references to
    the table's rows.
    """
    nodes = np.unique(np.concatenate([array[moving[array]] for array in arrays]))
    table, zeros = np.zeros((nodes.size, LANES)), np.zeros(LANES)
    lanes = Lanes(lane=lane, nodes=nodes, table=table, log_determinants=zeros, scratch=zeros.copy())
    return lanes, [np.where(moving[a], VARYING + np.searchsorted(nodes, a), a).astype(np.uint32) for a in arrays]


def _lane_filter(f: Filter, moving: Mask, lane: int) -> LaneFilter:
    """Return a version of a Kalman filter that runs at several parameter values at once, one in each SIMD lane."""
    s, g, m, columns = f.system, f.system.compressed, f.start.size, len(f.cross)
    arrays = [g.nodes, s.covariance.nodes, s.intercept, s.offset, s.design, s.variance]
    lanes, (transition, covariance, intercept, offset, design, variance) = _lanes(arrays, moving, lane)
    system = replace(s, intercept=intercept, offset=offset, design=design, variance=variance)
    system = replace(
        system, compressed=replace(g, nodes=transition), covariance=replace(s.covariance, nodes=covariance)
    )
    width = BLOCK * math.ceil((m + columns) / BLOCK)
    return LaneFilter(
        filter=f,
        lanes=lanes,
        system=system,
        moments=np.zeros((m, width, LANES)),
        cross=np.zeros((columns, columns, LANES)),
        rows=np.zeros((g.rows.size, width, LANES)),
        seen=np.zeros((width, LANES)),
        largest=np.zeros((s.observed.size, LANES)),
        starts=np.zeros((LANES, m)),
        columns=np.zeros(LANES),
    )
