"""The likelihood of one series under a state-space model in companion form, as that of an ARIMA model is.

    x[t][i] = c[i] + ar[i] x[t-1][0] + x[t-1][i+1] + R[i] w[t],   w[t] ~ N(0, W),   x[0] ~ N(a, P)
    y[t]    = A[t] + x[t][0]

An observation fixes the first state, so the next predicted covariance is only the last one, conditioned and shifted up
its diagonal, plus the noise. That Riccati recursion takes m² / 2 products a step. If no value is missing and the first
step changes the covariance by a matrix of rank one, as after a stationary start, so does every step. The Chandrasekhar
recursions (Morf, Sidhu and Kailath 1974) then carry that change and the first row alone, in O(m) operations a step.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_latent.kernels.filters.dense import DenseFilter
from pymc_latent.kernels.filters.square_root_filter import SETTLED
from pymc_latent.kernels.linalg.products import unpack
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import OK, Calls, Frame, Matrix, Vector, execute, inline, routine
from pymc_latent.kernels.runtime.lanes import LANES, any_below, larger, load, padded, repeat, set_zero, store
from pymc_latent.kernels.runtime.special import LOG_2PI

# The largest ratios of a state's variance to the noise, since subtraction loses that many digits.
_RICCATI_RANGE = 1e9
_CHANDRASEKHAR_RANGE = 1e6  # smaller, since these recursions never forget an error
_TINY, _HUGE = 1e-150, 1e150  # a product of variances moves to the log determinant when it leaves this range


class CompanionFilter(Frame):
    """A kernel that computes the log-likelihood of a model of one series, one shock and constant matrices.

    `inputs` and `outputs` are those of `DenseFilter`. That filter is run instead if the matrices are not in companion
    form, or if the variances span too many digits. The vectors of states end in zeros, so that a shifted SIMD load
    stays inside them.
    """

    inputs: Vector
    outputs: Vector
    dense: Calls
    m: int
    deviations: Vector  # y - A, up to the last observation unless the filter is recording: (n,)
    gaps: int  # the number of those that are missing
    periods: int  # of A: 1 or the length of y
    ar: Vector
    intercept: Vector  # c
    loading: Vector  # R √W
    mean: Vector  # of the predicted state
    diagonals: Matrix  # entry [i, d] is the predicted covariance of states i and i + d: (m + 1, lanes)
    row: Vector  # a copy of the first row of `diagonals`
    change: Vector  # the next step subtracts a multiple of its outer product from the covariance
    # What a recording filter keeps. The variances are NaN at the end if the dense filter ran instead.
    errors: Vector  # of the forecasts, NaN where y is missing: (n,)
    variances: Vector  # of those errors: (n,)
    last_mean: Vector  # of the last state, given all of y: (m,)
    last_covariance: Matrix  # (m, m)

    def run(self) -> int:
        largest, recording = _load(self), self.errors.size > 0
        noise = self.loading[0] ** 2
        self.variances[:] = math.nan
        if not 0 < largest < _RICCATI_RANGE * noise:
            return execute(self.dense)
        first_row_suffices = not (self.gaps or recording) and largest < _CHANDRASEKHAR_RANGE * noise
        weight = _first_change(self, largest) if first_row_suffices else math.nan  # NaN selects the Riccati recursion
        squares, log_determinant, product, unchanged = 0.0, 0.0, 1.0, 0
        variance = self.diagonals[0, 0]
        for t, deviation in enumerate(self.deviations):
            if not 0 < variance < _RICCATI_RANGE * noise:
                return execute(self.dense)
            precision, missing = 1 / variance, math.isnan(deviation)
            if recording:
                _record(self, t)
            if missing:
                _predict_mean(self, self.mean[0], 0.0)
                unchanged = 0
            else:
                error = deviation - self.mean[0]
                _predict_mean(self, deviation, error * precision)
                squares, product = squares + error * error * precision, product * variance
                if not _TINY < product < _HUGE:
                    log_determinant, product = log_determinant + math.log(product), 1.0
            if unchanged <= self.m:  # the last m first rows determine the covariance
                if math.isnan(weight):
                    moved = _riccati_step(self, precision, missing) or missing
                else:
                    moved = _chandrasekhar_step(self, precision, weight)
                    weight *= variance / self.diagonals[0, 0]
                unchanged, variance = 0 if moved else unchanged + 1, self.diagonals[0, 0]
        count = self.deviations.size - self.gaps
        total = -0.5 * (squares + log_determinant + math.log(product) + count * LOG_2PI)
        self.outputs[0] = total if math.isfinite(total) else -math.inf
        return OK


@routine
def _load(f: CompanionFilter) -> float:
    """Copy the model from `f.inputs`, and return its largest initial variance, or NaN if it has another form."""
    m, inputs = f.m, f.inputs
    A, at = inputs[: f.periods], f.periods
    F, V, c, at = inputs[at : at + m], inputs[at + m], inputs[at + m + 1 : at + 2 * m + 1], at + 2 * m + 1
    G, at = unpack(inputs, at, 1, m, m)
    R, W, a, at = inputs[at : at + m], inputs[at + m], inputs[at + m + 1 : at + 2 * m + 1], at + 2 * m + 1
    P, at = unpack(inputs, at, 1, m, m)
    strays, largest = int(V != 0), 0.0
    for array in (f.mean, f.change):  # an overflow in an earlier run may have spread to the zeros at their ends
        set_zero(array)
    set_zero(f.diagonals)
    for i in range(m):
        shift, covariances, diagonals = G[0, i, 1:], P[0, i, i:], f.diagonals[i]
        for j in range(m - 1):
            strays += shift[j] != 1.0 * (j == i)
        strays += F[i] != 1.0 * (i == 0) or not covariances[0] >= 0
        for d in range(m - i):
            diagonals[d] = covariances[d]
        f.ar[i], f.intercept[i], f.loading[i], f.mean[i] = G[0, i, 0], c[i], R[i] * math.sqrt(W), a[i]
        largest = max(largest, covariances[0])
    y = inputs[at:]
    for t in range(f.deviations.size):
        f.deviations[t] = y[t] - A[t if f.periods > 1 else 0]
    gaps = 0
    for t in range(f.deviations.size):
        gaps += math.isnan(f.deviations[t])
    return math.nan if strays or gaps != f.gaps else largest


@routine
def _record(f: CompanionFilter, t: int) -> None:
    """Keep the forecast error and variance of time t and, if that is the last, the state's filtered moments."""
    first, error = f.diagonals[0], f.deviations[t] - f.mean[0]
    f.errors[t], f.variances[t] = error, first[0]
    for i in range(f.m if t == f.errors.size - 1 else 0):
        gain = 0.0 if math.isnan(error) else first[i] / first[0]
        f.last_mean[i] = f.mean[i] + (gain * error if gain else 0.0)
        for j in range(i, f.m):
            f.last_covariance[i, j] = f.last_covariance[j, i] = f.diagonals[i, j - i] - gain * first[j]


