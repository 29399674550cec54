"""Reversible one-parameter updates: a slice sampler for an angle, and random-walk Metropolis for a variance.

Both take their target density from a `Metropolis` kernel.
"""

import math

import numpy as np

from pymc_latent.kernels.moves.acceptance import accepts, failure
from pymc_latent.kernels.moves.metropolis import (
    DENSITY,
    HERE,
    STATUS,
    THERE,
    Metropolis,
    log_density,
    move_to,
    put,
    read_point,
)
from pymc_latent.kernels.runtime.frame import CRASHED, OK, TUNING, Frame, Matrix, Vector, inline, routine
from pymc_latent.kernels.runtime.random import exponential, normal, uniform

_SHRINKS = 200  # the most of one slice move
_ARC, _WHOLE_CIRCLES = 6.0, 0.2  # in typical turns, and the share of the arcs that are whole
_TURN_GAIN, _LEAST_SHARE = 0.05, 0.05  # of the running mean, and of the sweeps
_STEPS = (0.3, 1.2, 5.0)  # the standard deviations of a log-variance's proposals
_LONG_JUMP = 0.3  # a mean squared jump that earns a proposal its greatest weight, with which it also starts
_MOVES_PER_WEIGHT = 5
_LEAST_CORRELATION, _FEWEST_SWEEPS = 0.3, 30  # for one variance to move with another


class CircleSlice(Frame):
    """A kernel that slice samples one angle, by shrinking a randomly placed arc (Murray, Adams and MacKay 2010).

    The move does not depend on where the angle's zero lies. Tuning estimates the root mean square change in the angle.
    The initial arc is usually a few times that long, and otherwise the whole circle. If that typical change is less
    than the angle `useful`, the move is skipped in some sweeps.
    """

    metropolis: Metropolis
    useful: float  # an angle
    square: Vector  # the running mean of the squared turns in tuning: (1,)

    def run(self) -> int:
        m, typical = self.metropolis, math.sqrt(self.square[0])
        x, proposal = m.points[HERE], m.points[THERE]
        read_point(m)
        if uniform(m.rng) > max((typical / self.useful) ** 2, _LEAST_SHARE):
            return OK
        level = log_density(m, x) - exponential(m.rng)
        if not math.isfinite(level):
            return failure(m.state[STATUS])
        arc = math.tau if uniform(m.rng) < _WHOLE_CIRCLES else min(_ARC * typical, math.tau)
        high = arc * uniform(m.rng)
        low = high - arc
        for _ in range(_SHRINKS):
            angle = low + uniform(m.rng) * (high - low)
            proposal[0] = x[0] + angle
            if log_density(m, proposal) >= level:
                self.square[0] += m.clock[TUNING] * _TURN_GAIN * (angle * angle - self.square[0])
                return OK
            low, high = (angle, high) if angle < 0 else (low, angle)
        put(m, x)
        return CRASHED if m.state[STATUS] == CRASHED else OK


