"""The likelihoods of `kalman` and `scalar_path` at eight values of the parameters at once, one in each lane.

A filter waits on its own last step, and its loops are short, so this costs little more than one value does. Each value
first *enters* its lane, with the nodes that vary. After the filter, each *leaves* it, and hands its likelihood to the
precision. One that has met anything doubtful is filtered again alone, so only that filter decides what fails.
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
from pymc_latent.kernels.filters.system import System, add_likelihood, coefficient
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
from pymc_latent.kernels.runtime.lanes import LANES, Pack, any_below, larger, load, repeat, store
from pymc_latent.kernels.runtime.special import log

VARYING = 1 << 31  # a node from this number up stands for a row of `Lanes.table`
_ONE = np.uint64(1)
_DOUBTFUL = 1e-11  # a one-step variance below this share of the largest may be round-off
_TINY, _HUGE = 1e-100, 1e100  # a product of variances moves to the log determinant when it leaves this range


class Lanes(Frame):
    """The nodes that vary, and each lane's log determinant, which is NaN if in doubt. Its run is that of entering."""

    lane: int  # the leaf that holds the number of the present one
    nodes: Index
    table: Matrix  # (nodes, lanes)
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
    return load(lanes.table, (node - VARYING) * LANES) if node >= VARYING else repeat(lanes.memory[node])


@inline
def _is_extreme(product: Pack) -> bool:
    return any_below(product, repeat(_TINY)) or any_below(repeat(_HUGE), product)


@inline
def _add_logarithm(lanes: Lanes, product: Pack) -> None:
    store(lanes.scratch, 0, product)
    for k in range(LANES):
        lanes.log_determinants[k] += log(lanes.scratch[k]) if lanes.scratch[k] > 0 else math.nan


class LaneScalarFilter(Frame):
    """The recursion of `ScalarFilter`."""

    filter: ScalarFilter
    lanes: Lanes
    events: Index2
    cross: Cube  # (2, 2, lanes)

    def run(self) -> int:
        s, lanes, events = self.filter.system, self.lanes, self.events
        beta = coefficient(s, 0) if s.coefficients.size else 0.0
        mean = slope = p = zero = repeat(0.0)
        q, t, sums = repeat(1.0), np.uint64(0), (zero, zero, zero)
        for stop in self.filter.stretches[1:]:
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
    """The recursion of `Filter`, on the matrix `moments`, which has the covariance and then the columns of means."""

    filter: Filter
    lanes: Lanes
    system: System  # the filter's, with the numbers that `lanes` gives its nodes
    moments: Cube  # (m, m + columns, lanes)
    cross: Cube  # (columns, columns, lanes)
    rows: Cube  # those of G moments: (rows, m + columns, lanes)
    seen: Matrix  # z moments, and so the errors after the covariances: (m + columns, lanes)
    starts: Matrix  # each lane's `Filter.start`: (lanes, m)
    columns: Vector  # that each lane uses: (lanes,)

    def run(self) -> int:
        s, lanes, m = self.system, self.lanes, self.system.slots.shape[1]
        width, stride = m, self.moments.shape[1] * LANES
        for lane in range(LANES):
            width = max(width, m + int(self.columns[lane]))
        product, largest, sharpest, most_negative = repeat(1.0), repeat(0.0), repeat(0.0), repeat(0.0)
        for t in range(s.regime.size):
            slots = s.slots[t]
            if t > 0:
                _predict(self, s.regime[t], s.slots[t - 1], slots, width)
            for a in s.observed:
                largest = larger(largest, load(self.moments, slots[a] * (stride + LANES)))
            for i in range(s.first_row[t], s.first_row[t + 1]):
                variance, length = _update(self, i, slots, width)
                product *= variance
                sharpest = larger(sharpest, largest * length / variance)
                most_negative = larger(most_negative, larger(0.0 - variance, 0.0 - _fetch(lanes, s.variance[i])))
                if _is_extreme(product):
                    _add_logarithm(lanes, product)
                    product = repeat(1.0)
        _add_logarithm(lanes, product)
        store(self.seen, 0, sharpest)
        store(self.seen, LANES, most_negative)
        for lane in range(LANES):
            if self.seen[0, lane] * _DOUBTFUL > 1 or self.seen[1, lane] > 0:
                lanes.log_determinants[lane] = math.nan
        return OK


@inline
def _add_multiple(out: Cube, to: int, factor: Pack, x: Cube, start: int, count: int) -> None:
    """On `count` packs."""
    at = 0
    while at < count * LANES:
        store(out, to + at, load(out, to + at) + factor * load(x, start + at))
        at += LANES


