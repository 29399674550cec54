"""The Kalman filter, score and simulation smoother of a regression whose k coefficients are independent random walks.

    x[0] ~ N(a, diag(p)),    x[t] = x[t-1] + √q w[t],    0 = o[t] + z[t] x[t] + √H[t] v[t]

With no transition matrix and one observation a time, a step costs two passes over the covariance. Vectors are padded
with zeros to a multiple of the SIMD width.
"""

import math

from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    inline,
    shared,
)
from pymc_latent.kernels.runtime.lanes import LANES, add_multiple, inner, load, repeat, set_multiple, set_zero, store
from pymc_latent.kernels.runtime.random import normal
from pymc_latent.kernels.runtime.special import LOG_2PI

START_MEAN, START_VARIANCE, STEP_VARIANCE = range(3)  # the rows of `WalkFilter.prior`: a, p and q
_TINY, _HUGE = 1e-150, 1e150  # a product of variances moves to the log determinant when it leaves this range


class WalkObservations(Frame):
    """A kernel that copies z, o and H into dense arrays, once for all the evaluations of a move."""

    design_nodes: Index2  # (n, k)
    offset_nodes: Index  # (n,)
    variance_nodes: Index  # (n,)
    design: Matrix  # (n, lanes)
    offsets: Vector
    variances: Vector
    memory: Vector = shared("memory")

    def run(self) -> int:
        for t in range(self.offsets.size):
            self.offsets[t], self.variances[t] = self.memory[self.offset_nodes[t]], self.memory[self.variance_nodes[t]]
            for j in range(self.design_nodes.shape[1]):
                self.design[t, j] = self.memory[self.design_nodes[t, j]]
        return OK


@inline
def _multiply(out: Vector, symmetric: Matrix, x: Vector) -> None:
    """Set `out` to the product of a `symmetric` matrix (k, lanes) and x."""
    at, width = 0, out.size
    while at < width:
        total = repeat(0.0)
        for j in range(len(symmetric)):
            total += x[j] * load(symmetric, j * width + at)
        store(out, at, total)
        at += LANES


class WalkFilter(Frame):
    """A kernel that writes the log-likelihood, with the coefficients integrated out, plus the node `rest`."""

    observations: WalkObservations
    prior: Index2  # the nodes of a, p and q: (3, k)
    rest: int
    result: int
    steps: Vector  # q: (lanes,)
    mean: Vector  # (lanes,)
    covariance: Matrix  # (k, lanes)
    gains: Matrix  # (n, lanes)
    precisions: Vector  # of the one-step errors: (n,)
    errors: Vector  # o + z mean: (n,)
    memory: Vector = shared("memory")

    def run(self) -> int:
        seen, memory, mean, cov = self.observations, self.memory, self.mean, self.covariance
        k, width = cov.shape
        set_zero(cov)
        set_zero(mean)
        for j in range(k):
            mean[j], cov[j, j] = memory[self.prior[START_MEAN, j]], memory[self.prior[START_VARIANCE, j]]
            self.steps[j] = memory[self.prior[STEP_VARIANCE, j]]
        total, product = 0.0, 1.0
        for t in range(self.errors.size):
            z, gain = seen.design[t], self.gains[t]
            _multiply(gain, cov, z)
            variance, error = seen.variances[t] + inner(z, gain), seen.offsets[t] + inner(z, mean)
            if not 0 < variance < math.inf:
                return NOT_FINITE
            precision, at = 1 / variance, 0
            while at < width:
                scaled = precision * load(gain, at)
                for j in range(k):
                    store(cov, j * width + at, load(cov, j * width + at) - gain[j] * scaled)
                at += LANES
            for j in range(k):
                cov[j, j] += self.steps[j]
            set_multiple(gain, precision, gain)
            add_multiple(mean, -error, gain)
            self.precisions[t], self.errors[t] = precision, error
            total, product = total + error * error * precision, product * variance
            if not _TINY < product < _HUGE:
                total, product = total + math.log(product), 1.0
        memory[self.result] = memory[self.rest] - 0.5 * (total + math.log(product) + self.errors.size * LOG_2PI)
        return OK if math.isfinite(total) else NOT_FINITE


