"""Updates of a shrinkage prior's local scales, one at a time, and of its global scales with the local ones summed out.

The coefficients θ have the likelihood exp(b'θ - θ'Gθ / 2), and θ[j] has the prior N(mean[j], variance[j]), which
depends on local scale j. A *scan* draws each local scale in turn, with its own coefficient and all the *wide* ones
integrated out. A coefficient is wide if its prior variance is well above its sampling variance. The scan conditions on
the other coefficients, which are near zero and so have little effect. It costs O(k²) for k coefficients if few are
wide, and integrates them all out if the regressors are collinear.

Each local scale is drawn from a *lattice*: a grid of candidate values that includes its current value. The candidates
are equally spaced quantiles of a logistic distribution that is fitted while tuning, so they can reach any value.

The global scales move by annealed importance sampling (Neal 2001), as in a nonequilibrium candidate move (Nilmeier,
Crooks, Minh and Chodera 2011). A scan switches one coefficient's prior after another from the current global scales to
the proposed ones. The acceptance ratio is the product, over the lattices, of the ratio of new to old total density.
"""

import math

import numpy as np

from pymc_latent.kernels.draws.selection import fill_dense
from pymc_latent.kernels.expression.tape import dot, scatter, sum_of
from pymc_latent.kernels.linalg.precision import Precision
from pymc_latent.kernels.moves.acceptance import failure, report_invalid
from pymc_latent.kernels.moves.adaptive_covariance import fit_covariance, learn
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep
from pymc_latent.kernels.moves.metropolis import (
    DENSITY,
    HERE,
    STATUS,
    THERE,
    Metropolis,
    evaluate,
    propose,
    put,
    read_point,
)
from pymc_latent.kernels.rank import ROUND_OFF
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    IMPROPER,
    ITERATION,
    NOT_FINITE,
    OK,
    TUNING,
    Calls,
    Cube,
    Frame,
    Index,
    Index2,
    Index3,
    Matrix,
    Stream,
    Vector,
    execute,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.lanes import LANES, inner, load, store
from pymc_latent.kernels.runtime.random import normal, uniform
from pymc_latent.kernels.runtime.special import exp

CANDIDATES = LANES  # in each lattice
_ONES = np.ones(CANDIDATES)
_WIDE = 6.0  # a coefficient is integrated out if its prior variance is this many times that of the data alone
_LEAST_STRETCH = 0.7  # the logistic's scale is between this and one more, times the mean absolute deviation
_FARTHEST = 600.0  # from the logistic's centre, in units of its scale: beyond it, the exponential would overflow
_FIRST_GAIN = 0.2  # of the running means that fit the logistic

# The rows of `Shrinkage.nodes`. Each coefficient is θ = multiplier × z, and the model's variable is z ~ N(μ, v).
LOG_PRIOR, MEAN, VARIANCE, MULTIPLIER, MU, V, VALUE = range(7)
TABULATED = 3  # the first rows, which are copied to `Shrinkage.tables`
BELOW, ABOVE, CENTRE, SCALE = range(4)  # the rows of `MoveScales.lattice`
FITTED_CENTRE, DEVIATION, SEEN = range(3)  # the rows of `MoveScales.fitted`


