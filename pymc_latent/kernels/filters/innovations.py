"""The one-step forecast errors of a state-space model with no regression coefficients, from stored Kalman gains.

The Kalman `Filter` treats the diffuse part of the initial state as unknown coefficients. Here the information about
them is accumulated one observation at a time by Givens rotations, which gives recursive residuals. These are exact
under a flat initial prior too. The first observations then serve only to identify the state, and their forecasts have
an infinite variance.
"""

import math

import numpy as np

from pymc_latent.kernels.filters.kalman import Filter, add_intercept, observe, starting_mean, transform
from pymc_latent.kernels.filters.system import offset
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import OK, Cube, Frame, Matrix, Vector, routine
from pymc_latent.kernels.runtime.lanes import add_multiple, padded

# The first rows' weights are small by the root of the initial variance that the filter keeps. So the terms whose
# round-off reaches a later row can exceed a column's largest entry, by less than this factor.
_HIDDEN_TERMS = 1e4


class Innovations(Frame):
    """A kernel that computes each observation's standardised forecast error and its variance, after a `Filter`."""

    filter: Filter
    means: Cube  # (2, m + 1, lanes): a column for each initial shock, and then the data's
    root: Matrix  # (m, m + 1): the upper triangular root of the initial shocks' information
    row: Vector  # (m + 1,)
    largest: Vector  # each column's largest entry so far: (m + 1,)
    errors: Vector  # (N,)
    variances: Vector  # (N,)

    def run(self) -> int:
        f, s, m = self.filter, self.filter.system, len(self.root)
        _begin(self)
        for t in range(s.segment.size):
            means = self.means[t & 1]
            if t > 0:
                for j in range(m + 1):
                    transform(s, t, self.means[~t & 1, j], means[j])
                add_intercept(s, t, f.weights, means[m])
            for i in range(s.first_row[t], s.first_row[t + 1]):
                for j in range(m + 1):
                    error = observe(s, i, s.slots[t], means[j]) + (offset(s, i, f.weights) if j == m else 0.0)
                    error = 0.0 if abs(error) < 1e-140 else error  # subnormals are slow
                    add_multiple(means[j], -error, f.gains[i])
                    self.row[j] = error * math.sqrt(f.precisions[i])
                    self.largest[j] = max(self.largest[j], abs(self.row[j]))
                shrinkage = _rotate(self.root, self.row, self.largest)
                self.errors[i] = self.row[m] if shrinkage else math.nan
                self.variances[i] = 1 / (f.precisions[i] * shrinkage * shrinkage)
        return OK


@routine
def _begin(r: Innovations) -> None:
    """Set up the diffuse initial state for computing a state-space model's one-step forecast errors.

    The diffuse part of the initial state is written as a linear function of shocks with large variances. `r.means`
    receives the initial state's mean and its derivative with respect to each shock. `r.root` receives the square root
    of the shocks' prior precision matrix.
    """
    f, s, m = r.filter, r.filter.system, len(r.root)
    r.means[:] = 0.0
    r.root[:] = 0.0
    r.largest[:] = 0.0
    starting_mean(s, f.weights, r.means[0, m])
    for e in range(s.loading.row.size):
        a = s.loading.column[e]
        excess = s.memory[s.noise[s.segment[0], a]] - f.start[a]
        if excess > 0:
            r.means[0, a, s.loading.row[e]] = s.memory[s.loading.nodes[s.segment[0], e]]
            r.root[a, a] = 1 / math.sqrt(excess)


@routine
def _rotate(root: Matrix, row: Vector, largest: Vector) -> float:
    """Update recursive least squares by one weighted observation `row`, with Givens rotations.

    `root` is the triangular square root of the information matrix. Return the product of the rotations' cosines. It is
    zero if this observation is the first to identify a direction with a flat prior. In such a direction, an entry of
    `row` is ignored if it is only round-off compared with the `largest` entry that its column has had.
    """
    product = 1.0
    for a in range(len(root)):
        if not is_round_off(row[a], 0.0 if root[a, a] else _HIDDEN_TERMS * largest[a]):
            length = math.hypot(root[a, a], row[a])
            cosine, sine = root[a, a] / length, row[a] / length
            for b in range(a, row.size):
                root[a, b], row[b] = cosine * root[a, b] + sine * row[b], cosine * row[b] - sine * root[a, b]
            product *= cosine
    return product


def innovations(filtered: Filter) -> Innovations:
    """Return the kernel that computes a filter's one-step forecast errors, with its working memory."""
    m, rows = filtered.start.size, filtered.precisions.size
    return Innovations(
        filter=filtered,
        means=np.zeros((2, m + 1, padded(m))),
        root=np.zeros((m, m + 1)),
        row=np.zeros(m + 1),
        largest=np.zeros(m + 1),
        errors=np.zeros(rows),
        variances=np.zeros(rows),
    )
