"""The lagged values of an autoregression on one series, which may have missing values."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.improper import Gap
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._scope import add_dim
from pymc_latent.models._sizes import check_lags


class LaggedSeries:
    """A series split into an autoregression's responses (all but its first `order` values) and their lags.

    Leading NaNs are dropped. Later missing values are both responses and lags, so PyMC's automatic imputation would
    make their distribution depend on themselves. They are instead declared as the free variable `y_unobserved`, with a
    flat prior. Their density comes from an auxiliary variable, `y_equation`, which is observed to be zero and is
    centred on their conditional mean minus `y_unobserved`. For symmetric errors, its likelihood equals the
    autoregression's density of the missing values.

    Missing values among the first `order` have no lags to explain them. They form the variable `y_initial`, whose
    normal prior has the data's mean and standard deviation.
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

    def declare(self, typical: Table | None = None) -> TensorVariable:
        """Add the time dimension and variables for missing values to the model, and return the matrix of lags.

        The matrix has a row for each response, and a column for each lag from 1 to `order`. The missing values
        take their centre and spread from `typical`, a copy of the series without its outliers, if that is given.
        """
        self.dim = add_dim("time", self.y.rows)
        missing = np.isnan(self._values)
        if not self.order or not missing.any():
            return pt.as_tensor(self.data(self.order))
        values = self._values if typical is None else typical.values[-len(missing) :]
        centre, spread = defaults.centre(values), defaults.spread(values)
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