class Shrinkage(Frame):
    """The Gaussian likelihood of k regression coefficients, and working arrays for updating p local shrinkage scales.

    When run, it copies the likelihood's sparse `precision` into the dense matrix `gram`. It also sets `information` to
    the likelihood's precision for each shrunk coefficient, with the unshrunk coefficients integrated out.
    """

    precision: Precision
    shrunk: Index  # the position of each local scale's coefficient: (p,)
    unshrunk: Index  # those of the others, which are always integrated out
    leaves: Index  # the k coefficients by position, and then the p local scales
    nodes: Index3  # (7, p, candidates)
    gram: Matrix  # [G b; b' 0]: (k + 1, k + 1)
    information: Vector  # the data's precision for each shrunk coefficient, with the unshrunk integrated out: (p,)
    tables: Cube  # at the current global scales, and then at the proposed: (2 p, 3, candidates)
    chosen: Matrix  # each local scale's candidate, before and after a scan: (2, p)
    drawn: Vector  # what a scan proposes for `leaves`
    held: Vector  # θ, with zeros for those that are integrated out: (k,)
    members: Vector  # the positions of those that are integrated out: (k,)
    root: Matrix  # R, the upper Cholesky factor of their precision: (k, k)
    inverses: Vector  # of its diagonal: (k,)
    white: Vector  # R'⁻¹ times their shift: (k,)
    column: Vector  # R'⁻¹ times their cross-products with one more coefficient: (k,)
    weights: Matrix  # of one local scale's candidates, at the current and the proposed global scales: (2, candidates)
    spreads: Matrix  # the ratio of their coefficient's posterior variance to its prior variance: (2, candidates)
    audit_samples: AuditSamples
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        fill_dense(self.precision, self.gram)
        count = _include_unshrunk(self)
        for j in range(self.shrunk.size):
            self.information[j], _ = _likelihood_of(self, self.shrunk[j], count)
        return OK if math.isfinite(sum_of(self.information)) else IMPROPER


@inline
def _likelihood_of(s: Shrinkage, position: int, count: int) -> tuple[float, float]:
    """Return (precision, shift) of the likelihood exp(shift θ - precision θ² / 2) of the coefficient θ at `position`.

    The coefficients listed in `s.members[:count]` are integrated out, and the others are fixed at `s.held`.
    """
    row, column, k = s.gram[position], s.column[:count], s.held.size
    for i in range(count):
        column[i] = row[int(s.members[i])]
    for i in range(count):
        known = column[i] = column[i] * s.inverses[i]
        rest, factors = column[i + 1 :], s.root[i, i + 1 :]
        for e in range(rest.size):
            rest[e] -= known * factors[e]
    precision = row[position] - dot(column, column)
    shift = row[k] - dot(s.held, row) - dot(column, s.white) + precision * s.held[position]
    return max(precision, ROUND_OFF * row[position]), shift


@inline
def _hold(s: Shrinkage, position: int, count: int, value: float) -> None:
    """Set the coefficient at `position` to `value`, and update the conditional of the `count` that are integrated out.

    The last call of `_likelihood_of` must have been for the same coefficient.
    """
    change, s.held[position] = value - s.held[position], value
    for i in range(count):
        s.white[i] -= change * s.column[i]


@routine
def _include(s: Shrinkage, position: int, count: int, precision: float, shift: float) -> int:
    """Add the coefficient at `position` to the `count` coefficients that are integrated out, and return `count` + 1.

    This extends the Cholesky factor of their precision. `precision` and `shift` are the natural parameters of the added
    coefficient's Gaussian conditional. The last call of `_likelihood_of` must have been for the same coefficient.
    """
    _hold(s, position, count, 0.0)
    for i in range(count):
        s.root[i, count] = s.column[i]
    s.members[count], s.root[count, count] = position, math.sqrt(precision)
    s.inverses[count] = 1 / s.root[count, count]
    s.white[count] = shift * s.inverses[count]
    return count + 1


@routine
def _include_unshrunk(s: Shrinkage) -> int:
    count = 0
    for position in s.unshrunk:
        precision, shift = _likelihood_of(s, position, count)
        count = _include(s, position, count, precision, shift)
    return count


@routine
def _exclude(s: Shrinkage, position: int, count: int) -> int:
    """Remove the coefficient at `position` from the `count` that are integrated out, zero it, and return `count` - 1.

    Its column is deleted from the Cholesky factor of their precision, which Givens rotations make triangular again.
    """
    slot, root, white = 0, s.root, s.white
    while s.members[slot] != position:
        slot += 1
    for i in range(count):
        row = root[i, max(slot, i - 1) : count]
        for e in range(row.size - 1):
            row[e] = row[e + 1]
    for i in range(slot, count - 1):
        upper, lower = root[i, i : count - 1], root[i + 1, i : count - 1]
        length = math.sqrt(upper[0] * upper[0] + lower[0] * lower[0])
        s.inverses[i] = 1 / length
        cos, sin = upper[0] * s.inverses[i], lower[0] * s.inverses[i]
        for e in range(upper.size):
            upper[e], lower[e] = cos * upper[e] + sin * lower[e], cos * lower[e] - sin * upper[e]
        white[i], white[i + 1] = cos * white[i] + sin * white[i + 1], cos * white[i + 1] - sin * white[i]
        s.members[i] = s.members[i + 1]
    return count - 1


