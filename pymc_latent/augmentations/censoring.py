"""Data augmentation for a censored normal, by how far each censored value lies beyond its limit (Chib 1992).

Given the rest, that distance is N(gap, σ²), truncated to be positive. Here `gap` is mean - limit at an upper limit, and
limit - mean at a lower one.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.kernels.draws.elementwise import DrawExceedance
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import Auxiliary, DrawFormula
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Term


@dataclass(eq=False)
class Exceedance(Auxiliary):
    """The latent distances of censored observations beyond their limits: N(mean, sd²), truncated to be positive."""

    mean: Expr
    sd: Expr
    words = "truncated normals"
    latent = True

    def redraw(self) -> list[Action]:
        frame = DrawExceedance(leaves=index(self.leaves), mean=index(self.mean), sd=index(self.sd))
        return [Action([frame], self.leaves.graph.join([self.mean, self.sd]), self.leaves)]

    def excess(self) -> Expr:
        gaussian = Rows.of(self.leaves - self.mean, self.sd * self.sd).total()
        return (self.mean / self.sd).apply(ops.LOG_NDTR).sum() - gaussian


def censored_term(r: Reader, seen: Rows, gap: Expr, sd: Expr, entries: Ids) -> Term:
    """Return the likelihood of a censored normal, augmented with a latent normal for each censored observation.

    `seen` holds the residuals and variances of the uncensored observations, and `entries` the positions of the censored
    ones. For each of these, `gap` is the signed distance by which its mean lies beyond its limit, so its likelihood is
    Φ(gap / sd).
    """
    variance = sd.apply(ops.VARIANCE)
    density = Density.of(r.graph, seen, (gap / variance.sqrt()).apply(ops.LOG_NDTR))
    if not gap.size:
        return Term(r.source, density, seen)
    leaves = r.graph.leaves(np.abs(np.nan_to_num(State(r.graph).evaluate(sd), nan=1.0)))
    rows = Rows.join(r.graph, [seen, Rows(leaves - gap, variance)])
    return Term(r.source, density, rows, Exceedance(leaves, gap, sd), entries=entries)


def read(r: Reader) -> Term | None:
    inner, lower, upper = _parts(r)
    if not r.graph.join([r.value, lower, upper]).known.all():
        return None
    y = r.value.value
    r.refuse(
        (y < lower.value) | (y > upper.value),
        "beyond its censoring limit. A censored value must be recorded as the limit itself.",
    )
    if family(inner.dist) is not Family.NORMAL or (lower.value == upper.value).any():
        return None
    mean, sd = inner.parameters()
    low, high = y == lower.value, y == upper.value
    seen, censored = ~(low | high), np.r_[np.flatnonzero(low), np.flatnonzero(high)]
    rows = Rows(r.value[seen] - mean[seen], sd[seen].apply(ops.VARIANCE))
    gap = r.graph.join([lower[low] - mean[low], mean[high] - upper[high]])
    return censored_term(r, rows, gap, sd[censored], censored)


def predictive(r: Reader) -> DrawFormula | None:
    inner, lower, upper = _parts(r)
    if (uncensored := inner.predictive()) is None:
        return None
    return replace(uncensored, value=minimum(maximum(uncensored.value, lower), upper))


def _parts(r: Reader) -> tuple[Reader, Expr, Expr]:
    """Split a `pm.Censored` into the uncensored distribution and its lower and upper censoring limits.

    `r` pairs the censored distribution with its value, and the first result pairs the uncensored one with the same
    value. Each limit has shape (n,), with an entry for each of the n values.
    """
    dist, *limits = r.dist.owner.inputs[:3]
    lower, upper = (r.spread(r.translator.expr(limit)) for limit in limits)
    return r.at(dist, r.whole), lower, upper
