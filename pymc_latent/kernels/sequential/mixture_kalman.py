"""The mixture Kalman filter of Chen and Liu (2000), for models that are Gaussian given some of their unknowns.

Those are *sampled*: log-variances, regimes, and the latent scales of heavy-tailed errors. Each particle holds values of
them, and integrates the other unknowns out by a Kalman filter. The error vanishes as the particles grow in number.

The kernel follows the steps of `kalman_hamilton`, except FLAT, SWITCH and COUNT. It has four more, each of which names
an equation and the operand that it adds:

    SAMPLE        an unknown that is normal given other sampled ones
    REGIME        a regime, given the one before
    GAMMA         the latent precision of a Student-t
    EXPONENTIAL   the latent scale of a Laplace
"""

import math

from pymc_latent.kernels.expression.interpreter import apply_along
from pymc_latent.kernels.expression.operations import DOT, ZERO
from pymc_latent.kernels.expression.tape import dot
from pymc_latent.kernels.runtime.frame import (
    NOT_FINITE,
    OK,
    Frame,
    Index,
    Index3,
    Integers,
    Matrix,
    Table,
    Vector,
    inline,
    routine,
)
from pymc_latent.kernels.runtime.random import fill_normal, uniform
from pymc_latent.kernels.runtime.special import LOG_2PI, exp, log
from pymc_latent.kernels.sequential.gaussian_sum import NO_OPERAND, ScalarEquations
from pymc_latent.kernels.sequential.kalman_hamilton import (
    CLEAR,
    COUNT,
    DETAIL,
    DRAW,
    KIND,
    LEAST_REDUCTION,
    LOG_DENSITY,
    LOG_SCORE,
    OBSERVE,
    OUTPUT,
    PLACE,
    RESIDUAL,
    SPREAD,
    STANDARDISED,
    SUBJECT,
    TOO_DIFFUSE,
    WEIGH,
)
from pymc_latent.kernels.sequential.particle_cloud import (
    EXPLORING_COUNT,
    MEAN,
    VARIANCE,
    ParticleCloud,
    add_product,
    add_to_signal,
    begin_signal,
    choose,
    fill,
    predict,
    resample,
    restart,
    reweigh,
    sort_into_bins,
    update,
)
from pymc_latent.kernels.sequential.scale_proposals import propose_laplace_scales, propose_noises, propose_precisions

SAMPLE, REGIME, GAMMA, EXPONENTIAL = range(COUNT + 1, COUNT + 5)
FIXED, SAMPLED = -1, -2  # what an instruction does, where it is not one of the tape's operations
_EXPLORING = 0.1  # the share of the particles that choose evenly among the regimes that they can enter


class ParticlePrograms(Frame):
    """The instructions that evaluate each equation's coefficients in all particles, laid end to end."""

    first: Integers  # (equations + 1,)
    nodes: Index
    kinds: Integers
    slot_of: Integers  # of a sampled unknown, by node
    a: Index
    b: Index
    left: Index
    right: Index
    register_of: Integers  # by node; set by each program before it is read
    registers: Matrix  # (longest program, particles)


class MixtureKalman(Frame):
    """A kernel that leaves its results as `KalmanHamilton` does. An operand whose weight is zero is only read."""

    steps: Table  # (steps, 3)
    counts: Integers  # of the particles at each step
    equations: ScalarEquations  # with one row in each table
    programs: ParticlePrograms
    cloud: ParticleCloud
    nu: Index  # of a Student-t equation or a GAMMA, and otherwise zero: (equations,)
    transitions: Index3  # (matrices, k, k)
    matrix_of: Integers  # for a REGIME: (equations,)
    drawn: Table  # (states, 2). The place of a sampled state is -1 - slot
    predictions: Matrix  # of one observation: (3, particles)
    noises: Vector  # (particles,)
    ratios: Vector  # (particles,)
    scores: Matrix  # (2, equations)
    states: Vector

    def run(self) -> int:
        c, has_variance, has_observed = self.cloud, True, False
        for step in range(len(self.steps)):
            kind, row, own = self.steps[step, KIND], self.steps[step, SUBJECT], self.steps[step, DETAIL]
            if kind == CLEAR:
                restart(c, self.counts[step])
                has_variance = True
            elif kind == DRAW:
                _draw(self, row, own)
            else:
                if has_observed or self.counts[step] != c.count[0]:
                    resample(c, self.counts[step])
                _evaluate(self, row)
                has_observed, nu = kind in (OBSERVE, WEIGH), self.equations.memory[self.nu[row]]
                if has_observed:
                    status = _observe(self, row, nu) if kind == OBSERVE else _weigh(self, row)
                    if status != OK:
                        return status
                    if not has_variance:
                        self.scores[STANDARDISED, row] = math.nan
                else:
                    has_variance &= not 0 < nu <= 2
                    _add_unknown(self, kind, row, own, nu)
        return OK


