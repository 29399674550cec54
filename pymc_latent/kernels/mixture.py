"""The normal mixture that turns a log-variance into a Gaussian observation, and its exact correction.

For e ~ N(0, exp(l)), z = log e² - l has the density p(z) of log χ²(1). Given z, an indicator s is drawn from
some q(s | z), and a Gaussian g_s(z) stands in for p(z) q(s | z) while the path moves. Accepting the move
with the ratio of the weights p q / g makes it exact, whatever q and g are.

In the body, q is the posterior of the mixture, so the weight is p / mixture. The mixture's right tail is
far too heavy, which would freeze a chain at a crash. There, s is instead a point drawn near z, and g is
the second-order expansion of p around it.

With leverage, the next state's standardised shock is N(strength * ε, 1), where ε = e exp(-l / 2), and g also
replaces ε by a line in l.
"""

import math

import numpy as np

from pymc_latent.kernels.frame import (
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    Frame,
    Index2,
    Integers,
    Matrix,
    Stream,
    Vector,
    inline,
    reduction,
    routine,
    shared,
)
from pymc_latent.kernels.random import fill_uniform, normal, uniform
from pymc_latent.kernels.special import exp, exp_moderate, log

# Weights, means and variances: Kim, Shephard and Chib (1998), and Omori, Chib, Shephard and Nakajima (2007).
MIXTURES = {
    7: (
        (0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750),
        (-11.40039, -5.24321, -9.83726, 1.50746, -0.65098, 0.52478, -2.35859),
        (5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261),
    ),
    10: (
        (0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115),
        (1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65000),
        (0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342),
    ),
}

_TAIL_START, _TAIL_END = 3.0, 4.2  # between these z, the expansion takes over from the mixture
_TAIL_SPREAD = 0.4  # the sd of its centre around z
_FLOOR = 1e-6  # in g only, e² is at least this share of its recent mean: p has the heavier left tail
_UNCORRECTED = 20  # tuning sweeps whose moves are all accepted, to leave a poor start quickly

# Rows of `Mixture.components`, and of `Mixture.points`.
LOG_WEIGHT, MEAN, VARIANCE, SLOPE = range(4)
RESIDUAL, LOG_VARIANCE, SHOCK, STRENGTH, LOG_SQUARE, CENTRE, WORK = range(7)


class Mixture(Frame):
    """Write the log weight of the current state to the node `weight`.

    `inputs` are the nodes of the first two rows of `points`, or four with leverage. The mixture's
    cumulative densities (components, n) are kept with them, for the next draw of the indicators.
    """

    inputs: Index2
    components: Matrix
    points: Matrix
    cumulative: Matrix
    body_weight: Vector
    weight: int
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")

    def run(self) -> int:
        _refresh(self)
        self.memory[self.weight] = _log_weight(self)
        return OK


class DrawIndicators(Frame):
    """Draw the indicators, write g to `outputs`, and write the log weight to the node `weight`.

    The rows of `outputs` are the mean and variance of g in l; with leverage, also the line's intercept
    and slope.
    """

    mixture: Mixture
    outputs: Index2
    weight: int
    rng: Stream = shared("rng")

    def run(self) -> int:
        m, memory, out = self.mixture, self.mixture.memory, self.outputs
        _refresh(m)
        points, last = m.points, len(m.cumulative) - 1
        level, choice = points[WORK], np.zeros(points.shape[1], np.int64)
        fill_uniform(self.rng, level)
        for i in range(level.size):
            level[i] *= m.cumulative[last, i]
        for j in range(last):
            below = m.cumulative[j]
            for i in range(level.size):
                choice[i] += below[i] < level[i]
        corrected = not _settling(m)
        for i in range(level.size):
            j, log_square = np.uint64(choice[i]), points[LOG_SQUARE, i]
            mean, variance, slope = m.components[MEAN, j], m.components[VARIANCE, j], m.components[SLOPE, j]
            centre, z = mean, log_square - points[LOG_VARIANCE, i]
            points[CENTRE, i] = math.nan
            if z > _TAIL_START and corrected and uniform(self.rng) < _tail_share(z):
                centre = points[CENTRE, i] = z + _TAIL_SPREAD * normal(self.rng)
                curvature, slope = 0.5 * math.exp(centre), 0.5 * math.exp(centre / 2)
                variance = 1 / (curvature + 1 / (_TAIL_SPREAD * _TAIL_SPREAD))
                mean = centre + variance * (0.5 - curvature)
            memory[out[0, i]], memory[out[1, i]] = log_square - mean, variance
            if len(out) > 2:
                slope = math.copysign(slope, points[RESIDUAL, i])
                memory[out[2, i]], memory[out[3, i]] = slope * (2 + log_square - centre), -slope
        memory[self.weight] = _log_weight(m)
        return OK if math.isfinite(memory[self.weight]) else NOT_FINITE


