"""The path of a linear-Gaussian state equation, as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous

from pymc_latent._compat import register_logp, register_support_point
from pymc_latent.distributions.gaussian import apply, draw_path, mean_path, singular_logp
from pymc_latent.distributions.series import STATE_SIGNATURE, STATE_TIME_VARYING, SeriesRV, series_shape, times
from pymc_latent.distributions.state_equation import (
    StateEquation,
    as_float,
    count_states,
    current_value,
    state_equation,
)


class StatePathRV(SeriesRV):
    """The random variable behind `StatePath`. Its parameters are the fields of `StateEquation`, and then n."""

    name = "state_path"
    parameters = STATE_SIGNATURE
    time_varying = STATE_TIME_VARYING
    width = "m"
    _print_name = ("StatePath", r"\operatorname{StatePath}")

    def draw(self, rng: np.random.Generator, params: list[Any], batch: tuple[int, ...], n: int) -> Any:
        return draw_path(rng, StateEquation(*params), batch, n)


def state_path_parameters(node: Any) -> StateEquation:
    """Return the matrices of the state equation that defines a `StatePath` variable, given its PyTensor node.

    The equation is x[t] = c + G x[t-1] + R w[t], with w[t] ~ N(0, W) and x[0] ~ N(a, P). A scalar path is treated as
    having a state vector of length m = 1.
    """
    return StateEquation(*node.op.dist_params(node)[:-1])


class StatePath(Continuous):
    """The path x[t] = c[t] + G[t] x[t-1] + R[t] w[t], with w[t] ~ N(0, W[t]) and x[0] ~ N(a, P).

    The value has shape (n, m), (n,) for one state, or (..., n, m) for a panel of independent paths.
    R W R' and P may be singular.

    G, W, R and c may have a time axis before their own axes, of length n - 1, or n with entry 0
    unused. Batch axes come before that; give a time axis of length 1 to what varies only over them.
    For a square matrix, a number or a vector is its diagonal. Where the matrix is 1 by 1, a vector
    runs over time instead.

    Parameters
    ----------
    G : (m, m)
        The transition matrix.
    W : (r, r)
        The covariance of the shocks: variances, not standard deviations.
    c : (m,), optional
        The intercept. Zero by default.
    R : (m, r), optional
        How the shocks enter; a vector for a single shock. The identity by default.
    init : {"vague", "stationary"}, optional
        "vague", the default, is the diffuse initialisation P = 1e7 I, which suits states up to a few thousand in size.
        "stationary" is the stationary distribution of the first transition; an unstable G then has zero density.
    a : (m,), optional
        The mean of the first state. Zero by default.
    P : (m, m), optional
        The covariance of the first state, in place of `init`.
    steps : int, optional
        n - 1, where neither `shape` nor `dims` is given.
    """

    rv_type = StatePathRV
    rv_op = StatePathRV.build

    @classmethod
    def dist(
        cls,
        G: Any,
        W: Any,
        *,
        c: Any = None,
        R: Any = None,
        init: str | None = None,
        a: Any = None,
        P: Any = None,
        steps: Any = None,
        **kwargs: Any,
    ) -> Any:
        n, width, scalar = series_shape(steps, kwargs.get("shape"), "StatePath")
        m = count_states(G, W, R, 1 if width is None else width)
        if width is not None and current_value(width) != m:
            raise ValueError(f"The matrices have {m} states, so the shape of the path must be (n, {m}).")
        if scalar is None:
            scalar = m == 1 and as_float("G", G).ndim < 2
        equation = state_equation(G, W, c=c, R=R, init=init, a=a, P=P, n=n, m=m)
        return super().dist([*equation, n], scalar=scalar, **kwargs)


@register_logp(StatePathRV)
def _logp(op: StatePathRV, values: Any, rng: Any, size: Any, *params: Any, **kwargs: Any) -> Any:
    c, G, R, W, a, P, _ = params
    x = values[0][..., None] if op.scalar else values[0]
    largest = abs(x).max(axis=(-2, -1))[..., None]
    first = singular_logp(x[..., 0, :] - a, P, largest)
    residual = x[..., 1:, :] - c - apply(G, x[..., :-1, :])
    later = singular_logp(residual, R @ W @ R.mT, largest[..., None])
    return first.sum(axis=-1) + later.sum(axis=(-2, -1))


@register_support_point(StatePathRV)
def _support_point(op: StatePathRV, rv: Any, rng: Any, size: Any, *params: Any) -> Any:
    path = mean_path(StateEquation(*params[:-1]), tuple(rv.shape)[: -op.ndim_supp], times(params[-1]))
    # Without a stationary distribution there is no mean, and the density is zero at any point.
    path = pt.where(pt.isnan(path) | pt.isinf(path), 0.0, path)
    return path[..., 0] if op.scalar else path
