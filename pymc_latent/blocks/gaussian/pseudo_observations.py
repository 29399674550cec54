"""Gaussian pseudo-observations that approximate count and choice likelihoods, to build Gaussian proposals from.

They are fitted during tuning and are never the target: each move is corrected by the log importance weight W, the exact
log-density minus theirs. Unlike a data augmentation they add no information, so rare events and large counts mix as
well as any.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.gradient import gradient
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.draws.pseudo_observations import floored
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.term import Link, Term

_LEAST_ABSORBING = 0.25  # sampled scalars for each observation


@dataclass(frozen=True)
class PseudoObservations:
    """Gaussian pseudo-observations that approximate a non-Gaussian likelihood as a function of its linear predictors.

    Observation i's likelihood is replaced by that of locations[i] ~ N(predictors[i], units[i] variances[i]). The
    `units` follow a dispersion parameter, or are one. `slopes` and `curvatures` are the units times the first
    derivative and minus the second derivative of the exact log-likelihood, at the predictor values `at`. `means` holds
    the running averages from which the locations and variances are refitted during tuning.
    """

    name: str
    exact: Density
    predictors: Expr
    units: Expr
    at: Expr
    slopes: Expr
    curvatures: Expr
    means: Floats
    locations: Expr
    variances: Expr

    @staticmethod
    def of(term: Term, link: Link, moving: Mask, entries: int) -> "PseudoObservations":
        """Build Gaussian pseudo-observations that approximate the count or choice likelihood `term`.

        `moving` marks the expression-graph nodes that depend on the variables being sampled, and only observations
        whose linear predictor is marked get a pseudo-observation. Each starts as the second-order expansion of its
        log-density at a value of the predictor that fits the observation well.

        `entries` is the number of scalars being sampled. If they are many, they can absorb overdispersion, and so must
        follow the dispersion when it moves. Otherwise the variances stay fixed, which is cheaper.
        """
        graph, used = link.predictor.graph, moving[link.predictor.ids]
        at = graph.leaves(link.fitted[used])
        slopes = gradient(link.log_density(link.predictor.replaced(used, at))[used], at)
        follows = entries >= _LEAST_ABSORBING * at.size
        units = link.variance[used] if link.variance is not None and follows else graph(np.ones(at.size))
        slopes, curvatures = slopes * units, -gradient(slopes, at) * units
        slope, curvature = np.nan_to_num(State(graph).evaluate(graph.join([slopes, curvatures]))).reshape(2, -1)
        shift = slope + np.maximum(curvature, 0) * at.value
        precision = np.vectorize(floored, otypes=[float])(curvature, shift)
        means, rows = np.array([at.value, precision, shift]), map(graph.leaves, (shift / precision, 1 / precision))
        predictors = link.predictor[used]
        return PseudoObservations(term.name, term.density, predictors, units, at, slopes, curvatures, means, *rows)

    @property
    def rows(self) -> Rows:
        return Rows(self.predictors - self.locations, self.units * self.variances)

    def weight(self) -> Expr:
        """Return the log importance weight that corrects a Gaussian approximation of the likelihood.

        The weight is the exact log-likelihood minus the log-likelihood of the Gaussian pseudo-observations that
        approximate it. The Gaussians' normalising constants are omitted, as far as they are fixed during any MCMC move.
        """
        residual, variance = self.rows.residual, self.rows.variance
        return self.exact.total() + residual.inner(residual * (0.5 / variance)) + self.units.log().sum() * 0.5

    def within(self, inside: Mask) -> "PseudoObservations":
        """Return the pseudo-observations that belong to one conditionally independent part of the model.

        They are those whose linear predictor is marked in `inside`, a mask over the nodes of the expression graph.
        """
        at = inside[self.predictors.ids]
        parts: dict[str, Any] = {name: value[at] for name, value in vars(self).items() if isinstance(value, Expr)}
        return replace(self, exact=self.exact.touching(inside), means=self.means[:, at].copy(), **parts)
