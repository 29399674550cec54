"""A Gibbs move between the modes of a change-point model, whose Markov chain never returns to a regime (Chib 1998).

The posterior has a mode for each way to assign the regimes to segments of the series. To cross between two modes,
several regimes' parameters must change at once. So each regime gets a *pool* of candidates for its own parameters,
one of which is their current value. One candidate is then drawn from every pool jointly, with the dates of the changes
summed out, as in an embedded hidden Markov model (Neal, Beal and Roweis 2004).

The candidates come from a *library* of Student-t distributions, which is filled while tuning. Each is the Laplace
approximation of a regime's posterior given one segment of the data. There are k regimes, each with d parameters on the
unconstrained scale, and a pool has m candidates.
"""

import math

from pymc_latent.kernels.expression.tape import gather, scatter, sum_of
from pymc_latent.kernels.filters.discrete import pick
from pymc_latent.kernels.linalg.cholesky import cholesky
from pymc_latent.kernels.moves.acceptance import report_invalid
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    TUNING,
    Calls,
    Cube,
    Frame,
    Index,
    Index2,
    Index3,
    Integers,
    Matrix,
    Stream,
    Vector,
    execute,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import gamma, normal, uniform
from pymc_latent.kernels.runtime.special import exp, log, log_add_exp

_DEGREES = 5.0  # of the Student-t distributions

# Newton's method.
_ITERATIONS, _HALVINGS = 60, 40  # the most of each
_CONVERGED = 0.02  # the squared length of a step, in standard deviations
_DIFFERENCE = 1e-6  # the relative step of the finite differences of the gradient
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e8  # multiples of its diagonal that are added to a Hessian to make it definite
POINT, GRADIENT, STEP, SD, SAVED = range(5)  # the first axis of `FitSegment.work`
VALUE, LENGTH = range(2)  # the rows of `FitSegment.search`

# The kinds of segment, which the library's entries take in turn.
_KINDS = 8
_EMPTY, _ANYWHERE, _MERGED, _CUT, _END = range(5)  # each of the others is the whole spell of one regime
CALLS, FITS = range(2)  # the entries of `FitSegment.counts`


class FitSegment(Frame):
    """A kernel that, while tuning, fits a Laplace approximation of each regime's posterior given a random data segment.

    The approximations are stored in a fixed-size library of proposal distributions, where they replace the oldest. Fits
    get rarer as tuning goes on, so that the library spans most of the tuning phase. `objective` writes each regime's
    log posterior and its gradient to the positions `values` and `slopes` of the chain's array of values.
    """

    free: Index2  # (k, d)
    regimes: Index  # the current path: (n,)
    kind: Index  # which transition matrix applies at each time: (n,)
    inside: Index  # the objective's inputs: whether each time is in the segment, (n,)
    transitions: Index2  # and how often it stays and leaves under each matrix, (2, kinds)
    objective: Calls
    values: Index  # (k,)
    slopes: Index2  # (k, d)
    centres: Matrix  # by entry and then by regime: (entries k, d)
    roots: Cube  # the lower Cholesky factors of the precisions: (entries k, d, d)
    start: Matrix  # of each search: the first fit, which is to all the data: (k, d)
    work: Cube  # (5, k, d)
    search: Matrix  # (2, k)
    hessians: Cube  # of minus the objective: (k, d, d)
    counts: Vector
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")
    clock: Integers = shared("clock")

    def run(self) -> int:
        (k, d), counts = self.free.shape, self.counts
        entries = len(self.centres) // k
        counts[CALLS] += self.clock[TUNING]
        if not self.clock[TUNING] or uniform(self.rng) * counts[CALLS] > entries:
            return OK
        entry = int(counts[FITS]) % entries
        first, stop = _segment(self, entry % _KINDS) if counts[FITS] else (0, self.regimes.size)
        _select(self, first, stop)
        for j in range(k):
            gather(self.memory, self.free[j], self.work[SAVED, j])
        _maximise(self, self.roots[entry * k :])
        for j in range(k):
            scatter(self.work[SAVED, j], self.free[j], self.memory)
            for i in range(d):
                self.centres[entry * k + j, i] = self.work[POINT, j, i]
                self.start[j, i] = self.start[j, i] if counts[FITS] else self.work[POINT, j, i]
        counts[FITS] += 1
        return OK


