"""Filter an observed `KalmanLikelihood`, whose states are not variables of the model, at each posterior draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_latent.data.arguments import require_memory
from pymc_latent.distributions.gaussian import apply
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.results.draws import Fitted
from pymc_latent.results.smoothing.forward import forward_passes
from pymc_latent.results.smoothing.passes import filter_each


def likelihood_scores(fit: Fitted, rv: Any) -> Floats:
    """Return the one-step-ahead log-densities and standardised errors, (draws, 2, observations).

    Each value is predicted from all earlier times, and from the earlier series at its own time. A missing value gives
    NaN.
    """
    seen = ~np.isnan(np.asarray(fit.structure.translator(rv), dtype=float).ravel())
    result = np.full((fit.count, 2, seen.size), np.nan)
    for scores, each in zip(result, forward_passes(*_systems(fit, rv)), strict=True):
        scores[:, seen] = -0.5 * (each.errors**2 + np.log(each.variances) + LOG_2PI), each.errors
    return result


def likelihood_states(fit: Fitted, rv: Any, rng: np.random.Generator) -> Floats:
    """Draw each state given the data up to its time, (draws, times, states)."""
    result = np.empty(0)
    for draw, filtered in enumerate(filter_each(*_systems(fit, rv))):
        mean, root = filtered.history.filtered_mean, filtered.history.filtered_root
        if not draw:
            require_memory(fit.count * mean.size, "The filtered states", "Pass fewer draws.")
            result = np.empty((fit.count, *mean.shape))
        result[draw] = mean + apply(root, rng.standard_normal(mean.shape))
    return result


def _systems(fit: Fitted, rv: Any) -> tuple[Iterator[StateSpace], Floats]:
    """Return the matrices at each posterior draw, and the data (times, series)."""
    translator, node = fit.structure.translator, rv.owner
    system = [translator.expr(tensor) for tensor in node.op.dist_params(node)[:-1]]
    y = np.asarray(translator(rv), dtype=float)
    systems = (StateSpace(*(state[part] for part in system)) for state in fit.states(fit.structure.graph.join(system)))
    return systems, y.reshape(len(y), -1)
