"""Exact Gibbs draws of variances that have Weibull priors, by rejection sampling of their logarithms."""

import math

from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Stream,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import uniform

_WIDEST_LOG = 700.0  # the mode is sought among logarithms of at most this size
_BISECTIONS = 64
_SMALLEST = 1e-300  # a draw that underflows is raised to this, so that its logarithm and reciprocal exist
_PLATEAU_FALL, _WIDENING = 0.5, 1.5  # the plateau widens by this factor until the log-density has fallen so far


class DrawWeibullVariance(Frame):
    """Draw independent x with density ∝ x^(-shape - 1) exp(-rate / x - (x / scale)^power).

    The parameters are given as positions in `memory`, and the draws go to the positions `leaves`. The density of log x
    is log-concave, so it lies under a plateau at its mode, with an exponential tail on each side that continues a
    chord from the mode.
    """

    leaves: Index
    shape: Index
    rate: Index
    scale: Index
    power: Index
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory = self.memory
        for i in range(self.leaves.size):
            shape, rate = memory[self.shape[i]], memory[self.rate[i]]
            scale, power = memory[self.scale[i]], memory[self.power[i]]
            if not (math.isfinite(shape) and math.isfinite(rate) and 0 < scale < math.inf and 0 < power < math.inf):
                return NOT_FINITE
            if rate < 0 or (rate == 0 and shape >= 0):
                return IMPROPER
            log_rate = math.log(rate) - math.log(scale) if rate > 0 else -math.inf  # in units of `scale`
            mode = _mode(shape, log_rate, power)
            if not abs(mode) < _WIDEST_LOG - 1:
                return NOT_FINITE
            offset = _draw_offset(self.rng, shape, log_rate - mode, power * mode, power)
            x = math.exp(math.log(scale) + mode + offset)
            if x == math.inf:
                return NOT_FINITE
            memory[self.leaves[i]] = max(x, _SMALLEST)
        return OK


@inline
def _mode(shape: float, log_rate: float, power: float) -> float:
    """Return the u that maximises -shape u - exp(log_rate - u) - exp(power u), by bisection."""
    low, high = -_WIDEST_LOG, _WIDEST_LOG
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if math.exp(log_rate - middle) > shape + power * math.exp(power * middle):
            low = middle
        else:
            high = middle
    return low


@inline
def _growth(log_start: float, step: float) -> float:
    """Return exp(log_start + step) - exp(log_start), even where the second underflows or the two nearly cancel."""
    if step > 1:
        return math.exp(log_start + step) - math.exp(log_start)
    return math.exp(log_start) * math.expm1(step)


@inline
def _fall(offset: float, shape: float, log_squares: float, log_penalty: float, power: float) -> float:
    """Return how far the log-density of log x is below its maximum, at `offset` from the mode.

    `log_squares` and `log_penalty` are the logarithms of rate / x and of (x / scale)^power at the mode.
    """
    return shape * offset + _growth(log_squares, -offset) + _growth(log_penalty, power * offset)


@routine
def _draw_offset(rng: Stream, shape: float, log_squares: float, log_penalty: float, power: float) -> float:
    """Draw the distance of log x from its mode. The arguments are those of `_fall`."""
    curvature = math.exp(log_squares) + power**2 * math.exp(log_penalty)
    left = right = 1 / math.sqrt(max(curvature, 1.0))
    while _fall(-left, shape, log_squares, log_penalty, power) < _PLATEAU_FALL:
        left *= _WIDENING
    while _fall(right, shape, log_squares, log_penalty, power) < _PLATEAU_FALL:
        right *= _WIDENING
    left_fall = _fall(-left, shape, log_squares, log_penalty, power)
    right_fall = _fall(right, shape, log_squares, log_penalty, power)
    left_tail, right_tail = math.exp(-left_fall) * left / left_fall, math.exp(-right_fall) * right / right_fall
    while True:
        position = uniform(rng) * (left_tail + left + right + right_tail) - left_tail - left
        bound = 0.0  # the envelope's fall
        if position < -left:
            bound = left_fall - math.log(uniform(rng))
            position = -left * bound / left_fall
        elif position > right:
            bound = right_fall - math.log(uniform(rng))
            position = right * bound / right_fall
        if math.log(uniform(rng)) < bound - _fall(position, shape, log_squares, log_penalty, power):
            return position
