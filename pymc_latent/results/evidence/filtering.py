"""One-step-ahead log-densities and errors of Gaussian observations, by the Kalman filter."""

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.filters.innovations import innovations
from pymc_latent.kernels.filters.kalman import Filter
from pymc_latent.kernels.filters.system import row_times
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.results.draws import Fitted
from pymc_latent.results.smoothing.passes import filter_each
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.terms.term import Term


def _scored(errors: Floats, variances: Floats) -> Floats:
    """Return the normal log-densities of one-step forecast errors, together with the standardised errors.

    `errors` have already been divided by the square roots of their `variances`. The result has shape (..., 2,
    observations), with the log-densities first.
    """
    return np.stack([-0.5 * (errors**2 + np.log(variances) + LOG_2PI), errors], axis=-2)


def filter_block(fit: Fitted, block: GaussianBlock) -> dict[Term, Floats]:
    """Return the Kalman filter's one-step-ahead log-densities and standardised errors, at each posterior draw.

    `block` holds the linear Gaussian latent paths that are integrated out. The result has an array of shape (draws, 2,
    observations), with the log-densities first, for each observed variable that depends on those paths. Its keys are
    those variables' log-density terms.
    """
    graph, rows = fit.structure.graph, block.gaussian.rows
    # Naming a method that draws paths gets the general filter for a single state too.
    marginal = GaussianTarget(block.components[0], "durbin-koopman", density=False, collapse=False)
    replays = [innovations(frame) for frame in marginal.frames if isinstance(frame, Filter)]
    static = np.setdiff1d(np.arange(len(rows)), np.concatenate([layout.rows for layout in block.layouts]))
    plain = rows[static]
    result = np.empty((fit.shape[0] * fit.shape[1], 2, len(rows)))
    errors, variances = np.empty((2, len(rows)))
    states = fit.states(graph.join([marginal.reads, plain.nodes]), [*marginal.frames, *replays])
    for draw, state in enumerate(states):
        variances[static] = state[plain.variance]
        errors[static] = state[plain.residual] / np.sqrt(variances[static])
        for layout, replay in zip(block.layouts, replays, strict=True):
            errors[layout.rows], variances[layout.rows] = replay.errors, replay.variances
        result[draw] = _scored(errors, variances)
    found = _by_term(block, result)
    for term in found:
        if term.density.other.size:  # the Jacobian of a log-normal
            found[term][:, 0] += fit.values(term.density.other)
    return found


def block_places(block: GaussianBlock) -> dict[Term, Floats]:
    """Return the order in which the Kalman filter processes the observations of some Gaussian latent paths.

    This serves to check that no one-step-ahead prediction conditions on a later observation. `block` holds the paths,
    which may need several independent filters.

    The result maps each observed variable's log-density term to an array of shape (3, observations). For each
    observation, its rows give the number of the filter that processes it, the time of the latest state on which it
    depends, and its position in that filter's sequence of observations. These are the fields of `Places`.
    """
    places = np.full((3, len(block.gaussian.rows)), np.nan)
    for system, layout in enumerate(block.layouts):
        places[:, layout.rows] = np.full(layout.rows.size, system), row_times(layout), np.arange(layout.rows.size)
    return _by_term(block, places)


def _by_term(block: GaussianBlock, values: Floats) -> dict[Term, Floats]:
    """Split a Kalman filter's per-observation results into one array for each observed variable.

    `block` holds the Gaussian latent paths that were filtered, and the last axis of `values` runs over all their scalar
    observations. The result is a dict, keyed by each observed variable's term of the joint log-density.
    """
    found, start = {}, 0
    for term in block.gaussian.terms:
        if term.rows is not None and not (term.transition and term.source in (v.rv for v in block.paths)):
            found[term] = values[..., start : (start := start + len(term.rows))]
    return found


def filter_likelihood(fit: Fitted, term: Term) -> Floats:
    """Return the one-step-ahead log-densities and standardised errors of an observed `KalmanLikelihood`.

    The result has shape (draws, 2, observations), with the log-densities first. Each value is predicted from all
    earlier times, and from the earlier series at its own time. A missing value gives NaN.
    """
    translator, node = fit.structure.translator, term.source.owner
    system = [translator.expr(tensor) for tensor in node.op.dist_params(node)[:-1]]
    y = np.asarray(translator(term.source), dtype=float)
    y = y.reshape(len(y), -1)
    states = fit.states(fit.structure.graph.join(system))
    result, seen = np.full((fit.shape[0] * fit.shape[1], 2, y.size), np.nan), ~np.isnan(y.ravel())
    for draw, filtered in enumerate(
        filter_each((StateSpace(*(state[part] for part in system)) for state in states), y)
    ):
        result[draw][:, seen] = _scored(filtered.history.errors, filtered.history.variances)
    return result
