"""The Student-t as a normal with a private scale (Geweke 1993).

r | w ~ N(0, σ² / w),   w ~ Gamma(ν/2, ν/2),   so   w | r ~ Gamma((ν + 1)/2, (ν + r²/σ²)/2).
"""

from dataclasses import dataclass

from pymc_latent.graph.actions import Action, draw_gamma
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.terms.auxiliary import Auxiliary, DrawFormula, Pointwise
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import GaussianForm, Term


@dataclass(eq=False)
class StudentScale(Auxiliary):
    """The w, each Gamma(shape, rate) given the rest."""

    shape: Expr
    rate: Expr
    nu: Expr
    unscaled: Rows  # r and σ²
    words = "Student-t scales"

    @property
    def frozen(self) -> Expr:
        return self.nu

    @property
    def parameters(self) -> Expr:
        return self.leaves.graph.join([self.shape, self.rate])

    def redraw(self) -> list[Action]:
        return [draw_gamma(self.leaves, self.shape, self.rate)]

    def excess(self) -> Expr:
        prior = _gamma_density(self.leaves, self.nu * 0.5, self.nu * 0.5)
        return (prior - _gamma_density(self.leaves, self.shape, self.rate)).sum()

    def entries(self) -> Pointwise:
        nu, residual, square = self.nu, self.unscaled.residual, self.unscaled.variance
        kernel = (residual * residual / (square * nu) + 1).log() * self.shape
        inflation = (nu / (nu - 2)).sqrt().apply(ops.VARIANCE)  # NaN where there is no variance
        return Pointwise(_log_constant(nu) - square.log() * 0.5 - kernel, residual, square * inflation)


def read(r: Reader) -> Term:
    """With σ = common × own, the density is c(ν) (ν common²)^shape / σ × (ν common² + r² / own²)^-shape.

    In that form a move of ν, or of the common scale, costs one logarithm for each observation.
    """
    nu, mean, sd = r.parameters()
    residual, shape = r.value - mean, (nu + 1) * 0.5
    common, own = _common_factor(sd)
    square = common * common
    spread = nu * square + residual * residual / (own * own)
    constant = _log_constant(nu) + shape * (nu * square).log() - common.log()
    density = Density.of(r.graph, constant, -own.log(), -shape * spread.log())

    w, unscaled = r.leaves(1.0), Rows(residual, sd.apply(ops.VARIANCE))
    scale = StudentScale(w, shape, spread / (2 * square), nu, unscaled)
    return Term(r.source, density, GaussianForm(Rows(residual, unscaled.variance / w), scale))


def predictive(r: Reader) -> DrawFormula:
    nu, mean, sd = r.parameters()
    z, w = r.leaves(0.0), r.leaves(1.0)
    return DrawFormula(mean + sd * z / w.sqrt(), normals=z, gammas=w, shape=nu * 0.5)


def _common_factor(x: Expr) -> tuple[Expr, Expr]:
    """Write a vector as one scalar times a vector, where all its entries share a square root as a factor."""
    if x.size > 1 and (x.op == ops.MUL).all():
        for common, rest in ((x.a, x.b), (x.b, x.a)):
            if (common.ids == common.ids[0]).all() and common.op[0] == ops.SQRT:
                return common[0], rest
    return x.graph(1.0), x


def _gamma_density(x: Expr, shape: Expr, rate: Expr) -> Expr:
    return shape * rate.log() - shape.apply(ops.GAMMALN) + (shape - 1) * x.log() - rate * x


def _log_constant(nu: Expr) -> Expr:
    """log c(ν), where c(ν) = Γ((ν + 1)/2) / (Γ(ν/2) √(νπ))."""
    half = nu * 0.5
    return (half + 0.5).apply(ops.GAMMALN) - half.apply(ops.GAMMALN) - (half.log() + LOG_2PI) * 0.5
