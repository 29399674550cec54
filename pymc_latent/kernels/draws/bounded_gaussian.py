"""Draws of a Gaussian vector, some of whose entries have bounds."""

import math

from pymc_latent.kernels.expression.tape import gather, scatter
from pymc_latent.kernels.linalg.precision import Precision, draw_jointly, overlap, solve_transposed
from pymc_latent.kernels.runtime.frame import NOT_FINITE, OK, Frame, Index, Matrix, Stream, Vector, routine, shared
from pymc_latent.kernels.runtime.random import inside, normal, truncated_normal, uniform

_JOINT_TRIES = 5


class Anchor(Frame):
    """Before factorising, add an auxiliary observation of each entry that has two bounds.

    A uniform prior adds nothing to the precision, which is then singular where the data say nothing either. The
    observation is drawn around the current value, so the law of x is unchanged, and is as vague as the bounds.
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
                weight = max(1 / (width * width), 1e-10 * p.values[p.offset[i] + i])
                p.values[p.offset[i] + i] += weight
                p.shift[i] += weight * memory[p.leaves[i]] + math.sqrt(weight) * normal(self.rng)
        return OK


class DrawBounded(Frame):
    """Draw x from a factorised precision. Its last `lower.size` entries have bounds.

    Joint draws are tried first. If all fall outside, which does not depend on the current x, the bounded
    entries take Gibbs moves under their marginal law instead, so the step never stalls.
    """

    precision: Precision
    lower: Index
    upper: Index
    work: Matrix  # (4, size of x)
    rng: Stream = shared("rng")

    def run(self) -> int:
        p, memory, x = self.precision, self.precision.memory, self.work[0]
        free = x.size - self.lower.size
        for _ in range(_JOINT_TRIES):
            draw_jointly(p, self.rng, x)
            fits = True
            for i in range(self.lower.size):
                fits &= memory[self.lower[i]] < x[free + i] < memory[self.upper[i]]
            if fits:
                break
        else:
            _slide_within_bounds(self, x)
        scatter(x, p.leaves, memory)
        return OK if math.isfinite(overlap(x, 0, x, 0, 0, x.size)) else NOT_FINITE


@routine
def _multiply_transposed(p: Precision, x: Vector, start: int, out: Vector) -> None:
    """out = L'x, for the entries from `start` on."""
    for i in range(start, x.size):
        out[i] = 0.0
        for j in range(max(p.first[i], start), i + 1):
            out[j] += p.values[p.offset[i] + j] * x[i]


@routine
def _slide_within_bounds(draw: DrawBounded, x: Vector) -> None:
    """Gibbs moves along each axis, which suit the bounds, and each whitened axis, which suit correlation."""
    p, memory = draw.precision, draw.precision.memory
    free, bounded = x.size - draw.lower.size, draw.lower.size
    white, direction, image = draw.work[1], draw.work[2], draw.work[3]
    gather(memory, p.leaves, x)
    for _ in range(4 * bounded):
        axis = int(uniform(draw.rng) * 2 * bounded)
        for i in range(x.size):
            direction[i] = 1.0 if i == free + axis // 2 else 0.0
        if axis % 2:
            solve_transposed(p, direction, free)
        _multiply_transposed(p, x, free, white)
        _multiply_transposed(p, direction, free, image)
        length = math.sqrt(overlap(image, 0, image, 0, free, x.size))
        mean, low, high = 0.0, -math.inf, math.inf
        for i in range(free, x.size):
            mean += image[i] * (p.shift[i] - white[i]) / length
            if direction[i] != 0:
                a = (memory[draw.lower[i - free]] - x[i]) * length / direction[i]
                b = (memory[draw.upper[i - free]] - x[i]) * length / direction[i]
                low, high = max(low, min(a, b)), min(high, max(a, b))
        distance = (mean + truncated_normal(draw.rng, low - mean, high - mean)) / length
        for i in range(free, x.size):
            x[i] = inside(x[i] + distance * direction[i], memory[draw.lower[i - free]], memory[draw.upper[i - free]])
    _multiply_transposed(p, x, free, white)
    for i in range(x.size):
        white[i] = p.shift[i] + normal(draw.rng) if i < free else white[i]
    solve_transposed(p, white, 0)
    for i in range(free):
        x[i] = white[i]
