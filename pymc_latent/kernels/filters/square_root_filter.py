"""The Kalman filter in square-root form: the most accurate filter, and the reference for checking the fast ones.

The state is held as x = mean + S z with z ~ N(0, I) and S lower triangular. Every update rotates the columns of S and
subtracts no variance from another. So a diffuse initialisation costs half the digits that it would in covariance form,
and covariances are positive semi-definite by construction. The initial variances must be finite.

For a smoother, S is extended by further rows that stand for z[t-1] and the r standard normal shocks w[t], and the same
rotations are applied to them. Given the data up to t, this writes

    (z[t-1], w[t]) = link_mean[t] + link[t] @ (z[t], e),    e ~ N(0, I),

where e is independent of all later data. Smoothing runs this equation backwards and inverts nothing.
"""

import math
from typing import Any

import numpy as np

from pymc_latent.kernels.filters.system import Sparse, System, noisy_shocks, offset, row_times
from pymc_latent.kernels.linalg.products import assign
from pymc_latent.kernels.linalg.roots import condition_root, triangularise
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    SINGULAR,
    Cube,
    Frame,
    Index,
    Matrix,
    Vector,
    inline,
    routine,
)

SETTLED = 1e-14  # once variances change by less than this share per step, the gains are reused


class History(Frame):
    """The square-root filter's results at every time. The arrays are empty when only the likelihood is wanted."""

    terms: Vector  # of the log-likelihood: (n,)
    errors: Vector  # each row's standardised error, given the rows before it: (N,)
    variances: Vector  # of those errors before standardising: (N,)
    predicted_mean: Matrix  # (n, m)
    predicted_root: Cube  # (n, m, m)
    filtered_mean: Matrix
    filtered_root: Cube
    link_mean: Matrix  # (n, m + r)
    link: Cube  # (n, m + r, m + r)


class SquareRootFilter(Frame):
    """A kernel that computes a state-space model's log-likelihood by the square-root Kalman filter.

    Any regression coefficients are held at given values. It returns SINGULAR if an observation's forecast has zero
    variance. In the fields' shapes, p is the largest number of scalar observations at one time.
    """

    system: System
    weights: Vector  # b, which is 1 followed by the coefficients: (1 + k,)
    noisy: Index  # the shocks that can have a variance after t = 0: (r,)
    new_matrices: Index  # whether G, L or D differs from the time before: (n,)
    new_rows: Index  # whether the number of rows, or their z or H, differs from the time before: (n,)
    intercept: Vector  # the current c b: (m,)
    transition: Matrix  # the current G: (m, m)
    loading: Matrix  # the current L √D: (m, shocks)
    design: Matrix  # the current z: (p, m)
    mean: Vector  # of the state, and then of the smoother's rows: (rows,)
    root: Matrix  # (rows, m + r)
    covariance: Matrix  # the lower triangle of the last prediction's: (m, m)
    state_sd: Vector  # the square root of its diagonal: (m,)
    gains: Matrix  # (p, rows)
    forecast_sd: Vector  # (p,)
    work: Matrix  # (m, m)
    history: History
    log_likelihood: Vector  # (1,)

    def run(self) -> int:
        s, history, m = self.system, self.history, len(self.work)
        recording, total, constant, settled = len(history.terms) > 0, 0.0, 0.0, False
        for t in range(s.segment.size):
            segment, first, count = s.segment[t], s.first_row[t], int(s.first_row[t + 1] - s.first_row[t])
            if self.new_matrices[t] and not _load_matrices(self, segment):
                return NOT_FINITE
            if self.new_rows[t]:
                _load_design(self, first, count)
            may_settle = not (recording or self.new_matrices[t] or self.new_rows[t])
            settled = settled and may_settle
            _predict_mean(self, t)
            if not settled:
                _predict_root(self, t)
                if recording:
                    _keep(self, 0, history.predicted_mean[t], history.predicted_root[t])
                same_prediction = _track_covariance(self, may_settle)
                constant, same_forecasts = _update_root(self, first, count)
                if constant == math.inf:
                    return SINGULAR
                settled = may_settle and same_prediction and same_forecasts
            term = constant - _update_mean(self, first, count) / 2
            total += term
            if recording:
                history.terms[t] = term
                _keep(self, 0, history.filtered_mean[t], history.filtered_root[t])
                _keep(self, m, history.link_mean[t], history.link[t])
            if not math.isfinite(total):
                return NOT_FINITE
        self.log_likelihood[0] = total
        return OK


@inline
def _load(matrix: Sparse, segment: int, memory: Vector, out: Matrix) -> None:
    for e in range(matrix.row.size):
        out[matrix.row[e], matrix.column[e]] = memory[matrix.nodes[segment, e]]


