"""Metropolis moves whose proposals are evaluated together, one in each SIMD lane, and then decided in turn.

The proposals in a batch must therefore not depend on which of them are accepted. An *independence* batch draws them
from a fixed mixture. A *local* batch draws a centre near the current point, on a line through it, and then draws the
proposals around that centre. They are then exchangeable with the current point, so the proposal density cancels from
the acceptance ratio (Tjelmeland 2004). The type of each batch is chosen at random, so the whole update is reversible.
"""

import math
from typing import Any

import numpy as np

from pymc_latent.kernels.moves.acceptance import accepts, failure
from pymc_latent.kernels.moves.adaptive_covariance import fit_covariance, learn
from pymc_latent.kernels.moves.metropolis import (
    DENSITY,
    HERE,
    READY,
    STATUS,
    Metropolis,
    evaluate,
    log_density,
    move_to,
    put,
    read_point,
)
from pymc_latent.kernels.moves.mixture_proposal import (
    MixtureProposal,
    Refit,
    draw_from_mixture,
    follow_covariance,
    mixture_density,
    new_mixture_proposal,
    remember,
)
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    ITERATION,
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
_SHORTEST_STEP, _LONGEST_STEP = 0.3, 15.0  # in standard deviations; the logarithm is uniform between them
_ON_AXIS = 0.6  # of the local batches; a variance that stops mattering leaves a ridge along its own axis

# A point's age is the number of independence proposals that it has outlasted. The mean age sets the batches in a sweep.
# Their number is rounded up, unless a batch costs so much that one more would not pay for a few of its moves.
_AGE_GAIN = 0.005
_MOVES_PER_AGE = 3.5
_LOCAL_PER_AGE, _LEAST_LOCAL, _MOST_LOCAL = 0.025, 0.08, 0.6

# While it explores, in the first part of tuning, a chain targets the density divided by the mixture proposal's. That
# drives it from what the mixture covers towards ridges and modes that it has not found.
_EXPLORING_SHARE, _USUAL_TUNING = 0.4, 1000  # the second stands in for an unknown length
_EXPLORING_BATCHES = 2
_REMEMBERED = 4  # points of each tuning sweep
_REFIT_EVERY = 20  # sweeps

DONE, AGE, MEAN_AGE = range(3)  # the entries of `Batches.state`


class Batches(Frame):
    """A Metropolis sampler that evaluates the log-density of several proposals at once, by SIMD instructions.

    The proposals are then accepted or rejected in turn. Early in tuning, until its proposal distribution has been
    fitted, the ordinary Metropolis sampler `chain` is used instead.

    The log-density is computed by three lists of compiled routines. `prepare` runs once for each proposal, `together`
    runs once for the whole batch, and `finish` runs once for each proposal. The first and last read the proposal's
    number within the batch from position `lane` of the chain's array of values.
    """

    chain: Metropolis
    first: Calls  # the chain alone
    prepare: Calls
    together: Calls
    finish: Calls
    lane: int
    most: int  # the node that holds the most batches for this sweep, which may be zero
    mixture: MixtureProposal
    refit: Calls  # none, unless the chain explores
    points: Matrix  # (lanes, d)
    direction: Vector  # (d,)
    state: Vector

    def run(self) -> int:
        m, age = self.chain, self.state[MEAN_AGE]
        if not m.memory[self.most]:
            m.memory[m.audit_samples.rejected] = 0.0
            return OK
        if not m.state[READY]:
            return execute(self.first)
        x, tuning, sweeps = m.points[HERE], m.clock[TUNING], m.clock[ITERATION] + 1
        early = sweeps < _EXPLORING_SHARE * (m.clock[TUNING_LENGTH] or _USUAL_TUNING)
        is_costly = len(self.mixture.history) > 0  # only then is a mixture fitted
        exploring = tuning > 0 and is_costly and early
        fewest, wanted = _EXPLORING_BATCHES if exploring else 1, _MOVES_PER_AGE * age / _MOVES
        count = min(max(round(wanted) if is_costly else math.ceil(wanted), fewest), int(m.memory[self.most]))
        local_share = _MOST_LOCAL if exploring else min(max(_LOCAL_PER_AGE * age, _LEAST_LOCAL), _MOST_LOCAL)
        read_point(self.chain)
        if tuning or not self.state[DONE]:
            follow_covariance(self.mixture, m.covariance)
        if tuning and sweeps % _REFIT_EVERY == 0:
            execute(self.refit)
        kept = 0
        for _ in range(count):
            local = uniform(m.rng) < local_share
            _propose(self, x, local)
            _evaluate_together(self)
            m.memory[self.lane] = 0
            m.state[DENSITY] = evaluate(m, x, self.finish)
            if not math.isfinite(m.state[DENSITY]):
                return failure(m.state[STATUS])
            kept += _decide(self, x, local, exploring, count)
        m.memory[m.accepted] = kept / (count * _MOVES)
        log_density(m, x)
        if tuning:
            fit_covariance(m.covariance, sweeps)
        return CRASHED if m.state[STATUS] == CRASHED else OK


