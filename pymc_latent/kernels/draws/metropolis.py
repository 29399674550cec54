"""Adaptive Metropolis and slice moves on a few scalars, whose log-density is a list of kernels.

Bounded scalars move on the log or logit scale. Every kind of move is reversible and the kind is chosen at
random, so a whole call is reversible, as a later Metropolis-Hastings correction requires. Adaptation
stops with tuning.
"""

import math

import numpy as np

from pymc_latent.kernels.draws.witnesses import CURRENT, PROPOSED, Witnesses, free_slot, keep
from pymc_latent.kernels.linalg.cholesky import cholesky_row
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    Calls,
    Cube,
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

# Slice moves.
_SLICE_SHARE = 0.01  # they go on now and then, since they recover from any scale
_SLICE_WIDTH = 3  # of one step out, in standard deviations of the proposal
_STEPS_OUT, _SHRINKS = 40, 200  # the most of each

# Metropolis moves.
_DEGREES = 6.0  # of the Student-t independence proposal
_WALK_SCALE = 2.38  # over √d, the best for a normal target (Roberts, Gelman and Gilks 1997)
_WALK_RATE = 0.3  # the acceptance rate that the random walk is tuned to
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.9  # of the moves that are of either kind

# Adaptation.
_FIRST_SD = 0.3  # of the proposal, before anything is learnt
_JUMP_GAIN, _SCALE_GAIN = 0.01, 0.05  # how far one move pulls its kind's mean jump, and the walk's log scale
_LEAST_JUMP = 1e-6  # keeps the ratio of the mean jumps defined
_LEAST_WINDOW = 6  # points, before the proposal is fitted to them
_LEAST_SHRINKAGE, _LEAST_PIVOT = 1e-9, 1e-12  # shares of a covariance and of a variance: the root stays regular
_SLICE_SWEEPS, _SLICE_SWEEPS_PER_SCALAR = 30, 8  # before the proposal is trusted

# Entries of `Metropolis.state`. The jumps are running means of squared whitened distances.
LOG_SCALE, WALK_JUMP, INDEPENDENT_JUMP, READY, DENSITY, FAILED, EVALUATIONS = range(7)
# The rows of `points` and `white`, and the windows of `moments` and `counts`.
HERE, TRIAL = range(2)
OLDER, NEWER = range(2)


class Metropolis(Frame):
    """Make `moves` moves on `leaves`, or one round of slice moves if `moves` is zero or before adapting.

    Running `target` leaves the log-density in the node `result`. With `settle`, its last run is at the
    final values. The proposal is `centre + root z`. `moments` holds two running means (last row) and
    scatter matrices, over windows that begin at the last two doublings of the iteration count.
    """

    leaves: Index
    lower: Vector
    upper: Vector
    place: Calls  # sets the variables that move through a chart, whose free leaves are among `leaves`
    target: Calls
    result: int
    moves: int
    settle: bool
    accepted: int
    witnesses: Witnesses
    centre: Vector  # (d,)
    root: Matrix  # lower triangular: (d, d)
    moments: Cube  # (2, d + 1, d)
    counts: Vector  # the points in each window: (2,)
    points: Matrix  # the current and the trial point: (2, d)
    white: Matrix  # the same, whitened
    state: Vector
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")
    clock: Integers = shared("clock")

    def run(self) -> int:
        d, state = self.leaves.size, self.state
        x, trial = self.points[HERE], self.points[TRIAL]
        self.memory[self.witnesses.rejected] = 0.0
        for i in range(d):
            x[i] = _unconstrain(self.memory[self.leaves[i]], self.lower[i], self.upper[i])
        state[DENSITY] = _log_density(self, x)
        if not math.isfinite(state[DENSITY]):
            return NOT_FINITE if state[FAILED] == OK else int(state[FAILED])
        moved, count = True, 0
        if self.moves == 0 or not state[READY] or uniform(self.rng) < _SLICE_SHARE:
            backwards = uniform(self.rng) < 0.5
            for i in range(d):
                moved = _slice(self, x, trial, d - 1 - i if backwards else i)
            _learn(self, x)
            self.memory[self.accepted] = 1.0
        else:
            for _ in range(self.moves):
                moved = _propose(self, x, trial)
                count += moved
                _learn(self, x)
            self.memory[self.accepted] = count / self.moves
        if self.settle and not moved:
            _log_density(self, x)
        else:
            _store(self, x)
        if self.clock[TUNING]:
            _adapt(self)
        return CRASHED if state[FAILED] == CRASHED else OK


