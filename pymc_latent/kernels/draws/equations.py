"""Draws the coefficients of m regressions with correlated errors, without forming their joint precision matrix.

The coefficients B have shape (m, k). Their log-density is a sum over independent Gaussian residuals. Equation j enters
those residuals only through its linear predictors: the n fitted values X[j] B[j], and perhaps its coefficients
themselves, as in their prior. No residual involves two predictors of one equation.

Consider the moves B + d δ', for a fixed direction d (m,) across the equations. Along them, each predictor has a
precision w and a score g, which are sums over all the residuals that it enters. So δ (k,) has the conditional
distribution of a weighted regression, with the precision Q = X' W X. A unit vector d gives the draw of one equation
given the others (Carriero, Chan, Clark and Marcellino 2022). Any other d requires that the equations share their X.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import dot, gather, sum_of
from pymc_latent.kernels.linalg.cholesky import cholesky, right_divide_by_transpose
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.blas import GEMV, POTRF, multiply_transposed, multiply_vector, on_triangle
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    Cube,
    Frame,
    Index,
    Index2,
    Integers,
    Matrix,
    Stream,
    Vector,
    inline,
    reduction,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.lanes import LANES, load, set_zero, store
from pymc_latent.kernels.runtime.random import normal, overrelax, uniform

_PASSES_PER_INFLATION, _MOST_PASSES = 0.3, 30
_CENTRED_SWEEPS = 100  # of tuning, in which a log-variance can fall by about one a sweep


class Equations(Frame):
    """A kernel that loads the residuals, variances and regressors of m regressions, for a draw of the coefficients.

    Equation j affects the residuals through n + k linear predictors: its n fitted values, and then its k coefficients,
    which enter the prior. The residuals are grouped into *runs*, such as the residuals of one series in a VAR. Residual
    i of run r depends on predictor `first[r, j]` + i of equation j, with the derivative `slopes[r, j]`.
    """

    leaves: Index2  # B
    residual_nodes: Index
    variance_nodes: Index
    slope_nodes: Index2  # (runs, m)
    starts: Index  # of the runs among the residuals: (runs + 1,)
    first: Index2  # (runs, m)
    designs: Cube  # the distinct X, with columns of zeros up to a multiple of LANES: (designs, n, padded k)
    design_of: Index  # (m,)
    varying: Index2  # the entries of `designs` that are not constant: (4, count) for design, row, column and node
    coupling_nodes: Index2  # P, the equations' precision at a few predictors: (m, m)
    residuals: Vector
    precisions: Vector  # of the residuals
    slopes: Matrix  # (runs, m)
    coupling: Matrix  # the lower triangular root of P / P[0, 0]
    directions: Matrix  # one in each column: (m, m)
    along: Matrix  # each run's slope along each direction: (m, runs)
    roots: Cube  # of each direction's Q, upper triangular; only the first if all are proportional: (m or 1, k, k)
    grams: Cube  # the X' W X of the fitted values, to which the prior adds a diagonal: (m or 1, padded k, padded k)
    diagonals: Matrix  # of the Q that were last factorised: (m or 1, k)
    weighted: Matrix  # LANES columns of W X: (rows at a time, LANES)
    sums: Vector  # over each predictor's residuals: (n + k,)
    white: Matrix  # a move along each direction, or its standardised form: (m, padded k)
    potrf: int = POTRF
    gemv: int = GEMV
    memory: Vector = shared("memory")

    def run(self) -> int:
        memory = self.memory
        gather(memory, self.residual_nodes, self.residuals)
        for r in range(len(self.slopes)):
            gather(memory, self.slope_nodes[r], self.slopes[r])
        for i in range(self.precisions.size):
            self.precisions[i] = 1 / memory[self.variance_nodes[i]]
        for e in range(self.varying.shape[1]):
            self.designs[self.varying[0, e], self.varying[1, e], self.varying[2, e]] = memory[self.varying[3, e]]
        for j in range(len(self.coupling)):
            for other in range(j + 1):
                self.coupling[j, other] = memory[self.coupling_nodes[j, other]] / memory[self.coupling_nodes[0, 0]]
        cholesky(self.coupling)
        return OK


@routine
def _set_directions(q: Equations, structural: bool) -> None:
    """Set the m directions d along which the coefficients B (m, k) of m regressions are updated, as B + d δ'.

    The directions are unit vectors, or if `structural` the columns of L'⁻¹, where L L' is the errors' precision matrix.
    The residuals' derivatives along each direction are stored in `q.along`.
    """
    q.directions[:] = 0.0
    for j in range(len(q.directions)):
        q.directions[j, j] = 1.0
    if structural:
        right_divide_by_transpose(q.directions, q.coupling)
    for j in range(len(q.directions)):
        for r in range(len(q.slopes)):
            slope = 0.0
            for other in range(0 if structural else j, j + 1):
                slope += q.slopes[r, other] * q.directions[other, j]
            q.along[j, r] = slope


@inline
def _set_weighted_gram(X: Matrix, weights: Vector, k: int, weighted: Matrix, out: Matrix) -> None:
    """Set the upper triangle of `out` to that of X' W X, where W = diag(weights). `weighted` is scratch space.

    X has k columns, padded with zeros to a multiple of the SIMD width LANES. Tiles of 4 by LANES entries are summed in
    registers, which for a few dozen columns is faster than BLAS.
    """
    n, width = X.shape
    for a in range(width):
        set_zero(out[a])
    for start in range(0, n, len(weighted)):
        rows, w = X[start : start + len(weighted)], weights[start:]
        for b in range(0, width, LANES):
            for t in range(len(rows)):
                store(weighted, t * LANES, w[t] * load(rows, t * width + b))
            for a in range(0, min(k, b + LANES), 4):
                at = a * width + b
                s0, s1 = load(out, at), load(out, at + width)
                s2, s3 = load(out, at + 2 * width), load(out, at + 3 * width)
                for t in range(len(rows)):
                    x, y = rows[t, np.uint64(a) :], load(weighted, t * LANES)
                    s0, s1, s2, s3 = s0 + x[0] * y, s1 + x[1] * y, s2 + x[2] * y, s3 + x[3] * y
                for row, total in enumerate((s0, s1, s2, s3)):
                    store(out, at + row * width, total)


@routine
def _factorise(q: Equations, j: int, new_gram: bool) -> int:
    """Set `q.roots[j]` to the Cholesky factor of the conditional precision of a coefficient update. Return a status.

    The update changes the coefficient matrix B to B + d δ', where d is column j of `q.directions`, and the precision is
    that of δ. Unless `new_gram`, X' W X is reused, so only the prior variances may have changed since the last call.
    """
    design, gram, root, diagonal = q.designs[q.design_of[j]], q.grams[j], q.roots[j], q.diagonals[j]
    n, k = len(design), len(root)
    q.sums[:] = 0.0
    for r in range(len(q.first)):
        slope = q.along[j, r]
        if slope != 0:
            precisions, weights = q.precisions[q.starts[r] : q.starts[r + 1]], q.sums[q.first[r, j] :]
            for i in range(precisions.size):
                weights[i] += slope * slope * precisions[i]
    if new_gram:
        _set_weighted_gram(design, q.sums, k, q.weighted, gram)
    changed = new_gram
    for a in range(k):
        changed |= diagonal[a] != gram[a, a] + q.sums[n + a]
        diagonal[a] = gram[a, a] + q.sums[n + a]
    if not math.isfinite(sum_of(diagonal)):
        return NOT_FINITE
    if changed:
        for a in range(k):
            for b in range(k):
                root[a, b] = gram[a, b]
            root[a, a] = diagonal[a]
        on_triangle(q.potrf, root[0], k)
    for a in range(k):
        if not root[a, a] > 0 or is_round_off(root[a, a] * root[a, a], diagonal[a]):
            return IMPROPER
    return OK


@routine
def _set_score(q: Equations, j: int, score: Vector) -> None:
    """Set `score` to the gradient of the log-density in δ, at δ = 0, for the update B + d δ' of the coefficient matrix.

    The vector d, column j of `q.directions`, has one entry for each regression equation.
    """
    design = q.designs[q.design_of[j]]
    q.sums[:] = 0.0
    for r in range(len(q.first)):
        slope = q.along[j, r]
        if slope != 0:
            residuals, precisions = q.residuals[q.starts[r] : q.starts[r + 1]], q.precisions[q.starts[r] :]
            scores = q.sums[q.first[r, j] :]
            for i in range(residuals.size):
                scores[i] -= slope * precisions[i] * residuals[i]
    multiply_transposed(q.gemv, design, q.sums, score)
    for a in range(q.leaves.shape[1]):
        score[a] += q.sums[len(design) + a]


@inline
def _divide_by_transpose(root: Matrix, z: Vector) -> None:
    """Solve R' x = z[:k] in place in z, where R = `root` is upper triangular (k, k)."""
    for a in range(len(root)):
        z[a] /= root[a, a]
        value, rest, row = z[a], z[a + 1 :], root[a, a + 1 :]
        for b in range(row.size):
            rest[b] -= value * row[b]


