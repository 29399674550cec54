"""The filter of a scalar Gaussian path with any observations, by quadrature on a moving lattice.

    x[t] = intercept[t] + slope[t] x[t-1] + √variance[t] w[t]

Each *factor* is a log-density that reads x[t], x[t-1] or both. At each time the law of the state is held on
evenly spaced points, as many as carry weight. The trapezoid rule converges geometrically for smooth
densities, and each lattice is shifted at random, so the likelihood is unbiased like a particle filter's.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.interpreter import apply_along
from pymc_latent.kernels.expression.operations import DOT
from pymc_latent.kernels.expression.tape import dot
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


class Programs(Frame):
    """For each factor, the nodes that compute it from the states, in order. Step k fills register k."""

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
    """Leaves each factor's predictive log-density in `terms`, and its standardised error in `errors`."""

    equation: Index2  # (n, 3): the nodes of the intercept, slope and variance
    schedule: Table  # (n, 3): the range of the factors of each time, and whether any reads x[t-1]
    programs: Programs
    settings: Vector  # the spacing, in standard deviations of a step; the log-weight that is negligible
    weights: Matrix  # (2, capacity): of the last lattice and the next
    points: Matrix  # (5, capacity): x[t], x[t-1], the weight and lattice position of a pair, a log-density
    bands: Matrix  # (4, capacity)
    terms: Vector
    errors: Vector
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, n, capacity, depth = self.memory, len(self.equation), self.points.shape[1], self.settings[1]
        old, last_origin, last_gap, last_peak = self.weights[1, :1], 0.0, 0.0, 1.0
        old[0] = 1.0
        for t in range(n):
            intercept, slope = memory[self.equation[t, 0]], memory[self.equation[t, 1]]
            sd = gap = math.sqrt(memory[self.equation[t, 2]])
            if t + 1 < n:
                gap = min(sd, math.sqrt(memory[self.equation[t + 1, 2]]) / abs(memory[self.equation[t + 1, 1]]))
            gap *= self.settings[0]
            centre, stride = intercept + slope * last_origin, slope * last_gap
            span, reach = stride * (old.size - 1), math.sqrt(2 * depth) * sd
            if not (gap > 0 and math.isfinite(centre + span + reach)):
                return NOT_FINITE
            origin = (np.floor((centre + min(span, 0.0) - reach) / gap) - uniform(self.rng)) * gap
            extent, paired = (abs(span) + 2 * reach) / gap + 4, self.schedule[t, 2]
            if max(extent, paired * old.size * (2 * reach / gap + 2)) > capacity:
                return TOO_MANY_POINTS
            new, count = self.weights[t & 1, : int(extent)], 0
            new[:] = 0.0
            step = gap / sd
            _bands(self.bands, old, last_peak, depth, (centre - origin) / gap, stride / gap, step)
            decay = math.exp(-step * step)
            for j in range(old.size):
                low, high = max(int(self.bands[0, j]), 0), min(int(self.bands[1, j]), new.size)
                if high <= low:
                    continue
                value, ratio = self.bands[2, j], self.bands[3, j]
                out = self.points[2, count : count + high - low] if paired else new[low:high]
                if paired:
                    for k in range(high - low):
                        self.points[0, count + k] = origin + (low + k) * gap
                        self.points[1, count + k] = last_origin + j * last_gap
                        out[k], self.points[3, count + k] = 0.0, low + k
                    count += high - low
                for k in range(out.size):
                    out[k] += value
                    value, ratio = value * ratio, ratio * decay
            for k in range(0 if paired else new.size):
                self.points[0, k] = origin + k * gap
            for factor in range(self.schedule[t, 0], self.schedule[t, 1]):
                if not _observe(self, factor, self.points[2, :count] if paired else new):
                    return NOT_FINITE
            for k in range(count):
                new[int(self.points[3, k])] += self.points[2, k]
            low, high, last_peak = _support(new, depth)
            if not last_peak > 0:
                return NOT_FINITE
            old, last_origin, last_gap = new[low:high], origin + low * gap, gap
        return OK


@routine
def _bands(bands: Matrix, weights: Vector, peak: float, depth: float, first: float, stride: float, step: float) -> None:
    """Where each weight goes, around the position first + j stride of a lattice that is `step` sd apart.

    A band is a range of positions, the weight at the first, and the ratio of the next to it. Under a normal
    law these ratios form a geometric series.
    """
    low, high, value, ratio = bands[0], bands[1], bands[2], bands[3]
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
    """The range of the weights that are not negligible, and the largest."""
    peak = 0.0
    for k in range(weights.size):
        peak = max(peak, weights[k])
    low, high, least = 0, weights.size, peak * math.exp(-depth)
    while weights[low] < least:
        low += 1
    while weights[high - 1] < least:
        high -= 1
    return low, high, peak


@reduction
def _moments(weights: Vector, residual: Vector, variance: Vector) -> tuple[float, float, float]:
    mass = first = second = 0.0
    for k in range(weights.size):
        mass += weights[k]
        first += weights[k] * residual[k]
        second += weights[k] * (residual[k] * residual[k] + variance[k])
    return mass, first, second


@routine
def _observe(f: LatticeFilter, factor: int, weights: Vector) -> bool:
    """Reweigh the points by a factor. Says whether any weight is left."""
    p, logs = f.programs, f.points[4, : weights.size]
    mass = first = second = 0.0
    peak = -math.inf
    for start in range(0, weights.size, CHUNK):
        stop = min(start + CHUNK, weights.size)
        _evaluate(p, factor, f.points[0, start:stop], f.points[1, start:stop])
        density = _register(p, p.results[factor, 0])
        for k in range(stop - start):
            value = density[k] if weights[start + k] > 0 and density[k] == density[k] else -math.inf
            logs[start + k], peak = value, max(peak, value)
        sums = _moments(weights[start:stop], _register(p, p.results[factor, 1]), _register(p, p.results[factor, 2]))
        mass, first, second = mass + sums[0], first + sums[1], second + sums[2]
    for k in range(logs.size):
        logs[k] = exp(max(logs[k] - peak, -600.0)) if logs[k] > -math.inf else 0.0  # subnormals are slow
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
