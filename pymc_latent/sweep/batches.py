"""Splits a marginal log-density so that its filters take a point in each vector lane."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_latent import limits
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.filters.kalman import Filter
from pymc_latent.kernels.filters.lane_filters import (
    VARYING,
    Enter,
    LaneFilter,
    Lanes,
    LaneScalarFilter,
    Leave,
    LeaveScalar,
)
from pymc_latent.kernels.filters.scalar_path import ScalarFilter
from pymc_latent.kernels.moves.batches import STATE_SIZE, Batches
from pymc_latent.kernels.moves.metropolis import Metropolis
from pymc_latent.kernels.moves.modes import Refit, new_modes
from pymc_latent.kernels.runtime.frame import Frame, Index
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.sweep.marginal import Marginal
from pymc_latent.sweep.work import work

_GAIN = 4  # scalar filters must be this many times the rest of the work, since a batch does that more often


class _Stages(NamedTuple):
    prepare: list[Frame]
    together: list[Frame]
    finish: list[Frame]


def in_batches(
    chain: Metropolis, marginal: Marginal, sources: Expr, inputs: list[Frame], last: list[Frame]
) -> Batches | None:
    """The chain's moves in batches, if that pays. Its log-density is `inputs`, the marginal's kernels, and `last`."""
    size = chain.leaves.size
    scalar = [frame for frame in marginal.frames if isinstance(frame, ScalarFilter)]
    others = [*inputs, *(frame for frame in marginal.frames if frame not in scalar), *last]
    if size < 2 or not (marginal.has_vector_filter or work(scalar) > _GAIN * work(others)):
        return None
    moving, lane = sources.graph.descendants(sources), int(sources.graph.leaves(0.0).ids)
    stages = [_stages(frame, moving, lane) for frame in marginal.frames]
    modes = new_modes(size, explore=marginal.has_vector_filter)
    return Batches(
        chain=chain,
        first=[chain],
        modes=modes,
        refit=[Refit(modes=modes, spread=chain.spread)] if marginal.has_vector_filter else [],
        prepare=[*inputs, *(frame for stage in stages for frame in stage.prepare)],
        together=[frame for stage in stages for frame in stage.together],
        finish=[*inputs, *(frame for stage in stages for frame in stage.finish), *last],
        lane=lane,
        direction=np.zeros(size),
        state=np.zeros(STATE_SIZE),
        points=np.zeros((LANES, size)),
    )


def _stages(frame: Frame, moving: Mask, lane: int) -> _Stages:
    if isinstance(frame, ScalarFilter):
        lanes, (events,) = _lanes([frame.events], moving, lane)
        scalar = LaneScalarFilter(filter=frame, lanes=lanes, events=events, cross=np.zeros((2, 2, LANES)))
        return _Stages([lanes], [scalar], [LeaveScalar(together=scalar, alone=[frame])])
    if isinstance(frame, Filter) and limits.IN_LANES.allows(len(frame.cross)):
        vector = _lane_filter(frame, moving, lane)
        return _Stages([vector.lanes, Enter(together=vector)], [vector], [Leave(together=vector, alone=[frame])])
    return _Stages([], [], [frame])


def _lanes(arrays: list[Index], moving: Mask, lane: int) -> tuple[Lanes, list[Index]]:
    """A table for the nodes that vary, and the arrays with its numbers for them."""
    nodes = np.unique(np.concatenate([array[moving[array]] for array in arrays]))
    table, zeros = np.zeros((nodes.size, LANES)), np.zeros(LANES)
    lanes = Lanes(lane=lane, nodes=nodes, table=table, log_determinants=zeros, scratch=zeros.copy())
    return lanes, [np.where(moving[a], VARYING + np.searchsorted(nodes, a), a).astype(np.uint32) for a in arrays]


def _lane_filter(f: Filter, moving: Mask, lane: int) -> LaneFilter:
    s, g, m, columns = f.system, f.system.transition, f.start.size, len(f.cross)
    arrays = [g.nodes, s.covariance.nodes, s.intercept, s.offset, s.design, s.variance]
    lanes, (transition, covariance, intercept, offset, design, variance) = _lanes(arrays, moving, lane)
    system = replace(s, intercept=intercept, offset=offset, design=design, variance=variance)
    system = replace(
        system, transition=replace(g, nodes=transition), covariance=replace(s.covariance, nodes=covariance)
    )
    return LaneFilter(
        filter=f,
        lanes=lanes,
        system=system,
        moments=np.zeros((m, m + columns, LANES)),
        cross=np.zeros((columns, columns, LANES)),
        rows=np.zeros((g.rows.size, m + columns, LANES)),
        seen=np.zeros((m + columns, LANES)),
        starts=np.zeros((LANES, m)),
        columns=np.zeros(LANES),
    )
