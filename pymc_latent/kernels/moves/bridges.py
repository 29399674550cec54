"""Non-centred moves of a scalar Gaussian Markov path, x[t] ~ N(c[t] + g[t] x[t-1], w[t]), under any likelihood.

A move holds the path fixed at randomly chosen *knots*. Between two knots the prior is a Gaussian
bridge. New bridges are proposed from that prior (Knorr-Held 1999; Cotter, Roberts, Stuart and White 2013), and the
parameters move with the bridges' standardised innovations fixed (Papaspiliopoulos, Roberts and Sköld 2007). Both work
well where the likelihood says little about the path, and the knots pin the path where it says more.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import gather, sum_of
from pymc_latent.kernels.moves.acceptance import accepts, failure, is_valid, screen
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    OK,
    Calls,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    execute,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal, uniform

C, G, W = range(3)  # the rows of `Bridges.prior`
INTERCEPT, SLOPE, SD, INNOVATION = range(4)  # the rows of `Bridges.given_knots`
SAVED, NOISE = range(2)  # the rows of `RedrawBridges.work`
BEFORE, AFTER = range(2)  # the rows of `RedrawBridges.values`

_CLOSEST = 8  # the least spacing of knots, unless the path is shorter than twice this
_WIDEST = 4  # times the path's length, so that some moves have no knot
_LEAST_SIGNAL, _MOST_SIGNAL = 3.0, 100.0  # the range of the threshold above which a time is a knot
_LEAST_ANGLE = 0.25  # of a quarter turn, which proposes a bridge that is independent of the current one


class Bridges(Frame):
    """A scalar Gaussian Markov path with knots, and its prior distribution given its values at those knots.

    Given the knots, x[t] = intercept[t] + slope[t] x[t-1] + sd[t] innovation[t], with standard normal innovations.
    """

    leaves: Index  # (n,)
    prior: Index2  # the positions in memory of c, g and w: (3, n)
    signals: Index  # how surely the likelihood sees each time, free of the path and its parameters: (n,) or (0,)
    knots: Vector  # their times in order, and then n: (n + 1,)
    given_knots: Matrix  # (4, n)
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")


@routine
def _choose_knots(b: Bridges) -> None:
    """Put knots at a random spacing, and wherever the signal exceeds a random threshold. Both are log-uniform."""
    n, count = b.leaves.size, 0
    least = max(min(_CLOSEST, n / 2), 2.0)
    spacing = int(least * (_WIDEST * n / least) ** uniform(b.rng))
    due, threshold = int(uniform(b.rng) * spacing), _LEAST_SIGNAL * (_MOST_SIGNAL / _LEAST_SIGNAL) ** uniform(b.rng)
    for t in range(n):
        b.knots[count] = t
        count += t == due or (b.signals.size > 0 and b.memory[b.signals[t]] > threshold)
        due += spacing if t == due else 0
    b.knots[count] = n


@routine
def _bridge(b: Bridges, k: int) -> tuple[int, int]:
    """Return the first time of bridge k, and the knot that ends it. The last bridge ends at n, which is no time."""
    return int(b.knots[k - 1]) + 1 if k else 0, int(b.knots[k])


@routine
def _count(b: Bridges, time: int) -> int:
    """Return the number of bridges up to the one that holds `time` or ends at it."""
    k = 0
    while b.knots[k] < time:
        k += 1
    return k + 1


@routine
def _condition(b: Bridges, start: int, knot: int) -> float:
    """Compute the prior of x[start:knot] given x[start - 1] and x[knot]. Return the log-density of x[knot].

    That density is given x[start - 1], and lacks its constant. A `knot` of n conditions nothing.
    """
    memory, prior, n = b.memory, b.prior, b.leaves.size
    intercept, slope, sd = b.given_knots[INTERCEPT], b.given_knots[SLOPE], b.given_knots[SD]
    # Going backwards in time, x[knot] given x[t] is N(end - gap + gain x[t], variance).
    gap, gain, variance = 0.0, 0.0, 1.0
    if knot < n:
        gap = memory[b.leaves[knot]] - memory[prior[C, knot]]
        gain, variance = memory[prior[G, knot]], memory[prior[W, knot]]
    for back in range(knot - start):
        t = np.uint64(knot - 1 - back)
        c, g, w = memory[prior[C, t]], memory[prior[G, t]], memory[prior[W, t]]
        earlier = variance + gain * gain * w
        share, gap = w / earlier, gap - gain * c
        intercept[t], slope[t], sd[t] = c + share * gain * gap, g * variance / earlier, math.sqrt(share * variance)
        gain, variance = gain * g, earlier
    gap -= gain * _before(b, start)
    return -0.5 * (math.log(variance) + gap * gap / variance)


@routine
def _before(b: Bridges, start: int) -> float:
    """Return the value of the path just before time `start`, or zero at its beginning, where g[0] is zero too."""
    return b.memory[b.leaves[start - 1]] if start else 0.0


class StandardiseBridges(Frame):
    """A kernel that chooses new knots on a path, and stores the standardised innovations between them."""

    bridges: Bridges

    def run(self) -> int:
        b, n = self.bridges, self.bridges.leaves.size
        given = b.given_knots
        _choose_knots(b)
        for k in range(_count(b, n - 1)):
            start, knot = _bridge(b, k)
            _condition(b, start, knot)
            last = _before(b, start)
            for t in range(np.uint64(start), np.uint64(knot)):
                x = b.memory[b.leaves[t]]
                given[INNOVATION, t], last = (x - given[INTERCEPT, t] - given[SLOPE, t] * last) / given[SD, t], x
        return OK


class PlaceBridges(Frame):
    """A kernel that rebuilds a path from its knots and standardised innovations, under the current parameters.

    It writes the knots' prior log-density to `memory[result]`. The innovations' own is free of the parameters.
    """

    bridges: Bridges
    result: int

    def run(self) -> int:
        b, n, total = self.bridges, self.bridges.leaves.size, 0.0
        given = b.given_knots
        for k in range(_count(b, n - 1)):
            start, knot = _bridge(b, k)
            total += _condition(b, start, knot)
            x = _before(b, start)
            for t in range(np.uint64(start), np.uint64(knot)):
                x = given[SLOPE, t] * x + (given[INTERCEPT, t] + given[SD, t] * given[INNOVATION, t])
                b.memory[b.leaves[t]] = x
        b.memory[self.result] = total
        return OK


class RedrawBridges(Frame):
    """A kernel that updates a path by Metropolis moves, which propose its bridges from their prior.

    The kernels `target` write the log-likelihood to `memory[terms]`. If there is a term for each time, one evaluation
    decides on all the bridges, each by its own terms. If there is only a total, a round proposes one bridge.
    """

    bridges: Bridges
    target: Calls
    terms: Index  # (n,) or (1,)
    rounds: int
    work: Matrix  # (2, n)
    values: Matrix  # of the terms: (2, n) or (2, 1)
    audit_samples: AuditSamples

    def run(self) -> int:
        b, n, separate = self.bridges, self.bridges.leaves.size, self.terms.size > 1
        before, after = self.values[BEFORE], self.values[AFTER]
        status, b.memory[self.audit_samples.rejected] = execute(self.target), 0.0
        gather(b.memory, self.terms, before)
        if not is_valid(status, sum_of(before)):
            return failure(status)
        for _ in range(self.rounds):
            _choose_knots(b)
            stop = _count(b, n - 1 if separate else int(uniform(b.rng) * n))
            proposed = range(0 if separate else stop - 1, stop)
            for k in proposed:
                _propose(self, k)
            status = execute(self.target)
            if status == CRASHED:
                return status
            gather(b.memory, self.terms, after)
            _, slot = screen(self.audit_samples, status, sum_of(after))
            for k in proposed:
                _decide(self, k, status)
            keep(self.audit_samples, slot, CURRENT)
        return OK


@routine
def _propose(r: RedrawBridges, k: int) -> None:
    """Save bridge k, and rotate its innovations towards fresh ones by a random angle."""
    b, (start, stop) = r.bridges, _bridge(r.bridges, k)
    if start == stop:
        return
    given, saved, noise = b.given_knots, r.work[SAVED], r.work[NOISE]
    _condition(b, start, stop)
    fill_normal(b.rng, noise[start:stop])
    angle = 0.5 * math.pi * _LEAST_ANGLE ** uniform(b.rng)
    cos, sin = math.cos(angle), math.sin(angle)
    old = new = _before(b, start)
    for t in range(np.uint64(start), np.uint64(stop)):
        saved[t] = b.memory[b.leaves[t]]
        shock = cos * (saved[t] - given[INTERCEPT, t] - given[SLOPE, t] * old) + sin * given[SD, t] * noise[t]
        old, new = saved[t], given[SLOPE, t] * new + (given[INTERCEPT, t] + shock)
        b.memory[b.leaves[t]] = new


@routine
def _decide(r: RedrawBridges, k: int, status: int) -> None:
    """Accept the proposal for bridge k by its likelihood ratio, or put the saved bridge back."""
    b, (start, stop) = r.bridges, _bridge(r.bridges, k)
    if start == stop:
        return
    first, last = (start, stop) if r.terms.size > 1 else (0, 1)
    before, after = r.values[BEFORE][first:last], r.values[AFTER][first:last]
    log_ratio = sum_of(after) - sum_of(before)
    if is_valid(status, log_ratio) and accepts(b.rng, log_ratio):
        for t in range(before.size):
            before[t] = after[t]
    else:
        for t in range(start, stop):
            b.memory[b.leaves[t]] = r.work[SAVED, t]


def new_bridges(leaves: Index, prior: Index2, signals: Index) -> Bridges:
    n = leaves.size
    return Bridges(leaves=leaves, prior=prior, signals=signals, knots=np.zeros(n + 1), given_knots=np.zeros((4, n)))
