"""Non-centred moves of a scalar Gaussian Markov path, x[t] ~ N(c[t] + g[t] x[t-1], w[t]), under any likelihood.

A move holds the path fixed at randomly chosen times, the *knots*. Between two knots the prior is a Gaussian bridge. One
move proposes new bridges from that prior (Knorr-Held 1999; Cotter, Roberts, Stuart and White 2013). Another updates the
parameters with the bridges' standardised innovations fixed (Papaspiliopoulos, Roberts and Sköld 2007). Both mix well
where the likelihood is weak, and extra knots hold the path fixed where it is strong.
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
    """A scalar Gaussian Markov path x, and its prior conditional on its values at some chosen times, the *knots*.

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
    """Choose at random the knots, the times at which the latent path is held fixed, and store them in `b.knots`.

    They are a regular grid, plus each time at which `b.signals`, a measure of how informative the data are, exceeds a
    threshold. The grid's spacing and the threshold are drawn from log-uniform distributions.
    """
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
    """Return the time range (start, stop) of bridge k, the kth stretch of the path between times that are held fixed.

    `stop` is the fixed time that follows the bridge, or the path's length for the last bridge.
    """
    return int(b.knots[k - 1]) + 1 if k else 0, int(b.knots[k])


@routine
def _count(b: Bridges, time: int) -> int:
    """Return 1 + the index of the bridge (a stretch of the path between fixed times) that holds or ends at `time`."""
    k = 0
    while b.knots[k] < time:
        k += 1
    return k + 1


@routine
def _condition(b: Bridges, start: int, knot: int) -> float:
    """Compute the Gaussian prior of the path x[start:knot] given its two neighbours, and store it in `b.given_knots`.

    Return log p(x[knot] | x[start - 1]), up to a constant. If `knot` is the path's length, there is no right neighbour.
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
    """Return the latent path's value at time `start` - 1, or zero if `start` is 0."""
    return b.memory[b.leaves[start - 1]] if start else 0.0


class StandardiseBridges(Frame):
    """A kernel that converts a Gaussian Markov path to non-centred form, except at randomly chosen times, the knots.

    It chooses the knots, and stores the path's innovations, standardised under its prior given the values at the knots.
    """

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
    """A kernel that rebuilds a Gaussian Markov path from its non-centred form, under the current parameters.

    That form is the path's values at some fixed times, the knots, and its standardised innovations between them.
    `memory[result]` receives the prior log-density of the values at the knots. The innovations' density is left out,
    since it does not depend on the parameters.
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
    """A kernel that updates a Gaussian Markov path by Metropolis moves of *bridges*, its stretches between fixed times.

    Each of the `rounds` picks new fixed times, and makes preconditioned Crank-Nicolson proposals under the bridges'
    prior. `target` writes the log-likelihood to `memory[terms]`. If that has a term for each time, all the bridges are
    proposed at once and accepted separately. If it is only a total, each round proposes one bridge.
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
    """Make a preconditioned Crank-Nicolson proposal for bridge k, the kth stretch of the path between fixed times.

    The old values are saved. Each innovation e becomes e cos θ + e' sin θ, with e' from the prior and a random angle θ.
    """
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
    """Accept the proposed values of stretch k of the path by their likelihood ratio, or else restore the old values."""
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
