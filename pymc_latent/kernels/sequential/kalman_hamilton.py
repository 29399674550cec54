"""The Kalman filter and Hamilton's filter as one kernel, which follows a list of steps.

Without regimes the mixture has one component. With k regimes it has one for each history of the latest regimes, which
its number holds in base k with the latest last. Components that differ only in an older regime are merged. That is
exact only if no continuous unknown is held at the time. Other models go to `mixture_kalman`.
"""

import math

from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Frame,
    Index3,
    Matrix,
    Table,
    Vector,
    inline,
    routine,
)
from pymc_latent.kernels.runtime.random import uniform
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.kernels.sequential.gaussian_sum import (
    COMPONENTS,
    MEAN,
    SOURCE,
    TARGET,
    GaussianSum,
    ScalarEquations,
    clear,
    define,
    define_flat,
    history_of,
    is_diffuse,
    merge,
    observe,
)

# A step is a row (kind, subject, detail):
#   CLEAR                                      begin an independent part of the model
#   FLAT     slot                              add an unknown with a flat prior
#   START    equation, operand                 add an initial state, whose variance may be huge
#   DEFINE   equation, operand                 add any other unknown
#   SWITCH   transition matrix, components     add the next regime, and keep at most that many components
#   OBSERVE  equation                          condition on a normal observation
#   WEIGH    equation                          condition on an observation that depends on no continuous unknown
#   DRAW     first and end row of `drawn`      draw the states of one time
#   COUNT    equation, program                 condition on a count or a choice; see `expectation_propagation`
CLEAR, FLAT, START, DEFINE, SWITCH, OBSERVE, WEIGH, DRAW, COUNT = range(9)
KIND, SUBJECT, DETAIL = range(3)
# The columns of `drawn`. PLACE is a state's slot. For a regime it is -k^lag, the value of its digit with a minus.
OUTPUT, PLACE = range(2)
# The rows of `scores`, and the columns of `predictions`.
LOG_SCORE, STANDARDISED = range(2)
LOG_DENSITY, RESIDUAL, SPREAD = range(3)
TOO_DIFFUSE = IMPROPER
LEAST_REDUCTION = 1e-12  # of a variance by one observation, if it is computed as a difference


class KalmanHamilton(Frame):
    """A kernel that filters Gaussian unknowns and regimes.

    It leaves each observation's predictive log-density and standardised error in `scores`, and the draws in `states`.
    """

    steps: Table  # (steps, 3)
    equations: ScalarEquations
    mixture: GaussianSum
    transitions: Index3  # (matrices, k, k)
    drawn: Table  # (states, 2)
    predictions: Matrix  # of one observation by each component: (components, 3)
    scores: Matrix  # (2, equations)
    states: Vector

    def run(self) -> int:
        return take_steps(self, 0, len(self.steps))


@routine
def take_steps(f: KalmanHamilton, start: int, stop: int) -> int:
    """Take the steps from `start` up to `stop`, none of which is a COUNT. Return a status code."""
    g, s = f.mixture, f.equations
    for step in range(start, stop):
        kind, subject, detail = f.steps[step, KIND], f.steps[step, SUBJECT], f.steps[step, DETAIL]
        status = OK
        if kind in (DEFINE, START):
            define(g, s, subject, detail, kind == START and len(g.columns) > 0)
        elif kind == OBSERVE:
            status = _observe(f, subject)
        elif kind == WEIGH:
            status = _weigh(f, subject)
        elif kind == SWITCH:
            _switch(f, subject, detail)
        elif kind == DRAW:
            _draw(f, subject, detail)
        elif kind == FLAT:
            define_flat(g, subject)
        else:
            clear(g)
        if status != OK:
            return status
    return OK


