"""A non-centred parametrisation: a Gaussian vector x as an affine function of standard normals ξ = (z, e).

    L'x = u - V S⁻¹ (V'u + c + √v e),   u = L⁻¹b + z

Here L L' is the sparse precision of x, and b is that precision times the mean. The second term conditions x on further
linear observations c + A x ~ N(0, diag(v)), with V = L⁻¹A' and S = V'V + diag(v). This is how `conditions` draws x.
Without such observations it is L'x = u.

If the true density is the Gaussian's times exp(W(x)), then ξ has the density N(ξ; 0, I) exp(W). That is nearly
spherical, whatever the size and scales of x.
"""

import math

from pymc_latent.kernels.expression.tape import dot, gather
from pymc_latent.kernels.linalg.conditions import Conditions, condition, divide_by_covariance
from pymc_latent.kernels.linalg.precision import store_from_white
from pymc_latent.kernels.linalg.sparse import column_times, solve
from pymc_latent.kernels.runtime.blas import multiply_transposed
from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Stream, Vector, routine, shared
from pymc_latent.kernels.runtime.random import fill_normal


class Colour(Frame):
    """A kernel that computes a Gaussian vector x from the standard normals ξ of its non-centred parametrisation.

    ξ is read from consecutive positions of the chain's array of values, from `first` on.
    """

    conditions: Conditions
    first: int
    white: Vector  # (n,)
    miss: Vector  # (c,)

    def run(self) -> int:
        _white_from_normals(self)
        return store_from_white(self.conditions.precision, self.white)


@routine
def _normals(colour: Colour) -> Vector:
    """Return a view of the current standard normals ξ of a Gaussian vector's non-centred parametrisation."""
    return colour.conditions.precision.memory[colour.first : colour.first + colour.white.size + colour.miss.size]


@routine
def _white_from_normals(colour: Colour) -> None:
    """Compute L'x for a Gaussian vector x with precision L L', from the standard normals that parametrise x.

    This is the first half of the map from the non-centred coordinates ξ to x. The second half is a triangular solve
    with the sparse Cholesky factor L. The result accounts for the mean of x and for any linear observations on which x
    is conditioned, and is written to `colour.white`.
    """
    xi, white, shift = _normals(colour), colour.white, colour.conditions.precision.shift
    for j in range(white.size):
        white[j] = shift[j] + xi[j]
    if colour.miss.size:
        condition(colour.conditions, white, xi[white.size :], colour.miss)


class Whiten(Frame):
    """A kernel that draws a Gaussian vector's non-centred coordinates ξ, conditional on its current value x.

    ξ can have more entries than x, so x need not determine it. The kernel draws fresh standard normals, and adds the
    smallest change that makes them map to x. Early in tuning, while the flag `memory[settled]` is zero, it leaves the
    fresh normals as they are.
    """

    colour: Colour
    settled: int
    x: Vector  # (n,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        colour, c, p = self.colour, self.colour.conditions, self.colour.conditions.precision
        xi, change = _normals(colour), colour.white
        fill_normal(self.rng, xi)
        if not p.memory[self.settled]:
            return OK
        _white_from_normals(colour)
        gather(p.memory, p.leaves, self.x)
        for j in range(change.size):
            change[j] = column_times(p.sparsity, p.values, j, self.x) - change[j]
            xi[j] += change[j]
        if colour.miss.size:
            multiply_transposed(c.gemv, c.V, change, colour.miss)
        for i in range(colour.miss.size):
            variance = p.memory[c.variances[i]]
            xi[change.size + i] -= colour.miss[i] / math.sqrt(variance) if variance else 0.0
        return OK


class PullBack(Frame):
    """A kernel that computes the log-density and gradient for HMC on a non-centred latent Gaussian vector.

    The target for the vector x is a Gaussian approximation times exp(W(x)), so W is the log importance weight. HMC
    moves ξ, the coordinates in which the approximation is standard normal. Given W and its gradient in x, the kernel
    computes the log-density W - ξ'ξ / 2, and the gradient of W alone in ξ.

    They are written to `memory`, the chain's flat array of values: the log-density at position `result`, and the
    gradient after it. Early in tuning, while the approximation is still being fitted, the flag `memory[settled]` is
    zero and W counts as zero.
    """

    colour: Colour
    settled: int
    weight: int
    slopes: Index
    result: int

    def run(self) -> int:
        c, p = self.colour.conditions, self.colour.conditions.precision
        xi, pulled, miss = _normals(self.colour), self.colour.white, self.colour.miss
        out, counts = p.memory[self.result + 1 :], p.memory[self.settled] != 0
        gather(p.memory, self.slopes, pulled)
        solve(p.sparsity, p.values, pulled)
        if miss.size:
            multiply_transposed(c.gemv, c.V, pulled, miss)
            divide_by_covariance(c, miss)
            for j in range(pulled.size):
                pulled[j] -= dot(c.V[j], miss)
        for j in range(pulled.size):
            out[j] = pulled[j] if counts else 0.0
        for i in range(miss.size):
            out[pulled.size + i] = -math.sqrt(p.memory[c.variances[i]]) * miss[i] if counts else 0.0
        p.memory[self.result] = (p.memory[self.weight] if counts else 0.0) - 0.5 * dot(xi, xi)
        return OK