@inline
def _step_back(f: WalkFilter, t: int, error: float, r: Vector) -> None:
    """Add observation t, whose one-step error is `error`, to the smoother's vector r (Durbin and Koopman 2012)."""
    add_multiple(r, -(error * f.precisions[t] + inner(f.gains[t], r)), f.observations.design[t])


class WalkScore(Frame):
    """A kernel that differentiates the filter's log-likelihood with respect to a, p and q (Koopman and Shephard 1992).

    The derivative in the variance of one shock is (r² - N) / 2, where N is the variance of the smoother's r.
    """

    filter: WalkFilter
    adjoints: Index2  # (3, k)
    r: Vector  # (lanes,)
    N: Matrix  # (k, lanes)
    w: Vector  # (lanes,)
    sums: Vector  # (k,)

    def run(self) -> int:
        f, r, N, w, memory = self.filter, self.r, self.N, self.w, self.filter.memory
        k, width = N.shape
        set_zero(r)
        set_zero(N)
        for j in range(k):
            self.sums[j] = 0.0
        for t in range(f.errors.size - 1, -1, -1):
            for j in range(k):
                self.sums[j] += r[j] * r[j] - N[j, j]
            z, gain, at = f.observations.design[t], f.gains[t], 0
            _step_back(f, t, f.errors[t], r)
            # N becomes (I - z gain') N (I - gain z') + precision z z', which is N - z w' - w z'.
            _multiply(w, N, gain)
            add_multiple(w, -0.5 * (f.precisions[t] + inner(gain, w)), z)
            while at < width:
                of_z, of_w = load(z, at), load(w, at)
                for j in range(k):
                    store(N, j * width + at, load(N, j * width + at) - z[j] * of_w - w[j] * of_z)
                at += LANES
        for j in range(k):
            memory[self.adjoints[START_MEAN, j]] = r[j]
            memory[self.adjoints[START_VARIANCE, j]] = 0.5 * (r[j] * r[j] - N[j, j])
            memory[self.adjoints[STEP_VARIANCE, j]] = 0.5 * self.sums[j]
        return OK


class DrawWalks(Frame):
    """A kernel that draws the paths after the filter has run, by Durbin and Koopman's (2002) simulation smoother.

    It simulates a path and data, and filters their difference from the real data, which gives a draw of the last state.
    Going back, each step is the simulated one plus its smoothed value q r.
    """

    filter: WalkFilter
    leaves: Index2  # (n, k)
    shocks: Matrix  # the simulated start and steps: (n, lanes)
    errors: Vector  # (n,)
    r: Vector  # (lanes,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        f, seen, memory, r = self.filter, self.filter.observations, self.filter.memory, self.r
        (n, k), state, total = self.leaves.shape, self.filter.mean, 0.0
        for j in range(k):
            state[j], sd = memory[f.prior[START_MEAN, j]], math.sqrt(f.steps[j])
            self.shocks[0, j] = math.sqrt(memory[f.prior[START_VARIANCE, j]]) * normal(self.rng)
            for t in range(1, n):
                self.shocks[t, j] = sd * normal(self.rng)
        for t in range(n):
            add_multiple(state, 1.0, self.shocks[t])
            noise = math.sqrt(seen.variances[t]) * normal(self.rng)
            self.errors[t] = seen.offsets[t] + inner(seen.design[t], state) + noise
            add_multiple(state, -self.errors[t], f.gains[t])
        set_zero(r)
        for t in range(n - 1, -1, -1):
            _step_back(f, t, self.errors[t], r)
            for j in range(k):
                memory[self.leaves[t, j]], total = state[j], total + state[j]
                state[j] -= self.shocks[t, j] + f.steps[j] * r[j]
        return OK if math.isfinite(total) else NOT_FINITE
