"""The likelihoods of `kalman` and `scalar_path` at eight values of the parameters at once, one in each lane.

A filter waits on its own last step, and its loops are short, so this costs little more than one value does. Each value
first *enters* its lane, with the nodes that vary. After the filter, each *leaves* it, and hands its likelihood to the
precision. One that has met anything doubtful is filtered again alone, so only that filter decides what fails.
"""

import math

import numpy as np

from pymc_latent.kernels.filters.kalman import FLUSH, Filter, begin, finish
from pymc_latent.kernels.filters.scalar_path import C_SLOPE, OFFSET, OFFSET_SLOPE, C, G, H, ScalarFilter, W, Z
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
        mean = slope = p = squares = products = slope_squares = repeat(0.0)
        q = repeat(1.0)
        for t in range(len(events)):
            g, c_slope = _fetch(lanes, events[t, G]), _fetch(lanes, events[t, C_SLOPE])
            mean, slope = _fetch(lanes, events[t, C]) + c_slope * beta + g * mean, c_slope + g * slope
            p = g * g * p + _fetch(lanes, events[t, W]) * q
            z, h = _fetch(lanes, events[t, Z]), _fetch(lanes, events[t, H])
            o_slope = _fetch(lanes, events[t, OFFSET_SLOPE])
            o = _fetch(lanes, events[t, OFFSET]) + o_slope * beta
            total = z * z * p + h * q
            inverse = 1.0 / total
            precision, gain = q * inverse, z * p * inverse
            error, error_slope, kept = o + z * mean, o_slope + z * slope, h * precision
            squares += error * precision * error
            products += error * precision * error_slope
            slope_squares += error_slope * precision * error_slope
            mean, slope = kept * mean - gain * o, kept * slope - gain * o_slope
            p, q = p * h, total
            if _is_extreme(q):
                _add_logarithm(lanes, q)
                p, q, slope = p / q, repeat(1.0), slope + FLUSH - FLUSH
        _add_logarithm(lanes, q)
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
    """The recursion of `Filter`, on the matrix `moments`, which has the covariance and then the columns of means.

    A lagged state takes over the *slot* (the row and column) of the state before it, so a shift costs nothing.
    """

    filter: Filter
    lanes: Lanes
    system: System  # the filter's, with the numbers that `lanes` gives its nodes
    last: Index  # the last state that lags behind each row of the transition, or that row itself: (rows,)
    slots: Vector  # of each state: (m,)
    moments: Cube  # (m, m + columns, lanes)
    cross: Cube  # (columns, columns, lanes)
    rows: Cube  # those of G moments: (rows, m + columns, lanes)
    corner: Cube  # of G cov G': (rows, rows, lanes)
    seen: Matrix  # z moments, and so the errors after the covariances: (m + columns, lanes)
    starts: Matrix  # each lane's `Filter.start`: (lanes, m)
    columns: Vector  # that each lane uses: (lanes,)

    def run(self) -> int:
        s, lanes, m = self.system, self.lanes, self.slots.size
        width = m
        for lane in range(LANES):
            width = max(width, m + int(self.columns[lane]))
        for a in range(m):
            self.slots[a] = a
        product, largest, sharpest, most_negative = repeat(1.0), repeat(0.0), repeat(0.0), repeat(0.0)
        for t in range(s.regime.size):
            if t > 0:
                _predict(self, s.regime[t], width)
            for a in s.observed:
                largest = larger(largest, load(self.moments, _row(self, a) + int(self.slots[a]) * LANES))
            for i in range(s.first_row[t], s.first_row[t + 1]):
                variance, length = _update(self, i, width)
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
def _row(f: LaneFilter, state: int) -> int:
    """Where its row of `moments` begins."""
    return int(f.slots[state]) * f.moments.shape[1] * LANES


@inline
def _combine(out: Cube, to: int, factor: Pack, moments: Cube, row: int, width: int, first: bool) -> None:
    """A row of `out` gains a multiple of a row of the moments; or if that is the `first`, becomes it."""
    at = 0
    if first:
        while at < width * LANES:
            store(out, to + at, factor * load(moments, row + at))
            at += LANES
    while at < width * LANES:
        store(out, to + at, load(out, to + at) + factor * load(moments, row + at))
        at += LANES


