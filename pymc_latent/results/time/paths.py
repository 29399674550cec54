"""Continue autoregressions, random walks and state equations from their last states."""

from typing import Any

import numpy as np

from pymc_latent.distributions.gaussian import apply, draw_noise
from pymc_latent.distributions.markov_chain import walk
from pymc_latent.distributions.state_path import state_path_parameters
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.smoothing.forward import forward_passes
from pymc_latent.results.time.families import draw_ahead, parameter_axes, read_spec
from pymc_latent.results.time.future import Future, Window
from pymc_latent.terms.families import Family, family

_ONE_SERIES = "a KalmanLikelihood is continued only from one observed series"


def _autoregression(window: Window, dist: Any, past: Expr, owner: str) -> Floats:
    op, p = dist.owner.op, dist.owner.op.ar_order
    rho, sigma = (window.ahead(tensor, None, owner) for tensor in dist.owner.inputs[:2])
    rho, sigma = _padded(rho, len(past.shape)), _padded(sigma, len(past.shape) - 1)
    x = np.empty((window.count, *past.shape[:-1], p + window.steps))
    x[..., :p] = window.values(past[..., -p:])
    constant, oldest_first = rho[..., 0] * op.constant_term, rho[..., ::-1][..., :p]
    for t in range(window.steps):
        mean = constant + (oldest_first * x[..., t : t + p]).sum(axis=-1)
        x[..., t + p] = mean + sigma * window.rng.standard_normal(mean.shape)
    return x[..., p:]


def _dummy_season(window: Window, dist: Any, past: Expr, owner: str) -> Floats:
    variance, amplitude, period = dist.owner.op.dist_params(dist.owner)
    lags, ahead = int(window.future.now(period)) - 1, window.ahead(amplitude, 0, owner)
    relative = np.empty((window.count, lags + window.steps))
    amplitudes = window.future.later(amplitude, owner)
    amplitudes = amplitudes[: past.size][-lags:] if amplitudes.size > 1 else amplitudes
    relative[:, :lags] = window.values(past[-lags:]) / window.values(amplitudes)
    shocks = np.sqrt(window.ahead(variance, 0, owner)) * window.rng.standard_normal((window.count, window.steps))
    relative[:, lags:] = shocks / ahead
    for t in range(window.steps):
        relative[:, t + lags] -= relative[:, t : t + lags].sum(axis=1)
    return ahead * relative[:, lags:]


def _random_walk(window: Window, dist: Any, past: Expr, owner: str) -> Floats:
    axis = dist.ndim - dist.owner.op.ndim_supp
    # The innovations have time as their first axis.
    moves = draw_ahead(window, read_spec(window.future, dist.owner.inputs[1]), 0, owner)
    last = window.values(Expr(past.graph, past.ids.take([-1], axis)))
    return last + np.moveaxis(moves, 1, axis + 1).cumsum(axis + 1)


def _state_path(window: Window, dist: Any, past: Expr, owner: str) -> Floats:
    scalar = dist.owner.op.scalar
    last = window.values((past[..., None] if scalar else past)[..., -1, :])
    x = _propagate(window, state_path_parameters(dist.owner), last, owner)
    return x[..., 0] if scalar else x


def _markov_chain(window: Window, dist: Any, past: Expr, owner: str) -> Floats:
    P = dist.owner.op.dist_params(dist.owner)[0]
    P = _padded(window.ahead(P, P.ndim - 3, owner), len(past.shape) + 2)
    last = window.values(past[..., -1]).astype(np.int64)
    uniforms = window.rng.random((window.count, *past.shape[:-1], window.steps + 1))
    return walk(P, np.eye(P.shape[-1])[last], uniforms)[..., 1:]


PATHS = {
    Family.MARKOV_CHAIN: _markov_chain,
    Family.AR: _autoregression,
    Family.DUMMY_SEASON: _dummy_season,
    Family.RANDOM_WALK: _random_walk,
    Family.STATE_PATH: _state_path,
}


def path_parameters(future: Future, dist: Any) -> list[tuple[Any, int | None]]:
    """Return the parameters of the transition of a path or a `KalmanLikelihood`, each with its time axis or None.

    They are (rho, sigma) for an autoregression, those of the innovations for a random walk, (c, G, R, W) for a state
    equation, followed by (A, F, V) if it has observations, and (P,) for a Markov chain.
    """
    kind, node = family(dist), dist.owner
    if kind is Family.AR:
        return [(tensor, None) for tensor in node.inputs[:2]]
    if kind is Family.RANDOM_WALK:
        return parameter_axes(read_spec(future, node.inputs[1]), 0)
    if kind is Family.STATE_PATH:
        return _transition(state_path_parameters(node))
    parameters = node.op.dist_params(node)
    if kind is Family.MARKOV_CHAIN:
        return [(parameters[0], parameters[0].ndim - 3)]
    if kind is Family.DUMMY_SEASON:
        return [(tensor, 0) for tensor in parameters[:2]]
    system = StateSpace(*parameters[:-1])
    if system.a.ndim > 1:
        raise NotImplementedError(_ONE_SERIES)
    return [*_transition(system), (system.A, 0), (system.F, 0), (system.V, 0)]


