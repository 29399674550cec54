"""Draws the coefficients of m regressions with correlated errors, without forming their joint precision matrix.

The coefficients B have shape (m, k). Their log-density is a sum over independent Gaussian residuals. Equation j enters
those residuals only through its linear predictors: the n fitted values X[j] B[j], and perhaps its coefficients
themselves, as in their prior. No residual involves two predictors of one equation.

Given the other equations, each predictor then has a precision w and a score g. Both are sums over all the residuals
that it enters, including those of later equations (Carriero, Chan, Clark and Marcellino 2022). So B[j] has the
conditional distribution of a weighted regression, with the precision Q[j] = X' W X.
"""

import math

from pymc_latent.kernels.expression.tape import dot, gather
from pymc_latent.kernels.linalg.cholesky import cholesky
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.blas import (
    GEMV,
    POTRF,
    SYRK,
    multiply_transposed,
    multiply_vector,
    on_triangle,
    set_gram,
)
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Cube,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import normal

_PASSES_PER_INFLATION, _MOST_PASSES = 0.3, 30


class Equations(Frame):
    """Compute and factorise the conditional precision Q[j] of each equation's coefficients, in m regressions.

    This prepares an equation-by-equation draw of the coefficients, as in a VAR, for which it also loads the current
    Gaussian residuals and their variances. The Cholesky factors go into `roots`, which has room for only the first if
    all the Q[j] are proportional.

    Equation j affects the residuals through n + k quantities: its n fitted values, and then its k coefficients, which
    enter the prior. For the p-th quantity, the slice `first[j, p]:first[j, p + 1]` of `row` lists the residuals that
    depend on it, and the same slice of `slopes` holds their derivatives with respect to it.
    """

    leaves: Index2  # B
    residual_nodes: Index
    variance_nodes: Index
    first: Index2  # (m, n + k + 1)
    row: Index  # of each entry
    slope_nodes: Index  # of that row's residual in the predictor
    designs: Cube  # the distinct X, transposed: (designs, k, n)
    design_of: Index  # (m,)
    varying: Index2  # the entries of `designs` that are not constant: (4, count) for design, column, row and node
    coupling_nodes: Index2  # P, the equations' precision at a few predictors: (m, m)
    residuals: Vector
    precisions: Vector  # of the rows
    slopes: Vector
    roots: Cube  # of the Q[j], upper triangular: (m or 1, k, k)
    coupling: Matrix  # the lower triangular root of P / P[0, 0]
    scaled: Matrix  # (k, n)
    sums: Vector  # over each predictor's rows: (n + k,)
    white: Matrix  # (m, k)
    syrk: int = SYRK
    potrf: int = POTRF
    gemv: int = GEMV
    memory: Vector = shared("memory")

    def run(self) -> int:
        memory, (k, n) = self.memory, self.scaled.shape
        gather(memory, self.residual_nodes, self.residuals)
        gather(memory, self.slope_nodes, self.slopes)
        for i in range(self.precisions.size):
            self.precisions[i] = 1 / memory[self.variance_nodes[i]]
        for e in range(self.varying.shape[1]):
            self.designs[self.varying[0, e], self.varying[1, e], self.varying[2, e]] = memory[self.varying[3, e]]
        for j in range(len(self.roots)):
            design, Q = self.designs[self.design_of[j]], self.roots[j]
            for p in range(n + k):
                weight = 0.0
                for e in range(self.first[j, p], self.first[j, p + 1]):
                    weight += self.slopes[e] * self.slopes[e] * self.precisions[self.row[e]]
                self.sums[p] = math.sqrt(weight) if p < n else weight
            for a in range(k):
                for p in range(n):
                    self.scaled[a, p] = design[a, p] * self.sums[p]
            set_gram(self.syrk, self.scaled, Q)
            for a in range(k):
                Q[a, a] = self.white[j, a] = Q[a, a] + self.sums[n + a]
            if not math.isfinite(dot(self.white[j], self.white[j])):
                return NOT_FINITE
            on_triangle(self.potrf, Q[0], k)
            for a in range(k):
                if not Q[a, a] > 0 or is_round_off(Q[a, a] * Q[a, a], self.white[j, a]):
                    return IMPROPER
        for j in range(len(self.coupling)):
            for other in range(j + 1):
                self.coupling[j, other] = memory[self.coupling_nodes[j, other]] / memory[self.coupling_nodes[0, 0]]
        cholesky(self.coupling)
        return OK


@routine
def _whitened_score(q: Equations, j: int, root: Matrix) -> None:
    """Compute the score of regression equation j's coefficients, standardised by their conditional precision.

    The score X' g is the gradient of the log-density at the current coefficients. `root` is the upper triangular
    Cholesky factor of their precision. The result root'⁻¹ X' g is stored in `q.white[j]`.
    """
    (k, n), white = q.scaled.shape, q.white[j]
    for p in range(n + k):
        score = 0.0
        for e in range(q.first[j, p], q.first[j, p + 1]):
            score -= q.slopes[e] * q.precisions[q.row[e]] * q.residuals[q.row[e]]
        q.sums[p] = score
    multiply_vector(q.gemv, q.designs[q.design_of[j]], q.sums, white)
    for a in range(k):
        white[a] += q.sums[n + a]
    for a in range(k):
        white[a] /= root[a, a]
        value, rest, row = white[a], white[a + 1 :], root[a, a + 1 :]
        for b in range(rest.size):
            rest[b] -= value * row[b]


