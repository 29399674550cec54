"""The No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial sampling (Betancourt 2017).

The trajectory doubles in a random direction until it turns back or diverges. A subtree is stored as the momenta at its
ends and their sum over it. There is no recursion: subtrees wait on a stack, and two of one length are joined.
"""

import math
from typing import Any

import numpy as np

from pymc_latent.kernels.expression.tape import gather, scatter
from pymc_latent.kernels.moves.acceptance import accepts, failure, report_invalid
from pymc_latent.kernels.moves.adaptation import LOG_AVERAGE, LOG_STEP, NEXT_FIT, SEEN, Adaptation, begin, learn
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep
from pymc_latent.kernels.moves.hamiltonian import (
    FORCE,
    GRADIENT,
    MOMENTUM,
    POSITION,
    STATUS,
    Hamiltonian,
    assign,
    copy_rows,
    energy,
    evaluate,
    leapfrog,
    place,
    set_force,
)
from pymc_latent.kernels.moves.metric import FitMetric
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    OK,
    TUNING,
    Cube,
    Frame,
    Index,
    Integers,
    Matrix,
    Stream,
    Vector,
    reduction,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import fill_normal, uniform

# PyMC's names for the entries of `Nuts.stats`.
STATS = (
    "lp",
    "energy",
    "index_in_trajectory",
    "energy_error",
    "max_energy_error",
    "acceptance_rate",
    "n_steps",
    "tree_depth",
    "diverging",
    "reached_max_treedepth",
    "step_size",
    "step_size_bar",
    "accepted",
)
LP, ENERGY, INDEX, ERROR, WORST_ERROR, ACCEPTANCE, STEPS, DEPTH, DIVERGING, TOO_DEEP, STEP, AVERAGE, MOVED = range(13)
OF_A_POINT = INDEX + 1  # the stats before this belong to a point

BACKWARD, FORWARD, CANDIDATE, CHOSEN = range(4)  # the points: both ends, the new half's draw, and the whole's
FIRST, LAST, SUM = range(3)  # the rows of a subtree

_DIVERGENT = 1000.0  # a rise in energy, as in PyMC
_EARLY_DRAWS, _EARLY_DEPTH = 30, 6  # before the metric is of any use, long trajectories are wasted


class Nuts(Frame):
    """Make one transition of the No-U-Turn sampler.

    `alone` says that no other step changes the density, so the last draw's gradient can be used again.
    """

    hamiltonian: Hamiltonian
    adaptation: Adaptation
    leaves: Index  # of the variables
    alone: bool
    max_depth: int
    audit_samples: AuditSamples
    reported: Index  # the leaves that receive the stats
    stats: Vector
    candidate: Vector  # the candidate's stats: (OF_A_POINT,)
    left_at: Vector  # the leaves, after the last draw
    points: Cube  # (4, 4, d)
    subtrees: Cube  # the trajectory, and above it the stack: (max_depth + 2, 3, d)
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")
    clock: Integers = shared("clock")

    def run(self) -> int:
        h, tuned, stats, chosen = self.hamiltonian, self.adaptation.state, self.stats, self.points[CHOSEN]
        if not _is_where_it_was_left(self):
            gather(self.memory, h.free, chosen[POSITION])
            stats[LP] = evaluate(h, chosen)
            if math.isnan(stats[LP]):
                return failure(h.tally[STATUS])
        if not tuned[NEXT_FIT]:
            begin(self.adaptation, chosen, stats[LP])
        tuning = self.clock[TUNING] != 0
        stats[STEP], stats[AVERAGE] = math.exp(tuned[LOG_STEP if tuning else LOG_AVERAGE]), math.exp(tuned[LOG_AVERAGE])
        _transition(
            self, min(self.max_depth, _EARLY_DEPTH) if tuning and tuned[SEEN] < _EARLY_DRAWS else self.max_depth
        )
        if tuning:
            learn(self.adaptation, chosen, stats[LP], stats[ACCEPTANCE])
        place(h, chosen[POSITION])
        gather(self.memory, self.leaves, self.left_at)
        scatter(stats, self.reported, self.memory)
        return CRASHED if h.tally[STATUS] == CRASHED else OK


@routine
def _is_where_it_was_left(n: Nuts) -> bool:
    """Return whether the last NUTS draw's log-density and gradient still hold, and so need not be recomputed."""
    same = n.alone != 0
    for i in range(n.leaves.size):
        same &= n.memory[n.leaves[i]] == n.left_at[i]
    return same


@routine
def _transition(n: Nuts, max_depth: int) -> None:
    """Make one NUTS transition: build a trajectory from the current point, and select the next draw from it.

    The draw replaces the current point in `n.points[CHOSEN]`, and the sampler's statistics go to `n.stats`.
    """
    stats, chosen, whole = n.stats, n.points[CHOSEN], n.subtrees[0]
    set_force(n.hamiltonian, chosen)
    fill_normal(n.rng, chosen[MOMENTUM])
    for end in (BACKWARD, FORWARD):
        copy_rows(n.points[end], chosen, FORCE + 1)
    _begin_subtree(whole, chosen[MOMENTUM])
    for k in range(INDEX, STEP):
        stats[k] = 0.0
    n.memory[n.audit_samples.rejected] = 0.0
    initial = stats[ENERGY] = energy(chosen, stats[LP])
    log_weight, heading, behind, ahead, going = 0.0, FORWARD, 0, 0, True
    while going and stats[DEPTH] < max_depth:
        length, stats[DEPTH] = 1 << int(stats[DEPTH]), stats[DEPTH] + 1
        if uniform(n.rng) < 0.5:  # the trajectory's LAST is always the end that grows
            heading, behind, ahead = FORWARD + BACKWARD - heading, ahead, behind
            for i in range(whole.shape[1]):
                whole[FIRST, i], whole[LAST, i] = whole[LAST, i], whole[FIRST, i]
        new_weight = _extend(n, heading, ahead, length, initial)
        going = new_weight > -math.inf
        if going:
            if accepts(n.rng, new_weight - log_weight):  # which favours the far half
                copy_rows(chosen, n.points[CANDIDATE], GRADIENT + 1)
                assign(stats[:OF_A_POINT], n.candidate)
            log_weight, ahead = np.logaddexp(log_weight, new_weight), ahead + length
            going = _join(whole, n.subtrees[1])
    stats[TOO_DEEP], stats[MOVED] = going, stats[INDEX] != 0
    stats[ERROR], stats[ACCEPTANCE] = stats[ENERGY] - initial, stats[ACCEPTANCE] / stats[STEPS]


