"""Tunes the step size of NUTS by dual averaging (Hoffman and Gelman 2014), and schedules the fits of its metric."""

import math

from pymc_latent.kernels.moves.hamiltonian import (
    FORCE,
    GRADIENT,
    MOMENTUM,
    POSITION,
    Hamiltonian,
    assign,
    copy_rows,
    energy,
    leapfrog,
    set_force,
)
from pymc_latent.kernels.moves.metric import COUNT, DRAWS, FIRST, GRADIENTS
from pymc_latent.kernels.runtime.frame import (
    TUNING_LENGTH,
    Calls,
    Frame,
    Integers,
    Matrix,
    Stream,
    Vector,
    execute,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal

# The entries of `Adaptation.state`. Steps are kept as logarithms.
LOG_STEP, LOG_AVERAGE, CENTRE, SHORTFALL, SINCE_RESTART, AVERAGED, SEEN, NEXT_FIT = range(8)

_GAMMA, _DELAY, _KAPPA = 0.05, 10.0, 0.75  # γ, t₀ and κ of dual averaging
_FIRST_FIT, _FIT_GROWTH = 4, 1.45  # the metric is fitted after this many draws, and whenever they have grown so
_LAST_FIT = 0.8  # the share of tuning after which only the step size is tuned
_ASSUMED_LENGTH = 1000  # of tuning, where it is not known
_EARLY = 80  # draws in which the metric changes so much that the step size starts anew after each fit
_STILL_AVERAGED = 5  # later, the average step counts as this many draws after a fit
_LONGEST_TURN = 0.9  # of one step in whitened coordinates, in radians: three then make nearly half a circle
_SEARCHES = 100  # halvings or doublings, in search of a first step size


class Adaptation(Frame):
    """The state with which NUTS tunes its step size and its mass matrix."""

    hamiltonian: Hamiltonian
    fit_metric: Calls  # none, if the metric is to stay the identity
    target_accept: float
    probe: Matrix  # a point, for the search for a step size
    state: Vector
    rng: Stream = shared("rng")
    clock: Integers = shared("clock")


@routine
def begin(a: Adaptation, point: Matrix, log_density: float) -> None:
    """Choose the initial mass matrix and step size for NUTS.

    The posterior is assumed to be narrow along the coordinates in which the gradient at `point` is large.
    """
    for i in range(point.shape[1] if len(a.fit_metric) else 0):
        a.hamiltonian.metric.scale[i] = 1 / math.sqrt(max(abs(point[GRADIENT, i]), 1.0))
    a.state[NEXT_FIT] = _FIRST_FIT
    _restart(a, point, log_density)


@routine
def learn(a: Adaptation, point: Matrix, log_density: float, acceptance: float) -> None:
    """Update the step size of NUTS after a tuning draw, record the draw, and refit the mass matrix when it is due."""
    state, metric = a.state, a.hamiltonian.metric
    state[SINCE_RESTART], state[AVERAGED] = state[SINCE_RESTART] + 1, state[AVERAGED] + 1
    state[SHORTFALL] += (a.target_accept - acceptance - state[SHORTFALL]) / (state[SINCE_RESTART] + _DELAY)
    state[LOG_STEP] = state[CENTRE] - math.sqrt(state[SINCE_RESTART]) / _GAMMA * state[SHORTFALL]
    if a.hamiltonian.whitened and state[LOG_STEP] > math.log(_LONGEST_TURN):  # so that no credit builds up
        state[LOG_STEP] = math.log(_LONGEST_TURN)
        state[SHORTFALL] = (state[CENTRE] - state[LOG_STEP]) * _GAMMA / math.sqrt(state[SINCE_RESTART])
    state[LOG_AVERAGE] += (state[LOG_STEP] - state[LOG_AVERAGE]) * state[AVERAGED] ** -_KAPPA

    length = metric.history.shape[1]
    if length:
        assign(metric.history[DRAWS, int(state[SEEN]) % length], point[POSITION])
        assign(metric.history[GRADIENTS, int(state[SEEN]) % length], point[GRADIENT])
    state[SEEN] += 1
    last = math.floor(_LAST_FIT * (a.clock[TUNING_LENGTH] or _ASSUMED_LENGTH))
    if state[SEEN] == min(state[NEXT_FIT], last) and state[SEEN] >= _FIRST_FIT:
        # The fit forgets the way from the start: the earlier half of the draws, and later a third.
        metric.sizes[COUNT] = min(math.ceil(state[SEEN] * (0.5 if state[SEEN] < _EARLY else 2 / 3)) + 1, length)
        metric.sizes[FIRST] = state[SEEN] - metric.sizes[COUNT]
        execute(a.fit_metric)
        state[NEXT_FIT], state[AVERAGED] = math.ceil(state[SEEN] * _FIT_GROWTH), _STILL_AVERAGED
        if state[SEEN] < _EARLY:
            _restart(a, point, log_density)


@routine
def _restart(a: Adaptation, point: Matrix, log_density: float) -> None:
    """Restart dual averaging, from a step size found by halving or doubling.

    The search stops when the acceptance probability of one leapfrog step crosses the target rate.
    """
    h, step, growing = a.hamiltonian, 0.5, False
    set_force(h, point)
    fill_normal(a.rng, point[MOMENTUM])
    for search in range(_SEARCHES):
        copy_rows(a.probe, point, FORCE + 1)
        there = leapfrog(h, a.probe, step)
        accepted = energy(point, log_density) - energy(a.probe, there) > math.log(a.target_accept)
        growing = accepted if search == 0 else growing
        if accepted != growing or (accepted and h.whitened):
            step = step if accepted else step / 2
            break
        step *= 2.0 if growing else 0.5
    a.state[LOG_STEP] = a.state[LOG_AVERAGE] = a.state[CENTRE] = math.log(step)
    a.state[SHORTFALL] = a.state[SINCE_RESTART] = a.state[AVERAGED] = 0.0