@routine
def _segment(f: FitSegment, kind: int) -> tuple[int, int]:
    """Return the range (first, stop) of a random segment of the series, to which a regime's parameters will be fitted.

    `kind` says whether the segment is empty, lies anywhere, or follows the current change points: it then covers the
    times of one regime, part of those times, or the times of two adjacent regimes.
    """
    n, regime, first, stop = f.regimes.size, int(uniform(f.rng) * len(f.free)), 0, 0
    if kind == _EMPTY:
        return 0, 0
    if kind == _ANYWHERE:
        length = int(n ** math.sqrt(uniform(f.rng)))
        first = int(uniform(f.rng) * (n - length + 1))
        return first, first + length
    if kind == _CUT:  # a longer spell is likelier to hide a change
        regime = int(f.memory[f.regimes[int(uniform(f.rng) * n)]])
    for leaf in f.regimes:
        first, stop = first + (f.memory[leaf] < regime), stop + (f.memory[leaf] <= regime + (kind == _MERGED))
    length = stop - first
    if kind == _CUT:
        length = math.ceil(length * uniform(f.rng))
    elif kind == _END:
        length = int(length ** uniform(f.rng))
    return (first, first + length) if uniform(f.rng) < 0.5 else (stop - length, stop)


@routine
def _select(f: FitSegment, first: int, stop: int) -> None:
    """Restrict the log posterior being maximised to a regime that lasts for the times `first` <= t < `stop`.

    This sets an indicator for each observation, and the counts of transitions that stay in the regime or leave it.
    """
    for kind in range(f.transitions.shape[1]):
        f.memory[f.transitions[0, kind]] = f.memory[f.transitions[1, kind]] = 0.0
    for t in range(f.inside.size):
        f.memory[f.inside[t]] = first <= t < stop
        if first < t <= stop:
            f.memory[f.transitions[int(t == stop), f.kind[t]]] += 1


@routine
def _maximise(f: FitSegment, roots: Cube) -> None:
    """Find each regime's posterior mode given one data segment, by Newton's method with backtracking.

    The modes are left in `f.work[POINT]`, and the Cholesky factors of the negative Hessians in `roots`.
    """
    (k, d), memory, search = f.free.shape, f.memory, f.search
    point, gradient, step, sd = f.work[POINT], f.work[GRADIENT], f.work[STEP], f.work[SD]
    for j in range(k):
        for i in range(d):
            memory[f.free[j, i]] = point[j, i] = f.start[j, i]
            sd[j, i] = 1.0
    execute(f.objective)
    for _ in range(_ITERATIONS):
        for j in range(k):
            search[VALUE, j] = memory[f.values[j]]
            gather(memory, f.slopes[j], gradient[j])
        _differentiate(f)
        for j in range(k):
            _factorise(f.hessians[j], roots[j])
            search[LENGTH, j] = _newton_step(roots[j], gradient[j], step[j]) > _CONVERGED
        if not _backtrack(f):
            return


@routine
def _differentiate(f: FitSegment) -> None:
    (k, d), memory, point, sd = f.free.shape, f.memory, f.work[POINT], f.work[SD]
    for i in range(d):
        for j in range(k):
            memory[f.free[j, i]] += _DIFFERENCE * (abs(point[j, i]) + sd[j, i])
        execute(f.objective)
        for j in range(k):
            change, memory[f.free[j, i]] = memory[f.free[j, i]] - point[j, i], point[j, i]
            for e in range(d):
                f.hessians[j, i, e] = (f.work[GRADIENT, j, e] - memory[f.slopes[j, e]]) / change
            sd[j, i] = abs(f.hessians[j, i, i]) ** -0.5 if f.hessians[j, i, i] else sd[j, i] / _DIFFERENCE**0.5


