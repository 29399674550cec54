"""The Kalman filter in square-root form, for a system given as plain arrays.

The state is held as x = mean + S z with z ~ N(0, I) and S lower triangular. Every update rotates the
columns of S and subtracts no variance from another, so a vague start costs half the digits that it would
in covariance form, and covariances are positive semi-definite by construction. The series of one time
are decorrelated and then taken one by one, which skips the missing ones exactly.

For a smoother, the same rotations are applied to further rows that stand for z[t-1] and the shock w[t].
Given the data up to t, this writes

    (z[t-1], w[t]) = link_mean[t] + link[t] @ (z[t], e),    e ~ N(0, I),

where e is independent of all later data. Smoothing runs this equation backwards and inverts nothing.
"""

import math

import numpy as np

from pymc_latent.kernels.linalg.ldl import decorrelate
from pymc_latent.kernels.linalg.products import assign, multiply, unpack
from pymc_latent.kernels.linalg.roots import condition_root, covariance_root, triangularise
from pymc_latent.kernels.runtime.frame import OK, Cube, Frame, Integers, Matrix, Vector, inline, routine

# A forecast's standard deviation this small, beside the terms that it sums, is rounding error.
ZERO_SPREAD = 1e-13
# Once variances change by less than this share per step, the gains are reused.
SETTLED = 1e-14


class History(Frame):
    """The filter's results at every time; or at none, when only the likelihood is wanted."""

    terms: Vector  # (n,)
    predicted_mean: Matrix  # (n, m)
    predicted_root: Cube  # (n, m, m)
    filtered_mean: Matrix
    filtered_root: Cube
    link_mean: Matrix  # (n, m + r)
    link: Cube  # (n, m + r, m + r)


class FilterState(Frame):
    """The current law of the state, in the first m rows; the link to the previous time is in the rest."""

    mean: Vector  # (rows,)
    root: Matrix  # (rows, m + r)
    shock_root: Matrix  # (r, r), of W
    noise_root: Matrix  # (m, r), of R W R'
    covariance: Matrix  # (m, m), the lower triangle of the last prediction
    spread: Vector  # (m,), its standard deviations
    work: Cube  # (2, m, m)
    shock_work: Matrix  # (r, r)


class Measurement(Frame):
    """The observation equation, multiplied by the K that makes the observed errors independent."""

    seen: Vector  # (p,), 1 or 0
    K: Matrix  # (p, p)
    variance: Vector  # (p,)
    loading: Matrix  # (p, m), K F
    reach: Matrix  # (p, m), |K| |F|
    gain: Matrix  # (p, rows)
    sd: Vector  # (p,), of each forecast
    centred: Vector  # (p,), y - A
    work: Matrix  # (p, p)


class SquareRootFilter(Frame):
    """A, F, V, c, G, R, W, a, P, y -> the log-likelihood, or -inf where y has no density.

    `periods` holds the lengths of the time axes: 1 or n for A, F, V, and 1 or n - 1 for c, G, R, W.
    """

    inputs: Vector
    outputs: Vector
    periods: Integers
    n: int
    state: FilterState
    measurement: Measurement
    history: History

    def run(self) -> int:
        total = _filter(self)
        self.outputs[0] = total if math.isfinite(total) else -math.inf
        return OK


@inline
def _at(matrices: Cube, t: int) -> Matrix:
    return matrices[min(t, len(matrices) - 1)]


