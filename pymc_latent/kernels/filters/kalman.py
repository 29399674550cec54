"""The fast Kalman filter, in covariance form. It takes observations one by one, and exploits a sparse transition.

The part of an initial variance that would swamp the noise is called *diffuse*. It is taken out of the state covariance
and treated as the prior variance of a further regression coefficient, so a diffuse or flat initialisation costs no
accuracy. State vectors are padded to a multiple of the SIMD width.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_latent.kernels.filters.system import SlottedSystem, Sparse, add_likelihood, coefficient, offset, row_times
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    SINGULAR,
    Cube,
    Frame,
    Index,
    Integers,
    Matrix,
    Vector,
    inline,
    routine,
)
from pymc_latent.kernels.runtime.lanes import (
    LANES,
    add_multiple,
    gather,
    load,
    padded,
    repeat,
    set_multiple,
    set_zero,
    store,
    with_first,
)
from pymc_latent.kernels.runtime.special import LOG_2PI

_EPSILON = 1e-15  # the round-off in a sum, as a share of its terms
_DIFFUSE = 1e6  # an initial variance beyond this multiple of the noise is split
_SYMMETRISE_EVERY = 8  # times; a power of two
FLUSH = 1e-124  # adding and subtracting this zeroes an error below 1e-140, since subnormals are slow
_TINY, _HUGE = 1e-150, 1e150  # a product of variances moves to the log determinant when it leaves this range


class Filter(Frame):
    """A kernel that runs the Kalman filter on a model with several states, and keeps what a draw of the path needs.

    It adds the likelihood, with the path integrated out, to the log-density and to the precision of the k regression
    coefficients. As in an augmented Kalman filter, the state means and forecast errors have several *columns*: one for
    the data, then one for each coefficient, then one for each diffuse initial shock. The columns lie side by side in
    SIMD lanes, so eight cost as much as one. At time t, state a is stored at position `system.slots[t, a]`.
    """

    system: SlottedSystem
    sharpest_rows: Index  # the rows that may measure some state most precisely
    sharpest_times: Index  # their times
    links: Sparse  # the largest entries off the diagonal of L[0] and of every G, from the last row up: (1, entries)
    weights: Vector  # b, which is 1 and the coefficients, when the filter ran: (1 + k,)
    start: Vector  # the part of D[0] that stays in the covariance: (m,)
    cross: Matrix  # weighted products of the columns' errors, lower triangle: (1 + k + m, lanes)
    covariance: Matrix  # (m, lanes)
    kept: Index  # the states whose rows of the filtered covariance a draw needs
    covariances: Cube  # those rows: (n, kept, lanes)
    first_covariance: Matrix  # all the rows at t = 0: (m, lanes)
    gains: Matrix  # (N, lanes)
    precisions: Vector  # of the one-step errors: (N,)
    means: Vector  # a matrix (m, width), as wide as the columns in use need: (m * lanes,)
    errors: Vector  # (lanes,)
    largest: Vector  # each state's largest variance so far: (m,)
    work: Matrix  # (m, lanes for the states or for the columns)

    def run(self) -> int:
        # One body: with its stages as inlined routines, a sweep of five states takes a quarter longer.
        s, memory = self.system, self.system.memory
        columns, width, log_determinant = begin(self)
        product = 1.0  # of the one-step variances that are not yet in the log determinant
        means, cov = self.means, self.covariance
        for t in range(s.segment.size):
            slots = s.slots[t]
            if t > 0:
                # Predict: G cov G' + L D L', and c + G means.
                times_transposed(s, t, cov, self.work)
                finish_prediction(s, t, cov, self.work)
                if t & (_SYMMETRISE_EVERY - 1) == 0:
                    _symmetrise(cov)
                _predict_means(self, t, width)
            for a in s.observed:
                self.largest[a] = max(self.largest[a], cov[slots[a], slots[a]])
            for i in range(s.first_row[t], s.first_row[t + 1]):
                # The row's covariance with the state, cov z', and its variance, z cov z' + H.
                gain, noise = self.gains[i], memory[s.variance[i]]
                set_multiple(gain, memory[s.design[i, 0]], cov[slots[s.observed[0]]])
                for e in range(1, s.observed.size):
                    add_multiple(gain, memory[s.design[i, e]], cov[slots[s.observed[e]]])
                variance = noise + observe(s, i, slots, gain)
                if not (noise >= 0 and variance < math.inf):
                    return NOT_FINITE
                if variance <= 0 or (noise == 0 and is_round_off(variance, _size(self, i))):
                    return SINGULAR
                # Update the covariance. Only then is `gain` scaled to be the Kalman gain.
                precision = self.precisions[i] = 1 / variance
                _subtract_outer(cov, precision, gain)
                set_multiple(gain, precision, gain)
                _correct_means(self, i, slots, means, columns, width)
                product *= variance
                if not _TINY < product < _HUGE:
                    log_determinant, product = log_determinant + math.log(product), 1.0
            for j in range(self.kept.size):
                set_multiple(self.covariances[t, j], 1.0, cov[slots[self.kept[j]]])
            if t == 0:
                set_multiple(self.first_covariance, 1.0, cov)
        return finish(self, columns, log_determinant + math.log(product))


@routine
def finish(f: Filter, columns: int, log_determinant: float) -> int:
    """Complete the Kalman filter's likelihood by integrating out the diffuse part of the initial state.

    The result is added to the log-density, and to the precision of the regression coefficients. Return a status code,
    which is IMPROPER if the data do not identify a state that has a flat prior.
    """
    log_determinant += _integrate_start(f, columns)
    return IMPROPER if log_determinant == -math.inf else add_likelihood(f.system, f.cross, log_determinant)


@inline
def _predict_means(f: Filter, t: int, width: int) -> None:
    """Make the Kalman prediction of the state's mean at time t, in place: mean ← c[t] + G[t] mean.

    As in an augmented Kalman filter, `f.means` is a matrix, with `width` columns. The first is the mean itself. The
    others are its derivatives with respect to the regression coefficients and the diffuse initial shocks, and are
    predicted along with it.
    """
    s, means = f.system, f.means
    _transform_rows(s, t, means, width, f.work)
    for a in s.shifted:
        row = s.slots[t, a] * width
        for j in range(f.weights.size):
            intercept = s.memory[s.intercept[s.segment[t], j, a]]
            means[np.uint64(row)] += f.weights[j] * intercept
            means[np.uint64(row + j)] += intercept if j else 0.0


@inline
def _correct_means(f: Filter, i: int, slots: Index, means: Vector, columns: int, width: int) -> None:
    """Update the Kalman filter's state mean by scalar observation i, carrying regression effects along.

    As in the augmented Kalman filter, `means` has one column for the state's mean, and one for its derivative in each
    regression coefficient. Each column has its own forecast error. The errors' cross-products, divided by the forecast
    variance, are added to `f.cross`, which accumulates the log-likelihood's quadratic form in the coefficients.

    `means` is stored flat, in rows of length `width` of which `columns` entries are used. State a is in row `slots[a]`.
    """
    s, errors, gain, known = f.system, f.errors, f.gains[i], f.weights.size
    own, at = offset(s, i, f.weights), 0  # of the data's column
    while at < width:
        error = gather(s.memory, s.offset, i * known + at, known - at)
        error = error if at else with_first(error, own)
        for e in range(s.observed.size):
            error += s.memory[s.design[i, e]] * load(means, slots[s.observed[e]] * width + at)
        error = error + FLUSH - FLUSH
        store(errors, at, error)
        for a in range(f.start.size):
            store(means, a * width + at, load(means, a * width + at) - gain[a] * error)
        at += LANES
    at, stride = 0, f.cross.shape[1]
    while at < width:
        weighted, j = f.precisions[i] * load(errors, at), at
        while j < columns:
            cell = j * stride + at
            store(f.cross, cell, load(f.cross, cell) + errors[np.uint64(j)] * weighted)
            j += 1
        at += LANES


@routine
def read_weights(s: SlottedSystem, weights: Vector) -> None:
    """Fill `weights` with (1, β), where β holds the current regression coefficients of a state-space model.

    The intercepts of the state and observation equations are linear in this vector.
    """
    weights[0] = 1.0
    for j in range(s.coefficients.size):
        weights[1 + j] = coefficient(s, j)


@inline
def observe(s: SlottedSystem, i: int, slots: Index, state: Vector) -> float:
    """Return z[i] @ state, the state's contribution to scalar observation i, whose design vector is z[i].

    Entry a of the state vector is stored at `state[slots[a]]`.
    """
    total = 0.0
    for e in range(s.observed.size):
        total += s.memory[s.design[i, e]] * state[slots[s.observed[e]]]
    return total


@inline
def add_intercept(s: SlottedSystem, t: int, weights: Vector, out: Vector) -> None:
    """Add the state equation's intercept at time t > 0 to the state vector `out`.

    The intercept is c[t] @ weights, where `weights` is 1 followed by the regression coefficients.
    """
    for a in s.shifted:
        for j in range(weights.size):
            out[s.slots[t, a]] += weights[j] * s.memory[s.intercept[s.segment[t], j, a]]


@routine
def starting_mean(s: SlottedSystem, weights: Vector, out: Vector) -> None:
    """Fill `out` with the prior mean of the initial state.

    That mean is c[0] @ weights, where c is the state equation's intercept matrix, and `weights` is 1 followed by the
    regression coefficients.
    """
    for a in range(s.noise.shape[1]):
        out[a] = 0.0
        for j in range(weights.size):
            out[a] += weights[j] * s.memory[s.intercept[s.segment[0], j, a]]


@inline
def transform(s: SlottedSystem, t: int, x: Vector, out: Vector) -> None:
    """Set `out` to G[t] x, the transition matrix times a state vector.

    State j is stored at position `s.slots[t - 1, j]` of x, and at position `s.slots[t, j]` of `out`. The positions
    change with time so that a state which merely becomes a lag need not be moved.
    """
    g, before, nodes = s.compressed, s.slots[t - 1], s.compressed.nodes[s.segment[t]]
    set_multiple(out, 1.0, x)
    for k in range(g.rows.size):
        total, e = 0.0, g.first[k]
        while e < g.first[k + 1]:
            total, e = total + s.memory[nodes[e]] * x[before[g.column[e]]], np.uint32(e + 1)
        out[s.slots[t, g.rows[k]]] = total


@inline
def _new_rows(s: SlottedSystem, t: int, x: Matrix, width: int, rows: Matrix) -> None:
    """Multiply the transition matrix G[t] by a matrix x of shape (m, width), for the Kalman prediction step.

    Where a state is only the lag of another, its row of the product would be a mere copy, and is skipped. The other
    rows of G[t] x are written to `rows`. The columns are processed two SIMD vectors at a time, and a single vector left
    at the end is computed twice.
    """
    g, before, nodes, at = s.compressed, s.slots[t - 1], s.compressed.nodes[s.segment[t]], 0
    while at < width:
        second = min(at + LANES, width - LANES)
        for k in range(g.rows.size):
            low, high, e = repeat(0.0), repeat(0.0), g.first[k]
            while e < g.first[k + 1]:
                entry, row = s.memory[nodes[e]], before[g.column[e]] * width
                low, high, e = low + entry * load(x, row + at), high + entry * load(x, row + second), np.uint32(e + 1)
            store(rows[k], at, low)
            store(rows[k], second, high)
        at += 2 * LANES


@inline
def _transform_rows(s: SlottedSystem, t: int, x: Matrix, width: int, rows: Matrix) -> None:
    """Multiply a matrix x, of shape (m, width), in place by the transition matrix G[t]. `rows` is working memory."""
    _new_rows(s, t, x, width, rows)
    for k in range(s.compressed.rows.size):
        row, at = s.slots[t, s.compressed.rows[k]] * width, 0
        while at < width:
            store(x, row + at, load(rows[k], at))
            at += LANES


@inline
def times_transposed(s: SlottedSystem, t: int, cov: Matrix, rows: Matrix) -> None:
    """Replace a state covariance by cov G[t]', the first half of the Kalman prediction G cov G' + noise.

    The result is Cov(x[t-1], x[t]). The filter stores the states in a different permutation at each time, so that lags
    need not be moved. The result's rows follow the permutation `s.slots[t - 1]`, and its columns follow `s.slots[t]`.
    The argument `rows` is working memory.
    """
    _new_rows(s, t, cov, cov.shape[1], rows)
    for k in range(s.compressed.rows.size):
        slot, a = s.slots[t, s.compressed.rows[k]], np.uint64(0)
        while a < np.uint64(len(cov)):
            cov[a, slot], a = rows[k, a], a + np.uint64(1)


@inline
def finish_prediction(s: SlottedSystem, t: int, cov: Matrix, rows: Matrix) -> None:
    """Complete the Kalman prediction of the state covariance, which `times_transposed` began.

    On entry `cov` is the last covariance times G[t]', where G is the transition matrix. It is replaced by G[t] cov + L
    D L', where L D L' is the covariance of the state noise. `rows` is working memory.
    """
    _transform_rows(s, t, cov, cov.shape[1], rows)
    q, slots = s.covariance, s.slots[t]
    for e in range(q.row.size):
        cov[slots[q.row[e]], slots[q.column[e]]] += s.memory[q.nodes[s.segment[t], e]]


@inline
def _subtract_outer(cov: Matrix, factor: float, x: Vector) -> None:
    """Subtract factor x x' from `cov`."""
    at = 0
    while at < x.size:
        scaled = -factor * load(x, at)
        for a in range(len(cov)):
            store(cov, a * x.size + at, load(cov, a * x.size + at) + x[a] * scaled)
        at += LANES


