"""Adaptive Metropolis and slice moves on a few scalars, whose log-density is a list of kernels.

Bounded scalars move on the log or logit scale. Every kind of move is reversible and the kind is chosen at
random, so a whole call is reversible, as a later Metropolis-Hastings correction requires. Adaptation
stops with tuning.
"""

import math
from typing import Any

import numpy as np

from pymc_latent.kernels.moves.modes import Modes, draw_from_mixture, fit_mixture, mixture_density, new_modes, remember
from pymc_latent.kernels.moves.spread import DEGREES, Spread, distance, fit_spread, learn, new_spread
from pymc_latent.kernels.moves.witnesses import CURRENT, PROPOSED, Witnesses, free_slot, keep
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    TUNING_LENGTH,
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
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.kernels.runtime.random import exponential, gamma, normal, uniform
from pymc_latent.kernels.runtime.special import square

# Slice moves.
_SLICE_SHARE = 0.01  # they go on now and then, since they recover from any scale
_SLICE_WIDTH = 3  # of one step out, in standard deviations of the proposal
_STEPS_OUT, _SHRINKS = 40, 200  # the most of each

# Metropolis moves.
_WALK_SCALE = 2.38  # over √d, the best for a normal target (Roberts, Gelman and Gilks 1997)
_WALK_RATE = 0.3  # the acceptance rate that the random walk is tuned to
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.9  # of the moves that are of either kind

# Batches.
_MOST_BATCHED = 0.97  # of the sweeps; a sweep of random-walk moves costs several batches
_MOVES_PER_AGE, _MOST_BATCHES = 4.0, 8  # in a sweep, where a point's age is the number of moves that it has lasted
_REMEMBERED = 4  # points of each tuning sweep, for the mixture
_REFIT_EVERY = 25  # sweeps
_HOT_EXPONENT, _HOT_SHARE, _USUAL_TUNING = 0.5, 0.4, 1000  # the last stands in for an unknown length

# Adaptation.
_JUMP_GAIN, _SCALE_GAIN = 0.01, 0.05  # how far one move pulls its kind's mean jump, and the walk's log scale
_AGE_GAIN = 0.005  # how far one sweep pulls the mean age
_LEAST_JUMP = 1e-6  # keeps the ratio of the mean jumps defined
_SLICE_SWEEPS, _SLICE_SWEEPS_PER_SCALAR = 30, 8  # before the proposal is trusted

# Entries of `Metropolis.state`. The jumps are running means of squared whitened distances.
_STATE_SIZE = 11
LOG_SCALE, WALK_JUMP, INDEPENDENT_JUMP, READY, DENSITY, FAILED, EVALUATIONS, IN_LANES, BATCHES, AGE, MEAN_AGE = range(
    _STATE_SIZE
)
HERE, TRIAL = range(2)  # the rows of `points` and `white`


class Batch(Frame):
    """The log-density in three stages, of which the costly one serves a point in each lane at once.

    `prepare` and `finish` run for each point, with its lane in the leaf `lane`. If `adaptive`, tuning decides how
    many batches a sweep has.
    """

    prepare: Calls
    together: Calls
    finish: Calls
    lane: int
    adaptive: bool
    points: Matrix  # (lanes, d)