@routine
def _unconstrain(value: float, low: float, high: float) -> float:
    if low == -math.inf and high == math.inf:
        return value
    above = math.log(max(value - low, 1e-300)) if low > -math.inf else 0.0
    return above - (math.log(max(high - value, 1e-300)) if high < math.inf else 0.0)


@routine
def _store(m: Metropolis, x: Vector) -> float:
    """Write the constrained values. Returns the log Jacobian, or -inf if one rounds to its bound."""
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
def _log_density(m: Metropolis, x: Vector) -> float:
    """A point where a kernel fails, or the density is not finite, is rejected. The audit then checks some."""
    jacobian = _store(m, x)
    m.state[EVALUATIONS] += 1
    if m.state[FAILED] != CRASHED:
        m.state[FAILED] = execute(m.target) if jacobian > -math.inf else NOT_FINITE
    value = m.memory[m.result] + jacobian
    if m.state[FAILED] == OK and math.isfinite(value):
        return value
    m.memory[m.witnesses.rejected] += 1
    slot = free_slot(m.witnesses)
    if slot >= 0:
        keep(m.witnesses, slot, PROPOSED)
        _store(m, m.points[HERE])
        keep(m.witnesses, slot, CURRENT)
    return -math.inf


@routine
def _along(m: Metropolis, x: Vector, trial: Vector, axis: int, distance: float) -> float:
    """Put `trial` this many steps from x along a column of the root. Returns its log-density."""
    for i in range(x.size):
        trial[i] = x[i] + _SLICE_WIDTH * distance * m.root[i, axis]
    return _log_density(m, trial)


@routine
def _slice(m: Metropolis, x: Vector, trial: Vector, axis: int) -> bool:
    """Step out and shrink (Neal 2003) along a column of the root."""
    level = m.state[DENSITY] - exponential(m.rng)
    low = -uniform(m.rng)
    high = low + 1
    down = int(_STEPS_OUT * uniform(m.rng))
    up = _STEPS_OUT - 1 - down
    while down > 0 and _along(m, x, trial, axis, low) > level:
        low, down = low - 1, down - 1
    while up > 0 and _along(m, x, trial, axis, high) > level:
        high, up = high + 1, up - 1
    for _ in range(_SHRINKS):
        distance = low + uniform(m.rng) * (high - low)
        value = _along(m, x, trial, axis, distance)
        if value >= level:
            _accept(m, x, trial, value)
            return True
        low, high = (distance, high) if distance < 0 else (low, distance)
    return False


@routine
def _accept(m: Metropolis, x: Vector, trial: Vector, value: float) -> None:
    m.state[DENSITY] = value
    for i in range(x.size):
        x[i] = trial[i]


@routine
def _propose(m: Metropolis, x: Vector, trial: Vector) -> bool:
    """One independence or random-walk move; the kind that has jumped farther is chosen more often."""
    d, state = x.size, m.state
    share = 1 / (1 + square(state[WALK_JUMP] / state[INDEPENDENT_JUMP]))
    independent = uniform(m.rng) < min(max(share, _LEAST_SHARE), _MOST_SHARE)
    old, new, jump = _draw_trial(m, x, trial, independent)
    value = _log_density(m, trial)
    ratio = value - state[DENSITY]
    if independent:
        ratio += 0.5 * (_DEGREES + d) * math.log((_DEGREES + new) / (_DEGREES + old))
    chance = math.exp(min(ratio, 0.0))
    if m.clock[TUNING]:
        kind = INDEPENDENT_JUMP if independent else WALK_JUMP
        state[kind] += _JUMP_GAIN * (chance * jump + _LEAST_JUMP - state[kind])
        state[LOG_SCALE] += 0.0 if independent else _SCALE_GAIN * (chance - _WALK_RATE)
    if uniform(m.rng) < chance:
        _accept(m, x, trial, value)
        return True
    return False