@inline
def _at(f: MixtureKalman, node: int) -> Vector:
    """Return each particle's value of a node of the program that was last evaluated."""
    return f.programs.registers[f.programs.register_of[node], : f.cloud.count[0]]


@routine
def _evaluate(f: MixtureKalman, row: int) -> None:
    p = f.programs
    for instruction in range(p.first[row], p.first[row + 1]):
        node, kind = p.nodes[instruction], p.kinds[instruction]
        p.register_of[node] = instruction - p.first[row]
        out = _at(f, node)
        if kind == FIXED:
            fill(out, f.equations.memory[node])
        elif kind == SAMPLED:
            values = f.cloud.values[p.slot_of[node]]
            for k in range(out.size):
                out[k] = values[k]
        elif kind == DOT:
            fill(out, 0.0)
            for e in range(p.a[node], p.b[node]):
                add_product(out, _at(f, p.left[e]), _at(f, p.right[e]))
        else:
            apply_along(kind, _at(f, p.a[node]), _at(f, p.b[node]), out)


@routine
def _project(f: MixtureKalman, row: int, omitted: int) -> None:
    """Make the cloud's signal the residual of an equation, less the operand `omitted`."""
    s = f.equations
    begin_signal(f.cloud, _at(f, s.offsets[0, row]))
    for e in range(s.first[row], s.first[row + 1]):
        if e != omitted and s.weights[0, e] != ZERO:
            add_to_signal(f.cloud, _at(f, s.weights[0, e]), s.slots[e])


@routine
def _add_unknown(f: MixtureKalman, kind: int, row: int, own: int, nu: float) -> None:
    s, c, n = f.equations, f.cloud, f.cloud.count[0]
    slot, noises, ratios = s.slots[own], _at(f, s.variances[0, row]), f.ratios[:n]
    if kind == SAMPLE:
        _sample_normal(f, row, own)
    elif kind == REGIME:
        _sample_regime(f, row, own)
    elif kind == GAMMA:
        propose_precisions(c.rng, nu, c.values[slot, :n], ratios)
    elif kind == EXPONENTIAL:
        propose_laplace_scales(c.rng, c.values[slot, :n], ratios)
    else:
        if nu > 0:  # a missing value with a Student-t error
            squares, noises = noises, f.noises[:n]
            propose_precisions(c.rng, nu, noises, ratios)
            for k in range(n):
                noises[k] = squares[k] / noises[k]
        _project(f, row, own)
        predict(c, slot, _at(f, s.weights[0, own]), noises)
    if nu > 0 or kind in (REGIME, EXPONENTIAL):
        reweigh(c, ratios)


@inline
def _sample_normal(f: MixtureKalman, row: int, own: int) -> None:
    s, values, total = f.equations, f.cloud.values, f.noises[: f.cloud.count[0]]
    offset, variance, weight = _at(f, s.offsets[0, row]), _at(f, s.variances[0, row]), _at(f, s.weights[0, own])
    fill_normal(f.cloud.rng, total)
    for k in range(total.size):
        total[k] = offset[k] + total[k] * math.sqrt(max(variance[k], 0.0))
    for e in range(s.first[row], s.first[row + 1]):
        if e != own and s.weights[0, e] != ZERO:
            add_product(total, _at(f, s.weights[0, e]), values[s.slots[e]])
    out = values[s.slots[own]]
    for k in range(total.size):
        out[k] = -total[k] / weight[k]


