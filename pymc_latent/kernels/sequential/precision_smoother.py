"""The moments of some linear functions of a sparse Gaussian system, at `LANES` draws of its coefficients at once.

Equation r says that a[r]'x + c[r] ~ N(0, v[r]), and x has no other prior. A *noisy* equation adds a a' / v to the
precision Q, and -a c / v to the shift b. A *constraint*, whose variance is zero or tiny, adds them with a moderate
weight ρ in place of 1 / v. It leaves the rest to a Lagrange multiplier μ, with D = v / (1 - ρ v):

    ⎡ Q   a ⎤ ⎡ x ⎤   ⎡  b ⎤
    ⎣ a' -D ⎦ ⎣ μ ⎦ = ⎣ -c ⎦

The solution does not depend on ρ, which only makes Q positive definite (Golub and Greif 2003). If each multiplier
follows its unknowns, L D L' then needs no pivoting. A *wanted* function a'x + c borders this system as a constraint
with ρ = D = 0 that is not eliminated. What elimination leaves in the border is minus its mean and covariance.

Every array of floats but `numbers` has the draws on its last axis.
"""

from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Matrix, Vector, inline, routine
from pymc_latent.kernels.runtime.lanes import LANES, Pack, load, repeat, store


class PackedEquations(Frame):
    """The noisy equations, the constraints and the wanted functions, in that order. Coefficients are rows of `table`.

    Equation r has the unknowns e from first[r] up to first[r + 1]. Its constant c[r] is the sum of factors[k] *
    numbers[k] over the k from first_known[r] up to first_known[r + 1].
    """

    table: Matrix  # (coefficients, LANES)
    noisy: int  # the number of such equations
    variances: Index  # (equations,)
    first: Index  # (equations + 1,)
    unknowns: Index  # the place of each in the system
    weights: Index
    first_known: Index  # (equations + 1,)
    factors: Index
    numbers: Vector


class LowerPattern(Frame):
    """The pattern of L. Column j is stored from start[j] up to start[j + 1], diagonal first, in the rows `row`.

    The entries of row i that lie in eliminated columns are by_row[r], in the columns `column[r]`, for r from
    row_start[i] up to row_start[i + 1].
    """

    start: Index
    row: Index
    row_start: Index
    by_row: Index
    column: Index
    eliminated: int  # the number of columns before the border


class PrecisionSmoother(Frame):
    """A kernel that leaves minus the wanted means in the border of `shift`, and minus their covariance in `values`.

    `effects` receives the derivatives of the first wanted mean by some inputs. Input inputs[k] enters the constant of
    equation input_rows[k], with the coefficient input_factors[k].
    """

    equations: PackedEquations
    pattern: LowerPattern
    pairs: Index  # the entry of `values` for each pair of unknowns (e, f ≤ e) of each equation that is not wanted
    couplings: Index  # the entry of `values` that ties each unknown of an equation to its multiplier, if it has one
    multipliers: Index  # the place in the system of each equation that is not noisy
    input_rows: Index
    input_factors: Index
    inputs: Index
    values: Matrix  # (entries of L, LANES)
    shift: Matrix  # (size, LANES)
    diagonal: Matrix  # (size, LANES), before elimination
    pivots: Matrix  # (size, LANES)
    work: Matrix  # (size, LANES)
    penalties: Matrix  # ρ: (equations that are not noisy, LANES)
    effects: Matrix  # (inputs, LANES)

    def run(self) -> int:
        _assemble(self)
        _eliminate(self)
        if self.inputs.size:
            _differentiate(self)
        return OK


@inline
def _get(array: Matrix, row: int) -> Pack:
    return load(array, LANES * row)


@inline
def _set(array: Matrix, row: int, pack: Pack) -> None:
    store(array, LANES * row, pack)


@inline
def _add(array: Matrix, row: int, pack: Pack) -> None:
    _set(array, row, _get(array, row) + pack)


@inline
def _clear(array: Matrix) -> None:
    for row in range(len(array)):
        _set(array, row, repeat(0.0))