@routine
def _filter(f: SquareRootFilter) -> float:
    state, seen, history, periods = f.state, f.measurement, f.history, f.periods
    p, (m, r) = len(seen.sd), state.noise_root.shape
    A, start = unpack(f.inputs, 0, periods[0], 1, p)
    F, start = unpack(f.inputs, start, periods[1], p, m)
    V, start = unpack(f.inputs, start, periods[2], p, p)
    c, start = unpack(f.inputs, start, periods[3], 1, m)
    G, start = unpack(f.inputs, start, periods[4], m, m)
    R, start = unpack(f.inputs, start, periods[5], m, r)
    W, start = unpack(f.inputs, start, periods[6], r, r)
    a, start = unpack(f.inputs, start, 1, 1, m)
    P, start = unpack(f.inputs, start, 1, m, m)
    y, _ = unpack(f.inputs, start, f.n, 1, p)
    varying_noise, varying_measurement = max(len(R), len(W)) > 1, max(len(F), len(V)) > 1
    recording = len(history.terms) > 0
    may_settle = not (recording or varying_noise or varying_measurement or len(G) > 1)

    if not _begin(state, a[0, 0], P[0]):
        return math.nan
    total, constant, settled = 0.0, 0.0, False
    for t in range(f.n):
        changed = _read(seen, y[t, 0], _at(A, t)[0]) or varying_measurement or t == 0
        if changed:
            settled = False
            if not _decorrelate(seen, _at(F, t), _at(V, t)):
                return math.nan
        if t == 1 or (t > 1 and varying_noise):
            if not covariance_root(_at(W, t - 1), state.shock_root, state.shock_work):
                return math.nan
            multiply(_at(R, t - 1), state.shock_root, state.noise_root)
        if t > 0:
            _predict_mean(state, _at(c, t - 1)[0], _at(G, t - 1))
        if t > 0 and not settled:
            _predict_root(state, _at(G, t - 1))
        if recording:
            _keep(state, 0, history.predicted_mean[t], history.predicted_root[t])
        if not settled:
            same_prediction = _track_covariance(state, _at(G, t - 1) if t else P[0])
            constant, same_forecasts = _update_root(state, seen)
            settled = may_settle and not changed and same_prediction and same_forecasts
        term = constant - _update_mean(state, seen) / 2
        total += term
        if recording:
            history.terms[t] = term
            _keep(state, 0, history.filtered_mean[t], history.filtered_root[t])
            _keep(state, m, history.link_mean[t], history.link[t])
        if not math.isfinite(total):
            break
    return total


@routine
def _begin(state: FilterState, a: Vector, P: Matrix) -> bool:
    m = len(a)
    valid = covariance_root(P, state.work[0], state.work[1])
    state.mean[:] = 0.0
    state.root[:] = 0.0
    for i in range(m):
        state.mean[i] = a[i]
        for j in range(m):
            state.root[i, j] = state.work[0, i, j]
    triangularise(state.root, m)
    return valid


@inline
def _read(seen: Measurement, y: Vector, A: Vector) -> bool:
    """Take in one row of data. Says whether other series are observed than before."""
    changed = False
    for i in range(len(y)):
        present = not math.isnan(y[i])
        changed = changed or present != (seen.seen[i] != 0)
        seen.seen[i], seen.centred[i] = present, y[i] - A[i] if present else 0.0
    return changed


@routine
def _decorrelate(seen: Measurement, F: Matrix, V: Matrix) -> bool:
    """Says whether the observed part of V is a covariance."""
    p, m = F.shape
    diagonal, valid = True, True
    for i in range(p):
        for j in range(p):
            seen.work[i, j] = V[i, j] if seen.seen[i] and seen.seen[j] else 0.0
            seen.K[i, j] = i == j
            diagonal = diagonal and (i == j or seen.work[i, j] == 0)
        seen.variance[i] = seen.work[i, i]
        valid = valid and seen.variance[i] >= 0
    if not diagonal:
        valid = decorrelate(seen.work, seen.K, seen.variance)
    seen.loading[:] = 0.0
    seen.reach[:] = 0.0
    for i in range(p):
        for k in range(i + 1):
            for j in range(m if seen.K[i, k] else 0):
                seen.loading[i, j] += seen.K[i, k] * F[k, j]
                seen.reach[i, j] += abs(seen.K[i, k] * F[k, j])
    return valid


@inline
def _predict_mean(state: FilterState, c: Vector, G: Matrix) -> None:
    m = len(c)
    for i in range(m):
        total = c[i]
        for j in range(m):
            total += G[i, j] * state.mean[j]
        state.work[0, 0, i] = total
    for i in range(len(state.mean)):
        state.mean[i] = state.work[0, 0, i] if i < m else 0.0


@routine
def _predict_root(state: FilterState, G: Matrix) -> None:
    """Rotate (G S, R √W), and below it the rows (I, 0) of z[t-1] and (0, √W) of w[t]."""
    root, moved, (m, r) = state.root, state.work[0], state.noise_root.shape
    moved[:] = 0.0
    for i in range(m):
        for k in range(m):
            for j in range(k + 1 if G[i, k] else 0):
                moved[i, j] += G[i, k] * root[k, j]
    for i in range(len(root)):
        for j in range(m):
            root[i, j] = moved[i, j] if i < m else 1.0 * (i - m == j)
        for j in range(r):
            if i < m:
                root[i, m + j] = state.noise_root[i, j]
            else:
                root[i, m + j] = state.shock_root[i - 2 * m, j] if i >= 2 * m else 0.0
    triangularise(root, m)