class WeighScales(Frame):
    """A kernel that computes the target log-density of a Metropolis move of a shrinkage prior's global scales.

    It first tabulates the prior at a grid of candidate values of each local scale. If `side` is HERE, the global scales
    have their current values, and `memory[result]` is set to the log-density `memory[rest]`. If it is THERE, they hold
    a proposal: the local scales and coefficients are then redrawn, and the log acceptance ratio of that draw is added.
    """

    shrinkage: Shrinkage
    side: int
    rest: int
    result: int

    def run(self) -> int:
        s, p, memory = self.shrinkage, self.shrinkage.shrunk.size, self.shrinkage.memory
        _tabulate(s, s.tables[self.side * p :])
        for j in range(p if self.side == HERE else 0):
            multiplier = memory[s.nodes[MULTIPLIER, j, int(s.chosen[HERE, j])]]
            s.held[s.shrunk[j]] = multiplier * memory[s.leaves[s.shrunk[j]]]
        memory[self.result] = memory[self.rest] + (_scan(s, THERE) if self.side == THERE else 0.0)
        return OK


@routine
def _scan(s: Shrinkage, side: int) -> float:
    """Draw each local scale in turn from its grid of candidates, then the coefficients, and store them in `s.drawn`.

    `side` says whether to draw under the current global scales (HERE) or the proposed ones (THERE). The order is
    forwards or backwards at random, for reversibility. Return the log acceptance ratio, or NaN if a draw is not finite.
    """
    p, backwards = s.shrunk.size, uniform(s.rng) < 0.5
    old, new, count, log_ratio = s.tables[:p], s.tables[side * p :], _begin(s, backwards), 0.0
    for turn in range(p):
        j = p - 1 - turn if backwards else turn
        position = s.shrunk[j]
        if _is_wide(s, j, old[j, VARIANCE, int(s.chosen[HERE, j])]):
            count = _exclude(s, position, count)
        precision, shift = _likelihood_of(s, position, count)
        log_ratio += _weigh(s, new[j], THERE, precision, shift) - _weigh(s, old[j], HERE, precision, shift)
        weights, spreads = s.weights.reshape(s.weights.size), s.spreads.reshape(s.weights.size)
        for c in range(weights.size):
            weights[c] = exp(weights[c]) * math.sqrt(spreads[c])
        total = inner(s.weights[THERE], _ONES)
        log_ratio += math.log(total / inner(s.weights[HERE], _ONES))
        s.chosen[THERE, j] = c = _pick(s.weights[THERE], total * uniform(s.rng))
        mean, variance = new[j, MEAN, c], new[j, VARIANCE, c]
        if _is_wide(s, j, variance):
            count = _include(s, position, count, precision + 1 / variance, shift + mean / variance)
        else:
            variance *= s.spreads[THERE, c]
            mean += variance * (shift - precision * mean)
            _hold(s, position, count, mean + math.sqrt(variance) * normal(s.rng))
    _finish(s, count)
    return log_ratio if math.isfinite(sum_of(s.drawn)) else math.nan


@inline
def _pick(weights: Vector, level: float) -> int:
    """Return the first index at which the cumulative sum of `weights` exceeds `level`. The loop is branch-free."""
    chosen = 0
    for c in range(CANDIDATES):
        chosen = c if (level >= 0) & (weights[c] > 0) else chosen
        level -= weights[c]
    return chosen


@inline
def _is_wide(s: Shrinkage, j: int, variance: float) -> bool:
    return variance * s.information[j] > _WIDE


