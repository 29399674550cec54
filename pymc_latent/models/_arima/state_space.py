"""Writes an ARIMA process as a state equation in Harvey's companion form, given its first values.

The process u follows ar(L) δ(L) u[t] = ma(L) e[t], where δ holds the differences. A polynomial in the lag operator L is
the vector of its coefficients, from the power 0 up. The first state is u[t], and state i is the part of u[t+i] that
u[t-1], u[t-2], ... and e[t], e[t-1], ... contribute directly.

The first state vector is the sum of two independent parts. One is the stationary state of the differences δ(L) u. The
other is a linear function of the earlier values of u, which the differences use up.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.linalg import hankel

from pymc_latent.data.table import Array
from pymc_latent.distributions.linear_ops import ArmaCovariance
from pymc_latent.models._arima.orders import Orders
from pymc_latent.models._predictor import total

Factors = list[tuple[TensorVariable, range]]
"""A product of polynomials 1 + Σ coefficients[j] L^lags[j], as the coefficients and lags of each."""


def state_equation(
    orders: Orders, ar: Factors, ma: Factors, sigma2: TensorVariable, earlier: Any, earlier_sd: Array
) -> dict[str, Any]:
    """Return the arguments G, R, W, F, V, a and P of `KalmanLikelihood` for an ARIMA process.

    `earlier` (given,) holds the values before the first state, and `earlier_sd` their standard deviations, which are
    zero except where one is missing.
    """
    m, differencing = orders.states, orders.differencing()
    one = np.eye(m + 1)[0]
    stationary, whole = (-_times(ar, polynomial)[1:] for polynomial in (one, _padded(differencing, m + 1)))
    R = _times(ma, one[:m])
    P = ArmaCovariance()(stationary, pt.sqrt(sigma2) * R)
    a = np.zeros(m)
    if orders.given:
        # Row i gives the terms of u[t+i] = δ(L) u[t+i] - δ[1] u[t+i-1] - ... that lie before time t.
        carried = _padded(-hankel(differencing[1:])[:, ::-1], m)  # (m, given)
        a = _times(ar, pt.dot(carried, earlier))
        if (gaps := earlier_sd > 0).any():
            root = _times(ar, carried[:, gaps] * earlier_sd[gaps])  # (m, gaps)
            P = P + root @ root.T
    G = pt.concatenate([whole[:, None], np.eye(m, m - 1)], axis=1)
    return {"G": G, "R": R[:, None], "W": sigma2, "F": np.eye(1, m), "V": 0.0, "a": a, "P": P}


def _times(factors: Factors, polynomial: Any) -> TensorVariable:
    """Multiply a polynomial (m, ...) by each of `factors`, and drop the powers from m on."""
    product = pt.as_tensor(polynomial)
    m, *others = product.type.shape
    for coefficients, lags in factors:
        shifted = [pt.concatenate([np.zeros((lag, *others)), product[: m - lag]]) for lag in lags if lag < m]
        product = total(product, *(coefficients[j] * lagged for j, lagged in enumerate(shifted)))
    return product


def _padded(array: Array, length: int) -> Array:
    return np.concatenate([array, np.zeros((length - len(array), *array.shape[1:]))])