@inline
def _divide_by(root: Matrix, z: Vector) -> None:
    """Solve R x = z[:k] in place in z, where R = `root` is upper triangular (k, k)."""
    for a in range(len(root) - 1, -1, -1):
        z[a] = (z[a] - dot(root[a, a + 1 :], z[a + 1 :])) / root[a, a]


@routine
def _move(q: Equations, j: int) -> bool:
    """Add the outer product of `q.directions[:, j]` and the step `q.white[j]` to the regressions' coefficient matrix.

    Return whether the step is finite.
    """
    for other in range(j + 1):
        share = q.directions[other, j]
        if share != 0:
            for a in range(q.leaves.shape[1]):
                q.memory[q.leaves[other, a]] += share * q.white[j, a]
    return math.isfinite(sum_of(q.white[j]))


@routine
def _update_residuals(q: Equations, j: int) -> None:
    """Update the residuals for a change in the coefficient matrix by outer(`q.directions[:, j]`, `q.white[j]`)."""
    design = q.designs[q.design_of[j]]
    multiply_vector(q.gemv, design, q.white[j], q.sums)
    for a in range(q.leaves.shape[1]):
        q.sums[len(design) + a] = q.white[j, a]
    for r in range(len(q.first)):
        slope = q.along[j, r]
        if slope != 0:
            residuals, changes = q.residuals[q.starts[r] : q.starts[r + 1]], q.sums[q.first[r, j] :]
            for i in range(residuals.size):
                residuals[i] += slope * changes[i]