@routine
def _track_covariance(state: FilterState, G: Matrix) -> bool:
    """Note the predicted covariance. Says whether it is the last one, up to rounding in G S."""
    m, root, scale = len(G), state.root, state.work[0, 0]
    same = True
    for i in range(m):
        scale[i] = state.spread[i]
        for j in range(m):
            scale[i] += abs(G[i, j]) * state.spread[j]
    for i in range(m):
        for j in range(i + 1):
            entry = 0.0
            for k in range(j + 1):
                entry += root[i, k] * root[j, k]
            same = same and abs(entry - state.covariance[i, j]) <= SETTLED * scale[i] * scale[j]
            state.covariance[i, j] = entry
        state.spread[i] = math.sqrt(state.covariance[i, i])
    return same


@routine
def _update_root(state: FilterState, seen: Measurement) -> tuple[float, bool]:
    """The log of the density's constant, NaN if a forecast is certain; and whether it is as before."""
    constant, same = 0.0, True
    for i in range(len(seen.sd)):
        if not seen.seen[i]:
            continue
        sd = condition_root(state.root, seen.loading[i], math.sqrt(seen.variance[i]), seen.gain[i])
        size = 0.0
        for j in range(len(state.spread)):
            size += seen.reach[i, j] * state.spread[j]
        if seen.variance[i] == 0 and sd <= ZERO_SPREAD * size:
            return math.nan, False
        same = same and abs(sd - seen.sd[i]) <= SETTLED * sd
        seen.sd[i] = sd
        constant -= math.log(math.sqrt(2 * math.pi) * sd)
    return constant, same


@inline
def _update_mean(state: FilterState, seen: Measurement) -> float:
    """Returns the sum of the squared standardised forecast errors."""
    squares = 0.0
    for i in range(len(seen.sd)):
        if not seen.seen[i]:
            continue
        error = 0.0
        for k in range(i + 1):
            error += seen.K[i, k] * seen.centred[k]
        for j in range(len(state.spread)):
            error -= seen.loading[i, j] * state.mean[j]
        error /= seen.sd[i]
        squares += error**2
        for j in range(len(state.mean)):
            state.mean[j] += seen.gain[i, j] * error
    return squares


@routine
def _keep(state: FilterState, first: int, mean: Vector, root: Matrix) -> None:
    for i in range(len(mean)):
        mean[i] = state.mean[first + i]
    assign(root, state.root[first:])


def square_root_filter(*shapes: tuple[int, ...], record: bool = False) -> SquareRootFilter:
    """A new filter for A, F, V, c, G, R, W, a, P and y of these shapes."""
    (n, p), (m, r) = shapes[-1], shapes[5][1:]
    kept, rows = (n, 2 * m + r) if record else (0, m)
    zeros = np.zeros
    return SquareRootFilter(
        inputs=zeros(sum(map(math.prod, shapes))),
        outputs=zeros(1),
        periods=np.array([shape[0] for shape in shapes[:7]], dtype=np.int64),
        n=n,
        state=FilterState(
            mean=zeros(rows),
            root=zeros((rows, m + r)),
            shock_root=zeros((r, r)),
            noise_root=zeros((m, r)),
            covariance=zeros((m, m)),
            spread=zeros(m),
            work=zeros((2, m, m)),
            shock_work=zeros((r, r)),
        ),
        measurement=Measurement(
            seen=zeros(p),
            K=zeros((p, p)),
            variance=zeros(p),
            loading=zeros((p, m)),
            reach=zeros((p, m)),
            gain=zeros((p, rows)),
            sd=zeros(p),
            centred=zeros(p),
            work=zeros((p, p)),
        ),
        history=History(
            terms=np.full(kept, np.nan),
            predicted_mean=zeros((kept, m)),
            predicted_root=zeros((kept, m, m)),
            filtered_mean=zeros((kept, m)),
            filtered_root=zeros((kept, m, m)),
            link_mean=zeros((kept, m + r)),
            link=zeros((kept, m + r, m + r)),
        ),
    )