@routine
def _move(q: Equations, j: int, root: Matrix) -> bool:
    """Add the increment root⁻¹ z to the coefficients of equation j in a system of regressions.

    `root` is the upper triangular Cholesky factor of those coefficients' precision matrix. The vector z is the
    increment in standardised coordinates. It is read from `q.white[j]`, which is then overwritten with root⁻¹ z. Return
    whether the increment is finite.
    """
    change = q.white[j]
    for a in range(change.size - 1, -1, -1):
        change[a] = (change[a] - dot(root[a, a + 1 :], change[a + 1 :])) / root[a, a]
        q.memory[q.leaves[j, a]] += change[a]
    return math.isfinite(dot(change, change))


class DrawInTurn(Frame):
    """Draw the coefficients of a system of regressions by Gibbs sampling, one equation at a time given the others.

    Each pass over the equations runs forwards or backwards at random, so it is reversible. Highly correlated errors
    slow the mixing, so in that case several passes are made. These are cheap, since they reuse the Cholesky factor of
    each equation's precision matrix.
    """

    equations: Equations
    rng: Stream = shared("rng")

    def run(self) -> int:
        q, (m, k), n = self.equations, self.equations.leaves.shape, self.equations.scaled.shape[1]
        for _ in range(_passes(q)):
            backwards = normal(self.rng) < 0
            for turn in range(m):
                j = m - 1 - turn if backwards else turn
                _whitened_score(q, j, q.roots[j])
                for a in range(k):
                    q.white[j, a] += normal(self.rng)
                if not _move(q, j, q.roots[j]):
                    return NOT_FINITE
                multiply_transposed(q.gemv, q.designs[q.design_of[j]], q.white[j], q.sums)
                for p in range(n + k):
                    change = q.sums[p] if p < n else q.white[j, p - n]
                    for e in range(q.first[j, p], q.first[j, p + 1]):
                        q.residuals[q.row[e]] += q.slopes[e] * change
        return OK


@routine
def _passes(q: Equations) -> int:
    """Return how many Gibbs passes to make over the regression equations: more if their errors are more correlated.

    The number is proportional, up to a cap, to the largest ratio P[j, j] / L[j, j]², where P = L L' is the errors'
    precision matrix. That ratio is one if the errors are uncorrelated.
    """
    inflation = 1.0
    for j in range(len(q.coupling)):
        row = q.coupling[j, : j + 1]
        inflation = max(inflation, dot(row, row) / (row[j] * row[j]))
    return min(math.ceil(_PASSES_PER_INFLATION * inflation), _MOST_PASSES) if inflation < math.inf else 1


class IntegrateAtOnce(Frame):
    """A kernel that computes the log-density with a matrix-normal coefficient matrix B integrated out.

    B holds the coefficients of regressions with correlated errors, as in a VAR. Its conditional precision is P ⊗ Q /
    P[0, 0], where P is the errors' precision across equations, and Q is the precision of the first equation's
    coefficients.

    `rest` and `result` are positions in the chain's array of values. The joint log-density at the current B is read
    from `rest`, and the marginal log-density, up to a constant, is written to `result`. The gradient with respect to B,
    standardised by the Cholesky factors of P and Q, is kept so that `DrawAtOnce` can then draw B.
    """

    equations: Equations
    rest: int
    result: int

    def run(self) -> int:
        q, (m, k), total = self.equations, self.equations.leaves.shape, 0.0
        for j in range(m):
            _whitened_score(q, j, q.roots[0])
            for other in range(j):
                for a in range(k):
                    q.white[j, a] -= q.coupling[j, other] * q.white[other, a]
            for a in range(k):
                q.white[j, a] /= q.coupling[j, j]
            total += 0.5 * dot(q.white[j], q.white[j]) - k * math.log(q.coupling[j, j])
        for a in range(k):
            total -= m * math.log(q.roots[0, a, a])
        q.memory[self.result] = q.memory[self.rest] + total
        return OK if math.isfinite(total) else NOT_FINITE


class DrawAtOnce(Frame):
    """Draw all the coefficients of a multivariate regression jointly, from their matrix-normal full conditional.

    It reuses the Cholesky factors and the standardised score from the computation of the marginal likelihood, so
    `IntegrateAtOnce` must have run first.
    """

    equations: Equations
    rng: Stream = shared("rng")

    def run(self) -> int:
        q, (m, k) = self.equations, self.equations.leaves.shape
        for j in range(m - 1, -1, -1):
            for a in range(k):
                value = q.white[j, a] + normal(self.rng)
                for later in range(j + 1, m):
                    value -= q.coupling[later, j] * q.white[later, a]
                q.white[j, a] = value / q.coupling[j, j]
        for j in range(m):
            if not _move(q, j, q.roots[0]):
                return NOT_FINITE
        return OK