class ChooseDirections(Frame):
    """A kernel that splits the coefficients of m regressions into Gibbs blocks, and factorises each block.

    Block j moves the coefficients B (m, k) to B + d δ' for a fixed *direction* d (m,), and the Cholesky factor of the
    precision of δ is stored. Unit directions update one equation each: these blocks are independent in the usual
    priors, but correlated errors couple them. Structural directions change one whitened error each: these blocks are
    independent in the likelihood, but the prior couples them. With `shared_regressors`, each set is chosen with
    probability one half. Otherwise the unit directions are used.
    """

    equations: Equations
    shared_regressors: bool
    rng: Stream = shared("rng")

    def run(self) -> int:
        q, structural = self.equations, False
        if self.shared_regressors and math.isfinite(_inflation(q)):
            structural = uniform(self.rng) < 0.5
        _set_directions(q, structural)
        for j in range(len(q.roots)):
            set_zero(q.white[j])
            status = _factorise(q, j, True)
            if status != OK:
                return status
        return OK


class DrawInTurn(Frame):
    """A kernel that draws the coefficients of m regressions by Gibbs sampling, in the m blocks that `chosen` defines.

    A block is one equation's coefficients, or a linear combination of several equations' coefficients. Any change of
    the coefficients that `Unstandardise` left pending is applied first. A pass over the blocks runs forwards or
    backwards at random, so it is reversible. If the equations have different regressors, each block is one equation,
    and more passes are made the more correlated the errors are. The passes share their Cholesky factors.
    """

    chosen: ChooseDirections
    relaxation: float
    rng: Stream = shared("rng")

    def run(self) -> int:
        q, (m, k), passes = self.chosen.equations, self.chosen.equations.leaves.shape, 1
        if not self.chosen.shared_regressors:
            passes = math.ceil(min(_PASSES_PER_INFLATION * _inflation(q), _MOST_PASSES))
        for j in range(m):
            _move(q, j)
        for _ in range(passes):
            backwards = uniform(self.rng) < 0.5
            for turn in range(m):
                j = m - 1 - turn if backwards else turn
                _set_score(q, j, q.white[j])
                _divide_by_transpose(q.roots[j], q.white[j])
                for a in range(k):
                    q.white[j, a] += overrelax(-q.white[j, a], self.relaxation, normal(self.rng))
                _divide_by(q.roots[j], q.white[j])
                if not _move(q, j):
                    return NOT_FINITE
                _update_residuals(q, j)
        return OK


