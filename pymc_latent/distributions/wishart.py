"""Wishart and inverse-Wishart priors that any of PyMC's samplers can use."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable

from pymc_latent._compat import register_default_transform
from pymc_latent.distributions.linear_ops import Decorrelate
from pymc_latent.distributions.state_equation import as_covariances, as_float, length


class CovarianceTransform(Transform):
    """The unconstraining transform of a covariance (p, p): its Cholesky factor by rows, with the diagonal in logs."""

    name = "log-cholesky"  # PyMC finds a variable's name by splitting that of its value at the underscores
    ndim_supp = 2

    def __init__(self, p: int) -> None:
        self.p = p
        self.rows, self.columns = np.tril_indices(p)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def forward(self, value: Any, *inputs: Any) -> Any:
        packed = pt.linalg.cholesky(value)[..., self.rows, self.columns]
        return pt.set_subtensor(packed[..., self.diagonal], pt.log(packed[..., self.diagonal]))

    def backward(self, value: Any, *inputs: Any) -> Any:
        position = np.zeros((self.p, self.p), dtype=np.int64)
        position[self.rows, self.columns] = np.arange(len(self.rows))
        below = value[..., position] * np.tri(self.p, k=-1)
        root = below + pt.exp(value[..., self.diagonal])[..., None] * np.eye(self.p)
        return root @ root.mT

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        # |d(L L') / dL| = 2^p ∏ L[i, i]^(p - i), and each exponential adds one more power.
        powers = self.p + 1.0 - np.arange(self.p)
        return self.p * np.log(2) + (powers * value[..., self.diagonal]).sum(axis=-1)


def _bartlett_root(rng: np.random.Generator, nu: Any, scale: Any, size: Any) -> Any:
    """Draw a lower triangular A such that A A' is Wishart with the identity as its scale (Bartlett's method)."""
    p = scale.shape[-1]
    batch = np.broadcast_shapes(np.shape(nu), scale.shape[:-2]) if size is None else tuple(size)
    diagonal = np.sqrt(rng.chisquare(np.asarray(nu)[..., None] - np.arange(p), (*batch, p)))
    return np.tril(rng.standard_normal((*batch, p, p)), -1) + diagonal[..., None] * np.eye(p)


class WishartRV(RandomVariable):
    """The random variable behind `Wishart`, with the parameters nu and V."""

    name = "latent_wishart"
    signature = "(),(p,p)->(p,p)"
    dtype = "float64"
    _print_name = ("Wishart", r"\operatorname{Wishart}")

    def rng_fn(self, rng: np.random.Generator, nu: Any, V: Any, size: Any) -> Any:
        root = np.linalg.cholesky(V) @ _bartlett_root(rng, nu, V, size)
        return root @ root.mT


class InverseWishartRV(RandomVariable):
    """The random variable behind `InverseWishart`, with the parameters nu and Psi."""

    name = "inverse_wishart"
    signature = "(),(p,p)->(p,p)"
    dtype = "float64"
    _print_name = ("InverseWishart", r"\operatorname{InverseWishart}")

    def rng_fn(self, rng: np.random.Generator, nu: Any, Psi: Any, size: Any) -> Any:
        root = np.linalg.cholesky(Psi) @ np.linalg.inv(_bartlett_root(rng, nu, Psi, size)).mT
        return root @ root.mT


def _parameters(nu: Any, name: str, scale: Any) -> list[Any]:
    """Validate a Wishart-type distribution's degrees of freedom and scale matrix, and return both as tensors.

    A `ValueError` is raised if `scale` is not a p by p matrix, if `nu` is a constant that does not exceed p - 1, or if
    `scale` is a constant that is not positive definite. `name` is the name of the scale argument, for error messages.
    """
    nu, scale = as_float("nu", nu), as_float(name, scale)
    if scale.ndim < 2:
        raise ValueError(f"`{name}` must be a square matrix, but it has {scale.ndim} axes.")
    p = length(scale, -1)
    scale = as_covariances(name, scale, p)
    if isinstance(nu, Constant) and np.any(nu.data <= p - 1):
        raise ValueError(f"`nu` must exceed {p - 1} for a {p} by {p} matrix.")
    if isinstance(scale, Constant) and np.any(Decorrelate().compute(scale.data)[1] <= 0):
        raise ValueError(f"`{name}` must be positive definite, but it is singular.")
    if scale.type.shape[-2:] != (p, p):
        scale = pt.specify_shape(scale, (*scale.type.shape[:-2], p, p))
    return [nu, scale]


def _logp(value: Any, nu: Any, scale: Any, inverse: bool) -> Any:
    """Return the Wishart log-density of a matrix, or with `inverse` its inverse-Wishart log-density."""
    p = scale.type.shape[-1]
    (K_value, D_value), (K_scale, D_scale) = Decorrelate()(value), Decorrelate()(scale)
    log_value, log_scale = pt.log(D_value).sum(axis=-1), pt.log(D_scale).sum(axis=-1)
    # tr(A⁻¹ B) = Σ (K B K')[j, j] / D[j], where K A K' = D.
    K, D, B = (K_value, D_value, scale) if inverse else (K_scale, D_scale, value)
    trace = (((K @ B) * K).sum(axis=-1) / D).sum(axis=-1)
    log_ratio = log_scale - log_value if inverse else log_value - log_scale
    log_gamma = p * (p - 1) / 4 * np.log(np.pi) + pt.gammaln((nu[..., None] - np.arange(p)) / 2).sum(axis=-1)
    density = (nu * (log_ratio - p * np.log(2)) - (p + 1) * log_value - trace) / 2 - log_gamma
    variances = pt.diagonal(value, axis1=-2, axis2=-1)
    symmetric = (value - value.mT) ** 2 <= 1e-16 * variances[..., None] * variances[..., None, :]
    inside = (D_value > 0).all(axis=-1) & symmetric.all(axis=(-2, -1))
    return check_parameters(
        pt.where(inside, density, -np.inf), nu > p - 1, D_scale > 0, msg="nu > p - 1, scale positive definite"
    )


class Wishart(Continuous):
    """The Wishart distribution of a (p, p) matrix X, with mean `nu` V: the conjugate prior of a precision.

    Its density is proportional to det(X)^((nu - p - 1) / 2) exp(-tr(V⁻¹ X) / 2), for any real nu > p - 1.
    """

    rv_op = WishartRV()

    @classmethod
    def dist(cls, nu: Any, V: Any, **kwargs: Any) -> Any:
        return super().dist(_parameters(nu, "V", V), **kwargs)

    def logp(value: Any, nu: Any, V: Any) -> Any:
        return _logp(value, nu, V, inverse=False)

    def support_point(rv: Any, size: Any, nu: Any, V: Any) -> Any:
        return pt.broadcast_to(nu[..., None, None] * V, tuple(rv.shape))


class InverseWishart(Continuous):
    """The distribution of a (p, p) matrix X whose inverse is Wishart(nu, Psi⁻¹): a covariance's conjugate prior.

    Its density is proportional to det(X)^(-(nu + p + 1) / 2) exp(-tr(Psi X⁻¹) / 2), for any real
    nu > p - 1. Its mean is Psi / (nu - p - 1) where nu > p + 1.
    """

    rv_op = InverseWishartRV()

    @classmethod
    def dist(cls, nu: Any, Psi: Any, **kwargs: Any) -> Any:
        return super().dist(_parameters(nu, "Psi", Psi), **kwargs)

    def logp(value: Any, nu: Any, Psi: Any) -> Any:
        return _logp(value, nu, Psi, inverse=True)

    def support_point(rv: Any, size: Any, nu: Any, Psi: Any) -> Any:
        # The inverse of the mean precision, which exists for every nu.
        return pt.broadcast_to(Psi / nu[..., None, None], tuple(rv.shape))


@register_default_transform(WishartRV)
@register_default_transform(InverseWishartRV)
def _transform(op: Any, rv: Any) -> CovarianceTransform:
    return CovarianceTransform(length(rv, -1))
