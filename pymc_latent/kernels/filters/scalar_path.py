"""The Kalman filter and backward sampler for models with one state and at most one regression coefficient.

The initial variance must be finite. For speed, the model is laid out as a sequence of *events*, each of which is one
transition followed by one scalar observation. So the loops have no inner loop and no call, and their variables stay in
registers. A *run* is a sequence of events that differ only in their observation's offset and variance, so the other
parameters are loaded once for each run.
"""

import math
from typing import Any

import numpy as np

from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.filters.system import SlottedSystem, add_likelihood, coefficient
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
    inline,
    shared,
)
from pymc_latent.kernels.runtime.lanes import Pack
from pymc_latent.kernels.runtime.random import fill_normal, overrelax

# The columns of an event: x ← c + c_slope β + g x + N(0, w), then 0 = o + o_slope β + z x + N(0, h).
G, W, C, C_SLOPE, Z, H, OFFSET, OFFSET_SLOPE = range(8)
# The rows of `ScalarFilter.filtered`. A slope is a derivative in the coefficient β.
MEAN, MEAN_SLOPE, VARIANCE = range(3)

_ONE = np.uint64(1)
_TINY, _HUGE = 1e-100, 1e100  # q is reset to 1 when it leaves this range


class ScalarFilter(Frame):
    """A kernel that runs the Kalman filter on a model with one state, holding the state's variance as a ratio p / q.

    The recursion for p and q has only sums of positive terms. So a diffuse initialisation loses no digits, and rounding
    never cancels a variance to zero. It is also fast: no division waits for the one before, and q itself is the product
    of the one-step forecast variances, which the likelihood needs.
    """

    system: SlottedSystem
    events: Index2  # (events, 8)
    runs: Index  # the first event of each run, and then the number of events
    filtered: Matrix  # the state's moments after each event: (3, events)
    centre: Vector  # the coefficient when the filter ran: (1,)
    cross: Matrix  # weighted products of the errors and their slopes, lower triangle: (2, 2)

    def run(self) -> int:
        s, memory, events = self.system, self.system.memory, self.events
        means, slopes, variances = self.filtered[MEAN], self.filtered[MEAN_SLOPE], self.filtered[VARIANCE]
        beta = self.centre[0] = coefficient(s, 0) if s.coefficients.size else 0.0
        mean = slope = p = log_determinant = 0.0
        q, t, sums = 1.0, np.uint64(0), (0.0, 0.0, 0.0)
        for stop in self.runs[1:]:
            g, w, c_slope = memory[events[t, G]], memory[events[t, W]], memory[events[t, C_SLOPE]]
            c, z, o_slope = memory[events[t, C]] + c_slope * beta, memory[events[t, Z]], memory[events[t, OFFSET_SLOPE]]
            while t < stop:
                while t < stop and _TINY < q < _HUGE:
                    h, o = memory[events[t, H]], memory[events[t, OFFSET]] + o_slope * beta
                    mean, slope, p = c + g * mean, c_slope + g * slope, g * g * p + w * q
                    mean, slope, p, q, variance, sums = observe_state(mean, slope, p, q, (z, h, o, o_slope), sums)
                    means[t], slopes[t], variances[t] = mean, slope, variance
                    t += _ONE
                if t == len(events) or not _TINY < q < _HUGE:
                    if not q > 0:
                        return SINGULAR if q == 0 else NOT_FINITE
                    log_determinant, p, q = log_determinant + math.log(q), p / q, 1.0
                    slope = 0.0 if abs(slope) < _TINY else slope  # subnormals are slow
        self.cross[0, 0], self.cross[1, 0], self.cross[1, 1] = sums
        return add_likelihood(s, self.cross, log_determinant)


@inline
def observe_state(mean: Pack, slope: Pack, p: Pack, q: Pack, row: tuple[Pack, ...], sums: tuple[Pack, ...]) -> Any:
    """Update the mean and variance of a scalar state by one observation, as the Kalman filter does.

    The state's variance is held as the ratio p / q. Its mean is linear in one unknown regression coefficient, and
    `slope` is the derivative with respect to that coefficient. The observation is written 0 = o + z x + noise, where x
    is the state and the offset o includes the observed value. `row` holds z, the noise variance, o, and the derivative
    of o with respect to the coefficient. All may be numbers or SIMD vectors.

    Return the new mean, slope, p and q, then the ratio of that p and q, and `sums`. The sums accumulate e², e d and d²,
    each divided by the forecast variance, where e is the forecast error and d is its derivative. They give the
    log-likelihood as a quadratic in the coefficient.
    """
    (z, h, o, o_slope), (squares, products, slope_squares) = row, sums
    total = z * z * p + h * q  # the error has the variance total / q
    inverse = 1.0 / total
    precision, gain = q * inverse, z * p * inverse
    error, error_slope, kept = o + z * mean, o_slope + z * slope, h * precision
    squares += error * precision * error
    products += error * precision * error_slope
    slope_squares += error_slope * precision * error_slope
    mean, slope = kept * mean - gain * o, kept * slope - gain * o_slope
    return mean, slope, p * h, total, p * h * inverse, (squares, products, slope_squares)


