"""Priors that keep an autoregression stationary, or a moving average invertible."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_latent._compat import is_random
from pymc_latent.distributions.state_equation import evaluate
from pymc_latent.models._parameters import (
    Domain,
    Prior,
    fixed_value,
    is_dist,
    normal_parameters,
    parameter,
)
from pymc_latent.models._scope import dims_shape

UNIFORM_CORRELATION = partial(pm.Uniform.dist, lower=-1.0, upper=1.0)


def stationary_coefficients(
    name: str, given: Prior, default: Any, dim: str, *, moving_average: bool = False
) -> TensorVariable:
    """Declare the coefficients of an autoregression, with their prior confined to the stationary region.

    With one lag, a normal prior is truncated to (-1, 1). With several lags, it is sampled through the partial
    autocorrelations, so the sampler never leaves the stationary region, however little of the prior's mass lies in it.
    If `given` is None and there are several lags, the partial autocorrelations are uniform. Any other prior that
    reaches outside the region is restricted by a `pm.Potential`.

    The coefficients of a `moving_average` are confined to the invertible region, where their negatives are stationary.
    """
    (order,) = dims_shape((dim,))
    region = "invertible" if moving_average else "stationary"

    def signed(coefficients: Any) -> Any:
        return -coefficients if moving_average else coefficients

    if fixed_value(name, given) is not None:
        domain = Domain(region, lambda rho: _is_stationary(signed(np.broadcast_to(rho, order)), order))
        return parameter(name, given, None, dims=(dim,), domain=domain)
    if order == 1:
        prior = default() if given is None else given
        if normal := normal_parameters(prior):
            return parameter(name, pm.TruncatedNormal.dist(*normal, lower=-1, upper=1), None, dims=(dim,))
        if _is_within_one(prior):
            return parameter(name, prior, None, dims=(dim,))
    if given is None or (is_dist(given) and isinstance(given.owner.op, _GAUSSIAN)):
        partials = parameter(f"{name}_partial", None, UNIFORM_CORRELATION, dims=(dim,))
        rho = parameter(name, signed(_from_partials(signed(partials), order)), None, dims=(dim,))
        if given is not None:
            pm.Potential(f"{name}_prior", pm.logp(given, rho).sum() + _log_jacobian(signed(partials), order))
        return rho
    rho = parameter(name, given, default, dims=(dim,))
    pm.Potential(f"{name}_{region}", pt.where(_is_stationary(signed(rho), order), 0.0, -np.inf))
    return rho


def _is_within_one(prior: Prior) -> bool:
    """Return whether a prior is a beta, or a uniform or truncated normal with fixed bounds between -1 and 1."""
    if not is_dist(prior):
        return False
    op = prior.owner.op
    if isinstance(op, pm.Uniform.rv_type | pm.TruncatedNormal.rv_type):
        bounds = op.dist_params(prior.owner)[-2:]
        return not any(map(is_random, ancestors(bounds))) and all(np.all(abs(x) <= 1) for x in evaluate(bounds))
    return isinstance(op, pm.Beta.rv_type)


_GAUSSIAN = (pm.Normal.rv_type, pm.MvNormal.rv_type)


def _from_partials(partials: TensorVariable, order: int) -> TensorVariable:
    """Convert partial autocorrelations in (-1, 1) to stationary AR coefficients, by the Durbin-Levinson recursion."""
    rho = partials[:1]
    for k in range(1, order):
        rho = pt.concatenate([rho - partials[k] * rho[::-1], partials[k : k + 1]])
    return rho


def _log_jacobian(partials: TensorVariable, order: int) -> TensorVariable:
    """Return the log Jacobian determinant of the map from partial autocorrelations to AR coefficients.

    Step k of the recursion multiplies by I - r J, where r is a partial autocorrelation and J is the k by k reversal
    matrix. J has ⌈k/2⌉ eigenvalues of 1, and the rest are -1.
    """
    k = np.arange(order)
    return pt.sum((k + 1) // 2 * pt.log1p(-partials) + k // 2 * pt.log1p(partials))


def _is_stationary(rho: Any, order: int) -> Any:
    """Return whether the AR coefficients `rho`, an array or a tensor, are stationary.

    The Durbin-Levinson recursion is run backwards, and every partial autocorrelation must lie in (-1, 1).
    """
    inside = abs(rho[-1]) < 1
    for _ in range(order - 1):
        with np.errstate(all="ignore"):
            rho = (rho[:-1] + rho[-1] * rho[:-1][::-1]) / (1 - rho[-1] ** 2)
        inside = inside & (abs(rho[-1]) < 1)
    return inside
