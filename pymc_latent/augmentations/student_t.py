"""The Student-t as a scale mixture of normals (Geweke 1993), with residual r and latent precision w.

r | w ~ N(0, σ² / w),   w ~ Gamma(ν/2, ν/2),   so   w | r ~ Gamma((ν + 1)/2, (ν + r²/σ²)/2).

The p residuals of a multivariate t share one w. Then 1 becomes p, and r²/σ² becomes their Mahalanobis distance.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.actions import Action, draw_gamma
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import minimum
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.terms.auxiliary import Auxiliary, DrawFormula, Pointwise
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Term

# More degrees of freedom change the density by less than its rounding error, which would grow into false modes.
_NORMAL_BEYOND = 1e8


@dataclass(eq=False)
class _GammaPrecision(Auxiliary):
    """The latent precisions w that make Student-t residuals N(0, σ² / w). Given the rest, w ~ Gamma(shape, rate)."""

    shape: Expr
    rate: Expr
    nu: Expr
    unscaled: Rows  # r and σ²
    words = "Student-t scales"

    @property
    def frozen(self) -> Expr:
        return self.nu

    def redraw(self) -> list[Action]:
        return [draw_gamma(self.leaves, self.shape, self.rate)]

    def excess(self) -> Expr:
        prior = _gamma_density(self.leaves, self.nu * 0.5, self.nu * 0.5)
        return (prior - _gamma_density(self.leaves, self.shape, self.rate)).sum()


class StudentScale(_GammaPrecision):
    """The latent precisions of a univariate Student-t, one for each residual."""

    def entries(self) -> Pointwise:
        return _pointwise(self.nu, self.unscaled.residual, self.unscaled.variance)


class SharedScale(_GammaPrecision):
    """The latent precisions of a multivariate Student-t, one for each vector of decorrelated residuals."""

    def entries(self) -> Pointwise:
        """Return each coordinate's density given the earlier ones, a t with one more degree of freedom for each."""
        by_vector = (self.leaves.size, -1)
        residual, square = self.unscaled.residual.reshape(by_vector), self.unscaled.variance.reshape(by_vector)
        earlier = (residual * residual / square) @ self.nu.graph(np.tri(residual.shape[1], k=-1).T)
        nu = self.nu[:, None] + np.arange(float(residual.shape[1]))
        return _pointwise(nu.ravel(), residual.ravel(), (square * (self.nu[:, None] + earlier) / nu).ravel())


def _pointwise(nu: Expr, residual: Expr, square: Expr) -> Pointwise:
    """Return the log-densities and variances of Student-t residuals with the squared scales `square`."""
    kernel = (residual * residual / (square * nu) + 1).log() * ((nu + 1) * 0.5)
    inflation = (nu / (nu - 2)).sqrt().apply(ops.VARIANCE)  # NaN where there is no variance
    return Pointwise(log_constant(nu) - square.log() * 0.5 - kernel, residual, square * inflation)


def read(r: Reader) -> Term:
    nu, mean, sd = r.parameters()
    return independent_term(r, nu, r.value - mean, sd)


def independent_term(r: Reader, nu: Expr, residual: Expr, sd: Expr) -> Term:
    """Return the log-density of Student-t residuals, with the latent precisions that make them conditionally normal.

    The scale is split as σ = s u, where the scalar s is common to all observations. For a residual r and k = (ν + 1)/2,
    the density is then c(ν) (ν s²)^k (ν s² + r²/u²)^-k / σ, where c(ν) is the normalising constant. In that form an
    update of ν or of s costs only one logarithm for each observation.
    """
    nu = minimum(nu, r.graph(_NORMAL_BEYOND))
    shape = (nu + 1) * 0.5
    common, own = _common_factor(sd)
    square = common * common
    base = nu * square + residual * residual / (own * own)
    constant = log_constant(nu) + shape * (nu * square).log() - common.log()
    density = Density.of(r.graph, constant, -own.log(), -shape * base.log())

    w, unscaled = r.leaves(1.0), Rows(residual, sd.apply(ops.VARIANCE))
    scale = StudentScale(w, shape, base / (2 * square), nu, unscaled)
    return Term(r.source, density, Rows(residual, unscaled.variance / w), scale)


def vector_term(r: Reader, nu: Expr, residual: Expr, square: Expr) -> tuple[Term, Expr]:
    """Return the log-density of N multivariate Student-t vectors, and their latent precisions (N,).

    `residual` (N, p) holds the vectors after decorrelation, `square` (N, p) their squared scales, and `nu` is (N,).
    """
    (count, p), nu = residual.shape, minimum(nu, r.graph(_NORMAL_BEYOND))
    unscaled, vector = Rows.of(residual, square), np.repeat(np.arange(count), p)
    half, base = nu * 0.5, nu + unscaled.squares(vector, count)
    shape = half + p / 2
    constant = shape.apply(ops.GAMMALN) - half.apply(ops.GAMMALN) + half * nu.log() - p / 2 * math.log(math.pi)
    log_determinant = unscaled.variance.log().sum_by(vector, count)
    density = Density.of(r.graph, constant, -0.5 * log_determinant, -shape * base.log())

    w = r.graph.leaves(np.linspace(0.5, 1.5, count))  # not all one, so that the self-check tests where they enter
    scale = SharedScale(w, shape, base * 0.5, nu, unscaled)
    return Term(r.source, density, Rows.of(residual, square / w[:, None]), scale), w


def predictive(r: Reader) -> DrawFormula:
    nu, mean, sd = r.parameters()
    z, w = r.leaves(0.0), r.leaves(1.0)
    return DrawFormula(mean + sd * z / w.sqrt(), normals=z, gammas=w, shape=nu * 0.5)


def _common_factor(x: Expr) -> tuple[Expr, Expr]:
    """Write a vector of scales as x[i] = s * rest[i], with a scalar s common to all entries, and return (s, rest).

    Only a factor of the form s = sqrt(v) is recognised. If there is none, s is 1.
    """
    if x.size > 1 and (x.op == ops.MUL).all():
        for common, rest in ((x.a, x.b), (x.b, x.a)):
            if (common.ids == common.ids[0]).all() and common.op[0] == ops.SQRT:
                return common[0], rest
    return x.graph(1.0), x


def _gamma_density(x: Expr, shape: Expr, rate: Expr) -> Expr:
    return shape * rate.log() - shape.apply(ops.GAMMALN) + (shape - 1) * x.log() - rate * x


def log_constant(nu: Expr) -> Expr:
    """Return the log normalising constant of a standard Student-t: log Γ((ν + 1)/2) - log Γ(ν/2) - log √(νπ)."""
    half = nu * 0.5
    return (half + 0.5).apply(ops.GAMMALN) - half.apply(ops.GAMMALN) - (half.log() + LOG_2PI) * 0.5
