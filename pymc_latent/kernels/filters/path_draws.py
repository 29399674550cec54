"""Draws the states of a linear-Gaussian state-space model from their conditional, after a Kalman filter pass.

The draw is by Durbin and Koopman's simulation smoother or by backward sampling. It conditions on the current values of
the model's regression coefficients.
"""

import math

import numpy as np

from pymc_latent.kernels.filters.kalman import (
    Filter,
    add_intercept,
    finish_prediction,
    is_copy,
    observe,
    read_weights,
    starting_mean,
    times_transposed,
    transform,
)
from pymc_latent.kernels.filters.system import SlottedSystem, Sparse, noisy_shocks, offset
from pymc_latent.kernels.rank import is_round_off
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Matrix,
    Stream,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.lanes import add_multiple, inner, set_multiple, set_zero
from pymc_latent.kernels.runtime.random import normal


class Forward(Frame):
    """The compiled forward pass of a state path's draw, which recomputes filtered means from stored Kalman gains.

    It first draws the diffuse part of the initial state from its posterior. It then writes the filtered means to
    `states`.

    With `simulate`, it is the forward pass of Durbin and Koopman's simulation smoother. It adds fresh noise to the
    state and observation equations, which in effect simulates a path x⁺ and data y⁺. `states` then holds x⁺ plus the
    filtered mean given y - y⁺, where y is the real data. The intercepts and the initial mean are included in only one
    of those two terms.
    """

    filter: Filter
    simulate: bool
    noisy: Index  # the shocks whose variance can be other than zero after t = 0
    loading: Sparse  # their part of L
    weights: Vector  # (1 + k,)
    states: Matrix  # (n, lanes)
    errors: Vector  # (N,)
    shocks: Vector  # (m,)
    rng: Stream = shared("rng")

    def run(self) -> int:
        f, s, memory = self.filter, self.filter.system, self.filter.system.memory
        read_weights(s, self.weights)
        for t in range(s.segment.size):
            state = self.states[t]
            if t == 0:
                starting_mean(s, self.weights, state)
                _draw_start(self)
                _add_shocks(s, s.loading, t, self.shocks, state)
            else:
                transform(s, t, self.states[t - 1], state)
                add_intercept(s, t, self.weights, state)
                if self.simulate:
                    _add_noise(self, t, state)
            for i in range(s.first_row[t], s.first_row[t + 1]):
                error = offset(s, i, self.weights) + observe(s, i, s.slots[t], state)
                self.errors[i] = error + (_shock(self.rng, memory[s.variance[i]]) if self.simulate else 0.0)
                add_multiple(state, -self.errors[i], f.gains[i])
        return OK


@inline
def _shock(rng: Stream, variance: float) -> float:
    return 0.0 if variance == 0 else math.sqrt(variance) * normal(rng)


@inline
def _add_shocks(s: SlottedSystem, load: Sparse, t: int, shocks: Vector, state: Vector) -> None:
    """Add the effect L[t] @ shocks of the state equation's shocks to the state vector `state`.

    `load` lists the entries of the loading matrix L that are used.
    """
    for e in range(load.row.size):
        state[s.slots[t, load.row[e]]] += s.memory[load.nodes[s.segment[t], e]] * shocks[load.column[e]]


@inline
def _add_noise(forward: Forward, t: int, state: Vector) -> None:
    """Add a fresh draw of the state noise at time t > 0 to `state`."""
    s = forward.filter.system
    for a in forward.noisy:
        forward.shocks[a] = _shock(forward.rng, s.memory[s.noise[s.segment[t], a]])
    _add_shocks(s, forward.loading, t, forward.shocks, state)


