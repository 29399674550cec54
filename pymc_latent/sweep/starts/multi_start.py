"""Builds the Metropolis move for an ARMA likelihood, which is cheap and often has several modes."""

from collections.abc import Callable

import numpy as np

from pymc_latent import limits
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.filters.companion import CompanionFilter
from pymc_latent.kernels.moves.batches import Batches, batches
from pymc_latent.kernels.moves.metropolis import Metropolis
from pymc_latent.kernels.moves.multi_start import multi_start
from pymc_latent.kernels.runtime.frame import Frame

_MOST_BATCHES = 8.0  # in a sweep
_STARTS_PER_PAIR, _MOST_STARTS = 10, 60  # another mode takes a pair of parameters that can offset each other


def across_modes(log_density: Expr) -> Callable[[Metropolis], Frame] | None:
    """Return a builder of moves that find and cross the modes of `log_density`, if that has a companion-form filter.

    On few parameters they propose from a fitted mixture, which also follows the ridge of nearly cancelling roots.
    """
    graph = log_density.graph
    filters = [head for head, call in graph.calls.items() if isinstance(call.frame, CompanionFilter)]
    if not (filters and np.isin(filters, graph.ancestors(log_density)).any()):
        return None
    lane, most = int(graph.leaves(0.0).ids), int(graph(_MOST_BATCHES).ids)

    def build(chain: Metropolis) -> Frame:
        if chain.leaves.size == 1:
            return chain
        sampler: Batches | Metropolis = chain
        if limits.MIXTURE_PROPOSAL.allows(chain.leaves.size):
            sampler = batches(chain, True, prepare=[], together=[], finish=chain.target, lane=lane, most=most)
        (bounded,) = np.nonzero(np.isfinite(chain.lower) & np.isfinite(chain.upper))
        pairs = bounded.size * (bounded.size - 1) // 2
        return multi_start(sampler, bounded.astype(np.uint32), min(_STARTS_PER_PAIR * pairs, _MOST_STARTS))

    return build
