"""Splits a marginal log-density so that its filters take a point in each vector lane."""

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.filters.scalar_path import ScalarFilter
from pymc_latent.kernels.moves.batches import STATE_SIZE, Batches
from pymc_latent.kernels.moves.metropolis import Metropolis
from pymc_latent.kernels.moves.mixture_proposal import Refit, new_mixture_proposal
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.sweep.filters import lane_stages
from pymc_latent.sweep.marginal import Marginal
from pymc_latent.sweep.work import work

_GAIN = 4  # scalar filters must be this many times the rest of the work, since a batch does that more often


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
    stages = [lane_stages(frame, moving, lane) for frame in marginal.frames]
    modes = new_mixture_proposal(size, explore=marginal.has_vector_filter)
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