@routine
def _draw_start(forward: Forward) -> None:
    """Draw the initial state's random shocks, as the first step in drawing a state path after Kalman filtering.

    The shocks make up the initial state's deviation from its prior mean, and are written to `forward.shocks`. The
    filter treats the diffuse part of a shock as an extra regression coefficient, which is drawn here from its posterior
    given the actual coefficients. The remaining part is drawn from its prior if `forward.simulate` is set, as Durbin
    and Koopman's simulation smoother requires, and is otherwise zero.
    """
    f, s = forward.filter, forward.filter.system
    change, j = f.errors, f.weights.size
    for b in range(j):
        change[b] = forward.weights[b] - f.weights[b] if b > 0 else 1.0
    for a in range(f.start.size):
        forward.shocks[a] = _shock(forward.rng, f.start[a]) if forward.simulate else 0.0
        if f.start[a] < s.memory[s.noise[s.segment[0], a]]:
            change[j] = _shock(forward.rng, 1 / f.cross[j, j])
            for b in range(j):
                change[j] -= f.cross[j, b] * change[b] / f.cross[j, j]
            forward.shocks[a], j = forward.shocks[a] + change[j], j + 1


class DisturbanceSmoother(Frame):
    """The compiled backward pass of Durbin and Koopman's (2002) simulation smoother, which draws a state path.

    It runs after the forward pass `Forward`, which must have simulated a path and data from the model and filtered the
    difference from the real data. This pass adds the smoothing correction to that result. It inverts no covariance
    matrix.
    """

    forward: Forward
    own: Index  # the positions, among the stored states, of those that the filter has kept
    copies: Index  # and of the others
    duplicates: Index  # those of `copies` that have leaves of their own after t = 0, unlike an autoregression's lags

    def run(self) -> int:
        f, s = self.forward.filter, self.forward.filter.system
        memory, g, total = s.memory, s.compressed, 0.0
        score, tops = f.covariance[0], f.errors  # r[t] of Durbin and Koopman, in the filter's spare memory
        set_zero(score)
        for t in range(s.segment.size - 1, -1, -1):
            slots = s.slots[t]
            for k in range(self.own.size):
                value = self.forward.states[t, slots[f.kept[k]]] + inner(f.covariances[t, k], score)
                memory[s.leaves[t, self.own[k]]], total = value, total + value
            for k in range(self.copies.size if t == 0 else 0):
                a = s.stored[self.copies[k]]
                value = self.forward.states[0, a] + inner(f.first_covariance[a], score)
                memory[s.leaves[0, self.copies[k]]], total = value, total + value
            for i in range(np.int64(s.first_row[t + 1]) - 1, np.int64(s.first_row[t]) - 1, -1):
                step = self.forward.errors[i] * f.precisions[i] + inner(f.gains[i], score)
                for e in range(s.observed.size):
                    score[slots[s.observed[e]]] -= step * memory[s.design[i, e]]
            if t > 0:  # score ← G' score
                before, nodes = s.slots[t - 1], g.nodes[s.segment[t]]
                for k in range(g.rows.size):
                    tops[k], score[slots[g.rows[k]]] = score[slots[g.rows[k]]], 0.0
                for k in range(g.rows.size):
                    for e in range(g.first[k], g.first[k + 1]):
                        score[before[g.column[e]]] += memory[nodes[e]] * tops[k]
        for t in range(1, s.segment.size):
            now, before = s.leaves[t], s.leaves[t - 1]
            for j in self.duplicates:
                memory[now[j]] = memory[before[np.uint32(j - 1)]]
        return OK if math.isfinite(total) else NOT_FINITE


