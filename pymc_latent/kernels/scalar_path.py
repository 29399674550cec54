"""The Kalman filter and backward sampler for one state, a finite start and at most one coefficient."""

import math

import numpy as np

from pymc_latent.kernels.frame import NOT_FINITE, OK, SINGULAR, Frame, Matrix, Stream, Vector, shared
from pymc_latent.kernels.random import normal
from pymc_latent.kernels.system import System, add_likelihood, coefficient


class ScalarFilter(Frame):
    """Filter, with the variance held as a ratio p / q.

    Its recursion then has only sums of positive terms, so a vague start loses nothing, no division waits
    for the one before, and the product of the one-step variances is q itself.
    """

    system: System
    filtered: Matrix  # (n, 3): the mean, its derivative in the coefficient, and the variance
    centre: Vector  # the coefficient when the filter ran: (1,)
    cross: Matrix  # (2, 2)

    def run(self) -> int:
        s, memory, filtered = self.system, self.system.memory, self.filtered
        sloped = s.coefficients.size > 0
        beta = self.centre[0] = coefficient(s, 0) if sloped else 0.0
        mean = slope = p = g = c = c_slope = noise = least = log_determinant = 0.0
        squares = products = slope_squares = 0.0
        q, inverse, regime = 1.0, 1.0, np.uint32(len(s.noise))
        for t in range(s.regime.size):
            if s.regime[t] != regime:
                regime = s.regime[t]
                g, noise = memory[s.transition.nodes[regime, 0]], memory[s.noise[regime, 0]]
                c_slope = memory[s.intercept[regime, 1, 0]] if sloped else 0.0
                c, least = memory[s.intercept[regime, 0, 0]] + c_slope * beta, min(least, noise)
            mean, slope, p = c + g * mean, c_slope + g * slope, g * g * p + noise * q
            i = np.uint64(s.first_row[t])
            while i < s.first_row[t + 1]:
                z, h = memory[s.design[i, 0]], memory[s.variance[i]]
                o_slope = memory[s.offset[i, 1]] if sloped else 0.0
                o = memory[s.offset[i, 0]] + o_slope * beta
                total = z * z * p + h * q
                inverse = 1 / total
                precision, gain = q * inverse, z * p * inverse
                error, error_slope, kept = o + z * mean, o_slope + z * slope, h * precision
                squares += error * precision * error
                products += error * precision * error_slope
                slope_squares += error_slope * precision * error_slope
                mean, slope = kept * mean - gain * o, kept * slope - gain * o_slope
                p, q, least, i = p * h, total, min(least, h), i + np.uint64(1)
                if not 1e-100 < q < 1e100:
                    if not q > 0:
                        return SINGULAR if q == 0 else NOT_FINITE
                    log_determinant, p, q, inverse = log_determinant + math.log(q), p * inverse, 1.0, 1.0
                    slope = 0.0 if abs(slope) < 1e-100 else slope  # subnormals are slow
            filtered[t, 0], filtered[t, 1], filtered[t, 2] = mean, slope, p * inverse
        if least < 0:
            return NOT_FINITE
        self.cross[0, 0], self.cross[1, 0], self.cross[1, 1] = squares, products, slope_squares
        return add_likelihood(s, self.cross, log_determinant + math.log(q))


class ScalarBackward(Frame):
    """Draw x[t] given x[t+1] and the data up to t, from the last time to the first."""

    filter: ScalarFilter
    rng: Stream = shared("rng")

    def run(self) -> int:
        s, filtered = self.filter.system, self.filter.filtered
        memory, sloped = s.memory, s.coefficients.size > 0
        beta = coefficient(s, 0) if sloped else 0.0
        change = beta - self.filter.centre[0]
        x = g = c = 0.0
        noise, regime = 1.0, np.uint32(len(s.noise))
        for back in range(s.regime.size):
            t = np.uint64(s.regime.size - 1 - back)
            mean, variance = filtered[t, 0] + change * filtered[t, 1], filtered[t, 2]
            predicted = g * g * variance + noise
            share = variance / predicted if predicted > 0 else 0.0
            spread = math.sqrt(share * noise if predicted > 0 else variance) * normal(self.rng)
            x = (mean + spread - share * g * (c + g * mean)) + share * g * x
            memory[s.leaves[t, 0]] = x
            if s.regime[t] != regime:
                regime = s.regime[t]
                g, noise = memory[s.transition.nodes[regime, 0]], memory[s.noise[regime, 0]]
                c = memory[s.intercept[regime, 0, 0]] + (
                    beta * memory[s.intercept[regime, 1, 0]] if sloped else 0.0
                )
        return OK if math.isfinite(x) else NOT_FINITE


def scalar_filter(system: System) -> ScalarFilter:
    """A `ScalarFilter` with its working memory."""
    filtered = np.zeros((system.regime.size, 3))
    return ScalarFilter(system=system, filtered=filtered, centre=np.zeros(1), cross=np.zeros((2, 2)))