class Metropolis(Frame):
    """Make `moves` moves on `leaves`, or one round of slice moves if `moves` is zero or before adapting.

    Running `target` leaves the log-density in the node `result`. With `settle`, its last run is at the
    final values. Where there is a `batch`, a sweep's moves are all of one kind.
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
    batch: Batch
    spread: Spread
    modes: Modes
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
        slicing = self.moves == 0 or not state[READY] or uniform(self.rng) < _SLICE_SHARE
        batched = len(self.batch.finish) > 0
        singly = slicing or not batched or uniform(self.rng) >= _independent_share(self, _MOST_BATCHED)
        if singly:
            state[DENSITY] = _log_density(self, x)
        else:
            _independent_in_batches(self, x)
        if not math.isfinite(state[DENSITY]):
            return NOT_FINITE if state[FAILED] == OK else int(state[FAILED])
        settled = False  # whether the last run of `target` was at x
        if singly:
            settled = _slice_round(self, x, trial) if slicing else _one_by_one(self, x, trial, not batched)
            if self.clock[TUNING] and state[READY]:
                remember(self.modes, x)
        if self.settle and not settled:
            _log_density(self, x)
        else:
            _store(self, x)
        if self.clock[TUNING]:
            _adapt(self)
        return CRASHED if state[FAILED] == CRASHED else OK


@routine
def _slice_round(m: Metropolis, x: Vector, trial: Vector) -> bool:
    """Along each axis, forwards or backwards. Says whether the last one moved."""
    backwards, moved = uniform(m.rng) < 0.5, False
    for i in range(x.size):
        moved = _slice(m, x, trial, x.size - 1 - i if backwards else i)
    if m.clock[TUNING]:
        learn(m.spread, x)
    m.memory[m.accepted] = 1.0
    return moved


@routine
def _one_by_one(m: Metropolis, x: Vector, trial: Vector, either_kind: bool) -> bool:
    """Random-walk moves, or those of either kind. Says whether the last one moved."""
    moved, count = False, 0
    for _ in range(m.moves):
        moved = _propose(m, x, trial, either_kind and uniform(m.rng) < _independent_share(m, _MOST_SHARE))
        count += moved
        if m.clock[TUNING]:
            learn(m.spread, x)
    m.memory[m.accepted] = count / m.moves
    return moved


@inline
def _independent_share(m: Metropolis, most: float) -> float:
    """The kind that has jumped farther is chosen more often. A batch makes many moves for the cost of one."""
    cheaper = LANES if len(m.batch.together) else 1
    share = 1 / (1 + square(m.state[WALK_JUMP] / (cheaper * m.state[INDEPENDENT_JUMP])))
    return min(max(share, _LEAST_SHARE), most)


@inline
def _note_jump(m: Metropolis, kind: int, jump: float) -> None:
    m.state[kind] += _JUMP_GAIN * (jump + _LEAST_JUMP - m.state[kind])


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
    m.state[EVALUATIONS] += 1
    return _evaluate(m, x, m.target)


@routine
def _evaluate(m: Metropolis, x: Vector, target: Calls) -> float:
    """A point where a kernel fails, or the density is not finite, is rejected. The audit then checks some."""
    jacobian = _store(m, x)
    if m.state[FAILED] != CRASHED:
        m.state[FAILED] = execute(target) if jacobian > -math.inf else NOT_FINITE
    value = m.memory[m.result] + jacobian
    if m.state[FAILED] == OK and math.isfinite(value):
        return _exponent(m) * value
    m.memory[m.witnesses.rejected] += 1
    slot = free_slot(m.witnesses)
    if slot >= 0:
        keep(m.witnesses, slot, PROPOSED)
        _store(m, m.points[HERE])
        keep(m.witnesses, slot, CURRENT)
    return -math.inf


@routine
def _along(m: Metropolis, x: Vector, trial: Vector, axis: int, steps: float) -> float:
    """Put `trial` this many steps from x along a column of the root. Returns its log-density."""
    for i in range(x.size):
        trial[i] = x[i] + _SLICE_WIDTH * steps * m.spread.root[i, axis]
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
        steps = low + uniform(m.rng) * (high - low)
        value = _along(m, x, trial, axis, steps)
        if value >= level:
            _accept(m, x, trial, value)
            return True
        low, high = (steps, high) if steps < 0 else (low, steps)
    return False


@routine
def _accept(m: Metropolis, x: Vector, trial: Vector, value: float) -> None:
    m.state[DENSITY] = value
    for i in range(x.size):
        x[i] = trial[i]


@routine
def _propose(m: Metropolis, x: Vector, trial: Vector, independent: bool) -> bool:
    """One independence or random-walk move."""
    d, state = x.size, m.state
    old, new, jump = _draw_trial(m, x, trial, independent)
    value = _log_density(m, trial)
    ratio = value - state[DENSITY]
    if independent:
        ratio += 0.5 * (DEGREES + d) * math.log((DEGREES + new) / (DEGREES + old))
    chance = math.exp(min(ratio, 0.0))
    if m.clock[TUNING]:
        _note_jump(m, INDEPENDENT_JUMP if independent else WALK_JUMP, chance * jump)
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
        scale = math.sqrt(DEGREES / (2 * gamma(m.rng, DEGREES / 2)))
    else:
        scale = math.exp(m.state[LOG_SCALE]) * _WALK_SCALE / math.sqrt(d)
    old = new = jump = 0.0
    for i in range(d):
        gap = x[i] - m.spread.centre[i]
        for j in range(i):
            gap -= m.spread.root[i, j] * u[j]
        u[i] = gap / m.spread.root[i, i]
        v[i] = scale * normal(m.rng) + (0.0 if independent else u[i])
        trial[i] = m.spread.centre[i]
        for j in range(i + 1):
            trial[i] += m.spread.root[i, j] * v[j]
        old, new, jump = old + square(u[i]), new + square(v[i]), jump + square(v[i] - u[i])
    return old, new, jump


@routine
def _independent_in_batches(m: Metropolis, x: Vector) -> None:
    """Independence moves. Their proposals do not depend on x, so each batch is evaluated before any is decided.

    The first point of the first batch is x itself.
    """
    batch, state, tuning = m.batch, m.state, m.clock[TUNING]
    moves = LANES * int(state[BATCHES]) - 1 if batch.adaptive else m.moves
    offered, count, ages = 0.0, 0, 0.0  # the proposal's log-density at x
    for done in range(moves + 1):
        lane = done % LANES
        if lane == 0:
            _evaluate_together(m, x, min(moves + 1 - done, LANES), with_x=done == 0)
        m.memory[batch.lane], point = lane, batch.points[lane]
        value, proposal = _evaluate(m, point, batch.finish), mixture_density(m.modes, point)
        if done == 0 and value == -math.inf:
            state[DENSITY] = value
            return
        chance = math.exp(min(value - proposal - (state[DENSITY] - offered), 0.0)) if done else 1.0
        if tuning and done:
            _note_jump(m, INDEPENDENT_JUMP, chance * distance(m.spread, point, x, m.white[TRIAL]))
        state[AGE] += done > 0
        if uniform(m.rng) < chance:
            _accept(m, x, point, value)
            offered, count, state[AGE] = proposal, count + (done > 0), 1.0 if done else state[AGE]
        if tuning and done:
            ages += state[AGE] / moves
            learn(m.spread, x)
            if (moves - done) % -(-moves // _REMEMBERED) == 0:
                remember(m.modes, x)
    m.memory[m.accepted] = count / moves
    if tuning:
        state[MEAN_AGE] += _AGE_GAIN * (ages - state[MEAN_AGE])
        state[BATCHES] = min(math.ceil(_MOVES_PER_AGE * state[MEAN_AGE] / LANES), _MOST_BATCHES)


@routine
def _evaluate_together(m: Metropolis, x: Vector, count: int, with_x: bool) -> None:
    for lane in range(count):
        point = m.batch.points[lane]
        if with_x and lane == 0:
            for i in range(x.size):
                point[i] = x[i]
        else:
            draw_from_mixture(m.modes, m.rng, point)
        m.memory[m.batch.lane] = lane
        if _store(m, point) > -math.inf:
            execute(m.batch.prepare)  # a failure recurs in `finish`
    m.state[IN_LANES] += 1
    execute(m.batch.together)


@routine
def _exponent(m: Metropolis) -> float:
    """Of the density. For a part of tuning it is below one, so that the chain finds the other modes."""
    length = m.clock[TUNING_LENGTH] or _USUAL_TUNING
    hot = m.clock[TUNING] and m.state[READY] and m.clock[ITERATION] < _HOT_SHARE * length
    return _HOT_EXPONENT if hot and len(m.modes.history) else 1.0


@routine
def _adapt(m: Metropolis) -> None:
    """End a tuning sweep."""
    done = m.clock[ITERATION] + 1
    fit_spread(m.spread, done)
    m.state[READY] = done >= _SLICE_SWEEPS + _SLICE_SWEEPS_PER_SCALAR * m.leaves.size
    if len(m.batch.finish):
        fit_mixture(m.modes, m.spread, m.rng, done % _REFIT_EVERY == 0)


def metropolis(*, leaves: Index, batch: Batch | None, explore: bool, **fields: Any) -> Metropolis:
    """A `Metropolis` frame that has learnt nothing yet. To `explore` is to look for several modes, in batches."""
    d = leaves.size
    state = np.zeros(_STATE_SIZE)
    state[[WALK_JUMP, INDEPENDENT_JUMP, BATCHES, AGE, MEAN_AGE]], state[FAILED] = 1.0, OK
    none = Batch(prepare=[], together=[], finish=[], lane=0, adaptive=False, points=np.zeros((0, d)))
    return Metropolis(
        leaves=leaves,
        batch=batch or none,
        spread=new_spread(d),
        modes=new_modes(d, explore),
        points=np.zeros((2, d)),
        white=np.zeros((2, d)),
        state=state,
        **fields,
    )