@inline
def _predict(f: LaneFilter, regime: int, width: int) -> None:
    """G cov G' + L D L', and c + G means."""
    s, g, lanes, moments, slots = f.system, f.system.transition, f.lanes, f.moments, f.slots
    m, count, stride = slots.size, g.rows.size, moments.shape[1] * LANES
    for k in range(count):
        for e in range(g.first[k], g.first[k + 1]):
            factor = _fetch(lanes, g.nodes[regime, e])
            _combine(f.rows, k * stride, factor, moments, _row(f, g.column[e]), width, e == g.first[k])
    for k in range(count):
        for e in range(g.first[k], g.first[k + 1]):
            factor, column = _fetch(lanes, g.nodes[regime, e]), int(slots[g.column[e]]) * LANES
            for other in range(k, count):
                cell, term = (k * count + other) * LANES, factor * load(f.rows, other * stride + column)
                store(f.corner, cell, term if e == g.first[k] else term + load(f.corner, cell))
    # Each row that was computed takes the slot of the last state that lags behind it.
    for k in range(count):
        a, freed = f.last[k], slots[f.last[k]]
        while a > g.rows[k]:
            slots[a], a = slots[np.uint32(a - 1)], np.uint32(a - 1)
        slots[a] = freed
    for k in range(count):
        row, column = _row(f, g.rows[k]), int(slots[g.rows[k]]) * LANES
        for b in range(m if count < m else 0):
            value = load(f.rows, k * stride + b * LANES)
            store(moments, row + b * LANES, value)
            store(moments, b * stride + column, value)
        for b in range(m, width):
            store(moments, row + b * LANES, load(f.rows, k * stride + b * LANES))
    for k in range(count):
        row, column = _row(f, g.rows[k]), int(slots[g.rows[k]]) * LANES
        for other in range(k, count):
            value, slot = load(f.corner, (k * count + other) * LANES), int(slots[g.rows[other]])
            store(moments, row + slot * LANES, value)
            store(moments, slot * stride + column, value)
    q = s.covariance
    for e in range(q.row.size):
        cell = _row(f, q.row[e]) + int(slots[q.column[e]]) * LANES
        store(moments, cell, load(moments, cell) + _fetch(lanes, q.nodes[regime, e]))
    for a in s.shifted:
        _add_to_columns(f, moments, _row(f, a) + m * LANES, s.intercept[regime, :, a])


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
def _update(f: LaneFilter, i: int, width: int) -> tuple[Pack, Pack]:
    """Observe row i. Returns its one-step variance, and the squared length of z."""
    s, lanes, moments, seen, m = f.system, f.lanes, f.moments, f.seen, f.slots.size
    variance, length = _fetch(lanes, s.variance[i]), repeat(0.0)
    for e in range(s.observed.size):
        _combine(seen, 0, _fetch(lanes, s.design[i, e]), moments, _row(f, s.observed[e]), width, e == 0)
    for e in range(s.observed.size):
        z = _fetch(lanes, s.design[i, e])
        variance, length = variance + z * load(seen, int(f.slots[s.observed[e]]) * LANES), length + z * z
    _add_to_columns(f, seen, m * LANES, s.offset[i])
    precision = 1.0 / variance
    for j in range(width - m):
        error = load(seen, (m + j) * LANES) + FLUSH - FLUSH
        store(seen, (m + j) * LANES, error)
        _combine(f.cross, j * f.cross.shape[1] * LANES, error * precision, seen, m * LANES, j + 1, False)
    for a in range(m):
        _combine(moments, a * moments.shape[1] * LANES, load(seen, a * LANES) * -1.0 * precision, seen, 0, width, False)
    return variance, length


class Enter(Frame):
    """Put the moments of the first state in the lane."""

    together: LaneFilter

    def run(self) -> int:
        g, f, m = self.together, self.together.filter, self.together.slots.size
        lane = int(g.lanes.memory[g.lanes.lane])
        columns, width, log_determinant = begin(f)
        g.columns[lane], g.lanes.log_determinants[lane] = columns, log_determinant
        for a in range(m):
            g.starts[lane, a] = f.start[a]
            for b in range(m):
                g.moments[a, b, lane] = f.latest[0, a, b]
            for j in range(len(g.cross)):
                g.moments[a, m + j, lane] = f.means[0, a * width + j] if j < columns else 0.0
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
