"""Updates two log-variance paths and their parameters jointly, by summing the paths over lattices (regular grids).

Each path has the prior x[t] ~ N(c[t] + g[t] x[t-1], w[t]), and is written x[t] = centre[t] + spacing[t] (k[t] + u[t]),
with an integer k and an offset u in [0, 1). The centres and spacings follow from the prior. Given the offsets, the two
paths' integers form a hidden Markov chain, which can be summed over and drawn, as in Neal's (2003) embedded hidden
Markov model. The sum is a trapezoid rule for the integral over both paths, and so hardly depends on the offsets. The
parameters thus move nearly as if the paths were integrated out, and yet no approximation enters the posterior. Only
other moves change the offsets.

At each time the sum covers a *window*, a finite range of each lattice, chosen from the offsets, the parameters and the
data alone. It also omits transitions longer than about 8 standard deviations. The update is exact for the posterior
restricted in these two ways, and does nothing if the current paths violate the restrictions.
"""

import math

import numpy as np

from pymc_latent.kernels.filters.discrete import pick
from pymc_latent.kernels.linalg.static_factors import (
    FIRST_ERROR,
    LEAST_VARIANCE,
    LEFT_OVER,
    SECOND_ERROR,
    SHARED,
    SLOPE,
)
from pymc_latent.kernels.moves.bridges import C, G, W
from pymc_latent.kernels.runtime.frame import (
    ITERATION,
    OK,
    TUNING,
    Calls,
    Cube,
    Frame,
    Index2,
    Index3,
    Integers,
    Matrix,
    Stream,
    Vector,
    execute,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.lane_functions import powers_of_two, square_roots
from pymc_latent.kernels.runtime.lanes import LANES, Pack, inner, larger, load, repeat, store
from pymc_latent.kernels.runtime.random import uniform
from pymc_latent.kernels.runtime.special import to_bits

WIDEST = 5 * LANES  # points of a window
CENTRE, SPACING, OFFSET, FIRST, COUNT = range(5)  # the rows of a path's lattices; the last two give the window
LEVEL, POWER = range(2)  # a row's variance is exp(level + power x)
POINTS, MEANS, MASSES, WEIGHTS = range(4)  # the rows of a path's work
SCALES, SQUARES, VARIANCES, ONES, STEPS = range(5)  # the rows of `PairFilter.rows`

# The spacing is 2 / √(1 / w + 0.8 power²). At each time, the sum then differs from the integral by about 2%.
_SPACING, _OBSERVED_PRECISION = 2.0, 0.8
_LOG2_LEAST_MASS = -23  # of the predicted distribution, at the edge of a window
_REACH = 8.3  # sd of the longest step that the sum includes
_LOG2_E, _HALF_LOG2_E = 1 / math.log(2), 0.5 / math.log(2)
_EXPONENT_BIAS, _FRACTION_BITS = 1023, 52  # of a double
_LEAST_LOG_VARIANCE = math.log(LEAST_VARIANCE)
_EXCLUDED = -1e300  # the log-likelihood of parameters at which the sum fails; the other moves reach them
_EARLY_SWEEPS, _EARLY_PERIOD, _LATE_PERIOD = 512, 4, 20  # of tuning, and the sweeps between moves in and after them
_AT_ONCE = 4  # rows of a table that one pass over the weights fills


class PairFilter(Frame):
    """A kernel that computes the log-likelihood of two series, summing their log-variance paths over grids.

    It runs the forward algorithm on the product of the two grids, and writes the result to `memory[result]`.
    `prediction` holds the errors of predicting both series from the others in a factor model, and their covariance (see
    `PredictPair`). `tables[t]` receives the unnormalised filtered distribution at time t, in row-major order.
    """

    prior: Index3  # the positions in memory of c, g and w: (2, 3, n)
    log_variances: Index3  # of LEVEL and POWER; a level is infinite where the series is absent: (2, 2, n)
    prediction: Matrix  # (5, n)
    result: int
    lattices: Cube  # (2, 5, n)
    tables: Matrix  # (n, widest²)
    halfway: Vector  # a table in which only the first path has made its step: (widest²,)
    start: Vector  # a table with all its mass on one point: (lanes²,)
    weights: Vector  # of the steps from each point to one pack of points: (widest lanes,)
    work: Cube  # (2, 4, widest)
    rows: Matrix  # (5, widest)
    memory: Vector = shared("memory")

    def run(self) -> int:
        _space_lattices(self)
        table, first, second, total, log_likelihood = self.start, LANES, LANES, 1.0, 0.0
        for path in range(2):
            for j in range(LANES):
                self.work[path, POINTS, j], self.work[path, MASSES, j] = 0.0, self.start[j]
        for t in range(len(self.tables)):
            if not (_lay_window(self, 0, t, first, total) and _lay_window(self, 1, t, second, total)):
                log_likelihood = _EXCLUDED
                break
            scale = _step(self, 0, t, table, first, second, self.halfway)
            table, first = self.tables[t], int(self.lattices[0, COUNT, t])
            scale *= _step(self, 1, t, self.halfway, second, first, table)
            second = int(self.lattices[1, COUNT, t])
            total = _observe(self, t, table, first, second, scale / total)
            log_likelihood += math.log(total)
        self.memory[self.result] = log_likelihood if math.isfinite(log_likelihood) else _EXCLUDED
        return OK


@routine
def _space_lattices(f: PairFilter) -> None:
    """Set the centre and the spacing of the grid of values for each of the two log-variance paths at each time.

    The centre is the prior mean. The spacing is fine enough to resolve both the transition densities into and out of
    that time, and the likelihood of its observation.
    """
    memory, n = f.memory, len(f.tables)
    for path in range(2):
        prior, lattices, mean = f.prior[path], f.lattices[path], 0.0
        for t in range(n):
            mean = memory[prior[C, t]] + memory[prior[G, t]] * mean
            variance = min(memory[prior[W, t]], memory[prior[W, min(t + 1, n - 1)]])
            precision = 1 / variance + _OBSERVED_PRECISION * memory[f.log_variances[path, POWER, t]] ** 2
            lattices[CENTRE, t], lattices[SPACING, t] = mean, _SPACING / math.sqrt(precision)


@inline
def _point(f: PairFilter, path: int, t: int, position: float) -> float:
    """Return the value of grid point number `position` for log-variance path `path` (0 or 1) at time t.

    Points are counted from the lowest one that the filter sums over at that time.
    """
    lattices = f.lattices[path]
    return lattices[CENTRE, t] + lattices[SPACING, t] * (lattices[FIRST, t] + lattices[OFFSET, t] + position)


@routine
def _lay_window(f: PairFilter, path: int, t: int, sources: int, total: float) -> bool:
    """Choose the range of grid points that covers one log-variance path's predictive distribution at time t.

    On entry `f.work[path]` holds the `sources` grid points of time t - 1 and their filtered masses, which sum to
    `total`. On exit it holds the new points, and the transition mean from each old point. Return False if the range is
    not finite, or includes a variance too small to compute with.
    """
    work, lattices, prior = f.work[path], f.lattices[path], f.prior[path]
    c, g, w = f.memory[prior[C, t]], f.memory[prior[G, t]], f.memory[prior[W, t]]
    low, high, heaviest, unit = math.inf, -math.inf, 0, 1 / total
    for j in range(sources):
        work[MEANS, j] = mean = c + g * work[POINTS, j]
        spare = (to_bits(work[MASSES, j] * unit) >> _FRACTION_BITS) - _EXPONENT_BIAS - _LOG2_LEAST_MASS
        if spare > 0:
            reach = math.sqrt(spare * w / _HALF_LOG2_E)
            low, high = min(low, mean - reach), max(high, mean + reach)
        heaviest = j if work[MASSES, j] > work[MASSES, heaviest] else heaviest
    centre, spacing = lattices[CENTRE, t], lattices[SPACING, t]
    width = (high - low) / spacing
    if not math.isfinite(width):
        return False
    count = min(LANES * (1 + int(min(width, WIDEST) / LANES)), WIDEST)
    middle, slack = 0.5 * (low + high), 0.5 * max(width - count, 0.0) * spacing
    middle = min(max(work[MEANS, heaviest], middle - slack), middle + slack)
    lattices[FIRST, t] = np.ceil((middle - centre) / spacing - lattices[OFFSET, t] - 0.5 * count)
    lattices[COUNT, t], lowest = count, _point(f, path, t, 0.0)
    for at in range(0, count, LANES):
        store(work[POINTS], at, lowest + spacing * load(f.rows[STEPS], at))
    level, power = f.memory[f.log_variances[path, LEVEL, t]], f.memory[f.log_variances[path, POWER, t]]
    return level + min(power * lowest, power * work[POINTS, count - 1]) > _LEAST_LOG_VARIANCE


@inline
def _weights_of_steps(exponents: Pack) -> Pack:
    """Return unnormalised normal transition densities from their base-2 logs, truncated to zero beyond `_REACH` sd."""
    excess = larger(-_HALF_LOG2_E * _REACH * _REACH - exponents, repeat(0.0))
    return powers_of_two(exponents + excess * _EXCLUDED)


@routine
def _step(f: PairFilter, path: int, t: int, table: Vector, sources: int, others: int, out: Vector) -> float:
    """Apply the forward filter's prediction step for time t to one of the two log-variance paths, which lie on grids.

    `table` (sources, others) is the joint distribution of this path's previous value and the other path's value. `out`
    (others, new grid points) receives the result. Return the normalising factor omitted from the transition densities.
    """
    points, means, weights = f.work[path, POINTS], f.work[path, MEANS], f.weights
    count, w = int(f.lattices[path, COUNT, t]), f.memory[f.prior[path, W, t]]
    reach, curvature = _REACH * math.sqrt(w), -_HALF_LOG2_E / w
    for at in range(0, count, LANES):
        low, high, first, stop = points[at] - reach, points[at + LANES - 1] + reach, sources, 0
        for j in range(sources):
            if low < means[j] < high:
                gap = load(points, at) - means[j]
                store(weights, j * LANES, _weights_of_steps(gap * gap * curvature))
                first, stop = min(first, j), j + 1
        for b in range(0, others, _AT_ONCE):
            s0 = s1 = s2 = s3 = repeat(0.0)
            for j in range(first, stop):
                weight, cell = load(weights, j * LANES), np.uint64(j * others + b)
                s0, s1 = s0 + weight * table[cell], s1 + weight * table[cell + np.uint64(1)]
                s2, s3 = s2 + weight * table[cell + np.uint64(2)], s3 + weight * table[cell + np.uint64(3)]
            store(out, b * count + at, s0)
            store(out, (b + 1) * count + at, s1)
            store(out, (b + 2) * count + at, s2)
            store(out, (b + 3) * count + at, s3)
    return f.lattices[path, SPACING, t] / math.sqrt(w)


@routine
def _observe(f: PairFilter, t: int, table: Vector, first: int, second: int, scale: float) -> float:
    """Apply the forward filter's update step: multiply `table` by `scale` and the likelihood at time t. Return its sum.

    `table` (first, second) is the joint distribution of two series' log-variances on their grids. Its two marginals are
    stored in `f.work`. The likelihood is that of the first series, times that of the second given the first.
    """
    rows, prediction, noise, masses = f.rows, f.prediction, f.work[1, WEIGHTS], f.work[1, MASSES]
    error, common, slope = prediction[FIRST_ERROR, t], prediction[SHARED, t], prediction[SLOPE, t]
    level, power = f.memory[f.log_variances[0, LEVEL, t]], f.memory[f.log_variances[0, POWER, t]]
    for at in range(0, first, LANES):
        own = powers_of_two((level + power * load(f.work[0, POINTS], at)) * _LOG2_E)
        precision = 1.0 / (own + common)
        density = powers_of_two(precision * (-_HALF_LOG2_E * error * error)) * square_roots(precision)
        store(rows[SCALES], at, density * scale if level < math.inf else repeat(scale))
        left = prediction[SECOND_ERROR, t] - precision * (slope * common * error)
        store(rows[SQUARES], at, left * left * -_HALF_LOG2_E)
        store(rows[VARIANCES], at, prediction[LEFT_OVER, t] + slope * slope * common / (1.0 + common / own))
    level, power = f.memory[f.log_variances[1, LEVEL, t]], f.memory[f.log_variances[1, POWER, t]]
    for at in range(0, second, LANES):
        store(noise, at, powers_of_two((level + power * load(f.work[1, POINTS], at)) * _LOG2_E))
        store(masses, at, repeat(0.0))
    total = 0.0
    for i in range(first):
        for at in range(0, second, LANES):
            cells = load(table, i * second + at) * rows[SCALES, i]
            if level < math.inf:
                precision = 1.0 / (load(noise, at) + rows[VARIANCES, i])
                cells *= powers_of_two(precision * rows[SQUARES, i]) * square_roots(precision)
            store(table, i * second + at, cells)
            store(masses, at, load(masses, at) + cells)
    for i in range(first):
        f.work[0, MASSES, i] = inner(table[i * second : (i + 1) * second], rows[ONES])
        total += f.work[0, MASSES, i]
    return total


class RedrawPair(Frame):
    """A kernel that updates parameters by `move` with two log-variance paths summed out on grids, then draws them.

    The grids pass through the paths' current values, which makes the update exact. `evaluate` computes the inputs of
    the forward `filter` and runs it. `move` must end by running the filter at the parameters that it keeps. The update
    is costly, so it runs with probability `share`. In tuning it follows a fixed schedule instead, which includes the
    sweeps at which `move` adapts.
    """

    filter: PairFilter
    leaves: Index2  # (2, n)
    evaluate: Calls
    move: Calls
    share: float
    runs: Vector  # (1,)
    clock: Integers = shared("clock")
    rng: Stream = shared("rng")

    def run(self) -> int:
        f, sweeps = self.filter, self.clock[ITERATION] + 1
        period = _EARLY_PERIOD if sweeps <= _EARLY_SWEEPS else _LATE_PERIOD
        if sweeps % period > 0 if self.clock[TUNING] else uniform(self.rng) > self.share:
            return OK
        self.runs[0] += 1
        _space_lattices(f)
        for path in range(2):
            for t in range(len(f.tables)):
                f.lattices[path, OFFSET, t] = _in_spacings(self, path, t) % 1.0
        execute(self.evaluate)
        if f.memory[f.result] == _EXCLUDED or not (_is_within(self, 0) and _is_within(self, 1)):
            return OK
        status = execute(self.move)
        if status == OK:
            _draw_backwards(self)
        return status


@inline
def _in_spacings(r: RedrawPair, path: int, t: int) -> float:
    lattices = r.filter.lattices[path]
    return (r.filter.memory[r.leaves[path, t]] - lattices[CENTRE, t]) / lattices[SPACING, t]


@routine
def _is_within(r: RedrawPair, path: int) -> bool:
    """Return whether the current log-variance path `path` (0 or 1) was included in the truncated grid filter's sum."""
    memory, prior, lattices, last = r.filter.memory, r.filter.prior[path], r.filter.lattices[path], 0.0
    for t in range(r.leaves.shape[1]):
        position = np.floor(_in_spacings(r, path, t)) - lattices[FIRST, t]
        shock = memory[r.leaves[path, t]] - memory[prior[C, t]] - memory[prior[G, t]] * last
        last = memory[r.leaves[path, t]]
        if not (0 <= position < lattices[COUNT, t] and shock * shock < _REACH * _REACH * memory[prior[W, t]]):
            return False
    return True


@routine
def _draw_backwards(r: RedrawPair) -> None:
    """Draw both log-variance paths on their grids by backward sampling, from the stored filtered distributions."""
    f, n = r.filter, len(r.filter.tables)
    for t in range(n - 1, -1, -1):
        first, second = _weigh_steps(r, 0, t), _weigh_steps(r, 1, t)
        masses, total = f.work[0, MASSES][:first], 0.0
        for i in range(first):
            masses[i] = f.work[0, WEIGHTS, i] * inner(f.tables[t][i * second : (i + 1) * second], f.work[1, WEIGHTS])
            total += masses[i]
        i = pick(masses, 0, 1, total * uniform(r.rng))
        masses, total = f.work[1, MASSES][:second], 0.0
        for j in range(second):
            masses[j] = f.tables[t, i * second + j] * f.work[1, WEIGHTS, j]
            total += masses[j]
        f.memory[r.leaves[0, t]] = _point(f, 0, t, i)
        f.memory[r.leaves[1, t]] = _point(f, 1, t, pick(masses, 0, 1, total * uniform(r.rng)))


@routine
def _weigh_steps(r: RedrawPair, path: int, t: int) -> int:
    """Compute backward sampling weights for one log-variance path's grid points at time t, and return their number.

    A point's weight is the unnormalised transition density from it to the value already drawn for time t + 1.
    """
    f, prior = r.filter, r.filter.prior[path]
    count, aim, g, curvature = int(f.lattices[path, COUNT, t]), 0.0, 0.0, 0.0
    if t + 1 < len(f.tables):
        aim, g = f.memory[r.leaves[path, t + 1]] - f.memory[prior[C, t + 1]], f.memory[prior[G, t + 1]]
        curvature = -_HALF_LOG2_E / f.memory[prior[W, t + 1]]
    for at in range(0, count, LANES):
        gap = aim - g * (_point(f, path, t, 0.0) + f.lattices[path, SPACING, t] * load(f.rows[STEPS], at))
        store(f.work[path, WEIGHTS], at, _weights_of_steps(gap * gap * curvature))
    return count


def pair_filter(prior: Index3, log_variances: Index3, prediction: Matrix, result: int) -> PairFilter:
    """Return a `PairFilter`, the forward filter for two log-variance paths on grids, with its working arrays."""
    n, rows = prediction.shape[1], np.zeros((STEPS + 1, WIDEST))
    rows[ONES], rows[STEPS] = 1.0, np.arange(WIDEST)
    return PairFilter(
        prior=prior,
        log_variances=log_variances,
        prediction=prediction,
        result=result,
        lattices=np.zeros((2, COUNT + 1, n)),
        tables=np.zeros((n, WIDEST * WIDEST)),
        halfway=np.zeros(WIDEST * WIDEST),
        start=np.eye(1, LANES * LANES)[0],
        weights=np.zeros(WIDEST * LANES),
        work=np.zeros((2, WEIGHTS + 1, WIDEST)),
        rows=rows,
    )
