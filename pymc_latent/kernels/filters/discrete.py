"""Forward filtering of discrete regimes (Hamilton 1989), backward sampling (Chib 1996), and smoothing.

With k regimes, the filter's *state* before time t is the last m regimes. A *move* is a transition: that state together
with the regime at t. Both are coded as integers whose digits in base k are the regimes, with the latest last. So move c
leads from the state c // k to the state c % kᵐ. With m = 0 the times are independent.

A move's weight is its likelihood times its transition probability. The log-likelihood is `log_weights[t]` at c modulo
that row's length, since it may depend on the latest regimes only. The probability comes from the transition matrix in
use at t, which is `table[kind[t]]`.
"""

import math

from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import uniform
from pymc_latent.kernels.runtime.special import exp, log_add_exp

_SMALLEST = 1e-100  # with a smaller probability or weight, products could underflow, and the filter works in logs
_NEGLIGIBLE = -40.0  # the log of a share of a sum that is lost in its rounding

# The rows of `RegimeFilter.moves`: each move's state before and after, its column of weights, and its cell of a table.
BEFORE, AFTER, COLUMN, CELL = range(4)
LATEST, NEXT, SUMS = range(3)  # the rows of `RegimeFilter.filtered`


class RegimeFilter(Frame):
    """A kernel that runs Hamilton's filter over discrete regimes, and keeps what backward sampling or smoothing needs.

    It computes the log-likelihood with the path of regimes summed out. `rest` and `result` are indices into `memory`,
    the chain's array of values. The remaining terms of the log-density are read at `rest`, and their sum with the
    log-likelihood is written at `result`.
    """

    log_weights: Index2  # (n, columns)
    table: Index2  # (kinds, rows k)
    kind: Index  # (n,)
    moves: Index2  # (4, kᵐ⁺¹)
    weights: Matrix  # (n, columns)
    filtered: Matrix  # (3, kᵐ)
    log_table: Vector  # of the transition matrix in use: (rows k,)
    back: Matrix  # the probability of each move, given the state that it leads to and the data so far: (n, kᵐ⁺¹)
    rest: int
    result: int
    memory: Vector = shared("memory")

    def run(self) -> int:
        total = _filter_scaled(self)
        self.memory[self.result] = self.memory[self.rest] + (_filter_in_logs(self) if math.isnan(total) else total)
        return OK if math.isfinite(self.memory[self.result]) else NOT_FINITE


@routine
def _filter_scaled(f: RegimeFilter) -> float:
    """Run the regime filter on rescaled probabilities, and return its log-likelihood, or NaN if it might underflow."""
    memory, moves, latest, following, total, product = f.memory, f.moves, f.filtered[LATEST], f.filtered[NEXT], 0.0, 1.0
    for t in range(len(f.weights)):
        peak = -math.inf
        for c in range(f.weights.shape[1]):
            peak = max(peak, memory[f.log_weights[t, c]])
        for c in range(f.weights.shape[1]):
            f.weights[t, c] = memory[f.log_weights[t, c]] - peak
        total += peak
    flat = f.weights.reshape(f.weights.size)
    for e in range(flat.size):
        flat[e] = exp(flat[e])
    for state in range(latest.size):
        latest[state] = state == 0
    for t in range(len(f.weights)):
        for state in range(latest.size):
            following[state] = 0.0
        mass = 0.0
        for c in range(moves.shape[1]):
            chance, weight = (
                latest[moves[BEFORE, c]] * memory[f.table[f.kind[t], moves[CELL, c]]],
                f.weights[t, moves[COLUMN, c]],
            )
            if chance != 0 and not (chance > _SMALLEST and weight > _SMALLEST):
                return math.nan
            f.back[t, c] = chance * weight
            following[moves[AFTER, c]] += chance * weight
            mass += chance * weight
        for c in range(moves.shape[1]):
            f.back[t, c] = f.back[t, c] / following[moves[AFTER, c]] if f.back[t, c] else 0.0
        for state in range(latest.size):
            latest[state] = following[state] / mass
        product *= mass
        if not _SMALLEST < product < 1 / _SMALLEST:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@routine
