"""Adaptive Metropolis and slice sampling of a few scalars, whose log-density is computed by a list of kernels.

Bounded scalars move on the log or logit scale. Every type of move is reversible and the type is chosen at random, so
the whole update is reversible, as a later Metropolis-Hastings correction requires. Adaptation stops when tuning ends.

An angle is confined to one period, centred on the proposal distribution's mean. On the whole line its density would be
improper, and the adapted proposal would grow without end.
"""

import math
from typing import Any

import numpy as np

from pymc_latent.kernels.moves.acceptance import accepts, failure, screen
from pymc_latent.kernels.moves.adaptive_covariance import (
    DEGREES,
    AdaptiveCovariance,
    fit_covariance,
    learn,
    new_adaptive_covariance,
)
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    Calls,
    Frame,
    Index,
    Integers,
    Matrix,
    Stream,
    Vector,
    execute,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import exponential, gamma, normal, uniform
from pymc_latent.kernels.runtime.special import square

_NEAREST = 1e-300  # to a bound, for a value that has rounded onto it

# Slice moves.
_SLICE_SHARE = 0.01  # of the calls, after adaptation: slice moves recover from any scale
_SLICE_WIDTH = 3  # of one step out, in standard deviations of the proposal
_STEPS_OUT, _SHRINKS = 40, 200  # the most of each

# Metropolis moves.
_WALK_SCALE = 2.38  # over √d, the best for a normal target (Roberts, Gelman and Gilks 1997)
_WALK_RATE = 0.3  # the acceptance rate that the random walk is tuned to
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.9  # for random-walk and for independence moves alike

# Adaptation.
_JUMP_GAIN, _SCALE_GAIN = 0.01, 0.05  # how far one move pulls its kind's mean jump, and the walk's log scale
_LEAST_JUMP = 1e-6  # keeps the ratio of the mean jumps defined
_SLICE_SWEEPS, _SLICE_SWEEPS_PER_SCALAR = 30, 8  # before the proposal is trusted

# Entries of `Metropolis.state`. The jumps are running means of squared whitened distances.
LOG_SCALE, WALK_JUMP, INDEPENDENT_JUMP, READY, DENSITY, STATUS, EVALUATIONS = range(7)
HERE, THERE = range(2)  # the rows of `points` and `white`


class Metropolis(Frame):
    """Update a few scalar parameters by `moves` adaptive Metropolis moves, with random-walk or independence proposals.

    If `moves` is zero, or the proposal is not yet fitted, it makes one round of slice sampling instead. `leaves` are
    the parameters' positions in `memory`, the chain's array of values. The compiled steps `target` write the
    log-density to `memory[result]`. With `settle`, the last evaluation of `target` is at the final values, so that
    later steps can reuse its results.
    """

    leaves: Index
    lower: Vector
    upper: Vector
    angles: Index  # the positions in `leaves` that have the period 2π
    place: Calls  # sets the variables that move through a transform, whose free leaves are among `leaves`
    target: Calls
    result: int
    moves: int
    settle: bool
    accepted: int
    audit_samples: AuditSamples
    covariance: AdaptiveCovariance
    points: Matrix  # the current point and the proposal: (2, d)
    white: Matrix  # the same, whitened
    state: Vector
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")
    clock: Integers = shared("clock")

    def run(self) -> int:
        d, state = self.leaves.size, self.state
        x, proposal = self.points[HERE], self.points[THERE]
        read_point(self)
        state[DENSITY] = log_density(self, x)
        if not math.isfinite(state[DENSITY]):
            return failure(state[STATUS])
        slicing = self.moves == 0 or not state[READY] or uniform(self.rng) < _SLICE_SHARE
        moves, moved, count = 1 if slicing else self.moves, True, 0
        for _ in range(moves):
            if slicing:
                backwards = uniform(self.rng) < 0.5
                for i in range(d):
                    moved = _slice(self, x, proposal, d - 1 - i if backwards else i)
            else:
                moved = propose(self, x, proposal)
                count += moved
            if self.clock[TUNING]:
                learn(self.covariance, x)
        self.memory[self.accepted] = 1.0 if slicing else count / moves
        if self.settle and not moved:
            log_density(self, x)
        else:
            put(self, x)
        if self.clock[TUNING]:
            sweeps = self.clock[ITERATION] + 1
            fit_covariance(self.covariance, sweeps)
            state[READY] = sweeps >= _SLICE_SWEEPS + _SLICE_SWEEPS_PER_SCALAR * d
        return CRASHED if state[STATUS] == CRASHED else OK


