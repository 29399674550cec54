"""A Gaussian sum filter for several Gaussian states under Student-t observations. It is an approximation.

An observation depends on one linear combination of the states, its *signal*. One that is far from its prediction may be
an outlier or a change of level, and only later data can tell. So each component is split by the latent scale of the
error, on a grid, and the pieces are merged only where they agree on the signal.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import sum_of
from pymc_latent.kernels.runtime.frame import NOT_FINITE, OK, Frame, Integers, Matrix, Vector, inline, routine
from pymc_latent.kernels.runtime.random import normal, uniform
from pymc_latent.kernels.runtime.special import LOG_2PI, exp
from pymc_latent.kernels.sequential.gaussian_sum import (
    COMPONENTS,
    DEVIATION,
    LOG_WEIGHT,
    MEAN,
    NEW_VARIANCE,
    NO_OPERAND,
    SHIFT,
    SOURCE,
    TARGET,
    VARIANCE,
    merge,
    project,
)
from pymc_latent.kernels.sequential.kalman_hamilton import (
    DETAIL,
    KIND,
    LEAST_REDUCTION,
    LOG_DENSITY,
    RESIDUAL,
    SPREAD,
    STUDENT,
    SUBJECT,
    TOO_DIFFUSE,
    KalmanHamilton,
    score,
    take_steps,
)

# The grid for the log of a Student-t error's latent precision.
_SCALE_DEPTH = 8.0  # its ends have a log-weight this far below the best
_MOST_SCALES = 256
_SCALE_GAP, _WIDEST_SCALE_GAP = 1.2, 0.9  # in standard deviations of that logarithm, and in its own units

# Pieces are merged if they fall in one bin. Its edges are multiples of the likeliest piece's signal variance and,
# after a surprise, distances from that piece's mean in its standard deviations, on either side.
_RATIOS, _DISTANCES = np.array([1.15, 1.45, 2.0, 3.0]), np.array([0.5, 1.5, 3.0, 5.0, 8.0, 13.0])
BINS = (_RATIOS.size + 1) * (2 * _DISTANCES.size + 1)
_SURPRISE = 2.2  # a residual beyond this many of the prediction's scale
_NEGLIGIBLE = 1e-15  # a piece's weight, beside the largest


class StudentSum(Frame):
    """A kernel that takes the steps of `filter`, including those of the kind STUDENT."""

    filter: KalmanHamilton
    noises: Vector  # the error's variance at each latent scale: (scales,)
    log_priors: Vector  # (scales,)
    weights: Matrix  # of each component at each scale: (BINS, scales)
    piece_of: Integers  # by bin: (BINS,)
    target_of: Integers  # by bin: (BINS,)

    def run(self) -> int:
        f, done = self.filter, 0
        for step in range(len(f.steps)):
            if f.steps[step, KIND] == STUDENT:
                status, done = take_steps(f, done, step), step + 1
                if status == OK:
                    status = _student(self, f.steps[step, SUBJECT], f.steps[step, DETAIL])
                if status != OK:
                    return status
        return take_steps(f, done, len(f.steps))


@routine
def _student(n: StudentSum, row: int, nu_node: int) -> int:
    """Condition on an equation whose residual is a Student-t, and whose variance is the squared scale."""
    f, g, s = n.filter, n.filter.mixture, n.filter.equations
    nu, square, components = s.memory[nu_node], s.memory[s.variances[0, row]], g.counts[COMPONENTS]
    farthest, likeliest = 0.0, 0
    for c in range(components):
        project(g, s, row, c, NO_OPERAND)
        farthest = max(farthest, g.signals[c, MEAN] ** 2)
        likeliest = c if g.log_weights[c] > g.log_weights[likeliest] else likeliest
    variance = g.signals[likeliest, VARIANCE]
    if square < LEAST_REDUCTION * variance:
        return TOO_DIFFUSE
    if not (nu > 0 and math.isfinite(farthest / square)):
        return NOT_FINITE
    count = _latent_scales(n, nu, square, farthest)
    for c in range(components):
        f.predictions[c, LOG_DENSITY], f.predictions[c, RESIDUAL] = _weigh_scales(n, c, count), g.signals[c, MEAN]
        f.predictions[c, SPREAD] = g.signals[c, VARIANCE] + square * nu / (nu - 2) if nu > 2 else math.nan
    status = score(f, row)
    if status == OK:
        _split(n, count, g.signals[likeliest, MEAN] ** 2 > _SURPRISE**2 * (variance + square))
    return status


@inline
def _weigh_scales(n: StudentSum, c: int, count: int) -> float:
    """Fill in the posterior probability of each latent scale in component c, and return the data's log-density."""
    weights, noises, signals = n.weights[c, :count], n.noises, n.filter.mixture.signals
    half_square, variance, peak = signals[c, MEAN] ** 2 / 2, signals[c, VARIANCE], -math.inf
    for k in range(count):
        weights[k] = n.log_priors[k] - half_square / (variance + noises[k])
        peak = max(peak, weights[k])
    for k in range(count):
        weights[k] = exp(weights[k] - peak) / math.sqrt(variance + noises[k])
    total = sum_of(weights)
    for k in range(count):
        weights[k] *= 1 / total
    return peak + math.log(total) - LOG_2PI / 2


