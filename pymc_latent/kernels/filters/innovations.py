"""The one-step errors of a `System` without coefficients, from the gains that its filter has left.

The filter carries the vague part of the start as extra columns. Here their information is gathered row by
row with Givens rotations, which gives recursive residuals: exact under a flat start too, where the first
rows, which do no more than place the state, have an infinite variance.
"""

import math

import numpy as np

from pymc_latent.kernels.filters.kalman import Filter, add_intercept, observe, offset, starting_mean, transform
from pymc_latent.kernels.runtime.frame import OK, Cube, Frame, Matrix, Vector, routine
from pymc_latent.kernels.runtime.lanes import add_multiple, padded

_NO_NEWS = 1e-9  # a loading that rotations shrink to this share of its largest value is round-off


class Innovations(Frame):
    """Each row's standardised error given the rows before it, and the variance of that error."""

    filter: Filter
    means: Cube  # (2, m + 1, lanes): a column for each entry of the start, and then the data's
    root: Matrix  # (m, m + 1): the upper triangular root of the start's information
    row: Vector  # (m + 1,)
    largest: Vector  # (m,)
    errors: Vector  # (N,)
    variances: Vector  # (N,)

    def run(self) -> int:
        f, s, m = self.filter, self.filter.system, len(self.root)
        _begin(self)
        for t in range(s.regime.size):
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
                shrinkage = _rotate(self.root, self.row, self.largest)
                self.errors[i] = self.row[m] if shrinkage else math.nan
                self.variances[i] = 1 / (f.precisions[i] * shrinkage * shrinkage)
        return OK


@routine
def _begin(r: Innovations) -> None:
    f, s, m = r.filter, r.filter.system, len(r.root)
    r.means[:] = 0.0
    r.root[:] = 0.0
    r.largest[:] = 0.0
    starting_mean(s, f.weights, r.means[0, m])
    for e in range(s.loading.row.size):
        a = s.loading.column[e]
        excess = s.memory[s.noise[s.regime[0], a]] - f.start[a]
        if excess > 0:
            r.means[0, a, s.loading.row[e]] = s.memory[s.loading.nodes[s.regime[0], e]]
            r.root[a, a] = 1 / math.sqrt(excess)


@routine
def _rotate(root: Matrix, row: Vector, largest: Vector) -> float:
    """Take a row into the root. Returns the product of the cosines."""
    product = 1.0
    for a in range(largest.size):
        largest[a] = max(largest[a], abs(row[a]))
    for a in range(largest.size):
        if abs(row[a]) > (0.0 if root[a, a] else _NO_NEWS * largest[a]):
            length = math.hypot(root[a, a], row[a])
            cosine, sine = root[a, a] / length, row[a] / length
            for b in range(a, row.size):
                root[a, b], row[b] = cosine * root[a, b] + sine * row[b], cosine * row[b] - sine * root[a, b]
            product *= cosine
    return product


def innovations(filtered: Filter) -> Innovations:
    """An `Innovations` with its working memory."""
    m, rows = filtered.start.size, filtered.precisions.size
    return Innovations(
        filter=filtered,
        means=np.zeros((2, m + 1, padded(m))),
        root=np.zeros((m, m + 1)),
        row=np.zeros(m + 1),
        largest=np.zeros(m),
        errors=np.zeros(rows),
        variances=np.zeros(rows),
    )
