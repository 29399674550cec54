"""The exact density of a stochastic volatility model's parameters, with its path fixed in whitened coordinates.

The model has one state, at most one coefficient, and at most one return e for each time. With δ the change in the
coefficient from its current value, and f = 1 + λ²,

    x[t] = c + c_slope δ + g x[t-1] + sd ζ[t],      ζ[t] ~ N(0, 1)
    l[t] = a + a_slope δ + z x[t]
    √f e[t] exp(-l[t] / 2) - λ ζ[t+1]  ~  N(0, 1), or Student-t with 1 / tail degrees of freedom.

Expanding each return's log-density around a reference value of l makes the model linear and Gaussian. A backward
information filter then gives the distribution of each ζ[t] given x[t-1] and δ, and the whitened coordinate u[t] is ζ[t]
standardised by it. When the parameters change with u fixed, the path follows them almost as if it were integrated out
(Osmundsen, Kleppe and Liesenfeld 2021). The density is the exact one times the Jacobian, so a poor expansion costs only
speed.

The passes run over n + 1 *events*. Event j is the return of time j - 1 and then the transition to time j, so the first
has no return, and the last a dummy transition. A *run* is a sequence of events with the same coefficients. Eight
parameter points are evaluated at once, one in each SIMD lane.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.filters.volatility_reference import (
    CENTRE,
    RESTLESSNESS,
    UNIT,
    Reference,
    follow_residuals,
    learn_log_variances,
)
from pymc_latent.kernels.runtime.frame import (
    ITERATION,
    OK,
    TUNING,
    Calls,
    Cube,
    Frame,
    Index,
    Index2,
    Integers,
    Matrix,
    Stream,
    Vector,
    execute,
    inline,
    shared,
)
from pymc_latent.kernels.runtime.lane_functions import first_lane, logarithms, powers_of_two, square_roots
from pymc_latent.kernels.runtime.lanes import LANES, Pack, any_below, larger, load, repeat, store
from pymc_latent.kernels.runtime.random import normal
from pymc_latent.kernels.runtime.special import square

# The coefficients of an event: those of its transition, and then those of its return. STRENGTH is λ.
C, C_SLOPE, G, SD, A, A_SLOPE, Z, STRENGTH = range(8)
# The entries of `WhitenedVolatility.common`. The rest of the log-density is REST + GRADIENT δ - PRECISION δ² / 2.
TAIL, REST, GRADIENT, PRECISION = range(4)
# The rows of `WhitenedVolatility.series`, by event: the current e[j - 1], x[j - 1], l[j - 1], ζ[j] and u[j].
RESIDUAL, STATE, LOG_VARIANCE, SHOCK, WHITE = range(5)
# The rows of an event in `WhitenedVolatility.steps`: ζ[j] ~ N(MEAN + ON_CHANGE δ + ON_STATE x[j - 1], VARIANCE).
MEAN, ON_CHANGE, ON_STATE, VARIANCE = range(4)
_DRAWN = MEAN  # where the forward pass leaves x[j]
_STEP = 4 * LANES
# The rows of `WhitenedVolatility.results`, and the entries of `WhitenedVolatility.state`.
LOG_DENSITY, CHANGE, SCRATCH = range(3)
IS_WHITENED, WHITE_CHANGE, LANE = range(3)

_TINY, _HUGE = 1e-100, 1e100  # a running product moves to a sum of logarithms when it leaves this range
_ROUNDED_OFF = 1e-12  # a shock's sd, as a share of the state, below which the path no longer determines the shock
_MOST_BATCHES = 2  # in a sweep
_RESTLESS, _RESTLESS_PERIOD = 0.03, 2  # beyond this mean squared change in the residuals' log size, moves are this rare
_EARLY_SWEEPS = 128  # each of which has a move, to fit its proposal


class WhitenedVolatility(Frame):
    """A kernel that computes a stochastic volatility model's log-density at eight parameter values, one per SIMD lane.

    The latent path is held fixed in whitened coordinates, that is, standardised by a Gaussian approximation of its
    posterior. Each column of `table` holds the model's coefficients at one parameter value. The first call after
    `StartWhitened` also whitens the current path, so in that call column 0 must hold the chain's current parameters.
    """

    leaves: Index  # x: (n,)
    coefficient: Index  # (0,) or (1,)
    residuals: Index  # e, which is zero where there is no return: (n,)
    nodes: Index  # of the rows of `table`
    table: Matrix  # (nodes, lanes)
    runs: Index  # the first event of each run, and then the number of events
    coefficients: Index2  # rows of `table`: (runs, 8)
    common: Index  # rows of `table`: (4,)
    has_tails: bool
    has_leverage: bool
    reference: Reference
    series: Matrix  # (5, n + 2 or more, as in `reference`)
    steps: Cube  # (n + 1 or more, 4, lanes)
    results: Matrix  # (3, lanes)
    state: Vector
    result: int
    memory: Vector = shared("memory")

    def run(self) -> int:
        gradient, precision = _common(self, GRADIENT), _common(self, PRECISION)
        shift, information, log_jacobian = _filter_backwards(self)
        variance = 1.0 / (precision + information)
        mean, sd = (gradient + shift) * variance, square_roots(variance)
        if not self.state[IS_WHITENED]:
            self.state[WHITE_CHANGE] = -first_lane(mean) / first_lane(sd)
        change = mean + sd * self.state[WHITE_CHANGE]
        total = _common(self, REST) + (gradient - 0.5 * precision * change) * change + _place_forwards(self, change)
        store(self.results[LOG_DENSITY], 0, total + log_jacobian + logarithms(sd, self.results[SCRATCH]))
        store(self.results[CHANGE], 0, change)
        self.state[IS_WHITENED] = True
        return OK


@inline
def _common(v: WhitenedVolatility, entry: int) -> Pack:
    return load(v.table, v.common[entry] * LANES)


@inline
def _of_run(v: WhitenedVolatility, run: int, column: int) -> Pack:
    return load(v.table, v.coefficients[run, column] * LANES)


@inline
def _marginal_shape(tail: Pack, share: Pack) -> tuple[Pack, Pack]:
    """Approximate the sum of a Student-t and a normal variable by a single Student-t, and return its constants (w, k).

    The summands have 1 / `tail` degrees of freedom and the variance `share`. Their sum over √(1 + share) is the
    standardised return η, and the approximation has the score -w η / (1 + k η²). It is exact if `tail` or `share` is
    zero. The numbers in the formula are a least squares fit to the moments of the volatility shock given η.
    """
    lighter = tail / (1.0 + share * larger(repeat(1.0), 3.0 / (1.0 + 4.0 * tail)))
    precision = 1.0 / (1.0 + 2.5 * tail * share / ((2.0 + share) * (1.0 + share)))
    return (1.0 + lighter) * precision, lighter * precision


@inline
def _filter_backwards(v: WhitenedVolatility) -> tuple[Pack, Pack, Pack]:
    """Run a backward information filter on the Gaussian approximation of a stochastic volatility model.

    It stores in `v.steps` the posterior of each state innovation, given the previous state and the change δ in the
    model's regression coefficient. It returns (shift, information, log Jacobian), where the approximate
    likelihood of δ is exp(shift δ - information δ² / 2). The Jacobian is that of the map from standardised to actual
    innovations. It includes the factor √(1 + λ²) of each observation's density, where λ measures leverage.
    """
    residuals, scratch = v.series[RESIDUAL], v.results[SCRATCH]
    references, units = v.reference.times[CENTRE], v.reference.times[UNIT]
    # The later returns' likelihood of x[j] is exp((pull + pull_slope δ) x - precision x² / 2).
    precision = pull = pull_slope = shift = information = log_product = repeat(0.0)
    product = repeat(1.0)
    for run in range(len(v.coefficients) - 1, -1, -1):
        c, c_slope, g, sd = _of_run(v, run, C), _of_run(v, run, C_SLOPE), _of_run(v, run, G), _of_run(v, run, SD)
        a, a_slope, z = _of_run(v, run, A), _of_run(v, run, A_SLOPE), _of_run(v, run, Z)
        strength = _of_run(v, run, STRENGTH)
        inflation = 1.0 + strength * strength
        correlation = strength / square_roots(inflation)
        weight, tail = _marginal_shape(_common(v, TAIL), strength * strength)
        for back in range(v.runs[run + 1] - v.runs[run]):
            j = np.uint64(v.runs[run + 1] - 1 - back)

            # The score and the curvature of the return's log-density in l.
            standard, gap = residuals[j] * units[j], a - references[j]  # l less its reference is gap + z x + a_slope δ
            damping, weighted = repeat(1.0), repeat(standard)
            if v.has_tails:
                damping = 1.0 / (1.0 + tail * square(standard))
                weighted = weight * standard * damping
            half_square = 0.5 * standard * weighted
            curvature = half_square * damping
            score = half_square - 0.5 - curvature * gap

            # The shock's moments given its return (Tweedie's formula), with the mean as a line in δ and x.
            mean = on_change = on_state = repeat(0.0)
            unexplained = repeat(1.0)
            intercept, slope, lag = c, c_slope, g
            if v.has_leverage:
                expected, bend = correlation * weighted, 0.5 - damping
                unexplained += (2.0 * weight * correlation * correlation) * damping * bend
                on_gap = expected * bend
                mean, on_change, on_state = expected + on_gap * gap, on_gap * a_slope, on_gap * z
                intercept, slope, lag = c + sd * mean, c_slope + sd * on_change, g + sd * on_state

            # Integrate out x[j].
            gain = sd * unexplained
            kept = 1.0 / (1.0 + sd * gain * precision)
            ahead, ahead_slope = kept * (pull - precision * intercept), kept * (pull_slope - precision * slope)
            lagged, at = kept * (precision * lag), j * _STEP
            store(v.steps, at + MEAN * LANES, mean + gain * ahead)
            store(v.steps, at + ON_CHANGE * LANES, on_change + gain * ahead_slope)
            store(v.steps, at + ON_STATE * LANES, on_state - gain * lagged)
            store(v.steps, at + VARIANCE * LANES, kept * unexplained)
            shift += slope * ahead + pull_slope * (intercept + sd * gain * ahead) + a_slope * score
            information += (
                curvature * (a_slope * a_slope) - slope * ahead_slope - pull_slope * (slope + sd * gain * ahead_slope)
            )
            precision = lag * lagged + curvature * (z * z)
            pull, pull_slope = lag * ahead + z * score, lag * ahead_slope - curvature * (z * a_slope)
            product *= kept * unexplained * inflation
            if any_below(product, repeat(_TINY)) or any_below(repeat(_HUGE), product):
                log_product, product = log_product + logarithms(product, scratch), repeat(1.0)
    # Round-off can leave the information slightly negative, so its absolute value is returned.
    return shift, square_roots(information * information), 0.5 * (log_product + logarithms(product, scratch))


@inline
def _place_forwards(v: WhitenedVolatility, change: Pack) -> Pack:
    """Rebuild the latent path from its whitened innovations, and return the log-density of its shocks and the data.

    Each SIMD lane has its own parameters. `change` is the change in the model's regression coefficient.
    """
    residuals, white, scratch = v.series[RESIDUAL], v.series[WHITE], v.results[SCRATCH]
    states, shocks, is_whitened, tail = v.series[STATE], v.series[SHOCK], v.state[IS_WHITENED] != 0, _common(v, TAIL)
    x = deviance = log_product = repeat(0.0)
    product = repeat(1.0)
    for run in range(len(v.coefficients)):
        c, g, sd = _of_run(v, run, C) + _of_run(v, run, C_SLOPE) * change, _of_run(v, run, G), _of_run(v, run, SD)
        a, z = _of_run(v, run, A) + _of_run(v, run, A_SLOPE) * change, _of_run(v, run, Z)
        strength = _of_run(v, run, STRENGTH)
        inflation = square_roots(1.0 + strength * strength)
        for j in range(v.runs[run], v.runs[run + 1]):
            at = j * _STEP
            mean = load(v.steps, at + MEAN * LANES) + load(v.steps, at + ON_CHANGE * LANES) * change
            on_state, spread = load(v.steps, at + ON_STATE * LANES), square_roots(load(v.steps, at + VARIANCE * LANES))
            if not is_whitened:
                white[j] = (shocks[j] - first_lane(mean) - first_lane(on_state) * states[j]) / first_lane(spread)
            shock, log_variance = mean + spread * white[j] + on_state * x, a + z * x
            x = c + g * x + sd * shock
            store(v.steps, at + _DRAWN * LANES, x)
            error = inflation * residuals[j] * powers_of_two(log_variance * (-0.5 / math.log(2))) - strength * shock
            if v.has_tails:
                deviance += shock * shock + log_variance
                product *= 1.0 + tail * error * error
                if any_below(repeat(_HUGE), product):
                    log_product, product = log_product + logarithms(product, scratch), repeat(1.0)
            else:
                deviance += shock * shock + log_variance + error * error
    if v.has_tails:
        deviance += (1.0 + 1.0 / tail) * (log_product + logarithms(product, scratch))
    return -0.5 * deviance


class StartWhitened(Frame):
    """A kernel that prepares a Metropolis update of stochastic volatility parameters with the whitened path held fixed.

    It loads the current path, its innovations and the residuals, and sets the log-variances around which the likelihood
    is expanded. `memory[batches]` receives a limit on how many SIMD batches of proposals the update may evaluate. If
    the residuals vary much between sweeps, as in a VAR, they limit mixing anyway, so the limit is zero in some sweeps.
    After the first sweeps, it is also zero in all but one of every `period`.
    """

    volatility: WhitenedVolatility
    batches: int
    period: int  # a power of two, since the proposal's adaptation windows end at such sweeps
    rng: Stream = shared("rng")
    clock: Integers = shared("clock")

    def run(self) -> int:
        v, tuning, sweeps = self.volatility, self.clock[TUNING] != 0, self.clock[ITERATION] + 1
        restless = v.reference.state[RESTLESSNESS] > _RESTLESS and sweeps > _EARLY_SWEEPS
        v.state[IS_WHITENED], v.memory[self.batches] = False, 1 if restless else _MOST_BATCHES
        if (restless and sweeps % _RESTLESS_PERIOD) or (sweeps > _EARLY_SWEEPS and sweeps % self.period):
            v.memory[self.batches] = 0
            return OK
        gather(v.memory, v.leaves, v.series[STATE, 1:])
        gather(v.memory, v.residuals, v.series[RESIDUAL, 1:])
        for run in range(len(v.coefficients)):
            _recover_shocks(v, run, self.rng)
        follow_residuals(v.reference, v.series[RESIDUAL])
        if tuning:
            learn_log_variances(v.reference, v.series[LOG_VARIANCE], _fill_log_variances(v))
        return OK


@inline
def _current(v: WhitenedVolatility, run: int, column: int) -> float:
    return v.memory[v.nodes[v.coefficients[run, column]]]


@inline
def _recover_shocks(v: WhitenedVolatility, run: int, rng: Stream) -> None:
    """Compute the current path's standard normal innovations over time segment `run`, whose coefficients are constant.

    If the innovations' sd is so small that they were lost to round-off, they are drawn from their prior instead.
    """
    c, g, sd = _current(v, run, C), _current(v, run, G), _current(v, run, SD)
    states, shocks = v.series[STATE, v.runs[run] :], v.series[SHOCK, v.runs[run] : v.runs[run + 1]]
    if sd > _ROUNDED_OFF * (abs(c) + abs(states[1])):
        for j in range(shocks.size):
            shocks[j] = (states[j + 1] - c - g * states[j]) * (1 / sd)
    else:
        for j in range(shocks.size):
            shocks[j] = normal(rng)


@inline
def _fill_log_variances(v: WhitenedVolatility) -> float:
    """Compute the log-variances from the current state path, and return the mean variance of their innovations."""
    total = 0.0
    for run in range(len(v.coefficients)):
        a, z = _current(v, run, A), _current(v, run, Z)
        for j in range(v.runs[run], v.runs[run + 1]):
            v.series[LOG_VARIANCE, j] = a + z * v.series[STATE, j]
        if _current(v, run, G):
            total += square(z * _current(v, run, SD)) * (v.runs[run + 1] - v.runs[run])
    return total / v.leaves.size


@inline
def _fill_lane(v: WhitenedVolatility, lane: int) -> None:
    for k in range(v.nodes.size):
        v.table[k, lane] = v.memory[v.nodes[k]]


@inline
def _choose_lane(v: WhitenedVolatility, lane: int) -> int:
    v.state[LANE], v.memory[v.result] = lane, v.results[LOG_DENSITY, lane]
    return OK


class WhitenedLane(Frame):
    """A kernel that copies one proposal's model coefficients into a SIMD lane, or reads back that lane's log-density.

    It copies if `entering`. In between the two uses, `volatility` evaluates the proposals of all the lanes at once.
    """

    volatility: WhitenedVolatility
    lane: int  # the leaf that holds the number of the lane
    entering: bool

    def run(self) -> int:
        v = self.volatility
        if not self.entering:
            return _choose_lane(v, int(v.memory[self.lane]))
        _fill_lane(v, int(v.memory[self.lane]))
        return OK


class WhitenedAlone(Frame):
    """A kernel that computes a stochastic volatility model's log-density at one parameter value, the current one.

    If the last SIMD evaluation of several values included this one, its result is reused.
    """

    volatility: WhitenedVolatility
    together: Calls  # `volatility` alone

    def run(self) -> int:
        v = self.volatility
        for lane in range(LANES if v.state[IS_WHITENED] else 0):
            k = 0
            while k < v.nodes.size and v.table[k, lane] == v.memory[v.nodes[k]]:
                k += 1
            if k == v.nodes.size:
                return _choose_lane(v, lane)
        for lane in range(LANES):
            _fill_lane(v, lane)
        execute(self.together)
        return _choose_lane(v, 0)


class FinishWhitened(Frame):
    """A kernel that ends an update of stochastic volatility parameters, by storing the latent path that they imply.

    The path, and the regression coefficient if there is one, come from the SIMD lane whose log-density was read last.
    """

    volatility: WhitenedVolatility

    def run(self) -> int:
        v, lane = self.volatility, np.uint64(self.volatility.state[LANE])
        if not v.state[IS_WHITENED]:  # there was no move
            return OK
        for j in range(v.leaves.size):
            v.memory[v.leaves[j]] = v.steps[j, _DRAWN, lane]
        for leaf in v.coefficient:
            v.memory[leaf] += v.results[CHANGE, lane]
        return OK
