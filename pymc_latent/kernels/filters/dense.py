"""The square-root Kalman filter of a state-space model that is given as dense matrices.

    x[t] = c[t] + G[t] x[t-1] + R[t] w[t],   w[t] ~ N(0, W[t]),   x[0] ~ N(a, P)
    y[t] = A[t] + F[t] x[t] + v[t],          v[t] ~ N(0, V[t])

The model is converted to a `System`, which has independent shocks and scalar observations. The shocks' loading matrix L
is a square root of P at t = 0, and later R times a square root of W. Missing values of y are left out. The series that
are observed at one time are multiplied by the unit lower triangular K that makes their errors independent. So each
scalar observation's forecast error is that of its series, given the past and the series before it.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.square_root_filter import History, SquareRootFilter, square_root_filter
from pymc_latent.kernels.filters.system import System, full
from pymc_latent.kernels.linalg.ldl import decorrelate
from pymc_latent.kernels.linalg.products import multiply, unpack
from pymc_latent.kernels.linalg.roots import covariance_root
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import (
    OK,
    Calls,
    Cube,
    Frame,
    Index,
    Matrix,
    Table,
    Vector,
    execute,
    inline,
    routine,
)

# The rows of `DenseFilter.arrays`: the arguments, and then the root of P and the products of R and the root of W.
_A, _F, _V, _C, _G, _R, _W, _MEAN, _P, _Y, _FIRST_LOADING, _LOADING = range(12)
_FIRST_INPUT = max(ZERO, ONE) + 1


class DenseFilter(Frame):
    """A kernel that computes the log-likelihood of a linear-Gaussian state-space model from its dense matrices.

    The model is y[t] = A + F x[t] + N(0, V) and x[t] = c + G x[t-1] + R N(0, W), with x[0] ~ N(a, P). `inputs` holds A,
    F, V, c, G, R, W, a, P and y. A time axis has length 1 if the array is constant, and otherwise n for A, F and V, and
    n - 1 for c, G, R and W. `outputs` receives the log-likelihood, or -inf if y has no density.
    """

    inputs: Vector
    outputs: Vector
    arrays: Table  # where each array starts in the system's memory, and its periods, rows and columns: (12, 4)
    series: Index  # of each observation row: (N,)
    shock_roots: Cube  # of W: (periods, r, r)
    work: Vector
    filter: SquareRootFilter
    run_filter: Calls

    @property
    def history(self) -> History:
        """The results that the filter recorded in its last run."""
        return self.filter.history

    def run(self) -> int:
        copy = self.filter.system.memory[_FIRST_INPUT:]
        for e in range(self.inputs.size):
            copy[e] = self.inputs[e]
        valid = _write_loadings(self) and _write_rows(self) and execute(self.run_filter) == OK
        self.outputs[0] = self.filter.log_likelihood[0] if valid else -math.inf
        return OK


@routine
def _view(d: DenseFilter, array: int) -> Cube:
    """Return one of a state-space model's arrays, such as its transition matrices, with shape (periods, rows, columns).

    `array` is a code that selects it, such as `_G`. The result is a view of the Kalman filter's memory, not a copy.
    """
    start, periods, rows, columns = d.arrays[array]
    return unpack(d.filter.system.memory, start, periods, rows, columns)[0]


@inline
def _period(matrices: Cube, t: int) -> int:
    """Return the index of time t's matrix in `matrices`: t if they vary over time, and 0 if there is only one."""
    return min(t, len(matrices) - 1)


@routine
def _write_loadings(d: DenseFilter) -> bool:
    """Compute, for every time, the matrix L that maps independent standard normal shocks to the state.

    L is a square root of the initial covariance P at t = 0. Later it is R times a square root of W, where the state
    noise is R w with w ~ N(0, W). Return whether P and every W are valid covariance matrices.
    """
    R, W, P, loading = _view(d, _R), _view(d, _W), _view(d, _P), _view(d, _LOADING)
    _, m, r = R.shape
    valid = covariance_root(P[0], _view(d, _FIRST_LOADING)[0], unpack(d.work, 0, 1, m, m)[0][0])
    rest = unpack(d.work, 0, 1, r, r)[0][0]
    for t in range(len(loading)):
        valid = valid and (t >= len(W) or covariance_root(W[t], d.shock_roots[t], rest))
        multiply(R[_period(R, t)], d.shock_roots[_period(W, t)], loading[t])
    return valid