@inline
def _lost(f: CompanionFilter, i: int, d: int, precision: float) -> float:
    """Return how much the covariance of states i and i + d falls in the next step, if that has an observation."""
    first = f.diagonals[0]
    following = f.diagonals[i + 1, d] - first[i + 1] * precision * first[i + d + 1] + f.loading[i] * f.loading[i + d]
    return f.diagonals[i, d] - following


@routine
def _first_change(f: CompanionFilter, size: float) -> float:
    """Write the fall of the covariance in the first step as weight × change change', and return the weight.

    The result is NaN if the fall is not of that form, up to the round-off in variances of this `size`.
    """
    precision, pivot, fall = 1 / f.diagonals[0, 0], 0, 0.0
    for i in range(f.m):
        if _lost(f, i, 0, precision) > fall:
            pivot, fall = i, _lost(f, i, 0, precision)
    for i in range(f.m):
        f.change[i] = _lost(f, min(i, pivot), abs(i - pivot), precision) / fall if fall else 0.0
    strays = 0
    for i in range(f.m):
        for d in range(f.m - i):
            strays += not is_round_off(_lost(f, i, d, precision) - fall * f.change[i] * f.change[i + d], size)
    return math.nan if strays else fall


@inline
def _predict_mean(f: CompanionFilter, first_state: float, scaled_error: float) -> None:
    """Move the state's mean one step on, given the filtered first state and the forecast error over its variance."""
    at = 0
    while at < f.m:
        filtered = load(f.mean, at + 1) + scaled_error * load(f.diagonals, at + 1)
        store(f.mean, at, filtered + (load(f.intercept, at) + first_state * load(f.ar, at)))
        at += LANES