@inline
def _sample_regime(f: MixtureKalman, row: int, own: int) -> None:
    """Draw each particle's next regime. The equation's first operand is the last regime, unless the chain begins."""
    s, c, table = f.equations, f.cloud, f.transitions[f.matrix_of[row]]
    before, out = c.values[s.slots[s.first[row]]], c.values[s.slots[own]]
    for k in range(c.count[0]):
        nodes, possible = table[0 if own == s.first[row] else int(before[k])], 0
        for regime in range(nodes.size):
            possible += s.memory[nodes[regime]] > 0
        left = uniform(c.rng)
        for regime in range(nodes.size):
            chance = s.memory[nodes[regime]]
            if left > 0 and chance > 0:
                proposed = (1 - _EXPLORING) * chance + _EXPLORING / possible
                out[k], f.ratios[k], left = regime, chance / proposed, left - proposed


@routine
def _observe(f: MixtureKalman, row: int, nu: float) -> int:
    """Condition on a normal observation, or on a Student-t one, whose variance is then its squared scale."""
    s, c, n = f.equations, f.cloud, f.cloud.count[0]
    _project(f, row, NO_OPERAND)
    residuals, variances, squares = c.signal[MEAN, :n], c.signal[VARIANCE], _at(f, s.variances[0, row])
    noises, inflation, rest = squares, 1.0, _at(f, s.log_densities[0, row])
    if nu > 0:
        noises, inflation = f.noises[:n], nu / (nu - 2) if nu > 2 else math.nan
        propose_noises(c, nu, squares, noises, f.ratios[:n])
    else:
        fill(f.ratios[:n], 1.0)
    logs, spreads, is_lost = f.predictions[LOG_DENSITY, :n], f.predictions[SPREAD, :n], c.work[:n]
    for k in range(n):
        variance = max(variances[k], 0.0) + noises[k]
        logs[k] = rest[k] - (residuals[k] * residuals[k] / variance + log(variance) + LOG_2PI) / 2
    for k in range(n):
        spreads[k] = variances[k] + squares[k] * inflation
        is_lost[k] = (squares[k] > 0) & (squares[k] < LEAST_REDUCTION * variances[k])
    if dot(is_lost, c.weights) > 0.5:
        return TOO_DIFFUSE
    status = _score(f, row, logs, residuals, spreads)
    update(c, noises)
    if nu > 0 and n >= EXPLORING_COUNT:
        sort_into_bins(c)
    return status


@inline
def _weigh(f: MixtureKalman, row: int) -> int:
    s = f.equations
    fill(f.ratios[: f.cloud.count[0]], 1.0)
    return _score(f, row, _at(f, s.log_densities[0, row]), _at(f, s.offsets[0, row]), _at(f, s.variances[0, row]))


@routine
def _score(f: MixtureKalman, row: int, logs: Vector, residuals: Vector, spreads: Vector) -> int:
    """Combine the particles' predictions into an observation's scores. Reweigh them by its density and the `ratios`."""
    weights, terms, peak = f.cloud.weights[: logs.size], f.predictions[RESIDUAL], -math.inf
    for k in range(weights.size):
        terms[k] = residuals[k] if weights[k] > 0 else 0.0
    mean = dot(weights, terms)
    for k in range(weights.size):
        terms[k] = spreads[k] + (residuals[k] - mean) ** 2 if weights[k] > 0 else 0.0
    f.scores[STANDARDISED, row] = mean / math.sqrt(dot(weights, terms))
    for k in range(weights.size):
        if logs[k] > peak and weights[k] > 0 and f.ratios[k] > 0:
            peak = logs[k]
    for k in range(weights.size):
        factor = f.ratios[k] * exp(logs[k] - peak)
        terms[k] = factor if factor < math.inf else 0.0  # which also rules out a particle that has overflowed
    f.scores[LOG_SCORE, row] = peak + math.log(reweigh(f.cloud, terms))
    return OK if math.isfinite(f.scores[LOG_SCORE, row]) else NOT_FINITE


@inline
def _draw(f: MixtureKalman, start: int, stop: int) -> None:
    c, k = f.cloud, choose(f.cloud)
    for entry in range(start, stop):
        output, place = f.drawn[entry, OUTPUT], f.drawn[entry, PLACE]
        f.states[output] = c.values[-1 - place, k] if place < 0 else c.means[place, k] + c.errors[place, k]
