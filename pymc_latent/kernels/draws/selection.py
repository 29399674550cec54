"""Gibbs draws of the indicators of a spike-and-slab prior, with all the coefficients integrated out.

With every coefficient included, let their conditional density be ∝ exp(b'x - x'Qx / 2). Excluded coefficients keep
their priors, which integrate to one, so the marginal likelihood of an included set A needs only Q and b within A.
Applying the sweep operator (Goodnight 1979) to [Q b; b' 0] on A gives the effect of flipping any one indicator. An
indicator that does flip costs one more application.
"""

import math

from pymc_latent.kernels.linalg.precision import Precision
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Matrix,
    Stream,
    Vector,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import uniform


class Select(Frame):
    """Draw each spike-and-slab inclusion indicator given the others, with the coefficients integrated out.

    `precision` holds the coefficients' normal equations, which must have been computed with every indicator set to 1.
    The indicators are stored at the positions `switches` of the chain's array of values. Since setting them to 1 has
    overwritten their last draws, those draws are restored from the positions `previous`. The indicators are visited
    forwards or backwards at random, which makes the update reversible.
    """

    precision: Precision
    always: Index  # the positions of the coefficients that have no switch
    switched: Index  # those of the others
    switches: Index
    previous: Index
    log_odds: Index  # of each switch's prior, plus the log-density of its coefficient's prior at zero, and log √2π
    swept: Matrix  # (n + 1, n + 1)
    column: Vector  # (n + 1,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, M, n = self.precision.memory, self.swept, len(self.swept) - 1
        fill_dense(self.precision, M)
        for j in self.always:
            if not _sweep(M, j, self.column):
                return IMPROPER
        for k in range(self.switches.size):
            memory[self.switches[k]] = memory[self.previous[k]]
            if memory[self.switches[k]] and not _sweep(M, self.switched[k], self.column):
                return IMPROPER
        backwards = uniform(self.rng) < 0.5
        for turn in range(self.switches.size):
            k = self.switches.size - 1 - turn if backwards else turn
            j, on = self.switched[k], memory[self.switches[k]] != 0
            # If on, these are minus the coefficient's variance, and its mean; if off, its precision and shift.
            pivot, beside = abs(M[j, j]), M[j, n]
            log_odds = memory[self.log_odds[k]] + 0.5 * (beside * beside / pivot + math.log(pivot if on else 1 / pivot))
            if math.isnan(log_odds):
                return NOT_FINITE
            if (uniform(self.rng) * (1 + math.exp(-log_odds)) < 1) != on:
                memory[self.switches[k]] = not on
                _sweep(M, j, self.column)
        return OK


@routine
def fill_dense(p: Precision, M: Matrix) -> None:
    """Set M to the dense matrix [Q b; b' 0], where `p` holds the sparse Q and the b of a Gaussian N(Q⁻¹ b, Q⁻¹)."""
    s, n, flat = p.sparsity, len(M) - 1, M.reshape(M.size)
    for e in range(flat.size):
        flat[e] = 0.0
    for j in range(n):
        M[j, n] = M[n, j] = p.shift[j]
        for e in range(s.start[j], s.stop[j]):
            M[j, s.row[e]] = M[s.row[e], j] = p.values[e]


@routine
def _sweep(M: Matrix, j: int, column: Vector) -> bool:
    """Add coefficient j to a regression, or remove it, by applying Goodnight's sweep operator to M in place.

    This serves spike-and-slab variable selection. M begins as [Q b; b' 0], where Q is the coefficients' precision and b
    is Q times their mean. The pivot M[j, j] is positive for an excluded coefficient, which is then added, and negative
    for an included one, which is then removed. Return whether the pivot was positive. `column` is working memory.
    """
    pivot = M[j, j]
    for i in range(column.size):
        column[i] = M[j, i]
    for i in range(column.size):
        row, factor = M[i], column[i] / pivot
        for k in range(column.size):
            row[k] -= factor * column[k]
    for i in range(column.size):
        M[i, j] = M[j, i] = column[i] / abs(pivot)
    M[j, j] = -1 / pivot
    return pivot > 0