@inline
def _combine(f: LaneFilter, out: Cube, to: int, nodes: Index, states: Index, slots: Index, width: int) -> None:
    """Set a row of `out` to the sum of the nodes times the states' rows of the moments, taking two in each pass."""
    moments, stride, e = f.moments, f.moments.shape[1] * LANES, np.uint64(0)
    while e < nodes.size:
        other = min(e + _ONE, np.uint64(nodes.size - 1))
        first, second = _fetch(f.lanes, nodes[e]), _fetch(f.lanes, nodes[other]) if other > e else repeat(0.0)
        upper, lower, at = slots[states[e]] * stride, slots[states[other]] * stride, 0
        while at < width * LANES:
            term = first * load(moments, upper + at) + second * load(moments, lower + at)
            store(out, to + at, term + load(out, to + at) if e else term)
            at += LANES
        e = other + _ONE


@inline
def _predict(f: LaneFilter, regime: int, before: Index, slots: Index, width: int) -> None:
    """G cov G' + L D L', and c + G means."""
    s, g, lanes, moments = f.system, f.system.transition, f.lanes, f.moments
    m, count, stride = slots.size, g.rows.size, moments.shape[1] * LANES
    for k in range(count):
        first, stop = g.first[k], g.first[k + 1]
        _combine(f, f.rows, k * stride, g.nodes[regime, first:stop], g.column[first:stop], before, width)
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
        for other in range(k + 1):
            value, e = repeat(0.0), g.first[other]
            while e < g.first[other + 1]:
                value += _fetch(lanes, g.nodes[regime, e]) * load(f.rows, k * stride + before[g.column[e]] * LANES)
                e = np.uint32(e + 1)
            store(moments, row + slots[g.rows[other]] * LANES, value)
            store(moments, slots[g.rows[other]] * stride + column, value)
    q = s.covariance
    for e in range(q.row.size):
        cell = slots[q.row[e]] * stride + slots[q.column[e]] * LANES
        store(moments, cell, load(moments, cell) + _fetch(lanes, q.nodes[regime, e]))
    for a in s.shifted:
        _add_to_columns(f, moments, slots[a] * stride + m * LANES, s.intercept[regime, :, a])


@inline
def _add_to_columns(f: LaneFilter, out: Cube, at: int, nodes: Index) -> None:
    """Each coefficient's column gains its node, and the data's their sum, weighted by b."""
    total = _fetch(f.lanes, nodes[0])
    for j in range(1, nodes.size):
        value = _fetch(f.lanes, nodes[j])
        store(out, at + j * LANES, load(out, at + j * LANES) + value)
        total += f.filter.weights[j] * value
    store(out, at, load(out, at) + total)


@inline
def _update(f: LaneFilter, i: int, slots: Index, width: int) -> tuple[Pack, Pack]:
    """Observe row i. Returns its one-step variance, and the squared length of z."""
    s, lanes, moments, seen, m = f.system, f.lanes, f.moments, f.seen, slots.size
    variance, length = _fetch(lanes, s.variance[i]), repeat(0.0)
    _combine(f, seen, 0, s.design[i], s.observed, slots, width)
    for e in range(s.observed.size):
        z = _fetch(lanes, s.design[i, e])
        variance, length = variance + z * load(seen, slots[s.observed[e]] * LANES), length + z * z
    _add_to_columns(f, seen, m * LANES, s.offset[i])
    precision = 1.0 / variance
    for j in range(width - m):
        error = load(seen, (m + j) * LANES) + FLUSH - FLUSH
        store(seen, (m + j) * LANES, error)
        _add_multiple(f.cross, j * f.cross.shape[1] * LANES, error * precision, seen, m * LANES, j + 1)
    for a in range(m):
        _add_multiple(moments, a * moments.shape[1] * LANES, 0.0 - load(seen, a * LANES) * precision, seen, 0, width)
    return variance, length


class Enter(Frame):
    """Put the moments of the first state in the lane."""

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
    """Leave the lane's results where the filter would have. Says whether they are beyond doubt."""
    f, total = g.filter, g.lanes.log_determinants[lane]
    for a in range(f.start.size):
        f.start[a] = g.starts[lane, a]
    for j in range(int(g.columns[lane])):
        total += g.cross[j, j, lane]
        for other in range(j + 1):
            f.cross[j, other] = g.cross[j, other, lane]
    return math.isfinite(total)
