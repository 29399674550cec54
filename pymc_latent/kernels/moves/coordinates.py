"""Moves of one coordinate at a time, under the target of a `Metropolis` kernel. Both are reversible."""

import math

import numpy as np

from pymc_latent.kernels.moves.acceptance import accepts, failure
from pymc_latent.kernels.moves.metropolis import DENSITY, HERE, STATUS, THERE, Metropolis, log_density, put, read_point
from pymc_latent.kernels.runtime.frame import CRASHED, OK, TUNING, Frame, Vector
from pymc_latent.kernels.runtime.random import exponential, normal, uniform

_SHRINKS = 200  # the most of one slice move
_RATE = 0.44  # the best acceptance rate of a random walk in one dimension (Roberts and Rosenthal 2001)
_LEAST_GAIN = 0.05  # of the adaptation of a log step
_LONGEST = 4.0  # the largest step, on the unconstrained scale


class CircleSlice(Frame):
    """Slice sample one angle, by shrinking a randomly placed full turn (Murray, Adams and MacKay 2010).

    The move does not depend on where the angle's zero lies.
    """

    metropolis: Metropolis

    def run(self) -> int:
        m = self.metropolis
        x, proposal = m.points[HERE], m.points[THERE]
        read_point(m)
        level = log_density(m, x) - exponential(m.rng)
        if not math.isfinite(level):
            return failure(m.state[STATUS])
        angle = math.tau * uniform(m.rng)
        low, high = angle - math.tau, angle
        for _ in range(_SHRINKS):
            proposal[0] = x[0] + angle
            if log_density(m, proposal) >= level:
                return OK
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + uniform(m.rng) * (high - low)
        put(m, x)
        return CRASHED if m.state[STATUS] == CRASHED else OK


class CoordinateWalk(Frame):
    """Make random-walk Metropolis moves of single coordinates, picked in proportion to the squares of their steps.

    It supplements an update whose steps are about equally long in every coordinate, and which therefore needs sweeps in
    proportion to that square to cross the posterior. The steps adapt during tuning. The last evaluation of the target
    is at the final values.
    """

    metropolis: Metropolis
    steps: Vector  # (d,)
    tries: Vector  # of each coordinate, in tuning: (d,)

    def run(self) -> int:
        m, steps = self.metropolis, self.steps
        x = m.points[THERE]  # HERE keeps the current point, for the audit
        read_point(m)
        for i in range(x.size):
            x[i] = m.points[HERE, i]
        m.state[DENSITY], moved, count = log_density(m, x), True, 0
        if not math.isfinite(m.state[DENSITY]):
            return failure(m.state[STATUS])
        for _ in range(m.moves):
            total, i = 0.0, 0
            for step in steps:
                total += step * step
            total *= uniform(m.rng)
            while i < x.size - 1 and total >= steps[i] * steps[i]:
                total, i = total - steps[i] * steps[i], i + 1
            x[i] += steps[i] * normal(m.rng)
            value = log_density(m, x)
            if m.clock[TUNING]:
                self.tries[i] += 1
                chance, gain = math.exp(min(value - m.state[DENSITY], 0.0)), max(self.tries[i] ** -0.5, _LEAST_GAIN)
                steps[i] = min(steps[i] * math.exp(gain * (chance - _RATE)), _LONGEST)
            moved = accepts(m.rng, value - m.state[DENSITY])
            if moved:
                m.state[DENSITY], m.points[HERE, i], count = value, x[i], count + 1
            x[i] = m.points[HERE, i]
        m.memory[m.accepted] = count / m.moves
        if not moved:
            log_density(m, x)
        return CRASHED if m.state[STATUS] == CRASHED else OK


def circle_slice(metropolis: Metropolis) -> CircleSlice:
    return CircleSlice(metropolis=metropolis)


def coordinate_walk(metropolis: Metropolis) -> CoordinateWalk:
    """Return a `CoordinateWalk` with steps of one, on the target and the parameters of `metropolis`."""
    return CoordinateWalk(metropolis=metropolis, steps=np.ones(metropolis.leaves.size), tries=np.zeros(metropolis.leaves.size))