@routine
def read_point(m: Metropolis) -> None:
    """Set a Metropolis sampler's position to the parameters' current values, mapped to the unconstrained scale.

    This begins each round of Metropolis moves.
    """
    m.memory[m.audit_samples.rejected] = 0.0
    for i in range(m.leaves.size):
        m.points[HERE, i] = _unconstrain(m.memory[m.leaves[i]], m.lower[i], m.upper[i])
    for i in m.angles:
        turns = np.floor((m.points[HERE, i] - m.covariance.centre[i]) / math.tau + 0.5)
        m.points[HERE, i] -= math.tau * turns


@routine
def _unconstrain(value: float, low: float, high: float) -> float:
    if low == -math.inf and high == math.inf:
        return value
    above = math.log(max(value - low, _NEAREST)) if low > -math.inf else 0.0
    return above - (math.log(max(high - value, _NEAREST)) if high < math.inf else 0.0)


@routine
def put(m: Metropolis, x: Vector) -> float:
    """Write the unconstrained point x to the model's variables, and return the log Jacobian of that map.

    The result is -inf if a value rounds onto its bound.
    """
    jacobian = 0.0
    for i in range(x.size):
        low, high, value = m.lower[i], m.upper[i], x[i]
        if low > -math.inf and high < math.inf:
            value = low + (high - low) / (1 + math.exp(-x[i]))
            jacobian += math.log((value - low) * (high - value))
        elif low > -math.inf:
            value, jacobian = low + math.exp(x[i]), jacobian + x[i]
        elif high < math.inf:
            value, jacobian = high - math.exp(-x[i]), jacobian - x[i]
        m.memory[m.leaves[i]] = value
        jacobian = jacobian if low < value < high else -math.inf
    execute(m.place)
    return jacobian


@routine
def log_density(m: Metropolis, x: Vector) -> float:
    """Return the log-density at the unconstrained point x, and count the evaluation."""
    m.state[EVALUATIONS] += 1
    return evaluate(m, x, m.target)


@routine
def evaluate(m: Metropolis, x: Vector, target: Calls) -> float:
    """Return the log-density at the unconstrained point x, with its Jacobian, by running the compiled steps `target`.

    If a step fails or the density is not finite, the result is -inf. The point is then counted, and may be saved to be
    checked against PyMC's log-density after sampling.
    """
    jacobian = put(m, x)
    for i in m.angles:
        if abs(x[i] - m.covariance.centre[i]) > math.pi:
            return -math.inf
    if m.state[STATUS] != CRASHED:
        m.state[STATUS] = execute(target) if jacobian > -math.inf else NOT_FINITE
    value, slot = screen(m.audit_samples, m.state[STATUS], m.memory[m.result] + jacobian)
    if slot >= 0:
        put(m, m.points[HERE])
        keep(m.audit_samples, slot, CURRENT)
    return value


@routine
def _along(m: Metropolis, x: Vector, proposal: Vector, axis: int, distance: float) -> float:
    """Set `proposal` to a point on a slice sampler's line through x, and return its log-density.

    The line follows column `axis` of the Cholesky factor of the estimated posterior covariance. `distance` is in units
    of the slice sampler's initial width.
    """
    for i in range(x.size):
        proposal[i] = x[i] + _SLICE_WIDTH * distance * m.covariance.root[i, axis]
    return log_density(m, proposal)