@routine
def _tabulate(s: Shrinkage, tables: Cube) -> None:
    """Fill `tables` with the log prior of each candidate local scale, and its coefficient's prior mean and variance.

    A candidate for which any of these is not finite is reported as invalid, and gets the log prior -inf.
    """
    memory = s.memory
    for j in range(s.shrunk.size):
        for c in range(CANDIDATES):
            prior, mean = memory[s.nodes[LOG_PRIOR, j, c]], memory[s.nodes[MEAN, j, c]]
            variance = memory[s.nodes[VARIANCE, j, c]]
            if not (math.isfinite(prior + mean + variance) and memory[s.nodes[V, j, c]] > 0):
                prior, mean, variance = -math.inf, 0.0, 0.0
                _report(s, s.leaves[s.held.size + j], memory[s.nodes[VALUE, j, c]])
            tables[j, LOG_PRIOR, c], tables[j, MEAN, c], tables[j, VARIANCE, c] = prior, mean, variance


@routine
def _report(s: Shrinkage, leaf: int, candidate: float) -> None:
    """Record that the value `candidate` of the local scale at `memory[leaf]` has no finite density.

    The point may be saved, so that its density can later be checked against PyMC's.
    """
    current, s.memory[leaf] = s.memory[leaf], candidate
    slot = report_invalid(s.audit_samples, 1)
    s.memory[leaf] = current
    keep(s.audit_samples, slot, CURRENT)


@routine
def _begin(s: Shrinkage, backwards: bool) -> int:
    """Start a pass over the local scales by integrating out the weakly shrunk coefficients, and return their number.

    These are the coefficients that have no local scale, or whose prior variance is well above their sampling variance.
    """
    p = s.shrunk.size
    for position in s.unshrunk:
        s.held[position] = 0.0
    count = _include_unshrunk(s)
    for turn in range(p):
        j = turn if backwards else p - 1 - turn  # a later member is cheaper to exclude
        c = int(s.chosen[HERE, j])
        mean, variance = s.tables[j, MEAN, c], s.tables[j, VARIANCE, c]
        if _is_wide(s, j, variance):
            precision, shift = _likelihood_of(s, s.shrunk[j], count)
            count = _include(s, s.shrunk[j], count, precision + 1 / variance, shift + mean / variance)
    return count


@inline
def _weigh(s: Shrinkage, table: Matrix, side: int, precision: float, shift: float) -> float:
    """Compute the posterior density of each candidate value of one local scale, with its coefficient integrated out.

    `precision` and `shift` are the natural parameters of the coefficient's Gaussian likelihood. Candidate c has the
    unnormalised density exp(peak + `s.weights[side, c]`) √`s.spreads[side, c]`, where peak is the value returned.
    """
    mean, variance = load(table[MEAN], 0), load(table[VARIANCE], 0)
    miss, spread = shift - precision * mean, 1.0 / (1.0 + variance * precision)
    logs = load(table[LOG_PRIOR], 0) + 0.5 * (miss * miss * (variance * spread) + mean * (shift + miss))
    store(s.weights[side], 0, logs)
    peak = -math.inf
    for c in range(CANDIDATES):
        peak = max(peak, s.weights[side, c])
    store(s.weights[side], 0, logs - peak)
    store(s.spreads[side], 0, spread)
    return peak


@routine
def _finish(s: Shrinkage, count: int) -> None:
    """Draw the `count` coefficients that were integrated out, and store all coefficients and local scales in `s.drawn`.

    A non-centred coefficient is stored as the model's own variable, that is, divided by its scale.
    """
    memory, k, x = s.memory, s.held.size, s.column
    for i in range(count - 1, -1, -1):
        later = dot(x[i + 1 : count], s.root[i, i + 1 :])
        s.held[int(s.members[i])] = x[i] = (s.white[i] + normal(s.rng) - later) * s.inverses[i]
    for position in s.unshrunk:
        s.drawn[position] = s.held[position]
    for j in range(s.shrunk.size):
        c, position = int(s.chosen[THERE, j]), s.shrunk[j]
        s.drawn[k + j], multiplier = memory[s.nodes[VALUE, j, c]], memory[s.nodes[MULTIPLIER, j, c]]
        if memory[s.nodes[VARIANCE, j, c]] > 0:
            s.drawn[position] = s.held[position] / multiplier
        else:  # the data say nothing of z
            s.drawn[position] = memory[s.nodes[MU, j, c]] + math.sqrt(memory[s.nodes[V, j, c]]) * normal(s.rng)


