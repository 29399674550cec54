"""Compiled draws of Dirichlet and multivariate normal vectors.

The distributions' parameters are read from `memory`, the chain's array of values, and the draws are written there.
"""

import math

import numpy as np

from pymc_latent.kernels.linalg.cholesky import cholesky, left_divide_by_transpose
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Cube,
    Frame,
    Index2,
    Index3,
    Stream,
    Vector,
    shared,
)
from pymc_latent.kernels.runtime.random import exponential, gamma, normal

SMALLEST = 1e-300  # positive draw
_LARGEST_SHARE = 1 - 2.0**-52  # whose log odds can be transformed back without rounding to one


class DrawDirichlet(Frame):
    """A kernel that draws N Dirichlet vectors, or N beta variables as the first entries of such vectors.

    Row i of `concentration` and of `leaves` gives the positions in `memory` of vector i's parameters and of its draw.
    For a < 1, a Gamma(a) variable is drawn as Gamma(a + 1) U^(1/a) with the second factor in logs, so that a vector
    never underflows as a whole. No entry is exactly zero or one.
    """

    leaves: Index2  # (N, K) or (N, 1)
    concentration: Index2  # (N, K)
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, (count, size) = self.memory, self.concentration.shape
        gammas, logs = np.empty(size), np.empty(size)
        for i in range(count):
            peak, total = -math.inf, 0.0
            for k in range(size):
                a = memory[self.concentration[i, k]]
                if not 0 < a < math.inf:
                    return IMPROPER if a <= 0 else NOT_FINITE
                gammas[k] = gamma(self.rng, a + 1 if a < 1 else a)
                logs[k] = -exponential(self.rng) / max(a, SMALLEST) if a < 1 else 0.0
                peak = max(peak, logs[k])
            for k in range(size):
                if logs[k] < peak:
                    gammas[k] *= math.exp(logs[k] - peak)
                total += gammas[k]
            for k in range(self.leaves.shape[1]):
                memory[self.leaves[i, k]] = min(max(gammas[k] / total, SMALLEST), _LARGEST_SHARE)
        return OK


class DrawVectorNormal(Frame):
    """A kernel that draws N multivariate normal vectors, given their means and their covariance or precision matrices.

    `leaves`, `mean` and `matrices` give the positions in `memory` of the draws, the means and the matrices. `roots`
    receives the matrices' Cholesky factors. If the matrices are constant, `matrices` is empty and `roots` is given.
    """

    leaves: Index2  # (N, p)
    mean: Index2  # (N, p)
    matrices: Index3  # as `roots`, or (0, p, p)
    roots: Cube  # (N, p, p), or (1, p, p) if shared
    is_precision: bool
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, (count, p) = self.memory, self.leaves.shape
        for m in range(len(self.matrices)):
            for j in range(p):
                for k in range(j + 1):
                    self.roots[m, j, k] = memory[self.matrices[m, j, k]]
            cholesky(self.roots[m])
        noise = np.empty((p, 1))
        for i in range(count):
            root = self.roots[i % len(self.roots)]
            for j in range(p):
                noise[j, 0] = normal(self.rng)
            if self.is_precision:
                left_divide_by_transpose(root, noise)
            else:
                for j in range(p - 1, -1, -1):
                    noise[j, 0] *= root[j, j]
                    for k in range(j):
                        noise[j, 0] += root[j, k] * noise[k, 0]
            for j in range(p):
                x = memory[self.mean[i, j]] + noise[j, 0]
                if not math.isfinite(x):
                    return NOT_FINITE
                memory[self.leaves[i, j]] = x
        return OK