@routine
def _extend(n: Nuts, end: int, reached: int, length: int, initial: float) -> float:
    """Add a subtree of `length` leapfrog steps to one end of a NUTS trajectory, and draw a candidate from it.

    Return the subtree's log weight, or -inf if it makes a U-turn or diverges.
    """
    stats, point, sign = n.stats, n.points[end], 1 if end == FORWARD else -1
    log_weight, top = -math.inf, 0
    for count in range(1, length + 1):
        log_density = leapfrog(n.hamiltonian, point, sign * stats[STEP])
        error = math.inf if math.isnan(log_density) else energy(point, log_density) - initial
        stats[STEPS] += 1
        stats[WORST_ERROR] = error if abs(error) > abs(stats[WORST_ERROR]) else stats[WORST_ERROR]
        if not error < _DIVERGENT:
            stats[DIVERGING] = 1.0
            slot = report_invalid(n.audit_samples, 1) if math.isnan(log_density) else -1
            if slot >= 0:
                place(n.hamiltonian, n.points[CHOSEN, POSITION])
                keep(n.audit_samples, slot, CURRENT)
            return -math.inf
        stats[ACCEPTANCE] += math.exp(min(-error, 0.0))
        log_weight = np.logaddexp(log_weight, -error)
        if accepts(n.rng, -error - log_weight):
            copy_rows(n.points[CANDIDATE], point, GRADIENT + 1)
            n.candidate[LP], n.candidate[ENERGY] = log_density, initial + error
            n.candidate[INDEX] = sign * (reached + count)
        top, pairs = top + 1, count
        _begin_subtree(n.subtrees[top], point[MOMENTUM])
        while pairs % 2 == 0:
            top, pairs = top - 1, pairs // 2
            if not _join(n.subtrees[top], n.subtrees[top + 1]):
                return -math.inf
    return log_weight


@routine
def _begin_subtree(subtree: Matrix, momentum: Vector) -> None:
    for row in (FIRST, LAST, SUM):
        assign(subtree[row], momentum)


@routine
def _join(older: Matrix, newer: Matrix) -> bool:
    """Merge a newer NUTS subtree into the older one before it. Return True unless together they make a U-turn."""
    going = _none_turns(older[FIRST], older[LAST], older[SUM], newer[FIRST], newer[LAST], newer[SUM])
    assign(older[LAST], newer[LAST])
    total, more = older[SUM], newer[SUM]
    for i in range(total.size):
        total[i] += more[i]
    return going


@reduction
def _none_turns(a: Vector, b: Vector, ab: Vector, c: Vector, d: Vector, cd: Vector) -> bool:
    """Return True unless two adjacent NUTS subtrees make a U-turn.

    The subtrees have the end momenta a, b and c, d, and the momentum sums ab and cd. The test is made from a to d, and
    as in Stan also from a to c and from b to d.
    """
    a_ad = d_ad = a_ac = c_ac = b_bd = d_bd = 0.0
    for i in range(a.size):
        ad, ac, bd = ab[i] + cd[i], ab[i] + c[i], b[i] + cd[i]
        a_ad, d_ad = a_ad + a[i] * ad, d_ad + d[i] * ad
        a_ac, c_ac = a_ac + a[i] * ac, c_ac + c[i] * ac
        b_bd, d_bd = b_bd + b[i] * bd, d_bd + d[i] * bd
    return min(a_ad, d_ad, a_ac, c_ac, b_bd, d_bd) > 0


def nuts(h: Hamiltonian, target_accept: float, max_depth: int, *, leaves: Index, **fields: Any) -> Nuts:
    """Allocate a compiled NUTS sampler for the Hamiltonian system `h`, with its adaptation not yet begun.

    It will tune its step size and its mass matrix. If `h.whitened`, the target is a standard normal density times a
    weight, and only the step size is tuned.
    """
    d = h.free.size
    adaptation = Adaptation(
        hamiltonian=h,
        fit_metric=[] if h.whitened else [FitMetric(**vars(h.metric))],
        target_accept=target_accept,
        probe=np.zeros((4, d)),
        state=np.zeros(NEXT_FIT + 1),
    )
    return Nuts(
        hamiltonian=h,
        adaptation=adaptation,
        leaves=leaves,
        max_depth=max_depth,
        stats=np.zeros(len(STATS)),
        candidate=np.zeros(OF_A_POINT),
        left_at=np.full(leaves.size, np.nan),
        points=np.zeros((4, 4, d)),
        subtrees=np.zeros((max_depth + 2, 3, d)),
        **fields,
    )
