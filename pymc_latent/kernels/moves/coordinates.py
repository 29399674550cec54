"""Moves of an angle and of single variances, under the target of a `Metropolis` kernel. Both are reversible."""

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
    """Slice sample one angle, by shrinking a randomly placed arc (Murray, Adams and MacKay 2010).

    The move does not depend on where the angle's zero lies. Tuning measures how far it turns. The arc is usually a few
    times as long as that, and otherwise the whole circle. A move that turns less than `useful` runs in fewer sweeps.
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
    """Make random-walk Metropolis moves of single variances, on the log scale, where long jumps are accepted.

    It supplements an update that takes short steps, and so is slow to cross a wide posterior. Each proposal is a
    coordinate and a step size. It is picked in proportion to its mean squared jump in tuning, and the sum of those
    weights sets the number of moves, up to the `Metropolis` kernel's.

    Often only a weighted sum of two variances is well known. So the variance that was most correlated with the chosen
    one in tuning moves along their regression line. The last evaluation of the target is at the final values.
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
    """Return the sum of products of variances i and j, about their means."""
    return moments[1 + i, 1 + j] - moments[0, 1 + i] * moments[0, 1 + j] / moments[0, 0]


@routine
def _propose_variances(walk: VarianceWalk, i: int, jump: float) -> float:
    """Propose adding `jump` to log-variance i, and moving its partner to match. Return that map's log Jacobian.

    The opposite jump undoes it. The result is not finite if the partner would not stay positive.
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
    """Return an untuned `VarianceWalk` on the target and the parameters of `metropolis`."""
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
