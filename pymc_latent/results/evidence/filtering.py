"""One-step-ahead log-densities and errors of Gaussian observations, by the Kalman filter."""

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.distributions.gaussian import apply
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.filters.innovations import innovations
from pymc_latent.kernels.filters.kalman import Filter
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.results.draws import Fitted
from pymc_latent.results.smoothing.passes import run_filter
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.terms.term import Term


def _scored(errors: Floats, variances: Floats) -> Floats:
    return np.stack([-0.5 * (errors**2 + np.log(variances) + LOG_2PI), errors], axis=-2)


def filter_block(fit: Fitted, block: GaussianBlock) -> dict[Term, Floats]:
    """For each term that observes the block's paths: (draws, 2, entries)."""
    graph, rows = fit.structure.graph, block.gaussian.rows
    # Naming a method that draws paths gets the general filter for a single state too.
    marginal = GaussianTarget(block.components[0], "durbin-koopman", density=False)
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
    """For each term that observes the block's paths, the fields of `Places`: (3, entries)."""
    places = np.full((3, len(block.gaussian.rows)), np.nan)
    for system, layout in enumerate(block.layouts):
        turn = np.arange(layout.rows.size)
        state = np.searchsorted(layout.first_row, turn, side="right") - 1
        places[:, layout.rows] = np.full(turn.size, system), state, turn
    return _by_term(block, places)


def _by_term(block: GaussianBlock, values: Floats) -> dict[Term, Floats]:
    """Split the last axis, which runs over the block's rows."""
    found, start = {}, 0
    for term in block.gaussian.terms:
        if term.rows is not None and not (term.transition and term.source in (v.rv for v in block.paths)):
            found[term] = values[..., start : (start := start + len(term.rows))]
    return found


def filter_likelihood(fit: Fitted, term: Term) -> Floats:
    """For a `KalmanLikelihood`: (draws, 2, entries), NaN where missing."""
    translator, node = fit.structure.translator, term.source.owner
    system = [translator.expr(tensor) for tensor in node.op.dist_params(node)[:-1]]
    y = np.asarray(translator(term.source), dtype=float)
    y = y.reshape(len(y), -1)
    states = fit.states(fit.structure.graph.join(system))
    return np.array([_by_series(StateSpace(*(state[part] for part in system)), y) for state in states])


def _by_series(system: StateSpace, y: Floats) -> Floats:
    """Each series is predicted from the past and from the series before it."""
    history, (n, p), missing = run_filter(system, y), y.shape, np.isnan(y)
    residual = np.where(missing, 0.0, y - system.A - apply(system.F, history.predicted_mean))
    values, vectors = np.linalg.eigh(system.V)
    noise = np.broadcast_to(vectors * np.sqrt(values.clip(0))[:, None, :], (n, p, p))
    shocks = np.concatenate([system.F @ history.predicted_root, noise], axis=-1)
    # A missing series gets a shock of its own, so that it tells nothing about the others.
    shocks = np.concatenate([shocks * ~missing[..., None], np.eye(p) * missing[..., None]], axis=-1)
    root = np.asarray(np.linalg.qr(shocks.mT, mode="r")).mT
    diagonal = np.diagonal(root, axis1=1, axis2=2)
    errors = np.linalg.solve(root, residual[..., None])[..., 0] * np.sign(diagonal)
    return _scored(np.where(missing, np.nan, errors).ravel(), diagonal.ravel() ** 2)
