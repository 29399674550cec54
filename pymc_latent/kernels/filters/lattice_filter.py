"""A quadrature filter for a scalar linear-Gaussian state whose observations may have any distribution.

    x[t] = intercept[t] + slope[t] x[t-1] + √variance[t] w[t]

A *factor* is one observation's log-density, which may depend on x[t], x[t-1] or both. At each time the state's
distribution is held on a *lattice*: an evenly spaced grid that covers the region of non-negligible probability. The
trapezoid rule converges geometrically for smooth densities. Each grid is shifted at random, so the likelihood estimate
is unbiased, like a particle filter's.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.interpreter import apply_along
from pymc_latent.kernels.expression.operations import DOT
from pymc_latent.kernels.expression.tape import dot, sum_of
from pymc_latent.kernels.filters.system import System
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    SINGULAR,
    Frame,
    Index,
    Index2,
    Integers,
    Matrix,
    Stream,
    Table,
    Vector,
    inline,
    reduction,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import uniform
from pymc_latent.kernels.runtime.special import exp, log

# What a step of a program does, where it is not one of the tape's operations.
CURRENT, PREVIOUS, FIXED = -1, -2, -3
TOO_MANY_POINTS = SINGULAR
CHUNK = 256  # points that pass through a program together, so that its registers stay in cache
_MARGIN = 2  # points that rounding and the random shift may add at each end of a range
_LEAST_LOG = -600.0  # of a factor beside its peak, since subnormals are slow

# The columns of `Programs.results`, and of the filter's `schedule`.
LOG_DENSITY, RESIDUAL, RESIDUAL_VARIANCE = range(3)
FIRST_FACTOR, END_FACTOR, PAIRED = range(3)
# The entries of its `settings`, and the rows of its `points` and `bands`.
SPACING, DEPTH = range(2)
STATE, LAST_STATE, PAIR_WEIGHT, PAIR_POSITION, LIKELIHOOD = range(5)
LOW, HIGH, FIRST_WEIGHT, FIRST_RATIO = range(4)


class Programs(Frame):
    """The instructions by which a grid-based filter evaluates each observation's log-density at many state values.

    Each observation has a program: a list of scalar operations, in the order of evaluation, that leads from the state
    to its log-density. `nodes` holds all the programs end to end, and `first` says where each begins. The k-th
    operation of a program writes its values at the grid points to row k of the working array `registers`.
    """

    first: Integers  # (factors + 1,)
    nodes: Index
    kinds: Integers
    results: Index2  # (factors, 3): the log-density, and the observation's residual and variance
    a: Index
    b: Index
    left: Index
    right: Index
    register_of: Integers  # by node; set by each program before it is read
    registers: Matrix  # (longest program, CHUNK)
    memory: Vector = shared("memory")


class LatticeFilter(Frame):
    """A kernel that filters a scalar Gaussian path with observations of any distribution, by quadrature.

    It leaves each observation's predictive log-density in `terms`, and its standardised forecast error in `errors`.
    Unless `states` is empty, it receives a draw of each state, given the factors up to its `drawn_after`.
    """

    system: System  # of one state, with L = 1. The factors take the place of its observation rows
    schedule: Table  # (n, 3): the range of the factors of each time, and whether any reads x[t-1]
    programs: Programs
    settings: Vector  # the spacing, in standard deviations of a step; the log-weight that is negligible
    weights: Matrix  # (2, capacity): of the last lattice and the next
    points: Matrix  # (5, capacity): x[t], x[t-1], the weight and lattice position of a pair, a log-density
    bands: Matrix  # (4, capacity): where the weight of each point of the last lattice goes
    terms: Vector  # (factors,)
    errors: Vector  # (factors,)
    drawn_after: Integers  # a factor of time t or t + 1, or -1 for none of those: (n,) or (0,)
    states: Vector  # (n,) or (0,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        capacity, depth = self.points.shape[1], self.settings[DEPTH]
        # Point j of a lattice is at origin + j gap. Before t = 0 there is one point, with all the weight.
        old, last_origin, last_gap, last_peak = self.weights[1, :1], 0.0, 0.0, 1.0
        old[0] = 1.0
        for t in range(len(self.schedule)):
            intercept, slope, sd = _transition(self.system, t)
            gap, paired = _gap(self, t, sd), self.schedule[t, PAIRED]

            # Old point j leads to N(centre + j stride, sd²). The new lattice covers all within `reach` of those.
            centre, stride = intercept + slope * last_origin, slope * last_gap
            span, reach = stride * (old.size - 1), math.sqrt(2 * depth) * sd
            if not (gap > 0 and math.isfinite(centre + span + reach)):
                return NOT_FINITE
            origin = (np.floor((centre + min(span, 0.0) - reach) / gap) - uniform(self.rng)) * gap
            extent = (abs(span) + 2 * reach) / gap + 2 * _MARGIN
            if max(extent, paired * old.size * (2 * reach / gap + _MARGIN)) > capacity:
                return TOO_MANY_POINTS
            new = self.weights[t & 1, : int(extent)]
            new[:] = 0.0

            # Predict. If a factor reads x[t-1], pairs of an old and a new point are kept apart until it has.
            step = gap / sd
            _bands(self.bands, old, last_peak, depth, (centre - origin) / gap, stride / gap, step)
            decay, pairs = math.exp(-step * step), 0
            if paired:
                pairs = _predict_pairs(self, old.size, last_origin, last_gap, new.size, origin, gap, decay)
            else:
                _predict_points(self, old.size, new, origin, gap, decay)

            # Update, sum x[t-1] out of any pairs, and drop the ends that carry no weight.
            weights = self.points[PAIR_WEIGHT, :pairs] if paired else new
            _draw(self, t, -1, weights)
            for factor in range(self.schedule[t, FIRST_FACTOR], self.schedule[t, END_FACTOR]):
                if not _observe(self, factor, weights):
                    return NOT_FINITE
                _draw(self, t, factor, weights)
            for k in range(pairs):
                new[int(self.points[PAIR_POSITION, k])] += self.points[PAIR_WEIGHT, k]
            low, high, last_peak = _support(new, depth)
            if not last_peak > 0:
                return NOT_FINITE
            old, last_origin, last_gap = new[low:high], origin + low * gap, gap
        return OK


@inline
def _transition(s: System, t: int) -> tuple[float, float, float]:
    """Return the intercept, autoregressive coefficient and noise sd of a scalar state equation at time t."""
    memory, k = s.memory, s.segment[t]
    return memory[s.intercept[k, 0, 0]], memory[s.transition.nodes[k, 0]], math.sqrt(memory[s.noise[k, 0]])


@inline
def _gap(f: LatticeFilter, t: int, sd: float) -> float:
    """Return the spacing of the quadrature grid for the state x[t], fine enough for the transitions into and out of it.

    `sd` is the standard deviation of x[t] given x[t-1].
    """
    if t + 1 < len(f.schedule):
        _, slope, next_sd = _transition(f.system, t + 1)
        sd = min(sd, next_sd / abs(slope))
    return sd * f.settings[SPACING]


@inline
def _predict_points(f: LatticeFilter, old_size: int, new: Vector, origin: float, gap: float, decay: float) -> None:
    """Make a quadrature filter's prediction step: fill `new` with the probabilities of the grid points for x[t].

    The `old_size` grid points for x[t-1] are summed out. New point k lies at origin + k gap, and these locations are
    stored in `f.points`.
    """
    for j in range(old_size):
        low, high = _band_range(f.bands, j, new.size)
        if low < high:
            _add_band(f.bands, j, decay, new[low:high])
    for k in range(new.size):
        f.points[STATE, k] = origin + k * gap


@inline
def _predict_pairs(
    f: LatticeFilter,
    old_size: int,
    last_origin: float,
    last_gap: float,
    size: int,
    origin: float,
    gap: float,
    decay: float,
) -> int:
    """Tabulate the joint predictive distribution of (x[t-1], x[t]) on pairs of quadrature grid points.

    This is needed where an observation depends on x[t-1]. Pairs of negligible probability are left out. The others go
    to `f.points` with their probabilities, and their number is returned.
    """
    points, count = f.points, 0
    for j in range(old_size):
        low, high = _band_range(f.bands, j, size)
        if low < high:
            weights = points[PAIR_WEIGHT, count : count + high - low]
            for k in range(high - low):
                points[STATE, count + k] = origin + (low + k) * gap
                points[LAST_STATE, count + k] = last_origin + j * last_gap
                weights[k], points[PAIR_POSITION, count + k] = 0.0, low + k
            _add_band(f.bands, j, decay, weights)
            count += high - low
    return count


@inline
def _band_range(bands: Matrix, j: int, size: int) -> tuple[int, int]:
    """Return the range of grid points for x[t] that grid point j for x[t-1] reaches with non-negligible probability.

    The range is clipped to the `size` points of the new grid.
    """
    return max(int(bands[LOW, j]), 0), min(int(bands[HIGH, j]), size)


@inline
def _add_band(bands: Matrix, j: int, decay: float, out: Vector) -> None:
    """Add one grid point's contribution to the predictive distribution of x[t] in a quadrature filter.

    Grid point j for x[t-1] spreads its probability over consecutive grid points for x[t], which are the entries of
    `out`. Column j of `bands` holds the first of these probabilities, and the ratio of the second to the first. The
    transition density is normal, so each later ratio is `decay` times the one before, and no exponential need be
    computed.
    """
    value, ratio = bands[FIRST_WEIGHT, j], bands[FIRST_RATIO, j]
    for k in range(out.size):
        out[k] += value
        value, ratio = value * ratio, ratio * decay


@routine
def _bands(bands: Matrix, weights: Vector, peak: float, depth: float, first: float, stride: float, step: float) -> None:
    """Prepare a quadrature filter's prediction step: find how each old grid point's weight spreads over the new grid.

    The transition density from old point j is normal, and is centred at position first + j stride of the new grid. New
    points are `step` standard deviations apart. For each j, `bands` receives the range of new points that get a
    non-negligible weight, the weight at the first of them, and the ratio of the next weight to that one. Under a normal
    density these ratios form a geometric series, which gives the remaining weights.
    """
    low, high, value, ratio = bands[LOW], bands[HIGH], bands[FIRST_WEIGHT], bands[FIRST_RATIO]
    for j in range(weights.size):
        width = math.sqrt(2 * max(depth + log(weights[j] / peak), 0.0)) / step
        middle = first + stride * j
        low[j], high[j] = np.floor(middle - width) + 1, np.floor(middle + width) + 1
    for j in range(weights.size):
        z = (low[j] - first - stride * j) * step
        value[j] = weights[j] * exp(-0.5 * z * z) * (step / math.sqrt(2 * math.pi))
        ratio[j] = exp(-step * (z + 0.5 * step))


@routine
def _support(weights: Vector, depth: float) -> tuple[int, int, float]:
    """Return the start and stop of the range of grid points with non-negligible weight, and the largest weight.

    A weight is negligible if its log is more than `depth` below that of the largest.
    """
    peak = 0.0
    for k in range(weights.size):
        peak = max(peak, weights[k])
    low, high, least = 0, weights.size, peak * math.exp(-depth)
    while weights[low] < least:
        low += 1
    while weights[high - 1] < least:
        high -= 1
    return low, high, peak


@inline
def _draw(f: LatticeFilter, t: int, factor: int, weights: Vector) -> None:
    """Draw x[t] and x[t-1] from the grid, if they are due after this factor. The random shift makes them continuous."""
    if not f.states.size:
        return
    current, previous = f.drawn_after[t] == factor, t > 0 and factor >= 0 and f.drawn_after[t - 1] == factor
    if current or previous:
        left, k = uniform(f.rng) * sum_of(weights) - weights[0], 0
        while left > 0 and k < weights.size - 1:
            left, k = left - weights[k + 1], k + 1
        if current:
            f.states[t] = f.points[STATE, k]
        if previous:
            f.states[t - 1] = f.points[LAST_STATE, k]


@reduction
def _moments(weights: Vector, residual: Vector, variance: Vector) -> tuple[float, float, float]:
    """Return the sums over grid points that give the predictive mean and variance of an observation's residual.

    They are Σ w, Σ w r and Σ w (r² + v), for the grid's `weights` w, and the `residual` r and its `variance` v given
    the state at each point.
    """
    mass = first = second = 0.0
    for k in range(weights.size):
        mass += weights[k]
        first += weights[k] * residual[k]
        second += weights[k] * (residual[k] * residual[k] + variance[k])
    return mass, first, second


@routine
def _observe(f: LatticeFilter, factor: int, weights: Vector) -> bool:
    """Make a quadrature filter's update step: multiply the grid's `weights` by one observation's likelihood.

    The weights are then normalised. The predictive log-density and the standardised forecast error of that observation,
    number `factor`, are stored in the filter. Return whether the log-density is finite.
    """
    p, logs = f.programs, f.points[LIKELIHOOD, : weights.size]
    mass = first = second = 0.0
    peak = -math.inf
    for start in range(0, weights.size, CHUNK):
        stop = min(start + CHUNK, weights.size)
        _evaluate(p, factor, f.points[STATE, start:stop], f.points[LAST_STATE, start:stop])
        density = _register(p, p.results[factor, LOG_DENSITY])
        for k in range(stop - start):
            value = density[k] if weights[start + k] > 0 and density[k] == density[k] else -math.inf
            logs[start + k], peak = value, max(peak, value)
        residual = _register(p, p.results[factor, RESIDUAL])
        variance = _register(p, p.results[factor, RESIDUAL_VARIANCE])
        more_mass, more_first, more_second = _moments(weights[start:stop], residual, variance)
        mass, first, second = mass + more_mass, first + more_first, second + more_second
    for k in range(logs.size):
        logs[k] = exp(max(logs[k] - peak, _LEAST_LOG)) if logs[k] > -math.inf else 0.0
    total = dot(weights, logs)
    scale = 1 / total
    for k in range(logs.size):
        weights[k] *= logs[k] * scale
    f.terms[factor] = peak + math.log(total)
    f.errors[factor] = first / math.sqrt(second * mass - first * first)
    return math.isfinite(f.terms[factor])


@inline
def _register(p: Programs, node: int) -> Vector:
    return p.registers[p.register_of[node]]


@routine
def _evaluate(p: Programs, factor: int, current: Vector, previous: Vector) -> None:
    """Evaluate one observation's log-density, residual and variance at the grid points of a quadrature filter.

    `p` lists the arithmetic operations that compute these for each observation, and `factor` is the observation's
    index. `current` and `previous` hold the values of the states x[t] and x[t-1] at the points. The results are left in
    the working array `p.registers`.
    """
    count = current.size
    for step in range(p.first[factor], p.first[factor + 1]):
        node, kind = p.nodes[step], p.kinds[step]
        p.register_of[node] = step - p.first[factor]
        out = _register(p, node)
        if kind in (CURRENT, PREVIOUS):
            source = current if kind == CURRENT else previous
            for k in range(count):
                out[k] = source[k]
        elif kind in (FIXED, DOT):
            value = p.memory[node] if kind == FIXED else 0.0
            for k in range(count):
                out[k] = value
            for e in range(p.a[node], p.b[node] if kind == DOT else p.a[node]):
                x, y = _register(p, p.left[e]), _register(p, p.right[e])
                for k in range(count):
                    out[k] += x[k] * y[k]
        else:
            apply_along(kind, _register(p, p.a[node]), _register(p, p.b[node]), out[:count])


@inline
def log_densities(p: Programs, factor: int, points: Vector) -> Vector:
    """Return an array that begins with the log-density of one observation at up to `CHUNK` values of its only state."""
    _evaluate(p, factor, points, points)
    return _register(p, p.results[factor, LOG_DENSITY])


def lattice_filter(
    system: System, schedule: Table, programs: Programs, settings: Vector, capacity: int
) -> LatticeFilter:
    """Create a quadrature filter for a scalar Gaussian latent path with observations of any distribution.

    `system` holds the state equation, `schedule` says which observations belong to each time, and `programs` evaluates
    their log-densities. `settings` holds the grid's spacing and the log-weight that counts as negligible. Working
    memory is allocated for `capacity` grid points, or for that many pairs of points for x[t-1] and x[t].
    """
    factors = len(programs.results)
    return LatticeFilter(
        system=system,
        schedule=schedule,
        programs=programs,
        settings=settings,
        weights=np.zeros((2, capacity)),
        points=np.zeros((5, capacity)),
        bands=np.zeros((4, capacity)),
        terms=np.zeros(factors),
        errors=np.zeros(factors),
        drawn_after=np.zeros(0, np.int64),
        states=np.zeros(0),
    )