@routine
def _factorise(hessian: Matrix, root: Matrix) -> None:
    """Set `root` to the Cholesky factor of `hessian`, inflating the diagonal as needed to make it positive definite.

    If no inflation is enough, `root` is set to the identity.
    """
    damping = 0.0
    while True:
        for i in range(len(root)):
            for e in range(i + 1):
                root[i, e] = hessian[i, e] if damping < _MOST_DAMPING else i == e
            root[i, i] += damping * abs(hessian[i, i]) if damping < _MOST_DAMPING else 0.0
        cholesky(root)
        if math.isfinite(_log_determinant(root)):
            return
        damping = max(3 * damping, _FIRST_DAMPING)


@routine
def _log_determinant(root: Matrix) -> float:
    total = 0.0
    for i in range(len(root)):
        total += math.log(root[i, i])
    return total


@routine
def _newton_step(root: Matrix, gradient: Vector, step: Vector) -> float:
    """Set `step` to the Newton step (L L')⁻¹ gradient, where L = `root` is lower triangular. Return gradient · step."""
    squares = 0.0
    for i in range(step.size):
        step[i] = gradient[i]
        for e in range(i):
            step[i] -= root[i, e] * step[e]
        step[i] /= root[i, i]
        squares += step[i] * step[i]
    _divide_by_transpose(root, step)
    return squares


@routine
def _divide_by_transpose(root: Matrix, x: Vector) -> None:
    for i in range(x.size - 1, -1, -1):
        for e in range(i + 1, x.size):
            x[i] -= root[e, i] * x[e]
        x[i] /= root[i, i]


@routine
def _backtrack(f: FitSegment) -> bool:
    """Take each regime's Newton step, halved until its log posterior increases. Return whether any step was taken."""
    (k, d), memory, point, lengths = f.free.shape, f.memory, f.work[POINT], f.search[LENGTH]
    for halving in range(_HALVINGS + 2):
        for j in range(k):
            for i in range(d):
                memory[f.free[j, i]] = point[j, i] + (lengths[j] * f.work[STEP, j, i] if lengths[j] else 0.0)
        execute(f.objective)
        settled = True
        for j in range(k):
            if lengths[j] and not f.search[VALUE, j] < memory[f.values[j]] < math.inf:
                lengths[j], settled = lengths[j] / 2 if halving < _HALVINGS else 0.0, False
        if settled:
            break
    moved = False
    for j in range(k):
        gather(memory, f.free[j], point[j])
        moved |= lengths[j] > 0
    return moved


class DrawFromPools(Frame):
    """A kernel that draws all regimes' parameters jointly from pools of candidates, with change points summed out.

    In each regime's pool, candidate 0 is the current value. The others are drawn from different Student-t proposals,
    which `library` fitted while tuning. A candidate's weight is its prior density over the sum of the proposal
    densities. The current value replaces the draw of one proposal, chosen in proportion to its density at that value.
    This makes the move an exact Gibbs draw for any proposals. It runs in a random half of the calls.
    """

    library: FitSegment
    evaluate: Calls  # computes the next three from the unconstrained parameters
    log_weights: Index2  # (k, n)
    log_table: Index3  # (kinds, k, k)
    log_priors: Index  # (k,)
    place: Calls  # sets the model's variables from the unconstrained parameters
    reach: int  # the most regimes that the chain can advance at once
    pools: Cube  # (k, d, m)
    weights: Matrix  # the candidates' normalised log weights: (k, m)
    table: Cube  # each candidate's log-probabilities of advancing by 0 to `reach`: (k, kinds (reach + 1), m)
    forward: Cube  # each candidate's log-likelihoods, and then its forward log-probabilities: (k, n, m)
    entering: Matrix  # the log-probability of the earlier data, and of entering the regime at that time: (k, n)
    scratch: Matrix  # (3, m)
    point: Vector  # (d,)
    audit_samples: AuditSamples
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        (k, m) = self.weights.shape
        self.memory[self.audit_samples.rejected] = 0.0
        if self.library.counts[FITS] < m or uniform(self.rng) < 0.5:
            return OK
        for j in range(k):
            _fill_pool(self, j)
        invalid, chosen = _tabulate(self)
        if invalid:
            _report(self, invalid, chosen)
        for j in range(k):
            total = _log_sum(self.weights[j], self.scratch[0])
            for c in range(m):
                self.weights[j, c] -= total
            _set(self, j, _pick(self, self.weights[j]))  # which stands if the regime is not visited
        _filter(self)
        if not _sample_backwards(self):
            return NOT_FINITE
        return execute(self.place)


