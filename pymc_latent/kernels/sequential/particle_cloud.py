"""Weighted particles, each of which holds some sampled values and a normal distribution for the other unknowns.

The particles are the last axis of every array, so that each loop runs over them in SIMD lanes. Unknowns occupy slots,
and a simulated error follows each mean, as in `gaussian_sum`.

**Resampling** chooses ancestors by the square roots of their weights, and leaves them the other root (Liu, Chen and
Logvinenko 2001). Unlikely particles then live longer. That is too little for a change of level under Student-t errors,
which only particles that had distrusted the last several observations can follow. So a large cloud is sorted into bins
by the mean and variance of its signal, and half of the ancestors are spread evenly over the bins, however small their
weights (Huber and Kim 1996).
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import dot, sum_of
from pymc_latent.kernels.runtime.frame import Frame, Integers, Matrix, Stream, Vector, inline, routine, shared
from pymc_latent.kernels.runtime.random import normal, uniform
from pymc_latent.kernels.runtime.special import log

MEAN, VARIANCE, ERROR, PRECISION = range(4)  # the rows of `signal`
_TINY = 1e-140  # anything smaller is set to zero, since subnormals are slow
_LEAST_EVEN = 0.85  # the effective share of the ancestors below which the particles are resampled
EXPLORING_COUNT = 256  # the fewest particles that are sorted into bins
_MEAN_BINS, _VARIANCE_BINS = 12, 24  # the first on either side of the mean
_VARIANCE_WIDTH = 0.15  # of a bin, in the logarithm of the variance
BINS = (2 * _MEAN_BINS + 1) * _VARIANCE_BINS


class ParticleCloud(Frame):
    """The particles. The last axis of each array has room for the most that are used."""

    count: Integers  # of the particles in use: (1,)
    weights: Vector  # which sum to one
    values: Matrix  # of the sampled unknowns: (their slots, particles)
    means: Matrix  # of the Gaussian unknowns: (slots, particles)
    errors: Matrix  # (slots, particles)
    covariances: Matrix  # the lower triangle, row by row: (slots (slots + 1) / 2, particles)
    signal: Matrix  # an equation's residual without its noise, and its precision with it: (4, particles)
    gains: Matrix  # the covariances of the unknowns with that residual: (slots, particles)
    bins: Matrix  # the number of each particle's bin: (1, particles)
    bin_weights: Vector  # (BINS,)
    ancestors: Integers
    work: Vector
    rng: Stream = shared("rng")


@inline
def fill(out: Vector, value: float) -> None:
    for k in range(out.size):
        out[k] = value


@inline
def add_product(out: Vector, x: Vector, y: Vector) -> None:
    for k in range(out.size):
        out[k] += x[k] * y[k]


@inline
def _covariance(c: ParticleCloud, i: int, j: int) -> Vector:
    row = max(i, j)
    return c.covariances[row * (row + 1) // 2 + min(i, j), : c.count[0]]


@routine
def restart(c: ParticleCloud, count: int) -> None:
    """Start again with `count` equal particles and no unknowns."""
    c.count[0] = count
    fill(c.weights[:count], 1 / count)
    for table in (c.means, c.errors, c.covariances, c.bins):
        for i in range(len(table)):
            fill(table[i, :count], 0.0)


@routine
def begin_signal(c: ParticleCloud, offset: Vector) -> None:
    """Set the signal to a known `offset`."""
    n, mean = c.count[0], c.signal[MEAN]
    for k in range(n):
        mean[k] = offset[k]
    fill(c.signal[VARIANCE, :n], 0.0)
    fill(c.signal[ERROR, :n], 0.0)
    for i in range(len(c.gains)):
        fill(c.gains[i, :n], 0.0)


@routine
def add_to_signal(c: ParticleCloud, weight: Vector, slot: int) -> None:
    """Add a multiple of the Gaussian unknown in `slot` to the signal."""
    n = c.count[0]
    variance, gain, own = c.signal[VARIANCE], c.gains[slot], _covariance(c, slot, slot)
    for k in range(n):
        variance[k] += weight[k] * (2 * gain[k] + weight[k] * own[k])
    add_product(c.signal[MEAN, :n], weight, c.means[slot])
    add_product(c.signal[ERROR, :n], weight, c.errors[slot])
    for i in range(len(c.gains)):
        add_product(c.gains[i, :n], weight, _covariance(c, slot, i))


@routine
def predict(c: ParticleCloud, slot: int, weight: Vector, noise: Vector) -> None:
    """Put in `slot` the unknown x for which signal + weight x ~ N(0, noise)."""
    n, scale = c.count[0], c.work
    for k in range(n):
        scale[k] = -1 / weight[k]
    for i in range(len(c.gains)):
        out, gain = _covariance(c, slot, i), c.gains[i]
        for k in range(n):
            value = scale[k] * gain[k]
            out[k] = 0.0 if abs(value) < _TINY else value
    out, variance = _covariance(c, slot, slot), c.signal[VARIANCE]
    for k in range(n):
        out[k] = scale[k] * scale[k] * (max(variance[k], 0.0) + max(noise[k], 0.0))
    out, mean = c.means[slot], c.signal[MEAN]
    for k in range(n):
        out[k] = scale[k] * mean[k]
    # Only one particle is drawn at a time, so all can share a shock.
    out, error, shock = c.errors[slot], c.signal[ERROR], normal(c.rng)
    for k in range(n):
        out[k] = scale[k] * (error[k] + math.sqrt(max(noise[k], 0.0)) * shock)


@routine
def update(c: ParticleCloud, noise: Vector) -> None:
    """Condition each particle's Gaussian unknowns on signal ~ N(0, noise). The signal is conditioned too."""
    n, shock, step = c.count[0], normal(c.rng), c.work
    mean, variance, error, precision = c.signal[MEAN], c.signal[VARIANCE], c.signal[ERROR], c.signal[PRECISION]
    for k in range(n):
        precision[k] = 1 / (max(variance[k], 0.0) + noise[k])
        error[k] += math.sqrt(noise[k]) * shock
    for i in range(len(c.gains)):
        gain = c.gains[i]
        for k in range(n):
            step[k] = -gain[k] * precision[k]
        add_product(c.means[i, :n], step, mean)
        add_product(c.errors[i, :n], step, error)
        for j in range(i + 1):
            add_product(_covariance(c, i, j), step, c.gains[j])
    for k in range(n):
        kept = noise[k] * precision[k]
        mean[k], variance[k] = mean[k] * kept, variance[k] * kept