@inline
def _draw_trial(m: Metropolis, x: Vector, trial: Vector, independent: bool) -> tuple[float, float, float]:
    """With x = centre + root u, set trial = centre + root v, where v is Student-t, or normal around u.

    Returns |u|², |v|² and |v - u|².
    """
    d, u, v = x.size, m.white[HERE], m.white[TRIAL]
    if independent:
        scale = math.sqrt(_DEGREES / (2 * gamma(m.rng, _DEGREES / 2)))
    else:
        scale = math.exp(m.state[LOG_SCALE]) * _WALK_SCALE / math.sqrt(d)
    old = new = jump = 0.0
    for i in range(d):
        gap = x[i] - m.centre[i]
        for j in range(i):
            gap -= m.root[i, j] * u[j]
        u[i] = gap / m.root[i, i]
        v[i] = scale * normal(m.rng) + (0.0 if independent else u[i])
        trial[i] = m.centre[i]
        for j in range(i + 1):
            trial[i] += m.root[i, j] * v[j]
        old, new, jump = old + square(u[i]), new + square(v[i]), jump + square(v[i] - u[i])
    return old, new, jump


@routine
def _learn(m: Metropolis, x: Vector) -> None:
    """While tuning, add x to both windows (Welford 1962)."""
    if not m.clock[TUNING]:
        return
    d = x.size
    for window in range(m.counts.size):
        m.counts[window] += 1
        count, scatter, mean = m.counts[window], m.moments[window], m.moments[window, d]
        for i in range(d):
            for j in range(i + 1):
                scatter[i, j] += (x[i] - mean[i]) * (x[j] - mean[j]) * (1 - 1 / count)
        for i in range(d):
            mean[i] += (x[i] - mean[i]) / count


@routine
def _adapt(m: Metropolis) -> None:
    """End a tuning sweep. At each power of two, the newer window becomes the older and an empty one begins."""
    d, done = m.leaves.size, m.clock[ITERATION] + 1
    if m.counts[OLDER] >= _LEAST_WINDOW:
        _fit_proposal(m)
    m.state[READY] = done >= _SLICE_SWEEPS + _SLICE_SWEEPS_PER_SCALAR * d
    if done & (done - 1) == 0:
        m.counts[OLDER], m.counts[NEWER] = m.counts[NEWER], 0.0
        for i in range(d + 1):
            for j in range(d):
                m.moments[OLDER, i, j], m.moments[NEWER, i, j] = m.moments[NEWER, i, j], 0.0


@inline
def _fit_proposal(m: Metropolis) -> None:
    """Take the older window's mean and covariance, with its correlations shrunk while it is short."""
    d = m.leaves.size
    count, scatter, mean = m.counts[OLDER], m.moments[OLDER], m.moments[OLDER, d]
    shrink = 1 / (1 + _LEAST_SHRINKAGE + square(2 * d / count))
    for i in range(d):
        if scatter[i, i] > 0:  # a scalar that has not moved keeps its centre and its row of the root
            m.centre[i] = mean[i]
            for j in range(i + 1):
                m.root[i, j] = scatter[i, j] / count * (1.0 if i == j else shrink)
            cholesky_row(m.root, i, _LEAST_PIVOT * scatter[i, i] / count)


def metropolis(
    *,
    leaves: Index,
    lower: Vector,
    upper: Vector,
    place: Calls,
    target: Calls,
    result: int,
    accepted: int,
    witnesses: Witnesses,
    moves: int,
    settle: bool,
) -> Metropolis:
    """A `Metropolis` frame that has learnt nothing yet."""
    d = leaves.size
    state = np.zeros(EVALUATIONS + 1)
    state[[WALK_JUMP, INDEPENDENT_JUMP, FAILED]] = 1.0, 1.0, OK
    return Metropolis(
        leaves=leaves,
        lower=lower,
        upper=upper,
        place=place,
        target=target,
        result=result,
        moves=moves,
        settle=settle,
        accepted=accepted,
        witnesses=witnesses,
        centre=np.zeros(d),
        root=_FIRST_SD * np.eye(d),
        moments=np.zeros((2, d + 1, d)),
        counts=np.zeros(2),
        points=np.zeros((2, d)),
        white=np.zeros((2, d)),
        state=state,
    )
