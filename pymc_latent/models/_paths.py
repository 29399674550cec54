"""Helpers that declare latent state paths and the priors of their initial states. State noise may be zero."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_latent.distributions.linear_ops import Decorrelate
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models._parameters import (
    Prior,
    broadcast,
    check_shape,
    fixed_value,
    is_dist,
    normal_parameters,
    parameter,
)
from pymc_latent.models._scope import add_dim, dims_shape


@dataclass(frozen=True, eq=False)
class FirstState:
    """The normal distribution of a path's initial state.

    It has independent entries with standard deviations `sd`, or the covariance matrix `full`. If both are None, the
    state equals `mean` exactly.
    """

    mean: TensorVariable
    sd: TensorVariable | None = None
    full: TensorVariable | None = None

    @property
    def covariance(self) -> TensorVariable:
        """The covariance of the initial state: a full matrix if it has one, and otherwise its entries' variances.

        It is zero if the initial state is known exactly.
        """
        if self.full is not None:
            return self.full
        return pt.constant(0.0, dtype="float64") if self.sd is None else self.sd**2


def first_state(name: str, given: Prior, mean: Any, sd: Any, dims: tuple[str, ...] = ()) -> FirstState:
    """Return the distribution of a latent path's initial state, from the prior or value `given` by the user.

    By default it is N(mean, sd²). A normal prior becomes part of the path's own distribution. Anything else is declared
    as the separate parameter `name`, and the path starts exactly at its value.
    """
    shape = dims_shape(dims)
    if given is None:
        return FirstState(_floats(mean, shape), _floats(sd, shape))
    if is_dist(given):
        check_shape(name, given.type.shape, shape)
        if normal := normal_parameters(given):
            return FirstState(_floats(normal[0], shape), _floats(normal[1], shape))
        if isinstance(given.owner.op, pm.MvNormal.rv_type):
            centre, covariance = given.owner.op.dist_params(given.owner)
            return FirstState(centre, full=covariance)
    default = partial(pm.Normal.dist, mu=mean, sigma=sd)
    return FirstState(parameter(name, given, default, dims=dims))


def autoregressive_path(
    name: str, rho: list[Any], sigma: Any, start: FirstState, dim: str, noiseless: bool, intercept: Any = None
) -> TensorVariable:
    """Declare the latent path x[t] = intercept + rho[0] x[t-1] + ... + sigma w[t], with standard normal w.

    Its first len(rho) values are drawn from `start`. The path is a `pm.AR` or `pm.GaussianRandomWalk` if
    possible. With zero noise, a known start or too few rows, it is a `StatePath` in companion form.
    """
    order, (n,) = len(rho), dims_shape((dim,))
    is_joint = start.full is not None and order > 1
    if not noiseless and (start.sd is not None or is_joint) and n > order:
        first = pm.MvNormal.dist(start.mean, start.full) if is_joint else pm.Normal.dist(start.mean, start.sd)
        if intercept is None and rho == [1.0]:
            return pm.GaussianRandomWalk(name, sigma=sigma, init_dist=first, dims=dim)
        coefficients = np.array(rho) if intercept is None else pt.stack([intercept, *rho])
        return pm.AR(name, coefficients, sigma=sigma, init_dist=first, constant=intercept is not None, dims=dim)
    if order == 1:
        return StatePath(name, rho[0], sigma**2, c=intercept, a=start.mean, P=start.covariance, dims=dim)
    # State t holds x[t], ..., x[t+order-1], so the first state is the first values, as in `pm.AR`.
    G, R = np.vstack([np.eye(order)[1:], rho[::-1]]), np.eye(order)[:, -1:]
    dims = (dim, add_dim(f"{name}_state", order))
    states = StatePath(f"{name}_states", G, sigma**2, R=R, a=start.mean, P=start.covariance, dims=dims)
    return pm.Deterministic(name, states[:, 0], dims=dim)


def noise_count(name: str, given: Prior, size: int) -> int:
    """Count how many of `size` noise components have a variance that the user has not fixed at zero.

    `given` is the user's prior or value for the variances. For a fixed covariance matrix, the count is its rank. The
    count serves to detect a stochastically singular model.
    """
    if (fixed := fixed_value(name, given)) is not None:
        if fixed.ndim == 2 and fixed.shape == fixed.T.shape:
            return int(np.count_nonzero(Decorrelate().compute(fixed)[1]))
        return int(np.count_nonzero(fixed)) * (size if fixed.size == 1 else 1)
    if isinstance(given, list | tuple):
        return sum(noise_count(name, entry, 1) for entry in given)
    return size


def has_zero(name: str, given: Prior) -> bool:
    """Return whether `given`, the user's prior or value for a scalar variance or sd, fixes it at zero."""
    return noise_count(name, given, 1) == 0


def check_noise(series: int, errors: int, shocks: int) -> None:
    """Raise a ValueError for stochastic singularity: fewer observation errors and state shocks than observed series."""
    if errors + shocks < series:
        raise ValueError(
            f"The model is singular: y has {series} series, but only {shocks} state shocks and {errors} "
            "observation errors have a variance above zero. Free a variance, or fix one above zero."
        )


def _floats(value: Any, shape: tuple[int, ...]) -> TensorVariable:
    return broadcast(pt.as_tensor(value if isinstance(value, TensorVariable) else np.float64(value)), shape)
