"""The stationary covariance of an ARMA process's states, in O(m²) operations for m states.

The state equation is in Harvey's companion form, x[t][i] = ar[i] x[t-1][0] + x[t-1][i+1] + ma[i] w[t], w ~ N(0, 1).
Its first state is the process y[t] = Σ ar[j] y[t-1-j] + Σ ma[j] w[t-j], so ma[0] is the innovations' sd.
"""

import numpy as np

from pymc_latent.kernels.linalg.products import unpack
from pymc_latent.kernels.runtime.frame import OK, Frame, Matrix, Vector, routine


class ArmaLyapunov(Frame):
    """A kernel that solves P = G P G' + ma ma' for a companion matrix G, or returns NaN if G is not stable.

    `inputs` holds ar (m,), which is the first column of G, and then ma (m,). `outputs` receives P (m, m).
    """

    inputs: Vector
    outputs: Vector
    work: Matrix  # (4, 2 m + 1)

    def run(self) -> int:
        m = self.inputs.size // 2
        ar, ma, P = self.inputs[:m], self.inputs[m:], unpack(self.outputs, 0, 1, m, m)[0][0]
        autocovariances, first_row, impulses, scratch = self.work[0], self.work[1], self.work[2], self.work[3]
        p, q = _degree(ar), _degree(ma)
        if not _autoregression_autocovariances(ar[:p], autocovariances[: p + q + 1], first_row, scratch):
            self.outputs[:] = np.nan
            return OK
        _apply_moving_average(ma[:q], autocovariances[: p + q + 1], scratch)
        _impulse_responses(ar[:p], ma[:q], impulses)

        # State i is the sum over j ≥ i of ar[j] y[t-1-j+i] + ma[j] w[t-j+i], which gives its covariance with y[t].
        first_row[:] = 0.0
        for j in range(m):
            for i in range(j + 1 if ar[j] else 0):
                first_row[i] += ar[j] * autocovariances[1 + j - i]
            for i in range(j + 1 if ma[j] else 0):
                first_row[i] += ma[j] * impulses[j - i]
        _fill_from_last_row(ar, ma, first_row, P)
        return OK


@routine
def _degree(coefficients: Vector) -> int:
    """Return the number of coefficients up to the last that is not zero."""
    count = coefficients.size
    while count > 0 and coefficients[count - 1] == 0:
        count -= 1
    return count


@routine
def _autoregression_autocovariances(ar: Vector, out: Vector, partials: Vector, fitted: Vector) -> bool:
    """Fill `out` with the autocovariances of an autoregression with unit noise, and return whether it is stationary.

    The Durbin-Levinson recursion runs backwards to the partial autocorrelations, and then forwards. `partials` and
    `fitted` are working memory.
    """
    p, variance = ar.size, 1.0
    for j in range(p):
        fitted[j] = ar[j]
    for k in range(p - 1, -1, -1):
        partial = partials[k] = fitted[k]
        if not abs(partial) < 1:
            return False
        inflation = 1 / ((1 - partial) * (1 + partial))
        _reflect(fitted[:k], -partial, inflation)
        variance *= inflation
    out[0] = variance
    for k in range(out.size - 1):
        total = 0.0
        for j in range(min(k, p)):
            total += fitted[j] * out[k - j]
        if k < p:
            total += partials[k] * variance
            _reflect(fitted[:k], partials[k], 1.0)
            fitted[k], variance = partials[k], variance * (1 - partials[k]) * (1 + partials[k])
        out[k + 1] = total
    return True


@routine
def _reflect(x: Vector, partial: float, factor: float) -> None:
    """Replace x by factor (x - partial reversed(x)), which is one step of the Durbin-Levinson recursion."""
    for j in range((x.size + 1) // 2 if partial else 0):
        left, right = x[j], x[x.size - 1 - j]
        x[j], x[x.size - 1 - j] = factor * (left - partial * right), factor * (right - partial * left)


@routine
def _apply_moving_average(ma: Vector, autocovariances: Vector, cross: Vector) -> None:
    """Replace the autocovariances of a series z by those of Σ ma[j] z[t-j], except at the last `ma.size` lags."""
    cross[:] = 0.0
    for j in range(ma.size):
        for lag in range(autocovariances.size if ma[j] else 0):
            cross[lag] += ma[j] * autocovariances[abs(lag - j)]
    autocovariances[:] = 0.0
    for j in range(ma.size):
        for lag in range(autocovariances.size - ma.size if ma[j] else 0):
            autocovariances[lag] += ma[j] * cross[lag + j]


@routine
def _impulse_responses(ar: Vector, ma: Vector, out: Vector) -> None:
    """Set out[j] to the effect of w[t-j] on y[t], for j up to the order of the moving average."""
    for lag in range(ma.size):
        total = ma[lag]
        for j in range(min(lag, ar.size)):
            total += ar[j] * out[lag - 1 - j]
        out[lag] = total


@routine
def _fill_from_last_row(ar: Vector, ma: Vector, first_row: Vector, P: Matrix) -> None:
    """Fill P = G P G' + ma ma', in which each entry follows from the first row and the next entry on its diagonal."""
    m, variance, later = ar.size, first_row[0], first_row[1:]
    for i in range(m - 1, -1, -1):
        row, on_ar, on_later, on_ma = P[i], ar[i] * variance + later[i], ar[i], ma[i]
        for j in range(m):
            row[j] = on_ar * ar[j] + on_later * later[j] + on_ma * ma[j]
        for j in range(m - 1 if i < m - 1 else 0):
            row[j] += P[i + 1, j + 1]