@routine
def _write_rows(d: DenseFilter) -> bool:
    """Convert the observed entries of y to scalar observations with independent errors, for the Kalman filter.

    Return whether the observation covariance V, restricted to the observed series, is valid at every time.
    """
    s, A, F, V, y = d.filter.system, _view(d, _A), _view(d, _F), _view(d, _V), _view(d, _Y)
    K = unpack(d.work, 0, 1, 0, 0)[0][0]
    seen = d.series[:0]
    for t in range(len(y)):
        first, period = np.uint64(s.first_row[t]), np.uint64(_period(A, t))
        if d.filter.new_rows[t]:
            seen = d.series[first : s.first_row[t + 1]]
            K = unpack(d.work, 0, 1, seen.size, seen.size)[0][0]
            if not _write_design(d, int(s.first_row[t]), seen, F[_period(F, t)], V[_period(V, t)], K):
                return False
        for i in range(seen.size):
            total, k = A[period, 0, seen[i]] - y[t, 0, seen[i]], np.uint32(0)
            while k < i:
                total, k = total + K[i, k] * (A[period, 0, seen[k]] - y[t, 0, seen[k]]), np.uint32(k + 1)
            s.memory[s.offset[first + np.uint64(i), 0]] = total
    return True


@inline
def _write_design(d: DenseFilter, first: int, seen: Index, F: Matrix, V: Matrix, K: Matrix) -> bool:
    """Decorrelate the errors of the series `seen` at one time, so that the Kalman filter can take them one by one.

    K is filled with the unit lower triangular matrix that diagonalises their part of the error covariance V. The new
    design K F and the new error variances are stored as the scalar observations from number `first` on. Return whether
    that part of V is a valid covariance matrix.
    """
    s, (part, stop) = d.filter.system, unpack(d.work, K.size, 1, seen.size, seen.size)
    for i in range(seen.size):
        for k in range(i + 1):
            part[0, i, k] = V[seen[i], seen[k]]
    valid = decorrelate(part[0], K, d.work[stop:])
    for i in range(seen.size):
        s.memory[s.variance[first + i]] = d.work[stop + i]
        for j in range(F.shape[1]):
            total = size = 0.0
            for k in range(i + 1):
                total, size = total + K[i, k] * F[seen[k], j], size + abs(K[i, k] * F[seen[k], j])
            s.memory[s.design[first + i, j]] = 0.0 * total if is_round_off(total, size) else total  # keeps NaN
    return valid


def dense_filter(shapes: Sequence[tuple[int, ...]], missing: NDArray[np.bool_], record: bool = False) -> DenseFilter:
    """Return a square-root Kalman filter for a state-space model whose dense arrays have the given `shapes`.

    The model is y[t] = A + F x[t] + N(0, V) and x[t] = c + G x[t-1] + R N(0, W), with x[0] ~ N(a, P). `shapes` are
    those of A, F, V, c, G, R, W, a, P and y, and `missing` marks the unobserved entries of y. With `record`, the filter
    keeps its results at every time.
    """
    (n, p), (_, m, r), (time, series) = missing.shape, shapes[_R], np.nonzero(~missing)
    periods = [shape[0] for shape in shapes]
    later, loadings = min(n - 1, max(periods[_C : _W + 1])), min(n - 1, max(periods[_R], periods[_W]))
    # The times of a run share their z and H.
    run = np.cumsum(np.r_[False, (missing[1:] != missing[:-1]).any(axis=1) | (max(periods[_F], periods[_V]) > 1)])
    cubes = [(shape[0], 1, shape[1]) if len(shape) == 2 else shape for shape in shapes]
    cubes[_MEAN], cubes[_P] = (1, 1, m), (1, m, m)
    cubes += [(1, m, m), (loadings, m, r), (run[-1] + 1, p, m + 1), (time.size, 1, 1)]
    starts = np.cumsum([_FIRST_INPUT, *map(math.prod, cubes)])
    parts = np.split(np.arange(starts[-1], dtype=np.uint32), starts)[1:-1]
    _, _, _, c, G, _, _, a, _, _, first_loading, later_loading, rows, offset = map(np.reshape, parts, cubes)

    shocks, rows = max(m, r), rows[run[time], series]
    intercept, transition, loading = (
        np.full((1 + later, *shape), ZERO, np.uint32) for shape in ((1, m), (m, m), (m, shocks))
    )
    intercept[0], loading[0, :, :m] = a, first_loading
    intercept[1:], transition[1:], loading[1:, :, :r] = c, G, later_loading
    system = System(
        segment=np.minimum(np.arange(n), later),
        intercept=intercept,
        transition=full(transition),
        loading=full(loading),
        noise=np.where(loading[:, 0] == ZERO, ZERO, ONE),
        first_row=np.searchsorted(time, np.arange(n + 1)),
        offset=offset[:, 0],
        observed=np.arange(m),
        design=rows[:, :m],
        variance=rows[:, m],
        memory=np.zeros(starts[-1]),
    )
    system.memory[ONE] = 1.0
    filtered = square_root_filter(system, record)
    return DenseFilter(
        inputs=np.zeros(sum(map(math.prod, shapes))),
        outputs=np.zeros(1),
        arrays=np.c_[starts[:-1], cubes][: _LOADING + 1],
        series=series.astype(np.uint32),
        shock_roots=np.zeros((periods[_W], r, r)),
        work=np.zeros(max(shocks * shocks, 2 * p * p + p)),
        filter=filtered,
        run_filter=[filtered],
    )