def _filter_in_logs(f: RegimeFilter) -> float:
    """Run a hidden Markov model's forward filter in log space, to avoid underflow, and return the log-likelihood.

    Change-point models always need this version. Most of their transitions have zero or negligible probability, and the
    exponential is skipped for those.
    """
    memory, moves, latest, peaks, sums = f.memory, f.moves, f.filtered[LATEST], f.filtered[NEXT], f.filtered[SUMS]
    for state in range(latest.size):
        latest[state] = 0.0 if state == 0 else -math.inf
    for t in range(len(f.weights)):
        if t == 0 or f.kind[t] != f.kind[t - 1]:
            for cell in range(f.log_table.size):
                f.log_table[cell] = math.log(memory[f.table[f.kind[t], cell]])
        for state in range(latest.size):
            peaks[state], sums[state] = -math.inf, 0.0
        for c in range(moves.shape[1]):
            f.back[t, c] = chance = latest[moves[BEFORE, c]] + f.log_table[moves[CELL, c]]
            if chance != -math.inf:
                f.back[t, c] = chance = chance + memory[f.log_weights[t, moves[COLUMN, c]]]
                if not chance < math.inf:
                    return math.nan
                peaks[moves[AFTER, c]] = max(peaks[moves[AFTER, c]], chance)
        for c in range(moves.shape[1]):
            gap, f.back[t, c] = f.back[t, c] - peaks[moves[AFTER, c]], 0.0
            if gap > _NEGLIGIBLE:
                f.back[t, c] = math.exp(gap) if gap else 1.0
                sums[moves[AFTER, c]] += f.back[t, c]
        for c in range(moves.shape[1]):
            if f.back[t, c]:
                f.back[t, c] /= sums[moves[AFTER, c]]
        for state in range(latest.size):
            latest[state] = peaks[state] + math.log(sums[state]) if sums[state] > 1 else peaks[state]
    total = -math.inf
    for state in range(latest.size):
        total = log_add_exp(total, latest[state])
    for state in range(latest.size):
        latest[state] = math.exp(latest[state] - total)
    return total


class DrawRegimes(Frame):
    """A kernel that draws a path of discrete regimes by backward sampling, after a `RegimeFilter` has run."""

    filter: RegimeFilter
    leaves: Index
    regimes: int
    rng: Stream = shared("rng")

    def run(self) -> int:
        f, states = self.filter, self.filter.filtered.shape[1]
        state = pick(f.filtered[LATEST], 0, 1, uniform(self.rng))
        for t in range(self.leaves.size - 1, -1, -1):
            move = pick(f.back[t], state, states, uniform(self.rng))
            f.memory[self.leaves[t]], state = move % self.regimes, move // self.regimes
        return OK


@routine
def pick(probabilities: Vector, first: int, stride: int, u: float) -> int:
    """Draw an index from the categorical distribution `probabilities[first::stride]`, using the uniform number u.

    The index is a position in the whole of `probabilities`. If rounding leaves their sum below u, the last position
    with a positive probability is returned.
    """
    chosen = first
    for c in range(first, probabilities.size, stride):
        if probabilities[c] > 0:
            chosen, u = c, u - probabilities[c]
            if u < 0:
                break
    return chosen


class SmoothRegimes(Frame):
    """A kernel that computes the gradient of a Markov-switching log-likelihood by smoothing the regimes.

    It runs after the forward filter `filter`, whose inputs are a table of the observations' log-likelihoods by time and
    regime (`log_weights`) and the transition probabilities. The derivative with respect to one of those log-likelihoods
    is the posterior probability of the regimes that it applies to. The derivative with respect to a transition
    probability is the expected number of transitions that use it, divided by that probability. The two sets of
    derivatives are written, in that order, to the chain's array of values from position `first` on.
    """

    filter: RegimeFilter
    first: int
    smoothed: Matrix  # (2, kᵐ)

    def run(self) -> int:
        f, moves, later, earlier = self.filter, self.filter.moves, self.smoothed[0], self.smoothed[1]
        (n, columns), (kinds, cells) = f.weights.shape, f.table.shape
        out = f.memory[self.first : self.first + n * columns + kinds * cells]
        for e in range(out.size):
            out[e] = 0.0
        for state in range(later.size):
            later[state] = f.filtered[LATEST, state]
        for t in range(n - 1, -1, -1):
            for state in range(later.size):
                earlier[state] = 0.0
            for c in range(moves.shape[1]):
                probability = later[moves[AFTER, c]] * f.back[t, c]
                earlier[moves[BEFORE, c]] += probability
                out[t * columns + moves[COLUMN, c]] += probability
                out[n * columns + f.kind[t] * cells + moves[CELL, c]] += probability
            later, earlier = earlier, later
        of_table = out[n * columns :].reshape((kinds, cells))
        for kind in range(kinds):
            for cell in range(cells):
                if of_table[kind, cell]:
                    of_table[kind, cell] /= f.memory[f.table[kind, cell]]
        return OK
