"""Conditions a Gaussian vector x on a few linear observations that stay out of its precision (Rue and Held 2005).

These are observations that would make the sparse precision dense, or that have no noise. The code calls them *wide
rows*.

Observation i says that c[i] + A[i] x is N(0, v[i]). Let L be the Cholesky factor of the precision without them, and V =
L⁻¹A'. Their marginal covariance is then S = V'V + diag(v). So a sum-to-zero constraint costs one more triangular solve,
and so does each observation of a regression with far more coefficients than observations (Bhattacharya, Chakraborty and
Mallick 2016).
"""

import math

from pymc_latent.kernels.expression.tape import dot, gather
from pymc_latent.kernels.linalg.precision import Precision, cancellation_error, draw_white, store_from_white
from pymc_latent.kernels.linalg.sparse import solve_columns
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.blas import GEMM, GEMV, add_cross_product, multiply_transposed, on_triangle
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    SINGULAR,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal
from pymc_latent.kernels.runtime.special import LOG_2PI


class Conditions(Frame):
    """A compiled routine that corrects a Gaussian marginal likelihood for linear constraints and dense observations.

    A Gaussian vector x is integrated out by `Factorise`, a sparse Cholesky factorisation of its precision. Exact
    constraints on x, and observations that would make the precision dense, are left out of that. This routine runs
    next. In the log-density, it replaces their density at the current x by their density with x integrated out,
    less a bound on the round-off.
    """

    precision: Precision
    coefficients: Index2  # A': (n, c)
    offsets: Index
    variances: Index
    V: Matrix  # (n, c)
    root: Vector  # the Cholesky factor of S, by columns: (c c,)
    residual: Vector  # at the current x: (c,)
    multiplier: Vector  # λ = S⁻¹ (c + A μ), where μ is the mean without these rows: (c,)
    gemm: int = GEMM
    gemv: int = GEMV

    def run(self) -> int:
        p, memory, count = self.precision, self.precision.memory, self.offsets.size
        if not count:
            return OK
        gather(memory, self.offsets, self.residual)
        for j in range(len(self.V)):
            gather(memory, self.coefficients[j], self.V[j])
            for i in range(count):
                self.residual[i] += self.V[j, i] * memory[p.leaves[j]]
        solve_columns(p.sparsity, p.values, self.V, False)
        for e in range(self.root.size):
            self.root[e] = 0.0
        for i in range(count):
            self.root[i * count + i] = memory[self.variances[i]]
        add_cross_product(self.gemm, self.V, self.V, len(self.V), self.root)
        diagonal = self.multiplier  # free until the factorisation is done
        for i in range(count):
            diagonal[i] = self.root[i * count + i]
        on_triangle(p.sparsity.potrf, self.root, count)
        for i in range(count):
            if diagonal[i] < math.inf and is_round_off(self.root[i * count + i] ** 2, diagonal[i]):
                return SINGULAR
        residual_at(self, p.shift, self.multiplier)
        change = -0.5 * divide_by_covariance(self, self.multiplier)
        for i in range(count):
            variance = memory[self.variances[i]]
            change -= math.log(self.root[i * count + i]) + 0.5 * LOG_2PI
            if variance:
                squared = self.residual[i] ** 2 - cancellation_error(self.residual[i], memory[self.offsets[i]])
                change += 0.5 * (squared / variance + math.log(variance) + LOG_2PI)
        memory[p.log_density] += change
        return OK if math.isfinite(change) else NOT_FINITE


@routine
def residual_at(c: Conditions, white: Vector, out: Vector) -> None:
    """Fill `out` with the residuals c + A x of the linear observations on which a Gaussian vector x is conditioned.

    x is given as `white` = L'x, where L is the Cholesky factor of its precision without those observations.
    """
    multiply_transposed(c.gemv, c.V, white, out)
    for i in range(out.size):
        out[i] += c.precision.memory[c.offsets[i]]


@routine
def divide_by_covariance(c: Conditions, x: Vector) -> float:
    """Replace x by S⁻¹ x and return x' S⁻¹ x, where S is the marginal covariance of the observations in `c`.

    Those are the linear observations on which a Gaussian vector is conditioned by kriging. `c` holds the Cholesky
    factor of S.
    """
    count = x.size
    for j in range(count):
        column, rest = c.root[j * count + j : (j + 1) * count], x[j:]
        known = x[j] / column[0]
        for i in range(rest.size):
            rest[i] -= known * column[i]
        x[j] = known
    squares = dot(x, x)
    for j in range(count - 1, -1, -1):
        own, x[j] = x[j], 0.0
        x[j] = (own - dot(c.root[j * count + j : (j + 1) * count], x[j:])) / c.root[j * count + j]
    return squares


@routine
def condition(c: Conditions, white: Vector, normals: Vector, miss: Vector) -> None:
    """Correct a draw of a Gaussian vector x so that it is conditional on a few linear observations, by kriging.

    The draw is held, and is updated in place, as `white` = L'x. Here L is the Cholesky factor of the precision without
    those observations. `normals` are standard normal draws for the observations' noise, and `miss` is working memory.
    """
    residual_at(c, white, miss)
    for i in range(miss.size):
        miss[i] += math.sqrt(c.precision.memory[c.variances[i]]) * normals[i]
    divide_by_covariance(c, miss)
    for j in range(white.size):
        white[j] -= dot(c.V[j], miss)


class DrawConditioned(Frame):
    """A kernel that draws a Gaussian vector given a few linear observations or constraints, by kriging.

    It draws from the factorised sparse precision, which leaves out the observations in `conditions`, and then corrects
    the draw for them.
    """

    conditions: Conditions
    x: Vector  # (n,)
    normals: Vector  # (c,)
    miss: Vector  # (c,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        draw_white(self.conditions.precision, self.rng, self.x)
        fill_normal(self.rng, self.normals)
        condition(self.conditions, self.x, self.normals, self.miss)
        return store_from_white(self.conditions.precision, self.x)
