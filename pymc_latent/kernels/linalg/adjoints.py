"""The gradient of a marginal log-density, from which a Gaussian vector x has been integrated out.

To integrate x out, `Factorise` and `Conditions` add log ∫ p(x) dx - log p(x₀) to the log-density, where x₀ is the
current value. By Fisher's identity, the derivative of that term in any parameter is the conditional mean of the
derivative of log p(x), less that derivative at x₀. This needs only the mean μ of x, and the entries of its covariance Σ
on the sparsity pattern of its precision Q.
"""

from pymc_latent.kernels.expression.tape import dot, gather
from pymc_latent.kernels.linalg.conditions import Conditions, divide_by_covariance
from pymc_latent.kernels.linalg.sparse import invert, solve_columns, solve_transposed
from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Index2, Matrix, Vector, routine


class RowAdjoints(Frame):
    """Where to store a log-density's derivatives with respect to the parameters of some linear Gaussian observations.

    Each observation says that offset + coefficients @ x is N(0, variance). Each field holds the positions, in the
    chain's array of values, that receive the derivatives with respect to the parameter of that name.
    """

    coefficients: Index
    offsets: Index
    variances: Index


class Adjoints(Frame):
    """A kernel that computes the gradient of a log-density from which a Gaussian vector x has been integrated out.

    The derivatives are with respect to every input of the Gaussian: the entries of its precision and of its
    precision-weighted mean, and the coefficients, offsets and variances of its linear observations.

    Two kernels must run first: `Factorise`, which takes the Cholesky factor of the precision, and `Conditions`, which
    conditions x on any observations that were kept out of the precision. This kernel overwrites the latter's working
    matrix `V`, so both must run again before x is drawn.
    """

    conditions: Conditions
    ends: Index2  # the row and the column of each of the precision's `cells`: (2, cells)
    entries: Index
    shifts: Index
    direct: RowAdjoints
    wide: RowAdjoints
    current: Vector  # x₀: (n,)
    mean: Vector  # μ: (n,)
    covariance: Vector  # Σ, in the slots of Q
    gain: Matrix  # Q⁻¹A' S⁻¹: (n, c)
    unit: Vector  # (c,)

    def run(self) -> int:
        p, x, mean = self.conditions.precision, self.current, self.mean
        _moments(self)
        for e in range(self.entries.size):
            i, j = self.ends[0, e], self.ends[1, e]
            moment = self.covariance[p.cells[e]] + (mean[i] - x[i]) * mean[j] + x[i] * (mean[j] - x[j])
            p.memory[self.entries[e]] = -0.5 * moment if i == j else -moment
        for j in range(x.size):
            p.memory[self.shifts[j]] = mean[j] - x[j]
        _direct_rows(self)
        _wide_rows(self)
        return OK


@routine
def _moments(a: Adjoints) -> None:
    """Compute the conditional mean and covariance of a Gaussian vector that is being integrated out.

    The gradient of the marginal log-density is computed from the mean, the covariance and the vector's current value,
    so all three are stored in `a`. The covariance is computed only at the positions where the Cholesky factor of the
    precision has nonzeros.
    """
    c, p, s = a.conditions, a.conditions.precision, a.conditions.precision.sparsity
    gather(p.memory, p.leaves, a.current)
    for j in range(a.mean.size):
        a.mean[j] = p.shift[j] - dot(c.V[j], c.multiplier)
    solve_transposed(s, p.values, a.mean, 0)
    invert(s, p.values, a.covariance)
    if c.offsets.size:
        solve_columns(s, p.values, c.V, True)  # now Q⁻¹A'
        for j in range(a.mean.size):
            for i in range(c.offsets.size):
                a.gain[j, i] = c.V[j, i]
            divide_by_covariance(c, a.gain[j])
            for e in range(s.start[j], s.stop[j]):
                a.covariance[e] -= dot(a.gain[j], c.V[s.row[e]])


@routine
def _direct_rows(a: Adjoints) -> None:
    """Differentiate a Gaussian regression's log marginal likelihood with respect to each observation's inputs.

    An observation has the residual r = offset + d'x and the variance v, and adds -r² / 2v to the log-density. Its
    inputs are the regressors d, the offset and v. The coefficients x are integrated out. By Fisher's identity, each
    derivative of the log marginal likelihood is the conditional mean, over x, of the same derivative of -r² / 2v. The
    derivative at the current x is subtracted from the result, since the log-density at that x is differentiated
    elsewhere.

    This covers the observations that are added to the precision matrix of x one at a time, not through sufficient
    statistics. `a.direct` gives the positions in memory at which the derivatives are written.
    """
    p, memory, out, pair = a.conditions.precision, a.conditions.precision.memory, a.direct, 0
    for i in range(p.offsets.size):
        first, last, weight = int(p.row_start[i]), int(p.row_start[i + 1]), 1 / memory[p.variances[i]]
        now = expected = memory[p.offsets[i]]
        for e in range(first, last):
            d = memory[p.coefficients[e]]
            now, expected = now + d * a.current[p.columns[e]], expected + d * a.mean[p.columns[e]]
            # The leaves of the coefficients first collect Σ d.
            memory[out.coefficients[e]] = 0.0
            for f in range(first, e + 1):
                covariance, pair = a.covariance[p.pairs[pair]], pair + 1
                memory[out.coefficients[e]] += covariance * memory[p.coefficients[f]]
                memory[out.coefficients[f]] += covariance * d if f < e else 0.0
        variance = 0.0
        for e in range(first, last):
            j, along = p.columns[e], memory[out.coefficients[e]]
            variance += along * memory[p.coefficients[e]]
            memory[out.coefficients[e]] = -weight * (expected * a.mean[j] + along - now * a.current[j])
        memory[out.offsets[i]] = -weight * (expected - now)
        memory[out.variances[i]] = 0.5 * weight * weight * (variance + (expected - now) * (expected + now))


@routine
def _wide_rows(a: Adjoints) -> None:
    """Differentiate a Gaussian marginal log-density with respect to A, c and v in c + A x ~ N(0, diag(v)).

    Here x is the Gaussian vector that is integrated out. These observations of x are dense or noiseless, so they are
    left out of its sparse precision matrix and conditioned on afterwards, by kriging. They contribute log N(c + A μ; 0,
    S) to the marginal log-density, where μ is the mean of x without them and S is their marginal covariance. For those
    with noise, their log-density at the current x is subtracted from this contribution.

    The derivatives are written to the chain's array of values, at the positions that `a.wide` lists.
    """
    c, memory, out = a.conditions, a.conditions.precision.memory, a.wide
    count = c.offsets.size
    for i in range(count):
        variance, multiplier = memory[c.variances[i]], c.multiplier[i]
        weight = 1 / variance if variance else 0.0
        pull = weight * c.residual[i]
        for k in range(count):
            a.unit[k] = 1.0 if k == i else 0.0
        memory[out.offsets[i]] = pull - multiplier
        memory[out.variances[i]] = 0.5 * (multiplier**2 - divide_by_covariance(c, a.unit) - pull**2 + weight)
        for j in range(a.mean.size):
            memory[out.coefficients[j * count + i]] = pull * a.current[j] - multiplier * a.mean[j] - a.gain[j, i]