@inline
def _latent_scales(n: StudentSum, nu: float, square: float, farthest: float) -> int:
    """Write a Student-t as a sum of normals, accurately for residuals whose squares are at most `farthest`.

    Their variances go to `noises`, and their log-weights to `log_priors`. Return their number.
    """
    half, tail = nu / 2, 2 * _SCALE_DEPTH / nu
    reach = tail + math.sqrt(2 * tail)
    high, low = math.log1p(reach), min(math.log((nu + 1) / (nu + farthest / square)), 0.0) - reach
    gap = max(min(_SCALE_GAP * math.sqrt(2 / (nu + 1)), _WIDEST_SCALE_GAP), (high - low) / (_MOST_SCALES - 2))
    count, constant = int((high - low) / gap) + 1, half * math.log(half) - math.lgamma(half) + math.log(gap)
    precision, ratio = 1 + reach, math.exp(-gap)
    for k in range(count):
        n.noises[k], n.log_priors[k] = square / precision, constant + half * (high - k * gap - precision)
        precision *= ratio
    return count


@inline
def _likeliest_pair(n: StudentSum, count: int) -> tuple[float, float, float]:
    """Make `weights` joint in the component and the scale. Return the largest, and its signal's mean and variance."""
    g, peak, mean, variance = n.filter.mixture, 0.0, 0.0, 0.0
    for c in range(g.counts[COMPONENTS]):
        chance = math.exp(g.log_weights[c])
        for k in range(count):
            n.weights[c, k] *= chance
            if n.weights[c, k] > peak:
                kept = n.noises[k] / (g.signals[c, VARIANCE] + n.noises[k])
                peak, mean, variance = n.weights[c, k], g.signals[c, MEAN] * kept, g.signals[c, VARIANCE] * kept
    return peak, mean, variance


@inline
def _rank(value: float, edges: Vector, unit: float) -> int:
    rank = 0
    for k in range(edges.size):
        rank += value > edges[k] * unit
    return rank


@inline
def _split(n: StudentSum, count: int, is_surprise: bool) -> None:
    """Sort the pairs of a component and a latent scale into bins by their signal, and make each bin one component."""
    g, pieces, targets = n.filter.mixture, 0, 0
    peak, best_mean, best_variance = _likeliest_pair(n, count)
    for b in range(BINS):
        n.target_of[b] = n.piece_of[b] = -1
    for c in range(g.counts[COMPONENTS]):
        mean, variance, first_piece = g.signals[c, MEAN], g.signals[c, VARIANCE], pieces
        for k in range(count):
            weight, gain = n.weights[c, k], variance / (variance + n.noises[k])
            if not weight > _NEGLIGIBLE * peak:
                continue
            shift, rest = -gain * mean, gain * n.noises[k]
            b, distance = _rank(rest, _RATIOS, best_variance), mean + shift - best_mean
            ring = _rank(abs(distance), _DISTANCES, math.sqrt(best_variance)) if is_surprise else 0
            b += (_RATIOS.size + 1) * (_DISTANCES.size + (ring if distance > 0 else -ring))
            if n.target_of[b] < 0:
                n.target_of[b], targets = targets, targets + 1
            if n.piece_of[b] < first_piece:
                n.piece_of[b], g.routes[pieces, SOURCE], g.routes[pieces, TARGET] = pieces, c, n.target_of[b]
                for column in range(g.pieces.shape[1]):
                    g.pieces[pieces, column] = 0.0
                pieces += 1
            # Until the component is done, its pieces hold weighted sums, and one draw of the shift.
            p = n.piece_of[b]
            g.pieces[p, LOG_WEIGHT] += weight
            g.pieces[p, SHIFT] += weight * shift
            g.pieces[p, NEW_VARIANCE] += weight * (shift * shift + rest)
            if uniform(g.rng) * g.pieces[p, LOG_WEIGHT] < weight:
                g.pieces[p, DEVIATION] = shift + math.sqrt(rest) * normal(g.rng)
        for p in range(first_piece, pieces):
            weight = g.pieces[p, LOG_WEIGHT]
            shift = g.pieces[p, SHIFT] / weight
            g.pieces[p, LOG_WEIGHT], g.pieces[p, SHIFT] = math.log(weight), shift
            g.pieces[p, NEW_VARIANCE] = g.pieces[p, NEW_VARIANCE] / weight - shift * shift
            g.pieces[p, DEVIATION] -= shift
    merge(g, pieces, targets)


def student_sum(inner: KalmanHamilton) -> StudentSum:
    """Return the kernel that also takes the STUDENT steps of `inner`, whose mixture has room for `BINS` components."""
    return StudentSum(
        filter=inner,
        noises=np.zeros(_MOST_SCALES),
        log_priors=np.zeros(_MOST_SCALES),
        weights=np.zeros((BINS, _MOST_SCALES)),
        piece_of=np.zeros(BINS, np.int64),
        target_of=np.zeros(BINS, np.int64),
    )