@routine
def _symmetrise(cov: Matrix) -> None:
    """Replace a covariance by the mean of itself and its transpose.

    No observation damps asymmetric round-off, so an explosive G would let it grow.
    """
    for a in range(len(cov)):
        for b in range(a):
            cov[a, b] = cov[b, a] = 0.5 * (cov[a, b] + cov[b, a])


@routine
def _size(f: Filter, i: int) -> float:
    """Return the scale against which observation i's forecast variance is judged to be only round-off.

    It is Σ z[a]² Var x[a], where z is the observation's design vector, and each state's variance is the largest that it
    has had so far.
    """
    s, size = f.system, 0.0
    for e in range(s.observed.size):
        size += s.memory[s.design[i, e]] ** 2 * f.largest[s.observed[e]]
    return size


@routine
def _information(f: Filter, out: Vector) -> None:
    """Estimate roughly how precisely a single observation can measure each state, and write the precisions to `out`.

    The Kalman filter uses these to decide how much of each initial variance to treat as diffuse. Each state gets the
    highest precision that any one observation gives it, in the state's own units. An observation's variance is taken to
    be its own noise plus one step of state noise. Indirect measurement counts too, as when a slope is seen through the
    level that it drives.

    A state that no noisy observation measures gets the largest precision among the other states, or 1 if there is none.
    """
    s, memory, links, squares = f.system, f.system.memory, f.links, f.errors
    for a in range(out.size):
        out[a] = 0.0
    for k in range(f.sharpest_rows.size):
        i, t = f.sharpest_rows[k], f.sharpest_times[k]
        variance, count, segment = memory[s.variance[i]], 0.0, s.segment[t]
        for e in range(s.observed.size):
            square = squares[e] = memory[s.design[i, e]] ** 2
            variance += square * memory[s.noise[segment, s.observed[e]]] if t > 0 else 0.0
            count += square > 0
        weight = count / variance if variance > 0 else 0.0
        for e in range(s.observed.size):
            out[s.observed[e]] = max(out[s.observed[e]], weight * squares[e])
    reached_more = True
    while reached_more:
        reached_more = False
        for e in range(links.row.size):
            state, passed = links.column[e], out[links.row[e]] * memory[links.nodes[0, e]] ** 2
            if passed > out[state]:
                reached_more, out[state] = reached_more or out[state] == 0, passed
    most = 0.0
    for a in range(out.size):
        most = max(most, out[a])
    for a in range(out.size):
        out[a] = out[a] or most or 1.0


