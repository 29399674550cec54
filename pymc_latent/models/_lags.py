"""The lagged values of an autoregression on one series, which may have missing values."""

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
    """A series split into an autoregression's responses (all but its first `order` values) and their lags.

    Leading NaNs are dropped. A later missing value is both a response and a lag, so PyMC's automatic imputation would
    make it a parameter of its own distribution. It is declared instead as the flat variable `y_unobserved`. Its
    likelihood comes from the observed variable `y_equation`, the density of mean - y_unobserved at zero, which equals
    the density of y_unobserved if the errors are symmetric. A missing value among the first `order` has no equation: it
    is the variable `y_initial`, with a normal prior that has the data's mean and standard deviation.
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
        """Return the observed lags 1 to `order` as the columns of an array (rows, order), with NaN where missing."""
        return self._values[self._positions(order)]

    def declare(self) -> TensorVariable:
        """Add the time dimension and any missing values to the model, and return the lags (rows, order)."""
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
        """Declare the likelihood of `y`, given a symmetric location-scale distribution such as `pm.Normal`.

        `shape` holds any further parameters of `family`, such as `nu`.
        """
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
        # `y_equation` is observed at zero, so the gaps of y hold `y_unobserved`. In predictive sampling `y_equation` is
        # drawn, and the sum is then a new draw around the mean, as in the other rows.
        joined = pt.zeros(len(self.y))[seen].set(observed)[gaps].set(self._unobserved + equation)
        pm.Deterministic("y", joined, dims=self.dim)

    def _positions(self, order: int) -> Any:
        return np.arange(self.order, len(self._values))[:, None] - np.arange(1, order + 1)
