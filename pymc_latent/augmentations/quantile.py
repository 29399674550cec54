"""The asymmetric Laplace of quantile regression, as a mixture of normals (Kozumi and Kobayashi 2011).

With A = b (κ + 1/κ) / 2 and B = b (κ - 1/κ) / 2, so that A² - B² = b², the density of the residual r is b² / 2A exp(-A
|r| - B r), and

    r | s ~ N(-B s / b², s / b²),   s ~ Exponential(rate 1/2).

Given r, t = s A² / b² is distributed as the latent scale of a symmetric Laplace with a = A |r|.
"""

from dataclasses import dataclass, replace

from pymc_latent.augmentations import laplace
from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import DrawFormula, Pointwise
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Term


@dataclass(eq=False)
class QuantileScale(laplace.LaplaceScale):
    """The latent scales s ~ Exponential(rate 1/2), given which asymmetric Laplace residuals are normal."""

    stretch: Expr  # t / s
    words = "asymmetric Laplace scales"

    def excess(self) -> Expr:
        s, t = self.leaves, self.leaves * self.stretch
        log_prior = (s * -0.5).sum() + s.size * s.graph(0.5).log()
        return log_prior - Rows(t - self.distance, t).total() - self.stretch.log().sum()


def _parts(r: Reader) -> tuple[Expr, Expr, Expr, Expr]:
    """Return the parameters μ, b², A and B with which an asymmetric Laplace is written as a mixture of normals.

    μ, b and κ are the parameters of `pm.AsymmetricLaplace`, and A = b (κ + 1/κ) / 2 and B = b (κ - 1/κ) / 2. Where b or
    κ is invalid because it is not positive, some of the results are NaN.
    """
    b, kappa, mean = r.parameters()
    kappa = kappa if kappa.non_negative.all() else kappa.apply(ops.VARIANCE).sqrt()
    return mean, b.apply(ops.VARIANCE), b * ((kappa + 1 / kappa) * 0.5), b * ((kappa - 1 / kappa) * 0.5)


def read(r: Reader) -> Term:
    mean, b2, A, B = _parts(r)
    residual, s, stretch = r.value - mean, r.leaves(1.0), A * A / b2
    a, log_height = A * residual.apply(ops.ABS), stable.log(b2) - stable.log(2 * A)
    decay = -a - B * residual
    draw = laplace.conditional(r, a)
    marginal = Pointwise(log_height + decay, residual + 2 * B / b2, 2 * (A * A + B * B) / (b2 * b2))
    scale = QuantileScale(s, a, replace(draw, value=draw.value / stretch), marginal, stretch)
    rows = Rows(residual + B / b2 * s, s / b2)
    return Term(r.source, Density.of(r.graph, log_height, decay), rows, scale)


def predictive(r: Reader) -> DrawFormula:
    mean, b2, _, B = _parts(r)
    z, exponential = r.leaves(0.0), r.leaves(1.0)
    variance = 2 * exponential / b2
    return DrawFormula(mean - B * variance + variance.sqrt() * z, z, exponential, r.spread(r.graph(1.0)))
