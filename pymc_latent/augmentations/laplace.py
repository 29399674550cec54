"""The Laplace distribution as a scale mixture of normals (Andrews and Mallows 1974; Park and Casella 2008).

    r | t ~ N(0, b² t),   t ~ Exponential(rate 1/2).

Here r is the residual, b the Laplace scale and t the latent scale. With a = |r| / b, the density of t given r is
exp(-(t - a)² / 2t) / √(2πt), so 1/t is inverse Gaussian.
"""

from dataclasses import dataclass

from pymc_latent.graph import stable
from pymc_latent.graph.actions import Action
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import where
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import Auxiliary, DrawFormula, Pointwise
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Term


@dataclass(eq=False)
class LaplaceScale(Auxiliary):
    """The latent scales t that make Laplace residuals normal: r | t ~ N(0, b² t), with t ~ Exponential(rate 1/2)."""

    distance: Expr  # a = |r| / b
    conditional: DrawFormula
    marginal: Pointwise
    words = "Laplace scales"

    def redraw(self) -> list[Action]:
        return self.conditional.draw(self.leaves)

    def excess(self) -> Expr:
        t = self.leaves
        log_prior = (t * -0.5).sum() + t.size * t.graph(0.5).log()
        return log_prior - Rows(t - self.distance, t).total()

    def entries(self) -> Pointwise:
        return self.marginal


def read(r: Reader) -> Term:
    mean, b = r.parameters()
    residual, square = r.value - mean, b.apply(ops.VARIANCE)
    a = stable.divide(residual.apply(ops.ABS), b)
    log_height = r.graph(0.5).log() - stable.log(b)
    t = r.leaves(1.0)
    scale = LaplaceScale(t, a, conditional(r, a), Pointwise(log_height - a, residual, 2 * square))
    return Term(r.source, Density.of(r.graph, log_height, -a), Rows(residual, square * t), scale)


def conditional(r: Reader, a: Expr) -> DrawFormula:
    """Return a formula for the Gibbs draw of the mixing variable t that makes a Laplace error normal.

    The Laplace error e, with scale b, is written as e | t ~ N(0, b² t), and the argument `a` is |e| / b. Given e, the
    quantity (t - a)² / t is χ²(1). So the formula draws a χ²(1) variate, solves for t, and chooses at random between
    the two solutions (Michael, Schucany and Haas 1976). Nothing is subtracted, and `a` is neither squared nor used as a
    divisor, so the draw is accurate from a = 0 to the largest float.
    """
    z, exponential = r.leaves(1.0), r.leaves(1.0)
    y = z * z
    larger = a + y * 0.5 + z.apply(ops.ABS) * (a + y * 0.25).sqrt()
    ratio = a / larger  # the product of the roots is a²
    keep = ratio.apply(ops.LOG1P).apply(ops.LE, exponential)  # with probability 1 / (1 + ratio)
    return DrawFormula(where(keep, larger, a * ratio), normals=z, gammas=exponential, shape=r.spread(r.graph(1.0)))


def predictive(r: Reader) -> DrawFormula:
    mean, b = r.parameters()
    z, exponential = r.leaves(0.0), r.leaves(1.0)
    value = mean + b * (2 * exponential).sqrt() * z
    return DrawFormula(value, normals=z, gammas=exponential, shape=r.spread(r.graph(1.0)))
