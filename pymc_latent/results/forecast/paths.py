"""Continue autoregressions, random walks and state equations from their last states."""

from typing import Any

import numpy as np

from pymc_latent.distributions.gaussian import apply, draw_noise
from pymc_latent.distributions.markov_chain import walk
from pymc_latent.distributions.state_path import state_path_parameters
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.forecast.families import draw_ahead, read_spec
from pymc_latent.results.forecast.future import Future
from pymc_latent.results.smoothing.passes import filter_each
from pymc_latent.terms.families import Family


def _autoregression(future: Future, dist: Any, past: Expr, owner: str) -> Floats:
    op, p = dist.owner.op, dist.owner.op.ar_order
    rho, sigma = (future.ahead(tensor, None, owner) for tensor in dist.owner.inputs[:2])
    rho, sigma = _padded(rho, len(past.shape)), _padded(sigma, len(past.shape) - 1)
    x = np.empty((future.count, *past.shape[:-1], p + future.steps))
    x[..., :p] = future.values(past[..., -p:])
    constant, oldest_first = rho[..., 0] * op.constant_term, rho[..., ::-1][..., :p]
    for t in range(future.steps):
        mean = constant + (oldest_first * x[..., t : t + p]).sum(axis=-1)
        x[..., t + p] = mean + sigma * future.rng.standard_normal(mean.shape)
    return x[..., p:]


def _dummy_season(future: Future, dist: Any, past: Expr, owner: str) -> Floats:
    variance, amplitude, period = dist.owner.op.dist_params(dist.owner)
    lags, ahead = int(future.now(period)) - 1, future.ahead(amplitude, 0, owner)
    relative = np.empty((future.count, lags + future.steps))
    relative[:, :lags] = future.values(past[-lags:]) / future.values(future.now.expr(amplitude)[-lags:])
    shocks = np.sqrt(future.ahead(variance, 0, owner)) * future.rng.standard_normal((future.count, future.steps))
    relative[:, lags:] = shocks / ahead
    for t in range(future.steps):
        relative[:, t + lags] -= relative[:, t : t + lags].sum(axis=1)
    return ahead * relative[:, lags:]


def _random_walk(future: Future, dist: Any, past: Expr, owner: str) -> Floats:
    axis = dist.ndim - dist.owner.op.ndim_supp
    # The innovations have time as their first axis.
    moves = draw_ahead(future, read_spec(future, dist.owner.inputs[1]), 0, owner)
    last = future.values(Expr(future.graph, past.ids.take([-1], axis)))
    return last + np.moveaxis(moves, 1, axis + 1).cumsum(axis + 1)


def _state_path(future: Future, dist: Any, past: Expr, owner: str) -> Floats:
    scalar = dist.owner.op.scalar
    last = future.values((past[..., None] if scalar else past)[..., -1, :])
    x = _propagate(future, state_path_parameters(dist.owner), last, owner)
    return x[..., 0] if scalar else x


def _markov_chain(future: Future, dist: Any, past: Expr, owner: str) -> Floats:
    P = dist.owner.op.dist_params(dist.owner)[0]
    P = _padded(future.ahead(P, P.ndim - 3, owner), len(past.shape) + 2)
    last = future.values(past[..., -1]).astype(np.int64)
    uniforms = future.rng.random((future.count, *past.shape[:-1], future.steps + 1))
    return walk(P, np.eye(P.shape[-1])[last], uniforms)[..., 1:]


PATHS = {
    Family.MARKOV_CHAIN: _markov_chain,
    Family.AR: _autoregression,
    Family.DUMMY_SEASON: _dummy_season,
    Family.RANDOM_WALK: _random_walk,
    Family.STATE_PATH: _state_path,
}


def kalman_ahead(future: Future, dist: Any, past: Expr, owner: str) -> tuple[Floats, Floats]:
    """Draw the future states and observations of a `KalmanLikelihood`, starting from its last filtered state."""
    tensors = StateSpace(*dist.owner.op.dist_params(dist.owner)[:-1])
    if tensors.a.ndim > 1 or not past.known.all():
        raise NotImplementedError("a KalmanLikelihood is continued only from one observed series")
    y = past.value.reshape(past.shape[0], -1)
    systems = [future.values(future.now.expr(tensor)) for tensor in tensors]
    distinct = max(map(len, systems))  # 1 if no matrix is uncertain, so that one filter serves every draw
    m = StateSpace(*systems).P.shape[-1]
    mean, root = np.empty((distinct, m)), np.empty((distinct, m, m))
    each = (StateSpace(*(array[draw % len(array)] for array in systems)) for draw in range(distinct))
    for draw, filtered in enumerate(filter_each(each, y)):
        mean[draw], root[draw] = filtered.history.filtered_mean[-1], filtered.history.filtered_root[-1]
    last = mean + apply(root, future.rng.standard_normal((future.count, m)))
    x = _propagate(future, tensors, last, owner)
    A, F, V = (future.ahead(tensor, 0, owner) for tensor in (tensors.A, tensors.F, tensors.V))
    y = A + (F @ x[..., None])[..., 0] + draw_noise(future.rng, "V", V, x.shape[:-1])
    return x, y[..., 0] if dist.owner.op.scalar else y


def _propagate(future: Future, equation: Any, last: Floats, owner: str) -> Floats:
    """Simulate the state equation x[t] = c + G x[t-1] + R w[t], w[t] ~ N(0, W), over the forecast steps.

    `last` (draws, ..., m) is the final fitted state, and the result has shape (draws, ..., steps, m).
    """
    shape = (future.count, *last.shape[1:-1], future.steps)
    # In each array the time axis comes just before the last `core` axes, which form one vector or matrix.
    c, G, R, W = (
        _padded(future.ahead(tensor, tensor.ndim - core - 1, owner), len(shape) - 1 + core)
        for tensor, core in ((equation.c, 1), (equation.G, 2), (equation.R, 2), (equation.W, 2))
    )
    x = c + (R @ draw_noise(future.rng, "W", W, shape)[..., None])[..., 0]
    for t in range(future.steps):
        x[..., t, :] += (G[..., t % G.shape[-3], :, :] @ last[..., None])[..., 0]
        last = x[..., t, :]
    return x


def _padded(draws: Floats, rank: int) -> Floats:
    """Insert axes of length 1 after the first axis of `draws`, until `rank` axes follow it."""
    return draws.reshape(len(draws), *[1] * (rank + 1 - draws.ndim), *draws.shape[1:])
