"""A Gaussian vector given by its precision Q and shift b, with density ∝ exp(b'x - x'Qx / 2).

Q is stored as a skyline: row i holds columns first[i]..i, and entry (i, j) is `values[offset[i] + j]`.
Its Cholesky factor fits in the same place, so dense, banded and group-effect matrices share one kernel.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import gather, scatter
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Integers,
    Stream,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal

_SMALLEST_PIVOT = 1e-13  # relative to its diagonal entry; below this, a pivot is round-off


class Precision(Frame):
    """Assemble Q and b, and set the log-density, which later kernels add to, to the node `rest`.

    Constant designs arrive summed, as the nodes `entries` and `shifts`. The other rows are sparse:
    row i says that `offsets[i] + Σ coefficient * x[column]` is centred normal with variance `variances[i]`.
    """

    leaves: Index
    first: Integers
    offset: Integers
    entries: Index
    shifts: Index
    row_start: Integers
    columns: Integers
    coefficients: Index
    offsets: Index
    variances: Index
    values: Vector
    shift: Vector
    rest: int
    log_density: int
    memory: Vector = shared("memory")

    def run(self) -> int:
        memory = self.memory
        memory[self.log_density] = memory[self.rest]
        gather(memory, self.entries, self.values)
        gather(memory, self.shifts, self.shift)
        for i in range(self.offsets.size):
            weight, constant = 1 / memory[self.variances[i]], memory[self.offsets[i]]
            if not weight >= 0:
                return NOT_FINITE
            for e in range(self.row_start[i], self.row_start[i + 1]):
                row, scaled = np.uint64(self.columns[e]), weight * memory[self.coefficients[e]]
                self.shift[row] -= scaled * constant
                for f in range(np.uint64(self.row_start[i]), np.uint64(e + 1)):
                    at = np.uint64(self.offset[row] + self.columns[f])
                    self.values[at] += scaled * memory[self.coefficients[f]]
        return OK


@inline
def overlap(x: Vector, x_at: int, y: Vector, y_at: int, start: int, stop: int) -> float:
    total = 0.0
    for k in range(start, stop):
        total += x[np.uint64(x_at + k)] * y[np.uint64(y_at + k)]
    return total


class Factorise(Frame):
    """Replace Q by its Cholesky factor L and b by L⁻¹b.

    Adds to the log-density what turns its value at the current x into its integral over x.
    """

    precision: Precision

    def run(self) -> int:
        p = self.precision
        root, first, offset = p.values, p.first, p.offset
        gap = np.empty(first.size)
        total = 0.0
        for i in range(first.size):
            for j in range(first[i], i):
                known = overlap(root, offset[i], root, offset[j], max(first[i], first[j]), j)
                root[offset[i] + j] = (root[offset[i] + j] - known) / root[offset[j] + j]
            diagonal = root[offset[i] + i]
            pivot = diagonal - overlap(root, offset[i], root, offset[i], first[i], i)
            if not math.isfinite(pivot + p.shift[i]):
                return NOT_FINITE
            if pivot <= _SMALLEST_PIVOT * abs(diagonal):
                return IMPROPER
            root[offset[i] + i] = math.sqrt(pivot)
            p.shift[i] = (p.shift[i] - overlap(root, offset[i], p.shift, 0, first[i], i)) / math.sqrt(pivot)
            total -= 0.5 * math.log(pivot / (2 * math.pi))
            gap[i] = p.shift[i]
            for j in range(first[i], i + 1):
                gap[j] -= root[offset[i] + j] * p.memory[p.leaves[i]]
        p.memory[p.log_density] += total + 0.5 * overlap(gap, 0, gap, 0, 0, gap.size)
        return OK


@routine
def solve_transposed(p: Precision, x: Vector, start: int) -> None:
    """Solve L'x = x in place for the entries from `start` on, and remove their share from the others."""
    for i in range(x.size - 1, start - 1, -1):
        x[i] /= p.values[p.offset[i] + i]
        for j in range(p.first[i], i):
            x[j] -= p.values[p.offset[i] + j] * x[i]


class DrawGaussian(Frame):
    """Draw x from a factorised precision."""

    precision: Precision
    x: Vector
    rng: Stream = shared("rng")

    def run(self) -> int:
        p = self.precision
        draw_jointly(p, self.rng, self.x)
        scatter(self.x, p.leaves, p.memory)
        return OK if math.isfinite(overlap(self.x, 0, self.x, 0, 0, self.x.size)) else NOT_FINITE


@routine
def draw_jointly(p: Precision, rng: Stream, x: Vector) -> None:
    fill_normal(rng, x)
    for i in range(x.size):
        x[i] += p.shift[i]
    solve_transposed(p, x, 0)