@routine
def sort_into_bins(c: ParticleCloud) -> None:
    """Give each particle the bin of its signal's mean and variance, relative to those of the whole cloud."""
    weights, means, variances = c.weights[: c.count[0]], c.signal[MEAN], c.signal[VARIANCE]
    mean, variance = dot(weights, means), dot(weights, variances)
    # After an outlier, the bins reach all the way to it.
    width = max(math.sqrt(variance), abs(mean) / _MEAN_BINS)
    for k in range(weights.size):
        distance = min(max((means[k] - mean) / width + 0.5, -_MEAN_BINS), _MEAN_BINS)
        size = min(max(log(variances[k] / variance) / _VARIANCE_WIDTH, 0), _VARIANCE_BINS - 1)
        number = np.floor(distance + _MEAN_BINS) * _VARIANCE_BINS + np.floor(size)
        c.bins[0, k] = number if 0 <= number < BINS else 0.0


@routine
def reweigh(c: ParticleCloud, factors: Vector) -> float:
    """Multiply the weights by `factors` and normalise them. Return the weighted mean of the factors."""
    weights = c.weights[: c.count[0]]
    total = dot(weights, factors)
    for k in range(weights.size):
        weights[k] *= factors[k] * (1 / total)
    return total


@routine
def choose(c: ParticleCloud) -> int:
    """Draw one particle by its weight."""
    left, chosen = uniform(c.rng), 0
    for k in range(c.count[0]):
        if c.weights[k] > 0:
            chosen, left = k, left - c.weights[k]
            if left <= 0:
                break
    return chosen


@routine
def resample(c: ParticleCloud, count: int) -> None:
    """Resample systematically to `count` particles, unless there are that many and their weights are even enough."""
    chances = _chances(c, count >= EXPLORING_COUNT)
    total, last = sum_of(chances), chances.size - 1
    if count == chances.size and total * total > _LEAST_EVEN * count * dot(chances, chances):
        return
    while chances[last] == 0:
        last -= 1
    gap, ancestor = total / count, 0
    left = uniform(c.rng) * gap - chances[0]
    for k in range(count):
        while left > 0 and ancestor < last:
            ancestor += 1
            left -= chances[ancestor]
        c.ancestors[k], left = ancestor, left + gap
    for k in range(chances.size):
        chances[k] = c.weights[k] / chances[k]
    for k in range(count):
        c.weights[k] = chances[c.ancestors[k]]
    c.count[0], scale = count, 1 / sum_of(c.weights[:count])
    for k in range(count):
        c.weights[k] *= scale
    for table in (c.values, c.means, c.errors, c.covariances, c.bins):
        _inherit(table, c.ancestors[:count], c.work)


@inline
def _chances(c: ParticleCloud, by_bin: bool) -> Vector:
    """Return each particle's chance of being an ancestor, up to a constant."""
    chances, bins, occupied = c.work[: c.count[0]], c.bins[0], 0
    for k in range(chances.size):
        chances[k] = math.sqrt(c.weights[k])
    if by_bin:
        fill(c.bin_weights, 0.0)
        for k in range(chances.size):
            c.bin_weights[int(bins[k])] += c.weights[k]
        for b in range(BINS):
            occupied += c.bin_weights[b] > 0
    if occupied > 1:
        each = sum_of(chances) / occupied
        for k in range(chances.size):
            if c.weights[k] > 0:
                chances[k] += each * (c.weights[k] / c.bin_weights[int(bins[k])])
    return chances


@routine
def _inherit(table: Matrix, ancestors: Integers, work: Vector) -> None:
    for i in range(len(table)):
        row = table[i]
        for k in range(ancestors.size):
            work[k] = row[ancestors[k]]
        for k in range(ancestors.size):
            row[k] = work[k]
