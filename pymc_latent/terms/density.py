"""Symbolic log-densities, split into scalar Gaussian factors (rows) and a non-Gaussian remainder."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import MUL, VARIANCE, ZERO
from pymc_latent.kernels.runtime.special import LOG_2PI


@dataclass(frozen=True)
class Rows:
    """A set of independent scalar Gaussian factors of a density, called rows: residual[i] ~ N(0, variance[i]).

    A row whose variance is the constant zero is a deterministic constraint. A row with a `count` of k represents k rows
    with that variance, of which the other k - 1 have residuals of zero.
    """

    residual: Expr
    variance: Expr
    count: Floats | None = None

    @staticmethod
    def of(residual: Expr, variance: Expr) -> "Rows":
        """Build Gaussian rows from arrays of residuals and variances, broadcast against each other and flattened."""
        shape = np.broadcast_shapes(residual.shape, variance.shape)
        return Rows(residual.broadcast(shape).ravel(), variance.broadcast(shape).ravel())

    @staticmethod
    def join(graph: Graph, parts: Iterable["Rows"]) -> "Rows":
        parts = list(parts)
        counts = np.concatenate([p.counts for p in parts]) if any(p.count is not None for p in parts) else None
        return Rows(graph.join(p.residual for p in parts), graph.join(p.variance for p in parts), counts)

    @property
    def counts(self) -> Floats:
        return np.ones(len(self)) if self.count is None else self.count

    def split_variance(self) -> tuple[Floats, Expr]:
        """Split each row's variance into a constant times a graph node, and return (constants, nodes).

        Rows whose variances differ only by known weights then share one node.
        """
        scale, unit = self.variance.split()
        squared = np.flatnonzero(unit.op == VARIANCE)
        factor, sd = unit[squared].a.split()
        at = (factor > 0) & (factor != 1)
        scale[squared[at]] *= factor[at] ** 2
        return scale, unit.replaced(squared[at], sd[at].apply(VARIANCE))

    def __len__(self) -> int:
        return self.residual.size

    def __getitem__(self, index: np.ndarray | slice) -> "Rows":
        return Rows(self.residual[index], self.variance[index], None if self.count is None else self.count[index])

    @property
    def nodes(self) -> Expr:
        return self.residual.graph.join([self.residual, self.variance])

    @property
    def deterministic(self) -> Mask:
        """Return a mask of the Gaussian rows with zero variance, which are deterministic constraints."""
        return self.variance.ids == ZERO

    def touching(self, moving: Mask) -> Mask:
        """Return a mask of the Gaussian rows whose residual or variance is among the graph nodes marked in `moving`."""
        return moving[self.residual.ids] | moving[self.variance.ids]

    def pointwise(self) -> Expr:
        """Return the log-density of each Gaussian row."""
        squares = self.residual * self.residual / self.variance
        return (squares + (stable.log(self.variance) + LOG_2PI) * self.counts) * -0.5

    def squares(self, group: np.ndarray, size: int) -> Expr:
        """Return Σ residual² / variance for each of `size` groups of rows, dividing once for each distinct variance."""
        graph = self.residual.graph
        pools = distinct_pairs(group, self.variance.ids)
        sums = graph.dot(self.residual, self.residual, pools.inverse, pools.first.size)
        return (sums / Expr(graph, pools.second)).sum_by(pools.first, size)

    def total(self) -> Expr:
        """Return the summed log-density of the Gaussian rows, leaving out those with zero variance."""
        rows = self[~self.deterministic]
        squares = rows.squares(np.zeros(len(rows), np.int64), 1).reshape(())
        return (squares + (stable.log(rows.variance) * rows.counts).sum() + rows.counts.sum() * LOG_2PI) * -0.5


@dataclass(frozen=True)
class Density:
    """A symbolic log-density: the sum of the Gaussian factors `rows` and of the non-Gaussian log-densities `other`."""

    rows: Rows
    other: Expr

    @staticmethod
    def of(graph: Graph, *parts: "Density | Rows | Expr") -> "Density":
        """Return the sum of several log-densities, each a `Density`, Gaussian `Rows` or an expression."""
        densities = [part for part in parts if isinstance(part, Density)]
        rows = [part for part in parts if isinstance(part, Rows)] + [part.rows for part in densities]
        other = [part for part in parts if isinstance(part, Expr)] + [part.other for part in densities]
        return Density(Rows.join(graph, rows), graph.join(other))

    @cached_property
    def nodes(self) -> Expr:
        return self.other.graph.join([self.rows.nodes, self.other])

    def touching(self, moving: Mask) -> "Density":
        """Return the part of this log-density whose terms are among the graph nodes marked in `moving`."""
        return Density(self.rows[self.rows.touching(moving)], self.other[moving[self.other.ids]])

    def apart_from(self, moving: Mask) -> "Density":
        """Return the part of this log-density whose terms are not among the graph nodes marked in `moving`."""
        return Density(self.rows[~self.rows.touching(moving)], self.other[~moving[self.other.ids]])

    def pointwise(self) -> Expr:
        """Return this log-density's terms as one vector: first the Gaussian rows with noise, then `other`."""
        return self.other.graph.join([self.rows[~self.rows.deterministic].pointwise(), self.other])

    def total(self) -> Expr:
        product = self.other.op == MUL
        left = self.other.graph(np.ones(self.other.size)).replaced(product, self.other[product].a)
        right = self.other.replaced(product, self.other[product].b)
        return self.rows.total() + left.inner(right)
