"""Gaussian rows that stand in for counts and choices, so that every Gaussian block can propose for them.

The rows are tuned, and are never the target: each move is corrected by the *weight* W, the exact log-density less
theirs. Unlike an augmentation they add no information, so rare events and large counts mix as well as any.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.gradient import gradient
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.draws.pseudo_observations import floored
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Link, Term


@dataclass(frozen=True)
class PseudoObservations:
    """predictor - location ~ N(0, variance), for some of a term's entries."""

    name: str
    exact: Density
    predictors: Expr
    at: Expr
    slopes: Expr
    curvatures: Expr
    means: Floats
    locations: Expr
    variances: Expr

    @staticmethod
    def of(term: Term, link: Link, moving: Mask) -> "PseudoObservations":
        """For the entries that depend on the marked nodes. It starts as the expansion where each is typical."""
        graph, used = link.predictor.graph, moving[link.predictor.ids]
        at = graph.leaves(link.fitted[used])
        slopes = gradient(link.log_density(link.predictor.replaced(used, at))[used], at)
        curvatures = -gradient(slopes, at)
        slope, curvature = np.nan_to_num(State(graph).evaluate(graph.join([slopes, curvatures]))).reshape(2, -1)
        shift = slope + np.maximum(curvature, 0) * at.value
        precision = np.vectorize(floored, otypes=[float])(curvature, shift)
        means, rows = np.array([at.value, precision, shift]), map(graph.leaves, (shift / precision, 1 / precision))
        return PseudoObservations(term.name, term.density, link.predictor[used], at, slopes, curvatures, means, *rows)

    @property
    def rows(self) -> Rows:
        return Rows(self.predictors - self.locations, self.variances)

    def weight(self) -> Expr:
        """W, less the rows' normalising constants, which are fixed while anything moves."""
        residual = self.rows.residual
        return (
            self.exact.total()
            + self.at.graph.dot(residual, residual * (0.5 / self.variances), np.zeros(residual.size, int), 1)[0]
        )

    def within(self, inside: Mask) -> "PseudoObservations":
        """The entries that depend on the marked nodes."""
        at = inside[self.predictors.ids]
        parts = {
            name: getattr(self, name)[at]
            for name in ("predictors", "at", "slopes", "curvatures", "locations", "variances")
        }
        return replace(self, exact=self.exact.touching(inside), means=self.means[:, at].copy(), **parts)