@routine
def begin(f: Filter) -> tuple[int, int, float]:
    """Initialise the Kalman filter's mean and covariance, splitting off the diffuse part of the initial variance.

    The initial state is x[0] = mean + L e, with m independent shocks e of variances D. A very large or infinite D[a] is
    capped at `f.start[a]`, and the filter starts with the covariance L diag(start) L'. The excess over the cap becomes
    the prior variance of an extra regression coefficient, which is integrated out after filtering.

    This is an augmented filter: its state mean is a matrix, with one column for the data and one for each regression
    coefficient. An extra coefficient adds the column L[:, a], and its prior precision goes on the diagonal of
    `f.cross`, the matrix that accumulates the coefficients' normal equations.

    Return the number of columns of the state mean, that number padded to the SIMD width, and the log determinant of the
    diffuse part.
    """
    s, memory, segment = f.system, f.system.memory, f.system.segment[0]
    means, cov, loading = f.means, f.covariance, s.loading
    root = f.first_covariance  # free until the first update, so it holds L'
    set_zero(means)
    for array in (cov, root, f.cross):
        set_zero(array)
    read_weights(s, f.weights)
    for e in range(loading.row.size):
        root[loading.column[e], loading.row[e]] = memory[loading.nodes[segment, e]]
    _information(f, f.start)
    columns, log_determinant = f.weights.size, 0.0
    width = columns
    for a in range(f.start.size):
        variance, cap = memory[s.noise[segment, a]], _DIFFUSE / f.start[a]
        f.start[a], f.largest[a] = (cap if variance > 2 * cap else variance), 0.0
        width += f.start[a] < variance
    width = -(-width // LANES) * LANES
    for a in range(f.start.size):
        for j in range(f.weights.size):
            means[a * width] += f.weights[j] * memory[s.intercept[segment, j, a]]
            means[a * width + j] += memory[s.intercept[segment, j, a]] if j else 0.0
        for b in range(f.start.size):
            if root[a, b]:
                add_multiple(cov[b], f.start[a] * root[a, b], root[a])
        variance = memory[s.noise[segment, a]]
        if f.start[a] < variance:
            for b in range(f.start.size):
                means[b * width + columns] = root[a, b]
            f.cross[columns, columns] = 1 / (variance - f.start[a])
            log_determinant += math.log(variance - f.start[a]) if variance < math.inf else -LOG_2PI
            columns += 1
    return columns, width, log_determinant


@routine
def _integrate_start(f: Filter, columns: int) -> float:
    """Integrate the diffuse part of the initial state out of a Kalman filter's log-likelihood.

    The filter treats the diffuse initial shocks as extra regression coefficients. The matrix `f.cross`, of which the
    first `columns` columns are in use, holds the log-likelihood's quadratic form in all the coefficients, and is
    updated in place. Return the log determinant of the shocks' posterior precision, or -inf if that posterior is
    improper.

    The shocks take the last of those columns, in order, and each is removed by a Schur complement. Its pivot is a
    posterior precision, so it is raised to the prior precision if round-off has put it lower. The pivots and the sum of
    squares are also kept above their own round-off, since otherwise variances near zero could seem to fit any data.
    """
    s, cross, total, j = f.system, f.cross, 0.0, columns
    diagonal = f.errors  # free by now, so it holds the diagonal of `cross` before elimination
    for a in range(columns):
        diagonal[a] = cross[a, a]
    for state in range(f.start.size - 1, -1, -1):
        excess = s.memory[s.noise[s.segment[0], state]] - f.start[state]
        if excess > 0:
            j -= 1
            if excess == math.inf and is_round_off(max(cross[j, j], 0.0), diagonal[j]):
                return -math.inf
            cross[j, j] = max(cross[j, j], 1 / excess, _EPSILON * diagonal[j])
            total += math.log(cross[j, j])
            for a in range(j):
                for b in range(a + 1):
                    cross[a, b] -= cross[j, a] * cross[j, b] / cross[j, j]
    cross[0, 0] = max(cross[0, 0], _EPSILON * diagonal[0])
    return total


def is_copy(s: SlottedSystem) -> NDArray[np.bool_]:
    """Return a mask of the states that are just lags of another, so that their paths need no smoothing.

    The mask covers the states that are variables of the model, whose indices `s.stored` lists. State a is marked if
    x[t, a] = x[t-1, a-1] for all t > 0, and state a - 1 is such a variable too. Its path can then be copied from that
    of state a - 1.
    """
    disturbed = np.r_[s.shifted, s.covariance.row]
    follows = np.diff(s.stored.astype(np.int64), prepend=-2) == 1
    return follows & np.isin(s.stored, s.compressed.lagged) & ~np.isin(s.stored, disturbed)


def vector_filter(system: SlottedSystem, sharpest: Integers, links: Sparse, whole_covariances: bool) -> Filter:
    """Return a Kalman `Filter` for a state-space system, with its working memory allocated.

    `sharpest` and `links` are the rows and the matrix entries from which it decides which initial variances are
    diffuse. With `whole_covariances`, the filter keeps the full filtered covariance at every time, as backward sampling
    requires.
    """
    n, rows, (_, known, m) = system.segment.size, system.variance.size, system.intercept.shape
    kept = np.arange(m, dtype=np.uint32) if whole_covariances else system.stored[~is_copy(system)]
    return Filter(
        system=system,
        sharpest_rows=sharpest.astype(np.uint32),
        sharpest_times=row_times(system)[sharpest].astype(np.uint32),
        links=links,
        weights=np.zeros(known),
        start=np.zeros(m),
        cross=np.zeros((known + m, padded(known + m))),
        covariance=np.zeros((m, padded(m))),
        kept=kept,
        covariances=np.zeros((n, kept.size, padded(m))),
        first_covariance=np.zeros((m, padded(m))),
        gains=np.zeros((rows, padded(m))),
        precisions=np.zeros(rows),
        means=np.zeros(m * padded(known + m)),
        errors=np.zeros(padded(known + m)),
        largest=np.zeros(m),
        work=np.zeros((m, padded(known + m))),
    )
