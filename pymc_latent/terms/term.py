"""The pieces that a model is read into."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.terms.density import Density, Rows


class Declined(ValueError):
    """A block cannot be drawn as asked. The message continues "cannot draw 'x': "."""

    variable: "Variable | None" = None  # the one at fault, where a step was given several


@dataclass(eq=False)
class Variable:
    """A free variable. Its leaves hold untransformed values, which lie between `lower` and `upper`."""

    rv: Any
    leaves: Expr
    lower: Expr
    upper: Expr
    foreign: str | None  # why only PyMC's steps can move it, if that is so

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def size(self) -> int:
        return self.leaves.size

    @property
    def continuous(self) -> bool:
        return self.rv.dtype == "float64"

    @property
    def bounded(self) -> bool:
        return not ((self.lower.value == -np.inf).all() and (self.upper.value == np.inf).all())


@dataclass(eq=False)
class Exceedance:
    """Private leaves, each N(mean, sd²) truncated to be positive: how far a value lies beyond its limit."""

    leaves: Expr
    mean: Expr
    sd: Expr
    frozen: Expr  # what no update may change while it relies on the leaves

    @property
    def parameters(self) -> Expr:
        return self.leaves.graph.join([self.mean, self.sd])

    def excess(self) -> Expr:
        """The exact log-density less that of the rows: the leaves' own law, less their conditional law."""
        gaussian = Rows.of(self.leaves - self.mean, self.sd * self.sd).total()
        return (self.mean / self.sd).apply(ops.LOG_NDTR).sum() - gaussian


@dataclass(eq=False)
class Scale:
    """Private leaves, each Gamma(shape, rate), that turn a Student-t with `frozen` degrees into a normal."""

    leaves: Expr
    shape: Expr
    rate: Expr
    frozen: Expr

    @property
    def parameters(self) -> Expr:
        return self.leaves.graph.join([self.shape, self.rate])

    def excess(self) -> Expr:
        prior = gamma_density(self.leaves, self.frozen * 0.5, self.frozen * 0.5)
        return (prior - gamma_density(self.leaves, self.shape, self.rate)).sum()


def gamma_density(x: Expr, shape: Expr, rate: Expr) -> Expr:
    return shape * rate.log() - shape.apply(ops.GAMMALN) + (shape - 1) * x.log() - rate * x


def student_constant(nu: Expr) -> Expr:
    half = nu * 0.5
    return (half + 0.5).apply(ops.GAMMALN) - half.apply(ops.GAMMALN) - (half.log() + LOG_2PI) * 0.5


@dataclass(eq=False)
class Predictive:
    """How to draw a term's value: `value`, once `normals` are N(0, 1) and `scales` Gamma(shape, shape)."""

    value: Expr
    normals: Expr
    scales: Expr
    shape: Expr


@dataclass(eq=False)
class Missing:
    """The variable that PyMC makes of missing data, when nothing else uses it. Updates leave it out."""

    leaves: Expr
    predictive: Predictive
    density: Density

    @property
    def parameters(self) -> Expr:
        return self.leaves.graph.join([self.predictive.value, self.predictive.shape])


Auxiliary = Exceedance | Scale | Missing


@dataclass(frozen=True)
class Transition:
    """A Markov path: B series of n times and m states, with value[t] - mean[t] = residual[t] ~ N(0, L D L').

    L, D and their product are rows `kind[b, t]` of the tables. The first `lead + 1` times are the start,
    and have no past. A flat start has an infinite D.
    """

    value: Expr  # (B, n, m)
    residual: Expr  # (B, n, m)
    kind: Ids  # (B, n)
    loading: Expr  # (kinds, m, m)
    noise: Expr  # (kinds, m)
    covariance: Expr  # (kinds, m, m)
    lead: int = 0

    @staticmethod
    def scalar(value: Expr, residual: Expr, variance: Expr, lead: int) -> "Transition":
        """From arrays of shape (..., n)."""
        graph, n = value.graph, value.shape[-1]
        noise, kind = np.unique(variance.ids.ravel(), return_inverse=True)
        table = Expr(graph, noise[:, None, None])
        shape = (-1, n, 1)
        ones = graph(np.ones(table.shape))
        return Transition(
            value.reshape(shape), residual.reshape(shape), kind.reshape(-1, n), ones, table[:, 0], table, lead
        )


@dataclass(frozen=True)
class Vectors:
    """The multivariate normal behind some rows: residual (N, p), each with this covariance or precision."""

    residual: Expr
    matrix: Expr  # (N, p, p), or (1, p, p) if shared
    is_precision: bool


@dataclass(eq=False)
class Term:
    """One factor of the joint density: a variable's distribution or a potential."""

    source: Any  # the variable or potential of the model
    density: Density
    rows: Rows | None = None  # the whole term as Gaussian rows, given the auxiliary
    auxiliary: Exceedance | Scale | None = None
    own_rows: Rows | None = None  # the same, for updates of its own bounded variable only
    parents: Expr | None = None  # the parameters behind `own_rows`
    transition: Transition | None = None
    vectors: list[Vectors] = field(default_factory=list)
    shock_variances: Expr | None = None  # of a vector path, before any that vanish are made identities
    exact: bool = False  # it has a variance of zero, for which PyMC has no density
    entries: Ids | None = None  # where `density.other` lies among PyMC's entries, if it is some of them

    @property
    def name(self) -> str:
        return self.source.name
