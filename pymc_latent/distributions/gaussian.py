"""Densities and draws of Gaussians whose covariance may be singular, and of paths made from them."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_latent.distributions.linear_ops import Decorrelate, Propagate
from pymc_latent.distributions.state_equation import StateEquation

# How far a deterministic constraint may fail, relative to the largest state, and still hold.
CONSTRAINT_TOLERANCE = 1e-8


def apply(matrix: Any, vector: Any) -> Any:
    """Return matrix @ vector with broadcast batch axes, for tensors or arrays."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


def singular_logp(residual: Any, S: Any, size: Any) -> Any:
    """Return the log-density of each entry of `residual` ~ N(0, S) given the earlier entries, where S may be singular.

    An entry with zero conditional variance is determined by the earlier ones. It contributes 0 if it has the implied
    value, and -inf if not. `size` is the magnitude of the numbers behind the residual, and sets the tolerance for
    rounding error.
    """
    slack = CONSTRAINT_TOLERANCE * size
    if S.type.shape[-1] == 1:
        u, D = residual, S[..., 0]
    else:
        K, D = Decorrelate()(S)
        u, slack = apply(K, residual), slack * abs(K).sum(axis=-1)
    variance = pt.where(D > 0, D, 1.0)
    density = -0.5 * (pt.log(2 * np.pi * variance) + u**2 / variance)
    constraint = pt.where(pt.eq(D, 0) & (abs(u) <= slack), 0.0, -np.inf)
    return pt.where(D > 0, density, constraint)


def draw_noise(rng: np.random.Generator, name: str, S: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Draw vectors (*shape, m) from N(0, S). If S is singular, they keep its deterministic constraints."""
    K, D = Decorrelate().compute(S)
    if np.any(D < 0):
        raise ValueError(f"`{name}` is a variance, so it must be positive semi-definite.")
    root = np.linalg.inv(np.nan_to_num(K)) * np.sqrt(D)[..., None, :]
    return (root @ rng.standard_normal((*shape, S.shape[-1], 1)))[..., 0]


def draw_path(rng: np.random.Generator, equation: StateEquation, batch: tuple[int, ...], n: int) -> NDArray[np.float64]:
    """Draw state paths (*batch, n, m) from a state equation whose matrices are arrays."""
    c, G, R, W, a, P = equation
    first = a + draw_noise(rng, "P", P, batch)
    later = c + apply(R, draw_noise(rng, "W", W, (*batch, n - 1)))
    pushes = np.concatenate([first[..., None, :], later], axis=-2)
    return Propagate().compute(pushes, np.broadcast_to(G, batch + G.shape[-3:]))[0]


def mean_path(equation: StateEquation, batch: tuple[Any, ...], n: Any) -> Any:
    """Return the mean path (*batch, n, m) of a state equation, as a tensor."""
    c, G, _, _, a, _ = equation
    m = a.shape[-1]
    first = pt.broadcast_to(a[..., None, :], (*batch, 1, m))
    pushes = pt.concatenate([first, pt.broadcast_to(c, (*batch, n - 1, m))], axis=-2)
    return Propagate()(pushes, pt.broadcast_to(G, (*batch, G.shape[-3], m, m)))