class BackwardSampler(Frame):
    """A kernel that draws a state path by backward sampling (Carter and Kohn 1994; Frühwirth-Schnatter 1994).

    To draw x[t] given x[t+1], it draws x[t] from its filtered distribution and simulates a next state from it. It then
    corrects x[t] by its regression on the difference between the x[t+1] already drawn and the simulated one.
    """

    forward: Forward

    def run(self) -> int:
        forward, f, s = self.forward, self.forward.filter, self.forward.filter.system
        m, total = f.start.size, 0.0
        cov, root, gap = f.covariance, np.zeros(f.covariance.shape), np.zeros(f.gains.shape[1])
        for t in range(s.segment.size - 1, -1, -1):
            x, slots = forward.states[t], s.slots[t]
            for a in range(m):
                set_multiple(cov[slots[a]], 1.0, f.covariances[t, a])
            _semidefinite_root(cov, root)
            for a in range(m):
                add_multiple(x, normal(forward.rng), root[a])
            if t + 1 < s.segment.size:
                transform(s, t + 1, x, gap)
                add_intercept(s, t + 1, forward.weights, gap)
                _add_noise(forward, t + 1, gap)
                add_multiple(gap, -1.0, forward.states[t + 1])
                times_transposed(s, t + 1, cov, f.work)
                set_multiple(root, 1.0, cov)
                finish_prediction(s, t + 1, root, f.work)
                _semidefinite_root(root, root)
                _solve_with_root(root, gap)
                for a in range(m):
                    x[a] -= inner(cov[a], gap)
            for j in range(s.stored.size):
                value = x[slots[s.stored[j]]]
                s.memory[s.leaves[t, j]], total = value, total + value
        return OK if math.isfinite(total) else NOT_FINITE


@routine
def _semidefinite_root(cov: Matrix, root: Matrix) -> None:
    """Fill an upper triangular `root` with root' root = cov, giving a zero row to each pivot that is not positive.

    The rows are padded to whole SIMD lanes, and `root` may be `cov` itself.
    """
    for a in range(len(cov)):
        diagonal = cov[a, a]
        set_multiple(root[a], 1.0, cov[a])
        for b in range(a):
            add_multiple(root[a], -root[b, a], root[b])
        pivot = root[a, a]
        positive = pivot > 0 and not is_round_off(pivot, diagonal)
        set_multiple(root[a], 1 / math.sqrt(pivot) if positive else 0.0, root[a])
        for b in range(a):
            root[a, b] = 0.0


@routine
def _solve_with_root(root: Matrix, x: Vector) -> None:
    """Solve a positive semi-definite system in place, given its upper triangular Cholesky factor `root`.

    x is replaced by a solution y of root' root y = x, with y taken as zero wherever `root` has a zero row.
    """
    for a in range(len(root)):
        value = x[a] / root[a, a] if root[a, a] > 0 else 0.0
        add_multiple(x, -value, root[a])
        x[a] = value
    for a in range(len(root) - 1, -1, -1):
        value, x[a] = x[a], 0.0
        x[a] = (value - inner(root[a], x)) / root[a, a] if root[a, a] > 0 else 0.0


def path_draw(filtered: Filter, simulate: bool) -> list[Frame]:
    """Return the compiled routines that draw a state path from its posterior, after the Kalman filter has run.

    If `simulate` is true they use Durbin and Koopman's simulation smoother, and otherwise backward sampling. `filtered`
    is the filter whose results they read.
    """
    noisy, load = noisy_shocks(filtered.system), filtered.system.loading
    used = np.isin(load.column, noisy)
    forward = Forward(
        filter=filtered,
        simulate=simulate,
        noisy=noisy,
        loading=Sparse(row=load.row[used], column=load.column[used], nodes=load.nodes[:, used]),
        weights=np.zeros_like(filtered.weights),
        states=np.zeros((len(filtered.covariances), filtered.gains.shape[1])),
        errors=np.zeros_like(filtered.precisions),
        shocks=np.zeros_like(filtered.start),
    )
    if not simulate:
        return [forward, BackwardSampler(forward=forward)]
    copied = is_copy(filtered.system)
    own, copies = (np.flatnonzero(some).astype(np.uint32) for some in (~copied, copied))
    leaves = filtered.system.leaves
    duplicates = copies[(leaves[1:, copies] != leaves[:-1, copies - 1]).any(axis=0)]
    return [forward, DisturbanceSmoother(forward=forward, own=own, copies=copies, duplicates=duplicates)]