@routine
def _propose(b: Batches, x: Vector, local: bool) -> None:
    """Draw a batch of Metropolis proposals into `b.points`, after a first row that holds the current point x.

    If `local`, they lie on a random line through x. Otherwise they are independent draws from the fitted Student-t
    mixture.
    """
    rng, centre = b.chain.rng, normal(b.chain.rng)
    if local:
        _choose_direction(b)
    for lane in range(LANES):
        if lane and not local:
            draw_from_mixture(b.mixture, rng, b.points[lane])
            continue
        steps = centre + normal(rng) if lane else 0.0
        for i in range(x.size):
            b.points[lane, i] = x[i] + steps * b.direction[i]


@routine
def _choose_direction(b: Batches) -> None:
    """Draw the direction and scale of the line along which a batch of random-walk proposals will lie.

    The direction is either a coordinate axis or a normal draw with the estimated posterior covariance.
    """
    rng, root, d = b.chain.rng, b.chain.covariance.root, b.direction.size
    step = _SHORTEST_STEP * math.exp(uniform(rng) * math.log(_LONGEST_STEP / _SHORTEST_STEP))
    for i in range(d):
        b.direction[i] = 0.0
    if uniform(rng) < _ON_AXIS:
        axis, variance = int(uniform(rng) * d), 0.0
        for j in range(axis + 1):
            variance += root[axis, j] ** 2
        b.direction[axis] = step * math.sqrt(variance)
        return
    for j in range(d):
        z = math.sqrt(step * _SHORTEST_STEP / d) * normal(rng)
        for i in range(j, d):
            b.direction[i] += root[i, j] * z


@routine
def _evaluate_together(b: Batches) -> None:
    """Run the part of the log-density that is vectorised over a batch of proposals, one in each SIMD lane.

    Each point's inputs are first computed and loaded into its lane. The log-densities are completed later, point by
    point.
    """
    for lane in range(LANES):
        b.chain.memory[b.lane] = lane
        if put(b.chain, b.points[lane]) > -math.inf:
            execute(b.prepare)  # a failure recurs in `finish`
    b.state[DONE] += 1
    execute(b.together)


@routine
def _decide(b: Batches, x: Vector, local: bool, exploring: bool, batches: int) -> int:
    """Apply the Metropolis-Hastings test to each of a batch of proposals in turn, and return the number accepted.

    The current point x is updated in place. If `local`, the proposals lie on a random line through x, and need no
    proposal correction. Otherwise they are independent draws from a fitted mixture density q, which enters the
    acceptance ratio. If `exploring`, the chain targets p / q in place of the posterior density p. `batches` is the
    number of batches in this update. During tuning, the visited points are also used to adapt the proposal.
    """
    m, state, kept = b.chain, b.state, 0
    power = int(exploring) + int(not local)  # of the mixture's density, in the acceptance ratio
    offered = mixture_density(b.mixture, x) if power else 0.0
    for lane in range(1, LANES):
        m.memory[b.lane], point = lane, b.points[lane]
        value, proposal = evaluate(m, point, b.finish), mixture_density(b.mixture, point) if power else 0.0
        moves = accepts(m.rng, value - m.state[DENSITY] - power * (proposal - offered))
        if moves:
            move_to(m, x, point, value)
            offered, kept = proposal, kept + 1
        if m.clock[TUNING]:
            learn(m.covariance, x)
            if uniform(m.rng) * batches * _MOVES < _REMEMBERED:
                remember(b.mixture, x)
            if not (local or exploring):
                state[AGE] = 1.0 if moves else state[AGE] + 1
                state[MEAN_AGE] += _AGE_GAIN * (state[AGE] - state[MEAN_AGE]) / (batches * _MOVES)
    return kept


def batches(chain: Metropolis, explore: bool, **fields: Any) -> Batches:
    """Return a Metropolis sampler that evaluates the density at several proposals at once, by SIMD.

    `chain` is the ordinary Metropolis sampler, for one proposal at a time, on which the result is built. With
    `explore`, the independence proposal is a mixture that is fitted by EM during tuning.
    """
    d = chain.leaves.size
    mixture = new_mixture_proposal(d, explore)
    refit = [Refit(mixture=mixture, covariance=chain.covariance)] if explore else []
    fields |= {"points": np.zeros((LANES, d)), "direction": np.zeros(d), "state": np.zeros(MEAN_AGE + 1)}
    return Batches(chain=chain, first=[chain], mixture=mixture, refit=refit, **fields)
