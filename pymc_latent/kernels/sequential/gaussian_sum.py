"""A mixture of normal distributions, with the Kalman filter's two steps.

The mixture describes the unknowns that a filter still needs. Each unknown occupies a *slot*, which is reused after its
last use. Component c says that x ~ N(means[c], covariances[c]).

**Draws.** Each component carries one simulated error, with mean zero and that covariance, through the same linear steps
as its mean. So a draw of x needs no factorisation, and keeps any identity between the states.

**Diffuse initialisation.** A mixture of one component may hold x = mean + e + Σ columns[j] u[j], where only e has that
covariance. Each u[j] is standard normal or has a flat prior. The initial variances start as such columns, which are
updated by rotations and so lose no digits. A column joins the covariance once it is no longer large beside it.
"""

import math

from pymc_latent.kernels.rank import MARGIN, is_round_off
from pymc_latent.kernels.runtime.frame import (
    Cube,
    Frame,
    Index,
    Index2,
    Integers,
    Matrix,
    Stream,
    Table,
    Vector,
    inline,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import normal

COMPONENTS, COLUMNS = range(2)  # the entries of `counts`
# The columns of `signals`: the mean, variance and simulated error of an equation's residual, without its noise.
MEAN, VARIANCE, ERROR = range(3)
SOURCE, TARGET = range(2)  # the columns of `routes`
NO_OPERAND = -1
_TINY = 1e-140  # anything smaller is set to zero, since subnormals are slow
_COMMENSURATE = 1e6  # the most by which a column may multiply a variance when it joins the covariance
_CANCELLED = 1e-10  # a loading on a flat direction is zero if its terms cancel to this share


class ScalarEquations(Frame):
    """Equations offset + Σ weights[e] x[slots[e]] ~ N(0, variance), whose coefficients are nodes of the graph.

    Equation i has the operands e from first[i] up to first[i + 1]. The tables have a row for each history of regimes.
    """

    first: Integers  # (equations + 1,)
    slots: Index  # (operands,)
    weights: Index2  # (histories, operands)
    offsets: Index2  # (histories, equations)
    variances: Index2
    log_densities: Index2  # the part of an observation's log-density that depends on no unknown
    memory: Vector = shared("memory")


class GaussianSum(Frame):
    """The mixture, with room for k components. The second half of the arrays of length 2k is working memory."""

    counts: Integers  # of the components and of the columns in use
    log_weights: Vector  # (2k,)
    means: Matrix  # (2k, slots)
    errors: Matrix  # (2k, slots)
    covariances: Cube  # (2k, slots, slots)
    signals: Matrix  # (k, 3)
    gains: Matrix  # the covariances of the unknowns with the residual: (k, slots)
    columns: Matrix  # (q, slots)
    is_flat: Integers  # (q,)
    loadings: Vector  # of the residual on the columns: (q,)
    routes: Table  # the component that each piece comes from, and the one that it joins: (pieces, 2)
    pieces: Vector  # the log-weights of parts of the components: (pieces,)
    totals: Matrix  # (2, k)
    work: Vector  # (slots,)
    rng: Stream = shared("rng")


@routine
def clear(g: GaussianSum) -> None:
    """Start again with one component and no unknowns."""
    g.counts[COMPONENTS], g.counts[COLUMNS], g.log_weights[0] = 1, 0, 0.0
    for i in range(g.work.size):
        g.means[0, i] = g.errors[0, i] = 0.0
        for j in range(g.work.size):
            g.covariances[0, i, j] = 0.0


@inline
def history_of(s: ScalarEquations, c: int) -> int:
    """Return the row of the tables for component c, whose number holds the latest regimes in its last digits."""
    return c if c < len(s.offsets) else c % len(s.offsets)


@inline
def project(g: GaussianSum, s: ScalarEquations, row: int, c: int, omitted: int) -> None:
    """Fill in `signals` and `gains` of component c for the residual of an equation, less the operand `omitted`."""
    h, gain = history_of(s, c), g.gains[c]
    mean, variance, error, size = s.memory[s.offsets[h, row]], 0.0, 0.0, 0.0
    for i in range(gain.size):
        gain[i] = 0.0
    for e in range(s.first[row], s.first[row + 1]):
        if e != omitted:
            weight, slot = s.memory[s.weights[h, e]], s.slots[e]
            mean, error = mean + weight * g.means[c, slot], error + weight * g.errors[c, slot]
            size += weight * weight * g.covariances[c, slot, slot]
            for i in range(gain.size):
                gain[i] += weight * g.covariances[c, slot, i]
    for e in range(s.first[row], s.first[row + 1]):
        if e != omitted:
            variance += s.memory[s.weights[h, e]] * gain[s.slots[e]]
    if variance < 0 or is_round_off(variance, size):
        variance = 0.0
        for i in range(gain.size):
            gain[i] = 0.0
    g.signals[c, MEAN], g.signals[c, VARIANCE], g.signals[c, ERROR] = mean, variance, error


@inline
def _loading(g: GaussianSum, s: ScalarEquations, row: int, j: int, omitted: int) -> float:
    """Return the loading of an equation's residual, less the operand `omitted`, on column j."""
    total = size = 0.0
    for e in range(s.first[row], s.first[row + 1]):
        if e != omitted:
            term = s.memory[s.weights[0, e]] * g.columns[j, s.slots[e]]
            total, size = total + term, size + abs(term)
    return 0.0 if abs(total) <= (_CANCELLED * size if g.is_flat[j] else _TINY) else total


@routine
def _add_column(g: GaussianSum, slot: int, value: float, is_flat: bool) -> None:
    j = g.counts[COLUMNS]
    for i in range(g.work.size):
        g.columns[j, i] = 0.0
    g.columns[j, slot], g.is_flat[j], g.counts[COLUMNS] = value, is_flat, j + 1


@routine
def define_flat(g: GaussianSum, slot: int) -> None:
    """Put an unknown with a flat prior in `slot`."""
    g.means[0, slot] = g.errors[0, slot] = 0.0
    for i in range(g.work.size):
        g.covariances[0, slot, i] = g.covariances[0, i, slot] = 0.0
    for j in range(g.counts[COLUMNS]):
        g.columns[j, slot] = 0.0
    _add_column(g, slot, 1.0, True)


@inline
def define(g: GaussianSum, s: ScalarEquations, row: int, own: int, as_column: bool) -> None:
    """Solve an equation for its operand `own`, and put that unknown in its slot. This is the prediction step."""
    slot, scale, sd = s.slots[own], 1.0, 0.0
    for c in range(g.counts[COMPONENTS]):
        project(g, s, row, c, own)
        h = history_of(s, c)
        scale, noise = -1 / s.memory[s.weights[h, own]], s.memory[s.variances[h, row]]
        sd = 0.0 if noise <= 0 else math.sqrt(noise)
        g.means[c, slot] = scale * g.signals[c, MEAN]
        g.errors[c, slot] = scale * (g.signals[c, ERROR] + (sd * normal(g.rng) if sd else 0.0))
        for i in range(g.work.size):
            value = scale * g.gains[c, i]
            g.covariances[c, slot, i] = g.covariances[c, i, slot] = 0.0 if abs(value) < _TINY else value
        g.covariances[c, slot, slot] = scale * scale * (g.signals[c, VARIANCE] + (0.0 if as_column else sd * sd))
    for j in range(g.counts[COLUMNS]):
        g.columns[j, slot] = scale * _loading(g, s, row, j, own)
    if as_column and sd:
        _add_column(g, slot, scale * sd, False)


@inline
def observe(g: GaussianSum, s: ScalarEquations, row: int, c: int) -> float:
    """Condition component c on an equation, and return the variance of its prediction. This is the update step.

    The variance is infinite if the equation only fixes a flat direction. The predicted residual is left in `signals`.
    """
    project(g, s, row, c, NO_OPERAND)
    noise, gain = s.memory[s.variances[history_of(s, c), row]], g.gains[c]
    variance = g.signals[c, VARIANCE] + noise
    precision = 1 / variance if variance > 0 else 0.0
    for i in range(gain.size):
        for j in range(gain.size):
            g.covariances[c, i, j] -= (gain[i] * gain[j]) * precision
    for i in range(gain.size):
        gain[i] *= precision
    if g.counts[COLUMNS]:
        variance = _observe_columns(g, s, row, variance)
    mean, error = g.signals[c, MEAN], g.signals[c, ERROR] + math.sqrt(noise) * normal(g.rng)
    for i in range(gain.size):
        g.means[c, i] -= gain[i] * mean
        g.errors[c, i] -= gain[i] * error
    return variance


@routine
def _observe_columns(g: GaussianSum, s: ScalarEquations, row: int, variance: float) -> float:
    """Update the columns after the Kalman update given them, whose prediction had this `variance`.

    Add their part to the gain, and return the whole variance.
    """
    gain, extra, pivot, sd = g.gains[0], g.work, -1, math.sqrt(variance)
    for j in range(g.counts[COLUMNS]):
        loading = g.loadings[j] = _loading(g, s, row, j, NO_OPERAND)
        if g.is_flat[j] and abs(loading) > (abs(g.loadings[pivot]) if pivot >= 0 else 0.0):
            pivot = j
    if pivot >= 0:
        _fix_flat(g, pivot, sd)
        return math.inf
    for i in range(gain.size):
        extra[i] = 0.0
    for j in range(g.counts[COLUMNS]):
        if g.loadings[j]:
            loading = g.loadings[j]
            radius = math.sqrt(sd * sd + loading * loading)
            cosine, sine, sd = sd / radius, loading / radius, radius
            for i in range(gain.size):
                value = g.columns[j, i] - gain[i] * loading
                extra[i], g.columns[j, i] = cosine * extra[i] + sine * value, cosine * value - sine * extra[i]
    for i in range(gain.size):
        gain[i] += extra[i] / sd
    _absorb_columns(g)
    return sd * sd


@inline
def _fix_flat(g: GaussianSum, pivot: int, sd: float) -> None:
    """Solve an observation for the flat direction `pivot`. Its column becomes the effect of the forecast error."""
    gain, whole = g.gains[0], g.work
    for i in range(gain.size):
        whole[i] = g.columns[pivot, i] / g.loadings[pivot]
    for j in range(g.counts[COLUMNS]):
        for i in range(gain.size):
            value = g.columns[j, i] - whole[i] * g.loadings[j]
            g.columns[j, i] = 0.0 if is_round_off(value, MARGIN * abs(g.columns[j, i])) else value
    for i in range(gain.size):
        g.columns[pivot, i], gain[i] = (whole[i] - gain[i]) * sd, whole[i]
    g.is_flat[pivot] = False


@inline
def _absorb_columns(g: GaussianSum) -> None:
    """Add to the covariance each column that is no longer large beside it."""
    for j in range(g.counts[COLUMNS] - 1, -1, -1):
        column, i = g.columns[j], 0
        while i < column.size and column[i] * column[i] <= _COMMENSURATE * g.covariances[0, i, i]:
            i += 1
        if i == column.size and not g.is_flat[j]:
            last = g.counts[COLUMNS] = g.counts[COLUMNS] - 1
            for a in range(column.size):
                for b in range(column.size):
                    g.covariances[0, a, b] += column[a] * column[b]
            for a in range(column.size):
                column[a] = g.columns[last, a]
            g.is_flat[j] = g.is_flat[last]


@inline
def is_diffuse(g: GaussianSum, slot: int) -> bool:
    """Return whether the unknown in `slot` still has a flat distribution."""
    found = False
    for j in range(g.counts[COLUMNS]):
        found |= g.is_flat[j] != 0 and g.columns[j, slot] != 0
    return found


@routine
def merge(g: GaussianSum, pieces: int, targets: int) -> None:
    """Replace the mixture by `targets` components, each with the weight of its pieces together.

    The pieces of one target must agree on the unknowns that are still needed.
    """
    spare, peaks, sums = len(g.signals), g.totals[0], g.totals[1]
    for b in range(targets):
        peaks[b], sums[b] = -math.inf, 0.0
    for p in range(pieces):
        b = g.routes[p, TARGET]
        if g.pieces[p] >= peaks[b]:
            peaks[b] = g.pieces[p]
            _copy_component(g, g.routes[p, SOURCE], spare + b)
    for p in range(pieces):
        b = g.routes[p, TARGET]
        sums[b] += 1.0 if g.pieces[p] == peaks[b] else math.exp(g.pieces[p] - peaks[b])
    for b in range(targets):
        g.log_weights[b] = peaks[b] if sums[b] == 1 else peaks[b] + math.log(sums[b])
        _copy_component(g, spare + b, b)
    g.counts[COMPONENTS] = targets


@inline
def _copy_component(g: GaussianSum, source: int, target: int) -> None:
    for i in range(g.work.size):
        g.means[target, i], g.errors[target, i] = g.means[source, i], g.errors[source, i]
        for j in range(g.work.size):
            g.covariances[target, i, j] = g.covariances[source, i, j]