class MoveScales(Frame):
    """A kernel that updates a shrinkage prior's local scales, global scales and coefficients, `rounds` times.

    Each round builds a new grid of candidate values for each local scale. It then proposes new global scales, together
    with local scales drawn from the grids and new coefficients. The first round also makes a Gibbs pass over the local
    scales and coefficients alone. If there are no global scales, every round is just that Gibbs pass.
    """

    shrinkage: Shrinkage
    metropolis: Metropolis  # of the global scales
    here: Calls  # its target, for their current values
    unconstrain: Calls  # computes `free`
    free: Index  # the local scales on the unconstrained scale: (p,)
    lattice: Index2  # the inputs from which `lay` computes the candidates: (4, p)
    lay: Calls
    fitted: Matrix  # (3, p)
    rounds: int

    def run(self) -> int:
        s, m, accepted = self.shrinkage, self.metropolis, 0
        x, proposal = m.points[HERE], m.points[THERE]
        read_point(m)
        for turn in range(self.rounds):
            _lay_lattices(self)
            m.state[DENSITY] = evaluate(m, x, self.here)
            if not math.isfinite(m.state[DENSITY]):
                return failure(m.state[STATUS])
            if turn == 0 or not x.size:
                if math.isnan(_scan(s, HERE)):
                    return NOT_FINITE
                _accept(s)
            if x.size and propose(m, x, proposal):
                _accept(s)
                accepted += 1
            put(m, x)
            if m.clock[TUNING]:
                learn(m.covariance, x)
        if m.clock[TUNING]:
            fit_covariance(m.covariance, m.clock[ITERATION] + 1)
        m.memory[m.accepted] = accepted / self.rounds if x.size else 1.0
        return CRASHED if m.state[STATUS] == CRASHED else OK


@routine
def _accept(s: Shrinkage) -> None:
    scatter(s.drawn, s.leaves, s.memory)
    for j in range(s.shrunk.size):
        s.chosen[HERE, j] = s.chosen[THERE, j]


@routine
def _lay_lattices(move: MoveScales) -> None:
    """Build a grid of candidate values for each local scale, with its current value as one of the grid points.

    On the unconstrained scale, the candidates are equally spaced quantiles of a logistic distribution. While tuning,
    this also fits that distribution to the draws. Its centre and scale are jittered, so that successive grids differ.
    """
    s, fitted, lattice = move.shrinkage, move.fitted, move.lattice
    execute(move.unconstrain)
    for j in range(move.free.size):
        x = s.memory[move.free[j]]
        if not fitted[SEEN, j]:
            fitted[FITTED_CENTRE, j], fitted[DEVIATION, j], fitted[SEEN, j] = x, 1.0, 1.0
        elif move.metropolis.clock[TUNING]:
            fitted[SEEN, j] += 1
            gain, miss = min(_FIRST_GAIN, 4 / fitted[SEEN, j]), x - fitted[FITTED_CENTRE, j]
            fitted[FITTED_CENTRE, j] += gain * miss
            fitted[DEVIATION, j] += gain * (abs(miss) - fitted[DEVIATION, j])
        scale = fitted[DEVIATION, j] * (_LEAST_STRETCH + uniform(s.rng))
        centre = fitted[FITTED_CENTRE, j] + scale * (uniform(s.rng) - 0.5)
        odds = exp(min(max((x - centre) / scale, -_FARTHEST), _FARTHEST))
        above = CANDIDATES / (1 + odds)
        s.chosen[HERE, j] = c = min(int(above * odds), CANDIDATES - 1)
        s.memory[lattice[BELOW, j]], s.memory[lattice[ABOVE, j]] = above * odds - c, above - (CANDIDATES - 1 - c)
        s.memory[lattice[CENTRE, j]], s.memory[lattice[SCALE, j]] = centre, scale
    execute(move.lay)
