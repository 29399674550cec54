"""The Kalman filter and backward sampler for one state, a finite start and at most one coefficient.

The system is rewritten as *events*, each one transition and one observation row, so the loops have no inner
loop and no call, and their state stays in registers.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.system import System, add_likelihood, coefficient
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
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal

# The columns of an event: x ← c + c_slope β + g x + N(0, w), then 0 = o + o_slope β + z x + N(0, h).
G, W, C, C_SLOPE, Z, H, OFFSET, OFFSET_SLOPE = range(8)
# The columns of `ScalarFilter.filtered`. A slope is a derivative in the coefficient β.
MEAN, MEAN_SLOPE, VARIANCE = range(3)

_TINY, _HUGE = 1e-100, 1e100  # q is reset to 1 when it leaves this range


class ScalarFilter(Frame):
    """Filter, with the variance held as a ratio p / q.

    Its recursion then has only sums of positive terms, so a vague start loses nothing, no division waits
    for the one before, and the product of the one-step variances is q itself.
    """

    system: System
    events: Index2  # (events, 8)
    filtered: Matrix  # the state's moments after each event: (events, 3)
    centre: Vector  # the coefficient when the filter ran: (1,)
    cross: Matrix  # weighted products of the errors and their slopes, lower triangle: (2, 2)

    def run(self) -> int:
        s, memory = self.system, self.system.memory
        events, filtered = self.events, self.filtered
        beta = self.centre[0] = coefficient(s, 0) if s.coefficients.size else 0.0
        mean = slope = p = squares = products = slope_squares = log_determinant = 0.0
        done = 0
        while done < len(events):
            q = 1.0
            while done < len(events) and _TINY < q < _HUGE:
                t = np.uint64(done)
                # Predict.
                g, c_slope = memory[events[t, G]], memory[events[t, C_SLOPE]]
                mean, slope = memory[events[t, C]] + c_slope * beta + g * mean, c_slope + g * slope
                p = g * g * p + memory[events[t, W]] * q
                # Observe. The error has the variance total / q.
                z, h = memory[events[t, Z]], memory[events[t, H]]
                o_slope = memory[events[t, OFFSET_SLOPE]]
                o = memory[events[t, OFFSET]] + o_slope * beta
                total = z * z * p + h * q
                inverse = 1 / total
                precision, gain = q * inverse, z * p * inverse
                error, error_slope, kept = o + z * mean, o_slope + z * slope, h * precision
                squares += error * precision * error
                products += error * precision * error_slope
                slope_squares += error_slope * precision * error_slope
                # Update.
                mean, slope = kept * mean - gain * o, kept * slope - gain * o_slope
                p, q, done = p * h, total, done + 1
                filtered[t, MEAN], filtered[t, MEAN_SLOPE], filtered[t, VARIANCE] = mean, slope, p * inverse
            if not q > 0:
                return SINGULAR if q == 0 else NOT_FINITE
            log_determinant, p = log_determinant + math.log(q), p / q
            slope = 0.0 if abs(slope) < _TINY else slope  # subnormals are slow
        self.cross[0, 0], self.cross[1, 0], self.cross[1, 1] = squares, products, slope_squares
        return add_likelihood(s, self.cross, log_determinant)


class ScalarBackward(Frame):
    """Draw each state given the next and the data up to it, from the last to the first."""

    filter: ScalarFilter
    leaves: Index  # (events,)
    normals: Vector  # (events,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        s, events, filtered = self.filter.system, self.filter.events, self.filter.filtered
        memory, beta = s.memory, coefficient(s, 0) if s.coefficients.size else 0.0
        change = beta - self.filter.centre[0]
        fill_normal(self.rng, self.normals)
        # The next state, and the transition x = c + g x[t] + N(0, noise) to it. The last has none: g = 0.
        x, g, c, noise = 0.0, 0.0, 0.0, 1.0
        for back in range(len(events)):
            t = np.uint64(len(events) - 1 - back)
            mean, variance = filtered[t, MEAN] + change * filtered[t, MEAN_SLOPE], filtered[t, VARIANCE]
            predicted = g * g * variance + noise
            share = variance / predicted if predicted > 0 else 0.0
            spread = math.sqrt(share * noise if predicted > 0 else variance) * self.normals[t]
            # The gain is share * g. Only the last term waits for the draw before.
            x = (mean + spread - share * g * (c + g * mean)) + share * g * x
            memory[self.leaves[t]] = x
            g, noise = memory[events[t, G]], memory[events[t, W]]
            c = memory[events[t, C]] + beta * memory[events[t, C_SLOPE]]
        return OK if math.isfinite(x) else NOT_FINITE


def scalar_path(s: System) -> tuple[ScalarFilter, ScalarBackward]:
    """A time with no row gets one that says nothing; a further row gets a transition that does nothing."""
    rows = np.diff(s.first_row.astype(np.int64))
    time = np.repeat(np.arange(rows.size), np.maximum(rows, 1))
    first = np.diff(time, prepend=-1) > 0  # (events,): those that begin a time
    seen = rows[time] > 0  # (events,): those that have a row
    known = s.offset.shape[1]  # 2 with a coefficient, whose slopes are the next columns, and otherwise 1
    events = np.full((time.size, 8), ZERO, np.uint32)
    events[:, [G, H]] = ONE
    events[first, G], events[first, W] = s.transition.nodes[s.regime, 0], s.noise[s.regime, 0]
    events[first, C : C + known] = s.intercept[s.regime, :, 0]
    events[seen, Z], events[seen, H] = s.design[:, 0], s.variance
    events[seen, OFFSET : OFFSET + known] = s.offset
    filtered = ScalarFilter(
        system=s, events=events, filtered=np.zeros((time.size, 3)), centre=np.zeros(1), cross=np.zeros((2, 2))
    )
    return filtered, ScalarBackward(filter=filtered, leaves=s.leaves[time, 0], normals=np.zeros(time.size))