@inline
def _chandrasekhar_step(f: CompanionFilter, precision: float, weight: float) -> bool:
    """Move the first row of the covariance and its next change one step on. Return whether the row has changed."""
    first, at, most = f.change[0], 0, repeat(0.0)
    tolerance = repeat(SETTLED * f.diagonals[0, 0])
    while at < f.m:
        fall = (weight * first) * load(f.change, at)
        store(f.change, at, load(f.change, at + 1) - (first * precision) * load(f.diagonals, at + 1))
        store(f.diagonals, at, load(f.diagonals, at) - fall)
        most, at = larger(most, larger(fall, 0.0 - fall)), at + LANES
    return any_below(tolerance, most)


@inline
def _riccati_step(f: CompanionFilter, precision: float, missing: bool) -> bool:
    """Move the whole covariance one step on. Return whether its first row has changed."""
    at, stride = 0, f.diagonals.shape[1]
    while at < f.m:
        store(f.row, at, load(f.diagonals, at))
        at += LANES
    for i in range(f.m):
        at, gain, loading = 0, precision * f.row[i + 1], f.loading[i]
        while at < f.m - i:
            conditioned = load(f.diagonals, (i + 1) * stride + at) - gain * load(f.row, i + 1 + at)
            store(f.diagonals, i * stride + at, conditioned + loading * load(f.loading, i + at))
            at += LANES
    if missing:
        _restore_unobserved(f, precision)
    at, most = 0, repeat(0.0)
    while at < f.m:
        fall = load(f.row, at) - load(f.diagonals, at)
        most, at = larger(most, larger(fall, 0.0 - fall)), at + LANES
    return any_below(repeat(SETTLED * f.row[0]), most)


@routine
def _restore_unobserved(f: CompanionFilter, precision: float) -> None:
    """Add back to the predicted covariance what the last observation would have explained, had it not been missing."""
    cross, stride = f.change, f.diagonals.shape[1]  # of the next state with that observation
    for i in range(f.m):
        cross[i] = f.row[i + 1] + f.ar[i] * f.row[0]
    for i in range(f.m):
        at = 0
        while at < f.m - i:
            cell = i * stride + at
            store(f.diagonals, cell, load(f.diagonals, cell) + (precision * cross[i]) * load(cross, i + at))
            at += LANES


def may_be_companion(shapes: Sequence[tuple[int, ...]]) -> bool:
    """Return whether A, F, V, c, G, R, W, a, P and y of these shapes have one series, one shock and only A varying."""
    _, F, V, c, G, R, W, _, _, _ = shapes
    return V == W == (1, 1, 1) and all(shape[0] == 1 for shape in (F, c, G, R))


def companion_filter(
    dense: DenseFilter, shapes: Sequence[tuple[int, ...]], missing: NDArray[np.bool_]
) -> CompanionFilter:
    """Return a filter to run in place of `dense`, which was built for the same `shapes` and `missing` (n, 1).

    If `dense` keeps a history, the result records its forecast errors and its last state.
    """
    (periods, _), (_, _, m), *_ = shapes
    recorded, (seen,) = len(dense.history.terms), np.nonzero(~missing[:, 0])
    n, length = recorded or seen.max(initial=-1) + 1, padded(m) + LANES
    return CompanionFilter(
        inputs=dense.inputs,
        outputs=dense.outputs,
        dense=[dense],
        m=m,
        gaps=n - seen.size,
        deviations=np.zeros(n),
        periods=periods,
        diagonals=np.zeros((m + 1, length)),
        errors=np.zeros(recorded),
        variances=np.zeros(recorded),
        last_mean=np.zeros(m),
        last_covariance=np.zeros((m, m) if recorded else (0, 0)),
        **{name: np.zeros(length) for name in ("ar", "intercept", "loading", "mean", "row", "change")},
    )