@inline
def _settling(m: Mixture) -> bool:
    return m.clock[TUNING] != 0 and m.clock[ITERATION] < _UNCORRECTED


@inline
def _tail_share(z: float) -> float:
    return min(max((z - _TAIL_START) / (_TAIL_END - _TAIL_START), 0.0), 1.0)


@reduction
def _sum(x: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i]
    return total


@routine
def _read(m: Mixture, row: int) -> bool:
    """Fetch one row of inputs, and say whether it changed."""
    nodes, values, changed = m.inputs[row], m.points[row], False
    for i in range(nodes.size):
        changed |= values[i] != m.memory[nodes[i]]
        values[i] = m.memory[nodes[i]]
    return changed


@routine
def _refresh(m: Mixture) -> None:
    """Recompute the densities and the weight of the body, if any input has changed."""
    changed = _read(m, np.int64(RESIDUAL))
    if changed:
        _take_logs(m.points[RESIDUAL], m.points[LOG_SQUARE])
    for row in range(1, len(m.inputs)):
        changed |= _read(m, row)
    if not changed:
        return
    e, log_variance, log_square = m.points[RESIDUAL], m.points[LOG_VARIANCE], m.points[LOG_SQUARE]
    shock, strength, work = m.points[SHOCK], m.points[STRENGTH], m.points[WORK]
    for j in range(len(m.cumulative)):
        top, mean, slope = m.components[LOG_WEIGHT, j], m.components[MEAN, j], m.components[SLOPE, j]
        half_precision, density = 0.5 / m.components[VARIANCE, j], m.cumulative[j]
        if len(m.inputs) == 2:
            for i in range(e.size):
                gap = log_square[i] - log_variance[i] - mean
                density[i] = exp_moderate(max(top - half_precision * gap * gap, -700.0))
        else:
            for i in range(e.size):
                gap = log_square[i] - log_variance[i] - mean
                miss = shock[i] - strength[i] * math.copysign(slope, e[i]) * (2 + gap)
                density[i] = exp_moderate(max(top - half_precision * gap * gap - 0.5 * miss * miss, -700.0))
        if j > 0:
            below = m.cumulative[j - 1]
            for i in range(e.size):
                density[i] += below[i]
    for i in range(e.size):
        standard = e[i] * exp(-0.5 * log_variance[i])
        miss = shock[i] - strength[i] * standard
        work[i] = -0.5 * (log_variance[i] + standard * standard + miss * miss) - log(density[i])
    m.body_weight[0] = _sum(work)


@routine
def _take_logs(residual: Vector, out: Vector) -> None:
    for i in range(out.size):
        out[i] = residual[i] * residual[i]
    recent = _sum(out) / out.size
    for i in range(out.size):
        recent = 0.9 * recent + 0.1 * out[i]
        out[i] = max(out[i], _FLOOR * recent + 1e-300)
    for i in range(out.size):
        out[i] = log(out[i])


@routine
def _log_weight(m: Mixture) -> float:
    if _settling(m):
        return 0.0 if math.isfinite(m.body_weight[0]) else math.nan
    total, points = m.body_weight[0], m.points
    for i in range(points.shape[1]):
        z, centre = points[LOG_SQUARE, i] - points[LOG_VARIANCE, i], points[CENTRE, i]
        if centre == centre:
            gap, curvature = z - centre, 0.5 * math.exp(centre)
            line = math.copysign(math.exp(centre / 2), points[RESIDUAL, i]) * (1 + gap / 2)
            miss = points[SHOCK, i] - points[STRENGTH, i] * line
            expansion = (0.5 - curvature) * gap - 0.5 * (curvature * gap * gap + miss * miss)
            total += math.log(_tail_share(z) * m.cumulative[len(m.cumulative) - 1, i]) - expansion
        elif z > _TAIL_START:
            total += math.log(1 - _tail_share(z))
    return total


def mixture(inputs: Index2, size: int, weight: int) -> Mixture:
    """A `Mixture` frame with `size` components that has read nothing yet."""
    weights, means, variances = np.array(MIXTURES[size])
    slopes = np.exp(means / 2 + variances / 8) / 2  # ε ≈ slope (2 + z - mean), the best line in a component
    points = np.zeros((7, inputs.shape[1]))
    points[[RESIDUAL, CENTRE]] = np.nan
    return Mixture(
        inputs=inputs,
        components=np.array([np.log(weights / np.sqrt(variances)), means, variances, slopes]),
        points=points,
        cumulative=np.zeros((size, inputs.shape[1])),
        body_weight=np.zeros(1),
        weight=weight,
    )
