"""Errors in triangular (recursive) form, normal or Student-t, for a VAR with stochastic volatility."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_latent._compat import register_logp


class TriangularNormalRV(RandomVariable):
    """The random variable behind `TriangularNormal`, with the parameters mean, U and sd."""

    name = "triangular_normal"
    signature = "(m),(m,m),(m)->(m)"
    dtype = "float64"
    _print_name = ("TriangularNormal", r"\operatorname{TriangularNormal}")

    def rng_fn(self, rng: np.random.Generator, mean: Any, U: Any, sd: Any, size: Any) -> Any:
        batch = np.broadcast_shapes(mean.shape[:-1], U.shape[:-2], sd.shape[:-1]) if size is None else size
        shocks = sd * rng.standard_normal((*batch, U.shape[-1]))
        return mean + (shocks[..., None, :] @ np.linalg.inv(U))[..., 0, :]


class TriangularNormal(pm.Continuous):
    """A multivariate normal y, of shape (..., m), for which (y - mean) U has independent entries with scales `sd`.

    U is upper triangular with a unit diagonal, as in a recursive VAR. The log-density has one value for each entry of
    y: the density of that entry given the earlier ones. Random draws are of whole vectors.
    """

    rv_op = TriangularNormalRV()

    @classmethod
    def dist(cls, mean: Any, U: Any, sd: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(value) for value in (mean, U, sd)], **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, U: Any, sd: Any) -> TensorVariable:
        return pt.broadcast_to(mean, tuple(rv.shape))


@register_logp(TriangularNormalRV)
def _logp(op: TriangularNormalRV, values: Any, rng: Any, size: Any, mean: Any, U: Any, sd: Any, **kwargs: Any) -> Any:
    shocks = ((values[0] - mean)[..., None, :] @ U)[..., 0, :]
    return pm.logp(pm.Normal.dist(0.0, sd), shocks)


class TriangularStudentTRV(RandomVariable):
    """The random variable behind `TriangularStudentT`, with the parameters mean, U, scale and nu."""

    name = "triangular_student_t"
    signature = "(m),(m,m),(m),(m)->(m)"
    dtype = "float64"
    _print_name = ("TriangularStudentT", r"\operatorname{TriangularStudentT}")

    def rng_fn(self, rng: np.random.Generator, mean: Any, U: Any, scale: Any, nu: Any, size: Any) -> Any:
        batches = mean.shape[:-1], U.shape[:-2], scale.shape[:-1], nu.shape[:-1]
        shocks = scale * rng.standard_t(nu, (*(np.broadcast_shapes(*batches) if size is None else size), U.shape[-1]))
        return mean + (shocks[..., None, :] @ np.linalg.inv(U))[..., 0, :]


class TriangularStudentT(pm.Continuous):
    """A `TriangularNormal` whose independent entries are instead Student-t, with `nu` (..., m) degrees of freedom."""

    rv_op = TriangularStudentTRV()

    @classmethod
    def dist(cls, mean: Any, U: Any, scale: Any, nu: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(value) for value in (mean, U, scale, nu)], **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, U: Any, scale: Any, nu: Any) -> TensorVariable:
        return pt.broadcast_to(mean, tuple(rv.shape))


@register_logp(TriangularStudentTRV)
def _student_logp(op: Any, values: Any, rng: Any, size: Any, mean: Any, U: Any, scale: Any, nu: Any, **_: Any) -> Any:
    shocks = ((values[0] - mean)[..., None, :] @ U)[..., 0, :]
    return pm.logp(pm.StudentT.dist(nu, sigma=scale), shocks)
