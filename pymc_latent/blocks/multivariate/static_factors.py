"""Recognises static factors: Gaussian vectors that are independent over time and share one loading matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent import limits
from pymc_latent.blocks.gaussian.component import Parts
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.operations import ZERO

_LEAST_FILLED = 0.1  # the share of the (row, time) table that must be present


@dataclass(frozen=True)
class StaticFactors:
    """A model of k factors f at n independent times: offset[i, t] + design[i] f[t] ~ N(0, variance[i, t]).

    The index i runs over the observed series and the factors' own priors. A term that is absent at some time, as a
    missing observation is, has an infinite variance there.
    """

    leaves: Expr  # (k, n)
    design: Expr  # (rows, k)
    offsets: Expr  # (rows, n)
    variances: Expr  # (rows, n)

    @property
    def nodes(self) -> Expr:
        return self.leaves.graph.join([self.design, self.offsets, self.variances])

    def log_density(self, state: State) -> float:
        """Return the joint log-density of the factors and the observations at the point `state`, up to a constant."""
        state.evaluate(self.nodes)
        residuals, variances = state[self.offsets] + state[self.design] @ state[self.leaves], state[self.variances]
        return float(-0.5 * (residuals**2 / variances + np.log(variances))[variances != np.inf].sum())


def find_static_factors(parts: Parts, series: Ids) -> StaticFactors | None:
    """Arrange the Gaussian terms in `parts` by series and time as a static factor model, or return None if that fails.

    `series` has a label for each scalar term. Two terms belong to the same series only if they have the same label and
    the same loadings.
    """
    rows, graph, size = parts.rows, parts.coefficients.graph, parts.coefficients.size
    if parts.layouts or parts.form.products or rows.deterministic.any() or (rows.counts != 1).any():
        return None
    form = parts.form
    touches = sparse.csr_array((np.ones(form.row.size), (form.row, form.column)), (len(rows), size))
    _, group = connected_components(touches.T @ touches)
    k = int(np.bincount(group).max())
    if not (form.used.all() and limits.STATIC_FACTORS.allows(k)) or (time := _times(group, k)) is None:
        return None
    n = size // k
    columns = np.argsort(time, kind="stable").reshape(n, k).T
    factor = np.empty(size, np.int64)
    factor[columns] = np.arange(k)[:, None]
    design, row_time = np.full((len(rows), k), ZERO), np.empty(len(rows), np.int64)
    design[form.row, factor[form.column]], row_time[form.row] = form.coefficient.ids, time[form.column]

    # Rows that agree in everything at one time, such as two series with fixed loadings, are numbered apart.
    _, same, counts = np.unique(np.c_[design, series, row_time], axis=0, return_inverse=True, return_counts=True)
    repeat = np.argsort(np.argsort(same.ravel(), kind="stable")) - (np.cumsum(counts) - counts)[same.ravel()]
    entries = (design != ZERO).sum(axis=1)  # the sparsest rows, which are the priors, come first
    keys, first, slot = np.unique(np.c_[entries, design, series, repeat], True, True, axis=0)
    if len(rows) < _LEAST_FILLED * len(keys) * n:
        return None
    cell = slot.ravel(), row_time
    offsets = graph(np.zeros((len(keys), n))).replaced(cell, form.offset)
    variances = graph(np.full((len(keys), n), np.inf)).replaced(cell, rows.variance)
    return StaticFactors(parts.coefficients[columns], Expr(graph, design[first]), offsets, variances)


def _times(group: Ids, k: int) -> Ids | None:
    """Return the time of each factor value, with k values at every time, or None if they have no such arrangement.

    `group` labels the sets of values that observations link, and no such set may span two times. A time usually has
    one set, but missing observations can split it. The times are then read off the layout, (n, k) or (k, n).
    """
    n, left_over = divmod(group.size, k)
    if left_over:
        return None
    position = np.arange(group.size)
    _, first = np.unique(group, return_index=True)
    for time in (group, position // k, position % n):
        if (np.bincount(time) == k).all() and (time == time[first][group]).all():
            return time
    return None
