"""The modified Bessel function of the first kind, which gives the spectrum of a periodic Gaussian process."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from pymc_latent.kernels.runtime.frame import OK, Frame, Matrix, Vector, routine

_ASYMPTOTIC_FROM = 40.0  # the size of (order, x) from which the expansion is as accurate as the series
_TERMS = 11  # of the expansion
_NEGLIGIBLE = 1e-17  # a term of the series, relative to its sum


def _debye_coefficients() -> Matrix:
    """Return the coefficients of Debye's polynomials: u_k(t) = Σ_j result[k, j] t^(k + 2j)."""
    t, u, table = Polynomial([0, 1]), Polynomial([1]), np.zeros((_TERMS, _TERMS))
    for k in range(_TERMS):
        table[k, : k + 1] = u.coef[k::2]
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
    return table


_DEBYE = _debye_coefficients()


class LogScaledBessel(Frame):
    """Compute log(exp(-x) I_v(x)) for each order v ≥ 0 in `orders`, and each x ≥ 0 in `inputs`."""

    orders: Vector
    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        for i in range(self.orders.size):
            order, x = self.orders[i], self.inputs[i]
            is_small = math.hypot(order, x) < _ASYMPTOTIC_FROM
            self.outputs[i] = _by_series(order, x) if is_small else _by_expansion(order, x)
        return OK


@routine
def _by_series(order: float, x: float) -> float:
    """Return log(exp(-x) I_v(x)) from the power series, whose terms are all positive."""
    term, total, k = 1.0, 1.0, 0
    while term > _NEGLIGIBLE * total:
        k += 1
        term *= x * x / (4 * k * (k + order))
        total += term
    return math.log(total) - x - math.lgamma(order + 1) + (order * math.log(x / 2) if order else 0.0)


@routine
def _by_expansion(order: float, x: float) -> float:
    """Return log(exp(-x) I_v(x)) from Debye's uniform expansion, in powers of 1 / sqrt(v² + x²)."""
    size = math.hypot(order, x)
    t_squared, total = (order / size) ** 2, 0.0
    for k in range(_TERMS - 1, -1, -1):
        polynomial = 0.0
        for j in range(k, -1, -1):
            polynomial = polynomial * t_squared + _DEBYE[k, j]
        total = total / size + polynomial
    exponent = order * order / (size + x) - order * math.asinh(order / x)
    return exponent + math.log(total) - 0.5 * math.log(math.tau * size)
