"""A Gaussian vector given by its sparse precision Q and its shift b, with density ∝ exp(b'x - x'Qx / 2)."""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import dot, gather, scatter, sum_of
from pymc_latent.kernels.linalg.sparse import Sparsity, column_times, factorise, solve, solve_transposed
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Matrix,
    Stream,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal, normal, overrelax
from pymc_latent.kernels.runtime.special import LOG_2PI, log

_SQUARED_ROUND_OFF = 1e-28  # with a wide margin, since a correction can add to what an error gains
_ROUND_OFF = 1e-14  # with a like margin

# The rows of `Factorise.work`.
DIAGONAL, SCRATCH = range(2)


class Precision(Frame):
    """A kernel that assembles the sparse precision Q and the vector b of a Gaussian density ∝ exp(b'x - x'Qx / 2).

    Its inputs lie in `memory`, the chain's array of values, and the fields named here are indices into that array. Most
    contributions have already been summed: `entries` locates those to Q, which go to the positions `cells` of its
    sparse storage, and `shifts` locates those to b. The remaining linear observations of x are added here one by one.
    Observation i says that `offsets[i] + Σ coefficient * x[column]` is N(0, `variances[i]`).

    It also starts the running total of the log-density, at `log_density`, from the value at `rest`, which is the part
    of the log-density that is computed elsewhere. Later kernels add to that total.
    """

    leaves: Index
    sparsity: Sparsity
    cells: Index
    entries: Index
    shifts: Index
    row_start: Index
    columns: Index
    coefficients: Index
    offsets: Index
    variances: Index
    pairs: Index  # the slot of each pair of a row's coefficients: (e, f) for each e, and each f ≤ e
    values: Vector
    shift: Vector
    rest: int
    log_density: int
    memory: Vector = shared("memory")

    def run(self) -> int:
        memory, values = self.memory, self.values
        memory[self.log_density] = memory[self.rest]
        for e in range(values.size):
            values[e] = 0.0
        for e in range(self.cells.size):
            values[self.cells[e]] = memory[self.entries[e]]
        gather(memory, self.shifts, self.shift)
        pair = np.uint64(0)
        for i in range(self.offsets.size):
            weight, constant = 1 / memory[self.variances[i]], memory[self.offsets[i]]
            if not weight >= 0:
                return NOT_FINITE
            for e in range(self.row_start[i], self.row_start[i + 1]):
                scaled = weight * memory[self.coefficients[e]]
                self.shift[self.columns[e]] -= scaled * constant
                for f in range(np.uint64(self.row_start[i]), np.uint64(e + 1)):
                    values[self.pairs[pair]] += scaled * memory[self.coefficients[f]]
                    pair += np.uint64(1)
        return OK


class Factorise(Frame):
    """A kernel that factorises a Gaussian vector's precision, and integrates that vector out of the log-density.

    For the density ∝ exp(b'x - x'Qx / 2), it replaces Q by its Cholesky factor L, and b by L⁻¹b. The log-density, which
    on entry is the value at the current x, becomes the marginal one.

    A bound on the round-off is subtracted from it. The bound is negligible unless Q is nearly singular or the current x
    is far out in the tails, as at a proposal that shrinks a variance by many orders of magnitude. The chain would
    otherwise be attracted to such parameters, wherever rounding overstates their density.
    """

    precision: Precision
    work: Matrix  # (2, size of x)

    def run(self) -> int:
        p, s = self.precision, self.precision.sparsity
        diagonal, x = self.work[DIAGONAL], self.work[SCRATCH]
        gather(p.values, s.start, diagonal)
        if not math.isfinite(sum_of(diagonal) + sum_of(p.shift)):
            return NOT_FINITE
        factorise(s, p.values, x)
        gather(p.memory, p.leaves, x)
        size = loss = 0.0  # Σ Q[j, j] x[j]², and the most by which a pivot is below its diagonal entry
        for j in range(diagonal.size):
            root = p.values[s.start[j]]
            if not root > 0 or is_round_off(root * root, diagonal[j]):
                return IMPROPER
            size, loss = size + diagonal[j] * x[j] * x[j], max(loss, diagonal[j] / (root * root))
            diagonal[j] = root
        solve(s, p.values, p.shift)
        squares = 0.0
        for j in range(x.size):
            gap = p.shift[j] - column_times(s, p.values, j, x)
            squares += gap * gap
        squares -= cancellation_error(math.sqrt(squares), math.sqrt(size))
        squares -= _SQUARED_ROUND_OFF * x.size * size * loss  # equal entries round alike, so their errors add up
        p.memory[p.log_density] += 0.5 * (squares + x.size * LOG_2PI) - _sum_of_logs(diagonal)
        return OK


@inline
def cancellation_error(residual: float, size: float) -> float:
    """Bound the round-off that is left when a squared standardised residual cancels another computation of itself.

    `size` is the magnitude of the numbers that were subtracted to give the residual, in the same units.
    """
    return _ROUND_OFF * abs(residual) * (abs(residual) + abs(size))


@routine
def _sum_of_logs(x: Vector) -> float:
    """Return Σ log x, overwriting x with its logarithms."""
    for i in range(x.size):
        x[i] = log(x[i])
    return sum_of(x)


class DrawGaussian(Frame):
    """A kernel that draws a Gaussian vector x, given the Cholesky factor of its precision.

    With a nonzero `relaxation` the draw is overrelaxed: it is negatively correlated with the previous draw, which must
    still be the chain's current value of x.
    """

    precision: Precision
    x: Vector
    relaxation: float = 0.0
    rng: Stream = shared("rng")

    def run(self) -> int:
        p, x = self.precision, self.x
        if not self.relaxation:
            draw_white(p, self.rng, x)
            return store_from_white(p, x)
        gather(p.memory, p.leaves, x)
        for j in range(x.size):  # entry j of L'x needs only the entries of x from j on
            last = column_times(p.sparsity, p.values, j, x) - p.shift[j]
            x[j] = p.shift[j] + overrelax(last, self.relaxation, normal(self.rng))
        return store_from_white(p, x)


@routine
def draw_white(p: Precision, rng: Stream, white: Vector) -> None:
    """Draw a Gaussian vector x in whitened coordinates: fill `white` with L'x ~ N(L⁻¹b, I).

    The density of x is ∝ exp(b'x - x'Qx / 2), and L is the Cholesky factor of Q.
    """
    fill_normal(rng, white)
    for i in range(white.size):
        white[i] += p.shift[i]


@routine
def store_from_white(p: Precision, white: Vector) -> int:
    """Recover a Gaussian vector x from its whitened form `white` = L'x, and make it the chain's current value.

    L is the Cholesky factor of its precision. `white` is overwritten with x. Return a status code, which says whether x
    is finite.
    """
    solve_transposed(p.sparsity, p.values, white, 0)
    scatter(white, p.leaves, p.memory)
    return OK if math.isfinite(dot(white, white)) else NOT_FINITE