@routine
def _inflation(q: Equations) -> float:
    """Return max P[j, j] / L[j, j]², a measure of correlation among the equations' errors, whose precision is P = L L'.

    It is one if the errors are uncorrelated, and infinite if P is singular.
    """
    inflation = 1.0
    for j in range(len(q.coupling)):
        row = q.coupling[j, : j + 1]
        if not 0 < row[j] < math.inf:
            return math.inf
        inflation = max(inflation, dot(row, row) / (row[j] * row[j]))
    return inflation


class Standardise(Frame):
    """A kernel that standardises the coefficients of m regressions, for a partially non-centred update of prior scales.

    Write the coefficient matrix as B = M + Σ d[j] c[j]', where M is the prior mean and the d[j] are a basis across the
    equations. If the other c were zero, c[j] would have the conditional N(Q⁻¹ b, Q⁻¹), with Q = R' R and b the score at
    M. The kernel stores z[j] = R c[j] - R'⁻¹ b. When the prior scales change with z fixed, well-identified coefficients
    barely move, and the others scale with the prior (Papaspiliopoulos, Roberts and Sköld 2007). On exit, the stored
    residuals are those at B = M.
    """

    equations: Equations
    prior_means: Index2  # M: (m, k)
    coordinates: Matrix  # c: (m, k)
    scores: Matrix  # b: (m, padded k)
    standardised: Matrix  # z: (m, k)

    def run(self) -> int:
        q, c, (m, k) = self.equations, self.coordinates, self.coordinates.shape
        for j in range(m - 1, -1, -1):
            for a in range(k):
                value = q.memory[q.leaves[j, a]] - q.memory[self.prior_means[j, a]]
                for later in range(j + 1, m):
                    value -= q.directions[j, later] * c[later, a]
                c[j, a] = value / q.directions[j, j]
                q.white[j, a] = -c[j, a]
            _update_residuals(q, j)
        for j in range(m):
            z = self.standardised[j]
            _set_score(q, j, self.scores[j])
            for a in range(k):
                z[a] = self.scores[j, a]
            _divide_by_transpose(q.roots[j], z)
            for a in range(k):
                z[a] = dot(q.roots[j, a, a:], c[j, a:]) - z[a]
            set_zero(q.white[j])
        return OK


class Unstandardise(Frame):
    """A kernel that computes the log-density at new prior variances, with standardised regression coefficients fixed.

    `rest` and `result` are positions in the chain's array of values, and `rest` holds the joint log-density at the old
    coefficients. `result` receives the log-density at the coefficients that the new variances imply, plus the log
    Jacobian of the standardisation. The change in the coefficients is not applied, but saved for `DrawInTurn`.

    In the first sweeps of tuning, the unstandardised coefficients are held fixed instead. After a poor start the noise
    variance is so large that the data are uninformative, and a prior scale could fall into a minor mode near zero.
    """

    held: Standardise
    rest: int
    result: int
    clock: Integers = shared("clock")

    def run(self) -> int:
        q, (m, k) = self.held.equations, self.held.coordinates.shape
        total = 0.5 * _sum_of_squares(q)
        for j in range(m):
            status = _factorise(q, j, False)
            if status != OK:
                return status
            if self.clock[TUNING] and self.clock[ITERATION] < _CENTRED_SWEEPS:
                continue
            for a in range(k):
                q.white[j, a] = self.held.scores[j, a]
            _divide_by_transpose(q.roots[j], q.white[j])
            for a in range(k):
                q.white[j, a] += self.held.standardised[j, a]
            _divide_by(q.roots[j], q.white[j])
            for a in range(k):
                q.white[j, a] -= self.held.coordinates[j, a]
                total -= math.log(q.roots[j, a, a])
            _update_residuals(q, j)
        total -= 0.5 * _sum_of_squares(q)
        q.memory[self.result] = q.memory[self.rest] + total
        return OK if math.isfinite(total) else NOT_FINITE


@reduction
def _sum_of_squares(q: Equations) -> float:
    total = 0.0
    for i in range(q.residuals.size):
        total += q.precisions[i] * q.residuals[i] * q.residuals[i]
    return total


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
        _set_directions(q, False)
        status = _factorise(q, 0, True)
        if status != OK:
            return status
        for j in range(m):
            _set_score(q, j, q.white[j])
            _divide_by_transpose(q.roots[0], q.white[j])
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
            _divide_by(q.roots[0], q.white[j])
            if not _move(q, j):
                return NOT_FINITE
        return OK
