"""The pieces that a model is read into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.terms.auxiliary import Auxiliary
from pymc_latent.terms.density import Density, Rows


class Declined(ValueError):
    """A block cannot be drawn as asked. The message continues "cannot draw 'x': "."""

    variable: "Variable | None" = None  # the one at fault, where a step was given several


@dataclass(frozen=True)
class Transform:
    """Some leaves, as a smooth function of others that have no constraints."""

    leaves: Expr
    free: Expr
    forward: Expr  # `free` in terms of `leaves`
    backward: Expr  # `leaves` in terms of `free`
    log_jacobian: Expr  # of `backward`: ()
    periodic: bool = False  # whether `free` are angles; otherwise the map is one to one


@dataclass(frozen=True)
class Centring:
    """Shocks z that drive a linear recursion, whose states x = mean + scale z are the leaves in their place."""

    mean: Expr  # in terms of earlier states
    scale: Expr
    shocks: Expr  # z, in terms of the leaves
    source: Expr  # leaves for z, which nothing else reads
    states: Expr  # x, in terms of `source`
    time: int  # its axis
    backwards: bool = False  # whether the recursion runs from its end


@dataclass(eq=False)
class Variable:
    """A free variable. Its leaves hold untransformed values, which lie between `lower` and `upper`.

    With a `centring` they hold the path that the variable drives.
    """

    rv: Any
    leaves: Expr
    lower: Expr
    upper: Expr
    foreign: str | None  # why its entries cannot move freely between their bounds, if that is so
    transform: Transform | None = None  # PyMC's transform, where a foreign variable can move through that
    centring: Centring | None = None

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def size(self) -> int:
        return self.leaves.size

    def part(self, entries: Mask) -> "Variable":
        """Some of its entries, for a block to own."""
        return Variable(self.rv, self.leaves[entries], self.lower[entries], self.upper[entries], self.foreign)

    @property
    def continuous(self) -> bool:
        return self.rv.dtype == "float64"

    @property
    def movable(self) -> bool:
        """Whether Metropolis moves and NUTS can take it."""
        return self.continuous and (not self.foreign or self.transform is not None)

    @property
    def bounded(self) -> bool:
        return not ((self.lower.value == -np.inf).all() and (self.upper.value == np.inf).all())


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
    shock_variances: Expr | None = None  # of a vector path: D, before any that vanish are made identities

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

    @staticmethod
    def of(residual: Expr, matrix: Expr, is_precision: bool) -> "Vectors":
        """From arrays of shape (..., p) and (..., p, p)."""
        p = residual.shape[-1]
        matrices = matrix if matrix.size == p * p else matrix.broadcast((*residual.shape, p))
        return Vectors(residual.reshape((-1, p)), matrices.reshape((-1, p, p)), is_precision)


@dataclass(frozen=True)
class GaussianForm:
    """A whole term as Gaussian rows, given its auxiliary if it has one."""

    rows: Rows
    auxiliary: Auxiliary | None = None
    vectors: Sequence[Vectors] = ()
    constraints: Expr | None = None  # what is zero on the variable's support
    exact: bool = False  # it has a variance of zero, for which PyMC has no density


@dataclass(frozen=True)
class BoundedPrior:
    """A prior's rows inside its bounds. They lack its normalising constant, so they hold while `parents` are fixed."""

    rows: Rows
    parents: Expr


@dataclass(frozen=True)
class Link:
    """Observations that each depend on a linear predictor, as counts and choices do.

    A Gaussian that is fitted to them only shapes proposals, so nothing here but `side` can change a posterior.
    """

    predictor: Expr  # (n,)
    log_density: Callable[[Expr], Expr]  # of each observation, at other values of the predictor
    fitted: Floats  # values at which each observation is typical
    side: Floats  # 1 or -1 where the density never falls as the predictor rises or falls, and otherwise 0
    others: Expr  # what the density depends on besides


@dataclass(frozen=True)
class Switching:
    """A Markov chain's probabilities: entry t of its ravelled value follows the one before by `table[kind[t]]`."""

    table: Expr  # (kinds, k, k); at the start of a series, every row is the same
    kind: Ids


@dataclass(eq=False)
class Term:
    """One factor of the joint density: a variable's distribution or a potential."""

    source: Any  # the variable or potential of the model
    density: Density  # exact, with any auxiliary integrated out
    gaussian: GaussianForm | None = None
    bounded: BoundedPrior | None = None
    transition: Transition | None = None
    link: Link | None = None
    switching: Switching | None = None
    entries: Ids | None = None  # where the first entries of `density.other` lie among PyMC's, if they are some

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def rows(self) -> Rows | None:
        return self.gaussian.rows if self.gaussian else None

    @property
    def auxiliary(self) -> Auxiliary | None:
        return self.gaussian.auxiliary if self.gaussian else None

    @property
    def vectors(self) -> Sequence[Vectors]:
        return self.gaussian.vectors if self.gaussian else ()

    @property
    def exact(self) -> bool:
        return self.gaussian is not None and self.gaussian.exact