@inline
def _observe(f: KalmanHamilton, row: int) -> int:
    g, s = f.mixture, f.equations
    for c in range(g.counts[COMPONENTS]):
        h, variance = history_of(s, c), observe(g, s, row, c)
        if variance == math.inf and len(g.columns):
            f.scores[LOG_SCORE, row] = f.scores[STANDARDISED, row] = math.nan
            return OK
        if len(f.predictions) > 1 and 0 < s.memory[s.variances[h, row]] < LEAST_REDUCTION * variance:
            return TOO_DIFFUSE
        residual = g.signals[c, MEAN]
        log_density = -(residual * residual / variance + math.log(variance) + LOG_2PI) / 2
        f.predictions[c, LOG_DENSITY] = log_density + s.memory[s.log_densities[h, row]]
        f.predictions[c, RESIDUAL], f.predictions[c, SPREAD] = residual, variance
    return score(f, row)


@inline
def _weigh(f: KalmanHamilton, row: int) -> int:
    s = f.equations
    for c in range(f.mixture.counts[COMPONENTS]):
        h = history_of(s, c)
        f.predictions[c, LOG_DENSITY] = s.memory[s.log_densities[h, row]]
        f.predictions[c, RESIDUAL], f.predictions[c, SPREAD] = (
            s.memory[s.offsets[h, row]],
            s.memory[s.variances[h, row]],
        )
    return score(f, row)


@routine
def score(f: KalmanHamilton, row: int) -> int:
    """Combine the components' `predictions` of an observation into its scores, and update their weights by Bayes' rule.

    The weights stay logarithms, so a regime that cannot be entered again survives data that all but rule it out.
    """
    logs, each, count = f.mixture.log_weights, f.predictions, f.mixture.counts[COMPONENTS]
    log_score, mean, variance = each[0, LOG_DENSITY], each[0, RESIDUAL], each[0, SPREAD]
    if count > 1:
        mass, mean, variance, peak, total = 0.0, 0.0, 0.0, -math.inf, 0.0
        for c in range(count):
            if logs[c] > -math.inf:
                weight, distance = math.exp(logs[c]), each[c, RESIDUAL] - mean
                if weight > 0:
                    mass += weight
                    mean += weight / mass * distance
                    variance += weight * (each[c, SPREAD] + distance * (each[c, RESIDUAL] - mean))
                logs[c] += each[c, LOG_DENSITY]
                peak = max(peak, logs[c])
        for c in range(count):
            total += 1.0 if logs[c] == peak else math.exp(logs[c] - peak)
        log_score = peak + math.log(total)
        for c in range(count):
            logs[c] -= log_score
    f.scores[LOG_SCORE, row], f.scores[STANDARDISED, row] = log_score, mean / math.sqrt(variance)
    return OK if math.isfinite(log_score) else NOT_FINITE


@routine
def _switch(f: KalmanHamilton, matrix: int, most: int) -> None:
    """Split each component by the next regime, and merge those that share their latest regimes."""
    g, memory, k = f.mixture, f.equations.memory, f.transitions.shape[1]
    count = g.counts[COMPONENTS]
    targets, piece, target = min(count * k, most), 0, 0
    for c in range(count):
        for regime in range(k):
            g.routes[piece, SOURCE], g.routes[piece, TARGET] = c, target
            g.pieces[piece] = g.log_weights[c] + math.log(memory[f.transitions[matrix, c % k, regime]])
            piece, target = piece + 1, target + 1 if target + 1 < targets else 0
    merge(g, piece, targets)


@inline
def _draw(f: KalmanHamilton, start: int, stop: int) -> None:
    g, c = f.mixture, 0
    if g.counts[COMPONENTS] > 1:
        left = uniform(g.rng)
        for candidate in range(g.counts[COMPONENTS]):
            if left > 0 and g.log_weights[candidate] > -math.inf:
                c, left = candidate, left - math.exp(g.log_weights[candidate])
    for entry in range(start, stop):
        output, place = f.drawn[entry, OUTPUT], f.drawn[entry, PLACE]
        if place < 0:
            f.states[output] = c // -place % f.transitions.shape[1]
        else:
            f.states[output] = math.nan if is_diffuse(g, place) else g.means[c, place] + g.errors[c, place]
