"""The normal mixture that makes stochastic volatility linear and Gaussian, and its exact correction.

For a residual e ~ N(0, exp(l)), z = log e² - l has the density p(z) of log χ²(1). Given z, an indicator s is drawn from
some q(s | z). A new path of l is then proposed with a Gaussian g_s(z) in place of p(z) q(s | z). Accepting it with the
ratio of the importance weights p q / g makes the step exact, whatever q and g are.

Away from the tails of p, q is the posterior of the mixture's components, so the weight is p divided by the mixture's
density. The mixture's right tail is far too heavy and its left too light, which would freeze a chain. In the tails, s
is instead a point drawn near z, and g comes from the second-order expansion of log p around that point.

With leverage, the next log-variance's standardised shock is N(strength * ε, 1), where ε = e exp(-l / 2). Then g also
replaces ε by a linear function of l.
"""

import math
from typing import Any

import numpy as np

from pymc_latent.kernels.draws.log_chi_square import MIXTURES, RIGHT_TAILS
from pymc_latent.kernels.expression.tape import dot, sum_of
from pymc_latent.kernels.runtime.frame import (
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    Calls,
    Frame,
    Index2,
    Integers,
    Matrix,
    Singles,
    Stream,
    Vector,
    execute,
    inline,
    reduction,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_uniform, normal, uniform
from pymc_latent.kernels.runtime.special import exp, exp2_single, log, square

_LEFT_TAIL = (-19.0, -24.0)  # the z between which the expansion takes over
_START, _END = range(2)
_RIGHT_SD, _LEFT_SD = 0.4, 2.0  # of an expansion's centre around z
_BETWEEN_TAILS = -3  # any z well inside the body
_FLOOR = 1e-6  # in g only, e² is at least this share of its local mean: p has the heavier left tail
_NEIGHBOURS = 2  # on each side, in that mean
_UNCORRECTED = 20  # tuning sweeps whose moves are all accepted, to leave a poor start quickly

# The rows of `Mixture.components`, of `Mixture.points` and of `Mixture.singles`.
LOG_WEIGHT, MEAN, VARIANCE, SLOPE = range(4)
RESIDUAL, LOG_VARIANCE, SHOCK, STRENGTH, LOG_SQUARE, WORK = range(6)
Z, SIGNED_STRENGTH, SINGLE_SHOCK, LEVEL, CHOICE = range(5)
# The entries of `Mixture.body`, the columns of `Mixture.expansions`, and where that holds its number of rows in use.
BODY_WEIGHT, IN_TAILS = range(2)
POINT, CENTRE = range(2)
EXPANDED = (0, 0)
# The rows of `DrawIndicators.outputs`.
G_MEAN, G_VARIANCE, LINE_INTERCEPT, LINE_SLOPE = range(4)

_F = np.float32
_BITS = 1 / math.log(2)


class Mixture(Frame):
    """Compute the log importance weight of the exact volatility likelihood against its normal-mixture approximation.

    The weight enters the Metropolis-Hastings correction of a proposed log-variance path, and is written to
    `memory[weight]`. `inputs` locates the residuals and the log-variances in `memory`, and with leverage also the
    log-variance's shocks and the leverage's strength.

    The mixture's densities are kept for the next draw of the component indicators. They are in single precision, which
    doubles the SIMD width and changes each observation's log-likelihood by less than 1e-6.
    """

    inputs: Index2
    components: Matrix  # (4, components)
    right_tail: Vector  # its start and end: (2,)
    points: Matrix  # (6, n)
    singles: Singles  # (5, n)
    cumulative: Singles  # (1 + components, n), from a row of zeros
    body: Vector  # the log weight if no point were in the tail, and the number of z that are
    expansions: Matrix  # the number of points that have one; then each one's position and centre: (1 + n, 2)
    weight: int
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")

    def run(self) -> int:
        if _read_inputs(self):
            _fill_singles(self)
            _accumulate_densities(self)
            _weigh_body(self)
        self.memory[self.weight] = _log_weight(self)
        return OK


class DrawIndicators(Frame):
    """Draw the indicators of the normal mixture that approximates log χ²(1) in a stochastic volatility model.

    Given the indicators, each log squared residual acts as a Gaussian observation of the log-variance. The rows of
    `outputs` say where to store the values and the variances of those observations. With leverage, two more rows locate
    the intercept and the slope of the standardised return's linear approximation in the log-variance.

    The current state's log importance weight, which compares the exact density with the approximation, is stored at
    position `weight` for the Metropolis-Hastings correction.
    """

    mixture: Mixture
    weigh: Calls  # the mixture alone
    outputs: Index2
    weight: int
    rng: Stream = shared("rng")

    def run(self) -> int:
        m, memory = self.mixture, self.mixture.memory
        execute(self.weigh)
        _choose_components(self)
        _expand_in_tails(self)
        memory[self.weight] = _log_weight(m)
        return OK if math.isfinite(memory[self.weight]) else NOT_FINITE


@inline
def _choose_components(draw: DrawIndicators) -> None:
    """Draw each observation's indicator in the normal mixture that approximates log χ²(1) in a volatility model.

    Given its indicator, an observation is linear and Gaussian in the log-variance, and that form of it is stored for
    the draw of the path. The indicator is drawn by inversion, counting the cumulative component weights that lie below
    a uniform draw.
    """
    m = draw.mixture
    uniforms, level, choice = m.points[WORK], m.singles[LEVEL], m.singles[CHOICE]
    total = m.cumulative[len(m.cumulative) - 1]
    fill_uniform(draw.rng, uniforms)
    for i in range(level.size):
        level[i], choice[i] = _F(uniforms[i]) * total[i], 0
    for j in range(1, len(m.cumulative) - 1):
        below = m.cumulative[j]
        for i in range(level.size):
            choice[i] += _F(1) if below[i] < level[i] else _F(0)
    for i in range(level.size):
        k = np.uint32(np.int32(choice[i]))
        mean = m.components[MEAN, k]
        _write(draw, i, mean, m.components[VARIANCE, k], mean, m.components[SLOPE, k])


@inline
def _expand_in_tails(draw: DrawIndicators) -> None:
    """Improve the normal-mixture approximation of a stochastic volatility likelihood for outlying observations.

    The mixture approximates the log χ²(1) density of z, the log squared residual minus the log-variance. A random
    subset of the observations whose z lies in a tail get a Gaussian of their own, in place of a mixture component. That
    Gaussian comes from a second-order expansion of the exact log-density, around a centre drawn near z.
    """
    m, count = draw.mixture, 0
    if m.body[IN_TAILS] and not _settling(m):
        for i in range(m.points.shape[1]):
            z = m.points[LOG_SQUARE, i] - m.points[LOG_VARIANCE, i]
            if _in_tail(z, m.right_tail[_START]) and uniform(draw.rng) < _tail_share(m, z, z):
                sd = _RIGHT_SD if z > _BETWEEN_TAILS else _LEFT_SD
                count, centre = count + 1, z + sd * normal(draw.rng)
                m.expansions[count, POINT], m.expansions[count, CENTRE] = i, centre
                curvature = 0.5 * math.exp(centre)  # of log p(z) = (z - exp z) / 2
                variance = 1 / (curvature + 1 / square(sd))
                mean = centre + variance * (0.5 - curvature)
                _write(draw, i, mean, variance, centre, 0.5 * math.exp(centre / 2))
    m.expansions[EXPANDED] = count


@inline
def _write(draw: DrawIndicators, i: int, mean: float, variance: float, centre: float, slope: float) -> None:
    """Store the Gaussian pseudo-observation that replaces return i in a stochastic volatility model's likelihood.

    For the return's residual e and log-variance h, the log χ²(1) variable z = log e² - h is approximated as N(`mean`,
    `variance`). So log e² - `mean` is an observation of h with that variance. With leverage, the standardised return ε
    = e exp(-h / 2) must be linear in h too, so the line |ε| ≈ slope (2 + z - centre) is also stored, with the sign of
    e.
    """
    memory, points, out = draw.mixture.memory, draw.mixture.points, draw.outputs
    memory[out[G_MEAN, i]], memory[out[G_VARIANCE, i]] = points[LOG_SQUARE, i] - mean, variance
    if _has_leverage(draw.mixture):
        slope = math.copysign(slope, points[RESIDUAL, i])
        memory[out[LINE_INTERCEPT, i]] = slope * (2 + points[LOG_SQUARE, i] - centre)
        memory[out[LINE_SLOPE, i]] = -slope


@inline
def _has_leverage(m: Mixture) -> bool:
    return len(m.inputs) > SHOCK


@inline
def _settling(m: Mixture) -> bool:
    return m.clock[TUNING] != 0 and m.clock[ITERATION] < _UNCORRECTED


@inline
def _in_tail(z: float, right: float) -> bool:
    return (z > right) | (z < _LEFT_TAIL[_START])


@inline
def _tail_share(m: Mixture, z: float, side: float) -> float:
    """Return the probability that a local Gaussian replaces the normal-mixture approximation to log χ²(1) at z.

    In stochastic volatility, z is an observation's log squared residual minus its log-variance. The mixture is
    inaccurate in the tails, so the probability rises linearly from 0 to 1 as z moves out into a tail. `side` says
    whether the left or the right tail is meant, and may be any point in that tail.
    """
    start, end = (m.right_tail[_START], m.right_tail[_END]) if side > _BETWEEN_TAILS else _LEFT_TAIL
    return min(max((z - start) / (end - start), 0.0), 1.0)


@inline
def _read_inputs(m: Mixture) -> bool:
    """Refresh the inputs of a stochastic volatility model's mixture approximation, and return whether any changed.

    The inputs are the current residuals and log-variances, and with leverage also the log-variance's shocks and the
    leverage's strength. They are copied from the chain's array of values into `m.points`. If none has changed, the
    densities of the mixture's normal components need not be computed again.
    """
    changed = False
    for row in range(len(m.inputs)):
        nodes, values = m.inputs[row], m.points[row]
        for i in range(nodes.size):
            changed |= values[i] != m.memory[nodes[i]]
            values[i] = m.memory[nodes[i]]
        if changed and row == RESIDUAL:
            _take_logs(values, m.points[LOG_SQUARE])
    return changed


@inline
def _fill_singles(m: Mixture) -> None:
    """Store in single precision the points at which a stochastic volatility sampler evaluates its normal mixture.

    The mixture approximates the log χ²(1) distribution of z = log e² - h, where e is an observation's residual and h
    its log-variance. This function stores z for each observation. With leverage it also stores the log-variance's
    shock, and the strength of the leverage times the sign of e.

    It also counts the observations whose z is in a tail, where the mixture is inaccurate.
    """
    e, log_variance, log_square = m.points[RESIDUAL], m.points[LOG_VARIANCE], m.points[LOG_SQUARE]
    z, in_tails, right = m.singles[Z], 0, m.right_tail[_START]
    for i in range(e.size):
        exact = log_square[i] - log_variance[i]
        z[i] = exact
        in_tails += _in_tail(exact, right)
    m.body[IN_TAILS] = in_tails
    if _has_leverage(m):
        shock, strength = m.points[SHOCK], m.points[STRENGTH]
        single_shock, signed = m.singles[SINGLE_SHOCK], m.singles[SIGNED_STRENGTH]
        for i in range(e.size):
            signed[i], single_shock[i] = strength[i] * math.copysign(1.0, e[i]), shock[i]


@inline
def _accumulate_densities(m: Mixture) -> None:
    """Compute each observation's unnormalised cumulative probabilities of the normal mixture's components.

    The mixture approximates log χ²(1) in a stochastic volatility model, and the probabilities serve to draw each
    observation's component. Row j + 1 of `m.cumulative` receives the sum of weight times density over components 0 to
    j.
    """
    z, signed, single_shock = m.singles[Z], m.singles[SIGNED_STRENGTH], m.singles[SINGLE_SHOCK]
    for j in range(m.components.shape[1]):
        top, curve = _F(_BITS * m.components[LOG_WEIGHT, j]), _F(0.5 * _BITS / m.components[VARIANCE, j])
        mean, slope = _F(m.components[MEAN, j]), _F(m.components[SLOPE, j])
        below, out = m.cumulative[j], m.cumulative[j + 1]
        if not _has_leverage(m):
            for i in range(z.size):
                gap = z[i] - mean
                out[i] = below[i] + exp2_single(top - curve * gap * gap)
        else:
            for i in range(z.size):
                gap = z[i] - mean
                miss = single_shock[i] - signed[i] * slope * (_F(2) + gap)
                out[i] = below[i] + exp2_single(top - curve * gap * gap - _F(0.5 * _BITS) * miss * miss)


@inline
def _weigh_body(m: Mixture) -> None:
    """Compute the log importance weight that corrects the normal-mixture approximation to stochastic volatility.

    It is the sum over observations of log(exact density / mixture density), up to a constant, and is stored in
    `m.body`. It treats every observation as lying in the body of the log χ²(1) distribution. Those in the tails, which
    use another approximation, are corrected for afterwards.
    """
    e, log_variance = m.points[RESIDUAL], m.points[LOG_VARIANCE]
    shock, strength, work = m.points[SHOCK], m.points[STRENGTH], m.points[WORK]
    for i in range(e.size):
        standard = e[i] * exp(-0.5 * log_variance[i])
        work[i] = log_variance[i] + square(standard) + square(shock[i] - strength[i] * standard)
    m.body[BODY_WEIGHT] = -0.5 * sum_of(work) - _sum_of_logs(m.cumulative[len(m.cumulative) - 1])


@reduction
def _sum_of_logs(x: Any) -> float:
    """Return the sum of the logarithms of numbers between 2^-120 and 2^7, taking one logarithm for eight numbers."""
    total, part = 0.0, x.size // 8
    for i in range(part):
        product = 1.0
        for k in range(8):
            product *= x[np.uint64(i + k * part)]
        total += math.log(product)
    for i in range(8 * part, x.size):
        total += math.log(np.float64(x[i]))
    return total


@inline
def _take_logs(residual: Vector, out: Vector) -> None:
    """Set `out` to the log of each squared residual, with a floor on the square so that a zero has a finite log.

    The floor is a small fraction of the mean square of the neighbouring residuals, or of all if the neighbours are 0.
    """
    n, overall = out.size, dot(residual, residual) / out.size
    for i in range(n):
        out[i] = overall
    middle = out[_NEIGHBOURS:]
    for i in range(n - 2 * _NEIGHBOURS):
        nearest = 0.0
        for k in range(2 * _NEIGHBOURS + 1):
            nearest += square(residual[np.uint64(i + k)]) * (1 / (2 * _NEIGHBOURS + 1))
        middle[i] = nearest if nearest > 0 else overall
    for i in range(_NEIGHBOURS if n > 2 * _NEIGHBOURS else 0):
        out[i], out[n - 1 - i] = out[_NEIGHBOURS], out[n - 1 - _NEIGHBOURS]
    for i in range(n):
        out[i] = log(max(square(residual[i]), _FLOOR * out[i] + 1e-300))


@routine
def _log_weight(m: Mixture) -> float:
    """Return the log importance weight of the exact stochastic volatility likelihood against its approximation.

    The weight enters the Metropolis-Hastings test of a proposed log-variance path. For most observations, the
    approximation is a normal mixture for the log χ²(1) error. The mixture fits badly in the tails, where a second-order
    expansion of the exact log-density may replace it, so the weight is adjusted for the observations concerned. In the
    first sweeps of tuning a finite log weight is returned as zero, which turns the correction off.
    """
    total = m.body[BODY_WEIGHT]
    if _settling(m):
        return 0.0 if math.isfinite(total) else math.nan
    if not (m.body[IN_TAILS] or m.expansions[EXPANDED]):
        return total
    density, k = m.cumulative[len(m.cumulative) - 1], 1  # k is the next expansion
    for i in range(density.size):
        z = m.points[LOG_SQUARE, i] - m.points[LOG_VARIANCE, i]
        if k <= m.expansions[EXPANDED] and m.expansions[k, POINT] == i:
            centre, k = m.expansions[k, CENTRE], k + 1
            total += math.log(_tail_share(m, z, centre) * density[i]) - _log_expansion(m, i, z, centre)
        elif _in_tail(z, m.right_tail[_START]):
            total += math.log(1 - _tail_share(m, z, z))
    return total


@inline
def _log_expansion(m: Mixture, i: int, z: float, centre: float) -> float:
    """Return a local Gaussian approximation to the log χ²(1) log-density at z, up to a constant.

    It is the second-order Taylor expansion around `centre`, and replaces the normal mixture in the tails when sampling
    stochastic volatility. Here z is observation i's log squared residual minus its log-variance. With leverage, the
    result includes the log-density of the next volatility shock given z, with its mean linearised around `centre`.
    """
    gap, curvature = z - centre, 0.5 * math.exp(centre)
    line = math.copysign(math.exp(centre / 2), m.points[RESIDUAL, i]) * (1 + gap / 2)
    miss = m.points[SHOCK, i] - m.points[STRENGTH, i] * line
    return (0.5 - curvature) * gap - 0.5 * (curvature * gap * gap + miss * miss)


def mixture(inputs: Index2, size: int, weight: int) -> Mixture:
    """Create the kernel that compares a stochastic volatility likelihood with its normal-mixture approximation.

    The mixture has `size` components. `inputs` locates the residuals, the log-variances and any leverage inputs in the
    chain's array of values. The kernel writes the log importance weight, the exact log-likelihood minus the approximate
    one, to position `weight` of that array. Its working arrays are allocated here.
    """
    (weights, means, variances), n = np.array(MIXTURES[size]), inputs.shape[1]
    slopes = np.exp(means / 2 + variances / 8) / 2  # of the best line for |ε| within a component
    points = np.zeros((6, n))
    points[RESIDUAL] = np.nan
    return Mixture(
        inputs=inputs,
        components=np.array([np.log(weights / np.sqrt(variances)), means, variances, slopes]),
        right_tail=np.array(RIGHT_TAILS[size]),
        points=points,
        singles=np.zeros((5, n), np.float32),
        cumulative=np.zeros((1 + size, n), np.float32),
        body=np.zeros(2),
        expansions=np.zeros((1 + n, 2)),
        weight=weight,
    )