@routine
def _set(p: DrawFromPools, regime: int, candidate: int) -> None:
    for i in range(p.pools.shape[1]):
        p.memory[p.library.free[regime, i]] = p.pools[regime, i, candidate]


@routine
def _fill_pool(p: DrawFromPools, j: int) -> None:
    """Draw candidates for regime j's parameters from Student-t proposals, keeping the current value as candidate 0.

    Each candidate's log weight is set to minus the log of the sum of the proposal densities. One drawn candidate gets
    the log weight -inf, because the current value replaces it.
    """
    (k, d, m), library, pool, x = p.pools.shape, p.library, p.pools[j], p.point
    total, at_current, squares, white = p.weights[j], p.scratch[0], p.scratch[1], p.scratch[2]
    shelves = min(int(library.counts[FITS]), len(library.centres) // k) // m
    for i in range(d):
        pool[i, 0] = p.memory[library.free[j, i]]
    for c in range(1, m):
        at_current[c] = row = (int(uniform(p.rng) * shelves) * m + c) * k + j
        scale = math.sqrt(_DEGREES / (2 * gamma(p.rng, _DEGREES / 2)))
        for i in range(d):
            x[i] = scale * normal(p.rng)
        _divide_by_transpose(library.roots[row], x)
        for i in range(d):
            pool[i, c] = library.centres[row, i] + x[i]
    at_current[0] = -math.inf
    for e in range(m):
        total[e] = -math.inf
    for c in range(1, m):
        root, centre = library.roots[int(at_current[c])], library.centres[int(at_current[c])]
        for e in range(m):
            squares[e] = 0.0
        for i in range(d):
            for e in range(m):
                white[e] = 0.0
            for later in range(i, d):
                factor, mean, values = root[later, i], centre[later], pool[later]
                for e in range(m):
                    white[e] += factor * (values[e] - mean)
            for e in range(m):
                squares[e] += white[e] * white[e]
        height = _log_determinant(root)
        for e in range(m):
            squares[e] = height - 0.5 * (_DEGREES + d) * log(1 + squares[e] / _DEGREES)
        for e in range(m):
            total[e] = log_add_exp(total[e], squares[e])
        at_current[c] = squares[0]
    for e in range(m):
        total[e] = -total[e]
    total[_pick(p, at_current)] = -math.inf


@routine
def _tabulate(p: DrawFromPools) -> tuple[int, int]:
    """Store the log-likelihoods, log transition probabilities and log prior of each regime's m parameter candidates.

    Return the number of candidates whose density is invalid, and a random one of them, coded as regime * m + candidate.
    """
    (k, n, m), memory, width, invalid, chosen = p.forward.shape, p.memory, p.reach + 1, 0, 0
    for c in range(m):
        for j in range(k):
            _set(p, j, c)
        status = execute(p.evaluate)
        for j in range(k):
            prior, total = memory[p.log_priors[j]], 0.0
            for t in range(n):
                p.forward[j, t, c] = value = memory[p.log_weights[j, t]]
                total += value
            for kind in range(len(p.log_table)):
                for advance in range(min(width, k - j)):
                    p.table[j, kind * width + advance, c] = value = memory[p.log_table[kind, j, j + advance]]
                    total += value
            p.weights[j, c] += prior
            if not (status == OK and math.isfinite(prior) and total < math.inf):
                p.weights[j, c], invalid = -math.inf, invalid + 1
                chosen = j * m + c if uniform(p.rng) * invalid < 1 else chosen
                for t in range(n):
                    p.forward[j, t, c] = 0.0
                for row in range(p.table.shape[1]):
                    p.table[j, row, c] = 0.0
    return invalid, chosen


@routine
def _report(p: DrawFromPools, count: int, chosen: int) -> None:
    """Record that `count` candidate parameter values had an invalid density, and save one to check against PyMC.

    `chosen` identifies the one to save, as regime * (candidates per regime) + candidate.
    """
    k, m = p.weights.shape
    for j in range(k):
        _set(p, j, chosen % m if j == chosen // m else 0)
    execute(p.place)
    slot = report_invalid(p.audit_samples, count)
    _set(p, chosen // m, 0)
    execute(p.place)
    keep(p.audit_samples, slot, CURRENT)


@routine
def _filter(p: DrawFromPools) -> None:
    """Run the forward filter of a hidden Markov model whose state is a regime j and a candidate c for its parameters.

    `p.forward[j, t, c]` holds the log-likelihood of observation t on entry, and log p(y[0..t], state at t) on exit.
    """
    (k, n, m), kinds, width, leaving = p.forward.shape, p.library.kind, p.reach + 1, p.scratch[1]
    for j in range(k):
        for t in range(n):
            p.entering[j, t] = -math.inf if t else p.memory[p.log_table[kinds[0], 0, j]]
    for j in range(k):
        weights, forward = p.weights[j], p.forward[j]
        for c in range(m):
            forward[0, c] += p.entering[j, 0] + weights[c]
        for t in range(1, n):
            before, now, stay, entering = forward[t - 1], forward[t], p.table[j, kinds[t] * width], p.entering[j, t]
            for c in range(m):
                now[c] += log_add_exp(before[c] + stay[c], entering + weights[c])
            for advance in range(1, min(width, k - j)):
                _leaving(p, j, t, advance)
                p.entering[j + advance, t] = log_add_exp(p.entering[j + advance, t], _log_sum(leaving, leaving))


@routine
def _leaving(p: DrawFromPools, j: int, t: int, advance: int) -> None:
    """Set `p.scratch[1, c]` to the forward log-probability of a transition from regime j to j + `advance` at time t.

    The probability is joint with the data before t, and with regime j's parameters taking their candidate value c.
    """
    out, before, moves = p.scratch[1], p.forward[j, t - 1], p.table[j, p.library.kind[t] * (p.reach + 1) + advance]
    for c in range(out.size):
        out[c] = before[c] + moves[c]


@routine
def _sample_backwards(p: DrawFromPools) -> bool:
    """Draw the sequence of regimes by backward sampling, and give each visited regime its sampled candidate parameters.

    Return False if the forward filter's total log-probability is not finite, so that nothing can be drawn.
    """
    (k, n, _), j, total = p.forward.shape, -1, -math.inf
    for regime in range(k):
        mass = _log_sum(p.forward[regime, n - 1], p.scratch[1])
        total = log_add_exp(total, mass)
        j = regime if math.log(uniform(p.rng)) < mass - total else j
    if not math.isfinite(total):
        return False
    c = _pick(p, p.forward[j, n - 1])
    _set(p, j, c)
    for t in range(n - 1, 0, -1):
        total, earlier = p.forward[j, t - 1, c] + p.table[j, p.library.kind[t] * (p.reach + 1), c], j
        for advance in range(1, min(p.reach, j) + 1):
            _leaving(p, j - advance, t, advance)
            mass = _log_sum(p.scratch[1], p.scratch[1]) + p.weights[j, c]
            total = log_add_exp(total, mass)
            earlier = j - advance if math.log(uniform(p.rng)) < mass - total else earlier
        if earlier < j:
            _leaving(p, earlier, t, j - earlier)
            j, c = earlier, _pick(p, p.scratch[1])
            _set(p, j, c)
    return True


@routine
def _log_sum(logs: Vector, shares: Vector) -> float:
    """Return log Σ exp(logs), and set `shares` to exp(logs - max(logs)). The two may be the same array."""
    peak = -math.inf
    for c in range(logs.size):
        peak = max(peak, logs[c])
    if peak == -math.inf:
        return peak
    for c in range(logs.size):
        shares[c] = logs[c] - peak
    for c in range(logs.size):
        shares[c] = exp(shares[c])
    return peak + math.log(sum_of(shares))


@routine
def _pick(p: DrawFromPools, logs: Vector) -> int:
    """Return a random index i, drawn with probability proportional to exp(logs[i])."""
    shares = p.scratch[2]
    _log_sum(logs, shares)
    return pick(shares, 0, 1, uniform(p.rng) * sum_of(shares))
