"""Kalman filter likelihoods at eight parameter points at once, with one point in each SIMD lane.

These are versions of the filters in `kalman` and `scalar_path`. A single filter leaves the processor mostly idle, since
each step waits for the last and its loops are short. So eight points cost little more than one.

First each point's system matrices are copied into its lane. After filtering, each lane's likelihood is added to the
log-density and to the regression coefficients' precision. A point that has met a value that is not finite, or a
variance near round-off, is filtered again by the ordinary filter, so that only that filter decides what fails.
"""

import math

import numpy as np

from pymc_latent.kernels.filters.kalman import FLUSH, Filter, begin, finish
from pymc_latent.kernels.filters.scalar_path import (
    C_SLOPE,
    OFFSET,
    OFFSET_SLOPE,
    C,
    G,
    H,
    ScalarFilter,
    W,
    Z,
    observe_state,
)
from pymc_latent.kernels.filters.system import SlottedSystem, add_likelihood, coefficient
from pymc_latent.kernels.rank import MARGIN, ROUND_OFF
from pymc_latent.kernels.runtime.frame import (
    OK,
    Calls,
    Cube,
    Frame,
    Index,
    Index2,
    Matrix,
    Vector,
    execute,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.lanes import LANES, Pack, any_below, larger, load, repeat, set_zero, store
from pymc_latent.kernels.runtime.special import log

VARYING = 1 << 31  # a node from this number up stands for a row of `Lanes.table`
BLOCK = 4  # columns of a multi-state filter's moments, which its loops hold in registers at once
_Block = tuple[Pack, Pack, Pack, Pack]
_ONE = np.uint64(1)
_TINY, _HUGE = 1e-100, 1e100  # a product of variances moves to the log determinant when it leaves this range


class Lanes(Frame):
    """A compiled routine that collects the system matrices of eight parameter points, to Kalman filter them at once.

    Each point takes one lane, or position, of a SIMD vector. `table` has a column for each point, and a row for each
    matrix entry that differs between points. One run fills the current point's column. It copies those entries from the
    positions `nodes` of `memory`, the chain's array of all computed values.

    `log_determinants` accumulates each point's sum of log forecast variances. A filter sets that to NaN if the point
    must be filtered again on its own, by the ordinary Kalman filter.
    """

    lane: int  # the leaf that holds the number of the current lane
    nodes: Index
    table: Matrix  # (nodes and any further rows that a filter fills, lanes)
    log_determinants: Vector  # (lanes,)
    scratch: Vector  # (lanes,)
    memory: Vector = shared("memory")

    def run(self) -> int:
        lane = int(self.memory[self.lane])
        for k in range(self.nodes.size):
            self.table[k, lane] = self.memory[self.nodes[k]]
        self.log_determinants[lane] = 0.0
        return OK


@inline
def _fetch(lanes: Lanes, node: int) -> Pack:
    """Return one entry of the state-space matrices at eight parameter values at once, as a SIMD vector.

    `node` is the entry's index into the storage `lanes`. An index of `VARYING` or more denotes an entry that depends on
    the parameters, and so has eight stored values. Any other entry has one stored value, which is repeated.
    """
    return load(lanes.table, (node - VARYING) * LANES) if node >= VARYING else repeat(lanes.memory[node])


@inline
def _is_extreme(product: Pack) -> bool:
    """Return whether a Kalman filter's running product of forecast variances is near underflow or overflow.

    `product` is a SIMD vector with a value for each of eight parameter points, and one extreme value is enough. The
    caller then adds the product's logarithm to the log determinant, and restarts the product at one.
    """
    return any_below(product, repeat(_TINY)) or any_below(repeat(_HUGE), product)


@inline
def _add_logarithm(lanes: Lanes, product: Pack) -> None:
    """Add the log of a `product` of forecast variances to the Kalman filter's log determinant, in each SIMD lane.

    A lane whose product is not positive gets NaN.
    """
    store(lanes.scratch, 0, product)
    for k in range(LANES):
        lanes.log_determinants[k] += log(lanes.scratch[k]) if lanes.scratch[k] > 0 else math.nan


class LaneScalarFilter(Frame):
    """A kernel that runs the Kalman filter of a one-state model at eight parameter points, one in each SIMD lane.

    The recursion is that of `ScalarFilter`.
    """

    filter: ScalarFilter
    lanes: Lanes
    events: Index2
    cross: Cube  # (2, 2, lanes)

    def run(self) -> int:
        s, lanes, events = self.filter.system, self.lanes, self.events
        beta = coefficient(s, 0) if s.coefficients.size else 0.0
        mean = slope = p = zero = repeat(0.0)
        q, t, sums = repeat(1.0), np.uint64(0), (zero, zero, zero)
        for stop in self.filter.runs[1:]:
            g, w, c_slope = _fetch(lanes, events[t, G]), _fetch(lanes, events[t, W]), _fetch(lanes, events[t, C_SLOPE])
            c, z = _fetch(lanes, events[t, C]) + c_slope * beta, _fetch(lanes, events[t, Z])
            o_slope = _fetch(lanes, events[t, OFFSET_SLOPE])
            while t < stop:
                while t < stop and not _is_extreme(q):
                    mean, slope, p = c + g * mean, c_slope + g * slope, g * g * p + w * q
                    h, o = _fetch(lanes, events[t, H]), _fetch(lanes, events[t, OFFSET]) + o_slope * beta
                    mean, slope, p, q, _, sums = observe_state(mean, slope, p, q, (z, h, o, o_slope), sums)
                    t += _ONE
                if _is_extreme(q):
                    _add_logarithm(lanes, q)
                    p, q, slope = p / q, repeat(1.0), slope + FLUSH - FLUSH
        _add_logarithm(lanes, q)
        squares, products, slope_squares = sums
        for cell, value in ((0, squares), (2, products), (3, slope_squares)):
            store(self.cross, cell * LANES, value)
        return OK


class LeaveScalar(Frame):
    """A compiled routine that collects one proposal's log-likelihood from a batched Kalman filter with a scalar state.

    The batched filter, `together`, has already run for eight parameter values at once, one in each SIMD lane. This
    routine takes the log-likelihood of the Metropolis proposal in the current lane and adds it to the target
    log-density. If the model has a regression coefficient, it also adds the observations' contribution to that
    coefficient's precision. If the log-likelihood is not finite, it runs the ordinary filter, `alone`, for that
    proposal instead.
    """

    together: LaneScalarFilter
    alone: Calls

    def run(self) -> int:
        f, lanes = self.together.filter, self.together.lanes
        lane = int(lanes.memory[lanes.lane])
        for a in range(2):
            for b in range(2):
                f.cross[a, b] = self.together.cross[a, b, lane]
        if not math.isfinite(lanes.log_determinants[lane] + f.cross[0, 0] + f.cross[1, 1]):
            return execute(self.alone)
        return add_likelihood(f.system, f.cross, lanes.log_determinants[lane])


class LaneFilter(Frame):
    """A kernel that runs the Kalman filter of a multi-state model at eight parameter points, one in each SIMD lane.

    The recursion is the same as in `Filter`, the Kalman filter for one parameter point. The working array `moments` has
    a row for each state. The row holds that state's covariances with all the states, then its mean, and then the mean's
    derivatives with respect to the regression coefficients and the diffuse initial shocks. Rows are padded to a
    multiple of `BLOCK` columns, and no result depends on the padding.
    """

    filter: Filter
    lanes: Lanes
    system: SlottedSystem  # the filter's, with the numbers that `lanes` gives its nodes
    bases: Index  # the last rows of `lanes.table` are not copied, but are these earlier rows
    factors: Vector  # times these constants, as with a variance that has a weight for each time
    moments: Cube  # (m, m + columns, lanes)
    cross: Cube  # (columns, columns, lanes)
    rows: Cube  # those of G moments: (rows, m + columns, lanes)
    seen: Matrix  # z moments, and so the errors after the covariances: (m + columns, lanes)
    largest: Matrix  # each observed state's largest variance at any row so far: (observed, lanes)
    starts: Matrix  # each lane's `Filter.start`: (lanes, m)
    columns: Vector  # that each lane uses: (lanes,)

    def run(self) -> int:
        s, lanes, m = self.system, self.lanes, self.system.slots.shape[1]
        width = m
        for lane in range(LANES):
            width = max(width, m + int(self.columns[lane]))
        for k in range(self.bases.size):
            multiple = self.factors[k] * load(lanes.table, self.bases[k] * LANES)
            store(lanes.table, (lanes.nodes.size + k) * LANES, multiple)
        product, doubt = repeat(1.0), repeat(0.0)
        set_zero(self.largest)
        for t in range(s.segment.size):
            slots = s.slots[t]
            if t > 0:
                _predict(self, s.segment[t], s.slots[t - 1], slots, width)
            for i in range(s.first_row[t], s.first_row[t + 1]):
                variance, row_doubt = _update(self, i, slots, width)
                product *= variance
                doubt = larger(doubt, row_doubt)
                if _is_extreme(product):
                    _add_logarithm(lanes, product)
                    product = repeat(1.0)
        _add_logarithm(lanes, product)
        store(self.seen, 0, doubt)
        for lane in range(LANES):
            if self.seen[0, lane] > 0:
                lanes.log_determinants[lane] = math.nan
        return OK


@inline
def _add_multiple(out: Cube, to: int, factor: Pack, x: Cube, start: int, count: int) -> None:
    """Add `factor` times `count` SIMD vectors of x, from position `start` on, to `out` from position `to` on."""
    at = 0
    while at < count * LANES:
        store(out, to + at, load(out, to + at) + factor * load(x, start + at))
        at += LANES


@inline
def _load_block(x: Cube, at: int) -> _Block:
    return load(x, at), load(x, at + LANES), load(x, at + 2 * LANES), load(x, at + 3 * LANES)


@inline
def _store_block(out: Cube, at: int, block: _Block) -> None:
    a, b, c, d = block
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@inline
def _plus_multiple(x: _Block, factor: Pack, y: _Block) -> _Block:
    """Return x + factor y."""
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@inline
def _combine(f: LaneFilter, out: Cube, to: int, nodes: Index, states: Index, slots: Index, width: int) -> None:
    """Compute a'P and a'M for a sparse vector a, a Kalman filter's state covariance P and its state means M.

    The filter runs at eight parameter values at once, one in each SIMD lane. In the prediction step, a is one row of
    the transition matrix. In the update step, it is one observation's design vector.

    The e-th nonzero entry of a multiplies state `states[e]`, and `nodes[e]` says where that entry's value is stored.
    Row `slots[i]` of `f.moments` holds state i's covariances and means, in `width` columns. The products are written to
    `out` from flat position `to` on.
    """
    moments, stride, at = f.moments, f.moments.shape[1] * LANES, 0
    while at < width * LANES:
        zero, e = repeat(0.0), np.uint64(0)
        total = zero, zero, zero, zero
        while e < np.uint64(nodes.size):
            row = _load_block(moments, slots[states[e]] * stride + at)
            total, e = _plus_multiple(total, _fetch(f.lanes, nodes[e]), row), e + _ONE
        _store_block(out, to + at, total)
        at += BLOCK * LANES


@inline
def _subtract_outer(f: LaneFilter, precision: Pack, width: int) -> None:
    """Subtract from each state's row of `f.moments` its Kalman gain times `f.seen`, in `width` columns.

    `precision` is the inverse of the observation's forecast variance.
    """
    moments, seen, stride, at = f.moments, f.seen, f.moments.shape[1] * LANES, 0
    while at < width * LANES:
        zero, cell, state = repeat(0.0), at, 0
        scaled = _plus_multiple((zero, zero, zero, zero), 0.0 - precision, _load_block(seen, at))
        while state < len(moments) * LANES:
            _store_block(moments, cell, _plus_multiple(_load_block(moments, cell), load(seen, state), scaled))
            cell, state = cell + stride, state + LANES
        at += BLOCK * LANES


@inline
def _predict(f: LaneFilter, segment: int, before: Index, slots: Index, width: int) -> None:
    """Make the Kalman prediction step at eight parameter points at once, one in each SIMD lane.

    The covariance becomes G cov G' + L D L', and the means become c + G means. `before` and `slots` give the position
    at which each state is stored at the previous time and at this one.
    """
    s, g, lanes, moments = f.system, f.system.compressed, f.lanes, f.moments
    m, count, stride = slots.size, g.rows.size, moments.shape[1] * LANES
    for k in range(count):
        first, stop = g.first[k], g.first[k + 1]
        _combine(f, f.rows, k * stride, g.nodes[segment, first:stop], g.column[first:stop], before, width)
    for k in range(count):
        row, column = slots[g.rows[k]] * stride, slots[g.rows[k]] * LANES
        for a in g.lagged:
            value = load(f.rows, k * stride + slots[a] * LANES)
            store(moments, row + slots[a] * LANES, value)
            store(moments, slots[a] * stride + column, value)
        at = m * LANES
        while at < width * LANES:
            store(moments, row + at, load(f.rows, k * stride + at))
            at += LANES
        # The covariances with the states of this and the later rows, two entries of this row of G at a time.
        e, last = np.uint64(g.first[k]), np.uint64(g.first[k + 1] - 1)
        while e <= last:
            other, adding, j = min(e + _ONE, last), e > g.first[k], np.uint64(k)
            first = _fetch(lanes, g.nodes[segment, e])
            second = _fetch(lanes, g.nodes[segment, other]) if other > e else repeat(0.0)
            left, right, at = before[g.column[e]] * LANES, before[g.column[other]] * LANES, k * stride
            while j < np.uint64(count):
                slot, term = slots[g.rows[j]], first * load(f.rows, at + left) + second * load(f.rows, at + right)
                value = term + load(moments, row + slot * LANES) if adding else term
                store(moments, row + slot * LANES, value)
                store(moments, slot * stride + column, value)
                j, at = j + _ONE, at + stride
            e = other + _ONE
    q = s.covariance
    for i in range(q.row.size):
        cell = slots[q.row[i]] * stride + slots[q.column[i]] * LANES
        store(moments, cell, load(moments, cell) + _fetch(lanes, q.nodes[segment, i]))
    for a in s.shifted:
        _add_to_columns(f, moments, slots[a] * stride + m * LANES, s.intercept[segment, :, a])


@inline
def _add_to_columns(f: LaneFilter, out: Cube, at: int, nodes: Index) -> None:
    """Add an intercept to a mean in the Kalman filter, at several parameter points at once (one per SIMD lane).

    The intercept is c₀ + Σ cⱼ βⱼ, for k regression coefficients β, and `nodes` says where c₀, ..., cₖ are stored. The
    mean is at flat position `at` of `out`, and gains the intercept at the current β. The filter also tracks the mean's
    k derivatives with respect to β. They follow it in `out`, and the j-th gains cⱼ.
    """
    total = _fetch(f.lanes, nodes[0])
    for j in range(1, nodes.size):
        value = _fetch(f.lanes, nodes[j])
        store(out, at + j * LANES, load(out, at + j * LANES) + value)
        total += f.filter.weights[j] * value
    store(out, at, load(out, at) + total)


@inline
def _update(f: LaneFilter, i: int, slots: Index, width: int) -> tuple[Pack, Pack]:
    """Make the Kalman update by scalar observation i at eight parameter points at once, one in each SIMD lane.

    Return the one-step forecast variance, and a warning value. The warning is positive in a lane whose result cannot be
    trusted, because the observation's noise variance is negative or the forecast variance is near round-off.
    """
    s, lanes, moments, seen, m = f.system, f.lanes, f.moments, f.seen, slots.size
    noise = _fetch(lanes, s.variance[i])
    variance, size = noise, repeat(0.0)
    _combine(f, seen, 0, s.design[i], s.observed, slots, width)
    e = np.uint32(0)
    while e < s.observed.size:
        z, at = _fetch(lanes, s.design[i, e]), slots[s.observed[e]] * LANES
        largest = larger(load(f.largest, e * LANES), load(moments, at * (moments.shape[1] + 1)))
        store(f.largest, e * LANES, largest)
        variance, size, e = variance + z * load(seen, at), size + z * z * largest, np.uint32(e + 1)
    _add_to_columns(f, seen, m * LANES, s.offset[i])
    precision, doubt = 1.0 / variance, larger(MARGIN * ROUND_OFF * size - variance, 0.0 - noise)
    for j in range(width - m):
        error = load(seen, (m + j) * LANES) + FLUSH - FLUSH
        store(seen, (m + j) * LANES, error)
        _add_multiple(f.cross, j * f.cross.shape[1] * LANES, error * precision, seen, m * LANES, j + 1)
    _subtract_outer(f, precision, width)
    return variance, doubt


class Enter(Frame):
    """A kernel that initialises one SIMD lane of a Kalman filter that runs at eight parameter points at once.

    It computes the initial state's mean and covariance at the current point, and copies them to that point's lane of
    the `LaneFilter`.
    """

    together: LaneFilter

    def run(self) -> int:
        g, f, m = self.together, self.together.filter, self.together.filter.start.size
        lane = int(g.lanes.memory[g.lanes.lane])
        columns, width, log_determinant = begin(f)
        g.columns[lane], g.lanes.log_determinants[lane] = columns, log_determinant
        for a in range(m):
            g.starts[lane, a] = f.start[a]
            for b in range(m):
                g.moments[a, b, lane] = f.covariance[a, b]
            for j in range(len(g.cross)):
                g.moments[a, m + j, lane] = f.means[a * width + j] if j < columns else 0.0
        for j in range(len(g.cross)):
            for other in range(j + 1):
                g.cross[j, other, lane] = f.cross[j, other]
        return OK


class Leave(Frame):
    """A kernel that adds one Metropolis proposal's Kalman likelihood to the log-density.

    The filter `together` has already run for eight parameter values at once, one in each SIMD lane. This kernel takes
    the current lane's likelihood, and adds it to the log-density and to the regression coefficients' precision. If the
    likelihood is not finite or may be spoilt by round-off, it runs the ordinary filter, `alone`, for that proposal
    instead.
    """

    together: LaneFilter
    alone: Calls

    def run(self) -> int:
        g, f = self.together, self.together.filter
        lane = int(g.lanes.memory[g.lanes.lane])
        if not _copy_out(g, lane):
            return execute(self.alone)
        return finish(f, int(g.columns[lane]), g.lanes.log_determinants[lane])


@routine
def _copy_out(g: LaneFilter, lane: int) -> bool:
    """Copy one parameter point's Kalman filter results from its SIMD lane into the ordinary `Filter`'s arrays.

    The ordinary filter's code can then complete the likelihood. Return whether the results are finite.
    """
    f, total = g.filter, g.lanes.log_determinants[lane]
    for a in range(f.start.size):
        f.start[a] = g.starts[lane, a]
    for j in range(int(g.columns[lane])):
        total += g.cross[j, j, lane]
        for other in range(j + 1):
            f.cross[j, other] = g.cross[j, other, lane]
    return math.isfinite(total)