@inline
def _load_matrices(f: SquareRootFilter, segment: int) -> bool:
    """Load the transition matrix G and the square root L √D of the state noise covariance into dense arrays.

    `segment` numbers a stretch of time over which they are constant. Return whether L √D is finite.
    """
    s, total = f.system, 0.0
    _load(s.transition, segment, s.memory, f.transition)
    _load(s.loading, segment, s.memory, f.loading)
    for k in range(f.noisy.size if segment else len(f.loading)):
        j = f.noisy[k] if segment else np.uint32(k)
        sd = math.sqrt(s.memory[s.noise[segment, j]])
        for i in range(len(f.loading)):
            f.loading[i, j] *= sd
            total += f.loading[i, j]
    return math.isfinite(total)


@inline
def _load_design(f: SquareRootFilter, first: int, count: int) -> None:
    """Load the design vectors of `count` scalar observations, from number `first` on, into the dense `f.design`."""
    s = f.system
    for i in range(count):
        for e in range(s.observed.size):
            f.design[i, s.observed[e]] = s.memory[s.design[first + i, e]]


@inline
def _predict_mean(f: SquareRootFilter, t: int) -> None:
    """Make the Kalman prediction of the state's mean for time t: the intercept plus the transition times the mean.

    The result is written to the start of `f.mean`. When the filter stores results for a smoother, that vector continues
    with the means of the standardised previous state and of the shocks, which are reset to zero.
    """
    s, m, segment = f.system, len(f.work), f.system.segment[t]
    if t == 0 or segment != s.segment[t - 1]:
        for j in range(f.weights.size):
            for i in range(m):
                f.intercept[i] = (f.intercept[i] if j else 0.0) + f.weights[j] * s.memory[s.intercept[segment, j, i]]
    for i in range(m):
        total = f.intercept[i]
        for j in range(m if t else 0):
            total += f.transition[i, j] * f.mean[j]
        f.work[0, i] = total
    for i in range(len(f.mean)):
        f.mean[i] = f.work[0, i] if i < m else 0.0


@inline
def _predict_root(f: SquareRootFilter, t: int) -> None:
    """Make the square-root Kalman filter's prediction of the state covariance at time t, in place.

    The covariance is held as its Cholesky factor S. The new factor is found by rotating the matrix (G S, L √D) to
    triangular form, where G is the transition matrix and L √D is a square root of the state noise covariance. At t = 0
    the matrix is L √D alone.

    If a smoother is to follow, the same rotations are applied to further rows: (I, 0) for the standardised previous
    state z[t-1], and (0, I) for the shocks.
    """
    root, moved, m = f.root, f.work, len(f.work)
    for i in range(m):
        for j in range(m):
            moved[i, j] = 0.0 if t else f.loading[i, j]
        for k in range(m):
            for j in range(k + 1 if f.transition[i, k] else 0):
                moved[i, j] += f.transition[i, k] * root[k, j]
    for i in range(len(root)):
        for j in range(m):
            root[i, j] = moved[i, j] if i < m else 1.0 * (i - m == j)
        for j in range(f.noisy.size):
            root[i, m + j] = f.loading[i, f.noisy[j]] if t and i < m else 1.0 * (i - 2 * m == j)
    triangularise(root, m)


@routine
def _track_covariance(f: SquareRootFilter, compare: bool) -> bool:
    """Return whether the predicted state covariance has reached its steady state, so that the gains can be reused.

    The states' predicted standard deviations are always stored. With `compare`, the covariance is stored too, and is
    compared with the previous one up to the round-off of a prediction step. Otherwise it is marked as unknown, and the
    result is False.
    """
    m, root, scale, same = len(f.work), f.root, f.work[0], compare
    for i in range(m if compare else 0):
        scale[i] = f.state_sd[i]
        for j in range(m):
            scale[i] += abs(f.transition[i, j]) * f.state_sd[j]
    for i in range(m):
        for j in range(0 if compare else i, i + 1):
            entry = 0.0
            for k in range(j + 1):
                entry += root[i, k] * root[j, k]
            same = same and abs(entry - f.covariance[i, j]) <= SETTLED * scale[i] * scale[j]
            f.covariance[i, j] = entry
        f.state_sd[i] = math.sqrt(f.covariance[i, i])
        f.covariance[i, i] = f.covariance[i, i] if compare else math.nan
    return same