@routine
def _assemble(f: PrecisionSmoother) -> None:
    s, p, pair = f.equations, f.pattern, 0
    _clear(f.values)
    _clear(f.shift)
    for r in range(s.variances.size):
        constant = repeat(0.0)
        for k in range(s.first_known[r], s.first_known[r + 1]):
            constant += _get(s.table, s.factors[k]) * s.numbers[k]
        if r >= s.noisy:
            place = f.multipliers[r - s.noisy]
            _set(f.shift, place, -1.0 * constant)
            for e in range(s.first[r], s.first[r + 1]):
                _set(f.values, f.couplings[e], _get(s.table, s.weights[e]))
            if place >= p.eliminated:
                continue
            _choose_penalty(f, r)
        precision = _precision(f, r)
        for e in range(s.first[r], s.first[r + 1]):
            weighted = precision * _get(s.table, s.weights[e])
            _set(f.shift, s.unknowns[e], _get(f.shift, s.unknowns[e]) - weighted * constant)
            for other in range(s.first[r], e + 1):
                _add(f.values, f.pairs[pair], weighted * _get(s.table, s.weights[other]))
                pair += 1


@inline
def _precision(f: PrecisionSmoother, r: int) -> Pack:
    """Return the weight with which an equation enters Q."""
    s = f.equations
    if r < s.noisy:
        return 1.0 / _get(s.table, s.variances[r])
    return _get(f.penalties, r - s.noisy)


@routine
def _choose_penalty(f: PrecisionSmoother, r: int) -> None:
    """Set a constraint's D, and a ρ that matches the precision which its unknowns have so far."""
    s, p = f.equations, f.pattern
    place, total, squares = f.multipliers[r - s.noisy], repeat(0.0), repeat(0.0)
    for e in range(s.first[r], s.first[r + 1]):
        square = _get(s.table, s.weights[e]) * _get(s.table, s.weights[e])
        total, squares = total + square * _get(f.values, p.start[s.unknowns[e]]), squares + square
    _set(f.penalties, r - s.noisy, total / (squares * squares))
    _set(f.work, place, 1.0 / squares)
    for lane in range(LANES):
        penalty, variance = f.penalties[r - s.noisy, lane], s.table[s.variances[r], lane]
        penalty = penalty if penalty > 0 else f.work[place, lane]
        penalty = 0.5 / variance if penalty * variance > 0.5 else penalty
        f.penalties[r - s.noisy, lane] = penalty
        f.values[p.start[place], lane] = -variance / (1 - penalty * variance)


@routine
def _eliminate(f: PrecisionSmoother) -> None:
    """Factorise the columns before the border from left to right, and replace the shift by L⁻¹ times it."""
    p = f.pattern
    for j in range(len(f.shift)):
        _set(f.diagonal, j, _get(f.values, p.start[j]))
        for e in range(p.start[j], p.start[j + 1]):
            _set(f.work, p.row[e], _get(f.values, e))
        shift = _get(f.shift, j)
        for r in range(p.row_start[j], p.row_start[j + 1]):
            k, entry = p.column[r], _get(f.values, p.by_row[r])
            shift, factor = shift - entry * _get(f.shift, k), entry * _get(f.pivots, k)
            for e in range(p.by_row[r], p.start[k + 1]):
                _set(f.work, p.row[e], _get(f.work, p.row[e]) - factor * _get(f.values, e))
        _set(f.shift, j, shift)
        _set(f.pivots, j, _get(f.work, j))
        scale = 1.0 / _get(f.work, j) if j < p.eliminated else repeat(1.0)
        for e in range(p.start[j], p.start[j + 1]):
            _set(f.values, e, scale * _get(f.work, p.row[e]))


@routine
def _differentiate(f: PrecisionSmoother) -> None:
    """Solve the system for the first wanted function's coefficients, which gives its derivative by every constant."""
    s, p, solution = f.equations, f.pattern, f.work
    for j in range(p.eliminated, len(solution)):
        _set(solution, j, repeat(-1.0 if j == p.eliminated else 0.0))
    for j in range(p.eliminated - 1, -1, -1):
        total = repeat(0.0)
        for e in range(p.start[j] + 1, p.start[j + 1]):
            total -= _get(f.values, e) * _get(solution, p.row[e])
        _set(solution, j, total)
    _clear(f.effects)
    for k in range(f.inputs.size):
        r, total = f.input_rows[k], repeat(0.0)
        for e in range(s.first[r], s.first[r + 1]):
            total -= _get(s.table, s.weights[e]) * _get(solution, s.unknowns[e])
        total *= _precision(f, r)
        if r >= s.noisy:
            total -= _get(solution, f.multipliers[r - s.noisy])
        _add(f.effects, f.inputs[k], total * _get(s.table, f.input_factors[k]))