def next_moments(future: Future, dist: Any, past: Expr, owner: str) -> tuple[Expr, Expr] | None:
    """Return the mean and standard deviation of the next state of one scalar path, or None if it is not Gaussian."""
    kind, op = family(dist), dist.owner.op
    parameters = [future.split(tensor, axis, owner).expr.ravel() for tensor, axis in path_parameters(future, dist)]
    if kind is Family.AR:
        (rho, sigma), order = parameters, op.ar_order
        return rho[0] * float(op.constant_term) + rho[-order:].inner(past[::-1][:order]), sigma[0]
    if kind is Family.RANDOM_WALK and family(dist.owner.inputs[1]) is Family.NORMAL:
        drift, sigma = parameters
        return past[-1] + drift[0], sigma[0]
    if kind is Family.STATE_PATH and state_path_parameters(dist.owner).W.type.shape[-1] == 1:
        c, G, R, W = (parameter[0] for parameter in parameters)
        return c + G * past[-1], (R * R * W).sqrt()
    return None


def last_kalman_state(future: Future, dist: Any, past: Expr) -> Floats:
    """Draw the last fitted state (draws, m) of a `KalmanLikelihood`, given its observations `past`."""
    mean, root = last_kalman_moments(future, dist, past)
    shocks = future.rng.standard_normal((future.count // len(mean), *mean.shape))
    return (mean + apply(root, shocks)).reshape(future.count, -1)


def last_kalman_moments(future: Future, dist: Any, past: Expr) -> tuple[Floats, Floats]:
    """Return the mean (draws, m) of that state, and a root of its covariance. Without parameters there is one draw."""
    if not past.known.all():
        raise NotImplementedError(_ONE_SERIES)
    tensors = StateSpace(*dist.owner.op.dist_params(dist.owner)[:-1])
    y = past.value.reshape(past.shape[0], -1)
    systems = [future.values(future.now.expr(tensor), future.distinct) for tensor in tensors]
    distinct = max(map(len, systems))  # 1 if no matrix is uncertain, so that one filter serves every draw
    m = StateSpace(*systems).P.shape[-1]
    mean, root = np.empty((distinct, m)), np.empty((distinct, m, m))
    each = (StateSpace(*(array[draw % len(array)] for array in systems)) for draw in range(distinct))
    for draw, filtered in enumerate(forward_passes(each, y)):
        mean[draw], root[draw] = filtered.last_mean, filtered.last_root
    return mean, root


def kalman_ahead(window: Window, dist: Any, last: Floats, owner: str) -> tuple[Floats, Floats]:
    """Draw the future states and observations of a `KalmanLikelihood`, from the state `last` (draws, m)."""
    tensors = StateSpace(*dist.owner.op.dist_params(dist.owner)[:-1])
    x = _propagate(window, tensors, last, owner)
    A, F, V = (window.ahead(tensor, 0, owner) for tensor in (tensors.A, tensors.F, tensors.V))
    y = A + (F @ x[..., None])[..., 0] + draw_noise(window.rng, "V", V, x.shape[:-1])
    return x, y[..., 0] if dist.owner.op.scalar else y


def _propagate(window: Window, equation: Any, last: Floats, owner: str) -> Floats:
    """Simulate the state equation x[t] = c + G x[t-1] + R w[t], w[t] ~ N(0, W), over the forecast steps.

    `last` (draws, ..., m) is the final fitted state, and the result has shape (draws, ..., steps, m).
    """
    shape = (window.count, *last.shape[1:-1], window.steps)
    c, G, R, W = (
        _padded(window.ahead(tensor, axis, owner), len(shape) - 2 + tensor.ndim - axis)
        for tensor, axis in _transition(equation)
    )
    x = c + (R @ draw_noise(window.rng, "W", W, shape)[..., None])[..., 0]
    for t in range(window.steps):
        x[..., t, :] += (G[..., t % G.shape[-3], :, :] @ last[..., None])[..., 0]
        last = x[..., t, :]
    return x


def _transition(equation: Any) -> list[tuple[Any, Any]]:
    """Return c, G, R and W with their time axes, which come just before the axes of one vector or matrix."""
    cores = (equation.c, 1), (equation.G, 2), (equation.R, 2), (equation.W, 2)
    return [(tensor, tensor.ndim - core - 1) for tensor, core in cores]


def _padded(draws: Floats, rank: int) -> Floats:
    """Insert axes of length 1 after the first axis of `draws`, until `rank` axes follow it."""
    return draws.reshape(len(draws), *[1] * (rank + 1 - draws.ndim), *draws.shape[1:])
