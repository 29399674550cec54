"""Draws a Gaussian vector, some of whose entries are truncated."""

import math

from pymc_latent.kernels.expression.tape import dot, gather, scatter
from pymc_latent.kernels.linalg.precision import Precision, draw_white
from pymc_latent.kernels.linalg.sparse import column_times, solve_transposed
from pymc_latent.kernels.runtime.frame import (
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
from pymc_latent.kernels.runtime.random import inside, normal, truncated_normal, uniform

_JOINT_TRIES = 5
_MOVES_PER_BOUNDED = 4
_LEAST_ANCHOR = 1e-10  # as a share of the entry's precision, so that rounding does not lose it

# The rows of `DrawBounded.work`: x, L'x, a direction u, and L'u. The precision is L L'.
POINT, WHITE_POINT, DIRECTION, WHITE_DIRECTION = range(4)


class Anchor(Frame):
    """Add auxiliary observations that keep the precision matrix of interval-bounded coefficients nonsingular.

    A uniform prior adds nothing to the precision, which is then singular where the data say nothing either. So each
    regression coefficient that has both a lower and an upper bound gets one Gaussian auxiliary observation. It is drawn
    around the coefficient's current value, so the coefficients' marginal distribution is unchanged. Its standard
    deviation is the distance between the bounds, or less if rounding would lose so weak an observation.
    """

    precision: Precision
    lower: Index
    upper: Index
    rng: Stream = shared("rng")

    def run(self) -> int:
        p, memory = self.precision, self.precision.memory
        for k in range(self.lower.size):
            i, width = p.shift.size - self.lower.size + k, memory[self.upper[k]] - memory[self.lower[k]]
            if width < math.inf:
                weight = max(1 / (width * width), _LEAST_ANCHOR * p.values[p.sparsity.start[i]])
                p.values[p.sparsity.start[i]] += weight
                p.shift[i] += weight * memory[p.leaves[i]] + math.sqrt(weight) * normal(self.rng)
        return OK


class DrawBounded(Frame):
    """Draw a truncated multivariate normal vector x, given the Cholesky factor of its precision matrix.

    Only the last `lower.size` entries of x have bounds. Rejection sampling from the untruncated normal is tried first,
    a limited number of times. If every try violates the bounds, the bounded entries are updated instead by Gibbs moves
    under their marginal distribution, so the step never stalls. Combining the two methods is valid because the chance
    that every try fails does not depend on the current x.
    """

    precision: Precision
    lower: Index
    upper: Index
    work: Matrix  # (4, size of x)
    rng: Stream = shared("rng")

    def run(self) -> int:
        p, memory, x = self.precision, self.precision.memory, self.work[POINT]
        free = x.size - self.lower.size
        for _ in range(_JOINT_TRIES):
            draw_white(p, self.rng, x)
            solve_transposed(p.sparsity, p.values, x, 0)
            fits = True
            for i in range(self.lower.size):
                fits &= memory[self.lower[i]] < x[free + i] < memory[self.upper[i]]
            if fits:
                break
        else:
            _slide_within_bounds(self, x)
        scatter(x, p.leaves, memory)
        return OK if math.isfinite(dot(x, x)) else NOT_FINITE


@routine
def _multiply_transposed(p: Precision, x: Vector, start: int, out: Vector) -> None:
    """Set out[start:] to (L'x)[start:], where L is the Cholesky factor of the precision matrix `p`."""
    for i in range(start, x.size):
        out[i] = column_times(p.sparsity, p.values, i, x)


@routine
def _slide_within_bounds(draw: DrawBounded, x: Vector) -> None:
    """Update a truncated Gaussian vector by Gibbs moves along random axes, and redraw its unbounded entries.

    A move is along a coordinate axis, which suits the bounds, or along a whitened axis, which suits correlation.
    """
    p, direction, bounded = draw.precision, draw.work[DIRECTION], draw.lower.size
    free = x.size - bounded
    gather(p.memory, p.leaves, x)
    for _ in range(_MOVES_PER_BOUNDED * bounded):
        choice = int(uniform(draw.rng) * 2 * bounded)
        axis, whitened = free + choice // 2, choice % 2
        for i in range(x.size):
            direction[i] = 1.0 if i == axis else 0.0
        if whitened:
            solve_transposed(p.sparsity, p.values, direction, free)
        _slide(draw, x, direction, free)
    _draw_free_entries(draw, x, free)


@inline
def _slide(draw: DrawBounded, x: Vector, direction: Vector, free: int) -> None:
    """Make one Gibbs move of a truncated Gaussian's bounded entries along the direction u.

    The bounded entries are those from position `free` on. They move to x + s u / |L'u|, where the precision is L L'.
    Before truncation L'x has the identity covariance, so the step s is drawn from a normal of variance one, truncated
    to keep x within its bounds.
    """
    p, memory = draw.precision, draw.precision.memory
    white, white_direction = draw.work[WHITE_POINT], draw.work[WHITE_DIRECTION]
    _multiply_transposed(p, x, free, white)
    _multiply_transposed(p, direction, free, white_direction)
    length = math.sqrt(dot(white_direction[free:], white_direction[free:]))
    mean, low, high = 0.0, -math.inf, math.inf
    for i in range(free, x.size):
        mean += white_direction[i] * (p.shift[i] - white[i]) / length
        if direction[i] != 0:
            to_lower = (memory[draw.lower[i - free]] - x[i]) * length / direction[i]
            to_upper = (memory[draw.upper[i - free]] - x[i]) * length / direction[i]
            low, high = max(low, min(to_lower, to_upper)), min(high, max(to_lower, to_upper))
    distance = (mean + truncated_normal(draw.rng, low - mean, high - mean)) / length
    for i in range(free, x.size):
        x[i] = inside(x[i] + distance * direction[i], memory[draw.lower[i - free]], memory[draw.upper[i - free]])


@inline
def _draw_free_entries(draw: DrawBounded, x: Vector, free: int) -> None:
    """Draw the first `free` entries of a Gaussian vector x, which have no bounds, given its other entries."""
    p, white = draw.precision, draw.work[WHITE_POINT]
    _multiply_transposed(p, x, free, white)
    for i in range(free):
        white[i] = p.shift[i] + normal(draw.rng)
    solve_transposed(p.sparsity, p.values, white, 0)
    for i in range(free):
        x[i] = white[i]
