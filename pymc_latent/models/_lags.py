"""A series that is a regressor in its own equation, where a missing value is also a missing lag."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.gap import Gap
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._scope import add_dim
from pymc_latent.models._sizes import check_lags


class LaggedSeries:
    """The rows of `y` that follow its first `order` values, and their lags.

    The series begins at its first observation. A later missing value cannot be left to PyMC's imputation,
    since the imputed variable would be a parameter of its own distribution. It is the flat variable
    `y_unobserved` instead, and its equation is the term `y_equation`: the density of mean - y_unobserved at
    zero, which for symmetric errors is the density of y_unobserved. A missing value among the first
    `order` has no equation, and is the variable `y_initial` with the data's mean and spread as its prior.
    """

    def __init__(self, y: Table, order: int) -> None:
        begin = int(np.isnan(y.values).argmin()) if order else 0
        self.order, self.start, self._values = order, begin + order, y.values[begin:]
        if len(y) <= self.start:
            raise ValueError(
                f"y is too short: the model takes its first {order} values as given and needs at least one "
                f"more, but it has {len(self._values)} from its first observation on."
            )
        check_lags(len(y) - self.start, order)
        self.y = y.tail(self.start)
        self._missing = np.isnan(self.y.values)
        self._unobserved: TensorVariable | None = None

    def data(self, order: int) -> Array:
        """Lags 1 to `order` as columns (rows, order), NaN where missing."""
        return self._values[self._positions(order)]

    def declare(self) -> TensorVariable:
        """Add the dimension and the missing values to the model, and return the lags (rows, order)."""
        self.dim = add_dim("time", self.y.rows)
        missing = np.isnan(self._values)
        if not self.order or not missing.any():
            return pt.as_tensor(self.data(self.order))
        centre, spread = defaults.centre(self._values), defaults.spread(self._values)
        series = pt.as_tensor(np.where(missing, 0.0, self._values))
        if (first := np.flatnonzero(missing[: self.order])).size:
            series = series[first].set(pm.Normal("y_initial", centre, spread, shape=first.size))
        if self._missing.any() and not self._missing.all():
            self._unobserved = Gap("y_unobserved", centre, spread, shape=int(self._missing.sum()))
            series = series[self.order + np.flatnonzero(self._missing)].set(self._unobserved)
        return series[self._positions(self.order)]

    def observe(self, family: Any, mean: Any, sigma: Any, **shape: Any) -> None:
        """Declare `y` with a symmetric location-scale `family`."""
        if not self.order or not self._missing.any():
            family("y", mu=mean, sigma=sigma, observed=self.y.values, dims=self.dim, **shape)
            return
        if self._unobserved is None:  # nothing is observed, so the posterior is the prior
            return
        seen, gaps = np.flatnonzero(~self._missing), np.flatnonzero(self._missing)
        sigma_seen, sigma_gaps = (sigma[seen], sigma[gaps]) if sigma.ndim else (sigma, sigma)
        observed = family("y_observed", mu=mean[seen], sigma=sigma_seen, observed=self.y.values[seen], **shape)
        residual = mean[gaps] - self._unobserved
        equation = family("y_equation", mu=residual, sigma=sigma_gaps, observed=np.zeros(gaps.size), **shape)
        # The equation is observed to be zero. Where it is drawn, the sum is a draw around the mean, as in other rows.
        joined = pt.zeros(len(self.y))[seen].set(observed)[gaps].set(self._unobserved + equation)
        pm.Deterministic("y", joined, dims=self.dim)

    def _positions(self, order: int) -> Any:
        return np.arange(self.order, len(self._values))[:, None] - np.arange(1, order + 1)