class ScalarBackward(Frame):
    """A kernel that draws the path of a scalar state by backward sampling, after the Kalman filter `filter` has run.

    With a nonzero `relaxation` the draw is overrelaxed: its standard normal variates are negatively correlated with
    those that would reproduce the current path. The latter are computed at the value that the model's regression
    coefficient, if any, had when the filter ran.
    """

    filter: ScalarFilter
    leaves: Index  # (events,)
    bases: Vector  # x[t] = bases[t] + gains[t] x[t + 1]: (events,)
    gains: Vector
    relaxation: float
    previous: Vector  # the path before an overrelaxed draw, and then a zero: (events + 1,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        f, s, events = self.filter, self.filter.system, self.filter.events
        memory, beta = s.memory, coefficient(s, 0) if s.coefficients.size else 0.0
        fill_normal(self.rng, self.bases)
        if self.relaxation:
            gather(memory, self.leaves, self.previous)
        # A run has the transitions out of the events one earlier. The last event has none, as if g were zero.
        for k in range(f.runs.size - 1):
            first, stop = int(f.runs[k]), int(f.runs[k + 1])
            event = events[first]
            g, c, noise = memory[event[G]], memory[event[C]] + beta * memory[event[C_SLOPE]], memory[event[W]]
            if self.relaxation:
                previous_c = memory[event[C]] + f.centre[0] * memory[event[C_SLOPE]]
                _overrelax_normals(self, max(first - 1, 0), stop - 1, g, previous_c, noise)
            _regress(self, max(first - 1, 0), stop - 1, beta, g, c, noise)
        if self.relaxation:
            _overrelax_normals(self, len(events) - 1, len(events), 0.0, 0.0, 1.0)
        _regress(self, len(events) - 1, len(events), beta, 0.0, 0.0, 1.0)
        x = 0.0
        for back in range(len(events)):
            t = np.uint64(len(events) - 1 - back)
            x = memory[self.leaves[t]] = self.bases[t] + self.gains[t] * x
        return OK if math.isfinite(x) else NOT_FINITE


@inline
def _regress(b: ScalarBackward, first: int, stop: int, beta: float, g: float, c: float, noise: float) -> None:
    """Prepare backward sampling of a scalar path, by writing the draw of x[t] as bases[t] + gains[t] x[t + 1].

    This is done for the filter's steps first <= t < stop, over which the next state is c + g x + N(0, noise). On entry
    `b.bases` holds standard normal draws. `beta` is the current value of the regression coefficient.
    """
    filtered, change, bases, gains = b.filter.filtered, beta - b.filter.centre[0], b.bases, b.gains
    means, slopes, variances = filtered[MEAN], filtered[MEAN_SLOPE], filtered[VARIANCE]
    for k in range(stop - first):
        t = np.uint64(first + k)
        mean, (gain, sd) = means[t] + change * slopes[t], _given_next(variances[t], g, noise)
        bases[t], gains[t] = mean + sd * bases[t] - gain * (c + g * mean), gain


@inline
def _overrelax_normals(b: ScalarBackward, first: int, stop: int, g: float, c: float, noise: float) -> None:
    """Overrelax the standard normals `b.bases[first:stop]` that backward sampling will turn into a new state path.

    Each becomes negatively correlated with the normal that would reproduce the previous path. Over these steps, the
    state equation is x[t + 1] = c + g x[t] + N(0, noise).
    """
    means, variances, x, normals = b.filter.filtered[MEAN], b.filter.filtered[VARIANCE], b.previous, b.bases
    for k in range(stop - first):
        t = np.uint64(first + k)
        gain, sd = _given_next(variances[t], g, noise)
        last = (x[t] - means[t] - gain * (x[t + _ONE] - c - g * means[t])) / sd
        normals[t] = overrelax(last, b.relaxation, normals[t])


@inline
def _given_next(variance: float, g: float, noise: float) -> tuple[float, float]:
    """Return the slope and residual sd in the regression of a state x, of this `variance`, on g x + N(0, noise)."""
    predicted = g * g * variance + noise
    share = variance / predicted if predicted > 0 else 0.0
    return share * g, math.sqrt(share * noise if predicted > 0 else variance)


def scalar_path(s: SlottedSystem, relaxation: float) -> tuple[ScalarFilter, ScalarBackward]:
    """Return the Kalman filter and the backward sampler of a state-space system that has one state.

    Both need transitions and scalar observations to alternate. So a time with no observation gets an uninformative one,
    and an identity transition is put between observations that share a time.
    """
    rows = np.diff(s.first_row.astype(np.int64))
    time = np.repeat(np.arange(rows.size), np.maximum(rows, 1))
    first = np.diff(time, prepend=-1) > 0  # (events,): those that begin a time
    seen = rows[time] > 0  # (events,): those that have a row
    known = s.offset.shape[1]  # 2 with a coefficient, whose slopes are the next columns, and otherwise 1
    events = np.full((time.size, 8), ZERO, np.uint32)
    events[:, [G, H]] = ONE
    events[first, G], events[first, W] = s.transition.nodes[s.segment, 0], s.noise[s.segment, 0]
    events[first, C : C + known] = s.intercept[s.segment, :, 0]
    events[seen, Z], events[seen, H] = s.design[:, 0], s.variance
    events[seen, OFFSET : OFFSET + known] = s.offset
    lasting = events[:, [G, W, C, C_SLOPE, Z, OFFSET_SLOPE]]
    runs = np.flatnonzero(np.r_[True, (lasting[1:] != lasting[:-1]).any(axis=1), True]).astype(np.uint32)
    filtered = ScalarFilter(
        system=s,
        events=events,
        runs=runs,
        filtered=np.zeros((3, time.size)),
        centre=np.zeros(1),
        cross=np.zeros((2, 2)),
    )
    bases, gains, previous = np.zeros(time.size), np.zeros(time.size), np.zeros(time.size + 1)
    return filtered, ScalarBackward(
        filter=filtered, leaves=s.leaves[time, 0], bases=bases, gains=gains, relaxation=relaxation, previous=previous
    )