class VarianceWalk(Frame):
    """A kernel that makes random-walk Metropolis moves of one log-variance at a time, to cross wide posteriors quickly.

    It supplements an update that takes short steps. Each move picks a variance and a step size, with a weight that is
    the pair's mean squared jump in tuning. The number of moves grows with the total weight, up to `metropolis.moves`.

    Often only a weighted sum of two variances is well identified. So the variance that was most correlated with the
    chosen one in tuning moves too, along their regression line. The target is last evaluated at the final values.
    """

    metropolis: Metropolis
    power: float  # the unconstrained coordinates times this are log-variances
    steps: Vector
    jumps: Vector  # the sum of each proposal's expected squared jumps in tuning: (d * steps,)
    tries: Vector  # and their number
    values: Vector  # 1, and then the variances: (1 + d,)
    moments: Matrix  # the sums of their products in tuning: (1 + d, 1 + d)

    def run(self) -> int:
        m = self.metropolis
        x, proposal = m.points[HERE], m.points[THERE]
        read_point(m)
        m.state[DENSITY], moved, count, total = log_density(m, x), True, 0, 0.0
        if not math.isfinite(m.state[DENSITY]):
            return failure(m.state[STATUS])
        for k in range(self.tries.size):
            total += _weight(self, k)
        moves = min(math.ceil(_MOVES_PER_WEIGHT * total), m.moves)
        for _ in range(moves):
            left, k = total * uniform(m.rng), 0
            while k < self.tries.size - 1 and left >= _weight(self, k):
                left, k = left - _weight(self, k), k + 1
            coordinate, size = divmod(k, self.steps.size)
            jump = self.steps[size] * normal(m.rng)
            log_jacobian = _propose_variances(self, coordinate, jump)
            value = log_density(m, proposal) if math.isfinite(log_jacobian) else -math.inf
            log_ratio = value - m.state[DENSITY] + log_jacobian if value > -math.inf else -math.inf
            if m.clock[TUNING]:
                total -= _weight(self, k)
                self.jumps[k] += math.exp(min(log_ratio, 0.0)) * jump * jump
                self.tries[k] += 1
                total += _weight(self, k)
            moved = accepts(m.rng, log_ratio)
            if moved:
                move_to(m, x, proposal, value)
                count += 1
        m.memory[m.accepted] = count / moves
        if not moved:
            log_density(m, x)
        if m.clock[TUNING]:
            _add_moments(self)
        return CRASHED if m.state[STATUS] == CRASHED else OK


@inline
def _weight(walk: VarianceWalk, k: int) -> float:
    return min(walk.jumps[k] / walk.tries[k], _LONG_JUMP)


@routine
def _add_moments(walk: VarianceWalk) -> None:
    values = walk.values
    for i in range(1, values.size):
        values[i] = math.exp(walk.power * walk.metropolis.points[HERE, i - 1])
    for i in range(values.size):
        for j in range(values.size):
            walk.moments[i, j] += values[i] * values[j]


@inline
def _covariance(moments: Matrix, i: int, j: int) -> float:
    """Return Σ (v[i] - mean v[i]) (v[j] - mean v[j]) over draws of a vector v, from `moments` = Σ (1, v) (1, v)'."""
    return moments[1 + i, 1 + j] - moments[0, 1 + i] * moments[0, 1 + j] / moments[0, 0]


@routine
def _propose_variances(walk: VarianceWalk, i: int, jump: float) -> float:
    """Propose adding `jump` to log-variance i, and return the log Jacobian of the proposal.

    The variance that was most correlated with variance i in tuning, if any, moves along their regression line. The
    opposite jump undoes the proposal. The result is not finite if that second variance would not stay positive.
    """
    x, proposal, moments = walk.metropolis.points[HERE], walk.metropolis.points[THERE], walk.moments
    partner, slope, closest = i, 0.0, _LEAST_CORRELATION**2
    for j in range(x.size):
        proposal[j] = x[j]
        regression = _covariance(moments, i, j) / _covariance(moments, i, i)
        squared_correlation = regression * _covariance(moments, i, j) / _covariance(moments, j, j)
        if j != i and squared_correlation > closest and moments[0, 0] >= _FEWEST_SWEEPS:
            partner, slope, closest = j, regression, squared_correlation
    growth = math.log1p(slope * math.expm1(jump) * math.exp(walk.power * (x[i] - x[partner])))
    proposal[i] += jump / walk.power
    proposal[partner] += growth / walk.power
    return -growth


def circle_slice(metropolis: Metropolis, useful: float) -> CircleSlice:
    return CircleSlice(metropolis=metropolis, useful=useful, square=np.ones(1))


def variance_walk(metropolis: Metropolis, power: float) -> VarianceWalk:
    """Return an untuned kernel for random-walk moves of single log-variances, under the target density of `metropolis`.

    The unconstrained parameters of `metropolis`, multiplied by `power`, are the log-variances.
    """
    d = metropolis.leaves.size
    tries = np.ones(d * len(_STEPS))
    return VarianceWalk(
        metropolis=metropolis,
        power=power,
        steps=np.array(_STEPS),
        jumps=_LONG_JUMP * tries,
        tries=tries,
        values=np.ones(1 + d),
        moments=np.zeros((1 + d, 1 + d)),
    )
