"""The Student-t as a scale mixture of normals (Geweke 1993), with residual r and latent precision w.

r | w ~ N(0, σ² / w),   w ~ Gamma(ν/2, ν/2),   so   w | r ~ Gamma((ν + 1)/2, (ν + r²/σ²)/2).
"""

from dataclasses import dataclass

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
class StudentScale(Auxiliary):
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

    def entries(self) -> Pointwise:
        nu, residual, square = self.nu, self.unscaled.residual, self.unscaled.variance
        kernel = (residual * residual / (square * nu) + 1).log() * self.shape
        inflation = (nu / (nu - 2)).sqrt().apply(ops.VARIANCE)  # NaN where there is no variance
        return Pointwise(log_constant(nu) - square.log() * 0.5 - kernel, residual, square * inflation)


def read(r: Reader) -> Term:
    """Return the log-density of a Student-t, with the latent precisions that make it conditionally normal.

    The scale is split as σ = s u, where the scalar s is common to all observations. For a residual r and k = (ν + 1)/2,
    the density is then c(ν) (ν s²)^k (ν s² + r²/u²)^-k / σ, where c(ν) is the normalising constant. In that form an
    update of ν or of s costs only one logarithm for each observation.
    """
    nu, mean, sd = r.parameters()
    nu = minimum(nu, r.graph(_NORMAL_BEYOND))
    residual, shape = r.value - mean, (nu + 1) * 0.5
    common, own = _common_factor(sd)
    square = common * common
    base = nu * square + residual * residual / (own * own)
    constant = log_constant(nu) + shape * (nu * square).log() - common.log()
    density = Density.of(r.graph, constant, -own.log(), -shape * base.log())

    w, unscaled = r.leaves(1.0), Rows(residual, sd.apply(ops.VARIANCE))
    scale = StudentScale(w, shape, base / (2 * square), nu, unscaled)
    return Term(r.source, density, Rows(residual, unscaled.variance / w), scale)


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
