"""Compiled Gibbs draws of conditionally independent scalars, and of a Wishart matrix.

The module also has the routine that accepts or rejects Metropolis-Hastings proposals separately for each of several
independent groups of values.

The distributions' parameters are read from `memory`, the chain's array of values, and the draws are written there.
"""

import math

import numpy as np

from pymc_latent.kernels.linalg.cholesky import cholesky, left_divide_by_transpose, right_divide_by_transpose
from pymc_latent.kernels.moves.acceptance import accepts, is_valid, report_invalid
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep, takes_turn
from pymc_latent.kernels.runtime.frame import (
    IMPROPER,
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Index2,
    Matrix,
    Stream,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import (
    fill_normal,
    fill_uniform,
    gamma,
    inside,
    normal,
    overrelax_gamma,
    truncated_normal,
    try_gamma,
    uniform,
)

_NEARLY_NORMAL = 10  # the shape from which a gamma is overrelaxed
_REJECTION_ROUNDS = 5


class DrawNormal(Frame):
    """Draw independent truncated normals: entry i is N(mean[i], sd[i]²), restricted to [lower[i], upper[i]].

    The parameters are given as positions in `memory`, the chain's array of values. The draws go to the positions
    `leaves`.
    """

    leaves: Index
    mean: Index
    sd: Index
    lower: Index
    upper: Index
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory = self.memory
        for i in range(self.leaves.size):
            mean, sd = memory[self.mean[i]], memory[self.sd[i]]
            low, high = memory[self.lower[i]], memory[self.upper[i]]
            x = mean + sd * normal(self.rng)
            if not low < x < high:
                x = inside(mean + sd * truncated_normal(self.rng, (low - mean) / sd, (high - mean) / sd), low, high)
                if not math.isfinite(x):
                    return NOT_FINITE
            memory[self.leaves[i]] = x
        return OK


class DrawExceedance(Frame):
    """Draw independent normals N(mean[i], sd[i]²) truncated to be positive, as for censored observations.

    The parameters are given as positions in `memory`, the chain's array of values. The draws go to the positions
    `leaves`.

    Rejection sampling runs in rounds over the entries not yet accepted, with no branch on whether a try succeeded:
    mispredicted branches would cost more than the normals. The few entries left at the end get a general
    truncated-normal sampler.
    """

    leaves: Index
    mean: Index
    sd: Index
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, count = self.memory, np.uint64(self.leaves.size)
        pending, normals = np.empty(self.leaves.size, np.uint32), np.empty(self.leaves.size)
        for i in range(count):
            pending[i] = i
        for _ in range(_REJECTION_ROUNDS):
            tries, count = count, np.uint64(0)
            fill_normal(self.rng, normals[:tries])
            for k in range(tries):
                i = pending[k]
                mean, z = memory[self.mean[i]], normals[k]
                x = mean + memory[self.sd[i]] * max(z, z * math.copysign(1.0, mean))  # |z| if mean < 0
                memory[self.leaves[i]], pending[count] = x, i
                count += np.uint64(not x > 0)
        for k in range(count):
            i = pending[k]
            mean, sd = memory[self.mean[i]], memory[self.sd[i]]
            memory[self.leaves[i]] = mean + sd * truncated_normal(self.rng, -mean / sd, math.inf)
            if not math.isfinite(memory[self.leaves[i]]):
                return NOT_FINITE
        return OK


class DrawGamma(Frame):
    """Draw independent Gamma(shape[i], rate[i]) variables, or inverse gamma variables if `inverse`.

    The parameters are given as positions in `memory`, the chain's array of values. The draws go to the positions
    `leaves`. If `relaxation` is positive, each draw whose shape is large is overrelaxed, so that it is negatively
    correlated with the previous draw.
    """

    leaves: Index
    shape: Index
    rate: Index
    inverse: bool
    relaxation: float = 0.0
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, normals, uniforms = self.memory, np.empty(self.leaves.size), np.empty(self.leaves.size)
        fill_normal(self.rng, normals)
        fill_uniform(self.rng, uniforms)
        for i in range(self.leaves.size):
            shape, rate = memory[self.shape[i]], memory[self.rate[i]]
            if not (shape > 0 and 0 < rate < math.inf):
                return IMPROPER if shape <= 0 or rate <= 0 else NOT_FINITE
            if self.relaxation and shape >= _NEARLY_NORMAL:
                last = rate / memory[self.leaves[i]] if self.inverse else rate * memory[self.leaves[i]]
                x = overrelax_gamma(shape, last, self.relaxation, normals[i], uniforms[i])
            else:
                x = try_gamma(shape, normals[i], uniforms[i]) if shape >= 1 else 0.0
            x = x if x > 0 else max(gamma(self.rng, shape), 1e-300)
            memory[self.leaves[i]] = rate / x if self.inverse else x / rate
        return OK


class DrawCategory(Frame):
    """Draw independent categorical variables, the i-th equal to k with probability ∝ exp(log_weights[i, k]).

    The draws go to the positions `leaves` of the chain's array of values. A category whose log weight is NaN or -inf is
    never drawn. Such cases are counted, and a few are saved to be checked against PyMC's log-density after sampling.
    """

    leaves: Index
    log_weights: Index2
    audit_samples: AuditSamples
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, choices = self.memory, self.log_weights.shape[1]
        cumulative = np.empty(choices)
        excluded = entry = category = 0
        for i in range(self.leaves.size):
            peak, total = -math.inf, 0.0
            for k in range(choices):
                log_weight = memory[self.log_weights[i, k]]
                peak = log_weight if log_weight > peak else peak
                if not log_weight > -math.inf:
                    excluded += 1
                    if takes_turn(self.audit_samples, excluded):
                        entry, category = i, k
            if not math.isfinite(peak):
                return NOT_FINITE
            for k in range(choices):
                weight = math.exp(memory[self.log_weights[i, k]] - peak)
                total += weight if weight > 0 else 0.0
                cumulative[k] = total
            level, choice = uniform(self.rng) * total, 0
            for k in range(choices - 1):
                choice += cumulative[k] < level
            memory[self.leaves[i]] = choice
        memory[self.audit_samples.rejected] = 0.0
        if excluded:
            drawn, memory[self.leaves[entry]] = memory[self.leaves[entry]], category
            slot = report_invalid(self.audit_samples, excluded)
            memory[self.leaves[entry]] = drawn
            keep(self.audit_samples, slot, CURRENT)
        return OK


class Decide(Frame):
    """Accept or reject Metropolis-Hastings proposals, independently for each of several groups of sampled values.

    `memory` is the chain's flat array of values. On entry, row g of `leaves` holds the positions in it of group g's
    proposed values, and row g of `saved` those of its previous values. `after[g]` and `before[g]` are the positions of
    their log importance weights (target over proposal). The proposal is accepted with probability min(1, the ratio of
    the weights). Otherwise the previous values are restored. The share of groups accepted is written at position
    `accepted`.

    A proposal whose log weight is not finite is rejected and counted, and may be saved to be checked against PyMC's
    log-density after sampling. If the weights include `auxiliary` variables, -inf is an ordinary rejection, since it
    says nothing of the model's density.
    """

    leaves: Index2
    saved: Index2
    before: Index
    after: Index
    accepted: int
    auxiliary: bool
    audit_samples: AuditSamples
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory = self.memory
        kept = invalid = audited = 0
        for g in range(self.before.size):
            weight = memory[self.after[g]]
            valid = is_valid(OK, weight)
            if accepts(self.rng, weight - memory[self.before[g]]) and valid:
                kept += 1
                continue
            _exchange(self, g)
            if not (valid or (self.auxiliary and weight == -math.inf)):
                invalid += 1
                audited = g if takes_turn(self.audit_samples, invalid) else audited
        memory[self.accepted], memory[self.audit_samples.rejected] = kept / self.before.size, 0.0
        if invalid:
            _exchange(self, audited)
            slot = report_invalid(self.audit_samples, invalid)
            _exchange(self, audited)
            keep(self.audit_samples, slot, CURRENT)
        return OK


@routine
def _exchange(d: Decide, group: int) -> None:
    """Undo a Metropolis proposal by swapping the proposed values with the saved old ones. A second call redoes it.

    The proposals are accepted or rejected independently for several groups of values, and `group` says which to swap.
    """
    for j in range(d.leaves.shape[1]):
        leaf, saved = d.leaves[group, j], d.saved[group, j]
        d.memory[leaf], d.memory[saved] = d.memory[saved], d.memory[leaf]


class DrawWishart(Frame):
    """Draw a matrix from Wishart(nu, S⁻¹), or from InverseWishart(nu, S) if `inverse`, by Bartlett's decomposition.

    With S = C C' and A A' ~ Wishart(nu, I), the draw is F F', where F = C'⁻¹ A, or C A'⁻¹ if `inverse`.
    """

    leaves: Index2
    nu: int
    scatter: Index2
    inverse: bool
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory, p = self.memory, len(self.leaves)
        root, bartlett = np.zeros((p, p)), np.zeros((p, p))
        for i in range(p):
            for j in range(i + 1):
                root[i, j] = memory[self.scatter[i, j]]
        cholesky(root)
        _fill_bartlett(self.rng, memory[self.nu], bartlett)
        if self.inverse:
            right_divide_by_transpose(root, bartlett)
        else:
            left_divide_by_transpose(root, bartlett)
        factor = root if self.inverse else bartlett
        for i in range(p):
            for j in range(p):
                total = 0.0
                for k in range(p):
                    total += factor[i, k] * factor[j, k]
                if not math.isfinite(total):
                    return NOT_FINITE
                memory[self.leaves[i, j]] = total
        return OK


@inline
def _fill_bartlett(rng: Stream, nu: float, out: Matrix) -> None:
    """Draw Bartlett's lower triangular A, with A A' ~ Wishart(nu, I): normal below the diagonal, χ(nu - i) on it."""
    for i in range(len(out)):
        for j in range(i):
            out[i, j] = normal(rng)
        out[i, i] = math.sqrt(2 * gamma(rng, (nu - i) / 2))
