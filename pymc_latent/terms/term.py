"""The data structures for a model's free variables and the factors of its joint density.

A factor also records any structure that a sampler can exploit, such as being conditionally Gaussian or Markov.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.terms.auxiliary import Auxiliary
from pymc_latent.terms.density import Density, Rows


class Declined(ValueError):
    """Raised when a Gibbs step cannot sample a block of variables, because their conditional lacks the required form.

    The message gives the reason, worded to follow "cannot draw 'x': ".
    """

    variable: "Variable | None" = None  # the variable at fault, if a step was given several


@dataclass(frozen=True)
class Transform:
    """An unconstraining transform: constrained values `leaves` as a smooth function of unconstrained values `free`."""

    leaves: Expr
    free: Expr
    forward: Expr  # `free` in terms of `leaves`
    backward: Expr  # `leaves` in terms of `free`
    log_jacobian: Expr  # of `backward`: ()
    periodic: bool = False  # whether `free` are angles; otherwise the map is one to one


@dataclass(frozen=True)
class Centring:
    """The change of variables from the non-centred shocks z of a latent path to its states x.

    The model declares z as its free variable, and builds the path by the linear recursion x[t] = mean[t] + scale[t]
    z[t], where mean[t] depends on earlier states. The sampler draws the states x instead, which is the centred
    parameterisation, and computes z from them.
    """

    mean: Expr  # in terms of earlier states
    scale: Expr
    shocks: Expr  # z, in terms of the leaves
    source: Expr  # separate leaves for z, used only to convert from z to x
    states: Expr  # x, in terms of `source`
    time: int  # the axis of time
    backwards: bool = False  # whether the recursion runs from its end


@dataclass(eq=False)
class Variable:
    """A free random variable of the model, with its symbolic values and bounds.

    `leaves` are the expression-graph inputs that hold its untransformed values, which lie between `lower` and `upper`.
    If it has a `centring`, the variable is the shocks of a non-centred path, and `leaves` hold that path's states
    instead.
    """

    rv: Any
    leaves: Expr
    lower: Expr
    upper: Expr
    foreign: str | None  # why its entries cannot move freely between their bounds, as on a simplex; else None
    transform: Transform | None = None  # PyMC's transform, if the variable is `foreign` and can be moved through it
    centring: Centring | None = None

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def size(self) -> int:
        return self.leaves.size

    def part(self, entries: Mask) -> "Variable":
        """Return a variable made of only the marked entries of this one, so that a block can update just those."""
        return Variable(self.rv, self.leaves[entries], self.lower[entries], self.upper[entries], self.foreign)

    @property
    def continuous(self) -> bool:
        return self.rv.dtype == "float64"

    @property
    def movable(self) -> bool:
        """Return whether the compiled Metropolis and NUTS steps can update this variable."""
        return self.continuous and (not self.foreign or self.transform is not None)

    @property
    def bounded(self) -> bool:
        return not ((self.lower.value == -np.inf).all() and (self.upper.value == np.inf).all())


@dataclass(frozen=True)
class Transition:
    """The transition density of B independent Gaussian Markov paths, each of n times and m states.

    `value[b, t]` is the state vector of path b at time t. `residual[b, t]` is that vector minus its mean given the
    past, and is distributed as N(0, L D L'), with L unit lower triangular and D diagonal. Many times share a
    covariance, so the distinct values of L, D and L D L' are stacked in `loading`, `noise` and `covariance`, and
    `kind[b, t]` says which of them applies.

    The first `lead + 1` times are initial values, which depend on no earlier ones. A flat initial distribution has an
    infinite D.
    """

    value: Expr  # (B, n, m)
    residual: Expr  # (B, n, m)
    kind: Ids  # (B, n)
    loading: Expr  # (kinds, m, m)
    noise: Expr  # (kinds, m)
    covariance: Expr  # (kinds, m, m)
    lead: int = 0
    shock_variances: Expr | None = None  # a vector path's D, before those that vanish are set to exactly zero

    @staticmethod
    def scalar(value: Expr, residual: Expr, variance: Expr, lead: int) -> "Transition":
        """Build the Gaussian transition density of univariate latent time series, such as AR processes.

        `value` holds the states, `residual` each state minus its mean given the past, and `variance` the variance of
        that residual. Each has the shape (..., n) for n times. The first `lead + 1` states are initial values, which
        depend on no earlier ones.
        """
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
    """N multivariate normal residual vectors of length p, with their covariance or precision matrices.

    Most updates use the density factorised into univariate normals. This unfactorised form is kept as well, for the
    conjugate (inverse-)Wishart update of the matrix. Any `weights` multiply the vectors' precisions, as the latent
    scales of a multivariate Student-t do.
    """

    residual: Expr
    matrix: Expr  # (N, p, p), or (1, p, p) if shared
    is_precision: bool
    weights: Expr | None = None  # (N,)

    @staticmethod
    def of(residual: Expr, matrix: Expr, is_precision: bool) -> "Vectors":
        """Build a `Vectors`: a flat list of multivariate normal residuals with their covariances or precisions.

        `residual` has shape (..., p) and `matrix` has shape (..., p, p). The matrices are precisions if `is_precision`,
        and otherwise covariances. The batch axes are flattened into one, and a single matrix that all residuals share
        is stored once.
        """
        p = residual.shape[-1]
        matrices = matrix if matrix.size == p * p else matrix.broadcast((*residual.shape, p))
        return Vectors(residual.reshape((-1, p)), matrices.reshape((-1, p, p)), is_precision)


@dataclass(frozen=True)
class BoundedPrior:
    """A bounded prior, such as a truncated normal, written as the unnormalised normal density inside its bounds.

    `rows` holds the normal residuals and variances, of which a uniform prior has none. The truncation's normalising
    constant is omitted, so this form is valid only in updates that leave the prior's parameters `parents` fixed.
    """

    rows: Rows
    parents: Expr


@dataclass(frozen=True)
class Link:
    """A non-Gaussian likelihood, such as Poisson or logit, in which each observation depends on a linear predictor.

    Samplers use it to build a Gaussian approximation of the likelihood, which serves only as a proposal. So an error in
    a field costs efficiency but cannot change the posterior. The exception is `side`, which says whether each
    observation's likelihood is monotone in the predictor, and is used to reject models whose posterior is improper
    through separation.
    """

    predictor: Expr  # (n,)
    log_density: Callable[[Expr], Expr]  # of each observation, at other values of the predictor
    fitted: Floats  # for each observation, a value of the predictor that fits it well
    side: Floats  # 1 where the density is non-decreasing in the predictor, -1 where non-increasing, else 0
    others: Expr  # the density's other parameters, such as a dispersion or cutpoints
    variance: Expr | None = None  # roughly, of the predictor given each observation, if it depends on `others`


@dataclass(frozen=True)
class Switching:
    """The transition matrices of a discrete Markov chain s, and which of them applies at each time.

    `table[kind[t]][i, j]` is the probability that s[t] = j given s[t - 1] = i. The series of a panel are laid end to
    end, and t counts along them all. At the start of a series, every row of the matrix is the initial distribution.
    """

    table: Expr  # (kinds, k, k); at the start of a series, every row is the same
    kind: Ids


@dataclass(eq=False)
class Term:
    """One additive term of the model's joint log-density: a variable's prior or likelihood, or a potential.

    `density` is the exact log-density, and is always present. The optional fields record structure that a sampler can
    exploit: a conditionally Gaussian form, a truncated normal form, a state equation, a linear predictor, or the
    transition matrices of a Markov chain.
    """

    source: Any  # the variable or potential of the model
    density: Density  # exact, with any auxiliary integrated out
    rows: Rows | None = None  # the whole term as Gaussian rows, given its `auxiliary` if it has one
    auxiliary: Auxiliary | None = None
    vectors: Sequence[Vectors] = ()
    constraints: Expr | None = None  # expressions that are zero on the variable's support, such as its sum
    exact: bool = False  # whether some row has a variance of zero, for which PyMC has no density
    bounded: BoundedPrior | None = None
    transition: Transition | None = None
    link: Link | None = None
    switching: Switching | None = None
    entries: Ids | None = None  # the positions in PyMC's pointwise log-density of `density.other`'s first entries

    @property
    def name(self) -> str:
        return self.source.name