@routine
def _update_root(f: SquareRootFilter, first: int, count: int) -> tuple[float, bool]:
    """Update the state covariance's Cholesky factor by one time's observations, and store their Kalman gains.

    These are the `count` scalar observations from number `first` on. Return the log of their predictive density's
    normalising constant, which is infinite if a forecast has zero variance. Also return whether the forecasts' standard
    deviations equal those of the time before.
    """
    constant, same = 0.0, True
    for i in range(count):
        noise, size = f.system.memory[f.system.variance[first + i]], 0.0
        sd = condition_root(f.root, f.design[i], math.sqrt(noise), f.gains[i])
        for j in range(len(f.state_sd) if noise == 0 else 0):
            size += abs(f.design[i, j]) * f.state_sd[j]
        if noise == 0 and is_round_off(sd, size):
            return math.inf, False
        same = same and abs(sd - f.forecast_sd[i]) <= SETTLED * sd
        f.forecast_sd[i] = sd
        constant -= math.log(math.sqrt(2 * math.pi) * sd)
    return constant, same


@inline
def _update_mean(f: SquareRootFilter, first: int, count: int) -> float:
    """Make the Kalman update of the state's mean by the `count` scalar observations from number `first` on.

    Return the sum of their squared standardised one-step forecast errors.
    """
    squares = 0.0
    for i in range(count):
        row: Any = np.uint64(first + i)
        error = -offset(f.system, row, f.weights)
        for j in range(len(f.work)):
            error -= f.design[i, j] * f.mean[j]
        error *= 1 / f.forecast_sd[i]  # so the division does not wait for the error
        squares += error**2
        for j in range(len(f.mean)):
            f.mean[j] += f.gains[i, j] * error
        if f.history.errors.size:
            f.history.errors[row], f.history.variances[row] = error, f.forecast_sd[i] ** 2
    return squares


@routine
def _keep(f: SquareRootFilter, first: int, mean: Vector, root: Matrix) -> None:
    """Save a square-root Kalman filter's current mean and covariance square root in `mean` and `root`.

    The copy begins at row `first` of the filter's arrays, whose first m rows describe the m states. So `first` = 0
    saves the moments of the current state. The later rows express the previous standardised state and the current
    shocks in terms of the current standardised state, and `first` = m saves that relation for backward smoothing.
    """
    for i in range(len(mean)):
        mean[i] = f.mean[first + i]
    assign(root, f.root[first:])


def square_root_filter(s: System, record: bool = False) -> SquareRootFilter:
    """Build a square-root Kalman filter for the state-space model `s`, without running it.

    Any regression coefficients of the model are set to zero. With `record`, the filter will store each time's forecast
    errors and predicted and filtered moments, as well as the total log-likelihood.
    """
    (_, known, m), noisy, counts = s.intercept.shape, noisy_shocks(s), np.diff(s.first_row.astype(np.int64))
    r, p, time = noisy.size, counts.max(), row_times(s)
    n, N, rows = (counts.size, time.size, 2 * m + r) if record else (0, 0, m)
    # Segments that differ only in their intercepts keep the gains, and so do times whose rows have the same nodes.
    matrices, observations = np.hstack([s.transition.nodes, s.loading.nodes, s.noise]), np.c_[s.design, s.variance]
    kind = np.cumsum((matrices != np.roll(matrices, 1, axis=0)).any(axis=1))[s.segment]
    unlike = (observations != observations[np.arange(time.size) - counts[time]]).any(axis=1)
    return SquareRootFilter(
        system=s,
        weights=np.eye(known)[0],
        noisy=noisy,
        new_matrices=(np.diff(kind, prepend=-1) != 0).astype(np.uint32),
        new_rows=((np.diff(counts, prepend=-1) != 0) | (np.bincount(time, unlike, counts.size) > 0)).astype(np.uint32),
        intercept=np.zeros(m),
        transition=np.zeros((m, m)),
        loading=np.zeros((m, s.noise.shape[1])),
        design=np.zeros((p, m)),
        mean=np.zeros(rows),
        root=np.zeros((rows, m + r)),
        covariance=np.zeros((m, m)),
        state_sd=np.zeros(m),
        gains=np.zeros((p, rows)),
        forecast_sd=np.zeros(p),
        work=np.zeros((m, m)),
        history=History(
            terms=np.full(n, np.nan),
            errors=np.zeros(N),
            variances=np.zeros(N),
            predicted_mean=np.zeros((n, m)),
            predicted_root=np.zeros((n, m, m)),
            filtered_mean=np.zeros((n, m)),
            filtered_root=np.zeros((n, m, m)),
            link_mean=np.zeros((n, m + r)),
            link=np.zeros((n, m + r, m + r)),
        ),
        log_likelihood=np.zeros(1),
    )
