"""Symbolic log-densities, split into univariate normal factors and a non-Gaussian remainder."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import MUL, ONE, VARIANCE, ZERO
from pymc_latent.kernels.runtime.special import LOG_2PI


@dataclass(frozen=True)
class Rows:
    """A product of independent univariate normal densities, residual[i] ~ N(0, variance[i]), with symbolic entries.

    Each factor is called a row. A variance that is the constant zero makes a deterministic constraint. `count[i]`, one
    by default, multiplies the factor's log normalising constant. So a count of k stands for k factors with that
    variance, of which the other k - 1 have residuals of zero.
    """

    residual: Expr
    variance: Expr
    count: Floats | None = None

    @staticmethod
    def of(residual: Expr, variance: Expr) -> "Rows":
        """Return the normal factors residual ~ N(0, variance), with the two arrays broadcast together and flattened."""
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
        """Write each normal residual's variance as a constant times an expression, and return (constants, expressions).

        Variances that differ only by known weights, such as σ² / w[i], are then seen to share one unknown σ².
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
        """Return a mask of the normal residuals whose variance is the constant zero: the exact constraints."""
        return self.variance.ids == ZERO

    def touching(self, moving: Mask) -> Mask:
        """Return a mask of the normal factors whose residual or variance depends on the variables being updated.

        `moving` is a mask over the expression graph, which marks those variables and everything that depends on them.
        """
        return moving[self.residual.ids] | moving[self.variance.ids]

    def pointwise(self) -> Expr:
        """Return the normal log-density of each residual, given its variance."""
        squares = self.residual * self.residual / self.variance
        return (squares + (stable.log(self.variance) + LOG_2PI) * self.counts) * -0.5

    def squares(self, group: np.ndarray, size: int) -> Expr:
        """Return the weighted sum of squares Σ residual² / variance within each of `size` groups of normal residuals.

        `group` gives each residual's group. To save work, there is one division for each distinct variance in a group.
        """
        graph = self.residual.graph
        pools = distinct_pairs(group, self.variance.ids)
        sums = graph.dot(self.residual, self.residual, pools.inverse, pools.first.size)
        return (sums / Expr(graph, pools.second)).sum_by(pools.first, size)

    def total(self) -> Expr:
        """Return the sum of the residuals' normal log-densities, leaving out exact constraints (zero variances)."""
        rows = self[~self.deterministic]
        if not len(rows):
            return self.residual.graph(0.0)
        squares = rows.squares(np.zeros(len(rows), np.int64), 1).reshape(())
        return (squares + (stable.log(rows.variance) * rows.counts).sum() + rows.counts.sum() * LOG_2PI) * -0.5


@dataclass(frozen=True)
class Density:
    """A symbolic log-density, split into a Gaussian part and the rest.

    `rows` holds independent normal residuals with their variances, and `other` is a vector of all remaining summands.
    """

    rows: Rows
    other: Expr

    @staticmethod
    def of(graph: Graph, *parts: "Density | Rows | Expr") -> "Density":
        """Add several symbolic log-densities together, and return the sum as one `Density`.

        Each of `parts` is a `Density`, an expression whose entries are log-density terms, or a `Rows` object. A `Rows`
        object stands for the log-density of independent normals, which it stores as their residuals and variances.
        """
        densities = [part for part in parts if isinstance(part, Density)]
        rows = [part for part in parts if isinstance(part, Rows)] + [part.rows for part in densities]
        other = [part for part in parts if isinstance(part, Expr)] + [part.other for part in densities]
        return Density(Rows.join(graph, rows), graph.join(other))

    @cached_property
    def nodes(self) -> Expr:
        return self.other.graph.join([self.rows.nodes, self.other])

    def touching(self, moving: Mask) -> "Density":
        """Return the part of this log-density that depends on the variables being updated.

        `moving` is a mask over the expression graph, which marks those variables and everything that depends on them.
        """
        return Density(self.rows[self.rows.touching(moving)], self.other[moving[self.other.ids]])

    def apart_from(self, moving: Mask) -> "Density":
        """Return the part of this log-density that does not depend on the variables being updated.

        `moving` is a mask over the expression graph, which marks those variables and everything that depends on them.
        """
        return Density(self.rows[~self.rows.touching(moving)], self.other[~moving[self.other.ids]])

    def pointwise(self) -> Expr:
        """Return the summands of this log-density as one vector: first the normal ones, and then all others.

        Normal residuals with zero variance are exact constraints, and are left out.
        """
        return self.other.graph.join([self.rows[~self.rows.deterministic].pointwise(), self.other])

    def total(self) -> Expr:
        if not self.other.size:
            return self.rows.total()
        product = self.other.op == MUL
        left = Expr(self.other.graph, np.full(self.other.size, ONE)).replaced(product, self.other[product].a)
        right = self.other.replaced(product, self.other[product].b)
        return self.rows.total() + left.inner(right)
