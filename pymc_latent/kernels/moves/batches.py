"""Metropolis moves whose proposals are evaluated together, one in each vector lane, and then decided in turn.

That needs proposals which do not depend on the decisions. A *wide* batch draws them from a fixed mixture. A *near* one
draws a centre around the present point, on a line through it, and then the proposals around that centre. They are
exchangeable with the present point, so their own density cancels (Tjelmeland 2004). The kind of each batch is chosen
at random, so a whole call is reversible.
"""

import math

from pymc_latent.kernels.moves.adaptive_covariance import fit_covariance, learn
from pymc_latent.kernels.moves.metropolis import (
    DENSITY,
    EVALUATIONS,
    FAILED,
    HERE,
    READY,
    Metropolis,
    accept,
    evaluate,
    put,
    read_point,
)
from pymc_latent.kernels.moves.mixture_proposal import (
    MixtureProposal,
    draw_from_mixture,
    follow_covariance,
    mixture_density,
    remember,
)
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    TUNING_LENGTH,
    Calls,
    Frame,
    Matrix,
    Vector,
    execute,
    routine,
)
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.kernels.runtime.random import normal, uniform

_MOVES = LANES - 1  # in a batch, whose first lane has the present point
_NEAR_STEPS = (0.3, 15.0)  # in standard deviations; the logarithm is uniform between them
_ON_AXIS = 0.6  # of the near batches; a variance that stops mattering leaves a ridge along its own axis

# A point's *age* is the number of wide moves that it has lasted. Its mean sets the number and the kind of batches.
_AGE_GAIN = 0.005
_MOVES_PER_AGE, _MOST_BATCHES = 3.5, 8
_NEAR_PER_AGE, _LEAST_NEAR, _MOST_NEAR = 0.025, 0.08, 0.6

# For the first part of tuning, a chain that explores is *hot*: it targets the density divided by the mixture's, which
# drives it from what the mixture covers towards ridges and modes that it has not found.
_HOT_SHARE, _USUAL_TUNING = 0.4, 1000  # the second stands in for an unknown length
_HOT_BATCHES = 2
_REMEMBERED = 4  # points of each tuning sweep
_REFIT_EVERY = 20  # sweeps

STATE_SIZE = 3
DONE, AGE, MEAN_AGE = range(STATE_SIZE)


class Batches(Frame):
    """The moves of `chain`, which makes its own until it is ready.

    The log-density has three stages. `prepare` and `finish` run for each point, with its lane in the leaf `lane`.
    """

    chain: Metropolis
    first: Calls  # the chain alone
    prepare: Calls
    together: Calls
    finish: Calls
    lane: int
    modes: MixtureProposal
    refit: Calls  # none, unless the chain explores
    points: Matrix  # (lanes, d)
    direction: Vector  # (d,)
    state: Vector

    def run(self) -> int:
        m, age = self.chain, self.state[MEAN_AGE]
        if not m.state[READY]:
            return execute(self.first)
        x, tuning, sweeps = m.points[HERE], m.clock[TUNING], m.clock[ITERATION] + 1
        hot = (
            tuning > 0
            and len(self.modes.history) > 0
            and sweeps < _HOT_SHARE * (m.clock[TUNING_LENGTH] or _USUAL_TUNING)
        )
        count = min(max(math.ceil(_MOVES_PER_AGE * age / _MOVES), _HOT_BATCHES if hot else 1), _MOST_BATCHES)
        near_share = _MOST_NEAR if hot else min(max(_NEAR_PER_AGE * age, _LEAST_NEAR), _MOST_NEAR)
        read_point(self.chain)
        if tuning or not self.state[DONE]:
            follow_covariance(self.modes, m.spread)
        if tuning and sweeps % _REFIT_EVERY == 0:
            execute(self.refit)
        kept = 0
        for _ in range(count):
            near = uniform(m.rng) < near_share
            _propose(self, x, near)
            _evaluate_together(self)
            m.memory[self.lane] = 0
            m.state[DENSITY] = evaluate(m, x, self.finish)
            if not math.isfinite(m.state[DENSITY]):
                return NOT_FINITE if m.state[FAILED] == OK else int(m.state[FAILED])
            kept += _decide(self, x, near, hot, count)
        m.memory[m.accepted] = kept / (count * _MOVES)
        m.state[EVALUATIONS] += 1
        evaluate(m, x, m.target)
        if tuning:
            fit_covariance(m.spread, sweeps)
        return CRASHED if m.state[FAILED] == CRASHED else OK


@routine
def _propose(b: Batches, x: Vector, near: bool) -> None:
    rng, centre = b.chain.rng, normal(b.chain.rng)
    if near:
        _choose_direction(b)
    for lane in range(LANES):
        if lane and not near:
            draw_from_mixture(b.modes, rng, b.points[lane])
            continue
        steps = centre + normal(rng) if lane else 0.0
        for i in range(x.size):
            b.points[lane, i] = x[i] + steps * b.direction[i]


@routine
def _choose_direction(b: Batches) -> None:
    """An axis, or a random direction of the spread."""
    rng, root, d = b.chain.rng, b.chain.spread.root, b.direction.size
    step = _NEAR_STEPS[0] * math.exp(uniform(rng) * math.log(_NEAR_STEPS[1] / _NEAR_STEPS[0]))
    for i in range(d):
        b.direction[i] = 0.0
    if uniform(rng) < _ON_AXIS:
        axis, variance = int(uniform(rng) * d), 0.0
        for j in range(axis + 1):
            variance += root[axis, j] ** 2
        b.direction[axis] = step * math.sqrt(variance)
        return
    for j in range(d):
        z = math.sqrt(step * _NEAR_STEPS[0] / d) * normal(rng)
        for i in range(j, d):
            b.direction[i] += root[i, j] * z


@routine
def _evaluate_together(b: Batches) -> None:
    for lane in range(LANES):
        b.chain.memory[b.lane] = lane
        if put(b.chain, b.points[lane]) > -math.inf:
            execute(b.prepare)  # a failure recurs in `finish`
    b.state[DONE] += 1
    execute(b.together)


@routine
def _decide(b: Batches, x: Vector, near: bool, hot: bool, batches: int) -> int:
    """Accept or reject each proposal in turn. Returns how many were accepted."""
    m, state, kept = b.chain, b.state, 0
    power = int(hot) + int(not near)  # of the mixture's density, in the acceptance ratio
    offered = mixture_density(b.modes, x) if power else 0.0
    for lane in range(1, LANES):
        m.memory[b.lane], point = lane, b.points[lane]
        value, proposal = evaluate(m, point, b.finish), mixture_density(b.modes, point) if power else 0.0
        moves = math.log(uniform(m.rng)) < value - m.state[DENSITY] - power * (proposal - offered)
        if moves:
            accept(m, x, point, value)
            offered, kept = proposal, kept + 1
        if m.clock[TUNING]:
            learn(m.spread, x)
            if uniform(m.rng) * batches * _MOVES < _REMEMBERED:
                remember(b.modes, x)
            if not (near or hot):
                state[AGE] = 1.0 if moves else state[AGE] + 1
                state[MEAN_AGE] += _AGE_GAIN * (state[AGE] - state[MEAN_AGE]) / (batches * _MOVES)
    return kept