@routine
def _slice(m: Metropolis, x: Vector, proposal: Vector, axis: int) -> bool:
    """Slice sample x along one direction, by stepping out and shrinking (Neal 2003). Return whether x moved.

    The direction is column `axis` of the Cholesky factor of the estimated posterior covariance.
    """
    level = m.state[DENSITY] - exponential(m.rng)
    low = -uniform(m.rng)
    high = low + 1
    down = int(_STEPS_OUT * uniform(m.rng))
    up = _STEPS_OUT - 1 - down
    while down > 0 and _along(m, x, proposal, axis, low) > level:
        low, down = low - 1, down - 1
    while up > 0 and _along(m, x, proposal, axis, high) > level:
        high, up = high + 1, up - 1
    for _ in range(_SHRINKS):
        distance = low + uniform(m.rng) * (high - low)
        value = _along(m, x, proposal, axis, distance)
        if value >= level:
            move_to(m, x, proposal, value)
            return True
        low, high = (distance, high) if distance < 0 else (low, distance)
    return False


@routine
def move_to(m: Metropolis, x: Vector, proposal: Vector, value: float) -> None:
    """Make `proposal`, whose log-density is `value`, the current point x."""
    m.state[DENSITY] = value
    for i in range(x.size):
        x[i] = proposal[i]


@routine
def propose(m: Metropolis, x: Vector, proposal: Vector) -> bool:
    """Make one Metropolis-Hastings update of x, and return whether the proposal was accepted.

    The proposal is chosen at random to be a Student-t independence proposal or a normal random walk. Whichever of the
    two had the larger expected squared jump during tuning is chosen more often.
    """
    d, state = x.size, m.state
    share = 1 / (1 + square(state[WALK_JUMP] / state[INDEPENDENT_JUMP]))
    independent = uniform(m.rng) < min(max(share, _LEAST_SHARE), _MOST_SHARE)
    old, new, jump = _draw_proposal(m, x, proposal, independent)
    value = log_density(m, proposal)
    ratio = value - state[DENSITY]
    if independent:
        ratio += 0.5 * (DEGREES + d) * math.log((DEGREES + new) / (DEGREES + old))
    if m.clock[TUNING]:
        chance, kind = math.exp(min(ratio, 0.0)), INDEPENDENT_JUMP if independent else WALK_JUMP
        state[kind] += _JUMP_GAIN * (chance * jump + _LEAST_JUMP - state[kind])
        state[LOG_SCALE] += 0.0 if independent else _SCALE_GAIN * (chance - _WALK_RATE)
    if accepts(m.rng, ratio):
        move_to(m, x, proposal, value)
        return True
    return False


@inline
def _draw_proposal(m: Metropolis, x: Vector, proposal: Vector, independent: bool) -> tuple[float, float, float]:
    """Draw a Student-t independence proposal, or a normal random-walk proposal around x.

    Let u and v be x and the proposal, standardised by the estimated posterior mean and the Cholesky factor of the
    estimated covariance. Return |u|² and |v|², which give the Hastings ratio, and the squared jump |v - u|², which
    guides adaptation.
    """
    d, u, v = x.size, m.white[HERE], m.white[THERE]
    if independent:
        scale = math.sqrt(DEGREES / (2 * gamma(m.rng, DEGREES / 2)))
    else:
        scale = math.exp(m.state[LOG_SCALE]) * _WALK_SCALE / math.sqrt(d)
    old = new = jump = 0.0
    for i in range(d):
        gap = x[i] - m.covariance.centre[i]
        for j in range(i):
            gap -= m.covariance.root[i, j] * u[j]
        u[i] = gap / m.covariance.root[i, i]
        v[i] = scale * normal(m.rng) + (0.0 if independent else u[i])
        proposal[i] = m.covariance.centre[i]
        for j in range(i + 1):
            proposal[i] += m.covariance.root[i, j] * v[j]
        old, new, jump = old + square(u[i]), new + square(v[i]), jump + square(v[i] - u[i])
    return old, new, jump


def metropolis(*, leaves: Index, **fields: Any) -> Metropolis:
    """Return a `Metropolis` kernel with its working arrays allocated and its proposal not yet adapted."""
    d = leaves.size
    state = np.zeros(EVALUATIONS + 1)
    state[[WALK_JUMP, INDEPENDENT_JUMP, STATUS]] = 1.0, 1.0, OK
    return Metropolis(
        leaves=leaves,
        covariance=new_adaptive_covariance(d),
        points=np.zeros((2, d)),
        white=np.zeros((2, d)),
        state=state,
        **fields,
    )
