"""The stable solution of A E[x[t+1]] + B x[t] + C x[t-1] + D w[t] = 0.

A solution x[t] = G x[t-1] + R w[t] has A G² + B G + C = 0 and R = -(A G + B)⁻¹ D. It factorises
A λ² + B λ + C = (A λ + A G + B)(λ - G), so it is the only stable one exactly when both G and
(A G + B)⁻¹ A are stable. Cyclic reduction proposes G, and these three conditions decide.
"""

import math

import numpy as np

from pymc_latent.kernels.linalg.lyapunov import DOUBLINGS, NEGLIGIBLE
from pymc_latent.kernels.linalg.products import assign, largest, multiply, unpack
from pymc_latent.kernels.linalg.solve import solve_in_place
from pymc_latent.kernels.runtime.frame import OK, Cube, Frame, Matrix, Vector, routine

# Cyclic reduction stops at a singular B, as when an equation has no current term. The substitution
# λ = (μ + s) / (1 + s μ) keeps the unit disc and changes B; any s that is not special to the model will do.
SHIFTS = (0.0, 0.3819660112501051)
RESIDUAL = 1e-9  # the most by which a solution may miss A G² + B G + C = 0
WORK = 9  # matrices of working memory


@routine
def _solve(matrix: Matrix, right: Matrix, work: Matrix) -> None:
    """Replace `right` by matrix⁻¹ right, leaving the matrix unchanged."""
    assign(work, matrix)
    solve_in_place(work, right)


@routine
def _add_product(out: Matrix, weight: float, left: Matrix, right: Matrix) -> None:
    """Add weight * left @ right to `out`."""
    for i in range(len(out)):
        for k in range(len(right)):
            for j in range(out.shape[1] if left[i, k] else 0):
                out[i, j] += weight * left[i, k] * right[k, j]


@routine
def _is_stable(matrix: Matrix, work: Cube) -> bool:
    """Return whether every eigenvalue of a matrix is inside the unit circle, by squaring it repeatedly."""
    power, square = work[0], work[1]
    assign(power, matrix)
    for _ in range(DOUBLINGS):
        if not NEGLIGIBLE <= largest(power) < math.inf:
            break
        multiply(power, power, square)
        assign(power, square)
    return largest(power) < NEGLIGIBLE


@routine
def _cyclic_reduction(system: Cube, s: float, G: Matrix, work: Cube) -> None:
    """Fill G with a candidate solution of A G² + B G + C = 0, by cyclic reduction with the shift `s`.

    `system` holds A, B and C. Each round eliminates every other time from the equations, and so squares the roots.
    """
    A, B, C, first = work[0], work[1], work[2], work[3]
    KA, KC, product, scratch = work[4], work[5], work[6], work[7]
    m = len(G)
    for i in range(m):
        for j in range(m):
            lead, current, lag = system[0, i, j], system[1, i, j], system[2, i, j]
            A[i, j] = lead + s * current + s * s * lag
            B[i, j] = first[i, j] = (1 + s * s) * current + 2 * s * (lead + lag)
            C[i, j] = lag + s * current + s * s * lead
            G[i, j] = -C[i, j]
    for _ in range(DOUBLINGS):
        if not NEGLIGIBLE < largest(A) * largest(C) < math.inf:
            break
        assign(KA, A)
        assign(KC, C)
        _solve(B, KA, scratch)
        _solve(B, KC, scratch)
        _add_product(first, -1.0, A, KC)
        _add_product(B, -1.0, A, KC)
        _add_product(B, -1.0, C, KA)
        for outer, solved in ((A, KA), (C, KC)):
            assign(product, outer)
            outer[:] = 0.0
            _add_product(outer, -1.0, product, solved)
    _solve(first, G, scratch)
    if s != 0:
        for i in range(m):
            for j in range(m):
                product[i, j] = (i == j) + s * G[i, j]
            G[i, i] += s
        _solve(product, G, scratch)


@routine
def _is_the_solution(system: Cube, G: Matrix, impact: Matrix, work: Cube) -> bool:
    """Return whether G is the unique stable solution of a linear rational expectations model.

    G must solve A G² + B G + C = 0, where `system` stacks A, B and C, the coefficients of the expected next state, the
    current state and the lagged state. A G + B is left in `impact`.
    """
    residual, forward = work[2], work[3]
    assign(impact, system[1])
    _add_product(impact, 1.0, system[0], G)
    assign(residual, system[2])
    _add_product(residual, 1.0, impact, G)
    assign(forward, system[0])
    _solve(impact, forward, work[0])
    solves = largest(residual) <= RESIDUAL * max(1.0, largest(G))
    return solves and _is_stable(G, work) and _is_stable(forward, work)


class RationalExpectations(Frame):
    """A kernel that solves the linear rational expectations model A E[x[t+1]] + B x[t] + C x[t-1] + D w[t] = 0.

    `inputs` holds A, B, C (m, m) and D (m, r). `outputs` receives G (m, m) and R (m, r) of x[t] = G x[t-1] + R w[t],
    or NaN if there is no unique stable solution.
    """

    inputs: Vector
    outputs: Vector
    r: int
    system: Cube  # (3, m, m)
    work: Cube  # (WORK, m, m)

    def run(self) -> int:
        system, work, m = self.system, self.work, self.work.shape[1]
        given, start = unpack(self.inputs, 0, 3, m, m)
        D, _ = unpack(self.inputs, start, 1, m, self.r)
        G, start = unpack(self.outputs, 0, 1, m, m)
        R, _ = unpack(self.outputs, start, 1, m, self.r)
        for i in range(m):  # give every equation the same size
            size = 0.0
            for j in range(m):
                size += abs(given[0, i, j]) + abs(given[1, i, j]) + abs(given[2, i, j])
            for k in range(3):
                for j in range(m):
                    system[k, i, j] = given[k, i, j] / size
            for j in range(self.r):
                R[0, i, j] = -D[0, i, j] / size
        for shift in SHIFTS:
            _cyclic_reduction(system, shift, G[0], work)
            if _is_the_solution(system, G[0], work[WORK - 1], work):
                _solve(work[WORK - 1], R[0], work[0])
                return OK
        self.outputs[:] = np.nan
        return OK
